"""Reference magnitudes: each is one more row of its source, on a scale that is fitted."""

from dataclasses import dataclass, replace

import numpy as np

from selfcal_cli.calibration.fitting.binding import sampled
from selfcal_cli.catalogue.build import Catalogue
from selfcal_cli.errors import InputError
from selfcal_cli.inference.outcome import Fit
from selfcal_cli.inference.weighting import Weighting
from selfcal_cli.model.arrays import Bools, Ints, Row, Rows
from selfcal_cli.model.observations import Observations
from selfcal_cli.model.terms import MAGNITUDE_TO_LOG, REFERENCE_COLOUR, ReferenceScale

ROLES = ("reference", "reference_error", "reference_colour")


@dataclass(frozen=True)
class References:
    """The scale on which reference magnitudes become counts.

    `level` is about the magnitude of a rate of 1, and `colour` the references' median, if they have
    colours.
    """

    level: float
    colour: float | None

    @classmethod
    def of(cls, catalogue: Catalogue) -> "References | None":
        """Return the scale of the catalogue's reference magnitudes, or None if it has no such
        column.
        """
        roles = [role for role in ROLES if role in catalogue.mapping]
        if not roles:
            return None
        if roles[:2] != list(ROLES[:2]):
            raise InputError(
                "table.columns: references need both `reference` and `reference_error`; the "
                "error may be a constant, as in reference_error: {value: 0.05}"
            )
        keys = ("counts", "time", *roles)
        rows = dict(zip(keys, sampled(catalogue, *keys), strict=True))
        known = _known(rows) & (rows["counts"] > 0)
        if not known.any():
            needed = "a positive error and a colour" if len(roles) > 2 else "a positive error"
            raise InputError(
                f"table.columns.reference: no row has a magnitude with {needed}; "
                "check those columns"
            )
        levels = (
            rows["reference"]
            + np.log(np.abs(rows["counts"]) / rows["time"] + 1e-300) / MAGNITUDE_TO_LOG
        )
        colours = rows.get("reference_colour", np.zeros(len(known)))[known]
        if len(roles) > 2 and not np.ptp(colours):
            raise InputError(
                "table.columns.reference_colour: is the same in every row; leave it out"
            )
        colour = float(np.median(colours)) if len(roles) > 2 else None
        return cls(float(np.median(levels[known])), colour)

    @property
    def term(self) -> ReferenceScale:
        """The model's term for the references' free level, and their slope with colour."""
        return ReferenceScale(coloured=self.colour is not None)

    def added(self, data: Observations, rows: Rows) -> Observations:
        """Return the observations with one more row after those of each source that has a
        reference.

        That row has the reference magnitude as counts in a time of 1, and is marked in `reference`.
        """
        known = np.flatnonzero(_known(rows))
        first = known[np.unique(data.source[known], return_index=True)[1]]
        index = np.concatenate([np.arange(len(data)), first])
        order = np.argsort(data.source[index], kind="stable")
        is_reference, extended = order >= len(data), data[index[order]]
        counts = np.exp(MAGNITUDE_TO_LOG * (self.level - rows["reference"][first]))
        extended.time[is_reference], extended.counts[is_reference] = 1.0, counts
        extended.variance[is_reference] = (
            MAGNITUDE_TO_LOG * rows["reference_error"][first] * counts
        ) ** 2
        if self.colour is not None:
            extended.columns[REFERENCE_COLOUR] = np.zeros(len(extended))
            extended.columns[REFERENCE_COLOUR][is_reference] = (
                rows["reference_colour"][first] - self.colour
            )
        return replace(extended, reference=is_reference)

    def fitted(self, result: Fit) -> Row:
        """Return the fitted reference scale as a row: `level` and `colour_slope` in magnitudes,
        their errors and covariance, and how many references were used and clipped.

        A source's magnitude is level - 2.5 log10(rate) + colour_slope x colour.
        """
        values, covariance = np.full(self.term.size, np.nan), np.full((self.term.size,) * 2, np.nan)
        used = total = 0
        if result.options.references:
            values, covariance = result.reference_scale
            used, total = np.sum(
                list(result.problem.parts.map(_counts, result.weights.parts)), axis=0
            )
        # From logarithms about the median colour to magnitudes at a colour of 0.
        change = (
            np.array([[-1.0, self.colour or 0.0], [0.0, -1.0]])[:, : len(values)] / MAGNITUDE_TO_LOG
        )
        (level, slope), covariance = change @ values, change @ covariance @ change.T
        return {
            "level": self.level + level,
            "level_error": np.sqrt(covariance[0, 0]),
            "colour_slope": slope + 0.0,
            "colour_slope_error": np.sqrt(covariance[1, 1]),
            "covariance": covariance[0, 1],
            "median_colour": self.colour or 0.0,
            "used": used,
            "clipped": total - used,
        }


def _known(rows: Rows) -> Bools:
    """Return a mask of the rows that have a reference magnitude, an error above 0, and
    any colour.
    """
    known = np.isfinite(rows["reference"]) & (rows["reference_error"] > 0)
    return np.asarray(known & np.isfinite(rows.get("reference_colour", 0.0)))


def _counts(data: Observations, weighting: Weighting) -> Ints:
    """Return one partition's number of references that are used, and of all that are fitted."""
    assert data.reference is not None
    fitted = data.fitted(data.reference)
    return np.array([np.count_nonzero(fitted & weighting.used), np.count_nonzero(fitted)])


def fitted_references(data: Observations) -> int:
    """Return how many reference magnitudes of one partition belong to sources that are fitted."""
    return 0 if data.reference is None else int(np.count_nonzero(data.fitted(data.reference)))


def without_references(data: Observations) -> Observations:
    """Return one partition's observations without the rows that are reference magnitudes."""
    return replace(data[data.observed()], reference=None)
