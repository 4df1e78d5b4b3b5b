"""The standard normal and Student's t distributions, with what the probability of a rectangle needs of each.

Both are elliptical: the density of a vector x with the correlation matrix R depends only on q = xᵀR⁻¹x.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from mglm.numerics import Array
from mglm.numerics.quadrature import composite_gauss_legendre, gauss_legendre
from mglm.numerics.special import normal_score
from mglm.numerics.tables import LookupTable, tabulate

# A normal tail beyond so many standard deviations has a probability of 1e-19.
_NEGLIGIBLE_SCORE = 9.0
# Beyond this |ρ|, the integrand of Plackett's identity is too steep for a short rule, and Owen's T is used.
_STRONG_CORRELATION = 0.925
# Stands in for a bound of zero where a formula divides by the bound.
_NEARLY_ZERO = 1e-100
# Coordinates are kept below this size, so that their squares do not overflow.
MAX_COORDINATE = 1e140
# The log of an importance weight is kept below this, so that the weight does not overflow.
_MAX_LOG_WEIGHT = 600
# A table takes hundreds of exact values to build, so up to this many values are worked out directly.
_MAX_VALUES_WITHOUT_TABLE = 2000
# Student's quantiles are tabulated for normal scores up to this size. The few beyond it are worked out directly.
_MAX_TABULATED_SCORE = 7
# The uniforms behind the radii have 30 bits, so their normal scores stay below this size.
_MAX_RADIUS_SCORE = 6.2


class RadiusDraws(NamedTuple):
    """Weighted draws of the radius S that turns a normal vector Z into an elliptical vector Z / S.

    Attributes:
        radii: The draws, as (rows, points). None stands for ones.
        weights: Their importance weights, as (rows, points), but for a factor on each row. None stands for ones.
        log_factor: The log of that factor, which is kept apart because it may underflow.
    """

    radii: Array | None
    weights: Array | None
    log_factor: Array | float


@dataclass(frozen=True)
class StandardNormal:
    """The normal distribution with zero means and unit variances, in any dimension.

    It is also the interface that `StandardStudent` follows. A method that takes `q` and `k` takes the quadratic form
    q = xᵀR⁻¹x of k coordinates x, whose correlation matrix is R.
    """

    def quantile_at_score(self, z: Array) -> Array:
        """Return one coordinate's quantile at the probability Φ(z). For the normal, that is z itself."""
        return z

    def log_density_generator(self, q: Array, k: int) -> Array:
        """Return the normal log-density in k dimensions at q = xᵀR⁻¹x, without the term −½ log det R."""
        return -0.5 * q - 0.5 * k * np.log(2 * np.pi)

    def likelihood_weight(self, q: Array, k: int) -> Any:
        """Return −2 times the derivative of the log-density in k dimensions by q = xᵀR⁻¹x. For the normal it is 1.

        It is the weight that a row has in the likelihood equations for R.
        """
        return 1.0

    def conditional_distribution(self, q: Array, k: int) -> tuple["StandardNormal", Any]:
        """Return the standard distribution of the other coordinates given k of them, and a factor on its scale.

        q = xᵀR⁻¹x is the quadratic form of the k given coordinates. The factor multiplies the conditional standard
        deviations that a normal vector would have, so for the normal it is 1.
        """
        return self, 1.0

    def log_cdf(self, x: Array) -> Array:
        """Return log P(X ≤ x) for one coordinate X."""
        return special.log_ndtr(x)

    def draw_radii(self, get_uniforms: Callable[[], Array], get_distances: Callable[[], Array]) -> RadiusDraws:
        """Return draws of the radius S for which Z / S has this distribution, where Z is a normal vector.

        For the normal, S is always 1. The arguments are functions so that they are not worked out in that case.

        Args:
            get_uniforms: Returns the uniforms from which the radii are drawn, as (rows, points).
            get_distances: Returns how far each row's rectangle is from the origin. The draws suit that distance.
        """
        return RadiusDraws(radii=None, weights=None, log_factor=0.0)

    def asinh_of_cutoff(self, x: Array, direction: int) -> Array:
        """Return asinh of a point so far from x that an integral of the density from x outwards can stop there.

        `direction` is 1 for a point above x, and −1 for a point below x.
        """
        return np.arcsinh(x + _NEGLIGIBLE_SCORE * direction)

    def bivariate_cdf_derivatives(self, h: Array, k: Array, rho: Any) -> tuple[Array, Array]:
        """Return the first two derivatives by ρ of P(X ≤ h, Y ≤ k), for standard normals with the correlation ρ.

        The first derivative is the bivariate density at (h, k) (Plackett, 1954).
        """
        determinant = 1 - rho * rho
        hk = h * k
        q = (h * h + k * k - 2 * rho * hk) / determinant
        density = np.exp(-q / 2) / (2 * np.pi * np.sqrt(determinant))
        return density, density * (rho + hk - rho * q) / determinant

    def bivariate_cdf(self, h: Array, k: Array, rho: Any) -> tuple[Array, Array]:
        """Return P(X ≤ h, Y ≤ k) for coordinates with the correlation ρ, and the scale of its numerical error.

        h and k are vectors, and ρ is a number or such a vector. The scale reflects the size of the terms that were
        added up. A probability that is far below its scale has lost its digits by cancellation.
        """
        is_strong = np.abs(rho) > _STRONG_CORRELATION
        if is_strong.all():
            return _normal_cdf_by_owens_t(h, k, rho)
        if not is_strong.any():
            return _normal_cdf_by_plackett(h, k, rho)

        probabilities = np.empty(h.size)
        error_scales = np.empty(h.size)
        for rows, method in ((is_strong, _normal_cdf_by_owens_t), (~is_strong, _normal_cdf_by_plackett)):
            probabilities[rows], error_scales[rows] = method(h[rows], k[rows], rho[rows])
        return probabilities, error_scales


