"""Which of a table's columns the names with a `*` stand for."""

import re
from collections import Counter
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import product

from selfcal_cli.columns.roles import plain
from selfcal_cli.errors import listing
from selfcal_cli.formats.table import RawTable

STAR = "*"
_BETWEEN_WORDS = re.compile(r"(?<=[\W_])|(?=[\W_])|(?<=\D)(?=\d)|(?<=\d)(?=\D)")
_UNCERTAINTY = re.compile(r"e|err(or)?s?|sig(ma)?|unc(ertainty)?|i?var(iance)?", re.IGNORECASE)
_SUMMARY = re.compile(r"mean|median|med|avg|average|min|max|std|stdev|stddev|rms", re.IGNORECASE)


@dataclass(frozen=True)
class Families:
    labels: list[str] = field(default_factory=list)
    columns: dict[str, list[str]] = field(default_factory=dict)  # by pattern, one for each label
    warnings: list[str] = field(default_factory=list)


def families(table: RawTable, named: Sequence[str]) -> Families:
    """Find the labels that all the named patterns have, and every family of columns with those.

    A family that nobody named, such as exptime_*, can thus be guessed like any other column.
    """
    matches: dict[str, dict[str, str]] = {}
    free = list(table.columns)
    for pattern in sorted(dict.fromkeys(named), key=len, reverse=True):  # flux_err_* before flux_*
        if found := matching(free, pattern):
            matches[pattern] = found
            taken = set(found.values())
            free = [name for name in free if name not in taken]
    matches = _in_one_case(matches)
    counts = Counter(label for found in matches.values() for label in found)
    complete = {label: None for label, count in counts.items() if count == len(matches)}
    summaries = [label for label in complete if _SUMMARY.fullmatch(label)]
    if len(summaries) == len(complete):
        summaries = []
    added = {label: _words_added(label, complete) for label in counts}
    simple = [label for label in complete if not added[label] and label not in summaries]
    if not simple:
        return Families()
    columns = _columns(table, matches, simple)

    # A label with a word added may be a frame, as a_bis beside a, or a quantity, as err_1 beside 1.
    longer = [
        label
        for label in complete
        if added[label] and not any(map(_UNCERTAINTY.fullmatch, added[label]))
    ]
    left_out, warnings = _judge_longer(table, longer, columns, matches)
    kept = {*simple, *longer}.difference(left_out)
    labels = [label for label in complete if label in kept]
    if labels != simple:
        columns = _columns(table, matches, labels)

    used = {name for names in columns.values() for name in names}
    lacking = [
        pattern.replace(STAR, label)
        for label, count in counts.items()
        if 1 < count < len(matches)
        and not any(found.get(label) in used for found in matches.values())
        and not any(map(_UNCERTAINTY.fullmatch, added[label]))
        for pattern, found in matches.items()
        if label not in found
    ]
    if summaries:
        warnings.append(
            f"the label(s) {listing(summaries, 5)} seem to sum up the others, and are left out; if "
            "they are observations, rename their columns"
        )
    if lacking:
        warnings.append(f"has no {listing(lacking, 5)}, so those labels are left out")
    return Families(labels, columns, [f"{table.title}: {text}" for text in warnings])


def matching(names: Iterable[str], pattern: str) -> dict[str, str]:
    """Return the names that a pattern matches in any letter case, each under its label."""
    first, *rest = map(re.escape, pattern.split(STAR))
    regex = re.compile(first + "(.+)" + r"(?:\1)".join(rest), re.IGNORECASE)
    return {match[1]: match[0] for match in map(regex.fullmatch, names) if match}


def gaps(
    names: Collection[str], labels: Sequence[str], wanted: Collection[str]
) -> dict[str, list[str]]:
    """Find the families with a wanted plain name among these columns, and the columns they lack."""
    known = {label.lower() for label in labels}
    lengths = sorted({len(label) for label in known})
    found: dict[str, str] = {}
    for name in names:
        starts = [0, *(match.start() for match in _BETWEEN_WORDS.finditer(name))]
        for start, length in product(starts, lengths):
            end = start + length
            is_whole = end == len(name) or (end < len(name) and end in starts)
            if is_whole and name[start:end].lower() in known:
                pattern = name[:start] + STAR + name[end:]
                found.setdefault(pattern.lower(), pattern)
    present = {name.lower() for name in names}
    lacking = {
        pattern: [
            name
            for label in labels
            if (name := pattern.replace(STAR, label)).lower() not in present
        ]
        for pattern in found.values()
        if plain(pattern) in wanted
    }
    return {pattern: absent for pattern, absent in lacking.items() if absent}


