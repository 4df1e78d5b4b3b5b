"""The total of a known number of claims, of which some are closed without payment."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np
from scipy import special

from mglm.base import generic
from mglm.base.family import Family, fixed
from mglm.base.interval import Interval
from mglm.numerics import Array
from mglm.numerics.peaked_sums import PeakedSums
from mglm.numerics.special import log_ways

# The parameter that is the chance that a claim is paid.
OCCURRENCE = "occurrence"

# A chance is kept within these, where its derivatives are finite. A logit reaches 0 and 1 only by rounding.
_LEAST_CHANCE = 1e-100
_GREATEST_CHANCE = 1 - 2.0**-53
# Totals that are worked out together. Each has up to some dozens of terms.
_TOTALS_AT_ONCE = 2**14


class WithNilClaims(Family):
    """Each of `trials` claims is paid with the chance `occurrence`, and a claim that is paid follows the family `paid`.

    The number of paid claims is binomial, so the total is a binomial mixture of that family's totals. Users never name
    this family. It has the name, the μ and the other parameters of the one that it wraps. The average of k claims
    of that family must follow the family too, with the dispersion φ/k.
    """

    support = Interval(0, np.inf, "left")
    zero_mass = True
    exposure_law = "trials"

    def __init__(self, paid: Family) -> None:
        self.paid = paid
        self.name = paid.name
        self.mu_range = paid.mu_range
        self.default_link = paid.default_link
        self.parameters = {**paid.parameters, OCCURRENCE: Interval(0, 1, "both")}  # type: ignore[misc]
        self._fixed = dict(fixed(paid))

    def __repr__(self) -> str:
        return repr(self.paid)

    def start(self) -> Mapping[str, float]:
        return {**self.paid.start(), OCCURRENCE: 0.5}

    def mean(self, mu: Array, occurrence: Any, trials: Any = 1.0, **others: Any) -> Array:
        paid_claims = trials * occurrence
        return np.where(paid_claims == 0, 0.0, paid_claims * self.paid.mean(mu, **others))

    def logpdf(self, y: Array, mu: Array, **parameters: Any) -> Array:
        """Return n·log(1 − p) at zero, and elsewhere log Σₖ Binomial(k; n, p) · f(y/k; μ, φ/k) / k."""
        return self._by_batch(_Totals.logpdf, y, mu, parameters)

    def cdf(self, y: Array, mu: Array, **parameters: Any) -> Array:
        return self._by_batch(_Totals.cdf, y, mu, parameters)

    def sf(self, y: Array, mu: Array, **parameters: Any) -> Array:
        return self._by_batch(_Totals.sf, y, mu, parameters)

    def quantile(self, p: Array, mu: Array, **parameters: Any) -> Array:
        return generic.quantile(self, p, mu, parameters, start=mu * parameters.get("trials", 1.0))

    def logpdf_derivatives(self, by: str, y: Array, mu: Array, /, **parameters: Any) -> tuple[Array, Array]:
        first, second = self._by_batch(lambda totals: totals.derivatives(by), y, mu, parameters)
        return first, second

    def paid_claims(self, y: Array, mu: Array, **parameters: Any) -> Array:
        """Return the mean number of paid claims, given their total."""
        return self._by_batch(_Totals.paid_claims, y, mu, parameters)

    def draw_paid_claims(self, rng: np.random.Generator, y: Array, mu: Array, /, **parameters: Any) -> Array:
        """Return a draw of the number of paid claims, given their total."""
        return self._by_batch(lambda totals: totals.draw_paid_claims(rng), y, mu, parameters)

    def direct_draw(
        self, rng: np.random.Generator, mu: Array, /, occurrence: Any, trials: Any = 1.0, **others: Any
    ) -> Array:
        paid_claims = rng.binomial(np.asarray(trials).astype(np.int64), occurrence, mu.shape)
        rows = np.flatnonzero(paid_claims)
        parameters = of_average(generic.pick(others, rows), paid_claims[rows])
        totals = np.zeros(mu.shape)
        totals[rows] = paid_claims[rows] * self.paid.direct_draw(rng, mu[rows], **parameters)
        return totals

    def _by_batch(self, figure: Callable[["_Totals"], Array], y: Array, mu: Array, given: Mapping[str, Any]) -> Array:
        """Return a figure of each total, or a line for each of several figures."""
        shape, y, mu, parameters = generic.flatten(y, mu, given)
        counts = np.broadcast_to(parameters.pop("trials", 1.0), y.shape)
        chances = np.broadcast_to(np.clip(parameters.pop(OCCURRENCE), _LEAST_CHANCE, _GREATEST_CHANCE), y.shape)
        figures = []
        for start in range(0, max(y.size, 1), _TOTALS_AT_ONCE):
            rows = slice(start, start + _TOTALS_AT_ONCE)
            totals = _Totals(self.paid, y[rows], counts[rows], chances[rows], mu[rows], generic.pick(parameters, rows))
            with np.errstate(divide="ignore"):
                figures.append(figure(totals))
        joined = np.concatenate(figures, axis=-1)
        return joined.reshape(joined.shape[:-1] + shape)


def of_average(parameters: Mapping[str, Any], claims: Array) -> dict[str, Any]:
    """Return the parameters of the average of so many claims."""
    return {**parameters, "dispersion": parameters["dispersion"] / claims}


@dataclass(frozen=True, eq=False)
class _Totals:
    """Totals `y`, each of its count of claims. In a method, k is the number of those claims that are paid."""

    paid: Family
    y: Array
    counts: Array
    chances: Array
    mu: Array
    parameters: Mapping[str, Any]

    @cached_property
    def _log_odds(self) -> Array:
        return special.logit(self.chances)

    @cached_property
    def _log_all_nil(self) -> Array:
        return self.counts * np.log1p(-self.chances)

    @cached_property
    def _positive(self) -> Array:
        """The rows whose totals are mixtures over k."""
        return np.flatnonzero((self.y > 0) & (self.y < np.inf) & (self.counts > 0))

    def _at_average(self, method: Callable[..., Any], rows: Array, k: Array) -> Any:
        """Return what a method of the paid claims' family gives for the average claim, y / k."""
        return method(self.y[rows] / k, self.mu[rows], **of_average(generic.pick(self.parameters, rows), k))

    def _log_chances(self, rows: Array, k: Array) -> Array:
        """Return log P(k)."""
        return log_ways(k, self.counts[rows]) + k * self._log_odds[rows] + self._log_all_nil[rows]

    def _log_densities(self, numbers: Array, k: Array) -> Array:
        """Return the log of the joint density of k and y, for the positive totals that have these numbers."""
        rows = self._positive[numbers]
        return self._log_chances(rows, k) + self._at_average(self.paid.logpdf, rows, k) - np.log(k)

    def _densities(self) -> PeakedSums:
        """Return the positive totals' densities as sums over k. Their terms are in proportion to P(k | y)."""
        return PeakedSums.up_to(self.counts[self._positive], self._log_densities)

    def _chances_by(self, method: Callable[..., Array]) -> Array:
        """Return the sum over k > 0 of P(k) times the paid claims' cdf or sf, for each positive total."""

        def log_terms(numbers: Array, k: Array) -> Array:
            rows = self._positive[numbers]
            return self._log_chances(rows, k) + np.log(np.clip(self._at_average(method, rows, k), 0, 1))

        # A cdf can fall within one step of k, so no term may stand for its neighbours.
        return np.exp(PeakedSums.in_full(self.counts[self._positive], log_terms).log_totals)

    def logpdf(self) -> Array:
        log_densities = np.where(self.y == 0, self._log_all_nil, -np.inf)
        log_densities[self._positive] = self._densities().log_totals
        # A search rejects a step whose μ is not valid by its NaN.
        return np.where(np.isnan(self.y + self.mu), np.nan, log_densities)

    def cdf(self) -> Array:
        cdf = np.exp(self._log_all_nil)
        cdf[self._positive] += self._chances_by(self.paid.cdf)
        return np.select([self.y < 0, self.y == np.inf], [0.0, 1.0], np.minimum(cdf, 1.0))

    def sf(self) -> Array:
        tails = -np.expm1(self._log_all_nil)
        tails[self._positive] = self._chances_by(self.paid.sf)
        return np.select([self.y < 0, self.y == np.inf], [1.0, 0.0], np.minimum(tails, 1.0))

    def paid_claims(self) -> Array:
        densities = self._densities()
        means = np.zeros(self.y.size)
        means[self._positive] = densities.average(densities.k)
        return means

    def draw_paid_claims(self, rng: np.random.Generator) -> Array:
        drawn = np.zeros(self.y.size)
        drawn[self._positive] = PeakedSums.in_full(self.counts[self._positive], self._log_densities).draw(rng)
        return drawn

    def derivatives(self, by: str) -> Array:
        """Return the first two derivatives of `logpdf`, from those that it would have if k were known (Louis, 1982).

        The score is the mean of their scores given y. The curvature is their mean curvature plus the scores' variance.
        """
        positive = self._positive
        densities = self._densities()
        scores, curvatures = self._derivatives_given_k(by, positive[densities.owners], densities.k)
        derivatives = np.zeros((2, self.y.size))
        if by == OCCURRENCE:
            derivatives[:] = self._derivatives_given_k(by, np.arange(self.y.size), np.zeros(self.y.size))
        mean_scores = densities.average(scores)
        derivatives[0, positive] = mean_scores
        derivatives[1, positive] = densities.average(curvatures + (scores - mean_scores[densities.owners]) ** 2)
        return derivatives

    def _derivatives_given_k(self, by: str, rows: Array, k: Array) -> tuple[Array, Array]:
        if by == OCCURRENCE:
            p = self.chances[rows]
            nil = self.counts[rows] - k
            return k / p - nil / (1 - p), -k / p**2 - nil / (1 - p) ** 2
        first, second = self._at_average(partial(self.paid.logpdf_derivatives, by), rows, k)
        return (first / k, second / k**2) if by == "dispersion" else (first, second)
