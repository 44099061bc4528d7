"""From a survey's design to its observations."""

from collections.abc import Collection
from dataclasses import dataclass, field, replace
from enum import IntEnum
from functools import cached_property

import numpy as np

from selfcal_cli.model import jackknife_groups, labels
from selfcal_cli.model.arrays import Array, Floats, Ints
from selfcal_cli.model.composed import Composed, exponent
from selfcal_cli.model.focal_plane import FocalPlane
from selfcal_cli.model.forward import ForwardModel
from selfcal_cli.model.observations import Observations
from selfcal_cli.model.response import TrueResponse
from selfcal_cli.model.terms import MODEL_COLUMNS, MODEL_RATE, Places
from selfcal_cli.survey.clock import Clock
from selfcal_cli.survey.patterns import Pattern, Pointings
from selfcal_cli.survey.real_sky import RealSky
from selfcal_cli.survey.sky import Sky, SkyModel
from selfcal_cli.survey.spectra import Spectra

ALL_PAIRS = 300_000  # below this many sources x exposures, a tree costs more than it saves
# What a term may depend on. `wavelength` needs spectra.
COLUMNS = ("colour", "date", "visit", "exposure", "time", "wavelength")
QUANTILES = 101

Terms = tuple[tuple[Composed, Floats], ...]  # with their coefficients


class Stream(IntEnum):
    """Independent random streams. Renumbering them changes every result."""

    SKY = 0
    POINTINGS = 1
    COUNTS = 2
    ZERO_POINTS = 3
    OUTLIERS = 4
    TRUE_RESPONSE = 5
    TRUE_GAINS = 6
    TRUE_TERMS = 7
    COLOURS = 8
    SPECTRA = 9
    FLOOR = 10
    NOISE_TERMS = 11
    NOISY_EXPOSURES = 12
    VARIABLES = 13


def generator(seed: int, stream: Stream, index: int = 0) -> np.random.Generator:
    """Draws that depend on nothing but these three numbers."""
    return np.random.default_rng(np.random.SeedSequence(seed, spawn_key=(index, int(stream))))


@dataclass(frozen=True)
class NoisyShare:
    """A share of the exposures, or of the sources, whose rows have a further fractional scatter."""

    fraction: float = 0.0
    least: float = 0.0
    most: float = 0.0

    def sizes(self, count: int, rng: np.random.Generator) -> Floats:
        """The scatter of each of so many, or 0. Adding more leaves the first ones as they were."""
        chance, place = rng.random((count, 2)).T
        return np.where(chance < self.fraction, self.least * (self.most / self.least) ** place, 0)


@dataclass(frozen=True, eq=False)
class Noise:
    """A subtracted background of constant + per_second x time counts, and systematics.

    A term whose prior is a number gets coefficients of that rms for each survey, in place of these.
    """

    constant: float = 0.0
    per_second: float = 0.0
    zero_point_scatter: float = 0.0
    outlier_fraction: float = 0.0
    outlier_size: float = 0.0
    floor: float = 0.0
    terms: Terms = ()
    tails: float | None = None  # of the floor: the degrees of freedom of Student's t
    error_factor: float = 1.0  # the real photon noise over the stated error
    exposures: NoisyShare = NoisyShare()
    variables: NoisyShare = NoisyShare()

    @property
    def uneven(self) -> list[str]:
        """The keys that make the rows' noise other than Gaussian with one floor."""
        keys = {
            "noise.outliers": self.outlier_fraction,
            "noise.tails": self.tails,
            "noise.error_factor": self.error_factor != 1,
            "noise.exposures": self.exposures.fraction,
            "noise.variables": self.variables.fraction,
        }
        return [key for key, value in keys.items() if value]

    def background(self, time: Floats) -> Floats:
        return self.constant + self.per_second * time


