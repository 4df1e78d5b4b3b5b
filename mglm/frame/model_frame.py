"""`ModelFrame`, the one way in for data: for fits, new rows, observed rows, histories, folds and reports."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Generic, TypeVar

import pandas as pd

from mglm.data.block import BLOCK_ROWS, Block
from mglm.data.source import MemorySource, Source, add_results
from mglm.errors import MglmError, NoColumn
from mglm.findings import warn_of_findings
from mglm.formula.variables import Variable
from mglm.frame.claims import ClaimRows, claim_rows, open_claims
from mglm.frame.keys import with_key_codes, with_shared_key_codes
from mglm.frame.names import ColumnNames
from mglm.frame.outline import Outline, Ranges
from mglm.frame.parts import number_tables
from mglm.frame.preparing import Preparation
from mglm.frame.request import Request
from mglm.frame.resolving import Resolver
from mglm.io.frames.columns import block_of_frame
from mglm.io.opening import open_data
from mglm.io.reading.converting import TextConverter
from mglm.system.threads import call_without_float_warnings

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
        claims: The single claims of each margin that is `per_claim`.
        table_numbers: For each such margin, a number that is equal for those whose claims come from one table.
    """

    request: R
    names: ColumnNames
    source: Source[Block]
    converter: TextConverter
    preparation: Preparation
    claims: Sequence[ClaimRows] = ()
    table_numbers: Sequence[int] = ()

    @classmethod
    def open(
        cls,
        request: R,
        data: Any,
        claims: Sequence[Any] = (),
        threads: int | None = None,
        block_rows: int = BLOCK_ROWS,
    ) -> "ModelFrame[R]":
        """Return the model frame of some data: the variables that a request needs, on the rows that it chooses.

        Each table is opened once. The request's names are matched to the headers before any row is prepared.

        Args:
            request: The columns that are needed, which rows count, and what to do with missing values.
            data: The user's table of policies: a data frame, the path of a file, or the like.
            claims: A table of claims, or None, for each margin of the request that is `per_claim`.
            threads: The number of threads, or None for the default.
            block_rows: The most rows in one block, for data that is held in memory.
        """
        # The claims are opened first, since their columns decide which columns the policies must supply.
        claim_tables = [open_claims(request, index, table, threads) for index, table in enumerate(claims)]
        resolver = Resolver(request, claim_tables)
        try:
            opened = open_data(data, resolver.columns_to_read, threads, request.readings)
        except NoColumn as error:
            if not claim_tables:
                raise
            hint = " If it is in a table of claims, give that too, as claims." if None in claim_tables else ""
            raise MglmError(f"{error}{hint}") from None

        resolved = resolver.resolve(opened.headers)
        preparation = replace(resolved.preparation, end_rows=opened.end_rows, may_have_totals=not opened.is_subset)
        preparation.check_keys()
        raw_policies = opened.source.split(block_rows)
        policies = with_key_codes(raw_policies.map(preparation), resolved.request.keys_of_policies)

        uncoded = [claim_rows(plan, raw_policies, policies, preparation, opened.converter) for plan in resolved.joins]
        sources = with_shared_key_codes([rows.source for rows in uncoded], resolved.request.keys_of_claims)
        claims_by_margin = [rows._replace(source=source) for rows, source in zip(uncoded, sources, strict=True)]
        numbers = number_tables(claims)
        return cls(resolved.request, resolved.names, policies, opened.converter, preparation, claims_by_margin, numbers)

    def of_claims(self, index: int) -> "ModelFrame[R]":
        """Return the frame whose rows are one margin's single claims. `index` counts the margins with `per_claim`."""
        rows = self.claims[index]
        return replace(self, source=rows.source, converter=rows.converter, preparation=rows.preparation, claims=())

    def checked_rows(self, *, adding_up: bool) -> Source[Block]:
        """Return the prepared blocks of new data, and warn of doubtful text and of covariates far from the fit's range.

        `adding_up` says that the caller will sum over the rows. A row of totals, which would then count twice, is
        refused; otherwise it gives a warning. Rows in memory are checked now, and other rows in their first pass.
        """
        warn_of_findings(warning.finding for warning in self.converter.warnings)
        check = partial(_check_outline, ranges=self.preparation.ranges, adding_up=adding_up)
        if not isinstance(self.source, MemorySource):
            return _CheckedOnFirstPass(self.source, check)

        check(self.source.reduce(_outline_of))
        return self.source

    @property
    def partition_reader(self) -> Callable[[pd.DataFrame], Source[Block]]:
        """Return the function that gives the prepared and checked blocks of one partition of a Dask frame.

        The function holds none of the data, so it is cheap to send to a worker.
        """
        return partial(_rows_of_partition, self.converter, self.preparation, self.request.keys_of_policies)


def _rows_of_partition(
    converter: TextConverter, preparation: Preparation, keys: Sequence[Variable], partition: pd.DataFrame
) -> Source[Block]:
    """Return the prepared blocks of one partition of a Dask frame, and warn of any doubts about those rows.

    `converter` interprets the text, `preparation` computes the model's variables, and the `keys` of units get codes.
    """
    raw_rows = call_without_float_warnings(converter, block_of_frame(partition, converter.uses))
    source = with_key_codes(MemorySource(raw_rows.split()).map(preparation), keys)
    _check_outline(source.reduce(_outline_of), preparation.ranges, adding_up=False)
    return source


def _outline_of(block: Block) -> Outline:
    """Return the summary that was made of a block when it was prepared. Those of all blocks add up."""
    return block.outline


def _check_outline(outline: Outline, ranges: Ranges, adding_up: bool) -> None:
    """Warn of rows of totals, of dates that are subtracted as numbers, and of covariates far from the fit's `ranges`.

    `outline` summarises all the rows. If the caller is `adding_up` the rows, the first two faults are refused instead.
    """
    warn_of_findings([*outline.reading_findings(adding_up), *outline.extrapolation_findings(ranges)])


def _outline_and_result(function: Callable[[Block], T], block: Block) -> tuple[Outline, T]:
    """Return a prepared block's summary together with the function's result on it, so that one pass gives both."""
    return block.outline, function(block)


@dataclass
class _CheckedOnFirstPass(Source[Block]):
    """A source of prepared blocks that checks their outline at the end of the first pass that is made anyway.

    Rows beyond memory are slow to read, so the check does not get a separate pass.

    Attributes:
        source: The prepared blocks.
        pending_check: The check of the sum of the blocks' outlines, or None once it has been made.
    """

    source: Source[Block]
    pending_check: Callable[[Outline], None] | None

    def __post_init__(self) -> None:
        self.threads = self.source.threads

    def _check_once(self, outline: Outline | None) -> None:
        """Run the pending check on the outline of all the rows, unless an earlier pass has run it."""
        check = self.pending_check
        self.pending_check = None
        if check is not None and outline is not None:
            check(outline)

    def each(self, function: Callable[[Block], T]) -> Iterator[T]:
        """Yield the function's result on every block, in order. After the last block, check the summed outlines."""
        total_outline = None
        for outline, result in self.source.each(partial(_outline_and_result, function)):
            total_outline = add_results(total_outline, outline)
            yield result
        self._check_once(total_outline)

    def reduce(self, function: Callable[[Block], T]) -> T:
        """Return the sum of the function's results over the blocks. The same pass sums the outlines for the check."""
        total_outline, result = self.source.reduce(partial(_outline_and_result, function))
        self._check_once(total_outline)
        return result

    def map(self, function: Callable[[Block], T]) -> Source[T]:
        """Return a source of the function's result on each block. Passes over that source do not make the check."""
        return self.source.map(function)
