"""Where the search starts: Gaussian loadings, from a factor analysis of the responses' normal scores.

Of a count, only the interval of its normal score is known. The mean scores within two intervals are less correlated
than the scores themselves, by much where claims are rare. The tetrachoric series in Hermite polynomials undoes that.
"""

from collections.abc import Sequence
from math import factorial
from typing import NamedTuple

import numpy as np

from mglm.base.bounds import Bounds
from mglm.estimation.dependence.pseudo_observations import PseudoObservations, UniformBlock
from mglm.numerics import MIN_DIVISOR, Array
from mglm.numerics.special import normal_score
from mglm.numerics.truncated import normal_logpdf

# Enough terms of the tetrachoric series for a start, up to the strongest correlation that is looked for.
_N_HERMITE_TERMS = 6
_MAX_CORRELATION = 0.97
_N_BISECTIONS = 14
_N_ITERATIONS = 200
# The factors of a start explain at most this share of a normal score's variance.
_MAX_COMMUNALITY = 0.95
# Loadings that start at zero would stay there.
_LEAST_FIRST_VARIANCE = 0.01


class _ScoreMoments(NamedTuple):
    """Sums over rows of the mean normal scores s, which are zero where a response is not observed.

    Attributes:
        products: Σ sᵢ sⱼ, as (responses, responses).
        n_together: The rows that have both responses of each pair.
        hermite: Σ s · E[Heₖ(score) | interval] for k from 1, as (terms, responses).
    """

    products: Array
    n_together: Array
    hermite: Array


def _hermite_means(side: Bounds) -> Array:
    """Return the mean of each Hermite polynomial Heₖ of the normal score within each row's bounds, as (terms, rows).

    Over an interval, it is the difference of φ·Heₖ₋₁ between the ends, divided by the interval's probability.
    """

    def polynomials(log_u: Array) -> tuple[Array, Array]:
        scores = normal_score(log_u)
        densities = np.exp(normal_logpdf(scores) - side.log_width)
        finite_scores = np.where(np.isfinite(scores), scores, 0.0)
        return np.polynomial.hermite_e.hermevander(finite_scores, _N_HERMITE_TERMS).T, densities

    at_upper, upper_density = polynomials(side.upper)
    if side.all_points:
        return at_upper[1:]
    at_lower, lower_density = polynomials(side.lower)
    return np.where(side.is_point, at_upper[1:], at_lower[:-1] * lower_density - at_upper[:-1] * upper_density)


def _score_moments(block: UniformBlock) -> _ScoreMoments:
    """Return one block's sums of the responses' mean normal scores."""
    repeats = np.ones(block.sides[0].size) if block.count is None else block.count
    scores = []
    hermite = []
    for side in block.sides:
        means = _hermite_means(side.take(slice(None)))
        scores.append(means[0].copy())
        hermite.append(means @ (means[0] * repeats))
    score_matrix = np.array(scores)
    is_observed = np.array([side.is_observed for side in block.sides], dtype=float)
    return _ScoreMoments(
        (score_matrix * repeats) @ score_matrix.T, (is_observed * repeats) @ is_observed.T, np.array(hermite).T
    )


def _correlations_and_weights(moments: _ScoreMoments) -> tuple[Array, Array]:
    """Return a rough correlation of each pair's normal scores, and the information on it. Both have a zero diagonal.

    The mean of sᵢ sⱼ is Σₖ ρᵏ cᵢₖ cⱼₖ / k!, where c are the means of `hermite`. That is solved for ρ by bisection.
    """
    coefficients = moments.hermite / np.maximum(moments.n_together.diagonal(), MIN_DIVISOR)
    terms = [np.outer(c, c) / factorial(k) for k, c in enumerate(coefficients, start=1)]
    mean_products = moments.products / np.maximum(moments.n_together, MIN_DIVISOR)

    correlations = np.zeros(mean_products.shape)
    step = _MAX_CORRELATION / 2
    for _ in range(_N_BISECTIONS):
        series = np.zeros(mean_products.shape)
        for term in reversed(terms):
            series = (series + term) * correlations
        correlations += step * np.sign(mean_products - series)
        step /= 2

    off_diagonal = 1 - np.eye(len(correlations))
    return correlations * off_diagonal, moments.n_together * terms[0] * off_diagonal


def _leading_loadings(residuals: Array) -> Array:
    """Return the loadings of the first principal component of some correlations."""
    eigenvalues, eigenvectors = np.linalg.eigh(residuals)
    return eigenvectors[:, -1] * np.sqrt(max(eigenvalues[-1], _LEAST_FIRST_VARIANCE))


def gaussian_loadings(observations: PseudoObservations, second_factors: Sequence[int | None]) -> Array:
    """Return each response's loading on the common factor and on its second factor, as (2, responses), from one pass.

    They minimise the weighted squares of the correlations' residuals (minres), by alternating least squares.
    `second_factors` has the number of each response's second factor, or None.
    """
    correlations, weights = _correlations_and_weights(observations.source.reduce(_score_moments))
    numbers = np.array([-1 if number is None else number for number in second_factors])
    shares_second_factor = (numbers[:, None] == numbers) & (numbers >= 0)

    # Two groups are tied by the common factor alone, so the pairs within a group may not lead it astray at first.
    between_groups = np.where(shares_second_factor & (numbers != numbers[0]).any(), 0.0, correlations)
    first = _leading_loadings(between_groups)
    second = np.zeros(first.size)
    for number in np.unique(numbers[numbers >= 0]):
        members = np.flatnonzero(numbers == number)
        residuals = (correlations - np.outer(first, first)) * (1 - np.eye(first.size))
        second[members] = _leading_loadings(residuals[np.ix_(members, members)])

    for _ in range(_N_ITERATIONS):
        first = _improved(first, correlations - shares_second_factor * np.outer(second, second), weights)
        if second.any():
            second = _improved(second, correlations - np.outer(first, first), weights * shares_second_factor)
        excess = np.sqrt(np.maximum((first**2 + second**2) / _MAX_COMMUNALITY, 1.0))
        first /= excess
        second /= excess
    return np.array([first, second])


def _improved(loadings: Array, residuals: Array, weights: Array) -> Array:
    """Return loadings half way to each one's weighted least squares fit given the others. A whole step oscillates."""
    fitted = (weights * residuals) @ loadings / np.maximum(weights @ loadings**2, MIN_DIVISOR)
    return (loadings + np.clip(fitted, -1, 1)) / 2
