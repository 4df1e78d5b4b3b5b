"""A copula with a few named parameters, which is what a plugin is; and a rotation of any structure."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from itertools import combinations
from typing import Any, NamedTuple

import numpy as np

from mglm.base.bounds import Atoms, Box, unobserved
from mglm.base.interval import from_free_derivative
from mglm.base.parameters import (
    derivatives_on_free_scale,
    free_start_of,
    names_of,
    perturb_parameters,
    ranges_of,
    value_of,
)
from mglm.copulas.compiled import SCORE, SCORE_BY_BOUNDS, SECOND_DERIVATIVE, box_terms, log_likelihood
from mglm.copulas.rotation import unrotated
from mglm.engine.derivatives import central_differences
from mglm.estimation.dependence.estimate import CopulaEstimate
from mglm.estimation.dependence.pseudo_observations import PseudoObservations, UniformBlock
from mglm.estimation.dependence.structures.linear import (
    ALL_BOX_TERMS,
    LinearisedScores,
    first_order_change,
    has_cancelling_corners,
    shifts_of_bounds,
)
from mglm.estimation.dependence.structures.pairs import PairSummary, summaries_of_pairs
from mglm.estimation.dependence.structures.search import CopulaSearch, closed_form_derivatives, default_search_range
from mglm.numerics import Array
from mglm.numerics.special import weighted_sum

# The step of central differences, on the scale where a parameter's range is the whole line.
DIFFERENCE_STEP = 1e-3
# A search starts at this Kendall's τ if nothing is known of the dependence.
_STARTING_TAU = 0.3


class CopulaRowDerivatives(NamedTuple):
    """Each row's copula log-likelihood, with its first and second derivative by one parameter."""

    loglik: Array
    score: Array
    hessian: Array


