"""The correlations between two rows of a key. With R those within a row, they are B, or under ar1 R·ρ^lag."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import combinations
from typing import Any

import numpy as np

from mglm.base.copula import Copula
from mglm.base.interval import UNIT, Interval, from_free
from mglm.distributions.ties.processes import Autoregressive, Exchangeable, Process
from mglm.distributions.ties.specification import OWNER, Across
from mglm.engine.predictor import Constant, RangeLink
from mglm.errors import MglmError, counted
from mglm.numerics import Array

# The greatest share of a score that rows may have in common.
MOST = 0.999
_CORRELATION = Interval(-1, 1)


def entries_of(across: Across, dim: int) -> list[tuple[int, int]]:
    """The two responses of each parameter: every response with itself, and then the pairs."""
    return [(0, 0)] if across.time is not None else [*((j, j) for j in range(dim)), *combinations(range(dim), 2)]


def within(copula: Any, dim: int) -> Array:
    """R."""
    return np.ones((1, 1)) if dim == 1 else np.asarray(copula.matrix(dim))


def ties_from_shares(shares: Array, within_row: Array) -> Array:
    """Return the correlations between two rows of a key, from the share of each response's score that they share."""
    return within_row * np.sqrt(np.outer(shares, shares))


def are_compatible(shared: Array, matrix: Array) -> bool:
    """Whether some distribution has these correlations between two rows, B, and within a row, R."""
    return bool(np.linalg.eigvalsh(shared)[0] >= -1e-9 and np.linalg.eigvalsh(matrix - shared)[0] > 0)


@dataclass(frozen=True, eq=False)
class AcrossEstimate:
    """`free` are the positions of the values that have an error. Only a fit at work knows its number of `keys`."""

    across: Across
    dim: int
    values: Array
    free: tuple[int, ...] = ()
    keys: int = 0

    @classmethod
    def given(cls, across: Across, copula: Copula, dim: int) -> "AcrossEstimate":
        """One number is the share of every score that a key's rows have in common, and a list has each one's."""
        if across.rho is None:
            example = replace(across, rho=0.1)
            raise MglmError(
                f'with_copula needs rho, as in across="{example}". To estimate it, fit a Model with across.'
            )
        rho, matrix = np.array(across.rho, float), within(copula, dim)
        if across.time is not None:
            return cls(across, dim, rho.reshape(1))
        if rho.shape != (dim,) * rho.ndim or not np.allclose(rho, rho.T):
            raise MglmError(
                f"{OWNER}: the copula joins {counted(dim, 'response')}, so rho is one number, a list of {dim}, or a "
                f"symmetric matrix with {counted(dim, 'row')}."
            )
        shared = rho if rho.ndim == 2 else ties_from_shares(rho * np.ones(dim), matrix)
        if not are_compatible(shared, matrix):
            raise MglmError(
                f"{OWNER}: these correlations contradict one another, or those within a row. Give them more alike "
                "values; one number for all responses always holds."
            )
        return cls(across, dim, np.array([shared[entry] for entry in entries_of(across, dim)]))

    @property
    def entries(self) -> list[tuple[int, int]]:
        return entries_of(self.across, self.dim)

    @property
    def n_parameters(self) -> int:
        return self.values.size if self.across.rho is None else 0

    @property
    def ranges(self) -> list[Interval]:
        return [UNIT if j == k else _CORRELATION for j, k in self.entries]

    def labels(self, names: Sequence[str]) -> list[str]:
        if self.values.size == 1:
            return [f"{OWNER}.rho"]
        return [f"{OWNER}.rho[{','.join(names[i] for i in dict.fromkeys(entry))}]" for entry in self.entries]

    @property
    def predictors(self) -> list[Constant]:
        return [Constant(RangeLink(self.ranges[i]), self.values[i]) for i in self.free]

    def at(self, vector: Array) -> "AcrossEstimate":
        values = self.values.copy()
        values[list(self.free)] = [from_free(self.ranges[i], x) for i, x in zip(self.free, vector, strict=True)]
        return replace(self, values=values)

    def as_matrix(self, values: Array) -> Array:
        matrix, (j, k) = np.zeros((self.dim, self.dim)), np.transpose(self.entries)
        matrix[j, k] = matrix[k, j] = values
        return matrix

    def process(self, copula: Copula) -> Process:
        """Drawn parameters may contradict one another, and are then moved to the nearest that do not."""
        matrix = within(copula, self.dim)
        if self.across.time is not None:
            return Autoregressive(matrix, float(self.values[0]))
        return Exchangeable(matrix, nearest_valid(self.as_matrix(self.values), matrix, None))


def nearest_valid(shared: Array, matrix: Array, weights: Array | None) -> Array:
    """The B for which B and R − B are positive semidefinite, by weighted least squares on its entries.

    Where R is made the identity, that only bounds the eigenvalues, so projected gradient steps find it (Nesterov).
    """
    root = np.linalg.cholesky(matrix)
    white = np.linalg.solve(root, np.linalg.solve(root, shared).T)
    if (values := np.linalg.eigvalsh(white))[0] >= -1e-12 and values[-1] < 1:
        return shared

    def bounded(own: Array) -> Array:
        values, vectors = np.linalg.eigh(own)
        return vectors * np.clip(values, 0, MOST) @ vectors.T

    best = ahead = bounded(white)
    if weights is not None:
        rates = weights / (weights.max() * np.linalg.eigvalsh(matrix)[-1] ** 2)
        for step in range(1500):
            best, last = bounded(ahead - root.T @ (rates * (root @ ahead @ root.T - shared)) @ root), best
            ahead = best + step / (step + 3) * (best - last)
    return root @ best @ root.T
