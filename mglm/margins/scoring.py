"""Fisher scoring for a family with a variance function, on cells or on rows alike."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from mglm.base.family import Chances, ExponentialFamily
from mglm.base.interval import REAL, holds_all
from mglm.base.link import Link
from mglm.data.source import Source
from mglm.design.products import Maps, combine, cross, multiply_out, project
from mglm.margins.cells import Cells
from mglm.margins.distribution import eta_unit
from mglm.numerics import Array
from mglm.numerics.information import Information
from mglm.numerics.special import weighted_sum

MOST_STEPS = 100


@dataclass(frozen=True, eq=False)
class Point:
    """The likelihood and its derivatives at β, without the dispersion."""

    beta: Array
    objective: float
    score: Array
    information: Information
    dispersion: float
    steps: int = 0

    @cached_property
    def step(self) -> Array:
        return self.information.solve(self.score)

    @property
    def decrement(self) -> float:
        return float(np.sqrt(max(float(self.score @ self.step), 0.0)))

    @property
    def distance(self) -> float:
        """The Newton decrement, in standard errors. A fit that is exact to rounding is at the maximum."""
        if np.abs(self.step).max() <= 1e-13 * np.abs(self.beta).max() or not self.decrement:
            return 0.0
        return self.decrement / float(np.sqrt(max(self.dispersion, 1e-300)))


@dataclass(frozen=True, eq=False)
class Scorer:
    """`shrink` moves every mean that share of the way to `centre`, which keeps a fit off the edge of μ's range."""

    source: Source[Cells]
    maps: Maps
    family: ExponentialFamily
    link: Link
    shape: Mapping[str, float]
    residual_df: float
    centre: float = 0.0
    shrink: float = 0.0
    observed: bool = False

    def means(self, cells: Cells, tables: tuple[Array, ...]) -> tuple[Array, Array] | None:
        """η and μ, or None if either leaves its range."""
        eta = combine(cells.pieces, tables, cells.mean.size)
        if cells.offset is not None:
            eta += cells.offset
        if self.link.eta_range != REAL and not holds_all(self.link.eta_range, eta):
            return None
        mu = self.link._mean(eta)
        return (eta, mu) if holds_all(self.family.mu_range, mu) else None

    def variance(self, cells: Cells, mu: Array) -> Array:
        e = cells.exposure
        return self.family.variance(mu, **self.shape) if e is None else self.family.variance(mu * e, **self.shape) / e

    def at(self, beta: Array, steps: int = 0) -> Point | None:
        """One pass. None if β is outside the link's domain, or the family's."""
        tables = self.maps.tables(beta)
        objective, pearson, score, gram = self.source.reduce(lambda cells: self._sums(cells, tables))
        if not np.isfinite(objective):
            return None
        score, information = self.maps.vector(score), self.maps.information(gram)
        if not (np.isfinite(score).all() and np.isfinite(information.schur).all()):
            return None
        dispersion = pearson / max(self.residual_df, 1) if self.family._has_dispersion else 1.0
        return Point(beta, objective, score, information, dispersion, steps)

    def _sums(self, cells: Cells, tables: tuple[Array, ...]) -> tuple[float, float, Any, Any]:
        if isinstance(self.family, Chances):
            return self._sums_of_chances(self.family, cells, tables)
        quick = (
            multiply_out(cells.pieces, tables)
            if self.link.multiplicative and cells.offset is None and not self.observed
            else None
        )
        found = (
            (quick, quick)
            if quick is not None and holds_all(self.family.mu_range, quick)
            else self.means(cells, tables)
        )
        if found is None:
            return np.nan, 0.0, None, None
        # A multiplicative link's slope is μ itself, so η goes unused wherever `quick` stands in for it.
        (eta, mu), y, e = found, cells.mean, cells.exposure
        if self.shrink:
            y = y + self.shrink * (self.centre - y)
        kernel = (
            self.family._kernel(y, mu, **self.shape)
            if e is None
            else self.family._kernel(y * e, mu * e, **self.shape) / e
        )
        variance = self.variance(cells, mu)
        slope = mu if self.link.multiplicative else self.link.inverse_derivative(eta)
        plain = all(piece.values is None for piece in cells.pieces)
        if variance is slope and plain and not (self.shrink or self.family._has_dispersion):
            # Poisson with a log link: the score is observed less fitted, and the fitted totals are the information's.
            gram = cross(cells.pieces, cells.pieces, cells.mass * mu)
            gaps = tuple(observed - gram[i, i].ravel() for i, observed in enumerate(cells.observed))
            return weighted_sum(kernel, cells.mass), 0.0, gaps, gram
        residual, pull = y - mu, cells.mass * slope / variance
        weights = pull * slope
        if self.observed:
            h = 1e-5 * eta_unit(self.family, self.link, eta, np.sqrt(np.sum(residual**2) / max(eta.size, 1)) or 1.0)
            ahead, behind = (
                self.link.inverse_derivative(x) / self.variance(cells, self.link._mean(x)) for x in (eta + h, eta - h)
            )
            weights = weights - cells.mass * residual * (ahead - behind) / (2 * h)
        pearson = 0.0
        if self.family._has_dispersion:
            squares = cells.mass * residual * residual
            pearson = float(((squares if cells.scatter is None else squares + cells.scatter) / variance).sum())
        score = project(cells.pieces, pull * residual)
        return weighted_sum(kernel, cells.mass), pearson, score, cross(cells.pieces, cells.pieces, weights)

    def _sums_of_chances(
        self, family: Chances, cells: Cells, tables: tuple[Array, ...]
    ) -> tuple[float, float, Any, Any]:
        """The same from η, so that a row which is predicted badly keeps its whole pull."""
        if (found := self.means(cells, tables)) is None:
            return np.nan, 0.0, None, None
        link, eta, y = self.link, found[0], cells.mean + self.shrink * (self.centre - cells.mean)

        def score(slopes: tuple[Array, Array]) -> Array:
            return cells.mass * (y * slopes[0] - (1 - y) * slopes[1])

        chances = link._log_chances(eta)
        slopes = link._chance_slopes(eta, chances)
        weights = cells.mass * slopes[0] * slopes[1]
        if self.observed:
            h = 1e-5 * (1.0 if link._rise else eta_unit(family, link, eta, 1.0))
            ahead, behind = (score(link._chance_slopes(x, link._log_chances(x))) for x in (eta + h, eta - h))
            weights = (behind - ahead) / (2 * h)
        kernel = weighted_sum(family._kernel_of_chances(y, chances), cells.mass)
        return kernel, 0.0, project(cells.pieces, score(slopes)), cross(cells.pieces, cells.pieces, weights)

    def advance(self, point: Point, size: float = 1.0) -> tuple[Point | None, float]:
        """A step, halved until it neither loses likelihood nor leaves the domain; and the share of it taken."""
        rounding = 1e-11 * abs(point.objective)
        for _ in range(50):
            new = self.at(point.beta + size * point.step, point.steps + 1)
            if new is not None:
                gain = new.objective - point.objective
                # Near the top the gain is lost in rounding, but the slope along the step still shows an overshoot.
                if gain > rounding or (gain >= -rounding and abs(new.score @ point.step) <= point.decrement**2):
                    return new, size
            size /= 2
        return None, 0.0

    def climb(self, point: Point, tolerance: float, least: int = 0) -> Point:
        """Steps until the distance is within the tolerance, or no step helps. The result has Fisher's information."""
        scorer, first, cramped = self, point.steps, 0
        while point.steps - first < MOST_STEPS and (point.distance > tolerance or point.steps < least):
            if point.steps - first == 8 and not scorer.observed:
                # Fisher scoring converges only linearly away from the canonical link; Newton's method finishes.
                newton = replace(self, observed=True)
                if (sharper := newton.at(point.beta, point.steps)) is not None and sharper.information.is_definite:
                    scorer, point = newton, sharper
            new, size = scorer.advance(point) if point.distance else (replace(point, steps=point.steps + 1), 1.0)
            cramped = cramped + 1 if size < 1e-6 else 0
            if new is None or cramped > 5:
                break
            point = new
        if scorer is self:
            return point
        fisher = self.at(point.beta, point.steps) or point
        return (
            self.climb(fisher, tolerance)
            if point.distance <= tolerance < fisher.distance and point.steps < MOST_STEPS
            else fisher
        )

    def along_barrier(self, beta: Array, steps: int) -> Point | None:
        """For a maximum on the edge of the domain: follows the maxima of ever less shrunken data towards it."""
        for shrink in 10.0 ** -np.arange(1, 11):
            scorer = replace(self, shrink=shrink, observed=True)
            if (point := scorer.at(beta, steps)) is None:
                return None
            point = scorer.climb(point, 1e-3 * shrink**0.5)
            beta, steps = point.beta, point.steps
        return replace(self, shrink=shrink).at(beta, steps)
