"""Whether the rows of one source agree in brightness: not at all, or too well to be measured."""

import math
from collections import Counter
from typing import NamedTuple

import numpy as np
from numpy.polynomial.legendre import legvander2d
from scipy.sparse import csr_array

from selfcal_cli.catalogue.partition import label_key
from selfcal_cli.model.arrays import Array, Bools, Floats, Ints, Rows

PAIRS = 10_000  # so many pairs of rows are compared in a partition
FEWEST_PAIRS = 20  # fewer show nothing
FEWEST_SOURCES = 5
PAIRS_A_COEFFICIENT = 10  # with fewer, a surface would also fit the differences of strangers
PAIRS_AN_OFFSET = 4  # likewise for the offsets of exposures
HIGHEST_DEGREE = 6  # of that surface, in x and in y
# Two rows disagree if ln(rate) differs by more than a flat field explains, and by so many sigma.
DISAGREEMENT, SIGMA = 0.3, 5
UNRELATED_SHARE = 1 / 3  # ids name no sources if so many of their pairs disagree,
STRANGERS_SHARE = 0.4  # and if that is at least this share of what pairs of any two rows give
STRANGERS_SHARE_WITH_FLOOR = 0.8  # clouds take an all-sky camera's true ids to 0.6
CONSTANT_SHARE = 0.9  # a column is no measurement if so many pairs at two places have one value
ROUNDED_DECIMALS = range(2, 8)  # some of its copies may have been rounded to so many,
SINGLE_PRECISION = 2.0**-23  # or stored in 32 bits
RANKED_ROWS = 20_000  # so many of a partition's rows are searched for ranks
UNEVEN = 3  # the factor by which the gap between two neighbouring ids changes from list to list
UNEVEN_SHARE, FEWEST_UNEVEN = 0.2, 30  # true ids with so many such gaps would change places too


class Pairs(NamedTuple):
    """Pairs of rows of one source. `one` indexes the first row of each."""

    one: Ints
    has_moved: Bools
    is_equal: Bools
    is_positive: Bools  # only such pairs can disagree
    disagrees: Bools
    stranger_disagrees: Bools  # the same, with a row of any source in place of the second

    def counts(self) -> dict[str, int]:
        return {
            "moved pairs": int(self.has_moved.sum()),
            "constant pairs": int((self.has_moved & self.is_equal).sum()),
            "pairs": int(self.is_positive.sum()),
            "disagreeing pairs": int(self.disagrees.sum()),
            "disagreeing strangers": int(self.stranger_disagrees.sum()),
        }


def visit_marks(rows: Rows) -> Array:
    """What tells a source's visits apart: x or, in a table without positions, the exposure."""
    has_positions = len(rows["x"]) and np.ptp(rows["x"]) > 0
    return rows["x"] if has_positions else rows.get(label_key("exposure"), rows["row"])


def compare_pairs(rows: Rows, visits: Ints, among: Bools) -> Pairs:
    """Pair rows with others of their source, and with strangers. `among` picks the sources."""
    rng, source = np.random.default_rng(0), rows["source"]
    one = np.flatnonzero((among & (visits > 1))[source])
    if len(one) > PAIRS:
        one = rng.choice(one, PAIRS)
    number, first = visits[source[one]], (visits.cumsum() - visits)[source[one]]
    other = first + (one - first + rng.integers(1, number)) % number

    counts, rate = rows["counts"], rows["counts"] / rows["time"]
    marks = visit_marks(rows)
    moved = (marks[one] != marks[other]) | (rows["y"][one] != rows["y"][other])
    equal = (counts[one] == counts[other]) | np.isclose(rate[one], rate[other], rtol=1e-12, atol=0)
    for values in (counts, rate):
        equal |= _one_is_rounded(values[one], values[other])

    positive = (counts[one] > 0) & (counts[other] > 0)
    a, b = one[positive], other[positive]
    level = np.log(np.where(counts > 0, rate, 1))
    levels = [level, _less_group_means(level, counts > 0, rows)]
    if _disagree(levels, a, b, rows).any():
        levels.append(_less_group_offsets(level, a, b, rows))
        levels += [_less_surface(values, a, b, rows) for values in levels]
    disagrees, stranger_disagrees = np.zeros((2, len(one)), bool)
    disagrees[positive] = _disagree(levels, a, b, rows)
    stranger_disagrees[positive] = _disagree(levels, a, rng.permutation(b), rows)
    return Pairs(one, moved, equal, positive, disagrees, stranger_disagrees)


def _one_is_rounded(a: Floats, b: Floats) -> Bools:
    """Say where one value is the other with fewer decimals, as it is or as a magnitude.

    Values that are merely close do not count, since precise measurements are.
    """
    found = np.zeros(len(a), bool)
    with np.errstate(all="ignore"):
        for pair in (np.array([a, b]), -2.5 * np.log10([a, b])):
            tolerance = SINGLE_PRECISION * np.abs(pair)
            for decimals in ROUNDED_DECIMALS:
                found |= (np.abs(pair - pair[::-1].round(decimals)) <= tolerance).any(axis=0)
    return found


