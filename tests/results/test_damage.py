"""A damaged result is refused, and never read wrongly or for ever."""

import subprocess
from pathlib import Path

import h5py
import numpy as np
import pytest
from astropy.table import Table
from helpers import COMMAND, ROOT, refusal, run, save, stars

import selfcal_cli


@pytest.fixture
def whole():
    settings = ["fit={degree: 2, terms: {drift: {degree: 1, times: exposure}}}"]
    run("fit", save(stars()), "-o", "fit.h5", settings=settings)
    return Path("fit.h5").read_bytes()


def test_any_changed_or_zeroed_bytes_are_refused(whole):
    rng = np.random.default_rng(0)
    for trial in range(500):
        data, length = bytearray(whole), 2 ** rng.integers(12)
        start = (
            [0, len(whole) - length][trial % 3 > 0]
            if trial % 10 == 0
            else rng.integers(len(whole) - length)
        )
        data[start : start + length] = rng.bytes(length) if trial % 2 else bytes(length)
        (path := Path(f"{trial}.h5")).write_bytes(data)
        if data == whole:
            assert selfcal_cli.Solution.read(path)[None].status == "ok"
        else:
            with pytest.raises(selfcal_cli.InputError, match=r"damaged|not a selfcal result"):
                selfcal_cli.Solution.read(path)
        path.unlink()


def test_a_changed_digit_of_a_term_stops_every_command(whole):
    assert whole.count(b'"scale": 6') == 1
    Path("fit.h5").write_bytes(whole.replace(b'"scale": 6', b'"scale": 9'))
    for command in (["apply", "fit.h5", "stars.csv"], ["report", "fit.h5"], ["fit", "fit.h5"]):
        assert "has been changed since selfcal wrote it" in refusal(*command)


@pytest.mark.usefixtures("whole")
def test_other_programs_read_it_as_before():
    with h5py.File("fit.h5") as file:
        assert (file.attrs["kind"], file["coefficients"].shape) == ("fit", (1, 6))
        assert isinstance(file.attrs["terms"], str)
    assert Table.read("fit.h5", path="rates")["rate"].min() > 0


@pytest.mark.usefixtures("whole")
def test_another_program_may_add_to_a_result_but_not_change_it():
    with h5py.File("fit.h5", "r+") as file:
        file.attrs["remark"] = "ours"
    assert selfcal_cli.Solution.read("fit.h5")[None].status == "ok"
    with h5py.File("fit.h5", "r+") as file:
        file.attrs["terms"] = file.attrs["terms"].replace('"scale": 6', '"scale": 9')
    assert "has been changed" in refusal("apply", "fit.h5", "stars.csv")


def test_zeroes_in_an_earlier_formats_heap_do_not_hang():
    data = bytearray((ROOT / "tests/formats/v3/fit-table.h5").read_bytes())
    start = data.index(b"GCOL") + 16
    data[start : start + 16] = bytes(16)
    Path("old.h5").write_bytes(data)
    done = subprocess.run([*COMMAND, "report", "old.h5"], capture_output=True, timeout=100)
    assert (done.returncode, b"damaged" in done.stderr) == (2, True)
