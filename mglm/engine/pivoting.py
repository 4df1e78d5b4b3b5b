"""The nearest vector that meets many sparse constraints, by block principal pivoting.

Let the constraints on a change c be Ac ≥ t, and let V be the covariance. The shortest change is VAᵀu, where the
Lagrange multipliers u are positive on the constraints that bind and zero on the others. Each iteration guesses which
constraints bind, solves (AVAᵀ)u = t on those, and then corrects all the wrong guesses at once. For an order among the
levels of a factor, this pools all adjacent violators at once.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from typing import NamedTuple, TypeAlias

import numpy as np
from scipy import linalg, sparse

from mglm.numerics import MIN_DIVISOR, Array
from mglm.numerics.covariance import Covariance

# An inequality that is missed by no more than this many standard errors is met.
FEASIBILITY_TOLERANCE = 1e-10
# A multiplier is in standard errors too. One that is negative by less than this is zero, but for rounding.
_MULTIPLIER_TOLERANCE = 1e-9
# The binding constraints are solved for, and then always refined once. A level without claims has so wide a standard
# error that the tolerance alone would not make its ties exact. If two refinements fail, they depend on each other.
_MIN_SOLVES = 2
_MAX_SOLVES = 3
# With dense matrices, the search is given up after so many iterations in a row that leave no fewer wrong guesses than
# the best did. They take about as long as least distance programming does.
_MAX_IDLE_DENSE_ITERATIONS = 100

# From the shortfalls of the binding constraints to their multipliers.
_MultiplierSolver: TypeAlias = Callable[[Array], Array]


class FeasibleChange(NamedTuple):
    """The shortest change that meets some constraints, and a mask of the constraints that bind after it."""

    change: Array
    is_binding: Array


@dataclass(frozen=True, eq=False)
class NearestPointProblem:
    """The quadratic programme: minimise cᵀV⁻¹c subject to Ac ≥ t, where some constraints are equalities.

    Attributes:
        rows: The sparse matrix A, with a column for each parameter. Each row's combination has a variance of 1.
        shortfalls: The targets t, which are thus in standard errors.
        is_equality: A mask of the constraints that are equalities.
        covariance: V, as diag(d) + F Fᵀ.
        loadings: The matrix G = AF.
    """

    rows: sparse.csr_array
    shortfalls: Array
    is_equality: Array
    covariance: Covariance
    loadings: Array

    @classmethod
    def standardised(
        cls, rows: sparse.csr_array, shortfalls: Array, is_equality: Array, covariance: Covariance
    ) -> "NearestPointProblem":
        """Return the problem with each constraint divided by its standard error."""
        loadings = rows @ covariance.factor
        variances = (rows * rows) @ covariance.diagonal + np.einsum("ij,ij->i", loadings, loadings)
        scales = 1 / np.maximum(np.sqrt(variances), MIN_DIVISOR)
        loadings *= scales[:, None]
        return cls(
            sparse.diags_array(scales, format="csr") @ rows, scales * shortfalls, is_equality, covariance, loadings
        )

    def solve(self, is_guessed: Array) -> FeasibleChange | None:
        """Return the solution, from a guess of which constraints bind. Return None if pivoting does not find it.

        That happens if binding constraints depend on each other, or if the guesses go round in a circle or stop
        improving. A result has been checked against the Karush–Kuhn–Tucker conditions, so it does not depend on the
        guess.
        """
        is_binding = is_guessed | self.is_equality
        earlier_guesses = set()
        fewest_wrong = is_binding.size + 1
        # A run of tied levels with much weight draws in one more neighbour in each iteration. Where iterations are
        # cheap, they may go on until it has drawn in them all.
        max_idle = is_binding.size if self._is_mostly_sparse else _MAX_IDLE_DENSE_ITERATIONS
        n_idle = 0
        while n_idle < max_idle and is_binding.tobytes() not in earlier_guesses:
            earlier_guesses.add(is_binding.tobytes())
            try:
                change, multipliers = self._meet_exactly(is_binding)
            except np.linalg.LinAlgError:
                return None

            is_violated = ~is_binding & (self.shortfalls - self.rows @ change > FEASIBILITY_TOLERANCE)
            is_needless = ~self.is_equality & (multipliers < -_MULTIPLIER_TOLERANCE)
            is_wrong = is_violated | is_needless
            n_wrong = int(np.count_nonzero(is_wrong))
            if n_wrong == 0:
                return FeasibleChange(change, is_binding)

            n_idle = 0 if n_wrong < fewest_wrong else n_idle + 1
            fewest_wrong = min(fewest_wrong, n_wrong)
            is_binding = is_binding ^ is_wrong
        return None

    def _meet_exactly(self, is_binding: Array) -> tuple[Array, Array]:
        """Return the shortest change that meets these constraints as equalities, and the multipliers of all.

        Raises:
            LinAlgError: If iterative refinement does not meet them, since they depend on each other.
        """
        change = np.zeros(self.covariance.size)
        multipliers = np.zeros(is_binding.size)
        if not is_binding.any():
            return change, multipliers

        solve = self._solver_by_elimination(is_binding) if self._is_mostly_sparse else self._dense_solver(is_binding)
        remaining = self.shortfalls[is_binding]
        for n_solves in range(1, _MAX_SOLVES + 1):
            correction = np.zeros(is_binding.size)
            correction[is_binding] = solve(remaining)
            multipliers += correction
            change += self.covariance.times(correction @ self.rows)
            remaining = (self.shortfalls - self.rows @ change)[is_binding]
            if n_solves >= _MIN_SOLVES and np.abs(remaining).max() <= FEASIBILITY_TOLERANCE:
                return change, multipliers
        raise np.linalg.LinAlgError

    @cached_property
    def _level_part(self) -> sparse.csr_array:
        """Return S = A diag(d) Aᵀ, the part of AVAᵀ that comes from the levels of an eliminated large factor.

        It is tridiagonal for an order among those levels.
        """
        return sparse.csr_array(self.rows @ sparse.diags_array(self.covariance.diagonal) @ self.rows.T)

    @cached_property
    def _is_on_levels(self) -> Array:
        """Return a mask of the constraints that involve some level of an eliminated large factor."""
        return self._level_part.diagonal() > 0

    @cached_property
    def _is_mostly_sparse(self) -> bool:
        """Return whether it pays to eliminate the constraints on levels, and they are few enough to be independent."""
        n_on_levels = np.count_nonzero(self._is_on_levels)
        n_levels = np.count_nonzero(self.covariance.diagonal[np.unique(self.rows.indices)])
        return bool(self.loadings.shape[1] < n_on_levels <= n_levels)

    @cached_property
    def _correlations(self) -> Array:
        """Return AVAᵀ as a dense matrix."""
        return self._level_part + self.loadings @ self.loadings.T

    def _dense_solver(self, is_binding: Array) -> _MultiplierSolver:
        """Return the solver of (AVAᵀ)u = t on the binding constraints, by a Cholesky factorisation."""
        correlations = self._correlations[is_binding][:, is_binding]
        cholesky = linalg.cho_factor(correlations.T, lower=True, overwrite_a=True, check_finite=False)
        return partial(linalg.cho_solve, cholesky, check_finite=False)

    def _solver_by_elimination(self, is_binding: Array) -> _MultiplierSolver:
        """Return the solver of (S + GGᵀ)u = t on the binding constraints, whose time is linear in the levels.

        Let 1 mark the constraints on levels and 2 the others, and let z = Gᵀu. Then u₁ = S⁻¹(t₁ − G₁z), which leaves

            (I + G₁ᵀS⁻¹G₁) z − G₂ᵀu₂ = G₁ᵀS⁻¹t₁,    G₂z = t₂.
        """
        on_levels = is_binding & self._is_on_levels
        level_loadings = self.loadings[on_levels]
        other_loadings = self.loadings[is_binding & ~on_levels]
        n_others, n_shared = other_loadings.shape

        solve_levels = _sparse_solver(self._level_part[on_levels][:, on_levels])
        solved_loadings = solve_levels(level_loadings)
        precision = np.eye(n_shared) + level_loadings.T @ solved_loadings
        system = np.block([[precision, -other_loadings.T], [other_loadings, np.zeros((n_others, n_others))]])
        is_first = on_levels[is_binding]

        def solve(shortfalls: Array) -> Array:
            right_side = np.concatenate([shortfalls[is_first] @ solved_loadings, shortfalls[~is_first]])
            z, other_multipliers = np.split(np.linalg.solve(system, right_side), [n_shared])
            multipliers = np.empty(shortfalls.size)
            multipliers[is_first] = solve_levels(shortfalls[is_first]) - solved_loadings @ z
            multipliers[~is_first] = other_multipliers
            return multipliers

        return solve


def _sparse_solver(matrix: sparse.csr_array) -> Callable[[Array], Array]:
    """Return the function that multiplies by the inverse of a sparse symmetric matrix, from its LU factorisation.

    Raises:
        LinAlgError: If the matrix is singular.
    """
    from scipy.sparse.linalg import splu

    if not matrix.shape[0]:
        return np.copy
    try:
        return splu(matrix.T).solve
    except RuntimeError as error:
        raise np.linalg.LinAlgError from error
