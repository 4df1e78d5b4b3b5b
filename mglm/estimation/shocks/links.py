"""Estimates the links of one shock by maximum likelihood, with each key's factor integrated out.

The likelihood takes a key's values as independent given its factor. The search is on the *free scale*, where each
parameter's range is the whole line.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import linalg

from mglm.base.copula import Copula
from mglm.base.interval import to_free
from mglm.base.parameters import free_start_of, from_free_inside, ranges_of, values_of, with_values
from mglm.data.source import Source
from mglm.distributions.model.roles import Roles
from mglm.distributions.shocks.conditional import RowCopula
from mglm.distributions.shocks.estimate import ShockEstimate
from mglm.distributions.shocks.specification import Shock
from mglm.engine.newton import Point, Solver, Stop
from mglm.errors import MglmError
from mglm.estimation.dependence.structures.search import FLAT_BEYOND, default_search_range
from mglm.estimation.shocks.rows import KeyedBlock, KeyFactors
from mglm.numerics import Array
from mglm.numerics.factor_integral import integrate_over_factor
from mglm.numerics.information import Information

# A search starts at this Kendall's τ with the factor. Real shocks are weak.
_STARTING_TAU = 0.2
# In standard errors. It is so small that a parameter which heads for an end of its range gets there.
_TOLERANCE = 1e-3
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
            is exact whatever joins the responses within a row. Otherwise all responses inform the factor together.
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


def starting_estimate(shock: Shock, links: dict[int, Copula]) -> ShockEstimate:
    """Return a shock whose links have their given values, and a weak dependence wherever a parameter has no value."""
    is_open = np.concatenate([np.isnan(values_of(link, 2)) for link in links.values()])
    started = {}
    for margin, link in links.items():
        # A quarter turn makes the dependence negative.
        tau = -_STARTING_TAU if getattr(link, "rotation", 0) in (90, 270) else _STARTING_TAU
        starts = [from_free_inside(*pair) for pair in zip(ranges_of(link, 2), free_start_of(link, tau, 2), strict=True)]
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
        moving = replace(estimate, free=tuple(group.among(estimate, estimate.estimated)))
        low, high = np.transpose([default_search_range(moving.ranges[i]) for i in moving.free])
        solver = Solver(partial(_point, moving, group, blocks), low=low, high=high, max_step_length=_MAX_STEP_LENGTH)

        first_vector = np.clip([to_free(moving.ranges[i], moving.values[i]) for i in moving.free], low, high)
        point = solver.at(first_vector)
        if point is None:
            raise MglmError(f"{start.shock} gives some rows no likelihood. Try another copula in the shock.")
        point = solver.run(point, _TOLERANCE)

        is_interior = (np.maximum(low, -FLAT_BEYOND) < point.vector) & (point.vector < np.minimum(high, FLAT_BEYOND))
        on_bound.update(np.array(moving.free)[~is_interior].tolist())
        has_converged = has_converged and point.stop == Stop.CONVERGED
        estimate = moving.at(point.vector)
    free = tuple(i for i in estimate.estimated if i not in on_bound)
    return LinkFit(replace(estimate, free=free), has_converged)


def _point(moving: ShockEstimate, group: LinkGroup, blocks: Source[KeyedBlock], vector: Array) -> Point:
    """Return a group's log-likelihood with its derivatives, where the shock's free parameters are this vector."""
    loglik, score, hessian = blocks.reduce(partial(_block_derivatives, moving.at(vector), group))
    return Point(vector, float(loglik), score, Information(-hessian))


def _block_derivatives(estimate: ShockEstimate, group: LinkGroup, block: KeyedBlock) -> tuple[float, Array, Array]:
    """Return one block's log-likelihood of a group, with its gradient and Hessian by the shock's free parameters.

    Let S be a key's score given its factor. The gradient is the posterior mean of S (Fisher's identity). The Hessian is
    the posterior mean of the derivative of S, plus the posterior covariance of S (Louis, 1982).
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
        posterior = integrate_over_factor(partial(block.rows.logliks_with_copulas, links, copulas), block.codes.size)
        return posterior.logliks.sum(), [KeyFactors.of(block.codes, posterior, N_RULE_NODES)], [block.key_sizes]

    loglik, factors, sizes = blocks.reduce(integrate_block)
    return IntegratedKeys(float(loglik), KeyFactors.concatenate(factors), np.concatenate(sizes))
