"""Tables as plain text that fits the terminal."""

from dataclasses import replace
from itertools import groupby

from selfcal_cli.errors import printable
from selfcal_cli.report.views import Column, View

WIDTH = 100
KEYS_WIDTH = 60
CELL_WIDTH = 36
GAP = "  "

Block = list[str]  # lines of equal width


def text_table(view: View) -> str:
    """The table, split into several with the same rows if it is too wide."""
    keys, blocks = _blocks(view.keys), _blocks(view.columns)
    if _width(keys) > KEYS_WIDTH:
        numbers = Column("row", [str(n) for n in range(len(view.keys[0].cells))])
        keys, blocks = _blocks([numbers]), keys + blocks
    panels: list[list[Block]] = [[]]
    for block in blocks:
        if panels[-1] and _width([*keys, *panels[-1], block]) > WIDTH:
            panels.append([])
        panels[-1].append(block)
    texts = []
    for panel in panels:
        lines = [GAP.join(parts).rstrip() for parts in zip(*keys, *panel, strict=True)]
        texts.append("\n".join(lines if lines[0] else lines[1:]))
    return f"{view.title}\n" + "\n\n".join(texts)


def _width(blocks: list[Block]) -> int:
    return sum(len(block[0]) + len(GAP) for block in blocks) - len(GAP)


def _blocks(columns: list[Column]) -> list[Block]:
    """The pieces that a table may be split into. Up to three columns of a group stay together."""
    blocks = []
    for group, members in groupby(map(_trimmed, columns), key=lambda column: column.group):
        neighbours = list(members)
        if group and len(neighbours) <= 3:
            blocks.append(_block_under(group, neighbours))
        else:
            blocks += [_block_under(group, [column]) for column in neighbours]
    return blocks


def _block_under(heading: str, columns: list[Column]) -> Block:
    alone = len(columns) == 1
    least_width = len(heading) if alone else 0
    rows = zip(*(_column_lines(column, least_width) for column in columns), strict=True)
    lines = [heading, *(GAP.join(row) for row in rows)]
    width = max(map(len, lines))
    if alone and columns[0].is_text:
        return [line.ljust(width) for line in lines]
    return [line.rjust(width) for line in lines]


def _column_lines(column: Column, least: int) -> Block:
    width = max(least, *map(len, [column.title, *column.cells]))
    texts = [column.title, "-" * width, *column.cells]
    return [text.ljust(width) if column.is_text else text.rjust(width) for text in texts]


def _trimmed(column: Column) -> Column:
    def trim(text: str) -> str:
        text = printable(text).replace("\n", " ")
        return text if len(text) <= CELL_WIDTH else text[: CELL_WIDTH - 3] + "..."

    cells = [trim(cell) for cell in column.cells]
    return replace(column, title=trim(column.title), group=trim(column.group), cells=cells)
