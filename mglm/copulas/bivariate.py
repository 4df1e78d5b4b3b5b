"""Copulas of several parameters that join two responses only."""

import numpy as np

from mglm.base.copula import BoxCopula, Copula
from mglm.numerics import Array


class Bivariate(BoxCopula):
    max_dim = 2

    def _examples(self, dim: int) -> list[Copula]:
        given = self._values(dim)
        usual = self._at(np.where(np.isnan(given), self._guess, given), dim)
        return [usual, usual._moved(dim, range(given.size), np.isnan(given) * 0.9)]

    def _uniforms(self, rng: np.random.Generator, n: int, dim: int) -> Array:
        log_u = -rng.standard_exponential((2, n))
        log_u[1] = self._quantile_given_point(log_u[1], log_u[0], 1)
        return np.exp(log_u)
