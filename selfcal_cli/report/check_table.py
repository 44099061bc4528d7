"""The checks of a table's fit, as HTML."""

import math
import shlex
from html import escape

from selfcal_cli.report.views import MISSING
from selfcal_cli.solution.contents import Solution

STYLE = """
.checks { width: 100%; } .checks td { vertical-align: top; }
.checks .text { white-space: normal; overflow-wrap: break-word; }
.checks .advice { min-width: 16rem; }
.checks tbody tr.failed { background: #fdf3dc; border-top: 2px solid #fff; }
.checks code { display: block; margin: .2rem 0; padding: .2rem .4rem; background: #fff;
               user-select: all; }
"""


def checks_html(solution: Solution) -> str:
    """The table of checks, with the failures first, in the order in which to mend them."""
    if not solution.checks:
        return ""
    grouped = solution.is_grouped
    rows = []
    for group, check in sorted(solution.checks, key=lambda pair: pair[1].passed):
        result = "<td>pass</td>" if check.passed else "<td><b>FAIL</b></td>"
        names = [group.label, check.name] if grouped else [check.name]
        numbers = (100 * check.size, check.p_value)
        line = " ".join(f"--set {shlex.quote(setting)}" for setting in check.remedy)
        paste = f"<code>{escape(line)}</code>" if line else ""
        cells = [
            result,
            *(f'<td class="text">{escape(str(name))}</td>' for name in names),
            *(f"<td>{_short_number(number)}</td>" for number in numbers),
            f'<td class="text advice">{escape(check.advice)}{paste}</td>',
        ]
        rows.append(("<tr>" if check.passed else '<tr class="failed">') + "".join(cells) + "</tr>")
    group_head = '<th class="text">by</th>' if grouped else ""
    head = (
        f'<th>result</th>{group_head}<th class="text">check</th>'
        '<th>size %</th><th>p</th><th class="text">advice, and the line to paste</th>'
    )
    body = "\n".join(rows)
    return (
        f'<h2>Checks</h2>\n<div class="scroll tall"><table class="checks"><thead><tr>{head}</tr>'
        f"</thead><tbody>{body}</tbody></table></div>\n"
        "<p><small>The size is the rms effect. One that is significant passes if it is negligible "
        "beside both the response's error and the scatter.</small></p>"
    )


def _short_number(value: float) -> str:
    if not math.isfinite(value):
        return MISSING
    return f"{value:.0f}" if value >= 10 else f"{value:.2g}"
