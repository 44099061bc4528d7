"""On a Dask cluster a run gives the local numbers, or soon says what is wrong with the cluster."""

import os
import shutil
import signal
import socket
import subprocess
from contextlib import closing, contextmanager
from pathlib import Path

import numpy as np
import pytest
from helpers import COMMAND, assert_same_numbers, refusal, run
from storage import sample_steps as steps
from workers.dask_cluster import Cluster, until

from selfcal_cli.errors import InputError
from selfcal_cli.storage.backends import open_backend
from selfcal_cli.storage.memory import MemoryBackend
from selfcal_cli.workers import choice, dask_pool, dask_waiting

SCAN = ["scan", "level1", "--set=sky.sources_per_field=15", "--set=realizations=300"]
pytestmark = pytest.mark.xdist_group("dask")  # one process, so that one cluster serves all
SIZES = pytest.mark.parametrize("needed_bytes", [None, 0], ids=["small", "large"])


@pytest.fixture(scope="module")
def cluster(tmp_path_factory):
    """Two workers, which are replaced if they die."""
    with closing(Cluster(tmp_path_factory.mktemp("dask"))) as started:
        started.add_workers(2)
        yield started


@pytest.fixture
def empty(tmp_path_factory):
    """A scheduler for one test, which gives up on a task at its worker's first death."""
    once = {"DASK_DISTRIBUTED__SCHEDULER__ALLOWED_FAILURES": "0"}
    with closing(Cluster(tmp_path_factory.mktemp("dask"), **once)) as started:
        yield started


def on(cluster, needed_bytes=None, wait=120, **options):
    chosen = choice.Workers(dask=cluster.address, dask_wait=wait)
    return open_backend(chosen, scratch=Path("scratch"), needed_bytes=needed_bytes, **options)


@contextmanager
def spoiled(cluster, change, *, scheduler=False):
    """With one worker, or the scheduler, under a patch from `unittest.mock`."""
    with cluster.client() as client:
        ask = client.run_on_scheduler if scheduler else client.run
        where = {} if scheduler else {"workers": [min(client.nthreads())]}
        ask(exec, f"from unittest.mock import patch; {change}.start()", {}, **where)
        try:
            yield
        finally:
            ask(exec, "from unittest.mock import patch; patch.stopall()", {}, **where)


def test_a_campaign_gives_the_local_numbers(cluster):
    run(*SCAN, "-o", "local.h5")
    run(*SCAN, "-o", "out.h5", "--dask", cluster.address)
    assert_same_numbers("local.h5", "out.h5")


@SIZES
def test_a_backend_gives_the_local_numbers(cluster, needed_bytes):
    with on(cluster, needed_bytes) as backend:
        assert steps.passes(backend).tobytes() == steps.passes(MemoryBackend()).tobytes()
        pieces = list(backend.run(steps.put_in_store, range(3), backend.store))
        columns, _ = backend.partition(steps.gather, [1, 4], pieces)
        assert np.array_equal(list(columns.map(steps.same)), [[1, 11, 21], [4, 14, 24]])
        assert list(backend.run(steps.blas_threads, [0])) == [{1}]
        assert bool(os.listdir()) == (needed_bytes is not None)
    assert not os.listdir()


def test_items_are_not_taken_for_tasks(cluster):
    items = [(len, "abc"), {"a": [1, (2,)]}]
    with on(cluster) as backend:
        assert list(backend.run(steps.same, items)) == items


def test_a_steps_own_errors_come_as_they_are(cluster):
    with on(cluster) as backend:
        with pytest.raises(InputError) as raised:
            backend.partition(steps.refuse, range(3))
        assert str(raised.value) == "row 7: is odd; mend it"
        with pytest.raises(FileNotFoundError):
            list(backend.run(steps.read, ["absent"]))


@SIZES
def test_partitions_are_made_again_when_their_worker_is_killed(cluster, needed_bytes, tmp_path):
    with on(cluster, needed_bytes) as backend:
        lengths = backend.store.put(10_000)
        parts, _ = backend.partition(steps.make_as_stored, range(6), lengths)
        lengths.discard()
        for factor in (2.0, 4.0):
            parts, _ = parts.keep(steps.scaled, np.full((10_000, 4), factor))
        found = list(parts.map(steps.die_once, tmp_path / "died"))
    assert Path("died").exists()
    assert np.array_equal(found, [8 * steps.make(n, 10_000)[0].rows for n in range(6)])
    with cluster.client() as client:
        until(lambda: len(client.nthreads()) == 2)


