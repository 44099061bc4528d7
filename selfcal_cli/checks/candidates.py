"""What a model may have missed: each candidate in a few forms, from the plainest to the richest."""

import re
from collections.abc import Iterator
from dataclasses import replace
from typing import Literal

import numpy as np

from selfcal_cli import limits
from selfcal_cli.checks import detector, keywords
from selfcal_cli.checks.check import Remedy
from selfcal_cli.checks.forms import (
    MOST_COLUMNS,
    Candidate,
    Form,
    TableColumns,
    ranks_of,
    term_forms,
)
from selfcal_cli.checks.sample import Sample
from selfcal_cli.checks.trial import Trial
from selfcal_cli.errors import quoted_column
from selfcal_cli.model.arrays import Array, Floats, Ints
from selfcal_cli.model.basis import Basis
from selfcal_cli.model.recipe import Recipe, Times, codes_key
from selfcal_cli.model.terms import TermColumns

INVERSE_TIME = "inverse_time"
MOST_LABELS = 200  # a column with more values than this is an id
FEW_VALUES = 12  # a column with no more numbers than this may hold labels
FEW_EXPOSURES = 7
ROWS_A_CELL = 8
LIKE_BRIGHTNESS = 0.5  # a rank correlation
LIKE_POSITION = 0.99  # the share of a column's variance that a smooth surface explains
RESTATING = re.compile(
    r"(?<![a-z])((inst|psf)?(flux[a-z]*|mag(err|nitude)?)|counts?|snr|cps|aper[a-z]*|adu|resid[a-z]*)"
    r"(?![a-z])",
    re.I,
)
BANDS = re.compile(r"filter|band|grism|optical_?element", re.I)
FLAGS = re.compile(r"flag|quality|^dq|satur", re.I)


def candidates(sample: Sample, table: TableColumns) -> Iterator[Candidate]:
    """Yield each candidate for what the model misses, except the one for brightness.

    The candidates are made one at a time, since their design-matrix columns are large.
    """
    yield _degree(sample)
    yield _within_detectors(sample, table)
    if table.exposure is not None and not sample.fit.options.zero_points:
        yield _exposures(sample, table.exposure)
    if table.pixels:
        yield _pixel_phase(sample, table.pixels)
    if np.ptp(sample.data.time[sample.observed]):
        yield _exposure_time(sample, table)
    yield detector.non_linearity(sample)
    yield detector.background(sample, table)
    brightness = ranks_of(sample.data.per_row(sample.rates))
    for name, values in table.others.items():
        if candidate := _column(sample, table, name, values, brightness):
            define = (
                {f"table.define.{name}": f"`{table.aliases[name]}`"}
                if name in table.aliases
                else {}
            )
            forms = [replace(form, remedy=define | form.remedy) for form in candidate.forms]
            yield replace(candidate, forms=forms)
    chosen, count = keywords.promising(sample, table)
    for name, values in chosen.items():
        if candidate := _column(sample, table, name, values, brightness):
            yield replace(candidate, name=f"keyword {name}", chosen_from=count / len(chosen))


def _degree(sample: Sample) -> Candidate:
    """Return the candidate that the surface needs a degree that is higher by 1, 2 or 4."""
    basis, data = sample.fit.options.basis, sample.data
    most = limits.POWER_DEGREE if basis.name == "power" else limits.DEGREE
    higher = [Basis(basis.name, basis.degree + n) for n in (1, 2, 4) if basis.degree + n <= most]
    values = higher[-1].terms(data.x, data.y)[basis.size :] if higher else np.empty(0)
    forms = [
        Form(TermColumns(values[:size]), size, {"fit.degree": richer.degree}, has_prior=False)
        for richer, size in ((richer, richer.size - basis.size) for richer in higher)
    ]
    return Candidate("a higher degree", "the surface has structure beyond its degree", forms)


