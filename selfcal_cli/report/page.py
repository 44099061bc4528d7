"""The report's one self-contained HTML page."""

import base64
import re
from collections.abc import Iterable, Sequence
from html import escape
from itertools import groupby
from pathlib import Path

from selfcal_cli.report import check_table
from selfcal_cli.report.views import Column, View
from selfcal_cli.results.findings import KINDS_OF_MESSAGE, messages
from selfcal_cli.results.store import Result
from selfcal_cli.scenario.parsing import dump
from selfcal_cli.solution.contents import Solution

SIGNATURE = '<meta name="generator" content="selfcal">'
STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; color: #1c2530; background: #fff;
       max-width: 1100px; margin: 0 auto; padding: 1rem; overflow-wrap: anywhere; }
h1 { font-size: 1.5rem; } h2 { font-size: 1.2rem; margin-top: 2.2rem; } h3 { font-size: 1rem; }
.verdict { padding: .7rem 1rem; border-left: 6px solid #0072b2; background: #e9f3f9;
           font-weight: 600; white-space: pre-line; }
.verdict.warning { border-color: #e69f00; background: #fdf3dc; }
.verdict.failed { border-color: #d55e00; background: #fcefe6; }
.scroll { overflow: auto; max-height: 26rem; } .scroll.tall { max-height: 50rem; }
table { border-collapse: collapse; font-size: .9rem; font-variant-numeric: tabular-nums; }
th, td { padding: .15rem .7rem; text-align: right; white-space: nowrap; }
th[colspan] { text-align: center; } .text { text-align: left; }
thead { position: sticky; top: 0; background: #fff; box-shadow: 0 1px #1c2530; }
tbody tr:nth-child(even) { background: #f3f5f7; }
figure { margin: 2rem 0; } img { max-width: 100%; height: auto; }
figcaption { color: #4a5560; font-size: .9rem; }
pre { background: #f3f5f7; padding: .8rem; font-size: .85rem; white-space: pre-wrap; }
"""
METHODS = {
    "montecarlo": "Method: Monte Carlo. Every realization is simulated with its noise.",
    "forecast": "Method: forecast. The statistics come from the covariance and bias of noise-free "
    "fits, not from fits to noisy surveys. The example figures do show such a fit.",
}


def page_html(
    result: Result | Solution,
    tables: Sequence[View],
    figures: Iterable[tuple[str, str, bytes]],
    remarks: list[str],
) -> str:
    """Verdict and summary first, scenario and versions last. A figure is (name, caption, PNG)."""
    header, findings = result.header, result.findings
    title = escape(f"selfcal {header.kind}: {Path(result.name).name}")
    style = ""
    if not findings.passed:
        style = " failed"
    elif any(message.check for message in findings.messages):
        style = " warning"
    items = [
        f"<li><b>{kind.title()}:</b> {escape(str(message))}</li>"
        for kind in KINDS_OF_MESSAGE
        for message in findings.messages + messages("note", remarks)
        if message.kind == kind and not message.check  # those are in the table of checks
    ]
    scenario, method, checks, refined = header.scenario, None, "", ""
    if isinstance(result, Solution):
        scenario = {key: scenario[key] for key in ("table", "focal_plane", "fit")}
        checks, refined = check_table.checks_html(result), _refined_html(result)
    elif result.has("method"):
        method = METHODS.get(result.text("method"))
    versions = (
        f"selfcal {header.selfcal_version}, NumPy {header.numpy_version}, "
        f"format version {header.format_version}"
    )
    parts = [
        '<!doctype html>\n<html lang="en">\n<head>\n<meta charset="utf-8">',
        '<meta name="viewport" content="width=device-width, initial-scale=1">',
        f"{SIGNATURE}\n<title>{title}</title>\n<style>{STYLE}{check_table.STYLE}</style>\n</head>\n<body>",
        f"<h1>{title}</h1>",
        f'<p class="verdict{style}">{escape(findings.verdict)}</p>',
        f"<p>{method}</p>" if method else "",
        checks,
        f"<ul>{''.join(items)}</ul>" if items else "",
        refined,
        "<h2>Summary</h2>",
        *map(_table_html, tables),
        "<h2>Figures</h2>",
        "<p>In every map, red is a higher response and blue a lower one.</p>",
        *(_figure_html(*figure) for figure in figures),
        f"<h2>Scenario</h2>\n<pre>{escape(dump(scenario))}</pre>",
        "<h2>Command and versions</h2>",
        f"<pre>{escape(header.command)}\n{escape(versions)}</pre>",
        "</body>\n</html>\n",
    ]
    return "\n".join(parts)


def figure_names(page: str) -> list[str]:
    """The figures of a page that `page_html` made."""
    return re.findall(r'<figure id="([a-z0-9_.-]+)">', page)


def _refined_html(solution: Solution) -> str:
    if not solution.refined:
        return ""
    return (
        "<h2>Refined scenario</h2>\n<p>This is where <code>fit.refine</code> arrived. It gives the "
        f"same fit without that key.</p>\n<pre>{escape(dump(solution.refined))}</pre>"
    )


def _figure_html(name: str, caption: str, png: bytes) -> str:
    data, text = base64.b64encode(png).decode(), escape(caption)
    pixels_across = int.from_bytes(png[16:20])  # where a PNG's header has its width
    width = pixels_across * 2 // 3  # drawn at 150 dpi, shown at 100
    return (
        f'<figure id="{name}">'
        f'<img alt="{text}" width="{width}" src="data:image/png;base64,{data}">\n'
        f"<figcaption>{text}</figcaption></figure>"
    )


def _table_html(view: View) -> str:
    columns = view.keys + view.columns

    def cell(tag: str, column: Column, text: str) -> str:
        kind = ' class="text"' if column.is_text else ""
        return f"<{tag}{kind}>{escape(text)}</{tag}>"

    groups = "".join(
        f'<th colspan="{len(list(members))}">{escape(group)}</th>'
        for group, members in groupby(columns, key=lambda column: column.group)
    ).replace(' colspan="1"', "")
    titles = "".join(cell("th", column, column.title) for column in columns)
    rows = (
        "<tr>" + "".join(cell("td", column, column.cells[n]) for column in columns) + "</tr>"
        for n in range(len(columns[0].cells))
    )
    head = f"<thead><tr>{groups}</tr><tr>{titles}</tr></thead>"
    body = "<tbody>" + "\n".join(rows) + "</tbody>"
    return f'<h3>{escape(view.title)}</h3>\n<div class="scroll"><table>{head}{body}</table></div>'
