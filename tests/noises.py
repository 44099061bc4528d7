"""Kinds of noise for a Mosaic, beyond its photons and a floor of 0.1%."""

import numpy as np
from mosaic import Mosaic


def _log_uniform(rng, low, high, share, count):
    return np.exp(rng.uniform(np.log(low), np.log(high), count)) * (rng.random(count) < share)


def noisy_exposures(rows, rng):
    sizes = _log_uniform(rng, 0.005, 0.05, 0.3, rows["exposure"].max() + 1)
    rows["counts"] *= rng.normal(1, sizes[rows["exposure"]])


def tails(rows, rng, size=0.005):
    rows["counts"] *= np.maximum(1 + size * rng.standard_t(2.5, len(rows)), 0)


def variables(rows, rng):
    sizes = _log_uniform(rng, 0.003, 0.1, 0.3, rows["source"].max() + 1)
    rows["counts"] *= rng.normal(1, sizes[rows["source"]])


def everything(rows, rng):
    noisy_exposures(rows, rng)
    variables(rows, rng)
    tails(rows, rng, 0.003)
    rows["counts"] *= 1 + _log_uniform(rng, 0.01, 0.3, 0.02, len(rows))


NOISES = {
    "as stated": None,
    "understated errors": None,
    "noisy exposures": noisy_exposures,
    "tails": tails,
    "variables": variables,
    "everything": everything,
}


def survey(noise, seed, **keys):
    mosaic = Mosaic(seed, **{"stars": 1000, "floor": 0.001, "spoil": NOISES[noise]} | keys)
    if noise == "understated errors":
        mosaic.table["variance"] /= 1.5**2
    return mosaic


def flat_errors(noise, seeds, **keys):
    """The flat's real and claimed rms errors over several surveys."""
    surveys = (survey(noise, seed) for seed in seeds)
    errors = [each.errors(each.fit(checks=False, **keys)) for each in surveys]
    return np.sqrt(np.mean(np.square(errors), axis=0))
