"""Estimating equations for large exchangeable groups, by quadrature over the effect that a group's rows share.

The normal score of response j is Z = λa + sε. The *shared effect* a belongs to the group, and the noise ε to the row.
Both are standard normal. The *loading* is λ = √ρ, where ρ = Bⱼⱼ is the correlation between two rows, and s = √(1 − λ²).
Given a, the rows are independent.

The likelihood's score would read a margin whose normal scores vary too little as dependence. So these equations use
only how groups differ. For Bⱼⱼ, E[a²] given a group's rows must be 1 on average. For Bⱼₖ, the rows of response k must
follow a as B says, where a is known from the other rows.
"""

from collections.abc import Iterator, Sequence
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from mglm.copulas.elliptical import Gaussian
from mglm.copulas.factors.link_sums import TiedResponse
from mglm.distributions.ties.panel import OPEN_END, Panel
from mglm.estimation.across.equation_sums import EquationSums
from mglm.estimation.across.pairs import MAX_SMALL_GROUP_ROWS
from mglm.numerics import Array
from mglm.numerics.factor_integral import DEFAULT_DEPTH, GaussRule, integrate_over_factor
from mglm.numerics.truncated import TruncatedNormal, normal_logpdf

# Rows are worked out in batches, which bounds the size of the (rows, nodes) arrays.
_ROWS_PER_BATCH = 2048
# Beyond about 1 / 0.05 = 20 rows, a group says little more of how two shared effects go together, so its rows weigh
# less.
_WORKING_CORRELATION = 0.05

# The equation for ρ divides E[a²] − 1 by ρ, so the tails that the nodes leave out must shrink with ρ.
_MAX_LOST_TAIL_PER_RHO = 1e-6
# The terms of single rows are costly, so they take a short Gauss rule for each group's posterior. A higher correlation
# makes each row's likelihood sharper in the shared effect, and so takes more nodes.
_MIN_NODES = 6
_NODES_PER_UNIT_OF_RHO = 12


class _RowGradients(NamedTuple):
    """Derivatives of an equation by each row's two ends as normal scores, (2, rows), and by its loading, (rows,)."""

    by_ends: Array
    by_loading: Array


class _NoiseGivenEffect:
    """What some rows of one response say of their noise ε, at each node of the shared effect a.

    A row's normal score λa + sε lies between `low` and `high`. So given a, ε is a truncated standard normal.

    Attributes:
        nodes: (rows, nodes) The values of a.
        loading: λ.
        noise_sd: s = √(1 − λ²).
        ends: The lower and upper ends of ε, (end − λa) / s, each as (rows, nodes).
        truncated: The standard normal between those ends. Its mass is the row's likelihood given a.
    """

    def __init__(self, low: Array, high: Array, nodes: Array, loading: float) -> None:
        self.nodes = nodes
        self.loading = loading
        self.noise_sd = np.sqrt(1 - loading**2)
        self.ends = [(end[:, None] - loading * nodes) / self.noise_sd for end in (low, high)]
        self.truncated = TruncatedNormal.on_intervals(*self.ends)

    def chain_rule(self, by_loglik: Array, by_mean: Array | None = None) -> _RowGradients:
        """Return an equation's derivatives by the ends of each row's normal score, and by the loading λ.

        The equation depends on an end z only through the noise's end t = (z − λa) / s, where s = √(1 − λ²) and a is the
        shared effect at a node. So the chain rule takes ∂t/∂z = 1 / s and ∂t/∂λ = (tλ/s − a) / s, and sums over nodes.

        Args:
            by_loglik: (rows, nodes) The equation's derivatives by the log-probability of the noise's interval.
            by_mean: Its derivatives by the noise's mean within that interval, if it depends on that too.
        """
        truncated = self.truncated
        by_noise_ends = by_loglik * np.array([truncated.log_probability_by_low, truncated.log_probability_by_high])
        if by_mean is not None:
            by_noise_ends += by_mean * np.array([truncated.mean_by_low, truncated.mean_by_high])

        noise_ends_by_loading = (np.array(self.ends) * (self.loading / self.noise_sd) - self.nodes) / self.noise_sd
        return _RowGradients(
            by_ends=by_noise_ends.sum(axis=2) / self.noise_sd,
            by_loading=np.einsum("kij,kij->i", by_noise_ends, noise_ends_by_loading),
        )


