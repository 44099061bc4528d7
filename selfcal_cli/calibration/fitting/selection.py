"""From a catalogue's partitions to the observations of one fit."""

from dataclasses import dataclass

import numpy as np

from selfcal_cli.calibration.fitting.binding import Grouping
from selfcal_cli.calibration.fitting.references import References
from selfcal_cli.catalogue.partition import Partition, number_key
from selfcal_cli.checks.sample import ROW
from selfcal_cli.inference.learned_scatter import EXPOSURE_CODE
from selfcal_cli.inference.weighting import Weighting, inverse
from selfcal_cli.model import jackknife_groups, labels
from selfcal_cli.model.arrays import Bools, Floats, Ints, taken
from selfcal_cli.model.flat import hull
from selfcal_cli.model.observations import Observations
from selfcal_cli.model.recipe import codes_key
from selfcal_cli.storage.partitions import Partitioned

RESERVED = "is reserved"  # a column of the observations
DETECTED = 5  # sigma, of a group's summed counts


@dataclass(frozen=True, kw_only=True, eq=False)
class Selection:
    """Which rows a fit takes, and which of their columns."""

    group: int  # of `fit.by`
    left_out: Ints  # rows
    numbers: tuple[str, ...]
    groupings: dict[tuple[str, ...], Grouping]
    zero_points: Grouping | None
    exposures: Grouping | None = None
    night_edges: Floats | None = None
    units: dict[str, Grouping | None]
    references: References | None
    reserve: float
    seed: int


def selected(part: Partition, selection: Selection) -> Observations:
    """Return the Observations of one partition that a fit takes, with the columns that it needs."""
    rows = part.group(selection.group)
    if len(selection.left_out):
        rows = taken(rows, ~np.isin(rows["row"], selection.left_out))
    columns = {name: rows[number_key(name)] for name in selection.numbers} | {ROW: rows["row"]}
    columns |= {codes_key(per): copies.index(rows) for per, copies in selection.groupings.items()}
    if (edges := selection.night_edges) is not None:
        nights = edges.searchsorted(rows[jackknife_groups.NIGHT])
        columns[jackknife_groups.unit_key(jackknife_groups.NIGHT)] = nights.astype(np.int32)
    for unit, grouping in selection.units.items():
        if grouping:
            ranks = jackknife_groups.ranks_of_codes(grouping.index(rows), len(grouping.present))
        else:
            ranks = jackknife_groups.ranks_of_ids(part.ids)[rows["source"]]
        columns[jackknife_groups.unit_key(unit)] = ranks
    if selection.exposures:
        columns[EXPOSURE_CODE] = selection.exposures.index(rows)
    held_out = None
    if selection.reserve:
        reserved = labels.scrambled(part.ids, selection.seed) < selection.reserve
        held_out = columns[RESERVED] = reserved[rows["source"]]
    zero_points = selection.zero_points
    group = zero_points.index(rows) if zero_points else np.zeros(len(rows["row"]), np.int8)
    measured = {name: rows[name] for name in ("detector", "x", "y", "time", "counts", "variance")}
    data = Observations(rows["source"], group, **measured, columns=columns, held_out=held_out)
    return selection.references.added(data, rows) if selection.references else data


def linked(
    parts: Partitioned[Observations], groups: int
) -> tuple[Partitioned[Observations], Ints, Ints]:
    """Return the observations without the zero-point groups in which no repeated source is
    detected; the numbers of those groups; and the table's rows that were in them.

    Such a group says nothing of the response, so a stray or blank exposure need not spoil the whole
    fit.
    """
    counts, variance, sigmas, repeated, rows = parts.total(_signal, groups)
    # One row with a huge error hides the others from the first test, but not from the second.
    detected = (counts > DETECTED * np.sqrt(variance)) | (sigmas > DETECTED * np.sqrt(repeated))
    lone = ~detected & (rows > 0) & detected.any()
    if not lone.any():
        return parts, np.empty(0, int), np.empty(0, int)
    parts, dropped = parts.keep(_without, lone)
    return parts, np.flatnonzero(lone), np.concatenate(dropped)


def _signal(data: Observations, groups: int) -> Floats:
    """Return five sums for each zero-point group in one partition, shape [5, groups].

    The first four are over its rows of repeated sources: their counts, their variances, their
    counts over their errors, and their number. The last is the number of all its rows.
    """
    counted = data.observed(data.repeated(data.fitted()))
    sigmas = data.counts * np.sqrt(inverse(data.variance))
    values = (
        data.counts * counted,
        data.variance * counted,
        sigmas * counted,
        counted,
        data.observed(),
    )
    return np.array([np.bincount(data.group, column, groups) for column in values])


def _without(data: Observations, lone: Bools) -> tuple[Observations, Ints]:
    """Return one partition's observations without the `lone` zero-point groups, and the table's
    rows that are thus dropped.
    """
    dropped = data.observed(lone[data.group])
    kept = ~dropped & data.per_row(
        data.source_sums(data.observed(~dropped)) > 0
    )  # no reference alone
    return data[kept], data.columns[ROW][dropped]


def rows_by_detector(data: Observations, detectors: int) -> Ints:
    """Return how many of one partition's fitted rows lie on each detector, shape [detectors]."""
    counted = data.observed(data.fitted())
    return np.bincount(data.detector[counted], minlength=detectors)


def outline(
    parts: Partitioned[Observations], weighting: Partitioned[Weighting] | None = None
) -> Floats:
    """Return the corners of the convex outline of the fitted rows, in field coordinates, shape
    [corners, 2]. With a weighting, only the rows that it uses count.
    """
    corners = np.vstack(list(parts.map(_outline, weighting)))
    return hull(*corners[np.isfinite(corners[:, 0])].T)


def _outline(data: Observations, weighting: Weighting | None) -> Floats:
    """Return the corners of the convex outline of one partition's fitted rows, shape
    [corners, 2].
    """
    rows = data.observed(data.fitted(weighting.used if weighting else np.ones(len(data), bool)))
    return hull(data.x[rows], data.y[rows])
