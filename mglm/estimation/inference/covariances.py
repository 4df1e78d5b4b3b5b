"""The last stage of a fit: the covariance of all parameters, and under clusters that of each margin too."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from itertools import islice

import numpy as np

from mglm.data.block import Block, RowsError
from mglm.data.reductions import PreparedData
from mglm.design.terms import largest_factor
from mglm.distributions.model.stack import Stack
from mglm.distributions.ties.panel import Groups
from mglm.distributions.ties.specification import KEY
from mglm.errors import MglmError
from mglm.estimation.dependence.formula import OWNER
from mglm.estimation.dependence.joint import joint_scores, variance_factors
from mglm.estimation.dependence.on_cells import CellPass
from mglm.estimation.inference.clusters import Support
from mglm.estimation.inference.floors import missing_to_floor
from mglm.estimation.inference.meat import TooEntangled
from mglm.estimation.inference.sandwich import (
    clustered_covariance,
    margins_covariance,
    two_stage_covariance,
    with_priors,
)
from mglm.estimation.inference.thin_clusters import unsupported_columns
from mglm.estimation.inference.two_way_clusters import AnyClusters, clusters_by
from mglm.estimation.margins.estimators.existence import ENDLESS
from mglm.estimation.margins.result import GlmFit
from mglm.estimation.result import NO_ERRORS, ModelResult
from mglm.findings import Finding, Kind, of_kind
from mglm.formula.variables import Variable
from mglm.numerics.covariance import Covariance

# The parameters that are no levels of a large factor are held densely, against one another and against each level.
_MOST_DENSE_PARAMETERS = 5_000
_MOST_DENSE_ENTRIES = 100_000_000
_NO_ROOT = "the closed form alone does not solve the score equations. Use estimator='os-cfe' or 'auto'"


def _obstacle(stack: Stack) -> str:
    """Return the reason why the model can have no sandwich, or an empty text."""
    if any(glm.spec.estimator == "cfe" for glm in stack.glms):
        return _NO_ROOT
    size = stack.vector.size
    most = min(_MOST_DENSE_PARAMETERS, _MOST_DENSE_ENTRIES // size)
    if size - _sparse_levels(stack) <= most:
        return ""
    return f"the model has more than {most:,} parameters beside each margin's largest factor. Pool levels with lump()"


def _sparse_levels(stack: Stack) -> int:
    """Return the number of parameters that are levels of large factors, and take no dense room.

    Those of the copula's formula do only if no margin has another large factor, whose levels would join them all.
    """
    designs = [glm.design for glm in stack.glms if glm.design.maps.inner.size]
    if stack.formula is not None and stack.formula.predictor.maps.inner.size:
        with_copula = [*designs, stack.formula.predictor.design]
        if len({term.name for design in with_copula if (term := largest_factor(design.terms))}) == 1:
            designs = with_copula
    return sum(design.maps.inner.size for design in designs)


def _sandwich(
    stack: Stack,
    result: ModelResult,
    data: PreparedData,
    clusters: AnyClusters | None = None,
    cells: CellPass | None = None,
) -> Covariance | None:
    if cells is None and stack.formula is None:
        cells = CellPass.of(result.margins, stack.copula, data, result.n_obs)
    with suppress(np.linalg.LinAlgError):
        if clusters is None:
            covariance = two_stage_covariance(result, data, cells)
        else:
            covariance = clustered_covariance(stack, data, clusters, cells)
        if covariance.is_finite:
            return covariance
    return None


def with_errors(result: ModelResult, data: PreparedData, cells: CellPass | None) -> ModelResult:
    """For independent rows. A joint fit has its own already."""
    if result.is_joint:
        return result
    if reason := _obstacle(result.stack):
        result.estimate.notes.append(f"There are no two-stage standard errors, because {reason}.")
        return result
    if (covariance := _sandwich(result.stack, result, data, cells=cells)) is None:
        result.estimate.findings.append(NO_ERRORS)
        return result
    return result.with_covariance(covariance)


def with_errors_across(
    result: ModelResult, data: PreparedData, clusters: Sequence[Variable], both_stages: bool
) -> ModelResult:
    """The data's blocks split no key. Nobody asked for clusters, so doing without is no error."""
    assert result.estimate.across is not None
    keys = result.estimate.across.keys
    if not (reason := _obstacle(result.stack) or "all rows have one key. Use a finer one" * (keys < 2)):
        are_whole = clusters[0].key == KEY
        if not are_whole:
            _check_nested(clusters, data)
        try:
            return with_clustered_errors(result, data, clusters, both_stages, are_whole)
        except TooEntangled:
            reason = TooEntangled.reason
    text = (
        f"The margins' errors take the rows as independent, and are too low. They are not clustered, because {reason}."
    )
    result.estimate.findings.append(Finding(Kind.FEW_CLUSTERS, text))
    return result


