"""The Plackett copula: every 2 × 2 table cut from it has the odds ratio θ."""

import numpy as np
from numpy.typing import NDArray as Array

import mglm


class Plackett(mglm.Copula):
    """A copula of two responses. θ = 1 is independence, and a larger θ gives positive dependence."""

    name = "plackett"
    parameters = {"theta": mglm.Interval(0, np.inf)}
    max_dim = 2

    def _terms(self, u: Array) -> tuple[Array, Array, Array]:
        """Return uv, s = 1 + (θ − 1)(u + v) and root = √(s² − 4θ(θ − 1)uv), for points (u, v) as (rows, 2)."""
        first, second = np.asarray(u, dtype=float).T
        theta = self.theta
        s = 1 + (theta - 1) * (first + second)
        root = np.sqrt(s * s - 4 * theta * (theta - 1) * first * second)
        return first * second, s, root

    def logpdf(self, u: Array) -> Array:
        """Return the log of the density θ(s − 2(θ − 1)uv) / root³ at each point (u, v)."""
        product, s, root = self._terms(u)
        return np.log(self.theta * (s - 2 * (self.theta - 1) * product)) - 3 * np.log(root)

    def cdf(self, u: Array) -> Array:
        """Return C(u, v) = 2θuv / (s + root). The usual form, (s − root) / 2(θ − 1), is 0/0 at independence."""
        product, s, root = self._terms(u)
        return 2 * self.theta * product / (s + root)

    def sample(self, n: int, dim: int, seed: int | None = None) -> Array:
        """Return n draws of (u, v). Given u, v solves P(V ≤ v | u) = p for a uniform p, which is a quadratic in v."""
        u, p = np.random.default_rng(seed).random((2, n))
        theta = self.theta
        a = p * (1 - p)
        linear_term = 2 * a * (u * theta**2 + 1 - u) + theta * (1 - 2 * a)
        root = np.sqrt(theta * (theta + 4 * a * u * (1 - u) * (1 - theta) ** 2))
        v = (linear_term - (1 - 2 * p) * root) / (2 * (theta + a * (theta - 1) ** 2))
        return np.c_[u, v]


@mglm.hookimpl
def mglm_copulas() -> list[type[mglm.Copula]]:
    return [Plackett]
