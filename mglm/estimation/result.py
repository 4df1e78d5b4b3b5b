"""All that is known of a fitted model."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple, Self

from mglm.copulas.independence import Independence
from mglm.distributions.model.roles import Roles
from mglm.distributions.model.stack import Stack
from mglm.errors import MglmError
from mglm.estimation.dependence.estimate import CopulaEstimate
from mglm.estimation.margins.result import MarginResult, covariance_of
from mglm.findings import Finding, Kind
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
    n_parameters: float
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

    @cached_property
    def predictive(self) -> Stack:
        """The stack of new rows, whose dispersions allow for the degrees of freedom. Its vector has the same layout."""
        return replace(self.stack, marginals=tuple(margin.predictive for margin in self.margins))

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
