"""A fitted response, and its error at any place."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np
from scipy.sparse import block_diag, identity

from selfcal_cli.model.arrays import Array, Bools, Floats, Ints
from selfcal_cli.model.basis import Basis
from selfcal_cli.model.composed import Composed
from selfcal_cli.model.terms import Places, TermColumns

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
        columns = columns or {}
        response, out = self._given(columns), np.empty((2, len(x)))
        for start in range(0, len(x), POINTS_AT_ONCE):
            rows = slice(start, start + POINTS_AT_ONCE)
            some = {name: values[rows] for name, values in columns.items()}
            out[:, rows] = response._propagate(Places(x[rows], y[rows], detector[rows], some))
        out[:, detector < 0] = np.nan
        return out[0], out[1]

    def unsupported(self, places: Places) -> Bools:
        """Which places lie in a cell or group without rows, where a term keeps its prior."""
        found = np.zeros(len(places), bool)
        for fitted in self._given(places.columns).terms:
            term = fitted.term
            if term.groups or term.indexed:
                group = term.group_of(places)
                first = term.in_groups(places, group).first
                touched = np.asarray(fitted.supported.reshape(-1, term.run).any(axis=1))
                found |= ~touched[0 if first is None else first // term.run]
                found |= False if group is None else group < 0
        return found

    def _given(self, columns: Mapping[str, Array]) -> "FittedResponse":
        """Without the terms that vanish at their pivots, or the groups that nothing names."""
        if all(f.term.is_grouped_by(columns) and _varies(f.term, columns) for f in self.terms):
            return self
        maps, terms = [identity(len(self.covariance), format="csr")], []
        for fitted in self.terms:
            term, same = fitted.term, identity(fitted.term.size, format="csr")
            if not _varies(term, columns):
                maps.append(same[:0])
            elif term.is_grouped_by(columns):
                maps.append(same)
                terms.append(fitted)
            else:
                maps.append(term.pooling)
                terms.append(fitted.pooled())
        change = block_diag(maps, format="csr")
        return replace(self, joint=change @ (change @ self.joint).T, terms=tuple(terms))

    def _propagate(self, places: Places) -> tuple[Floats, Floats]:
        """To first order. Each derivative is of the response over the terms' factor."""
        functions = self.basis.terms(places.x, places.y)
        surface, gain = self.coefficients @ functions, self.gains[places.detector]
        plain, exponent, unknown = gain * surface, np.zeros(len(places)), np.zeros(len(places))
        derivatives = [
            (0, TermColumns(gain * functions)),
            (self.basis.size, TermColumns(surface[None], np.maximum(places.detector, 0))),
        ]
        start = len(self.covariance)
        for fitted in self.terms:
            term = fitted.term
            group = term.group_of(places)
            own = term.in_groups(places, group)
            exponent += own.times(fitted.coefficients)
            derivatives.append((start, TermColumns(own.scaled(plain), own.first)))
            if group is not None and (group < 0).any():  # such a group has its prior alone
                alone = term.in_groups(places, None).scaled(plain * (group < 0) * fitted.prior)
                unknown += (alone**2).sum(axis=0)
            start += term.size
        factor = np.exp(exponent)
        variance = _quadratic(self.joint, derivatives) + unknown
        return plain * factor, np.sqrt(np.maximum(variance, 0)) * factor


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
