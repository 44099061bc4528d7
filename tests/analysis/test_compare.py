import json
from pathlib import Path

import numpy as np
import pytest
from helpers import ROOT, refusal, run, save, stars, summary, write

PINNED = sorted((ROOT / "campaigns" / "pinned").glob("*.yaml"))


def scan(*settings, output="out.h5"):
    run("scan", "level3", "-o", output, "--force", settings=["realizations=100", *settings])
    return output


pytestmark = pytest.mark.xdist_group("compare")  # one process, so that `baseline` is made once


@pytest.fixture(scope="module")
def baseline(tmp_path_factory):
    folder = tmp_path_factory.mktemp("pinned")
    run("compare", scan(output=folder / "first.h5"), folder / "baseline.json", "--update")
    return folder / "baseline.json"


@pytest.mark.parametrize("path", PINNED, ids=lambda path: path.stem)
def test_pinned_scenarios(path):
    pinned = json.loads(path.with_suffix(".json").read_text())
    run(pinned["kind"], path, "-o", "out.h5")
    loose = ["--statistical"] * (pinned["numpy_version"] != np.__version__)
    assert summary("compare", "out.h5", path.with_suffix(".json"), *loose) == []


def test_a_rerun_passes(baseline):
    assert "PASSED" in run("compare", scan(), baseline).stdout


def test_one_percent_more_noise_fails_and_shows_what_moved(baseline):
    result = run("compare", scan("noise.constant=1010"), baseline, code=1)
    assert "mad_median" in result.stdout
    assert "noise.constant (1000.0 -> 1010.0)" in result.stderr


@pytest.mark.parametrize("seed", [2, 3, 4])
def test_another_seed_passes_only_statistically(baseline, seed):
    run("compare", scan(f"seed={seed}"), baseline, code=1)
    assert "PASSED" in run("compare", "out.h5", baseline, "--statistical").stdout


def test_half_the_exposures_fail_statistically(baseline):
    rows = summary(
        "compare", scan("exposures.count=10", "seed=2"), baseline, "--statistical", code=1
    )
    assert {"ndof_median", "cad_median"} <= {row["value"] for row in rows}


def test_a_tight_failure_under_another_numpy_says_so(baseline):
    write("old.json", baseline.read_text().replace(np.__version__, "1.0.0"))
    assert "NumPy 1.0.0" in run("compare", scan("seed=2"), "old.json", code=1).stderr


def test_a_mirrored_response_fails():
    table = stars()
    run("fit", save(table), "-o", "fit.h5")
    run("compare", "fit.h5", "fit.json", "--update")
    table["x"] *= -1
    run("fit", save(table), "-o", "fit.h5", "--force")
    assert "q_1" in run("compare", "fit.h5", "fit.json", code=1).stdout


def test_a_missing_cell_fails(baseline):
    assert "absent" in run("compare", scan("scan.fit.degree=[6]"), baseline, code=1).stdout


def test_other_files_are_not_taken_for_baselines():
    scan("realizations=2")
    assert "--update" in refusal("compare", "out.h5", "missing.json")
    assert "not a selfcal baseline" in refusal("compare", "out.h5", write("notes.txt", "precious"))
    assert "--force" in refusal("compare", "out.h5", "notes.txt", "--update")
    assert Path("notes.txt").read_text() == "precious"
