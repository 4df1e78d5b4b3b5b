"""An Archimedean copula's likelihood on boxes, exact in any dimension.

With k sides that are points, the mass is an alternating sum of |ψ⁽ᵏ⁾| over the corners t + Σ δⱼ, where t adds up ψ⁻¹
of the upper bounds and δⱼ is side j's width in t. A side that starts at zero adds no corner.
"""

from collections.abc import Mapping
from functools import reduce
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from mglm.base.bounds import Box, all_points, patterns
from mglm.base.boxes.from_cdf import check_corners
from mglm.base.boxes.from_frailty import Reach, over_frailty
from mglm.base.generic import pick
from mglm.numerics import Array
from mglm.numerics.special import log_add, log_subtract, log_sum

# A side is narrow if the generator's highest derivative changes by less than this, in logs, across it.
_NARROW = 0.3
# The corners of so many sides are quick to add up, and seldom cancel.
_FEW_SIDES = 4
# More rows than a few, each with so many wide sides, are refused if their corners cancel to noise; or if the parameter
# differs by row, which takes many more passes.
_MANY_SIDES, _FEW_ROWS = 12, 10
# A rule for the frailty grows with the logs of t that it must reach.
_LOG_RANGE = 600


class Generator(NamedTuple):
    """An Archimedean copula's functions at its parameters."""

    copula: Any
    values: Mapping[str, Any]

    @property
    def varies(self) -> bool:
        """Whether a parameter has a value for each row. Rows are the last axis of every array."""
        return any(isinstance(value, np.ndarray) for value in self.values.values())

    def on_rows(self, rows: Any) -> "Generator":
        if not self.varies:
            return self
        return Generator(self.copula.on_rows(rows), pick(self.values, rows))

    def log_inverse(self, log_u: Array) -> Array:
        return self.copula.log_inverse_generator(log_u, **self.values)

    def log_derivative(self, order: int, log_t: Array) -> Array:
        return self.copula.log_generator_derivative(order, log_t, **self.values)

    def plain(self, function: Any, x: Any) -> Any:
        """The copula's `generator` or `inverse`, which may call the θ of a `theta_range` anything."""
        if hasattr(type(self.copula), "theta_range"):
            return function(x, *self.values.values())
        return function(x, **self.values)


class _Group(NamedTuple):
    """Rows with the same numbers of points and of bounded sides. The last three fields are (sides, rows)."""

    rows: Array
    points: Array
    bounded: Array
    lower: Array


def _groups(sides: Box) -> tuple[Array, Array, list[_Group]]:
    lower, upper = np.array([side.lower for side in sides]), np.array([side.upper for side in sides])
    point = lower == upper
    bounded = ~point & (lower > -np.inf)
    groups = []
    for (k, m), rows in patterns(np.array([point.sum(axis=0), bounded.sum(axis=0)], dtype=np.int16)):
        where = [
            np.argsort(~flag[:, rows], axis=0, kind="stable")[:n] * upper.shape[1] + rows
            for flag, n in ((point, k), (bounded, m))
        ]
        groups.append(_Group(rows, where[0], where[1], lower.take(where[1])))
    return upper, sum(side.log_width for side in sides), groups  # type: ignore[return-value]


def box_loglik(psi: Generator, sides: Box) -> Array:
    """The ordinary boxes of counts are worked out outside logs, which is several times quicker."""
    if all_points(sides):
        log_t = [psi.log_inverse(side.upper) for side in sides]
        return psi.log_derivative(len(sides), reduce(log_add, log_t)) - sum(psi.log_derivative(1, x) for x in log_t)
    if any(side.all_points for side in sides):
        return in_logs(psi, sides)
    result = _plainly(psi, sides)
    if (rest := np.isnan(result)).any():
        # Much the same rows come back at nearby parameters, so their sides are kept.
        kept = sides[0].remember(("rest", *sides[1:]), lambda: [(np.zeros(rest.size, bool), sides)])
        rows, few = kept[0]
        if (rest & ~rows).any() or rows.sum() > 4 * rest.sum() + 200:
            rows = rest | rows * (rows.sum() <= 200)
            few = [side.take(np.flatnonzero(rows)) for side in sides]
            kept[0] = rows, few
        result[rest] = in_logs(psi.on_rows(rows), few)[rest[rows]]
    return result


