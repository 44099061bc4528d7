"""What further columns would gain, if they were added to a fit for one linear step.

If n columns lower chi2 by D, and noise alone would lower it by T on average, then D / T follows an
F distribution, and the structure's rms is sqrt((D - T) / sum m^2), with m the model over its error.

For independent rows, T = n chi2 / Ndof. That holds under an automatic floor too, which hides
structure from chi2. Where rows share their noise T is larger, and is then taken from how the new
coefficients move when jackknife groups of sources or of exposures are left out (Rao and Scott).
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import linalg, special

from selfcal_cli.checks.check import FALSE_ALARMS
from selfcal_cli.checks.sample import DEPENDENT, Sample
from selfcal_cli.inference.leave_out import Groups, LeftOutEquations, degrees_of_freedom
from selfcal_cli.inference.matrices import (
    product,
    scaled_independent,
    solve_transposed,
    solve_upper,
)
from selfcal_cli.inference.normal import Derivatives, places_of, pulled_back
from selfcal_cli.model.arrays import Floats, Ints

BEYOND_DOUBT = 25  # D / T, from which T's first order will do
CHANCE_EXCESS = 0.05  # above this p-value, the jackknife's excess costs the test no freedom
HOLDING = 100.0  # times all the columns' information, on a combination that is held
TOLERANCE = 1e-3  # of the left-out steps' squared size


@dataclass(frozen=True)
class Score:
    """The p-value of a trial's fall in chi2, and the fractional rms `size` of what it found."""

    p_value: float
    size: float
    merit: float  # as size squared, but with twice the price for the noise (Akaike)


