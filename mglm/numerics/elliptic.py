"""The standard normal and Student laws, with what a rectangle's probability needs of each."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np
from scipy import special

from mglm.numerics import Array
from mglm.numerics.quadrature import gauss_legendre, panels
from mglm.numerics.special import normal_score
from mglm.numerics.tables import LookupTable, tabulate


@dataclass(frozen=True)
class StandardNormal:
    """Methods that take `q` take the quadratic form xᵀR⁻¹x of `k` coordinates."""

    def of_score(self, z: Array) -> Array:
        """The quantile with this normal score."""
        return z

    def log_kernel(self, q: Array, k: int) -> Array:
        """The log-density in k dimensions, but for the determinant."""
        return -0.5 * q - 0.5 * k * np.log(2 * np.pi)

    def weight(self, q: Array, k: int) -> Any:
        """−2 times the derivative of `log_kernel` by q."""
        return 1.0

    def given(self, q: Array, k: int) -> tuple["StandardNormal", Any]:
        """The law of the other coordinates given these, and the factor on their scale."""
        return self, 1.0

    def log_cdf(self, x: Array) -> Array:
        return special.log_ndtr(x)

    def radii(self, u: Callable[[], Array], distances: Callable[[], Array]) -> tuple[Array | None, Array | None, Any]:
        """What a normal vector is divided by to have this law, from (rows, points) uniforms; None for ones.

        They suit boxes at these `distances` from the centre. With them come weights, and the log of a factor by row.
        """
        return None, None, 0.0

    def reach(self, x: Array, sign: int) -> Array:
        """asinh of a point so far to one side of x that nothing beyond it matters."""
        return np.arcsinh(x + 9 * sign)

    def corner_slopes(self, h: Array, k: Array, rho: Any) -> tuple[Array, Array]:
        """The first two derivatives of `corner` by ρ. The first is the density (Plackett, 1954)."""
        room, both = 1 - rho * rho, h * k
        q = (h * h + k * k - 2 * rho * both) / room
        density = np.exp(-q / 2) / (2 * np.pi * np.sqrt(room))
        return density, density * (rho + both - rho * q) / room

    def corner(self, h: Array, k: Array, rho: Any) -> tuple[Array, Array]:
        """P(X ≤ h, Y ≤ k), and the size of the terms that it was added up from. ρ may differ by element."""
        strong, most = np.abs(rho) > 0.925, np.abs(rho).max()
        if strong.any() and not strong.all():
            both = np.empty((2, h.size))
            for rows in (strong, ~strong):
                both[:, rows] = self.corner(h[rows], k[rows], rho[rows])
            return both[0], both[1]
        first, second = special.ndtr(h), special.ndtr(k)
        if strong.all():
            return _by_owens_t(h, k, rho, first, second), 1e-3 * np.maximum(first, second)
        # Plackett's identity, integrated over the angle asin ρ (Drezner and Wesolowsky, 1990).
        nodes, weights = gauss_legendre(8 if most < 0.3 else 14 if most < 0.75 else 24)
        angle, both, squares = np.arcsin(rho), h * k, (h * h + k * k) / 2
        total = np.zeros(h.size)
        for node, weight in zip(nodes, weights, strict=True):
            r = np.sin(angle * node)
            total += np.exp((both * r - squares) / (1 - r * r)) * (weight * angle / (2 * np.pi))
        return first * second + total, first * second + np.abs(total)


def _by_owens_t(h: Array, k: Array, rho: Any, first: Array, second: Array) -> Array:
    h, k = np.where(h == 0, 1e-100, h), np.where(k == 0, 1e-100, k)
    root = np.sqrt(1 - rho * rho)
    wedges = special.owens_t(h, (k / h - rho) / root) + special.owens_t(k, (h / k - rho) / root)
    return (first + second - (h * k < 0)) / 2 - wedges


@dataclass(frozen=True)
class StandardStudent(StandardNormal):
    df: float

    def of_score(self, z: Array) -> Array:
        table = _quantiles(self.df) if z.size > 2000 else None
        if table is None:
            return _quantile(self.df, z)
        x = np.where(np.isinf(z), z, np.sinh(table(z)))
        if (far := (np.abs(z) > table.high) & np.isfinite(z)).any():
            x[far] = _quantile(self.df, z[far])
        return x

    def log_kernel(self, q: Array, k: int) -> Array:
        df = self.df
        constant = special.gammaln(k / 2) - special.betaln(df / 2, k / 2) - k / 2 * np.log(df * np.pi)
        return constant - (df + k) / 2 * np.log1p(q / df)

    def weight(self, q: Array, k: int) -> Array:
        return (self.df + k) / (self.df + q)

    def given(self, q: Array, k: int) -> tuple[StandardNormal, Array]:
        return StandardStudent(self.df + k), self.weight(q, k) ** -0.5

    def cdf(self, x: Array) -> Array:
        return np.exp(self.log_cdf(x))

    def log_cdf(self, x: Array) -> Array:
        table, v = tails(self.df) if x.size > 2000 else None, np.arcsinh(np.abs(x))
        tail = _log_tail(self.df, v) if table is None else table(v)
        if table is not None and (far := v > table.high).any():
            tail[far] = _log_tail(self.df, v[far])
        return np.where(x < 0, tail, np.log1p(-np.exp(tail)))

    def radii(self, u: Callable[[], Array], distances: Callable[[], Array]) -> tuple[Array, Array, Array]:
        """Only a small radius reaches a far box. The normal tail there bounds the weight of these."""
        table, z = _radii(self.df), normal_score(np.log(u()))
        radii = np.exp(_log_radius(self.df, z) if table is None else table(z))
        log_squeeze = -np.log1p(np.minimum(distances(), 1e140) ** 2 / self.df)
        rate = -self.df / 2 * np.expm1(log_squeeze)
        weights = np.exp(np.minimum(rate[:, None] * (radii * radii - 1), 600))
        return radii * np.exp(log_squeeze / 2)[:, None], weights, self.df / 2 * log_squeeze + rate

    def reach(self, x: Array, sign: int) -> Array:
        return sign * (np.abs(np.arcsinh(x)) + 3 + 30 / self.df)

    def corner(self, h: Array, k: Array, rho: Any) -> tuple[Array, Array]:
        """Integrates ∂C/∂ρ up from ρ = −1 (Genz, 2004), over atanh ρ. Every term is positive, at any df."""
        top = np.arctanh(rho)
        plus, minus = (h + k) ** 2 / (4 * self.df), (h - k) ** 2 / (4 * self.df)
        total = np.zeros(h.size)
        for offset, weight in zip(*rule_from_below(top.max()), strict=True):
            square = np.exp(2 * (top + offset))
            form = plus * (1 + 1 / square) + minus * (1 + square)
            total += np.exp(-self.df / 2 * np.log(1 + form)) * (weight / (2 * np.pi * np.cosh(top + offset)))
        over = np.flatnonzero(h + k > 0)
        total[over] += self.cdf(h[over]) - self.cdf(-k[over])
        return total, total


def rule_from_below(top: float) -> tuple[Array, Array]:
    """For an integral over atanh ρ up to at most `top`: the nodes' offsets from its end, and their weights."""
    steps = np.arange(-1.0, -max(top, 0) - 6, -1.25)
    return panels([*(steps[-1] - np.array([15, 9, 6, 3.5, 1.5])), *steps[::-1], -0.35, 0], 8)


def _quantile(df: float, z: Array) -> Array:
    tail = special.ndtr(-np.abs(z))
    x = np.full(z.shape, np.inf)
    x[tail > 0] = np.minimum(np.abs(special.stdtrit(df, tail[tail > 0])), 1e140)
    return np.copysign(x, z)


@lru_cache(maxsize=32)
def _quantiles(df: float) -> LookupTable | None:
    return tabulate(lambda z: np.arcsinh(_quantile(df, z)), -7, 7)


def _log_tail(df: float, v: Array) -> Array:
    return np.log(special.stdtr(df, -np.sinh(v)))


@lru_cache(maxsize=32)
def tails(df: float) -> LookupTable | None:
    """log P(T < −x) by asinh x, down to 1e-19."""
    return tabulate(lambda v: _log_tail(df, v), 0, float(np.arcsinh(_quantile(df, np.array([9.0]))[0])), 1e-11)


def _log_radius(df: float, z: Array) -> Array:
    return 0.5 * np.log(special.gammaincinv(df / 2, special.ndtr(z)) * 2 / df)


@lru_cache(maxsize=32)
def _radii(df: float) -> LookupTable | None:
    return tabulate(lambda z: _log_radius(df, z), -6.2, 6.2, 1e-6)
