"""The workers of a Dask cluster, as a pool that never waits on a cluster that cannot answer."""

import logging
import operator
import time
import uuid
import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import CancelledError
from contextlib import contextmanager, suppress
from functools import partial
from pathlib import Path
from typing import Any

from distributed import Client, KilledWorker, wait

from selfcal_cli.errors import InputError
from selfcal_cli.workers import dask_backlog, dask_checks, dask_waiting
from selfcal_cli.workers.dask_task import CallFailed, DaskTask, versions
from selfcal_cli.workers.pool import Answer, Future, Pool

# In seconds:
CONNECT_TIMEOUT = 10  # for the scheduler to take the connection
REPLY_TIMEOUT = 30  # for the scheduler or a worker to reply
POLL_INTERVAL = 1.0  # between looks at the workers
WAITING_INTERVAL = 0.25  # the same, while there are none


@contextmanager
def connected(
    address: str, wait_limit: int, tell: Callable[[str], None] | None
) -> Iterator["DaskPool"]:
    """The cluster whose scheduler is there. It may have no workers until `expect` is called."""
    with _silence_dask_logs():
        client = _connect(address)
        try:
            pool = DaskPool(client, address, wait_limit, tell)
            pool.prepare()
            yield pool
        finally:
            client.disconnect()


class DaskPool(Pool):
    """Its futures are Dask's."""

    def __init__(
        self, client: Any, address: str, wait_limit: int, tell: Callable[[str], None] | None
    ) -> None:
        self._client = client
        self._address = address
        self._begin_wait = partial(dask_waiting.Wait, address, wait_limit, tell)
        self._backlog = dask_backlog.Backlog(client)
        self._calls_left: int | None = None  # in the whole run, where that is known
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
        with self._explain_cluster_errors():
            while True:
                if time.monotonic() - self._last_poll > POLL_INTERVAL:
                    self._poll_workers()
                for future in futures:
                    if future.done():
                        return future
                if not self._threads:
                    self._wait_for_a_worker(futures)
                    continue
                with suppress(TimeoutError):
                    wait(futures, timeout=POLL_INTERVAL, return_when="FIRST_COMPLETED")

    def answer(self, future: Future) -> Any:
        with self._explain_cluster_errors():
            while True:
                self.wait_for_any([future])
                if future.status == "error":
                    self._poll_workers()  # the check of a new worker may tell why
                # The answer may be lost with its worker even now, and have to be made again.
                with suppress(TimeoutError):
                    return future.result(timeout=REPLY_TIMEOUT)

    def results(
        self, compute: Callable[[Any], Answer], tasks: Iterable[tuple[int, Any]]
    ) -> Iterator[tuple[int, Answer]]:
        self.expect(operator.length_hint(tasks))
        for result in super().results(compute, tasks):
            if self._calls_left:
                self._calls_left -= 1
                self._backlog.lower_to(self._calls_left)
            yield result

    def prepare(self) -> None:
        """Refuse a cluster with other software, and make the scheduler ready for the backlog."""
        with self._explain_cluster_errors():
            dask_checks.check_scheduler(self._ask_scheduler)
            self._poll_workers()
            self._ask_scheduler(dask_backlog.declare_duration)

    def expect(self, calls: int, *, and_no_more: bool = False) -> None:
        """Ask for threads for so many calls side by side, and wait until there is a worker.

        If more may follow, the threads are kept: to get them back could take minutes.
        """
        if and_no_more:
            self._calls_left = calls
        with self._explain_cluster_errors():
            self._backlog.raise_to(calls)
            if not self._threads:
                self._wait_for_a_worker()

    def require_shared(self, folder: Path, inputs: Sequence[Path]) -> None:
        """Refuse workers, now or later, that cannot write in the folder or read the inputs."""
        self._shared = (folder, inputs)
        self._checked.clear()
        with self._explain_cluster_errors():
            self._poll_workers()

    def _submit(self, name: str, function: Callable[..., Any], *arguments: Any) -> Future:
        with self._explain_cluster_errors():
            return self._client.submit(function, *arguments, key=f"{name}-{uuid.uuid4().hex}")

    def _wait_for_a_worker(self, futures: Sequence[Future] = ()) -> None:
        """Or for one of the futures, which may fail with the last worker."""
        waiting = self._begin_wait()
        self._poll_workers()
        while not self._threads and not any(future.done() for future in futures):
            waiting.go_on(paused=self._ask_scheduler(dask_waiting.all_paused))
            time.sleep(WAITING_INTERVAL)
            self._poll_workers()

    def _poll_workers(self) -> None:
        """Find the running workers, and check those that are new."""
        if self._client.status != "running":
            raise self._scheduler_lost()
        self._threads = self._ask(self._client.scheduler.ncores_running)
        new = sorted(self._threads.keys() - self._checked)
        if new:
            self._checked.update(self._check_workers(new))
        self._backlog.renew()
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
        except Exception as error:
            if type(error).__name__ == "NoWorkerError":  # which older Dask does not have
                raise InputError(
                    f"--dask {self._address}: the scheduler gave up waiting for workers; raise "
                    "distributed.scheduler.no-workers-timeout in its configuration"
                ) from None
            if self._client.status == "running":
                raise
            # A client without its scheduler fails in many ways.
            raise self._scheduler_lost() from None

    def _scheduler_lost(self) -> InputError:
        return InputError(
            f"--dask {self._address}: lost the scheduler, or it dropped the work; "
            "run the same command again when the cluster is back"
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
