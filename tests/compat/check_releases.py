"""Each release against the checkout. `make test-compat` installs the releases and runs this file.

Its name keeps it out of the ordinary tests, which need no git history.
"""

import json
import os
import re
import shlex
import shutil
import subprocess
import sys
from dataclasses import dataclass, field
from pathlib import Path

import h5py
import numpy as np
import pytest
from astropy.io import fits
from astropy.table import Table
from calibration.test_pinned import survey

import selfcal_cli

ROOT = Path(__file__).parents[2]
RELEASES = {"1.0.0": "352261d", "2.0.0": "99caf1a", "3.0.0": "4868c37"}
DATA = Path(os.environ.get("SELFCAL_TEST_DATA", "/nonexistent")).absolute()
RTOL = 1e-6  # as `selfcal compare` has it


@dataclass(frozen=True)
class Case:
    """A command that writes a result. docs/upgrading.md has each change that is declared here."""

    command: str
    since: str = "1.0.0"
    changed: dict = field(default_factory=dict)  # by release: why its baseline no longer holds
    remedy: str = ""  # the options that bring the old numbers back, if any do
    moved: dict = field(default_factory=dict)  # by release: a column that differs, by under 0.1%


SMALL = "--set sky.sources_per_field=25 --set exposures.count=12 --set fit.degree=3"
MOSAIC = "--set 'focal_plane.layout=[2, 2]' --set fit.degree=3"
ZERO_POINTS = f"fit clean.csv {MOSAIC} --set fit.zero_points=exposure"
GALEX = f"fit {shlex.quote(str(DATA / 'galex' / 'observations.csv'))}"
AUTO_FLOOR = {"1.0.0": "error_floor: auto ignores wild sources, and a chance excess of chi2"}
CLIP_LIMIT = {"1.0.0": "the clipping limit comes from a binned median of the pulls"}
ROUGH_ROUNDS = {"1.0.0": "large fits stop their re-weighting sooner"}
GEOMETRY = {"1.0.0": "the preset has its measured geometry"}
FIRST_GEOMETRY = "--set focal_plane.revision=1"
CASES = {
    "simulate": Case(f"simulate level3 {SMALL} --set realizations=4"),
    "fit-surveys": Case("fit surveys.h5 --set fit.degree=2"),
    "scan": Case("scan level3 --set realizations=6 --set 'scan.fit.degree=[2, 4]'"),
    "plan": Case(
        "plan level1 --set realizations=8 --set 'requirement={metric: cad, at_most: 0.002}'"
    ),
    "validate": Case("validate validate-gains --set realizations=40"),
    # With free zero points, the rates' errors are those of 1.0.0 only at a tight tolerance.
    "table": Case(f"{ZERO_POINTS} --set fit.tolerance=1e-9 --full-covariance"),
    "zero-points": Case(ZERO_POINTS, moved={"1.0.0": "rates/error"}),
    "table-robust": Case(
        f"fit dirty.fits {MOSAIC} --set fit.error_floor=0.01 --set fit.clip=4 "
        "--set fit.weights=model --set fit.zero_points=exposure --set fit.zero_point_prior=0.03"
    ),
    "table-by": Case(f"fit dirty.fits {MOSAIC} --set fit.by=night"),
    "table-terms": Case(
        f"fit dirty.fits {MOSAIC} --set fit.error_floor=auto --set fit.clip=4 "
        "--set fit.zero_points=exposure --set fit.reserve=0.2 "
        "--set 'fit.terms.local={degree: 1, within: detector}' "
        "--set 'fit.terms.tint={degree: 1, times: colour}' "
        "--set 'table.columns={reference: V, reference_error: V_error}'",
        since="2.0.0",
    ),
    "scan-forecast": Case(
        f"scan level3 {SMALL} --set realizations=4 --set method=forecast "
        "--set 'truth.terms.tint={degree: 1, times: colour, rms: 0.005}' "
        "--set 'fit.terms.tint={degree: 1, times: colour}'",
        since="2.0.0",
    ),
    "table-jackknife": Case(
        f"fit dirty.fits {MOSAIC} --set fit.error_floor=auto --set fit.clip=4 "
        "--set fit.zero_points=exposure --set fit.errors=jackknife",
        since="3.0.0",
    ),
    "table-detector": Case(
        f"fit dirty.fits {MOSAIC} --set fit.error_floor=0.01 --set fit.clip=4 "
        "--set 'fit.terms.curve={times: {column: model_counts, log: true, degree: 2}}' "
        "--set 'fit.terms.sky={adds: counts}'",
        since="3.0.0",
    ),
    "table-refine": Case(
        f"fit dirty.fits {MOSAIC} --set fit.refine=true",
        since="3.0.0",
        changed={"3.0.0": "refine learns the scatter where it took a floor and clipping"},
    ),
    "scan-shared-noise": Case(
        f"scan level3 {SMALL} --set realizations=4 --set 'exposures.time=[100, 565]' "
        "--set 'noise.terms.cloud={degree: 1, per: exposure, rms: 0.003}' "
        "--set fit.errors=jackknife",
        since="3.0.0",
    ),
    "auto-floor": Case(f"fit dirty.fits {MOSAIC} --set fit.error_floor=auto", changed=AUTO_FLOOR),
    "clip-limit": Case(f"fit dirty.fits {MOSAIC} --set fit.clip=2", changed=CLIP_LIMIT),
    "large": Case(
        f"fit long.fits {MOSAIC} --set fit.error_floor=0.01 --set fit.zero_points=exposure",
        changed=ROUGH_ROUNDS,
    ),
    "header-time": Case(
        f"fit header.fits {MOSAIC}",
        changed={"1.0.0": "a header's exposure time is used"},
        remedy="--set table.columns.time=null",
    ),
    "euclid-nisp": Case(
        "scan euclid-nisp --set realizations=3", changed=GEOMETRY, remedy=FIRST_GEOMETRY
    ),
    "roman-wfi": Case(
        "scan roman-wfi --set realizations=3", changed=GEOMETRY, remedy=FIRST_GEOMETRY
    ),
}
if DATA.is_dir():
    CASES["galex"] = Case(GALEX)
    CASES["galex-clip"] = Case(
        f"{GALEX} --set fit.error_floor=0.05 --set fit.clip=4", changed=CLIP_LIMIT
    )
