"""The one place that chooses a pair copula's kernel. It goes by exact class, so a subclass keeps its own methods."""

from functools import lru_cache, partial
from typing import Any, NamedTuple

import numpy as np

from mglm.base.bounds import Bounds, Box, Scale, all_points, log_scale, loglog_scale, normal_scale, uniform_scale
from mglm.base.conditioning import conditional_cdf
from mglm.base.copula import Copula, replaced
from mglm.base.interval import free_slope
from mglm.copulas.clayton import Clayton
from mglm.copulas.elliptical import Gaussian, Student
from mglm.copulas.frank import Frank
from mglm.copulas.gumbel import Gumbel
from mglm.copulas.joe import Joe
from mglm.copulas.rotation import Rotated, unrotated
from mglm.kernels import native
from mglm.numerics import Array, elliptic
from mglm.numerics.quadrature import gauss_legendre
from mglm.numerics.special import log1mexp, of_rows

_SCALES: dict[type, Scale] = {
    Clayton: log_scale,
    Gumbel: loglog_scale,
    Frank: uniform_scale,
    Joe: log1mexp,
    Gaussian: normal_scale,
    Student: normal_scale,
}
# The rows of `box_terms`: the log-likelihood, its first two derivatives by the first parameter, and the derivatives of
# the first two of those by the bounds of both sides, as log u. A point's is shared between its two bounds.
VALUE, FIRST, SECOND, BY_BOUNDS, FIRST_BY_BOUNDS = 0, 1, 2, slice(3, 7), slice(7, 11)
# Of differences for the few rows that a kernel gives up, as a share of the room that there is.
_STEP = 1e-3


class Kernel(NamedTuple):
    """`theta` is the first parameter, which may have a value for each row."""

    compiled: Any
    scale: Scale
    theta: Any


def kernel_of(copula: Copula, dim: int) -> Kernel | None:
    """For a copula without a rotation, whose parameters all have values."""
    kind, module = type(copula), native()
    if module is None or dim != 2 or kind not in _SCALES:
        return None
    theta = copula.pair_correlation if isinstance(copula, Gaussian | Student) else copula.theta
    if kind is Gaussian:
        nodes = 8 + 12 * np.arctanh(np.abs(theta).max(initial=0))
        compiled = module.Gaussian(np.array(gauss_legendre(2 * int(nodes / 2))))
    elif kind is Student:
        compiled = None if np.ndim(copula.df) else _student(module, copula.df, theta)
    else:
        # Next to independence, Frank's kernel would give up every row.
        compiled = None if kind is Frank and np.all(np.abs(theta) <= 2e-3) else getattr(module, kind.__name__)()
    return None if compiled is None else Kernel(compiled, _SCALES[kind], theta)


def has_kernel(copula: Copula, dim: int = 2) -> bool:
    return kernel_of(unrotated(copula), dim) is not None


def sums_points(copula: Copula) -> bool:
    """Whether it has the kernels that add up rows of two points, whatever its parameter will be."""
    return native() is not None and type(unrotated(copula)) in _SCALES.keys() - {Student}


def scale_of(copula: Copula) -> Scale:
    return _SCALES[type(unrotated(copula))]


def _student(module: Any, df: float, rho: Any) -> Any:
    if (law := _student_law(module, df)) is None:
        return None
    offsets, weights = elliptic.rule_from_below(np.arctanh(np.abs(rho).max(initial=0)))
    return module.Student(np.array([np.exp(offsets), weights]), df, *law)


@lru_cache(maxsize=32)
def _student_law(module: Any, df: float) -> list[Any] | None:
    tails = [elliptic.tails(own) for own in (df, df + 1)]
    peaks = [float(elliptic.StandardStudent(own).log_kernel(np.zeros(1), 1)[0]) for own in (df, df + 1)]
    tables = [module.Table(table.pieces, table.low, table.high) for table in tails if table is not None]
    return [*peaks, *tables] if len(tables) == 2 else None


def _scaled(copula: Copula, scale: Scale, side: Bounds) -> tuple[Array, ...]:
    ends = side.lower_on(scale), side.on(scale)
    if type(copula) is Student:
        # Only those of the last few degrees of freedom are kept, which serve all the pairs of one pass.
        law = copula.law()
        recent = side.remember("quantiles", lambda: lru_cache(3)(partial(_quantiles, ends)))
        ends = recent(law)
    return side.lower, side.upper, *ends


def _quantiles(scores: tuple[Array, Array], law: elliptic.StandardNormal) -> tuple[Array, Array]:
    upper = law.of_score(scores[1])
    return upper if scores[0] is scores[1] else law.of_score(scores[0]), upper


def box_terms(copula: Copula, sides: Box, count: int = 3) -> Array | None:
    """The first `count` terms of every row, which are 1, 3 or all 11; or None without a kernel."""
    if type(copula) is Rotated:
        found = box_terms(copula.parts[0], copula.turned(sides), count)
        return found if found is None or count <= 3 else _turned_back(copula, sides, found)
    if (kernel := kernel_of(copula, len(sides))) is None:
        return None
    first, second = (_scaled(copula, kernel.scale, side) for side in sides)
    terms = kernel.compiled.box_terms(np.array(kernel.theta, float, ndmin=1), first, second, count > 3)[:count]
    if (lost := np.flatnonzero(~np.isfinite(terms.sum(axis=0)))).size:
        few = [side.take(lost) for side in sides]
        terms[:, lost] = _by_differences(copula, of_rows(kernel.theta, lost), few, count)
    return terms


