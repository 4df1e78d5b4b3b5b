"""Maximum likelihood for a copula with a few parameters, each searched where its range is the whole line."""

from collections.abc import Callable
from functools import partial
from math import isfinite
from typing import Any

import numpy as np

from mglm.base.bounds import Box
from mglm.base.copula import Copula
from mglm.base.interval import Interval, from_free
from mglm.base.parameters import inside, names_of, on_free_scale, ranges_of, values_of, with_values
from mglm.copulas.compiled import box_terms, log_likelihood, point_sums
from mglm.copulas.rotation import Rotated
from mglm.engine.newton import Solver, Stop
from mglm.engine.search import Expansion, Objective, expanded, expansion_of, maximise
from mglm.errors import MglmError
from mglm.estimation.dependence.estimate import CopulaEstimate, not_converged
from mglm.estimation.dependence.pseudo_observations import PseudoObservations, UniformBlock
from mglm.numerics import Array
from mglm.numerics.special import weighted_sum

# Where a range is the whole line. Within 1e-5 of a finite end, rounding hides whether the likelihood still rises.
FLAT_BEYOND = 11.5


def search_range(interval: Interval) -> tuple[float, float]:
    """Return how far a search goes on the whole line: to within 1e-6 of a finite end, and to about 400 from it."""
    return -14.0 if isfinite(interval.low) else -6.0, 14.0 if isfinite(interval.high) else 6.0


class NoLikelihood(MglmError):
    pass


def closed_form(copula: Copula, sides: Box, name: str) -> Any:
    """Each row's log-likelihood and two derivatives by a parameter, from a kernel or the copula's hook; or None."""
    terms = box_terms(copula, sides) if name == next(iter(copula.parameters), None) else None
    return copula.box_log_likelihood_derivatives(sides, name) if terms is None else terms


def _impossible(sides: Box) -> Array:
    return np.full(sides[0].size, -np.inf)


class Search:
    """Over the parameters that have no value."""

    def __init__(self, copula: Copula, dim: int) -> None:
        self.copula, self.dim, self.given = copula, dim, values_of(copula, dim)
        self.free = np.flatnonzero(np.isnan(self.given)).tolist()
        self.ranges = [interval for i, interval in enumerate(ranges_of(copula, dim)) if i in self.free]
        self.low, self.high = np.reshape([search_range(interval) for interval in self.ranges], (-1, 2)).T

    def at(self, z: Array, ends: bool = False) -> Copula:
        values = self.given.copy()
        for i, interval, x, least, most in zip(self.free, self.ranges, z, self.low, self.high, strict=True):
            end = interval.low if x <= least else interval.high if x >= most else np.nan
            values[i] = end if ends and interval.contains(end) else inside(interval, x)
        return with_values(self.copula, values, self.dim)

    def estimate(self, observations: PseudoObservations, start: Array) -> CopulaEstimate:
        sample, low, high = observations.sample, self.low, self.high
        rough, near = (None, None) if sample is None else (self._objective(sample), self._expansion(sample))
        best = maximise(
            self._objective(observations), start[self.free], low, high, rough, (self._expansion(observations), near)
        )
        if not np.isfinite(best.value):
            name = self.copula.name
            raise NoLikelihood(f"The {name} copula gives some rows no likelihood at any parameter. Try another copula.")
        within = (np.maximum(low, -FLAT_BEYOND) < best.x) & (best.x < np.minimum(high, FLAT_BEYOND))
        held, fitted = np.array(self.free)[~within].tolist(), self.at(best.x, ends=True)
        value = np.fmax(best.value, observations.totals([partial(log_likelihood, fitted)])[0]) if held else best.value
        stalled = [] if best.converged else [not_converged(fitted)]
        return CopulaEstimate(fitted, float(value), self.free, held, findings=stalled)

    def hope(self, observations: PseudoObservations, start: Array) -> tuple[float, Array]:
        """A generous bound on the likelihood, from twice the gain that a parabola promises; and its peak."""
        if start.size != 1 or not self.free:
            return np.inf, start

        solver = Solver(partial(expanded, self._expansion(observations)), longest=1.0, close=0.5, most_steps=1)
        if (point := solver.at(start)) is None:
            return np.inf, start
        point = solver.run(point, 0.0)
        bound = point.value + point.decrement**2 + 1 if point.stop == Stop.CONVERGED else np.inf
        return bound, point.vector + np.clip(point.step, -1, 1)

    def _objective(self, rows: PseudoObservations) -> Objective:
        return lambda points: rows.totals([self._likelihood_at(z) for z in points])

    def _likelihood_at(self, z: Array) -> Callable[[Box], Array]:
        try:
            return partial(log_likelihood, self.at(z))
        except MglmError:
            # Values that are each in range may contradict one another, as correlations do.
            return _impossible

    def _expansion(self, rows: PseudoObservations) -> Expansion:
        def expansion(z: float) -> Array:
            if rows.cells is not None and (sums := rows.cells.for_search(self.at(np.array([z])))) is not None:
                return self._by_z(z, sums)
            return rows.weight * rows.source.reduce(partial(self._expand, z))

        return expansion

    def _by_z(self, z: float, sums: Array) -> Array:
        return np.array([sums[0], *on_free_scale(self.ranges[0], from_free(self.ranges[0], z), sums[1], sums[2])])

    def _expand(self, z: float, block: UniformBlock) -> Array:
        """A block's log-likelihood and its derivatives by the one free parameter, on the whole line."""
        copula, sides = self.at(np.array([z])), block.sides
        name = names_of(copula, self.dim)[self.free[0]]
        if type(copula) is Rotated:
            copula, sides = copula.parts[0], copula.turned(sides)
        sums = point_sums(copula, sides, block.count)
        if sums is None and (rows := closed_form(copula, sides, name)) is not None:
            sums = np.array([weighted_sum(term, block.count) for term in rows])
        if sums is None:
            return expansion_of(lambda points: np.array([self._total(x, block) for x in points]))(z)
        return self._by_z(z, sums)

    def _total(self, z: Array, block: UniformBlock) -> float:
        return weighted_sum(log_likelihood(self.at(z), block.sides), block.count)
