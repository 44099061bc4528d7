"""Where the telescope points. Lengths are in sky units and angles in radians.

Asking a pattern for more exposures leaves its earlier ones in place (an automatic grid
excepted), so that the steps of a plan are compared on nearly the same surveys.

A pattern draws a pointing for each of `steps`, the exposures' places within their visits. It
keeps `together` exposures in one visit, and `is_fixed` if it draws nothing at random.
"""

from dataclasses import dataclass
from itertools import cycle

import numpy as np

from selfcal_cli.model.arrays import Floats, Ints

# Markovic et al. (2017): the three steps after the first exposure, in units of (dx, dy).
DITHER_STEPS = {
    "J": ((1, 1), (0, 1), (0, 1)),
    "S": ((1, 1), (0, 1), (1, 1)),
    "R": ((1, 1), (1, 0), (1, 0)),
    "N": ((1, 1), (1, 0), (1, 1)),
    "O": ((1, 0), (0, 1), (-1, 0)),
    "X": ((1, 1), (0, 0), (-1, -1)),
}
# Roman's gap-filling dithers: the later exposures' offsets from the first, in arcsec.
ROMAN_DITHERS = {
    "BOXGAP4_1": ((-205.2, 0.88), (-204.32, 206.08), (0.88, 205.2)),
    "BOXGAP4_2": ((-410.4, 0.88), (-409.52, 411.28), (0.88, 410.4)),
    "LINEGAP2_1": ((-178.2, 178.2),),
    "LINEGAP3_1": ((-170.1, 170.1), (-340.2, 340.2)),
    "LINEGAP4_1": ((-113.4, 113.4), (-226.8, 226.8), (-340.2, 340.2)),
    "LINEGAP4_4": ((-666.0, 333.0), (-1044.0, 522.0), (-1330.2, 665.1)),
}


@dataclass(frozen=True, eq=False)
class Pointings:
    """One entry an exposure."""

    xi: Floats
    eta: Floats
    roll: Floats
    time: Floats


def rotated(x: Floats, y: Floats, angle: Floats) -> tuple[Floats, Floats]:
    """The points turned counter-clockwise about the origin."""
    cos, sin = np.cos(angle), np.sin(angle)
    return x * cos - y * sin, x * sin + y * cos


@dataclass(frozen=True)
class Dithers:
    """Dithers at random places and rolls, each with an exposure at every one of `offsets`.

    The offsets follow the focal plane's axes. A single zero offset is the random pattern.
    """

    half_width: float
    roll: float
    times: tuple[float, ...]  # which the exposures take in turn
    offsets: tuple[tuple[float, float], ...] = ((0.0, 0.0),)

    @property
    def reach(self) -> float:
        """No pointing lies further from the origin along either axis."""
        return self.half_width + float(np.hypot(*np.transpose(self.offsets)).max())

    @property
    def together(self) -> int:
        return len(self.offsets)

    @property
    def is_fixed(self) -> bool:
        return not (self.half_width or self.roll)

    def draw(self, steps: Ints, rng: np.random.Generator) -> Pointings:
        count = len(steps)
        dither, step = np.divmod(np.arange(count), len(self.offsets))
        u, v, w = rng.uniform(-1, 1, (dither[-1] + 1, 3))[dither].T
        roll = self.roll * w
        dx, dy = np.array(self.offsets)[step].T
        dx, dy = rotated(dx, dy, roll)
        xi, eta = self.half_width * u + dx, self.half_width * v + dy
        return Pointings(xi, eta, roll, np.resize(self.times, count))


@dataclass(frozen=True)
class Grid:
    """Passes over a grid whose outer pointings lie at +-half_width.

    The passes take the `shapes` in turn (by default one near-square grid holds every exposure).
    Each is rolled `turn` further than the last; each pointing is jittered and rolled at random.
    """

    half_width: float
    roll: float
    times: tuple[float, ...]  # which the exposures take in turn
    shapes: tuple[tuple[int, int], ...] = ()
    turn: float = 0.0
    jitter: float = 0.0
    together = 1

    @property
    def reach(self) -> float:
        return self.half_width + self.jitter

    @property
    def is_fixed(self) -> bool:
        return not (self.jitter or self.roll)

    def draw(self, steps: Ints, rng: np.random.Generator) -> Pointings:
        count = int(steps.max()) + 1
        side = int(np.ceil(np.sqrt(count)))
        passes, left = [], count
        for number, (columns, rows) in enumerate(cycle(self.shapes or [(side, -(-count // side))])):
            row, column = np.divmod(np.arange(min(left, columns * rows)), columns)
            x = (2 * column - (columns - 1)) / max(columns - 1, 1)
            y = ((rows - 1) - 2 * row) / max(rows - 1, 1)
            passes.append([x, y, np.full(len(x), number * self.turn)])
            left -= len(x)
            if not left:
                break
        x, y, angle = np.concatenate(passes, axis=1)[:, steps]
        u, v, w = rng.uniform(-1, 1, (len(steps), 3)).T
        xi, eta = self.half_width * x + self.jitter * u, self.half_width * y + self.jitter * v
        return Pointings(xi, eta, angle + self.roll * w, np.resize(self.times, len(steps)))


@dataclass(frozen=True, eq=False)
class Listed:
    """A user's pointings, taken in order and begun again when they run out."""

    pointings: Pointings
    together = 1
    is_fixed = True

    @property
    def times(self) -> tuple[float, ...]:
        return tuple(np.unique(self.pointings.time).tolist())

    @property
    def reach(self) -> float:
        return float(np.abs([self.pointings.xi, self.pointings.eta]).max())

    def draw(self, steps: Ints, rng: np.random.Generator) -> Pointings:
        rows = steps % len(self.pointings.time)
        return Pointings(*(column[rows] for column in vars(self.pointings).values()))


Pattern = Dithers | Grid | Listed
