"""Headers, columns and cells as instruments and other programs write them."""

import base64
import csv
import json
import resource
import sqlite3
from contextlib import closing
from pathlib import Path

import h5py
import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from astropy.io import fits
from astropy.io.votable import from_table
from astropy.table import Table
from helpers import refusal, run, save, write
from numpy.testing import assert_allclose, assert_array_equal
from pyarrow import parquet
from table_samples import (
    ROLES,
    SETTINGS,
    TO_MAGNITUDES,
    assert_fits_the_survey,
    fit,
    frames,
    pieces,
    survey,
)

from selfcal_cli.formats import folders, readers, writers

pytestmark = pytest.mark.filterwarnings("ignore::astropy.utils.exceptions.AstropyWarning")

TABLE = survey()[ROLES]
UNTIMED = ["source", "x", "y", "counts", "error"]


def edited(path, *changes):
    data = Path(path).read_bytes()
    for old, new in changes:
        assert old in data
        data = data.replace(old, new, 1)
    Path(path).write_bytes(data)
    return path


def saved_with(suffix, **columns):
    table = TABLE.copy()
    for name, value in columns.items():
        table[name] = value
    if suffix == ".vot":  # astropy's own writer in C can overrun its buffer
        from_table(table).to_xml("t.vot", _debug_python_based_parser=True)
    else:
        table.write(f"t{suffix}", format="ascii.ipac" if suffix == ".tbl" else None)
    return f"t{suffix}"


# Headers


@pytest.mark.parametrize("image_first", [True, False])
def test_each_table_has_the_keywords_of_its_own_image(image_first):
    hdus = fits.HDUList([fits.PrimaryHDU()])
    for rows in frames(TABLE):
        image = fits.ImageHDU(np.zeros((2, 2)), fits.Header({"EXPTIME": rows["time"][0]}), "SCI")
        hdus.extend([image, fits.BinTableHDU(rows[UNTIMED])][:: 1 if image_first else -1])
    hdus.writeto("t.fits")
    assert_fits_the_survey("t.fits", settings=["table.path=all"])


def test_an_hdf5_table_has_the_attributes_of_the_image_beside_it():
    with h5py.File("t.h5", "w") as file:
        for number, rows in enumerate(frames(TABLE)):
            file[f"{number}/stars"], file[f"{number}/image"] = rows[UNTIMED].as_array(), np.eye(2)
            file[f"{number}/image"].attrs["EXPTIME"] = rows["time"][0]
    assert_fits_the_survey("t.h5", settings=["table.path=all"])


@pytest.mark.parametrize("value", [[30.0], [[30]], np.array([b"0.5 min"]), ["30"]])
@pytest.mark.parametrize("holder", ["/", "stars"])
def test_an_hdf5_attribute_may_be_an_array_of_one_value(holder, value):
    with h5py.File("t.h5", "w") as file:
        file["stars"] = TABLE[UNTIMED].as_array()
        file[holder].attrs["EXPTIME"] = value
    assert set(pieces("t.h5")[0].rows["time"]) == {30}


def test_a_list_of_one_value_is_a_keyword():
    table = TABLE[UNTIMED]
    table.meta = {"exptime": [30.0], "apertures": [3, 5]}
    assert readers.read_table(Path(save(table, "t.ecsv")), bool).keywords == {"exptime": 30}


def test_pandas_attrs_in_parquet_are_keywords():
    frame = TABLE[UNTIMED].to_pandas()
    frame.attrs = {"exptime": 30.0, "camera": {"gain": 2}}
    frame.to_parquet("t.parquet")
    assert set(pieces("t.parquet")[0].rows["time"]) == {30}
    described = {"pandas": json.dumps({"attributes": frame.attrs})}
    parquet.write_table(pa.table({"x": [1]}, metadata=described), "arrow.parquet")
    for name in ("t.parquet", "arrow.parquet"):
        assert readers.read_table(Path(name), bool).keywords == {"exptime": 30, "camera.gain": 2}


