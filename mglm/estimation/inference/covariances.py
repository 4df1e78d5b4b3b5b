"""The last stage of a fit: the covariance of all parameters, and under clusters that of each margin too."""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial

import numpy as np

from mglm.data.block import Block
from mglm.data.reductions import Data
from mglm.distributions.model.stack import MOST_PARAMETERS, Stack
from mglm.distributions.ties.panel import Groups
from mglm.distributions.ties.specification import KEY
from mglm.errors import MglmError
from mglm.estimation.dependence.formula import OWNER
from mglm.estimation.dependence.joint import joint_scores, variance_factors
from mglm.estimation.dependence.on_cells import CellPass
from mglm.estimation.inference.clusters import Clusters, Support
from mglm.estimation.inference.sandwich import (
    clustered_covariance,
    margins_covariance,
    two_stage_covariance,
    with_priors,
)
from mglm.estimation.inference.thin_clusters import missing_covariance, unsupported_columns
from mglm.estimation.margins.estimators.existence import ENDLESS
from mglm.estimation.margins.result import GlmFit
from mglm.estimation.result import NO_ERRORS, ModelResult
from mglm.findings import Finding, Kind, of_kind
from mglm.formula.variables import Variable
from mglm.numerics import Array
from mglm.numerics.information import Covariance

_TOO_MANY = f"the model has more than {MOST_PARAMETERS:,} parameters. Pool thin levels with lump()"
_NO_ROOT = "the closed form alone does not solve the score equations. Use estimator='os-cfe' or 'auto'"


def _obstacle(stack: Stack) -> str:
    if any(glm.spec.estimator == "cfe" for glm in stack.glms):
        return _NO_ROOT
    return _TOO_MANY if stack.vector.size > MOST_PARAMETERS else ""


def _sandwich(
    stack: Stack, result: ModelResult, data: Data, clusters: Clusters | None = None, cells: CellPass | None = None
) -> Array | None:
    if cells is None and stack.formula is None:
        cells = CellPass.of(result.margins, stack.copula, data, result.n_obs)
    with suppress(np.linalg.LinAlgError):
        if clusters is None:
            covariance = two_stage_covariance(result, data, cells)
        else:
            covariance = clustered_covariance(stack, data, clusters, cells)
        if np.isfinite(covariance).all():
            return covariance
    return None


def with_errors(result: ModelResult, data: Data, cells: CellPass | None) -> ModelResult:
    """For independent rows. A joint fit has its own already."""
    if result.is_joint:
        return result
    if reason := _obstacle(result.stack):
        result.estimate.notes.append(f"There are no two-stage standard errors, because {reason}.")
        return result
    if (covariance := _sandwich(result.stack, result, data, cells=cells)) is None:
        result.estimate.findings.append(NO_ERRORS)
    return replace(result, covariance=covariance)


def with_errors_across(result: ModelResult, data: Data, key: Variable, both_stages: bool) -> ModelResult:
    """The data's blocks split no key. Nobody asked for clusters, so doing without is no error."""
    assert result.estimate.across is not None
    keys = result.estimate.across.keys
    if not (reason := _obstacle(result.stack) or "all rows have one key. Use a finer one" * (keys < 2)):
        if key.key != KEY:
            data.source.reduce(partial(_check_nested, key))
        return with_clustered_errors(result, data, key, both_stages, are_whole=key.key == KEY)
    fits = [fit for margin in result.margins for fit in margin.fits]
    text = (
        f"The margins' errors take the rows as independent, and are too low. They are not clustered, because {reason}."
    )
    result.estimate.findings.append(Finding(Kind.FEW_CLUSTERS, text))
    shared = Covariance.independent([fit.covariance for fit in fits])
    spans = zip(fits, result.stack.spans(), strict=True)
    return _with_fits(result, (replace(fit, covariance=shared.take(span)) for fit, (_, _, span) in spans))


def _check_nested(cluster: Variable, block: Block) -> None:
    own, groups = np.asarray(block.columns[cluster.key]), Groups.of(block)
    fault = f"cluster: {cluster.name!r} changes within a key of across, so its clusters are not independent"
    block.refuse(own != own[groups.firsts][groups.index], fault, "Leave cluster out, or use a coarser column.")


