"""The missions' geometry, ids and pixels, against positions worked out by other means."""

import json

import numpy as np
import pytest
from astropy.io import fits
from astropy.wcs import WCS
from helpers import cell, refusal, run, save, scenario, stars, write
from numpy.testing import assert_allclose, assert_array_equal

import selfcal_cli
from selfcal_cli.catalogue.labels import Labels
from selfcal_cli.catalogue.place import place, settle
from selfcal_cli.errors import InputError
from selfcal_cli.model.frame import Frame
from selfcal_cli.model.instruments import INSTRUMENTS, NISP_FIRST_PIXELS
from selfcal_cli.scenario import build
from selfcal_cli.scenario.loader import load


def mission(preset):
    return [f"focal_plane.preset={preset}", "table.frame=mission"]


def frame_of(preset):
    return build.frame(load(None, mission(preset)).checked())


def arcsec_of(preset, rows):
    """Where rows of an id, x and y lie, from the centre of the field."""
    frame = frame_of(preset)
    names, x, y = map(np.array, zip(*rows, strict=True))
    u, v, detector = frame.place(x * 1.0, y * 1.0, frame.index(names))
    assert (detector >= 0).all()
    return np.stack([u, v], axis=1) * frame.plane.half_size * frame.plane.arcsec


def test_roman_pixels_lie_where_pysiaf_puts_them():
    # From pysiaf 0.29, in the ideal frame of WFI_CEN, whose x is opposite to ours.
    known = {
        ("WFI01", 0, 0): (19.2, -92.6),
        ("WFI03", 4087, 0): (463.8, -1078.3),
        ("WFI07", 100, 4000): (1010.0, 673.8),
        ("WFI09", 4087, 4087): (1449.4, -315.5),
        ("WFI10", 2000, 3000): (-249.0, 232.0),
        ("WFI14", 0, 4087): (-958.5, -81.8),
        ("WFI18", 500, 500): (-1386.9, -692.3),
    }
    errors = arcsec_of("roman-wfi", known) * [-1, 1] - list(known.values())
    assert np.abs(errors - errors[0]).max() < 7.5  # the distortion within one detector


def test_nisp_pixels_lie_where_the_detector_model_puts_them():
    # In mm, with each detector's slight rotation, which we leave out.
    known = {
        ("DET11", 0, 0): (-77.568, -81.799),
        ("DET11", 2039, 0): (-41.027, -81.862),
        ("DET24", 1000, 2000): (59.186, -3.251),
        ("DET32", 2039, 2039): (-37.976, 2.794),
        ("DET44", 500, 1500): (68.813, 55.167),
    }
    errors = arcsec_of("euclid-nisp", known) - np.array(list(known.values())) * 0.3 / 0.017921
    assert np.abs(errors - errors[0]).max() < 1.5


def test_vis_quadrants_are_arranged_as_in_a_flight_exposure():
    # Stars of a raw frame (K. Kuijken's VISQL), in degrees, with y opposite to ours. Raw pixels
    # include up to 51 of prescan, and the real scale is 0.5% under the nominal one.
    known = {
        ("1-1.E", 599, 1255): (-0.3333, -0.3519),
        ("1-1.F", 577, 101): (-0.2766, -0.3839),
        ("1-3.G", 698, 1950): (-0.0399, -0.2760),
        ("2-1.H", 1897, 247): (-0.2973, -0.1913),
        ("6-4.E", 1264, 1923): (0.0925, 0.3822),
        ("6-4.F", 476, 654): (0.0135, 0.3471),
        ("6-4.G", 353, 1110): (0.0100, 0.3029),
        ("6-5.H", 1933, 397): (0.2277, 0.2832),
    }
    found = arcsec_of("euclid-vis-quadrants", known) * [1, -1]
    assert_allclose(found, 3600 * np.array(list(known.values())), atol=5.1 + 0.005 * 1400)


def test_a_vis_ccd_is_its_four_quadrants():
    quadrants = [("2-1.E", 5, 7), ("2-1.G", 5, 7), ("5-6.G", 5, 7), ("5-6.F", 5, 7)]
    ccds = [("2-1", 5, 7), ("2-1", 2053, 2073), ("5-6", 5, 7), ("5-6", 5, 2073)]
    assert_allclose(arcsec_of("euclid-vis-quadrants", quadrants), arcsec_of("euclid-vis", ccds))


