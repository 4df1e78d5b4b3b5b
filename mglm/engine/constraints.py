"""Linear constraints on coefficients: the nearest vector that meets them, and the curvature across them.

They come from fixed relativities and merged levels, which are equalities, and from a monotone order.
"""

import numpy as np
from scipy import sparse

from mglm.design.penalties import LinearLimits, Ridge
from mglm.engine.pivoting import FEASIBILITY_TOLERANCE, FeasibleChange, NearestPointProblem
from mglm.errors import MglmError
from mglm.numerics import MIN_DIVISOR, Array
from mglm.numerics.covariance import Covariance
from mglm.numerics.equal_groups import EqualGroups, is_simple, n_entries
from mglm.numerics.information import Information, dense
from mglm.numerics.matrices import row_space_basis

# The curvatures that are tried in turn across the constraints, as multiples of the information's own.
_EXTRA_CURVATURES = (1, 1e2, 1e4)
# A row of length 1 with less than this left outside the span of the equalities lies in that span, but for rounding.
_MIN_REMAINDER = 1e-7
# Constraints may repeat each other. Singular values below this share of the largest are taken as zero.
_RANK_TOLERANCE = 1e-10
# Constraints that are still missed by more than this share contradict each other.
_CONTRADICTION_TOLERANCE = 1e-4
# The most iterations of non-negative least squares, for each inequality.
_MAX_ITERATIONS_PER_LIMIT = 30


def definite_across(information: Information, active: LinearLimits) -> Information:
    """Return the information with enough curvature added across the `active` constraints to be positive definite.

    A constrained maximum needs a concave likelihood only in the directions that keep the constraints. Curvature in the
    other directions changes no step that keeps them. The information is returned as it is if it is definite already, if
    nothing helps, or if a constraint is on a factor with many levels whose block of the information is stored as a
    diagonal.
    """
    columns, rows = active.combinations
    if information.is_definite or not rows.size or np.isin(columns, information.level_columns).any():
        return information

    across = Ridge(columns, row_space_basis(dense(rows)))
    usual_curvature = across.balancing_smoothing_parameter(information.diagonal())
    for multiple in _EXTRA_CURVATURES:
        trial = information.plus([across.information_block(multiple * usual_curvature)])
        if trial.is_definite:
            return trial
    return information


def shortest_feasible_change(
    limits: LinearLimits, vector: Array, covariance: Covariance, is_guessed: Array | None = None
) -> tuple[Array, LinearLimits | None]:
    """Return the change of `vector` that meets the linear constraints `limits` and is shortest in standard errors.

    Many constraints are solved by block pivoting, which starts from the mask `is_guessed` of those that are likely to
    bind. Least distance programming takes cubic time, but copes with constraints that depend on each other. It solves
    few constraints, and any that pivoting gives up.

    It refuses constraints that contradict each other, as fixed relativities and a monotone order can.

    Returns:
        The change, and the constraints that bind after it, or None if none does.
    """
    solution = None
    if sparse.issparse(limits.combinations.weights):
        solution = _by_pivoting(limits, vector, covariance, is_guessed)
    if solution is None:
        solution = _by_least_distance(limits, vector, covariance)

    binding = limits.take(solution.is_binding) if solution.is_binding.any() else None
    return solution.change, binding


def _by_pivoting(
    limits: LinearLimits, vector: Array, covariance: Covariance, is_guessed: Array | None
) -> FeasibleChange | None:
    """Return the shortest feasible change by block pivoting, or None if that fails.

    A guess may hold an inequality that repeats an equality. So the search is tried again from the equalities alone.
    """
    rows = limits.combinations.on_all(vector.size)
    problem = NearestPointProblem.standardised(rows, -limits.slack(vector), limits.is_equality, covariance)
    solution = None if is_guessed is None else problem.solve(is_guessed)
    return solution or problem.solve(limits.is_equality)


