"""The sites of `inference.spread` that have workers or a disk: where a table's fit runs."""

import sys
import weakref
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any, cast

from selfcal_cli.storage import steps
from selfcal_cli.storage.memory import MemoryBackend
from selfcal_cli.storage.partitions import Backend, Partitioned, Store, Stored
from selfcal_cli.storage.scratch import private_folder
from selfcal_cli.storage.stores import SMALL, Folder, Packing
from selfcal_cli.workers.choice import Workers
from selfcal_cli.workers.pool import Pool, ThisProcess, Ticket

if TYPE_CHECKING:
    from selfcal_cli.workers.dask_pool import DaskPool

Step = Callable[..., Any]


@contextmanager
def open_backend(
    workers: Workers, *, scratch: Path, needed_bytes: int | None, inputs: Sequence[Path] = ()
) -> Iterator[Backend]:
    """The backend for a table that needs so much room under `scratch`, or None if it is small.

    `inputs` are the files that steps will read. Give steps their absolute paths, since a
    cluster's workers have working folders of their own.
    """
    if needed_bytes is None and not workers.dask:
        yield MemoryBackend()
        return
    with ExitStack() as stack:
        folder = None
        if needed_bytes is not None:
            folder = stack.enter_context(private_folder(scratch, needed_bytes))
        pool = stack.enter_context(workers.started())
        backend: _Backend
        if folder and not workers.dask:
            backend = _OnDisk(pool, folder)
        else:
            backend = _OnDask(cast("DaskPool", pool), folder, inputs)
        yield backend
        backend.raise_interruption()


@dataclass(eq=False)
class _Partitions(Partitioned[Any]):
    """A Partitioned. Each handle reaches a step as a Stored value."""

    backend: "_Backend"
    handles: Sequence[Any]
    needs: tuple["_Files", ...] = ()  # files to keep for as long as this is

    def map(self, step: Step, *arguments: Any) -> Iterator[Any]:
        return self.backend.map(_Pass(step, self, arguments))

    def keep(self, step: Step, *arguments: Any) -> tuple["_Partitions", list[Any]]:
        return self.backend.keep(_Pass(step, self, arguments))


class _Pass:
    """A step and its arguments, sorted into those of each partition and those common to all."""

    def __init__(self, step: Step, over: _Partitions, arguments: tuple[Any, ...]) -> None:
        given = (over, *arguments)
        self.step = step
        self.spreads = [value for value in given if isinstance(value, _Partitions)]
        self.common = [steps.Own if isinstance(value, _Partitions) else value for value in given]
        self.rows = list(zip(*(spread.handles for spread in self.spreads), strict=True))


class _Files:
    """Stored values that are discarded when the last reference to this goes."""

    def __init__(self, backend: "_Backend", values: Iterable[Stored[Any]]) -> None:
        weakref.finalize(self, backend.discard, list(values))


class _Backend(ABC):
    store: Store
    _interruption: KeyboardInterrupt | None = None

    @abstractmethod
    def map(self, work: _Pass) -> Iterator[Any]: ...

    @abstractmethod
    def keep(self, work: _Pass) -> tuple[_Partitions, list[Any]]: ...

    def run(self, step: Step, items: Sequence[Any], *arguments: Any) -> Iterator[Any]:
        return self._of(items).map(step, *arguments)

    def partition(
        self, step: Step, items: Sequence[Any], *arguments: Any
    ) -> tuple[_Partitions, list[Any]]:
        return self._of(items).keep(step, *arguments)

    def discard(self, values: list[Stored[Any]]) -> None:
        try:
            for value in values:
                value.discard()
        except KeyboardInterrupt as interruption:
            self._interruption = interruption  # Python drops what a finalizer raises

    def raise_interruption(self) -> None:
        if self._interruption is not None:
            raise self._interruption

    def _of(self, items: Sequence[Any]) -> _Partitions:
        return _Partitions(self, [steps.Item(item) for item in items])

    def _share(self, work: _Pass, folder: Folder | None) -> tuple[Stored[Any], _Files]:
        """The common arguments, stored once, and what keeps them."""
        self.raise_interruption()
        common = folder.hand_over(work.common) if folder else Packing().put(work.common)
        return common, _Files(self, [common] if folder else [])


class _OnDisk(_Backend):
    """Partitions are files, which any local worker can map."""

    store: Folder

    def __init__(self, pool: Pool, folder: Path) -> None:
        self._pool, self.store = pool, Folder(folder)

    def map(self, work: _Pass) -> Iterator[Any]:
        if isinstance(self._pool, ThisProcess):
            return self._answers(steps.tell, work)
        # Large answers wait on disk, so that this process holds one however many workers it has.
        answers = self._answers(partial(steps.hand_over, self.store), work)
        return (answer.take() for answer in answers)

    def keep(self, work: _Pass) -> tuple[_Partitions, list[Any]]:
        answers = list(self._answers(partial(steps.keep, self.store), work))
        files = [kept for kept, _ in answers]
        return _Partitions(self, files, (_Files(self, files),)), [told for _, told in answers]

    def _answers(self, how: Step, work: _Pass) -> Iterator[Any]:
        common, _files = self._share(work, self.store)
        calls = (partial(how, work.step, common, *row) for row in work.rows)
        yield from self._pool.in_order(map(self._pool.submit, calls))


class _OnDask(_Backend):
    """Partitions are futures. They stay on their workers, and Dask makes lost ones again.

    So whatever went into a partition must last as long as it does: nothing is scattered, and
    nothing on the store is discarded.
    """

    def __init__(self, pool: "DaskPool", folder: Path | None, inputs: Sequence[Path]) -> None:
        self._pool = pool
        self._folder = Folder(folder) if folder else None
        self.store = Folder(folder, lasting=True) if folder else Packing()
        if folder:
            pool.require_shared(folder, inputs)

    def map(self, work: _Pass) -> Iterator[Any]:
        common, _files = self._share(work, self._folder)
        yield from self._pool.in_order(self._submitted(steps.tell, work, common))

    def keep(self, work: _Pass) -> tuple[_Partitions, list[Any]]:
        common, files = self._share(work, self._folder)
        kept, told = [], []
        for pair in self._submitted(partial(steps.keep, Packing()), work, common):
            kept.append(self._pool.element(pair, 0))
            told.append(self._pool.element(pair, 1))
        lineage = {needed for spread in work.spreads for needed in spread.needs}
        return _Partitions(self, kept, (files, *lineage)), list(self._pool.in_order(told))

    def _submitted(self, how: Step, work: _Pass, common: Stored[Any]) -> Iterator[Ticket]:
        if sys.getsizeof(common) > SMALL:
            # As a task of its own it goes to the scheduler once, and to each worker once.
            common = self._pool.submit(partial(steps.same, common))
        for row in work.rows:
            yield self._pool.submit(partial(how, work.step), common, *row)
