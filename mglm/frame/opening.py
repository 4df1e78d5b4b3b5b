"""Opens data as a source of prepared blocks, for a fit or for what is made from one."""

from collections.abc import Callable, Collection, Iterable, Iterator
from dataclasses import dataclass, replace
from functools import cache, partial
from typing import Any, NamedTuple, TypeVar

from mglm.data.block import BLOCK_ROWS, Block
from mglm.data.source import Memory, Source, add
from mglm.data.uses import Readings, Uses
from mglm.findings import announce
from mglm.frame.outline import Outline
from mglm.frame.preparing import Preparation
from mglm.io.names import Headers, has_column
from mglm.io.opening import open_data
from mglm.io.reading.converting import Converter

T = TypeVar("T")

# The preparation, given those of the arguments' texts that are the names of columns.
Plan = Callable[[frozenset[str]], Preparation]


class Prepared(NamedTuple):
    """`given` has the user's own columns. `file_headers` says which names are one column."""

    source: Source[Block]
    converter: Converter
    preparation: Preparation
    headers: frozenset[str]
    given: Source[Block]
    file_headers: Headers


def open_prepared(
    data: Any,
    plan: Plan,
    texts: Iterable[object],
    threads: int | None = None,
    fit: Readings | None = None,
    block_rows: int = BLOCK_ROWS,
    optional: Collection[str] = (),
) -> Prepared:
    """Return the data, opened for the preparation that the plan gives.

    `texts` are arguments such as `exposure`, each of which is a column if the data has one of exactly that name.
    `optional` are names of columns that the data may lack. The plan is told of those that it has, in any spelling.
    """
    plan = cache(plan)
    names = frozenset(text for text in texts if isinstance(text, str))

    def request(headers: Collection[str]) -> Uses:
        exact = names.intersection(headers).difference(optional)
        return plan(exact.union(name for name in optional if has_column(headers, name))).uses

    opened = open_data(data, request, threads, fit)
    headers = names.union(optional).intersection(opened.converter.uses)
    preparation = replace(plan(headers), end_rows=opened.end_rows, may_have_totals=not opened.is_a_part)
    preparation.check_keys()
    given = opened.source.split(block_rows)
    return Prepared(given.map(preparation), opened.converter, preparation, headers, given, opened.headers)


def new_data(prepared: Prepared, adding_up: bool) -> Source[Block]:
    """Warns of how the data was read, and of what its outline shows. Where rows add up, one of totals is refused."""
    announce(finding for _, finding in prepared.converter.warnings)
    check = partial(check_outline, prepared.preparation, adding_up)
    if not isinstance(prepared.source, Memory):
        return _Outlined(prepared.source, check)
    check(prepared.source.reduce(lambda block: block.outline))
    return prepared.source


def check_outline(preparation: Preparation, adding_up: bool, outline: Outline) -> None:
    announce([*outline.doubts(adding_up), *outline.far_from(preparation.ranges)])


def _with_outline(function: Callable[[Block], T], block: Block) -> tuple[Outline, T]:
    return block.outline, function(block)


@dataclass
class _Outlined(Source[Block]):
    """Adds up the outlines in the first pass that is made anyway, since rows beyond memory are slow to read."""

    source: Source[Block]
    check: Callable[[Outline], None] | None

    def __post_init__(self) -> None:
        self.threads = self.source.threads

    def _conclude(self, outline: Outline | None) -> None:
        check, self.check = self.check, None
        if check is not None and outline is not None:
            check(outline)

    def each(self, function: Callable[[Block], T]) -> Iterator[T]:
        whole = None
        for outline, result in self.source.each(partial(_with_outline, function)):
            whole = add(whole, outline)
            yield result
        self._conclude(whole)

    def reduce(self, function: Callable[[Block], T]) -> T:
        outline, result = self.source.reduce(partial(_with_outline, function))
        self._conclude(outline)
        return result

    def map(self, function: Callable[[Block], T]) -> Source[T]:
        return self.source.map(function)
