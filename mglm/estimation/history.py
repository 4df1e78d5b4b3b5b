"""Reads the earlier rows of some keys, and checks that they go with the rows that are to be priced from them."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from mglm.base.bounds import UNIFORM_EDGE
from mglm.data.block import Block
from mglm.data.source import Source
from mglm.distributions.model.copula_formula import CopulaFormula
from mglm.distributions.model.roles import Roles
from mglm.distributions.model.stack import Stack
from mglm.distributions.shocks.history import ShockHistory
from mglm.distributions.ties.history import History, row_fingerprints
from mglm.distributions.ties.panel import Groups, Panel
from mglm.distributions.ties.posterior import StatePosterior
from mglm.distributions.ties.sensitivity import Sensitivity
from mglm.distributions.ties.specification import LOOSE_KEY
from mglm.errors import MglmError, NoColumn, counted, listing, prefix_errors, warn
from mglm.estimation.margins.result import MarginResult
from mglm.estimation.overlap import check_no_overlap
from mglm.estimation.requests import request_like_the_fit
from mglm.estimation.result import ModelResult
from mglm.estimation.shock_history import EarlierRows, informative_margins
from mglm.frame.model_frame import ModelFrame
from mglm.frame.request import Argument
from mglm.numerics import Array
from mglm.system.progress import progress_stage
from mglm.system.threads import numerical_work

OWNER = "history"
# A history is worked out on this many rows at a time, so that its small matrices stay in the cache.
_ROWS_PER_BATCH = 16_384
# Fewer rows without any history may well all be new customers, and get no warning.
_MIN_ROWS_WITHOUT_HISTORY = 100
# Nor do rows that have only so few keys of a shock, such as the next year or the next months.
_MAX_NEW_PERIODS = 12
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

    That is the posterior of each key's random effect, or under ar1 of the normal scores of its last row. Under
    shocks, it is the posterior of each key's factor too. An empty history gives no posterior. A warning counts the
    responses that are too far in a tail for the copula to follow.

    Args:
        result: A fit with ties across rows, or with shocks.
        history: The earlier rows, with their responses.
        data: The rows that are to be priced. They serve only to check that the history does not contain them.
        threads: The number of threads that read the history.
        for_intervals: Whether to work out how the posterior moves with the parameters.
        keeps_rows: Whether to keep the bounds of the earlier rows, which draws given responses need.
    """
    stack = result.predictive
    if stack.across is None and not stack.shocks:
        raise MglmError(
            "history needs a model whose rows are tied. Fit with across=\"exchangeable(by='policy')\", or give "
            "such a dependence to with_copula."
        )
    empty = _empty_history(stack)
    margins = [result.margins[i] for i in _margins_in_history(stack, result.roles)]

    with prefix_errors(OWNER), numerical_work():
        check_no_overlap(margins, empty.entries.shocks, history, data)
        if not margins:
            return empty
        blocks = _open_history(margins, empty.entries.arguments, result.estimate.formula, history, threads)
        if empty.across is not None:
            blocks = empty.across.group_by_key(blocks)
        if not stack.shocks:
            return _read_ties(stack, empty, blocks, for_intervals, keeps_rows)

        earlier = EarlierRows.read(stack, result.roles, empty, blocks, for_intervals)
        if earlier is None:
            return empty
        n_beyond_edge = [side.rows_beyond_edge().size for side in earlier.rows.sides.values()]
        _warn_of_extreme_responses([margin.name for margin in margins], n_beyond_edge)
        return earlier.history(empty, for_intervals, keeps_rows)


def _empty_history(stack: Stack) -> History:
    """Return a history without rows for the model in `stack`. It says which keys are to be matched."""
    no_keys = np.zeros(0, np.int64)
    shocks = [ShockHistory(replace(each.shock, is_matched=True), no_keys, None, no_keys) for each in stack.shocks]
    empty = History(None, None, None, loose_keys=no_keys, fingerprints=np.zeros(0, np.uint64), shocks=tuple(shocks))
    if stack.across is None:
        return empty
    return replace(empty, across=replace(stack.across.across, is_matched=True), process=stack.process())


def _margins_in_history(stack: Stack, roles: Roles) -> Sequence[int]:
    """Return the positions of the margins whose responses are read from a history."""
    return informative_margins(stack, roles) if stack.shocks else stack.joined


