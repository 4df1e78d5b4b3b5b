"""The uniforms of several responses given their key's history, each drawn within a range, with importance weights.

A *plain* uniform is F(y) under the margin that ignores the history. A *moved* uniform is F(y | history).
"""

from collections.abc import Mapping

import numpy as np
from scipy import special

from mglm.base.bounds import Bounds, normal_scale
from mglm.distributions.integration.coupling import WeightedDraws, draw_gaussian
from mglm.distributions.integration.stretch import Stretch
from mglm.distributions.ranges import UniformRange
from mglm.distributions.ties.experience import Experience
from mglm.distributions.univariate.given_history import conditional_tails, transformed_tails
from mglm.numerics import Array
from mglm.numerics.lattice import LatticePoints

# The tail probability of a lower normal score cannot be told from 1.
_MIN_NORMAL_SCORE = -7.5


def draw_given_history(
    experience: Experience, rows: Array, ranges: Mapping[int, UniformRange], points: LatticePoints, stretch: Stretch
) -> WeightedDraws:
    """Return weighted draws of the responses' uniforms within their ranges, conditional on each row's history.

    The history is the earlier rows of the row's key, such as a customer. The ranges and the draws are of plain
    uniforms: F(y) under the margins that ignore the history. For each response whose value is drawn, the result has 1 −
    u as a fraction of the greatest 1 − u in its range.

    Args:
        experience: What the history says of each row of the block.
        rows: The numbers of the rows to draw.
        ranges: Where each response's uniform lies on those rows, by its position in the copula.
        points: The lattice points that supply the uniforms.
        stretch: The map that moves them into the upper tail.
    """
    if experience.earlier_scores is not None and len(ranges) > 1:
        # A short history is exact as further responses that are given, in one larger Gaussian copula.
        earlier = experience.earlier_scores.take(rows)
        n_responses = len(experience.curves)
        earlier_ranges = dict(enumerate(earlier.ranges, start=n_responses))
        return draw_gaussian(earlier.correlations, {**ranges, **earlier_ranges}, points, stretch)

    # Otherwise, the moved uniforms F(y | history) are drawn from a Gaussian copula, and are mapped back.
    moved_ranges = {position: _moved_range(experience, position, rows, ranges[position]) for position in ranges}
    moved_draws = draw_gaussian(experience.correlations[rows], moved_ranges, points, stretch)

    relative_sf = {}
    for position, moved_relative_sf in moved_draws.relative_sf.items():
        moved_sf = moved_relative_sf * moved_ranges[position].max_sf
        plain_sf = transformed_tails(experience.inverse_curves(position).take(rows), moved_sf)
        relative_sf[position] = conditional_tails(plain_sf, ranges[position].max_sf)
    return WeightedDraws(relative_sf, moved_draws.weights)


def _moved_range(experience: Experience, position: int, rows: Array, plain_range: UniformRange) -> UniformRange:
    """Return the range of F(y | history) that holds the same values y as a range of F(y) does.

    Each end u becomes Φ(curve(Φ⁻¹(u))), and both ranges hold their ends as log u. The `experience` has a curve for each
    of the `rows`, for the response at this `position` in the copula.
    """
    side = plain_range.side
    curves = experience.curves[position].take(rows)
    lower_scores = curves(plain_range.by_row(side.lower_on(normal_scale)))
    # If the upper end were too low, the range's two tail probabilities would both round to 1.
    upper_scores = np.maximum(curves(plain_range.by_row(side.upper_on(normal_scale))), _MIN_NORMAL_SCORE)
    moved_side = Bounds(special.log_ndtr(lower_scores).ravel(), special.log_ndtr(upper_scores).ravel())
    return plain_range._replace(side=moved_side)