# Reports are slow, so there is one for each kind of result.
REPORTED = ("simulate", "fit-surveys", "scan", "plan", "validate", "table", "table-terms")
APPLIED = ("table", "table-robust", "table-by", "table-terms")
APPLIED += ("table-jackknife", "table-detector", "table-refine")
# The checks are advice, and are free to improve. Pulls of 1.0.0 did not allow for the rates.
ADVICE = {"checks", "weak_mode"}
NOT_COMPARED = {"1.0.0": {"observations/pull"}, "2.0.0": ADVICE, "3.0.0": ADVICE}


@dataclass(frozen=True)
class Installation:
    """A release or the checkout, and the folder that it works in."""

    package: Path
    folder: Path

    def python(self, *arguments, code=0):
        done = subprocess.run(
            [sys.executable, *map(str, arguments)],
            cwd=self.folder,
            env=os.environ | {"PYTHONPATH": str(self.package)},
            capture_output=True,
            text=True,
            check=False,
        )
        assert done.returncode == code, f"{self.package}: {arguments}\n{done.stdout}{done.stderr}"
        return done

    def selfcal(self, command, code=0):
        return self.python("-m", "selfcal_cli", *shlex.split(command), code=code)


@pytest.fixture
def old(version, tmp_path):
    """The release, in a folder with the inputs."""
    release = Installation(ROOT / ".venv-releases" / RELEASES[version], tmp_path / "old")
    assert (release.package / "installed").exists(), "run `make test-compat`"
    release.folder.mkdir()
    survey(stars=60, zero_points=0.03).write(release.folder / "clean.csv")
    dirty = survey(floor=0.01, outliers=0.02, zero_points=0.003, structure=0.003)
    dirty.write(release.folder / "dirty.fits")
    survey(stars=30, exposures=600, zero_points=0.03).write(release.folder / "long.fits")
    header = survey(stars=60)
    header["counts"] *= 100 / header["time"]
    header.remove_column("time")
    header.meta["EXPTIME"] = 100.0
    header.write(release.folder / "header.fits")
    return release


