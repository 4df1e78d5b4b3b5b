"""The rating table: every level against its factor's base, whatever the contrast."""

import re
from collections.abc import Iterator, Mapping, Sequence
from math import prod
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from mglm.data.columns import MISSING_LEVEL, natural_sort_key
from mglm.design.design import Design
from mglm.design.encodings import POOLED_LEVEL, Factor
from mglm.design.groups import codes_from_keys, keys_from_codes
from mglm.design.terms import DesignTerm
from mglm.diagnostics.empty_cells import cells_of_successes, cells_without_claims
from mglm.estimation.margins.estimators.existence import USELESS_STANDARD_ERROR, finite_bases
from mglm.estimation.margins.relativities import RATIO_OF_MEANS, relativity_meaning
from mglm.estimation.margins.result import GlmFit, MarginResult, TotalsByLevel
from mglm.findings import FindingKind, findings_of_kind
from mglm.numerics import Array

_COLUMNS = ["factor", "level", "relativity", "lower", "upper", "exposure", "observed", "fitted"]
# Fused levels have one effect, but for rounding. Effects count as equal within this share of the largest effect.
_EQUAL_EFFECT_TOLERANCE = 1e-9
# The start of a label that is a band, a negative number or a decimal. Its digits are no guide to its order.
_BAND_OR_SIGNED_OR_DECIMAL = re.compile(r"[-(\[]|[0-9]*\.")


class _CellContrasts(NamedTuple):
    """The linear combinations of coefficients that give a term's effects on η, one for each cell of the term.

    Attributes:
        matrix: (cells, reported coefficients) The combinations, as a sparse matrix.
        is_infinite: (cells,) Whether the effect has no finite estimate.
    """

    matrix: Any
    is_infinite: Array


def rating_table(margin: MarginResult) -> pd.DataFrame:
    """Return a margin's relativities with their 95% intervals, with a row for each level of each term of factors.

    A two-part margin has the rows of both parts, told apart by a column `part`. A column `meaning` says what the
    relativities are, for a two-part margin and wherever they are not ratios of means. Each row also has the training
    data's `exposure`, `observed` and `fitted` totals.
    """
    part_tables = []
    for fit in margin.parts:
        tables = [table for _, table in term_tables(fit)]
        table = pd.concat(tables, ignore_index=True) if tables else pd.DataFrame(columns=_COLUMNS)

        part_name = fit.glm.spec.part_name
        meaning_text = relativity_meaning(fit.glm.spec).text
        if part_name:
            table["part"] = part_name
        if part_name or meaning_text != RATIO_OF_MEANS:
            table["meaning"] = meaning_text
        part_tables.append(table)

    # An empty table would turn the other tables' columns into objects. If all are empty, one gives the headers.
    tables_with_rows = [table for table in part_tables if len(table)]
    if not tables_with_rows:
        return pd.concat(part_tables[:1], ignore_index=True)
    return pd.concat(tables_with_rows, ignore_index=True)


def term_tables(fit: GlmFit) -> Iterator[tuple[DesignTerm, pd.DataFrame]]:
    """Yield each term of factors in the formula of μ, with its rows of the rating table.

    A level's effect is the difference in η from the base level, whatever contrast the fit used. An interaction shows
    what is left once the terms within it have acted. A relativity is the exponential of the effect if the link makes
    that a ratio, and otherwise the effect itself. A ratio that has no finite estimate is NaN, and so is the relativity
    of a cell without exposure.
    """
    design = fit.glm.design
    is_ratio = relativity_meaning(fit.glm.spec).is_ratio
    totals_by_term = {term: fit.totals_of(term.text) for term in design.terms if term.text in fit.totals}
    infinite_cells = _cells_with_infinite_eta(fit) if is_ratio else {}
    base_levels = _base_levels(fit, totals_by_term, infinite_cells)

    earlier_terms: dict[DesignTerm, _CellContrasts] = {}
    for term in totals_by_term:
        matrix, is_infinite = _cell_contrasts(design, term, base_levels, infinite_cells, earlier_terms)
        effects, variances = fit.effects(matrix)
        if is_ratio and findings_of_kind(fit.findings, FindingKind.NO_FINITE_ESTIMATE):
            # An effect can also diverge although no single cell is empty. Only its huge variance shows that.
            is_infinite = is_infinite | (variances > USELESS_STANDARD_ERROR**2)
        earlier_terms[term] = _CellContrasts(matrix, is_infinite)
        yield term, _term_table(fit, term, effects, variances, is_infinite, is_ratio)


