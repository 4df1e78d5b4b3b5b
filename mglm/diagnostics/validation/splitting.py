"""The split of data into the folds of a cross-validation, and the rows that each fit and score takes from it."""

from collections.abc import Callable, Collection
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np

from mglm.data.block import Block
from mglm.data.columns import Labels, logical_labels, missing_mask_of
from mglm.data.dates import is_dates
from mglm.data.source import MemorySource, Source
from mglm.data.uses import Uses, merge_uses
from mglm.errors import MglmError, counted
from mglm.formula.expressions import evaluate
from mglm.formula.variables import Variable, quote_if_header
from mglm.frame.keys import key_codes
from mglm.io.frames.columns import locate_columns
from mglm.io.names import ColumnChoice, Headers
from mglm.io.opening import SharedData, open_data
from mglm.io.reading.opened import OpenedData
from mglm.numerics import Array

# Folds are numbered from 1. This number marks a row that `where` leaves out. To hold it out is to use all the folds.
NO_FOLD = 0
# Two columns that are added to the user's: whether a row is in use, and how many of its repeats are.
_IN_USE_COLUMN = "(in the fold)"
REPEATS_COLUMN = "(repeats in the fold)"
# One shuffle, with at most this many rows for each fold, is repeated along a long block. A shuffle of the whole block
# would take as long as half a fit.
_MAX_SHUFFLED_PER_FOLD = 4099


class _BlockWithFolds(NamedTuple):
    """A block of the user's rows, and the fold of each row. The fold is `NO_FOLD` where `where` leaves the row out."""

    block: Block
    fold_of_row: Array


class _GroupFolds(NamedTuple):
    """The distinct keys of the groups in increasing order, and the fold of each group."""

    keys: Array
    folds: Array


@dataclass
class FoldSplit:
    """The user's data with each row assigned to a fold. The data are read when the first fit says what it needs.

    Attributes:
        data: The user's policies.
        where: A condition that chooses the rows.
        n_folds: The number of folds.
        groups: A column. Rows that share its value go to the same fold.
        frequency: A column of repeat counts. A row's repeats go to the folds one by one, as separate rows would.
        seed: The seed of the assignment.
        assigned_blocks: The blocks of the data with their folds, once the data have been opened.
    """

    data: Any
    where: str | None
    n_folds: int
    groups: str | None
    frequency: str | None
    seed: int
    _opened: OpenedData | None = None
    assigned_blocks: Source[_BlockWithFolds] = field(init=False)

    @property
    def folds(self) -> range:
        """Return the numbers of the folds, which start at 1."""
        return range(1, self.n_folds + 1)

    def open(self, choose: ColumnChoice, threads: int | None) -> OpenedData:
        """Return the opened data. The first call reads them with so many `threads`, and assigns their rows to folds.

        `choose` takes the data's headers to the columns that the caller needs. A column that was not read is refused.
        """
        if self._opened is None:
            opened = open_data(self.data, partial(self._columns_to_read, choose), threads)
            self.assigned_blocks = self._assign_rows(opened)
            self._opened = opened

        available_columns = [*self._opened.converter.uses, _IN_USE_COLUMN, REPEATS_COLUMN]
        locate_columns(choose(self._opened.headers), available_columns)
        return self._opened

    def _columns_to_read(self, choose: ColumnChoice, headers: Headers) -> Uses:
        """Return the columns to read from data with these `headers`: those that a fit chooses, and those of the split.

        The fit also asks for the column that marks the rows in use, but that is made here and is not in the data.
        """
        columns_of_fit = choose(headers)
        columns_of_split = [variable.uses for variable in self._where_and_group_key(headers) if variable is not None]
        uses = merge_uses([columns_of_fit, *columns_of_split])
        return {name: use for name, use in uses.items() if name != _IN_USE_COLUMN}

    def _where_and_group_key(self, headers: Collection[str]) -> tuple[Variable | None, Variable | None]:
        """Return the user's `where` and `groups` as variables of data with these headers, or None for one not given."""
        where_text = quote_if_header(self.where, headers)
        groups_text = quote_if_header(self.groups, headers)
        where = None if where_text is None else Variable.of_text(where_text, "where", "truth")
        group_key = None if groups_text is None else Variable.of_text(groups_text, "groups", "key")
        return where, group_key

    def _assign_rows(self, opened: OpenedData) -> Source[_BlockWithFolds]:
        """Return the blocks of the opened data with the fold of each row. Groups take a pass to find their keys."""
        where, group_key = self._where_and_group_key(opened.converter.uses)
        if group_key is None:
            return opened.source.map(partial(_assign_at_random, where, self.n_folds, self.seed))

        group_key.check_as_key("groups")
        keys_by_block = opened.source.reduce(partial(_distinct_group_keys, where, group_key))
        keys = np.unique(np.concatenate(keys_by_block))
        if keys.size < self.n_folds:
            raise MglmError(
                f"{self.groups!r} has {counted(keys.size, 'group')}, too few for {self.n_folds} folds. Ask for fewer "
                "folds, or choose a column with more values."
            )
        folds = _balanced_folds(keys.size, self.n_folds, np.random.default_rng(self.seed))
        return opened.source.map(partial(_assign_by_group, where, group_key, _GroupFolds(keys, folds)))

    @cached_property
    def blocks_by_fold(self) -> list[list[Block]] | None:
        """Return each fold's own rows as blocks, which are sorted out only once. It is None for data not in memory."""
        if not isinstance(self.assigned_blocks, MemorySource):
            return None
        selectors = [self.row_selector(fold, is_held_out=True, keeps_all_rows=False) for fold in self.folds]
        return [list(self.assigned_blocks.each(selector)) for selector in selectors]

    def row_selector(self, fold: int, is_held_out: bool, keeps_all_rows: bool) -> Callable[[_BlockWithFolds], Block]:
        """Return a function that takes a block with its folds to the rows of one `fold`, or of all the other folds.

        The function holds none of the data, since it is sent to Dask's workers. With a `frequency`, and unless `fold`
        is `NO_FOLD`, it shares each row's repeats among the folds. It then always drops the rows that have no repeat in
        use.

        Args:
            fold: The number of the fold.
            is_held_out: Whether to select that fold, and not the others.
            keeps_all_rows: Whether only to mark the selected rows in a column, and not to drop the rest.
        """
        assert self._opened is not None
        if self.frequency is None or fold == NO_FOLD:
            return partial(_select_rows, fold=fold, is_held_out=is_held_out, keeps_all_rows=keeps_all_rows)

        frequency = Variable.of_text(quote_if_header(self.frequency, self._opened.converter.uses), "frequency")
        return partial(
            _select_repeats,
            frequency=frequency,
            n_folds=self.n_folds,
            seed=self.seed,
            fold=fold,
            is_held_out=is_held_out,
        )


