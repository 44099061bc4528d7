"""selfcal export."""

from pathlib import Path
from typing import Any

import click

from selfcal_cli.cli import options, solutions
from selfcal_cli.errors import InputError

# The options that only some exports take.
_OWN_OPTIONS = {
    "the flat": ("flat_size", "mission_pixels", "at", "settings"),
    "the flat with --multiply": ("multiply", "level", "detector", "filter", "at", "settings"),
    "pointings": ("centre", "whole_patterns"),
}


@click.command(
    epilog=options.example(
        "selfcal export fit.h5 sources -o stars.ecsv",
        "selfcal export fit.h5:F158/1 flat --multiply old_*.asdf -o new",
        "selfcal export plan.h5 pointings --centre 269.73 66.02 -o pointings.csv",
    )
)
@click.argument("result", metavar="RESULT[:GROUP]")
@click.argument(
    "what", type=click.Choice(["sources", "exposures", "observations", "flat", "pointings"])
)
@click.argument("more_flats", metavar="", nargs=-1, type=options.FILE)
@click.option(
    "--output",
    "-o",
    type=options.FILE,
    help="The file, whose suffix sets its format; or a folder for several flats.  "
    "[default: RESULT-WHAT.csv, or .fits]",
)
@click.option(
    "--multiply",
    multiple=True,
    type=options.FILE,
    metavar="OLD...",
    help="Write a copy of each of these FITS or ASDF flats, times the response.",
)
@click.option(
    "--level",
    type=click.Choice(["field", "image", "fit"]),
    help="Keep the old flat's mean over the field, or over each image; or take the response as the "
    "fit has it.  [default: field]",
)
@click.option("--detector", help="The old flat's detector, if its header does not say.")
@click.option("--filter", help="The old flat's filter, as the fit calls it.")
@solutions.flat
@click.option(
    "--centre", type=(float, float), metavar="RA DEC", help="The survey's centre, in degrees."
)
@click.option("--whole-patterns", is_flag=True, help="Complete a plan's last dither pattern.")
@options.settings
@options.force
@options.printing
def export(
    *,
    result: str,
    what: str,
    more_flats: tuple[Path, ...],
    output: Path | None,
    force: bool,
    quiet: bool,
    as_json: bool,
    **given: Any,
) -> None:
    """Write a fit's catalogues or flats, or a plan's pointings.

    `sources` has each one's rate, place and variability, `exposures` their zero points, and
    `observations` the light curves. GROUP is one label of fit.by; for pointings, it is the number
    of a plan's cell or of a realization.
    """
    from selfcal_cli.cli import printing
    from selfcal_cli.files import split_group

    if more_flats and not given["multiply"]:
        raise InputError(f"{more_flats[0]}: is one argument too many; is -o missing before it?")
    kind = "the flat" + " with --multiply" * bool(given["multiply"]) if what == "flat" else what
    for name in (n for n, value in given.items() if value and n not in _OWN_OPTIONS.get(kind, ())):
        flag = "set" if name == "settings" else name.replace("_", "-")
        raise InputError(f"--{flag}: has no effect on {kind}; leave it out")
    solutions.refuse_other_settings(given["settings"])
    path = split_group(result)[0]
    summary: list[dict[str, Any]]
    if given["multiply"]:
        old = [*given["multiply"], *more_flats]
        output, written = _write_new_flats(result, old, output, given, force=force, quiet=quiet)
        summary, line = (
            [{"output": each} for each in written],
            f"{len(written):,} new flat(s): {output}",
        )
    else:
        output = output or Path(f"{path.stem}-{what}.{'fits' if what == 'flat' else 'csv'}")
        solutions.check_outputs([output], [path], force=force)
        if what == "flat":
            _write_flat(result, output, given)
            summary, line = [{"output": output}], f"Flat field: {output}"
        else:
            rows = _write_table(result, what, output, given, quiet=quiet)
            summary, line = [{"rows": rows}], f"{rows:,} {what}: {output}"
    if as_json:
        printing.print_json(output=output, summary=summary)
    else:
        click.echo(line)


def _write_flat(result: str, output: Path, given: dict[str, Any]) -> None:
    from selfcal_cli.calibration.applying.flats import FlatFile, check_flat_name
    from selfcal_cli.cli import printing

    check_flat_name(output)
    solution = solutions.read(result, given["settings"])
    values = solutions.column_values(given["at"], solution)
    file = FlatFile(solution, given["flat_size"], given["mission_pixels"], values)
    file.write(output)
    printing.tell("warning", file.warnings())


def _write_new_flats(
    result: str,
    old: list[Path],
    output: Path | None,
    given: dict[str, Any],
    *,
    force: bool,
    quiet: bool,
) -> tuple[Path, list[Path]]:
    from selfcal_cli.calibration.applying.reference_flats import Multiplier, flat_targets
    from selfcal_cli.cli import printing

    if not output:
        raise InputError("--multiply: name the new flat, or a folder for several, with -o")
    targets = flat_targets(old, output)
    solutions.check_outputs(targets.values(), [Path(result), *targets], force=force)
    solution = solutions.read(result, given["settings"])
    at = solutions.single_values(solutions.column_values(given["at"], solution))
    multiplier = Multiplier(
        solution, at, given["level"] or "field", given["detector"], given["filter"]
    )
    multiplier.write(targets)
    printing.tell("note", () if quiet else multiplier.remarks.notes)
    printing.tell("warning", multiplier.remarks.warnings)
    return output, list(targets.values())


def _write_table(
    result: str, what: str, output: Path, given: dict[str, Any], *, quiet: bool
) -> int:
    from selfcal_cli.calibration.applying import catalogues
    from selfcal_cli.cli import printing
    from selfcal_cli.files import split_group

    if what != "pointings":
        solution = solutions.read(result, ())
        rows = catalogues.write_pieces(output, lambda: catalogues.CATALOGUES[what](solution))
        printing.tell("warning", catalogues.warnings_of(solution))
        return rows
    from selfcal_cli.campaign.pointings import pointings
    from selfcal_cli.results.store import Result

    path, label = split_group(result)
    if not (label or "0").isdecimal():
        raise InputError(f"{result}: name a cell or a realization by its number, as in {path}:0")
    number = None if label is None else int(label)
    with Result(path) as opened:
        table = pointings(opened, number, given["centre"], whole_patterns=given["whole_patterns"])
        whole = (
            opened.summary[number or 0].get("patterns_exposures", 0) if opened.kind == "plan" else 0
        )
    if whole > len(table) and not quiet:
        printing.tell(
            "note", ["the last dither pattern is cut short; --whole-patterns completes it"]
        )
    return catalogues.write_pieces(output, lambda: iter([table]))