@dataclass(frozen=True)
class ParametricStructure:
    """How any copula with a few named parameters is fitted, scored and summarised. Subclasses know special structures.

    Attributes:
        copula: The copula. A parameter that has no value in it is to be estimated.
        structure_of: Returns the structure of any other copula, such as one of this one's parts.
    """

    copula: Any
    structure_of: Callable[[Any], "ParametricStructure"]

    def estimate(self, observations: PseudoObservations, start: Array | None = None) -> CopulaEstimate:
        """Return the maximum likelihood fit of the copula to the margins' uniforms, over the parameters with no value.

        `start` has all the parameters, on the scale where each one's range is the whole line. By default the search
        starts at a moderate positive dependence.
        """
        search = CopulaSearch(self.copula, observations.dim)
        if not search.free:
            return CopulaEstimate(self.copula, loglik=float(observations.total(self.copula.box_log_likelihood)))
        if start is None:
            start = free_start_of(self.copula, _STARTING_TAU, observations.dim)
        return search.estimate(observations, start)

    def estimate_as_edge(self, observations: PseudoObservations, start: Array) -> CopulaEstimate:
        """Return the fit of the copula on an edge of a vine, which judges for itself whether the rows show enough."""
        return self.estimate(observations, start)

    def has_full_likelihood(self, observations: PseudoObservations) -> bool:
        """Return whether the copula's likelihood on these uniforms is smooth and quick enough to be maximised."""
        return True

    def search_range(self, dim: int, index: int) -> tuple[float, float]:
        """Return the search's bounds for parameter number `index`, on the scale where its range is the whole line."""
        return default_search_range(ranges_of(self.copula, dim)[index])

    def _exact_derivatives(self, box: Box, index: int) -> CopulaRowDerivatives | None:
        """Return each row's log-likelihood and two derivatives by parameter number `index`, on its natural scale.

        They come from a kernel or from the copula's hook, and are None if it has neither. The hook is asked by name, so
        they are also None if several parameters share a name, as the correlations of a matrix do.
        """
        names = names_of(self.copula, len(box))
        if len(set(names)) < len(names):
            return None
        terms = closed_form_derivatives(self.copula, box, names[index])
        return None if terms is None else CopulaRowDerivatives(*terms)

    def _dtheta_dz(self, dim: int, index: int) -> Any:
        """Return dθ/dz, for θ the parameter number `index`, and z the same on the scale that is the whole line."""
        return from_free_derivative(ranges_of(self.copula, dim)[index], value_of(self.copula, dim, index))

    def scores(self, box: Box, free: Sequence[int]) -> Array:
        """Return the derivatives of each row's copula log-likelihood by the parameters, as (len(free), rows).

        `box` has the bounds of the uniforms, and `free` the positions of the parameters. Each derivative is on the
        scale where its parameter's range is the whole line. It is exact if possible, and otherwise a difference.
        """
        dim = len(box)
        scores = np.empty((len(free), box[0].size))
        for k, index in enumerate(free):
            exact = self._exact_derivatives(box, index)
            if exact is not None:
                scores[k] = exact.score * self._dtheta_dz(dim, index)
            else:
                above = perturb_parameters(self.copula, dim, [index], [DIFFERENCE_STEP])
                below = perturb_parameters(self.copula, dim, [index], [-DIFFERENCE_STEP])
                scores[k] = (log_likelihood(above, box) - log_likelihood(below, box)) / (2 * DIFFERENCE_STEP)
        return scores

    def row_derivatives(self, box: Box, index: int) -> CopulaRowDerivatives:
        """Return each row's copula log-likelihood, with its first two derivatives by parameter number `index`.

        `box` has the bounds of the uniforms. The derivatives are on the scale where the parameter's range is the whole
        line. They are exact if possible, and otherwise central differences.
        """
        dim = len(box)
        exact = self._exact_derivatives(box, index)
        if exact is not None:
            parameter_range = ranges_of(self.copula, dim)[index]
            theta = value_of(self.copula, dim, index)
            score, hessian = derivatives_on_free_scale(parameter_range, theta, exact.score, exact.hessian)
            return CopulaRowDerivatives(exact.loglik, score, hessian)

        def loglik_at(move: Array) -> Array:
            return perturb_parameters(self.copula, dim, [index], move * DIFFERENCE_STEP).box_log_likelihood(box)

        differences = central_differences(loglik_at, [DIFFERENCE_STEP])
        return CopulaRowDerivatives(differences.value, differences.first[0], differences.second[0, 0])

    def linearised(self, box: Box, free: Sequence[int], count: Array | None) -> LinearisedScores:
        """Return the copula's scores on a block, with how they change with its parameters and with the uniforms.

        The derivatives are exact for a pair copula with a compiled kernel, if only its first parameter is estimated.
        Otherwise they are differences.

        Args:
            box: The bounds of each response's uniform.
            free: The positions of the estimated parameters.
            count: How often each row is repeated, or None.
        """
        if tuple(free) == (0,):
            terms = box_terms(self.copula, box, ALL_BOX_TERMS)
            if terms is not None:
                return self._linearised_from_kernel(box, terms, count)

        scores, jacobian = self.scores_and_jacobian(box, free, count)

        def score_change(moved_box: Box) -> Array:
            return self.scores(moved_box, free) - scores

        # The subclasses that come here work pair by pair or on densities, so they have no sum over many corners.
        is_noisy = type(self) is ParametricStructure and has_cancelling_corners(box)
        return LinearisedScores(scores, jacobian, score_change, is_noisy)

    def _linearised_from_kernel(self, box: Box, terms: Array, count: Array | None) -> LinearisedScores:
        """Return the linearised score of a pair copula's first parameter θ, from a kernel's exact `terms` on `box`.

        The terms are each row's derivatives by θ and by the bounds of the uniforms. The result is by z, which is θ on
        the scale where its range is the whole line. Its Hessian leaves out the term in the score, since the rows'
        scores add up to zero at the estimate. `count` says how often each row is repeated.
        """
        dtheta_dz = self._dtheta_dz(dim=2, index=0)

        def score_change(moved_box: Box) -> Array:
            shift_by_side = shifts_of_bounds(box, moved_box)
            change = first_order_change(terms[SCORE_BY_BOUNDS], shift_by_side.get(0), shift_by_side.get(1))
            return dtheta_dz * change[None]

        hessian = weighted_sum(terms[SECOND_DERIVATIVE] * dtheta_dz**2, count)
        return LinearisedScores(dtheta_dz * terms[SCORE][None], np.array([[hessian]]), score_change)

    def scores_and_jacobian(self, box: Box, free: Sequence[int], count: Array | None) -> tuple[Array, Array]:
        """Return the rows' scores as (len(free), rows), and the Jacobian of their sums by the same parameters.

        With several parameters, the Jacobian is a central difference of the summed scores. `box` has the bounds of the
        uniforms, `free` the positions of the parameters, and `count` how often each row is repeated.
        """
        dim = len(box)
        if len(names_of(self.copula, dim)) == 1:
            derivatives = self.row_derivatives(box, 0)
            return derivatives.score[None], np.array([[weighted_sum(derivatives.hessian, count)]])

        def summed_scores(index: int, step: float) -> Array:
            moved_structure = self.structure_of(perturb_parameters(self.copula, dim, [index], [step]))
            return np.array([weighted_sum(score, count) for score in moved_structure.scores(box, free)])

        # The scores at the estimate come first, since the caches of pairs keep only the first that they see.
        scores = self.scores(box, free)
        differences = [summed_scores(i, DIFFERENCE_STEP) - summed_scores(i, -DIFFERENCE_STEP) for i in free]
        return scores, np.array(differences).T / (2 * DIFFERENCE_STEP)

    def pair_summaries(self, names: Sequence[str]) -> list[PairSummary]:
        """Return Kendall's τ and the tail dependence of each pair of the named responses."""
        return summaries_of_pairs(self.copula, names)

    def pair_probabilities(self, box: Box, margins: Sequence[Atoms]) -> Array:
        """Return the probability that both uniforms of a pair lie in their intervals of `box`, as (pairs, rows).

        The other responses are integrated out, by giving them the whole interval (0, 1). The copula's likelihood is the
        probability over the product of the intervals' widths, so it is multiplied by those. Only vines use `margins`.
        """
        whole_interval = unobserved(box[0].size)
        probabilities = []
        for i, j in combinations(range(len(box)), 2):
            pair_box = [side if k in (i, j) else whole_interval for k, side in enumerate(box)]
            loglik = self.copula.box_log_likelihood(pair_box)
            probabilities.append(np.exp(loglik + box[i].log_width + box[j].log_width))
        return np.array(probabilities)


