"""Checking that the ids name sources, which only the catalogue as a whole can show.

An id is *scattered* if its rows lie far apart on the sky, and *crowded* if it is often repeated
within an exposure. A few such ids are marks for unmatched rows, and their rows are left out. If
many are, the column is at fault.
"""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from selfcal_cli.catalogue import check_rates, setups
from selfcal_cli.catalogue.chunks import Chunk
from selfcal_cli.catalogue.partition import Partition, label_key
from selfcal_cli.columns.mapping import ColumnMapping
from selfcal_cli.columns.options import ReadOptions
from selfcal_cli.columns.roles import measurement
from selfcal_cli.errors import InputError, listing
from selfcal_cli.model import labels
from selfcal_cli.model.arrays import Array, Bools, Floats, Ints, Rows
from selfcal_cli.storage.partitions import Partitioned

# Rows are far apart at this share of the catalogue's size on the sky, but within these bounds.
FAR_SHARE = 0.02
FAR_ARCSEC = (5.0, 600.0)
POINTING_SHARE = 0.05  # if so few of the rows differ in position, those may be the pointings
CROWDED_SHARE = 0.25  # an id is crowded if so many of its rows repeat it within an exposure
CROWDED_ROWS = 3  # and if those are at least so many
MANY_SHARE = 0.3  # the column is at fault if so many of its repeated ids are
# A spreadsheet keeps 15 digits of a number, and shows 6 of one that has 12 or more.
_ROUNDED = re.compile(r"-?(\d{15}0{2,}|\d{6}0{6,})")
MERGED_SHARE = 0.1  # such ids have merged sources if so many pairs of their rows disagree,
MERGED_PAIRS = 10  # and if those are more than so many
SHOWN_IDS = 5
_MATCH = "identify the sources by position with table.match_radius (arcsec), which needs ra and dec"


@dataclass(frozen=True, eq=False)
class CheckedIds:
    sources: int  # how many there are
    shared: Ints  # the rows whose id is that of several sources
    warnings: list[str]


@dataclass(frozen=True, eq=False)
class _Findings:
    """What one partition shows."""

    counts: Counter[str]
    faulty_ids: dict[str, list[str]]  # a few that are scattered, and a few that are crowded
    faulty_rows: dict[str, Ints]  # the rows of all such ids
    unrelated_exposures: Ints


def check_ids(
    parts: Partitioned[Partition],
    chunks: Sequence[Chunk],
    sample: Rows,
    names: dict[str, Array],
    mapping: ColumnMapping,
    options: ReadOptions,
) -> CheckedIds:
    """Raise InputError if the ids cannot be those of sources, and else find the rows to drop."""
    column = mapping.roles.get("source")
    has_id_column = isinstance(column, str)
    findings = list(parts.map(_examine, _far_apart(sample) if has_id_column else None))
    counts = sum((each.counts for each in findings), Counter())
    if check_rates.are_constant(counts):
        kind = str(measurement(mapping.roles))
        raise InputError(
            f"{mapping.origin.file}: '{mapping.roles[kind]}' is the same in every row of a source, "
            "as a catalogue's value would be, and so says nothing of the response; map what was "
            "measured in each exposure to table.columns.counts, rate or magnitude"
        )
    warnings = []
    faults = []  # the kinds of id whose rows are left out
    if isinstance(column, str):
        guessed = "source" not in options.columns
        about = f"{mapping.origin.file}: the ids in '{column}'"
        pooled = setups.pools_filters(setups.together(chunk.setups for chunk in chunks), options)
        _refuse_false_ids(about, counts, chunks, options, pooled=pooled)
        if counts["sources"] == 1 and guessed and column.lower() != "source":
            warnings.append(
                f"every row has the same id in '{column}', so all are taken to be of one source; "
                f"if they are, set table.columns.source: {column}"
            )
        strange = np.unique(np.concatenate([each.unrelated_exposures for each in findings]))
        if len(strange) and not pooled:
            warnings.append(
                f"many rows of the exposure {listing(labels.texts(names['exposure'][strange]), 5)} "
                "differ in brightness from the other rows of their ids, as when a frame has its "
                f"own numbers or patchy clouds; leave it out, or {_MATCH}"
            )
        faults.append("scattered")
        if counts["crowded"] <= MANY_SHARE * counts["repeated"]:
            faults.append("crowded")

    rows = [each.faulty_rows[fault] for each in findings for fault in faults]
    shared = np.unique(np.concatenate(rows)) if rows else np.zeros(0, int)
    if len(shared):
        ids = [text for each in findings for fault in faults for text in each.faulty_ids[fault]]
        warnings.append(
            f"the id {listing(dict.fromkeys(ids), SHOWN_IDS)} in '{column}' is shared by several "
            f"sources, as a mark for unmatched rows would be; its {len(shared):,} rows are left out"
        )
    repeats = counts["repeats"]
    if "crowded" in faults:
        repeats -= counts["repeats of crowded"]
    warnings += _repeat_warnings(counts["copies"], repeats)
    return CheckedIds(counts["sources"], shared, warnings)


