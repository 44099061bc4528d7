"""`fit.refine` on a simulated survey, so that what it gains can be measured."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from selfcal_cli.calibration.fitting.refining import refined
from selfcal_cli.checks.check import Check
from selfcal_cli.checks.forms import TableColumns
from selfcal_cli.checks.running import checked
from selfcal_cli.checks.sample import ROW, Sample
from selfcal_cli.checks.scatter import Scatter
from selfcal_cli.errors import InputError
from selfcal_cli.inference.brightness_cut import cut_by_brightness
from selfcal_cli.inference.fitting import fit
from selfcal_cli.inference.outcome import Fit
from selfcal_cli.model.observations import Observations
from selfcal_cli.scenario.cells import Cell
from selfcal_cli.scenario.loader import Source


@dataclass(frozen=True, eq=False)
class _Attempt:
    source: Source
    fit: Fit

    @property
    def solved(self) -> bool:
        """Return whether the fit has a solution."""
        return self.fit.status == "ok"

    @property
    def fits(self) -> list[Fit]:
        return [self.fit]

    @cached_property
    def checks(self) -> list[Check]:
        """Return the fit's checks, the failures first; none if it has no solution."""
        return checked(self.fit, Scatter.of(self.fit), _table_columns).checks if self.solved else []


def refined_fit(cell: Cell, data: Observations) -> tuple[Fit, list[str]]:
    """Return the fit that `refine` arrives at, and the names of the checks that it mended."""
    data = replace(data, columns=data.columns | {ROW: np.arange(len(data))})

    simulated = {*data.columns, *cell.design.columns}

    def fit_again(_: _Attempt, source: Source) -> _Attempt:
        """Return this survey's fit under a changed scenario; raise InputError if it needs
        a table.
        """
        changed = cell.with_fit_of(source)
        if changed.scenario.table != cell.scenario.table or changed.columns - simulated:
            raise InputError("the remedy needs a table, or a column that was not simulated")
        result, bounds = fit(data, changed.options), changed.scenario.fit.sources
        if result.minimum and (bounds.faintest, bounds.brightest) != (None, None):
            cut = cut_by_brightness(result, bounds.faintest, bounds.brightest, "counts")
            result = fit(cut, changed.options)
        return _Attempt(source, result)

    best, followed = refined(_Attempt(cell.source, fit(data, cell.options)), fit_again)
    return best.fit, [step.check.name for step in followed]


def _table_columns(sample: Sample) -> TableColumns:
    """Return the sampled rows' exposures, and the simulated columns that the checks may try."""
    columns = sample.data.columns
    names: list[str] = [name for name in ("colour", "date", "wavelength") if name in columns]
    others = {name: np.asarray(columns[name], float) for name in names}
    return TableColumns(exposure=sample.data.group, others=others)
