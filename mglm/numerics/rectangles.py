"""The log-probability of rectangles under a normal or Student's t distribution, accurate far into the tails.

Each row has a rectangle, which is an interval for each coordinate. One such interval is a *side*, and its bounds may be
infinite. The distribution is standard: it has zero location, unit scales and a correlation matrix.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from mglm.kernels import compiled
from mglm.numerics import Array
from mglm.numerics.elliptic import MAX_COORDINATE, StandardNormal
from mglm.numerics.quadrature import sobol, tanh_sinh
from mglm.numerics.special import log_diff_exp, log_sum_exp, select_rows

# Sobol' points are held as integers of so many bits, so that a digital shift is an exclusive or.
_SOBOL_BITS = 30
# About so many pairs of a row and a point are worked out together, which bounds the memory.
_CELLS_AT_ONCE = 32_768
# Probabilities are kept within these, so that their logs and normal quantiles are finite.
_MIN_PROBABILITY = 1e-300
_MAX_PROBABILITY = 1 - 1e-16

# A sum over corners that is below this share of its terms has lost too many digits by cancellation.
_MIN_SHARE_OF_TERMS = 1e-5
# Below this, the terms of a sum over corners may have underflowed.
_MIN_PROBABILITY_FROM_CORNERS = 1e-200
# Such rows are integrated instead, with so many nodes on each side of the mode, and so many rows at a time.
_N_CONDITIONING_NODES = 45
_CONDITIONING_ROWS_AT_ONCE = 500
# The mode only places the nodes of that integral, so a few steps find it well enough.
_N_MODE_STEPS = 3


def log_rectangle_probability(
    distribution: StandardNormal, low: Array, high: Array, correlation: Array, n_points: Array, shifts_rows: bool = True
) -> Array:
    """Return log P(low < X ≤ high) for each row, where the vector X is standard normal or Student's t.

    A *side* is the interval of one coordinate, so X has as many coordinates as there are sides. One or two sides are
    worked out from the cdf, or by quadrature. More sides take quasi-Monte Carlo.

    Args:
        distribution: The distribution of X.
        low, high: The bounds, as (sides, rows). They may be infinite.
        correlation: The correlation matrix of X, as (sides, sides), or one for each row, as (sides, sides, rows).
        n_points: Each row's number of quasi-Monte Carlo points. It is not used for one or two sides.
        shifts_rows: Whether each row shifts those points in its own way, so that the rows' errors cancel in a sum. If
            not, a row's result depends on no other row.
    """
    n_sides = len(low)
    if n_sides == 1:
        return log_interval_probability(distribution, low[0], high[0])
    if n_sides == 2:
        return _log_bivariate_rectangle(distribution, low, high, correlation[0, 1])
    return _log_rectangle_by_sobol(distribution, low, high, correlation, n_points, shifts_rows)


# One side


def _mirror_to_lower_tail(low: Array, high: Array) -> tuple[Array, Array, Array]:
    """Return the bounds with each interval that lies mostly above zero mirrored about zero, and which ones those are.

    A symmetric distribution gives the mirror image the same probability. Its cdf there is small, and keeps its digits.
    """
    is_mirrored = low > -high
    return np.where(is_mirrored, -high, low), np.where(is_mirrored, -low, high), is_mirrored


def log_interval_probability(distribution: StandardNormal, low: Array, high: Array) -> Array:
    """Return log P(low < X ≤ high) for a standard normal or Student's X, with its digits kept in both tails."""
    low, high, _ = _mirror_to_lower_tail(low, high)
    log_probabilities = distribution.log_cdf(high)
    has_lower_bound = low > -np.inf
    log_lower_cdf = distribution.log_cdf(low[has_lower_bound])
    log_probabilities[has_lower_bound] = log_diff_exp(log_probabilities[has_lower_bound], log_lower_cdf)
    return log_probabilities


# Two sides


