"""How a text is laid out: its header line, its delimiter, its units and its decimal mark."""

import csv
import re
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from itertools import accumulate, islice
from statistics import mode

from selfcal_cli.errors import InputError
from selfcal_cli.formats import units
from selfcal_cli.formats.cells import MISSING, SPREADSHEET_NANS

DELIMITERS = "\t;|, "  # in order of preference; a space stands for any run of white space
HEADER_WITHIN = 500  # lines, after any opening comments
SAMPLE_CHARACTERS, FEWEST_LINES = 500_000, 8  # of a very wide table, fewer lines are looked at
SAMPLE_LINES = 200  # so many rows tell the decimal mark
MOST_NUMBERED = 100  # a scenario is searched for the names col1, col2, ... up to this
LONGEST_CELL = 2**30  # with a wrong delimiter on trial, a whole line is one cell
RULE = r"[-=:+]*(---|===)[-=:+]*"  # a cell of a line drawn under the header
_NUMBER = re.compile(r"[-+]?(\d+[.,]?\d*|[.,]\d+)([eE][-+]?\d+)?")
_MEASURED = re.compile(r"[-+]?\d*[.,]\d+")
_THOUSANDS = re.compile(r"[-+]?[1-9]\d{0,2},\d{3}")
_UNCOMMENTED = re.compile(r"^[ \t]*[^#\s]", re.MULTILINE)
# R quotes every name, and a quoted text never ends right before a letter or another quote.
_ESCAPED_QUOTE = re.compile(r'\A(?:#.*\n)*+"(?s:.*?)\\"(?:\w|"[\s,;]| +[A-Za-z])')
_RDB_TYPE = re.compile(r"\d*[NS]")
_KEYWORD = re.compile(r"""#\s*([A-Za-z][\w.-]*)\s*[=:]\s*(?:'(.*?)'|"(.*?)"|(.*?))\s*(?:\s/.*)?""")


@dataclass(frozen=True)
class Dialect:
    above: list[str]  # the lines before the header
    delimiter: str
    header: list[str]
    units: list[str]  # one for each column, or none
    body: int  # the index of the first line after these
    decimal_comma: bool
    hash_is_data: bool  # every row begins with #
    has_names: bool = True  # if not, `header` numbers the columns from 1
    has_row_names: bool = False  # R and pandas may leave this first column out of the header
    is_commented: bool = False  # the header begins with #, as NumPy's and TOPCAT's do
    has_escapes: bool = False  # R's write.table puts a backslash before a quote within quotes
    is_from_r: bool = False  # it has those, or quoted names between spaces or tabs

    @property
    def keywords(self) -> dict[str, str]:
        """The keywords in comments such as `# EXPTIME = 30`."""
        found = filter(None, map(_KEYWORD.fullmatch, self.above))
        return {match[1]: match[2] or match[3] or match[4] or "" for match in found}


def dialect_of(text: str, name: str, is_known: Callable[[str], bool]) -> Dialect | None:
    """Work out the layout from the start of a file. If that has only comments, return None."""
    has_escapes = '\\"' in text and bool(_ESCAPED_QUOTE.search(text))
    text = text.replace('\\"', '""') if has_escapes else text
    style = _layout(text, name, is_known)
    if style is None:
        return None
    start = sum(len(line) + 1 for line in style.above)
    header_line = text[start : text.find("\n", start)]
    has_quoted_names = header_line.startswith('"')
    has_escapes = has_escapes or (has_quoted_names and style.has_row_names)
    is_from_r = has_escapes or (has_quoted_names and style.delimiter in " \t")
    return replace(
        style, has_escapes=has_escapes, is_from_r=is_from_r, is_commented=is_comment(header_line)
    )


