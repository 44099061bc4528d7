"""Wide tables whose cells have more words that we know than their header has."""

from pathlib import Path

import pytest
from helpers import save, write
from numpy.testing import assert_allclose
from table_samples import fit, survey

from selfcal_cli.columns.roles import is_known
from selfcal_cli.formats.readers import read_table

WIDE = '{source: name, exposure: "*", x: "x_*", y: "y_*", counts: "counts_*"}'


@pytest.mark.slow
@pytest.mark.parametrize("delimiter", [",", ";", "\t", "|", ", "])
@pytest.mark.parametrize(
    ("name", "note"),
    [("Star {}", "comparison star"), ("Object {} A", "bad image of a star"), ("{}", "a star")],
)
def test_a_wide_table_with_spaces_in_its_cells(delimiter, name, note):
    table = survey()
    wide = table.to_pandas().pivot(
        index="source", columns="exposure", values=["x", "y", "time", "counts", "error"]
    )
    rows = [["name", *(f"{quantity}_{frame}" for quantity, frame in wide.columns), "role"]]
    rows += [[name.format(star), *map(str, row), note] for star, row in wide.iterrows()]
    path = write("wide.txt", "".join(delimiter.join(row) + "\n" for row in rows))
    found = fit(path, settings=[f"table.columns={WIDE}"])[0]
    assert_allclose(found, fit(save(table))[0], atol=1e-9)


@pytest.mark.parametrize("above", ["", "# M67\n", "Stars of M67\n"])
@pytest.mark.parametrize(
    ("header", "row"),
    [
        ("name,x_1,y_1,role", "Star 7,,,comparison star"),
        ("name,x_1,y_1,role", "Star 7,1.5,2.5,a;star;bad;b"),
        ("name,x_1,y_1,kind,quality", "S7,1.5,2.5,star,bad"),
        ("star name,x_1,y_1,comparison star", "Star 7,1.5,2.5,not used"),
    ],
)
def test_no_row_is_taken_for_the_header(above, header, row):
    path = Path(write("t.csv", f"{above}{header}\n" + f"{row}\n" * 8))
    table = read_table(path, lambda name: is_known(name, {}))
    assert (list(table.columns), len(table)) == (header.split(","), 8)
