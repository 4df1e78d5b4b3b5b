"""Tests and selection of terms. Every candidate is fitted to the same rows."""

from dataclasses import replace

import numpy as np
import pandas as pd
from scipy import special

from mglm.data.block import Block
from mglm.data.source import Source
from mglm.errors import MglmError
from mglm.formula.terms import Term, term_text
from mglm.margins.fitting import fit_glms
from mglm.margins.recipe import Recipe
from mglm.margins.summing_up import GlmFit


class Candidates:
    """Fits of one GLM with subsets of its terms, each made once."""

    def __init__(self, recipe: Recipe, source: Source[Block]) -> None:
        if recipe.constraints is not None:
            raise MglmError(f"{recipe.owner}: terms cannot be dropped under constraints. Use contrasts instead.")
        self.recipe, self.source, self.everything = recipe, source, frozenset(recipe.formula.terms)
        self._fits: dict[frozenset[Term], GlmFit] = {}

    def narrowed(self, terms: frozenset[Term]) -> Recipe:
        formula = self.recipe.formula
        return replace(self.recipe, formula=formula.with_terms(term for term in formula.terms if term in terms))

    def fit(self, terms: frozenset[Term]) -> GlmFit:
        if terms not in self._fits:
            recipe = self.narrowed(terms)
            # Fresh blocks, so that what each candidate remembers does not pile up.
            fresh = self.source.map(lambda block: replace(block, memo={}))
            self._fits[terms] = fit_glms([recipe], fresh).fits[recipe]
        return self._fits[terms]

    def aic(self, terms: frozenset[Term]) -> float:
        return 2 * self.fit(terms).n_parameters - 2 * self.fit(terms).loglik

    def droppable(self, terms: frozenset[Term]) -> list[Term]:
        """A term stays while an interaction contains it."""
        last = len(terms) == 1 and not self.recipe.formula.intercept
        return [
            t for t in self.recipe.formula.terms if t in terms and not last and not any(set(t) < set(o) for o in terms)
        ]

    def addable(self, terms: frozenset[Term]) -> list[Term]:
        absent = [term for term in self.recipe.formula.terms if term not in terms]
        return [term for term in absent if not any(set(other) < set(term) for other in absent)]

    def tests(self) -> pd.DataFrame:
        full, rows = self.fit(self.everything), {}
        for term in self.droppable(self.everything):
            fewer = self.everything - {term}
            df, ratio = (
                full.n_parameters - self.fit(fewer).n_parameters,
                max(2 * (full.loglik - self.fit(fewer).loglik), 0.0),
            )
            name = "occurrence." * (self.recipe.role == "occurrence") + term_text(term)
            p_value = special.chdtrc(df, ratio) if df else np.nan
            rows[name] = (df, ratio, p_value, self.aic(fewer) - self.aic(self.everything))
        columns = ["df", "likelihood_ratio", "p_value", "aic_change"]
        return pd.DataFrame(list(rows.values()), pd.Index(list(rows), name="term"), columns)

    def best(self) -> Recipe:
        """From the whole formula, takes whichever single drop or return lowers the AIC most, until none does."""
        terms = self.everything
        while True:
            options = [terms - {t} for t in self.droppable(terms)] + [terms | {t} for t in self.addable(terms)]
            better = min(options, key=self.aic, default=terms)
            if self.aic(better) >= self.aic(terms):
                return self.narrowed(terms)
            terms = better
