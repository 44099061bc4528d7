"""Python does with tables what the shell does, and each reads the other's files."""

import ast
import gc
import re
import tempfile
from pathlib import Path

import h5py
import numpy as np
import pytest
from astropy.coordinates import SkyCoord
from astropy.io import fits
from astropy.table import Table
from helpers import ROOT, assert_same_numbers, datasets, run, save, stars, summary, write
from mosaic import Mosaic
from numpy.testing import assert_allclose, assert_array_equal

import selfcal_cli as sc
from selfcal_cli.calibration.fitting import table_fit

SCENARIO = """
focal_plane: {layout: [4, 4]}
table: {columns: {reference: V, reference_error: {value: 0.02}}}
fit: {degree: 2, by: filter, zero_points: exposure, terms: {tint: {degree: 1, times: colour}}}
"""


@pytest.fixture
def files():
    """A folder with a file for each exposure, in two filters of which one's label starts
    another's.
    """
    mosaic = Mosaic(3, stars=300, exposures=16, colour=0.01)
    table = mosaic.table
    table["V"] = (25 - 2.5 * np.log10(mosaic.rates) + mosaic.rng.normal(0, 0.02, 300))[
        table["source"]
    ]
    table["filter"] = np.where(table["exposure"] % 2, "g", "g: wide")
    Path("night").mkdir()
    for rows in table.group_by("exposure").groups:
        rows[[name for name in table.colnames if name != "exposure"]].write(
            f"night/f{rows['exposure'][0]:02d}.ecsv"
        )
    write("s.yaml", SCENARIO)
    return "night"


def assert_same_columns(first, second):
    assert first.colnames == second.colnames
    for name in first.colnames:
        assert_array_equal(first[name], second[name], name)


def assert_same_flat(hdus, path):
    """But for the name of the fit's file, in the history."""
    assert fits.FITSDiff(hdus, path, ignore_keywords=["HISTORY"]).identical
    for number, hdu in enumerate(hdus):
        ours, theirs = (
            [re.sub("^Fit: [^,]*", "", line) for line in header.get("HISTORY", [])]
            for header in (hdu.header, fits.getheader(path, number))
        )
        assert ours == theirs


def test_python_and_the_shell_give_the_same_columns_from_each_others_files(files):
    run("fit", files, "-c", "s.yaml", "-o", "shell.h5")
    fresh = sc.calibrate(files, "s.yaml")
    fresh.write("python.h5")
    assert_same_numbers("shell.h5", "python.h5")
    assert run("fit", files, "-c", "s.yaml", "-o", "python.h5").exit_code == 0  # it is that run

    run("apply", "python.h5", "night/f03.ecsv", "-o", "out.ecsv", "--flat", "flat.fits")
    expected = Table.read("out.ecsv")
    assert np.isfinite([expected["zero_point"], expected["calibrated_magnitude"]]).all()
    for solution in (fresh, sc.Solution.read("shell.h5")):
        assert list(solution) == ["g", "g: wide"]
        assert_same_columns(solution.apply("night/f03.ecsv"), expected)
        assert_same_columns(solution.apply(Table.read("night/f03.ecsv")), expected)
        assert_same_flat(solution.flat(), "flat.fits")
        assert_same_columns(solution.residuals(), sc.read_result("shell.h5")["observations"])
        by_label = sc.read_result("python.h5").calibration("g: wide")
        assert_same_columns(solution["g: wide"].rates, by_label.rates)
        assert by_label.chi2 == solution.summary["chi2"][1]


def test_a_groups_messages_are_its_own_whatever_its_label(files):
    solution = sc.calibrate(files, sc.load_scenario("s.yaml", {"fit.terms": {}}))
    solution.write("fit.h5")
    for each in (solution, sc.Solution.read("fit.h5")):
        for label, calibration in each.items():
            failed = [check for check in calibration.checks if not check["passed"]]
            said = [text for text in calibration.messages if "check failed" in text]
            assert len(said) == len(failed) > 0
            assert all(text.startswith(f"{label}: check failed") for text in said)
    assert "r" not in solution
    with pytest.raises(sc.InputError, match="has no group 'r'; choose from g, g: wide"):
        solution["r"]


