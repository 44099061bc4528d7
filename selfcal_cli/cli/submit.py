"""selfcal submit."""

import click

from selfcal_cli import limits
from selfcal_cli.cli import options
from selfcal_cli.errors import InputError

COMMANDS = ("simulate", "validate", "scan", "fit", "plan")


@click.command(
    epilog=options.example(
        "selfcal submit --scheduler slurm --shards 8 --dry-run -- scan paper -o paper.h5"
    ),
    context_settings={"allow_interspersed_args": False},
)
@click.option(
    "--scheduler",
    type=click.Choice(["slurm", "lsf"]),
    required=True,
    help="The cluster's scheduler.",
)
@click.option(
    "--shards",
    type=click.IntRange(1, limits.SHARDS),
    help="Tasks in the job array. Not for `plan` or a fit of tables.",
)
@click.option("--dry-run", is_flag=True, help="Print the scripts, and submit nothing.")
@options.printing
@click.argument("command", nargs=-1, required=True, type=click.UNPROCESSED)
@click.pass_context
def submit(
    context: click.Context,
    /,
    *,
    scheduler: str,
    shards: int | None,
    dry_run: bool,
    command: tuple[str, ...],
    quiet: bool,
    as_json: bool,
) -> None:
    """Run a command on Slurm or LSF.

    COMMAND is simulate, validate, scan, fit or plan, with its options. Simulated surveys run as
    a job array, and a last job computes whatever is missing and assembles the result. `plan` and
    a fit of tables run as one job. The scenario's `cluster` section sets the queue, account,
    time, memory and cpus.
    """
    from selfcal_cli.cli import printing
    from selfcal_cli.cli.running import RunOptions
    from selfcal_cli.cli.submitting import prepare_submission

    name, *arguments = command[1:] if command[0] == "selfcal" and command[1:] else command
    root = context.find_root()
    assert isinstance(root.command, click.Group)
    if name not in COMMANDS:
        raise InputError(f"'{name}' cannot be submitted; submit takes {', '.join(COMMANDS)}")
    request = RunOptions(
        kind=name, **root.command.commands[name].make_context(name, arguments, root).params
    )
    submission, notes = prepare_submission(request, scheduler, shards)
    output = request.target.path
    rows: list[dict[str, str]] = []
    if submission is None:
        text = (
            f"{output} is already complete; nothing is submitted. Add --force to the command "
            "to redo it."
        )
    elif dry_run:
        scripts = submission.scripts()
        rows = [{"job": job, "script": script} for job, script in scripts.items()]
        text = "\n".join(scripts.values()).rstrip()
    else:
        ids = submission.submit()
        logs = str(submission.scheduler.logs(submission.folder))
        rows = [{"job": job, "id": number, "logs": logs} for job, number in ids.items()]
        if submission.shards:
            jobs = f"job {ids['shards']} ({shards} shards) and job {ids['final']}, which assembles"
        else:
            jobs = f"job {ids[name]}, which writes"
        text = f"Submitted {jobs} {output}.\nLogs: {logs}"
    if not quiet:
        printing.tell("note", notes)
    printing.tell("warning", submission.scheduler.warnings() if submission else [])
    if as_json or request.as_json:
        printing.print_json(output=output, summary=rows)
    else:
        click.echo(text)
