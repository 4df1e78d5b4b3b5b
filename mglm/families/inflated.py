"""Zero-inflated counts: those with more zeros than a Poisson or a negative binomial gives."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from mglm.base.family import Family
from mglm.base.interval import NON_NEGATIVE, Interval
from mglm.families.counts import POISSON_DISPERSION, NegativeBinomial, Poisson
from mglm.numerics import Array
from mglm.numerics.special import log_add_exp

_INFLATION_RANGE = Interval(0, 1, "left")
_POISSON = Poisson()
_NEGATIVE_BINOMIAL = NegativeBinomial()
# In the derivatives, the count's log P(0) is kept above this, so that a zero stays possible without inflation.
_MIN_LOG_PROBABILITY = -300.0


class _ZeroInflated(Family):
    """A mixture: zero with the probability π, which is called `inflation`, and otherwise a count with the mean μ.

    The count is Poisson or negative binomial, and takes the other parameters.
    """

    support = NON_NEGATIVE
    discrete = True
    exposure_law = "rate"

    @property
    def _count_family(self) -> Family:
        """The family of the count without inflation: negative binomial if there is a dispersion, or else Poisson."""
        return _NEGATIVE_BINOMIAL if "dispersion" in self.parameters else _POISSON

    def start(self) -> Mapping[str, float]:
        """Return the inflation, and any parameter of the count, at which the search for their estimates begins."""
        return {"inflation": 0.2, **self._count_family.start()}

    def logpdf(self, y: Array, mu: Array, inflation: Any, **others: Any) -> Array:
        """Return a zero-inflated count's log P(Y = y): log(π + (1 − π) · f(0)) at 0, and log((1 − π) · f(y)) above.

        π is the inflation. f is the probability of the count without inflation, with the mean μ and the `others`.
        """
        log_from_count = np.log1p(-inflation) + self._count_family.logpdf(y, mu, **others)

        # These lines matter only on the rows where y is zero, where the count's term is log((1 − π) · f(0)).
        with np.errstate(divide="ignore"):
            log_f_zero = np.minimum(log_from_count - np.log1p(-inflation), 0.0)
            claim_probability = (1 - inflation) * -np.expm1(log_f_zero)
            # A zero that is nearly certain keeps the digits of its complement, which truncation divides by.
            log_zero_probability = np.where(
                claim_probability < 0.5, np.log1p(-claim_probability), log_add_exp(np.log(inflation), log_from_count)
            )
        return np.where(y == 0, log_zero_probability, log_from_count)

    def logpdf_derivatives(self, by: str, y: Array, mu: Array, /, inflation: Any, **others: Any) -> tuple[Array, Array]:
        """Return the first two derivatives of a zero-inflated log P(Y = y) by "inflation", "mu" or "dispersion".

        The probability is linear in the inflation π, so the second derivative of its log is minus the squared score.
        For a parameter of the count, let ℓ = log f(y) be the count's log-probability without inflation, and w the
        posterior probability that y came from the count. The derivatives are then w · ℓ′ and w · (ℓ″ + (1 − w) · ℓ′²).
        """
        log_f_zero = self._count_family.logpdf(np.zeros(np.shape(mu)), mu, **others)
        log_f_zero = np.maximum(log_f_zero, _MIN_LOG_PROBABILITY)
        f_zero = np.exp(log_f_zero)
        zero_probability = inflation + (1 - inflation) * f_zero

        if by == "inflation":
            score = np.where(y == 0, -np.expm1(log_f_zero) / zero_probability, -1 / (1 - inflation))
            return score, -score * score

        w = np.where(y == 0, (1 - inflation) * f_zero / zero_probability, 1.0)
        first, second = self._count_family.logpdf_derivatives(by, y, mu, **others)
        return w * first, w * (second + (1 - w) * first * first)

    def cdf(self, y: Array, mu: Array, inflation: Any, **others: Any) -> Array:
        """Return a zero-inflated count's P(Y ≤ y) for y ≥ 0: the mixture of the extra zeros and the count's cdf."""
        return inflation + (1 - inflation) * self._count_family.cdf(y, mu, **others)

    def sf(self, y: Array, mu: Array, inflation: Any, **others: Any) -> Array:
        """Return a zero-inflated count's P(Y > y) for y ≥ 0, to which the extra zeros add nothing."""
        return (1 - inflation) * self._count_family.sf(y, mu, **others)

    def mean(self, mu: Array, inflation: Any, **others: Any) -> Array:
        """Return a zero-inflated count's mean. μ is the mean of the count without the extra zeros."""
        return (1 - inflation) * mu

    def direct_draw(self, rng: np.random.Generator, mu: Array, /, inflation: Any, dispersion: Any = 0.0) -> Array:
        """Return a draw for each μ: zero with the probability `inflation`, and otherwise a count with the mean μ.

        With a dispersion φ, the count is negative binomial: a Poisson whose rate is gamma with the variance φμ².
        """
        rate = mu
        if np.any(dispersion):
            dispersion = np.maximum(dispersion, POISSON_DISPERSION)
            rate = mu * dispersion * rng.standard_gamma(1 / dispersion, mu.shape)
        is_extra_zero = rng.random(rate.shape) < inflation
        return np.where(is_extra_zero, 0.0, rng.poisson(rate))


class ZeroInflatedPoisson(_ZeroInflated):
    """The family that is zero with the probability `inflation`, and otherwise Poisson with the mean μ."""

    name = "zero_inflated_poisson"
    parameters = {"inflation": _INFLATION_RANGE}


class ZeroInflatedNegativeBinomial(_ZeroInflated):
    """The family that is zero with the probability `inflation`, and otherwise negative binomial.

    The negative binomial has the mean μ and the variance μ + φμ².
    """

    name = "zero_inflated_negative_binomial"
    parameters = {"inflation": _INFLATION_RANGE, "dispersion": NON_NEGATIVE}
