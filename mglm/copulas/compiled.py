"""The one place that chooses a pair copula's compiled kernel, and that works out the rows which a kernel gives up.

It goes by exact class, so a subclass keeps its own methods.
"""

from functools import lru_cache, partial
from typing import Any, NamedTuple

import numpy as np

from mglm.base.bounds import Bounds, Box, Scale, all_points, log_scale, loglog_scale, normal_scale, uniform_scale
from mglm.base.conditioning import LOG_NEAR_ONE, conditional_cdf, conditional_quantile, pair_in_order
from mglm.base.copula import Copula, row_parameters, with_parameter_values
from mglm.base.interval import from_free_derivative
from mglm.copulas.clayton import Clayton
from mglm.copulas.elliptical import Gaussian, Student
from mglm.copulas.frank import Frank
from mglm.copulas.gumbel import Gumbel
from mglm.copulas.joe import Joe
from mglm.copulas.rotation import Rotated, unrotated
from mglm.kernels import native
from mglm.numerics import Array, elliptic
from mglm.numerics.lazy import Lazy, RowValues, lazy, lazy_product, lazy_totals
from mglm.numerics.quadrature import gauss_legendre
from mglm.numerics.special import log1mexp, select_rows

# The copulas that have a kernel, and the function of log u that each kernel takes.
_SCALES: dict[type, Scale] = {
    Clayton: log_scale,
    Gumbel: loglog_scale,
    Frank: uniform_scale,
    Joe: log1mexp,
    Gaussian: normal_scale,
    Student: normal_scale,
}
# The same for their kernels as links. Frank's needs the digits of 1 − u, which only the log keeps.
_LINK_SCALES = _SCALES | {Frank: log_scale}

# The *terms* of a box, which are the first axis of `box_terms`. First come the log-likelihood, and its first two
# derivatives by the copula's first parameter θ.
LOGLIK = 0
SCORE = 1
SECOND_DERIVATIVE = 2
# Then come the derivatives of the log-likelihood, and of its score by θ, by four bounds as log u: the first side's
# lower and upper bounds, and then the second side's. At a point, the upper bound has the whole derivative.
LOGLIK_BY_BOUNDS = slice(3, 7)
SCORE_BY_BOUNDS = slice(7, 11)
# A caller asks for the first so many terms.
N_VALUE_TERMS = 1
N_THETA_TERMS = 3
N_ALL_TERMS = 11

# The step of differences for the few rows that a kernel gives up, as a share of the room that there is to move.
_RELATIVE_STEP = 1e-3
# With a θ as near to independence as this, Frank's kernel would give up every row.
_FRANK_NEAR_INDEPENDENCE = 2e-3
# A side keeps its Student quantiles for so many degrees of freedom, which serve all the pairs of one pass.
_N_CACHED_DFS = 3


class Kernel(NamedTuple):
    """A pair copula's compiled code, with what a caller must hand to it.

    Attributes:
        compiled: The object from the C++ module.
        scale: The function of log u on which it takes the bounds.
        theta: The copula's first parameter, which may have a value for each row.
    """

    compiled: Any
    scale: Scale
    theta: Any


class _KernelSide(NamedTuple):
    """One response's bounds on each row, in the order in which a kernel takes them.

    Attributes:
        log_lower: log F(y−).
        log_upper: log F(y).
        scaled_lower: The lower bound on the copula's scale.
        scaled_upper: The upper bound on the copula's scale.
    """

    log_lower: Array
    log_upper: Array
    scaled_lower: Array
    scaled_upper: Array


class LazyDensity(NamedTuple):
    """A pair copula's log-density on continuous rows, with its derivatives, as lazy columns.

    They are not finite on a row that the kernel gives up.

    Attributes:
        loglik: The log-density.
        score: Its derivative by the copula's parameter θ.
        hessian: The derivative of the score by θ.
        score_by_arguments: The derivatives of the score by the two responses, on the copula's scale.
    """

    loglik: Lazy
    score: Lazy
    hessian: Lazy
    score_by_arguments: tuple[Lazy, Lazy]

    def by_predictor(self, theta_by_eta: RowValues, theta_by_eta_twice: RowValues | None) -> tuple[Lazy, Lazy]:
        """Return the score and the Hessian by a predictor η, from the derivatives of θ. None stands for zero."""
        hessian = self.hessian * theta_by_eta * theta_by_eta
        if theta_by_eta_twice is not None:
            hessian = hessian + self.score * theta_by_eta_twice
        return self.score * theta_by_eta, hessian


