"""Repeated names and odd cells stop a fit only where it needs their column."""

from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from astropy.table import Table
from helpers import refusal, run
from pyarrow import parquet
from table_samples import (
    ROLES,
    SETTINGS,
    assert_fits_the_survey,
    edited,
    fit,
    saved_with,
    survey,
)

from selfcal_cli.formats import readers

pytestmark = pytest.mark.filterwarnings("ignore::astropy.utils.exceptions.AstropyWarning")

TABLE = survey()[ROLES]


@pytest.mark.slow
@pytest.mark.parametrize("suffix", [".csv", ".ecsv", ".tbl", ".fits", ".vot", ".parquet"])
def test_two_unused_columns_may_share_a_name(suffix):
    if suffix == ".parquet":
        columns = [*map(np.asarray, TABLE.itercols()), np.full(240, 1.5), np.full(240, 2.5)]
        parquet.write_table(pa.table(columns, names=[*ROLES, "twin", "twin"]), "t.parquet")
    else:
        path = Path(saved_with(suffix, twin=1.5, twiN=2.5))
        path.write_bytes(path.read_bytes().replace(b"twiN", b"twin"))
    assert_fits_the_survey(f"t{suffix}", checks=True)
    run("apply", "fit.h5", f"t{suffix}", "-o", f"out{suffix}")
    out = readers.read_table(Path(f"out{suffix}"), ROLES.__contains__).columns
    assert [column.numbers()[0] for column in list(out.values())[7:9]] == [1.5, 2.5]
    assert b"twin (" not in Path(f"out{suffix}").read_bytes()


def test_two_columns_of_a_name_that_is_needed_are_refused():
    path = edited(saved_with(".csv", other=1.5), (b"other", b"counts"))
    assert "counts (1) or counts (2)" in refusal("fit", path)


@pytest.mark.slow
@pytest.mark.parametrize("suffix", [".csv", ".ecsv", ".tbl", ".vot"])
@pytest.mark.parametrize(
    ("cell", "expected"), [(b"null ", [None, 77777]), (b"cloud", ["cloud", "77777"])]
)
def test_a_word_among_unused_numbers_stops_nothing(suffix, cell, expected):
    assert_fits_the_survey(edited(saved_with(suffix, pixels=77777), (b"77777", cell)), checks=True)
    run("apply", "fit.h5", f"t{suffix}", "-o", "out.fits")
    assert Table.read("out.fits")["pixels"][:2].tolist() == expected


@pytest.mark.parametrize("suffix", [".ecsv", ".vot"])
def test_a_word_among_the_counts_is_refused_with_its_row(suffix):
    path = edited(saved_with(suffix, counts=np.arange(240) + 77776), (b"77777", b"cloud"))
    assert "row 2: 'cloud' in column 'counts'" in refusal("fit", path, settings=SETTINGS)


def test_a_votables_integers_are_not_clamped_to_their_declared_type():
    path = saved_with(".vot", source=TABLE["source"] + 2**40)
    assert_fits_the_survey(edited(path, (b'datatype="long"', b'datatype="int"')), checks=True)


@pytest.mark.parametrize("row", [3, 239])
def test_a_quote_that_is_never_closed_swallows_no_rows(row):
    notes = np.where(np.arange(240) == row, "!seeing", "good")
    assert_fits_the_survey(edited(saved_with(".csv", note=notes), (b"!", b'"')), checks=True)
    run("apply", "fit.h5", "t.csv", "-o", "out.csv")
    assert pd.read_csv("out.csv")["note"][row] == '"seeing'


def test_a_cell_that_is_changed_to_be_no_formula_is_told():
    fit(saved_with(".csv", note="=A1"))
    assert "apostrophe" in run("apply", "fit.h5", "t.csv", "-o", "out.csv").stderr
