"""A search that keeps correlations positive definite: over the entries of a Cholesky factor, and over 1/df.

The factor L is lower triangular, with ones on its diagonal. The correlation of responses i and j is the cosine of the
angle between rows i and j of L. So any entries below the diagonal give a valid matrix.
"""

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np

from mglm.base.parameters import values_of, with_values
from mglm.base.structures import correlation_matrix_of
from mglm.estimation.dependence.estimate import CopulaEstimate, convergence_findings
from mglm.estimation.dependence.pseudo_observations import PseudoObservations, UniformBlock
from mglm.numerics import Array
from mglm.numerics.special import weighted_sum

# The least eigenvalue that the search allows a correlation matrix.
MIN_EIGENVALUE = 1e-4
# The search only approaches that limit, so a matrix with an eigenvalue below this counts as being on the boundary.
_BOUNDARY_EIGENVALUE = 20 * MIN_EIGENVALUE
# The range in which Student's degrees of freedom are looked for.
MIN_DF = 1.0
MAX_DF = 1000.0
# Degrees of freedom outside this slightly narrower range count as being on the boundary.
_MIN_INTERIOR_DF = MIN_DF * 1.0001
_MAX_INTERIOR_DF = MAX_DF * 0.9999
# The bound on an entry of the factor. A row with so large an entry all but lies in the span of the earlier rows.
_MAX_FACTOR_ENTRY = 1e3
# L-BFGS-B needs a finite loss, so it gets this where the likelihood is not finite.
_INFINITE_LOSS = 1e100
# The search's unit is about one standard error, so its gradient is about the distance to the maximum in those units.
# The search stops at these gradients: on all rows, and on a subsample, whose fit is only a start.
_GRADIENT_TOLERANCE = 1e-3
_SUBSAMPLE_GRADIENT_TOLERANCE = 0.3
# A search that ends with a larger gradient than this has not converged.
_MAX_FINAL_GRADIENT = 0.05
# The gradient alone should stop the search, within a limit on the passes. It remembers 30 steps for its curvature.
_LBFGS_OPTIONS = {"ftol": 1e-14, "maxfun": 300, "maxcor": 30}


def is_nearly_singular(correlation_matrix: Array) -> bool:
    """Return whether a correlation matrix has an eigenvalue that is negative, or so small as to be on the boundary."""
    return np.linalg.eigvalsh(correlation_matrix)[0] < _BOUNDARY_EIGENVALUE


def fit_by_cholesky(structure: Any, observations: PseudoObservations, start: Array) -> CopulaEstimate:
    """Return the fit of a Gaussian or Student copula, by a search that keeps its correlation matrix positive definite.

    The search is L-BFGS-B over the entries of a Cholesky factor and over 1/df, since second derivatives for all pairs
    would cost too much. It runs first on the subsample, if there is one.

    Args:
        structure: The copula's `CorrelationStructure`, which gives its full or pairwise likelihood and the scores.
            Only the parameters that have no value in its copula are estimated.
        observations: The margins' uniforms.
        start: The first values of all the correlations, which must make a valid matrix, and then of any df.
    """
    from scipy import optimize

    dim = observations.dim
    n_pairs = dim * (dim - 1) // 2
    if observations.sample is not None:
        start = values_of(fit_by_cholesky(structure, observations.sample, start).copula, dim)
    free = np.flatnonzero(np.isnan(values_of(structure.copula, dim))).tolist()
    start_vector = _cholesky_vector(start, dim)
    # The optimiser's x is the free part of the vector over this unit, which is about one standard error.
    unit = observations.n_obs**-0.5

    def copula_and_jacobian(x: Array) -> tuple[Any, Array]:
        """Return the copula at the optimiser's x, and the Jacobian by x of its parameters on their free scale."""
        vector = start_vector.copy()
        vector[free] = x * unit
        all_values, jacobian = _values_and_jacobian(vector, dim)
        values = start.copy()
        values[free] = all_values[free]
        return with_values(structure.copula, values, dim), jacobian[np.ix_(free, free)] * unit

    def loss_and_gradient(x: Array) -> tuple[float, Array]:
        """Return minus the log-likelihood at the optimiser's x, and its gradient by the chain rule."""
        copula, jacobian = copula_and_jacobian(x)
        block_sums = partial(_loglik_and_score, structure.structure_of(copula), free)
        sums = observations.weight * observations.source.reduce(block_sums)
        if not np.isfinite(sums).all():
            return _INFINITE_LOSS, np.zeros(x.size)
        loglik = sums[0]
        score = sums[1:]
        return -loglik, -score @ jacobian

    entry_bounds = [(-_MAX_FACTOR_ENTRY, _MAX_FACTOR_ENTRY)] * n_pairs
    bounds = np.array([*entry_bounds, (1 / MAX_DF, 1 / MIN_DF)])
    is_subsample = observations.weight != 1
    tolerance = _SUBSAMPLE_GRADIENT_TOLERANCE if is_subsample else _GRADIENT_TOLERANCE
    optimum = optimize.minimize(
        loss_and_gradient,
        start_vector[free] / unit,
        jac=True,
        method="L-BFGS-B",
        bounds=bounds[free] / unit,
        options={"gtol": tolerance, **_LBFGS_OPTIONS},
    )

    fitted, _ = copula_and_jacobian(optimum.x)
    on_boundary = _parameters_on_boundary(fitted, free, dim)
    interior_gradients = [gradient for i, gradient in zip(free, optimum.jac, strict=True) if i not in on_boundary]
    has_stalled = any(abs(gradient) > _MAX_FINAL_GRADIENT for gradient in interior_gradients)
    loglik = -optimum.fun if optimum.fun < _INFINITE_LOSS else -np.inf
    findings = convergence_findings(fitted, has_converged=not has_stalled)
    return CopulaEstimate(fitted, loglik, free, on_boundary, findings=findings)


