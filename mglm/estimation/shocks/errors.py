"""The standard errors of a fit with shocks. Those of the dependence cover every stage before it.

To first order, the error of the dependence is a sum of each row's *influence*, H⁻¹(ψ + C·V·s). ψ is the row's term in
the estimating equations, and H is minus their Jacobian. C is their derivative by the margins' parameters, whose own
error is V·s. The variance is that of the influences' sums over independent keys (Liang and Zeger, 1986).
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from mglm.base.interval import to_free
from mglm.base.parameters import perturb_parameters
from mglm.data.block import Block
from mglm.data.source import add_up
from mglm.design.cluster_totals import CompactMatrix
from mglm.distributions.model.stack import Stack
from mglm.distributions.shocks.conditional import RowCopula
from mglm.distributions.ties.specification import OWNER
from mglm.errors import MglmError, counted
from mglm.estimation.dependence.equations import CopulaEquations
from mglm.estimation.inference.covariances import check_nested, with_clustered_errors
from mglm.estimation.inference.sandwich import join_margins_and_copula
from mglm.estimation.inference.sandwich_sums import row_scores
from mglm.estimation.problem import FitOptions, FitProblem
from mglm.estimation.result import NO_JOINT_STANDARD_ERRORS, ModelResult
from mglm.estimation.row_sets import RowSet, whole_model
from mglm.estimation.shocks.equations import (
    Dependence,
    Equations,
    Positions,
    equations_under_shocks,
    merged_sums,
    short_blocks,
    sums_by_code,
)
from mglm.estimation.shocks.keys import KeyCensus, codes_of
from mglm.estimation.shocks.rows import UniformReader
from mglm.estimation.shocks.stages import MIN_KEYS, ShockStage
from mglm.findings import Finding, FindingKind
from mglm.formula.variables import Variable
from mglm.numerics import Array
from mglm.numerics.covariance import Covariance
from mglm.system.progress import progress_stage

# The step of central differences: in a margin's predictor, and in a parameter on the scale that is the whole line.
_STEP = 1e-3
# The columns of the keys' codes that together define some clusters. With none, each row is a cluster.
_Clustering = tuple[str, ...]


def with_errors_of_margins(
    result: ModelResult, problem: FitProblem, row_sets: Sequence[RowSet], census: KeyCensus
) -> ModelResult:
    """Return the model with its margins' errors clustered by the keys of `across`, or by the user's `cluster`.

    If the keys allow no clustered errors, the margins keep those of independent rows, and a finding says so.
    """
    options = problem.options
    keys = _outermost_keys(options, census) if options.clusters_are_keys else options.cluster_keys
    if options.across.ties is not None and not options.clusters_are_keys:
        check_nested(keys, row_sets[0].fitted.data)

    reason = "All rows have one key."
    if keys:
        try:
            clustered = [
                with_clustered_errors(row_set.without_dependence(), row_set.fitted.data, keys, both_stages=False)
                for row_set in row_sets
            ]
        except MglmError as error:
            if not options.clusters_are_keys:
                raise
            reason = error.text
        else:
            of_margins = whole_model(problem, clustered)
            result = replace(result, margins=of_margins.margins).with_covariance_of_margins(
                of_margins.margins_covariance
            )
            return _with_one_finding_on_few_keys(result, options, census)

    text = f"The margins' errors take the rows as independent, and so are too low. {reason}"
    result.estimate.findings.append(Finding(FindingKind.FEW_CLUSTERS, text).with_subject(OWNER))
    return result.with_covariance_of_margins(result.margins_covariance)


def _outermost_keys(options: FitOptions, census: KeyCensus) -> list[Variable]:
    """Return the keys of `across` that cluster the margins' errors: those that vary, and lie within no earlier one.

    Errors can be clustered in at most two ways. Of more keys, the first and the last are taken.
    """
    entries: list[Any] = []
    for entry in options.across.all:
        if census.n_keys(entry) > 1 and not any(census.lies_within(entry, earlier) for earlier in entries):
            entries.append(entry)
    keys = [entry.key for entry in entries]
    return keys if len(keys) <= 2 else [keys[0], keys[-1]]


def _with_one_finding_on_few_keys(result: ModelResult, options: FitOptions, census: KeyCensus) -> ModelResult:
    """Return the model with one finding in place of each GLM's, if a shock's key gives the errors too few clusters."""
    few = [shock for shock in options.across.shocks if 1 < census.n_keys(shock) < MIN_KEYS]
    if not few or not options.clusters_are_keys:
        return result

    margins = []
    for margin in result.margins:
        fits = []
        for fit in margin.fits:
            others = tuple(finding for finding in fit.findings if finding.kind != FindingKind.FEW_CLUSTERS)
            fits.append(replace(fit, findings=others))
        margins.append(replace(margin, fits=tuple(fits)))

    text = (
        f"The margins' standard errors are clustered by {few[0].key.name!r}, which has only "
        f"{counted(census.n_keys(few[0]), 'value')}. So they are rough, and tend to be too low. The estimates are not "
        "affected. For the errors given the keys that were seen, set cluster to a finer column."
    )
    result.estimate.findings.append(Finding(FindingKind.FEW_CLUSTERS, text))
    return replace(result, margins=tuple(margins))


@progress_stage("standard errors")
def with_errors_of_dependence(
    result: ModelResult, options: FitOptions, row_sets: Sequence[RowSet], stages: Sequence[ShockStage]
) -> ModelResult:
    """Return the model with the covariance of all its parameters, or with a finding if it has no finite one.

    `result` has the clustered covariance of its margins already. `row_sets` have their fits on independent rows.
    """
    stack = result.stack
    if not stack.dependence_predictors:
        return result.with_covariance(result.margins_covariance)

    equations = equations_under_shocks(stack, stages)
    moves = list(_moves_of_dependence(stack, stages[-1].integrates_copulas))
    all_rows = stages[0].all_rows
    jacobian, coupling = add_up(
        rows.fitted.data.source.reduce(partial(_derivatives_of_block, stack, equations, moves, rows.reader))
        for rows in all_rows
    )
    bread = CopulaEquations(stack).inverse_curvature(jacobian)
    if bread is None or not np.isfinite(coupling).all() or not result.margins_covariance.is_finite:
        result.estimate.findings.append(NO_JOINT_STANDARD_ERRORS)
        return result

    sensitivity = bread @ coupling
    plans = _clustering_plans(stack, options, stages)
    clusterings = sorted({clustering for plan in plans for clustering in plan.clusterings})
    sums = None
    for row_set, rows in zip(row_sets, all_rows, strict=True):
        influence = _Influence(stack, equations, rows.reader, bread, *_through_margins(result, row_set, sensitivity))
        sums = add_up([sums, rows.fitted.data.source.reduce(partial(influence.sums, clusterings))])
    assert sums is not None
    meats = {clustering: _Meat.of(clustering, parts) for clustering, parts in sums.items()}

    covariance = _covariance_of_dependence(plans, meats, min_variances=_least_variances(stack, bread))
    return result.with_covariance(join_margins_and_copula(result.margins_covariance, sensitivity, covariance))


class _Move(NamedTuple):
    """The dependence with the parameter at one `position` moved a step `up`, and a step `down`."""

    position: int
    up: Dependence
    down: Dependence


def _moves_of_dependence(stack: Stack, with_copulas: bool) -> Iterator[_Move]:
    """Yield a move for each parameter of the shocks, and `with_copulas` for those of the copulas within a row too.

    A copula needs a move only if it is in a factor's posterior.
    """
    fitted = Dependence.of(stack)
    positions = Positions.of(stack)
    for number, shock in enumerate(stack.shocks):
        for i, position in zip(shock.free, positions.shocks[number], strict=True):
            moved = []
            for step in (_STEP, -_STEP):
                links = list(fitted.links)
                links[number] = (
                    replace(shock, free=(i,)).at(np.array([to_free(shock.ranges[i], shock.values[i]) + step])).links
                )
                moved.append(fitted._replace(links=links))
            yield _Move(position, *moved)

    if not with_copulas:
        return
    for number, (margins, copula, is_rough) in enumerate(fitted.copulas):
        joins_sizes = margins != stack.joined
        free = stack.of_sizes.free_indices if joins_sizes else stack.free_indices
        for i, position in zip(free, positions.size_copula if joins_sizes else positions.copula, strict=True):
            moved = []
            for step in (_STEP, -_STEP):
                copulas = list(fitted.copulas)
                copulas[number] = RowCopula(margins, perturb_parameters(copula, len(margins), [i], [step]), is_rough)
                moved.append(fitted._replace(copulas=copulas))
            yield _Move(position, *moved)


def _derivatives_of_block(
    stack: Stack, equations: Equations, moves: Sequence[_Move], reader: UniformReader, whole_block: Block
) -> tuple[Array, Array]:
    """Return the derivatives of one block's summed equations by the dependence, and then by the margins' parameters."""
    fitted = Dependence.of(stack)
    n_equations = len(stack.dependence_predictors)
    jacobian = np.zeros((n_equations, n_equations))
    coupling = np.zeros((n_equations, stack.n_margin_parameters))
    first_parameters = np.cumsum([0, *(marginal.vector.size for marginal in stack.marginals)])

    for block in short_blocks(whole_block, n_equations):
        rows = reader.before_shocks(block)
        repeats = block.repeat_counts_or_ones
        terms = equations.terms(rows, block)
        jacobian += terms.copula_jacobian
        for position, up, down in moves:
            jacobian[:, position] += (terms.at(rows, up) - terms.at(rows, down)) @ repeats / (2 * _STEP)

        for margin, marginal in reader.marginals.items():
            start = first_parameters[margin]
            for forward, backward, scaled_design in marginal.perturbed_sides(block, _STEP):
                above = terms.at(replace(rows, sides={**rows.sides, margin: forward}), fitted)
                below = terms.at(replace(rows, sides={**rows.sides, margin: backward}), fitted)
                stop = start + scaled_design.shape[1]
                coupling[:, start:stop] += ((above - below) * repeats) @ scaled_design
                start = stop
    return jacobian, coupling


def _through_margins(result: ModelResult, row_set: RowSet, sensitivity: Array) -> tuple[Stack, Array]:
    """Return the margins of one set of rows, and the derivative of the dependence by those margins' summed scores.

    `sensitivity` is the derivative of the estimated dependence by the parameters of all the margins of `result`.
    """
    margins = row_set.independent.margins
    names = {margin.name for margin in margins}
    is_of_these_rows = np.concatenate(
        [np.full(margin.marginal.vector.size, margin.name in names) for margin in result.margins]
    )
    inverse_information = Covariance.independent([margin.covariance for margin in margins])
    return row_set.independent.stack, inverse_information.times(sensitivity[:, is_of_these_rows].T)


class _Influence(NamedTuple):
    """What gives the influence of each policy, or of each claim, on the estimated dependence.

    Attributes:
        stack: The whole fitted model.
        equations: The estimating equations of its dependence.
        reader: The uniforms of these rows.
        bread: The inverse of minus the equations' Jacobian.
        margins: The margins that were fitted to these rows.
        by_margin_scores: The derivative of the dependence by those margins' scores, as (their parameters, its own).
    """

    stack: Stack
    equations: Equations
    reader: UniformReader
    bread: Array
    margins: Stack
    by_margin_scores: Array

    def sums(self, clusterings: Sequence[_Clustering], whole_block: Block) -> dict[_Clustering, list[Any]]:
        """Return a block's influences, added up by cluster. For single rows, it has their outer products instead."""
        sums: dict[_Clustering, list[Any]] = {clustering: [] for clustering in clusterings}
        for block in short_blocks(whole_block, len(self.bread)):
            rows = self.reader.before_shocks(block)
            terms = self.equations.terms(rows, block).at(rows, Dependence.of(self.stack))
            margin_scores = CompactMatrix(
                row_scores(self.margins, block), self.margins.margin_maps, block.n_rows
            ).rows()
            influences = (self.bread @ terms).T + margin_scores @ self.by_margin_scores

            repeated = influences * block.repeat_counts_or_ones[:, None]
            for clustering in clusterings:
                if clustering:
                    sums[clustering].append(sums_by_code(codes_of(clustering, block), repeated))
                else:
                    sums[clustering].append(influences.T @ repeated)
        return sums


