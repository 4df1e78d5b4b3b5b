"""All that is known of a fitted model."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np

from mglm.base.copula import Copula, check_dim
from mglm.base.parameters import values_of
from mglm.copulas.independence import Independence
from mglm.dependence.across.estimate import AcrossEstimate
from mglm.dependence.across.specification import Across, check_across
from mglm.dependence.evidence import CopulaEstimate
from mglm.dependence.roles import Roles
from mglm.dependence.stack import Stack
from mglm.dependence.structure import (
    is_independence,
)
from mglm.errors import MglmError
from mglm.findings import Finding, Kind
from mglm.margins.result import MarginResult, covariance_of
from mglm.numerics import Array
from mglm.numerics.information import Covariance

NO_ERRORS = Finding(
    Kind.SINGULAR_INFORMATION,
    "The model's information matrix is not positive definite, so it has no joint standard errors: the likelihood is "
    "flat, or not at a maximum, along some combination of parameters. Fix a parameter, or use a simpler copula.",
)


class Tried(NamedTuple):
    """One candidate copula, with the margins held fixed."""

    copula: str
    n_parameters: int
    copula_loglik: float
    aic: float
    note: str


@dataclass(frozen=True, eq=False)
class ModelResult:
    """`covariance` is over the stack's vector. `configuration` is the model as it was asked for."""

    margins: tuple[MarginResult, ...]
    estimate: CopulaEstimate
    n_obs: int
    configuration: Mapping[str, Any]
    candidates: tuple[Tried, ...] = ()
    covariance: Array | None = field(default=None, repr=False)
    is_joint: bool = False

    @classmethod
    def independent(cls, margins: tuple[MarginResult, ...], n_obs: int, configuration: Mapping[str, Any]) -> Self:
        return cls(margins, CopulaEstimate(Independence(), 0.0), n_obs, configuration)

    @cached_property
    def roles(self) -> Roles:
        return Roles.of([margin.specification.main for margin in self.margins])

    @cached_property
    def stack(self) -> Stack:
        free = tuple(i for i in self.estimate.free if i not in self.estimate.held)
        marginals = tuple(margin.marginal for margin in self.margins)
        return Stack(
            marginals, self.roles.joined, self.estimate.copula, free, self.estimate.formula, self.estimate.across
        )

    @property
    def n_parameters(self) -> float:
        return sum(margin.n_parameters for margin in self.margins) + self.estimate.n_parameters

    @property
    def loglik(self) -> float:
        return sum(margin.loglik for margin in self.margins) + float(self.estimate.loglik)

    @property
    def findings(self) -> list[Finding]:
        return [*(finding for margin in self.margins for finding in margin.findings), *self.estimate.findings]

    @property
    def own_covariance(self) -> Covariance:
        """Each margin's own, as if the margins were independent."""
        return covariance_of(self.margins)

    def joint_covariance(self, purpose: str) -> Covariance:
        if self.covariance is None:
            remedy = "Fit with standard_errors=True; if that was done, the summary says why there are none."
            raise MglmError(f"{purpose} needs the joint covariance, which this fit lacks. {remedy}")
        return Covariance.of(self.covariance)

    def with_copula(self, copula: Copula, across: Across | None = None) -> "ModelResult":
        dim = self.stack.dim
        if across is not None:
            check_across([copula], [self.margins[i].specification.main for i in self.roles.joined])
        within_rows = Independence() if across is not None and dim == 1 else copula
        _check_given(within_rows, dim)
        estimate = CopulaEstimate(within_rows, 0.0 if is_independence(copula) else np.nan)
        estimate.notes.append("This copula was given, not fitted, and has not been evaluated on the data.")
        configuration = {key: x for key, x in self.configuration.items() if key not in ("dependence", "across")}
        configuration["copula"] = str(copula)
        if across is not None:
            estimate.across, configuration["across"] = AcrossEstimate.given(across, within_rows, dim), str(across)
            estimate.notes.append(f"Rows are tied by {across}.")
        size = self.stack.margins_size
        covariance = None if self.covariance is None else self.covariance[:size, :size]
        return ModelResult(self.margins, estimate, self.n_obs, configuration, (), covariance)


def _check_given(copula: Copula, dim: int) -> None:
    if dim < 2 and not is_independence(copula):
        raise MglmError(
            f"A copula joins at least 2 responses that are not conditional on a count, and this model has {dim}. "
            "Fit a model with more of them, such as the policies' totals with occurrence. For independent "
            "rows, use 'independence'."
        )
    check_dim(copula, dim)
    if np.isnan(values_of(copula, dim)).any():
        raise MglmError(
            f"with_copula needs every parameter, as in 'gumbel(theta=2)', but {copula} leaves some open. "
            "To keep the fitted ones pass the fit's own copula; to estimate them, fit a Model with that copula."
        )
