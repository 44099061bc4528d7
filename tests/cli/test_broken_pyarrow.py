"""A pyarrow that refuses to load, as 26 and later do beside NumPy 1."""

import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from helpers import COMMAND, run, save, stars, write

import selfcal_cli
from selfcal_cli.workers.environment import explain_broken_pyarrow

CAUSE = "pyarrow requires NumPy 2.0 or newer"


def without_pyarrow(*words):
    Path("broken").mkdir(exist_ok=True)
    write("broken/pyarrow.py", f"raise ImportError({CAUSE!r})")
    path = os.pathsep.join(filter(None, [os.path.abspath("broken"), os.getenv("PYTHONPATH")]))
    environment = os.environ | {"PYTHONPATH": path}
    return subprocess.run(words, env=environment, capture_output=True, text=True, check=False)


@pytest.mark.parametrize(
    "words",
    [
        "fit stars.csv",
        "apply fit.h5 stars.csv -o out.csv",
        "submit --scheduler=lsf --dry-run -- fit stars.csv",
        "simulate level1 --set=exposures.pattern=table --set=exposures.pointings.file=stars.csv",
    ],
)
def test_a_command_ends_with_a_short_error(words):
    run("fit", save(stars()), "-o", "fit.h5", settings=["fit.checks=false"])
    done = without_pyarrow(*COMMAND, *words.split())
    assert done.returncode == 2
    (line,) = done.stderr.splitlines()
    assert line.startswith(f"error: pyarrow cannot be loaded ({CAUSE}); run pip install ")


def test_a_simulation_needs_none():
    assert without_pyarrow(*COMMAND, "simulate", "level1", "--set=realizations=1").returncode == 0


def test_python_gets_an_input_error():
    done = without_pyarrow(sys.executable, "-c", "from selfcal_cli import fit")
    assert "InputError: pyarrow cannot be loaded" in done.stderr.splitlines()[-1]


@pytest.mark.parametrize(
    ("version", "remedy"), [("1.26.4", "'pyarrow<26'"), ("2.0.0", "reinstall")]
)
def test_the_remedy_suits_numpy(version, remedy, monkeypatch):
    monkeypatch.setattr(np, "__version__", version)
    with pytest.raises(selfcal_cli.InputError, match=remedy), explain_broken_pyarrow():
        raise ImportError(CAUSE, name="pyarrow.lib")


def test_another_module_is_not_blamed_on_it():
    with pytest.raises(ImportError), explain_broken_pyarrow():
        raise ImportError("no such module", name="other")
