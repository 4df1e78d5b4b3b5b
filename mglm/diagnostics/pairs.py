"""Checks of a copula, for each pair of responses: how often both have a claim, and how often both lie in a tail.

Each observed count stands beside the counts that are expected under the copula and under independence.
"""

from collections.abc import Iterator, Sequence
from itertools import combinations
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from mglm.base.bounds import Atoms, Box
from mglm.base.copula import random_generator
from mglm.data.block import Block, max_rows_for_width
from mglm.data.source import Source, add_up
from mglm.design.products import scatter_rows
from mglm.diagnostics.under_shocks import (
    has_shocked_copula,
    pair_probabilities_under_shocks,
    reason_against_pairs,
)
from mglm.errors import MglmError, warn
from mglm.estimation.book import Book
from mglm.estimation.dependence.structure import pair_probabilities
from mglm.estimation.joint_tails.drawn_factors import ObservedUnderShocks
from mglm.estimation.joint_tails.events import (
    atoms_of,
    atoms_on_all_rows,
    atoms_where_observed,
    joined_margins,
    share_above,
    tail_events,
    tail_from_edge,
)
from mglm.estimation.joint_tails.testing import table_of_tests
from mglm.estimation.margins.result import MarginResult
from mglm.estimation.observed import claims_among, lacks_claims, open_observed
from mglm.estimation.requests import cluster_arguments
from mglm.estimation.result import ModelResult
from mglm.frame.request import Argument
from mglm.numerics import Array
from mglm.system.threads import numerical_work

# A response that is never zero has a "claim" when it is above this quantile of its row's distribution.
_CLAIM_QUANTILE = 0.9
# The probabilities of the tails that are checked, at each end of a row's distribution.
_TAIL_PROBABILITIES = (0.005, 0.01, 0.02, 0.05, 0.1, 0.2, 0.35, 0.5)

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


class _PairSums(NamedTuple):
    """Sums over the rows on which both responses of a pair are observed, for the pairs (0, 1), (0, 2), …

    Attributes:
        is_observed: Whether each response is observed, as (responses, rows).
        repeats: How often each row counts.
    """

    is_observed: Array
    repeats: Array

    def of_products(self, values: Sequence[Array] | Array) -> Array:
        """Return each pair's sum of the product of its two responses' values, which are (responses, rows)."""
        observed_values = np.where(self.is_observed, values, 0.0)
        return ((observed_values * self.repeats) @ observed_values.T)[np.triu_indices(len(values), 1)]

    def of_values(self, values: Array) -> Array:
        """Return each pair's sum of its own values, which are (pairs, rows)."""
        if not self.is_observed.all():
            first, second = np.triu_indices(len(self.is_observed), 1)
            values = np.where(self.is_observed[first] & self.is_observed[second], values, 0.0)
        return values @ self.repeats


def copulas_to_check(result: ModelResult, claims: Any) -> list[ModelResult]:
    """Return a model for each copula that a check covers: the model itself, and the model of its sizes.

    Sizes are covered if a size copula joins them, or if there is nothing else to check. Beside another copula, the
    parts of a claim are covered only if the user has given the table of `claims` that the fit had.
    """
    if not result.roles.sizes:
        return [result]
    if result.stack.dim < 2:
        return [result.of_sizes]
    if result.stack.size_copula is None or lacks_claims(result.of_sizes.margins[0], claims):
        return [result]
    return [result, result.of_sizes]


def copulas_to_count(result: ModelResult, claims: Any) -> list[ModelResult]:
    """Return `copulas_to_check`, without a size copula whose joint tails cannot be counted under the shocks."""
    models = copulas_to_check(result, claims)
    reason = reason_against_pairs(models[-1])
    if len(models) > 1 and reason is not None:
        warn(f"The size copula is left out. {reason}")
        return [result]
    return models


def joint_claims(result: ModelResult, data: Any, where: str | None, claims: Any = None) -> pd.DataFrame:
    """Return, for each pair of responses that the copula joins, the number of rows on which both have a claim.

    The `first` and `second` response were both observed on so many `rows` of `data`, among those that `where` chooses.
    The count is given as `observed`, and as expected under the fitted `copula` and under `independence`. `event` says
    what a claim is: a value above zero, or for a response that is never zero a value in its row's top tenth.
    """
    margins = joined_margins(result)
    source = open_rows(result, margins, data, where, claims)
    pairs = list(combinations(range(len(margins)), 2))

    def sums_of_block(whole_block: Block) -> Array:
        """Return the four counts of each pair of responses on a block, as (pairs, 4)."""
        sums = np.zeros((len(pairs), len(_CLAIM_COLUMNS)))
        for block in _short_blocks(whole_block, len(pairs)):
            sums = sums + _joint_claim_sums(margins, result, block)
        return sums

    table = pd.DataFrame(source.reduce(sums_of_block), columns=_CLAIM_COLUMNS)
    table = table.astype({"rows": int})
    table.insert(0, "first", [margins[i].name for i, _ in pairs])
    table.insert(1, "second", [margins[j].name for _, j in pairs])
    events = [_describe_claim(margin) for margin in margins]
    table["event"] = [f"{events[i]} and {events[j]}" for i, j in pairs]
    return table