class _Meat(NamedTuple):
    """The `covariance` of the summed influences if some clusters are independent, and the number `n_clusters`."""

    covariance: Array
    n_clusters: float

    @classmethod
    def of(cls, clustering: _Clustering, parts: Sequence[pd.DataFrame | Array]) -> "_Meat":
        """Return G/(G − 1) · Σ s sᵀ over the summed influences s of G clusters, from the `parts` that blocks gave."""
        if not clustering:
            return cls(np.sum(parts, axis=0), np.inf)
        sums = merged_sums(parts)
        n_clusters = len(sums)
        return cls(sums.T @ sums * n_clusters / max(n_clusters - 1, 1), n_clusters)


class _ClusteringPlan(NamedTuple):
    """How the errors of some parameters are clustered.

    Attributes:
        positions: The parameters.
        own: The clusters over which their estimating equations are a sum.
        crossing: The columns of other keys whose rows are dependent too: of the earlier shocks, and of `cluster`.
    """

    positions: Array
    own: _Clustering
    crossing: Sequence[str]

    def cells(self, column: str) -> _Clustering:
        """Return the clusters of the rows that share both their own key and the key in this column."""
        return tuple(dict.fromkeys([*self.own, column])) if self.own else ()

    @property
    def clusterings(self) -> list[_Clustering]:
        """All the clusterings that the plan needs."""
        return [self.own, *((column,) for column in self.crossing), *map(self.cells, self.crossing)]


