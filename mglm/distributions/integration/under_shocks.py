"""Prices under shocks. Each factor is one more coordinate of the integral, and is stretched into its upper tail.

Given the factors, the model is an ordinary one. Its copulas join what the shocks leave of the uniforms, and a chain of
links takes that back to the *plain* uniform F(y). A *cell* is one row at one point.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import special

from mglm.base.bounds import LOG_MAX_POINT, LOG_MIN_POINT, MAX_UNIFORM, MIN_UNIFORM, Bounds, unobserved
from mglm.copulas.compiled import log_likelihood
from mglm.distributions.copulas import elliptical_form, marginal_logliks
from mglm.distributions.draws.shocks.chain import LinkChain, sides_in_cells
from mglm.distributions.integration.coupling import AtomBounds, WeightedDraws
from mglm.distributions.integration.stretch import Stretch
from mglm.distributions.likelihood import dependence_logliks_given_history
from mglm.distributions.margins import Margins
from mglm.distributions.model.roles import Roles
from mglm.distributions.ranges import RangeRole, UniformRange
from mglm.distributions.shocks.conditional import Links, ShockedRows
from mglm.distributions.univariate.given_history import conditional_tails
from mglm.numerics import Array
from mglm.numerics.curves import IncreasingCurves
from mglm.numerics.factor_density import quantile_curves
from mglm.numerics.lattice import LatticePoints

# A chain of links gives no tail probability below exp(−depth).
DEPTH_UNDER_SHOCKS = float(-np.log1p(-MAX_UNIFORM))
# An interval that a shock leaves is at least this share of its log wide, so that it is not taken for a point.
_MIN_RELATIVE_WIDTH = 1e-14

# Takes the ranges of a copula's uniforms, by position, and the bounds of its atoms. Returns draws within the ranges.
CopulaDraws = Callable[[Mapping[int, UniformRange], AtomBounds], WeightedDraws]


@dataclass(frozen=True, eq=False)
class PricedShocks:
    """The shocks that a price needs, on the rows of the `margins`. They are at the positions `numbers` in the model."""

    margins: Margins
    numbers: Sequence[int]

    @cached_property
    def _quantile_curves(self) -> dict[int, IncreasingCurves]:
        """The quantiles of the factor's normal score, for each of the shocks that has a history."""
        factors = {number: self.margins.shock(number).factors for number in self.numbers}
        return {number: quantile_curves(each.posterior) for number, each in factors.items() if each.has_history}

    def at_points(self, rows: Array, points: LatticePoints, stretch: Stretch) -> "FactorsInCells":
        """Return every factor on these rows at these lattice points. Each takes one of the points' coordinates."""
        log_factors = []
        weights = np.ones(points.n_points)
        for number in self.numbers:
            tails, stretch_weights = stretch(points)
            weights = weights * stretch_weights
            if number in self._quantile_curves:
                units, unit_of_row = np.unique(self.margins.factors[number].unit_of_row[rows], return_inverse=True)
                scores = self._quantile_curves[number].take(units)(-special.ndtri(tails)[None])
                log_factors.append(np.minimum(special.log_ndtr(scores), -MIN_UNIFORM)[unit_of_row].ravel())
            else:
                log_factors.append(np.tile(np.log1p(-tails), rows.size))
        links = [self.margins.model.stack.shocks[number].links for number in self.numbers]
        cell_weights = np.broadcast_to(weights, (rows.size, points.n_points))
        joint = self.margins.joint_factors_of(self.numbers)
        if joint is not None:
            all_scores = [special.ndtri_exp(log_factor) for log_factor in log_factors[-2:]]
            ratios = joint.density_ratios(np.repeat(rows, points.n_points), all_scores)
            cell_weights = cell_weights * ratios.reshape(cell_weights.shape)
        return FactorsInCells(self.margins, rows, links, log_factors, cell_weights)


