"""From a rule's points to tails of a distribution, which crowd far out. A tail is the chance of a larger value."""

from dataclasses import dataclass

import numpy as np
from scipy import special

from mglm.distributions.univariate.quantile_tables import GREATEST_DEPTH, TABLE_DEPTH
from mglm.numerics import Array
from mglm.numerics.lattice import LatticePoints

# A tail's logit is a centre plus x·hypot(slope, bend·x), for a logistic x. These took fewest points on deductibles,
# layers and joint probabilities.
_CENTRE, _SLOPE, _BEND = 1.5, 2.3, 0.35


@dataclass(frozen=True)
class Stretch:
    """For an integrand with this tail index, in so many stretched coordinates."""

    index: float
    coordinates: int

    @property
    def _decay(self) -> float:
        """The share of the mean that lies beyond a tail is that tail to this power."""
        return max(1 - 1 / self.index, 0.01)

    def remainder(self, of_counts: bool, lightened: bool) -> float:
        """A generous share of the mean for what lies deeper than the points go, or than counts do.

        A tail that has a mean only since what is given has `lightened` it comes to its index slowly.
        """
        return float(
            3
            * np.exp(-(TABLE_DEPTH if of_counts else GREATEST_DEPTH / 8 if lightened else GREATEST_DEPTH) * self._decay)
        )

    def __call__(self, points: LatticePoints) -> tuple[Array, Array]:
        """Tails and their weights. The weights vanish at both ends, so that the integrand is periodic."""
        # The weights of many coordinates multiply, so each must then stay nearer to 1.
        ease = min(1.0, 2 / max(self.coordinates, 1))
        centre = points.centres[len(points.logits)] if points.centres else _CENTRE * ease
        slope = 1 + (_SLOPE - 1) * ease
        bend = _BEND * ease**0.5 * max(1.0, 0.4 / self._decay)
        x = special.logit(np.clip(points.coordinate(), 1e-16, 1 - 1e-16))
        root = np.hypot(slope, bend * x)
        points.logits.append(z := centre + x * root)
        weights = _logistic(z) / _logistic(x) * (root + (bend * x) ** 2 / root)
        return special.expit(-np.clip(z, -36, GREATEST_DEPTH)), weights


def _logistic(x: Array) -> Array:
    return special.expit(x) * special.expit(-x)
