"""selfcal diff."""

import textwrap
from pathlib import Path

import click

from selfcal_cli.cli import options, solutions
from selfcal_cli.errors import InputError


@click.command(
    epilog=options.example(
        "selfcal diff march.h5 june.h5 --figure change.png",
        "selfcal diff fit.h5:F158/0 fit.h5:F158/1",
    )
)
@click.argument("first", metavar="FIT[:GROUP]")
@click.argument("second", metavar="FIT[:GROUP]")
@click.option("--figure", type=options.FILE, help="Draw the change in this PNG, PDF or SVG file.")
@click.option(
    "--image", type=options.FILE, help="Write the change and its error to this FITS file."
)
@click.option("--strict", is_flag=True, help="Exit 1 if the change is significant.")
@solutions.at
@options.settings
@options.force
@options.printing
def diff(
    *,
    first: str,
    second: str,
    figure: Path | None,
    image: Path | None,
    strict: bool,
    at: tuple[str, ...],
    settings: tuple[str, ...],
    force: bool,
    quiet: bool,
    as_json: bool,
) -> None:
    """Measure how the response changed between two fits, or two groups.

    Fits with several groups are compared label by label. A change of the whole field by one factor
    cannot be seen, since it goes into the sources' rates.
    """
    from selfcal_cli.calibration.applying.differences import Difference
    from selfcal_cli.calibration.applying.flats import check_flat_name
    from selfcal_cli.cli import printing
    from selfcal_cli.files import atomic
    from selfcal_cli.report import terminal, views

    solutions.refuse_other_settings(settings)
    if figure and figure.suffix.lower() not in (".png", ".pdf", ".svg"):
        raise InputError(f"{figure}: end a figure's name in .png, .pdf or .svg")
    if image:
        check_flat_name(image)
    solutions.check_outputs(filter(None, [figure, image]), map(Path, (first, second)), force=force)
    values = solutions.single_values(solutions.parsed_values(at))
    difference = Difference(
        solutions.read(first, settings), solutions.read(second, settings), values
    )
    findings, detectors = difference.findings(), difference.detectors()
    if image:
        with atomic(image) as temporary:
            difference.hdus().writeto(temporary)
    if figure:
        from selfcal_cli.report.change_figures import write_change_figure

        write_change_figure(difference, figure)
    said = {"notes": findings.texts("note"), "warnings": findings.texts("warning")}
    printing.tell("note", () if quiet else said["notes"])
    passed = findings.passed or not strict
    if as_json:
        document = {
            "summary": findings.summary,
            "detectors": detectors,
            "verdict": findings.verdict,
        }
        printing.print_json(**document, passed=passed, figure=figure, image=image, **said)
    else:
        for view in views.difference_views(findings.summary, detectors):
            click.echo(terminal.text_table(view) + "\n")
        click.echo(textwrap.fill(findings.verdict, terminal.WIDTH))
    printing.tell("warning", said["warnings"])
    if not passed:
        raise click.exceptions.Exit(1)
