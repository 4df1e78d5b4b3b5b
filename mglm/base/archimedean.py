"""Archimedean copulas: C(u) = ψ(Σ ψ⁻¹(uⱼ)), where ψ is the generator."""

from abc import abstractmethod
from collections.abc import Mapping, Sequence
from functools import cache, partial
from itertools import product
from math import factorial, lgamma
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from mglm.base.bounds import Box
from mglm.base.boxes.from_generator import Generator, box_loglik
from mglm.base.conditioning import QUANTILE_TOLERANCE
from mglm.base.copula import HOOKS, BoxCopula, Copula, check_max_dim, sampler
from mglm.base.interval import Interval, from_free
from mglm.base.overrides import replaced_names, restore_defaults
from mglm.base.redefined import PARENTS_METHODS
from mglm.errors import MglmError
from mglm.numerics import Array
from mglm.numerics.jets import taylor_term
from mglm.numerics.quadrature import solve_increasing, tanh_sinh
from mglm.numerics.special import log_add_exp

# The hooks that stand for `inverse` and `generator` on the log scale.
_LOG_HOOKS = ("log_inverse_generator", "log_generator_derivative")
# Each dimension takes another derivative of the generator, and the time for those grows with the cube of their number.
_MAX_DERIVATIVES = 100
# A search for log t may go so far from zero. Under strong dependence, t itself is far outside the range of floats.
_MAX_ABS_LOG_T = 1e6
# A conditional tail probability below this is linear in t, to more digits than the search has left there.
_MAX_LINEAR_TAIL = 1e-9
# The error that is allowed in the logit of a radius's cdf, when the radius of a draw is searched for.
_RADIUS_TOLERANCE = 1e-6
# A Taylor coefficient of the wrong sign is taken for rounding if it is below this share of the generator's value.
_TAYLOR_NOISE = 1e-12
# So many values of a single parameter are tried, to see where the generator gives a copula.
_N_TRIAL_VALUES = 42
# So many halvings find an end of the valid range to 1e-9 of the gap between two trial values.
_N_BISECTIONS = 30


