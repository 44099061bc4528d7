"""Writing a solution, and reading that of any release. No other module knows its HDF5 paths."""

import json
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import asdict, replace
from functools import partial
from pathlib import Path

import numpy as np

from selfcal_cli.columns.options import MapFile
from selfcal_cli.errors import InputError
from selfcal_cli.inference.priors import FIRST_SIZE
from selfcal_cli.model.arrays import Array, Floats, from_rows, to_rows
from selfcal_cli.model.basis import Basis
from selfcal_cli.model.composed import Composed
from selfcal_cli.model.fitted import FittedResponse, FittedTerm
from selfcal_cli.model.flat import Flat
from selfcal_cli.model.frame import Frame
from selfcal_cli.model.observations import residual_variance
from selfcal_cli.results.findings import Message
from selfcal_cli.results.rows import detector_table, response_tables
from selfcal_cli.results.store import Result, Writer
from selfcal_cli.solution.contents import (
    CheckResult,
    GroupSolution,
    Inputs,
    Solution,
    no_single_fit,
)

# These have the same name as fields of a GroupSolution and as paths. A table has some rows for each
# group, whose number is in the column `realization`. An array has the groups along its first axis.
_TABLES = ("zero_points", "doubtful", "terms", "references", "errors", "reserve", "floors")
_ARRAYS = ("term_errors", "weak_mode", "shared_error")


def write_solution(writer: Writer, solution: Solution) -> None:
    """Write all of a solution but its header, with which the writer was opened."""
    groups = solution.groups
    writer.describe(columns=solution.columns, frame=solution.frame.to_plain())
    writer.describe(inputs=asdict(solution.inputs))
    writer.put("detectors", detector_table(solution.frame))
    if solution.exposure_digests is not None:
        writer.put("frames", solution.exposure_digests)
    if terms := groups[0].flat.response.terms:
        writer.describe(terms=[fitted.term.to_plain() for fitted in terms], ranges=solution.ranges)
    if solution.unmeasured:
        writer.describe(unmeasured=solution.unmeasured)
    if solution.refined:
        writer.describe(refined=solution.refined)
    for group in groups:
        _write_group(writer, group)
        if solution.header.identity.get("full_covariance"):
            writer.put(_full_covariance_path(group.index, group.label), group.full_covariance())
    for name in _TABLES:  # written at once, since their texts differ in length
        if tables := [table for group in groups if (table := getattr(group, name)) is not None]:
            writer.put(name, np.concatenate(tables))
    checks = [
        {"realization": group.index} | asdict(check) | {"remedy": json.dumps(check.remedy)}
        for group, check in solution.checks
    ]
    if checks:
        writer.put("checks", from_rows(checks))
    for piece in solution.observations():
        writer.append("observations", piece)
    writer.put("fits", from_rows([{"realization": g.index} | g.statistics for g in groups]))
    writer.conclude(solution.findings)
    writer.describe(messages=[asdict(message) for message in solution.findings.messages])


def _write_group(writer: Writer, group: GroupSolution) -> None:
    for piece in group.rates():
        writer.append("rates", piece)
    for name, values in response_tables(group.flat.response):
        writer.append(name, values)
    arrays = {name: getattr(group, name) for name in _ARRAYS} | {"coverage": group.flat.hull}
    for name, array in arrays.items():
        if array is not None:
            writer.append(name, array[None])


def _full_covariance_path(index: int, label: str | None) -> str:
    return "full_covariance" if label is None else f"full_covariance_{index}"


@contextmanager
def opened(
    path: Path, moved_maps: Mapping[str, MapFile] | None = None
) -> Iterator[Result | Solution]:
    """Open any result file. A fit of tables is given as its Solution."""
    with Result(path) as result:
        yield _Reader(result, moved_maps).solution(result) if result.has("columns") else result


def read_solution(path: Path, moved_maps: Mapping[str, MapFile] | None = None) -> Solution:
    """Read what `selfcal fit` wrote, of tables or of simulated surveys.

    `moved_maps` says where any of its maps are now.
    """
    with Result(path) as result:
        if result.kind != "fit" or "covariance" not in result:
            raise no_single_fit(path)
        return _Reader(result, moved_maps).solution(result)


