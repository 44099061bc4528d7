"""Building a catalogue: from files to partitions by source, with every bad row accounted for.

A partition holds a range of ids. A small table is one partition.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, TypeVar

import numpy as np

from selfcal_cli.catalogue import (
    check_roles,
    check_values,
    exposures,
    keywords,
    place,
    setups,
    shared_labels,
)
from selfcal_cli.catalogue.check_ids import CheckedIds, check_ids
from selfcal_cli.catalogue.chunks import (
    ESSENTIAL,
    Chunk,
    common_sample,
    link_chunks,
    row_starts,
    stack_common_columns,
    with_exposure_names,
)
from selfcal_cli.catalogue.labels import Labels
from selfcal_cli.catalogue.partition import Partition, label_key
from selfcal_cli.catalogue.reasons import CODE, tally
from selfcal_cli.columns.borrowing import tell_matches
from selfcal_cli.columns.mapping import ColumnMapping
from selfcal_cli.columns.options import ReadOptions, Remarks
from selfcal_cli.errors import InputError, listing
from selfcal_cli.model.arrays import Array, Ints, Rows, stacked_rows, taken
from selfcal_cli.model.frame import Frame
from selfcal_cli.storage.partitions import Backend, Partitioned, Store
from selfcal_cli.storage.shuffle import Shipment, balanced_edges, received

PARTITION_ROWS = 400_000
NO_PIXEL_AREA = (
    "no pixel area is taken out, so the response holds 1 / area, often some percent, which does "
    "not belong in a reference flat; map table.columns.pixel_area, or set it to null if the "
    "measurements allow for it already"
)

T = TypeVar("T")
Progress = Callable[..., None]  # is given a stage's name, and perhaps how far it is of how much


@dataclass(frozen=True, eq=False, kw_only=True)
class Catalogue:
    """A fit's tables. The usable rows are in `parts`, by source, and every row is in `chunks`."""

    backend: Backend
    options: ReadOptions
    frame: Frame
    detectors_by_label: bool  # whether a column, and not the position, tells a row's detector
    mapping: dict[str, Any]  # the first table's, as a result file keeps it
    names: dict[str, Array]  # for each column of labels, what its codes stand for
    exposure_digests: (
        Array | None
    )  # of the exposures that no column names, if the fit has a use for them
    chunks: list[Chunk]
    parts: Partitioned[Partition]
    reasons: Ints  # how many rows have each reason
    checked_ids: CheckedIds
    notes: list[str]
    warnings: list[str]
    misread: tuple[str, ...] = ()  # warnings of the columns that were not what they seemed

    @property
    def starts(self) -> Ints:
        """The index of each chunk's first row, followed by the number of rows."""
        return row_starts(self.chunks)

    def columns_for_checks(self, rows: Ints) -> tuple[Rows, Rows]:
        """Fetch what the checks compare with the residuals of these rows.

        That is x, y, exposure and detector as the table has them, and then its unused columns.
        """
        order = np.argsort(rows, kind="stable")
        by_chunk = np.split(rows[order], rows[order].searchsorted(self.starts[1:-1]))
        found = list(self.backend.run(_clues, list(zip(self.chunks, by_chunk, strict=True))))
        positions = stacked_rows([part for part, _ in found])
        unused = stack_common_columns([part for _, part in found])
        as_asked = np.argsort(order)
        return taken(positions, as_asked), taken(unused, as_asked)

    def keywords_for_checks(self, rows: Ints) -> tuple[Rows, Ints]:
        """Fetch the keywords that vary between the headers of these rows, with a value for each
        header; and the number of each row's header.
        """
        ends = np.concatenate([chunk.start + chunk.piece_ends for chunk in self.chunks])
        pieces, header = np.unique(ends.searchsorted(rows, "right"), return_inverse=True)
        if len(pieces) < 2:
            return {}, header
        parts = list(self.backend.run(_keywords, self.chunks))
        varying = keywords.varying(parts, [len(chunk.piece_ends) for chunk in self.chunks])
        return taken(varying, pieces), header

    @property
    def setups(self) -> setups.Setups:
        return setups.together(chunk.setups for chunk in self.chunks)

    def discard(self) -> None:
        for chunk in self.chunks:
            chunk.rows.discard()
            chunk.unused.discard()
            chunk.keywords.discard()


