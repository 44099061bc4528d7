"""A 4 x 4 mosaic, simulated without any of the package's code."""

import numpy as np
from astropy.table import Table
from numpy.polynomial.legendre import legval2d

import selfcal_cli

SCENARIO = {"focal_plane": {"layout": [4, 4]}, "fit": {"degree": 4}}
GRID = tuple(axis.ravel() for axis in np.meshgrid(*[(np.arange(80) + 0.5) / 40 - 1] * 2))
ROBUST = {"error_floor": "auto", "clip": 4}


def on_detectors(x, y):
    """Each point's detector in reading order, and its coordinates there."""
    column, row = np.floor(2 * x + 2).astype(int), np.floor(2 - 2 * y).astype(int)
    return 4 * row + column, 4 * x + 3 - 2 * column, 4 * y - 3 + 2 * row


class Mosaic:
    """2,000 stars in 40 exposures. Each effect is an rms fraction; colour's is for a magnitude."""

    def __init__(
        self,
        seed,
        *,
        quadratic=0,
        ripples=0,
        colour=0,
        drift=0,
        floor=0,
        stars=2000,
        repeats=1,
        exposures=40,
        spoil=None,
    ):
        """Pointings are taken `repeats` times. `spoil(rows, rng)` changes the expected counts."""
        self.rng = rng = np.random.default_rng(seed)
        self.gains = rng.normal(1, 0.02, 16)
        self.local = rng.normal(0, quadratic, (16, 3, 3)) * (np.add.outer(range(3), range(3)) <= 2)
        self.ripples, self.phases, self.colour = ripples, rng.uniform(0, 2 * np.pi, 2), colour
        sky = rng.uniform(-2, 2, stars) + 1j * rng.uniform(-2, 2, stars)
        count = exposures // repeats
        centres = rng.uniform(-0.8, 0.8, count) + 1j * rng.uniform(-0.8, 0.8, count)
        places = (sky[:, None] - centres) * np.exp(1j * np.radians(rng.uniform(-20, 20, count)))
        places = np.tile(places, repeats)
        source, exposure = np.nonzero((np.abs(places.real) < 1) & (np.abs(places.imag) < 1))
        x, y = places[source, exposure].real, places[source, exposure].imag
        depth = np.log10(1 + rng.random(stars) * (10**1.3 - 1)) / 0.26
        self.rates = 1e6 * 10 ** (-0.4 * depth)
        colours, date = rng.uniform(0, 2, stars)[source], 60000 + exposure / 4
        expected = self.rates[source] * self.response(x, y, colours)
        expected *= np.exp(drift * (date - date.mean()) / date.std())
        rows = Table({"source": source, "exposure": exposure, "x": x, "y": y, "counts": expected})
        if spoil:
            spoil(rows, rng)
        self.linear = rows["linear"].data if "linear" in rows.colnames else expected
        self.expected = rows["counts"].data.copy()
        rows.keep_columns([name for name in rows.colnames if name != "linear"])
        drawn = rng.poisson(rows["counts"] * rng.normal(1, floor, len(x)) + 1000)
        rows.update({"counts": drawn - 1000.0, "variance": drawn * 1.0})
        rows.update({"colour": colours, "mjd": date})
        self.table = rows

    def response(self, x, y, colour=1.0):
        detector, u, v = on_detectors(x, y)
        local = np.choose(detector, [legval2d(u, v, own) for own in self.local])
        waves = 2 * np.sin(9 * x + self.phases[0]) * np.sin(11 * y + self.phases[1])
        tint = (colour - 1) * np.sqrt(3) * x
        surface = 1 - 0.04 * (x**2 + y**2) + 0.02 * x - 0.01 * y * x**2
        return (
            surface
            * self.gains[detector]
            * np.exp(local + self.ripples * waves + self.colour * tint)
        )

    def fit(self, **keys):
        keys = {f"fit.{key}": value for key, value in ({"normalise": "mean"} | keys).items()}
        return selfcal_cli.fit(self.table, selfcal_cli.load_scenario(SCENARIO, keys))

    def errors(self, result):
        """The real rms error over the detectors at the median colour, and the claimed one."""
        fitted, claimed = result.response(*GRID)
        truth = self.response(*GRID, np.median(self.table["colour"]))
        return np.std(fitted - truth / truth.mean()), np.sqrt(np.mean(claimed**2))


