"""What the commands that run a scenario share: from their options to a printed result."""

from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path

import click

from selfcal_cli.campaign import ensembles
from selfcal_cli.campaign.runner import Run
from selfcal_cli.cli import options, printing
from selfcal_cli.errors import InputError
from selfcal_cli.output import Target
from selfcal_cli.progress import say_over_bar
from selfcal_cli.results import store
from selfcal_cli.scenario.loader import Source, load
from selfcal_cli.workers.choice import Workers

_ENSEMBLES = {
    kind.kind: kind for kind in (ensembles.Simulation, ensembles.Validation, ensembles.Scan)
}


@dataclass(frozen=True, kw_only=True)
class RunOptions:
    """A command's parsed options."""

    kind: str
    scenario: str | None
    output: Path | None
    settings: tuple[str, ...]
    jobs: int | None
    dask: str | None
    dask_wait: int
    force: bool
    quiet: bool
    as_json: bool
    shard: tuple[int, int] | None = None
    inputs: tuple[Path, ...] = field(default=())
    full_covariance: bool = False
    scratch: Path | None = None
    strict: bool = False

    @cached_property
    def files(self) -> list[Path]:
        """The inputs, with the tables of each folder in its place."""
        from selfcal_cli.formats.folders import tables_in

        return tables_in(self.inputs)

    @property
    def source(self) -> Source:
        return load(self.scenario, self.settings)

    @property
    def target(self) -> Target:
        named = self.inputs[0] if self.inputs else Path(self.scenario or "")
        stem = Path(named.absolute().name.removesuffix(".gz")).stem.removesuffix("-simulate")
        path = self.output or Path(f"{stem}-{self.kind}.h5")
        return Target(path, options.command_line(), self.force, self.quiet)

    @property
    def workers(self) -> Workers:
        if self.dask and self.jobs:
            raise InputError(
                "--jobs and --dask exclude each other: the cluster has its own workers"
            )
        return Workers(self.jobs, self.dask, self.dask_wait, None if self.quiet else say_over_bar)

    @property
    def has_tables(self) -> bool:
        """Whether the inputs are users' tables, and not a result file."""
        if not self.inputs:
            return False
        has_scenario = self.scenario is not None or bool(self.settings)
        if has_scenario and self.source.checked().table.path:
            return True  # it names a table within the file, which may even be a result
        found = [path for path in self.files if store.is_result(path)]
        if found and len(self.inputs) > 1:
            raise InputError(f"{found[0]}: is a selfcal result; fit it alone, without other inputs")
        return not found

    def run(self) -> Run:
        """The chunked run, checked and not yet started."""
        if self.kind != "fit":
            return Run.of(_ENSEMBLES[self.kind](self.source), self.target)
        if self.full_covariance:
            raise InputError(
                "--full-covariance: is for tables; for one simulated survey use "
                "simulate() and fit() of the Python API"
            )
        return Run.of(ensembles.Refit(self.inputs[0], self.source), self.target)

    def execute(self) -> None:
        """Compute the run, or this shard of it, and print what there is to print."""
        run = self.run()
        if run.execute(self.workers, self.shard):
            self.show()
            return
        assert self.shard
        name = f"{self.shard[0]}/{self.shard[1]}"
        if self.as_json:
            printing.print_json(
                output=run.target.path, summary=[], shard=name, parts=run.checkpoints.parts.folder
            )
        else:
            click.echo(
                f"Shard {name} is done. Run the command without --shard to assemble the result."
            )

    def show(self) -> None:
        printing.show(self.target.path, quiet=self.quiet, as_json=self.as_json, strict=self.strict)
