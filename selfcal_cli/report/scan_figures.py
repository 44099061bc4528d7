"""Figures of an ensemble of fits: a scan, or `fit` on simulated surveys."""

from collections.abc import Iterator, Sequence
from textwrap import fill

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm, Normalize
from matplotlib.figure import Figure

from selfcal_cli.model.arrays import Floats
from selfcal_cli.report import drawing
from selfcal_cli.report.drawing import BLUE, COLOURS, Plot, legend, panels, short_label
from selfcal_cli.report.scan_data import ScanData, axis_title
from selfcal_cli.report.views import axis_value, metric_title

MAX_PANELS = 20
MAX_TREND_PANELS = 4
MAX_DRAWN_METRICS = 5
MAX_LABELLED_CELLS = 64
BAND = (0.1, 0.5, 0.9)


def scan_plots(scan: ScanData, remarks: list[str]) -> Iterator[Plot]:
    metrics = scan.metrics[:MAX_DRAWN_METRICS]
    if not scan.axes:
        yield Plot(
            "distributions", "Each metric over the realizations.", _distributions(scan, metrics)
        )
    if len(scan.groups(scan.others + scan.degree_axis)) > MAX_PANELS:
        remarks.append(f"figures show at most {MAX_PANELS} panels; the summary has every cell")
    if scan.sizes:
        caption = (
            "The median and the 10-90% band of each metric, with the realizations binned in Ndof."
        )
        yield Plot("trends", caption, _trends(scan, metrics))
    for index, axis in enumerate(scan.axes):
        rest = [name for name in scan.axes if name != axis]
        few = len(scan.groups(rest)) <= len(COLOURS)
        if (few and (axis in scan.others or len(scan.sizes) < 2)) or not scan.sizes:
            pooled = "" if few else ", over all the other axes"
            caption = (
                "The median and the 10-90% range of each metric against "
                f"{axis_title(axis)}{pooled}."
            )
            figure = _by_axis(scan, metrics, axis, curves=rest if few else [])
            yield Plot(f"by-axis-{index + 1}", caption, figure)
    if len(scan.axes) > 1:
        for metric in ("mad", "cad"):
            name = f"worst {metric_title(metric)} [%]"
            caption = (
                f"The worst {metric_title(metric)} among each cell's realizations. Grey: no "
                "fit succeeded."
            )
            yield Plot(f"worst-{metric}", caption, _cell_map(scan, f"{metric}_max", name, log=True))
        if "share" in scan.rows[0]:
            caption = "The share of each cell's realizations that meet the requirement."
            yield Plot("share", caption, _cell_map(scan, "share", "share [%]", log=False))
    for metric in metrics:
        caption = f"{metric_title(metric)} against Ndof: one point a realization."
        yield Plot(f"{metric}-against-ndof", caption, _against_ndof(scan, metric))


def _panel_grid(
    scan: ScanData, axes: Sequence[str], size: tuple[float, float]
) -> tuple[Figure, dict[Axes, list[int]]]:
    """A panel for each combination of the axes, the last of which runs along the rows."""
    groups = list(scan.groups(axes).items())[:MAX_PANELS]
    columns = len(scan.values(axes[-1])) if axes else 1
    columns = columns if columns <= 5 else 4
    size = size if columns > 2 else (size[0] * 1.5, size[1] * 1.3)
    figure, drawn = panels(len(groups), columns, size, sharex=True, sharey=True)
    for ax, (title, _) in zip(drawn, groups, strict=True):
        ax.set_title(_panel_title(title))
    return figure, {ax: cells for ax, (_, cells) in zip(drawn, groups, strict=True)}


def _panel_title(words: str) -> str:
    return fill(short_label(words, 90), 32)


def _keep_outer_labels(axes: Sequence[Axes]) -> None:
    for ax in axes:
        place = ax.get_subplotspec()
        assert place
        below = place.num1 + place.get_gridspec().ncols < len(axes)
        ax.tick_params(labelbottom=not below)
        if below:
            ax.set_xlabel("")
        if not place.is_first_col():
            ax.set_ylabel("")


