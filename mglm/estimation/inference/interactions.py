"""The search for interactions: every pair of a formula's columns, tested on its table of cells from one pass."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from itertools import combinations
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import pandas as pd
from scipy import special

from mglm.base.link import mean_of
from mglm.data.block import Block
from mglm.data.source import Source
from mglm.design.encodings import Factor
from mglm.design.groups import row_keys
from mglm.design.survey import survey_variables
from mglm.design.terms import Encoding, is_within_limits
from mglm.distributions.model.rows import GlmRows, GlmSpec
from mglm.distributions.univariate.parametric import prior_weights
from mglm.errors import MglmError
from mglm.estimation.inference.two_way_table import InteractionTest, interaction_test
from mglm.estimation.margins.likelihood import RowLikelihood
from mglm.estimation.margins.quasi import QuasiLikelihood
from mglm.estimation.margins.relativities import parameter_relativity_meaning, relativity_meaning
from mglm.estimation.margins.result import GlmFit
from mglm.formula.syntax import node_text
from mglm.formula.terms import Formula, parse_formula
from mglm.formula.variables import Variable
from mglm.numerics import Array
from mglm.numerics.keys import look_up, totals_by_pair
from mglm.numerics.special import product_or_none
from mglm.system.progress import progress

# The numbers of bands into which a numeric column is cut. Pairs are compared on the first. One that is selected may
# have fewer bands, if those are more likely.
_BAND_COUNTS = (16, 8, 4)
# The probability that any pair at all is selected from noise.
_FAMILYWISE_LEVEL = 0.01
# A pair's table is dense, so a pair with more cells is not tested.
_MAX_CELLS = 4_000_000
# After a pair is selected, one pass tests so many of the strongest others again, as the next is usually among them.
_N_RETESTED_AT_ONCE = 6
# The step of a finite difference in a predictor, in that predictor's natural unit.
_DIFFERENCE_STEP = 1e-3
# A selected pair lowers a cell's mean by at most 90%, so that the change has a logarithm.
_MIN_RELATIVE_CHANGE = -0.9
_TABLE_COLUMNS = ["term", "cells", "df", "sd", "likelihood_ratio", "p_value"]

# Two positions in `InteractionSearch.candidates`.
_Pair: TypeAlias = tuple[int, int]


class _CandidateFactor(NamedTuple):
    """One way in which a column of the formula can enter an interaction.

    Attributes:
        text: How a formula would ask for these levels, as in "zone" or "cut(age, 16)".
        factor: The levels.
        is_banded: Whether the levels are bands of a column that the formula takes as a number.
    """

    text: str
    factor: Factor
    is_banded: bool = False


class _InteractionSums(NamedTuple):
    """The sums of the scores ∂ℓ/∂η, of their information and of their squares: by row with its repeats, or by cell."""

    score: Array
    information: Array
    squared_scores: Array


class InteractionSearch:
    """A search for interactions between the columns of one fitted formula, without any refit.

    Each pair of columns is tested as a credibility term on its two-way table of summed scores. A pair that has been
    selected acts on the linear predictor as an offset when others are tested.

    Attributes:
        fit: The fitted GLM.
        parameter: The family's parameter whose formula is searched. It is empty for μ.
        source: The rows of the fit.
        predictor: The fitted predictor of that parameter.
        candidates: The factors that may be paired. A numeric column has one for each number of bands.
        variants: For each column's first position in `candidates`, all its positions.
        pairs: The pairs of columns that no term of the formula has together, by their first positions.
        tests: The latest test of each pair that has been tested and not selected.
        n_cells: The number of cells with data in each pair that has been tested.
        selected: The selected pairs, whose tests have their effects on the scale of the linear predictor.
        stale: The pairs whose test was made before the latest selection.
    """

    def __init__(self, fit: GlmFit, parameter: str, source: Source[Block]) -> None:
        """List the pairs of columns in the formula of a `parameter` (empty for μ), and test them all in one pass.

        A pair that some term has together already is not listed. A pair whose table is too large is listed, but not
        tested.
        """
        self.fit = fit
        self.parameter = parameter
        self.source = source
        self.predictor = fit.glm.predictors_by_parameter[parameter]
        design = self.predictor.design

        # A column of the data that the formula uses in several ways is paired only as it first appears.
        encoding_by_column: dict[str, Encoding] = {}
        for encoding in design.inputs:
            encoding_by_column.setdefault(", ".join(encoding.variable.uses), encoding)

        self.candidates: list[_CandidateFactor] = []
        self.variants: dict[int, range] = {}
        for factors in _candidate_factors(list(encoding_by_column.values()), fit.glm.spec, source):
            start = len(self.candidates)
            self.variants[start] = range(start, start + len(factors))
            self.candidates += factors

        columns_by_term = [{name for variable in term for name in variable.uses} for term in design.formula.terms]
        self.pairs: list[_Pair] = []
        for pair in combinations(self.variants, 2):
            is_in_formula = any(self._data_columns(pair) <= columns for columns in columns_by_term)
            if not is_in_formula:
                self.pairs.append(pair)

        self.tests: dict[_Pair, InteractionTest] = {}
        self.n_cells: dict[_Pair, int] = {}
        self.selected: dict[_Pair, InteractionTest] = {}
        self.stale: set[_Pair] = set()
        self.test_pairs([pair for pair in self.pairs if self._table_size(pair) <= _MAX_CELLS])

    def _factors(self, pair: _Pair) -> list[Factor]:
        """Return the two factors of a pair."""
        return [self.candidates[i].factor for i in pair]

    def _table_size(self, pair: _Pair) -> int:
        """Return the number of combinations of a pair's levels, with or without data."""
        first, second = self._factors(pair)
        return first.size * second.size

    def _data_columns(self, pair: _Pair) -> set[str]:
        """Return the names of the data's columns from which a pair's two factors are made."""
        return {name for factor in self._factors(pair) for name in factor.variable.uses}

    def name(self, pair: _Pair) -> str:
        """Return a pair's label in the table of results, as in "zone:age" or "dispersion.zone:age"."""
        names = [factor.variable.expression_text for factor in self._factors(pair)]
        return self.fit.glm.spec.term_prefix(self.parameter) + ":".join(names)

    def term_text(self, pair: _Pair) -> str:
        """Return the credibility term that adds a pair's interaction to a formula, as in "credibility(zone:use)".

        If a column is cut into bands, the term fixes its standard deviation at the test's estimate. The bands could
        also stand in for that column's curve, and a free standard deviation may grow until the two cancel.
        """
        candidates = [self.candidates[i] for i in pair]
        arguments = ":".join(candidate.text for candidate in candidates)
        test = self.selected[pair] if pair in self.selected else self.tests.get(pair)
        is_banded = any(candidate.is_banded for candidate in candidates)
        if is_banded and test is not None and test.spread != 0:
            arguments += f", sd={test.spread:.3g}"
        return f"credibility({arguments})"

    def test_pairs(self, pairs: Sequence[_Pair]) -> None:
        """Test each pair's interaction beside those already selected, in one pass, and record the results."""
        if not pairs:
            return
        tables = self.source.reduce(partial(self._tables, pairs))
        for pair, table in tables.items():
            self.n_cells[pair] = int(np.count_nonzero(table.information))
            self.tests[pair] = interaction_test(table.score, table.information, table.squared_scores)
        self.stale -= set(pairs)

    def _tables(self, pairs: Sequence[_Pair], block: Block) -> dict[_Pair, _InteractionSums]:
        """Return one block's two-way tables of scores, information and squared scores, for each pair of factors."""
        used_rows = self.fit.glm.spec.informative_rows(block).block
        by_row = self._sums_by_row(block)
        tables = {}
        for pair in pairs:
            first, second = self._factors(pair)
            first_codes = np.asarray(row_keys([first], used_rows, ""))
            second_codes = np.asarray(row_keys([second], used_rows, ""))
            sum_by_cell = partial(totals_by_pair, first_codes, first.size, second_codes, second.size)
            tables[pair] = _InteractionSums(
                sum_by_cell(by_row.score), sum_by_cell(by_row.information), sum_by_cell(by_row.squared_scores)
            )
        return tables

    def _sums_by_row(self, block: Block) -> _InteractionSums:
        """Return each row's score, information and squared score, times its repeats, beside the selected interactions.

        The result is remembered on the block until another pair is selected. Only the latest is kept, so that memory
        does not grow with the pairs.
        """
        if self in block.memo:
            n_selected, sums = block.memo[self]
            if n_selected == len(self.selected):
                return sums

        rows = self.fit.glm.spec.informative_rows(block)
        offset = self._selected_effects(rows.block)
        if self.fit.glm.spec.needs_only_variance:
            score, information = self._quasi_derivatives(rows, offset)
        else:
            score, information = self._likelihood_derivatives(rows, offset)

        repeats = rows.block.repeat_counts
        sums = _InteractionSums(
            score=np.asarray(product_or_none(score, repeats)),
            information=np.asarray(product_or_none(information, repeats)),
            squared_scores=np.asarray(product_or_none(score * score, repeats)),
        )
        block.memo[self] = (len(self.selected), sums)
        return sums

    def _selected_effects(self, block: Block) -> Array:
        """Return what the selected interactions together add to the linear predictor, on each row of a block."""
        if not self.selected:
            return np.zeros(block.n_rows)
        # A key varies fastest with its first factor, and a flattened table with its second, so the pair is reversed.
        cell_of_row = [np.asarray(row_keys(self._factors(pair)[::-1], block, "")) for pair in self.selected]
        effects_by_cell = [test.effects.ravel() for test in self.selected.values()]
        multiply = False
        return look_up(cell_of_row, effects_by_cell, multiply)

    def _likelihood_derivatives(self, rows: GlmRows, offset: Array) -> tuple[Array, Array]:
        """Return each row's score and information by the searched predictor η, at η + `offset`, from the density."""
        glm = self.fit.glm
        # The predictor of μ comes first, and then those of the other formulas.
        k = 1 + list(glm.formulas).index(self.parameter) if self.parameter else 0
        derivatives = RowLikelihood(glm, rows, _DIFFERENCE_STEP, {k: offset}).derivatives()
        weights = prior_weights(glm.spec.family, rows)
        score = np.asarray(product_or_none(derivatives.first[k], weights))
        information = -np.asarray(product_or_none(derivatives.second[k, k], weights))
        return score, information

    def _quasi_derivatives(self, rows: GlmRows, offset: Array) -> tuple[Array, Array]:
        """Return each row's quasi-score and Fisher information by the mean's predictor η, at η + `offset`.

        Both are divided by Pearson's dispersion if the fit's standard errors are scaled by it. Both are zero on a row
        whose score is not finite, or whose information is not positive.
        """
        glm = self.fit.glm
        eta = rows.block.remember(("eta", glm.spec), partial(glm.eta, rows)) + offset
        at_fit = rows.block.remember(("quasi", glm.spec), partial(QuasiLikelihood.on_rows, glm, rows))
        at_offset = replace(at_fit, mu=mean_of(glm.spec.link, eta), eta=lambda: eta)
        score, information = at_offset.score_and_information()
        score = np.asarray(product_or_none(score, rows.precision))
        information = np.asarray(product_or_none(information, rows.precision))

        dispersion = self.fit.pearson if glm.spec.is_scaled else 1.0
        # An offset may take a row beyond the domain of a link that has an edge.
        is_valid = np.isfinite(score) & (information > 0)
        return np.where(is_valid, score / dispersion, 0.0), np.where(is_valid, information / dispersion, 0.0)

    def can_select(self, pair: _Pair) -> bool:
        """Return whether a pair's term can be added to the formula, beside the terms already selected.

        The design must stay within the limits on its size. The pair must also use no column that has a rule, such as
        being monotone, since an interaction would break that rule.
        """
        design = self.predictor.design
        new_widths = [self.n_cells[each] for each in (*self.selected, pair)]
        largest_width = max(*new_widths, design.maps.eliminated.size)
        if not is_within_limits(design.n_columns + sum(new_widths), largest_width):
            return False

        ruled = [design.encodings[rule.key] for rule in design.formula.rules if rule.key in design.encodings]
        ruled_columns = {name for encoding in ruled for name in encoding.variable.uses}
        return ruled_columns.isdisjoint(self._data_columns(pair))

    def select(self, pair: _Pair) -> None:
        """Select a pair, with the numbers of bands that give the largest likelihood ratio. Other tests become stale.

        The pair's predicted effects are kept as an offset for later tests. A numeric column enters a pair as bands, and
        each of its numbers of bands is tried. A *stale* test was made without the newest offset.
        """
        first, second = pair
        variants = [(i, j) for i in self.variants[first] for j in self.variants[second]]
        # The first variant is the pair itself, which has been tested.
        self.test_pairs(variants[1:])
        tests = {variant: self.tests.pop(variant) for variant in variants}
        best = max(variants, key=lambda variant: tests[variant].likelihood_ratio)
        self.stale = set(self.tests)

        spec = self.fit.glm.spec
        _, is_ratio = parameter_relativity_meaning(self.predictor.link) if self.parameter else relativity_meaning(spec)
        effects = tests[best].effects
        if is_ratio and not spec.family.response_link:
            # The effects are one scoring step. Under a link that gives ratios, that is the relative change in the mean,
            # which is far longer than the change in η where it is large.
            effects = np.log1p(np.maximum(effects, _MIN_RELATIVE_CHANGE))
        self.selected[best] = tests[best]._replace(effects=effects)

    @property
    def formula(self) -> Formula:
        """Return the searched formula, with a credibility term added for each selected pair."""
        original = self.predictor.design.formula
        new_terms = [self.term_text(pair) for pair in self.selected]
        added = parse_formula(" + ".join(["~ 1", *new_terms]), response=False)
        return original.with_terms([*original.terms, *added.terms])


