"""Every scenario key, with its type and default. docs/scenario.md is generated from this file."""

from typing import Annotated, Any, Literal, Self

from pydantic import (
    BeforeValidator,
    Discriminator,
    Field,
    SerializerFunctionWrapHandler,
    Tag,
    model_serializer,
    model_validator,
)

from selfcal_cli import limits
from selfcal_cli.model.basis import Basis, BasisName
from selfcal_cli.scenario.fields import (
    Count,
    Fraction,
    Interval,
    Length,
    Line,
    Name,
    NonNegative,
    Number,
    Positive,
    Section,
    Shape,
    Whole,
    Word,
    either,
)

Degree = Annotated[Whole, Field(ge=0, le=limits.DEGREE)]
Magnitude = Annotated[float, Field(ge=-50, le=50)]
MAX_TERMS = Basis("legendre", limits.DEGREE).size


class Magnitudes(Section):
    bright: Magnitude = 12.0
    """The bright limit."""
    faint: Magnitude = 17.0
    """The faint limit."""
    slope: Annotated[float, Field(ge=-2, le=2)] = 0.26
    """The density of sources goes as 10^(slope m)."""

    @model_validator(mode="after")
    def _ordered(self) -> Self:
        if self.faint < self.bright:
            raise ValueError(f"faint ({self.faint:g}) should be no less than bright")
        return self


class Sky(Section):
    sources_per_field: Positive | None = None
    """Sources in one field, gaps included. 60 unless one of the next two is given."""
    sources: Count | None = None
    """Sources on the whole sky."""
    sources_per_deg2: Positive | None = None
    """Sources per square degree. The focal plane needs an angular scale."""
    half_width: Length | None = None
    """Half the side of the square sky. By default 3, or more if the exposures reach further."""
    magnitudes: Magnitudes = Magnitudes.model_construct()
    bright_rate: Positive = 1769.9115
    """Counts/s at the bright limit: 1e6 counts in 565 s."""

    @classmethod
    def with_defaults(cls, data: dict[str, Any]) -> dict[str, Any]:
        keys = ("sources_per_field", "sources", "sources_per_deg2")
        return data | {keys[0]: 60} if all(data.get(key) is None for key in keys) else data

    @model_validator(mode="after")
    def _one_density(self) -> Self:
        self.at_most_one("sources_per_field", "sources", "sources_per_deg2")
        return self


class PointingTable(Section):
    file: Name
    """A table with the columns `x` and `y`, and optionally `roll` (degrees) and `time` (s)."""
    unit: Literal["sky", "arcsec", "arcmin", "deg"] = "sky"
    """The unit of `x` and `y`: `sky` units, `arcsec`, `arcmin` or `deg`. Units that the table
    declares are converted."""


def _as_list(shapes: Any) -> Any:
    return [shapes] if isinstance(shapes, list) and shapes and type(shapes[0]) is int else shapes


class Exposures(Section):
    count: Annotated[Count, Field(le=limits.EXPOSURES)] | None = None
    """Exposures in all. 20 for `random`; for another pattern, once through it."""
    pattern: Literal["random", "grid", "J", "S", "R", "N", "O", "X", "table"] = "random"
    """`random`, `grid`, a four-exposure dither (`J`, `S`, `R`, `N`, `O`, `X`), or `table`,
    which is the default when `pointings` is given."""
    half_width: Length = 1.0
    """Pointings, or the first of each dither, lie within this of the origin along each axis."""
    time: Positive = 565.0
    """Seconds an exposure."""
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
    """For the dithers: [dx, dy]."""
    pointings: PointingTable | None = None
    """For `table`: a mapping of the next two keys."""

    @classmethod
    def with_defaults(cls, data: dict[str, Any]) -> dict[str, Any]:
        data = {"pattern": "random" if data.get("pointings") is None else "table"} | data
        random = data["pattern"] == "random"
        if data.get("count") is None and random:
            data["count"] = 20
        if data.get("roll") is None:
            data["roll"] = 180 if random else 0
        return data


class Outliers(Section):
    fraction: Fraction = 0.0
    """The share of observations that are outliers."""
    size: Annotated[float, Field(ge=0, le=100)] = 0.3
    """An outlier's expected counts are off by this fraction, up or down at random."""


