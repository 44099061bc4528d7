"""The whole response against a column, such as the wavelength."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from selfcal_cli.model.arrays import Floats
from selfcal_cli.model.flat import Flat
from selfcal_cli.report import drawing
from selfcal_cli.report.drawing import COLOURS, Plot, column_value, short_label, spaced_indices
from selfcal_cli.report.maps import PROBES, Field, largest_size, probe_pixels, response_images

PIXELS = 96
MAX_VALUES = 13


@dataclass(frozen=True, eq=False)
class ResponseAtValue:
    """Images of PIXELS a side, at one value of the column."""

    value: float
    response: Floats
    error: Floats
    truth: Floats | None = None

    @classmethod
    def of(cls, flat: Flat, column: str, value: float) -> "ResponseAtValue":
        """From a flat that depends on the column, or one that was fitted to this value alone."""
        return cls(
            value, *response_images(flat, PIXELS, {column: value} if column in flat.needs else None)
        )


def column_plot(
    layers: Iterable[ResponseAtValue], field: Field, column: str, name: str, about: str
) -> Plot:
    """Maps at three values, above curves at three places, the change, and the rms error."""
    found = sorted(layers, key=lambda layer: layer.value)
    values, label = np.array([layer.value for layer in found]), short_label(column, 24)
    responses = 100 * (np.array([layer.response for layer in found]) - 1)
    errors = 100 * np.array([layer.error for layer in found])
    known = [layer.truth for layer in found if layer.truth is not None]
    truths = 100 * (np.array(known) - 1)

    names = [column_value(value, np.ptp(values) / 2) for value in values]

    figure, axes = drawing.mixed_panels(6, 3)
    shown = spaced_indices(len(found), 3)
    for ax, n in zip(axes, shown, strict=False):
        field.draw(
            ax, responses[n], "f − 1 [%]", diverging=True, limit=largest_size(responses[shown])
        )
        ax.set_title(f"{label} = {names[n]}")
    for ax in axes[len(shown) : 3]:
        ax.set_axis_off()

    on_change, on_curves, on_errors = axes[3:]
    change = responses[-1] - responses[0]
    field.draw(on_change, change, "change of f [%]", diverging=True)
    on_change.set_title(f"from {names[0]} to {names[-1]}")
    rows, columns = np.divmod(probe_pixels(change), PIXELS)
    x, y = (2 * np.array([columns, rows]) + 1) / PIXELS - 1
    field.mark(on_change, list(PROBES), x, y)
    for row, across, (letter, (_, colour)) in zip(rows, columns, PROBES.items(), strict=True):
        curve = (responses[:, row, across], errors[:, row, across])
        drawing.curve_with_band(on_curves, values, *curve, colour, f"at {letter}")
    if known:
        on_curves.plot(values, truths[:, rows, columns], "k--", lw=0.9, label="truth")
    on_curves.set(ylabel="f − 1 [%]", title="the response, with its 1σ error")

    on_errors.plot(values, _rms(errors), ".-", color=COLOURS[2], label="stated error")
    if known:
        real = _rms(responses - truths)
        on_errors.plot(values, real, ".-", color=COLOURS[4], label="fit − truth")
    on_errors.set(ylabel="rms over the field [%]", title="its error")
    on_errors.set_ylim(0, 1.1 * on_errors.get_ylim()[1])
    for ax in (on_curves, on_errors):
        ax.set_xlabel(label)
        ax.locator_params("x", nbins=5)
    drawing.legend(figure, axes)
    return Plot(name, f"The response and its error against {column}: {about}", figure)


def _rms(stack: Floats) -> Floats:
    """The rms of each image's finite pixels."""
    squares = np.ma.masked_invalid(stack**2).mean(axis=(1, 2))
    return np.asarray(np.sqrt(squares.filled(np.nan)))
