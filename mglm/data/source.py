"""The seam between estimators and data: a source runs a function on each block, and adds up the results."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from threading import Event
from typing import Any, Generic, TypeVar

from mglm.data.block import RowsError
from mglm.system.progress import progress
from mglm.system.threads import in_order, quietly, shared_out

B = TypeVar("B")
T = TypeVar("T")


def add(a: Any, b: Any) -> Any:
    """Adds two blocks' results: tuples and dicts by element, lists end to end. None adds nothing."""
    if a is None or b is None:
        return b if a is None else a
    if isinstance(a, tuple):
        sums = [add(x, y) for x, y in zip(a, b, strict=True)]
        return type(a)(*sums) if hasattr(a, "_fields") else tuple(sums)
    if isinstance(a, dict):
        return {key: add(a.get(key), b.get(key)) for key in a | b}
    return a + b


def add_up(results: Iterable[Any]) -> Any:
    """Adds in the order given, so that the sum does not depend on who computed what."""
    total = None
    for result in results:
        total = add(total, result)
    return total


def _itself(block: B) -> B:
    return block


class Source(ABC, Generic[B]):
    """Blocks, wherever they are."""

    threads: int = 1

    @abstractmethod
    def each(self, function: Callable[[B], T]) -> Iterator[T]:
        """The function's result on every block, in order."""

    @abstractmethod
    def map(self, function: Callable[[B], T]) -> "Source[T]":
        """A source of the function's results. Memory keeps them; other sources work them out again in each pass."""

    def reduce(self, function: Callable[[B], T]) -> T:
        """One pass: the sum of the function's results."""
        return add_up(self.each(function))

    def fetched(self) -> Iterator[B]:
        """The blocks themselves, in order, in this process."""
        return self.each(_itself)

    def split(self, rows: int) -> "Source[B]":
        """With no more rows in a block that is held in memory. Other sources read short blocks anyway."""
        return self


@dataclass
class Memory(Source[B]):
    blocks: Sequence[B]
    threads: int = 1

    def each(self, function: Callable[[B], T]) -> Iterator[T]:
        fault = None
        for result in shared_out(partial(_attempt, function), self.blocks, self.threads):
            if isinstance(result, RowsError):
                fault = add(fault, result)
            elif fault is None:
                yield result
        if fault is not None:
            raise fault

    def map(self, function: Callable[[B], T]) -> "Memory[T]":
        return Memory(list(self.each(function)), self.threads)

    def split(self: "Memory[Any]", rows: int) -> "Memory[B]":
        return Memory([part for block in self.blocks for part in block.split(rows)], self.threads)


def _attempt(function: Callable[[B], T], block: B) -> T | RowsError:
    """A fault in rows is returned, so that the other blocks' rows are counted too."""
    try:
        return function(block)
    except RowsError as fault:
        return fault


def through(steps: Sequence[Callable[[Any], Any]], block: Any) -> Any:
    try:
        for step in steps:
            block = quietly(step, block)
    except RowsError as fault:
        fault.partial = True
        raise
    return block


@dataclass
class Stream(Source[B]):
    """Parts, such as the row groups of files, each of which is read a block at a time in every pass."""

    parts: Sequence[Callable[[], Iterable[Any]]]
    threads: int = 1
    steps: tuple[Callable[[Any], Any], ...] = ()

    def each(self, function: Callable[[B], T]) -> Iterator[T]:
        blocks = (block for part in progress(self.parts, "reading") for block in part())
        return in_order(partial(through, (*self.steps, function)), blocks, self.threads)

    def map(self, function: Callable[[B], T]) -> "Stream[T]":
        return replace(self, steps=(*self.steps, function))  # type: ignore[return-value]

    def reduce(self, function: Callable[[B], T]) -> T:
        stop = Event()

        def whole(part: Callable[[], Iterable[Any]]) -> T:
            blocks = iter(part())
            return add_up(through((*self.steps, function), b) for b in iter(lambda: _next(blocks, stop), None))

        try:
            return add_up(progress(in_order(whole, self.parts, self.threads), "reading", len(self.parts)))
        finally:
            stop.set()


def _next(blocks: Iterator[Any], stop: Event) -> Any:
    return None if stop.is_set() else next(blocks, None)
