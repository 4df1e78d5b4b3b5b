"""The normal and gamma distributions on lazy columns, with exact derivatives of their densities and their tails.

Both are written in a response's *pivot* v, which is its distance from a *location* m:

    normal   v = y − μ, or log y − μ for a lognormal   m = μ       half deviance h(v) = v²/2
    gamma    v = log y − log μ                         m = log μ   half deviance h(v) = eᵛ − 1 − v

The pivot has the log-density G(a) − a·h(v). The *precision* a is a row's weight over the dispersion φ, and is a gamma's
shape. G is the log of the normalising factor.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from mglm.numerics import Array
from mglm.numerics.lazy import Lazy, evaluated, lazy, lazy_look_up

_HALF_LOG_2_PI = 0.5 * np.log(2 * np.pi)


class WithDerivatives(NamedTuple):
    """A function on the rows, with its first and second derivatives by the location m and by λ = log φ."""

    value: Lazy
    by_location: Lazy
    by_dispersion: Lazy
    by_location_twice: Lazy = None
    by_both: Lazy = None
    by_dispersion_twice: Lazy = None


@dataclass(frozen=True, eq=False)
class LazyPivot:
    """The distribution of a normal's or a gamma's pivot on some rows.

    Attributes:
        is_gamma: Whether the family is the gamma.
        precision: Each row's precision a.
        possible_precisions: The values that the precision can take, if they are few and known.
        precision_codes: Each row's position among those, or None if there is only one.
    """

    is_gamma: bool
    precision: Lazy
    possible_precisions: Array | None = None
    precision_codes: Array | None = None

    @cached_property
    def _log_normaliser(self) -> list[Lazy]:
        """Return G(a), with its first two derivatives by λ."""
        if self.is_gamma and self.possible_precisions is not None and self.precision_codes is not None:
            by_code = evaluated(lazy(self.possible_precisions).stirling_gap(), self.possible_precisions.size)
            return [lazy_look_up(table, self.precision_codes) for table in by_code]
        if self.is_gamma:
            return self.precision.stirling_gap()
        return [0.5 * self.precision.log() - _HALF_LOG_2_PI, lazy(-0.5), lazy(0.0)]

    def log_density(self, pivots: Lazy) -> WithDerivatives:
        """Return the log of the pivot's density, G(a) − a·h(v), at these pivots v."""
        a = self.precision
        if self.is_gamma:
            residual = pivots.expm1()
            scaled_half_deviance = a * (residual - pivots)
            curvature = a * (residual + 1)
        else:
            residual = pivots
            scaled_half_deviance = a * (0.5 * pivots * pivots)
            curvature = a
        normaliser, normaliser_first, normaliser_second = self._log_normaliser
        return WithDerivatives(
            value=normaliser - scaled_half_deviance,
            by_location=a * residual,
            by_dispersion=normaliser_first + scaled_half_deviance,
            by_location_twice=-curvature,
            by_both=-(a * residual),
            by_dispersion_twice=normaliser_second - scaled_half_deviance,
        )

    def log_tail(self, pivots: Lazy, *, is_upper: bool, with_second_derivatives: bool) -> WithDerivatives:
        """Return L, the log of the probability above these pivots, or of that below them.

        With ℓ the log-density at the pivot, ∂L/∂m = ±exp(ℓ − L), and the plus is for the upper tail. So a derivative of
        ∂L/∂m is ∂L/∂m times that derivative of ℓ − L. A normal's tail depends on λ only through v·√a. A gamma's
        derivatives by λ have no closed form, and come from the kernel.
        """
        density = self.log_density(pivots)
        sign = 1.0 if is_upper else -1.0
        if self.is_gamma:
            order = 2 if with_second_derivatives else 1
            value, by_dispersion, *gamma_second = pivots.gamma_log_tail(self.precision, is_upper, order)
            by_location = sign * (density.value - value).exp()
        else:
            value = (-sign * pivots * self.precision.sqrt()).log_normal_cdf()
            by_location = sign * (density.value - value).exp()
            by_dispersion = 0.5 * pivots * by_location
        if not with_second_derivatives:
            return WithDerivatives(value, by_location, by_dispersion)

        by_both = by_location * (density.by_dispersion - by_dispersion)
        return WithDerivatives(
            value,
            by_location,
            by_dispersion,
            by_location_twice=by_location * (density.by_location - by_location),
            by_both=by_both,
            by_dispersion_twice=gamma_second[0] if self.is_gamma else 0.5 * pivots * by_both,
        )