def kernel_of(copula: Copula, dim: int) -> Kernel | None:
    """Return the compiled kernel of a copula for `dim` responses, or None if it has none that serves.

    The copula must have no rotation, and its parameters must all have values. Only pairs have kernels.
    """
    copula_class = type(copula)
    module = native()
    if module is None or dim != 2 or copula_class not in _SCALES:
        return None
    if isinstance(copula, Gaussian | Student) and copula.is_singular(dim):
        return None

    theta = copula.pair_correlation if isinstance(copula, Gaussian | Student) else copula.theta
    if copula_class is Gaussian:
        compiled = _gaussian_kernel(module, theta)
    elif copula_class is Student:
        compiled = _student_kernel(module, copula.df, theta)
    elif copula_class is Frank and np.all(np.abs(theta) <= _FRANK_NEAR_INDEPENDENCE):
        compiled = None
    else:
        compiled = getattr(module, copula_class.__name__)()

    if compiled is None:
        return None
    return Kernel(compiled, _SCALES[copula_class], theta)


def link_kernel_of(copula: Copula) -> Kernel | None:
    """Return a pair copula's kernel as a *link*, or None if it has none. The copula must have no rotation.

    A link's kernel takes one uniform given the other as a point, and has one value of each parameter for all rows. It
    works on logs, so it keeps its digits however far out the point is.
    """
    copula_class = type(copula)
    module = native()
    if module is None or copula_class not in _LINK_SCALES or row_parameters(copula):
        return None
    is_elliptical = isinstance(copula, Gaussian | Student)
    theta = copula.pair_correlation if is_elliptical else copula.theta
    if is_elliptical and abs(theta) == 1:
        return None

    if copula_class is Student:
        compiled = _student_link(module, copula.df)
    else:
        compiled = getattr(module, f"{copula_class.__name__}Link")()

    if compiled is None:
        return None
    return Kernel(compiled, _LINK_SCALES[copula_class], float(theta))


def has_kernel(copula: Copula, dim: int = 2) -> bool:
    """Return whether a copula, which may be rotated, has a compiled kernel at its present parameters."""
    return kernel_of(unrotated(copula), dim) is not None


def has_point_kernel(copula: Copula) -> bool:
    """Return whether a copula has the kernels that add up rows of two points, whatever its parameter will be."""
    copula_class = type(unrotated(copula))
    return native() is not None and copula_class in _SCALES and copula_class is not Student


def scale_of(copula: Copula) -> Scale:
    """Return the function of log u on which a copula's kernel works. The copula may be rotated."""
    return _SCALES[type(unrotated(copula))]


def _gaussian_kernel(module: Any, rho: Any) -> Any:
    """Return the Gaussian copula's kernel from the C++ `module`, with a Gauss–Legendre rule for its cdf.

    The rule has an even number of nodes, which grows with the strongest of the correlations `rho`.
    """
    n_nodes = 8 + 12 * np.arctanh(np.abs(rho).max(initial=0))
    return module.Gaussian(np.array(gauss_legendre(2 * int(n_nodes / 2))))


def _student_kernel(module: Any, df: Any, rho: Any) -> Any:
    """Return the Student copula's kernel from the C++ `module`, or None if `df` differs by row or has no tables.

    The kernel's cdf is an integral over atanh ρ, whose rule must reach the strongest of the correlations `rho`.
    """
    if np.ndim(df):
        return None
    tables = _student_tables(module, df)
    if tables is None:
        return None
    offsets, weights = elliptic.student_cdf_rule(np.arctanh(np.abs(rho).max(initial=0)))
    return module.Student(np.array([np.exp(offsets), weights]), df, *tables)


@lru_cache(maxsize=32)
def _student_tables(module: Any, df: float) -> list[Any] | None:
    """Return what the Student kernel needs of two t distributions, or None if their tails cannot be tabulated.

    A margin has `df` degrees of freedom, and one response given the other has df + 1. The list holds the two
    log-densities at zero, and then the two tables of log tail probabilities, in the form of the C++ `module`.
    """
    log_peaks = []
    tables = []
    for degrees in (df, df + 1):
        table = elliptic.student_log_tail_table(degrees)
        if table is None:
            return None
        log_peaks.append(_student_log_peak(degrees))
        tables.append(module.Table(table.pieces, table.low, table.high))
    return [*log_peaks, *tables]


