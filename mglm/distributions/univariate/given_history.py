"""The distribution of a response, given the earlier rows of its key.

A history acts on the response's normal score Φ⁻¹(F(y)), through a rising curve for each row. The *a priori*
distribution F is the one without the history. A *tail* is an upper tail probability, P(Y > y).
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
from scipy import special

from mglm.base.interval import Interval
from mglm.distributions.univariate.distribution import ExplicitDistribution, RowSelection
from mglm.distributions.univariate.quantile_function import QuantileFunction
from mglm.numerics import Array
from mglm.numerics.curves import IncreasingCurves
from mglm.numerics.quadrature import solve_increasing
from mglm.numerics.series import SumOverCounts
from mglm.numerics.special import log_diff_exp, normal_cdf, normal_score
from mglm.numerics.truncated import normal_logpdf

# A count with a larger mean would take too many terms as a sum, and is integrated like an amount.
_MAX_SUMMED_MEAN = 300
# A sum over counts ends when its last term is this fraction of it. The curves have fewer digits than that.
_SUM_TOLERANCE = 1e-7
# A tail that comes from subtracting probabilities has no digits below this.
_MIN_SUBTRACTED_TAIL = 1e-11
# Tails, conditional tails and log uniforms are kept within these limits, so that their normal scores are finite.
_MIN_TAIL = 1e-300
_MIN_CONDITIONAL_TAIL = 1e-290
_MAX_TAIL = 1 - 1e-16
_MIN_LOG_UNIFORM = -700.0
_MAX_LOG_UNIFORM = -1e-300
# The trapezoid rule on normal scores: its step, its lowest score, and its highest for a light and the heaviest tail.
_SCORE_STEP = 0.2
_MIN_SCORE = -6.4
_MAX_SCORE_OF_LIGHT_TAIL = 10.0
_MAX_SCORE_OF_HEAVY_TAIL = 24.0
# The rule goes on until the fraction of the mean beyond it is the exponential of minus this.
_LOG_ACCURACY = 15
# The exponent 1 − 1/α is kept above this, since it is zero or negative for a tail index α ≤ 1.
_MIN_DECAY_EXPONENT = 1e-3
# Rows × nodes that are worked out together, which limits the memory.
_CELLS_AT_ONCE = 2**18


def transformed_tails(curves: IncreasingCurves, tails: Array) -> Array:
    """Return the upper tail probabilities that result if the normal scores of these go through each row's curve.

    A tail q has the normal score z = Φ⁻¹(1 − q), and becomes 1 − Φ(curve(z)). `tails` is (rows, points).
    """
    normal_scores = -normal_score(np.log(np.clip(tails, _MIN_TAIL, _MAX_TAIL)))
    return normal_cdf(-curves(normal_scores))


def conditional_tails(tails: Array, tails_at_limit: Array) -> Array:
    """Return the conditional tail probabilities P(Y > y | Y > limit), kept away from 0 and 1.

    `tails` are P(Y > y), and `tails_at_limit` are P(Y > limit).
    """
    return np.clip(tails / tails_at_limit, _MIN_CONDITIONAL_TAIL, _MAX_TAIL)


@dataclass(frozen=True, eq=False)
class GivenHistory(ExplicitDistribution):
    """The distribution of a response given a history, whose cdf is Φ(curve(Φ⁻¹(F(y)))).

    Attributes:
        a_priori: The a priori distribution, which knows the covariates but not the history. Its cdf is F.
        curves: Each row's rising curve, from the a priori normal score to the normal score given the history.
    """

    a_priori: ExplicitDistribution
    curves: IncreasingCurves

    def take(self, rows: RowSelection) -> Self:
        return type(self)(self.a_priori.take(rows), self.curves.take(rows))

    @property
    def n_rows(self) -> int:
        return self.a_priori.n_rows

    @property
    def support(self) -> Interval:
        return self.a_priori.support

    @property
    def is_discrete(self) -> bool:
        return self.a_priori.is_discrete

    @property
    def has_atoms(self) -> bool:
        return self.a_priori.has_atoms

    @cached_property
    def claim_probability(self) -> Array | None:
        """Return each row's P(Y > 0 | history); or None if the response cannot be exactly zero.

        A row that cannot have a claim a priori cannot have one given its history.
        """
        a_priori_probability = self.a_priori.claim_probability
        if a_priori_probability is None:
            return None
        probability = transformed_tails(self.curves, a_priori_probability[:, None])[:, 0]
        return np.where(a_priori_probability > 0, probability, 0.0)

    def tail_index(self) -> Array:
        """Return each row's a priori tail index. A history is taken to leave a heavy tail as heavy as it was."""
        return self.a_priori.tail_index()

    def min_tail_index(self) -> float:
        """Return the smallest a priori tail index. A history is taken to leave a heavy tail as heavy as it was."""
        return self.a_priori.min_tail_index()

    def log_sf(self, y: Array) -> Array:
        """Return log P(Y > y | history), by taking the a priori normal score of y through each row's curve."""
        return transformed_log_uniforms(self.curves, self.a_priori.log_sf(y), upper_tail=True)

    def logpdf(self, y: Array) -> Array:
        """Return the log-density of y given the history: the a priori one, plus the log of the likelihood ratio."""
        return self.a_priori.logpdf(y) + log_likelihood_ratios(self.curves, *self.a_priori.bounds(y))

    def quantile(self, p: Array) -> Array:
        """Return the quantile given the history, F⁻¹(Φ(curve⁻¹(Φ⁻¹(p)))), where F is the a priori cdf."""
        a_priori_tails = transformed_tails(self._inverse_curves, 1 - p[:, None])[:, 0]
        return self.a_priori.quantile(1 - a_priori_tails)

    @cached_property
    def _inverse_curves(self) -> IncreasingCurves:
        """Return each row's curve from the normal score given the history back to the a priori normal score."""
        return self.curves.inverse()

    def count_probabilities(self, rows: Array, counts: Array) -> Array:
        """Return P(Y = k | history) = P(Y > k − 1 | history) − P(Y > k | history), for several counts k on each row.

        A priori means without the history, and a tail is P(Y > k). The a priori tails take one survival function for
        each row, from which the a priori probabilities are subtracted in turn. The curves then turn them into tails
        given the history.

        Args:
            rows: The positions of the rows.
            counts: Consecutive rising counts for each of those rows, as (rows, counts). The result has the same shape.
        """
        first_counts = counts[:, 0]
        tail_before_first = np.ones(rows.size)
        inside = np.flatnonzero(first_counts > self.support.low)
        tail_before_first[inside] = self.a_priori.take(rows[inside]).sf(first_counts[inside] - 1)
        tails_beyond = tail_before_first[:, None] - np.cumsum(self.a_priori.count_probabilities(rows, counts), axis=1)

        # Where the subtraction has left no digits, or NaN, the survival function is used after all.
        lines, columns = np.nonzero(~(tails_beyond > _MIN_SUBTRACTED_TAIL))
        tails_beyond[lines, columns] = np.nan_to_num(self.a_priori.take(rows[lines]).sf(counts[lines, columns]))

        a_priori_tails = np.column_stack([tail_before_first, tails_beyond])
        tails = np.where(a_priori_tails > 0, transformed_tails(self.curves.take(rows), a_priori_tails), 0.0)
        return np.maximum(-np.diff(tails, axis=1), 0.0)

    def mean(self) -> Array:
        """Return each row's E[Y | history]. A mean that is infinite without the history stays so."""
        return self._means

    @cached_property
    def _means(self) -> Array:
        """Return each row's E[Y | history].

        A count with a small mean is summed, as Σ k · P(Y = k | history). Any other response is integrated, as
        P(Y > 0 | history) · E[Y | Y > 0, history]. A row keeps its a priori mean if that is infinite, or if the row
        cannot have a claim.
        """
        means = self.a_priori.mean().copy()
        claim_probability = np.ones(self.n_rows) if self.claim_probability is None else self.claim_probability
        can_change = np.isfinite(means) & (claim_probability > 0)

        is_summed = np.zeros(self.n_rows, bool)
        if self.is_discrete and self.support.low >= 0:
            is_summed = can_change & (means < _MAX_SUMMED_MEAN)
            series = SumOverCounts(
                self.count_probabilities,
                lambda rows, counts: counts,
                first=np.full(self.n_rows, max(self.support.low, 1.0)),
                # The series skips a row whose total probability is zero.
                total_probability=is_summed * claim_probability,
                last=self.support.high,
                tolerance=_SUM_TOLERANCE,
            )
            means = np.where(is_summed, series.total(), means)

        integrated_rows = np.flatnonzero(can_change & ~is_summed)
        if integrated_rows.size:
            means_given_claim = self.take(integrated_rows).mean_given_a_claim()
            means[integrated_rows] = means_given_claim * claim_probability[integrated_rows]
        return means

    def mean_given_a_claim(self, function: Callable[[Array], Array] = np.asarray, above: Array | None = None) -> Array:
        """Return each row's E[function(Y) | Y is not zero, history], or E[function(Y) | Y > limit, history].

        The mean is ∫ function(Q(Φ(z))) · φ(z) dz, where Q is the quantile function of that conditional distribution.
        The integral is taken by the trapezoid rule on the normal score z.

        A count is first spread evenly over ±½, so that its quantiles have no steps. `function` then gets values that
        are not whole numbers.

        Args:
            function: Takes responses to values. By default it is the identity.
            above: Each row's limit. Without limits, the condition is that Y is not zero.
        """
        a_priori = self.a_priori
        a_priori_claim_probability = (
            np.ones(self.n_rows) if a_priori.claim_probability is None else a_priori.claim_probability
        )
        a_priori_condition_probability = a_priori_claim_probability if above is None else a_priori.sf(above)
        condition_probability = transformed_tails(self.curves, a_priori_condition_probability[:, None])

        nodes, weights = _normal_trapezoid_rule(self.min_tail_index())
        a_priori_quantiles = QuantileFunction(a_priori, np.inf)
        n_batches = 1 + self.n_rows * nodes.size // _CELLS_AT_ONCE

        means = np.empty(self.n_rows)
        for rows in np.array_split(np.arange(self.n_rows), n_batches):
            # Each node is a tail given the history. The inverse curve gives the a priori tail of the same y.
            tails = condition_probability[rows] * normal_cdf(-nodes)
            a_priori_tails = transformed_tails(self._inverse_curves.take(rows), tails)
            tails_given_claim = conditional_tails(a_priori_tails, a_priori_claim_probability[rows, None])
            y = a_priori_quantiles.given_a_claim(rows, tails_given_claim)
            if self.is_discrete:
                y = self._jittered_quantiles(rows, y, a_priori_tails)
            means[rows] = function(y) @ weights
        return means

    def _jittered_quantiles(self, rows: Array, counts: Array, a_priori_tails: Array) -> Array:
        """Return the a priori quantiles of Y + U, where Y is a count and U is uniform on ±½.

        Y + U has the mean of Y, but its quantiles have no steps. So a quadrature rule on them is accurate, and its
        result is smooth in the parameters.

        Args:
            rows: The positions of the rows.
            counts: The quantiles of Y itself at the `a_priori_tails`, as (rows, points).
            a_priori_tails: Upper tail probabilities without the history, as (rows, points).
        """
        cell_distributions = self.a_priori.take(np.repeat(rows, counts.shape[1]))
        cell_counts = counts.ravel()
        with np.errstate(all="ignore"):
            # The tail takes in every larger count, and this fraction of the probability of the count itself.
            tail_within_count = a_priori_tails.ravel() - cell_distributions.sf(cell_counts)
            fraction_above = tail_within_count / np.exp(cell_distributions.logpdf(cell_counts))
        fraction_above = np.clip(np.nan_to_num(fraction_above, nan=0.5), 0, 1)
        return counts + 0.5 - fraction_above.reshape(counts.shape)


