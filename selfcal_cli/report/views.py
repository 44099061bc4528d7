"""Summaries rounded for reading: one source for the terminal, the page and LaTeX."""

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from statistics import median
from typing import Any

import numpy as np

from selfcal_cli.model.arrays import Array, Row, to_rows
from selfcal_cli.results.store import Result
from selfcal_cli.solution.contents import Solution

MISSING = "-"
NOISIEST = 3  # so many exposures are listed with their floors


@dataclass(frozen=True)
class Column:
    """`group` stands above `title`, once for neighbours that share it."""

    title: str
    cells: list[str]
    group: str = ""
    is_text: bool = False


@dataclass(frozen=True)
class View:
    """A table. Its `keys` name the rows, and are repeated if it has to be split."""

    title: str
    keys: list[Column]
    columns: list[Column]


def views(result: Result | Solution) -> list[View]:
    """The tables that show a result."""
    rows = result.findings.summary
    if isinstance(result, Solution):
        return [_table_fit_view(rows), *_detail_views(result)]
    if result.kind == "validate":
        return [_validation_view(rows)]
    if result.kind == "simulate":
        return [_simulation_view(rows[0])]
    axes = [_axis_column(rows, name) for name in result.value("scenario")["scan"] or ()]
    return [_plan_view(rows, axes)] if result.kind == "plan" else _ensemble_views(rows, axes)


def metrics_of(rows: Sequence[Row]) -> list[str]:
    """mad, cad and each uf_<percent> in an ensemble's summary."""
    names = (name.removesuffix("_median") for name in rows[0] if name.endswith("_median"))
    return [name for name in names if name in ("mad", "cad") or name.startswith("uf_")]


def metric_title(metric: str) -> str:
    return f"UF({metric[3:]}%)" if metric.startswith("uf_") else metric.upper()


def axis_value(value: Any) -> str:
    """An axis's value."""
    return f"{value:.10g}" if isinstance(value, float) else str(value)


def _plain_column(
    rows: Sequence[Row], name: str, title: str | None = None, group: str = ""
) -> Column:
    """Text or whole numbers, as they are."""
    values = [row[name] for row in rows]
    cells = [MISSING if isinstance(v, float) and math.isnan(v) else axis_value(v) for v in values]
    return Column(title or name, cells, group, any(isinstance(v, str) for v in values))


def rounded(values: Iterable[float], digits: int = 2, decimals: int | None = None) -> list[str]:
    """The same decimals for all: enough to give the typical value `digits` significant ones."""
    numbers = list(values)
    if decimals is None:
        decimals = _decimals_for(numbers, digits)
    return [_with_decimals(number, decimals) for number in numbers]


def _decimals_for(numbers: list[float], digits: int) -> int:
    sizes = [abs(number) for number in numbers if math.isfinite(number) and number]
    if not sizes:
        return 0
    decimals = digits - 1 - math.floor(math.log10(median(sizes)))
    return min(max(decimals, 0), 6)


def _with_decimals(number: float, decimals: int) -> str:
    if not math.isfinite(number):
        return MISSING
    return f"{number:.2g}" if abs(number) >= 1e7 else f"{number:.{decimals}f}"


def _number_column(
    rows: Sequence[Row], name: str, title: str, decimals: int, group: str = ""
) -> Column:
    return Column(title, rounded((row[name] for row in rows), decimals=decimals), group)


def _percent_column(
    rows: Sequence[Row], name: str, title: str, group: str, decimals: int | None = None
) -> Column:
    return Column(title, rounded((100 * row[name] for row in rows), decimals=decimals), group)


def _axis_column(rows: Sequence[Row], name: str) -> Column:
    section, _, key = name.rpartition(".")
    return _plain_column(rows, name, key, section)


def _ensemble_views(rows: Sequence[Row], axes: list[Column]) -> list[View]:
    medians = [
        _plain_column(rows, "realizations", "fits"),
        _plain_column(rows, "failed"),
        _number_column(rows, "ndof_median", "Ndof", 0),
        _number_column(rows, "chi2_ndof_median", "chi2/Ndof", 3),
        _number_column(rows, "iterations_median", "iter", 0),
    ]
    spread = []
    for metric in metrics_of(rows):
        title, decimals = metric_title(metric), 2 if metric.startswith("uf_") else None
        medians.append(_percent_column(rows, f"{metric}_median", "%", title, decimals))
        spread += [
            _percent_column(rows, f"{metric}_{key}", name, f"{title} %", decimals)
            for key, name in (("q10", "10%"), ("q90", "90%"), ("max", "worst"))
        ]
    if "refined" in rows[0]:
        medians.append(_plain_column(rows, "refined"))
    if "share" in rows[0]:
        medians.append(_percent_column(rows, "share", "%", "share", 1))
    return [View("Medians", axes, medians), View("Quantiles and worst case", axes, spread)]


