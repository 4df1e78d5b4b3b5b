"""The Gaussian and Student copulas."""

from abc import abstractmethod
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from scipy import special

from mglm.base.bounds import Bounds, Box, all_points, normal_scale, patterns
from mglm.base.copula import Copula, columns, mass_below, replaced, sampler
from mglm.base.interval import POSITIVE, Interval
from mglm.base.overrides import give_way, replaced_names
from mglm.base.redefined import as_parent
from mglm.base.structures import Correlated
from mglm.copulas import exchangeable
from mglm.copulas.vinecopulib import InVinecopulib
from mglm.errors import MglmError
from mglm.numerics import Array, elliptic
from mglm.numerics.rectangles import log_rectangle, normal_plane_slopes
from mglm.numerics.special import normal_cdf, of_rows

_CORRELATION = Interval(-1, 1)


class Elliptical(Correlated, InVinecopulib):
    def __init_subclass__(cls, **options: Any) -> None:
        give_way(cls, Elliptical, ["box_log_likelihood_derivatives", "tail_dependence"], to=["law"])
        if replaced_names(cls, Elliptical) & {"law", "sample"} == {"law"}:
            raise MglmError(f"The subclass {cls.__name__} has its own law, so it needs its own sample too.")
        super().__init_subclass__(**options)

    @abstractmethod
    def law(self) -> elliptic.StandardNormal: ...

    def pair(self, i: int, j: int, dim: int) -> Copula:
        return type(self)(**{**self._fixed, "rho": self.matrix(dim)[i, j]})

    def kendall_tau(self) -> Any:
        return 2 / np.pi * np.arcsin(self.rho)

    def start_from_tau(self, tau: float) -> dict[str, float]:
        start = {"rho": np.sin(tau * np.pi / 2), "df": 8.0}
        return {name: start[name] for name in self.parameters if name in start}

    def quantiles(self, sides: Box, lower: bool = False) -> Array:
        return np.array([self.law().of_score(s.lower_on(normal_scale) if lower else s.on(normal_scale)) for s in sides])

    def box_log_likelihood(self, sides: Box, points: Any = 256) -> Array:
        """`points` are each row's quasi-random points, for boxes with more than two intervals."""
        if np.ndim(self.rho) != 1:
            return self._of_boxes(sides, points, _density, _box, self.matrix(len(sides)))
        valid = exchangeable.is_definite(self.rho, len(sides))
        found = self._of_boxes(sides, points, exchangeable.density, exchangeable.box, self.rho * valid)
        return np.where(valid, found, -np.inf)

    def _of_boxes(
        self, sides: Box, points: Any, density: Callable[..., Any], box: Callable[..., Any], rho: Array
    ) -> Array:
        """`rho` is a matrix or a number for each row, and the two functions are those that take it."""
        law, upper = self.law(), self.quantiles(sides)
        if all_points(sides):
            return density(law, upper, rho)[0]
        lower, points = self.quantiles(sides, lower=True), np.broadcast_to(points, sides[0].size)
        result = -sum(side.log_width for side in sides) + np.zeros(sides[0].size)
        for kinds, rows in sides[0].remember(("elliptical", *sides[1:]), lambda: _kinds(sides)):
            # The points, and then the intervals from the thinnest.
            order, known = np.argsort(kinds, kind="stable")[: (kinds < 4).sum()], (kinds == 0).sum()
            low, high = (bounds[np.ix_(order, rows)] for bounds in (lower, upper))
            own = rho[rows] if rho.ndim == 1 else rho[np.ix_(order, order)]
            result[rows] += box(law, own, high[:known], low[known:], high[known:], points[rows])
        return result

    def cdf(self, u: Array) -> Array:
        u = columns(self, u)
        points = 16_384 if u.shape[1] <= 1000 else 2048
        return mass_below(partial(as_parent(self).box_log_likelihood, points=points), u)

    @property
    def pair_correlation(self) -> Any:
        return self.rho[0, 1] if np.ndim(self.rho) == 2 else self.rho

    def _given(self, log_given: Array) -> tuple[elliptic.StandardNormal, Array, Array]:
        """The law, the centre and the scale of one quantile given the other."""
        rho, x = self.pair_correlation, self.law().of_score(normal_scale(log_given))
        other, scale = self.law().given(x * x, 1)
        return other, rho * x, np.sqrt(1 - rho * rho) * scale

    def log_conditional_cdf(self, log_u: Array, log_given: Array, which: int) -> Array:
        other, centre, scale = self._given(log_given)
        return other.log_cdf((self.law().of_score(normal_scale(log_u)) - centre) / scale)

    def log_conditional_quantile(self, log_p: Array, log_given: Array, which: int) -> Array:
        other, centre, scale = self._given(log_given)
        return self.law().log_cdf(centre + scale * other.of_score(normal_scale(log_p)))

    def _normals(self, rng: np.random.Generator, n: int, dim: int) -> Array:
        z = rng.standard_normal((dim, n))
        if np.ndim(self.rho) == 1:
            if not exchangeable.is_definite(self.rho, dim).all():
                raise MglmError(
                    f"Some rows have a rho of {self.rho.min():.3g}, but {dim} responses cannot all have a correlation "
                    f"below {-1 / (dim - 1):.3g}. Leave out those rows, or fit a simpler formula for the dependence."
                )
            return exchangeable.correlated(z, self.rho)
        root = np.linalg.cholesky(self.matrix(dim))
        # Row by row, since a threaded matrix product could round differently from one run to the next.
        for i in range(dim - 1, 0, -1):
            z[i] = np.einsum("i,ij->j", root[i, : i + 1], z[: i + 1])
        return z