class _EffectPosterior:
    """The posterior of each group's shared effect a, given one response.

    The response's normal score is √ρ·a + √(1 − ρ)·ε, and the prior of a is standard normal. So a is the normal score
    of a factor, to which a Gaussian link with the correlation √ρ ties the response.

    Attributes:
        groups: The panel's rows by key.
        response: The position of the response in the panel.
        rho: The response's correlation between two rows of a group.
        loading: √ρ.
        low: (responses, rows) The lower ends of the normal scores of all responses.
        high: Their upper ends.
        variance: (groups,) The posterior variance of a.
        mean_square: (groups,) The posterior mean of a².
    """

    def __init__(self, panel: Panel, response: int, rho: float) -> None:
        """Integrate each group's likelihood of one response over its shared effect."""
        self.groups = panel.groups
        self.response = response
        self.rho = rho
        self.loading = np.sqrt(rho)
        self.low, self.high = panel.score_bounds

        tied_response = TiedResponse(panel.sides[response], self.groups.group_of_row, self.groups.repeats)
        link = Gaussian(rho=float(self.loading))
        depth = max(DEFAULT_DEPTH, -np.log(_MAX_LOST_TAIL_PER_RHO * rho))
        self._posterior = integrate_over_factor(partial(tied_response.logliks, link), self.groups.n_groups, depth=depth)
        self.variance = self._posterior.score_variances
        self.mean_square = self.variance + self._posterior.score_means**2

    @cached_property
    def rule(self) -> GaussRule:
        """A few values of each group's effect a with their posterior probabilities, each as (groups, nodes)."""
        return self._posterior.gauss_rule(_MIN_NODES + int(_NODES_PER_UNIT_OF_RHO * self.rho))

    def batches(self) -> Iterator[slice]:
        """Yield the panel's rows as slices, which are short enough for arrays of (rows, nodes)."""
        for start in range(0, self.groups.n_rows, _ROWS_PER_BATCH):
            yield slice(start, start + _ROWS_PER_BATCH)

    def noise(self, response: int, rows: slice, loading: float) -> _NoiseGivenEffect:
        """Return the noise of a response on some rows, at each node of a shared effect on which it has this loading."""
        nodes = self.rule.scores[self.groups.group_of_row[rows]]
        return _NoiseGivenEffect(self.low[response, rows], self.high[response, rows], nodes, loading)


def add_large_groups(sums: EquationSums, panel: Panel, entries: Sequence[tuple[int, int]], correlations: Array) -> None:
    """Add to `sums` the equations of the exchangeable groups that have too many rows for a pairwise likelihood.

    A group is all the rows of one key. The equations are moment conditions on the random effect that those rows share,
    and are worked out by quadrature over that effect.

    Args:
        sums: The estimating equations, one for each correlation.
        panel: Rows in the order of their keys. Groups up to `MAX_SMALL_GROUP_ROWS` are passed over.
        entries: For each correlation, the responses (j, k) that it ties: j in one row of a key, and k in another.
        correlations: Their current values.
    """
    groups = panel.groups
    rows = np.flatnonzero(groups.sizes[groups.group_of_row] > MAX_SMALL_GROUP_ROWS)
    if not rows.size:
        return
    large_panel = panel if rows.size == groups.n_rows else panel.take(rows)

    large_sums = EquationSums(sums.n_equations, rows.size, sums.wanted, sums.for_sandwich)
    responses = {response for equation in sums.wanted for response in entries[equation]}
    for response in sorted(responses):
        _add_equations_of_effect(large_sums, large_panel, response, entries, correlations)

    sums.totals += large_sums.totals
    sums.information += large_sums.information
    sums.jacobian += large_sums.jacobian
    if not sums.for_sandwich:
        return
    sums.scores[:, rows] += large_sums.scores

    # The derivatives so far are by normal scores z, and the sandwich takes them by log u. There dz / d log u is
    # u / φ(z), and an open end does not move.
    ends_by_response = np.swapaxes(large_panel.score_bounds, 0, 1)
    for (equation, response), by_ends in large_sums.by_bounds.items():
        ends = ends_by_response[response]
        side = large_panel.sides[response]
        log_u = np.array([side.lower, side.upper])
        ends_by_log_u = np.exp(np.where(np.abs(ends) < OPEN_END, log_u - normal_logpdf(ends), -np.inf))
        sums.bound_gradients(equation, response)[:, rows] += by_ends * ends_by_log_u