@dataclass(frozen=True)
class FoldRows(SharedData):
    """The rows of one fold, or of all the other folds. A fit or a score takes this in place of the user's data.

    Attributes:
        split: All the data, with their folds.
        fold: The number of the fold.
        is_held_out: Whether these are the rows of that fold, and not those of the others.
        keeps_all_rows: Whether the unused rows stay in the data. The condition `where` then chooses the rows in use.
    """

    split: FoldSplit
    fold: int
    is_held_out: bool
    keeps_all_rows: bool

    @property
    def where(self) -> str | None:
        """Return the condition that chooses the rows in use, or None if the unused rows are dropped already."""
        return f"`{_IN_USE_COLUMN}`" if self.keeps_all_rows else None

    def open(self, choose: ColumnChoice, threads: int | None) -> OpenedData:
        """Return the opened data with only these rows in use. `choose` takes the headers to the columns needed."""
        split = self.split
        opened = split.open(choose, threads)

        source: Source[Block]
        if self.is_held_out and not self.keeps_all_rows and split.blocks_by_fold is not None:
            source = MemorySource(split.blocks_by_fold[self.fold - 1], opened.source.threads)
        else:
            source = split.assigned_blocks.map(split.row_selector(self.fold, self.is_held_out, self.keeps_all_rows))
        return replace(opened, source=source, is_subset=not self.keeps_all_rows)


def _balanced_folds(n_items: int, n_folds: int, rng: np.random.Generator) -> Array:
    """Return a random fold, from 1 to `n_folds`, for each of some rows or groups. The folds get nearly equal numbers.

    The fold numbers are laid out in turn and then shuffled. For very many items, one short shuffle is repeated.
    """
    # The few items that are left over start at a random fold, so that many blocks do not favour the same fold.
    one_round = np.roll(np.arange(1, n_folds + 1, dtype=np.int32), rng.integers(n_folds))
    n_shuffled = min(n_items, _MAX_SHUFFLED_PER_FOLD * n_folds)
    shuffled = rng.permutation(np.resize(one_round, n_shuffled))
    return np.resize(shuffled, n_items)


def _generator_for_block(seed: int, block: Block) -> np.random.Generator:
    """Return a random generator that is the same whenever this block is read, by its size and its first position."""
    first_position = [int(position) for position in block.source_indices[:1]]
    return np.random.default_rng([seed, block.n_rows, *first_position])