class Gaussian(Elliptical):
    """No tail dependence. `rho` is one correlation for all pairs, or a matrix."""

    name = "gaussian"
    parameters = {"rho": _CORRELATION}

    def law(self) -> elliptic.StandardNormal:
        return elliptic.StandardNormal()

    def tail_dependence(self) -> tuple[Any, Any]:
        same = (np.asarray(self.rho) == 1) * 1.0
        return same[()], same[()]

    def box_log_likelihood_derivatives(self, sides: Box, name: str) -> tuple[Array, Array, Array] | None:
        """For a pair of intervals. The few rows with a point, or with too small a mass, take differences."""
        if len(sides) > 2 or any(side.all_points for side in sides):
            return None
        rho, value = self.pair_correlation, self.box_log_likelihood(sides)
        mass = np.exp(value + sides[0].log_width + sides[1].log_width)
        first, second = normal_plane_slopes(self.quantiles(sides, lower=True), self.quantiles(sides), rho) / mass
        second -= first * first
        if (odd := np.flatnonzero(sides[0].is_point | sides[1].is_point | ~(mass > 1e-12) | ~np.isfinite(second))).size:
            rho, few = of_rows(rho, odd), [side.take(odd) for side in sides]
            h = 1e-3 * (1 - abs(rho))
            behind, ahead = (replaced(self, {"rho": rho + step}).box_log_likelihood(few) for step in (-h, h))
            first[odd], second[odd] = (ahead - behind) / (2 * h), (ahead - 2 * value[odd] + behind) / h**2
        return value, first, second

    @sampler
    def sample(self, n: int, dim: int, rng: np.random.Generator) -> Array:
        return normal_cdf(self._normals(rng, n, dim))


class Student(Elliptical):
    """Dependence in both tails, more with fewer degrees of freedom `df`."""

    name = "student"
    parameters = {"rho": _CORRELATION, "df": POSITIVE}

    def law(self) -> elliptic.StandardNormal:
        return elliptic.StandardStudent(self.df)

    def tail_dependence(self) -> tuple[Any, Any]:
        tail = 2 * special.stdtr(self.df + 1, -np.sqrt((self.df + 1) * (1 - self.rho) / (1 + self.rho)))
        return tail, tail

    @sampler
    def sample(self, n: int, dim: int, rng: np.random.Generator) -> Array:
        z, df = self._normals(rng, n, dim), self.df
        # A chi-square of few degrees of freedom underflows, so it is drawn as its log.
        log_square = np.log(2 * rng.standard_gamma(1 + df / 2, n)) - 2 * rng.standard_exponential(n) / df
        u = elliptic.StandardStudent(df).cdf(z * np.exp((np.log(df) - log_square) / 2))
        if (far := np.flatnonzero(log_square < -200)).size:
            power = df * (log_square[far] / 2 - np.log(np.abs(z[:, far])))
            tail = np.exp(power - np.log(df) - special.betaln(df / 2, 0.5))
            u[:, far] = np.where(z[:, far] < 0, tail, 1 - tail)
        return u


def _density(law: elliptic.StandardNormal, x: Array, matrix: Array) -> tuple[Array, Array]:
    """The copula's log-density at these quantiles, and their quadratic form."""
    root = np.linalg.cholesky(matrix)
    white = np.linalg.inv(root) @ x
    q = np.einsum("ij,ij->j", white, white)
    return law.log_kernel(q, len(x)) - np.log(np.diag(root)).sum() - law.log_kernel(x * x, 1).sum(axis=0), q


def _kinds(sides: Box) -> list[tuple[Array, Array]]:
    """Rows by the kind of each side: 0 a point, 1 to 3 ever wider intervals, and 4 not observed."""

    def kind(side: Bounds) -> Array:
        ranks = (side.log_width > -4.0).astype(np.int8) + (side.log_width > -0.7) if len(sides) > 2 else 0
        return np.where(side.is_point, 0, np.where(side.log_width == 0, 4, 1 + ranks)).astype(np.int8)

    return list(patterns(np.array([kind(side) for side in sides])))


def _box(law: elliptic.StandardNormal, matrix: Array, known: Array, low: Array, high: Array, points: Array) -> Any:
    """The density of the quantiles that are `known`, times the conditional probability of the intervals."""
    value: Any = 0.0
    if count := len(known):
        value, q = _density(law, known, matrix[:count, :count])
        law, scale = law.given(q, count)
        slopes = np.linalg.solve(matrix[:count, :count], matrix[:count, count:]).T
        spread = matrix[count:, count:] - slopes @ matrix[:count, count:]
        deviations, centre = np.sqrt(np.diag(spread))[:, None], slopes @ known
        low, high = ((bound - centre) / (deviations * scale) for bound in (low, high))
        matrix = spread / deviations / deviations.T
    return value + log_rectangle(law, low, high, matrix, points) if len(low) else value
