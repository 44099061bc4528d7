"""A small survey as a pipeline would measure it, and the files that pipelines make of one."""

from functools import cache
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pyarrow as pa
from astropy.io import fits
from astropy.io.votable import from_table
from astropy.table import Table
from helpers import run
from numpy.testing import assert_allclose
from pyarrow import parquet

import selfcal_cli
from selfcal_cli.catalogue.load import first_mapping, load_file
from selfcal_cli.columns.for_fit import mapping_for_fit
from selfcal_cli.columns.options import ReadOptions, Remarks
from selfcal_cli.formats.readers import from_memory

SETTINGS = ["table.extent={x: [0, 2048], y: [0, 2048]}", "fit.degree=2"]
ROLES = ("source", "exposure", "x", "y", "time", "counts", "error")
# Astropy's writer of the usual form can overrun its buffer.
BINARY_VOTABLE = {"format": "votable", "tabledata_format": "binary2"}
TO_MAGNITUDES = 2.5 / np.log(10)


def survey(seed=0, stars=40, frames=6):
    """Every star at a random place in every frame. Frames last 30 s and 90 s in turn."""
    rng = np.random.default_rng(seed)
    exposure, source = np.indices((frames, stars)).reshape(2, -1) + 1
    x, y = rng.uniform(-1, 1, (2, len(source)))
    time = np.where(exposure % 2, 30.0, 90.0)
    response = 1 - 0.06 * (x**2 + y**2) + 0.03 * x - 0.02 * y
    expected = rng.uniform(1e3, 1e4, stars + 1)[source] * time * response
    error = np.sqrt(expected)
    values = (source, exposure, 1024 * (x + 1), 1024 * (y + 1), time, rng.normal(expected, error))
    table = Table([*values, error], names=ROLES)
    table["ra"], table["dec"] = 150 + source / 100, -4 - source / 100
    return table


def fit(*paths, settings=()):
    """The response's coefficients, and what the run said."""
    said = run("fit", *paths, "-o", "fit.h5", "--force", settings=[*SETTINGS, *settings]).stderr
    return selfcal_cli.read_result("fit.h5")["coefficients"][0], said


def pieces(*paths, **options):
    """What a fit gets from these files: each piece, with the warnings about its file."""
    paths, options = [Path(path) for path in paths], ReadOptions(**{"columns": {}} | options)
    first, found = first_mapping(paths, options), []
    for path in paths:
        remarks, exposure = Remarks(), path.name if len(paths) > 1 else None
        for piece in load_file(path, exposure, options, first, remarks):
            found.append(SimpleNamespace(**piece._asdict(), warnings=remarks.warnings))
    return found


def piece_of(table, **options):
    """The same for a small table in memory."""
    raw, options = from_memory(table, "the table"), ReadOptions(**{"columns": {}} | options)
    first, remarks = (
        mapping_for_fit(raw, options, None, Remarks(), file_is_exposure=False),
        Remarks(),
    )
    (piece,) = load_file(raw, None, options, first, remarks)
    return SimpleNamespace(**piece._asdict(), warnings=remarks.warnings)


def small(**columns):
    """A few rows of the survey, with these further columns."""
    return dict(survey()[ROLES][: len(next(iter(columns.values())))].columns) | columns


def edited(path, *changes):
    """The file, with the first of each `old` bytes replaced by `new`."""
    data = Path(path).read_bytes()
    for old, new in changes:
        assert old in data
        data = data.replace(old, new, 1)
    Path(path).write_bytes(data)
    return path


def saved_with(suffix, **columns):
    """A file of the survey, with these further columns."""
    table = survey()[ROLES]
    for name, value in columns.items():
        table[name] = value
    if suffix == ".vot":  # astropy's own writer in C can overrun its buffer
        from_table(table).to_xml("t.vot", _debug_python_based_parser=True)
    else:
        table.write(f"t{suffix}", format="ascii.ipac" if suffix == ".tbl" else None)
    return f"t{suffix}"


def frames(table):
    return list(table.group_by("exposure").groups)


def ldac(path, chips, **keywords):
    """Source Extractor's FITS_LDAC: for each chip, the image's header and then its sources."""
    hdus = fits.HDUList([fits.PrimaryHDU(header=fits.Header({"FILTER": "r"}))])
    for number, chip in enumerate(chips, 1):
        header = fits.Header({"CCDNUM": number} | keywords).tostring(padding=False)
        cards = np.frombuffer(header.encode(), "S80")
        hdus.append(fits.BinTableHDU(Table({"Field Header Card": [cards]}), name="LDAC_IMHEAD"))
        hdus.append(fits.BinTableHDU(chip, name="LDAC_OBJECTS"))
    hdus.writeto(path, checksum=True, overwrite=True)
    return path


def extracted(rows):
    """Rows under Source Extractor's names."""
    names = ("X_IMAGE", "Y_IMAGE", "ALPHA_J2000", "DELTA_J2000", "FLUX_AUTO", "FLUXERR_AUTO")
    table = Table(rows["x", "y", "ra", "dec", "counts", "error"].as_array(), names=names)
    table["NUMBER"] = np.arange(len(table)) + 1
    return table


def arrow(path, columns, metadata=None, units=None):
    """A Parquet file, with units in its fields as romancal has them."""
    table = pa.table({name: pa.array(values) for name, values in columns.items()})
    fields = [f.with_metadata({"unit": (units or {}).get(f.name, "None")}) for f in table.schema]
    parquet.write_table(table.cast(pa.schema(fields, metadata)), path)
    return path


def assert_fits_the_survey(*paths, settings=(), checks=False):
    """The files give the response of `survey()`, from all its rows. Return what the run said."""
    coefficients, said = fit(*paths, settings=[f"fit.checks={checks}", *settings])
    (row,) = selfcal_cli.read_result("fit.h5")["fits"]
    assert (row["observations"], row["sources"]) == (240, 40)
    assert_allclose(coefficients, _response_of_the_survey(), atol=1e-7)
    return said


@cache
def _response_of_the_survey():
    table = {"extent": {"x": [0, 2048], "y": [0, 2048]}}
    scenario = selfcal_cli.load_scenario(None, {"table": table, "fit": {"degree": 2}})
    return selfcal_cli.fit(survey(), scenario).coefficients