def clouds(rows, rng):
    """A quadratic pattern of 0.5% in each exposure, and a seeing that has no part in it."""
    x, y, exposure = (rows[name].data for name in ("x", "y", "exposure"))
    shapes = np.array([x, y, x * y, 1.5 * x * x - 0.5, 1.5 * y * y - 0.5])
    shapes /= shapes.std(axis=1, keepdims=True) * np.sqrt(len(shapes))
    count = exposure.max() + 1
    rows["counts"] *= 1 + (rng.normal(0, 0.005, (5, count))[:, exposure] * shapes).sum(axis=0)
    rows["seeing"] = rng.normal(1, 0.2, count)[exposure]


def flicker(rows, rng):
    """0.3% for each detector in each exposure."""
    factors = rng.normal(1, 0.003, (rows["exposure"].max() + 1, 16))
    rows["counts"] *= factors[rows["exposure"], on_detectors(rows["x"], rows["y"])[0]]


def pixel_flat(rows, rng):
    """0.4% on each of 2,000 x 2,000 pixels."""
    column, row = ((1000 * (rows[axis].data + 1)).astype(int) for axis in "xy")
    pixels, index = np.unique(2000 * row + column, return_inverse=True)
    rows["counts"] *= rng.normal(1, 0.004, len(pixels))[index]


# Noise that rows share: the keys of a Mosaic, and of its fit.
SHARED_NOISE = {
    "independent": ({}, {}),
    "clouds": ({"spoil": clouds}, {"zero_points": "exposure"}),
    "flicker": ({"spoil": flicker}, {}),
    "pixel flat": ({"spoil": pixel_flat, "repeats": 4, "exposures": 48}, {}),
}


def ensemble(seed, stars=20, exposures=200, zero_points=0.05, sky=0):
    """Photometry without positions, with the true logarithms of the zero points and the rows' true
    magnitudes. Each star has its own `sky` error.
    """
    rng = np.random.default_rng(seed)
    source, exposure = np.nonzero(rng.random((stars, exposures)) < 0.8)
    true = rng.normal(0, zero_points, exposures)
    time = np.where(exposure % 2, 1, 0.3)
    rates = 10 ** rng.uniform(4, 5.6, stars)[source]
    counts = rates * np.exp(true)[exposure] * time
    table = Table({"source": source, "exposure": exposure, "time": time, "variance": counts})
    table["counts"] = rng.normal(counts, counts**0.5) + rng.normal(0, sky, stars)[source]
    return table, true, 25 - 2.5 * np.log10(rates)


def failed(result):
    return {check["name"]: check for check in result.checks if not check["passed"]}


def with_times(rows, times):
    """The exposures take these times in turn. A time of 1 gives up to a million counts."""
    rows["time"] = np.array(times, float)[rows["exposure"] % len(times)]
    rows["counts"] *= rows["time"]
    rows["linear"] = rows["counts"].copy()


def compression(rows, rng):
    """3% is lost at a million counts."""
    with_times(rows, [1, 0.3, 0.1])
    rows["counts"] *= 1 - 0.03 * rows["counts"] / 1e6


def count_rate(rows, rng):
    """0.5% a decade, different in each detector, about a mean of 0."""
    with_times(rows, [1])
    slopes = rng.normal(0, 0.005, 16)
    slope = (slopes - slopes.mean())[on_detectors(rows["x"], rows["y"])[0]]
    rows["counts"] *= np.exp(slope * np.log10(rows["counts"] / np.median(rows["counts"])))


def wrong_sky(rows, rng):
    """150 counts, different in each exposure, about a mean of 0."""
    with_times(rows, [1])
    offsets = rng.normal(0, 150, rows["exposure"].max() + 1)
    rows["counts"] += (offsets - offsets.mean())[rows["exposure"]]


def high_sky(rows, rng):
    """The same about a mean of 100, with two exposure times."""
    with_times(rows, [1, 0.25])
    rows["counts"] += rng.normal(100, 150, rows["exposure"].max() + 1)[rows["exposure"]]


SKY = {"adds": "counts", "per": "exposure"}
# Counts that are not in proportion to the light, and the term for each.
DETECTOR_FAULTS = {
    "compression": (compression, {"times": {"column": "model_counts", "degree": 2}}),
    "count rate": (
        count_rate,
        {"times": {"column": "model_rate", "log": True}, "within": "detector"},
    ),
    "wrong sky": (wrong_sky, SKY),
    "high sky": (high_sky, SKY),
}
