"""Fits of very many parameters: they converge, or are refused before they start."""

import pytest
from helpers import refusal, save, stars
from mosaic import Mosaic

from selfcal_cli.inference import fitting, memory


@pytest.mark.parametrize(("gigabytes", "has_way_out"), [(4, False), (8, True)])
def test_a_fit_beyond_the_memory_is_refused_with_its_size(gigabytes, has_way_out, monkeypatch):
    monkeypatch.setattr(memory, "usable_bytes", lambda: gigabytes * 1e9)
    said = refusal("fit", save(stars()), settings=["fit.terms.fine={cells: [120, 120]}"])
    assert "14,427 parameters need about 10.5 GB" in said
    assert ("fit.checks: false" in said) == has_way_out


def test_a_campaign_is_refused_too(monkeypatch):
    monkeypatch.setattr(memory, "usable_bytes", lambda: 4e9)
    for method in ("montecarlo", "forecast"):
        keys = ["fit.terms.fine={cells: [120, 120]}", "realizations=1", f"method={method}"]
        assert "need about 6.8 GB" in refusal("scan", "level1", "-j", 1, settings=keys)


def test_a_control_groups_limit_counts(tmp_path, monkeypatch):
    if not memory.Path("/proc/self/cgroup").exists():
        pytest.skip("only Linux has control groups")
    (tmp_path / "memory").mkdir()
    for name in ("memory.max", "memory/memory.limit_in_bytes"):
        (tmp_path / name).write_text("123456789\n")
    monkeypatch.setattr(memory, "CGROUPS", tmp_path)
    assert memory.usable_bytes() == 123456789


def test_a_start_from_the_plain_fit_leads_to_the_same_minimum(monkeypatch):
    mosaic = Mosaic(0, stars=600, ripples=0.003)
    keys = {"terms": {"fine": {"cells": [12, 12], "prior": 0.003}}, "zero_points": "exposure"}
    flat = mosaic.fit(checks=False, **keys)
    monkeypatch.setattr(fitting, "HUGE_PARAMETERS", 100)
    warm = mosaic.fit(checks=False, **keys)
    assert warm.chi2 == pytest.approx(flat.chi2, abs=0.1)
    (ours, error), (theirs, _) = warm.response(0.3, 0.6), flat.response(0.3, 0.6)
    assert ours == pytest.approx(theirs, abs=0.05 * error)
