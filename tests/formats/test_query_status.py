"""VOTables in which an archive says that its answer is not whole."""

from pathlib import Path

import pytest
from helpers import refusal, run, write
from table_samples import BINARY_VOTABLE, fit, survey

OK = '<INFO name="QUERY_STATUS" value="OK"/>'
OVERFLOW = '<INFO name="QUERY_STATUS" value="OVERFLOW"/>'
ERROR = '<INFO name="QUERY_STATUS" value="ERROR">Time limit\n exceeded</INFO>'


def answer(before, after, place="</RESOURCE>"):
    survey().write("t.vot", **BINARY_VOTABLE)
    text = Path("t.vot").read_text().replace("<TABLE>", f"{before}<TABLE>")
    return write("t.vot", text.replace(place, after + place))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("status", "cause"),
    [
        (OVERFLOW, "was cut off at a limit of rows (QUERY_STATUS is OVERFLOW)"),
        (ERROR, "failed (QUERY_STATUS is ERROR: 'Time limit exceeded')"),
    ],
    ids=["overflow", "error"],
)
@pytest.mark.parametrize("place", ["before", "</TABLE>", "</RESOURCE>", "</VOTABLE>"])
def test_an_answer_that_is_not_whole_is_told(status, cause, place):
    path = answer(status, OK) if place == "before" else answer(OK, status, place)
    warning = f"may lack rows, since its query {cause}"
    assert fit(path)[1].count(warning) == 1
    assert run("apply", "fit.h5", path, "-o", "out.vot").stderr.count(warning) == 1


def test_a_whole_answer_is_not():
    other = f"<RESOURCE>{OVERFLOW}</RESOURCE>"
    assert "QUERY_STATUS" not in fit(answer(OK, other, "</VOTABLE>"))[1]


def test_a_failure_without_a_table_gives_the_servers_reason():
    path = write("t.vot", f'<VOTABLE version="1.4"><RESOURCE>{ERROR}</RESOURCE></VOTABLE>')
    assert "holds no table, since its query failed" in refusal("fit", path)
    assert "Time limit exceeded" in refusal("fit", path)