@dataclass(frozen=True, eq=False)
class Design:
    """Everything that a simulated survey depends on, except its realization's number.

    `columns` names those of COLUMNS that the observations must carry; the others cost nothing.
    `units` likewise names those that a jackknife leaves out.
    """

    seed: int
    sky: SkyModel | RealSky
    pattern: Pattern
    exposures: int
    plane: FocalPlane
    truth: TrueResponse
    noise: Noise
    clock: Clock = field(default_factory=Clock)
    spectra: Spectra | None = None
    columns: frozenset[str] = frozenset()
    units: frozenset[str] = frozenset()

    @property
    def bins(self) -> int:
        """How many rates a source has."""
        return self.spectra.bins if self.spectra else 1

    @property
    def available(self) -> tuple[str, ...]:
        """Those of COLUMNS that this design has."""
        return tuple(name for name in COLUMNS if self.spectra or name != "wavelength")

    @property
    def is_fixed(self) -> bool:
        """Whether the realizations differ only in their noise."""
        return self.sky.is_fixed and self.pattern.is_fixed

    @cached_property
    def expected_observations(self) -> float:
        """An upper estimate, for sizing work."""
        return self.exposures * self.bins * self.sky.most_within(self.plane.area)

    @cached_property
    def schedule(self) -> tuple[Ints, Ints]:
        """Each exposure's visit, and its step within that visit."""
        return self.clock.deal(self.pattern, self.exposures)

    def pointings(self, realization: int) -> Pointings:
        visit, step = self.schedule
        rng = generator(self.seed, Stream.POINTINGS, realization)
        return self.clock.turned(self.pattern.draw(step, rng), visit)

    def colours(self, realization: int) -> Floats:
        """One for each source of the sky."""
        return self.sky.colours(self.sky_generator(Stream.COLOURS, realization))

    def sky_generator(self, stream: Stream, realization: int) -> np.random.Generator:
        """Draws for the sources, which a fixed sky repeats in every realization."""
        return generator(self.seed, stream, 0 if self.sky.is_fixed else realization)

    def values(self, name: str) -> Array:
        """What one of `available` takes, in every realization alike.

        `colour` and the model's columns give evenly spaced quantiles, and `wavelength` the bins'
        centres, all rising.
        The others give a value for each exposure, in the exposures' order.
        """
        if name == "colour":
            return self.sky.colour_quantiles(np.linspace(0, 1, QUANTILES))
        if name in MODEL_COLUMNS:
            rates = self.sky.rate_quantiles(np.linspace(0, 1, QUANTILES)) / self.bins
            levels = rates if name == MODEL_RATE else np.outer(rates, self.pattern.times)
            return np.asarray(np.quantile(levels, np.linspace(0, 1, QUANTILES)))
        if name == "wavelength" and self.spectra:
            return self.spectra.wavelengths
        return self._by_exposure[name]

    @cached_property
    def _by_exposure(self) -> dict[str, Array]:
        # Slews between random pointings would move the dates by minutes from one realization to
        # the next. Those of the first serve for all, so that a drift means the same in each.
        visit, pointings = self.schedule[0], self.pointings(0)
        return {
            "date": self.clock.dates(pointings, visit),
            "visit": visit,
            "exposure": np.arange(self.exposures),
            "time": pointings.time,
        }


@dataclass(frozen=True, eq=False)
class Survey:
    """A realization. `observations.source` indexes `rates`, and `.group` the exposures.

    With spectra that source is the sky's index x bins + bin, and otherwise the sky's index.
    `geometry` is the number of the realization whose sky and pointings these are.
    """

    sky: Sky
    pointings: Pointings
    zero_points: Floats
    observations: Observations
    rates: Floats
    geometry: int
    linear: Floats  # the counts that a linear detector would give, without noise


def simulate(design: Design, realization: int) -> Survey:
    """One realization of the design."""
    return with_counts(noise_free(design, realization), design, realization)


def noise_free(design: Design, realization: int) -> Survey:
    """A realization's geometry, with the expected counts and the variance that they would have."""
    sky = design.sky.draw(design.sky_generator(Stream.SKY, realization))
    pointings = design.pointings(realization)
    rates, names = sky.rate, design.columns
    if design.spectra:
        views = design.spectra.views(pointings, design.schedule[1])
        star, view, detector, x, y = _seen(sky, views, design.plane)
        bin_number, exposure = np.divmod(view, design.exposures)
        source = star * design.bins + bin_number
        rng = design.sky_generator(Stream.SPECTRA, realization)
        rates = (rates[:, None] * design.spectra.shares(design.colours(realization), rng)).ravel()
        names |= {"wavelength"}
    else:
        source, exposure, detector, x, y = _seen(sky, pointings, design.plane)

    columns = columns_at(design, realization, names, source, exposure)
    columns |= unit_columns(design, source, exposure)
    time = pointings.time[exposure]
    linear = rates[source] * time * design.truth(x, y, detector, columns)
    counts = _detected(design.truth.terms, Places(x, y, detector, columns), time, linear)
    variance = counts + design.noise.background(time)
    observations = Observations(source, exposure, detector, x, y, time, counts, variance, columns)
    return Survey(
        sky, pointings, np.ones(design.exposures), observations, rates, realization, linear
    )


