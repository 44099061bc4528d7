"""A property: tables with awkward names, cells, nulls and widths come back from `apply` unchanged.

Each form has a writer and a reader that are not ours.
"""

import csv
import re
from functools import partial
from pathlib import Path
from xml.etree import ElementTree
from xml.sax.saxutils import escape, quoteattr

import h5py
import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from astropy.table import MaskedColumn, Table
from astropy.utils import minversion
from helpers import run, save, write
from numpy.testing import assert_allclose
from pyarrow import parquet
from table_samples import SETTINGS, survey

pytestmark = pytest.mark.filterwarnings("ignore")

SEEDS = range(4)
ROWS = 14
ADDED = ["response", "response_error", "calibrated", "calibrated_error"]
NAMES = [
    "a b",
    "B-V",
    '5"',
    "it's",
    "a,b",
    "n#",
    "µ",
    "{k}: v",
    "a.b",
    "1",
    "null",
    "L" * 60,
    "<&>",
]
WORDS = [
    *("a b", 'say "hi"', '5"', '"', "it's", "a,b", "a;b|c", "no #1", "007", "1e5", "é µ", "<a&b>"),
    *("back\\slash", "w" * 70, " padded ", "tab\there", "two\nlines", "a\n# b\n\nc", "null"),
]
INTEGERS = [0, -1, 7, 2**53 + 1, 2**63 - 1, -(2**63) + 1]
FLOATS = [0.1 + 0.2, 1e-300, -1.7976931348623157e308, 5.0, 123456789.12345679, -2.5e-7]


def awkward(seed, names=".*", words=".*"):
    """Columns as lists, with None for null. The patterns say what the form can hold."""
    rng = np.random.default_rng(seed)

    def drawn(choices):
        picks = rng.permutation(np.resize(rng.permutation(len(choices)), ROWS))
        return [None if rng.random() < 0.2 else choices[pick] for pick in picks]

    titles = rng.permutation([name for name in NAMES if re.fullmatch(names, name)]).tolist()
    texts = [word for word in WORDS if re.fullmatch(words, word, re.DOTALL)]
    columns = {role: rng.uniform(100, 1900, ROWS).tolist() for role in ("x", "y", "counts")}
    kinds = [texts, INTEGERS, FLOATS, texts]
    columns |= {title: drawn(kind) for title, kind in zip(titles, kinds, strict=False)}
    return {str(name): columns[name] for name in rng.permutation(list(columns))}


def kind_of(values):
    return type(next(value for value in values if value is not None))


def as_astropy(columns):
    table = Table()
    for name, values in columns.items():
        blank = kind_of(values)()
        filled = [blank if value is None else value for value in values]
        table[name] = MaskedColumn(filled, mask=[value is None for value in values])
    return table


def plain(value):
    """One spelling for text, and None for each format's null."""
    value = value.decode() if isinstance(value, bytes) else value
    return None if value is pd.NA or value != value or value == "" else value


def by_astropy(path, **options):
    table = Table.read(path, **options)
    return {name: [plain(value) for value in table[name].tolist()] for name in table.colnames}


def write_delimited(path, columns, **style):
    with open(path, "w", newline="", encoding="utf-8") as stream:
        csv.writer(stream, **style).writerows([columns, *zip(*columns.values(), strict=True)])


def read_delimited(path, **style):
    with open(path, newline="", encoding="utf-8") as stream:
        names, *rows = csv.reader(stream, **style)
    return dict(zip(names, map(list, zip(*rows, strict=True)), strict=True))


def write_as_r(path, columns):
    """As write.table: row names that the header leaves out, and a backslash before a quote."""

    def cell(value):
        if isinstance(value, str):
            return '"' + value.replace('"', '\\"') + '"'
        return "NA" if value is None else repr(value)

    rows = [(str(n), *row) for n, row in enumerate(zip(*columns.values(), strict=True), 1)]
    write(path, "".join(" ".join(map(cell, row)) + "\n" for row in [columns, *rows]))


def read_as_r(path):
    style = {"escapechar": "\\", "doublequote": False, "keep_default_na": False}
    frame = pd.read_csv(path, sep=" ", dtype=str, **style)
    return {"row": list(frame.index)} | frame.to_dict("list")


def write_ecsv(path, columns, **options):
    as_astropy(columns).write(path, format="ascii.ecsv", **options)


def write_ecsv_by_hand(path, columns, layout):
    """Other writers lay the YAML out otherwise, and quote only the cells that must be."""
    types = {str: "string", int: "int64", float: "float64"}
    entries = [
        (name.replace("'", "''"), types[kind_of(values)]) for name, values in columns.items()
    ]
    if layout == "flow":
        listed = ", ".join(f"{{name: '{name}', datatype: {kind}}}" for name, kind in entries)
        header = ["meta: {datatype: [1]}", f"datatype: [{listed}]"]
    else:
        header = ["datatype:"]
        for name, kind in entries:
            header += ["  -", f"    name: '{name}'", f"    datatype: {kind}"]

    def cell(value):
        text = "" if value is None else str(value)
        return '"' + text.replace('"', '""') + '"' if re.search(r'^"|[,\n]', text) else text

    lines = [f"# {line}" for line in ["%ECSV 1.0", "---", *header, "delimiter: ','"]]
    lines += [",".join(map(cell, row)) for row in [columns, *zip(*columns.values(), strict=True)]]
    write(path, "\n".join(lines))


