"""The files of stand-alone DAOPHOT and ALLSTAR, which name no columns. They are only read."""

import re
from collections.abc import Iterator, Sequence
from itertools import accumulate, pairwise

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
# Fields have fixed widths, so a long one touches the one before it. Asterisks mark an overflow.
WIDTH = 9  # that of all fields but a line's first, and these:
SKY_WIDTHS = (6, 6, 8)  # those after the sky, in the second line of a star in an aperture file
_WHOLE_FIELD = re.compile(r" *(-?\d*\.\d*|\*+)| +-?\d+")
# In a line with other widths, only a minus or an asterisk can tell touching fields apart.
_FIELD = re.compile(r"\*+|[^\s*](?:[eE]-|[^\s*-])*")


def read(request: Request) -> Iterator[RawTable]:
    titles, values, *body = re.sub(r"\A\s*\n", "", read_text(request.path)).split("\n")
    ends = [title.end() for title in re.finditer(r"\S+", titles)]  # values end under their titles
    header = dict(zip(titles.split(), _fields(values.rstrip(), ends), strict=False))
    lines = [(n, line.rstrip()) for n, line in enumerate(body, 3) if line.strip()]
    if not lines:
        return
    if header["NL"] == APERTURE_FILE:
        seconds = [_fields(line, _ends(line, SKY_WIDTHS)) for _, line in lines[1::2]] + [[]]
        pairs = zip(lines[::2], seconds, strict=False)
        numbered = [(n, _fields(line, _ends(line)) + second) for (n, line), second in pairs]
        names = _aperture_names((len(numbered[0][1]) - 6) // 2)
    else:
        numbered = [(n, _fields(line, _ends(line))) for n, line in lines]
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


def _ends(line: str, narrow: Sequence[int] = ()) -> list[int]:
    """Say where the fields end. The first one's width depends on the version of DAOPHOT."""
    least = WIDTH + 1 if narrow else 1  # a sky is wider than the other fields, and an id is not
    count, spare = divmod(len(line) - least - sum(narrow), WIDTH)
    return list(accumulate([least + spare, *narrow, *[WIDTH] * count]))


def _fields(line: str, ends: list[int]) -> list[str]:
    """Cut a line at these ends if that gives one number in each part, or else at its spaces."""
    first, *rest = (line[start:end] for start, end in pairwise([0, *ends]))
    if ends[-1] == len(line) and all(map(_WHOLE_FIELD.fullmatch, [f" {first}", *rest])):
        return [field.strip() for field in (first, *rest)]
    return _FIELD.findall(line)


def _aperture_names(apertures: int) -> list[str]:
    """Name the apertures as Source Extractor does, so that mag[2] is the third."""
    ends = ["", *(f"_{number}" for number in range(1, apertures))]
    magnitudes, errors = ([name + end for end in ends] for name in ("mag", "mag_err"))
    return ["id", "x", "y", *magnitudes, "sky", "sky_sigma", "sky_skew", *errors]