def _check_nested(clusters: Sequence[Variable], data: PreparedData) -> None:
    """Refuse clusters that split the keys of `across`. Of two ways to cluster, one must keep those keys whole."""
    faults = []
    for cluster in clusters:
        try:
            data.source.reduce(partial(_refuse_split_keys, cluster))
        except RowsError as fault:
            faults.append(fault)
    if len(faults) == len(clusters):
        raise faults[0]


def _refuse_split_keys(cluster: Variable, block: Block) -> None:
    codes = np.asarray(block.columns[cluster.key])
    groups = Groups.of(block)
    fault = f"cluster: {cluster.name!r} changes within a key of across, so its clusters are not independent"
    remedy = "Leave cluster out, or use a coarser column. For two-way errors, give a list with the key and this column."
    block.refuse(codes != codes[groups.firsts][groups.index], fault, remedy)


def with_clustered_errors(
    result: ModelResult, data: PreparedData, keys: Sequence[Variable], both_stages: bool, are_whole: bool = False
) -> ModelResult:
    """Return the model with the clustered sandwich: of all its parameters, or failing that of the margins'."""
    stack = result.stack
    if reason := _obstacle(stack):
        raise MglmError(f"There can be no clustered errors, because {reason}; or leave cluster out.")
    fits = [fit for margin in result.margins for fit in margin.fits]
    clusters = clusters_by(keys, data.source, fits, result.n_obs, are_whole)

    covariance = None
    if result.is_joint:
        covariance = _joint_sandwich(result, clusters)
    elif both_stages:
        covariance = _sandwich(stack, result, data, clusters)
        if covariance is None:
            result.estimate.findings.append(NO_ERRORS)
    covers_copula = covariance is not None
    if covariance is None and not result.is_joint:
        covariance = _sandwich(replace(stack, free=(), formula=None, across=None), result, data, clusters)

    *supports, of_copula = clusters.supports([] if stack.formula is None else [stack.formula.predictor])
    if covers_copula and stack.of_copula:
        result.estimate.notes.extend(clusters.notes(-1))
        result.estimate.findings.extend(finding.about(OWNER) for finding in of_copula.findings)
    findings = [support.findings for support in supports]
    if covariance is None:
        findings = [[*of_fit, NO_ERRORS] for of_fit in findings]
        covariance = Covariance.unknown(stack.margins_size).scaled(np.nan)
    else:
        covariance = _with_least_errors(covariance, result, data, clusters, supports)

    result = _with_messages(result, clusters, findings)
    return result.with_covariance(covariance) if covers_copula else result.with_covariance_of_margins(covariance)


def _joint_sandwich(result: ModelResult, clusters: AnyClusters) -> Covariance | None:
    """Return the clustered sandwich of a joint fit, whose bread is its covariance on independent rows."""
    if result.covariance is None:
        return None
    stack = result.stack
    meat = clusters.meat(partial(joint_scores, stack), [predictor.maps for predictor in stack.predictors])
    bread = result.covariance.scaled(1 / variance_factors(result))
    return bread.sandwich(with_priors(stack, meat))


def _with_least_errors(
    covariance: Covariance, result: ModelResult, data: PreparedData, clusters: AnyClusters, supports: Sequence[Support]
) -> Covariance:
    """Return a clustered covariance with what the margins' estimates lack: on few clusters, and towards infinity."""
    size = result.stack.margins_size
    missing = Covariance.independent([_endless(fit) for fit in clusters.fits])
    columns_by_glm = [
        unsupported_columns(fit.glm, count, support.thin_terms)
        for fit, count, support in zip(clusters.fits, clusters.counts, supports, strict=False)
    ]
    if any(columns.any() for columns in columns_by_glm):
        independent = margins_covariance(result, data) if result.covariance is None else result.margins_covariance
        if independent.is_finite:
            clustered = covariance.take(slice(size))
            missing = missing.plus(missing_to_floor(clustered, independent, result.stack.glms, columns_by_glm))
    missing = Covariance.independent([missing, Covariance.unknown(covariance.size - size)])
    return covariance.compacted().plus(missing).compacted()


def _with_messages(result: ModelResult, clusters: AnyClusters, findings: Sequence[Sequence[Finding]]) -> ModelResult:
    """Return the model with each GLM's note on its clusters, and with its findings."""
    fits = (
        replace(fit, notes=(*fit.notes, *clusters.notes(i)), findings=(*fit.findings, *findings[i]))
        for i, fit in enumerate(clusters.fits)
    )
    margins = tuple(replace(margin, fits=tuple(islice(fits, len(margin.fits)))) for margin in result.margins)
    return replace(result, margins=margins)


def _endless(fit: GlmFit) -> Covariance:
    """Towards infinity scores vanish as fast as the information, and a sandwich shows an error that seems usable."""
    covariance = fit.covariance
    if not of_kind(fit.findings, Kind.NO_FINITE_ESTIMATE, Kind.UNDETERMINED):
        return Covariance.unknown(covariance.size)
    diagonal = covariance.diagonal * (covariance.diagonal > ENDLESS**2)
    return Covariance(diagonal, covariance.factor[:, abs(covariance.factor).max(axis=0) > ENDLESS])
