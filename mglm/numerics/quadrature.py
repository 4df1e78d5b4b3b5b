"""Quadrature rules on the unit interval, and a root finder for increasing functions."""

from collections.abc import Callable
from functools import cache, partial
from typing import Any

import numpy as np
from scipy import special

from mglm.numerics import Array

# The stretch of the double exponential rule's axis whose nodes reach from 1e-17 to 1e13 (Takahasi and Mori, 1974).
_OUTWARD_AXIS = (-3.6, 30.0)
# The share of a tail's integral by which two rules may differ.
_TAIL_TOLERANCE = 1e-7


@cache
def gauss_legendre(count: int) -> tuple[Array, Array]:
    nodes, weights = np.polynomial.legendre.leggauss(count)
    return (nodes + 1) / 2, weights / 2


@cache
def tanh_sinh(count: int) -> tuple[Array, Array]:
    """Nodes that crowd towards both ends, for integrands that are singular or steep there."""
    x = np.linspace(-3.1, 3.1, count)
    nodes = special.expit(np.pi * np.sinh(x))
    weights = np.cosh(x) * nodes * nodes[::-1]
    return nodes, weights / weights.sum()


def panels(edges: list[float], count: int) -> tuple[Array, Array]:
    """A Gauss–Legendre rule between each pair of neighbouring edges."""
    nodes, weights = gauss_legendre(count)
    widths = np.diff(edges)[:, None]
    return (np.array(edges[:-1])[:, None] + widths * nodes).ravel(), (widths * weights).ravel()


@cache
def sobol(count: int, dim: int) -> Array:
    """Scrambled Sobol' points, (dim, count), always the same."""
    from scipy.stats import qmc

    return np.ascontiguousarray(qmc.Sobol(dim, rng=np.random.default_rng(dim)).random(count).T)


def solve_increasing(
    gap: Callable[[Array, Array], Array], start: Array, limit: float = 700.0, tolerance: float = 1e-12
) -> Array:
    """For each element, the x within ±limit where `gap(x, elements)` crosses zero.

    Steps out from the start until the root is bracketed, then narrows by the Illinois rule.
    """
    everything = np.arange(start.size)
    a = np.clip(start, -limit, limit).astype(float)
    with np.errstate(all="ignore"):
        fa = gap(a, everything)
        b, fb = a.copy(), fa.copy()
        todo, step = everything[fa != 0], 0.5
        while todo.size:
            a[todo], fa[todo] = b[todo], fb[todo]
            b[todo] = np.clip(b[todo] - step * np.sign(fb[todo]), -limit, limit)
            fb[todo] = gap(b[todo], todo)
            todo, step = todo[(fa[todo] * fb[todo] > 0) & (np.abs(b[todo]) < limit)], step * 2
        todo = everything[fa * fb < 0]
        for round_ in range(200):
            if not todo.size:
                break
            xa, xb, ya, yb = a[todo], b[todo], fa[todo], fb[todo]
            x = xb - yb * (xb - xa) / (yb - ya)
            halve = ~np.isfinite(ya * yb * x) | (round_ > 8 and round_ % 2 == 1)
            x = np.where(halve, (xa + xb) / 2, x)
            y = gap(x, todo)
            crossed = np.sign(y) != np.sign(yb)
            a[todo], fa[todo] = np.where(crossed, xb, xa), np.where(crossed, yb, ya / 2)
            b[todo], fb[todo] = x, y
            todo = todo[(np.abs(y) > tolerance) & (np.abs(x - a[todo]) > 1e-14 * np.maximum(1, np.abs(x)))]
    return b


def log_tail_integral(log_function: Callable[[Array], Array], start: Array) -> Array:
    """log ∫ f from each start to infinity, for a falling f. In logs, so that it holds where f underflows."""
    top, step = log_function(start), 1e-6 * np.maximum(1, np.abs(start))
    reach = np.clip(np.nan_to_num(step / (top - log_function(start + step)), nan=1.0), 1e-12, 1e8 * step)
    return top + np.log(outward_integral(lambda offset: np.exp(log_function(start + offset) - top), reach))