def joint_tails(result: ModelResult, data: Any, where: str | None, claims: Any = None) -> pd.DataFrame:
    """Return the number of observed rows on which both responses of a pair lie in the same tail of their distributions.

    The table has a row for each `tail` (lower or upper), each probability (`share`) of that tail, and each `pair` of
    responses that the copula joins. It counts the rows of `data` that `where` chooses, in these columns:

    - `observed` and `at_most`: the rows on which both surely are in the tail, and both may be. Censoring parts them.
    - `copula` and `independence`: the number that is expected under the fitted copula, and under independence.
    - `one`: the number on which a given response is expected in its tail. Each row adds the geometric mean of the two
      responses' tail probabilities, which differ if a response is discrete.
    """
    margins = joined_margins(result)
    source = open_rows(result, margins, data, where, claims)
    pair_names = [f"{first.name} and {second.name}" for first, second in combinations(margins, 2)]

    def sums_of_block(whole_block: Block) -> Array | None:
        """Return the five counts of each tail and pair on a block, or None if the block has no rows."""
        blocks = _short_blocks(whole_block, len(pair_names))
        return add_up(_joint_tail_sums(margins, result, block) for block in blocks)

    sums = source.reduce(sums_of_block)
    if sums is None:
        raise MglmError("There are no observed rows to compare with. Check the data and where.")
    index = pd.MultiIndex.from_product(
        [["lower", "upper"], _TAIL_PROBABILITIES, pair_names], names=["tail", "share", "pair"]
    )
    return pd.DataFrame(sums, index=index, columns=_TAIL_COLUMNS).reset_index()


def copula_tests(
    result: ModelResult,
    data: Any,
    where: str | None,
    seed: Any,
    claims: Any = None,
    share: float | None = None,
    of_sizes: bool = False,
) -> pd.DataFrame:
    """Return the test of each pair's joint tails, and of all, on the rows of `data` that `where` chooses.

    It is of the model's copula, or with `of_sizes` of its size copula. Under shocks, it is of what one draw of their
    factors leaves. Rows are taken as dependent within the clusters of the fit, or else within the keys of its ties.
    """
    model = result.of_sizes if of_sizes else result
    margins = joined_margins(model)
    keys = _cluster_keys(result, margins[0], of_sizes)
    variables = [key.variable for key in keys]
    rng = random_generator(0 if seed is None else seed)
    if not has_shocked_copula(model):
        source = open_rows(model, margins, data, where, claims, keys)
        with numerical_work():
            return table_of_tests(model, source, variables, rng, share)

    tested = result.roles.sizes if of_sizes else result.stack.joined
    observed = ObservedUnderShocks.open(result, tested, data, where, claims, keys)
    with numerical_work():
        source, marginals = observed.given_drawn_factors(rng)
        return table_of_tests(model, source, variables, rng, share, marginals)


def _cluster_keys(result: ModelResult, margin: MarginResult, of_sizes: bool) -> list[Argument]:
    """Return the keys whose rows may be dependent in a test of one of a model's copulas, which joins this `margin`.

    A shock's key is not among them: given its factor, its rows are independent. Ties do not reach the sizes.
    """
    across = result.estimate.across_entries
    cluster = margin.rows.cluster
    of_fit = cluster_arguments(cluster, across)
    of_shocks = {shock.key_column for shock in across.shocks}
    keys = [key for key in of_fit if key.key not in of_shocks]
    is_left_to_ties = cluster in (None, True) or (bool(of_fit) and not keys)
    if across.ties is not None and is_left_to_ties and not of_sizes:
        return cluster_arguments(across.ties.cluster, across)
    return keys


def open_rows(
    result: ModelResult,
    margins: list[MarginResult],
    data: Any,
    where: str | None,
    claims: Any,
    keys: Sequence[Argument] = (),
) -> Source[Block]:
    """Return the rows that `where` chooses, with the margins' responses, the copula's covariates and cluster `keys`.

    They are the policies in `data`, or their `claims` if the margins are the parts of a claim.
    """
    claims = claims_among(margins, claims)
    return open_observed(margins, data, where, dependence=Book(result).dependence, claims=claims, keys=keys)


def _short_blocks(whole_block: Block, n_pairs: int) -> Iterator[Block]:
    """Yield a block's rows in parts that are not empty, and are short enough to hold an array of pairs × rows."""
    for block in whole_block.split(max_rows_for_width(n_pairs)):
        if block.n_rows:
            yield block


