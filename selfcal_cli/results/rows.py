"""The tables of a fit, for the command, the API and campaigns alike.

Workers import this, so it stays clear of h5py.
"""

from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.special import chdtrc

from selfcal_cli.inference.outcome import Fit
from selfcal_cli.model.arrays import Array, Floats, Rows, encoded, from_rows, records
from selfcal_cli.model.fitted import FittedResponse
from selfcal_cli.model.frame import Frame

TERM_COVARIANCES = "term covariances"  # they are too large to keep unasked
WHOLE_FIT = frozenset({"fits", "covariances", TERM_COVARIANCES})
_STORED_UNDER = {
    "covariance": "covariances",
    "term_supported": TERM_COVARIANCES,
    "term_covariance": TERM_COVARIANCES,
}


@dataclass(frozen=True)
class Totals:
    """What /fits says of any fit."""

    status: str
    chi2: float
    ndof: int
    iterations: int
    kept_variance: float = 1.0

    @classmethod
    def of(cls, parts: Sequence[Fit]) -> "Totals":
        """Of a survey that is fitted in one part, or in several."""
        status, chi2, ndof, iterations = "ok", 0.0, 0, 0
        for part in parts:
            status = part.status if status == "ok" else status
            chi2, ndof = chi2 + part.chi2, ndof + part.ndof
            iterations = max(iterations, part.iterations)
        return cls(status, chi2, ndof, iterations, parts[0].options.kept_variance)


def fit_columns(numbers: range, fits: Sequence[Totals]) -> dict[str, Array]:
    """The columns that every /fits table starts with."""
    chi2, ndof = np.array([f.chi2 for f in fits]), np.array([f.ndof for f in fits])
    freedom = np.where(ndof > 0, ndof, np.nan)
    return {
        "realization": np.array(numbers),
        "status": np.array([f.status for f in fits], "S13"),
        "chi2": chi2,
        "ndof": ndof,
        "chi2_ndof": chi2 / freedom,
        "p_value": chdtrc(freedom, chi2 / [f.kept_variance for f in fits]),
        "iterations": np.array([f.iterations for f in fits]),
    }


def response_tables(response: FittedResponse) -> Iterator[tuple[str, Array]]:
    """What a fitted response adds to each of its datasets."""
    yield "coefficients", response.coefficients[None]
    yield "gains", response.gains[None]
    yield "covariance", response.covariance[None]
    if response.terms:
        yield "term_coefficients", np.concatenate([f.coefficients for f in response.terms])[None]
        yield "term_supported", np.concatenate([f.supported for f in response.terms])[None]
        yield "term_covariance", response.joint[len(response.covariance) :]


def fit_tables(number: int, result: Fit, store: Collection[str]) -> Iterator[tuple[str, Array]]:
    """What one simulated fit adds to the datasets of its response. `store` says which are
    wanted.
    """
    if "covariances" in store or (result.options.terms and "fits" in store):
        for name, values in response_tables(result.response):
            if _STORED_UNDER.get(name, "fits") in store:
                yield name, values
    elif "fits" in store:  # the covariance then need not be computed
        yield "coefficients", result.coefficients[None]
        yield "gains", result.gains[None]
    if result.options.terms and "fits" in store:
        yield "terms", term_table(number, result)
        yield "term_errors", term_errors(result)[None]


def term_table(number: int, result: Fit) -> Array:
    return from_rows([{"realization": number} | row for row in result.term_sizes()])


def term_errors(result: Fit) -> Floats:
    """The errors of all the terms' coefficients, with NaN for those that cannot be measured."""
    return np.where(result.unknown_coefficients(), np.nan, result.response.term_errors)


def rate_table(number: int, sources: Rows, rates: tuple[Floats, Floats], **more: Array) -> Array:
    """`sources` has the columns that name each rate."""
    return records({"realization": number} | sources | {"rate": rates[0], "error": rates[1]} | more)


def zero_point_table(number: int, result: Fit, names: Array | None = None, **more: Array) -> Array:
    """`names` has what the groups' numbers stand for."""
    groups, (values, errors) = result.problem.groups, result.zero_points
    labels = groups if names is None else names[groups]
    return records(
        {"realization": number, "group": labels, "zero_point": values, "error": errors} | more
    )


def unit_table(number: int, result: Fit) -> Array:
    """What the jackknife found for each kind of unit. The errors are the response's."""
    units, formal = result.unit_errors, result.formal_response_error
    ratios = np.array([unit.ratio for unit in units])
    return records(
        {
            "realization": number,
            "by": encoded(np.array([unit.by for unit in units])).astype("S64"),
            "groups": [unit.groups for unit in units],
            "ratio": ratios,
            "p_value": [unit.p_value for unit in units],
            "formal_error": formal,
            "jackknife_error": formal * ratios,
        }
    )


def detector_table(frame: Frame) -> Array:
    """The detectors, in the order of /gains; their edges are NaN if they have no place."""
    count = len(frame.names)
    edges = frame.plane.boxes.reshape(count, 4).T if frame.placed else np.full((4, count), np.nan)
    columns = {"detector": np.arange(count), "name": frame.names}
    columns["reference"] = np.arange(count) == frame.reference
    return records(columns | dict(zip(("x_min", "x_max", "y_min", "y_max"), edges, strict=True)))
