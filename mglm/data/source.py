"""The seam between estimators and data: a source runs a function on each block, and adds up the results."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import chain
from threading import Event
from typing import Any, Generic, TypeVar

from mglm.data.block import RowsError
from mglm.system.progress import progress
from mglm.system.threads import call_without_float_warnings, map_long_jobs, map_short_jobs

# The type of a source's blocks, and the type of a function's result on one block.
B = TypeVar("B")
T = TypeVar("T")

# Each part of a block that is under way takes much memory, so no more threads than this share one block.
_MAX_THREADS_PER_BLOCK = 2


def add_results(first: Any, second: Any) -> Any:
    """Return the sum of two blocks' results.

    Tuples are added by position and dicts by key, to any depth. None adds nothing. Everything else is added with `+`,
    so numbers and arrays are summed, and lists are put end to end.
    """
    if first is None:
        return second
    if second is None:
        return first
    if isinstance(first, tuple):
        sums = [add_results(left, right) for left, right in zip(first, second, strict=True)]
        is_named_tuple = hasattr(first, "_fields")
        return type(first)(*sums) if is_named_tuple else tuple(sums)
    if isinstance(first, dict):
        return {key: add_results(first.get(key), second.get(key)) for key in first | second}
    return first + second


def add_up(results: Iterable[Any]) -> Any:
    """Return the sum of many blocks' results, or None if there are none.

    They are added in the order given, so that rounding does not depend on which thread finished first.
    """
    total = None
    for result in results:
        total = add_results(total, result)
        # A large result would otherwise stay in memory while the next one is worked out.
        del result
    return total


def _unchanged(block: B) -> B:
    """Return the block as it is. Unlike a lambda, this function can be pickled for another process."""
    return block


def _sum_over_parts(function: Callable[[Any], T], max_rows: int, threads: int, block: Any) -> T:
    """Return the sum of the function's results on the parts into which `split(max_rows)` cuts a block.

    Each of the `threads` takes one part at a time, and their results are added in order before any takes the next.
    """
    parts = block.split(max_rows)
    rounds = (parts[start : start + threads] for start in range(0, len(parts), threads))
    return add_up(chain.from_iterable(map_short_jobs(function, some_parts, threads) for some_parts in rounds))


class Source(ABC, Generic[B]):
    """All the blocks of some data, in a fixed order. They may be in memory, in files or on a cluster.

    Attributes:
        threads: The number of threads that work on the blocks in a pass.
    """

    threads: int = 1

    @abstractmethod
    def each(self, function: Callable[[B], T]) -> Iterator[T]:
        """Yield the function's result on each block, in the order of the blocks."""

    @abstractmethod
    def map(self, function: Callable[[B], T]) -> "Source[T]":
        """Return a source whose blocks are the function's results on these blocks.

        A source in memory computes them at once and keeps them. Other sources compute them again in each pass.
        """

    def reduce(self, function: Callable[[B], T]) -> T:
        """Make one pass over the data, and return the sum of the function's results on all the blocks."""
        return add_up(self.each(function))

    def reduce_in_parts(self, function: Callable[[B], T], max_rows: int) -> T:
        """Return `reduce` of a function that needs much memory for each row, and so takes each block in pieces.

        They are cut by `Block.split(max_rows)`. The rows must have been checked already.
        """
        return self.reduce(partial(_sum_over_parts, function, max_rows, 1))

    def fetch_blocks(self) -> Iterator[B]:
        """Yield the blocks themselves, in order, and bring them into this process if they are elsewhere."""
        return self.each(_unchanged)

    def split(self, max_rows: int) -> "Source[B]":
        """Return the same data, with blocks that are held in memory cut to at most `max_rows` rows.

        Other sources read short blocks anyway, and return themselves.
        """
        return self

    def forget_cached_results(self) -> None:
        """Free what passes have cached on the blocks. Only a source in memory keeps its blocks."""


