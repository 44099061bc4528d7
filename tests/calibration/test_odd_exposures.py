"""An exposure that is not like the rest is placed rightly, or named. Its sound twin is not."""

import numpy as np
import pytest
from astropy.table import Table, vstack
from helpers import run, save, write
from mosaic import ROBUST, Mosaic, ensemble

import selfcal_cli

PIXELS = {"extent": {"x": [0, 2048], "y": [0, 2048]}}
ZERO_POINTS = {"degree": 3, "zero_points": "exposure"}
UNCHECKED = ZERO_POINTS | {"checks": False}  # a fit names an odd exposure without them


def frames(seed=0, **header):
    """Twelve exposures of one detector, in pixels, with their sources' places on the sky."""
    mosaic = Mosaic(seed, stars=1500, exposures=12)
    table, sky = mosaic.table, mosaic.rng.uniform(0, 0.1, (2, 1500))
    for name in ("counts", "variance"):
        table[name] /= mosaic.response(table["x"], table["y"]) / (1 - 0.05 * table["x"] ** 2)
    table["ra"], table["dec"] = sky[:, table["source"]]
    table["x"], table["y"] = 1024 * (table["x"] + 1), 1024 * (table["y"] + 1)
    table.meta = {"EXPTIME": 30.0} | header
    names = ("source", "x", "y", "counts", "variance", "ra", "dec")
    return [table[table["exposure"] == number][names] for number in range(12)]


def fitted(tables, fit=UNCHECKED, **section):
    paths = [save(table, f"f{number:02}.fits") for number, table in enumerate(tables)]
    solution = selfcal_cli.calibrate(paths, {"table": PIXELS | section, "fit": fit})
    solution.write("fit.h5", overwrite=True)
    return solution


def applied(path):
    return run("apply", "fit.h5", path, "-o", "out.fits", "--force").stderr


@pytest.mark.parametrize("fit", [{}, ROBUST, {"scatter": "auto"}], ids=["plain", "clip", "t"])
def test_sound_exposures_get_no_word(fit):
    tables = frames(XBINNING=2, FILTER="r")
    assert not fitted(tables, ZERO_POINTS | fit).messages
    assert "warning" not in applied("f03.fits")


@pytest.mark.parametrize(
    ("header", "scale", "shift", "words"),
    [
        ({"XBINNING": 2, "YBINNING": 2}, 0.5, 0, "the binning is"),
        ({"CCDSUM": "2 2"}, 0.5, 0, "the binning is"),
        ({"BINNING": "2x2"}, 0.5, 0, "the binning is"),
        ({"HIERARCH ESO DET WIN1 BINX": 2}, 0.5, 0, "the binning is"),
        ({"SUBSTRT1": 501, "SUBSTRT2": 501}, 1, -500, "(500, 500)"),
    ],
)
def test_another_readout_is_named_in_the_fit_and_when_applied(header, scale, shift, words):
    tables = frames()
    for axis in "xy":
        tables[3][axis] = tables[3][axis] * scale + shift
    tables[3].meta |= header
    said = [text for text in fitted(tables, UNCHECKED | ROBUST).messages if words in text]
    assert "f03.fits" in said[0]
    assert words in applied("f03.fits")
    assert "warning" not in applied("f04.fits")


def test_binned_positions_can_be_converted_as_the_warning_says():
    tables = frames(XBINNING=1)
    expected = fitted(tables)[None].coefficients
    tables[3].meta["XBINNING"] = 2
    tables[3]["x"] /= 2
    solution = fitted(tables, ZERO_POINTS, define={"x": "x * XBINNING"})
    assert solution[None].coefficients == pytest.approx(expected)
    assert not solution.messages


def test_a_column_of_binnings_names_its_exposure():
    tables = frames()
    for number, table in enumerate(tables):
        table["frame"], table["binning"] = f"n{number}", 2 if number == 5 else 1
    assert "the binning is mostly 1, but not in n5: 2" in fitted([vstack(tables)]).messages[0]
    assert "the binning is 2 in b.fits, but the fit's is 1" in applied(
        save(frames(CCDSUM="2 2")[0], "b.fits")
    )


@pytest.mark.parametrize("keyword", ["FILTER", "BAND", "INSFLNAM"])
def test_another_filter_is_named_with_the_fits(keyword):
    tables = frames(**{keyword: "r"})
    fitted(tables)
    tables[3].meta[keyword] = "g"
    assert "the filter is g in g.fits, but the fit's is r" in applied(save(tables[3], "g.fits"))
    for table in tables[:6]:
        table.meta[keyword] = "g"
    assert "set fit.by: filter" in fitted(tables, UNCHECKED).messages[0]
    assert list(fitted(tables, {"degree": 2, "by": "filter", "checks": False})) == ["g", "r"]
    assert "warning" not in applied("f03.fits")


@pytest.mark.parametrize(
    "fit",
    [ROBUST, {}, {"scatter": "auto"}, ROBUST | {"zero_point_prior": 0.1}],
    ids=["clip", "plain", "t", "prior"],
)
@pytest.mark.parametrize("chance_matches", [0, 1, 6])
def test_wrong_astrometry_is_named_and_gets_no_confident_zero_point(fit, chance_matches):
    tables = frames()
    for table in tables:
        del table["source"]
    tables[5]["dec"] += 0.2
    for name in ("ra", "dec"):
        tables[5][name][:chance_matches] = tables[6][name][100:][:chance_matches]
    solution = fitted(tables, UNCHECKED | fit, match_radius=0.05)
    assert any("f05.fits" in text for text in solution.messages)
    table = solution[None].zero_points
    for _, zero_point, error in table[table["group"] == "f05.fits"]:
        assert abs(np.log(zero_point / np.median(table["zero_point"]))) < 4 * error / zero_point
        assert "that the fit doubts" in applied("f05.fits")


def test_an_exposure_that_loses_most_of_its_rows_is_named():
    tables = frames()
    tables[2]["x"] += 1500
    assert any("few rows are usable in the exposure f02.fits" in t for t in fitted(tables).messages)


def test_misplaced_rows_are_named_without_a_word_from_their_header():
    tables = frames()
    tables[4]["x"] /= 4
    said = fitted(tables, UNCHECKED | ROBUST).messages
    assert any("in the exposure f04.fits" in text for text in said)


def test_a_file_off_the_field_does_not_stop_the_others():
    tables = frames()
    fitted(tables)
    tables[0]["x"] += 5000
    done = run("apply", "fit.h5", save(tables[0], "off.fits"), "f01.fits", "-o", "out")
    assert "off.fits: no row gets a response" in done.stderr
    assert np.isfinite(Table.read("out/f01.fits")["calibrated"]).all()


@pytest.mark.parametrize("by", ["night", "mjd"])
@pytest.mark.parametrize("nights", [1, 2])
def test_a_night_that_alone_links_two_fields_is_told(by, nights):
    table = ensemble(0, stars=100, exposures=40)[0]
    night = table["exposure"] // 4
    table[by] = 60000 + night + (table["exposure"] % 4 / 20 if by == "mjd" else 0)
    table = table[(table["source"] % 2 == night // 5) | (night < nights)]
    write("s.yaml", "fit: {degree: 0, zero_points: exposure, errors: jackknife}")
    said = run("fit", save(table), "-c", "s.yaml").stderr
    assert ("by night is all that links two sets" in said) == (nights == 1)
