"""A family's distribution on particular rows. Exposure and weights enter its parameters here."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np
from scipy import special

from mglm.base import generic
from mglm.base.family import Family, has_dispersion
from mglm.base.generic import parameters_on_rows
from mglm.base.interval import REAL, Interval, from_free_derivative
from mglm.base.link import Link, mean_of
from mglm.distributions.model.rows import GlmRows
from mglm.distributions.traits import traits
from mglm.distributions.univariate.distribution import ExplicitDistribution, RowSelection, product_keeping_zeros
from mglm.families.nil_claims import OCCURRENCE, WithNilClaims
from mglm.numerics import Array
from mglm.numerics.lazy import evaluated, has_lazy_columns, lazy
from mglm.numerics.special import log_binomial_coefficient, product_or_none

# The log of a tail probability below which the family's survival function may underflow.
_LOG_UNDERFLOW = -600
# Above this, a cdf has lost digits that the survival function keeps.
_NEARLY_ONE = 0.9999
# On fewer rows, the kernel for a gamma's tails saves nothing.
_MIN_ROWS_FOR_KERNEL = 256


class LinkAndEta(NamedTuple):
    """A `link`, and each row's linear predictor `eta`. They give log(1 − μ) even where μ rounds to 1."""

    link: Link
    eta: Array


