"""What their keys' histories say of some rows: how each margin's scores move, and how the moved scores correlate."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from mglm.base.bounds import group_by_pattern
from mglm.distributions.ties.earlier import EarlierScores, count_scores_by_role
from mglm.distributions.ties.posterior import StatePosterior
from mglm.distributions.ties.processes import Process
from mglm.numerics import Array
from mglm.numerics.curves import IncreasingCurves

# For terms of several responses, a row is integrated with its whole history where the copula might miss by this much.
_MAX_COPULA_ERROR = 8e-3
# The knots of a curve that lie from 1.2 standard deviations below the predictive mean to 2.8 above it.
_CENTRAL_KNOTS = slice(6, -4)


@dataclass(frozen=True, eq=False)
class Experience:
    """The predictive distribution of some rows' normal scores given their keys' histories: margins and a copula.

    Attributes:
        curves: For each response of the copula, the curves that make its normal score standard given the history.
        correlations: The Gaussian copula of the scores so moved, as (rows, responses, responses).
        earlier_scores: The history's scores themselves, if it is short and the Gaussian copula is too rough for it.
    """

    curves: list[IncreasingCurves]
    correlations: Array
    earlier_scores: EarlierScores | None = None

    @classmethod
    def of(
        cls, process: Process, posterior: StatePosterior, lags: Array, jointly: bool
    ) -> Iterator[tuple[Array, "Experience"]]:
        """Yield sets of keys, each with the predictive distribution of a row that comes `lags` after each key's last.

        A key is a unit such as a customer, and each set is an array of indices into the `posterior`'s keys. `jointly`
        says that several responses will be integrated together. A key whose history is short, and whose predictive
        copula is far from Gaussian, then keeps its earlier normal scores, and the keys are split into sets whose
        histories have the same shape. Otherwise all keys are one set.
        """
        curves, correlations = posterior.predict_later_row(process, lags)
        experience = cls(curves, correlations)
        if not (jointly and posterior.short_histories.size):
            yield np.arange(lags.size), experience
            return

        needs_history = experience.copula_error(range(len(curves))) > _MAX_COPULA_ERROR
        score_counts = np.where(needs_history, count_scores_by_role(posterior.short_histories), 0)
        for counts, keys in group_by_pattern(score_counts):
            earlier = None
            if counts.any():
                new_times = posterior.last_times[keys] + lags[keys]
                earlier = EarlierScores.of(process, new_times, posterior.short_histories[..., keys])
            yield keys, replace(experience.take(keys), earlier_scores=earlier)

    def take(self, rows: Array) -> "Experience":
        """Return the predictive distribution of the chosen rows."""
        curves = [curve.take(rows) for curve in self.curves]
        earlier = None if self.earlier_scores is None else self.earlier_scores.take(rows)
        return Experience(curves, self.correlations[rows], earlier)

    def copula_error(self, responses: Sequence[int]) -> Array:
        """Return a rough measure of how far the Gaussian copula may miss a joint probability of these responses.

        Each row has a curve z ↦ Φ⁻¹(G(z)) for each response, where G is the cdf of its normal score given the history.
        A normal G has straight curves and an exact copula. So a row's measure is half the sum of the absolute second
        differences of its curves, at the central knots. It is zero for a single response, and if the history's scores
        are used themselves.
        """
        if len(responses) < 2 or self.earlier_scores is not None:
            return np.zeros(len(self.correlations))
        central_values = np.array([self.curves[response].values[:, _CENTRAL_KNOTS] for response in responses])
        second_differences = np.diff(central_values, n=2)
        return 0.5 * np.abs(second_differences).sum(axis=(0, 2))

    @cached_property
    def _inverse_cache(self) -> dict[int, IncreasingCurves]:
        return {}

    def inverse_curves(self, response: int) -> IncreasingCurves:
        """Return one response's curves from a score that is standard given the history, back to its normal score."""
        if response not in self._inverse_cache:
            self._inverse_cache[response] = self.curves[response].inverse()
        return self._inverse_cache[response]
