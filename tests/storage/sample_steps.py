"""Steps for the tests of backends and pools. Workers import them from here."""

import itertools
import os
import resource
import select
import signal
import sys
import threading
import time
from dataclasses import dataclass
from multiprocessing.connection import Connection
from pathlib import Path

import numpy as np
from threadpoolctl import threadpool_info

from selfcal_cli.errors import InputError


@dataclass(frozen=True)
class Part:
    number: int
    rows: np.ndarray


def make(number, length):
    return Part(number, np.random.default_rng(number).normal(size=(length, 4))), number


def make_as_stored(number, length):
    return make(number, length.get())


def scaled(part, factors):
    return Part(part.number, part.rows * factors), part.number


def product(part, weights, other):
    assert part.number == other.number
    return (part.rows.T * weights) @ other.rows


def rows(part):
    return part.rows + 0


def put_in_store(number, store):
    return store.put({"numbers": np.arange(10) + 10 * number})


def gather(column, pieces):
    return np.array([piece.get()["numbers"][column] for piece in pieces]), None


def same(value):
    return value


def process(_):
    return os.getpid()


def hoard(size):
    _held = np.ones(size, np.uint8)
    time.sleep(120)


def pause_at(fraction, dask_worker):
    dask_worker.memory_manager.memory_pause_fraction = fraction


def blas_threads(_):
    return {library["num_threads"] for library in threadpool_info()}


def refuse(_):
    raise InputError("row 7: is odd; mend it")


def read(path):
    return Path(path).read_text()


def meet(number, folder, count):
    """Returns only when so many steps have begun."""
    (folder / f"began-{number}").touch()
    while len(list(folder.glob("began-*"))) < count:
        time.sleep(0.01)
    return os.getpid()


def die(_):
    os.kill(os.getpid(), signal.SIGKILL)


def die_while_answering(_):
    """Dies in the write to the pipe, and leaves half a message wherever a real kill could."""

    def send_a_part(connection, data):
        if 4 + len(data) > select.PIPE_BUF:  # shorter writes are atomic
            os.write(connection.fileno(), len(data).to_bytes(4, "big") + data[:5])
        die(None)

    Connection._send_bytes = send_a_part
    return np.ones(100_000)


def die_while_refusing(_):
    die_while_answering(None)
    raise InputError("a long message " * 10_000)


class _FatalToPickle:
    def __reduce__(self):
        die(None)


def die_while_saving(_):
    return np.ones(100_000), _FatalToPickle()


def die_soon(delay):
    """Gives a large answer, and is killed at some moment from now on."""
    threading.Timer(delay, die, [None]).start()
    return np.ones(2_000_000)


def end_with(code):
    """A negative code is a signal."""
    if code < 0:
        resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
        os.kill(os.getpid(), -code)
    os._exit(code)


def limit_files_and_answer(size):
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, size))
    return np.ones(size)


class _HardToRebuild(Exception):
    def __init__(self, first, second):
        super().__init__(f"{first} and {second}")


def fail_oddly(_):
    raise _HardToRebuild("this", "that")


def leak_limit(_):
    return sys.modules["joblib.externals.loky.process_executor"]._MAX_MEMORY_LEAK_SIZE


def blocked_signals(_):
    return signal.pthread_sigmask(signal.SIG_BLOCK, [])


def compute_and_sign(task):
    """A campaign's work, which leaves a file that names its process's main module."""
    from selfcal_cli.campaign.work import compute

    Path(f"worker-{os.getpid()}").write_text(sys.modules["__main__"].__spec__.name)
    return compute(task)


_chunks_begun = itertools.count()


def compute_after_a_pause(task):
    """A campaign's work. Each chunk but the first of a process takes a second longer."""
    from selfcal_cli.campaign.work import compute

    if next(_chunks_begun):
        time.sleep(1)
    return compute(task)


def die_once(part, marker):
    if part.number == 2 and not marker.exists():
        marker.touch()
        die(None)
    return part.rows + 0


def passes(backend, length=10_000):
    """Every call of a backend, as a fit makes them. Returns the sums."""
    parts, numbers = backend.partition(make, range(5), length)
    assert numbers == [0, 1, 2, 3, 4]
    doubled, _ = parts.keep(scaled, np.full((length, 4), 2.0))
    return np.array(list(doubled.map(product, np.linspace(0, 1, length), parts)))
