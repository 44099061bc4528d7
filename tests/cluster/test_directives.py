"""Directives that set an option which `submit` writes too, and the cores that a job counts."""

import json
import os
import re
import subprocess
import time
from pathlib import Path

import pytest
from helpers import refusal, run, summary, write

from selfcal_cli.workers.choice import available_cores

KEYS = {"queue": "long", "account": "nisp", "time": "1:30:00", "memory": "4G"}


def command(scheduler, directives, *more, dry_run=True, **keys):
    cluster = json.dumps(keys | {"directives": directives})
    options = [f"--scheduler={scheduler}", *["--dry-run"] * dry_run]
    return "submit", *options, "--", "plan", "level1", f"--set=cluster={cluster}", *more


def job(*arguments, **keys):
    """The header's lines, the job's -j, and what the user is told."""
    result = run(*command(*arguments, **keys))
    workers = re.search(r" -j (\d+)", result.stdout)
    header = re.findall(r"^#[A-Z]+ (.*)", result.stdout, re.MULTILINE)
    return header, workers and int(workers[1]), result.stderr


def having(pattern, header):
    return [line for line in header if re.search(pattern, line)]


@pytest.mark.parametrize(
    "line",
    [
        *("-c 16", "-c16", "--cpus-per-task=16", "--cpus-per-task 16", "--cpus-per-t='16'"),
        *("#SBATCH -c 16  # cores", "-c 2 -c 16", "-n 16", "--ntasks=4 -c 4"),
    ],
)
def test_slurms_cpus_are_the_workers(line):
    header, workers, said = job("slurm", [line])
    assert having("^-[cn]|task", header) == ["--ntasks=1", "--cpus-per-task=16"]
    assert workers == 16
    assert "warning" not in said


def test_only_the_tasks_of_one_node_count():
    header, workers, said = job("slurm", ["--ntasks=32", "--ntasks-per-node=8"])
    assert having("task", header) == ["--ntasks=1", "--ntasks-per-node=1", "--cpus-per-task=8"]
    assert workers == 8
    assert "8 tasks become one task with 8 cpus" in said


@pytest.mark.parametrize("line", ["-n 16", "-n16", '#BSUB -n "16"', "-n 16,16 # no span[hosts=2]"])
def test_lsfs_cpus_are_the_workers(line):
    header, workers, said = job("lsf", [line])
    assert having("^-n|span", header) == ["-n 16", '-R "span[hosts=1]"']
    assert (workers, said) == (16, "")


def test_a_job_with_a_range_of_cpus_counts_them_itself():
    header, workers, _ = job("lsf", ["-n 1,16"])
    assert having("^-n|span", header) == ["-n 1,16", '-R "span[hosts=1]"']
    assert workers is None


@pytest.mark.parametrize(
    ("line", "workers"),
    [
        ('-R "span[hosts=1]"', 8),
        ("-Rspan[hosts=1]", 8),
        ("-R 'select[mem>1] span [ hosts = 1 ]'", 8),
        ("-R select[mem>1] -R span[ptile=8]", 8),
        ('-R"span[ptile=4]"', None),
    ],
)
def test_a_span_is_given_once(line, workers):
    header, found, said = job("lsf", [line], cpus=8)
    assert having("span", header) == [line]
    assert found == workers
    assert ("may spread a job over hosts" in said) == (workers is None)


@pytest.mark.parametrize(
    ("scheduler", "key", "ours", "lines"),
    [
        ("lsf", "time", "-W 1:30", ["-W 2:00", "-W120", "-W '2:00/hostA'"]),
        ("lsf", "queue", "-q long", ["-q short", "-qshort", '-q "a b"']),
        ("lsf", "account", "-P nisp", ["-P vis"]),
        ("lsf", "memory", "-M 4G", ["-M 8G", "-M8000"]),
        ("slurm", "time", "--time=1:30:00", ["-t 5", "-t5", "--time 5"]),
        ("slurm", "queue", "--partition=long", ["-p short", "--part=short"]),
        ("slurm", "account", "--account=nisp", ["-A vis", "--account=vis"]),
        ("slurm", "memory", "--mem=4G", ["--mem=1G", "--mem-per-cpu=1G", "--mem-per-g 1G"]),
    ],
)
def test_a_directive_takes_the_place_of_a_key(scheduler, key, ours, lines):
    plain = job(scheduler, [], **KEYS)[0]
    plain.remove(ours)
    for line in lines:
        header, _, said = job(scheduler, [line], **KEYS)
        assert header == [*plain, line]
        assert f"{line} overrides cluster.{key} ({KEYS[key]})" in said


