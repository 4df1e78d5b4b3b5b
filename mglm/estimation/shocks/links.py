"""Estimates the links of one shock by maximum likelihood in stages, with each key's factor integrated out.

The likelihood takes a key's values as independent given its factor.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import linalg

from mglm.base.copula import Copula
from mglm.base.interval import Interval, to_free
from mglm.base.parameters import (
    derivatives_on_free_scale,
    free_start_of,
    from_free_inside,
    ranges_of,
    values_of,
    with_values,
)
from mglm.data.source import Source
from mglm.distributions.model.roles import Roles
from mglm.distributions.shocks.conditional import RowCopula
from mglm.distributions.shocks.estimate import ShockEstimate
from mglm.distributions.shocks.specification import Shock
from mglm.engine.newton import Point, Solver, Stop
from mglm.errors import MglmError
from mglm.estimation.dependence.structures.search import default_search_range
from mglm.estimation.shocks.rows import KeyedBlock, KeyFactors
from mglm.numerics import Array
from mglm.numerics.factor_integral import integrate_over_factor
from mglm.numerics.information import Information

# A search starts at this Kendall's τ with the factor. Real shocks are weak.
_STARTING_TAU = 0.2
# The search ends so many standard errors from the maximum.
_TOLERANCE = 0.01
# The search stays this far inside a parameter's range. On the *free scale*, where the range is the whole line, that is
# 1e-4 from a finite end.
_MAX_ABS_FREE_VALUE = 9.2
# Its own scale is the free scale of a range that is wider by this much. So the likelihood is not flat towards an end,
# and a step can reach it. Many shocks belong there, since an end is often independence.
_WIDENING = 0.1
# An estimate is on a bound if it is this near to it, both on the search's scale and in standard errors.
_NEAR_BOUND = 0.05
_MAX_STEP_LENGTH = 1.5
# A posterior is kept as a Gauss rule of so many nodes, which is exact for polynomials of degree 9.
N_RULE_NODES = 5


class LinkGroup(NamedTuple):
    """Some links that are estimated together, by one likelihood.

    Attributes:
        members: The margins whose responses are in that likelihood.
        estimated: Those of them whose links are estimated. The links of the others are held fixed.
    """

    members: tuple[int, ...]
    estimated: tuple[int, ...]

    def links_of(self, estimate: ShockEstimate) -> dict[int, Copula]:
        """Return the links of the members."""
        return {margin: estimate.links[margin] for margin in self.members}

    def among(self, estimate: ShockEstimate, parameters: Sequence[int]) -> list[int]:
        """Return those of these positions in a shock's flat list that belong to the links that are estimated here."""
        return [i for i in parameters if estimate.margin_of_parameter[i] in self.estimated]


def link_groups(estimate: ShockEstimate, roles: Roles, one_by_one: bool) -> list[LinkGroup]:
    """Return the groups in which a shock's links are estimated, in order. A count comes before its claims' sizes.

    Args:
        estimate: The shock.
        roles: Which margins are conditional on a count.
        one_by_one: Whether each response has a likelihood of its own, with only its counts beside it. That likelihood
            is exact whatever joins the responses within a row. Otherwise the counts share one likelihood, and the
            sizes then share one that has the counts in it too.
    """
    chains = {
        margin: tuple(member for member in roles.conditioning_chain(margin) if member in estimate.links)
        for margin in estimate.links
    }
    to_estimate = sorted(set(estimate.margin_of_parameter[list(estimate.estimated)].tolist()))

    groups = []
    for depth in sorted({len(chains[margin]) for margin in to_estimate}):
        at_depth = tuple(margin for margin in to_estimate if len(chains[margin]) == depth)
        if one_by_one:
            groups += [LinkGroup(chains[margin], (margin,)) for margin in at_depth]
        else:
            groups.append(LinkGroup(tuple(margin for margin in chains if len(chains[margin]) <= depth), at_depth))
    return groups