def _layout(text: str, name: str, is_known: Callable[[str], bool]) -> Dialect | None:
    opening = re.match(r"(?:[ \t]*(?:#.*)?\n)*+", text)
    skipped = opening[0].count("\n") if opening else 0
    lines = text.split("\n", skipped + HEADER_WITHIN)[: skipped + HEADER_WITHIN]
    sizes = accumulate(map(len, lines[skipped:]))
    del lines[skipped + max(FEWEST_LINES, sum(size < SAMPLE_CHARACTERS for size in sizes)) :]
    all_comments = not any(line.strip() for line in lines[skipped:] if not is_comment(line))
    first = 0 if all_comments else max(0, skipped - HEADER_WITHIN)
    found = _header(lines[first:][: 2 * HEADER_WITHIN], is_known)
    is_numbered = any(is_known(f"col{number}") for number in range(1, MOST_NUMBERED))
    if not all_comments and (found is None or (is_numbered and not found.is_sure)):
        if is_numbered and (style := _without_header(lines)):
            return style
        if found is None and any(re.search(r"\w", x) and not is_comment(x) for x in lines):
            raise InputError(
                f"{name}: has no header line that names the columns; add a line such as "
                "source,x,y,counts,variance, or number them from 1, as in "
                "table: {columns: {source: col1, x: col2, y: col3, counts: col4, error: col5}}"
            )
    if found is None:
        return None
    start, delimiter, header = first + found.index, found.delimiter, found.names
    unit_row, body = _under_header(lines, start + 1, delimiter, len(header))
    hash_is_data = not _UNCOMMENTED.search(text, sum(len(line) + 1 for line in lines[:body]))
    sample = [line for line in lines[body:] if hash_is_data or not is_comment(line)][:SAMPLE_LINES]
    decimal_comma = _has_decimal_commas(cells_of(line, delimiter) for line in sample)
    style = Dialect(lines[:start], delimiter, header, unit_row, body, decimal_comma, hash_is_data)
    return replace(style, has_row_names=found.has_row_names)


def _without_header(lines: list[str]) -> Dialect | None:
    """Take the delimiter that gives the most numbers, and the usual width of the rows with it."""
    data = {n: line for n, line in enumerate(lines) if line.strip() and not is_comment(line)}

    def count_numbers(delimiter: str) -> int:
        rows = (cells_of(line, delimiter) for line in data.values())
        return sum(bool(_NUMBER.fullmatch(cell)) for row in rows for cell in row)

    delimiter = max(DELIMITERS, key=count_numbers)
    split = {n: cells_of(line, delimiter) for n, line in data.items()}
    rows = {n: row for n, row in split.items() if any(map(_NUMBER.fullmatch, row))}
    if not rows:
        return None
    width = mode(map(len, rows.values()))
    body = next(n for n, row in rows.items() if len(row) == width or not _could_be_names(row))
    names = [f"col{number}" for number in range(1, width + 1)]
    decimal_comma = _has_decimal_commas(rows.values())
    return Dialect(lines[:body], delimiter, names, [], body, decimal_comma, False, has_names=False)


def rows_of(
    lines: Iterable[str], delimiter: str, *, skip_spaces: bool = True
) -> Iterator[tuple[int, list[str]]]:
    """Yield the number of each row's last line, from 1, and its cells."""
    if delimiter == " ":
        lines = (line.strip().replace("\t", " ") for line in lines)
    csv.field_size_limit(LONGEST_CELL)
    ended = (line + "\n" for line in lines)
    reader = csv.reader(ended, delimiter=delimiter, skipinitialspace=skip_spaces)
    return ((reader.line_num, row) for row in reader)


def cells_of(line: str, delimiter: str) -> list[str]:
    if '"' in line or not line.strip():
        return [cell.strip() for cell in next(rows_of([line], delimiter))[1]]
    parts = re.split("[ \t]+", line.strip()) if delimiter == " " else line.split(delimiter)
    return [cell.strip() for cell in parts]


def is_comment(line: str) -> bool:
    return line.lstrip().startswith("#") and not line.lstrip().lower().startswith(SPREADSHEET_NANS)


def trimmed_to(row: list[str], width: int) -> list[str] | None:
    """Drop the empty cells past the header's end. If the width is still wrong, return None."""
    return row[:width] if len(row) >= width and not "".join(row[width:]).strip() else None


def is_rule(row: list[str]) -> bool:
    text = "".join(row)
    return not text.strip("-=:+|") and any(re.fullmatch(RULE, cell) for cell in row)


@dataclass(frozen=True)
class _Header:
    index: int  # among the lines
    delimiter: str
    names: list[str]
    has_row_names: bool
    is_sure: bool  # if not, it may be a title, or the first row of a table without a header
    score: tuple[bool, int, bool, int]


def _header(lines: list[str], is_known: Callable[[str], bool]) -> _Header | None:
    """Find the header.

    Every line is tried with every delimiter. The best has as many cells as the rows below it; then
    the most names that we know; then it is no comment; and then it has the most names.
    """
    used = [mark for mark in DELIMITERS if mark == " " or any(mark in line for line in lines)]
    found = [best for mark in used if (best := _header_with(mark, lines, is_known))]
    return max(
        (one for one in found if not any(_is_cut_from(one, other, lines) for other in found)),
        key=lambda header: header.score,
        default=None,
    )


