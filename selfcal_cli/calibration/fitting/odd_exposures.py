"""Exposures that are not like the rest, whatever the cause, by a fit's residuals and links."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from selfcal_cli.errors import listing
from selfcal_cli.inference.histogram import histogram, robust_sigma
from selfcal_cli.inference.learned_scatter import exposure_of
from selfcal_cli.inference.outcome import Fit
from selfcal_cli.inference.problem import Prediction
from selfcal_cli.inference.weighting import Weighting
from selfcal_cli.model import labels
from selfcal_cli.model.arrays import Array, Bools, Floats
from selfcal_cli.model.observations import Observations

FAR = 4.0  # times the usual residual, both in sigma and as a fraction: such a row disagrees
GROSS = 0.1  # as a fraction: no learned floor excuses so large a residual
MANY, MOST = 0.4, 0.5  # of an exposure's rows
UNUSUAL, LEAST_UNUSUAL = 10, 0.1  # times the usual share of such rows; and the least share that is
FEW_LINKS = 0.1  # of the usual share of an exposure's rows whose sources are seen elsewhere,
FEW_ROWS, FEW_SHARE = 3, 0.02  # if they are also at most so many rows, or such a share of all
NAMED = 8


@dataclass(frozen=True, eq=False)
class Tally:
    """What the rows of each exposure or zero-point group say. Each array has one value for each."""

    names: Array
    rows: Floats
    links: Floats  # used rows whose source has another one
    tested: Floats  # rows of constant sources that have another one, used or not
    disagreeing: Floats  # of those
    distances: Floats  # the sum of their fractional distances from the model

    @classmethod
    def of(cls, result: Fit, names: Array, *, by_exposure: bool) -> "Tally":
        """Return a solved fit's tally for its exposures, or else for its zero-point groups."""
        assert result.minimum
        parts, weighting = result.problem.proportional(result.minimum.point), result.weights.parts
        residuals, sizes = parts.keep(
            _residuals, weighting, result.minimum.point.predictions, result.options.learns_scatter
        )
        pull, fraction = (FAR * robust_sigma(each) for each in zip(*sizes, strict=True))
        arguments = (weighting, residuals, max(pull, FAR), fraction, by_exposure, len(names))
        return cls(names, *parts.total(_sums, *arguments))

    def disagrees(self, share: float) -> Bools:
        """Return a mask of those in which this share of the rows disagree, and at least two."""
        return (self.disagreeing >= 2) & (self.disagreeing >= share * self.tested)

    @property
    def stands_out(self) -> Bools:
        """A mask of those in which many rows disagree, or far more than is usual."""
        shares = self.disagreeing / np.maximum(self.tested, 1)
        least = max(UNUSUAL * float(np.median(shares)), LEAST_UNUSUAL)
        return self.disagrees(MANY) | ((shares >= least) & (self.disagreeing >= UNUSUAL))

    @property
    def is_hardly_linked(self) -> Bools:
        """A mask of those that share far fewer of their sources with the others than is usual."""
        usual = np.median(self.links[self.rows > 0] / self.rows[self.rows > 0])
        is_few = self.links <= np.maximum(FEW_ROWS, FEW_SHARE * self.rows)
        return np.asarray(is_few & (self.links + 0.5 < FEW_LINKS * usual * self.rows))

    def named(self, mask: Bools, counts: Floats, totals: Floats) -> str:
        """Return the names under a mask, each with two of its counts, for a message."""
        index = np.flatnonzero(mask)
        texts = zip(labels.texts(self.names[index]), counts[index], totals[index], strict=True)
        return listing((f"{name} ({n:.0f} of {total:.0f})" for name, n, total in texts), NAMED)