class Trial:
    """A candidate's normal equations, once the fit's own parameters are eliminated."""

    def __init__(self, sample: Sample, design: Derivatives, held: Floats | None = None) -> None:
        """Eliminate the fit's parameters from the new columns, and set `gain`: the fall in chi2.

        `held` has one row for each combination of the new columns that is to stay at 0.
        """
        self.sample, self.design = sample, design
        equations = sample.equations
        self._gram = product(design.j, design.j)
        self._gram_across = np.vstack([product(part.j, design.j) for part in sample.derivatives])
        across = np.vstack([-product(part.b, design.b) for part in sample.derivatives])
        across += self._gram_across
        self._whitened = solve_transposed(equations.upper, across[equations.kept])
        self._matrix = self._gram - product(design.b, design.b)
        self._matrix -= self._whitened.T @ self._whitened
        if held is not None:
            self._matrix += HOLDING * self._gram.trace() * held.T @ held
        scale = np.sqrt(self._gram.diagonal() + 1e-300)
        self.independent, upper = scaled_independent(self._matrix.copy(), scale, DEPENDENT)
        self._upper = np.triu(upper)
        descent = design.j.T @ sample.residuals - equations.descent @ self._whitened
        self._descent = solve_transposed(self._upper, descent[self.independent])
        self.gain = float(self._descent @ self._descent)  # D

    @property
    def is_testable(self) -> bool:
        """Return whether the columns add at least one independent parameter, but under Ndof."""
        return 0 < len(self.independent) < self.sample.ndof

    @property
    def share(self) -> float:
        """Return the fraction of the sample's chi2 that the new columns explain."""
        return self.gain / (self.sample.influence * self.sample.scale * self.sample.ndof)

    @cached_property
    def coefficients(self) -> Floats:
        """Return each new column's best coefficient, shape [columns]; 0 for a dependent one."""
        coefficients = np.zeros(self.design.size)
        coefficients[self.independent] = solve_upper(self._upper, self._descent)
        return coefficients

    @cached_property
    def change(self) -> Floats:
        """Return what the new columns add to each row's model, over its error, shape [rows].

        The rates and the fit's own parameters are adjusted along with the new coefficients.
        """
        following = self._following(self._whitened @ self.coefficients)
        return self._model_change(np.concatenate([following, self.coefficients]))

    @cached_property
    def plain_score(self) -> Score:
        """Return the new columns' p-value, size and merit, if the rows' noise is independent."""
        count, ndof = len(self.independent), self.sample.ndof
        return self._score(count * self._noise, count, ndof - count)

    @cached_property
    def score(self) -> Score:
        """Return the new columns' p-value, size and merit, allowing for noise that rows share.

        A score that is significant for independent rows is judged against the scatter between
        jackknife groups too, and the more cautious values are kept.
        """
        score = self.plain_score
        for groups in self.sample.groups.values():
            if score.p_value < FALSE_ALARMS and (between := self._score_between(groups)):
                p_value = max(score.p_value, between.p_value)
                score = Score(
                    p_value, min(score.size, between.size), min(score.merit, between.merit)
                )
        return score

    @property
    def _noise(self) -> float:
        """Return chi2/Ndof with the new columns in the fit, which is independent of their gain."""
        sample, chi2 = self.sample, self.sample.scale * self.sample.ndof
        return max(chi2 - self.gain, 1e-3 * chi2) / (sample.ndof - len(self.independent))

    def _score(self, by_chance: float, freedom: float, noise_freedom: float) -> Score:
        """Return the F test's score for the fall in chi2, where noise alone would give `by_chance`.

        `freedom` and `noise_freedom` are the degrees of freedom of the numerator and denominator.
        """
        p_value = float(special.fdtrc(freedom, noise_freedom, self.gain / by_chance))
        size = np.sqrt(max(self.gain - by_chance, 0) / self.sample.weight)
        return Score(p_value, float(size), (self.gain - 2 * by_chance) / self.sample.weight)

    def _score_between(self, groups: Groups) -> Score | None:
        """Return the new columns' score against the scatter between these jackknife groups.

        Return None if the jackknife groups scatter no more than independent rows would.
        """
        sample, count = self.sample, len(self.independent)
        lost, whole = groups.shares(sample.model * sample.observed)
        leverage = lost / whole
        used = leverage > 1e-9

        def score_of(first_steps: Floats, steps: Floats) -> Score | None:
            """Return the score from the steps that leave each jackknife group out.

            `first_steps` are those steps to first order. Return None if they show no more scatter
            than independent rows would.
            """
            new = len(steps) - self.design.size + self.independent
            products = (
                (self._upper @ first_steps[new][:, used]).T @ self._upper @ steps[new][:, used]
            )
            by_chance = products.trace() / leverage.sum()
            if by_chance <= count * self._noise:
                return None
            freedom, noise_freedom = degrees_of_freedom(products)
            excess = by_chance / (count * self._noise)
            if special.chdtrc(noise_freedom, noise_freedom * excess) > CHANCE_EXCESS:
                freedom, noise_freedom = count, sample.ndof - count
            return self._score(by_chance, min(freedom, count), noise_freedom)

        def products_with(steps: Floats) -> Floats:
            """Return each jackknife group's part of the normal matrix times its own step."""
            total = np.zeros(steps.shape)
            groups.add_products(total, self._ranges, steps)
            return total

        target = np.zeros((sum(part.size for part in self._ranges), groups.count))
        groups.add_gradients(target, self._ranges, -self._residuals)
        first_steps = self._solve(target)
        # The first order understates T, so it can only clear the columns, or leave no doubt.
        score = score_of(first_steps, first_steps / np.maximum(1 - leverage, 0.1))
        judged = score or self.plain_score
        by_chance = self.gain - judged.size**2 * sample.weight
        if judged.p_value >= FALSE_ALARMS or self.gain > BEYOND_DOUBT * by_chance:
            return score
        steps = LeftOutEquations(self._solve, products_with).solve(target, TOLERANCE)
        return score_of(first_steps, steps)

    @property
    def _ranges(self) -> list[Derivatives]:
        """Return J and B for each range of the fit's parameters, and last for the new columns."""
        return [*self.sample.derivatives, self.design]

    @cached_property
    def _residuals(self) -> Floats:
        """Return each row's residual over its error, after one linear step with the new columns."""
        gradient = self._following(-self.sample.equations.descent)
        fit_step = self._model_change(np.concatenate([gradient, np.zeros(self.design.size)]))
        return np.asarray(self.sample.residuals - fit_step - self.change)

    def _model_change(self, step: Floats) -> Floats:
        """Return the change of each row's model over its error for a step, with the rates refitted.

        `step` has the fit's parameters followed by the new coefficients. The shape is [rows].
        """
        pairs = zip(places_of(self._ranges), self._ranges, strict=True)
        return self.sample.without_rates(np.asarray(sum(part.j @ step[at] for at, part in pairs)))

    def _following(self, whitened: Floats) -> Floats:
        """Return the step -U^-1 `whitened` of the fit's parameters, shape [parameters, ...].

        U is the Cholesky factor of the fit's normal matrix, and dependent parameters get 0. With
        the whitened cross terms of new columns, this is how the fit's parameters follow those
        columns.
        """
        equations = self.sample.equations
        step = np.zeros((len(self._gram_across), *whitened.shape[1:]))
        step[equations.kept] = -solve_upper(equations.upper, whitened)
        return step

    def _solve(self, target: Floats) -> Floats:
        """Return the solution of the joint normal equations for each column of `target`.

        The rows of `target` and of the result are the fit's parameters and then the new ones.
        """
        equations, start = self.sample.equations, len(self._gram_across)
        whitened = solve_transposed(equations.upper, target[equations.kept])
        reduced = (target[start:] - self._whitened.T @ whitened)[self.independent]
        new = np.zeros_like(target[start:])
        new[self.independent] = solve_upper(self._upper, solve_transposed(self._upper, reduced))
        return np.vstack([self._following(self._whitened @ new - whitened), new])

    def amplification(
        self, prior: float | None, *, in_response: bool = True, all_columns: bool = True
    ) -> float:
        """Return the largest factor by which a systematic error can grow in the columns' modes.

        The error is that of the response, and the factor is infinite if the equations are singular.
        `prior` is the rms of a prior on the new coefficients, or None. `in_response` counts the new
        columns as part of the response; otherwise only the change of the fit's own response counts.
        Without `all_columns`, only the independent columns are used.
        """
        new = np.arange(self.design.size) if all_columns else np.sort(self.independent)
        matrix, gram = self._matrix[np.ix_(new, new)], self._gram[np.ix_(new, new)]
        size = self._response_gram(new, in_response=in_response)
        ridge = prior**-2 if prior else DEPENDENT * gram.diagonal() + 1e-300
        matrix[np.diag_indices_from(matrix)] += ridge
        last = [len(matrix) - 1] * 2
        try:
            return float(np.sqrt(abs(linalg.eigvalsh(size, matrix, subset_by_index=last)[0])))
        except linalg.LinAlgError:
            return np.inf

    def shift(self, *, in_response: bool) -> float:
        """Return the rms fraction by which the new columns would move the response, beyond noise.

        It may be far more than they lower the residuals, since the rates hide most of a weak mode.
        `in_response` counts the new columns as part of the response.
        """
        gram = self._response_gram(self.independent, in_response=in_response)
        coefficients = self.coefficients[self.independent]
        by_chance = solve_upper(self._upper, solve_transposed(self._upper, gram)).trace()
        squares = coefficients @ gram @ coefficients - self._noise * by_chance
        return float(np.sqrt(max(squares, 0) / self.sample.weight))

    def _response_gram(self, new: Ints, *, in_response: bool) -> Floats:
        """Return the matrix G for which c' G c is the weighted sum of squares of the response's
        change about its mean, when the `new` columns get the coefficients c and the fit follows.
        """
        sample, layout = self.sample, self.sample.fit.problem.layout
        following, dense = self._following(self._whitened[:, new]), layout.dense
        following[dense:] = following[:dense][~layout.in_response] = 0
        model = sample.model * sample.observed
        level = pulled_back(sample.derivatives, model) @ following
        size = following[:dense].T @ (sample.equations.dense_gram @ following[:dense])
        if in_response:
            mixed = following.T @ self._gram_across[:, new]
            size += self._gram[np.ix_(new, new)] + mixed + mixed.T
            level += (self.design.j.T @ model)[new]
        return np.asarray(size - np.outer(level, level) / sample.weight)
