"""Tests and selection of terms. Every candidate is fitted to the same rows."""

from collections import Counter
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from mglm.base.family import has_dispersion, with_fixed
from mglm.data.block import Block
from mglm.data.source import Source
from mglm.design.penalties import ridges_of_term
from mglm.distributions.model.rows import GlmSpec
from mglm.engine.penalty_posterior import PenaltyPosterior
from mglm.errors import MglmError
from mglm.estimation.inference.checks import fit_and_check
from mglm.estimation.inference.design_effects import DesignEffects
from mglm.estimation.inference.permutation_test import N_SHUFFLES, count_shuffles_as_good, shuffles_contradict
from mglm.estimation.margins.fitting import fit_glms
from mglm.estimation.margins.result import GlmFit
from mglm.estimation.margins.small_tables import variance_factor
from mglm.findings import Finding, FindingKind, findings_of_kind
from mglm.formula.terms import Term, term_text
from mglm.system.progress import progress

# With fewer residual degrees of freedom, the shuffles are too rough to overrule a family that shows no misfit.
_MIN_RESIDUAL_DF_TO_SHUFFLE = 100
# A smaller likelihood ratio is no more than the searches' tolerance, and counts as zero.
_MIN_LIKELIHOOD_RATIO = 0.01


class _GlmTerm(NamedTuple):
    """A term in one of a GLM's formulas.

    Attributes:
        parameter: The family's parameter in whose formula the term stands. It is empty for μ.
        variables: The one variable of a main effect, or the several of an interaction.
    """

    parameter: str
    variables: Term

    @property
    def text(self) -> str:
        """Return the term as it is written in its formula."""
        return term_text(self.variables)

    def is_marginal_to(self, other: "_GlmTerm") -> bool:
        """Return whether the other term is an interaction in the same formula that contains this one."""
        return self.parameter == other.parameter and set(self.variables) < set(other.variables)


