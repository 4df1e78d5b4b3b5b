"""The claims of a total over a count, at the points of a rule."""

from typing import Literal, NamedTuple

import numpy as np

from mglm.design.products import scatter
from mglm.distributions.claim_sizes import SizesOnRows
from mglm.distributions.integration.stretch import Stretch
from mglm.distributions.terms import Singles
from mglm.distributions.univariate.quantile_function import QuantileFunction
from mglm.numerics import Array
from mglm.numerics.lattice import LatticePoints

# How much is drawn: nothing but the total's mean, the total, one claim that stands for all, or each claim. Or it is
# one aggregate of the claims, which `aggregates.py` draws.
Detail = Literal["mean", "total", "one", "each", "aggregate"]

# So many of a policy's claims are coordinates of the rule, and the others are independent draws.
_CLAIMS_IN_THE_RULE = 4


class ClaimsAtPoints(NamedTuple):
    """The total of each cell, the single claims of all cells, and the weight of each point."""

    totals: Array
    singles: Singles
    weights: Array


def claims_at_points(
    sizes: SizesOnRows, detail: Detail, rows: Array, counts: Array, points: LatticePoints, stretch: Stretch
) -> ClaimsAtPoints:
    """Return the claims of cells that have these rows and counts. The cells run through the points, row by row."""
    # Coordinates are taken whether or not any cell claims, so that later margins get the same ones in every batch.
    tails, weights = (np.zeros(0), np.ones(1)) if detail == "mean" else stretch(points)
    further_uniforms = [points.folded() for _ in range(_CLAIMS_IN_THE_RULE - 1) if detail == "each"]
    tails_of_paid = points.folded() if detail == "total" and sizes.total_has_nil_claims else None

    size = rows.size
    cells = np.flatnonzero(counts)
    rows = rows[cells]
    counts = counts[cells]
    no_singles = Singles(cells[:0], counts[:0])
    if not cells.size:
        return ClaimsAtPoints(np.zeros(size), no_singles, weights)
    if detail == "mean":
        return ClaimsAtPoints(scatter(sizes.mean_total(rows, counts), cells, size), no_singles, weights)

    point_of_cell = cells % points.size
    if tails_of_paid is not None:
        totals = sizes.totals_at(rows, counts, tails_of_paid[point_of_cell], tails[point_of_cell])
        return ClaimsAtPoints(scatter(totals, cells, size), no_singles, weights)
    inverse = QuantileFunction(sizes.total(rows, counts) if detail == "total" else sizes.one(rows, counts), np.inf)
    if detail == "each":
        owners = sizes.cell_of_each_claim(counts)
        claim_tails = _tails_of_each_claim(sizes.margin, counts, owners, point_of_cell, tails, further_uniforms, points)
        amounts = inverse(owners, claim_tails[:, None])[:, 0]
        return ClaimsAtPoints(np.bincount(cells[owners], amounts, size), Singles(cells[owners], amounts), weights)
    amounts = inverse(np.arange(cells.size), tails[point_of_cell, None])[:, 0]
    if detail == "total":
        return ClaimsAtPoints(scatter(amounts, cells, size), no_singles, weights)
    return ClaimsAtPoints(scatter(amounts * counts, cells, size), Singles(cells, amounts, counts), weights)


def _tails_of_each_claim(
    margin: int,
    counts: Array,
    owners: Array,
    point_of_cell: Array,
    tails_of_largest: Array,
    further_uniforms: list[Array],
    points: LatticePoints,
) -> Array:
    """Return each claim's tail. A cell's largest claim comes first, since it makes the tail of the total.

    The largest of n uniforms has the cdf uⁿ, and the others are uniform below it.
    """
    log_largest = np.log1p(-tails_of_largest[point_of_cell]) / counts
    numbers = np.arange(owners.size) - (np.cumsum(counts) - counts).astype(np.intp)[owners]
    from_rule = np.log([np.ones(points.size), *further_uniforms])
    log_shares = from_rule[np.minimum(numbers, len(from_rule) - 1), point_of_cell[owners]]
    later = np.flatnonzero(numbers >= len(from_rule))
    log_shares[later] = np.log(points.scattered(margin, point_of_cell[owners[later]], numbers[later]))
    return -np.expm1(log_largest[owners] + log_shares)
