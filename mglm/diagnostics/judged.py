"""What one response was on observed rows, and what was expected of it. In a model, a cost is a pure premium."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any, NamedTuple, TypeVar

import numpy as np

from mglm.actuarial.portfolio.premiums import mean_of
from mglm.data.block import Block
from mglm.data.source import Source
from mglm.design.products import scatter
from mglm.diagnostics.observed import by_policy, fit_measures, measures_of_claims
from mglm.distributions.counts import stated_counts
from mglm.distributions.model.censoring import unrecorded
from mglm.errors import counted, warn
from mglm.estimation.book import Book
from mglm.estimation.margins.result import MarginResult
from mglm.estimation.observed import open_observed, open_policies
from mglm.frame.preparing import carried
from mglm.numerics import Array
from mglm.numerics.special import product

T = TypeVar("T")


class Totals(NamedTuple):
    """The rows with information, and where they stand in their block, unless they are all of it.

    `values` are each one's exposure, actual and expected, all weighted.
    """

    block: Block
    rows: Array | None
    values: Array


@dataclass(frozen=True, eq=False)
class Judged:
    """A margin on the rows that it was fitted to: policies, those with a claim, or single claims.

    Several fits that stand side by side need one yardstick. So `shape` may replace the parameters of the variance
    function in the deviance, and `completing` may be another fit of the margin, which completes censored responses.
    """

    margin: MarginResult
    shape: Mapping[str, float] | None = field(default=None, kw_only=True)
    completing: MarginResult | None = field(default=None, kw_only=True)

    @property
    def is_censored(self) -> bool:
        return self.margin.specification.main.censored is not None

    def totals(self, whole: Block, as_recorded: bool = False) -> Totals:
        """A censored response counts with its mean beyond the limit, unless it is wanted `as_recorded`."""
        marginal = self.margin.predictive
        first = marginal.glms[0].spec.rows(whole)
        spec = marginal.main.spec
        block = first.block
        exposure = np.ones(block.size) if spec.exposure is None else block.columns[spec.exposure.key]
        expected = marginal.mean(block)
        actual = np.asarray(block.columns[spec.response.key])
        if self.is_censored and not as_recorded:
            actual = actual + self._beyond_limits(block)
        values = np.array([exposure, actual, expected])
        return Totals(block, first.index, np.asarray(product(values, first.weights, block.count)))

    def _beyond_limits(self, block: Block) -> Array:
        """Return the mean of what each row's censored response leaves unrecorded. It is zero on the other rows."""
        return unrecorded((self.completing or self.margin).predictive.main, block)

    def measures(self, block: Block) -> Array:
        """Each row's deviance and log-likelihood."""
        return fit_measures(self.margin, block, self.shape)

    def claims_without_amount(self, block: Block) -> Array:
        """Their number, and that of all claims."""
        return np.zeros(2)

    def totals_left_censored(self, block: Block) -> float:
        """Return the number of policies whose censored total cannot be completed."""
        return 0.0


@dataclass(frozen=True, eq=False)
class Premium(Judged):
    """A cost that is conditional on a count, on every policy that is exposed.

    Under `per_claim`, `claims` gives a block's single ones. Unless it `has_table` of them, a policy has its total.
    """

    book: Book
    index: int
    claims: Callable[[Block], list[Block]] | None
    has_table: bool

    def totals(self, whole: Block, as_recorded: bool = False) -> Totals:
        root, rows, weights = self.book.roles.chain(self.index)[0], None, None
        if root == self.index:
            block = whole.take(rows := np.flatnonzero(stated_counts(self.book, whole, root) > 0))
        else:
            first = self.book.marginals[root].glms[0].spec.rows(whole)
            block, rows, weights = first.block, first.index, first.weights
        variable = self.book.exposure(self.index)
        exposure = np.ones(block.size) if variable is None else block.columns[variable.key]
        expected = mean_of(self.book, block, self.index)
        actual = self._amounts(block)[0]
        if self.is_censored and not as_recorded:
            actual = actual + self._beyond_limits(block)
        values = np.array([exposure, actual, expected])
        return Totals(block, rows, np.asarray(product(values, weights, block.count)))

    def _beyond_limits(self, block: Block) -> Array:
        if self.claims is None:
            return super()._beyond_limits(block)
        beyond = np.zeros(block.size)
        for claims in self._singles(block):
            beyond += by_policy(claims, [super()._beyond_limits(claims)], block.size)[0]
        return beyond

    def _counts(self, block: Block) -> Array:
        count: Any = self.margin.specification.main.volume
        return np.nan_to_num(np.asarray(block.columns[count.key]))

    def _singles(self, block: Block) -> list[Block]:
        find: Any = self.claims
        return block.remember(self, partial(find, block))

    def _amounts(self, block: Block) -> Array:
        """Each policy's total, and the number of claims that it is known to cover."""
        response = self.margin.specification.main.response
        if not self.has_table:
            amounts = np.asarray(block.columns[response.key] if self.claims is None else response.read(carried(block)))
            return np.array([np.nan_to_num(amounts), self._counts(block) * ~np.isnan(amounts)])
        sums = np.zeros((2, block.size))
        for claims in self._singles(block):
            amounts = np.asarray(claims.columns[response.key])
            sums += by_policy(claims, (np.nan_to_num(amounts), ~np.isnan(amounts)), block.size)
        return sums

    def measures(self, block: Block) -> Array:
        """Those of the cost given its count. The count's own are another response's."""
        if self.claims is None:
            return super().measures(block)
        return measures_of_claims(self.margin, self._singles(block), block.size, self.shape)

    def claims_without_amount(self, block: Block) -> Array:
        counts = self._counts(block)
        lacking = np.maximum(counts - self._amounts(block)[1], 0)
        return np.asarray(product(np.array([lacking, counts]), block.count)).sum(axis=1)

    def totals_left_censored(self, block: Block) -> float:
        """Without a table of claims, a total of several does not say which of them stopped at the limit."""
        censored = self.margin.specification.main.censored
        if censored is None or self.claims is None or self.has_table:
            return 0.0
        is_censored = np.asarray(censored.read(carried(block))) == 1
        return float(block.repeats[is_censored & (self._counts(block) > 1)].sum())


