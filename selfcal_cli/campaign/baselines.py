"""Baselines: a result's summary as a small text file that diffs well."""

import json
import math
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from selfcal_cli.analysis import comparison
from selfcal_cli.analysis.comparison import Intervals, Pinned
from selfcal_cli.errors import InputError
from selfcal_cli.files import check_output, read_bytes, read_text, refuse_overwrite, write_text
from selfcal_cli.model.arrays import Row, to_rows
from selfcal_cli.results.store import Result
from selfcal_cli.scenario import axes
from selfcal_cli.scenario.cells import describe
from selfcal_cli.scenario.document import flattened
from selfcal_cli.scenario.loader import Source
from selfcal_cli.solution.contents import GroupSolution, Solution

BASELINE_VERSION = 1
DIGITS = 10  # enough for a tight comparison; the rest would only clutter diffs
_MARK = "selfcal_baseline"


@dataclass(frozen=True)
class Baseline:
    kind: str
    numpy_version: str
    scenario: dict[str, Any]
    rows: list[Pinned]

    @classmethod
    def of(cls, result: Result | Solution) -> "Baseline":
        header, summary = result.header, result.findings.summary
        keys = ["quantity", "test"] if header.kind == "validate" else ["by"]
        keys += header.scenario["scan"] or ()
        tail = comparison.tail(len(summary) * len(summary[0]))
        confidences = _confidences(result) if header.kind == "plan" else []
        rows: list[Pinned] = []
        names: set[str] = set()
        for index, row in enumerate(summary):
            name = describe({key: row[key] for key in keys if key in row}) or "all"
            name += f" ({index})" if name in names else ""
            names.add(name)
            values = {key: value for key, value in row.items() if key not in (*keys, "reason")}
            intervals: Intervals = {}
            if isinstance(result, Solution):  # nothing is drawn, so nothing may move
                values |= _fitted_values(result.groups[index])
                intervals = {k: (v, v) for k, v in values.items() if isinstance(v, int | float)}
            elif result.kind == "plan":
                trials = result.read(result.cell(index) + "trials")
                intervals = comparison.plan_intervals(trials, confidences[index], row, tail)
            elif result.kind != "validate":
                name_of_table = "surveys" if result.kind == "simulate" else "fits"
                table = result.read(result.cell(index) + name_of_table)
                intervals = comparison.ensemble_intervals(table, row, tail)
            rows.append(Pinned(name, values, intervals))
        scenario = {k: v for k, v in flattened(header.identity).items() if v is not None}
        return cls(header.kind, header.numpy_version, scenario, rows)

    @classmethod
    def read(cls, path: Path) -> "Baseline":
        if not path.exists():
            raise InputError(f"{path}: no such baseline; write it with --update")
        try:
            document = json.loads(read_text(path))
            if document[_MARK] > BASELINE_VERSION:
                raise InputError(f"{path}: is of a newer format version; upgrade selfcal")
            rows = [_pinned(name, row) for name, row in document["rows"].items()]
            return cls(
                document["kind"], document["numpy_version"], dict(document["scenario"]), rows
            )
        except InputError:
            raise
        except (ValueError, KeyError, TypeError, AttributeError, RecursionError):
            raise InputError(
                f"{path}: is not a selfcal baseline, or is damaged; write one with --update"
            ) from None

    def write(self, path: Path, result: Path, *, force: bool) -> None:
        """JSON with one value a line: `"mad_median": [value, low, high]`, or the value alone."""
        check_output(path, [result])
        if path.exists() and path.stat().st_size and _MARK.encode() not in read_bytes(path, 4096):
            refuse_overwrite(path, force=force)
        rows = {
            row.name: {
                key: [_plain(v) for v in (value, *row.intervals[key])]
                if key in row.intervals
                else _plain(value)
                for key, value in row.values.items()
            }
            for row in self.rows
        }
        head = {_MARK: BASELINE_VERSION, "kind": self.kind, "numpy_version": self.numpy_version}
        write_text(path, _lines(head | {"scenario": self.scenario, "rows": rows}) + "\n")


def _fitted_values(group: GroupSolution) -> Row:
    """The response itself, and the level of the rates, which a table's summary does not show."""
    response = group.flat.response
    values = {f"q_{n}": q for n, q in enumerate(response.coefficients.tolist())}
    values |= {f"g_{n}": gain for n, gain in enumerate(response.gains.tolist())}
    if group.terms is not None:
        values |= {f"rms_{term['name']}": term["rms"] for term in to_rows(group.terms)}
    rates = np.concatenate([piece["rate"] for piece in group.rates()])
    return values | {"rate_mean": float(rates.mean())}


def _confidences(result: Result | Solution) -> list[float]:
    documents = axes.cells(result.header.scenario_as_written)
    wanted = (Source(document, result.name).checked().requirement for _, document in documents)
    return [requirement.confidence if requirement else 1.0 for requirement in wanted]


def _plain(value: Any) -> Any:
    if not isinstance(value, float):
        return value
    return float(f"{value:.{DIGITS}g}") if math.isfinite(value) else None


def _pinned(name: str, row: Row) -> Pinned:
    values, intervals = {}, {}
    for key, value in row.items():
        if isinstance(value, list):
            value, low, high = value
            intervals[key] = (
                -math.inf if low is None else float(low),
                math.inf if high is None else float(high),
            )
        values[key] = math.nan if value is None else value
    return Pinned(name, values, intervals)


def _lines(node: Any, indent: str = "") -> str:
    if not isinstance(node, dict) or not node:
        return json.dumps(node)
    items = (
        f"{indent} {json.dumps(key)}: {_lines(value, indent + ' ')}" for key, value in node.items()
    )
    return "{\n" + ",\n".join(items) + f"\n{indent}}}"
