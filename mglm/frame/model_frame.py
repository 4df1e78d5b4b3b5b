"""`ModelFrame`, the one way in for data: for fits, new rows, observed rows, histories, folds and reports."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Generic, TypeVar

import pandas as pd

from mglm.data.block import BLOCK_ROWS, Block
from mglm.data.source import Memory, Source, add
from mglm.errors import MglmError, NoColumn
from mglm.findings import announce
from mglm.formula.variables import Variable
from mglm.frame.claims import ClaimRows, claim_rows, open_claims
from mglm.frame.keys import with_key_codes
from mglm.frame.names import Names
from mglm.frame.outline import Outline, Ranges
from mglm.frame.preparing import Preparation
from mglm.frame.request import Request
from mglm.frame.resolving import Resolver
from mglm.io.frames.columns import block_of_frame
from mglm.io.opening import open_data
from mglm.io.reading.converting import Converter
from mglm.system.threads import quietly

T = TypeVar("T")
R = TypeVar("R", bound=Request)


@dataclass(frozen=True, eq=False)
class ModelFrame(Generic[R]):
    """The columns that a request needs, checked, with the claims joined and the keys coded.

    Attributes:
        request: The request, with one name for each column.
        names: What the names of the original request mean in these data.
        source: The prepared blocks, which have a column for each variable.
        converter: How the text in the data was read.
        preparation: The function that made the prepared blocks from the user's columns.
        claims: The single claims, for each set of the request's columns that has a row for each claim.
    """

    request: R
    names: Names
    source: Source[Block]
    converter: Converter
    preparation: Preparation
    claims: Sequence[ClaimRows] = ()

    @classmethod
    def open(
        cls,
        request: R,
        data: Any,
        claims: Sequence[Any] = (),
        threads: int | None = None,
        block_rows: int = BLOCK_ROWS,
    ) -> "ModelFrame[R]":
        """Return the frame of some data. Each table is opened once.

        `claims` has a table, or None, for each set of the request's columns that has a row for each claim.
        """
        tables = [open_claims(request, number, table, threads) for number, table in enumerate(claims)]
        resolver = Resolver(request, tables)
        try:
            opened = open_data(data, resolver.uses, threads, request.readings)
        except NoColumn as error:
            if not tables:
                raise
            hint = " If it is in a table of claims, give that too, as claims." if None in tables else ""
            raise MglmError(f"{error}{hint}") from None
        resolved = resolver.resolve(opened.headers)
        preparation = replace(resolved.preparation, end_rows=opened.end_rows, may_have_totals=not opened.is_a_part)
        preparation.check_keys()
        as_read = opened.source.split(block_rows)
        policies = with_key_codes(as_read.map(preparation), resolved.request.keys_of_policies)
        joined = []
        for join in resolved.joins:
            rows = claim_rows(join, as_read, policies, preparation, opened.converter)
            joined.append(rows._replace(source=with_key_codes(rows.source, resolved.request.keys_of_claims)))
        return cls(resolved.request, resolved.names, policies, opened.converter, preparation, joined)

    def of_claims(self, number: int) -> "ModelFrame[R]":
        """Return the frame whose rows are one set's single claims."""
        rows = self.claims[number]
        return replace(self, source=rows.source, converter=rows.converter, preparation=rows.preparation, claims=())

    def checked_rows(self, *, adding_up: bool) -> Source[Block]:
        """Return the blocks of new data, with warnings of how they were read and of values far from the fit's.

        Where the rows will be added up, a row of totals among them is refused.
        """
        announce(finding for _, finding in self.converter.warnings)
        check = partial(_check_outline, self.preparation.ranges, adding_up)
        if not isinstance(self.source, Memory):
            return _Outlined(self.source, check)
        check(self.source.reduce(_outline))
        return self.source

    @property
    def partition_reader(self) -> Callable[[pd.DataFrame], Source[Block]]:
        """The function that gives the checked blocks of one partition of a Dask frame. It holds none of the data."""
        return partial(_rows_of_partition, self.converter, self.preparation, self.request.keys_of_policies)


def _rows_of_partition(
    converter: Converter, preparation: Preparation, keys: Sequence[Variable], partition: pd.DataFrame
) -> Source[Block]:
    as_read = quietly(converter, block_of_frame(partition, converter.uses))
    source = with_key_codes(Memory(as_read.split()).map(preparation), keys)
    _check_outline(preparation.ranges, False, source.reduce(_outline))
    return source


def _outline(block: Block) -> Outline:
    return block.outline


def _check_outline(ranges: Ranges, adding_up: bool, outline: Outline) -> None:
    announce([*outline.doubts(adding_up), *outline.far_from(ranges)])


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