def _simulation_view(row: Row) -> View:
    names = {"sources": "sources seen", "observations": "observations", "snr": "median S/N"}
    columns = [
        Column(title, rounded((row[f"{name}_{key}"] for name in names), decimals=0))
        for key, title in (("median", "median"), ("q10", "10%"), ("q90", "90%"), ("max", "largest"))
    ]
    return View("Surveys", [Column("in a survey", list(names.values()), is_text=True)], columns)


def _validation_view(rows: Sequence[Row]) -> View:
    results = ["pass" if row["passed"] else "FAIL" for row in rows]
    columns = [
        _plain_column(rows, "tests"),
        _plain_column(rows, "worst"),
        _number_column(rows, "value", "value", 3),
        _plain_column(rows, "expected"),
        Column("p", [f"{row['p_corrected']:.2g}" for row in rows], "corrected"),
        Column("result", results, is_text=True),
    ]
    return View("Tests", [_plain_column(rows, "quantity"), _plain_column(rows, "test")], columns)


def _table_fit_view(rows: Sequence[Row]) -> View:
    columns = [
        _plain_column(rows, "status"),
        _plain_column(rows, "observations", "rows", "used"),
        _plain_column(rows, "sources"),
        _number_column(rows, "chi2", "chi2", 2),
        _plain_column(rows, "ndof", "Ndof"),
        _number_column(rows, "chi2_ndof", "chi2/Ndof", 3),
        Column("p", [MISSING if math.isnan(r["p_value"]) else f"{r['p_value']:.2g}" for r in rows]),
        _plain_column(rows, "iterations", "iter"),
        _percent_column(rows, "scatter_before", "before", "scatter %"),
        _percent_column(rows, "scatter_after", "in-sample", "scatter %"),
    ]
    if "scatter_reserved" in rows[0]:
        columns.append(_percent_column(rows, "scatter_reserved", "reserved", "scatter %"))
    columns.append(_percent_column(rows, "response_error", "error %", "response"))
    if "tails" in rows[0]:  # chi2 is then Ndof by design
        columns = [c for c in columns if c.title not in ("chi2", "chi2/Ndof", "p")]
    if any(row["error_floor"] for row in rows):
        columns.append(_percent_column(rows, "error_floor", "floor %", "error"))
    if "tails" in rows[0]:
        columns.append(_number_column(rows, "error_factor", "factor", 2, "error"))
        columns.append(Column("tails", rounded(row["tails"] for row in rows), "error"))
    if any(row["clipped"] for row in rows):
        columns += [
            _plain_column(rows, "clipped", "rows", "clipped"),
            _plain_column(rows, "variable_sources", "sources", "variable"),
        ]
    return View("Fit", [_plain_column(rows, "by")] if "by" in rows[0] else [], columns)


def _detail_views(solution: Solution) -> Iterator[View]:
    """The terms, references, errors, floors and reserved sources of a fit, where it has any."""

    def solved(
        name: str, chosen: Callable[[Array], Array] = np.asarray
    ) -> tuple[list[Row], list[Column]]:
        tables = [(group, getattr(group, name)) for group in solution.groups if group.solved]
        rows = [
            row | {"label": group.label}
            for group, table in tables
            if table is not None
            for row in to_rows(chosen(table))
        ]
        return rows, [_plain_column(rows, "label", "by")] if solution.is_grouped else []

    rows, keys = solved("terms")
    if rows:
        columns = [
            _plain_column(rows, "parameters"),
            _number_column(rows, "edf", "effective", 1),
            Column("coefficients", _coefficient_sizes(solution, rows), "rms %"),
            _percent_column(rows, "effect", "on the rows", "rms %"),
        ]
        yield View("Terms", [*keys, _plain_column(rows, "name")], columns)
    rows, keys = solved("references")
    if rows:
        columns = [_plain_column(rows, "used"), _plain_column(rows, "clipped")]
        for name, group in (("level", "level, mag"), ("colour_slope", "colour slope")):
            columns += [
                _number_column(rows, name, "value", 4, group),
                _number_column(rows, f"{name}_error", "error", 4, group),
            ]
        yield View("References", keys, columns)
    rows, keys = solved("errors")
    if rows:
        columns = [
            _plain_column(rows, "groups"),
            _percent_column(rows, "formal_error", "formal", "response error %"),
            _percent_column(rows, "jackknife_error", "jackknife", "response error %"),
            _number_column(rows, "ratio", "ratio", 2),
        ]
        if not any(row["formal_error"] for row in rows):  # the ratio is then the zero points'
            del columns[1:3]
        yield View("Errors", [*keys, _plain_column(rows, "by", "leaving out")], columns)
    rows, keys = solved("floors", _noisiest)
    if rows:
        columns = [_plain_column(rows, "rows"), _percent_column(rows, "floor", "floor %", "")]
        yield View("Noisiest exposures", [*keys, _plain_column(rows, "exposure")], columns)
    rows, keys = solved("reserve")
    if rows:
        keys.append(Column("rate from", [f"{row['rate_low']:.3g}" for row in rows]))
        columns = [
            _plain_column(rows, f"{name}_rows", name, "rows") for name in ("fitted", "reserved")
        ]
        columns += [
            _percent_column(rows, name, name, "scatter %", 3) for name in ("fitted", "reserved")
        ]
        yield View("Reserved sources", keys, columns)


