"""The base classes of copulas, with the checks and defaults that all copulas share."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, Self, TypeVar

import numpy as np

from mglm.base.bounds import MAX_UNIFORM, MIN_UNIFORM, Bounds, Box, all_points, uniform_scale
from mglm.base.boxes.from_cdf import box_loglik
from mglm.base.conditioning import cdf_by_boxes, search_quantile
from mglm.base.interval import Interval, from_free
from mglm.base.overrides import complete_parent, replaced_names, restore_defaults
from mglm.base.plugin import ParametricPlugin, RowValues
from mglm.base.redefined import PARENTS_METHODS, as_parent, is_redefined, only_if_same_copula
from mglm.errors import MglmError, check_count, listing
from mglm.numerics import Array
from mglm.system.progress import progress_stage

C = TypeVar("C", bound="Copula")
# A matrix of correlations, and the derivatives of a generator, grow with the square of the dimension.
MAX_DIMENSIONS = 5000
# So many uniforms take 4 GB.
_MAX_UNIFORMS_IN_A_SAMPLE = 500_000_000
# A parameter that `parameters` does not name is looked for in `parameter_ranges` of so many responses.
_TRIAL_DIMENSIONS = (*range(2, 13), 16, 32, 64, 128, 256, 512)
# Tail dependence is extrapolated from tails of these widths.
TAIL_WIDTHS = np.array([1e-3, 1e-5, 1e-7])
# It is extrapolated only if each change is less than this share of the one before. Nearer to 1, the series is too slow.
_MAX_RATIO_OF_CHANGES = 0.9
# The default of Kendall's τ has so many cells along each axis.
_N_TAU_CELLS = 300
# Where a search starts without a better guess, on the scale where a range is the whole line. It is just off the middle,
# which for many families is independence.
DEFAULT_FREE_START = 0.1
# A uniform that a user gives may be outside [0, 1] by this much, as rounding can leave it.
_UNIFORM_ROUNDING = 1e-12

# The methods that say which copula a class is.
_DEFINITIONS = ("logpdf", "cdf", "box_log_likelihood")
# The hooks that follow from the definitions.
HOOKS = (
    "box_log_likelihood",
    "box_log_likelihood_derivatives",
    "log_conditional_cdf",
    "log_conditional_quantile",
    "kendall_tau",
    "tail_dependence",
    "pair",
    "to_pyvinecopulib",
)


class Copula(ParametricPlugin, ABC):
    """A copula. Write `logpdf`, `cdf` and `sample`, which find each parameter as an attribute, such as `self.theta`.

    Under a formula for the dependence, that attribute is an array: a value for each row of `u`, or for each draw.

    Attributes:
        name: What users call it.
        parameters: The range of each parameter. `parameter_ranges` may name more, such as one for each response.
        max_dim: The most responses that it can join, or None for any number.
    """

    max_dim: int | None = None

    def __init_subclass__(cls, **options: Any) -> None:
        """Give a subclass the default hooks back, in place of inherited ones that rest on a method that it replaces."""
        super().__init_subclass__(**options)
        restore_defaults(cls, Copula, HOOKS, if_replaced=["logpdf", "cdf"])
        restore_defaults(cls, Copula, ["box_log_likelihood_derivatives"], if_replaced=["box_log_likelihood"])
        restore_defaults(cls, Copula, ["log_conditional_quantile"], if_replaced=["log_conditional_cdf"])

    def __init__(self, *args: Any, **fixed: Any) -> None:
        """Check and keep the values of the parameters that are given. A fit estimates the others.

        A parameter that exists only for some numbers of responses is not in `parameters`, and must be given by name.
        """
        declared = {name: value for name, value in fixed.items() if name in self.parameters}
        super().__init__(*args, **declared)

        for name, value in fixed.items():
            if name not in self.parameters and value is not None:
                checked_value = self._checked_value(name, value, _range_for_more_responses(self, name))
                self._fixed[name] = checked_value
                self._arguments.keywords[name] = checked_value

    def __getattr__(self, name: str) -> Any:
        """Return the value of the parameter with this name, so that methods can read it as `self.theta`."""
        fixed = vars(self).get("_fixed", {})
        if name in fixed:
            return fixed[name]
        if name not in type(self).parameters:
            raise AttributeError(f"{type(self).__name__!r} object has no attribute {name!r}")
        raise MglmError(
            f"The {name} of {self.name} has no value yet. Give one, as in {self.name}({name}=…), or fit it."
        )

    @abstractmethod
    def logpdf(self, u: Array) -> Array:
        """Return the copula's log-density at each row of u, whose shape is (rows, dim)."""

    @abstractmethod
    def cdf(self, u: Array) -> Array:
        """Return the copula's distribution function at each row of u, whose shape is (rows, dim)."""

    @abstractmethod
    def sample(self, n: int, dim: int, seed: Any = None) -> Array:
        """Return an (n, dim) array of draws. `seed` is anything that `np.random.default_rng` takes."""

    def kendall_tau(self) -> Any:
        """Return Kendall's τ of a pair. The default is 1 − 4∫∫ ∂₁C·∂₂C, from differences of the cdf C on a grid."""
        # The cells are smaller towards 0 and 1, where a copula may bend sharply.
        edges = np.sin(np.linspace(0, np.pi / 2, _N_TAU_CELLS + 1)) ** 2

        # On the border of the unit square, every copula equals min(u, v).
        cdf = np.minimum.outer(edges, edges)
        inner_points = np.stack(np.meshgrid(edges[1:-1], edges[1:-1], indexing="ij"), axis=-1)
        cdf[1:-1, 1:-1] = self.cdf(inner_points.reshape(-1, 2)).reshape(inner_points.shape[:2])

        # A cell has two edges in each direction. Adding the rises along both, in place of their mean, gives the 4.
        rise_in_u = np.diff(cdf, axis=0)
        rise_in_v = np.diff(cdf, axis=1)
        products = (rise_in_u[:, 1:] + rise_in_u[:, :-1]) * (rise_in_v[1:] + rise_in_v[:-1])
        return float(1 - products.sum())

    def tail_dependence(self) -> tuple[Any, Any]:
        """Return a pair's lower and upper coefficients of tail dependence.

        Each is the limit of P(both uniforms in the tail) / P(one in the tail), as the tail narrows. The default
        extrapolates from tails of 1e-3, 1e-5 and 1e-7.
        """
        n_widths = TAIL_WIDTHS.size
        # The rows are the lower tails [0, w], and then the upper tails [1 − w, 1].
        log_starts = np.append(np.full(n_widths, -np.inf), np.log1p(-TAIL_WIDTHS))
        log_ends = np.append(np.log(TAIL_WIDTHS), np.zeros(n_widths))
        tails = Bounds(log_starts, log_ends)

        # A box's likelihood is its probability over w², so one factor w leaves the ratio.
        with np.errstate(all="ignore"):
            likelihoods = np.exp(self.box_log_likelihood([tails, tails]))
            lower_ratios, upper_ratios = likelihoods.reshape(2, n_widths) * TAIL_WIDTHS
        return limit_of_tail(lower_ratios), limit_of_tail(upper_ratios)

    def pair(self, i: int, j: int, dim: int) -> "Copula | None":
        """Return the copula of responses i and j among `dim` responses.

        The default is None, which has the pair's τ and tail dependence worked out from `sample` and `cdf`.
        """
        return None

    def parameter_ranges(self, dim: int) -> Mapping[str, Interval]:
        """Return the parameters for `dim` responses, with their ranges. An `MglmError` says there is no such copula."""
        return self.parameters

    def start_from_tau(self, tau: float) -> Mapping[str, float]:
        """Return parameters with about this Kendall's τ, where a search starts.

        The default ignores τ. It puts each parameter just above 0, on the scale where its range is the whole line.
        """
        return {name: float(from_free(interval, DEFAULT_FREE_START)) for name, interval in self.parameters.items()}

    def box_log_likelihood(self, sides: Box) -> Array:
        """Return the log of each row's probability on its box of uniforms, divided by the box's widths.

        `sides` has the bounds of each response, F(y−) and F(y). They are equal at a *point*, as for a continuous
        response. Along a point the ratio becomes a derivative, so a box of points gives the log-density. The default
        uses `logpdf` on points, and differences of `cdf` on intervals.
        """
        if all_points(sides):
            return self.logpdf(np.stack([side.upper_on(uniform_scale) for side in sides], axis=1))
        return box_loglik(self, sides)

    def box_log_likelihood_derivatives(self, sides: Box, name: str) -> tuple[Array, Array, Array] | None:
        """Return `box_log_likelihood`, and its first two derivatives by the parameter with this name.

        The default is None, which has the derivatives worked out by differences.
        """
        return None

    def log_conditional_cdf(self, log_u: Array, log_given: Array, which: int) -> Array:
        """Return log P(U ≤ u | the other uniform equals `given`), where U is argument `which`, 0 or 1, of a pair."""
        return cdf_by_boxes(self, log_u, Bounds(log_given), which)

    def log_conditional_quantile(self, log_p: Array, log_given: Array, which: int) -> Array:
        """Return log u, where P(U ≤ u | the other uniform equals `given`) = p and U is argument `which` of a pair.

        The default is a search, which starts from the answer under independence.
        """
        return search_quantile(self, log_p, Bounds(log_given), which, log_start=log_p)

    def to_pyvinecopulib(self) -> Any:
        """Return the same copula as a `pyvinecopulib.Bicop`, or a vine as a `Vinecop`. The default refuses."""
        raise MglmError(f"pyvinecopulib has no {self.name} copula. Fit a built-in family instead, alone or in a vine.")

    def on_rows(self, rows: Any) -> Self:
        """Return the copula for some of the rows, which is the same one unless a parameter has a value for each row."""
        row_values = row_parameters(self)
        if not row_values:
            return self
        return with_parameter_values(self, {name: values[rows] for name, values in row_values.items()})


