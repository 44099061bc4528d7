"""The exposures of a plan or a simulation as pointings on the sky."""

import numpy as np
from astropy.table import Column, Table

from selfcal_cli.errors import InputError
from selfcal_cli.model import sphere
from selfcal_cli.model.arrays import Array, Floats
from selfcal_cli.results.store import Result
from selfcal_cli.scenario import axes, build
from selfcal_cli.scenario.loader import Source


def pointings(
    result: Result, number: int | None, centre: tuple[float, float] | None, *, whole_patterns: bool
) -> Table:
    """Return the pointings of a plan's cell, or of a simulation's realization, with this `number`.

    `ra` and `dec` are of the field's centre, and `position_angle` is that of its +y axis, from
    north through east. At 0, +x points east.
    """
    exposures = _exposures(result, number, whole_patterns=whole_patterns)
    documents = [document for _, document in axes.cells(result.header.scenario_as_written)]
    scenario = Source(documents[number or 0 if result.kind == "plan" else 0], result.name).checked()
    arcsec, catalogue = build.focal_plane(scenario.focal_plane).arcsec, scenario.sky.catalogue
    if not arcsec:
        raise InputError(
            f"{result.name}: its focal plane has no angular size; run it with "
            "focal_plane.scale or a preset"
        )
    if catalogue and not centre:
        centre = (catalogue.centre[0], catalogue.centre[1])
    if not centre:
        raise InputError(
            "the survey's place on the sky is missing; give --centre RA DEC, in degrees"
        )
    ra, dec = centre
    if not (np.isfinite(ra) and abs(dec) <= 90):
        raise InputError("--centre: give RA and DEC in degrees, with DEC from -90 to 90")
    # The survey lies on the plane that touches the sky at its centre, with xi east and eta north.
    middle, east, north = _directions(np.array([ra]), np.array([dec]))
    xi, eta, roll = (exposures[name][:, None] for name in ("xi", "eta", "roll"))
    points = middle + np.radians(arcsec / 3600) * (xi * east + eta * north)
    y_axis = np.cos(np.radians(roll)) * north - np.sin(np.radians(roll)) * east
    table = Table({"exposure": exposures["exposure"]})
    table["ra"], table["dec"] = (Column(values, unit="deg") for values in sphere.ra_and_dec(points))
    along = [
        (y_axis * axis).sum(axis=1) for axis in _directions(table["ra"].data, table["dec"].data)[1:]
    ]
    table["position_angle"] = Column(np.degrees(np.arctan2(*along)).round(9) % 360, unit="deg")
    table["time"] = Column(exposures["time"], unit="s")
    table.update({n: exposures[n] for n in ("date", "visit") if n in (exposures.dtype.names or ())})
    return table


def _exposures(result: Result, number: int | None, *, whole_patterns: bool) -> Array:
    """Return the stored exposures of one cell of a plan, or of one realization of a simulation."""
    if result.kind not in ("plan", "simulate"):
        raise InputError(
            f"{result.name}: is from `{result.kind}`; pointings are of `plan` or `simulate`"
        )
    count = result.length("summary" if result.kind == "plan" else "surveys")
    if (number or 0) >= count or (number is None and count > 1 and result.kind == "plan"):
        what = "cell" if result.kind == "plan" else "realization"
        raise InputError(
            f"{result.name}: has {count} {what}(s); name one from 0, as in {result.name}:0"
        )
    if result.kind == "simulate":
        return np.concatenate(list(result.slabs_of_realization("exposures", number or 0)))
    row, prefix = result.summary[number or 0], result.cell(number or 0)
    if row["status"] != "ok":
        raise InputError(
            f"{result.name}: the requirement is out of reach, so there is no survey to point"
        )
    has_patterns = whole_patterns and prefix + "exposures_in_patterns" in result
    return result.read(prefix + ("exposures_in_patterns" if has_patterns else "exposures"))


def _directions(ra: Floats, dec: Floats) -> tuple[Floats, Floats, Floats]:
    """Return the unit vectors towards these positions, and east and north there; each
    [positions, 3].
    """
    east = sphere.unit_vectors(ra + 90, np.zeros(len(ra)))
    return sphere.unit_vectors(ra, dec), east, sphere.unit_vectors(ra, dec + 90)
