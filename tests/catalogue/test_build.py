"""From a table's rows to observations: their ids, their places, and those left out."""

from pathlib import Path

import numpy as np
import pytest
from astropy.table import MaskedColumn, Table
from clean_table import CSV, HEADER, ROWS, TABLE, assert_clean, fitted
from helpers import GAINS, refusal, run, save, scenario, stars, write

import selfcal_cli


def test_a_file_for_each_exposure_names_it():
    for group in TABLE.group_by("exposure").groups:
        save(
            group["source", "x", "y", "time", "counts", "variance"],
            f"e{group['exposure'][0]:02}.fits",
        )
    files = sorted(Path().glob("e*.fits"))
    row = fitted(*files, settings=["fit.zero_points=exposure"])
    assert row["chi2"] == pytest.approx(
        selfcal_cli.fit(TABLE, scenario(fit={"degree": 2, "zero_points": "exposure"})).chi2
    )
    assert list(Table.read("fit.h5", path="zero_points")["group"]) == [file.name for file in files]


def test_integer_ids_join_those_that_passed_through_floats():
    first, second = TABLE[::2].copy(), TABLE[1::2].copy()
    second["source"] = second["source"].astype(float)
    assert_clean(save(first, "a.csv"), save(second, "b.csv"))


def test_pixels_need_an_extent_and_are_never_clamped():
    table = TABLE.copy()
    table["x"], table["y"] = 400 * (table["x"] + 1), 100 * (table["y"] + 1)
    table.add_row(dict(table[0]) | {"x": 801})
    assert "extent" in refusal("fit", save(table))
    assert_clean("stars.csv", settings=["table.extent={x: [0, 800], y: [0, 200]}"])
    assert Table.read("fit.h5", path="observations")["reason"][-1] == "outside"


def test_gains_from_labels_alone_and_from_pixels_on_placed_detectors():
    table = stars("level3", sky__sources_per_field=60)
    expected = selfcal_cli.fit(table, scenario("level3"))
    assert list(expected.gains.values()) == pytest.approx(GAINS, abs=0.005)
    table["detector"] = np.array(list("ABCD"))[table["detector"].astype(int)]
    by_label = selfcal_cli.fit(table, scenario(focal_plane__reference="D"))
    # The upper detectors are read out upside down.
    ends = {
        "A": ([-1, -0.05], [1, 0.05]),
        "B": ([0.05, 1], [1, 0.05]),
        "C": ([-1, -0.05], [-1, -0.05]),
        "D": ([0.05, 1], [-1, -0.05]),
    }
    for row in table:
        for axis, (first, last) in zip("xy", ends[row["detector"]], strict=True):
            row[axis] = 2048 * (row[axis] - first) / (last - first)
    placed = scenario(
        focal_plane__detectors=[{"name": name, "x": x, "y": y} for name, (x, y) in ends.items()],
        table={"frame": "detector", "extent": {"x": [0, 2048], "y": [0, 2048]}},
    )
    assert (
        "table.frame: detector"
        in run("fit", save(table), settings=["table.extent={x: [0, 2048], y: [0, 2048]}"]).stderr
    )
    for result in (by_label, selfcal_cli.fit(table, placed)):
        assert result.gains == pytest.approx(
            dict(zip("ABCD", expected.gains.values(), strict=True))
        )
        assert result.coefficients == pytest.approx(expected.coefficients, abs=1e-9)


@pytest.mark.parametrize(
    "name",
    [lambda n: 4_000_000_000_000_000_001 + n, lambda n: "0" * (n % 3) + str(n // 3)],
    ids=["Gaia", "007"],
)
def test_ids_stay_exact(name):
    table = TABLE.copy()
    table["source"] = [name(int(n)) for n in TABLE["source"]]
    assert_clean(save(table))
    assert set(selfcal_cli.read_result("fit.h5")["rates"]["source"].tolist()) == set(
        table["source"].tolist()
    )


def test_ids_that_a_spreadsheet_rounded_are_refused():
    assert "lost digits" in refusal("fit", write("t.csv", f"{HEADER}\n4.00012E+18,0,0,0,1,5,5\n"))


def test_sources_are_matched_across_zero_right_ascension():
    table = TABLE.copy()
    jitter = np.random.default_rng(0).uniform(-1, 1, (2, len(table))) * 0.3 / 3600
    table["RA"], table["Dec"] = jitter[0] % 360, table["source"] / 100 + jitter[1]
    del table["source"]
    assert_clean(save(table), settings=["table.match_radius=1"])


def test_bad_rows_are_left_out_and_counted_by_reason():
    table = Table(TABLE, masked=True)
    table["flag"] = MaskedColumn(np.zeros(len(table), int))
    faults = [
        {"flag": 4},
        {"counts": np.nan},
        {"x": np.inf},
        {"variance": 0},
        {"variance": -1},
        {"counts": -9999},
        {"time": 0},
        {},
    ]
    for fault in faults:
        table.add_row(dict(table[0]) | fault)
    table["y"].mask[-1] = True
    assert_clean(save(table, "t.ecsv"))
    counted = (
        "1 flagged, 1 with a sentinel value, 3 masked, blank or not finite, "
        "2 without a positive variance, 1 without a positive time"
    )
    assert counted in run("fit", "t.ecsv").stderr


def test_magnitude_99_is_left_out_and_negative_counts_are_not():
    table = TABLE.copy()
    table["counts"][0] = -5
    assert fitted(save(table))["observations"] == len(table)
    table["mag"], table["mag_err"] = np.r_[99, 25 - 2.5 * np.log10(table["counts"][1:])], 0.01
    del table["counts", "variance"]
    assert fitted(save(table))["observations"] == len(table) - 1


def test_repeated_rows_get_a_warning():
    assert "2 repeated row(s)" in run("fit", write("t.csv", CSV + "\n".join(ROWS[:2]))).stderr
