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
from mglm.estimation.fitting import FitProblem, Options, fit_margin
from mglm.estimation.inference.design_effects import design_effects
from mglm.estimation.inference.interactions import Screen, interaction_table, screens, with_interactions
from mglm.estimation.inference.term_tests import Candidates
from mglm.estimation.margins.specification import Specification
from mglm.findings import Kind, announce, of_kind
from mglm.results.margin import FittedMargin
from mglm.system.progress import watched
from mglm.system.threads import computing


class Margin:
    """One response's GLM.

    Args:
        formula: As in R, such as "cost ~ Area + cut(Age, [25, 60])".
        family: A name such as "gamma" or "tweedie(power=1.5)", or a `Family`.
        link: A name or a `Link`; by default the family's own.
        exposure: A column or expression. The response is a total over this many years, claims or trials.
        weights: A column or expression of prior weights: a row's dispersion is φ/w.
        contrasts: One for all factors, or a mapping from column to contrast, where "*" stands for the others.
        constraints: A matrix R. The model then has a coefficient for every level, with Rβ = 0.
        estimator: "auto", "cfe", "os-cfe", "mle", "nsc" or "alm".
        occurrence: A formula such as "~ Area" for the chance of a claim, which makes a two-part margin, or with a
            count family a hurdle model. With `per_claim`, or in a `Model` where the exposure is another margin's count,
            it is the chance that a claim is paid.
        censored: A column or expression that is true where the response is only a lower bound.
        truncated: A column or expression. A row is in the data only because its response exceeds it.
        parameters: Formulas for other parameters of the family, as in {"dispersion": "~ Area"}.
        name: What results and other margins' exposure call the response. By default, its text.
        monotone: The direction of a column's effect, as in {"bonus": "increasing"} or "decreasing".
        fixed: Imposed relativities against the base, as in {"fuel": {"diesel": 1.1}}. The rest is fitted around them.
        per_claim: The policies' count of claims. The family is then the law of one claim, and a policy's response is
            the sum of that many.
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
        law = (formula, family, link, exposure, weights, contrasts, constraints, estimator)
        more = (occurrence, censored, truncated, parameters, name, monotone, fixed, per_claim)
        self._specification = Specification(*law, *more)

    @property
    def formula(self) -> str:
        """The formula's text."""
        return self._specification.formula

    def __repr__(self) -> str:
        arguments = self._specification.written()
        return f"Margin({arguments.pop('formula')!r}, {', '.join(f'{k}={v!r}' for k, v in arguments.items())})"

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
        """Fits the margin. The arguments are those of `Model.fit`; a margin always gets its own standard errors."""
        options = Options(where, missing, frequency, standard_errors, threads, cluster, claims, on)
        with computing(), watched("Fitting"):
            result = fit_margin(options.open([self._specification], data))
        announce(result.findings)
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
        """For each fold, the `score` of a fit to all the others. The arguments are those of `Model.cross_validate`."""
        options = Options(where, missing, frequency, False, threads, None, claims, on)

        def open_problem(own: Options, rows: Any) -> FitProblem:
            return own.open([self._specification], rows)

        with computing(), watched("Cross-validating"):
            return cross_validate(
                open_problem, lambda problem: FittedMargin(fit_margin(problem)), options, data, folds, groups, seed
            )

    def _candidates(self, data: Any, options: Options) -> tuple[FitProblem, list[Candidates]]:
        problem = options.open([self._specification], data).alone
        effects = design_effects(problem) if options.cluster else [None] * len(problem.specs)
        parts = [
            Candidates(spec, problem.frame.source, of_glm) for spec, of_glm in zip(problem.specs, effects, strict=True)
        ]
        announce(finding.about(spec.owner) for spec in problem.specs for finding in problem.findings(spec))
        return problem, parts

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
        """What dropping each term would do: `df`, `likelihood_ratio`, `p_value` and `aic_change`.

        A term that an interaction contains is not tested. A negative `aic_change` favours dropping the term.
        Where the errors use Pearson's dispersion, the ratio is the deviance over that. If shuffles of the term then
        contradict the chi-square law, `p_value` is the share of them that gain as much. In a margin that learns,
        `df` is effective, and `p_value` compares marginal likelihoods.

        `cluster` is as for `fit`. Each ratio is then divided by the term's design effect, and `p_value` allows for
        dependence within the clusters (Rao and Scott, 1984).
        """
        with computing(), watched("Testing"):
            _, parts = self._candidates(data, Options(where, missing, frequency, True, threads, cluster, claims, on))
            table = pd.concat([part.tests() for part in parts])
        announce(finding for part in parts for finding in part.findings)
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
        """The margin with those of its terms that a stepwise search by AIC keeps."""
        with computing(), watched("Selecting terms"):
            problem, parts = self._candidates(data, Options(where, missing, frequency, True, threads, None, claims, on))
            specs = [part.best() for part in parts]
        announce(finding for part in parts for finding in part.findings)
        return self._with_formulas(problem, specs)

    def _screens(self, data: Any, options: Options) -> tuple[FitProblem, list[Screen]]:
        problem = options.open([self._specification], data).alone
        (margin,), fitted = problem.fit()
        announce(of_kind(margin.findings, Kind.READING, Kind.CLAIMS, Kind.NOT_CONVERGED))
        return problem, [screen for fit in margin.fits for screen in screens(fit, fitted.data.source)]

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
        """Every pair of the formula's columns that no term joins yet, strongest first.

        `term` is the credibility term that would add the pair, with numbers in 16 bands. `cells` and `df` give its
        size, and `sd` its spread. `likelihood_ratio` is twice its gain in marginal log-likelihood, beyond the two
        columns' own effects; `p_value` makes no allowance for the number of pairs.
        """
        with computing(), watched("Testing pairs"):
            return interaction_table(
                self._screens(data, Options(where, missing, frequency, True, threads, None, claims, on))[1]
            )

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
        """The margin with up to `most` pairs added, each as a credibility term.

        The strongest is taken, and the others are judged again beside it. From noise alone, a pair is taken in at
        most one search in a hundred. A column that is monotone or fixed is left out, so that it stays so.
        """
        check_count("most", most, least=0)
        _check_takes_credibility(self._specification)
        with computing(), watched("Selecting pairs"):
            problem, found = self._screens(data, Options(where, missing, frequency, True, threads, None, claims, on))
            specs = with_interactions(problem.specs, found, int(most))
        return self._with_formulas(problem, specs) if any(screen.taken for screen in found) else self

    def _with_formulas(self, problem: FitProblem, specs: Sequence[GlmSpec]) -> "Margin":
        """Return the margin with the formulas of these GLMs, which have the problem's names for the columns."""
        margin = problem.margins[0] if problem.frame.names.spellings else self._specification
        chosen = Margin.__new__(Margin)
        chosen._specification = margin.with_formulas(specs)
        return chosen


def _check_takes_credibility(margin: Specification) -> None:
    if margin.constraints is not None or margin.estimator not in ("auto", "mle"):
        raise MglmError("A pair is added under credibility, which needs estimator='auto' or 'mle', and no constraints.")
