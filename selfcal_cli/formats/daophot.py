"""The files of stand-alone DAOPHOT and ALLSTAR, which name no columns. They are only read."""

import re
from collections.abc import Iterator

import numpy as np
import pyarrow as pa

from selfcal_cli.errors import InputError
from selfcal_cli.files import read_text
from selfcal_cli.formats.column import Column, Origin
from selfcal_cli.formats.column_text import TextColumn
from selfcal_cli.formats.request import Request
from selfcal_cli.formats.table import RawTable

APERTURE_FILE = "2"  # the value of NL in a file that has two lines for each star
# The other files are told by their number of columns: .als, .nst and .pk; .coo; .lst and .grp.
_NAMES = {
    9: "id x y mag mag_err sky iterations chi sharp",
    7: "id x y mag sharp round round2",
    6: "id x y mag mag_err sky",
    5: "id x y mag sky",
}
# Fields have fixed widths, so a minus may touch the field before it. Asterisks mark an overflow.
_FIELD = re.compile(r"\*+|[^\s*](?:[eE]-|[^\s*-])*")


def read(request: Request) -> Iterator[RawTable]:
    titles, values, *body = read_text(request.path).strip().split("\n")
    header = dict(zip(titles.split(), _FIELD.findall(values), strict=False))
    numbered = [(n, _FIELD.findall(line)) for n, line in enumerate(body, 3) if line.strip()]
    if not numbered:
        return
    if header["NL"] == APERTURE_FILE:
        seconds = [fields for _, fields in numbered[1::2]] + [[]]
        numbered = [(n, a + b) for (n, a), b in zip(numbered[::2], seconds, strict=False)]
        names = _aperture_names((len(numbered[0][1]) - 6) // 2)
    else:
        names = _NAMES.get(len(numbered[0][1]), _NAMES[9]).split()
    for line, fields in numbered:
        if len(fields) != len(names):
            raise InputError(
                f"{request.path}, line {line}: has {len(fields)} fields where DAOPHOT has "
                f"{len(names)}; mend the line, or put a line of names in place of the header"
            )
    origin = Origin(str(request.path), lines=np.array([line for line, _ in numbered]))
    columns: dict[str, Column] = {}
    for index, name in enumerate(names):
        cells = [fields[index].strip("*") for _, fields in numbered]
        columns[name] = TextColumn(name, pa.array(cells, pa.string()), origin)
    yield RawTable(origin, columns, header=header)


def _aperture_names(apertures: int) -> list[str]:
    """Name the apertures as Source Extractor does, so that mag[2] is the third."""
    ends = ["", *(f"_{number}" for number in range(1, apertures))]
    magnitudes, errors = ([name + end for end in ends] for name in ("mag", "mag_err"))
    return ["id", "x", "y", *magnitudes, "sky", "sky_sigma", "sky_skew", *errors]
