"""The files of stand-alone DAOPHOT, ALLSTAR and DAOMASTER, which name no columns. Only read."""

import re
from collections.abc import Iterator, Sequence
from itertools import accumulate, pairwise
from pathlib import Path

import numpy as np
import pyarrow as pa

from selfcal_cli.errors import InputError
from selfcal_cli.files import compression_of, read_text
from selfcal_cli.formats.column import Column, Origin
from selfcal_cli.formats.column_text import TextColumn
from selfcal_cli.formats.request import Request
from selfcal_cli.formats.table import RawTable

APERTURE_FILE = "2"  # the value of NL in a file that has two lines for each star
LIST_FILE = "3"  # its value in .lst, .grp and .nei files
_FRAME_SUFFIXES = {".coo", ".als", ".alf", ".nst", ".pk"}  # such a file is of a single frame
_PROFILE = "id x y mag mag_err sky iterations chi sharp"
_FIND = "id x y mag sharp round round2"  # older versions lack the last
# DAOMASTER's positions are in its master frame. As x and y, they would pass for the detector's.
_MASTER = "id master_x master_y"
_MEANS = f"{_MASTER} mag mag_err scatter frames chi sharp variability blunder"
_FOUR_DECIMALS = re.compile(r"-?\d*\.\d{4}|\*+")
INDENT = 24  # a line with so many spaces before it goes on with the star above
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
        numbered = _stars(lines)
        names = _names(request.path, header["NL"], [fields for _, fields in numbered])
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


def _stars(lines: list[tuple[int, str]]) -> list[tuple[int, list[str]]]:
    """Return each star's first line and its fields. DAOMASTER wraps those of six frames or more."""
    stars: list[tuple[int, list[str]]] = []
    for number, line in lines:
        fields = _fields(line.lstrip(), _ends(line.lstrip()))
        if stars and line[:INDENT].isspace():
            stars[-1][1].extend(fields)
        else:
            stars.append((number, fields))
    return stars


def _names(path: Path, kind: str, rows: list[list[str]]) -> list[str]:
    """Name the columns. Several layouts have one width, so suffixes and decimals count too."""
    width = len(rows[0])
    suffix = (path.with_suffix("") if compression_of(path) else path).suffix.lower()
    fifths = [field for row in rows for field in row[4:5]]
    # An error has four decimals and is below 10. A sky or a sharpness in its place has three.
    has_errors = all(re.fullmatch(r"\d?\.\d{4}|\*+", field) for field in fifths)
    has_frames = suffix in (".raw", ".cor") or (
        suffix not in _FRAME_SUFFIXES and all(map(_FOUR_DECIMALS.fullmatch, rows[0][3:]))
    )
    if has_frames and width >= 7 and width % 2:
        pairs = (f"mag_{frame} mag_err_{frame}" for frame in range(1, (width - 3) // 2))
        return " ".join([_MASTER, *pairs, "chi sharp"]).split()
    is_list = suffix != ".coo" and (suffix == ".lst" or kind == LIST_FILE)
    if width == 11 and suffix == ".mag":
        return _MEANS.split()
    if width == 5:
        return ["id", "x", "y", "mag", "mag_err" if has_errors else "sky"]
    if width == 6 and is_list:  # the last is the first aperture's magnitude less the second's
        return ["id", "x", "y", "mag", "mag_err", "mag_difference"]
    if suffix not in (".raw", ".cor"):
        if width == 9 and (has_errors or suffix != ".coo"):
            return _PROFILE.split()
        if width in (3, 4, 6, 7):
            return (_PROFILE if has_errors and suffix != ".coo" else _FIND).split()[:width]
    raise InputError(
        f"{path}: its first star has {width} fields, which fits no such file of DAOPHOT; mend that "
        "line, or put a line of names in place of the header"
    )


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
