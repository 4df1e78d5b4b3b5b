"""One response given the factors of a factor copula. A *cell* is one row at one value of its factors.

The factors are numbered with the common one as 0, and `log_factors` has the log of each one's uniform in each cell.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from mglm.base.bounds import MIN_UNIFORM, Bounds
from mglm.base.copula import Copula
from mglm.copulas.compiled import quick_conditional_cdf, quick_conditional_quantile
from mglm.copulas.factors.likelihood import FactorLinks
from mglm.numerics import Array

# Under a monotone link, 1 − u is at least the product of the conditional tail and the factor's own. A quantile is kept
# above this share of that product, since a search that has run out of digits may return u = 1.
_MIN_SHARE_OF_TAIL = 1e-3


class FactorTie(NamedTuple):
    """A response's `link` to the `factor` with this number."""

    link: Copula
    factor: int


def ties_of(links: FactorLinks, position: int) -> list[FactorTie]:
    """Return the ties of the response at this position, with that to the common factor first."""
    by_factor = enumerate([links.first, *links.second])
    return [FactorTie(of_factor[position], factor) for factor, of_factor in by_factor if position in of_factor]


def log_cdf_given_factors(ties: Sequence[FactorTie], log_u: Array, log_factors: Array) -> Array:
    """Return log P(U ≤ u | the factors) in each cell, by one link's conditional cdf after the other's."""
    for tie in ties:
        log_u = quick_conditional_cdf(tie.link, log_u, Bounds(log_factors[tie.factor]), which=0)
    return log_u


def log_quantile_given_factors(ties: Sequence[FactorTie], log_p: Array, log_factors: Array, cells: Array) -> Array:
    """Return the log u with P(U ≤ u | the factors) = p. `log_p` has a value for each of these `cells`."""
    if not cells.size:
        return log_p
    for tie in reversed(ties):
        log_factor = log_factors[tie.factor, cells]
        log_p = np.clip(log_p, np.log(MIN_UNIFORM), -MIN_UNIFORM)
        tail_of_factor = np.minimum(np.exp(log_factor), -np.expm1(log_factor))
        max_log_u = _MIN_SHARE_OF_TAIL * tail_of_factor * np.expm1(log_p)
        log_p = np.fmin(quick_conditional_quantile(tie.link, log_p, Bounds(log_factor), which=0), max_log_u)
    return log_p
