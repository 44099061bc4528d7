"""One fit of a catalogue's rows, or of those with one value of `fit.by`, and what it has to say."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from selfcal_cli.calibration.fitting import curve_remarks
from selfcal_cli.calibration.fitting.references import References
from selfcal_cli.calibration.fitting.selection import RESERVED, outline
from selfcal_cli.catalogue.build import Catalogue
from selfcal_cli.catalogue.partition import Partition
from selfcal_cli.checks import scatter
from selfcal_cli.checks.error_bars import jackknife_warnings
from selfcal_cli.checks.forms import TableColumns
from selfcal_cli.checks.overall import POOR_P_VALUE, chi2_in_words, not_positive
from selfcal_cli.checks.running import Checked, checked
from selfcal_cli.checks.sample import ROW, Sample
from selfcal_cli.columns.roles import USUAL, measurement
from selfcal_cli.errors import listing
from selfcal_cli.inference import diagnosis
from selfcal_cli.inference.outcome import Fit
from selfcal_cli.inference.rates import Rates
from selfcal_cli.inference.weighting import Weighting
from selfcal_cli.model import labels
from selfcal_cli.model.arrays import Array, Floats, Ints, Row, from_rows
from selfcal_cli.model.flat import Flat
from selfcal_cli.model.observations import Observations
from selfcal_cli.model.terms import MAGNITUDE_TO_LOG
from selfcal_cli.results.rows import WHOLE_FIT, fit_tables, rate_table, unit_table, zero_point_table
from selfcal_cli.scenario.schema import Scenario

MUCH_CLIPPED = 0.1
PIXELS = 50  # an extent at least this wide may be in pixels


@dataclass(frozen=True, eq=False)
class GroupFit:
    """`label` is the rows' value of `fit.by`."""

    catalogue: Catalogue
    scenario: Scenario
    index: int
    label: str | None
    fit: Fit
    references: References | None
    zero_point_names: Array  # what the observations' groups stand for
    unlinked: Ints  # rows that were left out for want of a zero point
    remarks: list[str] = field(default_factory=list)

    @cached_property
    def _counts(self) -> Ints:
        return np.asarray(
            np.sum(list(self.fit.problem.parts.map(_count, self.fit.weights.parts)), axis=0)
        )

    @cached_property
    def flat(self) -> Flat:
        return Flat(
            self.fit.response,
            self.catalogue.frame,
            outline(self.fit.problem.parts, self.fit.weights.parts),
        )

    @cached_property
    def scatter(self) -> scatter.Scatter:
        return scatter.Scatter.of(self.fit)

    @cached_property
    def statistics(self) -> Row:
        """The columns of /fits that only a table's fit has."""
        names = ("observations", "sources", "clipped", "variable_sources")
        found = dict(zip(names, self._counts.tolist(), strict=True)) | {
            "error_floor": float(self.fit.weights.floor),
            "scatter_before": self.scatter.before,
            "scatter_after": self.scatter.after,
            "response_error": self.fit.response_error,
        }
        if self.scenario.fit.reserve:
            _, squares, size = sum(self._by_brightness.values(), np.zeros((2, 3)))[1]
            found["scatter_reserved"] = np.sqrt(squares / size) if size else np.nan
        return found

    @cached_property
    def _by_brightness(self) -> dict[int, Floats]:
        return scatter.by_brightness(self.fit, RESERVED) if self.fit.minimum else {}

    def _reserve(self) -> list[Row]:
        """The scatter of the fitted and the reserved sources, a row for each bin of rate."""
        found = []
        for number, sums in self._by_brightness.items():
            row: Row = {"realization": self.index}
            row |= {
                "rate_low": 10 ** (scatter.BIN * number),
                "rate_high": 10 ** (scatter.BIN * (number + 1)),
            }
            for name, (rows, squares, size) in zip(("fitted", "reserved"), sums, strict=True):
                row |= {
                    f"{name}_rows": int(rows),
                    name: np.sqrt(squares / size) if size else np.nan,
                }
            found.append(row)
        return found

    @cached_property
    def checked(self) -> Checked | None:
        if not (self.scenario.fit.checks and self.fit.minimum):
            return None
        return checked(self.fit, self.scatter, self._table_columns)

    def _table_columns(self, sample: Sample) -> TableColumns:
        catalogue, columns = self.catalogue, sample.data.columns
        own, others = catalogue.columns_for_checks(columns[ROW])
        times = set(filter(None, (term.recipe.number_column for term in self.fit.options.terms)))
        others |= {name: columns[name] for name in sorted(times - {"x", "y", "time"})}
        # A term would take a role's name for the role, so such a column needs another.
        aliases = {f"{name}_column": name for name in others if name in USUAL and name not in times}
        others = {
            f"{name}_column" if name in aliases.values() else name: v for name, v in others.items()
        }
        in_pixels = np.abs(np.diff(catalogue.frame.extent)).min() >= PIXELS
        role = measurement(catalogue.mapping) or "counts"
        return TableColumns(
            exposure=own.get("exposure"),
            pixels=(own["x"], own["y"]) if in_pixels else None,
            detector=own.get("detector"),
            others=others,
            aliases=aliases,
            measurement=(role, catalogue.mapping[role]),
            selection=self.scenario.table.select,
        )

    def tables(self) -> Iterator[tuple[str, Array]]:
        """What this fit adds to each dataset of the result, in one piece or several."""
        result, name = self.fit, self.scenario.fit.rates_per
        kinds = {name: self.catalogue.names[name]} if name else {}
        arguments = (self.catalogue.parts, result.weights.parts, result.partitioned_rates)
        for table in result.problem.parts.map(_rate_table, *arguments, self.index, kinds):
            yield "rates", table
        yield from fit_tables(self.index, result, WHOLE_FIT)
        yield "coverage", np.array([self.flat.hull])
        if result.options.zero_points:
            more = {}
            if self.references:
                more["level_error"] = result.reference_errors_by_group / MAGNITUDE_TO_LOG
            yield "zero_points", zero_point_table(self.index, result, self.zero_point_names, **more)
        if self.references:
            scale = {"realization": self.index} | self.references.fitted(result)
            yield "references", from_rows([scale])
        if result.minimum and result.options.units:
            yield "errors", unit_table(self.index, result)
        if self.scenario.fit.reserve and (reserve := self._reserve()):
            yield "reserve", from_rows(reserve)

    def problems(self) -> list[str]:
        """Why there is no solution, if there is none."""
        if self.fit.status == "ok":
            return []
        found = diagnosis.failure(self.fit, np.array(labels.texts(self.zero_point_names)))
        return [self.about(f"{self.fit.status}: {text}") for text in found]

    def warnings(self) -> list[str]:
        """All but the failed checks."""
        doubts = self._doubts() if self.fit.status == "ok" else ()
        return [self.about(text) for text in (*self.remarks, *doubts)]

    def notes(self) -> list[str]:
        priors, found = self.fit.problem.priors, []
        for term in self.fit.options.terms:
            is_news = priors.absorbed.get(term, 0) > (not term.recipe.times)  # a plain level is not
            if is_news and term.role == "factor":
                rest = "measured against its mean over the field" if priors.free(term) else "empty"
                found.append(
                    f"the term {term.name} is {rest}: the rates, zero points or surface absorb "
                    "what is left out"
                )
            if undetermined := priors.undetermined.get(term):
                found.append(
                    f"{undetermined:,} coefficient(s) of the term {term.name} have no rows or "
                    "overlap other terms, and get a prior of 1%"
                )
        if self.fit.options.level and self.fit.options.level.partial:
            found.append(
                "the response's mean is 1 within the outline of the sources, not the whole field"
            )
        return [self.about(text) for text in found]

    @property
    def chi2_is_poor(self) -> bool:
        return self.fit.p_value < POOR_P_VALUE

    def _doubts(self) -> Iterator[str]:
        result, frame, options = self.fit, self.catalogue.frame, self.fit.options
        if self.chi2_is_poor and not self.checked:
            yield (
                f"poor chi2: {chi2_in_words(result)}, so the errors are "
                "understated or the model is incomplete, and the reported errors are too small; "
                "fit.checks: true looks for the cause"
            )
        elif result.p_value > 1 - POOR_P_VALUE:
            words = chi2_in_words(result).replace(" is ", " is only ")
            yield (
                f"{words}: the errors seem overstated; "
                "check the error column's unit and fit.error_floor"
            )
        yield from diagnosis.doubts(result)
        yield from curve_remarks.biased_terms(result)
        if not self.checked and (lowest := diagnosis.lowest_response(result)) <= 0:
            yield not_positive(lowest)
        if options.jackknife:
            yield from jackknife_warnings(result.unit_errors)
        if options.fits_gains and options.reference != frame.reference:
            yield f"the gains are relative to detector {frame.names[options.reference]} instead"
        used, _, clipped, _ = self._counts
        if clipped > MUCH_CLIPPED * (used + clipped):
            untried = [] if options.error_floor == "auto" else ["fit.error_floor: auto"]
            yield (
                f"clipping left out {clipped / (used + clipped):.0%} of the observations; try "
                + listing([*untried, "a fuller model"])
            )

    def about(self, text: str) -> str:
        return text if self.label is None else f"{self.label}: {text}"


def _count(data: Observations, weighting: Weighting) -> tuple[int, ...]:
    """The used rows, the sources, the clipped rows and the variable sources."""
    fitted = data.observed(data.fitted())
    used, rows = int((fitted & weighting.used).sum()), int(fitted.sum())
    return used, len(data.visits), rows - used, int(weighting.variable.sum())


def _rate_table(
    data: Observations,
    part: Partition,
    weighting: Weighting,
    rates: Rates,
    index: int,
    kinds: dict[str, Array],
) -> Array:
    """`kinds` has the values of the column `fit.rates_per`, under its name."""
    source = data.source[data.bounds[:-1]]
    visits = data.source_sums(data.observed()).astype(int)
    more = {"observations": visits, "variable": weighting.variable}
    if data.held_out is not None:
        more["fitted"] = ~data.held_out[data.bounds[:-1]]
    sources = {"source": part.ids[source]}
    for name, names in kinds.items():
        is_taken = name in ("realization", "source", "rate", "error", *more)
        sources[f"{name}_value" if is_taken else name] = names[part.rates_per[source]]
    return rate_table(index, sources, (rates.values, rates.errors), **more)
