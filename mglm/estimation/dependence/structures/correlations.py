"""A copula with a matrix of correlations: its likelihood, in full or by pairs, and its maximum."""

from collections.abc import Sequence
from copy import copy
from functools import partial
from itertools import combinations, compress
from typing import Any

import numpy as np

from mglm.base.bounds import Box, all_points, normal_scale
from mglm.base.interval import from_free
from mglm.base.parameters import names_of, perturb_parameters, ranges_of, to_free, values_of, with_values
from mglm.copulas.compiled import log_likelihood
from mglm.copulas.elliptical import Gaussian
from mglm.design.summation import Summation
from mglm.engine.newton import Stop
from mglm.estimation.dependence.estimate import CopulaEstimate, convergence_findings
from mglm.estimation.dependence.pseudo_observations import PseudoObservations, UniformBlock, for_parallel_fits
from mglm.estimation.dependence.structures.by_pairs import fit_student_by_pairs, linearised_by_pairs
from mglm.estimation.dependence.structures.cholesky import MAX_DF, MIN_DF, fit_by_cholesky
from mglm.estimation.dependence.structures.cross_products import gaussian_information, maximise_from_cross_products
from mglm.estimation.dependence.structures.linear import LinearisedScores
from mglm.estimation.dependence.structures.pair_support import PairSupport
from mglm.estimation.dependence.structures.parametric import DIFFERENCE_STEP, ParametricStructure, cached_pair_scores
from mglm.estimation.dependence.structures.repair import OwnEstimates, fit_repaired_matrix
from mglm.estimation.dependence.structures.search import CopulaSearch
from mglm.numerics import Array
from mglm.numerics.elliptic import StandardNormal, StandardStudent
from mglm.numerics.lazy import lazy_product
from mglm.numerics.special import product_or_none, weighted_sum
from mglm.system.threads import map_short_jobs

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
        `start` is on the scale where each parameter's range is the whole line. It serves only a pair with intervals.
        """
        is_pairwise = not self.has_full_likelihood(observations)
        copula = copy(self.copula)
        is_free = np.isnan(values_of(copula, observations.dim))
        # The copula remembers how it was fitted, since the sandwich needs the scores of the same likelihood.
        copula.pairwise = is_pairwise and bool(is_free.any())

        structure = CorrelationStructure(copula, self.structure_of)
        estimates_correlations = is_free[0]
        if not is_free.any():
            estimate = CopulaEstimate(copula, loglik=np.nan)
        elif not estimates_correlations:
            estimate = fit_by_cholesky(structure, observations, structure._start_with_default_df(observations.dim))
        elif observations.all_points:
            estimate = structure._fit_on_points(observations)
        else:
            estimate = structure._fit_on_intervals(observations, start)

        if is_pairwise or np.isnan(estimate.loglik):
            estimate.loglik = observations.source.reduce(partial(_full_loglik, estimate.copula, observations.n_rows))
        if is_pairwise:
            method = "The estimates maximise the pairwise likelihood. " if estimate.free else ""
            estimate.notes.append(f"{method}The log-likelihood is the full one, by seeded quasi-Monte Carlo.")
        return estimate

    def estimate_as_edge(self, observations: PseudoObservations, start: Array) -> CopulaEstimate:
        """Return the maximum likelihood fit on an edge of a vine, however few rows bear on it."""
        if observations.all_points or not np.isnan(values_of(self.copula, 2)[0]):
            return self.estimate(observations)
        return self._fit_pair(observations, start)

    @property
    def _is_gaussian(self) -> bool:
        """Return whether the copula has nothing but correlations."""
        return len(self.copula.parameters) == 1

    def _start_with_default_df(self, dim: int, rhos: Array | None = None) -> Array:
        """Return the first values of Student's parameters: `rhos` or the given correlations, and then a df."""
        values = values_of(self.copula, dim)
        if rhos is not None:
            values[:-1] = rhos
        return np.nan_to_num(values, nan=self.copula.start_from_tau(0)["df"])

    def _fit_on_points(self, observations: PseudoObservations) -> CopulaEstimate:
        """Return the maximum likelihood fit of the correlations, and of any df, on continuous responses.

        For the Gaussian copula, the cross products of the normal scores are sufficient, and take one pass. Student's
        copula starts from that fit, on the subsample if there is one, and is searched over a Cholesky factor. A
        Gaussian pair whose pass also serves the standard errors starts there too, and is searched as any other pair is.
        """
        dim = observations.dim
        is_one_pass = self._is_gaussian and observations.shared_pass is None
        rows = observations if is_one_pass or observations.sample is None else observations.sample
        point = maximise_from_cross_products(rows.weight * rows.source.reduce(_normal_score_cross_products), rows)
        if not self._is_gaussian:
            return fit_by_cholesky(self, observations, self._start_with_default_df(dim, point.vector))
        if not is_one_pass:
            start = to_free(ranges_of(self.copula, dim)[0], point.vector)
            return CopulaSearch(self.copula, dim).estimate(observations, start)

        fitted = with_values(self.copula, point.vector, dim)
        findings = convergence_findings(fitted, has_converged=point.stop == Stop.CONVERGED)
        return CopulaEstimate(fitted, point.value, free=list(range(point.vector.size)), findings=findings)

    def _fit_on_intervals(self, observations: PseudoObservations, start: Array | None) -> CopulaEstimate:
        """Return the fit of the correlations, and of any df, that maximises the pairwise likelihood.

        Each pair's likelihood has a correlation of its own. So the Gaussian's pairs are fitted one by one, and
        Student's by Newton's method from there. The matrix is repaired if some pair lacks the rows for that, or if the
        results make no positive definite matrix. `start` serves only two responses.
        """
        dim = observations.dim
        support = PairSupport.of(observations)
        if support.is_ample and dim == 2:
            return self._fit_pair(observations, start)

        may_fit_student = support.is_ample and not self._is_gaussian
        rows = observations
        if may_fit_student and observations.sample is not None:
            rows = observations.sample
        starts_on_sample = rows is not observations
        own = self._own_estimates(rows, support.has_peak)
        if self._is_gaussian and support.is_ample and own.are_valid(dim):
            return CopulaEstimate(with_values(self.copula, own.rhos, dim), np.nan, free=list(range(own.rhos.size)))
        if may_fit_student and (starts_on_sample or not own.is_at_end.any()):
            rhos = np.where(own.is_at_end, 0.0, own.rhos)
            estimate = fit_student_by_pairs(self, observations, self._start_with_default_df(dim, rhos))
            if estimate is not None:
                return estimate

        if starts_on_sample:
            own = self._own_estimates(observations, support.has_peak)
        return fit_repaired_matrix(self, observations, support, own)

    def _fit_pair(self, observations: PseudoObservations, start: Array | None) -> CopulaEstimate:
        """Return the maximum likelihood fit of the correlation, and of any df, of two responses with intervals.

        `start` is on the scale where each parameter's range is the whole line. Without it, Student's copula starts from
        the Gaussian's fit. If Newton's method fails for Student's copula, the search over a Cholesky factor takes over.
        """
        if self._is_gaussian:
            return super().estimate(observations, start)

        if start is None:
            rows = observations if observations.sample is None else observations.sample
            values = self._start_with_default_df(2, self._own_estimates(rows, np.array([True])).rhos)
        else:
            values = np.array([from_free(*item) for item in zip(ranges_of(self.copula, 2), start, strict=True)])
            given_values = values_of(self.copula, 2)
            values = np.where(np.isnan(given_values), values, given_values)
        estimate = fit_student_by_pairs(self, observations, values)
        if estimate is None:
            return fit_by_cholesky(self, observations, values)
        return estimate

    def _own_estimates(self, observations: PseudoObservations, has_peak: Array) -> OwnEstimates:
        """Return the correlation of a Gaussian copula on each pair alone, for the pairs that `has_peak` marks."""
        rows, n_threads = for_parallel_fits(observations)
        gaussian = ParametricStructure(Gaussian(), self.structure_of)

        def fit_pair(pair: Sequence[int]) -> tuple[float, bool]:
            """Return a pair's correlation, and whether it ran to an end of its range."""
            fit = gaussian.estimate(rows.select(pair))
            return fit.copula.rho, bool(fit.without_standard_error)

        pairs = list(compress(combinations(range(observations.dim), 2), has_peak))
        fits = np.zeros((has_peak.size, 2))
        fits[has_peak] = np.reshape(list(map_short_jobs(fit_pair, pairs, n_threads)), (-1, 2))
        return OwnEstimates(rhos=fits[:, 0], is_at_end=fits[:, 1] > 0)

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

    def loglik_and_score(self, free: Sequence[int], block: UniformBlock) -> Array:
        """Return one block's full or pairwise log-likelihood, followed by its score for each parameter in `free`.

        These are the sums of `row_objective` and of `scores`, but no array has an entry for each pair on each row.
        """
        box = block.sides
        dim = len(box)
        n_pairs = dim * (dim - 1) // 2
        if not self._is_pairwise(box):
            return _sums_on_points(self.copula, free, block)

        sums = [weighted_sum(self.row_objective(box), block.count)]
        if 0 in free:
            sums += [weighted_sum(self.scores(box, [index])[0], block.count) for index in range(n_pairs)]
        if n_pairs in free:
            sums.append(weighted_sum(self._score_by_difference(box, n_pairs), block.count))
        return np.array(sums)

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
        if self._is_gaussian and not is_pairwise:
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
        information = gaussian_information(matrix, cross_products, n_obs) * drho_dz * drho_dz[:, None]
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


