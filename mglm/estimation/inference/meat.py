"""The meat of a sandwich, which is the covariance of the summed scores, kept sparse in the levels of a large factor."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from mglm.design.maps import Maps
from mglm.engine.likelihood import assemble
from mglm.engine.penalty import Penalty
from mglm.errors import MglmError
from mglm.numerics import Array
from mglm.numerics.covariance import Covariance

# The pairs of levels that clusters may join, and the entries of the clusters that are kept whole. Each takes 400 MB or
# more, and the covariance is as large again.
MOST_ENTRIES = 50_000_000


class TooEntangled(MglmError):
    """The clusters join so many levels of a large factor that their covariance cannot be held."""

    reason = (
        "the clusters cut across the levels of a large factor, so that the covariance would have more than "
        f"{MOST_ENTRIES:,} entries. Cluster by that factor or by a column that is nested in it, or pool its levels"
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

    A cluster that reaches m levels of a large factor adds m² entries to `products`. Where that is more than the length
    of s, as for a year, s itself is kept among the `wide` ones.
    """

    products: Any
    wide: list[Any]

    @classmethod
    def of(cls, levels: Array, scores: Any, count: Array | None = None) -> "ClusterProducts":
        """`scores` is sparse, with a row for each cluster, which repeats `count` times. `levels` are columns of it."""
        scores = sparse.csr_array(scores if count is None else scores * np.sqrt(count)[:, None])
        if not levels.size:
            return cls(scores.T @ scores, [])
        pairs = np.diff(scores[:, levels].indptr).astype(float) ** 2
        is_wide = pairs > scores.shape[1]
        narrow = scores[np.flatnonzero(~is_wide)]
        # Clusters may join the same pairs, so each part is multiplied out before the total is judged.
        parts = np.cumsum(pairs[~is_wide]) // (MOST_ENTRIES // 10)
        total = cls(sparse.csr_array((scores.shape[1],) * 2), [scores[np.flatnonzero(is_wide)]])
        for rows in np.split(np.arange(parts.size), np.flatnonzero(np.diff(parts)) + 1):
            total += cls(narrow[rows].T @ narrow[rows], [])
        return total

    def __add__(self, other: "ClusterProducts") -> "ClusterProducts":
        products = self.products + other.products
        wide = self.wide + other.wide
        size = products.shape[0]
        wide_count = sum(scores.shape[0] for scores in wide)
        if wide_count > size / 2 and size**2 <= MOST_ENTRIES:
            # So many clusters take more room than their products.
            return ClusterProducts(sum((scores.T @ scores for scores in wide), products), [])
        if max(products.nnz, wide_count * size) > MOST_ENTRIES:
            raise TooEntangled
        return ClusterProducts(products, wide)

    def covariance(self) -> Covariance:
        of_narrow = Covariance.of_sparse(self.products)
        if not self.wide:
            return of_narrow
        return Covariance(of_narrow.diagonal, sparse.vstack(self.wide).T.toarray(), of_narrow.links)