@dataclass(frozen=True, eq=False)
class GivenFactors(GivenHistory):
    """The distribution of a response given a history under shocks. All rows' curves have the same knots.

    These curves may be far from straight, so no mean is worked out through their inverses.
    """

    def quantile(self, p: Array) -> Array:
        """Return the quantile given the history, by a search along each row's curve."""
        targets = special.ndtri(p)

        def excess(scores: Array, rows: Array) -> Array:
            return self.curves.take(rows)(scores[:, None])[:, 0] - targets[rows]

        return self.a_priori.quantile(special.ndtr(solve_increasing(excess, targets, _MAX_SCORE_OF_HEAVY_TAIL)))

    def mean_given_a_claim(self, function: Callable[[Array], Array] = np.asarray, above: Array | None = None) -> Array:
        """Return each row's E[function(Y) | Y is not zero, history], or E[function(Y) | Y > limit, history].

        The nodes are those of the trapezoid rule for the same mean without the history. Each is weighted by the ratio
        of the densities, with the history and without. The arguments are those of the method that this replaces.
        """
        a_priori = self.a_priori
        claim_probability = np.ones(self.n_rows) if a_priori.claim_probability is None else a_priori.claim_probability
        condition_probability = claim_probability if above is None else a_priori.sf(above)

        step = float(self.curves.spacing.min(initial=_SCORE_STEP))
        nodes, _ = _normal_trapezoid_rule(self.min_tail_index(), step)
        a_priori_quantiles = QuantileFunction(a_priori, np.inf)
        n_batches = 1 + self.n_rows * nodes.size // _CELLS_AT_ONCE

        means = np.empty(self.n_rows)
        for rows in np.array_split(np.arange(self.n_rows), n_batches):
            tails = np.clip(condition_probability[rows, None] * normal_cdf(-nodes), _MIN_TAIL, _MAX_TAIL)
            y = a_priori_quantiles.given_a_claim(rows, conditional_tails(tails, claim_probability[rows, None]))
            if self.is_discrete:
                y = self._jittered_quantiles(rows, y, tails)

            curves = self.curves.take(rows)
            z = -normal_score(np.log(tails))
            weights = special.softmax((z**2 - curves(z) ** 2 - nodes**2) / 2, axis=1) * curves.slope(z)
            means[rows] = (function(y) * weights).sum(axis=1) / weights.sum(axis=1)
        return means


