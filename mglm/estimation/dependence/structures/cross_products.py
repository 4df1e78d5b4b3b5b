"""The Gaussian copula on continuous responses, for which the cross products of the normal scores are sufficient."""

from collections.abc import Sequence

import numpy as np

from mglm.base.structures import correlation_matrix_of
from mglm.engine.newton import Point, Solver
from mglm.errors import MglmError, counted, listing
from mglm.estimation.dependence.pseudo_observations import PseudoObservations
from mglm.estimation.dependence.structures.implicit_newton import ImplicitInformation, ImplicitPoint, hollow_matrix_of
from mglm.numerics import Array

# A correlation matrix of normal scores with an eigenvalue below this is singular, but for rounding.
_SINGULAR_EIGENVALUE = 1e-9
# A response takes part in that singularity if its loading on the eigenvector is above this.
_MIN_LOADING = 1e-4
# In standard errors. Newton's method on cross products needs no pass over the rows, so it can be tight.
_TOLERANCE = 1e-4


def maximise_from_cross_products(cross_products: Array, observations: PseudoObservations) -> Point:
    """Return the maximum likelihood correlations of a Gaussian copula on continuous responses, as the solver's point.

    `cross_products` is Σ xxᵀ over the normal scores x of the n rows. With M = Σ xxᵀ/n, the log-likelihood of the
    correlation matrix R is −(n/2)(log|R| + tr(R⁻¹M − M)). The diagonal of R must be 1, so the maximum is not simply M
    scaled to a unit diagonal. Newton's method on the entries above the diagonal starts there, and reads no rows.
    """
    dim = len(cross_products)
    n_obs = observations.n_obs
    above_diagonal = np.triu_indices(dim, 1)
    moments = cross_products / n_obs
    sample_correlations = moments / np.sqrt(np.outer(np.diag(moments), np.diag(moments)))
    _check_not_singular(sample_correlations, observations.names, observations.n_rows)

    def likelihood(rhos: Array) -> Point | None:
        """Return the log-likelihood, score and information at these correlations, or None if they are not valid."""
        matrix = correlation_matrix_of(rhos, dim)
        eigenvalues = np.linalg.eigvalsh(matrix)
        if eigenvalues[0] <= 0:
            return None
        precision = np.linalg.inv(matrix)
        log_determinant = np.log(eigenvalues).sum()
        loglik = -0.5 * n_obs * (log_determinant + np.trace(precision @ moments - moments))
        score = n_obs * (precision @ moments @ precision - precision)[above_diagonal]
        return ImplicitPoint(rhos, loglik, score, _implicit_information(matrix, cross_products, n_obs))

    solver = Solver(likelihood)
    start = solver.at(sample_correlations[above_diagonal])
    if start is None:
        raise MglmError("The responses' normal scores are not finite. Check the margins, or try another copula.")
    return solver.run(start, _TOLERANCE)


def _implicit_information(correlation_matrix: Array, cross_products: Array, n_obs: float) -> ImplicitInformation:
    """Return a Gaussian copula's observed information on its correlations, as products with a vector.

    `cross_products` is S = Σ xxᵀ over the normal scores x of `n_obs` rows. Let P be the inverse of the correlation
    matrix R, and Q = PSP. A change V of the correlations lowers their scores by PVQ + QVP − nPVP.

    The preconditioner is the inverse of the expected information nPVP. For the scores G it is R(G + Λ)R/n, where the
    diagonal matrix Λ is such that the result has zeros on its diagonal.
    """
    dim = len(correlation_matrix)
    above_diagonal = np.triu_indices(dim, 1)
    p = np.linalg.inv(correlation_matrix)
    q = p @ cross_products @ p

    def times(change: Array) -> Array:
        half = p @ hollow_matrix_of(change, dim) @ (q - n_obs / 2 * p)
        return (half + half.T)[above_diagonal]

    def preconditioner(score: Array) -> Array:
        unconstrained = correlation_matrix @ hollow_matrix_of(score, dim) @ correlation_matrix
        multipliers = np.linalg.solve(correlation_matrix**2, -np.diag(unconstrained))
        change = unconstrained + (correlation_matrix * multipliers) @ correlation_matrix
        return change[above_diagonal] / n_obs

    return ImplicitInformation(times, preconditioner)


def gaussian_information(correlation_matrix: Array, cross_products: Array, n_obs: float) -> Array:
    """Return a Gaussian copula's observed information on its correlations, as (pairs, pairs).

    `cross_products` is S = Σ xxᵀ over the normal scores x of `n_obs` rows. With P the inverse of the correlation matrix
    and Q = PSP, the score of ρᵢⱼ is (Q − nP)ᵢⱼ. The entry for two pairs is minus the derivative of that by ρₖₗ:

        T(P, Q − nP) + T(Q, P),   where T(A, B) = AᵢₖBⱼₗ + AᵢₗBⱼₖ.
    """
    first, second = np.triu_indices(len(correlation_matrix), 1)

    def pair_product(a: Array, b: Array) -> Array:
        return a[first][:, first] * b[second][:, second] + a[first][:, second] * b[second][:, first]

    p = np.linalg.inv(correlation_matrix)
    q = p @ cross_products @ p
    return np.asarray(sum([pair_product(p, q - n_obs * p), pair_product(q, p)]))


def _check_not_singular(correlation_matrix: Array, names: Sequence[str], n_rows: int) -> None:
    """Refuse responses whose normal scores are linearly dependent, and name those that load on the null direction.

    With no more rows than responses, the cause is the number of rows.
    """
    eigenvalues, eigenvectors = np.linalg.eigh(np.nan_to_num(correlation_matrix))
    if eigenvalues[0] >= _SINGULAR_EIGENVALUE:
        return
    if n_rows <= len(names):
        raise MglmError(
            f"A matrix of correlations needs more rows than responses, and there are {counted(n_rows, 'row')} for "
            f"{len(names):,} responses. Add rows, join fewer responses, or use a copula with one parameter for all "
            "pairs, such as 'clayton'."
        )
    loadings = np.abs(eigenvectors[:, 0])
    involved = listing(name for name, loading in zip(names, loadings, strict=True) if loading > _MIN_LOADING)
    raise MglmError(f"The responses {involved} determine one another, so their correlation is singular. Remove one.")
