"""Where a table's rows lie on the focal plane, and on which detectors."""

from dataclasses import replace

import numpy as np

from selfcal_cli import limits
from selfcal_cli.catalogue.chunks import Chunk
from selfcal_cli.catalogue.labels import Labels
from selfcal_cli.catalogue.partition import label_key
from selfcal_cli.catalogue.reasons import CODE
from selfcal_cli.errors import InputError, listing
from selfcal_cli.model.arrays import Bools, Floats, Ints, Rows
from selfcal_cli.model.focal_plane import last_smallest
from selfcal_cli.model.frame import Frame

CORNER = 0.55  # this share of a side is a little more than a quadrant with its overscan
CORNER_ROWS = 100  # fewer rows may lie in one corner by chance


def settle(
    frame: Frame, x: Floats, y: Floats, labels: Labels | None, reference: str | None
) -> Frame:
    """Give the frame the table's detectors and a reference. Raise if the rows do not fit in it.

    The rows are a sample of the table's usable ones, with at least one of every label.
    """
    if labels is not None and frame.per_detector:
        _check_known(frame, labels)
    elif labels is not None:
        u, v, located = replace(frame, names=frame.plane.names).place(x, y, None)
        if len(frame.plane) == 1:
            frame = _with_unplaced_detectors(frame, labels, located >= 0, u, v)
        else:
            frame = _with_detectors_renamed(frame, labels, located)
    detector = place(frame, x, y, labels)[2]
    if 2 * np.count_nonzero(detector < 0) > len(detector):
        raise _outside_error(frame, x, y)
    if frame.is_mission and frame.has_positions:
        _check_filled(frame, x, y, detector)
    if reference is not None:
        return frame.with_reference(reference)
    rows = np.bincount(detector[detector >= 0], minlength=len(frame.names))
    if not frame.placed or rows[frame.reference]:
        return frame
    distances = np.where(rows > 0, frame.plane.distances(0, 0), np.inf)
    return replace(frame, reference=last_smallest(distances))  # the nearest that has rows


def place(frame: Frame, x: Floats, y: Floats, labels: Labels | None) -> tuple[Floats, Floats, Ints]:
    """Return any rows' field coordinates and detectors in a settled frame; -1 is no detector."""
    named = None if labels is None else frame.index(labels.texts)[labels.codes]
    u, v, detector = frame.place(x, y, named)
    return u, v, detector.astype(np.int32, copy=False)


def placed_rows(chunk: Chunk, frame: Frame, *, by_label: bool) -> Rows:
    """Fetch a chunk's rows in the catalogue's terms.

    They get field coordinates, a detector, the common codes and ids, and their index in the table.
    """
    rows = dict(chunk.rows.get())
    labels = Labels(chunk.names["detector"], rows[label_key("detector")]) if by_label else None
    with np.errstate(invalid="ignore", over="ignore"):
        rows["x"], rows["y"], rows["detector"] = place(frame, rows["x"], rows["y"], labels)
    outside = (rows["reason"] == 0) & (rows["detector"] < 0)
    rows["reason"] = np.where(outside, np.uint8(CODE["outside"]), rows["reason"])
    for name, codes in chunk.codes.items():
        rows[label_key(name)] = codes[rows[label_key(name)]]
    if (area := chunk.typical_area) != 1:
        rows["counts"], rows["variance"] = rows["counts"] / area, rows["variance"] / area**2
    rows["source"] = chunk.source_ids(rows)
    rows["row"] = chunk.start + np.arange(len(chunk))
    return rows


def _check_known(frame: Frame, labels: Labels) -> None:
    present = labels.texts[np.unique(labels.codes)]
    unknown = present[frame.index(present) < 0]
    if len(unknown) and frame.is_mission:
        first, last = (" or ".join(frame.spellings[n]) for n in (0, -1))
        raise InputError(
            f"the detectors {listing(unknown, 6)} are not the mission's, whose ids are like "
            f"{first}, and {last}; check table.columns.detector and focal_plane.preset"
        )
    if len(unknown):
        raise InputError(
            f"the detectors {listing(unknown)} have no place in focal_plane, which has "
            f"{listing(frame.names)}; list them in focal_plane.detectors"
        )


def _check_filled(frame: Frame, x: Floats, y: Floats, detector: Ints) -> None:
    """Refuse positions that are all in one corner: a quadrant's pixels, or another unit's."""
    on = detector >= 0
    if np.count_nonzero(on) < CORNER_ROWS or not np.ptp(detector[on]):
        return
    if (np.array([x[on].max(), y[on].max()]) < CORNER * frame.extent[:, 1]).all():
        raise _not_pixels_error(frame, x, y, "all positions lie in one corner of their detector")


def _with_unplaced_detectors(
    frame: Frame, labels: Labels, inside: Bools, x: Floats, y: Floats
) -> Frame:
    """Add detectors that are known by label alone. The reference has the most central rows."""
    codes = labels.codes[inside]
    rows = np.bincount(codes)
    present = np.flatnonzero(rows)
    if len(present) > limits.DETECTORS:
        raise InputError(
            f"the detector column has {len(present):,} values, past the limit of "
            f"{limits.DETECTORS}; map another column, or set table.columns.detector: null"
        )
    if not len(present):
        return frame
    centres = [np.bincount(codes, values[inside])[present] / rows[present] for values in (x, y)]
    names = tuple(labels.texts[present].tolist())
    return replace(frame, names=names, reference=last_smallest(np.hypot(*centres)))


def _with_detectors_renamed(frame: Frame, labels: Labels, located: Ints) -> Frame:
    """With both a geometry and labels, each label names the detector where its rows lie."""
    rows, count = located >= 0, len(frame.plane)
    present, codes = np.unique(labels.codes[rows], return_inverse=True)
    pairs = np.bincount(codes * count + located[rows], minlength=len(present) * count)
    votes = pairs.reshape(len(present), count)
    home = votes.argmax(axis=1)
    if len(set(home)) < len(home) or (2 * votes.max(axis=1) <= votes.sum(axis=1)).any():
        raise InputError(
            "the detector column does not agree with where the rows lie in focal_plane; if x "
            "and y are pixels within each detector set table.frame: detector, and otherwise "
            "drop focal_plane or set table.columns.detector: null"
        )
    names = dict(zip(home.tolist(), labels.texts[present].tolist(), strict=True))
    for index, name in enumerate(frame.names):
        names.setdefault(index, f"({name})" if name in names.values() else name)
    return frame.renamed(tuple(names[index] for index in range(count)))


def _not_pixels_error(frame: Frame, x: Floats, y: Floats, fault: str) -> InputError:
    columns, rows = np.diff(frame.extent)[:, 0]
    return InputError(
        f"{fault}, which has {columns:g} x {rows:g} pixels: x is from {x.min():g} to {x.max():g} "
        f"and y from {y.min():g} to {y.max():g}. table.frame: mission takes each detector's own "
        "pixels, from 0; check table.columns and focal_plane.preset"
    )


def _outside_error(frame: Frame, x: Floats, y: Floats) -> InputError:
    if frame.is_mission:
        return _not_pixels_error(frame, x, y, "most positions lie outside their detector")
    (x0, x1), (y0, y1) = frame.extent
    return InputError(
        f"most positions lie outside the field, which has x from {x0:g} to {x1:g} and y from "
        f"{y0:g} to {y1:g}. Give the field's edges in the scenario (-c); the rows span\n"
        f"    table:\n      extent: {{x: [{np.floor(x.min()):g}, {np.ceil(x.max()):g}], "
        f"y: [{np.floor(y.min()):g}, {np.ceil(y.max()):g}]}}"
    )
