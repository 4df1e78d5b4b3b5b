"""The meat of a sandwich whose rows are dependent within clusters (Liang and Zeger, 1986).

A cluster's rows may lie anywhere in the data, so its scores are added up by the integer code of its key.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial, reduce
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import pandas as pd
from scipy import sparse

from mglm.data.block import Block, rows_at_once
from mglm.data.source import Memory, Source, add, add_up
from mglm.design.leverage import Leverage, effective, moments
from mglm.design.maps import Maps, level_columns
from mglm.design.products import Pieces, model_rows
from mglm.distributions.model.rows import GlmSpec
from mglm.engine.predictor import Predictor
from mglm.errors import MglmError, counted
from mglm.estimation.inference.meat import ClusterProducts, assembled
from mglm.estimation.margins.result import GlmFit
from mglm.findings import Finding, Kind
from mglm.formula.variables import Variable
from mglm.numerics import Array
from mglm.numerics.covariance import Covariance
from mglm.numerics.keys import DistinctCount, paired

Scores: TypeAlias = Callable[[Block], Sequence[Pieces]]
# A sparse matrix with a row for each of a block's.
Matrix: TypeAlias = Callable[[Block], Any]

# With fewer clusters, errors come out too low, and are themselves uncertain by more than an eighth.
_FEW = 30
# With fewer of equal size, a 95% interval holds the truth less than about 92% of the time.
_FEW_EVEN = 15
# With fewer under a level or a slope, it holds the truth less than 85% of the time.
FEW_IN_A_TERM = 5
# The clusters' scores that are held at once, about 120 MB of them. More take several passes.
MOST_ENTRIES = 10_000_000


class Support(NamedTuple):
    """The warnings of few clusters, and the text of each term with a level or a slope that rests on a handful."""

    findings: list[Finding]
    thin_terms: list[str]


@dataclass(frozen=True, eq=False)
class Clusters:
    """The rows that share all the `keys`. Without a key, each row is a cluster.

    `counts` are the numbers of clusters in each fit, and last in all rows. The clusters `are_whole` if they are the
    units of the source's blocks.
    """

    keys: Sequence[Variable]
    source: Source[Block]
    fits: Sequence[GlmFit]
    counts: Sequence[float]
    are_whole: bool = False

    @classmethod
    def of(
        cls,
        keys: Sequence[Variable],
        source: Source[Block],
        fits: Sequence[GlmFit],
        n_obs: int,
        are_whole: bool = False,
    ) -> "Clusters":
        if keys:
            counts = _counts(keys, source, [fit.glm.spec for fit in fits])
        else:
            counts = [*(fit.n_obs for fit in fits), n_obs]
        clusters = cls(keys, source, fits, counts, are_whole)
        for fit, count in zip(fits, counts, strict=False):
            if count < 2:
                raise MglmError(
                    f"{fit.glm.spec.owner}: all its rows are in one cluster{clusters._by}. Use a finer column, or "
                    "cluster=True."
                )
        return clusters

    @property
    def name(self) -> str:
        return ":".join(key.name for key in self.keys)

    @property
    def _by(self) -> str:
        return f" by {self.name}" if self.keys else ""

    def supports(self, dependence: Sequence[Predictor], with_credibility: bool = False) -> list[Support]:
        """Return what the errors rest on: for each fit, and last for the copula's predictor, if it has a formula."""
        users = [*((fit.glm.spec, fit.glm.regressions) for fit in self.fits), (None, dependence)]
        bearings = [
            (spec, Leverage([predictor.design for predictor in predictors], with_credibility=with_credibility))
            for spec, predictors in users
        ]
        sizes = [bearing.size for _, bearing in bearings]
        sums = self._summed(partial(_bearing_rows, bearings), sum(sizes), moments)
        effective_counts = np.split(effective(sums), np.cumsum(sizes)[:-1])
        too_few = [*map(self._too_few, self.fits, self.counts), []]
        return [
            Support(findings or self._concentrated(bearing, counts), bearing.terms_with(counts < FEW_IN_A_TERM))
            for findings, (_, bearing), counts in zip(too_few, bearings, effective_counts, strict=True)
        ]

    def _too_few(self, fit: GlmFit, count: float) -> list[Finding]:
        size = fit.glm.vector.size
        if count >= max(_FEW, size):
            return []
        text = (
            f"There are only {counted(count, 'cluster')}{self._by} for {counted(size, 'parameter')}, so clustered "
            "errors are uncertain, and tend to be too low. Use a finer column if its clusters are independent."
        )
        return [Finding(Kind.FEW_CLUSTERS, text)]

    def _concentrated(self, bearing: Leverage, counts: Array) -> list[Finding]:
        noun = f"clusters{self._by}" if self.keys else "rows"
        overall = bearing.overall(counts)
        thin = bearing.named(counts < FEW_IN_A_TERM)
        if overall < _FEW_EVEN:
            text = (
                f"The {noun} are so uneven that they count as {overall:.3g} of equal size, and errors that rest on "
                "them are too low. If one key stands for rows without a key, give each its own."
            )
        elif thin:
            text = (
                f"The estimates for {thin} rest on fewer than {FEW_IN_A_TERM} {noun}, which is too few for a "
                "clustered error. In a margin, they get at least the error of independent rows. That is still too low "
                "if those rows are dependent. Pool such levels."
            )
        else:
            return []
        return [Finding(Kind.FEW_CLUSTERS, text)]

    def count_in_words(self, number: int) -> str:
        """Return the number of clusters in that fit, or with −1 in all rows."""
        count = self.counts[number]
        if isinstance(self.source, Memory) or count < DistinctCount.EXACT_UP_TO:
            return counted(count, "cluster")
        return f"about {float(f'{count:.2g}'):,.0f} clusters"

    def notes(self, number: int) -> list[str]:
        """Return what a summary says of that fit's errors, or with −1 of the copula's."""
        if not self.keys:
            return ["Errors are robust: each row is a cluster of its own."]
        size = self.count_in_words(number)
        if number >= 0 and self.fits[number].glm.spec.role == "amount":
            return [f"The {amounts_of(self.fits[number].glm.spec)} lie in {size}."]
        return [f"Errors are clustered by {self.name}, in {size}."]

    def meat(self, scores: Scores, maps: Sequence[Maps], by_row: Any = None) -> Covariance:
        """Return the covariance of the summed scores. `by_row` has the sums behind that of independent rows."""
        if not self.keys and by_row is not None:
            return self.corrected(Covariance.of_sparse(sparse.csr_array(assembled(maps, by_row))))
        products = partial(ClusterProducts.of, level_columns(maps))
        width = sum(predictor.size for predictor in maps)
        return self.corrected(self._summed(partial(_score_rows, scores, maps), width, products).covariance())

    def corrected(self, meat: Covariance) -> Covariance:
        """Return the meat times G/(G − 1), where G is each GLM's number of clusters."""
        sizes = [fit.glm.vector.size for fit in self.fits]
        counts = np.repeat(np.array(self.counts), [*sizes, meat.size - sum(sizes)])
        return meat.scaled(counts / (counts - 1))

    def _summed(self, matrix: Matrix, width: int, function: Callable[[Any, Array | None], Any]) -> Any:
        """Add up a function of the clusters' sums of a matrix's rows, and of how often each cluster repeats."""
        rows = rows_at_once(sum(len(fit.glm.predictors) for fit in self.fits) + 1)
        if not self.keys:
            return self.source.reduce(lambda b: add_up(function(matrix(p), p.count) for p in _parts(b, rows)))
        if self.are_whole:
            return self.source.reduce(lambda b: add_up(function(_by_unit(matrix(p), p), None) for p in _parts(b, rows)))
        entries = self.counts[-1] * width
        if entries > MOST_ENTRIES:
            entries = min(entries, self.source.reduce(partial(_entries, matrix)))
        passes = int(entries // MOST_ENTRIES) + 1
        piles = (self.source.reduce(partial(_piled, self.keys, matrix, rows, i, passes)) for i in range(passes))
        return add_up(function(pile.merged().sums, None) for pile in piles if pile is not None)


def amounts_of(spec: GlmSpec) -> str:
    """Return the words for the rows of a two-part margin's second GLM."""
    return "positive counts" if spec.is_hurdle else "amounts"


def _codes(keys: Sequence[Variable], block: Block) -> Array:
    return reduce(paired, (np.asarray(block.columns[key.key]) for key in keys))


def _codes_by_glm(keys: Sequence[Variable], specs: Sequence[GlmSpec], block: Block) -> list[Array]:
    """Return the codes of each GLM's rows, and last those of the whole block."""
    return [*(_codes(keys, spec.rows(block).block) for spec in specs), _codes(keys, block)]


def _counts(keys: Sequence[Variable], source: Source[Block], specs: Sequence[GlmSpec]) -> list[float]:
    """Return the number of clusters in each GLM, and last in all rows. Beyond memory, a large number is an estimate."""
    codes_by_glm = partial(_codes_by_glm, keys, specs)
    if isinstance(source, Memory):
        return [pd.unique(np.concatenate(codes)).size for codes in zip(*source.each(codes_by_glm), strict=True)]
    distinct = source.reduce(lambda block: tuple(DistinctCount.of(codes) for codes in codes_by_glm(block)))
    return [of_glm.count for of_glm in distinct]


class _SumsByCode(NamedTuple):
    """Distinct codes, and a sparse matrix with a row for each."""

    codes: Array
    sums: Any

    @classmethod
    def of(cls, codes: Array, rows: Any, count: Array | None = None) -> "_SumsByCode":
        """Return the sums of a sparse matrix's rows, each of which repeats `count` times."""
        index, distinct = pd.factorize(codes)
        weights = np.ones(index.size) if count is None else count
        membership = sparse.csc_array((weights, index, np.arange(index.size + 1)), (distinct.size, index.size))
        return cls(distinct, membership.tocsr() @ rows)


@dataclass(frozen=True)
class _Pile:
    """The sums of several blocks. A code may stand in several parts, until those are merged."""

    parts: list[_SumsByCode]

    def __add__(self, other: "_Pile") -> "_Pile":
        both = _Pile(self.parts + other.parts)
        waiting = sum(part.sums.nnz for part in both.parts[1:])
        return _Pile([both.merged()]) if waiting > MOST_ENTRIES / 2 else both

    def merged(self) -> _SumsByCode:
        if len(self.parts) == 1:
            return self.parts[0]
        codes, sums = zip(*self.parts, strict=True)
        return _SumsByCode.of(np.concatenate(codes), sparse.vstack(sums, format="csr"))


def _piled(keys: Sequence[Variable], matrix: Matrix, rows: int, remainder: int, passes: int, block: Block) -> Any:
    """Return the block's sums for one of several passes. Each pass takes the codes that leave one remainder."""
    pile = None
    if passes > 1 and block.unit is None:
        block = block.take(np.flatnonzero(_codes(keys, block) % passes == remainder))
    for part in _parts(block, rows):
        # The scores of a unit's rows depend on one another, so other passes' rows are left out only after that.
        codes, sums = _SumsByCode.of(_codes(keys, part), matrix(part), part.count)
        if passes > 1 and block.unit is not None:
            chosen = np.flatnonzero(codes % passes == remainder)
            codes = codes[chosen]
            sums = sums[chosen]
        pile = add(pile, _Pile([_SumsByCode(codes, sums)]))
    return pile


def _parts(block: Block, rows: int) -> Iterator[Block]:
    return (part for part in block.split(rows) if part.size)


def _entries(matrix: Matrix, block: Block) -> float:
    """Return about how many of the block's entries are not zero."""
    some = block.take(slice(None, None, block.size // 256 | 1))
    return matrix(some).nnz * block.size / some.size if block.size else 0.0


def _as_rows(scores: Sequence[Pieces], maps: Sequence[Maps], size: int) -> Any:
    by_predictor = [model_rows(pieces, its_maps, size) for pieces, its_maps in zip(scores, maps, strict=True)]
    return sparse.hstack(by_predictor, format="csr")


def _score_rows(scores: Scores, maps: Sequence[Maps], block: Block) -> Any:
    return _as_rows(scores(block), maps, block.size)


def _by_unit(rows: Any, block: Block) -> Any:
    return _SumsByCode.of(np.asarray(block.columns[str(block.unit)]), rows, block.count).sums


def meat_of_units(scores: Sequence[Pieces], maps: Sequence[Maps], block: Block) -> ClusterProducts:
    """Return the products of the summed scores of a block's units."""
    return ClusterProducts.of(level_columns(maps), _by_unit(_as_rows(scores, maps, block.size), block))


def _bearing_rows(bearings: Sequence[tuple[GlmSpec | None, Leverage]], block: Block) -> Any:
    matrices = []
    for spec, bearing in bearings:
        if spec is None:
            matrices.append(bearing.on(block, None, block.size))
        else:
            rows = spec.rows(block)
            matrices.append(bearing.on(rows.block, rows.index, block.size))
    return sparse.hstack(matrices, format="csr")
