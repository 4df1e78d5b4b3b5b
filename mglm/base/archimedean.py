"""Archimedean copulas: C(u) = ψ(Σ ψ⁻¹(uⱼ))."""

from abc import abstractmethod
from collections.abc import Mapping, Sequence
from functools import cache, partial
from itertools import product
from math import factorial, lgamma
from typing import Any

import numpy as np
from scipy import special

from mglm.base.bounds import Box
from mglm.base.boxes.from_generator import Generator, box_loglik
from mglm.base.conditioning import TOLERANCE
from mglm.base.copula import HOOKS, BoxCopula, Copula, check_dimensions, sampler
from mglm.base.interval import Interval, from_free
from mglm.base.overrides import give_way, replaced_names
from mglm.base.redefined import PARENTS_METHODS
from mglm.errors import MglmError
from mglm.numerics import Array
from mglm.numerics.jets import taylor_term
from mglm.numerics.quadrature import solve_increasing, tanh_sinh
from mglm.numerics.special import log_add

_IN_LOGS = ("log_inverse_generator", "log_generator_derivative")
# Each dimension takes another derivative of the generator, and the time for those grows with the cube of their number.
_MOST_DERIVATIVES = 100


class Archimedean(BoxCopula):
    """Write `generator` and `inverse` with NumPy's elementary functions, and set `theta_range`.

    For several parameters, set `parameters` instead, and take them by name in both methods.
    The density, boxes, sampling, τ and the fit follow, in every dimension in which the generator gives a copula.
    """

    theta_range: Interval

    def __init_subclass__(cls, **options: Any) -> None:
        if "theta_range" in vars(cls) or (hasattr(cls, "theta_range") and len(cls.parameters) < 2):
            cls.parameters = {"theta": cls.theta_range}
        # What a parent has worked out for its own generator does not hold for another.
        if replaced_names(cls, Archimedean) & {"generator", "inverse", *_IN_LOGS}:
            give_way(cls, Archimedean, [*_IN_LOGS, "parameter_ranges"], to=["generator", "inverse"])
            give_way(cls, Archimedean, [*HOOKS, "sample"], to=_IN_LOGS)
            setattr(cls, PARENTS_METHODS, None)
        super().__init_subclass__(**options)

    @abstractmethod
    def generator(self, t: Array, theta: Any) -> Array:
        """ψ(t), which falls from 1 at t = 0 towards 0."""

    @abstractmethod
    def inverse(self, u: Array, theta: Any) -> Array:
        """ψ⁻¹(u)."""

    def log_inverse_generator(self, log_u: Array, /, *args: Any, **parameters: Any) -> Array:
        """log ψ⁻¹(u). All work is in logs, because t spans hundreds of orders of magnitude."""
        return np.log(np.maximum(Generator(self, parameters).plain(self.inverse, np.exp(log_u)), 0.0))

    def log_generator_derivative(self, order: int, log_t: Array, /, *args: Any, **parameters: Any) -> Array:
        """log |ψ⁽ᵏ⁾(t)|, from k = 0. The default is automatic differentiation."""
        psi, t = partial(Generator(self, parameters).plain, self.generator), np.exp(log_t)
        if not order:
            return np.log(np.fmax(psi(t), 0.0))
        term, step = taylor_term(psi, t, order)
        return np.log(np.fmax((-1) ** order * term, 0.0)) + (lgamma(order + 1) - order * np.log(step))

    def parameter_ranges(self, dim: int) -> Mapping[str, Interval]:
        """Where the generator's first `dim` derivatives alternate in sign, which is what makes it a copula."""
        check_dimensions(f"The {self.name} copula", dim, _MOST_DERIVATIVES)
        plugin: Any = type(self)
        if len(self.parameters) == 1:
            return dict.fromkeys(self.parameters, _valid_range(plugin, dim))
        _check_ranges(plugin, dim)
        return self.parameters

    def box_log_likelihood(self, sides: Box) -> Array:
        return box_loglik(generator_of(self), sides)

    def pair(self, i: int, j: int, dim: int) -> Copula:
        return self

    def kendall_tau(self) -> float:
        """τ = 1 − 4∫ t·|ψ′(t)| du, with t = ψ⁻¹(u) (Genest and MacKay, 1986)."""
        psi, (u, weights) = generator_of(self), tanh_sinh(401)
        with np.errstate(all="ignore"):
            log_t = psi.log_inverse(np.log(u))
            return float(1 - 4 * weights @ np.nan_to_num(np.exp(log_t + psi.log_derivative(1, log_t)), posinf=0.0))

    def log_conditional_quantile(self, log_p: Array, log_given: Array, which: int) -> Array:
        """log ψ(t), for the t with ψ′(s + t)/ψ′(s) = p at s = ψ⁻¹(given). log(−log p) is nearly straight in log t."""
        psi = generator_of(self)
        log_s, wanted = psi.log_inverse(log_given), np.log(-log_p)
        first = psi.log_derivative(1, log_s)

        def gap(log_t: Array, rows: Array) -> Array:
            fall = first[rows] - psi.on_rows(rows).log_derivative(1, log_add(log_s[rows], log_t))
            return np.log(np.clip(fall, 1e-30, 1e30)) - wanted[rows]

        start = np.nan_to_num(wanted + first - psi.log_derivative(2, log_s), posinf=0.0, neginf=0.0)
        return np.minimum(psi.log_derivative(0, solve_increasing(gap, start, 1e6, TOLERANCE)), 0.0)

    @sampler
    def sample(self, n: int, dim: int, rng: np.random.Generator) -> Array:
        """ψ of a radius times a uniform point on the simplex (McNeil and Nešlehová, 2009)."""
        check_dimensions(f"A draw from the generator of {self.name}", dim, _MOST_DERIVATIVES)
        psi, shares = generator_of(self), rng.standard_exponential((dim, n))
        levels, tables = special.logit(rng.random(n)), self.__dict__.setdefault("_radii", {})
        if dim not in tables and not psi.varies:
            tables[dim] = _radius_table(psi, dim)
        log_radius = _searched_radius(psi, dim, levels) if psi.varies else np.interp(levels, *tables[dim])
        return np.exp(psi.log_derivative(0, np.log(shares / shares.sum(axis=0)) + log_radius))


