"""`submit`, against a stand-in for bsub and, where there is a test cluster, a real Slurm."""

import json
import os
import re
import subprocess
import time
from pathlib import Path

import pytest
from helpers import assert_same_numbers, refusal, run, save, stars, summary, write

SCENARIO = """
realizations: 210
sky: {sources_per_field: 15}
fit: {degree: 2}
"""
RESOURCES = "cluster={queue: long, account: nisp, time: 1:30:00, memory: 4G, cpus: 2, setup: [ml]}"
BSUB = 'n=$(ls | grep -c ^job); cat > job$n; echo "Job <4$n> is submitted to queue <q>."'
AWKWARD = 'it\'s a "$(touch ran)" %j $HOME'


def install(name, body, monkeypatch):
    """A stand-in for a scheduler's command."""
    Path("bin").mkdir(exist_ok=True)
    Path(write(f"bin/{name}", f"#!/bin/sh\n{body}\n")).chmod(0o755)
    monkeypatch.setenv("PATH", f"{Path('bin').absolute()}{os.pathsep}{os.environ['PATH']}")


def submit(scheduler, *options, more=()):
    return (
        "submit",
        "--scheduler",
        scheduler,
        "--shards",
        3,
        *options,
        "--",
        "scan",
        write("s.yaml", SCENARIO),
        *more,
    )


@pytest.mark.parametrize(
    ("scheduler", "extra", "directives"),
    [
        (
            "slurm",
            "--qos=low",
            [
                "--array=1-3",
                "--dependency=afterany:ARRAY_JOB_ID",
                "--partition=long",
                "--account=nisp",
                "--time=1:30:00",
                "--mem=4G",
                "--cpus-per-task=2",
                "--open-mode=append",
            ],
        ),
        (
            "lsf",
            "-sp 10",
            [
                '-J "selfcal-s-scan[1-3]"',
                '-w "ended(ARRAY_JOB_ID)"',
                "-q long",
                "-P nisp",
                "-W 1:30",
                "-M 4G",
                '-R "rusage[mem=4G]"',
                "-n 2",
                '-R "span[hosts=1]"',
            ],
        ),
    ],
)
def test_dry_run_prints_the_scripts(scheduler, extra, directives):
    more = [f"--set={RESOURCES}", f"--set=cluster.directives=['{extra}']"]
    lines = run(*submit(scheduler, "--dry-run", more=more)).stdout.splitlines()
    marker = {"slurm": "#SBATCH", "lsf": "#BSUB"}[scheduler]
    assert {f"{marker} {line}" for line in [*directives, extra]} | {"ml"} <= set(lines)
    assert os.listdir() == ["s.yaml"]


def headers(scheduler, **cluster):
    """The directives of the array and of the final job."""
    jobs = summary(*submit(scheduler, "--dry-run", more=[f"--set=cluster={json.dumps(cluster)}"]))
    return [re.findall(r"^#[A-Z]+ (.*)", job["script"], re.MULTILINE) for job in jobs]


@pytest.mark.parametrize(
    ("scheduler", "directives", "array", "final"),
    [
        (
            "slurm",
            ["--array=1-3%2", "#SBATCH --dependency afterok:7"],
            ["--array=1-3%2", "--dependency=afterok:7"],
            ["--dependency=afterany:ARRAY_JOB_ID,afterok:7"],
        ),
        (
            "slurm",
            ["--comment='a -d b' -a%1 --dep=afterok:7?afterok:8"],
            ["--array=1-3%1", "--dependency=afterok:7?afterok:8", "--comment='a -d b'"],
            ["--dependency=afterany:ARRAY_JOB_ID", "--comment='a -d b'"],
        ),
        (
            "lsf",
            ['-J "mine[1-3]%2"', "-w 'done(7) || done(8)'"],
            ['-J "mine[1-3]%2"', '-w "done(7) || done(8)"'],
            ['-J "mine-final"', '-w "ended(ARRAY_JOB_ID) && (done(7) || done(8))"'],
        ),
        ("lsf", ["-J mine"], ['-J "mine[1-3]"'], ['-J "mine-final"', '-w "ended(ARRAY_JOB_ID)"']),
    ],
)
def test_the_final_job_waits_whatever_the_directives(scheduler, directives, array, final):
    found = headers(scheduler, directives=directives)
    of_interest = re.compile("--array|--dep|--comment|-a|-d|-J|-w").match
    assert [list(filter(of_interest, lines)) for lines in found] == [array, final]


