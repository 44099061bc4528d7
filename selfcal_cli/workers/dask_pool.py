"""The workers of a Dask cluster, as a pool that never waits on a cluster that cannot answer."""

import logging
import operator
import time
import uuid
import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import CancelledError
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from distributed import Client, KilledWorker, wait

from selfcal_cli.errors import InputError
from selfcal_cli.workers import dask_checks
from selfcal_cli.workers.dask_task import CallFailed, DaskTask, versions
from selfcal_cli.workers.pool import Future, Pool

# In seconds:
CONNECT_TIMEOUT = 10  # for the scheduler to take the connection
FIRST_WORKER_TIMEOUT = 10  # for one to join an empty cluster
REPLACEMENT_TIMEOUT = 20  # for one to be replaced, when none is left running
REPLY_TIMEOUT = 30  # for the scheduler or a worker to reply
POLL_INTERVAL = 1.0  # between looks at the workers


@contextmanager
def connected(address: str) -> Iterator["DaskPool"]:
    """The cluster whose scheduler is there, once it is known to be fit for the work."""
    with _silence_dask_logs():
        client = _connect(address)
        try:
            pool = DaskPool(client, address)
            pool.check()
            yield pool
        finally:
            client.disconnect()


class DaskPool(Pool):
    """Its futures are Dask's."""

    def __init__(self, client: Any, address: str) -> None:
        self._client = client
        self._address = address
        self._threads: dict[str, int] = {}  # of each running worker
        self._checked: set[str] = set()
        self._shared: tuple[Path, Sequence[Path]] | None = None
        self._last_poll = 0.0

    @property
    def max_pending(self) -> int:
        return 2 * sum(self._threads.values()) + 2

    def submit(self, call: Callable[..., Any], *arguments: Any) -> Future:
        """Arguments that are futures become their answers, without leaving the cluster."""
        return self._submit("selfcal", DaskTask(call, versions()), *arguments)

    def element(self, future: Future, index: int) -> Future:
        return self._submit(f"element{index}", operator.getitem, future, index)

    def wait_for_any(self, futures: Iterable[Future]) -> Future:
        futures = list(futures)
        last_worker_seen = time.monotonic()
        with self._explain_cluster_errors():
            while True:
                if time.monotonic() - self._last_poll > POLL_INTERVAL:
                    self._poll_workers()
                for future in futures:
                    if future.done():
                        return future
                if self._threads:
                    last_worker_seen = time.monotonic()
                elif time.monotonic() - last_worker_seen > REPLACEMENT_TIMEOUT:
                    raise self._no_workers()
                with suppress(TimeoutError):
                    wait(futures, timeout=POLL_INTERVAL, return_when="FIRST_COMPLETED")

    def answer(self, future: Future) -> Any:
        with self._explain_cluster_errors():
            while True:
                self.wait_for_any([future])
                # The answer may be lost with its worker even now, and have to be made again.
                with suppress(TimeoutError):
                    return future.result(timeout=REPLY_TIMEOUT)

    def check(self) -> None:
        """Refuse a cluster with other software, or without workers."""
        with self._explain_cluster_errors():
            dask_checks.check_scheduler(self._ask_scheduler)
            # A cluster that scales itself starts workers only when it has a task.
            _task_to_attract_workers = self._submit("start", int)
            deadline = time.monotonic() + FIRST_WORKER_TIMEOUT
            self._poll_workers()
            while not self._threads:
                if time.monotonic() > deadline:
                    raise self._no_workers()
                time.sleep(0.1)
                self._poll_workers()

    def require_shared(self, folder: Path, inputs: Sequence[Path]) -> None:
        """Refuse workers, now or later, that cannot write in the folder or read the inputs."""
        self._shared = (folder, inputs)
        self._checked.clear()
        with self._explain_cluster_errors():
            self._poll_workers()

    def _submit(self, name: str, function: Callable[..., Any], *arguments: Any) -> Future:
        with self._explain_cluster_errors():
            return self._client.submit(function, *arguments, key=f"{name}-{uuid.uuid4().hex}")

    def _poll_workers(self) -> None:
        """Find the running workers, and check those that are new."""
        if self._client.status != "running":
            raise self._scheduler_lost()
        self._threads = self._ask(self._client.scheduler.ncores_running)
        new = sorted(self._threads.keys() - self._checked)
        if new:
            self._checked.update(self._check_workers(new))
        self._last_poll = time.monotonic()

    def _check_workers(self, workers: list[str]) -> set[str]:
        """Returns those that passed. One that fails ends the run; one that has left is skipped."""
        present = set(workers)

        def ask(function: Callable[..., Any], *arguments: Any) -> dict[str, Any]:
            if not present:
                return {}
            options = {"workers": sorted(present), "on_error": "return"}
            replies = self._ask(self._client.run, function, *arguments, **options)
            present.difference_update(w for w in replies if isinstance(replies[w], OSError))
            return {worker: reply for worker, reply in replies.items() if worker in present}

        # A worker that is busy with a long call into C may not reply. It is asked again later.
        with suppress(TimeoutError):
            dask_checks.check_workers(ask)
            if self._shared:
                dask_checks.check_shared(ask, *self._shared)
            return present
        return set()

    def _ask_scheduler(self, function: Callable[..., Any], *arguments: Any) -> Any:
        return self._ask(self._client.run_on_scheduler, function, *arguments)

    def _ask(self, method: Callable[..., Any], *arguments: Any, **options: Any) -> Any:
        """Call one of the client's methods, which would otherwise wait without limit."""

        async def call() -> Any:
            return await method(*arguments, **options)

        return self._client.sync(call, callback_timeout=REPLY_TIMEOUT)

    @contextmanager
    def _explain_cluster_errors(self) -> Iterator[None]:
        try:
            yield
        except CallFailed as failure:
            raise failure.args[0] from failure
        except KilledWorker:
            raise InputError(
                f"--dask {self._address}: workers died again and again on one task, most likely "
                "for lack of memory; give each more (--memory-limit), or see in their logs "
                "whether new ones lack selfcal"
            ) from None
        except (CancelledError, OSError):
            raise self._scheduler_lost() from None
        except ImportError as error:
            raise dask_checks.cannot_load("a worker", "selfcal", error) from None
        except Exception:
            if self._client.status == "running":
                raise
            # A client without its scheduler fails in many ways.
            raise self._scheduler_lost() from None

    def _scheduler_lost(self) -> InputError:
        return InputError(
            f"--dask {self._address}: lost the scheduler, or it dropped the work; "
            "run the same command again when the cluster is back"
        )

    def _no_workers(self) -> InputError:
        if self._ask(self._client.nthreads):
            return InputError(
                f"--dask {self._address}: every worker has paused for lack of memory; "
                "give each more (--memory-limit), and run the same command again"
            )
        return InputError(
            f"--dask {self._address}: the cluster has no workers; start some with `dask worker`, "
            "or see in their logs why they left, and run the same command again"
        )


