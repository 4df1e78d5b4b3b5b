"""An Archimedean copula's likelihood on boxes, exact in any dimension.

Let t add up ψ⁻¹ of a box's upper bounds, and let δⱼ = ψ⁻¹(lower) − ψ⁻¹(upper) be side j's width in t. With k sides
that are points, the likelihood rests on the *corner sum*

    Σ (−1)^|S| · |ψ⁽ᵏ⁾(t + Σ δⱼ over j in S)|, over all subsets S of the bounded sides.

A *bounded* side is an interval that starts above zero. An interval that starts at zero adds no corner.
"""

from collections.abc import Callable, Mapping
from functools import reduce
from typing import Any, NamedTuple

import numpy as np

from mglm.base.bounds import Box, all_points, group_by_pattern
from mglm.base.boxes.from_cdf import check_corners
from mglm.base.boxes.from_frailty import FrailtyCoverage, over_frailty
from mglm.base.generic import parameters_on_rows
from mglm.numerics import Array
from mglm.numerics.special import log_add_exp, log_diff_exp, log_sum_exp

# A side is narrow if the log of the generator's highest derivatives changes by less than this across it.
_MAX_CHANGE_ACROSS_NARROW_SIDE = 0.3
# The corners of so many sides are quick to add up, and seldom cancel.
_FEW_SIDES = 4
# Beyond so many sides, which have 256 corners, the direct sum is not tried first.
_MAX_SIDES_FOR_DIRECT_SUM = 8
# A direct sum is kept if it is at least this share of its first term. It has then lost at most seven digits.
_MIN_SHARE_OF_DIRECT_SUM = 1e-7
# A sum below this share of its first term is mostly rounding.
_NOISE_SHARE = 1e-11
# More rows than a few, each with so many wide sides, are refused if their corners cancel to noise; or if the parameter
# differs by row, which takes many more passes.
_MANY_SIDES = 12
_FEW_ROWS = 10
# A rule for the frailty grows with the logs of t that it must reach.
_MAX_ABS_LOG_T_FOR_FRAILTY = 600
# This stands for log t where every upper bound is 1, so that t is 0. It keeps the generator's formulas finite.
_MIN_LOG_T = -1e6
# At most so many corners, over all rows, are held at once.
_CORNERS_AT_ONCE = 2**19
# The nodes of the Gauss rule over the narrow sides.
_N_GAUSS_NODES = 5


class Generator(NamedTuple):
    """An Archimedean copula's generator ψ, at given values of its parameters.

    Attributes:
        copula: The `Archimedean` copula, which has the formulas.
        values: Each parameter's value: one number, or one for each row. Rows are the last axis of every array.
    """

    copula: Any
    values: Mapping[str, Any]

    @property
    def varies_by_row(self) -> bool:
        """Return whether any parameter has a value for each row."""
        return any(isinstance(value, np.ndarray) for value in self.values.values())

    def on_rows(self, rows: Any) -> "Generator":
        """Return the generator for some of the rows, which is the same one unless a parameter differs by row."""
        if not self.varies_by_row:
            return self
        return Generator(self.copula.on_rows(rows), parameters_on_rows(self.values, rows))

    def log_inverse(self, log_u: Array) -> Array:
        """Return log ψ⁻¹(u), for the generator ψ."""
        return self.copula.log_inverse_generator(log_u, **self.values)

    def log_derivative(self, order: int, log_t: Array) -> Array:
        """Return log |ψ⁽ᵏ⁾(t)|, for the generator's derivative of order k. Order 0 gives log ψ(t)."""
        return self.copula.log_generator_derivative(order, log_t, **self.values)

    def evaluate(self, function: Callable[..., Any], x: Any) -> Any:
        """Return the copula's method `generator` or `inverse`, given as `function`, at x and the parameters' values.

        A class with a `theta_range` may give its θ any name in those methods, so it gets the value by position.
        """
        if hasattr(type(self.copula), "theta_range"):
            return function(x, *self.values.values())
        return function(x, **self.values)


class _SideGroup(NamedTuple):
    """Rows whose boxes have the same number of points, and the same number of bounded sides.

    Attributes:
        rows: The positions of the rows.
        point_indices: Where each row's points are in a flattened (sides, all rows) array. The shape is (points, rows).
        bounded_indices: The same for the bounded sides, which are the intervals that start above zero.
        lower: The logs of the lower bounds of the bounded sides, in the shape of `bounded_indices`.
    """

    rows: Array
    point_indices: Array
    bounded_indices: Array
    lower: Array