class Archimedean(BoxCopula):
    """A copula C(u) = ψ(Σ ψ⁻¹(uⱼ)), which is defined by its generator ψ.

    Write `generator` and `inverse` with NumPy's elementary functions, and set `theta_range`.
    For several parameters, set `parameters` instead, and take them by name in both methods.
    The density, boxes, sampling, τ and the fit follow, in every dimension in which the generator gives a copula.
    """

    theta_range: Interval

    def __init_subclass__(cls, **options: Any) -> None:
        """Turn a subclass's `theta_range` into `parameters`, and drop inherited formulas for another generator."""
        if "theta_range" in vars(cls) or (hasattr(cls, "theta_range") and len(cls.parameters) < 2):
            cls.parameters = {"theta": cls.theta_range}

        # What a parent has worked out for its own generator does not hold for another.
        if replaced_names(cls, Archimedean) & {"generator", "inverse", *_LOG_HOOKS}:
            restore_defaults(cls, Archimedean, [*_LOG_HOOKS, "parameter_ranges"], if_replaced=["generator", "inverse"])
            restore_defaults(cls, Archimedean, [*HOOKS, "sample"], if_replaced=_LOG_HOOKS)
            setattr(cls, PARENTS_METHODS, None)
        super().__init_subclass__(**options)

    @abstractmethod
    def generator(self, t: Array, theta: Any) -> Array:
        """Return the generator ψ(t), which falls from 1 at t = 0 towards 0."""

    @abstractmethod
    def inverse(self, u: Array, theta: Any) -> Array:
        """Return ψ⁻¹(u), the t at which the generator equals u."""

    def log_inverse_generator(self, log_u: Array, /, *args: Any, **parameters: Any) -> Array:
        """Return log t, where t = ψ⁻¹(u) is the inverse of the generator. The default is the log of `inverse`.

        All work is in logs, because t spans hundreds of orders of magnitude.
        """
        t = Generator(self, parameters).evaluate(self.inverse, np.exp(log_u))
        return np.log(np.maximum(t, 0.0))

    def log_generator_derivative(self, order: int, log_t: Array, /, *args: Any, **parameters: Any) -> Array:
        """Return log |ψ⁽ᵏ⁾(t)|, for the generator's derivative of order k. Order 0 is the generator itself.

        The default is automatic differentiation of `generator`. The k-th derivative has the sign (−1)ᵏ.
        """
        psi = partial(Generator(self, parameters).evaluate, self.generator)
        t = np.exp(log_t)
        if order == 0:
            return np.log(np.fmax(psi(t), 0.0))

        # The derivative is coefficient · k! / stepᵏ.
        coefficient, step = taylor_term(psi, t, order)
        log_abs_coefficient = np.log(np.fmax((-1) ** order * coefficient, 0.0))
        return log_abs_coefficient + (lgamma(order + 1) - order * np.log(step))

    def parameter_ranges(self, dim: int) -> Mapping[str, Interval]:
        """Return the range of each parameter in which the generator gives a copula of `dim` responses.

        That needs the generator's first `dim` derivatives to alternate in sign. The range of a single parameter is
        narrowed to where they do. With several parameters, they must do so over the whole of the declared ranges.
        """
        check_max_dim(f"The {self.name} copula", dim, _MAX_DERIVATIVES)
        copula_class: Any = type(self)
        if len(self.parameters) == 1:
            return dict.fromkeys(self.parameters, _valid_range(copula_class, dim))
        _check_whole_ranges_are_valid(copula_class, dim)
        return self.parameters

    def box_log_likelihood(self, sides: Box) -> Array:
        """Return each row's log-likelihood on its box, from the derivatives of the generator."""
        return box_loglik(generator_of(self), sides)

    def pair(self, i: int, j: int, dim: int) -> Copula:
        """Return the copula of responses i and j, which is this copula: every pair has the same generator."""
        return self

    def kendall_tau(self) -> float:
        """Return Kendall's τ = 1 − 4∫ t·|ψ′(t)| du, with t = ψ⁻¹(u) and u from 0 to 1 (Genest and MacKay, 1986)."""
        psi = generator_of(self)
        u, weights = tanh_sinh(401)
        with np.errstate(all="ignore"):
            log_t = psi.log_inverse(np.log(u))
            integrand = np.exp(log_t + psi.log_derivative(1, log_t))
            return float(1 - 4 * weights @ np.nan_to_num(integrand, posinf=0.0))

    def log_conditional_quantile(self, log_p: Array, log_given: Array, which: int) -> Array:
        """Return log u, where P(U ≤ u | the pair's other uniform equals `given`) = p.

        With s = ψ⁻¹(given) and t = ψ⁻¹(u), that probability is ψ′(s + t)/ψ′(s). The search is for log t, in which
        log(−log p) is nearly straight. The copula is symmetric, so it does not matter `which` argument U is.
        """
        psi = generator_of(self)
        log_s = psi.log_inverse(log_given)
        target = np.log(-log_p)
        log_derivative_at_s = psi.log_derivative(1, log_s)

        def excess_over_target(log_t: Array, rows: Array) -> Array:
            log_derivative_at_sum = psi.on_rows(rows).log_derivative(1, log_add_exp(log_s[rows], log_t))
            minus_log_cdf = log_derivative_at_s[rows] - log_derivative_at_sum
            # The clip keeps the log finite where the cdf has rounded to 0 or 1.
            return np.where(is_exact[rows], 0.0, np.log(np.clip(minus_log_cdf, 1e-30, 1e30)) - target[rows])

        # For a small t, −log p is about t·|ψ″(s)/ψ′(s)|.
        start = target + log_derivative_at_s - psi.log_derivative(2, log_s)
        is_exact = np.isfinite(start) & (-log_p < _MAX_LINEAR_TAIL)
        start = np.nan_to_num(start, posinf=0.0, neginf=0.0)
        log_t = solve_increasing(excess_over_target, start, _MAX_ABS_LOG_T, QUANTILE_TOLERANCE)
        return np.minimum(psi.log_derivative(0, log_t), 0.0)

    @sampler
    def sample(self, n: int, dim: int, rng: np.random.Generator) -> Array:
        """Return (dim, n) draws U = ψ(R·S), by the method of McNeil and Nešlehová (2009).

        S is uniform on the unit simplex. The radius R is drawn by inverting its cdf, which follows from ψ.
        """
        check_max_dim(f"A draw from the generator of {self.name}", dim, _MAX_DERIVATIVES)
        psi = generator_of(self)
        exponentials = rng.standard_exponential((dim, n))
        logit_levels = special.logit(rng.random(n))

        tables_by_dim = self.__dict__.setdefault("_radius_tables", {})
        if psi.varies_by_row:
            log_radius = _search_log_radius(psi, dim, logit_levels)
        else:
            if dim not in tables_by_dim:
                tables_by_dim[dim] = _radius_table(psi, dim)
            table = tables_by_dim[dim]
            log_radius = np.interp(logit_levels, table.logit_cdf, table.log_radius)

        log_t = np.log(exponentials / exponentials.sum(axis=0)) + log_radius
        return np.exp(psi.log_derivative(0, log_t))


