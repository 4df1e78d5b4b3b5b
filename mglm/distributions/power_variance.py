"""The three exponential dispersion densities whose likelihood for every dispersion needs only two sums over the rows.

They are the normal, the gamma and the inverse Gaussian, whose variances are φμ^p for p = 0, 2 and 3.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from mglm.numerics import Array
from mglm.numerics.special import stirling_gap, stirling_gap_derivatives, sum_log, weighted_sum

# Newton's method doubles the digits with each step, so from a start within 2% this many are enough.
_N_NEWTON_STEPS = 3


def _normal_dispersion_mle(mean_deviance: float) -> tuple[float, float]:
    """Return the MLE of a normal's or an inverse Gaussian's φ, and one row's information on log φ, which is ½."""
    return mean_deviance, 0.5


def _normal_half_deviance(dispersion: float) -> tuple[float, float]:
    """Return E[deviance]/2 = φ/2 for one normal or inverse Gaussian row, and its information on log φ, which is ½."""
    return dispersion / 2, 0.5


@dataclass(frozen=True)
class PowerVarianceDensity:
    """The density a(φ)·y^(−p/2)·exp(−deviance/2φ), for a variance function V(μ) = μ^p (Jørgensen, 1997).

    A family keeps this object, and is pickled with it. So none of its functions may be a lambda.

    Attributes:
        power: The p of the variance function: 0, 2 or 3.
        log_norm: The function log a(φ).
        convex: The function c(y), whose second derivative is 1/V. The deviance within cells is twice the excess of
            Σ c(y) over the same sum of the cells' means.
        dispersion_mle: Takes the mean deviance. Returns the MLE of φ, and one row's information on log φ there.
        expected_half_deviance: The inverse: takes φ. Returns half that mean deviance, and the same information.
    """

    power: float
    log_norm: Callable[[Any], Any]
    convex: Callable[[Array], Array]
    dispersion_mle: Callable[[float], tuple[float, float]] = _normal_dispersion_mle
    expected_half_deviance: Callable[[float], tuple[float, float]] = _normal_half_deviance

    def convex_sum(self, y: Array, weights: Array | None) -> float:
        """Return Σ weight·c(y), where c″ = 1/V. c(y) is y²/2, −log y or 1/(2y), for a variance power of 0, 2 or 3."""
        if self.power == 2:
            return -sum_log(y, weights)
        return weighted_sum(self.convex(y), weights)

    def equivalent_pair(self, mean: Array, excess: Array) -> tuple[Array, Array]:
        """Return a low and a high response that have the same sufficient statistics as a whole cell of rows.

        Their average is `mean`, and their average of c(y) is c(mean) + `excess`. c(y) is y²/2, −log y or 1/(2y), for a
        variance power of 0, 2 or 3.
        """
        if self.power == 0:
            half_gap = np.sqrt(2 * excess)
            return mean - half_gap, mean + half_gap

        # The responses are mean·(1 ± d), so their product over mean² is 1 − d². The excess fixes that product.
        relative_product = np.exp(-2 * excess) if self.power == 2 else 1 / (1 + 2 * mean * excess)
        relative_high = 1 + np.sqrt(1 - relative_product)
        # The low one comes from the product, since 1 − d would lose its digits.
        return mean * relative_product / relative_high, mean * relative_high


def _normal_log_norm(dispersion: Any) -> Any:
    """Return the log of the normalising factor (2πφ)^(−1/2) of a normal or an inverse Gaussian density."""
    return -0.5 * np.log(2 * np.pi * dispersion)


def _normal_convex(y: Array) -> Array:
    """Return y²/2, whose second derivative is 1/V(y) for the normal's variance function V = 1."""
    return y * y / 2


def _inverse_gaussian_convex(y: Array) -> Array:
    """Return 1/(2y), whose second derivative is 1/V(y) for the inverse Gaussian's variance function V = y³."""
    return 0.5 / y


def _gamma_convex(y: Array) -> Array:
    """Return −log y, whose second derivative is 1/V(y) for the gamma's variance function V = y²."""
    return -np.log(y)


def _gamma_log_norm(dispersion: Any) -> Any:
    """Return the log of a gamma density's normalising factor, a·log a − a − log Γ(a), for the shape a = 1/φ."""
    return stirling_gap(1 / dispersion)


def _gamma_half_deviance(dispersion: Any) -> tuple[float, float]:
    """Return E[deviance]/2 for one gamma row, and its information on log φ.

    For the shape a = 1/φ, these are log a − ψ(a) and a²·(ψ′(a) − 1/a). The second is the derivative of the first by φ.
    """
    half_deviance, derivative_by_shape = stirling_gap_derivatives(1 / dispersion)
    information = -derivative_by_shape / dispersion**2
    return float(half_deviance), float(information)


def _gamma_dispersion_mle(mean_deviance: float) -> tuple[float, float]:
    """Return the MLE of a gamma's dispersion φ, and one row's information on log φ there.

    φ is the root of log(1/φ) − ψ(1/φ) = mean deviance / 2. The left side is nearly linear in φ, and its derivative is
    that information. Newton's method starts from a closed-form approximation that is within 2%.
    """
    target = mean_deviance / 2
    dispersion = 6 * mean_deviance / (3 - target + np.sqrt((target - 3) ** 2 + 12 * mean_deviance))
    for _ in range(_N_NEWTON_STEPS):
        half_deviance, information = _gamma_half_deviance(dispersion)
        dispersion -= (half_deviance - target) / information
    return float(dispersion), float(information)


# By the power of the variance function. No other power has a density of this form.
DENSITIES_BY_POWER = {
    0.0: PowerVarianceDensity(0, _normal_log_norm, _normal_convex),
    2.0: PowerVarianceDensity(2, _gamma_log_norm, _gamma_convex, _gamma_dispersion_mle, _gamma_half_deviance),
    3.0: PowerVarianceDensity(3, _normal_log_norm, _inverse_gaussian_convex),
}
