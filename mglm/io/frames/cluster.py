"""A Dask frame as a source: each pass runs where the partitions are, and sums come back."""

from collections import deque
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, TypeVar
from uuid import uuid4

import dask
import pandas as pd
from dask.optimization import cull
from pandas.api import types

from mglm.data.block import Block
from mglm.data.source import Source, add_up, through
from mglm.data.uses import Uses
from mglm.errors import MglmError
from mglm.io.frames.columns import block_of_frame, locate
from mglm.io.reading.converting import Converter, needs_census
from mglm.io.reading.opened import Opened
from mglm.io.reading.rule import Clues

B = TypeVar("B")
T = TypeVar("T")

_FAN_IN = 16


@dataclass(frozen=True)
class _Pass:
    """Travels to the workers whole, with the plugins that it uses. It is pure, so a lost task is simply run again.

    Without a `converter`, a partition is one block as the frame holds it.
    """

    uses: Uses
    converter: Converter | None
    steps: tuple[Callable[[Any], Any], ...]

    def _results(self, frame: Any) -> Iterator[Any]:
        if len(frame):
            whole = block_of_frame(frame, self.uses)
            blocks = [whole] if self.converter is None else through([self.converter], whole).split()
            yield from (through(self.steps, block) for block in blocks)

    def each(self, frame: Any) -> list[Any]:
        return list(self._results(frame))

    def total(self, frame: Any) -> tuple[int, Any]:
        return len(frame), add_up(self._results(frame))


def _add(*sums: Any) -> Any:
    return add_up(sums)


def _share_work(partitions: Sequence[Any]) -> bool:
    graph = dict(partitions[0].dask) | dict(partitions[-1].dask)
    first, last = (cull(graph, [partition.key])[0] for partition in (partitions[0], partitions[-1]))
    return len(partitions) > 1 and not first.keys().isdisjoint(last)


@dataclass
class Cluster(Source[B]):
    """`sizes` collects the rows that each pass has found, and is shared by all that is mapped from one frame."""

    partitions: Sequence[Any]
    uses: Uses
    converter: Converter | None = None
    steps: tuple[Callable[[Any], Any], ...] = ()
    sizes: set[int] = field(default_factory=set)

    def __reduce__(self) -> tuple[Any, ...]:
        """A pass may refer to its own source. Workers have no use for the graph, so it stays behind."""
        return Cluster, ((), self.uses)

    def _tasks(self, method: Any, function: Callable[[B], Any]) -> list[Any]:
        whole = _Pass(self.uses, self.converter, (*self.steps, function))
        work = dask.delayed(whole, name=f"mglm-pass-{uuid4().hex}", traverse=False)
        return [dask.delayed(method, pure=False)(work, partition) for partition in self.partitions]

    def each(self, function: Callable[[B], T]) -> Iterator[T]:
        tasks, rows = self._tasks(_Pass.each, function), False
        # One at a time bounds the memory, but would repeat a shuffle upstream for every partition.
        pending = deque(dask.persist(*tasks) if _share_work(self.partitions) else tasks)
        while pending:
            results = pending.popleft().compute()
            rows |= bool(results)
            yield from results
        self._check_rows(rows)

    def map(self, function: Callable[[B], T]) -> "Cluster[T]":
        return replace(self, steps=(*self.steps, function))  # type: ignore[return-value]

    def reduce(self, function: Callable[[B], T]) -> T:
        """Adds in a fixed tree, whichever worker finishes first."""
        sums = self._tasks(_Pass.total, function)
        while len(sums) > 1:
            sums = [dask.delayed(_add, pure=False)(*sums[i : i + _FAN_IN]) for i in range(0, len(sums), _FAN_IN)]
        size, total = sums[0].compute()
        self.sizes.add(size)
        if len(self.sizes) > 1:
            raise MglmError(
                f"The Dask frame had {min(self.sizes):,} rows in one pass and {max(self.sizes):,} in another. Its "
                "files have changed, or it is a random sample: persist() it first."
            )
        self._check_rows(bool(size))
        return total

    @staticmethod
    def _check_rows(found: bool) -> None:
        if not found:
            raise MglmError("The Dask frame has no rows. Check its files and its filters.")


def _kind_of_labels(dtype: Any) -> str:
    """Empty for a column that does not come as labels."""
    if isinstance(dtype, pd.CategoricalDtype | pd.PeriodDtype):
        return "declared"
    return "text" if types.is_string_dtype(dtype) else ""


def open_dask(frame: Any, uses: Uses, clues: Clues) -> Opened:
    columns = {name: frame.columns[place] for name, place in locate(uses, list(frame.columns)).items()}
    cluster: Cluster[Block] = Cluster(frame[list(columns.values())].to_delayed(), uses)

    kinds = {name: _kind_of_labels(frame.dtypes[column]) for name, column in columns.items()}
    texts = {name: use for name, use in uses.items() if needs_census(kinds[name], use, clues.fit.columns.get(name))}
    converter = Converter.of(replace(cluster, uses=texts) if texts else None, uses, clues)
    return Opened(replace(cluster, converter=converter), converter)
