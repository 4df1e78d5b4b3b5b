"""The correlations between the normal scores of two rows of a key.

R is the matrix of the correlations within a row. Between two exchangeable rows they are a matrix B. Under ar1, they are
R·ρ^lag.
"""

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

# The greatest share of a score's variance that rows may have in common. At 1, a row would have no noise of its own.
MAX_SHARED_VARIANCE = 0.999
_CORRELATION_RANGE = Interval(-1, 1)
# Rounding can take the zero eigenvalue of a singular B below zero. So far below, B is still accepted;
_ACCEPTED_ROUNDING = 1e-9
# and so far below, it is not even repaired.
_UNREPAIRED_ROUNDING = 1e-12
# The search for the nearest valid B takes a fixed number of steps, which are cheap on so small a matrix.
_PROJECTED_GRADIENT_STEPS = 1500


def parameter_entries(across: Across, dim: int) -> list[tuple[int, int]]:
    """Return the two responses whose correlation across rows each parameter is, for `dim` responses.

    Exchangeable rows have every response with itself, and then each pair. Under ar1 there is only one parameter, ρ.
    """
    if across.time is not None:
        return [(0, 0)]
    diagonal = [(j, j) for j in range(dim)]
    return [*diagonal, *combinations(range(dim), 2)]


def within_row_correlations(copula: Any, dim: int) -> Array:
    """Return R, the correlation matrix of the `dim` responses within one row, from a Gaussian copula."""
    if dim == 1:
        return np.ones((1, 1))
    return np.asarray(copula.matrix(dim))


def ties_from_shares(shares: Array, within_row: Array) -> Array:
    """Return the correlations between two rows of a key, Bⱼₖ = Rⱼₖ·√(sⱼsₖ).

    R is `within_row`. The share sⱼ is the part of the variance of response j's normal score that the rows share.
    """
    return within_row * np.sqrt(np.outer(shares, shares))


def are_compatible(shared: Array, within_row: Array) -> bool:
    """Return whether some distribution has the correlations B = `shared` between two rows, and R `within_row`.

    B is the covariance of a random effect, so it must be positive semidefinite. R − B is the covariance of a row's own
    noise, which must be positive definite.
    """
    if not np.linalg.eigvalsh(shared)[0] >= -_ACCEPTED_ROUNDING:
        return False
    return bool(np.linalg.eigvalsh(within_row - shared)[0] > 0)


