"""The Plackett copula: every 2 × 2 table cut from it has the odds ratio θ."""

import numpy as np
from numpy.typing import NDArray as Array

import mglm


class Plackett(mglm.Copula):
    name = "plackett"
    parameters = {"theta": mglm.Interval(0, np.inf)}
    max_dim = 2

    def _terms(self, u: Array) -> tuple[Array, Array, Array]:
        (a, b), theta = np.asarray(u, dtype=float).T, self.theta
        s = 1 + (theta - 1) * (a + b)
        return a * b, s, np.sqrt(s * s - 4 * theta * (theta - 1) * a * b)

    def logpdf(self, u: Array) -> Array:
        product, s, root = self._terms(u)
        return np.log(self.theta * (s - 2 * (self.theta - 1) * product)) - 3 * np.log(root)

    def cdf(self, u: Array) -> Array:
        product, s, root = self._terms(u)
        # The usual (s − root) / 2(θ − 1) is 0/0 at independence.
        return 2 * self.theta * product / (s + root)

    def sample(self, n: int, dim: int, seed: int | None = None) -> Array:
        """Inverts the conditional cdf, which is a quadratic."""
        (u, p), theta = np.random.default_rng(seed).random((2, n)), self.theta
        a = p * (1 - p)
        middle = 2 * a * (u * theta**2 + 1 - u) + theta * (1 - 2 * a)
        spread = np.sqrt(theta * (theta + 4 * a * u * (1 - u) * (1 - theta) ** 2))
        return np.c_[u, (middle - (1 - 2 * p) * spread) / (2 * (theta + a * (theta - 1) ** 2))]


@mglm.hookimpl
def mglm_copulas() -> list[type[mglm.Copula]]:
    return [Plackett]