@dataclass
class MemorySource(Source[B]):
    """A source whose blocks are all held in memory."""

    blocks: Sequence[B]
    threads: int = 1

    def each(self, function: Callable[[B], T]) -> Iterator[T]:
        """Yield the function's result on each block, in the order of the blocks.

        If the function refuses some rows, no more results are yielded. It still runs on the remaining blocks, so that
        the error that is raised at the end counts the faulty rows of all the data.
        """
        error = None
        for result in map_short_jobs(partial(_result_or_rows_error, function), self.blocks, self.threads):
            if isinstance(result, RowsError):
                error = add_results(error, result)
            elif error is None:
                yield result
        if error is not None:
            raise error

    def map(self, function: Callable[[B], T]) -> "MemorySource[T]":
        """Return a source that holds the function's result on each block. The results are computed now."""
        return MemorySource(list(self.each(function)), self.threads)

    def reduce_in_parts(self, function: Callable[[B], T], max_rows: int) -> T:
        """Return the same sum as any source, but let spare threads share the pieces of a block."""
        threads_per_block = min(max(self.threads // max(len(self.blocks), 1), 1), _MAX_THREADS_PER_BLOCK)
        return self.reduce(partial(_sum_over_parts, function, max_rows, threads_per_block))

    def split(self: "MemorySource[Any]", max_rows: int) -> "MemorySource[B]":
        """Return the same data, with each block cut into blocks of at most `max_rows` rows."""
        short_blocks = [short_block for block in self.blocks for short_block in block.split(max_rows)]
        return MemorySource(short_blocks, self.threads)

    def forget_cached_results(self: "MemorySource[Any]") -> None:
        """Free what passes have cached on the blocks.

        Some of it refers back to its block, so Python would otherwise free the rows only at its next search for cycles.
        """
        for block in self.blocks:
            block.memo.clear()


def _result_or_rows_error(function: Callable[[B], T], block: B) -> T | RowsError:
    """Return the function's result on a block, or the error with which it refuses some of the rows.

    The error is returned and not raised, so that the pass goes on and counts the faulty rows of other blocks too.
    """
    try:
        return function(block)
    except RowsError as error:
        return error


def apply_steps(steps: Sequence[Callable[[Any], Any]], block: Any) -> Any:
    """Return the result of applying the steps to a block, one after another, without floating-point warnings.

    This serves sources that stop reading at the first error. So an error about rows is marked as a partial count.
    """
    try:
        for step in steps:
            block = call_without_float_warnings(step, block)
    except RowsError as error:
        error.is_partial_count = True
        raise
    return block


@dataclass
class StreamSource(Source[B]):
    """A source that reads its blocks again in every pass, and so holds only a few in memory.

    Attributes:
        parts: The parts of the data, such as the row groups of files. Each is a function that reads its blocks in turn.
        threads: The number of threads that work in a pass.
        steps: The functions that are applied in turn to each block, after it has been read.
    """

    parts: Sequence[Callable[[], Iterable[Any]]]
    threads: int = 1
    steps: tuple[Callable[[Any], Any], ...] = ()

    def each(self, function: Callable[[B], T]) -> Iterator[T]:
        """Yield the function's result on each block, in order. This thread reads the blocks, and others compute."""
        blocks = (block for read_part in progress(self.parts, "reading") for block in read_part())
        process_block = partial(apply_steps, (*self.steps, function))
        return map_long_jobs(process_block, blocks, self.threads)

    def map(self, function: Callable[[B], T]) -> "StreamSource[T]":
        """Return a stream that also applies the function to each block that it reads. Nothing is read now."""
        return replace(self, steps=(*self.steps, function))  # type: ignore[return-value]

    def reduce(self, function: Callable[[B], T]) -> T:
        """Make one pass over the data, and return the sum of the function's results on all the blocks.

        Each thread reads and sums a whole part, so that the reading is parallel too. The parts' sums are added in
        order.
        """
        steps = (*self.steps, function)
        pass_has_ended = Event()

        def sum_over_part(read_part: Callable[[], Iterable[Any]]) -> T:
            blocks = _blocks_until(pass_has_ended, iter(read_part()))
            return add_up(apply_steps(steps, block) for block in blocks)

        try:
            sums_of_parts = map_long_jobs(sum_over_part, self.parts, self.threads)
            return add_up(progress(sums_of_parts, "reading", total=len(self.parts)))
        finally:
            # After an error, the other threads must not read their parts to the end.
            pass_has_ended.set()


def _blocks_until(stop: Event, blocks: Iterator[Any]) -> Iterator[Any]:
    """Yield the blocks, but read no further block once another thread has set `stop`."""
    while not stop.is_set():
        block = next(blocks, None)
        if block is None:
            return
        yield block
