"""A candidate for what a model misses, and the forms in which it is tried."""

from dataclasses import dataclass, field, replace

import numpy as np

from selfcal_cli.checks.check import Remedy
from selfcal_cli.checks.sample import Sample
from selfcal_cli.inference.measurable import unmeasurable
from selfcal_cli.model.arrays import Array, Floats
from selfcal_cli.model.composed import Composed
from selfcal_cli.model.forward import offset_unit
from selfcal_cli.model.recipe import Recipe
from selfcal_cli.model.terms import Places, TermColumns

MOST_COLUMNS = 2_000  # of one form


@dataclass(frozen=True, kw_only=True)
class TableColumns:
    """What is known of the sample's rows beyond what was fitted."""

    exposure: Array | None = None
    detector: Array | None = None  # as the table labels it
    pixels: tuple[Floats, Floats] | None = None  # positions in the table's unit, if that is pixels
    others: dict[str, Array] = field(default_factory=dict)  # floats, or bytes
    aliases: dict[str, str] = field(default_factory=dict)  # for others that need a new name
    measurement: tuple[str, str] = ("counts", "counts")  # its role, and its column
    selection: str | None = None  # the table's own


@dataclass(frozen=True, eq=False)
class Form:
    """One way to model a candidate. `has_prior` tells whether the remedy would give it one."""

    columns: TermColumns
    size: int
    remedy: Remedy
    has_prior: bool = True
    adds: bool = False  # its columns are counts, and not fractions of the model
    untried: int = 0  # further parameters that the remedy has
    held: Floats | None = None  # combinations of them that cannot be measured


@dataclass(frozen=True, eq=False)
class Candidate:
    name: str
    advice: str
    forms: list[Form]
    automatic: bool = True
    of_a_column: bool = False  # of numbers, which may restate the measurement or the position
    adds_modes: bool = True  # its remedy gives the model more freedom
    in_response: bool = True  # those modes are part of the flat
    preference: float = 1.0  # a factor on its merit, among the failures


def term_forms(
    sample: Sample, recipes: list[Recipe], columns: dict[str, Array], groups: int = 0
) -> list[Form]:
    """Those of the recipes that the model lacks, and that the sample is large enough for."""
    options, data, forms = sample.fit.options, sample.data, []
    present = [term.recipe for term in options.terms]
    places = Places(data.x, data.y, data.detector, columns)
    for recipe in recipes:
        settled = recipe
        if recipe.times:
            values = columns[recipe.times.column][sample.observed]
            settled = replace(recipe, times=recipe.times.settled(values, recipe.name))
        term = Composed(settled, options.frame, ("",) * groups)
        fits = term.size <= min(MOST_COLUMNS, sample.fit.ndof / 3)
        held = None
        if term.role != "factor":
            held = term.common_levels()[
                : unmeasurable(term, sample.fit.problem.layout, sample.levers)[0]
            ]
            fits = fits and len(held) < term.size
        if fits and not any(_covers(own, recipe) for own in present):
            recipe = _named(recipe, present)
            own, remedy = term.columns(places), {f"fit.terms.{recipe.name}": recipe}
            if recipe.adds:
                own = TermColumns(own.scaled(offset_unit(term, data.time)), own.first)
            forms.append(Form(own, term.size, remedy, adds=bool(recipe.adds), held=held))
    return forms


def _covers(first: Recipe, second: Recipe) -> bool:
    """Whether the first spans the second."""
    copies = [(recipe.within, recipe.per) for recipe in (first, second)]
    is_shared = copies[1] == ("field", ()) and bool(second.is_curve or second.adds)
    if first.adds != second.adds or not (copies[0] == copies[1] or is_shared):
        return False
    if first.cells != second.cells:  # finer cells span coarser ones, or all but
        finer = all(own >= other > 1 for own, other in zip(first.cells, second.cells, strict=True))
        return finer and first.times == second.times
    if not (first.times and second.times):
        return first.times == second.times and first.degree >= second.degree
    same = len({(t.column, t.period, t.log) for t in (first.times, second.times)}) == 1
    return same and first.times.degree >= second.times.degree and first.degree >= second.degree


def _named(recipe: Recipe, present: list[Recipe]) -> Recipe:
    """It takes the place of a term that it spans, or else gets a name of its own."""
    for own in present:
        if _covers(recipe, own):
            return replace(recipe, name=own.name)
    names = (recipe.name + (f"_{n}" if n > 1 else "") for n in range(1, len(present) + 2))
    return replace(recipe, name=next(n for n in names if n not in [own.name for own in present]))


def ranks_of(values: Array) -> Floats:
    """From 0 to 1; equal values share theirs."""
    ordered = np.sort(values)
    middle = (ordered.searchsorted(values) + ordered.searchsorted(values, "right")) / 2
    return np.asarray(middle / len(values))
