"""joblib's workers do the local work, and whatever happens to them ends the run in good order."""

import multiprocessing
import os
import signal
import subprocess
import tempfile
import time
from pathlib import Path

import joblib
import numpy as np
import psutil
import pytest
from helpers import COMMAND, assert_same_numbers, run
from joblib.externals.loky import process_executor
from storage import sample_steps as steps

from selfcal_cli.campaign import checkpoints
from selfcal_cli.errors import InputError
from selfcal_cli.workers.choice import Workers
from selfcal_cli.workers.environment import STOP_SIGNALS

SCAN = ["scan", "level3", "--set=realizations=120"]


@pytest.fixture(autouse=True)
def temporary(tmp_path, monkeypatch):
    """The temporary folder. No test may leave a file in it, or a worker behind."""
    folder = tmp_path / "temporary"
    folder.mkdir()
    monkeypatch.setattr(tempfile, "tempdir", str(folder))
    monkeypatch.setenv("TMPDIR", str(folder))
    children = set(multiprocessing.active_children())
    yield folder
    assert not os.listdir(folder)
    assert set(multiprocessing.active_children()) <= children


def answers(step, items):
    with Workers(2).started() as pool:
        return [answer for _, answer in pool.results(step, enumerate(items))]


def test_a_scan_runs_on_joblibs_workers_and_gives_the_numbers_of_one_job(monkeypatch):
    run(*SCAN, "-j", 1, "-o", "one.h5")
    monkeypatch.setattr(checkpoints, "compute", steps.compute_and_sign)
    run(*SCAN, "-j", 2, "-o", "two.h5")
    signatures = {path.read_text() for path in Path().glob("worker-*")}
    assert signatures == {"joblib.externals.loky.backend.popen_loky_posix"}
    assert_same_numbers("one.h5", "two.h5")


def test_where_joblib_cannot_start_processes_there_is_one_job():
    with joblib.parallel_config(backend="sequential"):
        assert answers(steps.process, [0]) == [os.getpid()]


def test_the_callers_environment_and_signals_are_left_alone():
    before = dict(os.environ), steps.blocked_signals(None)
    (blocked,) = answers(steps.blocked_signals, [0])
    assert blocked >= {signal.SIGINT, *STOP_SIGNALS}
    assert (dict(os.environ), steps.blocked_signals(None)) == before


@pytest.mark.parametrize("delay", np.linspace(0, 0.03, 10).round(4))
def test_a_worker_is_killed_at_any_moment_of_a_large_answer(delay):
    with pytest.raises(InputError, match="lack of memory"), Workers(2).started() as pool:  # noqa: PT012
        for _, answer in pool.results(steps.die_soon, enumerate([delay] * 10_000)):
            assert answer.sum() == 2_000_000


@pytest.mark.parametrize(
    "step", [steps.die_while_saving, steps.die_while_answering, steps.die_while_refusing]
)
def test_a_worker_is_killed_halfway_through_its_answer(step):
    with pytest.raises(InputError, match="lack of memory"):
        answers(step, range(20))


@pytest.mark.parametrize(
    ("code", "cause"),
    [(-signal.SIGBUS, "bus error"), (-signal.SIGSEGV, "Segmentation fault"), (3, "exit code 3")],
)
def test_other_deaths_are_told_apart(code, cause, capfd):
    with pytest.raises(InputError, match=cause):
        answers(steps.end_with, [code])
    assert not capfd.readouterr().err


def test_no_room_for_an_answer(temporary):
    with pytest.raises(InputError, match=f"{temporary}: ran out of room.*TMPDIR"):
        answers(steps.limit_files_and_answer, [10_000])


def test_a_calls_own_errors_are_not_taken_for_the_pools():
    with pytest.raises(FileNotFoundError):
        answers(steps.read, ["absent"])
    with pytest.raises(RuntimeError, match="this and that"):
        answers(steps.fail_oddly, [0])


def test_a_worker_that_grows_is_not_replaced():
    assert answers(steps.leak_limit, [0])[0] > 1e6 * process_executor._MAX_MEMORY_LEAK_SIZE


def start_a_long_scan():
    """Returns once a worker has answered."""
    line = [*COMMAND, "scan", "level3", "--set=realizations=2000", "-qj2", "-o", "out.h5"]
    process = subprocess.Popen(line, stderr=subprocess.PIPE, text=True)
    while not list(Path().glob("out.h5.parts/[!.]*.npz")) and process.poll() is None:
        time.sleep(0.01)
    return process


def test_the_command_says_in_one_line_that_a_worker_was_killed():
    with start_a_long_scan() as process:
        children = psutil.Process(process.pid).children()
        next(child for child in children if "LokyProcess-1" in child.cmdline()).kill()
        said = process.communicate(timeout=60)[1]
    assert process.returncode == 2
    assert said.startswith("error: a worker was killed")
    assert len(said.splitlines()) == 1


def test_workers_exit_quietly_with_a_killed_command():
    with start_a_long_scan() as process:
        process.kill()
        assert process.communicate(timeout=60)[1] == ""  # which ends only once every worker has
