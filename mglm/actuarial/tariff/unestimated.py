"""Keeps what has no finite estimate out of a tariff: a cell without claims gets no rate, and the rest is refused."""

from collections.abc import Mapping

import numpy as np

from mglm.design.groups import digits, number
from mglm.design.terms import Columns
from mglm.diagnostics.empty_cells import cells_without_claims
from mglm.errors import listing
from mglm.estimation.margins.result import GlmFit
from mglm.findings import Kind, of_kind
from mglm.numerics import Array

REMEDY = (
    "Pool thin levels with lump(), use credibility(), put a number in wider bands with cut(), or remove the term. "
    "Write a column of 0 and 1 as C(x), so that only its level without claims has no rate."
)


def within_cells(term: Columns, masks: Mapping[Columns, Array]) -> Array:
    """Return a mask of the combinations of the term's factors that lie within a marked cell of any of these terms."""
    size = int(np.prod([factor.size for factor in term.factors]))
    codes = digits(term.factors, np.arange(size))
    within = np.zeros(size, bool)
    for inner, mask in masks.items():
        if set(inner.factors) <= set(term.factors):
            within |= mask[number(inner.factors, codes, size)]
    return within


def stand_in_shifts(fit: GlmFit, term: Columns, empty: Mapping[Columns, Array]) -> Array:
    """Return, for each cell of a term without covariates, the change in η that gives an empty cell an ordinary rate.

    That rate is never exported. But main effects are measured along the base levels. If an empty cell lay there with
    its η near minus infinity, a main effect would be near zero, and the interaction would need vast numbers to undo it.
    The stand-in is the overall rate times the one-way relativity of each of the cell's levels.
    """
    exposure, _, fitted = fit.totals[term.text]
    inner_terms = {inner: mask for inner, mask in empty.items() if set(inner.factors) < set(term.factors)}
    cells = np.flatnonzero(empty[term] & ~within_cells(term, inner_terms))
    overall_rate = fitted.sum() / exposure.sum()
    log_rates = np.full(cells.size, np.log(overall_rate))
    for levels in digits(term.factors, np.arange(exposure.size)).values():
        level_fitted = np.bincount(levels, fitted)[levels[cells]]
        level_exposure = np.bincount(levels, exposure)[levels[cells]]
        has_claims = np.bincount(levels, (exposure > 0) & ~empty[term])[levels[cells]] > 0
        log_rates += np.log(np.where(has_claims, level_fitted / level_exposure / overall_rate, 1.0))
    shifts = np.zeros(exposure.size)
    shifts[cells] = log_rates - np.log(np.maximum(fitted[cells] / exposure[cells], np.finfo(float).tiny))
    return shifts


def separation(fit: GlmFit) -> str:
    """Return why the mean has no finite estimate, unless cells without claims are the whole cause; or else ""."""
    findings = of_kind(fit.findings, Kind.NO_FINITE_ESTIMATE)
    if not findings:
        return ""
    design = fit.glm.design
    empty = cells_without_claims(fit)
    unestimated = {name for finding in findings for name in finding.parameters}
    # An empty cell can move the coefficients of every term that holds it, and of every term within those.
    holding = [term for term in design.terms if any(set(cell.factors) <= set(term.factors) for cell in empty)]
    terms = [
        term.text
        for term in design.terms
        if unestimated.intersection(term.names())
        and not any(set(term.members) <= set(outer.members) for outer in holding)
    ]
    if terms:
        return f"there is no finite estimate for {listing(terms)}, so some rates would be zero or endless. {REMEDY}"
    if not (empty or unestimated):
        return f"some coefficients have no finite estimate, so some rates would be zero or endless. {REMEDY}"
    return ""
