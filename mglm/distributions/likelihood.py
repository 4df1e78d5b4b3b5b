"""What the dependence adds to the log-likelihood of rows whose responses have been observed."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from mglm.base.bounds import Bounds, Box, group_by_pattern, rows_with_two_responses, unobserved
from mglm.data.block import Block
from mglm.design.products import scatter_rows
from mglm.distributions.copulas import precise_logliks
from mglm.distributions.integration.coupling import gaussian_copula_logliks
from mglm.distributions.margins import Margins
from mglm.distributions.model.stack import Stack
from mglm.distributions.ranges import UNOBSERVED, RangeRole, UniformRange, roles_of
from mglm.distributions.shocks.conditional import ShockedRows, row_copulas
from mglm.distributions.shocks.likelihood import (
    LoglikOfLeft,
    ObservedClaims,
    PolicyRows,
    integrated_logliks,
    logliks_under_joint_factors,
)
from mglm.distributions.ties.experience import Experience
from mglm.distributions.univariate.given_history import GivenHistory, log_likelihood_ratios, transformed_log_uniforms
from mglm.numerics import Array

# Rows whose boxes are integrated together, each at some hundred points. It bounds the memory.
_ROWS_PER_BATCH = 2048


def history_logliks(margin: int, margins: Margins) -> Array:
    """Return log f(y | history) − log f(y) for one response's observed values, for one policy of each row.

    A row may stand for several identical policies, and the result is not multiplied by their number. The history is the
    earlier rows of the row's key, such as a customer. The result is zero without a history. It is also zero for a total
    over a count, which `shocked_logliks` covers.
    """
    distribution = margins[margin] if margins.has_history and margins.is_joined(margin) else None
    if not isinstance(distribution, GivenHistory):
        return np.zeros(margins.block.n_rows)
    side = margins.model.marginals[margin].checked_side(margins.block)
    return log_likelihood_ratios(distribution.curves, side.lower, side.upper)


def shocked_logliks(margins: Margins, responses: Sequence[int], claims: Sequence[ObservedClaims]) -> Array:
    """Return what the shocks, the copulas and the history add to the margins' log-likelihoods, for each policy alone.

    Only these `responses` of the policies count, and these single `claims`. The result has no repeats.
    """
    if len(responses) == 1 and not claims:
        return history_logliks(responses[0], margins)
    sides = {margin: margins.model.marginals[margin].checked_side(margins.block) for margin in responses}
    return logliks_of_bounds(margins, sides, claims)


def logliks_of_bounds(margins: Margins, sides: Mapping[int, Bounds], claims: Sequence[ObservedClaims] = ()) -> Array:
    """Return each policy's log-likelihood relative to independence, under a model with shocks and given any history.

    The factors are integrated out, with the row's copulas and the ties inside the integral.

    Args:
        margins: The distributions of the responses on the policies.
        sides: log F(y−) and log F(y) of some responses, by margin. Any other response is integrated out.
        claims: The policies' single claims.
    """
    model = margins.model
    n_policies = margins.block.n_rows
    observed = {*sides, *(margin for of_table in claims for margin in of_table.sides)}
    experience = None if observed.isdisjoint(model.roles.joined) else margins.experience
    on_rows = replace(model.stack, copula=model.stack.copula_on(margins.block))
    all_copulas = [each for each in row_copulas(on_rows) if len(observed.intersection(each.margins)) > 1]
    copulas = [each for each in all_copulas if experience is None or each.margins != model.roles.joined]

    def loglik_of_left(left: ShockedRows, policies: Array) -> Array:
        whole_range = unobserved(left.n_rows)
        all_sides = {margin: left.sides.get(margin, whole_range) for margin in range(len(model.names))}
        left = replace(left, sides=all_sides)
        logliks = left.copula_logliks(copulas)
        if experience is not None:
            box = [left.observed(margin) for margin in model.roles.joined]
            logliks += dependence_logliks_given_history(experience.take(policies), box)
        return logliks

    numbers = margins.shocks_needed_for(observed)
    shocks = [margins.shock(number) for number in numbers]
    is_left_independent = experience is None and not copulas
    if is_left_independent and not shocks:
        return np.zeros(n_policies)
    policy_rows = PolicyRows.of(model.roles, n_policies, sides, claims)
    joint = margins.joint_factors_of(numbers)
    if joint is not None:
        return logliks_under_joint_factors(policy_rows, shocks, joint, loglik_of_left)
    # The ties work out the probability of two or more intervals on a lattice too.
    is_noisy = policy_rows.rows.is_noisy_under(all_copulas) or (experience is not None and model.stack.dim > 1)
    of_left = None if is_left_independent else LoglikOfLeft(loglik_of_left, is_noisy)
    return integrated_logliks(policy_rows, n_policies, shocks, of_left)


def dependence_logliks(n_fitted_rows: int, margins: Margins) -> Array:
    """Return what the copulas and the history add to the margins' log-likelihoods, for one policy of each row.

    The history is the earlier rows of the row's key, such as a customer. A row may stand for several identical
    policies, and the result is not multiplied by their number. A likelihood that needs quasi-random points gets at
    least as many as it did in a fit of `n_fitted_rows` rows. A copula of the parts of a claim is left out, since it
    needs the single claims. The model has no shocks.
    """
    model = margins.model
    block = margins.block
    logliks = np.zeros(block.n_rows)
    if not block.n_rows:
        return logliks

    if margins.experience is not None:
        box = [marginal.checked_side(block) for marginal in model.stack.joined_marginals]
        logliks += dependence_logliks_given_history(margins.experience, box)
    elif not model.coupling.is_independent:
        box = [marginal.checked_side(block) for marginal in model.stack.joined_marginals]
        logliks += precise_logliks(model.stack.copula_on(block), box, n_fitted_rows)

    if model.dependent_sizes and model.dependent_sizes == model.roles.costs:
        logliks += size_copula_logliks(model.stack.of_sizes, block)
    return logliks


def size_copula_logliks(sizes: Stack, block: Block) -> Array:
    """Return what the size copula adds to each row's log-likelihood. It is zero unless two sizes are observed.

    `sizes` has their margins with that copula. The rows are policies for costs, and claims for the parts of a claim.
    """
    box = [marginal.checked_side(block) for marginal in sizes.joined_marginals]
    rows = rows_with_two_responses(box)
    if not rows.size:
        return np.zeros(block.n_rows)
    logliks = precise_logliks(sizes.copula, [side.subset(rows) for side in box], rows.size)
    return scatter_rows(logliks, rows, block.n_rows)


def dependence_logliks_given_history(experience: Experience, box: Box) -> Array:
    """Return each row's joint log-likelihood given its history, less that of independent margins without a history.

    The history is the earlier rows of the row's key, such as a customer. It turns each uniform F(y) into F(y |
    history), and a Gaussian copula with a matrix for each row joins those. Missing responses are left out.

    Args:
        experience: What the history says of each row.
        box: For each response in the copula, log F(y−) and log F(y) under its margin without a history.
    """
    logliks = np.zeros(box[0].size)
    moved_box = []
    for curves, side in zip(experience.curves, box, strict=True):
        logliks += log_likelihood_ratios(curves, side.lower, side.upper)
        moved_box.append(
            Bounds.between(transformed_log_uniforms(curves, side.lower), transformed_log_uniforms(curves, side.upper))
        )

    # Rows are grouped by which responses are points, intervals or missing, since that decides the order of integration.
    roles = np.array([np.where(side.is_observed, roles_of(side), UNOBSERVED) for side in moved_box])
    for group_roles, group in group_by_pattern(roles):
        observed = np.flatnonzero(group_roles != UNOBSERVED).tolist()
        if len(observed) < 2:
            continue
        n_batches = 1 + group.size // _ROWS_PER_BATCH
        for rows in np.array_split(group, n_batches):
            ranges = {i: UniformRange(RangeRole(group_roles[i]), moved_box[i].take(rows)) for i in observed}
            logliks[rows] += gaussian_copula_logliks(experience.correlations[rows], ranges)
    return logliks
