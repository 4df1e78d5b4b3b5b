"""The Gaussian and Student copulas."""

from collections.abc import Sequence
from itertools import combinations
from typing import Any

import numpy as np
from scipy import special

from mglm.base.bounds import Bounds, Box, all_points, normal_scale, patterns
from mglm.base.copula import BoxCopula, Copula, Pair, pair_scores
from mglm.base.evidence import CopulaEstimate, Evidence, Observed
from mglm.base.interval import POSITIVE, Interval
from mglm.base.search import Totals
from mglm.copulas import correlations
from mglm.errors import MglmError
from mglm.numerics import Array, elliptic
from mglm.numerics.rectangles import log_rectangle, normal_plane_slopes
from mglm.numerics.special import weighted_sum

_CORRELATION = Interval(-1, 1)


class Gaussian(BoxCopula):
    """No tail dependence. `rho` is one correlation for all pairs, or a matrix."""

    name = "gaussian"
    parameters = {"rho": _CORRELATION}

    def _checked(self, name: str, value: Any) -> Any:
        is_matrix = name == "rho" and not isinstance(value, str) and hasattr(value, "__len__")
        return correlations.checked(value) if is_matrix else super()._checked(name, value)

    @property
    def _law(self) -> elliptic.Normal:
        return elliptic.Normal()

    def _matrix(self, dim: int) -> Array:
        return self.rho if np.ndim(self.rho) else self.rho + (1 - self.rho) * np.eye(dim)

    def _check_dim(self, dim: int) -> None:
        super()._check_dim(dim)
        if "rho" in self._fixed and len(self._matrix(dim)) != dim:
            raise MglmError(f"rho is a matrix for {len(self.rho)} responses, but there are {dim}. Give it {dim} rows.")
        if "rho" in self._fixed:
            correlations.checked(self._matrix(dim))

    def kendall_tau(self) -> Any:
        return 2 / np.pi * np.arcsin(self.rho)

    def tail_dependence(self) -> tuple[Any, Any]:
        same = (np.asarray(self.rho) == 1) * 1.0
        return same[()], same[()]

    def _ranges(self, dim: int) -> list[Interval]:
        return [_CORRELATION] * (dim * (dim - 1) // 2) + list(self.parameters.values())[1:]

    def _labels(self, names: Sequence[str]) -> list[str]:
        return [f"rho[{a},{b}]" for a, b in combinations(names, 2)] + list(self.parameters)[1:]

    def _values(self, dim: int) -> Array:
        matrix = self._matrix(dim) if "rho" in self._fixed else np.full((dim, dim), np.nan)
        return np.append(
            matrix[np.triu_indices(dim, 1)], [self._fixed.get(n, np.nan) for n in list(self.parameters)[1:]]
        )

    def _at(self, values: Array, dim: int) -> Copula:
        pairs = dim * (dim - 1) // 2
        rho: Any = values[0] if dim == 2 else correlations.matrix_of(values[:pairs], dim)
        return type(self)(rho, *values[pairs:])

    def _pair(self, i: int, j: int, dim: int) -> "Gaussian":
        return type(self)(**{**self._fixed, "rho": self._matrix(dim)[i, j]})

    def _pairs(self, names: Sequence[str]) -> list[Pair]:
        indices = combinations(range(len(names)), 2)
        return [Copula._pairs(self._pair(i, j, len(names)), [names[i], names[j]])[0] for i, j in indices]

    def _quantiles(self, sides: Box, lower: bool = False) -> Array:
        return np.array(
            [self._law.of_score(side.lower_on(normal_scale) if lower else side.on(normal_scale)) for side in sides]
        )

    def log_likelihood(self, sides: Box, points: Any = 256) -> Array:
        law, matrix, upper = self._law, self._matrix(len(sides)), self._quantiles(sides)
        if all_points(sides):
            return _density(law, upper, matrix)[0]
        lower, points = self._quantiles(sides, lower=True), np.broadcast_to(points, sides[0].size)
        result = -sum(side.log_width for side in sides) + np.zeros(sides[0].size)
        for kinds, rows in sides[0].remember(("elliptical", *sides[1:]), lambda: _kinds(sides)):
            result[rows] += _box(law, matrix, kinds, lower[:, rows], upper[:, rows], points[rows])
        return result

    def _expansion(self, sides: Box, total: Totals) -> tuple[Any, Any, Any] | None:
        """For a Gaussian pair of intervals. The few rows with a point, or with too small a mass, take differences."""
        if len(self.parameters) > 1 or len(sides) > 2 or any(side.all_points for side in sides):
            return None
        rho, value = float(self._matrix(2)[0, 1]), self.log_likelihood(sides)
        mass = np.exp(value + sides[0].log_width + sides[1].log_width)
        first, second = normal_plane_slopes(self._quantiles(sides, lower=True), self._quantiles(sides), rho) / mass
        second -= first * first
        if (odd := np.flatnonzero(sides[0].is_point | sides[1].is_point | ~(mass > 1e-12) | ~np.isfinite(second))).size:
            h, few = 1e-3 * (1 - abs(rho)), [side.take(odd) for side in sides]
            behind, ahead = (Gaussian(rho + step).log_likelihood(few) for step in (-h, h))
            first[odd], second[odd] = (ahead - behind) / (2 * h), (ahead - 2 * value[odd] + behind) / h**2
        return total.of(value), total.of(first), total.of(second)

    def _log_mass(self, sides: Box) -> Array:
        return self.log_likelihood(sides, 16_384 if sides[0].size <= 1000 else 2048)

    def _has_full_likelihood(self, evidence: Evidence) -> bool:
        return evidence.all_points or evidence.dim == 2

    def _objective(self, sides: Box, pairwise: bool) -> Array:
        if not pairwise:
            return self.log_likelihood(sides)
        indices = combinations(range(len(sides)), 2)
        return sum(self._pair(i, j, len(sides)).log_likelihood([sides[i], sides[j]]) for i, j in indices)  # type: ignore[return-value]

    def _scores(self, sides: Box, free: Sequence[int]) -> Array:
        dim, h = len(sides), self._step
        pairs, pairwise = list(combinations(range(dim), 2)), self._pairwise or not all_points(sides)
        matrix, scores = self._matrix(dim), np.empty((len(free), sides[0].size))
        if not pairwise:
            precision, x = np.linalg.inv(matrix), self._quantiles(sides)
            pulled = precision @ x
            weighted = pulled * self._law.weight(np.einsum("ij,ij->j", pulled, x), dim)
        for row, index in zip(scores, free, strict=True):
            if index >= len(pairs):
                ahead, behind = (self._moved(dim, [index], [s])._objective(sides, pairwise) for s in (10 * h, -10 * h))
                row[:] = (ahead - behind) / (20 * h)
                continue
            i, j = pairs[index]
            if pairwise:
                row[:] = pair_scores(self._pair(i, j, dim), [sides[i], sides[j]], [0], Copula._scores)[0]
            else:
                np.multiply(weighted[i], pulled[j], out=row)
                row -= precision[i, j]
                row *= (1 - matrix[i, j] ** 2) / 2
        return scores

    def _derivatives(self, sides: Box, free: Sequence[int], count: Array | None) -> tuple[Array, Array]:
        """On points, the sums of a Gaussian's scores depend on the rows only through their cross products."""
        if len(self.parameters) > 1 or self._pairwise or not all_points(sides):
            return super()._derivatives(sides, free, count)
        x, matrix, (i, j) = self._quantiles(sides), self._matrix(len(sides)), np.triu_indices(len(sides), 1)
        rows = x.shape[1] if count is None else count.sum()
        moments = (x if count is None else x * count) @ x.T
        slopes = (1 - matrix[i, j] ** 2) / 2
        information = correlations.information(matrix, moments, rows) * slopes * slopes[:, None]
        return self._scores(sides, free), -information[np.ix_(free, free)]

    def _quantile_given_point(self, log_p: Array, log_point: Array, which: int) -> Array:
        law, rho = self._law, float(self._matrix(2)[0, 1])
        x = law.of_score(normal_scale(log_point))
        other, scale = law.given(x * x, 1)
        return law.log_cdf(rho * x + np.sqrt(1 - rho * rho) * scale * other.of_score(normal_scale(log_p)))

    # Set on a fit by pairs, so that a block which happens to hold only points solves the same equations.
    _pairwise = False

    def _moved(self, dim: int, indices: Sequence[int], by: Any) -> Copula:
        moved: Any = super()._moved(dim, indices, by)
        moved._pairwise = self._pairwise
        return moved

    def _uniforms(self, rng: np.random.Generator, n: int, dim: int) -> Array:
        z = self._normals(rng, n, dim)
        return special.ndtr(z, out=z)

    def _normals(self, rng: np.random.Generator, n: int, dim: int) -> Array:
        z, root = rng.standard_normal((dim, n)), np.linalg.cholesky(self._matrix(dim))
        # Row by row, since a threaded matrix product could round differently from one run to the next.
        for i in range(dim - 1, 0, -1):
            z[i] = np.einsum("i,ij->j", root[i, : i + 1], z[: i + 1])
        return z

    def _estimate(self, evidence: Evidence) -> CopulaEstimate:
        dim, pairwise = evidence.dim, not self._has_full_likelihood(evidence)
        given = self._values(dim)
        if not np.isnan(given).any():
            estimate = CopulaEstimate(self, np.nan)
        elif len(given) == dim * (dim - 1) // 2:
            estimate = correlations.fit_gaussian(self, evidence)
        else:
            start = Gaussian(self._fixed.get("rho"))
            first = (
                start if "rho" in self._fixed else correlations.fit_gaussian(start, evidence.sample or evidence).copula
            )
            estimate = correlations.refine(self, evidence, np.append(first._values(dim), self._fixed.get("df", 8.0)))
        estimate.copula._pairwise = pairwise and bool(estimate.free)
        if pairwise or np.isnan(estimate.loglik):
            estimate.loglik = evidence.source.reduce(lambda block: _full_loglik(estimate.copula, block, evidence.rows))
        if pairwise:
            by_pairs = "The estimates maximise the pairwise likelihood. " if estimate.free else ""
            estimate.notes.append(f"{by_pairs}The log-likelihood is the full one, by seeded quasi-Monte Carlo.")
        return estimate


class Student(Gaussian):
    """Dependence in both tails, more with fewer degrees of freedom `df`."""

    name = "student"
    parameters = {"rho": _CORRELATION, "df": POSITIVE}

    @property
    def _law(self) -> elliptic.Normal:
        return elliptic.Student(self.df)

    def tail_dependence(self) -> tuple[Any, Any]:
        tail = 2 * special.stdtr(self.df + 1, -np.sqrt((self.df + 1) * (1 - self.rho) / (1 + self.rho)))
        return tail, tail

    def _uniforms(self, rng: np.random.Generator, n: int, dim: int) -> Array:
        z, df = self._normals(rng, n, dim), self.df
        # A chi-square of few degrees of freedom underflows, so it is drawn as its log.
        log_square = np.log(2 * rng.standard_gamma(1 + df / 2, n)) - 2 * rng.standard_exponential(n) / df
        u = elliptic.Student(df).cdf(z * np.exp((np.log(df) - log_square) / 2))
        if (far := np.flatnonzero(log_square < -200)).size:
            power = df * (log_square[far] / 2 - np.log(np.abs(z[:, far])))
            tail = np.exp(power - np.log(df) - special.betaln(df / 2, 0.5))
            u[:, far] = np.where(z[:, far] < 0, tail, 1 - tail)
        return u


def _density(law: elliptic.Normal, x: Array, matrix: Array) -> tuple[Array, Array]:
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


def _box(law: elliptic.Normal, matrix: Array, kinds: Array, lower: Array, upper: Array, points: Array) -> Any:
    """The density of the points, times the conditional probability of the intervals, thinnest first."""
    known, order = np.flatnonzero(kinds == 0), np.argsort(kinds, kind="stable")
    wide = order[known.size : (kinds < 4).sum()]
    value: Any = 0.0
    low, high, spread = lower[wide], upper[wide], matrix[np.ix_(wide, wide)]
    if known.size:
        value, q = _density(law, upper[known], matrix[np.ix_(known, known)])
        slopes = np.linalg.solve(matrix[np.ix_(known, known)], matrix[np.ix_(known, wide)]).T
        law, scale = law.given(q, known.size)
        spread = spread - slopes @ matrix[np.ix_(known, wide)]
        deviations, centre = np.sqrt(np.diag(spread))[:, None], slopes @ upper[known]
        low, high, spread = (
            (low - centre) / (deviations * scale),
            (high - centre) / (deviations * scale),
            spread / deviations / deviations.T,
        )
    return value + log_rectangle(law, low, high, spread, points) if wide.size else value


def _full_loglik(copula: Gaussian, block: Observed, rows: int) -> float:
    """Rows that repeat often weigh more, and get more points."""
    base = np.clip(np.log2(1e6 / rows), 5, 11)
    points = 2 ** np.minimum(np.round(base + (0 if block.count is None else 0.75 * np.log2(block.count))), 16).astype(
        np.intp
    )
    return weighted_sum(copula.log_likelihood(block.sides, points), block.count)
