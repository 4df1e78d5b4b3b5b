"""Maximum likelihood for a copula with a few parameters.

The search is over z, which has each estimated parameter on the *free scale*, where its range is the whole line.
"""

from collections.abc import Callable, Sequence
from functools import partial
from math import isfinite
from typing import Any, NamedTuple

import numpy as np

from mglm.base.bounds import Box
from mglm.base.copula import Copula
from mglm.base.interval import Interval, from_free
from mglm.base.parameters import (
    derivatives_on_free_scale,
    from_free_inside,
    names_of,
    ranges_of,
    values_of,
    with_values,
)
from mglm.copulas.compiled import box_terms, log_likelihood, point_sums
from mglm.copulas.rotation import Rotated
from mglm.engine.newton import Point, Solver, Stop
from mglm.engine.search import expansion_by_differences, maximise, point_from_expansion
from mglm.errors import MglmError
from mglm.estimation.dependence.estimate import CopulaEstimate, convergence_findings
from mglm.estimation.dependence.pseudo_observations import PseudoObservations, UniformBlock
from mglm.numerics import Array
from mglm.numerics.special import weighted_sum

# On the free scale. Within 1e-5 of a finite end, rounding hides whether the likelihood still rises.
FLAT_BEYOND = 11.5
# How far a search goes on the free scale: to within 1e-6 of a finite end, and to about 400 towards an infinite one.
_MAX_Z_TOWARDS_FINITE_END = 14.0
_MAX_Z_TOWARDS_INFINITE_END = 6.0
# The screening of a family takes at most one Newton step, of at most this length on the free scale.
_MAX_SCREENING_STEP = 1.0
# The screening trusts the likelihood's parabola if its peak is nearer than this, on the free scale.
_MAX_DISTANCE_TO_PEAK = 0.5
# The screening adds this to its bound on the log-likelihood, to be on the safe side.
_SCREENING_MARGIN = 1
# Within this many standard errors of a maximum, a parabola gives its height well. The search takes at most these steps.
_ROUGH_TOLERANCE = 2.0
_MAX_ROUGH_STEPS = 6


def default_search_range(parameter_range: Interval) -> tuple[float, float]:
    """Return the bounds of the search for a parameter with this range, on the scale where that is the whole line.

    The search goes to within 1e-6 of a finite end of the range, and to about 400 in the direction of an infinite end.
    """
    low = -_MAX_Z_TOWARDS_FINITE_END if isfinite(parameter_range.low) else -_MAX_Z_TOWARDS_INFINITE_END
    high = _MAX_Z_TOWARDS_FINITE_END if isfinite(parameter_range.high) else _MAX_Z_TOWARDS_INFINITE_END
    return low, high


class NoLikelihood(MglmError):
    """The error that a copula gives some rows a likelihood of zero, at every parameter that the search tried."""


class FamilyScreening(NamedTuple):
    """What a quick look says about a copula's fit, before the whole search is run.

    Attributes:
        loglik_bound: A generous guess at the highest log-likelihood that it can reach. It is ∞ if the look cannot tell.
        start: Where the whole search should start, on the scale where each parameter's range is the whole line.
    """

    loglik_bound: float
    start: Array


def closed_form_derivatives(copula: Copula, box: Box, name: str) -> Any:
    """Return each row's log-likelihood and its first two derivatives by the named parameter, on its natural scale.

    `box` has the bounds of the uniforms. The three arrays come from a compiled kernel, which serves only the copula's
    first parameter, or else from the copula's own hook. The result is None if it has neither.
    """
    first_name = next(iter(copula.parameters), None)
    if name == first_name:
        terms = box_terms(copula, box)
        if terms is not None:
            return terms
    return copula.box_log_likelihood_derivatives(box, name)


def _minus_infinity(box: Box) -> Array:
    """Return a log-likelihood of −∞ for every row, which stands for parameters that make no valid copula."""
    return np.full(box[0].size, -np.inf)


