"""The Gaussian and Student copulas."""

from abc import abstractmethod
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from scipy import special

from mglm.base.bounds import Bounds, Box, all_points, group_by_pattern, normal_scale
from mglm.base.copula import Copula, cdf_from_boxes, checked_uniforms, sampler, with_parameter_values
from mglm.base.interval import POSITIVE, Interval
from mglm.base.overrides import replaced_names, restore_defaults
from mglm.base.redefined import as_parent
from mglm.base.structures import Correlated
from mglm.copulas import exchangeable
from mglm.copulas.vinecopulib import InVinecopulib
from mglm.errors import MglmError
from mglm.numerics import Array, elliptic, singular
from mglm.numerics.rectangles import log_rectangle_probability, normal_rectangle_derivatives
from mglm.numerics.special import normal_cdf, select_rows

_CORRELATION = Interval(-1, 1)

# The quasi-random nodes for one row's box of more than two intervals. A likelihood takes few, since the errors of its
# rows cancel. A cdf takes more, unless its rows are so many that the time would be too long.
_N_NODES_FOR_LIKELIHOOD = 256
_N_ROUGH_NODES = 32
_N_NODES_FOR_CDF = 16_384
_N_NODES_FOR_MANY_CDF_ROWS = 2048
_MANY_CDF_ROWS = 1000

# The kinds of side, in the order in which a box's sides are taken. Quasi-Monte Carlo does best with the narrowest
# intervals first.
_POINT = 0
_NARROW = 1
_MEDIUM = 2
_WIDE = 3
_UNOBSERVED = 4
# A narrow interval has a probability of up to about 2%, and a wide one has more than about a half.
_MAX_LOG_NARROW = -4.0
_MAX_LOG_MEDIUM = -0.7

# Exact derivatives are divided by a box's probability, which below this may be mostly rounding.
_MIN_PROBABILITY_FOR_DERIVATIVES = 1e-12
# Differences then move ρ by this share of its distance from ±1.
_RELATIVE_STEP = 1e-3
# Below this log of a chi-square, a Student draw is so large that it may overflow, and its tail is a pure power.
_MIN_LOG_CHI_SQUARE = -200


