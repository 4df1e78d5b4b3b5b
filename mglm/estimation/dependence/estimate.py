"""A fitted copula."""

from dataclasses import dataclass, field, replace
from typing import Any

from mglm.base.copula import Copula
from mglm.copulas.independence import Independence
from mglm.distributions.model.copula_formula import CopulaFormula
from mglm.distributions.shocks.estimate import ShockEstimate
from mglm.distributions.shocks.specification import AcrossEntries
from mglm.distributions.ties.estimate import AcrossEstimate
from mglm.estimation.criteria import akaike_criterion
from mglm.estimation.margins.penalised_terms import TermFit
from mglm.findings import Finding, FindingKind
from mglm.numerics import Array


@dataclass
class CopulaEstimate:
    """A fitted copula, with its log-likelihood and what the fit has to report.

    Attributes:
        copula: The copula, with a value for every parameter. With a `formula`, it is the copula of the median row.
        loglik: What the dependence adds to the margins' log-likelihood. This includes the `shocks` and the ties.
        free: The positions of the estimated parameters. With a `formula`, the parameter that has it comes first.
        without_standard_error: The positions of the estimated parameters that standard errors treat as fixed, because
            they ended on a bound or the data do not determine them.
        notes: Remarks for the summary.
        findings: Doubts about the estimate.
        formula: The regression for one of the copula's parameters, if there is one.
        across: The ties between the rows of a key, if there are any.
        terms: The fit of each term of a penalised formula.
        held_inside_range: Those of `without_standard_error` that are not on a bound. The `findings` give their cause.
            It serves only during the fit, and is not saved.
        shocks: The shocks, whose links are by the positions of the whole model's margins.
        information: The information on the `free` parameters, if the search ended with it. It is on the scale
            where each range is the whole line. It serves only during the fit, and is not saved.
    """

    copula: Any
    loglik: float
    free: list[int] = field(default_factory=list)
    without_standard_error: list[int] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    findings: list[Finding] = field(default_factory=list)
    formula: CopulaFormula | None = None
    across: AcrossEstimate | None = None
    terms: tuple[TermFit, ...] = ()
    held_inside_range: list[int] = field(default_factory=list)
    shocks: tuple[ShockEstimate, ...] = ()
    information: Array | None = field(default=None, compare=False, repr=False)

    @property
    def findings_on_shocks(self) -> list[Finding]:
        """Return the doubts about the shocks, which are not among `findings`."""
        return [finding for shock in self.shocks for finding in shock.findings]

    @property
    def across_entries(self) -> AcrossEntries:
        """Return the specifications of the shocks and of the ties, which together are the argument `across`."""
        ties = None if self.across is None else self.across.across
        return AcrossEntries(tuple(estimate.shock for estimate in self.shocks), ties)

    @property
    def on_bound(self) -> list[int]:
        """Return the positions of the estimated parameters that ended on a bound of their range."""
        return sorted(set(self.without_standard_error) - set(self.held_inside_range))

    @classmethod
    def of_independence(cls) -> "CopulaEstimate":
        """Return the estimate of the independence copula, which has no parameters and adds nothing to a likelihood."""
        return cls(Independence(), loglik=0.0)

    @property
    def with_error(self) -> tuple[int, ...]:
        """Return the positions of the parameters that are estimated and have a standard error."""
        without_error = set(self.without_standard_error)
        return tuple(i for i in self.free if i not in without_error)

    @property
    def n_parameters(self) -> float:
        """Return the number of estimated parameters of the dependence, as the AIC counts them.

        A parameter with a formula counts for the formula's effective degrees of freedom, in place of 1. Without a
        penalty, those are the number of coefficients. The parameters of the shocks and the ties count too.
        """
        n_parameters: float = len(self.free) + sum(len(shock.estimated) for shock in self.shocks)
        if self.formula is not None:
            edf: float = self.formula.predictor.coefficients.size
            if self.terms:
                edf = sum(term.edf for term in self.terms)
            n_parameters += edf - 1
        if self.across is not None:
            n_parameters += self.across.n_parameters
        return n_parameters

    def for_new_rows(self) -> "CopulaEstimate":
        """Return the estimate without the parts of its formula that serve only the training rows."""
        if self.formula is None:
            return self
        return replace(self, formula=self.formula.for_new_rows())

    @property
    def aic(self) -> float:
        """Return what the dependence adds to the margins' AIC: −2 · loglik + 2 · n_parameters."""
        return akaike_criterion(self.loglik, self.n_parameters)


def convergence_findings(copula: Copula, has_converged: bool) -> list[Finding]:
    """Return the finding that the fit of this copula did not converge, or an empty list if it did."""
    if has_converged:
        return []
    return [
        Finding(FindingKind.NOT_CONVERGED, f"The fit of the {copula.name} copula did not converge. Try a simpler one.")
    ]
