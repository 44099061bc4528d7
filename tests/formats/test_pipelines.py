"""Files as pipelines and archives write them give the fit of the same rows in a clean table."""

import csv
from pathlib import Path

import numpy as np
import pytest
from astropy.io import fits, votable
from astropy.table import MaskedColumn, Table
from helpers import refusal, run, save, write
from numpy.testing import assert_allclose
from pyarrow import parquet
from table_samples import (
    ROLES,
    SETTINGS,
    TO_MAGNITUDES,
    arrow,
    extracted,
    fit,
    frames,
    ldac,
    pieces,
    survey,
)

TABLE = survey()
PLAIN = TABLE[ROLES]
MATCH = ["table.match_radius=1"]


@pytest.fixture(scope="module")
def clean(tmp_path_factory):
    with pytest.MonkeyPatch.context() as patch:
        patch.chdir(tmp_path_factory.mktemp("clean"))
        return pytest.approx(fit(save(PLAIN))[0], abs=1e-7)


def as_rates(unit, scale=1.0):
    table = TABLE["source", "exposure", "x", "y", "time"]
    table["flux"], table["flux_err"] = (scale * TABLE[n] / TABLE["time"] for n in ROLES[-2:])
    table["flux"].unit = table["flux_err"].unit = unit
    return table


def as_magnitudes(seconds):
    table = TABLE["source", "exposure", "x", "y", "time"]
    table["mag"] = 25 - 2.5 * np.log10(TABLE["counts"] / seconds)
    table["mag_err"] = TO_MAGNITUDES * TABLE["error"] / TABLE["counts"]
    return table


def ldac_files(make=lambda rows: [extracted(rows)]):
    return [
        ldac(f"f{n}.ldac", make(rows), EXPTIME=rows["time"][0])
        for n, rows in enumerate(frames(TABLE))
    ]


def text_of(table, delimiter=" "):
    return "".join(delimiter.join(map(str, row)) + "\n" for row in table.as_array().tolist())


def test_magnitudes_of_total_counts(clean):
    assert fit(save(as_magnitudes(1)), settings=["table.magnitudes=counts"])[0] == clean
    del (table := as_magnitudes(1))["time"]
    assert "as time" in refusal("fit", save(table), settings=["table.magnitudes=counts"])


@pytest.mark.parametrize("suffix", [".fits", ".ecsv", ".csv"])
def test_the_time_in_each_header(clean, suffix):
    for n, rows in enumerate(frames(TABLE)):
        table = rows["source", "x", "y", "counts", "error"]
        table.meta["EXPTIME"] = float(rows["time"][0])
        path = Path(save(table, f"f{n}{suffix}"))
        if suffix == ".csv":
            write(path, f"# EXPTIME = {rows['time'][0]} / seconds\n{path.read_text()}")
    assert fit(*sorted(Path().glob("f?.*")))[0] == clean


def test_a_column_named_exposure_may_be_a_duration(clean):
    table = TABLE["source", "x", "y", "counts", "error"]
    table["exposure"], table["file"] = TABLE["time"], [f"n{n}.fit" for n in TABLE["exposure"]]
    assert "'exposure' is ambiguous" in refusal("fit", save(table), settings=SETTINGS)
    for setting in ("table.columns.exposure=file", "table.columns.time=exposure"):
        assert fit("stars.csv", settings=[setting])[0] == clean


def test_a_bit_of_the_flags_selects(clean):
    table = PLAIN.copy()
    table["FLAGS"] = table["source"] % 4
    table.add_row(dict(table[0]) | {"FLAGS": 6, "counts": 1e3})
    coefficients, said = fit(save(table), settings=["table.select=(FLAGS & 4) == 0"])
    assert coefficients == clean
    assert "1 not selected" in said


@pytest.mark.parametrize(
    "unit", ["Jy", "electron/s", "ELECTRONS/S", "e-/s", "DN/s", "nMgy", "hits/sec"]
)
def test_a_rate_is_not_divided_by_the_time_again(clean, unit):
    save(as_rates(None), "t.fits")
    for number in (6, 7):
        fits.setval("t.fits", f"TUNIT{number}", value=unit, ext=1)
    assert fit("t.fits")[0] == clean


