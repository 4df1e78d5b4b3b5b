"""The levels, and the cells of interactions, whose fitted mean goes to zero because they have no claim."""

import numpy as np

from mglm.design.design import Design
from mglm.design.terms import Columns
from mglm.distributions.traits import traits
from mglm.estimation.margins.result import GlmFit
from mglm.findings import Kind, of_kind
from mglm.numerics import Array

# A search towards a mean of zero stops far below this share of the overall rate. No finite estimate comes near it.
_VANISHED = 1e-6


def cells_without_claims(fit: GlmFit) -> dict[Columns, Array]:
    """Return, for each term that has such cells, a mask over the combinations of its factors' levels.

    A cell that has no claim is not marked if its estimate leans on other cells, as under credibility.
    """
    if not of_kind(fit.findings, Kind.NO_FINITE_ESTIMATE):
        return {}
    design = fit.glm.design
    family = fit.glm.spec.family
    # Under a family of positive amounts, a level has a total of zero if all its claims are nil.
    has_zeros = traits(family).has_atoms or family.support.low == 0
    masks = {}
    for term in design.factor_terms:
        if term.text not in fit.totals:
            continue
        exposure, observed, fitted = fit.totals[term.text]
        overall_rate = fitted.sum() / exposure.sum()
        at_zero = np.abs(fitted) < _VANISHED * overall_rate * exposure
        if has_zeros:
            at_zero |= rests_on_own_rows(design, term)
        mask = at_zero & (observed <= 0) & (exposure > 0)
        if mask.any():
            masks[term] = mask
    return masks


def cells_of_successes(fit: GlmFit) -> dict[Columns, Array]:
    """Return the same masks for the cells of a binomial margin in which every trial is a success."""
    if not (traits(fit.glm.spec.family).is_binomial and of_kind(fit.findings, Kind.NO_FINITE_ESTIMATE)):
        return {}
    masks = {}
    for term in fit.glm.design.factor_terms:
        if term.text not in fit.totals:
            continue
        trials, successes, fitted = fit.totals[term.text]
        mask = (trials > 0) & np.isclose(successes, trials, rtol=1e-12, atol=0) & (fitted > (1 - _VANISHED) * trials)
        if mask.any():
            masks[term] = mask
    return masks


def rests_on_own_rows(design: Design, term: Columns) -> Array:
    """Return a mask of the term's cells whose estimates no penalty, rule or constraint ties to other cells."""
    size = int(np.prod([factor.size for factor in term.factors]))
    is_free = np.full(size, design.constraints is None and not design.is_held(term))
    is_free[design.imposed(term)] = False
    return is_free
