"""`fit` on users' tables: from their files to a result file."""

import json
from collections.abc import Callable, Sequence
from pathlib import Path

import numpy as np

from selfcal_cli import limits, output
from selfcal_cli.calibration.fitting.binding import ranges
from selfcal_cli.calibration.fitting.calibrating import Calibrated, calibrate
from selfcal_cli.calibration.fitting.curve_remarks import fitted_levels
from selfcal_cli.calibration.fitting.groups import GroupFit
from selfcal_cli.calibration.fitting.reading import Input, describe_input
from selfcal_cli.calibration.fitting.residuals import observation_tables
from selfcal_cli.calibration.fitting.verdict import verdict
from selfcal_cli.catalogue.build import with_progress
from selfcal_cli.errors import InputError
from selfcal_cli.files import digest
from selfcal_cli.inference.diagnosis import unmeasured
from selfcal_cli.model.arrays import Array, from_rows, records, to_rows
from selfcal_cli.model.terms import Places
from selfcal_cli.output import Findings, Target
from selfcal_cli.progress import stages
from selfcal_cli.results.rows import Totals, fit_columns
from selfcal_cli.results.store import Writer
from selfcal_cli.scenario import cells
from selfcal_cli.scenario.document import Document
from selfcal_cli.scenario.loader import Source
from selfcal_cli.storage.backends import open_backend
from selfcal_cli.workers.choice import Workers

IN_MEMORY_BYTES = 120_000_000  # of input: a larger table is partitioned on disk
SCRATCH = 4.5  # times the input's size, at the peak
PACKED = (b"\x1f\x8b", b"BZh", b"\xfd7zX", b"PAR1")  # how gzip, bzip2, xz and Parquet begin
UNPACKED = 3  # times a compressed file's size
MODE_PIXELS = 96
_RELEVANT = ("focal_plane", "fit", "table")


def identity_of(paths: Sequence[Path], source: Source, *, full_covariance: bool) -> Document:
    """All that decides the result."""
    cells.refuse_scan(source, "fit")
    if len({path.resolve() for path in paths}) < len(paths):
        raise InputError("an input file is named twice; name each once")
    keys = (*_RELEVANT, "seed") if source.checked().fit.reserve else _RELEVANT
    relevant = Source({k: v for k, v in source.document.items() if k in keys}, source.origin)
    identity = {"kind": "fit", "input": digest(paths), "full_covariance": full_covariance}
    return identity | {key: value for key, value in cells.identity(relevant).items() if key in keys}


def fit_tables(
    paths: Sequence[Path],
    source: Source,
    target: Target,
    workers: Workers,
    *,
    scratch: Path | None,
    full_covariance: bool,
) -> None:
    """Fit the tables and write the result, unless the output already holds it."""
    identity = identity_of(paths, source, full_covariance=full_covariance)
    if output.is_finished(target, source, identity, paths):
        return
    size = sum(map(_unpacked_size, paths))
    needed = round(SCRATCH * size) if size > IN_MEMORY_BYTES else None
    folder = scratch or target.path.absolute().parent
    with (
        stages(quiet=target.quiet) as stage,
        open_backend(workers, scratch=folder, needed_bytes=needed, inputs=paths) as backend,
    ):
        most = limits.FULL_COVARIANCE_SIZE if full_covariance else None
        given = Input(
            backend, paths, stage=stage, most_sources=most, shares_folder=not workers.dask
        )
        calibrated = calibrate(given, source)
        with output.publishing(target, calibrated.source, identity) as writer:
            _write(writer, calibrated, stage, full_covariance=full_covariance)
            if source.checked().fit.refine:
                writer.describe(refined=_as_written(calibrated.source))
            _findings(writer, calibrated, refined=source.checked().fit.refine).write(writer)


def _unpacked_size(path: Path) -> int:
    with path.open("rb") as stream:
        packed = stream.read(4).startswith(PACKED)
    return path.stat().st_size * (UNPACKED if packed else 1)


def _as_written(source: Source) -> Document:
    document = source.document
    return document | {"fit": {k: v for k, v in document["fit"].items() if k != "refine"}}


def _write(
    writer: Writer, calibrated: Calibrated, stage: Callable[..., None], *, full_covariance: bool
) -> None:
    catalogue, terms = calibrated.catalogue, calibrated.groups[0].fit.options.terms
    describe_input(writer, catalogue)
    if terms:
        ends = ranges(terms, catalogue) | fitted_levels(calibrated.fits)
        writer.describe(terms=[term.to_plain() for term in terms], ranges=ends)
    if unknown := [g.about(text) for g in calibrated.groups for text in unmeasured(g.fit)]:
        writer.describe(unmeasured=unknown)
    stage("computing the rates' errors")
    zero_points = []
    for group in calibrated.groups:
        for name, table in group.tables():
            if name == "zero_points":  # written at once, since their names differ in length
                zero_points.append(table)
            else:
                writer.append(name, table)
        for name, image in _images(group).items():
            writer.append(name, image)
        if full_covariance:
            suffix = "" if group.label is None else f"_{group.index}"
            writer.put(f"full_covariance{suffix}", group.fit.full_covariance())
    if zero_points:
        writer.put("zero_points", np.concatenate(zero_points))
    if checks := [row | {"remedy": json.dumps(row["remedy"])} for row in calibrated.check_rows]:
        writer.put("checks", from_rows(checks))
    chunks = len(catalogue.starts) - 1
    for table in with_progress(observation_tables(calibrated), stage, "writing the result", chunks):
        writer.append("observations", table)


def _images(group: GroupFit) -> dict[str, Array]:
    """The weakest mode, and the error that the jackknife adds; NaN where there are no sources."""
    places = group.flat.places(MODE_PIXELS)
    x, y, detector = places.x, places.y, places.detector
    seen = (detector >= 0) & ~group.flat.extrapolated(x, y)
    places, images = Places(x[seen], y[seen], detector[seen]), {}
    if group.scenario.fit.checks:
        images["weak_mode"] = np.full(len(x), np.nan, np.float32)
        if group.checked:
            images["weak_mode"][seen] = group.checked.weak_mode.at(places)
    if group.fit.options.units:
        images["shared_error"] = np.full(len(x), np.nan, np.float32)
        if group.fit.minimum:
            images["shared_error"][seen] = group.fit.shared_error(places)
    return {name: image.reshape(1, MODE_PIXELS, MODE_PIXELS) for name, image in images.items()}


def _findings(writer: Writer, calibrated: Calibrated, *, refined: bool) -> Findings:
    groups = calibrated.groups
    columns = fit_columns(range(len(groups)), [Totals.of([group.fit]) for group in groups])
    columns |= {
        name: np.array([g.statistics[name] for g in groups]) for name in groups[0].statistics
    }
    if groups[0].scenario.fit.checks:
        factors = [g.checked.weak_mode.factor if g.checked else np.nan for g in groups]
        columns["amplification"] = np.array(factors)
    if groups[0].label is not None:
        columns = {"by": np.array([group.label for group in groups])} | columns
    fits = records(columns)
    writer.put("fits", fits)
    return Findings(
        summary=[{k: v for k, v in row.items() if k != "realization"} for row in to_rows(fits)],
        verdict=verdict(calibrated, refined=refined),
        passed=calibrated.solved,
        problems=[text for group in groups for text in group.problems()],
        warnings=calibrated.warnings(),
        notes=calibrated.notes(),
    )
