"""Generators that are the Laplace transform of a known law, and so give a copula in every dimension."""

from abc import abstractmethod
from collections.abc import Mapping

import numpy as np

from mglm.base.archimedean import Archimedean, generator_of
from mglm.base.copula import sampler
from mglm.base.interval import Interval
from mglm.copulas.vinecopulib import InVinecopulib
from mglm.numerics import Array


class Frailty(Archimedean, InVinecopulib):
    @abstractmethod
    def log_frailty(self, rng: np.random.Generator, n: int) -> Array: ...

    def parameter_ranges(self, dim: int) -> Mapping[str, Interval]:
        return self.parameters

    @sampler
    def sample(self, n: int, dim: int, rng: np.random.Generator) -> Array:
        """Marshall and Olkin (1988)."""
        log_t = np.log(rng.standard_exponential((dim, n))) - self.log_frailty(rng, n)
        return np.exp(generator_of(self).log_derivative(0, log_t))
