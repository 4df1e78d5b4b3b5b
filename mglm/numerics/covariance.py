"""The covariance of a vector of estimates, in a factored form that is never dense in the levels of a large factor."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from mglm.numerics import Array
from mglm.numerics.matrices import span, square_root
from mglm.numerics.sparse_roots import SparseRoot

# Given the other parameters, a smaller correlation between two levels is rounding.
_NO_CORRELATION = 1e-8


class Ties(NamedTuple):
    """Linear combinations, a row each, of some columns of a vector."""

    columns: Array
    rows: Array


class WideClusters(NamedTuple):
    """The errors U η of clusters that reach many levels, such as years. η is standard normal, and independent of z.

    U is the sparse `loadings`, with a column for each cluster. `cross` is Cov(η, u).
    """

    loadings: Any
    cross: Array


@dataclass(frozen=True, eq=False)
class Covariance:
    """The covariance of the errors z + F u + U η, where F is the `factor`. U η is there only with `clusters`.

    z is the noise of single levels, and is zero for other parameters. u is a short vector of errors that many
    parameters share, such as that of the intercept.

        Var(z) = diag(`diagonal`) + `links`        Cov(z, u) = `cross`        Var(u) = `core`

    `links` is sparse and symmetric, with zeros on its diagonal. It joins levels that have rows or clusters in common,
    such as one postcode in two margins. So the memory grows with the parameters times the length of u. A cluster
    of m levels would add m² links, so one with many levels adds an error of its own instead, among the `clusters`.

    The inverse of an information matrix is plain: diag(`diagonal`) + F Fᵀ, by the Schur complement of its large
    factor. Then `links`, `cross` and `clusters` are None, for zero, and `core` is None, for the identity.
    """

    diagonal: Array
    factor: Array
    links: Any = None
    cross: Array | None = None
    core: Array | None = None
    clusters: WideClusters | None = None

    @classmethod
    def of(cls, matrix: Array) -> "Covariance":
        """Return that of a small dense matrix, less any negative eigenvalues."""
        return cls(np.zeros(len(matrix)), square_root(matrix))

    @classmethod
    def of_sparse(cls, matrix: Any) -> "Covariance":
        """Return that of a sparse symmetric matrix."""
        return cls(matrix.diagonal(), np.zeros((matrix.shape[0], 0)), symmetric_links(matrix))

    @classmethod
    def unknown(cls, size: int) -> "Covariance":
        """Of parameters without errors. It is zero, so that it does not spoil what does not depend on them."""
        return cls(np.zeros(size), np.zeros((size, 0)))

    @classmethod
    def independent(cls, parts: "Sequence[Covariance]") -> "Covariance":
        """Return that of uncorrelated vectors, end to end."""
        if len(parts) == 1:
            return parts[0]
        whole = cls(np.concatenate([part.diagonal for part in parts]), _blocks([part.factor for part in parts]))
        if any(part.links is not None for part in parts):
            whole = replace(whole, links=symmetric_links(sparse.block_diag([part._of_levels for part in parts])))
        if any(part.cross is not None for part in parts):
            whole = replace(whole, cross=_blocks([part._cross for part in parts]))
        if any(part.core is not None for part in parts):
            whole = replace(whole, core=_blocks([part._core for part in parts]))
        if any(part.clusters is not None for part in parts):
            loadings, crosses = zip(*(part._clusters for part in parts), strict=True)
            clusters = WideClusters(_canonical(sparse.block_diag(loadings)), _blocks(crosses))
            whole = replace(whole, clusters=clusters)
        return whole

    @property
    def size(self) -> int:
        return self.diagonal.size

    @property
    def is_plain(self) -> bool:
        return self.links is None and self.cross is None and self.core is None and self.clusters is None

    @property
    def is_finite(self) -> bool:
        arrays = [self.diagonal, self.factor, self.cross, self.core, None if self.links is None else self.links.data]
        if self.clusters is not None:
            arrays += [self.clusters.loadings.data, self.clusters.cross]
        return all(np.isfinite(array).all() for array in arrays if array is not None)

    @property
    def _of_levels(self) -> Any:
        """Var(z), as a sparse matrix."""
        diagonal = sparse.diags_array(self.diagonal, format="csr")
        return diagonal if self.links is None else diagonal + self.links

    @property
    def _cross(self) -> Array:
        return np.zeros(self.factor.shape) if self.cross is None else self.cross

    @property
    def _core(self) -> Array:
        return np.eye(self.factor.shape[1]) if self.core is None else self.core

    @property
    def _clusters(self) -> WideClusters:
        return self.clusters or WideClusters(sparse.csr_array((self.size, 0)), np.zeros((0, self.factor.shape[1])))

    def take(self, rows: Any) -> "Covariance":
        """Return that of some of the parameters, without the shared errors that they do not have."""
        if not isinstance(rows, slice):
            return self._taken(rows)
        # A GLM's block is asked for in every draw and for every block of rows.
        key = rows.indices(self.size)
        if key not in self._slices:
            self._slices[key] = self._taken(rows)
        return self._slices[key]

    @cached_property
    def _slices(self) -> dict[tuple[int, int, int], "Covariance"]:
        return {}

    def _taken(self, rows: Any) -> "Covariance":
        links = None if self.links is None else self.links[rows][:, rows]
        cross = None if self.cross is None else self.cross[rows]
        clusters = self.clusters and self.clusters._replace(loadings=self.clusters.loadings[rows])
        return Covariance(self.diagonal[rows], self.factor[rows], links, cross, self.core, clusters)._simplified()

    def scaled(self, by: float | Array) -> "Covariance":
        """Return it with each variance multiplied by a number, or by its own entry. Correlations stay as they are."""
        roots = np.sqrt(by).reshape(-1, 1)
        scaled = replace(self, diagonal=self.diagonal * by, factor=self.factor * roots)
        if self.links is not None:
            scaled = replace(scaled, links=symmetric_links(self.links * roots * roots.T))
        if self.cross is not None:
            scaled = replace(scaled, cross=self.cross * roots)
        if self.clusters is not None:
            loadings = _canonical(self.clusters.loadings * roots)
            scaled = replace(scaled, clusters=self.clusters._replace(loadings=loadings))
        return scaled

    def variances(self, rows: Any = None) -> Array:
        """Return the variance of each parameter, or of each linear combination in `rows`, dense or a sparse array."""
        if rows is None:
            return self._variances.copy()
        of_levels = (rows * rows) @ self.diagonal
        if self.links is not None:
            of_levels += ((rows @ self.links) * rows).sum(axis=1)
        cross = None if self.cross is None else rows @ self.cross
        on_clusters = None if self.clusters is None else rows @ self.clusters.loadings
        return self._with_shared(of_levels, rows @ self.factor, cross, on_clusters)

    @cached_property
    def _variances(self) -> Array:
        return self._with_shared(self.diagonal, self.factor, self.cross, self.clusters and self.clusters.loadings)

    def _with_shared(self, of_levels: Array, loadings: Array, cross: Array | None, on_clusters: Any) -> Array:
        """Return the variances of some combinations, from their variances in z and their loadings on u and on η."""
        weighted = loadings
        if self.core is not None:
            # A prediction usually has the errors of one margin alone, and those are uncorrelated.
            used = np.flatnonzero(loadings.any(axis=0))
            if not _is_identity(self.core[np.ix_(used, used)]):
                weighted = loadings @ self.core
        if cross is not None:
            weighted = weighted + 2 * cross
        if self.clusters is not None:
            of_levels = of_levels + (on_clusters * on_clusters).sum(axis=1)
            weighted = weighted + 2 * (on_clusters @ self.clusters.cross)
        return np.maximum(of_levels + np.einsum("ij,ij->i", weighted, loadings), 0)

    def matrix(self) -> Array:
        """Return the dense matrix."""
        if self.core is None and self.cross is None and self.clusters is None:
            full = self.factor @ self.factor.T
        else:
            loadings, cluster_cross = self._clusters
            full = (self.factor @ self._core / 2 + self._cross + loadings @ cluster_cross) @ self.factor.T
            if self.clusters is not None:
                full += (loadings @ loadings.T).toarray() / 2
            full += full.T
        full[np.diag_indices_from(full)] += self.diagonal
        if self.links is not None:
            links = self.links.tocoo()
            full[links.row, links.col] += links.data
        return full

    def times(self, vectors: Array) -> Array:
        """Return the product of the matrix with a vector, or with each column of `vectors`."""
        with_levels, with_shared, with_clusters = self._covariances_with(vectors)
        product = with_levels + self.factor @ with_shared
        return product if self.clusters is None else product + self.clusters.loadings @ with_clusters

    def _covariances_with(self, vectors: Array) -> tuple[Array, Array, Array]:
        """Return the covariances of z, of u and of η with the combination of the parameters in each column."""
        loadings = self.factor.T @ vectors
        with_levels = (self.diagonal * vectors.T).T
        with_shared = loadings if self.core is None else self.core @ loadings
        if self.links is not None:
            with_levels = with_levels + self.links @ vectors
        if self.cross is not None:
            with_levels = with_levels + self.cross @ loadings
            with_shared = with_shared + self.cross.T @ vectors
        if self.clusters is None:
            return with_levels, with_shared, np.zeros((0, *vectors.shape[1:]))
        on_clusters = self.clusters.loadings.T @ vectors
        with_shared = with_shared + self.clusters.cross.T @ on_clusters
        return with_levels, with_shared, on_clusters + self.clusters.cross @ loadings

    def draw(self, rng: np.random.Generator) -> Array:
        """Return a normal vector of errors: first z and η, and then u given those."""
        level_root, regression, residual_root = self._roots
        noise = rng.standard_normal(self.size)
        shared = np.asarray(rng.standard_normal(self.factor.shape[1]))
        if residual_root is not None:
            shared = residual_root @ shared
        if regression is not None:
            shared += noise @ regression
        errors = level_root.times(noise)
        if self.clusters is not None:
            of_clusters = rng.standard_normal(len(self.clusters.cross))
            errors += self.clusters.loadings @ of_clusters
            shared += of_clusters @ self.clusters.cross
        return errors + self.factor @ shared

    @cached_property
    def _roots(self) -> tuple[SparseRoot, Array | None, Array | None]:
        """A root R of Var(z); the regression of u on R⁻¹z; and a root of the variance that z and η leave in u."""
        level_root = SparseRoot(self.diagonal, self.links)
        if self.cross is None and self.core is None and self.clusters is None:
            return level_root, None, None
        residual = self._core - self._clusters.cross.T @ self._clusters.cross
        regression = None
        if self.cross is not None:
            regression = level_root.solve(self.cross)
            residual -= regression.T @ regression
        return level_root, regression, square_root(residual, self._core.diagonal())

    def plus(self, other: "Covariance") -> "Covariance":
        """Return that of the sum of two uncorrelated vectors."""
        if self.is_plain and other.is_plain:
            return Covariance(self.diagonal + other.diagonal, np.hstack([self.factor, other.factor]))._simplified()
        return Covariance(
            self.diagonal + other.diagonal,
            np.hstack([self.factor, other.factor]),
            self._of_levels + other._of_levels,
            np.hstack([self._cross, other._cross]),
            _blocks([self._core, other._core]),
            WideClusters(
                sparse.hstack([self._clusters.loadings, other._clusters.loadings]),
                _blocks([self._clusters.cross, other._clusters.cross]),
            ),
        )._simplified()

    def plus_sandwich(self, meat: Any) -> "Covariance":
        """Return V + V · meat · V, where V is this plain covariance. The meat is symmetric, and dense or sparse."""
        assert self.is_plain
        loaded = meat @ self.factor
        core = self._core + self.factor.T @ loaded
        if not self.diagonal.any():
            return replace(self, core=core)._simplified()
        diagonal = self.diagonal[:, None]
        of_levels = sparse.csr_array(sparse.csr_array(meat) * diagonal * diagonal.T)
        whole = Covariance(self.diagonal + of_levels.diagonal(), self.factor, of_levels, diagonal * loaded, core)
        return whole._simplified()

    def mapped(self, matrix: Any, left: Array | None = None, right: Array | None = None) -> "Covariance":
        """Return that of T times the vector, where T is a sparse `matrix`, plus left · rightᵀ if both are given.

        The combinations in the columns of `right` become further shared errors.
        """
        if left is not None and right is not None and not matrix.count_nonzero():
            return Covariance(np.zeros(len(left)), left, core=right.T @ self.times(right))._simplified()
        source = self if right is None else self._sharing(right, right.T @ self.times(right))
        of_levels = matrix @ self._of_levels @ matrix.T
        factor = matrix @ self.factor
        if left is not None:
            factor = np.hstack([factor, left])
        cross = None if source.cross is None else matrix @ source.cross
        clusters = source.clusters and source.clusters._replace(loadings=matrix @ source.clusters.loadings)
        return Covariance(of_levels.diagonal(), factor, of_levels, cross, source.core, clusters)._simplified()

    def _sharing(self, combinations: Array, variance: Array) -> "Covariance":
        """Return it with further shared errors, which no parameter has yet, and whose own covariance is `variance`.

        Each covaries with the present errors as its column of `combinations` does.
        """
        with_levels, with_shared, with_clusters = self._covariances_with(combinations)
        return replace(
            self,
            factor=np.hstack([self.factor, np.zeros(combinations.shape)]),
            cross=np.hstack([self._cross, with_levels]),
            core=np.block([[self._core, with_shared], [with_shared.T, variance]]),
            clusters=self.clusters and self.clusters._replace(cross=np.hstack([self.clusters.cross, with_clusters])),
        )

    def sandwich(self, meat: "Covariance") -> "Covariance":
        """Return V · meat · V, where V is this covariance, which is plain but for its `links`."""
        assert self.cross is None and self.core is None and self.clusters is None
        return meat.mapped(self._of_levels, self.factor, self.factor)

    def extended(self, combinations: Array, variance: Array) -> "Covariance":
        """Return it with further parameters, whose covariance among themselves is `variance`.

        Each covaries with the present parameters as its column of `combinations` does.
        """
        count = len(variance)
        longer = Covariance.independent([self, Covariance.unknown(count)])
        longer = longer._sharing(np.vstack([combinations, np.zeros((count, count))]), variance)
        longer.factor[self.size :, self.factor.shape[1] :] = np.eye(count)
        return longer._simplified()

    def compacted(self) -> "Covariance":
        """Return it with no negative eigenvalue in Var(u). If u is independent of z and η, it is also shortened."""
        if self.cross is not None or self.clusters is not None:
            root = square_root(self._core)
            return replace(self, core=root @ root.T)._simplified()
        factor = self.factor if self.core is None else self.factor @ square_root(self.core)
        if factor.shape[1] >= self.size:
            factor = np.asarray(np.linalg.qr(factor.T, mode="r")).T
        return replace(self, factor=factor, core=None)._simplified()

    def condensed(self, factors: Sequence[Array]) -> "Covariance":
        """Return the same matrix with the levels of these factors moved from F into z, where that makes it sparse.

        It is for the inverse of a dense information matrix. Given the other parameters, two levels are uncorrelated
        unless a chain of rows joins them. So z is what is left of the levels' errors after a regression on the others.
        """
        factors = [columns for columns in factors if columns.size]
        if not factors or not self.is_plain or self.diagonal.any() or not self.is_finite:
            return self
        best = self
        chosen: list[Array] = []
        for columns in sorted(factors, key=len, reverse=True):
            levels = np.concatenate([*chosen, columns])
            directions = span(np.delete(self.factor, levels, axis=0))
            factor = self.factor @ directions.T
            residuals = self.factor[levels] - factor[levels] @ directions
            of_levels = residuals @ residuals.T
            errors = np.sqrt(of_levels.diagonal())
            rows, others = np.nonzero(np.abs(of_levels) > _NO_CORRELATION * np.outer(errors, errors))
            # A level may be joined to one level of each other factor, on average.
            if rows.size <= levels.size * (len(chosen) + 1):
                entries = (of_levels[rows, others], (levels[rows], levels[others]))
                best = replace(Covariance.of_sparse(sparse.csr_array(entries, (self.size, self.size))), factor=factor)
                chosen.append(columns)
        return best

    def _simplified(self) -> "Covariance":
        """Return it in the one form that a saved file gives back: symmetric to the last bit, with no idle parts."""
        used = self.factor.any(axis=0)
        factor = np.ascontiguousarray(self.factor if used.all() else self.factor[:, used])
        links = None if self.links is None else symmetric_links(self.links)
        cross = None
        if self.cross is not None and (self.cross.any(axis=0) & used).any():
            cross = np.ascontiguousarray(self.cross[:, used])
        core = None if self.core is None else self.core[np.ix_(used, used)]
        if core is not None:
            core = None if _is_identity(core) else np.ascontiguousarray((core + core.T) / 2)
        clusters = None
        if self.clusters is not None:
            loadings = _canonical(self.clusters.loadings)
            reached = np.unique(loadings.indices)
            if reached.size:
                cluster_cross = np.ascontiguousarray(self.clusters.cross[np.ix_(reached, used)])
                clusters = WideClusters(_canonical(loadings[:, reached]), cluster_cross)
        return Covariance(self.diagonal, factor, links, cross, core, clusters)

    def in_factor(self, columns: Array) -> "Covariance":
        """Return the same plain matrix, with nothing of these columns left in `diagonal`."""
        assert self.is_plain
        moved = columns[self.diagonal[columns] > 0]
        if not moved.size:
            return self
        extra = np.zeros((self.size, moved.size))
        extra[moved, np.arange(moved.size)] = np.sqrt(self.diagonal[moved])
        diagonal = self.diagonal.copy()
        diagonal[moved] = 0.0
        return Covariance(diagonal, np.hstack([self.factor, extra]))

    def given(self, ties: Ties) -> "Covariance":
        """Return the conditional covariance of a plain one, once these combinations are known."""
        whole = self.in_factor(ties.columns)
        known = span(ties.rows @ whole.factor[ties.columns])
        factor = whole.factor - (whole.factor @ known.T) @ known
        # What the ties settle altogether is left with rounding alone.
        factor[(factor**2).sum(axis=1) < 1e-18 * (whole.factor**2).sum(axis=1)] = 0
        return Covariance(whole.diagonal, factor)


def symmetric_links(matrix: Any) -> Any:
    """Return the sparse symmetric matrix that has these entries above its diagonal, or None if they are all zero."""
    entries = sparse.coo_array(matrix)
    is_upper = (entries.row < entries.col) & (entries.data != 0)
    if not is_upper.any():
        return None
    rows = entries.row[is_upper]
    columns = entries.col[is_upper]
    both_triangles = (np.tile(entries.data[is_upper], 2), (np.append(rows, columns), np.append(columns, rows)))
    return sparse.csr_array(both_triangles, entries.shape)


def _canonical(matrix: Any) -> Any:
    """Return a sparse matrix by rows, in order and without zeros, so that its products do not depend on its origin."""
    canonical = sparse.csr_array(matrix, copy=True)
    canonical.sum_duplicates()
    canonical.eliminate_zeros()
    return canonical


def _is_identity(matrix: Array) -> bool:
    return bool((matrix.diagonal() == 1).all()) and np.count_nonzero(matrix) == len(matrix)


def _blocks(matrices: Sequence[Array]) -> Array:
    """Return a block-diagonal matrix. SciPy's `block_diag` would take a good part of a small fit's time."""
    whole = np.zeros(np.sum([matrix.shape for matrix in matrices], axis=0))
    row = column = 0
    for matrix in matrices:
        whole[row : row + matrix.shape[0], column : column + matrix.shape[1]] = matrix
        row += matrix.shape[0]
        column += matrix.shape[1]
    return whole
