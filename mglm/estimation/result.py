"""All that is known of a fitted model."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple, Self

from mglm.copulas.independence import Independence
from mglm.distributions.model.roles import Roles
from mglm.distributions.model.stack import Stack
from mglm.errors import MglmError
from mglm.estimation.criteria import akaike_criterion, schwarz_criterion
from mglm.estimation.dependence.estimate import CopulaEstimate
from mglm.estimation.margins.result import MarginResult, with_covariance_blocks
from mglm.findings import Finding, FindingKind
from mglm.numerics.covariance import Covariance

NO_JOINT_STANDARD_ERRORS = Finding(
    FindingKind.SINGULAR_INFORMATION,
    "The model's information matrix is not positive definite, so it has no joint standard errors: the likelihood is "
    "flat, or not at a maximum, along some combination of parameters. Fix a parameter, or use a simpler copula.",
)


class CandidateSummary(NamedTuple):
    """How well one candidate copula fitted, with the margins held fixed.

    Attributes:
        copula: The candidate's name.
        n_parameters: The number of its estimated parameters, which under a penalty is an effective number.
        copula_loglik: What it adds to the log-likelihood of the margins.
        aic: The AIC of the whole model with this copula.
        note: Any remark on its fit.
    """

    copula: str
    n_parameters: float
    copula_loglik: float
    aic: float
    note: str


@dataclass(frozen=True, eq=False)
class ModelResult:
    """A fitted model: its margins, its copula, and the covariance of their estimates.

    Attributes:
        margins: The fitted margins.
        estimate: The fitted copula, with its formula and the ties across rows if it has them.
        n_obs: The number of rows, repeats included.
        configuration: The model as it was asked for.
        candidates: The copulas that were tried.
        covariance: The covariance of the stack's whole vector of parameters. Each margin and GLM holds its block of
            it. It is None if the fit has no joint errors.
        is_joint: Whether all parameters were estimated together, and not in two stages.
        margins_only_covariance: Without joint errors, the covariance of the margins' parameters, if margins are
            correlated. A model from an earlier release has both covariances, since its totals and its intervals had
            different errors.
    """

    margins: tuple[MarginResult, ...]
    estimate: CopulaEstimate
    n_obs: int
    configuration: Mapping[str, Any]
    candidates: tuple[CandidateSummary, ...] = ()
    covariance: Covariance | None = field(default=None, repr=False)
    is_joint: bool = False
    margins_only_covariance: Covariance | None = field(default=None, repr=False)

    @classmethod
    def independent(cls, margins: tuple[MarginResult, ...], n_obs: int, configuration: Mapping[str, Any]) -> Self:
        """Return the model in which these fitted margins are independent: its copula adds nothing to the likelihood."""
        return cls(margins, CopulaEstimate(Independence(), loglik=0.0), n_obs, configuration)

    @cached_property
    def roles(self) -> Roles:
        """Return which margins the copula joins, and which are conditional on a count."""
        return Roles.of([margin.specification.main_spec for margin in self.margins])

    @cached_property
    def stack(self) -> Stack:
        """Return the margins and the dependence at their estimates, as one object with one vector of parameters.

        A parameter of the copula that ended on a bound, or that the data do not determine, has no error. So it is no
        part of that vector.
        """
        estimate = self.estimate
        free_copula_parameters = tuple(i for i in estimate.free if i not in estimate.without_standard_error)
        marginals = tuple(margin.marginal for margin in self.margins)
        return Stack(
            marginals, self.roles.joined, estimate.copula, free_copula_parameters, estimate.formula, estimate.across
        )

    @cached_property
    def predictive(self) -> Stack:
        """Return the margins and the dependence for new rows, with dispersions that allow for degrees of freedom.

        Its vector has the same layout as that of `stack`.
        """
        return replace(self.stack, marginals=tuple(margin.predictive for margin in self.margins))

    def notes_on(self, margin: int) -> list[str]:
        """Return the note that a summary gives the margin at this position, if it is conditional on a count."""
        if margin not in self.roles.parents:
            return []
        count_margin = self.margins[self.roles.parents[margin]]
        return [f"This margin is conditional on {count_margin.name}, outside the copula."]

    @property
    def n_parameters(self) -> float:
        """Return the effective number of parameters of the margins and the copula together."""
        return sum(margin.n_parameters for margin in self.margins) + self.estimate.n_parameters

    @property
    def loglik(self) -> float:
        """Return the model's log-likelihood: that of the margins, plus what the copula adds."""
        return sum(margin.loglik for margin in self.margins) + float(self.estimate.loglik)

    @property
    def aic(self) -> float:
        return akaike_criterion(self.loglik, self.n_parameters)

    @property
    def bic(self) -> float:
        return schwarz_criterion(self.loglik, self.n_parameters, self.n_obs)

    @property
    def findings(self) -> list[Finding]:
        """Return every doubt about the fit: first those of the margins, and then those of the copula."""
        margin_findings = [finding for margin in self.margins for finding in margin.findings]
        return [*margin_findings, *self.estimate.findings]

    def with_covariance(self, covariance: Covariance) -> Self:
        """Return the model with this covariance of all its parameters, and each margin with its diagonal block."""
        margins = with_covariance_blocks(covariance, self.margins)
        return replace(self, margins=margins, covariance=covariance, margins_only_covariance=None)

    def with_covariance_of_margins(self, covariance: Covariance) -> Self:
        """Return the model with this covariance of its margins' parameters, and with no errors for the copula."""
        margins = with_covariance_blocks(covariance, self.margins)
        return replace(self, margins=margins, covariance=None, margins_only_covariance=covariance)

    @cached_property
    def margins_covariance(self) -> Covariance:
        """Return the covariance of the parameters of all margins, without those of the copula.

        It serves for the error of one response, even in a fit without joint errors. If nothing is known of the
        covariances between margins, they are zero.
        """
        if self.margins_only_covariance is not None:
            return self.margins_only_covariance
        if self.covariance is not None:
            return self.covariance.take(slice(self.stack.n_margin_parameters))
        return Covariance.independent([margin.covariance for margin in self.margins])

    def joint_covariance(self, purpose: str) -> Covariance:
        """Return the covariance of all parameters, or refuse if the fit has none. `purpose` names what needs it."""
        if self.covariance is None:
            remedy = "Fit with standard_errors=True; if that was done, the summary says why there are none."
            raise MglmError(f"{purpose} needs the joint covariance, which this fit lacks. {remedy}")
        return self.covariance
