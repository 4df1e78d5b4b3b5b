"""The copula of perfect dependence."""

import numpy as np

from mglm.base.bounds import Box
from mglm.base.copula import BoxCopula, Copula, checked_uniforms, sampler
from mglm.copulas.elliptical import Gaussian
from mglm.numerics import Array


class Comonotone(BoxCopula):
    """Perfect dependence, C(u) = min uⱼ: all responses are at the same quantile. It can be given, but not fitted.

    It is the Gaussian copula whose correlations are all 1, and has no density.
    """

    name = "comonotone"

    def box_log_likelihood(self, sides: Box) -> Array:
        """Return the log of the length that all sides of a box share, over their widths. Two points are refused."""
        return Gaussian(rho=1.0).box_log_likelihood(sides)

    def cdf(self, u: Array) -> Array:
        """Return the least uniform in each row of u, (rows, dim)."""
        return checked_uniforms(self, u).min(axis=0)

    @sampler
    def sample(self, n: int, dim: int, rng: np.random.Generator) -> Array:
        """Return (dim, n) draws, in each of which all responses have the same uniform."""
        return np.tile(rng.random(n), (dim, 1))

    def pair(self, i: int, j: int, dim: int) -> Copula:
        """Return the copula of any two responses, which is this one."""
        return self

    def kendall_tau(self) -> float:
        """Return Kendall's τ, which is 1."""
        return 1.0

    def tail_dependence(self) -> tuple[float, float]:
        """Return the lower and upper tail dependence, which are both 1."""
        return 1.0, 1.0

    def log_conditional_cdf(self, log_u: Array, log_given: Array, which: int) -> Array:
        """Return log P(U ≤ u | the pair's other uniform equals `given`), which steps from −∞ to 0 at `given`."""
        return np.where(log_u >= log_given, 0.0, -np.inf)

    def log_conditional_quantile(self, log_p: Array, log_given: Array, which: int) -> Array:
        """Return the log of the given uniform, which the other one equals whatever the probability p."""
        return log_given + np.zeros_like(log_p)
