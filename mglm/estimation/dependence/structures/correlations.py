"""A copula with a matrix of correlations: its likelihood, in full or by pairs, and its maximum."""

from collections.abc import Sequence
from copy import copy
from functools import partial
from itertools import combinations
from typing import Any

import numpy as np

from mglm.base.bounds import Box, all_points, normal_scale
from mglm.base.parameters import names_of, perturb_parameters, values_of, with_values
from mglm.base.structures import correlation_matrix_of
from mglm.copulas.compiled import log_likelihood
from mglm.copulas.elliptical import Gaussian
from mglm.engine.newton import Point, Solver, Stop
from mglm.errors import MglmError, listing
from mglm.estimation.dependence.estimate import CopulaEstimate, convergence_findings
from mglm.estimation.dependence.pseudo_observations import PseudoObservations, UniformBlock, for_parallel_fits
from mglm.estimation.dependence.structures.by_pairs import fit_student_by_pairs, linearised_by_pairs
from mglm.estimation.dependence.structures.cholesky import MAX_DF, MIN_DF, MIN_EIGENVALUE, fit_by_cholesky
from mglm.estimation.dependence.structures.linear import LinearisedScores
from mglm.estimation.dependence.structures.parametric import DIFFERENCE_STEP, ParametricStructure, cached_pair_scores
from mglm.kernels import native
from mglm.numerics import Array
from mglm.numerics.information import Information
from mglm.numerics.special import product_or_none, weighted_sum
from mglm.system.threads import map_short_jobs

# Correlations that make no valid matrix are shrunk to this share of the size at which their matrix would be singular.
_SHRINKAGE = 0.95
# A correlation matrix of normal scores with an eigenvalue below this is singular, but for rounding.
_SINGULAR_EIGENVALUE = 1e-9
# A response takes part in that singularity if its loading on the eigenvector is above this.
_MIN_LOADING = 1e-4
# In standard errors. Newton's method on cross products needs no pass over the rows, so it can be tight.
_TOLERANCE = 1e-4

# The full likelihood by quasi-Monte Carlo shares about so many points among the rows.
_TOTAL_POINTS = 1e6
# But a row gets between 2⁵ and 2¹¹ of them.
_MIN_LOG2_POINTS = 5
_MAX_LOG2_POINTS = 11
# A row's error counts as often as the row is repeated. So its points grow as this power of its repeats, up to 2¹⁶.
_POWER_OF_REPEATS = 0.75
_MAX_LOG2_POINTS_WITH_REPEATS = 16