@dataclass(frozen=True, eq=False)
class FactorsInCells:
    """The factors of some shocks, on some rows at some lattice points.

    Attributes:
        margins: The distributions of the responses.
        rows: The numbers of the rows. The cells run through all the points of one row, and then of the next row.
        shocks: The links of each shock.
        log_factors: The log of each shock's factor in each cell.
        weights: The importance weights, as (rows, points).
    """

    margins: Margins
    rows: Array
    shocks: Sequence[Links]
    log_factors: Sequence[Array]
    weights: Array

    @property
    def n_points(self) -> int:
        """The number of lattice points."""
        return self.weights.shape[1]

    @cached_property
    def _row_of_cell(self) -> Array:
        """The row of each cell."""
        return np.repeat(self.rows, self.n_points)

    def moves(self, margin: int) -> bool:
        """Return whether any of the shocks moves this response."""
        return any(margin in links for links in self.shocks)

    def chain(self, margin: int, responses: Mapping[int, Array], cells: Array) -> LinkChain:
        """Return the links of a response that the shocks move, with the factors that it sees in these cells.

        `responses` has the values in all cells of any counts that it is conditional on.
        """
        model = self.margins.model
        roles = model.roles if self.margins.count_margin(margin) is not None else Roles.all_joined(len(model.names))
        counts = roles.conditioning_chain(margin)[:-1]
        sides = {}
        if any(map(self.moves, counts)):
            sides = sides_in_cells(self.margins, self._row_of_cell[cells], {i: responses[i][cells] for i in counts})
        log_factors = [log_factor[cells] for log_factor in self.log_factors]
        return LinkChain.given_counts(margin, self.shocks, log_factors, ShockedRows(sides, roles))

    def likelihood_of_total(self, margin: int, responses: Mapping[int, Array]) -> Array:
        """Return the likelihood of a known total in each cell, given its counts and the factors, as (rows, points).

        It is relative to that given the counts alone. `responses` has the total and its counts, in all cells.
        """
        support = self.margins.claim_sizes(margin).only_claim.support
        values = {i: responses[i] for i in self.margins.model.roles.conditioning_chain(margin)}
        values[margin] = np.where(support.contains(values[margin]), values[margin], np.nan)
        side = sides_in_cells(self.margins, self._row_of_cell, values)[margin]

        cells = np.flatnonzero(side.is_observed)
        likelihoods = np.ones(side.size)
        if cells.size:
            likelihoods[cells] = np.exp(_logliks(self.chain(margin, responses, cells), side.subset(cells)))
        return np.nan_to_num(likelihoods, posinf=0.0).reshape(-1, self.n_points)

    def draw_joined(
        self, ranges: Mapping[int, UniformRange], atom_bounds: AtomBounds, draw: CopulaDraws
    ) -> WeightedDraws:
        """Return weighted draws of the plain uniforms of the responses in the copula, each within its range.

        The weights lack those of the factors.

        Args:
            ranges: Where each plain uniform lies on the rows, by its position in the copula.
            atom_bounds: Gives F(y−) and F(y) for the value that a plain uniform stands for. Only a vine needs it.
            draw: Draws what the shocks leave.
        """
        joined = self.margins.model.roles.joined
        all_cells = np.arange(self._row_of_cell.size)
        line_of_cell = all_cells // self.n_points
        chains = {i: self.chain(joined[i], {}, all_cells) for i in ranges if self.moves(joined[i])}
        left_ranges = dict(ranges)
        for position, chain in chains.items():
            left_ranges[position] = self._range_left(chain, ranges[position].take(line_of_cell))

        def atoms_left(position: int, log_left: Array, lines: Array) -> Bounds:
            if position not in chains:
                return atom_bounds(position, log_left, lines)
            return chains[position].side_left(atom_bounds(position, chains[position].log_quantile(log_left), lines))

        draws = draw(left_ranges, atoms_left)
        shape = (self.rows.size, self.n_points)
        relative_sf = dict(draws.relative_sf)
        for position in relative_sf.keys() & chains.keys():
            tails_left = np.nan_to_num(relative_sf[position] * left_ranges[position].max_sf, nan=1.0)
            tails = chains[position].plain_tails(np.minimum(tails_left, MAX_UNIFORM).ravel())
            relative_sf[position] = conditional_tails(tails.reshape(shape), ranges[position].max_sf)

        # The probability of an interval is in the weights already. The density of a point is not.
        log_densities = np.zeros(all_cells.size)
        points = [position for position in ranges if ranges[position].role == RangeRole.POINT]
        for position in chains.keys() & points:
            log_densities += _logliks(chains[position], ranges[position].side.take(line_of_cell))
        if chains.keys() & points:
            log_densities += self._logliks_of_points({i: left_ranges[i].side_in_cells(self.n_points) for i in points})
        weights = draws.weights * np.exp(log_densities).reshape(shape)
        return WeightedDraws(relative_sf, np.nan_to_num(weights, posinf=0.0))

    def _range_left(self, chain: LinkChain, plain: UniformRange) -> UniformRange:
        """Return what the shocks leave of a range, which is given for each cell. It keeps its role."""
        upper = chain.log_cdf(plain.side.upper)
        if plain.role == RangeRole.POINT:
            return UniformRange(plain.role, Bounds(np.clip(upper, LOG_MIN_POINT, LOG_MAX_POINT)), self.n_points)
        upper = np.maximum(upper, np.log(MIN_UNIFORM))
        lower = np.minimum(chain.log_cdf(plain.side.lower), upper * (1 + _MIN_RELATIVE_WIDTH) - MIN_UNIFORM)
        return UniformRange(plain.role, Bounds(lower, upper), self.n_points)

    def _logliks_of_points(self, points: Mapping[int, Bounds]) -> Array:
        """Return the log-density of what the shocks leave of some known uniforms, as far as the draws' weights lack it.

        An elliptical copula is conditioned on its points, and so are the ties. Any other copula's weights have it all.
        """
        model = self.margins.model
        n_cells = self._row_of_cell.size
        if self.margins.experience is not None:
            box = [points.get(position, unobserved(n_cells)) for position in range(model.stack.dim)]
            return dependence_logliks_given_history(self.margins.experience.take(self._row_of_cell), box)
        if model.coupling.is_independent or elliptical_form(model.coupling.copula, model.coupling.dim) is None:
            return np.zeros(n_cells)
        copula = model.stack.copula_on(self.margins.block).on_rows(self._row_of_cell)
        return marginal_logliks(copula, model.coupling.dim, points)


def _logliks(chain: LinkChain, side: Bounds) -> Array:
    """Return the log-likelihood of a response's bounds in each cell given the factors, relative to independence."""
    logliks = np.zeros(side.size)
    for link, log_factor in zip(chain.links, chain.log_factors, strict=True):
        logliks += log_likelihood(link, [side, Bounds(log_factor)])
        side = LinkChain([link], [log_factor]).side_left(side)
    return logliks
