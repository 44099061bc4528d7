"""A camera of 2 x 2 detectors in their own pixels, simulated without any of the package's code."""

from pathlib import Path

import numpy as np
from astropy.io import fits
from astropy.table import Table

import selfcal_cli

SIDE = 256  # pixels of one arcsec
# The edges of each detector's first and last pixels, in arcsec. The upper two are turned over.
EDGES = {
    "A": ((-262, -6), (-262, -6)),
    "B": ((6, 262), (-262, -6)),
    "C": ((-6, -262), (262, 6)),
    "D": ((262, 6), (262, 6)),
}
GAINS = {"A": 1.01, "B": 0.98, "C": 1.02, "D": 0.995}
PIXELS = np.meshgrid(np.arange(SIDE), np.arange(SIDE))
SCENARIO = {
    "focal_plane": {
        "scale": 1,
        "detectors": [{"name": n, "x": list(x), "y": list(y)} for n, (x, y) in EDGES.items()],
    },
    "table": {"frame": "detector", "extent": {"x": [-0.5, 255.5], "y": [-0.5, 255.5]}},
    "fit": {"degree": 2},
}
WITH_MAPS = {
    "table.maps": {"area": "area_{detector}.fits", "ground": "ground.fits"},
    "table.columns.pixel_area": "area",
    "fit.terms.residual": {"times": "ground"},
}


def scenario(**keys):
    """A double underscore in a keyword stands for a dot."""
    return selfcal_cli.load_scenario(SCENARIO, {k.replace("__", "."): v for k, v in keys.items()})


def on_field(name, x, y):
    """From -1 to 1."""
    return [
        (a + (b - a) * (p + 0.5) / SIDE) / 262
        for (a, b), p in zip(EDGES[name], (x, y), strict=True)
    ]


def area(name, x, y):
    u, v = on_field(name, np.round(x), np.round(y))
    return 2.8e-13 * (1 - 0.05 * (u**2 + v**2) + 0.02 * u)


def ground(name, x, y):
    """A doughnut with sharp edges, at another place on each detector."""
    distance = np.hypot(np.round(x) - 70 - 30 * "ABCD".index(name), np.round(y) - 100)
    return 1 - 0.1 * ((distance > 20) & (distance < 45))


class Camera:
    """`tilt` is across half the field; `variable` stars vary by 2% rms."""

    def __init__(
        self, seed, *, stars=1500, exposures=24, maps=False, tilt=0, floor=0, clouds=0, variable=0
    ):
        self.rng = rng = np.random.default_rng(seed)
        self.maps, self.tilt = maps, tilt
        sky = np.random.default_rng(stars).uniform(-1, 1, (4, stars))  # the same in every epoch
        self.rates, self.colours = 10 ** (5.3 + 0.7 * sky[2]), 1 + 0.8 * sky[3]
        self.dec = 66 + 450 * sky[1] / 3600
        self.ra = 450 * sky[0] / 3600 / np.cos(np.radians(66)) % 360
        self.is_variable = np.arange(stars) < variable * stars
        self.zero_points = rng.lognormal(0, clouds, exposures)
        centres = rng.uniform(-190, 190, exposures) + 1j * rng.uniform(-190, 190, exposures)
        turns = np.exp(1j * rng.uniform(-0.6, 0.6, exposures))
        places = (450 * (sky[0] + 1j * sky[1])[:, None] - centres) * turns
        parts = []
        for name, edges in EDGES.items():
            x, y = (
                (p - a) / (b - a) * SIDE - 0.5
                for p, (a, b) in zip((places.real, places.imag), edges, strict=True)
            )
            star, exposure = np.nonzero((np.abs(x - 127.5) < 128) & (np.abs(y - 127.5) < 128))
            x, y = x[star, exposure], y[star, exposure]
            counts = self.rates[star] * self.response(name, x, y) * self.zero_points[exposure]
            if maps:
                counts *= 2.8e-13 / area(name, x, y)
            counts *= rng.normal(1, np.hypot(floor, 0.02 * self.is_variable[star]))
            parts.append([star, exposure, np.full(len(x), name), x, y, counts])
        names = ("source", "exposure", "detector", "x", "y", "counts")
        self.table = table = Table(
            [np.concatenate(c) for c in zip(*parts, strict=True)], names=names
        )
        table["error"] = np.sqrt(table["counts"])
        table["counts"] = rng.normal(table["counts"], table["error"])
        jitter = rng.normal(0, 0.03 / 3600, (2, len(table)))
        table["ra"] = (self.ra[table["source"]] + jitter[0]) % 360
        table["dec"] = self.dec[table["source"]] + jitter[1]
        table["mjd"] = 61000 + table["exposure"] / 100
        table.sort(["exposure", "detector"])

    def response(self, name, x, y):
        u, v = on_field(name, x, y)
        smooth = GAINS[name] * (1 - 0.03 * (u**2 + v**2) + 0.01 * v + self.tilt * u)
        return smooth * (np.exp(0.2 * (ground(name, x, y) - 1)) if self.maps else 1)

    def images(self):
        return np.array([self.response(name, *PIXELS) for name in EDGES])


def write_maps():
    for name in EDGES:
        fits.writeto(f"area_{name}.fits", area(name, *PIXELS).astype("f4"), overwrite=True)
    images = [fits.ImageHDU(ground(n, *PIXELS), fits.Header({"CCDNAME": n}), "SCI") for n in EDGES]
    fits.HDUList([fits.PrimaryHDU(), *images]).writeto("ground.fits", overwrite=True)


def write_old_flat(path, names="ABCD", side=SIDE, primary=(), **cards):
    """SCI, ERR and DQ for each chip, with a NaN and a zero. Returns the flats."""
    rng, hdus = np.random.default_rng(5), [fits.PrimaryHDU(header=fits.Header(dict(primary)))]
    for version, name in enumerate(names, 1):
        flat = rng.normal(1, 0.01, (side, side)).astype("f4")
        flat[3, 4], flat[5, 6] = np.nan, 0
        header = fits.Header({"CCDNAME": name} | cards)
        images = {"SCI": flat, "ERR": np.full_like(flat, 1e-3), "DQ": (flat < 0.97).astype("i2")}
        hdus += [
            fits.ImageHDU(v, header if k == "SCI" else None, k, ver=version)
            for k, v in images.items()
        ]
    Path(path).parent.mkdir(exist_ok=True)
    fits.HDUList(hdus).writeto(path, overwrite=True, checksum=True)
    return np.array([hdu.data for hdu in hdus[1::3]])
