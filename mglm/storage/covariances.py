"""A factored covariance as a saved model has it, and back. Zeros at the ends of a column are left out."""

from typing import Any

import numpy as np
from scipy import sparse

from mglm.numerics import Array
from mglm.numerics.covariance import Covariance, WideClusters, symmetric_links
from mglm.storage import schema


def record_of(covariance: Covariance) -> schema.Covariance:
    """Return what is saved of a covariance."""
    record = schema.Covariance(diagonal=covariance.diagonal.tolist(), factor=_stretches(covariance.factor))
    if covariance.links is not None:
        record.links = _entries(sparse.triu(covariance.links))
    if covariance.cross is not None:
        record.cross = _stretches(covariance.cross)
    if covariance.core is not None:
        record.core = _stretches(np.tril(covariance.core))
    if covariance.clusters is not None:
        loadings, cross = covariance.clusters
        record.clusters = schema.WideClusters(count=len(cross), loadings=_entries(loadings), cross=_stretches(cross))
    return record


def read(record: schema.Covariance | None, size: int) -> Covariance:
    """Return the saved covariance of so many parameters, or raise a ValueError if the record is not one."""
    if record is None or len(record.diagonal) != size:
        raise ValueError("the covariance has the wrong size")
    width = len(record.factor)
    links = cross = core = clusters = None
    if record.links is not None:
        links = symmetric_links(_sparse(record.links, size, size))
    if record.cross is not None:
        cross = _matrix(record.cross, size, width)
    if record.core is not None:
        lower = _matrix(record.core, width, width)
        core = lower + np.tril(lower, -1).T
    if record.clusters is not None:
        saved = record.clusters
        if saved.count > len(saved.loadings.values):
            raise ValueError("the covariance has clusters without levels")
        clusters = WideClusters(_sparse(saved.loadings, size, saved.count), _matrix(saved.cross, saved.count, width))
    return Covariance(np.array(record.diagonal), _matrix(record.factor, size, width), links, cross, core, clusters)


def _entries(matrix: Any) -> schema.Entries:
    entries = matrix.tocoo()
    return schema.Entries(rows=entries.row.tolist(), columns=entries.col.tolist(), values=entries.data.tolist())


def _sparse(entries: schema.Entries, rows: int, columns: int) -> Any:
    return sparse.csr_array((entries.values, (entries.rows, entries.columns)), (rows, columns))


def _stretches(matrix: Array) -> list[schema.Stretch]:
    stretches = []
    for column in matrix.T:
        start = int(np.argmax(column != 0))
        # Adding zero turns −0.0 into 0.0, as the zeros that are left out will be.
        values = np.trim_zeros(column[start:], "b") + 0.0
        stretches.append(schema.Stretch(start=start, values=values.tolist()))
    return stretches


def _matrix(stretches: list[schema.Stretch], rows: int, columns: int) -> Array:
    matrix = np.zeros((rows, columns))
    for column, stretch in zip(matrix.T, stretches, strict=True):
        stop = stretch.start + len(stretch.values)
        if stretch.start < 0 or stop > rows:
            raise ValueError("a column of the covariance has the wrong size")
        column[stretch.start : stop] = stretch.values
    return matrix
