"""A fitted response as an image: of the whole field, or in one detector's pixels.

A detector may have 17 million pixels, and the response costs a microsecond at each. But between the
edges of any cells, its logarithm and its relative variance are smooth in x and y, and are
polynomials in each column of position. So they are evaluated at a few nodes of all of those, and
interpolated. That is ten times as fast on a Roman detector, and agrees to single precision.
"""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from itertools import pairwise, product
from typing import Any

import numpy as np

from selfcal_cli.model.arrays import Array, Floats, Ints
from selfcal_cli.model.flat import Flat
from selfcal_cli.model.frame import Frame
from selfcal_cli.model.recipe import Times
from selfcal_cli.model.terms import Places

GAP, EXTRAPOLATED, PRIOR = 1, 2, 4  # the bits of a mask
PIXELS_AT_ONCE = 2**17
SEGMENTS, NODES = 32, 6  # of each axis, at least; and in each of those


@dataclass(frozen=True, eq=False)
class Grid:
    """An image's pixels: the field coordinates of the centres of its columns and of its rows."""

    u: Floats
    v: Floats
    detector: int | None = None  # None if it spans the field

    @classmethod
    def over(cls, frame: Frame, shape: tuple[int, int], detector: int | None = None) -> "Grid":
        """Return (rows, columns) equal pixels that cover a detector, or else the whole field."""
        is_own = detector is not None and frame.placed
        edges = frame.plane.placements[detector] if is_own else [[-1.0, 1.0]] * 2
        u, v = (
            first + (last - first) * (np.arange(count) + 0.5) / count
            for (first, last), count in zip(edges, shape[::-1], strict=True)
        )
        return cls(u, v, detector)

    @property
    def shape(self) -> tuple[int, int]:
        """The numbers of rows and of columns."""
        return len(self.v), len(self.u)

    def by_detector(self, frame: Frame) -> Iterator[tuple[tuple[slice, slice], "Grid"]]:
        """Yield the rows and columns of the image that each detector has, with their own grid.

        Detectors that have no place cannot be drawn: the whole field is then the reference's.
        """
        if self.detector is not None or not frame.placed:
            detector = frame.reference if self.detector is None else self.detector
            yield (slice(None), slice(None)), Grid(self.u, self.v, detector)
            return
        for detector, box in enumerate(frame.plane.boxes):
            columns, rows = (
                np.flatnonzero((centres >= low) & (centres <= high))
                for centres, (low, high) in zip((self.u, self.v), box, strict=True)
            )
            if len(rows) and len(columns):
                part = (slice(rows[0], rows[-1] + 1), slice(columns[0], columns[-1] + 1))
                yield part, Grid(self.u[columns], self.v[rows], detector)


def response_and_error(flat: Flat, grid: Grid, at: Mapping[str, Any]) -> Floats:
    """Return the response and its 1-sigma error, shape [2, rows, columns], with NaN in the gaps.

    Terms are taken at the values in `at`, at each pixel if they follow the position, and otherwise
    at their pivots.
    """
    images = np.full((2, *grid.shape), np.nan, np.float32)
    for (rows, columns), part in grid.by_detector(flat.frame):
        with np.errstate(over="ignore", invalid="ignore"):  # a map's bad pixel may have any value
            if not _interpolate(flat, part, at, images[:, rows, columns]):
                _evaluate(flat, part, at, images[:, rows, columns])
    return images


def mask(flat: Flat, grid: Grid, at: Mapping[str, Any]) -> Array:
    """Return each pixel's bits GAP, EXTRAPOLATED and PRIOR, as bytes of shape [rows, columns]."""
    image = np.full(grid.shape, GAP, np.uint8)
    for where, part in grid.by_detector(flat.frame):
        if np.isnan(flat.response.gains[part.detector]):
            continue
        # One pixel stands for each block within the same cells, unless a map picks the copies.
        picks_copies = set(flat.position_columns.names) - flat.numeric - set(at)
        edges = [_edges(flat, part, axis, 2**20 if picks_copies else 1) for axis in (0, 1)]
        blocks = Grid(part.u[edges[0][:-1]], part.v[edges[1][:-1]], part.detector)
        lacks_rows = [flat.response.unsupported(places) for _, places in _bands(flat, blocks, at)]
        bits = (PRIOR * np.concatenate(lacks_rows)).astype(np.uint8).reshape(blocks.shape)
        bits = bits.repeat(np.diff(edges[0]), axis=1).repeat(np.diff(edges[1]), axis=0)
        image[where] = bits | np.uint8(EXTRAPOLATED) * _beyond_outline(flat.hull, part)
    return image


def _beyond_outline(outline: Floats | None, grid: Grid) -> Array:
    """Return which pixels lie outside a convex outline, shape [rows, columns].

    Each row of pixels is inside between two limits, of which every side of the outline sets one.
    """
    if outline is None:
        return np.zeros(grid.shape, bool)
    (x, y), (dx, dy) = outline.T[:, :, None], (np.roll(outline, -1, axis=0) - outline).T[:, :, None]
    with np.errstate(all="ignore"):
        limits = x + dx * (grid.v - y) / dy
    low = np.where(dy < 0, limits, -np.inf).max(axis=0)
    high = np.where(dy > 0, limits, np.inf).min(axis=0)
    low[((dy == 0) & (dx * (grid.v - y) < 0)).any(axis=0)] = np.inf
    return np.asarray((grid.u < low[:, None]) | (grid.u > high[:, None]))


