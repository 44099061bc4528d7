"""The one mechanism behind crash safety, resuming and clusters: parts, then their assembly."""

from dataclasses import dataclass, replace

from selfcal_cli import output
from selfcal_cli.campaign import chunks
from selfcal_cli.campaign.ensembles import Ensemble
from selfcal_cli.campaign.work import VERSIONS, Task, compute
from selfcal_cli.errors import InputError
from selfcal_cli.inference.memory import require_memory
from selfcal_cli.output import Target
from selfcal_cli.progress import progress, say
from selfcal_cli.results.parts import Parts
from selfcal_cli.workers.choice import Workers


@dataclass(frozen=True, eq=False)
class Run:
    """An ensemble, bound to its output."""

    ensemble: Ensemble
    target: Target
    chunks: list[Task]
    parts: Parts
    description: dict[str, object]

    @classmethod
    def of(cls, ensemble: Ensemble, target: Target) -> "Run":
        pieces = chunks.split(ensemble.tasks())
        description = ensemble.identity | {"version": VERSIONS}
        cuts = [(piece.realizations.start, piece.analyses[0].prefix) for piece in pieces]
        parts = Parts(target.path, output.fingerprint([description, cuts]))
        return cls(ensemble, target, pieces, parts, description)

    def is_finished(self) -> bool:
        """Whether nothing is left to do. An output or parts of another run are refused."""
        ensemble, target = self.ensemble, self.target
        if output.is_finished(target, ensemble.source, ensemble.identity, ensemble.inputs):
            return True
        if not target.force:
            for found in self.parts.others().values():
                raise output.another_run(self.parts.folder, found, self.description)
        return False

    def execute(self, workers: Workers, shard: tuple[int, int] | None = None) -> bool:
        """Compute what is missing and, unless this is a shard, assemble. Is the output whole?"""
        if self.is_finished():
            self._tell(f"{self.target.path} is already complete; --force computes it again")
            return True
        for fingerprint in self.parts.others() if self.target.force else ():
            self.parts.discard(fingerprint)
        mine = list(range(len(self.chunks)))
        if shard:
            mine = chunks.shard(map(chunks.cost, self.chunks), *shard)
        try:
            self._compute(mine, workers)
            if shard:
                return False
            self._assemble()
        except FileNotFoundError:
            # A second run of the same command may have finished first, and cleared the parts.
            if not replace(self, target=replace(self.target, force=False)).is_finished():
                raise InputError(
                    f"{self.parts.folder}: was emptied during the run; "
                    "run the command again, when nothing else writes to this output"
                ) from None
        self.parts.remove()
        return True

    def _compute(self, mine: list[int], workers: Workers) -> None:
        for index in filter(self.parts.damaged, mine):
            say(f"warning: {self.parts.path(index)} is damaged; computing it again")
            self.parts.path(index).unlink(missing_ok=True)
        missing = [index for index in mine if not self.parts.path(index).exists()]
        total, left = (sum(_size(self.chunks[n]) for n in some) for some in (mine, missing))
        if left < total:
            self._tell(f"resuming: {total - left} / {total} realizations are already done")
        if not missing:
            return
        if not workers.dask:  # its workers check their own
            analyses = (each for index in missing for each in self.chunks[index].analyses)
            require_memory(max(a.options.dense_layout.dense if a.options else 0 for a in analyses))
        work = sum(chunks.cost(self.chunks[index]) for index in missing)
        tasks = ((index, self.ensemble.loaded(self.chunks[index])) for index in missing)
        with (
            workers.started(len(missing)) as pool,
            progress(total - left, total, work, quiet=self.target.quiet) as advance,
        ):
            self.parts.begin(self.description)
            for index, arrays in pool.results(compute, tasks):
                self.parts.write(index, arrays)
                advance(_size(self.chunks[index]), chunks.cost(self.chunks[index]))

    def _assemble(self) -> None:
        ensemble = self.ensemble
        # The file grows among the parts, where a killed run's leftovers are cleared with them.
        with output.publishing(
            self.target, ensemble.source, ensemble.identity, self.parts.folder
        ) as writer:
            for index in range(len(self.chunks)):
                for path, rows in self.parts.read(index).items():
                    writer.append(path, rows)
            ensemble.finish(writer).write(writer)

    def _tell(self, message: str) -> None:
        if not self.target.quiet:
            say(message)


def _size(chunk: Task) -> int:
    return len(chunk.realizations) * len(chunk.analyses)
