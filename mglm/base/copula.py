"""Copulas."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, Self, TypeVar

import numpy as np

from mglm.base.bounds import Bounds, Box, all_points, uniform_scale
from mglm.base.boxes.from_cdf import box_loglik
from mglm.base.conditioning import cdf_by_boxes, searched_quantile
from mglm.base.interval import Interval, from_free
from mglm.base.overrides import complete_parent, give_way, replaced_names
from mglm.base.plugin import ParametricPlugin, RowValues
from mglm.base.redefined import PARENTS_METHODS, as_parent, is_redefined, only_if_same_copula
from mglm.errors import MglmError, check_count, listing
from mglm.numerics import Array
from mglm.system.progress import watched

C = TypeVar("C", bound="Copula")
# A matrix of correlations, and the derivatives of a generator, grow with the square of the dimension.
MOST_DIMENSIONS = 5000
# So many uniforms take 4 GB.
_MOST_UNIFORMS = 500_000_000
# A parameter that `parameters` does not name is looked for in `parameter_ranges` of so many responses.
_TRIAL_DIMENSIONS = (*range(2, 13), 16, 32, 64, 128, 256, 512)
# Tail dependence is extrapolated from tails of these widths.
TAIL_WIDTHS = np.array([1e-3, 1e-5, 1e-7])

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
        super().__init_subclass__(**options)
        give_way(cls, Copula, HOOKS, to=["logpdf", "cdf"])
        give_way(cls, Copula, ["box_log_likelihood_derivatives"], to=["box_log_likelihood"])
        give_way(cls, Copula, ["log_conditional_quantile"], to=["log_conditional_cdf"])

    def __init__(self, *args: Any, **fixed: Any) -> None:
        super().__init__(*args, **{name: value for name, value in fixed.items() if name in self.parameters})
        for name, value in fixed.items():
            if name not in self.parameters and value is not None:
                checked = self._checked(name, value, _range_for_more_responses(self, name))
                self._fixed[name] = self._arguments[1][name] = checked

    def __getattr__(self, name: str) -> Any:
        given = vars(self).get("_fixed", {})
        if name in given:
            return given[name]
        if name not in type(self).parameters:
            raise AttributeError(f"{type(self).__name__!r} object has no attribute {name!r}")
        raise MglmError(
            f"The {name} of {self.name} has no value yet. Give one, as in {self.name}({name}=…), or fit it."
        )

    @abstractmethod
    def logpdf(self, u: Array) -> Array:
        """The log-density at each row of u, whose shape is (rows, dim)."""

    @abstractmethod
    def cdf(self, u: Array) -> Array:
        """The distribution function at each row of u."""

    @abstractmethod
    def sample(self, n: int, dim: int, seed: Any = None) -> Array:
        """An (n, dim) array of draws. `seed` is anything that `np.random.default_rng` takes."""

    def kendall_tau(self) -> Any:
        """Kendall's τ of a pair. The default is 1 − 4∫∫ ∂₁C ∂₂C, on a grid."""
        edges = np.sin(np.linspace(0, np.pi / 2, 301)) ** 2
        grid = np.minimum.outer(edges, edges)
        inner = np.stack(np.meshgrid(edges[1:-1], edges[1:-1], indexing="ij"), axis=-1)
        grid[1:-1, 1:-1] = self.cdf(inner.reshape(-1, 2)).reshape(inner.shape[:2])
        down, across = np.diff(grid, axis=0), np.diff(grid, axis=1)
        return float(1 - ((down[:, 1:] + down[:, :-1]) * (across[1:] + across[:-1])).sum())

    def tail_dependence(self) -> tuple[Any, Any]:
        """The lower and the upper coefficient of a pair. The default extrapolates from tails of 1e-3, 1e-5 and 1e-7."""
        widths = TAIL_WIDTHS
        tails = Bounds(np.append(np.full(3, -np.inf), np.log1p(-widths)), np.append(np.log(widths), np.zeros(3)))
        with np.errstate(all="ignore"):
            lower, upper = np.exp(self.box_log_likelihood([tails, tails])).reshape(2, 3) * widths
        return limit_of_tail(lower), limit_of_tail(upper)

    def pair(self, i: int, j: int, dim: int) -> "Copula | None":
        """The copula of responses i and j among `dim`, or None to have its τ and tails from `sample` and `cdf`."""
        return None

    def parameter_ranges(self, dim: int) -> Mapping[str, Interval]:
        """The parameters for so many responses, with their ranges. An `MglmError` says that there is no such copula."""
        return self.parameters

    def start_from_tau(self, tau: float) -> Mapping[str, float]:
        """Parameters with about this Kendall's τ, where a search starts. The default is the middle of each range."""
        return {name: float(from_free(interval, 0.1)) for name, interval in self.parameters.items()}

    def box_log_likelihood(self, sides: Box) -> Array:
        """Each row's log of the mass on its box over the box's widths, differentiated along sides that are points."""
        if all_points(sides):
            return self.logpdf(np.stack([side.on(uniform_scale) for side in sides], axis=1))
        return box_loglik(self, sides)

    def box_log_likelihood_derivatives(self, sides: Box, name: str) -> tuple[Array, Array, Array] | None:
        """`box_log_likelihood` and its first two derivatives by one parameter, or None to have them by differences."""
        return None

    def log_conditional_cdf(self, log_u: Array, log_given: Array, which: int) -> Array:
        """For a pair: log P(U ≤ u | the other argument's value), where U is argument number `which`."""
        return cdf_by_boxes(self, log_u, Bounds(log_given), which)

    def log_conditional_quantile(self, log_p: Array, log_given: Array, which: int) -> Array:
        """The inverse of `log_conditional_cdf`. The default is a search."""
        return searched_quantile(self, log_p, Bounds(log_given), which, log_p)

    def to_pyvinecopulib(self) -> Any:
        """The same copula as a `pyvinecopulib.Bicop`, or a vine as a `Vinecop`."""
        raise MglmError(f"pyvinecopulib has no {self.name} copula. Fit a built-in family instead, alone or in a vine.")

    def on_rows(self, rows: Any) -> Self:
        """The copula for some of the rows, which is itself unless a parameter has a value for each row."""
        varying = row_parameters(self)
        return replaced(self, {name: values[rows] for name, values in varying.items()}) if varying else self


