"""The keys that describe a survey: its sky, exposures, noise and focal plane."""

from typing import Annotated, Any, Literal, Self

from pydantic import (
    BeforeValidator,
    Field,
    model_validator,
)

from selfcal_cli import limits
from selfcal_cli.scenario.fields import (
    Count,
    Fraction,
    Interval,
    Length,
    Name,
    NonNegative,
    Number,
    Positive,
    Range,
    Section,
    Shape,
    either,
)
from selfcal_cli.scenario.model_keys import TrueTerms

Magnitude = Annotated[float, Field(ge=-50, le=50)]
RomanDither = Literal[
    "BOXGAP4_1", "BOXGAP4_2", "LINEGAP2_1", "LINEGAP3_1", "LINEGAP4_1", "LINEGAP4_4"
]


class Magnitudes(Section):
    bright: Magnitude = 12.0
    """The bright limit."""
    faint: Magnitude = 17.0
    """The faint limit."""
    slope: Annotated[float, Field(ge=-2, le=2)] = 0.26
    """The density of sources goes as 10^(slope m), unless they are a catalogue's."""

    @model_validator(mode="after")
    def _ordered(self) -> Self:
        if self.faint < self.bright:
            raise ValueError(f"faint ({self.faint:g}) should be no less than bright")
        return self


class Catalogue(Section):
    file: Name
    """A table of sources, in any format. Rows that lack a value are left out."""
    magnitude: Name
    """The column of magnitudes."""
    centre: Annotated[list[Number], Field(min_length=2, max_length=2)]
    """The survey's centre: [ra, dec] in degrees."""
    ra: Name | None = None
    """The column of right ascensions, if it has no usual name: in degrees, or its own unit."""
    dec: Name | None = None
    """Likewise for the declinations."""
    colour: Name | None = None
    """A column of colours. Without one they are drawn from `sky.colours`, once."""

    @model_validator(mode="after")
    def _on_the_sky(self) -> Self:
        if abs(self.centre[1]) > 90:
            raise ValueError("centre should be [ra, dec] in degrees, with dec from -90 to 90")
        return self


_SOURCES = ("sources_per_field", "sources", "sources_per_deg2", "catalogue")


class Sky(Section):
    sources_per_field: Positive | None = None
    """Sources in one field, gaps included. 60 unless one of the next three is given."""
    sources: Count | None = None
    """Sources on the whole sky."""
    sources_per_deg2: Positive | None = None
    """Sources per square degree. The focal plane needs an angular scale."""
    catalogue: Catalogue | None = None
    """Real sources, from `magnitudes.bright` to `faint`: a mapping of the next six keys."""
    half_width: Length | None = None
    """Half the side of the square sky. By default 3, or more if the exposures reach further."""
    magnitudes: Magnitudes = Magnitudes.model_construct()
    bright_rate: Positive = 1769.9115
    """Counts/s at the bright limit: 1e6 counts in 565 s."""
    colours: Range = [0.0, 2.0]
    """The sources' colours are uniform on [low, high]."""

    @classmethod
    def with_defaults(cls, data: dict[str, Any]) -> dict[str, Any]:
        unset = all(data.get(key) is None for key in _SOURCES)
        return data | {"sources_per_field": 60} if unset else data

    @model_validator(mode="after")
    def _one_density(self) -> Self:
        self.at_most_one(*_SOURCES)
        return self


class PointingTable(Section):
    file: Name
    """A table with the columns `x` and `y`, and optionally `roll` (degrees) and `time` (s)."""
    unit: Literal["sky", "arcsec", "arcmin", "deg"] = "sky"
    """The unit of `x` and `y`: `sky` units, `arcsec`, `arcmin` or `deg`. Units that the table
    declares are converted."""


def _as_list(shapes: Any) -> Any:
    return [shapes] if isinstance(shapes, list) and shapes and type(shapes[0]) is int else shapes


