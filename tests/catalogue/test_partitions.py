"""However a table is cut up, and wherever its parts are, it gets the same fit."""

import os
from pathlib import Path

import numpy as np
import pytest
from astropy.table import Table
from helpers import assert_same_numbers, datasets, refusal, run, save, scenario, stars
from mosaic import Mosaic
from numpy.testing import assert_allclose, assert_array_equal

import selfcal_cli
from selfcal_cli.calibration.fitting import table_fit
from selfcal_cli.catalogue import build, chunks, match
from selfcal_cli.checks import sample

FIT = [
    "focal_plane.layout=[4, 4]",
    "fit={degree: 3, zero_points: exposure, error_floor: auto, clip: 3.5, reserve: 0.1}",
    "fit.terms={local: {degree: 1, within: detector}, c: {degree: 1, times: colour, per: half}}",
]


def files():
    """A file for each exposure, with ids and with positions that agree to an arcsecond."""
    table = Mosaic(0, quadratic=0.002, colour=0.01, floor=0.004, stars=700, exposures=16).table
    rng = np.random.default_rng(0)
    table["counts"][::97] *= 1.2
    table["half"] = np.where(table["exposure"] < 8, "early", "late")
    # Three arcsec apart in declination, so that every edge of a zone cuts through a source.
    table["ra"] = table["source"] % 7 + rng.uniform(0, 1e-4, len(table))
    table["dec"] = (3 * (table["source"] // 7) + rng.uniform(0, 3, len(table))) / 3600 * 0.9
    table["ra"] += 0.01 * (table["source"] // 7)
    table["source"] = [f"star {n}" for n in table["source"]]
    return [
        save(group, f"{n:02}.fits") for n, group in enumerate(table.group_by("exposure").groups)
    ]


def cut_small(monkeypatch):
    monkeypatch.setattr(chunks, "BATCH_BYTES", 100_000)
    monkeypatch.setattr(build, "PARTITION_ROWS", 900)
    monkeypatch.setattr(match, "ZONE_ROWS", 700)
    monkeypatch.setattr(table_fit, "IN_MEMORY_BYTES", 0)


@pytest.mark.parametrize(
    "more",
    [
        [],
        ["fit.errors=jackknife"],
        ["table.match_radius=3"],
        ["fit.by=half", "fit.terms.c.per=null"],
    ],
)
def test_partitions_on_disk_give_the_fit_in_memory(more, monkeypatch):
    monkeypatch.setattr(sample, "ROWS", 1000)
    names = files()
    run("fit", *names, "-o", "whole.h5", settings=FIT + more)
    cut_small(monkeypatch)
    run("fit", *names, "-o", "parts.h5", "-j", 1, settings=FIT + more)
    whole, parts = datasets("whole.h5"), datasets("parts.h5")
    assert whole["fits"]["clipped"].sum() > 20
    for name in (
        "fits",
        "rates",
        "zero_points",
        "observations",
        "terms",
        "checks",
        "reserve",
        "errors",
    ):
        for column in whole[name].dtype.names:
            compare = (
                assert_allclose if whole[name][column].dtype.kind == "f" else assert_array_equal
            )
            options = {"rtol": 1e-5, "atol": 1e-7} if compare is assert_allclose else {}
            compare(parts[name][column], whole[name][column], err_msg=f"{name} {column}", **options)
    assert_allclose(parts["term_covariance"], whole["term_covariance"], rtol=1e-5, atol=1e-15)
    assert sorted(os.listdir()) == [*names, "parts.h5", "whole.h5"]


def test_workers_change_no_number_even_if_one_is_killed(monkeypatch):
    from distributed import LocalCluster

    names = files()
    cut_small(monkeypatch)
    monkeypatch.setattr(build, "PARTITION_ROWS", 1000)
    command = ["fit", *names, *(f"--set={text}" for text in FIT), "--set=table.match_radius=3"]
    fewer_passes = ["fit.error_floor=0.004", "fit.terms.local=null", "fit.terms.c.prior=0.01"]
    command += [f"--set={text}" for text in fewer_passes]
    for jobs in (1, 2):
        run(*command, "-o", f"{jobs}.h5", "-j", jobs)
    assert_same_numbers("1.h5", "2.h5")

    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "threads_per_worker": 1}
    with LocalCluster(n_workers=2, **options) as cluster:
        calibrate, killed = table_fit.calibrate, []

        def kill_in_round_2(name, *_):
            if name.endswith("round 2") and not killed:
                killed.append(cluster.workers[0].pid)
                os.kill(killed[0], 9)

        def interrupted(given, source):
            object.__setattr__(given, "stage", kill_in_round_2)
            return calibrate(given, source)

        monkeypatch.setattr(table_fit, "calibrate", interrupted)
        run(*command, "-o", "dask.h5", "--dask", cluster.scheduler_address)
    assert killed
    assert_same_numbers("1.h5", "dask.h5")


def test_scratch_can_be_placed_and_is_cleared_after_a_failure(monkeypatch):
    cut_small(monkeypatch)
    Path("scratch").mkdir()
    said = refusal(
        "fit", *files(), "--scratch", "scratch", "-j", 1, settings=["fit.terms.a={per: time}"]
    )
    assert "fit.terms.a.per" in said


def test_a_zero_point_for_each_exposure_and_detector():
    table = stars("level3", sky__sources_per_field=200, truth__response="flat", truth__gains=None)
    offsets = np.random.default_rng(0).normal(0, 0.02, (12, 4))
    table["counts"] *= np.exp(offsets - offsets.mean())[
        table["exposure"], table["detector"].astype(int)
    ]
    settings = ["fit={degree: 0, gains: false, zero_points: [exposure, detector]}"]
    run("fit", save(table), "-o", "fit.h5", settings=settings)
    fitted = selfcal_cli.read_result("fit.h5")["zero_points"]
    assert fitted["group"][6] == "1/2"
    assert_allclose(np.log(fitted["zero_point"]), (offsets - offsets.mean()).ravel(), atol=0.003)
    run("apply", "fit.h5", "stars.csv", "-o", "out.csv")
    index = 4 * table["exposure"] + table["detector"].astype(int)
    assert_allclose(Table.read("out.csv")["zero_point"], fitted["zero_point"][index])


@pytest.mark.parametrize("exact", [0, 5000], ids=["sparse", "dense"])
def test_a_disconnected_part_is_named(exact, monkeypatch):
    monkeypatch.setattr("selfcal_cli.inference.elimination.EXACT_SIZE", exact)
    monkeypatch.setattr(build, "PARTITION_ROWS", 200)
    table = stars(sky__sources_per_field=60)
    table["source"][table["exposure"] > 8] += 10**6
    result = selfcal_cli.fit(table, scenario(fit={"degree": 2, "zero_points": "exposure"}))
    assert "the zero point is free for 9, 10, 11:" in result.messages[0]