def _normal_cdf_by_plackett(h: Array, k: Array, rho: Any) -> tuple[Array, Array]:
    """Return the bivariate normal P(X ≤ h, Y ≤ k) for a moderate correlation ρ, and the size of its two terms.

    Plackett's identity is integrated over the angle t = asin r by Gauss–Legendre (Drezner and Wesolowsky, 1990):

        P = Φ(h)Φ(k) + 1/2π · ∫ exp((hk sin t − (h² + k²)/2) / cos² t) dt, from t = 0 to asin ρ.
    """
    # The integrand gets steeper as |ρ| grows, and needs more nodes.
    max_correlation = np.abs(rho).max()
    if max_correlation < 0.3:
        n_nodes = 8
    elif max_correlation < 0.75:
        n_nodes = 14
    else:
        n_nodes = 24
    nodes, weights = gauss_legendre(n_nodes)

    angle = np.arcsin(rho)
    hk = h * k
    half_squares = (h * h + k * k) / 2
    integral = np.zeros(h.size)
    for node, weight in zip(nodes, weights, strict=True):
        r = np.sin(angle * node)
        integral += np.exp((hk * r - half_squares) / (1 - r * r)) * (weight * angle / (2 * np.pi))

    if_independent = special.ndtr(h) * special.ndtr(k)
    return if_independent + integral, if_independent + np.abs(integral)


def _normal_cdf_by_owens_t(h: Array, k: Array, rho: Any) -> tuple[Array, Array]:
    """Return the bivariate normal P(X ≤ h, Y ≤ k) for a strong correlation ρ, and the scale of its numerical error.

    With Owen's T function, s = √(1 − ρ²), and δ = 1 if h and k have opposite signs and otherwise 0:

        P = (Φ(h) + Φ(k) − δ) / 2 − T(h, (k/h − ρ)/s) − T(k, (h/k − ρ)/s).
    """
    cdf_h = special.ndtr(h)
    cdf_k = special.ndtr(k)
    h = np.where(h == 0, _NEARLY_ZERO, h)
    k = np.where(k == 0, _NEARLY_ZERO, k)

    s = np.sqrt(1 - rho * rho)
    owens_terms = special.owens_t(h, (k / h - rho) / s) + special.owens_t(k, (h / k - rho) / s)
    delta = h * k < 0
    probabilities = (cdf_h + cdf_k - delta) / 2 - owens_terms
    # Owen's T is exact to rounding, so these terms can bear more cancellation than those of a quadrature rule.
    return probabilities, 1e-3 * np.maximum(cdf_h, cdf_k)


