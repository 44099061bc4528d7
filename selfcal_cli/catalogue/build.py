"""From slabs of rows to one catalogue, partitioned by source, with every bad row accounted for.

A partition holds a range of ids. A small table is one partition.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from selfcal_cli.catalogue import check_ids as screening
from selfcal_cli.catalogue.chunks import Shelved, Slab, alike
from selfcal_cli.catalogue.load import Reading
from selfcal_cli.catalogue.partition import Partition, label_key
from selfcal_cli.catalogue.place import place, settle
from selfcal_cli.catalogue.reasons import CODE, tally
from selfcal_cli.columns.mapped import Labels
from selfcal_cli.errors import InputError, listing
from selfcal_cli.model.arrays import Array, Ints, Rows, stacked_rows, taken
from selfcal_cli.model.frame import Frame
from selfcal_cli.storage.partitions import Backend, Partitioned, Store, Stored
from selfcal_cli.storage.shuffle import Shipment, collected, dividers

PARTITION_ROWS = 400_000


@dataclass(frozen=True, kw_only=True)
class Sorting:
    """What a fit needs of a catalogue beyond its columns."""

    reference: str | None = None
    detectors: bool = True  # whether they matter, on a focal plane that does not place them
    by: str | None = None
    rates_per: str | None = None


@dataclass(frozen=True, eq=False)
class Located:
    """A slab with its place in the table, and all that it takes to put its rows in common terms."""

    slab: Slab
    start: int
    sources: Stored[Ints] | None  # if they were matched by position
    as_text: int  # the width of the ids, if they are text in any slab
    codes: dict[str, Ints]  # from the slab's codes to the catalogue's
    frame: Frame
    labelled: bool  # whether a column tells the detectors

    def rows(self) -> Rows:
        """In field coordinates, with the catalogue's codes, and numbered."""
        rows = dict(self.slab.rows.get())
        detectors = None
        if self.labelled:
            detectors = Labels(self.slab.names["detector"], rows[label_key("detector")])
        with np.errstate(invalid="ignore", over="ignore"):
            placed = place(self.frame, rows["x"], rows["y"], detectors)
        rows["x"], rows["y"], rows["detector"] = placed
        outside = (rows["reason"] == 0) & (rows["detector"] < 0)
        rows["reason"] = np.where(outside, np.uint8(CODE["outside"]), rows["reason"])
        rows |= {
            label_key(name): codes[rows[label_key(name)]] for name, codes in self.codes.items()
        }
        rows["source"] = self.ids(self.sources.get() if self.sources else rows["source"])
        return rows | {"row": self.start + np.arange(len(outside))}

    def ids(self, values: Array) -> Array:
        return values.astype(f"S{self.as_text}", copy=False) if self.as_text else values


@dataclass(frozen=True, eq=False)
class Catalogue:
    """The usable rows in `parts`, and every row in `slabs`."""

    backend: Backend
    frame: Frame
    mapping: dict[str, Any]
    names: dict[str, Array]  # of each column of labels: what its codes stand for
    slabs: list[Located]
    parts: Partitioned[Partition]
    reasons: Ints  # how many rows have each
    screened: screening.Screened
    notes: list[str]
    warnings: list[str]

    @property
    def starts(self) -> Ints:
        """The first row of each slab, and then the number of rows."""
        return np.cumsum([0, *(len(each.slab) for each in self.slabs)])

    def clues(self, rows: Ints) -> tuple[Rows, Rows]:
        """Some rows' x, y, exposure and detector as the table has them, and its other columns."""
        order = np.argsort(rows, kind="stable")
        some = np.split(rows[order], rows[order].searchsorted(self.starts[1:-1]))
        found = list(self.backend.run(_clues, list(zip(self.slabs, some, strict=True))))
        back = np.argsort(order)
        own, others = ([each[n] for each in found] for n in (0, 1))
        kinds = [{name: values.dtype.kind for name, values in part.items()} for part in others]
        names = [n for n in others[0] if all(each.get(n) == kinds[0][n] for each in kinds)]
        return taken(stacked_rows(own), back), taken(
            stacked_rows([{n: p[n] for n in names} for p in others]), back
        )

    def discard(self) -> None:
        for each in self.slabs:
            each.slab.rows.discard()
            each.slab.others.discard()


def _clues(item: tuple[Located, Ints]) -> tuple[Rows, Rows]:
    located, index = item[0], item[1] - item[0].start
    rows = located.slab.rows.get()
    own = {name: rows[name][index] for name in ("x", "y")}
    for name in located.codes.keys() & {"exposure", "detector"}:
        own[name] = located.codes[name][rows[label_key(name)][index]]
    return own, taken(located.slab.others.get(), index)


