"""The fit that a scenario asks for."""

from collections.abc import Mapping
from typing import Any

from selfcal_cli import limits
from selfcal_cli.errors import InputError
from selfcal_cli.inference.options import FitOptions
from selfcal_cli.model.basis import Basis
from selfcal_cli.model.composed import Composed
from selfcal_cli.model.frame import Frame
from selfcal_cli.model.recipe import Recipe, Times
from selfcal_cli.scenario.model_keys import Fit, FitTerm, TrueTerm

_AS_GIVEN = {
    *("gains", "normalise", "solver", "tolerance", "max_iterations"),
    *("weights", "zero_point_prior", "error_floor", "clip"),
}


def names(columns: str | list[str] | None) -> tuple[str, ...]:
    """A key that takes a column or a list of them."""
    return (columns,) if isinstance(columns, str) else tuple(dict.fromkeys(columns or ()))


def chosen_units(section: Fit) -> tuple[str, ...]:
    """The kinds of unit that the user names for the jackknife, if any."""
    return () if isinstance(section.errors, str) else names(section.errors.by)


def check_fit(section: Fit) -> None:
    """Checks that must wait until axes, overrides and a simulate file's own keys are merged."""
    if section.basis == "power" and section.degree > limits.POWER_DEGREE:
        raise InputError(
            f"fit.degree: the power basis is limited to {limits.POWER_DEGREE}; "
            "use legendre, which spans the same surfaces"
        )
    if section.zero_point_prior and not section.zero_points:
        raise InputError("fit.zero_point_prior: needs fit.zero_points, such as exposure")
    for key in ("zero_points", "terms", "refine"):
        if getattr(section, key) and section.solver == "alternating":
            raise InputError(f"fit.solver: alternating does not go with fit.{key}; use newton")
    if section.refine and not section.checks:
        raise InputError("fit.refine: follows the checks; set fit.checks: true")


def replaced_keys(section: Fit) -> list[str]:
    """Return a warning if the scenario has a floor or clipping that learned scatter replaces."""
    keys = [f"fit.{key}" for key in ("error_floor", "clip") if getattr(section, key)]
    if section.scatter != "auto" or not keys:
        return []
    return [
        f"fit.scatter: auto takes the place of {' and '.join(keys)}: the floors are learned, and "
        "outliers lose weight and are not clipped"
    ]


def recipes(terms: Mapping[str, FitTerm] | Mapping[str, TrueTerm]) -> list[Recipe]:
    """A true term's prior is the rms that it is drawn with."""
    return [
        Recipe(
            name=name,
            degree=term.degree or 0,
            cells=(term.cells[0], term.cells[1]) if term.cells else (1, 1),
            within=term.within,
            times=Times(**term.times.model_dump()) if term.times else None,
            per=names(term.per),
            adds=term.adds,
            prior=term.prior if isinstance(term, FitTerm) else term.rms,
        )
        for name, term in terms.items()
    ]


def check_size(
    parameters: int, zero_points: int, key: str = "fit.terms", most: int = limits.PARAMETERS
) -> None:
    if parameters > most:
        raise InputError(
            f"{key}: {parameters:,} parameters are past the limit of {most:,}; use "
            "fewer cells, a lower degree or a coarser `per`"
        )
    if zero_points > limits.ZERO_POINTS:
        raise InputError(
            f"fit.zero_points: {zero_points:,} are past the limit of {limits.ZERO_POINTS:,}; "
            "group by a coarser column"
        )
    if zero_points * parameters > limits.COUPLINGS:
        raise InputError(
            f"fit.zero_points: {zero_points:,} of them times {parameters:,} parameters are past "
            f"the limit of {limits.COUPLINGS:,}; use fewer of either"
        )


def fit_options(
    section: Fit, frame: Frame, terms: tuple[Composed, ...], zero_points: int, **more: Any
) -> FitOptions:
    """`zero_points` is how many there may be."""
    check_fit(section)
    basis = Basis(section.basis, section.degree)
    size = basis.size + len(frame.names) + sum(term.size for term in terms)
    check_size(size, zero_points * bool(section.zero_points))
    keys = section.model_dump(include=_AS_GIVEN) | more
    if section.scatter == "auto":
        keys |= {"learns_scatter": True, "error_floor": 0.0, "clip": None}
    keys["jackknife"] = section.errors != "formal"
    if not isinstance(section.errors, str):
        keys["jackknife_groups"] = section.errors.groups
    return FitOptions(
        basis=basis, frame=frame, terms=terms, zero_points=bool(section.zero_points), **keys
    )