@dataclass(frozen=True)
class StandardStudent(StandardNormal):
    """Student's t distribution with `df` degrees of freedom, zero location and unit scale, in any dimension.

    It is the distribution of Z / S, where Z is a standard normal vector and df · S² is an independent χ²(df).
    """

    df: float

    def quantile_at_score(self, z: Array) -> Array:
        """Return Student's quantile at the probability Φ(z). Many values are read from a table, which is quicker."""
        table = asinh_quantile_table(self.df) if z.size > _MAX_VALUES_WITHOUT_TABLE else None
        if table is None:
            return _student_quantile(self.df, z)

        quantiles = np.where(np.isinf(z), z, np.sinh(table(z)))
        is_beyond_table = (np.abs(z) > table.high) & np.isfinite(z)
        if is_beyond_table.any():
            quantiles[is_beyond_table] = _student_quantile(self.df, z[is_beyond_table])
        return quantiles

    def log_density_generator(self, q: Array, k: int) -> Array:
        """Return Student's log-density in k dimensions at q = xᵀR⁻¹x, without the term −½ log det R.

        It is log Γ((df + k)/2) − log Γ(df/2) − k/2 · log(df · π) − (df + k)/2 · log(1 + q/df).
        """
        df = self.df
        # Through the beta function, the ratio of gammas keeps its digits at a large df.
        log_gamma_ratio = special.gammaln(k / 2) - special.betaln(df / 2, k / 2)
        log_constant = log_gamma_ratio - k / 2 * np.log(df * np.pi)
        return log_constant - (df + k) / 2 * np.log1p(q / df)

    def likelihood_weight(self, q: Array, k: int) -> Array:
        """Return (df + k) / (df + q): −2 times the derivative of the log-density in k dimensions by q = xᵀR⁻¹x."""
        return (self.df + k) / (self.df + q)

    def conditional_distribution(self, q: Array, k: int) -> tuple[StandardNormal, Array]:
        """Return the standard distribution of the other coordinates given k of them, and a factor on its scale.

        It is Student's with df + k degrees of freedom. The factor is √((df + q) / (df + k)), where q = xᵀR⁻¹x is the
        quadratic form of the given coordinates: if they are extreme, the others are more spread out.
        """
        return StandardStudent(self.df + k), self.likelihood_weight(q, k) ** -0.5

    def cdf(self, x: Array) -> Array:
        """Return P(X ≤ x) for one coordinate X."""
        return np.exp(self.log_cdf(x))

    def log_cdf(self, x: Array) -> Array:
        """Return Student's log P(X ≤ x), from the smaller tail P(X < −|x|). Many values are read from a table."""
        table = student_log_tail_table(self.df) if x.size > _MAX_VALUES_WITHOUT_TABLE else None
        asinh_size = np.arcsinh(np.abs(x))
        if table is None:
            log_tail = _student_log_tail(self.df, asinh_size)
        else:
            log_tail = table(asinh_size)
            is_beyond_table = asinh_size > table.high
            if is_beyond_table.any():
                log_tail[is_beyond_table] = _student_log_tail(self.df, asinh_size[is_beyond_table])
        return np.where(x < 0, log_tail, np.log1p(-np.exp(log_tail)))

    def draw_radii(self, get_uniforms: Callable[[], Array], get_distances: Callable[[], Array]) -> RadiusDraws:
        """Return importance draws of the radius S = √(χ²(df) / df), which turns a normal Z into Student's Z / S.

        Z / S reaches a rectangle at a large distance d only if S is small. So each draw S is shrunk to S√c, where
        c = 1 / (1 + d²/df). Its importance weight is c^(df/2) · exp(rate · S²), where rate = df · (1 − c) / 2. That
        weight grows with S, but the normal probability of the rectangle falls at least as fast.

        Args:
            get_uniforms: Returns the uniforms from which S is drawn by inversion, as (rows, points).
            get_distances: Returns a lower bound d on the Mahalanobis distance of each row's rectangle from the origin.
        """
        table = _log_radius_table(self.df)
        z = normal_score(np.log(get_uniforms()))
        log_radii = _log_radius(self.df, z) if table is None else table(z)
        radii = np.exp(log_radii)

        log_c = -np.log1p(np.minimum(get_distances(), MAX_COORDINATE) ** 2 / self.df)
        rate = -self.df / 2 * np.expm1(log_c)
        # The weight at S = 1 is taken out as the row's factor.
        log_factor = self.df / 2 * log_c + rate
        weights = np.exp(np.minimum(rate[:, None] * (radii * radii - 1), _MAX_LOG_WEIGHT))
        return RadiusDraws(radii * np.exp(log_c / 2)[:, None], weights, log_factor)

    def asinh_of_cutoff(self, x: Array, direction: int) -> Array:
        """Return asinh of a point so far out that an integral of Student's density from x outwards can stop there.

        `direction` is 1 for the upper tail, and −1 for the lower. Far out, the tail probability falls as exp(−df · v)
        in v = asinh x. So a further 30 / df in v leaves a share of about e⁻³⁰, and 3 more covers the body.
        """
        return direction * (np.abs(np.arcsinh(x)) + 3 + 30 / self.df)

    def bivariate_cdf(self, h: Array, k: Array, rho: Any) -> tuple[Array, Array]:
        """Return Student's P(X ≤ h, Y ≤ k) at the correlation ρ, and the size of its terms, which is P itself.

        The derivative of P by the correlation r is integrated upwards from −1 (Genz, 2004), over z = atanh r:

            P = max(F(h) − F(−k), 0) + ∫ (1 + q/df)^(−df/2) / (2π cosh z) dz, from z = −∞ to atanh ρ.

        F is the univariate cdf, and q = (h² − 2rhk + k²) / (1 − r²). Every term is positive, so nothing cancels.
        h and k are vectors, and ρ is a number or such a vector.
        """
        upper_limit = np.arctanh(rho)
        offsets, weights = student_cdf_rule(upper_limit.max())
        sum_term = (h + k) ** 2 / (4 * self.df)
        difference_term = (h - k) ** 2 / (4 * self.df)

        probabilities = np.zeros(h.size)
        for offset, weight in zip(offsets, weights, strict=True):
            z = upper_limit + offset
            exp_2z = np.exp(2 * z)
            q_over_df = sum_term * (1 + 1 / exp_2z) + difference_term * (1 + exp_2z)
            probabilities += np.exp(-self.df / 2 * np.log(1 + q_over_df)) * (weight / (2 * np.pi * np.cosh(z)))

        # At a correlation of −1, Y = −X. The event is then −k ≤ X ≤ h, which is possible only if h + k > 0.
        rows = np.flatnonzero(h + k > 0)
        probabilities[rows] += self.cdf(h[rows]) - self.cdf(-k[rows])
        return probabilities, probabilities