def _keywords(chunk: Chunk) -> Rows:
    return chunk.keywords.get()


def _clues(item: tuple[Chunk, Ints]) -> tuple[Rows, Rows]:
    chunk, table_rows = item
    rows, index = chunk.rows.get(), table_rows - chunk.start
    positions = {name: rows[name][index] for name in ("x", "y")}
    for name in ("exposure", "detector"):
        if name in chunk.codes:
            positions[name] = chunk.codes[name][rows[label_key(name)][index]]
    return positions, taken(chunk.unused.get(), index)


def build_catalogue(
    chunks: Sequence[Chunk],
    remarks: Remarks,
    *,
    options: ReadOptions,
    first: ColumnMapping,
    frame: Frame,
    backend: Backend,
    stage: Progress,
) -> Catalogue:
    """Take the chunks, as they were read, through the remaining steps."""
    file = first.origin.file
    check_roles.check_errors(chunks, first)
    _check_some_are_usable(chunks, file, unmatched=tell_matches(remarks))
    unnamed = [piece for chunk in chunks for piece in chunk.exposures]
    exposure_names, about_names = exposures.exposure_names([p.header for p in unnamed if p.header])
    chunks, names = link_chunks([with_exposure_names(chunk, exposure_names) for chunk in chunks])
    if options.match_radius:
        from selfcal_cli.catalogue.match import match_sources  # scipy.spatial is slow to import

        stage("matching sources on the sky")
        matched = match_sources(backend, chunks, options.match_radius)
        chunks = [replace(c, matched_ids=ids) for c, ids in zip(chunks, matched, strict=True)]
    apart = shared_labels.are_apart(chunks, options, backend, remarks)
    if not apart and any(piece.prefix for piece in unnamed):
        chunks, names = link_chunks([shared_labels.joined(chunk) for chunk in chunks])

    sample = common_sample(chunks)
    if "x" not in first:
        if len(frame.plane) > 1 and "detector" not in names and options.fits_detectors:
            raise InputError(
                f"{file}: without positions, only a column can tell the detectors of focal_plane; "
                "map table.columns.detector, or leave focal_plane out"
            )
        frame = frame.without_positions(
            keeps_plane=options.places_detectors and "detector" in names
        )
        remarks.notes.append("the table has no positions, so no flat is fitted")
    by_label = "detector" in names and (options.fits_detectors or len(frame.plane) > 1)
    detectors = Labels(names["detector"], sample["detector"]) if by_label else None
    try:
        frame = place.settle(frame, sample["x"], sample["y"], detectors, options.reference_detector)
    except InputError as error:
        raise InputError(f"{file}: {error}") from None

    parts, reasons, by_exposure = _partition(chunks, frame, by_label, options, backend, stage)
    about_times = check_roles.check_times(parts, first, options, reasons[CODE["time"]])
    checked = check_ids(parts, chunks, sample, names, first, options)
    check_roles.refuse_lone_rows(parts, names, first, options, reasons[0], checked.sources)
    reasons[0] -= len(checked.shared)
    reasons[CODE["shared"]] += len(checked.shared)

    notes = list(dict.fromkeys(remarks.notes))
    if "pixel_area" in first:
        notes.append(f"the measurements are multiplied by pixel_area / {chunks[0].typical_area:g}")
    elif frame.is_mission and frame.has_positions and "pixel_area" not in options.columns:
        notes.append(NO_PIXEL_AREA)
    if frame.has_positions and not frame.placed:
        placed = place.place(frame, sample["x"], sample["y"], detectors)
        notes += check_values.overlapping_detectors(*placed)
    warnings = remarks.warnings + about_names + about_times
    warnings += setups.warnings_of(setups.together(chunk.setups for chunk in chunks), options)
    if "exposure" in names:
        counts = [np.bincount(by_exposure[0], n, len(names["exposure"])) for n in by_exposure[1:]]
        warnings += check_values.lost_rows(names["exposure"], *counts)
    warnings += check_values.split_sources(chunks, options)
    if "time" not in options.columns:
        warnings += check_values.times_like_dates(sample["time"])
    recorded = None
    if "exposure" in options.labels and unnamed:
        recorded = exposures.digest_table(unnamed, exposure_names, apart=apart)
    return Catalogue(
        backend=backend,
        options=options,
        frame=frame,
        detectors_by_label=by_label,
        mapping=first.as_stored(),
        names=names,
        exposure_digests=recorded,
        chunks=chunks,
        parts=parts,
        reasons=reasons,
        checked_ids=checked,
        notes=notes,
        warnings=warnings + checked.warnings,
    )


