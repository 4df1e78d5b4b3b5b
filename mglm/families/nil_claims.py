"""The total of a known number of claims, of which some are closed without payment."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
from scipy import special

from mglm.base import generic
from mglm.base.family import Family, fixed_parameters_of, has_totals
from mglm.base.interval import Interval
from mglm.numerics import Array
from mglm.numerics.peaked_sums import PeakedSums
from mglm.numerics.quadrature import solve_increasing
from mglm.numerics.special import log_binomial_coefficient

# The name of the parameter that is the probability that a claim is paid.
OCCURRENCE = "occurrence"

# That probability is kept within these, where its derivatives are finite. A logit reaches 0 and 1 only by rounding.
_MIN_PROBABILITY = 1e-100
_MAX_PROBABILITY = 1 - 2.0**-53
# So many totals are worked out together, which bounds the memory. Each has up to some dozens of terms.
_TOTALS_AT_ONCE = 2**14
# A search for a quantile starts from one of a paid claim, no further out than this logit, where 1 − p still has digits.
_MAX_LOGIT_OF_START = 25.0
# Newton's method ends with a step from so near, in the logit and in log y. The error is then about the square of this.
_LAST_NEWTON_MISS = 1e-5
# On a smooth cdf it takes three or four steps, so a row that takes more than this is left to a safer method.
_MAX_NEWTON_STEPS = 7
# The log of a total is kept within ± this, where the total is a positive, finite float.
_MAX_LOG_TOTAL = 700.0


class WithNilClaims(Family):
    """The family of the total of n claims, each of which is paid with the probability p and is otherwise nil.

    n is the argument `trials`, and p is the parameter `occurrence`. The number k of paid claims is binomial, so the
    total is a binomial mixture of the totals of k paid claims. Users never name this family. It has the name, the μ
    and the other parameters of the family that it wraps.

    Attributes:
        paid_family: The family of the average of the k paid claims. If it has a distribution for sums, as the gamma
            has, that average has the dispersion φ/k. Otherwise it has the same parameters at any k.
    """

    support = Interval(0, np.inf, "left")
    zero_mass = True
    exposure_law = "trials"

    def __init__(self, paid: Family) -> None:
        """Wrap the family of one paid claim: take its name, link and parameters, and add the probability of payment."""
        self.paid_family = paid
        self.name = paid.name
        self.mu_range = paid.mu_range
        self.default_link = paid.default_link
        self.parameters = {**paid.parameters, OCCURRENCE: Interval(0, 1, "both")}  # type: ignore[misc]
        self._fixed = dict(fixed_parameters_of(paid))

    def __repr__(self) -> str:
        return repr(self.paid_family)

    def start(self) -> Mapping[str, float]:
        """Return where the search for the parameters begins: at the paid family's start, with half the claims paid."""
        return {**self.paid_family.start(), OCCURRENCE: 0.5}

    def mean(self, mu: Array, occurrence: Any, trials: Any = 1.0, **others: Any) -> Array:
        """Return the mean total of `trials` claims, each paid with the probability `occurrence`.

        μ and the `others` are the parameters of one paid claim. If no claim can be paid, the mean is zero even if that
        of a paid claim is infinite.
        """
        expected_n_paid = trials * occurrence
        return np.where(expected_n_paid == 0, 0.0, expected_n_paid * self.paid_family.mean(mu, **others))

    def logpdf(self, y: Array, mu: Array, **parameters: Any) -> Array:
        """Return the log-density of the total y of n claims, each of which is paid with the probability p.

        It is n · log(1 − p) at zero. Elsewhere it is log Σₖ Binomial(k; n, p) · fₖ(y/k) / k, where fₖ is the density
        of the average of k paid claims. `parameters` has n as `trials`, p as `occurrence`, and those of a paid claim.
        """
        return self._in_batches(_ClaimTotals.logpdf, y, mu, parameters)

    def cdf(self, y: Array, mu: Array, **parameters: Any) -> Array:
        """Return P(total ≤ y) for a total of claims of which some are nil, as a mixture over the number paid."""
        return self._in_batches(_ClaimTotals.cdf, y, mu, parameters)

    def sf(self, y: Array, mu: Array, **parameters: Any) -> Array:
        """Return P(total > y) for a total of claims of which some are nil, as a mixture over the number paid."""
        return self._in_batches(_ClaimTotals.sf, y, mu, parameters)

    def quantile(self, p: Array, mu: Array, **parameters: Any) -> Array:
        """Return the p-quantile of a total of claims. It is zero up to the probability that all of them are nil."""
        shape, p, mu, parameters = generic.flatten_arguments(p, mu, parameters)
        probability_of_zero = self.cdf(np.zeros(p.size), mu, **parameters)
        y = np.select([p <= probability_of_zero, p >= 1], [0.0, np.inf], default=np.nan)

        rows = np.flatnonzero((p > probability_of_zero) & (p < 1))
        logits = np.log(p[rows] - probability_of_zero[rows]) - np.log1p(-p[rows])
        y[rows] = np.exp(self.log_positive_quantile(logits, mu[rows], **generic.parameters_on_rows(parameters, rows)))
        return y.reshape(shape)

    def log_positive_quantile(self, logits: Array, mu: Array, /, **parameters: Any) -> Array:
        """Return the log of the total y at which P(total ≤ y | total > 0) has each of these logits, by a search.

        The search is on the smaller tail, so it keeps its digits at probabilities far below the precision of 1 − p.
        """
        return self._in_batches(lambda totals: totals.log_positive_quantile(logits=totals.y), logits, mu, parameters)

    def logpdf_derivatives(self, by: str, y: Array, mu: Array, /, **parameters: Any) -> tuple[Array, Array]:
        """Return the first two derivatives of the log-density of each total y, by "mu" or by the parameter named."""
        first, second = self._in_batches(lambda totals: totals.logpdf_derivatives(by), y, mu, parameters)
        return first, second

    def expected_paid_claims(self, y: Array, mu: Array, **parameters: Any) -> Array:
        """Return the posterior mean of the number of claims that were paid, given their total y."""
        return self._in_batches(_ClaimTotals.mean_n_paid, y, mu, parameters)

    def draw_paid_claims(self, rng: np.random.Generator, y: Array, mu: Array, /, **parameters: Any) -> Array:
        """Return a posterior draw of the number of claims that were paid, given their total y."""
        return self._in_batches(lambda totals: totals.draw_n_paid(rng), y, mu, parameters)

    def direct_draw(
        self, rng: np.random.Generator, mu: Array, /, occurrence: Any, trials: Any = 1.0, **others: Any
    ) -> Array:
        """Return a draw of the total of `trials` claims on each row, each paid with the probability `occurrence`.

        It draws the number that are paid, and then their average. μ and the `others` are those of one paid claim.
        """
        n_paid = rng.binomial(np.asarray(trials).astype(np.int64), occurrence, mu.shape)
        paying_rows = np.flatnonzero(n_paid)
        parameters = generic.parameters_on_rows(others, paying_rows)
        parameters = parameters_of_average(self.paid_family, parameters, n_paid[paying_rows])
        averages = self.paid_family.direct_draw(rng, mu[paying_rows], **parameters)

        totals = np.zeros(mu.shape)
        totals[paying_rows] = n_paid[paying_rows] * averages
        return totals

    def _in_batches(
        self, compute: Callable[["_ClaimTotals"], Array], y: Array, mu: Array, parameters: Mapping[str, Any]
    ) -> Array:
        """Return `compute` of all the totals y, in the shape to which the arguments broadcast.

        The totals are flattened and taken in batches, to bound the memory. `compute` takes a batch, and returns
        (totals,) or (figures, totals). `parameters` has the number of claims as `trials`, the probability that a claim
        is paid, and the parameters of a paid claim other than μ.
        """
        shape, y, mu, paid_parameters = generic.flatten_arguments(y, mu, parameters)
        n_claims = np.broadcast_to(paid_parameters.pop("trials", 1.0), y.shape)
        paid_probability = np.clip(paid_parameters.pop(OCCURRENCE), _MIN_PROBABILITY, _MAX_PROBABILITY)
        paid_probability = np.broadcast_to(paid_probability, y.shape)

        # Even without totals there is one batch, which gives the result its shape.
        batch_results = []
        for start in range(0, max(y.size, 1), _TOTALS_AT_ONCE):
            rows = slice(start, start + _TOTALS_AT_ONCE)
            totals = _ClaimTotals(
                paid=self.paid_family,
                y=y[rows],
                n_claims=n_claims[rows],
                paid_probability=paid_probability[rows],
                mu=mu[rows],
                parameters=generic.parameters_on_rows(paid_parameters, rows),
            )
            with np.errstate(divide="ignore"):
                batch_results.append(compute(totals))

        result = np.concatenate(batch_results, axis=-1)
        return result.reshape(result.shape[:-1] + shape)