def test_files_in_different_units_are_converted(clean):
    first, second = as_rates("Jy", 1e-9)[::2], as_rates("nJy")[1::2]
    second["time"] = second["time"] / 60
    second["time"].unit, second["flux_err"] = "min", second["flux_err"].to("uJy")
    assert fit(save(first, "a.ecsv"), save(second, "b.fits"))[0] == clean
    counted = PLAIN[1::2]
    counted["counts"].unit = "electron"
    assert fit(save(as_rates("electron/s")[::2], "a.ecsv"), save(counted, "c.ecsv"))[0] == clean
    assert "cannot be converted" in refusal("fit", "a.ecsv", "b.fits", settings=SETTINGS)


def test_units_in_parquet_are_used_and_kept(clean):
    as_rates("electron/s").write("t.parquet")
    assert fit("t.parquet")[0] == clean
    run("apply", "fit.h5", "t.parquet", "-o", "out.parquet")
    described = parquet.read_schema("out.parquet").metadata[b"table_meta_yaml"].decode()
    assert "{name: flux, unit: electron / s" in described
    assert "{name: calibrated, unit: electron / s" in described


@pytest.mark.parametrize("name", ["t.parquet", "t.h5", "t.ecsv", "t.fits"])
def test_astropys_mask_columns(clean, name):
    table = PLAIN.copy()
    table.add_row(dict(table[0]) | {"counts": 1e3})
    table["counts"] = MaskedColumn(table["counts"], mask=table["counts"] == 1e3)
    table["counts"].info.serialize_method.update(fits="data_mask", ecsv="data_mask")
    table.write(name, **{"path": "t", "serialize_meta": True} if name == "t.h5" else {})
    assert fit(name)[0] == clean


def test_the_nulls_of_scaled_integers_and_logicals_in_fits():
    hdu = fits.BinTableHDU(PLAIN[:3])
    hdu.columns.add_col(fits.Column("level", "I", null=-7, array=[1, -7, 3]))
    hdu.columns.add_col(fits.Column("good", "L", array=[True, False, True]))
    fits.BinTableHDU.from_columns(hdu.columns).writeto("t.fits")
    fits.setval("t.fits", "TSCAL8", value=0.5, ext=1)
    data = Path("t.fits").read_bytes()
    Path("t.fits").write_bytes(data.replace(b"\x00\x03T", b"\x00\x03\x00"))
    (piece,) = pieces("t.fits", keep_unused=True)
    assert_allclose(piece.unused["level"], [0.5, np.nan, 1.5])
    assert_allclose(piece.unused["good"], [1, 0, np.nan])


def test_two_votables_of_one_name(clean):
    document = votable.from_table(PLAIN[:100])
    document.resources.append(votable.from_table(PLAIN[100:]).resources[0])
    for number, element in enumerate(document.iter_tables()):
        element.name, element.ID = "photometry", f"t{number}"
    document.to_xml("t.vot", tabledata_format="binary")
    assert "several tables" in refusal("fit", "t.vot")
    assert fit("t.vot", settings=["table.path=all"])[0] == clean
    assert "joined" in run("apply", "fit.h5", "t.vot", "-o", "out.csv").stderr
    assert list(Table.read("out.csv")["counts"]) == list(PLAIN["counts"])
    run("apply", "fit.h5", "t.vot", "-o", "out.vot")
    tables = [element.array for element in votable.parse("out.vot").iter_tables()]
    assert list(tables[1]["response"]) == list(Table.read("out.csv")["response"][100:])


def test_an_ldac_file_is_one_exposure(clean):
    files = ldac_files(lambda rows: [extracted(rows[:15]), extracted(rows[15:])])
    assert fit(*files, settings=MATCH)[0] == clean
    found = pieces(*files[:2], match_radius=1, per_detector=True, keep_unused=True)
    assert [(p.labels["exposure"][0], p.labels["detector"][0]) for p in found] == [
        (name, chip) for name in (b"f0.ldac", b"f1.ldac") for chip in (1, 2)
    ]
    assert set(found[0].unused["filter"]) == {b"r"}


