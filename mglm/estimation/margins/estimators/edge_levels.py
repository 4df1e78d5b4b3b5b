"""Levels with no finite estimate, because all their responses are at an end of μ's range, as without claims."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from mglm.base.contrast import with_base_level
from mglm.data.block import Block
from mglm.data.source import Source
from mglm.design.design import Design
from mglm.design.encodings import Factor
from mglm.design.summation import weight_totals_by_key
from mglm.design.terms import DesignTerm
from mglm.distributions.model.rows import GlmSpec
from mglm.distributions.traits import traits
from mglm.errors import MglmError, listing
from mglm.estimation.margins.estimators.closed_form import ResponseTotals
from mglm.estimation.margins.estimators.existence import finite_bases
from mglm.findings import Finding, FindingKind
from mglm.numerics import Array


class EdgeLevels(NamedTuple):
    """A `term` that has levels without a finite estimate, and the `finding` that names them."""

    term: DesignTerm
    finding: Finding


def _exposures_and_means(design: Design, response_totals: ResponseTotals) -> dict[DesignTerm, tuple[Array, Array]]:
    """Return the exposure and the mean response of each level, for each term whose levels are estimated freely.

    A term that is penalised or kept in order is left out, and a level that the user fixed has the mean NaN. Their
    estimates do not rest on their own rows alone, and so may be finite without a claim.
    """
    by_term = {}
    for term in design.factor_terms:
        if design.borrows_strength(term):
            continue
        means = response_totals.means(design, term)
        means[design.fixed_levels(term)] = np.nan
        by_term[term] = (design.totals_by_combination(term, response_totals.weights), means)
    return by_term


def with_finite_bases(
    spec: GlmSpec, design: Design, response_totals: ResponseTotals
) -> tuple[Design, dict[Factor, int]]:
    """Return the design with a new base for each factor whose base level has no finite estimate, and those new bases.

    Against a base without claims, every relativity would be infinite. A contrast changes its base only if it leaves
    that choice open. Each new base is given by its level's code.
    """
    if not traits(spec.family).has_atoms:
        return design, {}

    bases = finite_bases(spec, design, _exposures_and_means(design, response_totals))
    moved_bases = {factor: base for factor, base in bases.items() if base != factor.base}
    if not moved_bases:
        return design, {}

    encodings = dict(design.encodings)
    for factor, base in moved_bases.items():
        encodings[factor.variable.key] = replace(factor, contrast=with_base_level(factor.contrast, factor.levels[base]))
    return replace(design, encodings=encodings), moved_bases


def describe_base(factor: Factor, base: int) -> str:
    """Return a factor's name and the level with the code `base` for a message, as in "zone 'north'"."""
    return f"{factor.variable.name} {factor.levels[base]!r}"


def find_edge_levels(
    spec: GlmSpec, design: Design, response_totals: ResponseTotals, moved_bases: Mapping[Factor, int]
) -> list[EdgeLevels]:
    """Return a finding for each term that has levels without claims, and for each that has levels of only successes.

    Every response of such a level is at an end of μ's range, so it has no finite estimate. `moved_bases` are the bases
    that were changed for that reason. Each is named once, in the first finding about its factor.
    """
    mu_range = spec.range_of_level_means

    # Every level is made of keys, so if no key is at an edge, no level is.
    weights = np.concatenate(response_totals.weights)
    is_occupied = weights > 0
    key_means = np.concatenate(response_totals.weighted_response)[is_occupied] / weights[is_occupied]
    if ((key_means > mu_range.low) & (key_means < mu_range.high)).all():
        return []

    bases_to_name = {factor.variable.key: describe_base(factor, base) for factor, base in moved_bases.items()}
    edges = []
    for term, (_, means) in _exposures_and_means(design, response_totals).items():
        levels_by_fault = {
            "no claims (every response is zero)": means <= mu_range.low,
            "only successes": means >= mu_range.high,
        }
        for fault, is_at_edge in levels_by_fault.items():
            if not is_at_edge.any():
                continue
            keys = [factor.variable.key for factor in term.factors]
            new_bases = [bases_to_name.pop(key) for key in keys if key in bases_to_name]
            text = _edge_message(term, np.flatnonzero(is_at_edge).tolist(), fault, new_bases)
            edges.append(EdgeLevels(term, Finding(FindingKind.NO_FINITE_ESTIMATE, text)))
    return edges


def _edge_message(term: DesignTerm, codes: list[int], fault: str, new_bases: list[str]) -> str:
    """Return the warning that some levels of a term have no finite estimate, with what to do about it.

    Args:
        term: A factor, or an interaction of factors.
        codes: The levels, or the combinations of levels.
        fault: What they have, such as "only successes".
        new_bases: The bases that replaced any of them, in words.
    """
    is_interaction = len(term.factors) > 1
    noun = "combination" if is_interaction else "level"
    levels = listing(term.combination_label(code) for code in codes)
    subject = f"{noun} {levels} has" if len(codes) == 1 else f"{noun}s {levels} have"

    text = f"The {term.name} {subject} {fault}, and so no finite estimate. "
    if new_bases:
        text += f"That is no base to measure from, so relativities are against {' and '.join(new_bases)}. "
    text += term.pooling_advice
    if is_interaction:
        text += f" Or write the interaction as credibility({term.text}), under which a cell needs no claim."
    return text


def check_claims_in_formulas(spec: GlmSpec, designs: Mapping[str, Design], source: Source[Block]) -> None:
    """Refuse a formula for a parameter besides μ, if one of its unpenalised levels has rows but no claim.

    It is called when some level has the estimate μ = 0. There the likelihood is the same whatever the other parameters
    are. `designs` has the design of each such parameter by name, and `source` has the rows.
    """

    def claims_and_rows_by_key(block: Block) -> tuple[Any, ...]:
        """Return, for each design, one block's rows with a claim and all its rows, by key."""
        rows = spec.informative_rows(block)
        sums = []
        for design in designs.values():
            pieces = design.pieces(rows.block)
            sums.append(
                (weight_totals_by_key(pieces, np.sign(rows.y)), weight_totals_by_key(pieces, np.ones(rows.y.size)))
            )
        return tuple(sums)

    sums_by_design = source.reduce(claims_and_rows_by_key)
    for (name, design), (claims_by_key, rows_by_key) in zip(designs.items(), sums_by_design, strict=True):
        for term in design.factor_terms:
            if term.penalty_kind:
                continue
            has_no_claim = (design.totals_by_combination(term, claims_by_key) == 0) & (
                design.totals_by_combination(term, rows_by_key) > 0
            )
            if has_no_claim.any():
                levels = listing(map(term.combination_label, np.flatnonzero(has_no_claim).tolist()))
                raise MglmError(
                    f"There is no claim in {term.name} {levels}, and so nothing to "
                    f"estimate its {name} from. Pool it with lump(), or take {term.name} out of the {name}'s formula."
                )