def generator_of(copula: Archimedean) -> Generator:
    """With NumPy's numbers, so that a generator's 1/θ at θ = 0 gives infinity rather than an exception."""
    return Generator(copula, {name: np.float64(getattr(copula, name)) for name in copula.parameters})


def _radius_level(psi: Generator, dim: int, log_t: Array) -> Array:
    """The logit of the radius's cdf."""
    tail = sum(np.exp(k * log_t + psi.log_derivative(k, log_t)) / factorial(k) for k in range(dim))
    return -special.logit(np.clip(tail, 1e-300, 1 - 1e-15))


def _radius_table(psi: Generator, dim: int) -> tuple[Array, Array]:
    log_t = psi.log_inverse(special.log_expit(np.linspace(30, -40, 20_001)))
    log_t = log_t[np.isfinite(log_t)]
    level = np.fmax.accumulate(_radius_level(psi, dim, log_t))
    return level[np.isfinite(level)], log_t[np.isfinite(level)]


def _searched_radius(psi: Generator, dim: int, levels: Array) -> Array:
    """Each row has a law of its own, so no table serves."""

    def gap(log_t: Array, rows: Array) -> Array:
        return _radius_level(psi.on_rows(rows), dim, log_t) - levels[rows]

    return solve_increasing(gap, np.nan_to_num(psi.log_inverse(special.log_expit(-levels))), 1e6, 1e-6)


def alternates(plugin: Any, values: Sequence[float], dim: int) -> bool:
    """Whether the generator's first `dim` derivatives alternate in sign at these parameters."""
    psi = generator_of(plugin(**dict(zip(plugin.parameters, values, strict=True))))
    generator = partial(psi.plain, psi.copula.generator)
    with np.errstate(all="ignore"):
        t = psi.plain(psi.copula.inverse, special.expit(np.linspace(-12, 14, 131)))
        t = t[np.isfinite(t) & (t > 0)]
        for order in range(1, dim + 1):
            term, step = taylor_term(generator, t, order)
            # A Taylor series is exact to rounding at any step; a fitted polynomial has a floor of noise.
            noise = 1e-12 * np.where(step == t, np.minimum(t, 1) ** order, 1e2) * generator(t)
            if ((-1) ** order * term < -noise).any():
                return False
    return True


@cache
def _check_ranges(plugin: Any, dim: int) -> None:
    """The part in which several parameters give a copula need not be a box, so the whole of their ranges must."""
    levels = np.array([-6, -2, 0.1, 1.5, 3] if len(plugin.parameters) < 4 else [-4, 0.1, 2])
    for values in product(*(from_free(interval, levels).tolist() for interval in plugin.parameters.values())):
        if not alternates(plugin, values, dim):
            where = ", ".join(f"{name} = {x:.3g}" for name, x in zip(plugin.parameters, values, strict=True))
            raise MglmError(
                f"The generator of {plugin.name} gives no copula in {dim} dimensions at {where}: its derivatives do "
                "not alternate in sign. Narrow its parameters, or give their ranges by dimension in parameter_ranges."
            )


@cache
def _valid_range(plugin: Any, dim: int) -> Interval:
    """The longest stretch of the declared range in which the generator gives a copula of this dimension."""
    (whole,) = plugin.parameters.values()
    grid = from_free(whole, np.linspace(-7, 7, 42) if np.isfinite(whole.high) else np.linspace(-7, 4, 42)).tolist()
    valid = np.array([False, *(alternates(plugin, [theta], dim) for theta in grid), False])
    if valid[1:-1].all():
        return whole
    starts, stops = np.flatnonzero(np.diff(valid)).reshape(-1, 2).T
    if not starts.size or (stops - starts).max() < 2:
        raise MglmError(
            f"The generator of {plugin.name} gives no copula in {dim} dimensions: its derivatives do not alternate in "
            "sign. Use it for fewer responses, or choose another copula."
        )
    first, stop = max(zip(starts, stops, strict=True), key=lambda run: run[1] - run[0])

    def edge(good: float, bad: float) -> float:
        for _ in range(30):
            middle = (good + bad) / 2
            good, bad = (middle, bad) if alternates(plugin, [middle], dim) else (good, middle)
        return good

    low = whole.low if first == 0 else edge(grid[first], grid[first - 1])
    high = whole.high if stop == len(grid) else edge(grid[stop - 1], grid[stop])
    left, right = low != whole.low or whole.contains(low), high != whole.high or whole.contains(high)
    return Interval(low, high, "both" if left and right else "left" if left else "right" if right else "neither")
