"""A fitted model."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import pandas as pd

from mglm import registry
from mglm.actuarial.contracts.pricing import Pricing
from mglm.actuarial.contracts.terms import parse_terms, prepare_data_for_terms, responses_as_terms
from mglm.actuarial.portfolio import premiums
from mglm.actuarial.portfolio.averages import check_total
from mglm.actuarial.portfolio.backtest import Backtest
from mglm.actuarial.portfolio.simulation.running import Simulation, one_draw
from mglm.actuarial.portfolio.treaties import apply_treaties, parse_treaties
from mglm.base.copula import Copula
from mglm.diagnostics import summary, tables
from mglm.diagnostics.row_frames import evaluate_on_all_rows, frame_of_all_rows
from mglm.distributions.draws.seeds import make_root_seed
from mglm.distributions.integration.alike_rows import Effort
from mglm.distributions.model.roles import check_likelihoods
from mglm.distributions.shocks.specification import AcrossEntries
from mglm.errors import check_count, warn
from mglm.estimation.book import Book
from mglm.estimation.dependence.replacing import AS_FITTED, Unchanged, with_dependence, with_size_copula
from mglm.estimation.inference.large_matrices import covariance_for_draws
from mglm.estimation.requests import grouping_of_draws
from mglm.estimation.result import ModelResult
from mglm.estimation.shocks.keys import findings_on_order
from mglm.findings import Finding, FindingKind, findings_of_kind, warn_of_findings
from mglm.results.checks import ModelChecks
from mglm.results.mappings import ReadOnlyMapping
from mglm.results.margin import FittedMargin
from mglm.results.portfolio import Portfolio
from mglm.system.progress import progress_stage


@dataclass(frozen=True, eq=False, repr=False)
class FittedModel(ModelChecks):
    """Fitted margins with the copula that joins them, as `Model.fit` returns them. Print it for a summary."""

    _result: ModelResult

    def __repr__(self) -> str:
        return summary.as_text(summary.model_parts(self._result))

    def _repr_html_(self) -> str:
        return summary.as_html(summary.model_parts(self._result))

    @property
    def margins(self) -> Mapping[str, FittedMargin]:
        """Return the fitted margins, by response."""
        return ReadOnlyMapping({margin.name: FittedMargin(margin) for margin in self._result.margins})

    @property
    def copula(self) -> Copula:
        """Return the fitted copula, with all its parameters. Under a formula, it is the copula of the median row."""
        return self._result.estimate.copula

    @property
    def size_copula(self) -> Copula:
        """Return the fitted copula of the claims' sizes, with all its parameters. By default it is independence."""
        return self._result.size_estimate.copula

    @property
    def dependence(self) -> pd.DataFrame:
        """Return the copula's parameters: `estimate`, `std_error` and the 95% `lower` and `upper`.

        Errors allow for the estimation of the margins too. They are NaN for a parameter that was fixed or ended on its
        boundary, and under method="ifm" with `standard_errors=False`. A parameter that the data do not determine is NaN
        throughout.

        Under a formula, the rows are its coefficients, such as `theta.Intercept`, then any constant, and then any
        spread, such as `theta.sd[region]`. The parameters of `across` follow, under names that start with "across".
        Those of the size copula come last, under names that start with "size.".
        """
        return tables.dependence_table(self._result)

    @property
    def pairs(self) -> pd.DataFrame:
        """Return Kendall's `tau`, and the `lower_tail` and `upper_tail` dependence, for each pair or edge of a vine."""
        return tables.pair_table(self._result)

    @property
    def covariance(self) -> pd.DataFrame:
        """Return the covariance of every margin's parameters, named `response:name`, and of the copula's parameters.

        Under method="ifm" it is the Godambe sandwich, or NaN with `standard_errors=False`. Under method="joint" it is
        the inverse information, or with `cluster` a sandwich.
        """
        return tables.model_covariance(self._result)

    @property
    def candidates(self) -> pd.DataFrame:
        """Return the copulas that the fit tried, best first.

        The columns are `copula`, `n_parameters`, `copula_loglik`, `aic`, and any failure's `note`. The size copulas
        that were tried come last, best first, under names that start with "size.".
        """
        return tables.candidate_table(self._result)

    @property
    def loglik(self) -> float:
        """Return the full log-likelihood, with all constants."""
        return self._result.loglik

    @property
    def copula_loglik(self) -> float:
        """Return what the dependence adds to the log-likelihood: `loglik` less the log-likelihoods of the margins."""
        return self._result.dependence_loglik

    @property
    def aic(self) -> float:
        """Return Akaike's criterion, over the margins and the copula."""
        return self._result.aic

    @property
    def bic(self) -> float:
        """Return Schwarz's criterion, over the margins and the copula."""
        return self._result.bic

    @property
    def n_obs(self) -> int:
        """Return the number of rows used, repeats included."""
        return self._result.n_obs

    @progress_stage("Predicting")
    def predict(
        self, data: Any, *, given: Sequence[str] | None = None, history: Any = None, per_unit: bool = False
    ) -> pd.DataFrame:
        """Return the mean of each response for each row.

        For a cost whose exposure is a modelled count, that is the pure premium, unless the count is in `given`.

        Args:
            data: The policies. One may be a dict of single values.
            given: Responses whose values the data have. The means are then conditional on those, and are integrated
                numerically to an error of about 1% at most.
            history: For a model that was fitted with `across`, earlier rows with their responses. Each mean is then
                conditional on the earlier rows of its key, such as its customer.
            per_unit: Whether to give the means of one unit of exposure, which the data then need not have.
        """
        # A `Book` is the fit as it applies to new policies. It carries `given` and `history` to each block of rows.
        book = self._conditional_book(data, given, history, per_unit)
        if book.given_responses:
            # A conditional mean is an integral over the copula, so each response is priced as a term of a contract.
            default_effort = Effort()
            pricing = Pricing(book, responses_as_terms(book), default_effort)
            return evaluate_on_all_rows(pricing.prepare(data), data, pricing, book.names, finish=pricing.means)

        model_frame = book.prepare(data, for_mean=True)
        means_of_block = partial(premiums.means, book)
        check_means = partial(premiums.checked_means, book)
        return evaluate_on_all_rows(model_frame, data, means_of_block, book.names, finish=check_means)

    def _conditional_book(
        self,
        data: Any,
        given: Any = None,
        history: Any = None,
        per_unit: bool = False,
        threads: int | None = None,
        for_intervals: bool = False,
        for_draws: bool = False,
    ) -> Book:
        """Return the fit, ready to be asked about new rows, and conditional on any given responses and history.

        Args:
            data: The rows that will be asked about. The history must not contain them.
            given: The names of the responses whose values the data have.
            history: Earlier rows of the same keys, with their responses.
            per_unit: Whether each row is taken to have one unit of exposure.
            threads: The number of threads that read the history.
            for_intervals: Whether to work out how the history's effect moves with the parameters.
            for_draws: Whether responses will be simulated.
        """
        book = Book(self._result, per_unit=bool(per_unit)).given(given)
        return book.with_history(history, data, threads, for_intervals, for_draws)

    @progress_stage("Pricing")
    def expected(
        self,
        data: Any,
        terms: Mapping[str, str],
        *,
        given: Sequence[str] | None = None,
        history: Any = None,
        per_unit: bool = False,
        draws: int | None = None,
        seed: Any = None,
    ) -> pd.DataFrame:
        """Return each row's mean of each term of a contract, and in `<term>_error` a bound on its numerical error.

        Args:
            data: The policies.
            terms: Names, each with an expression of responses and columns, such as
                "min(max(fire + theft - deductible, 0), 1e6)". A comparison gives a probability, and `sum(…)` adds
                its expression over a policy's single claims.
            given: Responses whose values the data have. The means are then conditional on those.
            history: As for `predict`.
            per_unit: Whether to price one unit of exposure. The exposure is then 1 in the terms too.
            draws: About how many integration points each row gets. By default, as many as bring its error below 1%.
            seed: Moves those points. Without one they are always the same, so that a quote can be repeated.
        """
        book = self._conditional_book(data, given, history, per_unit)
        pricing = Pricing.of(book, terms, draws, seed)
        model_frame = pricing.prepare(data)
        table = evaluate_on_all_rows(model_frame, data, pricing, pricing.columns, finish=pricing.means_and_errors)
        warn_of_findings(self._findings_on_draws)
        return table

    @progress_stage("Predicting")
    def predict_interval(
        self, data: Any, level: float = 0.95, *, history: Any = None, per_unit: bool = False
    ) -> pd.DataFrame:
        """Return each row's mean of each response, with its standard error and its confidence interval at this `level`.

        Each response has the columns of `FittedMargin.predict_interval`. The interval is for the error in the fitted
        parameters alone. `data`, `history` and `per_unit` are as for `predict`.
        """
        z = premiums.critical_value(level)
        # Given a history, a mean depends on the parameters of the dependence too.
        covariance = self._result.margins_covariance if history is None else self._result.joint_covariance("history")

        book = self._conditional_book(data, history=history, per_unit=per_unit, for_intervals=True)
        columns = pd.MultiIndex.from_product([book.names, premiums.COLUMNS])
        intervals_of_block = partial(premiums.intervals, book, covariance, z)
        model_frame = book.prepare(data, for_mean=True)
        return evaluate_on_all_rows(model_frame, data, intervals_of_block, columns)

    @progress_stage("Adding up premiums")
    def total_premium(
        self, data: Any, level: float = 0.95, *, total: Sequence[str] | None = None, history: Any = None
    ) -> pd.DataFrame:
        """Return the book's expected total of each response and of their `total`, with confidence intervals.

        The intervals come from the joint covariance of the parameters.

        Args:
            data: The policies. If they have the column of the fit's `frequency`, each row counts that many times.
            level: The intervals' confidence level.
            total: The responses to add up. By default all of them, or only the amounts if there are counts too.
            history: As for `predict`.
        """
        z = premiums.critical_value(level)
        covariance = self._result.joint_covariance("total_premium")
        summed_names = self._book.model.names_in_total(total)
        check_total(summed_names, is_default=total is None, findings=self._result.findings)

        book = self._conditional_book(data, history=history, for_intervals=True)
        model_frame = book.prepare(data, for_mean=True, with_repeats=True)
        source = model_frame.checked_rows(adding_up=True)
        return premiums.book_totals(book, source, covariance, summed_names, z)

    @property
    def _findings_on_draws(self) -> list[Finding]:
        """Return those of the fit's doubts that make its draws and prices misleading, such as a family that misfits.

        Every simulation repeats them, since a fit may have been saved, and loaded by someone else.
        """
        findings = findings_of_kind(
            self._result.findings,
            FindingKind.MISFIT,
            FindingKind.COPULA_MISFIT,
            FindingKind.NOT_AT_RANDOM,
            FindingKind.PATTERN_OF_ZEROS,
        )
        findings += findings_of_kind(self._margin_findings, FindingKind.NO_FINITE_ESTIMATE)
        findings += findings_of_kind(self._result.estimate.findings, FindingKind.UNDETERMINED)
        findings += findings_of_kind(self._result.size_estimate.findings, FindingKind.UNDETERMINED)
        findings += findings_of_kind(self._result.estimate.findings_on_shocks, FindingKind.FEW_CLUSTERS)
        return findings

    @progress_stage("Simulating")
    def simulate(
        self,
        data: Any,
        seed: Any = None,
        *,
        threads: int | None = None,
        history: Any = None,
        given: Sequence[str] | None = None,
    ) -> pd.DataFrame:
        """Return one draw of every response for every row. Each row is taken as one policy.

        Args:
            data: The policies.
            seed: Makes the draw repeatable, on any number of threads.
            threads: How many threads to use; by default, the cores available, up to 8.
            history: As for `predict`. What a key's rows share is then drawn given its earlier rows.
            given: Responses whose values the data have. They come back as they are, and the others are drawn given
                them. Under `across`, that includes the values on the other rows of the same key.
        """
        check_likelihoods(self._book.model.specs, "a simulation")
        book = self._conditional_book(data, given, history, threads=threads, for_draws=True)
        model_frame = book.prepare(data, for_mean=False, for_draws=True, threads=threads)
        source = model_frame.checked_rows(adding_up=False)
        table = frame_of_all_rows(one_draw(book, source, seed), data, book.names)
        warn_of_findings(self._findings_on_draws)
        return table

    @progress_stage("Simulating")
    def portfolio(
        self,
        data: Any,
        draws: int = 10_000,
        seed: Any = None,
        *,
        by: str | None = None,
        parameter_risk: bool = False,
        threads: int | None = None,
        terms: Mapping[str, str] | None = None,
        history: Any = None,
        given: Sequence[str] | None = None,
        treaties: Mapping[str, str] | None = None,
    ) -> Portfolio:
        """Simulate the book many times, and return a `Portfolio` that keeps each draw's totals.

        Args:
            data: The policies. If they have the column of the fit's `frequency`, each row is that many policies.
            draws: How many times to simulate the whole book.
            seed: Makes the draws repeatable, on any number of threads.
            by: A column to whose levels `Portfolio.allocation` can then allocate the TVaR.
            parameter_risk: Whether each draw takes its own parameters, from the joint covariance.
            threads: How many threads to use; by default, the cores available, up to 8.
            terms: As for `expected`. Each applies to every policy, and its totals are kept beside the responses'.
            history: As for `simulate`.
            given: As for `simulate`.
            treaties: Names, each with an expression of the whole book's totals in one draw, such as
                "max(fire + theft - 2e7, 0)". It may use responses, terms, earlier treaties, and the default `total`.
        """
        check_count("draws", draws)
        level_key = None if by is None else grouping_of_draws(by).variable.key
        covariance = covariance_for_draws(self._result) if parameter_risk else None
        check_likelihoods(self._book.model.specs, "a simulation")

        book = self._conditional_book(
            data, given, history, threads=threads, for_intervals=parameter_risk, for_draws=True
        )
        contract_terms = []
        if terms is not None and terms != {}:
            reserved_names = [*book.names, "total"]
            contract_terms = parse_terms(terms, book, reserved_names)
        book_treaties = parse_treaties(treaties, book, contract_terms)
        model_frame = prepare_data_for_terms(
            contract_terms, book, data, for_draws=True, by=by, threads=threads, with_repeats=True
        )

        simulation = Simulation(book, int(draws), make_root_seed(seed), level_key, covariance, contract_terms)
        source = model_frame.checked_rows(adding_up=True)
        totals = simulation.run(source, threads)
        treaty_totals = apply_treaties(book_treaties, book, contract_terms, totals, source)

        findings = [*self._findings_on_draws, *findings_on_order(simulation.stack.shocks, source), *totals.findings]
        warn_of_findings(findings)
        return Portfolio(book, totals, treaty_totals, by, findings, [term.name for term in contract_terms])

    @progress_stage("Back-testing")
    def backtest(
        self,
        data: Any,
        by: str | Sequence[str],
        draws: int = 10_000,
        seed: Any = None,
        *,
        total: Sequence[str] | None = None,
        where: str | None = None,
        claims: Any = None,
        history: Any = None,
        threads: int | None = None,
    ) -> pd.DataFrame:
        """Return, for each level of `by`, the `actual` total, its `mean`, and its `percentile` among simulated totals.

        The percentile runs from 0 to 1, and draws that equal the actual total count half. If the model is right, the
        percentiles are uniform. The rows are simulated as by `portfolio`, and a response counts only where it was
        observed. A censored loss, or a claim without an amount, counts as actual with its fitted mean.

        Args:
            data: The policies, with their responses.
            by: A column, such as the year, or a term such as cut(age, [30, 50]). A list gives their combinations.
            draws: How many times to simulate the policies.
            seed: Makes the percentiles repeatable, on any number of threads.
            total: The responses to add up. By default all of them, or only the amounts if there are counts too.
            where: An expression that selects the rows.
            claims: The table of single claims, as for `Model.fit`.
            history: Earlier rows, as for `predict`. What a key's rows share is then drawn given its earlier rows.
            threads: How many threads draw; by default, the cores available, up to 8.
        """
        check_count("draws", draws)
        root_seed = make_root_seed(seed)
        book = self._book_given_history(data, where, history, for_draws=True)
        table = Backtest.open(book, data, by, total, where, claims).run(int(draws), root_seed, threads)
        warn_of_findings(self._findings_on_draws)
        return table

    def with_copula(
        self,
        copula: str | Copula | None = None,
        *,
        size_copula: str | Copula | None = None,
        across: str | Sequence[str] | Unchanged | None = AS_FITTED,
    ) -> "FittedModel":
        """Return the same margins under another dependence. What the call does not name stays as it was fitted.

        Args:
            copula: A copula such as "gumbel(tau=0.5)" or "comonotone". A parameter that it leaves open stays as fitted,
                with its error and any formula, so "student(df=4)" keeps fitted correlations. A value that it gives
                holds for every row. Under "independence", each response keeps its own ties.
            size_copula: The same for the copula of the claims' sizes.
            across: Other shocks and ties between rows, as in "shock(by='year', copula='gumbel(tau=0.1)')", or a list.
                It replaces all the fitted entries. To keep one, list it with its parameters open. None removes all.
        """
        result = self._result
        if size_copula is not None:
            result = with_size_copula(result, registry.copula(size_copula))

        given_copula = None if copula is None else registry.copula(copula)
        entries = across if across is AS_FITTED else AcrossEntries.from_argument(across)
        changed = with_dependence(result, given_copula, entries)

        has_only_a_size_copula = result.stack.dim < 2 and result.stack.size_copula is not None
        if has_only_a_size_copula and copula is not None and size_copula is None and across is AS_FITTED:
            warn(
                "with_copula has changed nothing: this model's only copula is its size copula, which stays as it was "
                "fitted. To make the sizes independent, write with_copula(size_copula='independence')."
            )
        return FittedModel(changed)