def _normal_trapezoid_rule(tail_index: float, step: float = _SCORE_STEP) -> tuple[Array, Array]:
    """Return the nodes and weights of the trapezoid rule for a mean over a standard normal score z.

    The rule goes further up for a heavier tail of the response. With a tail index α, the fraction of the mean that
    lies beyond a tail probability q is about q^(1 − 1/α), and q is about exp(−z²/2).
    """
    decay_exponent = max(1 - 1 / tail_index, _MIN_DECAY_EXPONENT)
    needed_score = np.sqrt(2 * _LOG_ACCURACY / decay_exponent)
    highest_score = np.clip(needed_score, _MAX_SCORE_OF_LIGHT_TAIL, _MAX_SCORE_OF_HEAVY_TAIL)

    nodes = np.arange(_MIN_SCORE, highest_score, step)
    weights = step * np.exp(normal_logpdf(nodes))
    return nodes, weights


def transformed_log_uniforms(curves: IncreasingCurves, log_u: Array, upper_tail: bool = False) -> Array:
    """Return log Φ(curve(Φ⁻¹(u))): each row's log uniform given its history, from the a priori log uniform.

    The ends u = 0 and u = 1 stay where they are. With `upper_tail`, both `log_u` and the result are logs of 1 − u.
    """
    sign = -1.0 if upper_tail else 1.0
    is_inside = (log_u > -np.inf) & (log_u < 0)
    # At the ends, any valid log uniform can stand in, since the result is not used.
    a_priori_scores = sign * normal_score(np.where(is_inside, log_u, -1.0))
    scores = curves(a_priori_scores[:, None])[:, 0]
    return np.where(is_inside, special.log_ndtr(sign * scores), log_u)


def log_likelihood_ratios(curves: IncreasingCurves, lower: Array, upper: Array) -> Array:
    """Return the log of each response's likelihood given its history, less its log-likelihood without the history.

    `lower` and `upper` are the a priori log F(y−) and log F(y). The history takes the normal score z to curve(z).
    Where the two bounds are equal, the ratio is that of the densities, φ(curve(z)) · curve′(z) / φ(z). Elsewhere it is
    the ratio of the probabilities of the interval between them.
    """
    is_point = lower == upper
    # On an interval, any valid log uniform can stand in, since the ratio of densities is not used.
    log_u = np.where(is_point, np.clip(upper, _MIN_LOG_UNIFORM, _MAX_LOG_UNIFORM), -1.0)
    z = normal_score(log_u)[:, None]
    log_density_ratios = normal_logpdf(curves(z)) + np.log(curves.slope(z)) - normal_logpdf(z)

    with np.errstate(all="ignore"):
        log_probabilities = log_diff_exp(
            transformed_log_uniforms(curves, upper), transformed_log_uniforms(curves, lower)
        )
        log_probability_ratios = log_probabilities - log_diff_exp(upper, lower)
    return np.where(is_point, log_density_ratios[:, 0], log_probability_ratios)
