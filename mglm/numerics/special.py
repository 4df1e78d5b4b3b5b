"""Special functions, and sums and differences of exponentials, in forms that keep their digits."""

from collections.abc import Callable, Sequence
from functools import reduce, wraps
from typing import Any

import numpy as np
from scipy import special

from mglm.kernels import compiled
from mglm.numerics import Array

# About log ½. Above it eˣ is near 1, so 1 − eˣ starts to cancel and needs a formula of its own.
LOG_HALF = -0.7
# From here on, three terms of Stirling's series give log Γ to rounding.
_MIN_STIRLING_ARGUMENT = 50.0
# The asymptotic series of the digamma and trigamma functions are taken so many steps above their argument.
_N_RECURRENCE_STEPS = 6
# The coefficients of those series, from the Bernoulli numbers: B₂ₖ/2k and B₂ₖ, for k = 1, …, 5.
_DIGAMMA_SERIES = (1 / 12, -1 / 120, 1 / 252, -1 / 240, 1 / 132)
_TRIGAMMA_SERIES = (1 / 6, -1 / 30, 1 / 42, -1 / 30, 5 / 66)
# Below this, the closed forms of the derivatives of log(1 + x)/x cancel, and nine terms of its series are enough.
_MAX_SERIES_ARGUMENT = 0.01
# Log-factorials are looked up in a table only for counts below this, so that the table is quick to build.
_MAX_TABULATED_COUNT = 4096
# The smallest positive float, whose log is finite.
_SMALLEST_FLOAT = 5e-324
# Below this log of x, log(1 + x) equals x to the last digit. So do −log(1 − x) and 1 − e⁻ˣ.
LOG_TINY = -40


def compiled_elementwise(reference: Callable[..., Array]) -> Callable[..., Array]:
    """Return a version of an elementwise NumPy function that uses the C++ kernel of the same name where it can.

    This is a decorator like `compiled`, for arguments of any shape. A kernel takes flat arrays of floats, so only
    arrays that all have one shape go to it. Numbers, and arrays that must be broadcast, go to `reference`.
    """
    kernel = compiled(reference)

    @wraps(reference)
    def kernel_or_reference(x: Any, *others: Any) -> Array:
        """Return the kernel's result if all the arguments are arrays of one shape, and otherwise NumPy's."""
        shape = np.shape(x)
        if not shape or any(np.shape(other) != shape for other in others):
            return reference(x, *others)
        flat_arguments = [np.asarray(argument, float).ravel() for argument in (x, *others)]
        return kernel(*flat_arguments).reshape(shape)

    return kernel_or_reference


# The normal distribution


@compiled_elementwise
def normal_cdf(x: Array) -> Array:
    """Return Φ(x), the standard normal cdf."""
    return special.ndtr(x)


@compiled_elementwise
def normal_score(log_u: Array) -> Array:
    """Return the standard normal quantile Φ⁻¹(u), from log u, which keeps its digits near both 0 and 1."""
    return special.ndtri_exp(log_u)


# Arithmetic on logs


@compiled_elementwise
def log1mexp(x: Array) -> Array:
    """Return log(1 − eˣ) for x ≤ 0, by whichever of two forms does not cancel (Mächler, 2012)."""
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.where(x > LOG_HALF, np.log(-np.expm1(x)), np.log1p(-np.exp(x)))


def log_add_exp(a: Array, b: Array) -> Array:
    """Return log(eᵃ + eᵇ). It is several times quicker than `np.logaddexp`, which is not vectorised."""
    larger = np.maximum(a, b)
    with np.errstate(invalid="ignore"):
        # If both are the same infinity their difference is NaN, which fmin turns into zero.
        log_ratio = np.fmin(np.minimum(a, b) - larger, 0.0)
    return larger + np.log(1 + np.exp(log_ratio))


def log_diff_exp(a: Array, b: Array) -> Array:
    """Return log(eᵃ − eᵇ) for a ≥ b. It is −∞ if both are −∞, or if rounding has put b above a."""
    with np.errstate(invalid="ignore"):
        return a + log1mexp(np.fmin(b - a, 0.0))