def _refuse_false_ids(
    about: str, counts: Counter[str], chunks: Sequence[Chunk], options: ReadOptions, *, pooled: bool
) -> None:
    """`pooled` says that several filters are, in which a source's rows need not agree."""
    # A variable star's id may end in zeros by chance, but not those of most variable stars.
    have_merged = counts["disagreeing rounded pairs"] > max(
        MERGED_SHARE * counts["rounded pairs"], counts["disagreeing pairs"] / 2, MERGED_PAIRS
    )
    if 2 * counts["rounded"] > counts["suspect"] or (have_merged and not pooled):
        raise InputError(
            f"{about} seem to have been rounded, as a spreadsheet does to long numbers: "
            "some that end in zeros are shared by several sources; save the original ids as "
            f"text, or {_MATCH}"
        )
    if counts["scattered"] > MANY_SHARE * counts["repeated"]:
        raise InputError(
            f"{about} do not name sources: the rows of {counts['scattered']:,} of them lie far "
            f"apart on the sky, as when each frame has its own numbers; {_MATCH}. If those are "
            "not the sources' positions, set table.columns.ra: null"
        )
    unrelated = check_rates.are_unrelated(counts, has_floor=options.has_floor)
    if _only_count_rows(chunks) and ("source" not in options.columns or unrelated):
        raise InputError(
            f"{about} only count the rows of each list, and so do not name sources; map a "
            f"column of shared ids, or {_MATCH}"
        )
    if check_rates.are_ranks(counts):
        raise InputError(
            f"{about} only rank the rows of each list by brightness, and so do not name sources; "
            f"map a column of shared ids, or {_MATCH}"
        )
    if counts["sources"] == 1 and counts["crowded"]:
        raise InputError(
            f"{about} are all the same, also within one exposure; map the column that tells "
            f"the sources apart, or {_MATCH}"
        )
    if unrelated and not pooled:
        raise InputError(
            f"{about} do not name sources: the rows of one id differ in brightness as those of "
            f"different ids do, as when each frame has its own numbers; map a column of shared "
            f"ids, or {_MATCH}. If the ids are right, map the time and the exposure, or set "
            "fit.rates_per for spectra, or fit.scatter: auto or fit.error_floor for clouds"
        )


def _repeat_warnings(copies: int, repeats: int) -> list[str]:
    if copies:
        return [
            f"{copies:,} repeated row(s) have the source, position and counts of "
            "another; they count twice, so remove them if they are copies"
        ]
    if repeats:
        return [
            f"{repeats:,} row(s) have a source repeated within one exposure; check the source and "
            "exposure columns, table.match_radius if it is set, and fit.rates_per for spectra"
        ]
    return []


def _far_apart(sample: Rows) -> float | None:
    """Return the angle in radians beyond which two rows are not of one source.

    It is None if ra and dec are unknown, or take so few values that they may be the pointings.
    """
    known = np.isfinite(sample["ra"] + sample["dec"])
    positions = _count_distinct(sample, ["ra", "dec"], known)
    frame_columns = [name for name in ("exposure", "detector") if name in sample]
    if "exposure" in sample and any(sample[name][known].any() for name in frame_columns):
        pointings: float = _count_distinct(sample, frame_columns, known)
    else:
        pointings = POINTING_SHARE * known.sum()
    if positions <= pointings:
        return None
    size = np.sqrt(_unit_vectors(sample)[:, known].var(axis=1).sum())
    return float(np.clip(FAR_SHARE * size, *np.radians(np.array(FAR_ARCSEC) / 3600)))


def _count_distinct(rows: Rows, names: Sequence[str], among: Bools) -> int:
    return int(np.count_nonzero(~_repeats_earlier_row(*(rows[name][among] for name in names))))


def _unit_vectors(rows: Rows) -> Floats:
    ra, dec = np.radians(rows["ra"]), np.radians(rows["dec"])
    return np.array([np.cos(dec) * np.cos(ra), np.cos(dec) * np.sin(ra), np.sin(dec)])


