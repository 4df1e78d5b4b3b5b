"""Fisher scoring for a family with a variance function, on cells or on rows alike."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cache
from typing import Any

import numpy as np

from mglm.base.family import Family, is_scaled
from mglm.base.interval import POSITIVE, REAL, holds_all
from mglm.base.link import Link, mean_of
from mglm.data.source import Source
from mglm.design.maps import Maps
from mglm.design.products import cross, fitted_cross, fitted_totals, multiply_out, project
from mglm.distributions.traits import traits
from mglm.engine.newton import Point, Solver, Stop
from mglm.engine.penalty import Penalty
from mglm.estimation.margins.cells import Cells
from mglm.estimation.margins.quasi import QuasiLikelihood
from mglm.numerics import Array
from mglm.numerics.special import weighted_sum

# Away from the canonical link, Fisher scoring converges only linearly. After so many steps, Newton's method finishes.
_FISHER_STEPS = 8


@dataclass(frozen=True, eq=False)
class Scorer:
    """The quasi-likelihood of the coefficients. Without a dispersion, `unit` of it counts as 1.

    `shrink` moves every mean that share of the way to `centre`, which keeps a fit off the edge of μ's range.
    """

    source: Source[Cells]
    maps: Maps
    family: Family
    link: Link
    shape: Mapping[str, float]
    residual_df: float
    unit: float = 1.0
    centre: float = 0.0
    shrink: float = 0.0
    observed: bool = False
    penalty: Penalty | None = None

    @property
    def solver(self) -> Solver:
        plain = Solver(self._likelihood)
        return plain if self.penalty is None else self.penalty.on(plain)

    def at(self, beta: Array, steps: int = 0) -> Point | None:
        """One pass. None if β is outside the link's domain, or the family's."""
        return self.solver.at(beta, steps)

    def quasi(self, cells: Cells, tables: tuple[Array, ...]) -> QuasiLikelihood | None:
        """None if η or μ leaves its range."""
        eta = cache(lambda: cells.eta(tables))
        if self.link.eta_range != REAL and not holds_all(self.link.eta_range, eta()):
            return None
        mu = multiply_out(cells.pieces, tables) if self.link.multiplicative and cells.offset is None else None
        mu = mean_of(self.link, eta()) if mu is None else mu
        if not holds_all(self.family.mu_range, mu):
            return None
        y = cells.mean + self.shrink * (self.centre - cells.mean) if self.shrink else cells.mean
        return QuasiLikelihood.of(self.family, self.link, self.shape, y, mu, eta, cells.exposure)

    def _likelihood(self, beta: Array) -> Point | None:
        tables = self.maps.tables(beta)
        value, pearson, score, gram = self.source.reduce(lambda cells: self._sums(cells, tables))
        if not np.isfinite(value):
            return None
        dispersion = pearson / max(self.residual_df, 1) if is_scaled(self.family) else self.unit
        return Point(beta, value, self.maps.vector(score), self.maps.information(gram), dispersion)

    def slope(self, beta: Array) -> tuple[float, Array]:
        """The same value and score, from a pass without the information."""
        tables = self.maps.tables(beta)

        def sums(cells: Cells) -> tuple[float, Any]:
            plain = next((i for i, piece in enumerate(cells.pieces) if piece.values is None), None)
            quick = self._is_log_linear and cells.offset is None
            if quick and plain is not None and (fitted := fitted_totals(cells.pieces, tables, cells.mass)):
                return _log_linear(cells, tables, fitted, fitted[plain].sum())
            if (quasi := self.quasi(cells, tables)) is None:
                return np.nan, None
            if self._is_log_linear:
                return _log_linear(cells, tables, project(cells.pieces, means := cells.mass * quasi.mu), means.sum())
            return -weighted_sum(quasi.loss(), cells.mass) / 2, project(
                cells.pieces, cells.mass * quasi.derivatives()[0]
            )

        value, score = self.source.reduce(sums)
        return value, self.maps.vector(score) if np.isfinite(value) else beta * np.nan

    @property
    def _is_log_linear(self) -> bool:
        own = traits(self.family)
        return own.power == 1 and self.link.multiplicative and not (own.is_scaled or self.shrink)

    def _sums(self, cells: Cells, tables: tuple[Array, ...]) -> tuple[float, float, Any, Any]:
        own, mass, counts = traits(self.family), cells.mass, self._is_log_linear
        unbounded = self.link.eta_range == REAL and self.family.mu_range == POSITIVE and cells.offset is None
        if counts and unbounded and (gram := fitted_cross(cells.pieces, tables, mass)) is not None:
            return _log_linear_sums(cells, gram, tables, None)
        if (quasi := self.quasi(cells, tables)) is None:
            return np.nan, 0.0, None, None
        if counts:
            fitted = mass * quasi.mu
            return _log_linear_sums(cells, cross(cells.pieces, cells.pieces, fitted), tables, fitted)
        score, information = quasi.derivatives()
        information = quasi.observed_information() if self.observed else information
        pearson = 0.0
        if own.is_scaled:
            squares = mass * quasi.residual**2
            pearson = float(((squares if cells.scatter is None else squares + cells.scatter) / quasi.variance).sum())
        gram = cross(cells.pieces, cells.pieces, mass * information)
        return -weighted_sum(quasi.loss(), mass) / 2, pearson, project(cells.pieces, mass * score), gram

    def climb(self, point: Point, tolerance: float, least: int = 0) -> Point:
        """Steps until the distance is within the tolerance, or no step helps. The result has this information."""
        if self.observed:
            return self.solver.run(point, tolerance, least)
        point = replace(self.solver, most_steps=_FISHER_STEPS).run(point, tolerance, least)
        if point.stop == Stop.CONVERGED:
            return point
        newton = replace(self, observed=True)
        if (sharper := newton.at(point.vector, point.steps)) is not None and sharper.information.is_definite:
            sharper = newton.climb(sharper, tolerance / 10)
            point = self.at(sharper.vector, sharper.steps) or point
        return self.solver.run(point, tolerance)

    def along_barrier(self, beta: Array, steps: int) -> Point | None:
        """For a maximum on the edge of the domain: follows the maxima of ever less shrunken data towards it."""
        for shrink in 10.0 ** -np.arange(1, 11):
            scorer = replace(self, shrink=shrink, observed=True)
            if (point := scorer.at(beta, steps)) is None:
                return None
            point = scorer.climb(point, 1e-3 * shrink**0.5)
            beta, steps = point.vector, point.steps
        return replace(self, shrink=shrink).at(beta, steps)


def _log_linear(cells: Cells, tables: tuple[Array, ...], fitted: Sequence[Array], total: float) -> tuple[float, Any]:
    """Counts under the log link need only observed and fitted totals for their likelihood and its score."""
    gaps = tuple(observed - own.ravel() for observed, own in zip(cells.observed, fitted, strict=True))
    return sum(map(weighted_sum, cells.observed, tables)) - float(total), gaps


def _log_linear_sums(
    cells: Cells, gram: Any, tables: tuple[Array, ...], means: Array | None
) -> tuple[float, float, Any, Any]:
    """The information has the fitted totals of a plain key. Other pieces need the rows' `means`."""
    fitted = [
        gram[i, i] if means is None or piece.values is None else project([piece], means)[0]
        for i, piece in enumerate(cells.pieces)
    ]
    value, gaps = _log_linear(cells, tables, fitted, (gram[0, 0] if means is None else means).sum())
    return value, 0.0, gaps, gram
