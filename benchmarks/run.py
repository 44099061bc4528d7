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
from baseline import baseline
from flats import reference_flats
from large import (
    curves,
    jackknife,
    learned_scatter,
    long_fit,
    many_terms,
    robust_fit,
    star_flat,
    zero_points,
)
from measure import command, report, seconds
from surveys import surveys, time_series
from tables import long_tables, text_tables, wide_tables

from selfcal_cli import read_result
from selfcal_cli.inference.fitting import fit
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
        line = ("scan", "level3", *settings, "-j", 1, "-o", folder / "out.h5")
        return count / command(*line).seconds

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
    forecast = command("scan", "paper", "--set=method=forecast", "-j", 2, "-o", folder / "f.h5")
    report("Monte Carlo / forecast", two.seconds / forecast.seconds, at_least=3)
    drawn, foreseen = (read_result(folder / name).summary for name in ("2.h5", "f.h5"))
    for name in ("mad_median", "cad_median"):
        ratios = (foreseen[name] / drawn[name])[drawn["ndof_median"] > 150]
        report(f"largest error of a forecast {name}", np.abs(ratios - 1).max(), at_most=0.15)
    report("report, s", command("report", folder / "2.h5", "-o", folder).seconds, at_most=60)
    report("index.html, MB", (folder / "index.html").stat().st_size / 1e6, at_most=10)


def fixed_forecast(folder: Path) -> None:
    """`scan` of 100 realizations of a fixed sky and pointings, with 1,600 cells."""
    rng = np.random.default_rng(0)
    ra, dec, magnitude = rng.uniform([9.2, -0.8, 12], [10.8, 0.8, 17], (2000, 3)).T
    Table({"ra": ra, "dec": dec, "G": magnitude}).write(folder / "sky.csv")
    x, y, roll = rng.uniform(-1, 1, (3, 40)) * [[0.8], [0.8], [20]]
    Table({"x": x, "y": y, "roll": roll}).write(folder / "pointings.csv")
    (folder / "fixed.yaml").write_text(
        """
        realizations: 100
        store: []
        focal_plane: {layout: [4, 4], scale: 1400}
        sky: {catalogue: {file: sky.csv, magnitude: G, centre: [10, 0]}}
        exposures: {pointings: {file: pointings.csv}}
        truth: {terms: {fine: {cells: [10, 10], within: detector, rms: 0.004}}}
        fit: {degree: 4, terms: {fine: {cells: [10, 10], within: detector}}}
        """
    )
    drawn, forecast = (
        command("scan", folder / "fixed.yaml", f"--set=method={name}", "-j", 1, "-o", folder / name)
        for name in ("montecarlo", "forecast")
    )
    report("forecast, s", forecast.seconds)
    report("Monte Carlo / forecast", drawn.seconds / forecast.seconds, at_least=20)
    one, other = (read_result(folder / name).summary[0] for name in ("montecarlo", "forecast"))
    for name in ("mad_median", "cad_median"):
        report(f"error of the forecast {name}", abs(other[name] / one[name] - 1), at_most=0.15)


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
    """`plan` on two workers."""
    for name in ("euclid-grism", "euclid-photometry", "roman-lflat"):
        report(
            f"{name}, s", command("plan", name, "-j", 2, "-o", folder / name).seconds, at_most=60
        )
    for sources in (60, 30):
        setting = f"sky.sources_per_field={sources}"
        cost = command("plan", "level3", "--set", setting, "-j", 2, "-o", folder / f"{sources}.h5")
        report(f"level3 with {sources} sources a field, s", cost.seconds, at_most=30)


def start_up(_: Path) -> None:
    """`selfcal --help`."""
    report("s", median(command("--help").seconds for _ in range(9)), at_most=0.3)


ALL = (
    *(small_fit, scan_rate, wide_survey, memory, plan, start_up, paper, fixed_forecast),
    *(many_terms, star_flat, robust_fit, jackknife, curves, zero_points, surveys, time_series),
    *(learned_scatter, long_fit, text_tables, wide_tables, long_tables, reference_flats, baseline),
)

if __name__ == "__main__":
    known = {benchmark.__name__: benchmark for benchmark in ALL}
    if unknown := set(sys.argv[1:]) - set(known):
        raise SystemExit(f"unknown benchmark {unknown.pop()}; choose from {', '.join(known)}")
    for name in sys.argv[1:] or known:
        print(f"{name}: {known[name].__doc__.splitlines()[0]}", flush=True)
        with tempfile.TemporaryDirectory() as scratch:
            known[name](Path(scratch))