def _noisiest(floors: Array) -> Array:
    return np.sort(floors, order="floor")[::-1][:NOISIEST]


def _coefficient_sizes(solution: Solution, rows: Sequence[Row]) -> list[str]:
    """In percent, but for a term that adds, which is in its own unit."""
    adds = {
        name: term.get("adds") for name, term in solution.header.scenario["fit"]["terms"].items()
    }
    units = {"counts": "counts", "rate": "counts/s"}
    percent = iter(rounded(100 * row["rms"] for row in rows if not adds[row["name"]]))
    return [
        f"{row['rms']:.3g} {units[adds[row['name']]]}" if adds[row["name"]] else next(percent)
        for row in rows
    ]


def _plan_view(rows: Sequence[Row], axes: list[Column]) -> View:
    columns = [
        Column("status", [row["status"].replace("_", " ") for row in rows], is_text=True),
        _plain_column(rows, "exposures"),
        _number_column(rows, "total_time", "time s", 0, "total"),
    ]
    if "elapsed_hours" in rows[0]:
        columns.append(_number_column(rows, "elapsed_hours", "hours", 2, "elapsed"))
    if "patterns" in rows[0]:
        columns.append(_plain_column(rows, "patterns", "whole", "dither patterns"))
        columns.append(_number_column(rows, "patterns_hours", "hours", 2, "dither patterns"))
    columns += [
        _percent_column(rows, "share", "%", "share", 1),
        _percent_column(rows, "share_low", "from", "95% interval", 1),
        _percent_column(rows, "share_high", "to", "95% interval", 1),
        _plain_column(rows, "realizations"),
    ]
    return View("Plan", axes, columns)


def difference_views(pairs: Sequence[Row], detectors: Sequence[Row]) -> Iterator[View]:
    """The change between two fits, and each detector's part in it."""
    keys = [_plain_column(pairs, "first"), _plain_column(pairs, "second")]
    columns = [
        _percent_column(pairs, name, name, "change %", 3) for name in ("rms", "noise", "largest")
    ]
    columns += [_number_column(pairs, "chi2", "chi2", 1), _plain_column(pairs, "ndof", "Ndof")]
    yield View("Change", keys, [*columns, Column("p", [f"{row['p_value']:.2g}" for row in pairs])])
    if detectors:
        keys = [_plain_column(detectors, "second")] if len(pairs) > 1 else []
        columns = [
            _percent_column(detectors, n, n, "change %", 3) for n in ("mean", "error", "rms")
        ]
        columns.append(_percent_column(detectors, "share", "%", "share", 0))
        yield View("Detectors", [*keys, _plain_column(detectors, "detector")], columns)


def changes_view(rows: Sequence[Row]) -> View:
    """What a comparison found to have moved."""

    def values(name: str) -> Column:
        return Column(
            name, [f"{r[name]:.8g}" if isinstance(r[name], float) else str(r[name]) for r in rows]
        )

    percent = [MISSING if math.isnan(r["change"]) else f"{100 * r['change']:+.3g}%" for r in rows]
    cells = [row["row"] for row in rows]
    # Axis names would crowd out their values, which tell the rows apart.
    names = [
        ", ".join(part.partition("=")[2] or part for part in cell.split(", ")) for cell in cells
    ]
    keys = [Column("row", names, is_text=True), _plain_column(rows, "value")]
    return View(
        "What moved", keys, [values("baseline"), values("result"), Column("change", percent)]
    )