def softplus(x: Array) -> Array:
    """Return log(1 + eˣ), in a form that does not overflow."""
    return np.maximum(x, 0.0) + np.log1p(np.exp(-np.abs(x)))


def log_sum_exp(log_terms: Array) -> Array:
    """Return log Σ exp(log_terms) over the first axis. The largest term is taken out, so that the sum is in range."""
    largest = log_terms.max(axis=0)
    largest = np.where(np.isfinite(largest), largest, 0.0)
    with np.errstate(divide="ignore"):
        return largest + np.log(np.exp(log_terms - largest).sum(axis=0))


def log_abs_expm1(x: Any) -> Array:
    """Return log |eˣ − 1|, in a form that neither overflows at a large x nor cancels near zero."""
    with np.errstate(divide="ignore"):
        return np.maximum(x, 0.0) + np.log(-np.expm1(-np.abs(x)))


def log_hazard(log_p: Array) -> Array:
    """Return log(−log(1 − p)), the log of the cumulative hazard of a probability p, from log p.

    For a tiny p that is log p itself, which holds even where p underflows.
    """
    with np.errstate(divide="ignore"):
        return np.where(log_p < LOG_TINY, log_p, np.log(-log1mexp(log_p)))


def log_probability_from_hazard(log_t: Array) -> Array:
    """Return log(1 − e⁻ᵗ), the log-probability of an event whose cumulative hazard is t, from log t.

    It is the inverse of `log_hazard`. For a tiny t it is log t itself, which holds even where t underflows.
    """
    return np.where(log_t < LOG_TINY, log_t, log1mexp(-np.exp(log_t)))


@compiled_elementwise
def xlogy(x: Array, y: Array) -> Array:
    """Return x · log y, with 0 · log 0 = 0. A y of zero counts as the smallest float, so the result is finite."""
    return x * np.log(np.maximum(y, _SMALLEST_FLOAT))


# Polynomials


def horner(coefficients: Sequence[Any], x: Any) -> Any:
    """Return the polynomial Σ cⱼxʲ by Horner's rule. The coefficients start from j = 0."""
    total = coefficients[-1]
    for coefficient in reversed(coefficients[:-1]):
        total = total * x + coefficient
    return total


def log_polynomial(coefficients: Sequence[Any], log_x: Array) -> Array:
    """Return log Σ cⱼxʲ from log x, so that no power of x overflows.

    The coefficients start from j = 0. Each is a number or an array, and none is negative.
    """
    log_terms = []
    for j, coefficient in enumerate(coefficients):
        if isinstance(coefficient, np.ndarray) or coefficient > 0:
            log_terms.append(np.log(coefficient) + j * log_x)
    return reduce(log_add_exp, log_terms)


def log1p_over_x_derivatives(x: Array) -> tuple[Array, Array]:
    """Return the first two derivatives of g(x) = log(1 + x) / x, for x ≥ 0.

    They are g′ = (1/(1 + x) − g) / x and g″ = −(1/(1 + x)² + 2g′) / x. Near zero those forms cancel, so the series
    g(x) = Σ (−x)ᵏ / (k + 1) is differentiated instead.
    """
    large_x = np.maximum(x, _MAX_SERIES_ARGUMENT)
    first = (1 / (1 + large_x) - np.log1p(large_x) / large_x) / large_x
    second = -(1 / (1 + large_x) ** 2 + 2 * first) / large_x

    small_x = np.minimum(x, _MAX_SERIES_ARGUMENT)
    k = np.arange(1, 10)
    first_coefficients = (-1.0) ** k * k / (k + 1)
    second_coefficients = first_coefficients[1:] * k[:-1]
    first_by_series = horner(list(first_coefficients), small_x)
    second_by_series = horner(list(second_coefficients), small_x)

    is_small = x < _MAX_SERIES_ARGUMENT
    return np.where(is_small, first_by_series, first), np.where(is_small, second_by_series, second)


# The gamma function


