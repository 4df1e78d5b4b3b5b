"""Reads the earlier rows of some keys, and checks that they go with the rows that are to be priced from them."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from mglm.base.bounds import UNIFORM_EDGE
from mglm.data.block import Block
from mglm.data.source import Source
from mglm.distributions.model.stack import Stack
from mglm.distributions.ties.history import History
from mglm.distributions.ties.panel import Groups, Panel
from mglm.distributions.ties.posterior import StatePosterior
from mglm.distributions.ties.sensitivity import Sensitivity
from mglm.distributions.ties.specification import LOOSE_KEY, Across
from mglm.errors import MglmError, counted, prefix_errors, warn
from mglm.estimation.margins.result import MarginResult
from mglm.estimation.overlap import check_no_overlap
from mglm.estimation.requests import request_like_the_fit
from mglm.estimation.result import ModelResult
from mglm.frame.model_frame import ModelFrame
from mglm.numerics import Array
from mglm.system.progress import progress_stage
from mglm.system.threads import numerical_work

OWNER = "history"
# A history is worked out on this many rows at a time, so that its small matrices stay in the cache.
_ROWS_PER_BATCH = 16_384
# Fewer rows without any history may well all be new customers, and get no warning.
_MIN_ROWS_WITHOUT_HISTORY = 100
# A response with a lower probability is rare.
_RARE_PROBABILITY = 0.1
# This many rare responses do not all repeat the earlier responses of their keys by chance.
_MIN_RARE_COPIES = 20


class _HistoryParts(NamedTuple):
    """What some blocks of a history say. A pass joins the lists end to end, and adds up the counts.

    Attributes:
        posteriors: The posterior of each key's random effect, or under ar1 of the normal scores of its last row.
        sensitivities: How those posteriors move with the parameters. It is empty unless intervals are wanted.
        panels: The bounds of the rows themselves. It is empty unless the rows are kept.
        loose_keys: A code for each key that ignores its spaces, capitals and leading zeros.
        fingerprints: A hash of each row's key and of its responses' Σ log F(y), by which a copy of the row is known.
        n_beyond_edge: For each response, the number of values that are too far in a tail for the copula to follow.
    """

    posteriors: list[StatePosterior]
    sensitivities: list[Sensitivity]
    panels: list[Panel]
    loose_keys: list[Array]
    fingerprints: list[Array]
    n_beyond_edge: Array


@progress_stage("Reading the history")
def read_history(
    result: ModelResult,
    history: Any,
    data: Any,
    threads: int | None = None,
    for_intervals: bool = False,
    keeps_rows: bool = False,
) -> History:
    """Return what earlier rows say of their keys, such as customers, for experience rating.

    That is the posterior of each key's random effect, or under ar1 of the normal scores of its last row. An empty
    history gives no posterior. A warning counts the responses that are too far in a tail for the copula to follow.

    Args:
        result: A fit with ties across rows.
        history: The earlier rows, with their responses.
        data: The rows that are to be priced. They serve only to check that the history does not contain them.
        threads: The number of threads that read the history.
        for_intervals: Whether to work out how the posterior moves with the parameters.
        keeps_rows: Whether to keep the bounds of the earlier rows, which draws given responses need.
    """
    stack = result.predictive
    if stack.across is None:
        raise MglmError(
            "history needs a model whose rows are tied. Fit with across=\"exchangeable(by='policy')\", or give "
            "such a dependence to with_copula."
        )
    across = replace(stack.across.across, is_matched=True)
    margins = [result.margins[i] for i in stack.joined]

    with prefix_errors(OWNER), numerical_work():
        check_no_overlap(margins, history, data)
        blocks = across.group_by_key(_open_history(margins, across, history, threads))
        parts = blocks.reduce(partial(_read_block, stack, for_intervals, keeps_rows))
    if parts is None or not parts.posteriors:
        no_keys = np.zeros(0, np.int64)
        return History(across, stack.process(), posterior=None, loose_keys=no_keys, fingerprints=np.zeros(0, np.uint64))

    for name, n_rows in zip(stack.joined_names, parts.n_beyond_edge, strict=True):
        if n_rows:
            warn(
                f"{OWNER}: in {counted(n_rows, 'row')}, {name!r} has a chance below {UNIFORM_EDGE:g} under its "
                "margin, and is taken to have that chance. What it says of its key is then understated, however far "
                "out it is. Check those values, or give that margin a heavier tail."
            )

    sensitivity = Sensitivity.concatenate(parts.sensitivities) if for_intervals else None
    posterior = StatePosterior.concatenate(parts.posteriors)
    panel = Panel.concatenate(parts.panels) if keeps_rows else None
    loose_keys = np.concatenate(parts.loose_keys)
    fingerprints = np.sort(np.concatenate(parts.fingerprints))
    return History(across, stack.process(), posterior, loose_keys, fingerprints, sensitivity, panel)


def _open_history(margins: Sequence[MarginResult], across: Across, history: Any, threads: int | None) -> Source[Block]:
    """Return the checked blocks of a history, with the responses of these margins and the keys that `across` needs.

    Missing values and repeat counts are treated as they were at the fit. A warning counts any rows that are dropped.
    """
    request = request_like_the_fit(margins, [margin.required_columns(response=True) for margin in margins])
    frame = ModelFrame.open(replace(request, arguments=across.arguments), history, threads=threads)
    source = frame.checked_rows(adding_up=True)

    if request.missing == "drop":
        n_dropped = source.reduce(_count_dropped_rows)
        if n_dropped:
            warn(f"{OWNER}: {counted(n_dropped, 'row')} dropped for missing values, as at the fit.")
    return source


def _count_dropped_rows(block: Block) -> int:
    """Return the number of rows that were left out of this block for missing values."""
    return int(block.outline.left_out.get("missing", 0))


def _read_block(stack: Stack, for_intervals: bool, keeps_rows: bool, block: Block) -> _HistoryParts:
    """Return what one block of earlier rows says of its keys, under the model in `stack`.

    That is the posterior of each key's random effect, or under ar1 of the normal scores of its last row. The block's
    loose keys, its rows' hashes and its counts of extreme responses come too, for later checks. The block holds all the
    rows of its keys. `for_intervals` adds how the posteriors move with the parameters, and `keeps_rows` adds the bounds
    of the rows themselves.
    """
    for marginal in stack.joined_marginals:
        marginal.check_observed(block)
    loose_keys = np.asarray(block.columns[LOOSE_KEY])[Groups.of(block).first_rows]
    process = stack.process()

    posteriors = []
    sensitivities = []
    panels = []
    fingerprints = []
    n_beyond_edge = np.zeros(stack.dim, int)
    for batch in block.split(_ROWS_PER_BATCH):
        panel = Panel.of(stack.joined_marginals, batch)
        posteriors.append(StatePosterior.of(process, panel))
        fingerprints.append(panel.fingerprints())
        if for_intervals:
            sensitivities.append(Sensitivity.of(stack, batch, panel))
        if keeps_rows:
            # The copy has only the bounds, and keeps nothing alive of the block that they came from.
            panels.append(Panel.concatenate([panel]))
        n_beyond_edge += [side.rows_beyond_edge().size for side in panel.sides]
    return _HistoryParts(posteriors, sensitivities, panels, [loose_keys], fingerprints, n_beyond_edge)


class _KeyMatches(NamedTuple):
    """Counts of new rows: all, those whose key is in the history, and those whose key is there in another spelling."""

    n_rows: int
    n_with_history: int
    n_misspelt: int


def check_keys(history: History, source: Source[Block]) -> None:
    """Warn if the keys of the new rows in `source` seem to be spelt otherwise than the keys of their history.

    One sign is a key that matches only if spaces, capitals and leading zeros are ignored. The other is that there are
    many rows, and none has a history.
    """
    matches = source.reduce(partial(_count_key_matches, history))
    name = history.across.key.name
    if matches.n_misspelt:
        warn(
            f"In {counted(matches.n_misspelt, 'row')}, {name!r} is in the history only with other spaces, capitals or "
            "zeros, as 007 is to 7. Those rows get the plain tariff. If they are the same keys, spell them alike in "
            "both tables, or read both as text."
        )
    elif matches.n_rows >= _MIN_ROWS_WITHOUT_HISTORY and not matches.n_with_history:
        warn(
            f"None of the {matches.n_rows:,} rows has a {name!r} that is in the history, so all get the plain tariff. "
            "Unless they are all new, check that both tables spell the key alike."
        )


def _count_key_matches(history: History, block: Block) -> _KeyMatches:
    """Return how many of a block's rows find their key in the history, exactly or only in a loose spelling.

    The loose spelling of a key ignores its spaces, capitals and leading zeros.
    """
    rows_with_history, _, _ = history.match_rows(block)
    unmatched_keys = np.delete(np.asarray(block.columns[LOOSE_KEY]), rows_with_history)
    n_misspelt = int(np.isin(unmatched_keys, history.loose_keys).sum()) if unmatched_keys.size else 0
    return _KeyMatches(block.n_rows, rows_with_history.size, n_misspelt)


class _CopyCounts(NamedTuple):
    """Counts of observed rows: all, those that also stand in the history, and those that have a rare response."""

    n_rows: int
    n_copies: int
    n_rare: int


def check_not_in_history(history: History, stack: Stack, source: Source[Block]) -> None:
    """Refuse observed rows that all stand in their own history, in whatever form the two tables were given.

    Rows without claims repeat earlier rows by chance. So the rows are refused only if many of them also have a response
    that is rare under the model in `stack`. Any continuous value counts as rare. Rows with times need no such check: a
    history that reaches their time is refused.
    """
    if history.across.time is not None or not history.fingerprints.size:
        return
    counts = source.reduce(partial(_count_copies, history, stack))
    if counts.n_copies == counts.n_rows and counts.n_rare >= _MIN_RARE_COPIES:
        raise MglmError(
            f"Each of the {counts.n_rows:,} rows is also in the history, with the same responses. Rows that are "
            "predicted from their own claims make a model look far better than it is. Keep only earlier rows in "
            "history."
        )


def _count_copies(history: History, stack: Stack, block: Block) -> _CopyCounts:
    """Return how many of a block's rows are also in the history, and how many have a response that is rare.

    Rows are matched by a hash of the key and of the responses' Σ log F(y), under the model in `stack`. A response is
    rare if P(Y = y) is below `_RARE_PROBABILITY`, as it is for any continuous value. Repeats are not counted.
    """
    panel = Panel.of(stack.joined_marginals, block)
    fingerprints = panel.fingerprints()
    last_position = history.fingerprints.size - 1
    positions = np.minimum(np.searchsorted(history.fingerprints, fingerprints), last_position)
    is_copy = history.fingerprints[positions] == fingerprints

    # P(Y = y) = F(y) − F(y−), as (responses, rows). It is zero for a continuous response.
    probabilities = np.array([np.exp(side.upper) - np.exp(side.lower) for side in panel.sides])
    is_rare = (probabilities < _RARE_PROBABILITY).any(axis=0)
    return _CopyCounts(block.n_rows, int(is_copy.sum()), int(is_rare.sum()))
