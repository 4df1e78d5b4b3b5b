"""All that is known of one fitted margin."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
from scipy import linalg

from mglm.findings import Finding
from mglm.formula.preparing import Needs
from mglm.margins.marginal import Marginal
from mglm.margins.specification import Specification
from mglm.margins.summing_up import GlmFit
from mglm.numerics.information import Covariance


@dataclass(frozen=True)
class RowsUsed:
    """How the rows were chosen, and how many were left out, by reason."""

    where: str | None = None
    missing: str = "error"
    frequency: str | None = None
    left_out: Mapping[str, int] = field(default_factory=dict)


@dataclass(frozen=True, eq=False)
class MarginResult:
    specification: Specification
    fits: tuple[GlmFit, ...]
    rows: RowsUsed

    @property
    def name(self) -> str:
        return self.specification.name

    @cached_property
    def marginal(self) -> Marginal:
        return Marginal(tuple(fit.glm for fit in self.fits))

    @property
    def loglik(self) -> float:
        return float(sum(fit.loglik for fit in self.fits))

    @property
    def n_parameters(self) -> int:
        return sum(fit.n_parameters for fit in self.fits)

    @property
    def aic(self) -> float:
        return 2 * self.n_parameters - 2 * self.loglik

    @property
    def findings(self) -> list[Finding]:
        return [finding.about(fit.glm.recipe.owner) for fit in self.fits for finding in fit.findings]

    def names(self, with_parameters: bool = False) -> list[str]:
        """The coefficients', and on request the other free parameters', in the order of the margin's vector."""
        return [
            "occurrence." * (glm.recipe.role == "occurrence") + name
            for glm in self.marginal.glms
            for name in (*glm.design.names, *(glm.free if with_parameters else ()))
        ]

    def needs(self, *, response: bool = False, for_mean: bool = False) -> Needs:
        """What to read from new rows."""
        recipe, inputs = self.specification.main, self.marginal.inputs(for_mean)
        if response:
            inputs += [variable for variable in (recipe.weights, recipe.censored) if variable is not None]
        return Needs(f"Margin {self.name!r}", recipe.response if response else None, tuple(inputs))


def independent(covariances: list[Covariance]) -> Covariance:
    """The covariance of estimates that are not correlated with one another."""
    return Covariance(
        np.concatenate([c.diagonal for c in covariances]), linalg.block_diag(*(c.factor for c in covariances))
    )
