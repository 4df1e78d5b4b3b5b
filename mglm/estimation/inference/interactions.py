"""The search for interactions: every pair of a formula's columns, scored on its table of cells from one pass."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from itertools import accumulate, combinations, pairwise
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import pandas as pd
from scipy import special

from mglm.base.link import mean_of
from mglm.data.block import Block
from mglm.data.source import Source
from mglm.design.encodings import Factor
from mglm.design.groups import key_of
from mglm.design.survey import survey
from mglm.design.terms import Encoding, is_within_limits
from mglm.distributions.model.rows import GlmSpec
from mglm.distributions.univariate.parametric import prior_weights
from mglm.errors import MglmError
from mglm.estimation.inference.two_way import InteractionTest, judge_table
from mglm.estimation.margins.likelihood import RowLikelihood
from mglm.estimation.margins.quasi import QuasiLikelihood
from mglm.estimation.margins.relativities import formula_meaning, meaning
from mglm.estimation.margins.result import GlmFit
from mglm.formula.syntax import written
from mglm.formula.terms import Formula, parse_formula
from mglm.numerics import Array
from mglm.numerics.keys import look_up, totals_by_pair
from mglm.numerics.special import product
from mglm.system.progress import progress

# Pairs are compared on the first. One that is taken may have fewer bands, if those are more likely.
_BANDS = (16, 8, 4)
# The chance that any pair at all is selected from noise.
_LEVEL = 0.01
_MOST_CELLS = 4_000_000
_JUDGED_AT_ONCE = 6
COLUMNS = ["term", "cells", "df", "sd", "likelihood_ratio", "p_value"]

Pair: TypeAlias = tuple[int, int]


class _Column(NamedTuple):
    """`text` is how a formula would ask for its levels. It `is_banded` if the formula takes it as a number."""

    text: str
    factor: Factor
    is_banded: bool = False


class Screen:
    """The pairs of the formula of μ, or of a `parameter`.

    Those `taken` act on η as offsets, without a refit. A verdict is `stale` if a pair has been taken since.
    """

    def __init__(self, fit: GlmFit, parameter: str, source: Source[Block]) -> None:
        self.fit, self.parameter, self.source = fit, parameter, source
        self.predictor = fit.glm.by_parameter[parameter]
        design = self.predictor.design
        by_name: dict[str, Encoding] = {}
        for encoding in design.inputs:
            by_name.setdefault(", ".join(encoding.variable.uses), encoding)
        variants = self._banded(list(by_name.values()))
        self.columns = [column for own in variants for column in own]
        starts = list(accumulate(map(len, variants), initial=0))
        self.variants = {start: range(start, stop) for start, stop in pairwise(starts)}
        together = [{name for variable in term for name in variable.uses} for term in design.formula.terms]
        self.pairs = [
            pair for pair in combinations(self.variants, 2) if not any(self._uses(pair) <= names for names in together)
        ]
        self.taken: dict[Pair, InteractionTest] = {}
        self.cells: dict[Pair, int] = {}
        self.verdicts: dict[Pair, InteractionTest] = {}
        self.stale: set[Pair] = set()
        self.judge([pair for pair in self.pairs if np.prod([f.size for f in self._factors(pair)]) <= _MOST_CELLS])

    def _banded(self, encodings: Sequence[Encoding]) -> list[list[_Column]]:
        spec = self.fit.glm.spec
        numeric = [e for e in encodings if not isinstance(e, Factor) or e.variable.kind == "number"]
        variables = {e: replace(e.variable, kind="bands", learning="", spread=None) for e in numeric}
        formula = Formula(None, True, tuple((variable,) for variable in variables.values()), ())

        def surveyed(whole: Block) -> dict[str, Any]:
            block = spec.rows(whole).block
            return survey(formula, spec.contrasts, block, lambda: None, partial(spec.exposures, block)).variables

        found: dict[str, Any]
        found, columns = self.source.reduce(surveyed) if numeric else {}, []
        for encoding in encodings:
            own = encoding.variable
            if encoding in variables:
                cuts = (replace(variables[encoding], setting=count) for count in _BANDS)
                factors = [Factor.of_numbers(cut, found[own.key], spec.contrasts[None]) for cut in cuts]
                columns.append([_Column(f"cut({written(own.node)}, {f.variable.setting})", f, True) for f in factors])
            elif isinstance(encoding, Factor):
                columns.append([_Column(own.plain_text, encoding)])
        return columns

    def _factors(self, pair: Pair) -> list[Factor]:
        return [self.columns[i].factor for i in pair]

    def _uses(self, pair: Pair) -> set[str]:
        return {name for factor in self._factors(pair) for name in factor.variable.uses}

    def name(self, pair: Pair) -> str:
        names = (factor.variable.described for factor in self._factors(pair))
        return self.fit.glm.spec.prefix(self.parameter) + ":".join(names)

    def term(self, pair: Pair) -> str:
        """Bands could also stand in for a column's curve, and a free spread may grow until the two cancel."""
        columns, verdict = [self.columns[i] for i in pair], self.taken.get(pair) or self.verdicts.get(pair)
        is_banded = any(column.is_banded for column in columns)
        given = f", sd={verdict.spread:.3g}" if is_banded and verdict and verdict.spread else ""
        return f"credibility({':'.join(column.text for column in columns)}{given})"

    def judge(self, pairs: Sequence[Pair]) -> None:
        tables = self.source.reduce(partial(self._tables, pairs)) if pairs else {}
        self.cells |= {pair: int(np.count_nonzero(own[1])) for pair, own in tables.items()}
        self.verdicts |= {pair: judge_table(*own) for pair, own in tables.items()}
        self.stale -= set(pairs)

    def _tables(self, pairs: Sequence[Pair], whole: Block) -> dict[Pair, tuple[Array, ...]]:
        block = self.fit.glm.spec.rows(whole).block
        # Only the latest are kept, so that memory does not grow with the pairs taken.
        count, terms = whole.memo.get(self, (None, ()))
        if count != len(self.taken):
            keys = [np.asarray(key_of(self._factors(pair)[::-1], block, "")) for pair in self.taken]
            effects = [own.effects.ravel() for own in self.taken.values()]
            shift = look_up(keys, effects, False) if keys else np.zeros(block.size)
            score, information = self._derivatives(whole, shift)
            terms = [np.asarray(product(x, block.count)) for x in (score, information, score * score)]
            whole.memo[self] = len(self.taken), terms
        tables = {}
        for pair in pairs:
            down, across = ((np.asarray(key_of([factor], block, "")), factor.size) for factor in self._factors(pair))
            tables[pair] = tuple(totals_by_pair(*down, *across, x) for x in terms)
        return tables

    def _derivatives(self, whole: Block, shift: Array) -> tuple[Array, Array]:
        """Each row's score and information, in the units of the fit's errors."""
        glm = self.fit.glm
        rows = glm.spec.rows(whole)
        if not glm.spec.by_variance:
            k = 1 + list(glm.formulas).index(self.parameter) if self.parameter else 0
            _, first, second = RowLikelihood(glm, rows, 1e-3, {k: shift}).derivatives()
            weights = prior_weights(glm.spec.family, rows)
            return np.asarray(product(first[k], weights)), -np.asarray(product(second[k, k], weights))
        eta = rows.block.remember(("eta", glm.spec), partial(glm.eta, rows)) + shift
        quasi = replace(
            rows.block.remember(("quasi", glm.spec), partial(QuasiLikelihood.on_rows, glm, rows)),
            mu=mean_of(glm.spec.link, eta),
            eta=lambda: eta,
        )
        unit = self.fit.pearson if glm.spec.is_scaled else 1.0
        score, information = (np.asarray(product(x, rows.precision)) for x in quasi.derivatives())
        # A shift may take a row beyond the domain of a link that has an edge.
        valid = np.isfinite(score) & (information > 0)
        return np.where(valid, score / unit, 0.0), np.where(valid, information / unit, 0.0)

    def is_open(self, pair: Pair) -> bool:
        """Whether its term would leave the formula's rules, and the limits on size, intact."""
        design = self.predictor.design
        ruled = (design.encodings[rule.key] for rule in design.formula.rules if rule.key in design.encodings)
        widths = [*(self.cells[own] for own in (*self.taken, pair)), design.maps.inner.size]
        fits = is_within_limits(design.width + sum(widths[:-1]), max(widths))
        return fits and not any(self._uses(pair).intersection(encoding.variable.uses) for encoding in ruled)

    def take(self, pair: Pair) -> None:
        """Under a ratio, a step is the change in the mean, and so far longer than that in η where it is large."""
        options = [(i, j) for i in self.variants[pair[0]] for j in self.variants[pair[1]]]
        self.judge(options[1:])
        verdicts = {option: self.verdicts.pop(option) for option in options}
        pair = max(options, key=lambda option: verdicts[option].ratio)
        effects, spec, self.stale = verdicts[pair].effects, self.fit.glm.spec, set(self.verdicts)
        is_ratio = (formula_meaning(self.predictor.link) if self.parameter else meaning(spec))[1]
        if is_ratio and not spec.family.response_link:
            effects = np.log1p(np.maximum(effects, -0.9))
        self.taken[pair] = verdicts[pair]._replace(effects=effects)

    @property
    def formula(self) -> Formula:
        own = self.predictor.design.formula
        added = parse_formula(" + ".join(["~ 1", *map(self.term, self.taken)]), response=False)
        return own.with_terms([*own.terms, *added.terms])