@lru_cache(maxsize=32)
def _student_link(module: Any, df: float) -> Any:
    """Return Student's kernel as a link from the C++ `module`, or None if its tail at df + 1 cannot be tabulated."""
    table = elliptic.student_log_tail_table(df + 1)
    if table is None:
        return None
    log_tail = module.Table(table.pieces, table.low, table.high)
    return module.StudentLink(df, _student_log_peak(df), _student_log_peak(df + 1), log_tail)


def _student_log_peak(df: float) -> float:
    """Return the log of Student's density at zero."""
    return float(elliptic.StandardStudent(df).log_density_generator(np.zeros(1), 1)[0])


def points_for_kernel(copula: Copula, scale: Scale, log_u: Array) -> Array:
    """Return some uniforms as an unrotated copula's kernel takes them: on its `scale`, or as Student's quantiles."""
    if type(copula) is Student:
        return copula.standard_distribution().quantile_at_score(scale(log_u))
    return scale(log_u)


def side_for_kernel(copula: Copula, scale: Scale, side: Bounds) -> _KernelSide:
    """Return one response's bounds F(y−) and F(y) on each row, in the two forms that a pair copula's C++ code takes.

    `side` has the logs of the bounds, which are the first form. The second is `scale` of those logs. For Student's
    copula, `scale` always gives normal scores, and the second form is the t quantiles at those scores.
    """
    lower = side.lower_on(scale)
    upper = side.upper_on(scale)
    # The C++ code serves the built-in classes alone, so `copula` is never of a subclass.
    if type(copula) is not Student:
        return _KernelSide(side.lower, side.upper, lower, upper)

    def new_cache() -> Any:
        """Return the function from a t distribution to these quantiles, which keeps those of the last few df."""
        return lru_cache(_N_CACHED_DFS)(partial(_quantiles_at_scores, lower, upper))

    # A t quantile is slow, and a response is in many pairs. So the cache is made once, and stays with the side.
    quantiles_under = side.remember("quantiles", new_cache)
    t_distribution = copula.standard_distribution()
    lower_quantiles, upper_quantiles = quantiles_under(t_distribution)
    return _KernelSide(side.lower, side.upper, lower_quantiles, upper_quantiles)


def _quantiles_at_scores(
    lower_scores: Array, upper_scores: Array, distribution: elliptic.StandardNormal
) -> tuple[Array, Array]:
    """Return a distribution's quantiles at the normal scores of lower and upper bounds. Points are worked out once."""
    upper = distribution.quantile_at_score(upper_scores)
    if lower_scores is upper_scores:
        return upper, upper
    return distribution.quantile_at_score(lower_scores), upper


def box_terms(copula: Copula, sides: Box, n_terms: int = N_THETA_TERMS) -> Array | None:
    """Return a pair copula's log-likelihood on each row's box, with derivatives, or None if it has no compiled kernel.

    The result is (n_terms, rows), and `n_terms` is 1, 3 or 11. Term 0 is the log-likelihood. Terms 1 and 2 are its
    first and second derivatives by the copula's first parameter. Terms 3 to 6 are its derivatives by the logs of the
    first response's lower and upper bounds, and then of the second's. Terms 7 to 10 are those of term 1 by the same.

    `sides` has each response's bounds, F(y−) and F(y). The likelihood is the copula's probability of that box, divided
    by the widths of its sides, so it is 1 under independence. At a point, as for a continuous response, the bounds are
    equal and the likelihood is the limit. The upper bound then has the whole derivative.

    A row that the kernel cannot do is worked out by the copula's own method, with derivatives by differences.
    """
    with_bounds = n_terms > N_THETA_TERMS
    if type(copula) is Rotated:
        inner_terms = box_terms(copula.parts[0], copula.inner_box(sides), n_terms)
        if inner_terms is None or not with_bounds:
            return inner_terms
        return _undo_rotation(copula, sides, inner_terms)

    kernel = kernel_of(copula, len(sides))
    if kernel is None:
        return None
    first, second = (side_for_kernel(copula, kernel.scale, side) for side in sides)
    kernel_terms = kernel.compiled.box_terms(np.array(kernel.theta, float, ndmin=1), first, second, with_bounds)

    # The kernel gives up a row whose corners cancel, and marks it with NaN. A power that overflows shows only in the
    # derivatives, so those are checked even if they are not wanted.
    failed_rows = np.flatnonzero(~np.isfinite(kernel_terms.sum(axis=0)))
    terms = kernel_terms[:n_terms]
    if failed_rows.size:
        failed_sides = [side.take(failed_rows) for side in sides]
        terms[:, failed_rows] = _terms_by_differences(
            copula, select_rows(kernel.theta, failed_rows), failed_sides, n_terms
        )
    return terms


