"""What an exported flat does not hold, or holds only by extrapolation."""

from collections.abc import Mapping, Sequence
from typing import Any

from selfcal_cli.errors import InputError, listing
from selfcal_cli.model.flat import Flat
from selfcal_cli.model.terms import MODEL_COLUMNS
from selfcal_cli.results.store import Result

SLACK = 0.1  # of a curve's fitted range


def flat_doubts(result: Result, flat: Flat, at: Mapping[str, Sequence[Any]]) -> list[str]:
    found, ranges = [], result.value("ranges") if result.has("ranges") else {}
    for name, values in at.items():
        if name in flat.logarithmic and min(values) <= 0:
            raise InputError(f"--at {name}: a term follows its logarithm; give values above 0")
        if name in MODEL_COLUMNS and name in ranges:
            low, high = ranges[name]
            slack = SLACK * (high - low)
            if not low - slack <= min(values) <= max(values) <= high + slack:
                found.append(
                    f"--at {name}: the curves were fitted from {low:.3g} to {high:.3g}, and mean "
                    "nothing far beyond that"
                )
    if not flat.frame.placed:
        found.append("the detectors have no known place: multiply the flat by its GAINS table")
        names = [f.term.name for f in flat.response.terms if "detector" in f.term.recipe.per]
        if names and "detector" not in at:
            found.append(
                f"the flat cannot hold each detector's own {listing(names)}; place the detectors "
                "with focal_plane, or calibrate a table"
            )
    return found
