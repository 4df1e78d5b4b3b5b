"""The joint posterior of two shocks' factors, for a row whose two keys have met in a small history.

If a region is known only through one customer, a bad record is the region's or the customer's. The two factors are then
far from independent, and the product of their posteriors would overstate what is still unknown.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import special

from mglm.distributions.shocks.history import FactorsOfRows
from mglm.numerics import Array
from mglm.numerics.curves import IncreasingCurves
from mglm.numerics.factor_density import on_finer_nodes, quantile_curves
from mglm.numerics.factor_integral import FactorNodes, FactorPosterior

# Both factors' normal scores take these values.
GRID = np.linspace(-7, 9, 65)
_GRID_STEP = GRID[1] - GRID[0]
# A pair of values is left out if its probability is below this.
NEGLIGIBLE_PROBABILITY = 1e-10
# A likelihood, relative to its greatest, and a probability count as at least this, so that nothing is divided by zero.
MIN_PROBABILITY = 1e-100
# The joint density is at least this share of the product of its margins, so that its log can be interpolated.
_MIN_DENSITY_RATIO = 1e-12
# The joint distribution is scaled to its two margins so many times.
_N_SCALINGS = 60
# A factor in front of the two is integrated by a Gauss rule of so many nodes, from nodes so many times as dense.
_N_NODES_OF_EARLIER_FACTOR = 20
_REFINEMENT_FOR_RULE = 4


class FactorCells(NamedTuple):
    """Rows at combinations of the factors' values: the `rows`, the `log_factors`, and their `probabilities`."""

    rows: Array
    log_factors: list[Array]
    probabilities: Array


class JointFactors(NamedTuple):
    """The joint posterior of two factors on some rows. In an output, they are those of the last two shocks.

    Attributes:
        probabilities: The distinct distributions on the `GRID`, as (distributions, first factor, second factor).
        unit_of_row: The position of each row's distribution among those.
    """

    probabilities: Array
    unit_of_row: Array

    def take(self, rows: Array) -> "JointFactors":
        """Return the posterior on the rows at these positions, which may repeat."""
        units, unit_of_row = np.unique(self.unit_of_row[rows], return_inverse=True)
        return JointFactors(self.probabilities[units], unit_of_row)

    def cells(self, rows: Array, earlier: Sequence[FactorsOfRows]) -> FactorCells:
        """Return each combination of values that is not negligible, for these rows. A row is named by its place.

        The `earlier` factors come in front of the two, and are independent of them.
        """
        all_pairs = self.probabilities[self.unit_of_row[rows]]
        places, first, second = np.nonzero(all_pairs > NEGLIGIBLE_PROBABILITY)
        log_grid = special.log_ndtr(GRID)
        cells = FactorCells(places, [log_grid[first], log_grid[second]], all_pairs[places, first, second])

        for factors in reversed(earlier):
            fine = on_finer_nodes(factors.posterior, factors.posterior.steps / _REFINEMENT_FOR_RULE)
            rule = fine.gauss_rule(_N_NODES_OF_EARLIER_FACTOR)
            units = factors.unit_of_row[rows[cells.rows]]
            probabilities = cells.probabilities[:, None] * rule.weights[units]
            old, nodes = np.nonzero(probabilities > NEGLIGIBLE_PROBABILITY)
            log_factors = [special.log_ndtr(rule.scores)[units[old], nodes], *(each[old] for each in cells.log_factors)]
            cells = FactorCells(cells.rows[old], log_factors, probabilities[old, nodes])
        return cells

    def with_tilted_margin(self, which: int, log_tilts: Array) -> "JointFactors":
        """Return the posterior with the first (0) or second (1) factor's probabilities multiplied by exp(`log_tilts`).

        Those are (rows, grid). The other factor's distribution and the odds ratios stay as they are.
        """
        _, examples = np.unique(self.unit_of_row, return_index=True)
        margins = [self.probabilities.sum(axis=2), self.probabilities.sum(axis=1)]
        tilted = margins[which] * np.exp(log_tilts[examples])
        margins[which] = tilted / tilted.sum(axis=1, keepdims=True)
        return self._replace(probabilities=scaled_to_margins(self.probabilities, *margins))

    def quantiles_given_first(self) -> IncreasingCurves:
        """Return the curves from a standard normal number to the second factor's score, given the first's.

        Each row has one curve for each value of the `GRID`, one row after another.
        """
        joint = self.probabilities[self.unit_of_row]
        # A value of the first factor that has no probability gets the second's own distribution.
        joint = joint + NEGLIGIBLE_PROBABILITY**2 * joint.sum(axis=1, keepdims=True)
        return quantile_curves(on_grid((joint / joint.sum(axis=2, keepdims=True)).reshape(-1, GRID.size)))

    def density_ratios(self, rows: Array, scores: Sequence[Array]) -> Array:
        """Return the joint density over the product of its margins, for these rows at the two factors' `scores`."""
        # This takes several megabytes, which few programs need.
        from scipy import ndimage

        margins = self.probabilities.sum(axis=2, keepdims=True) * self.probabilities.sum(axis=1, keepdims=True)
        log_ratios = np.log(np.maximum(self.probabilities / np.maximum(margins, MIN_PROBABILITY), _MIN_DENSITY_RATIO))
        positions = [(of_factor - GRID[0]) / _GRID_STEP for of_factor in scores]
        return np.exp(
            ndimage.map_coordinates(log_ratios, [self.unit_of_row[rows], *positions], order=1, mode="nearest")
        )


def scaled_to_margins(tables: Array, first: Array, second: Array) -> Array:
    """Return the joint distributions with the odds ratios of these `tables`, and with these two margins.

    The method is iterative proportional fitting. The tables are (units, grid, grid), and the margins (units, grid).
    """
    joint = tables.copy()
    for _ in range(_N_SCALINGS):
        joint *= (first / np.maximum(joint.sum(axis=2), MIN_PROBABILITY**2))[:, :, None]
        joint *= (second / np.maximum(joint.sum(axis=1), MIN_PROBABILITY**2))[:, None, :]
    return joint / joint.sum(axis=(1, 2), keepdims=True)


def on_grid(probabilities: Array) -> FactorPosterior:
    """Return the distributions that have these probabilities on the `GRID`, which are (units, grid)."""
    n_units = len(probabilities)
    nodes = FactorNodes(np.full(n_units, GRID.size), np.tile(GRID, n_units))
    log_probabilities = np.log(np.maximum(probabilities, MIN_PROBABILITY)).ravel()
    return FactorPosterior(nodes, np.full(n_units, _GRID_STEP), log_probabilities, logliks=np.zeros(n_units))
