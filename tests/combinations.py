"""A random combination of a fit's features, with a sound survey that has them all.

It is simulated without any of the package's code.
"""

import numpy as np
from astropy.table import Table

GRID = tuple(axis.ravel() for axis in np.meshgrid(*[np.linspace(-0.85, 0.85, 6)] * 2))
TERMS = {
    "tint": {"degree": 1, "times": "colour"},
    "local": {"degree": 1, "within": "detector"},
    "curve": {"times": "model_counts"},
    "sky": {"adds": "counts"},
    "skies": {"adds": "counts", "per": "exposure"},
}
WEIGHTS = [
    {},
    {"weights": "model"},
    {"error_floor": 0.002},
    {"error_floor": "auto"},
    {"clip": 4},
    {"error_floor": "auto", "clip": 4},
    {"scatter": "auto"},
    {"scatter": "auto"},
]


class Combination:
    """220 stars in 16 rolled exposures of 2 x 2 detectors, in each of one or two bands."""

    def __init__(self, seed):
        self.rng = rng = np.random.default_rng(seed)
        self.fit = fit = {"degree": 2, "normalise": "mean", "checks": False}
        fit |= WEIGHTS[rng.integers(len(WEIGHTS))]
        fit["errors"] = ["formal", "jackknife"][rng.random() < 0.4 and 1]
        zero_points = rng.integers(3)
        fit |= {"zero_points": "exposure"} if zero_points else {}
        fit |= {"zero_point_prior": 0.03} if zero_points == 2 else {}
        fit["terms"] = {
            name: term | ({"prior": None} if rng.random() < 0.3 else {})
            for name, term in TERMS.items()
            if rng.random() < 0.3
        }
        if "skies" in fit["terms"]:
            fit["terms"].pop("sky", None)
        fit |= {"by": "band"} if rng.random() < 0.3 else {}
        self.columns = {}
        if rng.random() < 0.35:
            self.columns = {"reference": "V", "reference_error": {"value": 0.02}}
            self.columns |= {"reference_colour": "colour"} if rng.random() < 0.5 else {}
        self.table = self._observed(bands=2 if "by" in fit else 1)

    @property
    def scenario(self):
        table = {"columns": self.columns}
        return {"focal_plane": {"layout": [2, 2]}, "fit": self.fit, "table": table}

    def response(self, x, y):
        """At the median colour, and for faint sources."""
        detector = 2 * (y < 0) + (x > 0)
        u, v = 2 * x - np.sign(x), 2 * y - np.sign(y)
        local = self.local[0, detector] * u + self.local[1, detector] * v
        return (1 - 0.04 * (x**2 + y**2) + 0.02 * x) * self.gains[detector] * np.exp(local)

    def _observed(self, bands, stars=220):
        rng, fit, terms, count = self.rng, self.fit, self.fit["terms"], 16 * bands
        self.gains = rng.normal(1, 0.02, 4)
        self.local = rng.normal(0, 0.004, (2, 4)) * ("local" in terms)
        sky = rng.uniform(-1.5, 1.5, stars) + 1j * rng.uniform(-1.5, 1.5, stars)
        centres = rng.uniform(-0.7, 0.7, count) + 1j * rng.uniform(-0.7, 0.7, count)
        places = (sky[:, None] - centres) * np.exp(1j * rng.uniform(-np.pi, np.pi, count))
        source, exposure = np.nonzero((np.abs(places.real) < 1) & (np.abs(places.imag) < 1))
        x, y = places[source, exposure].real, places[source, exposure].imag
        rates, colour = 10 ** rng.uniform(2.5, 4, stars), rng.uniform(0, 2, stars)
        time = np.array([100.0, 30, 60])[exposure % 3]
        self.zero_points = rng.lognormal(0, 0.03 * ("zero_points" in fit), count)
        counts = rates[source] * time * self.response(x, y) * self.zero_points[exposure]
        tint = (colour[source] - np.median(colour[source])) * x
        counts *= np.exp(0.01 * tint * ("tint" in terms))
        counts *= np.exp(-0.02 * (counts - np.median(counts)) / 1e6 * ("curve" in terms))
        counts *= rng.normal(1, 0.002 * bool(fit.get("error_floor") or "scatter" in fit), len(x))
        counts += 100 * ("sky" in terms) + rng.normal(0, 100, count)[exposure] * ("skies" in terms)
        table = Table({"source": source, "exposure": exposure, "x": x, "y": y, "time": time})
        table["counts"] = rng.normal(counts, np.sqrt(counts + 500))
        table["variance"] = table["counts"] + 500
        table["colour"], table["band"] = colour[source], np.array(["J", "H"])[exposure // 16]
        magnitudes = 25 - 2.5 * np.log10(rates) + rng.normal(0, 0.02, stars)
        table["V"] = np.where(np.arange(stars) % 2, np.nan, magnitudes)[source]
        return table
