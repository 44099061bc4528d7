"""Keywords, and what a header declares of its columns, as instruments write them."""

import base64
import json
from pathlib import Path

import h5py
import numpy as np
import pyarrow as pa
import pytest
from astropy.io import fits
from astropy.io.votable import from_table
from astropy.table import Table
from helpers import run, save, write
from numpy.testing import assert_allclose, assert_array_equal
from pyarrow import parquet
from table_samples import (
    ROLES,
    assert_fits_the_survey,
    edited,
    fit,
    frames,
    pieces,
    saved_with,
    survey,
)

from selfcal_cli.formats import readers

pytestmark = pytest.mark.filterwarnings("ignore::astropy.utils.exceptions.AstropyWarning")

TABLE = survey()[ROLES]
UNTIMED = ["source", "x", "y", "counts", "error"]


@pytest.mark.parametrize("image_first", [True, False])
def test_each_table_has_the_keywords_of_its_own_image(image_first):
    hdus = fits.HDUList([fits.PrimaryHDU()])
    for rows in frames(TABLE):
        image = fits.ImageHDU(np.zeros((2, 2)), fits.Header({"EXPTIME": rows["time"][0]}), "SCI")
        hdus.extend([image, fits.BinTableHDU(rows[UNTIMED])][:: 1 if image_first else -1])
    hdus.writeto("t.fits")
    assert_fits_the_survey("t.fits", settings=["table.path=all"], checks=True)


def test_an_hdf5_table_has_the_attributes_of_the_image_beside_it():
    with h5py.File("t.h5", "w") as file:
        for number, rows in enumerate(frames(TABLE)):
            file[f"{number}/stars"], file[f"{number}/image"] = rows[UNTIMED].as_array(), np.eye(2)
            file[f"{number}/image"].attrs["EXPTIME"] = rows["time"][0]
    assert_fits_the_survey("t.h5", settings=["table.path=all"], checks=True)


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
    assert_fits_the_survey(edited("t.fits", *changes), checks=True)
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
    assert_fits_the_survey(
        edited(saved_with(".fits", moments=moments), (b"(2,3)", b"(2,2)")), checks=True
    )
    run("apply", "fit.h5", "t.fits", "-o", "out.h5")
    assert_array_equal(Table.read("out.h5")["moments"], moments[:, :2])


def test_tnull_is_a_stored_value():
    pixels = np.resize(np.array([0, 7, 32768, 65535], np.uint16), len(TABLE))
    fits.setval(saved_with(".fits", pixels=pixels), "TNULL8", value=-32768, ext=1)
    assert_fits_the_survey("t.fits", checks=True)
    for output in ("out.csv", "out.fits"):
        run("apply", "fit.h5", "t.fits", "-o", output)
    assert Table.read("out.csv")["pixels"][:4].tolist() == [None, 7, 32768, 65535]
    assert_array_equal(fits.getdata("out.fits")["pixels"], pixels)
    assert fits.getval("out.fits", "TNULL8", ext=1) == -32768
