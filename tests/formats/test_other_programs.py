"""Tables as pandas, R, NumPy, Arrow and databases write them."""

import csv
import sqlite3
from contextlib import closing
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from helpers import refusal, run, write
from numpy.testing import assert_allclose, assert_array_equal
from pyarrow import parquet
from table_samples import (
    ROLES,
    assert_fits_the_survey,
    fit,
    pieces,
    survey,
)

from selfcal_cli.formats import folders, readers

pytestmark = pytest.mark.filterwarnings("ignore::astropy.utils.exceptions.AstropyWarning")

TABLE = survey()[ROLES]
FRAME = TABLE.to_pandas()


@pytest.mark.parametrize(
    "text",
    [
        FRAME.to_csv(),
        FRAME.to_csv(sep=" "),
        FRAME.to_csv(index_label=False),
        FRAME.sort_values("x").to_csv(sep=" ", index_label=False),
        FRAME.set_index(["exposure", "source"]).to_csv(),
        FRAME.to_string(float_format=str),
        FRAME.rename(index=str).to_csv(quoting=csv.QUOTE_NONNUMERIC),
    ],
    ids=["index", "spaces", "no label", "as R unquoted", "two indexes", "printed", "as R"],
)
def test_row_names_and_indexes(text):
    assert_fits_the_survey(write("t.txt", text))
    run("apply", "fit.h5", "t.txt", "-o", "out.txt")
    separator = "," if "," in text else r"\s+"
    before, after = (pd.read_csv(path, sep=separator) for path in ("t.txt", "out.txt"))
    pd.testing.assert_frame_equal(after[before.columns], before)


def test_numpy_reads_its_text_again():
    np.savetxt("t.txt", TABLE.as_array().tolist(), fmt="%.17g", header=" ".join(ROLES))
    assert_fits_the_survey("t.txt")
    run("apply", "fit.h5", "t.txt", "-o", "out.txt")
    assert_array_equal(np.loadtxt("out.txt")[:, :7], np.loadtxt("t.txt"))


@pytest.mark.parametrize("index", ["source", ["exposure", "source"]])
def test_pandas_hdf5_with_an_index_categories_and_dates(index):
    date = pd.Timestamp("2026-03-01").as_unit("ns")  # the only unit that pandas 2.2 reads back
    more = {"band": pd.Categorical(["r"] * 240), "date": date, "good": True}
    frame = FRAME.assign(**more).set_index(index)
    frame.to_hdf("t.h5", key="stars", format="table")
    assert_fits_the_survey("t.h5")
    run("apply", "fit.h5", "t.h5", "-o", "out.h5", settings=["table.path=stars"])
    out = pd.read_hdf("out.h5")
    pd.testing.assert_frame_equal(out[frame.columns], frame)
    assert_allclose(out["calibrated"] * out["response"], frame["counts"])


@pytest.mark.slow
@pytest.mark.parametrize("zone", [None, "UTC", "America/Santiago", "-03:00"])
@pytest.mark.parametrize("form", ["index", "column", "parquet"])
def test_pandas_dates_keep_their_name_and_a_lost_zone_is_told(form, zone):
    dates = pd.date_range("2026-03-01", periods=len(FRAME), freq="min", tz=zone, name="start")
    frame, path = FRAME.set_index(dates), "t.parquet" if form == "parquet" else "t.h5"
    if form == "parquet":
        frame.to_parquet(path)
    else:
        (frame if form == "index" else frame.reset_index()).to_hdf(path, key="t", format="table")
    fit(path)
    said = run("apply", "fit.h5", path, "-o", "out.csv").stderr
    assert ("time zone of 'start'" in said) == bool(zone)
    written = pd.to_datetime(pd.read_csv("out.csv")["start"])
    assert list(written) == list(dates.tz_convert(None) if zone else dates)
    assert "time zone" not in run("apply", "fit.h5", path, "-o", "same").stderr


DAYS = pd.date_range("2026-03-01", periods=2)


@pytest.mark.parametrize(
    ("values", "is_index", "expected"),
    [
        (DAYS - DAYS[0], True, np.array([0, 1], "timedelta64[D]")),
        (pd.Categorical(DAYS), False, DAYS.to_numpy()),
    ],
    ids=["durations", "categories"],
)
def test_pandas_other_dates(values, is_index, expected):
    frame = pd.DataFrame({"night": values, "x": 1.0})
    (frame.set_index("night") if is_index else frame).to_hdf("t.h5", key="t", format="table")
    found = np.asarray(readers.read_table(Path("t.h5"), bool).columns["night"].data)
    assert found.dtype.kind == expected.dtype.kind
    assert_array_equal(found, expected)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({}, "pandas' fixed format"),
        ({"format": "table", "complib": "blosc", "complevel": 1}, "blosc"),
    ],
)
def test_pandas_other_forms_are_named(options, cause):
    FRAME.to_hdf("t.h5", key="stars", **options)
    assert cause in refusal("fit", "t.h5")


def test_a_partition_may_have_plain_folders_within_it():
    for visit, rows in FRAME.groupby("exposure"):
        for batch in range(2):
            folder = Path(f"source=gaia/ds/visit={visit}/ccd=1/batch{batch}")
            folder.mkdir(parents=True)
            rows.drop(columns="exposure")[batch::2].to_parquet(folder / "p.parquet", index=False)
    assert folders.partition_values(folder / "p.parquet") == {"visit": str(visit), "ccd": "1"}
    assert_fits_the_survey("source=gaia/ds")
    assert {piece.labels["exposure"][0] for piece in pieces(folder / "p.parquet")} == {visit}


def test_parquet_with_small_pages():
    table = pa.table({name: np.tile(TABLE[name], 100) for name in ROLES})
    parquet.write_table(
        table, "t.parquet", data_page_size=64, write_batch_size=16, use_dictionary=False
    )
    assert_array_equal(pieces("t.parquet")[0].rows["counts"], table["counts"])


def test_a_database_is_refused():
    with closing(sqlite3.connect("t.db")) as database:
        FRAME.to_sql("stars", database)
    assert "SQLite" in refusal("fit", "t.db")
