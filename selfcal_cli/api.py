"""The Python API. docs/python.md shows it in use."""

from collections import defaultdict
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from os import PathLike
from os.path import abspath
from pathlib import Path
from typing import Any

import numpy as np
from astropy.table import Table
from numpy.typing import ArrayLike

from selfcal_cli import limits
from selfcal_cli.calibration.fitting.calibrating import calibrate
from selfcal_cli.calibration.fitting.reading import Input
from selfcal_cli.campaign.records import catalogs_of
from selfcal_cli.errors import InputError
from selfcal_cli.model.arrays import Array, Floats, Row, decoded
from selfcal_cli.model.flat import Flat
from selfcal_cli.results.store import Result
from selfcal_cli.scenario import build, cells
from selfcal_cli.scenario.document import with_files
from selfcal_cli.scenario.loader import Source, load
from selfcal_cli.scenario.parsing import plain
from selfcal_cli.storage.memory import MemoryBackend
from selfcal_cli.survey import observing


@dataclass(frozen=True)
class Scenario:
    """A checked scenario, from `load_scenario`."""

    _source: Source = field(repr=False)

    def to_dict(self) -> dict[str, Any]:
        """Every key, with the defaults filled in."""
        return self._source.checked().model_dump()


@dataclass(frozen=True, eq=False)
class Calibration:
    """One fit, from `fit` or `ResultFile.calibration`.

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


@dataclass(frozen=True, eq=False)
class ResultFile:
    """A result file, from `read_result`. Index it by an HDF5 path: `result["cells/0/fits"]`."""

    path: Path
    kind: str
    summary: Table = field(repr=False)
    scenario: Scenario = field(repr=False)

    def __getitem__(self, name: str) -> Any:
        """A table as an astropy Table, anything else as an array."""
        with Result(self.path) as result:
            values = result.read(name.strip("/"))
        return _table(values) if values.dtype.names else values

    def calibration(self, index: int = 0) -> Calibration:
        """Row `index` of /fits, in the output of `selfcal fit`."""
        with Result(self.path) as result:
            if result.kind == "fit" and not 0 <= index < result.length("fits"):
                raise InputError(
                    f"{self.path}: has {result.length('fits')} fit(s), and no number {index}"
                )
            flat, row = result.flat(index, solved=False), result.read("fits", index)
            tables = {name: result.realization(name, index) for name in _TABLES if name in result}
            checks = [check for check in result.checks if check["realization"] == index]
            fits = result.summary if result.from_table else []
            others = tuple(f"{r['by']}: " for n, r in enumerate(fits) if n != index)
            said = result.value("problems") + result.value("warnings")
        messages = [text for text in said if not text.startswith(others)]
        full = "full_covariance" + (f"_{index}" if "by" in (row.dtype.names or ()) else "")
        numbers = (row["status"].item().decode(), float(row["chi2"]), int(row["ndof"]))
        return _calibration(
            numbers, messages, flat, lambda: self[full], self.scenario, checks, tables
        )


# A calibration's tables, with the columns that they have even when empty.
_TABLES = {
    "rates": ("source", "rate", "error"),
    "zero_points": ("group", "zero_point", "error"),
    "terms": ("name", "parameters", "edf", "rms"),
    "references": ("level", "level_error", "colour_slope", "colour_slope_error"),
    "reserve": ("rate_low", "rate_high", "fitted", "reserved"),
    "errors": ("by", "groups", "ratio"),
}


def _calibration(
    numbers: tuple[str, float, int],
    messages: list[str],
    flat: Flat,
    full_covariance: Callable[[], Floats],
    scenario: Scenario,
    checks: list[Row],
    tables: dict[str, Array],
) -> Calibration:
    own = {
        n: _own(tables[n]) if n in tables else Table(names=names) for n, names in _TABLES.items()
    }
    rows = tuple({k: v for k, v in check.items() if k != "realization"} for check in checks)
    return Calibration(
        *numbers,
        tuple(messages),
        _flat=flat,
        _full_covariance=full_covariance,
        scenario=scenario,
        checks=rows,
        **own,
    )


def load_scenario(
    scenario: str | PathLike[str] | Mapping[str, Any] | Scenario | None = None,
    overrides: Mapping[str, Any] | None = None,
) -> Scenario:
    """A YAML file, a bundled name, a nested mapping or a scenario; then dotted `overrides`."""
    if isinstance(scenario, Mapping):
        source = Source(with_files(plain(scenario), abspath), "the scenario")
    elif isinstance(scenario, Scenario):
        source = scenario._source
    else:
        source = load(None if scenario is None else Path(scenario))
    source = source.overridden(plain(overrides or {}).items())
    source.checked()
    return Scenario(source)


def simulate(scenario: Scenario | None = None, realization: int = 0) -> Table:
    """One realization's observations: those of `selfcal simulate`, placed as `fit` expects."""
    if not (isinstance(realization, int | np.integer) and 0 <= realization < limits.REALIZATIONS):
        raise InputError(
            f"realization: {realization} should be an integer from 0 to {limits.REALIZATIONS - 1:,}"
        )
    cell = cells.single(_source(scenario), "simulate")
    design, frame = cell.design, build.frame(cell.scenario)
    survey = observing.simulate(design, realization)
    table = _own(catalogs_of(survey, design, realization)["observations"])
    table["x"], table["y"] = frame.positions(*(table[n].data for n in ("x", "y", "detector")))
    table["detector"] = np.array(frame.names)[table["detector"]]
    return table


def fit(
    table: Table | Array | Mapping[str, ArrayLike], scenario: Scenario | None = None
) -> Calibration:
    """Fit an astropy Table, a structured array or a mapping of arrays, as `selfcal fit` would."""
    source = _source(scenario)
    if source.checked().fit.by:
        raise InputError("fit.by: fit() returns one calibration; call it for each group's rows")
    calibrated = calibrate(Input(MemoryBackend(), table=table, splits=False), source)
    (group,) = calibrated.groups
    result, pieces = group.fit, defaultdict(list)
    for name, piece in group.tables():
        pieces[name].append(piece)
    tables = {name: np.concatenate(pieces[name]) for name in _TABLES if name in pieces}
    return _calibration(
        (result.status, result.chi2, result.ndof),
        group.problems() + calibrated.warnings(),
        group.flat,
        result.full_covariance,
        Scenario(calibrated.source),
        calibrated.check_rows,
        tables,
    )


def read_result(path: str | PathLike[str]) -> ResultFile:
    """Any file that a `selfcal` command wrote with -o."""
    with Result(Path(path)) as result:
        scenario = Scenario(Source(result.value("scenario_as_written"), str(path)))
        return ResultFile(
            Path(path).absolute(), result.kind, _table(result.read("summary")), scenario
        )


def _source(scenario: Scenario | None) -> Source:
    if not isinstance(scenario, Scenario | None):
        raise InputError(
            f"the scenario is a {type(scenario).__name__}; pass it through load_scenario()"
        )
    return scenario._source if scenario else load(None)


def _unmasked(values: Any) -> Floats:
    return np.where(np.ma.getmaskarray(values), np.nan, np.asarray(values, float))


def _table(values: Array) -> Table:
    return Table({name: decoded(values[name]) for name in values.dtype.names or ()})


def _own(values: Array) -> Table:
    """One realization's rows, without the column that says so."""
    table = _table(values)
    del table["realization"]
    return table
