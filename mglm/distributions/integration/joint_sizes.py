"""Claim sizes that must be drawn together, at the points of a lattice rule. A *cell* is one row at one point.

They are costs that a size copula joins, or the parts of one claim. Their copula is independent of the counts, so its
uniforms are further coordinates of the integral. Sizes are numbered by their *position* in that copula.
"""

from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from mglm.base.bounds import Atoms, Bounds, group_by_pattern, unobserved
from mglm.data.reductions import kinds_of_equal_rows
from mglm.design.products import scatter_rows
from mglm.distributions.conditioning import GivenResponse
from mglm.distributions.copulas import draw_uniforms, elliptical_form, factor_links, marginal_logliks
from mglm.distributions.draws.shocks.chain import LinkChain
from mglm.distributions.integration.claims import Detail, quantiles_in_cells
from mglm.distributions.integration.coupling import AtomBounds, Coupling, WeightedDraws
from mglm.distributions.integration.stretch import Stretch
from mglm.distributions.integration.under_factors import n_further_coordinates
from mglm.distributions.margins import Margins
from mglm.distributions.ranges import UNOBSERVED, RangeRole, UniformRange, roles_of
from mglm.distributions.terms import Expression, SingleClaims
from mglm.distributions.univariate.quantile_function import QuantileFunction
from mglm.numerics import Array
from mglm.numerics.lattice import LatticePoints

# A pseudo-random tail probability is kept this far from 0 and 1, where a quantile may be infinite.
_MIN_SF = 2.0**-53

# For each margin that shocks move, the function from some cells to the margin's links and factors there.
Chains = Mapping[int, Callable[[Array], LinkChain]]


class SizesAtPoints(NamedTuple):
    """The claims of several margins, for some rows at some lattice points.

    Attributes:
        totals: By margin, the total of each cell.
        singles: By margin, the single claims of all cells, if they were drawn.
        weights: The importance weights, as (rows, points).
    """

    totals: dict[int, Array]
    singles: dict[int, SingleClaims]
    weights: Array


class _SizeOnCells(NamedTuple):
    """One margin's size on the `cells` in which it has claims, with its `quantile_function` given the count there.

    The size is the total of a cost, and one claim's amount for a part of a claim.
    """

    cells: Array
    quantile_function: QuantileFunction

    def quantiles(self, indices: Array, sf: Array) -> Array:
        """Return the size at each tail probability, for the cells at these indices into `cells`."""
        if not indices.size:
            return np.zeros(0)
        return self.quantile_function(indices, sf[:, None])[:, 0]

    def uniform_intervals(self, cells: Array, log_u: Array) -> Bounds:
        """Return the uniforms that give the same size as each u, in these cells. Without a claim, u is a point."""
        lower = log_u.copy()
        upper = log_u.copy()
        claiming = np.flatnonzero(np.isin(cells, self.cells))
        if claiming.size:
            indices = np.searchsorted(self.cells, cells[claiming])
            intervals = self.quantile_function.uniform_interval(log_u[claiming], indices)
            lower[claiming] = intervals.lower
            upper[claiming] = intervals.upper
        return Bounds.between(lower, upper)


