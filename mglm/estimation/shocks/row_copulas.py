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
from mglm.base.parameters import values_of
from mglm.distributions.shocks.conditional import row_copulas
from mglm.distributions.ties.specification import OWNER
from mglm.estimation.result import CandidateSummary, ModelResult
from mglm.estimation.row_sets import RowSet
from mglm.estimation.shocks.links import integrate_keys
from mglm.estimation.shocks.rows import RowsOfFit
from mglm.estimation.shocks.stages import ShockStage
from mglm.findings import Finding, FindingKind

# The steps end when no parameter moves by more than this over √rows. A weak correlation has an error of 1/√rows.
_TOLERANCE = 0.1
# A step up to this many times as long ends them too, if it has not shrunk. It is then the noise of the integrals.
_MAX_NOISE = 5
_MAX_STEPS = 30
# Links that were estimated one by one lose about this much log-likelihood each, at most, if the model is right.
_MAX_LOSS_PER_PARAMETER = 3.0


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

    Links that were estimated one by one are right whatever the copula is, if one factor drives all the responses. If
    each response has a persistence of its own too, they overstate what the responses share. So the links that were
    estimated together take their place if they give a clearly higher likelihood.

    Args:
        row_sets: The margins of the policies and of each kind of claim, with their candidate copulas.
        stage: The last shock. Its links are held fixed.
        merge: Makes one model from those of the sets of rows.
    """
    fit = _expectation_maximisation(row_sets, stage, merge, _MAX_STEPS)
    together = stage.with_links_together
    if together is not None:
        winners = [_with_winners(*pair) for pair in zip(row_sets, fit.results, strict=True)]
        trial = _expectation_maximisation(winners, together, merge, max_steps=1)
        if trial.stage.keys.loglik > fit.stage.keys.loglik + _MAX_LOSS_PER_PARAMETER * len(stage.estimate.estimated):
            fit = _expectation_maximisation(row_sets, trial.stage, merge, _MAX_STEPS)

    copulas = row_copulas(merge(fit.results).stack)
    if not any(copula.is_quasi_random for copula in copulas):
        return fit
    # The likelihood itself needs all the quasi-random points.
    loglik = integrate_keys(dict(fit.stage.estimate.links), stage.blocks, copulas).loglik
    return fit._replace(stage=replace(fit.stage, keys=fit.stage.keys._replace(loglik=loglik)))


def _expectation_maximisation(
    row_sets: Sequence[RowSet], stage: ShockStage, merge: Callable[[Sequence[ModelResult]], ModelResult], max_steps: int
) -> IntegratedFit:
    """Return the copulas after EM steps from the posterior of a `stage`, whose links are held fixed.

    All candidate copulas are compared at first, and again once the steps have settled.
    The steps between fit only the winners.
    """
    has_choice = any(row_set.dependence.has_choice for row_set in row_sets)
    tolerance = _TOLERANCE / np.sqrt(stage.keys.sizes.sum())
    keys = stage.keys
    to_fit = row_sets
    values = np.zeros(0)
    last_change = np.inf
    for _ in range(max_steps):
        at_nodes = [rows.given(stage.estimate, keys.factors) for rows in stage.all_rows]
        results = fit_row_copulas(to_fit, at_nodes)
        copulas = row_copulas(merge(results).stack, is_rough=True)
        keys = integrate_keys(dict(stage.estimate.links), stage.blocks, copulas)

        previous_values = values
        values = np.concatenate([[], *(values_of(copula.copula, len(copula.margins)) for copula in copulas)])
        change = np.abs(values - previous_values).max(initial=0) if values.size == previous_values.size else np.inf
        has_settled = change < tolerance or last_change <= change < _MAX_NOISE * tolerance
        last_change = change
        if has_settled and (to_fit is row_sets or not has_choice):
            break
        to_fit = row_sets if has_settled else [_with_winners(*pair) for pair in zip(row_sets, results, strict=True)]
    else:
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
