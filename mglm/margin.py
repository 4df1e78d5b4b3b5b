"""`Margin`, in which users describe one response, and fit, test and search its formula."""

from collections.abc import Mapping, Sequence
from typing import Any

import pandas as pd

from mglm.base.contrast import Contrast
from mglm.base.family import Family
from mglm.base.link import Link
from mglm.diagnostics.validation.folds import cross_validate
from mglm.distributions.model.rows import GlmSpec
from mglm.errors import MglmError, check_count
from mglm.estimation.fitting import fit_margin
from mglm.estimation.inference.design_effects import design_effects
from mglm.estimation.inference.interactions import (
    InteractionSearch,
    interaction_searches,
    interaction_table,
    with_interactions,
)
from mglm.estimation.inference.term_tests import CandidateFits
from mglm.estimation.margins.specification import MarginSpec
from mglm.estimation.problem import FitOptions, FitProblem
from mglm.findings import FindingKind, findings_of_kind, warn_of_findings
from mglm.results.margin import FittedMargin
from mglm.system.progress import progress_stage
from mglm.system.threads import numerical_work


class Margin:
    """One response's GLM.

    Args:
        formula: As in R, such as "cost ~ Area + cut(Age, [25, 60])".
        family: A name such as "gamma" or "tweedie(power=1.5)", or a `Family`.
        link: A name or a `Link`; by default, the family's usual link.
        exposure: A column or expression. The response is a total over this many years, claims or trials.
        weights: A column or expression of prior weights w. A row's dispersion is φ/w. For counts, and any family
            without a dispersion, w multiplies the row's log-likelihood instead.
        contrasts: One for all factors, or a mapping from column to contrast, where "*" stands for the others.
        constraints: A matrix R. The model then has a coefficient for every level, with Rβ = 0.
        estimator: "auto", "cfe", "os-cfe", "mle", "nsc" or "alm".
        occurrence: A formula such as "~ Area" for the probability of a claim, which makes a two-part margin, or with
            a count family a hurdle model. With `per_claim`, or in a `Model` where the exposure is another margin's
            count, it is the probability that a claim is paid.
        censored: A column or expression that is true where the response is only a lower bound.
        truncated: A column or expression. A row is in the data only because its response exceeds it.
        parameters: Formulas for other parameters of the family, as in {"dispersion": "~ Area"}.
        name: What results and other margins' exposure call the response. By default, its text.
        monotone: The direction of a column's effect, as in {"bonus": "increasing"} or "decreasing".
        fixed: Imposed relativities against the base, as in {"fuel": {"diesel": 1.1}}. The rest is fitted around them.
        per_claim: The policies' count of claims. The family is then the distribution of one claim, and a policy's
            response is the sum of that many.
    """

    def __init__(
        self,
        formula: str,
        family: str | Family,
        *,
        link: str | Link | None = None,
        exposure: str | None = None,
        weights: str | None = None,
        contrasts: str | Contrast | Mapping[str, str | Contrast] = "treatment",
        constraints: Any = None,
        estimator: str = "auto",
        occurrence: str | None = None,
        censored: str | None = None,
        truncated: str | None = None,
        parameters: Mapping[str, str] | None = None,
        name: str | None = None,
        monotone: Mapping[str, str] | None = None,
        fixed: Mapping[str, Mapping[Any, float]] | None = None,
        per_claim: str | None = None,
    ) -> None:
        self._specification = MarginSpec(
            formula=formula,
            family=family,
            link=link,
            exposure=exposure,
            weights=weights,
            contrasts=contrasts,
            constraints=constraints,
            estimator=estimator,
            occurrence=occurrence,
            censored=censored,
            truncated=truncated,
            parameters=parameters,
            name=name,
            monotone=monotone,
            fixed=fixed,
            per_claim=per_claim,
        )

    @property
    def formula(self) -> str:
        """The formula's text."""
        return self._specification.formula

    def __repr__(self) -> str:
        arguments = self._specification.plain_arguments()
        formula = arguments.pop("formula")
        keywords = ", ".join(f"{name}={value!r}" for name, value in arguments.items())
        return f"Margin({formula!r}, {keywords})"

    def fit(
        self,
        data: Any,
        *,
        where: str | None = None,
        missing: str = "error",
        frequency: str | None = None,
        standard_errors: bool = True,
        threads: int | None = None,
        cluster: str | bool | Sequence[str] | None = None,
        claims: Any = None,
        on: str | Sequence[str] | None = None,
    ) -> FittedMargin:
        """Fit the margin to the data, and warn of any doubts about the fit.

        The arguments are those of `Model.fit`. A margin always gets its standard errors, whatever `standard_errors` is.
        """
        options = FitOptions(
            where=where,
            missing=missing,
            frequency=frequency,
            standard_errors=standard_errors,
            threads=threads,
            cluster=cluster,
            claims=claims,
            on=on,
        )
        with numerical_work(), progress_stage("Fitting"):
            problem = options.open([self._specification], data)
            result = fit_margin(problem)
            problem.frame.source.forget_cached_results()
        warn_of_findings(result.findings)
        return FittedMargin(result)

    def cross_validate(
        self,
        data: Any,
        folds: int = 5,
        groups: str | None = None,
        seed: Any = None,
        *,
        where: str | None = None,
        missing: str = "error",
        frequency: str | None = None,
        threads: int | None = None,
        claims: Any = None,
        on: str | Sequence[str] | None = None,
    ) -> pd.DataFrame:
        """Return, for each fold, the `score` on that fold of a fit to all the other folds.

        The arguments are those of `Model.cross_validate`.
        """
        options = FitOptions(
            where=where,
            missing=missing,
            frequency=frequency,
            standard_errors=False,
            threads=threads,
            claims=claims,
            on=on,
        )

        def open_problem(fold_options: FitOptions, rows: Any) -> FitProblem:
            return fold_options.open([self._specification], rows)

        def fit_fold(problem: FitProblem) -> FittedMargin:
            return FittedMargin(fit_margin(problem))

        with numerical_work(), progress_stage("Cross-validating"):
            return cross_validate(open_problem, fit_fold, options, data, folds, groups, seed)

    def _open_term_searches(self, data: Any, options: FitOptions) -> tuple[FitProblem, list[CandidateFits]]:
        """Open the data, and prepare to fit each of the margin's GLMs with subsets of its terms.

        Any doubts from reading the data are issued as warnings. Under `cluster`, each GLM also gets its design effects,
        by which the tests allow for dependence within clusters.

        Returns:
            The margin with its opened rows, and one search for each of its GLMs. A two-part margin has two.
        """
        problem = options.open([self._specification], data).of_only_margin
        effects_by_glm = design_effects(problem) if options.cluster else [None] * len(problem.specs)
        searches = []
        for spec, effects in zip(problem.specs, effects_by_glm, strict=True):
            searches.append(CandidateFits(spec, problem.frame.source, effects))

        for spec in problem.specs:
            warn_of_findings(finding.with_subject(spec.owner) for finding in problem.findings(spec))
        return problem, searches

    def term_tests(
        self,
        data: Any,
        *,
        where: str | None = None,
        missing: str = "error",
        frequency: str | None = None,
        threads: int | None = None,
        claims: Any = None,
        on: str | Sequence[str] | None = None,
        cluster: str | bool | Sequence[str] | None = None,
    ) -> pd.DataFrame:
        """Return a table of what dropping each term would do: `df`, `likelihood_ratio`, `p_value` and `aic_change`.

        A term is not tested if an interaction contains it, or if it has `fixed` relativities. A negative `aic_change`
        favours dropping the term.

        Where the errors use Pearson's dispersion, the ratio is the rise in deviance divided by that dispersion. If a
        permutation test then contradicts the chi-square distribution, `p_value` is that of the permutation test.
        In a GLM with `s()`, `credibility()`, `fuse()`, `monotone` or `fixed`, `df` is the effective degrees of freedom,
        and `p_value` compares marginal likelihoods.

        `cluster` is as for `fit`. Each ratio is then divided by the term's design effect, and `p_value` allows for
        dependence within the clusters (Rao and Scott, 1984).
        """
        options = FitOptions(
            where=where, missing=missing, frequency=frequency, threads=threads, cluster=cluster, claims=claims, on=on
        )
        with numerical_work(), progress_stage("Testing"):
            _, searches = self._open_term_searches(data, options)
            table = pd.concat([search.test_each_term() for search in searches])
        warn_of_findings(finding for search in searches for finding in search.findings)
        return table

    def select_terms(
        self,
        data: Any,
        *,
        where: str | None = None,
        missing: str = "error",
        frequency: str | None = None,
        threads: int | None = None,
        claims: Any = None,
        on: str | Sequence[str] | None = None,
    ) -> "Margin":
        """Return the margin with only the terms that a stepwise search by AIC keeps. The result is not yet fitted.

        The arguments are those of `fit`.
        """
        options = FitOptions(where=where, missing=missing, frequency=frequency, threads=threads, claims=claims, on=on)
        with numerical_work(), progress_stage("Selecting terms"):
            problem, searches = self._open_term_searches(data, options)
            best_specs = [search.select_stepwise() for search in searches]
        warn_of_findings(finding for search in searches for finding in search.findings)
        return self._with_formulas(problem, best_specs)

    def _fit_and_screen(self, data: Any, options: FitOptions) -> tuple[FitProblem, list[InteractionSearch]]:
        """Fit the margin, and prepare a search for pairs of columns that interact.

        Only the doubts about the data and about convergence are issued as warnings.

        Returns:
            The margin with its opened rows, and one search for each formula of each of its GLMs.
        """
        problem = options.open([self._specification], data).of_only_margin
        (margin,), fitted_glms = problem.fit()
        warn_of_findings(
            findings_of_kind(margin.findings, FindingKind.READING, FindingKind.CLAIMS, FindingKind.NOT_CONVERGED)
        )

        searches: list[InteractionSearch] = []
        for fit in margin.fits:
            searches.extend(interaction_searches(fit, fitted_glms.data.source))
        return problem, searches

    def interaction_tests(
        self,
        data: Any,
        *,
        where: str | None = None,
        missing: str = "error",
        frequency: str | None = None,
        threads: int | None = None,
        claims: Any = None,
        on: str | Sequence[str] | None = None,
    ) -> pd.DataFrame:
        """Return a table that tests every pair of the formula's columns that no term joins yet, strongest first.

        `term` is the credibility term that would add the pair, with a numeric column in up to 16 bands. `cells` and
        `df` give its size, and `sd` the standard deviation of its effects. `likelihood_ratio` is twice its gain in
        marginal log-likelihood, beyond the two columns' own effects. `p_value` makes no allowance for the number of
        pairs.
        """
        options = FitOptions(where=where, missing=missing, frequency=frequency, threads=threads, claims=claims, on=on)
        with numerical_work(), progress_stage("Testing pairs"):
            _, searches = self._fit_and_screen(data, options)
            return interaction_table(searches)

    def select_interactions(
        self,
        data: Any,
        most: int = 10,
        *,
        where: str | None = None,
        missing: str = "error",
        frequency: str | None = None,
        threads: int | None = None,
        claims: Any = None,
        on: str | Sequence[str] | None = None,
    ) -> "Margin":
        """Return the margin with up to `most` pairs of columns added, each as a credibility term.

        The strongest pair is taken, and the others are judged again beside it. From noise alone, a pair is taken in at
        most one search in a hundred. A column that is monotone or fixed is left out, so that it keeps that property.
        """
        check_count("most", most, minimum=0)
        _check_takes_credibility(self._specification)

        options = FitOptions(where=where, missing=missing, frequency=frequency, threads=threads, claims=claims, on=on)
        with numerical_work(), progress_stage("Selecting pairs"):
            problem, searches = self._fit_and_screen(data, options)
            specs = with_interactions(problem.specs, searches, int(most))

        if not any(search.selected for search in searches):
            return self
        return self._with_formulas(problem, specs)

    def _with_formulas(self, problem: FitProblem, specs: Sequence[GlmSpec]) -> "Margin":
        """Return a new margin like this one, but with the formulas of `specs`, the GLMs that a search has chosen.

        Those formulas spell the columns as the data of `problem` do. If the user spelt any column differently, the
        margin's other arguments take the data's spelling too.
        """
        specification = problem.margins[0] if problem.frame.names.spellings else self._specification
        margin = Margin.__new__(Margin)
        margin._specification = specification.with_formulas(specs)
        return margin


def _check_takes_credibility(margin: MarginSpec) -> None:
    """Refuse to add interactions to a margin whose estimator or constraints rule out a credibility term."""
    if margin.constraints is not None or margin.estimator not in ("auto", "mle"):
        raise MglmError("A pair is added under credibility, which needs estimator='auto' or 'mle', and no constraints.")