class _GroupedBoxes(NamedTuple):
    """All that an Archimedean likelihood needs of a block's boxes. It does not depend on the copula's parameters.

    Attributes:
        upper: The logs of the upper bounds, (sides, rows).
        log_volume: The log of the product of each row's widths, leaving out the sides that are points.
        groups: The rows, grouped by their numbers of points and of bounded sides.
    """

    upper: Array
    log_volume: Array
    groups: list[_SideGroup]


def _group_boxes(sides: Box) -> _GroupedBoxes:
    """Return the boxes, with their rows grouped by the number of points and of intervals that start above zero.

    An Archimedean copula is symmetric in its arguments. So the rows of a group share one formula, whichever of their
    responses are the points.

    `sides` has each response's bounds, F(y−) and F(y). They are equal at a point, as for a continuous response.
    """
    lower = np.array([side.lower for side in sides])
    upper = np.array([side.upper for side in sides])
    is_point = lower == upper
    is_bounded = ~is_point & (lower > -np.inf)

    groups = []
    counts = np.array([is_point.sum(axis=0), is_bounded.sum(axis=0)], dtype=np.int16)
    for (n_points, n_bounded), rows in group_by_pattern(counts):
        point_indices = _flat_indices(is_point, rows, n_points)
        bounded_indices = _flat_indices(is_bounded, rows, n_bounded)
        groups.append(_SideGroup(rows, point_indices, bounded_indices, lower.take(bounded_indices)))

    log_volume = np.asarray(sum(side.log_width for side in sides))
    return _GroupedBoxes(upper, log_volume, groups)


def _flat_indices(is_chosen: Array, rows: Array, n_chosen: int) -> Array:
    """Return where the true entries of some rows are, once the (sides, all rows) mask `is_chosen` is flattened.

    Each of the `rows` has `n_chosen` true entries, and the result has the shape (n_chosen, rows).
    """
    chosen_sides = np.argsort(~is_chosen[:, rows], axis=0, kind="stable")[:n_chosen]
    return chosen_sides * is_chosen.shape[1] + rows


def box_loglik(psi: Generator, sides: Box) -> Array:
    """Return the log of each row's probability on its box over the box's widths, for the Archimedean generator ψ.

    Along a side that is a point, the ratio becomes a derivative. So a box of points gives the log-density.

    A row's box has a side for each response: the interval from F(y−) to F(y), which is a point if y is continuous.
    """
    if all_points(sides):
        return _log_density(psi, sides)
    return _loglik_with_intervals(psi, sides)


def _log_density(psi: Generator, sides: Box) -> Array:
    """Return the log of the Archimedean density |ψ⁽ᵈ⁾(Σ tⱼ)| / Π |ψ′(tⱼ)|, with tⱼ = ψ⁻¹(uⱼ), at d sides of points."""
    log_t_by_side = [psi.log_inverse(side.upper) for side in sides]
    log_numerator = psi.log_derivative(len(sides), reduce(log_add_exp, log_t_by_side))
    log_denominator = sum(psi.log_derivative(1, log_t) for log_t in log_t_by_side)
    return log_numerator - log_denominator


def _loglik_with_intervals(psi: Generator, sides: Box) -> Array:
    """Return each row's Archimedean log-likelihood on a box of any mix of points and intervals, working in logs.

    Let tⱼ = ψ⁻¹(upper bound of side j), and let k sides be points. The likelihood is the alternating sum of |ψ⁽ᵏ⁾|
    over the box's corners, divided by |ψ′(tⱼ)| for each point and by the width of each interval.

    `sides` has each response's bounds, F(y−) and F(y). They are equal at a point, as for a continuous response.
    """
    boxes: _GroupedBoxes = sides[0].remember(("archimedean", *sides[1:]), lambda: _group_boxes(sides))
    log_t_by_side = psi.log_inverse(boxes.upper)
    log_t = np.maximum(log_sum_exp(log_t_by_side), _MIN_LOG_T)

    log_probability = np.empty(log_t.size)
    for group in boxes.groups:
        group_psi = psi.on_rows(group.rows)
        n_points = len(group.point_indices)

        if len(group.bounded_indices):
            log_widths = log_diff_exp(group_psi.log_inverse(group.lower), log_t_by_side.take(group.bounded_indices))
            log_corner_sum = _log_corner_sum(group_psi, n_points, log_t[group.rows], log_widths)
        else:
            log_corner_sum = group_psi.log_derivative(n_points, log_t[group.rows])

        log_probability[group.rows] = log_corner_sum
        if n_points:
            # By the chain rule, the derivative along a point brings the factor 1/|ψ′(tⱼ)|.
            log_t_of_points = log_t_by_side.take(group.point_indices)
            log_probability[group.rows] -= group_psi.log_derivative(1, log_t_of_points).sum(axis=0)
    return log_probability - boxes.log_volume


