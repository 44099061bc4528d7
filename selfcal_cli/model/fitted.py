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
    """A term's coefficients, which of them any row has touched, and the rms of its prior."""

    term: Composed
    coefficients: Floats
    supported: Bools
    prior: float

    def pooled(self) -> "FittedTerm":
        pooling = self.term.pooling
        supported = pooling @ self.supported > 0
        return FittedTerm(self.term.pooled, pooling @ self.coefficients, supported, self.prior)


@dataclass(frozen=True, eq=False)
class FittedResponse:
    """g f exp(sum p b). `joint` is the covariance of the q, the g and each term's p, in turn."""

    basis: Basis
    coefficients: Floats
    gains: Floats
    joint: Floats
    terms: tuple[FittedTerm, ...] = ()

    @property
    def covariance(self) -> Floats:
        """Of the coefficients and the gains."""
        size = self.basis.size + len(self.gains)
        return self.joint[:size, :size]

    @property
    def gain_errors(self) -> Floats:
        return np.asarray(np.sqrt(self.covariance.diagonal()[self.basis.size :]))

    @property
    def term_errors(self) -> Floats:
        """Of all the terms' coefficients."""
        return np.asarray(np.sqrt(np.abs(self.joint.diagonal()[len(self.covariance) :])))

    def with_error(
        self, x: Floats, y: Floats, detector: Ints, columns: Mapping[str, Array] | None = None
    ) -> tuple[Floats, Floats]:
        """The response and its standard error at each point; NaN where `detector` is -1.

        A term is at its pivot, and at the mean of its groups, where `columns` lacks its own.
        """
        places, out = Places(x, y, detector, columns or {}), np.empty((2, len(x)))
        response = self._given(places.columns, with_offsets=False)
        for rows, some in _in_pieces(places):
            values, per_surface = response._values(some)
            slopes = {fitted.term: values for fitted in response.terms}
            out[:, rows] = values, response._error(some, values, per_surface, slopes)
        out[:, detector < 0] = np.nan
        return out[0], out[1]

    @property
    def is_linear(self) -> bool:
        return all(fitted.term.role == "factor" for fitted in self.terms)

    def linearised(self, places: Places, counts: Floats, time: Floats) -> "Linearised":
        """What a linear detector would have counted in place of these counts."""
        model = ForwardModel.at([(f.term, f.coefficients) for f in self.terms], places, time)
        unseen = np.zeros(len(counts))  # the variance of offsets that nothing names
        for fitted in (f for f in self.terms if f.term.role == "offset" and f.term.groups):
            term, pooled = fitted.term, fitted.pooled()
            variance = fitted.coefficients.reshape(len(term.groups), -1).var(axis=0).mean()
            if term.is_grouped_by(places.columns):  # a new exposure gets the mean, and its prior
                is_new = np.asarray(term.group_of(places)) < 0
                mean = ForwardModel.at([(pooled.term, pooled.coefficients)], places, time)
                model.offset += np.where(is_new, mean.offset, 0)
                variance = is_new * max(variance - fitted.prior**2, 0)
            unseen += variance * offset_unit(term, time) ** 2
        found = model.inverse(counts)
        columns = {**places.columns, MODEL_COUNTS: found.linear, MODEL_RATE: found.linear / time}
        response, error = self._given(columns, with_offsets=True), np.empty(len(counts))
        for rows, some in _in_pieces(replace(places, columns=columns)):
            # The counts are given, so m falls by as much as a curve or an offset raises mu.
            linear, slope = found.linear[rows], found.slope[rows]
            slopes = {f.term: linear for f in response.terms if f.term.role == "factor"}
            for term in (f.term for f in response.terms if f.term.role != "factor"):
                by_term = (
                    found.signal[rows] if term.role == "curve" else offset_unit(term, time[rows])
                )
                slopes[term] = by_term / slope
            surface = self.coefficients @ self.basis.terms(some.x, some.y)
            error[rows] = response._error(some, linear, linear / surface, slopes)
        error = np.sqrt(error**2 + unseen / found.slope**2)
        linearity = model.linearity(found.linear)[0]
        return Linearised(found.linear, found.slope, linearity, model.offset, error)

    def unsupported(self, places: Places) -> Bools:
        """Which places lie in a cell or group without rows, where a term keeps its prior."""
        found = np.zeros(len(places), bool)
        for fitted in self._given(places.columns, with_offsets=True).terms:
            term = fitted.term
            if term.groups or term.indexed:
                group = term.group_of(places)
                first = term.in_groups(places, group).first
                touched = np.asarray(fitted.supported.reshape(-1, term.run).any(axis=1))
                found |= ~touched[0 if first is None else first // term.run]
                found |= False if group is None else group < 0
        return found

    def _given(self, columns: Mapping[str, Array], *, with_offsets: bool) -> "FittedResponse":
        """Without the terms that vanish at their pivots, or the groups that nothing names."""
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
        return replace(self, joint=change @ (change @ self.joint).T, terms=tuple(terms))

    def _values(self, places: Places) -> tuple[Floats, Floats]:
        """The response, and the response without its surface."""
        rest = self.gains[places.detector]
        if self.terms:
            rest = rest * np.exp(exponent([(f.term, f.coefficients) for f in self.terms], places))
        return self.coefficients @ self.basis.terms(places.x, places.y) * rest, rest

    def _error(
        self, places: Places, values: Floats, per_surface: Floats, slopes: dict[Composed, Floats]
    ) -> Floats:
        """To first order, of values in proportion to the gains.

        `per_surface` is their derivative by the surface, and `slopes` has those by each term's sum.
        """
        detector = np.maximum(places.detector, 0)
        derivatives = [
            (0, TermColumns(per_surface * self.basis.terms(places.x, places.y))),
            (self.basis.size, TermColumns((values / self.gains[detector])[None], detector)),
        ]
        start, unknown = len(self.covariance), np.zeros(len(places))
        for fitted in self.terms:
            term, slope = fitted.term, slopes[fitted.term]
            group = term.group_of(places)
            own = term.in_groups(places, group)
            derivatives.append((start, TermColumns(own.scaled(slope), own.first)))
            if group is not None and (group < 0).any():  # such a group has its prior alone
                alone = term.in_groups(places, None).scaled(slope * (group < 0) * fitted.prior)
                unknown += (alone**2).sum(axis=0)
            start += term.size
        return np.sqrt(np.maximum(_quadratic(self.joint, derivatives) + unknown, 0))


@dataclass(frozen=True, eq=False)
class Linearised:
    """Measured counts = linear x linearity + offset."""

    linear: Floats  # NaN where the counts have no inverse
    slope: Floats  # d counts / d linear
    linearity: Floats
    offset: Floats
    error: Floats  # what the fit's errors, the response's among them, add to that of `linear`


def _in_pieces(places: Places) -> Iterator[tuple[slice, Places]]:
    for start in range(0, len(places), POINTS_AT_ONCE):
        rows = slice(start, start + POINTS_AT_ONCE)
        yield rows, places[rows]


def _varies(term: Composed, columns: Mapping[str, Array]) -> bool:
    return not term.recipe.times or term.recipe.times.column in columns


def _quadratic(covariance: Floats, derivatives: list[tuple[int, TermColumns]]) -> Floats:
    """d C d' for each row, where d has these columns at these offsets."""
    shared = [(at, d.values) for at, d in derivatives if d.first is None and d.values is not None]
    index = np.concatenate([at + np.arange(len(values)) for at, values in shared])
    values = np.vstack([values for _, values in shared])
    across = covariance[:, index]
    total = np.einsum("kn,kn->n", across[index] @ values, values)
    # The other parameters differ from row to row, and their covariances are picked out.
    own = [(at, d) for at, d in derivatives if d.first is not None]
    own_index = np.vstack([at + d.indices() for at, d in own])
    own_values = np.vstack([d.scaled(np.ones(len(total))) for _, d in own])
    for k, (parameter, value) in enumerate(zip(own_index, own_values, strict=True)):
        earlier = np.einsum("kn,kn->n", covariance[parameter, own_index[:k]], own_values[:k])
        earlier += np.einsum("nk,kn->n", across[parameter], values)
        total += value * (2 * earlier + value * covariance[parameter, parameter])
    return np.asarray(total)
