"""What one response was on observed rows, and what was expected of it. In a model, a cost is a pure premium."""

from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any, NamedTuple, TypeVar

import numpy as np

from mglm.data.block import Block, join_blocks
from mglm.data.source import Source
from mglm.design.products import scatter_rows
from mglm.distributions.likelihood import size_copula_logliks
from mglm.distributions.margins import Margins
from mglm.distributions.model.censoring import mean_unrecorded, mean_unrecorded_given_history
from mglm.distributions.model.glm import Glm
from mglm.distributions.shocks.likelihood import ObservedClaims
from mglm.distributions.univariate.given_history import GivenHistory
from mglm.errors import counted, warn
from mglm.estimation.book import Book
from mglm.estimation.margins.measures import deviance_and_loglik, deviance_and_loglik_given_history
from mglm.estimation.margins.result import MarginResult
from mglm.estimation.observed import open_observed, open_policies
from mglm.formula.variables import Variable
from mglm.frame.model_frame import ModelFrame
from mglm.frame.parts import side_by_side
from mglm.frame.preparing import carried_block
from mglm.frame.request import Request
from mglm.numerics import Array
from mglm.numerics.special import product_or_none

T = TypeVar("T")


class ActualAndExpected(NamedTuple):
    """One response's actual and expected values, on the rows of a block that carry information about it.

    Attributes:
        block: Those rows.
        rows: Their positions in the whole block, or None if they are all of it.
        values: (3, rows) Each row's exposure, actual and expected. All three are multiplied by the `weights`.
        weights: The prior weights times the repeats, or None if there are neither.
    """

    block: Block
    rows: Array | None
    values: Array
    weights: Array | None

    @property
    def exposure(self) -> Array:
        """Return each row's exposure, times its weight."""
        return self.values[0]

    @property
    def actual(self) -> Array:
        """Return each row's actual response, times its weight."""
        return self.values[1]

    @property
    def expected(self) -> Array:
        """Return each row's predicted mean, times its weight."""
        return self.values[2]


class ObservedCells(NamedTuple):
    """One response on the rows of a block where it was observed, without weights and repeats.

    Attributes:
        rows: The positions of those rows in the block.
        recorded: The response as the data have it.
        unrecorded: The fitted mean of what the data lack: a loss beyond its limit, and claims that have no amount.
        expected: The predicted mean.
    """

    rows: Array
    recorded: Array
    unrecorded: Array
    expected: Array


class _InformativeRows(NamedTuple):
    """The rows of a block that say something of a response.

    Attributes:
        block: Those rows.
        positions: Where they stand in the whole block, or None if they are all of it.
        weights: Their prior weights, or None.
    """

    block: Block
    positions: Array | None
    weights: Array | None


class _RecordedAmounts(NamedTuple):
    """Each policy's recorded total, and the number of claims that this total is known to cover."""

    totals: Array
    n_claims: Array


