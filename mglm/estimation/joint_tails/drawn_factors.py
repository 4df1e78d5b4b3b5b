"""Observed rows at one draw of the shocks' factors from their posterior, so that a copula can be tested under shocks.

If the model is right, the rows and such a draw have together the distribution of the rows and the true factors. So what
the drawn factors leave of the rows follows the copula, and is independent from row to row but for any ties. That would
not hold at the factors' posterior means. Keys may cross, so the bounds of all the rows are held in memory.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from mglm.base.bounds import Bounds, unobserved
from mglm.base.copula import row_parameters
from mglm.data.block import Block, join_blocks
from mglm.data.source import Source
from mglm.distributions.model.marginal import Marginal
from mglm.distributions.shocks.conditional import ShockedRows, row_copulas
from mglm.distributions.shocks.posteriors import CrossedKeys, KeyedLinks, left_by_shocks
from mglm.distributions.ties.specification import KEY, TIME
from mglm.errors import MglmError
from mglm.estimation.book import Book
from mglm.estimation.joint_tails.shocked_margins import ShockedMarginal
from mglm.estimation.observed import claims_among, open_observed
from mglm.estimation.result import ModelResult
from mglm.estimation.shock_history import informative_margins, stand_in_for_ties
from mglm.estimation.shocks.rows import KeyFactors
from mglm.frame.request import Argument
from mglm.numerics import Array
from mglm.numerics.factor_draws import draw_scores

_IS_CLAIM = "is claim"
_COPULA_PARAMETER = "parameter of the copula"


class RowsGivenFactors(NamedTuple):
    """Some observed rows with drawn factors in their columns, as a `source`, and the `marginals` that read those."""

    source: Source[Block]
    marginals: tuple[Marginal, ...]


def rows_given_factors(
    result: ModelResult, tested: Sequence[int], factors: Sequence[KeyFactors], source: Source[Block]
) -> RowsGivenFactors:
    """Return the rows of a source and the `tested` margins, given one value of each shock's factor for each key."""
    stack = result.stack
    marginals = []
    for margin in tested:
        by_number = enumerate(shock.links for shock in stack.shocks)
        links = {_column_of(number, margin): links[margin] for number, links in by_number if margin in links}
        plain = stack.marginals[margin]
        marginals.append(ShockedMarginal(plain.glms, links=links) if links else plain)
    return RowsGivenFactors(source.map(partial(_with_seen_factors, result, tested, factors)), tuple(marginals))


@dataclass(frozen=True, eq=False)
class ObservedUnderShocks:
    """The user's rows, for a test of one copula of a model with shocks.

    Attributes:
        result: The whole model.
        tested: The positions of the margins that the copula joins.
        policies: The policies, with all the responses that inform the factors. It is None if there is no such response.
        claims: The single claims with their policies' counts, if the copula joins the parts of a claim.
    """

    result: ModelResult
    tested: Sequence[int]
    policies: Source[Block] | None
    claims: Source[Block] | None

    @classmethod
    def open(
        cls,
        result: ModelResult,
        tested: Sequence[int],
        data: Any,
        where: str | None,
        claims: Any,
        cluster_keys: Sequence[Argument],
    ) -> "ObservedUnderShocks":
        """Return the rows of `data` that `where` chooses, with the columns of `across` and of the `cluster_keys`."""
        entries = result.estimate.across_entries
        keys = {argument.key: argument for argument in entries.arguments}
        keys |= {entry.key_argument.key: replace(entry.key_argument, for_claims=True) for entry in entries.all}
        keys |= {argument.key: argument for argument in cluster_keys}

        policies = None
        margins = [result.margins[margin] for margin in _margins_of_policies(result, tested)]
        if margins:
            policies = open_observed(margins, data, where, dependence=Book(result).dependence, keys=[*keys.values()])
        if tested[0] not in result.roles.per_claim:
            return cls(result, tested, policies, None)

        parts = [result.margins[margin] for margin in tested]
        counts = [result.margins[margin] for margin in result.roles.with_counts(tested) if margin not in tested]
        of_claims = [argument for argument in keys.values() if argument.for_claims]
        rows = open_observed(parts, data, where, claims=claims_among(parts, claims), keys=of_claims, counts=counts)
        return cls(result, tested, policies, rows)

    def given_drawn_factors(self, rng: np.random.Generator) -> RowsGivenFactors:
        """Return the rows that the copula joins, with one draw of each key's factor from its posterior."""
        source = self.policies if self.claims is None else self.claims
        assert source is not None
        return rows_given_factors(self.result, self.tested, self._draw_factors(rng), source)

    def _table(self) -> Block:
        """Return the keys and the bounds of all the policies and then of all the claims, as plain numbers."""
        result = self.result
        tables: list[Block] = []
        if self.policies is not None:
            margins = _margins_of_policies(result, self.tested)
            tables += self.policies.reduce(partial(_table_of_block, result, margins, False)) or []
        if self.claims is not None:
            tables += (
                self.claims.reduce(partial(_table_of_block, result, result.roles.with_counts(self.tested), True)) or []
            )
        if not tables:
            raise MglmError("No row has two observed responses to test the copula on. Check the data and where.")
        return join_blocks(tables)

    def _draw_factors(self, rng: np.random.Generator) -> list[KeyFactors]:
        """Return a draw of each shock's factors in turn, from their posterior given the rows and the earlier draws."""
        stack = self.result.stack
        table = self._table()
        columns = {name: np.asarray(column) for name, column in table.columns.items()}
        margins = sorted({*_margins_of_policies(self.result, self.tested), *self.tested})
        sides = {margin: Bounds.between(columns[f"lower {margin}"], columns[f"upper {margin}"]) for margin in margins}
        is_claim = None if self.claims is None else columns[_IS_CLAIM] > 0
        copula_rows = None if stack.copula_formula is None else np.arange(table.n_rows)
        rows = ShockedRows(sides, self.result.roles, is_claim, copula_rows)

        keys = [np.unique(columns[shock.shock.key_column], return_inverse=True) for shock in stack.shocks]
        shocks = [KeyedLinks(shock.links, of_row) for shock, (_, of_row) in zip(stack.shocks, keys, strict=True)]
        if stack.across is None:
            copula = stack.copula
            if stack.copula_formula is not None:
                copula = stack.copula_formula.copula_with_values(columns[_COPULA_PARAMETER])
            copulas = row_copulas(replace(stack, copula=copula), is_rough=True)
        else:
            _, key_of_row = np.unique(columns[KEY], return_inverse=True)
            shocks.append(KeyedLinks(stand_in_for_ties(stack, _lags(columns[KEY], columns[TIME])), key_of_row))
            copulas = []

        factors = []
        for number, (codes, _) in enumerate(keys):
            posterior = CrossedKeys(rows, table.repeat_counts, shocks[number:], copulas).posteriors(1).posteriors[0]
            scores = draw_scores(posterior, np.arange(codes.size), rng)
            factors.append(KeyFactors(codes, scores[:, None], np.ones((codes.size, 1))))
            rows = left_by_shocks(rows, [shocks[number]], [scores])
        return factors


