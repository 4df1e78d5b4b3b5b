"""Warnings of levels whose severity rests on a single claim."""

from collections.abc import Mapping, Sequence
from functools import partial

import numpy as np

from mglm.data.block import Block
from mglm.data.reductions import PreparedData
from mglm.design.summation import weight_totals_by_key
from mglm.design.terms import DesignTerm
from mglm.distributions.model.glm import Glm
from mglm.distributions.model.rows import GlmSpec
from mglm.errors import listing
from mglm.estimation.margins.result import GlmFit
from mglm.findings import Finding, FindingKind
from mglm.numerics import Array
from mglm.numerics.special import product_or_none

# With fewer rows than this for each coefficient, plain amounts may be a table of totals, such as a run-off triangle.
# A level of one row is then part of the design, and the fit does not warn of it. A tariff still does.
_MIN_ROWS_PER_COEFFICIENT = 20
# Levels that a penalty or a rule has tied have the same effect but for rounding, so effects are compared to so many
# decimals.
_EFFECT_DECIMALS = 8


def findings_on_thin_levels(fit: GlmFit, data: PreparedData) -> list[Finding]:
    """Return a finding for each term of a GLM for amounts that has a level, or a cell, with only one claim.

    A cell is a combination of levels in an interaction. Credibility terms are skipped, and so are levels that are fixed
    or tied to another. So are plain amounts with few rows for each coefficient, which may be a table of totals.
    """
    spec = fit.glm.spec
    terms = _terms_to_check(fit)
    are_amounts_claims = spec.volume is not None or spec.role == "amount" or spec.family.zero_mass
    may_be_table_of_totals = not are_amounts_claims and fit.n_obs < _MIN_ROWS_PER_COEFFICIENT * fit.glm.beta.size
    if not terms or may_be_table_of_totals:
        return []
    if _exposure_counts_claims(spec):
        # The fit's totals then show, without a pass, whether any level can be thin.
        exposures = (_exposure_by_level(fit, term) for term in terms)
        if not any(((exposure > 0) & (exposure <= 1)).any() for exposure in exposures):
            return []

    claims_by_key, rows_by_key = data.source.reduce(partial(_claims_and_rows_by_key, fit.glm))
    has_one_claim = {}
    for term in terms:
        has_one_claim[term] = fit.glm.design.totals_by_combination(term, claims_by_key) == 1
        if spec.named_family.zero_mass:
            # A level's only row may be a total of many claims. One claim among rows without any is not.
            has_one_claim[term] &= fit.glm.design.totals_by_combination(term, rows_by_key) > 1
    return _single_claim_findings(fit, has_one_claim)


def findings_on_thin_levels_from_totals(fit: GlmFit) -> list[Finding]:
    """Return a finding for each term that has a level with only one claim, from the fit's totals and without the data.

    It serves a tariff's cautions. There are none unless the exposure of each level is its number of claims.
    """
    if not _exposure_counts_claims(fit.glm.spec):
        return []
    has_one_claim = {term: _exposure_by_level(fit, term) == 1 for term in _terms_to_check(fit)}
    return _single_claim_findings(fit, has_one_claim)


def _terms_to_check(fit: GlmFit) -> list[DesignTerm]:
    """Return the terms of factors in which a level's estimate could follow the size of one claim.

    There are none unless the response is an amount whose family has a likelihood, and none under constraints.
    Credibility already allows for thin levels.
    """
    family = fit.glm.spec.family
    design = fit.glm.design
    is_amount = not family.discrete and family.support.low >= 0 and family.support.high == np.inf
    if not is_amount or not family.has_likelihood or design.constraints is not None:
        return []
    return [term for term in design.factor_terms if term.penalty_kind != "credibility" and term.text in fit.totals]


def _exposure_counts_claims(spec: GlmSpec) -> bool:
    """Return whether a level's exposure is its number of claims, as for unweighted amounts that are never zero."""
    return spec.weights is None and not spec.family.zero_mass


def _exposure_by_level(fit: GlmFit, term: DesignTerm) -> Array:
    """Return the total exposure of each level, or each cell, of a term in the rows of the fit."""
    exposure = fit.totals_of(term.text).exposure
    return exposure


def _claims_and_rows_by_key(glm: Glm, block: Block) -> tuple[Sequence[Array], Sequence[Array]]:
    """Return a lower bound on the number of claims in a block, and its number of rows, by combination of levels.

    The design splits its factors into a few groups, its *pieces*. Each result has an array for each piece, with an
    entry for each combination of that piece's levels.
    """
    spec = glm.spec
    rows = spec.informative_rows(block)
    claim_counts = (rows.y > 0).astype(float)
    if spec.takes_exposure and not spec.named_family.zero_mass:
        # The exposure of a total that cannot be zero is its number of claims.
        claim_counts *= np.maximum(np.asarray(rows.exposure), 1)
    elif rows.weights is not None and spec.volume is None and spec.role == "whole" and not spec.family.zero_mass:
        # The weight of an average amount is its number of claims.
        claim_counts *= np.maximum(rows.weights, 1)

    pieces = glm.design.pieces(rows.block)
    claims_by_key = weight_totals_by_key(pieces, np.asarray(product_or_none(claim_counts, rows.block.repeat_counts)))
    rows_by_key = weight_totals_by_key(pieces, rows.block.repeat_counts_or_ones)
    return claims_by_key, rows_by_key


def _has_separate_estimate(glm: Glm, term: DesignTerm) -> Array:
    """Return a mask of the term's levels, or cells, that are estimated from their rows alone.

    The others are fixed by the user, or have been tied to another level by fusion or by a monotone rule.
    """
    design = glm.design
    is_separate = np.ones(term.coding.shape[0], bool)
    if design.borrows_strength(term) and len(term.factors) == 1:
        coefficients = np.zeros(design.n_columns)
        coefficients[design.kept_columns] = glm.mean_predictor.reported
        effects = np.round(term.coding @ coefficients[term.column_slice], _EFFECT_DECIMALS)
        _, group_of_level, group_sizes = np.unique(effects, return_inverse=True, return_counts=True)
        is_separate = group_sizes[group_of_level] == 1
    is_separate[design.fixed_levels(term)] = False
    return is_separate


def _single_claim_findings(fit: GlmFit, has_one_claim: Mapping[DesignTerm, Array]) -> list[Finding]:
    """Return a finding for each term, which names its levels that have one claim and an estimate from that claim alone.

    `has_one_claim` has, for each term, a mask of its levels or of its combinations of levels.
    """
    findings = []
    for term, is_thin in has_one_claim.items():
        if not is_thin.any():
            continue
        cells = np.flatnonzero(is_thin & _has_separate_estimate(fit.glm, term)).tolist()
        if not cells:
            continue

        noun = "level" if len(term.factors) == 1 else "combination"
        names = listing(map(term.combination_label, cells))
        subject = f"{noun} {names} has" if len(cells) == 1 else f"{noun}s {names} each have"
        text = (
            f"The {term.name} {subject} only one claim. The premium of such a {noun} follows the size of that claim, "
            f"and can be many times too low or too high. Other premiums are not affected. {term.pooling_advice}"
        )
        findings.append(Finding(FindingKind.THIN_LEVEL, text))
    return findings