class Visits(Section):
    count: Annotated[Count, Field(le=limits.EXPOSURES)]
    """How many. They take the exposures in turn, or whole dithers, and each follows the pattern."""
    every: Positive = 1.0
    """Days from the start of one to the start of the next."""
    turn: Number = 0.0
    """Degrees by which each is turned further than the last, about the survey's centre."""


class Exposures(Section):
    count: Annotated[Count, Field(le=limits.EXPOSURES)] | None = None
    """Exposures in all. 20 for `random`; for another pattern, once through it. With `visits`,
    that many for each."""
    pattern: Literal["random", "grid", "J", "S", "R", "N", "O", "X", "table", RomanDither] = (
        "random"
    )
    """`random`, `grid`, a four-exposure dither (`J`, `S`, `R`, `N`, `O`, `X`), one of Roman's
    (`BOXGAP4_1`, `BOXGAP4_2`, `LINEGAP2_1`, `LINEGAP3_1`, `LINEGAP4_1`, `LINEGAP4_4`), or `table`,
    which is the default when `pointings` is given."""
    half_width: Length = 1.0
    """Pointings, or the first of each dither, lie within this of the origin along each axis."""
    time: Annotated[
        Positive | Annotated[list[Positive], Field(min_length=1, max_length=1000)],
        either("a number of seconds above 0, or a list of them"),
    ] = 565.0
    """Seconds an exposure, or a list of times that the exposures take in turn."""
    roll: Annotated[float, Field(ge=0, le=180)] | None = None
    """Rolls are uniform within +- this many degrees. 180 for `random`, otherwise 0."""
    grid: Annotated[list[Shape], BeforeValidator(_as_list)] | None = None
    """For `grid`: [columns, rows], or a list of those that the passes take in turn. By default
    one near-square grid holds all the exposures."""
    turn: Number = 0.0
    """For `grid`: degrees by which each pass is rolled further than the last, at the same
    pointings."""
    jitter: Length = 0.0
    """For `grid`: random offsets, uniform within +- this along each axis."""
    step: Annotated[list[Length], Field(min_length=2, max_length=2)] = ["50 arcsec", "100 arcsec"]
    """For the dithers `J` to `X`: [dx, dy]."""
    pointings: PointingTable | None = None
    """For `table`: a mapping of the next two keys."""
    visits: Visits | None = None
    """Returns to the field: a mapping of the next three keys. By default there is one visit."""
    overhead: Annotated[
        NonNegative | Literal["roman"], either("a number of seconds, zero or more, or roman")
    ] = 0.0
    """Seconds lost with each exposure, or `roman` for that telescope's slews by their length."""

    @classmethod
    def with_defaults(cls, data: dict[str, Any]) -> dict[str, Any]:
        data = {"pattern": "random" if data.get("pointings") is None else "table"} | data
        random = data["pattern"] == "random"
        if data.get("count") is None and data.get("visits") is None and random:
            data["count"] = 20
        if data.get("roll") is None:
            data["roll"] = 180 if random else 0
        return data


class Spectra(Section):
    range: Range = [1250.0, 1850.0]
    """The wavelengths at the two ends of the trace, in nm."""
    bins: Annotated[Count, Field(le=1000)] = 10
    """Equal bins, which share a source's rate. Each is an observation with a rate of its own."""
    length: Length
    """The trace's length. Its middle is where the source's image would be."""
    angles: Annotated[list[Number], Field(min_length=1)] = [0.0]
    """Where the red end points, in degrees counter-clockwise from the focal plane's x axis. A
    visit's exposures take them in turn."""

    @model_validator(mode="after")
    def _positive(self) -> Self:
        if self.range[0] <= 0:
            raise ValueError("range should be two wavelengths above 0, in nm")
        return self


class Outliers(Section):
    fraction: Fraction = 0.0
    """The share of observations that are outliers."""
    size: Annotated[float, Field(ge=0, le=100)] = 0.3
    """An outlier's expected counts are off by this fraction, up or down at random."""


