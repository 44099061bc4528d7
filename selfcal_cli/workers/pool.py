"""What every kind of workers can do, and the simplest kind: this process."""

import sys
from abc import ABC, abstractmethod
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from functools import lru_cache, partial
from typing import Any, TypeVar

from threadpoolctl import ThreadpoolController

Answer = TypeVar("Answer")
Ticket = Any  # stands for a submitted call's answer; each kind of pool has its own


class Pool(ABC):
    """Workers that run modules' functions, each with one BLAS thread.

    What a call raises is raised here, and a fault of the workers is an InputError.
    """

    @property
    @abstractmethod
    def ahead(self) -> int:
        """How many calls to have under way, so that no worker waits for the caller."""

    @abstractmethod
    def submit(self, call: Callable[[], Any]) -> Ticket: ...

    @abstractmethod
    def first(self, tickets: Iterable[Ticket]) -> Ticket:
        """Wait for any one of these to be ready."""

    @abstractmethod
    def answer(self, ticket: Ticket) -> Any: ...

    def in_order(self, tickets: Iterable[Ticket]) -> Iterator[Any]:
        """The answers. Tickets are drawn, and so their calls submitted, as there is room."""
        waiting: deque[Ticket] = deque()
        for ticket in tickets:
            waiting.append(ticket)
            if len(waiting) > self.ahead:
                yield self.answer(waiting.popleft())
        while waiting:
            yield self.answer(waiting.popleft())

    def results(
        self, compute: Callable[[Any], Answer], tasks: Iterable[tuple[int, Any]]
    ) -> Iterator[tuple[int, Answer]]:
        """Each task's number and answer, as they finish."""
        numbers: dict[Ticket, int] = {}

        def finished() -> tuple[int, Answer]:
            ticket = self.first(numbers)
            return numbers.pop(ticket), self.answer(ticket)

        for number, task in tasks:
            numbers[self.submit(partial(compute, task))] = number
            if len(numbers) > self.ahead:
                yield finished()
        while numbers:
            yield finished()


class ThisProcess(Pool):
    """No workers. A ticket is the call itself, which is made when its answer is wanted."""

    @property
    def ahead(self) -> int:
        return 0

    def submit(self, call: Callable[[], Any]) -> Ticket:
        return call

    def first(self, tickets: Iterable[Ticket]) -> Ticket:
        return next(iter(tickets))

    def answer(self, ticket: Ticket) -> Any:
        with one_thread():
            return ticket()


def one_thread() -> Any:
    """Within this BLAS has one thread: workers share the cores, and rounding must not vary."""
    return _libraries(len(sys.modules)).limit(limits=1)


@lru_cache(maxsize=1)
def _libraries(modules: int) -> Any:
    """The search is slow, so it is repeated only when an import may have loaded another BLAS."""
    return ThreadpoolController()
