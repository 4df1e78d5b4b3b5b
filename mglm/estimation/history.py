"""Reads the earlier rows of some keys, and checks that they go with the rows that they are for."""

import os
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from mglm.base.bounds import EDGE
from mglm.data.block import Block
from mglm.data.source import Source
from mglm.distributions.model.stack import Stack
from mglm.distributions.ties.history import History
from mglm.distributions.ties.panel import Groups, Panel
from mglm.distributions.ties.posterior import StatePosterior
from mglm.distributions.ties.sensitivity import Sensitivity
from mglm.distributions.ties.specification import LOOSE_KEY, Across
from mglm.errors import MglmError, concerning, counted, warn
from mglm.estimation.margins.result import MarginResult
from mglm.estimation.requests import request_like_the_fit
from mglm.estimation.result import ModelResult
from mglm.frame.model_frame import ModelFrame
from mglm.numerics import Array
from mglm.system.paths import resolved
from mglm.system.progress import watched
from mglm.system.threads import computing

OWNER = "history"
# Its small matrices then stay in the cache.
_ROWS = 16_384
# Fewer rows may well all be new customers.
_MANY = 100
# Fewer rows with claims may repeat earlier ones by chance.
_COPIES = 5
# A response with a lower chance is rare. This many rare ones do not all repeat their keys' earlier ones by chance.
_RARE = 0.1
_RARE_COPIES = 20


class _Reading(NamedTuple):
    """What some blocks of a history say. `beyond_edge` counts each response's values that the copula cannot follow."""

    posteriors: list[StatePosterior]
    sensitivities: list[Sensitivity]
    panels: list[Panel]
    loose_keys: list[Array]
    fingerprints: list[Array]
    beyond_edge: Array


@watched("Reading the history")
def read_history(
    result: ModelResult,
    history: Any,
    data: Any,
    threads: int | None = None,
    for_intervals: bool = False,
    keeps_rows: bool = False,
) -> History:
    """Return what the earlier rows say of their keys. `data` are the rows that it is for, which it must not hold."""
    stack = result.predictive
    if stack.across is None:
        raise MglmError(
            "history needs a model whose rows are tied. Fit with across=\"exchangeable(by='policy')\", or give "
            "such a dependence to with_copula."
        )
    across = replace(stack.across.across, is_matched=True)
    margins = [result.margins[i] for i in stack.joined]
    with concerning(OWNER), computing():
        _refuse_the_same_rows(margins, history, data)
        blocks = across.grouped(_rows(margins, across, history, threads))
        reading = blocks.reduce(partial(_read, stack, for_intervals, keeps_rows))
    if not reading or not reading.posteriors:
        return History(across, stack.process(), None, np.zeros(0, np.int64), np.zeros(0, np.uint64))
    for name, count in zip(stack.names, reading.beyond_edge, strict=True):
        if count:
            warn(
                f"{OWNER}: in {counted(count, 'row')}, {name!r} has a chance below {EDGE:g} under its margin, and "
                "is taken to have that chance. What it says of its key is then understated, however far out it is. "
                "Check those values, or give that margin a heavier tail."
            )
    sensitivity = Sensitivity.joined(reading.sensitivities) if for_intervals else None
    posterior = StatePosterior.joined(reading.posteriors)
    panel = Panel.joined(reading.panels) if keeps_rows else None
    loose_keys = np.concatenate(reading.loose_keys)
    fingerprints = np.sort(np.concatenate(reading.fingerprints))
    return History(across, stack.process(), posterior, loose_keys, fingerprints, sensitivity, panel)


def check_keys(history: History, source: Source[Block]) -> None:
    """Warn if the rows' keys seem to be spelt otherwise than those of their history."""
    rows, with_history, misspelt = source.reduce(partial(_count_keys, history))
    name = history.across.key.name
    if misspelt:
        warn(
            f"In {counted(misspelt, 'row')}, {name!r} is in the history only with other spaces, capitals or zeros, as "
            "007 is to 7. Those rows get the plain tariff. If they are the same keys, spell them alike in both "
            "tables, or read both as text."
        )
    elif rows >= _MANY and not with_history:
        warn(
            f"None of the {rows:,} rows has a {name!r} that is in the history, so all get the plain tariff. Unless "
            "they are all new, check that both tables spell the key alike."
        )


def check_not_in_history(history: History, stack: Stack, source: Source[Block]) -> None:
    """Refuse observed rows that all stand in their own history, in whatever form the two were given.

    Rows with times need no such check: a history that reaches their time is refused.
    """
    if history.across.time is not None or not history.fingerprints.size:
        return
    rows, copies, rare = source.reduce(partial(_count_copies, history, stack))
    if copies == rows and rare >= _RARE_COPIES:
        raise MglmError(
            f"Each of the {rows:,} rows is also in the history, with the same responses. Rows that are predicted from "
            "their own claims make a model look far better than it is. Keep only earlier rows in history."
        )


