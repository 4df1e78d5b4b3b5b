"""The prices of many rows from those of a few. Under one contract, a price is a smooth function of the rows' laws.

Its logarithm is fitted by a polynomial, on rows that are chosen by their leverage (Cohen and Migliorati, 2017). A row
that is unusual is integrated too. Where the fit is not good enough, each half of the rows gets one of its own.
"""

from collections.abc import Callable
from dataclasses import dataclass
from math import comb
from typing import NamedTuple

import numpy as np

from mglm.base.bounds import patterns
from mglm.base.copula import Copula, row_parameters
from mglm.base.interval import REAL, Interval, to_free
from mglm.distributions.integration.rules import TOLERANCE
from mglm.distributions.univariate.compound import Compound, Stated
from mglm.distributions.univariate.distribution import Distribution
from mglm.distributions.univariate.hurdle import Hurdle
from mglm.distributions.univariate.parametric import Parametric
from mglm.distributions.univariate.truncated import Truncated
from mglm.numerics import Array

# Of rows under one contract, fewer are not worth a polynomial.
ENOUGH_ROWS = 1000
# For each coefficient, so many rows are integrated, and there must be so many in all.
_CHOSEN, _PRESENT = 3, 20
# A degree above the usual one is taken only where it needs few coefficients.
_DEGREES, _USUAL_DEGREE, _FEW_COEFFICIENTS, _MOST_COEFFICIENTS = range(3, 9), 4, 130, 220
# In standard deviations, beyond the usual distance from the middle. The powers of a row further out swamp the rest.
_REACH = 3.0
# The worst miss among some hundred rows, times this, covers those of all the others.
_MARGIN = 2.5


class Coordinates(NamedTuple):
    """Columns that tell rows apart: those that prices are `smooth` in, on the whole line, and the `rough` ones."""

    smooth: list[Array]
    rough: list[Array]

    def add_copula(self, copula: Copula) -> None:
        for name, values in row_parameters(copula).items():
            self.smooth.append(_on_the_line(copula.parameters[name], values))

    def add(self, distribution: Distribution) -> None:
        """Add the parameters of a distribution, and of those that it wraps. A predicted count is added on its own."""
        match distribution:
            case Compound(count, sizes):
                self.rough.extend([count.counts] if isinstance(count, Stated) else [])
                self.add(sizes.only_claim)
            case Hurdle(occurrence, positive):
                self.rough.append(np.sign(distribution.claim_chance))
                self.add(occurrence)
                self.add(positive)
            case Truncated(whole, threshold):
                self.rough.append(threshold)
                self.add(whole)
            case Parametric():
                self._add_parameters(distribution)
            case _:
                raise TypeError(f"Prices are not interpolated under {type(distribution).__name__}.")

    def _add_parameters(self, distribution: Parametric) -> None:
        family = distribution.family
        if distribution.predictor is None:
            self.smooth.append(_on_the_line(family.mu_range, distribution.mu))
        else:
            self.smooth.append(distribution.predictor[1])
        if distribution.exposure is not None:
            self.rough.append(np.sign(distribution.exposure))
        if distribution.scale is not None:
            self.smooth.append(np.log(distribution.scale))
        for name, values in distribution.parameters.items():
            if name == "trials":
                self.rough.append(values)
            elif np.ndim(values):
                self.smooth.append(_on_the_line(family.parameters[name], values))


def _on_the_line(interval: Interval, x: Array) -> Array:
    return np.asarray(x if interval == REAL else to_free(interval, x))


def _whitened(x: Array) -> Array:
    """(directions, rows), without those directions in which the rows do not differ."""
    centred = x - x.mean(axis=1, keepdims=True)
    variances, axes = np.linalg.eigh(centred @ centred.T / x.shape[1])
    kept = variances > 1e-13 * variances.max(initial=1e-7)
    return (axes[:, kept] / np.sqrt(variances[kept])).T @ centred


def _hermite(z: Array, degree: int) -> Array:
    """(terms, rows): the products of Hermite polynomials up to this total degree."""
    terms = [(0, np.ones(z.shape[1]))]
    for own in z:
        powers = np.polynomial.hermite_e.hermevander(own, degree).T
        terms += [(k + j, term * powers[j]) for k, term in terms for j in range(1, degree - k + 1)]
    return np.array([term for _, term in terms])