def starting_estimate(shock: Shock, links: dict[int, Copula], tau: float = _STARTING_TAU) -> ShockEstimate:
    """Return a shock whose links have their given values, and this Kendall's τ wherever a parameter has no value."""
    is_open = np.concatenate([np.isnan(values_of(link, 2)) for link in links.values()])
    started = {}
    for margin, link in links.items():
        # A quarter turn makes the dependence negative.
        signed_tau = -tau if getattr(link, "rotation", 0) in (90, 270) else tau
        starts = _from_free(ranges_of(link, 2), free_start_of(link, signed_tau, 2))
        given = values_of(link, 2)
        started[margin] = with_values(link, np.where(np.isnan(given), starts, given), 2) if given.size else link
    estimated = tuple(np.flatnonzero(is_open).tolist())
    return ShockEstimate(shock, started, estimated, free=estimated)


class LinkFit(NamedTuple):
    """A shock's `estimate`, and whether every search for it `has_converged`."""

    estimate: ShockEstimate
    has_converged: bool


def fit_links(start: ShockEstimate, groups: Sequence[LinkGroup], blocks: Source[KeyedBlock]) -> LinkFit:
    """Return the shock with each group's links at their maximum likelihood, by Newton's method from the `start`.

    A parameter that ends on a bound of its range is no longer `free`, and so gets no standard error.
    """
    estimate = start
    on_bound: set[int] = set()
    has_converged = True
    for group in groups:
        search = _LinkSearch(replace(estimate, free=tuple(group.among(estimate, estimate.estimated))), group, blocks)
        point = search.maximum()
        has_converged = has_converged and point.stop == Stop.CONVERGED
        estimate, ended_on_bound = search.estimate_at(point)
        on_bound.update(ended_on_bound)
    free = tuple(i for i in estimate.estimated if i not in on_bound)
    return LinkFit(replace(estimate, free=free), has_converged)


class _LinkSearch:
    """The search for the maximum likelihood of one group, over those parameters of a shock that `start.free` lists.

    A parameter θ appears on three scales. The links take θ itself. Their derivatives come on the scale where θ's range
    is the whole line. The solver works on the scale where a slightly wider range is the whole line.
    """

    def __init__(self, start: ShockEstimate, group: LinkGroup, blocks: Source[KeyedBlock]) -> None:
        self._start = start
        self._group = group
        self._blocks = blocks
        self._ranges = [start.ranges[i] for i in start.free]
        self._wide_ranges = [Interval(inner.low - _WIDENING, inner.high + _WIDENING) for inner in self._ranges]

        # The values that stand for the two ends of each range, as (2, parameters). The solver stops a little short.
        self._free_bounds = np.transpose([default_search_range(interval) for interval in self._ranges])
        low, high = np.clip(self._free_bounds, -_MAX_ABS_FREE_VALUE, _MAX_ABS_FREE_VALUE)
        self._low = _to_free(self._wide_ranges, _from_free(self._ranges, low))
        self._high = _to_free(self._wide_ranges, _from_free(self._ranges, high))

    def maximum(self) -> Point:
        """Return the point at which Newton's method ends, on the search's scale."""
        solver = Solver(self._point, low=self._low, high=self._high, max_step_length=_MAX_STEP_LENGTH)
        first_vector = _to_free(self._wide_ranges, self._start.values[list(self._start.free)])
        point = solver.at(np.clip(first_vector, self._low, self._high))
        if point is None:
            raise MglmError(f"{self._start.shock} gives some rows no likelihood. Try another copula in the shock.")
        return solver.run(point, _TOLERANCE)

    def estimate_at(self, point: Point) -> tuple[ShockEstimate, list[int]]:
        """Return the shock where the search has ended, and the positions of the parameters that are on a bound.

        Those are moved to within 1e-6 of a finite end of their range.
        """
        vector = point.vector
        if point.is_maximum:
            # So near a maximum, one more of Newton's steps is safe without a look at where it leads.
            vector = np.clip(vector + point.step, self._low, self._high)
        # These are each parameter's errors with the others held. On a bound, the curvature may have either sign.
        standard_errors = 1 / np.sqrt(np.abs(point.information.schur_complement.diagonal()))
        tolerances = _NEAR_BOUND * np.minimum(standard_errors, 1)
        is_on_bound = np.array([vector - self._low, self._high - vector]) <= tolerances

        free_values = _to_free(self._ranges, _from_free(self._wide_ranges, vector))
        free_values = np.select(list(is_on_bound), list(self._free_bounds), default=free_values)
        return self._start.at(free_values), np.array(self._start.free)[is_on_bound.any(axis=0)].tolist()

    def _point(self, vector: Array) -> Point:
        """Return the log-likelihood with its derivatives, at this vector on the search's scale. It takes one pass."""
        theta = _from_free(self._wide_ranges, vector)
        estimate = self._start.at(_to_free(self._ranges, theta))
        loglik, score, hessian = self._blocks.reduce(partial(_block_derivatives, estimate, self._group))

        # Those derivatives are on the free scale. The chain rule takes them to θ, and then to the search's scale.
        slopes, curvatures = _derivatives_of_theta(self._ranges, theta)
        score = score / slopes
        hessian = (hessian - np.diag(score * curvatures)) / np.outer(slopes, slopes)
        slopes, curvatures = _derivatives_of_theta(self._wide_ranges, theta)
        hessian = hessian * np.outer(slopes, slopes) + np.diag(score * curvatures)
        return Point(vector, float(loglik), score * slopes, Information(-hessian))


