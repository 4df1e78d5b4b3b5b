"""Tails of several responses given their key's history, each within a range, and the weight of each point."""

from collections.abc import Mapping

import numpy as np
from scipy import special

from mglm.base.bounds import Bounds, normal_scale
from mglm.distributions.integration.coupling import draw_normal
from mglm.distributions.integration.stretch import Stretch
from mglm.distributions.ranges import Range
from mglm.distributions.ties.experience import Experience
from mglm.distributions.univariate.given_history import as_shares, tails_through
from mglm.numerics import Array
from mglm.numerics.lattice import LatticePoints

# The tail of a lower normal score cannot be told from 1.
_LEAST_SCORE = -7.5


def draw_given_history(
    experience: Experience, rows: Array, ranges: Mapping[int, Range], points: LatticePoints, stretch: Stretch
) -> tuple[dict[int, Array], Array]:
    """As `Coupling.draw`, for these rows. The ranges and the results are of the plain margins' uniforms."""
    if experience.earlier is not None and len(ranges) > 1:
        earlier = experience.earlier.take(rows)
        with_earlier = {**ranges, **dict(enumerate(earlier.ranges, len(experience.curves)))}
        return draw_normal(earlier.correlations, with_earlier, points, stretch)

    moved = {place: moved_range(experience, place, rows, plain) for place, plain in ranges.items()}
    shares, weights = draw_normal(experience.correlations[rows], moved, points, stretch)
    for place, moved_shares in shares.items():
        plain_tails = tails_through(experience.inverse_curves(place).take(rows), moved_shares * moved[place].tails[1])
        shares[place] = as_shares(plain_tails, ranges[place].tails[1])
    return shares, weights


def moved_range(experience: Experience, place: int, rows: Array, plain: Range) -> Range:
    """Return a range of plain uniforms as one of uniforms given the history."""
    ends = np.stack([plain.side.lower_on(normal_scale), plain.side.on(normal_scale)], axis=1)
    scores = experience.curves[place].take(rows)(ends)
    scores[:, 1] = np.maximum(scores[:, 1], _LEAST_SCORE)
    return Range(plain.role, Bounds(*special.log_ndtr(scores.T)))
