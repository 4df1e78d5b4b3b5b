"""What is left of a response's uniform once a factor is known. A later factor, or a row's copula, acts on that."""

import numpy as np

from mglm.base.bounds import Bounds
from mglm.base.copula import Copula
from mglm.copulas.compiled import quick_conditional_cdf
from mglm.numerics import Array


def side_given_factor(link: Copula, side: Bounds, log_factor: Array) -> Bounds:
    """Return what is left of a response's bounds once the factor is known: h(F(y−) | v) and h(F(y) | v), as logs."""
    factor = Bounds(log_factor)
    upper = quick_conditional_cdf(link, side.upper, factor, which=0)
    if side.all_points:
        return Bounds.between(upper, upper)
    lower = np.where(side.is_point, upper, quick_conditional_cdf(link, side.lower, factor, which=0))
    return Bounds.between(np.minimum(lower, upper), upper)
