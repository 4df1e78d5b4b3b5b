"""One response's distribution given a history under shocks, as a rising curve on its normal score for each row.

The predictive cdf of the response's uniform nests: G(u) = E[G₂(h(u | V₁))], where V₁ is the first shock's factor and
G₂ is the predictive cdf of what that shock leaves. All rows have the same knots, so each mean is a product of matrices.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse, special

from mglm.base.bounds import Bounds, group_by_pattern
from mglm.base.copula import Copula
from mglm.copulas.compiled import quick_conditional_cdf
from mglm.distributions.shocks.history import FactorsOfRows
from mglm.distributions.shocks.joint_factors import GRID, JointFactors
from mglm.numerics import Array
from mglm.numerics.curves import IncreasingCurves
from mglm.numerics.factor_density import lagrange_weights, on_finer_nodes
from mglm.numerics.factor_integral import FactorPosterior
from mglm.numerics.special import normal_cdf, normal_score

# The knots cover these normal scores. They reach further up, where the mean of a heavy tail is made.
_LOWEST_KNOT = -7.5
_HIGHEST_KNOT = 10.0
# A link's conditional cdf turns more sharply as Kendall's τ rises. So a factor's nodes are at most this multiple of
# 1 − |τ| apart, though never closer than the least step. The knots are half as far apart.
_STEP_OF_WEAK_LINK = 0.4
_MIN_STEP = 2.0**-5
# A polynomial through so many knots interpolates what the later shocks leave.
_N_INTERPOLATED_KNOTS = 6
# A tail probability counts as at least this, so that its normal score is finite.
_MIN_TAIL = 1e-300


class LinkedFactor(NamedTuple):
    """One shock as a response has it: the response's `link`, and the distribution of the `factors` on each row."""

    link: Copula
    factors: FactorsOfRows


class _Tails(NamedTuple):
    """The probabilities below and above each knot, as (rows, knots). Each keeps its digits in its own tail."""

    cdf: Array
    sf: Array

    def normal_scores(self) -> Array:
        """Return Φ⁻¹(cdf), from the smaller tail. Rounding does not make the scores fall from one knot to the next."""
        smaller_tails = np.clip(np.minimum(self.cdf, self.sf), _MIN_TAIL, 0.5)
        scores = np.copysign(normal_score(np.log(smaller_tails)), self.cdf - self.sf)
        return np.maximum.accumulate(scores, axis=1)


def predictive_curves(
    shocks: Sequence[LinkedFactor], under_ties: IncreasingCurves | None, joint: JointFactors | None
) -> IncreasingCurves:
    """Return each row's curve z ↦ Φ⁻¹(G(z)), where G is the cdf of a response's normal score given the history.

    Args:
        shocks: The shocks that move the response, in order. There is at least one.
        under_ties: The same curves for what the shocks leave, if exchangeable or AR(1) ties have a history of it.
        joint: The joint distribution of the last two factors, if they are not independent.
    """
    step = _step_for([link for link, _ in shocks], under_ties)
    knots = np.arange(_LOWEST_KNOT, _HIGHEST_KNOT + step / 4, step / 2)
    if joint is not None:
        earlier_shocks = list(shocks[:-2])
        scores = _under_joint_factors(shocks[-2:], knots, joint).normal_scores()
    elif under_ties is None:
        *earlier_shocks, last = shocks
        scores = _under_last_shock(last, knots, step).normal_scores()[last.factors.unit_of_row]
    else:
        earlier_shocks = list(shocks)
        scores = under_ties(knots[None])

    for shock in reversed(earlier_shocks):
        scores = _under_earlier_shock(shock, knots, step, scores).normal_scores()
    return IncreasingCurves.through(knots, scores)


def _step_for(links: Sequence[Copula], under_ties: IncreasingCurves | None) -> float:
    """Return the greatest distance between a factor's nodes that suits all these links and ties. It is a power of 2."""
    taus = [abs(float(link.kendall_tau())) for link in links]
    if under_ties is not None:
        # A Gaussian link that leaves a standard deviation s has τ = (2/π)·arccos(s).
        steepest = max(float(np.median(under_ties.slopes, axis=1).max()), 1.0)
        taus.append(2 / np.pi * np.arccos(1 / steepest))
    wanted_step = max(_STEP_OF_WEAK_LINK * (1 - max(taus)), _MIN_STEP)
    return float(2 ** np.floor(np.log2(wanted_step)))


