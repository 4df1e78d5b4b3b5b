"""What a fit says of each observed row: its cdf, and its uniforms given the responses before."""

from collections.abc import Iterator, Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from mglm.base.bounds import Bounds, Box
from mglm.base.conditioning import conditional_cdf
from mglm.base.copula import Copula, generator
from mglm.copulas.rotation import Rotated, unrotated
from mglm.copulas.vines.draws import drawing_order
from mglm.copulas.vines.edges import Conditionals
from mglm.copulas.vines.vine import Vine
from mglm.data.block import Block
from mglm.data.source import Source
from mglm.design.products import scatter
from mglm.diagnostics import tables
from mglm.distributions.copulas import is_independence, marginal_likelihood
from mglm.distributions.model.roles import check_likelihoods
from mglm.estimation.margins.result import MarginResult
from mglm.estimation.observed import claims_of, open_observed
from mglm.estimation.result import ModelResult
from mglm.numerics import Array
from mglm.numerics.special import log_add


def cdf(margin: MarginResult, data: Any, where: str | None, claims: Any) -> pd.Series:
    """Return each row's cdf at its response, or NaN where the row carries no information."""
    source, table = _own_rows(margin, "cdf", data, where, claims)
    return tables.of_observed(source, partial(_cdf, margin), table, [margin.name])[margin.name]


def _cdf(margin: MarginResult, block: Block) -> Array:
    margin.predictive.check_observed(block)
    return margin.predictive.cdf(block)


def residuals(margin: MarginResult, data: Any, where: str | None, claims: Any, seed: Any) -> pd.DataFrame:
    """Return each row's fitted mean, and the normal score of a uniform draw in its interval (Dunn and Smyth, 1996)."""
    source, table = _own_rows(margin, "residuals", data, where, claims)
    places, columns = zip(*source.each(partial(_intervals_and_means, margin)), strict=True)
    lower, log_width, means = np.hstack(columns)
    log_u = log_add(lower, log_width + np.log1p(-generator(seed).random(lower.size)))
    scores = np.where(np.isnan(means), np.nan, special.ndtri_exp(np.minimum(log_u, -1e-17)))
    return tables.at_places(np.concatenate(places), np.column_stack([means, scores]), table, ["fitted", "residual"])


def _intervals_and_means(margin: MarginResult, block: Block) -> tuple[Array, Array]:
    """Return the rows' places; and their lower log uniforms, the logs of their intervals' widths, and their means."""
    side = margin.marginal.checked_side(block)
    rows = margin.marginal.observed_rows(block)
    means = scatter(margin.predictive.on(rows.block).mean(), rows.index, block.size, np.nan)
    return block.place_array, np.array([side.lower, np.where(side.is_point, -np.inf, side.log_width), means])


def _own_rows(
    margin: MarginResult, purpose: str, data: Any, where: str | None, claims: Any
) -> tuple[Source[Block], Any]:
    """Return the rows that the margin would be fitted to, and the user's table that they are rows of."""
    check_likelihoods([margin.specification.main], purpose)
    source = open_observed([margin], data, where, claims=claims)
    table = claims_of(margin, claims)
    return source, data if table is None else table


def rosenblatt_intervals(result: ModelResult, margins: Sequence[int], block: Block) -> Array:
    """(rows, 2 × margins): the lower ends of each one's interval of uniforms, and then the upper ends."""
    sides, joined = {i: result.margins[i].marginal.checked_side(block) for i in margins}, result.stack.joined
    if len(joined) > 1 and block.size and not is_independence(copula := result.stack.copula_on(block)):
        sides |= {joined[k]: side for k, side in _in_turn(copula, [sides[i] for i in joined])}
    missing = [np.isnan(np.asarray(block.columns[result.margins[i].specification.main.response.key])) for i in margins]
    ends = np.exp([[sides[i].lower for i in margins], [sides[i].upper for i in margins]])
    return np.where(missing, np.nan, ends).reshape(2 * len(margins), block.size).T


def _in_turn(copula: Copula, box: Box) -> Iterator[tuple[int, Bounds]]:
    """Each side given those before it: in the order of the margins, or for a vine in that of its draws."""
    if len(box) > 2 and isinstance(vine := unrotated(copula), Vine):
        turned = isinstance(copula, Rotated)
        known, before = Conditionals(vine.edges, [side.flipped() if turned else side for side in box]), frozenset[int]()
        for k, _ in drawing_order(vine.edges):
            yield k, known[k, before].flipped() if turned else known[k, before]
            before |= {k}
        return
    for k, side in list(enumerate(box))[1:]:
        upper = _given_earlier(copula, box, k, side.upper)
        yield (
            k,
            Bounds(upper if side.all_points else np.minimum(_given_earlier(copula, box, k, side.lower), upper), upper),
        )


def _given_earlier(copula: Copula, box: Box, k: int, log_u: Array) -> Array:
    if len(box) == 2:
        return conditional_cdf(copula, log_u, box[0], 1)
    result, rows = log_u.copy(), np.flatnonzero((log_u > -np.inf) & (log_u < 0))
    if not rows.size:
        return result
    copula, earlier, x = copula.on_rows(rows), {j: box[j].take(rows) for j in range(k)}, log_u[rows]
    # Both halves, so that their sum cancels the error of a box that is worked out by quasi-random points.
    halves = Bounds(np.full(rows.size, -np.inf), x), Bounds(x, np.zeros(rows.size))
    below, above = (marginal_likelihood(copula, len(box), earlier | {k: own}) + own.log_width for own in halves)
    result[rows] = below - np.logaddexp(below, above)
    return result
