"""What one response was on observed rows, and what was expected of it. In a model, a cost is a pure premium."""

from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any, NamedTuple, TypeVar

import numpy as np

from mglm.data.block import Block
from mglm.data.source import Source
from mglm.design.products import scatter
from mglm.distributions.margins import Margins
from mglm.distributions.model.censoring import unrecorded, unrecorded_given_history
from mglm.distributions.univariate.given_history import GivenHistory
from mglm.errors import counted, warn
from mglm.estimation.book import Book
from mglm.estimation.margins.measures import fit_measures, measures_given_history
from mglm.estimation.margins.result import MarginResult
from mglm.estimation.observed import open_observed, open_policies
from mglm.frame.preparing import carried
from mglm.numerics import Array
from mglm.numerics.special import product

T = TypeVar("T")


class ActualAndExpected(NamedTuple):
    """The rows with information, and where they stand in their block, unless they are all of it.

    `values` are each one's exposure, actual and expected. All three are multiplied by the `weights`, if there are any.
    """

    block: Block
    rows: Array | None
    values: Array
    weights: Array | None


@dataclass(frozen=True, eq=False)
class Judged:
    """Margin number `index` of a book, on the rows that it was fitted to: policies, those with a claim, or claims.

    Several fits that stand side by side need one yardstick. So `shape` may replace the parameters of the variance
    function in the deviance, and `completing` may be another fit of the margin, which completes censored responses.
    """

    book: Book
    index: int
    shape: Mapping[str, float] | None = field(default=None, kw_only=True)
    completing: MarginResult | None = field(default=None, kw_only=True)

    @property
    def margin(self) -> MarginResult:
        return self.book.margins[self.index]

    @property
    def is_censored(self) -> bool:
        return self.margin.specification.main.censored is not None

    @property
    def has_exposure(self) -> bool:
        """Whether the response is a total over something: an exposure, or a count of claims."""
        return self.margin.specification.main.volume is not None

    @property
    def rows_of_the_fit(self) -> int | None:
        """How many such rows the fit had, if it knows."""
        return self.margin.n_obs

    @property
    def total_was_checked(self) -> bool:
        """Whether the fit has checked this total. It never sees the premiums of a cost that is `per_claim`."""
        return self.margin.specification.per_claim is None

    @property
    def likelihood_is_of(self) -> Hashable:
        """Two likelihoods can be set against each other only if they agree in this."""
        spec = self.margin.specification.main
        support = "counts" if spec.family.discrete else self.margin.marginal.can_be_zero
        given = spec.per_claim if self.book.one_claim or self.index in self.book.model.roles.joined else spec.volume
        weights = None if "dispersion" in spec.family.parameters else spec.weights
        return spec.response, support, given, spec.per_claim, spec.censored, spec.truncated, weights

    def totals(self, whole: Block, as_recorded: bool = False) -> ActualAndExpected:
        """A censored response counts with its mean beyond the limit, unless it is wanted `as_recorded`."""
        block, rows, weights = self._informative(whole)
        expected = self.book.distribution(block).mean([self.index])[:, 0]
        actual = self._actual(block)
        if self.is_censored and not as_recorded:
            actual = actual + self._beyond_limits(block)
        weights = product(weights, block.count)
        values = np.array([self._exposure(block), actual, expected])
        return ActualAndExpected(block, rows, np.asarray(product(values, weights)), weights)

    def _informative(self, whole: Block) -> tuple[Block, Array | None, Array | None]:
        """Return the rows that say something of the response, their places in the block, and their weights."""
        rows = self.margin.predictive.observed_rows(whole)
        return rows.block, rows.index, rows.weights

    def _exposure(self, block: Block) -> Array:
        exposure = self.margin.specification.main.exposure
        return np.ones(block.size) if exposure is None else np.asarray(block.columns[exposure.key])

    def _actual(self, block: Block) -> Array:
        return np.asarray(block.columns[self.margin.specification.main.response.key])

    def _beyond_limits(self, block: Block) -> Array:
        """Return the mean of what each row's censored response leaves unrecorded. It is zero on the other rows."""
        glm = (self.completing or self.margin).predictive.main

        def of_rows(margins: Margins) -> Array:
            distribution = None if margins.experience is None else margins[self.index]
            if isinstance(distribution, GivenHistory):
                return unrecorded_given_history(glm, margins.block, distribution)
            return unrecorded(glm, margins.block)

        return self.book.distribution(block).map_margins(of_rows)

    def measures(self, block: Block) -> Array:
        """Return each row's deviance and log-likelihood."""
        marginal = self.margin.marginal
        if self.book.history is None:
            return fit_measures(marginal, block, self.shape)
        return (
            self.book.distribution(block)
            .map_margins(partial(measures_given_history, marginal, self.index, self.shape))
            .T
        )

    def loglik(self, block: Block) -> Array:
        """Return each row's log-likelihood under the margin alone, without any history."""
        self.margin.marginal.check_observed(block)
        return self.margin.marginal.loglik(block)

    def claims_without_amount(self, block: Block) -> Array:
        """Return their number, and that of all claims."""
        return np.zeros(2)

    def totals_left_censored(self, block: Block) -> float:
        """Return the number of policies whose censored total cannot be completed."""
        return 0.0


