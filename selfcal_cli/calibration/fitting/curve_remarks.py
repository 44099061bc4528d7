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
    """A warning for each term in the measurement itself."""
    for term in result.options.terms:
        name = term.recipe.number_column
        if name and name != "time" and any(result.problem.parts.map(_restates_measurement, name)):
            yield (
                f"the term {term.name} follows '{name}', which restates the measurement and has "
                "its noise, so the fit is biased; use times: model_counts, or for magnitudes "
                "times: {column: model_rate, log: true}"
            )


def _restates_measurement(data: Observations, name: str) -> bool:
    """A catalogue's magnitude is the same in all of a source's rows, and has no such noise."""
    data = data[data.observed()]
    values, some = data.columns[name], slice(None, None, len(data) // SAMPLE_ROWS + 1)
    if len(data.visits) < 3 or (values == data.per_row(values[data.bounds[:-1]])).all():
        return False
    ranks = ranks_of(values[some])
    others = [ranks_of(each[some]) for each in (data.counts, data.counts / data.time)]
    if not (np.ptp(ranks) and np.ptp(others[0]) and np.ptp(others[1])):
        return False
    return bool(np.abs(np.corrcoef([ranks, *others])[0, 1:]).max() > RESTATES)


def fitted_levels(fits: Sequence[Fit]) -> dict[str, list[float]]:
    """The least and the most counts, or count rates, of the rows that set the curves."""
    followed = {term.recipe.times.column for term in fits[0].options.terms if term.recipe.times}
    if followed.isdisjoint(MODEL_COLUMNS):
        return {}
    ends = np.array([own for f in fits for own in f.problem.parts.map(_ends, f.weights.parts)])
    ranges = np.transpose([ends[..., 0].min(axis=0), ends[..., 1].max(axis=0)]).tolist()
    return {name: own for name, own in zip(MODEL_COLUMNS, ranges, strict=True) if name in followed}


def _ends(data: Observations, weighting: Weighting) -> Floats:
    rows = data.observed(data.fitted(weighting.used))
    levels = (data.counts[rows], (data.counts / data.time)[rows])
    return np.array([(each.min(initial=np.inf), each.max(initial=-np.inf)) for each in levels])
