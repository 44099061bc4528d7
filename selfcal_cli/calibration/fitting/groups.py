"""One fit of a catalogue's rows, or of those with one value of `fit.by`."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from selfcal_cli.calibration.fitting import odd_exposures
from selfcal_cli.calibration.fitting.selection import RESERVED, Selection, outline
from selfcal_cli.catalogue.build import Catalogue
from selfcal_cli.checks import scatter
from selfcal_cli.checks.check import Check
from selfcal_cli.checks.forms import TableColumns
from selfcal_cli.checks.running import Checked, checked
from selfcal_cli.checks.sample import ROW, Sample
from selfcal_cli.columns.roles import USUAL, measurement
from selfcal_cli.inference.learned_scatter import exposure_of
from selfcal_cli.inference.outcome import Fit
from selfcal_cli.inference.weighting import Weighting
from selfcal_cli.model.arrays import Array, Floats, Ints, Row, from_rows, records, to_rows
from selfcal_cli.model.flat import Flat
from selfcal_cli.model.observations import Observations
from selfcal_cli.model.positions import IN_PIXELS
from selfcal_cli.results.rows import Totals, fit_columns
from selfcal_cli.scenario.schema import Scenario


@dataclass(frozen=True, eq=False)
class GroupFit:
    """The fit of one group of rows. `label` is their value of `fit.by`, and None without that."""

    catalogue: Catalogue
    scenario: Scenario
    index: int
    label: str | None
    fit: Fit
    selection: Selection
    zero_point_names: Array  # the name of each zero-point group
    exposure_names: Array  # of the exposures or, if the table has none, of the zero-point groups
    unlinked: Ints  # rows that were left out for want of a zero point
    remarks: list[str] = field(default_factory=list)

    @cached_property
    def counts(self) -> dict[str, int]:
        """The numbers of used `observations`, `sources`, `clipped` rows and `variable_sources`."""
        sums = np.sum(list(self.fit.problem.parts.map(_count, self.fit.weights.parts)), axis=0)
        names = ("observations", "sources", "clipped", "variable_sources")
        return dict(zip(names, sums.tolist(), strict=True))

    @cached_property
    def flat(self) -> Flat:
        """The fitted response, with its coordinate frame and the outline of the used rows."""
        return Flat(
            self.fit.response,
            self.catalogue.frame,
            outline(self.fit.problem.parts, self.fit.weights.parts),
            self.fit.options.more_columns,
        )

    @cached_property
    def scatter(self) -> scatter.Scatter:
        """The rows' rms fractional scatter: before the fit, after it, and by their stated
        errors.
        """
        return scatter.Scatter.of(self.fit)

    def statistics(self) -> Row:
        """Return this fit's line of the summary, by column. Scatters and errors are fractions."""
        (totals,) = to_rows(records(fit_columns(range(1), [Totals.of([self.fit])])))
        del totals["realization"]
        row = ({} if self.label is None else {"by": self.label}) | totals | self.counts
        row |= {
            "error_floor": float(self.fit.weights.floor),
            "scatter_before": self.scatter.before,
            "scatter_after": self.scatter.after,
            "response_error": self.fit.response_error,
        }
        if self.fit.options.learns_scatter:
            learned = self.fit.weights.scatter if self.fit.minimum else None
            row["error_factor"] = learned.factor if learned and self.scatter.stated else np.nan
            row["tails"] = learned.tails if learned else np.nan
        if self.scenario.fit.reserve:
            _, squares, size = sum(self._by_brightness.values(), np.zeros((2, 3)))[1]
            row["scatter_reserved"] = np.sqrt(squares / size) if size else np.nan
        if self.scenario.fit.checks:
            row["amplification"] = self.checked.weak_mode.factor if self.checked else np.nan
        return row

    @cached_property
    def _zero_point_tally(self) -> odd_exposures.Tally:
        return odd_exposures.Tally.of(self.fit, self.zero_point_names, by_exposure=False)

    @cached_property
    def doubts_of_zero_points(self) -> Floats:
        """The least fractional error of each zero point; 0 where its rows settle it."""
        if not self.fit.minimum:
            return np.zeros(len(self.zero_point_names))
        by_position = bool(self.scenario.table.match_radius)
        return odd_exposures.doubts_of_zero_points(
            self._zero_point_tally, self.fit, by_position=by_position
        )

    def odd_exposure_warnings(self) -> Iterator[str]:
        """Yield the texts of the warnings that name a solved fit's odd exposures or zero points."""
        if self.selection.zero_points:
            yield from odd_exposures.warnings_of(
                self._zero_point_tally, self.fit, of_zero_points=True
            )
        if self.selection.exposures and len(self.exposure_names) > len(self.zero_point_names):
            tally = odd_exposures.Tally.of(self.fit, self.exposure_names, by_exposure=True)
            yield from odd_exposures.warnings_of(tally, self.fit, of_zero_points=False)

    @cached_property
    def floors(self) -> Array | None:
        """A row for each exposure, with its number of rows and its learned floor as a fraction.

        It is None unless the scatter was learned, for a table with exposures.
        """
        learned, names = self.fit.weights.scatter, self.exposure_names
        if not (learned and self.fit.minimum and len(names)):
            return None
        rows = self.fit.problem.parts.total(_rows_by_exposure, len(names))
        seen = np.flatnonzero(rows)
        columns = {"exposure": names[seen], "rows": rows[seen], "floor": learned.floors[seen]}
        return records({"realization": self.index} | columns)

    @cached_property
    def _by_brightness(self) -> dict[int, Floats]:
        """The sums for the scatter of the fitted and the reserved sources, by bin of rate."""
        has_reserve = self.fit.minimum and self.scenario.fit.reserve
        return scatter.by_brightness(self.fit, RESERVED) if has_reserve else {}

    def reserve_table(self) -> Array | None:
        """Return the fractional scatter of the fitted and of the reserved sources, with a row for
        each bin of rate; None if no sources are reserved.
        """
        table = []
        for number, sums in self._by_brightness.items():
            low, high = 10 ** (scatter.BIN * number), 10 ** (scatter.BIN * (number + 1))
            row: Row = {"realization": self.index, "rate_low": low, "rate_high": high}
            for name, (rows, squares, size) in zip(("fitted", "reserved"), sums, strict=True):
                row[f"{name}_rows"] = int(rows)
                row[name] = np.sqrt(squares / size) if size else np.nan
            table.append(row)
        return from_rows(table) if table else None

    @property
    def checks(self) -> list[Check]:
        """The checks of this fit, the failures first; none if it was not checked."""
        return self.checked.checks if self.checked else []

    @cached_property
    def checked(self) -> Checked | None:
        """The fit's checks and its weakest mode; None if checks are off or there is no solution."""
        if not (self.scenario.fit.checks and self.fit.minimum):
            return None
        return checked(self.fit, self.scatter, self._table_columns)

    def _table_columns(self, sample: Sample) -> TableColumns:
        """Return the table's other columns for the sampled rows, which the checks try on the
        residuals.
        """
        catalogue, columns = self.catalogue, sample.data.columns
        placing, others = catalogue.columns_for_checks(columns[ROW])
        times = set(filter(None, (term.recipe.number_column for term in self.fit.options.terms)))
        others |= {name: columns[name] for name in sorted(times - {"x", "y", "time"})}
        # A term would take a role's name for the role, so such a column needs another.
        aliases = {f"{name}_column": name for name in others if name in USUAL and name not in times}
        others = {
            f"{name}_column" if name in aliases.values() else name: v for name, v in others.items()
        }
        in_pixels = np.abs(np.diff(catalogue.frame.extent)).min() >= IN_PIXELS
        role = measurement(catalogue.mapping) or "counts"
        keywords, header = catalogue.keywords_for_checks(columns[ROW])
        time = catalogue.mapping.get("time")
        return TableColumns(
            keywords={name: v for name, v in keywords.items() if name.lower() not in others},
            header=header,
            time=time.get("header") if isinstance(time, dict) else time,
            exposure=placing.get("exposure"),
            pixels=(placing["x"], placing["y"]) if in_pixels else None,
            detector=placing.get("detector"),
            others=others,
            aliases=aliases,
            measurement=(role, catalogue.mapping[role]),
            by=catalogue.options.by,
            selection=self.scenario.table.select,
        )

    def about(self, text: str) -> str:
        """Return a message with this group's label before it, if it has one."""
        return text if self.label is None else f"{self.label}: {text}"


def _rows_by_exposure(data: Observations, exposures: int) -> Ints:
    """Return how many of one partition's fitted rows each exposure has, shape [exposures]."""
    return np.bincount(exposure_of(data)[data.observed(data.fitted())], minlength=exposures)


def _count(data: Observations, weighting: Weighting) -> tuple[int, ...]:
    """Return one partition's numbers of used rows, sources, clipped rows and variable sources."""
    fitted = data.observed(data.fitted())
    used, rows = int((fitted & weighting.used).sum()), int(fitted.sum())
    return used, len(data.visits), rows - used, int(weighting.variable.sum())
