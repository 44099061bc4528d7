"""Shows an adaptive cluster the work that is still to come, so that it starts workers for it.

Dask sizes a cluster by the seconds of work that wait at the scheduler. Our own tasks show too
little: to bound memory only a few are submitted at a time, and between a fit's passes there are
none, so that Dask would cancel its queued jobs. Tasks that no worker can take show the rest.
"""

import uuid
from typing import Any

import dask.config

NAME = "selfcal-backlog"  # of the stand-ins, and of the resource that they need and no worker has
MOST_STAND_INS = 1000
# Dask wants a thread for every 5 s of work. The real tasks make up the difference.
STAND_IN_DURATION = "4s"


def declare_duration() -> None:
    """Runs on the scheduler, which cannot measure a task that never runs."""
    dask.config.set({f"distributed.scheduler.default-task-durations.{NAME}": STAND_IN_DURATION})


class Backlog:
    """A stand-in for each call that could have a thread. The scheduler drops them with us."""

    def __init__(self, client: Any) -> None:
        self._client = client
        self._stand_ins: list[Any] = []

    def raise_to(self, calls: int) -> None:
        missing = min(calls, MOST_STAND_INS) - len(self._stand_ins)
        if missing > 0:
            keys = [f"{NAME}-{uuid.uuid4().hex}" for _ in range(missing)]
            self._stand_ins += self._client.map(int, range(missing), key=keys, resources={NAME: 1})

    def lower_to(self, calls: int) -> None:
        del self._stand_ins[calls:]  # Dask forgets a task when its future goes

    def renew(self) -> None:
        """Replace those that the scheduler has failed, as it does under `no-workers-timeout`."""
        calls = len(self._stand_ins)
        self._stand_ins = [future for future in self._stand_ins if not future.done()]
        self.raise_to(calls)
