import numpy as np
import pytest
from astropy.io import fits
from astropy.table import Table
from helpers import datasets, refusal, run, summary
from numpy.testing import assert_array_equal


# Medians from an independent implementation: Ndof, chi2 / Ndof, MAD and CAD.
@pytest.mark.parametrize(
    ("level", "sources", "exposures", "expected"),
    [
        (
            1,
            60,
            20,
            {
                4: (984, 1.056, 0.0092, 0.00083),
                6: (971, 1.001, 0.0059, 0.00056),
                8: (954, 0.998, 0.0096, 0.00073),
            },
        ),
        (1, 70, 60, {6: (3910, 1.001, 0.0034, 0.00029)}),
        (3, 60, 20, {6: (847, 0.998, 0.0061, 0.00082)}),
        (3, 70, 60, {8: (3440, 0.997, 0.0039, 0.00047)}),
    ],
)
def test_mock_up_results(level, sources, exposures, expected):
    settings = [f"sky.sources_per_field={sources}", f"exposures.count={exposures}", "store=[]"]
    rows = summary(
        "scan", f"level{level}", settings=[*settings, f"scan.fit.degree={list(expected)}"]
    )
    for row, (ndof, chi2_ndof, mad, cad) in zip(rows, expected.values(), strict=True):
        assert row["ndof_median"] == pytest.approx(ndof, rel=0.03)
        assert row["chi2_ndof_median"] == pytest.approx(chi2_ndof, abs=0.01)
        assert (row["mad_median"], row["cad_median"]) == pytest.approx((mad, cad), rel=0.1)
        assert row["uf_0.7_q90"] < 0.005
        assert row["iterations_median"] <= 4


def test_simulate_and_fit_equal_a_one_cell_scan():
    run("simulate", "level3", "-o", "surveys.h5", settings=["realizations=110"])
    fitted = summary("fit", "surveys.h5", "-o", "fit.h5", settings=["fit.degree=5"])
    scanned = summary(
        "scan", "level3", "-o", "scan.h5", settings=["realizations=110", "fit.degree=5"]
    )
    assert fitted == scanned
    fit, scan = datasets("fit.h5"), datasets("scan.h5")
    for name in ("fits", "rates", "coefficients", "gains", "covariance"):
        assert_array_equal(fit[name], scan[f"cells/0/{name}"])


def test_a_cell_does_not_depend_on_the_others():
    axes = ["scan.exposures.count=[10, 20]", "scan.fit.degree=[8, 3]", "realizations=9"]
    run("scan", "level3", "-o", "many.h5", settings=axes)
    run("scan", "level3", "-o", "one.h5", settings=["fit.degree=3", "realizations=5"])
    many, one = datasets("many.h5"), datasets("one.h5")
    for name in ("fits", "coefficients", "covariance"):
        assert_array_equal(many[f"cells/3/{name}"][:5], one[f"cells/0/{name}"])


def test_summary_is_the_statistics_of_the_stored_fits():
    settings = [
        "realizations=40",
        "exposures.count=8",
        "requirement={}",
        "store=[catalogs, fits, covariances]",
    ]
    (row,) = summary("scan", "level3", "-o", "out.h5", settings=settings)
    table = Table.read("out.h5", path="cells/0/fits")
    found = [row[f"mad_{key}"] for key in ("q10", "median", "q90", "max")]
    assert found == pytest.approx(np.percentile(table["mad"], [10, 50, 90, 100]))
    assert 0 < row["share"] == np.mean(table["uf_0.7"] <= 0.01) < 1
    assert datasets("out.h5")["cells/0/covariance"].shape == (40, 32, 32)
    for name in ("sources", "exposures", "observations", "rates"):
        assert set(Table.read("out.h5", path=f"cells/0/{name}")["realization"]) == set(range(40))


def test_a_cell_too_sparse_to_fit_is_shown_and_misses_the_requirement():
    settings = ["realizations=5", "scan.sky.sources_per_field=[0.2, 60]", "requirement={}"]
    sparse, dense = summary("scan", "level1", settings=settings)
    assert (sparse["failed"], sparse["mad_median"], sparse["share"]) == (5, None, 0)
    assert dense["failed"] == 0


def test_the_table_fits_100_columns():
    axes = ["scan.sky.sources_per_field=[10]", "scan.exposures.count=[10]", "realizations=2"]
    printed = run(
        "scan", "paper", settings=[*axes, "metrics.thresholds=[0.005, 0.007, 0.01]"]
    ).stdout
    assert max(map(len, printed.splitlines())) <= 100
    assert all(title in printed for title in ("MAD", "CAD", "UF(0.5%)", "chi2/Ndof", "worst"))


def test_fit_refuses_a_truth_file_that_has_changed():
    fits.writeto("flat.fits", np.ones((9, 9)))
    run(
        "simulate",
        "level1",
        "-o",
        "surveys.h5",
        settings=["realizations=2", "truth.response={file: flat.fits}"],
    )
    fits.writeto("flat.fits", 1 + np.eye(9), overwrite=True)
    assert "truth.response.file" in refusal("fit", "surveys.h5")


def test_files_on_an_axis_are_labelled_by_name():
    for name in "ab":
        fits.writeto(f"{name}.fits", np.ones((9, 9)))
    rows = summary(
        "scan", "level1", settings=["realizations=1", "scan.truth.response.file=[a.fits, b.fits]"]
    )
    assert [row["truth.response.file"] for row in rows] == ["a.fits", "b.fits"]


def test_fit_refuses_to_change_how_the_surveys_were_made():
    run("simulate", "level1", "-o", "surveys.h5", settings=["realizations=2"])
    assert "noise.constant" in refusal("fit", "surveys.h5", settings=["noise.constant=5"])