def _with_fits(result: ModelResult, fits: Iterator[GlmFit]) -> ModelResult:
    return replace(result, margins=tuple(replace(m, fits=tuple(next(fits) for _ in m.fits)) for m in result.margins))


def with_clustered_errors(
    result: ModelResult, data: Data, key: Variable | None, both_stages: bool, are_whole: bool = False
) -> ModelResult:
    stack, fits = result.stack, [fit for margin in result.margins for fit in margin.fits]
    if reason := _obstacle(stack):
        raise MglmError(f"There can be no clustered errors, because {reason}; or leave cluster out.")
    clusters, whole = replace(Clusters.of(key, data.source, fits, result.n_obs), are_whole=are_whole), None
    if result.is_joint:
        if result.covariance is not None:
            allowance = np.sqrt(variance_factors(result))
            bread = result.covariance / np.outer(allowance, allowance)
            maps = [predictor.maps for predictor in stack.predictors]
            whole = bread @ with_priors(stack, clusters.meat(partial(joint_scores, stack), maps)) @ bread
    elif both_stages and (whole := _sandwich(stack, result, data, clusters)) is None:
        result.estimate.findings.append(NO_ERRORS)
    own = whole
    if whole is None and not result.is_joint:
        own = _sandwich(replace(stack, free=(), formula=None, across=None), result, data, clusters)
    *supports, of_copula = clusters.supports([] if stack.formula is None else [stack.formula.predictor])
    findings = [support.findings for support in supports]
    if own is not None:
        _raise_to_floor(own, result, data, clusters, supports)
    if whole is not None and stack.of_copula:
        result.estimate.notes.append(clusters.note(-1))
        result.estimate.findings.extend(finding.about(OWNER) for finding in of_copula.findings)
    return _with_fits(replace(result, covariance=whole), _restated(stack, fits, own, clusters, findings))


def _raise_to_floor(
    covariance: Array, result: ModelResult, data: Data, clusters: Clusters, supports: Sequence[Support]
) -> None:
    """Add to a clustered covariance, in place, what the margins' estimates lack where they rest on few clusters."""
    columns_by_glm = [
        unsupported_columns(fit.glm, count, support.thin_terms)
        for fit, count, support in zip(clusters.fits, clusters.counts, supports, strict=False)
    ]
    if not any(columns.any() for columns in columns_by_glm):
        return
    size = result.stack.margins_size
    independent = result.covariance[:size, :size] if result.covariance is not None else margins_covariance(result, data)
    if np.isfinite(independent).all():
        covariance[:size, :size] += missing_covariance(covariance[:size, :size], independent, columns_by_glm)


def _restated(
    stack: Stack, fits: list[GlmFit], matrix: Array | None, clusters: Clusters, findings: list[list[Finding]]
) -> Iterator[GlmFit]:
    """Each fit with its rows of one factor of the covariance, so that those between fits are kept too."""
    size = stack.margins_size
    if matrix is None:
        shared = Covariance(np.full(size, np.nan), np.zeros((size, 0)))
    else:
        endless, own = Covariance.independent([_endless(fit) for fit in fits]), slice(size)
        shared = Covariance(endless.diagonal, np.hstack([Covariance.of(matrix[own, own]).factor, endless.factor]))
    for i, (fit, (_, _, span)) in enumerate(zip(fits, stack.spans(), strict=True)):
        found = (*fit.findings, *findings[i], *[NO_ERRORS] * (matrix is None))
        yield replace(fit, covariance=shared.take(span), notes=(*fit.notes, clusters.note(i)), findings=found)


def _endless(fit: GlmFit) -> Covariance:
    """Towards infinity scores vanish as fast as the information, and a sandwich shows an error that seems usable."""
    own = fit.covariance
    if not of_kind(fit.findings, Kind.NO_FINITE_ESTIMATE, Kind.UNDETERMINED):
        return Covariance.unknown(own.diagonal.size)
    return Covariance(own.diagonal * (own.diagonal > ENDLESS**2), own.factor[:, abs(own.factor).max(axis=0) > ENDLESS])
