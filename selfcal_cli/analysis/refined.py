"""`fit.refine` on a simulated survey, so that what it gains can be measured."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from selfcal_cli.checks.check import Check, Remedy
from selfcal_cli.checks.forms import TableColumns
from selfcal_cli.checks.refining import refined
from selfcal_cli.checks.running import checked
from selfcal_cli.checks.sample import ROW, Sample
from selfcal_cli.checks.scatter import Scatter
from selfcal_cli.inference.fitting import fit
from selfcal_cli.inference.options import FitOptions
from selfcal_cli.inference.outcome import Fit
from selfcal_cli.model.basis import Basis
from selfcal_cli.model.observations import Observations
from selfcal_cli.model.recipe import Recipe
from selfcal_cli.survey.observing import Design
from selfcal_cli.survey.terms import settled

_PLAIN_KEYS = ("gains", "zero_points", "zero_point_prior", "error_floor", "clip")


@dataclass(frozen=True, eq=False)
class _Attempt:
    fit: Fit

    @property
    def solved(self) -> bool:
        return self.fit.status == "ok"

    @property
    def fits(self) -> list[Fit]:
        return [self.fit]

    @cached_property
    def checks(self) -> list[Check]:
        return checked(self.fit, Scatter.of(self.fit), _table_columns).checks if self.solved else []


def refined_fit(data: Observations, options: FitOptions, design: Design) -> tuple[Fit, list[str]]:
    """The fit that `refine` arrives at, and the names of the checks that it mended."""
    data = replace(data, columns=data.columns | {ROW: np.arange(len(data))})

    def mended(attempt: _Attempt, remedy: Remedy) -> _Attempt | None:
        changed = _with(attempt.fit.options, remedy, design)
        return _Attempt(fit(data, changed)) if changed else None

    best, followed = refined(_Attempt(fit(data, options)), mended)
    return best.fit, [step.check.name for step in followed]


def _table_columns(sample: Sample) -> TableColumns:
    columns = sample.data.columns
    names: list[str] = [name for name in ("colour", "date", "wavelength") if name in columns]
    others = {name: np.asarray(columns[name], float) for name in names}
    return TableColumns(exposure=sample.data.group, others=others)


def _with(options: FitOptions, remedy: Remedy, design: Design) -> FitOptions | None:
    """None for a remedy that only a table could take."""
    for key, value in remedy.items():
        name = key.removeprefix("fit.")
        if isinstance(value, Recipe) and value.varies_with <= set(design.columns) | {"wavelength"}:
            terms = {term.name: term for term in options.terms}
            terms[value.name] = settled(value, design, key)
            options = replace(options, terms=tuple(terms.values()))
        elif name == "degree":
            options = replace(options, basis=Basis(options.basis.name, value))
        elif name == "errors":
            options = replace(options, jackknife=True)
        elif name in _PLAIN_KEYS:
            change: dict[str, Any] = {name: bool(value) if name == "zero_points" else value}
            options = replace(options, **change)
        else:
            return None
    return options