def _examine(part: Partition, far_apart: float | None) -> _Findings:
    rows, source = part.rows, part.rows["source"]
    visits = np.bincount(source, minlength=len(part.ids))
    is_copy = _repeats_earlier_row(source, check_rates.visit_marks(rows), rows["counts"])
    is_repeat = np.zeros(len(source), bool)  # of a source within one exposure, but no mere copy
    if label_key("exposure") in rows:
        is_repeat = _repeats_earlier_row(source, rows[label_key("exposure")]) & ~is_copy
    repeats = np.bincount(source[is_repeat], minlength=len(visits))
    faulty = {
        "crowded": (repeats >= CROWDED_ROWS) & (repeats >= CROWDED_SHARE * visits),
        "scattered": _are_scattered(rows, visits, far_apart),
    }
    is_suspect, is_rounded = (repeats > 0) | faulty["scattered"], _look_rounded(part.ids)
    counts = {
        "suspect": is_suspect.sum(),
        "rounded": (is_suspect & is_rounded).sum(),
        "sources": len(visits),
        "repeated": np.sum(visits > 1),
        "crowded": faulty["crowded"].sum(),
        "scattered": faulty["scattered"].sum(),
        "copies": is_copy.sum(),
        "repeats": repeats.sum(),
        "repeats of crowded": repeats[faulty["crowded"]].sum(),
    }
    # A mark for unmatched rows joins strangers, and says nothing of the other ids.
    is_mark = faulty["crowded"] & (faulty["crowded"].sum() <= MANY_SHARE * counts["repeated"])
    pairs = check_rates.compare_pairs(rows, visits, ~is_mark)
    counts |= pairs.counts() | check_rates.count_gaps(rows)
    is_of_rounded = is_rounded[source[pairs.one]]
    counts["rounded pairs"] = (pairs.is_positive & is_of_rounded).sum()
    counts["disagreeing rounded pairs"] = (pairs.disagrees & is_of_rounded).sum()
    return _Findings(
        counts=Counter({name: int(count) for name, count in counts.items()}),
        faulty_ids={k: labels.texts(part.ids[ids][: SHOWN_IDS + 1]) for k, ids in faulty.items()},
        faulty_rows={k: rows["row"][ids[source]] for k, ids in faulty.items()},
        unrelated_exposures=check_rates.unrelated_exposures(pairs, rows),
    )


def _look_rounded(ids: Array) -> Bools:
    found: Bools = ids % 100 == 0 if ids.dtype.kind in "iu" else np.char.endswith(ids, b"00")
    found[found] = [bool(_ROUNDED.fullmatch(text)) for text in labels.texts(ids[found])]
    return found


def _are_scattered(rows: Rows, visits: Ints, far_apart: float | None) -> Bools:
    """An id is scattered if most of the steps from one of its rows to the next are long."""
    if not far_apart or "ra" not in rows:
        return np.zeros(len(visits), bool)
    source = rows["source"]
    steps = np.linalg.norm(np.diff(_unit_vectors(rows)), axis=0)
    is_jump = (steps > far_apart) & (source[1:] == source[:-1])
    jumps = np.bincount(source[1:][is_jump], minlength=len(visits))
    return 2 * jumps > np.maximum(visits - 1, 0)


def _repeats_earlier_row(first: Array, *others: Array) -> Bools:
    """Say which rows have the values of an earlier row in all these columns of numbers."""
    combination = first
    for column in others or [first]:  # complex numbers sort by their real part, and then the other
        pairs = combination + 1j * column
        _, earliest, combination = np.unique(pairs, return_index=True, return_inverse=True)
    repeats = np.ones(len(first), bool)
    repeats[earliest] = False
    return repeats


def _only_count_rows(chunks: Sequence[Chunk]) -> bool:
    """Whether the ids are 1, 2, 3, ... in each of several lists of differing length.

    A list of the same sources in every frame counts its rows too, but mostly to one length.
    """
    if any(chunk.id_runs is None for chunk in chunks):
        return False
    runs = [run for chunk in chunks for run in chunk.id_runs or ()]
    lengths = [len(run) for run in runs]
    if len(runs) < 2 or np.median(lengths) < 5:
        return False
    # One detector's list may go on counting where another's stopped, and come before it.
    if not {run.start for run in runs} <= {0, 1, *(run.stop for run in runs)}:
        return False
    return 2 * max(Counter(lengths).values()) <= len(lengths)
