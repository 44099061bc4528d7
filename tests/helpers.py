"""What several test files need: the command line, surveys, and ways to compare results."""

import json
import sys
from pathlib import Path

import h5py
import numpy as np
from astropy.table import Table
from click.testing import CliRunner

import selfcal_cli
from selfcal_cli.cli.main import program
from selfcal_cli.scenario.cells import single
from selfcal_cli.scenario.loader import load

ROOT = Path(__file__).parent.parent
COMMAND = [sys.executable, "-m", "selfcal_cli"]
GAINS = [0.98, 1.05, 0.96, 1]


def run(*arguments, code=0, settings=()):
    """Run a command in this process, and check its exit code. An exception fails the test."""
    words = [*map(str, arguments), *(f"--set={setting}" for setting in settings)]
    result = CliRunner().invoke(program, words, catch_exceptions=False)
    assert result.exit_code == code, result.output
    return result


def summary(*arguments, **options):
    """The rows that a command prints as strict JSON."""

    def refuse(constant):
        raise AssertionError(f"{constant} is not JSON")

    printed = run(*arguments, "--json", **options).stdout
    return json.loads(printed, parse_constant=refuse)["summary"]


def refusal(*arguments, **options):
    """The message for bad input, which must leave no file behind."""
    before = set(Path().rglob("*"))
    result = run(*arguments, code=2, **options)
    assert not result.stdout
    assert set(Path().rglob("*")) == before
    return result.stderr


def cell(name=None, *settings):
    return single(load(name, settings), "simulate")


def scenario(name=None, **overrides):
    """An API scenario; a double underscore in a keyword stands for a dot."""
    return selfcal_cli.load_scenario(name, {k.replace("__", "."): v for k, v in overrides.items()})


def stars(name="level1", **overrides):
    """A small simulated survey, as a user's table."""
    small = {"sky__sources_per_field": 20, "exposures__count": 12}
    return selfcal_cli.simulate(scenario(name, **small | overrides))


def save(table, path="stars.csv"):
    Table(table).write(path, overwrite=True)
    return path


def write(path, text):
    Path(path).write_text(text, encoding="utf-8")
    return path


def datasets(path):
    found = {}
    with h5py.File(path) as file:
        file.visititems(
            lambda name, node: found.update({name: node[()]} if hasattr(node, "dtype") else {})
        )
    return found


def assert_same_numbers(first, second):
    """Every dataset of two result files, bit for bit."""
    first, second = datasets(first), datasets(second)
    assert first.keys() == second.keys()
    for name, values in first.items():
        assert values.tobytes() == second[name].tobytes(), name


def polynomial(coefficients, x, y):
    """A Legendre surface in the paper's order, by NumPy's own routine."""
    matrix = np.zeros((21, 21))
    orders = [(total - j, j) for total in range(21) for j in range(total + 1)]
    for (i, j), value in zip(orders, coefficients, strict=False):
        matrix[i, j] = value
    size = orders[len(coefficients) - 1][1] + 1
    return np.polynomial.legendre.legval2d(x, y, matrix[:size, :size])