@pytest.mark.parametrize(("first", "is_warned_of"), [(30.0, False), (5.0, True)])
def test_a_repeated_card_gives_its_last_value(first, is_warned_of):
    hdu = fits.BinTableHDU(TABLE[UNTIMED])
    hdu.header.extend([("EXPTIME", first), ("EXPTIME", 30.0)])
    hdu.writeto("t.fits")
    (piece,) = pieces("t.fits")
    assert set(piece.rows["time"]) == {30}
    assert any("several values" in text for text in piece.warnings) == is_warned_of


def test_bytes_that_are_not_ascii_in_a_header_are_read_past_and_kept():
    hdu = fits.BinTableHDU(TABLE, fits.Header({"OBSERVER": "Andre", "SEEING": "1.2as"}))
    fits.HDUList([fits.PrimaryHDU(header=fits.Header({"TEMP": "5oC"})), hdu]).writeto("t.fits")
    changes = [(b"Andre", b"Andr\xe9"), (b"5oC", b"5\xb0C"), (b"'1.2as   '", b"1.2 arcsec")]
    assert_fits_the_survey(edited("t.fits", *changes))
    run("apply", "fit.h5", "t.fits", "-o", "out.fits")
    assert all(new in Path("out.fits").read_bytes() for _, new in changes)


@pytest.mark.parametrize("form", ["binary", "binary2"])
def test_a_binary_votable_may_have_latin_1_in_its_texts(form):
    row = np.array([1024, 1024, 2.5], ">f8").tobytes() + b"Andr\xe9"
    fields = [f'<FIELD name="{name}" datatype="double"/>' for name in ("x", "y", "counts")]
    fields.append('<FIELD name="observer" datatype="char" arraysize="5"/>')
    stream = base64.b64encode(row if form == "binary" else b"\0" + row).decode()
    data = f'<{form.upper()}><STREAM encoding="base64">{stream}</STREAM></{form.upper()}>'
    table = f"<RESOURCE><TABLE>{''.join(fields)}<DATA>{data}</DATA></TABLE></RESOURCE>"
    fit(save(TABLE))
    run(
        "apply",
        "fit.h5",
        write("t.vot", f'<VOTABLE version="1.4">{table}</VOTABLE>'),
        "-o",
        "o.vot",
    )
    out = readers.read_table(Path("o.vot"), bool).columns
    assert out["observer"].text().to_pylist() == ["André"]
    assert_allclose(out["calibrated"].numbers(), 2.5)


@pytest.mark.parametrize("source", ["binary", "binary2", "ecsv"])
def test_a_votables_precision_rounds_nothing(source):
    table = TABLE.copy()
    table["mjd"], table["single"] = 60000.123456789 + table["x"], np.float32(table["x"] / 7)
    table["vector"] = np.outer(table["x"], [1, 1 / 3])
    shown = {"mjd": "F2", "single": "E2", "vector": "1"}
    for name, precision in shown.items():
        table[name].meta = {"precision": precision, "width": 5}
    path = "t.ecsv" if source == "ecsv" else "t.vot"
    if source == "ecsv":
        table.write(path)
    else:
        from_table(table).to_xml(path, tabledata_format=source)
        param = b'<PARAM name="gain" datatype="double" precision="F1" value="1.2345"/>'
        group = b"<GROUP>" + param + b"</GROUP>"
        before = {b"<RESOURCE": param + group, b"<TABLE": param, b"<FIELD": param + group}
        edited(path, *((tag, elements + tag) for tag, elements in before.items()))
    fit(save(TABLE))
    run("apply", "fit.h5", path, "-o", "out.vot")
    out = Table.read("out.vot")
    for name, precision in shown.items():
        assert_array_equal(out[name], table[name])
        assert out[name].meta["precision"] == precision
    assert Path("out.vot").read_text().count('"1.2345"') == Path(path).read_text().count('"1.2345"')