class CandidateFits:
    """The fits of one GLM with subsets of its terms, for testing and selecting terms. Each fit is made once.

    Where the errors use Pearson's dispersion, so do the tests: they compare deviances over that of the whole formula.

    Attributes:
        spec: The GLM with all its terms.
        source: The rows that every candidate is fitted to.
        design_effects: What the tests need in order to allow for clusters, or None for independent rows.
        formulas: The GLM's formulas, by the name of their parameter. That of μ has an empty name.
        terms: The terms of all those formulas, in order.
        all_terms: The same terms as a set.
        full_fit: The fit with all the terms.
    """

    def __init__(self, spec: GlmSpec, source: Source[Block], design_effects: DesignEffects | None = None) -> None:
        """Fit and check the GLM with all its terms. Refuse one that has constraints, or that fits every row exactly."""
        if spec.constraints is not None:
            raise MglmError(f"{spec.owner}: terms cannot be dropped under constraints. Use contrasts instead.")
        self.spec = spec
        self.source = source
        self.design_effects = design_effects
        self.formulas = {"": spec.formula, **spec.formulas}
        self.terms = [_GlmTerm(name, term) for name, formula in self.formulas.items() for term in formula.terms]
        self.all_terms = frozenset(self.terms)
        self._untested_terms: list[str] = []

        self.full_fit = fit_and_check([spec], self._source_without_memos()).fits[spec]
        has_residual_variance = self.full_fit.pearson > 0 and self.full_fit.loglik != np.inf
        if spec.is_scaled and not has_residual_variance:
            raise MglmError(
                f"{spec.owner}: the formula fits every row exactly, which leaves no dispersion to test against. "
                "Start from fewer terms."
            )
        self._fits = {self.all_terms: self.full_fit}

    def _source_without_memos(self) -> Source[Block]:
        """Return the rows in blocks with empty caches, so that what each fit remembers on them does not pile up."""
        return self.source.map(lambda block: replace(block, memo={}))

    def _spec_with(self, terms: frozenset[_GlmTerm]) -> GlmSpec:
        """Return the GLM's specification with only these terms in its formulas."""
        formulas = {}
        for parameter, formula in self.formulas.items():
            kept_terms = [term for term in formula.terms if _GlmTerm(parameter, term) in terms]
            formulas[parameter] = formula.with_terms(kept_terms)
        mean_formula = formulas.pop("")
        return replace(self.spec, formula=mean_formula, formulas=formulas)

    def _fit_with(self, terms: frozenset[_GlmTerm]) -> GlmFit:
        """Return the GLM's fit with only these terms. It is made on the first call, and then remembered."""
        if terms not in self._fits:
            spec = self._spec_with(terms)
            if self.spec.is_scaled:
                # Deviances compare only under one variance function, such as one Tweedie power.
                spec = replace(spec, family=with_fixed(spec.family, self.full_fit.glm.parameters))
            self._fits[terms] = fit_glms([spec], self._source_without_memos(), for_checks=False).fits[spec]
        return self._fits[terms]

    @property
    def findings(self) -> list[Finding]:
        """Return the findings that put the comparisons of terms in doubt.

        They are on how the data were read, on few clusters or a misfit, and on the first fit that did not converge. A
        misfit counts only where neither clustered errors nor Pearson's dispersion make up for it.
        """
        if self.design_effects is not None:
            on_tests = self.design_effects.findings(self._untested_terms)
        elif self.spec.is_scaled:
            on_tests = []
        else:
            on_tests = findings_of_kind(self.full_fit.findings, FindingKind.MISFIT)
        on_reading = findings_of_kind(self.full_fit.findings, FindingKind.READING)
        of_every_fit = [finding for fit in self._fits.values() for finding in fit.findings]
        on_convergence = findings_of_kind(of_every_fit, FindingKind.NOT_CONVERGED)[:1]
        return [finding.with_subject(self.spec.owner) for finding in (*on_reading, *on_tests, *on_convergence)]

    def _scaled_deviance(self, terms: frozenset[_GlmTerm]) -> float:
        """Return minus twice the log-likelihood of the fit with these terms, but for a constant.

        Where the errors use Pearson's dispersion, this is the deviance over that dispersion of the full model. Any
        other estimated dispersion gets an allowance for degrees of freedom.
        """
        fit = self._fit_with(terms)
        if self.spec.is_scaled:
            return fit.deviance / self.full_fit.pearson
        if has_dispersion(self.spec.family):
            # The maximum likelihood dispersion is too low on a small table, which makes every ratio too large.
            return -2 * fit.loglik / variance_factor(self.full_fit)
        return -2 * fit.loglik

    def _aic(self, terms: frozenset[_GlmTerm]) -> float:
        """Return the AIC of the fit with these terms, but for a constant: its scaled deviance plus twice its edf."""
        edf = self._fit_with(terms).edf
        return self._scaled_deviance(terms) + 2 * edf

    def _droppable_terms(self, terms: frozenset[_GlmTerm]) -> list[_GlmTerm]:
        """Return those of a model's terms that may be dropped from it singly, in the order of the formulas.

        A term stays while an interaction contains it, if it has relativities that are fixed, or if it is all that is
        left of a formula without an intercept.
        """
        present = [term for term in self.terms if term in terms]
        n_terms_by_parameter = Counter(term.parameter for term in present)

        droppable = []
        for term in present:
            formula = self.formulas[term.parameter]
            is_whole_formula = n_terms_by_parameter[term.parameter] == 1 and not formula.intercept
            has_fixed_relativities = any(rule.effects for rule in formula.rules if rule.key == term.text)
            is_in_interaction = any(term.is_marginal_to(other) for other in present)
            if not (is_whole_formula or has_fixed_relativities or is_in_interaction):
                droppable.append(term)
        return droppable

    def _addable_terms(self, terms: frozenset[_GlmTerm]) -> list[_GlmTerm]:
        """Return the terms that may be put back singly into a model with these terms.

        An interaction may come back only after all the terms that it contains.
        """
        absent = [term for term in self.terms if term not in terms]
        return [term for term in absent if not any(other.is_marginal_to(term) for other in absent)]

    def test_each_term(self) -> pd.DataFrame:
        """Return the likelihood ratio test of each term that can be dropped from the full model, as R's `drop1` does.

        The table has a row for each such term. Its `aic_change` is what stepwise selection would judge the drop by.
        Under clusters, the ratio is divided by the term's design effect, and is NaN if the clusters cannot test it.
        Without clusters, the p-value in a penalised GLM is from the marginal likelihood. In any other it is from the χ²
        distribution, unless a permutation test overrules that. It is NaN for a term that the others span.
        """
        rows = {}
        for term in progress(self._droppable_terms(self.all_terms), "terms"):
            name = self.spec.term_prefix(term.parameter) + term.text
            df, ratio = self._df_and_likelihood_ratio(term)
            if self.design_effects is not None and self._n_coefficients_dropped(term) > 0:
                clustered_test = self.design_effects.test(term.parameter, term.text, ratio)
                if clustered_test is None:
                    self._untested_terms.append(name)
                    ratio = p_value = np.nan
                else:
                    ratio = clustered_test.adjusted_ratio
                    p_value = clustered_test.p_value
            elif self.spec.has_penalty_or_shape_rule:
                p_value = self._marginal_likelihood_p_value(term)
            elif df:
                p_value = self._unpenalised_p_value(term, int(df), ratio)
            else:
                # The other terms span this one, so there is nothing to test.
                p_value = np.nan
            rows[name] = (df, ratio, p_value, ratio - 2 * df)

        columns = ["df", "likelihood_ratio", "p_value", "aic_change"]
        return pd.DataFrame(list(rows.values()), index=pd.Index(list(rows), name="term"), columns=columns)

    def _n_coefficients_dropped(self, term: _GlmTerm) -> int:
        """Return how many fewer coefficients the model has without this term."""
        return self.full_fit.coefficients.size - self._fit_with(self.all_terms - {term}).coefficients.size

    def _df_and_likelihood_ratio(self, term: _GlmTerm) -> tuple[float, float]:
        """Return a term's degrees of freedom, and twice the log-likelihood that it gains, for independent rows.

        In a GLM with penalties or shape rules, the degrees of freedom are the term's effective ones.
        """
        other_terms = self.all_terms - {term}
        if self.spec.has_penalty_or_shape_rule:
            # The other terms are tuned again without this one. The ratio charges them for any change in their edf.
            edf = self.full_fit.term(term.parameter, term.text).edf
            return edf, self._aic(other_terms) - self._aic(self.all_terms) + 2 * edf
        ratio = self._scaled_deviance(other_terms) - self._scaled_deviance(self.all_terms)
        return self._n_coefficients_dropped(term), max(ratio, 0.0)

    def _marginal_likelihood_p_value(self, term: _GlmTerm) -> float:
        """Return the p-value of a term in a penalised GLM, from the ratio of marginal likelihoods with and without it.

        Say the term has f unpenalised coefficients and m prior variances. Under the null hypothesis, each variance is
        estimated as zero half of the time. So the ratio is set against a mixture of χ² distributions with f + k degrees
        of freedom, where k is Binomial(m, ½). A term that is fused or monotone is allowed all its coefficients, since
        it chose among them.
        """

        def marginal_deviance(terms: frozenset[_GlmTerm]) -> float:
            return self._scaled_deviance(terms) + _complexity_charge(self._fit_with(terms), term)

        ratio = max(marginal_deviance(self.all_terms - {term}) - marginal_deviance(self.all_terms), 0.0)

        design = self.full_fit.glm.predictors_by_parameter[term.parameter].design
        design_term = next(each for each in design.terms if each.text == term.text)
        ridges = ridges_of_term(design, design_term)
        n_variances = len(ridges)
        n_unpenalised = self._n_coefficients_dropped(term) - sum(ridge.rank for ridge in ridges)
        if n_unpenalised == 0 and n_variances == 0:
            return np.nan

        k = np.arange(n_variances + 1)
        df = n_unpenalised + k
        # A χ² without degrees of freedom is always zero, so it reaches the ratio only if the ratio is zero too.
        tail_at_zero_df = 1.0 if ratio < _MIN_LIKELIHOOD_RATIO else 0.0
        tail_probabilities = np.where(df > 0, special.chdtrc(np.maximum(df, 1), ratio), tail_at_zero_df)
        return float(special.binom(n_variances, k) @ tail_probabilities / 2**n_variances)

    def _unpenalised_p_value(self, term: _GlmTerm, df: int, ratio: float) -> float:
        """Return the χ² p-value of a term's likelihood ratio, or that of a permutation test which shows it to be wrong.

        The permutation test is made only where the ratio rests on Pearson's dispersion. It also needs enough rows, or
        else a family that is known to misfit.
        """
        chi_square_p_value = float(special.chdtrc(df, ratio))
        full = self.full_fit
        has_enough_rows = full.n_obs - full.glm.beta.size >= _MIN_RESIDUAL_DF_TO_SHUFFLE
        has_misfit = bool(findings_of_kind(full.findings, FindingKind.MISFIT))
        if not (self.spec.is_scaled and (has_enough_rows or has_misfit)):
            return chi_square_p_value

        smaller = self._fit_with(self.all_terms - {term}).glm
        n_as_good = count_shuffles_as_good(term.text, full, smaller, self._source_without_memos())
        if shuffles_contradict(n_as_good, chi_square_p_value):
            return (n_as_good + 1) / (N_SHUFFLES + 1)
        return chi_square_p_value

    def select_stepwise(self) -> GlmSpec:
        """Return the GLM's specification with the terms that a stepwise search by AIC keeps.

        The search starts from all the terms. Each step drops or puts back the one term that lowers the AIC most, until
        none does.
        """
        terms = self.all_terms
        while True:
            after_dropping = [terms - {term} for term in self._droppable_terms(terms)]
            after_adding = [terms | {term} for term in self._addable_terms(terms)]
            best_neighbour = min(progress(after_dropping + after_adding, "formulas"), key=self._aic, default=terms)
            if self._aic(best_neighbour) >= self._aic(terms):
                return self._spec_with(terms)
            terms = best_neighbour


