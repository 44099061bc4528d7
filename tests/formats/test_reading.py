"""Reading users' tables."""

import contextlib
import gzip
from pathlib import Path

import numpy as np
import pytest
from clean_table import CSV, HEADER, ROWS, TABLE, assert_clean
from helpers import refusal, save, scenario, write
from hypothesis import given, settings
from hypothesis import strategies as st
from table_samples import BINARY_VOTABLE

import selfcal_cli
from selfcal_cli.formats import readers, writers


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


@pytest.mark.slow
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


@pytest.mark.slow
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
    ids = np.char.decode(table.columns["source"].labels()[0], "utf-8")
    assert (
        list(zip(ids, table.columns["x"].numbers(), table.columns["y"].numbers(), strict=True))
        == rows
    )


@pytest.mark.slow
@pytest.mark.parametrize("name", ["t.csv", "t.ecsv", "t.fits"])
@given(st.floats(0, 1), st.binary(max_size=3), st.booleans())
def test_a_damaged_table_is_fitted_or_refused(name, share, damage, truncated):
    data = Path(save(TABLE[:60], name)).read_bytes()
    cut = int(share * len(data))
    Path(name).write_bytes(data[:cut] + damage + (b"" if truncated else data[cut + len(damage) :]))
    with contextlib.suppress(selfcal_cli.InputError):
        table = readers.read_table(Path(name), TABLE.colnames.__contains__)
        columns = {key: column.data for key, column in table.columns.items()}
        assert selfcal_cli.fit(columns, scenario(fit__degree=1)).ndof < 60
