"""The zero points' normal matrix Z, once the rates are eliminated.

Z is the Laplacian of a graph, plus a diagonal. Two zero points are linked by the sources that they
share, and the diagonal anchors one to its prior, to references or to a held zero point. A source of
n visits adds n^2 entries, so one with many is kept as its row of B: Z = formed - B'B.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.sparse import bmat, csc_array, csr_array, diags_array, hstack, triu

from selfcal_cli.inference.matrices import product, rows_between, sparse_gram
from selfcal_cli.model.arrays import Floats, Ints


@dataclass(frozen=True)
class Extent:
    """The zero points' graph, cut into graph levels by the number of links from its edge."""

    levels: int  # the number of graph levels
    width: int  # the zero points of the largest graph level
    order: Ints  # the zero points' indices, sorted by connected part and graph level


@dataclass(frozen=True, eq=False)
class ZeroPointMatrix:
    """The zero points' normal matrix, held as Z = formed - B'B."""

    formed: csr_array
    sources: csr_array  # B, shape [sources, zero points]
    free: Floats  # 1, or 0 for a zero point that is held: it has a 1 on the diagonal alone

    def __len__(self) -> int:
        """Return the number of zero points, held ones included."""
        return len(self.free)

    def __matmul__(self, values: Floats) -> Floats:
        """Return Z @ values, shape [zero points, ...], without forming the whole matrix Z."""
        result = self.formed @ values
        if self.sources.nnz:
            result -= self._in_order.T @ (self._in_order @ values)
        return np.asarray(result)

    @cached_property
    def _in_order(self) -> csr_array | csc_array:
        """Return the sparse matrix B, [sources, zero points], stored along its longer side.

        Products then jump about only in the shorter vectors, which stay in the cache: that saves a
        third of the time of a long deep field.
        """
        return self.sources if self.sources.shape[0] > len(self) else csc_array(self.sources)

    @cached_property
    def diagonal(self) -> Floats:
        """Return the diagonal of the zero points' normal matrix Z, shape [zero points]."""
        return np.asarray(self.formed.diagonal() - (self.sources**2).sum(axis=0))

    def whole(self) -> csr_array:
        """Return the zero points' normal matrix Z = formed - B'B, as one sparse matrix."""
        return self.formed - sparse_gram(self.sources) if self.sources.nnz else self.formed

    def patches(self, count: int) -> csr_array:
        """Return a sparse matrix that puts each free zero point in a patch: [zero points, patches].

        It has a 1 for the patch whose centre is the fewest links away. The centres are up to
        `count` zero points, chosen at random with a fixed seed.
        """
        from scipy.sparse.csgraph import dijkstra

        centres = np.random.default_rng(0).choice(len(self), min(count, len(self)), replace=False)
        nearest = dijkstra(self._graph, indices=centres, min_only=True, return_predecessors=True)[2]
        free = np.flatnonzero(self.free)
        patch = np.unique(nearest[free], return_inverse=True)[1]  # those out of reach make one more
        return csr_array((self.free[free], (free, patch)), shape=(len(self), patch.max() + 1))

    def between(self, patches: csr_array) -> Floats:
        """Return P' Z P, the normal matrix of the patches P of zero points: [patches, patches]."""
        seen = csr_array(self.sources @ patches)
        return np.asarray((patches.T @ self.formed @ patches).toarray() - product(seen, seen))

    def is_anchored(self, least: Floats) -> bool:
        """Return whether every connected set of zero points has its common level constrained.

        Priors, references and held zero points anchor a set, and their information must add up to
        more than the set's sum of `least`. The matrix Z is singular only if some set has no anchor.
        """
        part = self._part[: len(self)]
        anchors, needed = (np.bincount(part, v) for v in (self @ np.ones(len(self)), least))
        return bool((anchors > needed)[part].all())

    @cached_property
    def extent(self) -> Extent:
        """Return the `Extent` of the zero points' graph: its depth, width and order by graph level.

        The depth, `levels`, is that of the deepest connected part, and the width that of the
        widest.
        """
        from scipy.sparse.csgraph import dijkstra

        part = self._part[: len(self)]
        distance = np.zeros(len(self))
        for _ in range(2):  # the farthest from anywhere is at the edge
            order = np.argsort(-distance, kind="stable")
            starts = order[np.unique(part[order], return_index=True)[1]]
            distance = dijkstra(self._graph, indices=starts, min_only=True)[: len(self)]
        levels = int(distance.max()) + 1
        level = part * np.int64(levels) + distance.astype(int)
        width = int(np.unique(level, return_counts=True)[1].max())
        return Extent(levels, width, np.argsort(level, kind="stable"))

    @cached_property
    def _graph(self) -> csr_array:
        """Return the sparse matrix of link lengths, over the zero points and then the sources.

        A direct link has the length 1. A source that is kept as its row of B is a node, 1/2 away
        from each of its zero points.
        """
        graph = csr_array(self.formed != 0, dtype=float)
        if self.sources.nnz:
            half = csr_array(self.sources != 0, dtype=float) / 2
            graph = bmat([[graph, half.T], [half, None]], format="csr")
        # Older SciPy searches only graphs with narrow indices.
        return rows_between(graph.indptr, graph.indices, graph.data, graph.shape[1])

    @cached_property
    def _part(self) -> Ints:
        """Return the label of each node's connected part: the zero points, and then the sources."""
        from scipy.sparse.csgraph import connected_components

        return np.asarray(connected_components(self._graph, connection="strong")[1])


