import contextlib
import json
from pathlib import Path

import pytest
from helpers import refusal, run, summary, write
from hypothesis import example, given, settings
from hypothesis import strategies as st

from selfcal_cli import InputError, load_scenario
from selfcal_cli.scenario import bundled, cells
from selfcal_cli.scenario.document import flattened
from selfcal_cli.scenario.loader import load
from selfcal_cli.scenario.parsing import dump, parse

TEXT = "# Größe\nseed: 7\nfit:\n  tolerance: 1e-4\ncluster: {time: 1:30:00, account: 007}\n"
DEFAULTS = flattened(load_scenario({"requirement": {}}).to_dict())


@pytest.mark.parametrize("name", bundled.scenarios())
def test_bundled_scenarios_print_and_load(name):
    printed = write("copy.yaml", run("example", name).stdout)
    assert cells.cells(load(printed))
    assert name in run("example").stdout


def test_the_paper_campaign_has_315000_fits():
    assert sum(cell.scenario.realizations for cell in cells.cells(load("paper"))) == 315_000


def test_numbers_are_numbers_and_the_rest_is_text():
    loaded = load(write("s.yaml", TEXT)).checked()
    assert (loaded.fit.tolerance, loaded.cluster.time, loaded.cluster.account) == (
        1e-4,
        "1:30:00",
        "007",
    )


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "cp1252"])
def test_saved_on_windows(encoding):
    Path("windows.yaml").write_bytes(TEXT.replace("\n", "\r\n").encode(encoding))
    assert load("windows.yaml").document == load(write("clean.yaml", TEXT)).document


LAUGHS = "a0: &a0 [x, x, x, x, x, x, x, x, x]\n" + "".join(
    f"a{n}: &a{n} [{', '.join([f'*a{n - 1}'] * 9)}]\n" for n in range(1, 10)
)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("exposures: {cuont: 3}", "exposures.cuont: unknown key; did you mean 'count'?"),
        ("seed: 1\nseed: 2", "line 2: the key 'seed' appears twice"),
        ("seed: 1\nfit: {degree: 4\nsky: {}", "begun on line 2"),
        ("fit: {degree: six}", "fit.degree: should be a valid integer; got 'six'"),
        ("fit:\n\tdegree: 4", "line 2: has a tab"),
        ("fit: {degree: true}", "fit.degree"),
        ("fit: {degree: 2.5}", "fit.degree"),
        ("noise: {constant: -1}", "noise.constant"),
        ("noise: {constant: .nan}", "noise.constant"),
        ("exposures: {time: .inf}", "exposures.time"),
        ("- 1", "a scenario is a mapping"),
        ("seed: !!python/object/apply:os.getpid []", "tags"),
        ("sky: {sources: 5, sources_per_field: 5}", "exclude each other"),
        ("truth: {gains: [1, 1]}", "has 2 values for 1 detector"),
        ("truth: {response: {coefficients: [5]}}", "should stay between 0 and"),
        ("exposures: {turn: 10}", "has no effect on the pattern random"),
        ("exposures: {half_width: 5 arcsec}", "focal_plane.scale"),
        (
            "focal_plane: {detectors: [&a {name: a, x: [0, 2], y: [0, 1]}, {<<: *a, name: b}]}",
            "overlap",
        ),
        ("focal_plane: {layout: [2, 2], reference: 9}", "no detector is named '9'"),
        ("scan: {fit.degre: [1]}", "did you mean 'degree'?"),
        ("scan: {fit.degree: [1, -1]}", "in the cell fit.degree=-1"),
        ("scan: {failed: {a: {}}}", "rename the axis"),
        ("fit: {zero_point_prior: 0.1}", "needs fit.zero_points"),
        ("scan: {fit.degree: 3}", "should be a list"),
        # The limits.
        (LAUGHS, "limit of 20,000 values"),
        ("a: &a [*a]", "contains itself"),
        ("a: " + "[" * 50 + "]" * 50, "limit of 16 levels"),
        ("#" * 300_000, "limit of 256 KiB"),
        ("fit: {degree: 21}", "limit of 20"),
        ("focal_plane: {layout: [1000, 1000]}", "limit of 256 detectors"),
        ("realizations: 1e9", "limit of 1,000,000"),
        ("sky: {sources: 1e9}", "limit of 4 GiB"),
        ("sky: {bright_rate: 1e12}\nexposures: {time: 1e12}", "counts, past the limit"),
        ("exposures: {count: 2000000}", "limit of 1,000,000"),
        (f"scan: {{seed: {[*range(50)]}, noise.constant: {[*range(50)]}}}", "limit of 2,000"),
    ],
    ids=lambda value: value[:30],
)
def test_faults_are_named(text, message):
    said = refusal("scan", write("bad.yaml", text))
    assert message in said
    assert len(said.splitlines()) <= 2


def test_set_reaches_every_key():
    changes = [f"{key}={json.dumps(value)}" for key, value in DEFAULTS.items()]
    assert flattened(load(None, changes).checked().model_dump()) == DEFAULTS


def test_set_is_checked_like_the_file():
    assert "did you mean 'degree'" in refusal("scan", "level1", settings=["fit.degre=3"])
    assert "axis fit.degree" in refusal("scan", "paper", settings=["fit={degree: 6}"])
    assert "key=value" in refusal("scan", "level1", settings=["fit.degree"])


def test_set_narrows_or_removes_an_axis():
    changes = ["realizations=1", "exposures.count=7", "scan.sky.sources_per_field=null"]
    (row,) = summary("scan", "quickstart", settings=changes)
    assert row["exposures.count"] == 7
    assert "sky.sources_per_field" not in row


VALUES = st.recursive(
    st.none() | st.booleans() | st.integers() | st.floats(allow_nan=False) | st.text(max_size=8),
    lambda inner: (
        st.lists(inner, max_size=3) | st.dictionaries(st.text(max_size=4), inner, max_size=2)
    ),
    max_leaves=5,
)


@pytest.mark.slow
@given(VALUES)
@example(["1e3", "007", "1:30", "no", "1_000", 1e-30])
def test_what_is_dumped_is_parsed_back(value):
    assert parse(dump({"key": value}), "text") == {"key": value}


@settings(max_examples=400)
@given(st.sampled_from(sorted(DEFAULTS)), VALUES | st.just(float("nan")))
def test_any_value_of_any_key_is_built_or_refused(key, value):
    try:
        (found, *_) = cells.cells(load(None).overridden([(key, value)]))
    except InputError as error:
        message = str(error)
    else:
        message = f"the scenario: {found.design.exposures}"
    assert message.startswith("the scenario")


@settings(max_examples=200)
@given(
    st.integers(0, len(TEXT)),
    st.binary(max_size=4) | st.text(":-[]{}&*!|>'\"%<\n\t ?", max_size=4).map(str.encode),
)
def test_a_damaged_file_is_loaded_or_refused(position, damage):
    Path("s.yaml").write_bytes(TEXT.encode()[:position] + damage + TEXT.encode()[position:])
    with contextlib.suppress(InputError):
        assert load("s.yaml").checked().seed >= 0