def _disagree(levels: list[Floats], a: Ints, b: Ints, rows: Rows) -> Bools:
    """Go by the levels that agree best, since a rough correction may also make a difference."""
    with np.errstate(over="ignore", divide="ignore", invalid="ignore"):
        variance = sum(rows["variance"][ends] / rows["counts"][ends] ** 2 for ends in (a, b))
        limit = np.maximum(DISAGREEMENT, SIGMA * np.sqrt(variance))
    found: list[Bools] = [np.abs(level[a] - level[b]) > limit for level in levels]
    return min(found, key=np.count_nonzero)


def _less_group_means(level: Floats, positive: Bools, rows: Rows) -> Floats:
    """Take out the mean of each exposure, each detector and each other group."""
    for name, codes in rows.items():
        if name.startswith(label_key("")):
            means = np.bincount(codes, level * positive) / np.bincount(codes, positive).clip(1)
            level = level - means[codes]
    return level


def _less_group_offsets(level: Floats, a: Ints, b: Ints, rows: Rows) -> Floats:
    """Take out the offset of each exposure or other group that the pairs of rows call for.

    A group's mean would do as well only if all groups had sources of the same brightness.
    """
    from scipy.sparse.linalg import lsqr

    for codes in (codes for name, codes in rows.items() if name.startswith(label_key(""))):
        if PAIRS_AN_OFFSET * len(np.unique(codes[a])) <= len(a):
            pairs, signs = np.tile(np.arange(len(a)), 2), np.repeat([1.0, -1.0], len(a))
            entries = (signs, (pairs, np.r_[codes[a], codes[b]]))
            design = csr_array(entries, shape=(len(a), codes.max() + 1))
            level = level - lsqr(design, level[a] - level[b], iter_lim=50)[0][codes]
    return level


def _less_surface(level: Floats, a: Ints, b: Ints, rows: Rows) -> Floats:
    """Take out the paired rows' rough response, which in a wide-angle camera varies by factors."""
    degree = min(math.isqrt(len(a) // PAIRS_A_COEFFICIENT) - 1, HIGHEST_DEGREE)
    if degree < 1:
        return level
    at_a, at_b = (legvander2d(rows["x"][n], rows["y"][n], (degree, degree)) for n in (a, b))
    coefficients = np.linalg.lstsq(at_a - at_b, level[a] - level[b], rcond=None)[0]
    flattened = level.copy()
    flattened[a] = level[a] - at_a @ coefficients
    flattened[b] = level[b] - at_b @ coefficients
    return flattened


def are_unrelated(counts: Counter[str], *, has_floor: bool) -> bool:
    """Whether the rows of one id differ nearly as much as those of different ids.

    A fit with an error floor expects its rows to scatter, and is allowed more.
    """
    if counts["pairs"] < FEWEST_PAIRS or counts["repeated"] < FEWEST_SOURCES:
        return False
    share = STRANGERS_SHARE_WITH_FLOOR if has_floor else STRANGERS_SHARE
    limit = max(UNRELATED_SHARE * counts["pairs"], share * counts["disagreeing strangers"])
    return counts["disagreeing pairs"] > limit


def unrelated_exposures(pairs: Pairs, rows: Rows) -> Ints:
    """Return the codes of the exposures in which many rows disagree with their id's others."""
    if label_key("exposure") not in rows:
        return np.zeros(0, int)
    exposure = rows[label_key("exposure")][pairs.one]
    number, disagreeing = (np.bincount(exposure, w) for w in (pairs.is_positive, pairs.disagrees))
    return np.flatnonzero((number >= FEWEST_PAIRS) & (disagreeing > UNRELATED_SHARE * number))


def count_gaps(rows: Rows) -> dict[str, int]:
    """Compare the gaps in brightness between neighbouring ids, within each exposure's list."""
    if label_key("exposure") not in rows:
        return {}
    lists = [rows[key] for key in map(label_key, ("exposure", "detector")) if key in rows]
    source, counts = rows["source"], rows["counts"]
    some = np.flatnonzero(counts[:RANKED_ROWS] > 0)
    order = some[np.lexsort([codes[some] for codes in lists])]  # by source within each list
    a, b = order[:-1], order[1:]
    are_neighbours = source[b] == source[a] + 1
    for codes in lists:
        are_neighbours &= codes[a] == codes[b]
    by_source = np.argsort(a[are_neighbours])
    a, b = a[are_neighbours][by_source], b[are_neighbours][by_source]
    gap = np.log(counts[b]) - np.log(counts[a])
    same_ids = source[a[1:]] == source[a[:-1]]
    smaller, larger = np.sort(np.abs([gap[1:][same_ids], gap[:-1][same_ids]]), axis=0)
    return {
        "rising gaps": int((gap > 0).sum()),
        "falling gaps": int((gap < 0).sum()),
        "compared gaps": len(larger),
        "uneven gaps": int((larger > UNEVEN * smaller).sum()),
    }


def are_ranks(counts: Counter[str]) -> bool:
    """Whether every list is in order of brightness, although the gaps in it come and go."""
    is_in_order = not (counts["rising gaps"] and counts["falling gaps"])
    limit = max(UNEVEN_SHARE * counts["compared gaps"], FEWEST_UNEVEN)
    return is_in_order and counts["uneven gaps"] > limit


def are_constant(counts: Counter[str]) -> bool:
    """Whether a source has the same value, but for rounding, wherever it falls."""
    pairs = counts["moved pairs"]
    return pairs >= FEWEST_PAIRS and counts["constant pairs"] > CONSTANT_SHARE * pairs
