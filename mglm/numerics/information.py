"""Information matrices with one large diagonal block, and their inverses in factored form."""

from collections.abc import Callable, Iterable
from copy import copy
from functools import cached_property
from typing import Any

import numpy as np
from scipy import linalg

from mglm.numerics import Array
from mglm.numerics.covariance import Covariance, Ties

_NONE = np.zeros(0, np.intp)
_RIDGES = (0.0, *(10.0**power for power in range(-13, 13)))
# The share of its diagonal that is left of a column which others span.
_SPANNED = 1e-11


def dense(matrix: Any) -> Array:
    return matrix if isinstance(matrix, np.ndarray) else matrix.toarray()


class Information:
    """A symmetric matrix whose block on `inner` is diagonal, and is eliminated by its Schur complement.

    `columns` are the matrix's other columns, and `pivots` that block's diagonal.
    """

    def __init__(self, columns: Array, inner: Array = _NONE, pivots: Array = _NONE) -> None:
        self.size = len(columns)
        self.inner, self.outer = inner, np.delete(np.arange(self.size), inner) if inner.size else np.arange(self.size)
        self._own, self._across = columns[self.outer] if inner.size else columns, columns[inner]
        self.pivots = np.maximum(pivots, 1e-300)
        self._ties: Ties | None = None

    @cached_property
    def scale(self) -> Array:
        return np.sqrt(np.maximum(np.abs(self._own.diagonal()), 1e-300))

    @cached_property
    def reach(self) -> Array:
        return self._across / self.pivots[:, None]

    @cached_property
    def schur(self) -> Array:
        if not self.inner.size:
            return self._own / self.scale / self.scale[:, None]
        # A matrix times its own transpose takes half the work.
        root = self._across / np.sqrt(self.pivots)[:, None]
        rest = root.T @ root
        np.subtract(self._own, rest, out=rest)
        rest /= self.scale
        rest /= self.scale[:, None]
        return rest

    def diagonal(self) -> Array:
        diagonal = np.empty(self.size)
        diagonal[self.inner], diagonal[self.outer] = self.pivots, self._own.diagonal()
        return diagonal

    def plus(self, blocks: Iterable[tuple[Array, Any]]) -> "Information":
        """With each square matrix, or a number times the identity, added on its columns. `inner` takes only numbers."""
        total = Information.__new__(Information)
        total.size, total.inner, total.outer, total._across = self.size, self.inner, self.outer, self._across
        total._own, total._ties, diagonal = self._own.copy(), None, np.zeros(self.size)
        for columns, block in blocks:
            if np.ndim(block):
                places = np.searchsorted(self.outer, columns)
                total._own[np.ix_(places, places)] += block
            else:
                diagonal[columns] += block
        total._own[np.diag_indices(self.outer.size)] += diagonal[self.outer]
        total.pivots = self.pivots + diagonal[self.inner]
        return total

    def uncoupled(self, first: int) -> "Information":
        """Return it with zeros between its `first` parameters, which include `inner`, and all the others."""
        is_first = self.outer < first
        apart = self.plus([])
        apart._own *= is_first[:, None] == is_first
        apart._across = self._across * is_first
        apart._ties = self._ties
        return apart

    def tied(self, ties: Ties | None) -> "Information":
        """Its inverse is then the covariance given those combinations."""
        if ties is self._ties:
            return self
        tied = copy(self)
        tied._ties = ties
        return tied

    @cached_property
    def _factor(self) -> tuple[Array, float]:
        """The Cholesky factor and the ridge that it needed.

        A level with no claims leaves the matrix nearly singular.
        """
        for ridge in _RIDGES:
            # LAPACK's own routines, since a small fit spends longer in NumPy's checks than in them.
            matrix = self.schur + ridge * np.eye(len(self.schur)) if ridge else self.schur
            root, failed = linalg.lapack.dpotrf(matrix.T, lower=1)
            if not failed and (ridge or root.diagonal().min(initial=1.0) > 3e-7):
                return root, ridge
        return np.full(self.schur.shape, np.nan), np.inf

    @property
    def is_definite(self) -> bool:
        return self._factor[1] < 1e-9

    @property
    def is_singular(self) -> bool:
        """Whether the inverse owes some of its size to the ridge, or to rounding."""
        return self._factor[1] > 0 or bool((self.pivots <= 1e-300).any())

    def solve(self, score: Array) -> Array:
        return self._through(lambda right: linalg.lapack.dpotrs(self._factor[0], right, lower=1)[0], score)

    def uphill(self, score: Array, pinned: Array | None = None) -> Array:
        """Newton's step in all but the `pinned`, turned uphill wherever the surface is not concave."""
        if self.is_definite and (pinned is None or not pinned.any()):
            return self.solve(score)
        free = np.ones(self.outer.size) if pinned is None else 1.0 * ~pinned[self.outer]
        values, vectors = np.linalg.eigh(self.schur * free * free[:, None] + np.diag(1 - free))
        sizes = np.maximum(np.abs(values), 1e-12)
        return self._through(lambda right: free * (vectors @ (vectors.T @ (free * right) / sizes)), score)

    def _through(self, solve_outer: Callable[[Array], Array], score: Array) -> Array:
        if not self.inner.size:
            return solve_outer(score / self.scale) / self.scale if score.size else score
        step = np.empty(self.size)
        right = (score[self.outer] - self.reach.T @ score[self.inner]) / self.scale
        if right.size:
            step[self.outer] = solve_outer(right) / self.scale
        step[self.inner] = score[self.inner] / self.pivots - self.reach @ step[self.outer]
        return step

    def inverse(self) -> Covariance:
        return self._inverse if self._ties is None else self._inverse.given(self._ties)

    @cached_property
    def _inverse(self) -> Covariance:
        # A transpose turns LAPACK's order into NumPy's without a copy.
        lower = self._factor[0]
        root = linalg.lapack.dtrtri(lower, lower=1)[0].T if lower.size else lower
        root /= self.scale[:, None]
        if not self.inner.size:
            return Covariance(np.zeros(self.size), root)
        factor, diagonal = np.empty((self.size, len(root))), np.zeros(self.size)
        factor[self.outer], diagonal[self.inner] = root, 1 / self.pivots
        factor[self.inner] = linalg.blas.dtrmm(-1.0, root.T, self.reach.T, lower=1).T if root.size else 0
        return Covariance(diagonal, factor)

    @property
    def log_determinant(self) -> float:
        return float(2 * np.log(self._factor[0].diagonal() * self.scale).sum() + np.log(self.pivots).sum())

    def trace_with(self, covariance: Covariance) -> float:
        """The trace of this matrix times a covariance whose diagonal part lies on `inner`."""
        outer = covariance.factor[self.outer]
        inner, scaled = covariance.factor[self.inner] + self.reach @ outer, outer * self.scale[:, None]
        variances = covariance.diagonal[self.inner] + (inner**2).sum(axis=1)
        return float(self.pivots @ variances + (scaled * (self.schur @ scaled)).sum())

    def dependent_columns(self) -> dict[int, Array]:
        """Each column that earlier ones already span, with the columns that span it."""
        root, ridge = self._factor
        if not ridge and np.diag(root).min(initial=1.0) ** 2 > _SPANNED:
            return {}
        size = len(self.schur)
        root, found = np.zeros((size, size)), {}
        kept: list[int] = []
        for j in range(size):
            rest = self.schur[j:, j] - root[j:, :j] @ root[j, :j]
            if rest[0] > _SPANNED:
                root[j:, j] = rest / np.sqrt(rest[0])
                kept.append(j)
                continue
            null = np.zeros(size)
            null[j] = 1.0
            if kept and self.schur[j, j] > 0:
                null[kept] = -linalg.solve_triangular(root[np.ix_(kept, kept)].T, root[j, kept])
            inner = np.abs(self.reach @ (null / self.scale)) * np.sqrt(self.pivots)
            found[int(self.outer[j])] = np.concatenate([self.outer[np.abs(null) > 1e-6], self.inner[inner > 1e-6]])
        return found
