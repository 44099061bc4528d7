"""What a table's fit has to say of its curves and offsets."""

from collections.abc import Iterator, Sequence

import numpy as np

from selfcal_cli.checks.forms import ranks_of
from selfcal_cli.inference.outcome import Fit
from selfcal_cli.inference.weighting import Weighting
from selfcal_cli.model.arrays import Floats
from selfcal_cli.model.observations import Observations
from selfcal_cli.model.terms import MODEL_COLUMNS

RESTATES = 0.9  # the rank correlation of a column with the measurement
SAMPLE_ROWS = 5_000  # of each partition


def biased_terms(result: Fit) -> Iterator[str]:
    """Yield a warning's text for each term that follows a column which restates the measurement."""
    for term in result.options.terms:
        name = term.recipe.number_column
        if name and name != "time" and any(result.problem.parts.map(_restates_measurement, name)):
            yield (
                f"the term {term.name} follows '{name}', which restates the measurement and has "
                "its noise, so the fit is biased; use times: model_counts, or for magnitudes "
                "times: {column: model_rate, log: true}"
            )


def _restates_measurement(data: Observations, name: str) -> bool:
    """Return whether, in one partition, the named column follows each row's own counts or rate.

    A catalogue's magnitude does not: it is the same in all of a source's rows, and so lacks their
    noise.
    """
    data = data[data.observed()]
    values, some = data.columns[name], slice(None, None, len(data) // SAMPLE_ROWS + 1)
    if len(data.visits) < 3 or (values == data.per_row(values[data.bounds[:-1]])).all():
        return False
    ranks = ranks_of(values[some])
    others = [ranks_of(each[some]) for each in (data.counts, data.counts / data.time)]
    if not (np.ptp(ranks) and np.ptp(others[0]) and np.ptp(others[1])):
        return False
    return bool(np.abs(np.corrcoef([ranks, *others])[0, 1:]).max() > RESTATES)


def fitted_brightness(fits: Sequence[Fit]) -> dict[str, list[float]]:
    """Return [lowest, highest] of the used rows' counts and count rates, under the names of those
    of `model_counts` and `model_rate` that a curve follows.
    """
    followed = {term.recipe.times.column for term in fits[0].options.terms if term.recipe.times}
    if followed.isdisjoint(MODEL_COLUMNS):
        return {}
    ends = np.array([own for f in fits for own in f.problem.parts.map(_ends, f.weights.parts)])
    ranges = np.transpose([ends[..., 0].min(axis=0), ends[..., 1].max(axis=0)]).tolist()
    return {name: own for name, own in zip(MODEL_COLUMNS, ranges, strict=True) if name in followed}


def _ends(data: Observations, weighting: Weighting) -> Floats:
    """Return the lowest and highest counts, and count rate, of one partition's used rows.

    The shape is [counts or rate, lowest or highest].
    """
    rows = data.observed(data.fitted(weighting.used))
    brightness = (data.counts[rows], (data.counts / data.time)[rows])
    return np.array([(each.min(initial=np.inf), each.max(initial=-np.inf)) for each in brightness])
