"""A Dask frame as a source: each pass runs where the partitions are, and sums come back."""

from collections import deque
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, TypeVar
from uuid import uuid4

import dask
import pandas as pd
from dask.delayed import Delayed
from dask.optimization import cull
from pandas.api import types

from mglm.data.block import Block
from mglm.data.source import Source, add_up, apply_steps
from mglm.data.uses import Uses
from mglm.errors import MglmError
from mglm.io.frames.columns import block_of_frame, locate_columns
from mglm.io.reading.converting import TextConverter, needs_census
from mglm.io.reading.opened import OpenedData
from mglm.io.reading.rule import ReadingContext

B = TypeVar("B")
T = TypeVar("T")

# One task adds up at most this many results, so that no worker has to hold the results of all the partitions.
_MAX_RESULTS_PER_SUM = 16


@dataclass(frozen=True)
class _PartitionPass:
    """The work that one pass does on each partition of a Dask frame.

    It travels to the workers whole, with the plugins that it uses. It has no side effects, so a lost task is simply run
    again.

    Attributes:
        uses: The columns to read, each with its use.
        converter: Turns text into numbers, dates and labels. With None, a partition is one block as the frame holds it.
        steps: The functions that are applied to each block, one after another.
    """

    uses: Uses
    converter: TextConverter | None
    steps: tuple[Callable[[Any], Any], ...]

    def _block_results(self, partition: pd.DataFrame) -> Iterator[Any]:
        """Yield the result of the steps on each block of a partition. An empty partition has no block."""
        if not len(partition):
            return

        raw_block = block_of_frame(partition, self.uses)
        blocks = [raw_block] if self.converter is None else apply_steps([self.converter], raw_block).split()
        for block in blocks:
            yield apply_steps(self.steps, block)

    def list_results(self, partition: pd.DataFrame) -> list[Any]:
        """Return the result of the steps on each block of a partition."""
        return list(self._block_results(partition))

    def count_and_sum(self, partition: pd.DataFrame) -> tuple[int, Any]:
        """Return the number of rows in a partition, and the sum of the results of the steps over its blocks."""
        return len(partition), add_up(self._block_results(partition))


def _add_results(*results: Any) -> Any:
    """Return the sum of the results of several tasks, added in the order given."""
    return add_up(results)


def _partitions_share_tasks(partitions: Sequence[Delayed]) -> bool:
    """Return whether the first and the last partition of a Dask frame need some task in common, as after a shuffle."""
    first = partitions[0]
    last = partitions[-1]
    graph = dict(first.dask) | dict(last.dask)
    tasks_of_first, _ = cull(graph, [first.key])
    tasks_of_last, _ = cull(graph, [last.key])
    return len(partitions) > 1 and not tasks_of_first.keys().isdisjoint(tasks_of_last)


def _no_rows_error() -> MglmError:
    """Return the error for a Dask frame that has no rows."""
    return MglmError("The Dask frame has no rows. Check its files and its filters.")


