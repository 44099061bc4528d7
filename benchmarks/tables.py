"""The benchmarks of reading and writing users' tables."""

from pathlib import Path
from statistics import median

import numpy as np
import pyarrow as pa
from astropy.table import Table
from measure import command, report
from pyarrow import csv, parquet

FIT = ("--set", "fit.degree=8", "--force")


def saved(stem: Path, rows: int, suffixes: tuple[str, ...]) -> list[Path]:
    """One shuffled table, ten observations a source, in each of these formats."""
    rng = np.random.default_rng(0)
    source, exposure = rng.permutation(rows) // 10, rng.integers(1000, size=rows)
    x, y = rng.uniform(-1, 1, (2, rows))
    counts = rng.poisson(10 ** rng.uniform(4, 6, rows // 10)[source] * (1 - 0.05 * (x**2 + y**2)))
    columns = {"source": 10**18 + 7 * source, "exposure": exposure, "x": x, "y": y}
    columns |= {"time": np.full(rows, 565.0), "counts": 1.0 * counts, "error": np.sqrt(counts)}
    writers = {
        ".csv": lambda path: csv.write_csv(pa.table(columns), path),
        ".parquet": lambda path: parquet.write_table(pa.table(columns), path),
        ".fits": lambda path: Table(columns, copy=False).write(path),
        ".h5": lambda path: Table(columns, copy=False).write(path, path="stars"),
    }
    for suffix in suffixes:
        writers[suffix](stem.with_suffix(suffix))
    return [stem.with_suffix(suffix) for suffix in suffixes]


def text_tables(folder: Path) -> None:
    """A million rows as CSV and as FITS, each applied to its own format; medians of three turns."""
    paths, result = saved(folder / "stars", 1_000_000, (".csv", ".fits")), folder / "fit.h5"

    def times(path: Path) -> tuple[float, float]:
        fitted = command("fit", path, *FIT, "-o", result)
        applied = command("apply", result, path, "--force", "-o", path.with_stem("out"))
        return fitted.seconds, applied.seconds

    turns = np.array([[times(path) for path in paths] for _ in range(3)])
    for index, (name, target) in enumerate((("fit", 1.5), ("apply", 2.5))):
        text, binary = turns[:, :, index].T
        report(f"{name}, CSV, s", median(text))
        report(f"{name}, FITS, s", median(binary))
        report(f"{name}, CSV / FITS", median(text / binary), at_most=target)


def wide_tables(folder: Path) -> None:
    """A million observations in columns for each frame or each star, against their long twin."""
    rng = np.random.default_rng(0)
    for label, stars, frames in (("exposure", 50_000, 20), ("source", 500, 2_000)):
        exposure, source = np.indices((frames, stars))
        x, y = rng.uniform(-1, 1, (2, frames, stars))
        counts = rng.poisson(10 ** rng.uniform(4, 6, stars) * (1 - 0.05 * (x**2 + y**2)))
        grids = {"x": x, "y": y, "counts": 1.0 * counts, "error": np.sqrt(counts)}
        ids = {"source": source, "exposure": exposure}
        long = {name: grid.ravel() for name, grid in (ids | grids).items()}
        row = "source" if label == "exposure" else "exposure"
        wide = {row: np.unique(ids[row])}
        for name, grid in grids.items():
            parts = grid if label == "exposure" else grid.T
            wide |= {f"{name}_{number}": part for number, part in enumerate(parts)}
        roles = ", ".join([f'{label}: "*"', *(f'{name}: "{name}_*"' for name in grids)])
        described = ("--set", f"table.columns={{{roles}}}")
        for suffix, write in ((".csv", csv.write_csv), (".parquet", parquet.write_table)):
            costs = []
            for name, columns, options in (("long", long, ()), ("wide", wide, described)):
                write(pa.table(columns), path := folder / f"{name}{suffix}")
                costs.append(command("fit", path, *FIT, *options, "-o", folder / "fit.h5"))
            twin, own = costs
            about = f"{suffix}, columns for each {label}"
            report(f"{about}, s", own.seconds)
            report(f"{about}, GB", own.gigabytes)
            report(f"{about}, over the long time", own.seconds / twin.seconds, at_most=2)
            report(f"{about}, over the long memory", own.gigabytes / twin.gigabytes, at_most=2)


def long_tables(folder: Path) -> None:
    """`apply` on 4 million rows, against 1 million."""
    suffixes, result = (".fits", ".csv", ".h5", ".parquet"), folder / "fit.h5"
    command("fit", *saved(folder / "few", 100_000, (".fits",)), *FIT, "-o", result)
    tables = [saved(folder / str(rows), rows, suffixes) for rows in (1_000_000, 4_000_000)]
    for suffix, *paths in zip(suffixes, *tables, strict=True):
        options = ("--force", "-o", folder / f"out{suffix}")
        short, long = (command("apply", result, path, *options) for path in paths)
        report(f"{suffix}, s", long.seconds)
        report(f"{suffix}, GB", long.gigabytes)
        report(
            f"{suffix}, over a million rows' memory", long.gigabytes / short.gigabytes, at_most=1.3
        )
