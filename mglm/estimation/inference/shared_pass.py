"""One pass over the rows that serves both the search for a pair copula's parameter and the sandwich covariance."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from mglm.base.copula import Copula
from mglm.base.parameters import ranges_of, to_free, value_of, values_of
from mglm.copulas.compiled import has_point_kernel
from mglm.copulas.rotation import Rotated
from mglm.data.reductions import PreparedData
from mglm.distributions.model.stack import Stack
from mglm.estimation.dependence.score_sums import ScoreSums
from mglm.estimation.inference.pooling import ScorePooling
from mglm.estimation.inference.sandwich_sums import sandwich_sums, sums_of_copula_alone
from mglm.estimation.result import ModelResult
from mglm.numerics import Array

# The longest step in θ over which sums are extrapolated, on the scale where its range is the whole line. Over so short
# a step the sums change by a few percent at most.
_MAX_EXTRAPOLATED_STEP = 0.02
# The sample gives that change to a few percent of itself, if its own sums are within this share of all the rows'.
_MAX_SAMPLE_ERROR = 0.08


class _SearchPass(NamedTuple):
    """One pass of the search over all rows: the model that it tried, and the sums there."""

    stack: Stack
    sums: ScoreSums


class SharedPass:
    """The passes over all rows of a search for a pair copula's one parameter θ, which also make the sandwich's sums.

    Most of a pass goes to the margins' uniforms and the copula's density, which both need. The search starts on a
    sample, so its first pass over all rows is usually its last, and the sandwich then needs none of its own.
    """

    def __init__(self, margins: ModelResult, copula: Copula, data: PreparedData) -> None:
        """Prepare for the fit of a `copula` to the independent `margins`, on `data` that have a search's sample."""
        self._margins = margins
        self._copula = copula
        self._data = data
        self._pooling = ScorePooling.of(margins, data)
        self._last_pass: _SearchPass | None = None

    @classmethod
    def of(cls, margins: ModelResult, copula: Copula, data: PreparedData) -> "SharedPass | None":
        """Return the shared pass, or None unless the copula is compiled and joins two complete, continuous responses.

        It is also None if the rows are too few to have a sample, since separate passes then cost less.
        """
        if len(margins.margins) != 2 or len(margins.roles.joined) != 2 or not has_point_kernel(copula):
            return None
        fits = [margin.fits[-1] for margin in margins.margins]
        if not all(fit.glm.spec.is_continuous and fit.n_obs == margins.n_obs for fit in fits):
            return None
        if not np.isnan(values_of(copula, 2)).all() or data.search_sample is None:
            return None
        return cls(margins, copula, data)

    def loglik_and_derivatives(self, unrotated_copula: Copula) -> Array | None:
        """Return the log-likelihood on all rows with its first two derivatives by θ, and keep the sandwich's sums.

        The result is None if the copula's kernel does not take every row.
        """
        copula = self._copula.with_parts([unrotated_copula]) if isinstance(self._copula, Rotated) else unrotated_copula
        stack = replace(self._margins.stack, copula=copula, free_indices=(0,))
        sums = sandwich_sums(stack, self._data.source, pool_scores=self._pooling.summing)
        if not np.isfinite(sums.of_search.expansion).all():
            return None
        self._last_pass = _SearchPass(stack, sums)
        return sums.of_search.expansion

    @property
    def n_beyond_edge(self) -> Array | None:
        """Return how many of each response's uniforms were moved in from 0 or 1, or None before the first pass."""
        return None if self._last_pass is None else self._last_pass.sums.of_search.n_beyond_edge

    def sums_at(self, fitted: Stack) -> ScoreSums | None:
        """Return the sandwich's sums S for the `fitted` model without a new pass, or None if that is unsafe.

        The search made its last pass at θ₀, and then took one more short step to the estimate θ̂. The change of S over
        that step is measured on the sample. This is the difference estimator of survey sampling:

            S_all(θ̂) ≈ S_all(θ₀) + w · S_sample(θ̂) − w · S_sample(θ₀),   w = all rows / rows in the sample.

        It is used only if the step is short, and if the sample is typical of all rows at θ₀. The sums `of_search` stay
        at θ₀.
        """
        last_pass = self._last_pass
        sample = self._data.search_sample
        if last_pass is None or sample is None or not fitted.free_indices:
            return None
        thetas = np.array([value_of(stack.copula, 2, 0) for stack in (last_pass.stack, fitted)])
        before, after = to_free(ranges_of(fitted.copula, 2)[0], thetas)
        if not abs(after - before) < _MAX_EXTRAPOLATED_STEP:
            return None

        (block,) = sample.fetch_blocks()
        weight = self._margins.n_obs / block.n_rows_with_repeats
        sample_before = sums_of_copula_alone(last_pass.stack, block)
        sample_after = sums_of_copula_alone(replace(last_pass.stack, copula=fitted.copula), block)
        if sample_before is None or sample_after is None:
            return None
        relative_errors = weight * _meat_and_bread(sample_before) / _meat_and_bread(last_pass.sums) - 1
        if not (np.abs(relative_errors) < _MAX_SAMPLE_ERROR).all():
            return None

        sums = last_pass.sums
        return sums._replace(
            products=_plus_change(sums.products, weight, sample_before.products, sample_after.products),
            copula_jacobian=_plus_change(
                sums.copula_jacobian, weight, sample_before.copula_jacobian, sample_after.copula_jacobian
            ),
            coupling=_plus_change(sums.coupling, weight, sample_before.coupling, sample_after.coupling),
        )


def _meat_and_bread(sums: ScoreSums) -> Array:
    """Return the sum of the copula's squared scores, and the derivative of its summed score."""
    # The copula is the last predictor, and its design is one constant.
    squared_scores = sums.products[max(sums.products)][0, 0]
    return np.array([squared_scores.item(), sums.copula_jacobian.item()])


def _plus_change(total: Any, weight: float, before: Any, after: Any) -> Any:
    """Return total + weight · (after − before), for three arrays, or by key for dicts. Other totals stay."""
    if isinstance(total, dict):
        return total | {key: _plus_change(total[key], weight, before[key], after[key]) for key in before}
    return total + weight * (after - before)
