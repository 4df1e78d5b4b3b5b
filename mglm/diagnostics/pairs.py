"""Checks of a copula, for each pair of responses: how often both have a claim, and how often both lie in a tail.

Each observed count stands beside the counts that are expected under the copula and under independence.
"""

from collections.abc import Iterator
from itertools import combinations
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from mglm.base.bounds import Atoms, Bounds
from mglm.base.copula import Copula
from mglm.data.block import Block, max_rows_for_width
from mglm.data.source import Source, add_up
from mglm.design.products import scatter_rows
from mglm.distributions.model.roles import check_likelihoods
from mglm.distributions.univariate.quantile_function import QuantileFunction
from mglm.errors import MglmError
from mglm.estimation.book import Book
from mglm.estimation.dependence.structure import pair_probabilities
from mglm.estimation.margins.result import MarginResult
from mglm.estimation.observed import open_observed
from mglm.estimation.result import ModelResult
from mglm.numerics import Array
from mglm.numerics.special import weighted_sum

# A response that is never zero has a "claim" when it is above this quantile of its row's distribution.
_CLAIM_QUANTILE = 0.9
# The probabilities of the tails that are checked, at each end of a row's distribution.
_TAIL_PROBABILITIES = (0.005, 0.01, 0.02, 0.05, 0.1, 0.2, 0.35, 0.5)
# A copula reads an interval without width as a point. So an empty tail is made a very thin one, with a probability of
# about 1e-14: an upper tail starts at this log u at most, and a lower tail ends at this log u at least.
_MAX_LOG_START_OF_UPPER_TAIL = -1e-14
_MIN_LOG_END_OF_LOWER_TAIL = -32.0
# The share of an observed interval that lies in a tail counts as 0 or 1 within this tolerance, to allow for rounding.
_SHARE_TOLERANCE = 1e-6

_CLAIM_COLUMNS = ["rows", "observed", "copula", "independence"]
_TAIL_COLUMNS = ["observed", "at_most", "copula", "independence", "one"]


class _ClaimEvents(NamedTuple):
    """Whether one response has a claim on each row of a block, and how likely that was.

    Attributes:
        log_no_claim: log P(no claim). It is NaN on a row that carries no information about the response.
        has_claim: 1 for a claim and 0 for none. A censored value may count as a fraction of a claim.
        atoms: The intervals of log uniforms that the margin turns into one value, such as a count.
    """

    log_no_claim: Array
    has_claim: Array
    atoms: Atoms


class _TailEvents(NamedTuple):
    """Whether one response lies in a tail of its distribution, on each row of a block.

    Attributes:
        bounds: The tail, as an interval of log uniforms.
        surely_inside: 1 where the response is known to lie in the tail, and otherwise 0.
        possibly_inside: 1 where it may lie there. This differs only for a censored value that straddles the edge.
    """

    bounds: Bounds
    surely_inside: Array
    possibly_inside: Array


def joint_claims(result: ModelResult, data: Any, where: str | None) -> pd.DataFrame:
    """Return, for each pair of responses that the copula joins, the number of rows on which both have a claim.

    The `first` and `second` response were both observed on so many `rows` of `data`, among those that `where` chooses.
    The count is given as `observed`, and as expected under the fitted `copula` and under `independence`. `event` says
    what a claim is: a value above zero, or for a response that is never zero a value in its row's top tenth.
    """
    margins = _joined_margins(result)
    source = _open_rows(result, margins, data, where)
    pairs = list(combinations(range(len(margins)), 2))

    def sums_of_block(whole_block: Block) -> Array:
        """Return the four counts of each pair of responses on a block, as (pairs, 4)."""
        sums = np.zeros((len(pairs), len(_CLAIM_COLUMNS)))
        for block in _short_blocks(whole_block, len(pairs)):
            sums = sums + _joint_claim_sums(margins, result.stack.copula_on(block), block)
        return sums

    table = pd.DataFrame(source.reduce(sums_of_block), columns=_CLAIM_COLUMNS)
    table = table.astype({"rows": int})
    table.insert(0, "first", [margins[i].name for i, _ in pairs])
    table.insert(1, "second", [margins[j].name for _, j in pairs])
    events = [_describe_claim(margin) for margin in margins]
    table["event"] = [f"{events[i]} and {events[j]}" for i, j in pairs]
    return table


