"""Whether the rows of one source agree in brightness: not at all, or too well to be measured."""

from collections import Counter

import numpy as np
from numpy.polynomial.polynomial import polyvander2d

from selfcal_cli.catalogue.partition import label_key
from selfcal_cli.model.arrays import Bools, Floats, Ints, Rows

PAIRS = 20_000  # so many pairs of rows are compared in a partition
FEWEST_PAIRS = 20  # fewer show nothing
FEWEST_SOURCES = 5
PAIRS_FOR_SURFACE = 100  # with fewer, a surface would also fit the differences of strangers
# Two rows disagree if ln(rate) differs by more than a flat field explains, and by so many sigma.
DISAGREEMENT, SIGMA = 0.3, 5
UNRELATED_SHARE = 1 / 3  # ids name no sources if so many of their pairs disagree,
STRANGERS_SHARE = 0.4  # and if that is at least this share of what pairs of any two rows give
CONSTANT_SHARE = 0.9  # a column is no measurement if so many pairs at two places have one value


def compare_pairs(rows: Rows, visits: Ints, among: Bools) -> dict[str, int]:
    """Pair rows with others of their source, and with strangers, and count how they agree.

    `among` says which sources to take.
    """
    rng, source = np.random.default_rng(0), rows["source"]
    one = np.flatnonzero((among & (visits > 1))[source])
    if len(one) > PAIRS:
        one = rng.choice(one, PAIRS)
    number, first = visits[source[one]], (visits.cumsum() - visits)[source[one]]
    other = first + (one - first + rng.integers(1, number)) % number

    counts, rate = rows["counts"], rows["counts"] / rows["time"]
    moved = (rows["x"][one] != rows["x"][other]) | (rows["y"][one] != rows["y"][other])
    same = (counts[one] == counts[other]) | np.isclose(rate[one], rate[other], rtol=1e-12, atol=0)

    positive = counts > 0
    kept = positive[one] & positive[other]
    one, other = one[kept], other[kept]
    level = np.log(np.where(positive, rate, 1))
    relative = _less_group_means(level, positive, rows)
    rough_fits = [level, relative]
    rough_fits += [_less_surface(values, one, other, rows) for values in rough_fits]

    def disagreeing(a: Ints, b: Ints) -> int:
        variance = rows["variance"][a] / counts[a] ** 2 + rows["variance"][b] / counts[b] ** 2
        limit = np.maximum(DISAGREEMENT, SIGMA * np.sqrt(variance))
        # The instrument may explain a difference, but its rough values may also make one.
        return min(int(np.sum(abs(values[a] - values[b]) > limit)) for values in rough_fits)

    with np.errstate(over="ignore", divide="ignore", invalid="ignore"):
        return {
            "moved pairs": int(moved.sum()),
            "constant pairs": int((moved & same).sum()),
            "pairs": len(one),
            "disagreeing pairs": disagreeing(one, other),
            "disagreeing strangers": disagreeing(one, rng.permutation(other)),
        }


def _less_group_means(level: Floats, positive: Bools, rows: Rows) -> Floats:
    """Take out the mean of each exposure, each detector and each other group."""
    for name, codes in rows.items():
        if name.startswith(label_key("")):
            means = np.bincount(codes, level * positive) / np.bincount(codes, positive).clip(1)
            level = level - means[codes]
    return level


def _less_surface(level: Floats, one: Ints, other: Ints, rows: Rows) -> Floats:
    """Take the paired rows' rough response out, which in a wide-angle camera varies by factors."""
    if len(one) < PAIRS_FOR_SURFACE:
        return level
    first, second = (
        polyvander2d(rows["x"][ends], rows["y"][ends], (2, 2)) for ends in (one, other)
    )
    coefficients = np.linalg.lstsq(first - second, level[one] - level[other], rcond=None)[0]
    flattened = level.copy()
    flattened[one] = level[one] - first @ coefficients
    flattened[other] = level[other] - second @ coefficients
    return flattened


def are_unrelated(counts: Counter[str]) -> bool:
    """Whether the rows of one id differ nearly as much as those of different ids."""
    if counts["pairs"] < FEWEST_PAIRS or counts["repeated"] < FEWEST_SOURCES:
        return False
    limit = max(
        UNRELATED_SHARE * counts["pairs"], STRANGERS_SHARE * counts["disagreeing strangers"]
    )
    return counts["disagreeing pairs"] > limit


def are_constant(counts: Counter[str]) -> bool:
    """Whether a source has the very same value wherever it falls."""
    pairs = counts["moved pairs"]
    return pairs >= FEWEST_PAIRS and counts["constant pairs"] > CONSTANT_SHARE * pairs