def _by_least_distance(limits: LinearLimits, vector: Array, covariance: Covariance) -> FeasibleChange:
    """Return the shortest feasible change by least distance programming, or refuse contradictory constraints.

    With `covariance` = FFᵀ, a change is Fz, and its length is |z|. So this is the quadratic programme: minimise |z|
    subject to AFz ≥ b − A·vector, where the constraints are Aβ ≥ b, and some of them are equalities.
    """
    columns = limits.combinations.columns
    root = covariance.with_columns_in_factor(columns).factor
    rows = limits.combinations.weights @ root[columns]

    # With rows of length 1, each shortfall is in standard errors.
    lengths = np.maximum(np.linalg.norm(rows, axis=1), MIN_DIVISOR)
    rows = rows / lengths[:, None]
    shortfalls = -limits.slack(vector) / lengths

    is_binding = _binding_constraints(rows, shortfalls, is_equality=limits.is_equality)
    z = _shortest_solution(rows[is_binding], shortfalls[is_binding])

    remaining = shortfalls - rows @ z
    violations = np.where(limits.is_equality, np.abs(remaining), remaining)
    if violations.max() > _CONTRADICTION_TOLERANCE * (1 + np.abs(shortfalls).max()):
        raise MglmError("The relativities in fixed are not in the order that monotone asks for. Change one of the two.")
    return FeasibleChange(root @ z, is_binding)


def _shortest_solution(rows: Array, targets: Array) -> Array:
    """Return the z of least length that solves `rows` · z = `targets`, in which some equations may repeat others."""
    solution, *_ = np.linalg.lstsq(rows, targets, rcond=_RANK_TOLERANCE)
    return solution


def _binding_constraints(rows: Array, targets: Array, is_equality: Array) -> Array:
    """Return which of the constraints `rows` · z ≥ `targets` bind at the shortest z that meets them all.

    Those marked `is_equality` always bind. They are met first, and the inequalities are then solved in the directions
    that the equalities leave free. Each row has length 1.
    """
    is_binding = is_equality.copy()
    if is_equality.all():
        return is_binding

    fixed_directions = row_space_basis(rows[is_equality])
    inequalities = np.flatnonzero(~is_equality)
    free_parts = rows[inequalities] - (rows[inequalities] @ fixed_directions.T) @ fixed_directions

    # An inequality that the equalities have decided is left with rounding alone.
    is_undecided = np.linalg.norm(free_parts, axis=1) > _MIN_REMAINDER
    undecided = inequalities[is_undecided]

    z_of_equalities = _shortest_solution(rows[is_equality], targets[is_equality])
    remaining_targets = targets[undecided] - rows[undecided] @ z_of_equalities
    is_binding[undecided] = _binding_inequalities(free_parts[is_undecided], remaining_targets)
    return is_binding


def _binding_inequalities(rows: Array, targets: Array) -> Array:
    """Return which of `rows` · z ≥ `targets` bind at the shortest z, by least distance programming.

    Lawson and Hanson (1974) reduce it to non-negative least squares: minimise |[rowsᵀ; targetsᵀ] u − (0, …, 0, 1)| over
    u ≥ 0. The u are in proportion to the Lagrange multipliers, so a constraint binds where its u is positive.
    """
    from scipy.optimize import nnls

    if targets.max(initial=0) <= FEASIBILITY_TOLERANCE:
        return np.zeros(targets.size, bool)

    # The triangle of a QR decomposition gives the same lengths as rowsᵀ, in a smaller system.
    triangle = np.linalg.qr(rows.T, mode="r")
    system = np.vstack([triangle, targets / targets.max()])
    last_unit_vector = np.eye(len(system))[-1]
    multipliers, _ = nnls(system, last_unit_vector, maxiter=_MAX_ITERATIONS_PER_LIMIT * targets.size)
    return multipliers > 0


def with_exact_ties(vector: Array, binding: LinearLimits) -> Array:
    """Return a copy of the coefficients in which the simple `binding` constraints hold exactly, and not to rounding.

    Coefficients that are joined by constraints βᵢ = βⱼ form a group, and all get the group's mean. If a constraint
    gives one of them a value, the whole group gets that value. Other constraints are left as they are.
    """
    columns, weights = binding.combinations
    rows = sparse.csr_array(weights)
    fixes_one = n_entries(rows) == 1
    equates_two = is_simple(rows) & ~fixes_one & (binding.targets == 0)

    group = EqualGroups.of(rows[equates_two]).group
    group_values = np.bincount(group, vector[columns]) / np.bincount(group)

    fixing_rows = rows[fixes_one]
    # Adding zero turns −0.0 into 0.0.
    group_values[group[fixing_rows.indices]] = binding.targets[fixes_one] / fixing_rows.data + 0.0

    exact = vector.copy()
    exact[columns] = group_values[group]
    return exact