def joint_tails(result: ModelResult, data: Any, where: str | None) -> pd.DataFrame:
    """Return the number of observed rows on which both responses of a pair lie in the same tail of their distributions.

    The table has a row for each `tail` (lower or upper), each probability (`share`) of that tail, and each `pair` of
    responses that the copula joins. It counts the rows of `data` that `where` chooses, in these columns:

    - `observed` and `at_most`: the rows on which both surely are in the tail, and both may be. Censoring parts them.
    - `copula` and `independence`: the number that is expected under the fitted copula, and under independence.
    - `one`: the number on which a given response is expected in its tail. Each row adds the geometric mean of the two
      responses' tail probabilities, which differ if a response is discrete.
    """
    margins = _joined_margins(result)
    source = _open_rows(result, margins, data, where)
    pair_names = [f"{first.name} and {second.name}" for first, second in combinations(margins, 2)]

    def sums_of_block(whole_block: Block) -> Array | None:
        """Return the five counts of each tail and pair on a block, or None if the block has no rows."""
        blocks = _short_blocks(whole_block, len(pair_names))
        return add_up(_joint_tail_sums(margins, result.stack.copula_on(block), block) for block in blocks)

    sums = source.reduce(sums_of_block)
    if sums is None:
        raise MglmError("There are no observed rows to compare with. Check the data and where.")
    index = pd.MultiIndex.from_product(
        [["lower", "upper"], _TAIL_PROBABILITIES, pair_names], names=["tail", "share", "pair"]
    )
    return pd.DataFrame(sums, index=index, columns=_TAIL_COLUMNS).reset_index()


def _joined_margins(result: ModelResult) -> list[MarginResult]:
    """Return the margins that a model's copula joins. Refuse fewer than two, and a margin that has no likelihood."""
    margins = [result.margins[i] for i in result.stack.joined]
    if len(margins) < 2:
        raise MglmError(f"This needs two responses that the copula joins, and the model has {len(margins)}.")
    check_likelihoods((margin.specification.main_spec for margin in margins), "a check of the copula")
    return margins


def _open_rows(result: ModelResult, margins: list[MarginResult], data: Any, where: str | None) -> Source[Block]:
    """Return the rows of `data` that `where` chooses, with the margins' responses and any covariates of the copula."""
    return open_observed(margins, data, where, dependence=Book(result).dependence)


def _short_blocks(whole_block: Block, n_pairs: int) -> Iterator[Block]:
    """Yield a block's rows in parts that are not empty, and are short enough to hold an array of pairs × rows."""
    for block in whole_block.split(max_rows_for_width(n_pairs)):
        if block.n_rows:
            yield block


def _describe_claim(margin: MarginResult) -> str:
    """Return the words for what counts as a claim of this response: a value above zero, or else a large value."""
    if margin.marginal.can_be_zero:
        return f"{margin.name} > 0"
    return f"{margin.name} in its top {1 - _CLAIM_QUANTILE:.0%}"


def _joint_claim_sums(margins: list[MarginResult], copula: Copula, block: Block) -> Array:
    """Return four counts of a block's rows for each pair of responses, as (pairs, 4). Repeats of a row are counted.

    They are the rows on which both responses are observed; those on which both have a claim; and the expected number of
    the latter, under the `copula` and under independence. A claim is a value above zero, or for a response that is
    never zero a value above a high quantile of its row.
    """
    events = [_claim_events(margin, block) for margin in margins]

    # A claim is a uniform between P(no claim) and 1. A row without information gets any interval, and is left out.
    claim_bounds = []
    for event in events:
        log_start = np.nan_to_num(event.log_no_claim, nan=-1.0)
        claim_bounds.append(Bounds(np.minimum(log_start, _MAX_LOG_START_OF_UPPER_TAIL), np.zeros(block.n_rows)))
    joint_probabilities = pair_probabilities(copula, claim_bounds, [event.atoms for event in events])

    sums = []
    pairs = combinations(range(len(margins)), 2)
    for (i, j), under_copula in zip(pairs, joint_probabilities, strict=True):
        observed = events[i].has_claim * events[j].has_claim
        under_independence = np.exp(claim_bounds[i].log_width + claim_bounds[j].log_width)
        figures = (np.ones(block.n_rows), observed, under_copula, under_independence)

        informative_rows = np.flatnonzero(~np.isnan(events[i].log_no_claim + events[j].log_no_claim))
        repeats = None if block.repeat_counts is None else block.repeat_counts[informative_rows]
        sums.append([weighted_sum(figure[informative_rows], repeats) for figure in figures])
    return np.array(sums)


