"""`fit.refine`: following the remedies until the checks pass, for tables and simulations alike.

Each attempt is the plain fit of a scenario, so that a user can repeat the last one.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Protocol, TypeVar

from selfcal_cli.checks.check import ERROR_BARS, Check, Remedy
from selfcal_cli.checks.prediction import Gain, prediction_gain
from selfcal_cli.errors import InputError
from selfcal_cli.inference.outcome import Fit
from selfcal_cli.model.recipe import Recipe
from selfcal_cli.scenario.loader import Source
from selfcal_cli.scenario.parsing import inline

MAX_STEPS = 12  # models tried
HELPS = 0.9  # of a failure's size: what a remedy must at least bring it down to
SLIGHT = 0.015  # of the scatter of unseen sources
# These mend the rows' weights, or which rows count, and need not improve the predictions.
WEIGHTING_KEYS = ("fit.scatter", "fit.error_floor", "fit.clip", "fit.sources")


class Attempt(Protocol):
    """A scenario, fitted and checked."""

    @property
    def source(self) -> Source: ...

    @property
    def solved(self) -> bool: ...

    @property
    def fits(self) -> list[Fit]: ...

    @property
    def checks(self) -> list[Check]: ...


@dataclass(frozen=True)
class Step:
    """A failure whose remedy was followed."""

    check: Check
    gain: Gain | None


A = TypeVar("A", bound=Attempt)


def overrides(remedy: Remedy) -> dict[str, Any]:
    """Return a remedy as dotted scenario keys with plain values, as a YAML file has them."""
    return {key: v.keys() if isinstance(v, Recipe) else v for key, v in remedy.items()}


def settings(remedy: Remedy) -> list[str]:
    """Return a remedy as the arguments of --set, each KEY=VALUE."""
    return [f"{key}={inline(value)}" for key, value in overrides(remedy).items()]


def refined(best: A, fit_again: Callable[[A, Source], A]) -> tuple[A, list[Step]]:
    """Return the last attempt that helped, and the steps that led there from the first, `best`.

    `fit_again(last, scenario)` fits a changed scenario, or raises InputError if it cannot.
    """

    def mended(last: A, remedy: Remedy) -> A | None:
        """Return the fit of the last scenario with the remedy, or None if that is refused."""
        try:
            return fit_again(last, last.source.overridden(overrides(remedy).items()))
        except InputError:  # it is past a limit, say
            return None

    steps: list[Step] = []
    tried: list[Remedy] = []
    while best.solved and len(tried) < MAX_STEPS:
        failures = [c for c in best.checks if c.can_be_refined and c.name != ERROR_BARS]
        failures = [check for check in failures if check.remedy not in tried]
        if not failures:
            break
        failure = min(failures, key=lambda check: check.priority)
        tried.append(failure.remedy)
        attempt = mended(best, failure.remedy)
        if attempt and _mends(failure, best, attempt):
            gain = prediction_gain(best.fits, attempt.fits)
            if _predicts_better(failure, gain):
                best = attempt
                steps.append(Step(failure, gain))
    failure_of_errors = next(
        (c for c in best.checks if c.can_be_refined and c.name == ERROR_BARS), None
    )
    if failure_of_errors and (attempt := mended(best, failure_of_errors.remedy)):
        return attempt, [*steps, Step(failure_of_errors, None)]
    return best, steps


def _predicts_better(failure: Check, gain: Gain | None) -> bool:
    """Return whether unseen sources scatter less after the remedy, by more than that gain's error.

    A remedy that only changes the weights need just not make them much worse. Sources beyond a cut
    in brightness count too, and if they are biased they fit the right flat a little less well.
    """
    if gain is None:
        return True
    is_weighting = all(key.startswith(WEIGHTING_KEYS) for key in failure.remedy)
    harmless = max(2 * gain.error, SLIGHT * gain.before)
    return gain.before - gain.after > (-harmless if is_weighting else gain.error)


def _mends(failure: Check, before: Attempt, after: Attempt) -> bool:
    """Return whether the failure is gone or smaller `after`, and no mode has become weak."""

    def failed(attempt: Attempt, name: str) -> list[Check]:
        """Return the attempt's failed checks of this name, at most one for each group."""
        return [check for check in attempt.checks if check.name == name and not check.passed]

    if not after.solved:
        return False
    if len(failed(after, "amplification")) > len(failed(before, "amplification")):
        return False
    left = failed(after, failure.name)
    if len(left) < len(failed(before, failure.name)):
        return True
    # What is left may be as large, if it is of another kind: the other end in brightness, say.
    # Under learned scatter it is measured with other weights, and its size tells nothing.
    other = [check.remedy and not check.remedy.keys() & failure.remedy.keys() for check in left]
    as_large = math.inf if "fit.scatter" in failure.remedy else failure.size
    bounds = [as_large if is_other else HELPS * failure.size for is_other in other]
    return all(check.size < bound for check, bound in zip(left, bounds, strict=True))
