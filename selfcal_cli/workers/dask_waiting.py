"""A time without running workers: what the user is told, and when the run gives up."""

import time
from collections.abc import Callable
from typing import Any

from selfcal_cli.errors import InputError

# In seconds:
DEFAULT_WAIT = 3600  # for a worker's job to come through a batch queue
PAUSE_TIMEOUT = 20  # for a worker to find memory again, when all have paused
REMINDER_INTERVAL = 600


def all_paused(dask_scheduler: Any) -> bool:
    """Runs on the scheduler. Workers that are only starting or leaving have not paused."""
    return {worker.status.name for worker in dask_scheduler.workers.values()} == {"paused"}


class Wait:
    """Begins now, and may last `limit` seconds."""

    def __init__(self, address: str, limit: int, tell: Callable[[str], None] | None) -> None:
        self._address, self._limit, self._tell = address, limit, tell
        self._start = self._paused_since = time.monotonic()
        self._last_told: float | None = None

    def go_on(self, *, paused: bool) -> None:
        """Tell the user if that is due, or raise if it is time to give up."""
        now = time.monotonic()
        if paused:
            if now - self._paused_since >= PAUSE_TIMEOUT:
                raise InputError(
                    f"--dask {self._address}: every worker has paused for lack of memory; "
                    "give each more (--memory-limit), and run the same command again"
                )
            return
        self._paused_since, waited = now, now - self._start
        if waited >= self._limit:
            raise InputError(
                f"--dask {self._address}: the cluster has no workers after {self._limit} s; "
                "allow a queue longer with --dask-wait, start some with `dask worker`, or see in "
                "their logs why they left, and run the same command again"
            )
        if self._tell and (self._last_told is None or now - self._last_told >= REMINDER_INTERVAL):
            self._tell(self._news(waited))
            self._last_told = now

    def _news(self, waited: float) -> str:
        if self._last_told is not None:
            return f"still waiting for a Dask worker, after {waited:.0f} of {self._limit} s"
        return (
            f"the Dask cluster has no workers; waiting up to {self._limit} s for one "
            "(--dask-wait). An adaptive cluster now asks for some; for any other, start them "
            "with `dask worker`"
        )