class RotatedStructure(ParametricStructure):
    """How a rotated copula is fitted and scored: the uniforms are rotated, and the unrotated copula does the work.

    A rotation turns some uniforms u into 1 − u. By 90° or 270°, it also swaps the two responses.
    """

    @property
    def inner(self) -> ParametricStructure:
        """Return the structure of the copula without its rotation."""
        return self.structure_of(self.copula.parts[0])

    def estimate(self, observations: PseudoObservations, start: Array | None = None) -> CopulaEstimate:
        """Return the fit of a rotated copula, which is the fit of the unrotated one to the rotated uniforms."""
        rotated_observations = observations.transform(self.copula.inner_box, observations.names)
        estimate = self.inner.estimate(rotated_observations, start)
        return replace(estimate, copula=self.copula.with_parts([estimate.copula]))

    def estimate_as_edge(self, observations: PseudoObservations, start: Array) -> CopulaEstimate:
        """Return the fit of a rotated copula on an edge of a vine, from the unrotated one on the rotated uniforms."""
        rotated_observations = observations.transform(self.copula.inner_box, observations.names)
        estimate = self.inner.estimate_as_edge(rotated_observations, start)
        return replace(estimate, copula=self.copula.with_parts([estimate.copula]))

    def has_full_likelihood(self, observations: PseudoObservations) -> bool:
        """Return whether the unrotated copula's likelihood is smooth and quick enough to be maximised."""
        return self.inner.has_full_likelihood(observations)

    def search_range(self, dim: int, index: int) -> tuple[float, float]:
        """Return the bounds of the search for parameter number `index`, which a rotation does not change."""
        return self.inner.search_range(dim, index)

    def scores(self, box: Box, free: Sequence[int]) -> Array:
        """Return each row's scores, which are those of the unrotated copula on the rotated uniforms."""
        return self.inner.scores(self.copula.inner_box(box), free)

    def row_derivatives(self, box: Box, index: int) -> CopulaRowDerivatives:
        """Return each row's log-likelihood and two derivatives, from the unrotated copula on the rotated uniforms."""
        return self.inner.row_derivatives(self.copula.inner_box(box), index)

    def linearised(self, box: Box, free: Sequence[int], count: Array | None) -> LinearisedScores:
        """Return the scores with their derivatives, from the unrotated copula on the rotated uniforms.

        A box whose uniforms have moved is rotated too, before the change in the scores is worked out.
        """
        inner = self.inner.linearised(self.copula.inner_box(box), free, count)

        def score_change(moved_box: Box) -> Array:
            return inner.score_change(self.copula.inner_box(moved_box))

        return LinearisedScores(inner.scores, inner.jacobian, score_change, inner.is_noisy)

    def pair_summaries(self, names: Sequence[str]) -> list[PairSummary]:
        """Return Kendall's τ and the tail dependence of each pair under a rotated copula, from the unrotated one's.

        A rotation by 180° keeps τ and swaps the two tails. One by 90° or 270° is for two responses only. It changes the
        sign of τ, and the tail dependence is worked out anew, unless the unrotated copula has no figures.
        """
        rotation = self.copula.rotation
        pairs = [pair._replace(copula=f"{pair.copula} {rotation}°") for pair in self.inner.pair_summaries(names)]
        if rotation == 180:
            return [pair._replace(lower_tail=pair.upper_tail, upper_tail=pair.lower_tail) for pair in pairs]

        (pair,) = pairs
        if np.isnan(pair.tau):
            return pairs
        lower_tail, upper_tail = self.copula.tail_dependence()
        return [PairSummary(pair.label, pair.copula, -pair.tau, lower_tail, upper_tail)]

    def pair_probabilities(self, box: Box, margins: Sequence[Atoms]) -> Array:
        """Return the probability of each pair's intervals, from the unrotated copula on the rotated intervals."""
        flipped_margins = [atoms.flipped() for atoms in margins]
        return self.inner.pair_probabilities(self.copula.inner_box(box), flipped_margins)