@pytest.mark.parametrize(
    ("preset", "name", "spellings", "strangers"),
    [
        ("euclid-nisp", "DET23", ["23", "det23", "DET23.SCI"], ["5", "15", "DET23.DQ", ""]),
        ("euclid-vis", "1-1", ["0", "00", "1-1.SCI"], ["36", "1-1.E", ""]),
        ("euclid-vis", "2-6", ["21"], []),
        ("euclid-vis", "6-4", ["35"], []),
        ("euclid-vis-quadrants", "3-4.G", ["3-4.G.SCI", "3-4.g"], ["3-4", "7"]),
        ("roman-wfi", "WFI01", ["1", "01", "SCA01", "sca1", "wfi01"], ["0", "19"]),
        ("roman-wfi", "WFI10", ["10", "SCA10"], []),
    ],
)
def test_ids_are_known_in_their_spellings_also_from_a_file(preset, name, spellings, strangers):
    frame = Frame.from_plain(json.loads(json.dumps(frame_of(preset).to_plain())))
    assert set(frame.index(np.array([name, *spellings]))) == {frame.names.index(name)}
    assert (frame.index(np.array(strangers)) == -1).all()


@pytest.mark.parametrize("preset", INSTRUMENTS)
def test_positions_undo_place_and_the_released_order_stays(preset):
    frame, rng = frame_of(preset), np.random.default_rng(1)
    detector = np.arange(len(frame.names))
    x, y = rng.uniform(0, 2039, (2, len(detector)))
    u, v, _ = frame.place(x, y, detector)
    assert_allclose(frame.positions(u, v, detector), [x, y], atol=1e-8)
    assert_array_equal(INSTRUMENTS[preset](1).plane.locate(*frame.plane.boxes.mean(2).T), detector)


@pytest.mark.parametrize(
    ("name", "count", "arcsec2"),
    [
        ("euclid-nisp", 16, (2040 * 0.3) ** 2),
        ("euclid-vis", 36, 4096 * 4132 * 0.1**2),
        ("roman-wfi", 18, (4088 * 0.11) ** 2),
    ],
)
def test_revision_1_has_the_nominal_detectors(name, count, arcsec2):
    plane = cell(None, f"focal_plane={{preset: {name}, revision: 1}}").design.plane
    sides = np.diff(plane.boxes)[..., 0] * plane.half_size * plane.arcsec
    assert_allclose(sides.prod(axis=1), [arcsec2] * count)


@pytest.mark.parametrize(("revision", "apart"), [(1, 1036), ("null", 998)])
def test_the_revision_chooses_romans_geometry(revision, apart):
    plane = cell("roman-wfi", f"focal_plane.revision={revision}").design.plane
    centres = plane.corners.mean(axis=2) * plane.scale
    assert np.hypot(*(centres[0] - centres[2])) == pytest.approx(apart, abs=1)
    assert len(cell("level3", f"focal_plane.revision={revision}").design.plane) == 4


def nisp_detectors():
    """Each id, its first pixel and a pixel's step in mm, and its size."""
    for row, column in np.ndindex(4, 4):
        step = np.full(2, 0.017921 if row < 2 else -0.017921)
        yield f"DET{row + 1}{column + 1}.SCI", NISP_FIRST_PIXELS[row][column], step, (2040, 2040)


def vis_detectors():
    rows, size = (143.397, 86.038, 28.679, -28.679, -86.038, -143.397), np.array([4096, 4132])
    centres = [(side * x, y) for side in (-1, 1) for y in rows for x in (126.621, 75.972, 25.324)]
    step = np.array([0.012, -0.012])
    for detid, centre in enumerate(centres):
        yield detid, centre - step * (size - 1) / 2, step, size


def observed(detectors, half_field, stars=2500, exposures=40):
    """A catalogue in a mission's terms, and its true response, without the simulator."""
    rng = np.random.default_rng(1)
    sky = 2 * half_field * (rng.uniform(-1, 1, stars) + 1j * rng.uniform(-1, 1, stars))
    rates = rng.uniform(1e5, 1e6, stars)
    centres = 0.8 * half_field * (rng.uniform(-1, 1, (exposures, 2)) @ [1, 1j])
    places = (sky[:, None] - centres) * np.exp(1j * rng.uniform(-0.5, 0.5, exposures))
    pieces = []
    for name, first, step, size in detectors:
        x, y = (places.real - first[0]) / step[0], (places.imag - first[1]) / step[1]
        on = (x > 0) & (x < size[0] - 1) & (y > 0) & (y < size[1] - 1)
        source, exposure = np.nonzero(on)
        u, v = places[on].real / half_field, places[on].imag / half_field
        truth = rng.normal(1, 0.02) * (1 + 0.02 * u - 0.04 * v**2 - 0.03 * u**2 + 0.02 * u * v)
        expected = rates[source] * truth
        counts = rng.normal(expected, np.sqrt(expected))
        pieces.append((source, exposure, [name] * len(u), x[on], y[on], counts, expected, truth))
    names = ("source", "exposure", "detector", "x", "y", "counts", "variance", "truth")
    table = {name: np.concatenate([piece[n] for piece in pieces]) for n, name in enumerate(names)}
    return table, table.pop("truth")


