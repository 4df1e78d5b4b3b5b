"""Normal and Student vectors whose correlation matrix is singular, so that some coordinates follow from the others.

A vector is x = L·e, for a lower triangular root L and *innovations* e. A coordinate that follows from earlier ones has
no innovation of its own. Its interval then restricts the last innovation that moves it (Genz and Kwong, 2000). So no
weight jumps from 0 to 1 with that innovation, and the probability of a box is exact if the matrix has the rank 1.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from mglm.numerics import Array
from mglm.numerics.elliptic import StandardNormal
from mglm.numerics.quadrature import sobol
from mglm.numerics.rectangles import log_interval_probability
from mglm.numerics.special import log1mexp, log_sum_exp, normal_score

# A correlation matrix with an eigenvalue as small as this is singular but for rounding.
MIN_EIGENVALUE = 1e-12
# In a singular matrix, further eigenvalues up to this size count as zero too. Their roots are too small to divide by.
_NEGLIGIBLE_EIGENVALUE = 1e-10
# An entry of a root that is smaller than this is rounding.
_NEGLIGIBLE_LOADING = 1e-6
# A known coordinate may miss the value that follows from the others by this much, relative to 1 + its size. That allows
# for amounts that were rounded, or were drawn from a table of quantiles.
_POINT_TOLERANCE = 1e-3
# A probability's log stays within these, so that its quantile is finite.
_MIN_LOG_PROBABILITY = -700.0
_MAX_LOG_PROBABILITY = -1e-300
# About so many pairs of a row and a point are worked out together, which bounds the memory.
_CELLS_AT_ONCE = 32_768

# Takes the coordinates that an innovation is the last to move. Returns the logs of the uniforms from which that
# innovation is drawn, which broadcast to (rows, points).
LogUniforms = Callable[[list[int]], Array]


class BoxDraws(NamedTuple):
    """Vectors that were drawn within boxes, with their importance weights. All arrays broadcast to (rows, points).

    Attributes:
        coordinates: Each coordinate of the vectors.
        log_constant: The part of the log weight that no draw moves. It is −∞ if the known coordinates, or the first
            that is drawn, show that a row's box is empty.
        log_varying: The rest of the log weight. The mean weight is the box's probability, given its known coordinates.
    """

    coordinates: list[Array]
    log_constant: Array
    log_varying: Array


def is_singular(correlations: Array) -> bool:
    """Return whether a valid correlation matrix has an eigenvalue of zero, but for rounding."""
    return bool(np.linalg.eigvalsh(correlations)[0] <= MIN_EIGENVALUE)


def triangular_root(correlations: Array) -> Array:
    """Return a lower triangular L for which LLᵀ is a correlation matrix. It is Cholesky's, unless that is singular.

    The column of a coordinate that follows from the earlier ones is zero. Cholesky's recursion is not stable on such a
    matrix, so the root from its eigenvectors is made triangular by the Gram–Schmidt process.
    """
    if not is_singular(correlations):
        return np.linalg.cholesky(correlations)

    eigenvalues, eigenvectors = np.linalg.eigh(correlations)
    is_positive = eigenvalues > _NEGLIGIBLE_EIGENVALUE
    residuals = eigenvectors[:, is_positive] * np.sqrt(eigenvalues[is_positive])

    root = np.zeros(correlations.shape)
    for k in range(len(root)):
        length = np.linalg.norm(residuals[k])
        if length > _NEGLIGIBLE_LOADING:
            direction = residuals[k] / length
            root[k:, k] = residuals[k:] @ direction
            residuals[k:] -= np.outer(root[k:, k], direction)

    root[np.abs(root) < _NEGLIGIBLE_LOADING] = 0.0
    return root / np.linalg.norm(root, axis=1, keepdims=True)


def draw_in_boxes(
    distribution: StandardNormal, root: Array, low: Array, high: Array, n_known: int, log_uniforms: LogUniforms
) -> BoxDraws:
    """Return weighted normal or Student vectors within each row's box, by Genz and Kwong's (2000) method.

    Each innovation is drawn given the earlier ones, within the interval that keeps in the box all the coordinates that
    it is the last to move. The weight is the product of the probabilities of those intervals.

    Args:
        distribution: The standard normal, or a standard Student distribution.
        root: The `triangular_root` of the correlations.
        low: The lower ends of the boxes, as (coordinates, rows, 1).
        high: The upper ends.
        n_known: The number of coordinates whose two ends are equal. They come first.
        log_uniforms: Supplies the uniforms. It is called once for each innovation that is not known.
    """
    dim = len(root)
    last_innovations = dim - 1 - np.argmax(root[:, ::-1] != 0, axis=1)
    coordinates = [np.zeros(low.shape[1:])] * dim
    sum_of_squares = np.zeros(low.shape[1:])
    log_constant = np.zeros(low.shape[1:])
    log_varying = np.zeros(low.shape[1:])
    has_drawn = False

    for n_earlier, k in enumerate(np.flatnonzero(np.diag(root))):
        members = np.flatnonzero(last_innovations == k).tolist()
        if k < n_known:
            innovation = (high[k] - coordinates[k]) / root[k, k]
            for j in members:
                is_inside = _is_inside(coordinates[j] + root[j, k] * innovation, low[j], high[j], is_known=j < n_known)
                log_constant = np.where(is_inside, log_constant, -np.inf)
        else:
            # Under a Student distribution, the earlier innovations change the degrees of freedom and the scale.
            conditional, scale = distribution.conditional_distribution(sum_of_squares, n_earlier)
            least = np.array(-np.inf)
            greatest = np.array(np.inf)
            for j in members:
                at_low = (low[j] - coordinates[j]) / (root[j, k] * scale)
                at_high = (high[j] - coordinates[j]) / (root[j, k] * scale)
                least = np.maximum(least, np.minimum(at_low, at_high))
                greatest = np.minimum(greatest, np.maximum(at_low, at_high))

            standardised, log_probability = _draw_between(conditional, least, greatest, log_uniforms(members))
            innovation = scale * standardised
            if has_drawn:
                log_varying = log_varying + log_probability
            else:
                log_constant = log_constant + log_probability
            has_drawn = True

        sum_of_squares = sum_of_squares + innovation * innovation
        for j in np.flatnonzero(root[:, k]).tolist():
            coordinates[j] = coordinates[j] + root[j, k] * innovation
    return BoxDraws(coordinates, log_constant, log_varying)


def _is_inside(x: Array, low: Array, high: Array, is_known: bool) -> Array:
    """Return whether a coordinate that follows from known ones lies in its interval, or is near its own known value."""
    if is_known:
        return np.abs(x - high) <= _POINT_TOLERANCE * (1 + np.abs(high))
    return (low < x) & (x <= high)


def _draw_between(distribution: StandardNormal, low: Array, high: Array, log_u: Array) -> tuple[Array, Array]:
    """Return a distribution's quantiles at the uniforms, once it is cut to an interval; and that interval's log chance.

    An empty interval has the log chance −∞, and gives a finite quantile that means nothing.
    """
    is_empty = ~(low < high)
    low = np.where(is_empty, -np.inf, low)
    high = np.where(is_empty, np.inf, high)

    with np.errstate(divide="ignore"):
        log_probability = log_interval_probability(distribution, low, high)
        # A cdf near 1 has few digits, so an interval in the upper half is replaced by its mirror image.
        is_mirrored = low > -high
        log_cdf_at_start = distribution.log_cdf(np.where(is_mirrored, -high, low))
        log_share = np.where(is_mirrored, log1mexp(log_u), log_u)
        log_cdf = np.logaddexp(log_cdf_at_start, log_probability + log_share)

    log_cdf = np.clip(log_cdf, _MIN_LOG_PROBABILITY, _MAX_LOG_PROBABILITY)
    quantiles = distribution.quantile_at_score(normal_score(log_cdf))
    return np.where(is_mirrored, -quantiles, quantiles), np.where(is_empty, -np.inf, log_probability)


def log_box_probability(
    distribution: StandardNormal, correlations: Array, low: Array, high: Array, n_known: int, n_points: int
) -> Array:
    """Return each row's log-probability of its intervals given its known coordinates, under a singular matrix.

    The ends are (coordinates, rows), and the first `n_known` coordinates are known. The result is exact if at most one
    innovation is not known. Otherwise it is the mean weight at `n_points` Sobol' points.
    """
    root = triangular_root(correlations)
    n_drawn = int(np.count_nonzero(np.diag(root)[n_known:]))
    if n_drawn < 2:
        n_points = 1
    # Each coordinate of a point moves to the middle of its stratum, which keeps it away from 0 and 1.
    log_points = np.log((np.floor(sobol(n_points, max(n_drawn, 1)) * n_points) + 0.5) / n_points)

    def log_mean_weights(rows: Array) -> Array:
        unused_points = iter(log_points[:, None])
        draws = draw_in_boxes(
            distribution, root, low[:, rows, None], high[:, rows, None], n_known, lambda _: next(unused_points)
        )
        log_weights = draws.log_constant + draws.log_varying
        return log_sum_exp(log_weights.T) - np.log(log_weights.shape[1])

    n_rows = low.shape[1]
    n_batches = min(1 + n_rows * n_points // _CELLS_AT_ONCE, n_rows)
    return np.concatenate([log_mean_weights(rows) for rows in np.array_split(np.arange(n_rows), n_batches)])
