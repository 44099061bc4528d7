"""A finished fit of tables, whether it was just made or read from a file.

`calibration.fitting` makes a solution, `file` writes and reads it, and everything else
only looks at it. Its tables have the columns that docs/results.md lists. Whatever may be large is
behind a function, and is loaded when that is called.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from selfcal_cli.errors import InputError, suggestion
from selfcal_cli.model import labels
from selfcal_cli.model.arrays import Array, Floats, Row
from selfcal_cli.model.flat import Flat
from selfcal_cli.model.frame import Frame
from selfcal_cli.results.findings import Findings, Header

# These stand around the name of a joined column of the rates, and of its mask.
JOINED, MASK = "joined.", ".mask"
_OF_RATES = {"realization", "source", "rate", "error", "observations", "variable", "fitted"}
_OF_RATES |= {"scatter", "p_constant", "ra", "dec", "spread", "magnitude", "magnitude_error"}
Pieces = Callable[[], Iterator[Array]]  # gives a long table in pieces of bounded size, at least one


@dataclass(frozen=True)
class CheckResult:
    """One check's outcome. `size` is the rms effect as a fraction; `remedy` has --set arguments."""

    name: str
    passed: bool
    p_value: float
    size: float
    remedy: list[str]
    advice: str


@dataclass(frozen=True)
class Inputs:
    """What a fit learned of its tables as a whole. Releases up to 3.0.0 recorded none of it."""

    filters: list[str] = field(default_factory=list)
    setups: dict[str, list[str]] = field(default_factory=dict)  # the values that the fit holds for
    typical_area: float = 1.0  # the measurements were multiplied by the pixel area over this
    map_digests: dict[str, dict[str, str]] = field(default_factory=dict)
    joined: list[list[str]] = field(default_factory=list)  # the columns that each join brought
    like_position: list[str] = field(default_factory=list)  # terms' columns that the flat lacks

    def flat_warnings(self) -> list[str]:
        """Return a warning for each column that follows the position, and that the flat lacks."""
        return [
            f"the column '{name}' follows the position closely, but the flat takes it at its pivot "
            "or mean, and so lacks what its terms do across the field; make it with table.maps, or "
            "with table.define from x and y. Calibrated tables are not affected"
            for name in self.like_position
        ]


@dataclass(frozen=True, eq=False, kw_only=True)
class GroupSolution:
    """The fit of one group's rows. What the scenario did not ask for is None."""

    index: int
    label: str | None  # the value of `fit.by`
    statistics: Row  # its line of the summary: status, chi2, ndof and so on
    checks: list[CheckResult]
    zero_points: Array | None
    doubtful: Array | None  # the zero points that their rows do not settle
    terms: Array | None
    term_errors: Floats | None  # of all the terms' coefficients; NaN for the unmeasurable ones
    references: Array | None
    errors: Array | None  # the jackknife's beside the formal ones
    reserve: Array | None
    floors: Array | None  # of each exposure, if the scatter was learned
    weak_mode: Floats | None  # an image over the field, indexed [y, x]
    shared_error: Floats | None  # likewise
    load_flat: Callable[[], Flat]
    rates: Pieces
    full_covariance: Callable[[], Floats]

    @property
    def status(self) -> str:
        return str(self.statistics["status"])

    @property
    def solved(self) -> bool:
        return self.status == "ok"

    @cached_property
    def flat(self) -> Flat:
        """The response with its covariance. It is NaN unless the fit is `solved`."""
        return self.load_flat()


@dataclass(frozen=True, eq=False, kw_only=True)
class Solution:
    """The fits of all the groups, and what is needed to read other tables as the fit read its own.

    The fits of simulated surveys are read as a solution too, with a group for each survey.
    """

    name: str  # for messages: its file, if it has one
    header: Header
    findings: Findings
    groups: list[GroupSolution]
    frame: Frame
    columns: dict[str, Any]  # the column mapping; empty for simulated surveys
    inputs: Inputs
    exposure_digests: Array | None  # to know the exposures again that no column names
    ranges: dict[str, list[float]]  # the lowest and highest value of each column that terms follow
    unmeasured: list[str]  # what the rows could not tell of the curves and offsets
    refined: dict[str, Any] | None  # the scenario that `fit.refine` arrived at
    observations: Pieces  # every input row, in order

    @property
    def is_grouped(self) -> bool:
        """Whether the table was split by `fit.by`."""
        return self.groups[0].label is not None

    @property
    def checks(self) -> list[tuple[GroupSolution, CheckResult]]:
        return [(group, check) for group in self.groups for check in group.checks]

    def group(self, label: object) -> GroupSolution:
        """Return the group with this label, in which 7, 7.0 and "7" are the same."""
        known = [str(group.label) for group in self.groups]
        (index,) = labels.lookup(np.array([str(label)]), labels.texts(np.array(known)))
        if index < 0:
            hint = suggestion(label, known) if self.is_grouped else "it was fitted without fit.by"
            raise InputError(f"{self.name}: has no group '{label}'; {hint}")
        return self.groups[int(index)]

    def only(self, label: str | None) -> "Solution":
        """Return the solution with just the group of this label; for None, with all its groups."""
        return self if label is None else replace(self, groups=[self.group(label)])

    def solved_groups(self) -> list[GroupSolution]:
        """Return the groups that have a response, or raise InputError if there is none to use."""
        if not self.columns and len(self.groups) > 1:
            raise no_single_fit(self.name)
        solved = [group for group in self.groups if group.solved]
        if not solved:
            raise InputError(
                f"{self.name}: this fit is {self.groups[0].status} and has no response; "
                "mend it first"
            )
        return solved


def rates_per_column(name: str) -> str:
    """Return what the table of rates calls the user's column of `fit.rates_per`."""
    return f"{name}_value" if name in _OF_RATES else name


def no_single_fit(name: object) -> InputError:
    return InputError(f"{name}: is no single fit; name the output of `selfcal fit` on a table")
