"""From a command's options to its batch jobs, with the checks that need not wait in a queue."""

from pathlib import Path

from selfcal_cli.campaign.submission import Submission
from selfcal_cli.cli.running import RunOptions
from selfcal_cli.cluster.schedulers import SCHEDULERS
from selfcal_cli.errors import InputError
from selfcal_cli.files import check_output, refuse_overwrite, require_file
from selfcal_cli.scenario import cells
from selfcal_cli.scenario.document import files_of
from selfcal_cli.scenario.loader import Source


def prepare_submission(
    request: RunOptions, scheduler: str, shards: int | None
) -> tuple[Submission | None, list[str]]:
    """The jobs, or None if the output is complete already; and notes for the user."""
    if request.shard or request.dask:
        raise InputError(
            "--shard and --dask do not go with submit, which shares out the work itself"
        )
    notes = []
    one_job = request.kind == "plan" or request.has_tables
    if one_job:
        source = _checked_for_one_job(request)
        cluster = source.checked().cluster
        if shards and shards > 1:
            notes.append("this runs as one job, whatever --shards is; -j gives it more cores")
    else:
        if not shards:
            raise InputError(f"`{request.kind}` runs as a job array; give its size with --shards")
        run = request.run()
        if run.is_finished():
            return None, []
        source, cluster = run.ensemble.source, run.ensemble.cells[0].scenario.cluster
        if shards > len(run.chunks):
            notes.append(
                f"the work has only {len(run.chunks)} chunk(s), so some shards will be idle"
            )
    chosen = SCHEDULERS[scheduler](cluster, request.jobs)
    workers = chosen.workers()
    submission = Submission(
        scheduler=chosen,
        command=request.kind,
        inputs=request.inputs,
        scenario=source.document,
        # A simulate file records its scenario's files by name, and a copy would not match.
        copy_files=one_job or not request.inputs,
        options=[*(["-j", str(workers)] if workers else []), *_table_options(request)],
        target=request.target,
        shards=None if one_job else shards,
    )
    return submission, notes + submission.scheduler.notes()


def _checked_for_one_job(request: RunOptions) -> Source:
    source, target = request.source, request.target
    if request.kind == "plan":
        cells.cells(source.with_defaults({"requirement": {}}))
    else:
        cells.refuse_scan(source, request.kind)
    files = [*request.files, *map(Path, files_of(source.document))]
    for path in files:
        require_file(path)
    check_output(target.path, [*files, Path(source.origin)])
    # To know whether the output already holds this run, all the tables might have to be read.
    refuse_overwrite(target.path, force=target.force)
    return source


def _table_options(request: RunOptions) -> list[str]:
    options = ["--scratch", str(request.scratch.absolute())] if request.scratch else []
    if request.full_covariance:
        options.append("--full-covariance")
    if request.strict:
        options.append("--strict")
    return options
