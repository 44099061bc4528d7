"""Ids and values that the catalogue as a whole contradicts."""

import numpy as np
import pytest
from helpers import refusal, run, save, stars, summary
from numpy.testing import assert_allclose

import selfcal_cli


def numbered_in_each_frame():
    table = stars(sky__sources_per_field=60)
    table["ra"], table["dec"] = table["source"] % 23 / 100, table["source"] // 23 / 100
    table.sort(["exposure", "counts"])
    table["id"] = 1 + np.arange(len(table)) - np.searchsorted(table["exposure"], table["exposure"])
    del table["source"]
    return table


def test_ids_that_restart_in_each_frame_are_refused():
    table = numbered_in_each_frame()
    said = refusal("fit", save(table), settings=["table.columns.source=id"])
    assert "far apart on the sky" in said
    assert "match_radius" in said
    run("fit", "stars.csv", "--strict", settings=["table.match_radius=1"])
    del table["ra", "dec"]
    assert "only count the rows" in refusal("fit", save(table), "-o", "other.h5")


@pytest.mark.parametrize("order", [1, -1])
def test_ids_that_count_on_through_an_exposures_chips_are_refused(order):
    table = numbered_in_each_frame()
    del table["ra", "dec"]
    chips = [
        save(rows[half], f"{rows['exposure'][0]}-{number}.csv")
        for rows in table.group_by("exposure").groups
        for number, half in enumerate([slice(8), slice(8, None)])
    ]
    assert "only count the rows" in refusal("fit", *chips[::order])


def test_the_same_list_in_every_frame_is_no_running_number():
    table = stars(
        exposures={"half_width": 0.3, "roll": 180}, sky={"sources": 30, "half_width": 0.35}
    )
    table.sort(["exposure", "source"])
    assert summary("fit", save(table), settings=["fit.degree=1"])[0]["sources"] == 30


@pytest.mark.parametrize("mark", [-1, 0, "none found"])
def test_an_id_that_unmatched_rows_share_is_left_out(mark):
    table = stars(sky__sources_per_field=60)
    table["source"] = (table["source"] + 1).astype(type(mark))
    unmatched = np.arange(len(table)) % 9 == 0
    expected = selfcal_cli.fit(table[~unmatched])
    table["source"] = np.where(unmatched, mark, table["source"])
    result = selfcal_cli.fit(table)
    assert_allclose(result.coefficients, expected.coefficients, atol=1e-9)
    assert any(f"the id {mark} in 'source' is shared" in text for text in result.messages)


def test_one_id_for_every_row_is_refused():
    table = stars()
    del table["source"]
    table["object"] = "M67"
    assert "are all the same" in refusal("fit", save(table))


def test_pooled_filters_are_told():
    table = stars()
    table["filter"] = np.where(table["exposure"] % 2, "r", "i")
    assert "set fit.by: filter" in run("fit", save(table), settings=["fit.degree=2"]).stderr
    assert (
        "pooled"
        not in run("fit", "stars.csv", "--force", settings=["fit={degree: 2, by: filter}"]).stderr
    )
