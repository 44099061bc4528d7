"""A flat that depends on brightness: a detection limit, or saturation.

Both make it too shallow. A faint source is kept where the response is low only if it scatters
high, and a bright one is cut short where the response is high.
"""

import numpy as np
from scipy.special import ndtr

from selfcal_cli.checks.forms import Candidate, Form, TableColumns, ranks_of
from selfcal_cli.checks.sample import MEASURED, Sample
from selfcal_cli.inference.brightness_cut import source_brightness
from selfcal_cli.model.arrays import Floats
from selfcal_cli.model.basis import Basis
from selfcal_cli.model.terms import TermColumns

FAINT, BRIGHT = 0.35, 0.15  # the shares of the rows at each end that are suspected first
STEP, MOST_CUT = 0.05, 0.9  # shares of the rows
SHALLOW = 0.005  # of the flat's amplitude: the most that a deeper cut may still add
KNEES = (0.6, 0.75, 0.85, 0.9, 0.94, 0.97, 0.985, 0.995)  # quantiles of the rows' counts
PREFERENCE = 0.95  # a curve or an offset that explains as much is better than losing sources
AT_A_CEILING = 2.0  # the preference if rows pile up at the highest counts


def candidate(sample: Sample, table: TableColumns) -> Candidate:
    """Return the candidate that faint or bright sources see another flat than the rest do.

    All its forms have one remedy: a cut on `fit.sources.faintest` or `fit.sources.brightest`, in
    the table's own measurement. It has no forms if all the sources are equally bright.
    """
    data = sample.data
    rates = sample.rates * sample.fit.scale
    brightness = source_brightness(data, rates, as_counts=table.measurement[0] == "counts")
    rank = ranks_of(data.per_row(brightness))
    if not np.ptp(rank):
        return Candidate("brightness", "", [])
    pattern = np.log(np.abs(sample.throughput / sample.shrunk_zero_points) + 1e-300)
    faint, bright = np.maximum(1 - rank / FAINT, 0), np.maximum(1 - (1 - rank) / BRIGHT, 0)

    # How much steeper each source finds the flat than the fit does, as a fraction of it.
    lever = sample.without_rates(sample.model * sample.observed * pattern)
    pulls, information = lever * sample.residuals, lever**2
    centred = rank - rank @ information / max(information.sum(), 1e-300)
    is_faint = centred @ pulls > 0
    # Faint sources hold little of the information, so they are cut on less evidence.
    order, sigmas = (rank, 1.0) if is_faint else (1 - rank, 2.5)
    share = _cut(order, pulls / sample.scale, information / sample.scale, sigmas)
    limit = float(np.quantile(data.per_row(brightness), share if is_faint else 1 - share))
    if table.measurement[0] == "magnitude":
        limit = round(float(-2.5 * np.log10(max(limit, 1e-300))), 2)
    else:
        limit = float(f"{limit:.3g}")
    remedy = {f"fit.sources.{'faintest' if is_faint else 'brightest'}": limit}
    end, cause = (
        ("faint", "as under a detection limit") if is_faint else ("bright", "as if they saturate")
    )
    options = sample.fit.options
    has_flat = options.basis.degree or options.terms
    finds = "find a shallower flat" if has_flat else "follow the changes of throughput less"
    advice = f"{end} sources {finds} than the rest, {cause}"
    shapes = Basis("legendre", 2).terms(data.x, data.y)[1:]
    values = [ramp * pattern[None] for ramp in (faint, bright, rank)] + [rank * shapes]
    values.append(_lost_at_the_limit(sample) if is_faint else _lost_above_knees(sample))
    forms = [Form(TermColumns(tried), len(tried), remedy, has_prior=False) for tried in values]
    preference = AT_A_CEILING if not is_faint and _has_ceiling(sample) else PREFERENCE
    return Candidate(
        "brightness", advice, forms, adds_modes=False, preference=preference, measures_error=False
    )


def _lost_above_knees(sample: Sample) -> Floats:
    """Return the fraction of each row's linear counts above each knee, shape [knees, rows].

    The knees are the quantiles KNEES of those counts, at which saturation may set in.
    """
    knees = np.quantile(sample.brightness[sample.observed], KNEES)[:, None]
    lost = np.maximum(sample.brightness - knees, 0)
    return np.asarray(lost / np.maximum(np.abs(sample.brightness), 1e-300))


def _has_ceiling(sample: Sample) -> bool:
    """Return whether rows pile up at the highest counts: a saturation that no curve can undo."""
    counts = sample.data.columns[MEASURED][sample.observed]
    shares = counts / max(np.quantile(counts, 0.999), 1e-300)
    at_top, below = (shares > 0.97).sum(), ((shares > 0.7) & (shares <= 0.97)).sum()
    return bool(at_top > max(below, 10))


def _lost_at_the_limit(sample: Sample) -> Floats:
    """Return each row's fractional excess of counts under a detection limit, shape [4, rows].

    This is Eddington's bias, from keeping only the rows above the limit. The four versions have a
    limit in the signal-to-noise ratio or in the counts, each with the noise as it is and doubled.
    The limit is read off the faintest rows.
    """
    data, rows, biases = sample.data, sample.observed, []
    # A row's own error has its noise in it, and would follow its residual.
    per_second = data.source_sums(sample.variance * rows) / data.source_sums(data.time * rows)
    errors = np.sqrt(data.per_row(per_second) * data.time)
    expected = np.maximum(sample.brightness / errors, 1e-3)
    least_ratio = np.quantile((data.counts / np.sqrt(sample.variance))[rows], 0.002)
    least_counts = np.quantile(data.counts[rows], 0.002)
    for limit in (least_ratio, least_counts / errors):
        for widening in (1, 2):  # the rate is biased too, and the errors may be understated
            above = np.maximum((expected - limit) / widening, -5)
            mills_ratio = np.exp(-(above**2) / 2) / np.sqrt(2 * np.pi) / ndtr(above)
            biases.append(mills_ratio / expected)
    return np.array(biases)


def _cut(rank: Floats, pulls: Floats, information: Floats, sigmas: float) -> float:
    """Return the share of the rows, at most MOST_CUT, to leave out at the low end of `rank`.

    The share is one step past the first cut beyond which the flat's amplitude has stopped growing:
    no deeper cut raises the amplitude by more than both SHALLOW and `sigmas` times its noise. The
    amplitude is the sum of `pulls` over that of `information`, in the rows that stay.
    """
    shares = np.arange(0, MOST_CUT + STEP / 2, STEP)
    weights = np.array([information[rank >= share].sum() for share in shares]) + 1e-300
    amplitudes = np.array([pulls[rank >= share].sum() for share in shares]) / weights
    for n in range(1, len(shares) - 1):
        noise = np.sqrt(1 / weights[n:] - 1 / weights[n])
        if (amplitudes[n:] - amplitudes[n] <= np.maximum(sigmas * noise, SHALLOW)).all():
            return float(shares[n + 1])
    return MOST_CUT
