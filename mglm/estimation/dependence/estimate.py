"""A fitted copula."""

from dataclasses import dataclass, field, replace
from typing import Any

from mglm.distributions.model.copula_formula import CopulaFormula
from mglm.distributions.ties.estimate import AcrossEstimate
from mglm.estimation.criteria import akaike
from mglm.estimation.margins.learnt import TermFit
from mglm.findings import Finding, Kind


@dataclass
class CopulaEstimate:
    """`free` are the positions of the estimated parameters, and `held` those of them that have no error: they
    ended on a bound, or the data do not determine them. With a `formula`, `copula` is that of the median row.
    The parameter that has the formula is then the first of `free`, and a formula that learns has `terms`.
    `loglik` includes what `across` adds.
    """

    copula: Any
    loglik: float
    free: list[int] = field(default_factory=list)
    held: list[int] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    findings: list[Finding] = field(default_factory=list)
    formula: CopulaFormula | None = None
    across: AcrossEstimate | None = None
    terms: tuple[TermFit, ...] = ()

    @property
    def n_parameters(self) -> float:
        """A formula counts for its effective degrees of freedom."""
        count: float = len(self.free)
        if self.formula is not None:
            edf = [term.freedom for term in self.terms] or [self.formula.predictor.coefficients.size]
            count += sum(edf) - 1
        return count + (0 if self.across is None else self.across.n_parameters)

    def for_new_rows(self) -> "CopulaEstimate":
        """Return it without what serves only the rows of the fit."""
        return self if self.formula is None else replace(self, formula=self.formula.for_new_rows())

    @property
    def aic(self) -> float:
        return akaike(self.loglik, self.n_parameters)


def not_converged(copula: Any) -> Finding:
    return Finding(Kind.NOT_CONVERGED, f"The fit of the {copula.name} copula did not converge. Try a simpler one.")