def screens(fit: GlmFit, source: Source[Block]) -> list[Screen]:
    if fit.glm.spec.is_scaled and not fit.pearson > 0:
        raise MglmError(f"{fit.glm.spec.owner}: the formula fits every row exactly, which leaves nothing to search.")
    return [Screen(fit, parameter, source) for parameter in ("", *fit.glm.formulas)]


def _p_value(verdict: InteractionTest) -> float:
    """Half of the time, a spread that is truly zero is estimated as that."""
    return float(special.chdtrc(1, verdict.ratio) / 2) if verdict.ratio else 1.0


def interaction_table(every: Sequence[Screen]) -> pd.DataFrame:
    rows = {}
    for screen, pair in ((each, pair) for each in every for pair in each.pairs):
        own = screen.verdicts.get(pair)
        figures = [np.nan] * 5 if own is None else [screen.cells[pair], own.df, own.spread, own.ratio, _p_value(own)]
        rows[screen.name(pair)] = [screen.term(pair), *figures]
    table = pd.DataFrame(list(rows.values()), pd.Index(list(rows), name="pair"), COLUMNS)
    return table.sort_values("likelihood_ratio", ascending=False, kind="stable")


def _strongest(every: Sequence[Screen], level: float) -> tuple[Screen, Pair] | None:
    """A pair seldom gains from another being taken, so only the strongest are judged again."""
    while True:
        options = [
            (screen, pair) for screen in every for pair, own in screen.verdicts.items() if _p_value(own) <= level
        ]
        options = [(screen, pair) for screen, pair in options if screen.is_open(pair)]
        if not options:
            return None
        options.sort(key=lambda option: -option[0].verdicts[option[1]].ratio)
        screen, pair = options[0]
        if pair not in screen.stale:
            return screen, pair
        screen.judge([other for own, other in options if own is screen and other in screen.stale][:_JUDGED_AT_ONCE])


def with_interactions(specs: Sequence[GlmSpec], every: Sequence[Screen], most: int) -> list[GlmSpec]:
    """Takes the strongest pair, judges the others again beside it, and so on while one is beyond chance."""
    level = _LEVEL / max(sum(len(screen.verdicts) for screen in every), 1)
    for _ in progress(range(most), "pairs"):
        if (best := _strongest(every, level)) is None:
            break
        best[0].take(best[1])
    found = {(screen.fit.glm.spec, screen.parameter): screen.formula for screen in every}
    return [replace(s, formula=found[s, ""], formulas={name: found[s, name] for name in s.formulas}) for s in specs]
