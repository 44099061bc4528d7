"""One table in every format: the same fit from each, and the same table back from `apply`."""

import gzip
import warnings
from pathlib import Path

import h5py
import numpy as np
import pyarrow as pa
import pytest
from astropy.io import fits
from astropy.io.misc.yaml import load
from astropy.table import Column, MaskedColumn, Table
from astropy.time import Time
from astropy.utils import minversion
from helpers import refusal, run, save, write
from numpy.testing import assert_allclose, assert_array_equal
from pyarrow import parquet
from table_samples import BINARY_VOTABLE, ROLES, arrow, fit, frames, survey

from selfcal_cli.formats import readers
from selfcal_cli.formats.registry import format_of

SUFFIXES = [".csv", ".ecsv", ".fits", ".h5", ".vot", ".parquet"]
ADDED = ["response", "response_error", "calibrated", "calibrated_error"]
pytestmark = pytest.mark.filterwarnings("ignore::astropy.utils.exceptions.AstropyWarning")


def rich(seed):
    """A random table with units, masks, dates, vectors and metadata."""
    rng, rows = np.random.default_rng(seed), survey(seed, stars=20)
    length = len(rows)

    def masked(values, **about):
        mask = (rng.random(length) < 0.1) & (np.arange(length) > length // 2)
        return MaskedColumn(values, mask=mask, **about)

    table = rows["source", "exposure", "x", "y"]
    table["source"] += 2**60
    table["exptime"] = Column(rows["time"] / 60, unit="min", description="How long it lasted")
    table["flux"] = masked(rows["counts"] / rows["time"], unit="mJy")
    table["flux_err"] = Column(1000 * rows["error"] / rows["time"], unit="uJy")
    table["sky"] = Column(rng.random(length, np.float32), unit="ct / s")
    table["pixels"] = masked(rng.integers(-999, 999, length, np.int16))
    table["note"] = masked(["a, 'b'" + "c" * n for n in range(length)])
    table["is_star"] = rng.random(length) < 0.5
    table["apertures"] = Column(rng.random((length, 3)), unit="pix")
    table["date"] = Time(60000 + rng.integers(10**6, size=length) / 864, format="mjd")
    table.meta = {"NIGHT": int(rng.integers(99)), "SITE": "A hill", "setup": {"gain": [1.5, 2]}}
    return table


def written(table, suffix):
    """By astropy, in the nearest form that the format has."""
    table, path = table.copy(), Path(f"in{suffix}")
    if suffix in (".csv", ".vot"):
        table["date"] = table["date"].isot
    if suffix == ".csv":
        del table["apertures"]
        for name in ("exptime", "flux", "flux_err"):
            table.rename_column(name, f"{name} [{table[name].unit}]")
    options = {".h5": {"path": "a/b", "serialize_meta": True}, ".vot": BINARY_VOTABLE}
    if suffix == ".vot" and not minversion("astropy", "7"):  # it cannot write masked integers
        table["pixels"] = table["pixels"].astype(float)
    table.write(str(path), **options.get(suffix, {}))
    return path


def read(path):
    """By astropy, which would need pandas for Parquet."""
    if path.suffix != ".parquet":
        return Table.read(path)
    rows = parquet.read_table(path)
    description = load(rows.schema.metadata[b"table_meta_yaml"].decode())
    table = Table(meta=dict(description["meta"]))
    for entry in description["datatype"]:
        column = rows[entry["name"]]
        filled = column.fill_null(column.drop_null()[0]) if column.null_count else column
        values = np.array(
            filled.to_pylist(), None if entry["datatype"] == "string" else entry["datatype"]
        )
        table[entry["name"]] = MaskedColumn(values, unit=entry.get("unit"))
        table[entry["name"]].mask[column.is_null().to_numpy()] = True
    return table


def assert_same_column(new, old):
    if isinstance(old, Time):
        assert (new == old).all()
        return
    text = old.dtype.kind in "SUO"
    assert new.unit == old.unit
    assert new.dtype.kind in "SUO" if text else new.dtype.name == old.dtype.name
    gone = [np.ma.getmaskarray(c) | (np.asarray(c).astype(str) == "") for c in (new, old)]
    assert_array_equal(*gone)
    assert_array_equal(*(np.asarray(c, str if text else None)[~gone[0]] for c in (new, old)))


@pytest.fixture
def small_pieces(monkeypatch):
    monkeypatch.setattr("selfcal_cli.formats.table.PIECE_ROWS", 50)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(2))