class CorrelationStructure(ParametricStructure):
    """How a Gaussian or Student copula with a correlation matrix is fitted and scored.

    Its parameters are the correlations of the pairs in order, and then Student's degrees of freedom. Their free scales
    are z = log((1 + ρ)/(1 − ρ)) and log df.
    """

    def has_full_likelihood(self, observations: PseudoObservations) -> bool:
        """Return whether the likelihood is exact and quick: for continuous responses, or for just two responses.

        With intervals for more than two responses, an elliptical likelihood is a multivariate integral.
        """
        return observations.all_points or observations.dim == 2

    def search_range(self, dim: int, index: int) -> tuple[float, float]:
        """Return the bounds of the search for parameter number `index`, on its free scale, which for df is the log."""
        if names_of(self.copula, dim)[index] == "df":
            return np.log(MIN_DF), np.log(MAX_DF)
        return super().search_range(dim, index)

    def estimate(self, observations: PseudoObservations, start: Array | None = None) -> CopulaEstimate:
        """Return the fit of the Gaussian or Student copula, over the parameters that have no value.

        The fit maximises the full likelihood where that is exact and quick. Otherwise it maximises the pairwise
        (composite) likelihood. The reported log-likelihood is always the full one, so that AICs can be compared.
        `start` is on the scale where a correlation's range is the whole line. It serves only a Gaussian pair with
        intervals.
        """
        dim = observations.dim
        is_pairwise = not self.has_full_likelihood(observations)
        copula = copy(self.copula)
        values = values_of(copula, dim)
        has_free_parameters = bool(np.isnan(values).any())
        has_only_correlations = values.size == dim * (dim - 1) // 2
        # The copula remembers how it was fitted, since the sandwich needs the scores of the same likelihood.
        copula.pairwise = is_pairwise and has_free_parameters

        structure = CorrelationStructure(copula, self.structure_of)
        if not has_free_parameters:
            estimate = CopulaEstimate(copula, loglik=np.nan)
        elif has_only_correlations:
            estimate = structure._fit_gaussian(observations, start)
        else:
            estimate = structure._fit_student(observations)

        if is_pairwise or np.isnan(estimate.loglik):
            estimate.loglik = observations.source.reduce(partial(_full_loglik, estimate.copula, observations.n_rows))
        if is_pairwise:
            method = "The estimates maximise the pairwise likelihood. " if estimate.free else ""
            estimate.notes.append(f"{method}The log-likelihood is the full one, by seeded quasi-Monte Carlo.")
        return estimate

    def _fit_student(self, observations: PseudoObservations) -> CopulaEstimate:
        """Return the fit of Student's copula, over its correlations, its degrees of freedom, or both.

        The correlations start from a Gaussian fit, on the subsample if there is one. If some uniforms are intervals,
        Newton's method on the pairwise likelihood is tried first. The search over a Cholesky factor is the fallback,
        and also serves continuous responses and given correlations.
        """
        dim = observations.dim
        values = values_of(self.copula, dim)
        estimates_correlations = np.isnan(values[0])
        if estimates_correlations:
            gaussian = Gaussian()
            gaussian.pairwise = self.copula.pairwise
            rows = observations if observations.sample is None else observations.sample
            gaussian_fit = CorrelationStructure(gaussian, self.structure_of)._fit_gaussian(rows, start=None)
            values[: dim * (dim - 1) // 2] = values_of(gaussian_fit.copula, dim)
        default_df = self.copula.start_from_tau(0)["df"]
        start = np.nan_to_num(values, nan=default_df)

        if estimates_correlations and not observations.all_points:
            estimate = fit_student_by_pairs(self, observations, start)
            if estimate is not None:
                return estimate
        return fit_by_cholesky(self, observations, start)

    def _fit_gaussian(self, observations: PseudoObservations, start: Array | None) -> CopulaEstimate:
        """Return the fit of all the correlations of a Gaussian copula, by the quickest way that the uniforms allow.

        For continuous responses, the cross products of the normal scores are sufficient, and take one pass. Two
        responses with intervals take the general search for one parameter, from `start` if it is given. More take the
        pairwise likelihood.
        """
        dim = observations.dim
        if observations.all_points:
            cross_products = observations.weight * observations.source.reduce(_normal_score_cross_products)
            point = _maximise_from_cross_products(cross_products, observations)
            fitted = with_values(self.copula, point.vector, dim)
            findings = convergence_findings(fitted, has_converged=point.stop == Stop.CONVERGED)
            return CopulaEstimate(fitted, point.value, free=list(range(point.vector.size)), findings=findings)
        if dim == 2:
            return super().estimate(observations, start)
        return self._fit_gaussian_by_pairs(observations)

    def _fit_gaussian_by_pairs(self, observations: PseudoObservations) -> CopulaEstimate:
        """Return the Gaussian copula that maximises the pairwise likelihood. The caller works out its log-likelihood.

        Each pair's likelihood has a correlation of its own, so the pairs are fitted one by one. If the results make a
        positive definite matrix, they are the maximum. If not, they are shrunk towards zero until they do, and start a
        search over a Cholesky factor.
        """
        dim = observations.dim
        rows, n_threads = for_parallel_fits(observations)
        rows_by_pair = [rows.select(pair) for pair in combinations(range(dim), 2)]
        fit_pair = ParametricStructure(Gaussian(), self.structure_of).estimate
        rhos = np.array([fit.copula.rho for fit in map_short_jobs(fit_pair, rows_by_pair, n_threads)])

        least_eigenvalue = np.linalg.eigvalsh(correlation_matrix_of(rhos, dim))[0]
        if least_eigenvalue > MIN_EIGENVALUE:
            return CopulaEstimate(with_values(self.copula, rhos, dim), loglik=np.nan, free=list(range(rhos.size)))
        # Multiplying all correlations by c turns the least eigenvalue λ into 1 − c(1 − λ).
        return fit_by_cholesky(self, observations, start=rhos * _SHRINKAGE / (1 - least_eigenvalue))

    def _is_pairwise(self, box: Box) -> bool:
        """Return whether the pairwise likelihood applies: the copula was fitted by it, or some uniform is an interval.

        For two responses, the pairwise likelihood is the full one.
        """
        return self.copula.pairwise or not all_points(box)

    def row_objective(self, box: Box) -> Array:
        """Return each row's term of what the fit maximises: the full log-likelihood, or its sum over all pairs."""
        if not self._is_pairwise(box):
            return self.copula.box_log_likelihood(box)
        dim = len(box)
        pairs = combinations(range(dim), 2)
        return np.asarray(sum(log_likelihood(self.copula.pair(i, j, dim), [box[i], box[j]]) for i, j in pairs))

    def scores(self, box: Box, free: Sequence[int]) -> Array:
        """Return each row's scores of an elliptical copula's full or pairwise likelihood, as (len(free), rows).

        `box` has the bounds of the uniforms, and `free` the positions of the parameters. A correlation's score is by
        z = log((1 + ρ)/(1 − ρ)). The score by log df is a central difference.

        Under the pairwise likelihood, a correlation's score is that of its own pair. Under the full likelihood it is
        (w pᵢpⱼ − Pᵢⱼ) dρ/dz. Here P is the inverse of the correlation matrix, and p = Px for the row's normal or
        Student quantiles x. The weight w is 1 for the Gaussian, and (df + dim)/(df + xᵀPx) for Student's copula.
        """
        copula = self.copula
        dim = len(box)
        pairs = list(combinations(range(dim), 2))
        matrix = copula.matrix(dim)
        is_pairwise = self._is_pairwise(box)
        if not is_pairwise:
            precision = np.linalg.inv(matrix)
            x = copula.quantiles(box)
            p = precision @ x
            squared_distance = np.einsum("ij,ij->j", p, x)
            weighted_p = p * copula.standard_distribution().likelihood_weight(squared_distance, dim)

        scores = np.empty((len(free), box[0].size))
        for k, index in enumerate(free):
            is_df = index >= len(pairs)
            if is_df:
                scores[k] = self._score_by_difference(box, index)
                continue
            i, j = pairs[index]
            if is_pairwise:
                pair_structure = ParametricStructure(copula.pair(i, j, dim), self.structure_of)
                scores[k] = cached_pair_scores(pair_structure, [box[i], box[j]], free=[0])[0]
            else:
                drho_dz = (1 - matrix[i, j] ** 2) / 2
                scores[k] = (weighted_p[i] * p[j] - precision[i, j]) * drho_dz
        return scores

    def _score_by_difference(self, box: Box, index: int) -> Array:
        """Return the derivative of each row's full or pairwise log-likelihood by parameter number `index`.

        It is a central difference, on the scale where the parameter's range is the whole line.
        """

        def objective_at(step: float) -> Array:
            moved_copula = perturb_parameters(self.copula, len(box), [index], [step])
            return CorrelationStructure(moved_copula, self.structure_of).row_objective(box)

        return (objective_at(DIFFERENCE_STEP) - objective_at(-DIFFERENCE_STEP)) / (2 * DIFFERENCE_STEP)

    def linearised(self, box: Box, free: Sequence[int], count: Array | None) -> LinearisedScores:
        """Return an elliptical copula's scores on a block, with how they change with its parameters and the uniforms.

        A Gaussian copula on continuous responses has closed forms. A likelihood that is made of pairs uses the compiled
        kernels, if there are any. All other cases take differences. `free` are the positions of the estimated
        parameters, and `count` says how often each row is repeated.
        """
        is_pairwise = self._is_pairwise(box)
        is_gaussian = len(self.copula.parameters) == 1
        if is_gaussian and not is_pairwise:
            return self._linearised_gaussian_density(box, free, count)
        if is_pairwise or len(box) == 2:
            by_pairs = linearised_by_pairs(self.copula, box, free, count)
            if by_pairs is not None:
                return by_pairs
        return super().linearised(box, free, count)

    def _linearised_gaussian_density(self, box: Box, free: Sequence[int], count: Array | None) -> LinearisedScores:
        """Return a Gaussian copula's scores on continuous responses, with their derivatives in closed form.

        Let x be a row's normal scores, P the inverse of the correlation matrix, and p = Px. The score of ρᵢⱼ is then
        pᵢpⱼ − Pᵢⱼ, and its derivative by xₖ is Pᵢₖpⱼ + Pⱼₖpᵢ. Both are multiplied by dρ/dz, for the scale
        z = log((1 + ρ)/(1 − ρ)). The Jacobian is minus the observed information on that scale. `free` are the positions
        of the estimated correlations, and `count` says how often each row is repeated.
        """
        dim = len(box)
        x = self.copula.quantiles(box)
        matrix = self.copula.matrix(dim)
        first, second = np.triu_indices(dim, 1)
        if count is None:
            n_obs = x.shape[1]
            cross_products = x @ x.T
        else:
            n_obs = count.sum()
            cross_products = (x * count) @ x.T

        drho_dz = (1 - matrix[first, second] ** 2) / 2
        information = _gaussian_information(matrix, cross_products, n_obs) * drho_dz * drho_dz[:, None]
        precision = np.linalg.inv(matrix)
        p = precision @ x

        def score_change(moved_box: Box) -> Array:
            """Return the change in each row's scores, to first order, when one response k has moved in `moved_box`."""
            k = next(k for k, side in enumerate(moved_box) if side is not box[k])
            # Row (i, j) of these loadings, times p, is Pᵢₖpⱼ + Pⱼₖpᵢ.
            identity = np.eye(dim)
            loadings = precision[first, k, None] * identity[second] + precision[second, k, None] * identity[first]
            loadings_for_z = drho_dz[:, None] * loadings
            change_in_x = moved_box[k].upper_on(normal_scale) - x[k]
            return loadings_for_z[list(free)] @ (p * change_in_x)

        return LinearisedScores(self.scores(box, free), -information[np.ix_(free, free)], score_change)


def _normal_score_cross_products(block: UniformBlock) -> Array:
    """Return Σ xxᵀ over one block's rows, with their repeats, for the normal scores x = Φ⁻¹(u). It is (dim, dim)."""
    kernels = native()
    if kernels is not None:
        lower_triangle = kernels.cross_products([side.for_kernel(normal_scale) for side in block.sides], block.count)
        return lower_triangle + np.tril(lower_triangle, -1).T
    normal_scores = np.array([side.upper_on(normal_scale) for side in block.sides])
    return product_or_none(normal_scores, block.count) @ normal_scores.T


def _gaussian_information(correlation_matrix: Array, cross_products: Array, n_obs: float) -> Array:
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


def _maximise_from_cross_products(cross_products: Array, observations: PseudoObservations) -> Point:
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
    _check_not_singular(sample_correlations, observations.names)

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
        return Point(rhos, loglik, score, Information(_gaussian_information(matrix, cross_products, n_obs)))

    solver = Solver(likelihood)
    start = solver.at(sample_correlations[above_diagonal])
    if start is None:
        raise MglmError("The responses' normal scores are not finite. Check the margins, or try another copula.")
    return solver.run(start, _TOLERANCE)


def _check_not_singular(correlation_matrix: Array, names: Sequence[str]) -> None:
    """Refuse responses whose normal scores are linearly dependent, and name those that load on the null direction."""
    eigenvalues, eigenvectors = np.linalg.eigh(np.nan_to_num(correlation_matrix))
    if eigenvalues[0] < _SINGULAR_EIGENVALUE:
        loadings = np.abs(eigenvectors[:, 0])
        involved = listing(name for name, loading in zip(names, loadings, strict=True) if loading > _MIN_LOADING)
        raise MglmError(
            f"The responses {involved} determine one another, so their correlation is singular. Remove one."
        )


def _full_loglik(copula: Any, n_rows: int, block: UniformBlock) -> float:
    """Return one block's full log-likelihood under an elliptical copula.

    A row with more than two intervals is integrated by quasi-Monte Carlo, on a power of two of points. The `n_rows` of
    the whole data share a budget of points, within limits. A row that is repeated often weighs more, and gets more.
    """
    log2_points = np.clip(np.log2(_TOTAL_POINTS / n_rows), _MIN_LOG2_POINTS, _MAX_LOG2_POINTS)
    if block.count is not None:
        log2_points = log2_points + _POWER_OF_REPEATS * np.log2(block.count)
    n_points = 2 ** np.minimum(np.round(log2_points), _MAX_LOG2_POINTS_WITH_REPEATS).astype(np.intp)
    return weighted_sum(copula.box_log_likelihood(block.sides, n_points), block.count)