def _joint_probabilities(result: ModelResult, block: Block, tails: Box, atoms: Sequence[Atoms]) -> Array:
    """Return the fitted probability that both responses of a pair lie in their `tails`, as (pairs, rows)."""
    if has_shocked_copula(result):
        return np.array(pair_probabilities_under_shocks(result, block, tails))
    return pair_probabilities(result.stack.copula_on(block), tails, atoms)


def _describe_claim(margin: MarginResult) -> str:
    """Return the words for what counts as a claim of this response: a value above zero, or else a large value."""
    if margin.marginal.can_be_zero:
        return f"{margin.name} > 0"
    return f"{margin.name} in its top {1 - _CLAIM_QUANTILE:.0%}"


def _joint_claim_sums(margins: list[MarginResult], result: ModelResult, block: Block) -> Array:
    """Return four counts of a block's rows for each pair of responses, as (pairs, 4). Repeats of a row are counted.

    They are the rows on which both responses are observed; those on which both have a claim; and the expected number of
    the latter, under the fit and under independence. A claim is a value above zero, or for a response that is
    never zero a value above a high quantile of its row.
    """
    events = [_claim_events(margin, block) for margin in margins]

    # A claim is a uniform between P(no claim) and 1. A row without information gets any interval, and is left out.
    claim_bounds = []
    for event in events:
        log_start = np.nan_to_num(event.log_no_claim, nan=-1.0)
        claim_bounds.append(tail_from_edge(log_start, is_upper=True))
    joint_probabilities = _joint_probabilities(result, block, claim_bounds, [event.atoms for event in events])

    pair_sums = _PairSums(~np.isnan([event.log_no_claim for event in events]), block.repeat_counts_or_ones)
    return np.column_stack(
        [
            pair_sums.of_products(np.ones((len(events), block.n_rows))),
            pair_sums.of_products([event.has_claim for event in events]),
            pair_sums.of_values(joint_probabilities),
            pair_sums.of_products([np.exp(bounds.log_width) for bounds in claim_bounds]),
        ]
    )


def _claim_events(margin: MarginResult, block: Block) -> _ClaimEvents:
    """Return whether a response has a claim on each row of a block, with the fitted log-probability of no claim.

    A claim is a value above zero. For a response that is never zero, it is a value above the quantile `_CLAIM_QUANTILE`
    of its row. The result also has the margin's atoms: the intervals of log u that each give one value. The
    log-probability is NaN on a row that carries no information about the response.
    """
    marginal = margin.marginal
    observed_bounds = marginal.checked_side(block)
    informative = marginal.observed_rows(block)
    atoms = atoms_where_observed(marginal, block)

    zero_bounds = atoms.no_claim
    if marginal.can_be_zero and zero_bounds is not None:
        log_no_claim = zero_bounds.upper
        has_claim = scatter_rows((informative.y > 0).astype(float), informative.index, block.n_rows)
    else:
        log_no_claim = np.full(informative.y.size, np.log(_CLAIM_QUANTILE))
        has_claim = share_above(observed_bounds, _CLAIM_QUANTILE)

    return _ClaimEvents(
        log_no_claim=scatter_rows(log_no_claim, informative.index, block.n_rows, np.nan),
        has_claim=has_claim,
        atoms=atoms_on_all_rows(atoms, informative.index, block.n_rows),
    )


def _joint_tail_sums(margins: list[MarginResult], result: ModelResult, block: Block) -> Array:
    """Return five counts of a block's rows for each tail and each pair of responses, as (tails × pairs, 5).

    The lower tails come first, and then the upper, each from the thinnest on. The first four counts are of the rows
    with both responses in the tail: surely, possibly, as expected under the fit, and as expected under
    independence. The last is the sum of √(p₁p₂), where p₁ and p₂ are the two responses' probabilities of the tail. It
    stands for the expected number with a given response in the tail. Only rows with both responses observed are
    counted.
    """
    observed_bounds = [margin.marginal.checked_side(block) for margin in margins]
    atoms = [atoms_of(margin.marginal, block) for margin in margins]
    pair_sums = _PairSums(np.array([bounds.is_observed for bounds in observed_bounds]), block.repeat_counts_or_ones)

    sums = []
    for is_upper in (False, True):
        for nominal_probability in _TAIL_PROBABILITIES:
            tails = [
                tail_events(margin_atoms, bounds, nominal_probability, is_upper)
                for margin_atoms, bounds in zip(atoms, observed_bounds, strict=True)
            ]
            probabilities = [np.exp(tail.bounds.log_width) for tail in tails]
            joint_probabilities = _joint_probabilities(result, block, [tail.bounds for tail in tails], atoms)

            figures = [
                pair_sums.of_products([tail.surely_inside for tail in tails]),
                pair_sums.of_products([tail.possibly_inside for tail in tails]),
                pair_sums.of_values(joint_probabilities),
                pair_sums.of_products(probabilities),
                pair_sums.of_products(np.sqrt(probabilities)),
            ]
            sums.append(np.column_stack(figures))
    return np.vstack(sums)
