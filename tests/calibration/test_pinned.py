"""Fits of tables give the numbers that release 2.0.0 gave, which pinned.json holds.

Run as a script, this file pins the cases that pinned.json lacks, with the `selfcal_cli` that it
imports. To pin one again after an intended change, delete it there first.
"""

import io
import json
import tempfile
from contextlib import redirect_stdout
from pathlib import Path

import numpy as np
import pytest
from astropy.table import Table

import selfcal_cli
from selfcal_cli.cli.main import program
from selfcal_cli.inference.fitting import LARGE_PARAMETERS, LARGE_ROWS

PINNED = Path(__file__).with_name("pinned.json")
SUMMARY = (
    "chi2", "ndof", "observations", "sources", "clipped", "variable_sources",
    "error_floor", "scatter_before", "scatter_after", "response_error",
)  # fmt: skip
COLUMNS = {
    "rates": ("rate", "error"),
    "zero_points": ("zero_point", "error"),
    "terms": ("parameters", "edf", "rms", "effect", "prior"),
    "references": ("level", "level_error", "colour_slope", "colour_slope_error", "used", "clipped"),
    "reserve": ("rate_low", "rate_high", "fitted", "reserved"),
    "observations": ("model", "variance", "pull"),
}


def survey(
    stars=250, exposures=24, counts=1e5, floor=0, outliers=0, zero_points=0, structure=0, errors=1
):
    """Rolled exposures of a 2 x 2 mosaic, simulated without any of the package's code.

    NumPy has frozen the stream of RandomState, and no option changes how many numbers are drawn.
    """
    rng = np.random.RandomState(1)
    sky = rng.uniform(-1.6, 1.6, stars) + 1j * rng.uniform(-1.6, 1.6, stars)
    centres = rng.uniform(-0.7, 0.7, exposures) + 1j * rng.uniform(-0.7, 0.7, exposures)
    places = (sky[:, None] - centres) * np.exp(1j * rng.uniform(-1, 1, exposures))
    source, exposure = np.nonzero((np.abs(places.real) < 1) & (np.abs(places.imag) < 1))
    x, y, rows = places[source, exposure].real, places[source, exposure].imag, len(source)
    detector = 2 * (y < 0) + (x > 0)
    rate, colour = counts / 100 * 10 ** rng.uniform(-1, 1, stars), rng.uniform(0, 2, stars)
    time, night = 80.0 + 20 * (exposure % 3), exposure % 4
    airmass = rng.uniform(1, 2, exposures)[exposure]

    response = (1 - 0.04 * (x**2 + y**2) + 0.02 * x) * np.array([1, 1.02, 0.97, 1.01])[detector]
    response *= 1 + zero_points * rng.standard_normal(exposures)[exposure]
    ripples = np.sin(7 * x + 1) * np.sin(5 * y) + 0.5 * np.sin(2 * np.pi * x / 0.01)
    response *= np.exp(structure * (ripples + (colour[source] - 1) * x - night * (airmass - 1)))
    expected = rate[source] * time * response
    measured = expected * (1 + floor * rng.standard_normal(rows))
    measured += np.sqrt(expected + 100) * rng.standard_normal(rows)
    measured *= np.where(rng.random_sample(rows) < outliers, rng.uniform(0.3, 1.7, rows), 1)
    varies = rng.random_sample(stars) < outliers
    measured *= 1 + 0.2 * varies[source] * rng.standard_normal(rows)

    magnitude = 25 - 2.5 * np.log10(rate) + 0.05 * colour + 0.01 * rng.standard_normal(stars)
    magnitude[3] += 0.5  # a wrong match
    magnitude[np.arange(stars) % 3 > 0] = np.nan
    table = Table({"source": source, "exposure": exposure, "x": x, "y": y, "time": time})
    table["counts"] = measured
    if errors:
        table["variance"] = errors**2 * (np.abs(measured) + 100)
    table["colour"], table["airmass"], table["night"] = colour[source], airmass, night
    table["V"], table["V_error"] = magnitude[source], 0.01
    return table


