"""The Ali–Mikhail–Haq copula, from its generator alone."""

import numpy as np
from numpy.typing import NDArray as Array

import mglm


class AliMikhailHaq(mglm.Archimedean):
    """Weak dependence of either sign: Kendall's τ lies between −0.18 and 1/3."""

    name = "amh"
    theta_range = mglm.Interval(-1, 1, closed="left")

    def generator(self, t: Array, theta: float) -> Array:
        return (1 - theta) * np.exp(-t) / (1 - theta * np.exp(-t))

    def inverse(self, u: Array, theta: float) -> Array:
        return np.log1p((1 - theta) * (1 - u) / u)


@mglm.hookimpl
def mglm_copulas() -> list[type[mglm.Copula]]:
    return [AliMikhailHaq]
