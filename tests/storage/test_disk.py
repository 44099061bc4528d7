"""Partitions on disk, worked on by this process or by local ones."""

import mmap
import os
import resource
import signal
import subprocess
import sys
import time
import weakref
from pathlib import Path

import numpy as np
import pytest
from helpers import ROOT
from scipy import sparse
from storage import sample_steps as steps

from selfcal_cli.errors import InputError
from selfcal_cli.storage import scratch
from selfcal_cli.storage.backends import open_backend
from selfcal_cli.storage.memory import MemoryBackend
from selfcal_cli.storage.stores import BytesStore, FileStore, StoredFile
from selfcal_cli.workers.choice import Workers

pytestmark = pytest.mark.xdist_group("disk")  # one process, so that backends are shared

# Two steps that never end, in a process that handles signals as the command line does.
STUCK = """
import signal, sys
from pathlib import Path
from storage import sample_steps as steps
from selfcal_cli.storage.backends import open_backend
from selfcal_cli.workers.choice import Workers
for number in (signal.SIGINT, signal.SIGTERM):
    signal.signal(number, signal.default_int_handler)
try:
    with open_backend(Workers(2), scratch=Path("scratch"), needed_bytes=0) as backend:
        parts, _ = backend.partition(steps.make, range(2), 10)
        list(backend.run(steps.meet, range(2), Path.cwd(), 3))
except KeyboardInterrupt:
    sys.exit(7)
"""


def on_disk(jobs=1, folder="scratch", needed_bytes=0):
    return open_backend(Workers(jobs), scratch=Path(folder), needed_bytes=needed_bytes)


@pytest.fixture(scope="module", params=[1, 2], ids=["one job", "two jobs"])
def backend(request, tmp_path_factory):
    with on_disk(request.param, tmp_path_factory.mktemp("scratch")) as opened:
        yield opened


def files(backend):
    return set(backend.store.path.iterdir())


def test_a_small_table_needs_no_scratch():
    with on_disk(2, needed_bytes=None) as backend:
        assert isinstance(backend, MemoryBackend)
        assert not os.listdir()


def test_the_numbers_are_those_of_memory(backend):
    assert steps.passes(backend).tobytes() == steps.passes(MemoryBackend()).tobytes()


@pytest.mark.parametrize("length", [3, 50_000])
def test_answers_come_in_order_and_are_the_callers_own(backend, length):
    parts, _ = backend.partition(steps.make, range(7), length)
    answers = list(parts.map(steps.rows))
    assert np.array_equal(answers, [steps.make(n, length)[0].rows for n in range(7)])
    assert all(answer.flags.writeable for answer in answers)


def test_steps_pass_values_on_through_the_store(backend):
    pieces = list(backend.run(steps.put_in_store, range(3), backend.store))
    columns, _ = backend.partition(steps.gather, [1, 4], pieces)
    assert np.array_equal(list(columns.map(steps.same)), [[1, 11, 21], [4, 14, 24]])
    pieces[0].discard()
    assert not pieces[0].path.exists()


def test_files_go_with_their_partitions(backend):
    before = files(backend)
    parts, _ = backend.partition(steps.make, range(3), 50_000)
    parts, _ = parts.keep(steps.scaled, np.ones((50_000, 4)))
    assert len(files(backend) - before) == 3
    answers = parts.map(steps.rows)
    del parts  # the pass still needs them
    assert len(list(answers)) == 3
    assert files(backend) <= before


def test_a_steps_refusal_comes_as_it_is(backend):
    with pytest.raises(InputError) as raised:
        list(backend.run(steps.refuse, range(3)))
    assert str(raised.value) == "row 7: is odd; mend it"


def test_a_step_has_one_blas_thread(monkeypatch):
    monkeypatch.setenv("OPENBLAS_NUM_THREADS", "2")
    with on_disk(8) as backend:
        assert list(backend.run(steps.blas_threads, [0])) == [{1}]