class Elliptical(Correlated, InVinecopulib):
    """The copula of a multivariate normal or Student distribution with the correlations `rho`."""

    def __init_subclass__(cls, **options: Any) -> None:
        """Keep a subclass that has another distribution from using its parent's derivatives, tails and draws."""
        restore_defaults(
            cls,
            Elliptical,
            ["box_log_likelihood_derivatives", "tail_dependence"],
            if_replaced=["standard_distribution"],
        )
        new_names = replaced_names(cls, Elliptical)
        if "standard_distribution" in new_names and "sample" not in new_names:
            raise MglmError(f"The subclass {cls.__name__} has its own law, so it needs its own sample too.")
        super().__init_subclass__(**options)

    @abstractmethod
    def standard_distribution(self) -> elliptic.StandardNormal:
        """Return the standard distribution, normal or Student, on whose quantiles the copula is elliptical."""

    def pair(self, i: int, j: int, dim: int) -> Copula:
        """Return the copula of responses i and j among `dim`: the same family, with that pair's correlation."""
        return type(self)(**{**self._fixed, "rho": self.matrix(dim)[i, j]})

    def kendall_tau(self) -> Any:
        """Return Kendall's τ = (2/π)·asin ρ, which is a matrix if ρ is."""
        return 2 / np.pi * np.arcsin(self.rho)

    def start_from_tau(self, tau: float) -> dict[str, float]:
        """Return ρ = sin(πτ/2), which has this Kendall's τ. Student's copula starts at moderate degrees of freedom."""
        start = {"rho": np.sin(tau * np.pi / 2), "df": 8.0}
        return {name: start[name] for name in self.parameters if name in start}

    def quantiles(self, sides: Box, lower: bool = False) -> Array:
        """Return the upper bounds of a box, or its `lower` ones, as normal or Student quantiles, (sides, rows)."""
        normal_scores = [side.lower_on(normal_scale) if lower else side.upper_on(normal_scale) for side in sides]
        return np.array([self.standard_distribution().quantile_at_score(scores) for scores in normal_scores])

    def box_log_likelihood(self, sides: Box, points: Any = _N_NODES_FOR_LIKELIHOOD) -> Array:
        """Return the log of each row's probability on its box over the box's widths, differentiated along points.

        A box of more than two intervals is integrated by quasi-Monte Carlo. `points` is the number of nodes for that:
        one number, or one for each row.

        If `rho` differs by row, a row on which so many responses cannot all have that correlation gets −∞. Under a
        singular matrix, a box that cannot occur gets −∞, and points that follow from one another are refused.
        """
        if np.ndim(self.rho) != 1:
            return self._box_loglik_at(self.matrix(len(sides)), sides, points)

        # Each row has one correlation for all pairs. Where that is impossible, zero stands in for it, to be discarded.
        is_valid = exchangeable.is_positive_definite(self.rho, len(sides))
        loglik = self._box_loglik_at(np.where(is_valid, self.rho, 0.0), sides, points)
        return np.where(is_valid, loglik, -np.inf)

    def rough_box_log_likelihood(self, sides: Box) -> Array:
        """Return `box_log_likelihood` from a few quasi-random nodes that all rows share. `rho` must not differ by row.

        It is a few per cent off. But its error moves smoothly with a row's box, and so mostly cancels in a ratio.
        """
        return self._box_loglik_at(self.matrix(len(sides)), sides, _N_ROUGH_NODES, shifts_rows=False)

    def _box_loglik_at(self, rho: Array, sides: Box, n_nodes: Any, shifts_rows: bool = True) -> Array:
        """Return each row's log-likelihood on its box, for a correlation matrix `rho` or one correlation for each row.

        The likelihood is the copula's density at the sides that are points, times the probability of the intervals
        given those points, divided by the intervals' widths. An unobserved side drops out. `n_nodes` is the number of
        quasi-random nodes for a box of more than two intervals, which each row shifts its own way if `shifts_rows`.

        `sides` has each response's bounds, F(y−) and F(y). They are equal at a point, as for a continuous response.
        """
        is_by_row = rho.ndim == 1
        distribution = self.standard_distribution()
        upper = self.quantiles(sides)
        is_singular = self.is_singular(len(sides))
        if all_points(sides) and not is_singular:
            log_density_and_form = exchangeable.log_density_and_form if is_by_row else _log_density_and_form
            log_density, _ = log_density_and_form(distribution, upper, rho)
            return log_density

        n_rows = sides[0].size
        lower = self.quantiles(sides, lower=True)
        n_nodes = np.broadcast_to(n_nodes, n_rows)
        log_box_probability: Callable[..., Any] = (
            exchangeable.log_box_probability if is_by_row else partial(_log_box_probability, shifts_rows=shifts_rows)
        )
        if is_singular:
            log_box_probability = _log_singular_box_probability

        loglik = -sum(side.log_width for side in sides) + np.zeros(n_rows)
        for kinds, rows in sides[0].remember(("elliptical", *sides[1:]), lambda: _group_rows_by_kinds(sides)):
            # The points come first, and then the intervals from the narrowest.
            n_observed = (kinds != _UNOBSERVED).sum()
            n_points = (kinds == _POINT).sum()
            order = np.argsort(kinds, kind="stable")[:n_observed]

            low = lower[np.ix_(order, rows)]
            high = upper[np.ix_(order, rows)]
            group_rho = rho[rows] if is_by_row else rho[np.ix_(order, order)]
            loglik[rows] += log_box_probability(
                distribution, group_rho, high[:n_points], low[n_points:], high[n_points:], n_nodes[rows]
            )
        return loglik

    def cdf(self, u: Array) -> Array:
        """Return the distribution function at each row of u, (rows, dim). Beyond a pair it is quasi-Monte Carlo."""
        u = checked_uniforms(self, u)
        n_rows = u.shape[1]
        n_nodes = _N_NODES_FOR_CDF if n_rows <= _MANY_CDF_ROWS else _N_NODES_FOR_MANY_CDF_ROWS
        return cdf_from_boxes(partial(as_parent(self).box_log_likelihood, points=n_nodes), u)

    @property
    def pair_correlation(self) -> Any:
        """Return the correlation of a copula of two responses: one number, or one for each row."""
        return self.rho[0, 1] if np.ndim(self.rho) == 2 else self.rho

    def _conditional_location_scale(self, log_given: Array) -> tuple[elliptic.StandardNormal, Array, Array]:
        """Return the standard distribution, the centre and the scale of a pair's quantile, given the other uniform.

        With x as the given uniform's quantile, the centre is ρx and the scale is √(1 − ρ²). Student's distribution
        also gains a degree of freedom, and a factor on the scale that grows with x².
        """
        rho = self.pair_correlation
        x = self.standard_distribution().quantile_at_score(normal_scale(log_given))
        conditional, scale_factor = self.standard_distribution().conditional_distribution(x * x, 1)
        return conditional, rho * x, np.sqrt(1 - rho * rho) * scale_factor

    def log_conditional_cdf(self, log_u: Array, log_given: Array, which: int) -> Array:
        """Return log P(U ≤ u | the pair's other uniform equals `given`), which is the same for either argument."""
        conditional, centre, scale = self._conditional_location_scale(log_given)
        x = self.standard_distribution().quantile_at_score(normal_scale(log_u))
        if self.is_singular(2):
            return np.where(x >= centre, 0.0, -np.inf)
        return conditional.log_cdf((x - centre) / scale)

    def log_conditional_quantile(self, log_p: Array, log_given: Array, which: int) -> Array:
        """Return log u with P(U ≤ u | the pair's other uniform equals `given`) = p, for either argument."""
        conditional, centre, scale = self._conditional_location_scale(log_given)
        x = centre + scale * conditional.quantile_at_score(normal_scale(log_p))
        return self.standard_distribution().log_cdf(x)

    def _correlated_normals(self, rng: np.random.Generator, n: int, dim: int) -> Array:
        """Return (dim, n) standard normal draws with the correlations `rho`, which may differ by draw."""
        z = rng.standard_normal((dim, n))
        if np.ndim(self.rho) == 1:
            if not exchangeable.is_positive_definite(self.rho, dim).all():
                raise MglmError(
                    f"Some rows have a rho of {self.rho.min():.3g}, but {dim} responses cannot all have a correlation "
                    f"below {-1 / (dim - 1):.3g}. Leave out those rows, or fit a simpler formula for the dependence."
                )
            return exchangeable.correlate(z, self.rho)

        # z becomes L·z in place, from the last response upwards. One matrix product could be threaded, and so round
        # differently from one run to the next.
        root = singular.triangular_root(self.matrix(dim))
        for i in range(dim - 1, 0, -1):
            z[i] = np.einsum("i,ij->j", root[i, : i + 1], z[: i + 1])
        return z


