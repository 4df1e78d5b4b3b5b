"""The parts of one claim, such as a loss and its expenses, side by side on one row for each claim.

Each part is a margin that is `per_claim`, and has had its rows prepared on its own.
"""

import os
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NoReturn

import numpy as np

from mglm.data.block import Block, join_blocks
from mglm.data.columns import Column, concatenate_column
from mglm.data.source import MemorySource, Source
from mglm.errors import MglmError, listing
from mglm.numerics import Array
from mglm.system.paths import expand_home


def number_tables(tables: Sequence[Any]) -> list[int]:
    """Return a number for each of the user's tables of claims, which is equal where they are one and the same table.

    Two paths are the same table if they lead to one file, and to the same sheet and header of it. Any other table is
    the same only as itself, and so is None.
    """

    def identity(table: Any) -> Any:
        if not isinstance(table, str | os.PathLike):
            return id(table)
        return expand_home(table).resolve(), getattr(table, "sheet", None), getattr(table, "header_row", None)

    identities = [identity(table) for table in tables]
    return [identities.index(of_table) for of_table in identities]


def refuse_different_tables(names: Sequence[str]) -> NoReturn:
    """Raise the error for parts of a claim that a size copula should join, and that come from different tables."""
    raise MglmError(
        f"size_copula joins {listing(names)} as the parts of one claim, but they come from different tables of claims. "
        "Their rows cannot be matched, since on names only the policy. Merge them into one table, with a row for each "
        "claim and a column for each part, and give that as claims."
    )


def side_by_side(blocks: Sequence[Block], response_keys: Sequence[str]) -> Block:
    """Return one block with the columns of all these blocks, and a row for each claim that any of them has.

    A part may lack a claim, which missing='drop' has taken out. Its response is then missing in that row, and its other
    columns hold values that are never read.

    Args:
        blocks: The prepared claims of each part. A claim has the same index in all of them.
        response_keys: The column of each part's response.
    """
    claims_by_part = [block.source_index_array for block in blocks]
    claims = np.unique(np.concatenate(claims_by_part))

    def column_on_all_claims(columns_by_part: Sequence[Column | None]) -> Column:
        present = [part for part, column in enumerate(columns_by_part) if column is not None]
        values = concatenate_column([column for column in columns_by_part if column is not None])
        if not len(values):
            return np.full(claims.size, np.nan)
        return values[_first_positions(claims, np.concatenate([claims_by_part[part] for part in present]))]

    keys = dict.fromkeys(key for block in blocks for key in block.columns)
    columns = {key: column_on_all_claims([block.columns.get(key) for block in blocks]) for key in keys}
    for key, claims_of_part in zip(response_keys, claims_by_part, strict=True):
        columns[key] = np.where(np.isin(claims, claims_of_part), np.asarray(columns[key]), np.nan)

    merged = Block(columns, claims, blocks[0].describe_row)
    if blocks[0].repeat_counts is not None:
        repeat_counts = column_on_all_claims([block.repeat_counts for block in blocks])
        merged = replace(merged, repeat_counts=np.asarray(repeat_counts))
    policy_positions = column_on_all_claims([block.policy_positions for block in blocks])
    return replace(merged, policy_positions=np.asarray(policy_positions))


def _first_positions(wanted: Array, available: Array) -> Array:
    """Return the first position in `available` of each wanted number. A number that is not there gets any position."""
    distinct, first_positions = np.unique(available, return_index=True)
    nearest = np.minimum(np.searchsorted(distinct, wanted), distinct.size - 1)
    return first_positions[nearest]


def source_of_parts(sources: Sequence[Source[Block]], response_keys: Sequence[str], has_table: bool) -> Source[Block]:
    """Return all the claims in memory, with their parts side by side.

    Args:
        sources: The prepared claims of each part.
        response_keys: The column of each part's response.
        has_table: Whether the claims come from a table of claims, which numbers them from end to end. Otherwise they
            are policies, and all the parts have one block for each block of policies.
    """
    blocks_by_part = [list(source.fetch_blocks()) for source in sources]
    if has_table:
        blocks_by_part = [[join_blocks(blocks)] for blocks in blocks_by_part]

    merged_blocks = []
    for blocks in zip(*blocks_by_part, strict=True):
        merged_blocks += side_by_side(blocks, response_keys).split()
    return MemorySource(merged_blocks, sources[0].threads)