def write_ipac(path, columns, width):
    """A cell that is wider than `width` overruns its column."""
    types = {str: "char", int: "long", float: "double"}
    heading = [columns, [types[kind_of(values)] for values in columns.values()]]
    heading += [[""] * len(columns), ["null"] * len(columns)]
    lines = ["|" + "|".join(f"{cell:>{width}}" for cell in row) + "|" for row in heading]
    for row in zip(*columns.values(), strict=True):
        lines.append("".join(f" {'null' if cell is None else cell!s:>{width}}" for cell in row))
    write(path, "\n".join(["\\night = 3", *lines]) + "\n")


def write_ascii_head(path, columns):
    names = [f"{name}_IMAGE" if name in "xy" else name for name in columns]
    lines = [f"# {number:3} {name.upper()}" for number, name in enumerate(names, 1)]
    for row in zip(*columns.values(), strict=True):
        lines.append(" ".join(f"{99 if cell is None else cell!s:>8}" for cell in row))
    write(path, "\n".join(lines) + "\n")


def write_votable(path, columns):
    """Every field is declared narrower than its cells, and with few digits."""
    types = {str: 'char" arraysize="3', int: 'long" width="2', float: 'double" precision="F1'}
    fields = [
        f'<FIELD name={quoteattr(name)} datatype="{types[kind_of(values)]}"/>'
        for name, values in columns.items()
    ]
    rows = [
        "".join("<TD/>" if cell is None else f"<TD>{escape(str(cell))}</TD>" for cell in row)
        for row in zip(*columns.values(), strict=True)
    ]
    data = f"<DATA><TABLEDATA><TR>{'</TR><TR>'.join(rows)}</TR></TABLEDATA></DATA>"
    table = f"<RESOURCE><TABLE>{''.join(fields)}{data}</TABLE></RESOURCE>"
    write(path, f'<?xml version="1.0"?>\n<VOTABLE version="1.4">{table}</VOTABLE>')


def read_votable(path):
    root = ElementTree.parse(path)
    rows = [[cell.text for cell in row] for row in root.iterfind(".//{*}TR")]
    names = [field.get("name") for field in root.iterfind(".//{*}FIELD")]
    return dict(zip(names, map(list, zip(*rows, strict=True)), strict=True))


def write_binary_votable(path, columns):
    table = as_astropy({k: v for k, v in columns.items() if kind_of(v) is not int})
    table["x"].format = ".1f"
    table.write(path, format="votable", tabledata_format="binary2")


def write_fits(path, columns):
    table = as_astropy(columns)
    table["counts"].format = ".1f"
    table.write(path)


def write_records(path, columns):
    table = as_astropy(columns)
    table.convert_unicode_to_bytestring()
    table.write(path, path="stars", serialize_meta=True)


def write_group(path, columns):
    with h5py.File(path, "w") as file:
        for name, column in as_astropy(columns).filled().columns.items():
            is_text = column.dtype.kind == "U"
            file[f"stars/{name}"] = np.array(
                column.tolist(), h5py.string_dtype() if is_text else None
            )


def read_group(path):
    with h5py.File(path) as file:
        return {name: dataset[()].tolist() for name, dataset in file["stars"].items()}


def write_pandas(path, columns, **options):
    frame = pd.DataFrame(columns, index=pd.Index(np.arange(ROWS) * 3, name="row"))
    frame.to_hdf(path, key="stars", format="table", **options)


def read_pandas(path):
    frame = pd.read_hdf(path).reset_index()
    return {name: [plain(value) for value in frame[name].tolist()] for name in frame}


def write_parquet(path, columns):
    parquet.write_table(pa.table(columns), path, data_page_size=1, write_batch_size=1)


def read_parquet(path):
    return parquet.read_table(path).to_pydict()


def delimited(name, **style):
    return name, partial(write_delimited, **style), partial(read_delimited, **style), {}


