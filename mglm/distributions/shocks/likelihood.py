"""The likelihood of each policy alone under shocks, with each factor integrated over its prior or its posterior."""

from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import numpy as np
from scipy import special

from mglm.base.bounds import Bounds, unobserved
from mglm.distributions.model.roles import Roles
from mglm.distributions.shocks.conditional import ShockedRows
from mglm.distributions.shocks.history import ShockOnRows
from mglm.distributions.shocks.joint_factors import JointFactors
from mglm.numerics import Array
from mglm.numerics.factor_density import posterior_log_density
from mglm.numerics.factor_integral import FactorNodes, integrate_over_factor
from mglm.numerics.truncated import normal_logpdf

# A factor takes about so many nodes in one call, and about so many rows at nodes are worked out together.
_USUAL_NODES = 16
_CELLS_PER_BATCH = 2**16


class LoglikOfLeft(NamedTuple):
    """The log-likelihood of what the shocks leave of some rows.

    Attributes:
        function: Takes those rows and the policy of each, and returns the log-likelihood of each.
        is_noisy: Whether it has the errors of quasi-Monte Carlo.
    """

    function: Callable[[ShockedRows, Array], Array]
    is_noisy: bool


class ObservedClaims(NamedTuple):
    """Some single claims: the position of each one's policy in `policies`, and by margin their bounds in `sides`."""

    policies: Array
    sides: Mapping[int, Bounds]

    def of_policies(self, rows: Array, n_policies: int) -> "ObservedClaims":
        """Return the claims of the policies at these positions, among so many, with those policies numbered from 0."""
        new_positions = np.full(n_policies, -1)
        new_positions[rows] = np.arange(rows.size)
        claims = np.flatnonzero(new_positions[self.policies] >= 0)
        sides = {margin: side.take(claims) for margin, side in self.sides.items()}
        return ObservedClaims(new_positions[self.policies[claims]], sides)


class PolicyRows(NamedTuple):
    """The `rows` of some policies and of their single claims, with the position of each one's policy in `policies`."""

    rows: ShockedRows
    policies: Array

    @classmethod
    def of(
        cls, roles: Roles, n_policies: int, sides: Mapping[int, Bounds], claims: Sequence[ObservedClaims] = ()
    ) -> "PolicyRows":
        """Return a row for each policy, with these `sides`, and then a row for each claim, with its policy's too."""
        policies = np.concatenate([np.arange(n_policies), *(of_table.policies for of_table in claims)])
        if not claims:
            return cls(ShockedRows(sides, roles, copula_rows=policies), policies)

        all_sides = {margin: side.take(policies) for margin, side in sides.items()}
        start = n_policies
        for of_table in claims:
            rows = slice(start, start + of_table.policies.size)
            for margin, side in of_table.sides.items():
                on_all_rows = unobserved(policies.size)
                on_all_rows.lower[rows] = side.lower
                on_all_rows.upper[rows] = side.upper
                all_sides[margin] = on_all_rows
            start = rows.stop
        return cls(
            ShockedRows(all_sides, roles, np.arange(policies.size) >= n_policies, copula_rows=policies), policies
        )


def integrated_logliks(
    policy_rows: PolicyRows, n_policies: int, shocks: Sequence[ShockOnRows], loglik_of_left: LoglikOfLeft | None
) -> Array:
    """Return each policy's log-likelihood relative to independence, with the factors of the shocks integrated out.

    Args:
        policy_rows: The responses. A policy and its single claims share each factor.
        n_policies: The number of policies.
        shocks: The shocks in order, with the distribution of each policy's factor.
        loglik_of_left: The log-likelihood of what the shocks leave, or None if that is independent and uniform.
    """
    order = np.argsort(policy_rows.policies, kind="stable")
    first_rows = np.searchsorted(policy_rows.policies[order], np.arange(n_policies + 1))
    n_batches = min(1 + order.size * _USUAL_NODES ** len(shocks) // _CELLS_PER_BATCH, n_policies)

    logliks = np.empty(n_policies)
    for policies in np.array_split(np.arange(n_policies), n_batches):
        rows = order[first_rows[policies[0]] : first_rows[policies[-1] + 1]]
        unit_of_row = policy_rows.policies[rows] - policies[0]
        logliks[policies] = _integral(policy_rows.rows.take(rows), unit_of_row, policies, shocks, loglik_of_left)
    return logliks


def logliks_under_joint_factors(
    policy_rows: PolicyRows,
    shocks: Sequence[ShockOnRows],
    joint: JointFactors,
    loglik_of_left: Callable[[ShockedRows, Array], Array],
) -> Array:
    """Return `integrated_logliks` where the last two shocks' factors have this `joint` distribution on the policies."""
    n_policies = joint.unit_of_row.size
    pairs = joint.cells(np.arange(n_policies), [shock.factors for shock in shocks[:-2]])
    nodes = FactorNodes(np.bincount(pairs.rows, minlength=n_policies), scores=np.zeros(pairs.rows.size))
    cells = nodes.cells(policy_rows.policies)

    rows = policy_rows.rows.take(cells.rows)
    logliks = np.zeros(rows.n_rows)
    for (links, _), log_factor in zip(shocks, pairs.log_factors, strict=True):
        logliks += rows.logliks(links, log_factor[cells.nodes])
        rows = rows.given_factor(links, log_factor[cells.nodes])
    logliks += loglik_of_left(rows, policy_rows.policies[cells.rows])

    log_terms = np.log(pairs.probabilities) + np.bincount(cells.nodes, logliks, nodes.size)
    return np.logaddexp.reduceat(np.where(log_terms < np.inf, log_terms, -np.inf), nodes.starts)


def _integral(
    rows: ShockedRows,
    unit_of_row: Array,
    policy_of_unit: Array,
    shocks: Sequence[ShockOnRows],
    loglik_of_left: LoglikOfLeft | None,
) -> Array:
    """Return each unit's log-likelihood, as an integral over the first factor with those over the others inside it.

    A *unit* is a policy at one node of each earlier factor. The integral is over the factor in standard deviations from
    its mean, so that even a narrow posterior is like the standard normal distribution for which the nodes are made.
    """
    if not shocks:
        assert loglik_of_left is not None
        return np.bincount(unit_of_row, loglik_of_left.function(rows, policy_of_unit[unit_of_row]), policy_of_unit.size)
    (links, factors), *later_shocks = shocks
    posterior = factors.posterior

    def logliks_at(nodes: FactorNodes) -> Array:
        policies = policy_of_unit[nodes.units]
        scores = nodes.scores
        logliks = np.zeros(nodes.size)
        if factors.has_history:
            units = factors.unit_of_row[policies]
            sds = np.sqrt(posterior.score_variances)[units]
            scores = posterior.score_means[units] + sds * nodes.scores
            logliks = posterior_log_density(posterior, units, scores) + np.log(sds) - normal_logpdf(nodes.scores)

        cells = nodes.cells(unit_of_row)
        on_cells = rows.take(cells.rows)
        log_factor = special.log_ndtr(scores)[cells.nodes]
        logliks += np.bincount(cells.nodes, on_cells.logliks(links, log_factor), nodes.size)
        if nodes.size and (later_shocks or loglik_of_left is not None):
            left = on_cells.given_factor(links, log_factor)
            logliks += _integral(left, cells.nodes, policies, later_shocks, loglik_of_left)
        return logliks

    is_noisy = loglik_of_left is not None and loglik_of_left.is_noisy
    return integrate_over_factor(logliks_at, policy_of_unit.size, is_noisy=is_noisy).logliks