@pytest.mark.parametrize(
    ("scheduler", "lines"),
    [
        ("lsf", ["-We 10", "-notify done", "-Jd text", '-E "test -n 4"', "-Q 1", "-outdir out"]),
        ("slurm", ["--time-min=5", "--mem-bind=local", "--ntasks-per-core=1", "--comment='-c 4'"]),
    ],
)
def test_options_that_only_look_like_ours(scheduler, lines):
    plain, workers, said = job(scheduler, [], cpus=2, **KEYS)
    assert job(scheduler, lines, cpus=2, **KEYS) == (plain + lines, workers, said)


def test_slurms_other_options_are_given_once():
    lines = ["-J mine", "--open-mode=truncate", "--cpus-per-gpu=4"]
    assert having("-J|job-name|open|cpus", job("slurm", lines)[0]) == lines


@pytest.mark.parametrize(
    ("more", "keys", "cpus", "workers", "warning"),
    [
        ([], {"cpus": 4}, 4, 4, ""),
        (["-j2"], {}, 4, 2, ""),
        (["-j8"], {}, 8, 8, "get 8 for -j 8"),
        ([], {"cpus": 8}, 4, 4, "overrides cluster.cpus (8)"),
    ],
)
def test_cpus_that_are_given_twice(more, keys, cpus, workers, warning):
    header, found, said = job("slurm", ["-c 4"], *more, **keys)
    assert (having("cpus", header), found) == ([f"--cpus-per-task={cpus}"], workers)
    assert warning in said if warning else not said


@pytest.mark.parametrize(("scheduler", "line"), [("slurm", "--exclusive"), ("lsf", "-x")])
def test_a_whole_node_for_one_worker_is_told(scheduler, line):
    assert "runs one worker; set cluster.cpus" in job(scheduler, [line])[2]
    assert not job(scheduler, [line], cpus=8)[2]


@pytest.mark.parametrize(("scheduler", "line"), [("slurm", "-c 0"), ("lsf", "-n 4,many")])
def test_cpus_must_be_a_number(scheduler, line):
    assert f"'{line}' is no number of cpus" in refusal(*command(scheduler, [line]))


def test_sbatchs_variables_do_not_beat_a_directive(monkeypatch):
    Path(write("sbatch", "#!/bin/sh\nenv | grep ^SBATCH_ > variables; echo 1\n")).chmod(0o755)
    monkeypatch.setenv("PATH", f"{Path.cwd()}{os.pathsep}{os.environ['PATH']}")
    for name in ("TIMELIMIT", "MEM_PER_NODE", "ACCOUNT"):
        monkeypatch.setenv(f"SBATCH_{name}", "5")
    (queued,) = summary(*command("slurm", ["-t 30", "--mem-per-cpu=1G"], dry_run=False))
    assert Path(queued["logs"], "variables").read_text() == "SBATCH_ACCOUNT=5\n"


@pytest.mark.parametrize(
    ("variables", "cores"),
    [
        ({"SLURM_CPUS_ON_NODE": "4"}, 4),
        ({"SLURM_CPUS_ON_NODE": "8", "SLURM_CPUS_PER_TASK": "2"}, 2),
        ({"SLURM_CPUS_ON_NODE": "128"}, 64),
        ({"SLURM_CPUS_ON_NODE": ""}, 64),
        ({"LSB_DJOB_NUMPROC": "16", "LSB_MCPU_HOSTS": "first 6 second 10 "}, 6),
    ],
)
def test_the_cores_are_those_granted_on_this_node(variables, cores, monkeypatch):
    monkeypatch.setattr("joblib.cpu_count", lambda: 64)
    for name in filter(re.compile("SLURM_|LSB_").match, list(os.environ)):
        monkeypatch.delenv(name)
    for name, value in variables.items():
        monkeypatch.setenv(name, value)
    assert available_cores() == cores


@pytest.mark.skipif(
    not os.environ.get("SELFCAL_TEST_SLURM_CONF"),
    reason="SELFCAL_TEST_SLURM_CONF names no test cluster",
)
@pytest.mark.parametrize("line", ["-c2", "--ntasks-per-node=2"])
def test_slurm_grants_what_the_directives_ask(line, monkeypatch):
    monkeypatch.setenv("SLURM_CONF", os.environ["SELFCAL_TEST_SLURM_CONF"])
    setup = ["echo $SLURM_CPUS_ON_NODE $SLURM_MEM_PER_CPU > part", "mv part granted", "exit"]
    lines = [line, "--mem-per-cpu=50M"]
    (queued,) = summary(*command("slurm", lines, dry_run=False, memory="1G", setup=setup))
    try:
        deadline = time.monotonic() + 120
        while not Path("granted").exists():
            assert time.monotonic() < deadline
            time.sleep(0.2)
    finally:
        subprocess.run(["scancel", "--quiet", queued["id"]], check=False)
    assert Path("granted").read_text() == "2 50\n"