@dataclass(frozen=True)
class Parametric(ExplicitDistribution):
    """A family of distributions, with values of its parameters for each row.

    Attributes:
        family: The family, such as the Poisson or the gamma.
        mu: Each row's μ. It already allows for the exposure.
        parameters: The family's other parameters by name, each one number for all rows or an array. They already allow
            for the exposure and the prior weights.
        exposure: Each row's exposure, or None if the model has none.
        predictor: For a binomial family, the link and the η that μ came from. Otherwise None.
    """

    family: Family
    mu: Array
    parameters: Mapping[str, Any]
    exposure: Array | None = None
    predictor: LinkAndEta | None = None

    @classmethod
    def on_rows(cls, family: Family, mu: Array, parameters: Mapping[str, Any], rows: GlmRows) -> Self:
        """Return the distribution of these rows, from μ and the parameters for an exposure and a weight of 1.

        A prior weight divides the dispersion. The family's `exposure_law` says what an exposure e does:

        - "rate": μ becomes e·μ.
        - "average": y/e follows the family, with the dispersion divided by e.
        - "trials": e is the number of trials.
        - None: e is a count of claims. The average claim y/e follows the family, with the same parameters at any e.
        """
        exposure = rows.exposure
        exposure_rule = None if exposure is None else family.exposure_law
        parameters = dict(parameters)

        if has_dispersion(family):
            averaged_over = exposure if exposure_rule == "average" else None
            precision = product_or_none(averaged_over, rows.weights)
            if precision is not None:
                parameters["dispersion"] = parameters["dispersion"] / precision
        if exposure_rule == "trials":
            parameters["trials"] = exposure
        if exposure_rule == "rate":
            mu = mu * exposure
        return cls(family, mu, parameters, exposure)

    def with_predictor(self, link: Link, get_eta: Callable[[], Array]) -> Self:
        """Return the same distribution, which also keeps its link and η if the family is binomial.

        A probability μ may round to 1, and log(1 − μ) must then come from η. `get_eta` returns each row's η. It is a
        function so that other families do not pay for it.
        """
        if not traits(self.family).is_binomial:
            return self
        return replace(self, predictor=LinkAndEta(link, get_eta()))

    def take(self, rows: RowSelection) -> Self:
        """Return the distributions of the selected rows. A parameter that is one number for all rows stays so."""
        exposure = None if self.exposure is None else self.exposure[rows]
        predictor = None
        if self.predictor is not None:
            predictor = LinkAndEta(self.predictor.link, self.predictor.eta[rows])
        return type(self)(self.family, self.mu[rows], parameters_on_rows(self.parameters, rows), exposure, predictor)

    @property
    def n_rows(self) -> int:
        return self.mu.size

    @property
    def support(self) -> Interval:
        """Return the family's support. If that is of an average and has an end besides 0, return a wider interval.

        The exposure then moves that end from row to row, and the result holds the total at any exposure.
        """
        support = self.family.support
        if not self._exposure_moves_support:
            return support
        low = 0.0 if support.low >= 0 else -np.inf
        high = 0.0 if support.high <= 0 else np.inf
        return Interval(low, high, "left" if support.low == 0 and support.contains(0) else "neither")

    @property
    def _exposure_moves_support(self) -> bool:
        """Return whether the family is that of an average, with a least or greatest value that is not zero."""
        if self.exposure_scale is None:
            return False
        support = self.family.support
        return support.low not in (0, -np.inf) or support.high not in (0, np.inf)

    @property
    def is_discrete(self) -> bool:
        return self.family.discrete

    @property
    def has_atoms(self) -> bool:
        return traits(self.family).has_atoms

    @property
    def untruncated(self) -> Self:
        """Return the distribution without truncation, which is this one. `Truncated` has the same attribute."""
        return self

    @property
    def paid_claim(self) -> "Parametric":
        """Return the distribution of one paid claim, if this is that of a total of claims of which some are nil."""
        assert isinstance(self.family, WithNilClaims)
        parameters = {name: value for name, value in self.parameters.items() if name not in (OCCURRENCE, "trials")}
        return Parametric(self.family.paid_family, self.mu, parameters)

    @property
    def exposure_scale(self) -> Array | None:
        """Return the exposure if it is the average y / exposure that follows the family, and otherwise None."""
        return None if self.family.exposure_law in ("rate", "trials") else self.exposure

    @property
    def log_probabilities(self) -> tuple[Array, Array]:
        """Return log μ and log(1 − μ), for a family whose μ is a probability.

        They come from η if it is known, since μ itself may round to 1.
        """
        if self.predictor is None:
            return np.log(self.mu), np.log1p(-self.mu)
        return self.predictor.link.log_probabilities(self.predictor.eta)

    @cached_property
    def claim_probability(self) -> Array | None:
        """Return each row's P(Y > 0) = 1 − P(Y = 0); or None if no row's response can be exactly zero."""
        probability = None
        if self.has_atoms and self.support.low == 0:
            probability = np.clip(-np.expm1(self.logpdf(np.zeros(self.n_rows))), 0, 1)
        return self.zero_where_unexposed(probability)

    def zero_where_unexposed(self, claim_probability: Array | None) -> Array | None:
        """Return these probabilities of a claim, with zero on the rows whose exposure is zero.

        In the argument and in the result, None stands for a probability of 1 on every row.
        """
        if self.exposure is None or self.exposure.all():
            return claim_probability
        if_exposed = 1.0 if claim_probability is None else claim_probability
        return np.where(self.exposure == 0, 0.0, if_exposed)

    def _to_family_scale(self, y: Array) -> Array:
        """Return the value that follows the family: y / exposure if the family is that of an average, or else y."""
        if self.exposure_scale is None:
            return y
        average = y / self.exposure_scale
        if self._exposure_moves_support:
            # A total may then be out of one row's reach, and a family's methods need not hold beyond its support.
            return np.clip(average, self.family.support.low, self.family.support.high)
        return average

    def _to_response_scale(self, x: Array) -> Array:
        """Return the response from a value x of the family: x · exposure if x is an average, or else x."""
        return x if self.exposure_scale is None else x * self.exposure_scale

    def logpdf(self, y: Array) -> Array:
        """Return the log of the density at y, or log P(Y = y) where y is an atom.

        If y / e follows the family, for an exposure e, then the density of y is f(y / e) / e.
        """
        if self.predictor is not None:
            return self._binomial_logpdf(y)

        log_density = self.family.logpdf(self._to_family_scale(y), self.mu, **self.parameters)
        if self.exposure_scale is None:
            return log_density
        if self._exposure_moves_support:
            log_density = np.where(self.family.support.contains(y / self.exposure_scale), log_density, -np.inf)
        if self.family.zero_mass:
            # The probability of the atom at zero takes no Jacobian.
            return log_density - np.log(self.exposure_scale) * (y != 0)
        return log_density - np.log(self.exposure_scale)

    def _binomial_logpdf(self, y: Array) -> Array:
        """Return log P(Y = y) = log C(n, y) + y·log μ + (n − y)·log(1 − μ), for y successes in n trials."""
        log_success, log_failure = self.log_probabilities
        trials = self.parameters.get("trials", 1.0)
        log_probability = log_binomial_coefficient(y, trials) + y * log_success + (trials - y) * log_failure
        return np.where(y <= trials, log_probability, -np.inf)

    def logpdf_derivatives(self, by: str, y: Array) -> tuple[Array, Array]:
        """Return the first and second derivatives of the log-density at y. `by` is "mu", or a parameter's name."""
        return self.family.logpdf_derivatives(by, self._to_family_scale(y), self.mu, **self.parameters)

    def residuals_on_mu_scale(self, y: Array) -> Array:
        """Return t(x) − μ, where μ is the mean of t(x), such as log x. x is the response y, or its average."""
        return traits(self.family).to_mu_scale(self._to_family_scale(y)) - self.mu

    def sf(self, y: Array) -> Array:
        """Return P(Y > y), from the family's survival function."""
        return self.family.sf(self._to_family_scale(y), self.mu, **self.parameters)

    def _compiled_log_tail(self, y: Array, *, is_upper: bool) -> Array | None:
        """Return the log of a gamma's upper or lower tail at y, from a kernel that is several times quicker than SciPy.

        It is None for any other family, for few rows, and if some row has an extreme value such as 0 or ∞.
        """
        is_column = np.shape(y) == self.mu.shape == (self.n_rows,)
        if self.n_rows < _MIN_ROWS_FOR_KERNEL or not (
            is_column and has_lazy_columns() and traits(self.family).is_gamma
        ):
            return None
        pivots = (lazy(self._to_family_scale(y)) / self.mu).log()
        log_tail = pivots.gamma_log_tail(1 / lazy(self.parameters["dispersion"]), is_upper, 0)
        (log_tails,) = evaluated(log_tail, self.n_rows)
        return log_tails if np.isfinite(log_tails.sum()) else None

    def log_sf(self, y: Array) -> Array:
        """Return log P(Y > y), even where the survival function underflows, so that no row drops out of a fit."""
        log_tails = self._compiled_log_tail(y, is_upper=True)
        if log_tails is not None:
            return log_tails

        log_tails = np.log(self.sf(y))
        far_rows = np.flatnonzero(log_tails < _LOG_UNDERFLOW)
        if far_rows.size:
            far_log_tails = self.take(far_rows)._log_far_tail(y[far_rows])
            # `fmax` turns NaN into −∞.
            log_tails[far_rows] = np.fmax(far_log_tails, -np.inf)
        return log_tails

    def _log_far_tail(self, y: Array) -> Array:
        """Return log P(Y > y) without ever leaving the log scale, for y far out in the upper tail.

        A normal or lognormal has a closed form. Any other family's density is integrated, or summed, beyond y.
        """
        family_traits = traits(self.family)
        x = self._to_family_scale(y)
        if family_traits.is_normal:
            standard_deviation = np.sqrt(self.parameters["dispersion"])
            return special.log_ndtr((self.mu - family_traits.to_mu_scale(x)) / standard_deviation)
        return generic.log_far_tail(self.family, x, self.mu, self.parameters)

    def log_cdf(self, y: Array) -> Array:
        """Return log P(Y ≤ y), accurately in both tails: where the cdf is near 1, it is log(1 − P(Y > y))."""
        log_cdf = self._compiled_log_tail(y, is_upper=False)
        if log_cdf is not None:
            return log_cdf

        cdf = np.clip(self.family.cdf(self._to_family_scale(y), self.mu, **self.parameters), 0, 1)
        log_cdf = np.log(cdf)
        high_rows = np.flatnonzero(cdf > _NEARLY_ONE)
        if high_rows.size:
            sf = np.clip(self.take(high_rows).sf(y[high_rows]), 0, 1)
            log_cdf[high_rows] = np.log1p(-sf)
        return log_cdf

    def mean(self) -> Array:
        """Return each row's mean for its whole exposure. It need not be μ: a lognormal's μ is the mean of log y."""
        family_mean = np.asarray(self.family.mean(self.mu, **self.parameters), dtype=float)
        if self.exposure_scale is None:
            return family_mean
        return product_keeping_zeros(self.exposure_scale, family_mean)

    def variance(self) -> Array:
        """Return each row's variance, for a family with a variance function V.

        It is φ·V(μ), times the number of trials if there are any. If μ is the mean of a transform t(y), that is the
        variance of t(y), and the delta method takes it to y. The lognormal's is exact: exp(2μ + σ²)·(exp(σ²) − 1).
        """
        family_traits = traits(self.family)
        variance = family_traits.family.variance(self.mu, **family_traits.variance_arguments(self.parameters))
        variance = variance * self.parameters.get("trials", 1.0)
        if family_traits.has_dispersion:
            variance = variance * self.parameters["dispersion"]

        transform = family_traits.transform
        if transform is not None:
            is_lognormal = transform.multiplicative and family_traits.is_normal
            if is_lognormal:
                variance = np.exp(2 * self.mu + variance) * np.expm1(variance)
            else:
                variance = variance * transform.inverse_derivative(self.mu) ** 2

        # If the response is an average times the exposure, its variance has the square of the exposure.
        return self._to_response_scale(self._to_response_scale(variance))

    def tail_index(self) -> Array:
        """Return each row's tail index α, where P(Y > y) falls as y^−α.

        A family with a variance function is taken to have all its moments, so α = ∞. For any other family α is found
        numerically: row by row if a parameter besides μ differs between rows, and otherwise once for all rows.
        A total with nil claims has the tail index of a paid claim.
        """
        if isinstance(self.family, WithNilClaims):
            return self.paid_claim.tail_index()
        if traits(self.family).has_variance:
            return np.full(self.n_rows, np.inf)
        if any(np.ndim(values) for values in self.parameters.values()):
            return generic.tail_index(self.family, self.mu, self.parameters)
        return np.full(self.n_rows, self.min_tail_index())

    def min_tail_index(self) -> float:
        """Return the smallest tail index α of the rows that have exposure.

        To save time, α is worked out only on the rows where μ, or another parameter, is smallest or largest.

        P(Y > y) falls as y^−α. α is infinite if there are no such rows, and is taken to be so for a family with a
        variance function.
        """
        if isinstance(self.family, WithNilClaims):
            return replace(self.paid_claim, exposure=self.exposure).min_tail_index()
        if traits(self.family).has_variance:
            return np.inf

        # A μ of zero marks a row without exposure, unless μ is a location that can have either sign.
        is_exposed = (self.mu > 0) | (self.family.mu_range.low < 0)
        if self.exposure_scale is not None:
            is_exposed = is_exposed & (self.exposure_scale > 0)
        exposed_rows = np.flatnonzero(is_exposed)
        if not exposed_rows.size:
            return np.inf

        extreme_positions = []
        for values in (self.mu, *self.parameters.values()):
            if np.ndim(values):
                exposed_values = values[exposed_rows]
                extreme_positions += [exposed_values.argmin(), exposed_values.argmax()]
        extremes = self.take(exposed_rows[extreme_positions])
        return float(generic.tail_index(self.family, extremes.mu, extremes.parameters).min())

    def quantile(self, p: Array) -> Array:
        """Return the smallest y with P(Y ≤ y) ≥ p, from the family's quantile function."""
        return self._to_response_scale(self.family.quantile(p, self.mu, **self.parameters))

    def draw(self, rng: np.random.Generator) -> Array:
        """Return one independent draw for each row, from the family's sampler."""
        return self._to_response_scale(self.family.direct_draw(rng, self.mu, **self.parameters))


