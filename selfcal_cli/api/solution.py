"""A fit of tables, and all that the shell does with one."""

import warnings
from collections.abc import Iterable, Iterator, Mapping, Sequence
from os import PathLike
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any, TypeAlias, get_args

import numpy as np
from astropy.io.fits import HDUList
from astropy.table import Table, vstack
from numpy.typing import ArrayLike

from selfcal_cli import limits
from selfcal_cli.api.astropy_tables import as_table
from selfcal_cli.api.calibration import Calibration, calibration_of
from selfcal_cli.api.scenarios import Scenario, load_scenario
from selfcal_cli.calibration.applying import catalogues
from selfcal_cli.calibration.applying.calibrator import changed_maps
from selfcal_cli.calibration.applying.differences import Difference
from selfcal_cli.calibration.applying.flats import FlatFile, column_values
from selfcal_cli.calibration.applying.reference_flats import Level, Multiplier, flat_targets
from selfcal_cli.calibration.applying.tables import calibrated_table
from selfcal_cli.calibration.fitting.table_fit import identity_of, scratch_bytes, solving
from selfcal_cli.errors import InputError, suggestion
from selfcal_cli.files import check_output
from selfcal_cli.formats.conversion import with_unicode
from selfcal_cli.formats.folders import tables_in
from selfcal_cli.formats.readers import TableSource, from_memory
from selfcal_cli.formats.table import RawTable
from selfcal_cli.model.arrays import Array, from_rows
from selfcal_cli.results.store import writing
from selfcal_cli.solution.contents import Solution as FittedSolution
from selfcal_cli.solution.file import read_solution, write_solution
from selfcal_cli.workers.choice import Workers

TableLike: TypeAlias = str | PathLike[str] | Table | Array | Mapping[str, ArrayLike]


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
            return calibration_of(self._solution, self._solution.group(label))
        except InputError as error:
            raise _NoSuchGroupError(str(error)) from None

    def __repr__(self) -> str:
        return f"<Solution of {len(self)} group(s): {self._solution.findings.verdict}>"

    @classmethod
    def read(
        cls, path: str | PathLike[str], overrides: Mapping[str, Any] | None = None
    ) -> "Solution":
        """Read what `selfcal fit` wrote for tables, in this release or any earlier one.

        `overrides` says where any maps have moved to, as in {"table.maps.area": "area.fits"}.
        """
        solution = read_solution(Path(path), changed_maps(load_scenario(None, overrides)._source))
        if not solution.columns:
            raise InputError(f"{path}: has fits of simulated surveys; use read_result()")
        return cls(solution)

    def write(self, path: str | PathLike[str], *, overwrite: bool = False) -> None:
        """Write the file that `selfcal fit` writes."""
        if len(self) < len(self._solution.findings.summary):
            raise InputError("one group cannot be written alone; write the whole solution")
        _check_new(Path(path), (), overwrite=overwrite)
        with writing(Path(path), self._solution.header) as writer:
            write_solution(writer, self._solution)

    @property
    def summary(self) -> Table:
        """A row for each group, as `selfcal fit` prints it, unrounded."""
        return as_table(from_rows([group.statistics for group in self._solution.groups]))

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
        (source,) = _sources([table], with_folders=False)
        changes = load_scenario(None, overrides)._source
        calibrated, doubts = calibrated_table(self._solution, source, changes, self._single(at))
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
        return as_table(np.concatenate(list(self._solution.observations())))

    def group(self, label: object) -> "Solution":
        """Return the solution of one group alone, as FIT:LABEL is in the shell. It cannot
        be written.
        """
        return Solution(self._solution.only(str(label)), self._folder)

    def sources(self) -> Table:
        """Return each source's rate, place and variability, as `selfcal export` writes them."""
        return self._catalogue("sources")

    def exposures(self) -> Table:
        """Return each exposure's date, zero point and scatter, as `selfcal export` writes them."""
        return self._catalogue("exposures")

    def observations(self) -> Table:
        """Return the light curves: every input row, calibrated, as `selfcal export` writes them."""
        return self._catalogue("observations")

    def multiply(
        self,
        old: str | PathLike[str] | Sequence[str | PathLike[str]],
        output: str | PathLike[str],
        at: Mapping[str, Any] | None = None,
        *,
        level: Level = "field",
        detector: str | None = None,
        filter: str | None = None,
        overwrite: bool = False,
    ) -> list[Path]:
        """Write copies of old flats times the response, as `selfcal export flat --multiply` does.

        `output` is a file, or a folder for several. Return the new flats' paths.
        """
        if level not in get_args(Level):
            raise InputError(f"level: {suggestion(level, get_args(Level))}")
        paths = [Path(path) for path in ([old] if isinstance(old, str | PathLike) else old)]
        targets = flat_targets(paths, Path(output))
        for path in targets.values():
            _check_new(path, targets, overwrite=overwrite)
        multiplier = Multiplier(self._solution, self._single(at), level, detector, filter)
        multiplier.write(targets)
        _warn(multiplier.remarks.warnings)
        return list(targets.values())

    def diff(self, later: "Solution", at: Mapping[str, Any] | None = None) -> "Change":
        """Return how the response changed from this solution to a later one, as `selfcal
        diff` does.
        """
        difference = Difference(self._solution, later._solution, at or {})
        _warn(difference.findings().texts("warning"))
        return Change(difference)

    def _catalogue(self, name: str) -> Table:
        pieces = list(catalogues.CATALOGUES[name](self._solution))
        _warn(catalogues.warnings_of(self._solution))
        return with_unicode(vstack(pieces))

    def _single(self, at: Mapping[str, Any] | None) -> dict[str, Any]:
        values = column_values(self._solution, at or {})
        if any(len(each) != 1 for each in values.values()):
            raise InputError("at: give one value for each column")
        return {name: value for name, (value,) in values.items()}


class Change:
    """From `Solution.diff`. `summary` has a row for each pair of groups, and `detectors` one for
    each detector of each pair. Changes are fractions.
    """

    def __init__(self, difference: Difference) -> None:
        self._difference = difference
        self.summary = Table(difference.findings().summary)
        self.detectors = Table(difference.detectors() or None)

    def image(self) -> HDUList:
        """Return the FITS file that --image writes, in memory."""
        return self._difference.hdus()

    def figure(self, path: str | PathLike[str]) -> None:
        """Draw the figure that --figure draws."""
        from selfcal_cli.report.change_figures import write_change_figure

        write_change_figure(self._difference, Path(path))


class _NoSuchGroupError(InputError, KeyError):
    """Bad input, and also what a mapping raises."""

    __str__ = InputError.__str__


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


def _check_new(path: Path, inputs: Iterable[Path], *, overwrite: bool) -> None:
    check_output(path, inputs)
    if path.exists() and not overwrite:
        raise InputError(f"{path}: exists already; choose another, or pass overwrite=True")


def _warn(texts: list[str]) -> None:
    for text in texts:
        warnings.warn(text, stacklevel=3)
