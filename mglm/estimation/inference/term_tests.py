"""Tests and selection of terms. Every candidate is fitted to the same rows."""

from collections import Counter
from dataclasses import replace
from typing import TypeAlias

import numpy as np
import pandas as pd
from scipy import special

from mglm.base.family import has_dispersion, with_fixed
from mglm.data.block import Block
from mglm.data.source import Source
from mglm.design.penalties import ridges_of
from mglm.distributions.model.rows import GlmSpec
from mglm.engine.smoothing import PenaltyPosterior
from mglm.errors import MglmError
from mglm.estimation.inference.checks import fit_and_check
from mglm.estimation.inference.design_effects import DesignEffects
from mglm.estimation.inference.shuffling import SHUFFLES, contradicts, shuffles_as_good
from mglm.estimation.margins.fitting import fit_glms
from mglm.estimation.margins.result import GlmFit
from mglm.estimation.margins.small_tables import variance_factor
from mglm.findings import Finding, Kind, of_kind
from mglm.formula.terms import Term, term_text
from mglm.system.progress import progress

# With fewer residual degrees of freedom, the shuffles are too rough to overrule a family that shows no misfit.
_LEAST_TO_SHUFFLE = 100
# A ratio that is no more than the searches' tolerance.
_NO_GAIN = 0.01

# A term, after the name of the parameter in whose formula it stands; μ's name is empty.
Placed: TypeAlias = tuple[str, Term]


