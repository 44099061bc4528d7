"""What a fit gets from a table: pieces of bounded size, alike whatever the format."""

import bz2
import gzip
import pickle
from pathlib import Path

import numpy as np
import pytest
from astropy.table import Column, MaskedColumn, Table
from astropy.time import Time
from helpers import refusal, save, write
from numpy.testing import assert_allclose, assert_array_equal
from table_samples import ROLES, piece_of, pieces, small, survey

from selfcal_cli import InputError
from selfcal_cli.catalogue.load import first_mapping
from selfcal_cli.catalogue.partition import number_key
from selfcal_cli.catalogue.reasons import CODE
from selfcal_cli.columns.options import ReadOptions
from selfcal_cli.formats import readers

TABLE = survey()
HEADER = "source,x,y,counts,error"


@pytest.fixture
def small_pieces(monkeypatch):
    monkeypatch.setattr("selfcal_cli.formats.table.PIECE_ROWS", 50)
    monkeypatch.setattr("selfcal_cli.formats.table.TEXT_BYTES", 3000)


@pytest.mark.parametrize("name", ["t.csv", "t.ecsv", "t.fits", "t.fits.gz", "t.h5", "t.parquet"])
@pytest.mark.usefixtures("small_pieces")
def test_pieces_are_bounded_and_add_up_to_the_table(name):
    TABLE.write(name, **{"path": "t"} if name == "t.h5" else {})
    found = pickle.loads(pickle.dumps(pieces(name)))
    assert max(len(piece.rows["reason"]) for piece in found) <= 50
    for role in ("x", "counts", "ra"):
        assert_array_equal(np.concatenate([p.rows[role] for p in found]), TABLE[role])
    whole = readers.read_table(Path(name), ROLES.__contains__)
    assert_array_equal(whole.columns["y"].numbers(), TABLE["y"])
    options = ReadOptions(columns={})
    for_workers = (options, first_mapping([Path(name)], options))
    assert pickle.loads(pickle.dumps(for_workers)) == for_workers


@pytest.mark.parametrize(
    "encode",
    [
        lambda text: gzip.compress(text.encode()),
        lambda text: bz2.compress(text.encode("cp1252")),
        lambda text: text.replace("\n", "\r\n").encode("utf-16"),
        lambda text: text.replace("\n", "\r").encode(),
    ],
)
@pytest.mark.usefixtures("small_pieces")
def test_text_may_break_into_blocks_anywhere(encode):
    text = HEADER + ",note\n" + "".join(f'é{n},1,2,{n},1,"a,\nb"\n# it\'s\n' for n in range(600))
    Path("t.csv").write_bytes(encode(text))
    found = pieces("t.csv")
    assert list(np.concatenate([p.rows["source"] for p in found])) == [
        f"é{n}".encode() for n in range(600)
    ]
    Path("t.csv").write_bytes(encode(text + "1,2,3,many,5,6\n"))
    with pytest.raises(InputError, match="line 1802: 'many'"):
        pieces("t.csv")


def test_an_id_is_spelled_alike_whatever_is_beside_it():
    def ids(*values):
        return piece_of(small(source=list(values))).rows["source"].astype("S").tolist()

    assert ids(7, 8) == ids(7.0, 8.0) == ids("7.0", " 8") == [b"7", b"8"]
    assert ids(7.0, 1.5) == ids("7.0", "1.5") == [b"7", b"1.5"]
    assert ids("7.0", "007", "HD\xa01\xa0", "HD 1") == [b"7", b"007", b"HD 1", b"HD 1"]
    assert ids(np.uint64(2**64 - 1), np.uint64(7)) == [b"18446744073709551615", b"7"]


def test_all_that_is_missing_is_reported_at_once():
    said = refusal(
        "fit", write("t.csv", "u,ypix,ypos,net\n1,2,3,4\n"), settings=["table.columns.time=t"]
    )
    for role in ("source", "x", "y", "time", "counts", "error"):
        assert f"\n        {role}: " in said


def test_the_sky_is_welcome_and_never_in_the_way():
    piece = piece_of(small(ra=Column([np.pi, np.nan], unit="rad"), dec=[1.0, 2.0]))
    assert_allclose(piece.rows["ra"], [180, np.nan])
    assert not piece.rows["reason"].any()
    assert "ra" not in piece_of(small(ra=["10:00:00", "11:00:00"], dec=[1, 2])).rows
    assert "ra" not in piece_of(small(ra_deg=[1], raj2000=[1], dec=[1])).rows


