"""The keys that describe an instrument: the true one, and the model to fit."""

import re
from collections.abc import Iterable
from typing import Annotated, Any, Literal, Self

from pydantic import (
    AfterValidator,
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
from selfcal_cli.model.terms import MODEL_COLUMNS
from selfcal_cli.scenario.fields import (
    LARGE,
    Count,
    Fraction,
    Name,
    NonNegative,
    Number,
    Positive,
    Section,
    Shape,
    Whole,
    either,
)

Degree = Annotated[Whole, Field(ge=0, le=limits.DEGREE)]
MAX_TERMS = Basis("legendre", limits.DEGREE).size


class Surface(Section):
    basis: BasisName = "legendre"
    """The basis of `coefficients` or `degree`."""
    coefficients: Annotated[list[Number], Field(max_length=MAX_TERMS - 1)] | None = None
    """q_1, q_2, ... in the paper's order; q_0 follows from f(0, 0) = 1."""
    degree: Degree | None = None
    """Draw the coefficients up to this degree within +-1%, once for each `seed`."""
    file: Name | None = None
    """The result file of an earlier fit to a table (`FILE:LABEL` for one of its groups), or a flat:
    an image that spans the field, or one for each detector."""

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


class Times(Section):
    column: Name
    """The column, or `model_counts` or `model_rate`. A term's `times` may be this name alone."""
    degree: Annotated[Whole, Field(ge=1, le=limits.DEGREE)] = 1
    """Of the polynomial; with a period, the number of harmonics."""
    pivot: Number | None = None
    """Where the polynomial is 0. By default the column's median."""
    scale: Positive | None = None
    """The distance from the pivot that counts as 1. By default the column's reach."""
    period: Positive | None = None
    """Take sines and cosines of this period, in the column's unit."""
    log: bool = False
    """Follow the column's log10. `scale` is then in decades, and the pivot in the column's unit."""

    @model_validator(mode="after")
    def _one_unit(self) -> Self:
        self.at_most_one("scale", "period")
        if self.period and (self.log or self.column in MODEL_COLUMNS):
            raise ValueError("period goes neither with log nor with the model's columns; remove it")
        if self.log and self.pivot is not None and self.pivot <= 0:
            raise ValueError("with log, the pivot is in the column's own unit; set it above 0")
        return self

    @model_serializer(mode="wrap")
    def _as_released(self, dump: SerializerFunctionWrapHandler) -> dict[str, Any]:
        return _without_default(dump(self), "log")


def _without_default(dumped: dict[str, Any], key: str) -> dict[str, Any]:
    """So that a term without the key is the same term as in the results of earlier releases."""
    return {name: value for name, value in dumped.items() if name != key or value}


def _column_alone(value: Any) -> Any:
    return {"column": value} if type(value) in (str, int) else value


def _term_name(name: str) -> str:
    if not re.fullmatch(r"[\w-]{1,60}", name):
        raise ValueError("a term's name should be one word of letters, digits, _ and -")
    return name


def _without_nulls(terms: Any) -> Any:
    """Null removes a term, so that --set and a scan can leave one out."""
    if not isinstance(terms, dict | None):
        raise ValueError("should be a mapping from each term's name to its keys")
    return {name: term for name, term in (terms or {}).items() if term is not None}


Names = Annotated[
    Name | Annotated[list[Name], Field(min_length=1, max_length=8)],
    either("a column's name, or a list of them"),
]
TermName = Annotated[Name, AfterValidator(_term_name)]


class Term(Section):
    degree: Degree | None = None
    """The shape is the Legendre terms up to this degree. Without it or `cells`, a constant."""
    cells: Shape | None = None
    """The shape is a factor for each of [columns, rows] equal cells."""
    within: Literal["field", "detector"] = "field"
    """`detector`: a copy on each detector, in its own coordinates."""
    times: Annotated[Times, BeforeValidator(_column_alone)] | None = None
    """Multiply the shape by a function of a column: its name, or a mapping of the next keys."""
    per: Names | None = None
    """A column, or a list of them: a copy for each value."""
    adds: Literal["counts", "rate"] | None = None
    """`counts` or `rate`: the term is added to the model, and its coefficients are in that unit."""

    @model_validator(mode="after")
    def _one_shape(self) -> Self:
        self.at_most_one("degree", "cells")
        if self.adds and self.times and self.times.column in MODEL_COLUMNS:
            raise ValueError(f"adds does not go with {self.times.column}; remove adds for a curve")
        if set(MODEL_COLUMNS) & {*([self.per] if isinstance(self.per, str) else self.per or ())}:
            raise ValueError("per takes a column of labels; the model's columns go under times")
        return self

    def at_most_fraction(self, key: str, values: Iterable[object], most: float) -> None:
        """Only what is added is in counts."""
        if not self.adds and any(isinstance(v, float) and abs(v) > most for v in values):
            raise ValueError(f"{key} is a fraction, and is past the limit of {most:g}; use less")

    @model_serializer(mode="wrap")
    def _as_released(self, dump: SerializerFunctionWrapHandler) -> dict[str, Any]:
        return _without_default(dump(self), "adds")


class FitTerm(Term):
    prior: Annotated[
        Annotated[float, Field(gt=0, le=LARGE)] | Literal["auto"] | None,
        either("auto, a fraction above 0, or null"),
    ] = "auto"
    """The coefficients' rms: `auto` takes it from the data, and null leaves them free."""

    @model_validator(mode="after")
    def _plausible(self) -> Self:
        self.at_most_fraction("prior", [self.prior], 10)
        if isinstance(self.prior, float) and self.prior < (1e-100 if self.adds else 1e-9):
            raise ValueError("prior is too small to tell from 0; remove the term")
        return self


class TrueTerm(Term):
    rms: NonNegative | None = None
    """Draw coefficients of this rms, once for each `seed`."""
    coefficients: list[Number] | None = None
    """Or give them, in [their order](model.md#coefficients). Those left out are 0."""

    @model_validator(mode="after")
    def _one_source(self) -> Self:
        self.at_most_one("rms", "coefficients")
        self.at_most_fraction("rms", [self.rms], 1)
        self.at_most_fraction("a coefficient", self.coefficients or (), 10)
        if self.rms is None and self.coefficients is None:
            raise ValueError("needs rms or coefficients")
        return self


TrueTerms = Annotated[
    dict[TermName, TrueTerm], Field(max_length=limits.TERMS), BeforeValidator(_without_nulls)
]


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
    terms: TrueTerms = {}
    """Further [terms](model.md), by name. They may depend on `colour`, `date`, `visit`,
    `exposure`, `time`, `wavelength`, `model_counts` and `model_rate`."""

    @model_validator(mode="after")
    def _one_source_of_gains(self) -> Self:
        self.at_most_one("gains", "gain_scatter")
        return self


class Sources(Section):
    faintest: Number | None = None
    """Fainter sources have no say in the response. It goes by each source's fitted level, in the
    measurement's unit."""
    brightest: Number | None = None
    """Likewise for brighter ones."""


class Jackknife(Section):
    by: Names | None = None
    """What to leave out: `source`, `exposure`, another column, or a list of them. By default
    sources, and exposures if they are known."""
    groups: Annotated[Whole, Field(ge=5, le=limits.JACKKNIFE_GROUPS)] = 20
    """How many groups each kind of unit is dealt into."""


def _name_or_mapping(value: Any) -> str:
    return "<one>" if isinstance(value, dict | Jackknife) else "<name>"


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
    """Give up after this many: by default 100 for `newton` (1,000 if a term shares polynomials with
    the surface) and 100,000 for `alternating`."""
    weights: Literal["observed", "model"] = "observed"
    """`observed` takes the variance as given. `model` adds (model - counts) to it, which
    removes the bias at low counts."""
    zero_points: Names | None = None
    """A column, or a list of them, whose groups each get a zero point. Simulated surveys have
    `exposure`."""
    zero_point_prior: Annotated[float, Field(ge=1e-9, le=10)] | None = None
    """The fractional scatter of the zero points. Without it they are free."""
    error_floor: Annotated[
        Fraction | Literal["auto"], either("a fraction from 0 to 1, or auto")
    ] = 0.0
    """A fraction of the model counts, added in quadrature to each error; `auto` finds the one
    that brings chi2 down to Ndof, or 0 if the errors explain the scatter."""
    clip: Annotated[float, Field(ge=2)] | None = None
    """Leave out observations beyond this many sigma, and sources that vary."""
    scatter: Literal["stated", "auto"] = "stated"
    """`auto` [learns the noise](scatter.md) from the rows, in place of `error_floor` and `clip`: a
    factor on the stated errors, a floor for each exposure, and heavy tails."""
    errors: Annotated[
        Annotated[Literal["formal", "jackknife"], Tag("<name>")]
        | Annotated[Jackknife, Tag("<one>")],
        Discriminator(_name_or_mapping),
    ] = "formal"
    """`formal` takes the rows as independent. `jackknife`, or a mapping of the next two keys, also
    allows for [noise that they share](errors.md)."""
    by: Names | None = None
    """A column, or a list of them: one fit for each value. Simulated spectra have `wavelength`."""
    terms: Annotated[
        dict[TermName, FitTerm], Field(max_length=limits.TERMS), BeforeValidator(_without_nulls)
    ] = {}
    """Further [terms](model.md), by name. Null removes one."""
    rates_per: Name | None = None
    """A column: a source has a rate for each of its values."""
    normalise: Literal["origin", "mean"] | None = None
    """Where the response is 1: at the `origin`, or in the `mean` over the detectors. By default
    `mean` if there are terms, or in a scan if any cell has terms, true terms or `refine`."""
    checks: bool = True
    """[Check](checks.md) a table's fit for what the model misses."""
    refine: bool = False
    """Follow the checks' remedies until they pass."""
    reserve: Annotated[float, Field(ge=0, le=0.9)] = 0.0
    """The share of a table's sources that is kept out of the fit, to measure it on."""
    sources: Sources = Sources.model_construct()
