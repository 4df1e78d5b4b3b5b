"""How much more a sum over rows varies because the rows of a cluster are dependent."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import sparse

from mglm.data.block import Block
from mglm.data.source import Source
from mglm.design.cluster_totals import CompactMatrix
from mglm.design.maps import CoefficientMaps
from mglm.design.products import Piece
from mglm.errors import MglmError
from mglm.estimation.inference.clusters import ALL_ROWS, Clusters
from mglm.formula.variables import Variable
from mglm.numerics import Array


class DesignEffects(NamedTuple):
    """The effect of clusters on some sums over rows.

    Attributes:
        ratios: Each sum's variance, over its variance on independent rows. None is below 1.
        df: The degrees of freedom of those variances, which is infinite without clusters.
    """

    ratios: Array
    df: float


def design_effects(
    keys: Sequence[Variable], source: Source[Block], centred_terms: Callable[[Block], Array], sums_of_squares: Array
) -> DesignEffects:
    """Return the design effects of some sums: the clusters' squared totals, over the rows' squared terms.

    Two keys give the two-way variance of Cameron, Gelbach and Miller (2011): that by each key, less that by both.

    Args:
        keys: The one or two columns that define the clusters, or none for independent rows.
        source: The rows.
        centred_terms: Takes a block to each row's term of each sum, less the mean term, as (sums, rows).
        sums_of_squares: The sum of those terms' squares over all rows.
    """
    if not keys:
        return DesignEffects(np.ones(sums_of_squares.size), df=np.inf)

    def variance_by(clusters: Clusters) -> Array:
        n_clusters = clusters.counts[ALL_ROWS]
        squares = clusters.sum_over_clusters(partial(_by_row, centred_terms), sums_of_squares.size, _squares_of_totals)
        return squares * n_clusters / max(n_clusters - 1, 1)

    by_key = [Clusters.of([key], source, fits=[], n_obs=0) for key in keys]
    df = min(clusters.counts[ALL_ROWS] for clusters in by_key) - 1
    if df < 1:
        raise MglmError(
            "The copula cannot be tested on a single cluster, whose rows may all be dependent. "
            "Give rows of several clusters, or fit without cluster."
        )

    variances = np.sum([variance_by(clusters) for clusters in by_key], axis=0)
    if len(keys) > 1:
        variances -= variance_by(Clusters.of(keys, source, fits=[], n_obs=0))

    ratios = np.fmax(variances / sums_of_squares, 1)
    return DesignEffects(ratios, df)


def _by_row(terms: Callable[[Block], Array], block: Block) -> CompactMatrix:
    """Return the terms on a block as a (rows, sums) matrix, which is how they are added up by cluster."""
    columns = terms(block).T
    return CompactMatrix([[Piece("", None, 1, columns)]], [CoefficientMaps.identity(columns.shape[1])], block.n_rows)


def _squares_of_totals(totals: sparse.sparray, repeats: Array | None) -> Array:
    """Return the sum of the squares of the clusters' `totals` in each column. Clusters with keys have no `repeats`."""
    return np.asarray(totals.power(2).sum(axis=0))
