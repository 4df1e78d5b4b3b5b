"""The quantile function of a factor's posterior distribution, from the nodes of the integral over the factor.

It maps a standard normal z to the factor's normal score w, and is straight between its knots. So it is exact for a
normal posterior. Its slope gives the density of a draw, φ(z) / (dw/dz), from which an importance weight is exact.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import special

from mglm.numerics import Array
from mglm.numerics.factor_density import posterior_log_density
from mglm.numerics.factor_integral import FactorNodes, FactorPosterior, units_and_positions

# Each step between two nodes is cut into so many. The knots are then about a fifth of a standard deviation apart.
_KNOTS_PER_STEP = 3
# The least mass between two knots, which keeps their z apart. The mass beyond each end is taken to be the same.
_MIN_MASS = 1e-10
# A second difference of the log density is cut at this. A larger one belongs to a jump, and not to a curve.
_MAX_CURVATURE = 1.0
# No knot has a z beyond this, so units whose z are shifted twice as far apart do not overlap.
_MAX_Z = 8.0


class ScoreDraws(NamedTuple):
    """The factor's normal `scores` w at some standard normal numbers z, and the `slopes` dw/dz there."""

    scores: Array
    slopes: Array


@dataclass(frozen=True, eq=False)
class PosteriorQuantiles:
    """The posterior quantile function of each unit's factor. Beyond its knots, it has the slope 1 of the prior.

    Attributes:
        knots: Evenly spaced normal scores of each unit's factor.
        z: The normal score of the posterior cdf at each knot.
    """

    knots: FactorNodes
    z: Array

    @classmethod
    def of(cls, posterior: FactorPosterior) -> "PosteriorQuantiles":
        """Return the quantile functions of a posterior, whose log density is taken as a cubic between its nodes."""
        counts = _KNOTS_PER_STEP * (posterior.nodes.counts - 1) + 1
        units, positions = units_and_positions(counts)
        offsets = positions / _KNOTS_PER_STEP
        first_scores = posterior.nodes.scores[posterior.nodes.starts]
        knots = FactorNodes(counts, first_scores[units] + offsets * posterior.steps[units])

        masses = _masses_below_knots(knots, posterior_log_density(posterior, units, knots.scores))
        cumulative = np.cumsum(masses)
        below = cumulative - (cumulative - masses)[knots.starts][units]
        totals = knots.sum_by_unit(masses) + _MIN_MASS
        return cls(knots, special.ndtri(below / totals[units]).clip(-_MAX_Z, _MAX_Z))

    @cached_property
    def _keys(self) -> Array:
        """The z of all units as one rising sequence."""
        return self.z + 2 * _MAX_Z * self.knots.units

    def at(self, units: Array, z: Array) -> ScoreDraws:
        """Return the quantile at Φ(z) of each of these units, which may repeat."""
        first = self.knots.starts[units]
        last = first + self.knots.counts[units] - 1
        inner_z = np.clip(z, self.z[first], self.z[last])
        left = np.searchsorted(self._keys, inner_z + 2 * _MAX_Z * units).clip(first + 1, last) - 1

        scores = self.knots.scores
        slopes = (scores[left + 1] - scores[left]) / (self.z[left + 1] - self.z[left])
        quantiles = scores[left] + slopes * (inner_z - self.z[left]) + (z - inner_z)
        return ScoreDraws(quantiles, np.where(z == inner_z, slopes, 1.0))


def _masses_below_knots(knots: FactorNodes, log_density: Array) -> Array:
    """Return the probability between each knot and the one before it, or below a unit's first knot.

    It is the integral of an exponential between the two, with a correction for the curvature of the log density.
    """
    rises = np.diff(log_density, prepend=0.0)
    curvatures = np.diff(rises, append=0.0)
    curvatures[knots.starts] = 0.0
    curvatures[knots.starts - 1] = 0.0
    mean_curvatures = np.clip((curvatures + np.roll(curvatures, 1)) / 2, -_MAX_CURVATURE, _MAX_CURVATURE)

    masses = np.exp(log_density - mean_curvatures / 12) * special.exprel(-rises)
    masses[knots.starts] = 0.0
    return np.maximum(masses / knots.sum_by_unit(masses)[knots.units], _MIN_MASS)