def _to_free(ranges: Sequence[Interval], theta: Array) -> Array:
    """Return some parameters on the scales where their ranges are the whole line."""
    return np.array([to_free(interval, value) for interval, value in zip(ranges, theta, strict=True)])


def _from_free(ranges: Sequence[Interval], free_values: Array) -> Array:
    """Return the parameters that have these values on the scales where their ranges are the whole line."""
    return np.array([from_free_inside(interval, value) for interval, value in zip(ranges, free_values, strict=True)])


def _derivatives_of_theta(ranges: Sequence[Interval], theta: Array) -> Array:
    """Return the first and the second derivative of each parameter by its value on the whole line."""
    pairs = zip(ranges, theta, strict=True)
    return np.transpose(
        [derivatives_on_free_scale(interval, value, first=1.0, second=0.0) for interval, value in pairs]
    )


def _block_derivatives(estimate: ShockEstimate, group: LinkGroup, block: KeyedBlock) -> tuple[float, Array, Array]:
    """Return one block's log-likelihood of a group, with its gradient and Hessian by the shock's free parameters.

    Each parameter is on the scale where its range is the whole line. Let S be a key's score given its factor. The
    gradient is the posterior mean of S (Fisher's identity). The Hessian is the posterior mean of the derivative of S,
    plus the posterior covariance of S (Louis, 1982).
    """
    links = group.links_of(estimate)
    posterior = integrate_over_factor(partial(block.rows.logliks, links), block.codes.size)

    scores = []
    mean_hessians = []
    for margin in group.estimated:
        derivatives = block.rows.derivatives(links, margin, estimate.free_within_link(margin), posterior.nodes)
        scores.append(derivatives.scores)
        mean_hessians.append(derivatives.hessians @ posterior.probabilities)

    all_scores = np.vstack(scores)
    centred_scores = posterior.centred(all_scores)
    covariance = (centred_scores * posterior.probabilities) @ centred_scores.T
    hessian = linalg.block_diag(*mean_hessians) + covariance
    return posterior.logliks.sum(), all_scores @ posterior.probabilities, hessian


class IntegratedKeys(NamedTuple):
    """The `loglik` of all keys with their factors integrated out, the posterior `factors`, and the keys' `sizes`."""

    loglik: float
    factors: KeyFactors
    sizes: Array

    @property
    def mean_variance(self) -> float:
        """The posterior variance of the factor's normal score, averaged over the rows."""
        return float(np.average(self.factors.variances, weights=self.sizes))


def integrate_keys(
    links: dict[int, Copula], blocks: Source[KeyedBlock], copulas: Sequence[RowCopula] = ()
) -> IntegratedKeys:
    """Return the likelihood of all keys and the posterior of their factors, under these links and row copulas."""

    def integrate_block(block: KeyedBlock) -> tuple[float, list[KeyFactors], list[Array]]:
        posterior = block.rows.posterior(links, copulas, block.codes.size)
        return posterior.logliks.sum(), [KeyFactors.of(block.codes, posterior, N_RULE_NODES)], [block.key_sizes]

    loglik, factors, sizes = blocks.reduce(integrate_block)
    return IntegratedKeys(float(loglik), KeyFactors.concatenate(factors), np.concatenate(sizes))
