"""The claims of a total over a count, at the points of a lattice rule. A *cell* is one row at one point."""

from collections.abc import Callable
from typing import Literal, NamedTuple

import numpy as np

from mglm.design.products import scatter_rows
from mglm.distributions.claim_sizes import ClaimSizesOnRows
from mglm.distributions.draws.shocks.chain import LinkChain, ShockedQuantiles
from mglm.distributions.integration.stretch import Stretch
from mglm.distributions.terms import SingleClaims
from mglm.distributions.univariate.distribution import ExplicitDistribution
from mglm.distributions.univariate.quantile_function import QuantileFunction
from mglm.numerics import Array
from mglm.numerics.lattice import LatticePoints

# How much of a policy's claims is drawn, given their count:
# - "mean": nothing, since the mean of the total is enough;
# - "total": the total;
# - "one": one claim, which stands for all of them;
# - "each": every claim;
# - "aggregate": one sum over the claims, which `aggregates.py` draws.
Detail = Literal["mean", "total", "one", "each", "aggregate"]

# So many of a policy's claims are coordinates of the lattice. The others are independent draws.
_N_LATTICE_CLAIMS = 4


class ClaimsAtPoints(NamedTuple):
    """The claims of one margin, for some rows at some lattice points.

    Attributes:
        totals: The total of each cell.
        singles: The single claims of all cells. There are none if only the totals were drawn.
        weights: The importance weight of each point.
    """

    totals: Array
    singles: SingleClaims
    weights: Array


def quantiles_in_cells(distribution: ExplicitDistribution, chain: LinkChain | None) -> QuantileFunction:
    """Return the quantile function of each cell's distribution. With a `chain`, it is given the factors in that."""
    plain = QuantileFunction(distribution, n_quantiles_per_row=np.inf)
    return plain if chain is None else ShockedQuantiles(plain, np.arange(distribution.n_rows), chain)


def claims_at_points(
    sizes: ClaimSizesOnRows,
    detail: Detail,
    rows: Array,
    counts: Array,
    points: LatticePoints,
    stretch: Stretch,
    chain_in: Callable[[Array], LinkChain] | None = None,
) -> ClaimsAtPoints:
    """Return the claims of each cell given its count, by inversion at lattice points. A cell is one row at one point.

    The result has each cell's total, the single claims if any were drawn, and each point's importance weight. With
    "one", a single claim has the count as its weight, which suits only a term that is linear in its sums over claims.

    Args:
        sizes: The distribution of the margin's claims.
        detail: What to draw: nothing but the total's "mean", the "total", "one" claim for all, or "each" claim.
        rows: The row of each cell. The cells run through all the points of one row, and then of the next row.
        counts: The number of claims in each cell.
        points: The lattice points that supply the uniforms.
        stretch: The map from a lattice coordinate to a tail probability and its weight.
        chain_in: If shocks move the claims, it takes some cells to the claims' links and factors there.
    """
    # Coordinates are taken whether or not any cell claims, so that later margins get the same ones in every batch.
    if detail == "mean":
        sf = np.zeros(0)
        weights = np.ones(1)
    else:
        sf, weights = stretch(points)
    further_uniforms = []
    if detail == "each":
        further_uniforms = [points.next_folded_coordinate() for _ in range(_N_LATTICE_CLAIMS - 1)]
    sf_of_n_paid = None
    if detail == "total" and sizes.total_has_nil_claims and chain_in is None:
        sf_of_n_paid = points.next_folded_coordinate()

    # From here on, only the cells with a claim are worked on.
    n_cells = rows.size
    cells = np.flatnonzero(counts)
    rows = rows[cells]
    counts = counts[cells]
    point_of_cell = cells % points.n_points
    no_singles = SingleClaims(cells[:0], counts[:0])
    if not cells.size:
        return ClaimsAtPoints(np.zeros(n_cells), no_singles, weights)

    chain = None if chain_in is None else chain_in(cells)
    if chain is not None and sizes.has_total_distribution:
        # A shock moves such a total as a whole, which is then shared out among its claims.
        total_quantiles = quantiles_in_cells(sizes.total_distribution(rows, counts), chain)
        totals = total_quantiles(np.arange(cells.size), sf[point_of_cell, None])[:, 0]
        singles = no_singles
        if detail != "total":
            rng = np.random.default_rng([points.seed, int(points.indices[0]), sizes.margin])
            claims = sizes.split_totals(rows, counts, totals, rng)
            singles = SingleClaims(cells[claims.cells], claims.values)
        return ClaimsAtPoints(scatter_rows(totals, cells, n_cells), singles, weights)

    if detail == "each":
        claim_quantiles = quantiles_in_cells(sizes.claim_distribution(rows, counts), chain)
        owners = sizes.cell_of_each_claim(counts)
        claim_sf = _sf_of_each_claim(sizes.margin, counts, owners, point_of_cell, sf, further_uniforms, points)
        amounts = claim_quantiles(owners, claim_sf[:, None])[:, 0]
        totals = np.bincount(cells[owners], weights=amounts, minlength=n_cells)
        return ClaimsAtPoints(totals, SingleClaims(cells[owners], amounts), weights)

    if detail == "one":
        claim_quantiles = quantiles_in_cells(sizes.claim_distribution(rows, counts), chain)
        amounts = claim_quantiles(np.arange(cells.size), sf[point_of_cell, None])[:, 0]
        totals = scatter_rows(amounts * counts, cells, n_cells)
        return ClaimsAtPoints(totals, SingleClaims(cells, amounts, weights=counts), weights)

    if detail == "mean":
        totals = sizes.mean_total(rows, counts)
    elif sf_of_n_paid is not None:
        totals = sizes.totals_with_nil_claims(rows, counts, sf_of_n_paid[point_of_cell], sf[point_of_cell])
    else:
        total_quantiles = QuantileFunction(sizes.total_distribution(rows, counts), n_quantiles_per_row=np.inf)
        totals = total_quantiles(np.arange(cells.size), sf[point_of_cell, None])[:, 0]
    return ClaimsAtPoints(scatter_rows(totals, cells, n_cells), no_singles, weights)