def _log_cdf_table(link: Copula, knots: Array, factor_scores: Array) -> Array:
    """Return log h(u | v) at these normal scores of the response and of the factor, as (factor's scores, knots)."""
    log_u = np.tile(special.log_ndtr(knots), factor_scores.size)
    log_factor = np.repeat(special.log_ndtr(factor_scores), knots.size)
    return quick_conditional_cdf(link, log_u, Bounds(log_factor), which=0).reshape(-1, knots.size)


def _on_steps_of_at_most(posterior: FactorPosterior, step: float) -> FactorPosterior:
    """Return the same distributions on nodes that are at most this far apart."""
    return on_finer_nodes(posterior, np.minimum(posterior.steps, step))


def _under_last_shock(shock: LinkedFactor, knots: Array, step: float) -> _Tails:
    """Return the posterior mean of h(u | V) at each knot, for each of the factor's distinct distributions.

    All nodes are multiples of powers of two, so the distributions have few distinct nodes among them.
    """
    posterior = _on_steps_of_at_most(shock.factors.posterior, step)
    nodes = posterior.nodes
    column_of_node, distinct_scores = pd.factorize(nodes.scores)
    probabilities = sparse.csr_array((posterior.probabilities, column_of_node, np.append(nodes.starts, nodes.size)))
    log_cdf = _log_cdf_table(shock.link, knots, distinct_scores)
    return _Tails(cdf=probabilities @ np.exp(log_cdf), sf=probabilities @ -np.expm1(log_cdf))


def _under_joint_factors(shocks: Sequence[LinkedFactor], knots: Array, joint: JointFactors) -> _Tails:
    """Return each row's mean of h₂(h₁(u | V₁) | V₂) at each knot, over the `joint` posterior of two shocks' factors."""
    first, second = shocks
    left_scores = normal_score(_log_cdf_table(first.link, knots, GRID)).ravel()
    log_cdf = _log_cdf_table(second.link, left_scores, GRID).reshape(-1, knots.size)
    probabilities = joint.probabilities.transpose(0, 2, 1).reshape(-1, GRID.size**2)[joint.unit_of_row]
    return _Tails(cdf=probabilities @ np.exp(log_cdf), sf=probabilities @ -np.expm1(log_cdf))


def _under_earlier_shock(shock: LinkedFactor, knots: Array, step: float, later_scores: Array) -> _Tails:
    """Return each row's posterior mean of G₂(h(u | V)) at each knot, where Φ⁻¹(G₂) has the `later_scores` at the knots.

    Each tail of G₂ is interpolated as a multiple of the same tail without a history. That is linear in the values at
    the knots, so the rows of one key share one matrix.
    """
    cdf_ratios = normal_cdf(later_scores) / normal_cdf(knots)
    sf_ratios = normal_cdf(-later_scores) / normal_cdf(-knots)
    posterior = _on_steps_of_at_most(shock.factors.posterior, step)

    tails = _Tails(np.empty(later_scores.shape), np.empty(later_scores.shape))
    for unit, rows in group_by_pattern(shock.factors.unit_of_row[None]):
        of_key = posterior.take(unit)
        log_cdf = _log_cdf_table(shock.link, knots, of_key.nodes.scores)
        left_scores = normal_score(log_cdf)
        probabilities = of_key.probabilities[:, None]
        tails.cdf[rows] = cdf_ratios[rows] @ _interpolated_sums(knots, left_scores, probabilities * np.exp(log_cdf))
        tails.sf[rows] = sf_ratios[rows] @ _interpolated_sums(knots, left_scores, probabilities * -np.expm1(log_cdf))
    return tails


def _interpolated_sums(knots: Array, points: Array, weights: Array) -> Array:
    """Return the matrix that takes a function's values at the knots to Σ weights × function(points), down each column.

    `points` and `weights` have a column for each knot. Beyond the knots, the function is taken to be constant.
    """
    positions = np.clip((points - knots[0]) / (knots[1] - knots[0]), 0, knots.size - 1)
    first = np.clip(positions.astype(np.intp) + 1 - _N_INTERPOLATED_KNOTS // 2, 0, knots.size - _N_INTERPOLATED_KNOTS)
    matrix = np.zeros(knots.size**2)
    for offset, shares in enumerate(lagrange_weights(positions - first, _N_INTERPOLATED_KNOTS)):
        entries = (first + offset) * knots.size + np.arange(knots.size)
        matrix += np.bincount(entries.ravel(), (shares * weights).ravel(), matrix.size)
    return matrix.reshape(knots.size, knots.size)
