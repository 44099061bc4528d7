"""Reading users' tables."""

import contextlib
import gzip
from pathlib import Path

import numpy as np
import pytest
from astropy.table import Column, MaskedColumn, Table
from helpers import GAINS, refusal, run, save, scenario, stars, summary, write
from hypothesis import given, settings
from hypothesis import strategies as st
from table_samples import BINARY_VOTABLE

import selfcal_cli
from selfcal_cli.formats import readers, writers

TABLE = stars()["source", "exposure", "x", "y", "time", "counts", "variance"]
CLEAN = selfcal_cli.fit(TABLE, scenario(fit__degree=2))
HEADER, *ROWS = [
    ",".join(TABLE.colnames),
    *(",".join(map(str, row)) for row in TABLE.as_array().tolist()),
]
CSV = "\n".join([HEADER, *ROWS]) + "\n"


def fitted(*paths, settings=()):
    """The one row of the summary."""
    return summary("fit", *paths, "-o", "fit.h5", "--force", settings=["fit.degree=2", *settings])[
        0
    ]


def assert_clean(*paths, settings=()):
    row = fitted(*paths, settings=settings)
    assert (row["chi2"], row["ndof"]) == (pytest.approx(CLEAN.chi2, rel=1e-7), CLEAN.ndof)


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("t.csv", {}),
        ("t.tsv", {"format": "ascii.tab"}),
        ("t.txt", {"format": "ascii.commented_header"}),
        ("t.ecsv", {}),
        ("t.tbl", {"format": "ascii.ipac"}),
        ("t.fits", {}),
        ("t.fits.gz", {}),
        ("t.hdf5", {"path": "photometry/stars"}),
        ("t.xml", BINARY_VOTABLE),
        ("t.parquet", {}),
    ],
)
def test_every_format_gives_the_same_fit(name, options):
    TABLE.write(name, **options)
    assert_clean(name)


@pytest.mark.parametrize(
    "data",
    [
        pytest.param(CSV.encode("utf-8-sig"), id="byte-order mark"),
        pytest.param(CSV.replace("\n", "\r\n").encode("utf-16"), id="UTF-16"),
        pytest.param(("# Étoiles\n" + CSV).encode("cp1252"), id="code page"),
        pytest.param(CSV.replace(",", ";").replace(".", ",").encode(), id="decimal commas"),
        pytest.param(("Night 3, field A\n\n# it's \"raw\n" + CSV).encode(), id="title"),
        pytest.param(CSV.replace("\n", "\n\n,,,,,,\n").encode(), id="blank rows"),
        pytest.param(CSV.replace(",", " , ").encode(), id="spaces"),
        pytest.param(CSV.upper().encode(), id="upper case"),
        pytest.param((CSV + "#" + ROWS[0]).encode(), id="a row commented out"),
        pytest.param("\n#".join([HEADER, *ROWS]).encode(), id="ids with #"),
        pytest.param(
            "\n".join([*(f"# {n:3} {c.upper()}" for n, c in enumerate(TABLE.colnames, 1)), *ROWS])
            .replace(",", " ")
            .encode(),
            id="Source Extractor",
        ),
        pytest.param(gzip.compress(CSV.encode()), id="gzip"),
    ],
)
def test_as_people_save_it(data):
    Path("t.csv").write_bytes(data)
    assert_clean("t.csv")


def test_a_file_for_each_exposure_names_it():
    for group in TABLE.group_by("exposure").groups:
        save(
            group["source", "x", "y", "time", "counts", "variance"],
            f"e{group['exposure'][0]:02}.fits",
        )
    files = sorted(Path().glob("e*.fits"))
    row = fitted(*files, settings=["fit.zero_points=exposure"])
    assert row["chi2"] == pytest.approx(
        selfcal_cli.fit(TABLE, scenario(fit={"degree": 2, "zero_points": "exposure"})).chi2
    )
    assert list(Table.read("fit.h5", path="zero_points")["group"]) == [file.name for file in files]


def test_rates_and_magnitudes_give_the_fit_of_the_counts():
    common = {"STAR_ID": TABLE["source"], "X_IMAGE": TABLE["x"], "Y_IMAGE": TABLE["y"]}
    rate, error = TABLE["counts"] / 565, np.sqrt(TABLE["variance"]) / 565
    assert_clean(save(common | {"Rate": rate, "rate_err": error}))
    magnitudes = {
        "MAG_AUTO": 25 - 2.5 * np.log10(rate),
        "MAGERR_AUTO": 2.5 / np.log(10) * error / rate,
    }
    assert_clean(save(common | magnitudes))


