"""The joint posterior of two shocks' factors, for a row whose two keys have met in a small history.

If a region is known only through one customer, a bad record is the region's or the customer's. The two factors are then
far from independent, and the product of their posteriors would overstate what is still unknown.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import ndimage, special

from mglm.copulas.factors.link_sums import sum_over_cells
from mglm.distributions.shocks.conditional import RowCopula, ShockedRows
from mglm.distributions.shocks.posteriors import KeyedLinks, logliks_given_factors
from mglm.numerics import Array
from mglm.numerics.factor_density import posterior_log_density
from mglm.numerics.factor_integral import FactorNodes, FactorPosterior

# Both factors' normal scores take these values.
GRID = np.linspace(-7, 9, 65)
# A posterior with a smaller standard deviation is too narrow for that grid, and leaves little to depend on.
_MIN_SD = 0.2
# A pair of values is left out if the product of their probabilities is below this.
_NEGLIGIBLE_PROBABILITY = 1e-10
# The joint distribution is scaled to its two margins so many times.
_N_SCALINGS = 60
# A likelihood, relative to its greatest, and a probability count as at least this, so that nothing is divided by zero.
_MIN_PROBABILITY = 1e-100
# The joint density is at least this share of the product of its margins, so that its log can be interpolated.
_MIN_DENSITY_RATIO = 1e-12


class FactorCells(NamedTuple):
    """Rows at pairs of values of two factors: the `rows`, the two `log_factors`, and the pairs' `probabilities`."""

    rows: Array
    log_factors: list[Array]
    probabilities: Array


class JointFactors(NamedTuple):
    """The joint posterior of two factors on some rows.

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

    def cells(self, rows: Array) -> FactorCells:
        """Return each pair of values that is not negligible, for these rows. A row is named by its place among them."""
        probabilities = self.probabilities[self.unit_of_row[rows]]
        places, first, second = np.nonzero(probabilities > _NEGLIGIBLE_PROBABILITY)
        log_grid = special.log_ndtr(GRID)
        return FactorCells(places, [log_grid[first], log_grid[second]], probabilities[places, first, second])

    def density_ratios(self, rows: Array, scores: Sequence[Array]) -> Array:
        """Return the joint density over the product of its margins, for these rows at the two factors' `scores`."""
        margins = self.probabilities.sum(axis=2, keepdims=True) * self.probabilities.sum(axis=1, keepdims=True)
        log_ratios = np.log(np.maximum(self.probabilities / np.maximum(margins, _MIN_PROBABILITY), _MIN_DENSITY_RATIO))
        positions = [(of_factor - GRID[0]) / (GRID[1] - GRID[0]) for of_factor in scores]
        return np.exp(
            ndimage.map_coordinates(log_ratios, [self.unit_of_row[rows], *positions], order=1, mode="nearest")
        )


@dataclass(frozen=True, eq=False)
class OpenCrossings:
    """The earlier rows of a model with two shocks and no ties, as far as neither of their factors is determined.

    A *crossing* is the rows that have both keys in common.

    Attributes:
        rows: The responses.
        repeats: How often each row counts.
        shocks: The two shocks, with the index of each row's key in the history.
        copulas: The copulas that join what the shocks leave.
        posteriors: The posterior of each key's factor, for each shock.
    """

    rows: ShockedRows
    repeats: Array
    shocks: Sequence[KeyedLinks]
    copulas: Sequence[RowCopula]
    posteriors: Sequence[FactorPosterior]

    @classmethod
    def among(cls, every: "OpenCrossings", is_determined: Array) -> "OpenCrossings | None":
        """Return those of all earlier rows that are open, or None. `is_determined` is for the first shock's keys."""
        is_open = ~is_determined[every.shocks[0].key_of_row]
        for shock, posterior in zip(every.shocks, every.posteriors, strict=True):
            is_open &= (posterior.score_variances > _MIN_SD**2)[shock.key_of_row]
        rows = np.flatnonzero(is_open)
        if not rows.size:
            return None
        shocks = [KeyedLinks(links, key_of_row[rows]) for links, key_of_row in every.shocks]
        return cls(every.rows.take(rows), every.repeats[rows], shocks, every.copulas, every.posteriors)

    def _codes(self, keys: Sequence[Array]) -> Array:
        """Return one integer for each pair of indices of the two keys."""
        return keys[0] * self.posteriors[1].nodes.n_units + keys[1]

    def contains(self, keys: Sequence[Array]) -> Array:
        """Return whether each pair of keys is one of the crossings. An index of −1 is a key without a history."""
        own_codes = self._codes([shock.key_of_row for shock in self.shocks])
        return (keys[0] >= 0) & (keys[1] >= 0) & np.isin(self._codes(keys), own_codes)

    def joint_factors(self, keys: Sequence[Array]) -> JointFactors:
        """Return the joint posterior for rows with these pairs of keys, each of which is one of the crossings.

        It is the crossing's likelihood, times a function of each factor alone, which is all that the other rows add.
        Iterative proportional fitting finds those two functions, since the margins are the known posteriors.
        """
        codes, examples, unit_of_row = np.unique(self._codes(keys), return_index=True, return_inverse=True)
        first, second = (
            special.softmax(_log_densities_on_grid(posterior, of_shock[examples]), axis=1)
            for posterior, of_shock in zip(self.posteriors, keys, strict=True)
        )
        is_used = first[:, :, None] * second[:, None, :] > _NEGLIGIBLE_PROBABILITY
        logliks = np.full(is_used.shape, -np.inf)
        for node in np.flatnonzero(is_used.any(axis=(0, 2))):
            nodes = FactorNodes(is_used[:, node].sum(axis=1), np.broadcast_to(GRID, second.shape)[is_used[:, node]])
            logliks[:, node][is_used[:, node]] = self._logliks(codes, GRID[node], nodes)

        logliks = np.where(logliks < np.inf, logliks, -np.inf)
        joint = np.fmax(np.exp(logliks - logliks.max(axis=(1, 2), keepdims=True)), _MIN_PROBABILITY) * is_used
        for _ in range(_N_SCALINGS):
            joint *= (first / np.maximum(joint.sum(axis=2), _MIN_PROBABILITY**2))[:, :, None]
            joint *= (second / np.maximum(joint.sum(axis=1), _MIN_PROBABILITY**2))[:, None, :]
        return JointFactors(joint / joint.sum(axis=(1, 2), keepdims=True), unit_of_row)

    def _logliks(self, codes: Array, first_score: float, nodes: FactorNodes) -> Array:
        """Return the log-likelihood of the crossings with these sorted `codes`, at `nodes` of the second factor."""
        own_codes = self._codes([shock.key_of_row for shock in self.shocks])
        unit_of_row = np.minimum(np.searchsorted(codes, own_codes), codes.size - 1)

        def cell_logliks(rows: Array, log_factor: Array) -> Array:
            log_factors = [np.full(rows.size, special.log_ndtr(first_score)), log_factor]
            steps = [(shock.links, of_shock) for shock, of_shock in zip(self.shocks, log_factors, strict=True)]
            return logliks_given_factors(self.rows.take(rows), steps, self.copulas)[None]

        return sum_over_cells(cell_logliks, 1, nodes, unit_of_row, codes[unit_of_row] == own_codes, self.repeats)[0]


def _log_densities_on_grid(posterior: FactorPosterior, units: Array) -> Array:
    """Return the log posterior densities of these units on the `GRID`, as (units, grid)."""
    return posterior_log_density(posterior, np.repeat(units, GRID.size), np.tile(GRID, units.size)).reshape(
        -1, GRID.size
    )