@dataclass(frozen=True, eq=False)
class JudgedTotal(Judged):
    """A total over a count, on every policy that is exposed. Its deviance and log-likelihood are given that count."""

    @property
    def _root(self) -> int:
        """The margin of the count that is conditional on nothing, or this one if its count is a column."""
        return self.book.model.roles.chain(self.index)[0]

    @property
    def rows_of_the_fit(self) -> int | None:
        root = self.book.margins[self._root]
        # A margin of single claims knows their number at the fit, and not that of the policies.
        return root.n_obs if root.specification.per_claim is None else None

    def _informative(self, whole: Block) -> tuple[Block, Array | None, Array | None]:
        if self._root != self.index:
            return Judged(self.book, self._root)._informative(whole)
        rows = np.flatnonzero(self.book.distribution(whole).margins.count(self.index).mean() > 0)
        return whole.take(rows), rows, None

    def _exposure(self, block: Block) -> Array:
        exposure = self.book.model.exposure(self.index)
        return np.ones(block.size) if exposure is None else np.asarray(block.columns[exposure.key])

    def _counts(self, block: Block) -> Array:
        count = self.margin.specification.main.volume
        assert count is not None
        return np.nan_to_num(np.asarray(block.columns[count.key]))

    def _recorded_totals(self, block: Block) -> Array:
        return super()._actual(block)

    def _amounts(self, block: Block) -> Array:
        """Return each policy's total, and the number of claims that it is known to cover."""
        totals = self._recorded_totals(block)
        return np.array([np.nan_to_num(totals), self._counts(block) * ~np.isnan(totals)])

    def _actual(self, block: Block) -> Array:
        return self._amounts(block)[0]

    def measures(self, block: Block) -> Array:
        return fit_measures(self.margin.marginal, block, self.shape)

    def claims_without_amount(self, block: Block) -> Array:
        counts = self._counts(block)
        lacking = np.maximum(counts - self._amounts(block)[1], 0)
        return np.asarray(product(np.array([lacking, counts]), block.count)).sum(axis=1)