class _RectangleCorners(NamedTuple):
    """Corners (h, k) of some rows' rectangles in the plane. Every field has an entry for each corner.

    Attributes:
        h, k: The corner's first and second coordinates.
        signs: The sign, 1 or −1, with which the cdf at the corner enters the probability of its rectangle.
        rows: The row whose rectangle it belongs to.
    """

    h: Array
    k: Array
    signs: Array
    rows: Array


def _corners_of(low: Array, high: Array, is_included: Array) -> _RectangleCorners:
    """Return the corners of the included rows' rectangles, whose bounds are (2, rows), with their signs.

    By inclusion and exclusion, P = F(high₀, high₁) − F(low₀, high₁) − F(high₀, low₁) + F(low₀, low₁). A corner with a
    coordinate of −∞ is left out, since the cdf F is zero there.
    """
    corners = []
    for h, k, sign in ((high[0], high[1], 1), (low[0], high[1], -1), (high[0], low[1], -1), (low[0], low[1], 1)):
        rows = np.flatnonzero(is_included & (h + k > -np.inf))
        corners.append(_RectangleCorners(h[rows], k[rows], np.full(rows.size, sign), rows))
    return _RectangleCorners(*(np.concatenate(field) for field in zip(*corners, strict=True)))


def _sum_over_corners(
    terms_at: Callable[[_RectangleCorners, int], tuple[Array, Array]], low: Array, high: Array
) -> Array:
    """Return the sums of two quantities over the corners of each row's rectangle in the plane, as (2, rows).

    A coordinate's interval that lies mostly above zero is first mirrored into the lower tail, where the cdf keeps its
    digits. To mirror just one of the two changes the sign of the correlation, so the rows are taken in two groups. The
    sums are plain: `terms_at` must apply the corners' signs of inclusion and exclusion where they are wanted.

    Args:
        terms_at: Takes some corners, and the factor 1 or −1 on their correlation. Returns both quantities at each.
        low, high: The bounds, as (2, rows).
    """
    low, high, is_mirrored = _mirror_to_lower_tail(low, high)
    n_rows = low.shape[1]
    has_one_mirrored_side = is_mirrored[0] != is_mirrored[1]

    sums = np.zeros((2, n_rows))
    for rho_sign, is_in_group in ((1, ~has_one_mirrored_side), (-1, has_one_mirrored_side)):
        corners = _corners_of(low, high, is_in_group)
        if corners.rows.size:
            sums += [np.bincount(corners.rows, terms, n_rows) for terms in terms_at(corners, rho_sign)]
    return sums


def normal_rectangle_derivatives(low: Array, high: Array, rho: Any) -> Array:
    """Return the first two derivatives by ρ of each row's standard bivariate normal P(low < X ≤ high), as (2, rows).

    The bounds are (2, rows). The correlation ρ is one number, or one for each row.
    """

    def signed_derivatives(corners: _RectangleCorners, rho_sign: int) -> tuple[Array, Array]:
        """Return both derivatives by ρ of each corner's signed cdf, whose correlation is `rho_sign` · ρ."""
        corner_rho = rho_sign * select_rows(rho, corners.rows)
        first, second = StandardNormal().bivariate_cdf_derivatives(corners.h, corners.k, corner_rho)
        return rho_sign * first * corners.signs, second * corners.signs

    return _sum_over_corners(signed_derivatives, low, high)


