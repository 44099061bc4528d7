"""Local worker processes, each with its own connection and a thread that tends it.

The pools of loky and of the standard library share one pipe among their workers. They wait for
ever if one is killed while it sends a large answer, which is just when memory runs out.
"""

import os
import pickle
import signal
import subprocess
import sys
import threading
from collections.abc import Callable, Iterable
from concurrent import futures
from multiprocessing import Pipe
from typing import Any

from selfcal_cli.errors import InputError
from selfcal_cli.workers.environment import ONE_BLAS_THREAD, PYTHON, STOP_SIGNALS
from selfcal_cli.workers.pool import Pool, Ticket


class Processes(Pool):
    """Up to `size` workers. One is started when a call finds the others busy."""

    def __init__(self, size: int) -> None:
        self._size = size
        self._threads = futures.ThreadPoolExecutor(size, initializer=_leave_signals_to_the_parent)
        self._workers: dict[int, _Worker] = {}  # by the thread that tends each
        self._starting = threading.Lock()
        self._closed = False

    @property
    def ahead(self) -> int:
        return 2 * self._size

    def submit(self, call: Callable[[], Any]) -> Ticket:
        return self._threads.submit(self._ask, call)

    def first(self, tickets: Iterable[Ticket]) -> Ticket:
        return futures.wait(tickets, return_when=futures.FIRST_COMPLETED).done.pop()

    def answer(self, ticket: Ticket) -> Any:
        return ticket.result()

    def close(self) -> None:
        """End the workers at once, whatever they are doing."""
        with self._starting:
            self._closed = True
        for worker in self._workers.values():
            worker.process.kill()
        self._threads.shutdown(cancel_futures=True)
        for worker in self._workers.values():
            worker.process.wait()
            worker.connection.close()

    def _ask(self, call: Callable[[], Any]) -> Any:
        thread = threading.get_ident()
        with self._starting:
            if self._closed:
                raise futures.CancelledError
            if thread not in self._workers:
                self._workers[thread] = _Worker()
        return self._workers[thread].ask(call)


class _Worker:
    def __init__(self) -> None:
        self.connection, theirs = Pipe()
        # It finds modules just where this process does.
        path = os.pathsep.join(map(os.path.abspath, sys.path))
        with theirs:
            arguments = [str(theirs.fileno()), str(os.getpid())]
            self.process = subprocess.Popen(
                [*PYTHON, "-m", "selfcal_cli.workers.worker", *arguments],
                stdin=subprocess.DEVNULL,
                pass_fds=[theirs.fileno()],
                env=os.environ | ONE_BLAS_THREAD | {"PYTHONPATH": path},
            )

    def ask(self, call: Callable[[], Any]) -> Any:
        request = pickle.dumps(call, protocol=5)
        try:
            self.connection.send_bytes(request)
            reply = self.connection.recv_bytes()
        except (EOFError, OSError):
            raise _death(self.process.wait()) from None
        answer, error = pickle.loads(reply)
        if error is not None:
            raise error
        return answer


def _leave_signals_to_the_parent() -> None:
    """A terminal or scheduler signals the whole group, and the main thread then ends the run.

    A worker inherits the mask of the thread that starts it, and so is deaf from its first moment.
    """
    signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGINT, *STOP_SIGNALS])


def _death(code: int) -> InputError:
    if code == -signal.SIGKILL:
        return InputError(
            "a worker was killed, most likely for lack of memory; "
            "run the same command again, with more memory or fewer --jobs if it recurs"
        )
    if code == -signal.SIGBUS:
        return InputError(
            "a worker lost a file that it was reading (bus error); check the disks of the inputs "
            "and of --scratch, and run the same command again"
        )
    cause = signal.strsignal(-code) if code < 0 else f"exit code {code}"
    return InputError(
        f"a worker ended unexpectedly ({cause}); run the same command again, "
        "with --jobs 1 if it recurs"
    )
