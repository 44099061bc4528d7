"""Metrics over position and over everything else that the truth or the fit depends on."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import product

import numpy as np

from selfcal_cli.analysis.metrics import Scorer, scores
from selfcal_cli.inference.options import FitOptions
from selfcal_cli.model.arrays import Floats
from selfcal_cli.model.composed import Composed
from selfcal_cli.model.terms import Places, TermColumns
from selfcal_cli.survey.observing import Design
from selfcal_cli.survey.terms import OF_SOURCES

EPOCHS = 5  # exposures, spread over the survey's dates
COLOURS = {0.0: 1 / 8, 0.25: 1 / 4, 0.5: 1 / 4, 0.75: 1 / 4, 1.0: 1 / 8}  # quantiles, and weights

Probe = dict[str, float]  # a value for each of some columns
Terms = Sequence[tuple[Composed, Floats]]


@dataclass(frozen=True, eq=False)
class Estimate:
    """A response without its errors, on any scale. NaN stands for a failed fit."""

    options: FitOptions
    coefficients: Floats
    gains: Floats
    terms: Terms = ()


class DesignScorer:
    """Scores fits of one design.

    A factor common to all sources of one colour or wavelength goes into their rates, and one common
    to an exposure into its zero point, if it has one. No fit can tell those, so truth and fit are
    each normalised apart at every such value.
    """

    def __init__(self, design: Design) -> None:
        self._design, self._grid = design, Scorer(design.plane, design.truth)
        grid = self._grid
        # The origin comes last, to normalise by.
        detector = np.r_[grid.detector, design.plane.reference]
        self._points = (np.r_[grid.x, 0.0], np.r_[grid.y, 0.0], detector)
        self._columns: dict[tuple[object, ...], TermColumns] = {}
        self._probed: dict[frozenset[str], tuple[list[Probe], list[Probe], Floats, Floats]] = {}

    def score(self, found: Sequence[Estimate], thresholds: tuple[float, ...]) -> list[float]:
        """One estimate, or one for each wavelength."""
        first, design = found[0], self._design
        options = first.options
        if not (options.level or design.truth.terms or len(found) > 1):
            return self._grid.score(options.basis, first.coefficients, first.gains, thresholds)
        names = {"wavelength"} if len(found) > 1 else set()
        for term, _ in (*design.truth.terms, *(pair for each in found for pair in each.terms)):
            names |= term.recipe.varies_with
        sources, epochs, weights, truth = self._probes(frozenset(names))
        share = len(sources) // len(found)  # wavelength varies slowest
        fitted = [
            self._response(self._plain(each), each.terms, sources[n * share :][:share], epochs)
            for n, each in enumerate(found)
        ]
        difference = self._normalised(np.concatenate(fitted), options)
        difference -= self._normalised(truth, options)
        return scores(difference.ravel(), weights, thresholds)

    def _plain(self, estimate: Estimate) -> Floats:
        basis = estimate.options.basis
        on_grid = self._grid.plain(basis, estimate.coefficients, estimate.gains)
        return np.append(on_grid, estimate.coefficients @ basis.at_origin)

    def _probes(self, names: frozenset[str]) -> tuple[list[Probe], list[Probe], Floats, Floats]:
        """Kinds of source, exposures, the weights of all points, and the truth at them."""
        if names not in self._probed:
            design = self._design
            waves = design.values("wavelength") if "wavelength" in names else [np.nan]
            shares = COLOURS if "colour" in names else {0.5: 1.0}
            colours = np.quantile(design.values("colour"), list(shares))
            sources = [{"wavelength": w, "colour": c} for w, c in product(waves, colours)]
            epochs: list[Probe] = [{}]
            if own := names - set(OF_SOURCES):
                in_order = np.argsort(design.values("date"), kind="stable")
                chosen = np.unique(np.linspace(0, len(in_order) - 1, EPOCHS).round().astype(int))
                epochs = [{n: design.values(n)[e] for n in own} for e in in_order[chosen]]
            weights = np.repeat(list(shares.values()) * len(waves), len(epochs))
            weights = np.outer(weights / weights.sum(), self._grid.weights).ravel()
            truth = self._response(np.r_[self._grid.truth, 1], design.truth.terms, sources, epochs)
            self._probed[names] = (sources, epochs, weights, truth)
        return self._probed[names]

    def _response(
        self, plain: Floats, terms: Terms, sources: list[Probe], epochs: list[Probe]
    ) -> Floats:
        """Shape [sources, epochs, points]."""
        total = plain[None, None]
        for term, coefficients in terms:
            needs = term.recipe.varies_with
            own_sources = sources if needs & set(OF_SOURCES) else sources[:1]
            own_epochs = epochs if needs - set(OF_SOURCES) else epochs[:1]
            logs = [
                [self._at(term, source | epoch).times(coefficients) for epoch in own_epochs]
                for source in own_sources
            ]
            total = total * np.exp(logs)
        return np.broadcast_to(total, (len(sources), len(epochs), len(plain)))

    def _at(self, term: Composed, probe: Probe) -> TermColumns:
        values = {name: probe[name] for name in sorted(term.recipe.varies_with)}
        key = (term.recipe, term.groups, *values.values())
        if key not in self._columns:
            columns = {name: np.full(len(self._points[0]), v) for name, v in values.items()}
            self._columns[key] = term.columns(Places(*self._points, columns))
        return self._columns[key]

    def _normalised(self, values: Floats, options: FitOptions) -> Floats:
        on_grid = values[..., :-1]
        level = on_grid @ self._grid.weights if options.by_mean else values[..., -1]
        if not options.zero_points:
            level = level.mean(axis=1, keepdims=True)
        return np.asarray(on_grid / level[..., None])
