"""Fits the copulas within a row to what the shocks leave.

If the keys are small, the last shock's factor is not known. A fit at its best guess would be biased, so the factor is
integrated out, by the EM algorithm (Dempster, Laird and Rubin, 1977). Each copula is fitted as it usually is, to rows
that stand at every node of their key's posterior. The posterior is then found again, with the copulas in it.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from mglm.base.copula import Copula
from mglm.distributions.shocks.conditional import row_copulas
from mglm.distributions.ties.specification import OWNER
from mglm.estimation.result import CandidateSummary, ModelResult
from mglm.estimation.row_sets import RowSet
from mglm.estimation.shocks.links import integrate_keys
from mglm.estimation.shocks.rows import RowsOfFit
from mglm.estimation.shocks.stages import ShockStage
from mglm.findings import Finding, FindingKind

# The steps end when the log-likelihood changes by less than this, which takes a step of about 0.1 standard errors.
_TOLERANCE = 0.005
_MAX_STEPS = 30
# A vine may switch between two structures that fit equally well. Only a larger last change than this is reported.
_MAX_LAST_CHANGE = 0.5


def fit_row_copulas(row_sets: Sequence[RowSet], all_rows: Sequence[RowsOfFit]) -> list[ModelResult]:
    """Return the model of each set of rows with its copulas, fitted to the same rows as the shocks leave them."""
    return [
        replace(row_set, fitted=rows.fitted).with_copulas() for row_set, rows in zip(row_sets, all_rows, strict=True)
    ]


class IntegratedFit(NamedTuple):
    """The model of each set of rows, as `results`, and the last shock's `stage` with their copulas in its posterior."""

    results: list[ModelResult]
    stage: ShockStage


def fit_with_factor_integrated_out(
    row_sets: Sequence[RowSet], stage: ShockStage, merge: Callable[[Sequence[ModelResult]], ModelResult]
) -> IntegratedFit:
    """Return the copulas within a row, fitted by EM with the last shock's factor integrated out.

    All candidate copulas are compared in the first step and in the last. The steps between fit only the winners.

    Args:
        row_sets: The margins of the policies and of each kind of claim, with their candidate copulas.
        stage: The last shock. Its links are held fixed.
        merge: Makes one model from those of the sets of rows.
    """
    has_choice = any(row_set.dependence.has_choice for row_set in row_sets)
    keys = stage.keys
    to_fit = row_sets
    loglik = -np.inf
    for _ in range(_MAX_STEPS):
        at_nodes = [rows.given(stage.estimate, keys.factors) for rows in stage.all_rows]
        results = fit_row_copulas(to_fit, at_nodes)
        keys = integrate_keys(dict(stage.estimate.links), stage.blocks, row_copulas(merge(results).stack))
        change = abs(keys.loglik - loglik)
        loglik = keys.loglik

        has_settled = change < _TOLERANCE
        if has_settled and (to_fit is row_sets or not has_choice):
            break
        to_fit = row_sets if has_settled else [_with_winners(*pair) for pair in zip(row_sets, results, strict=True)]

    if change > _MAX_LAST_CHANGE:
        text = f"The copula did not converge beside the shock by {stage.estimate.shock.key.name!r}. Try a simpler one."
        results[0].estimate.findings.append(Finding(FindingKind.NOT_CONVERGED, text).with_subject(OWNER))
    return IntegratedFit(results, replace(stage, keys=keys, integrates_copulas=True))


def _with_winners(row_set: RowSet, result: ModelResult) -> RowSet:
    """Return a set of rows whose only candidates are the copula and the size copula that won in this fit of it."""
    dependence = row_set.dependence._replace(
        copulas=_winner(row_set.dependence.copulas, result.candidates),
        size_copulas=_winner(row_set.dependence.size_copulas, result.size_candidates),
    )
    return replace(row_set, dependence=dependence)


def _winner(copulas: Sequence[Copula], ranking: Sequence[CandidateSummary]) -> Sequence[Copula]:
    """Return those of the candidate copulas that head the ranking, or all of them if none was fitted."""
    return [copula for copula in copulas if ranking and str(copula) == ranking[0].copula] or copulas
