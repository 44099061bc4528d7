"""The main jobs, against another installation."""

import os
from pathlib import Path
from statistics import median

from large import catalogue, many_headers, wide_table
from measure import command, report
from tables import saved


def baseline(folder: Path) -> None:
    """The jobs of scan_rate, robust_fit, text_tables and zero_points, against SELFCAL_BASELINE.

    That names another installation's `selfcal`, which takes turns with ours.
    """
    if not (other := os.environ.get("SELFCAL_BASELINE")):
        return
    result = ("-j", 1, "--force", "-o", folder / "out.h5")
    dirty = catalogue(folder / "dirty.fits", 1_000_000, scatter=0.02, dirt=0.003)
    robust = "--set=fit={degree: 8, zero_points: exposure, error_floor: auto, clip: 4}"
    (text,) = saved(folder / "stars", 1_000_000, (".csv",))
    command("fit", text, "--set=fit.degree=8", "-o", folder / "old.h5", program=[other])
    wide_table()[0].write(wide := folder / "wide.fits")
    jobs = {
        "scan_rate": (5, "scan", "level3", "--set=realizations=3000", *result),
        "robust_fit": (5, "fit", dirty, robust, *result),
        "200 files with headers": (5, "fit", *many_headers(folder), "--set=fit.degree=8", *result),
        "text_tables, fit": (5, "fit", text, "--set=fit.degree=8", *result),
        "text_tables, apply": (
            5,
            "apply",
            folder / "old.h5",
            text,
            "--force",
            "-o",
            folder / "o.csv",
        ),
        "zero_points": (1, "fit", wide, "--set=fit={degree: 8, zero_points: exposure}", *result),
    }
    for name, (turns, *line) in jobs.items():
        pairs = [(command(*line), command(*line, program=[other])) for _ in range(turns)]
        report(f"{name}, s", median(ours.seconds for ours, _ in pairs))
        report(f"{name}, GB", pairs[0][0].gigabytes)
        for what in ("cpu_seconds", "gigabytes"):
            ratio = median(getattr(ours, what) / getattr(theirs, what) for ours, theirs in pairs)
            report(f"{name}, {what} / the baseline's", ratio, at_most=1.1)
