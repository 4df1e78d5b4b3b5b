"""The meat of a sandwich whose rows are dependent within clusters (Liang and Zeger, 1986).

A cluster's rows may lie anywhere in the data, so its scores are added up by the integer code of its key.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property, partial, reduce
from typing import Any, NamedTuple, TypeAlias, TypeVar

import numpy as np
import pandas as pd
from scipy import sparse

from mglm.data.block import Block, max_rows_for_width
from mglm.data.sorting import sorted_by_code
from mglm.data.source import MemorySource, Source, add_results, add_up
from mglm.design.cluster_totals import CompactMatrix
from mglm.design.leverage import Leverage, effective_number, sum_leverage_moments
from mglm.design.maps import CoefficientMaps, eliminated_positions
from mglm.design.products import Pieces, scale_rows
from mglm.distributions.model.rows import GlmSpec
from mglm.engine.predictor import Predictor
from mglm.errors import MglmError, counted
from mglm.estimation.inference.meat import ClusterProducts, symmetric_block_matrix
from mglm.estimation.margins.result import GlmFit
from mglm.findings import Finding, FindingKind
from mglm.formula.variables import Variable
from mglm.numerics import Array
from mglm.numerics.covariance import Covariance
from mglm.numerics.keys import DistinctCount, hash_pairs

T = TypeVar("T")
# Takes a block to the scores of its rows: for each predictor, the pieces of its design times each row's score.
ScoreFunction: TypeAlias = Callable[[Block], Sequence[Pieces]]
# Takes a block to a matrix with a row for each of the block's rows.
_RowValues: TypeAlias = Callable[[Block], CompactMatrix]

# With fewer clusters, errors come out too low, and are themselves uncertain by more than an eighth.
_MIN_CLUSTERS = 30
# With fewer of equal size, a 95% interval holds the truth less than about 92% of the time.
_MIN_EFFECTIVE_CLUSTERS = 15
# With fewer under a level or a slope, it holds the truth less than 85% of the time.
MIN_CLUSTERS_IN_A_TERM = 5
# The clusters' scores that are held at once, about 120 MB of them. More take several passes.
MAX_ENTRIES = 10_000_000
# The memory for the scores need only be known roughly, so it is estimated from about so many rows of each block.
_N_ROWS_TO_COUNT_ENTRIES = 256
# With more clusters than this, rows in memory are sorted by cluster. Fewer are cheap to add up over blocks.
_MIN_CLUSTERS_TO_SORT = 2000
# The sorted rows are a copy. With more rows than this, it would take more memory than several passes do.
_MAX_ROWS_TO_SORT = 4_000_000
# In place of a GLM's index: all the rows of the model, on which the copula's errors rest.
ALL_ROWS = -1


class ClusterSupport(NamedTuple):
    """How well the clusters support the standard errors of one GLM, or of the copula's formula.

    Attributes:
        findings: The warnings of too few clusters.
        thin_terms: The text of each term that has a level or a slope which rests on a handful of clusters.
    """

    findings: list[Finding]
    thin_terms: list[str]


class _LeverageOnRows(NamedTuple):
    """The leverage of some formulas, with the GLM whose rows they use. `spec` is None if they use all the rows."""

    spec: GlmSpec | None
    leverage: Leverage


@dataclass(frozen=True, eq=False)
class Clusters:
    """A division of a fit's rows into independent clusters. The rows of a cluster share the values of all the keys.

    Attributes:
        keys: The columns that define the clusters. Without a key, each row is a cluster.
        source: The rows of the fit.
        fits: The fitted GLMs of all the margins.
        counts: The number of clusters in each GLM's rows, and last in all rows.
        are_block_units: Whether the clusters are the units of the source's blocks, so that no block splits a cluster.
    """

    keys: Sequence[Variable]
    source: Source[Block]
    fits: Sequence[GlmFit]
    counts: Sequence[float]
    are_block_units: bool = False

    @classmethod
    def of(
        cls,
        keys: Sequence[Variable],
        source: Source[Block],
        fits: Sequence[GlmFit],
        n_obs: int,
        are_block_units: bool = False,
    ) -> "Clusters":
        """Return the clusters that the `keys` define, after counting them. Refuse a GLM that has only one cluster.

        Without a key, each of the model's `n_obs` rows is a cluster. `are_block_units` says that the source's blocks
        are sorted by cluster, and split none.
        """
        if keys:
            counts = _count_clusters(keys, source, [fit.glm.spec for fit in fits])
        else:
            counts = [*(fit.n_obs for fit in fits), n_obs]
        clusters = cls(keys, source, fits, counts, are_block_units)
        for fit, n_clusters in zip(fits, counts, strict=False):
            if n_clusters < 2:
                raise MglmError(
                    f"{fit.glm.spec.owner}: all its rows are in one cluster{clusters._by_name}. Use a finer column, or "
                    "cluster=True."
                )
        return clusters

    @property
    def name(self) -> str:
        """Return the names of the key columns for a message, as in "customer:year"."""
        return ":".join(key.name for key in self.keys)

    @property
    def _by_name(self) -> str:
        """Return words such as " by customer" for a message, or an empty text if each row is a cluster."""
        return f" by {self.name}" if self.keys else ""

    @cached_property
    def _sorted_source(self) -> Source[Block] | None:
        """Return the rows in blocks whose units are the clusters, or None where it would not pay to sort them.

        Rows that have other units already, such as the keys of `across`, must stay as they are.
        """
        source = self.source
        if not self.keys or self.are_block_units:
            return None
        if not isinstance(source, MemorySource) or self.counts[ALL_ROWS] < _MIN_CLUSTERS_TO_SORT:
            return None
        has_units = any(block.unit_column is not None for block in source.blocks)
        if has_units or sum(block.n_rows for block in source.blocks) > _MAX_ROWS_TO_SORT:
            return None
        return sorted_by_code(source, partial(_cluster_codes, self.keys))

    def supports(self, copula_predictors: Sequence[Predictor], with_credibility: bool = False) -> list[ClusterSupport]:
        """Return the warnings of few clusters, and the terms that rest on few: for each GLM, and last for the copula.

        One pass finds the effective number of clusters under the intercept, each level and each slope. It is (Σ h)² / Σ
        h², where h is a cluster's leverage on that estimate. A term rests on few if that number is below
        `MIN_CLUSTERS_IN_A_TERM` for one of its levels or slopes.

        Args:
            copula_predictors: The predictor of the copula's formula, or nothing if it has no formula.
            with_credibility: Whether to judge credibility terms too. Their thin levels have the error of their prior.
        """

        def leverage_of(predictors: Sequence[Predictor]) -> Leverage:
            return Leverage([predictor.design for predictor in predictors], with_credibility=with_credibility)

        parts = [_LeverageOnRows(fit.glm.spec, leverage_of(fit.glm.formula_predictors)) for fit in self.fits]
        parts.append(_LeverageOnRows(spec=None, leverage=leverage_of(copula_predictors)))
        widths = [part.leverage.n_estimates for part in parts]
        effective_counts_by_part = np.split(self._effective_counts(parts), np.cumsum(widths)[:-1])

        supports = []
        for index, (part, effective_counts) in enumerate(zip(parts, effective_counts_by_part, strict=True)):
            findings = []
            if part.spec is not None:
                findings = self._findings_on_count(self.fits[index], self.counts[index])
            if not findings:
                findings = self._findings_on_effective_counts(part.leverage, effective_counts)
            thin_terms = part.leverage.terms_with_chosen(effective_counts < MIN_CLUSTERS_IN_A_TERM)
            supports.append(ClusterSupport(findings, thin_terms))
        return supports

    def _effective_counts(self, parts: Sequence[_LeverageOnRows]) -> Array:
        """Return the effective number of clusters under each estimate, or lower bounds if those rule out any warning.

        If no cluster has more than m rows, that number is at least the effective number of rows over m, by Cauchy and
        Schwarz. That needs no sums by cluster, and is usually enough.
        """
        if not self.keys or self._sorted_source is not None:
            effective_rows = effective_number(self.source.reduce(partial(_leverage_moments_of_rows, parts)))
            if not self.keys:
                return effective_rows
            assert self._sorted_source is not None
            lower_bounds = effective_rows / max(self._sorted_source.each(_rows_in_largest_unit))
            if not (lower_bounds < _MIN_EFFECTIVE_CLUSTERS).any():
                return lower_bounds
        n_estimates = sum(part.leverage.n_estimates for part in parts)
        return effective_number(
            self.sum_over_clusters(partial(_leverage_rows, parts), n_estimates, sum_leverage_moments)
        )

    def _findings_on_count(self, fit: GlmFit, n_clusters: float) -> list[Finding]:
        """Return a finding if a GLM has too few clusters for a sandwich: under 30, or fewer than its parameters."""
        n_parameters = fit.glm.vector.size
        if n_clusters >= max(_MIN_CLUSTERS, n_parameters):
            return []
        text = (
            f"There are only {counted(n_clusters, 'cluster')}{self._by_name} for {counted(n_parameters, 'parameter')}, "
            "so clustered errors are uncertain, and tend to be too low. Use a finer column if its clusters are "
            "independent."
        )
        return [Finding(FindingKind.FEW_CLUSTERS, text)]

    def _findings_on_effective_counts(self, leverage: Leverage, effective_counts: Array) -> list[Finding]:
        """Return a finding if the clusters are very uneven, or else if some level or slope rests on a handful of them.

        `effective_counts` has the equivalent number of equal clusters under each column of the `leverage`: the
        intercept, each level and each slope.
        """
        noun = f"clusters{self._by_name}" if self.keys else "rows"
        overall_count = leverage.intercept_entry(effective_counts)
        thin_names = leverage.describe_chosen(effective_counts < MIN_CLUSTERS_IN_A_TERM)
        if overall_count < _MIN_EFFECTIVE_CLUSTERS:
            text = (
                f"The {noun} are so uneven that they count as {overall_count:.3g} of equal size, and errors that rest "
                "on them are too low. If one key stands for rows without a key, give each its own."
            )
        elif thin_names:
            text = (
                f"The estimates for {thin_names} rest on fewer than {MIN_CLUSTERS_IN_A_TERM} {noun}, which is too few "
                "for a clustered error. In a margin, they get at least the error of independent rows. That is still "
                "too low if those rows are dependent. Pool such levels."
            )
        else:
            return []
        return [Finding(FindingKind.FEW_CLUSTERS, text)]

    def count_in_words(self, glm_index: int) -> str:
        """Return the number of clusters in one GLM, or in `ALL_ROWS`, as in "250 clusters".

        For data beyond memory, a large count is an estimate, and is given to two digits.
        """
        n_clusters = self.counts[glm_index]
        if isinstance(self.source, MemorySource) or n_clusters < DistinctCount.EXACT_UP_TO:
            return counted(n_clusters, "cluster")
        rounded = float(f"{n_clusters:.2g}")
        return f"about {rounded:,.0f} clusters"

    def notes(self, glm_index: int) -> list[str]:
        """Return what a summary says of the clusters behind one GLM's errors, or with `ALL_ROWS` the copula's."""
        if not self.keys:
            return ["Errors are robust: each row is a cluster of its own."]
        count_text = self.count_in_words(glm_index)
        if glm_index != ALL_ROWS and self.fits[glm_index].glm.spec.role == "amount":
            return [f"The {noun_for_amounts(self.fits[glm_index].glm.spec)} lie in {count_text}."]
        return [f"Errors are clustered by {self.name}, in {count_text}."]

    def meat(
        self,
        scores: ScoreFunction,
        maps: Sequence[CoefficientMaps],
        row_products: dict[tuple[int, int], Any] | None = None,
    ) -> Covariance:
        """Return the meat of the clustered sandwich: G/(G − 1) · Σ s sᵀ over the summed scores s of G clusters.

        Each GLM's parameters take the G of that GLM's own rows, and the copula's take that of all rows.

        Args:
            scores: Takes a block to its rows' scores, for each predictor.
            maps: For each predictor, the maps that take those scores to its coefficients.
            row_products: The sums behind Σ s sᵀ over single rows, if they are at hand. They spare a pass where each row
                is a cluster.
        """
        if not self.keys and row_products is not None:
            meat = Covariance.from_sparse(sparse.csr_array(symmetric_block_matrix(maps, row_products)))
        else:
            outer_products = partial(ClusterProducts.of, eliminated_positions(maps))
            n_parameters = sum(predictor_maps.size for predictor_maps in maps)
            products = self.sum_over_clusters(partial(_score_rows, scores, maps), n_parameters, outer_products)
            meat = products.covariance()
        return self.with_small_sample_correction(meat)

    def with_small_sample_correction(self, meat: Covariance) -> Covariance:
        """Return the meat times G/(G − 1). G is each GLM's number of clusters, and for the copula that of all rows."""
        glm_sizes = [fit.glm.vector.size for fit in self.fits]
        copula_size = meat.size - sum(glm_sizes)
        n_clusters = np.repeat(np.array(self.counts), [*glm_sizes, copula_size])
        return meat.scaled(n_clusters / (n_clusters - 1))

    def sum_over_clusters(
        self, row_values: _RowValues, n_columns: int, summarise: Callable[[sparse.sparray, Array | None], T]
    ) -> T:
        """Return a statistic of the clusters' totals of some values on rows, such as the totals' outer products.

        If a cluster's rows may lie in several blocks, its total is complete only at the end of a pass. Where the totals
        of all clusters would take too much memory, the clusters are shared out among several passes.

        Args:
            row_values: Takes a block to a (rows, `n_columns`) matrix.
            n_columns: The number of values on each row.
            summarise: Takes a sparse matrix with the totals of some clusters, and how often each of them repeats, to a
                statistic that adds up over sets of clusters.
        """
        max_rows = max_rows_for_width(sum(len(fit.glm.predictors) for fit in self.fits) + 1)

        def summary_of_rows(block: Block) -> T:
            return add_up(summarise(row_values(part).rows(), part.repeat_counts) for part in _parts(block, max_rows))

        def summary_of_units(block: Block) -> T:
            return add_up(summarise(_sums_by_unit(row_values(part), part), None) for part in _parts(block, max_rows))

        if not self.keys:
            return self.source.reduce(summary_of_rows)
        if self.are_block_units:
            return self.source.reduce(summary_of_units)
        if self._sorted_source is not None:
            return self._sorted_source.reduce(summary_of_units)

        # The totals have at most an entry for each cluster and column, and at most as many as the rows have.
        n_entries = self.counts[ALL_ROWS] * n_columns
        if n_entries > MAX_ENTRIES:
            n_entries = min(n_entries, self.source.reduce(partial(_estimated_entries, row_values)))
        n_passes = int(n_entries // MAX_ENTRIES) + 1

        total = None
        for pass_index in range(n_passes):
            sums = self.source.reduce(partial(_sums_for_pass, self.keys, row_values, max_rows, pass_index, n_passes))
            if sums is not None:
                total = add_results(total, summarise(sums.merged().sums, None))
        assert total is not None
        return total


def noun_for_amounts(spec: GlmSpec) -> str:
    """Return the words for the rows of a two-part margin's second GLM."""
    return "positive counts" if spec.is_hurdle else "amounts"


def _cluster_codes(keys: Sequence[Variable], block: Block) -> Array:
    """Return each row's cluster as one integer, which combines its codes in all the key columns."""
    return reduce(hash_pairs, (np.asarray(block.columns[key.key]) for key in keys))


def _codes_by_glm(keys: Sequence[Variable], specs: Sequence[GlmSpec], block: Block) -> list[Array]:
    """Return the cluster codes of the rows that each GLM uses, and last those of the whole block."""
    codes = [_cluster_codes(keys, spec.informative_rows(block).block) for spec in specs]
    return [*codes, _cluster_codes(keys, block)]


def _count_clusters(keys: Sequence[Variable], source: Source[Block], specs: Sequence[GlmSpec]) -> list[float]:
    """Return the number of clusters in each GLM, and last in all rows. Beyond memory, a large number is an estimate."""
    codes_by_glm = partial(_codes_by_glm, keys, specs)
    if isinstance(source, MemorySource):
        *of_glms, of_all_rows = zip(*source.each(codes_by_glm), strict=True)
        n_clusters = _n_distinct(of_all_rows)
        uses_all_rows = [sum(map(len, codes)) == sum(map(len, of_all_rows)) for codes in of_glms]
        counts = [
            n_clusters if is_whole else _n_distinct(codes)
            for codes, is_whole in zip(of_glms, uses_all_rows, strict=True)
        ]
        return [*counts, n_clusters]

    def distinct_counts(block: Block) -> tuple[DistinctCount, ...]:
        return tuple(DistinctCount.of(codes) for codes in codes_by_glm(block))

    return [distinct.count for distinct in source.reduce(distinct_counts)]


def _n_distinct(codes_by_block: Sequence[Array]) -> int:
    """Return the number of distinct codes in all the blocks."""
    codes = np.concatenate(codes_by_block)
    if codes.min(initial=0) < 0 or codes.max(initial=0) > codes.size:
        return pd.unique(codes).size
    # Clusters in memory are usually numbered from zero, and then need no hashing.
    is_seen = np.zeros(codes.size + 1, bool)
    is_seen[codes] = True
    return int(np.count_nonzero(is_seen))


class _SumsByCode(NamedTuple):
    """The totals of some clusters: their distinct `codes`, and the sparse matrix `sums` with a row for each code."""

    codes: Array
    sums: sparse.sparray

    @classmethod
    def of(cls, codes: Array, values: sparse.sparray) -> "_SumsByCode":
        """Return the rows of the sparse matrix `values`, added up by their `codes`."""
        cluster_of_row, distinct_codes = pd.factorize(codes)
        n_rows = cluster_of_row.size
        # The matrix is (clusters, rows), with one entry in each column.
        column_starts = np.arange(n_rows + 1)
        membership = sparse.csc_array((np.ones(n_rows), cluster_of_row, column_starts), (distinct_codes.size, n_rows))
        return cls(distinct_codes, membership.tocsr() @ values)


@dataclass(frozen=True)
class _UnmergedSums:
    """The clusters' totals from several blocks. A cluster may stand in several `parts`, until those are merged."""

    parts: list[_SumsByCode]

    def __add__(self, other: "_UnmergedSums") -> "_UnmergedSums":
        """Return the parts of both. They are merged only once those after the first take half the memory allowed."""
        total = _UnmergedSums(self.parts + other.parts)
        n_waiting_entries = sum(part.sums.nnz for part in total.parts[1:])
        if n_waiting_entries > MAX_ENTRIES / 2:
            return _UnmergedSums([total.merged()])
        return total

    def merged(self) -> _SumsByCode:
        """Return one total for each cluster, added up over all the parts."""
        if len(self.parts) == 1:
            return self.parts[0]
        codes = np.concatenate([part.codes for part in self.parts])
        sums = sparse.vstack([part.sums for part in self.parts], format="csr")
        return _SumsByCode.of(codes, sums)


def _sums_for_pass(
    keys: Sequence[Variable], row_values: _RowValues, max_rows: int, pass_index: int, n_passes: int, block: Block
) -> _UnmergedSums | None:
    """Return a block's totals by cluster, for the clusters of one of several passes. It may be None without such rows.

    A block may have *units*: groups of rows, such as one customer's, whose scores must be worked out together.

    Args:
        keys: The columns that define the clusters.
        row_values: Takes a block to the sparse matrix whose rows are added up.
        max_rows: The most rows for which that matrix is formed at once.
        pass_index: This pass takes the clusters whose code leaves this remainder on division by `n_passes`.
        n_passes: The number of passes among which the clusters are shared out.
        block: The rows.
    """
    # The scores of a unit's rows depend on one another. So with units, other passes' clusters are left out afterwards.
    if n_passes > 1 and block.unit_column is None:
        block = block.take(np.flatnonzero(_cluster_codes(keys, block) % n_passes == pass_index))

    total = None
    for part in _parts(block, max_rows):
        codes, sums = row_values(part).totals_by_cluster(_cluster_codes(keys, part), part.repeat_counts)
        if n_passes > 1 and block.unit_column is not None:
            in_this_pass = np.flatnonzero(codes % n_passes == pass_index)
            codes = codes[in_this_pass]
            sums = sums[in_this_pass]
        total = add_results(total, _UnmergedSums([_SumsByCode(codes, sums)]))
    return total


def _parts(block: Block, max_rows: int) -> Iterator[Block]:
    """Return the block in parts of about `max_rows` rows, of which none is empty or splits a unit."""
    return (part for part in block.split(max_rows) if part.n_rows)


def _estimated_entries(row_values: _RowValues, block: Block) -> float:
    """Return about how many entries the sparse matrix `row_values(block)` has, from evenly spaced rows."""
    # An odd stride, since tables often repeat with an even period.
    odd_stride = (block.n_rows // _N_ROWS_TO_COUNT_ENTRIES) | 1
    subsample = block.take(slice(None, None, odd_stride))
    if not block.n_rows:
        return 0.0
    return row_values(subsample).rows().nnz * block.n_rows / subsample.n_rows


def _score_rows(scores: ScoreFunction, maps: Sequence[CoefficientMaps], block: Block) -> CompactMatrix:
    """Evaluate the `scores` on a block, and return them as a (rows, parameters) matrix."""
    return CompactMatrix(scores(block), maps, block.n_rows)


def _sums_by_unit(values: CompactMatrix, block: Block) -> sparse.sparray:
    """Return the rows of a matrix, added up within each of the block's units, such as its customers."""
    unit_codes = np.asarray(block.columns[str(block.unit_column)])
    _, totals = values.totals_by_cluster(unit_codes, block.repeat_counts)
    return totals


def meat_of_units(scores: Sequence[Pieces], maps: Sequence[CoefficientMaps], block: Block) -> ClusterProducts:
    """Return Σ s sᵀ over the summed scores s of a block's units, such as its customers, each of which is a cluster.

    For each predictor, `scores` has its model matrix times each row's ∂ℓ/∂η. That is held in compact *pieces*: a
    level's code for each row, and perhaps numeric columns. `maps` expands those to a column for each coefficient.
    """
    unit_scores = _sums_by_unit(CompactMatrix(scores, maps, block.n_rows), block)
    return ClusterProducts.of(eliminated_positions(maps), unit_scores)


def _leverage_rows(parts: Sequence[_LeverageOnRows], block: Block) -> CompactMatrix:
    """Return each row's leverage on the intercepts, levels and slopes of several formulas, side by side.

    The matrix has a row for each of the block's. A row that a GLM does not use is zero in that GLM's columns.
    """
    designs = []
    for spec, leverage in parts:
        rows = None if spec is None else spec.informative_rows(block)
        if rows is None or rows.index is None:
            pieces = leverage.pieces(block)
        else:
            with_ones = scale_rows(leverage.pieces(rows.block), np.ones(rows.index.size))
            pieces = [piece.on_all_rows(rows.index, block.n_rows) for piece in with_ones]
        designs += [[piece] for piece in pieces]
    return CompactMatrix(designs, [maps for part in parts for maps in part.leverage.maps], block.n_rows)


def _leverage_moments_of_rows(parts: Sequence[_LeverageOnRows], block: Block) -> Array:
    """Return Σ h and Σ h² over a block's single rows, as (2, estimates), for their leverage h in several formulas."""
    moments = []
    for spec, leverage in parts:
        rows = block if spec is None else spec.informative_rows(block).block
        moments.append(leverage.moments(rows, rows.repeat_counts))
    return np.hstack(moments)


def _rows_in_largest_unit(block: Block) -> float:
    """Return the most rows, with their repeats, that one of a block's units has."""
    codes = np.asarray(block.columns[str(block.unit_column)])
    last_rows = np.append(np.flatnonzero(codes[1:] != codes[:-1]), block.n_rows - 1)
    rows_so_far = last_rows + 1 if block.repeat_counts is None else np.cumsum(block.repeat_counts)[last_rows]
    return float(np.diff(rows_so_far, prepend=0).max())
