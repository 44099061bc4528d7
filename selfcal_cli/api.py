"""The Python API. docs/python.md shows it in use."""

import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import asdict, dataclass, field
from os import PathLike
from os.path import abspath
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any, TypeAlias

import numpy as np
from astropy.io.fits import HDUList
from astropy.table import Table
from numpy.typing import ArrayLike

from selfcal_cli import limits
from selfcal_cli.calibration.applying.flats import FlatFile, column_values
from selfcal_cli.calibration.applying.tables import calibrated_table
from selfcal_cli.calibration.fitting.table_fit import identity_of, scratch_bytes, solving
from selfcal_cli.campaign.records import catalogs_of
from selfcal_cli.errors import InputError
from selfcal_cli.files import check_output
from selfcal_cli.formats.folders import tables_in
from selfcal_cli.formats.readers import TableSource, from_memory
from selfcal_cli.formats.table import RawTable
from selfcal_cli.model.arrays import Array, Floats, decoded, from_rows
from selfcal_cli.model.flat import Flat
from selfcal_cli.results.store import Result, writing
from selfcal_cli.scenario import build, cells
from selfcal_cli.scenario.document import with_files
from selfcal_cli.scenario.loader import Source, load
from selfcal_cli.scenario.parsing import plain
from selfcal_cli.solution.contents import GroupSolution
from selfcal_cli.solution.contents import Solution as FittedSolution
from selfcal_cli.solution.file import read_solution, write_solution
from selfcal_cli.survey import observing
from selfcal_cli.workers.choice import Workers

TableLike: TypeAlias = str | PathLike[str] | Table | Array | Mapping[str, ArrayLike]


@dataclass(frozen=True)
class Scenario:
    """A checked scenario, from `load_scenario`."""

    _source: Source = field(repr=False)

    def to_dict(self) -> dict[str, Any]:
        """Every key, with the defaults filled in."""
        return self._source.checked().model_dump()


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

    def calibration(self, index: int | str = 0) -> Calibration:
        """One fit in the output of `selfcal fit`: by its group's label, or by its number from 0."""
        solution = read_solution(self.path)
        if isinstance(index, str):
            return _calibration(solution, solution.group(index))
        if not 0 <= index < len(solution.groups):
            raise InputError(
                f"{self.path}: has {len(solution.groups)} fit(s), and no number {index}"
            )
        return _calibration(solution, solution.groups[index])


class Solution(Mapping[str | None, Calibration]):
    """A finished fit of tables, from `calibrate` or `Solution.read`.

    It maps each group's label to its Calibration. Without `fit.by`, the one label is None.
    """

    def __init__(self, solution: FittedSolution, folder: object = None) -> None:
        self._solution = solution
        self._folder = folder  # the temporary one that holds a large solution, while this lives

    __eq__, __hash__ = object.__eq__, object.__hash__

    def __len__(self) -> int:
        return len(self._solution.groups)

    def __iter__(self) -> Iterator[str | None]:
        return (group.label for group in self._solution.groups)

    def __getitem__(self, label: object) -> Calibration:
        try:
            return _calibration(self._solution, self._solution.group(label))
        except InputError as error:
            raise _NoSuchGroupError(str(error)) from None

    def __repr__(self) -> str:
        return f"<Solution of {len(self)} group(s): {self._solution.findings.verdict}>"

    @classmethod
    def read(cls, path: str | PathLike[str]) -> "Solution":
        """Read what `selfcal fit` wrote for tables, in this release or any earlier one."""
        solution = read_solution(Path(path))
        if not solution.columns:
            raise InputError(f"{path}: has fits of simulated surveys; use read_result()")
        return cls(solution)

    def write(self, path: str | PathLike[str], *, overwrite: bool = False) -> None:
        """Write the file that `selfcal fit` writes."""
        check_output(Path(path))
        if Path(path).exists() and not overwrite:
            raise InputError(f"{path}: exists already; choose another, or pass overwrite=True")
        with writing(Path(path), self._solution.header) as writer:
            write_solution(writer, self._solution)

    @property
    def summary(self) -> Table:
        """A row for each group, as `selfcal fit` prints it, unrounded."""
        return _table(from_rows(self._solution.findings.summary))

    @property
    def messages(self) -> tuple[str, ...]:
        """Why any of the fits failed, or why to doubt them."""
        return tuple(
            self._solution.findings.texts("problem") + self._solution.findings.texts("warning")
        )

    def apply(
        self,
        table: TableLike,
        at: Mapping[str, Any] | None = None,
        overrides: Mapping[str, Any] | None = None,
    ) -> Table:
        """Return a table or a file's table with the columns that `selfcal apply` adds.

        `at` and `overrides` are its --at and --set. Its warnings are issued as UserWarning.
        """
        values = column_values(self._solution, at or {})
        if any(len(each) != 1 for each in values.values()):
            raise InputError("at: give a table one value for each column")
        (source,) = _sources([table], with_folders=False)
        changes = load(None).overridden(plain(overrides or {}).items())
        single = {name: value for name, (value,) in values.items()}
        calibrated, doubts = calibrated_table(self._solution, source, changes, single)
        _warn(doubts)
        if not isinstance(table, Table):
            return calibrated
        extended = table.copy()  # its own columns stay what they are, a SkyCoord say
        assert isinstance(source, RawTable)
        extended.add_columns([c for n, c in calibrated.columns.items() if n not in source.columns])
        return extended

    def flat(
        self,
        size: int | None = None,
        at: Mapping[str, Any] | None = None,
        *,
        mission_pixels: bool = False,
    ) -> HDUList:
        """Return the FITS file that `selfcal apply --flat` writes, in memory."""
        if size is not None and not 2 <= size <= limits.FLAT_PIXELS:
            raise InputError(f"size: {size} should be from 2 to {limits.FLAT_PIXELS}")
        file = FlatFile(
            self._solution, size, mission_pixels, column_values(self._solution, at or {})
        )
        _warn(file.warnings())
        return HDUList(list(file.hdus()))

    def residuals(self) -> Table:
        """Return every input row, in order, with its model, residual and pull."""
        return _table(np.concatenate(list(self._solution.observations())))


