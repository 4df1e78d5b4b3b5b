"""Archimedean copulas whose generator is the Laplace transform of a known distribution."""

from abc import abstractmethod
from collections.abc import Mapping

import numpy as np

from mglm.base.archimedean import Archimedean, generator_of
from mglm.base.copula import sampler
from mglm.base.interval import Interval
from mglm.copulas.vinecopulib import InVinecopulib
from mglm.numerics import Array


class Frailty(Archimedean, InVinecopulib):
    """An Archimedean copula with the generator ψ(t) = E[exp(−Vt)], for a known positive variable V: the *frailty*.

    Given V, the uniforms are independent. Such a generator gives a copula in every dimension.
    """

    @abstractmethod
    def log_frailty(self, rng: np.random.Generator, n: int) -> Array:
        """Return the logs of n independent draws of the frailty V, whose Laplace transform is the generator."""

    def parameter_ranges(self, dim: int) -> Mapping[str, Interval]:
        """Return the declared ranges, since a Laplace transform gives a copula for any number of responses."""
        return self.parameters

    @sampler
    def sample(self, n: int, dim: int, rng: np.random.Generator) -> Array:
        """Return (dim, n) draws Uⱼ = ψ(Eⱼ / V), by the method of Marshall and Olkin (1988).

        The Eⱼ are independent standard exponentials, and V is one frailty for each draw.
        """
        log_t = np.log(rng.standard_exponential((dim, n))) - self.log_frailty(rng, n)
        return np.exp(generator_of(self).log_derivative(0, log_t))
