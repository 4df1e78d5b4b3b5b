"""A Dask frame as a source: each pass runs where the partitions are, and sums come back."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, TypeVar
from uuid import uuid4

import dask

from mglm.data.block import Block
from mglm.data.columns import Uses
from mglm.data.frames import block_of_frame, locate
from mglm.data.source import Source, add_up, through

B = TypeVar("B")
T = TypeVar("T")

_FAN_IN = 16


@dataclass(frozen=True)
class _Pass:
    """Travels to the workers whole, with the plugins that it uses. It is pure, so a lost task is simply run again."""

    uses: Uses
    steps: tuple[Callable[[Any], Any], ...]

    def each(self, frame: Any) -> list[Any]:
        return [through(self.steps, block) for block in block_of_frame(frame, self.uses).split()] if len(frame) else []

    def total(self, frame: Any) -> Any:
        blocks = block_of_frame(frame, self.uses).split() if len(frame) else []
        return add_up(through(self.steps, block) for block in blocks)


def _add(*sums: Any) -> Any:
    return add_up(sums)


@dataclass
class Cluster(Source[B]):
    partitions: Sequence[Any]
    uses: Uses
    steps: tuple[Callable[[Any], Any], ...] = ()

    @classmethod
    def of(cls, frame: Any, uses: Uses) -> "Cluster[Block]":
        columns = [frame.columns[place] for place in locate(uses, list(frame.columns)).values()]
        return Cluster(frame[columns].to_delayed(), uses)

    def __reduce__(self) -> tuple[Any, ...]:
        """A pass may refer to its own source. Workers have no use for the graph, so it stays behind."""
        return Cluster, ((), self.uses)

    def _tasks(self, method: Any, function: Callable[[B], Any]) -> list[Any]:
        work = dask.delayed(_Pass(self.uses, (*self.steps, function)), name=f"mglm-pass-{uuid4().hex}", traverse=False)
        return [dask.delayed(method, pure=False)(work, partition) for partition in self.partitions]

    def each(self, function: Callable[[B], T]) -> Iterator[T]:
        for task in self._tasks(_Pass.each, function):
            yield from task.compute()

    def map(self, function: Callable[[B], T]) -> "Cluster[T]":
        return replace(self, steps=(*self.steps, function))  # type: ignore[return-value]

    def reduce(self, function: Callable[[B], T]) -> T:
        """Adds in a fixed tree, whichever worker finishes first."""
        sums = self._tasks(_Pass.total, function)
        while len(sums) > 1:
            sums = [dask.delayed(_add, pure=False)(*sums[i : i + _FAN_IN]) for i in range(0, len(sums), _FAN_IN)]
        return sums[0].compute()