def _range_for_more_responses(copula: Copula, name: str) -> Interval | None:
    """Return the range of a parameter that a copula has only for some numbers of responses, such as `theta3`.

    It is the range for the fewest responses that have the parameter, or None if no number that is tried has it.
    """
    for dim in _TRIAL_DIMENSIONS:
        try:
            ranges = copula.parameter_ranges(dim)
        except MglmError:
            continue
        if name in ranges:
            return ranges[name]
        # A copula that has gained no parameter by now is taken to gain none.
        if dim > len(copula.parameters) + 2 and ranges.keys() <= copula.parameters.keys():
            break
    return None


def limit_of_tail(ratios: Array) -> float:
    """Return a coefficient of tail dependence, from P(both in the tail) / P(one in the tail) at the `TAIL_WIDTHS`.

    Where the three ratios close in on their limit geometrically, Aitken's Δ² rule finds it. Otherwise the ratio of the
    narrowest tail stands for the limit.

    The result is kept within [0, 1], and rounded to four decimals.
    """
    wide, middle, narrow = ratios
    limit = narrow
    if abs(narrow - middle) < _MAX_RATIO_OF_CHANGES * abs(middle - wide):
        limit = narrow - (narrow - middle) ** 2 / (narrow - 2 * middle + wide)
    return float(np.clip(limit, 0, 1).round(4))