def generator_of(copula: Archimedean) -> Generator:
    """Return a copula's generator at the copula's parameters.

    The parameters become NumPy's floats, so that a generator's 1/θ at θ = 0 gives infinity rather than an exception.
    """
    return Generator(copula, {name: np.float64(getattr(copula, name)) for name in copula.parameters})


class _RadiusTable(NamedTuple):
    """The cdf of the radius R = Σ ψ⁻¹(Uⱼ) of an Archimedean copula, on a grid.

    Attributes:
        logit_cdf: The logit of P(R ≤ r) at each point. It never falls.
        log_radius: log r at each point.
    """

    logit_cdf: Array
    log_radius: Array


def _radius_logit_cdf(psi: Generator, dim: int, log_t: Array) -> Array:
    """Return the logit of P(R ≤ t), for the radius R = Σ ψ⁻¹(Uⱼ) of an Archimedean copula of `dim` responses.

    P(R > t) = Σ tᵏ·|ψ⁽ᵏ⁾(t)| / k!, over k from 0 to dim − 1. It is kept inside (0, 1), so that the logit is finite.
    """
    sf = sum(np.exp(k * log_t + psi.log_derivative(k, log_t)) / factorial(k) for k in range(dim))
    return -special.logit(np.clip(sf, 1e-300, 1 - 1e-15))


def _radius_table(psi: Generator, dim: int) -> _RadiusTable:
    """Return a table of the cdf of the radius R = Σ ψ⁻¹(Uⱼ), from which draws of R are interpolated.

    Its points are ψ⁻¹(u) for u evenly spaced in logits, which suits the scale of any generator ψ.
    """
    log_u = special.log_expit(np.linspace(30, -40, 20_001))
    log_t = psi.log_inverse(log_u)
    log_t = log_t[np.isfinite(log_t)]

    # Interpolation needs a cdf that never falls, even by rounding.
    logit_cdf = np.fmax.accumulate(_radius_logit_cdf(psi, dim, log_t))
    is_finite = np.isfinite(logit_cdf)
    return _RadiusTable(logit_cdf[is_finite], log_t[is_finite])


def _search_log_radius(psi: Generator, dim: int, logit_levels: Array) -> Array:
    """Return the log of each row's quantile of the radius R = Σ ψ⁻¹(Uⱼ), at the probabilities with these logits.

    This is for a generator ψ whose parameter differs by row, so that no one table serves.
    """

    def excess_over_level(log_t: Array, rows: Array) -> Array:
        return _radius_logit_cdf(psi.on_rows(rows), dim, log_t) - logit_levels[rows]

    # The start is the answer for one response, where P(R > t) = ψ(t).
    start = np.nan_to_num(psi.log_inverse(special.log_expit(-logit_levels)))
    return solve_increasing(excess_over_level, start, _MAX_ABS_LOG_T, _RADIUS_TOLERANCE)


def derivatives_alternate(copula_class: Any, values: Sequence[float], dim: int) -> bool:
    """Return whether a generator's first `dim` derivatives alternate in sign, as a copula of `dim` responses needs.

    The condition (−1)ᵏ·ψ⁽ᵏ⁾(t) ≥ 0 is tried at t = ψ⁻¹(u), for a grid of u that reaches far into both tails.

    Args:
        copula_class: A subclass of `Archimedean`.
        values: The value of each of its parameters.
        dim: The number of responses.
    """
    copula = copula_class(**dict(zip(copula_class.parameters, values, strict=True)))
    psi = generator_of(copula)
    generator = partial(psi.evaluate, copula.generator)
    with np.errstate(all="ignore"):
        t = psi.evaluate(copula.inverse, special.expit(np.linspace(-12, 14, 131)))
        t = t[np.isfinite(t) & (t > 0)]
        for order in range(1, dim + 1):
            coefficient, step = taylor_term(generator, t, order)
            # A Taylor series is exact to rounding at any step; a fitted polynomial has a floor of noise.
            is_taylor_series = step == t
            noise = _TAYLOR_NOISE * np.where(is_taylor_series, np.minimum(t, 1) ** order, 1e2) * generator(t)
            if ((-1) ** order * coefficient < -noise).any():
                return False
    return True


