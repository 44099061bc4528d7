"""Running an ensemble in chunks, or one shard of them, and assembling its result."""

from dataclasses import dataclass, replace

from selfcal_cli.campaign import chunks
from selfcal_cli.campaign.checkpoints import Checkpoints
from selfcal_cli.campaign.ensembles import Ensemble
from selfcal_cli.campaign.work import Task
from selfcal_cli.errors import InputError
from selfcal_cli.inference.memory import require_memory
from selfcal_cli.output import Target
from selfcal_cli.progress import progress
from selfcal_cli.workers.choice import Workers


@dataclass(frozen=True, eq=False)
class Run:
    """An ensemble, bound to its output."""

    ensemble: Ensemble
    target: Target
    chunks: list[Task]
    checkpoints: Checkpoints

    @classmethod
    def of(cls, ensemble: Ensemble, target: Target) -> "Run":
        pieces = chunks.split(ensemble.tasks())
        cuts = [(piece.realizations.start, piece.analyses[0].prefix) for piece in pieces]
        checkpoints = Checkpoints(target, ensemble.source, ensemble.identity, cuts)
        return cls(ensemble, target, pieces, checkpoints)

    def is_finished(self) -> bool:
        return self.checkpoints.is_finished(self.ensemble.inputs)

    def execute(self, workers: Workers, shard: tuple[int, int] | None = None) -> bool:
        """Compute what is missing and, unless this is a shard, assemble. Is the output whole?"""
        checkpoints = self.checkpoints
        if self.is_finished():
            checkpoints.tell(f"{self.target.path} is already complete; --force computes it again")
            return True
        checkpoints.discard_others()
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
            if not Run.of(self.ensemble, replace(self.target, force=False)).is_finished():
                raise InputError(
                    f"{checkpoints.parts.folder}: was emptied during the run; "
                    "run the command again, when nothing else writes to this output"
                ) from None
        checkpoints.parts.remove()
        return True

    def _compute(self, mine: list[int], workers: Workers) -> None:
        missing = self.checkpoints.missing(mine)
        total, left = (sum(_size(self.chunks[n]) for n in some) for some in (mine, missing))
        if left < total:
            self.checkpoints.tell(
                f"resuming: {total - left} / {total} realizations are already done"
            )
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
            for index in self.checkpoints.compute(pool, tasks):
                advance(_size(self.chunks[index]), chunks.cost(self.chunks[index]))

    def _assemble(self) -> None:
        with self.checkpoints.assembling() as writer:
            for index in range(len(self.chunks)):
                for path, rows in self.checkpoints.parts.read(index).items():
                    writer.append(path, rows)
            writer.conclude(self.ensemble.finish(writer))


def _size(chunk: Task) -> int:
    return len(chunk.realizations) * len(chunk.analyses)
