"""The report of any result: its figures, tables and page, in one folder."""

import tempfile
import warnings
from collections.abc import Iterator
from pathlib import Path

import matplotlib.style

from selfcal_cli.errors import InputError
from selfcal_cli.files import check_output
from selfcal_cli.formats.writers import write_csv
from selfcal_cli.report import latex, page
from selfcal_cli.report.drawing import STYLE, Plot
from selfcal_cli.report.examples import example_plots
from selfcal_cli.report.plan_figures import plan_plots
from selfcal_cli.report.scan_data import ScanData
from selfcal_cli.report.scan_figures import scan_plots
from selfcal_cli.report.table_figures import table_plots
from selfcal_cli.report.validation_figures import validation_plots
from selfcal_cli.report.views import views
from selfcal_cli.results.store import Result
from selfcal_cli.solution.contents import Solution

INDEX = "index.html"


def write_report(
    result: Result | Solution, folder: Path, *, pdf: bool = False, force: bool = False
) -> tuple[Path, list[str]]:
    """Write the report, and return its page and any remarks.

    The files of an earlier report are replaced, and other files only with `force`.
    """
    check_output(folder / INDEX, [Path(result.name)])
    earlier = _files_of_earlier_report(folder)
    folder.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(prefix=".tmp-", dir=folder) as name:
        scratch = Path(name)
        remarks = _write_files(result, scratch, pdf=pdf)
        files = sorted(scratch.iterdir(), key=lambda file: file.name == INDEX)  # the page last
        for file in files:
            check_output(folder / file.name, [Path(result.name)])
            if (folder / file.name).exists() and file.name not in earlier and not force:
                raise InputError(
                    f"{folder / file.name}: exists and is not part of an earlier report; "
                    "choose another folder, or add --force"
                )
        for stale in earlier - {file.name for file in files}:
            (folder / stale).unlink(missing_ok=True)
        for file in files:
            file.replace(folder / file.name)
    return folder / INDEX, remarks


def _files_of_earlier_report(folder: Path) -> set[str]:
    index = folder / INDEX
    text = index.read_text(encoding="utf-8", errors="replace") if index.exists() else ""
    if page.SIGNATURE not in text:
        return set()
    figures = {name + suffix for name in page.figure_names(text) for suffix in (".png", ".pdf")}
    return {INDEX, "summary.csv", "summary.tex"} | figures


def _write_files(result: Result | Solution, folder: Path, *, pdf: bool) -> list[str]:
    remarks: list[str] = []
    figures = []
    with matplotlib.style.context(["default", STYLE]), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")  # users' labels, in any script
        for plot in plots(result, remarks):
            plot.figure.savefig(folder / f"{plot.name}.png")
            if pdf:
                plot.figure.savefig(folder / f"{plot.name}.pdf")
            figures.append((plot.name, plot.caption, (folder / f"{plot.name}.png").read_bytes()))
    summary, tables = result.findings.summary, views(result)
    write_csv(folder / "summary.csv", list(summary[0]), (list(row.values()) for row in summary))
    (folder / "summary.tex").write_text("\n".join(map(latex.latex_table, tables)), encoding="utf-8")
    (folder / INDEX).write_text(
        page.page_html(result, tables, figures, remarks), encoding="utf-8", errors="replace"
    )
    return remarks


def plots(result: Result | Solution, remarks: list[str]) -> Iterator[Plot]:
    if isinstance(result, Solution):
        yield from table_plots(result, remarks)
    elif result.kind == "plan":
        yield from plan_plots(result, remarks)
    else:
        scan = ScanData.of(result) if result.kind in ("scan", "fit") else None
        if scan:
            yield from scan_plots(scan, remarks)
        elif result.kind == "validate":
            yield from validation_plots(result)
        yield from example_plots(result, scan, remarks)
