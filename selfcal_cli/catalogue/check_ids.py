"""Faults that show only in a catalogue as a whole: guesses that its values contradict."""

from collections import Counter
from dataclasses import dataclass
from typing import Any

import numpy as np

from selfcal_cli.catalogue.chunks import Slab
from selfcal_cli.catalogue.load import Reading
from selfcal_cli.catalogue.partition import Partition, label_key
from selfcal_cli.errors import InputError, listing
from selfcal_cli.model import labels
from selfcal_cli.model.arrays import Array, Bools, Floats, Ints, Rows
from selfcal_cli.storage.partitions import Partitioned

DATES = ((4e4, 7e4), (2.4e6, np.inf))  # modified Julian dates; Julian ones, and seconds of an epoch
APART = 0.02  # of the catalogue's size on the sky, within these arcsec: no astrometry is so poor
LEAST_APART, MOST_APART = 5.0, 600.0
POINTINGS = 0.05  # of the rows: so few different positions may be those of exposures
CROWDED = 0.25  # of an id's rows: if so many share an exposure with another, it is no one source
MANY = 0.3  # of the repeated ids: if so many are at fault, the column is
UNRELATED = 0.5  # of the variance of ln(rate): with so much within ids, they name no sources
_MATCH = "identify the sources by position with table.match_radius (arcsec), which needs ra and dec"


@dataclass(frozen=True, eq=False)
class Screened:
    sources: int
    shared: Ints  # the rows whose id is that of several sources
    warnings: list[str]


@dataclass(frozen=True, eq=False)
class _Seen:
    """In one partition."""

    counts: Counter[str]
    variances: Floats  # of ln(rate): the sum of squares within ids, and in all
    ids: dict[str, list[str]]  # a few of those at fault, by the fault
    rows: dict[str, Ints]  # all their rows


def screen(
    parts: Partitioned[Partition],
    slabs: list[Slab],
    sample: Rows,
    mapping: dict[str, Any],
    reading: Reading,
    name: str,
) -> Screened:
    """Raises InputError if the ids cannot be those of sources."""
    column = mapping.get("source")
    seen = list(parts.map(_look, _apart(sample) if isinstance(column, str) else None))
    counts = sum((each.counts for each in seen), Counter())
    warnings = _pooled(slabs, reading) + (
        [] if "time" in reading.columns else _dates(sample["time"])
    )
    faults = []
    if isinstance(column, str):
        about = f"{name}: the ids in '{column}'"
        within, total = np.sum([each.variances for each in seen], axis=0)
        guessed, few = "source" not in reading.columns, MANY * counts["repeated"]
        if counts["apart"] > few:
            raise InputError(
                f"{about} do not name sources: the rows of {counts['apart']:,} of them lie far "
                f"apart on the sky, as when each frame has its own numbers; {_MATCH}. If those are "
                "not the sources' positions, set table.columns.ra: null"
            )
        if _only_count_rows(slabs) and (guessed or within > UNRELATED * total):
            raise InputError(
                f"{about} only count the rows of each list, and so do not name sources; map a "
                f"column of shared ids, or {_MATCH}"
            )
        if counts["sources"] == 1 and counts["crowded"]:
            raise InputError(
                f"{about} are all the same, also within one exposure; map the column that tells "
                f"the sources apart, or {_MATCH}"
            )
        if counts["sources"] == 1 and guessed and column.lower() != "source":
            warnings.append(
                f"every row has the same id in '{column}', so all are taken to be of one source; "
                f"if they are, set table.columns.source: {column}"
            )
        faults = ["apart", *["crowded"] * (counts["crowded"] <= few)]
    shared = np.unique(np.concatenate([[], *(e.rows[f] for e in seen for f in faults)]).astype(int))
    if len(shared):
        ids = dict.fromkeys(text for each in seen for fault in faults for text in each.ids[fault])
        warnings.append(
            f"the id {listing(ids, 5)} in '{column}' is shared by several sources, as a mark for "
            f"unmatched rows would be; its {len(shared):,} rows are left out"
        )
    twice = counts["twice"] - counts["twice in crowded"] * ("crowded" in faults)
    if counts["copies"]:
        warnings.append(
            f"{counts['copies']:,} repeated row(s) have the source, position and counts of "
            "another; they count twice, so remove them if they are copies"
        )
    elif twice:
        warnings.append(
            f"{twice:,} row(s) have a source repeated within one exposure; check the source and "
            "exposure columns, table.match_radius if it is set, and fit.rates_per for spectra"
        )
    return Screened(counts["sources"], shared, warnings)


def _unit_vectors(rows: Rows) -> Floats:
    ra, dec = np.radians(rows["ra"]), np.radians(rows["dec"])
    return np.array([np.cos(dec) * np.cos(ra), np.cos(dec) * np.sin(ra), np.sin(dec)])


def _apart(sample: Rows) -> float | None:
    """The distance in radians beyond which two rows are not of one source, if that can be told."""
    known = np.isfinite(sample["ra"] + sample["dec"])
    places = len(np.unique(sample["ra"][known] + 1j * sample["dec"][known]))
    frames = sample["frame"][known]
    if places <= (len(np.unique(frames)) if frames.any() else POINTINGS * known.sum()):
        return None  # they are the exposures' own positions
    size = np.sqrt(_unit_vectors(sample)[:, known].var(axis=1).sum())
    return float(np.clip(APART * size, *np.radians(np.array([LEAST_APART, MOST_APART]) / 3600)))


