"""Positions on the sky as points on the unit sphere, where neither the poles nor ra = 0 matter."""

import numpy as np

from selfcal_cli.model.arrays import Floats


def unit_vectors(ra: Floats, dec: Floats) -> Floats:
    """Return the points for positions in degrees, shape [positions, 3]."""
    lon, lat = np.radians(ra), np.radians(dec)
    return np.stack([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)], axis=1)


def ra_and_dec(vectors: Floats) -> tuple[Floats, Floats]:
    """Return the positions, in degrees, towards which vectors [positions, 3] of any
    length point.
    """
    x, y, z = vectors.T
    return np.degrees(np.arctan2(y, x)) % 360, np.degrees(np.arctan2(z, np.hypot(x, y)))


def chord(arcsec: float) -> float:
    """Return the distance between two points that are so many arcsec apart on the sky."""
    return float(2 * np.sin(np.radians(arcsec / 3600) / 2))
