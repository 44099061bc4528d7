import csv
import re
from pathlib import Path

import numpy as np
import pytest
from helpers import refusal, run, save, stars, write
from matplotlib.image import imread

EXAMPLES = {"survey", "truth", "response"}
AGAINST_NDOF = {"mad-against-ndof", "cad-against-ndof", "uf_0.7-against-ndof"}
TWO = "--set=realizations=2"


def figures(*options):
    """Report on out.h5, check what every report must have, and return the figures' names."""
    run("report", "out.h5", "-o", "report", *options)
    page = Path("report/index.html").read_text()
    images = sorted(Path("report").glob("*.png"))
    assert page.count('src="data:image/png') == page.count("src=") == len(images)
    assert not re.search("https?:|<script|<link", re.sub('src="[^"]*"', "", page))
    order = [
        page.index(mark)
        for mark in ('class="verdict', "<table", "<figure", "<h2>Scenario", "NumPy ")
    ]
    assert order == sorted(order)
    for path in images:  # something is drawn, and nothing runs off the edge
        pixels = imread(path)[..., :3].mean(axis=2)
        assert (pixels < 0.9).mean() > 0.005, path
        assert np.r_[pixels[0], pixels[-1], pixels[:, 0], pixels[:, -1]].min() > 0.9, path
    return {path.stem for path in images}


@pytest.mark.parametrize(
    ("command", "expected"),
    [
        (["simulate", "level3", TWO], {"survey", "truth"}),
        (["scan", "level3", TWO], {"distributions"} | AGAINST_NDOF | EXAMPLES),
        (
            ["scan", "level1", TWO, "--set=exposures.count=1"],
            {"distributions", "survey", "truth"} | AGAINST_NDOF,
        ),
        (
            ["scan", "quickstart", TWO],
            {"trends", "worst-mad", "worst-cad", "share"} | AGAINST_NDOF | EXAMPLES,
        ),
        (
            ["validate", "validate-gains", "--set=realizations=50"],
            {"chi2", "pulls", "pull-summary"} | EXAMPLES,
        ),
        (["plan", "roman-wfi", TWO], {"share", "forecast-0"}),
    ],
    ids=["simulate", "one cell", "all failed", "scan", "validate", "plan"],
)
def test_each_kind_of_result_has_its_figures(command, expected):
    run(*command, "-o", "out.h5")
    assert figures() == expected


def test_a_tables_fit_with_pdfs():
    table = stars("level3", sky__sources_per_field=60)
    table["detector"] = np.char.add(table["detector"], "$\\frac{<b>")
    run("fit", save(table), "-o", "out.h5", settings=["fit.zero_points=exposure", "fit.clip=3"])
    expected = {
        "errors",
        "response",
        "residual-maps",
        "residuals",
        "gains-and-zero-points",
        "correlation",
        "variability",
    }
    assert figures("--pdf") == expected == {path.stem for path in Path("report").glob("*.pdf")}


def test_a_failed_fit_shows_its_problem():
    run("fit", save(stars(exposures__half_width=0, exposures__roll=0)), "-o", "out.h5", code=1)
    assert figures() == {"observations"}
    assert "not dithered" in Path("report/index.html").read_text()


def test_users_text_is_escaped():
    write("s.yaml", "scan:\n  kind: {'<script>$\\x{_%&$': {}, '=1+1': {sky.sources: 1}}")
    run("scan", "s.yaml", TWO, "-o", "out.h5")
    assert "by-axis-1" in figures()
    assert "&lt;script&gt;" in Path("report/index.html").read_text()
    assert r"\$\textbackslash{}x\{\_\%\&\$" in Path("report/summary.tex").read_text()
    with open("report/summary.csv", newline="") as stream:
        assert [row["kind"] for row in csv.DictReader(stream)] == ["<script>$\\x{_%&$", "'=1+1"]


def test_only_an_earlier_report_is_replaced():
    run("simulate", "level1", TWO, "-o", "out.h5")
    assert figures() == figures()
    write("report/index.html", "precious")
    assert "--force" in refusal("report", "out.h5", "-o", "report")
