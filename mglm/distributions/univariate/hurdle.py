"""A response in two parts: whether there is a claim, and how large it is if there is one."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np

from mglm.base.interval import Interval
from mglm.distributions.univariate.distribution import Explicit, times
from mglm.distributions.univariate.parametric import Parametric
from mglm.numerics import Array

# An exposure of zero is an offset of the least number that has a log, so the chance of a claim is below this.
_WITHOUT_EXPOSURE = 1e-200


@dataclass(frozen=True)
class Hurdle(Explicit):
    """Zero, or with the chance μ of the `occurrence` a value of the `positive` distribution."""

    occurrence: Parametric
    positive: Explicit

    def take(self, rows: Any) -> Self:
        return type(self)(self.occurrence.take(rows), self.positive.take(rows))

    @property
    def size(self) -> int:
        return self.occurrence.size

    @property
    def support(self) -> Interval:
        return Interval(0, self.positive.support.high, closed="both" if self.is_discrete else "left")

    @property
    def is_discrete(self) -> bool:
        return self.positive.is_discrete

    @property
    def has_atoms(self) -> bool:
        return True

    @cached_property
    def claim_chance(self) -> Array:
        return np.where(self.occurrence.mu > _WITHOUT_EXPOSURE, self.occurrence.mu, 0.0)

    def logpdf(self, y: Array) -> Array:
        log_claim, log_densities = self.occurrence.log_chances
        claims = np.flatnonzero(y != 0)
        log_densities[claims] = log_claim[claims] + self.positive.take(claims).logpdf(y[claims])
        return log_densities

    def log_sf(self, y: Array) -> Array:
        log_tails, _ = self.occurrence.log_chances
        claims = np.flatnonzero(y > 0)
        log_tails[claims] += self.positive.take(claims).log_sf(y[claims])
        return np.where(y < 0, 0.0, log_tails)

    def quantile(self, p: Array) -> Array:
        chance = self.claim_chance
        y = np.zeros(p.size)
        claims = np.flatnonzero(1 - p < chance)
        y[claims] = self.positive.take(claims).quantile(1 - (1 - p[claims]) / chance[claims])
        return y

    def draw(self, rng: np.random.Generator) -> Array:
        y = np.zeros(self.size)
        claims = np.flatnonzero(rng.random(self.size) < self.claim_chance)
        y[claims] = self.positive.take(claims).draw(rng)
        return y

    def mean(self) -> Array:
        return times(self.claim_chance, self.positive.mean())

    def tail_index(self) -> Array:
        return self.positive.tail_index()

    def least_tail_index(self) -> float:
        return self.positive.least_tail_index()