def _log_bivariate_rectangle(distribution: StandardNormal, low: Array, high: Array, rho: Any) -> Array:
    """Return log P(low < X ≤ high) for each row, where the pair X is standard normal or Student's t.

    It is the signed sum of the cdf at the four corners. A row for which that sum cancels or underflows is integrated
    instead, which is slower. The bounds are (2, rows). The correlation ρ is one number, or one for each row.
    """

    def signed_cdfs(corners: _RectangleCorners, rho_sign: int) -> tuple[Array, Array]:
        """Return each corner's signed cdf at the correlation `rho_sign` · ρ, and the scale of its numerical error."""
        corner_rho = rho_sign * select_rows(rho, corners.rows)
        cdfs, error_scales = distribution.bivariate_cdf(corners.h, corners.k, corner_rho)
        return cdfs * corners.signs, error_scales

    probabilities, error_scales = _sum_over_corners(signed_cdfs, low, high)
    log_probabilities = np.log(probabilities)

    has_digits_left = probabilities > _MIN_SHARE_OF_TERMS * error_scales
    doubtful_rows = np.flatnonzero(~has_digits_left | (probabilities < _MIN_PROBABILITY_FROM_CORNERS))
    if not doubtful_rows.size:
        return log_probabilities

    n_batches = 1 + doubtful_rows.size // _CONDITIONING_ROWS_AT_ONCE
    for rows in np.array_split(doubtful_rows, n_batches):
        log_probabilities[rows] = _log_rectangle_by_conditioning(
            distribution, low[:, rows], high[:, rows], select_rows(rho, rows)
        )
    return log_probabilities


def _log_rectangle_by_conditioning(distribution: StandardNormal, low: Array, high: Array, rho: Any) -> Array:
    """Return the log-probability of each row's rectangle in the plane, as log ∫ f(x) · P(Y in bounds | X = x) dx.

    X is the coordinate whose interval is the less probable, and f is its density. The integral is over that interval.
    Every term is positive and is held as a log, so nothing cancels or underflows. The variable of integration is asinh
    x, which tames Student's tails. Two tanh-sinh rules run outwards from the rectangle's most likely x, so that their
    nodes crowd there.

    The bounds are (2, rows). The correlation ρ is one number, or one for each row.
    """
    must_swap = log_interval_probability(distribution, low[0], high[0]) > log_interval_probability(
        distribution, low[1], high[1]
    )
    x_low, y_low = np.where(must_swap, low[::-1], low)
    x_high, y_high = np.where(must_swap, high[::-1], high)

    # Coordinate ascent: given one coordinate, the other is most likely at ρ times that, or at the nearest bound.
    x_mode = np.clip(0, x_low, x_high)
    for _ in range(_N_MODE_STEPS):
        y_mode = np.clip(rho * x_mode, y_low, y_high)
        x_mode = np.clip(rho * y_mode, x_low, x_high)

    # Nodes v = asinh x and their weights, as (nodes, rows).
    unit_nodes, unit_weights = tanh_sinh(_N_CONDITIONING_NODES)
    v_mode = np.arcsinh(x_mode)
    v_low = np.maximum(np.arcsinh(x_low), distribution.asinh_of_cutoff(x_mode, direction=-1))
    v_high = np.minimum(np.arcsinh(x_high), distribution.asinh_of_cutoff(x_mode, direction=1))
    signed_lengths = (v_low - v_mode, v_high - v_mode)
    v = np.concatenate([v_mode + unit_nodes[:, None] * length for length in signed_lengths])
    weights = np.concatenate([unit_weights[:, None] * np.abs(length) for length in signed_lengths])

    x = np.sinh(v)
    conditional, scale_factor = distribution.conditional_distribution(x * x, k=1)
    y_scale = scale_factor * np.sqrt(1 - rho * rho)
    log_conditional = log_interval_probability(conditional, (y_low - rho * x) / y_scale, (y_high - rho * x) / y_scale)
    # cosh v is dx/dv.
    return log_sum_exp(np.log(weights * np.cosh(v)) + distribution.log_density_generator(x * x, k=1) + log_conditional)


# Three sides or more