def _header_with(
    delimiter: str, lines: list[str], is_known: Callable[[str], bool]
) -> _Header | None:
    data = [n for n, line in enumerate(lines) if re.search(r"\w", line) and not is_comment(line)]
    rows = [cells_of(line.lstrip("# "), delimiter) for line in lines]
    best: _Header | None = None
    for index, cells in enumerate(rows):
        names = [cell for cell in cells if cell.strip(DELIMITERS)]
        if not _could_be_names(names):
            continue
        is_row = best and all(best.score[:2]) and len(cells) == len(best.names)
        if is_row and any(map(_MEASURED.fullmatch, names)):
            continue  # however many of its cells are words that we know, such as star and bad
        below = list(islice((n for n in data if n > index), 5))
        fits = sum(trimmed_to(rows[n], len(cells)) is not None for n in below)
        agrees = 2 * fits > len(below) or (not below and index in data[:1])
        known = sum(map(is_known, names))
        may_have_row_names = bool(known) and index in data and not agrees
        has_row_names = may_have_row_names and _begin_with_row_names(
            [rows[n] for n in data if n > index], len(cells) + 1
        )
        score = (agrees or has_row_names, known, index in data, len(names))
        if best is None or score > best.score:
            only_words = index in data and not any(map(_NUMBER.fullmatch, names))
            is_sure = score[0] and bool(known or only_words)
            header = [""] * has_row_names + cells
            best = _Header(index, delimiter, header, has_row_names, is_sure, score)
    return best


def _is_cut_from(header: _Header, other: _Header, lines: list[str]) -> bool:
    """Whether a header is only a line of the other's table, cut within cells such as `Star 7`."""
    if other.delimiter in (" ", header.delimiter) or not other.is_sure:
        return False
    if header.index == other.index:
        return header.score[-1] < other.score[-1]
    width = len(cells_of(lines[header.index], other.delimiter))
    return header.index > other.index and width == len(other.names)


def _begin_with_row_names(rows: list[list[str]], width: int) -> bool:
    """As for R, rows have names if they have one more cell than the header, and those differ."""
    firsts = [cells[0] for cells in rows if len(cells) == width]
    is_measured = any(map(_MEASURED.fullmatch, firsts))
    return 2 * len(firsts) > len(rows) and len(set(firsts)) == len(firsts) and not is_measured


def _could_be_names(cells: list[str]) -> bool:
    numbers = [cell for cell in cells if _NUMBER.fullmatch(cell)]
    return len(cells) >= 2 and 2 * len(numbers) < len(cells) and not is_rule(cells)


def _under_header(
    lines: list[str], start: int, delimiter: str, width: int
) -> tuple[list[str], int]:
    """Return the units, if a line gives them, and the index of the line where the rows begin."""
    unit_row: list[str] = []
    rows = [cells_of(line.removeprefix("#"), delimiter) for line in lines[start : start + 4]]
    for offset, row in enumerate(rows):
        below = rows[offset + 1 :]
        if is_rule(row) or not any(row) or all(map(_RDB_TYPE.fullmatch, row)):
            continue
        if unit_row or not _are_units(row, below, width):
            return unit_row, start + offset
        unit_row = row if len(row) == width else []
    return unit_row, start + len(rows)


def _are_units(row: list[str], below: list[list[str]], width: int) -> bool:
    """Whether a line has no number, and stands above a rule or has units above numbers."""
    if any(_NUMBER.fullmatch(cell) for cell in row) or not below:
        return False
    if len(row) != width:  # spaces cannot say which columns have none, so only pixels are safe
        return all(str(units.parse(cell)) == "pix" for cell in row if cell)
    if is_rule(below[0]):
        return True
    words = [
        cell
        for cell, under in zip(row, below[0], strict=False)
        if _NUMBER.fullmatch(under) and cell.lower() not in MISSING
    ]
    return 2 * sum(units.parse(word) is not None for word in words) >= len(words) > 0


def _has_decimal_commas(rows: Iterable[list[str]]) -> bool:
    """Commas are decimal if no number has a point, and some comma cannot separate thousands."""
    numbers = [cell for row in rows for cell in row if _NUMBER.fullmatch(cell)]
    commas = any("," in cell and not _THOUSANDS.fullmatch(cell) for cell in numbers)
    return commas and not any("." in cell for cell in numbers)