@pytest.mark.usefixtures("small_pieces")
def test_every_format_gives_the_same_fit_and_comes_back(seed):
    table = rich(seed)
    good = survey(seed, stars=20)[~table["flux"].mask]
    expected, paths = fit(save(good))[0], [written(table, suffix) for suffix in SUFFIXES]
    for path in paths:
        assert fit(path)[0] == pytest.approx(expected, abs=1e-8), path
    assert "does not keep" not in run("apply", "fit.h5", *paths, "-o", "out").stderr
    response = read(Path("out/in.ecsv"))["response"]
    for path in paths:
        old, new = read(path), read("out" / path)
        assert new.colnames == old.colnames + ADDED
        assert {k: v for k, v in new.meta.items() if "SUM" not in k} == dict(old.meta)
        for name in old.colnames:
            assert_same_column(new[name], old[name])
        assert_allclose(new["response"], response)
        assert path.suffix == ".csv" or new["calibrated"].unit == "mJy"


@pytest.mark.slow
@pytest.mark.parametrize("suffix", SUFFIXES)
@pytest.mark.usefixtures("small_pieces")
def test_another_format_keeps_what_it_can_and_names_the_rest(suffix):
    table = rich(2)
    source = written(table, ".h5" if suffix == ".ecsv" else ".ecsv")
    expected = fit(source)[0]
    said = run("apply", "fit.h5", source, "-o", f"out{suffix}").stderr
    new = read(Path(f"out{suffix}"))
    if suffix == ".csv":
        assert all(word in said for word in ("units", "metadata", "apertures"))
        assert_array_equal(new["apertures[2]"], table["apertures"][:, 2])
        assert abs(Time(new["date"]) - table["date"]).sec.max() < 1e-6
        return
    for name in table.colnames[:-1]:
        assert_same_column(new[name], table[name])
    ours = readers.read_table(Path(f"out{suffix}"), bool)
    assert_allclose(ours.columns["date"].dates(), table["date"].mjd, rtol=0, atol=1e-10)
    assert fit(f"out{suffix}")[0] == pytest.approx(expected)
    if suffix == ".vot":
        assert "dates in 'date'" in said
        assert "nested metadata" in said
    else:
        assert "does not keep" not in said
        if suffix == ".fits" and not minversion("astropy", "7"):
            del table.meta["setup"]  # it is in the file, where that astropy does not look
        assert {key: new.meta[key] for key in table.meta} == table.meta


@pytest.mark.slow
@pytest.mark.parametrize("suffix", SUFFIXES)
@pytest.mark.usefixtures("small_pieces")
def test_arrows_own_types_and_nulls(suffix):
    table = survey(stars=20)[ROLES]
    last = np.arange(len(table)) == len(table) - 1
    more = {
        "gaia": pa.array(2**62 + np.arange(len(table)), mask=last),
        "small": pa.array(np.full(len(table), -3, np.int8)),
        "good": pa.array(~last, mask=last),
        "band": pa.array(["é"] * len(table), mask=last).dictionary_encode(),
        "date": pa.array(np.full(len(table), "2023-02-25T12", "datetime64[us]"), mask=last),
        "peaks": pa.array([[1.5] * (n % 3) for n in range(len(table))]),
    }
    fit(arrow("t.parquet", dict(table.columns) | more, units={"counts": "electron"}))
    run("apply", "fit.h5", "t.parquet", "-o", f"out{suffix}")
    if suffix == ".parquet":
        before = parquet.read_table("t.parquet")
        assert parquet.read_table("out.parquet").select(before.column_names).equals(before)
    out = readers.read_table(Path(f"out{suffix}"), ROLES.__contains__)
    assert_array_equal(out.columns["date"].dates(), np.where(last, np.nan, 60000.5))
    assert_array_equal(out.columns["small"].numbers(), -3)
    assert_array_equal(out.columns["gaia"].labels()[0][:-1], 2**62 + np.arange(len(table) - 1))
    assert out.columns["band"].labels()[0][0] == "é".encode()
    for name in ("gaia", "good", "band"):
        assert_array_equal(out.columns[name].labels()[1], last, name)
    assert suffix == ".csv" or out.columns["calibrated"].unit == "electron"


@pytest.mark.usefixtures("small_pieces")
def test_a_texts_types_are_those_of_all_its_rows():
    fit(save(survey()))
    rows = ["1,1,5,5,5"] * 60 + ["1,1,5.5,007,"]
    run("apply", "fit.h5", write("t.csv", "\n".join(["x,y,a,b,c", *rows])), "-o", "out.fits")
    out = Table.read("out.fits")
    assert (out["a"][-1], out["b"][-1], out["c"][0], out["c"].mask[-1]) == (5.5, "007", 5, True)


@pytest.mark.parametrize(
    ("source", "output"),
    [("t.fits", "out.h5"), ("t.parquet", "out.fits"), ("t.fits", "out.parquet")],
)
@pytest.mark.usefixtures("small_pieces")
def test_masked_times_and_matrices_pass_between_formats(source, output):
    table = survey(stars=20)[ROLES]
    days = np.ma.masked_equal(60000.25 + np.arange(len(table)), 60003.25)
    table["date"], table["moments"] = Time(days, format="mjd"), np.ones((len(table), 2, 2))
    fit(save(table, source))
    run("apply", "fit.h5", source, "-o", output)
    out = readers.read_table(Path(output), bool)
    assert_array_equal(out.columns["date"].dates(), days.filled(np.nan))
    assert out.columns["moments"].shape == table["moments"].shape


