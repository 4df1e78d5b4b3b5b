"""The meat of a sandwich, which is the covariance of the summed scores, kept sparse in the levels of a large factor."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import sparse

from mglm.design.cluster_totals import outer_products
from mglm.design.maps import CoefficientMaps
from mglm.design.terms import MAX_DENSE_COEFFICIENTS
from mglm.engine.likelihood import assemble_matrix
from mglm.engine.penalty import Penalty
from mglm.errors import MglmError
from mglm.numerics import Array
from mglm.numerics.covariance import Covariance, WideClusters

# The entries that the clusters' products may have. They take about 250 MB, and the covariance several times as much.
MAX_ENTRIES = 20_000_000
# A cluster that reaches more levels than this, for each large factor, is kept as a vector and not as its outer product.
_MAX_LEVELS_IN_A_PRODUCT = 4


class MeatTooLarge(MglmError):
    """The error raised when clusters reach so many levels of a large factor that their covariance cannot be held."""

    reason = (
        "so many clusters cut across the levels of a large factor that the covariance would have more than "
        f"{MAX_ENTRIES:,} entries. Cluster by that factor or by a coarser column, or pool its levels"
    )

    def __init__(self, message: str = f"There can be no clustered errors, because {reason}.") -> None:
        super().__init__(message)


def symmetric_block_matrix(maps: Sequence[CoefficientMaps], sums: dict[tuple[int, int], Any] | Array) -> Any:
    """Return the symmetric matrix with the blocks X_iᵀ W_ij X_j, for the designs X of several predictors.

    The matrix is sparse if some predictor has a large factor, and otherwise dense.

    Args:
        maps: For each predictor, the maps that take sums by key to its coefficients.
        sums: The sums by key behind the block (i, j), for one triangle of pairs. A pair that is left out is zero.
            The sums of a wide design are the matrix already.
    """
    if isinstance(sums, np.ndarray):
        return sums
    has_large_factor = any(predictor_maps.eliminated.size for predictor_maps in maps)
    if not has_large_factor:
        return assemble_matrix(maps, sums)

    blocks: list[list[Any]] = [[sparse.csr_array((left.size, right.size)) for right in maps] for left in maps]
    for (i, j), pair_sums in sums.items():
        blocks[i][j] = maps[i].sparse_cross_product(maps[j], pair_sums)
        blocks[j][i] = blocks[i][j].T
    return sparse.block_array(blocks, format="csr")


def penalty_matrix(penalty: Penalty, n_parameters: int) -> sparse.sparray:
    """Return the sparse matrix Σ λ RᵀR over all the parameters, for a sum of quadratic penalties λ‖Rβ‖²/2.

    A penalty without a root R is a simple ridge on its columns.
    """
    matrix = sparse.csr_array((n_parameters, n_parameters))
    for ridge, smoothing_parameter in zip(penalty.ridges, penalty.smoothing_parameters, strict=True):
        root = sparse.eye_array(n_parameters, format="csr")[ridge.columns]
        if ridge.root is not None:
            root = sparse.csr_array(ridge.root) @ root
        matrix += smoothing_parameter * (root.T @ root)
    return matrix


@dataclass(frozen=True)
class ClusterProducts:
    """The sum Σ s sᵀ of the outer products of the clusters' summed scores s. Those of several blocks add up.

    The product of a cluster that reaches m levels of a large factor has m² entries. Where m is more than a few, as for
    a year or a broker, the cluster is *wide*, and s itself is kept.

    Attributes:
        products: The sparse sum of s sᵀ over the clusters that have been multiplied out.
        wide_scores: Sparse matrices with a row s for each of the other clusters.
    """

    products: sparse.sparray
    wide_scores: list[sparse.sparray]

    @classmethod
    def of(cls, levels: Sequence[Array], scores: sparse.sparray, repeats: Array | None = None) -> "ClusterProducts":
        """Return Σ s sᵀ over some clusters' summed scores s. A cluster that reaches many levels is not multiplied out.

        Args:
            levels: For each predictor, the columns of `scores` that are levels of its large factor.
            scores: The summed scores, as a sparse (clusters, parameters) matrix.
            repeats: How often each cluster occurs, or None for once.
        """
        if repeats is not None:
            scores = scores * np.sqrt(repeats)[:, None]
        scores = sparse.csr_array(scores)
        n_large_factors = sum(columns.size > 0 for columns in levels)
        if not n_large_factors:
            return cls(products=outer_products(scores), wide_scores=[])

        n_levels_reached = np.diff(scores[:, np.concatenate(levels)].indptr)
        is_wide = n_levels_reached > _MAX_LEVELS_IN_A_PRODUCT * n_large_factors
        narrow_scores = scores[np.flatnonzero(~is_wide)]
        wide_scores = scores[np.flatnonzero(is_wide)]
        return cls(narrow_scores.T @ narrow_scores, [wide_scores])._within_memory_limit()

    def __add__(self, other: "ClusterProducts") -> "ClusterProducts":
        total = ClusterProducts(self.products + other.products, self.wide_scores + other.wide_scores)
        return total._within_memory_limit()

    def _within_memory_limit(self) -> "ClusterProducts":
        """Return the same sum Σ s sᵀ, with the wide clusters multiplied out if their scores s take more room than that.

        Raises:
            MeatTooLarge: If the sum has too many entries, and too many parameters to be held densely.
        """
        n_parameters = self.products.shape[0]
        n_wide_entries = sum(scores.nnz for scores in self.wide_scores)
        if n_wide_entries > n_parameters**2 / 2:
            products = self.products
            for scores in self.wide_scores:
                products = products + scores.T @ scores
            return ClusterProducts(products, wide_scores=[])
        if n_parameters > MAX_DENSE_COEFFICIENTS and self.products.nnz + n_wide_entries > MAX_ENTRIES:
            raise MeatTooLarge
        return self

    def covariance(self) -> Covariance:
        """Return Σ s sᵀ over the clusters' summed scores s as a `Covariance`, in which wide clusters stay vectors."""
        covariance = Covariance.from_sparse(self.products)
        if not any(scores.nnz for scores in self.wide_scores):
            return covariance
        loadings = sparse.csr_array(sparse.vstack(self.wide_scores).T)
        n_wide_clusters = loadings.shape[1]
        return replace(covariance, clusters=WideClusters(loadings, cross=np.zeros((n_wide_clusters, 0))))