DIRTY = {"floor": 0.01, "outliers": 0.02}
CLOUDY = {"zero_points": 0.03}
STRUCTURED = {"structure": 0.005}
EVERYTHING = DIRTY | CLOUDY | STRUCTURED
ROBUST = {"error_floor": "auto", "clip": 4}
ZERO_POINTS = {"zero_points": "exposure"}
LOCAL = {"degree": 2, "within": "detector"}
COLOUR = {"degree": 1, "times": "colour"}
REFERENCES = {"columns": {"reference": "V", "reference_error": "V_error"}}
WITH_COLOURS = {"columns": REFERENCES["columns"] | {"reference_colour": "colour"}}

# Each case has the survey's options, the scenario's `fit`, and perhaps its `table`.
CASES = {
    "plain": ({}, {}),
    "alternating": ({}, {"solver": "alternating"}),
    "mean-without-gains": ({}, {"normalise": "mean", "gains": False, "basis": "power"}),
    "fixed-floor": ({"floor": 0.01}, {"error_floor": 0.01}),
    "auto-floor": ({"floor": 0.01}, {"error_floor": "auto"}),
    "auto-floor-not-needed": ({}, {"error_floor": "auto"}),
    "auto-floor-with-outliers": (DIRTY, {"error_floor": "auto"}),
    "auto-floor-without-errors": ({"floor": 0.01, "errors": 0}, {"error_floor": "auto"}),
    "clip": ({"outliers": 0.02}, {"clip": 4}),
    "clip-understated-errors": ({"outliers": 0.02, "errors": 0.5}, {"clip": 3}),
    "clip-fixed-floor": (DIRTY, {"error_floor": 0.008, "clip": 4}),
    "clip-auto-floor": (DIRTY, ROBUST),
    "model-weights": ({"counts": 500}, {"weights": "model"}),
    "model-weights-robust": (DIRTY, ROBUST | {"weights": "model"}),
    "zero-points": (CLOUDY, ZERO_POINTS),
    "zero-points-prior": (CLOUDY, ZERO_POINTS | {"zero_point_prior": 0.03}),
    "zero-points-robust": (DIRTY | CLOUDY, ROBUST | ZERO_POINTS),
    "zero-points-prior-robust": (DIRTY | CLOUDY, ROBUST | ZERO_POINTS | {"zero_point_prior": 0.03}),
    "term-auto-prior": (STRUCTURED, {"terms": {"local": LOCAL}}),
    "term-fixed-prior": (STRUCTURED, {"terms": {"local": LOCAL | {"prior": 0.003}}}),
    "term-no-prior": (STRUCTURED, {"terms": {"local": LOCAL | {"prior": None}}}),
    "term-cells": (STRUCTURED, {"terms": {"fine": {"cells": [4, 3], "within": "detector"}}}),
    "term-times": (STRUCTURED, {"terms": {"colour": COLOUR}}),
    "term-period": (STRUCTURED, {"terms": {"phase": {"times": {"column": "x", "period": 0.01}}}}),
    "term-per": (STRUCTURED, {"terms": {"extinction": {"times": "airmass", "per": "night"}}}),
    "terms-robust": (
        EVERYTHING,
        ROBUST | ZERO_POINTS | {"terms": {"local": LOCAL, "colour": COLOUR}},
    ),
    "references": ({}, {}, REFERENCES),
    "references-robust": (DIRTY | CLOUDY, ROBUST | ZERO_POINTS, WITH_COLOURS),
    "sources": ({}, {"sources": {"faintest": 2e4, "brightest": 7e5}}),
    "reserve": (DIRTY, ROBUST | {"reserve": 0.25}),
    "by": ({}, {"by": "night"}),
    # The solver takes other paths beyond LARGE_ROWS, and beyond LARGE_PARAMETERS.
    "many-rows": (DIRTY | CLOUDY | {"stars": 5000, "exposures": 60}, ROBUST | ZERO_POINTS),
    "many-parameters": (
        STRUCTURED | {"stars": 1000, "outliers": 0.02},
        {"clip": 4, "terms": {"fine": {"cells": [12, 12], "within": "detector"}}},
    ),
}


