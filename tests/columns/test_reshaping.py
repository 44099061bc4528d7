"""Tables in other shapes than a row for each observation."""

import csv
import re
from pathlib import Path

import h5py
import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from astropy.io import fits
from astropy.table import MaskedColumn, Table
from helpers import refusal, run, save, write
from numpy.testing import assert_allclose, assert_array_equal
from pyarrow import parquet
from table_samples import BINARY_VOTABLE, ROLES, SETTINGS, assert_fits_the_survey, fit, survey

pytestmark = pytest.mark.filterwarnings("ignore::astropy.utils.exceptions.AstropyWarning")

LONG = survey()[ROLES]
GRID = {name: np.array(LONG[name]).reshape(6, 40) for name in ROLES}  # [frames, stars]
NAMES = {"x": "x", "y": "y", "time": "exptime", "counts": "flux", "error": "flux_err"}
BY_FRAME = 'table.columns={source: star, exposure: "*", x: "x_*", y: "y_*", counts: "flux_*"}'
IN_LISTS = 'table.columns={exposure: "visit[*]", x: "x[*]", y: "y[*]", counts: "flux[*]"}'


def by_frame():
    """A TOPCAT match, with a seventh frame in which no star was found."""
    table = Table({"star": GRID["source"][0]})
    for frame in range(7):
        for role, name in NAMES.items():
            table[f"{name}_{frame + 1}"] = MaskedColumn(GRID[role][frame % 6], mask=frame == 6)
    return table


def by_star():
    """AstroImageJ's measurements."""
    table = Table({"Label": [f"f{n}.fits" for n in range(6)], "EXPTIME": GRID["time"][:, 0]})
    names = {"x": "X(FITS)", "y": "Y(FITS)", "counts": "Source-Sky", "error": "Source_Error"}
    for star in range(40):
        for role, name in names.items():
            table[f"{name}_{'C' if star else 'T'}{star + 1}"] = GRID[role][:, star]
    return table


def in_vectors():
    vectors = {name: GRID[role].T for role, name in (NAMES | {"exposure": "visit"}).items()}
    return Table({"star": GRID["source"][0]} | vectors)


def in_lists():
    """The first star's observations are in two rows, and a last row has none."""
    lists = {"star": np.r_[1, GRID["source"][0], 99]}
    for name, (first, *rest) in list(in_vectors().columns.items())[1:]:
        lists[name] = np.fromiter([first[:2], first[2:], *rest, first[:0]], object)
    return lists


def calibrated_long():
    """What fit.h5 makes of the long table, as [frames, stars]."""
    run("apply", "fit.h5", save(LONG, "long.fits"), "-o", "long-out.fits")
    return np.array(Table.read("long-out.fits")["calibrated"]).reshape(6, 40)


@pytest.mark.parametrize("suffix", [".csv", ".fits", ".vot"])
def test_columns_for_each_frame(suffix):
    table, path = by_frame(), f"wide{suffix}"
    table.write(path, **BINARY_VOTABLE if suffix == ".vot" else {})
    assert "left out" not in assert_fits_the_survey(path, settings=[BY_FRAME])
    run("apply", "fit.h5", path, "-o", f"out{suffix}")
    out = Table.read(f"out{suffix}")
    assert out.colnames[: len(table.columns)] == table.colnames
    assert_allclose([out[f"calibrated_{frame}"] for frame in range(1, 7)], calibrated_long())
    assert np.isnan(np.ma.filled(out["calibrated_7"], np.nan)).all()


@pytest.mark.parametrize("shape", [by_frame, by_star, in_vectors])
def test_a_wide_table_is_refused_with_the_line_that_fits_it(shape):
    said = refusal("fit", save(shape(), "wide.ecsv"), settings=SETTINGS)
    (line,) = re.findall(r"columns: (\{.*\})", said)
    assert_fits_the_survey("wide.ecsv", settings=[f"table.columns={line}"])


def test_columns_for_each_star_come_back_for_each_star():
    by_star().write("aij.xls", format="ascii.tab")
    columns = '{source: "*", exposure: Label, x: "X(FITS)_*", y: "Y(FITS)_*"}'
    assert_fits_the_survey("aij.xls", settings=[f"table.columns={columns}"])
    run("apply", "fit.h5", "aij.xls", "-o", "out.xls")
    out = Table.read("out.xls", format="ascii.tab")
    assert_allclose([out["calibrated_T1"], out["calibrated_C40"]], calibrated_long().T[[0, 39]])


@pytest.mark.parametrize("suffix", [".fits", ".ecsv", ".h5", ".parquet"])
def test_vectors(suffix):
    assert_fits_the_survey(save(in_vectors(), f"t{suffix}"), settings=[IN_LISTS])
    run("apply", "fit.h5", f"t{suffix}", "-o", f"out{suffix}")
    assert_allclose(Table.read(f"out{suffix}")["calibrated"], calibrated_long().T)


