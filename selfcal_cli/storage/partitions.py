"""A table cut into partitions, and the operations that work on them wherever they are kept.

A fit is a sum over sources, so it only ever asks for a step to be run on each partition. It does
not know whether those are in memory, on disk or on other machines.

A step is a module's function. It changes none of its arguments, and gives the same answer
wherever and however often it runs. Answers come in order, so sums round alike everywhere.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from functools import partial, reduce
from operator import add
from typing import Any, Generic, Protocol, TypeVar

T = TypeVar("T")
T_co = TypeVar("T_co", covariant=True)
Kept = TypeVar("Kept")
Answer = TypeVar("Answer")


class Partitioned(ABC, Generic[T_co]):
    """One value for each partition.

    A step gets its partition's value and then the arguments. An argument that is itself
    Partitioned, by the same backend, is replaced by its value for that partition.
    """

    @abstractmethod
    def map(self, step: Callable[..., Answer], *arguments: Any) -> Iterator[Answer]:
        """Each partition's answer. Few are held at once, since they may be large."""

    @abstractmethod
    def keep(
        self, step: Callable[..., tuple[Kept, Answer]], *arguments: Any
    ) -> tuple["Partitioned[Kept]", list[Answer]]:
        """For a step with two results: the first stays in its partition, the second comes here."""

    def derive(self, step: Callable[..., Kept], *arguments: Any) -> "Partitioned[Kept]":
        """The step's results, each left in its partition."""
        return self.keep(partial(_without_answer, step), *arguments)[0]

    def total(self, step: Callable[..., Answer], *arguments: Any) -> Answer:
        """The sum of the partitions' answers, which are numbers or arrays."""
        return reduce(add, self.map(step, *arguments))

    def gather(self) -> list[T_co]:
        """Every partition's value, brought here: for those that are known to be small."""
        return list(self.map(unchanged))


def _without_answer(step: Callable[..., T], *arguments: Any) -> tuple[T, None]:
    return step(*arguments), None


def unchanged(value: T) -> T:
    return value


class Stored(Protocol[T_co]):
    """A handle to a value in a store. It can be sent to any step."""

    def get(self) -> T_co:
        """The value. Its arrays are read-only, and from disk only the parts in use are read."""

    def discard(self) -> None:
        """Say that no step will ask for it again."""


class Store(Protocol):
    """Where steps leave large values for later ones. It can be sent to any step."""

    def put(self, value: T) -> Stored[T]: ...


class Backend(ABC):
    """Where a table's partitions are kept, and who works on them."""

    store: Store

    @abstractmethod
    def _as_partitions(self, items: Sequence[Any]) -> Partitioned[Any]:
        """A partition for each item."""

    def run(
        self, step: Callable[..., Answer], items: Sequence[Any], *arguments: Any
    ) -> Iterator[Answer]:
        """step(item, *arguments) for each item, in order."""
        return self._as_partitions(items).map(step, *arguments)

    def partition(
        self, step: Callable[..., tuple[Kept, Answer]], items: Sequence[Any], *arguments: Any
    ) -> tuple[Partitioned[Kept], list[Answer]]:
        """Like `Partitioned.keep`, making a partition of each item."""
        return self._as_partitions(items).keep(step, *arguments)