class Gaussian(Elliptical):
    """The Gaussian copula, which has no tail dependence. `rho` is one correlation for all pairs, or a matrix."""

    name = "gaussian"
    parameters = {"rho": _CORRELATION}

    def standard_distribution(self) -> elliptic.StandardNormal:
        """Return the standard normal distribution."""
        return elliptic.StandardNormal()

    def tail_dependence(self) -> tuple[Any, Any]:
        """Return the lower and upper tail dependence. Both are 0, except where ρ = 1, as on a matrix's diagonal."""
        coefficients = np.where(self.rho == 1, 1.0, 0.0)
        # The empty index turns an array without axes into a number.
        return coefficients[()], coefficients[()]

    def box_log_likelihood_derivatives(self, sides: Box, name: str) -> tuple[Array, Array, Array] | None:
        """Return each row's log-likelihood and its first two derivatives by ρ, for a pair of intervals. Otherwise None.

        By Plackett's identity, the derivative of the bivariate normal cdf by ρ is the density. The few rows with a
        point, or with too small a probability, take central differences.
        """
        if len(sides) > 2 or any(side.all_points for side in sides):
            return None
        first, second = sides
        rho = self.pair_correlation
        loglik = self.box_log_likelihood(sides)

        # For the box's probability P, the derivatives of log P are P′/P and P″/P − (P′/P)².
        probability = np.exp(loglik + first.log_width + second.log_width)
        derivatives = normal_rectangle_derivatives(self.quantiles(sides, lower=True), self.quantiles(sides), rho)
        score, second_derivative = derivatives / probability
        second_derivative -= score * score

        is_accurate = (probability > _MIN_PROBABILITY_FOR_DERIVATIVES) & np.isfinite(second_derivative)
        rows = np.flatnonzero(first.is_point | second.is_point | ~is_accurate)
        if rows.size:
            row_rho = select_rows(rho, rows)
            row_sides = [side.take(rows) for side in sides]
            step = _RELATIVE_STEP * (1 - abs(row_rho))
            below = with_parameter_values(self, {"rho": row_rho - step}).box_log_likelihood(row_sides)
            above = with_parameter_values(self, {"rho": row_rho + step}).box_log_likelihood(row_sides)
            score[rows] = (above - below) / (2 * step)
            second_derivative[rows] = (above - 2 * loglik[rows] + below) / step**2
        return loglik, score, second_derivative

    @sampler
    def sample(self, n: int, dim: int, rng: np.random.Generator) -> Array:
        """Return (dim, n) draws Φ(Z), for correlated standard normals Z."""
        return normal_cdf(self._correlated_normals(rng, n, dim))