def row_parameters(copula: Copula) -> dict[str, Array]:
    """Return those parameters of a copula that have a value for each row, as under a formula for the dependence."""
    return {name: value for name, value in copula._fixed.items() if isinstance(value, np.ndarray) and value.ndim == 1}


def with_parameter_values(copula: C, values: Mapping[str, Any]) -> C:
    """Return a copula of the same class, with new `values` for some parameters. A vector is a value for each row.

    It is built anew, since a plugin's constructor may work something out from its parameters.
    """
    arguments = {}
    for name, value in {**copula._fixed, **values}.items():
        arguments[name] = value.view(RowValues) if np.ndim(value) == 1 else value
    return type(copula)(**arguments)


class BoxCopula(Copula):
    """A copula that is defined by its likelihood on boxes. Its density and cdf are two cases of that likelihood."""

    def __init_subclass__(cls, **options: Any) -> None:
        """Make a subclass that replaces its parent's density, cdf or likelihood use the new definition everywhere."""
        new_names = replaced_names(cls, BoxCopula)
        # A class that sets its parent's methods aside has a new generator, or is itself the view of a parent.
        if new_names.intersection(_DEFINITIONS) and PARENTS_METHODS not in vars(cls):
            _apply_new_definitions(cls, new_names)
        super().__init_subclass__(**options)

    @abstractmethod
    def box_log_likelihood(self, sides: Box) -> Array:
        """Return the log of each row's probability on its box over the box's widths, differentiated along points."""

    def logpdf(self, u: Array) -> Array:
        """Return the log-density at each row of u, (rows, dim): the likelihood of a box whose sides are all points."""
        return logpdf_from_boxes(as_parent(self).box_log_likelihood, checked_uniforms(self, u))

    def cdf(self, u: Array) -> Array:
        """Return the distribution function at each row of u, (rows, dim): the probability of the box from 0 to u."""
        return cdf_from_boxes(as_parent(self).box_log_likelihood, checked_uniforms(self, u))


