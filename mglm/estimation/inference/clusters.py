"""The meat of a sandwich whose rows are dependent within clusters (Liang and Zeger, 1986).

A cluster's rows may lie anywhere in the data, so its scores are added up by a hash of its key.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from scipy import sparse

from mglm.data.block import Block, rows_at_once
from mglm.data.source import Source, add_up
from mglm.design.bearing import Bearing, effective, moments
from mglm.design.maps import Maps, level_columns
from mglm.design.products import Pieces, model_rows
from mglm.distributions.model.glm import Glm
from mglm.distributions.model.rows import GlmSpec
from mglm.engine.predictor import Predictor
from mglm.errors import MglmError, counted
from mglm.estimation.inference.meat import ClusterProducts, assembled
from mglm.estimation.margins.result import GlmFit
from mglm.findings import Finding, Kind
from mglm.formula.variables import Variable
from mglm.numerics import Array
from mglm.numerics.covariance import Covariance

Scores: TypeAlias = Callable[[Block], Sequence[Pieces]]
# A sparse matrix with a row for each of a block's.
Matrix: TypeAlias = Callable[[Block], Any]

# With fewer clusters, errors come out too low, and are themselves uncertain by more than an eighth.
_FEW = 30
# With fewer of equal size, a 95% interval holds the truth less than about 92% of the time; and less than 85%.
_FEW_EVEN, _FEW_IN_A_TERM = 15, 5
# So many of the least hashes count the clusters: exactly if there are no more, and otherwise to about 1%.
_SKETCH = 10_000
# The clusters' scores that are held at once, about 120 MB of them. More take several passes.
MOST_ENTRIES = 10_000_000


@dataclass(frozen=True)
class _Sketch:
    least: Array

    @classmethod
    def of(cls, hashes: Array) -> "_Sketch":
        # Several times faster than np.unique, which hashes them again.
        ordered = np.sort(hashes)
        return cls(np.append(ordered[:1], ordered[1:][ordered[1:] != ordered[:-1]])[:_SKETCH])

    def __add__(self, other: "_Sketch") -> "_Sketch":
        return self.of(np.append(self.least, other.least))

    @property
    def count(self) -> float:
        return self.least.size if self.least.size < _SKETCH else (_SKETCH - 1) * 2.0**64 / float(self.least[-1])


@dataclass(frozen=True)
class _Pile:
    """Hashes with their sums of scores. One may stand in several parts, until those are merged."""

    parts: list[tuple[Array, Any]]

    def __add__(self, other: "_Pile") -> "_Pile":
        both = _Pile(self.parts + other.parts)
        waiting = sum(sums.nnz for _, sums in both.parts[1:])
        return _Pile([both.merged()]) if waiting > MOST_ENTRIES / 2 else both

    def merged(self) -> tuple[Array, Any]:
        hashes, sums = zip(*self.parts, strict=True)
        return _by_hash(np.concatenate(hashes), sparse.vstack(sums, format="csr"), None)


def _by_hash(hashes: Array, rows: Any, count: Array | None) -> tuple[Array, Any]:
    distinct, index = np.unique(hashes, return_inverse=True)
    weights = np.ones(index.size) if count is None else count
    return distinct, sparse.csr_array((weights, (index, np.arange(index.size))), (distinct.size, index.size)) @ rows


def _as_rows(scores: Sequence[Pieces], maps: Sequence[Maps], size: int) -> Any:
    return sparse.hstack([model_rows(*own, size) for own in zip(scores, maps, strict=True)], format="csr")


def _score_rows(scores: Scores, maps: Sequence[Maps], block: Block) -> Any:
    return _as_rows(scores(block), maps, block.size)


def _by_unit(rows: Any, block: Block) -> Any:
    return _by_hash(np.asarray(block.columns[str(block.unit)]), rows, block.count)[1]


def meat_of_units(scores: Sequence[Pieces], maps: Sequence[Maps], block: Block) -> ClusterProducts:
    return ClusterProducts.of(np.concatenate(level_columns(maps)), _by_unit(_as_rows(scores, maps, block.size), block))


def _bearing_rows(bearings: Sequence[tuple[GlmSpec | None, Bearing]], block: Block) -> Any:
    def on(spec: GlmSpec | None, bearing: Bearing) -> Any:
        own, index = (block, None) if spec is None else ((rows := spec.rows(block)).block, rows.index)
        return bearing.on(own, index, block.size)

    return sparse.hstack([on(*each) for each in bearings], format="csr")


def _parts(block: Block, rows: int) -> Iterator[Block]:
    return (part for part in block.split(rows) if part.size)


class Support(NamedTuple):
    """The warnings of few clusters, and the text of each term with a level or a slope that rests on a handful."""

    findings: list[Finding]
    thin_terms: list[str]


@dataclass(frozen=True, eq=False)
class Clusters:
    """Without a `key`, each row is a cluster. `counts` are the clusters of each fit, and last those of all rows.

    They `are_whole` if they are the units of the source's blocks.
    """

    key: Variable | None
    source: Source[Block]
    fits: Sequence[GlmFit]
    counts: Sequence[float]
    are_whole: bool = False

    @classmethod
    def of(cls, key: Variable | None, source: Source[Block], fits: Sequence[GlmFit], n_obs: int) -> "Clusters":
        counts: list[float] = [*(fit.n_obs for fit in fits), n_obs]
        if key is not None:
            counts = [sketch.count for sketch in source.reduce(partial(_census, key, [fit.glm for fit in fits]))]
        for fit, count in zip(fits, counts, strict=False):
            if count < 2:
                owner = fit.glm.spec.owner
                raise MglmError(f"{owner}: all its rows are in one cluster. Use a finer column, or cluster=True.")
        return cls(key, source, fits, counts)

    def supports(self, dependence: Sequence[Predictor]) -> list[Support]:
        """Return what the errors rest on: for each fit, and last for the copula's predictor, if it has a formula."""
        users = [*((fit.glm.spec, fit.glm.regressions) for fit in self.fits), (None, dependence)]
        bearings = [(spec, Bearing([own.design for own in predictors])) for spec, predictors in users]
        sizes = [bearing.size for _, bearing in bearings]
        sums = self._summed(partial(_bearing_rows, bearings), sum(sizes), moments)
        effective_counts = np.split(effective(sums), np.cumsum(sizes)[:-1])
        too_few = [*map(_too_few, (fit.glm for fit in self.fits), self.counts), []]
        return [
            Support(findings or self._concentrated(bearing, counts), bearing.terms_with(counts < _FEW_IN_A_TERM))
            for findings, (_, bearing), counts in zip(too_few, bearings, effective_counts, strict=True)
        ]

    def _concentrated(self, bearing: Bearing, counts: Array) -> list[Finding]:
        noun = "rows" if self.key is None else "clusters"
        if (overall := bearing.overall(counts)) < _FEW_EVEN:
            text = (
                f"The {noun} are so uneven that they count as {overall:.3g} of equal size, and errors that rest on "
                "them are too low. If one key stands for rows without a key, give each its own."
            )
        elif names := bearing.named(counts < _FEW_IN_A_TERM):
            text = (
                f"The estimates for {names} rest on fewer than {_FEW_IN_A_TERM} {noun}, which is too few for a "
                "clustered error. In a margin, they get at least the error of independent rows. That is still too low "
                "if those rows are dependent. Pool such levels."
            )
        else:
            return []
        return [Finding(Kind.FEW_CLUSTERS, text)]

    def note(self, number: int) -> str:
        """About that fit, or with −1 about the copula."""
        if self.key is None:
            return "Errors are robust: each row is a cluster of its own."
        count = self.counts[number]
        size = counted(count, "cluster") if count < _SKETCH else f"about {float(f'{count:.2g}'):,.0f} clusters"
        if number >= 0 and (spec := self.fits[number].glm.spec).role == "amount":
            return f"The {'positive counts' if spec.is_hurdle else 'amounts'} lie in {size}."
        return f"Errors are clustered by {self.key.name}, in {size}."

    def meat(self, scores: Scores, maps: Sequence[Maps], by_row: Any = None) -> Covariance:
        """`by_row` has the sums behind the meat of independent rows, if those are known."""
        if self.key is None and by_row is not None:
            return self.corrected(Covariance.of_sparse(sparse.csr_array(assembled(maps, by_row))))
        products = partial(ClusterProducts.of, np.concatenate(level_columns(maps)))
        summed = self._summed(partial(_score_rows, scores, maps), sum(own.size for own in maps), products)
        return self.corrected(summed.covariance())

    def corrected(self, meat: Covariance) -> Covariance:
        """Times G/(G − 1), for each GLM's own G."""
        sizes = [fit.glm.vector.size for fit in self.fits]
        counts = np.repeat(np.array(self.counts), [*sizes, meat.size - sum(sizes)])
        return meat.scaled(counts / (counts - 1))

    def _summed(self, matrix: Matrix, width: int, function: Callable[[Any, Array | None], Any]) -> Any:
        """Adds up a function of the clusters' sums of a matrix's rows, and of how often each cluster repeats."""
        rows = rows_at_once(sum(len(fit.glm.predictors) for fit in self.fits) + 1)
        if self.key is None:
            return self.source.reduce(lambda b: add_up(function(matrix(p), p.count) for p in _parts(b, rows)))
        if self.are_whole:
            return self.source.reduce(lambda b: add_up(function(_by_unit(matrix(p), p), None) for p in _parts(b, rows)))
        entries = self.counts[-1] * width
        if entries > MOST_ENTRIES:
            entries = min(entries, self.source.reduce(partial(_entries, matrix)))
        # Each pass takes the hashes that leave one remainder.
        passes = int(entries // MOST_ENTRIES) + 1
        piles = (self.source.reduce(partial(_piled, self.key, matrix, rows, i, passes)) for i in range(passes))
        return add_up(function(pile.merged()[1], None) for pile in piles if pile is not None)


def _hashes(key: Variable, block: Block) -> Array:
    return np.asarray(block.columns[key.key]).view(np.uint64)


def _piled(key: Variable, matrix: Matrix, rows: int, remainder: int, passes: int, block: Block) -> Any:
    if passes > 1:
        block = block.take(np.flatnonzero(_hashes(key, block) % passes == remainder))
    return add_up(_Pile([_by_hash(_hashes(key, part), matrix(part), part.count)]) for part in _parts(block, rows))


def _entries(matrix: Matrix, block: Block) -> float:
    """About how many of the block's entries are not zero."""
    some = block.take(slice(None, None, block.size // 256 | 1))
    return matrix(some).nnz * block.size / some.size if block.size else 0.0


def _census(key: Variable, glms: Sequence[Glm], block: Block) -> tuple[_Sketch, ...]:
    """The clusters of each GLM, and of the whole block."""
    return tuple(_Sketch.of(_hashes(key, own)) for own in (*(glm.spec.rows(block).block for glm in glms), block))


def _too_few(glm: Glm, count: float) -> list[Finding]:
    text = (
        f"There are only {counted(count, 'cluster')} for {counted(glm.vector.size, 'parameter')}, so clustered errors "
        "are uncertain, and tend to be too low. Use a finer column if its clusters are independent."
    )
    return [Finding(Kind.FEW_CLUSTERS, text)] * (count < max(_FEW, glm.vector.size))
