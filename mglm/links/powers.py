"""The power links of Asimit, Badescu and Zhou, and their limit, the log."""

from math import isfinite
from numbers import Real

import numpy as np

from mglm.base.interval import POSITIVE, REAL
from mglm.base.link import Link
from mglm.errors import MglmError
from mglm.numerics import Array


class Log(Link):
    """μ = exp η."""

    name = "log"
    multiplicative = True

    def link(self, mu: Array) -> Array:
        return np.log(mu)

    def inverse(self, eta: Array) -> Array:
        return np.exp(eta)

    def inverse_derivative(self, eta: Array) -> Array:
        return np.exp(eta)


class Identity(Link):
    """μ = η."""

    name = "identity"

    def link(self, mu: Array) -> Array:
        return mu

    def inverse(self, eta: Array) -> Array:
        return eta

    def inverse_derivative(self, eta: Array) -> Array:
        return np.ones_like(eta)


class Power(Link):
    """μ = η^γ wherever that is a real number, or −η^γ if `negative`."""

    name = "power"
    gamma: float
    sign: float

    def __init__(self, gamma: float, negative: bool = False) -> None:
        if isinstance(gamma, bool) or not isinstance(gamma, Real) or not isfinite(gamma) or gamma == 0:
            raise MglmError(f"The exponent of {self.name} must be a non-zero number, not {gamma!r}. Use 'log' for 0.")
        if not isinstance(negative, bool):
            raise MglmError(f"negative must be True or False, not {negative!r}.")
        self.gamma, self.sign = float(gamma), -1.0 if negative else 1.0

    def link(self, mu: Array) -> Array:
        mu = self.sign * np.asarray(mu, dtype=float)
        if self.gamma % 2 == 1 and self.eta_range == REAL:
            return np.sign(mu) * np.abs(mu) ** (1 / self.gamma)
        return np.where(mu < 0, np.nan, np.abs(mu) ** (1 / self.gamma))

    def inverse(self, eta: Array) -> Array:
        return self.sign * np.power(eta, self.gamma)

    def inverse_derivative(self, eta: Array) -> Array:
        return self.sign * self.gamma * np.power(eta, self.gamma - 1)


class HalfPower(Power):
    """μ = η^γ for η > 0 only."""

    name = "half_power"
    eta_range = POSITIVE


class Inverse(Power):
    """μ = 1/η."""

    name = "inverse"

    def __init__(self) -> None:
        super().__init__(-1)


class InverseSquared(Power):
    """μ = 1/√η."""

    name = "inverse_squared"

    def __init__(self) -> None:
        super().__init__(-0.5)


class Sqrt(HalfPower):
    """μ = η² for η > 0, as in R."""

    name = "sqrt"

    def __init__(self) -> None:
        super().__init__(2)