def prior_weights(family: Family, rows: GlmRows) -> Array | None:
    """Return the prior weights that multiply each row's log-likelihood, or None if there are none.

    As in R, they do so only for a family without a dispersion. Otherwise they have already divided the dispersion.
    """
    return None if has_dispersion(family) else rows.weights


def likelihood_weights(family: Family, rows: GlmRows) -> Array | None:
    """Return the factor on each row's log-likelihood: its repeats times its `prior_weights`. None stands for ones."""
    return product_or_none(rows.block.repeat_counts, prior_weights(family, rows))


def eta_difference_scale(family: Family, link: Link, eta: Array, response_scale: float) -> Array | float:
    """Return the size of a change in η that moves μ appreciably. Steps of finite differences are fractions of it.

    It is a natural change of μ, divided by |dμ/dη|. Where μ's range has an end, the natural change is about μ's
    distance from the nearer end. Where μ can be any real number, it is `response_scale`, the scale of the response.
    The result is one number, or one for each row. Under a log link it is at most 1.
    """
    mu_is_unbounded = family.mu_range == REAL
    if link.multiplicative and not mu_is_unbounded:
        return 1.0

    mu = mean_of(link, eta)
    change_of_mu = response_scale if mu_is_unbounded else from_free_derivative(family.mu_range, mu)
    change_of_eta = np.nan_to_num(change_of_mu / np.abs(link.inverse_derivative(eta)), nan=1.0, posinf=1.0)
    return np.minimum(change_of_eta, 1.0) if link.multiplicative else change_of_eta
