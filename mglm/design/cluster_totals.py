"""The totals of a model matrix's rows within clusters, straight from the compact pieces of that matrix."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse

from mglm.design.maps import CoefficientMaps
from mglm.design.products import Pieces, scale_rows, sparse_model_matrix
from mglm.kernels import native
from mglm.numerics import Array

# With more columns, a dense matrix of their products would be mostly zeros, and would not stay in the cache.
_MAX_DENSE_COLUMNS = 1000


class CompactMatrix(NamedTuple):
    """Several model matrices on the rows of a block, side by side, each as pieces and their maps."""

    designs: Sequence[Pieces]
    maps: Sequence[CoefficientMaps]
    n_rows: int

    def rows(self) -> sparse.csr_array:
        """Return the matrix itself, in sparse form."""
        return self._totals_of_runs(np.ones(self.n_rows, bool))

    def totals_by_cluster(self, codes: Array, repeats: Array | None = None) -> tuple[Array, sparse.csr_array]:
        """Return the distinct `codes` of the rows in ascending order, and the total of the rows that have each.

        A row counts as often as it `repeats`. It is quickest if the rows are sorted by their codes already.
        """
        matrix = self
        if repeats is not None:
            matrix = matrix._replace(designs=[scale_rows(pieces, repeats) for pieces in matrix.designs])
        if (codes[1:] < codes[:-1]).any():
            order = np.argsort(codes)
            codes = codes[order]
            matrix = matrix._replace(designs=[[piece.take(order) for piece in pieces] for pieces in matrix.designs])
        is_last = np.append(codes[1:] != codes[:-1], True)[: self.n_rows]
        return codes[is_last], matrix._totals_of_runs(is_last)

    def _totals_of_runs(self, is_last: Array) -> sparse.csr_array:
        """Return the total of each run of consecutive rows. `is_last` flags the last row of each run."""
        n_runs = int(np.count_nonzero(is_last))
        kernels = native()
        if kernels is None:
            by_design = [
                sparse_model_matrix(*design, self.n_rows) for design in zip(self.designs, self.maps, strict=True)
            ]
            run_starts = np.append(0, np.flatnonzero(is_last) + 1)
            membership = sparse.csr_array(
                (np.ones(self.n_rows), np.arange(self.n_rows), run_starts), (n_runs, self.n_rows)
            )
            return membership @ sparse.hstack(by_design, format="csr")

        parts = []
        n_columns = 0
        for pieces, maps in zip(self.designs, self.maps, strict=True):
            for piece, matrix in zip(pieces, maps.sparse_matrices, strict=True):
                parts.append((piece.key, piece.values, (matrix.data, matrix.indices + n_columns, matrix.indptr)))
            n_columns += maps.size
        entries, columns, starts = kernels.cluster_totals(parts, is_last, n_columns)
        return sparse.csr_array((entries[: starts[-1]], columns[: starts[-1]], starts), shape=(n_runs, n_columns))


def outer_products(totals: sparse.csr_array) -> sparse.csr_array:
    """Return Σ s sᵀ over the rows s of a sparse matrix, none of which has two entries in one column."""
    kernels = native()
    n_columns = totals.shape[1]
    if kernels is None or n_columns > _MAX_DENSE_COLUMNS:
        return totals.T @ totals
    return sparse.csr_array(kernels.sparse_gram((totals.data, totals.indices, totals.indptr), n_columns))
