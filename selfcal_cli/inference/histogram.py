"""Histograms of positive values on a logarithmic scale, which partitions can add up."""

from collections.abc import Iterable

import numpy as np

from selfcal_cli.model.arrays import Floats

STEP, BINS = 0.1, 800  # in the natural logarithm, with 1 in the middle
CENTRES = np.exp(STEP * (np.arange(BINS) + 0.5 - BINS / 2))
MAD_TO_SIGMA = 1.4826


def histogram(values: Floats, weights: Floats | None = None) -> Floats:
    """Return the number or the weight of the values in each bin, shape [BINS].

    The bins at the two ends also take whatever lies beyond them.
    """
    index = np.log(np.nan_to_num(values).clip(CENTRES[0], CENTRES[-1])) / STEP + BINS / 2
    return np.asarray(np.bincount(index.astype(int), weights, BINS), float)


def robust_sigma(histograms: Iterable[Floats]) -> float:
    """Return the width of a Gaussian whose absolute values have the median of these histograms."""
    counts = sum(histograms, np.zeros(BINS)).cumsum()
    return float(MAD_TO_SIGMA * CENTRES[counts.searchsorted(counts[-1] / 2)])