@dataclass(frozen=True, eq=False)
class JudgedResponse:
    """One margin of a fit, set against observed rows like those it was fitted to: policies, claimants, or claims.

    Several fits that stand side by side need one yardstick, which `variance_parameters` and `completing_fit` provide.

    Attributes:
        book: The fit, with any history.
        index: The margin's position in the book.
        variance_parameters: Values that replace the parameters of the variance function in the deviance.
        completing_fit: Another fit of the margin, which completes censored responses in place of this fit.
    """

    book: Book
    index: int
    variance_parameters: Mapping[str, float] | None = field(default=None, kw_only=True)
    completing_fit: MarginResult | None = field(default=None, kw_only=True)

    @property
    def margin(self) -> MarginResult:
        return self.book.margins[self.index]

    @property
    def is_censored(self) -> bool:
        return self.margin.specification.main_spec.censored is not None

    @property
    def has_exposure(self) -> bool:
        """Return whether the response is a total over something: an exposure, or a count of claims."""
        return self.margin.specification.main_spec.volume is not None

    @property
    def n_training_rows(self) -> int | None:
        """Return how many rows of the kind that is judged the fit had, or None if that is not known."""
        return self.margin.n_obs

    @property
    def total_was_checked(self) -> bool:
        """Return whether the fit has set this response's expected total against its actual total.

        A fit never sees the premiums of a cost that is `per_claim`, but only the single claims.
        """
        return self.margin.specification.per_claim is None

    @property
    def likelihood_signature(self) -> Hashable:
        """Return a description of the data that the margin's likelihood is of. It serves only to test for equality.

        The log-likelihoods of two fits can be compared only if their descriptions agree: the same response, on the same
        support, given the same count, and censored, truncated and weighted alike.
        """
        spec = self.margin.specification.main_spec
        support = "counts" if spec.family.discrete else self.margin.marginal.can_be_zero
        is_unconditional = self.book.one_claim or self.index in self.book.model.roles.joined
        given_count = spec.per_claim if is_unconditional else spec.volume
        # Weights that divide a dispersion are part of the distribution. Any others multiply the log-likelihood.
        weights = None if "dispersion" in spec.family.parameters else spec.weights
        return spec.response, support, given_count, spec.per_claim, spec.censored, spec.truncated, weights

    def actual_and_expected(self, whole_block: Block, as_recorded: bool = False) -> ActualAndExpected:
        """Return the exposure, actual and expected of each row that carries information about the response.

        A censored response y counts as E[Y | Y ≥ y], so that it can be set against a mean, unless it is wanted
        `as_recorded`. All three values are multiplied by the row's prior weight and its repeats.
        """
        block, positions, prior_weights = self._informative_rows(whole_block)
        expected = self.book.distribution(block).mean([self.index])[:, 0]
        actual = self._actual(block)
        if self.is_censored and not as_recorded:
            actual = actual + self._expected_beyond_limits(block)

        weights = product_or_none(prior_weights, block.repeat_counts)
        values = np.array([self._exposure(block), actual, expected])
        return ActualAndExpected(block, positions, np.asarray(product_or_none(values, weights)), weights)

    def observed_positions(self, whole_block: Block) -> Array:
        """Return the positions of the rows of a block on which the response was observed, with exposure and weight."""
        positions = self._informative_rows(whole_block).positions
        return np.arange(whole_block.n_rows) if positions is None else positions

    def observed_cells(self, whole_block: Block) -> ObservedCells:
        """Return the response on the rows where it was observed, with what its record lacks and with its mean."""
        self._check_recorded(whole_block)
        rows = self.observed_positions(whole_block)
        block = whole_block if rows.size == whole_block.n_rows else whole_block.take(rows)
        if not rows.size:
            return ObservedCells(rows, np.zeros(0), np.zeros(0), np.zeros(0))

        unrecorded = self._expected_without_amount(block)
        if self.is_censored:
            unrecorded = unrecorded + self._expected_beyond_limits(block)
        expected = self.book.distribution(block).mean([self.index])[:, 0]
        return ObservedCells(rows, self._actual(block), unrecorded, expected)

    def columns_for_draws(self, block: Block, is_observed: Array) -> dict[str, Array]:
        """Return the columns that let a block be drawn whatever the response's inputs are where it was not observed.

        They mark the response as unwanted on those rows, and put zero for an exposure or a count that is missing.
        """
        spec = self.margin.specification.main_spec
        columns = {spec.unwanted_key: 1.0 - is_observed}
        if spec.volume is not None:
            columns[spec.volume.key] = np.nan_to_num(np.asarray(block.columns[spec.volume.key]))
        return columns

    def _check_recorded(self, block: Block) -> None:
        """Refuse responses that the margin cannot have, such as a negative amount or a cost without a claim."""
        if self.margin.specification.per_claim is None:
            self.margin.predictive.observed_rows(block)

    def _expected_without_amount(self, block: Block) -> Array:
        """Return each row's expected cost of the claims that have no amount. Only a total over claims has any."""
        return np.zeros(block.n_rows)

    def _informative_rows(self, whole_block: Block) -> _InformativeRows:
        """Return the rows of a block that say something of the response, with their positions and prior weights.

        In those rows the response is not missing, and there is exposure and weight.
        """
        rows = self.margin.predictive.observed_rows(whole_block)
        return _InformativeRows(rows.block, rows.index, rows.weights)

    def _exposure(self, block: Block) -> Array:
        """Return each row's exposure, which is 1 if the margin has none."""
        return _column_or_ones(block, self.margin.specification.main_spec.exposure)

    def _actual(self, block: Block) -> Array:
        """Return each row's response as it was recorded."""
        return np.asarray(block.columns[self.margin.specification.main_spec.response.key])

    @property
    def _completing_glm(self) -> Glm:
        """Return the GLM whose distribution says how far a censored response goes beyond its limit."""
        margin = self.margin if self.completing_fit is None else self.completing_fit
        return margin.predictive.main_glm

    def _expected_beyond_limits(self, block: Block) -> Array:
        """Return E[Y | Y ≥ y] − y for each row whose response y is censored, and zero for the other rows.

        The mean is given the row's history, if it has one.
        """
        glm = self._completing_glm

        def mean_excess(margins: Margins) -> Array:
            distribution = margins[self.index] if margins.has_history else None
            if isinstance(distribution, GivenHistory):
                return mean_unrecorded_given_history(glm, margins.block, distribution)
            return mean_unrecorded(glm, margins.block)

        return self.book.distribution(block).map_margins(mean_excess)

    def deviance_and_loglik(self, block: Block) -> Array:
        """Return each row's deviance and log-likelihood, as (2, rows). They are given the history, if there is one."""
        marginal = self.margin.marginal
        if self.book.history is None:
            return deviance_and_loglik(marginal, block, self.variance_parameters)
        given_history = partial(deviance_and_loglik_given_history, marginal, self.index, self.variance_parameters)
        return self.book.distribution(block).map_margins(given_history).T

    def loglik(self, block: Block) -> Array:
        """Return each row's log-likelihood under the margin alone, without any history."""
        self.margin.marginal.check_observed(block)
        return self.margin.marginal.loglik(block)

    def claims_without_amount(self, block: Block) -> Array:
        """Return two counts: the claims that have no amount, and all claims. Only a total over claims has any."""
        return np.zeros(2)

    def totals_left_censored(self, block: Block) -> float:
        """Return the number of policies whose censored total cannot be completed. Only `per_claim` margins have any."""
        return 0.0