def _cell_contrasts(
    design: Design,
    term: DesignTerm,
    base_levels: Mapping[Factor, int],
    infinite_cells: Mapping[DesignTerm, Array],
    earlier_terms: Mapping[DesignTerm, _CellContrasts],
) -> _CellContrasts:
    """Return the combinations of coefficients that give each of a term's cells its effect against the base policy.

    A cell is a combination of the term's levels, with every other factor at its base. Its contrast is its row of the
    model matrix, less the row of the base policy, less its contrasts in the terms that lie within this term. The result
    also has a mask of the cells whose effect has no finite estimate.

    Args:
        design: The design of the formula of μ.
        term: One of its terms of factors.
        base_levels: The code of each factor's base level.
        infinite_cells: For each term that has any, a mask of the cells whose η is infinite.
        earlier_terms: The results for the terms before this one in the formula.
    """
    n_cells = prod(factor.size for factor in term.factors)
    base_codes = {factor: np.full(n_cells, level) for factor, level in base_levels.items()}
    cell_codes = base_codes | codes_from_keys(term.factors, np.arange(n_cells))
    matrix = design.model_rows_at(cell_codes, n_cells) - design.model_rows_at(base_codes, n_cells)

    # A difference has no estimate if either of its two policies has an infinite η, in a term with a factor of this one.
    is_infinite = np.zeros(n_cells, bool)
    for other_term, has_infinite_eta in infinite_cells.items():
        if set(other_term.factors) & set(term.factors):
            is_infinite |= has_infinite_eta[keys_from_codes(other_term.factors, cell_codes, n_cells)]
            is_infinite |= has_infinite_eta[keys_from_codes(other_term.factors, base_codes, n_cells)]

    for inner_term, inner_contrasts in earlier_terms.items():
        if set(inner_term.factors) < set(term.factors):
            inner_cells = keys_from_codes(inner_term.factors, cell_codes, n_cells)
            matrix = matrix - inner_contrasts.matrix[inner_cells]
            is_infinite |= inner_contrasts.is_infinite[inner_cells]
    return _CellContrasts(matrix, is_infinite)


def _term_table(
    fit: GlmFit, term: DesignTerm, effects: Array, variances: Array, is_infinite: Array, is_ratio: bool
) -> pd.DataFrame:
    """Return one term's rows of the rating table: each cell's relativity, 95% Wald interval and training totals.

    A cell is a level, or a combination of levels. A credibility term also gets each level's `credibility`, and loses
    its last row, which is for new levels. A fused term gets a `group` number, which levels with equal effects share.

    Args:
        fit: The fitted GLM.
        term: One of its terms of factors.
        effects: Each cell's effect on η.
        variances: The variances of those effects.
        is_infinite: Which effects have no finite estimate. They are shown as NaN, as are cells without exposure.
        is_ratio: Whether a relativity is the exponential of the effect, and not the effect itself.
    """
    exposure, observed, fitted = fit.totals_of(term.text)
    is_exposed = exposure > 0
    shown_effects = np.where(is_exposed & ~is_infinite, effects, np.nan)
    half_widths = special.ndtri(0.975) * np.sqrt(variances)
    with np.errstate(over="ignore"):
        estimates_and_ends = [shown_effects, shown_effects - half_widths, shown_effects + half_widths]
        if is_ratio:
            estimates_and_ends = [np.exp(values) for values in estimates_and_ends]

    levels = [term.combination_label(code) for code in range(effects.size)]
    columns = [term.name, levels, *estimates_and_ends, exposure, observed, fitted]
    table = pd.DataFrame(dict(zip(_COLUMNS, columns, strict=True)))

    if term.penalty_kind == "credibility":
        # The last level stands for any level that the fit has not seen.
        table = table.iloc[:-1].assign(credibility=fit.term("", term.text).credibility)
    if term.penalty_kind == "fuse":
        groups = groups_of_equal_effects(np.where(is_exposed, effects, np.nan))
        table = table.assign(group=pd.array(groups + 1))
    return table