def _complexity_charge(fit: GlmFit, tested_term: _GlmTerm) -> float:
    """Return what to add to a penalised fit's scaled deviance, to get the criterion by which its terms were tuned.

    For quadratic penalties, the charge is βᵀSβ/φ less the log-determinant of the posterior covariance in units of the
    prior's. That gives minus twice the log marginal likelihood, by Laplace's approximation. Each fused term, other than
    the `tested_term`, is charged log n for each degree of freedom, as in the BIC.

    The fit minimised this criterion, so the results of its searches matter to a test only to second order.
    """
    penalty = fit.glm.penalty
    if penalty is None:
        return 0.0
    posterior = PenaltyPosterior(penalty, fit.covariance.scaled(1 / penalty.scale))
    charge_for_priors = 2 * penalty.value(fit.glm.vector) / penalty.scale - posterior.log_determinant()

    edf_of_fused_terms = []
    for parameter, predictor in fit.glm.predictors_by_parameter.items():
        for term in predictor.design.terms:
            is_tested = parameter == tested_term.parameter and term.text == tested_term.text
            if term.penalty_kind == "fuse" and not is_tested:
                edf_of_fused_terms.append(fit.term(parameter, term.text).edf)
    return charge_for_priors + np.log(fit.n_obs) * sum(edf_of_fused_terms)