def _distinct_bounds(upper: Array, groups: list[_Group]) -> tuple[Array, list[tuple[Array, Array, Array]]]:
    """Bounds repeat, so ψ⁻¹ is needed at few values.

    For each group: its rows, and where their bounds are among those.
    """
    plain = [group for group in groups if not len(group.points) and len(group.bounded) <= _FEW_SIDES]
    index, values = pd.factorize(
        np.concatenate([upper.ravel(), *(group.lower.ravel() for group in plain)]), use_na_sentinel=False
    )
    high, *lows = np.split(index, np.cumsum([upper.size, *(group.lower.size for group in plain)])[:-1])
    return np.exp(values), [
        (g.rows, high.reshape(upper.shape)[:, g.rows], np.array([low.reshape(g.lower.shape), high.take(g.bounded)]))
        for g, low in zip(plain, lows, strict=True)
    ]


def _plainly(psi: Generator, sides: Box) -> Array:
    """NaN for rows with a point, with many corners, or with a mass that has cancelled or left floating-point range."""
    upper, log_widths, groups = sides[0].remember(("archimedean", *sides[1:]), lambda: _groups(sides))
    u, places = sides[0].remember(("bounds", *sides[1:]), lambda: _distinct_bounds(upper, groups))
    t, result = None if psi.varies else psi.plain(psi.copula.inverse, u), np.full(upper.shape[1], np.nan)
    for rows, high, bounded in places:
        own = psi.on_rows(rows)
        tops, ends = (own.plain(own.copula.inverse, u.take(at)) if t is None else t.take(at) for at in (high, bounded))
        corners, signs = tops.sum(axis=0)[None], np.ones(1)
        for width in np.subtract(*ends):
            corners, signs = np.concatenate([corners, corners + width]), np.concatenate([signs, -signs])
        values = own.plain(own.copula.generator, corners)
        mass = np.einsum("i,ij->j", signs, values)
        result[rows] = np.where(
            (mass > 1e-6 * values[0] + 1e-8) & (corners[0] > 1e-200) & (corners[-1] < 1e200), np.log(mass), np.nan
        )
    return result - log_widths


def in_logs(whole: Generator, sides: Box) -> Array:
    upper, log_widths, groups = sides[0].remember(("archimedean", *sides[1:]), lambda: _groups(sides))
    each = whole.log_inverse(upper)
    log_t = np.maximum(log_sum(each), -1e6)
    result = np.empty(log_t.size)
    for group in groups:
        order, own, psi = len(group.points), log_t[group.rows], whole.on_rows(group.rows)
        if len(group.bounded):
            value = _mass(psi, order, own, log_subtract(psi.log_inverse(group.lower), each.take(group.bounded)))
        else:
            value = psi.log_derivative(order, own)
        result[group.rows] = value - psi.log_derivative(1, each.take(group.points)).sum(axis=0) if order else value
    return result - log_widths


def _mass(psi: Generator, order: int, log_t: Array, widths: Array) -> Array:
    """Each way takes the rows that the ones before have left."""
    value = np.full(log_t.size, np.nan)
    for way in (_by_frailty, _by_corners, _with_integrals):
        if (rows := np.flatnonzero(np.isnan(value))).size:
            value[rows] = way(psi.on_rows(rows), order, log_t[rows], widths[:, rows])
    return value


def _by_frailty(psi: Generator, order: int, log_t: Array, widths: Array) -> Array:
    """Only a class's own rule is used, since a subclass may have another generator."""
    value, rule = np.full(log_t.size, np.nan), vars(type(psi.copula)).get("frailty_rule")
    if rule is None or len(widths) <= _FEW_SIDES or psi.varies:
        return value
    far = log_add(log_t, log_sum(widths))
    if (rows := np.flatnonzero((log_t > -_LOG_RANGE) & (far < _LOG_RANGE))).size:
        # Rounded outwards, so that nearby bounds get the same rule.
        reach = Reach(order + len(widths), 2 * np.floor(log_t[rows].min() / 2), 2 * np.ceil(far[rows].max() / 2))
        value[rows] = over_frailty(log_t[rows], widths[:, rows], order, *rule(psi.copula, reach))
    return value


