"""What the figures show, read from their artists: far quicker than drawing them."""

import re
import shlex
from html import unescape
from pathlib import Path

import h5py
import numpy as np
import pytest
from helpers import ROOT, run, save, stars, write

from selfcal_cli.report import drawing, page, sampling
from selfcal_cli.report.folder import plots
from selfcal_cli.report.maps import Field
from selfcal_cli.results import store
from selfcal_cli.scenario import build
from selfcal_cli.scenario.loader import load
from selfcal_cli.solution.file import opened

V1 = ROOT / "tests" / "formats" / "v1"
UNCHECKED = ["fit.degree=2", "fit.checks=false"]
SPECTRA = """
realizations: 2
sky: {sources_per_field: 60}
exposures: {count: 12, visits: {count: 2, every: 30}}
spectra: {range: [1200, 1800], bins: 3, length: 0.2, angles: [0, 180]}
truth:
  response: flat
  terms: {chroma: {degree: 1, times: wavelength, coefficients: [0.05, 0.02]}}
fit: {degree: 3}
requirement: {metric: cad, at_most: 0.003}
"""
JOINT = ["fit.rates_per=wavelength", "fit.terms.chroma={degree: 1, times: wavelength}"]


def drawn(path="out.h5"):
    with opened(Path(path)) as result:
        return {plot.name: plot for plot in plots(result, [])}


def html(path="out.h5"):
    with opened(Path(path)) as result:
        return page.page_html(result, [], [], [])


def image(plot, panel=0):
    return plot.figure.axes[panel].images[0].get_array().filled(np.nan)


def line(plot, label):
    lines = (each for ax in plot.figure.axes for each in ax.lines)
    return next(each for each in lines if each.get_label() == label).get_data()


def pull_width(plot):
    return float(plot.figure.axes[1].get_title().rpartition("width ")[2])


def fitted(table, *settings):
    run("fit", save(table), "-o", "out.h5", "--force", settings=settings)
    return drawn()


def scaled(table, factor):
    table["counts"], table["variance"] = table["counts"] * factor, table["variance"] * factor**2
    return table