def stirling_gap(a: Array) -> Array:
    """Return a log a − a − log Γ(a): the log-density at 1 of a gamma variable with the shape a and a mean of 1.

    The three terms cancel for a large a. There it comes from Stirling's series:

        ½ log(a / 2π) − 1/(12a) + 1/(360a³) − 1/(1260a⁵).
    """
    a = np.asarray(a, dtype=float)
    is_small = a < _MIN_STIRLING_ARGUMENT
    small_a = np.minimum(a, _MIN_STIRLING_ARGUMENT)
    direct = small_a * np.log(small_a) - small_a - special.gammaln(small_a)
    if is_small.all():
        return np.asarray(direct)

    large_a = np.maximum(a, _MIN_STIRLING_ARGUMENT)
    correction = (1 / 12 - (1 / 360 - 1 / (1260 * large_a**2)) / large_a**2) / large_a
    return np.where(is_small, direct, 0.5 * np.log(large_a / (2 * np.pi)) - correction)


def stirling_gap_derivatives(a: Array) -> tuple[Array, Array]:
    """Return log a − ψ(a) and 1/a − ψ′(a), which are the first two derivatives of a log a − a − log Γ(a).

    The digamma ψ and the trigamma ψ′ come from their asymptotic series at a + 6, and are brought down to a by
    ψ(a) = ψ(a + 1) − 1/a and ψ′(a) = ψ′(a + 1) + 1/a². SciPy's trigamma is ten times slower.
    """
    n = _N_RECURRENCE_STEPS
    x = 1 / (a + float(n))
    x_squared = x * x

    # log a − ψ(a + n), and 1/a − ψ′(a + n).
    first = x / 2 + x_squared * horner(_DIGAMMA_SERIES, x_squared) - np.log1p(n / a)
    second = n * x / a - x_squared * (0.5 + x * horner(_TRIGAMMA_SERIES, x_squared))

    for k in range(n):
        reciprocal = 1 / (a + k)
        first = first + reciprocal
        second = second - reciprocal * reciprocal
    return first, second


def log_factorial(k: Array) -> Array:
    """Return log k! for whole numbers k. Where they are small and many, as claim counts are, a table is quicker."""
    k = np.asarray(k)
    min_k, max_k = min_and_max(k) if k.size else (0, 0)
    if min_k >= 0 and max_k < min(k.size, _MAX_TABULATED_COUNT):
        table = special.gammaln(np.arange(1.0, max_k + 2))
        return table.take(k.astype(np.intp))
    return special.gammaln(k + 1.0)


def log_binomial_coefficient(y: Array, trials: Any) -> Array:
    """Return the log of the binomial coefficient: the number of ways to have y successes in so many trials.

    If y exceeds the trials, the result is finite but has no meaning.
    """
    return log_factorial(trials) - log_factorial(y) - log_factorial(np.maximum(trials - y, 0))


# Sums, products and selections over rows


def weighted_sum(values: Array, weights: Array | None) -> float:
    """Return Σ weight · value over two vectors. Weights of None stand for ones."""
    if weights is None:
        return float(values.sum())
    # einsum, unlike a BLAS dot product, adds in one order whatever the number of threads.
    return float(np.einsum("i,i", values, weights))


@compiled
def sum_log(x: Array, weights: Array | None = None) -> float:
    """Return Σ weight · log x over a vector. Weights of None stand for ones."""
    return weighted_sum(np.log(x), weights)


@compiled
def extremes(x: Array) -> tuple[float, float]:
    """Return the minimum and the maximum of a vector of floats. Both are NaN if any value is."""
    return x.min(), x.max()


def min_and_max(x: Any) -> tuple[Any, Any]:
    """Return the minimum and the maximum of any numbers. A vector of floats goes to a kernel that reads it once."""
    x = np.asarray(x)
    if x.ndim == 1 and x.dtype == float:
        return extremes(x)
    return x.min(), x.max()


def product_or_none(*factors: Array | None) -> Array | None:
    """Return the elementwise product of some arrays, where None stands for ones. Return None if all are None."""
    result = None
    for factor in factors:
        if factor is not None:
            result = factor if result is None else result * factor
    return result


def select_rows(value: Any, rows: Any) -> Any:
    """Return some rows of a value that has an entry for each row. One number serves all rows, and stays as it is."""
    return value[rows] if np.ndim(value) else value