def test_workers_run_side_by_side_and_only_a_few_steps_ahead(tmp_path):
    with on_disk(2) as backend:
        answers = backend.run(steps.meet, range(50), tmp_path, 2)
        workers = {next(answers)}
        while len(list(tmp_path.glob("began-*"))) < 5:  # while the caller is busy
            time.sleep(0.01)
        assert not Path("began-5").exists()
        workers.update(answers, backend.run(steps.process, range(5)))
    assert len(workers - {os.getpid()}) == 2


@pytest.mark.parametrize("step", [steps.die, steps.die_while_answering, steps.die_while_saving])
def test_a_killed_worker_is_explained(step):
    with pytest.raises(InputError, match="lack of memory"), on_disk(2) as backend:
        list(backend.run(step, [0]))
    assert not os.listdir()


@pytest.mark.parametrize("store", [FileStore(Path()), BytesStore()], ids=["file", "bytes"])
def test_stored_arrays_come_back_aligned_and_read_only(store):
    table = np.array([(b"a", 1.5), (b"bcd", 2.5)], [("name", "S3"), ("value", "f8")])
    arrays = {
        "odd": np.arange(3, dtype=np.int8),
        "table": table,
        "strided": table["value"],
        "names": np.array([b"x", b"yz"]),
        "empty": np.empty((0, 3)),
        "fortran": np.arange(6.0).reshape(2, 3).T,
    }
    found, matrix = store.put((arrays, sparse.csr_array(np.eye(3)))).get()
    assert np.array_equal(matrix @ np.arange(3), np.arange(3))
    for name, array in arrays.items():
        assert found[name].dtype == array.dtype
        assert np.array_equal(found[name], array)
        assert found[name].flags.aligned
        assert not found[name].flags.writeable


def test_a_file_is_mapped_for_as_long_as_its_arrays_live():
    array = FileStore(Path()).put(np.arange(1000.0)).get()[10:20]
    owner = array
    while not isinstance(owner, mmap.mmap):
        owner = owner.obj if isinstance(owner, memoryview) else owner.base
    mapping = weakref.ref(owner)
    del owner
    assert mapping() is not None
    del array
    assert mapping() is None


@pytest.mark.parametrize(
    ("folder", "needed_bytes", "cause"), [("a/b", 10**18, "GB free"), ("file", 0, "cannot hold")]
)
def test_unfit_scratch_is_refused(folder, needed_bytes, cause):
    Path("file").touch()
    with pytest.raises(InputError, match=f"{cause}.*--scratch"), on_disk(1, folder, needed_bytes):
        pass
    assert os.listdir() == ["file"]


def test_a_disk_that_fills_is_explained():
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (1_000_000, limits[1]))
    try:
        with pytest.raises(InputError, match=r"out of room.*--scratch"), on_disk() as backend:
            backend.partition(steps.make, [0], 50_000)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert not os.listdir()


def test_ctrl_c_is_not_lost_while_files_are_deleted(monkeypatch):
    monkeypatch.setattr(StoredFile, "discard", lambda _: signal.default_int_handler(2, None))
    with pytest.raises(KeyboardInterrupt), on_disk() as backend:
        backend.partition(steps.make, [0], 1)


def stop_when_stuck(send, number):
    """Returns the exit code and stderr. The latter only ends once every worker has."""
    environment = os.environ | {"PYTHONPATH": os.pathsep.join([str(ROOT), str(ROOT / "tests")])}
    with subprocess.Popen(
        [sys.executable, "-c", STUCK], env=environment, stderr=subprocess.PIPE, process_group=0
    ) as process:
        while len(list(Path().glob("began-*"))) < 2 and process.poll() is None:
            time.sleep(0.01)
        send(process.pid, number)
        said = process.communicate(timeout=60)[1]
    return process.returncode, said


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_a_signal_clears_the_scratch(number):
    assert stop_when_stuck(os.killpg, number) == (7, b"")
    assert not Path("scratch").exists()


def test_a_later_run_clears_only_what_is_surely_left_over(monkeypatch):
    stop_when_stuck(os.kill, signal.SIGKILL)
    (left,) = Path("scratch").iterdir()
    with monkeypatch.context() as patch:
        patch.setattr(scratch, "_machine", lambda: "another")
        with on_disk():
            assert left.exists()
    with on_disk() as running, on_disk():
        assert not left.exists()
        assert running.store.path.exists()