def _column_or_ones(block: Block, variable: Variable | None) -> Array:
    """Return a variable's values on a block, or 1 for every row if there is no such variable."""
    if variable is None:
        return np.ones(block.n_rows)
    return np.asarray(block.columns[variable.key])


@dataclass(frozen=True, eq=False)
class JudgedTotal(JudgedResponse):
    """A total over a count of claims, set against its pure premium on every policy that is exposed.

    Its deviance and log-likelihood are given the observed count.
    """

    @property
    def _root_margin(self) -> int:
        """Return the position of the count margin at the start of this total's chain of conditions.

        If the count is only a column of the data, that is the position of this margin itself.
        """
        return self.book.model.roles.conditioning_chain(self.index)[0]

    @property
    def n_training_rows(self) -> int | None:
        """Return the number of policies in the fit, or None where a margin of single claims counted only claims."""
        root = self.book.margins[self._root_margin]
        return root.n_obs if root.specification.per_claim is None else None

    def _informative_rows(self, whole_block: Block) -> _InformativeRows:
        """Return the policies that could have a cost, whether or not they had one.

        They are the informative rows of the count's margin. If the count is only a column, it must be positive.
        """
        if self._root_margin != self.index:
            return JudgedResponse(self.book, self._root_margin)._informative_rows(whole_block)
        counts = self.book.distribution(whole_block).margins.count(self.index).mean()
        positions = np.flatnonzero(counts > 0)
        return _InformativeRows(whole_block.take(positions), positions, weights=None)

    def observed_positions(self, whole_block: Block) -> Array:
        """Return the positions of the policies that could have a cost, and whose number of claims is known.

        A policy stays although its amount is missing. Only a policy with a claim can lack an amount, so the others
        would be too good a sample.
        """
        positions = super().observed_positions(whole_block)
        count = self.margin.specification.main_spec.volume
        assert count is not None
        return positions[~np.isnan(np.asarray(whole_block.columns[count.key])[positions])]

    def _expected_without_amount(self, block: Block) -> Array:
        """Return each policy's expected cost of the claims that have no amount, given its observed count."""
        n_claims = self._claim_counts(block)
        n_without_amount = n_claims - self._recorded_amounts(block).n_claims
        rows = np.flatnonzero(n_without_amount > 0)
        if not rows.size:
            return np.zeros(block.n_rows)
        given_counts = Margins(self.book.model, block.take(rows)).with_fixed_counts(self.index, n_claims[rows])
        costs = given_counts.mean(self.index) * n_without_amount[rows] / n_claims[rows]
        return scatter_rows(costs, rows, block.n_rows)

    def _exposure(self, block: Block) -> Array:
        """Return each policy's exposure, which for a cost given a predicted count is the exposure of that count."""
        return _column_or_ones(block, self.book.model.exposure(self.index))

    def _claim_counts(self, block: Block) -> Array:
        """Return each policy's observed number of claims, with zero where it is missing."""
        count = self.margin.specification.main_spec.volume
        assert count is not None
        return np.nan_to_num(np.asarray(block.columns[count.key]))

    def _total_column(self, block: Block) -> Array:
        """Return each policy's total as the data give it, with NaN where it is missing."""
        return super()._actual(block)

    def _recorded_amounts(self, block: Block) -> _RecordedAmounts:
        """Return each policy's total, and the number of claims that it covers. A missing total gives two zeros."""
        totals = self._total_column(block)
        n_claims = np.where(np.isnan(totals), 0.0, self._claim_counts(block))
        return _RecordedAmounts(np.nan_to_num(totals), n_claims)

    def _actual(self, block: Block) -> Array:
        return self._recorded_amounts(block).totals

    def deviance_and_loglik(self, block: Block) -> Array:
        """Return each policy's deviance and log-likelihood given its count, as (2, rows).

        A history changes them only if a shock moves the claims.
        """
        if not self._has_shocked_claims:
            return deviance_and_loglik(self.margin.marginal, block, self.variance_parameters)
        joint = self.book.distribution(block)
        deviances, logliks = deviance_and_loglik(
            self.margin.marginal, block, self.variance_parameters, joint.claim_relativities(self.index)
        )
        return np.array([deviances, logliks + self._history_logliks(block, [self.index], claims=[])])

    @property
    def _has_shocked_claims(self) -> bool:
        """Whether there is a history, and a shock through which it may move this margin's claims."""
        return self.book.history is not None and any(
            self.index in shock.links for shock in self.book.model.stack.shocks
        )

    def _history_logliks(self, block: Block, responses: Sequence[int], claims: Sequence[ObservedClaims]) -> Array:
        """Return what the shocks and the history add to the log-likelihood given the counts, repeats included.

        That is the likelihood of this margin's own `responses` or single `claims`, on each policy of the block.
        """
        counts = self.book.model.roles.conditioning_chain(self.index)[:-1]
        joint = self.book.distribution(block, self.book.result.stack)
        logliks = joint.shocked_logpdf([*counts, *responses], claims)
        if counts:
            logliks -= joint.shocked_logpdf(counts, [])
        return np.where(self._claim_counts(block) > 0, logliks, 0.0) * block.repeat_counts_or_ones

    def claims_without_amount(self, block: Block) -> Array:
        """Return two counts over the block, repeats included: the claims that have no amount, and all claims."""
        n_claims = self._claim_counts(block)
        n_without_amount = np.maximum(n_claims - self._recorded_amounts(block).n_claims, 0)
        with_repeats = product_or_none(np.array([n_without_amount, n_claims]), block.repeat_counts)
        return np.asarray(with_repeats).sum(axis=1)