def _add_equations_of_effect(
    sums: EquationSums, panel: Panel, response: int, entries: Sequence[tuple[int, int]], correlations: Array
) -> None:
    """Add to `sums` every wanted equation that uses the effect which the rows of a key share in one response.

    Equation i is for `correlations[i]`, between the responses `entries[i]` in two rows of a key. The correlation of
    response j with itself comes at position j. Derivatives by the bounds are left on the scale of normal scores.
    """
    posterior = _EffectPosterior(panel, response, correlations[response])
    by_node_logliks: dict[int, Any] = {}
    for equation in sums.wanted:
        j, k = entries[equation]
        if j == k == response:
            by_node_logliks[equation] = _add_variance_equation(sums, posterior)
        elif response in (j, k):
            other = k if j == response else j
            by_node_logliks[equation] = _add_cross_equation(sums, posterior, equation, other, correlations[equation])
    if not sums.for_sandwich:
        return

    # The posterior itself depends on the response's bounds and on its loading λ = √ρ, where dλ/dρ = 1 / (2λ).
    for rows in posterior.batches():
        group_of_row = panel.groups.group_of_row[rows]
        noise = posterior.noise(response, rows, posterior.loading)
        for equation, by_logliks in by_node_logliks.items():
            gradients = noise.chain_rule(by_logliks[group_of_row])
            sums.bound_gradients(equation, response)[:, rows] += gradients.by_ends
            sums.jacobian[equation, response] += (
                panel.groups.repeats[rows] @ gradients.by_loading / (2 * posterior.loading)
            )


def _add_variance_equation(sums: EquationSums, posterior: _EffectPosterior) -> Array | None:
    """Add to `sums` the equation for ρ, the correlation of one response between two rows of a group.

    A group is all the rows of one key. Their normal scores are √ρ·a + √(1 − ρ)·ε, where a is the effect that they
    share. It has variance 1 under the model, so the equation is Σ (E[a² | rows] − 1) / (2ρ) over the groups. Its
    information is taken from the normal model: Σ Z² / (2ρ²), with the credibility Z = 1 − Var(a | rows).

    Returns:
        (groups, nodes) The equation's derivatives by the group's log-likelihood at each node, or None unless `sums` is
        for a sandwich. The caller uses them to add the derivatives that come through the posterior.
    """
    # The equation of a response's correlation with itself has the response's position.
    equation = posterior.response
    rho = posterior.rho
    groups = posterior.groups

    scores = (posterior.mean_square - 1) / (2 * rho)
    credibility = 1 - posterior.variance
    sums.totals[equation] += scores.sum()
    sums.information[equation] += (credibility**2).sum() / (2 * rho**2)
    sums.jacobian[equation, equation] -= scores.sum() / rho
    if not sums.for_sandwich:
        return None

    # A group's score is shared equally among its rows.
    sums.scores[equation] += (scores / groups.sizes)[groups.group_of_row]
    centred_squares = posterior.rule.scores**2 - posterior.mean_square[:, None]
    return posterior.rule.weights * centred_squares / (2 * rho)


