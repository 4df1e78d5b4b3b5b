"""A fitted model."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from mglm import registry
from mglm.actuarial.portfolio import premiums
from mglm.actuarial.portfolio.averages import check_total
from mglm.actuarial.portfolio.simulation.running import Simulation, entropy, one_draw
from mglm.actuarial.portfolio.terms import parse_terms, prepare_for, responses_as_terms
from mglm.actuarial.pricing.expected import Pricing
from mglm.base.copula import Copula
from mglm.distributions.integration.given import given_margins
from mglm.distributions.model.roles import check_likelihoods
from mglm.distributions.ties.specification import Across
from mglm.errors import MglmError, check_count
from mglm.estimation.book import Book, grouping
from mglm.estimation.dependence.replacing import AS_FITTED, Unchanged, with_dependence
from mglm.estimation.history import History
from mglm.estimation.result import ModelResult, Tried
from mglm.findings import Finding, Kind, announce, of_kind
from mglm.numerics.information import Covariance
from mglm.results import summary, tables
from mglm.results.checks import ModelChecks
from mglm.results.mappings import ReadOnlyMapping
from mglm.results.margin import FittedMargin
from mglm.results.portfolio import Portfolio
from mglm.system.progress import watched


@dataclass(frozen=True, eq=False, repr=False)
class FittedModel(ModelChecks):
    """What `Model.fit` returns. Print it for a summary."""

    _result: ModelResult

    def __repr__(self) -> str:
        return summary.as_text(summary.model_parts(self._result))

    def _repr_html_(self) -> str:
        return summary.as_html(summary.model_parts(self._result))

    @property
    def _across(self) -> Across | None:
        return None if (estimate := self._result.estimate.across) is None else estimate.across

    @property
    def margins(self) -> Mapping[str, FittedMargin]:
        """The fitted margins, by response."""
        return ReadOnlyMapping({margin.name: FittedMargin(margin) for margin in self._result.margins})

    @property
    def copula(self) -> Copula:
        """The fitted copula, with all its parameters. Under a formula, it is that of the median row."""
        return self._result.estimate.copula

    @property
    def dependence(self) -> pd.DataFrame:
        """The copula's parameters: `estimate`, `std_error` and the 95% `lower` and `upper`.

        Errors cover both stages. They are NaN for a parameter that was fixed or ended on its boundary, and under
        `standard_errors=False`. A parameter that the data do not determine is NaN throughout. Under a formula
        these are its coefficients, such as `theta.Intercept`, then any constant, and then any spread, such as
        `theta.sd[region]`. Those of `across` come last, under names that start so.
        """
        return tables.dependence(self._result)

    @property
    def pairs(self) -> pd.DataFrame:
        """Kendall's `tau`, and the `lower_tail` and `upper_tail` dependence, for each pair or each edge of a vine."""
        return tables.pairs(self._result)

    @property
    def covariance(self) -> pd.DataFrame:
        """The covariance of every margin's parameters, named `response:name`, and the copula's.

        Under IFM it is the Godambe sandwich. It is NaN under `standard_errors=False`.
        """
        return tables.model_covariance(self._result)

    @property
    def candidates(self) -> pd.DataFrame:
        """The copulas tried, best first: `copula`, `n_parameters`, `copula_loglik`, `aic`, and any failure's `note`."""
        return pd.DataFrame(self._result.candidates, columns=Tried._fields)

    @property
    def loglik(self) -> float:
        """The full log-likelihood, with all constants."""
        return self._result.loglik

    @property
    def copula_loglik(self) -> float:
        """`loglik` less the margins' own."""
        return float(self._result.estimate.loglik)

    @property
    def aic(self) -> float:
        """Akaike's criterion, over the margins and the copula."""
        return 2 * self._result.n_parameters - 2 * self.loglik

    @property
    def bic(self) -> float:
        """Schwarz's criterion, over the margins and the copula."""
        return float(np.log(self.n_obs) * self._result.n_parameters - 2 * self.loglik)

    @property
    def n_obs(self) -> int:
        """The rows used, repeats included."""
        return self._result.n_obs

    @watched("Predicting")
    def predict(
        self, data: Any, *, given: Sequence[str] | None = None, history: Any = None, per_unit: bool = False
    ) -> pd.DataFrame:
        """The mean of each response for each row. For a cost given its count, that is the pure premium.

        Args:
            data: The policies. One may be a dict of single values.
            given: Responses whose values the data have. The means are then conditional on those, to within 1%.
            history: Under `across`, earlier rows with their responses. Each mean is then given those of its key.
            per_unit: Whether to give the means of one unit of exposure, which the data then need not have.
        """
        book = replace(self._book, per_unit=bool(per_unit))
        if (known := given_margins(given, book)) and per_unit:
            raise MglmError("A response that is given was observed over its row's own exposure. Leave per_unit out.")
        if known or history is not None:
            pricing = self._means(book, known, self._history(history, data))
            return tables.by_row(pricing.prepare(data), data, pricing, book.names, pricing.means)
        means, checked = partial(premiums.means, book), partial(premiums.checked_means, book)
        return tables.by_row(book.prepare(data, for_mean=True), data, means, book.names, checked)

    def _means(self, book: Book, given: Sequence[int], history: History | None) -> Pricing:
        return Pricing(book, self._result.predictive, None, 0, responses_as_terms(book), given, history)

    def _history(self, history: Any, data: Any, threads: int | None = None) -> History | None:
        return None if history is None else History.of(self._book, self._result.predictive, history, data, threads)

    def _pricing(self, terms: Any, given: Any = None, draws: int | None = None, seed: Any = None) -> Pricing:
        book, errors = self._book, [f"{name}_error" for name in terms] if isinstance(terms, Mapping) else []
        if draws is not None:
            check_count("draws", draws)
        parsed, root = parse_terms(terms, book, errors), 0 if seed is None else entropy(seed) // 2
        return Pricing(book, self._result.predictive, draws, root, parsed, given_margins(given, book))

    @watched("Pricing")
    def expected(
        self,
        data: Any,
        terms: Mapping[str, str],
        *,
        given: Sequence[str] | None = None,
        history: Any = None,
        draws: int | None = None,
        seed: Any = None,
    ) -> pd.DataFrame:
        """For each row, the mean of each term, and in `<term>_error` a bound on its numerical error.

        Args:
            data: The policies.
            terms: Names, each with an expression of responses and columns, such as
                "min(max(fire + theft - deductible, 0), 1e6)". A comparison gives a probability, and `sum(…)` adds
                its expression over a policy's single claims.
            given: Responses whose values the data have. The means are then conditional on those.
            history: As for `predict`.
            draws: About how many points each row gets. By default, as many as bring its error below 1%.
            seed: Moves the points. Without one they are always the same, so that a quote can be repeated.
        """
        pricing = replace(self._pricing(terms, given, draws, seed), history=self._history(history, data))
        table = tables.by_row(pricing.prepare(data), data, pricing, pricing.columns, pricing.means_and_errors)
        announce(self._misleading_draws)
        return table

    def _of_margins(self, covariance: Covariance) -> Covariance:
        return covariance.take(slice(self._result.stack.margins_size))

    @watched("Predicting")
    def predict_interval(self, data: Any, level: float = 0.95) -> pd.DataFrame:
        """For each response, the columns of `FittedMargin.predict_interval`."""
        book = self._book
        intervals = partial(premiums.intervals, book, self._result.margins_covariance, premiums.normal_quantile(level))
        return tables.by_row(
            book.prepare(data, for_mean=True),
            data,
            intervals,
            pd.MultiIndex.from_product([book.names, premiums.COLUMNS]),
        )

    @watched("Adding up premiums")
    def total_premium(self, data: Any, level: float = 0.95, *, total: Sequence[str] | None = None) -> pd.DataFrame:
        """The book's expected total of each response and of their `total`, with intervals from the joint covariance.

        Args:
            data: The policies. If they have the column of the fit's `frequency`, each row counts that many times.
            level: The intervals' confidence level.
            total: The responses to add up. By default all of them, or only the amounts if there are counts too.
        """
        book, covariance = self._book, self._of_margins(self._result.joint_covariance("total_premium"))
        summed = book.summed(total)
        check_total(summed, total is None, self._result.findings)
        source = book.prepare(data, for_mean=True, with_repeats=True).checked_rows(adding_up=True)
        return premiums.book_totals(book, source, covariance, summed, premiums.normal_quantile(level))

    @property
    def _misleading_draws(self) -> list[Finding]:
        """What bears on simulations is said again there, since a fit may have been saved and loaded by someone else."""
        findings = of_kind(self._result.findings, Kind.MISFIT, Kind.NOT_AT_RANDOM, Kind.PATTERN_OF_ZEROS)
        findings += of_kind((f for margin in self._result.margins for f in margin.findings), Kind.NO_FINITE_ESTIMATE)
        return findings + of_kind(self._result.estimate.findings, Kind.UNDETERMINED)

    @watched("Simulating")
    def simulate(self, data: Any, seed: Any = None, *, threads: int | None = None) -> pd.DataFrame:
        """One draw of every response for every row, as one policy. A seed gives the same on any number of threads."""
        book = self._book
        check_likelihoods(book.specs, "a simulation")
        source = book.prepare(data, for_mean=False, threads=threads, across=self._across).checked_rows(adding_up=False)
        blocks = one_draw(book, self._result.predictive, source, seed)
        table = tables.frame_of(blocks, data, book.names)
        announce(self._misleading_draws)
        return table

    @watched("Simulating")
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
    ) -> Portfolio:
        """Simulates the book many times, and keeps each draw's totals.

        Args:
            data: The policies. If they have the column of the fit's `frequency`, each row is that many policies.
            draws: How many times to simulate the whole book.
            seed: Makes the draws repeatable, on any number of threads.
            by: A column to whose levels `Portfolio.allocation` can then allocate the TVaR.
            parameter_risk: Whether each draw takes its own parameters, from the joint covariance.
            threads: How many threads to use; by default, the cores available, up to 8.
            terms: As for `expected`. Each applies to every policy, and its totals are kept beside the responses'.
            history: As for `predict`. What a key's rows share is then drawn given its earlier rows.
        """
        check_count("draws", draws)
        book, levels = self._book, None if by is None else grouping(by).variable
        if levels is not None and levels.kind == "C" and levels.setting:
            raise MglmError(f"by needs the edges of its bands here, as in cut({levels.name}, [25, 40, 60]).")
        key = None if levels is None else levels.key
        covariance = self._result.joint_covariance("parameter_risk") if parameter_risk else None
        check_likelihoods(book.specs, "a simulation")
        parsed = [] if terms is None or terms == {} else parse_terms(terms, book, [*book.names, "total"])
        earlier = self._history(history, data, threads)
        across = self._across if earlier is None else earlier.across
        prepared = prepare_for(parsed, book, data, by=by, threads=threads, across=across, with_repeats=True)
        if earlier is not None:
            earlier.checked(prepared)
        simulation = Simulation(
            book, self._result.predictive, int(draws), entropy(seed), key, covariance, parsed, earlier
        )
        totals = simulation.run(prepared.checked_rows(adding_up=True), threads)
        findings = [*self._misleading_draws, *totals.findings]
        announce(findings)
        return Portfolio(book, totals, by, findings, [term.name for term in parsed])

    def with_copula(
        self, copula: str | Copula | None = None, *, across: str | Unchanged | None = AS_FITTED
    ) -> "FittedModel":
        """The same margins under another dependence. What the call does not name stays as it was fitted.

        Args:
            copula: A copula whose parameters are all given, as in "gumbel(theta=2)". It holds for every row, so it
                replaces a formula for the dependence. Under "independence", each response keeps its own ties.
            across: Other ties between rows, as in "exchangeable(by='region', rho=0.02)". None removes the ties.
        """
        given_copula = None if copula is None else registry.copula(copula)
        ties = across if across is None or across is AS_FITTED else Across.of(across)
        return FittedModel(with_dependence(self._result, given_copula, ties))