def _log_corner_sum(psi: Generator, order: int, log_t: Array, log_widths: Array) -> Array:
    """Return the log of each row's Σ (−1)^|S| · |ψ⁽ᵏ⁾(t + Σ δⱼ over j in S)|, over all subsets S of a box's sides.

    Three methods are tried in turn. Each gives NaN for the rows that it cannot do well, and the next takes those rows.

    Args:
        psi: The Archimedean generator ψ on these rows.
        order: k, the number of further sides that are points.
        log_t: The log of each row's t = Σ ψ⁻¹(upper bound).
        log_widths: log δⱼ, (sides, rows), where δⱼ = ψ⁻¹(lower bound) − ψ⁻¹(upper bound).
    """
    log_sums = np.full(log_t.size, np.nan)
    for method in (_sum_by_frailty, _sum_directly_if_accurate, _sum_with_narrow_sides_integrated):
        rows = np.flatnonzero(np.isnan(log_sums))
        if rows.size:
            log_sums[rows] = method(psi.on_rows(rows), order, log_t[rows], log_widths[:, rows])
    return log_sums


def _sum_by_frailty(psi: Generator, order: int, log_t: Array, log_widths: Array) -> Array:
    """Return the log of the alternating sum of |ψ⁽ᵒʳᵈᵉʳ⁾| over each box's corners, as an integral over the frailty.

    A box starts at t and has the widths δⱼ, (sides, rows), on the scale of ψ⁻¹. All rows are NaN if the copula has no
    rule for its frailty, if the sides are few, or if a parameter differs by row. So is a row whose t is too extreme.
    """
    log_sums = np.full(log_t.size, np.nan)
    n_sides = len(log_widths)
    # An inherited rule is not used, since a subclass may have another generator.
    make_rule = vars(type(psi.copula)).get("frailty_rule")
    if make_rule is None or n_sides <= _FEW_SIDES or psi.varies_by_row:
        return log_sums

    log_t_at_last_corner = log_add_exp(log_t, log_sum_exp(log_widths))
    rows = np.flatnonzero((log_t > -_MAX_ABS_LOG_T_FOR_FRAILTY) & (log_t_at_last_corner < _MAX_ABS_LOG_T_FOR_FRAILTY))
    if not rows.size:
        return log_sums

    # The limits are rounded outwards to even numbers, so that nearby bounds get the same rule.
    coverage = FrailtyCoverage(
        n_sides=order + n_sides,
        min_log_t=2 * np.floor(log_t[rows].min() / 2),
        max_log_t=2 * np.ceil(log_t_at_last_corner[rows].max() / 2),
    )
    log_nodes, log_weights = make_rule(psi.copula, coverage)
    log_sums[rows] = over_frailty(log_t[rows], log_widths[:, rows], order, log_nodes, log_weights)
    return log_sums


def _sum_directly_if_accurate(psi: Generator, order: int, log_t: Array, log_widths: Array) -> Array:
    """Return the log of the alternating sum of |ψ⁽ᵒʳᵈᵉʳ⁾| over each box's corners, added up term by term.

    A box starts at t and has the widths δⱼ, (sides, rows), on the scale of ψ⁻¹. The result is NaN where the terms
    cancel, and on all rows if the corners are too many.
    """
    if len(log_widths) > _MAX_SIDES_FOR_DIRECT_SUM:
        return np.full(log_t.size, np.nan)
    return _sum_directly(psi, order, log_t, log_widths, min_share=_MIN_SHARE_OF_DIRECT_SUM)


