"""What a copula is fitted to: each response as the bounds of its uniform, under its fitted margin."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from mglm.base.bounds import Bounds, Box, all_points
from mglm.data.block import rows_at_once
from mglm.data.source import Memory, Source
from mglm.estimation.dependence.on_cells import CellPass
from mglm.numerics import Array
from mglm.numerics.special import weighted_sum


class UniformBlock(NamedTuple):
    """One block: a side for each response, and how often each row is repeated."""

    sides: tuple[Bounds, ...]
    count: Array | None  # type: ignore[assignment]

    def split(self, columns: int) -> Iterator["UniformBlock"]:
        """Parts on which a table of so many columns stays small."""
        size, step = self.sides[0].size, rows_at_once(columns)
        if size <= step:
            yield self
            return
        for rows in (slice(start, start + step) for start in range(0, size, step)):
            yield UniformBlock(
                tuple(side.take(rows) for side in self.sides), None if self.count is None else self.count[rows]
            )


@dataclass(frozen=True)
class PseudoObservations:
    """`rows` counts rows before repeats. `sample` is a small part of them, whose sums are scaled up by `weight`.

    `cells` is there if the errors will be worked out on cells, so that the search can share their pass.
    """

    source: Source[UniformBlock]
    names: tuple[str, ...]
    n_obs: float
    rows: int
    all_points: bool
    sample: "PseudoObservations | None" = None
    weight: float = 1.0
    cells: CellPass | None = None

    @property
    def dim(self) -> int:
        return len(self.names)

    def totals(self, functions: Sequence[Callable[[Box], Array]]) -> Array:
        """The sum over rows of each function, from one pass."""
        sums = self.source.reduce(
            lambda block: np.array([weighted_sum(f(block.sides), block.count) for f in functions])
        )
        return self.weight * sums

    def derive(self, function: Callable[[Box], Box], names: Sequence[str]) -> "PseudoObservations":
        """The same rows, with other sides made from these."""
        source = self.source.map(lambda block: UniformBlock(tuple(function(block.sides)), block.count))
        sample = None if self.sample is None else self.sample.derive(function, names)
        return replace(self, source=source, names=tuple(names), sample=sample)

    def select(self, indices: Sequence[int]) -> "PseudoObservations":
        return self.derive(lambda sides: [sides[i] for i in indices], [self.names[i] for i in indices])


def side_by_side(observations: PseudoObservations) -> tuple[PseudoObservations, int]:
    """For many small fits: the observations to give each, and how many may run at once.

    Many rows keep the threads busy within each pass. A few do so across fits, each of which then has one block.
    """
    source = observations.source
    if observations.sample is not None or not isinstance(source, Memory):
        return observations, 1
    if len(source.blocks) == 1:
        return replace(observations, source=Memory(source.blocks)), source.threads
    blocks, sides = source.blocks, []
    for parts in zip(*(block.sides for block in blocks), strict=True):
        lower = np.concatenate([part.lower for part in parts])
        sides.append(Bounds(lower, None if all_points(parts) else np.concatenate([part.upper for part in parts])))
    counts = [np.ones(block.sides[0].size) if block.count is None else block.count for block in blocks]
    return replace(observations, source=Memory([UniformBlock(tuple(sides), np.concatenate(counts))])), source.threads