def _sums_on_points(copula: Any, free: Sequence[int], block: UniformBlock) -> Array:
    """Return Student's log-likelihood on a block of continuous responses, and its scores for the parameters in `free`.

    The scores are the sums of those of `CorrelationStructure.scores`, and come from products of matrices. The quantiles
    of all responses are worked out together, so that many short columns share one table.
    """
    dim = len(block.sides)
    n_pairs = dim * (dim - 1) // 2
    normal_scores = np.array([side.upper_on(normal_scale) for side in block.sides])
    n_obs = normal_scores.shape[1] if block.count is None else block.count.sum()
    matrix = copula.matrix(dim)
    precision = np.linalg.inv(matrix)
    log_determinant = np.linalg.slogdet(matrix).logabsdet

    def loglik_of(distribution: StandardNormal, x: Array) -> float:
        """Return the log-likelihood of the distribution's quantiles x: their joint density over their marginal ones."""
        log_joint = distribution.log_density_generator(np.einsum("ij,ij->j", precision @ x, x), dim)
        log_marginals = distribution.log_density_generator(x * x, 1).sum(axis=0)
        return weighted_sum(log_joint - log_marginals, block.count) - n_obs * log_determinant / 2

    def loglik_at_other_df(step: float) -> float:
        moved_distribution = StandardStudent(copula.df * np.exp(step))
        return loglik_of(moved_distribution, quantiles_under(moved_distribution))

    def quantiles_under(distribution: StandardNormal) -> Array:
        return distribution.quantile_at_score(normal_scores.ravel()).reshape(normal_scores.shape)

    distribution = copula.standard_distribution()
    x = quantiles_under(distribution)
    sums = [loglik_of(distribution, x)]
    if 0 in free:
        p = precision @ x
        weights = distribution.likelihood_weight(np.einsum("ij,ij->j", p, x), dim)
        by_correlations = product_or_none(p * weights, block.count) @ p.T - n_obs * precision
        sums.extend((by_correlations * (1 - matrix**2) / 2)[np.triu_indices(dim, 1)])
    if n_pairs in free:
        difference = loglik_at_other_df(DIFFERENCE_STEP) - loglik_at_other_df(-DIFFERENCE_STEP)
        sums.append(difference / (2 * DIFFERENCE_STEP))
    return np.array(sums)


def _normal_score_cross_products(block: UniformBlock) -> Array:
    """Return Σ xxᵀ over one block's rows, with their repeats, for the normal scores x = Φ⁻¹(u). It is (dim, dim)."""
    with Summation(block.sides[0].size) as sums:
        return sums.gram([side.for_kernel(normal_scale) for side in block.sides], lazy_product(block.count))


def _full_loglik(copula: Any, n_rows: int, block: UniformBlock) -> float:
    """Return one block's full log-likelihood under an elliptical copula.

    A row with more than two intervals is integrated by quasi-Monte Carlo, on a power of two of points. The `n_rows` of
    the whole data share a budget of points, within limits. A row that is repeated often weighs more, and gets more.
    """
    log2_points = np.clip(np.log2(_TOTAL_POINTS / n_rows), _MIN_LOG2_POINTS, _MAX_LOG2_POINTS)
    if block.count is not None:
        log2_points = log2_points + _POWER_OF_REPEATS * np.log2(np.maximum(block.count, 1))
    n_points = 2 ** np.minimum(np.round(log2_points), _MAX_LOG2_POINTS_WITH_REPEATS).astype(np.intp)
    return weighted_sum(copula.box_log_likelihood(block.sides, n_points), block.count)
