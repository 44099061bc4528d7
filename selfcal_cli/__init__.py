"""Relative flux self-calibration of survey instruments.

The names in `__all__` are the Python API; every submodule is private.
"""

from typing import TYPE_CHECKING, Any

from selfcal_cli.errors import InputError
from selfcal_cli.version import __version__

if TYPE_CHECKING:
    from selfcal_cli.api import (
        Calibration,
        ResultFile,
        Scenario,
        Solution,
        calibrate,
        fit,
        load_scenario,
        read_result,
        simulate,
    )

__all__ = [
    "Calibration",
    "InputError",
    "ResultFile",
    "Scenario",
    "Solution",
    "__version__",
    "calibrate",
    "fit",
    "load_scenario",
    "read_result",
    "simulate",
]


def __getattr__(name: str) -> Any:
    # Loaded on first use, so that the command line and its workers start fast.
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    from selfcal_cli.workers.environment import explain_broken_pyarrow

    with explain_broken_pyarrow():
        from selfcal_cli import api

    return getattr(api, name)


def __dir__() -> list[str]:
    return __all__