def _cell_map(scan: ScanData, column: str, name: str, *, log: bool) -> Figure:
    across, up = sorted(scan.axes, key=lambda axis: axis not in scan.sizes)[:2]
    figure, grid = _panel_grid(
        scan, [axis for axis in scan.axes if axis not in (across, up)], (2.6, 2.2)
    )
    xs, ys = scan.values(across), scan.values(up)
    values = 100 * np.array([row[column] for row in scan.rows])
    shown = values[values > 0]
    norm = LogNorm(shown.min(), shown.max() * 1.001) if log and len(shown) else Normalize(0, 100)
    colours = colormaps["viridis"].with_extremes(bad=drawing.NO_DATA)
    for ax, cells in grid.items():
        image = np.full((len(ys), len(xs)), np.nan)
        for cell in cells:
            image[ys.index(scan.rows[cell][up]), xs.index(scan.rows[cell][across])] = values[cell]
        drawn = ax.imshow(
            image, colours, norm, origin="lower", aspect="auto", interpolation="nearest"
        )
        if image.size <= MAX_LABELLED_CELLS:
            _write_values(ax, image, norm, size=5.5 if len(grid) > 2 and len(xs) > 4 else 8)
        for set_ticks, names in ((ax.set_xticks, xs), (ax.set_yticks, ys)):
            ticks = range(0, len(names), len(names) // 10 + 1)
            set_ticks(ticks, [short_label(axis_value(names[n]), 14) for n in ticks])
        ax.set(xlabel=short_label(axis_title(across)), ylabel=short_label(axis_title(up)))
    _keep_outer_labels(list(grid))
    bar = figure.colorbar(drawn, ax=list(grid), label=name, format="{x:g}", aspect=30)
    if isinstance(norm, LogNorm):
        drawing.log_ticks(bar.ax.yaxis, np.log10(shown.max() / shown.min()))
    return figure


def _write_values(ax: Axes, image: Floats, norm: Normalize, size: float) -> None:
    """Each pixel's value, in black on light colours and in white on dark ones."""
    for (y, x), value in np.ndenumerate(image):
        if np.isfinite(value):
            ink = "k" if norm(float(value)) > 0.55 else "w"
            words = f"{value:.0f}" if value >= 10 else f"{value:.2g}"
            ax.text(x, y, words, ha="center", va="center", color=ink, size=size, in_layout=False)


def _against_ndof(scan: ScanData, metric: str) -> Figure:
    figure, grid = _panel_grid(scan, scan.others + scan.degree_axis, (2.6, 2.2))
    for ax, cells in grid.items():
        ndof = scan.pooled(cells, "ndof")
        some = slice(None, None, len(ndof) // 50_000 + 1)
        size, alpha = (1.5, 0.25) if len(ndof) > 5000 else (3, 0.5)
        ax.plot(
            ndof[some],
            scan.pooled(cells, metric)[some],
            ".",
            color=BLUE,
            ms=size,
            mew=0,
            alpha=alpha,
            rasterized=True,
        )
        ax.set_xlabel("Ndof")
        if not len(ndof):
            drawing.say_why_empty(ax)
    for ax in grid:
        scan.metric_axis(ax, metric)
        _ndof_axis(scan, ax)
    _keep_outer_labels(list(grid))
    legend(figure, list(grid))
    return figure


def _ndof_axis(scan: ScanData, ax: Axes) -> None:
    if scan.sizes and any((fits["ndof"] > 0).any() for fits in scan.fits):
        drawing.log_scale(ax, "x")


def _trends(scan: ScanData, metrics: list[str]) -> Figure:
    groups = list(scan.groups(scan.others).items())[:MAX_TREND_PANELS]
    if len(groups) == 1:
        figure, axes = panels(len(metrics), 3, (3.7, 3.1), sharex=True)
    else:
        figure, axes = panels(
            len(metrics) * len(groups), len(groups), (3.6, 2.6), sharex=True, sharey="row"
        )
    places = [(metric, *group) for metric in metrics for group in groups]
    for ax, (metric, title, cells) in zip(axes, places, strict=True):
        for name, members in scan.groups(scan.degree_axis, cells).items():
            centres, (low, median, high) = _quantiles_by_ndof(
                scan.pooled(members, "ndof"), scan.pooled(members, metric)
            )
            (line,) = ax.plot(centres, median, ".-", ms=3, label=name or "median and 10-90% band")
            ax.fill_between(centres, low, high, color=line.get_color(), alpha=0.15, lw=0)
        ax.set(xlabel="Ndof", title=_panel_title(title) if metric == metrics[0] else "")
    for ax, (metric, *_) in zip(axes, places, strict=True):
        scan.metric_axis(ax, metric)
        _ndof_axis(scan, ax)
    if len(groups) > 1:
        _keep_outer_labels(axes)
    legend(figure, axes)
    return figure


def _quantiles_by_ndof(ndof: Floats, values: Floats) -> tuple[Floats, Floats]:
    """The median Ndof and the BAND quantiles [3, bins], in logarithmic bins. Sparse bins go."""
    kept = (ndof > 0) & np.isfinite(values)
    bins, ndof, values = np.floor(6 * np.log10(ndof[kept])), ndof[kept], values[kept]
    members = [bins == number for number in np.unique(bins)]
    members = [chosen for chosen in members if chosen.sum() >= min(20, len(ndof) / 30)]
    quantiles = np.reshape([np.quantile(values[chosen], BAND) for chosen in members], (-1, 3))
    return np.array([np.median(ndof[chosen]) for chosen in members]), quantiles.T


def _by_axis(scan: ScanData, metrics: list[str], axis: str, curves: list[str]) -> Figure:
    figure, axes = panels(len(metrics))
    steps, groups = scan.values(axis), scan.groups(curves)
    fitted = {row[axis] for row, fits in zip(scan.rows, scan.fits, strict=True) if len(fits)}
    numeric = all(type(step) in (int, float) for step in steps)
    for ax, metric in zip(axes, metrics, strict=True):
        for number, (name, cells) in enumerate(groups.items()):
            samples = (
                scan.pooled([c for c in cells if scan.rows[c][axis] == step], metric)
                for step in steps
            )
            low, median, high = np.transpose(
                [np.quantile(s if len(s) else [np.nan], BAND) for s in samples]
            )
            shift = 0.4 * (number - (len(groups) - 1) / 2) / len(groups)
            x = np.array(steps) if numeric else np.arange(len(steps)) + shift
            order = np.argsort(x)
            bars = np.array([median - low, high - median])[:, order]
            style = "o-" if numeric else "o"
            ax.errorbar(
                x[order],
                median[order],
                bars,
                fmt=style,
                ms=4,
                lw=1,
                capsize=2,
                label=short_label(name, 70) or None,
            )
        for place, step in enumerate(steps):
            if step not in fitted:
                where = (step if numeric else place, 0.5)
                ax.annotate(
                    "no fit succeeded",
                    where,
                    xycoords=("data", "axes fraction"),
                    rotation=90,
                    ha="center",
                    va="center",
                )
        if not numeric:
            names = [short_label(axis_value(step), 18) for step in steps]
            crowded = len("".join(names)) > 30
            ax.set_xticks(range(len(steps)), names, rotation=90 if crowded else 0)
            ax.set_xlim(-0.5, len(steps) - 0.5)
        elif min(steps) > 0 and max(steps) > 30 * min(steps):
            drawing.log_scale(ax, "x")
        elif len(steps) <= 10:
            ax.set_xticks(steps)
        ax.set_xlabel(short_label(axis_title(axis)))
        scan.metric_axis(ax, metric)
    legend(figure, axes)
    return figure


def _distributions(scan: ScanData, metrics: list[str]) -> Figure:
    figure, axes = panels(len(metrics) + 1, 2 if len(metrics) == 3 else 3)
    for ax, name in zip(axes, ["chi2_ndof", *metrics], strict=True):
        values = scan.pooled(range(len(scan.rows)), name)
        values = values[np.isfinite(values)]
        ax.set(
            xlabel="χ² / Ndof" if name == "chi2_ndof" else f"{metric_title(name)} [%]",
            ylabel="realizations",
        )
        if not len(values):
            drawing.say_why_empty(ax)
            continue
        ax.hist(values, 30, color=BLUE, alpha=0.7)
        for words, value, style in scan.thresholds(name):
            ax.axvline(value, color="k", ls=style, lw=0.9, label=words)
    legend(figure, axes)
    return figure
