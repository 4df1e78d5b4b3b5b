"""A search that keeps correlations positive definite: over the entries of a Cholesky factor, and over 1/df.

The factor L is lower triangular, with ones on its diagonal. The correlation of responses i and j is the cosine of the
angle between rows i and j of L. So any entries below the diagonal give a valid matrix.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from itertools import compress
from typing import Any

import numpy as np

from mglm.base.parameters import values_of, with_values
from mglm.base.structures import correlation_matrix_of
from mglm.errors import listing
from mglm.estimation.dependence.estimate import CopulaEstimate, convergence_findings
from mglm.estimation.dependence.pseudo_observations import PseudoObservations
from mglm.estimation.dependence.structures.implicit_newton import hollow_matrix_of
from mglm.findings import Finding, FindingKind
from mglm.numerics import Array

# The least eigenvalue that the search allows a correlation matrix.
MIN_EIGENVALUE = 1e-4
# The search only approaches that limit, so a matrix with an eigenvalue below this counts as being on the boundary.
_BOUNDARY_EIGENVALUE = 2 * MIN_EIGENVALUE
# A response takes part in such an eigenvalue if its loading is at least this share of the largest.
_MIN_SHARE_OF_LOADING = 0.1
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
    estimates_correlations = 0 in free
    # Given correlations need no factor, and stay as they are.
    entries = _factor_entries(start[:n_pairs], dim) if estimates_correlations else np.zeros(n_pairs)
    start_vector = np.append(entries, 1 / start[n_pairs:])
    # The optimiser's x is the free part of the vector over this unit, which is about one standard error.
    unit = observations.n_obs**-0.5

    def vector_at(x: Array) -> Array:
        """Return the factor's entries and any 1/df, at the optimiser's x."""
        vector = start_vector.copy()
        vector[free] = x * unit
        return vector

    def copula_at(vector: Array) -> Any:
        """Return the copula whose estimated parameters come from this vector."""
        all_values = np.append(_correlations_of(vector[:n_pairs], dim), 1 / vector[n_pairs:])
        values = start.copy()
        values[free] = all_values[free]
        return with_values(structure.copula, values, dim)

    def loss_and_gradient(x: Array) -> tuple[float, Array]:
        """Return minus the log-likelihood at the optimiser's x, and its gradient by the chain rule."""
        vector = vector_at(x)
        block_sums = partial(structure.structure_of(copula_at(vector)).loglik_and_score, free)
        sums = observations.weight * observations.source.reduce(block_sums)
        if not np.isfinite(sums).all():
            return _INFINITE_LOSS, np.zeros(x.size)

        loglik = sums[0]
        score = np.zeros(vector.size)
        score[free] = sums[1:]
        entry_scores = _score_by_entries(score[:n_pairs], vector[:n_pairs], dim)
        # The score of df is by log df, which is −log(1/df).
        inverse_df_score = -score[n_pairs:] / vector[n_pairs:]
        return -loglik, -np.append(entry_scores, inverse_df_score)[free] * unit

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

    fitted = copula_at(vector_at(optimum.x))
    is_singular = estimates_correlations and is_nearly_singular(fitted.matrix(dim))
    df_is_on_bound = n_pairs in free and not _MIN_INTERIOR_DF < fitted.df < _MAX_INTERIOR_DF
    is_interior = np.append(np.full(n_pairs, not is_singular), not df_is_on_bound)
    has_stalled = bool((np.abs(optimum.jac[is_interior[free]]) > _MAX_FINAL_GRADIENT).any())

    loglik = -optimum.fun if optimum.fun < _INFINITE_LOSS else -np.inf
    findings = convergence_findings(fitted, has_converged=not has_stalled)
    estimate = CopulaEstimate(fitted, loglik, free, [n_pairs] if df_is_on_bound else [], findings=findings)
    return _with_singular_pairs_held(estimate, observations.names) if is_singular else estimate


def _with_singular_pairs_held(estimate: CopulaEstimate, names: Sequence[str]) -> CopulaEstimate:
    """Return the fit of a nearly singular matrix, without errors for the responses that make it so, and a finding.

    Those responses load on an eigenvector whose eigenvalue is on the boundary of the search. Only the correlations
    among them lose their errors. Of two responses, the one correlation is simply on its bound, and needs no finding.
    """
    dim = len(names)
    if dim == 2:
        return replace(estimate, without_standard_error=[0, *estimate.without_standard_error])

    eigenvalues, eigenvectors = np.linalg.eigh(estimate.copula.matrix(dim))
    loadings = np.linalg.norm(eigenvectors[:, eigenvalues < _BOUNDARY_EIGENVALUE], axis=1)
    is_involved = loadings >= _MIN_SHARE_OF_LOADING * loadings.max()
    first, second = np.triu_indices(dim, 1)
    held = np.flatnonzero(is_involved[first] & is_involved[second]).tolist()

    involved = listing(compress(names, is_involved))
    text = (
        f"The responses {involved} all but determine one another, so the {estimate.copula.name} copula's matrix ended "
        "on the boundary, where it is nearly singular. The correlations among them have no errors. The margins are not "
        "affected. Remove one of these responses, or add rows if there are hardly more rows than responses."
    )
    return replace(
        estimate,
        without_standard_error=held + estimate.without_standard_error,
        held_inside_range=held,
        findings=[*estimate.findings, Finding(FindingKind.BOUNDARY, text)],
    )


def _factor_entries(rhos: Array, dim: int) -> Array:
    """Return the entries below the diagonal of the correlations' Cholesky factor, with its rows scaled to end in 1."""
    factor = np.linalg.cholesky(correlation_matrix_of(rhos, dim))
    unit_diagonal_factor = factor / np.diag(factor)[:, None]
    return unit_diagonal_factor[np.tril_indices(dim, -1)]


def _factor_of(entries: Array, dim: int) -> Array:
    """Return the lower triangular matrix with ones on its diagonal, and these entries below it."""
    factor = np.eye(dim)
    factor[np.tril_indices(dim, -1)] = entries
    return factor


def _correlations_of(entries: Array, dim: int) -> Array:
    """Return the correlations of the pairs, from the `entries` below the diagonal of the factor L.

    With eᵢ = Lᵢ/‖Lᵢ‖ for row i, they are ρᵢⱼ = (1 − ε) eᵢ·eⱼ. The small ε is a floor on the eigenvalues.
    """
    factor = _factor_of(entries, dim)
    directions = factor / np.linalg.norm(factor, axis=1)[:, None]
    return (1 - MIN_EIGENVALUE) * (directions @ directions.T)[np.triu_indices(dim, 1)]


def _score_by_entries(z_scores: Array, entries: Array, dim: int) -> Array:
    """Return the score by the `entries` of the factor L, from each pair's score by z = log((1 + ρ)/(1 − ρ)).

    The chain rule uses dz/dρ = 2/(1 − ρ²) and ∂(eᵢ·eⱼ)/∂Lᵢ = (eⱼ − (eᵢ·eⱼ) eᵢ)/‖Lᵢ‖, where eᵢ = Lᵢ/‖Lᵢ‖.
    """
    factor = _factor_of(entries, dim)
    norms = np.linalg.norm(factor, axis=1)[:, None]
    directions = factor / norms
    rhos = _correlations_of(entries, dim)

    by_cosines = hollow_matrix_of(z_scores * 2 * (1 - MIN_EIGENVALUE) / (1 - rhos**2), dim)
    by_directions = by_cosines @ directions
    along_directions = (by_directions * directions).sum(axis=1, keepdims=True)
    by_rows = (by_directions - along_directions * directions) / norms
    return by_rows[np.tril_indices(dim, -1)]
