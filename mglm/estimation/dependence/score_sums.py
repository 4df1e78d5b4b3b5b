"""The sums over rows from which the covariance of a two-stage fit is made.

Predictors are numbered through all the margins, as in the `Stack`. A predictor's score on a row is the derivative of
that row's log-likelihood by the predictor.
"""

from typing import Any, NamedTuple

import numpy as np

from mglm.numerics import Array


class PooledScores(NamedTuple):
    """The sums from which the correlation of two predictors' scores is estimated, over all the rows of a stratum.

    The score s of a predictor is taken to have the standard deviation √w, but for a factor that is the same on all
    rows. For a mean, w is the row's information. For any other parameter, it is the row's prior weight.

    Attributes:
        products: For each stratum, Σ s_k s_l as (predictors, predictors).
        overlaps: For each stratum, Σ √(w_k w_l) in the same shape.
        information: For each GLM, its information by its predictors, added over the rows.
        grams: The sums behind Σ x_k x_lᵀ √(w_k w_l) for the designs x, by (stratum, k, l), for the predictors of
            different margins. For a wide design, it is the whole matrix of coefficients, by stratum.
    """

    products: tuple[Array, ...]
    overlaps: tuple[Array, ...]
    information: tuple[Array, ...]
    grams: dict[tuple[int, int, int], Any] | Array


class SearchSums(NamedTuple):
    """What the search for a pair copula's parameter needs of a pass. It is NaN if the pass did not work it out.

    Attributes:
        expansion: The copula's log-likelihood, and its first two derivatives by the parameter.
        n_beyond_edge: How many of each response's uniforms were so near 0 or 1 that they were moved in.
    """

    expansion: Array = np.full(3, np.nan)
    n_beyond_edge: Array = np.full(2, np.nan)


class ScoreSums(NamedTuple):
    """One block's sums for the sandwich covariance. Those of several blocks add up.

    They are sums by the keys of the designs, which small maps take to the coefficients afterwards.

    Attributes:
        information: The sums behind each GLM's information matrix, by pair of predictors.
        products: The sums behind the outer products of the rows' scores, the copula's included. For whole clusters, it
            is the meat itself, and so it is for a wide design.
        copula_jacobian: The Jacobian of the copula's summed scores by the copula's parameters. It is sparse beside a
            large factor, and None if the copula has nothing to estimate.
        coupling: The sums behind the derivatives of the copula's scores by each predictor of the margins. For a
            wide design, it may be the whole matrix of those derivatives.
        pooled: The sums for the covariances between margins, if they are needed.
        of_search: The sums that let the pass serve the search for the copula's parameter too.
    """

    information: dict[tuple[int, int], Any]
    products: Any
    copula_jacobian: Any
    coupling: dict[int, Any] | Array
    pooled: PooledScores | None = None
    of_search: SearchSums = SearchSums()