def _read_ties(stack: Stack, empty: History, blocks: Source[Block], for_intervals: bool, keeps_rows: bool) -> History:
    """Return the `empty` history of a model without shocks, filled from `blocks` that split no key.

    `for_intervals` adds how the posteriors move with the parameters, and `keeps_rows` adds the bounds of the rows.
    """
    parts = blocks.reduce(partial(_read_block, stack, for_intervals, keeps_rows))
    if parts is None or not parts.posteriors:
        return empty
    _warn_of_extreme_responses(stack.joined_names, parts.n_beyond_edge.tolist())
    return replace(
        empty,
        posterior=StatePosterior.concatenate(parts.posteriors),
        loose_keys=np.concatenate(parts.loose_keys),
        fingerprints=np.sort(np.concatenate(parts.fingerprints)),
        sensitivity=Sensitivity.concatenate(parts.sensitivities) if for_intervals else None,
        panel=Panel.concatenate(parts.panels) if keeps_rows else None,
    )


def _warn_of_extreme_responses(names: Sequence[str], n_beyond_edge: Sequence[int]) -> None:
    """Warn of each named response that is too far in a tail for the copula to follow, on so many earlier rows."""
    for name, n_rows in zip(names, n_beyond_edge, strict=True):
        if n_rows:
            warn(
                f"{OWNER}: in {counted(n_rows, 'row')}, {name!r} has a chance below {UNIFORM_EDGE:g} under its "
                "margin, and is taken to have that chance. What it says of its key is then understated, however far "
                "out it is. Check those values, or give that margin a heavier tail."
            )


def _open_history(
    margins: Sequence[MarginResult],
    keys: tuple[Argument, ...],
    formula: CopulaFormula | None,
    history: Any,
    threads: int | None,
) -> Source[Block]:
    """Return the checked blocks of a history, with the responses of these margins and the columns of these `keys`.

    They have the columns of the copula's `formula` too, if there is one.
    Missing values and repeat counts are treated as they were at the fit. A warning counts any rows that are dropped.
    """
    required = [margin.required_columns(response=True) for margin in margins]
    dependence = None if formula is None else formula.predictor
    if dependence is not None:
        required.append(dependence.required_columns)
    request = request_like_the_fit(margins, required, dependence)
    try:
        frame = ModelFrame.open(replace(request, arguments=keys), history, threads=threads)
    except NoColumn as error:
        if not any(error.name in margin.specification.main_spec.response.uses for margin in margins):
            raise
        needed = listing([margin.name for margin in margins])
        raise NoColumn(f"{error} A history needs each of the responses {needed}.", error.name) from None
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
        fingerprints.append(row_fingerprints([panel.groups.keys], panel.sides))
        if for_intervals:
            sensitivities.append(Sensitivity.of(stack, batch, panel))
        if keeps_rows:
            # The copy has only the bounds, and keeps nothing alive of the block that they came from.
            panels.append(Panel.concatenate([panel]))
        n_beyond_edge += [side.rows_beyond_edge().size for side in panel.sides]
    return _HistoryParts(posteriors, sensitivities, panels, [loose_keys], fingerprints, n_beyond_edge)


class _KeyMatches(NamedTuple):
    """Counts of new rows: all, those whose key is in the history, and those whose key is there in another spelling.

    `new_keys` has the first few keys of each block in which no row has a history.
    """

    n_rows: int
    n_with_history: int
    n_misspelt: int
    new_keys: list[int]


def check_keys(history: History, source: Source[Block]) -> None:
    """Warn if the keys of the new rows in `source` seem to be spelt otherwise than the keys of their history.

    One sign is a key that matches only if spaces, capitals and leading zeros are ignored. The other is that there are
    many rows, and none has a history. That counts only for the key with the smallest groups, which is the last: a new
    year beside known customers is usual. Nor does it count if that key has so few values that all may well be new.
    """
    names = [known.shock.key.name for known in history.shocks]
    if history.across is not None:
        names.append(history.across.key.name)
    matches_by_key = source.reduce(partial(_count_key_matches, history))

    for name, matches in dict(zip(names, matches_by_key, strict=True)).items():
        if matches.n_misspelt:
            warn(
                f"In {counted(matches.n_misspelt, 'row')}, {name!r} is in the history only with other spaces, capitals "
                f"or zeros, as 007 is to 7. Those rows get {_without_key(names, name)}. If they are the same keys, "
                "spell them alike in both tables, or read both as text."
            )

    last = matches_by_key[-1]
    has_many_rows = last.n_rows >= _MIN_ROWS_WITHOUT_HISTORY
    is_new_period = history.across is None and len(set(last.new_keys)) <= _MAX_NEW_PERIODS and history.fingerprints.size
    if has_many_rows and not (last.n_with_history or last.n_misspelt or is_new_period):
        warn(
            f"None of the {last.n_rows:,} rows has a {names[-1]!r} that is in the history, so all get "
            f"{_without_key(names, names[-1])}. Unless they are all new, check that both tables spell the key alike."
        )