def _range_for_more_responses(copula: Copula, name: str) -> Interval | None:
    """Return a parameter's range for the fewest responses that have it, or None if no number of them has."""
    for dim in _TRIAL_DIMENSIONS:
        try:
            ranges = copula.parameter_ranges(dim)
        except MglmError:
            continue
        if name in ranges:
            return ranges[name]
        if dim > len(copula.parameters) + 2 and ranges.keys() <= copula.parameters.keys():
            break
    return None


def limit_of_tail(ratios: Array) -> float:
    """Return a coefficient of tail dependence, from P(both in the tail) / P(one in the tail) at the `TAIL_WIDTHS`.

    Where the ratios close in on their limit geometrically, Aitken's rule finds it.
    """
    wide, middle, narrow = ratios
    limit = narrow
    if abs(narrow - middle) < 0.9 * abs(middle - wide):
        limit = narrow - (narrow - middle) ** 2 / (narrow - 2 * middle + wide)
    return float(np.clip(limit, 0, 1).round(4))


def row_parameters(copula: Copula) -> dict[str, Array]:
    return {name: value for name, value in copula._fixed.items() if isinstance(value, np.ndarray) and value.ndim == 1}


def replaced(copula: C, values: Mapping[str, Any]) -> C:
    """Built anew, since a plugin's constructor may work something out from its parameters."""
    given = {**copula._fixed, **values}
    return type(copula)(**{name: x.view(RowValues) if np.ndim(x) == 1 else x for name, x in given.items()})


class BoxCopula(Copula):
    """A copula that is defined by its likelihood on boxes. Its density and cdf are two cases of that."""

    def __init_subclass__(cls, **options: Any) -> None:
        replaced = replaced_names(cls, BoxCopula)
        # A class that sets its parent's methods aside has a new generator, or is itself the view of a parent.
        if replaced.intersection(_DEFINITIONS) and PARENTS_METHODS not in vars(cls):
            _redefine(cls, replaced)
        super().__init_subclass__(**options)

    @abstractmethod
    def box_log_likelihood(self, sides: Box) -> Array: ...

    def logpdf(self, u: Array) -> Array:
        return density_at(as_parent(self).box_log_likelihood, columns(self, u))

    def cdf(self, u: Array) -> Array:
        return mass_below(as_parent(self).box_log_likelihood, columns(self, u))


def _redefine(cls: Any, replaced: set[str]) -> None:
    """Make a subclass that replaces a definition of a complete `BoxCopula` use that definition everywhere."""
    parent = complete_parent(cls, BoxCopula)
    if getattr(cls, PARENTS_METHODS, None) is None:
        setattr(cls, PARENTS_METHODS, {name: getattr(parent, name) for name in (*_DEFINITIONS, *HOOKS, "sample")})
    inherited = {name: getattr(cls, name) for name in ("logpdf", "cdf", "sample") if name not in replaced}
    give_way(cls, Copula, HOOKS, to=_DEFINITIONS)
    if "box_log_likelihood" in replaced:
        for name, from_boxes in (("logpdf", density_at), ("cdf", mass_below)):
            if inherited.pop(name, None) is not None:
                setattr(cls, name, _of_likelihood(cls.box_log_likelihood, from_boxes))
    for name, method in inherited.items():
        setattr(cls, name, only_if_same_copula(name, method, [name for name in _DEFINITIONS if name in replaced]))