def _count_copies(history: History, stack: Stack, block: Block) -> tuple[int, int, int]:
    """Return the number of rows, of those that are in the history, and of those with a rare response."""
    panel = Panel.of(stack.of_joined, block)
    fingerprints = panel.fingerprints()
    places = np.minimum(np.searchsorted(history.fingerprints, fingerprints), history.fingerprints.size - 1)
    is_copy = history.fingerprints[places] == fingerprints
    chances = np.array([np.exp(side.upper) - np.exp(side.lower) for side in panel.sides])
    is_rare = (chances < _RARE).any(axis=0)
    return block.size, int(is_copy.sum()), int(is_rare.sum())


def _count_keys(history: History, block: Block) -> tuple[int, int, int]:
    """Return the number of rows, of those with a history, and of the others whose key is loosely in it."""
    with_history, _, _ = history.find(block)
    others = np.delete(np.asarray(block.columns[LOOSE_KEY]), with_history)
    return block.size, with_history.size, int(np.isin(others, history.loose_keys).sum()) if others.size else 0


def _rows(margins: Sequence[MarginResult], across: Across, history: Any, threads: int | None) -> Source[Block]:
    """Missing values and repeat counts are treated as they were at the fit."""
    request = request_like_the_fit(margins, [margin.needs(response=True) for margin in margins])
    frame = ModelFrame.open(replace(request, arguments=across.arguments), history, threads=threads)
    source = frame.checked_rows(adding_up=True)
    dropped = source.reduce(_dropped) if request.missing == "drop" else 0
    if dropped:
        warn(f"{OWNER}: {counted(dropped, 'row')} dropped for missing values, as at the fit.")
    return source


def _dropped(block: Block) -> int:
    return int(block.outline.left_out.get("missing", 0))


def _read(stack: Stack, for_intervals: bool, keeps_rows: bool, block: Block) -> _Reading:
    for marginal in stack.of_joined:
        marginal.check_observed(block)
    loose_keys = np.asarray(block.columns[LOOSE_KEY])[Groups.of(block).firsts]
    reading = _Reading([], [], [], [loose_keys], [], np.zeros(stack.dim, int))
    process = stack.process()
    for part in block.split(_ROWS):
        panel = Panel.of(stack.of_joined, part)
        reading.posteriors.append(StatePosterior.of(process, panel))
        reading.fingerprints.append(panel.fingerprints())
        if for_intervals:
            reading.sensitivities.append(Sensitivity.of(stack, part, panel))
        if keeps_rows:
            # The copy has only the bounds, and none of the block that they came from.
            reading.panels.append(Panel.joined([panel]))
        reading.beyond_edge[:] += [side.moved().size for side in panel.sides]
    return reading


def _refuse_the_same_rows(margins: Sequence[MarginResult], history: Any, data: Any) -> None:
    responses = {name for margin in margins for name in margin.specification.main.response.uses}
    if all(isinstance(own, pd.DataFrame) for own in (history, data)):
        same = responses <= set(data.columns) and (
            _share_rows(history, data) or _share_claims(history, data, responses)
        )
    elif all(isinstance(own, str | os.PathLike) for own in (history, data)):
        same = resolved(history) == resolved(data)
    else:
        same = history is data
    if same:
        raise MglmError(
            "it includes rows that are to be priced, and a row cannot be priced from its own claims. Keep only earlier "
            "rows in it. If last year's rows stand in for next year's, drop their responses."
        )


def _share_rows(first: pd.DataFrame, second: pd.DataFrame) -> bool:
    """Whether some labels are in both indices, and all such rows agree in every column that both frames have."""
    if not all(axis.is_unique for frame in (first, second) for axis in frame.axes):
        return first is second
    rows, columns = first.index.intersection(second.index), first.columns.intersection(second.columns)
    return bool(rows.size) and all(first[name].loc[rows].equals(second[name].loc[rows]) for name in columns)


def _share_claims(first: pd.DataFrame, second: pd.DataFrame, responses: set[str]) -> bool:
    """Whether all rows of one frame that have a claim stand in the other too, under whatever index."""
    if not (first.columns.is_unique and second.columns.is_unique and responses <= set(first.columns)):
        return False
    columns, found = first.columns.intersection(second.columns), []
    for frame in (first, second):
        claiming = (frame[list(responses)].apply(pd.to_numeric, errors="coerce") > 0).any(axis=1)
        rows = frame.loc[claiming.to_numpy(bool), columns]
        # Cells that are lists or the like have no hash of their own.
        rows = rows.astype(dict.fromkeys(rows.columns[rows.dtypes == "object"], str))
        found.append(np.unique(pd.util.hash_pandas_object(rows, index=False)))
    fewer, more = sorted(found, key=len)
    return fewer.size >= _COPIES and bool(np.isin(fewer, more).all())
