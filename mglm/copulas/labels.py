"""Matches the labels of a correlation matrix, or the names in a factor copula's groups, to a model's responses."""

from collections.abc import Sequence

import numpy as np

from mglm.base.copula import Copula, with_parameter_values
from mglm.base.correlation_tables import order_of_labels
from mglm.base.structures import Correlated
from mglm.copulas.factors.factor import Factor
from mglm.copulas.rotation import Rotated


def for_responses(copula: Copula, names: Sequence[str]) -> Copula:
    """Return the copula with its labelled matrix or its groups in the order of these responses, without labels.

    Labels that are not the responses are refused. A copula without labels is returned as it is, and so is any copula
    for fewer than two responses, since it then joins nothing.
    """
    if isinstance(copula, Rotated):
        return copula.with_parts([for_responses(copula.parts[0], names)])
    if isinstance(copula, Factor) and len(names) >= 2:
        return copula.for_responses(names)
    if not isinstance(copula, Correlated) or copula.response_names is None or len(names) < 2:
        return copula
    order = order_of_labels(copula.response_names, names)
    return with_parameter_values(copula, {"rho": copula.rho[np.ix_(order, order)]})
