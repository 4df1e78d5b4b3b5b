"""Refuses a history that plainly contains the rows that are to be priced from it. It reads no file."""

import os
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from mglm.distributions.shocks.specification import Shock
from mglm.errors import MglmError
from mglm.estimation.margins.result import MarginResult
from mglm.numerics import Array
from mglm.system.paths import resolve_path

# Fewer rows with claims may repeat earlier rows by chance.
_MIN_SHARED_CLAIMS = 5


def check_no_overlap(margins: Sequence[MarginResult], shocks: Sequence[Shock], history: Any, data: Any) -> None:
    """Refuse a `history` that includes the rows in `data`, which would then be priced from their own claims.

    Two pandas frames are compared by their contents, if `data` has the responses of the `margins`. Two paths are
    compared as paths. Any other sources overlap only if they are the same object.
    """
    if isinstance(history, pd.DataFrame) and isinstance(data, pd.DataFrame):
        key_columns = {name for shock in shocks for part in shock.key.parts for name in part.uses}
        if key_columns & set(data.columns) - set(history.columns):
            # The rows may differ in just that key, and its absence gets a message of its own.
            return
        responses = {name for margin in margins for name in margin.specification.main_spec.response.uses}
        has_responses = responses <= set(data.columns)
        overlaps = has_responses and (_have_common_rows(history, data) or _have_common_claims(history, data, responses))
    elif isinstance(history, str | os.PathLike) and isinstance(data, str | os.PathLike):
        overlaps = resolve_path(history) == resolve_path(data)
    else:
        overlaps = history is data

    if overlaps:
        new_period = " If a shock is by year, give them the new year too." if shocks else ""
        raise MglmError(
            "it includes rows that are to be priced, and a row cannot be priced from its own claims. Keep only earlier "
            f"rows in it. If last year's rows stand in for next year's, drop their responses.{new_period}"
        )


def _have_common_rows(first: pd.DataFrame, second: pd.DataFrame) -> bool:
    """Return whether some labels are in both indices, and all those rows agree in every column that both frames have.

    Labels that repeat cannot be matched. Such frames count as having common rows only if they are the same object.
    """
    if not all(axis.is_unique for axis in (*first.axes, *second.axes)):
        return first is second
    rows = first.index.intersection(second.index)
    if not rows.size:
        return False
    columns = first.columns.intersection(second.columns)
    return all(first[name].loc[rows].equals(second[name].loc[rows]) for name in columns)


def _have_common_claims(first: pd.DataFrame, second: pd.DataFrame, responses: set[str]) -> bool:
    """Return whether all rows with a claim in one frame stand in the other frame too, under whatever index.

    A row has a claim if one of the `responses` columns is positive. Other rows often agree by chance, and are left out.
    Rows are compared in the columns that both frames have. The answer is no if a frame has fewer than
    `_MIN_SHARED_CLAIMS` distinct rows with a claim, if `first` lacks a response, or if a frame's column names repeat.
    """
    if not (first.columns.is_unique and second.columns.is_unique and responses <= set(first.columns)):
        return False
    columns = first.columns.intersection(second.columns)
    hashes = [_hashes_of_rows_with_claims(frame, columns, responses) for frame in (first, second)]
    fewer, more = sorted(hashes, key=len)
    return fewer.size >= _MIN_SHARED_CLAIMS and bool(np.isin(fewer, more).all())


def _hashes_of_rows_with_claims(frame: pd.DataFrame, columns: pd.Index, responses: set[str]) -> Array:
    """Return the distinct hashes, over these columns, of the rows in which one of the `responses` is positive."""
    amounts = frame[list(responses)].apply(pd.to_numeric, errors="coerce")
    has_claim = (amounts > 0).any(axis=1)
    rows = frame.loc[has_claim.to_numpy(bool), columns]

    # Cells that are lists or the like cannot be hashed, so they become text.
    object_columns = rows.columns[rows.dtypes == "object"]
    rows = rows.astype(dict.fromkeys(object_columns, str))
    return np.unique(pd.util.hash_pandas_object(rows, index=False))
