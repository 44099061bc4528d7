"""However a run is cut up or cut short, it gives the numbers of an uninterrupted one."""

import os
import random
import resource
import shutil
import signal
import subprocess
import sys
import time
from pathlib import Path

import pytest
from helpers import COMMAND, ROOT, assert_same_numbers, refusal, run

from selfcal_cli.campaign import checkpoints, chunks
from selfcal_cli.campaign.ensembles import Scan
from selfcal_cli.scenario.loader import load

SMALL = ["--set=sky.sources_per_field=15", "--set=fit.degree=2"]
# Eight cells of one chunk each.
SCAN = [
    "scan",
    "level3",
    *SMALL,
    "--set=realizations=12",
    "--set=scan.exposures.count=[8, 9, 10, 11, 12, 13, 14, 15]",
]
# With these, four cells of two chunks each.
SPLIT = ["--set=realizations=102", "--set=scan.exposures.count=[8, 10, 12, 14]"]
DAWDLING = [sys.executable, ROOT / "tests" / "dawdling.py"]
pytestmark = pytest.mark.xdist_group("resume")  # one process, so that `whole` is made once


@pytest.fixture(scope="module")
def whole(tmp_path_factory):
    path = tmp_path_factory.mktemp("whole") / "whole.h5"
    run(*SCAN, "-j", 1, "-o", path)
    return path


@pytest.fixture(scope="module")
def whole_of_split(tmp_path_factory):
    path = tmp_path_factory.mktemp("whole") / "whole.h5"
    run(*SCAN, *SPLIT, "-j", 1, "-o", path)
    return path


def parts():
    return sorted(Path("out.h5.parts").glob("[!.]*.npz"))


def start(*options, command=COMMAND, **keywords):
    line = [*command, *SCAN, "-o", "out.h5", *options]
    return subprocess.Popen(
        line, stdout=subprocess.DEVNULL, stderr=subprocess.PIPE, text=True, **keywords
    )


def stop_after_a_new_part(number, *options, delay=0.0, send=os.kill):
    """Returns the exit code and stderr. The latter only ends once every worker has."""
    before = len(parts())
    with start(
        "-j2",
        *options,
        command=DAWDLING,
        process_group=0,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    ) as process:
        while len(parts()) == before and process.poll() is None:
            time.sleep(0.002)
        time.sleep(delay)
        send(process.pid, number)
        said = process.communicate(timeout=60)[1]
    return process.returncode, said


def test_killed_again_and_again(whole_of_split):
    rng = random.Random(0)
    for _ in range(3):
        stop_after_a_new_part(signal.SIGKILL, *SPLIT, delay=rng.uniform(0, 0.02))
    assert "resuming" in run(*SCAN, *SPLIT, "-o", "out.h5").stderr
    assert_same_numbers(whole_of_split, "out.h5")
    assert os.listdir() == ["out.h5"]


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM, signal.SIGUSR2])
def test_a_signal_to_the_whole_group_ends_the_run_in_good_order(whole, number):
    code, said = stop_after_a_new_part(number, send=os.killpg)
    assert code == 128 + number
    assert [line for line in said.splitlines() if "realizations" not in line] == [
        "stopped; the same command goes on from any finished chunks"
    ]
    assert "resuming" in run(*SCAN, "-o", "out.h5").stderr
    assert_same_numbers(whole, "out.h5")


@pytest.mark.parametrize(
    ("room", "saved"), [(20_000, 0), (500_000, 8)], ids=["for a part", "for the result"]
)
def test_no_room(whole, room, saved):
    with start(
        preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (room, room))
    ) as process:
        said = process.communicate()[1]
    assert process.returncode == 2
    assert "free some space" in said.splitlines()[-1]
    assert not Path("out.h5").exists()
    assert len(parts()) == saved
    run(*SCAN, "-o", "out.h5")
    assert_same_numbers(whole, "out.h5")


def test_two_runs_on_one_output(whole_of_split):
    for process in [start(*SPLIT), start(*SPLIT)]:  # long enough to overlap
        said = process.communicate()[1]
        assert process.returncode == 0, said
    assert_same_numbers(whole_of_split, "out.h5")


