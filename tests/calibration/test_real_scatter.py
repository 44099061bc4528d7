"""Learned scatter and the robust start on other people's measurements."""

import os
from pathlib import Path

import numpy as np
import pytest
from astropy.table import Table
from helpers import scenario
from mosaic import ROBUST

import selfcal_cli

DATA = Path(os.environ.get("SELFCAL_TEST_DATA", "no-such-folder")).absolute()
pytestmark = [
    pytest.mark.skipif(not DATA.is_dir(), reason="SELFCAL_TEST_DATA names no folder of real data"),
    pytest.mark.slow,
]
ZERO_POINTS = {"degree": 0, "zero_points": "exposure", "checks": False}
LEARNED = {"scatter": "auto"}


def fits_of_halves(table, column, setup, splits):
    rng, values = np.random.default_rng(0), np.unique(table[column])
    for _ in range(splits):
        chosen = np.isin(table[column], rng.permutation(values)[: len(values) // 2])
        yield [selfcal_cli.fit(table[rows], setup) for rows in (chosen, ~chosen)]


def feder():
    table = Table.read(DATA / "feder" / "2014-12-29-ey-uma-9.fits")
    names = {"source": "star_id", "exposure": "file", "mag": "mag_inst_R", "error": "mag_error"}
    return Table({role: np.array(table[name]) for role, name in names.items()})


def lco():
    return Table.read(DATA / "lco" / "afvel.csv")


@pytest.mark.parametrize(("read", "most"), [(feder, 0.0033), (lco, 0.03)], ids=["feder", "lco"])
def test_halves_agree_on_the_zero_points(read, most):
    variances = []
    for pair in fits_of_halves(read(), "source", scenario(fit=ZERO_POINTS | LEARNED), 10):
        one, other = (each.zero_points for each in pair)
        _, first, second = np.intersect1d(one["group"], other["group"], return_indices=True)
        variances.append(np.var(np.log(one["zero_point"][first] / other["zero_point"][second])))
    assert np.sqrt(np.mean(variances)) < most


def test_one_false_match_does_not_set_lcos_exposure_11():
    table = lco()
    result = selfcal_cli.fit(table[table["half"] == 0], scenario(fit=ZERO_POINTS | ROBUST))
    assert result.zero_points["zero_point"][11] == pytest.approx(0.12, rel=0.1)


def test_lowells_halves_agree_better_than_with_clipping():
    table = Table.read(DATA / "lowell" / "allsky.csv")
    table = table[table["flag"] == 0]
    columns = {"reference": "V", "reference_error": {"value": 0.05}, "reference_colour": "BV"}
    keys = {f"table__columns__{role}": column for role, column in columns.items()}
    keys |= {"fit__checks": False, "fit__normalise": "mean"}
    differences = []
    for scatter in ("auto", "stated"):
        setup = scenario(DATA / "lowell" / "allsky.yaml", fit__scatter=scatter, **keys)
        pairs = fits_of_halves(table, "star", setup, 10)
        flats = np.array([[f.response(table["x"], table["y"])[0] for f in pair] for pair in pairs])
        differences.append(np.sqrt(np.nanmean((flats[:, 0] - flats[:, 1]) ** 2)))
    assert differences[0] < 0.9 * differences[1]
