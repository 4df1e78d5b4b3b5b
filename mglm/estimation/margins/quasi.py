"""The quasi-likelihood: all that a variance function says of a mean, on cells or on rows alike."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from mglm.base.link import Link, is_for_probabilities, mean_of
from mglm.distributions.model.glm import Glm
from mglm.distributions.model.rows import Rows
from mglm.distributions.traits import traits
from mglm.distributions.univariate.parametric import eta_unit
from mglm.numerics import Array
from mglm.numerics.special import xlogy


@dataclass(eq=False)
class QuasiLikelihood:
    """Each term is for a unit of weight and of dispersion. `y` and `mu` are for a unit of exposure.

    `exposure` is given only where the variance does not scale with it. `eta` is worked out only if it is needed.
    """

    family: Any
    link: Link
    shape: Mapping[str, Any]
    y: Array
    mu: Array
    eta: Callable[[], Array]
    exposure: Array | None = None

    @classmethod
    def of(cls, family: Any, *arguments: Any) -> "QuasiLikelihood":
        return (_Binomial if traits(family).is_binomial else QuasiLikelihood)(family, *arguments)

    @classmethod
    def on_rows(cls, glm: Glm, rows: Rows) -> "QuasiLikelihood":
        spec, own = glm.spec, traits(glm.spec.family)
        y, exposure = own.statistic(rows.rate), rows.exposure if spec.keeps_exposure else None
        shape = own.shape(glm.parameters_on(rows))
        return cls.of(spec.family, spec.link, shape, y, glm.mu(rows), lambda: glm.eta(rows), exposure)

    @cached_property
    def variance(self) -> Array:
        e = self.exposure
        return (
            self.family.variance(self.mu, **self.shape)
            if e is None
            else self.family.variance(self.mu * e, **self.shape) / e
        )

    @cached_property
    def slope(self) -> Array:
        return self.mu if self.link.multiplicative else self.link.inverse_derivative(self.eta())

    @cached_property
    def residual(self) -> Array:
        return self.y - self.mu

    def deviances(self) -> Array:
        if (e := self.exposure) is None:
            return self.family.deviance(self.y, self.mu, **self.shape)
        return self.family.deviance(self.y * e, self.mu * e, **self.shape) / e

    def loss(self) -> Array:
        """The deviances, but for terms that do not depend on μ."""
        return self.deviances()

    def derivatives(self) -> tuple[Array, Array]:
        """The score of η, and Fisher's information."""
        pull = self.slope / self.variance
        return pull * self.residual, pull * self.slope

    def observed_information(self) -> Array:
        eta, spread = self.eta(), np.sqrt(np.sum(self.residual**2) / max(self.y.size, 1)) or 1.0
        h = 1e-5 * (1.0 if is_for_probabilities(self.link) else eta_unit(self.family, self.link, eta, spread))
        return (self._at(eta - h).derivatives()[0] - self._at(eta + h).derivatives()[0]) / (2 * h)

    def _at(self, eta: Array) -> "QuasiLikelihood":
        return replace(self, mu=mean_of(self.link, eta), eta=lambda: eta)


class _Binomial(QuasiLikelihood):
    """From η, so that a row which is predicted badly keeps its whole pull."""

    @cached_property
    def _logs(self) -> tuple[Array, Array]:
        return self.link.log_probabilities(self.eta())

    def loss(self) -> Array:
        return -2 * (self.y * self._logs[0] + (1 - self.y) * self._logs[1])

    def deviances(self) -> Array:
        return self.loss() + 2 * (xlogy(self.y, self.y) + xlogy(1 - self.y, 1 - self.y))

    def derivatives(self) -> tuple[Array, Array]:
        yes, no = self.link.log_probability_slopes(self.eta(), self._logs)
        return self.y * yes + (1 - self.y) * no, -yes * no