def _sf_of_each_claim(
    margin: int,
    counts: Array,
    cell_of_claim: Array,
    point_of_cell: Array,
    sf_of_largest: Array,
    further_uniforms: list[Array],
    points: LatticePoints,
) -> Array:
    """Return a tail probability 1 − u for each claim, such that a cell's claims are independent.

    A cell's largest claim is drawn first, since it makes the tail of the total. The largest of n uniforms has the cdf
    uⁿ, and the others are uniform below it.

    Args:
        margin: The margin's number, which keeps its pseudo-random uniforms apart from those of other margins.
        counts: The number of claims n in each cell.
        cell_of_claim: The cell of each claim, in rising order.
        point_of_cell: The lattice point of each cell.
        sf_of_largest: At each point, the tail probability 1 − uⁿ of the largest claim.
        further_uniforms: At each point, a lattice coordinate for each of the next few claims.
        points: The lattice points, which also supply pseudo-random uniforms for any later claims.
    """
    log_largest_u = np.log1p(-sf_of_largest[point_of_cell]) / counts
    first_claim_of_cell = (np.cumsum(counts) - counts).astype(np.intp)
    number_in_cell = np.arange(cell_of_claim.size) - first_claim_of_cell[cell_of_claim]

    # Each claim's uniform is a fraction of the largest in its cell. For the first claim, that fraction is 1.
    log_lattice_fractions = np.log([np.ones(points.n_points), *further_uniforms])
    n_lattice_claims = len(log_lattice_fractions)
    log_fractions = log_lattice_fractions[
        np.minimum(number_in_cell, n_lattice_claims - 1), point_of_cell[cell_of_claim]
    ]

    later_claims = np.flatnonzero(number_in_cell >= n_lattice_claims)
    log_fractions[later_claims] = np.log(
        points.hashed_uniforms(margin, point_of_cell[cell_of_claim[later_claims]], number_in_cell[later_claims])
    )
    return -np.expm1(log_largest_u[cell_of_claim] + log_fractions)