def _claim_events(margin: MarginResult, block: Block) -> _ClaimEvents:
    """Return whether a response has a claim on each row of a block, with the fitted log-probability of no claim.

    A claim is a value above zero. For a response that is never zero, it is a value above the quantile `_CLAIM_QUANTILE`
    of its row. The result also has the margin's atoms: the intervals of log u that each give one value. The
    log-probability is NaN on a row that carries no information about the response.
    """
    marginal = margin.marginal
    observed_bounds = marginal.checked_side(block)
    informative = marginal.observed_rows(block)
    atoms = QuantileFunction(marginal.distribution(informative.block), 1).atoms

    zero_bounds = atoms.no_claim
    if marginal.can_be_zero and zero_bounds is not None:
        log_no_claim = zero_bounds.upper
        has_claim = scatter_rows((informative.y > 0).astype(float), informative.index, block.n_rows)
    else:
        log_no_claim = np.full(informative.y.size, np.log(_CLAIM_QUANTILE))
        has_claim = _share_above(observed_bounds, _CLAIM_QUANTILE)

    return _ClaimEvents(
        log_no_claim=scatter_rows(log_no_claim, informative.index, block.n_rows, np.nan),
        has_claim=has_claim,
        atoms=_atoms_on_all_rows(atoms, informative.index, block.n_rows),
    )


def _share_above(bounds: Bounds, threshold: float | Array) -> Array:
    """Return the share of each row's interval of uniforms, F(y−) to F(y), that lies above a `threshold` from 0 to 1.

    `bounds` holds the logs of those ends, but the threshold and the share are on the scale of u itself. The share is 0
    or 1 for a point. An interval that straddles the threshold, as a censored value's may, gets a fraction.
    """
    lower = np.exp(bounds.lower)
    upper = np.exp(bounds.upper)
    share_of_interval = np.clip((upper - threshold) / (upper - lower), 0, 1)
    return np.where(bounds.is_point, upper > threshold, share_of_interval)


def _atoms_on_all_rows(atoms: Atoms, informative_rows: Array | None, n_rows: int) -> Atoms:
    """Return a margin's atoms on all `n_rows` of a block, from those on the rows that carry information about it.

    An atom is an interval of uniforms that the margin turns into one value, and is held as the logs of its ends. On a
    row without information, all uniforms give the same value, "not observed", so its one atom runs from 0 to 1.
    `informative_rows` is None if all rows are.
    """
    if informative_rows is None:
        return atoms

    n_informative = informative_rows.size
    log_end_of_zero = np.full(n_informative, -np.inf) if atoms.no_claim is None else atoms.no_claim.upper
    # The other rows are filled with log u = 0.
    first_atom = Bounds(np.full(n_rows, -np.inf), scatter_rows(log_end_of_zero, informative_rows, n_rows))
    position_among_informative = scatter_rows(np.arange(n_informative), informative_rows, n_rows)

    def atom_around(log_u: Array, rows: Array) -> Bounds:
        return atoms.interval_around(log_u, position_among_informative[rows])

    return Atoms(first_atom, atom_around)