def _sum_directly(psi: Generator, order: int, log_t: Array, log_widths: Array, min_share: float | None = None) -> Array:
    """Return the log of each row's Σ (−1)^|S| · |ψ⁽ᵏ⁾(t + Σ δⱼ over j in S)|, term by term over all subsets S.

    Args:
        psi: The Archimedean generator ψ on these rows.
        order: k, the order of the derivative.
        log_t: log t for each row.
        log_widths: log δⱼ, (sides, rows).
        min_share: A sum that has cancelled to less than about this share of its first term gives NaN. With None,
            every sum is kept, and one that is not positive is raised to a tiny share.
    """
    n_sides = len(log_widths)
    n_rows = log_t.size
    if n_sides == 0:
        return psi.log_derivative(order, log_t)

    if n_rows * 2**n_sides > _CORNERS_AT_ONCE and n_rows > 1:
        halves = (slice(n_rows // 2), slice(n_rows // 2, None))
        return np.concatenate(
            [_sum_directly(psi.on_rows(half), order, log_t[half], log_widths[:, half], min_share) for half in halves]
        )

    # Each side doubles the corners: those without its width, and those with it, which have the opposite sign.
    log_corners = log_t[None]
    signs = np.ones(1)
    for log_width in log_widths:
        log_corners = np.concatenate([log_corners, log_add_exp(log_corners, log_width)])
        signs = np.concatenate([signs, -signs])

    log_terms = psi.log_derivative(order, log_corners)
    log_first_term = log_terms[0]
    # The signs add up to zero, so taking 1 from every ratio to the first term changes nothing but the rounding.
    share_of_first_term = np.einsum("i,ij->j", signs[1:], np.expm1(log_terms[1:] - log_first_term))
    if min_share is None:
        return log_first_term + np.log(np.fmax(share_of_first_term, 1e-300))

    # The rounding error of a log grows with its size.
    is_accurate = share_of_first_term > min_share * (1 + np.abs(log_first_term))
    return np.where(is_accurate, log_first_term + np.log(share_of_first_term), np.nan)


def _sum_with_narrow_sides_integrated(psi: Generator, order: int, log_t: Array, log_widths: Array) -> Array:
    """Return the log of the alternating sum of |ψ⁽ᵒʳᵈᵉʳ⁾| over each box's corners, where a direct sum would cancel.

    A box starts at t and has the widths δⱼ, (sides, rows), on the scale of ψ⁻¹. The difference across a narrow side is
    what cancels. It equals δⱼ times the mean of the next derivative along that side, which a Gauss rule gives. Only
    the wide sides still have corners.
    """
    log_widths = np.sort(log_widths, axis=0)
    n_narrow_by_row = _count_narrow_sides(psi, order, log_t, log_widths)
    _check_wide_sides(psi, order, log_t, log_widths, n_wide=len(log_widths) - n_narrow_by_row)

    log_sums = np.empty(log_t.size)
    for n_narrow in np.unique(n_narrow_by_row).tolist():
        rows = np.flatnonzero(n_narrow_by_row == n_narrow)
        group_psi = psi.on_rows(rows)
        log_narrow = log_widths[:n_narrow, rows]
        log_wide = log_widths[n_narrow:, rows]
        if n_narrow == 0:
            log_sums[rows] = _sum_directly(group_psi, order, log_t[rows], log_wide)
            continue

        # The integrand sees only the sum of the positions along the narrow sides. Its rule is made in units of the
        # widest of those sides, since the widths themselves may underflow.
        log_unit = log_narrow[-1]
        nodes, weights = _gauss_rule_for_sum_of_uniforms(np.exp(log_narrow - log_unit))
        log_t_at_nodes = log_add_exp(log_t[rows], log_unit + np.log(nodes))
        log_integrand = np.array(
            [_sum_directly(group_psi, order + n_narrow, log_t_at_node, log_wide) for log_t_at_node in log_t_at_nodes]
        )
        log_sums[rows] = log_sum_exp(log_integrand + np.log(weights)) + log_narrow.sum(axis=0)
    return log_sums


def _count_narrow_sides(psi: Generator, order: int, log_t: Array, log_widths: Array) -> Array:
    """Return how many of each row's sides are so narrow that the generator's derivatives hardly change across them.

    A box starts at t. `log_widths` has the logs of its widths on the scale of ψ⁻¹, (sides, rows), from the narrowest.
    The derivatives that are tried are the two highest that may be needed: up to `order` plus the number of sides.

    A side is narrow if the logs of both change by less than `_MAX_CHANGE_ACROSS_NARROW_SIDE`. The caller integrates
    along such a side, since a difference across it would cancel.
    """

    def change_across_sides(k: int) -> Array:
        return np.abs(psi.log_derivative(k, log_add_exp(log_t, log_widths)) - psi.log_derivative(k, log_t))

    highest_order = order + len(log_widths)
    change = np.maximum(change_across_sides(highest_order - 1), change_across_sides(highest_order))
    # The count stops at the first side that is not narrow.
    return np.logical_and.accumulate(change < _MAX_CHANGE_ACROSS_NARROW_SIDE).sum(axis=0)


def _check_wide_sides(psi: Generator, order: int, log_t: Array, log_widths: Array, n_wide: Array) -> None:
    """Refuse Archimedean boxes whose wide sides have too many corners to add up quickly and accurately.

    `n_wide` is each row's number of wide sides. The other arguments are those of `_sum_directly`, which is tried on a
    few of the rows with many wide sides, to see whether their corners cancel to noise.

    A side is wide if the generator's derivatives change much across it, so that it doubles the corners. More than a few
    rows with many wide sides are always refused if a parameter differs by row.
    """
    check_corners((2.0**n_wide).sum() * _N_GAUSS_NODES, n_wide.max())

    crowded_rows = np.flatnonzero(n_wide > _MANY_SIDES)
    if crowded_rows.size <= _FEW_ROWS:
        return

    is_refused = psi.varies_by_row
    if not is_refused:
        trial_rows = crowded_rows[:_FEW_ROWS]
        trial_sums = _sum_directly(psi, order, log_t[trial_rows], log_widths[:, trial_rows], min_share=_NOISE_SHARE)
        is_refused = np.isnan(trial_sums).mean() > 0.5
    if is_refused:
        # An infinite number of corners is always refused, with the same message.
        check_corners(np.inf, n_wide.max())


def _gauss_rule_for_sum_of_uniforms(widths: Array) -> tuple[Array, Array]:
    """Return the nodes and weights of the five-point Gauss rule for a sum of independent uniforms on [0, widthⱼ].

    `widths` is (uniforms, rows), and both results are (5, rows). The sum is symmetric about its mean. So the nodes are
    the mean and two pairs around it, and they follow from the even central moments up to the eighth.
    """
    # Cumulants add up. Those of a uniform on [0, 1] are 1/12, −1/120, 1/252 and −1/240.
    k2 = (widths**2).sum(axis=0) / 12
    k4 = (widths**4).sum(axis=0) / -120
    k6 = (widths**6).sum(axis=0) / 252
    k8 = (widths**8).sum(axis=0) / -240

    # The central moments.
    m2 = k2
    m4 = k4 + 3 * k2**2
    m6 = k6 + 15 * k4 * k2 + 15 * k2**3
    m8 = k8 + 28 * k6 * k2 + 35 * k4**2 + 210 * k4 * k2**2 + 105 * k2**4

    # The orthogonal polynomial of degree 5 is x·(x⁴ − 2·half_sum·x² + product), which is solved for x².
    determinant = m6 * m2 - m4**2
    half_sum = (m8 * m2 - m6 * m4) / determinant / 2
    product = (m8 * m4 - m6**2) / determinant
    half_gap = np.sqrt(half_sum**2 - product)
    inner_square = half_sum - half_gap
    outer_square = half_sum + half_gap

    # The total weight of each pair, so that the rule has the right second and fourth moments.
    outer_weight = (m4 - m2 * inner_square) / (outer_square * (outer_square - inner_square))
    inner_weight = (m2 - outer_weight * outer_square) / inner_square
    centre_weight = 1 - inner_weight - outer_weight

    inner = np.sqrt(inner_square)
    outer = np.sqrt(outer_square)
    nodes = widths.sum(axis=0) / 2 + np.array([-outer, -inner, 0 * inner_square, inner, outer])
    weights = np.array([outer_weight, inner_weight, 2 * centre_weight, inner_weight, outer_weight]) / 2
    return nodes, weights