def _cells_with_infinite_eta(fit: GlmFit) -> dict[DesignTerm, Array]:
    """Return, by term, a mask of the cells whose η is infinite: those without claims, and those with only successes.

    Under a log link, a probability of one has a finite η, so only the cells without claims count.
    """
    masks = cells_without_claims(fit)
    if not fit.glm.spec.link.multiplicative:
        for term, has_only_successes in cells_of_successes(fit).items():
            masks[term] = has_only_successes | masks.get(term, False)
    return masks


def _base_levels(
    fit: GlmFit, totals_by_term: Mapping[DesignTerm, TotalsByLevel], infinite_cells: Mapping[DesignTerm, Array]
) -> dict[Factor, int]:
    """Return the code of each factor's base level. A base without a finite estimate gives way to a level that has one.

    The level with the most exposure takes its place, since every relativity against the old base would be infinite.

    Args:
        fit: The fitted GLM.
        totals_by_term: For each term of factors, the exposure, observed and fitted totals of its cells.
        infinite_cells: For each term that has any, a mask of the cells whose η is infinite.
    """
    exposures_and_rates = {}
    with np.errstate(invalid="ignore"):
        for term, totals in totals_by_term.items():
            exposures_and_rates[term] = (totals.exposure, totals.observed / totals.exposure)
        base_levels = finite_bases(fit.glm.spec, fit.glm.design, exposures_and_rates)

    # That leaves the base of a fused or monotone factor where it is, so such a base is moved here.
    for term, is_infinite in infinite_cells.items():
        if len(term.factors) != 1:
            continue
        (factor,) = term.factors
        if is_infinite[base_levels[factor]]:
            exposure = totals_by_term[term].exposure
            base_levels[factor] = int(np.argmax(np.where(is_infinite, 0.0, exposure)))
    return base_levels


def groups_of_equal_effects(effects: Array) -> Array:
    """Return a group number for each level, such that levels with the same effect share one, as fused levels do.

    Groups are numbered from 0, in the order of their first level. A level whose effect is NaN is a group of its own.
    """
    order = np.argsort(effects)
    gaps = np.diff(effects[order], prepend=-np.inf)
    largest_effect = np.abs(effects[np.isfinite(effects)]).max(initial=0)
    starts_a_group = np.isnan(effects[order]) | (gaps > _EQUAL_EFFECT_TOLERANCE * largest_effect)

    ranks = np.empty(effects.size, np.intp)
    ranks[order] = np.cumsum(starts_a_group)
    groups, _ = pd.factorize(ranks)
    return groups


def natural_order(labels: Sequence[str]) -> list[int]:
    """Return the positions of a factor's labels in the order in which to show them, so that "B2" comes before "B10".

    Only labels that are in alphabetical order are moved, with missing and pooled levels last. Labels in any other order
    keep it, since it was chosen. So do bands, negative numbers and decimals.
    """
    special_labels = (MISSING_LEVEL, POOLED_LEVEL)
    ordinary_labels = [label for label in labels if label not in special_labels]
    positions = list(range(len(labels)))

    is_alphabetical = ordinary_labels == sorted(ordinary_labels)
    if not is_alphabetical or any(_BAND_OR_SIGNED_OR_DECIMAL.match(label) for label in ordinary_labels):
        return positions
    return sorted(positions, key=lambda i: (labels[i] in special_labels, natural_sort_key(labels[i])))
