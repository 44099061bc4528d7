"""The outcome of one check."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

FALSE_ALARMS = 0.01  # of sound tables, over all their checks together

ERROR_BARS = "error bars"  # the check that is mended last, once the model is settled

Remedy = dict[str, Any]  # scenario keys and their values; a term is given as its Recipe


@dataclass(frozen=True)
class Check:
    """The outcome of one test of a fit.

    `size` is the rms fractional effect, and `advice` says in words what is wrong.
    """

    name: str
    passed: bool
    p_value: float = np.nan
    size: float = np.nan
    remedy: Remedy = field(default_factory=dict)
    advice: str = ""
    merit: float = 0.0  # what the remedy gains, less its parameters' price, as a squared size
    shift: float = np.nan  # the rms fraction by which mending it would move the response, if known
    automatic: bool = True  # whether `refine` may follow the remedy unasked
    shared_by: str = ""  # for the error bars: what the rows that share their noise have in common

    @property
    def can_be_refined(self) -> bool:
        """Return whether the check failed and has a remedy that `refine` may apply unasked."""
        return not self.passed and self.automatic and bool(self.remedy)

    @property
    def priority(self) -> tuple[bool, bool, bool, float, float]:
        """Return a sort key that puts the checks in the order in which `refine` takes them.

        Failures that `refine` can mend come first, by falling merit and with the error bars last.
        The other failures follow, and then the checks that passed, each by falling size.
        """
        is_last, size = self.name == ERROR_BARS, float(np.nan_to_num(self.size))
        merit = self.merit if self.can_be_refined else 0.0
        return self.passed, not self.can_be_refined, is_last, -merit, -size
