"""The meat of a sandwich whose rows are dependent within clusters (Liang and Zeger, 1986).

A cluster's rows may lie anywhere in the data, so its scores are added up by a hash of its key.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, TypeAlias

import numpy as np
from scipy import sparse

from mglm.data.block import Block, rows_at_once
from mglm.data.source import Source, add_up
from mglm.design.products import Maps, Pieces, model_rows, totals
from mglm.errors import MglmError, counted, listing
from mglm.findings import Finding, Kind
from mglm.formula.variables import Variable
from mglm.margins.glm import Glm
from mglm.margins.result import GlmFit
from mglm.numerics import Array

Scores: TypeAlias = Callable[[Block], Sequence[Pieces]]

# With fewer clusters, errors come out too low, and are themselves uncertain by more than an eighth.
_FEW = 30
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


def _score_rows(scores: Scores, maps: Sequence[Maps], block: Block) -> Any:
    own = zip(scores(block), maps, strict=True)
    return sparse.hstack([model_rows(pieces, each, block.size) for pieces, each in own], format="csr")


def _parts(block: Block, maps: Sequence[Maps]) -> Iterator[Block]:
    return (part for part in block.split(rows_at_once(len(maps))) if part.size)


@dataclass(frozen=True, eq=False)
class Clusters:
    """Without a `key`, each row is a cluster. `counts` are the clusters of each fit, and last those of all rows."""

    key: Variable | None
    source: Source[Block]
    fits: Sequence[GlmFit]
    counts: Sequence[float]
    findings: Sequence[list[Finding]]

    @classmethod
    def of(cls, key: Variable | None, source: Source[Block], fits: Sequence[GlmFit], n_obs: int) -> "Clusters":
        glms = [fit.glm for fit in fits]
        counts: list[float] = [*(fit.n_obs for fit in fits), n_obs]
        lone: list[list[Finding]] = [[] for _ in fits]
        if key is not None:
            whole, own = source.reduce(partial(_census, key, glms))
            counts = [*(sketch.count for sketch, _ in own), whole.count]
            lone = [_lone_levels(glm, moments) for glm, (_, moments) in zip(glms, own, strict=True)]
        findings = [[*_too_few(glm, count), *found] for glm, count, found in zip(glms, counts, lone, strict=False)]
        return cls(key, source, fits, counts, findings)

    def note(self, number: int) -> str:
        """About that fit, or with −1 about the copula."""
        if self.key is None:
            return "Errors are robust: each row is a cluster of its own."
        count = self.counts[number]
        size = counted(count, "cluster") if count < _SKETCH else f"about {float(f'{count:.2g}'):,.0f} clusters"
        if number >= 0 and (spec := self.fits[number].glm.spec).role == "amount":
            return f"The {'positive counts' if spec.is_hurdle else 'amounts'} lie in {size}."
        return f"Errors are clustered by {self.key.name}, in {size}."

    def meat(self, scores: Scores, maps: Sequence[Maps], by_row: Array | None = None) -> Array:
        """Times G/(G − 1), for each GLM's own G. `by_row` is the meat of independent rows, if that is known."""
        if self.key is not None:
            meat = add_up(self._share(scores, maps, *share) for share in self._shares(scores, maps))
        else:
            meat = self.source.reduce(partial(_of_rows, scores, maps)) if by_row is None else by_row
        sizes = [fit.glm.vector.size for fit in self.fits]
        counts = np.repeat(np.array(self.counts), [*sizes, len(meat) - sum(sizes)])
        return meat * np.outer(*[np.sqrt(counts / (counts - 1))] * 2)

    def _shares(self, scores: Scores, maps: Sequence[Maps]) -> list[tuple[int, int]]:
        """Each pass takes the hashes that leave one remainder."""
        entries = self.counts[-1] * sum(own.size for own in maps)
        if entries > MOST_ENTRIES:
            entries = min(entries, self.source.reduce(partial(_entries, scores, maps)))
        passes = int(entries // MOST_ENTRIES) + 1
        return [(remainder, passes) for remainder in range(passes)]

    def _share(self, scores: Scores, maps: Sequence[Maps], remainder: int, passes: int) -> Any:
        assert self.key is not None
        pile = self.source.reduce(partial(_piled, self.key, scores, maps, remainder, passes))
        return None if pile is None else ((sums := pile.merged()[1]).T @ sums).toarray()


def _hashes(key: Variable, block: Block) -> Array:
    return np.asarray(block.columns[key.key]).view(np.uint64)


def _piled(key: Variable, scores: Scores, maps: Sequence[Maps], remainder: int, passes: int, block: Block) -> Any:
    if passes > 1:
        block = block.take(np.flatnonzero(_hashes(key, block) % passes == remainder))
    parts = _parts(block, maps)
    return add_up(_Pile([_by_hash(_hashes(key, p), _score_rows(scores, maps, p), p.count)]) for p in parts)


def _entries(scores: Scores, maps: Sequence[Maps], block: Block) -> float:
    """About how many of the block's scores are not zero."""
    some = block.take(slice(None, None, block.size // 256 | 1))
    return _score_rows(scores, maps, some).nnz * block.size / some.size if block.size else 0.0


def _of_rows(scores: Scores, maps: Sequence[Maps], block: Block) -> Any:
    def products(part: Block) -> Array:
        rows = _score_rows(scores, maps, part)
        return (rows.T @ (rows if part.count is None else rows * part.count[:, None])).toarray()

    return add_up(map(products, _parts(block, maps)))


def _census(key: Variable, glms: Sequence[Glm], block: Block) -> tuple[_Sketch, tuple[Any, ...]]:
    """The clusters of the block and of each GLM; and by level, the first moments of a number that each cluster has."""

    def own(glm: Glm) -> tuple[_Sketch, Any]:
        rows = glm.spec.rows(block).block
        hashes = _hashes(key, rows)
        x = hashes / 2.0**64
        return _Sketch.of(hashes), tuple(totals(glm.design.pieces(rows), x**power) for power in range(3))

    return _Sketch.of(_hashes(key, block)), tuple(map(own, glms))


def _too_few(glm: Glm, count: float) -> list[Finding]:
    if count < 2:
        raise MglmError(f"{glm.spec.owner}: all its rows are in one cluster. Use a finer column, or cluster=True.")
    text = (
        f"There are only {counted(count, 'cluster')} for {counted(glm.vector.size, 'parameter')}, so clustered errors "
        "are uncertain, and tend to be too low. Use a finer column if its clusters are independent."
    )
    return [Finding(Kind.FEW_CLUSTERS, text)] * (count < max(_FEW, glm.vector.size))


def _lone_levels(glm: Glm, moments: Sequence[Sequence[Array]]) -> list[Finding]:
    """A level's scores add up to zero, so one that lies within a single cluster seems to have no error."""
    findings = []
    for term in (term for term in glm.design.terms if term.factors and not term.covariates):
        rows, first, second = (glm.design.by_term(term, own) for own in moments)
        if (lone := np.flatnonzero(second / rows - (first / rows) ** 2 < 1e-11)).size:
            text = (
                f"The rows of {term.name} {listing(map(term.combination, lone.tolist()))} lie in a single cluster"
                f"{' each' * (lone.size > 1)}, which makes their clustered errors far too low. Pool such levels."
            )
            findings.append(Finding(Kind.FEW_CLUSTERS, text))
    return findings
