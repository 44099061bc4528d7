"""The true response that a scenario asks for."""

from pathlib import Path

import numpy as np

from selfcal_cli.errors import InputError, listing
from selfcal_cli.files import split_group
from selfcal_cli.model.arrays import Floats
from selfcal_cli.model.basis import Basis
from selfcal_cli.model.focal_plane import FocalPlane
from selfcal_cli.model.frame import Frame
from selfcal_cli.model.response import MOCK_RESPONSE, Expansion, Part, TrueResponse
from selfcal_cli.scenario import model_keys
from selfcal_cli.survey.observing import Stream, generator

DRAWN_COEFFICIENTS = 0.01
MAX_SURFACE = 100.0


def true_response(
    section: model_keys.Truth, plane: FocalPlane, frame: Frame, seed: int
) -> TrueResponse:
    """`frame` has the names and the pixels by which a flat's file may know the plane's
    detectors.
    """
    gains: Floats = np.ones(len(plane))
    if section.gains is not None:
        if len(section.gains) != len(plane):
            raise InputError(
                f"truth.gains: has {len(section.gains)} values for {len(plane)} detector(s); "
                "give one a detector, or change focal_plane"
            )
        gains = np.array(section.gains, float)
    elif section.gain_scatter:
        gains = generator(seed, Stream.TRUE_GAINS).lognormal(0, section.gain_scatter, len(plane))
        gains /= gains[plane.reference]
    if isinstance(section.response, str):
        return TrueResponse(() if section.response == "flat" else MOCK_RESPONSE, gains)

    parts: list[Part] = []
    surfaces = section.response if isinstance(section.response, list) else [section.response]
    for index, surface in enumerate(surfaces):
        if surface.file:
            part, fitted = _from_file(Path(surface.file), plane, frame)
            parts.append(part)
            if fitted is not None and section.gains is None and section.gain_scatter is None:
                gains = _matching(fitted, plane, surface.file)
        elif surface.coefficients is not None:
            parts.append(Expansion.of(surface.basis, surface.coefficients))
        else:
            terms = Basis(surface.basis, surface.degree or 0).size - 1
            drawn = generator(seed, Stream.TRUE_RESPONSE, index).uniform(-1, 1, terms)
            parts.append(Expansion.of(surface.basis, DRAWN_COEFFICIENTS * drawn))
    truth = TrueResponse(tuple(parts), gains)
    _check_plausible(truth, plane)
    return truth


def _from_file(path: Path, plane: FocalPlane, frame: Frame) -> tuple[Part, dict[str, float] | None]:
    """A surface, and the gains by name if the file is a fit that has them."""
    from selfcal_cli.results import store
    from selfcal_cli.scenario import true_flats
    from selfcal_cli.solution.file import read_solution

    path, label = split_group(path)
    if not store.is_hdf5(path):
        return true_flats.of_file(path, plane, frame), None
    solution = read_solution(path).only(label)
    if len(solution.groups) != 1:
        which = f"; name a group, as in {path}:{solution.groups[0].label}" * solution.is_grouped
        raise InputError(f"{path}: a true response needs a file with exactly one fit{which}")
    flat = solution.solved_groups()[0].flat
    response = flat.response
    values = np.nan_to_num(response.gains, nan=1.0)  # a detector without rows has no gain
    gains = dict(zip(flat.frame.names, values.tolist(), strict=True))
    basis = response.basis  # the fit may have a mean of 1, and a truth is 1 at the origin
    surface: Part = Expansion(
        basis, response.coefficients / (basis.at_origin @ response.coefficients)
    )
    if response.terms:
        surface = true_flats.of_fit(flat, plane, path)
    if not flat.frame.placed and np.ptp(values) and set(gains) != set(plane.names):
        raise InputError(
            f"{path}: its detectors ({listing(gains)}) have no places, and other names than the "
            "focal plane's; fit again with this focal_plane"
        )
    return surface, gains if np.ptp(values) else None


def _matching(gains: dict[str, float], plane: FocalPlane, file: str) -> Floats:
    if len(gains) != len(plane):
        raise InputError(
            f"{file}: has gains for {len(gains)} detectors, and the focal plane has {len(plane)}; "
            "use the fit's focal_plane, or replace them with truth.gains or truth.gain_scatter"
        )
    by_name = set(gains) == set(plane.names)
    return np.array([gains[name] for name in (plane.names if by_name else gains)])


def _check_plausible(truth: TrueResponse, plane: FocalPlane) -> None:
    x, y = (values.ravel() for values in np.meshgrid(*[np.linspace(-1, 1, 21)] * 2))
    on = plane.locate(x, y) >= 0
    surface = truth(x, y, np.zeros(len(x), int))[on] / truth.gains[0]
    if not ((surface > 0) & (surface < MAX_SURFACE)).all():
        raise InputError(
            f"truth.response: runs from {surface.min():.3g} to {surface.max():.3g} on the "
            f"detectors; it should stay between 0 and {MAX_SURFACE:g}"
        )
