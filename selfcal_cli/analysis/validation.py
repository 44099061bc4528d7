"""The tests of a validation, and their common verdict.

Each test's p-value is multiplied by the number of tests (Bonferroni). That holds the chance of
any false alarm at FALSE_ALARMS or below, however the tests are correlated.
"""

from collections.abc import Iterable

import numpy as np
from scipy import special, stats

from selfcal_cli.analysis.pulls import FIELD, RESPONSE
from selfcal_cli.analysis.summary import solved
from selfcal_cli.model.arrays import Array, Floats, Row, records

FALSE_ALARMS = 0.01
MIN_REALIZATIONS = 10
# The errors of a jackknife or of learned scatter are `estimated`, and are right on average over a
# family of quantities. A jackknife's are never below the formal ones, which a floor may make
# too large for single parameters.
RESPONSE_WIDTHS, OTHER_WIDTHS = (0.8, 1.25), (0.5, 1.25)


def pull_tests(
    names: dict[str, list[str]], slabs: Iterable[Floats], *, estimated: bool = False
) -> Array:
    """A row a quantity: the mean and width of its pulls, and their two-sided p-values.

    `slabs` are [realizations, quantities] pieces, so that the pulls need not fit in memory.
    """
    families = [family for family, members in names.items() for _ in members]
    count, total, squares = np.zeros((3, len(families)))
    for slab in slabs:
        count += np.isfinite(slab).sum(axis=0)
        total += np.nansum(slab, axis=0)
        squares += np.nansum(slab**2, axis=0)
    with np.errstate(divide="ignore", invalid="ignore"):
        mean = total / count
        scatter = squares - count * mean**2
        width = np.sqrt(scatter / (count - 1))
    unit = np.where(width > 0, width, 1) if estimated else 1.0
    return records(
        {
            "family": families,
            "name": [name for members in names.values() for name in members],
            "mean": mean,
            "width": width,
            "p_mean": special.erfc(np.abs(mean) / unit * np.sqrt(count / 2)),
            "p_width": _two_sided(scatter, count - 1),
        }
    )


def verdicts(
    fits: Array, pulls: Array, *, chi2_ndof: float | None, estimated: bool = False
) -> list[Row]:
    """A row for each kind of test, with its worst case. chi2 is tested if its mean is known."""
    good = fits[solved(fits)]
    failed = len(fits) - len(good)
    rows = [_row("fits", "failed", 0, "", failed, 0, 0.0 if failed else 1.0)]
    good = good[good["ndof"] > 0]
    if chi2_ndof and len(good):
        chi2, ndof = good["chi2"].sum(), good["ndof"].sum()
        distance, p = stats.kstest(good["p_value"], "uniform")[:2]
        p_mean = _two_sided(chi2 / chi2_ndof, ndof)
        rows.append(_row("chi2", "mean / Ndof", 1, "", chi2 / ndof, round(chi2_ndof, 4), p_mean))
        rows.append(_row("chi2", "KS distance", 1, "", distance, 0, p))
    for family in dict.fromkeys(pulls["family"]) if failed < len(fits) else ():
        members = pulls[pulls["family"] == family]
        for test, expected in (("mean", 0), ("width", 1)):
            if estimated and test == "width":
                rows.append(_family_width(family.decode(), members["width"], len(fits) - failed))
                continue
            worst = members[np.abs(members[test] - expected).argmax()]
            name, p = worst["name"].decode(), members[f"p_{test}"].min()
            rows.append(
                _row(family.decode(), f"pull {test}", len(members), name, worst[test], expected, p)
            )
    tests = max(sum(row["tests"] for row in rows), 1)
    for row in rows:
        row["p_corrected"] = float(np.minimum(row["p_value"] * tests, 1))
        row["passed"] = row["p_corrected"] >= FALSE_ALARMS
    return rows


def _family_width(family: str, widths: Floats, realizations: int) -> Row:
    """The rms width, against the nearest of those that estimated errors may give."""
    width, freedom = float(np.sqrt(np.mean(widths**2))), np.array(realizations - 1.0)
    nearest = np.clip(width, *(RESPONSE_WIDTHS if family in (RESPONSE, FIELD) else OTHER_WIDTHS))
    p = _two_sided(freedom * (width / nearest) ** 2, freedom)
    return _row(family, "pull width", 1, "all (rms)", width, 1, p)


def _two_sided(chi2: Floats, ndof: Floats) -> Floats:
    return np.asarray(2 * np.minimum(special.chdtr(ndof, chi2), special.chdtrc(ndof, chi2)))


def _row(
    quantity: str,
    test: str,
    tests: int,
    worst: str,
    value: float,
    expected: float,
    p: Floats | float,
) -> Row:
    return {
        "quantity": quantity,
        "test": test,
        "tests": tests,
        "worst": worst,
        "value": float(value),
        "expected": float(expected),
        "p_value": float(p),
    }