@dataclass(frozen=True, eq=False)
class JudgedByClaim(JudgedTotal):
    """The total of a margin that is `per_claim`, whose figures are added up over each policy's single claims.

    Attributes:
        claims: Takes a block of policies to the blocks of their single claims.
        has_table: Whether those come from a table of claims. Without a table, each policy has only its total, and the
            single claims are those of the policies that have exactly one.
    """

    claims: Callable[[Block], list[Block]]
    has_table: bool

    def claims_of(self, policies: Block) -> list[Block]:
        """Return the single claims of a block of policies. The block remembers them."""
        return policies.remember(self, partial(self.claims, policies))

    def _sum_by_policy(self, policies: Block, figures_of: Callable[[Block], Iterable[Array]], n_figures: int) -> Array:
        """Return the sums of some figures over each policy's claims, as (figures, policies).

        `figures_of` takes a block of claims to `n_figures` arrays, each with a value for every claim.
        """
        sums = np.zeros((n_figures, policies.n_rows))
        for claims in self.claims_of(policies):
            assert claims.policy_positions is not None
            sums += [np.bincount(claims.policy_positions, figure, policies.n_rows) for figure in figures_of(claims)]
        return sums

    def _total_column(self, block: Block) -> Array:
        """Return each policy's total from the columns that it carries along, since only claims have it prepared."""
        response = self.margin.specification.main_spec.response
        return np.asarray(response.read(carried_block(block)))

    def _recorded_amounts(self, block: Block) -> _RecordedAmounts:
        """Return each policy's total and its number of claims with an amount, from any table of claims."""
        if not self.has_table:
            return super()._recorded_amounts(block)

        def amount_and_presence(claims: Block) -> tuple[Array, Array]:
            amounts = np.asarray(claims.columns[self.margin.specification.main_spec.response.key])
            return np.nan_to_num(amounts), ~np.isnan(amounts)

        totals, n_claims = self._sum_by_policy(block, amount_and_presence, n_figures=2)
        return _RecordedAmounts(totals, n_claims)

    def _expected_beyond_limits(self, block: Block) -> Array:
        """Return, for each policy, the sum of E[Y | Y ≥ y] − y over its claims whose amount y is censored."""
        glm = self._completing_glm
        (excess,) = self._sum_by_policy(block, lambda claims: [mean_unrecorded(glm, claims)], n_figures=1)
        return excess

    def deviance_and_loglik(self, block: Block) -> Array:
        """Return the deviance and the log-likelihood of each policy's single claims, added up, as (2, policies)."""
        if not self._has_shocked_claims:
            return self._measures(block, relativities=None)
        deviances, logliks = self._measures(block, self.book.distribution(block).claim_relativities(self.index))
        return np.array([deviances, logliks + self._history_logliks(block, [], [observed_claims([self], block)])])

    def _measures(self, policies: Block, relativities: Array | None) -> Array:
        """Return the fitted deviance and log-likelihood of each policy's single claims, added up, as (2, policies).

        With `relativities`, the deviance is measured from each policy's mean claim times its relativity.
        """

        def measures_of_claims(claims: Block) -> Array:
            self.margin.marginal.check_observed(claims)
            of_claims = None if relativities is None else relativities[claims.policy_positions]
            return deviance_and_loglik(self.margin.marginal, claims, self.variance_parameters, of_claims)

        return self._sum_by_policy(policies, measures_of_claims, n_figures=2)

    def loglik(self, block: Block) -> Array:
        """Return the log-likelihood of each policy's single claims, added up, without any history."""
        _, loglik = self._measures(block, relativities=None)
        return loglik

    def totals_left_censored(self, block: Block) -> float:
        """Return the number of policies, repeats included, whose censored total cannot be completed.

        Without a table of claims, a total of several claims does not say which of them stopped at the limit.
        """
        censored = self.margin.specification.main_spec.censored
        if censored is None or self.has_table:
            return 0.0
        is_censored = np.asarray(censored.read(carried_block(block))) == 1
        has_several_claims = self._claim_counts(block) > 1
        return float(block.repeat_counts_or_ones[is_censored & has_several_claims].sum())