@pytest.mark.slow
@pytest.mark.parametrize(
    ("preset", "detectors", "half_field"),
    [("euclid-nisp", nisp_detectors, 80), ("euclid-vis", vis_detectors, 160)],
)
def test_a_missions_catalogue_is_fitted_to_its_noise(preset, detectors, half_field):
    table, truth = observed(detectors(), half_field, stars=10_000)
    settings = {"focal_plane__preset": preset, "table__frame": "mission", "fit__degree": 2}
    result = selfcal_cli.fit(table, scenario(**settings))
    assert result.chi2 / result.ndof == pytest.approx(1, abs=0.02)
    response, error = result.response(table["x"], table["y"], table["detector"])
    # The claimed error includes that of the level, which the logarithms' scatter does not.
    assert np.std(np.log(response / truth)) < np.sqrt(np.mean(error**2))


@pytest.fixture
def nisp():
    return observed(nisp_detectors(), 80, stars=600, exposures=20)[0]


@pytest.mark.slow
def test_the_flat_is_written_in_the_missions_pixels(nisp):
    text = "{focal_plane: {preset: euclid-nisp, reference: 32}, table: {frame: mission}}"
    both = {name: np.tile(values, 2) for name, values in nisp.items()}
    both["band"] = np.repeat(["a", "b"], len(nisp["x"]))
    run("fit", save(both), "-o", "fit.h5", "-c", write("nisp.yaml", text), "--set=fit.by=band")
    calibration = selfcal_cli.fit(nisp, scenario("nisp.yaml"))
    assert calibration.gains["DET32"] == 1
    run("apply", "fit.h5", "--flat", "flat.fits", "--mission-pixels", "--flat-size", 40)
    with fits.open("flat.fits") as hdus:
        hdus.verify("exception")
        assert len(hdus) == 1 + 2 * 3 * 16
        for name in ("DET11", "DET43"):
            image = hdus[f"{name}.SCI", 2]
            x, y = WCS(image.header).pixel_to_world_values(*np.indices((40, 40))[::-1])
            assert (x[0, 0], y[-1, 0], image.header["BY"]) == (25, 2014, "b")
            response, error = calibration.response(x, y, name)
            assert_allclose(image.data, response, rtol=1e-6)
            assert_allclose(hdus[f"{name}.RMS", 2].data, error, rtol=1e-5)
    with pytest.raises(InputError, match="frame: mission"):
        selfcal_cli.calibrate(stars()).flat(mission_pixels=True)


def test_catalogues_that_are_not_in_the_missions_terms_are_refused(nisp):
    def said(settings=(), preset="euclid-nisp", **changes):
        table = save(nisp | changes)
        return refusal("fit", table, "-o", "fit.h5", settings=[*mission(preset), *settings])

    numbered = np.unique(nisp["detector"], return_inverse=True)[1]
    assert "not the mission's" in said(detector=numbered)
    assert "outside their detector" in said(x=nisp["x"] + 2000)
    assert "in one corner" in said(preset="euclid-vis", detector=numbered)
    assert "needs focal_plane.preset" in said(preset="null")
    assert "knows its own pixels" in said(["table.extent={x: [0, 1], y: [0, 1]}"])
    assert "no detector is named" in said(["focal_plane.reference=5"])


def test_the_detector_frame_with_a_preset_is_warned_of():
    def warnings(*settings):
        return build.frame_warnings(load(None, settings).checked())

    assert "frame: mission" in warnings("focal_plane.preset=euclid-vis", "table.frame=detector")[0]
    assert not warnings("table.frame=detector")
    assert not warnings(*mission("euclid-vis"))


def test_a_simulation_takes_the_missions_name_for_its_reference():
    design = cell(None, *mission("euclid-nisp"), "focal_plane.reference=DET41").design
    assert design.plane.reference == 0  # the top left


def test_a_frame_settled_on_a_sample_places_every_piece():
    frame = Frame.of(cell("level3").design.plane)
    x, y = np.array([-0.5, 0.5, -0.5, 0.5]), np.array([0.5, 0.5, -0.5, -0.5])
    frame = settle(frame, x, y, Labels.of([np.array([b"d", b"c", b"b", b"a"])]), "c")
    assert (frame.names, frame.reference) == (("d", "c", "b", "a"), 1)
    piece = Labels.of([np.array([b"a", b"d", b"new"])])
    assert_array_equal(place(frame, x[[3, 0, 1]], y[[3, 0, 1]], piece)[2], [3, 0, -1])
