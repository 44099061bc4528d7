"""DAOPHOT's files of one width and several meanings, laid out as its Fortran writes them."""

import gzip
from pathlib import Path

import numpy as np
import pytest
from helpers import refusal, run, write
from numpy.testing import assert_allclose

import selfcal_cli
from selfcal_cli.formats.readers import read_table

PLACE = "      7  219.110   30.895"
FOUND = {"id": 7, "x": 219.11, "y": 30.895, "mag": 16.934}
PROFILE = "   16.934   0.0935 1613.224       4.    0.872    0.040"
FITTED = {"mag_err": 0.0935, "sky": 1613.224, "iterations": 4, "chi": 0.872, "sharp": 0.04}
MASTER = {"id": 7, "master_x": 219.11, "master_y": 30.895}


def saved(name, lines, kind=1):
    return write(name, f" NL    NX    NY\n  {kind}  2048  2048\n\n" + "\n".join(lines) + "\n")


def rows_of(path):
    columns = read_table(Path(path), bool).columns
    return {name: column.numbers().tolist() for name, column in columns.items()}


def raw(star, values):
    """FORMAT (I7, 2A9, 12F9.4:/ (25X, 12F9.4))"""
    fields = [f"{value:9.4f}" for value in values]
    lines = ["".join(fields[start : start + 12]) for start in range(0, len(fields), 12)]
    return f"{star:7}{PLACE[7:]}" + ("\n" + " " * 25).join(lines)


@pytest.mark.parametrize(
    ("suffix", "kind", "fields", "values"),
    [
        *((suffix, 1, PROFILE, FITTED) for suffix in ("als", "alf", "nst", "pk", "txt")),
        ("coo", 1, "   16.934    0.313    0.873", {"sharp": 0.313, "round": 0.873}),
        ("txt", 1, "   16.934    0.313    0.873", {"sharp": 0.313, "round": 0.873}),
        (
            "coo",
            3,
            "  16.9340   0.3130   0.8730   1.2000",
            {"sharp": 0.313, "round": 0.873, "round2": 1.2},
        ),
        ("coo", 1, "   16.934   0.0935", {"mag_err": 0.0935}),
        ("lst", 3, "   16.934   0.0935", {"mag_err": 0.0935}),
        ("lst", 3, "   16.934   0.0935    0.315", {"mag_err": 0.0935, "mag_difference": 0.315}),
        ("nei", 3, "   16.934    3.224", {"sky": 3.224}),
    ],
)
def test_the_files_of_one_frame(suffix, kind, fields, values):
    found = rows_of(saved(f"t.{suffix}", [PLACE + fields], kind))
    assert found == {name: [value] for name, value in (FOUND | values).items()}


@pytest.mark.parametrize("name", ["t.raw", "t.COR", "t.txt"])
@pytest.mark.parametrize("frames", [1, 2, 3, 5, 6, 13])
def test_daomasters_magnitudes_of_each_frame(name, frames):
    expected = {}
    for frame in range(1, frames + 1):
        expected |= {f"mag_{frame}": 10.25 + frame, f"mag_err_{frame}": frame / 100}
    expected |= {"chi": 1234.5, "sharp": -100.25}  # these touch the fields before them
    found = rows_of(saved(name, [raw(7, expected.values())] * 2))
    assert found == {name: [value] * 2 for name, value in (MASTER | expected).items()}


def test_daomasters_means():
    fields = "   16.934   0.0935   0.1200       6.    0.872    0.040     1.25    0.500"
    Path("t.mag.gz").write_bytes(gzip.compress(Path(saved("t", [PLACE + fields])).read_bytes()))
    means = {"mag": 16.934, "mag_err": 0.0935, "scatter": 0.12, "frames": 6, "chi": 0.872}
    means |= {"sharp": 0.04, "variability": 1.25, "blunder": 0.5}
    assert rows_of("t.mag.gz") == {name: [value] for name, value in (MASTER | means).items()}


def test_a_raw_file_gives_zero_points_and_no_flat():
    offsets = np.linspace(-0.3, 0.3, 7)
    stars = np.stack(np.broadcast_arrays(12 + np.arange(30)[:, None] / 10 + offsets, 0.01), -1)
    stars[3, 2] = 99.9999, 9.9999
    path = saved("t.raw", [raw(n, [*star.flat, 1, 0]) for n, star in enumerate(stars, 1)])
    keys = ['table.columns={exposure: "*", magnitude: "mag_*"}', "fit.zero_points=exposure"]
    assert "master_x" in refusal("fit", path, settings=keys)
    run("fit", path, "-o", "fit.h5", settings=[*keys, "fit.degree=0"])
    found = selfcal_cli.read_result("fit.h5").calibration().zero_points["zero_point"]
    assert_allclose(found / found[3], 10 ** (-0.4 * offsets), rtol=1e-4)


@pytest.mark.parametrize(
    ("name", "lines", "message"),
    [
        ("t.raw", [raw(1, [1] * 5)], "first star has 8 fields"),
        ("t.raw", [raw(1, [1] * 14), raw(2, [1] * 12)], "line 6: has 15 fields"),
        ("t.coo", [PLACE + "    0.313" * 6], "first star has 9 fields"),
    ],
)
def test_an_unknown_layout_is_refused(name, lines, message):
    assert message in refusal("fit", saved(name, lines))
