"""Files that a release wrote must open whole for ever. Add to formats/, and never change it."""

import shutil

import h5py
import pytest
from astropy.table import Table
from helpers import ROOT, datasets, run, summary, write

import selfcal_cli
from selfcal_cli.results.store import KINDS

V1 = ROOT / "tests" / "formats" / "v1"
V2, V3, V4 = (V1.with_name(name) for name in ("v2", "v3", "v4"))
FILES = sorted(V1.parent.glob("*/*.h5"))


@pytest.mark.parametrize("folder", [V1, V2, V3, V4], ids=lambda folder: folder.name)
def test_there_is_a_file_of_each_kind(folder):
    assert {selfcal_cli.read_result(path).kind for path in folder.glob("*.h5")} == set(KINDS)


@pytest.mark.usefixtures("_rough_figures")
@pytest.mark.parametrize("path", FILES, ids=lambda path: f"{path.parent.name}-{path.stem}")
def test_every_version_opens_whole(path):
    result = selfcal_cli.read_result(path)
    assert result.scenario.to_dict()["seed"] == 1
    for name, values in datasets(path).items():
        assert len(result[name]) == len(values)
        if values.dtype.names:
            assert Table.read(path, path=name).colnames == list(values.dtype.names)
    assert summary("compare", path, path.with_suffix(".json")) == []
    assert len(summary("report", path)) == len(result.summary)


def test_version_1_surveys_can_be_fitted():
    run("fit", V1 / "simulate.h5", "-o", "fit.h5")
    assert summary("compare", "fit.h5", V1 / "fit-surveys.json", "--rtol", 1e-4) == []


def test_a_version_1_fit_can_be_applied():
    row = Table.read(V1 / "fit-table.h5", path="observations")[0]
    stored = selfcal_cli.read_result(V1 / "fit-table.h5")
    (rate,) = stored["rates"]["rate"][stored["rates"]["source"] == row["source"]]
    write("t.csv", f"x,y,exposure,counts\n{row['x']},{row['y']},{row['exposure']},{row['model']}\n")
    run("apply", V1 / "fit-table.h5", "t.csv", "-o", "out.csv", "--flat", "flat.fits")
    assert Table.read("out.csv")["calibrated"][0] == pytest.approx(rate * row["time"])


def test_version_1_surveys_keep_the_geometry_of_their_preset():
    run("fit", V1 / "simulate-preset.h5", "-o", "fit.h5")
    assert summary("compare", "fit.h5", V1 / "simulate-preset-fit.json", "--rtol", 1e-4) == []


def test_a_version_1_result_is_still_the_finished_run_of_its_scenario():
    shutil.copy(V1 / "scan.h5", "scan.h5")
    with h5py.File("scan.h5") as file:
        write("s.yaml", file.attrs["scenario_as_written"])
    assert "already complete" in run("scan", "s.yaml", "-o", "scan.h5").stderr


def test_a_version_2_fit_with_terms_can_be_applied():
    stored = selfcal_cli.read_result(V2 / "fit-table.h5")
    run("apply", stored.path, V2 / "fit-table.csv", "-o", "out.csv", "--flat", "flat.fits")
    rows, rates = stored["observations"], dict(stored["rates"].iterrows("source", "rate"))
    expected = rows["counts"] / rows["model"] * rows["time"] * [rates[s] for s in rows["source"]]
    assert list(Table.read("out.csv")["calibrated"]) == pytest.approx(list(expected))


def test_a_version_3_fit_with_curves_and_offsets_knows_its_frames():
    stored = selfcal_cli.read_result(V3 / "fit-table.h5")
    frame = Table.read(V3 / "fit-table.csv")
    frame = frame[frame["frame"] == 2]
    frame["source", "x", "y", "time", "counts", "variance"].write("any-name.csv")
    run("apply", stored.path, "any-name.csv", "-o", "out.csv", "--flat", "flat.fits")
    out, rates = Table.read("out.csv"), dict(stored["rates"].iterrows("source", "rate"))
    rows = stored["observations"][stored["observations"]["exposure"] == "f2.csv"]
    linear = out["time"] * [rates[source] for source in out["source"]]
    assert list(out["zero_point"]) == [stored["zero_points"]["zero_point"][2]] * len(out)
    ratios = (rows["counts"] - out["offset"]) / (rows["model"] - out["offset"])
    assert list(out["calibrated"]) == pytest.approx(list(ratios * linear), rel=1e-4)


def test_a_version_4_fit_gives_its_light_curves_floors_and_doubts():
    solution = selfcal_cli.Solution.read(V4 / "fit-table.h5")
    with pytest.warns(UserWarning, match=r"11 row\(s\) have a zero point that the fit doubts"):
        applied = solution.apply(V4 / "fit-table.csv")
    assert list(solution.observations()["calibrated"]) == pytest.approx(list(applied["calibrated"]))
    assert list(solution.exposures()["floor"] > 0) == [True] * 12