def _look(part: Partition, apart: float | None) -> _Seen:
    rows, count = part.rows, len(part.ids)
    source = rows["source"]
    visits = np.bincount(source, minlength=count)
    copies = _repeats(source, rows["x"], rows["counts"])
    twice = np.zeros(len(source), bool)
    if label_key("exposure") in rows:
        twice = _repeats(source, rows[label_key("exposure")]) & ~copies
    surplus = np.bincount(source[twice], minlength=count)
    faulty = {
        "crowded": (surplus >= 3) & (surplus >= CROWDED * visits),
        "apart": np.zeros(count, bool),
    }
    if apart and "ra" in rows:
        steps = np.linalg.norm(np.diff(_unit_vectors(rows)), axis=0)
        jumps = np.bincount(
            source[1:][(steps > apart) & (source[1:] == source[:-1])], minlength=count
        )
        faulty["apart"] = 2 * jumps > np.maximum(visits - 1, 0)
    counts = Counter({name: int(np.count_nonzero(each)) for name, each in faulty.items()})
    counts.update(sources=count, repeated=int((visits > 1).sum()), copies=int(copies.sum()))
    counts.update(
        {"twice": int(twice.sum()), "twice in crowded": int(surplus[faulty["crowded"]].sum())}
    )
    ids = {name: labels.texts(part.ids[each][:6]) for name, each in faulty.items()}
    own = {name: rows["row"][each[source]] for name, each in faulty.items()}
    return _Seen(counts, _variances(rows, visits), ids, own)


def _variances(rows: Rows, visits: Ints) -> Floats:
    kept = (rows["counts"] > 0) & (visits[rows["source"]] > 1)
    source, values = rows["source"][kept], np.log(rows["counts"][kept] / rows["time"][kept])
    if not len(values):
        return np.zeros(2)
    number = np.bincount(source)
    means = np.bincount(source, values) / np.maximum(number, 1)
    freedom = len(values) - np.count_nonzero(number)
    return np.array([((values - means[source]) ** 2).sum(), values.var() * freedom])


def _repeats(*columns: Array) -> Bools:
    """Which rows have the values of an earlier one."""
    key = np.zeros(len(columns[0]), np.uint64)
    for column in columns:  # a 64-bit hash sorts far faster than the columns would
        key ^= column.astype(float).view(np.uint64)
        key ^= key >> np.uint64(32)
        key *= np.uint64(0x9E3779B97F4A7C15)
    found, ordered = np.zeros(len(key), bool), np.sort(key)
    twice = ordered[1:][ordered[1:] == ordered[:-1]]
    if len(twice):
        # A row's last bits rule most out at once, and spare them a second sort.
        rows = np.flatnonzero(np.isin(key.astype(np.uint16), twice.astype(np.uint16), kind="table"))
        found[rows] = True
        found[rows[np.unique(key[rows], return_index=True)[1]]] = False
    return found


def _only_count_rows(slabs: list[Slab]) -> bool:
    """A list of the same sources in every frame counts its rows too, but mostly to one length."""
    runs = [run for slab in slabs for run in slab.runs or ()]
    lengths = list(map(len, runs))
    if any(slab.runs is None for slab in slabs) or len(runs) < 2 or np.median(lengths) < 5:
        return False
    # One chip's list may go on counting where another's stopped, and come before it.
    if not {run.start for run in runs} <= {0, 1, *(run.stop for run in runs)}:
        return False
    return 2 * max(Counter(lengths).values()) <= len(lengths)


def _pooled(slabs: list[Slab], reading: Reading) -> list[str]:
    found: dict[str, dict[str, None]] = {}
    for slab in slabs:
        for name, values in slab.bands.items():
            found.setdefault(name, {}).update(dict.fromkeys(labels.texts(values)))
    bands = {name: [v for v in values if v not in ("", "nan")] for name, values in found.items()}
    return [
        f"the column '{name}' has several values ({listing(values, 5)}), which are pooled into one "
        f"response and one rate a source; set fit.by: {name}"
        for name, values in bands.items()
        if 1 < len(values) < 50 and name.lower() not in map(str.lower, reading.labels)
    ]


def _dates(time: Floats) -> list[str]:
    """Warn of exposure times that look like dates."""
    low, high = time.min(), time.max()
    if low < high and any(first < low and high < last for first, last in DATES):
        return [
            f"the times run from {low:.8g} to {high:.8g}, like dates, and are taken as exposure "
            "times in seconds; map table.columns.time to those, or to null"
        ]
    return []


def stacked(x: Floats, y: Floats, detector: Ints) -> list[str]:
    """Remark on detectors that lie on top of each other."""
    x, y, detector = x[detector >= 0], y[detector >= 0], detector[detector >= 0]
    rows = np.maximum(np.bincount(detector), 1)
    apart = sum((np.bincount(detector, values) / rows)[detector].var() for values in (x, y))
    if np.ptp(detector) and apart < 0.2 * (x.var() + y.var()):
        return [
            "the detectors overlap in x and y, so they share one surface; if those are pixels "
            "within each detector, set table.frame: detector and place them with focal_plane"
        ]
    return []