def _by_corners(psi: Generator, order: int, log_t: Array, widths: Array) -> Array:
    return _corners(psi, order, log_t, widths, 1e-7) if len(widths) <= 8 else np.full(log_t.size, np.nan)


def _corners(psi: Generator, order: int, log_t: Array, widths: Array, least: float) -> Array:
    """The log of the alternating sum; NaN where it has cancelled to less than `least` of its first term."""
    if not len(widths):
        return psi.log_derivative(order, log_t)
    if log_t.size << len(widths) > 2**19 and log_t.size > 1:
        halves = slice(log_t.size // 2), slice(log_t.size // 2, None)
        return np.concatenate([_corners(psi.on_rows(h), order, log_t[h], widths[:, h], least) for h in halves])
    corners, signs = log_t[None], np.ones(1)
    for width in widths:
        corners, signs = np.concatenate([corners, log_add(corners, width)]), np.concatenate([signs, -signs])
    values = psi.log_derivative(order, corners)
    # The signs add up to zero, so taking 1 from every term changes nothing but the rounding.
    share = np.einsum("i,ij->j", signs[1:], np.expm1(values[1:] - values[0]))
    if least:
        return np.where(share > least * (1 + np.abs(values[0])), values[0] + np.log(share), np.nan)
    return values[0] + np.log(np.fmax(share, 1e-300))


def _with_integrals(psi: Generator, order: int, log_t: Array, widths: Array) -> Array:
    """Each narrow side, over which a difference would cancel, becomes an integral of the next derivative."""
    widths, top = np.sort(widths, axis=0), order + len(widths)
    change = np.maximum(
        *(np.abs(psi.log_derivative(k, log_add(log_t, widths)) - psi.log_derivative(k, log_t)) for k in (top - 1, top))
    )
    narrow = np.logical_and.accumulate(change < _NARROW).sum(axis=0)
    wide_sides = len(widths) - narrow
    check_corners((2.0**wide_sides).sum() * 5, wide_sides.max())
    if (crowded := np.flatnonzero(wide_sides > _MANY_SIDES)).size > _FEW_ROWS:
        some = crowded[:_FEW_ROWS]
        if psi.varies or np.isnan(_corners(psi, order, log_t[some], widths[:, some], 1e-11)).mean() > 0.5:
            check_corners(np.inf, wide_sides.max())
    result = np.empty(log_t.size)
    for count in np.unique(narrow).tolist():
        rows = np.flatnonzero(narrow == count)
        thin, wide, own = widths[:count, rows], widths[count:, rows], psi.on_rows(rows)
        if not count:
            result[rows] = _corners(own, order, log_t[rows], wide, 0.0)
            continue
        nodes, weights = _rule_for_sum(np.exp(thin - thin[-1]))
        shifted = log_add(log_t[rows], thin[-1] + np.log(nodes))
        values = np.array([_corners(own, order + count, node, wide, 0.0) for node in shifted])
        result[rows] = log_sum(values + np.log(weights)) + thin.sum(axis=0)
    return result


def _rule_for_sum(widths: Array) -> tuple[Array, Array]:
    """The five-point Gauss rule for a sum of independent uniforms on [0, widthⱼ], from its cumulants."""
    k2, k4, k6, k8 = ((widths**n).sum(axis=0) / d for n, d in ((2, 12), (4, -120), (6, 252), (8, -240)))
    m4, m6 = k4 + 3 * k2**2, k6 + 15 * k4 * k2 + 15 * k2**3
    m8 = k8 + 28 * k6 * k2 + 35 * k4**2 + 210 * k4 * k2**2 + 105 * k2**4
    half = (m8 * k2 - m6 * m4) / (m6 * k2 - m4**2) / 2
    root = np.sqrt(half**2 - (m8 * m4 - m6**2) / (m6 * k2 - m4**2))
    near, far = half - root, half + root
    outer = (m4 - k2 * near) / (far * (far - near))
    inner = (k2 - outer * far) / near
    offsets = np.array([-np.sqrt(far), -np.sqrt(near), 0 * near, np.sqrt(near), np.sqrt(far)])
    return widths.sum(axis=0) / 2 + offsets, np.array([outer, inner, 2 * (1 - inner - outer), inner, outer]) / 2