def catalogue_of(
    backend: Backend,
    read: Sequence[Shelved],
    reading: Reading,
    frame: Frame,
    sorting: Sorting,
    stage: Callable[..., None],
) -> Catalogue:
    slabs = [slab for each in read for slab in each.slabs]
    first = next(each for each in read if each.slabs)
    reasons = np.sum([slab.reasons for slab in slabs], axis=0)
    if not reasons[0]:
        numeric = set.union(*(slab.numeric for slab in slabs))
        blank = [name for name in ("x", "y", "counts", "time", "variance") if name not in numeric]
        problem = f"has a number for {listing(blank)}" if blank else f"is usable ({tally(reasons)})"
        raise InputError(f"{first.name}: no row {problem}; check table.columns")
    names, codes = _common_labels(slabs)
    labelled = "detector" in names and (sorting.detectors or len(frame.plane) > 1)
    sample = _sample(slabs, codes, labelled=labelled)
    detectors = Labels(names["detector"], sample["detector"]) if labelled else None
    sources: Sequence[Stored[Ints] | None] = [None] * len(slabs)
    if reading.match_radius:
        from selfcal_cli.catalogue.match import matched

        stage("matching")
        sources = matched(backend, slabs, reading.match_radius)
    try:
        frame = settle(frame, sample["x"], sample["y"], detectors, sorting.reference)
    except InputError as error:
        raise InputError(f"{first.name}: {error}") from None

    ids = [slab.sample["source"] for slab in slabs if not reading.match_radius]
    as_text = max((own.itemsize for own in alike(ids) if own.dtype.kind == "S"), default=0)
    starts = np.cumsum([0, *map(len, slabs)]).tolist()
    located = [
        Located(slab, starts[n], sources[n], as_text, codes[n], frame, labelled)
        for n, slab in enumerate(slabs)
    ]
    parts, reasons = _partitioned(backend, located, sorting, stage)
    screened = screening.screen(parts, slabs, sample, first.mapping, reading, first.name)
    reasons[[0, CODE["shared"]]] += -len(screened.shared), len(screened.shared)
    notes = list(dict.fromkeys(note for each in read for note in each.notes))
    if not frame.placed:
        notes += screening.stacked(*place(frame, sample["x"], sample["y"], detectors))
    warnings = [text for each in read for text in each.warnings] + screened.warnings
    return Catalogue(
        backend, frame, first.mapping, names, located, parts, reasons, screened, notes, warnings
    )


def _common_labels(slabs: list[Slab]) -> tuple[dict[str, Array], list[dict[str, Ints]]]:
    """All the values of each column of labels, and for each slab where its own are among them."""
    names: dict[str, Array] = {}
    codes: list[dict[str, Ints]] = [{} for _ in slabs]
    for name in slabs[0].names:
        labels = Labels.of([slab.names[name] for slab in slabs])
        ends = np.cumsum([len(slab.names[name]) for slab in slabs])[:-1]
        names[name] = labels.names
        for own, found in zip(codes, np.split(labels.codes, ends), strict=True):
            own[name] = found
    return names, codes


def _sample(slabs: list[Slab], codes: list[dict[str, Ints]], *, labelled: bool) -> Rows:
    parts = []
    for slab, own in zip(slabs, codes, strict=True):
        unknown = np.full(len(slab.sample["x"]), np.nan)
        parts.append(
            {name: slab.sample.get(name, unknown) for name in ("x", "y", "time", "ra", "dec")}
        )
        parts[-1]["frame"] = np.zeros(len(unknown), int)  # tells exposures and detectors apart
        for name in ("exposure", "detector") if "exposure" in own else ():
            if name in own:
                parts[-1]["frame"] = (
                    parts[-1]["frame"] * 2**31 + own[name][slab.sample[label_key(name)]]
                )
        if labelled:
            parts[-1]["detector"] = own["detector"][slab.sample[label_key("detector")]]
    return stacked_rows(parts)


def _partitioned(
    backend: Backend, slabs: list[Located], sorting: Sorting, stage: Callable[..., None]
) -> tuple[Partitioned[Partition], Ints]:
    """Also counts the rows by reason, now that they are placed."""
    good = [int(each.slab.reasons[0]) for each in slabs]
    samples = [_some_ids(each) for each in slabs]
    edges = dividers(samples, good, math.ceil(sum(good) / PARTITION_ROWS))
    sent = list(
        counted(backend.run(_send, slabs, edges, backend.store), stage, "sorting", len(slabs))
    )
    outboxes = [box for box, _ in sent]
    keys = (sorting.by, sorting.rates_per)
    parts, _ = backend.partition(_received, range(len(edges) + 1), outboxes, *keys)
    for box in outboxes:
        box.stored.discard()
    return parts, np.sum([reasons for _, reasons in sent], axis=0)


def counted(
    answers: Iterator[Any], stage: Callable[..., None], name: str, total: int
) -> Iterator[Any]:
    """The answers, with their progress shown."""
    stage(name, 0, total)
    for done, answer in enumerate(answers, 1):
        stage(name, done, total)
        yield answer


def _some_ids(located: Located) -> Array:
    if not located.sources:
        return located.ids(located.slab.sample["source"])
    ids = located.sources.get()[::97]
    return ids[ids >= 0] if (ids >= 0).any() else np.zeros(1, ids.dtype)


def _send(located: Located, edges: Array, store: Store) -> tuple[Shipment, Ints]:
    rows = located.rows()
    reason, count = rows.pop("reason"), len(edges) + 1
    destination = np.where(reason == 0, edges.searchsorted(rows["source"], "right"), count)
    return Shipment.of(rows, destination, count, store), np.bincount(reason, minlength=len(CODE))


def _received(
    number: int, outboxes: list[Shipment], by: str | None, rates_per: str | None
) -> tuple[Partition, None]:
    return Partition.of(collected(outboxes, number), by, rates_per), None
