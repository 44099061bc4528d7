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
        """Return the `Movement` of the sources in all the partitions, without reference rows."""
        repeats, squares, nearest, rows = np.array(list(parts.map(_movement))).T
        motion = np.sqrt(squares.sum() / max(repeats.sum(), 1))
        return cls(int(repeats.sum()), float(motion), float(nearest.min()), int(rows.sum()))


def _movement(data: Observations) -> tuple[float, ...]:
    """Return one partition's (repeats, squared motion, nearest distance, rows) for `Movement`.

    Repeats are the rows beyond each source's first. The squared motion is the sum of the rows'
    squared distances from their source's mean position, and the nearest distance is from the
    origin, both in field coordinates. Reference rows are left out.
    """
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
    """Return a connected component's label for each value of the column `of`, shape [count].

    Two values have the same label if a chain of used rows joins them through shared values of the
    column `through`, as sources join detectors. Both are fields of the observations, and `of` runs
    from 0 to `count` - 1.
    """
    edges = np.hstack(list(parts.map(_edges, weighting, of, through, count)))
    size = int(edges.max(initial=count)) + 1
    graph = coo_array((np.ones(edges.shape[1], bool), edges), shape=(size, size))
    return np.asarray(connected_components(graph, directed=False)[1][:count])


def _edges(data: Observations, weighting: Weighting, of: str, through: str, count: int) -> Ints:
    """Return the distinct pairs of graph nodes that one partition's used rows link: [2, pairs].

    The values of the column `of` are the nodes below `count`, and those of `through` follow.
    Sources stay within a partition and so need no nodes: they link values of `of` directly, and the
    node `count` then stands for the reference magnitudes.
    """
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
    """Return whether a single jackknife group is the only link between two sets of zero points.

    `zero_points` is their number. The jackknife units of the kind `unit`, such as exposures, are
    dealt into `groups` jackknife groups.
    """

    def sets(without: int) -> int:
        """Return how many linked sets of zero points remain without one jackknife group.

        A zero point that is linked to no other does not count as a set.
        """
        remaining = parts.derive(_without_group, weighting, unit, groups, without)
        labels = components(parts, remaining, "group", "source", zero_points)
        return int((np.bincount(labels) > 1).sum())

    whole = sets(without=groups)
    return any(sets(group) > whole for group in range(groups))


def _without_group(
    data: Observations, weighting: Weighting, unit: str, groups: int, without: int
) -> Weighting:
    """Return one partition's weighting with the rows of the jackknife group `without` unused.

    The jackknife units of the kind `unit` are dealt into `groups` jackknife groups.
    """
    used = weighting.used & (jackknife_group_of_rows(data, unit, groups) != without)
    return Weighting.of(weighting.variance, used, weighting.variable)


def crossings(data: Observations, detectors: int) -> Ints:
    """Return each detector's number of rows whose source is also seen on another: [detectors]."""
    data = data if data.reference is None else data[~data.reference]
    moved = data.detector != data.per_row(data.detector[data.bounds[:-1]])
    return np.bincount(
        data.detector[data.per_row(data.source_sums(moved) > 0)], minlength=detectors
    )
