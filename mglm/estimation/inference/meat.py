"""The meat of a sandwich, which is the covariance of the summed scores, kept sparse in the levels of a large factor."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import sparse

from mglm.design.maps import Maps
from mglm.design.terms import MOST_DENSE_COEFFICIENTS
from mglm.engine.likelihood import assemble
from mglm.engine.penalty import Penalty
from mglm.errors import MglmError
from mglm.numerics import Array
from mglm.numerics.covariance import Covariance, WideClusters

# The entries that the clusters' products may have. They take about 250 MB, and the covariance several times as much.
MOST_ENTRIES = 20_000_000
# A cluster that reaches more levels than this, for each large factor, is kept whole.
_MOST_LEVELS_IN_A_PRODUCT = 4


class TooEntangled(MglmError):
    """The clusters reach so many levels of a large factor that their covariance cannot be held."""

    reason = (
        "so many clusters cut across the levels of a large factor that the covariance would have more than "
        f"{MOST_ENTRIES:,} entries. Cluster by that factor or by a coarser column, or pool its levels"
    )

    def __init__(self, message: str = f"There can be no clustered errors, because {reason}.") -> None:
        super().__init__(message)


def assembled(maps: Sequence[Maps], sums: dict[tuple[int, int], Any]) -> Any:
    """Return the symmetric matrix of the sums for pairs of predictors. It is sparse if there is a large factor."""
    if not any(predictor.inner.size for predictor in maps):
        return assemble(maps, sums)
    blocks: list[list[Any]] = [[sparse.csr_array((left.size, right.size)) for right in maps] for left in maps]
    for (i, j), pair_sums in sums.items():
        blocks[i][j] = maps[i].sparse_matrix(maps[j], pair_sums)
        blocks[j][i] = blocks[i][j].T
    return sparse.block_array(blocks, format="csr")


def prior_meat(penalty: Penalty, size: int) -> Any:
    """Return the sparse matrix of a penalty's ridges."""
    matrix = sparse.csr_array((size, size))
    for ridge, strength in zip(penalty.ridges, penalty.strengths, strict=True):
        root = sparse.eye_array(size, format="csr")[ridge.columns]
        if ridge.root is not None:
            root = sparse.csr_array(ridge.root) @ root
        matrix += strength * (root.T @ root)
    return matrix


@dataclass(frozen=True)
class ClusterProducts:
    """Σ s sᵀ over the summed scores s of some clusters. Those of several blocks add up.

    A cluster that reaches m levels of a large factor adds m² entries to `products`. Where m is more than a few, as for
    a year or a broker, s itself is kept among the rows of the `wide` matrices.
    """

    products: Any
    wide: list[Any]

    @classmethod
    def of(cls, levels: Sequence[Array], scores: Any, count: Array | None = None) -> "ClusterProducts":
        """`scores` is sparse, with a row for each cluster, which repeats `count` times.

        `levels` has, for each predictor, the columns of its large factor.
        """
        scores = sparse.csr_array(scores if count is None else scores * np.sqrt(count)[:, None])
        large_factors = sum(columns.size > 0 for columns in levels)
        if not large_factors:
            return cls(scores.T @ scores, [])
        is_wide = np.diff(scores[:, np.concatenate(levels)].indptr) > _MOST_LEVELS_IN_A_PRODUCT * large_factors
        narrow = scores[np.flatnonzero(~is_wide)]
        return cls(narrow.T @ narrow, [scores[np.flatnonzero(is_wide)]])._within_limit()

    def __add__(self, other: "ClusterProducts") -> "ClusterProducts":
        return ClusterProducts(self.products + other.products, self.wide + other.wide)._within_limit()

    def _within_limit(self) -> "ClusterProducts":
        """Return it with the wide clusters multiplied out, if they have come to take more room than that would."""
        size = self.products.shape[0]
        wide_entries = sum(scores.nnz for scores in self.wide)
        if wide_entries > size**2 / 2:
            return ClusterProducts(sum((scores.T @ scores for scores in self.wide), self.products), [])
        if size > MOST_DENSE_COEFFICIENTS and self.products.nnz + wide_entries > MOST_ENTRIES:
            raise TooEntangled
        return self

    def covariance(self) -> Covariance:
        """Return Σ s sᵀ, as the covariance of the scores."""
        of_narrow = Covariance.of_sparse(self.products)
        if not any(scores.nnz for scores in self.wide):
            return of_narrow
        loadings = sparse.csr_array(sparse.vstack(self.wide).T)
        return replace(of_narrow, clusters=WideClusters(loadings, np.zeros((loadings.shape[1], 0))))