class DataGaps(NamedTuple):
    """Counts of what observed rows lack, which a comparison of actual and expected warns of. They add up over blocks.

    Attributes:
        n_dropped: The rows that were dropped for missing values.
        claim_counts: (responses, 2) The claims that have no amount, and all claims.
        n_left_censored: (responses,) The policies whose censored total cannot be completed.
    """

    n_dropped: int
    claim_counts: Array
    n_left_censored: Array

    @classmethod
    def of(cls, responses: Sequence[JudgedResponse], block: Block) -> "DataGaps":
        """Return one block's counts of dropped rows, of claims without an amount, and of totals that stay censored."""
        return cls(
            n_dropped=block.outline.left_out.get("missing", 0) if block.outline else 0,
            claim_counts=np.array([judged.claims_without_amount(block) for judged in responses]),
            n_left_censored=np.array([judged.totals_left_censored(block) for judged in responses]),
        )


class ObservedRows(NamedTuple):
    """Rows with their responses in `source`, and for each of the `responses`, how to judge it on those rows."""

    source: Source[Block]
    responses: list[JudgedResponse]

    @classmethod
    def of_margin(cls, book: Book, data: Any, where: str | None, claims: Any, by: Sequence[str] = ()) -> "ObservedRows":
        """Return the rows that the only margin of the fit in `book` would be fitted to: policies, or single claims.

        `where` chooses among the policies in `data`, `claims` is their table of claims, and `by` will split a table.
        """
        source = open_observed(book.margins, data, where, by, claims=claims)
        return cls(source, [JudgedResponse(Book(book.result, one_claim=True), index=0)])

    @classmethod
    def of_policies(
        cls, book: Book, data: Any, where: str | None, claims: Any, by: Sequence[str] = (), for_premiums: bool = True
    ) -> "ObservedRows":
        """Return the observed policies, with a way to set each margin of the fit in `book` against them.

        `where` chooses among the policies in `data`, `claims` is their table of claims, and `by` will split a table.
        `for_premiums` also reads what their pure premiums need.
        """
        return cls.of_frame(book, open_policies(book, data, where, by, claims, for_premiums))

    @classmethod
    def of_frame(cls, book: Book, frame: ModelFrame[Request]) -> "ObservedRows":
        """Return the policies of a frame that has their responses and claims, with a way to judge each margin."""
        roles = book.model.roles
        claims_by_margin = dict(zip(roles.per_claim, frame.claims, strict=True))

        responses: list[JudgedResponse] = []
        for index in range(len(book.margins)):
            if index in claims_by_margin:
                claim_rows = claims_by_margin[index]
                responses.append(JudgedByClaim(book, index, claim_rows.claims_of_block, claim_rows.has_table))
            elif index in roles.joined:
                responses.append(JudgedResponse(book, index))
            else:
                responses.append(JudgedTotal(book, index))
        return cls(frame.checked_rows(adding_up=True), responses)

    def by_response(self, make_table: Callable[[JudgedResponse, Source[Block]], T]) -> dict[str, T]:
        """Return the table that `make_table` gives for each response on these rows, by the margin's name.

        If some response is a total over claims, one more pass looks for gaps in the data, and warns of them.
        """
        tables = {judged.margin.name: make_table(judged, self.source) for judged in self.responses}
        if any(isinstance(judged, JudgedTotal) for judged in self.responses):
            self.warn_of_gaps(self.source.reduce(partial(DataGaps.of, self.responses)))
        return tables

    def warn_of_gaps(self, gaps: DataGaps) -> None:
        """Warn of dropped rows, and of missing or censored amounts that make the actual fall short of the expected."""
        if gaps.n_dropped:
            dropped = counted(gaps.n_dropped, "row")
            warn(f"Missing values leave {dropped} out of this, as missing='drop' did at the fit.")

        for judged, (n_without_amount, n_claims) in zip(self.responses, gaps.claim_counts, strict=True):
            if n_without_amount:
                warn(
                    f"Margin {judged.margin.name!r}: there is no amount for {counted(n_without_amount, 'claim')}, "
                    f"{n_without_amount / n_claims:.1%} of those counted. They are in what is expected and not in "
                    "what is actual, which falls short by about that share. Fill the amounts in, or count only claims "
                    "that have one."
                )

        for judged, n_policies in zip(self.responses, gaps.n_left_censored, strict=True):
            if n_policies:
                warn(
                    f"Margin {judged.margin.name!r}: the total of several claims is censored on "
                    f"{counted(n_policies, 'row')}. It does not say which claim reached the limit, so it counts as it "
                    "was recorded, and what is actual falls short. What is expected is not affected. Give the single "
                    "claims, as claims."
                )


