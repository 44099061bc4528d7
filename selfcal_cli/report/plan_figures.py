"""Figures of a plan."""

from collections.abc import Iterator

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from selfcal_cli.model.arrays import Array, Row
from selfcal_cli.report import drawing
from selfcal_cli.report.drawing import RED, Plot, legend, panels, short_label
from selfcal_cli.report.examples import Example, rebuild_cell
from selfcal_cli.report.maps import Field
from selfcal_cli.report.survey_figures import draw_footprints
from selfcal_cli.results.store import Result
from selfcal_cli.scenario import axes, build
from selfcal_cli.scenario.cells import describe
from selfcal_cli.scenario.loader import Source
from selfcal_cli.survey.patterns import Pointings

MAX_CELLS = 12


def plan_plots(result: Result, remarks: list[str]) -> Iterator[Plot]:
    summary = result.summary
    if len(summary) > MAX_CELLS:
        remarks.append(f"figures are drawn for the first {MAX_CELLS} of the {len(summary)} cells")
    documents = list(axes.cells(result.value("scenario_as_written")))[:MAX_CELLS]
    scenarios = [Source(document, str(result.path)).checked() for _, document in documents]
    figure, drawn = panels(
        len(documents), size=(4.6, 3.2), columns=2 if len(documents) in (2, 4) else 3
    )
    for index, (ax, scenario) in enumerate(zip(drawn, scenarios, strict=True)):
        assert scenario.requirement
        _draw_shares(
            ax,
            result.read(result.cell(index) + "trials"),
            summary[index],
            scenario.requirement.confidence,
        )
        ax.set_title(short_label(describe(documents[index][0]), 60))
    legend(figure, drawn)
    caption = (
        "The share of realizations that meet the requirement, with its 95% interval. A trial "
        "stops early once it cannot succeed, which leaves it a wider interval."
    )
    yield Plot("share", caption, figure)

    for index, ((labels, document), scenario) in enumerate(zip(documents, scenarios, strict=True)):
        prefix, plane = result.cell(index), build.focal_plane(scenario.focal_plane)
        table = result.read(prefix + "exposures")
        figure, (on_sky, error, bias) = drawing.mixed_panels(3, 3)
        draw_footprints(
            on_sky,
            plane,
            Pointings(table["xi"], table["eta"], np.radians(table["roll"]), table["time"]),
        )
        on_sky.set_title(f"{len(table)} pointings and their footprints")
        for ax, name, title in (
            (error, "error", "error of f [%]"),
            (bias, "bias", "fit − truth [%]"),
        ):
            image = 100 * result.read(f"{prefix}forecast_{name}")
            if np.isfinite(image).any():
                Field.of(plane).draw(ax, image, title, diverging=name == "bias")
            else:
                Field.of(plane).axes(ax)
                drawing.say_why_empty(ax, "the fit is unconstrained")
            ax.set_title(f"forecast {name}")
        about = f" ({describe(labels)})" if labels else ""
        caption = (
            f"The pointings of realization 0{about}, and the error and bias of a noise-free "
            "fit to them."
        )
        if scenario.spectra and scenario.fit.by:
            caption += " The fit is that of the middle wavelength bin."
        elif scenario.spectra or scenario.fit.terms:
            caption += " Columns such as the wavelength are at their pivots."
        yield Plot(f"forecast-{index}", caption, figure)
        if scenario.spectra and (cell := rebuild_cell(result, labels, document, remarks)):
            yield from Example(cell.with_exposures(len(table)), 0, f"-{index}").wavelength_plots()


def _draw_shares(ax: Axes, trials: Array, row: Row, confidence: float) -> None:
    bars = 100 * np.array(
        [trials["share"] - trials["share_low"], trials["share_high"] - trials["share"]]
    )
    ax.errorbar(
        trials["exposures"],
        100 * trials["share"],
        bars,
        fmt="o-",
        ms=4,
        lw=1,
        capsize=2,
        label="trials",
    )
    ax.axhline(100 * confidence, color="k", ls="--", lw=0.9, label="required share")
    if row["status"] == "ok":
        ax.axvline(row["exposures"], color=RED, lw=0.9, label="fewest exposures")
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    ax.set(xlabel="exposures", ylabel="share that meets the requirement [%]", ylim=(-3, 103))
