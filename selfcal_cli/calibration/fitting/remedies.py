"""Checks for people and programs: each remedy as the --set arguments that apply it."""

import shlex

from selfcal_cli.calibration.fitting.groups import GroupFit
from selfcal_cli.calibration.fitting.refining import overrides
from selfcal_cli.checks.check import Remedy
from selfcal_cli.model.arrays import Row
from selfcal_cli.scenario.parsing import inline


def settings(remedy: Remedy) -> list[str]:
    return [f"{key}={inline(value)}" for key, value in overrides(remedy).items()]


def check_rows(group: GroupFit) -> list[Row]:
    return [
        {"realization": group.index}
        | {"name": check.name, "passed": bool(check.passed), "p_value": float(check.p_value)}
        | {"size": float(check.size), "remedy": settings(check.remedy), "advice": check.advice}
        for check in (group.checked.checks if group.checked else ())
    ]


def failures(group: GroupFit) -> list[str]:
    """A warning for each, in the order in which to mend them, with a line to paste."""
    found = []
    for check in group.checked.checks if group.checked else ():
        if not check.passed:
            size = (
                ""
                if check.name in ("amplification", "positive response")
                else f" ({100 * check.size:.2g}%)"
            )
            line = " ".join(f"--set {shlex.quote(text)}" for text in settings(check.remedy))
            text = f"check failed: {check.name}{size}: {check.advice}"
            found.append(group.about(f"{text}\n    {line}" if line else text))
    return found