@pytest.mark.parametrize(
    ("limit", "for_lsf"),
    [
        ("90", "90"),
        ("12:00:00", "12:00"),
        ("0:00:01", "0:01"),
        ("2-0", "48:00"),
        ("1-12:30", "36:30"),
        ("1-00:59:30", "25:00"),
    ],
)
def test_a_time_is_the_same_to_both_schedulers(limit, for_lsf):
    assert f"--time={limit}" in headers("slurm", time=limit)[0]
    assert f"-W {for_lsf}" in headers("lsf", time=limit)[0]


@pytest.mark.parametrize(
    ("scheduler", "line", "unit"),
    [("slurm", "--time=12:00", "minutes"), ("lsf", "-W 12:00", "hours")],
)
def test_a_time_in_two_parts_keeps_its_meaning_with_a_warning(scheduler, line, unit):
    result = run(*submit(scheduler, "--dry-run", "--quiet", more=["--set=cluster.time=12:00"]))
    assert f"{line}\n" in result.stdout
    assert f"warning: cluster.time: 12:00 is read as 12 {unit} here" in result.stderr


def test_a_submitted_fit_keeps_its_options():
    command = ["fit", save(stars()), "--strict", "--scratch", "."]
    script = run("submit", "--scheduler=slurm", "--dry-run", "--", *command).stdout
    assert f"--scratch {Path.cwd()} --strict" in script


def test_lsf_memory_is_not_reserved_twice():
    lines = headers("lsf", memory="4G", directives=['-R "rusage[tmp=1:mem=2G]"'])[0]
    assert [line for line in lines if "rusage" in line] == ['-R "rusage[tmp=1:mem=2G]"']


def test_sbatchs_variables_do_not_beat_the_script(monkeypatch):
    install("sbatch", "env | grep ^SBATCH_ > variables; echo 1", monkeypatch)
    for name in ("OUTPUT", "ERROR", "ARRAY_INX", "TIMELIMIT", "ACCOUNT"):
        monkeypatch.setenv(f"SBATCH_{name}", "5")
    array, _ = summary(*submit("slurm", more=["--set=cluster.time=30"]))
    assert Path(array["logs"], "variables").read_text() == "SBATCH_ACCOUNT=5\n"


def test_a_log_of_the_users_own_is_the_one_printed(monkeypatch, tmp_path):
    install("sbatch", f'echo "$@" > {tmp_path}/arguments; echo 1', monkeypatch)
    more = [f"--set=cluster.directives=[-o {tmp_path}/%j.log]"]
    assert f"Logs: {tmp_path}\n" in run(*submit("slurm", more=more)).stdout
    assert f"--output={tmp_path}/%j.log" in Path("arguments").read_text()


@pytest.mark.slow
@pytest.mark.parametrize("name", ["fit", "plan"])
def test_a_tables_fit_and_a_plan_are_one_job(name, monkeypatch):
    install("bsub", BSUB, monkeypatch)
    scenario = write("s.yaml", SCENARIO + "cluster: {setup: [cd /]}")
    command = ["plan", scenario, "--set=realizations=5", "--set=requirement.max_exposures=8"]
    command += ["--set=requirement.at_most=1"]
    if name == "fit":
        command = ["fit", save(stars(), f"{AWKWARD}.csv"), "-c", scenario, "--full-covariance"]
    run(*command, "-o", "local.h5")
    (job,) = summary("submit", "--scheduler=lsf", "--", *command, "-o", "out.h5", "-j2")
    write("s.yaml", "fit: {degree: 1}")
    script = Path(job["logs"], "job0")
    assert '#BSUB -J "selfcal-out"\n' in script.read_text()
    assert "#BSUB -n 2\n" in script.read_text()
    subprocess.run(["bash", script], check=True)
    assert_same_numbers("local.h5", "out.h5")
    assert not list(Path().rglob("ran"))


