"""The look that all figures share, and the panels that several of them use."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, NullFormatter

from selfcal_cli.errors import printable
from selfcal_cli.model.arrays import Array, Floats, Ints, decoded

# Okabe and Ito's colours, which stay distinct under the common kinds of colour blindness.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000", "#999999")
BLUE, RED = COLOURS[:2]
NO_DATA = "#d9d9d9"
LOG_STEPS = {0.8: (1, 1.5, 2, 3, 5, 7), 1.5: (1, 2, 5), 2.4: (1, 3), math.inf: (1,)}  # by decades
MAX_POINTS = 20_000
MAX_ERROR_BARS = 500
STYLE: dict[Any, Any] = {
    "font.size": 9,
    "axes.titlesize": 9,
    "legend.frameon": False,
    "axes.prop_cycle": f"cycler(color={COLOURS})",
    "text.parse_math": False,  # so that a user's $ is a dollar; formulas are set in Unicode
    "axes.formatter.use_mathtext": False,
    "axes.formatter.useoffset": False,
    "savefig.dpi": 150,
    "pdf.fonttype": 42,
}


@dataclass(frozen=True)
class Plot:
    """`name` is the stem of its files."""

    name: str
    caption: str
    figure: Figure


def panels(
    count: int, columns: int | None = None, size: tuple[float, float] = (3.7, 3.0), **shared: Any
) -> tuple[Figure, list[Axes]]:
    """A figure with `count` panels of `size` inches each."""
    columns = min(columns or 3, count)
    rows = math.ceil(count / columns)
    figure = Figure((max(size[0] * columns, 4.6), size[1] * rows + 0.3), layout="constrained")
    axes = list(figure.subplots(rows, columns, squeeze=False, **shared).flat)
    for spare in axes[count:]:
        spare.remove()
    return figure, axes[:count]


def map_panels(count: int, width: float = 4.3, height: float = 3.2) -> tuple[Figure, list[Axes]]:
    """Panels in a row, for axes of fixed aspect, which only the compressed layout places well."""
    figure, axes = panels(count, count, (width, height))
    figure.set_layout_engine("compressed", w_pad=0.08, h_pad=0.1)
    return figure, axes


def mixed_panels(count: int, columns: int) -> tuple[Figure, list[Axes]]:
    """Maps beside curves, with room between a colour bar's label and the next axis's."""
    figure, axes = panels(count, columns, (4.3, 3.3))
    figure.set_layout_engine("constrained", w_pad=0.14, h_pad=0.07)
    return figure, axes


def short_label(words: object, width: int = 40) -> str:
    """A user's text on one line, cut to this width."""
    words = printable(str(words)).replace("\n", " ")
    return words if len(words) <= width else words[: width - 1] + "…"


def column_value(value: float, scale: float | None) -> str:
    """A pivot, say, rounded to three digits of its column's scale: 0.812, but a date as 60187.

    A value that is short already, as one that a user chose is, stays as it is.
    """
    if scale and float(f"{value:.4g}") != value:
        decimals = max(2 - math.floor(math.log10(abs(scale))), 0)
        value = round(value, decimals) + 0.0  # adding zero turns -0 into 0
    return f"{value:.12g}"


def legend(figure: Figure, axes: list[Axes]) -> None:
    """One legend below the panels, where it hides nothing."""
    entries: dict[str, Any] = {}
    for ax in axes:
        handles, labels = ax.get_legend_handles_labels()
        entries |= dict(zip(labels, handles, strict=True))
    if entries:
        longest = max(map(len, entries))
        columns = max(int(figure.get_figwidth() / (0.55 + 0.075 * longest)), 1)
        columns = math.ceil(len(entries) / math.ceil(len(entries) / columns))  # even rows
        figure.legend(entries.values(), entries, loc="outside lower center", ncols=columns)


def log_scale(ax: Axes, which: str) -> None:
    """A logarithmic axis with plain numbers."""
    getattr(ax, f"set_{which}scale")("log")
    axis = getattr(ax, f"{which}axis")
    low, high = axis.get_data_interval()
    decades = math.log10(high / max(low, axis.get_minpos())) if high > 0 else 9
    log_ticks(axis, decades)


def log_ticks(axis: Axis, decades: float) -> None:
    steps = next(steps for most, steps in LOG_STEPS.items() if decades <= most)
    axis.set_major_locator(LogLocator(subs=steps))
    axis.set_major_formatter("{x:g}")
    axis.set_minor_formatter(NullFormatter())


def spaced_indices(count: int, most: int) -> Ints:
    """At most so many indices below `count`, evenly from the first to the last."""
    return np.linspace(0, count - 1, min(count, most)).round().astype(int)


def curve_with_band(ax: Axes, x: Floats, y: Floats, error: Floats, colour: str, label: str) -> None:
    ax.plot(x, y, color=colour, lw=1.2, label=label or None)
    ax.fill_between(x, y - error, y + error, color=colour, alpha=0.18, lw=0)


def named_points(ax: Axes, names: Array, values: Floats, errors: Floats, level: float = 0) -> None:
    """Values about a level. If they are too many for error bars, lines show the median error."""
    if len(values) <= MAX_ERROR_BARS:
        ax.errorbar(np.arange(len(values)), values, errors, fmt="o", ms=3, lw=1)
    else:
        some = spaced_indices(len(values), MAX_POINTS)
        label = f"{len(some):,} of the {len(values):,}" if len(some) < len(values) else None
        ax.plot(some, values[some], ".", ms=2, mew=0, alpha=0.6, label=label, rasterized=True)
        typical = float(np.nanmedian(errors)) if np.isfinite(errors).any() else 0.0
        for side in (-typical, typical):
            ax.axhline(level + side, color=RED, ls="--", lw=0.9, label="± the median error")
    ax.axhline(level, color="k", lw=0.6)
    name_ticks(ax, names)


def name_ticks(ax: Axes, names: Array) -> None:
    ticks = np.arange(0, len(names), len(names) // 25 + 1)
    shown = [short_label(name, 18) for name in decoded(names[ticks])]
    crowded = len(shown) * max(map(len, shown)) > 50
    ax.set_xticks(ticks, shown, rotation=90 if crowded else 0)


def pull_histogram(
    ax: Axes, pulls: Floats, title: str, label: str = "(truth − fit) / error"
) -> None:
    """Pulls against the unit Gaussian. The outer bins take whatever lies beyond them."""
    pulls = pulls[np.isfinite(pulls)]
    reach = max(5.0, float(np.quantile(np.abs(pulls), 0.98)) if len(pulls) else 0)
    bins, t = np.linspace(-reach, reach, 41), np.linspace(-reach, reach, 401)
    ax.hist(pulls.clip(-reach, reach), bins.tolist(), color=BLUE, alpha=0.7, label="pulls")
    expected = len(pulls) * (bins[1] - bins[0]) * np.exp(-(t**2) / 2) / math.sqrt(2 * math.pi)
    ax.plot(t, expected, color=RED, label="unit Gaussian")
    moments = f"\nmean {pulls.mean():.2f}, width {pulls.std(ddof=1):.2f}" if len(pulls) > 1 else ""
    ax.set(xlabel=label, ylabel="number", title=title + moments)


def say_why_empty(ax: Axes, why: str = "no fit succeeded") -> None:
    ax.text(0.5, 0.5, why, ha="center", va="center", transform=ax.transAxes, color="#555555")
