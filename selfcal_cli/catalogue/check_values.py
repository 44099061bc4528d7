"""Remarks on a catalogue as a whole, where its values suggest that a column was misunderstood."""

from collections import Counter
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from selfcal_cli.catalogue.chunks import Chunk
from selfcal_cli.columns.options import ReadOptions
from selfcal_cli.columns.roles import BASE_NAME, FILE_NAME
from selfcal_cli.columns.times import in_range_of_dates
from selfcal_cli.errors import listing
from selfcal_cli.model import labels
from selfcal_cli.model.arrays import Array, Floats, Ints

# Detectors overlap if their centres account for less than this share of the positions' variance.
OVERLAPPING = 0.2
FEWEST_ROWS, USUALLY_KEPT = 4, 0.75  # of an exposure that is named for its lost rows; of the others


def lost_rows(names: Array, selected: Array, usable: Array) -> list[str]:
    """Warn of the exposures that have lost most of their rows before the fit, where others have
    not.

    `selected` and `usable` have the numbers of rows of each of the exposures in `names`.
    """
    shares = usable / np.maximum(selected, 1)
    is_odd = (shares < 0.5) & (selected >= FEWEST_ROWS)
    if not is_odd.any() or np.median(shares[selected > 0]) < USUALLY_KEPT:
        return []
    counts = zip(labels.texts(names[is_odd]), usable[is_odd], selected[is_odd], strict=True)
    named = listing((f"{name} ({kept:.0f} of {rows:.0f})" for name, kept, rows in counts), 8)
    return [
        f"few rows are usable in the exposure {named}, unlike in the others; check its positions, "
        "flags and errors before you trust what is fitted for it"
    ]


def split_sources(chunks: Sequence[Chunk], options: ReadOptions) -> list[str]:
    """Warn where a file is a source, and files in several folders have one name."""
    source = options.columns.get("source")
    if not isinstance(source, dict) or source.get("header", "").upper() != FILE_NAME:
        return []
    files = {file for chunk in chunks for file in chunk.files}
    counts = Counter(Path(file).name for file in files)
    recurring = sorted(name for name, count in counts.items() if count > 1)
    if not recurring or len(counts) == 1:  # with one name for all, the folders are the sources
        return []
    return [
        f"several folders have a file {listing(recurring, 3)}, and each is taken as another "
        f"source; if one name is one source, set table.columns.source: {{header: {BASE_NAME}}}"
    ]


def times_like_dates(time: Floats) -> list[str]:
    """Warn of exposure times that look like dates."""
    low, high = time.min(), time.max()
    if low < high and in_range_of_dates(low, high):
        return [
            f"the times run from {low:.8g} to {high:.8g}, like dates, and are taken as exposure "
            "times in seconds; map table.columns.time to those, or to null"
        ]
    return []


def overlapping_detectors(x: Floats, y: Floats, detector: Ints) -> list[str]:
    """Remark on detectors that lie on top of each other."""
    on = detector >= 0
    x, y, detector = x[on], y[on], detector[on]
    rows = np.maximum(np.bincount(detector), 1)
    centre_x, centre_y = np.bincount(detector, x) / rows, np.bincount(detector, y) / rows
    between = centre_x[detector].var() + centre_y[detector].var()
    if np.ptp(detector) and between < OVERLAPPING * (x.var() + y.var()):
        return [
            "the detectors overlap in x and y, so they share one surface; if those are pixels "
            "within each detector, set table.frame: detector and place them with focal_plane"
        ]
    return []
