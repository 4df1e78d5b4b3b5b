"""The rating table: every level against its factor's base, whatever the contrast."""

import re
from collections.abc import Iterator, Sequence
from math import prod
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from mglm.data.columns import MISSING_LEVEL, natural_key
from mglm.design.encodings import POOL
from mglm.design.groups import digits, number
from mglm.design.terms import Columns
from mglm.margins.estimators.existence import finite_bases
from mglm.margins.relativities import RATIO, meaning
from mglm.margins.result import GlmFit, MarginResult
from mglm.numerics import Array

COLUMNS = ["factor", "level", "relativity", "lower", "upper", "exposure", "observed", "fitted"]


def rating_table(margin: MarginResult) -> pd.DataFrame:
    tables = []
    for fit in margin.fits:
        parts = [table for _, table in term_tables(fit)]
        table = pd.concat(parts, ignore_index=True) if parts else pd.DataFrame(columns=COLUMNS)
        if len(margin.fits) > 1:
            table["part"] = fit.glm.spec.role
        if len(margin.fits) > 1 or meaning(fit.glm.spec)[0] != RATIO:
            table["meaning"] = meaning(fit.glm.spec)[0]
        tables.append(table)
    return pd.concat([table for table in tables if len(table)] or tables[:1], ignore_index=True)


def term_tables(fit: GlmFit) -> Iterator[tuple[Columns, pd.DataFrame]]:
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
        rows = design.rows_at(codes, size) - design.rows_at(base, size)
        for inner in (inner for inner in effects if set(inner.factors) < set(term.factors)):
            rows = rows - effects[inner][number(inner.factors, codes, size)]
        effects[term] = rows
        effect, variance = fit.effects(rows)
        effect, reach = np.where(exposure > 0, effect, np.nan), special.ndtri(0.975) * np.sqrt(variance)
        with np.errstate(over="ignore"):
            values = [np.exp(x) if exponential else x for x in (effect, effect - reach, effect + reach)]
        levels = [term.combination(code) for code in range(size)]
        table = pd.DataFrame(dict(zip(COLUMNS, [term.name, levels, *values, exposure, observed, fitted], strict=True)))
        if term.learning == "credibility":
            table = table.iloc[:-1].assign(credibility=fit.term("", term.text).credibility)
        yield term, table.assign(group=pd.array(groups_of(effect) + 1)) if term.learning == "fuse" else table


def groups_of(effects: Array) -> Array:
    """Numbers the levels that have one effect, in the order of their first."""
    order, ranks = np.argsort(effects), np.empty(effects.size, np.intp)
    ranks[order] = np.cumsum(np.diff(effects[order], prepend=effects.min()) > 1e-9 * np.abs(effects).max())
    return pd.factorize(ranks)[0]


def natural_order(labels: Sequence[str]) -> list[int]:
    """For showing levels. Those that have an order of their own keep it, as do bands and signed or broken numbers."""
    plain, order = [label for label in labels if label not in (MISSING_LEVEL, POOL)], list(range(len(labels)))
    if plain != sorted(plain) or any(re.match(r"[-(\[]|[0-9]*\.", label) for label in plain):
        return order
    return sorted(order, key=lambda i: (labels[i] in (MISSING_LEVEL, POOL), natural_key(labels[i])))
