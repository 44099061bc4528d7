"""The first pass over users' files: their rows onto a store, in slabs of bounded size."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from selfcal_cli.catalogue.load import Piece, Reading, read_pieces
from selfcal_cli.catalogue.partition import label_key, number_key
from selfcal_cli.catalogue.reasons import REASONS
from selfcal_cli.checks.suspects import BANDS
from selfcal_cli.columns.mapped import Labels
from selfcal_cli.model.arrays import Array, Ints, Rows, stacked_rows, taken
from selfcal_cli.storage.partitions import Store, Stored

SLAB_ROWS = 250_000  # small pieces are joined up to this many
BATCH_BYTES = 32_000_000  # of small files, for one step
SAMPLE_ROWS, SAMPLE_OF_A_DETECTOR = 5_000, 20
MOST_OTHERS = 200  # columns that the checks try

Batch = list[tuple[Path, str | None]]  # files, each with the exposure that it stands for


@dataclass(frozen=True, eq=False)
class Slab:
    """Consecutive rows, and what must be known of them before they can be sorted by source."""

    rows: Stored[Rows]
    others: Stored[Rows]
    names: dict[str, Array]  # of each column of labels: what the slab's codes stand for
    reasons: Ints  # how many rows have each
    sample: Rows  # of the usable rows, with some on every detector
    numeric: set[str]  # the columns in which any row has a number
    bands: dict[str, Array]  # the values of other columns that name a filter
    runs: list[range] | None  # the ids, if they go up one by one for long stretches

    def __len__(self) -> int:
        return int(self.reasons.sum())


@dataclass(frozen=True, eq=False)
class Shelved:
    """Some files' slabs, and what reading them had to tell."""

    slabs: list[Slab]
    name: str
    mapping: dict[str, object]
    notes: list[str]
    warnings: list[str]


def batches(paths: Sequence[Path]) -> list[Batch]:
    """With several files, each is an exposure: by its name, and its folder if that takes it."""
    names: Sequence[str | None] = [path.name for path in paths]
    if len(set(names)) < len(names):
        names = [str(path) for path in paths]
    found: list[Batch] = []
    size = BATCH_BYTES
    for path, name in zip(paths, names if len(paths) > 1 else [None], strict=True):
        if size >= BATCH_BYTES:
            found.append([])
            size = 0
        found[-1].append((path, name))
        size += path.stat().st_size
    return found


def read_batch(batch: Batch, reading: Reading, store: Store) -> Shelved:
    pieces = (piece for path, name in batch for piece in read_pieces(path, reading, name))
    return shelved(pieces, store)


def shelved(pieces: Iterable[Piece], store: Store) -> Shelved:
    first: list[tuple[str, dict[str, object]]] = []
    notes: dict[str, None] = {}
    warnings: dict[str, None] = {}

    def groups() -> Iterator[list[Piece]]:
        held: list[Piece] = []
        rows = 0
        for piece in pieces:
            notes.update(dict.fromkeys(piece.notes))
            warnings.update(dict.fromkeys(piece.warnings))
            if len(piece.reason):
                first[:] = first or [(piece.name, piece.mapping)]
                held.append(piece)
                rows += len(piece.reason)
            if rows >= SLAB_ROWS:
                yield held
                held, rows = [], 0
        if held:
            yield held

    slabs = [_slab(group, store) for group in groups()]
    return Shelved(slabs, *(first[0] if first else ("", {})), list(notes), list(warnings))


def _slab(pieces: list[Piece], store: Store) -> Slab:
    columns = [
        piece.measured
        | {number_key(name): values for name, values in piece.numbers.items()}
        | {"reason": piece.reason}
        for piece in pieces
    ]
    rows = _common(columns)
    numeric = {
        name for name in pieces[0].measured if name in rows and np.isfinite(rows[name]).any()
    }
    names = {}
    for name in (pieces[0].ids | pieces[0].labels).keys() - {"source"} | pieces[0].labels.keys():
        labels = Labels.of([(piece.ids | piece.labels)[name] for piece in pieces])
        names[name], rows[label_key(name)] = labels.names, labels.codes
    runs = None
    if "source" in pieces[0].ids:
        rows["source"] = np.concatenate(alike([piece.ids["source"] for piece in pieces]))
        runs = _runs(rows["source"])
    others = dict(list(_common([piece.others for piece in pieces]).items())[:MOST_OTHERS])
    good = np.flatnonzero(rows["reason"] == 0)
    bands = {
        name: np.unique(values[good])[:50] for name, values in others.items() if BANDS.search(name)
    }
    sample = taken(rows, _sampled(good, rows.get(label_key("detector"))))
    reasons = np.bincount(rows["reason"], minlength=len(REASONS))
    return Slab(store.put(rows), store.put(others), names, reasons, sample, numeric, bands, runs)


def alike(arrays: Sequence[Array]) -> Sequence[Array]:
    """Ids of different types are compared as text."""
    mixed = len({array.dtype.kind for array in arrays}) > 1
    return [array.astype("S") for array in arrays] if mixed else arrays


def _common(parts: list[Rows]) -> Rows:
    """The columns that all the parts have, as numbers or as text, joined."""
    if len(parts) == 1:
        return parts[0]
    kinds = [{name: values.dtype.kind for name, values in part.items()} for part in parts]
    names = [name for name in parts[0] if all(own.get(name) == kinds[0][name] for own in kinds)]
    return stacked_rows([{name: part[name] for name in names} for part in parts])


def _sampled(good: Ints, detector: Ints | None) -> Ints:
    """At random, since a stride could fall in step with the table's order."""
    if len(good) <= SAMPLE_ROWS:
        return good
    some = good[np.random.default_rng(0).integers(len(good), size=SAMPLE_ROWS)]
    if detector is None:
        return some
    present, sampled = np.bincount(detector[good]), np.bincount(detector[some])
    sampled = np.pad(sampled, (0, len(present) - len(sampled)))
    rare = good[(sampled < SAMPLE_OF_A_DETECTOR)[detector[good]]]
    rare = rare[np.argsort(detector[rare], kind="stable")]
    rank = np.arange(len(rare)) - detector[rare].searchsorted(detector[rare])
    return np.concatenate([some, rare[rank < SAMPLE_OF_A_DETECTOR]])


def _runs(ids: Array) -> list[range] | None:
    if ids.dtype.kind not in "iu" or not len(ids):
        return None
    starts = np.flatnonzero(ids[1:] != ids[:-1] + 1) + 1
    if len(starts) > len(ids) / 3:
        return None
    first, last = ids[np.r_[0, starts]].tolist(), ids[np.r_[starts - 1, -1]].tolist()
    return [range(start, end + 1) for start, end in zip(first, last, strict=True)]
