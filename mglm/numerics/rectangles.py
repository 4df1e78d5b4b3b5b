"""The log-probability of rectangles under a normal or Student law, accurate far into the tails."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from scipy import special

from mglm.kernels import compiled
from mglm.numerics import Array
from mglm.numerics.elliptic import StandardNormal
from mglm.numerics.quadrature import sobol, tanh_sinh
from mglm.numerics.special import log_subtract, log_sum, of_rows


def log_rectangle(law: StandardNormal, low: Array, high: Array, correlation: Array, points: Array) -> Array:
    """Bounds are (sides, rows). Beyond two sides it is quasi-Monte Carlo, with `points` points for each row.

    `correlation` may have a last axis of rows. They then share their points, so that each row's result is its own.
    """
    if len(low) == 1:
        return log_interval(law, low[0], high[0])
    if len(low) == 2:
        return _plane(law, low, high, correlation[0, 1])
    varies, result, rng = correlation.ndim == 3, np.empty(points.size), np.random.default_rng(low.shape)
    root = np.moveaxis(np.linalg.cholesky(correlation.T), 0, -1) if varies else np.linalg.cholesky(correlation)
    for count in np.unique(points).tolist():
        chosen = np.flatnonzero(points == count)
        for rows in np.array_split(chosen, min(chosen.size, 1 + chosen.size * count // 32_768)):
            # Where each row shifts the points its own way, errors cancel between rows.
            shifts = rng.integers(2**30, size=(len(low), rows.size), dtype=np.uint32) * np.uint32(not varies)
            base = (sobol(count, len(low)) * 2**30).astype(np.uint32)
            integrate, own = (_separated, root[..., rows, None]) if varies else (separated, root)
            distances = partial(_distances, low[:, rows], high[:, rows], root[..., rows] if varies else root[..., None])
            radii, weights, log_factor = law.radii(partial(_shifted, base[-1], shifts[-1]), distances)
            result[rows] = log_factor + integrate(low[:, rows], high[:, rows], own, base, shifts, radii, weights)
    return result


def _distances(low: Array, high: Array, root: Array) -> Array:
    """At least so far from the centre, in the law's metric: to the farthest side, or to the plane through a corner."""
    corner = np.clip(np.clip(0, low, high), -1e140, 1e140)
    across = np.linalg.norm((root * corner[:, None]).sum(axis=0), axis=0)
    return np.maximum(np.abs(corner).max(axis=0), (corner * corner).sum(axis=0) / np.maximum(across, 1e-300))


def _lower_tail(low: Array, high: Array) -> tuple[Array, Array, Array]:
    """Mirrors each interval that lies mostly above zero, since small probabilities keep their digits."""
    mirrored = low > -high
    return np.where(mirrored, -high, low), np.where(mirrored, -low, high), mirrored


def log_interval(law: StandardNormal, low: Array, high: Array) -> Array:
    low, high, _ = _lower_tail(low, high)
    result = law.log_cdf(high)
    bounded = low > -np.inf
    result[bounded] = log_subtract(result[bounded], law.log_cdf(low[bounded]))
    return result


def _over_corners(
    function: Callable[[Array, Array, int, Array], tuple[Array, Array]], low: Array, high: Array, signed: bool
) -> Array:
    """Adds two functions of (h, k, the sign of ρ, rows) over rectangles' corners. The second gets signs if `signed`."""
    a, b, mirrored = _lower_tail(low, high)
    sums, opposite = np.zeros((2, a.shape[1])), mirrored[0] != mirrored[1]
    for sign, chosen in ((1, ~opposite), (-1, opposite)):
        corners = [(h, k, s, np.flatnonzero(chosen & (h + k > -np.inf))) for h, k, s in _corners(a, b)]
        parts = [(h[rows], k[rows], np.full(rows.size, s), rows) for h, k, s, rows in corners]
        h, k, signs, rows = map(np.concatenate, zip(*parts, strict=True))
        if rows.size:
            first, second = function(h, k, sign, rows)
            sums += [np.bincount(rows, x, a.shape[1]) for x in (first * signs, second * signs if signed else second)]
    return sums