def _of_likelihood(likelihood: Callable[[Any, Box], Array], from_boxes: Callable[..., Array]) -> Callable[..., Array]:
    def method(self: Copula, u: Array) -> Array:
        return from_boxes(partial(likelihood, self), columns(self, u))

    return method


def density_at(box_log_likelihood: Callable[[Box], Array], u: Array) -> Array:
    with np.errstate(all="ignore"):
        return box_log_likelihood([Bounds(x) for x in np.log(np.clip(u, 1e-300, 1 - 2.0**-53))])


@watched("Working out a copula's cdf")
def mass_below(box_log_likelihood: Callable[[Box], Array], u: Array) -> Array:
    with np.errstate(all="ignore"):
        log_u = np.log(np.maximum(u, 1e-300))
        mass = box_log_likelihood([Bounds(np.full(row.size, -np.inf), row) for row in log_u])
        return np.clip(np.exp(mass + log_u.sum(axis=0)), np.maximum(1 - (1 - u).sum(axis=0), 0), u.min(axis=0))


def columns(copula: Copula, u: Any) -> Array:
    """The one place that checks uniforms. Returns (dim, rows)."""
    try:
        u = np.atleast_2d(np.asarray(u, dtype=float))
    except (TypeError, ValueError):
        raise MglmError("u must be an array of numbers, of shape (rows, dim).") from None
    if u.ndim != 2 or not ((u >= -1e-12) & (u <= 1 + 1e-12)).all():
        raise MglmError("u must have shape (rows, dim), with every value between 0 and 1 and none missing.")
    check_dim(copula, u.shape[1])
    check_dimensions(f"A density or cdf of {copula.name}", u.shape[1], MOST_DIMENSIONS)
    return np.ascontiguousarray(np.clip(u, 0, 1).T)


def check_dimensions(subject: str, dim: int, limit: int) -> None:
    if dim > limit:
        raise MglmError(f"{subject} takes at most {limit:,} dimensions, not {dim:,}. Check that the rows come first.")


def check_dim(copula: Copula, dim: int) -> None:
    if dim > 2 and (rotation := getattr(copula, "rotation", 0)) in (90, 270):
        raise MglmError(f"rotation={rotation} is for two responses, not {dim}. Use rotation=180, or a 'vine'.")
    # Independence, which has no parameters, also stands for a model of one response.
    if dim < 2 and (copula.parameters or copula._fixed):
        raise MglmError(f"The {copula.name} copula joins at least 2 responses, not {dim}. Use 'independence'.")
    if dim > (most := copula.max_dim or dim):
        raise MglmError(
            f"The {copula.name} copula joins at most {most} responses, not {dim}. Use 'gaussian' or 'vine'."
        )
    ranges = copula.parameter_ranges(dim)
    if idle := [name for name in copula._fixed if name not in ranges]:
        raise MglmError(
            f"For {dim} responses, {copula.name} has no parameter {listing(idle)}. Give only {listing(ranges)}."
        )
    for name, valid in ranges.items():
        is_narrower = valid != copula.parameters.get(name)
        if is_narrower and name in copula._fixed and not np.all(valid.contains(copula._fixed[name])):
            raise MglmError(
                f"In {dim} dimensions, {copula.name} is a copula only for {name} in {valid}. Choose a value there."
            )


def sampler(draw: Callable[[Any, int, int, np.random.Generator], Array]) -> Callable[..., Array]:
    """Makes `sample`, with its checks, of a method that draws a new (dim, n) array."""

    @watched("Drawing from a copula")
    def sample(self: Copula, n: int, dim: int, seed: Any = None) -> Array:
        check_count("n", n, 0)
        check_count("dim", dim, 2)
        check_dim(self, dim)
        if max(int(n), 1) * int(dim) > _MOST_UNIFORMS:
            raise MglmError(
                f"{n:,} draws in {dim:,} dimensions are more than the limit of {_MOST_UNIFORMS:,} numbers. "
                "Draw them in smaller parts."
            )
        with np.errstate(all="ignore"):
            u = draw(as_parent(self), n, dim, generator(seed))
        return np.clip(u, 1e-300, 1 - 2.0**-53, out=u).T

    return sample


def uniforms(copula: Copula, rng: np.random.Generator, n: int, dim: int) -> Array:
    """(dim, n) draws. A plain plugin may hand its seed to anything, so it gets a whole number."""
    seed = rng if works_in_logs(copula) else int(rng.integers(2**63))
    return np.asarray(copula.sample(n, dim, seed=seed)).T


def works_in_logs(copula: Copula) -> bool:
    """Return whether the likelihood is on the logs of uniforms, and so keeps its digits near 1."""
    return isinstance(copula, BoxCopula) and not is_redefined(copula)


def generator(seed: Any) -> np.random.Generator:
    try:
        return np.random.default_rng(seed)
    except (TypeError, ValueError):
        raise MglmError(f"seed must be a whole number of at least 0, or None, not {seed!r}.") from None