def test_declared_units_are_used():
    table = TABLE["source", "x", "y"]
    rate, error = TABLE["counts"] / 565, np.sqrt(TABLE["variance"]) / 565
    forms = [
        {
            "Exposure": (TABLE["time"] / 60, "min"),
            "counts": (565 * rate, ""),
            "error": (565 * error, ""),
        },
        {"exptime": (TABLE["time"], "s"), "flux": (rate, "ct/s"), "flux_err": (error, "ct/s")},
        {
            "mag": (-2.5 * np.log10(rate), "mag"),
            "magerr": (2500 / np.log(10) * error / rate, "mmag"),
        },
    ]
    for form in forms:
        declared = {name: Column(values, unit=unit) for name, (values, unit) in form.items()}
        in_names = {f"{name} [{unit}]": values for name, (values, unit) in form.items()}
        for more in (declared, in_names):
            rates = selfcal_cli.fit(dict(table.columns) | more, scenario(fit__degree=2)).rates
            assert rates["rate"] == pytest.approx(CLEAN.rates["rate"].data)
            assert rates["error"] == pytest.approx(CLEAN.rates["error"].data)


def test_dates_in_place_of_exposure_times_get_a_warning():
    table = TABLE.copy()
    table["time"] = 60000.5 + table["exposure"] / 100
    assert "like dates" in run("fit", save(table)).stderr


def test_integer_ids_join_those_that_passed_through_floats():
    first, second = TABLE[::2].copy(), TABLE[1::2].copy()
    second["source"] = second["source"].astype(float)
    assert_clean(save(first, "a.csv"), save(second, "b.csv"))


def test_an_explicit_mapping_wins_and_is_printed():
    table = TABLE.copy()
    table["net"], table["counts"] = TABLE["counts"], 1.0
    assert_clean(save(table), settings=["table.columns.counts=NET"])
    assert "counts: net" in run("fit", "stars.csv", settings=["table.columns.counts=NET"]).stderr


def test_missing_and_ambiguous_columns_show_the_yaml_to_add():
    table = TABLE.copy()
    table.rename_column("x", "u")
    said = refusal("fit", save(table))
    assert "source, exposure, u, y" in said
    assert "      columns:\n        x: COLUMN" in said
    table["xpix"] = table["xcenter"] = table["u"]
    assert "xpix or xcenter" in refusal("fit", save(table))


def test_without_errors_the_user_must_choose():
    table = TABLE.copy()
    table["variance"] = table["counts"]
    poisson = fitted(save(table))["chi2"]
    del table["variance"]
    assert "variance: poisson" in refusal("fit", save(table))
    assert fitted("stars.csv", settings=["table.columns.variance=poisson"])["chi2"] == poisson


def test_pixels_need_an_extent_and_are_never_clamped():
    table = TABLE.copy()
    table["x"], table["y"] = 400 * (table["x"] + 1), 100 * (table["y"] + 1)
    table.add_row(dict(table[0]) | {"x": 801})
    assert "extent" in refusal("fit", save(table))
    assert_clean("stars.csv", settings=["table.extent={x: [0, 800], y: [0, 200]}"])
    assert Table.read("fit.h5", path="observations")["reason"][-1] == "outside"


def test_gains_from_labels_alone_and_from_pixels_on_placed_detectors():
    table = stars("level3", sky__sources_per_field=60)
    expected = selfcal_cli.fit(table, scenario("level3"))
    assert list(expected.gains.values()) == pytest.approx(GAINS, abs=0.005)
    table["detector"] = np.array(list("ABCD"))[table["detector"].astype(int)]
    by_label = selfcal_cli.fit(table, scenario(focal_plane__reference="D"))
    # The upper detectors are read out upside down.
    ends = {
        "A": ([-1, -0.05], [1, 0.05]),
        "B": ([0.05, 1], [1, 0.05]),
        "C": ([-1, -0.05], [-1, -0.05]),
        "D": ([0.05, 1], [-1, -0.05]),
    }
    for row in table:
        for axis, (first, last) in zip("xy", ends[row["detector"]], strict=True):
            row[axis] = 2048 * (row[axis] - first) / (last - first)
    placed = scenario(
        focal_plane__detectors=[{"name": name, "x": x, "y": y} for name, (x, y) in ends.items()],
        table={"frame": "detector", "extent": {"x": [0, 2048], "y": [0, 2048]}},
    )
    assert (
        "table.frame: detector"
        in run("fit", save(table), settings=["table.extent={x: [0, 2048], y: [0, 2048]}"]).stderr
    )
    for result in (by_label, selfcal_cli.fit(table, placed)):
        assert result.gains == pytest.approx(
            dict(zip("ABCD", expected.gains.values(), strict=True))
        )
        assert result.coefficients == pytest.approx(expected.coefficients, abs=1e-9)