def student_cdf_rule(max_upper_limit: float) -> tuple[Array, Array]:
    """Return a quadrature rule for the integral over z = atanh ρ, from −∞, in Student's bivariate cdf.

    The nodes are returned as negative offsets from the upper limit, with their weights. So one rule serves every upper
    limit up to `max_upper_limit`. It is Gauss–Legendre on panels: short at the upper limit, then of equal width until
    z is well below zero, and then ever wider, since the integrand dies away there at least as fast as exp(z).
    """
    even_edges = np.arange(-1.0, -max(max_upper_limit, 0) - 6, -1.25)[::-1]
    widening_edges = even_edges[0] - np.array([15, 9, 6, 3.5, 1.5])
    return composite_gauss_legendre([*widening_edges, *even_edges, -0.35, 0], nodes_per_panel=8)


def _student_quantile(df: float, z: Array) -> Array:
    """Return Student's quantile at the probability Φ(z). It works from the smaller tail, which keeps its digits."""
    tail_probability = special.ndtr(-np.abs(z))
    is_finite = tail_probability > 0
    sizes = np.full(z.shape, np.inf)
    sizes[is_finite] = np.minimum(np.abs(special.stdtrit(df, tail_probability[is_finite])), MAX_COORDINATE)
    return np.copysign(sizes, z)


@lru_cache(maxsize=32)
def asinh_quantile_table(df: float) -> LookupTable | None:
    """Return a table of asinh of Student's quantile, by its normal score. Return None if no table is accurate enough.

    The asinh tames the heavy tails, so that the tabulated function is close to a polynomial.
    """
    return tabulate(lambda z: np.arcsinh(_student_quantile(df, z)), -_MAX_TABULATED_SCORE, _MAX_TABULATED_SCORE)


def _student_log_tail(df: float, asinh_x: Array) -> Array:
    """Return log P(T < −x) for Student's T with `df` degrees of freedom, from asinh x."""
    return np.log(special.stdtr(df, -np.sinh(asinh_x)))


@lru_cache(maxsize=32)
def student_log_tail_table(df: float) -> LookupTable | None:
    """Return a table of Student's log P(T < −x) by asinh x, from x = 0 to where that probability is 1e-19.

    Return None if no table is accurate enough.
    """
    last_x = _student_quantile(df, np.array([_NEGLIGIBLE_SCORE]))
    last_asinh_x = float(np.arcsinh(last_x[0]))
    return tabulate(lambda asinh_x: _student_log_tail(df, asinh_x), 0, last_asinh_x, tolerance=1e-11)


def _log_radius(df: float, z: Array) -> Array:
    """Return the log of the quantile of the radius √(χ²(df) / df), at the probability Φ(z)."""
    chi_square = special.gammaincinv(df / 2, special.ndtr(z)) * 2
    return 0.5 * np.log(chi_square / df)


@lru_cache(maxsize=32)
def _log_radius_table(df: float) -> LookupTable | None:
    """Return a table of the log quantile of √(χ²(df) / df) by its normal score, or None if none is accurate enough.

    The radii serve a Monte Carlo estimate, so six digits are enough.
    """
    return tabulate(lambda z: _log_radius(df, z), -_MAX_RADIUS_SCORE, _MAX_RADIUS_SCORE, tolerance=1e-6)
