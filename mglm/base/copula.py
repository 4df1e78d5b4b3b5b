"""Copulas."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from itertools import combinations
from typing import Any, NamedTuple

import numpy as np

from mglm.base.bounds import Atoms, Bounds, Box, all_points, uniform_scale
from mglm.base.boxes import box_loglik
from mglm.base.conditioning import searched_quantile
from mglm.base.evidence import CopulaEstimate, Evidence
from mglm.base.interval import Interval, free_slope, from_free, to_free
from mglm.base.plugin import Parametric
from mglm.base.search import Totals, estimate, inside
from mglm.data.progress import watched
from mglm.errors import MglmError, check_count
from mglm.numerics import Array
from mglm.numerics.special import weighted_sum


class Pair(NamedTuple):
    """One line of a summary: who depends on whom, under which copula, and how much."""

    label: str
    copula: str
    tau: float
    lower_tail: float
    upper_tail: float


_EACH_ROW = Totals(lambda values: values, np.log, 1.0)


class Copula(Parametric, ABC):
    """A copula. Write `logpdf`, `cdf` and `sample`, which find each parameter as an attribute, such as `self.theta`.

    Attributes:
        name: What users call it.
        parameters: The range of each parameter.
        max_dim: The most responses that it can join, or None for any number.
    """

    max_dim: int | None = None
    # The step of finite differences, on the scale where a parameter's range is the whole line.
    _step = 1e-4
    # Where a search starts, if not in the middle of each range.
    _guess: tuple[float, ...] = ()

    def __getattr__(self, name: str) -> Any:
        if name not in type(self).parameters:
            raise AttributeError(f"{type(self).__name__!r} object has no attribute {name!r}")
        if name not in self._fixed:
            raise MglmError(
                f"The {name} of {self.name} has no value yet. Give one, as in {self.name}({name}=…), or fit it."
            )
        return self._fixed[name]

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
        widths = np.array([1e-3, 1e-5, 1e-7])
        tails = Bounds(np.append(np.full(3, -np.inf), np.log1p(-widths)), np.append(np.log(widths), np.zeros(3)))
        with np.errstate(all="ignore"):
            a, b, c = (np.exp(self.log_likelihood([tails, tails])).reshape(2, 3) * widths).T
            # Aitken's rule, where the ratios close in on their limit geometrically.
            limit = np.where(np.abs(c - b) < 0.9 * np.abs(b - a), c - (c - b) ** 2 / (c - 2 * b + a), c)
        lower, upper = np.clip(limit, 0, 1).round(4)
        return float(lower), float(upper)

    def _check_dim(self, dim: int) -> None:
        if dim < 2 or dim > (self.max_dim or dim):
            joins = "at least 2" if dim < 2 else f"at most {self.max_dim}"
            raise MglmError(f"The {self.name} copula joins {joins} responses, not {dim}. Use 'gaussian' or 'vine'.")

    def _ranges(self, dim: int) -> list[Interval]:
        return list(self.parameters.values())

    def _labels(self, names: Sequence[str]) -> list[str]:
        return list(self.parameters)

    def _values(self, dim: int) -> Array:
        """Every scalar parameter; NaN where it is to be estimated."""
        return np.array([self._fixed.get(name, np.nan) for name in self.parameters])

    def _at(self, values: Array, dim: int) -> "Copula":
        return type(self)(**dict(zip(self.parameters, values.tolist(), strict=True)))

    def _moved(self, dim: int, indices: Sequence[int], by: Any) -> "Copula":
        """The copula with some parameters moved on the scale where their range is the whole line."""
        values, ranges = self._values(dim), self._ranges(dim)
        for i, move in zip(indices, by, strict=True):
            if move:
                values[i] = inside(ranges[i], from_free(ranges[i], to_free(ranges[i], values[i]) + move))
        return self._at(values, dim)

    def _examples(self, dim: int) -> list["Copula"]:
        """Weaker and stronger members of the family, for the conformance checks."""
        given, ranges = self._values(dim), self._ranges(dim)
        levels = [[from_free(interval, z) for interval in ranges] for z in (-0.6, 0.9)]
        return (
            [self._at(np.where(np.isnan(given), level, given), dim) for level in levels]
            if np.isnan(given).any()
            else [self]
        )

    def _pairs(self, names: Sequence[str]) -> list[Pair]:
        label = ", ".join(names) if len(names) == 2 else "every pair"
        return [Pair(label, self.name, self.kendall_tau(), *self.tail_dependence())]

    def _pair_masses(self, sides: Box, margins: Sequence[Atoms]) -> Array:
        """(pairs, rows): the chance that both responses of a pair lie in their intervals, whatever the others do."""
        unseen, masses = Bounds(np.full(sides[0].size, -np.inf), np.zeros(sides[0].size)), []
        for i, j in combinations(range(len(sides)), 2):
            ratio = self.log_likelihood([side if k in (i, j) else unseen for k, side in enumerate(sides)])
            masses.append(np.exp(ratio + sides[i].log_width + sides[j].log_width))
        return np.array(masses)

    def log_likelihood(self, sides: Box) -> Array:
        """Each row's log of the mass on its box over the box's widths, differentiated along sides that are points."""
        if all_points(sides):
            return self.logpdf(np.stack([side.on(uniform_scale) for side in sides], axis=1))
        return box_loglik(self.cdf, self.logpdf, sides)

    def _expansion(self, sides: Box, total: Totals) -> tuple[Any, Any, Any] | None:
        """For one parameter: the log-likelihood and its first two derivatives in closed form, where they are known."""
        return None

    def _scores(self, sides: Box, free: Sequence[int]) -> Array:
        """(parameters, rows): the terms of the estimating equations."""
        dim, h = len(sides), self._step
        if free and (exact := self._expansion(sides, _EACH_ROW)) is not None:
            return exact[1][None] * free_slope(self._ranges(dim)[0], self._values(dim)[0])
        changes = [
            self._moved(dim, [i], [h]).log_likelihood(sides) - self._moved(dim, [i], [-h]).log_likelihood(sides)
            for i in free
        ]
        return np.array(changes).reshape(len(free), sides[0].size) / (2 * h)

    def _derivatives(self, sides: Box, free: Sequence[int], count: Array | None) -> tuple[Array, Array]:
        """`_scores`, and the derivatives of their sums by the same parameters."""
        dim, h = len(sides), 1e-3
        if (exact := self._expansion(sides, _EACH_ROW)) is not None:
            slope = free_slope(self._ranges(dim)[0], self._values(dim)[0])
            return exact[1][None] * slope, np.array([[weighted_sum(exact[2], count) * slope**2]])
        own, weights = self._scores(sides, free), np.ones(sides[0].size) if count is None else count
        changes = (self._moved(dim, [i], [h])._scores(sides, free) - own for i in free)
        return own, np.array([np.einsum("ij,j->i", change, weights) for change in changes]).T / h

    def _quantile_given_point(self, log_p: Array, log_point: Array, which: int) -> Array:
        """For a pair: the log quantile of argument number `which`, given the other's value."""
        return searched_quantile(self, log_p, Bounds(log_point), which, log_p)

    def _has_full_likelihood(self, evidence: Evidence) -> bool:
        """Whether `log_likelihood` is smooth and quick enough to be maximised over all parameters."""
        return True

    def _uniforms(self, rng: np.random.Generator, n: int, dim: int) -> Array:
        """(dim, n) draws."""
        return np.asarray(self.sample(n, dim, seed=int(rng.integers(2**63)))).T

    def _uniforms_for(self, rng: np.random.Generator, draws: int, size: int, margins: Sequence[Atoms]) -> Array:
        """(dim, draws × size) for a block of rows. Only a vine's law depends on the margins' atoms."""
        return self._uniforms(rng, draws * size, len(margins))

    def _estimate(self, evidence: Evidence) -> CopulaEstimate:
        """Maximises the likelihood over the parameters that have no value."""
        return estimate(self, evidence)


