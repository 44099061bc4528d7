"""Terms on a simulated survey, whose columns are known before anything is drawn."""

from dataclasses import replace
from itertools import product

import numpy as np

from selfcal_cli.errors import InputError, suggestion
from selfcal_cli.model import labels
from selfcal_cli.model.composed import Composed
from selfcal_cli.model.frame import Frame
from selfcal_cli.model.recipe import Recipe
from selfcal_cli.survey.observing import Design, Stream, term_generator

OF_SOURCES = ("colour", "wavelength")  # the other columns are of exposures


def settled(recipe: Recipe, design: Design, key: str) -> Composed:
    """The term with the pivot and the groups that it has in every realization."""
    for name in recipe.needs:
        known = [*design.available, "detector"] if name in recipe.per else design.available
        if name not in known:
            hint = "add `spectra`" if name == "wavelength" else suggestion(name, known)
            raise InputError(f"{key}: simulated surveys have no column '{name}'; {hint}")
    if "colour" in recipe.per:
        raise InputError(f"{key}.per: every source has its own colour; use times: colour")
    if recipe.times:
        values = design.values(recipe.times.column).astype(float)
        recipe = replace(recipe, times=recipe.times.settled(values, key))
    groups = _groups(recipe.per, design) if recipe.per else ()
    if len(groups) == 1:
        raise InputError(f"{key}.per: has only one value in this survey; remove it")
    return Composed(recipe, Frame.of(design.plane), groups)


def _groups(per: tuple[str, ...], design: Design) -> tuple[str, ...]:
    """Every exposure may meet every detector and wavelength."""
    others = {"detector": list(design.plane.names)}
    if design.spectra:
        others["wavelength"] = labels.texts(design.values("wavelength"))
    own = [name for name in per if name not in others]
    exposures = zip(*(labels.texts(design.values(name)) for name in own), strict=True)
    groups: list[str] = []
    for values in dict.fromkeys(exposures) or [()]:
        choices = others | {name: [value] for name, value in zip(own, values, strict=True)}
        groups += map(labels.JOINT.join, product(*(choices[name] for name in per)))
    return tuple(groups)


def drawn(design: Design, number: int = 0) -> Design:
    """The design with new coefficients, of exactly that rms, for the true terms that have one."""
    terms = []
    for term, coefficients in design.truth.terms:
        if isinstance(term.prior, float):
            rng = term_generator(design.seed, Stream.TRUE_TERMS, term, number)
            draws = rng.standard_normal(term.size)
            coefficients = draws * (term.prior / np.sqrt(np.mean(draws**2)))
        terms.append((term, coefficients))
    return replace(design, truth=replace(design.truth, terms=tuple(terms)))
