"""The sky that a scenario asks for: drawn at random, or taken from a catalogue."""

from functools import lru_cache
from pathlib import Path

import numpy as np

from selfcal_cli.errors import InputError
from selfcal_cli.files import require_file
from selfcal_cli.model.arrays import Floats
from selfcal_cli.model.focal_plane import FocalPlane
from selfcal_cli.scenario import survey_keys
from selfcal_cli.scenario.lengths import sky_units
from selfcal_cli.survey.observing import Stream, generator
from selfcal_cli.survey.real_sky import RealSky, gnomonic, outline_of
from selfcal_cli.survey.sky import Sky, SkyModel

PAPER_SKY = 3.0  # half-width


def sky_model(
    section: survey_keys.Sky, plane: FocalPlane, reach: float, seed: int
) -> SkyModel | RealSky:
    """A sky that extends to `reach` along each axis, unless the user sets its size."""
    half_width = reach if section.catalogue else max(PAPER_SKY, reach)
    if section.half_width is not None:
        half_width = sky_units(section.half_width, plane, "sky.half_width")
        if half_width < 1e-6:
            raise InputError("sky.half_width: leaves no sky; use a value above 1e-6")
    if section.catalogue:
        return _real_sky(section, section.catalogue, plane, half_width, seed)
    if section.sources_per_deg2:
        density = section.sources_per_deg2 / sky_units("1 deg", plane, "sky.sources_per_deg2") ** 2
    else:
        density = (section.sources_per_field or 0) / plane.area
    count = section.sources or round(min(density * (2 * half_width) ** 2, 1e30))
    law, colours = section.magnitudes, (section.colours[0], section.colours[1])
    return SkyModel(
        count, half_width, law.bright, law.faint, law.slope, section.bright_rate, colours
    )


def _real_sky(
    section: survey_keys.Sky,
    catalogue: survey_keys.Catalogue,
    plane: FocalPlane,
    half_width: float,
    seed: int,
) -> RealSky:
    degree = sky_units("1 deg", plane, "sky.catalogue")
    rows, law = _rows(catalogue), section.magnitudes
    with np.errstate(invalid="ignore"):
        east, north = gnomonic(rows["ra"], rows["dec"], (catalogue.centre[0], catalogue.centre[1]))
    xi, eta, magnitude = east * degree, north * degree, rows["magnitude"]
    if "colour" in rows:
        colours = rows["colour"]
    else:
        low, high = section.colours
        colours = generator(seed, Stream.COLOURS).uniform(low, high, len(xi))

    complete = np.isfinite(list(rows.values())).all(axis=0)
    if not complete.any():
        raise InputError(
            f"{catalogue.file}: no row has a number for each of {', '.join(rows)}; "
            "check the columns in sky.catalogue"
        )
    near = complete & (np.abs(xi) <= half_width) & (np.abs(eta) <= half_width)
    if not near.any():
        first = complete.argmax()
        raise InputError(
            f"sky.catalogue.centre: the exposures around {catalogue.centre} reach no source of "
            f"{catalogue.file}, whose first is at [{rows['ra'][first]:.6g}, "
            f"{rows['dec'][first]:.6g}]; give [ra, dec] in degrees"
        )
    kept = near & (magnitude >= law.bright) & (magnitude <= law.faint)
    if not kept.any():
        raise InputError(
            f"sky.magnitudes: no source of {catalogue.file} is from {law.bright:g} to "
            f"{law.faint:g}; set bright and faint within {magnitude[near].min():.3g} to "
            f"{magnitude[near].max():.3g}"
        )
    rate = section.bright_rate * 10 ** (-0.4 * (magnitude[kept] - law.bright))
    placed = np.isfinite(xi)  # sources of any magnitude show how far the catalogue goes
    return RealSky(
        sources=Sky(xi[kept], eta[kept], magnitude[kept], rate),
        source_colours=colours[kept],
        half_width=half_width,
        bright_rate=section.bright_rate,
        outline=outline_of(xi[placed], eta[placed]),
        left_out=int(np.count_nonzero(~complete)),
    )


def _rows(catalogue: survey_keys.Catalogue) -> dict[str, Floats]:
    path = Path(catalogue.file)
    require_file(path)
    status = path.stat()
    columns = tuple(catalogue.model_dump(include={"ra", "dec", "magnitude", "colour"}).items())
    return _read(path.absolute(), columns, (status.st_mtime_ns, status.st_size))


@lru_cache(1)  # the cells of a scan share their catalogue; `stamp` tells when it has changed
def _read(
    path: Path, columns: tuple[tuple[str, str | None], ...], stamp: tuple[int, int]
) -> dict[str, Floats]:
    from selfcal_cli.columns.sky_catalogue import read_sources

    return read_sources(path, dict(columns))