def test_an_element_of_a_vector(clean):
    def apertures(rows):
        table = extracted(rows)
        for name in ("FLUX", "FLUXERR"):
            table[f"{name}_APER"] = table[f"{name}_AUTO"][:, None] ** [0.5, 0.7, 1]
        return [table]

    files = ldac_files(apertures)
    assert fit(*files, settings=[*MATCH, "table.columns.counts=FLUX_APER[2]"])[0] == clean
    for column, message in (("FLUX_APER", '"FLUX_APER[0]"'), ("FLUX_APER[3]", "3 value(s)")):
        assert message in refusal(
            "fit", *files, settings=[*MATCH, f"table.columns.counts={column}"]
        )


def test_an_empty_file_among_many_is_a_warning(clean):
    empty = [ldac("a.ldac", [extracted(TABLE[:0])]), write("b.csv", ""), write("c.csv", "x,y\n")]
    coefficients, said = fit(*empty, *ldac_files(), settings=MATCH)
    assert coefficients == clean
    assert all(f"{name}: the table is empty" in said for name in empty)
    assert "all 3 tables are empty" in refusal("fit", *empty)


def test_a_packages_own_yaml_tag(clean):
    table = PLAIN.copy()
    table.meta["camera"] = {"gain": 2}
    text = Path(save(table, "t.ecsv")).read_text()
    assert fit(write("t.ecsv", text.replace("{gain", "!Rig {gain")))[0] == clean
    run("apply", "fit.h5", "t.ecsv", "-o", "out.ecsv")
    assert "!Rig {gain: 2}" in Path("out.ecsv").read_text()


def test_ipac_under_a_long_header(clean):
    table = PLAIN.copy()
    table.meta["comments"] = ["A line of the archive's notes on this table."] * 300
    table.write("t.tbl", format="ascii.ipac")
    assert fit("t.tbl")[0] == clean


@pytest.mark.parametrize("style", ["mrt", "rdb", "rst", "fixed_width", "latex", "aastex"])
def test_other_texts_that_astropy_writes(style):
    table = PLAIN.copy()
    table.round(2)
    table.write("t.txt", format=f"ascii.{style}")
    (piece,) = pieces("t.txt")
    assert_allclose(piece.rows["counts"], table["counts"])
    assert list(piece.rows["source"]) == list(table["source"])


def test_irafs_photometry_database(clean):
    head = (
        "#K ZMAG       = 25.        zeropoint  %-23.7g\n#\n"
        "#N IMAGE     ID    XCENTER   YCENTER   \\\n"
        "#U imagename ##    pixels    pixels    \\\n"
        "#F %-12s     %-6d  %-16.9f   %-16.9f\n#\n"
        "#N ITIME     MAG       MERR      \\\n"
        "#U timeunit  mag       mag       \\\n"
        "#F %-12.1f   %-16.9f   %-16.9f\n#\n"
    )
    layout = "f{1:<11}{0:<6}{2:<16.9f}{3:<16.9f}\\\n{4:<12.1f}{5:<16.9f}{6:<16.9f}\n"
    rows = "".join(layout.format(*row) for row in as_magnitudes(TABLE["time"]))
    assert fit(write("t.mag", head + rows))[0] == clean


def test_lines_of_units_and_dashes_under_the_header(clean):
    head = "#Title: test\n\nsource\tvisit\tx\ty\ttime\tflux\tflux_err\n \t \tpix\tpix\ts\tJy\tJy\n"
    write("t.tsv", head + "\t".join(["-----"] * 7) + "\n" + text_of(as_rates(None), "\t"))
    assert fit("t.tsv")[0] == clean
    run("apply", "fit.h5", "t.tsv", "-o", "out.tsv")
    assert Path("out.tsv").read_text().startswith("#Title: test\nsource\t")
    assert fit("out.tsv")[0] == clean


