"""The check of the joint tails that a fit under shocks makes, on the rows that each copula was fitted to."""

from collections.abc import Sequence

import numpy as np

from mglm.data.reductions import PreparedData
from mglm.estimation.joint_tails.checking import findings_on_joint_tails
from mglm.estimation.joint_tails.drawn_factors import rows_given_factors
from mglm.estimation.problem import FitOptions
from mglm.estimation.result import ModelResult
from mglm.estimation.row_sets import RowSet
from mglm.estimation.shocks.rows import KeyFactors
from mglm.estimation.shocks.stages import ShockStage


def check_joint_tails(
    result: ModelResult, options: FitOptions, row_sets: Sequence[RowSet], stages: Sequence[ShockStage]
) -> None:
    """Add a finding to the copula, and to the size copula, if it misses a joint tail of what the shocks leave."""
    factors = [_factors_for_check(stage) for stage in stages]
    of_shocks = {shock.key_column for shock in options.across.shocks}
    cluster_keys = [key for key in options.cluster_keys if key.key not in of_shocks]
    ties = options.across.ties

    def check(model: ModelResult, tested: Sequence[int], argument: str) -> None:
        first = result.margins[tested[0]].name
        data = next(each.fitted.data for each in row_sets if first in (m.name for m in each.independent.margins))
        source, marginals = rows_given_factors(result, tested, factors, data.source)
        keys = cluster_keys
        if not keys and ties is not None and not model.has_only_sizes:
            keys = [ties.key]
        findings = findings_on_joint_tails(model, PreparedData(source, data.n_rows), keys, argument, marginals)
        model.estimate.findings += findings

    if result.stack.dim > 1:
        check(result, result.stack.joined, "copula")
    if result.stack.size_copula is not None:
        check(result.of_sizes, result.roles.sizes, "size_copula")


def _factors_for_check(stage: ShockStage) -> KeyFactors:
    """Return one value of each key's factor: its mean if the fit took it as known, or else a random node."""
    factors = stage.keys.factors
    if not stage.integrates_copulas:
        return factors.at_means()
    uniforms = np.random.default_rng(0).random((factors.codes.size, 1))
    nodes = (np.cumsum(factors.weights, axis=1)[:, :-1] < uniforms).sum(axis=1, keepdims=True)
    return KeyFactors(factors.codes, np.take_along_axis(factors.scores, nodes, axis=1), np.ones(nodes.shape))
