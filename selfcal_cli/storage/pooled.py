"""What the disk and Dask backends share: this process holds handles, and workers the values."""

import weakref
from abc import abstractmethod
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

from selfcal_cli.storage.memory import Held
from selfcal_cli.storage.partitions import Backend, Partitioned, Stored
from selfcal_cli.storage.steps import Placeholder

Step = Callable[..., Any]


@dataclass(eq=False)
class PartitionHandles(Partitioned[Any]):
    """A handle for each partition: a file, or a Dask future. A worker gets it as a Stored value."""

    backend: "PoolBackend"
    handles: Sequence[Any]
    files: tuple["TemporaryFiles", ...] = ()  # which must last as long as these partitions do

    def map(self, step: Step, *arguments: Any) -> Iterator[Any]:
        return self.backend.map(StepCalls(step, (self, *arguments)))

    def keep(self, step: Step, *arguments: Any) -> tuple["PartitionHandles", list[Any]]:
        return self.backend.keep(StepCalls(step, (self, *arguments)))


class StepCalls:
    """A step's call for each partition, with the arguments that they share set apart."""

    def __init__(self, step: Step, arguments: Sequence[Any]) -> None:
        self.step = step
        self.partitioned = [value for value in arguments if isinstance(value, PartitionHandles)]
        self.shared = [
            Placeholder if isinstance(value, PartitionHandles) else value for value in arguments
        ]

    def handles_by_partition(self) -> Iterator[tuple[Any, ...]]:
        """For each partition, what takes the place of the placeholders in `shared`."""
        return zip(*(argument.handles for argument in self.partitioned), strict=True)


class TemporaryFiles:
    """Stored values that are discarded when the last reference to this object goes."""

    def __init__(self, backend: "PoolBackend", values: Iterable[Stored[Any]]) -> None:
        weakref.finalize(self, backend.discard, list(values))


class PoolBackend(Backend):
    """A Backend whose steps are run by a pool of workers."""

    _interruption: KeyboardInterrupt | None = None

    @abstractmethod
    def map(self, calls: StepCalls) -> Iterator[Any]:
        """Does the work of `Partitioned.map`."""

    @abstractmethod
    def keep(self, calls: StepCalls) -> tuple[PartitionHandles, list[Any]]:
        """Does the work of `Partitioned.keep`."""

    def discard(self, values: list[Stored[Any]]) -> None:
        """Runs as a finalizer, where Python would drop a Ctrl-C. So that is saved for later."""
        try:
            for value in values:
                value.discard()
        except KeyboardInterrupt as interruption:
            self._interruption = interruption

    def raise_if_interrupted(self) -> None:
        """Raise the Ctrl-C that came during `discard`, if one did."""
        if self._interruption is not None:
            raise self._interruption

    def _as_partitions(self, items: Sequence[Any]) -> PartitionHandles:
        """Each item is wrapped as a stored value, so that Dask does not look in it."""
        return PartitionHandles(self, [Held(item) for item in items])
