"""The keys that say how to read a user's table."""

from typing import Annotated, Any, Literal, Self

from pydantic import (
    AfterValidator,
    BeforeValidator,
    Field,
    SerializerFunctionWrapHandler,
    model_serializer,
    model_validator,
)

from selfcal_cli.columns.syntax import parse
from selfcal_cli.scenario.fields import (
    Interval,
    Name,
    Section,
    either,
)
from selfcal_cli.scenario.model_keys import Names


class Constant(Section):
    value: Annotated[int | float | str, either("a number or text")]
    """The same value for every row."""


class Keyword(Section):
    header: Name
    """A keyword of the table's header or metadata."""


def _expression(text: str) -> str:
    parse(text)
    return text


Column = Annotated[
    Name | Constant | Keyword | None,
    either("a column's name, {value: ...}, {header: KEYWORD} or null"),
]
Expression = Annotated[Name, AfterValidator(_expression)]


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
    """The measurement, as -2.5 log10(rate) plus any constant; see `table.magnitudes`."""
    variance: Column = None
    """The measurement's variance, or `poisson` to take the counts themselves."""
    error: Column = None
    """The measurement's standard error."""
    ra: Column = None
    """Right ascension, for `match_radius`: in degrees, another unit, or sexagesimal hours."""
    dec: Column = None
    """Declination, likewise."""
    flag: Column = None
    """Rows where it is non-zero or true are left out."""
    reference: Column = None
    """The source's magnitude in a reference catalogue. Never guessed."""
    reference_error: Column = None
    """Its error, in magnitudes. Never guessed."""
    reference_colour: Column = None
    """The source's colour in that catalogue, in magnitudes. Never guessed."""

    date: Column = None
    """When the row was observed: a number such as an MJD, or a calendar date, which becomes one."""
    pixel_area: Column = None
    """The area of the pixels where the row falls, in any unit. The measurement is multiplied by it,
    over its typical value. Never guessed."""

    @model_serializer(mode="wrap")
    def _as_given(self, dump: SerializerFunctionWrapHandler) -> dict[str, Any]:
        """A column that is left out is guessed and a null one is not: dumps keep them apart."""
        return {key: value for key, value in dump(self).items() if key in self.model_fields_set}


class Extent(Section):
    x: Interval
    """The two values of x that map onto -1 and 1."""
    y: Interval
    """Likewise for y."""


class Map(Section):
    file: Name
    """A FITS or ASDF file. `{detector}` in it stands for each detector's name. A map may be this
    path alone."""
    extension: Name | None = None
    """Which of its images: a name, `NAME,VERSION` or a number. It may have `{detector}` too."""


def _file_alone(value: Any) -> Any:
    return {"file": value} if isinstance(value, str) else value


class Join(Section):
    file: Name
    """Another table, in any format."""
    match_radius: Annotated[float, Field(gt=0, le=3600)] | None = None
    """Match by `ra` and `dec`, within this many arcsec."""
    key: Names | None = None
    """Or match by this role or column, or a list of them."""
    their_key: Names | None = None
    """What the other table calls the key, or its ra and dec, if those have no usual names."""
    columns: Annotated[
        list[Name] | dict[Name, Name] | None,
        either("a list of its columns, or a mapping from new names to them"),
    ] = None
    """The columns to bring, or a mapping from new names to them. By default all."""
    path: Name | None = None
    """Which table, if its file holds several."""

    @model_validator(mode="after")
    def _one_way(self) -> Self:
        self.at_most_one("match_radius", "key")
        if not (self.match_radius or self.key):
            raise ValueError("needs match_radius or key")
        ours, theirs = (len(v) if isinstance(v, list) else 1 for v in (self.key, self.their_key))
        if self.their_key and theirs != (ours if self.key else 2):
            raise ValueError("their_key needs a column for each of the key's, or for ra and dec")
        return self


class Table(Section):
    columns: Columns = Columns.model_construct()
    """Each key below takes a column's name, `NAME[2]` for an element of a vector (from 0),
    `{value: ...}` for a constant, `{header: KEYWORD}`, or null for none. One that is left out is
    guessed from the usual names. A `*` in a name stands for each of a row's observations."""
    define: dict[Name, Expression] = {}
    """New columns, each an expression of the table's and of those before it."""
    maps: dict[Name, Annotated[Map, BeforeValidator(_file_alone)]] = {}
    """New columns, each [an image's value](deliverables.md#maps) where the row falls."""
    join: list[Join] = []
    """[Other tables](deliverables.md#joins) to take columns from: mappings of the next keys."""
    select: Expression | None = None
    """A condition on the columns. Rows that do not meet it are left out of the fit."""
    magnitudes: Literal["rate", "counts"] = "rate"
    """What magnitudes measure: counts a second, or the total counts in the exposure time."""
    extent: Extent | None = None
    """The field's edges in the table's unit. By default those of `focal_plane.detectors`, or else
    -1 and 1."""
    frame: Literal["field", "detector", "mission"] = "field"
    """`detector`: positions and `extent` are within each detector, and `focal_plane` places it.
    `mission`: detector ids and pixels from 0, as the mission of `focal_plane.preset` has them."""
    match_radius: Annotated[float, Field(gt=0, le=3600)] | None = None
    """Identify sources by `ra` and `dec`, within this many arcsec, and not by id."""
    path: Name | None = None
    """Which table, in a file that holds several: a FITS extension, an HDF5 path, a VOTable's
    name or number, or `all`."""
