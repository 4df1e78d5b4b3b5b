"""The distribution of a response, given the earlier rows of its key."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np
from scipy import special

from mglm.base.interval import Interval
from mglm.distributions.univariate.distribution import Explicit
from mglm.distributions.univariate.quantile_function import QuantileFunction
from mglm.numerics import Array
from mglm.numerics.curves import Curves
from mglm.numerics.series import SumOverCounts
from mglm.numerics.special import log_subtract, normal_cdf, normal_score
from mglm.numerics.truncated import log_density

# A count with a larger mean would take too many terms as a sum, and is integrated like an amount.
_LARGE_COUNT = 300
# A sum over counts ends when its last term is this share of it. The curves have fewer digits than that.
_NEGLIGIBLE = 1e-7
# A tail that comes from taking probabilities away has no digits below this.
_LEAST_DIFFERENCE = 1e-11
# The trapezoid rule on normal scores: its step, its lowest score, and its highest for a light and the heaviest tail.
_STEP = 0.2
_LOWEST_SCORE = -6.4
_HIGHEST_SCORES = (10.0, 24.0)
# The rule goes on until the share of the mean beyond it is the exponential of minus this.
_LOG_LEFT_OUT = 15
# Rows × scores that are worked out together.
_CELLS = 2**18


def tails_through(curves: Curves, tails: Array) -> Array:
    """Return the tails that result if each tail's normal score goes through its row's curve."""
    scores = -normal_score(np.log(np.clip(tails, 1e-300, 1 - 1e-16)))
    return normal_cdf(-curves(scores))


def as_shares(tails: Array, of: Array) -> Array:
    """Return the tails as shares of greater ones, kept away from 0 and 1."""
    return np.clip(tails / of, 1e-290, 1 - 1e-16)


@dataclass(frozen=True, eq=False)
class GivenHistory(Explicit):
    """The cdf is Φ(curve(Φ⁻¹(F(y)))), where F is that of the `plain` distribution, and each row has its own curve."""

    plain: Explicit
    curves: Curves

    def take(self, rows: Any) -> Self:
        return type(self)(self.plain.take(rows), self.curves.take(rows))

    @property
    def size(self) -> int:
        return self.plain.size

    @property
    def support(self) -> Interval:
        return self.plain.support

    @property
    def is_discrete(self) -> bool:
        return self.plain.is_discrete

    @property
    def has_atoms(self) -> bool:
        return self.plain.has_atoms

    @cached_property
    def claim_chance(self) -> Array | None:
        plain_chance = self.plain.claim_chance
        if plain_chance is None:
            return None
        return np.where(plain_chance > 0, tails_through(self.curves, plain_chance[:, None])[:, 0], 0.0)

    def tail_index(self) -> Array:
        """A history is taken to leave a heavy tail as heavy as it was."""
        return self.plain.tail_index()

    def least_tail_index(self) -> float:
        return self.plain.least_tail_index()

    def log_sf(self, y: Array) -> Array:
        return moved_log_uniforms(self.curves, self.plain.log_sf(y), upper_tail=True)

    def logpdf(self, y: Array) -> Array:
        return self.plain.logpdf(y) + log_likelihood_ratios(self.curves, *self.plain.bounds(y))

    def quantile(self, p: Array) -> Array:
        return self.plain.quantile(1 - tails_through(self._inverse_curves, 1 - p[:, None])[:, 0])

    @cached_property
    def _inverse_curves(self) -> Curves:
        return self.curves.inverse()

    def chances_of_counts(self, rows: Array, counts: Array) -> Array:
        """Return P(Y = count | history), as differences of the tails that the curves have moved.

        The plain tails take one survival function for each row, from which the plain chances are taken in turn.
        """
        first = counts[:, 0]
        from_first = np.ones(rows.size)
        inside = np.flatnonzero(first > self.support.low)
        from_first[inside] = self.plain.take(rows[inside]).sf(first[inside] - 1)
        beyond = from_first[:, None] - np.cumsum(self.plain.chances_of_counts(rows, counts), axis=1)
        lines, places = np.nonzero(~(beyond > _LEAST_DIFFERENCE))
        beyond[lines, places] = np.nan_to_num(self.plain.take(rows[lines]).sf(counts[lines, places]))
        plain_tails = np.column_stack([from_first, beyond])
        tails = np.where(plain_tails > 0, tails_through(self.curves.take(rows), plain_tails), 0.0)
        return np.maximum(-np.diff(tails, axis=1), 0.0)

    def mean(self) -> Array:
        """A mean that is infinite without the history stays so."""
        return self._means

    @cached_property
    def _means(self) -> Array:
        means = self.plain.mean().copy()
        chance = self.claim_chance
        can_move = np.isfinite(means) if chance is None else np.isfinite(means) & (chance > 0)
        is_summed = np.zeros(self.size, bool)
        if self.is_discrete and self.support.low >= 0:
            is_summed = can_move & (means < _LARGE_COUNT)
            sums = SumOverCounts(
                self.chances_of_counts,
                lambda rows, counts: counts,
                first=np.full(self.size, max(self.support.low, 1.0)),
                total_chance=is_summed * (1.0 if chance is None else chance),
                last=self.support.high,
                tolerance=_NEGLIGIBLE,
            )
            means = np.where(is_summed, sums.total(), means)
        rows = np.flatnonzero(can_move & ~is_summed)
        if rows.size:
            means[rows] = self.take(rows).mean_given_a_claim() * (1.0 if chance is None else chance[rows])
        return means

    def mean_given_a_claim(self, function: Callable[[Array], Array] = np.asarray, above: Array | None = None) -> Array:
        """Return E[function(Y) | Y is not zero]; or given that Y is `above` these limits, if there are any.

        It is the trapezoid rule on the normal scores of that conditional distribution.
        """
        plain_chance = np.ones(self.size) if self.plain.claim_chance is None else self.plain.claim_chance
        plain_top = plain_chance if above is None else self.plain.sf(above)
        top = tails_through(self.curves, plain_top[:, None])

        # The share of the mean that lies beyond a tail is that tail to this power.
        decay = max(1 - 1 / self.least_tail_index(), 1e-3)
        scores = np.arange(_LOWEST_SCORE, np.clip(np.sqrt(2 * _LOG_LEFT_OUT / decay), *_HIGHEST_SCORES), _STEP)
        weights = _STEP * np.exp(log_density(scores))

        inverse = QuantileFunction(self.plain, np.inf)
        means = np.empty(self.size)
        for rows in np.array_split(np.arange(self.size), 1 + self.size * scores.size // _CELLS):
            plain_tails = tails_through(self._inverse_curves.take(rows), top[rows] * normal_cdf(-scores))
            values = inverse.given_a_claim(rows, as_shares(plain_tails, plain_chance[rows, None]))
            if self.is_discrete:
                values = self._spread_out(rows, values, plain_tails)
            means[rows] = function(values) @ weights
        return means

    def _spread_out(self, rows: Array, counts: Array, plain_tails: Array) -> Array:
        """Return quantiles of the count plus a uniform on ±½, which has its mean, from the count's own quantiles.

        They have no steps. So the rule is accurate, and its result is smooth in the parameters.
        """
        cells = self.plain.take(np.repeat(rows, counts.shape[1]))
        with np.errstate(all="ignore"):
            share_above = (plain_tails.ravel() - cells.sf(counts.ravel())) / np.exp(cells.logpdf(counts.ravel()))
        return counts + 0.5 - np.clip(np.nan_to_num(share_above, nan=0.5), 0, 1).reshape(counts.shape)


def moved_log_uniforms(curves: Curves, log_u: Array, upper_tail: bool = False) -> Array:
    """Return the log uniforms given the history, from the plain ones. Both are of 1 − u for the `upper_tail`."""
    sign = -1.0 if upper_tail else 1.0
    is_inside = (log_u > -np.inf) & (log_u < 0)
    scores = sign * normal_score(np.where(is_inside, log_u, -1.0))
    return np.where(is_inside, special.log_ndtr(sign * curves(scores[:, None])[:, 0]), log_u)


def log_likelihood_ratios(curves: Curves, lower: Array, upper: Array) -> Array:
    """Return the log of how much likelier the history makes each interval of plain log uniforms, or each point."""
    is_point = lower == upper
    scores = normal_score(np.where(is_point, np.clip(upper, -700.0, -1e-300), -1.0))[:, None]
    of_points = log_density(curves(scores)) + np.log(curves.slope(scores)) - log_density(scores)
    with np.errstate(all="ignore"):
        log_chances = log_subtract(moved_log_uniforms(curves, upper), moved_log_uniforms(curves, lower))
        return np.where(is_point, of_points[:, 0], log_chances - log_subtract(upper, lower))