class _NoSuchGroupError(InputError, KeyError):
    """Bad input, and also what a mapping raises."""

    __str__ = InputError.__str__


# A calibration's tables, with the columns that they have even when empty.
_TABLES = {
    "zero_points": ("group", "zero_point", "error"),
    "terms": ("name", "parameters", "edf", "rms"),
    "references": ("level", "level_error", "colour_slope", "colour_slope_error"),
    "reserve": ("rate_low", "rate_high", "fitted", "reserved"),
    "errors": ("by", "groups", "ratio"),
}


def _calibration(solution: FittedSolution, group: GroupSolution) -> Calibration:
    tables = {
        name: Table(names=names) if (rows := getattr(group, name)) is None else _own(rows)
        for name, names in _TABLES.items()
    }
    said = [m for m in solution.findings.messages if m.group in (None, group.label)]
    return Calibration(
        status=group.status,
        chi2=float(group.statistics["chi2"]),
        ndof=int(group.statistics["ndof"]),
        messages=tuple(str(m) for kind in ("problem", "warning") for m in said if m.kind == kind),
        rates=_own(np.concatenate(list(group.rates()))),
        _flat=group.flat,
        _full_covariance=group.full_covariance,
        scenario=Scenario(Source(solution.header.scenario_as_written, solution.name)),
        checks=tuple(map(asdict, group.checks)),
        **tables,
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
        raise InputError("fit.by: fit() returns one calibration; use calibrate()")
    tables = [from_memory(table, "the table")]
    identity = identity_of(tables, source.overridden([("scan", None)]))
    with solving(tables, source, identity, Workers(), command="", splits=False) as solution:
        return _calibration(solution, solution.groups[0])


def calibrate(
    tables: TableLike | Sequence[TableLike],
    scenario: str | PathLike[str] | Mapping[str, Any] | Scenario | None = None,
    *,
    jobs: int | None = None,
) -> Solution:
    """Fit files, folders or tables in memory, as `selfcal fit` would.

    `scenario` is anything that `load_scenario` takes. Large files are fitted by `jobs` processes,
    in the system's temporary folder.
    """
    source = load_scenario(scenario)._source
    sources = _sources(tables if isinstance(tables, list | tuple) else [tables], with_folders=True)
    identity, command = identity_of(sources, source), "selfcal_cli.calibrate()"
    with solving(sources, source, identity, Workers(jobs), command=command) as solution:
        if scratch_bytes(sources) is None:
            return Solution(solution)
        folder = TemporaryDirectory(prefix="selfcal-")
        Solution(solution).write(path := Path(folder.name) / "solution.h5")
    return Solution(read_solution(path), folder)


def read_result(path: str | PathLike[str]) -> ResultFile:
    """Any file that a `selfcal` command wrote with -o."""
    with Result(Path(path)) as result:
        scenario = Scenario(Source(result.header.scenario_as_written, str(path)))
        return ResultFile(
            Path(path).absolute(), result.kind, _table(result.read("summary")), scenario
        )


def _source(scenario: Scenario | None) -> Source:
    if not isinstance(scenario, Scenario | None):
        raise InputError(
            f"the scenario is a {type(scenario).__name__}; pass it through load_scenario()"
        )
    return scenario._source if scenario else load(None)


def _sources(tables: Sequence[TableLike], *, with_folders: bool) -> list[TableSource]:
    """Return each path as a Path, or as those of the tables in its folder; and the other tables."""
    sources: list[TableSource] = []
    for number, table in enumerate(tables, 1):
        if isinstance(table, str | PathLike):
            sources += tables_in([Path(table)]) if with_folders else [Path(table)]
        else:
            sources.append(from_memory(table, f"table {number}" if tables[1:] else "the table"))
    if not sources:
        raise InputError("there are no tables; give a path or a table, or a list of them")
    return sources


def _warn(texts: list[str]) -> None:
    for text in texts:
        warnings.warn(text, stacklevel=3)


def _unmasked(values: Any) -> Floats:
    return np.where(np.ma.getmaskarray(values), np.nan, np.asarray(values, float))


def _table(values: Array) -> Table:
    return Table({name: decoded(values[name]) for name in values.dtype.names or ()})


def _own(values: Array) -> Table:
    """One realization's rows, without the column that says so."""
    table = _table(values)
    del table["realization"]
    return table