class Noise(Section):
    constant: NonNegative = 1000.0
    """Background counts in every observation: added before the Poisson draw, then subtracted."""
    per_second: NonNegative = 0.0
    """Further background counts a second of exposure."""
    zero_point_scatter: Fraction = 0.0
    """The fractional scatter of a factor on all counts of an exposure, drawn each realization."""
    outliers: Outliers = Outliers.model_construct()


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
    preset: Literal["euclid-nisp", "euclid-vis", "roman-wfi"] | None = None
    """`euclid-nisp`, `euclid-vis` or `roman-wfi`."""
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


class Surface(Section):
    basis: BasisName = "legendre"
    """The basis of `coefficients` or `degree`."""
    coefficients: Annotated[list[Number], Field(max_length=MAX_TERMS - 1)] | None = None
    """q_1, q_2, ... in the paper's order; q_0 follows from f(0, 0) = 1."""
    degree: Degree | None = None
    """Draw the coefficients up to this degree within +-1%, once for each `seed`."""
    file: Name | None = None
    """The result file of an earlier fit to a table, or a FITS image that spans the field."""

    @model_validator(mode="after")
    def _one_form(self) -> Self:
        self.at_most_one("coefficients", "degree", "file")
        if self.coefficients is None and self.degree is None and self.file is None:
            raise ValueError("needs one of coefficients, degree and file")
        return self


def _form(value: Any) -> str:
    if isinstance(value, list):
        return "<list>"
    return "<one>" if isinstance(value, dict | Surface) else "<name>"


class Truth(Section):
    response: Annotated[
        Annotated[Literal["power2+fourier2", "flat"], Tag("<name>")]
        | Annotated[Surface, Tag("<one>")]
        | Annotated[Annotated[list[Surface], Field(max_length=16)], Tag("<list>")],
        Discriminator(_form),
    ] = "power2+fourier2"
    """`power2+fourier2` (the paper's mock, reconstructed), `flat`, a mapping of the keys below,
    or a list of such mappings whose departures from 1 add."""
    gains: list[Positive] | None = None
    """One a detector, in reading order (or the order of the preset or list). By default all 1."""
    gain_scatter: Fraction | None = None
    """Draw the gains with this fractional scatter, once for each `seed`."""

    @model_validator(mode="after")
    def _one_source_of_gains(self) -> Self:
        self.at_most_one("gains", "gain_scatter")
        return self


class Fit(Section):
    basis: BasisName = "legendre"
    """`legendre`, `power` or `fourier`."""
    degree: Degree = 6
    """The surface has (degree + 1)(degree + 2) / 2 terms."""
    gains: bool = True
    """Fit a gain for each detector but the reference."""
    solver: Literal["newton", "alternating"] = "newton"
    """`newton`, or `alternating`: the paper's, and far slower."""
    tolerance: Positive = 1e-3
    """Stop when an iteration changes chi2 by less than this; `newton` also stops when the next
    promises less than a tenth of it."""
    max_iterations: Count | None = None
    """Give up after this many: by default 100 for `newton` and 100,000 for `alternating`."""
    weights: Literal["observed", "model"] = "observed"
    """`observed` takes the variance as given. `model` adds (model - counts) to it, which
    removes the bias at low counts."""
    zero_points: Name | None = None
    """A column whose groups each get a zero point. Simulated surveys have `exposure`."""
    zero_point_prior: Annotated[float, Field(ge=1e-9, le=10)] | None = None
    """The fractional scatter of the zero points. Without it they are free."""
    error_floor: Annotated[
        Fraction | Literal["auto"], either("a fraction from 0 to 1, or auto")
    ] = 0.0
    """A fraction of the model counts, added in quadrature to each error; `auto` finds the one
    that brings chi2 down to Ndof."""
    clip: Annotated[float, Field(ge=2)] | None = None
    """Leave out observations beyond this many sigma, and sources that vary."""
    by: Name | None = None
    """A column of a user's table: one fit for each of its values."""


class Constant(Section):
    value: Annotated[int | float | str, either("a number or text")]
    """The same value for every row."""


Column = Annotated[Name | Constant | None, either("a column's name, {value: ...} or null")]