def pair_scores(copula: Copula, pair: Box, free: Sequence[int], scores: Any = None) -> Array:
    """A pair's scores, kept on its first side: a sandwich moves one parameter at a time, and few pairs change."""
    kept = pair[0].remember(("scores", pair[1]), dict)
    key = (str(copula), *free)
    if key not in kept:
        found = (scores or type(copula)._scores)(copula, pair, free)
        # Only the first parameters are kept, which are those that a sandwich moves away from.
        return kept.setdefault(key, found) if not kept else found
    return kept[key]


class BoxCopula(Copula):
    """A copula that is defined by its likelihood on boxes. Its density and cdf are two cases of that."""

    @abstractmethod
    def log_likelihood(self, sides: Box) -> Array: ...

    @abstractmethod
    def _uniforms(self, rng: np.random.Generator, n: int, dim: int) -> Array: ...

    def logpdf(self, u: Array) -> Array:
        with np.errstate(all="ignore"):
            return self.log_likelihood(
                [Bounds(log_u) for log_u in np.log(np.clip(self._columns(u), 1e-300, 1 - 2.0**-53))]
            )

    @watched("Working out a copula's cdf")
    def cdf(self, u: Array) -> Array:
        u = self._columns(u)
        with np.errstate(all="ignore"):
            log_u = np.log(np.maximum(u, 1e-300))
            mass = self._log_mass([Bounds(np.full(row.size, -np.inf), row) for row in log_u])
            return np.clip(np.exp(mass + log_u.sum(axis=0)), np.maximum(1 - (1 - u).sum(axis=0), 0), u.min(axis=0))

    def _log_mass(self, sides: Box) -> Array:
        """`log_likelihood`, for a single use that can afford more precision."""
        return self.log_likelihood(sides)

    @watched("Drawing from a copula")
    def sample(self, n: int, dim: int, seed: Any = None) -> Array:
        check_count("n", n, 0)
        check_count("dim", dim, 2)
        self._check_dim(dim)
        with np.errstate(all="ignore"):
            return np.clip(self._uniforms(generator(seed), n, dim).T, 1e-300, 1 - 2.0**-53, order="C")

    def _columns(self, u: Any) -> Array:
        """The one place that checks uniforms. Returns (dim, rows)."""
        try:
            u = np.atleast_2d(np.asarray(u, dtype=float))
        except (TypeError, ValueError):
            raise MglmError("u must be an array of numbers, of shape (rows, dim).") from None
        if u.ndim != 2 or not ((u >= -1e-12) & (u <= 1 + 1e-12)).all():
            raise MglmError("u must have shape (rows, dim), with every value between 0 and 1 and none missing.")
        self._check_dim(u.shape[1])
        return np.ascontiguousarray(np.clip(u, 0, 1).T)


def generator(seed: Any) -> np.random.Generator:
    try:
        return np.random.default_rng(seed)
    except (TypeError, ValueError):
        raise MglmError(f"seed must be a whole number of at least 0, or None, not {seed!r}.") from None