def _candidate_factors(
    encodings: Sequence[Encoding], spec: GlmSpec, source: Source[Block]
) -> list[list[_CandidateFactor]]:
    """Return, for each of a formula's columns, the factors by which it can enter an interaction.

    A factor enters as it is. A numeric column enters as bands of equal exposure, once for each of `_BAND_COUNTS`. The
    edges of the bands take one pass over the rows that the GLM of `spec` uses.
    """
    banded_variables = {}
    for encoding in encodings:
        is_numeric = not isinstance(encoding, Factor) or encoding.variable.kind == "number"
        if is_numeric:
            banded_variables[encoding] = replace(encoding.variable, kind="bands", penalty_kind="", spread=None)
    surveys = {}
    if banded_variables:
        surveys = source.reduce(partial(_survey_for_bands, list(banded_variables.values()), spec))

    candidates_by_column = []
    for encoding in encodings:
        variable = encoding.variable
        if encoding not in banded_variables:
            assert isinstance(encoding, Factor)
            candidates_by_column.append([_CandidateFactor(variable.unpenalised_text, encoding)])
            continue

        candidates = []
        for n_bands in _BAND_COUNTS:
            cut = replace(banded_variables[encoding], setting=n_bands)
            bands = Factor.learn_bands(cut, surveys[variable.key], spec.contrasts[None])
            text = f"cut({node_text(variable.node)}, {bands.variable.setting})"
            candidates.append(_CandidateFactor(text, bands, is_banded=True))
        candidates_by_column.append(candidates)
    return candidates_by_column