def test_shards_in_any_order_leave_nothing_to_compute(whole_of_split, monkeypatch):
    for shard in ("3/3", "1/3", "2/3"):
        run(*SCAN, *SPLIT, "-o", "out.h5", "--shard", shard)
    assert not Path("out.h5").exists()
    monkeypatch.delattr(checkpoints, "compute")
    run(*SCAN, *SPLIT, "-o", "out.h5")
    assert_same_numbers(whole_of_split, "out.h5")


@pytest.mark.parametrize(
    "command", [["simulate", "level3"], ["validate", "validate-gains"], ["fit", "surveys.h5"]]
)
def test_the_other_commands_shard_too(command):
    run("simulate", "level3", *SMALL, "--set=realizations=110", "-o", "surveys.h5")
    command = [*command, "--set=realizations=110"]
    run(*command, "-o", "out.h5", "--shard", "2/2")
    assert "resuming" in run(*command, "-o", "out.h5").stderr
    run(*command, "-o", "whole.h5")
    assert_same_numbers("whole.h5", "out.h5")


def test_shards_are_balanced_by_cost():
    costs = [chunks.cost(chunk) for chunk in chunks.split(Scan(load("paper")).tasks())]
    shards = [chunks.shard(costs, index, 16) for index in range(1, 17)]
    assert sorted(chunk for shard in shards for chunk in shard) == list(range(len(costs)))
    loads = [sum(costs[chunk] for chunk in shard) for shard in shards]
    assert max(loads) < 1.02 * min(loads)


def test_damaged_parts_are_reported_and_computed_again(whole):
    run(*SCAN, "-o", "out.h5", "--shard", "1/2")
    truncated, flipped, emptied, *_ = parts()
    truncated.write_bytes(truncated.read_bytes()[:1000])
    data = bytearray(flipped.read_bytes())
    data[len(data) // 2] ^= 1
    flipped.write_bytes(data)
    emptied.write_bytes(b"")
    assert run(*SCAN, "-o", "out.h5").stderr.count("is damaged") == 3
    assert_same_numbers(whole, "out.h5")


def test_parts_of_another_scenario_or_version_are_never_mixed_in(whole, monkeypatch):
    run(*SCAN, "-o", "out.h5", "--shard", "1/6", "--set=seed=2")
    assert "seed (2 -> 1)" in refusal(*SCAN, "-o", "out.h5")
    with monkeypatch.context() as patch:
        patch.setattr(checkpoints, "VERSIONS", "selfcal 99")
        assert "version" in refusal(*SCAN, "-o", "out.h5", "--set=seed=2")
    run(*SCAN, "-o", "out.h5", "--force")
    assert_same_numbers(whole, "out.h5")


def test_a_finished_output_is_reprinted_and_another_scenario_refused(whole):
    stamp = whole.stat().st_mtime_ns
    assert "Medians" in run(*SCAN, "-o", whole, "--set=cluster.queue=long", "-j", 2).stdout
    assert "noise.constant (1000.0 -> 5.0)" in refusal(*SCAN, "-o", whole, "--set=noise.constant=5")
    assert whole.stat().st_mtime_ns == stamp


def test_a_result_that_appears_during_a_run_is_not_replaced(whole, monkeypatch):
    finish = Scan.finish
    monkeypatch.setattr(
        Scan, "finish", lambda *given: shutil.copy(whole, "out.h5") and finish(*given)
    )
    assert (
        "another run"
        in run("scan", "level1", "--set=realizations=1", "-o", "out.h5", code=2).stderr
    )
    assert_same_numbers(whole, "out.h5")


def test_a_users_module_does_not_take_the_place_of_pythons():
    Path("random.py").write_text("raise SystemExit(9)")
    subprocess.run([*COMMAND, *SCAN, "--set=realizations=2", "-qj2"], check=True)


def test_a_log_gets_lines_and_no_bar():
    said = run("scan", "level1", settings=["realizations=3"]).stderr
    assert said == "3 / 3 realizations, 00:00 left\n"


def test_a_terminal_gets_a_bar():
    screen, terminal = os.openpty()
    subprocess.run(
        [*COMMAND, "scan", "level1", "--set=realizations=3"], stderr=terminal, check=True
    )
    os.write(terminal, b"end")  # so that there is something to read, whatever happened
    assert b"0%|" in os.read(screen, 10_000)
    os.close(terminal)
    os.close(screen)
