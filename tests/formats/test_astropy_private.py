"""Astropy may change its private names in any release. These tests then say which one broke."""

import io

from astropy.io import votable
from astropy.table import Table, represent_mixins_as_columns
from astropy.time import Time

from selfcal_cli.formats import astropy_private


def test_objects_are_rebuilt_from_their_columns():
    dates = Time([60000.25, 60001.5], format="mjd")
    parts = represent_mixins_as_columns(Table({"date": dates}))
    assert parts.colnames == ["date.jd1", "date.jd2"]
    assert (astropy_private.rebuild_objects(parts)["date"] == dates).all()


def test_a_votable_is_written_without_the_writer_in_c(monkeypatch):
    monkeypatch.setattr(votable.tree, "tablewriter", None)  # any use of it would fail
    stream = io.BytesIO()
    astropy_private.write_votable(votable.from_table(Table({"flux": [1.5, 2.5]})), stream)
    stream.seek(0)
    assert list(votable.parse_single_table(stream).array["flux"]) == [1.5, 2.5]
