"""How well a fit predicts sources that it has not seen.

Each source is predicted by the fit without its jackknife group, which the jackknife has found. A
table of too few sources is judged on exposures or rows that are left out instead. Sources that the
fit held out are unseen as they are.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from selfcal_cli.checks.sample import MEASURED, ROW, Sample
from selfcal_cli.inference.leave_out import Groups
from selfcal_cli.inference.outcome import Fit
from selfcal_cli.model.arrays import Floats, Rows, stacked_rows, taken
from selfcal_cli.model.jackknife_groups import SOURCE, jackknife_group_of_rows
from selfcal_cli.model.observations import Observations


@dataclass(frozen=True)
class Gain:
    """The rms fractional scatter of the same unseen rows under two models."""

    before: float
    after: float
    error: float  # of their difference

    def __str__(self) -> str:
        """Return a phrase with the scatter of unseen sources after and before, in per cent."""
        return f"unseen sources scatter by {100 * self.after:#.3g}%, from {100 * self.before:#.3g}%"


def prediction_gain(before: Sequence[Fit], after: Sequence[Fit]) -> Gain | None:
    """Return the fractional scatter of unseen rows under the earlier and under the later fits.

    Both scatters are over the rows that both use, with the later weights. Return None if a fit has
    no jackknife steps, or if the shared rows have no repeated source.
    """
    old, new = _unseen(before), _unseen(after)
    if old is None or new is None:
        return None
    _, in_old, in_new = np.intersect1d(old["row"], new["row"], return_indices=True)
    old, new = taken(old, in_old), taken(new, in_new)
    # A remedy may have turned the measurement from a rate into counts, or back.
    change = np.divide(
        new["counts"], old["counts"], out=np.ones(len(in_old)), where=old["counts"] != 0
    )
    old |= {name: old[name] * change for name in ("signal", "throughput")}
    source, weights = np.unique(new["source"], return_inverse=True)[1], 1 / new["variance"]

    def fitted(rows: Rows) -> Floats:
        """Return each row's model counts, with its source's rate fitted anew to `signal`."""
        weighted = weights * rows["throughput"]
        sums = [np.bincount(source, weighted * rows[name]) for name in ("signal", "throughput")]
        return np.asarray((sums[0] / sums[1])[source] * rows["throughput"])

    squares = [weights * (rows["signal"] - fitted(rows)) ** 2 for rows in (old, new)]
    repeats = 1 - 1 / np.bincount(source)[source]
    weight = float(weights * repeats @ fitted(new) ** 2)
    if not weight:
        return None
    first, second = (float(np.sqrt(chi2.sum() / weight)) for chi2 in squares)
    unit = np.unique(new["unit"], return_inverse=True)[1]
    differences = np.bincount(unit, squares[0] - squares[1])
    error = np.sqrt(len(differences)) * differences.std() / weight / max(first + second, 1e-300)
    return Gain(first, second, float(error))


def _unseen(fits: Sequence[Fit]) -> Rows | None:
    """Return the fits' sampled rows as named columns, for predicting each row as if unseen.

    `signal` has the counts, less the change of the model when the row's jackknife group is left
    out. `unit` has the row's source or jackknife group. Reference magnitudes are among the rows,
    since only they can reveal an error that the rates absorb. Return None if a fit has no jackknife
    steps.
    """
    parts, sources = [], 0
    for result in fits:
        usable = [unit for unit in result.unit_errors if unit.steps is not None]
        if not usable:
            return None
        unit, sample = min(usable, key=lambda kind: kind.by != SOURCE), Sample(result)
        data, count = sample.data, result.options.jackknife_groups
        group = jackknife_group_of_rows(data, unit.by, count)
        assert result.minimum
        ranges, steps = sample.all_derivatives, unit.whole_steps(result.minimum.curvature.system)
        change = Groups(group, count, sample.direction, data.visits).model_change(ranges, steps)
        signal = data.counts - change * np.sqrt(sample.variance)
        rows = _rows(data, sources, signal, sample.throughput, sample.variance)
        parts.append(rows if unit.by == SOURCE else rows | {"unit": group})
        sources += len(sample.with_clipped.visits)
        if data.held_out is not None:  # a cut in brightness must serve the sources beyond it too
            others, throughput, variance = sample.held_out()
            parts.append(_rows(others, sources, others.counts, throughput, variance))
            sources += int(others.source.max(initial=-1)) + 1
    return stacked_rows(parts)


def _rows(
    data: Observations, first: int, signal: Floats, throughput: Floats, variance: Floats
) -> Rows:
    """Return what it takes to predict these rows as if unseen, as columns of shape [rows].

    `signal` has the counts to predict, `throughput` the counts for a rate of 1, and `counts` the
    measured ones. `row` is the table's row, or -1 less that for a reference magnitude. The sources
    are numbered from `first`.
    """
    return {
        "row": np.where(data.observed(), data.columns[ROW], -1 - data.columns[ROW]),
        "source": first + data.source,
        "unit": first + data.source,
        "counts": data.columns[MEASURED],
        "signal": signal,
        "throughput": throughput,
        "variance": variance,
    }