@pytest.mark.parametrize(
    ("command", "message"),
    [
        (["scan", "level1"], "--shards"),
        (["fit", "absent.csv"], "no such file"),
        (["fit", "stars.csv", "-o", "old.h5"], "--force"),
        (["fit", "stars.csv", "--set=cluster.directives=[--array=1-2]"], "one job"),
        (["report", "old.h5"], "cannot be submitted"),
    ],
)
def test_what_cannot_be_submitted(command, message, monkeypatch):
    install("sbatch", "touch ran; echo 1", monkeypatch)
    write("stars.csv", "source,x,y")
    write("old.h5", "")
    assert message in refusal("submit", "--scheduler=slurm", "--", *command)


@pytest.mark.slow
def test_lsf_jobs_run_the_frozen_scenario_and_fill_holes(monkeypatch):
    install("bsub", BSUB, monkeypatch)
    output = Path(AWKWARD) / f"{AWKWARD}.h5"
    array, final = summary(*submit("lsf", more=["-o", output]))
    assert (array["id"], final["id"]) == ("40", "41")
    run("scan", "s.yaml", "-o", "whole.h5")
    write("s.yaml", "seed: 99")
    write("random.py", "raise SystemExit(9)")
    folder = Path(array["logs"])
    assert '#BSUB -w "ended(40)"' in (folder / "job1").read_text()
    for script, index in (("job0", "3"), ("job0", "1"), ("job1", "0")):
        subprocess.run(
            ["bash", script], cwd=folder, env=os.environ | {"LSB_JOBINDEX": index}, check=True
        )
    assert_same_numbers("whole.h5", output)
    assert not list(Path().rglob("ran"))


def test_a_refusal_is_passed_on_whole(monkeypatch):
    install(
        "sbatch",
        "echo 'sbatch: error: invalid partition' >&2; echo 'ask the admins' >&2; exit 1",
        monkeypatch,
    )
    assert (
        "sbatch: error: invalid partition\nask the admins" in run(*submit("slurm"), code=2).stderr
    )


@pytest.mark.parametrize(
    ("setting", "message"),
    [
        ("fit.degre=1", "did you mean"),
        ('cluster.queue="a\\ntouch ran"', "one word"),
        ('cluster.directives=["a\\nb"]', "one line"),
        ("cluster.directives=[--array=0-9]", "not the 1-3 that --shards makes"),
        ("cluster.directives=[--dependency]", "has no value"),
        ("cluster.directives=[--output=logs/a.log]", "no folder for the log"),
    ],
)
def test_the_scenario_is_checked_first(setting, message, monkeypatch):
    install("sbatch", "touch ran; echo 1", monkeypatch)
    assert message in refusal(*submit("slurm", more=[f"--set={setting}"]))


@pytest.mark.skipif(
    not os.environ.get("SELFCAL_TEST_SLURM_CONF"),
    reason="SELFCAL_TEST_SLURM_CONF names no test cluster",
)
@pytest.mark.parametrize("cancel", [False, True], ids=["whole", "one task cancelled"])
def test_on_slurm(cancel, monkeypatch):
    monkeypatch.setenv("SLURM_CONF", os.environ["SELFCAL_TEST_SLURM_CONF"])
    output = Path(AWKWARD) / "out.h5"
    # The tasks wait at a gate, so that the cancellation comes before any work.
    gate = "--set=cluster={memory: 500M, setup: ['until [ -e gate ]; do sleep 0.1; done']}"
    # None of these may keep the final job from waiting, or move the logs.
    directives = "--set=cluster.directives=[--array=1-3%2, --dependency=singleton, --chdir=/]"
    monkeypatch.setenv("SBATCH_OUTPUT", str(Path("elsewhere.log").absolute()))
    monkeypatch.setenv("SBATCH_ARRAY_INX", "1-2")
    write("random.py", "raise SystemExit(9)")
    array, final = summary(*submit("slurm", more=["-o", output, gate, directives]))
    try:
        if cancel:
            subprocess.run(["scancel", f"{array['id']}_2"], check=True)
        Path("gate").touch()
        run("scan", "s.yaml", "-o", "whole.h5")
        deadline = time.monotonic() + 120
        while subprocess.check_output(["squeue", "--noheader", "--jobs", final["id"]]):
            assert time.monotonic() < deadline
            time.sleep(0.3)
    finally:
        subprocess.run(["scancel", "--quiet", array["id"], final["id"]], check=False)
    assert_same_numbers("whole.h5", output)
    done = 140 if cancel else 210
    assert f"resuming: {done} / 210" in (Path(final["logs"]) / "final.log").read_text()