@cache
def _check_whole_ranges_are_valid(copula_class: Any, dim: int) -> None:
    """Refuse an Archimedean class unless it is a copula of `dim` responses on a grid over all its parameters.

    The region in which several parameters give a copula need not be a box. So their ranges cannot be narrowed one by
    one, and the whole of the declared ranges must be valid.
    """
    parameters = copula_class.parameters
    # The grid is on the scale where a range is the whole line. It is coarser where it would have too many points.
    free_values = np.array([-6, -2, 0.1, 1.5, 3] if len(parameters) < 4 else [-4, 0.1, 2])
    grids = [from_free(interval, free_values).tolist() for interval in parameters.values()]

    for values in product(*grids):
        if not derivatives_alternate(copula_class, values, dim):
            where = ", ".join(f"{name} = {x:.3g}" for name, x in zip(parameters, values, strict=True))
            raise MglmError(
                f"The generator of {copula_class.name} gives no copula in {dim} dimensions at {where}: its "
                "derivatives do not alternate in sign. Narrow its parameters, or give their ranges by dimension in "
                "parameter_ranges."
            )


@cache
def _valid_range(copula_class: Any, dim: int) -> Interval:
    """Return the range of θ in which an Archimedean class of one parameter is a copula of `dim` responses.

    A grid of values is tried over the declared range. The result is the longest run of valid values, whose ends are
    then found by bisection.

    The class is refused if no two neighbouring values are valid.
    """
    (declared,) = copula_class.parameters.values()
    # On the free scale, 7 is near a finite end. Without an end it would be a θ of about 1,000, so the grid stops at 4.
    last_free_value = 7 if np.isfinite(declared.high) else 4
    grid = from_free(declared, np.linspace(-7, last_free_value, _N_TRIAL_VALUES)).tolist()
    is_valid = [derivatives_alternate(copula_class, [theta], dim) for theta in grid]
    if all(is_valid):
        return declared

    # Each run of valid values is grid[start:stop].
    changes = np.flatnonzero(np.diff([False, *is_valid, False]))
    starts, stops = changes.reshape(-1, 2).T
    run_lengths = stops - starts
    if not run_lengths.size or run_lengths.max() < 2:
        raise MglmError(
            f"The generator of {copula_class.name} gives no copula in {dim} dimensions: its derivatives do not "
            "alternate in sign. Use it for fewer responses, or choose another copula."
        )
    start = starts[run_lengths.argmax()]
    stop = stops[run_lengths.argmax()]

    low = declared.low
    if start > 0:
        low = _last_valid_theta(copula_class, dim, valid=grid[start], invalid=grid[start - 1])
    high = declared.high
    if stop < len(grid):
        high = _last_valid_theta(copula_class, dim, valid=grid[stop - 1], invalid=grid[stop])
    return _subinterval(declared, low, high)


def _last_valid_theta(copula_class: Any, dim: int, *, valid: float, invalid: float) -> float:
    """Return the θ nearest to `invalid` at which an Archimedean class is still a copula of `dim` responses.

    It is found by bisection between a `valid` and an `invalid` value.
    """
    for _ in range(_N_BISECTIONS):
        middle = (valid + invalid) / 2
        if derivatives_alternate(copula_class, [middle], dim):
            valid = middle
        else:
            invalid = middle
    return valid


def _subinterval(whole: Interval, low: float, high: float) -> Interval:
    """Return the part of an interval from `low` to `high`. It includes each end, unless `whole` is open at that end."""
    includes_low = low != whole.low or whole.contains(low)
    includes_high = high != whole.high or whole.contains(high)
    if includes_low:
        return Interval(low, high, "both" if includes_high else "left")
    return Interval(low, high, "right" if includes_high else "neither")
