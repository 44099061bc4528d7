"""The command line as a whole, and files that are not what a command needs."""

import shutil
import subprocess
import sys
from pathlib import Path

import h5py
import pytest
from helpers import COMMAND, ROOT, refusal, run, save, stars, write

from selfcal_cli import __version__
from selfcal_cli.cli.main import program
from selfcal_cli.results.findings import FORMAT_VERSION

FIT = ROOT / "tests" / "formats" / "v1" / "fit-table.h5"
READERS = [["fit"], ["report"], ["apply", "--flat", "flat.fits"], ["compare", "--update"]]


@pytest.mark.parametrize("name", ["", *program.commands])
def test_every_help_has_an_example(name):
    assert f"selfcal {name}" in run(*name.split(), "--help").stdout.partition("Example:")[2]


def test_version():
    assert subprocess.check_output([*COMMAND, "--version"], text=True) == f"selfcal {__version__}\n"


def test_help_imports_nothing_heavy():
    line = [sys.executable, "-X", "importtime", *COMMAND[1:], "scan", "--help"]
    imports = subprocess.run(line, capture_output=True, text=True, check=True).stderr.split()
    assert "click" in imports
    assert not {"numpy", "pydantic", "yaml", "h5py"} & set(imports)


def truncated(path):
    path.write_bytes(FIT.read_bytes()[:5000])


def foreign(path):
    with h5py.File(path, "w") as file:
        file["image"] = [[1, 2], [3, 4]]


def newer(path):
    with h5py.File(shutil.copy(FIT, path), "a") as file:
        file.attrs["format_version"] = FORMAT_VERSION + 1


@pytest.mark.parametrize("command", READERS, ids=lambda command: command[0])
@pytest.mark.parametrize(
    ("make", "messages"),
    [
        (lambda path: None, ["no such file"]),
        (Path.mkdir, ["is a directory"]),
        (Path.touch, ["is not a selfcal result", "is empty"]),
        (truncated, ["truncated"]),
        (foreign, ["is not a selfcal result", "holds no table"]),
        (newer, ["upgrade selfcal"]),
    ],
    ids=["missing", "directory", "empty", "truncated", "foreign", "newer"],
)
def test_unusable_files(command, make, messages):
    make(Path("in.h5"))
    said = refusal(*command, "in.h5", *["b.json"] * (command[0] == "compare"))
    assert said.startswith("error: in.h5: ")
    assert any(message in said for message in messages)


def test_damage_within_a_table_is_noticed():
    run("simulate", "level1", "--set=realizations=1", "-o", "in.h5")
    with h5py.File("in.h5") as file:
        offset = file["observations"].id.get_chunk_info(0).byte_offset
    with open("in.h5", "r+b") as stream:
        stream.seek(offset + 30)
        stream.write(b"damage")
    assert "is truncated or damaged" in run("fit", "in.h5", code=2).stderr


@pytest.mark.slow
@pytest.mark.parametrize("command", ["simulate", "validate", "scan", "plan"])
def test_unusable_outputs(command):
    Path("folder").mkdir()
    write("s.yaml", "realizations: 1000000")
    for folder in ("folder", "."):
        assert "is a directory" in refusal(command, "s.yaml", "-o", folder)
    assert "cannot be written" in refusal(command, "s.yaml", "-o", "s.yaml/out.h5")
    assert "also an input" in refusal(command, "s.yaml", "-o", "s.yaml", "--force")
    assert "--force" in refusal(command, "s.yaml", "-o", write("notes.txt", "precious"))


def test_the_output_of_fit_cannot_be_its_input_under_another_name():
    Path("link.csv").symlink_to(save(stars()))
    assert "also an input" in refusal("fit", "stars.csv", "-o", "link.csv", "--force")


@pytest.mark.parametrize("option", ["--shard=0/3", "--shard=4/3", "--shard=x", "--jobs=0"])
def test_bad_options(option):
    assert option.partition("=")[0] in refusal("scan", "level1", option)


def test_a_misspelt_scenario_gets_a_suggestion():
    assert "quickstart" in refusal("scan", "quikstart")


def test_quiet_leaves_only_the_results():
    result = run("scan", "level1", "--quiet", settings=["realizations=2"])
    assert "Medians" in result.stdout
    assert not result.stderr
