"""The small maps that take sums by key to the space of coefficients, and coefficients to tables by key."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property, reduce
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from mglm.numerics import Array
from mglm.numerics.information import Information, dense

# With more coefficients, it pays to multiply out only those that each piece reaches.
_FEW_COLUMNS = 80


@dataclass(frozen=True, eq=False)
class Maps:
    """Each piece's map from (key, column) to coefficients. `inner` are coefficients that never meet in one row."""

    matrices: tuple[Any, ...]
    inner: Array

    @classmethod
    def identity(cls, size: int) -> "Maps":
        return cls((np.eye(size),), np.zeros(0, np.intp))

    @classmethod
    def joined(cls, parts: "Sequence[Maps]") -> "Maps":
        """Return the maps of several predictors' pieces, in order, to one vector of all their coefficients."""
        if len(parts) == 1:
            return parts[0]
        edges = np.cumsum([0, *(part.size for part in parts)])
        matrices = []
        for part, start in zip(parts, edges, strict=False):
            placing = sparse.eye_array(part.size, edges[-1], k=start, format="csr")
            matrices += [matrix @ placing for matrix in part.matrices]
        return cls(tuple(matrices), parts[0].inner)

    @property
    def size(self) -> int:
        return self.matrices[0].shape[1]

    def tables(self, beta: Array) -> tuple[Array, ...]:
        return tuple(matrix @ beta for matrix in self.matrices)

    def vector(self, sums: Sequence[Array]) -> Array:
        return reduce(np.add, (matrix.T @ part.ravel() for matrix, part in zip(self.matrices, sums, strict=True)))

    def matrix(self, other: "Maps", sums: dict[tuple[int, int], Any]) -> Array:
        """XᵀWZ, from the sums of `cross`."""
        return self._product(other.matrices, sums)

    def sparse_matrix(self, other: "Maps", sums: dict[tuple[int, int], Any]) -> Any:
        """XᵀWZ as a sparse matrix, for designs with a large factor."""
        total = sparse.csr_array((self.size, other.size))
        for i, left in enumerate(self.matrices):
            for j, right in enumerate(other.matrices):
                pair = _as_sparse(sums[i, j] if (i, j) in sums else _transposed(sums[j, i]))
                total += sparse.csr_array(left).T @ pair @ sparse.csr_array(right)
        return total

    def information(self, sums: dict[tuple[int, int], Any]) -> Information:
        if not self.inner.size and self.size <= _FEW_COLUMNS:
            # The matrix is symmetric, so each pair of pieces is multiplied out once.
            own = self.matrices
            parts = {(i, j): dense(own[i].T @ _times(found, own[j])) for (i, j), found in sums.items() if i <= j}
            return Information(reduce(np.add, (part if i == j else part + part.T for (i, j), part in parts.items())))
        columns, pivots = self.columns(sums)
        return Information(columns, self.inner, pivots)

    def columns(self, sums: dict[tuple[int, int], Any]) -> tuple[Array, Array]:
        """Those of XᵀWX that are not `inner`, and the diagonal of those that are."""
        keyed = (m for m in enumerate(self.matrices) if self.inner.size and sums[m[0], m[0]].shape[1:] == (1, 1))
        diagonal = sum(((matrix * matrix).T @ sums[i, i].ravel() for i, matrix in keyed), np.zeros(self.size))
        return self._outer_columns(sums), diagonal[self.inner]

    @cached_property
    def _reached(self) -> list[tuple["_Part", "_Part"]]:
        """Each piece's map to the coefficients that it reaches, and to the outer ones among those."""
        outer = np.delete(np.arange(self.size), self.inner)
        return [(_Part.of(matrix), _Part.of(matrix[:, outer])) for matrix in self.matrices]

    def _outer_columns(self, sums: dict[tuple[int, int], Any]) -> Array:
        columns = np.zeros((self.size, self.size - self.inner.size))
        for (i, j), found in ((pair, found) for pair, found in sums.items() if pair[0] <= pair[1]):
            (left, left_outer), (right, right_outer) = self._reached[i], self._reached[j]
            part = left.between(found, right_outer)
            columns[left.cells(right_outer)] += part
            if i < j:
                same = left.width == left_outer.width and right.width == right_outer.width
                columns[right.cells(left_outer)] += part.T if same else right.between(_transposed(found), left_outer)
        return columns

    def _product(self, right: Sequence[Any], sums: dict[tuple[int, int], Any]) -> Array:
        def row(i: int) -> Iterator[Array]:
            for j, matrix in enumerate(right):
                yield dense(_times(sums[i, j] if (i, j) in sums else _transposed(sums[j, i]), matrix))

        return reduce(np.add, (dense(left.T @ reduce(np.add, row(i))) for i, left in enumerate(self.matrices)))


def level_columns(maps: Sequence[Maps]) -> list[Array]:
    """Return, for each predictor, the places in the whole vector of the levels of its large factor, if it has one."""
    starts = np.cumsum([0, *(predictor.size for predictor in maps)])
    return [start + predictor.inner for start, predictor in zip(starts, maps, strict=False)]


class _Part(NamedTuple):
    """A map without its empty columns. Its `matrix` is None if it only keeps the first keys, as credibility's does."""

    places: Array
    matrix: Any

    @classmethod
    def of(cls, whole: Any) -> "_Part":
        whole = sparse.csr_array(whole)
        places = np.unique(whole.indices)
        matrix = whole[:, places]
        if matrix.nnz == places.size and np.array_equal(matrix.diagonal(), np.ones(places.size)):
            return cls(places, None)
        return cls(places, matrix.toarray() if places.size <= _FEW_COLUMNS else matrix)

    @property
    def width(self) -> int:
        return self.places.size

    def cells(self, other: "_Part") -> Any:
        """Slices where they serve, being far quicker."""
        spans = [own.places for own in (self, other)]
        if all(span.size and span[-1] - span[0] == span.size - 1 for span in spans):
            return tuple(slice(span[0], span[-1] + 1) for span in spans)
        return np.ix_(*spans)

    def between(self, sums: Any, other: "_Part") -> Array:
        """Its transpose, times the sums of a pair of pieces, times the other."""
        if not (self.width and other.width):
            return np.zeros((self.width, other.width))
        if sums.ndim == 3:
            own = (
                sparse.eye_array(len(sums) * sums.shape[2], other.width, format="csr")
                if other.matrix is None
                else other.matrix
            )
            right = sparse.csr_array(_times(sums, own)) if other.matrix is None else _times(sums, own)
        else:
            right = sums[:, : other.width] if other.matrix is None else sums @ other.matrix
        return dense(right[: self.width] if self.matrix is None else self.matrix.T @ right)


def _transposed(sums: Any) -> Any:
    return sums.transpose(0, 2, 1) if sums.ndim == 3 else sums.T


def _as_sparse(sums: Any) -> Any:
    """Return the sums of a pair of pieces as a matrix. It is block diagonal if they share a key."""
    if sums.ndim == 2:
        return sparse.csr_array(sums)
    keys = np.arange(len(sums) + 1)
    return sparse.bsr_array((sums, keys[:-1], keys)).tocsr()


def _times(sums: Any, matrix: Any) -> Any:
    if sums.ndim == 2:
        return sums @ matrix
    keys, left, right = sums.shape
    if left == right == 1:
        return matrix * sums[:, 0]
    return (sums @ dense(matrix).reshape(keys, right, -1)).reshape(keys * left, -1)