def _survey_for_bands(variables: Sequence[Variable], spec: GlmSpec, block: Block) -> dict[str, Any]:
    """Return, by variable's key, how a block's exposure is spread over each numeric variable's values."""
    used_rows = spec.informative_rows(block).block
    main_effects = tuple((variable,) for variable in variables)
    formula = Formula(response=None, intercept=True, terms=main_effects, offsets=())

    def no_weights() -> None:
        """Stand in for the weights that choose a factor's base level, which does not matter here."""

    return survey_variables(
        formula, spec.contrasts, used_rows, no_weights, partial(spec.band_weights, used_rows)
    ).variables


def interaction_searches(fit: GlmFit, source: Source[Block]) -> list[InteractionSearch]:
    """Return a search for interactions in each formula of a GLM: that of μ, and then those of other parameters.

    Each has tested its pairs of columns already. Refuse a GLM that is scaled by Pearson's dispersion and fits exactly.
    """
    if fit.glm.spec.is_scaled and not fit.pearson > 0:
        raise MglmError(f"{fit.glm.spec.owner}: the formula fits every row exactly, which leaves nothing to search.")
    return [InteractionSearch(fit, parameter, source) for parameter in ("", *fit.glm.formulas)]


def _p_value(test: InteractionTest) -> float:
    """Return the p-value of a likelihood ratio for one variance, against the mixture ½χ²₀ + ½χ²₁.

    A variance that is truly zero lies on its boundary, and half of the time it is estimated as exactly zero.
    """
    if test.likelihood_ratio == 0:
        return 1.0
    return float(special.chdtrc(1, test.likelihood_ratio) / 2)


