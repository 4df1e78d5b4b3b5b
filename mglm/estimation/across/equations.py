"""The estimating equations for the correlations between rows of a key, as a search and a sandwich need them."""

from collections.abc import Iterable

import numpy as np

from mglm.base.bounds import Box
from mglm.base.interval import from_free_derivative
from mglm.distributions.ties.estimate import AcrossEstimate
from mglm.distributions.ties.panel import Panel
from mglm.estimation.across.equation_sums import EquationSums
from mglm.estimation.across.pairs import add_autoregressive, add_small_groups
from mglm.estimation.across.quadrature import add_large_groups
from mglm.estimation.dependence.structures.linear import LinearisedScores, shifts_of_bounds
from mglm.numerics import Array


def sum_equations(
    estimate: AcrossEstimate, wanted: Iterable[int], panel: Panel, for_sandwich: bool, time_unit: float = 1.0
) -> EquationSums:
    """Return the estimating equations for the correlations between rows of a key, summed over a panel.

    Under ar1, and in small exchangeable groups, they are the scores of a pairwise likelihood. Large exchangeable groups
    have too many pairs, and add moment equations that are worked out by quadrature.

    Args:
        estimate: The correlations at which to evaluate the equations. There is one equation for each.
        wanted: The positions of the equations to work out.
        panel: Rows in the order of their keys, with the bounds of their responses.
        for_sandwich: Whether to work out each row's scores and the derivatives too, and not only the totals.
        time_unit: Under ar1, the lag at which the correlation is the estimate's rho.
    """
    sums = EquationSums(estimate.values.size, panel.groups.n_rows, list(wanted), for_sandwich)
    if estimate.across.time is not None:
        rho = float(estimate.values[0])
        add_autoregressive(sums, panel, rho, time_unit)
    else:
        add_small_groups(sums, panel, estimate.entries, estimate.values)
        add_large_groups(sums, panel, estimate.entries, estimate.values)
    return sums


def linearise_across(estimate: AcrossEstimate, panel: Panel) -> LinearisedScores:
    """Return what a two-stage sandwich needs of the equations for the free correlations between rows of a key.

    That is each row's scores, the Jacobian of their sums, and the change of the scores when a margin moves. The chain
    rule takes all three to the scale on which each correlation's range is the whole line. A score that belongs to
    several rows is booked to some of them, so only a key's sum of scores has a meaning.
    """
    free = list(estimate.free)
    sums = sum_equations(estimate, free, panel, for_sandwich=True)
    # (free, 1): the derivative of each correlation by its value on the whole line.
    chain_factors = np.array([from_free_derivative(estimate.ranges[i], estimate.values[i]) for i in free])[:, None]

    def score_changes(moved_bounds: Box) -> Array:
        """Return the first-order change of the (free, rows) scores when the responses' bounds move to these."""
        changes = np.zeros(sums.scores.shape)
        for response, shift in shifts_of_bounds(panel.sides, moved_bounds).items():
            for equation in free:
                if (equation, response) in sums.by_bounds:
                    changes[equation] += np.einsum("ij,ij->j", sums.by_bounds[equation, response], shift)
        return changes[free] * chain_factors

    scores = sums.scores[free] * chain_factors
    jacobian = sums.jacobian[np.ix_(free, free)] * chain_factors * chain_factors.T
    return LinearisedScores(scores, jacobian, score_changes)