def with_progress(answers: Iterator[T], stage: Progress, name: str, total: int) -> Iterator[T]:
    """Pass the answers on, and show how many have come."""
    stage(name, 0, total)
    for done, answer in enumerate(answers, 1):
        stage(name, done, total)
        yield answer


def _check_some_are_usable(chunks: Sequence[Chunk], file: str, unmatched: list[str]) -> None:
    if any(chunk.usable for chunk in chunks):
        return
    remedy = "; ".join(["check table.columns", *unmatched])
    blank = [name for name in ESSENTIAL if not any(name in c.with_numbers for c in chunks)]
    if blank:
        raise InputError(f"{file}: no row has a number for {listing(blank)}; {remedy}")
    reasons = np.sum([chunk.reasons for chunk in chunks], axis=0)
    raise InputError(f"{file}: no row is usable ({tally(reasons)}); {remedy}")


def _partition(
    chunks: Sequence[Chunk],
    frame: Frame,
    by_label: bool,
    options: ReadOptions,
    backend: Backend,
    stage: Progress,
) -> tuple[Partitioned[Partition], Ints, Ints]:
    """Regroup the usable rows by source. Now that they are placed, count the rows by reason too,
    and by exposure as `_rows_by_exposure` does.
    """
    usable = [chunk.usable for chunk in chunks]
    samples = [chunk.source_ids(chunk.sample, chunk.sample["index"]) for chunk in chunks]
    edges = balanced_edges(samples, usable, math.ceil(sum(usable) / PARTITION_ROWS))
    answers = backend.run(_send_chunk, chunks, frame, by_label, edges, backend.store)
    sent = list(with_progress(answers, stage, "sorting the rows by source", len(chunks)))
    shipments = [shipment for shipment, _, _ in sent]
    by = options.group_labels
    parts, _ = backend.partition(
        _receive_partition, range(len(edges) + 1), shipments, by, options.rates_per
    )
    for shipment in shipments:
        shipment.stored.discard()
    reasons = np.sum([counts for _, counts, _ in sent], axis=0)
    return parts, reasons, np.hstack([counts for _, _, counts in sent])


def _send_chunk(
    chunk: Chunk, frame: Frame, by_label: bool, edges: Array, store: Store
) -> tuple[Shipment, Ints, Ints]:
    rows = place.placed_rows(chunk, frame, by_label=by_label)
    reason = rows.pop("reason")
    rows.pop("date", None)  # the fit has no use for it
    count = len(edges) + 1
    destination = np.where(reason == 0, edges.searchsorted(rows["source"], "right"), count)
    by_exposure = _rows_by_exposure(rows.get(label_key("exposure")), reason)
    shipment = Shipment.of(rows, destination, count, store)
    return shipment, np.bincount(reason, minlength=len(CODE)), by_exposure


def _rows_by_exposure(exposure: Ints | None, reason: Ints) -> Ints:
    """Return the code of each exposure, its selected rows and its usable rows: [3, exposures]."""
    if exposure is None:
        return np.empty((3, 0), int)
    selected, usable = (
        np.bincount(exposure, rows) for rows in (reason != CODE["unselected"], reason == 0)
    )
    codes = np.flatnonzero(selected)
    return np.array([codes, selected[codes], usable[codes]], int)


def _receive_partition(
    number: int, shipments: list[Shipment], by: str | None, rates_per: str | None
) -> tuple[Partition, None]:
    return Partition.of(received(shipments, number), by, rates_per), None