def normal_plane_slopes(low: Array, high: Array, rho: Any) -> Array:
    """The first two derivatives by ρ of the probabilities of rectangles under a normal law."""

    def slopes(h: Array, k: Array, sign: int, rows: Array) -> tuple[Array, Array]:
        first, second = StandardNormal().corner_slopes(h, k, sign * of_rows(rho, rows))
        return sign * first, second

    return _over_corners(slopes, low, high, signed=True)


def _plane(law: StandardNormal, low: Array, high: Array, rho: Any) -> Array:
    mass, size = _over_corners(
        lambda h, k, sign, rows: law.corner(h, k, sign * of_rows(rho, rows)), low, high, signed=False
    )
    result = np.log(mass)
    doubtful = np.flatnonzero(~(mass > 1e-5 * size) | (mass < 1e-200))
    for rows in np.array_split(doubtful, 1 + doubtful.size // 500) if doubtful.size else ():
        result[rows] = _by_conditioning(law, low[:, rows], high[:, rows], of_rows(rho, rows))
    return result


def _corners(a: Array, b: Array) -> list[tuple[Array, Array, int]]:
    return [(b[0], b[1], 1), (a[0], b[1], -1), (b[0], a[1], -1), (a[0], a[1], 1)]


def _by_conditioning(law: StandardNormal, low: Array, high: Array, rho: Any) -> Array:
    """Integrates the second side's conditional probability over the thinner side, outwards from the likeliest point."""
    swap = log_interval(law, low[0], high[0]) > log_interval(law, low[1], high[1])
    (a, c), (b, d) = np.where(swap, low[::-1], low), np.where(swap, high[::-1], high)
    mode = np.clip(0, a, b)
    for _ in range(3):
        mode = np.clip(rho * np.clip(rho * mode, c, d), a, b)
    nodes, weights = tanh_sinh(45)
    centre = np.arcsinh(mode)
    ends = np.maximum(np.arcsinh(a), law.reach(mode, -1)), np.minimum(np.arcsinh(b), law.reach(mode, 1))
    v = np.concatenate([centre + nodes[:, None] * (end - centre) for end in ends])
    lengths = np.concatenate([weights[:, None] * np.abs(end - centre) for end in ends])
    x = np.sinh(v)
    other, scale = law.given(x * x, 1)
    scale = scale * np.sqrt(1 - rho * rho)
    inner = log_interval(other, (c - rho * x) / scale, (d - rho * x) / scale)
    return log_sum(np.log(lengths * np.cosh(v)) + law.log_kernel(x * x, 1) + inner)


def _shifted(points: Array, shifts: Array) -> Array:
    """(rows, points) uniforms, from 30 bits."""
    return ((points ^ shifts[:, None]) + 0.5) * 2.0**-30


@compiled
def separated(
    low: Array, high: Array, root: Array, points: Array, shifts: Array, radii: Array | None, weights: Array | None
) -> Array:
    return _separated(low, high, root, points, shifts, radii, weights)


def _separated(
    low: Array, high: Array, root: Array, points: Array, shifts: Array, radii: Array | None, weights: Array | None
) -> Array:
    """Genz's (1992) separation of variables. The Cholesky `root` may differ by row."""
    (sides, rows), count, radius = low.shape, points.shape[1], 1.0 if radii is None else radii
    draws, log_mass = np.empty((sides, rows, count)), np.zeros((rows, count)) if weights is None else np.log(weights)
    for j, (a, b) in enumerate(zip(low[..., None], high[..., None], strict=True)):
        centre = np.einsum("i...,i...->...", root[j, :j], draws[:j]) if j else 0.0
        sign = np.where(a > -b, -1.0, 1.0)
        near, far = np.where(sign < 0, a, b), np.where(sign < 0, b, a)
        above = special.ndtr((near * radius - centre) * (sign / root[j, j]))
        below = special.ndtr((far * radius - centre) * (sign / root[j, j])) if np.isfinite(far).any() else 0.0
        log_mass += np.log(np.maximum(above - below, 1e-300))
        if j < sides - 1:
            u = below + _shifted(points[j], shifts[j]) * (above - below)
            draws[j] = sign * special.ndtri(np.clip(u, 1e-300, 1 - 1e-16))
    return log_sum(log_mass.T) - np.log(count)
