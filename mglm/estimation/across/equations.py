"""The equations that the estimates across rows solve, as a search and a sandwich ask for them."""

from collections.abc import Iterable

import numpy as np

from mglm.base.bounds import Box
from mglm.base.interval import free_slope
from mglm.distributions.ties.estimate import AcrossEstimate
from mglm.distributions.ties.panel import Panel
from mglm.estimation.across.equation_sums import EquationSums
from mglm.estimation.across.pairs import add_autoregressive, add_exchangeable
from mglm.estimation.across.quadrature import add_large_groups
from mglm.estimation.dependence.structures.linear import Linearised, shifts
from mglm.numerics import Array


def terms_of(
    estimate: AcrossEstimate, wanted: Iterable[int], panel: Panel, in_full: bool, unit: float = 1.0
) -> EquationSums:
    """Under ar1, the estimate's rho is for `unit` of time."""
    terms = EquationSums(estimate.values.size, panel.groups.size, list(wanted), in_full)
    if estimate.across.time is not None:
        add_autoregressive(terms, panel, float(estimate.values[0]), unit)
    else:
        add_exchangeable(terms, panel, estimate.entries, estimate.values)
        add_large_groups(terms, panel, estimate.entries, estimate.values)
    return terms


def linearised(estimate: AcrossEstimate, panel: Panel) -> Linearised:
    """On the scale where each range is the whole line. Only a group's sum of scores has a meaning."""
    free = list(estimate.free)
    terms = terms_of(estimate, free, panel, in_full=True)
    stretch = np.array([free_slope(estimate.ranges[i], estimate.values[i]) for i in free])[:, None]

    def change(moved: Box) -> Array:
        changes = np.zeros(terms.scores.shape)
        for response, shift in shifts(panel.sides, moved).items():
            for equation in (i for i in free if (i, response) in terms.by_bounds):
                changes[equation] += np.einsum("ij,ij->j", terms.by_bounds[equation, response], shift)
        return changes[free] * stretch

    return Linearised(terms.scores[free] * stretch, terms.slopes[np.ix_(free, free)] * stretch * stretch.T, change)