def figures_by_row(judged: JudgedResponse, whole_block: Block) -> Array:
    """Return six figures of one response for every row of a block, as (6, rows).

    In order they are: exposure, actual, expected, deviance, log-likelihood, and actual as recorded. The two actuals
    differ only where a censored response has been completed by its mean. A row without information has zeros. The
    exposure, the expected and both actuals are multiplied by the row's prior weight and its repeats.
    """
    totals = judged.actual_and_expected(whole_block)
    actual_as_recorded = totals.actual
    if judged.is_censored:
        actual_as_recorded = judged.actual_and_expected(whole_block, as_recorded=True).actual
    deviance, loglik = judged.deviance_and_loglik(totals.block)

    figures = (totals.exposure, totals.actual, totals.expected, deviance, loglik, actual_as_recorded)
    return np.array([scatter_rows(figure, totals.rows, whole_block.n_rows) for figure in figures])


def dependence_logliks(responses: Sequence[JudgedResponse], block: Block) -> Array:
    """Return what the copulas and the history add to each policy's log-likelihood, times the policy's repeats.

    It takes the fit's parameters as they were estimated, so the dispersions have no allowance for degrees of freedom.
    `responses` has every margin of the fit.
    """
    book = responses[0].book
    stack = book.result.stack
    if stack.shocks:
        return _shocked_logliks(responses, block)
    logliks = book.distribution(block, stack).dependence_logpdf(book.result.n_obs)

    parts = [responses[margin] for margin in book.model.dependent_sizes if margin in book.model.roles.per_claim]
    if parts:
        claims = claims_with_all_parts(parts, block)
        claim_logliks = size_copula_logliks(stack.of_sizes, claims) * claims.repeat_counts_or_ones
        assert claims.policy_positions is not None
        logliks = logliks + np.bincount(claims.policy_positions.astype(np.intp), claim_logliks, block.n_rows)
    return logliks