def _margins_of_policies(result: ModelResult, tested: Sequence[int]) -> list[int]:
    """Return the margins that are read for each policy: those that inform a factor, or that the test needs."""
    margins = {*informative_margins(result.stack, result.roles), *result.roles.with_counts(tested)}
    return sorted(margins.difference(result.roles.per_claim))


def _column_of(shock: int, margin: int) -> str:
    """Return the name of the column with the log of one shock's factor, as one response sees it given its counts."""
    return f"shock {shock}, its factor for margin {margin}"


def _lags(keys: Array, times: Array) -> Array:
    """Return the times between the consecutive rows of each key. A row whose time is NaN does not count."""
    order = np.lexsort([times, keys])
    lags = np.diff(times[order])
    return lags[(np.diff(keys[order]) == 0) & ~np.isnan(lags)]


def _table_of_block(result: ModelResult, margins: Sequence[int], are_claims: bool, block: Block) -> list[Block]:
    """Return a list with a block's keys and the bounds of these `margins`, or an empty list if it has no rows.

    Policies and claims get the same columns. Any other margin counts as not observed.
    """
    if not block.n_rows:
        return []
    stack = result.stack
    columns = {entry.key.key: block.columns[entry.key.key] for entry in result.estimate.across_entries.all}
    columns[_IS_CLAIM] = np.full(block.n_rows, float(are_claims))
    columns[TIME] = block.columns.get(TIME, np.full(block.n_rows, np.nan))
    for margin, marginal in enumerate(stack.marginals):
        side = marginal.checked_side(block) if margin in margins else unobserved(block.n_rows)
        columns[f"lower {margin}"] = side.lower
        columns[f"upper {margin}"] = side.upper
    if stack.copula_formula is not None:
        columns[_COPULA_PARAMETER] = np.full(block.n_rows, np.nan)
        if not are_claims:
            (columns[_COPULA_PARAMETER],) = row_parameters(stack.copula_on(block)).values()
    return [Block(columns, block.source_indices, block.describe_row, block.repeat_counts_or_ones)]


def _with_seen_factors(
    result: ModelResult, tested: Sequence[int], factors: Sequence[KeyFactors], block: Block
) -> Block:
    """Return a block with a column for each factor that each `tested` response is tied to, given its counts."""
    stack = result.stack
    counts = [margin for margin in result.roles.with_counts(tested) if margin not in tested]
    rows = ShockedRows({count: stack.marginals[count].side(block) for count in counts}, result.roles)

    columns = dict(block.columns)
    for number, (estimate, of_keys) in enumerate(zip(stack.shocks, factors, strict=True)):
        log_factor = KeyedLinks(estimate.links, of_keys.keys_of(estimate.shock, block)).log_factor_at(of_keys.means)
        for margin in estimate.links.keys() & set(tested):
            columns[_column_of(number, margin)] = rows.factor_seen_by(estimate.links, margin, log_factor)
        rows = rows.given_factor(estimate.links, log_factor)
    return replace(block, columns=columns, memo={})