@dataclass(frozen=True, eq=False)
class AcrossEstimate:
    """The parameters of the dependence between rows that share a key, estimated or given.

    Attributes:
        across: The key, and the time if the rows are an AR(1) series.
        dim: The number of responses that the copula joins.
        values: The distinct entries of the correlation matrix B between two rows, or under ar1 only ρ.
        free: The indices of the values that have a standard error.
        n_keys: The number of keys. It is known only while a fit is at work.
    """

    across: Across
    dim: int
    values: Array
    free: tuple[int, ...] = ()
    n_keys: int = 0

    @classmethod
    def from_given_rho(cls, across: Across, copula: Copula, dim: int) -> "AcrossEstimate":
        """Return the parameters that the user has fixed with `rho`, for a Gaussian `copula` of `dim` responses.

        For exchangeable rows, one number is the share of every normal score's variance that a key's rows have in
        common. A list has each response's share. A matrix is the correlations between two rows themselves. Under
        ar1, which has a `time`, one number is the correlation at a lag of 1. `Across` has already checked its range.
        """
        if across.rho is None:
            example = replace(across, rho=0.1)
            raise MglmError(
                f'with_copula needs rho, as in across="{example}". To estimate it, fit a Model with across.'
            )
        rho = np.array(across.rho, float)
        within_row = within_row_correlations(copula, dim)
        if across.time is not None:
            return cls(across, dim, rho.reshape(1))

        has_right_shape = all(length == dim for length in rho.shape)
        if not has_right_shape or not np.allclose(rho, rho.T):
            raise MglmError(
                f"{OWNER}: the copula joins {counted(dim, 'response')}, so rho is one number, a list of {dim}, or a "
                f"symmetric matrix with {counted(dim, 'row')}."
            )

        shared = rho if rho.ndim == 2 else ties_from_shares(rho * np.ones(dim), within_row)
        if not are_compatible(shared, within_row):
            raise MglmError(
                f"{OWNER}: these correlations contradict one another, or those within a row. Give them more alike "
                "values; one number for all responses always holds."
            )
        return cls(across, dim, np.array([shared[entry] for entry in parameter_entries(across, dim)]))

    @property
    def entries(self) -> list[tuple[int, int]]:
        """The two responses whose correlation across rows each value is."""
        return parameter_entries(self.across, self.dim)

    @property
    def n_parameters(self) -> int:
        """The number of values that were estimated. It is 0 if the user gave `rho`."""
        return self.values.size if self.across.rho is None else 0

    @property
    def ranges(self) -> list[Interval]:
        """The range of each value: 0 to 1 for a response with itself, and −1 to 1 for two responses."""
        return [UNIT if j == k else _CORRELATION_RANGE for j, k in self.entries]

    def labels(self, names: Sequence[str]) -> list[str]:
        """Return the label of each value in a table, such as across.rho[fire,theft], from the responses' names."""
        if self.values.size == 1:
            return [f"{OWNER}.rho"]
        labels = []
        for j, k in self.entries:
            responses = names[j] if j == k else f"{names[j]},{names[k]}"
            labels.append(f"{OWNER}.rho[{responses}]")
        return labels

    @property
    def predictors(self) -> list[Constant]:
        """Each free value as a constant predictor, whose link takes the value's range to the whole line."""
        return [Constant(RangeLink(self.ranges[i]), self.values[i]) for i in self.free]

    def at(self, vector: Array) -> "AcrossEstimate":
        """Return a copy with new free values. `vector` has them on the scale where each range is the whole line."""
        values = self.values.copy()
        for i, unbounded_value in zip(self.free, vector, strict=True):
            values[i] = from_free(self.ranges[i], unbounded_value)
        return replace(self, values=values)

    def as_matrix(self, values: Array) -> Array:
        """Return the symmetric matrix (responses, responses) that has these numbers, one for each of the `entries`."""
        rows, columns = np.transpose(self.entries)
        matrix = np.zeros((self.dim, self.dim))
        matrix[rows, columns] = values
        matrix[columns, rows] = values
        return matrix

    def process(self, copula: Copula) -> Process:
        """Return the Gaussian process of a key's normal scores. The `copula` gives the correlations within a row.

        Parameters that were drawn at random may contradict one another. They are moved to the nearest that do not.
        """
        within_row = within_row_correlations(copula, self.dim)
        if self.across.time is not None:
            return Autoregressive(within_row, rho=float(self.values[0]))
        shared = nearest_valid_correlations(self.as_matrix(self.values), within_row, weights=None)
        return Exchangeable(within_row, shared)


def nearest_valid_correlations(shared: Array, within_row: Array, weights: Array | None) -> Array:
    """Return `shared` if it is a valid matrix B, and otherwise a near one: B and R − B must be positive semidefinite.

    B is the correlations between two rows of a key, and R = LLᵀ is those `within_row`. The condition says only that the
    eigenvalues of L⁻¹BL⁻ᵀ lie between 0 and 1. Without `weights`, those eigenvalues are clipped to [0, 0.999], which
    gives the nearest matrix on that whitened scale. With `weights`, Nesterov's accelerated projected gradient method
    minimises Σ weights·(B − shared)² over the entries, within the same limits and in a fixed number of steps.
    """
    root = np.linalg.cholesky(within_row)
    whitened = np.linalg.solve(root, np.linalg.solve(root, shared).T)
    eigenvalues = np.linalg.eigvalsh(whitened)
    if eigenvalues[0] >= -_UNREPAIRED_ROUNDING and eigenvalues[-1] < 1:
        return shared

    solution = _clip_eigenvalues(whitened)
    if weights is not None:
        # The step length is one over a bound on the objective's curvature.
        max_curvature = weights.max() * np.linalg.eigvalsh(within_row)[-1] ** 2
        scaled_weights = weights / max_curvature
        extrapolated = solution
        for iteration in range(_PROJECTED_GRADIENT_STEPS):
            residuals = root @ extrapolated @ root.T - shared
            gradient_step = root.T @ (scaled_weights * residuals) @ root
            previous = solution
            solution = _clip_eigenvalues(extrapolated - gradient_step)
            momentum = iteration / (iteration + 3)
            extrapolated = solution + momentum * (solution - previous)
    return root @ solution @ root.T


def _clip_eigenvalues(matrix: Array) -> Array:
    """Return the nearest symmetric matrix whose eigenvalues lie between 0 and `MAX_SHARED_VARIANCE`."""
    eigenvalues, eigenvectors = np.linalg.eigh(matrix)
    return (eigenvectors * np.clip(eigenvalues, 0, MAX_SHARED_VARIANCE)) @ eigenvectors.T
