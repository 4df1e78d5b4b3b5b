"""The mean of a total over a count, given a history under shocks that move its claims.

Given the factors, the mean is Σₙ P(N = n | factors) · E[total | n, factors]. That is smooth in the factors, so a Gauss
rule of each posterior serves. The same sum with the fitted E[total | n] has a known value, which is the mean if the
history moved only the count. It serves as a control: only the ratio of the two sums comes from the rule.

A *cell* is one row at one node of every factor. As the sum goes down a chain of counts, a cell also has their values.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import product
from typing import NamedTuple

import numpy as np
from scipy import special

from mglm.base.bounds import Bounds
from mglm.base.copula import Copula
from mglm.copulas.compiled import quick_conditional_cdf
from mglm.data.reductions import kinds_of_equal_rows
from mglm.distributions.claim_sizes import ClaimSizesOnRows
from mglm.distributions.integration.interpolation import Coordinates
from mglm.distributions.shocks.conditional import factor_given_count
from mglm.distributions.shocks.history import ShockOnRows
from mglm.distributions.shocks.joint_factors import JointFactors
from mglm.distributions.univariate.compound import Compound
from mglm.distributions.univariate.distribution import Distribution, ExplicitDistribution
from mglm.distributions.univariate.given_history import transformed_log_uniforms
from mglm.distributions.univariate.quantile_function import QuantileFunction
from mglm.distributions.univariate.unit_scale import at_unit_scale
from mglm.numerics import Array
from mglm.numerics.curves import IncreasingCurves
from mglm.numerics.factor_density import lagrange_weights, on_finer_nodes
from mglm.numerics.special import log_diff_exp, normal_score
from mglm.numerics.truncated import normal_logpdf

# A Gauss rule has so many nodes for each unit of (posterior standard deviation) / (1 − |τ|), within these limits.
_NODES_PER_SPREAD = 10
_MIN_NODES = 4
_MAX_NODES = 40
# The rule is made from nodes that are so many times as dense as the posterior's own, which may be fewer than it needs.
_REFINEMENT_FOR_RULE = 2
# Cells that are worked out together, which bounds the memory.
_CELLS_PER_BATCH = 2**17
# A cell ends when the counts that are left have less than this share of its row's mean count.
_NEGLIGIBLE_SHARE = 1e-7
# Large counts are taken in runs that span about this much of their normal score, and at most this share of the count.
_RUN_IN_SCORES = 0.1
_MAX_RUN_SHARE = 0.1
# The sum for a count whose mean is above the first number starts at its quantile at the second.
_LARGE_MEAN = 30
_NEGLIGIBLE_PROBABILITY = 1e-14
# An interval that stands for a point has a lower end whose log is this multiple of the point's.
_WIDTH_OF_POINT = 1.01
# A claim's quantiles are tabulated in the middle of bins of its normal score, with these edges.
_BIN_EDGES = np.linspace(-7, 12, 191)
# The mean claim is tabulated for the factors' normal scores within these limits. The step is for a single shock.
_LOWEST_FACTOR = -6.0
_HIGHEST_FACTOR = 8.0
_FACTOR_STEP = 0.25


class _Cells(NamedTuple):
    """Rows at nodes of the factors, each with a value of the count that was last summed over.

    Attributes:
        rows: The row of each distinct pair of a row and a count.
        counts: The count of each pair.
        pair_of_cell: The pair of each cell.
        weights: The probability of each cell, given its row.
        log_factors: For each shock, the log of each cell's factor as the next response in the chain sees it.
    """

    rows: Array
    counts: Array
    pair_of_cell: Array
    weights: Array
    log_factors: list[Array]

    @property
    def pair_weights(self) -> Array:
        """The probability of each pair of a row and a count."""
        return np.bincount(self.pair_of_cell, self.weights, self.rows.size)

    def where(self, is_kept: Array) -> "_Cells":
        """Return the cells that a mask chooses, with only the pairs that still have a cell."""
        has_cell = np.bincount(self.pair_of_cell[is_kept], minlength=self.rows.size) > 0
        pair_of_cell = (np.cumsum(has_cell) - 1)[self.pair_of_cell[is_kept]]
        log_factors = [log_factor[is_kept] for log_factor in self.log_factors]
        return _Cells(self.rows[has_cell], self.counts[has_cell], pair_of_cell, self.weights[is_kept], log_factors)


class ClaimTerms(NamedTuple):
    """Some terms of the sum over counts, one for each pair of a row and a count.

    Attributes:
        rows: The row of each pair.
        counts: Its count of claims.
        values: Takes each pair's distribution of a claim, or of its total. Returns the pair's probability times the
            mean of that, given the count and the history.
    """

    rows: Array
    counts: Array
    values: Callable[[ExplicitDistribution], Array]


@dataclass(frozen=True, eq=False)
class ShockedTotal(Compound):
    """A total over a count, given a history that tells of the size of its claims as well as of their number.

    Attributes:
        chain: The sizes of each total from the first count down to this one, which is the last.
        first_count: The distribution of the count at the start of the chain, without the history.
        first_margin: The margin of that count, or None if the count is known.
        under_ties: The curves of what the shocks leave of that count, if exchangeable or AR(1) ties have its history.
        shocks: The shocks that matter, in order.
        joint: The joint distribution of the last two factors, if they are not independent.
    """

    chain: Sequence[ClaimSizesOnRows]
    first_count: Distribution
    first_margin: int | None
    under_ties: IncreasingCurves | None
    shocks: Sequence[ShockOnRows]
    joint: JointFactors | None

    def mean(self) -> Array:
        """Return each row's mean total given the history. A mean that is infinite without the history stays so."""
        return self._means

    @cached_property
    def _means(self) -> Array:
        """Each row's mean total."""
        sizes = self.chain[-1]
        moved_sums = np.zeros(self.n_rows)
        fitted_sums = np.zeros(self.n_rows)
        for cells in self._cells_with_claims():
            fitted = cells.pair_weights * sizes.mean_total(cells.rows, cells.counts)
            fitted_sums += np.bincount(cells.rows, fitted, self.n_rows)
            moved_sums += np.bincount(cells.rows, self._moved_terms(cells), self.n_rows)

        with np.errstate(all="ignore"):
            ratios = moved_sums / fitted_sums
        return super().mean() * np.where(np.isfinite(ratios), ratios, 1.0)

    @property
    def is_of_counts(self) -> bool:
        """Whether the total is itself a count, such as the number of large claims among all claims."""
        sizes = self.chain[-1]
        return sizes.has_total_distribution and sizes.only_claim.is_discrete

    def relativities_given(self, count_sides: Mapping[int, Bounds], n_claims: Array) -> Array:
        """Return each row's mean total given its observed counts and the history, over its fitted mean given them.

        `count_sides` has log F(n − 1) and log F(n) of the counts in the chain, by margin, and `n_claims` has the last
        of those counts. A row without claims gets 1.
        """
        sizes = self.chain[-1]
        relativities = np.ones(self.n_rows)
        for cells in self._cells_at_nodes():
            cells = cells._replace(counts=n_claims[cells.rows])
            cells = cells.where(cells.counts[cells.pair_of_cell] > 0)
            if not cells.rows.size:
                continue
            for margin, side in count_sides.items():
                cells = self._given_count(cells, side.take(cells.rows), margin)
            fitted = cells.pair_weights * sizes.mean_total(cells.rows, cells.counts)
            with np.errstate(all="ignore"):
                relativities[cells.rows] = self._moved_terms(cells) / fitted
        return np.where(np.isfinite(relativities), relativities, 1.0)

    def _given_count(self, cells: _Cells, side: Bounds, margin: int) -> _Cells:
        """Return the cells weighted by the probability of an observed count, which has these bounds on each pair."""
        all_rows = np.arange(self.n_rows)
        # A count beyond the edge of the uniforms has become a point, and gets a short interval back.
        lower = self._log_cdfs(
            cells, np.where(side.is_point, _WIDTH_OF_POINT * side.lower, side.lower), margin, all_rows
        )
        return self._within(cells, lower, self._log_cdfs(cells, side.upper, margin, all_rows), margin, self.chain)

    def _within(
        self, cells: _Cells, lower: list[Array], upper: list[Array], margin: int, later: Sequence[ClaimSizesOnRows]
    ) -> _Cells:
        """Return the cells weighted by the probability that a count lies between two results of `_log_cdfs`.

        Their factors become those that the `later` totals see, which are given that count.
        """
        log_factors = list(cells.log_factors)
        for number, (links, _) in enumerate(self.shocks):
            if margin in links and any(sizes.margin in links for sizes in later):
                bounds = Bounds.between(np.minimum(lower[number], upper[number]), upper[number])
                log_factors[number] = factor_given_count(links[margin], bounds, log_factors[number])
        weights = cells.weights * np.exp(log_diff_exp(upper[-1], lower[-1]))
        return cells._replace(weights=weights, log_factors=log_factors)

    def claim_terms(self) -> Iterator[ClaimTerms]:
        """Yield the terms of the sum over counts, for a total that is no count."""
        for cells in self._cells_with_claims():
            yield ClaimTerms(cells.rows, cells.counts, self._weighted_means(cells))

    def _moved_terms(self, cells: _Cells) -> Array:
        """Return each pair's probability, times its mean total given the count and the history."""
        sizes = self.chain[-1]
        if not sizes.has_total_distribution:
            return cells.counts * self._weighted_means(cells)(sizes.claim_distribution(cells.rows, cells.counts))
        total = sizes.total_distribution(cells.rows, cells.counts)
        if not self.is_of_counts:
            return self._weighted_means(cells)(total)

        # Each pair stands in for a row, so that the sums come back by pair.
        terms = np.zeros(cells.rows.size)
        for at_count in self._over_counts(cells._replace(rows=np.arange(terms.size)), total, sizes.margin, []):
            terms[at_count.rows] += at_count.pair_weights * at_count.counts
        return terms

    def _cells_with_claims(self) -> Iterator[_Cells]:
        """Yield cells at every positive count of this total's claims."""
        for cells in self._cells_at_nodes():
            yield from self._down_the_chain(self._at_first_counts(cells), self.chain[:-1])

    def _cells_at_nodes(self) -> Iterator[_Cells]:
        """Yield each row at every combination of the factors' nodes, a batch of rows at a time."""
        if self.joint is not None:
            rows = np.arange(self.n_rows)
            cells = self.joint.cells(rows, [shock.factors for shock in self.shocks[:-2]])
            yield _Cells(rows, np.ones(rows.size), cells.rows, cells.probabilities, cells.log_factors)
            return

        rules = [self._rule_of(shock) for shock in self.shocks]
        combinations = np.array(list(product(*(range(weights.shape[1]) for _, weights in rules))))
        n_batches = min(1 + self.n_rows * len(combinations) // _CELLS_PER_BATCH, self.n_rows)

        for rows in np.array_split(np.arange(self.n_rows), n_batches):
            weights = np.ones(rows.size * len(combinations))
            log_factors = []
            for shock, (log_nodes, node_weights), nodes in zip(self.shocks, rules, combinations.T, strict=True):
                entries = np.ix_(shock.factors.unit_of_row[rows], nodes)
                weights *= node_weights[entries].ravel()
                log_factors.append(log_nodes[entries].ravel())
            pair_of_cell = np.repeat(np.arange(rows.size), len(combinations))
            yield _Cells(rows, np.ones(rows.size), pair_of_cell, weights, log_factors)

    def _rule_of(self, shock: ShockOnRows) -> tuple[Array, Array]:
        """Return the logs of a factor at the nodes of a Gauss rule, and their weights, for each distribution."""
        posterior = shock.factors.posterior
        margins = [self.first_margin, *(sizes.margin for sizes in self.chain)]
        tau = max(abs(float(link.kendall_tau())) for margin, link in shock.links.items() if margin in margins)
        spread = min(np.sqrt(posterior.score_variances.max()), 1.0) / (1 - tau)
        n_nodes = int(np.clip(np.ceil(_NODES_PER_SPREAD * spread), _MIN_NODES, _MAX_NODES))
        rule = on_finer_nodes(posterior, posterior.steps / _REFINEMENT_FOR_RULE).gauss_rule(n_nodes)
        return special.log_ndtr(rule.scores), rule.weights

    def _at_first_counts(self, cells: _Cells) -> Iterator[_Cells]:
        """Yield the cells at each positive value of the count at the start of the chain."""
        if self.first_margin is None:
            cells = cells._replace(counts=self.first_count.mean()[cells.rows])
            yield cells.where(cells.counts[cells.pair_of_cell] > 0)
            return
        assert isinstance(self.first_count, ExplicitDistribution)
        yield from self._over_counts(cells, self.first_count.take(cells.rows), self.first_margin, self.chain)

    def _down_the_chain(self, all_cells: Iterator[_Cells], chain: Sequence[ClaimSizesOnRows]) -> Iterator[_Cells]:
        """Yield the cells at each positive value of the last count in `chain`. Each is given the one before."""
        for cells in all_cells:
            if not cells.rows.size:
                continue
            if not chain:
                yield cells
                continue
            count = chain[0].total_distribution(cells.rows, cells.counts)
            later = self.chain[self.chain.index(chain[0]) + 1 :]
            yield from self._down_the_chain(self._over_counts(cells, count, chain[0].margin, later), chain[1:])

    def _over_counts(
        self, cells: _Cells, count: ExplicitDistribution, margin: int, later: Sequence[ClaimSizesOnRows]
    ) -> Iterator[_Cells]:
        """Yield the cells at each positive value of a count in turn, weighted by its probability given the factors.

        Large counts come in runs, each at its middle value.

        Args:
            cells: The cells before that count is known.
            count: Its fitted distribution, on each of their pairs.
            margin: Its margin.
            later: The totals that are conditional on it, and that see the factors given it.
        """
        means = count.mean()
        done = np.zeros(means.size)
        large = np.flatnonzero(means > _LARGE_MEAN)
        if large.size:
            done[large] = np.maximum(count.take(large).quantile(np.full(large.size, _NEGLIGIBLE_PROBABILITY)) - 1, 0)
        negligible = _NEGLIGIBLE_SHARE * means * cells.pair_weights

        # While the sum runs, a pair's row is its position among the first pairs, and its count is the last one done.
        rows = cells.rows
        cells = cells._replace(rows=np.arange(rows.size), counts=done)
        cells = cells.where(means[cells.pair_of_cell] > 0)
        lower = self._log_cdfs(cells, count.take(cells.rows).log_cdf(cells.counts), margin, rows)
        while True:
            left_over = cells.weights * -np.expm1(lower[-1]) * (cells.counts + 1)[cells.pair_of_cell]
            is_kept = left_over > negligible[cells.rows][cells.pair_of_cell]
            cells = cells.where(is_kept)
            lower = [log_cdf[is_kept] for log_cdf in lower]
            if not cells.rows.size:
                return

            of_pairs = count.take(cells.rows)
            first = cells.counts + 1
            cells = cells._replace(counts=np.minimum(cells.counts + _run_lengths(of_pairs, first), count.support.high))
            upper = self._log_cdfs(cells, of_pairs.log_cdf(cells.counts), margin, rows)

            at_count = self._within(cells, lower, upper, margin, later)
            yield at_count._replace(rows=rows[cells.rows], counts=np.round((first + cells.counts) / 2))
            lower = upper

    def _log_cdfs(self, cells: _Cells, log_cdf: Array, margin: int, rows: Array) -> list[Array]:
        """Return a count's log cdf in each cell before each shock, and last given all the factors and the ties.

        `log_cdf` is the fitted one, for each pair. `rows` has the row that each of the pairs' positions stands for.
        """
        log_cdfs = [np.minimum(log_cdf, 0.0)[cells.pair_of_cell]]
        for (links, _), log_factor in zip(self.shocks, cells.log_factors, strict=True):
            left = log_cdfs[-1]
            if margin in links:
                left = quick_conditional_cdf(links[margin], left, Bounds(log_factor), which=0)
            log_cdfs.append(left)
        if self.under_ties is not None and margin == self.first_margin:
            curves = self.under_ties.take(rows[cells.rows][cells.pair_of_cell])
            log_cdfs.append(transformed_log_uniforms(curves, log_cdfs[-1]))
        return log_cdfs

    @cached_property
    def _claim_table(self) -> "_ClaimTable":
        """The distribution of a claim's normal score, on a grid of the factors that move it."""
        margin = self.chain[-1].margin
        return _ClaimTable.of([links[margin] for links, _ in self.shocks if margin in links])

    def _weighted_means(self, cells: _Cells) -> Callable[[ExplicitDistribution], Array]:
        """Return the function from each pair's fitted distribution to Σ weight × mean given the factors, by pair."""
        margin = self.chain[-1].margin
        by_shock = zip(self.shocks, cells.log_factors, strict=True)
        scores = [normal_score(log_factor) for (links, _), log_factor in by_shock if margin in links]

        def weighted_means(distribution: ExplicitDistribution) -> Array:
            ratios = self._claim_table.mean_ratios(distribution, cells.pair_of_cell, scores) if scores else 1.0
            return distribution.mean() * np.bincount(cells.pair_of_cell, cells.weights * ratios, cells.rows.size)

        return weighted_means


def _run_lengths(count: ExplicitDistribution, first: Array) -> Array:
    """Return how many counts from `first` on are taken together. It is 1 unless their scores lie close together."""
    lengths = np.ones(first.size)
    large = np.flatnonzero(_MAX_RUN_SHARE * first >= 2)
    if large.size:
        of_large = count.take(large)
        log_slopes = normal_logpdf(normal_score(of_large.log_cdf(first[large]))) - of_large.logpdf(first[large])
        longest = _MAX_RUN_SHARE * first[large]
        lengths[large] = np.fmax(np.floor(np.fmin(_RUN_IN_SCORES * np.exp(log_slopes), longest)), 1)
    return lengths


class _ClaimTable(NamedTuple):
    """The distribution of a claim's normal score given the factors that move it, on a grid of those factors.

    Attributes:
        grid: The normal scores of each factor.
        probabilities: The probability of each bin of the claim's normal score, as (bins, points of the grid). The
            last factor varies fastest along the points.
    """

    grid: Array
    probabilities: Array

    @classmethod
    def of(cls, links: Sequence[Copula]) -> "_ClaimTable":
        """Return the table of a claim with these links. More links get a coarser grid, so that it stays small."""
        grid = np.arange(_LOWEST_FACTOR, _HIGHEST_FACTOR, _FACTOR_STEP * len(links))
        log_cdf = special.log_ndtr(_BIN_EDGES[1:-1])
        for link in links:
            log_factor = np.tile(special.log_ndtr(grid), log_cdf.size)
            log_cdf = quick_conditional_cdf(link, np.repeat(log_cdf, grid.size), Bounds(log_factor), which=0)
        sf = -np.expm1(log_cdf).reshape(_BIN_EDGES.size - 2, -1)
        return cls(grid, -np.diff(sf, axis=0, prepend=1.0, append=0.0))

    def mean_ratios(self, distribution: ExplicitDistribution, pair_of_cell: Array, scores: Sequence[Array]) -> Array:
        """Return each cell's mean claim given the normal `scores` of its factors, over its fitted mean.

        `distribution` is the fitted one of each pair. Those that differ only in scale are worked out once.
        """
        shapes, _ = at_unit_scale(distribution)
        coordinates = Coordinates(smooth=[], exact=[])
        coordinates.add_distribution(shapes)
        kind_of_pair, examples = kinds_of_equal_rows([*coordinates.smooth, *coordinates.exact], shapes.n_rows)

        tails = special.ndtr(-(_BIN_EDGES[1:] + _BIN_EDGES[:-1]) / 2)
        quantiles = QuantileFunction(shapes.take(examples), np.inf)(np.arange(examples.size), tails[None])
        quantiles = np.nan_to_num(quantiles, posinf=0.0)
        fitted_means = quantiles @ -np.diff(special.ndtr(-_BIN_EDGES))
        with np.errstate(all="ignore"):
            ratios = np.nan_to_num(quantiles @ self.probabilities / fitted_means[:, None], nan=1.0)
        return self._interpolate(ratios.ravel(), kind_of_pair[pair_of_cell], scores)

    def _interpolate(self, table: Array, entries: Array, scores: Sequence[Array]) -> Array:
        """Return the cubic interpolation of a flat table at each cell's scores, one factor after another.

        `entries` has each cell's position along the table's axes that come before those of these factors.
        """
        positions = np.clip((scores[0] - self.grid[0]) / (self.grid[1] - self.grid[0]), 0, self.grid.size - 1)
        first = np.clip(positions.astype(np.intp) - 1, 0, self.grid.size - 4)
        values = np.zeros(entries.size)
        for offset, weights in enumerate(lagrange_weights(positions - first, 4)):
            at_point = entries * self.grid.size + first + offset
            values += weights * (self._interpolate(table, at_point, scores[1:]) if len(scores) > 1 else table[at_point])
        return values