def _log_rectangle_by_sobol(
    distribution: StandardNormal, low: Array, high: Array, correlation: Array, n_points: Array, shifts_rows: bool
) -> Array:
    """Return a quasi-Monte Carlo estimate of log P(low < X ≤ high) for each row, by Genz's separation of variables.

    Under one correlation matrix, each row shifts the Sobol' points in its own way, so that the rows' errors cancel in
    a sum. With a matrix for each row, no row shifts them, so that a row's result does not depend on the other rows.
    The same arguments always give the same result.

    Args:
        distribution: The distribution of X. Student's is a normal vector over a radius, which takes the last coordinate
            of the points.
        low, high: The bounds, as (sides, rows).
        correlation: The correlation matrix, as (sides, sides), or one for each row, as (sides, sides, rows).
        n_points: Each row's number of points.
        shifts_rows: False has all rows take the middles of the points' cells, even under one matrix.
    """
    n_sides = len(low)
    has_matrix_by_row = correlation.ndim == 3
    if has_matrix_by_row:
        cholesky = np.moveaxis(np.linalg.cholesky(correlation.T), 0, -1)
    else:
        cholesky = np.linalg.cholesky(correlation)

    rng = np.random.default_rng(low.shape)
    log_probabilities = np.empty(n_points.size)
    for rows, n_batch_points in _batches_of_equal_effort(n_points):
        points = (sobol(n_batch_points, n_sides) * 2**_SOBOL_BITS).astype(np.uint32)
        if has_matrix_by_row:
            shifts = np.zeros((n_sides, rows.size), np.uint32)
            cholesky_by_row = cholesky[..., rows]
        else:
            shifts = rng.integers(2**_SOBOL_BITS, size=(n_sides, rows.size), dtype=np.uint32)
            cholesky_by_row = cholesky[..., None]
        if not shifts_rows:
            shifts[:] = 2**_SOBOL_BITS // (2 * n_batch_points)

        batch_low = low[:, rows]
        batch_high = high[:, rows]
        radii, weights, log_factor = distribution.draw_radii(
            get_uniforms=partial(_shifted_uniforms, points[-1], shifts[-1]),
            get_distances=partial(_min_distances, batch_low, batch_high, cholesky_by_row),
        )
        if has_matrix_by_row:
            # The kernel takes only one matrix.
            factors = cholesky[..., rows, None]
            log_means = _separate_variables(batch_low, batch_high, factors, points, shifts, radii, weights)
        else:
            log_means = separated(batch_low, batch_high, cholesky, points, shifts, radii, weights)
        log_probabilities[rows] = log_factor + log_means
    return log_probabilities