def _apply_new_definitions(cls: Any, new_names: set[str]) -> None:
    """Make a subclass that replaces a definition of a complete `BoxCopula` use that definition everywhere.

    The definitions are `logpdf`, `cdf` and `box_log_likelihood`. `new_names` are all the names that the subclass sets.

    The class is changed in place. Inherited shortcuts, such as a formula for τ, go back to their defaults. An inherited
    `logpdf`, `cdf` or `sample` that is not rebuilt refuses to run if the subclass is a different copula.
    """
    # The parent's methods are kept, so that `super().logpdf(u)` is still the parent's density.
    parent = complete_parent(cls, BoxCopula)
    if getattr(cls, PARENTS_METHODS, None) is None:
        setattr(cls, PARENTS_METHODS, {name: getattr(parent, name) for name in (*_DEFINITIONS, *HOOKS, "sample")})

    inherited = {name: getattr(cls, name) for name in ("logpdf", "cdf", "sample") if name not in new_names}
    restore_defaults(cls, Copula, HOOKS, if_replaced=_DEFINITIONS)

    # A new likelihood gives a new density and cdf.
    if "box_log_likelihood" in new_names:
        for name, from_boxes in (("logpdf", logpdf_from_boxes), ("cdf", cdf_from_boxes)):
            if name in inherited:
                del inherited[name]
                setattr(cls, name, _method_from_likelihood(cls.box_log_likelihood, from_boxes))

    # Whatever is still inherited is right only if the subclass is the same copula as its parent.
    new_definitions = [name for name in _DEFINITIONS if name in new_names]
    for name, method in inherited.items():
        setattr(cls, name, only_if_same_copula(name, method, new_definitions))


def _method_from_likelihood(
    box_log_likelihood: Callable[[Any, Box], Array], from_boxes: Callable[..., Array]
) -> Callable[..., Array]:
    """Return a method `logpdf` or `cdf` for a copula's class, which rests on this method for its likelihood on boxes.

    `from_boxes` is `logpdf_from_boxes` or `cdf_from_boxes`.
    """

    def method(self: Copula, u: Array) -> Array:
        return from_boxes(partial(box_log_likelihood, self), checked_uniforms(self, u))

    return method


def logpdf_from_boxes(box_log_likelihood: Callable[[Box], Array], u: Array) -> Array:
    """Return a copula's log-density at uniforms of the shape (dim, rows), as its likelihood on boxes of points."""
    with np.errstate(all="ignore"):
        log_u = np.log(np.clip(u, MIN_UNIFORM, MAX_UNIFORM))
        return box_log_likelihood([Bounds(log_points) for log_points in log_u])


@progress_stage("Working out a copula's cdf")
def cdf_from_boxes(box_log_likelihood: Callable[[Box], Array], u: Array) -> Array:
    """Return a copula's cdf at uniforms of the shape (dim, rows), from its likelihood on the boxes from 0 to u.

    The likelihood times the box's widths is the box's probability. It is kept within the Fréchet–Hoeffding bounds.
    """
    with np.errstate(all="ignore"):
        log_u = np.log(np.maximum(u, MIN_UNIFORM))
        loglik = box_log_likelihood([Bounds(np.full(log_upper.size, -np.inf), log_upper) for log_upper in log_u])
        probability = np.exp(loglik + log_u.sum(axis=0))

        lower_limit = np.maximum(1 - (1 - u).sum(axis=0), 0)
        upper_limit = u.min(axis=0)
        return np.clip(probability, lower_limit, upper_limit)


def checked_uniforms(copula: Copula, u: Any) -> Array:
    """Check a user's (rows, dim) uniforms for a copula, and return them transposed, as (dim, rows).

    This is the one place that checks uniforms.
    """
    try:
        u = np.atleast_2d(np.asarray(u, dtype=float))
    except (TypeError, ValueError):
        raise MglmError("u must be an array of numbers, of shape (rows, dim).") from None
    if u.ndim != 2 or not ((u >= -_UNIFORM_ROUNDING) & (u <= 1 + _UNIFORM_ROUNDING)).all():
        raise MglmError("u must have shape (rows, dim), with every value between 0 and 1 and none missing.")

    dim = u.shape[1]
    check_dim(copula, dim)
    check_max_dim(f"A density or cdf of {copula.name}", dim, MAX_DIMENSIONS)
    return np.ascontiguousarray(np.clip(u, 0, 1).T)