class NoisyShare(Section):
    fraction: Fraction = 0.0
    """The share of the exposures, or of the sources, whose rows scatter more."""
    size: Annotated[
        list[Annotated[float, Field(gt=0, le=1)]], Field(min_length=2, max_length=2)
    ] = [0.005, 0.05]
    """The least and the most fractional scatter. Each gets its own, uniform in the logarithm."""


class Noise(Section):
    constant: NonNegative = 1000.0
    """Background counts in every observation: added before the Poisson draw, then subtracted."""
    per_second: NonNegative = 0.0
    """Further background counts a second of exposure."""
    zero_point_scatter: Fraction = 0.0
    """The fractional scatter of a factor on all counts of an exposure, drawn each realization."""
    floor: Fraction = 0.0
    """The fractional scatter of a factor on each observation. The stated variance leaves it out."""
    tails: Annotated[float, Field(ge=1, le=1000)] | None = None
    """Draw `floor` times Student's t with so many degrees of freedom, in place of a Gaussian."""
    error_factor: Annotated[float, Field(ge=0.01, le=100)] = 1.0
    """The stated errors are too small by this factor."""
    exposures: NoisyShare = NoisyShare.model_construct()
    variables: NoisyShare = NoisyShare.model_construct()
    outliers: Outliers = Outliers.model_construct()
    terms: TrueTerms = {}
    """[Noise that rows share](errors.md#in-simulations), with the keys of `truth.terms`. It is
    drawn anew for each survey, and is no part of the true response."""

    @model_validator(mode="after")
    def _tails_of_the_floor(self) -> Self:
        if self.tails and not self.floor:
            raise ValueError("tails are those of the floor; set noise.floor too")
        return self


class Detector(Section):
    name: Name
    """What the tables call it."""
    x: Interval
    """Its edges, in any unit. Reverse them if its pixel numbers run the other way."""
    y: Interval
    """Likewise."""


class FocalPlane(Section):
    layout: Shape | None = None
    """[columns, rows] of equal detectors that fill a square field. [1, 1] unless a preset or a
    list is given."""
    gap: Annotated[float, Field(ge=0, lt=1)] = 0.0
    """For `layout`: the width of each gap, as a fraction of the field's side."""
    preset: Literal["euclid-nisp", "euclid-vis", "euclid-vis-quadrants", "roman-wfi"] | None = None
    """`euclid-nisp`, `euclid-vis`, `euclid-vis-quadrants` or `roman-wfi`."""
    revision: Annotated[Count, Field(le=2)] | None = None
    """For `preset`: 1 for the geometry of format-1 results. By default the newest, 2."""
    detectors: (
        Annotated[list[Detector], Field(min_length=1, max_length=limits.DETECTORS)] | None
    ) = None
    """A list of rectangles, each a mapping of the next three keys."""
    scale: Positive | None = None
    """Arcsec per unit of `detectors`, or per half side of a `layout`. Presets have their own."""
    reference: Name | None = None
    """The detector whose gain is 1. By default the nearest to the origin; the last on a tie."""

    @classmethod
    def with_defaults(cls, data: dict[str, Any]) -> dict[str, Any]:
        keys = ("layout", "preset", "detectors")
        return data | {"layout": [1, 1]} if all(data.get(key) is None for key in keys) else data

    @model_validator(mode="after")
    def _one_geometry(self) -> Self:
        self.at_most_one("layout", "preset", "detectors")
        self.at_most_one("preset", "scale")
        if self.gap and not self.layout:
            raise ValueError("gap goes with layout only; remove it")
        if self.layout and self.layout[0] * self.layout[1] > limits.DETECTORS:
            raise ValueError(
                f"layout {self.layout} is past the limit of {limits.DETECTORS} detectors"
            )
        names = [detector.name for detector in self.detectors or ()]
        if repeated := [name for name in names if names.count(name) > 1]:
            raise ValueError(f"two detectors are named '{repeated[0]}'; rename one")
        return self
