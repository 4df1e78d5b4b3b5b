"""The last stage of a fit: the covariance of all parameters, and under clusters that of each margin too."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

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
from mglm.estimation.inference.clusters import ALL_ROWS, ClusterSupport
from mglm.estimation.inference.floors import shortfall_to_floor
from mglm.estimation.inference.large_matrices import (
    NO_CLUSTERED_ERRORS_OF_MATRIX,
    has_large_matrix,
    with_separate_errors,
)
from mglm.estimation.inference.meat import MeatTooLarge
from mglm.estimation.inference.sandwich import (
    clustered_covariance,
    margins_covariance,
    meat_with_priors,
    two_stage_covariance,
)
from mglm.estimation.inference.shared_pass import SharedPass
from mglm.estimation.inference.thin_clusters import needs_floor
from mglm.estimation.inference.two_way_clusters import AnyClusters, clusters_by
from mglm.estimation.margins.estimators.existence import USELESS_STANDARD_ERROR
from mglm.estimation.margins.result import GlmFit
from mglm.estimation.result import NO_JOINT_STANDARD_ERRORS, ModelResult
from mglm.findings import Finding, FindingKind, findings_of_kind
from mglm.formula.variables import Variable
from mglm.numerics.covariance import Covariance

# The parameters that are no levels of a large factor are held densely, against one another and against each level.
# These limits bound the memory for that.
_MAX_DENSE_PARAMETERS = 5_000
_MAX_DENSE_ENTRIES = 100_000_000


def with_two_stage_errors(result: ModelResult, data: PreparedData, shared_pass: SharedPass | None) -> ModelResult:
    """Return the model with the two-stage covariance of all its parameters, for independent rows.

    A joint fit has its covariance already. If there can be none, the model gains a note or a finding that says why.
    `shared_pass` has the passes of the copula's search, if they made the sandwich's sums too.
    """
    if result.is_joint:
        return result
    is_large = has_large_matrix(result.stack)
    reason = _reason_for_no_sandwich(replace(result.stack, free_indices=()) if is_large else result.stack)
    if reason:
        result.estimate.notes.append(f"There are no two-stage standard errors, because {reason}.")
        return result
    if is_large:
        return with_separate_errors(result, data)

    covariance = _sandwich_or_none(result.stack, result, data, shared_pass=shared_pass)
    if covariance is None:
        result.estimate.findings.append(NO_JOINT_STANDARD_ERRORS)
        return result
    return result.with_covariance(covariance)


def with_errors_across_rows(
    result: ModelResult, data: PreparedData, cluster_keys: Sequence[Variable], both_stages: bool
) -> ModelResult:
    """Return a model that has dependence across rows, with standard errors that are clustered to allow for it.

    The user need not have asked for clusters. So if the model allows no sandwich, is too large for one, or has only one
    key, it keeps its errors and gains a finding. But an error is raised for clusters that split the rows of a key, and
    for a GLM whose rows are all in one cluster.

    Args:
        result: The fitted model, whose `across` ties the rows that share a key, such as a customer.
        data: The rows of the fit, in blocks that split no such key.
        cluster_keys: The columns to cluster by: that same key, or one or two columns that the user chose.
        both_stages: Whether to work out the copula's errors too, and not only the margins'.
    """
    assert result.estimate.across is not None
    n_keys = result.estimate.across.n_keys
    reason = _reason_for_no_sandwich(result.stack)
    if not reason and n_keys < 2:
        reason = "all rows have one key. Use a finer one"

    if not reason:
        are_block_units = cluster_keys[0].key == KEY
        if not are_block_units:
            check_nested(cluster_keys, data)
        try:
            return with_clustered_errors(result, data, cluster_keys, both_stages, are_block_units)
        except MeatTooLarge:
            reason = MeatTooLarge.reason

    text = (
        f"The margins' errors take the rows as independent, and are too low. They are not clustered, because {reason}."
    )
    result.estimate.findings.append(Finding(FindingKind.FEW_CLUSTERS, text))
    return result


def with_clustered_errors(
    result: ModelResult,
    data: PreparedData,
    keys: Sequence[Variable],
    both_stages: bool,
    are_block_units: bool = False,
    shared_pass: SharedPass | None = None,
) -> ModelResult:
    """Return the model with the clustered sandwich covariance: of all its parameters, or failing that of the margins'.

    The model also gains notes on the clusters, and findings where they are too few. An estimate that rests on very few
    clusters gets at least its error on independent rows.

    If even the margins' sandwich cannot be worked out, the errors are NaN, with a finding. `MglmError` is raised for a
    model that is too large for a sandwich, or that was fitted by the closed form alone.

    Args:
        result: The fitted model.
        data: The rows of the fit.
        keys: The one or two columns to cluster by. With none, each row is a cluster.
        both_stages: Whether a two-stage fit needs the copula's errors too, and not only the margins'.
        are_block_units: Whether the data's blocks are sorted by the key, and split no cluster.
    """
    stack = result.stack
    reason = _reason_for_no_sandwich(stack)
    if reason and has_large_matrix(stack):
        reason = _reason_for_no_sandwich(_margins_only(stack))
        if both_stages:
            result.estimate.notes.append(NO_CLUSTERED_ERRORS_OF_MATRIX)
        both_stages = False
    if reason:
        raise MglmError(f"There can be no clustered errors, because {reason}; or leave cluster out.")
    fits = [fit for margin in result.margins for fit in margin.fits]
    clusters = clusters_by(keys, data.source, fits, result.n_obs, are_block_units)

    covariance = None
    if result.is_joint:
        covariance = _joint_sandwich(result, clusters)
    elif both_stages:
        covariance = _sandwich_or_none(stack, result, data, clusters, shared_pass)
        if covariance is None:
            result.estimate.findings.append(NO_JOINT_STANDARD_ERRORS)
    covers_copula = covariance is not None
    if not covers_copula and not result.is_joint:
        covariance = _sandwich_or_none(_margins_only(stack), result, data, clusters)

    copula_predictors = [] if stack.copula_formula is None else [stack.copula_formula.predictor]
    *glm_supports, copula_support = clusters.supports(copula_predictors)
    if covers_copula and stack.dependence_predictors:
        result.estimate.notes.extend(clusters.notes(ALL_ROWS))
        result.estimate.findings.extend(finding.with_subject(OWNER) for finding in copula_support.findings)

    findings_by_glm = [support.findings for support in glm_supports]
    if covariance is None:
        findings_by_glm = [[*findings, NO_JOINT_STANDARD_ERRORS] for findings in findings_by_glm]
        covariance = Covariance.zeros(stack.n_margin_parameters).scaled(np.nan)
    else:
        covariance = _with_minimum_errors(covariance, result, data, clusters, glm_supports)

    result = _with_cluster_messages(result, clusters, findings_by_glm)
    if covers_copula:
        return result.with_covariance(covariance)
    return result.with_covariance_of_margins(covariance)


def _margins_only(stack: Stack) -> Stack:
    """Return the model in which only the margins' parameters are estimated."""
    return replace(stack, free_indices=(), copula_formula=None, across=None, size_copula=None)


