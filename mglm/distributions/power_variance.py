"""The three exponential dispersion densities whose likelihood for every dispersion needs only a few sums over the rows.

They are the normal, the gamma and the inverse Gaussian, whose variances are φμ^p for p = 0, 2 and 3.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from mglm.numerics import Array
from mglm.numerics.condensed import CondensedNumbers
from mglm.numerics.lazy import evaluated, has_lazy_columns, lazy
from mglm.numerics.special import stirling_gap, stirling_gap_derivatives, sum_log, weighted_sum

# Newton's method doubles the digits with each step, so one that changes φ by less than this share is the last.
_LAST_STEP = 1e-7
_MAX_NEWTON_STEPS = 20


def _normal_half_deviance(dispersion: Array) -> tuple[Array, Array]:
    """Return E[deviance]/2 = φ/2 for one normal or inverse Gaussian row, and its information on log φ, which is ½."""
    return dispersion / 2, np.full(dispersion.shape, 0.5)


@dataclass(frozen=True)
class PowerVarianceDensity:
    """The density a(φ)·y^(−p/2)·exp(−deviance/2φ), for a variance function V(μ) = μ^p (Jørgensen, 1997).

    A family keeps this object, and is pickled with it. So none of its functions may be a lambda.

    Attributes:
        power: The p of the variance function: 0, 2 or 3.
        log_norm: The function log a(φ).
        convex: The function c(y), whose second derivative is 1/V. The deviance within cells is twice the excess of
            Σ c(y) over the same sum of the cells' means.
        expected_half_deviance: Takes some values of φ. Returns half a row's expected deviance at each, and the
            derivative of that by φ, which is the row's information on log φ.
    """

    power: float
    log_norm: Callable[[Any], Any]
    convex: Callable[[Array], Array]
    expected_half_deviance: Callable[[Array], tuple[Array, Array]] = _normal_half_deviance

    def dispersion_mle(self, deviance: float, weights: CondensedNumbers) -> tuple[float, float]:
        """Return the MLE of φ, and all the rows' information on log φ there.

        A row with the weight w has the dispersion φ/w. At the MLE, the weighted `deviance` equals its expected value.
        That is convex in φ and nearly linear, and Newton's method falls to the root from the mean deviance.
        """
        dispersion = deviance / weights.counts.sum()
        for _ in range(_MAX_NEWTON_STEPS):
            half_deviances, row_information = self.expected_half_deviance(dispersion / weights.nodes)
            information = weights.counts @ row_information
            step = (weights.counts @ (weights.nodes * half_deviances) - deviance / 2) / information
            dispersion -= step
            if not abs(step) > _LAST_STEP * dispersion:
                break
        return float(dispersion), float(information)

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


def _gamma_half_deviance(dispersion: Array) -> tuple[Array, Array]:
    """Return E[deviance]/2 for one gamma row, and its information on log φ.

    For the shape a = 1/φ, these are log a − ψ(a) and a²·(ψ′(a) − 1/a). The second is the derivative of the first by φ.
    """
    if has_lazy_columns():
        _, first, second = (1 / lazy(dispersion)).stirling_gap()
        half_deviance, information = evaluated([-first * dispersion, -first - second], dispersion.size)
        return half_deviance, information
    half_deviance, derivative_by_shape = stirling_gap_derivatives(1 / dispersion)
    return half_deviance, -derivative_by_shape / dispersion**2


# By the power of the variance function. No other power has a density of this form.
DENSITIES_BY_POWER = {
    0.0: PowerVarianceDensity(0, _normal_log_norm, _normal_convex),
    2.0: PowerVarianceDensity(2, _gamma_log_norm, _gamma_convex, _gamma_half_deviance),
    3.0: PowerVarianceDensity(3, _normal_log_norm, _inverse_gaussian_convex),
}
