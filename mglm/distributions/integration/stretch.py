"""A change of variable that moves a lattice's uniform points far into the upper tail, where most of a price may lie."""

from dataclasses import dataclass

import numpy as np
from scipy import special

from mglm.distributions.univariate.quantile_tables import MAX_LOGIT, MAX_TABLE_LOGIT
from mglm.numerics import Array
from mglm.numerics.lattice import LatticePoints

# The constants of z = centre + x·√(slope² + (curvature·x)²). These values took the fewest points on deductibles, layers
# and joint probabilities.
_CENTRE = 1.5
_SLOPE = 2.3
_CURVATURE = 0.35
# The curvature suits a tail whose `_decay_rate` is at least this. A heavier tail gets more curvature in proportion.
_USUAL_DECAY_RATE = 0.4
# A floor for that rate, which keeps the curvature finite where the mean barely exists.
_MIN_DECAY_RATE = 0.01
# Up to so many coordinates are stretched in full.
_MAX_FULLY_STRETCHED = 2
# Uniforms stay this far from 0 and 1, so that their logits are finite.
_UNIFORM_EDGE = 1e-16
# Below this logit, a tail probability would round to 1.
_MIN_LOGIT = -36
# The part of a mean beyond the points is only known roughly, so this multiple of it is stated.
_TRUNCATION_SAFETY_FACTOR = 3
# A lightened tail comes to its index slowly, so the depth of the points is divided by this.
_LIGHTENED_DEPTH_DIVISOR = 8


@dataclass(frozen=True)
class Stretch:
    """An importance-sampling map from uniform points to tail probabilities, most of which are very small.

    Attributes:
        tail_index: The α of the integrand, whose survival function falls as y^−α. It is infinite for a light tail.
        n_coordinates: How many coordinates of the integral are stretched.
        depth: No tail probability is below about exp(−depth). A point that lies further out is moved there.
    """

    tail_index: float
    n_coordinates: int
    depth: float = MAX_LOGIT

    @property
    def _decay_rate(self) -> float:
        """The power 1 − 1/α, for a tail index α. The top fraction s of outcomes holds about s^(1 − 1/α) of the mean."""
        return max(1 - 1 / self.tail_index, _MIN_DECAY_RATE)

    def truncation_error(self, grows_with_count: bool, is_lightened: bool) -> float:
        """Return a generous bound on the fraction of the mean that lies further in the tail than any point goes.

        Points are taken to reach a tail probability of exp(−depth), where the two arguments choose the depth. For a
        tail index α, about exp(−depth·(1 − 1/α)) of the mean lies beyond that.

        Args:
            grows_with_count: Whether the heavy tail comes from a count, whose quantiles reach less far.
            is_lightened: Whether the mean is finite only because other responses are given.
        """
        if grows_with_count:
            depth = MAX_TABLE_LOGIT
        elif is_lightened:
            depth = MAX_LOGIT / _LIGHTENED_DEPTH_DIVISOR
        else:
            depth = MAX_LOGIT
        return float(_TRUNCATION_SAFETY_FACTOR * np.exp(-depth * self._decay_rate))

    def __call__(self, points: LatticePoints) -> tuple[Array, Array]:
        """Return a tail probability 1 − u and an importance weight for each point, from its next lattice coordinate.

        With x the logit of that coordinate, the logit of u is z = centre + x·√(slope² + (curvature·x)²). The weight is
        the Jacobian of this change of variable. It vanishes at both ends, which makes the integrand periodic, as a
        lattice rule needs. The logits z are also appended to `points.logits`.
        """
        # The weights of the coordinates multiply. So with many coordinates each is stretched less, to stay nearer to 1.
        intensity = min(1.0, _MAX_FULLY_STRETCHED / max(self.n_coordinates, 1))
        slope = 1 + (_SLOPE - 1) * intensity
        curvature = _CURVATURE * intensity**0.5 * max(1.0, _USUAL_DECAY_RATE / self._decay_rate)
        centre = _CENTRE * intensity
        if points.centres:
            # A rule that is focused on rare payments brings a centre for each stretched coordinate.
            n_already_stretched = len(points.logits)
            centre = points.centres[n_already_stretched]

        x = special.logit(np.clip(points.next_coordinate(), _UNIFORM_EDGE, 1 - _UNIFORM_EDGE))
        root = np.hypot(slope, curvature * x)
        z = centre + x * root
        points.logits.append(z)

        dz_dx = root + (curvature * x) ** 2 / root
        weights = _logistic_density(z) / _logistic_density(x) * dz_dx
        tail_probabilities = special.expit(-np.clip(z, _MIN_LOGIT, self.depth))
        return tail_probabilities, weights


def _logistic_density(x: Array) -> Array:
    """Return the density of the standard logistic distribution."""
    return special.expit(x) * special.expit(-x)