def _clustering_plans(stack: Stack, options: FitOptions, stages: Sequence[ShockStage]) -> list[_ClusteringPlan]:
    """Return how to cluster the errors of each shock, and last of the copulas and the ties."""
    positions = Positions.of(stack)
    of_user = [] if options.clusters_are_keys else [key.key for key in options.cluster_keys]
    columns = [stage.estimate.shock.key_column for stage in stages]
    plans = [
        _ClusteringPlan(positions.shocks[number], (column,), [*columns[:number], *of_user])
        for number, column in enumerate(columns)
    ]

    own: _Clustering = ()
    if options.across.ties is not None:
        own = (options.across.ties.key.key,)
    elif stages[-1].integrates_copulas:
        own = (columns.pop(),)
    of_copulas = np.concatenate([positions.copula, positions.ties, positions.size_copula])
    plans.append(_ClusteringPlan(of_copulas, own, [*columns, *of_user]))
    return [plan for plan in plans if plan.positions.size]


def _least_variances(stack: Stack, bread: Array) -> Array:
    """Return the least variance of each parameter of the dependence, which is zero except for those of the shocks.

    A sandwich on a few keys can be far too small. So a shock gets at least its inverse information, which is its
    variance if the margins were known.
    """
    of_shocks = np.concatenate(Positions.of(stack).shocks)
    variances = np.zeros(len(bread))
    variances[of_shocks] = np.diag(bread)[of_shocks]
    return variances