@pytest.mark.parametrize(
    "name",
    [lambda n: 4_000_000_000_000_000_001 + n, lambda n: "0" * (n % 3) + str(n // 3)],
    ids=["Gaia", "007"],
)
def test_ids_stay_exact(name):
    table = TABLE.copy()
    table["source"] = [name(int(n)) for n in TABLE["source"]]
    assert_clean(save(table))
    assert set(selfcal_cli.read_result("fit.h5")["rates"]["source"].tolist()) == set(
        table["source"].tolist()
    )


def test_ids_that_a_spreadsheet_rounded_are_refused():
    assert "lost digits" in refusal("fit", write("t.csv", f"{HEADER}\n4.00012E+18,0,0,0,1,5,5\n"))


def test_sources_are_matched_across_zero_right_ascension():
    table = TABLE.copy()
    jitter = np.random.default_rng(0).uniform(-1, 1, (2, len(table))) * 0.3 / 3600
    table["RA"], table["Dec"] = jitter[0] % 360, table["source"] / 100 + jitter[1]
    del table["source"]
    assert_clean(save(table), settings=["table.match_radius=1"])


def test_bad_rows_are_left_out_and_counted_by_reason():
    table = Table(TABLE, masked=True)
    table["flag"] = MaskedColumn(np.zeros(len(table), int))
    faults = [
        {"flag": 4},
        {"counts": np.nan},
        {"x": np.inf},
        {"variance": 0},
        {"variance": -1},
        {"counts": -9999},
        {"time": 0},
        {},
    ]
    for fault in faults:
        table.add_row(dict(table[0]) | fault)
    table["y"].mask[-1] = True
    assert_clean(save(table, "t.ecsv"))
    counted = (
        "1 flagged, 1 with a sentinel value, 3 masked, blank or not finite, "
        "2 without a positive variance, 1 without a positive time"
    )
    assert counted in run("fit", "t.ecsv").stderr


def test_magnitude_99_is_left_out_and_negative_counts_are_not():
    table = TABLE.copy()
    table["counts"][0] = -5
    assert fitted(save(table))["observations"] == len(table)
    table["mag"], table["mag_err"] = np.r_[99, np.full(len(table) - 1, 15.0)], 0.01
    del table["counts", "variance"]
    assert fitted(save(table))["observations"] == len(table) - 1


def test_repeated_rows_get_a_warning():
    assert "2 repeated row(s)" in run("fit", write("t.csv", CSV + "\n".join(ROWS[:2]))).stderr


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "the table is empty"),
        (HEADER, "the table is empty"),
        ("\n".join(ROWS), "no header line"),
        (CSV + "1,2,3", f"line {len(ROWS) + 2}: has 3 fields"),
        (CSV + "1,0,0,0,1,many,1", f"line {len(ROWS) + 2}: 'many' in column 'counts'"),
        (f"{HEADER}\n1,0,0,0,1,nan,1", "no row has a number for counts"),
    ],
    ids=lambda value: value[-12:],
)
def test_broken_tables_are_refused(text, message):
    assert message in refusal("fit", write("t.csv", text))


IDS = st.text(st.characters(categories=["L", "N", "P", "Sm"]), min_size=1, max_size=8).map(
    "s{}".format
)
NUMBERS = st.floats(allow_nan=False, allow_infinity=False)


@settings(max_examples=100)
@given(
    st.lists(st.tuples(IDS, NUMBERS, NUMBERS), min_size=1, max_size=8),
    st.sampled_from(",;\t|"),
    st.sampled_from(["utf-8", "utf-8-sig", "utf-16"]),
)
def test_delimited_text_is_read_back_exactly(rows, delimiter, encoding):
    path = Path("t.csv")
    writers.write_csv(path, ["source", "x", "y"], rows, delimiter)
    path.write_bytes(path.read_bytes().decode().encode(encoding))
    table = readers.read_table(path, {"source", "x", "y"}.__contains__)
    ids = np.char.decode(table.labels("source")[0], "utf-8")
    assert list(zip(ids, table.numbers("x"), table.numbers("y"), strict=True)) == rows


@pytest.mark.parametrize("name", ["t.csv", "t.ecsv", "t.fits"])
@given(st.floats(0, 1), st.binary(max_size=3), st.booleans())
def test_a_damaged_table_is_fitted_or_refused(name, share, damage, truncated):
    data = Path(save(TABLE[:60], name)).read_bytes()
    cut = int(share * len(data))
    Path(name).write_bytes(data[:cut] + damage + (b"" if truncated else data[cut + len(damage) :]))
    with contextlib.suppress(selfcal_cli.InputError):
        columns = readers.read_table(Path(name), TABLE.colnames.__contains__).columns
        assert selfcal_cli.fit(columns, scenario(fit__degree=1)).ndof < 60