def pair_terms(copula: Copula, theta: Any, sides: Box, n_terms: int) -> Array:
    """Return a pair copula's log-likelihood on each row's box and its derivatives, in the layout of `box_terms`.

    The copula's first parameter is set to `theta`, which may differ by row. Without a kernel, differences are used.

    That is (n_terms, rows): the log-likelihood, its two derivatives by that parameter, and then derivatives by the
    bounds.
    """
    terms = box_terms(with_parameter_values(copula, {_first_parameter_name(copula): theta}), sides, n_terms)
    if terms is None:
        return _terms_by_differences(copula, theta, sides, n_terms)
    return terms


def _first_parameter_name(copula: Copula) -> str:
    """Return the name of a copula's first parameter, which is "theta" or "rho" for those that have kernels."""
    return next(iter(copula.parameters))


def _undo_rotation(copula: Rotated, sides: Box, terms: Array) -> Array:
    """Return a rotated copula's `box_terms` on the box `sides`, from all the `terms` of its inner copula.

    Only the derivatives by the bounds change, by the chain rule. `terms` is overwritten.

    `terms` is (11, rows): the log-likelihood, its two derivatives by θ, and then the derivatives of the log-likelihood
    and of its score by the logs of the box's four bounds.
    """
    # The axes are: the log-likelihood or its score; the side; its lower or upper bound; the row.
    by_bounds = terms[N_THETA_TERMS:].reshape(2, 2, 2, -1)
    if copula.rotation != 180:
        # A quarter turn swaps the two sides.
        by_bounds = by_bounds[:, ::-1]
    by_bounds = by_bounds.copy()

    for k, side in enumerate(sides):
        if copula.flips[k]:
            # The lower bound of 1 − u comes from the upper bound of u.
            by_bounds[:, k] = by_bounds[:, k, ::-1] * _log_complement_derivative(np.array([side.lower, side.upper]))
    terms[N_THETA_TERMS:] = by_bounds.reshape(8, -1)
    return terms


def _log_complement_derivative(log_u: Array) -> Array:
    """Return the derivative of log(1 − u) by log u, which is −u/(1 − u). A bound of 1 does not move, and gets 0."""
    return np.where(log_u < 0, -1 / np.expm1(-log_u), 0.0)


def _terms_by_differences(copula: Copula, theta: Any, sides: Box, n_terms: int) -> Array:
    """Return a pair copula's log-likelihood on each box, and its derivatives by central differences.

    The result is (n_terms, rows), in the layout of `box_terms`. `theta` is the value of the copula's first parameter.
    The rows are few, so every move of θ and of the bounds becomes a row in one call of the copula's likelihood.
    """
    name = _first_parameter_name(copula)
    n_rows = sides[0].size
    if n_terms == N_VALUE_TERMS:
        return with_parameter_values(copula, {name: theta}).box_log_likelihood(sides)[None]

    with_bounds = n_terms > N_THETA_TERMS
    bounds = np.array([bound for side in sides for bound in (side.lower, side.upper)])
    if with_bounds:
        bound_steps = _bound_steps(bounds)
        bound_moves = _bound_moves(bounds, bound_steps)
    else:
        bound_moves = np.zeros((1, 4, n_rows))
    n_moves = len(bound_moves)

    # Three values of θ, each with every move of the bounds, each on every row.
    theta_step = _RELATIVE_STEP * from_free_derivative(copula.parameters[name], theta) * np.ones(n_rows)
    three_thetas = theta + theta_step * np.array([[0], [1], [-1]])
    all_thetas = np.repeat(three_thetas, n_moves, axis=0).ravel()
    first_lower, first_upper, second_lower, second_upper = np.tile(np.hstack(list(bounds + bound_moves)), 3)
    all_sides = [Bounds(first_lower, first_upper), Bounds(second_lower, second_upper)]
    all_logliks = with_parameter_values(copula, {name: all_thetas}).box_log_likelihood(all_sides)

    # Each of these is (moves, rows). Move 0 leaves the bounds where they are.
    loglik, loglik_above, loglik_below = all_logliks.reshape(3, n_moves, n_rows)
    score = (loglik_above - loglik_below) / (2 * theta_step)
    second_derivative = (loglik_above[0] - 2 * loglik[0] + loglik_below[0]) / theta_step**2
    terms = [loglik[0], score[0], second_derivative]

    if with_bounds:
        for by_move in (loglik, score):
            # Moves 1 to 4 raise each bound, and moves 5 to 8 lower each.
            derivatives = (by_move[1:5] - by_move[5:]) / (2 * bound_steps)
            terms.extend(np.where(bound_steps > 0, derivatives, 0.0))
    return np.array(terms)


