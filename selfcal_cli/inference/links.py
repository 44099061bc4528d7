"""Which source was seen where: what can be known of a table's dithers without a fit."""

from dataclasses import dataclass

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from selfcal_cli.inference.weighting import Weighting
from selfcal_cli.model.arrays import Ints
from selfcal_cli.model.jackknife_groups import jackknife_group_of_rows
from selfcal_cli.model.observations import Observations
from selfcal_cli.storage.partitions import Partitioned


@dataclass(frozen=True)
class Movement:
    """How the sources move over the focal plane, in field coordinates."""

    repeats: int  # observations beyond each source's first
    motion: float  # their rms distance from their source's mean position
    nearest: float  # the least distance of any from the origin
    rows: int

    @classmethod
    def of(cls, parts: Partitioned[Observations]) -> "Movement":
        repeats, squares, nearest, rows = np.array(list(parts.map(_movement))).T
        motion = np.sqrt(squares.sum() / max(repeats.sum(), 1))
        return cls(int(repeats.sum()), float(motion), float(nearest.min()), int(rows.sum()))


def _movement(data: Observations) -> tuple[float, ...]:
    data = data if data.reference is None else data[~data.reference]
    squares = sum(
        float(((values - data.per_row(data.source_sums(values) / data.visits)) ** 2).sum())
        for values in (data.x, data.y)
    )
    nearest = np.hypot(data.x, data.y).min(initial=np.inf)
    return len(data) - len(data.visits), squares, nearest, len(data)


def components(
    parts: Partitioned[Observations],
    weighting: Partitioned[Weighting],
    of: str,
    through: str,
    count: int,
) -> Ints:
    """Label the values of one column so that those joined by a chain of another's are alike.

    `of` and `through` are fields of the observations, and `of` counts from 0 to `count`.
    """
    found = np.hstack(list(parts.map(_edges, weighting, of, through, count)))
    size = int(found.max(initial=count)) + 1
    graph = coo_array((np.ones(found.shape[1], bool), found), shape=(size, size))
    return np.asarray(connected_components(graph, directed=False)[1][:count])


def _edges(data: Observations, weighting: Weighting, of: str, through: str, count: int) -> Ints:
    """Pairs of nodes. Sources stay within a partition, and so need no nodes of their own."""
    used = data.fitted(weighting.used)
    nodes, links = getattr(data, of)[used], getattr(data, through)[used]
    observed = data.observed()[used]
    if through == "source":
        nodes = np.where(observed, nodes, count)  # references all share one scale
        same = links[1:] == links[:-1]
        first, second = nodes[:-1][same], nodes[1:][same]
    else:
        first, second = nodes[observed], count + links[observed]
    width = int(second.max(initial=0)) + 1
    return np.array(np.divmod(np.unique(first.astype(np.int64) * width + second), width))


def has_lone_link(
    parts: Partitioned[Observations],
    weighting: Partitioned[Weighting],
    zero_points: int,
    unit: str,
    groups: int,
) -> bool:
    """Whether one of the jackknife's groups is the only link between two sets of zero points."""

    def sets(without: int) -> int:
        left = parts.derive(_without_group, weighting, unit, groups, without)
        labels = components(parts, left, "group", "source", zero_points)
        return int((np.bincount(labels) > 1).sum())

    whole = sets(without=groups)
    return any(sets(group) > whole for group in range(groups))


def _without_group(
    data: Observations, weighting: Weighting, unit: str, groups: int, without: int
) -> Weighting:
    used = weighting.used & (jackknife_group_of_rows(data, unit, groups) != without)
    return Weighting.of(weighting.variance, used, weighting.variable)


def crossings(data: Observations, detectors: int) -> Ints:
    """For each detector, its rows of sources that are seen on another too."""
    data = data if data.reference is None else data[~data.reference]
    moved = data.detector != data.per_row(data.detector[data.bounds[:-1]])
    return np.bincount(
        data.detector[data.per_row(data.source_sums(moved) > 0)], minlength=detectors
    )