def test_a_tdim_may_use_part_of_the_last_column():
    moments = np.arange(6.0 * len(TABLE)).reshape(-1, 3, 2)
    assert_fits_the_survey(edited(saved_with(".fits", moments=moments), (b"(2,3)", b"(2,2)")))
    run("apply", "fit.h5", "t.fits", "-o", "out.h5")
    assert_array_equal(Table.read("out.h5")["moments"], moments[:, :2])


def test_tnull_is_a_stored_value():
    pixels = np.resize(np.array([0, 7, 32768, 65535], np.uint16), len(TABLE))
    fits.setval(saved_with(".fits", pixels=pixels), "TNULL8", value=-32768, ext=1)
    assert_fits_the_survey("t.fits")
    for output in ("out.csv", "out.fits"):
        run("apply", "fit.h5", "t.fits", "-o", output)
    assert Table.read("out.csv")["pixels"][:4].tolist() == [None, 7, 32768, 65535]
    assert_array_equal(fits.getdata("out.fits")["pixels"], pixels)
    assert fits.getval("out.fits", "TNULL8", ext=1) == -32768


# Columns that the fit does not use


@pytest.mark.parametrize("suffix", [".csv", ".ecsv", ".tbl", ".fits", ".vot", ".parquet"])
def test_two_unused_columns_may_share_a_name(suffix):
    if suffix == ".parquet":
        columns = [*map(np.asarray, TABLE.itercols()), np.full(240, 1.5), np.full(240, 2.5)]
        parquet.write_table(pa.table(columns, names=[*ROLES, "twin", "twin"]), "t.parquet")
    else:
        path = Path(saved_with(suffix, twin=1.5, twiN=2.5))
        path.write_bytes(path.read_bytes().replace(b"twiN", b"twin"))
    assert_fits_the_survey(f"t{suffix}")
    run("apply", "fit.h5", f"t{suffix}", "-o", f"out{suffix}")
    out = readers.read_table(Path(f"out{suffix}"), ROLES.__contains__).columns
    assert [column.numbers()[0] for column in list(out.values())[7:9]] == [1.5, 2.5]
    assert b"twin (" not in Path(f"out{suffix}").read_bytes()


def test_two_columns_of_a_name_that_is_needed_are_refused():
    path = edited(saved_with(".csv", other=1.5), (b"other", b"counts"))
    assert "counts (1) or counts (2)" in refusal("fit", path)


@pytest.mark.parametrize("suffix", [".csv", ".ecsv", ".tbl", ".vot"])
@pytest.mark.parametrize(
    ("cell", "expected"), [(b"null ", [None, 77777]), (b"cloud", ["cloud", "77777"])]
)
def test_a_word_among_unused_numbers_stops_nothing(suffix, cell, expected):
    assert_fits_the_survey(edited(saved_with(suffix, pixels=77777), (b"77777", cell)))
    run("apply", "fit.h5", f"t{suffix}", "-o", "out.fits")
    assert Table.read("out.fits")["pixels"][:2].tolist() == expected


@pytest.mark.parametrize("suffix", [".ecsv", ".vot"])
def test_a_word_among_the_counts_is_refused_with_its_row(suffix):
    path = edited(saved_with(suffix, counts=np.arange(240) + 77776), (b"77777", b"cloud"))
    assert "row 2: 'cloud' in column 'counts'" in refusal("fit", path, settings=SETTINGS)


def test_a_votables_integers_are_not_clamped_to_their_declared_type():
    path = saved_with(".vot", source=TABLE["source"] + 2**40)
    assert_fits_the_survey(edited(path, (b'datatype="long"', b'datatype="int"')))


@pytest.mark.parametrize("row", [3, 239])
def test_a_quote_that_is_never_closed_swallows_no_rows(row):
    notes = np.where(np.arange(240) == row, "!seeing", "good")
    assert_fits_the_survey(edited(saved_with(".csv", note=notes), (b"!", b'"')))
    run("apply", "fit.h5", "t.csv", "-o", "out.csv")
    assert pd.read_csv("out.csv")["note"][row] == '"seeing'


