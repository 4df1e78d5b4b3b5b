"""The rating table: every level against its factor's base, whatever the contrast."""

from collections.abc import Callable, Iterator
from math import prod
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse, special

from mglm.base.link import Link
from mglm.design.design import Design, digits, number
from mglm.design.encodings import Factor
from mglm.design.terms import Columns
from mglm.margins.estimators.existence import finite_bases
from mglm.margins.result import GlmFit, MarginResult
from mglm.margins.rows import GlmSpec
from mglm.margins.traits import traits
from mglm.numerics import Array

COLUMNS = ["factor", "level", "relativity", "lower", "upper", "exposure", "observed", "fitted"]
RATIO = "ratio of means"
_MEANINGS: dict[tuple[str, bool], Callable[[Array], Array]] = {
    ("odds ratio", True): special.logit,
    ("ratio of claim rates", True): lambda mu: np.log(-np.log1p(-mu)),
    ("difference of means", False): lambda mu: mu,
}


def meaning(spec: GlmSpec) -> tuple[str, bool]:
    """What a relativity is under this link, and whether it is the exponential of a difference in η."""
    text, exponential = _by_link(spec)
    return text + " before truncation" * spec.is_truncated, exponential


def _by_link(spec: GlmSpec) -> tuple[str, bool]:
    link, transform = spec.link, traits(spec.family).transform
    if transform is not None and not (transform.multiplicative and _acts_as(link, lambda x: x)):
        return f"difference in {link} of the mean of {transform} y", False
    # Unless μ is the mean, the formula of another parameter moves that too.
    if transform is not None:
        return "ratio of geometric means" if spec.formulas else RATIO, True
    if link.multiplicative:
        return "ratio of μ" if spec.formulas and not traits(spec.family).has_variance else RATIO, True
    known = (found for found, function in _MEANINGS.items() if _acts_as(link, function))
    return next(known, (f"difference on the scale of the {link} link", False))


def _acts_as(link: Link, function: Callable[[Array], Array]) -> bool:
    mu = np.array([0.1, 0.5, 0.8])
    with np.errstate(all="ignore"):
        return np.allclose(link.link(mu), function(mu))


def rating_table(margin: MarginResult) -> pd.DataFrame:
    tables = []
    for fit in margin.fits:
        parts = list(_term_tables(fit))
        table = pd.concat(parts, ignore_index=True) if parts else pd.DataFrame(columns=COLUMNS)
        if len(margin.fits) > 1:
            table["part"] = fit.glm.spec.role
        if len(margin.fits) > 1 or meaning(fit.glm.spec)[0] != RATIO:
            table["meaning"] = meaning(fit.glm.spec)[0]
        tables.append(table)
    return pd.concat([table for table in tables if len(table)] or tables[:1], ignore_index=True)


def _term_tables(fit: GlmFit) -> Iterator[pd.DataFrame]:
    design, (_, exponential) = fit.glm.design, meaning(fit.glm.spec)
    totals = {term: fit.totals[term.text] for term in design.terms if term.text in fit.totals}
    with np.errstate(invalid="ignore"):
        bases = finite_bases(fit.glm.spec, design, {t: (own[0], own[1] / own[0]) for t, own in totals.items()})
    effects: dict[Columns, Any] = {}
    for term, (exposure, observed, fitted) in totals.items():
        size = prod(factor.size for factor in term.factors)
        base = {factor: np.full(size, level) for factor, level in bases.items()}
        codes = base | digits(term.factors, np.arange(size))
        # An interaction shows what is left once the terms within it have acted.
        rows = _model_rows(design, codes, size) - _model_rows(design, base, size)
        for inner in (inner for inner in effects if set(inner.factors) < set(term.factors)):
            rows = rows - effects[inner][number(inner.factors, codes, size)]
        effects[term] = rows
        effect, variance = fit.effects(rows)
        effect, reach = np.where(exposure > 0, effect, np.nan), special.ndtri(0.975) * np.sqrt(variance)
        with np.errstate(over="ignore"):
            values = [np.exp(x) if exponential else x for x in (effect, effect - reach, effect + reach)]
        levels = [term.combination(code) for code in range(size)]
        yield pd.DataFrame(dict(zip(COLUMNS, [term.name, levels, *values, exposure, observed, fitted], strict=True)))


def _model_rows(design: Design, codes: dict[Factor, Any], size: int) -> Any:
    """Rows of the model matrix for these levels, with numeric covariates at zero."""
    blocks = [
        sparse.csr_array((size, term.width)) if term.covariates else term.coding[number(term.factors, codes, size)]
        for term in design.terms
    ]
    return sparse.hstack(blocks, format="csr")[:, design.kept]
