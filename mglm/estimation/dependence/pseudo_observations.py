"""What a copula is fitted to: each response as the bounds of its uniform, under its fitted margin."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, Protocol

import numpy as np

from mglm.base.bounds import Bounds, Box, all_points
from mglm.base.copula import Copula
from mglm.data.block import max_rows_for_width
from mglm.data.source import MemorySource, Source
from mglm.numerics import Array
from mglm.numerics.special import weighted_sum


class UniformBlock(NamedTuple):
    """One block of rows, as the copula sees them.

    Attributes:
        sides: For each response, the bounds F(y−) and F(y) of every row's uniform, as logs.
        count: How often each row is repeated, or None if each stands once.
    """

    sides: tuple[Bounds, ...]
    count: Array | None  # type: ignore[assignment]

    def take(self, rows: slice) -> "UniformBlock":
        """Return a slice of the block's rows."""
        sides = tuple(side.take(rows) for side in self.sides)
        count = None if self.count is None else self.count[rows]
        return UniformBlock(sides, count)

    def split(self, n_columns: int) -> Iterator["UniformBlock"]:
        """Yield the block in parts, each so short that an array of `n_columns` values for each row stays small."""
        n_rows = self.sides[0].size
        max_rows = max_rows_for_width(n_columns)
        if n_rows <= max_rows:
            yield self
            return
        for start in range(0, n_rows, max_rows):
            yield self.take(slice(start, start + max_rows))


class SearchPasses(Protocol):
    """Makes the passes over all rows for the search of a pair copula's parameter, so that they can serve more."""

    def loglik_and_derivatives(self, unrotated_copula: Copula) -> Array | None:
        """Return the log-likelihood with its first two derivatives by the parameter, or None to leave the pass."""

    @property
    def n_beyond_edge(self) -> Array | None:
        """Return how many of each response's uniforms were moved in from 0 or 1, or None if that is not known."""


@dataclass(frozen=True)
class PseudoObservations:
    """The data that a copula is fitted to: the bounds of each response's uniform, on all rows or on a subsample.

    Attributes:
        source: The blocks of uniforms.
        names: The names of the responses.
        n_obs: The number of rows in the whole data, with their repeats. A subsample has the same number.
        n_rows: The number of rows in the whole data, before repeats.
        all_points: Whether every response is continuous and observed in every row, so that no uniform is an interval.
        sample: A small subsample, on which a search can start. It is None if the rows are few.
        weight: The factor that scales sums over `source` up to the whole data. It is 1 except in a subsample.
        shared_pass: Makes the search's passes over all rows, if they are to serve the standard errors too.
    """

    source: Source[UniformBlock]
    names: tuple[str, ...]
    n_obs: float
    n_rows: int
    all_points: bool
    sample: "PseudoObservations | None" = None
    weight: float = 1.0
    shared_pass: SearchPasses | None = None

    @property
    def dim(self) -> int:
        """Return the number of responses."""
        return len(self.names)

    def totals(self, functions: Sequence[Callable[[Box], Array]]) -> Array:
        """Return the sum over all rows of each function, from one pass. A subsample's sums are scaled up.

        Each function takes the bounds of a block's uniforms, and returns each row's value, such as a log-likelihood.
        """

        def block_totals(block: UniformBlock) -> Array:
            return np.array([weighted_sum(function(block.sides), block.count) for function in functions])

        return self.weight * self.source.reduce(block_totals)

    def total(self, function: Callable[[Box], Array]) -> float:
        """Return the sum over all rows of one function of the uniforms' bounds. A subsample's sum is scaled up."""
        return self.totals([function])[0]

    def transform(self, function: Callable[[Box], Box], names: Sequence[str]) -> "PseudoObservations":
        """Return the same rows with other uniforms, which `function` makes from the present ones, and their `names`.

        Examples are the uniforms that a rotation flips, and the conditional uniforms of a vine's next tree. The
        subsample is transformed too.
        """
        source = self.source.map(lambda block: UniformBlock(tuple(function(block.sides)), block.count))
        sample = None if self.sample is None else self.sample.transform(function, names)
        return replace(self, source=source, names=tuple(names), sample=sample)

    def select(self, indices: Sequence[int]) -> "PseudoObservations":
        """Return the same rows with only the responses at these positions, in this order."""
        names = [self.names[i] for i in indices]
        return self.transform(lambda sides: [sides[i] for i in indices], names)


def for_parallel_fits(observations: PseudoObservations) -> tuple[PseudoObservations, int]:
    """Return the observations arranged for many separate fits, such as one for each pair, and how many may run at once.

    Many rows keep the threads busy within each pass, so their fits run one at a time. So do the fits of rows that are
    not in memory. A few rows in memory are joined into one block, and each thread then takes a fit of its own.
    """
    source = observations.source
    has_many_rows = observations.sample is not None
    if has_many_rows or not isinstance(source, MemorySource):
        return observations, 1
    one_block = source.blocks[0] if len(source.blocks) == 1 else _concatenate(source.blocks)
    return replace(observations, source=MemorySource([one_block])), source.threads


def _concatenate(blocks: Sequence[UniformBlock]) -> UniformBlock:
    """Return one block of uniforms that has the rows of all these blocks, in order."""
    sides = []
    for parts in zip(*(block.sides for block in blocks), strict=True):
        lower = np.concatenate([part.lower for part in parts])
        upper = None if all_points(parts) else np.concatenate([part.upper for part in parts])
        sides.append(Bounds(lower, upper))

    counts = [np.ones(block.sides[0].size) if block.count is None else block.count for block in blocks]
    return UniformBlock(tuple(sides), np.concatenate(counts))
