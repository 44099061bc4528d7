"""table.define and table.select."""

import numpy as np
import pytest
from helpers import refusal, save
from numpy.testing import assert_array_equal
from table_samples import piece_of, pieces, small

COLUMNS = {
    "a": [1.0, 4.0, np.nan],
    "FLAGS": [0, 6, 1],
    "band": ["g", "r", "g"],
    "date-obs": [1, 2, 3],
    "gaia": [2**62 + 1, 2**62 + 2, 2**62 + 3],
    "star": [True, False, True],
}


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("-a ** 2 / 2 + sqrt(a)", [0.5, -6, np.nan]),
        ("(flags & 4) == 0", [1, 0, 1]),
        ("FLAGS >> 1 | 8", [8, 11, 8]),
        ("not a > 2", [1, 0, np.nan]),
        ("a > 2 or star", [1, 1, 1]),
        ("a > 0 and ~star", [0, 1, 0]),
        ("0 < a <= 1", [1, 0, np.nan]),
        ("band == 'g'", [1, 0, 1]),
        ("band not in ('r', 'i')", [1, 0, 1]),
        ("where(isfinite(a), max(a, 2), `date-obs`)", [2, 4, 3]),
        (f"gaia == {2**62 + 2}", [0, 1, 0]),
        ("gaia % 10 // FLAGS", [np.nan, 1, 7]),
        ("9 ** 9 ** 9 ** 9 > 1", [1, 1, 1]),
    ],
)
def test_expressions_have_the_same_values_in_text_and_in_memory(text, expected):
    options = {"define": {"new": text}, "keep_unused": True}
    table = small(**COLUMNS)
    for piece in (piece_of(table, **options), *pieces(save(table), **options)):
        assert_array_equal(piece.unused["new"], expected)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("__import__('os').getcwd()", "only columns"),
        ("a.real > 0", "only columns"),
        ("[a for a in a]", "only columns"),
        ("open('t')", "no function 'open'"),
        ("a ^ 2 > 1", "**"),
        ("a > 1 & FLAGS < 2", "`and`"),
        ("a >", "not an expression"),
        ("-" * 500 + "a", "nested"),
        ("a+" * 1001 + "a", "longer"),
        ("band * 1000 == 1", "text such as 'g'"),
        ("a / 3 & 1 == 0", "whole numbers"),
        ("FLAGS & 4", "not a condition"),
        ("FLAG == 0", "did you mean 'FLAGS'"),
    ],
    ids=lambda value: value[:12],
)
def test_an_expression_is_only_data(text, message):
    setting = f'table.select="{text}"'
    assert message in refusal("fit", save(small(**COLUMNS)), settings=[setting])