def doubts_of_zero_points(tally: Tally, result: Fit, *, by_position: bool) -> Floats:
    """Return the least fractional error that each zero point must have, shape [zero-point groups].

    It is 0 for a sound one. Where most rows disagree, it is their scatter, since the cause is
    unknown and may not average out; a learned floor allows for that, if it has enough rows. A zero
    point that hangs on one match `by_position` may be anything, and so is uncertain by all its
    distance from the others, and by their spread. One without any match has only its prior.
    """
    is_split = tally.disagrees(MOST) & (
        tally.is_hardly_linked | (not result.options.learns_scatter)
    )
    doubts = np.where(is_split, tally.distances / np.maximum(tally.tested, 1), 0)
    doubts = np.maximum(doubts, (tally.links == 0) * (result.options.zero_point_prior or 0))
    if by_position:
        logarithms = np.zeros(len(doubts))
        logarithms[result.problem.groups] = np.log(result.zero_points[0])
        fitted = logarithms[result.problem.groups]
        by_chance = np.hypot(logarithms - np.median(fitted), fitted.std())
        hangs = tally.is_hardly_linked & (tally.links == 1)
        doubts = np.maximum(doubts, by_chance * hangs)
    return np.asarray(doubts)


def warnings_of(tally: Tally, result: Fit, *, of_zero_points: bool) -> Iterator[str]:
    """Yield the texts of the warnings that name the odd exposures, or the odd zero points."""
    if (disagrees := tally.stands_out).any():
        is_widened = of_zero_points and not result.options.learns_scatter
        outcome = ". Where most do, the zero point's error is their scatter" * is_widened
        yield (
            "many rows disagree with their sources' other rows in the exposure "
            f"{tally.named(disagrees, tally.disagreeing, tally.tested)}, and the fit cannot be "
            f"sure which are right; check its positions, ids and set-up, or leave it out{outcome}"
        )
    is_alone = (tally.links == 0) & (tally.rows > 0) & ~disagrees
    is_alone &= of_zero_points and bool(result.options.zero_point_prior)
    if is_alone.any():
        yield (
            f"the zero point of {listing(labels.texts(tally.names[is_alone]), NAMED)} is only its "
            "prior, since no source there is seen elsewhere; check its ids or its astrometry"
        )
    if (few := tally.is_hardly_linked & ~is_alone & ~disagrees).any():
        outcome = ", so its zero point may rest on chance matches" * of_zero_points
        yield (
            f"few rows of the exposure {tally.named(few, tally.links, tally.rows)} match a source "
            f"that is seen elsewhere{outcome}; check its ids or its astrometry, or leave it out"
        )


def _residuals(
    data: Observations, weighting: Weighting, prediction: Prediction, is_learned: bool
) -> tuple[Floats, tuple[Floats, Floats]]:
    """Return the sizes of each row's residual, shape [2, rows], and a histogram of each size.

    The first is in sigma, and the second a fraction of the model. Both are NaN in a row that cannot
    be tested. The sigma is the table's own, since one floor for all may have grown to hide the
    rows. Only if the scatter `is_learned` does an exposure's own floor count.
    """
    model = data.per_row(prediction.rates) * prediction.throughput
    is_constant = data.per_row(~weighting.variable & (prediction.rates != 0))
    tested = data.observed(data.repeated(data.fitted(is_constant & (weighting.variance > 0))))
    distances = np.where(tested, np.abs(data.counts - model), np.nan)
    is_excused = is_learned and distances < GROSS * np.abs(model)
    errors = np.sqrt(np.where(is_excused, weighting.variance, data.variance))
    with np.errstate(all="ignore"):
        sizes = distances / np.array([errors, np.abs(model)])
    return sizes, (histogram(sizes[0][tested]), histogram(sizes[1][tested]))


def _sums(
    data: Observations,
    weighting: Weighting,
    residuals: Floats,
    far_in_sigma: float,
    far_fraction: float,
    by_exposure: bool,
    count: int,
) -> Floats:
    """Return one partition's share of the five arrays of a `Tally`, shape [5, count]."""
    (pulls, fractions), rows = residuals, data.observed(data.fitted())
    links = data.observed(data.repeated(data.fitted(weighting.used)))
    disagrees = (pulls > far_in_sigma) & (fractions > far_fraction)
    summands = (rows, links, ~np.isnan(fractions), disagrees, np.nan_to_num(fractions).clip(max=10))
    index = exposure_of(data) if by_exposure else data.group
    return np.array([np.bincount(index, values, count) for values in summands])