def _outward_nodes(x: Any) -> tuple[Any, Any]:
    """Return distances that crowd towards zero and spread out exponentially, and their derivatives by x."""
    offset = np.exp(x - np.exp(-x))
    return offset, offset * (1 + np.exp(-x))


def outward_integral(function: Callable[[Array], Array], reach: Array, shift: float = 0.0) -> Array:
    """∫ f from zero to infinity, for an f ≥ 0 that changes over distances of about `reach`, and in the end falls.

    `shift` moves the nodes by that share of the way to the next.
    """
    h = 0.2
    total = np.zeros(reach.size)
    for x in np.arange(*_OUTWARD_AXIS, h) + shift * h:
        offset, slope = _outward_nodes(x)
        term = np.nan_to_num(function(reach * offset), posinf=0.0) * slope
        total += term
        if x > 1 and (term <= 1e-14 * total).all():
            break
    return h * reach * total


def tail_integral(function: Callable[[Array, Array], Array], reach: Array) -> Array:
    """Return `outward_integral` of `function(x, elements)`, checked to about seven digits for each element.

    Doubling the nodes squares the error of a smooth function. One that jumps or bends sharply gets adaptive panels.
    """
    todo = np.arange(reach.size)
    total = outward_integral(partial(_on, function, todo), reach)
    for shifts in ([0.5], [0.25, 0.75]):
        on_todo = partial(_on, function, todo)
        between = np.mean([outward_integral(on_todo, reach[todo], shift) for shift in shifts], axis=0)
        total[todo] = (total[todo] + between) / 2
        todo = todo[np.abs(between - total[todo]) > _TAIL_TOLERANCE * total[todo]]
        if not todo.size:
            return total

    def on_the_rules_axis(x: Array, among_todo: Array) -> Array:
        elements = todo[among_todo]
        offsets, slopes = _outward_nodes(x)
        return np.nan_to_num(function(reach[elements] * offsets, elements), posinf=0.0) * slopes * reach[elements]

    first, last = (np.full(todo.size, end) for end in _OUTWARD_AXIS)
    total[todo] = adaptive_integral(on_the_rules_axis, first, last, _TAIL_TOLERANCE / 100 * total[todo], 8)
    return total


def adaptive_integral(
    function: Callable[[Array, Array], Array], low: Array, high: Array, tolerance: Any, count: int = 1
) -> Array:
    """Of `function(x, elements)`, which may jump or bend sharply, from `count` equal panels for each element.

    A panel is halved until its halves agree with it to within the element's `tolerance`. The rule includes the
    panel's ends, so a jump cannot hide beyond its last node.
    """
    nodes, weights = _clenshaw_curtis(12)
    owner, total = np.repeat(np.arange(low.size), count), np.zeros(low.size)
    width, tolerance = ((high - low) / count)[owner], np.broadcast_to(tolerance, low.shape)
    left = low[owner] + width * np.tile(np.arange(count), low.size)

    def rule(left: Array, width: Array, owner: Array) -> Array:
        return width * sum(w * function(left + width * x, owner) for x, w in zip(nodes, weights, strict=True))

    whole = rule(left, width, owner)
    for _ in range(50):
        # A function that is rough everywhere would otherwise double the panels each time.
        if not 0 < owner.size <= 64 * count * low.size:
            break
        left, width, owner = np.r_[left, left + width / 2], np.tile(width / 2, 2), np.tile(owner, 2)
        halves = rule(left, width, owner)
        rough = np.tile(np.abs(halves.reshape(2, -1).sum(axis=0) - whole), 2) > tolerance[owner]
        total += np.bincount(owner[~rough], halves[~rough], low.size)
        left, width, owner, whole = left[rough], width[rough], owner[rough], halves[rough]
    return total + np.bincount(owner, whole, low.size)


@cache
def _clenshaw_curtis(order: int) -> tuple[Array, Array]:
    x, even = -np.cos(np.pi * np.arange(order + 1) / order), np.arange(0, order + 1, 2)
    integrals = np.zeros(order + 1)
    integrals[even] = 1 / (1 - even**2)
    return (x + 1) / 2, np.linalg.solve(np.polynomial.chebyshev.chebvander(x, order).T, integrals)


def _on(function: Callable[[Array, Array], Array], elements: Array, x: Array) -> Array:
    return function(x, elements)