def _bound_steps(bounds: Array) -> Array:
    """Return the step of a central difference for each bound of a pair's box, in the same shape as `bounds`.

    `bounds` is (4, rows): log u at the lower and upper bounds of one side, and then of the other. A step is small
    against the side's width and against the distance to u = 1. It is zero for a bound of 0 or 1, and for the lower
    bound of a point, which moves with the upper one.
    """
    lower = bounds[::2]
    upper = bounds[1::2]
    is_point = lower == upper

    room_by_side = np.where(is_point, 1.0, np.minimum(upper - lower, 1.0))
    room = np.minimum(np.repeat(room_by_side, 2, axis=0), -bounds)
    steps = _RELATIVE_STEP * np.where(bounds > -np.inf, room, 0.0)
    steps[::2] = np.where(is_point, 0.0, steps[::2])
    return steps


def _bound_moves(bounds: Array, steps: Array) -> Array:
    """Return nine changes to the four bounds of a pair's box, (9, 4, rows): none, each bound up, and each bound down.

    `bounds` and their `steps` are (4, rows): the lower and upper bounds of one side, and then of the other.
    """
    moves_up = np.eye(4)[:, :, None] * steps
    # A point moves whole, so the move of its upper bound takes its lower bound along.
    for lower, upper in ((0, 1), (2, 3)):
        is_point = bounds[lower] == bounds[upper]
        moves_up[upper, lower] = np.where(is_point, steps[upper], 0.0)
    return np.concatenate([np.zeros((1, *steps.shape)), moves_up, -moves_up])


def log_likelihood(copula: Copula, sides: Box) -> Array:
    """Return any copula's log-likelihood on each row's box: from its compiled kernel, or else from its own method."""
    terms = box_terms(copula, sides, N_VALUE_TERMS)
    if terms is None:
        return copula.box_log_likelihood(sides)
    return terms[LOGLIK]


def lazy_density(copula: Copula, first: RowValues, second: RowValues, theta: RowValues) -> LazyDensity:
    """Return the log-density of a copula that `has_point_kernel`, with this `theta` in place of its parameter.

    The two responses are on the copula's `scale_of`, and are flipped already if the copula is rotated. These copulas
    are exchangeable, so it does not matter that a rotation also swaps the responses.
    """
    copula_class = type(unrotated(copula))
    # The Gaussian's rule of integration serves only its cdf.
    kernel = (
        native().Gaussian(np.zeros((2, 0))) if copula_class is Gaussian else getattr(native(), copula_class.__name__)()
    )
    loglik, score, hessian, by_first, by_second = kernel.lazy_log_density(lazy(first), lazy(second), lazy(theta))
    return LazyDensity(loglik, score, hessian, (by_first, by_second))


def point_sums(copula: Copula, sides: Box, frequencies: Array | None) -> Array | None:
    """Return a pair copula's log-density and its first two derivatives by θ, each summed over the rows by a kernel.

    The copula has no rotation. `frequencies` says how often each row counts, and None means once. The result is None
    unless both sides are all points, θ is one number, and the kernel takes every row.
    """
    if not (len(sides) == 2 and all_points(sides) and has_point_kernel(copula)) or type(copula) is Rotated:
        return None
    theta = copula.pair_correlation if isinstance(copula, Gaussian) else copula.theta
    if np.ndim(theta):
        return None
    first, second = (side.for_kernel(scale_of(copula)) for side in sides)
    density = lazy_density(copula, first, second, theta)
    terms = [lazy_product(term, frequencies) for term in (density.loglik, density.score, density.hessian)]
    sums = lazy_totals(terms, sides[0].size)
    return sums if np.isfinite(sums).all() else None