def interaction_table(searches: Sequence[InteractionSearch]) -> pd.DataFrame:
    """Return the test of every pair of columns, strongest first. A pair with too many cells to be tested has NaN.

    A row has the credibility term that would add the pair to its formula, the number of cells with data, the degrees of
    freedom, the standard deviation of the interaction's effects, the likelihood ratio and its p-value. The p-values are
    not corrected for the number of pairs.
    """
    rows = {}
    for search in searches:
        for pair in search.pairs:
            test = search.tests.get(pair)
            if test is None:
                figures = [np.nan] * (len(_TABLE_COLUMNS) - 1)
            else:
                figures = [search.n_cells[pair], test.df, test.spread, test.likelihood_ratio, _p_value(test)]
            rows[search.name(pair)] = [search.term_text(pair), *figures]
    table = pd.DataFrame(list(rows.values()), index=pd.Index(list(rows), name="pair"), columns=_TABLE_COLUMNS)
    return table.sort_values("likelihood_ratio", ascending=False, kind="stable")


class _SignificantPair(NamedTuple):
    """A pair that could be selected, with the search that it belongs to and its latest likelihood ratio."""

    search: InteractionSearch
    pair: _Pair
    likelihood_ratio: float


def _strongest_pair(searches: Sequence[InteractionSearch], level: float) -> _SignificantPair | None:
    """Return the pair with the largest likelihood ratio that can be selected, or None if no p-value is within `level`.

    A test is stale if another pair has been selected since. A pair seldom gains from that, so only the strongest stale
    pairs are tested again, until the leader's test is fresh.
    """
    while True:
        significant = []
        for search in searches:
            for pair, test in search.tests.items():
                if _p_value(test) <= level and search.can_select(pair):
                    significant.append(_SignificantPair(search, pair, test.likelihood_ratio))
        if not significant:
            return None

        significant.sort(key=lambda each: -each.likelihood_ratio)
        leader = significant[0]
        search = leader.search
        if leader.pair not in search.stale:
            return leader
        stale_pairs = [each.pair for each in significant if each.search is search and each.pair in search.stale]
        search.test_pairs(stale_pairs[:_N_RETESTED_AT_ONCE])


def with_interactions(specs: Sequence[GlmSpec], searches: Sequence[InteractionSearch], max_pairs: int) -> list[GlmSpec]:
    """Return the GLMs' specifications with up to `max_pairs` interactions added, by forward selection.

    The strongest pair is selected, the others are tested again beside it, and so on while one is significant. The level
    has Bonferroni's correction for all the pairs. `searches` has a search for each formula of each GLM.
    """
    n_tests = sum(len(search.tests) for search in searches)
    level = _FAMILYWISE_LEVEL / max(n_tests, 1)
    for _ in progress(range(max_pairs), "pairs"):
        strongest = _strongest_pair(searches, level)
        if strongest is None:
            break
        strongest.search.select(strongest.pair)

    new_formulas = {(search.fit.glm.spec, search.parameter): search.formula for search in searches}
    new_specs = []
    for spec in specs:
        other_formulas = {parameter: new_formulas[spec, parameter] for parameter in spec.formulas}
        new_specs.append(replace(spec, formula=new_formulas[spec, ""], formulas=other_formulas))
    return new_specs