def test_references_are_never_guessed_and_never_cost_a_row():
    table = small(V=MaskedColumn([10, 99.9, 12], mask=[0, 0, 1]), reference=[1, 2, 3])
    assert "reference" not in piece_of(table).rows
    piece = piece_of(table, columns={"reference": "v", "reference_error": {"value": 0.05}})
    assert_allclose(piece.rows["reference"], [10, np.nan, np.nan])
    assert_allclose(piece.rows["reference_error"], 0.05)
    assert not piece.rows["reason"].any()


def test_further_numbers_and_labels_by_any_kind_of_name():
    table = Table(small(vector=[[1, 2], [3, 4]], band=["g", ""]), meta={"AIRMASS": 1.5})
    names = {"x": TABLE["x"][:2], "vector[1]": [2, 4], "twice": [4, 8], "airmass": [1.5, 1.5]}
    piece = piece_of(
        table,
        define={"twice": "2 * vector[1]"},
        numbers=dict.fromkeys(names, "key"),
        labels={"band": "key", "exposure": "key"},
    )
    for name, values in names.items():
        assert_array_equal(piece.rows[number_key(name)], values)
    assert (piece.labels["band"][0], piece.labels["exposure"][0]) == (b"g", 1)
    assert list(piece.rows["reason"]) == [0, CODE["missing"]]
    with pytest.raises(InputError, match=r"fit\.terms\.a\.times needs numbers.*'g'"):
        piece_of(table, numbers={"band": "fit.terms.a.times"})


@pytest.mark.parametrize("kind", [list, Time, lambda dates: np.array(dates, "datetime64[ms]")])
def test_dates_are_modified_julian_and_no_exposure_times(kind):
    table = small(time=kind(["2023-02-25T00:00:00", "2023-02-26T12:00:00"]))
    piece = piece_of(table, numbers={"time": "key"})
    assert_array_equal(piece.rows[number_key("time")], [60000, 60001.5])
    assert_array_equal(piece.rows["time"], 1)
    assert "like dates" in piece.warnings[0]


@pytest.mark.usefixtures("small_pieces")
def test_other_columns_keep_their_type_and_never_fail():
    rows = [f"{n},1,2,3,4,{n},r" for n in range(300)] + ["1,1,2,3,4,cloudy,5", "1,1,2,3,4,,"]
    found = pieces(write("t.csv", "\n".join([f"{HEADER},seeing,band", *rows])), keep_unused=True)
    assert_array_equal(found[-1].unused["seeing"][-3:], [299, np.nan, np.nan])
    assert list(found[-1].unused["band"][-3:]) == [b"r", b"5", b""]
    assert not piece_of(small(vector=[[1, 2]], phase=[1j]), keep_unused=True).unused


def test_positions_and_named_columns_take_the_first_files_units():
    for name, unit, scale in (("a.ecsv", "mm", 1), ("b.ecsv", "um", 1000)):
        save(small(x=Column([scale], unit=unit), wave=Column([scale], unit=unit)), name)
    second = pieces("a.ecsv", "b.ecsv", numbers={"wave": "key"}, select="wave < 2")[1]
    assert (*second.rows["x"], *second.rows[number_key("wave")]) == pytest.approx((1, 1))
    assert not second.rows["reason"].any()


def test_fluxes_from_an_image_in_electrons_a_second_are_rates():
    table = Table(small(flux=[5.0]), meta={"EXPTIME": 30, "BUNIT": "ELECTRONS/S"})
    del table["time", "counts"]
    piece = piece_of(table)
    assert piece.rows["counts"] / piece.rows["time"] == 5


@pytest.mark.parametrize(
    ("meta", "seconds"),
    [({"exptime": "2 min"}, 120), ({"EXPTIME": "unknown"}, 1), ({"dark": {"exptime": 9}}, 1)],
)
def test_only_the_exposures_own_time_is_taken_from_the_header(meta, seconds):
    table = Table(TABLE["source", "x", "y", "counts", "error"], meta=meta)
    assert_array_equal(piece_of(table).rows["time"], seconds)


def test_files_of_one_chip_share_the_exposure_that_their_headers_name():
    for chip, start in ((1, 60000.25), (2, 60000.25), (3, 60000.5)):
        meta = {"CCDNUM": chip, "MJD-OBS": start}
        save(Table(TABLE["source", "x", "y", "counts", "error"], meta=meta), f"{chip}.fits")
    found = pieces("1.fits", "2.fits", "3.fits", per_detector=True)
    assert [p.labels["exposure"][0] for p in found] == [b"60000.25", b"60000.25", b"60000.5"]
    with pytest.raises(InputError, match="no header keyword 'CCDNAM'"):
        pieces("1.fits", columns={"detector": {"header": "CCDNAM"}})
