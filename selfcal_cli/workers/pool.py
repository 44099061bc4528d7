"""What every kind of workers can do, and the simplest kind: this process."""

from abc import ABC, abstractmethod
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from functools import partial
from typing import Any, TypeVar

from threadpoolctl import threadpool_limits

Answer = TypeVar("Answer")
Future = Any  # stands for a submitted call's answer; each kind of pool has its own type


class Pool(ABC):
    """Workers that run modules' functions, each with one BLAS thread.

    What a call raises is raised here, and a fault of the workers is an InputError.
    """

    @property
    @abstractmethod
    def max_pending(self) -> int:
        """How many calls to have under way, so that no worker waits for the caller."""

    @abstractmethod
    def submit(self, call: Callable[[], Any]) -> Future: ...

    @abstractmethod
    def wait_for_any(self, pending: Iterable[Future]) -> Future:
        """One of these whose call has finished."""

    @abstractmethod
    def answer(self, future: Future) -> Any:
        """Wait for what the call returns. Ask only once for each future."""

    def answers_in_order(self, futures: Iterable[Future]) -> Iterator[Any]:
        """Give this a generator that submits calls: it is advanced only as answers are used."""
        pending: deque[Future] = deque()
        for future in futures:
            pending.append(future)
            if len(pending) > self.max_pending:
                yield self.answer(pending.popleft())
        while pending:
            yield self.answer(pending.popleft())

    def results(
        self, compute: Callable[[Any], Answer], tasks: Iterable[tuple[int, Any]]
    ) -> Iterator[tuple[int, Answer]]:
        """Each task's number and answer, as they finish."""
        numbers: dict[Future, int] = {}

        def next_finished() -> tuple[int, Answer]:
            future = self.wait_for_any(numbers)
            return numbers.pop(future), self.answer(future)

        for number, task in tasks:
            numbers[self.submit(partial(compute, task))] = number
            if len(numbers) > self.max_pending:
                yield next_finished()
        while numbers:
            yield next_finished()


class ThisProcess(Pool):
    """No workers. A future is the call itself, which is made when its answer is wanted."""

    @property
    def max_pending(self) -> int:
        return 0

    def submit(self, call: Callable[[], Any]) -> Future:
        return call

    def wait_for_any(self, pending: Iterable[Future]) -> Future:
        return next(iter(pending))

    def answer(self, future: Future) -> Any:
        with one_blas_thread():
            return future()


def one_blas_thread() -> Any:
    """A context with one BLAS thread: workers share the cores, and rounding must not vary."""
    return threadpool_limits(limits=1)
