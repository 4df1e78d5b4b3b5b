"""Quadrature rules on the unit interval, integrals of many functions at once, and a root finder for many at once."""

from collections.abc import Callable
from functools import cache
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from scipy import special

from mglm.numerics import Array

# A different function of x for each of many elements, such as rows. It takes a vector x and an equally long vector of
# the elements' indices, and returns each of those elements' function at its x.
FunctionByElement: TypeAlias = Callable[[Array, Array], Array]

# At this end of its axis, a node of the tanh-sinh rule is within 1e-15 of 0 or 1. Further nodes would round to 1.
_TANH_SINH_END = 3.1

# The search for a bracket starts with this step, and doubles it each time.
_FIRST_BRACKETING_STEP = 0.5
# Every second step of a slow search halves its bracket, so a bracket is down to rounding well within so many steps.
_MAX_ROOT_STEPS = 200
# A search that is still going after this step is slow, and from then on it bisects at every second step.
_LAST_STEP_WITHOUT_BISECTION = 8
# A bracket of this relative width is as narrow as rounding allows.
_MIN_BRACKET_WIDTH = 1e-14

# The ends of the double exponential rule's axis. Its nodes then reach from 1e-17 to 1e13 (Takahasi and Mori, 1974).
_OUTWARD_AXIS_START = -3.6
_OUTWARD_AXIS_END = 30.0
# The distance between that rule's nodes on its axis.
_OUTWARD_STEP = 0.2
# That rule stops at a term that is below this share of the sum so far, and so is nearly lost in rounding.
_NEGLIGIBLE_TERM = 1e-14
# The share of a tail's integral by which two rules may differ.
_TAIL_TOLERANCE = 1e-7

# The degree of the Clenshaw–Curtis rule on each panel of an adaptive integral.
_PANEL_DEGREE = 12
# After so many halvings, the width of a panel is near the rounding error of its position.
_MAX_HALVINGS = 50
# Halving stops once the panels have multiplied by this factor. A function that is rough everywhere would otherwise
# double them each time.
_MAX_PANEL_GROWTH = 64


@cache
def gauss_legendre(n_nodes: int) -> tuple[Array, Array]:
    """Return the nodes and weights of the Gauss–Legendre rule on [0, 1] that has `n_nodes` nodes."""
    nodes, weights = np.polynomial.legendre.leggauss(n_nodes)
    return (nodes + 1) / 2, weights / 2


@cache
def tanh_sinh(n_nodes: int) -> tuple[Array, Array]:
    """Return the nodes and weights of the tanh-sinh rule on [0, 1] that has `n_nodes` nodes.

    It is the trapezoid rule in x, for the node u = expit(π sinh x). The nodes crowd towards both ends, which suits
    an integrand that is singular or steep there.
    """
    x = np.linspace(-_TANH_SINH_END, _TANH_SINH_END, n_nodes)
    nodes = special.expit(np.pi * np.sinh(x))
    # du/dx is in proportion to cosh x · u · (1 − u). By symmetry, the reversed nodes are 1 − u with all its digits.
    weights = np.cosh(x) * nodes * nodes[::-1]
    return nodes, weights / weights.sum()


def composite_gauss_legendre(edges: list[float], nodes_per_panel: int) -> tuple[Array, Array]:
    """Return the nodes and weights of a rule that is Gauss–Legendre between each pair of neighbouring edges."""
    unit_nodes, unit_weights = gauss_legendre(nodes_per_panel)
    left_edges = np.array(edges[:-1])[:, None]
    widths = np.diff(edges)[:, None]
    nodes = left_edges + widths * unit_nodes
    weights = widths * unit_weights
    return nodes.ravel(), weights.ravel()


