"""The checks see the headers, name the simplest cause, and end in a verdict that holds."""

import re

import numpy as np
import pytest
from helpers import run, save, scenario
from mosaic import GRID, SCENARIO, Mosaic, failed, with_times

import selfcal_cli


def in_files(mosaic, header):
    """A file for each exposure, whose keywords are header(exposure) and 30 that mean nothing."""
    table, paths = mosaic.table["source", "x", "y", "counts", "variance"], []
    for number in np.unique(mosaic.table["exposure"]).tolist():
        frame = table[mosaic.table["exposure"] == number]
        frame.meta = {f"TEMP{n}": mosaic.rng.normal() for n in range(30)} | header(number)
        paths.append(save(frame, f"f{number:02}.fits"))
    return paths


def tilted(size, amount):
    def spoil(rows, _):
        rows["counts"] *= 1 + size * rows["x"] * amount(rows["exposure"])

    return spoil


HEADERS = {
    "FLATFILE": (lambda n: n % 3 == 0, lambda n: {"FLATFILE": f"flat_{int(n % 3 == 0)}.fits"}),
    "DATE-OBS": (lambda n: n / 20, lambda n: {"DATE-OBS": f"2026-03-{n + 1:02}T01:00:00"}),
}


@pytest.mark.parametrize("keyword", HEADERS)
def test_a_keyword_is_tried_like_a_column_and_its_remedy_works(keyword):
    amount, header = HEADERS[keyword]
    paths = in_files(Mosaic(0, stars=800, exposures=20, spoil=tilted(0.005, amount)), header)
    assert next(iter(failed(selfcal_cli.calibrate(paths, SCENARIO)[None]))) == f"keyword {keyword}"
    assert not failed(selfcal_cli.calibrate(paths, scenario(SCENARIO, fit__refine=True))[None])


def test_keywords_that_mean_nothing_raise_no_alarm():
    paths = in_files(Mosaic(0, stars=800, exposures=20), HEADERS["FLATFILE"][1])
    result = selfcal_cli.calibrate(paths, SCENARIO)[None]
    assert "keyword FLATFILE" in [check["name"] for check in result.checks]
    assert not failed(result)


def shutter(rows, _):
    with_times(rows, [1, 0.1, 0.3])
    rows["counts"] *= 1 + 0.002 * (1 - (rows["x"] ** 2 + rows["y"] ** 2) / 2) / rows["time"]


def test_a_shutter_is_not_a_background():
    mosaic = Mosaic(0, stars=1000, exposures=24, spoil=shutter)
    first = mosaic.fit(zero_points="exposure").checks[0]
    assert (first["name"], first["passed"]) == ("exposure time", False)
    assert first["remedy"] == [
        "table.define.inverse_time=1 / time",
        "fit.terms.shutter={degree: 2, times: inverse_time}",
    ]
    assert not failed(mosaic.fit(zero_points="exposure", refine=True))


def test_a_small_effect_fails_if_it_moves_the_response_far():
    """Two epochs of two fields, whose small dithers leave the rates to hide a change of tilt."""
    rng, count = np.random.default_rng(0), 12000
    source, exposure = np.divmod(np.arange(count * 4), 4)
    epoch = source % 2
    exposure += 4 * epoch
    x, y = rng.uniform(-0.9, 0.9, (2, count))[:, source] + rng.uniform(-0.1, 0.1, (2, len(source)))
    counts = rng.normal(1e5 * (1 + 0.002 * x * (2 * epoch - 1)), 316)
    table = {"source": source, "x": x, "y": y, "counts": counts, "error": 0 * x + 316}
    result = selfcal_cli.fit(table | {"epoch": epoch}, scenario(fit__degree=2))
    check = failed(result)["column epoch"]
    assert check["size"] < np.sqrt(np.mean(result.response(x, y)[1] ** 2))


def test_an_offset_a_colour_term_and_references_are_the_same_in_any_unit():
    mosaic = Mosaic(0, stars=400, exposures=20)
    mosaic.table["V"] = 25 - 2.5 * np.log10(mosaic.rates)[mosaic.table["source"]]
    columns = {"reference": "V", "reference_error": {"value": 0.02}, "reference_colour": "colour"}
    terms = {"sky": {"adds": "counts"}, "tint": {"degree": 1, "times": "colour"}}
    setup = scenario(SCENARIO, table__columns=columns, fit__terms=terms, fit__checks=False)
    expected = selfcal_cli.fit(mosaic.table, setup).response(*GRID)
    mosaic.table["counts"] *= 1e-15
    mosaic.table["variance"] *= 1e-30
    np.testing.assert_allclose(selfcal_cli.fit(mosaic.table, setup).response(*GRID), expected, 1e-4)


def test_a_surface_for_each_exposure_leaves_its_mean_in_the_flats_error():
    term, squares = {"degree": 1, "per": "exposure"}, []
    keys = {"truth__response": "flat", "sky__sources_per_field": 100, "fit__degree": 2}
    keys |= {"noise__terms__cloud": term | {"rms": 0.01}, "fit__terms__cloud": term}
    for number in range(40):
        setup = scenario("level1", fit__checks=number == 0, **keys)
        result = selfcal_cli.fit(selfcal_cli.simulate(setup, number), setup)
        values, errors = result.response(*GRID)
        squares.append([values.var(), np.mean(errors**2)])
        if number == 0:
            advice = failed(result)["amplification"]["advice"]
    real, claimed = np.sqrt(np.mean(squares, axis=0))
    assert 0.8 < real / claimed < 1.2
    assert "the term cloud has a copy for each exposure" in advice


def test_a_verdict_gives_a_level_only_where_it_has_a_measure():
    def verdict(mosaic):
        settings = ["fit={degree: 4, refine: true}", "focal_plane.layout=[4, 4]"]
        said = run("fit", save(mosaic.table), "-o", "fit.h5", "--force", settings=settings).stdout
        real = mosaic.errors(selfcal_cli.read_result("fit.h5").calibration())[0]
        return " ".join(said.split()), real

    def flagged(rows, _):
        rows["flags"] = 1 * (np.hypot(rows["x"] - 0.5, rows["y"]) < 0.4) * (rows["source"] % 2)
        rows["counts"] *= 1 + 0.01 * rows["flags"]

    said, real = verdict(Mosaic(0, stars=800, exposures=20, spoil=flagged))
    stated, level = map(float, re.search(r"error of (.*?)%: allow for about (.*?)%", said).groups())
    assert level > max(100 * real / 1.5, 1.25 * stated)
    said, _ = verdict(Mosaic(0, stars=800, exposures=20, floor=0.05))
    assert "its real error is unknown" in said