def _parameters_on_boundary(copula: Any, free: Sequence[int], dim: int) -> list[int]:
    """Return the positions of an elliptical copula's estimated parameters that ended on the boundary of the search.

    That is all the correlations if their matrix is nearly singular, and the degrees of freedom if they are at an end of
    their range. `free` are the positions of the estimated parameters, among which the correlations come first.
    """
    n_pairs = dim * (dim - 1) // 2
    df_index = n_pairs
    estimates_correlations = 0 in free

    on_boundary: list[int] = []
    if estimates_correlations and is_nearly_singular(copula.matrix(dim)):
        on_boundary += range(n_pairs)
    if df_index in free and not _MIN_INTERIOR_DF < copula.df < _MAX_INTERIOR_DF:
        on_boundary.append(df_index)
    return on_boundary


def _cholesky_vector(values: Array, dim: int) -> Array:
    """Return the search's vector for an elliptical copula's `values`, which are its correlations and then any df.

    The vector has the entries below the diagonal of the correlation matrix's Cholesky factor, after each row has been
    divided by its diagonal entry. Then comes 1/df, for Student's copula.
    """
    n_pairs = dim * (dim - 1) // 2
    factor = np.linalg.cholesky(correlation_matrix_of(values[:n_pairs], dim))
    unit_diagonal_factor = factor / np.diag(factor)[:, None]
    return np.append(unit_diagonal_factor[np.tril_indices(dim, -1)], 1 / values[n_pairs:])


def _values_and_jacobian(vector: Array, dim: int) -> tuple[Array, Array]:
    """Return an elliptical copula's correlations and any df from the search's vector, and the Jacobian of that map.

    The vector has the entries below the diagonal of a triangular L with a unit diagonal, and then any 1/df. With
    eᵢ = Lᵢ/‖Lᵢ‖ for row i, the correlations are ρᵢⱼ = (1 − ε) eᵢ·eⱼ. The small ε is a floor on the eigenvalues.

    The Jacobian is (parameters, entries of the vector). It is of z = log((1 + ρ)/(1 − ρ)) and of log df, since the
    scores are on those scales. It uses ∂(eᵢ·eⱼ)/∂Lᵢ = (eⱼ − (eᵢ·eⱼ) eᵢ)/‖Lᵢ‖ and dz/dρ = 2/(1 − ρ²).
    """
    n_pairs = dim * (dim - 1) // 2
    first, second = np.triu_indices(dim, 1)
    row_of_entry, column_of_entry = np.tril_indices(dim, -1)
    inverse_df = vector[n_pairs:]

    factor = np.eye(dim)
    factor[row_of_entry, column_of_entry] = vector[:n_pairs]
    norms = np.linalg.norm(factor, axis=1)[:, None]
    directions = factor / norms
    cosines = (directions @ directions.T)[first, second, None]
    rho = (1 - MIN_EIGENVALUE) * cosines

    log_df_by_inverse_df = -1 / inverse_df
    jacobian = np.diag(np.append(np.zeros(n_pairs), log_df_by_inverse_df))
    # A correlation depends on two rows of the factor, which are taken in turn.
    for moving_row, other_row in ((first, second), (second, first)):
        cosine_by_row = (directions[other_row] - cosines * directions[moving_row]) / norms[moving_row]
        z_by_row = cosine_by_row * 2 * (1 - MIN_EIGENVALUE) / (1 - rho**2)
        entry_is_in_row = moving_row[:, None] == row_of_entry
        jacobian[:n_pairs, :n_pairs] += entry_is_in_row * z_by_row[:, column_of_entry]
    return np.append(rho, 1 / inverse_df), jacobian


def _loglik_and_score(structure: Any, free: list[int], block: UniformBlock) -> Array:
    """Return one block's (full or pairwise) log-likelihood, followed by its score for each parameter in `free`.

    `structure` is the `CorrelationStructure` of an elliptical copula. The block is taken in parts, so that the array of
    every row's scores stays small.
    """

    def sums_of_part(part: UniformBlock) -> Array:
        row_terms = [structure.row_objective(part.sides), *structure.scores(part.sides, free)]
        return np.array([weighted_sum(term, part.count) for term in row_terms])

    return np.sum([sums_of_part(part) for part in block.split(len(free))], axis=0)
