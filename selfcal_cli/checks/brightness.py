"""A flat that depends on brightness: a detection limit, or saturation.

Both make it too shallow. A faint source is kept where the response is low only if it scatters
high, and a bright one is cut short where the response is high.
"""

import numpy as np

from selfcal_cli.checks.candidates import Candidate, Form, TableColumns, ranks_of
from selfcal_cli.checks.sample import Sample
from selfcal_cli.model.arrays import Floats
from selfcal_cli.model.basis import Basis
from selfcal_cli.model.observations import Observations
from selfcal_cli.model.terms import TermColumns

FAINT, BRIGHT = 0.35, 0.15  # the shares of the rows at each end that are suspected first
STEP, EDGE, MOST_CUT = 0.05, 0.1, 0.75  # shares of the rows
SHALLOW = 0.02  # of the flat's amplitude: the most that the sources next to a cut may lack


def levels_of(data: Observations, rates: Floats, *, as_counts: bool) -> Floats:
    """How bright each source is: its rate, or the counts that gives in its mean exposure time."""
    if not as_counts:
        return rates
    observed = data.observed()
    return (
        rates * data.source_sums(data.time * observed) / np.maximum(data.source_sums(observed), 1)
    )


def candidate(sample: Sample, table: TableColumns) -> Candidate:
    data = sample.data
    rates = sample.rates * sample.fit.scale
    levels = levels_of(data, rates, as_counts=table.measurement[0] == "counts")
    rank = ranks_of(data.per_row(levels))
    if not np.ptp(rank):
        return Candidate("brightness", "", [])
    pattern = np.log(np.abs(sample.throughput) + 1e-300)
    faint, bright = np.maximum(1 - rank / FAINT, 0), np.maximum(1 - (1 - rank) / BRIGHT, 0)

    # How much steeper each source finds the flat than the fit does, as a fraction of it.
    lever = sample.without_rates(sample.model * sample.observed * pattern)
    pulls, information = lever * sample.residuals, lever**2
    centred = rank - rank @ information / max(information.sum(), 1e-300)
    is_faint = centred @ pulls > 0
    share = _cut(rank if is_faint else 1 - rank, pulls, information / sample.scale)
    level = float(np.quantile(data.per_row(levels), share if is_faint else 1 - share))
    if table.measurement[0] == "magnitude":
        level = round(float(-2.5 * np.log10(max(level, 1e-300))), 2)
    else:
        level = float(f"{level:.3g}")
    remedy = {f"fit.sources.{'faintest' if is_faint else 'brightest'}": level}
    end, cause = (
        ("faint", "as under a detection limit") if is_faint else ("bright", "as if they saturate")
    )
    options = sample.fit.options
    has_flat = options.basis.degree or options.terms
    finds = "find a shallower flat" if has_flat else "follow the changes of throughput less"
    advice = f"{end} sources {finds} than the rest, {cause}"
    shapes = Basis("legendre", 2).terms(data.x, data.y)[1:]
    values = [ramp * pattern[None] for ramp in (faint, bright, rank)] + [rank * shapes]
    forms = [Form(TermColumns(each), len(each), remedy, has_prior=False) for each in values]
    return Candidate("brightness", advice, forms, adds_modes=False)


def _cut(rank: Floats, pulls: Floats, information: Floats) -> float:
    """The share of the rows to leave out at the low end of `rank`.

    It is one step past the first cut at which the sources next to it agree with those beyond.
    """
    for share in np.arange(0, MOST_CUT, STEP):
        edge, rest = (rank >= share) & (rank < share + EDGE), rank >= share + EDGE
        weights = np.array([information[edge].sum(), information[rest].sum()]) + 1e-300
        slopes = np.array([pulls[edge].sum(), pulls[rest].sum()]) / weights
        lack = slopes[1] - slopes[0]
        if share and lack < max(np.sqrt((1 / weights).sum()), SHALLOW):
            return float(share + STEP)
    return MOST_CUT
