"""The levels, and the cells of interactions, whose fitted mean goes to an end of its range.

A mean goes to zero in a cell without a claim. A probability goes to one in a cell where every trial is a success.
"""

import numpy as np

from mglm.design.design import Design
from mglm.design.terms import DesignTerm
from mglm.distributions.traits import traits
from mglm.estimation.margins.result import GlmFit
from mglm.findings import FindingKind, findings_of_kind
from mglm.numerics import Array

# A search towards a mean of zero stops far below this share of the overall rate, and a search towards a probability of
# one stops far nearer to one than this. No finite estimate comes so near.
_EDGE_TOLERANCE = 1e-6
# Totals of successes and of trials that are equal may differ by this share, through rounding.
_ROUNDING_TOLERANCE = 1e-12


def cells_without_claims(fit: GlmFit) -> dict[DesignTerm, Array]:
    """Return the cells that have exposure but no claim, and whose maximum likelihood mean is therefore zero.

    A cell is a level of a factor, or a combination of levels in an interaction. Each term that has such cells gets a
    mask over all its cells. A cell is not marked if other cells keep its estimate finite, as under credibility. The
    result is empty unless the fit reported a coefficient without a finite estimate.
    """
    if not findings_of_kind(fit.findings, FindingKind.NO_FINITE_ESTIMATE):
        return {}
    design = fit.glm.design
    family = fit.glm.spec.family
    # Under a family of positive amounts, a level has a total of zero if all its claims are nil.
    total_can_be_zero = traits(family).has_atoms or family.support.low == 0

    masks = {}
    for term in design.factor_terms:
        if term.text not in fit.totals:
            continue
        exposure, observed, fitted = fit.totals_of(term.text)
        overall_rate = fitted.sum() / exposure.sum()
        goes_to_zero = np.abs(fitted) < _EDGE_TOLERANCE * overall_rate * exposure
        if total_can_be_zero:
            # Without a claim, nothing holds such a cell above zero, wherever the search happened to stop.
            goes_to_zero |= _is_freely_estimated(design, term)
        is_empty = goes_to_zero & (observed <= 0) & (exposure > 0)
        if is_empty.any():
            masks[term] = is_empty
    return masks


def cells_of_successes(fit: GlmFit) -> dict[DesignTerm, Array]:
    """Return the cells of a binomial GLM in which every trial is a success, and the fitted probability goes to one.

    A cell is a level of a factor, or a combination of levels in an interaction. Each term that has such cells gets a
    mask over all its cells. The result is empty for other families, and unless the fit reported a coefficient without a
    finite estimate.
    """
    is_binomial = traits(fit.glm.spec.family).is_binomial
    if not is_binomial or not findings_of_kind(fit.findings, FindingKind.NO_FINITE_ESTIMATE):
        return {}

    masks = {}
    for term in fit.glm.design.factor_terms:
        if term.text not in fit.totals:
            continue
        trials, successes, fitted_successes = fit.totals_of(term.text)
        has_no_failure = np.isclose(successes, trials, rtol=_ROUNDING_TOLERANCE, atol=0)
        goes_to_one = fitted_successes > (1 - _EDGE_TOLERANCE) * trials
        is_certain = (trials > 0) & has_no_failure & goes_to_one
        if is_certain.any():
            masks[term] = is_certain
    return masks


def _is_freely_estimated(design: Design, term: DesignTerm) -> Array:
    """Return a mask of the term's cells whose estimates no penalty, rule or constraint fixes or ties to other cells."""
    n_cells = int(np.prod([factor.size for factor in term.factors]))
    term_is_free = design.constraints is None and not design.borrows_strength(term)
    is_free = np.full(n_cells, term_is_free)
    fixed_levels = design.fixed_levels(term)
    is_free[fixed_levels] = False
    return is_free
