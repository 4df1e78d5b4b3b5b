"""Says so when a copula was asked for and there are not two responses for it to join."""

from collections.abc import Sequence

import numpy as np

from mglm.base.copula import Copula
from mglm.base.parameters import values_of
from mglm.copulas.elliptical import Gaussian
from mglm.distributions.copulas import is_independence
from mglm.distributions.model.roles import Roles
from mglm.distributions.model.rows import GlmSpec
from mglm.errors import MglmError, listing
from mglm.findings import Finding, Kind

# A configuration or a saved model spells the default out, so naming it is not taken as a choice.
_DEFAULT = "gaussian"
_WHY = "it takes two margins, and a cost that is given its count stays outside the copula"
_REMEDY = (
    "Leave copula out, or add another response. To tie the size of claims to their number, put the count in the "
    "cost's formula, as in 'cost ~ log(n)'."
)


def check_nothing_is_ignored(copulas: Sequence[Copula], dim: int) -> None:
    """Refuse a copula with given parameters, if there are fewer than two responses for them to act on."""
    if dim >= 2:
        return
    for copula in copulas:
        if _has_given_parameters(copula) and not acts_as_independence(copula):
            raise MglmError(
                f"The copula {copula} would join nothing, so its parameters have no effect: {_WHY}. {_REMEDY}"
            )


def _has_given_parameters(copula: Copula) -> bool:
    return not np.isnan(values_of(copula, 2)).all()


def acts_as_independence(copula: Copula) -> bool:
    """Return whether it is independence, or 'gaussian(rho=0)', which is how `across` is told the same."""
    if type(copula) is Gaussian and _has_given_parameters(copula):
        matrix = np.atleast_2d(copula.rho)
        return not np.any(np.triu(matrix, 1) if len(matrix) > 1 else matrix)
    return is_independence(copula)


def unused_copula_findings(specs: Sequence[GlmSpec], copulas: Sequence[Copula], is_auto: bool) -> list[Finding]:
    """Return the finding that the copula joins nothing, if the user could have expected it to join something."""
    asked = [copula for copula in copulas if not acts_as_independence(copula)]
    roles = Roles.of(specs)
    if len(roles.joined) >= 2 or not asked:
        return []
    if roles.per_claim and len(roles.conditional) > 1:
        names = listing(specs[i].name for i in roles.conditional)
        text = (
            f"The copula joins nothing: {names} are independent given their counts. To tie the amounts of one claim, "
            "fit the table of claims itself, without per_claim. If they are independent, use copula='independence'."
        )
        return [Finding(Kind.OTHER, text)]
    if is_auto or all(str(copula) == _DEFAULT for copula in asked):
        return []
    text = (
        f"The copula {listing(asked)} joins nothing and was not fitted: {_WHY}. The margins are not affected, and "
        f"draws have no dependence from a copula. {_REMEDY}"
    )
    return [Finding(Kind.OTHER, text)]
