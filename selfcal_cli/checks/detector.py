"""Counts that are not in proportion to the light: a non-linear detector, or a wrong background."""

from dataclasses import replace

import numpy as np
from scipy.special import chdtrc

from selfcal_cli.checks.forms import MOST_COLUMNS, Candidate, Form, TableColumns, term_forms
from selfcal_cli.checks.sample import Sample
from selfcal_cli.model.arrays import Array, Ints
from selfcal_cli.model.recipe import Recipe, Times, codes_key
from selfcal_cli.model.terms import MODEL_COUNTS, MODEL_RATE

LEAST_RANGE = 1.5  # the brightest source's rate over the faintest one's
FEW_OFFSETS, ROUGH_P_VALUE = 200, 0.05  # with more exposures, a rough test comes first
MOST_OFFSETS = 6_000  # exposures; a term for more would make the fit slow


def non_linearity(sample: Sample) -> Candidate:
    """Return the candidate that the detector is non-linear.

    Its forms are polynomials in the counts and a power law in the count rate, for all the detectors
    together and for each. It has no forms if the sources are about equally bright.
    """
    recipes = [Recipe(name="linearity", times=Times(MODEL_COUNTS, degree)) for degree in (1, 2, 3)]
    recipes.append(Recipe(name="count_rate", times=Times(MODEL_RATE, log=True)))
    columns: dict[str, Array] = {
        MODEL_COUNTS: sample.brightness,
        MODEL_RATE: sample.brightness / sample.data.time,
    }
    forms = []
    if _has_brightness_range(sample):
        forms = term_forms(sample, recipes, columns) + _for_each_detector(sample, recipes, columns)
    advice = "the counts are not in proportion to the light"
    return Candidate("non-linearity", advice, forms, in_response=False)


def background(sample: Sample, table: TableColumns) -> Candidate:
    """Return the candidate that the counts have an offset, as from a wrong background.

    Its forms are an offset that is constant, quadratic over the field, one for each detector, or
    one for each exposure. It has no forms if the sources are about equally bright.
    """
    advice = "the counts have an offset, as from a background that was wrongly subtracted"
    if not _has_brightness_range(sample):
        return Candidate("background", advice, [])
    recipes = [Recipe(name="sky", adds="counts")]
    if np.ptp(sample.data.time[sample.observed]):
        recipes.append(Recipe(name="sky", adds="rate"))
    forms = term_forms(sample, [*recipes, Recipe(name="sky", adds="counts", degree=2)], {})
    forms += _for_each_detector(sample, recipes, {})
    if table.exposure is not None:
        codes, exposure = np.unique(table.exposure, return_inverse=True)
        count = min(len(codes), MOST_COLUMNS)  # the first exposures stand for all
        columns = {codes_key(("exposure",)): np.where(exposure < count, exposure, -1)}
        is_worth_trying = len(codes) <= FEW_OFFSETS or _may_have_offsets(sample, exposure)
        if 1 < len(codes) <= MOST_OFFSETS and is_worth_trying:
            by_exposure = Recipe(name="sky", adds="counts", per=("exposure",))  # spans a rate's too
            forms += term_forms(sample, [by_exposure], columns, count)
    return Candidate("background", advice, forms, in_response=False)


def _may_have_offsets(sample: Sample, exposure: Ints) -> bool:
    """Return whether a rough test finds that the exposures have offsets of their own.

    Each exposure's offset is fitted alone, because the full test costs a tenth of a large job.
    """
    weights = sample.observed / np.sqrt(sample.variance)
    information = np.bincount(exposure, weights**2 * (1 - sample.direction**2))
    seen = information > 0
    squares = np.bincount(exposure, weights * sample.residuals)[seen] ** 2 / information[seen]
    return bool(chdtrc(seen.sum(), squares.sum() / sample.scale) < ROUGH_P_VALUE)


def _has_brightness_range(sample: Sample) -> bool:
    """Return whether the brightest source's rate is over LEAST_RANGE times the faintest one's.

    Among sources of one brightness, a curve or an offset would only stand in for a factor.
    """
    rates = sample.rates[sample.rates > 0]
    return bool(len(rates) and rates.max() > LEAST_RANGE * rates.min())


def _for_each_detector(
    sample: Sample, recipes: list[Recipe], columns: dict[str, Array]
) -> list[Form]:
    """Return forms that try each recipe separately on every detector; none for one detector."""
    frame = sample.fit.options.frame
    if len(frame.names) == 1:
        return []
    if frame.placed:
        return term_forms(sample, [replace(one, within="detector") for one in recipes], columns)
    labelled = columns | {codes_key(("detector",)): sample.data.detector}
    by_label = [replace(one, per=("detector",)) for one in recipes]
    return term_forms(sample, by_label, labelled, len(frame.names))
