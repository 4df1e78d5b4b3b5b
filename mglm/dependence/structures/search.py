"""Maximum likelihood for a copula with a few parameters, each searched where its range is the whole line."""

from functools import partial
from math import isfinite

import numpy as np

from mglm.base.copula import Copula
from mglm.base.interval import from_free, to_free
from mglm.base.parameters import inside, names_of, on_free_scale, ranges_of, values_of, with_values
from mglm.copulas.expansions import Totals, expansion
from mglm.dependence.evidence import CopulaEstimate, Evidence, Observed, not_converged
from mglm.engine.newton import Solver, Stop
from mglm.engine.search import Expansion, Objective, expanded, expansion_of, maximise
from mglm.errors import MglmError
from mglm.numerics import Array
from mglm.numerics.special import sum_log, weighted_sum


class NoLikelihood(MglmError):
    pass


class Search:
    """Over the parameters that have no value. It goes to within 1e-6 of a finite end, and to about 400 from it."""

    def __init__(self, copula: Copula, dim: int, single: bool) -> None:
        self.copula, self.dim, self.single, self.given = copula, dim, single, values_of(copula, dim)
        self.free = np.flatnonzero(np.isnan(self.given)).tolist()
        self.ranges = [interval for i, interval in enumerate(ranges_of(copula, dim)) if i in self.free]
        self.low = np.array([-14.0 if isfinite(interval.low) else -6.0 for interval in self.ranges])
        self.high = np.array([14.0 if isfinite(interval.high) else 6.0 for interval in self.ranges])

    def at(self, z: Array, ends: bool = False) -> Copula:
        values = self.given.copy()
        for i, interval, x, least, most in zip(self.free, self.ranges, z, self.low, self.high, strict=True):
            end = interval.low if x <= least else interval.high if x >= most else np.nan
            values[i] = end if ends and interval.contains(end) else inside(interval, x)
        return with_values(self.copula, values, self.dim)

    def estimate(self, evidence: Evidence, start: Array) -> CopulaEstimate:
        sample, low, high = evidence.sample, self.low, self.high
        rough, near = (None, None) if sample is None else (self._objective(sample), self._expansion(sample))
        best = maximise(
            self._objective(evidence), start[self.free], low, high, rough, (self._expansion(evidence), near)
        )
        if not np.isfinite(best.value):
            name = self.copula.name
            raise NoLikelihood(f"The {name} copula gives some rows no likelihood at any parameter. Try another copula.")
        # Within 1e-5 of a finite end, rounding hides whether the likelihood still rises.
        within = (np.maximum(low, -11.5) < best.x) & (best.x < np.minimum(high, 11.5))
        held, fitted = np.array(self.free)[~within].tolist(), self.at(best.x, ends=True)
        value = np.fmax(best.value, evidence.totals([fitted.box_log_likelihood])[0]) if held else best.value
        stalled = [] if best.converged else [not_converged(fitted)]
        return CopulaEstimate(fitted, float(value), self.free, held, findings=stalled)

    def hope(self, evidence: Evidence, start: Array) -> tuple[float, Array]:
        """A generous bound on the likelihood, from twice the gain that a parabola promises; and its peak."""
        if start.size != 1 or not self.free:
            return np.inf, start

        solver = Solver(partial(expanded, self._expansion(evidence)), longest=1.0, close=0.5, most_steps=1)
        if (point := solver.at(start)) is None:
            return np.inf, start
        point = solver.run(point, 0.0)
        bound = point.value + point.decrement**2 + 1 if point.stop == Stop.CONVERGED else np.inf
        return bound, point.vector + np.clip(point.step, -1, 1)

    def _objective(self, rows: Evidence) -> Objective:
        return lambda points: rows.totals([self.at(z).box_log_likelihood for z in points])

    def _expansion(self, rows: Evidence) -> Expansion:
        return lambda z: rows.weight * rows.source.reduce(partial(self._expand, z))

    def _expand(self, z: float, block: Observed) -> Array:
        """A block's log-likelihood and its derivatives by the one free parameter, on the whole line."""
        total = Totals(partial(weighted_sum, weights=block.count), partial(sum_log, weights=block.count), block.total)
        interval, name = self.ranges[0], names_of(self.copula, self.dim)[self.free[0]]
        # The terms are worked out at the nearest parameter that single precision holds exactly, and moved back.
        theta = from_free(interval, z)
        near = float(np.float32(theta)) if self.single else theta
        copula = self.at(np.array([to_free(interval, near)]))
        exact = expansion(copula, block.sides, name, total._replace(single=self.single))
        if self.single and (exact is None or not np.isfinite(exact).all()):
            exact = expansion(copula, block.sides, name, total)
        if exact is None:
            return expansion_of(
                lambda zs: np.array([total.of(self.at(x).box_log_likelihood(block.sides)) for x in zs])
            )(z)
        value, first, second = exact[0] + exact[1] * (theta - near), exact[1] + exact[2] * (theta - near), exact[2]
        return np.array([value, *on_free_scale(interval, theta, first, second)])
