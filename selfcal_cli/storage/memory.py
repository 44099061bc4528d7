"""Partitions in this process's memory."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, Generic

from selfcal_cli.storage.partitions import Answer, Backend, Kept, Partitioned, T


@dataclass(eq=False)
class InMemory(Partitioned[T]):
    values: Sequence[T]

    def map(self, step: Callable[..., Answer], *arguments: Any) -> Iterator[Answer]:
        for n, value in enumerate(self.values):
            yield step(value, *[a.values[n] if type(a) is InMemory else a for a in arguments])

    def keep(
        self, step: Callable[..., tuple[Kept, Answer]], *arguments: Any
    ) -> tuple[Partitioned[Kept], list[Answer]]:
        pairs = list(self.map(step, *arguments))
        return InMemory([kept for kept, _ in pairs]), [answer for _, answer in pairs]


class Held(Generic[T]):
    """A stored value that is simply held, until it is discarded."""

    def __init__(self, value: T) -> None:
        self._values = [value]

    def get(self) -> T:
        return self._values[0]

    def discard(self) -> None:
        self._values.clear()


class MemoryStore:
    """The store for steps that run in this process."""

    def put(self, value: T) -> Held[T]:
        return Held(value)


class MemoryBackend(Backend):
    """For a small table: no workers and no files."""

    store = MemoryStore()

    def _as_partitions(self, items: Sequence[Any]) -> InMemory[Any]:
        return InMemory(items)
