"""A family's distribution on particular rows. Exposure and weights enter its parameters here."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import special

from mglm.base import generic
from mglm.base.family import Family, has_dispersion
from mglm.base.generic import pick
from mglm.base.interval import REAL, free_slope
from mglm.base.link import Link, mean_of
from mglm.distributions.model.rows import Rows
from mglm.distributions.traits import traits
from mglm.numerics import Array
from mglm.numerics.special import log_ways, product


@dataclass(frozen=True)
class Distribution:
    """y / scale follows the family at μ and these parameters, any of which may differ from row to row.

    Where μ is a probability, `predictor` has the link and the η that it came from.
    """

    family: Family
    mu: Array
    parameters: Mapping[str, Any]
    scale: Array | None = None
    predictor: tuple[Link, Array] | None = None

    @classmethod
    def of(cls, family: Family, mu: Array, parameters: Mapping[str, Any], rows: Rows) -> "Distribution":
        exposure, law = rows.exposure, family.exposure_law
        scale = exposure if law == "average" else None
        own: dict[str, Any] = dict(parameters)
        if has_dispersion(family) and (precision := product(scale, rows.weights)) is not None:
            own["dispersion"] = own["dispersion"] / precision
        if exposure is not None and law == "trials":
            own["trials"] = exposure
        return cls(family, mu * exposure if exposure is not None and law == "rate" else mu, own, scale)

    def from_predictor(self, link: Link, eta: Callable[[], Array]) -> "Distribution":
        return replace(self, predictor=(link, eta())) if traits(self.family).is_binomial else self

    def take(self, rows: Any) -> "Distribution":
        scale = None if self.scale is None else self.scale[rows]
        predictor = self.predictor and (self.predictor[0], self.predictor[1][rows])
        return Distribution(self.family, self.mu[rows], pick(self.parameters, rows), scale, predictor)

    @property
    def whole(self) -> "Distribution":
        """Without any truncation."""
        return self

    @property
    def log_chances(self) -> tuple[Array, Array]:
        """log μ and log(1 − μ)."""
        assert self.predictor is not None
        return self.predictor[0].log_probabilities(self.predictor[1])

    @property
    def has_pivot(self) -> bool:
        """Whether one table serves every row."""
        return traits(self.family).has_pivot and self.scale is None and not any(map(np.ndim, self.parameters.values()))

    def _own(self, y: Array) -> Array:
        return y if self.scale is None else y / self.scale

    def _scaled(self, x: Array) -> Array:
        return x if self.scale is None else x * self.scale

    def logpdf(self, y: Array) -> Array:
        if self.predictor is not None:
            (yes, no), trials = self.log_chances, self.parameters.get("trials", 1.0)
            return np.where(y <= trials, log_ways(y, trials) + y * yes + (trials - y) * no, -np.inf)
        density = self.family.logpdf(self._own(y), self.mu, **self.parameters)
        if self.scale is None:
            return density
        return density - np.log(self.scale) * ((y != 0) if self.family.zero_mass else 1)

    def logpdf_derivatives(self, by: str, y: Array) -> tuple[Array, Array]:
        return self.family.logpdf_derivatives(by, self._own(y), self.mu, **self.parameters)

    def loglik(self, y: Array, censored: Array | None) -> Array:
        density = self.logpdf(y)
        if censored is not None and (rows := np.flatnonzero(censored)).size:
            # A lower bound of zero says nothing, even where zero has a mass.
            bounded = y[rows] > self.family.support.low
            density[rows] = np.where(bounded, self.take(rows).log_sf(y[rows]), 0.0)
        return density

    def sf(self, y: Array) -> Array:
        return self.family.sf(self._own(y), self.mu, **self.parameters)

    def log_sf(self, y: Array) -> Array:
        """It holds where the survival function underflows, so that no row drops out of a fit."""
        result = np.log(self.sf(y))
        if (far := np.flatnonzero(result < -600)).size:
            result[far] = np.fmax(self.take(far)._log_far_tail(y[far]), -np.inf)
        return result

    def _log_far_tail(self, y: Array) -> Array:
        own, y = traits(self.family), self._own(y)
        if own.is_normal:
            return special.log_ndtr((self.mu - own.statistic(y)) / np.sqrt(self.parameters["dispersion"]))
        return generic.log_far_tail(self.family, y, self.mu, self.parameters)

    def log_cdf(self, y: Array) -> Array:
        """Accurate in both tails: near 1 it comes from the survival function."""
        p = np.clip(self.family.cdf(self._own(y), self.mu, **self.parameters), 0, 1)
        result = np.log(p)
        if (high := np.flatnonzero(p > 0.9999)).size:
            result[high] = np.log1p(-np.clip(self.take(high).sf(y[high]), 0, 1))
        return result

    def bounds(self, y: Array) -> tuple[Array, Array]:
        """log F(y−) and log F(y)."""
        family = self.family
        if not traits(family).has_atoms:
            upper = self.log_cdf(y)
            return upper, upper
        lower, upper = np.full(y.size, -np.inf), np.empty(y.size)
        least = y == family.support.low
        first, rest = np.flatnonzero(least), np.flatnonzero(~least)
        upper[first] = np.minimum(self.take(first).logpdf(y[first]), 0)
        if rest.size:
            law = self.take(rest)
            upper[rest] = law.log_cdf(y[rest])
            lower[rest] = law._log_cdf_below(y[rest], upper[rest]) if family.discrete else upper[rest]
        return lower, upper

    def _log_cdf_below(self, y: Array, log_cdf: Array) -> Array:
        """A count's own probability costs far less than another cdf.

        It cancels where it is most of this one, and its log has fewer digits where the count is large.
        """
        share = np.exp(self.logpdf(y) - log_cdf)
        lower = log_cdf + np.log1p(-np.minimum(share, 0.5))
        if (rows := np.flatnonzero(~(share < 0.5) | (y > 100))).size:
            lower[rows] = np.minimum(self.take(rows).log_cdf(y[rows] - 1), log_cdf[rows])
        return lower

    def mean(self) -> Array:
        return self._scaled(np.asarray(self.family.mean(self.mu, **self.parameters), dtype=float))

    def variance(self) -> Array:
        own, parameters = traits(self.family), self.parameters
        variance = own.family.variance(self.mu, **own.shape(parameters)) * parameters.get("trials", 1.0)
        variance = variance * parameters["dispersion"] if own.has_dispersion else variance
        if own.transform is not None and own.transform.multiplicative and own.is_normal:
            variance = np.exp(2 * self.mu + variance) * np.expm1(variance)
        elif own.transform is not None:
            variance = variance * own.transform.inverse_derivative(self.mu) ** 2
        return self._scaled(self._scaled(variance))

    def tail_index(self) -> Array:
        """The order from which moments are infinite."""
        if traits(self.family).has_variance:
            return np.full(self.mu.size, np.inf)
        return generic.tail_index(self.family, self.mu, self.parameters)

    def quantile(self, p: Array) -> Array:
        return self._scaled(self.family.quantile(p, self.mu, **self.parameters))

    def draw(self, rng: np.random.Generator) -> Array:
        return self._scaled(self.family.direct_draw(rng, self.mu, **self.parameters))


def prior_weights(family: Family, rows: Rows) -> Array | None:
    """As in R, prior weights multiply the log-likelihood of a family that has no dispersion to divide."""
    return None if has_dispersion(family) else rows.weights


def likelihood_weights(family: Family, rows: Rows) -> Array | None:
    return product(rows.block.count, prior_weights(family, rows))


def eta_unit(family: Family, link: Link, eta: Array, spread: float) -> Any:
    """The change of η that matters, for finite differences. `spread` is that of a response on the whole line."""
    if link.multiplicative and family.mu_range != REAL:
        return 1.0
    mu = mean_of(link, eta)
    room = spread if family.mu_range == REAL else free_slope(family.mu_range, mu)
    unit = np.nan_to_num(room / np.abs(link.inverse_derivative(eta)), nan=1.0, posinf=1.0)
    return np.minimum(unit, 1.0) if link.multiplicative else unit
