"""The true response: what the simulator observes through."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from selfcal_cli.model.arrays import Array, Floats, Ints
from selfcal_cli.model.basis import Basis, BasisName
from selfcal_cli.model.composed import Composed, exponent
from selfcal_cli.model.focal_plane import FocalPlane
from selfcal_cli.model.terms import Places


@dataclass(frozen=True, eq=False)
class Expansion:
    """The surface sum_l q_l w_l(x, y); `coefficients` starts at q_0."""

    basis: Basis
    coefficients: Floats

    @classmethod
    def of(cls, name: BasisName, free: Sequence[float] | Floats) -> "Expansion":
        """Return the surface that has the coefficients `free` as q_1, q_2, ... and f(0, 0) = 1."""
        basis = Basis.holding(name, len(free) + 1)
        padded = np.pad(np.asarray(free, float), (0, basis.size - 1 - len(free)))
        return cls(basis, basis.normalised(padded))

    def __call__(self, x: Floats, y: Floats) -> Floats:
        """Return the surface's value at each point in field coordinates, shape [points]."""
        v = self.basis.axis(np.array((x, y)))
        return np.asarray((self._matrix @ v[:, 0] * v[:, 1]).sum(axis=0))

    @cached_property
    def _matrix(self) -> Floats:
        """Return the coefficients as the matrix Q for which the surface is v(y) Q v(x)."""
        return self.basis.matrix(self.coefficients)


@dataclass(frozen=True, eq=False)
class Image:
    """A surface given as pixels [rows, columns] that tile the field, interpolated linearly."""

    pixels: Floats

    def __call__(self, x: Floats, y: Floats) -> Floats:
        """Return the image interpolated at each point in field coordinates, shape [points]."""
        from scipy.ndimage import map_coordinates

        rows, columns = self.pixels.shape
        where = [((y + 1) * rows - 1) / 2, ((x + 1) * columns - 1) / 2]
        return np.asarray(map_coordinates(self.pixels, where, order=1, mode="nearest"))


@dataclass(frozen=True, eq=False)
class DetectorImages:
    """A surface given as an `Image` for each detector of a focal plane, which it covers."""

    plane: FocalPlane
    images: tuple[Image, ...]

    def __call__(self, x: Floats, y: Floats) -> Floats:
        """Return the surface at field coordinates, shape [points]. It is 1 in the gaps."""
        detector, values = self.plane.locate(x, y), np.ones(len(x))
        for index, (image, box) in enumerate(zip(self.images, self.plane.boxes, strict=True)):
            on = detector == index
            values[on] = image(*(2 * (np.array([x[on], y[on]]) - box[:, :1]) / np.diff(box) - 1))
        return values


Part = Expansion | Image | DetectorImages


@dataclass(frozen=True, eq=False)
class TrueResponse:
    """A surface, gains, and terms with their coefficients.

    Each part of the surface is 1 at the origin, and their departures add.
    """

    parts: tuple[Part, ...]
    gains: Floats
    terms: tuple[tuple[Composed, Floats], ...] = ()

    def __call__(
        self, x: Floats, y: Floats, detector: Ints, columns: Mapping[str, Array] | None = None
    ) -> Floats:
        """Return the true response, with its gains and terms, at each point, shape [points].

        x and y are field coordinates. A term is at its pivot if `columns` lacks what it follows.
        """
        values = self.surface(x, y) * self.gains[detector]
        if self.terms:
            values *= np.exp(exponent(self.terms, Places(x, y, detector, columns or {})))
        return values

    def surface(self, x: Floats, y: Floats) -> Floats:
        """Return the true surface, without gains or terms, at field coordinates, shape [points]."""
        values = np.full(len(x), 1.0 - len(self.parts))
        for part in self.parts:
            values += part(x, y)
        return values

    def coefficients_in(self, basis: Basis) -> Floats | None:
        """Return the true surface's coefficients q_0, q_1, ... in `basis`, shape [functions].

        Return None if a part of the surface is an image, in another basis, or of a higher degree.
        """
        free = np.zeros(basis.size - 1)
        for part in self.parts:
            if not isinstance(part, Expansion) or part.basis.name != basis.name:
                return None
            if part.basis.degree > basis.degree:
                return None
            free[: part.basis.size - 1] += part.coefficients[1:]
        return basis.normalised(free)


# The paper gives its mock response only by its four corners; these surfaces reproduce them.
MOCK_RESPONSE = (
    Expansion.of("power", [-0.00475, -0.00575, -0.019, -0.00125, -0.01925]),
    Expansion.of("fourier", [0.006, -0.005, 0.02, 0.004, 0.02]),
)
