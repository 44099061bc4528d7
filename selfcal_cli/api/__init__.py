"""The Python API. docs/python.md shows it in use."""

from selfcal_cli.api.calibration import Calibration, fit
from selfcal_cli.api.result_files import ResultFile, read_result
from selfcal_cli.api.scenarios import Scenario, load_scenario, simulate
from selfcal_cli.api.solution import Solution, calibrate

__all__ = [
    "Calibration",
    "ResultFile",
    "Scenario",
    "Solution",
    "calibrate",
    "fit",
    "load_scenario",
    "read_result",
    "simulate",
]