@dataclass
class DaskSource(Source[B]):
    """A source of blocks that are made anew from the partitions of a Dask frame in every pass.

    Attributes:
        partitions: The partitions, each of which gives a pandas frame when it is computed.
        uses: The columns to read, each with its use.
        converter: Turns text into numbers, dates and labels. With None, the cells stay as the frame holds them.
        steps: The functions that are applied to each block before the function of a pass.
        row_counts: The distinct numbers of rows that the passes have counted. All the sources that are mapped from one
            frame share this set, so a frame that changes between passes is noticed.
    """

    partitions: Sequence[Delayed]
    uses: Uses
    converter: TextConverter | None = None
    steps: tuple[Callable[[Any], Any], ...] = ()
    row_counts: set[int] = field(default_factory=set)

    def __reduce__(self) -> tuple[Any, ...]:
        """Pickle the source without its partitions.

        The function of a pass may refer to its own source, and so take it to the workers, which need no task graph.
        """
        return DaskSource, ((), self.uses)

    def _partition_tasks(
        self, method: Callable[[_PartitionPass, pd.DataFrame], Any], function: Callable[[B], Any]
    ) -> list[Delayed]:
        """Return a Dask task for each partition, which applies `function` to the partition's blocks.

        `method` is the method of `_PartitionPass` that collects the blocks' results: as a list, or as a sum.
        """
        partition_pass = _PartitionPass(self.uses, self.converter, (*self.steps, function))
        delayed_pass = dask.delayed(partition_pass, name=f"mglm-pass-{uuid4().hex}", traverse=False)
        return [dask.delayed(method, pure=False)(delayed_pass, partition) for partition in self.partitions]

    def each(self, function: Callable[[B], T]) -> Iterator[T]:
        """Yield the function's result on every block of the Dask frame, in order. Refuse a frame without rows."""
        tasks = self._partition_tasks(_PartitionPass.list_results, function)
        # One partition at a time bounds the memory, but would repeat a shuffle upstream for every partition.
        pending = deque(tasks)
        if _partitions_share_tasks(self.partitions):
            pending = deque(dask.persist(*tasks))

        has_rows = False
        while pending:
            results = pending.popleft().compute()
            if results:
                has_rows = True
            yield from results
        if not has_rows:
            raise _no_rows_error()

    def map(self, function: Callable[[B], T]) -> "DaskSource[T]":
        """Return a source of the function's results on the blocks. They are worked out again in every pass."""
        return replace(self, steps=(*self.steps, function))  # type: ignore[return-value]

    def reduce(self, function: Callable[[B], T]) -> T:
        """Return the sum of the function's results over all the blocks of the Dask frame.

        The results are added in a fixed tree, so the rounding does not depend on which worker finishes first. A frame
        is refused if it has no rows, or another number of rows than in an earlier pass.
        """
        sums = self._partition_tasks(_PartitionPass.count_and_sum, function)
        while len(sums) > 1:
            starts = range(0, len(sums), _MAX_RESULTS_PER_SUM)
            groups = [sums[start : start + _MAX_RESULTS_PER_SUM] for start in starts]
            sums = [dask.delayed(_add_results, pure=False)(*group) for group in groups]
        n_rows, total = sums[0].compute()

        self.row_counts.add(n_rows)
        if len(self.row_counts) > 1:
            raise MglmError(
                f"The Dask frame had {min(self.row_counts):,} rows in one pass and {max(self.row_counts):,} in "
                "another. Its files have changed, or it is a random sample: persist() it first."
            )
        if not n_rows:
            raise _no_rows_error()
        return total


def _kind_of_labels(dtype: Any) -> str:
    """Return the kind of `Labels` that a pandas column of this type gives, or "" if it gives no labels."""
    if isinstance(dtype, pd.CategoricalDtype | pd.PeriodDtype):
        return "declared"
    return "text" if types.is_string_dtype(dtype) else ""


def open_dask(frame: Any, uses: Uses, context: ReadingContext) -> OpenedData:
    """Return the columns in `uses` of a Dask frame, as a source whose passes run on the workers.

    If some columns hold text that may spell numbers, dates or truth values, one pass is made at once. It counts the
    cells that could be each of those, so that all partitions are then converted by the same rule.
    """
    positions = locate_columns(uses, list(frame.columns))
    # The frame's own names for its columns need not be text.
    column_keys = {name: frame.columns[position] for name, position in positions.items()}
    partitions = frame[list(column_keys.values())].to_delayed()
    raw_source: DaskSource[Block] = DaskSource(partitions, uses)

    text_uses = {}
    for name, use in uses.items():
        kind = _kind_of_labels(frame.dtypes[column_keys[name]])
        if needs_census(kind, use, context.fit_readings.columns.get(name)):
            text_uses[name] = use
    text_source = replace(raw_source, uses=text_uses) if text_uses else None

    converter = TextConverter.from_census(text_source, uses, context)
    return OpenedData(replace(raw_source, converter=converter), converter)