def pair_terms(copula: Copula, theta: Any, sides: Box, count: int) -> Array:
    """`box_terms` at a first parameter that may differ by row, and by differences where there is no kernel."""
    found = box_terms(replaced(copula, {next(iter(copula.parameters)): theta}), sides, count)
    return _by_differences(copula, theta, sides, count) if found is None else found


def _turned_back(copula: Rotated, sides: Box, terms: Array) -> Array:
    gradients = terms[3:].reshape(2, 2, 2, -1)
    gradients = gradients.copy() if copula.rotation == 180 else gradients[:, ::-1].copy()
    for k in (k for k in (0, 1) if copula.flips[k]):
        gradients[:, k] = gradients[:, k, ::-1] * _flip_slope(np.array([sides[k].lower, sides[k].upper]))
    terms[3:] = gradients.reshape(8, -1)
    return terms


def _flip_slope(log_u: Array) -> Array:
    """The derivative of log(1 − u) by log u. A bound of 1 does not move."""
    return np.where(log_u < 0, -1 / np.expm1(-log_u), 0.0)


def _by_differences(copula: Copula, theta: Any, sides: Box, count: int) -> Array:
    """The same terms from the copula's own likelihood, with all moves in one call since the rows are few."""
    name, size = next(iter(copula.parameters)), sides[0].size
    if count == 1:
        return replaced(copula, {name: theta}).box_log_likelihood(sides)[None]
    bounds = np.array([end for side in sides for end in (side.lower, side.upper)])
    moves, steps = _bound_moves(bounds) if count > 3 else (np.zeros((1, 4, size)), np.zeros(0))
    h = _STEP * free_slope(copula.parameters[name], theta) * np.ones(size)
    thetas = np.repeat(theta + h * np.array([[0], [1], [-1]]), len(moves), axis=0).ravel()
    ends = np.tile(np.hstack(list(bounds + moves)), 3)
    values = replaced(copula, {name: thetas}).box_log_likelihood([Bounds(*ends[:2]), Bounds(*ends[2:])])
    value, ahead, behind = values.reshape(3, len(moves), size)
    first = (ahead - behind) / (2 * h)
    terms = [value[0], first[0], (ahead[0] - 2 * value[0] + behind[0]) / h**2]
    for own in (value, first) if count > 3 else ():
        terms += list(np.where(steps > 0, (own[1:5] - own[5:]) / (2 * steps), 0.0))
    return np.array(terms)


def _bound_moves(bounds: Array) -> tuple[Array, Array]:
    """No move, each bound's move up and then down; and their lengths. A point moves whole, as its upper bound."""
    lower, upper = bounds[::2], bounds[1::2]
    point = lower == upper
    room = np.repeat(np.where(point, 1.0, np.minimum(upper - lower, 1.0)), 2, axis=0)
    steps = _STEP * np.where(bounds > -np.inf, np.minimum(room, -bounds), 0.0)
    steps[::2] *= ~point
    moves = np.eye(4)[:, :, None] * steps
    moves[[1, 3], [0, 2]] = steps[1::2] * point
    return np.concatenate([np.zeros((1, *steps.shape)), moves, -moves]), steps


def log_likelihood(copula: Copula, sides: Box) -> Array:
    """`box_log_likelihood`, by the quickest way."""
    terms = box_terms(copula, sides, 1)
    return copula.box_log_likelihood(sides) if terms is None else terms[VALUE]


def point_sums(copula: Copula, sides: Box, count: Array | None) -> Array | None:
    """The sums of the first three terms where both sides are all points, if the kernel takes every row."""
    kernel = kernel_of(copula, len(sides)) if all_points(sides) and sums_points(copula) else None
    if kernel is None or np.ndim(kernel.theta):
        return None
    sums = np.array(kernel.compiled.point_sums(kernel.theta, *(s.for_kernel(kernel.scale) for s in sides), count))
    return sums if np.isfinite(sums).all() else None


def log_conditional(copula: Copula, log_u: Array, other: Bounds, which: int) -> Array:
    """`conditional_cdf`, by the quickest way."""
    if not has_kernel(copula):
        return conditional_cdf(copula, log_u, other, which)
    return conditional_terms(copula, log_u, other, which, slopes=False)[0]


def conditional_terms(copula: Copula, log_u: Array, other: Bounds, which: int, slopes: bool = True) -> Array:
    """log P(U ≤ u | the other side), and its derivatives by the parameter, by log u and by the other's two bounds."""

    def log_mass(lower: Array, upper: Array, rows: Array, moving: int) -> Array:
        own = Bounds(lower, upper)
        pair = [other.take(rows), own] if which else [own, other.take(rows)]
        terms = box_terms(copula.on_rows(rows), pair, 11 if slopes else 1)
        assert terms is not None
        value = np.fmin(terms[VALUE] + own.log_width, 0.0)
        if not slopes:
            return value[None]
        by_side = terms[BY_BOUNDS].reshape(2, 2, -1)
        of_width = 1.0 if moving else _flip_slope(lower)
        return np.array([value, terms[FIRST], by_side[which, moving] + of_width, *by_side[1 - which]])

    result, rows = np.zeros((5 if slopes else 1, log_u.size)), np.flatnonzero((log_u > -np.inf) & (log_u < 0))
    result[0] = log_u
    result[:, rows] = log_mass(np.full(rows.size, -np.inf), log_u[rows], rows, 1)
    # Close to 1, the complement has the digits.
    if (high := rows[result[0, rows] > -1e-3]).size:
        rest = log_mass(log_u[high], np.zeros(high.size), high, 0)
        result[0, high], result[1:, high] = log1mexp(rest[0]), rest[1:] * _flip_slope(rest[0])
    return result