def test_a_header_in_comments_above_a_line_of_units():
    head = "# Sources of an image\n# Columns: \n#    X      Y         Flux       ID\n"
    write("t.coo", head + "#   (pixels)   (pixels)\n2917  5.6  2272  0  \n3584.9  6.7  2123  1  \n")
    (piece,) = pieces("t.coo", has_floor=True)
    assert (list(piece.rows["x"]), list(piece.rows["source"])) == ([2917, 3584.9], [0, 1])


def test_a_signed_coordinate_is_no_formula():
    harmless = ["-04:09:13.33", "+04 09 13.3", "-4d09m13s", "-4°09'13\"", "-1.5e-3", "--"]
    formulas = ["=1+1", "-1+A1", "+04:09+cmd|' /C calc'!A0", "@SUM(1)"]
    table = PLAIN.copy()
    table["text"] = np.resize(harmless + formulas, len(table))
    fit(save(table))
    run("apply", "fit.h5", "stars.csv", "-o", "out.csv")
    with open("out.csv", newline="", encoding="utf-8") as stream:
        found = [row["text"] for row in csv.DictReader(stream)]
    assert found[:10] == harmless + [f"'{text}" for text in formulas]


def test_every_hdu_is_kept_and_verifies():
    files = ldac_files(lambda rows: [extracted(rows[:15]), extracted(rows[15:])])
    fits.append(files[0], np.arange(6.0).reshape(2, 3), checksum=True)
    fit(*files, settings=MATCH)
    run("apply", "fit.h5", files[0], "-o", "out.fits")
    with fits.open(files[0]) as before, fits.open("out.fits") as after:
        assert [(hdu.verify_checksum(), hdu.verify_datasum()) for hdu in after] == [(1, 1)] * 6
        for old, new in zip(before, after, strict=True):
            if old.name != "LDAC_OBJECTS":
                assert fits.HDUDiff(old, new).identical
                continue
            assert all((old.data[name] == new.data[name]).all() for name in old.data.names)
            assert_allclose(new.data["calibrated"], old.data["FLUX_AUTO"] / new.data["response"])


def test_romancals_chips_share_an_exposure_through_their_metadata():
    names = ("label", "x_centroid", "y_centroid", "psf_flux", "psf_flux_err", "ra", "dec")
    columns = Table(
        TABLE["source", "x", "y", "counts", "error", "ra", "dec"].as_array(), names=names
    )
    files = []
    for visit, detector in (("001", "WFI01"), ("001", "WFI02"), ("002", "WFI01")):
        metadata = {
            "roman.meta.instrument.detector": detector,
            "roman.meta.instrument.optical_element": "F158",
            "roman.meta.observation.observation_id": f"0000101001001001{visit}011010001",
            "roman.meta.observation.exposure": "1",
            "roman.meta.exposure.exposure_time": "139.8",
        }
        units = {"psf_flux": "nJy", "psf_flux_err": "nJy"}
        files.append(arrow(f"{visit}_{detector}.parquet", columns.columns, metadata, units))
    found = pieces(*files, match_radius=1, per_detector=True, keep_unused=True)
    first, second, third = (piece.labels["exposure"][0] for piece in found)
    assert first == second != third
    assert [piece.labels["detector"][0] for piece in found] == [b"WFI01", b"WFI02", b"WFI01"]
    assert_allclose(found[0].rows["counts"] / found[0].rows["time"], TABLE["counts"])
    assert found[0].unused["filter"][0] == b"F158"
    assert "recognised as source" in refusal("fit", *files)
    assert "headers differ" in pieces(*files, match_radius=1)[1].warnings[0]


@pytest.mark.parametrize(
    ("start", "name"),
    [(b"#ASDF 1.0.0\n", "ASDF"), (b"<html><table>", "web page"), (b'[{"x": 1}]', "JSON")],
)
def test_a_file_that_is_not_read_is_named_for_what_it_is(start, name):
    Path("t.dat").write_bytes(start)
    assert name in refusal("fit", "t.dat")
