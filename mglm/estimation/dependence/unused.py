"""Says so when a copula was asked for and there are not two responses for it to join."""

from collections.abc import Sequence

import numpy as np

from mglm.base.copula import Copula
from mglm.base.parameters import values_of
from mglm.copulas.elliptical import Gaussian
from mglm.copulas.independence import is_independence
from mglm.distributions.model.roles import Roles
from mglm.distributions.model.rows import GlmSpec
from mglm.errors import MglmError, listing
from mglm.findings import Finding, FindingKind

# A configuration or a saved model spells the default out, so naming it is not taken as a choice.
_DEFAULT_COPULA = "gaussian"
# The parts that the refusal and the finding have in common.
_REASON = "it takes two margins, and a cost that is given its count stays outside the copula"
_REMEDY = (
    "Leave copula out, or add another response. To tie several costs, or the parts of one claim, use size_copula. To "
    "tie the size of claims to their number, put the count in the cost's formula, as in 'cost ~ log(n)'."
)


def check_nothing_is_ignored(copulas: Sequence[Copula], dim: int) -> None:
    """Refuse a copula with given parameters if it has fewer than two responses to join, since they would be ignored.

    `dim` is the number of responses that are not conditional on a count.
    """
    if dim >= 2:
        return
    for copula in copulas:
        if _has_given_parameters(copula) and not acts_as_independence(copula):
            raise MglmError(
                f"The copula {copula} would join nothing, so its parameters have no effect: {_REASON}. {_REMEDY}"
            )


def _has_given_parameters(copula: Copula) -> bool:
    """Return whether the user gave a value to any of the copula's parameters."""
    return not np.isnan(values_of(copula, 2)).all()


def acts_as_independence(copula: Copula) -> bool:
    """Return whether the copula is independence, or a Gaussian whose correlations are all given as zero.

    'gaussian(rho=0)' is how a model with ties `across` rows asks for independence within a row.
    """
    if type(copula) is Gaussian and _has_given_parameters(copula):
        # Here rho is one number, or a whole matrix with ones on its diagonal.
        rho = np.atleast_2d(copula.rho)
        correlations = np.triu(rho, 1) if len(rho) > 1 else rho
        return not np.any(correlations)
    return is_independence(copula)


def unused_copula_findings(specs: Sequence[GlmSpec], copulas: Sequence[Copula], is_auto: bool) -> list[Finding]:
    """Return a finding if the copula joins nothing, although the user could have expected it to join something.

    The user could expect that after naming a copula other than the default.

    Args:
        specs: The main GLM of each margin.
        copulas: The candidate copulas.
        is_auto: Whether the candidates come from copula="auto", and so were not named by the user.
    """
    dependent_copulas = [copula for copula in copulas if not acts_as_independence(copula)]
    if len(Roles.of(specs).joined) >= 2 or not dependent_copulas:
        return []

    if is_auto or all(str(copula) == _DEFAULT_COPULA for copula in dependent_copulas):
        return []
    text = (
        f"The copula {listing(dependent_copulas)} joins nothing and was not fitted: {_REASON}. The margins are not "
        f"affected, and draws have no dependence from a copula. {_REMEDY}"
    )
    return [Finding(FindingKind.OTHER, text)]
