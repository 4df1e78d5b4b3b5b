"""The covariance of a vector of estimates, in a factored form that is never dense in the levels of a large factor."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import linalg, sparse

from mglm.numerics import Array
from mglm.numerics.equal_groups import EqualGroups, is_simple
from mglm.numerics.matrices import block_diagonal, row_space_basis, square_root
from mglm.numerics.sparse_roots import SparseRoot, has_small_groups

# Given the other parameters, a smaller correlation between two levels is rounding.
_MIN_CORRELATION = 1e-8
# If conditioning leaves a smaller fraction of a variance, what is left is rounding.
_MIN_CONDITIONAL_VARIANCE_RATIO = 1e-18
# The factor of many independent margins has a block for each. Below this share of entries, it is taken as sparse.
_MAX_SPARSE_SHARE = 0.02


class LinearCombinations(NamedTuple):
    """Linear combinations of some entries of a vector x. Their values are `weights` @ x[`columns`].

    Attributes:
        columns: The positions in the vector that the combinations use.
        weights: The weights, as a dense or sparse (combinations, columns).
    """

    columns: Array
    weights: Any

    def on_all(self, size: int) -> sparse.csr_array:
        """Return the weights as a sparse matrix, with a column for each entry of a vector of this size."""
        weights = sparse.csr_array(self.weights)
        return sparse.csr_array(
            (weights.data, self.columns[weights.indices], weights.indptr), shape=(weights.shape[0], size)
        )


class WideClusters(NamedTuple):
    """The part U η of the estimates' errors that comes from clusters which reach many levels, such as years.

    η is standard normal, with one entry for each cluster. It is independent of the levels' noise z (see `Covariance`).

    The noise of a factor's many curves has the same form. U is then a root of its block-diagonal covariance, and η is
    independent of u too.

    Attributes:
        loadings: The sparse matrix U, as (parameters, clusters).
        cross: Cov(η, u), as (clusters, shared errors), where u has the errors that many parameters share.
    """

    loadings: Any
    cross: Array


class _CovariancesWithParts(NamedTuple):
    """The covariances of some linear combinations of the errors z + F u + U η with each part of those errors.

    Each array has a column for each combination.

    Attributes:
        levels: With the levels' noise z, in a row for each parameter.
        shared: With the shared errors u, in a row for each of them.
        clusters: With the wide clusters' errors η, in a row for each cluster.
    """

    levels: Array
    shared: Array
    clusters: Array


class _SamplingRoots(NamedTuple):
    """The matrices that turn independent standard normals into the levels' noise z and the shared errors u.

    Attributes:
        level_root: A root R of Var(z).
        regression: The coefficients of u on R⁻¹z, as (parameters, shared errors), or None for zero.
        residual_root: A root of the variance of u given z and the clusters' errors η, or None for the identity.
    """

    level_root: SparseRoot
    regression: Array | None
    residual_root: Array | None


@dataclass(frozen=True, eq=False)
class Covariance:
    """The covariance matrix of some estimates, whose errors are written as z + F u + U η.

    z is the noise of single levels of a large factor, and is zero for other parameters. u is a short vector of errors
    that many parameters share, such as that of the intercept. η has an error for each cluster that reaches many levels.
    So the memory grows with the parameters times the length of u, and not with the square of the parameters.

    The inverse of an information matrix is *plain*: diag(`diagonal`) + F Fᵀ, by the Schur complement of its large
    factor. All the other fields are then None. If a factor has many curves, it is U Uᵀ + F Fᵀ.

    Attributes:
        diagonal: The variances of z, one for each parameter.
        factor: The loadings F, as (parameters, shared errors).
        links: The covariances of z off the diagonal, or None for zero. The matrix is sparse and symmetric, with zeros
            on its diagonal. It joins levels that have rows or clusters in common, such as one postcode in two margins.
        cross: Cov(z, u), as (parameters, shared errors), or None for zero.
        core: Var(u), or None for the identity.
        clusters: The term U η, or None. A cluster of m levels would add m² links, so one with many levels is kept here.
    """

    diagonal: Array
    factor: Array
    links: Any = None
    cross: Array | None = None
    core: Array | None = None
    clusters: WideClusters | None = None

    @classmethod
    def from_dense(cls, matrix: Array) -> "Covariance":
        """Return a small dense symmetric matrix as a `Covariance`, with any negative eigenvalues set to zero."""
        return cls(diagonal=np.zeros(len(matrix)), factor=square_root(matrix))

    @classmethod
    def from_sparse(cls, matrix: Any) -> "Covariance":
        """Return a sparse symmetric matrix as a `Covariance`, which keeps its diagonal and its other entries apart."""
        no_shared_errors = np.zeros((matrix.shape[0], 0))
        return cls(diagonal=matrix.diagonal(), factor=no_shared_errors, links=symmetric_links(matrix))

    @classmethod
    def zeros(cls, size: int) -> "Covariance":
        """Return the zero covariance of `size` parameters.

        It also stands for errors that are not known. Unlike NaN, zero does not spoil what does not depend on them.
        """
        return cls(diagonal=np.zeros(size), factor=np.zeros((size, 0)))

    @classmethod
    def independent(cls, parts: "Sequence[Covariance]") -> "Covariance":
        """Return the block-diagonal covariance of several uncorrelated vectors, joined end to end.

        An optional field of the result stays None if it is None in all the `parts`.
        """
        if len(parts) == 1:
            return parts[0]
        diagonal = np.concatenate([part.diagonal for part in parts])
        factor = block_diagonal([part.factor for part in parts])

        links = cross = core = clusters = None
        if any(part.links is not None for part in parts):
            links = symmetric_links(sparse.block_diag([part._level_covariance for part in parts]))
        if any(part.cross is not None for part in parts):
            cross = block_diagonal([part._cross_or_zeros for part in parts])
        if any(part.core is not None for part in parts):
            core = block_diagonal([part._core_or_identity for part in parts])
        if any(part.clusters is not None for part in parts):
            clusters_by_part = [part._clusters_or_empty for part in parts]
            clusters = WideClusters(
                loadings=_canonical_csr(sparse.block_diag([each.loadings for each in clusters_by_part])),
                cross=block_diagonal([each.cross for each in clusters_by_part]),
            )
        return cls(diagonal, factor, links, cross, core, clusters)

    @property
    def size(self) -> int:
        """Return the number of parameters."""
        return self.diagonal.size

    @property
    def is_diagonal_plus_low_rank(self) -> bool:
        """Return whether the matrix is just diag(`diagonal`) + F Fᵀ, where F is the `factor`."""
        return self.links is None and self.cross is None and self.core is None and self.clusters is None

    @property
    def is_finite(self) -> bool:
        """Return whether all the numbers in the factored form of the covariance are finite."""
        arrays = [self.diagonal, self.factor, self.cross, self.core]
        if self.links is not None:
            arrays.append(self.links.data)
        if self.clusters is not None:
            arrays += [self.clusters.loadings.data, self.clusters.cross]
        return all(np.isfinite(array).all() for array in arrays if array is not None)

    @property
    def _level_covariance(self) -> sparse.sparray:
        """Return Var(z), the sparse covariance of the noise of single levels: the diagonal plus the links."""
        diagonal = sparse.diags_array(self.diagonal, format="csr")
        return diagonal if self.links is None else diagonal + self.links

    @property
    def _cross_or_zeros(self) -> Array:
        """Return Cov(z, u), between the levels' noise and the shared errors, as an array even if it is zero."""
        return np.zeros(self.factor.shape) if self.cross is None else self.cross

    @property
    def _core_or_identity(self) -> Array:
        """Return Var(u), the covariance of the shared errors, as an array even if it is the identity."""
        return np.eye(self.factor.shape[1]) if self.core is None else self.core

    @property
    def _clusters_or_empty(self) -> WideClusters:
        """Return the errors of the wide clusters, as matrices for zero clusters if there are none."""
        if self.clusters is not None:
            return self.clusters
        return WideClusters(loadings=sparse.csr_array((self.size, 0)), cross=np.zeros((0, self.factor.shape[1])))

    def take(self, positions: Any) -> "Covariance":
        """Return the marginal covariance of the parameters at these `positions`, which are a slice or an index array.

        The result for a slice is cached, since a GLM's block is asked for in every draw and for every block of rows.
        """
        if not isinstance(positions, slice):
            return self._submatrix(positions)
        key = positions.indices(self.size)
        if key not in self._submatrix_cache:
            self._submatrix_cache[key] = self._submatrix(positions)
        return self._submatrix_cache[key]

    @cached_property
    def _submatrix_cache(self) -> dict[tuple[int, int, int], "Covariance"]:
        """Return the covariances that `take` has worked out so far, by the start, stop and step of their slice."""
        return {}

    def _submatrix(self, positions: slice | Array) -> "Covariance":
        """Return the marginal covariance of some parameters, without the columns of `factor` that are zero for them."""
        links = None if self.links is None else self.links[positions][:, positions]
        cross = None if self.cross is None else self.cross[positions]
        clusters = None
        if self.clusters is not None:
            clusters = self.clusters._replace(loadings=self.clusters.loadings[positions])
        submatrix = Covariance(self.diagonal[positions], self.factor[positions], links, cross, self.core, clusters)
        return submatrix._canonical_form()

    def scaled(self, by: float | Array) -> "Covariance":
        """Return the covariance with its variances multiplied `by` one number, or by a number for each parameter.

        Correlations stay as they are.
        """
        sd_multipliers = np.sqrt(by).reshape(-1, 1)
        scaled = replace(self, diagonal=self.diagonal * by, factor=self.factor * sd_multipliers)
        if self.links is not None:
            scaled = replace(scaled, links=symmetric_links(self.links * sd_multipliers * sd_multipliers.T))
        if self.cross is not None:
            scaled = replace(scaled, cross=self.cross * sd_multipliers)
        if self.clusters is not None:
            loadings = _canonical_csr(self.clusters.loadings * sd_multipliers)
            scaled = replace(scaled, clusters=self.clusters._replace(loadings=loadings))
        return scaled

    def variances(self, combinations: Any = None) -> Array:
        """Return the variance of each parameter, or of each of some linear combinations of the parameters.

        Args:
            combinations: A dense or sparse array L, as (combinations, parameters). The result is then the diagonal of
                L V Lᵀ, where V is this covariance.
        """
        if combinations is None:
            return self._parameter_variances.copy()

        level_variances = (combinations * combinations) @ self.diagonal
        if self.links is not None:
            level_variances += ((combinations @ self.links) * combinations).sum(axis=1)
        cross = None if self.cross is None else combinations @ self.cross
        cluster_loadings = None if self.clusters is None else combinations @ self.clusters.loadings
        return self._total_variances(level_variances, combinations @ self.factor, cross, cluster_loadings)

    @cached_property
    def _parameter_variances(self) -> Array:
        """Return the diagonal of the whole covariance matrix."""
        cluster_loadings = None if self.clusters is None else self.clusters.loadings
        return self._total_variances(self.diagonal, self.factor, self.cross, cluster_loadings)

    def _total_variances(
        self, level_variances: Array, shared_loadings: Array, cross: Array | None, cluster_loadings: Any
    ) -> Array:
        """Return the variances of linear combinations aᵀz + fᵀu + gᵀη of level noise z and other errors u and η.

        u has the errors that many parameters share. η has one error for each cluster that reaches many levels of a
        factor, and is standard normal and independent of z. A negative result becomes zero. Each variance is

            Var(aᵀz) + gᵀg + (fᵀ Var(u) + 2 Cov(aᵀz, u) + 2 gᵀ Cov(η, u)) f.

        Args:
            level_variances: Var(aᵀz) for each combination.
            shared_loadings: f, as (combinations, shared errors).
            cross: Cov(aᵀz, u) in the same shape, or None for zero.
            cluster_loadings: g, as (combinations, clusters), or None if there are no wide clusters.
        """
        multipliers_of_f = shared_loadings
        if self.core is not None:
            # A prediction usually has the errors of one margin alone, and those are uncorrelated.
            used = np.flatnonzero(shared_loadings.any(axis=0))
            if not _is_identity(self.core[np.ix_(used, used)]):
                multipliers_of_f = shared_loadings @ self.core
        if cross is not None:
            multipliers_of_f = multipliers_of_f + 2 * cross

        variances = level_variances
        if self.clusters is not None:
            variances = variances + (cluster_loadings * cluster_loadings).sum(axis=1)
            multipliers_of_f = multipliers_of_f + 2 * (cluster_loadings @ self.clusters.cross)
        return np.maximum(variances + np.einsum("ij,ij->i", multipliers_of_f, shared_loadings), 0)

    def matrix(self) -> Array:
        """Return the covariance of the errors z + F u + U η as a dense matrix.

        It is Var(z) + H + Hᵀ, where H = (F Var(u)/2 + Cov(z, u) + U Cov(η, u)) Fᵀ + U Uᵀ/2. Here F is the `factor`,
        Var(u) the `core`, U the clusters' loadings, and Var(z) the `diagonal` and the `links`.
        """
        if self.core is None and self.cross is None and self.clusters is None:
            matrix = self.factor @ self.factor.T
        else:
            cluster_loadings, cluster_cross = self._clusters_or_empty
            left = self.factor @ self._core_or_identity / 2 + self._cross_or_zeros + cluster_loadings @ cluster_cross
            matrix = left @ self.factor.T
            if self.clusters is not None:
                matrix += (cluster_loadings @ cluster_loadings.T).toarray() / 2
            matrix += matrix.T

        matrix[np.diag_indices_from(matrix)] += self.diagonal
        if self.links is not None:
            links = self.links.tocoo()
            matrix[links.row, links.col] += links.data
        return matrix

    def times(self, vectors: Array) -> Array:
        """Return the product of the covariance matrix with a vector, or with each column of `vectors`.

        For errors e = z + F u + U η and a vector a, this is Cov(e, aᵀe), which is added up over the three parts of e.
        """
        covariances = self._covariances_with_parts(vectors)
        product = covariances.levels + self.factor @ covariances.shared
        if self.clusters is None:
            return product
        return product + self.clusters.loadings @ covariances.clusters

    def _covariances_with_parts(self, combinations: Array) -> _CovariancesWithParts:
        """Return Cov(z, aᵀe), Cov(u, aᵀe) and Cov(η, aᵀe) for the errors e = z + F u + U η of the parameters.

        z has the errors of single levels of a large factor, and u those that many parameters share. η has one for each
        cluster that reaches many levels. `combinations` is one vector a, or has such a vector in each column.
        """
        shared_loadings = self.factor.T @ combinations
        with_levels = (self.diagonal * combinations.T).T
        with_shared = shared_loadings if self.core is None else self.core @ shared_loadings
        if self.links is not None:
            with_levels = with_levels + self.links @ combinations
        if self.cross is not None:
            with_levels = with_levels + self.cross @ shared_loadings
            with_shared = with_shared + self.cross.T @ combinations

        if self.clusters is None:
            with_clusters = np.zeros((0, *combinations.shape[1:]))
        else:
            cluster_loadings = self.clusters.loadings.T @ combinations
            with_shared = with_shared + self.clusters.cross.T @ cluster_loadings
            with_clusters = cluster_loadings + self.clusters.cross @ shared_loadings
        return _CovariancesWithParts(with_levels, with_shared, with_clusters)

    def draw(self, rng: np.random.Generator) -> Array:
        """Return one normal vector with a mean of zero and this covariance, as z + F u + U η.

        z has the errors of single levels of a large factor, and η has one for each cluster that reaches many levels.
        The two are independent. u has the errors that many parameters share, and is drawn given both: as their
        regression on z and η, plus an independent residual.
        """
        roots = self._sampling_roots
        level_normals = rng.standard_normal(self.size)
        shared_errors = np.asarray(rng.standard_normal(self.factor.shape[1]))
        if roots.residual_root is not None:
            shared_errors = roots.residual_root @ shared_errors
        if roots.regression is not None:
            shared_errors += level_normals @ roots.regression

        errors = roots.level_root.times(level_normals)
        if self.clusters is not None:
            cluster_errors = rng.standard_normal(len(self.clusters.cross))
            errors += self.clusters.loadings @ cluster_errors
            shared_errors += cluster_errors @ self.clusters.cross
        return errors + self.factor @ shared_errors

    @cached_property
    def _sampling_roots(self) -> _SamplingRoots:
        """Return what is needed to draw the errors z + F u + U η: first z and η, and then u given both.

        Var(z) is sparse, and η is standard normal and independent of z. With R Rᵀ = Var(z), the regression of u on the
        white noise R⁻¹z is B = R⁻¹ Cov(z, u). The variance that is left in u is Var(u) − Cov(η, u)ᵀ Cov(η, u) − BᵀB.
        The result has R, B and a root of that variance. B is None if it is zero.
        """
        level_root = SparseRoot(self.diagonal, self.links)
        if self.cross is None and self.core is None and self.clusters is None:
            return _SamplingRoots(level_root, regression=None, residual_root=None)

        shared_covariance = self._core_or_identity
        cluster_cross = self._clusters_or_empty.cross
        residual_covariance = shared_covariance - cluster_cross.T @ cluster_cross
        regression = None
        if self.cross is not None:
            regression = level_root.solve(self.cross)
            residual_covariance -= regression.T @ regression
        residual_root = square_root(residual_covariance, variances=shared_covariance.diagonal())
        return _SamplingRoots(level_root, regression, residual_root)

    def plus(self, other: "Covariance") -> "Covariance":
        """Return the sum of two covariance matrices, which is the covariance of the sum of two uncorrelated vectors.

        Each is the covariance of z + F u + U η, where Var(z) is sparse, F is the `factor`, and U has the loadings of
        the `clusters`. The two Var(z) are added. The columns of F are put side by side, and so are those of U.
        """
        diagonal = self.diagonal + other.diagonal
        factor = np.hstack([self.factor, other.factor])
        if self.is_diagonal_plus_low_rank and other.is_diagonal_plus_low_rank:
            return Covariance(diagonal, factor)._canonical_form()

        clusters = WideClusters(
            loadings=sparse.hstack([self._clusters_or_empty.loadings, other._clusters_or_empty.loadings]),
            cross=block_diagonal([self._clusters_or_empty.cross, other._clusters_or_empty.cross]),
        )
        total = Covariance(
            diagonal,
            factor,
            links=self._level_covariance + other._level_covariance,
            cross=np.hstack([self._cross_or_zeros, other._cross_or_zeros]),
            core=block_diagonal([self._core_or_identity, other._core_or_identity]),
            clusters=clusters,
        )
        return total._canonical_form()

    def plus_sandwich(self, meat: Any) -> "Covariance":
        """Return V + V M V, where V = D + F Fᵀ is this covariance, D is diagonal, and M is the `meat`.

        M is symmetric, and dense or sparse. The result is kept in factored form, as

            (D + D M D) + (D M F) Fᵀ + F (D M F)ᵀ + F (I + Fᵀ M F) Fᵀ
        """
        if self.clusters is not None:
            return self._plus_sandwich_with_curves(meat)
        assert self.is_diagonal_plus_low_rank
        transposed_factor: Any = self.factor.T
        if isinstance(meat, np.ndarray) and np.count_nonzero(self.factor) < _MAX_SPARSE_SHARE * self.factor.size:
            transposed_factor = sparse.csr_array(transposed_factor)
            meat_times_factor = (transposed_factor @ meat).T
        else:
            meat_times_factor = meat @ self.factor
        core = self._core_or_identity + transposed_factor @ meat_times_factor
        if not self.diagonal.any():
            return replace(self, core=core)._canonical_form()

        diagonal_column = self.diagonal[:, None]
        level_sandwich = sparse.csr_array(sparse.csr_array(meat) * diagonal_column * diagonal_column.T)
        total = Covariance(
            diagonal=self.diagonal + level_sandwich.diagonal(),
            factor=self.factor,
            links=level_sandwich,
            cross=diagonal_column * meat_times_factor,
            core=core,
        )
        return total._canonical_form()

    def _plus_sandwich_with_curves(self, meat: Any) -> "Covariance":
        """Return V + V M V, where V = Z + F Fᵀ, and Z = D + U Uᵀ has the block-diagonal noise of a factor's curves.

        Z takes the place of D, as long as the `meat` M joins its blocks into small groups only. That is so for curves
        by one factor in several margins. Otherwise Z M Z would fill in, and U becomes a part of F.
        """
        assert self.clusters is not None and not self.clusters.cross.any()
        loadings = self.clusters.loadings
        noise = self._level_covariance + loadings @ loadings.T

        has_noise = noise.diagonal() > 0
        meat_among_noise = sparse.csr_array(meat[has_noise][:, has_noise])
        if not has_small_groups(abs(noise[has_noise][:, has_noise]) + abs(meat_among_noise)):
            return Covariance(self.diagonal, np.hstack([self.factor, loadings.toarray()])).plus_sandwich(meat)

        noise_columns = noise[:, has_noise]
        level_covariance = noise + noise_columns @ meat_among_noise @ noise_columns.T
        meat_times_factor = meat @ self.factor
        total = Covariance(
            diagonal=level_covariance.diagonal(),
            factor=self.factor,
            links=level_covariance,
            cross=noise @ meat_times_factor,
            core=self._core_or_identity + self.factor.T @ meat_times_factor,
        )
        return total._canonical_form()

    def transformed(self, matrix: Any, left: Array | None = None, right: Array | None = None) -> "Covariance":
        """Return T V Tᵀ, the covariance of T e, where the errors e have this covariance V.

        T = `matrix` + `left` · `right`ᵀ is sparse plus low rank. The few combinations `right`ᵀ e become further common
        factors of the errors, and `left` is appended to `factor` as their loadings. So the result stays in factored
        form.

        Args:
            matrix: The sparse part of T, as (new parameters, old parameters).
            left: As (new parameters, rank), or None if T is sparse.
            right: As (old parameters, rank), or None if T is sparse.
        """
        augmented = self
        if right is not None:
            low_rank_covariance = right.T @ self.times(right)
            if left is not None and not matrix.count_nonzero():
                return Covariance(np.zeros(len(left)), factor=left, core=low_rank_covariance)._canonical_form()
            augmented = self._with_more_shared_errors(right, low_rank_covariance)

        level_covariance = matrix @ self._level_covariance @ matrix.T
        factor = matrix @ self.factor
        if left is not None:
            factor = np.hstack([factor, left])
        cross = None if augmented.cross is None else matrix @ augmented.cross
        clusters = None
        if augmented.clusters is not None:
            clusters = augmented.clusters._replace(loadings=matrix @ augmented.clusters.loadings)
        transformed = Covariance(level_covariance.diagonal(), factor, level_covariance, cross, augmented.core, clusters)
        return transformed._canonical_form()

    def _with_more_shared_errors(self, combinations: Array, new_covariance: Array) -> "Covariance":
        """Return the same covariance matrix, with new columns of zeros in its `factor` F, for the caller to fill.

        The parameters' errors are e = z + F u + U η. Each new column belongs to a new error, at the end of u. Its
        covariances with z, u and η are added to `cross`, `core` and `clusters.cross`.

        Args:
            combinations: A matrix A, as (parameters, new errors). The new errors covary with each present part of the
                parameters' errors e as Aᵀe does.
            new_covariance: The covariance of the new errors among themselves.
        """
        covariances = self._covariances_with_parts(combinations)
        clusters = None
        if self.clusters is not None:
            clusters = self.clusters._replace(cross=np.hstack([self.clusters.cross, covariances.clusters]))
        return replace(
            self,
            factor=np.hstack([self.factor, np.zeros(combinations.shape)]),
            cross=np.hstack([self._cross_or_zeros, covariances.levels]),
            core=np.block([[self._core_or_identity, covariances.shared], [covariances.shared.T, new_covariance]]),
            clusters=clusters,
        )

    def sandwich(self, meat: "Covariance") -> "Covariance":
        """Return the sandwich V · meat · V. The bread V is this covariance, which must be sparse plus F Fᵀ."""
        assert self.cross is None and self.core is None and self.clusters is None
        return meat.transformed(self._level_covariance, left=self.factor, right=self.factor)

    def extended(self, combinations: Array, new_covariance: Array) -> "Covariance":
        """Return the covariance with new parameters at the end: [[V, V A], [Aᵀ V, W]], where V is this covariance.

        Args:
            combinations: A, as (present parameters, new parameters). Each new parameter covaries with the present ones
                as its column's combination of them does.
            new_covariance: W, the covariance of the new parameters among themselves.
        """
        n_new = len(new_covariance)
        padded = Covariance.independent([self, Covariance.zeros(n_new)])
        padded_combinations = np.vstack([combinations, np.zeros((n_new, n_new))])
        extended = padded._with_more_shared_errors(padded_combinations, new_covariance)

        # The error of each new parameter is exactly one of the new shared errors.
        extended.factor[self.size :, self.factor.shape[1] :] = np.eye(n_new)
        return extended._canonical_form()

    def compacted(self) -> "Covariance":
        """Return the covariance with any negative eigenvalues of its `core` set to zero.

        The parameters' errors have a part F u, where F is the `factor` and Var(u) is the `core`. If u is uncorrelated
        with the other parts (there is no `cross` and there are no `clusters`), a root of `core` is absorbed into the
        `factor`. A QR decomposition then leaves the factor with no more columns than there are parameters.
        """
        if self.cross is not None or self.clusters is not None:
            root = square_root(self._core_or_identity)
            return replace(self, core=root @ root.T)._canonical_form()

        factor = self.factor
        if self.core is not None:
            factor = factor @ square_root(self.core)
        if factor.shape[1] >= self.size:
            factor = np.asarray(np.linalg.qr(factor.T, mode="r")).T
        return replace(self, factor=factor, core=None)._canonical_form()

    def with_sparse_levels(self, factors: Sequence[Array]) -> "Covariance":
        """Return the same dense covariance F Fᵀ, rewritten as sparse plus low rank where its factors allow that.

        It is for the inverse of a dense information matrix, and any other covariance is returned as it is. Given the
        other parameters, two levels are uncorrelated unless a chain of rows joins them. So the sparse part is what is
        left of the levels' errors after a regression on the other parameters. Factors are tried from the largest down,
        and each is moved to the sparse part only if that stays sparse.

        Args:
            factors: For each categorical factor, the positions of its levels among the parameters.
        """
        factors = [columns for columns in factors if columns.size]
        if not factors or not self.is_diagonal_plus_low_rank or self.diagonal.any() or not self.is_finite:
            return self

        condensed = self
        moved_factors: list[Array] = []
        for columns in sorted(factors, key=len, reverse=True):
            levels = np.concatenate([*moved_factors, columns])
            basis_of_others = row_space_basis(np.delete(self.factor, levels, axis=0))
            loadings = self.factor @ basis_of_others.T
            residual_loadings = self.factor[levels] - loadings[levels] @ basis_of_others
            residual_covariance = residual_loadings @ residual_loadings.T

            residual_sds = np.sqrt(residual_covariance.diagonal())
            i, j = np.nonzero(np.abs(residual_covariance) > _MIN_CORRELATION * np.outer(residual_sds, residual_sds))
            # A level may be joined to one level of each other factor, on average.
            max_entries = levels.size * (len(moved_factors) + 1)
            if i.size <= max_entries:
                entries = (residual_covariance[i, j], (levels[i], levels[j]))
                sparse_part = Covariance.from_sparse(sparse.csr_array(entries, shape=(self.size, self.size)))
                condensed = replace(sparse_part, factor=loadings)
                moved_factors.append(columns)
        return condensed

    def _canonical_form(self) -> "Covariance":
        """Return the same covariance in a tidy form, without the parts that add nothing to the matrix.

        The matrix is the covariance of z + F u + U η. F is the `factor`, and U has the loadings of the `clusters`.
        Var(z) is the `diagonal` plus the off-diagonal `links`, Cov(z, u) is `cross`, and Var(u) is the `core`.

        An entry of u or η whose column of F or U is zero is dropped from every field. Then `links` and `cross` become
        None if they are zero, `core` if it is the identity, and `clusters` if none is left. `links` is rebuilt from its
        entries above the diagonal, and `core` is averaged with its transpose. So both are exactly symmetric. Arrays are
        stored by rows, so that later rounding does not depend on how they were made.
        """
        is_used = self.factor.any(axis=0)
        factor = self.factor if is_used.all() else self.factor[:, is_used]
        factor = np.ascontiguousarray(factor)
        links = None if self.links is None else symmetric_links(self.links)

        cross = None
        if self.cross is not None and (self.cross.any(axis=0) & is_used).any():
            cross = np.ascontiguousarray(self.cross[:, is_used])

        core = None
        if self.core is not None:
            used_core = self.core if is_used.all() else self.core[np.ix_(is_used, is_used)]
            if not _is_identity(used_core):
                core = np.ascontiguousarray((used_core + used_core.T) / 2)

        clusters = None
        if self.clusters is not None:
            loadings = _canonical_csr(self.clusters.loadings)
            used_clusters = np.unique(loadings.indices)
            if used_clusters.size:
                cluster_cross = np.ascontiguousarray(self.clusters.cross[np.ix_(used_clusters, is_used)])
                clusters = WideClusters(_canonical_csr(loadings[:, used_clusters]), cluster_cross)
        return Covariance(self.diagonal, factor, links, cross, core, clusters)

    def with_columns_in_factor(self, columns: Array) -> "Covariance":
        """Return the same matrix diag(d) + F Fᵀ, with the part d of the parameters at `columns` moved into F.

        F gains a column for each such parameter. Their errors are then wholly described by their rows of F. The
        matrix may also have the noise U Uᵀ of a factor's curves, if that is on other parameters.
        """
        assert self.links is None and self.cross is None and self.core is None
        assert self.clusters is None or not self.clusters.loadings[columns].nnz
        moved = columns[self.diagonal[columns] > 0]
        if not moved.size:
            return self

        new_loadings = np.zeros((self.size, moved.size))
        new_loadings[moved, np.arange(moved.size)] = np.sqrt(self.diagonal[moved])
        diagonal = self.diagonal.copy()
        diagonal[moved] = 0.0
        return self._with_independent_errors(diagonal, np.hstack([self.factor, new_loadings]))

    def _with_independent_errors(self, diagonal: Array, factor: Array) -> "Covariance":
        """Return diag(`diagonal`) + F Fᵀ for this `factor`, plus any noise U Uᵀ of curves that this covariance has."""
        clusters = self.clusters
        if clusters is not None:
            clusters = clusters._replace(cross=np.zeros((len(clusters.cross), factor.shape[1])))
        return Covariance(diagonal, factor, clusters=clusters)

    def huge_part(self, standard_error: float) -> "Covariance":
        """Return the part of diag(d) + F Fᵀ + U Uᵀ from each √d, and each column of F or U, that exceeds this size."""
        diagonal = self.diagonal * (self.diagonal > standard_error**2)
        factor = self.factor[:, abs(self.factor).max(axis=0) > standard_error]
        if self.clusters is not None:
            loadings = self.clusters.loadings
            is_huge = abs(loadings).max(axis=0).toarray().ravel() > standard_error
            factor = np.hstack([factor, loadings[:, is_huge].toarray()])
        return Covariance(diagonal, factor)

    def conditional_on(self, combinations: LinearCombinations) -> "Covariance":
        """Return the conditional covariance, given that some linear combinations C of the parameters are known.

        This is V − V Cᵀ (C V Cᵀ)⁻ C V, for a covariance V = diag(d) + F Fᵀ. Once the combinations depend on F alone, it
        is enough to project the row space of C F out of F. If C is sparse, its rows that only make levels of a large
        factor equal, or fix them, are dealt with first, in a time that is linear in the levels.
        """
        if not sparse.issparse(combinations.weights):
            return self._projected(combinations)

        equations = combinations.on_all(self.size)
        is_on_levels_alone = abs(equations) @ (self.diagonal == 0) == 0
        is_grouping = is_on_levels_alone & is_simple(equations)
        conditional = self._given_groups(EqualGroups.of(equations[is_grouping])) if is_grouping.any() else self
        if is_grouping.all():
            return conditional

        others = equations[~is_grouping]
        columns = np.unique(others.indices)
        return conditional._projected(LinearCombinations(columns, others[:, columns]))

    def _given_groups(self, groups: EqualGroups) -> "Covariance":
        """Return the covariance diag(d) + F Fᵀ, given that levels are equal within groups, and that some are fixed.

        Given the shared errors u, level i has the error fᵢᵀu and an independent noise of precision wᵢ = 1/dᵢ. So a
        group has the loadings f̄ = Σ wᵢfᵢ / Σ wᵢ, and one noise of precision Σ wᵢ, which becomes a new column of F. A
        fixed group has neither. That the levels agree is news about u, whose precision becomes
        I + Σ wᵢ(fᵢ − f̄)(fᵢ − f̄)ᵀ.
        """
        is_tied = groups.is_fixed | (np.bincount(groups.group) > 1)
        levels = np.flatnonzero(is_tied[groups.group])
        tied_groups, group = np.unique(groups.group[levels], return_inverse=True)
        is_free = ~groups.is_fixed[tied_groups]

        precisions = 1 / self.diagonal[levels]
        group_precisions = np.bincount(group, precisions)
        shares = is_free[group] * precisions / group_precisions[group]
        group_loadings = sparse.csr_array((shares, (group, levels)), shape=(tied_groups.size, self.size)) @ self.factor

        loadings = self.factor.copy()
        loadings[levels] = group_loadings[group]
        n_shared = loadings.shape[1]
        if n_shared:
            deviations = np.sqrt(precisions)[:, None] * (self.factor[levels] - loadings[levels])
            precision_root = np.linalg.qr(np.vstack([deviations, np.eye(n_shared)]), mode="r")
            loadings = linalg.solve_triangular(precision_root, loadings.T, trans="T", check_finite=False).T

        group_noise = np.zeros((self.size, tied_groups.size))
        group_noise[levels, group] = 1 / np.sqrt(group_precisions[group])
        diagonal = self.diagonal.copy()
        diagonal[levels] = 0.0
        return self._with_independent_errors(diagonal, np.hstack([loadings, group_noise[:, is_free]]))

    def _projected(self, combinations: LinearCombinations) -> "Covariance":
        """Return the covariance given any linear combinations C, by projecting the row space of C F out of F."""
        prior = self.with_columns_in_factor(combinations.columns)
        known_directions = row_space_basis(combinations.weights @ prior.factor[combinations.columns])
        factor = prior.factor - (prior.factor @ known_directions.T) @ known_directions

        # A parameter that the combinations determine is left with rounding alone.
        is_determined = (factor**2).sum(axis=1) < _MIN_CONDITIONAL_VARIANCE_RATIO * (prior.factor**2).sum(axis=1)
        factor[is_determined] = 0
        return replace(prior, factor=factor)


def symmetric_links(matrix: Any) -> Any:
    """Return the sparse symmetric matrix with a zero diagonal and the upper triangle of `matrix`.

    Return None if `matrix` has only zeros above its diagonal.
    """
    entries = sparse.coo_array(matrix)
    is_upper = (entries.row < entries.col) & (entries.data != 0)
    if not is_upper.any():
        return None

    rows = entries.row[is_upper]
    columns = entries.col[is_upper]
    mirrored_values = np.tile(entries.data[is_upper], 2)
    mirrored_positions = (np.append(rows, columns), np.append(columns, rows))
    return sparse.csr_array((mirrored_values, mirrored_positions), shape=entries.shape)


def _canonical_csr(matrix: sparse.sparray) -> sparse.sparray:
    """Return a copy of a sparse matrix that is stored by rows, in order, and without duplicates or zeros.

    The rounding of its products then does not depend on how the matrix was made.
    """
    canonical = sparse.csr_array(matrix, copy=True)
    canonical.sum_duplicates()
    canonical.eliminate_zeros()
    return canonical


def _is_identity(matrix: Array) -> bool:
    """Return whether a square matrix is exactly the identity."""
    return bool((matrix.diagonal() == 1).all()) and np.count_nonzero(matrix) == len(matrix)