def _batches_of_equal_effort(n_points: Array) -> list[tuple[Array, int]]:
    """Return batches of rows that take the same number of quasi-Monte Carlo points, each as (its rows, that number).

    `n_points` has each row's number. A batch has at most about `_CELLS_AT_ONCE` points over all its rows, or a single
    row.
    """
    batches = []
    for n_batch_points in np.unique(n_points).tolist():
        rows = np.flatnonzero(n_points == n_batch_points)
        n_batches = min(rows.size, 1 + rows.size * n_batch_points // _CELLS_AT_ONCE)
        batches += [(batch, n_batch_points) for batch in np.array_split(rows, n_batches)]
    return batches


def _min_distances(low: Array, high: Array, cholesky: Array) -> Array:
    """Return a lower bound on the Mahalanobis distance from the origin to each row's rectangle.

    Let c be the rectangle's point that is nearest to zero in every coordinate. The rectangle is at least as far away as
    it is in any one coordinate, max |cⱼ|. It also lies beyond the plane cᵀx = cᵀc, whose distance is cᵀc / √(cᵀRc).

    Args:
        low, high: The bounds, as (sides, rows).
        cholesky: The lower Cholesky factor L of the correlation matrix R = LLᵀ, as (sides, sides, rows or 1).
    """
    c = np.clip(np.clip(0, low, high), -MAX_COORDINATE, MAX_COORDINATE)
    distance_to_side = np.abs(c).max(axis=0)

    # The length of Lᵀc is √(cᵀRc). The floor avoids 0/0 if the rectangle contains the origin.
    length = np.linalg.norm((cholesky * c[:, None]).sum(axis=0), axis=0)
    distance_to_plane = (c * c).sum(axis=0) / np.maximum(length, 1e-300)
    return np.maximum(distance_to_side, distance_to_plane)


def _shifted_uniforms(points: Array, shifts: Array) -> Array:
    """Return one coordinate of the Sobol' points as uniforms, (rows, points), after a digital shift for each row.

    `points` and `shifts` are vectors of 30-bit integers, and a digital shift is their exclusive or.
    """
    return ((points ^ shifts[:, None]) + 0.5) * 2.0**-_SOBOL_BITS


@compiled
def separated(
    low: Array, high: Array, cholesky: Array, points: Array, shifts: Array, radii: Array | None, weights: Array | None
) -> Array:
    """Return the estimate of each row's log P(low < X ≤ high) by Genz's separation of variables.

    This is `_separate_variables`, which describes the arguments, for one Cholesky factor that all rows share. Only that
    case has a compiled kernel.
    """
    return _separate_variables(low, high, cholesky, points, shifts, radii, weights)


def _separate_variables(
    low: Array, high: Array, cholesky: Array, points: Array, shifts: Array, radii: Array | None, weights: Array | None
) -> Array:
    """Return the estimate of each row's log P(low < X ≤ high) by Genz's (1992) separation of variables.

    Write X = LZ / S, for independent standard normals Z and a radius S. Given Z₁, …, Zⱼ₋₁ and S, the bounds of Xⱼ
    (*side* j of the rectangle) give an interval for Zⱼ. At each point, Zⱼ is drawn within that interval by inversion,
    and the intervals' probabilities are multiplied. The estimate is the weighted mean of that product over the points.

    Args:
        low, high: The bounds, as (sides, rows).
        cholesky: The lower Cholesky factor L of the correlation matrix, as (sides, sides) or (sides, sides, rows, 1).
        points: Sobol' points as 30-bit integers, (sides, points).
        shifts: Each row's digital shift of those points, as (sides, rows).
        radii, weights: S and its importance weight, as (rows, points). None stands for ones, as for a normal X.
    """
    n_sides, n_rows = low.shape
    n_points = points.shape[1]
    radius = 1.0 if radii is None else radii
    log_products = np.zeros((n_rows, n_points)) if weights is None else np.log(weights)

    z = np.empty((n_sides, n_rows, n_points))
    for j in range(n_sides):
        conditional_mean = 0.0
        if j > 0:
            conditional_mean = np.einsum("i...,i...->...", cholesky[j, :j], z[:j])

        # A side that lies mostly above zero is mirrored into the lower tail, where Φ keeps its digits.
        side_low = low[j, :, None]
        side_high = high[j, :, None]
        is_mirrored = side_low > -side_high
        sign = np.where(is_mirrored, -1.0, 1.0)
        inner_bound = np.where(is_mirrored, side_low, side_high)
        outer_bound = np.where(is_mirrored, side_high, side_low)

        to_standard = sign / cholesky[j, j]
        upper_cdf = special.ndtr((inner_bound * radius - conditional_mean) * to_standard)
        lower_cdf = 0.0
        if np.isfinite(outer_bound).any():
            lower_cdf = special.ndtr((outer_bound * radius - conditional_mean) * to_standard)
        log_products += np.log(np.maximum(upper_cdf - lower_cdf, _MIN_PROBABILITY))

        # Nothing depends on the last coordinate, so it is not drawn.
        if j < n_sides - 1:
            u = lower_cdf + _shifted_uniforms(points[j], shifts[j]) * (upper_cdf - lower_cdf)
            z[j] = sign * special.ndtri(np.clip(u, _MIN_PROBABILITY, _MAX_PROBABILITY))
    return log_sum_exp(log_products.T) - np.log(n_points)
