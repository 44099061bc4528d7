"""Any result file, by its datasets."""

from dataclasses import dataclass, field
from os import PathLike
from pathlib import Path
from typing import Any

from astropy.table import Table

from selfcal_cli.api.astropy_tables import as_table
from selfcal_cli.api.calibration import Calibration, calibration_of
from selfcal_cli.api.scenarios import Scenario
from selfcal_cli.campaign.pointings import pointings
from selfcal_cli.errors import InputError
from selfcal_cli.results.store import Result
from selfcal_cli.scenario.loader import Source
from selfcal_cli.solution.file import read_solution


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
        return as_table(values) if values.dtype.names else values

    def calibration(self, index: int | str = 0) -> Calibration:
        """One fit in the output of `selfcal fit`: by its group's label, or by its number from 0."""
        solution = read_solution(self.path)
        if isinstance(index, str):
            return calibration_of(solution, solution.group(index))
        if not 0 <= index < len(solution.groups):
            raise InputError(
                f"{self.path}: has {len(solution.groups)} fit(s), and no number {index}"
            )
        return calibration_of(solution, solution.groups[index])

    def pointings(
        self,
        centre: tuple[float, float] | None = None,
        number: int | None = None,
        *,
        whole_patterns: bool = False,
    ) -> Table:
        """What `selfcal export pointings` writes, for a plan's cell or a realization of
        this number.
        """
        with Result(self.path) as result:
            return pointings(result, number, centre, whole_patterns=whole_patterns)


def read_result(path: str | PathLike[str]) -> ResultFile:
    """Any file that a `selfcal` command wrote with -o."""
    with Result(Path(path)) as result:
        scenario = Scenario(Source(result.header.scenario_as_written, str(path)))
        return ResultFile(
            Path(path).absolute(), result.kind, as_table(result.read("summary")), scenario
        )