@pytest.fixture
def new(old, tmp_path):
    """The checkout, in a folder with the same inputs."""
    return Installation(ROOT, shutil.copytree(old.folder, tmp_path / "new"))


def assert_kept(old, new, where):
    """All that `old` holds is in `new`, which may have further keys and columns."""
    if isinstance(old, dict):
        assert not old.keys() - new.keys(), f"{where} has lost keys"
        for key, value in old.items():
            assert_kept(value, new[key], f"{where}/{key}")
    elif isinstance(old, list) and len({type(value) for value in old} | {float}) > 1:
        assert len(old) == len(new), where
        for index, value in enumerate(old):
            assert_kept(value, new[index], f"{where}/{index}")
    elif (values := np.asarray(old)).dtype.kind == "f":
        assert np.shape(new) == values.shape, where
        # A value near 0, such as a residual, has the rounding of its larger neighbours.
        atol = 1e-9 * np.abs(values[np.isfinite(values)]).max(initial=1e-3)
        np.testing.assert_allclose(new, values, rtol=RTOL, atol=atol, err_msg=where)
    else:
        np.testing.assert_array_equal(new, old, err_msg=where)


def columns(table):
    return {name: np.asarray(table[name]) for name in table.dtype.names}


def datasets(path):
    with h5py.File(path) as file:
        names = []
        file.visit(names.append)
        return {name: file[name][()] for name in names if isinstance(file[name], h5py.Dataset)}


def contents(path, version):
    """A result's arrays and its tables' columns, by path."""
    found = {}
    for name, values in datasets(path).items():
        if name not in NOT_COMPARED[version]:
            parts = columns(values) if values.dtype.names else {"": values}
            found |= {f"{name}/{column}": part for column, part in parts.items()}
    return {name: values for name, values in found.items() if name not in NOT_COMPARED[version]}


def calibrated(installation, result, table):
    """What `apply` writes."""
    installation.selfcal(
        f"apply {result} {table} -o out.ecsv --flat flat.fits --flat-size 32 --force"
    )
    found = {"table": columns(Table.read(installation.folder / "out.ecsv"))}
    with fits.open(installation.folder / "flat.fits", memmap=False) as flat:
        for hdu in flat:
            if hdu.data is not None:
                found[hdu.name, hdu.ver] = hdu.data if hdu.is_image else columns(hdu.data)
    return found


def reported(installation, result):
    """The files that `report` writes, and its summary."""
    installation.selfcal(f"report {result} -o report")
    folder = installation.folder / "report"
    sizes = {path.name: path.stat().st_size > 0 for path in folder.iterdir()}
    return {"files": sizes, "summary": columns(Table.read(folder / "summary.csv"))}


def each_case():
    return [
        (version, name)
        for version in RELEASES
        for name, case in CASES.items()
        if case.since in list(RELEASES)[: list(RELEASES).index(version) + 1]
    ]


@pytest.mark.parametrize("version", RELEASES)
def test_each_side_runs_its_own_code(version, old, new):
    for side in (old, new):
        said = side.python("-c", "import selfcal_cli; print(selfcal_cli.__file__)").stdout
        assert Path(said.strip()).parents[1] == side.package
    assert old.selfcal("--version").stdout == f"selfcal {version}\n"


@pytest.mark.parametrize("version", RELEASES)
def test_commands_options_and_examples_remain(old, new):
    commands = re.findall(r"^  (\w+)  ", old.selfcal("--help").stdout, re.MULTILINE)
    assert "fit" in commands
    for command in commands:
        before, after = (
            set(re.findall(r"(?<![\w-])--?[a-z][\w-]*", side.selfcal(f"{command} --help").stdout))
            for side in (old, new)
        )
        assert before <= after, command
    examples = [path.stem for path in (old.package / "selfcal_cli" / "examples").glob("*/*.yaml")]
    assert "level1" in examples
    assert set(examples) <= set(new.selfcal("example").stdout.split())


