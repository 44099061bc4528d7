"""Fits of large tables."""

import sys
import time
from pathlib import Path
from statistics import median

import h5py
import numpy as np
from astropy.table import Table
from measure import command, report
from scipy import sparse
from scipy.sparse.linalg import lsqr

from selfcal_cli.model.basis import Basis
from selfcal_cli.model.response import MOCK_RESPONSE, TrueResponse

TRUTH = TrueResponse(MOCK_RESPONSE, np.random.default_rng(0).normal(1, 0.02, 16))
WITHOUT_ERROR_BARS = """
import os
os.environ["OPENBLAS_NUM_THREADS"] = "1"
from selfcal_cli.cli.main import main
from selfcal_cli.inference import outcome
outcome.jackknife = lambda *_, **__: [outcome.UnitErrors("source", 0)]
main()
"""


def detector_at(x: np.ndarray, y: np.ndarray) -> np.ndarray:
    return (4 * np.floor(2 - 2 * y) + np.floor(2 * x + 2)).astype(int)


def observed(
    rng: np.random.Generator, columns: dict[str, np.ndarray], expected: np.ndarray
) -> Table:
    """Rows on 4 x 4 detectors, through the true response."""
    x, y = columns["x"], columns["y"]
    counts = rng.poisson(expected * TRUTH(x, y, detector_at(x, y)) + 1000)
    more = {"time": np.full(len(x), 565.0), "counts": counts - 1000.0, "variance": counts * 1.0}
    return Table(columns | {"detector": detector_at(x, y)} | more)


