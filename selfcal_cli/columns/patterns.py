"""Which of a table's columns the names with a `*` stand for."""

import re
from collections import Counter
from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass, field

from selfcal_cli.errors import listing
from selfcal_cli.formats.table import RawTable

STAR = "*"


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
    counts = Counter(label for found in matches.values() for label in found)
    complete = {label for label, count in counts.items() if count == len(matches)}
    labels = [label for label in counts if label in complete and not _extends(label, complete)]
    if not labels:
        return Families()
    columns = {pattern: [found[label] for label in labels] for pattern, found in matches.items()}
    columns |= _other_families(table, labels, columns.values())
    lacking = [
        pattern.replace(STAR, label)
        for label, count in counts.items()
        if count > 1 and not _extends(label, complete)
        for pattern, found in matches.items()
        if label not in found
    ]
    warning = f"{table.title}: has no {listing(lacking, 5)}, so those labels are left out"
    return Families(labels, columns, [warning] if lacking else [])


def matching(names: Iterable[str], pattern: str) -> dict[str, str]:
    """Return the names that a pattern matches in any letter case, each under its label."""
    first, *rest = map(re.escape, pattern.split(STAR))
    regex = re.compile(first + "(.+)" + r"(?:\1)".join(rest), re.IGNORECASE)
    return {match[1]: match[0] for match in map(regex.fullmatch, names) if match}


def _extends(label: str, labels: Collection[str]) -> bool:
    """Whether it is another label with a word added: x_* also matches x_err_1 beside x_1."""
    cuts = [match.start() for match in re.finditer(r"[\W_]", label)]
    return any(
        (label[cut + 1 :] in labels and label[:cut].isalpha())
        or (label[:cut] in labels and label[cut + 1 :].isalpha() and len(label) > cut + 2)
        for cut in cuts
    )


def _other_families(
    table: RawTable, labels: Sequence[str], known: Iterable[list[str]]
) -> dict[str, list[str]]:
    free = set(table.columns).difference(*known)
    found = {}
    for name in table.columns:
        for match in re.finditer(re.escape(labels[0]), name):
            before, after = name[: match.start()], name[match.end() :]
            if all(before + label + after in free for label in labels):
                found[before + STAR + after] = [before + label + after for label in labels]
    return found