def test_a_folder_gets_each_text_in_its_own_style():
    fit(save(survey()))
    texts = {
        "a.csv": "# Night 3\nx;y;counts\n1024;1024;2,5\n",
        "b.cat": "#   1 X_IMAGE  Along x [pixel]\n#   2 Y_IMAGE\n#   3 FLUX\n  1024 1024 2.5\n",
        "c.tbl": "\\a = 1\n|     x|     y|counts|\n|double|double|double|\n   1024   1024    2.5\n",
        "d.txt": 'x y name counts\n1024  1024 "" 2.5\n',
    }
    Path("e.csv.gz").write_bytes(gzip.compress(texts["a.csv"].encode()))
    names = [write(*item) for item in texts.items()] + ["e.csv.gz"]
    assert "skipped" in run("apply", "fit.h5", *names, write("f.csv", ""), "-o", "out").stderr
    assert sorted(path.name for path in Path("out").iterdir()) == names
    for name in names:
        table = readers.read_table(Path("out", name), ROLES.__contains__)
        assert format_of(Path("out", name)) == format_of(Path(name))
        assert_allclose(table.columns["calibrated"].numbers(), 2.5)
    assert Path("out/a.csv").read_text().startswith("# Night 3\nx;y;counts;response;")
    assert gzip.decompress(Path("out/e.csv.gz").read_bytes()) == Path("out/a.csv").read_bytes()


def test_one_bad_file_among_many_leaves_nothing():
    fit(save(survey()))
    bad = write("bad.csv", "x,y\n1,1\n1,many\n")
    assert "line 3" in refusal("apply", "fit.h5", "stars.csv", bad, "-o", "new/folder")
    assert "folder" in refusal("apply", "fit.h5", "stars.csv", bad, "-o", "out.csv")
    assert "also an input" in refusal("apply", "fit.h5", "stars.csv", bad, "-o", ".", "--force")


def test_hdf5_keeps_its_other_objects_and_takes_no_lock(monkeypatch):
    with h5py.File("t.h5", "w") as file:
        file.attrs["backend"], file["images/flat"] = "A hill", np.eye(3)
        for number, rows in enumerate(frames(survey()[ROLES])):
            file[f"records/{number}"] = rows.as_array()
            file[f"records/{number}"].attrs["night"] = number
        for name, column in survey(1)[ROLES].columns.items():
            file[f"columns/{name}"] = column + 100 * (name in ("source", "exposure"))
    fit("t.h5", settings=["table.path=all"])
    locks, opener = [], h5py.File.__init__

    def watched(self, name, *arguments, **options):
        locks.extend([options.get("locking")] if isinstance(name, str | Path) else [])
        opener(self, name, *arguments, **options)

    with monkeypatch.context() as patch:
        patch.setattr(h5py.File, "__init__", watched)
        run("apply", "fit.h5", "t.h5", "-o", "out.h5")
    assert set(locks) == {False}
    with h5py.File("out.h5") as file:
        assert (file.attrs["backend"], file["records/2"].attrs["night"]) == ("A hill", 2)
        assert_array_equal(file["images/flat"], np.eye(3))
        for table in (file["columns"], file["records/2"]):
            assert_allclose(table["calibrated"][:], table["counts"][:] / table["response"][:])


@pytest.mark.parametrize("kind", [fits.BinTableHDU, fits.TableHDU])
def test_fits_with_a_heap_or_in_ascii(kind):
    fit(save(survey()))
    columns = [fits.Column(name, "E", array=[1024.0, 1024.0]) for name in "xy"]
    if kind is fits.BinTableHDU:
        columns.append(fits.Column("peaks", "PJ()", array=[[1], [2, 3]]))
    kind.from_columns(columns, name="STARS").writeto("t.fits")
    run("apply", "fit.h5", "t.fits", "-o", "out.fits")
    with warnings.catch_warnings(action="error"), fits.open("out.fits", checksum=True) as hdus:
        assert_allclose(hdus["STARS"].data["response"], 1)
        assert kind is fits.TableHDU or list(hdus[1].data["peaks"][1]) == [2, 3]


def test_definitions_are_used_and_not_written_and_every_row_is_calibrated():
    table = survey()["source", "x", "y", "time", "counts", "error"]
    table["snr"] = table["counts"] / table["error"]
    del table["error"]
    fit(save(table), settings=["table.define={sigma: counts / snr}", "table.select=source > 1"])
    run("apply", "fit.h5", "stars.csv", "-o", "out.csv")
    out = Table.read("out.csv")
    assert out.colnames == table.colnames + ADDED
    relative = np.hypot(1 / out["snr"], out["response_error"] / out["response"])
    assert_allclose(out["calibrated_error"], out["calibrated"] * relative)
