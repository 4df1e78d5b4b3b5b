"""Pair copulas that pyvinecopulib samples. Their ranges lie within its bounds."""

from typing import Any

import numpy as np

from mglm.base.copula import BoxCopula, Copula
from mglm.numerics import Array


def bicop(name: str, values: Array, rotation: int = 0) -> Any:
    import pyvinecopulib as pv

    if name == "independence":
        return pv.Bicop()
    return pv.Bicop(family=getattr(pv.BicopFamily, name), rotation=rotation, parameters=values.reshape(-1, 1))


class PairCopula(BoxCopula):
    max_dim = 2

    @property
    def _bicop(self) -> Any:
        return bicop(self.name, np.array([getattr(self, name) for name in self.parameters]))

    def _examples(self, dim: int) -> list[Copula]:
        given = self._values(dim)
        usual = self._at(np.where(np.isnan(given), self._guess, given), dim)
        return [usual, usual._moved(dim, range(given.size), np.isnan(given) * 0.9)]

    def _uniforms(self, rng: np.random.Generator, n: int, dim: int) -> Array:
        u = rng.random((2, n))
        u[1] = self._bicop.hinv1(u.T) if n else 0
        return u