class Gaps(NamedTuple):
    """The rows that missing values have `dropped`, and each response's `claims_without_amount` and censored totals."""

    dropped: int
    claims: Array
    left_censored: Array

    @classmethod
    def of(cls, responses: Sequence[Judged], block: Block) -> "Gaps":
        dropped = block.outline.left_out.get("missing", 0) if block.outline else 0
        claims = np.array([judged.claims_without_amount(block) for judged in responses])
        return cls(dropped, claims, np.array([judged.totals_left_censored(block) for judged in responses]))


class Observed(NamedTuple):
    """Rows with their responses, and how to judge each response on them."""

    source: Source[Block]
    responses: list[Judged]

    def by_response(self, table: Callable[[Judged, Source[Block]], T]) -> dict[str, T]:
        tables = {judged.margin.name: table(judged, self.source) for judged in self.responses}
        if any(isinstance(judged, Premium) for judged in self.responses):
            self.warn_of(self.source.reduce(partial(Gaps.of, self.responses)))
        return tables

    def warn_of(self, gaps: Gaps) -> None:
        if gaps.dropped:
            warn(f"Missing values leave {counted(gaps.dropped, 'row')} out of this, as missing='drop' did at the fit.")
        for judged, (lacking, claims) in zip(self.responses, gaps.claims, strict=True):
            if lacking:
                warn(
                    f"Margin {judged.margin.name!r}: there is no amount for {counted(lacking, 'claim')}, "
                    f"{lacking / claims:.1%} of those counted. They are in what is expected and not in what is actual, "
                    "which falls short by about that share. Fill the amounts in, or count only claims that have one."
                )
        for judged, policies in zip(self.responses, gaps.left_censored, strict=True):
            if policies:
                warn(
                    f"Margin {judged.margin.name!r}: the total of several claims is censored on "
                    f"{counted(policies, 'row')}. It does not say which claim reached the limit, so it counts as it "
                    "was recorded, and what is actual falls short. What is expected is not affected. Give the single "
                    "claims, as claims."
                )


def of_margin(margin: MarginResult, data: Any, where: str | None, claims: Any, by: Sequence[str] = ()) -> Observed:
    return Observed(open_observed([margin], data, where, by, claims=claims), [Judged(margin)])


def of_book(book: Book, data: Any, where: str | None, claims: Any, by: Sequence[str] = ()) -> Observed:
    policies = open_policies(book.margins, data, where, by, book.dependence, claims, book)
    own = dict(zip(book.roles.per_claim, policies.claims, strict=True))
    responses = [
        Premium(margin, book, i, own[i].of if i in own else None, i in own and own[i].has_table)
        if i in book.roles.conditional
        else Judged(margin)
        for i, margin in enumerate(book.margins)
    ]
    return Observed(policies.checked_rows(adding_up=True), responses)


def by_row(judged: Judged, whole: Block) -> Array:
    """Exposure, actual, expected, deviance, log-likelihood and actual as recorded; zero on rows without information."""
    block, rows, values = judged.totals(whole)
    recorded = judged.totals(whole, as_recorded=True).values[1] if judged.is_censored else values[1]
    return np.array([scatter(x, rows, whole.size) for x in (*values, *judged.measures(block), recorded)])
