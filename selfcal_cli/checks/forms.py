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
    """The table's columns for the sample's rows, beyond those that the fit has used."""

    exposure: Array | None = None
    detector: Array | None = None  # as the table labels it
    pixels: tuple[Floats, Floats] | None = None  # the table's x and y, if they are in pixels
    others: dict[str, Array] = field(default_factory=dict)  # floats, or bytes
    keywords: dict[str, Array] = field(default_factory=dict)  # likewise, but for each header
    header: Array = field(default_factory=lambda: np.empty(0, int))  # each row's
    time: str | None = None  # the column or keyword of the exposure time
    aliases: dict[str, str] = field(default_factory=dict)  # for others that need a new name
    measurement: tuple[str, str] = ("counts", "counts")  # its role, and its column
    by: tuple[str, ...] = ()  # the columns that the table is split by already
    selection: str | None = None  # the `table.select` that is already in force


@dataclass(frozen=True, eq=False)
class Form:
    """One way to model a candidate: `size` design-matrix columns to try, and their remedy.

    `has_prior` tells whether the remedy would put a prior on the new parameters.
    """

    columns: TermColumns
    size: int
    remedy: Remedy
    has_prior: bool = True
    adds: bool = False  # its columns are counts, and not fractions of the model
    untried: int = 0  # further parameters that the remedy has
    held: Floats | None = None  # combinations of the columns that cannot be measured


@dataclass(frozen=True, eq=False)
class Candidate:
    """Something that the model may miss, with the `advice` to give if one of its forms finds it."""

    name: str
    advice: str
    forms: list[Form]
    automatic: bool = True
    of_a_column: bool = False  # it follows a numeric column, which may restate other data
    adds_modes: bool = True  # its remedy gives the model more freedom
    in_response: bool = True  # those modes are part of the flat
    preference: float = 1.0  # a factor on its merit, among the failures
    measures_error: bool = True  # whether its forms tell how far the fault has moved the flat
    chosen_from: float = 1.0  # the number of others for each, of which it was the most promising


def term_forms(
    sample: Sample, recipes: list[Recipe], columns: dict[str, Array], groups: int = 0
) -> list[Form]:
    """Return a form to try for each recipe that the model lacks and the sample can measure.

    A recipe is skipped if a fitted term spans it, if it has too many parameters, or if none of them
    can be measured. `columns` has what the recipes depend on, and `groups` is the number of copies
    of a term that has `per`.
    """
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
        if fits and not any(_covers(fitted, recipe) for fitted in present):
            recipe = _named(recipe, present)
            tried, remedy = term.columns(places), {f"fit.terms.{recipe.name}": recipe}
            if recipe.adds:
                tried = TermColumns(tried.scaled(offset_unit(term, data.time)), tried.first)
            forms.append(Form(tried, term.size, remedy, adds=bool(recipe.adds), held=held))
    return forms


def _covers(first: Recipe, second: Recipe) -> bool:
    """Return whether the first recipe's term can represent all that the second's can."""
    copies = [(recipe.within, recipe.per) for recipe in (first, second)]
    is_shared = copies[1] == ("field", ()) and bool(second.is_curve or second.adds)
    if first.adds != second.adds or not (copies[0] == copies[1] or is_shared):
        return False
    if first.cells != second.cells:  # finer cells span coarser ones, or all but
        finer = all(a >= b > 1 for a, b in zip(first.cells, second.cells, strict=True))
        return finer and first.times == second.times
    if not (first.times and second.times):
        return first.times == second.times and first.degree >= second.degree
    same_column = len({(t.column, t.period, t.log) for t in (first.times, second.times)}) == 1
    is_as_rich = first.times.degree >= second.times.degree and first.degree >= second.degree
    return same_column and is_as_rich


def _named(recipe: Recipe, present: list[Recipe]) -> Recipe:
    """Return the recipe under the name of a present term that it spans, and so will replace.

    If it spans none, it keeps its name, with a number added if that name is taken.
    """
    for fitted in present:
        if _covers(recipe, fitted):
            return replace(recipe, name=fitted.name)
    names = (recipe.name + (f"_{n}" if n > 1 else "") for n in range(1, len(present) + 2))
    return replace(recipe, name=next(n for n in names if n not in [r.name for r in present]))


def ranks_of(values: Array) -> Floats:
    """Return each value's rank as a fraction from 0 to 1. Equal values share their mean rank."""
    ordered = np.sort(values)
    middle = (ordered.searchsorted(values) + ordered.searchsorted(values, "right")) / 2
    return np.asarray(middle / len(values))