def test_terms_are_drawn_in_the_tables_units_and_red_is_high():
    table = stars(sky__sources_per_field=200, truth__response="flat")
    x, colour = table["x"].copy(), table["colour"]
    table["x"], table["y"] = 500 * (x + 1), 100 * (table["y"] + 1)
    phase = 0.02 * np.sin(2 * np.pi * table["x"])
    found = fitted(
        scaled(table, (1 + 0.2 * x) * np.exp(phase + 0.03 * x * (colour - 1))),
        *UNCHECKED,
        "table.extent={x: [0, 1000], y: [0, 200]}",
        "fit.terms.phase={times: {column: x, period: 1}}",
        "fit.terms.colour={degree: 1, times: {column: colour, pivot: 1}}",
    )
    for name in ("response", "residual-maps", "term-2", "against-column-1"):
        shown = found[name].figure.axes[0].images[0]
        assert list(shown.get_extent()) == [0, 1000, 0, 200], name
    for name in ("response", "residual-maps", "term-2"):
        shown, values = found[name].figure.axes[0].images[0], image(found[name])
        red, _, blue, _ = shown.to_rgba(np.nanmean(values[:, -len(values) // 4 :]))
        assert red > blue + 0.1, name
    assert "mean over the whole" in found["response"].caption

    phases, percent = found["term-1"].figure.axes[0].lines[0].get_data()
    assert (phases[0], phases[-1]) == (0, 1)
    assert percent == pytest.approx(2 * np.sin(2 * np.pi * phases), abs=0.15)
    colours, percent = line(found["term-2"], "at A")  # near x = 0.9
    assert percent == pytest.approx(2.7 * (colours - 1), abs=0.3)
    assert pull_width(found["residuals"]) == pytest.approx(1, abs=0.06)


@pytest.mark.parametrize(
    ("value", "scale", "shown"),
    [
        (0.8123456, 0.9, "0.812"),
        (60187.43219, 200, "60187"),
        (2460187.43219, 0.2, "2460187.432"),
        (-0.00001234567, 1, "0"),
        (1.125, 50, "1.125"),
        (1550.0, None, "1550"),
    ],
)
def test_pivots_are_rounded_to_their_columns_scale(value, scale, shown):
    assert drawing.column_value(value, scale) == shown


def test_groups_get_curves_and_detectors_share_a_map():
    table = stars("level3", sky__sources_per_field=200)
    night = table["exposure"] % 2
    table["night"] = np.where(night, "<b>", "a")
    table["airmass"] = 1 + (table["exposure"] // 2) / 5
    loss = np.where(night, 0.2, 0.1) * (table["airmass"] - 1)
    loss += 0.04 * night * (table["x"] > 0) * (table["y"] > 0)
    found = fitted(
        scaled(table, np.exp(-loss)),
        "fit={degree: 6, checks: false, normalise: origin}",
        "focal_plane={layout: [2, 2]}",
        "fit.terms.extinction={times: {column: airmass, pivot: 1}, per: night, prior: null}",
        "fit.terms.jump={per: [night, detector]}",
    )
    for name, slope in (("night a", 0.1), ("night <b>", 0.2)):
        airmass, percent = line(found["term-1"], name)
        assert np.log1p(percent / 100) == pytest.approx(-slope * (airmass - 1), abs=0.005)
    titles = [ax.get_title() for ax in found["term-2"].figure.axes[:4:2]]
    assert titles == ["night <b>", "night a"]
    change = image(found["term-2"], 0) - image(found["term-2"], 2)
    assert change[180, 180] - change[60, 60] == pytest.approx(-4, abs=0.3)
    assert "1 at the field's centre" in found["response"].caption


def test_a_terms_error_leaves_out_what_the_gains_share():
    table = stars("level3", sky__sources_per_field=200)
    local = "fit.terms.local={degree: 1, within: detector, prior: 0.05}"
    found = fitted(table, *UNCHECKED, "focal_plane={layout: [2, 2]}", local)
    assert 0.01 < np.nanmedian(image(found["term-1"], 1)) < 0.3  # the prior is 5%


def test_a_missions_mosaic_is_laid_out_in_pixels():
    scenario = load(None, ["focal_plane.preset=roman-wfi", "table.frame=mission"]).checked()
    frame = build.frame(scenario)
    corners = Field.of_table(frame, {}).positions(*frame.plane.boxes[0])
    assert np.diff(corners)[:, 0] == pytest.approx([4088, 4088], rel=0.03)  # distortion


def test_failed_checks_lead_the_page_and_users_text_stays_text():
    table = stars(sky__sources_per_field=200, truth__response="flat")
    table["<i>seeing"] = np.random.default_rng(1).uniform(1, 2, len(table))
    scaled(table, np.exp(0.02 * table["<i>seeing"]))
    run("fit", save(table), "-o", "out.h5", settings=["fit.degree=2"])
    text = html()
    with opened(Path("out.h5")) as result:
        checks = result.checks
    results = re.findall(r"<td>(?:<b>)?(pass|FAIL)", text)
    assert len(results) == len(checks)
    assert results == sorted(results)
    assert {*results} == {"FAIL", "pass"}
    assert text.index('class="verdict warning"') < text.index("<h2>Checks") < text.index("Summary")
    assert "<i>" not in text
    assert "check failed" not in text
    pasted = shlex.split(unescape(re.search("<code>(.*?)</code>", text)[1]))
    assert pasted == ["--set", *checks[0][1].remedy]

    run("fit", "stars.csv", "-o", "out.h5", "--force", "--set=fit={degree: 2, refine: true}")
    text = html()
    assert 'class="verdict"' in text
    assert "&lt;i&gt;seeing" in text.partition("Refined scenario")[2].partition("</pre>")[0]


def test_the_weak_mode_is_drawn_when_its_check_fails():
    rolls = stars(sky__sources_per_field=100, exposures__half_width=0.02)
    mode = image(fitted(rolls, "fit.degree=2")["weak-mode"])
    x, y = np.meshgrid(*[np.linspace(-1, 1, len(mode))] * 2)
    seen = np.isfinite(mode)
    assert abs(np.corrcoef(mode[seen], (x**2 + y**2)[seen])[0, 1]) > 0.99
    assert "weak-mode" not in fitted(stars(), "fit.degree=2")


def test_reserved_and_cut_rows_are_no_outliers():
    table = stars(sky__sources_per_field=100)
    cut = f"fit.sources.faintest={np.median(table['counts'])}"
    found = fitted(table, *UNCHECKED, "fit.reserve=0.3", cut)
    kinds = found["residuals"].figure.axes[0].get_legend_handles_labels()[1]
    assert kinds == ["used", "reserved", "beyond fit.sources"]
    with opened(Path("out.h5")) as result:
        expected = 100 * result.groups[0].reserve["reserved"]
    _, reserved = found["reserve"].figure.axes[0].containers
    assert np.array(reserved[0].get_ydata(), float) == pytest.approx(expected, nan_ok=True)
    assert "in-sample, and understates" in found["reserve"].caption


def test_a_large_result_is_sampled_by_whole_sources(monkeypatch):
    table = stars(sky__sources_per_field=200)
    table = table[np.random.default_rng(1).permutation(len(table))]
    monkeypatch.setattr(sampling, "MAX_ROWS", 300)
    assert f"300 of the {len(table):,} rows" in fitted(table, *UNCHECKED)["residuals"].caption
    with opened(Path("out.h5")) as result:
        at_once = sampling.RowSample.of(result, 1).rows
        monkeypatch.setattr(store, "SLAB_BYTES", 5000)
        assert sampling.RowSample.of(result, 1).rows.tobytes() == at_once.tobytes()
    sources, rows = np.unique(at_once["source"], return_counts=True)
    assert np.count_nonzero(rows != np.bincount(table["source"])[sources]) <= 1


def test_many_zero_points_are_thinned():
    _, (ax,) = drawing.panels(1)
    drawing.named_points(ax, np.arange(100_000), np.ones(100_000), np.full(100_000, 0.01), 1)
    assert len(ax.lines[0].get_xdata()) == drawing.MAX_POINTS
    assert [each.get_ydata()[0] for each in ax.lines[1:3]] == pytest.approx([0.99, 1.01])


def test_format_1_pulls_are_brought_up_to_date():
    with opened(V1 / "fit-table.h5") as result:
        rows = sampling.RowSample.of(result, 1).of_fit(0)
    for source in np.unique(rows["source"]):
        own = rows[(rows["source"] == source) & rows["used"]]
        if len(own) == 1:
            assert np.isnan(own["pull"])
        elif len(own):  # the residual's variance is the row's, less that of the fitted model
            fitted_variance = own["model"] ** 2 / np.sum(own["model"] ** 2 / own["variance"])
            expected = (own["counts"] - own["model"]) / np.sqrt(own["variance"] - fitted_variance)
            assert own["pull"] == pytest.approx(expected)


def test_a_format_1_preset_keeps_its_geometry():
    run("simulate", "roman-wfi", "-o", "out.h5", settings=["realizations=1", "exposures.count=2"])
    present = np.isnan(image(drawn()["truth"]))
    with h5py.File("out.h5", "r+") as file:
        file.attrs["format_version"] = 1
    first = build.focal_plane(load("roman-wfi", ["focal_plane.revision=1"]).checked().focal_plane)
    gaps = np.isnan(image(drawn()["truth"]))
    assert (gaps == (first.pixels(len(gaps))[2] < 0)).all()
    assert (gaps != present).any()


@pytest.mark.parametrize("settings", [JOINT, ["fit.by=wavelength"]], ids=["joint", "by"])
def test_spectra_are_drawn_against_wavelength(settings):
    run("scan", write("s.yaml", SPECTRA), "-o", "out.h5", settings=settings)
    found = drawn()
    wavelengths, real = line(found["against-wavelength"], "fit − truth")
    assert wavelengths == pytest.approx([1300, 1500, 1700])
    stated = line(found["against-wavelength"], "stated error")[1]
    assert (real < 2 * stated).all()
    assert (stated < 0.3).all()
    assert np.nanstd(image(found["response"], 2)) < 2
    assert np.ptp(image(found["true-term-1"])) == pytest.approx(4.2, abs=0.1)
    assert "Method: Monte Carlo" in html()


def test_a_forecast_plan_of_spectra():
    run("plan", write("s.yaml", SPECTRA), "-o", "out.h5", settings=[*JOINT, "method=forecast"])
    assert set(drawn()) == {"share", "forecast-0", "against-wavelength-0"}
    assert "Method: forecast" in html()


@pytest.mark.parametrize(
    ("settings", "name"),
    [
        (JOINT, "against-column-1"),
        ([JOINT[0], "fit.terms.chroma={degree: 1, per: wavelength}"], "against-column-1"),
        (["fit.by=wavelength"], "against-groups"),
    ],
    ids=["times", "per", "by"],
)
def test_a_table_of_spectra_is_drawn_against_wavelength(settings, name):
    found = fitted(
        stars(write("s.yaml", SPECTRA), sky__sources_per_field=100), *UNCHECKED, *settings
    )
    wavelengths, _ = line(found[name], "stated error")
    assert (wavelengths[0], wavelengths[-1]) == (1300, 1700)
    change = image(found[name], 3)
    assert change[48, 72] - change[48, 24] == pytest.approx(4, abs=0.6)
    if "residual-maps" in found:  # a source's spectrum is no residual
        assert np.nanstd(image(found["residual-maps"])) < 2


def test_a_scan_that_refines_on_a_catalogue():
    rng = np.random.default_rng(1)
    ra, dec = rng.uniform(-1, 1, (2, 400))
    save({"ra": 10 + ra, "dec": dec, "G": rng.uniform(13, 16, 400)}, "sky.csv")
    settings = [
        "realizations=1",
        "sky.sources_per_deg2=null",
        "sky.catalogue={file: sky.csv, magnitude: G, centre: [10, 0]}",
        "fit={degree: 1, refine: true}",
    ]
    run("scan", "euclid-nisp", "-o", "out.h5", settings=settings)
    assert np.nanstd(image(drawn()["response"], 2)) < 5  # a plane would be far off
    Path("sky.csv").unlink()
    assert "response" not in drawn()


def test_a_validations_chi2_allows_for_clipping():
    run("validate", "validate-gains", "-o", "out.h5", settings=["realizations=60", "fit.clip=2.5"])
    with opened(Path("out.h5")) as result:
        chi2, plot = result.read("fits")["chi2"], next(plots(result, []))
    t, density = plot.figure.axes[0].lines[0].get_data()
    assert np.average(t, weights=density) == pytest.approx(chi2.mean(), rel=0.04)