def fitted(folder, options, fit, table=None):
    scenario = {
        "focal_plane": {"layout": [2, 2]},
        "fit": {"degree": 3, "checks": False} | fit,
        "table": table or {},
    }
    rows, keys, output = (folder / name for name in ("stars.fits", "stars.yaml", "fit.h5"))
    survey(**options).write(rows)
    keys.write_text(json.dumps(scenario))
    with redirect_stdout(io.StringIO()):
        arguments = ["fit", str(rows), "-c", str(keys), "-o", str(output), "--quiet"]
        program.main(arguments, standalone_mode=False)
    return selfcal_cli.read_result(output)


def sampled(values):
    """Up to four values, and then the rms of all the finite ones."""
    values = np.asarray(values, float).ravel()
    if len(values) <= 4:
        return values.tolist()
    some = values[np.linspace(0, len(values) - 1, 4).astype(int)]
    return [*some.tolist(), float(np.sqrt(np.nanmean(values**2)))]


def numbers(result):
    assert set(result.summary["status"]) == {"ok"}
    found = {name: result.summary[name].tolist() for name in SUMMARY}
    calibration = result.calibration()
    errors, surface = np.sqrt(np.diag(calibration.covariance)), len(calibration.coefficients)
    arrays = {
        "coefficients": calibration.coefficients,
        "coefficient_errors": errors[:surface],
        "gains": list(calibration.gains.values()),
        "gain_errors": errors[surface:],
    }
    arrays["response"], arrays["response_errors"] = calibration.response(
        [-0.9, -0.2, 0.3, 0.8], [0.7, -0.4, 0.1, -0.95]
    )
    if len(calibration.terms):
        arrays |= {name: result[name] for name in ("term_coefficients", "term_errors")}
    for name, columns in COLUMNS.items():
        table = result[name] if name == "observations" else getattr(calibration, name)
        arrays |= {f"{name}.{column}": table[column] for column in columns if len(table)}
    reasons, counts = np.unique(result["observations"]["reason"], return_counts=True)
    found |= {f"rows.{r or 'used'}": [int(n)] for r, n in zip(reasons, counts, strict=True)}
    return found | {name: sampled(values) for name, values in arrays.items()}


@pytest.mark.parametrize("case", CASES)
def test_a_fit_gives_its_pinned_numbers(case, tmp_path):
    pinned = json.loads(PINNED.read_text())[case]
    found = numbers(fitted(tmp_path, *CASES[case]))
    assert found.keys() == pinned.keys()
    for name, values in pinned.items():
        assert found[name] == pytest.approx(values, rel=1e-6, abs=1e-12, nan_ok=True), name


def test_the_large_cases_are_large():
    pinned = json.loads(PINNED.read_text())
    assert pinned["many-rows"]["observations"][0] > LARGE_ROWS
    assert pinned["many-parameters"]["terms.parameters"][0] > LARGE_PARAMETERS


def pin_new_cases():
    pinned = json.loads(PINNED.read_text()) if PINNED.exists() else {}
    blocks = []
    for case in CASES:
        if case not in pinned:
            with tempfile.TemporaryDirectory() as folder:
                pinned[case] = numbers(fitted(Path(folder), *CASES[case]))
        lines = []
        for name, values in pinned[case].items():
            rounded = [float(f"{v:.9g}") if isinstance(v, float) else v for v in values]
            lines.append(f'  "{name}": {json.dumps(rounded)}')
        blocks.append(f' "{case}": {{\n' + ",\n".join(lines) + "\n }")
    PINNED.write_text("{\n" + ",\n".join(blocks) + "\n}\n")


if __name__ == "__main__":
    pin_new_cases()