@dataclass(frozen=True, eq=False)
class JointSizes:
    """The sizes of several margins that a price must draw together.

    Attributes:
        margins: The distributions of all the responses on the rows.
        sizes: All the margins that the size copula joins, or all the parts of one claim.
        drawn: Those of them that the price needs, and that are not given.
        known: Those of them that are given, by margin.
    """

    margins: Margins
    sizes: tuple[int, ...]
    drawn: tuple[int, ...]
    known: Mapping[int, GivenResponse]

    @classmethod
    def needed_for(
        cls, expression: Expression, margins: Margins, known: Mapping[int, GivenResponse]
    ) -> list["JointSizes"]:
        """Return each group of sizes that the mean of an expression needs together, given the `known` responses.

        A group is needed if two of the margins that the size copula joins are read or given, or if one sum() reads
        several parts of a claim.
        """
        model = margins.model
        needed = margins.needed_jointly([*expression.margins, *known])
        groups = [model.sizes_drawn_with(of.margin) for of in expression.sums.values() if len(of.parts) > 1]
        if len(needed.intersection(model.dependent_sizes)) > 1:
            groups.append(model.dependent_sizes)

        joint_sizes = []
        for sizes in dict.fromkeys(groups):
            drawn = tuple(margin for margin in sizes if margin in needed and margin not in known)
            known_sizes = {margin: known[margin] for margin in sizes if margin in known}
            # Sizes that are all known still say something of a count that is not, and of a shock's factor.
            infers_a_count = any(response.count_is_unknown for response in known_sizes.values())
            if drawn or infers_a_count or margins.shocks_on(known_sizes):
                joint_sizes.append(cls(margins, sizes, drawn, known_sizes))
        return joint_sizes

    @property
    def are_parts(self) -> bool:
        """Whether the sizes are the parts of one claim, and not the total costs of several perils."""
        return self.sizes[0] in self.margins.model.roles.per_claim

    @cached_property
    def coupling(self) -> Coupling:
        """The copula of the sizes."""
        return self.margins.model.of_sizes(self.sizes).coupling

    def at_points(
        self,
        details: Mapping[int, Detail],
        rows: Array,
        counts: Mapping[int, Array],
        points: LatticePoints,
        stretch: Stretch,
        chains: Chains,
    ) -> SizesAtPoints:
        """Return the claims of each cell given its counts, by inversion at the size copula's uniforms.

        Args:
            details: For each margin that may have claims here, whether to draw its "total", "one" claim for all, or
                "each" claim. The other margins get no claims.
            rows: The numbers of the rows. The cells run through all the points of one row, and then of the next row.
            counts: For each margin that is drawn or known, the number of claims in each cell.
            points: The lattice points that supply the uniforms. The call uses up some of their coordinates.
            stretch: The map from a lattice coordinate to a tail probability and its weight.
            chains: The links of the sizes that shocks move. The copula joins what they leave.
        """
        row_of_cell = np.repeat(rows, points.n_points)
        on_cells = {margin: self._size_on_cells(margin, row_of_cell, counts[margin], chains) for margin in details}
        sf, weights = self._tail_probabilities(on_cells, rows, counts, points, stretch, chains)

        totals: dict[int, Array] = dict.fromkeys(self.drawn, np.zeros(row_of_cell.size))
        singles = dict.fromkeys(self.drawn, SingleClaims(np.zeros(0, np.intp), np.zeros(0)))
        # What the lattice has no coordinates for is pseudo-random.
        rng = np.random.default_rng([points.seed, int(points.indices[0]), self.sizes[0]])
        if self.are_parts and details:
            part_singles, claim_weights = self._claims_with_parts(
                details, on_cells, sf, row_of_cell, counts, rng, chains
            )
            weights = weights * claim_weights.reshape(weights.shape)
            for margin, claims in part_singles.items():
                singles[margin] = claims
                amounts = claims.values if claims.weights is None else claims.values * claims.weights
                totals[margin] = np.bincount(claims.cells, weights=amounts, minlength=row_of_cell.size)
            return SizesAtPoints(totals, singles, weights)

        for margin, size in on_cells.items():
            cells = size.cells
            costs = size.quantiles(np.arange(cells.size), sf[margin][cells])
            totals[margin] = scatter_rows(costs, cells, row_of_cell.size)
            if details[margin] == "each" and cells.size:
                claims = self.margins.claim_sizes(margin).split_totals(
                    row_of_cell[cells], counts[margin][cells], costs, rng
                )
                singles[margin] = SingleClaims(cells[claims.cells], claims.values)
        return SizesAtPoints(totals, singles, weights)

    def _size_on_cells(self, margin: int, row_of_cell: Array, counts: Array, chains: Chains) -> _SizeOnCells:
        """Return the distribution of one margin's size in the cells that have claims, given each cell's count."""
        cells = np.flatnonzero(counts)
        claim_sizes = self.margins.claim_sizes(margin)
        of_size = claim_sizes.claim_distribution if self.are_parts else claim_sizes.total_distribution
        distribution = of_size(row_of_cell[cells], counts[cells])
        chain = chains[margin](cells) if margin in chains and cells.size else None
        return _SizeOnCells(cells, quantiles_in_cells(distribution, chain))

    def _tail_probabilities(
        self,
        on_cells: Mapping[int, _SizeOnCells],
        rows: Array,
        counts: Mapping[int, Array],
        points: LatticePoints,
        stretch: Stretch,
        chains: Chains,
    ) -> tuple[dict[int, Array], Array]:
        """Return 1 − u in each cell for each margin of `on_cells`, given the known sizes; and (rows, points) weights.

        A known size's uniform depends on its count, which may itself be drawn. So the cells are taken in groups, within
        which that uniform is the same on all the points of a row. The weights include the copula's likelihood of the
        known sizes, wherever it depends on such a count. What shocks leave of a known size differs at every point.
        """
        shape = (rows.size, points.n_points)
        row_of_cell = np.repeat(rows, points.n_points)
        known_sides = {margin: self._known_side(margin, row_of_cell, counts[margin]) for margin in self.known}
        shocked = chains.keys() & known_sides.keys()
        for margin in shocked:
            known_sides[margin] = _side_left(known_sides[margin], chains[margin])

        patterns = [np.zeros(row_of_cell.size)]
        for margin, side in known_sides.items():
            patterns.append(np.where(side.is_observed, roles_of(side), UNOBSERVED))
            if self.known[margin].count_is_unknown:
                patterns.append(counts[margin])

        sf = {margin: np.empty(shape) for margin in on_cells}
        weights = np.empty(shape)
        n_earlier_logits = len(points.logits)
        n_earlier_coordinates = points.n_coordinates_used
        for _, cells in group_by_pattern(np.array(patterns)):
            line_of_cell, point_of_cell = np.divmod(cells, points.n_points)
            lines, examples, group_line_of_cell = np.unique(line_of_cell, return_index=True, return_inverse=True)
            example_cells = cells[examples]
            if shocked:
                # A cell of another group is not used, and takes the bounds of one in this group.
                example_cells = np.repeat(example_cells, points.n_points)
                example_cells[group_line_of_cell * points.n_points + point_of_cell] = cells
            sides = {margin: side.take(example_cells) for margin, side in known_sides.items()}

            # Every group gets the same coordinates of the lattice.
            del points.logits[n_earlier_logits:]
            points.n_coordinates_used = n_earlier_coordinates
            atom_bounds = partial(self._atom_bounds, on_cells, lines, points.n_points)
            draws = self._draw_uniforms(on_cells, sides, lines.size, atom_bounds, points, stretch)

            in_group = (group_line_of_cell, point_of_cell)
            group_shape = (lines.size, points.n_points)
            weights[line_of_cell, point_of_cell] = np.broadcast_to(draws.weights, group_shape)[in_group]
            for margin, tail_probabilities in sf.items():
                of_group = np.broadcast_to(draws.relative_sf[self.sizes.index(margin)], group_shape)
                tail_probabilities[line_of_cell, point_of_cell] = of_group[in_group]

        # Groups may take different numbers of coordinates, but none takes more than one for each size, or under a
        # factor copula those of its factors and races as well.
        links = factor_links(self.coupling.copula)
        n_for_factors = 0 if links is None else n_further_coordinates(links)
        points.n_coordinates_used = n_earlier_coordinates + len(self.sizes) + n_for_factors
        return {margin: values.ravel() for margin, values in sf.items()}, weights

    def _known_side(self, margin: int, row_of_cell: Array, counts: Array) -> Bounds:
        """Return log F(y− | count) and log F(y | count) of a known size in each cell.

        The size says nothing in a cell without claims. Nor does it in a cell whose count it contradicts, which has no
        weight anyway.
        """
        support = self.margins.claim_sizes(margin).only_claim.support
        cells = np.flatnonzero((counts > 0) & support.contains(self.known[margin].values[row_of_cell]))
        if not cells.size:
            return unobserved(counts.size)

        kind_of_cell, examples = kinds_of_equal_rows([row_of_cell[cells], counts[cells]], cells.size)
        example_cells = cells[examples]
        given_count = self.margins.of_sizes(self.sizes, row_of_cell[example_cells], {margin: counts[example_cells]})
        side = given_count.observed_bounds(self.sizes.index(margin)).take(kind_of_cell)
        lower = scatter_rows(side.lower, cells, counts.size, -np.inf)
        upper = scatter_rows(side.upper, cells, counts.size)
        return Bounds(lower, upper)

    def _draw_uniforms(
        self,
        claiming: Collection[int],
        known_sides: Mapping[int, Bounds],
        n_rows: int,
        atom_bounds: AtomBounds,
        points: LatticePoints,
        stretch: Stretch,
    ) -> WeightedDraws:
        """Return weighted draws of the uniforms of the `claiming` margins, given the known sizes, on so many rows.

        Each of the `known_sides` has one role on all the rows. If a known size's count is being inferred, the mean
        weight is the copula's likelihood of the known sizes, which differs from count to count. Otherwise that
        likelihood is the same on all the points of a row and cancels, so the weights may lack some of it. Under shocks,
        the sides have an entry for each point of each row, and the likelihood never cancels.
        """
        coupling = self.coupling
        rows_are_alike = not known_sides and not coupling.needs_intervals
        whole_range = unobserved(1 if rows_are_alike else n_rows)

        ranges = {self.sizes.index(margin): UniformRange(RangeRole.DRAWN, whole_range) for margin in claiming}
        observed = {self.sizes.index(margin): side for margin, side in known_sides.items() if side.is_observed[0]}
        n_points = max((side.size // n_rows for side in observed.values()), default=1)
        for position, side in observed.items():
            ranges[position] = UniformRange(RangeRole(roles_of(side)[0]), side.subset(np.arange(side.size)), n_points)
        # A vine may need the uniform of a size that stands between the others, even if that has no claim.
        for position in coupling.positions_needed_for(list(ranges)):
            ranges.setdefault(position, UniformRange(RangeRole.LATENT, whole_range))
        draws = coupling.draw(coupling.copula, ranges, atom_bounds, points, stretch)

        # The weights have the probabilities of the known intervals, which belong to the margins' likelihood.
        log_factors = -sum((side.log_width for side in observed.values()), np.zeros(1))
        infers_a_count = any(response.count_is_unknown for response in self.known.values())
        if (infers_a_count or n_points > 1) and elliptical_form(coupling.copula, coupling.dim) is not None:
            # An elliptical copula is conditioned on points, and its weights lack their density.
            exact = {position: ranges[position].side for position, side in observed.items() if side.is_point[0]}
            if len(exact) > 1:
                log_factors = log_factors + marginal_logliks(coupling.copula, coupling.dim, exact)
        return draws._replace(weights=draws.weights * np.exp(log_factors).reshape(-1, n_points))

    def _atom_bounds(
        self, on_cells: Mapping[int, _SizeOnCells], lines: Array, n_points: int, position: int, log_u: Array, _: Array
    ) -> Bounds:
        """Return the uniforms that give the same size as each u, which a vine needs for a size of zero.

        `log_u` has a value for each of the points, on each of the rows at the positions `lines` among the cells' rows.
        """
        cells = (lines[:, None] * n_points + np.arange(n_points)).ravel()
        return on_cells[self.sizes[position]].uniform_intervals(cells, log_u)

    def _claims_with_parts(
        self,
        details: Mapping[int, Detail],
        on_cells: Mapping[int, _SizeOnCells],
        first_sf: Mapping[int, Array],
        row_of_cell: Array,
        counts: Mapping[int, Array],
        rng: np.random.Generator,
        chains: Chains,
    ) -> tuple[dict[int, SingleClaims], Array]:
        """Return each part's single claims, in the same order for all parts; and a further weight for each cell.

        A cell's first claim lies on the lattice, at the tail probabilities `first_sf`. With the detail "one", it stands
        for all the cell's claims. Otherwise the others are pseudo-random draws from the copula.

        Only the first claim is stretched into the tail, so it should be the extreme one. The claims are exchangeable,
        so any mean stays the same under the weight n·s₁/Σsᵢ, for a positive score s of each of the n claims. Here s is
        the sum of 1/(1 − u) over the claim's parts.
        """
        # All the parts have one count and one detail, so any of them can stand for the rest.
        leader = next(iter(details))
        cells = on_cells[leader].cells
        n_claims = counts[leader][cells]
        weights = np.ones(row_of_cell.size)

        owners = np.arange(cells.size)
        sf = {margin: first_sf[margin][cells] for margin in details}
        if details[leader] == "each" and (n_claims > 1).any():
            other_owners = self.margins.claim_sizes(leader).cell_of_each_claim(n_claims - 1)
            atoms = [Atoms()] * len(self.sizes)
            if self.coupling.needs_intervals:
                sizes_on_cells = (self._size_on_cells(part, row_of_cell, counts[leader], chains) for part in self.sizes)
                atoms = [size.quantile_function.atoms.take(other_owners) for size in sizes_on_cells]
            uniforms = draw_uniforms(self.coupling.copula, rng, 1, other_owners.size, atoms)

            owners = np.append(owners, other_owners)
            for margin in details:
                other_sf = np.clip(1 - uniforms[self.sizes.index(margin)], _MIN_SF, 1 - _MIN_SF)
                sf[margin] = np.append(sf[margin], other_sf)
            scores = np.sum([1 / of_part for of_part in sf.values()], axis=0)
            weights[cells] = n_claims * scores[: cells.size] / np.bincount(owners, weights=scores)

        repeats = n_claims if details[leader] == "one" else None
        singles = {
            margin: SingleClaims(cells[owners], size.quantiles(owners, sf[margin]), repeats)
            for margin, size in on_cells.items()
        }
        return singles, weights


def _side_left(side: Bounds, chain_in: Callable[[Array], LinkChain]) -> Bounds:
    """Return what the shocks leave of a known size's bounds in each cell. `chain_in` takes cells to its links there."""
    cells = np.flatnonzero(side.is_observed)
    if not cells.size:
        return side
    left = chain_in(cells).side_left(side.subset(cells))
    return Bounds(scatter_rows(left.lower, cells, side.size, -np.inf), scatter_rows(left.upper, cells, side.size))