class Columns(Section):
    source: Column = None
    """The source's id: any text or integer."""
    exposure: Column = None
    """The exposure's id. With several files and no such column, the file's name."""
    detector: Column = None
    """The detector's name."""
    x: Column = None
    """Position on the focal plane."""
    y: Column = None
    """Position on the focal plane."""
    time: Column = None
    """Exposure time: in seconds, unless the column has another unit; 1 if absent."""
    counts: Column = None
    """The measurement, as counts in `time`."""
    rate: Column = None
    """The measurement, as counts a second."""
    magnitude: Column = None
    """The measurement, as -2.5 log10(rate) plus any constant."""
    variance: Column = None
    """The measurement's variance, or `poisson` to take the counts themselves."""
    error: Column = None
    """The measurement's standard error."""
    ra: Column = None
    """Right ascension, for `match_radius`: in degrees, unless the column has another unit."""
    dec: Column = None
    """Declination, likewise."""
    flag: Column = None
    """Rows where it is non-zero or true are left out."""

    @model_serializer(mode="wrap")
    def _as_given(self, dump: SerializerFunctionWrapHandler) -> dict[str, Any]:
        """A column that is left out is guessed and a null one is not: dumps keep them apart."""
        return {key: value for key, value in dump(self).items() if key in self.model_fields_set}


class Extent(Section):
    x: Interval
    """The two values of x that map onto -1 and 1."""
    y: Interval
    """Likewise for y."""


class Table(Section):
    columns: Columns = Columns.model_construct()
    """Each key below takes a column's name, `{value: ...}` for a constant, or null for none. One
    that is left out is guessed from the usual names."""
    extent: Extent | None = None
    """The field's edges in the table's unit. By default those of `focal_plane.detectors`, or else
    -1 and 1."""
    frame: Literal["field", "detector"] = "field"
    """`detector`: positions and `extent` are within each detector, and `focal_plane` places it."""
    match_radius: Annotated[float, Field(gt=0, le=3600)] | None = None
    """Identify sources by `ra` and `dec`, within this many arcsec, and not by id."""
    path: Name | None = None
    """Which table, in a file that holds several: a FITS extension or an HDF5 path."""


class Metrics(Section):
    thresholds: Annotated[list[Annotated[float, Field(gt=0, le=1)]], Field(max_length=16)] = [0.007]
    """Each gives an unusable fraction: 0.007 is the column `uf_0.7`."""


class Requirement(Section):
    metric: Annotated[
        str,
        Field(pattern=r"^(mad|cad|uf_\d{1,2}(\.\d{1,8})?)$"),
        either("mad, cad, or uf_<percent> such as uf_0.7"),
    ] = "uf_0.7"
    """`mad`, `cad` or `uf_<percent>`."""
    at_most: NonNegative = 0.01
    """The largest value that will do, as a fraction."""
    confidence: Annotated[float, Field(gt=0, le=1)] = 0.95
    """The share of realizations that must meet it."""
    max_exposures: Annotated[Count, Field(le=limits.EXPOSURES)] = 500
    """`plan` looks no further."""


class Cluster(Section):
    queue: Word | None = None
    """The Slurm partition or LSF queue."""
    account: Word | None = None
    """The Slurm account or LSF project."""
    time: Word | None = None
    """The limit for each job. Minutes and H:MM:SS mean the same to both schedulers."""
    memory: Word | None = None
    """For each job, passed on as it is: its unit is the scheduler's."""
    cpus: Annotated[Count, Field(le=4096)] = 1
    """Cores, and so workers, for each job."""
    directives: list[Line] = []
    """Further scheduler options, one a line, such as `--qos=long`."""
    setup: list[str] = []
    """Shell lines to run first, such as `module load python`."""


class Scenario(Section):
    """A whole scenario, with its defaults filled in."""

    seed: Annotated[Whole, Field(ge=0, lt=2**63)] = 1
    """Realization i depends only on this and on i."""
    realizations: Annotated[Count, Field(le=limits.REALIZATIONS)] = 500
    """For each cell. `validate` defaults to 990."""
    store: list[Literal["fits", "covariances", "catalogs"]] = ["fits", "covariances"]
    """What `scan` and `validate` keep beside the metrics: `fits`, `covariances`, `catalogs`."""
    scan: dict[str, Any] | None = None
    """Axes whose product makes the cells. Each is a dotted key with a list of values, or a name
    with named sets of overrides."""
    sky: Sky = Field(default_factory=Sky)
    exposures: Exposures = Field(default_factory=Exposures)
    noise: Noise = Noise.model_construct()
    focal_plane: FocalPlane = Field(default_factory=FocalPlane)
    truth: Truth = Truth.model_construct()
    fit: Fit = Fit.model_construct()
    table: Table = Table.model_construct()
    metrics: Metrics = Metrics.model_construct()
    requirement: Requirement | None = None
    cluster: Cluster = Cluster.model_construct()
