"""Refuses a copula that can be given to a fitted model, but that a fit cannot take."""

import numpy as np

from mglm.base.copula import Copula
from mglm.base.parameters import values_of
from mglm.copulas.comonotone import Comonotone
from mglm.copulas.rotation import unrotated
from mglm.copulas.singular import singular_form
from mglm.errors import MglmError


def check_can_be_fitted(copula: Copula, dim: int, argument: str = "") -> None:
    """Refuse the comonotone copula of `dim` responses, and a singular matrix beside a parameter to estimate.

    `argument` stands before the copula in the suggested call of `with_copula`, such as "size_copula=".
    """
    if isinstance(unrotated(copula), Comonotone):
        raise MglmError(
            "The comonotone copula can be given but not fitted: it has no parameter, and real rows have no likelihood "
            f"under it. Fit the model with another copula, and then call fit.with_copula({argument}'{copula}')."
        )
    if singular_form(copula, dim) is not None and np.isnan(values_of(copula, dim)).any():
        raise MglmError(
            f"The other parameters of {copula.name} cannot be estimated beside a singular matrix of correlations, "
            f"which has no density. Fit '{copula.name}' without the matrix, and then call "
            f"fit.with_copula({argument}mglm.copula('{copula.name}', rho=matrix))."
        )
