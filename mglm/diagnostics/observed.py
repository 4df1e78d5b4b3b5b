"""Fitted margins against observed rows, whether those of the fit or held out."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from mglm.base.bounds import Bounds
from mglm.data.block import Block
from mglm.data.source import Source
from mglm.data.uses import merge_uses
from mglm.design.products import scatter
from mglm.distributions.univariate.parametric import likelihood_weights
from mglm.engine.predictor import Predictor
from mglm.errors import MglmError, NoColumn
from mglm.estimation.book import Book, grouping
from mglm.estimation.margins.quasi import Quasi
from mglm.estimation.margins.result import MarginResult, readings_of
from mglm.findings import announce
from mglm.formula.variables import as_column
from mglm.frame.claims import POLICY, Opening, open_with_claims, tables_of
from mglm.frame.opening import new_data, open_prepared
from mglm.frame.preparing import Needs, Preparation, carried
from mglm.numerics import Array
from mglm.numerics.special import log_add, product


def open_policies(
    margins: Sequence[MarginResult],
    data: Any,
    where: str | None,
    by: Sequence[str] = (),
    dependence: Predictor | None = None,
    claims: Any = None,
    book: Book | None = None,
) -> Opening:
    """Rows with their responses. Missing values and repeat counts are treated as they were at the fit.

    With the margins' `book`, what its pure premiums need is read too, on the rows without a claim as well.
    """
    per_claim = [margin.name for margin in margins if margin.specification.per_claim is not None]
    rows, needs = margins[0].rows, [margin.needs(response=True) for margin in margins]
    needs += [dependence.needs] if dependence else []
    premiums = () if book is None else book.roles.conditional
    needs += [book.needs(i, for_mean=True) for i in premiums if book]
    beside = merge_uses(book.beside_count(i) for i in premiums if book)
    if claims is not None and per_claim and not rows.on:
        raise MglmError("This fit had no table of claims, and so has no key for one. Fit with claims and on.")

    def plan(headers: frozenset[str]) -> Preparation:
        extra = [grouping(as_column(text, headers), i).others[0] for i, text in enumerate(by)]
        if per_claim:
            every = [replace(own, others=(*own.others, *extra)) for own in needs]
        else:
            every = [*needs, Needs("by", None, tuple(extra))]
        preparation = Preparation(tuple(every), missing=rows.missing, fitting=False, ranges=rows.ranges, carried=beside)
        return preparation.of_rows(as_column(where, headers), rows.frequency)

    readings, tables = readings_of(margins, dependence), tables_of(claims, rows.on, per_claim)
    if not tables:
        return Opening(open_prepared(data, plan, [where, *by], fit=readings), [])
    opening = open_with_claims(data, plan, [where, *by], tables, rows.on, fit=readings)
    announce(
        f.about(f"Margin {name!r}") for name, s in zip(per_claim, opening.singles, strict=True) for f in s.findings
    )
    return opening


def open_observed(
    margins: Sequence[MarginResult],
    data: Any,
    where: str | None,
    by: Sequence[str] = (),
    dependence: Predictor | None = None,
    claims: Any = None,
) -> Source[Block]:
    """The policies; or for one margin that is `per_claim`, its claims."""
    policies, singles = open_policies(margins, data, where, by, dependence, claims)
    return new_data(singles[0].prepared if singles else policies, adding_up=True)


def where_for_held_out(margins: Sequence[MarginResult], data: Any) -> str | None:
    """The fit's condition serves held-out rows too, unless it chooses none of them: it is then what held them out."""
    if (where := margins[0].rows.where) is None:
        return None

    def plan(headers: frozenset[str]) -> Preparation:
        return Preparation((), fitting=False).of_rows(as_column(where, headers), None)

    try:
        chosen = open_prepared(data, plan, [where], fit=readings_of(margins)).source.reduce(lambda block: block.size)
    except NoColumn:
        return None
    return where if chosen else None


def with_ratio(table: pd.DataFrame) -> pd.DataFrame:
    if not len(table):
        raise MglmError("There are no observed rows to compare with. Check the data and where.")
    table.insert(table.columns.get_loc("expected") + 1, "ratio", table["actual"] / table["expected"])
    return table


def fit_measures(margin: MarginResult, block: Block, shape: Mapping[str, float] | None = None) -> Array:
    """Each row's deviance and log-likelihood. `shape` replaces the variance function's parameters in the deviance."""
    measures = np.zeros((2, block.size))
    for glm in margin.marginal.glms:
        rows = glm.spec.rows(block)
        deviance: Any = np.full(rows.y.size, np.nan)
        if glm.spec.has_deviance:
            quasi = Quasi.on_rows(glm, rows)
            if shape and glm.spec.role != "occurrence":
                quasi = replace(quasi, shape=shape)
            deviance = product(quasi.deviances(), rows.mass)
        loglik = product(
            glm.distribution(rows).loglik(rows.y, rows.censored), likelihood_weights(glm.spec.family, rows)
        )
        measures += [scatter(values, rows.index, block.size) for values in (deviance, loglik)]
    return measures


def by_policy(claims: Block, columns: Iterable[Array], policies: int) -> Array:
    """Each column's sum over the claims of each policy of their block."""
    owners = np.asarray(carried(claims).columns[POLICY])
    return np.array([np.bincount(owners, x, policies) for x in columns])


def measures_of_claims(
    margin: MarginResult, singles: Iterable[Block], policies: int, shape: Mapping[str, float] | None = None
) -> Array:
    """Each policy's deviance and log-likelihood, from its single claims."""
    sums = np.zeros((2, policies))
    for claims in singles:
        checked_side(margin, claims)
        sums += by_policy(claims, fit_measures(margin, claims, shape), policies)
    return sums


def checked_side(margin: MarginResult, block: Block) -> Bounds:
    for glm in margin.marginal.glms:
        glm.new_rows(glm.spec.rows(block).block)
    return margin.marginal.side(block)


def quantile_residuals(margin: MarginResult, source: Source[Block], rng: np.random.Generator) -> tuple[Array, Array]:
    """Dunn and Smyth (1996): the normal score of a uniform draw from each row's interval. Also the rows' places."""

    def parts(block: Block) -> tuple[Array, Array]:
        side, first = checked_side(margin, block), margin.marginal.glms[0].spec.rows(block)
        mean = scatter(margin.predictive.mean(first.block), first.index, block.size, np.nan)
        return np.asarray(block.places), np.array([side.lower, np.where(side.is_point, -np.inf, side.log_width), mean])

    places, columns = zip(*source.each(parts), strict=True)
    lower, log_width, mean = np.hstack(columns)
    residual = special.ndtri_exp(np.minimum(log_add(lower, log_width + np.log1p(-rng.random(lower.size))), -1e-17))
    return np.concatenate(places), np.stack([mean, np.where(np.isnan(mean), np.nan, residual)], axis=1)