class Candidates:
    """Fits of one GLM with subsets of its terms, each made once.

    Where the errors use Pearson's dispersion, so do the tests: they compare deviances over that of the whole formula.
    With `design_effects`, the tests allow for clusters.
    """

    def __init__(self, spec: GlmSpec, source: Source[Block], design_effects: DesignEffects | None = None) -> None:
        if spec.constraints is not None:
            raise MglmError(f"{spec.owner}: terms cannot be dropped under constraints. Use contrasts instead.")
        self.spec, self.source, self.formulas = spec, source, {"": spec.formula, **spec.formulas}
        self.terms = [(name, term) for name, formula in self.formulas.items() for term in formula.terms]
        self.everything = frozenset(self.terms)
        self.design_effects = design_effects
        self._untested: list[str] = []
        self.full = fit_and_check([spec], self._fresh).fits[spec]
        if self.spec.is_scaled and not (self.full.pearson > 0 and self.full.loglik != np.inf):
            raise MglmError(
                f"{spec.owner}: the formula fits every row exactly, which leaves no dispersion to test against. "
                "Start from fewer terms."
            )
        self._fits = {self.everything: self.full}

    @property
    def _fresh(self) -> Source[Block]:
        """So that what each candidate remembers on the blocks does not pile up."""
        return self.source.map(lambda block: replace(block, memo={}))

    def narrowed(self, terms: frozenset[Placed]) -> GlmSpec:
        kept = {name: f.with_terms(t for t in f.terms if (name, t) in terms) for name, f in self.formulas.items()}
        return replace(self.spec, formula=kept.pop(""), formulas=kept)

    def fit(self, terms: frozenset[Placed]) -> GlmFit:
        if terms not in self._fits:
            spec = self.narrowed(terms)
            if self.spec.is_scaled:
                # Deviances compare only under one variance function, such as one Tweedie power.
                spec = replace(spec, family=with_fixed(spec.family, self.full.glm.parameters))
            self._fits[terms] = fit_glms([spec], self._fresh, checked=False).fits[spec]
        return self._fits[terms]

    @property
    def findings(self) -> list[Finding]:
        """What puts the comparisons in doubt. A misfit does so only where nothing makes up for it."""
        if self.design_effects is not None:
            doubts = self.design_effects.findings(self._untested)
        else:
            doubts = [] if self.spec.is_scaled else of_kind(self.full.findings, Kind.MISFIT)
        stalled = of_kind((finding for fit in self._fits.values() for finding in fit.findings), Kind.NOT_CONVERGED)
        reading = of_kind(self.full.findings, Kind.READING)
        return [finding.about(self.spec.owner) for finding in (*reading, *doubts, *stalled[:1])]

    def _loss(self, terms: frozenset[Placed]) -> float:
        """Return minus twice the log-likelihood, but for a constant, with an allowance for an estimated dispersion."""
        fit = self.fit(terms)
        if self.spec.is_scaled:
            return fit.deviance / self.full.pearson
        # The maximum likelihood dispersion is too low on a small table, which makes every ratio too large.
        return -2 * fit.loglik / (variance_factor(self.full) if has_dispersion(self.spec.family) else 1.0)

    def aic(self, terms: frozenset[Placed]) -> float:
        """But for a constant."""
        return self._loss(terms) + 2 * self.fit(terms).freedom

    def droppable(self, terms: frozenset[Placed]) -> list[Placed]:
        """A term stays while an interaction contains it, or if it has relativities that are fixed."""
        present = [term for term in self.terms if term in terms]
        sizes = Counter(name for name, _ in present)
        spare = (t for t in present if sizes[t[0]] > 1 or self.formulas[t[0]].intercept)
        imposed = {(name, rule.key) for name, own in self.formulas.items() for rule in own.rules if rule.effects}
        free = (term for term in spare if (term[0], term_text(term[1])) not in imposed)
        return [term for term in free if not any(_within(term, other) for other in present)]

    def addable(self, terms: frozenset[Placed]) -> list[Placed]:
        absent = [term for term in self.terms if term not in terms]
        return [term for term in absent if not any(_within(other, term) for other in absent)]

    def tests(self) -> pd.DataFrame:
        """Return a row for each term that can be dropped. Its `aic_change` is what `best` would judge the drop by."""
        rows = {}
        for term in progress(self.droppable(self.everything), "terms"):
            name = self.spec.prefix(term[0]) + term_text(term[1])
            df, ratio = self._likelihood_ratio(term)
            if self.design_effects is not None and self._drops_coefficients(term):
                test = self.design_effects.test(term[0], term_text(term[1]), ratio)
                if test is None:
                    self._untested.append(name)
                ratio, p_value = test or (np.nan, np.nan)
            elif self.spec.learns:
                p_value = self._marginal_p_value(term)
            else:
                p_value = self._p_value(term, int(df), ratio) if df else np.nan
            rows[name] = (df, ratio, p_value, ratio - 2 * df)
        columns = ["df", "likelihood_ratio", "p_value", "aic_change"]
        return pd.DataFrame(list(rows.values()), pd.Index(list(rows), name="term"), columns)

    def _drops_coefficients(self, term: Placed) -> bool:
        return self.fit(self.everything - {term}).coefficients.size < self.full.coefficients.size

    def _likelihood_ratio(self, term: Placed) -> tuple[float, float]:
        """Return a term's degrees of freedom, and its likelihood ratio on independent rows."""
        fewer = self.everything - {term}
        if self.spec.learns:
            # The other terms learn again without this one. The ratio charges them for any change in their edf.
            edf = self.full.term(term[0], term_text(term[1])).freedom
            return edf, self.aic(fewer) - self.aic(self.everything) + 2 * edf
        df = self.full.coefficients.size - self.fit(fewer).coefficients.size
        return df, max(self._loss(fewer) - self._loss(self.everything), 0.0)

    def _marginal_p_value(self, term: Placed) -> float:
        """Return the p-value of the ratio of marginal likelihoods. Each variance adds half a degree of freedom.

        A term that is fused or monotone is allowed all its coefficients, since it chose among them.
        """
        fewer, text = self.everything - {term}, term_text(term[1])
        losses = [self._loss(own) + _complexity(self.fit(own), (term[0], text)) for own in (fewer, self.everything)]
        design = self.full.glm.by_parameter[term[0]].design
        ridges = ridges_of(design, next(own for own in design.terms if own.text == text))
        free = self.full.coefficients.size - self.fit(fewer).coefficients.size - sum(ridge.rank for ridge in ridges)
        ratio, count = max(losses[0] - losses[1], 0.0), np.arange(len(ridges) + 1)
        tails = np.where(free + count > 0, special.chdtrc(np.maximum(free + count, 1), ratio), ratio < _NO_GAIN)
        return float(special.binom(len(ridges), count) @ tails / 2 ** len(ridges)) if free or ridges else np.nan

    def _p_value(self, term: Placed, df: int, ratio: float) -> float:
        """The chi-square law's, unless shuffles of the term show it wrong."""
        p_value, full = float(special.chdtrc(df, ratio)), self.full
        enough = full.n_obs - full.glm.beta.size >= _LEAST_TO_SHUFFLE or of_kind(full.findings, Kind.MISFIT)
        if not (self.spec.is_scaled and enough):
            return p_value
        reached = shuffles_as_good(term_text(term[1]), full, self.fit(self.everything - {term}).glm, self._fresh)
        return (reached + 1) / (SHUFFLES + 1) if contradicts(reached, p_value) else p_value

    def best(self) -> GlmSpec:
        """From the whole formula, takes whichever single drop or return lowers the AIC most, until none does."""
        terms = self.everything
        while True:
            options = [terms - {t} for t in self.droppable(terms)] + [terms | {t} for t in self.addable(terms)]
            better = min(progress(options, "formulas"), key=self.aic, default=terms)
            if self.aic(better) >= self.aic(terms):
                return self.narrowed(terms)
            terms = better


def _complexity(fit: GlmFit, tested: tuple[str, str]) -> float:
    """What a fit's own searches charged for its terms, so that their results matter to a test only to second order."""
    if (penalty := fit.glm.penalty) is None:
        return 0.0
    posterior = PenaltyPosterior(penalty, fit.covariance.scaled(1 / penalty.scale))
    of_priors = 2 * penalty.value(fit.glm.vector) / penalty.scale - posterior.log_determinant()
    terms = ((name, term) for name, own in fit.glm.by_parameter.items() for term in own.design.terms)
    fused = [(name, term.text) for name, term in terms if term.learning == "fuse"]
    return of_priors + np.log(fit.n_obs) * sum(fit.term(*own).freedom for own in fused if own != tested)


def _within(inner: Placed, outer: Placed) -> bool:
    return inner[0] == outer[0] and set(inner[1]) < set(outer[1])