def _add_cross_equation(
    sums: EquationSums, posterior: _EffectPosterior, equation: int, k: int, correlation: float
) -> Array:
    """Add to `sums` the equation for the `correlation` between response j in one row and response k in another.

    `posterior` is that of a, the effect which a group's rows share in response j, where it has the loading λ. Response
    k is regressed on a: its normal score is γa + sε, with γ = correlation / λ and s = √(1 − γ²). Each row adds
    w E[aε] / s, the score for γ at a fixed s. The mean is given the row's response k, and response j of the group's
    *other* rows. Leaving out the row's response j keeps the correlation within a row out of the equation.

    Returns:
        (groups, nodes) The equation's derivatives by the group's log-likelihood at each node, if `sums` is for a
        sandwich. The caller uses them to add the derivatives that come through the posterior.
    """
    j = posterior.response
    groups = posterior.groups
    loading_j = posterior.loading
    loading_k = correlation / loading_j
    # The half is because j is regressed on the effect of k too, and 1 / λ is the derivative of γ by the correlation.
    group_weights = 0.5 / (1 + _WORKING_CORRELATION * (groups.sizes - 1)) / loading_j

    log_weights = np.log(posterior.rule.weights)
    by_node_logliks = np.zeros(log_weights.shape)
    for rows in posterior.batches():
        group_of_row = groups.group_of_row[rows]
        repeats = groups.repeats[rows]
        noise_j = posterior.noise(j, rows, loading_j)
        noise_k = posterior.noise(k, rows, loading_k)

        # (rows, nodes): the posterior of a, with the row's response j taken out and its response k put in.
        log_leave_one_out = log_weights[group_of_row] - noise_j.truncated.log_probability
        probabilities = special.softmax(log_leave_one_out + noise_k.truncated.log_probability, axis=1)
        node_scores = noise_k.nodes * noise_k.truncated.mean / noise_k.noise_sd
        mean_scores = np.einsum("ij,ij->i", probabilities, node_scores)
        scores = group_weights[group_of_row] * mean_scores
        sums.totals[equation] += repeats @ scores

        # A row's score moves with the log-probability of each node, and with the noise's mean there.
        weighted_probabilities = probabilities * group_weights[group_of_row, None]
        by_logliks = weighted_probabilities * (node_scores - mean_scores[:, None])
        by_noise_means = weighted_probabilities * noise_k.nodes / noise_k.noise_sd
        gradients_k = noise_k.chain_rule(by_logliks, by_noise_means)
        sums.information[equation] -= repeats @ gradients_k.by_loading / loading_j
        if not sums.for_sandwich:
            continue

        # The sign is negative because the row's response j was taken out of the posterior.
        gradients_j = noise_j.chain_rule(-by_logliks)
        sums.scores[equation, rows] += scores
        sums.bound_gradients(equation, k)[:, rows] += gradients_k.by_ends
        sums.bound_gradients(equation, j)[:, rows] += gradients_j.by_ends

        # γ also enters through the factor 1 / s. And ρ = λ² enters through response j, through γ and through w.
        by_loading_k = repeats @ (gradients_k.by_loading + scores * loading_k / noise_k.noise_sd**2)
        sums.jacobian[equation, equation] += by_loading_k / loading_j
        sums.jacobian[equation, j] += repeats @ gradients_j.by_loading / (2 * loading_j)
        sums.jacobian[equation, j] -= (by_loading_k * loading_k + repeats @ scores) / (2 * posterior.rho)

        group_starts = np.flatnonzero(np.diff(group_of_row, prepend=-1))
        by_node_logliks[group_of_row[group_starts]] += np.add.reduceat(repeats[:, None] * by_logliks, group_starts)
    return by_node_logliks
