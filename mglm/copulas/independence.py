"""The independence copula."""

import numpy as np

from mglm.base.bounds import Box
from mglm.base.copula import BoxCopula
from mglm.base.evidence import CopulaEstimate, Evidence
from mglm.numerics import Array


class Independence(BoxCopula):
    """C(u) = Π uⱼ."""

    name = "independence"

    def log_likelihood(self, sides: Box) -> Array:
        return np.zeros(sides[0].size)

    def _uniforms(self, rng: np.random.Generator, n: int, dim: int) -> Array:
        return rng.random((dim, n))

    def _estimate(self, evidence: Evidence) -> CopulaEstimate:
        return CopulaEstimate(self, 0.0)

    def _check_dim(self, dim: int) -> None:
        pass

    def kendall_tau(self) -> float:
        return 0.0

    def tail_dependence(self) -> tuple[float, float]:
        return 0.0, 0.0
