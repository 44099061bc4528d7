"""selfcal apply."""

from pathlib import Path

import click

from selfcal_cli.cli import options, solutions
from selfcal_cli.errors import InputError

LISTED = 12  # so many tables get a line each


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
@solutions.flat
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
    from selfcal_cli.calibration.applying.flats import FlatFile, check_flat_name
    from selfcal_cli.calibration.applying.tables import targets_of, write_calibrated
    from selfcal_cli.cli import printing
    from selfcal_cli.scenario.loader import load

    if not tables and (output or not flat):
        raise InputError(
            "name a TABLE to calibrate, or ask for the flat alone with --flat FILE.fits"
        )
    if not tables:
        solutions.refuse_other_settings(settings)
    targets = targets_of(tables, output) if tables else {}
    written = [target.path for target in targets.values()]
    if flat:
        check_flat_name(flat)
        if flat.resolve() in [path.resolve() for path in written]:
            raise InputError(
                f"{flat}: is named by both --output and --flat; give each its own file"
            )
    solutions.check_outputs([*written, flat] if flat else written, (fit, *targets), force=force)
    if written and not output:
        output = written[0]
    summary, lines = [], []
    solution = solutions.read(fit, settings)
    values = solutions.column_values(at, solution)
    single = solutions.single_values(values, allows_cubes=bool(flat))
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
        if len(lines) > LISTED:
            rows, calibrated = map(sum, zip(*applied.counts.values(), strict=True))
            lines = [
                f"Calibrated {calibrated:,} of {rows:,} rows, in {len(lines):,} tables: {output}"
            ]
    if flat and flat_file:
        flat_file.write(flat)
        printing.tell("warning", flat_file.warnings())
        lines.append(f"Flat field: {flat}")
    if as_json:
        printing.print_json(output=output or flat, flat=flat, summary=summary)
    else:
        click.echo("\n".join(lines))