def quick_conditional_cdf(copula: Copula, log_u: Array, other: Bounds, which: int) -> Array:
    """Return each row's log P(U ≤ u | the other uniform lies within `other`), by a compiled kernel if there is one.

    U is the pair copula's argument number `which`, which is 0 or 1.
    """
    if other.all_points:
        log_cdf = _conditional_by_link_kernel(copula, log_u, other.upper, which, is_quantile=False)
        if log_cdf is not None:
            return log_cdf
    if not has_kernel(copula):
        return conditional_cdf(copula, log_u, other, which)
    return conditional_terms(copula, log_u, other, which, with_derivatives=False)[LOGLIK]


def quick_conditional_quantile(copula: Copula, log_p: Array, other: Bounds, which: int) -> Array:
    """Return each row's log u with P(U ≤ u | the other uniform lies within `other`) = p, by a kernel if there is one.

    U is the pair copula's argument number `which`. Given points, Frank, Gumbel and Joe have such a kernel.
    """
    if other.all_points and type(unrotated(copula)) in (Frank, Gumbel, Joe):
        log_u = _conditional_by_link_kernel(copula, log_p, other.upper, which, is_quantile=True)
        if log_u is not None:
            return log_u
    return conditional_quantile(copula, log_p, other, which)


def quick_cdf(copula: Copula, u: Array, v: Array, which: int) -> Array:
    """Return a pair copula's cdf at each row's u and at each of its values of v, in the shape of v: (lines, rows).

    u is the copula's argument number `which`. The result is for draws, which need only an absolute accuracy. The error
    is rounding, or below 1e-6 for Student's copula. The parameters are the same on all rows.
    """
    inner, flips = inner_copula_and_flips(copula)
    flips_u = flips[which]
    flips_v = flips[1 - which]
    compiled = None
    quantile_table = None
    if type(inner) is Student:
        if native() is not None and not inner.is_singular(2):
            compiled, quantile_table = _student_kernel_for_draws(native(), inner.df)
        # Turning v into 1 − v changes the sign of ρ.
        flips_v ^= bool(inner.pair_correlation > 0)
        theta = -abs(inner.pair_correlation)
    else:
        kernel = kernel_of(inner, dim=2)
        if kernel is not None:
            compiled, _, theta = kernel
    if compiled is None:
        return _cdf_by_boxes(copula, u, v, which)

    cdf = native().pair_cdf(compiled, theta, quantile_table, (flips_u, flips_v), u, v)
    if not np.isfinite(cdf.sum()):
        failed_rows = np.flatnonzero(~np.isfinite(cdf).all(axis=0))
        cdf[:, failed_rows] = _cdf_by_boxes(copula, u[failed_rows], v[:, failed_rows], which)
    return cdf


def _cdf_by_boxes(copula: Copula, u: Array, v: Array, which: int) -> Array:
    """Return any pair copula's cdf as in `quick_cdf`: its likelihood on the box from the origin, times the area."""
    # On the border of the unit square, every copula is min(u, v).
    cdf = np.minimum(u, v)
    lines, rows = np.nonzero((cdf > 0) & (np.maximum(u, v) < 1))
    if rows.size:
        log_zero = np.full(rows.size, -np.inf)
        box = pair_in_order(Bounds(log_zero, np.log(u[rows])), Bounds(log_zero, np.log(v[lines, rows])), which)
        cdf[lines, rows] = np.exp(copula.box_log_likelihood(box)) * u[rows] * v[lines, rows]
    return cdf


@lru_cache(maxsize=32)
def _student_kernel_for_draws(module: Any, df: float) -> tuple[Any, Any]:
    """Return Student's kernel with a short rule for its cdf where ρ ≤ 0, and its table of quantiles; or None twice.

    The cdf is an integral over e = exp(atanh ρ) from zero. The rule is Gauss–Legendre in the fourth root of e, which
    puts most nodes near zero, where the integrand turns fastest. Its weights are for an integral over log e.
    """
    tables = _student_tables(module, df)
    quantiles = elliptic.asinh_quantile_table(df)
    if tables is None or quantiles is None:
        return None, None
    power = 4
    nodes, weights = gauss_legendre(32)
    compiled = module.Student(np.array([nodes**power, power * weights / nodes]), df, *tables)
    return compiled, module.Table(quantiles.pieces, quantiles.low, quantiles.high)


