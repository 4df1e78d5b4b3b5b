"""The BB and Tawn copulas, whose densities and cdfs come from pyvinecopulib. Their ranges lie within its bounds."""

from functools import cached_property
from typing import Any

import numpy as np

from mglm.base.boxes import box_loglik
from mglm.base.copula import BoxCopula, Copula
from mglm.base.evidence import Evidence
from mglm.base.interval import Interval
from mglm.base.sides import Sides
from mglm.numerics import Array


def bicop(name: str, values: Array, rotation: int = 0) -> Any:
    import pyvinecopulib as pv

    if name == "independence":
        return pv.Bicop()
    return pv.Bicop(family=getattr(pv.BicopFamily, name), rotation=rotation, parameters=values.reshape(-1, 1))


class _Borrowed(BoxCopula):
    max_dim = 2
    _guess: tuple[float, ...]

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in self.__dict__.items() if name != "_bicop"}

    @cached_property
    def _bicop(self) -> Any:
        return bicop(self.name, np.array([getattr(self, name) for name in self.parameters]))

    def _start(self, evidence: Evidence) -> Array:
        return np.array(self._guess)

    def _loglik(self, sides: Sides) -> Array:
        cdf, pdf = self._bicop.cdf, self._bicop.pdf
        return box_loglik(lambda u: cdf(np.asfortranarray(u)), lambda u: np.log(pdf(np.asfortranarray(u))), sides)

    def _uniforms(self, rng: np.random.Generator, n: int, dim: int) -> Array:
        u = rng.random((2, n))
        u[1] = self._bicop.hinv1(u.T) if n else 0
        return u

    def kendall_tau(self) -> float:
        tau = float(self._bicop.tau)
        return tau if np.isfinite(tau) else Copula.kendall_tau(self)


def _upper_tail(exponent: float) -> float:
    return 2 - 2 ** (1 / exponent)


class BB1(_Borrowed):
    """Clayton and Gumbel together: dependence in both tails."""

    name = "bb1"
    parameters = {"theta": Interval(1e-4, 7, "left"), "delta": Interval(1, 7, "left")}
    _guess = (0.3, 1.3)

    def tail_dependence(self) -> tuple[float, float]:
        return 2 ** (-1 / (self.theta * self.delta)), _upper_tail(self.delta)


class BB6(_Borrowed):
    """Joe and Gumbel together: dependence in the upper tail."""

    name = "bb6"
    parameters = {"theta": Interval(1, 6, "left"), "delta": Interval(1, 8, "left")}
    _guess = (1.2, 1.2)

    def tail_dependence(self) -> tuple[float, float]:
        return 0.0, _upper_tail(self.theta * self.delta)


class BB7(_Borrowed):
    """Joe and Clayton together: θ sets the upper tail and δ the lower."""

    name = "bb7"
    parameters = {"theta": Interval(1, 6, "left"), "delta": Interval(0.01, 25, "left")}
    _guess = (1.3, 0.5)

    def tail_dependence(self) -> tuple[float, float]:
        return 2 ** (-1 / self.delta), _upper_tail(self.theta)


class BB8(_Borrowed):
    """Between Frank and Joe, which it is at δ = 1."""

    name = "bb8"
    parameters = {"theta": Interval(1, 8, "both"), "delta": Interval(1e-4, 1, "both")}
    _guess = (2.5, 0.7)

    def tail_dependence(self) -> tuple[float, float]:
        return 0.0, _upper_tail(self.theta) if self.delta == 1 else 0.0


class Tawn(_Borrowed):
    """An asymmetric Gumbel, which it is at ψ₁ = ψ₂ = 1."""

    name = "tawn"
    parameters = {"psi1": Interval(0, 1, "both"), "psi2": Interval(0, 1, "both"), "theta": Interval(1, 60, "both")}
    _guess = (0.7, 0.7, 1.7)

    def tail_dependence(self) -> tuple[float, float]:
        return 0.0, self.psi1 + self.psi2 - (self.psi1**self.theta + self.psi2**self.theta) ** (1 / self.theta)
