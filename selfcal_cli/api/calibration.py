"""One fit's numbers."""

from collections.abc import Callable, Mapping
from dataclasses import asdict, dataclass, field
from typing import Any

import numpy as np
from astropy.table import Table
from numpy.typing import ArrayLike

from selfcal_cli import limits
from selfcal_cli.api.astropy_tables import own_rows
from selfcal_cli.api.scenarios import Scenario, source_of
from selfcal_cli.calibration.fitting.table_fit import identity_of, solving
from selfcal_cli.errors import InputError
from selfcal_cli.formats.readers import from_memory
from selfcal_cli.model.arrays import Array, Floats, decoded
from selfcal_cli.model.flat import Flat
from selfcal_cli.scenario.loader import Source
from selfcal_cli.solution.contents import GroupSolution
from selfcal_cli.solution.contents import Solution as FittedSolution
from selfcal_cli.workers.choice import Workers


@dataclass(frozen=True, eq=False)
class Calibration:
    """One fit, from `fit`, a `Solution` or `ResultFile.calibration`.

    Unless `status` is "ok" its estimates are NaN, and `response` raises.
    """

    status: str
    chi2: float
    ndof: int
    messages: tuple[str, ...]
    """Why the fit failed, or why to doubt it."""
    rates: Table = field(repr=False)
    """source, rate, error."""
    zero_points: Table = field(repr=False)
    """group, zero_point, error; empty if none were fitted."""
    _flat: Flat = field(repr=False)
    _full_covariance: Callable[[], Floats] = field(repr=False)
    scenario: Scenario = field(repr=False)
    """What was fitted: with `fit.refine`, the scenario that it arrived at."""
    checks: tuple[dict[str, Any], ...] = field(repr=False)
    """name, passed, p_value, size, remedy and advice of each; the failures first."""
    terms: Table = field(repr=False)
    """name, parameters, edf, rms, effect, prior; empty if there are none."""
    references: Table = field(repr=False)
    """One row: the level and colour slope of the reference magnitudes; empty if there are none."""
    reserve: Table = field(repr=False)
    """The scatter of fitted and reserved sources by rate; empty without `fit.reserve`."""
    errors: Table = field(repr=False)
    """by, groups, ratio: the jackknife's error over the formal one, for each kind of unit."""

    @property
    def coefficients(self) -> Floats:
        """q_0, q_1, ..."""
        return self._flat.response.coefficients

    @property
    def gains(self) -> dict[str, float]:
        """By detector name."""
        return dict(zip(self._flat.frame.names, self._flat.response.gains.tolist(), strict=True))

    @property
    def covariance(self) -> Floats:
        """Of the coefficients and then the gains."""
        return self._flat.response.covariance

    def full_covariance(self) -> Floats:
        """Of the rates, coefficients, gains, zero points and terms, in that order."""
        if len(self.rates) > limits.FULL_COVARIANCE_SIZE:
            raise InputError(
                f"{len(self.rates):,} sources are past the full covariance's limit of "
                f"{limits.FULL_COVARIANCE_SIZE:,}; fit fewer"
            )
        return self._full_covariance()

    def response(
        self,
        x: ArrayLike,
        y: ArrayLike,
        detector: ArrayLike | None = None,
        at: Mapping[str, ArrayLike] | None = None,
    ) -> tuple[Floats, Floats]:
        """The response and its error at positions in the table's units; NaN off the detectors.

        `detector` gives names, and is needed only if a position alone does not tell it. `at` has
        values for the terms' columns; the others are at their pivots.
        """
        if self.status != "ok":
            raise InputError(
                f"this fit is {self.status} and has no response. " + "; ".join(self.messages)
            )
        own = {name: v for name, v in {"x": x, "y": y}.items() if name in self._flat.needs}
        at = own | dict(at or {})
        try:
            u, v, names, *_ = np.broadcast_arrays(
                _unmasked(x), _unmasked(y), np.asarray(detector), *map(np.asarray, at.values())
            )
        except ValueError:
            raise InputError(
                "x, y, detector and `at` should be numbers, or arrays of one shape"
            ) from None
        index = None if detector is None else self._flat.frame.index(decoded(names.ravel()))
        value, error = self._flat.at(u.ravel(), v.ravel(), index, self._flat.columns(at, u.shape))
        return value.reshape(u.shape)[()], error.reshape(u.shape)[()]


# A calibration's tables, with the columns that they have even when empty.
_TABLES = {
    "zero_points": ("group", "zero_point", "error"),
    "terms": ("name", "parameters", "edf", "rms"),
    "references": ("level", "level_error", "colour_slope", "colour_slope_error"),
    "reserve": ("rate_low", "rate_high", "fitted", "reserved"),
    "errors": ("by", "groups", "ratio"),
}


def calibration_of(solution: FittedSolution, group: GroupSolution) -> Calibration:
    tables = {
        name: Table(names=names) if (rows := getattr(group, name)) is None else own_rows(rows)
        for name, names in _TABLES.items()
    }
    said = [m for m in solution.findings.messages if m.group in (None, group.label)]
    return Calibration(
        status=group.status,
        chi2=float(group.statistics["chi2"]),
        ndof=int(group.statistics["ndof"]),
        messages=tuple(str(m) for kind in ("problem", "warning") for m in said if m.kind == kind),
        rates=own_rows(np.concatenate(list(group.rates()))),
        _flat=group.flat,
        _full_covariance=group.full_covariance,
        scenario=Scenario(Source(solution.header.scenario_as_written, solution.name)),
        checks=tuple(map(asdict, group.checks)),
        **tables,
    )


def fit(
    table: Table | Array | Mapping[str, ArrayLike], scenario: Scenario | None = None
) -> Calibration:
    """Fit an astropy Table, a structured array or a mapping of arrays, as `selfcal fit` would."""
    source = source_of(scenario)
    if source.checked().fit.by:
        raise InputError("fit.by: fit() returns one calibration; use calibrate()")
    tables = [from_memory(table, "the table")]
    identity = identity_of(tables, source.overridden([("scan", None)]))
    with solving(tables, source, identity, Workers(), command="", splits=False) as solution:
        return calibration_of(solution, solution.groups[0])


def _unmasked(values: Any) -> Floats:
    return np.where(np.ma.getmaskarray(values), np.nan, np.asarray(values, float))
