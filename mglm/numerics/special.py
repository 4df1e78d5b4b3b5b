"""Sums and differences of exponentials that keep their digits."""

from collections.abc import Callable, Sequence
from functools import reduce, wraps
from typing import Any

import numpy as np
from scipy import special

from mglm.kernels import compiled
from mglm.numerics import Array


def elementwise(reference: Callable[..., Array]) -> Callable[..., Array]:
    """As `compiled`, for arguments of any shape. Only arrays of one shape go to the kernel."""
    kernel = compiled(reference)

    @wraps(reference)
    def either(x: Any, *others: Any) -> Array:
        if np.ndim(x) and all(np.shape(other) == np.shape(x) for other in others):
            return kernel(*(np.asarray(own, float).ravel() for own in (x, *others))).reshape(np.shape(x))
        return reference(x, *others)

    return either


@elementwise
def log1mexp(x: Array) -> Array:
    """log(1 − eˣ) for x ≤ 0, by whichever form does not cancel (Mächler, 2012)."""
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.where(x > -0.7, np.log(-np.expm1(x)), np.log1p(-np.exp(x)))


@elementwise
def normal_cdf(x: Array) -> Array:
    return special.ndtr(x)


@elementwise
def normal_score(log_u: Array) -> Array:
    return special.ndtri_exp(log_u)


def log_add(a: Array, b: Array) -> Array:
    """log(eᵃ + eᵇ); several times quicker than `np.logaddexp`, which is not vectorised."""
    high = np.maximum(a, b)
    with np.errstate(invalid="ignore"):
        gap = np.fmin(np.minimum(a, b) - high, 0.0)
    return high + np.log(1 + np.exp(gap))


def log_subtract(a: Array, b: Array) -> Array:
    """log(eᵃ − eᵇ) for a ≥ b."""
    with np.errstate(invalid="ignore"):
        return a + log1mexp(np.fmin(b - a, 0.0))


def softplus(x: Array) -> Array:
    """log(1 + eˣ)."""
    return np.maximum(x, 0.0) + np.log1p(np.exp(-np.abs(x)))


def log_sum(terms: Array) -> Array:
    """log Σ exp over the first axis."""
    top = terms.max(axis=0)
    top = np.where(np.isfinite(top), top, 0.0)
    with np.errstate(divide="ignore"):
        return top + np.log(np.exp(terms - top).sum(axis=0))


def horner(coefficients: Sequence[Any], x: Any) -> Any:
    """Σ cⱼxʲ, from j = 0."""
    return reduce(lambda total, c: total * x + c, reversed(coefficients))


def stirling_gap(a: Array) -> Array:
    """a log a − a − log Γ(a), whose terms cancel for large a."""
    a = np.asarray(a, dtype=float)
    small = np.minimum(a, 50.0)
    direct = small * np.log(small) - small - special.gammaln(small)
    if (a < 50).all():
        return np.asarray(direct)
    large = np.maximum(a, 50.0)
    series = 0.5 * np.log(large / (2 * np.pi)) - (1 / 12 - (1 / 360 - 1 / (1260 * large**2)) / large**2) / large
    return np.where(a < 50, direct, series)


def stirling_gap_derivatives(a: Array) -> tuple[Array, Array]:
    """log a − ψ(a) and 1/a − ψ′(a), from Stirling's series at a + 6. SciPy's trigamma is ten times slower."""
    x = 1 / (a + 6.0)
    square = x * x
    first = x / 2 + square * horner([1 / 12, -1 / 120, 1 / 252, -1 / 240, 1 / 132], square) - np.log1p(6 / a)
    second = 6 * x / a - square * (0.5 + x * horner([1 / 6, -1 / 30, 1 / 42, -1 / 30, 5 / 66], square))
    for k in range(6):
        term = 1 / (a + k)
        first, second = first + term, second - term * term
    return first, second


def log_ratio_derivatives(x: Array) -> tuple[Array, Array]:
    """The first two derivatives of log(1 + x)/x, from its series where the closed form would cancel."""
    small, large, k = np.minimum(x, 0.01), np.maximum(x, 0.01), np.arange(1, 10)
    terms, first = (-1.0) ** k * k / (k + 1), (1 / (1 + large) - np.log1p(large) / large) / large
    second = -(1 / (1 + large) ** 2 + 2 * first) / large
    series = horner(list(terms), small), horner(list(terms[1:] * k[:-1]), small)
    return np.where(x < 0.01, series[0], first), np.where(x < 0.01, series[1], second)


def log_factorial(k: Array) -> Array:
    """log k!, by a look-up where the counts are small, as claim counts are."""
    k = np.asarray(k)
    low, top = least_and_greatest(k) if k.size else (0, 0)
    if low >= 0 and top < min(k.size, 4096):
        return special.gammaln(np.arange(1.0, top + 2)).take(k.astype(np.intp))
    return special.gammaln(k + 1.0)


def log_ways(y: Array, trials: Any) -> Array:
    """The log of the number of ways to have y successes."""
    return log_factorial(trials) - log_factorial(y) - log_factorial(np.maximum(trials - y, 0))


@elementwise
def xlogy(x: Array, y: Array) -> Array:
    """x log y, with 0 log 0 = 0."""
    return x * np.log(np.maximum(y, 5e-324))


def weighted_sum(values: Array, weights: Array | None) -> float:
    # einsum, unlike a BLAS dot product, adds in one order whatever the thread count.
    return float(values.sum() if weights is None else np.einsum("i,i", values, weights))


@compiled
def extremes(x: Array) -> tuple[float, float]:
    """The least and the greatest of some floats, which are NaN if any is."""
    return x.min(), x.max()


def least_and_greatest(x: Any) -> tuple[Any, Any]:
    x = np.asarray(x)
    return extremes(x) if x.ndim == 1 and x.dtype == float else (x.min(), x.max())


@compiled
def sum_log(x: Array, weights: Array | None = None) -> float:
    return weighted_sum(np.log(x), weights)


def product(*factors: Array | None) -> Array | None:
    """The product of those factors that are present; None stands for ones."""
    result = None
    for factor in factors:
        if factor is not None:
            result = factor if result is None else result * factor
    return result


def log_abs_expm1(x: Any) -> Array:
    """log |eˣ − 1|."""
    with np.errstate(divide="ignore"):
        return np.maximum(x, 0.0) + np.log(-np.expm1(-np.abs(x)))


def log_hazard(log_p: Array) -> Array:
    """log(−log(1 − p)), which is log p where p underflows."""
    with np.errstate(divide="ignore"):
        return np.where(log_p < -40, log_p, np.log(-log1mexp(log_p)))


def log_chance(log_t: Array) -> Array:
    """log(1 − e⁻ᵗ): the inverse of `log_hazard`."""
    return np.where(log_t < -40, log_t, log1mexp(-np.exp(log_t)))


def log_polynomial(coefficients: Sequence[Any], log_x: Array) -> Array:
    """log Σ cⱼxʲ for coefficients of zero or more, from j = 0."""
    terms = [np.log(c) + j * log_x for j, c in enumerate(coefficients) if isinstance(c, np.ndarray) or c > 0]
    return reduce(log_add, terms)


def of_rows(value: Any, rows: Any) -> Any:
    """Some rows of a value that is one number, or one for each row."""
    return value[rows] if np.ndim(value) else value