def _shocked_logliks(responses: Sequence[JudgedResponse], block: Block) -> Array:
    """Return `dependence_logliks` for a model with shocks, under which a policy and its claims share each factor."""
    book = responses[0].book
    model = book.model
    groups = dict.fromkeys(
        model.dependent_sizes if margin in model.dependent_sizes else (margin,) for margin in model.roles.per_claim
    )
    claims = [observed_claims([responses[margin] for margin in group], block) for group in groups]
    joint = book.distribution(block, book.result.stack)
    return joint.shocked_logpdf(model.roles.margins_with_cdf, claims) * block.repeat_counts_or_ones


def observed_claims(parts: Sequence[JudgedResponse], policies: Block) -> ObservedClaims:
    """Return the bounds of these parts of each single claim of a block of policies, under their fitted margins."""
    claims = claims_with_all_parts(parts, policies)
    assert claims.policy_positions is not None
    sides = {part.index: part.margin.marginal.checked_side(claims) for part in parts}
    return ObservedClaims(claims.policy_positions.astype(np.intp), sides)


def claims_with_all_parts(parts: Sequence[JudgedResponse], policies: Block) -> Block:
    """Return the single claims of a block of policies, with these parts of each claim side by side."""
    blocks = []
    for part in parts:
        assert isinstance(part, JudgedByClaim)
        blocks.append(join_blocks(part.claims_of(policies)))
    return side_by_side(blocks, [part.margin.specification.main_spec.response.key for part in parts])


def joint_logliks(responses: Sequence[JudgedResponse], block: Block) -> Array:
    """Return each policy's joint log-likelihood: what the copula and the history add, plus that of every margin.

    It includes the log-likelihoods of the policy's single claims, and counts as often as the policy is repeated.
    """
    total = dependence_logliks(responses, block)
    for judged in responses:
        total = total + judged.loglik(block)
    return total
