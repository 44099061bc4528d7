"""Partitions as files in a scratch folder, which any local worker can map into its memory."""

from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

from selfcal_cli.storage.pooled import (
    PartitionHandles,
    PoolBackend,
    Step,
    StepCalls,
    TemporaryFiles,
)
from selfcal_cli.storage.steps import run_step, run_step_and_store
from selfcal_cli.storage.stores import FileStore
from selfcal_cli.workers.pool import Pool


class DiskBackend(PoolBackend):
    """For a table that is too large for memory."""

    def __init__(self, pool: Pool, folder: Path) -> None:
        self._pool = pool
        self.store = FileStore(folder)

    def map(self, calls: StepCalls) -> Iterator[Any]:
        return self._answers(run_step, calls)

    def keep(self, calls: StepCalls) -> tuple[PartitionHandles, list[Any]]:
        pairs = list(self._answers(partial(run_step_and_store, self.store), calls))
        files = [file for file, _ in pairs]
        answers = [answer for _, answer in pairs]
        return PartitionHandles(self, files, (TemporaryFiles(self, files),)), answers

    def _answers(self, runner: Step, calls: StepCalls) -> Iterator[Any]:
        self.raise_if_interrupted()
        shared = self.store.put(calls.shared)  # written once, and not sent with every call
        _deleted_on_return = TemporaryFiles(self, [shared])
        futures = (
            self._pool.submit(partial(runner, calls.step, shared, *handles))
            for handles in calls.handles_by_partition()
        )
        yield from self._pool.answers_in_order(futures)