class Student(Elliptical):
    """Student's t copula, with dependence in both tails. It has more of that with fewer degrees of freedom `df`."""

    name = "student"
    parameters = {"rho": _CORRELATION, "df": POSITIVE}

    def standard_distribution(self) -> elliptic.StandardNormal:
        """Return Student's t distribution with the copula's degrees of freedom."""
        return elliptic.StandardStudent(self.df)

    def tail_dependence(self) -> tuple[Any, Any]:
        """Return the lower and upper tail dependence. Both are 2·T(−√((ν + 1)(1 − ρ)/(1 + ρ))).

        ν is the copula's `df`, and T is Student's cdf with ν + 1 degrees of freedom.
        """
        # At ρ = −1 the ratio is infinite, and the coefficient is 0.
        with np.errstate(divide="ignore"):
            squared_distance = np.divide((self.df + 1) * (1 - self.rho), 1 + self.rho)
        coefficient = 2 * special.stdtr(self.df + 1, -np.sqrt(squared_distance))
        return coefficient, coefficient

    @sampler
    def sample(self, n: int, dim: int, rng: np.random.Generator) -> Array:
        """Return (dim, n) draws T(Z·√(ν/W)), where T is Student's cdf with ν degrees of freedom.

        Z are correlated standard normals, and W is one chi-square with ν degrees of freedom for each draw.
        """
        z = self._correlated_normals(rng, n, dim)
        df = self.df
        # A chi-square of few degrees of freedom underflows, so it is drawn as its log: Gamma(a) = Gamma(a + 1)·U^(1/a).
        log_chi_square = np.log(2 * rng.standard_gamma(1 + df / 2, n)) - 2 * rng.standard_exponential(n) / df
        u = elliptic.StandardStudent(df).cdf(z * np.exp((np.log(df) - log_chi_square) / 2))

        # For a tiny W, the tail probability is (√W/|Z|)^ν / (ν·B(ν/2, ½)).
        extreme = np.flatnonzero(log_chi_square < _MIN_LOG_CHI_SQUARE)
        if extreme.size:
            df = select_rows(df, extreme)
            log_power = df * (log_chi_square[extreme] / 2 - np.log(np.abs(z[:, extreme])))
            tail_probability = np.exp(log_power - np.log(df) - special.betaln(df / 2, 0.5))
            u[:, extreme] = np.where(z[:, extreme] < 0, tail_probability, 1 - tail_probability)
        return u


def _log_density_and_form(distribution: elliptic.StandardNormal, x: Array, matrix: Array) -> tuple[Array, Array]:
    """Return an elliptical copula's log-density, and the quadratic form xᵀR⁻¹x, for the correlation `matrix` R.

    x holds the normal or Student `distribution`'s quantiles of the uniforms, (dim, rows). The copula's density is the
    joint density of x over the product of its marginal densities.
    """
    cholesky_factor = np.linalg.cholesky(matrix)
    whitened = np.linalg.inv(cholesky_factor) @ x
    quadratic_form = np.einsum("ij,ij->j", whitened, whitened)

    half_log_determinant = np.log(np.diag(cholesky_factor)).sum()
    log_joint = distribution.log_density_generator(quadratic_form, len(x)) - half_log_determinant
    return log_joint - distribution.log_density_generator(x * x, 1).sum(axis=0), quadratic_form