def _covariance_of_dependence(
    plans: Sequence[_ClusteringPlan], meats: dict[_Clustering, _Meat], min_variances: Array
) -> Array:
    """Return the covariance of the estimated dependence.

    A parameter's variance is that by its own key. Each crossing key adds its variance beyond that of the cells which
    share both keys (Cameron, Gelbach and Miller, 2011), unless that is negative. What two crossing keys have in common
    counts twice, which errs on the high side. The correlations come from one clustering, so that the matrix is positive
    semidefinite: the coarsest that has enough clusters.
    """
    variances = np.zeros(min_variances.size)
    for plan in plans:
        of_plan = np.diag(meats[plan.own].covariance).copy()
        for column in plan.crossing:
            excess = np.diag(meats[column,].covariance - meats[plan.cells(column)].covariance)
            of_plan += np.maximum(excess, 0)
        variances[plan.positions] = of_plan[plan.positions]
    variances = np.maximum(variances, min_variances)

    own_meats = sorted((meats[plan.own] for plan in plans), key=lambda meat: meat.n_clusters)
    meat = next((meat for meat in own_meats if meat.n_clusters >= MIN_KEYS), own_meats[-1]).covariance
    sds = np.sqrt(np.diag(meat))
    correlations = np.nan_to_num(meat / sds / sds[:, None], posinf=0.0, neginf=0.0)
    np.fill_diagonal(correlations, 1.0)
    return correlations * np.sqrt(np.outer(variances, variances))
