"""Terminals that lack some of the characters in users' labels."""

import os
import subprocess

import numpy as np
import pytest
from helpers import COMMAND, run, save
from table_samples import SETTINGS, survey


@pytest.mark.parametrize(
    ("encoding", "shown"),
    [("cp1252", "é\\u03c3"), ("latin-1:surrogateescape", "é\\u03c3"), ("utf-8", "éσ")],
)
def test_a_label_is_shown_as_well_as_the_terminal_can(encoding, shown):
    table = survey()
    table["band"] = np.where(table["source"] % 2, "éσ", "r")
    words = ["fit", save(table), "-o", "éσ.h5", *(f"--set={s}" for s in [*SETTINGS, "fit.by=band"])]
    run(*words)
    environment = os.environ | {"PYTHONIOENCODING": encoding}
    done = subprocess.run([*COMMAND, *words], env=environment, capture_output=True, check=True)
    summary, _, path = done.stdout.decode(encoding.partition(":")[0]).rpartition("Result: ")
    assert shown in summary
    assert path.strip() == f"{shown}.h5"
