"""Converts a factored covariance to and from its saved form. Zeros at the ends of a column are not saved."""

from typing import Any

import numpy as np
from scipy import sparse

from mglm.numerics import Array
from mglm.numerics.covariance import Covariance, WideClusters, symmetric_links
from mglm.storage.schema import SavedCovariance, SavedEntries, SavedStretch, SavedWideClusters


def saved_covariance(covariance: Covariance) -> SavedCovariance:
    """Return a factored covariance as lists for a file. Of `links` and `core`, which are symmetric, half is kept."""
    saved = SavedCovariance(diagonal=covariance.diagonal.tolist(), factor=_saved_dense_matrix(covariance.factor))
    if covariance.links is not None:
        saved.links = _saved_sparse_matrix(sparse.triu(covariance.links))
    if covariance.cross is not None:
        saved.cross = _saved_dense_matrix(covariance.cross)
    if covariance.core is not None:
        saved.core = _saved_dense_matrix(np.tril(covariance.core))

    clusters = covariance.clusters
    if clusters is not None:
        saved.clusters = SavedWideClusters(
            count=len(clusters.cross),
            loadings=_saved_sparse_matrix(clusters.loadings),
            cross=_saved_dense_matrix(clusters.cross),
        )
    return saved


def restore_covariance(saved: SavedCovariance | None, n_parameters: int) -> Covariance:
    """Return the factored covariance of `n_parameters` estimates, from the lists in a file.

    The symmetric parts are completed from their saved triangles. Parts of the wrong size raise a ValueError.
    """
    if saved is None or len(saved.diagonal) != n_parameters:
        raise ValueError("the covariance has the wrong size")
    n_shared_errors = len(saved.factor)

    links = None
    if saved.links is not None:
        links = symmetric_links(_restore_sparse_matrix(saved.links, n_parameters, n_parameters))

    cross = None
    if saved.cross is not None:
        cross = _restore_dense_matrix(saved.cross, n_parameters, n_shared_errors)

    core = None
    if saved.core is not None:
        lower_triangle = _restore_dense_matrix(saved.core, n_shared_errors, n_shared_errors)
        core = lower_triangle + np.tril(lower_triangle, -1).T

    clusters = None
    if saved.clusters is not None:
        clusters = _restore_wide_clusters(saved.clusters, n_parameters, n_shared_errors)

    return Covariance(
        diagonal=np.array(saved.diagonal),
        factor=_restore_dense_matrix(saved.factor, n_parameters, n_shared_errors),
        links=links,
        cross=cross,
        core=core,
        clusters=clusters,
    )


def _restore_wide_clusters(saved: SavedWideClusters, n_parameters: int, n_shared_errors: int) -> WideClusters:
    """Return the part of a saved covariance that comes from clusters which reach many levels, such as years.

    Its loadings are (parameters, clusters), and its covariance with the shared errors is (clusters, shared errors).
    """
    n_clusters = saved.count
    # Each such cluster has at least one loading. The check stops a false count from claiming a vast matrix.
    if n_clusters > len(saved.loadings.values):
        raise ValueError("the covariance has clusters without levels")
    return WideClusters(
        loadings=_restore_sparse_matrix(saved.loadings, n_parameters, n_clusters),
        cross=_restore_dense_matrix(saved.cross, n_clusters, n_shared_errors),
    )


def _saved_sparse_matrix(matrix: Any) -> SavedEntries:
    """Return the row, the column and the value of each entry of a sparse matrix, as three lists for a file."""
    entries = matrix.tocoo()
    return SavedEntries(rows=entries.row.tolist(), columns=entries.col.tolist(), values=entries.data.tolist())


def _restore_sparse_matrix(saved: SavedEntries, n_rows: int, n_columns: int) -> Any:
    """Return the sparse matrix of this shape that has the saved entries."""
    return sparse.csr_array((saved.values, (saved.rows, saved.columns)), shape=(n_rows, n_columns))


def _saved_dense_matrix(matrix: Array) -> list[SavedStretch]:
    """Return the columns of a matrix for a file, each without the zeros at its two ends.

    The factors of a covariance are often triangular or in blocks, so this leaves out many zeros.
    """
    saved_columns = []
    for column in matrix.T:
        first_nonzero = int(np.argmax(column != 0))
        # Adding zero turns −0.0 into 0.0, as the zeros that are left out will be.
        values = np.trim_zeros(column[first_nonzero:], trim="b") + 0.0
        saved_columns.append(SavedStretch(start=first_nonzero, values=values.tolist()))
    return saved_columns


def _restore_dense_matrix(saved_columns: list[SavedStretch], n_rows: int, n_columns: int) -> Array:
    """Return the matrix of this shape from its saved columns, which lack the zeros at their two ends."""
    matrix = np.zeros((n_rows, n_columns))
    for column, saved in zip(matrix.T, saved_columns, strict=True):
        stop = saved.start + len(saved.values)
        if saved.start < 0 or stop > n_rows:
            raise ValueError("a column of the covariance has the wrong size")
        column[saved.start : stop] = saved.values
    return matrix