def _orthonormal(basis: Array) -> Array:
    gram = basis @ basis.T
    scales = np.sqrt(np.maximum(np.diag(gram), 1e-12))
    sizes, axes = np.linalg.eigh(gram / np.outer(scales, scales))
    kept = sizes > 1e-11
    return (axes[:, kept] / np.sqrt(sizes[kept]) / scales[:, None]).T @ basis


@dataclass(frozen=True)
class _Surface:
    """A polynomial's `basis` on some `rows`, of which the `chosen` are integrated. Each had its `chance` of that."""

    rows: Array
    basis: Array
    chances: Array
    chosen: Array

    @classmethod
    def over(cls, rows: Array, x: Array) -> "_Surface | None":
        if rows.size < ENOUGH_ROWS:
            return None
        z = _whitened(x[:, rows])
        rows = rows[np.linalg.norm(z, axis=0) < np.sqrt(len(z)) + _REACH]
        z, most = _whitened(x[:, rows]), min(rows.size / _PRESENT, _MOST_COEFFICIENTS)
        if not (degrees := [degree for degree in _DEGREES if comb(len(z) + degree, degree) <= most]):
            return None
        degree = max(own for own in degrees if own <= _USUAL_DEGREE or comb(len(z) + own, own) <= _FEW_COEFFICIENTS)
        basis = _orthonormal(_hermite(z, degree))
        leverages = np.einsum("ij,ij->j", basis, basis)
        chances = np.minimum(max(_CHOSEN, 100 / len(basis)) * leverages, 1.0)
        # A price that is infinite somewhere is so at an end of some coordinate.
        chances[np.append(x[:, rows].argmin(axis=1), x[:, rows].argmax(axis=1))] = 1.0
        # In the order of the leverages, so that the rows' own order has no say.
        order = np.argsort(leverages)
        return cls(rows, basis, chances, order[np.diff(np.floor(np.cumsum(chances[order]) + 1e-9), prepend=0) > 0])

    @property
    def others(self) -> Array:
        return np.delete(self.rows, self.chosen)

    def of_others(self, prices: Array) -> Array | None:
        """From the chosen rows' means, errors and sizes, those of the others; or None if they would be too rough."""
        (means, errors, sizes), chances = prices, self.chances[self.chosen]
        # The log of a mean that cancels, or that vanishes, is not smooth.
        if not (np.isfinite(prices).all() and (means * np.sign(means[0]) > 0.5 * sizes).all() and chances.min() < 1):
            return None
        logs, design, weights = np.log(np.abs(means)), self.basis[:, self.chosen], 1 / chances
        solver = np.linalg.pinv((design * weights) @ design.T, hermitian=True) @ design * weights
        fitted, own_share = solver @ logs @ self.basis, np.einsum("ij,ij->j", design, solver)
        # Each row's miss had it been left out. A row that was sure to be chosen says nothing of the others.
        misses = (np.abs(logs - fitted[self.chosen]) / np.maximum(1 - own_share, 1e-9))[chances < 1]
        share = np.hypot(np.average(errors / sizes, weights=weights), _MARGIN * misses.max())
        found = np.exp(np.delete(fitted, self.chosen))
        return np.array([np.sign(means[0]) * found, share * found, found]) if share < 0.9 * TOLERANCE else None


def _halves(rows: Array, x: Array) -> list[Array]:
    """Along the coordinate that varies most."""
    widest = x[np.argmax(x[:, rows].std(axis=1)), rows]
    return [rows[widest < widest.mean()], rows[widest >= widest.mean()]]


def interpolated(integrate: Callable[[Array], Array], x: Array, kinds: Array) -> Array:
    """(3, rows), as `integrate` gives for some. Rows of one kind differ only in x, which is (coordinates, rows)."""
    prices, todo = np.empty((3, kinds.size)), np.ones(kinds.size, bool)
    rows = np.flatnonzero(np.isfinite(x).all(axis=0) & (np.bincount(kinds)[kinds] >= ENOUGH_ROWS))
    groups = [rows[own] for _, own in patterns(kinds[None, rows])]
    while todo.any():
        surfaces = [surface for own in groups if (surface := _Surface.over(own, x)) is not None]
        now, groups = todo.copy(), []
        for surface in surfaces:
            now[surface.others] = False
        prices[:, now], todo[now] = integrate(np.flatnonzero(now)), False
        for surface in surfaces:
            if (found := surface.of_others(prices[:, surface.rows[surface.chosen]])) is None:
                groups += _halves(surface.others, x)
            else:
                prices[:, surface.others], todo[surface.others] = found, False
    return prices