class _TimedClient(Client):  # type: ignore[misc]
    def start(self, **options: Any) -> None:
        """Dask's own timeout does not cover a server that takes the connection and is silent."""
        try:
            super().start(callback_timeout=CONNECT_TIMEOUT + 1, **options)
        except BaseException:
            self.disconnect()
            raise

    def disconnect(self) -> None:
        with suppress(OSError):  # the scheduler may be gone
            self.close(timeout=2)

    def __del__(self) -> None:
        """Dask's would close the client again, and can deadlock when the collector calls it."""


def _connect(address: str) -> Any:
    try:
        return _TimedClient(address, timeout=CONNECT_TIMEOUT)
    except Exception as error:  # Dask refuses addresses and certificates in many ways
        raise dask_checks.refusal_to_connect(address, error) from None


@contextmanager
def _silence_dask_logs() -> Iterator[None]:
    """Dask logs tracebacks and warns of the very faults that are explained here."""
    names = ("distributed", "distributed.client", "tornado", "tornado.application", "asyncio")
    loggers = [logging.getLogger(name) for name in names]
    levels = [logger.level for logger in loggers]
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", module="distributed")
        try:
            for logger in loggers:
                logger.setLevel(logging.CRITICAL + 1)
            yield
        finally:
            for logger, level in zip(loggers, levels, strict=True):
                logger.setLevel(level)
