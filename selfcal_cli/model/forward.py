"""The forward model: from a source's rate to the counts that a detector gives, and back.

A linear detector would count m = rate x throughput, with every factor in the throughput. A real
one counts

    mu = m L(m) + offset,    L(m) = exp(sum p b(m)),

where the sum runs over the curves. The fit, the checks, the forecast, the simulator and `apply` all
use this. Without curves it has closed forms, and with them it takes a few steps of Newton's method.
"""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from selfcal_cli.model.arrays import Floats, Ints
from selfcal_cli.model.composed import Composed
from selfcal_cli.model.recipe import Times
from selfcal_cli.model.terms import MODEL_RATE, Places, Term, TermColumns

TINY = 1e-300  # keeps a source without weight from dividing by zero
MAX_STEPS = 30
SETTLED = 1e-7  # the relative step of a rate, or of counts, that ends Newton's method
LEAST_SLOPE = 0.01  # d mu / dm, below which a detector has saturated


@dataclass(eq=False)
class Detected:
    """Linear counts m, and what the detector's curves make of them. Each has shape [rows]."""

    linear: Floats  # m
    signal: Floats  # m L(m)
    slope: Floats  # d mu / dm


class ForwardModel:
    """The curves and offsets of some rows, which turn linear counts m into expected counts mu."""

    def __init__(self, terms: Iterable[tuple[Term, TermColumns, Floats]], time: Floats) -> None:
        """Sum each row's offset in counts, and work out each row's polynomial for every curve.

        `terms` has only curves and offsets, each with its fixed columns and its coefficients p.
        `time` is each row's exposure time.
        """
        self._time, self.offset = time, np.zeros(len(time))
        self._curves: list[tuple[Times, Floats]] = []  # with each row's coefficients of u, u^2, ...
        self.is_linear = True
        for term, columns, coefficients in terms:
            assert isinstance(term, Composed)
            self.is_linear = False
            if term.role == "offset":
                self.offset += columns.times(coefficients) * offset_unit(term, time)
            elif times := term.recipe.times:
                starts = np.arange(times.count) * term.basis.size
                ends = starts + term.size - term.run + term.basis.size
                sums = [columns.times(coefficients[a:b]) for a, b in zip(starts, ends, strict=True)]
                self._curves.append((times, times.in_powers().T @ sums))

    @classmethod
    def at(
        cls, terms: Iterable[tuple[Composed, Floats]], places: Places, time: Floats
    ) -> "ForwardModel":
        """Return the forward model at these places, from the curves and offsets among `terms`.

        Factors are ignored. A term is the mean of its copies if the places name no copy.
        """
        nonlinear = []
        for term, coefficients in terms:
            if term.role != "factor":
                if not term.is_grouped_by(places.columns):
                    term, coefficients = term.pooled, term.pooling @ coefficients
                nonlinear.append((term, term.fixed_columns(places), coefficients))
        return cls(nonlinear, time)

    def linearity(self, linear: Floats) -> tuple[Floats, Floats]:
        """Return the curves' factor L(m) and d ln L / d ln m at linear counts m, each [rows]."""
        exponent, steepness = np.zeros((2, len(linear)))
        for times, powers in self._curves:
            u, u_slope = times.argument(level_of(times, linear, self._time))
            value, derivative = powers[-1], len(powers) * powers[-1]
            for n in range(len(powers) - 1, 0, -1):  # Horner's rule
                value, derivative = value * u + powers[n - 1], derivative * u + n * powers[n - 1]
            exponent += value * u
            steepness += derivative * u_slope
        return np.exp(exponent), steepness

    def detected(self, linear: Floats) -> Detected:
        """Return the linear counts m with their signal m L(m), before any offset, and its slope."""
        factor, steepness = self.linearity(linear)
        return Detected(linear, linear * factor, factor * (1 + steepness))

    def counts(self, linear: Floats) -> Floats:
        """Return the expected counts mu = m L(m) + offset for the linear counts m, shape [rows]."""
        return linear if self.is_linear else self.detected(linear).signal + self.offset

    def inverse(self, counts: Floats) -> Detected:
        """Return the linear counts m that give these measured counts, with their signal and slope.

        All three are NaN in a row whose counts lie beyond the point where the curve turns over.
        """
        signal = counts - self.offset
        guess = self.detected(signal)
        for _ in range(MAX_STEPS):
            slope = np.where(guess.slope > LEAST_SLOPE, guess.slope, np.nan)
            step = (signal - guess.signal) / slope
            guess = self.detected(guess.linear + step)
            if not (unsettled := np.abs(step) > SETTLED * np.abs(signal)).any():
                break
        return self.detected(np.where(unsettled, np.nan, guess.linear))

    def best_rates(
        self, counts: Floats, throughput: Floats, inverse_errors: Floats, bounds: Ints
    ) -> tuple[Floats, Detected]:
        """Return each source's rate of least chi2, and what the detector gives at those rates.

        The rates have shape [sources], and the `Detected` has a value for each row. Source k has
        the rows from bounds[k] up to bounds[k + 1].
        """
        starts, visits, signal = bounds[:-1], np.diff(bounds), counts - self.offset
        # A source that has no weight gets a rate all the same, to judge its rows by.
        has_weight = np.add.reduceat(inverse_errors, starts) > 0
        weights = np.where(has_weight.repeat(visits), inverse_errors, 1.0)
        rates = linear_rates(signal * weights, throughput * weights, starts)[0]
        detected = self.detected(rates.repeat(visits) * throughput)
        for _ in range(MAX_STEPS if self._curves else 0):
            by_rate = throughput * np.maximum(detected.slope, LEAST_SLOPE) * weights
            step = linear_rates((signal - detected.signal) * weights, by_rate, starts)[0]
            if not (np.abs(step) > SETTLED * np.abs(rates)).any():
                break
            rates = rates + step
            detected = self.detected(rates.repeat(visits) * throughput)
        return rates, detected


def linear_rates(counts: Floats, unit: Floats, starts: Ints) -> tuple[Floats, Floats]:
    """Return each source's least-squares rate and its inverse variance, each shape [sources].

    The model is counts = rate x `unit`, so `unit` is the throughput. Both `counts` and `unit` are
    already divided by each row's error. `starts` has each source's first row.
    """
    information = np.add.reduceat(unit * unit, starts) + TINY
    return np.add.reduceat(unit * counts, starts) / information, information


def derivative(
    term: Term, fixed: TermColumns, linear: Floats, signal: Floats, time: Floats
) -> tuple[TermColumns, Floats]:
    """Return a curve's or an offset's functions b, and each row's derivative d mu / d(sum p b).

    `fixed` has the term's fixed columns, `linear` the linear counts m, and `signal` m L(m).
    """
    assert isinstance(term, Composed)
    if term.role == "offset":
        return fixed, offset_unit(term, time)
    assert term.recipe.times
    return term.times_functions(fixed, level_of(term.recipe.times, linear, time)), signal


def level_of(times: Times, counts: Floats, time: Floats) -> Floats:
    """Return the brightness that a curve follows: the counts, or for `model_rate` counts / time."""
    return counts / time if times.column == MODEL_RATE else counts


def offset_unit(term: Composed, time: Floats) -> Floats:
    """Return the counts that an offset of 1 adds to each row: the time for a rate, or else 1."""
    return time if term.recipe.adds == "rate" else np.ones(len(time))