class CopulaSearch:
    """The search for the maximum likelihood over those of a copula's parameters that have no value.

    Attributes:
        copula: The copula.
        dim: The number of responses.
        given_values: The values of all the parameters, with NaN for those to be estimated.
        free: The positions of the parameters to be estimated.
        ranges: The range of each of those.
        low: The lower bound of the search for each of those, on the free scale.
        high: The upper bounds, likewise.
    """

    def __init__(self, copula: Copula, dim: int) -> None:
        """Find the parameters that have no value in a copula of `dim` responses, and the bounds of their search."""
        self.copula = copula
        self.dim = dim
        self.given_values = values_of(copula, dim)
        self.free = np.flatnonzero(np.isnan(self.given_values)).tolist()
        self.ranges = [interval for i, interval in enumerate(ranges_of(copula, dim)) if i in self.free]
        bounds = [default_search_range(interval) for interval in self.ranges]
        self.low, self.high = np.reshape(bounds, (-1, 2)).T

    def _copula_at(self, z: Array, snap_to_ends: bool = False) -> Copula:
        """Return the copula whose estimated parameters are `z`, on the scale where each one's range is the whole line.

        The values stay strictly inside their ranges. But with `snap_to_ends`, a parameter on a bound of the search is
        put on that end of its range, if the range includes the end. An example is Gumbel's θ = 1.
        """
        values = self.given_values.copy()
        for k, (index, interval) in enumerate(zip(self.free, self.ranges, strict=True)):
            if snap_to_ends and z[k] <= self.low[k] and interval.contains(interval.low):
                values[index] = interval.low
            elif snap_to_ends and z[k] >= self.high[k] and interval.contains(interval.high):
                values[index] = interval.high
            else:
                values[index] = from_free_inside(interval, z[k])
        return with_values(self.copula, values, self.dim)

    def estimate(self, observations: PseudoObservations, start: Array) -> CopulaEstimate:
        """Return the maximum likelihood fit of the copula to the margins' uniforms, by Newton's method.

        The search begins on the subsample, if there is one. `start` has all the copula's parameters, on the scale where
        each one's range is the whole line. A parameter that ends on a bound, or where the likelihood is flat to
        rounding, is marked as having no standard error. It raises `NoLikelihood` if no value has a finite likelihood.
        """
        logliks = partial(self._logliks, observations)
        derivatives = partial(self._loglik_and_derivatives, observations)
        subsample_logliks = None
        subsample_derivatives = None
        if observations.sample is not None:
            subsample_logliks = partial(self._logliks, observations.sample)
            subsample_derivatives = partial(self._loglik_and_derivatives, observations.sample)

        optimum = maximise(
            logliks,
            start[self.free],
            self.low,
            self.high,
            sample_objective=subsample_logliks,
            expansion=derivatives,
            sample_expansion=subsample_derivatives,
        )
        if not np.isfinite(optimum.value):
            name = self.copula.name
            raise NoLikelihood(f"The {name} copula gives some rows no likelihood at any parameter. Try another copula.")

        z = optimum.x
        is_interior = (np.maximum(self.low, -FLAT_BEYOND) < z) & (z < np.minimum(self.high, FLAT_BEYOND))
        on_boundary = np.array(self.free)[~is_interior].tolist()
        fitted = self._copula_at(z, snap_to_ends=True)
        loglik = optimum.value
        if on_boundary:
            # The end of the range itself may be a little better than the point at which the search stopped.
            loglik = np.fmax(loglik, observations.total(partial(log_likelihood, fitted)))
        findings = convergence_findings(fitted, optimum.converged)
        return CopulaEstimate(fitted, float(loglik), self.free, on_boundary, findings=findings)

    def screen(self, observations: PseudoObservations, start: Array) -> FamilyScreening:
        """Return a generous bound on a one-parameter copula's highest log-likelihood, and a start for its search.

        This lets a vine skip families that cannot win an edge. At most one Newton step is taken from `start`, on the
        scale where the parameter's range is the whole line. A parabola then promises a further gain of half the squared
        Newton decrement. The bound allows twice that gain, and a margin. It is ∞ if the parabola's peak is not near, or
        if the copula does not have just one parameter, which is to be estimated.
        """
        if start.size != 1 or not self.free:
            return FamilyScreening(np.inf, start)

        derivatives = partial(self._loglik_and_derivatives, observations)
        solver = Solver(
            partial(point_from_expansion, derivatives),
            max_step_length=_MAX_SCREENING_STEP,
            step_tolerance=_MAX_DISTANCE_TO_PEAK,
            max_steps=1,
        )
        point = solver.at(start)
        if point is None:
            return FamilyScreening(np.inf, start)
        # With a tolerance of zero, the solver converges only by coming near the peak.
        point = solver.run(point, tolerance=0.0)

        loglik_bound = np.inf
        if point.stop == Stop.CONVERGED:
            loglik_bound = point.value + point.decrement**2 + _SCREENING_MARGIN
        peak = point.vector + np.clip(point.step, -_MAX_SCREENING_STEP, _MAX_SCREENING_STEP)
        return FamilyScreening(loglik_bound, peak)

    def near_maximum(self, observations: PseudoObservations, z: float) -> Point | None:
        """Return a point within a few standard errors of the maximum over the one estimated parameter.

        Newton's method starts at `z`, on the scale where the parameter's range is the whole line. The result is None if
        a few steps are not enough.
        """
        derivatives = partial(self._loglik_and_derivatives, observations)
        solver = Solver(
            partial(point_from_expansion, derivatives), max_step_length=_MAX_SCREENING_STEP, max_steps=_MAX_ROUGH_STEPS
        )
        point = solver.at(np.array([z]))
        if point is None:
            return None
        point = solver.run(point, _ROUGH_TOLERANCE)
        return point if point.is_maximum else None

    def _logliks(self, observations: PseudoObservations, trials: Sequence[Array]) -> Array:
        """Return the log-likelihood at each of several trial values of the search's vector z, all from one pass."""
        return observations.totals([self._row_loglik_function(z) for z in trials])

    def _row_loglik_function(self, z: Array) -> Callable[[Box], Array]:
        """Return the function that gives each row's log-likelihood at the search's vector `z`.

        Values that are each in range may contradict one another, as correlations do. The function then gives −∞.
        """
        try:
            return partial(log_likelihood, self._copula_at(z))
        except MglmError:
            return _minus_infinity

    def _loglik_and_derivatives(self, observations: PseudoObservations, z: float) -> Array:
        """Return the log-likelihood and its first two derivatives by the one estimated parameter, from one pass.

        `z` is that parameter on the scale where its range is the whole line, and the derivatives are by z. The pass is
        shared with the standard errors if that is possible.
        """
        if observations.shared_pass is not None:
            by_theta = observations.shared_pass.loglik_and_derivatives(self._copula_at(np.array([z])))
            if by_theta is not None:
                return self._to_free_scale(z, by_theta)
        return observations.weight * observations.source.reduce(partial(self._block_loglik_and_derivatives, z))

    def _to_free_scale(self, z: float, by_theta: Array) -> Array:
        """Return a log-likelihood and two derivatives by z, from the same three numbers with derivatives by θ.

        Here θ is the one estimated parameter, and `z` is its value on the scale where its range is the whole line.
        """
        loglik, score_by_theta, hessian_by_theta = by_theta
        parameter_range = self.ranges[0]
        theta = from_free(parameter_range, z)
        score, hessian = derivatives_on_free_scale(parameter_range, theta, score_by_theta, hessian_by_theta)
        return np.array([loglik, score, hessian])

    def _block_loglik_and_derivatives(self, z: float, block: UniformBlock) -> Array:
        """Return one block's log-likelihood and its first two derivatives by the one estimated parameter.

        `z` is that parameter on the scale where its range is the whole line, and the derivatives are by z. Three ways
        are tried, quickest first: a kernel that adds up continuous rows, exact derivatives row by row, and differences.
        """
        copula = self._copula_at(np.array([z]))
        box: Box = block.sides
        name = names_of(copula, self.dim)[self.free[0]]
        if type(copula) is Rotated:
            # Kernels and hooks belong to the unrotated copula, so the uniforms are rotated for it.
            box = copula.inner_box(box)
            copula = copula.parts[0]

        sums = point_sums(copula, box, block.count)
        if sums is not None:
            return self._to_free_scale(z, sums)

        row_terms = closed_form_derivatives(copula, box, name)
        if row_terms is not None:
            sums = np.array([weighted_sum(term, block.count) for term in row_terms])
            return self._to_free_scale(z, sums)

        by_differences = expansion_by_differences(partial(self._block_logliks, block))
        return by_differences(z)

    def _block_logliks(self, block: UniformBlock, trials: Sequence[Array]) -> Array:
        """Return one block's log-likelihood at each of several trial values of the search's vector z."""
        return np.array([weighted_sum(log_likelihood(self._copula_at(z), block.sides), block.count) for z in trials])