class Noise:
    """Random vectors of covariance Z: a random sign for each link, each anchor and each visit."""

    def __init__(self, matrix: ZeroPointMatrix) -> None:
        """Prepare the sparse matrices that turn random signs into vectors of covariance Z."""
        self._rng, self._free = np.random.default_rng(0), matrix.free
        pairs = triu(matrix.formed, 1, "coo")
        strengths = np.sqrt(np.maximum(-pairs.data, 0))
        ends = np.column_stack([pairs.row, pairs.col]).ravel()
        entries = (np.outer(strengths, [1, -1]).ravel(), ends, 2 * np.arange(len(strengths) + 1))
        links = csc_array(entries, shape=(len(matrix), len(strengths)))
        anchors = diags_array(np.sqrt(np.maximum(matrix @ np.ones(len(matrix)), 0)))
        self._links = csc_array(hstack([links, anchors], format="csc"), dtype=np.float32)

        # A source with the row b and its sum s adds the Laplacian s diag(b) - b'b. They are taken
        # in an order that does not depend on how the table was partitioned.
        sums = abs(matrix.sources).sum(axis=1)
        order = np.argsort(sums, kind="stable")
        b, sums = abs(matrix.sources)[order], sums[order]
        visits, of_source = np.arange(b.nnz + 1), np.maximum(sums.repeat(np.diff(b.indptr)), 1e-300)
        to_zero_points = (np.sqrt(b.data * of_source), b.indices, visits)
        to_sources = (np.sqrt(b.data / of_source), visits[:-1], b.indptr)
        self._to_zero_points = csc_array(
            to_zero_points, shape=(len(matrix), b.nnz), dtype=np.float32
        )
        self._to_sources = csr_array(to_sources, shape=(len(sums), b.nnz), dtype=np.float32)
        self._b = b

    def columns(self, count: int) -> Floats:
        """Return `count` random vectors whose covariance is the matrix Z: [zero points, count].

        Z is the zero points' normal matrix. The vectors are 0 for a zero point that is held.
        """
        noise = (self._links @ self._signs(self._links.shape[1], count)).astype(float)
        of_visits = self._signs(self._b.nnz, count)
        noise += self._to_zero_points @ of_visits - self._b.T @ (self._to_sources @ of_visits)
        return np.asarray(noise * self._free[:, None])

    def _signs(self, rows: int, count: int) -> Floats:
        """Return random signs, +1 or -1 in single precision, shape [rows, count].

        Each takes one random bit, since a wide survey needs a hundred million.
        """
        octets = np.frombuffer(self._rng.bytes(-(-rows * count // 8)), np.uint8)
        bits = np.unpackbits(octets, count=rows * count).view(np.int8)
        return (2 * bits - 1).astype(np.float32).reshape(rows, count)