def _reason_for_no_sandwich(stack: Stack) -> str:
    """Return the words for why a model can have no sandwich covariance, or an empty text if it can have one."""
    if any(glm.spec.estimator == "cfe" for glm in stack.glms):
        return "the closed form alone does not solve the score equations. Use estimator='os-cfe' or 'auto'"

    n_parameters = stack.vector.size
    max_dense = min(_MAX_DENSE_PARAMETERS, _MAX_DENSE_ENTRIES // n_parameters)
    if n_parameters - _n_sparse_parameters(stack) <= max_dense:
        return ""
    return (
        f"the model has more than {max_dense:,} parameters beside each margin's largest factor. Pool levels with lump()"
    )


def _n_sparse_parameters(stack: Stack) -> int:
    """Return the number of a model's parameters that are levels of large factors, and so take no dense room.

    The levels in the copula's formula count only if no margin has a different large factor, whose levels would join
    them all.
    """
    designs = [glm.design for glm in stack.glms if glm.design.maps.eliminated.size]
    if stack.copula_formula is not None and stack.copula_formula.predictor.maps.eliminated.size:
        designs_with_copula = [*designs, stack.copula_formula.predictor.design]
        large_factors = [largest_factor(design.terms) for design in designs_with_copula]
        factor_names = {term.name for term in large_factors if term is not None}
        if len(factor_names) == 1:
            designs = designs_with_copula
    return sum(design.maps.eliminated.size for design in designs)


def _sandwich_or_none(
    stack: Stack,
    result: ModelResult,
    data: PreparedData,
    clusters: AnyClusters | None = None,
    shared_pass: SharedPass | None = None,
) -> Covariance | None:
    """Return the covariance of a two-stage fit, or None if its information cannot be inverted or it is not finite.

    Args:
        stack: The parameters to cover: all those of the `result`, or under clusters perhaps only the margins'.
        result: The fitted model.
        data: The rows of the fit.
        clusters: The clusters, or None for independent rows.
        shared_pass: The passes of the copula's search, if they have made the sandwich's sums too.
    """
    try:
        if clusters is None:
            covariance = two_stage_covariance(result, data, shared_pass)
        else:
            covariance = clustered_covariance(stack, data, clusters, shared_pass)
    except np.linalg.LinAlgError:
        return None
    return covariance if covariance.is_finite else None


def _joint_sandwich(result: ModelResult, clusters: AnyClusters) -> Covariance | None:
    """Return the clustered sandwich of a joint fit, or None if the fit has no covariance on independent rows.

    The bread is the inverse information. That is the fit's covariance without its allowance for degrees of freedom.
    """
    if result.covariance is None:
        return None
    stack = result.stack
    meat = clusters.meat(partial(joint_scores, stack), [predictor.maps for predictor in stack.predictors])
    bread = result.covariance.scaled(1 / variance_factors(result))
    return bread.sandwich(meat_with_priors(stack, meat))


def check_nested(cluster_keys: Sequence[Variable], data: PreparedData) -> None:
    """Refuse clusters that split the groups of rows which `across` ties, since such clusters are not independent.

    Of two columns to cluster by, it is enough that one keeps those groups whole.
    """
    refusals = []
    for cluster_key in cluster_keys:
        try:
            data.source.reduce(partial(_refuse_split_groups, cluster_key))
        except RowsError as refusal:
            refusals.append(refusal)
    if len(refusals) == len(cluster_keys):
        raise refusals[0]


def _refuse_split_groups(cluster_key: Variable, block: Block) -> None:
    """Raise `RowsError` if the column to cluster by changes within a group of the block's rows that `across` ties."""
    codes = np.asarray(block.columns[cluster_key.key])
    groups = Groups.of(block)
    first_code_of_group = codes[groups.first_rows]
    fault = f"cluster: {cluster_key.name!r} changes within a key of across, so its clusters are not independent"
    remedy = "Leave cluster out, or use a coarser column. For two-way errors, give a list with the key and this column."
    block.refuse(codes != first_code_of_group[groups.group_of_row], fault, remedy)


def _with_minimum_errors(
    covariance: Covariance,
    result: ModelResult,
    data: PreparedData,
    clusters: AnyClusters,
    glm_supports: Sequence[ClusterSupport],
) -> Covariance:
    """Return a clustered covariance, raised in the two cases where a sandwich understates the margins' errors.

    An estimate that runs to infinity gets back its huge error. An estimate that rests on very few clusters gets at
    least its error on independent rows. Nothing is added to the copula's errors.

    Args:
        covariance: The clustered sandwich of the margins' parameters, and perhaps then of the copula's.
        result: The fitted model, which still has its errors for independent rows.
        data: The rows of the fit.
        clusters: The clusters behind the sandwich.
        glm_supports: For each GLM, the terms that rest on very few clusters.
    """
    n_margin_parameters = result.stack.n_margin_parameters
    addition = Covariance.independent([_divergent_part_of_covariance(fit) for fit in clusters.fits])

    is_floored_by_glm = [
        needs_floor(fit.glm, n_clusters, support.thin_terms)
        for fit, n_clusters, support in zip(clusters.fits, clusters.counts, glm_supports, strict=False)
    ]
    if any(is_floored.any() for is_floored in is_floored_by_glm):
        independent = margins_covariance(result, data) if result.covariance is None else result.margins_covariance
        if independent.is_finite:
            clustered = covariance.take(slice(n_margin_parameters))
            addition = addition.plus(shortfall_to_floor(clustered, independent, result.stack.glms, is_floored_by_glm))

    zero_for_copula = Covariance.zeros(covariance.size - n_margin_parameters)
    addition = Covariance.independent([addition, zero_for_copula])
    return covariance.compacted().plus(addition).compacted()


def _divergent_part_of_covariance(fit: GlmFit) -> Covariance:
    """Return the huge part of a GLM's covariance that belongs to estimates which run to infinity, or are undetermined.

    It is zero for most fits. Towards infinity the scores vanish as fast as the information, so a sandwich alone would
    show an error that seems usable. The fit's covariance is diag(d) + F Fᵀ. The part keeps each d whose root exceeds
    `USELESS_STANDARD_ERROR`, and each column of F that has an entry beyond that size. The caller adds it to the
    clustered sandwich.
    """
    covariance = fit.covariance
    if not findings_of_kind(fit.findings, FindingKind.NO_FINITE_ESTIMATE, FindingKind.UNDETERMINED):
        return Covariance.zeros(covariance.size)
    return covariance.huge_part(USELESS_STANDARD_ERROR)


def _with_cluster_messages(
    result: ModelResult, clusters: AnyClusters, findings_by_glm: Sequence[Sequence[Finding]]
) -> ModelResult:
    """Return the model with a note on the clusters, and some more findings, on each GLM of each margin in turn."""
    margins = []
    glm_index = 0
    for margin in result.margins:
        fits = []
        for fit in margin.fits:
            notes = (*fit.notes, *clusters.notes(glm_index))
            findings = (*fit.findings, *findings_by_glm[glm_index])
            fits.append(replace(fit, notes=notes, findings=findings))
            glm_index += 1
        margins.append(replace(margin, fits=tuple(fits)))
    return replace(result, margins=tuple(margins))