def catalogue(path: Path, rows: int, *, scatter: float = 0.0, dirt: float = 0.0) -> Path:
    """A shuffled table of ten observations a source in 1,000 exposures.

    `scatter` is the zero points', and `dirt` both a floor and the share of outliers.
    """
    rng = np.random.default_rng(0)
    source, exposure = rng.permutation(rows) // 10, rng.integers(1000, size=rows)
    x, y = rng.uniform(-1, 1, (2, rows))
    expected = 10 ** rng.uniform(4, 6, rows // 10)[source] * rng.normal(1, scatter, 1000)[exposure]
    expected *= rng.normal(1, dirt, rows) * np.where(rng.random(rows) < dirt, 1.3, 1)
    columns = {"source": 10**18 + 7 * source, "exposure": exposure, "x": x, "y": y}
    observed(rng, columns, expected).write(path)
    return path


def many_terms(folder: Path) -> None:
    """16 x 16 cells on each of 16 detectors, with `prior: auto`, on 120,000 rows."""
    table = Table.read(catalogue(folder / "plain.fits", 120_000))
    cells = np.random.default_rng(1).normal(1, 0.004, (64, 64))
    table["counts"] *= cells[
        (32 * (table["x"] + 1)).astype(int), (32 * (table["y"] + 1)).astype(int)
    ]
    table.write(folder / "cells.fits")
    settings = ("focal_plane.layout=[4, 4]", "fit.terms.fine={cells: [16, 16], within: detector}")
    cost = command("fit", folder / "cells.fits", *_set(*settings), "-o", folder / "fit.h5")
    report("s", cost.seconds, at_most=30)
    report("memory, GB", cost.gigabytes, at_most=1.5)


def star_flat(folder: Path) -> None:
    """15 x 15 cells on each of 64 detectors, as in ZTF's star flat, on 500,000 rows."""
    table = Table.read(catalogue(folder / "plain.fits", 500_000))
    cells = np.random.default_rng(1).normal(1, 0.004, (120, 120))
    table["counts"] *= cells[tuple((60 * (table[axis] + 1)).astype(int) for axis in "xy")]
    del table["detector"]
    table.write(folder / "cells.fits")
    settings = ("focal_plane.layout=[8, 8]", "fit.terms.fine={cells: [15, 15], within: detector}")
    cost = command("fit", folder / "cells.fits", *_set(*settings), "-j", 1, "-o", folder / "fit.h5")
    report("s", cost.seconds)
    report("memory, GB", cost.gigabytes)


def robust_fit(folder: Path) -> None:
    """A million rows with 1,000 zero points, floor and clipping; degree 8."""
    table = catalogue(folder / "dirty.fits", 1_000_000, scatter=0.02, dirt=0.003)
    keys = "fit={degree: 8, zero_points: exposure, error_floor: auto, clip: 4}"
    line = ("fit", table, *_set(keys), "--force", "-o", folder / "fit.h5")
    plain, checked = command(*line, *_set("fit.checks=false")), command(*line)
    report("without checks, s", plain.seconds)
    report("with checks / without", checked.seconds / plain.seconds, at_most=2)
    report("memory with checks, GB", checked.gigabytes)


def learned_scatter(folder: Path) -> None:
    """The table of robust_fit with `fit.scatter: auto`, against a floor with clipping."""
    table = catalogue(folder / "dirty.fits", 1_000_000, scatter=0.02, dirt=0.003)
    for checks in ("true", "false"):
        keys = _set(f"fit={{degree: 8, zero_points: exposure, checks: {checks}}}")
        line = ("fit", table, *keys, "--force", "-o", folder / "fit.h5")
        kinds = (_set("fit.scatter=auto"), _set("fit.error_floor=auto", "fit.clip=4"))
        turns = [[command(*line, *kind) for kind in kinds] for _ in range(3)]
        report(f"checks {checks}, s", median(learned.seconds for learned, _ in turns))
        for what, most in (("cpu_seconds", 2), ("gigabytes", 1.2)):
            ratio = median(getattr(one, what) / getattr(other, what) for one, other in turns)
            report(f"checks {checks}, {what} / those of clipping", ratio, at_most=most)


def many_headers(folder: Path) -> list[Path]:
    """A million rows in 200 files, each with 100 keywords that vary."""
    table, rng = Table.read(catalogue(folder / "all.fits", 1_000_000)), np.random.default_rng(1)
    files = table["exposure"] % 200
    del table["exposure"]
    for number in range(200):
        part = table[files == number]
        part.meta = {f"KEY{n}": rng.normal() for n in range(100)} | {"FILTER": "r", "XBINNING": 1}
        part.write(folder / f"frame{number}.fits")
    return sorted(folder.glob("frame*.fits"))


def jackknife(folder: Path) -> None:
    """The check `error bars` and `fit.errors: jackknife` on a million rows; degree 8."""
    table = catalogue(folder / "plain.fits", 1_000_000)
    cells = ("focal_plane.layout=[4, 4]", "fit.terms.fine={cells: [16, 16], within: detector}")
    without_check = [sys.executable, "-c", WITHOUT_ERROR_BARS]
    for name, settings in (("", ()), (", with 4,096 cells", cells)):
        line = ("fit", table, *_set("fit.degree=8", *settings), "--force", "-o", folder / "fit.h5")
        turns = [
            (
                command(*line, program=without_check).seconds,
                command(*line).seconds,
                command(*line, *_set("fit.errors=jackknife")).seconds,
            )
            for _ in range(1 if settings else 5)
        ]
        without, checked, resampled = np.transpose(turns)
        report(f"with the check / without{name}", median(checked / without), at_most=1.25)
        report(f"jackknife / formal{name}", median(resampled / checked), at_most=3)


def curves(folder: Path) -> None:
    """A million rows with a curve in the counts for each of 16 detectors; degree 8."""
    table = Table.read(catalogue(folder / "plain.fits", 1_000_000))
    share = np.array([1, 0.3, 0.1])[table["exposure"] % 3]
    losses = np.random.default_rng(1).normal(0.03, 0.01, 16)[table["detector"]]
    share = share * (1 - losses * share * table["counts"] / 1e6)
    table["counts"], table["variance"] = table["counts"] * share, table["variance"] * share**2
    table["time"] *= np.array([1, 0.3, 0.1])[table["exposure"] % 3]
    table.write(folder / "curved.fits")
    keys = _set("fit.degree=8", "focal_plane.layout=[4, 4]")
    term = _set("fit.terms.linearity={times: {column: model_counts, degree: 2}, within: detector}")
    line = (*keys, "-j", 1, "--force", "-o", folder / "fit.h5")
    for name, more in (("", ()), (", without checks", _set("fit.checks=false"))):
        turns = [
            (
                command("fit", folder / "plain.fits", *line, *more).seconds,
                command("fit", folder / "curved.fits", *line, *term, *more).seconds,
            )
            for _ in range(3)
        ]
        linear, curved = np.transpose(turns)
        report(f"with the curves{name}, s", median(curved))
        report(f"that / a linear fit of a linear table{name}", median(curved / linear), at_most=3)


def wide_table(side: int = 317, each: int = 50) -> tuple[Table, np.ndarray]:
    """side x side rolled exposures, which see `each` sources and each source about 8 times."""
    rng = np.random.default_rng(0)
    step = 2 / np.sqrt(8)
    grid = np.stack(np.meshgrid(*[step * np.arange(side)] * 2), axis=-1).reshape(-1, 2)
    centres = grid + rng.uniform(-step, step, grid.shape) / 2
    stars = rng.uniform(-1, step * side + 0.3, (round(each / 4 * (step * side + 1.3) ** 2), 2))
    from scipy.spatial import KDTree

    near = KDTree(stars).sparse_distance_matrix(KDTree(centres), 2**0.5, output_type="ndarray")
    offsets = (stars[near["i"]] - centres[near["j"]]) @ [1, 1j]
    places = offsets * np.exp(2j * np.pi * rng.random(len(centres)))[near["j"]]
    seen = (np.abs(places.real) < 1) & (np.abs(places.imag) < 1)
    source, exposure, places = near["i"][seen], near["j"][seen], places[seen]
    zero_points = rng.normal(0, 0.02, len(centres))
    expected = 10 ** rng.uniform(4, 6, len(stars))[source] * np.exp(zero_points)[exposure]
    columns = {"source": source, "exposure": exposure, "x": places.real, "y": places.imag}
    return observed(rng, columns, expected), zero_points - zero_points.mean()


def zero_points(folder: Path) -> None:
    """100,000 zero points on 5 million rows, degree 8, against LSQR on the whole system."""
    table, truth = wide_table()
    table.write(folder / "wide.fits")
    keys = _set("fit={degree: 8, zero_points: exposure}")
    cost = command("fit", folder / "wide.fits", *keys, "-j", 1, "-o", folder / "fit.h5")
    with h5py.File(folder / "fit.h5") as file:
        fitted = file["zero_points"][()]
    logarithms, errors = np.log(fitted["zero_point"]), fitted["error"] / fitted["zero_point"]
    report(f"{len(fitted):,} zero points, {len(table):,} rows, s", cost.seconds, at_most=90)
    report("memory, GB", cost.gigabytes, at_most=2)
    report(
        "|width of their pulls - 1|", abs(np.std((logarithms - truth) / errors) - 1), at_most=0.1
    )
    seconds, left = _lsqr(table, logarithms, errors, 3.5 * cost.seconds)
    about = (
        "LSQR / ours" if left < 0.1 else f"LSQR / ours, when it was stopped {left:.2g} sigma away"
    )
    report(about, seconds / cost.seconds, at_least=3)


def _lsqr(table: Table, goal: np.ndarray, errors: np.ndarray, most: float) -> tuple[float, float]:
    """Seconds until its zero points are within 0.1 sigma (rms) of ours, and how close they came.

    It gets the easier problem, linear in the logarithms, with its columns scaled.
    """
    start, rows = time.perf_counter(), np.arange(len(table))
    x, y, counts = (np.asarray(table[name]) for name in ("x", "y", "counts"))
    weights = counts / np.sqrt(table["variance"].data)
    indicators = [
        sparse.csr_array((weights, (rows, table[name].data)))
        for name in ("exposure", "source", "detector")
    ]
    surface = sparse.csr_array((Basis("legendre", 8).terms(x, y)[1:] * weights).T)
    matrix = sparse.hstack([*indicators, surface], format="csr")
    scale = 1 / np.sqrt(np.maximum((matrix**2).sum(axis=0), 1))
    matrix, target = matrix @ sparse.diags_array(scale), weights * np.log(counts)
    setup, iterations = time.perf_counter() - start, 20
    while True:  # each trial starts afresh, and only the last is counted
        start = time.perf_counter()
        found = (scale * lsqr(matrix, target, atol=0, btol=0, iter_lim=iterations)[0])[: len(goal)]
        spent = time.perf_counter() - start
        left = float(np.sqrt(np.mean(((found - found.mean() - goal) / errors) ** 2)))
        if left < 0.1 or setup + spent > most:
            return setup + spent, left
        iterations = int(iterations * min(max((most - setup) / spent * 1.05, 1.2), 30))


def long_fit(folder: Path) -> None:
    """50 million rows in 50 FITS files, against 5 million in 5; degree 8."""

    def files(count: int) -> list[Path]:
        rng, paths = np.random.default_rng(count), []
        rates = 10 ** rng.uniform(4, 6, count * 100_000)
        for number in range(count):
            source, (x, y) = rng.integers(len(rates), size=10**6), rng.uniform(-1, 1, (2, 10**6))
            exposure = 1000 * number + rng.integers(1000, size=10**6)
            columns = {"source": 10**18 + 7 * source, "exposure": exposure, "x": x, "y": y}
            paths.append(folder / f"{count}-{number}.fits")
            observed(rng, columns, rates[source]).write(paths[-1])
        return paths

    line = (*_set("fit.degree=8"), "--force", "-o", folder / "fit.h5")
    tenth, whole = command("fit", *files(5), *line, "-j", 1), files(50)
    one, two = (command("fit", *whole, *line, "-j", jobs) for jobs in (1, 2))
    report("5 million rows, s", tenth.seconds)
    report("50 million rows, s", one.seconds)
    report("its time / that of a tenth", one.seconds / tenth.seconds, at_most=12)
    report("memory of a process, GB", max(one.gigabytes, two.gigabytes), at_most=2)
    report("one job / two jobs", one.seconds / two.seconds, at_least=1.6)
    drawn = command("report", folder / "fit.h5", "-o", folder / "report")
    report("its report, s", drawn.seconds)
    report("its report's memory, GB", drawn.gigabytes, at_most=2)


def _set(*settings: str) -> list[str]:
    return [f"--set={setting}" for setting in settings]