def written_lists(suffix):
    path, lists = f"t{suffix}", in_lists()
    if suffix == ".parquet":
        parquet.write_table(pa.table({name: list(rows) for name, rows in lists.items()}), path)
    elif suffix == ".csv":
        pd.DataFrame({name: [r.tolist() for r in rows] for name, rows in lists.items()}).to_csv(
            path
        )
    elif suffix == ".h5":
        with h5py.File(path, "w") as file:
            for name, rows in lists.items():
                file[name] = rows if name == "star" else rows.astype(h5py.vlen_dtype(rows[0].dtype))
    else:
        save(lists, path)
    return path


def calibrated_lists(path):
    if path.endswith(".parquet"):
        return parquet.read_table(path)["calibrated"].to_pylist()
    if path.endswith(".csv"):
        return [np.fromstring(text[1:-1], sep=",") for text in pd.read_csv(path)["calibrated"]]
    if path.endswith(".h5"):
        with h5py.File(path) as file:
            return file["calibrated"][()]
    return fits.getdata(path)["calibrated"]


@pytest.mark.parametrize("suffix", [".parquet", ".fits", ".h5", ".csv"])
def test_lists(suffix):
    assert_fits_the_survey(written_lists(suffix), settings=[IN_LISTS])
    run("apply", "fit.h5", f"t{suffix}", "-o", f"out{suffix}")
    found = calibrated_lists(f"out{suffix}")
    assert_array_equal([len(row) for row in found], [2, 4, *[6] * 39, 0])
    assert_allclose(np.concatenate(list(found)), calibrated_long().T.ravel())


def test_lists_of_unequal_length_are_refused_with_their_row():
    lists = in_lists()
    lists["flux"][2] = lists["flux"][2][1:]
    said = refusal("fit", save(lists, "t.fits"), settings=[IN_LISTS])
    assert "row 3: 'flux' has 5 value(s) and 'visit' has 6" in said


def test_a_label_that_lacks_a_column_is_told():
    table = by_frame()
    del table["flux_7"]
    assert "has no flux_7" in assert_fits_the_survey(save(table), settings=[BY_FRAME])


def test_a_column_that_really_has_a_star_in_its_name_wins():
    table = LONG.copy()
    table.rename_column("counts", "flux*")
    table["flux1"] = table["flux2"] = 1.0
    assert_fits_the_survey(save(table), settings=['table.columns.counts="flux*"'])


def test_a_file_for_each_star():
    curves = LONG.group_by("source").groups
    paths = [save(rows[ROLES[1:]], f"star{n}.csv") for n, rows in enumerate(curves)]
    assert "{header: FILE_NAME}" in refusal("fit", *paths)
    assert_fits_the_survey(*paths, settings=["table.columns.source={header: FILE_NAME}"])


@pytest.mark.parametrize("delimiter", [" ", ","])
def test_a_table_without_a_header_has_numbered_columns_and_stays_so(delimiter):
    np.savetxt("t.dat", LONG.as_array().tolist(), delimiter=delimiter, header="Night 3")
    assert "col1" in refusal("fit", "t.dat")
    numbered = [f"table.columns.{role}=col{number}" for number, role in enumerate(ROLES, 1)]
    LONG.write("t.dat", format="ascii.no_header", delimiter=delimiter, overwrite=True)
    assert_fits_the_survey("t.dat", settings=numbered)
    run("apply", "fit.h5", "t.dat", "-o", "out.dat")
    out = np.loadtxt("out.dat", delimiter=delimiter)
    assert_array_equal(out[:, :7], LONG.as_array().tolist())
    assert_allclose(out[:, 9], calibrated_long().ravel())


def test_a_table_with_neither_ids_nor_sky_positions_is_refused():
    said = refusal("fit", write("t.csv", "x,y,counts,error\n1,2,3,4\n"))
    assert "no column is recognised as source" in said


def test_a_line_of_quoted_names_may_be_very_long():
    table = by_star()
    table["n" * 200_000] = 1
    table.to_pandas().to_csv("t.csv", quoting=csv.QUOTE_NONNUMERIC)
    columns = '{source: "*", exposure: Label, x: "X(FITS)_*", y: "Y(FITS)_*"}'
    assert_fits_the_survey("t.csv", settings=[f"table.columns={columns}"])


def test_expressions_take_names_with_a_star_and_rows_may_be_numbered():
    table = by_frame()
    del table["star"]
    for frame in range(1, 8):
        table[f"flux_{frame}"] += 100
        table[f"sky_{frame}"], table[f"flags_{frame}"] = 100, 4 * (frame == 7)
    table["x_7"] = table["y_7"] = table["flux_7"] = 5.0
    columns = (
        '{source: ROW_NUMBER, exposure: "*", x: "x_*", y: "y_*", counts: net, error: "flux_err_*"}'
    )
    settings = ['table.define.net="`flux_*` - `sky_*`"', 'table.select="`flags_*` == 0"']
    said = assert_fits_the_survey(save(table), settings=[f"table.columns={columns}", *settings])
    assert "40 not selected" in said


def relabelled(labels):
    table = Table({"star": GRID["source"][0]})
    for frame, label in enumerate(labels.split()):
        for role, name in NAMES.items():
            table[f"{name}_{label}"] = GRID[role][frame]
    return table