def _without_key(names: Sequence[str], name: str) -> str:
    """Return the words for what a row gets if its key of this `name` has no history. `names` are all the keys."""
    return "the plain tariff" if len(set(names)) == 1 else f"the price of a new {name!r}"


def _count_key_matches(history: History, block: Block) -> tuple[_KeyMatches, ...]:
    """Return how many of a block's rows find their key in the history, for each shock and then for any ties.

    A key may be found exactly, or only in a loose spelling, which ignores its spaces, capitals and leading zeros.
    """

    def count(rows_with_history: Array, loose_column: str, known_loose_keys: Array) -> _KeyMatches:
        loose_keys = np.asarray(block.columns[loose_column])
        unmatched_keys = np.delete(loose_keys, rows_with_history)
        n_misspelt = int(np.isin(unmatched_keys, known_loose_keys).sum()) if unmatched_keys.size else 0
        is_all_new = not rows_with_history.size
        new_keys = np.unique(loose_keys)[: _MAX_NEW_PERIODS + 1].tolist() if is_all_new else []
        return _KeyMatches(block.n_rows, rows_with_history.size, n_misspelt, new_keys)

    matches = [
        count(known.match_rows(block).rows, known.shock.loose_key_column, known.loose_keys) for known in history.shocks
    ]
    if history.across is not None:
        matches.append(count(history.match_rows(block).rows, LOOSE_KEY, history.loose_keys))
    return tuple(matches)


class _CopyCounts(NamedTuple):
    """Counts of observed rows: all, those that also stand in the history, and those that have a rare response."""

    n_rows: int
    n_copies: int
    n_rare: int


def check_not_in_history(history: History, stack: Stack, roles: Roles, source: Source[Block]) -> None:
    """Refuse observed rows that all stand in their own history, in whatever form the two tables were given.

    Rows without claims repeat earlier rows by chance. So the rows are refused only if many of them also have a response
    that is rare under the model in `stack`. Any continuous value counts as rare. Rows with times need no such check: a
    history that reaches their time is refused.
    """
    has_times = history.across is not None and history.across.time is not None
    if has_times or not history.fingerprints.size:
        return
    counts = source.reduce(partial(_count_copies, history, stack, roles))
    if counts.n_copies == counts.n_rows and counts.n_rare >= _MIN_RARE_COPIES:
        raise MglmError(
            f"Each of the {counts.n_rows:,} rows is also in the history, with the same responses. Rows that are "
            "predicted from their own claims make a model look far better than it is. Keep only earlier rows in "
            "history."
        )


def _count_copies(history: History, stack: Stack, roles: Roles, block: Block) -> _CopyCounts:
    """Return how many of a block's rows are also in the history, and how many have a response that is rare.

    Rows are matched by a hash of the key and of the responses' Σ log F(y), under the model in `stack`. A response is
    rare if P(Y = y) is below `_RARE_PROBABILITY`, as it is for any continuous value. Repeats are not counted.
    """
    sides = [stack.marginals[margin].side(block) for margin in _margins_in_history(stack, roles)]
    fingerprints = row_fingerprints([np.asarray(block.columns[name]) for name in history.key_columns], sides)
    last_position = history.fingerprints.size - 1
    positions = np.minimum(np.searchsorted(history.fingerprints, fingerprints), last_position)
    is_copy = history.fingerprints[positions] == fingerprints

    # P(Y = y) = F(y) − F(y−), as (responses, rows). It is zero for a continuous response.
    probabilities = np.array([np.exp(side.upper) - np.exp(side.lower) for side in sides])
    is_rare = (probabilities < _RARE_PROBABILITY).any(axis=0)
    return _CopyCounts(block.n_rows, int(is_copy.sum()), int(is_rare.sum()))
