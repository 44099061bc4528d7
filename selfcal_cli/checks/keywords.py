"""Which of the header keywords that vary between exposures are worth trying in full.

A header may have hundreds, and the full trial of a column costs as much as a step of the fit. A
rough test ranks them by how far each exposure's residuals, and their tilt and bowl, follow them.
"""

import numpy as np

from selfcal_cli.checks.forms import TableColumns, ranks_of
from selfcal_cli.checks.sample import Sample
from selfcal_cli.model.arrays import Array, Floats, Ints
from selfcal_cli.model.basis import Basis

TRIED = 3  # so many keywords with numbers, and as many with labels
ALIKE = 0.999  # the rank correlation of two keywords that say the same, as MJD and JD do


def promising(sample: Sample, table: TableColumns) -> tuple[dict[str, Array], int]:
    """Return the keywords to try, each with its value in every sampled row; and how many
    independent ones they were chosen from.
    """
    if not table.keywords:
        return {}, 0
    header, data = table.header, sample.data
    shapes = Basis("legendre", 2).terms(data.x, data.y) * sample.model * sample.observed
    pulls = np.array([np.bincount(header, shape * sample.residuals) for shape in shapes])
    weights = np.array([np.bincount(header, shape**2) for shape in shapes])
    detector = np.zeros(pulls.shape[1], int)
    detector[header] = data.detector
    numeric: dict[str, float] = {}
    labelled: dict[str, float] = {}
    seen: list[Floats] = []
    for name, values in table.keywords.items():
        _, first, label = np.unique(values, return_index=True, return_inverse=True)
        is_text = values.dtype.kind == "S"
        # Labels are numbered by where they first occur, so that the same groups look the same.
        ranks = ranks_of(first[label] if is_text else label)
        is_of_detector = len(np.unique(label * (detector.max() + 1) + detector)) == len(
            np.unique(detector)
        )
        if is_of_detector or (is_text and 2 * len(first) > len(values)) or len(first) < 2:
            continue
        if any(abs(np.corrcoef(ranks, other)[0, 1]) > ALIKE for other in seen):
            continue
        seen.append(ranks)
        if is_text:
            labelled[name] = _significance_of_labels(label, pulls, weights)
        else:
            offsets = np.nan_to_num(values - np.nanmedian(values), posinf=0, neginf=0)
            numeric[name] = float(((pulls @ offsets) ** 2 / (weights @ offsets**2 + 1e-300)).sum())
    chosen = [name for s in (labelled, numeric) for name in sorted(s, key=s.__getitem__)[-TRIED:]]
    return {name: table.keywords[name][header] for name in chosen}, len(seen)


def _significance_of_labels(label: Ints, pulls: Array, weights: Array) -> float:
    """Return by how many sigma the residuals differ between labels, roughly.

    `pulls` and `weights` are sums for each shape and header, and `label` has each header's.
    """
    squares = [
        np.bincount(label, pull) ** 2 / (np.bincount(label, weight) + 1e-300)
        for pull, weight in zip(pulls, weights, strict=True)
    ]
    return float((np.sum(squares) - np.size(squares)) / np.sqrt(2 * np.size(squares)))