class _Reader:
    """Reads the small parts of a solution at once, and opens the file again for the large ones."""

    def __init__(self, result: Result, moved_maps: Mapping[str, MapFile] | None = None) -> None:
        from selfcal_cli.columns.maps import (
            Maps,  # this loads pyarrow, which a campaign never needs
        )

        self._name, self._path = str(result.path), result.path.absolute()
        self._stamp = self._stamp_now()
        self._header, self._frame = result.header, Frame.from_plain(result.value("frame"))
        self._columns = result.value("columns", missing={})
        self._inputs = Inputs(**result.value("inputs", missing={}))
        stored = self._header.scenario["table"].get("maps", {})
        files = {name: MapFile(**keys) for name, keys in stored.items()} | dict(moved_maps or {})
        self._maps = Maps(files, self._frame, self._inputs.map_digests)

    def _stamp_now(self) -> tuple[int, int] | None:
        status = self._path.stat() if self._path.exists() else None
        return (status.st_size, status.st_mtime_ns) if status else None

    def _reopened(self) -> Result:
        if self._stamp_now() != self._stamp:
            raise InputError(f"{self._name}: has changed since it was read; read it again")
        return Result(self._path)

    def solution(self, result: Result) -> Solution:
        groups, findings = self._groups(result), result.findings
        if result.has("messages"):
            messages = [Message(**fields) for fields in result.value("messages")]
        else:
            messages = [_with_fields(message, groups) for message in findings.messages]
        return Solution(
            name=self._name,
            header=self._header,
            findings=replace(findings, messages=messages),
            groups=groups,
            frame=self._frame,
            columns=self._columns,
            inputs=self._inputs,
            exposure_digests=result.read("frames") if "frames" in result else None,
            ranges=result.value("ranges", missing={}),
            unmeasured=result.value("unmeasured", missing=[]),
            refined=result.value("refined", missing={}) or None,
            observations=self._observations,
        )

    def _groups(self, result: Result) -> list[GroupSolution]:
        fits = to_rows(result.read("fits"))
        parts: dict[str, Array | list[Array]] = {n: result.read(n) for n in _ARRAYS if n in result}
        for name in filter(result.__contains__, (*_TABLES, "checks")):
            table = result.read(name)
            parts[name] = np.split(table, table["realization"].searchsorted(range(1, len(fits))))
        groups = []
        for index, row in enumerate(fits):
            checks = to_rows(parts["checks"][index]) if "checks" in parts else []
            for each in (row, *checks):
                del each["realization"]
            group = GroupSolution(
                index=index,
                label=row.get("by"),
                statistics=row,
                checks=[CheckResult(**c | {"remedy": json.loads(c["remedy"])}) for c in checks],
                load_flat=partial(self._flat, index),
                rates=partial(self._rates, index),
                full_covariance=partial(self._array, _full_covariance_path(index, row.get("by"))),
                **{n: parts[n][index] if n in parts else None for n in (*_TABLES, *_ARRAYS)},
            )
            groups.append(group)
        return groups

    def _array(self, name: str) -> Array:
        with self._reopened() as result:
            return result.read(name)

    def _rates(self, index: int) -> Iterator[Array]:
        with self._reopened() as result:
            yield from result.slabs_of_realization("rates", index)

    def _observations(self) -> Iterator[Array]:
        with self._reopened() as result:
            if self._header.format_version == 1:  # that release held every table in memory
                yield _with_pulls_allowing_for_rates(result.read("observations"))
            else:
                yield from result.slabs("observations")

    def _flat(self, index: int) -> Flat:
        from selfcal_cli.columns.position_columns import TablePositionColumns

        with self._reopened() as result:
            coefficients, gains, joint = (
                result.read(name, index) for name in ("coefficients", "gains", "covariance")
            )
            terms = self._terms(result, index) if "terms" in result else ()
            if terms:
                size = sum(fitted.term.size for fitted in terms)
                rows = result.read("term_covariance", slice(index * size, (index + 1) * size))
                joint = np.block([[joint, rows[:, : len(joint)].T], [rows]])
            hull = result.read("coverage", index) if "coverage" in result else None
        basis = Basis(self._header.scenario["fit"]["basis"], self._header.scenario["fit"]["degree"])
        define = self._header.scenario["table"].get("define", {})
        more = TablePositionColumns.of([f.term for f in terms], self._maps, define, self._columns)
        return Flat(
            FittedResponse(basis, coefficients, gains, joint, terms), self._frame, hull, more
        )

    def _terms(self, result: Result, index: int) -> tuple[FittedTerm, ...]:
        terms = [Composed.from_plain(plain, self._frame) for plain in result.value("terms")]
        ends = np.cumsum([term.size for term in terms])[:-1]
        coefficients, supported = (
            np.split(result.read(name, index), ends)
            for name in ("term_coefficients", "term_supported")
        )
        sizes = result.read("terms", slice(index * len(terms), (index + 1) * len(terms)))
        priors = np.nan_to_num(sizes["prior"], nan=FIRST_SIZE).tolist()
        return tuple(map(FittedTerm, terms, coefficients, supported, priors))


def _with_fields(message: Message, groups: list[GroupSolution]) -> Message:
    """Return a message of release 3.0.0 or earlier, with the fields that only its text then had."""
    for group in groups:
        prefix = "" if group.label is None else f"{group.label}: "
        if message.text.startswith(prefix):
            text = message.text.removeprefix(prefix)
            failed = [c.name for c in group.checks if text.startswith(f"check failed: {c.name}")]
            return Message(message.kind, text, group.label, max(failed, key=len, default=None))
    return message


def _with_pulls_allowing_for_rates(rows: Array) -> Array:
    """Return format 1's rows with today's pulls. It divided by the row's own error alone."""
    source = np.unique(rows[["realization", "source"]], return_inverse=True)[1]
    with np.errstate(all="ignore"):
        information: Floats = rows["model"] ** 2 / rows["variance"]
        on_rate = np.bincount(source, np.where(rows["used"], information, 0)).astype(float)
        spread = residual_variance(information, on_rate[source], rows["used"])
        rows["pull"] /= np.sqrt(np.where(spread > 1e-9, spread, np.nan))
    return rows
