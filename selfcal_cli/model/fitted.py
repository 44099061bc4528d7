"""A fitted response, and its error at any place."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace

import numpy as np
from scipy.sparse import block_diag, identity

from selfcal_cli.model.arrays import Array, Bools, Floats, Ints
from selfcal_cli.model.basis import Basis
from selfcal_cli.model.composed import Composed, exponent
from selfcal_cli.model.forward import ForwardModel, offset_unit
from selfcal_cli.model.terms import MODEL_COUNTS, MODEL_RATE, Places, TermColumns

POINTS_AT_ONCE = 8_192  # bounds the [functions, points] arrays


@dataclass(frozen=True, eq=False)
class FittedTerm:
    """A term's fitted coefficients, whether any row constrains each one, and the prior's rms."""

    term: Composed
    coefficients: Floats
    supported: Bools
    prior: float

    def covariance_of_mean(self) -> Floats:
        """Return the covariance of the mean of the term's copies, were they drawn anew.

        The flat holds that mean, which for clouds is chance. Its level is left out, since the flat
        is normalised. The shape is that of one copy's parameters, twice.
        """
        copies, levels = len(self.term.groups), self.term.pooled.common_levels()
        spread = self.coefficients.reshape(copies, -1).var(axis=0).mean()
        variance = self.prior**2 if self.term.prior else spread
        return np.asarray(variance / copies * (np.eye(levels.shape[1]) - levels.T @ levels))

    def pooled(self) -> "FittedTerm":
        """Return the fitted term with a single copy, whose coefficients are the copies' mean."""
        pooling = self.term.pooling
        supported = pooling @ self.supported > 0
        return FittedTerm(self.term.pooled, pooling @ self.coefficients, supported, self.prior)


