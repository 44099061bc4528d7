"""The figure of `diff`."""

import warnings
from pathlib import Path

import matplotlib.style
import numpy as np

from selfcal_cli.calibration.applying.differences import Difference
from selfcal_cli.files import atomic
from selfcal_cli.report.drawing import STYLE, panels, short_label
from selfcal_cli.report.maps import PIXELS, Field

MAX_PAIRS = 12


def write_change_figure(difference: Difference, path: Path) -> None:
    """For each pair, the change over the field, and beside it the change in units of its error."""
    solution, pairs = difference.solutions[0], difference.pairs[:MAX_PAIRS]
    field = Field.of_table(solution.frame, solution.columns)
    with matplotlib.style.context(["default", STYLE]), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")  # users' labels, in any script
        figure, axes = panels(2 * len(pairs), 2, (5.0, 1.0 + 3.2 * min(field.shape, 1.2)))
        for pair, left, right in zip(pairs, axes[::2], axes[1::2], strict=True):
            (image, error), change = pair.images(PIXELS), pair.change
            field.draw(left, 100 * image, "change [%]", diverging=True)
            field.name_detectors(left, solution.frame)
            left.set_title(" → ".join(short_label(name, 28) for name in pair.names))
            with np.errstate(all="ignore"):
                field.draw(right, image / error, "change / its error", diverging=True, limit=5)
            sizes = f"rms {100 * change.rms:.2g}%, noise {100 * change.noise:.2g}%"
            right.set_title(f"{sizes}, p = {change.p_value:.2g}")
        with atomic(path) as temporary:
            figure.savefig(temporary)