@pytest.mark.parametrize(
    ("change", "scheduler", "message"),
    [
        ("patch.dict('sys.modules', selfcal_cli=None)", False, "cannot load selfcal"),
        ("patch.dict('sys.modules', selfcal_cli=None)", True, "scheduler cannot load selfcal"),
        ("patch('selfcal_cli.__version__', '0.0')", False, "has selfcal 0.0, not"),
        ("patch('numpy.__version__', '1.0')", False, "has NumPy 1.0, not"),
        ("patch('platform.python_version', lambda: '3.9.1')", False, "has Python 3.9, not"),
        ("patch('platform.python_version', lambda: '3.9.1')", True, "scheduler has Python 3.9"),
    ],
)
def test_other_software_is_refused(cluster, change, scheduler, message):
    with spoiled(cluster, change, scheduler=scheduler):
        assert message in refusal(*SCAN, "--dask", cluster.address)


def test_a_worker_that_escaped_the_check_computes_nothing(cluster):
    with (
        on(cluster) as backend,
        spoiled(cluster, "patch('numpy.__version__', '1.0')"),
        pytest.raises(InputError, match=r"NumPy 1\.0"),
    ):
        list(backend.run(steps.process, range(20)))


def test_a_large_table_needs_a_shared_disk(cluster):
    Path("stars.csv").touch()
    with (
        spoiled(cluster, "patch('tempfile.NamedTemporaryFile', side_effect=FileNotFoundError)"),
        pytest.raises(InputError, match=r"cannot see this folder.*--scratch"),
        on(cluster, 0),
    ):
        pass
    with (
        spoiled(cluster, "patch('os.access', return_value=False)"),
        pytest.raises(InputError, match=r"stars\.csv: .* cannot read"),
        on(cluster, 0, inputs=[Path("stars.csv")]),
    ):
        pass
    assert os.listdir() == ["stars.csv"]


def test_workers_that_paused_for_lack_of_memory(cluster, monkeypatch):
    with cluster.client() as client, on(cluster) as backend:
        client.run(steps.pause_at, 1e-6)
        try:
            until(lambda: not client.sync(client.scheduler.ncores_running))
            monkeypatch.setattr(dask_waiting, "PAUSE_TIMEOUT", 0)
            with pytest.raises(InputError, match="paused for lack of memory"):
                list(backend.run(steps.process, [0]))
        finally:
            client.run(steps.pause_at, 0.8)
            until(lambda: len(client.sync(client.scheduler.ncores_running)) == 2)


def test_no_workers_and_then_a_single_thread_that_runs_out_of_memory(empty):
    assert "has no workers" in refusal(*SCAN, "--dask", empty.address, "--dask-wait=0")
    empty.add_workers(1, "--memory-limit=400MB")
    with on(empty) as backend:
        assert list(backend.run(steps.process, [0])) != [os.getpid()]
        with pytest.raises(InputError, match=r"workers died.*lack of memory"):
            list(backend.run(steps.hoard, [500_000_000]))


def test_the_last_worker_leaves_and_then_the_scheduler(empty):
    empty.add_workers(1, "--no-nanny")
    with on(empty, wait=0) as backend, empty.client() as client:
        client.retire_workers(list(client.nthreads()), close_workers=True)
        with pytest.raises(InputError, match="has no workers"):
            list(backend.run(steps.process, [0]))
    empty.add_workers(1, "--no-nanny")
    line = [*COMMAND, *SCAN, "--set=realizations=99999", "-qo", "out.h5", "--dask", empty.address]
    with subprocess.Popen(line, stderr=subprocess.PIPE, text=True) as process:
        until(lambda: list(Path().glob("out.h5.parts/[!.]*.npz")))
        empty.scheduler.send_signal(signal.SIGKILL)
        said = process.communicate(timeout=120)[1]
    assert process.returncode == 2
    assert "lost the scheduler" in said
    assert len(said.splitlines()) == 1


@pytest.mark.skipif(not shutil.which("openssl"), reason="openssl makes the certificate")
def test_a_scheduler_with_certificates(tmp_path_factory):
    folder = tmp_path_factory.mktemp("dask")
    key, certificate = folder / "key.pem", folder / "certificate.pem"
    request = ["openssl", "req", "-x509", "-newkey", "rsa:2048", "-nodes", "-subj", "/CN=test"]
    subprocess.run([*request, "-keyout", key, "-out", certificate], check=True, capture_output=True)
    options = [f"--tls-ca-file={certificate}", f"--tls-cert={certificate}", f"--tls-key={key}"]
    with closing(Cluster(folder, "--protocol=tls", *options)) as secure:
        assert "certificates are missing" in refusal(*SCAN, "--dask", secure.address)


def test_a_server_that_never_speaks(monkeypatch):
    monkeypatch.setattr(dask_pool, "CONNECT_TIMEOUT", 0.5)
    with socket.create_server(("127.0.0.1", 0)) as server:
        address = f"tcp://127.0.0.1:{server.getsockname()[1]}"
        assert "no Dask scheduler answers" in refusal(*SCAN, "--dask", address)


def test_dask_without_its_extra_says_what_to_install(monkeypatch):
    monkeypatch.setattr(choice, "find_spec", lambda name: None)
    assert "dask[distributed]" in run(*SCAN, "--dask", "ADDRESS", code=2).stderr
