"""The power links of Asimit, Badescu and Zhou, and their limit, the log."""

from math import isfinite
from numbers import Real

import numpy as np

from mglm.base.interval import POSITIVE, REAL
from mglm.base.link import Link
from mglm.errors import MglmError
from mglm.numerics import Array


class Log(Link):
    """The log link: μ = exp η."""

    name = "log"
    multiplicative = True

    def link(self, mu: Array) -> Array:
        """Return η = log μ."""
        return np.log(mu)

    def inverse(self, eta: Array) -> Array:
        """Return μ = exp η."""
        return np.exp(eta)

    def inverse_derivative(self, eta: Array) -> Array:
        """Return dμ/dη = exp η."""
        return np.exp(eta)


class Identity(Link):
    """The identity link: μ = η."""

    name = "identity"

    def link(self, mu: Array) -> Array:
        """Return η, which under the identity link is μ."""
        return mu

    def inverse(self, eta: Array) -> Array:
        """Return μ, which under the identity link is η."""
        return eta

    def inverse_derivative(self, eta: Array) -> Array:
        """Return dμ/dη, which under the identity link is 1."""
        return np.ones_like(eta)


class Power(Link):
    """The power link: μ = η^γ wherever that is a real number, or μ = −η^γ if `negative`.

    Attributes:
        gamma: The exponent γ. It is that of the inverse link, so γ = 2 is the square-root link.
        sign: −1 if `negative`, and otherwise 1.
    """

    name = "power"
    gamma: float
    sign: float

    def __init__(self, gamma: float, negative: bool = False) -> None:
        """Take the exponent of μ = η^γ, which must be finite and not zero, and whether μ has a minus sign."""
        if isinstance(gamma, bool) or not isinstance(gamma, Real) or not isfinite(gamma) or gamma == 0:
            raise MglmError(f"The exponent of {self.name} must be a non-zero number, not {gamma!r}. Use 'log' for 0.")
        if not isinstance(negative, bool):
            raise MglmError(f"negative must be True or False, not {negative!r}.")
        self.gamma = float(gamma)
        self.sign = -1.0 if negative else 1.0

    def link(self, mu: Array) -> Array:
        """Return the η for which μ = sign · η^γ, or NaN if there is none. For an even γ it is the positive root.

        η^γ can be negative only if γ is an odd whole number and the link allows a negative η.
        """
        eta_to_gamma = self.sign * np.asarray(mu, dtype=float)
        root = np.abs(eta_to_gamma) ** (1 / self.gamma)
        if self.gamma % 2 == 1 and self.eta_range == REAL:
            return np.sign(eta_to_gamma) * root
        return np.where(eta_to_gamma < 0, np.nan, root)

    def inverse(self, eta: Array) -> Array:
        """Return μ = sign · η^γ."""
        return self.sign * np.power(eta, self.gamma)

    def inverse_derivative(self, eta: Array) -> Array:
        """Return dμ/dη = sign · γ · η^(γ − 1)."""
        return self.sign * self.gamma * np.power(eta, self.gamma - 1)


class HalfPower(Power):
    """The half-power link: μ = η^γ, for η > 0 only."""

    name = "half_power"
    eta_range = POSITIVE


class Inverse(Power):
    """The inverse link: μ = 1/η. It is the canonical link of the gamma family."""

    name = "inverse"

    def __init__(self) -> None:
        super().__init__(gamma=-1)


class InverseSquared(Power):
    """The inverse squared link: μ = 1/√η. It is the canonical link of the inverse Gaussian family."""

    name = "inverse_squared"

    def __init__(self) -> None:
        super().__init__(gamma=-0.5)


class Sqrt(HalfPower):
    """The square-root link: μ = η², for η > 0 only, as in R."""

    name = "sqrt"

    def __init__(self) -> None:
        super().__init__(gamma=2)
