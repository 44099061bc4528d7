"""From a survey's design to its observations."""

from dataclasses import dataclass, replace
from enum import IntEnum

import numpy as np

from selfcal_cli.model.arrays import Floats, Ints
from selfcal_cli.model.focal_plane import FocalPlane
from selfcal_cli.model.observations import Observations
from selfcal_cli.model.response import TrueResponse
from selfcal_cli.survey.patterns import Pattern, Pointings
from selfcal_cli.survey.sky import Sky, SkyModel

ALL_PAIRS = 300_000  # below this many sources x exposures, a tree costs more than it saves


class Stream(IntEnum):
    """Independent random streams. Renumbering them changes every result."""

    SKY = 0
    POINTINGS = 1
    COUNTS = 2
    ZERO_POINTS = 3
    OUTLIERS = 4
    TRUE_RESPONSE = 5
    TRUE_GAINS = 6


def generator(seed: int, stream: Stream, index: int = 0) -> np.random.Generator:
    """Draws that depend on nothing but these three numbers."""
    return np.random.default_rng(np.random.SeedSequence(seed, spawn_key=(index, int(stream))))


@dataclass(frozen=True)
class Noise:
    """A subtracted background of constant + per_second x time counts, and two systematics."""

    constant: float = 0.0
    per_second: float = 0.0
    zero_point_scatter: float = 0.0
    outlier_fraction: float = 0.0
    outlier_size: float = 0.0

    def background(self, time: Floats) -> Floats:
        return self.constant + self.per_second * time


@dataclass(frozen=True, eq=False)
class Design:
    """Everything that a simulated survey depends on, except its realization's number."""

    seed: int
    sky: SkyModel
    pattern: Pattern
    exposures: int
    plane: FocalPlane
    truth: TrueResponse
    noise: Noise

    @property
    def expected_observations(self) -> float:
        """An upper estimate, for sizing work."""
        share = min(1.0, self.plane.area / (2 * self.sky.half_width) ** 2)
        return self.exposures * self.sky.count * share

    def true_image(self, size: int) -> Floats:
        """The truth at the plane's pixels, over the reference's gain; NaN in the gaps."""
        x, y, detector = self.plane.pixels(size)
        values = self.truth(x.ravel(), y.ravel(), detector.ravel()).reshape(x.shape)
        return np.where(detector < 0, np.nan, values / self.truth.gains[self.plane.reference])


@dataclass(frozen=True, eq=False)
class Survey:
    """A realization. `observations.source` indexes the sky and `.group` the exposures."""

    sky: Sky
    pointings: Pointings
    zero_points: Floats
    observations: Observations


def simulate(design: Design, realization: int) -> Survey:
    """One realization of the design."""
    return with_counts(noise_free(design, realization), design, realization)


def noise_free(design: Design, realization: int) -> Survey:
    """A realization's geometry, with the expected counts and the variance that they would have."""
    sky = design.sky.draw(generator(design.seed, Stream.SKY, realization))
    rng = generator(design.seed, Stream.POINTINGS, realization)
    pointings = design.pattern.draw(design.exposures, rng)
    source, exposure = _within(sky, pointings, design.plane.radius)

    # Roll in sky units first: on an oblong field, scaling the axes would shear the rotation.
    d_xi = sky.xi[source] - pointings.xi[exposure]
    d_eta = sky.eta[source] - pointings.eta[exposure]
    cos, sin = np.cos(pointings.roll)[exposure], np.sin(pointings.roll)[exposure]
    x = (d_xi * cos + d_eta * sin) / design.plane.half_size[0]
    y = (d_eta * cos - d_xi * sin) / design.plane.half_size[1]
    detector = design.plane.locate(x, y)
    seen = np.flatnonzero(detector >= 0)

    source, exposure, detector = source[seen], exposure[seen], detector[seen]
    x, y = x[seen], y[seen]
    time = pointings.time[exposure]
    counts = sky.rate[source] * time * design.truth(x, y, detector)
    variance = counts + design.noise.background(time)
    observations = Observations(source, exposure, detector, x, y, time, counts, variance)
    return Survey(sky, pointings, np.ones(design.exposures), observations)


def with_counts(survey: Survey, design: Design, realization: int) -> Survey:
    """A noise-free survey, observed with that realization's noise."""
    noise, observations, zero_points = design.noise, survey.observations, survey.zero_points
    expected = observations.counts
    if noise.zero_point_scatter:
        rng = generator(design.seed, Stream.ZERO_POINTS, realization)
        zero_points = rng.lognormal(0, noise.zero_point_scatter, design.exposures)
        expected = expected * zero_points[observations.group]
    if noise.outlier_fraction:
        rng = generator(design.seed, Stream.OUTLIERS, realization)
        half = noise.outlier_fraction / 2
        signs = rng.choice([-1, 0, 1], len(expected), p=[half, 1 - 2 * half, half])
        expected = expected * np.maximum(1 + noise.outlier_size * signs, 0)
    background = noise.background(observations.time)
    rng = generator(design.seed, Stream.COUNTS, realization)
    drawn = rng.poisson(np.maximum(expected + background, 0))
    # A draw of zero is no exact measurement: it gets the variance of one count.
    observed = replace(observations, counts=drawn - background, variance=np.maximum(drawn, 1.0))
    return Survey(survey.sky, survey.pointings, zero_points, observed)


def _within(sky: Sky, pointings: Pointings, radius: float) -> tuple[Ints, Ints]:
    """The (source, exposure) pairs no further apart than `radius`, sorted."""
    exposures = len(pointings.xi)
    sources, centres = np.array((sky.xi, sky.eta)).T, np.array((pointings.xi, pointings.eta))
    if len(sources) * exposures <= ALL_PAIRS:
        # |s - c|^2 <= r^2, arranged so that the one large term is a matrix product.
        closeness = sources @ (2 * centres) - (centres**2).sum(axis=0)
        pairs = np.flatnonzero(closeness >= (sky.xi**2 + sky.eta**2 - radius**2)[:, None])
    else:
        from scipy.spatial import KDTree

        tree = KDTree(sources, balanced_tree=False)
        near = tree.sparse_distance_matrix(KDTree(centres.T), radius, output_type="ndarray")
        pairs = np.sort(near["i"] * exposures + near["j"])
    source = pairs // exposures
    return source, pairs - source * exposures
