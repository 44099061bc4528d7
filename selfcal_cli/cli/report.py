"""selfcal report."""

from pathlib import Path

import click

from selfcal_cli.cli import options, solutions


@click.command(epilog=options.example("selfcal report quick.h5 -o report --pdf"))
@click.argument("result", type=options.FILE)
@click.option(
    "--output",
    "-o",
    type=options.FILE,
    metavar="DIR",
    help="The report's folder.  [default: RESULT-report]",
)
@click.option("--pdf", is_flag=True, help="Also write each figure as PDF.")
@options.settings
@options.force
@options.printing
def report(
    *,
    result: Path,
    output: Path | None,
    pdf: bool,
    settings: tuple[str, ...],
    force: bool,
    quiet: bool,
    as_json: bool,
) -> None:
    """Draw any result: a page, its figures, and tables.

    Writes index.html, a PNG of each figure, summary.csv and summary.tex.
    """
    from selfcal_cli.calibration.applying.calibrator import changed_maps
    from selfcal_cli.cli import printing
    from selfcal_cli.scenario.loader import load
    from selfcal_cli.solution.file import opened

    solutions.refuse_other_settings(settings)
    with opened(result, changed_maps(load(None, settings))) as contents:
        from selfcal_cli.report.folder import write_report

        folder = output or Path(f"{result.stem}-report")
        page, remarks = write_report(contents, folder, pdf=pdf, force=force)
        printing.tell("note", () if quiet else remarks)
        if as_json:
            printing.print_json(output=folder, page=page, summary=contents.findings.summary)
        else:
            click.echo(f"Report: {page}")