def _conditional_by_link_kernel(
    copula: Copula, log_x: Array, log_given: Array, which: int, *, is_quantile: bool
) -> Array | None:
    """Return the log of a pair's conditional cdf or quantile at x, given points, from the copula's kernel as a link.

    The result is None if there is no such kernel, or if it fails on a row, as it may if the point is 0 or 1. Where a
    rotation flips the uncertain argument, which is number `which`, a function G becomes 1 − G(1 − x).
    """
    inner, flips = inner_copula_and_flips(copula)
    kernel = link_kernel_of(inner)
    if kernel is None:
        return None

    y = points_for_kernel(inner, kernel.scale, log1mexp(log_given) if flips[1 - which] else log_given)
    inner_log_x = log1mexp(log_x) if flips[which] else log_x
    if is_quantile:
        inner_result = kernel.compiled.log_conditional_quantile(kernel.theta, inner_log_x, y)
    else:
        x = points_for_kernel(inner, kernel.scale, inner_log_x)
        inner_result = kernel.compiled.log_conditional_cdf(kernel.theta, x, y)

    # At x = 0 and x = 1, both functions are x itself.
    result = log1mexp(inner_result) if flips[which] else inner_result
    if not (log_x.min(initial=-1) > -np.inf and log_x.max(initial=-1) < 0):
        is_inside = (log_x > -np.inf) & (log_x < 0)
        result = np.where(is_inside, result, log_x)
    return None if np.isnan(result).any() else result


def inner_copula_and_flips(copula: Copula) -> tuple[Copula, tuple[bool, bool]]:
    """Return a pair copula without its rotation, and whether that makes the first and second uniforms into 1 − u.

    A quarter turn also swaps the two uniforms. That does not matter to a copula with a kernel, which is exchangeable.
    """
    if type(copula) is Rotated:
        return copula.parts[0], copula.flips
    return copula, (False, False)


def conditional_terms(copula: Copula, log_u: Array, other: Bounds, which: int, with_derivatives: bool = True) -> Array:
    """Return log P(U ≤ u | the other uniform lies within `other`) and its derivatives, for a pair copula with a kernel.

    U is the copula's argument number `which`, which is 0 or 1. The result is (5, rows): the log-probability, and its
    derivatives by the first parameter, by log u, and by the logs of the other side's lower and upper bounds. Without
    derivatives it is (1, rows).
    """

    def terms_of_tail(rows: Array, *, is_upper_tail: bool) -> Array:
        """Return those terms on some rows, for the probability of U ≤ u, or of U > u if `is_upper_tail`."""
        if is_upper_tail:
            side = Bounds(log_u[rows], np.zeros(rows.size))
        else:
            side = Bounds(np.full(rows.size, -np.inf), log_u[rows])
        pair = pair_in_order(side, other.take(rows), which)
        terms = box_terms(copula.on_rows(rows), pair, N_ALL_TERMS if with_derivatives else N_VALUE_TERMS)
        assert terms is not None

        # A box's likelihood, times the width of U's side, is the probability of that side given the other.
        log_probability = np.fmin(terms[LOGLIK] + side.log_width, 0.0)
        if not with_derivatives:
            return log_probability[None]

        by_bounds_of_side = terms[LOGLIK_BY_BOUNDS].reshape(2, 2, -1)
        by_lower, by_upper = by_bounds_of_side[which]
        # The side's width also moves with u: it is 1 − u for the upper tail, and u for the lower.
        by_log_u = by_lower + _log_complement_derivative(side.lower) if is_upper_tail else by_upper + 1.0
        return np.array([log_probability, terms[SCORE], by_log_u, *by_bounds_of_side[1 - which]])

    # At u = 0 and u = 1, the probability is u itself, and nothing moves it.
    cdf_terms = np.zeros((5 if with_derivatives else 1, log_u.size))
    cdf_terms[LOGLIK] = log_u
    rows = np.flatnonzero((log_u > -np.inf) & (log_u < 0))
    cdf_terms[:, rows] = terms_of_tail(rows, is_upper_tail=False)

    # Close to 1, the complement P(U > u) has the digits.
    high_rows = rows[cdf_terms[LOGLIK, rows] > LOG_NEAR_ONE]
    if high_rows.size:
        sf_terms = terms_of_tail(high_rows, is_upper_tail=True)
        log_sf = sf_terms[LOGLIK]
        cdf_terms[LOGLIK, high_rows] = log1mexp(log_sf)
        cdf_terms[1:, high_rows] = sf_terms[1:] * _log_complement_derivative(log_sf)
    return cdf_terms