def _joint_tail_sums(margins: list[MarginResult], copula: Copula, block: Block) -> Array:
    """Return five counts of a block's rows for each tail and each pair of responses, as (tails × pairs, 5).

    The lower tails come first, and then the upper, each from the thinnest on. The first four counts are of the rows
    with both responses in the tail: surely, possibly, as expected under the `copula`, and as expected under
    independence. The last is the sum of √(p₁p₂), where p₁ and p₂ are the two responses' probabilities of the tail. It
    stands for the expected number with a given response in the tail. Only rows with both responses observed are
    counted.
    """
    observed_bounds = [margin.marginal.checked_side(block) for margin in margins]
    atoms = [_claim_events(margin, block).atoms for margin in margins]
    is_observed = [bounds.is_observed for bounds in observed_bounds]
    pairs = list(combinations(range(len(margins)), 2))

    sums = []
    for is_upper in (False, True):
        for nominal_probability in _TAIL_PROBABILITIES:
            tails = [
                _tail_events(margin_atoms, bounds, nominal_probability, is_upper)
                for margin_atoms, bounds in zip(atoms, observed_bounds, strict=True)
            ]
            probabilities = [np.exp(tail.bounds.log_width) for tail in tails]
            joint_probabilities = pair_probabilities(copula, [tail.bounds for tail in tails], atoms)

            for (i, j), under_copula in zip(pairs, joint_probabilities, strict=True):
                surely_both = tails[i].surely_inside * tails[j].surely_inside
                possibly_both = tails[i].possibly_inside * tails[j].possibly_inside
                under_independence = probabilities[i] * probabilities[j]
                geometric_mean_probability = np.sqrt(under_independence)
                figures = (surely_both, possibly_both, under_copula, under_independence, geometric_mean_probability)

                are_both_observed = is_observed[i] & is_observed[j]
                sums.append([weighted_sum(np.where(are_both_observed, x, 0.0), block.repeat_counts) for x in figures])
    return np.array(sums)


def _tail_events(atoms: Atoms, observed_bounds: Bounds, probability: float, is_upper: bool) -> _TailEvents:
    """Return one tail of each row's distribution, and whether the row's response lies in that tail.

    The tail has only the values that lie wholly within the given probability of the end. So the tail of a discrete
    response is thinner than asked for, and may be empty. The result has the tail as bounds of log u, and two indicators
    of 0 or 1: that the response is surely inside, and that it may be. They differ for a censored value that straddles
    the edge.

    Args:
        atoms: The intervals of uniforms that the margin turns into one value.
        observed_bounds: log F(y−) and log F(y) of each row's response.
        probability: The nominal probability of the tail.
        is_upper: Whether it is the upper tail, and not the lower.
    """
    n_rows = observed_bounds.size
    log_edge = _log_edge_of_tail(atoms, n_rows, probability, is_upper)
    share_above_edge = _share_above(observed_bounds, np.exp(log_edge))

    if is_upper:
        share_inside = share_above_edge
        bounds = Bounds(np.minimum(log_edge, _MAX_LOG_START_OF_UPPER_TAIL), np.zeros(n_rows))
    else:
        share_inside = 1 - share_above_edge
        bounds = Bounds(np.full(n_rows, -np.inf), np.maximum(log_edge, _MIN_LOG_END_OF_LOWER_TAIL))

    # A censored value that straddles the edge may be on either side of it.
    surely_inside = (share_inside > 1 - _SHARE_TOLERANCE).astype(float)
    possibly_inside = (share_inside > _SHARE_TOLERANCE).astype(float)
    return _TailEvents(bounds, surely_inside, possibly_inside)


def _log_edge_of_tail(atoms: Atoms, n_rows: int, probability: float, is_upper: bool) -> Array:
    """Return the log uniform at which each row's upper tail starts, or its lower tail ends.

    The nominal edge is at 1 − `probability`, or at `probability`. If that falls within one of the margin's `atoms`, the
    interval of uniforms of one value, the edge moves outwards to the end of that atom.
    """
    log_nominal_edge = np.full(n_rows, np.log(1 - probability if is_upper else probability))

    # Within the atom at zero, the upper tail is all claims and the lower tail is empty. Other rows need a look-up.
    log_edge = np.full(n_rows, -np.inf)
    zero_bounds = atoms.no_claim
    if zero_bounds is None:
        rows_beyond_zero = np.arange(n_rows)
    else:
        rows_beyond_zero = np.flatnonzero(log_nominal_edge > zero_bounds.upper)
        if is_upper:
            log_edge = zero_bounds.upper.copy()

    atom_at_edge = atoms.interval_around(log_nominal_edge[rows_beyond_zero], rows_beyond_zero)
    log_edge[rows_beyond_zero] = atom_at_edge.upper if is_upper else atom_at_edge.lower
    return log_edge
