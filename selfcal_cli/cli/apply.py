"""selfcal apply."""

from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from selfcal_cli import limits
from selfcal_cli.cli import options
from selfcal_cli.errors import InputError

if TYPE_CHECKING:
    from selfcal_cli.solution.contents import Solution


@click.command(
    epilog=options.example("selfcal apply fit.h5 stars.csv -o calibrated.csv --flat flat.fits")
)
@click.argument("fit", type=options.FILE)
@click.argument("tables", metavar="[TABLE]...", type=options.FILE, nargs=-1)
@click.option(
    "--output",
    "-o",
    type=options.FILE,
    help="The calibrated table, whose suffix sets the format; or a folder, where each table keeps "
    "its name and format.  [default: TABLE-calibrated.csv]",
)
@click.option(
    "--flat", type=options.FILE, help="Write the response and its error to this FITS file."
)
@click.option(
    "--flat-size",
    type=click.IntRange(2, limits.FLAT_PIXELS),
    help="Pixels along each side.  [default: 512; or a mission's own]",
)
@click.option(
    "--mission-pixels",
    is_flag=True,
    help="Give the flat an extension for each detector, for a fit with table.frame: mission.",
)
@click.option(
    "--at",
    "at",
    multiple=True,
    metavar="COLUMN=VALUE",
    help="Take a term's column at this value, not at its pivot. Several values (1,2,3) make the "
    "flat a cube.",
)
@options.settings
@options.force
@options.printing
def apply(
    *,
    fit: Path,
    tables: tuple[Path, ...],
    output: Path | None,
    flat: Path | None,
    flat_size: int | None,
    mission_pixels: bool,
    at: tuple[str, ...],
    settings: tuple[str, ...],
    force: bool,
    quiet: bool,
    as_json: bool,
) -> None:
    """Calibrate a catalogue with a fit, or export its flat field.

    Each TABLE, or each table in a folder, keeps every row and column, and gains response,
    response_error, calibrated and calibrated_error. It is read with the fit's column mapping;
    --set table.columns... changes that.
    """
    from selfcal_cli.calibration.applying.flats import FlatFile
    from selfcal_cli.calibration.applying.tables import targets_of, write_calibrated
    from selfcal_cli.cli import printing
    from selfcal_cli.scenario.loader import load
    from selfcal_cli.solution.file import read_solution

    if not tables and (output or settings or not flat):
        raise InputError(
            "name a TABLE to calibrate, or ask for the flat alone with --flat FILE.fits"
        )
    targets = targets_of(tables, output) if tables else {}
    written = [target.path for target in targets.values()]
    _check_outputs(written, flat, (fit, *targets), force=force)
    if written and not output:
        output = written[0]
    summary, lines = [], []
    solution = read_solution(fit)
    values = _values(at, solution)
    single = {name: each[0] for name, each in values.items() if len(each) == 1}
    if len(single) < len(values) and not flat:
        raise InputError("--at: several values are for --flat; give a table one for each column")
    if mission_pixels and not flat:
        raise InputError("--mission-pixels: needs --flat, and a fit with table.frame: mission")
    flat_file = FlatFile(solution, flat_size, mission_pixels, values) if flat else None
    if tables:
        applied = write_calibrated(solution, targets, load(None, settings), single)
        printing.tell("note", () if quiet else applied.notes)
        printing.tell("warning", applied.warnings)
        for path, (rows, calibrated) in applied.counts.items():
            named = {"output": path} if path != output else {}
            summary.append({"rows": rows, "calibrated": calibrated, **named})
            lines.append(f"Calibrated {calibrated:,} of {rows:,} rows: {path}")
    if flat and flat_file:
        flat_file.write(flat)
        printing.tell("warning", flat_file.warnings())
        lines.append(f"Flat field: {flat}")
    if as_json:
        printing.print_json(output=output or flat, flat=flat, summary=summary)
    else:
        click.echo("\n".join(lines))


def _check_outputs(
    tables: list[Path], flat: Path | None, inputs: tuple[Path, ...], *, force: bool
) -> None:
    from selfcal_cli import files

    if flat and flat.resolve() in [path.resolve() for path in tables]:
        raise InputError(f"{flat}: is named by both --output and --flat; give each its own file")
    for path in [*tables, flat] if flat else tables:
        files.check_output(path, inputs)
        files.refuse_overwrite(path, force=force)


def _values(at: tuple[str, ...], solution: "Solution") -> dict[str, list[Any]]:
    """Parse the --at options."""
    from selfcal_cli.calibration.applying.flats import column_values

    given: dict[str, list[str]] = {}
    for text in at:
        name, equals, values = text.partition("=")
        if not (equals and values):
            raise InputError(f"--at {text}: write COLUMN=VALUE, as in --at colour=0.8")
        given.setdefault(name, []).extend(map(str.strip, values.split(",")))
    solution.solved_groups()
    try:
        return column_values(solution, given)
    except InputError as error:
        raise InputError(f"--at: {error}") from None