@cache
def _clenshaw_curtis(degree: int) -> tuple[Array, Array]:
    """Return the nodes and weights of the Clenshaw–Curtis rule on [0, 1], whose degree + 1 nodes include both ends.

    The weights are those that integrate the Chebyshev polynomials T₀, …, T_degree exactly.
    """
    x = -np.cos(np.pi * np.arange(degree + 1) / degree)

    # The mean of Tₖ over [−1, 1] is 1 / (1 − k²) for an even k, and zero for an odd k.
    even_k = np.arange(0, degree + 1, 2)
    means = np.zeros(degree + 1)
    means[even_k] = 1 / (1 - even_k**2)

    weights = np.linalg.solve(np.polynomial.chebyshev.chebvander(x, degree).T, means)
    return (x + 1) / 2, weights


@cache
def sobol(n_points: int, dim: int) -> Array:
    """Return `n_points` scrambled Sobol' points in the unit cube, as (dim, n_points). Every call gives the same."""
    # SciPy's statistics take long to import, and most fits do not need them.
    from scipy.stats import qmc

    points = qmc.Sobol(dim, rng=np.random.default_rng(dim)).random(n_points)
    return np.ascontiguousarray(points.T)


class _RootBrackets(NamedTuple):
    """Two points for each element, with its function at both. A root lies between them if the values differ in sign.

    Attributes:
        a, f_a: The older point, and the function there.
        b, f_b: The newest point, which is the estimate of the root, and the function there.
    """

    a: Array
    f_a: Array
    b: Array
    f_b: Array


def solve_increasing(
    function: FunctionByElement, start: Array, limit: float = 700.0, tolerance: float = 1e-12
) -> Array:
    """Return the root of each of many increasing functions.

    The search steps out from the start until the root is bracketed, and then narrows the bracket by the Illinois rule.

    Args:
        function: `function(x, elements)` returns the functions of the elements with these indices, each at its x.
        start: A first guess for each element.
        limit: The search stays within ±limit, and a root beyond that gives the limit. At the default, exp(x) is finite.
        tolerance: An element's search ends once its function is within this of zero.
    """
    start = np.clip(start, -limit, limit).astype(float)
    with np.errstate(all="ignore"):
        brackets = _bracket_roots(function, start, limit)
        return _narrow_to_roots(function, brackets, tolerance)


def _bracket_roots(function: FunctionByElement, start: Array, limit: float) -> _RootBrackets:
    """Return two points around the root of each element's increasing function, `function(x, elements)`.

    Each element steps from its start towards its root, with steps that double, until its function changes sign. One
    that hits its root exactly, or reaches ±limit first, stops there. `start` is overwritten.
    """
    elements = np.arange(start.size)
    a = start
    f_a = function(a, elements)
    b = a.copy()
    f_b = f_a.copy()

    active = elements[f_a != 0]
    step = _FIRST_BRACKETING_STEP
    while active.size:
        a[active] = b[active]
        f_a[active] = f_b[active]
        b[active] = np.clip(b[active] - step * np.sign(f_b[active]), -limit, limit)
        f_b[active] = function(b[active], active)

        has_same_sign = f_a[active] * f_b[active] > 0
        active = active[has_same_sign & (np.abs(b[active]) < limit)]
        step *= 2
    return _RootBrackets(a, f_a, b, f_b)


def _narrow_to_roots(function: FunctionByElement, brackets: _RootBrackets, tolerance: float) -> Array:
    """Return the root of each element's `function(x, elements)` within its bracket, which is narrowed in place.

    The Illinois rule is regula falsi with one change: each time that the older end is kept, its function value is
    halved, so that it cannot stay for ever. Bisection takes over where a value is not finite, and at every second step
    of a slow search. An element stops when its function is within `tolerance` of zero, or its bracket cannot shrink.
    An element whose two points bracket no root keeps its newest point.
    """
    a, f_a, b, f_b = brackets
    active = np.flatnonzero(f_a * f_b < 0)
    for step_number in range(_MAX_ROOT_STEPS):
        if not active.size:
            break
        older = a[active]
        f_older = f_a[active]
        newer = b[active]
        f_newer = f_b[active]

        x = (older + newer) / 2
        must_bisect = step_number > _LAST_STEP_WITHOUT_BISECTION and step_number % 2 == 1
        if not must_bisect:
            secant_root = newer - f_newer * (newer - older) / (f_newer - f_older)
            x = np.where(np.isfinite(f_older * f_newer * secant_root), secant_root, x)
        f_x = function(x, active)

        has_crossed = np.sign(f_x) != np.sign(f_newer)
        a[active] = np.where(has_crossed, newer, older)
        f_a[active] = np.where(has_crossed, f_newer, f_older / 2)
        b[active] = x
        f_b[active] = f_x

        can_shrink = np.abs(x - a[active]) > _MIN_BRACKET_WIDTH * np.maximum(1, np.abs(x))
        active = active[(np.abs(f_x) > tolerance) & can_shrink]
    return b


