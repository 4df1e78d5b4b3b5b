"""The sums over rows from which the covariance of a two-stage fit is made.

Predictors are numbered through all the margins, as in the `Stack`. A predictor's score on a row is the derivative of
that row's log-likelihood by the predictor.
"""

from typing import Any, NamedTuple

from mglm.numerics import Array


class PooledScores(NamedTuple):
    """What is needed to estimate the correlation of two predictors' scores from all the rows of a stratum.

    Each score is taken to have the standard deviation √w, but for a factor that is the same on all rows. For a mean, w
    is the row's information. For any other parameter, it is the row's prior weight.
    """

    # Σ s_k s_l, as (strata, predictors, predictors).
    products: Array
    # Σ √(w_k w_l), in the same shape.
    overlaps: Array
    # Each GLM's information by its predictors, added over the rows, as (predictors, predictors).
    information: Array
    # The sums behind Σ x_k x_lᵀ √(w_k w_l), by (stratum, k, l), for the predictors of different margins.
    grams: dict[tuple[int, int, int], Any]


class ScoreSums(NamedTuple):
    """One block's sums, in the space of keys. Those of several blocks add up."""

    # Behind each GLM's information matrix, by pair of predictors.
    information: dict[tuple[int, int], Any]
    # Behind the outer products of the rows' scores, the copula's included; or the meat itself, for whole clusters.
    products: Any
    # The derivatives of the copula's scores by the copula's parameters: sparse beside a large factor, or None.
    slopes: Any
    # Behind the derivatives of the copula's scores by each predictor of the margins.
    coupling: dict[int, Any]
    pooled: PooledScores | None = None
