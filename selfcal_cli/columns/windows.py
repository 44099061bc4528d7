"""Which detector an image is of, and where on that detector its pixels lie."""

import re
from dataclasses import dataclass

import numpy as np

from selfcal_cli.columns import header, lookup
from selfcal_cli.errors import InputError
from selfcal_cli.formats.images import Image
from selfcal_cli.formats.table import RawTable
from selfcal_cli.model.arrays import Floats, Ints
from selfcal_cli.model.frame import Frame

LEAST_PIXELS = 100  # a detector with a side shorter than this is not measured in pixels
_BINNING: tuple[str, ...] = ("{X}BINNING", "CCD{X}BIN", "BIN{X}", "BINAXIS{N}", "CCDBIN{N}")
_BINNING += ("{X}BIN", "{H}BIN", "ESO DET WIN1 BIN{X}")


@dataclass(frozen=True)
class Readout:
    """A binning and a window's corner along x and y, in the detector's unbinned pixels."""

    binning: tuple[float, ...] = (1.0, 1.0)
    corner: tuple[float, ...] = (0.0, 0.0)

    @classmethod
    def of(cls, table: RawTable) -> "Readout":
        """Return what the header of a table or an image says, or else a plain readout."""
        both = header.keyword_text(table, "CCDSUM") or header.keyword_text(table, "BINNING")
        summed = 2 * re.findall(r"(?<![\d.])\d+", both)  # one number stands for both axes
        binnings, corners = [], []
        for n, axis in enumerate("XY", 1):
            names = [name.format(X=axis, N=n, H="HV"[n - 1]) for name in _BINNING]
            scale = _number(table, f"LTM{n}_{n}") or 1.0
            binning = _number(table, *names) or float(summed[n - 1] if summed[1:] else 0)
            binning = max(binning, 1 / scale)
            start, shift = _number(table, f"SUBSTRT{n}"), _number(table, f"LTV{n}")
            corner = start - 1 if start else _number(table, f"{axis}ORGSUBF") * binning
            binnings.append(binning)
            corners.append(corner or (0.5 - shift) / scale - 0.5 if shift else corner)
        return cls(tuple(binnings), tuple(corners))


def _number(table: RawTable, *names: str) -> float:
    """Return the value of the first of these keywords that is a number, or 0."""
    for name in names:
        if re.fullmatch(r"[-+]?\d+\.?\d*", text := header.keyword_text(table, name)):
            return float(text)
    return 0.0


@dataclass(frozen=True, eq=False)
class Window:
    """An image's place, in field coordinates along x and y: its first edge, and a pixel's step."""

    first: Floats
    step: Floats
    shape: tuple[int, ...]

    @classmethod
    def of(cls, image: Image, frame: Frame, detector: int | None) -> "Window":
        """Place an image on one of the plane's detectors, or for None on the whole field.

        It has that region's pixels, a whole fraction of them, or keywords that place it.
        """
        edges = (
            np.array([[-1.0, 1.0]] * 2) if detector is None else frame.plane.placements[detector]
        )
        span, size, about = np.diff(edges)[:, 0], np.array(image.shape[::-1]), image.about
        pixels = np.abs(np.diff(frame.extent)[:, 0] * (1 if frame.per_detector else span / 2))
        if header.keyword_text(about, "CTYPE1") == "X" and not lookup.has(about, "CUNIT1"):
            # One of our own flats, whose linear WCS is in the table's coordinates.
            centre, step = (_wcs(about, name) for name in ("CRVAL", "CDELT"))
            x, y = np.transpose([centre, centre + step])
            corners = frame.place(x, y, np.full(2, detector or 0))
            u_and_v = np.array(corners[:2])
            step = np.diff(u_and_v)[:, 0]
            return cls(u_and_v[:, 0] - step / 2, step, image.shape)
        readout, is_in_pixels = Readout.of(about), (pixels >= LEAST_PIXELS).all()
        if not (is_in_pixels and np.allclose(pixels, pixels.round(), 0, 1e-6)):
            return cls(edges[:, 0], span / size, image.shape)
        pixels, corner = pixels.round(), np.array(readout.corner)
        is_window = corner.any() or _number(about, "SUBSIZE1") == size[0]
        # An extent may also run between the centres of the outer pixels.
        for extra in (0, 1):
            is_fraction = not ((pixels + extra) % size).any() and not is_window
            if is_fraction or (pixels + extra == size).all():
                first, whole = edges[:, 0] - extra * span / pixels / 2, span * (1 + extra / pixels)
                return cls(first, whole / size, image.shape)
        overscan = 3 * np.maximum(-corner, 0) + 1
        if is_window and (corner + size * readout.binning <= pixels + overscan).all():
            step = span / pixels
            return cls(edges[:, 0] + corner * step, step * readout.binning, image.shape)
        raise InputError(
            f"{about.title}: its {size[0]} x {size[1]} pixels do not fit the "
            f"{pixels[0]:g} x {pixels[1]:g} of "
            f"{'the field' if detector is None else 'a detector'}; "
            "trim or bin it to those or a whole fraction of them, or place it with LTV1 and LTV2"
        )

    def centres(self, axis: int) -> Floats:
        """Return the field coordinates of the pixels' centres along x (0) or y (1)."""
        return np.asarray(
            self.first[axis] + self.step[axis] * (np.arange(self.shape[1 - axis]) + 0.5)
        )

    def index(self, coordinate: Floats, axis: int) -> Ints:
        """Return the pixel in which each field coordinate lies along an axis, or -1 if in none."""
        place, count = (coordinate - self.first[axis]) / self.step[axis], self.shape[1 - axis]
        is_inside = (place > -1e-6) & (place < count + 1e-6)
        return np.where(is_inside, place.clip(0, count - 1), -1).astype(np.intp)


def _wcs(about: RawTable, name: str) -> Floats:
    return np.array([about.keywords.get(f"{name.lower()}{axis}", np.nan) for axis in (1, 2)], float)


def detector_of(image: Image, frame: Frame) -> tuple[int, list[str]]:
    """Return the index of the detector that an image's header names, or -1; and all that
    it names.
    """
    names = header.detector_names(image.about)
    known = [index for index in frame.index(np.array(names, str)).tolist() if index >= 0]
    return (known[0] if known else -1), names
