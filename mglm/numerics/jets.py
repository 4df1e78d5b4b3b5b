"""Exact high derivatives of a plain NumPy function, by passing it a truncated Taylor series.

This is Taylor-mode automatic differentiation. A *series* is the list of coefficients a₀, a₁, …, aₙ of Σ aₖεᵏ. Each
elementary function has a recurrence that gives the series of its result from the series of its arguments.
"""

from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin

from mglm.numerics import Array

# Taylor coefficients from order 0 upwards. Each is a number or an array, and the float 0.0 marks a term that is absent.
Series = list[Any]

# The step to the power of the order is kept above 10 to this power, so that it does not underflow.
_MIN_LOG10_STEP_POWER = -250
# An interpolant has so many more nodes than the order of the derivative that is taken from it.
_N_EXTRA_NODES = 13
# The window of an interpolant is narrowed by at most this factor, since a narrow window magnifies rounding errors.
_MAX_NARROWING = 1e3


class Jet(NDArrayOperatorsMixin):
    """A truncated Taylor series that can stand in for an array in a NumPy formula.

    Arithmetic and NumPy's elementary functions return the series of their result. Any other function raises TypeError.

    Attributes:
        coefficients: The Taylor coefficients, from order 0 upwards.
    """

    def __init__(self, coefficients: Series) -> None:
        self.coefficients = coefficients

    def __array__(self, *args: Any, **kwargs: Any) -> Array:
        """Refuse to become an array, which would lose the derivatives without notice."""
        raise TypeError("a Taylor series is not an array")

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **kwargs: Any) -> Any:
        """Return the Taylor series of a NumPy function of `inputs`. NumPy calls this if any input is a `Jet`.

        For a function without a rule, or a call with options, return NotImplemented, on which NumPy raises TypeError.
        """
        if method != "__call__" or kwargs or ufunc.__name__ not in _RULES:
            return NotImplemented
        rule = _RULES[ufunc.__name__]
        arguments = [self._as_series(x) for x in inputs]
        return Jet(rule(*arguments))

    def _as_series(self, x: Any) -> Series:
        """Return the Taylor coefficients of a jet, or those of a constant x: (x, 0, …, 0), as many as this jet has."""
        if isinstance(x, Jet):
            return x.coefficients
        return [x] + [0.0] * (len(self.coefficients) - 1)


def _is_zero(coefficient: Any) -> bool:
    """Return whether a Taylor coefficient is the plain number zero, as the higher coefficients of a constant are."""
    return isinstance(coefficient, float) and coefficient == 0.0


def _sum_of_products(terms: Iterable[tuple[Any, Any, Any]]) -> Any:
    """Return Σ weight · a · b over triples (weight, a, b), without the terms in which a or b is a constant's zero."""
    total = 0.0
    for weight, a, b in terms:
        if not (_is_zero(a) or _is_zero(b)):
            total = total + weight * a * b
    return total


def _multiply(a: Series, b: Series) -> Series:
    """Return the Taylor coefficients of c = a · b, from those of a and b: cₖ = Σ aⱼbₖ₋ⱼ over j = 0, …, k."""
    c: Series = []
    for k in range(len(a)):
        c.append(_sum_of_products((1, a[j], b[k - j]) for j in range(k + 1)))
    return c


def _divide(a: Series, b: Series) -> Series:
    """Return the Taylor coefficients of c = a / b, by solving b · c = a for one coefficient after another.

    cₖ = (aₖ − Σ bⱼcₖ₋ⱼ) / b₀, where the sum is over j = 1, …, k.
    """
    c: Series = []
    for k in range(len(a)):
        lower_orders = _sum_of_products((1, b[j], c[k - j]) for j in range(1, k + 1))
        c.append((a[k] - lower_orders) / b[0])
    return c


def _exp(a: Series) -> Series:
    """Return the Taylor coefficients of c = exp a, from those of a.

    Since c′ = a′c, they follow cₖ = Σ (j/k) · aⱼcₖ₋ⱼ over j = 1, …, k.
    """
    c = [np.exp(a[0])]
    for k in range(1, len(a)):
        c.append(_sum_of_products((j / k, a[j], c[k - j]) for j in range(1, k + 1)))
    return c


def _shifted_log(a: Series, argument: Any, log_argument: Any) -> Series:
    """Return the Taylor coefficients of c = log(constant + a), from those of a. It serves both log and log1p.

    Since (constant + a) · c′ = a′, they follow cₖ = (aₖ − Σ (j/k) · cⱼaₖ₋ⱼ) / `argument`, over j = 1, …, k − 1.

    Args:
        a: The Taylor coefficients of a.
        argument: constant + a₀.
        log_argument: Its log, which is c₀. The caller gives it so that log1p can keep its digits.
    """
    c = [log_argument]
    for k in range(1, len(a)):
        lower_orders = _sum_of_products((j / k, c[j], a[k - j]) for j in range(1, k))
        c.append((a[k] - lower_orders) / argument)
    return c