def _group_rows_by_kinds(sides: Box) -> list[tuple[Array, Array]]:
    """Return the groups of rows whose sides are of the same kinds: each side's kind, and the positions of the rows.

    A side is a point, a narrow, medium or wide interval, or unobserved. The order of two intervals does not matter to
    their probability, so in a pair every interval counts as narrow.

    A side is one response's bounds, F(y−) and F(y). It is unobserved if they are 0 and 1. The rows of a group can be
    integrated together, with their sides in one order.
    """

    def kind_by_row(side: Bounds) -> Array:
        """Return the kind of one side on each row. Each later rule overrides the ones before it."""
        kinds = np.full(side.size, _NARROW, dtype=np.int8)
        if len(sides) > 2:
            kinds[side.log_width > _MAX_LOG_NARROW] = _MEDIUM
            kinds[side.log_width > _MAX_LOG_MEDIUM] = _WIDE
        kinds[side.log_width == 0] = _UNOBSERVED
        kinds[side.is_point] = _POINT
        return kinds

    return list(group_by_pattern(np.array([kind_by_row(side) for side in sides])))


def _log_box_probability(
    distribution: elliptic.StandardNormal,
    matrix: Array,
    x_points: Array,
    low: Array,
    high: Array,
    n_nodes: Array,
    shifts_rows: bool = True,
) -> Any:
    """Return the log of the copula's density at a box's points, times the probability of its intervals given them.

    Args:
        distribution: The standard normal or Student distribution. All bounds are its quantiles.
        matrix: The correlations of the sides, with the points first.
        x_points: The sides that are points, (points, rows).
        low: The lower bounds of the sides that are intervals, (intervals, rows).
        high: Their upper bounds.
        n_nodes: Each row's number of quasi-random nodes, which are used beyond two intervals.
        shifts_rows: Whether each row shifts those nodes in its own way.
    """
    n_points = len(x_points)
    log_density: Any = 0.0
    if n_points:
        among_points = matrix[:n_points, :n_points]
        between = matrix[:n_points, n_points:]
        among_intervals = matrix[n_points:, n_points:]
        log_density, quadratic_form = _log_density_and_form(distribution, x_points, among_points)

        # Regress the intervals' coordinates on the points.
        distribution, scale_factor = distribution.conditional_distribution(quadratic_form, n_points)
        slopes = np.linalg.solve(among_points, between).T
        centre = slopes @ x_points
        residual_covariance = among_intervals - slopes @ between

        # Standardise the residuals, and the bounds with them.
        deviations = np.sqrt(np.diag(residual_covariance))[:, None]
        low = (low - centre) / (deviations * scale_factor)
        high = (high - centre) / (deviations * scale_factor)
        matrix = residual_covariance / deviations / deviations.T

    if not len(low):
        return log_density
    return log_density + log_rectangle_probability(distribution, low, high, matrix, n_nodes, shifts_rows)


def _log_singular_box_probability(
    distribution: elliptic.StandardNormal, matrix: Array, x_points: Array, low: Array, high: Array, n_nodes: Array
) -> Any:
    """Return `_log_box_probability`, which describes the arguments, for some sides of a copula with a singular matrix.

    The points have a density only if their own matrix is not singular. Otherwise they are refused.
    """
    if not matrix.size or not singular.is_singular(matrix):
        return _log_box_probability(distribution, matrix, x_points, low, high, n_nodes)

    n_points = len(x_points)
    log_density: Any = 0.0
    if n_points:
        among_points = matrix[:n_points, :n_points]
        if singular.is_singular(among_points):
            raise MglmError(
                "This copula has no density, so continuous responses have no likelihood under it: it is comonotone, or "
                "its matrix of correlations is singular, and some responses follow exactly from others. For prices and "
                "simulations, give it to with_copula of a fitted model. For a likelihood, weaken the correlations."
            )
        log_density, _ = _log_density_and_form(distribution, x_points, among_points)

    all_low = np.vstack([x_points, low])
    all_high = np.vstack([x_points, high])
    return log_density + singular.log_box_probability(distribution, matrix, all_low, all_high, n_points, n_nodes.max())
