"""The one mechanism behind crash safety, resuming and clusters: parts, then their assembly."""

from collections.abc import Iterable, Iterator
from contextlib import AbstractContextManager
from pathlib import Path

from selfcal_cli import output
from selfcal_cli.campaign.work import VERSIONS, Task, compute
from selfcal_cli.output import Target
from selfcal_cli.progress import say
from selfcal_cli.results.parts import Parts
from selfcal_cli.results.store import Writer
from selfcal_cli.scenario.document import Document
from selfcal_cli.scenario.loader import Source
from selfcal_cli.workers.pool import Pool


class Checkpoints:
    """A run's output, and the numbered parts that it is assembled from.

    `cuts` is anything besides the identity that decides what each part holds.
    """

    def __init__(
        self, target: Target, source: Source, identity: Document, cuts: object = None
    ) -> None:
        self.target, self._source, self._identity = target, source, identity
        self._description = identity | {"version": VERSIONS}
        self.parts = Parts(target.path, output.fingerprint([self._description, cuts]))

    def is_finished(self, inputs: Iterable[Path] = ()) -> bool:
        """Whether nothing is left to do. An output or parts of another run are refused."""
        if output.is_finished(self.target, self._source, self._identity, inputs):
            return True
        for other in () if self.target.force else self.parts.others().values():
            raise output.another_run(self.parts.folder, other, self._description)
        return False

    def discard_others(self) -> None:
        """Under --force, remove the parts of any other run."""
        for fingerprint in self.parts.others() if self.target.force else ():
            self.parts.discard(fingerprint)

    def missing(self, numbers: Iterable[int]) -> list[int]:
        """Return those of these parts that are yet to be computed, or are damaged."""
        numbers = list(numbers)
        for number in filter(self.parts.damaged, numbers):
            say(f"warning: {self.parts.path(number)} is damaged; computing it again")
            self.parts.path(number).unlink(missing_ok=True)
        return [number for number in numbers if not self.parts.path(number).exists()]

    def compute(self, pool: Pool, tasks: Iterable[tuple[int, Task]]) -> Iterator[int]:
        """Compute and save each numbered task, and yield its number once it is safe."""
        self.parts.begin(self._description)
        for number, arrays in pool.results(compute, tasks):
            self.parts.write(number, arrays)
            yield number

    def assembling(self) -> AbstractContextManager[Writer]:
        """Open the output. It grows among the parts, so a killed run's leftovers go with them."""
        header = output.header_of(self._source, self._identity, self.target.command)
        return output.publishing(self.target, header, self.parts.folder)

    def tell(self, message: str) -> None:
        if not self.target.quiet:
            say(message)
