"""The rating table: every level against its factor's base, whatever the contrast."""

import re
from collections.abc import Iterator, Mapping, Sequence
from math import prod
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from mglm.data.columns import MISSING_LEVEL, natural_key
from mglm.design.encodings import POOL, Factor
from mglm.design.groups import digits, number
from mglm.design.terms import Columns
from mglm.diagnostics.empty_cells import cells_of_successes, cells_without_claims
from mglm.estimation.margins.estimators.existence import ENDLESS, finite_bases
from mglm.estimation.margins.relativities import RATIO, meaning
from mglm.estimation.margins.result import GlmFit, MarginResult
from mglm.findings import Kind, of_kind
from mglm.numerics import Array

COLUMNS = ["factor", "level", "relativity", "lower", "upper", "exposure", "observed", "fitted"]


def rating_table(margin: MarginResult) -> pd.DataFrame:
    tables = []
    for fit in margin.parts:
        parts = [table for _, table in term_tables(fit)]
        table = pd.concat(parts, ignore_index=True) if parts else pd.DataFrame(columns=COLUMNS)
        if fit.glm.spec.part:
            table["part"] = fit.glm.spec.part
        if fit.glm.spec.part or meaning(fit.glm.spec)[0] != RATIO:
            table["meaning"] = meaning(fit.glm.spec)[0]
        tables.append(table)
    return pd.concat([table for table in tables if len(table)] or tables[:1], ignore_index=True)


def term_tables(fit: GlmFit) -> Iterator[tuple[Columns, pd.DataFrame]]:
    """Yield each term of factors with its rows. A relativity that has no finite estimate is NaN."""
    design = fit.glm.design
    _, exponential = meaning(fit.glm.spec)
    totals = {term: fit.totals[term.text] for term in design.terms if term.text in fit.totals}
    at_edge = _cells_at_an_edge(fit) if exponential else {}
    bases = _bases(fit, totals, at_edge)
    contrasts: dict[Columns, Any] = {}
    unestimated: dict[Columns, Array] = {}
    for term, (exposure, observed, fitted) in totals.items():
        size = prod(factor.size for factor in term.factors)
        base = {factor: np.full(size, level) for factor, level in bases.items()}
        codes = base | digits(term.factors, np.arange(size))
        rows = design.rows_at(codes, size) - design.rows_at(base, size)
        is_endless = np.zeros(size, bool)
        for other, mask in at_edge.items():
            if set(other.factors) & set(term.factors):
                is_endless |= mask[number(other.factors, codes, size)] | mask[number(other.factors, base, size)]
        # An interaction shows what is left once the terms within it have acted.
        for inner in (inner for inner in contrasts if set(inner.factors) < set(term.factors)):
            inner_cells = number(inner.factors, codes, size)
            rows = rows - contrasts[inner][inner_cells]
            is_endless |= unestimated[inner][inner_cells]
        effect, variance = fit.effects(rows)
        if exponential and of_kind(fit.findings, Kind.NO_FINITE_ESTIMATE):
            is_endless |= variance > ENDLESS**2
        contrasts[term] = rows
        unestimated[term] = is_endless
        shown = np.where((exposure > 0) & ~is_endless, effect, np.nan)
        reach = special.ndtri(0.975) * np.sqrt(variance)
        with np.errstate(over="ignore"):
            values = [np.exp(x) if exponential else x for x in (shown, shown - reach, shown + reach)]
        levels = [term.combination(code) for code in range(size)]
        table = pd.DataFrame(dict(zip(COLUMNS, [term.name, levels, *values, exposure, observed, fitted], strict=True)))
        if term.learning == "credibility":
            table = table.iloc[:-1].assign(credibility=fit.term("", term.text).credibility)
        if term.learning == "fuse":
            table = table.assign(group=pd.array(groups_of(np.where(exposure > 0, effect, np.nan)) + 1))
        yield term, table


def _cells_at_an_edge(fit: GlmFit) -> dict[Columns, Array]:
    """Return masks of the cells whose η is infinite: those without claims, and those with nothing but successes."""
    masks = cells_without_claims(fit)
    if not fit.glm.spec.link.multiplicative:
        for term, mask in cells_of_successes(fit).items():
            masks[term] = mask | masks.get(term, False)
    return masks


def _bases(fit: GlmFit, totals: Mapping[Columns, Array], at_edge: Mapping[Columns, Array]) -> dict[Factor, int]:
    """Return each factor's base. One without a finite estimate gives way to the largest level that has one."""
    with np.errstate(invalid="ignore"):
        by_term = {term: (exposure, observed / exposure) for term, (exposure, observed, _) in totals.items()}
        bases = finite_bases(fit.glm.spec, fit.glm.design, by_term)
    # The fit leaves the base of a fused or monotone factor where it is.
    for term, mask in at_edge.items():
        if len(term.factors) == 1 and mask[bases[term.factors[0]]]:
            bases[term.factors[0]] = int(np.argmax(totals[term][0] * ~mask))
    return bases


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
