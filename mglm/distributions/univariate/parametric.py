"""A family's distribution on particular rows. Exposure and weights enter its parameters here."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
from scipy import special

from mglm.base import generic
from mglm.base.family import Family, has_dispersion
from mglm.base.generic import pick
from mglm.base.interval import REAL, Interval, free_slope
from mglm.base.link import Link, mean_of
from mglm.distributions.model.rows import Rows
from mglm.distributions.traits import traits
from mglm.distributions.univariate.distribution import Explicit
from mglm.numerics import Array
from mglm.numerics.special import log_ways, product

# The log of a tail chance below which the family's own survival function may underflow.
_LOG_UNDERFLOW = -600
# Above this, a cdf has lost digits that the survival function keeps.
_NEARLY_ONE = 0.9999


@dataclass(frozen=True)
class Parametric(Explicit):
    """A family with each row's parameters. Each is one number for all rows, or an array.

    `mu` and `parameters` already allow for the `exposure` and the weights. Where μ is a probability, `predictor` has
    the link and the η that it came from.
    """

    family: Family
    mu: Array
    parameters: Mapping[str, Any]
    exposure: Array | None = None
    predictor: tuple[Link, Array] | None = None

    @classmethod
    def of(cls, family: Family, mu: Array, parameters: Mapping[str, Any], rows: Rows) -> Self:
        """Return the distribution of these rows, from μ and the parameters of one unit of exposure and of weight."""
        exposure = rows.exposure
        exposure_law = None if exposure is None else family.exposure_law
        parameters = dict(parameters)
        if has_dispersion(family):
            precision = product(exposure if exposure_law == "average" else None, rows.weights)
            if precision is not None:
                parameters["dispersion"] = parameters["dispersion"] / precision
        if exposure_law == "trials":
            parameters["trials"] = exposure
        if exposure_law == "rate":
            mu = mu * exposure
        return cls(family, mu, parameters, exposure)

    def from_predictor(self, link: Link, eta: Callable[[], Array]) -> Self:
        """Return the same distribution, which keeps its η if μ is a probability that may round to 1."""
        return replace(self, predictor=(link, eta())) if traits(self.family).is_binomial else self

    def take(self, rows: Any) -> Self:
        exposure = None if self.exposure is None else self.exposure[rows]
        predictor = self.predictor and (self.predictor[0], self.predictor[1][rows])
        return type(self)(self.family, self.mu[rows], pick(self.parameters, rows), exposure, predictor)

    @property
    def size(self) -> int:
        return self.mu.size

    @property
    def support(self) -> Interval:
        return self.family.support

    @property
    def is_discrete(self) -> bool:
        return self.family.discrete

    @property
    def has_atoms(self) -> bool:
        return traits(self.family).has_atoms

    @property
    def whole(self) -> Self:
        """The distribution without any truncation."""
        return self

    @property
    def scale(self) -> Array | None:
        """The exposure, if it is the average y / exposure that follows the family."""
        return self.exposure if self.family.exposure_law == "average" else None

    @property
    def log_chances(self) -> tuple[Array, Array]:
        """log μ and log(1 − μ), where μ is a probability."""
        if self.predictor is None:
            return np.log(self.mu), np.log1p(-self.mu)
        link, eta = self.predictor
        return link.log_probabilities(eta)

    @cached_property
    def claim_chance(self) -> Array | None:
        chance = None
        if self.has_atoms and self.support.low == 0:
            chance = np.clip(-np.expm1(self.logpdf(np.zeros(self.size))), 0, 1)
        return self.where_exposed(chance)

    def where_exposed(self, claim_chance: Array | None) -> Array | None:
        """Return the chances of a claim, with zero on the rows that have no exposure."""
        if self.exposure is None or self.exposure.all():
            return claim_chance
        return np.where(self.exposure == 0, 0.0, 1.0 if claim_chance is None else claim_chance)

    def _unscaled(self, y: Array) -> Array:
        return y if self.scale is None else y / self.scale

    def _scaled(self, x: Array) -> Array:
        return x if self.scale is None else x * self.scale

    def logpdf(self, y: Array) -> Array:
        if self.predictor is not None:
            log_success, log_failure = self.log_chances
            trials = self.parameters.get("trials", 1.0)
            return np.where(y <= trials, log_ways(y, trials) + y * log_success + (trials - y) * log_failure, -np.inf)
        density = self.family.logpdf(self._unscaled(y), self.mu, **self.parameters)
        if self.scale is None:
            return density
        return density - np.log(self.scale) * ((y != 0) if self.family.zero_mass else 1)

    def logpdf_derivatives(self, by: str, y: Array) -> tuple[Array, Array]:
        """Return the first two derivatives of `logpdf` by "mu", or by the parameter named."""
        return self.family.logpdf_derivatives(by, self._unscaled(y), self.mu, **self.parameters)

    def sf(self, y: Array) -> Array:
        return self.family.sf(self._unscaled(y), self.mu, **self.parameters)

    def log_sf(self, y: Array) -> Array:
        """It holds where the survival function underflows, so that no row drops out of a fit."""
        log_tails = np.log(self.sf(y))
        far = np.flatnonzero(log_tails < _LOG_UNDERFLOW)
        if far.size:
            log_tails[far] = np.fmax(self.take(far)._log_far_tail(y[far]), -np.inf)
        return log_tails

    def _log_far_tail(self, y: Array) -> Array:
        family = traits(self.family)
        y = self._unscaled(y)
        if family.is_normal:
            return special.log_ndtr((self.mu - family.statistic(y)) / np.sqrt(self.parameters["dispersion"]))
        return generic.log_far_tail(self.family, y, self.mu, self.parameters)

    def log_cdf(self, y: Array) -> Array:
        """It is accurate in both tails: near 1 it comes from the survival function."""
        cdf = np.clip(self.family.cdf(self._unscaled(y), self.mu, **self.parameters), 0, 1)
        log_cdf = np.log(cdf)
        high = np.flatnonzero(cdf > _NEARLY_ONE)
        if high.size:
            log_cdf[high] = np.log1p(-np.clip(self.take(high).sf(y[high]), 0, 1))
        return log_cdf

    def mean(self) -> Array:
        return self._scaled(np.asarray(self.family.mean(self.mu, **self.parameters), dtype=float))

    def variance(self) -> Array:
        """Return each row's variance, for a family with a variance function. Under a transform, by the delta method."""
        family = traits(self.family)
        variance = family.family.variance(self.mu, **family.shape(self.parameters)) * self.parameters.get("trials", 1.0)
        if family.has_dispersion:
            variance = variance * self.parameters["dispersion"]
        if family.transform is not None and family.transform.multiplicative and family.is_normal:
            # The lognormal's is known exactly.
            variance = np.exp(2 * self.mu + variance) * np.expm1(variance)
        elif family.transform is not None:
            variance = variance * family.transform.inverse_derivative(self.mu) ** 2
        return self._scaled(self._scaled(variance))

    def tail_index(self) -> Array:
        if traits(self.family).has_variance:
            return np.full(self.size, np.inf)
        if any(map(np.ndim, self.parameters.values())):
            return generic.tail_index(self.family, self.mu, self.parameters)
        return np.full(self.size, self.least_tail_index())

    def least_tail_index(self) -> float:
        """It is judged on the rows where each parameter is least and greatest."""
        if traits(self.family).has_variance:
            return np.inf
        is_exposed = self.mu > 0 if self.scale is None else (self.mu > 0) & (self.scale > 0)
        exposed = np.flatnonzero(is_exposed)
        if not exposed.size:
            return np.inf
        varying = [values[exposed] for values in (self.mu, *self.parameters.values()) if np.ndim(values)]
        extremes = self.take(exposed[[end for values in varying for end in (values.argmin(), values.argmax())]])
        return float(generic.tail_index(self.family, extremes.mu, extremes.parameters).min())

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