ASCII = "[ -~]*"
# With astropy 6, binary rows come back as XML, which has no spaces around a text.
BINARY_WORDS = ".*" if minversion("astropy", "7") else "(?! ).*"
BY_NAMES = partial(by_astropy, use_names_over_ids=True)
# For each form: a file's name, its writer, its reader, and what it can hold.
FORMS = {
    "csv": delimited("t.csv"),
    "csv, all quoted": delimited("t.csv", quoting=csv.QUOTE_ALL),
    "tsv": delimited("t.tsv", delimiter="\t"),
    "semicolons": delimited("t.txt", delimiter=";"),
    "R": ("t.txt", write_as_r, read_as_r, {"words": r"[^\\\t\n]*"}),
    "ecsv": ("t.ecsv", write_ecsv, by_astropy, {}),
    "ecsv, commas": ("t.ecsv", partial(write_ecsv, delimiter=","), by_astropy, {}),
    "ecsv, flow": ("t.ecsv", partial(write_ecsv_by_hand, layout="flow"), by_astropy, {}),
    "ecsv, block": ("t.ecsv", partial(write_ecsv_by_hand, layout="block"), by_astropy, {}),
    "ipac": (
        "t.tbl",
        partial(write_ipac, width=75),
        partial(by_astropy, format="ascii.ipac"),
        {"words": r"[^\t\n|]*"},
    ),
    "ascii_head": (
        "t.cat",
        write_ascii_head,
        partial(by_astropy, format="ascii.sextractor"),
        {"names": "null|L+", "words": r'[^\s"]*'},
    ),
    "votable": ("t.vot", write_votable, read_votable, {}),
    "votable, binary": ("t.vot", write_binary_votable, BY_NAMES, {"words": BINARY_WORDS}),
    "fits": ("t.fits", write_fits, by_astropy, {"names": ASCII, "words": ASCII}),
    "hdf5, records": ("t.h5", write_records, by_astropy, {}),
    "hdf5, group": ("t.h5", write_group, read_group, {}),
    "pandas": ("t.h5", write_pandas, read_pandas, {}),
    "pandas, data columns": ("t.h5", partial(write_pandas, data_columns=True), read_pandas, {}),
    "parquet": ("t.parquet", write_parquet, read_parquet, {}),
}


@pytest.fixture(scope="module")
def result(tmp_path_factory):
    folder = tmp_path_factory.mktemp("fit")
    run("fit", save(survey(), folder / "stars.csv"), "-o", folder / "fit.h5", settings=SETTINGS)
    return folder / "fit.h5"


@pytest.fixture(autouse=True)
def _small_pieces(monkeypatch):
    monkeypatch.setattr("selfcal_cli.formats.table.PIECE_ROWS", 8)


def assert_calibrated(found, columns):
    """The new values stand in the rows that they belong to."""
    calibrated, response = (np.array(found[name], float) for name in ("calibrated", "response"))
    assert_allclose(calibrated * response, columns["counts"], rtol=1e-14)


@pytest.mark.parametrize("form", FORMS)
def test_a_table_comes_back_equal_in_its_own_form(result, form):
    name, writer, reader, limits = FORMS[form]
    tables = {Path(f"{seed}{name}"): awkward(seed, **limits) for seed in SEEDS}
    for path, columns in tables.items():
        writer(str(path), columns)
    assert "does not keep" not in run("apply", result, *tables, "-o", "out").stderr
    for path, columns in tables.items():
        before, after = reader(path), reader("out" / path)
        assert_calibrated(after, columns)
        assert sorted(after) == sorted([*before, *ADDED])
        assert [item for item in after.items() if item[0] not in ADDED] == list(before.items())


def test_ipac_cells_that_overrun_their_columns_come_back_whole(result):
    for seed in SEEDS:
        columns = awkward(seed, names="B-V|null|a.b|1", words=r"(?!null)[^\s|]*")
        write_ipac("t.tbl", columns, width=7)
        run("apply", result, "t.tbl", "-o", "out.tbl", "--force")
        after = by_astropy("out.tbl", format="ascii.ipac")
        assert_calibrated(after, columns)
        assert {name: after[name] for name in columns} == columns


# For each format that we write: its reader, and the texts that this reader gives back.
TARGETS = {
    ".csv": (read_delimited, ".*"),
    ".tsv": (partial(read_delimited, delimiter="\t"), ".*"),
    ".ecsv": (by_astropy, r"(?! )[^\n]*"),
    ".fits": (by_astropy, "(?! )" + ASCII),
    ".h5": (by_astropy, ".*"),
    ".vot": (read_votable, ".*"),
    ".parquet": (read_parquet, ".*"),
}


@pytest.mark.slow
@pytest.mark.parametrize("suffix", TARGETS)
@pytest.mark.parametrize("form", ["parquet", "csv", "votable"])
def test_a_table_comes_back_equal_in_another_format(result, form, suffix):
    (name, writer, *_), (reader, words) = FORMS[form], TARGETS[suffix]
    if form != "parquet":  # these are read without the spaces around a cell
        words = "(?! )" + words
    for seed in SEEDS[:2]:
        columns = awkward(seed, names=ASCII if suffix == ".fits" else ".*", words=words)
        writer(name, columns)
        run("apply", result, name, "-o", f"out{suffix}", "--force")
        after = reader(f"out{suffix}")
        assert list(after) == [*columns, *ADDED]
        assert_calibrated(after, columns)
        for title, values in columns.items():
            found = [plain(value) for value in after[title]]
            if reader in (by_astropy, read_parquet):
                assert kind_of(found) is kind_of(values)
            assert [None if v is None else kind_of(values)(v) for v in found] == values
