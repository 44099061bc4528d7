"""DAOPHOT's own text files."""

from pathlib import Path

import numpy as np
import pytest
from helpers import save, write
from numpy.testing import assert_allclose
from table_samples import (
    ROLES,
    TO_MAGNITUDES,
    fit,
    frames,
    pieces,
    survey,
)

from selfcal_cli.formats import readers

pytestmark = pytest.mark.filterwarnings("ignore::astropy.utils.exceptions.AstropyWarning")

TABLE = survey()[ROLES]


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