def check_max_dim(subject: str, dim: int, limit: int) -> None:
    """Refuse more than `limit` dimensions, which most often mean a transposed array. `subject` starts the message."""
    if dim > limit:
        raise MglmError(f"{subject} takes at most {limit:,} dimensions, not {dim:,}. Check that the rows come first.")


def check_dim(copula: Copula, dim: int) -> None:
    """Refuse a copula that cannot join `dim` responses, because of its family, its rotation or its fixed parameters."""
    if dim > 2:
        rotation = getattr(copula, "rotation", 0)
        if rotation in (90, 270):
            raise MglmError(f"rotation={rotation} is for two responses, not {dim}. Use rotation=180, or a 'vine'.")
    # Independence, which has no parameters, also stands for a model of one response.
    if dim < 2 and (copula.parameters or copula._fixed):
        raise MglmError(f"The {copula.name} copula joins at least 2 responses, not {dim}. Use 'independence'.")
    if copula.max_dim and dim > copula.max_dim:
        raise MglmError(
            f"The {copula.name} copula joins at most {copula.max_dim} responses, not {dim}. Use 'gaussian' or 'vine'."
        )

    ranges = copula.parameter_ranges(dim)
    unused_names = [name for name in copula._fixed if name not in ranges]
    if unused_names:
        raise MglmError(
            f"For {dim} responses, {copula.name} has no parameter {listing(unused_names)}. Give only {listing(ranges)}."
        )

    # The constructor has checked the declared ranges, but the range for so many responses may be narrower.
    for name, interval in ranges.items():
        is_narrower = interval != copula.parameters.get(name)
        if is_narrower and name in copula._fixed and not np.all(interval.contains(copula._fixed[name])):
            raise MglmError(
                f"In {dim} dimensions, {copula.name} is a copula only for {name} in {interval}. Choose a value there."
            )


def sampler(draw: Callable[[Any, int, int, np.random.Generator], Array]) -> Callable[..., Array]:
    """Turn a method `draw(self, n, dim, rng)`, which returns a new (dim, n) array, into a copula's public `sample`.

    `sample(n, dim, seed)` checks its arguments, keeps the draws strictly between 0 and 1, and returns them as (n, dim).
    """

    @progress_stage("Drawing from a copula")
    def sample(self: Copula, n: int, dim: int, seed: Any = None) -> Array:
        """Return an (n, dim) array of draws. `seed` is anything that `np.random.default_rng` takes."""
        check_count("n", n, 0)
        check_count("dim", dim, 2)
        check_dim(self, dim)
        if max(int(n), 1) * int(dim) > _MAX_UNIFORMS_IN_A_SAMPLE:
            raise MglmError(
                f"{n:,} draws in {dim:,} dimensions are more than the limit of {_MAX_UNIFORMS_IN_A_SAMPLE:,} numbers. "
                "Draw them in smaller parts."
            )

        with np.errstate(all="ignore"):
            u = draw(as_parent(self), n, dim, random_generator(seed))
        return np.clip(u, MIN_UNIFORM, MAX_UNIFORM, out=u).T

    return sample


def sample_uniforms(copula: Copula, rng: np.random.Generator, n: int, dim: int) -> Array:
    """Return n draws from a copula, in the shape (dim, n).

    A plugin that writes its own `sample` may hand its seed to anything. So it gets a whole number in place of `rng`.
    """
    seed = rng if works_in_logs(copula) else int(rng.integers(2**63))
    return np.asarray(copula.sample(n, dim, seed=seed)).T


def works_in_logs(copula: Copula) -> bool:
    """Return whether a copula's likelihood is on the logs of uniforms, and so keeps its digits near 1."""
    return isinstance(copula, BoxCopula) and not is_redefined(copula)


def random_generator(seed: Any) -> np.random.Generator:
    """Return NumPy's generator of random numbers for a user's seed, or refuse the seed."""
    try:
        return np.random.default_rng(seed)
    except (TypeError, ValueError):
        raise MglmError(f"seed must be a whole number of at least 0, or None, not {seed!r}.") from None