def _in_one_case(matches: Mapping[str, dict[str, str]]) -> dict[str, dict[str, str]]:
    """Spell the labels as the first pattern has them, unless their case tells some apart."""
    spelling: dict[str, str] = {}
    if any(len({label.lower() for label in found}) < len(found) for found in matches.values()):
        return dict(matches)
    return {
        pattern: {spelling.setdefault(label.lower(), label): name for label, name in found.items()}
        for pattern, found in matches.items()
    }


def _words_added(label: str, labels: Collection[str]) -> list[str]:
    """List the words by which it extends other labels: x_* also matches x_err_1 beside x_1."""
    words = []
    for cut in re.finditer(r"[\W_]", label):
        before, after = label[: cut.start()], label[cut.end() :]
        if after in labels and before.isalpha():
            words.append(before)
        if before in labels and after.isalpha() and len(after) > 1:
            words.append(after)
    return words


def _judge_longer(
    table: RawTable,
    longer: Sequence[str],
    columns: Mapping[str, list[str]],
    named: Collection[str],
) -> tuple[list[str], list[str]]:
    """Return those of these labels that lack some of the others' columns, and the warnings."""
    if not longer:
        return [], []
    own = {label: {pattern.replace(STAR, label).lower() for pattern in columns} for label in longer}
    theirs = set[str]().union(*own.values())
    # With x_a_bis and x_b_bis there is a family x_*_bis, which a_bis cannot be expected to have.
    needed = [
        pattern
        for pattern, names in columns.items()
        if pattern in named or not any(name.lower() in theirs for name in names)
    ]
    present = {name.lower() for name in table.columns}
    absent = {
        label: [name for p in needed if (name := p.replace(STAR, label)).lower() not in present]
        for label in longer
    }
    in_families = {name.lower() for names in columns.values() for name in names}
    doubtful = [label for label in longer if own[label] & in_families and not absent[label]]
    left_out, warnings = [label for label in longer if absent[label]], []
    if left_out:
        names = listing([name for label in left_out for name in absent[label]], 5)
        warnings.append(f"has no {names}, so the label(s) {listing(left_out, 5)} are left out")
    if doubtful and len(needed) == 1:  # a lone column is no sign of an observation
        left_out += doubtful
        warnings.append(
            f"the label(s) {listing(doubtful, 5)} only add a word to the others, and are left "
            "out; if they are observations, rename their columns"
        )
    elif doubtful:
        warnings.append(
            f"the label(s) {listing(doubtful, 5)} only add a word to the others, and are taken as "
            "further observations; if they are the same ones, rename their columns"
        )
    return left_out, warnings


def _columns(
    table: RawTable, matches: Mapping[str, Mapping[str, str]], labels: Sequence[str]
) -> dict[str, list[str]]:
    named = {pattern: [found[label] for label in labels] for pattern, found in matches.items()}
    return named | _other_families(table, labels, named.values())


def _other_families(
    table: RawTable, labels: Sequence[str], known: Iterable[list[str]]
) -> dict[str, list[str]]:
    free = set(table.columns).difference(*known)
    in_any_case = {name.lower(): name for name in table.columns if name in free}
    first = re.compile(re.escape(labels[0]), re.IGNORECASE)
    found = {}
    for name in table.columns:
        for match in first.finditer(name) if name in free else ():
            before, after = name[: match.start()], name[match.end() :]
            if all((before + label + after).lower() in in_any_case for label in labels):
                names = [before + label + after for label in labels]
                names = [each if each in free else in_any_case[each.lower()] for each in names]
                if len(set(names)) == len(labels):
                    found[before + STAR + after] = names
    return found