def _log(a: Series) -> Series:
    """Return the Taylor coefficients of log a, from those of a."""
    return _shifted_log(a, argument=a[0], log_argument=np.log(a[0]))


def _constant_power(a: Series, p: Any) -> Series:
    """Return the Taylor coefficients of c = aᵖ for a constant exponent p, from those of a.

    Since a · c′ = p · a′c, they follow cₖ = Σ (pj − (k − j)) / k · (aⱼ/a₀) · cₖ₋ⱼ over j = 1, …, k.
    """
    c = [a[0] ** p]
    for k in range(1, len(a)):
        orders = [j for j in range(1, k + 1) if not _is_zero(a[j])]
        c.append(_sum_of_products(((p * j - (k - j)) / k, a[j] / a[0], c[k - j]) for j in orders))
    return c


def _power(a: Series, b: Series) -> Series:
    """Return the Taylor coefficients of a to the power b, from those of a and b. In general it is exp(b · log a)."""
    has_constant_exponent = all(_is_zero(coefficient) for coefficient in b[1:])
    if has_constant_exponent:
        # The recurrence divides by a₀. Where that is zero, as after an underflow, the power is taken to be zero.
        return [np.where(a[0] == 0, 0.0, coefficient) for coefficient in _constant_power(a, b[0])]
    return _exp(_multiply(b, _log(a)))


def _where(condition: Any, a: Series, b: Series) -> Series:
    """Return the Taylor coefficients of a for the elements where the condition holds, and those of b elsewhere."""
    return [np.where(condition, a_k, b_k) for a_k, b_k in zip(a, b, strict=True)]


# For each NumPy function that a jet can pass through, the series of its result from those of its arguments.
_RULES: dict[str, Callable[..., Series]] = {
    "add": lambda a, b: [a_k + b_k for a_k, b_k in zip(a, b, strict=True)],
    "subtract": lambda a, b: [a_k - b_k for a_k, b_k in zip(a, b, strict=True)],
    "negative": lambda a: [-a_k for a_k in a],
    "positive": lambda a: a,
    "multiply": _multiply,
    "square": lambda a: _multiply(a, a),
    "divide": _divide,
    "reciprocal": lambda a: _constant_power(a, -1.0),
    "power": _power,
    "float_power": _power,
    "sqrt": lambda a: _constant_power(a, 0.5),
    "exp": _exp,
    "expm1": lambda a: [np.expm1(a[0]), *_exp(a)[1:]],
    "log": _log,
    "log1p": lambda a: _shifted_log(a, argument=1 + a[0], log_argument=np.log1p(a[0])),
    "maximum": lambda a, b: _where(a[0] >= b[0], a, b),
    "minimum": lambda a, b: _where(a[0] <= b[0], a, b),
}


def taylor_term(function: Callable[[Any], Any], t: Array, order: int) -> tuple[Array, Array]:
    """Return the term c of this order in the Taylor series of f(t + h) about each t > 0, and the step h.

    The derivative of that order is then c · order! / h^order. It is returned in this form because it may overflow at a
    tiny t, or underflow at a huge t, while c stays in range: the step h is about as large as t.

    The term is exact if the function uses only NumPy's elementary functions. Otherwise it comes from an interpolant.
    """
    step = np.maximum(t, 10.0 ** (_MIN_LOG10_STEP_POWER / max(order, 1)))
    # The series of the argument t + hε, up to the order that is wanted.
    argument = [t, step] + [0.0] * (order - 1)
    try:
        result = function(Jet(argument[: order + 1]))
        # A term that does not depend on t is a plain number, which the zeros broadcast.
        return result.coefficients[order] + np.zeros_like(t), step
    except (TypeError, AttributeError):
        return _interpolated_taylor_term(function, t, order)


def _interpolated_taylor_term(function: Callable[[Array], Array], t: Array, order: int) -> tuple[Array, Array]:
    """Return an estimate of the term of this order in the Taylor series of f(t + h) about each t > 0, and the step h.

    It serves a function that a `Jet` cannot pass through. A polynomial in x is put through f(t + hx) at Chebyshev nodes
    between −1 and 1, and the term is that polynomial's coefficient of x^order.
    """
    nodes = np.polynomial.chebyshev.chebpts1(order + _N_EXTRA_NODES)
    # This row of the inverse Vandermonde matrix turns the values at the nodes into the coefficient.
    weights = np.linalg.inv(np.vander(nodes, increasing=True))[order]

    # The window stays well clear of zero, where the function may be singular. Where the function falls steeply, as an
    # exponential tail does, a narrower window keeps the digits.
    step = t / 3
    log_change = np.abs(np.log(function(t - step) / function(t)))
    step = step / np.clip(np.nan_to_num(log_change, nan=1.0), 1.0, _MAX_NARROWING)

    values = [function(t + step * node) for node in nodes]
    return np.tensordot(weights, values, axes=1), step