@pytest.mark.parametrize(("version", "name"), each_case())
def test_a_command(version, name, old, new):
    case = CASES[name]
    if name == "fit-surveys":  # the checkout fits the release's surveys too
        old.selfcal(f"{CASES['simulate'].command} -o surveys.h5")
        shutil.copy(old.folder / "surveys.h5", new.folder)
    printed = json.loads(old.selfcal(f"{case.command} -o result.h5 --json").stdout)
    old.selfcal("compare result.h5 baseline.json --update")
    shutil.copy(old.folder / "result.h5", new.folder / "old.h5")
    shutil.copy(old.folder / "baseline.json", new.folder)

    check_the_old_file_opens(name, old, new)
    check_the_old_file_is_complete(case, version, new)

    again = json.loads(new.selfcal(f"{case.command} -o result.h5 --json").stdout)
    assert printed.keys() <= again.keys()
    if version in case.changed:
        # A declared change must be real, or the declaration would only switch the test off.
        new.selfcal("compare result.h5 baseline.json", code=1)
        if not case.remedy:
            pytest.xfail(f"changed on purpose: {case.changed[version]}")
        again = json.loads(
            new.selfcal(f"{case.command} {case.remedy} -o result.h5 --json --force").stdout
        )
    new.selfcal("compare result.h5 baseline.json")
    assert_kept(printed["summary"], again["summary"], "--json")
    before, after = (contents(side.folder / "result.h5", version) for side in (old, new))
    if column := case.moved.get(version):
        assert RTOL < np.abs(after[column] / before.pop(column) - 1).max() < 1e-3
    assert_kept(before, after, name)


def check_the_old_file_opens(name, old, new):
    result = selfcal_cli.read_result(new.folder / "old.h5")
    for path, values in datasets(result.path).items():
        read = result[path]
        if values.dtype.names:
            values, read = columns(values), columns(read)
            values |= {k: np.char.decode(v) for k, v in values.items() if v.dtype.kind == "S"}
        assert_kept(values, read, path)
    new.selfcal("compare old.h5 baseline.json")
    if name in REPORTED:
        assert_kept(reported(old, "result.h5"), reported(new, "old.h5"), "report")
    if name in APPLIED:
        table = CASES[name].command.split()[1]
        assert_kept(calibrated(old, "result.h5", table), calibrated(new, "old.h5", table), "apply")


def check_the_old_file_is_complete(case, version, new):
    """The same command succeeds, and leaves the file alone."""
    path, command = new.folder / "old.h5", f"{case.command} -o old.h5"
    before = path.stat().st_mtime_ns, path.read_bytes()
    if case.changed.get(version) and case.remedy == FIRST_GEOMETRY:
        assert "focal_plane.revision" in new.selfcal(command, code=2).stderr
        command += f" {case.remedy}"
    new.selfcal(command)
    assert (path.stat().st_mtime_ns, path.read_bytes()) == before


@pytest.mark.parametrize("version", RELEASES)
def test_a_python_program(version, old, new):
    old.selfcal(f"{CASES['table'].command} -o fit.h5")
    old.selfcal(f"{CASES['scan'].command} -o scan.h5")
    files = [old.folder / name for name in ("clean.csv", "fit.h5", "scan.h5")]
    program = Path(__file__).with_name("program.py")
    before, after = (json.loads(s.python(program, version, *files).stdout) for s in (old, new))
    for name, attributes in before["offered"].items():
        assert name in after["offered"]
        assert name in before["used"], "program.py must use every name"
        assert all(each in before["used"][name] for each in attributes), f"and all of {name}"
    assert all(before["used"]["InputError"].values())
    assert_kept(before["used"], after["used"], "program")


@pytest.mark.parametrize(
    "new",
    [{}, {"a": [1.0]}, {"a": [1.0, 2.00001]}, {"a": [1.0, np.nan]}, {"a": 1.0}],
    ids=["lost", "shorter", "moved", "missing", "scalar"],
)
def test_a_difference_is_noticed(new):
    with pytest.raises(AssertionError):
        assert_kept({"a": [1.0, 2.0]}, new, "")