def log_tail_integral(log_function: Callable[[Array], Array], start: Array) -> Array:
    """Return log ∫ f(x) dx from each start to infinity, for a falling function f that is given by its log.

    It integrates f(x) / f(start), so the result holds even where f itself underflows.
    """
    log_at_start = log_function(start)

    # The decay length −1 / (log f)′ sets the scale of the nodes. It comes from a forward difference, and is kept
    # positive and finite where f is flat or noisy.
    step = 1e-6 * np.maximum(1, np.abs(start))
    log_fall = log_at_start - log_function(start + step)
    decay_length = np.clip(np.nan_to_num(step / log_fall, nan=1.0), 1e-12, 1e8 * step)

    def relative_function(distance: Array) -> Array:
        """Return f(start + distance) / f(start)."""
        return np.exp(log_function(start + distance) - log_at_start)

    return log_at_start + np.log(outward_integral(relative_function, decay_length))


def _double_exponential_map(t: Any) -> tuple[Any, Any]:
    """Return x = exp(t − e⁻ᵗ) and dx/dt: the substitution that takes the whole line of t onto x > 0.

    Evenly spaced values of t give values of x that crowd towards zero, and spread out exponentially towards infinity.
    """
    x = np.exp(t - np.exp(-t))
    return x, x * (1 + np.exp(-t))


def outward_integral(function: Callable[[Array], Array], scale: Array, shift: float = 0.0) -> Array:
    """Return ∫ f(x) dx from zero to infinity for each of many functions f ≥ 0 that fall in the end.

    It is a double exponential rule: the trapezoid rule in t, after the substitution x = scale · exp(t − e⁻ᵗ).

    Args:
        function: Takes an x for each element, and returns each element's f at its x. NaN and +∞ count as zero.
        scale: For each element, the rough distance over which its f changes.
        shift: Moves every node by this share of the way to the next, which gives a second rule to compare with.
    """
    total = np.zeros(scale.size)
    for t in np.arange(_OUTWARD_AXIS_START, _OUTWARD_AXIS_END, _OUTWARD_STEP) + shift * _OUTWARD_STEP:
        x, jacobian = _double_exponential_map(t)
        term = np.nan_to_num(function(scale * x), posinf=0.0) * jacobian
        total += term
        # Up to t = 1, x is below about twice the scale, and small terms may yet be followed by large ones.
        if t > 1 and (term <= _NEGLIGIBLE_TERM * total).all():
            break
    return _OUTWARD_STEP * scale * total