@dataclass(frozen=True, eq=False)
class FittedResponse:
    """The fitted response g f exp(sum p b): the gains, the surface and the terms.

    `joint` is the covariance of the surface's coefficients q, the gains g and each term's
    coefficients p, in that order.
    """

    basis: Basis
    coefficients: Floats
    gains: Floats
    joint: Floats
    terms: tuple[FittedTerm, ...] = ()

    @property
    def covariance(self) -> Floats:
        """Return the covariance matrix of the surface's coefficients followed by the gains."""
        size = self.basis.size + len(self.gains)
        return self.joint[:size, :size]

    @property
    def gain_errors(self) -> Floats:
        """Return the 1-sigma error of each detector's gain, shape [detectors]."""
        return np.asarray(np.sqrt(self.covariance.diagonal()[self.basis.size :]))

    @property
    def term_errors(self) -> Floats:
        """Return the 1-sigma errors of all the terms' coefficients in one array, term by term."""
        return np.asarray(np.sqrt(np.abs(self.joint.diagonal()[len(self.covariance) :])))

    def with_error(
        self, x: Floats, y: Floats, detector: Ints, columns: Mapping[str, Array] | None = None
    ) -> tuple[Floats, Floats]:
        """Return the response and its absolute 1-sigma error at each point, each shape [points].

        x and y are field coordinates, and both results are NaN where `detector` is -1. A term is
        taken at its pivot, or as the mean of its copies, if `columns` lacks what the term needs.
        """
        places, out = Places(x, y, detector, columns or {}), np.empty((2, len(x)))
        response = self.given(places.columns, with_offsets=False)
        for rows, piece in _in_pieces(places):
            values, per_surface = response._values(piece)
            slopes = {fitted.term: values for fitted in response.terms}
            out[:, rows] = values, response._error(piece, values, per_surface, slopes)
        out[:, detector < 0] = np.nan
        return out[0], out[1]

    def values(self, places: Places) -> Floats:
        """Return the response alone, as `with_error` gives it but far faster, shape [places]."""
        values = np.empty(len(places))
        for rows, piece in _in_pieces(places):
            values[rows] = self._values(piece)[0]
        return np.where(places.detector < 0, np.nan, values)

    @property
    def is_linear(self) -> bool:
        """Return whether every term is a plain factor, so that there is no curve and no offset."""
        return all(fitted.term.role == "factor" for fitted in self.terms)

    def linearised(self, places: Places, counts: Floats, time: Floats) -> "Linearised":
        """Return the counts that a linear detector would have given, with their error from the fit.

        The offsets and curves are removed from the measured `counts`, but the response is not
        divided out. `time` is each row's exposure time. All the result's arrays have shape [rows].
        """
        model = ForwardModel.at([(f.term, f.coefficients) for f in self.terms], places, time)
        unknown_variance = np.zeros(len(counts))  # of offsets whose copy is not known
        for fitted in (f for f in self.terms if f.term.role == "offset" and f.term.groups):
            term, pooled = fitted.term, fitted.pooled()
            variance = fitted.coefficients.reshape(len(term.groups), -1).var(axis=0).mean()
            if term.is_grouped_by(places.columns):  # a new exposure gets the mean, and its prior
                is_new = np.asarray(term.group_of(places)) < 0
                mean = ForwardModel.at([(pooled.term, pooled.coefficients)], places, time)
                model.offset += np.where(is_new, mean.offset, 0)
                variance = is_new * max(variance - fitted.prior**2, 0)
            unknown_variance += variance * offset_unit(term, time) ** 2
        undone = model.inverse(counts)
        columns = {**places.columns, MODEL_COUNTS: undone.linear, MODEL_RATE: undone.linear / time}
        response, error = self.given(columns, with_offsets=True), np.empty(len(counts))
        for rows, piece in _in_pieces(replace(places, columns=columns)):
            # The counts are given, so m falls by as much as a curve or an offset raises mu.
            linear, slope = undone.linear[rows], undone.slope[rows]
            slopes = {f.term: linear for f in response.terms if f.term.role == "factor"}
            for term in (f.term for f in response.terms if f.term.role != "factor"):
                by_term = (
                    undone.signal[rows] if term.role == "curve" else offset_unit(term, time[rows])
                )
                slopes[term] = by_term / slope
            surface = self.coefficients @ self.basis.terms(piece.x, piece.y)
            error[rows] = response._error(piece, linear, linear / surface, slopes)
        error = np.sqrt(error**2 + unknown_variance / undone.slope**2)
        linearity = model.linearity(undone.linear)[0]
        return Linearised(undone.linear, undone.slope, linearity, model.offset, error)

    def unsupported(self, places: Places) -> Bools:
        """Return a mask of the places at which some term rests on its prior alone, shape [places].

        Such a place is in a cell, detector or copy of the term that had no rows in the fit.
        """
        lacks_rows = np.zeros(len(places), bool)
        for fitted in self.given(places.columns, with_offsets=True).terms:
            term = fitted.term
            if term.groups or term.indexed:
                copy = term.group_of(places)
                first = term.in_groups(places, copy).first
                has_rows = np.asarray(fitted.supported.reshape(-1, term.run).any(axis=1))
                lacks_rows |= ~has_rows[0 if first is None else first // term.run]
                lacks_rows |= False if copy is None else copy < 0
        return lacks_rows

    def given(self, columns: Mapping[str, Array], *, with_offsets: bool) -> "FittedResponse":
        """Return this response, and its covariance, reduced to what `columns` can evaluate.

        A term is dropped if the column that it follows is missing, since it vanishes at its pivot.
        Copies that the columns cannot tell apart are averaged. Offsets stay only `with_offsets`.
        """
        wanted = [
            _varies(f.term, columns) and (with_offsets or f.term.role != "offset")
            for f in self.terms
        ]
        if all(wanted) and all(f.term.is_grouped_by(columns) for f in self.terms):
            return self
        maps, terms = [identity(len(self.covariance), format="csr")], []
        for fitted, is_wanted in zip(self.terms, wanted, strict=True):
            term, same = fitted.term, identity(fitted.term.size, format="csr")
            if not is_wanted:
                maps.append(same[:0])
            elif term.is_grouped_by(columns):
                maps.append(same)
                terms.append(fitted)
            else:
                maps.append(term.pooling)
                terms.append(fitted.pooled())
        change = block_diag(maps, format="csr")
        joint, ends = change @ (change @ self.joint).T, np.cumsum([m.shape[0] for m in maps])
        for fitted, is_wanted, start, end in zip(self.terms, wanted, ends, ends[1:], strict=False):
            if is_wanted and fitted.term.is_noise and not fitted.term.is_grouped_by(columns):
                joint[start:end, start:end] += fitted.covariance_of_mean()
        return replace(self, joint=joint, terms=tuple(terms))

    def _values(self, places: Places) -> tuple[Floats, Floats]:
        """Return the response, and the response divided by its surface, each shape [places]."""
        rest = self.gains[places.detector]
        if self.terms:
            rest = rest * np.exp(exponent([(f.term, f.coefficients) for f in self.terms], places))
        return self.coefficients @ self.basis.terms(places.x, places.y) * rest, rest

    def _error(
        self, places: Places, values: Floats, per_surface: Floats, slopes: dict[Composed, Floats]
    ) -> Floats:
        """Return the absolute 1-sigma error of `values` from the fit's covariance, shape [places].

        The error is to first order, and `values` must be in proportion to the gains. `per_surface`
        is the derivative of `values` by the surface, and `slopes` has the derivative by each term's
        sum p b.
        """
        detector = np.maximum(places.detector, 0)
        derivatives = [
            (0, TermColumns(per_surface * self.basis.terms(places.x, places.y))),
            (self.basis.size, TermColumns((values / self.gains[detector])[None], detector)),
        ]
        start, unknown = len(self.covariance), np.zeros(len(places))
        for fitted in self.terms:
            term, slope = fitted.term, slopes[fitted.term]
            copy = term.group_of(places)
            columns = term.in_groups(places, copy)
            derivatives.append((start, TermColumns(columns.scaled(slope), columns.first)))
            if copy is not None and (copy < 0).any():  # an unknown copy has its prior alone
                from_prior = term.in_groups(places, None).scaled(slope * (copy < 0) * fitted.prior)
                unknown += (from_prior**2).sum(axis=0)
            start += term.size
        return np.sqrt(np.maximum(_quadratic(self.joint, derivatives) + unknown, 0))


@dataclass(frozen=True, eq=False)
class Linearised:
    """Measured counts, taken apart as linear x linearity + offset. Each array has shape [rows]."""

    linear: Floats  # NaN where the counts have no inverse
    slope: Floats  # d counts / d linear
    linearity: Floats
    offset: Floats
    error: Floats  # the 1-sigma error of `linear` from the fit, the response's error included


def _in_pieces(places: Places) -> Iterator[tuple[slice, Places]]:
    """Yield the places in pieces of at most POINTS_AT_ONCE, each as (its slice, its places)."""
    for start in range(0, len(places), POINTS_AT_ONCE):
        rows = slice(start, start + POINTS_AT_ONCE)
        yield rows, places[rows]


def _varies(term: Composed, columns: Mapping[str, Array]) -> bool:
    """Return False if the term follows a column that `columns` lacks, and so is at its pivot."""
    return not term.recipe.times or term.recipe.times.column in columns


def _quadratic(covariance: Floats, derivatives: list[tuple[int, TermColumns]]) -> Floats:
    """Return each row's propagated variance d C d', with C the covariance, shape [rows].

    d is the row's gradient by all the parameters. `derivatives` gives it in parts, each as the
    index of the part's first parameter in C and the part's columns.
    """
    shared = [(at, d.values) for at, d in derivatives if d.first is None and d.values is not None]
    index = np.concatenate([at + np.arange(len(values)) for at, values in shared])
    values = np.vstack([values for _, values in shared])
    across = covariance[:, index]
    total = np.einsum("kn,kn->n", across[index] @ values, values)
    # The other parameters differ from row to row, and their covariances are picked out.
    indexed = [(at, d) for at, d in derivatives if d.first is not None]
    row_index = np.vstack([at + d.indices() for at, d in indexed])
    row_values = np.vstack([d.scaled(np.ones(len(total))) for _, d in indexed])
    for k, (parameter, value) in enumerate(zip(row_index, row_values, strict=True)):
        earlier = np.einsum("kn,kn->n", covariance[parameter, row_index[:k]], row_values[:k])
        earlier += np.einsum("nk,kn->n", across[parameter], values)
        total += value * (2 * earlier + value * covariance[parameter, parameter])
    return np.asarray(total)
