"""Keeps what has no finite estimate out of a tariff.

A cell without claims, here called an *empty* cell, gets no rate. Any other cause makes the tariff refuse the fit.
"""

from collections.abc import Mapping

import numpy as np

from mglm.design.groups import codes_from_keys, keys_from_codes
from mglm.design.terms import DesignTerm
from mglm.diagnostics.empty_cells import cells_without_claims
from mglm.errors import listing
from mglm.estimation.margins.result import GlmFit
from mglm.findings import FindingKind, findings_of_kind
from mglm.numerics import Array

NO_ESTIMATE_REMEDY = (
    "Pool thin levels with lump(), use credibility(), put a number in wider bands with cut(), or remove the term. "
    "Write a column of 0 and 1 as C(x), so that only its level without claims has no rate."
)


def within_marked_cells(term: DesignTerm, marked_cells: Mapping[DesignTerm, Array]) -> Array:
    """Return a flat mask of the term's cells that lie within a marked cell of this term or of a term that it contains.

    A cell is a combination of the levels of a term's factors. If a level of `a` is marked, for example, so is every
    cell of `a:b` with that level. `marked_cells` has a flat mask for each of several terms.
    """
    n_cells = int(np.prod([factor.size for factor in term.factors]))
    codes_by_factor = codes_from_keys(term.factors, np.arange(n_cells))

    is_within = np.zeros(n_cells, bool)
    for marked_term, is_marked in marked_cells.items():
        if set(marked_term.factors) <= set(term.factors):
            cell_in_marked_term = keys_from_codes(marked_term.factors, codes_by_factor, n_cells)
            is_within |= is_marked[cell_in_marked_term]
    return is_within


def stand_in_shifts(fit: GlmFit, term: DesignTerm, empty_cells: Mapping[DesignTerm, Array]) -> Array:
    """Return, for each cell of a term of factors, the change in η that gives a cell without claims an ordinary rate.

    That stand-in rate is the overall rate times the one-way relativity of each of the cell's levels. The change is
    log(stand-in rate / fitted rate), and it is 0 in all other cells. It is 0 too within a lower-order term's cell
    without claims, since that term makes the change.

    The stand-in is never exported. But main effects are measured along the base levels. If an empty cell lay there with
    its η near minus infinity, a main effect would be near zero, and the interaction would need vast numbers to undo it.

    Args:
        fit: The GLM, with the exposure and the fitted total of each cell.
        term: A term that has cells without claims, and no covariates.
        empty_cells: For each term that has cells without claims, a flat mask of those cells.
    """
    exposure, _observed, fitted = fit.totals_of(term.text)

    # A cell that lies within an empty cell of a lower-order term is shifted by that term.
    empty_in_lower_terms = {
        lower_term: is_empty
        for lower_term, is_empty in empty_cells.items()
        if set(lower_term.factors) < set(term.factors)
    }
    shifted_cells = np.flatnonzero(empty_cells[term] & ~within_marked_cells(term, empty_in_lower_terms))

    overall_rate = fitted.sum() / exposure.sum()
    cell_has_claims = (exposure > 0) & ~empty_cells[term]
    log_stand_in_rates = np.full(shifted_cells.size, np.log(overall_rate))
    codes_by_factor = codes_from_keys(term.factors, np.arange(exposure.size))
    for level_of_cell in codes_by_factor.values():
        levels = level_of_cell[shifted_cells]
        level_fitted = np.bincount(level_of_cell, weights=fitted)[levels]
        level_exposure = np.bincount(level_of_cell, weights=exposure)[levels]
        level_has_claims = np.bincount(level_of_cell, weights=cell_has_claims)[levels] > 0
        one_way_relativities = np.where(level_has_claims, level_fitted / level_exposure / overall_rate, 1.0)
        log_stand_in_rates += np.log(one_way_relativities)

    # The floor keeps the log finite where a fitted rate has underflowed to zero.
    fitted_rates = np.maximum(fitted[shifted_cells] / exposure[shifted_cells], np.finfo(float).tiny)
    shifts = np.zeros(exposure.size)
    shifts[shifted_cells] = log_stand_in_rates - np.log(fitted_rates)
    return shifts


def separation_reason(fit: GlmFit) -> str:
    """Return why coefficients without a finite estimate (separation) leave the GLM with no tariff, or "" if none do.

    Cells without claims are no such reason, since a tariff gives them no rate and keeps all other rates.
    """
    findings = findings_of_kind(fit.findings, FindingKind.NO_FINITE_ESTIMATE)
    if not findings:
        return ""

    terms = fit.glm.design.terms
    empty_cells = cells_without_claims(fit)
    divergent_coefficients = {name for finding in findings for name in finding.parameters}

    # An empty cell can move the coefficients of every term that contains it, and of every term within those terms.
    terms_with_empty_cells = [
        term for term in terms if any(set(empty_term.factors) <= set(term.factors) for empty_term in empty_cells)
    ]
    unexplained_terms = []
    for term in terms:
        diverges = bool(divergent_coefficients.intersection(term.column_names()))
        if diverges and not any(set(term.members) <= set(outer.members) for outer in terms_with_empty_cells):
            unexplained_terms.append(term.text)

    consequence = f"so some rates would be zero or endless. {NO_ESTIMATE_REMEDY}"
    if unexplained_terms:
        return f"there is no finite estimate for {listing(unexplained_terms)}, {consequence}"
    if not empty_cells and not divergent_coefficients:
        return f"some coefficients have no finite estimate, {consequence}"
    return ""
