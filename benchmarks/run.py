"""The benchmarks of docs/performance.md: python benchmarks/run.py [NAME...]"""

import os

# Before NumPy loads, as the command line does.
os.environ.update(OPENBLAS_NUM_THREADS="1", MKL_NUM_THREADS="1", OMP_NUM_THREADS="1")

import sys
import tempfile
from dataclasses import replace
from pathlib import Path
from statistics import median

import numpy as np
from astropy.table import Table
from measure import command, report, seconds

from selfcal_cli.inference.fitting import fit
from selfcal_cli.model.response import MOCK_RESPONSE, TrueResponse
from selfcal_cli.scenario.cells import Cell, single
from selfcal_cli.scenario.loader import load
from selfcal_cli.survey.observing import simulate


def cell(name: str | None, *settings: str) -> Cell:
    return single(load(name, settings), "simulate")


def small_fit(_: Path) -> None:
    """One fit with all its errors: level 3, 70 x 60, degree 8; medians over 50 surveys."""
    setup = cell("level3", "sky.sources_per_field=70", "exposures.count=60", "fit.degree=8")

    def times(realization: int) -> tuple[float, float, float]:
        data = simulate(setup.design, realization).observations
        parameters = setup.options.basis.size - 1 + setup.options.detectors - 1
        matrix = np.random.default_rng(0).random((len(data), parameters))

        def solve(solver: str) -> object:
            result = fit(replace(data), replace(setup.options, solver=solver))
            assert result.status == "ok"
            return result.response, result.rates

        return (
            seconds(lambda: matrix.T @ matrix, 15),
            seconds(lambda: solve("newton"), 15),
            seconds(lambda: solve("alternating"), 1),
        )

    # Many short turns, so that each ratio is taken at one speed of the machine.
    gram, newton, alternating = np.array([times(n) for n in range(50)]).T
    report("newton, ms", 1e3 * median(newton))
    report("newton / one Gram product", median(newton / gram), at_most=8)
    report("alternating / newton", median(alternating / newton), at_least=100)


def scan_rate(folder: Path) -> None:
    """`scan level3 -j 1` as a whole process: the solvers take three turns of about equal length."""

    def rate(solver: str, count: int) -> float:
        settings = ("--set", f"fit.solver={solver}", "--set", f"realizations={count}", "--force")
        return (
            count / command("scan", "level3", *settings, "-j", 1, "-o", folder / "out.h5").seconds
        )

    newton, alternating = np.array(
        [(rate("newton", 12_000), rate("alternating", 200)) for _ in range(3)]
    ).T
    report("newton, realizations a second", median(newton))
    report("alternating, realizations a second", median(alternating))
    report("newton / alternating", median(newton / alternating), at_least=60)


def paper(folder: Path) -> None:
    """The `paper` campaign, 315,000 fits, and its report."""
    one, two = (command("scan", "paper", "-j", n, "-o", folder / f"{n}.h5") for n in (1, 2))
    report("two workers, s", two.seconds, at_most=240)
    report("one worker / two workers", one.seconds / two.seconds, at_least=1.8)
    report("report, s", command("report", folder / "2.h5", "-o", folder).seconds, at_most=60)
    report("index.html, MB", (folder / "index.html").stat().st_size / 1e6, at_most=10)


def catalogue(path: Path, rows: int, exposures: int, zero_point_scatter: float = 0.0) -> Path:
    """A shuffled FITS table, ten observations a source, on 4 x 4 detectors."""
    rng = np.random.default_rng(0)
    source, exposure = rng.permutation(rows) // 10, rng.integers(exposures, size=rows)
    x, y = rng.uniform(-1, 1, (2, rows))
    detector = (4 * np.floor(2 - 2 * y) + np.floor(2 * x + 2)).astype(int)
    truth = TrueResponse(MOCK_RESPONSE, rng.normal(1, 0.02, 16))
    expected = 10 ** rng.uniform(4, 6, rows // 10)[source] * truth(x, y, detector)
    counts = rng.poisson(expected * rng.normal(1, zero_point_scatter, exposures)[exposure] + 1000)
    columns = {
        "source": 10**18 + 7 * source,
        "exposure": exposure,
        "detector": detector,
        "x": x,
        "y": y,
    }
    columns |= {"time": np.full(rows, 565.0), "counts": counts - 1000.0, "variance": counts * 1.0}
    Table(columns).write(path)
    return path


def large_fit(folder: Path) -> None:
    """`fit` on FITS tables: 16 detectors, degree 8."""
    options = ("--set", "fit.degree=8", "--force", "-o", folder / "fit.h5")
    tenth, whole = (
        command("fit", catalogue(folder / f"{rows}.fits", rows, 1000), *options)
        for rows in (500_000, 5_000_000)
    )
    report("5 million observations of 500,000 sources, s", whole.seconds, at_most=20)
    report("its memory, GB", whole.gigabytes, at_most=1.5)
    report("its time / that of a tenth", whole.seconds / tenth.seconds, at_most=12)
    table = catalogue(folder / "zero-points.fits", 1_000_000, 1000, 0.02)
    cost = command("fit", table, "--set", "fit.zero_points=exposure", *options)
    report("1,000 zero points on a million observations, s", cost.seconds, at_most=30)
    report("its memory, GB", cost.gigabytes, at_most=1.5)


def wide_survey(_: Path) -> None:
    """Simulating 200,000 sources and 1,300 exposures, against a survey a tenth as large."""

    def per_observation(scale: float) -> float:
        sizes = (f"sky.sources={round(200_000 * scale)}", f"exposures.count={round(1300 * scale)}")
        widths = (
            f"{key}.half_width={12 * scale**0.5 + n}"
            for key, n in (("sky", 0), ("exposures", -1.5))
        )
        design = cell(None, *sizes, *widths).design
        return seconds(lambda: simulate(design, 0), 5) / len(simulate(design, 0).observations)

    wide = per_observation(1)
    report("microseconds an observation", 1e6 * wide)
    report(
        "over the smaller survey's (10 if it went by sources x exposures)",
        wide / per_observation(0.1),
        at_most=2,
    )


def memory(folder: Path) -> None:
    """Peak memory at 20,000 realizations over that at 2,000."""
    for name in ("simulate", "scan"):
        few, many = (
            command(
                name,
                "level3",
                "--set",
                f"realizations={n}",
                "-j",
                1,
                "--force",
                "-o",
                folder / "out.h5",
            )
            for n in (2000, 20_000)
        )
        report(name, many.gigabytes / few.gigabytes, at_most=1.3)


def plan(folder: Path) -> None:
    """`plan level3` on two workers."""
    for sources in (60, 30):
        setting = f"sky.sources_per_field={sources}"
        cost = command("plan", "level3", "--set", setting, "-j", 2, "-o", folder / f"{sources}.h5")
        report(f"{sources} sources a field, s", cost.seconds, at_most=30)


def start_up(_: Path) -> None:
    """`selfcal --help`."""
    report("s", median(command("--help").seconds for _ in range(9)), at_most=0.3)


ALL = (small_fit, scan_rate, large_fit, wide_survey, memory, plan, start_up, paper)

if __name__ == "__main__":
    known = {benchmark.__name__: benchmark for benchmark in ALL}
    if unknown := set(sys.argv[1:]) - set(known):
        raise SystemExit(f"unknown benchmark {unknown.pop()}; choose from {', '.join(known)}")
    for name in sys.argv[1:] or known:
        print(f"{name}: {known[name].__doc__}", flush=True)
        with tempfile.TemporaryDirectory() as scratch:
            known[name](Path(scratch))
