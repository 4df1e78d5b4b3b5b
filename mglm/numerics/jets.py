"""Exact high derivatives of a plain NumPy function, by passing it a truncated Taylor series."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin

from mglm.numerics import Array

Series = list[Any]


class Jet(NDArrayOperatorsMixin):
    """Taylor coefficients, each an array. NumPy's elementary functions act on it; any other raises TypeError."""

    def __init__(self, terms: Series) -> None:
        self.terms = terms

    def __array__(self, *args: Any, **kwargs: Any) -> Array:
        raise TypeError("a Taylor series is not an array")

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **kwargs: Any) -> Any:
        if method != "__call__" or kwargs or ufunc.__name__ not in _RULES:
            return NotImplemented
        return Jet(_RULES[ufunc.__name__](*(self._lift(x) for x in inputs)))

    def _lift(self, x: Any) -> Series:
        return x.terms if isinstance(x, Jet) else [x] + [0.0] * (len(self.terms) - 1)


def _is_zero(term: Any) -> bool:
    return isinstance(term, float) and term == 0.0


def _dot(pairs: Any) -> Any:
    """Σ weight · a · b, skipping the zeros that constants bring."""
    return sum((w * a * b for w, a, b in pairs if not (_is_zero(a) or _is_zero(b))), 0.0)


def _multiply(a: Series, b: Series) -> Series:
    return [_dot((1, a[j], b[k - j]) for j in range(k + 1)) for k in range(len(a))]


def _divide(a: Series, b: Series) -> Series:
    c: Series = []
    for k in range(len(a)):
        c.append((a[k] - _dot((1, b[j], c[k - j]) for j in range(1, k + 1))) / b[0])
    return c


def _exp(a: Series) -> Series:
    c = [np.exp(a[0])]
    for k in range(1, len(a)):
        c.append(_dot((j / k, a[j], c[k - j]) for j in range(1, k + 1)))
    return c


def _log(a: Series, base: Any, value: Any) -> Series:
    c = [value]
    for k in range(1, len(a)):
        c.append((a[k] - _dot((j / k, c[j], a[k - j]) for j in range(1, k))) / base)
    return c


def _raise(a: Series, p: Any) -> Series:
    c = [a[0] ** p]
    for k in range(1, len(a)):
        c.append(_dot(((p * j - (k - j)) / k, a[j] / a[0], c[k - j]) for j in range(1, k + 1) if not _is_zero(a[j])))
    return c


def _power(a: Series, b: Series) -> Series:
    if all(map(_is_zero, b[1:])):
        return [np.where(a[0] == 0, 0.0, term) for term in _raise(a, b[0])]
    return _exp(_multiply(b, _log(a, a[0], np.log(a[0]))))


def _choose(first: Any, a: Series, b: Series) -> Series:
    return [np.where(first, x, y) for x, y in zip(a, b, strict=True)]


_RULES: dict[str, Callable[..., Series]] = {
    "add": lambda a, b: [x + y for x, y in zip(a, b, strict=True)],
    "subtract": lambda a, b: [x - y for x, y in zip(a, b, strict=True)],
    "negative": lambda a: [-x for x in a],
    "positive": lambda a: a,
    "multiply": _multiply,
    "square": lambda a: _multiply(a, a),
    "divide": _divide,
    "reciprocal": lambda a: _raise(a, -1.0),
    "power": _power,
    "float_power": _power,
    "sqrt": lambda a: _raise(a, 0.5),
    "exp": _exp,
    "expm1": lambda a: [np.expm1(a[0]), *_exp(a)[1:]],
    "log": lambda a: _log(a, a[0], np.log(a[0])),
    "log1p": lambda a: _log(a, 1 + a[0], np.log1p(a[0])),
    "maximum": lambda a, b: _choose(a[0] >= b[0], a, b),
    "minimum": lambda a, b: _choose(a[0] <= b[0], a, b),
}


def taylor_term(function: Callable[[Any], Any], t: Array, order: int) -> tuple[Array, Array]:
    """(c, h) such that the function's derivative of this order at t > 0 is c · order! / h^order.

    The step h keeps c within floating-point range at both tiny and huge t.
    """
    step = np.maximum(t, 10.0 ** (-250 / max(order, 1)))
    try:
        return function(Jet([t, step, *[0.0] * (order - 1)][: order + 1])).terms[order] + np.zeros_like(t), step
    except (TypeError, AttributeError):
        return _fitted_term(function, t, order)


def _fitted_term(function: Callable[[Array], Array], t: Array, order: int) -> tuple[Array, Array]:
    """For functions that a series cannot pass through: differentiates a local Chebyshev interpolant."""
    nodes = np.polynomial.chebyshev.chebpts1(order + 13)
    weights = np.linalg.inv(np.vander(nodes, increasing=True))[order]
    step = t / 3
    # Where the function falls steeply, as an exponential tail does, a narrower window keeps the digits.
    fall = np.abs(np.log(function(t - step) / function(t)))
    step = step / np.clip(np.nan_to_num(fall, nan=1.0), 1.0, 1e3)
    return np.tensordot(weights, [function(t + step * node) for node in nodes], 1), step