@pytest.mark.parametrize(
    ("labels", "is_doubtful"),
    [("a b c a_bis b_redo d", False), ("1 2 3 4 HD_3 BD_1", False), ("a b c x_a x_b x_c", True)],
)
def test_a_label_that_extends_another_is_kept_if_it_has_all_the_columns(labels, is_doubtful):
    said = assert_fits_the_survey(save(relabelled(labels)), settings=[BY_FRAME])
    assert ("only add a word" in said) == is_doubtful


def test_a_longer_label_that_lacks_columns_is_named_unless_it_is_of_errors():
    table = relabelled("1 2 3 4 5 6")
    for name in ("x", "y"):
        table.add_columns([0.1] * 6, names=[f"{name}_err_{frame}" for frame in range(1, 7)])
    assert "left out" not in assert_fits_the_survey(save(table), settings=[BY_FRAME])
    table["x_1_bis"] = table["y_1_bis"] = table["flux_1_bis"] = 5.0
    assert "1_bis are left out" in assert_fits_the_survey(save(table), settings=[BY_FRAME])


@pytest.mark.parametrize(("name", "role"), [("exptime", "time"), ("flag", "flag")])
def test_a_guessed_family_that_lacks_a_label_is_refused_with_a_remedy(name, role):
    table = by_frame()
    table.add_columns([0] * 7, names=[f"flag_{frame}" for frame in range(1, 8)])
    del table[f"{name}_7"]
    said = refusal("fit", save(table, "t.csv"), settings=[*SETTINGS, BY_FRAME])
    assert f"has no {name}_7" in said
    (remedy,) = re.findall(r"--set '(.*?)'", said)
    assert remedy == f'table.columns.{role}="{name}_*"'
    assert f"has no {name}_7" in assert_fits_the_survey("t.csv", settings=[BY_FRAME, remedy])


def test_the_letter_case_of_a_familys_columns_does_not_matter():
    table = relabelled("a b c d e f")
    table.rename_columns(["exptime_a", "exptime_c", "y_d"], ["exptime_A", "EXPTIME_c", "Y_D"])
    assert "left out" not in assert_fits_the_survey(save(table), settings=[BY_FRAME])


def test_summary_columns_are_no_frame():
    table = by_frame()
    table["x_mean"] = table["y_mean"] = table["flux_mean"] = 1000.0
    assert "mean seem to sum up" in assert_fits_the_survey(save(table), settings=[BY_FRAME])


def advice(table):
    said = refusal("fit", save(table, "t.csv"), settings=SETTINGS)
    (line,) = re.findall(r"columns: (\{.*\})", said)
    return line, "swap source and exposure" in said


@pytest.mark.parametrize("telling", ["mjd", "EXPTIME"])
def test_a_time_without_a_label_shows_that_the_rows_are_frames(telling):
    table = by_star()
    table["mjd"] = 60000 + np.arange(6) / 100
    del table["Label", "EXPTIME" if telling == "mjd" else "mjd"]
    table.rename_columns(table.colnames, [re.sub("_[TC]", "_star", n) for n in table.colnames])
    line, has_doubt = advice(table)
    assert 'source: "*", exposure: "ROW_NUMBER"' in line
    assert not has_doubt


def test_the_advice_says_so_where_nothing_tells_stars_from_frames():
    table = by_frame()
    assert not advice(table)[1]
    del table["star"]
    line, has_doubt = advice(table)
    assert 'source: "ROW_NUMBER", exposure: "*"' in line
    assert has_doubt


def test_the_advice_keeps_brackets_whole():
    table = by_star()
    table.rename_columns(table.colnames, [n.replace("FITS", "IJ") for n in table.colnames])
    line = advice(table)[0]
    assert 'x: "X(IJ)_*", y: "Y(IJ)_*"' in line
    assert_fits_the_survey("t.csv", settings=[f"table.columns={line}"])


@pytest.mark.slow
def test_a_stars_file_in_several_folders_is_told_of_and_can_be_joined():
    for night in (0, 1):
        Path(f"curves/n{night}").mkdir(parents=True)
        for n, rows in enumerate(LONG.group_by("source").groups):
            save(rows[ROLES[1:]][night::2], f"curves/n{night}/star{n}.csv")
    said = fit("curves", settings=["table.columns.source={header: FILE_NAME}"])[1]
    assert "set table.columns.source: {header: BASE_NAME}" in said
    joined = ["table.columns.source={header: BASE_NAME}"]
    assert "several folders" not in assert_fits_the_survey("curves", settings=joined)


def test_zero_points_without_an_exposure_ask_for_one():
    settings = [*SETTINGS, "fit.zero_points=exposure"]
    said = refusal("fit", save(LONG[ROLES[:1] + ROLES[2:]]), settings=settings)
    assert "--set table.columns.exposure=COLUMN" in said
    unnamed = BY_FRAME.replace('exposure: "*", ', "")
    said = refusal("fit", save(by_frame()), settings=[*settings, unnamed])
    assert 'exposure: COLUMN   # or "*"' in said
