"""Partitions as Dask futures. They stay on their workers, and Dask computes lost ones again.

So whatever went into a partition must last as long as it does: values reach the cluster only as
tasks, never by Dask's `scatter`, and the store ignores `discard`.
"""

from collections.abc import Iterator, Sequence
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

from selfcal_cli.storage.partitions import unchanged
from selfcal_cli.storage.pooled import (
    PartitionHandles,
    PoolBackend,
    Step,
    StepCalls,
    TemporaryFiles,
)
from selfcal_cli.storage.serialization import serialized_size
from selfcal_cli.storage.steps import run_step, run_step_and_store
from selfcal_cli.storage.stores import BytesStore, FileStore
from selfcal_cli.workers.pool import Future

if TYPE_CHECKING:
    from selfcal_cli.workers.dask_pool import DaskPool

# Bytes of shared arguments that may go with every task. The scheduler holds each task's copy.
MOST_IN_A_TASK = 1 << 18


class DaskBackend(PoolBackend):
    """A large table has a `folder` on a disk that the workers share. A small one needs none."""

    def __init__(self, pool: "DaskPool", folder: Path | None, inputs: Sequence[Path]) -> None:
        self._pool = pool
        self._folder = folder
        if folder:
            pool.require_shared(folder, inputs)
            self.store = FileStore(folder, ignore_discard=True)
        else:
            self.store = BytesStore()

    def map(self, calls: StepCalls) -> Iterator[Any]:
        shared, _deleted_on_return = self._broadcast(calls.shared)
        yield from self._pool.answers_in_order(self._submit(run_step, calls, shared))

    def keep(self, calls: StepCalls) -> tuple[PartitionHandles, list[Any]]:
        shared, shared_files = self._broadcast(calls.shared)
        kept, answers = [], []
        for pair in self._submit(partial(run_step_and_store, BytesStore()), calls, shared):
            kept.append(self._pool.element(pair, 0))
            answers.append(self._pool.element(pair, 1))
        earlier_files = {files for argument in calls.partitioned for files in argument.files}
        partitions = PartitionHandles(self, kept, (shared_files, *earlier_files))
        return partitions, list(self._pool.answers_in_order(answers))

    def _broadcast(self, arguments: list[Any]) -> tuple[Any, TemporaryFiles]:
        """A handle by which every task gets these arguments, and any file that it refers to."""
        self.raise_if_interrupted()
        if serialized_size(arguments) <= MOST_IN_A_TASK:
            return BytesStore().put(arguments), TemporaryFiles(self, [])
        if self._folder:
            file = FileStore(self._folder).put(arguments)
            return file, TemporaryFiles(self, [file])
        # As a task of their own they go to the scheduler once, and to each worker once.
        future = self._pool.submit(partial(unchanged, BytesStore().put(arguments)))
        return future, TemporaryFiles(self, [])

    def _submit(self, runner: Step, calls: StepCalls, shared: Any) -> Iterator[Future]:
        self._pool.expect(len(calls.partitioned[0].handles))
        for handles in calls.handles_by_partition():
            yield self._pool.submit(partial(runner, calls.step), shared, *handles)
