"""Metrics over position and over everything else that the truth or the fit depends on."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import product

import numpy as np

from selfcal_cli.analysis.metrics import Scorer, scores
from selfcal_cli.inference.options import FitOptions
from selfcal_cli.model.arrays import Floats
from selfcal_cli.model.composed import Composed
from selfcal_cli.model.terms import MODEL_COLUMNS, MODEL_COUNTS, MODEL_RATE, Places, TermColumns
from selfcal_cli.survey.observing import Design
from selfcal_cli.survey.terms import OF_SOURCES

EPOCHS = 5  # exposures, spread over the survey's dates
COLOURS = {0.0: 1 / 8, 0.25: 1 / 4, 0.5: 1 / 4, 0.75: 1 / 4, 1.0: 1 / 8}  # quantiles, and weights
LEVELS = (0.05, 0.5, 0.8, 0.95, 0.99)  # quantiles of the counts or count rates that a curve follows

Probe = dict[str, float]  # a value for each of some columns
Terms = Sequence[tuple[Composed, Floats]]


@dataclass(frozen=True, eq=False)
class Estimate:
    """A response without its errors, on any scale. NaN stands for a failed fit."""

    options: FitOptions
    coefficients: Floats
    gains: Floats
    terms: Terms = ()


@dataclass(frozen=True, eq=False)
class _Probes:
    """Where truth and fit are compared, and the weights of all those points."""

    sources: list[Probe]  # kinds of source
    epochs: list[Probe]
    counts: list[Probe]
    weights: Floats


class DesignScorer:
    """Scores fits of one design.

    A factor common to all sources of one colour, wavelength or rate goes into their rates, and one
    common to an exposure into its zero point, if it has one. No fit can tell those, so truth and
    fit are each normalised apart at every such value.
    """

    def __init__(self, design: Design) -> None:
        self._design, self._grid = design, Scorer(design.plane, design.truth)
        grid = self._grid
        # The origin comes last, to normalise by.
        detector = np.r_[grid.detector, design.plane.reference]
        self._points = (np.r_[grid.x, 0.0], np.r_[grid.y, 0.0], detector)
        self._columns: dict[tuple[object, ...], TermColumns] = {}
        self._probed: dict[frozenset[str], tuple[_Probes, Floats]] = {}

    def score(self, found: Sequence[Estimate], thresholds: tuple[float, ...]) -> list[float]:
        """One estimate, or one for each wavelength."""
        first, design = found[0], self._design
        options = first.options
        if not (options.level or design.truth.terms or len(found) > 1):
            return self._grid.score(options.basis, first.coefficients, first.gains, thresholds)
        names = {"wavelength"} if len(found) > 1 else set()
        for term, _ in (*design.truth.terms, *(pair for each in found for pair in each.terms)):
            names |= _followed(term)
        probes, truth = self._probes_and_truth(frozenset(names))
        share = len(probes.sources) // len(found)  # wavelength varies slowest
        fitted = [
            self._response(
                self._plain(each), each.terms, probes.sources[n * share :][:share], probes
            )
            for n, each in enumerate(found)
        ]
        difference = self._normalised(np.concatenate(fitted), options)
        difference -= self._normalised(truth, options)
        return scores(difference.ravel(), probes.weights, thresholds)

    def _plain(self, estimate: Estimate) -> Floats:
        basis = estimate.options.basis
        on_grid = self._grid.plain(basis, estimate.coefficients, estimate.gains)
        return np.append(on_grid, estimate.coefficients @ basis.at_origin)

    def _probes_and_truth(self, names: frozenset[str]) -> tuple[_Probes, Floats]:
        """Where to compare responses that follow these columns, and the true response there."""
        if names not in self._probed:
            probes, plain = self._probes(names), np.r_[self._grid.truth, 1]
            truth = self._response(plain, self._design.truth.terms, probes.sources, probes)
            self._probed[names] = probes, truth
        return self._probed[names]

    def _probes(self, names: frozenset[str]) -> _Probes:
        design = self._design
        waves = design.values("wavelength") if "wavelength" in names else [np.nan]
        shares = COLOURS if "colour" in names else {0.5: 1.0}
        colours = np.quantile(design.values("colour"), list(shares))
        rates, counts = (self._levels(name, names) for name in (MODEL_RATE, MODEL_COUNTS))
        sources = [
            {"wavelength": wave, "colour": colour} | rate
            for wave, rate, colour in product(waves, rates, colours)
        ]
        epochs: list[Probe] = [{}]
        if own := names - {*OF_SOURCES, *MODEL_COLUMNS}:
            in_order = np.argsort(design.values("date"), kind="stable")
            chosen = np.unique(np.linspace(0, len(in_order) - 1, EPOCHS).round().astype(int))
            epochs = [{n: design.values(n)[e] for n in own} for e in in_order[chosen]]
        weights = np.resize(list(shares.values()), len(sources)).repeat(len(epochs) * len(counts))
        weights = np.outer(weights / weights.sum(), self._grid.weights).ravel()
        return _Probes(sources, epochs, counts, weights)

    def _levels(self, name: str, names: frozenset[str]) -> list[Probe]:
        if name not in names:
            return [{}]
        return [{name: level} for level in np.quantile(self._design.values(name), LEVELS)]

    def _response(
        self, plain: Floats, terms: Terms, sources: list[Probe], probes: _Probes
    ) -> Floats:
        """Shape [sources, epochs, levels of counts, points]."""
        total, axes = plain[None, None, None], (sources, probes.epochs, probes.counts)
        for term, coefficients in terms:
            if term.role != "offset":
                own = [axis if _followed(term) & set(axis[0]) else axis[:1] for axis in axes]
                logs = [self._at(term, a | b | c).times(coefficients) for a, b, c in product(*own)]
                total = total * np.exp(logs).reshape(*map(len, own), -1)
        return np.broadcast_to(total, (*map(len, axes), len(plain)))

    def _at(self, term: Composed, probe: Probe) -> TermColumns:
        values = {name: probe[name] for name in sorted(_followed(term))}
        key = (term.recipe, term.groups, *values.values())
        if key not in self._columns:
            columns = {name: np.full(len(self._points[0]), v) for name, v in values.items()}
            self._columns[key] = term.columns(Places(*self._points, columns))
        return self._columns[key]

    def _normalised(self, values: Floats, options: FitOptions) -> Floats:
        on_grid = values[..., :-1]
        level = on_grid @ self._grid.weights if options.by_mean else values[..., -1]
        level = level.mean(axis=2 if options.zero_points else (1, 2), keepdims=True)
        return np.asarray(on_grid / level[..., None])


def _followed(term: Composed) -> frozenset[str]:
    """The columns that its part of the response depends on."""
    if term.role == "offset":
        return frozenset()
    times = term.recipe.times
    return term.recipe.varies_with | ({times.column} if times else set())
