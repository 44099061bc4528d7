"""An adaptive cluster sees the work, and a run waits for its workers as long as it is allowed."""

import os
import signal
import subprocess
from contextlib import closing

import distributed.scheduler
import pytest
from helpers import COMMAND, assert_same_numbers, refusal, run, save, stars
from workers.dask_cluster import Cluster, until
from workers.dask_queue import adaptive

from selfcal_cli.calibration.fitting import table_fit
from selfcal_cli.catalogue import build
from selfcal_cli.errors import InputError
from selfcal_cli.workers import dask_backlog, dask_waiting
from selfcal_cli.workers.choice import Workers

SCAN = ["scan", "level1", "--set=sky.sources_per_field=15", "--set=realizations=800"]
WAITING = "has no workers; waiting up to 3600 s"

# A run that asks for too few jobs would wait for ever, since the queue's clock then stands still.
pytestmark = pytest.mark.usefixtures("_deadline")


@pytest.fixture
def _deadline():
    before = signal.signal(signal.SIGALRM, lambda *_: pytest.fail("the run never ended"))
    signal.alarm(120)
    yield
    signal.alarm(0)
    signal.signal(signal.SIGALRM, before)


@pytest.fixture
def queue(tmp_path_factory, monkeypatch):
    with adaptive(tmp_path_factory.mktemp("dask"), maximum=2) as started:
        monkeypatch.setattr(dask_waiting, "time", started)
        yield started


@pytest.fixture(scope="module")
def empty(tmp_path_factory):
    with closing(Cluster(tmp_path_factory.mktemp("dask"))) as started:
        yield started


def test_a_campaign_scales_the_cluster_up_and_lets_it_go(queue):
    run(*SCAN, "-o", "local.h5")
    said = run(*SCAN, "-o", "out.h5", "--dask", queue.address).stderr
    assert_same_numbers("local.h5", "out.h5")
    assert len(queue.busy) == 2
    assert said.count(WAITING) == 1
    until(lambda: not queue.cluster.plan)


def test_a_table_outlasts_the_jobs_of_all_its_workers(queue, monkeypatch):
    monkeypatch.setattr(build, "PARTITION_ROWS", 60)
    monkeypatch.setattr(table_fit, "IN_MEMORY_BYTES", 0)
    command = ["fit", save(stars()), "--set=fit={degree: 2, checks: false}"]
    run(*command, "-o", "local.h5", "-j", 1)
    calibrate = table_fit.calibrate
    queue.size = 1  # one file takes one worker, and only its partitions ask for more

    def and_end_jobs(given, source):
        calibrated = calibrate(given, source)
        until(lambda: len(queue.cluster.workers) == 2)  # though the cluster is idle now
        queue.size = 2
        queue.end_jobs()
        until(lambda: not queue.cluster.scheduler.workers)
        return calibrated

    monkeypatch.setattr(table_fit, "calibrate", and_end_jobs)
    said = run(*command, "-o", "out.h5", "--dask", queue.address).stderr
    assert_same_numbers("local.h5", "out.h5")
    assert len(list(queue.folder.glob("start-*"))) == 3
    assert said.count(WAITING) == 2


def test_the_backlog_sets_the_size_that_dask_wants(empty):
    with empty.client() as client:
        client.run_on_scheduler(dask_backlog.declare_duration)
        backlog = dask_backlog.Backlog(client)
        for change, calls, threads in [
            (backlog.raise_to, 50, 40),
            (backlog.raise_to, 3, 40),
            (backlog.lower_to, 3, 3),
            (backlog.lower_to, 0, 0),
        ]:
            change(calls)
            until(lambda wanted=threads: client.sync(client.scheduler.adaptive_target) == wanted)


def test_the_wait_is_told_rarely_and_ends_at_its_limit(tmp_path_factory, monkeypatch):
    with adaptive(tmp_path_factory.mktemp("dask"), maximum=0) as never:
        never.due = 9999
        monkeypatch.setattr(dask_waiting, "time", never)
        command = [*SCAN, "--dask", never.address]
        first, reminder, last = refusal(*command, "--dask-wait=1200").splitlines()
        assert refusal(*command, "--dask-wait=1", "-q").startswith("error:")
    assert "waiting up to 1200 s" in first
    assert reminder == "still waiting for a Dask worker, after 900 of 1200 s"
    assert "no workers after 1200 s; allow a queue longer with --dask-wait" in last


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_a_signal_ends_the_wait_and_withdraws_the_work(empty, number):
    line = [*COMMAND, *SCAN, "--dask", empty.address]

    def heed_interrupts():  # tests that were started in the background ignore them
        signal.signal(signal.SIGINT, signal.SIG_DFL)

    with subprocess.Popen(
        line, stderr=subprocess.PIPE, text=True, preexec_fn=heed_interrupts
    ) as process:
        first = process.stderr.readline()
        process.send_signal(number)
        rest = process.stderr.read()
    assert WAITING in first
    assert rest == "stopped; the same command goes on from any finished chunks\n"
    assert process.returncode == 128 + number
    assert not os.listdir()
    with empty.client() as client:
        until(lambda: client.sync(client.scheduler.adaptive_target) == 0)


@pytest.mark.skipif(not hasattr(distributed.scheduler, "NoWorkerError"), reason="an older Dask")
def test_a_scheduler_that_gives_up_first_is_named(tmp_path_factory):
    brief = {"DASK_DISTRIBUTED__SCHEDULER__NO_WORKERS_TIMEOUT": "100ms"}
    with (
        closing(Cluster(tmp_path_factory.mktemp("dask"), **brief)) as impatient,
        Workers(dask=impatient.address).cluster() as pool,
        pytest.raises(InputError, match=r"gave up waiting.*no-workers-timeout"),
    ):
        pool.answer(pool.submit(int))