def _within_detectors(sample: Sample, table: TableColumns) -> Candidate:
    """Return the candidate that the response has structure finer than the surface.

    Its forms are gains, a polynomial on each detector, and grids of cells, as far as each applies.
    """
    options, frame = sample.fit.options, sample.fit.options.frame
    count, rows = len(frame.names), len(sample.data)
    forms = []
    labels = sample.data.detector if count > 1 else table.detector
    if not options.gains and labels is not None and 0 < labels.max() < limits.DETECTORS:
        size = int(labels.max()) + 1
        forms.append(Form(TermColumns(None, labels), size, {"fit.gains": True}, has_prior=False))
    if count > 1 and frame.placed:
        recipes = [Recipe(name="local", degree=n, within="detector") for n in (1, 2, 4, 6)]
        forms += term_forms(sample, recipes, {})
    elif count > 1:
        recipes = [Recipe(name="local", degree=n, per=("detector",)) for n in (1, 2, 4)]
        forms += term_forms(
            sample, recipes, {codes_key(("detector",)): sample.data.detector}, count
        )
    finest = int(np.sqrt(min(rows / ROWS_A_CELL, MOST_COLUMNS) / len(frame.plane)))
    sides = sorted({side for side in (finest // 2, finest) if side >= 4})
    within: Literal["field", "detector"] = "detector" if len(frame.plane) > 1 else "field"
    recipes = [Recipe(name="fine", cells=(side, side), within=within) for side in sides]
    forms += term_forms(sample, recipes, {})
    advice = "the response has structure that is finer than the surface"
    return Candidate("structure within detectors", advice, forms)


def _exposures(sample: Sample, exposure: Array) -> Candidate:
    """Return the candidate that whole exposures are high or low, and so need zero points."""
    _, index, rows = np.unique(exposure, return_inverse=True, return_counts=True)
    rank = np.argsort(np.argsort(-rows, kind="stable"))[index]  # the fullest are tried for all
    size = min(len(rows), MOST_COLUMNS)
    columns = TermColumns(1.0 * (rank < size)[None], np.minimum(rank, size - 1))
    free: Remedy = {"fit.zero_points": "exposure"}
    forms = [Form(columns, size, free, has_prior=False)] if size > 1 else []
    return Candidate("exposures", "whole exposures are high or low", forms)


def _pixel_phase(sample: Sample, pixels: tuple[Floats, Floats]) -> Candidate:
    """Return the candidate that the counts depend on where a source lies within its pixel.

    Its forms have one or two harmonics of the pixel phase, in x and y together.
    """
    forms = []
    for harmonics in (1, 2):
        by_axis = [
            form
            for axis, values in zip("xy", pixels, strict=True)
            if np.ptp(values[sample.observed] % 1) > 0.5
            for form in term_forms(
                sample,
                [Recipe(name=f"phase_{axis}", times=Times(axis, harmonics, period=1))],
                {axis: values},
            )
        ]
        if by_axis:
            values = np.vstack([form.columns.scaled(np.ones(len(sample.data))) for form in by_axis])
            remedy = {key: value for form in by_axis for key, value in form.remedy.items()}
            forms.append(Form(TermColumns(values), len(values), remedy))
    return Candidate(
        "pixel phase", "the counts depend on where a source lies within its pixel", forms
    )


def _exposure_time(sample: Sample, table: TableColumns) -> Candidate:
    """Return the candidate that the counts are not in proportion to the exposure time.

    If the residuals go as the time to a power near 1 or -1, a total was taken for a rate or the
    reverse, and the remedy changes how the column is read. Otherwise the remedy is a term in the
    time, or a surface times 1 / time.
    """
    name, (role, column) = "exposure time", table.measurement
    # The response may have taken up some of a small effect, and clipping some of a large one.
    columns = TermColumns(np.log(sample.data.time)[None])
    powers = (Trial(sample, sample.design(columns, 1)).coefficients[0], _power_of_time(sample))
    power = min(powers, key=lambda slope: abs(abs(slope) - 1))
    remedy: Remedy = {}
    if role == "magnitude" and abs(abs(power) - 1) < 0.3:
        remedy = {"table.magnitudes": "counts" if power > 0 else "rate"}
    elif abs(power - (1 if role == "rate" else -1)) < 0.3:
        other = "counts" if role == "rate" else "rate"
        remedy = {f"table.columns.{other}": column, f"table.columns.{role}": None}
    if remedy:
        kind = "a total over the exposure" if power > 0 else "a rate, already divided by the time"
        form = Form(columns, 1, remedy, has_prior=False)
        return Candidate(
            name,
            f"'{column}' follows the exposure time as if it were {kind}",
            [form],
            adds_modes=False,
            preference=np.inf,  # nothing else can be judged until this is mended
        )
    recipes = [Recipe(name="time", times=Times("time", degree)) for degree in (1, 2)]
    forms = term_forms(sample, recipes, {"time": sample.data.time})
    # A shutter adds a time that depends on the place. One very short row cannot show that pattern.
    inverse_time = 1 / sample.data.time
    leverage = (inverse_time - inverse_time.mean()) ** 2
    if table.time and leverage.max() < leverage.sum() / 2:
        recipes = [Recipe(name="shutter", degree=n, times=Times(INVERSE_TIME)) for n in (0, 2, 4)]
        define = {f"table.define.{INVERSE_TIME}": f"1 / {quoted_column(table.time)}"}
        shutters = term_forms(sample, recipes, {INVERSE_TIME: inverse_time})
        forms += [replace(form, remedy=define | form.remedy) for form in shutters]
    advice = "the counts are not in proportion to the exposure time, as under a slow shutter"
    return Candidate(name, advice, forms)


def _power_of_time(sample: Sample) -> float:
    """Return the slope of ln(counts / model) with ln(time) within sources, clipped rows included.

    The slope is 0 if the counts are in proportion to the exposure time.
    """
    data = sample.with_clipped
    good = data.observed((data.counts > 0) & (sample.all_throughput > 0))
    data, throughput = data[good], sample.all_throughput[good]
    time = np.log(data.time)
    time -= data.per_row(data.source_sums(time) / data.visits)
    return float(time @ np.log(data.counts / throughput) / max(time @ time, 1e-300))


def _column(
    sample: Sample, table: TableColumns, name: str, values: Array, brightness: Floats
) -> Candidate | None:
    """Return the candidate that the response depends on one further column of the table.

    Return None if the column is constant, is missing in over half the rows, or only restates the
    measurement or the position. `brightness` is the rank of each row's source by its rate.
    """
    is_text = values.dtype.kind == "S"
    known = sample.observed & (values != b"" if is_text else np.abs(values) < 1e100)
    distinct = np.unique(values[known])
    if len(distinct) < 2 or known.sum() < sample.observed.sum() / 2:
        return None
    title, term = f"column {name}", re.sub(r"\W+", "_", name).strip("_")[:40] or "column"
    if FLAGS.search(name) and not is_text and 0 in distinct:
        return _flags(sample, table, name, np.where(known, values, 0))
    forms = []
    label = np.where(known, distinct.searchsorted(values).clip(max=len(distinct) - 1), -1)
    if not is_text:
        values = np.where(known, values, np.median(values[known]))
        if _restates(sample, name, values, brightness):
            return None
        shapes = [(0, 1), (0, 3), (1, 1), (2, 1), (2, 3)]
        # A cubic through a few exposures would follow their clouds, and swing between them.
        is_of_few = len(distinct) <= FEW_EXPOSURES and not _spans_exposures(label, table.exposure)
        recipes = [
            Recipe(name=term, degree=degree, times=Times(name, order))
            for degree, order in shapes
            if order < (2 if is_of_few else len(distinct))
        ]
        forms += term_forms(sample, recipes, {name: values})
        forms += _radial(sample, Recipe(name=term, degree=2, times=Times(name)), values)
    if len(distinct) <= (MOST_LABELS if is_text else FEW_VALUES):
        recipes = [Recipe(name=term, degree=degree, per=(name,)) for degree in (0, 2)]
        copies = term_forms(sample, recipes, {codes_key((name,)): label}, len(distinct))
        if BANDS.search(name):
            by = [name, *table.by] if table.by else name
            copies = [replace(form, remedy={"fit.by": by}) for form in copies]
            return Candidate(title, f"the values of '{name}' do not share one response", copies)
        if _spans_exposures(label, table.exposure):
            forms += copies
    return Candidate(title, f"the response depends on '{name}'", forms, of_a_column=not is_text)


def _radial(sample: Sample, recipe: Recipe, values: Floats) -> list[Form]:
    """Return a form for a loss towards the corners that grows with a column, in a list.

    The form tries only the column and the column times x^2 + y^2, which is the sharpest test, but
    its remedy is the whole quadratic `recipe`. The list is empty if that term cannot be added.
    """
    assert recipe.times
    data, offsets = sample.data, values - np.median(values[sample.observed])
    columns = TermColumns(np.array([offsets, offsets * (data.x**2 + data.y**2)]))
    whole = term_forms(sample, [recipe], {recipe.times.column: values})
    return [replace(form, columns=columns, size=2, untried=form.size - 2) for form in whole]


def _spans_exposures(label: Ints, exposure: Array | None) -> bool:
    """Return whether a column's values each occur in two or more exposures, on average.

    If not, the values are only other names for the exposures. `label` numbers each row's value. The
    answer is True if the exposures are unknown.
    """
    if exposure is None:
        return True
    pairs = np.unique(exposure.astype(np.int64) * (label.max() + 2) + label)
    return len(pairs) >= 2 * len(np.unique(label))


def _flags(sample: Sample, table: TableColumns, name: str, values: Floats) -> Candidate:
    """Return the candidate that the rows in which a flag column is not 0 differ from the rest.

    Its remedy leaves the flagged rows out. That is never automatic, since a flag may mark the very
    edge of the field.
    """
    flagged = 1.0 * (values != 0)
    quoted = quoted_column(name)
    select = f"({table.selection}) and {quoted} == 0" if table.selection else f"{quoted} == 0"
    columns = TermColumns(np.array([flagged, flagged * np.log(np.abs(sample.throughput) + 1e-300)]))
    form = Form(columns, 2, {"table.select": select}, has_prior=False)
    advice = f"the rows where '{name}' is set differ from the rest"
    return Candidate(f"column {name}", advice, [form], automatic=False, adds_modes=False)


def _restates(sample: Sample, name: str, values: Floats, brightness: Floats) -> bool:
    """Return whether a column only restates the measurement or the position.

    Such a column follows the brightness in rank, or varies within sources and is named like a flux,
    or is a smooth function of x and y.
    """
    data, thin = sample.data, slice(None, None, len(values) // 5000 + 1)
    ranks = ranks_of(values[thin])
    if not np.ptp(ranks):
        return False
    varies = (values != data.per_row(values[data.bounds[:-1]]))[sample.observed].any()
    measures = [ranks_of(brightness[thin]), ranks_of(data.counts[thin])]
    likeness = max(abs(np.corrcoef(ranks, m)[0, 1]) if np.ptp(m) else 0 for m in measures)
    follows_brightness = likeness > (LIKE_BRIGHTNESS if varies else 0.9)
    is_named_like_a_flux = varies and RESTATING.search(name)
    if follows_brightness or is_named_like_a_flux:
        return True
    surface = Basis("legendre", 6).terms(data.x[thin], data.y[thin]).T
    misfit = values[thin] - surface @ np.linalg.lstsq(surface, values[thin], rcond=None)[0]
    return bool(len(misfit) > 200 and misfit.var() < (1 - LIKE_POSITION) * values[thin].var())
