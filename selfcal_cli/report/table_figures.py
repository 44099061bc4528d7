"""Figures of a fit to a user's table."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from matplotlib.figure import Figure

from selfcal_cli.model.arrays import Array, Floats, decoded
from selfcal_cli.model.flat import Flat
from selfcal_cli.report import drawing, residual_figures
from selfcal_cli.report.check_figures import errors_plot, reserve_plot, weak_mode_plot
from selfcal_cli.report.column_figures import MAX_VALUES, ResponseAtValue, column_plot
from selfcal_cli.report.curve_figures import curve_plots
from selfcal_cli.report.drawing import Plot, panels, short_label, spaced_indices
from selfcal_cli.report.lone_term import ColumnRanges, column_steps, range_caveat
from selfcal_cli.report.maps import Field
from selfcal_cli.report.sampling import RowSample
from selfcal_cli.report.survey_figures import response_plot
from selfcal_cli.report.term_figures import term_plots
from selfcal_cli.report.variability_figures import Variability, light_curves_plot
from selfcal_cli.scenario import fitting
from selfcal_cli.scenario.model_keys import Fit
from selfcal_cli.scenario.reading import scenario_of
from selfcal_cli.solution.contents import GroupSolution, Solution

MAX_FITS = 12


def table_plots(solution: Solution, remarks: list[str]) -> Iterator[Plot]:
    groups = solution.groups
    if len(groups) > MAX_FITS:
        remarks.append(f"figures are drawn for the first {MAX_FITS} of the {len(groups)} fits")
    field = Field.of_table(solution.frame, solution.columns)
    sample, section = RowSample.of(solution, MAX_FITS), scenario_of(solution).fit
    if sample.remark:
        remarks.append(f"residuals are drawn for {sample.remark}")
    if section.by and solution.frame.has_positions:
        yield from _across_groups(groups, "/".join(fitting.names(section.by)), field)
    for group in groups[:MAX_FITS]:
        yield from _FitFigures(solution, section, group, field, sample).plots()


def _across_groups(groups: list[GroupSolution], column: str, field: Field) -> Iterator[Plot]:
    """The separate fits against their column, if it holds numbers."""
    solved = [group for group in groups if group.solved]
    values = _numeric_labels(np.array([group.label for group in solved]))
    if len(values) > 1:
        chosen = values.argsort()[spaced_indices(len(values), MAX_VALUES)]
        layers = (ResponseAtValue.of(solved[n].load_flat(), column, values[n]) for n in chosen)
        about = f"{len(chosen)} of the {len(groups)} separate fits, each normalised on its own."
        yield column_plot(layers, field, column, "against-groups", about)


def _numeric_labels(names: Array) -> Floats:
    """The labels as numbers, or an empty array if any is not a number."""
    try:
        values = decoded(names).astype(float)
    except ValueError:
        return np.empty(0)
    return values if np.isfinite(values).all() else np.empty(0)


@dataclass(frozen=True, eq=False)
class _FitFigures:
    solution: Solution
    section: Fit
    group: GroupSolution
    field: Field
    sample: RowSample

    @cached_property
    def flat(self) -> Flat:
        return self.group.load_flat()  # not kept by the group, since each may be large

    @cached_property
    def rows(self) -> Array:
        return self.sample.of_fit(self.group.index)

    @property
    def has_positions(self) -> bool:
        return self.solution.frame.has_positions

    @property
    def about(self) -> str:
        if self.solution.is_grouped:
            return f"group {self.group.label}"
        return f"{self.group.statistics['observations']:,} observations"

    @property
    def about_rows(self) -> str:
        return ", from ".join(filter(None, [self.about, self.sample.remark]))

    def name(self, stem: str) -> str:
        return f"{stem}-{self.group.index}" if self.solution.is_grouped else stem

    def plots(self) -> Iterator[Plot]:
        status = self.group.status
        if status != "ok" and not self.has_positions:
            return
        if status != "ok":
            caption = f"Where the observations fall: {self.about_rows}. The fit is {status}."
            figure = residual_figures.positions_figure(self.rows, self.field)
            yield Plot(self.name("observations"), caption, figure)
            return
        if self.has_positions:
            yield from self._response()
        yield from self._terms()
        if self.has_positions:
            yield self._residual_maps()
        yield self._residuals()
        yield from self._variability()
        if (bins := self.group.reserve) is not None and len(bins):
            yield reserve_plot(bins, self.name("reserve"), self.about)
        if factors := _gains_and_zero_points(self.flat, self.group.zero_points):
            caption = f"The fitted factors, with 1σ errors: {self.about}."
            yield Plot(self.name("gains-and-zero-points"), caption, factors)
        if (floors := self.group.floors) is not None:
            yield self._floors(floors)
        if correlation := _correlation_figure(self.flat):
            caption = f"Correlations of the surface's coefficients and the gains: {self.about}."
            yield Plot(self.name("correlation"), caption, correlation)

    def _floors(self, floors: Array) -> Plot:
        statistics = self.group.statistics
        figure, (ax,) = panels(1, 1, (8.0, 3.0))
        ax.plot(100 * floors["floor"], ".", color=drawing.BLUE, label="each exposure's floor")
        ax.axhline(100 * statistics["error_floor"], color="grey", ls="--", label="the median")
        drawing.name_ticks(ax, floors["exposure"])
        ax.set(xlabel="exposure", ylabel="floor [%]", ylim=(0, None))
        drawing.legend(figure, [ax])
        caption = (
            f"The learned floor of each exposure: {self.about}. The rows' tails are those of "
            f"Student's t with {statistics['tails']:.3g} degrees of freedom."
        )
        if np.isfinite(factor := statistics["error_factor"]):
            caption += f" The stated errors are multiplied by {factor:.3g}."
        return Plot(self.name("floors"), caption, figure)

    def _variability(self) -> Iterator[Plot]:
        found = Variability.of(self.group, self.section.rates_per or "")
        if found and len(found.sample) > 1:
            yield found.scatter_plot(self.name("variability"), self.about)
        if found and len(found.foremost):
            name = self.name("light-curves")
            yield light_curves_plot(self.solution, self.group, found.foremost, name, self.about)

    def _response(self) -> Iterator[Plot]:
        flat, field, about, terms = self.flat, self.field, self.about, self.flat.response.terms
        normalise = self.section.normalise or ("mean" if terms else "origin")
        name = self.name("response")
        yield response_plot(flat, field, None, name, about, by_mean=normalise == "mean")
        shared, mode = self.group.shared_error, self.group.weak_mode
        if shared is not None and np.isfinite(shared).any():
            is_reported, name = self.section.errors != "formal", self.name("errors")
            yield errors_plot(flat, shared, field, name, about, is_reported=is_reported)
        failed = [check.name for check in self.group.checks if not check.passed]
        if mode is not None and "amplification" in failed:
            factor = self.group.statistics["amplification"]
            yield weak_mode_plot(mode, factor, field, self.name("weak-mode"), about)

    def _terms(self) -> Iterator[Plot]:
        flat, field, about, ranges = self.flat, self.field, self.about, self._ranges()
        yield from term_plots(flat, field, ranges, self.name("term-{}"), about)
        yield from curve_plots(flat, self.rows, ranges, self.name("curve-{}"), self.about_rows)
        columns = self._columns(ranges) if self.has_positions else {}
        for number, (column, (values, caveat)) in enumerate(columns.items(), 1):
            layers = (ResponseAtValue.of(flat, column, value) for value in values)
            words = f"{about}. Any other columns are at their pivots.{caveat}"
            yield column_plot(layers, field, column, self.name(f"against-column-{number}"), words)

    def _columns(self, ranges: ColumnRanges) -> dict[str, tuple[Floats, str]]:
        """The numeric columns that the terms follow, each with values to draw and a caveat."""
        found: dict[str, tuple[Floats, str]] = {}
        for fitted in self.flat.response.terms:
            times, per = fitted.term.recipe.times, fitted.term.recipe.per
            if fitted.term.role == "offset":  # which is no part of the response
                continue
            if times and not times.period:
                steps = (column_steps(times, ranges, MAX_VALUES), range_caveat(times, ranges))
                found.setdefault(times.column, steps)
            elif not times and len(per) == 1 and per != ("detector",):
                values = np.sort(_numeric_labels(np.array(fitted.term.groups)))
                if len(values):
                    found[per[0]] = (values[spaced_indices(len(values), MAX_VALUES)], "")
        return found

    def _ranges(self) -> ColumnRanges:
        stored = self.solution.ranges
        return {name: np.array(ends) for name, ends in stored.items() if ends[0] < ends[1]}

    def _residual_maps(self) -> Plot:
        used = self.rows[self.rows["used"]]
        expected = used["time"]
        if self.section.rates_per:
            # The rows do not say which of a source's rates they have, but their model does.
            response = self.flat.response.with_error(used["x"], used["y"], used["detector"])[0]
            expected = used["model"] / response
        caption = (
            "Mean residuals over the focal plane, with a flat response and with the fitted one: "
            f"{self.about_rows}. Both have one colour scale; structure left on the right is what "
            "the model misses."
        )
        figure = residual_figures.residual_maps(used, expected, self.field)
        return Plot(self.name("residual-maps"), caption, figure)

    def _residuals(self) -> Plot:
        caption = (
            f"Residuals against brightness, and pulls: {self.about_rows}. The pulls allow for each "
            "source's fitted rate, so those of a good fit have a width of 1."
        )
        if (width := self._pull_width()) < 0.98:
            caption += f" Here the model's many parameters narrow that to about {width:.2f}."
        if "tails" in self.group.statistics:
            caption += " Their errors are the learned ones, and heavy tails make them wider."
        elif self.group.statistics["error_floor"]:
            caption += " Their errors include the floor."
        return Plot(self.name("residuals"), caption, residual_figures.residuals_figure(self.rows))

    def _pull_width(self) -> float:
        """The width to expect: below 1, since pulls ignore the fitted response and zero points."""
        parameters = np.count_nonzero(self.flat.response.covariance.diagonal())
        zero_points, terms = self.group.zero_points, self.group.terms
        parameters += 0 if zero_points is None else len(zero_points)
        effective = parameters + (0 if terms is None else terms["edf"].sum())
        ndof = max(self.group.statistics["ndof"], 1)
        return float(np.sqrt(ndof / (ndof + effective)))


def _gains_and_zero_points(flat: Flat, zero_points: Array | None) -> Figure | None:
    response, sets = flat.response, []
    if response.gain_errors.any():
        names = np.array(flat.frame.names)
        sets.append(("detector", "gain", names, response.gains, response.gain_errors))
    if zero_points is not None and len(zero_points):
        names, values, errors = (zero_points[key] for key in ("group", "zero_point", "error"))
        sets.append(("zero-point group", "zero point [factor]", names, values, errors))
    if not sets:
        return None
    figure, axes = panels(len(sets), 1, (8.0, 3.0))
    for ax, (kind, quantity, names, values, errors) in zip(axes, sets, strict=True):
        drawing.named_points(ax, names, values, errors, level=1)
        ax.set(xlabel=kind, ylabel=quantity)
    drawing.legend(figure, axes)
    return figure


def _correlation_figure(flat: Flat) -> Figure | None:
    response = flat.response
    names = [f"q{n}" for n in range(response.basis.size)] + [
        f"g {short_label(n, 10)}" for n in flat.frame.names
    ]
    errors = np.sqrt(np.abs(response.covariance.diagonal()))
    free = np.flatnonzero(errors > 0)
    if len(free) < 2:
        return None
    figure, (ax,) = panels(1, size=(6.2, 5.0))
    matrix = response.covariance[np.ix_(free, free)] / np.outer(errors[free], errors[free])
    figure.colorbar(
        ax.imshow(matrix, "RdBu_r", vmin=-1, vmax=1, interpolation="nearest"), label="correlation"
    )
    drawing.name_ticks(ax, np.array(names)[free])
    ax.set_yticks(ax.get_xticks(), [tick.get_text() for tick in ax.get_xticklabels()])
    ax.set(xlabel="parameter", ylabel="parameter")
    return figure