def parameters_of_average(family: Family, parameters: Mapping[str, Any], n_claims: Array) -> dict[str, Any]:
    """Return a family's parameters for the average of `n_claims` claims, from those for one claim.

    If the family has a distribution for sums, φ becomes φ/n. Any other family describes the average at every n.
    """
    if not has_totals(family):
        return dict(parameters)
    return {**parameters, "dispersion": parameters["dispersion"] / n_claims}


@dataclass(frozen=True, eq=False)
class _ClaimTotals:
    """A batch of totals, each of a known number of claims. The number k of those claims that are paid is unknown.

    Attributes:
        paid: The family of one paid claim.
        y: The totals, as a vector.
        n_claims: The number n of claims in each total, paid or nil.
        paid_probability: Each row's probability p that a claim is paid.
        mu: Each row's μ of one paid claim.
        parameters: The other parameters of one paid claim. Each is one number, or has an entry for each row.
    """

    paid: Family
    y: Array
    n_claims: Array
    paid_probability: Array
    mu: Array
    parameters: Mapping[str, Any]

    @cached_property
    def _log_odds(self) -> Array:
        """Each row's log-odds that a claim is paid."""
        return special.logit(self.paid_probability)

    @cached_property
    def _log_all_nil(self) -> Array:
        """Each row's log-probability that none of its n claims is paid, n · log(1 − p)."""
        return self.n_claims * np.log1p(-self.paid_probability)

    @cached_property
    def _positive_rows(self) -> Array:
        """The rows with claims and a positive, finite total. Only these need a mixture over the number paid."""
        return np.flatnonzero((self.y > 0) & (self.y < np.inf) & (self.n_claims > 0))

    @cached_property
    def _support_is_limited(self) -> bool:
        """Whether a paid claim has a least or a greatest amount, so that some numbers k cannot give some totals."""
        return self.paid.support.low > 0 or self.paid.support.high < np.inf

    def _at_average_claim(self, method: Callable[..., Any], rows: Array, k: Array) -> Any:
        """Return a method of the paid claims' family, such as its cdf, at the average claim y/k if k claims are paid.

        `rows` and `k` have an entry for each value that is wanted. An average beyond the family's support is taken at
        its end, since the family's formulas need not hold further out.
        """
        parameters = parameters_of_average(self.paid, generic.parameters_on_rows(self.parameters, rows), k)
        averages = self.y[rows] / k
        if self._support_is_limited:
            averages = np.clip(averages, self.paid.support.low, self.paid.support.high)
        return method(averages, self.mu[rows], **parameters)

    def _log_binomial(self, rows: Array, k: Array) -> Array:
        """Return the log-probability that k of each row's n claims are paid: log C(n, k) + k logit p + n log(1 − p)."""
        return log_binomial_coefficient(k, self.n_claims[rows]) + k * self._log_odds[rows] + self._log_all_nil[rows]

    def _log_joint_density(self, among_positive: Array, k: Array) -> Array:
        """Return the log of the joint density of k paid claims and their total y: P(k) · fₖ(y/k) / k.

        fₖ is the density of the average claim, and 1/k is its Jacobian. For each k, `among_positive` has the position
        of its row among the rows that have a positive total.
        """
        rows = self._positive_rows[among_positive]
        log_densities = self._at_average_claim(self.paid.logpdf, rows, k)
        if self._support_is_limited:
            log_densities = np.where(self.paid.support.contains(self.y[rows] / k), log_densities, -np.inf)
        return self._log_binomial(rows, k) + log_densities - np.log(k)

    def _density_sums(self) -> PeakedSums:
        """Return the density of each positive total, as a sum over the number k of paid claims.

        The terms of a sum are in proportion to the posterior probabilities P(k | y).
        """
        n_claims = self.n_claims[self._positive_rows]
        if has_totals(self.paid):
            return PeakedSums.with_strides(n_claims, self._log_joint_density)
        # The density of an average may jump, as a spliced one does, so no term may stand for its neighbours.
        return PeakedSums.in_full(n_claims, self._log_joint_density)

    def _binomial_mixture(self, cdf_or_sf: Callable[..., Array]) -> PeakedSums:
        """Return Σ P(k) · Fₖ(y/k) over the numbers k ≥ 1 of paid claims, for each positive total y.

        Fₖ is `cdf_or_sf`, a method of the paid claims' family, for the average of k of them.
        """

        def log_terms(among_positive: Array, k: Array) -> Array:
            """Return log(P(k) · F(y/k)) for each k, whose row is at this position among the positive totals."""
            rows = self._positive_rows[among_positive]
            probabilities_given_k = np.clip(self._at_average_claim(cdf_or_sf, rows, k), 0, 1)
            return self._log_binomial(rows, k) + np.log(probabilities_given_k)

        # A cdf can fall within one step of k, so no term may stand for its neighbours.
        return PeakedSums.in_full(self.n_claims[self._positive_rows], log_terms)

    def logpdf(self) -> Array:
        """Return each total's log-density: log P(all claims are nil) at 0, and a mixture over the number paid above."""
        log_densities = np.where(self.y == 0, self._log_all_nil, -np.inf)
        log_densities[self._positive_rows] = self._density_sums().log_totals
        # A search rejects a step whose μ is not valid by its NaN.
        return np.where(np.isnan(self.y + self.mu), np.nan, log_densities)

    def cdf(self) -> Array:
        """Return each row's P(total ≤ y): P(all claims are nil), plus a mixture of cdfs over the number paid."""
        cdf = np.exp(self._log_all_nil)
        cdf[self._positive_rows] += np.exp(self._binomial_mixture(self.paid.cdf).log_totals)
        return np.select([self.y < 0, self.y == np.inf], [0.0, 1.0], default=np.minimum(cdf, 1.0))

    def sf(self) -> Array:
        """Return each row's P(total > y): P(any claim is paid) at 0, and a mixture over the number paid above."""
        sf = -np.expm1(self._log_all_nil)
        sf[self._positive_rows] = np.exp(self._binomial_mixture(self.paid.sf).log_totals)
        return np.select([self.y < 0, self.y == np.inf], [1.0, 0.0], default=np.minimum(sf, 1.0))

    def _at(self, y: Array, rows: Array) -> "_ClaimTotals":
        """Return the claims of some of the rows, with y as their totals."""
        parameters = generic.parameters_on_rows(self.parameters, rows)
        return _ClaimTotals(self.paid, y, self.n_claims[rows], self.paid_probability[rows], self.mu[rows], parameters)

    def log_positive_quantile(self, logits: Array) -> Array:
        """Return the log of each row's total y at which P(total ≤ y | total > 0) has this logit. `self.y` is not used.

        Each row is solved in the tail in which its logit lies, whose probability keeps its digits.
        """
        log_y = np.empty(logits.size)
        for is_upper in (False, True):
            rows = np.flatnonzero((logits > 0) == is_upper)
            if rows.size:
                log_y[rows] = self._at(self.y[rows], rows)._log_quantile_in_tail(logits[rows], is_upper)
        return log_y

    def _log_quantile_in_tail(self, logits: Array, is_upper: bool) -> Array:
        """Return the log of the total at each logit of its cdf given a payment. All are in the upper or the lower tail.

        It is Newton's method on asinh(logit), which is nearly straight in log y for light and heavy tails alike. The
        start is the quantile that would hold if the number of paid claims were its mean. A row that does not settle,
        as at a corner of the cdf, is solved by bracketing.
        """
        mean_n_paid = self.n_claims * self.paid_probability / -np.expm1(self._log_all_nil)
        probabilities = special.expit(np.clip(logits, -_MAX_LOGIT_OF_START, _MAX_LOGIT_OF_START))
        parameters = parameters_of_average(self.paid, self.parameters, mean_n_paid)
        start = np.log(mean_n_paid * self.paid.quantile(probabilities, self.mu, **parameters))
        start = np.clip(np.nan_to_num(start), -_MAX_LOG_TOTAL, _MAX_LOG_TOTAL)

        log_y = start.copy()
        rows = np.arange(logits.size)
        for _ in range(_MAX_NEWTON_STEPS):
            with np.errstate(all="ignore"):
                found, slopes = self._at(np.exp(log_y[rows]), rows)._logits_given_payment(is_upper)
                steps = (np.arcsinh(logits[rows]) - np.arcsinh(found)) * np.hypot(1, found) / slopes
            log_y[rows] = np.clip(log_y[rows] + np.nan_to_num(steps), -_MAX_LOG_TOTAL, _MAX_LOG_TOTAL)
            has_settled = (np.abs(found - logits[rows]) < _LAST_NEWTON_MISS) & (np.abs(steps) < _LAST_NEWTON_MISS)
            rows = rows[~has_settled]
            if not rows.size:
                return log_y

        def excess_over_logits(trial_log_y: Array, among_unsettled: Array) -> Array:
            unsettled = rows[among_unsettled]
            found, _ = self._at(np.exp(trial_log_y), unsettled)._logits_given_payment(is_upper)
            return found - logits[unsettled]

        log_y[rows] = solve_increasing(excess_over_logits, start[rows], _MAX_LOG_TOTAL)
        return log_y

    def _logits_given_payment(self, is_upper: bool) -> tuple[Array, Array]:
        """Return logit P(total ≤ y | total > 0), from the upper or the lower tail, and its derivative by log y.

        Every total y must be positive and finite, and have claims.
        """
        log_any_paid = np.log(-np.expm1(self._log_all_nil))
        sums = self._binomial_mixture(self.paid.sf if is_upper else self.paid.cdf)
        log_tails = np.minimum(sums.log_totals - log_any_paid, 0.0)
        log_odds_of_tail = log_tails - np.log(-np.expm1(log_tails))

        # The numbers of paid claims that matter to the tail are those that matter to the density.
        densities = replace(sums, log_terms=self._log_joint_density(sums.sum_of_term, sums.k))
        slopes = np.exp(densities.log_totals + np.log(self.y) - sums.log_totals) / -np.expm1(log_tails)
        return -log_odds_of_tail if is_upper else log_odds_of_tail, slopes

    def mean_n_paid(self) -> Array:
        """Return E[k | y], the posterior mean of each row's number k of paid claims. It is zero if the total y is."""
        posterior = self._density_sums()
        means = np.zeros(self.y.size)
        means[self._positive_rows] = posterior.average(posterior.k)
        return means

    def draw_n_paid(self, rng: np.random.Generator) -> Array:
        """Return a draw of each row's number k of paid claims from P(k | y). It is zero if the total y is."""
        # Every k must be possible, so no term may stand for its neighbours.
        posterior = PeakedSums.in_full(self.n_claims[self._positive_rows], self._log_joint_density)
        draws = np.zeros(self.y.size)
        draws[self._positive_rows] = posterior.draw(rng)
        return draws

    def logpdf_derivatives(self, by: str) -> Array:
        """Return the first two derivatives of each total's log-density by the parameter named, as (2, rows).

        The number k of paid claims is missing data, so they follow from the derivatives that would hold if k were known
        (Louis, 1982). The score is the posterior mean of those scores, given the total. The second derivative is the
        posterior mean of those second derivatives, plus the posterior variance of the scores.
        """
        n_rows = self.y.size
        positive_rows = self._positive_rows
        posterior = self._density_sums()
        scores, second_derivatives = self._derivatives_given_k(by, positive_rows[posterior.sum_of_term], posterior.k)
        # A number k that cannot give the total has no weight, and its derivatives may be undefined.
        is_impossible = posterior.log_terms == -np.inf
        scores = np.where(is_impossible, 0.0, scores)
        second_derivatives = np.where(is_impossible, 0.0, second_derivatives)

        # A total of zero has k = 0, and says nothing of the size of a paid claim.
        derivatives = np.zeros((2, n_rows))
        if by == OCCURRENCE:
            derivatives[:] = self._derivatives_given_k(by, np.arange(n_rows), k=np.zeros(n_rows))

        mean_scores = posterior.average(scores)
        squared_deviations = (scores - mean_scores[posterior.sum_of_term]) ** 2
        derivatives[0, positive_rows] = mean_scores
        derivatives[1, positive_rows] = posterior.average(second_derivatives + squared_deviations)
        return derivatives

    def _derivatives_given_k(self, by: str, rows: Array, k: Array) -> tuple[Array, Array]:
        """Return two derivatives of the log-likelihood, by the parameter named, if k claims are known to be paid.

        By the probability p of payment, they are the binomial's. By any other parameter, they are those of the density
        of the average claim. `rows` and `k` have an entry for each value that is wanted.
        """
        if by == OCCURRENCE:
            p = self.paid_probability[rows]
            n_nil = self.n_claims[rows] - k
            return k / p - n_nil / (1 - p), -k / p**2 - n_nil / (1 - p) ** 2

        first, second = self._at_average_claim(partial(self.paid.logpdf_derivatives, by), rows, k)
        if by == "dispersion" and has_totals(self.paid):
            # The chain rule, since the average has the dispersion φ/k.
            return first / k, second / k**2
        return first, second