def _bands(flat: Flat, grid: Grid, at: Mapping[str, Any]) -> Iterator[tuple[slice, Places]]:
    """Yield a few of the rows of one detector's grid at a time, with the places of their pixels."""
    step = max(PIXELS_AT_ONCE // len(grid.u), 1)
    for start in range(0, len(grid.v), step):
        rows = slice(start, start + step)
        u, v = (axis.ravel() for axis in np.meshgrid(grid.u, grid.v[rows]))
        detector = np.full(len(u), grid.detector)
        yield rows, flat.with_columns(u, v, detector, flat.columns(at, u.shape))


def _evaluate(flat: Flat, grid: Grid, at: Mapping[str, Any], images: Floats) -> Floats:
    """Fill `images` with the response and its error at every pixel of one detector's grid."""
    for rows, places in _bands(flat, grid, at):
        values = flat.response.with_error(places.x, places.y, places.detector, places.columns)
        images[:, rows] = np.reshape(values, (2, -1, len(grid.u)))
    return images


def _edges(flat: Flat, grid: Grid, axis: int, segments: int) -> Ints:
    """Return the pixels at which segments of an axis begin, and last the number of pixels.

    There are at least so many segments, or one for each pixel, and none has a cell's edge within.
    """
    centres = (grid.u, grid.v)[axis]
    line = [np.full(len(centres), grid.u[0]), np.full(len(centres), grid.v[0])]
    line[axis] = centres
    places = Places(line[0], line[1], np.full(len(centres), grid.detector))
    edges = [np.linspace(0, len(centres), min(segments, len(centres)) + 1).round().astype(int)]
    for fitted in flat.response.terms:
        if (cell := fitted.term.shape_columns(places, None).first) is not None:
            edges.append(np.flatnonzero(np.diff(cell)) + 1)
    return np.unique(np.concatenate(edges))


def _nodes(edges: Ints) -> tuple[Ints, list[tuple[slice, slice, Floats]]]:
    """Return the pixels of an axis that serve as nodes; and for each segment its pixels, its nodes,
    and the weights [pixels, nodes] that interpolate between those.
    """
    pixels, segments, count = [], [], 0
    for start, stop in pairwise(edges.tolist()):
        spaced = (1 - np.cos(np.linspace(0, np.pi, NODES))) / 2 * (stop - start - 1)
        nodes = np.unique(spaced.round().astype(int))
        powers = np.vander(np.linspace(-1, 1, stop - start), len(nodes))
        weights = (powers @ np.linalg.inv(powers[nodes])).astype(np.float32)
        segments.append((slice(start, stop), slice(count, count + len(nodes)), weights))
        pixels.append(start + nodes)
        count += len(nodes)
    return np.concatenate(pixels), segments


def _polynomial_columns(flat: Flat, at: Mapping[str, Any]) -> list[Times] | None:
    """Return, for each column that is taken at every pixel, the function of it that has the highest
    degree; or None if some terms are no polynomials in one and the same function of it.
    """
    highest = []
    recipes = [fitted.term.recipe for fitted in flat.response.terms if fitted.term.role != "offset"]
    for name in (name for name in flat.position_columns.names if name not in at):
        functions = [r.times for r in recipes if r.times and r.times.column == name]
        picks_copies = any(name in recipe.per for recipe in recipes)
        if picks_copies or any(t.period or t.log != functions[0].log for t in functions):
            return None
        highest += sorted(functions, key=lambda times: times.degree)[-1:]
    return highest


def _interpolate(flat: Flat, grid: Grid, at: Mapping[str, Any], images: Floats) -> bool:
    """Fill `images` with the response and its error on one detector's grid, from their values at a
    few nodes. Return False, with nothing done, if that cannot be done or would save little.
    """
    functions = _polynomial_columns(flat, at)
    (columns, along_x), (rows, along_y) = (_nodes(_edges(flat, grid, n, SEGMENTS)) for n in (0, 1))
    counts = [2 * times.degree + 1 for times in functions or ()]  # a variance has twice the degree
    if functions is None or 4 * math.prod(counts) * len(rows) * len(columns) > images[0].size:
        return False
    coarse = Grid(grid.u[columns], grid.v[rows], grid.detector)
    arguments = np.array(list(product(*(np.linspace(-1, 1, count) for count in counts))))
    powers = np.array(list(product(*map(range, counts))))
    fields = np.empty((len(arguments), 2, *coarse.shape))
    for argument, field in zip(arguments, fields, strict=True):
        values = {t.column: t.value_at(u) for t, u in zip(functions, argument, strict=True)}
        _evaluate(flat, coarse, {**at, **values}, field)
    if not (fields[:, 0] > 0).all():
        return False
    fields = np.stack([np.log(fields[:, 0]), (fields[:, 1] / fields[:, 0]) ** 2], axis=1)
    monomials = (arguments[:, None] ** powers).prod(axis=2)
    coefficients = np.tensordot(np.linalg.inv(monomials), fields, 1).astype(np.float32)
    wide = np.concatenate([coefficients[..., nodes] @ w.T for _, nodes, w in along_x], axis=-1)
    step = max(PIXELS_AT_ONCE // len(grid.u), 1)
    for segment, nodes, weights in along_y:
        for start in range(0, len(weights), step):
            band = slice(segment.start + start, min(segment.start + start + step, segment.stop))
            total = (weights[start : start + step] @ wide[:, :, nodes]).reshape(
                *counts, 2, -1, len(grid.u)
            )
            pixels = (
                flat.position_columns.on_detector(grid.u, grid.v[band, None], grid.detector or 0)
                if functions
                else {}
            )
            for times in functions:  # Horner's rule, for one column after another
                u = np.nan_to_num(times.scaled(pixels[times.column]), copy=False).astype(np.float32)
                for power in range(len(total) - 2, -1, -1):
                    total[power] += total[power + 1] * u
                total = total[0]
            images[0, band] = np.exp(total[0])
            images[1, band] = images[0, band] * np.sqrt(np.maximum(total[1], 0))
    return True
