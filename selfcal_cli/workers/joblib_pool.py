"""Local worker processes, run by joblib's loky executor.

loky's workers share one pipe for their answers, and the parent waits for ever if one is killed
halfway through a long message, which is just when memory runs out. So answers travel by file, and
only the file's name goes through the pipe.

The executor is used without `joblib.Parallel`, which draws new tasks as fast as workers finish
them, however many answers are waiting to be used.
"""

import multiprocessing
import os
import pickle
import re
import signal
import sys
import tempfile
from collections.abc import Callable, Iterable, Iterator
from concurrent import futures
from contextlib import AbstractContextManager, closing, contextmanager
from multiprocessing import resource_tracker
from pathlib import Path
from typing import Any

from joblib.externals.loky.process_executor import ProcessPoolExecutor, TerminatedWorkerError

from selfcal_cli.errors import InputError
from selfcal_cli.workers.environment import ONE_BLAS_THREAD, STOP_SIGNALS
from selfcal_cli.workers.joblib_task import answer_by_file, prepare_worker
from selfcal_cli.workers.pool import Future, Pool
from selfcal_cli.workers.scratch_errors import explain_scratch_errors

# For the workers, and for the "resource trackers" that free their locks after a kill.
CHILD_ENVIRONMENT = ONE_BLAS_THREAD | {
    "PYTHONSAFEPATH": "1",  # or a user's random.py would take the place of Python's own
    "PYTHONFAULTHANDLER": "",  # a crash gets our message, and no dump of the stack
}
QUIET_TRACKERS = "ignore:resource_tracker"  # they would report each lock that they free


@contextmanager
def local_pool(jobs: int, scratch: Path | None) -> Iterator["JoblibPool"]:
    """So many workers. Answers wait in a run's scratch folder, or else in the temporary folder."""
    with (
        tempfile.TemporaryDirectory(
            prefix="selfcal-answers-", dir=scratch, ignore_cleanup_errors=True
        ) as folder,
        closing(JoblibPool(jobs, Path(folder), scratch)) as pool,
    ):
        # Python raises Ctrl-C only in the main thread, so in another the start is never half done.
        with futures.ThreadPoolExecutor(1) as thread:
            thread.submit(pool.start).result()
        yield pool


class JoblibPool(Pool):
    """Its futures are loky's, and each gives the name of a file in `folder`."""

    def __init__(self, jobs: int, folder: Path, scratch: Path | None) -> None:
        self._jobs = jobs
        self._folder = folder
        self._scratch = scratch
        self._executor: Any = None
        # Workers live for as long as this process holds its end open.
        self._workers_end, self._our_end = multiprocessing.Pipe(duplex=False)

    def start(self) -> None:
        """Start the workers, from a thread that has no more use for signals."""
        with _child_environment():
            _block_stop_signals()
            self._executor = ProcessPoolExecutor(
                self._jobs, initializer=prepare_worker, initargs=(self._workers_end, self._folder)
            )
            if sys.platform != "win32":
                # Starting a tracker unblocks SIGINT and SIGTERM, so it must not be left to loky
                # to start this one together with the first worker.
                _block_stop_signals()
                resource_tracker.ensure_running()
                _block_stop_signals()
            self._executor.submit(int)  # loky starts its workers at the first call

    def close(self) -> None:
        """End the workers at once, whatever they are doing."""
        self._our_end.close()
        if self._executor is not None:
            self._executor.shutdown()
        self._workers_end.close()

    @property
    def max_pending(self) -> int:
        return 2 * self._jobs

    def submit(self, call: Callable[[], Any]) -> Future:
        with _explain_dead_worker():
            return self._executor.submit(answer_by_file, call, self._folder)

    def wait_for_any(self, pending: Iterable[Future]) -> Future:
        return futures.wait(pending, return_when=futures.FIRST_COMPLETED).done.pop()

    def answer(self, future: Future) -> Any:
        with _explain_dead_worker():
            reply = future.result()
        with self._explain_file_errors():
            if isinstance(reply, OSError):
                raise reply
            path = self._folder / reply
            with path.open("rb") as stream:
                answer, error = pickle.load(stream)
            path.unlink()
        if error is not None:
            raise error
        return answer

    def _explain_file_errors(self) -> AbstractContextManager[None]:
        if self._scratch:
            return explain_scratch_errors(self._scratch.parent)
        return explain_scratch_errors(self._folder.parent, "TMPDIR")


def _block_stop_signals() -> None:
    """Make the processes that this thread starts deaf to them, from their first moment.

    A terminal or a scheduler signals the whole group, and it is for the parent to end the run.
    """
    if sys.platform != "win32":
        signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGINT, *STOP_SIGNALS])


@contextmanager
def _child_environment() -> Iterator[None]:
    """Set the variables in this process, since loky's own `env` does not reach its trackers."""
    filters = filter(None, [os.environ.get("PYTHONWARNINGS"), QUIET_TRACKERS])
    variables = CHILD_ENVIRONMENT | {"PYTHONWARNINGS": ",".join(filters)}
    before = {name: os.environ[name] for name in variables if name in os.environ}
    os.environ.update(variables)
    try:
        yield
    finally:
        for name in variables:
            del os.environ[name]
        os.environ.update(before)


@contextmanager
def _explain_dead_worker() -> Iterator[None]:
    try:
        yield
    except TerminatedWorkerError as error:
        raise InputError(_cause_of_death(str(error))) from None


def _cause_of_death(report: str) -> str:
    """From loky's report, which lists exit codes as {SIGKILL(-9)}, except on Windows."""
    found = re.search(r"\{(\w+)\((-?\d+)\)", report)
    if not found or found[1] == "SIGKILL":
        return (
            "a worker was killed, most likely for lack of memory; "
            "run the same command again, with more memory or fewer --jobs if it recurs"
        )
    if found[1] == "SIGBUS":
        return (
            "a worker lost a file that it was reading (bus error); check the disks of the inputs "
            "and of --scratch, and run the same command again"
        )
    code = int(found[2])
    cause = signal.strsignal(-code) if code < 0 else f"exit code {code}"
    return (
        f"a worker ended unexpectedly ({cause}); run the same command again, "
        "with --jobs 1 if it recurs"
    )