def with_counts(survey: Survey, design: Design, realization: int) -> Survey:
    """A noise-free survey, observed with that realization's noise."""
    noise, observations, zero_points = design.noise, survey.observations, survey.zero_points
    expected = survey.linear
    if noise.zero_point_scatter:
        rng = generator(design.seed, Stream.ZERO_POINTS, realization)
        zero_points = rng.lognormal(0, noise.zero_point_scatter, design.exposures)
        expected = expected * zero_points[observations.group]
    places = Places(observations.x, observations.y, observations.detector, observations.columns)
    if shared := noise_terms(design, realization):
        expected = expected * np.exp(exponent(shared, places))
    if noise.outlier_fraction:
        rng = generator(design.seed, Stream.OUTLIERS, realization)
        half = noise.outlier_fraction / 2
        signs = rng.choice([-1, 0, 1], len(expected), p=[half, 1 - 2 * half, half])
        expected = expected * np.maximum(1 + noise.outlier_size * signs, 0)
    if noise.floor:
        rng = generator(design.seed, Stream.FLOOR, realization)
        count = len(expected)
        draws = rng.standard_t(noise.tails, count) if noise.tails else rng.normal(0, 1, count)
        expected = expected * np.maximum(1 + noise.floor * draws, 0)
    for share, stream, member, count in (
        (noise.exposures, Stream.NOISY_EXPOSURES, observations.group, design.exposures),
        (noise.variables, Stream.VARIABLES, observations.source // design.bins, len(survey.rates)),
    ):
        if share.fraction:
            rng = generator(design.seed, stream, realization)
            expected = expected * np.maximum(rng.normal(1, share.sizes(count, rng)[member]), 0)
    expected = _detected((*design.truth.terms, *shared), places, observations.time, expected)
    background = noise.background(observations.time)
    rng = generator(design.seed, Stream.COUNTS, realization)
    drawn = rng.poisson(np.maximum(expected + background, 0))
    # A draw of zero is no exact measurement: it gets the variance of one count.
    variance = np.maximum(drawn, 1.0) / noise.error_factor**2
    observed = replace(observations, counts=drawn - background, variance=variance)
    return replace(survey, zero_points=zero_points, observations=observed)


def _detected(terms: Terms, places: Places, time: Floats, linear: Floats) -> Floats:
    return ForwardModel.at(terms, places, time).counts(linear) if terms else linear


def noise_terms(design: Design, realization: int) -> Terms:
    """With the coefficients that they have in that realization."""
    terms = []
    for term, coefficients in design.noise.terms:
        if isinstance(term.prior, float):
            rng = term_generator(design.seed, Stream.NOISE_TERMS, term, realization)
            coefficients = rng.normal(0, term.prior, term.size)
        terms.append((term, coefficients))
    return tuple(terms)


def term_generator(seed: int, stream: Stream, term: Composed, number: int) -> np.random.Generator:
    """By the term's name, so that no term changes when another is added or left out."""
    return generator(seed, stream, int(labels.scrambled(np.array([term.name]), number)[0] * 2**32))


def columns_of(survey: Survey, design: Design, names: Collection[str]) -> dict[str, Array]:
    """Any of `design.available`, with a value for each of the survey's observations."""
    data = survey.observations
    return columns_at(design, survey.geometry, names, data.source, data.group)


def columns_at(
    design: Design, realization: int, names: Collection[str], source: Ints, exposure: Ints
) -> dict[str, Array]:
    """Likewise, for any sources in any exposures."""
    columns: dict[str, Array] = {}
    for name in sorted(names):
        if name == "colour":
            columns[name] = design.colours(realization)[source // design.bins]
        elif name == "wavelength":
            columns[name] = design.values(name)[source % design.bins]
        else:
            columns[name] = design.values(name)[exposure]
    return columns


def unit_columns(design: Design, source: Ints, exposure: Ints) -> dict[str, Array]:
    """Each row's rank in each of `design.units`."""
    columns = {}
    for unit in design.units:
        if unit == jackknife_groups.SOURCE:
            ranks = jackknife_groups.ranks_of_ids(source // design.bins)
        else:
            values, codes = np.unique(design.values(unit), return_inverse=True)
            ranks = jackknife_groups.ranks_of_codes(codes[exposure], len(values))
        columns[jackknife_groups.unit_key(unit)] = ranks
    return columns


def _seen(
    sky: Sky, pointings: Pointings, plane: FocalPlane
) -> tuple[Ints, Ints, Ints, Floats, Floats]:
    """The source, pointing, detector, x and y of all that falls on a detector, in that order."""
    source, pointing = _within(sky, pointings, plane.radius)
    # Roll in sky units first: on an oblong field, scaling the axes would shear the rotation.
    d_xi = sky.xi[source] - pointings.xi[pointing]
    d_eta = sky.eta[source] - pointings.eta[pointing]
    cos, sin = np.cos(pointings.roll)[pointing], np.sin(pointings.roll)[pointing]
    x = (d_xi * cos + d_eta * sin) / plane.half_size[0]
    y = (d_eta * cos - d_xi * sin) / plane.half_size[1]
    detector = plane.locate(x, y)
    seen = np.flatnonzero(detector >= 0)
    return source[seen], pointing[seen], detector[seen], x[seen], y[seen]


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