def _rows_where(where: Variable | None, block: Block) -> tuple[Block, Array | slice]:
    """Return the rows of a block that meet the condition `where`, and their indices. Without one, that is all rows."""
    if where is None:
        return block, slice(None)
    indices = np.flatnonzero(np.asarray(where.read(block)) == 1)
    return block.take(indices), indices


def _group_keys(group_key: Variable, block: Block) -> Array:
    """Return a float for each row that identifies its group, and is the same in every block. Refuse a missing key.

    Keys beyond 2^53 may share a float. That joins two groups, and never splits one.
    """
    column = evaluate(group_key.node, block)
    block.refuse(
        missing_mask_of(column), f"groups: {group_key.name!r} is missing", "Give each such row a key of its own."
    )
    if isinstance(column, Labels) and column.kind == "number":
        return column.recode(np.array(column.labels, float), np.nan)
    if isinstance(column, Labels) or is_dates(column):
        return np.asarray(key_codes(column), float)
    # Numbers stay as they are, since spelling out a million identifiers would take longer than a fit.
    return np.asarray(column, float)


def _distinct_group_keys(where: Variable | None, group_key: Variable, block: Block) -> list[Array]:
    """Return the distinct keys of the groups among a block's rows that meet `where`, in a list that a pass extends."""
    chosen, _indices = _rows_where(where, block)
    return [np.unique(_group_keys(group_key, chosen))]


def _assign_at_random(where: Variable | None, n_folds: int, seed: int, block: Block) -> _BlockWithFolds:
    """Return a block with a random fold for each row that meets `where`. The folds get nearly equal numbers of rows."""
    chosen, indices = _rows_where(where, block)
    fold_of_row = np.full(block.n_rows, NO_FOLD, np.int32)
    if chosen.n_rows:
        fold_of_row[indices] = _balanced_folds(chosen.n_rows, n_folds, _generator_for_block(seed, block))
    return _BlockWithFolds(block, fold_of_row)


def _assign_by_group(
    where: Variable | None, group_key: Variable, group_folds: _GroupFolds, block: Block
) -> _BlockWithFolds:
    """Return a block in which each row that meets `where` has the fold of its group, as listed in `group_folds`."""
    chosen, indices = _rows_where(where, block)
    group_of_row = np.searchsorted(group_folds.keys, _group_keys(group_key, chosen))
    fold_of_row = np.full(block.n_rows, NO_FOLD, np.int32)
    fold_of_row[indices] = group_folds.folds[group_of_row]
    return _BlockWithFolds(block, fold_of_row)


def _select_rows(assigned: _BlockWithFolds, fold: int, is_held_out: bool, keeps_all_rows: bool) -> Block:
    """Return a block's rows in one `fold` if that `is_held_out`, and otherwise its rows in all the other folds.

    If it `keeps_all_rows`, none is dropped, and a new column marks the selected rows. The given block is not changed.
    """
    if is_held_out:
        is_in_use = assigned.fold_of_row == fold
    else:
        is_in_use = (assigned.fold_of_row != fold) & (assigned.fold_of_row != NO_FOLD)

    block = replace(assigned.block, columns=dict(assigned.block.columns), memo={})
    if keeps_all_rows:
        block.columns[_IN_USE_COLUMN] = logical_labels(is_in_use)
        return block
    return block.take(np.flatnonzero(is_in_use))


def _select_repeats(
    assigned: _BlockWithFolds, frequency: Variable, n_folds: int, seed: int, fold: int, is_held_out: bool
) -> Block:
    """Return a block's rows with a new column: their repeats in one `fold` if it `is_held_out`, or else in the rest.

    Each row stands for `frequency` policies, which a multinomial draw shares among `n_folds` equally likely folds. The
    `seed` makes that draw the same for every fold. A row that has no repeat on the chosen side is dropped.
    """
    block = _select_rows(assigned, NO_FOLD, is_held_out=False, keeps_all_rows=False)
    repeats = np.rint(np.nan_to_num(np.asarray(frequency.read(block)))).astype(np.int64)

    rng = _generator_for_block(seed, assigned.block)
    repeats_by_fold = rng.multinomial(repeats, np.full(n_folds, 1 / n_folds))
    held_out_repeats = repeats_by_fold[:, fold - 1]

    repeats_in_use = held_out_repeats if is_held_out else repeats - held_out_repeats
    block.columns[REPEATS_COLUMN] = repeats_in_use
    return block.take(np.flatnonzero(repeats_in_use))
