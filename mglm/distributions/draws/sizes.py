"""Draws of claim sizes that a size copula joins. A *cell* is one row in one draw.

Given their counts, the sizes are a model like any other, with the size copula as its copula. Its rows are *units*: a
policy with claims on two or more perils, or a single claim that has several parts.
"""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from mglm.distributions.draws.claims import Claims
from mglm.distributions.margins import Margins
from mglm.numerics import Array


class SizeUnits(NamedTuple):
    """The units on which dependent sizes must be drawn together.

    Attributes:
        cell_codes: The cells that have such units, each as draw × rows + row, in rising order.
        cell_of_unit: The position of each unit's cell in `cell_codes`, in rising order.
        margins: The distributions of the sizes given their counts, with a row for each unit.
        counts: For each of those sizes, by its margin in the whole model, the count of claims in each unit's cell.
    """

    cell_codes: Array
    cell_of_unit: Array
    margins: Margins
    counts: Mapping[int, Claims]

    @classmethod
    def of(cls, margins: Margins, counts: Mapping[int, Claims]) -> "SizeUnits":
        """Return the units in some draws of a block, from the drawn `counts` of each margin that the size copula joins.

        A cost that is its policy's only one with a claim needs no unit, since its uniform depends on no other.
        """
        n_rows = margins.block.n_rows
        codes = {margin: _cell_codes(drawn, n_rows) for margin, drawn in counts.items()}
        claiming_codes = np.concatenate([codes[margin][drawn.values > 0] for margin, drawn in counts.items()])
        distinct_codes, n_claiming = np.unique(claiming_codes, return_counts=True)
        cell_codes = distinct_codes[n_claiming > 1]

        counts_in_cells = {}
        for margin, drawn in counts.items():
            listed, cells = _matches(codes[margin], cell_codes)
            counts_in_cells[margin] = np.zeros(cell_codes.size)
            counts_in_cells[margin][cells] = drawn.values[listed]

        first_margin = next(iter(counts))
        cell_of_unit = np.arange(cell_codes.size)
        if first_margin in margins.model.roles.per_claim:
            cell_of_unit = margins.claim_sizes(first_margin).cell_of_each_claim(counts_in_cells[first_margin])

        counts_of_units = {margin: of_cells[cell_of_unit] for margin, of_cells in counts_in_cells.items()}
        draws, rows = np.divmod(cell_codes[cell_of_unit], n_rows)
        counts_by_margin = {margin: Claims(draws, rows, of_units) for margin, of_units in counts_of_units.items()}
        return cls(cell_codes, cell_of_unit, margins.of_sizes(tuple(counts), rows, counts_of_units), counts_by_margin)

    def replace_sizes(self, claims: Claims, of_units: Claims, known_totals: Array) -> Claims:
        """Return one margin's simulated claims, with the sizes in the units' cells replaced by the units' draws.

        Args:
            claims: The margin's claims in all cells, which were drawn as if the sizes were independent.
            of_units: One draw of the same margin's size on every unit.
            known_totals: The margin's total on each row of the block where it is given, and NaN elsewhere.
        """
        sizes = np.zeros(self.cell_of_unit.size)
        sizes[of_units.rows] = of_units.values
        totals = np.bincount(self.cell_of_unit, weights=sizes, minlength=self.cell_codes.size)

        listed, cells = _matches(_cell_codes(claims, known_totals.size), self.cell_codes)
        is_unknown = np.isnan(known_totals[claims.rows[listed]])
        values = claims.values.copy()
        values[listed[is_unknown]] = totals[cells[is_unknown]]
        if claims.singles is None:
            return claims._replace(values=values)

        # Only the parts of a claim are drawn claim by claim, so here each unit is one claim. Its parts get the same
        # place in their margins' lists of single claims.
        listed_of_cell = listed[np.argsort(cells)]
        singles = claims.singles._replace(cells=listed_of_cell[self.cell_of_unit], values=sizes)
        return claims._replace(values=values, singles=singles)


def _cell_codes(claims: Claims, n_rows: int) -> Array:
    """Return one integer for each cell that some simulated claims list, on a block of so many rows."""
    return claims.draws.astype(np.int64) * n_rows + claims.rows


def _matches(codes: Array, sorted_codes: Array) -> tuple[Array, Array]:
    """Return the positions of those `codes` that are among the `sorted_codes`, and then their positions there."""
    positions = np.searchsorted(sorted_codes, codes)
    # No code is negative, so the one that is appended matches none.
    found = np.flatnonzero(np.append(sorted_codes, -1)[positions] == codes)
    return found, positions[found]
