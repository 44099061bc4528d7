"""Surveys with many zero points, in three shapes, against saltworks; and a time series."""

import os
from pathlib import Path
from statistics import median
from typing import NamedTuple

import h5py
import numpy as np
from astropy.table import Table
from measure import command, report
from scipy.spatial import KDTree

PRIOR = 0.02
KEYS = f"--set=fit={{degree: 4, zero_points: frame, zero_point_prior: {PRIOR}}}"


class Shape(NamedTuple):
    """The field is 2 units wide, and has `detectors` along a side, each with its own zero point."""

    exposures: int
    detectors: int
    stars_in_field: int
    pointings_side: float


SHAPES = {
    "wide": Shape(60_000, 1, 32, 173),
    "compact": Shape(1_000, 4, 2_000, 20),
    "deep": Shape(700, 4, 1_600, 1.6),
}


def observe(shape: Shape, path: Path) -> np.ndarray:
    """Write a survey at random pointings and rolls. Returns the logarithms of its zero points."""
    rng, side = np.random.default_rng(0), shape.pointings_side + 3
    stars = side * rng.random((round(shape.stars_in_field * side**2 / 4), 2)) - 1.5
    pointings = shape.pointings_side * rng.random((shape.exposures, 2))
    near = KDTree(stars).query_ball_point(pointings, np.sqrt(2))
    source = np.concatenate(near).astype(int)
    exposure = np.arange(shape.exposures).repeat([len(own) for own in near])
    turns = np.exp(2j * np.pi * rng.random(shape.exposures))
    places = (stars[source] - pointings[exposure]) @ [1, 1j] * turns[exposure]
    seen = np.maximum(np.abs(places.real), np.abs(places.imag)) < 1
    source, exposure, x, y = source[seen], exposure[seen], places.real[seen], places.imag[seen]
    column, row = ((axis + 1) * shape.detectors // 2 for axis in (x, y))
    frame = (exposure * shape.detectors**2 + row * shape.detectors + column).astype(int)
    logarithms = rng.normal(0, PRIOR, shape.exposures * shape.detectors**2)
    expected = 10 ** rng.uniform(4, 6, len(stars))[source] * np.exp(logarithms)[frame]
    counts = rng.poisson(expected * (1 - 0.04 * (x**2 + y**2))).astype(float)
    columns = {"source": source, "frame": frame, "x": x, "y": y}
    Table(columns | {"counts": counts, "variance": counts}).write(path, overwrite=True)
    return logarithms


def pull_width(path: Path, truth: np.ndarray) -> float:
    """Without the common level, which only the prior sets, in both the values and the errors."""
    with h5py.File(path) as file:
        fitted = file["zero_points"][()]
    wrong = np.log(fitted["zero_point"]) - truth[fitted["group"].astype(int)]
    variances = (fitted["error"] / fitted["zero_point"]) ** 2 - PRIOR**2 / len(fitted)
    return float(np.std((wrong - wrong.mean()) / np.sqrt(variances)))


def surveys(folder: Path) -> None:
    """A wide survey, a compact one and a deep field, with one job and the checks; CPU time.

    With SELFCAL_PEER naming a Python that has saltworks, that takes turns with us.
    """
    table, peer = folder / "survey.fits", os.environ.get("SELFCAL_PEER")
    line = ("fit", table, KEYS, "-j", 1, "--force", "-o", folder / "fit.h5")
    for name, shape in SHAPES.items():
        truth, ours, ratios = observe(shape, table), [], []
        for _ in range(3):
            ours.append(command(*line))
            if peer:
                program = [peer, str(Path(__file__).with_name("peer.py"))]
                theirs = command(table, folder / "peer.npy", program=program)
                ratios.append(ours[-1].cpu_seconds / theirs.cpu_seconds)
        seconds = median(cost.cpu_seconds for cost in ours)
        report(f"{name}, s", seconds)
        report(f"{name}, GB", ours[0].gigabytes, at_most=2)
        width = pull_width(folder / "fit.h5", truth)
        report(f"{name}, |width of the pulls - 1|", abs(width - 1), at_most=0.15)
        if peer:
            report(f"{name}, ours / saltworks", median(ratios), at_most=1)
            report(f"{name}, saltworks' GB", theirs.gigabytes)
    observe(SHAPES["deep"]._replace(exposures=7_000), table)
    longer = command(*line)
    report("deep with ten times the exposures / deep", longer.cpu_seconds / seconds, at_most=15)
    report("its GB", longer.gigabytes)


def time_series(folder: Path) -> None:
    """8,600 exposures of four stars, without positions."""
    rng = np.random.default_rng(0)
    exposure, source = np.divmod(np.arange(4 * 8_600), 4)
    counts = rng.poisson(1e5 * (1 + source) * rng.normal(1, 0.02, 8_600)[exposure]).astype(float)
    columns = {"source": source, "exposure": exposure, "counts": counts, "variance": counts}
    Table(columns).write(folder / "series.fits")
    keys = "--set=fit={degree: 0, zero_points: exposure}"
    cost = command("fit", folder / "series.fits", keys, "-o", folder / "fit.h5")
    report("s", cost.seconds)
    report("GB", cost.gigabytes, at_most=0.6)