def tail_integral(function: FunctionByElement, scale: Array) -> Array:
    """Return ∫ f(x) dx from zero to infinity for each of many functions f ≥ 0, checked to about seven digits.

    A double exponential rule has its nodes doubled, at most twice, until the result settles. Each doubling squares the
    error of a smooth function. A function that jumps or bends sharply does not settle, and gets adaptive panels.

    Args:
        function: `function(x, elements)` returns the functions of the elements with these indices, each at its x.
        scale: For each element, the rough distance over which its function changes.
    """

    def shifted_rule(elements: Array, shift: float) -> Array:
        """Return these elements' integrals by the rule whose nodes are moved by this share of their spacing."""
        return outward_integral(lambda x: function(x, elements), scale[elements], shift)

    unsettled = np.arange(scale.size)
    integrals = shifted_rule(unsettled, shift=0.0)
    for shifts_of_new_nodes in ([0.5], [0.25, 0.75]):
        on_new_nodes = np.mean([shifted_rule(unsettled, shift) for shift in shifts_of_new_nodes], axis=0)
        integrals[unsettled] = (integrals[unsettled] + on_new_nodes) / 2
        change = np.abs(on_new_nodes - integrals[unsettled])
        unsettled = unsettled[change > _TAIL_TOLERANCE * integrals[unsettled]]
        if not unsettled.size:
            return integrals

    def integrand_in_t(t: Array, among_unsettled: Array) -> Array:
        """Return f(x) · dx/dt at x = scale · exp(t − e⁻ᵗ), for some of the elements that have not settled."""
        elements = unsettled[among_unsettled]
        x, jacobian = _double_exponential_map(t)
        return np.nan_to_num(function(scale[elements] * x, elements), posinf=0.0) * jacobian * scale[elements]

    integrals[unsettled] = adaptive_integral(
        integrand_in_t,
        low=np.full(unsettled.size, _OUTWARD_AXIS_START),
        high=np.full(unsettled.size, _OUTWARD_AXIS_END),
        # The errors of many panels add up, so each gets a small part of the tolerance.
        tolerance=_TAIL_TOLERANCE / 100 * integrals[unsettled],
        n_panels=8,
    )
    return integrals


def adaptive_integral(
    function: FunctionByElement, low: Array, high: Array, tolerance: Array | float, n_panels: int = 1
) -> Array:
    """Return ∫ f(x) dx from `low` to `high` for each of many functions f, which may jump or bend sharply.

    Each panel is halved until the sum over its halves agrees with its own integral. The rule on a panel is
    Clenshaw–Curtis, which includes both ends, so a jump cannot hide beyond the last node.

    Halving also stops at fixed limits on its depth and on the number of panels. The best estimate so far is then
    returned, without a warning.

    Args:
        function: `function(x, elements)` returns the functions of the elements with these indices, each at its x.
        low, high: The limits of each element's integral.
        tolerance: The absolute difference that is allowed on one panel, for all elements or for each.
        n_panels: The number of equal panels with which each element starts.
    """
    nodes, weights = _clenshaw_curtis(_PANEL_DEGREE)

    def integrate_panels(left: Array, width: Array, element: Array) -> Array:
        """Return the integral over each panel, from its left end, its width and the element that it belongs to."""
        terms = (weight * function(left + width * node, element) for node, weight in zip(nodes, weights, strict=True))
        return width * sum(terms)

    n_elements = low.size
    tolerances = np.broadcast_to(tolerance, low.shape)
    max_panels = _MAX_PANEL_GROWTH * n_panels * n_elements

    # These four arrays describe the panels that have not settled.
    element = np.repeat(np.arange(n_elements), n_panels)
    width = ((high - low) / n_panels)[element]
    left = low[element] + width * np.tile(np.arange(n_panels), n_elements)
    panel_integrals = integrate_panels(left, width, element)

    settled_total = np.zeros(n_elements)
    for _ in range(_MAX_HALVINGS):
        if not 0 < element.size <= max_panels:
            break
        # All the left halves come first, and then all the right halves.
        left = np.concatenate([left, left + width / 2])
        width = np.tile(width / 2, 2)
        element = np.tile(element, 2)
        half_integrals = integrate_panels(left, width, element)

        change = np.abs(half_integrals.reshape(2, -1).sum(axis=0) - panel_integrals)
        is_unsettled = np.tile(change, 2) > tolerances[element]
        settled_total += np.bincount(element[~is_unsettled], half_integrals[~is_unsettled], n_elements)

        left = left[is_unsettled]
        width = width[is_unsettled]
        element = element[is_unsettled]
        panel_integrals = half_integrals[is_unsettled]
    return settled_total + np.bincount(element, panel_integrals, n_elements)
