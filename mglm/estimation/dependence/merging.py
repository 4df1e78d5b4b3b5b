"""One model from parts fitted apart: the policies' margins with their copula, and margins of single claims."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from mglm.errors import counted
from mglm.estimation.dependence.sizes import SIZE_COPULA, with_sizes_of
from mglm.estimation.margins.result import MarginResult, RowsUsed
from mglm.estimation.result import ModelResult
from mglm.numerics.covariance import Covariance


def with_shared_rows(margins: Sequence[MarginResult], policy_rows: RowsUsed) -> list[MarginResult]:
    """Return the margins with one shared record of how rows were chosen and read, which counts policies, not claims.

    That record is `policy_rows`, with what every margin recorded about its columns and their ranges. A margin of single
    claims loses its own record, so the claims that it left out become notes.
    """
    columns = {name: reading for margin in margins for name, reading in margin.rows.readings.columns.items()}
    ranges = {key: value_range for margin in margins for key, value_range in margin.rows.ranges.items()}
    ranges.update(policy_rows.ranges)
    readings = replace(policy_rows.readings, columns=columns)
    shared_rows = replace(policy_rows, readings=readings, ranges=ranges)

    results = []
    for margin in margins:
        if margin.specification.per_claim is not None:
            margin = _with_notes_on_claims_left_out(margin)
        results.append(replace(margin, rows=shared_rows))
    return results


def _with_notes_on_claims_left_out(margin: MarginResult) -> MarginResult:
    """Return a margin of single claims, with notes on its first GLM of how many claims were left out, and why."""
    first_fit, *other_fits = margin.fits
    notes = [f"{counted(count, 'claim')} {reason}." for reason, count in margin.rows.left_out.items()]
    first_fit = replace(first_fit, notes=(*notes, *first_fit.notes))
    return replace(margin, fits=(first_fit, *other_fits))


def merge_models(
    policy_model: ModelResult, claim_models: Sequence[ModelResult], names: Sequence[str], policy_rows: RowsUsed
) -> ModelResult:
    """Return one model, made from the model of the policies and from the models of single claims.

    The claims' scores have a mean of zero whatever the counts are. So the estimates of the separate fits are
    uncorrelated, and the covariance is block diagonal. If some fit has no covariance of all its parameters, the result
    has only the margins' covariance.

    Args:
        policy_model: The fit of the margins that have a row for each policy, with the copula. It may have no margins.
        claim_models: The fit of each kind of claim. If it has several parts, its copula is the size copula.
        names: The names of all the margins, in the order that the result is to have.
        policy_rows: The record of how the policies were chosen and read.
    """
    models = [policy_model, *claim_models]
    margins = [margin for model in models for margin in model.margins]
    margins.sort(key=lambda margin: names.index(margin.name))
    claims_aic = sum(margin.aic for model in claim_models for margin in model.margins)
    merged_model = replace(
        policy_model,
        margins=tuple(with_shared_rows(margins, policy_rows)),
        candidates=tuple(line._replace(aic=line.aic + claims_aic) for line in policy_model.candidates),
    )

    findings = list(policy_model.estimate.findings)
    for model in claim_models:
        if len(model.margins) == 1:
            findings += model.estimate.findings
        elif SIZE_COPULA in model.configuration:
            merged_model = with_sizes_of(merged_model, model)
        else:
            merged_model.size_estimate.findings += model.estimate.findings
    distinct_findings = list(dict.fromkeys(findings))
    merged_model = replace(merged_model, estimate=replace(policy_model.estimate, findings=distinct_findings))

    fitted_models = [model for model in models if model.margins]
    full_covariances = [model.covariance for model in fitted_models if model.covariance is not None]
    if len(full_covariances) == len(fitted_models):
        return merged_model.with_covariance(_block_diagonal(full_covariances, fitted_models, names))
    margin_covariances = [model.margins_covariance for model in fitted_models]
    return merged_model.with_covariance_of_margins(_block_diagonal(margin_covariances, fitted_models, names))


def _block_diagonal(
    covariances: Sequence[Covariance], models: Sequence[ModelResult], names: Sequence[str]
) -> Covariance:
    """Return the covariances of several uncorrelated fits as one, with the parameters in the merged model's order.

    That order is the margins as they come in `names`, and then the copulas. Each of the `covariances` belongs to one of
    the `models`, and has that model's margins followed by any parameters of its copula.
    """
    copula_rank = len(names)
    rank_of_parameters = []
    for covariance, model in zip(covariances, models, strict=True):
        for margin in model.margins:
            rank_of_parameters += [names.index(margin.name)] * margin.marginal.vector.size
        n_copula_parameters = covariance.size - model.stack.n_margin_parameters
        rank_of_parameters += [copula_rank] * n_copula_parameters

    order = np.argsort(rank_of_parameters, kind="stable")
    return Covariance.independent(covariances).take(order)
