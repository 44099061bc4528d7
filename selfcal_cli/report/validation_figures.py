"""Figures of a validation."""

from collections.abc import Iterator

import numpy as np
from matplotlib.figure import Figure
from scipy import stats

from selfcal_cli.analysis.pulls import FIELD
from selfcal_cli.analysis.summary import solved
from selfcal_cli.analysis.validation import FALSE_ALARMS
from selfcal_cli.model.arrays import Array, decoded
from selfcal_cli.report import drawing
from selfcal_cli.report.drawing import BLUE, RED, Plot, legend, panels, short_label
from selfcal_cli.results.store import Result

# The paper's examples, where they exist.
EXAMPLES = {"rates": "r_2", "coefficients": "q_4"}


def validation_plots(result: Result) -> Iterator[Plot]:
    fits, tests = result.read("fits"), result.read("pull_tests")
    good = fits[solved(fits) & (fits["ndof"] > 0)]
    section = result.value("scenario")["fit"]
    caption = "The minimum of chi2 in each realization, against its expected distribution."
    kept = 1.0
    is_learned = section.get("scatter") == "auto"
    if section["clip"] and not is_learned:
        kept = float(stats.truncnorm.var(-section["clip"], section["clip"]))
        caption += f" Clipping at {section['clip']:g}σ lowers it to {kept:.4f} of the usual."
    if section["error_floor"] == "auto" or is_learned:
        caption += " The floor is tuned on chi2, so the two need not agree and are not tested."
    yield Plot("chi2", caption, _chi2_histogram(good, kept))
    if not len(good) or not len(tests):
        return
    families, names = decoded(tests["family"]), decoded(tests["name"])
    chosen = []
    for family in dict.fromkeys(families):
        members = np.flatnonzero(families == family)
        if family != FIELD:
            chosen.append(members[(names[members] == EXAMPLES.get(family)).argmax()])
    pulls = np.concatenate([slab[:, chosen] for slab in result.slabs("pulls")])
    figure, axes = panels(len(chosen), 2 if len(chosen) == 4 else 3)
    for ax, column, values in zip(axes, chosen, pulls.T, strict=True):
        drawing.pull_histogram(
            ax, values, short_label(f"{families[column].partition(' at')[0]}: {names[column]}")
        )
    legend(figure, axes)
    yield Plot(
        "pulls", "The pulls of one quantity of each kind, against the unit Gaussian.", figure
    )
    caption = (
        "The mean and width of every quantity's pulls. The band holds 68% of those of a correct "
        "fit; a point beyond the dashed lines fails the validation."
    )
    count = sum(row["tests"] for row in result.summary)
    yield Plot("pull-summary", caption, _pull_summary(tests, len(good), count))


def _chi2_histogram(fits: Array, kept: float) -> Figure:
    """`kept` is the chi2 to expect for each degree of freedom."""
    figure, (ax,) = panels(1, size=(5.2, 3.4))
    ax.set(xlabel="χ²", ylabel="realizations")
    if not len(fits):
        drawing.say_why_empty(ax)
        return figure
    ndof = int(np.median(fits["ndof"]))
    low, high = stats.chi2.interval(0.9999, ndof, scale=kept)
    bins = np.linspace(min(low, fits["chi2"].min()), max(high, fits["chi2"].max()), 41)
    t = np.linspace(bins[0], bins[-1], 1000)
    ax.hist(fits["chi2"], bins.tolist(), color=BLUE, alpha=0.7, label="fits")
    # Clipping and priors give each realization its own Ndof.
    freedoms, counts = np.unique(fits["ndof"], return_counts=True)
    expected = (bins[1] - bins[0]) * counts @ stats.chi2.pdf(t, freedoms[:, None], scale=kept)
    scaled = f"{kept:.4f} times the " if kept < 1 else ""
    ax.plot(t, expected, color=RED, label=f"{scaled}χ² distribution, Ndof = {ndof}")
    mean, variance = fits["ndof"].mean(), fits["ndof"].var()
    ax.set_title(
        f"mean {fits['chi2'].mean():.1f}, width {fits['chi2'].std():.1f} (expected "
        f"{kept * mean:.1f}, {kept * np.sqrt(2 * mean + variance):.1f})"
    )
    legend(figure, [ax])
    return figure


def _pull_summary(tests: Array, realizations: int, count: int) -> Figure:
    figure, axes = panels(2, 1, (9.0, 2.4), sharex=True)
    families, freedom = decoded(tests["family"]), max(realizations - 1, 1)
    for ax, name in zip(axes, ("mean", "width"), strict=True):
        band, bounds = (
            stats.norm.interval(level, scale=realizations**-0.5)
            if name == "mean"
            else np.sqrt(np.array(stats.chi2.interval(level, freedom)) / freedom)
            for level in (0.6827, 1 - FALSE_ALARMS / count)
        )
        for family in dict.fromkeys(families):
            members = np.flatnonzero(families == family)
            ax.plot(members, tests[name][members], "o", ms=3.5, label=family)
        ax.axhspan(*band, color="#000000", alpha=0.08, lw=0)
        for bound in bounds:
            ax.axhline(bound, color="k", ls="--", lw=0.8)
        ax.set_ylabel(f"pull {name} [σ]")
    axes[1].set_xlabel("quantity, in the order of /pull_tests")
    legend(figure, axes)
    return figure
