"""The rating table: every level against its factor's base, whatever the contrast."""

from collections.abc import Iterator
from math import prod
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse, special

from mglm.design.design import Design, digits, number
from mglm.design.encodings import Factor
from mglm.design.terms import Columns
from mglm.margins.checks.existence import finite_bases
from mglm.margins.result import MarginResult
from mglm.margins.rows import GlmSpec
from mglm.margins.summing_up import GlmFit

COLUMNS = ["factor", "level", "relativity", "lower", "upper", "exposure", "observed", "fitted"]
RATIO = "ratio of means"


def meaning(spec: GlmSpec) -> tuple[str, bool]:
    """What a relativity is under this link, and whether it is the exponential of a difference in η."""
    link, on_logs = spec.link, spec.family._transform is np.log
    if on_logs:
        return (RATIO, True) if link.name == "identity" else (f"difference in {link} of the mean of log y", False)
    if link.multiplicative:
        return RATIO, True
    known = {
        "logit": ("odds ratio", True),
        "cloglog": ("ratio of claim rates", True),
        "identity": ("difference of means", False),
    }
    return known.get(link.name, (f"difference on the scale of the {link} link", False))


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
        effect = np.where(exposure > 0, rows @ fit.coefficients, np.nan)
        reach = special.ndtri(0.975) * np.sqrt(fit.variances(rows))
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
