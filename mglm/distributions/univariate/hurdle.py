"""A response in two parts: whether there is a claim, and how large it is if there is one."""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

from mglm.base.interval import Interval
from mglm.distributions.univariate.distribution import ExplicitDistribution, RowSelection, product_keeping_zeros
from mglm.distributions.univariate.parametric import Parametric
from mglm.numerics import Array

# An exposure of zero enters the occurrence as an offset of log(1e-300), so the probability of a claim is below this.
_PROBABILITY_WITHOUT_EXPOSURE = 1e-200


@dataclass(frozen=True)
class Hurdle(ExplicitDistribution):
    """A two-part distribution: zero with probability 1 − π, and otherwise a positive value.

    Attributes:
        occurrence: A Bernoulli distribution, whose μ is the probability π of a claim.
        positive: The distribution of the response given that there is a claim.
    """

    occurrence: Parametric
    positive: ExplicitDistribution

    def take(self, rows: RowSelection) -> Self:
        return type(self)(self.occurrence.take(rows), self.positive.take(rows))

    @property
    def n_rows(self) -> int:
        return self.occurrence.n_rows

    @property
    def support(self) -> Interval:
        """Return the interval from zero, which is included, to the upper end of the positive part's support."""
        upper_end = self.positive.support.high
        if self.is_discrete:
            return Interval(0, upper_end, closed="both")
        return Interval(0, upper_end, closed="left")

    @property
    def is_discrete(self) -> bool:
        return self.positive.is_discrete

    @property
    def has_atoms(self) -> bool:
        return True

    @cached_property
    def claim_probability(self) -> Array:
        """Return each row's P(Y > 0): the μ of the occurrence, made exactly zero on rows without exposure."""
        return np.where(self.occurrence.mu > _PROBABILITY_WITHOUT_EXPOSURE, self.occurrence.mu, 0.0)

    def logpdf(self, y: Array) -> Array:
        """Return log(1 − π) at zero and log π + log g(y) elsewhere, for π = P(Y > 0) and the positive density g."""
        log_claim, log_no_claim = self.occurrence.log_probabilities
        claim_rows = np.flatnonzero(y != 0)
        log_densities = log_no_claim
        log_densities[claim_rows] = log_claim[claim_rows] + self.positive.take(claim_rows).logpdf(y[claim_rows])
        return log_densities

    def log_sf(self, y: Array) -> Array:
        """Return log P(Y > y), which for y ≥ 0 is log P(Y > 0) + log P(Y > y | Y > 0)."""
        log_claim, _ = self.occurrence.log_probabilities
        positive_rows = np.flatnonzero(y > 0)
        log_tails = log_claim
        log_tails[positive_rows] += self.positive.take(positive_rows).log_sf(y[positive_rows])
        return np.where(y < 0, 0.0, log_tails)

    def quantile(self, p: Array) -> Array:
        """Return zero for p ≤ 1 − π, and otherwise the positive part's quantile at 1 − (1 − p)/π, for π = P(Y > 0)."""
        claim_probability = self.claim_probability
        claim_rows = np.flatnonzero(1 - p < claim_probability)
        p_given_claim = 1 - (1 - p[claim_rows]) / claim_probability[claim_rows]

        y = np.zeros(p.size)
        y[claim_rows] = self.positive.take(claim_rows).quantile(p_given_claim)
        return y

    def draw(self, rng: np.random.Generator) -> Array:
        """Return one independent draw for each row: first whether it has a claim, and if so the positive value."""
        claim_rows = np.flatnonzero(rng.random(self.n_rows) < self.claim_probability)
        y = np.zeros(self.n_rows)
        y[claim_rows] = self.positive.take(claim_rows).draw(rng)
        return y

    def mean(self) -> Array:
        """Return each row's mean, P(Y > 0) · E[Y | Y > 0]."""
        return product_keeping_zeros(self.claim_probability, self.positive.mean())

    def tail_index(self) -> Array:
        """Return each row's tail index, which is that of the positive part."""
        return self.positive.tail_index()

    def min_tail_index(self) -> float:
        """Return the smallest tail index of any row, which is that of the positive part."""
        return self.positive.min_tail_index()
