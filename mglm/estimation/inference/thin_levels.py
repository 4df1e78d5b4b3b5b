"""Levels whose severity rests on a single claim."""

from collections.abc import Mapping, Sequence
from functools import partial

import numpy as np

from mglm.data.block import Block
from mglm.data.reductions import PreparedData
from mglm.design.products import totals
from mglm.design.terms import Columns
from mglm.distributions.model.glm import Glm
from mglm.distributions.model.rows import GlmSpec
from mglm.errors import listing
from mglm.estimation.margins.result import GlmFit
from mglm.findings import Finding, Kind
from mglm.numerics import Array
from mglm.numerics.special import product

# With fewer rows than this for each coefficient, plain amounts may be a table of totals, such as a run-off triangle.
# A level of one row is then part of the design, and the fit does not warn of it. A tariff still does.
_ROWS_OF_A_TABLE = 20


def thin_levels(fit: GlmFit, data: PreparedData) -> list[Finding]:
    """Return a finding for each term that has a level, or a cell, whose amounts are those of one claim."""
    spec = fit.glm.spec
    terms = _terms_to_check(fit)
    has_claims = spec.volume is not None or spec.role == "amount" or spec.family.zero_mass
    if not terms or not (has_claims or fit.n_obs >= _ROWS_OF_A_TABLE * fit.glm.beta.size):
        return []
    if _exposure_counts_claims(spec) and not any(_has_one_at_most(fit.totals[term.text][0]) for term in terms):
        return []
    claims_by_key, rows_by_key = data.source.reduce(partial(_claims_and_rows, fit.glm))
    single = {}
    for term in terms:
        single[term] = fit.glm.design.by_term(term, claims_by_key) == 1
        if spec.named_family.zero_mass:
            # A level's only row may be a total of many claims. One claim among rows without any is not.
            single[term] &= fit.glm.design.by_term(term, rows_by_key) > 1
    return _findings(fit, single)


def thin_levels_by_totals(fit: GlmFit) -> list[Finding]:
    """Return the same findings without the data, where the fit's totals by level count its claims."""
    if not _exposure_counts_claims(fit.glm.spec):
        return []
    return _findings(fit, {term: fit.totals[term.text][0] == 1 for term in _terms_to_check(fit)})


def _terms_to_check(fit: GlmFit) -> list[Columns]:
    """Return the terms of factors, if the response is an amount. Credibility already allows for thin levels."""
    family = fit.glm.spec.family
    design = fit.glm.design
    if family.discrete or not family.has_likelihood or family.support.low < 0 or family.support.high < np.inf:
        return []
    if design.constraints is not None:
        return []
    return [term for term in design.factor_terms if term.learning != "credibility" and term.text in fit.totals]


def _exposure_counts_claims(spec: GlmSpec) -> bool:
    return spec.weights is None and not spec.family.zero_mass


def _has_one_at_most(exposure: Array) -> bool:
    return bool(((exposure > 0) & (exposure <= 1)).any())


def _claims_and_rows(glm: Glm, block: Block) -> tuple[Sequence[Array], Sequence[Array]]:
    """Return the least number of claims, and the number of rows, for each of the design's keys."""
    spec = glm.spec
    rows = spec.rows(block)
    claims = (rows.y > 0).astype(float)
    if spec.takes_exposure and not spec.named_family.zero_mass:
        claims *= np.maximum(np.asarray(rows.exposure), 1)
    elif rows.weights is not None and spec.volume is None and spec.role == "whole" and not spec.family.zero_mass:
        # The weight of an average amount is its number of claims.
        claims *= np.maximum(rows.weights, 1)
    pieces = glm.design.pieces(rows.block)
    return totals(pieces, np.asarray(product(claims, rows.block.count))), totals(pieces, rows.block.repeats)


def _stands_alone(glm: Glm, term: Columns) -> Array:
    """Return a mask of the cells that are not fixed, and that fusion or a monotone rule has tied to no other."""
    design = glm.design
    alone = np.ones(term.coding.shape[0], bool)
    if design.is_held(term) and len(term.factors) == 1:
        coefficients = np.zeros(design.width)
        coefficients[design.kept] = glm.mean.reported
        effects = np.round(term.coding @ coefficients[term.span], 8)
        _, group, sizes = np.unique(effects, return_inverse=True, return_counts=True)
        alone = sizes[group] == 1
    alone[design.imposed(term)] = False
    return alone


def _findings(fit: GlmFit, single: Mapping[Columns, Array]) -> list[Finding]:
    findings = []
    for term, mask in single.items():
        if not mask.any():
            continue
        cells = np.flatnonzero(mask & _stands_alone(fit.glm, term)).tolist()
        if not cells:
            continue
        noun = "level" if len(term.factors) == 1 else "combination"
        names = listing(map(term.combination, cells))
        subject = f"{noun} {names} has" if len(cells) == 1 else f"{noun}s {names} each have"
        text = (
            f"The {term.name} {subject} only one claim. The premium of such a {noun} follows the size of that claim, "
            f"and can be many times too low or too high. Other premiums are not affected. {term.pooling}"
        )
        findings.append(Finding(Kind.THIN_LEVEL, text))
    return findings
