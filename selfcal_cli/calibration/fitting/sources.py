"""What a fit found of each source: its rate, its place on the sky, and whether it varies."""

from collections.abc import Iterator

import numpy as np
from scipy.special import chdtrc

from selfcal_cli.calibration.fitting.groups import GroupFit
from selfcal_cli.catalogue.partition import Partition, join_key
from selfcal_cli.columns.joins import joined_table
from selfcal_cli.columns.options import Join
from selfcal_cli.inference.problem import Prediction
from selfcal_cli.inference.rates import Rates
from selfcal_cli.inference.weighting import Weighting
from selfcal_cli.model import sphere
from selfcal_cli.model.arrays import Array, Floats, Ints, Row, Rows
from selfcal_cli.model.observations import Observations
from selfcal_cli.model.terms import MAGNITUDE_TO_LOG
from selfcal_cli.results.rows import rate_table
from selfcal_cli.solution.contents import JOINED, MASK, rates_per_column


def source_tables(group: GroupFit, reference_scale: Row | None) -> Iterator[Array]:
    """Yield a table with a row for each of a group's sources, one partition's at a time."""
    result, catalogue = group.fit, group.catalogue
    predictions = result.minimum.point.predictions if result.minimum else None
    has_magnitudes = result.minimum and result.options.references
    arguments = (catalogue.parts, result.weights.parts, predictions, result.partitioned_rates)
    against_references = result.rates_against_references() if has_magnitudes else None
    name = group.scenario.fit.rates_per
    for sources, rates, columns in result.problem.parts.map(
        _source_columns, *arguments, against_references, reference_scale
    ):
        rates_per = sources.pop("rates_per")
        if name:
            sources[rates_per_column(name)] = catalogue.names[name][rates_per]
        for number, join in enumerate(catalogue.options.joins):
            rows = columns.pop(join_key(number))
            columns |= _joined_columns(join, rows) if "exposure" not in join.key else {}
        yield rate_table(group.index, sources, (rates.values, rates.errors), **columns)


def _source_columns(
    data: Observations,
    part: Partition,
    weighting: Weighting,
    prediction: Prediction | None,
    rates: Rates,
    against_references: Rates | None,
    reference_scale: Row | None,
) -> tuple[Rows, Rates, Rows]:
    """Return, for one partition's sources, the columns that name them, their rates, and
    the rest.
    """
    source = data.source[data.bounds[:-1]]
    columns: Rows = {"observations": data.source_sums(data.observed()).astype(int)}
    columns["variable"] = weighting.variable
    if data.held_out is not None:
        columns["fitted"] = ~data.held_out[data.bounds[:-1]]
    columns["scatter"], columns["p_constant"] = _variability(data, weighting, prediction)
    starts = part.rows["source"].searchsorted(np.arange(len(part.ids), dtype=np.int32))
    if "ra" in part.rows:
        columns |= {name: values[source] for name, values in _sky(part.rows, starts).items()}
    if reference_scale:
        colours = part.rows.get("reference_colour")
        colour = (
            np.zeros(len(source)) if colours is None else np.fmax.reduceat(colours, starts)[source]
        )
        columns |= _magnitudes(rates, against_references or rates, colour, reference_scale)
    for key in (key for key in part.rows if key.startswith(join_key(""))):
        highest = np.maximum.reduceat(part.rows[key], starts)
        lowest = np.minimum.reduceat(
            np.where(part.rows[key] < 0, 2**31 - 1, part.rows[key]), starts
        )
        columns[key] = np.where(highest == lowest, highest, -1)[source]  # its rows must agree
    return {"source": part.ids[source], "rates_per": part.rates_per[source]}, rates, columns


def _variability(data: Observations, weighting: Weighting, prediction: Prediction | None) -> Floats:
    """Return each source's scatter beyond its errors, as an rms fraction, and the chance that a
    constant source would scatter as much; shape [2, sources], and NaN for a source seen once.

    The clipped rows count too, and the errors have the floor. The scatter is the estimate of
    DerSimonian and Laird: the excess of chi2, over what a scatter of 1 would add to it.
    """
    if prediction is None:
        return np.full((2, len(data.visits)), np.nan)
    data, counted = prediction.proportional(data), data.observed(weighting.variance > 0)
    weights = weighting.inverse_variance * counted
    model = data.per_row(data.rates(prediction.throughput, weights)[0]) * prediction.throughput
    chi2 = data.source_sums(weights * (data.counts - model) ** 2)
    ndof, information = data.source_sums(counted) - 1, weights * model**2
    ndof[ndof < 1] = np.nan
    with np.errstate(all="ignore"):
        total = data.source_sums(information)
        scatter = np.maximum(chi2 - ndof, 0) / (total - data.source_sums(information**2) / total)
    return np.array([np.sqrt(scatter), chdtrc(ndof, chi2)])


def _sky(rows: Rows, starts: Ints) -> Rows:
    """Return the mean `ra` and `dec` of each source's rows, in degrees, and their `spread`: the
    distance of the furthest from there, in arcsec. `starts` has each source's first row.
    """
    points = sphere.unit_vectors(rows["ra"], rows["dec"])
    points[~np.isfinite(points[:, 0])] = np.nan
    with np.errstate(all="ignore"):
        centres = np.add.reduceat(np.nan_to_num(points), starts)
        centres /= np.linalg.norm(centres, axis=1, keepdims=True)
    distances = np.linalg.norm(points - centres[rows["source"]], axis=1)
    ra, dec = sphere.ra_and_dec(centres)
    return {"ra": ra, "dec": dec, "spread": np.fmax.reduceat(distances, starts) / sphere.chord(1)}


def _magnitudes(rates: Rates, against_references: Rates, colour: Floats, scale: Row) -> Rows:
    """Return each source's `magnitude` on the references' scale, and `magnitude_error`.

    A source without a colour gets the references' median.
    """
    colour = np.nan_to_num(colour, nan=scale["median_colour"])
    with np.errstate(all="ignore"):
        instrumental = -np.log(rates.values) / MAGNITUDE_TO_LOG
        error = against_references.errors / against_references.values / MAGNITUDE_TO_LOG
    of_slope = scale["colour_slope_error"] * (colour - scale["median_colour"])
    return {
        "magnitude": instrumental + scale["level"] + scale["colour_slope"] * colour,
        "magnitude_error": np.hypot(error, of_slope),
    }


def _joined_columns(join: Join, rows: Ints) -> Rows:
    """Return those of a join's columns that have one value a row, each with its mask."""
    columns: Rows = {}
    for name, column in joined_table(join).taken(rows).items():
        if column.ndim == 1 and column.dtype.kind in "biufS":
            columns[JOINED + name] = np.asarray(column.filled(np.zeros((), column.dtype)))
            columns[JOINED + name + MASK] = np.asarray(column.mask)
    return columns