def test_a_cell_that_is_changed_to_be_no_formula_is_told():
    fit(saved_with(".csv", note="=A1"))
    assert "apostrophe" in run("apply", "fit.h5", "t.csv", "-o", "out.csv").stderr


# Other programs


def daophot(kind, rows):
    magnitudes = 25 - TO_MAGNITUDES * np.log(rows["counts"] / rows["time"])
    errors = TO_MAGNITUDES * rows["error"] / rows["counts"]
    lines = [" NL    NX    NY  LOWBAD HIGHBAD", f"  {kind}  2048  2048   310.4 58000.0", ""]
    for row, magnitude, error in zip(rows, magnitudes, errors, strict=True):
        start = f"{row['source']:7}{row['x']:9.3f}{row['y']:9.3f}"
        if kind == 1:
            lines.append(f"{start}{magnitude:9.4f}{error:9.4f}-1413.747       4.    0.910*********")
        else:
            lines += [
                "",
                f"{start}   99.999{magnitude:9.4f}",
                f"{413.7:14}  9.12  0.00  9.9999{error:8.4f}",
            ]
    return "\n".join(lines) + "\n"


@pytest.mark.parametrize(("kind", "settings"), [(1, []), (2, ['table.columns.magnitude="mag[1]"'])])
def test_daophots_own_files(kind, settings):
    paths = [write(f"f{n}.als", daophot(kind, rows)) for n, rows in enumerate(frames(TABLE))]
    # The files round the errors, and so the weights, to a few percent.
    assert_allclose(fit(*paths, settings=settings)[0], fit(save(TABLE))[0], atol=3e-5)
    assert [len(piece.rows["x"]) for piece in pieces(*paths)] == [40] * 6


ALS = "{:7}{:9.3f}{:9.3f}{:9.4f}{:9.4f}{:9.3f}{:8.0f}.{:9.3f}{:9.3f}"


@pytest.mark.parametrize(
    ("kind", "layout", "row"),
    [
        (1, ALS, [7, 10.5, 20.5, 14.25, 0.0123, 12000.5, 4, 10000.25, -0.1]),
        (1, ALS, [1234567, 10000.5, 20000.5, 14.25, 0.0123, -1200.5, 4, 1, -0.1]),
        (1, "{:6}" + "{:9.3f}" * 6, [7, 10000.5, 20.5, -1.25, 0.5, 0.1, 0.2]),
        (1, "{} " * 9, [123456789012, 10.123456789, 20.5, 14.25, 0.01, 12000.5, 4, 1, -0.1]),
        (
            2,
            "{:7}" + "{:9.3f}" * 4 + "\n{:14.3f}{:6.2f}{:6.2f}{:8.4f}{:9.4f}",
            [7, 10.5, 10000.5, 14.25, 14.5, 12000.5, 109.55, 100.25, 0.0123, 0.0234],
        ),
    ],
    ids=["sky and chi", "id and position", "coo", "other widths", "apertures"],
)
def test_daophots_fields_may_touch(kind, layout, row):
    head = f" NL    NX    NY  LOWBAD HIGHBAD\n  {kind}  2048  2048 11310.4120000.0\n\n"
    table = readers.read_table(Path(write("t.als", head + layout.format(*row) + "\n")), bool)
    assert [column.numbers()[0] for column in table.columns.values()] == row
    assert (table.keywords["lowbad"], table.keywords["highbad"]) == ("11310.4", "120000.0")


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


@pytest.mark.parametrize("source", ["t.fits", "t.h5"])
@pytest.mark.parametrize(
    "output", [*(f"out{s}" for s in writers.SUFFIXES), "new/folder", "flat.fits"]
)
def test_a_full_disk_gives_one_error_and_leaves_nothing(source, output):
    fit(save(TABLE, source), settings=["fit.checks=false"])
    options = ["--flat", output] if output == "flat.fits" else [source, "-o", output]
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (8000, limits[1]))
    try:
        said = refusal("apply", "fit.h5", *options)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    (line,) = said.splitlines()
    assert line.startswith(f"error: {output}")
    assert "File too large" in line