def cached_pair_scores(structure: ParametricStructure, pair: Box, free: Sequence[int]) -> Array:
    """Return the scores of a pair copula on two responses' uniforms, as (len(free), rows), from a cache if possible.

    The sandwich's differences move one parameter at a time, so most pairs stay as they were. The cache lives on the
    pair's first side. It keeps only the first copula that it sees, which is the estimate that the differences move away
    from. `free` are the positions of the parameters in the structure's copula.
    """
    first_side, second_side = pair
    cache = first_side.remember(("scores", second_side, type(structure).__name__), dict)
    key = (type(unrotated(structure.copula)), str(structure.copula), *free)
    if key in cache:
        return cache[key]

    scores = structure.scores(pair, free)
    if not cache:
        cache[key] = scores
    return scores


def score_outer_products(structure: ParametricStructure, free: Sequence[int], block: UniformBlock) -> Array:
    """Return Σ score · scoreᵀ over one block's rows, with their repeats, for the copula's parameters in `free`.

    This estimates the information. The block is taken in parts, so that the array of every row's scores stays small.
    """
    total = np.zeros((len(free), len(free)))
    for part in block.split(len(free)):
        scores = structure.scores(part.sides, free)
        weighted_scores = scores if part.count is None else scores * part.count
        total += weighted_scores @ scores.T
    return total
