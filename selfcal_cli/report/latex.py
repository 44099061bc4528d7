"""Summaries as LaTeX tables that need no package."""

from selfcal_cli.errors import printable
from selfcal_cli.report.views import View

_ESCAPES = str.maketrans(
    {character: "\\" + character for character in "&%$#_{}"}
    | {
        "\\": r"\textbackslash{}",
        "~": r"\textasciitilde{}",
        "^": r"\textasciicircum{}",
        "<": r"\textless{}",
        ">": r"\textgreater{}",
        "|": r"\textbar{}",
        "[": "{[}",  # after \\ these two would be read as its options
        "*": "{*}",
        "\n": " ",
    }
)


def latex_table(view: View) -> str:
    """A tabular, ready for \\input."""
    columns = view.keys + view.columns
    heads = [[column.group for column in columns], [column.title for column in columns]]
    body = zip(*(column.cells for column in columns), strict=True)
    lines = [
        f"% {view.title}",
        "\\begin{tabular}{" + "".join("l" if c.is_text else "r" for c in columns) + "}",
        r"\hline",
        *(_latex_row(head) for head in heads if any(head)),
        r"\hline",
        *(_latex_row(list(row)) for row in body),
        r"\hline",
        r"\end{tabular}",
    ]
    return "\n".join(lines) + "\n"


def _latex_row(cells: list[str]) -> str:
    return " & ".join(printable(cell).translate(_ESCAPES) for cell in cells) + r" \\"
