"""All that is known of a fitted model."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple, Self

from mglm.copulas.independence import Independence
from mglm.distributions.model.roles import Roles
from mglm.distributions.model.stack import Stack
from mglm.errors import MglmError
from mglm.estimation.criteria import akaike, schwarz
from mglm.estimation.dependence.estimate import CopulaEstimate
from mglm.estimation.margins.result import MarginResult, with_blocks_of
from mglm.findings import Finding, Kind
from mglm.numerics.covariance import Covariance

NO_ERRORS = Finding(
    Kind.SINGULAR_INFORMATION,
    "The model's information matrix is not positive definite, so it has no joint standard errors: the likelihood is "
    "flat, or not at a maximum, along some combination of parameters. Fix a parameter, or use a simpler copula.",
)


class CandidateSummary(NamedTuple):
    """One candidate copula, with the margins held fixed."""

    copula: str
    n_parameters: float
    copula_loglik: float
    aic: float
    note: str


@dataclass(frozen=True, eq=False)
class ModelResult:
    """`configuration` is the model as it was asked for.

    `covariance` is over the stack's vector, and each margin and GLM holds its block of it. It is None if the fit has no
    joint errors. `of_margins_alone` then has the margins' covariance, if they are correlated. A model from an earlier
    release has both, since its totals and its intervals had different errors.
    """

    margins: tuple[MarginResult, ...]
    estimate: CopulaEstimate
    n_obs: int
    configuration: Mapping[str, Any]
    candidates: tuple[CandidateSummary, ...] = ()
    covariance: Covariance | None = field(default=None, repr=False)
    is_joint: bool = False
    of_margins_alone: Covariance | None = field(default=None, repr=False)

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

    def notes_on(self, margin: int) -> list[str]:
        """Return what a summary says of a margin's place in the model."""
        if margin not in self.roles.parents:
            return []
        return [f"This margin is conditional on {self.margins[self.roles.parents[margin]].name}, outside the copula."]

    @property
    def n_parameters(self) -> float:
        return sum(margin.n_parameters for margin in self.margins) + self.estimate.n_parameters

    @property
    def loglik(self) -> float:
        return sum(margin.loglik for margin in self.margins) + float(self.estimate.loglik)

    @property
    def aic(self) -> float:
        return akaike(self.loglik, self.n_parameters)

    @property
    def bic(self) -> float:
        return schwarz(self.loglik, self.n_parameters, self.n_obs)

    @property
    def findings(self) -> list[Finding]:
        return [*(finding for margin in self.margins for finding in margin.findings), *self.estimate.findings]

    def with_covariance(self, covariance: Covariance) -> Self:
        """Return the model with this covariance of its whole vector, and each margin with its block of that."""
        margins = with_blocks_of(covariance, self.margins)
        return replace(self, margins=margins, covariance=covariance, of_margins_alone=None)

    def with_covariance_of_margins(self, covariance: Covariance) -> Self:
        """Return the model without joint errors, and with this covariance of its margins' vector."""
        margins = with_blocks_of(covariance, self.margins)
        return replace(self, margins=margins, covariance=None, of_margins_alone=covariance)

    @cached_property
    def margins_covariance(self) -> Covariance:
        """Of the margins' part of the vector. It serves for the error of one response, even without joint errors."""
        if self.of_margins_alone is not None:
            return self.of_margins_alone
        if self.covariance is not None:
            return self.covariance.take(slice(self.stack.margins_size))
        return Covariance.independent([margin.covariance for margin in self.margins])

    def joint_covariance(self, purpose: str) -> Covariance:
        """Return the covariance of the stack's vector. `purpose` names what needs it, in case the fit has none."""
        if self.covariance is None:
            remedy = "Fit with standard_errors=True; if that was done, the summary says why there are none."
            raise MglmError(f"{purpose} needs the joint covariance, which this fit lacks. {remedy}")
        return self.covariance