@dataclass(frozen=True, eq=False)
class JudgedByClaim(JudgedTotal):
    """A margin that is `per_claim`. `claims` gives a block's single ones, from a table if it `has_table`.

    Without a table, each policy has its total, and the single claims are those of the policies that have one.
    """

    claims: Callable[[Block], list[Block]]
    has_table: bool

    def _by_policy(self, block: Block, figures: Callable[[Block], Iterable[Array]], lines: int) -> Array:
        """Return (lines, policies): the sums, over each policy's claims, of so many figures of a claim."""
        sums = np.zeros((lines, block.size))
        for claims in block.remember(self, partial(self.claims, block)):
            assert claims.policy is not None
            sums += [np.bincount(claims.policy, figure, block.size) for figure in figures(claims)]
        return sums

    def _recorded_totals(self, block: Block) -> Array:
        return np.asarray(self.margin.specification.main.response.read(carried(block)))

    def _amounts(self, block: Block) -> Array:
        if not self.has_table:
            return super()._amounts(block)

        def amounts_and_ones(claims: Block) -> tuple[Array, Array]:
            amounts = np.asarray(claims.columns[self.margin.specification.main.response.key])
            return np.nan_to_num(amounts), ~np.isnan(amounts)

        return self._by_policy(block, amounts_and_ones, 2)

    def _beyond_limits(self, block: Block) -> Array:
        glm = (self.completing or self.margin).predictive.main
        return self._by_policy(block, lambda claims: [unrecorded(glm, claims)], 1)[0]

    def measures(self, block: Block) -> Array:
        def of_claims(claims: Block) -> Array:
            self.margin.marginal.check_observed(claims)
            return fit_measures(self.margin.marginal, claims, self.shape)

        return self._by_policy(block, of_claims, 2)

    def loglik(self, block: Block) -> Array:
        return self.measures(block)[1]

    def totals_left_censored(self, block: Block) -> float:
        """Without a table of claims, a total of several does not say which of them stopped at the limit."""
        censored = self.margin.specification.main.censored
        if censored is None or self.has_table:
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


class ObservedRows(NamedTuple):
    """Rows with their responses, and how to judge each response on them."""

    source: Source[Block]
    responses: list[Judged]

    @classmethod
    def of_margin(cls, book: Book, data: Any, where: str | None, claims: Any, by: Sequence[str] = ()) -> "ObservedRows":
        """Return the rows that the book's only margin would be fitted to."""
        source = open_observed(book.margins, data, where, by, claims=claims)
        return cls(source, [Judged(Book(book.result, one_claim=True), 0)])

    @classmethod
    def of_policies(
        cls, book: Book, data: Any, where: str | None, claims: Any, by: Sequence[str] = (), for_premiums: bool = True
    ) -> "ObservedRows":
        """Return the policies, with their claims. `for_premiums` also reads what their pure premiums need."""
        frame = open_policies(book, data, where, by, claims, for_premiums)
        roles = book.model.roles
        claim_rows = dict(zip(roles.per_claim, frame.claims, strict=True))
        responses: list[Judged] = []
        for index in range(len(book.margins)):
            if index in claim_rows:
                responses.append(JudgedByClaim(book, index, claim_rows[index].of, claim_rows[index].has_table))
            else:
                responses.append(Judged(book, index) if index in roles.joined else JudgedTotal(book, index))
        return cls(frame.checked_rows(adding_up=True), responses)

    def by_response(self, table: Callable[[Judged, Source[Block]], T]) -> dict[str, T]:
        tables = {judged.margin.name: table(judged, self.source) for judged in self.responses}
        if any(isinstance(judged, JudgedTotal) for judged in self.responses):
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


def by_row(judged: Judged, whole: Block) -> Array:
    """Return exposure, actual, expected, deviance, log-likelihood and actual as recorded; zero without information."""
    totals = judged.totals(whole)
    recorded = judged.totals(whole, as_recorded=True).values[1] if judged.is_censored else totals.values[1]
    lines = (*totals.values, *judged.measures(totals.block), recorded)
    return np.array([scatter(line, totals.rows, whole.size) for line in lines])


def dependence_logliks(book: Book, block: Block) -> Array:
    """Return what the copula and the history add to each row's log-likelihood, at the maximum of the likelihood."""
    return book.distribution(block, book.result.stack).dependence_logpdf(book.result.n_obs)


def logliks(responses: Sequence[Judged], block: Block) -> Array:
    """Return each policy's log-likelihood. It includes those of its claims, and counts as often as it is repeated."""
    return sum((judged.loglik(block) for judged in responses), dependence_logliks(responses[0].book, block))
