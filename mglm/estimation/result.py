"""All that is known of a fitted model."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np

from mglm.copulas.independence import is_independence
from mglm.distributions.copulas import with_gap_rule
from mglm.distributions.model.roles import Roles
from mglm.distributions.model.stack import SizeCopula, Stack
from mglm.distributions.shocks.estimate import ShockEstimate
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
        size_estimate: The fitted copula of the claims' sizes.
        size_candidates: The size copulas that were tried.
        has_only_sizes: Whether this is the model of another model's sizes, in which the copula joins every margin.
        shocks_on_sizes: In such a model, the other model's shocks, with the links of these sizes alone. They are no
            part of its `stack`.
    """

    margins: tuple[MarginResult, ...]
    estimate: CopulaEstimate
    n_obs: int
    configuration: Mapping[str, Any]
    candidates: tuple[CandidateSummary, ...] = ()
    covariance: Covariance | None = field(default=None, repr=False)
    is_joint: bool = False
    margins_only_covariance: Covariance | None = field(default=None, repr=False)
    size_estimate: CopulaEstimate = field(default_factory=CopulaEstimate.of_independence)
    size_candidates: tuple[CandidateSummary, ...] = ()
    has_only_sizes: bool = False
    shocks_on_sizes: tuple[ShockEstimate, ...] = ()

    @classmethod
    def independent(cls, margins: tuple[MarginResult, ...], n_obs: int, configuration: Mapping[str, Any]) -> Self:
        """Return the model in which these fitted margins are independent: its copula adds nothing to the likelihood."""
        return cls(margins, CopulaEstimate.of_independence(), n_obs, configuration)

    @cached_property
    def roles(self) -> Roles:
        """Return which margins the copula joins, and which are conditional on a count."""
        if self.has_only_sizes:
            return Roles.all_joined(len(self.margins))
        return Roles.of([margin.specification.main_spec for margin in self.margins])

    @property
    def has_only_costs(self) -> bool:
        """Return whether this is a model of sizes that are costs given their counts, and not the parts of a claim."""
        return self.has_only_sizes and self.margins[0].specification.per_claim is None

    @cached_property
    def stack(self) -> Stack:
        """Return the margins and the dependence at their estimates, as one object with one vector of parameters.

        A parameter of the copula that ended on a bound, or that the data do not determine, has no error. So it is no
        part of that vector.
        """
        size_copula = None
        if not is_independence(self.size_estimate.copula):
            of_sizes = with_gap_rule(self.size_estimate.copula, joins_sizes=True)
            size_copula = SizeCopula(self.roles.sizes, of_sizes, self.size_estimate.with_error)
        return Stack(
            marginals=tuple(margin.marginal for margin in self.margins),
            joined=self.roles.joined,
            copula=with_gap_rule(self.estimate.copula, self.has_only_sizes),
            free_indices=self.estimate.with_error,
            copula_formula=self.estimate.formula,
            across=self.estimate.across,
            size_copula=size_copula,
            shocks=self.estimate.shocks,
        )

    @cached_property
    def of_sizes(self) -> "ModelResult":
        """Return the model of just the claims' sizes given their counts, with the size copula as its copula.

        Whatever shows or checks a copula then serves the size copula too. The covariance is the block of those margins
        and of the size copula. If the model has no sizes to join, the result has no margins.
        """
        sizes = self.roles.sizes
        covariance = None
        if self.covariance is not None and sizes:
            all_positions = np.arange(self.covariance.size)
            of_margins = [all_positions[span] for margin, _, span in self.stack.spans() if margin in sizes]
            of_size_copula = all_positions[self.covariance.size - self.stack.n_size_copula_parameters :]
            covariance = self.covariance.take(np.concatenate([*of_margins, of_size_copula]))
        shocks = []
        for estimate in self.estimate.shocks:
            links = {sizes.index(margin): link for margin, link in estimate.links.items() if margin in sizes}
            if links:
                shocks.append(ShockEstimate(estimate.shock, links))
        return ModelResult(
            margins=tuple(self.margins[margin] for margin in sizes),
            estimate=self.size_estimate,
            n_obs=self.n_obs,
            configuration={"method": self.configuration.get("method")},
            candidates=self.size_candidates,
            covariance=covariance,
            is_joint=self.is_joint,
            has_only_sizes=True,
            shocks_on_sizes=tuple(shocks),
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
        size_copula = self.stack.size_copula
        if size_copula is not None and margin in size_copula.joined:
            return [f"This margin is conditional on {count_margin.name}, and is joined by the size copula."]
        return [f"This margin is conditional on {count_margin.name}, outside the copula."]

    @property
    def n_parameters(self) -> float:
        """Return the effective number of parameters of the margins and the copulas together."""
        n_margin_parameters = sum(margin.n_parameters for margin in self.margins)
        return n_margin_parameters + self.estimate.n_parameters + self.size_estimate.n_parameters

    @property
    def dependence_loglik(self) -> float:
        """Return what the copula, the ties across rows and the size copula add to the margins' log-likelihood."""
        return float(self.estimate.loglik + self.size_estimate.loglik)

    @property
    def loglik(self) -> float:
        """Return the model's log-likelihood: that of the margins, plus what the dependence adds."""
        return sum(margin.loglik for margin in self.margins) + self.dependence_loglik

    @property
    def aic(self) -> float:
        return akaike_criterion(self.loglik, self.n_parameters)

    @property
    def bic(self) -> float:
        return schwarz_criterion(self.loglik, self.n_parameters, self.n_obs)

    @property
    def findings(self) -> list[Finding]:
        """Return every doubt about the fit: those of the margins, the shocks, the copula and the size copula."""
        margin_findings = [finding for margin in self.margins for finding in margin.findings]
        return [
            *margin_findings,
            *self.estimate.findings_on_shocks,
            *self.estimate.findings,
            *self.size_estimate.findings,
        ]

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