@pytest.mark.parametrize("version", ["v1", "v2", "v3"])
def test_any_releases_solution_is_read_and_written_again(version):
    path = ROOT / "tests" / "formats" / version / "fit-table.h5"
    old = sc.Solution.read(path)
    old.write("again.h5")
    assert summary("compare", "again.h5", path.with_suffix(".json")) == []
    assert datasets("again.h5").keys() == datasets(path).keys()
    again = sc.Solution.read("again.h5")
    assert again.messages == old.messages
    assert_same_columns(again.residuals(), old.residuals())


def test_a_large_solution_outlives_its_scratch_files(monkeypatch, tmp_path):
    in_memory = sc.calibrate(save(stars()))
    monkeypatch.setattr(table_fit, "IN_MEMORY_BYTES", 0)
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    on_disk = sc.calibrate("stars.csv", jobs=1)
    assert_allclose(on_disk[None].rates["error"], in_memory[None].rates["error"])
    assert_allclose(on_disk.residuals()["pull"], in_memory.residuals()["pull"])
    del on_disk
    gc.collect()
    assert [path.name for path in tmp_path.iterdir()] == ["stars.csv"]


def test_tables_in_memory_are_exposures_and_keep_their_columns():
    table = stars()
    tables = [Table(rows) for rows in table.group_by("exposure").groups]
    for each in tables:
        del each["exposure"]
    solution = sc.calibrate(tables, {"fit": {"zero_points": "exposure", "zero_point_prior": 0.01}})
    points = dict(solution[None].zero_points.iterrows("group", "zero_point"))
    tables[4]["place"] = SkyCoord(np.zeros(len(tables[4])), 0, unit="deg")
    calibrated = solution.apply(tables[4])
    assert isinstance(calibrated["place"], SkyCoord)
    assert set(calibrated["zero_point"]) == {points["table 5"]}
    assert "calibrated" not in tables[4].colnames
    with pytest.warns(UserWarning, match="1 of 2 rows get no response"):
        solution.apply({"x": [0.0, 5.0], "y": [0.0, 0.0]})


def test_a_solution_replaces_no_file_unasked_and_notices_when_its_own_is_replaced():
    sc.calibrate(stars()).write("fit.h5")
    stored, other = sc.Solution.read("fit.h5"), sc.calibrate(stars(seed=2))
    with pytest.raises(sc.InputError, match="overwrite=True"):
        other.write("fit.h5")
    other.write("fit.h5", overwrite=True)
    with pytest.raises(sc.InputError, match="has changed since it was read"):
        stored.residuals()


def test_only_the_reader_and_the_writer_name_the_paths_of_a_tables_fit(files):
    """Campaigns share some of the names, so modules that read simulations may use those."""
    run("fit", files, "-c", "s.yaml", "-o", "fit.h5", "--set=fit={reserve: 0.2}")
    with h5py.File("fit.h5") as file:
        of_tables = {*file, *file.attrs, "refined", "unmeasured", "full_covariance"}
    of_campaigns = set()
    for kind in ("fit-surveys", "simulate", "validate"):
        with h5py.File(ROOT / "tests" / "formats" / "v3" / f"{kind}.h5") as file:
            of_campaigns |= {*file, *file.attrs}
    assert {"checks", "columns", "coverage"} < of_tables - of_campaigns
    for path in (ROOT / "selfcal_cli").rglob("*.py"):
        text = path.read_text(encoding="utf-8")
        if path.match("solution/file.py"):
            continue
        if path.parent.parent.name == "calibration" or path.name == "table_figures.py":
            assert "results.store" not in text, path
        if "results.store" in text or "import store" in text:
            calls = [node for node in ast.walk(ast.parse(text)) if isinstance(node, ast.Call)]
            named = {
                getattr(call.args[0], "value", None)
                for call in calls
                if call.args and getattr(call.func, "attr", "") in READING_AND_WRITING
            }
            assert not named & (of_tables - of_campaigns), path


READING_AND_WRITING = ("read", "value", "text", "has", "length", "slabs", "put", "append")
