"""What a fit says of each observed row: its likelihood, its cdf, its residual, and its Rosenblatt transform."""

from collections.abc import Collection, Iterator, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from mglm.base.bounds import Bounds, Box
from mglm.base.conditioning import conditional_cdf
from mglm.base.copula import Copula, random_generator
from mglm.copulas.factors import sequential
from mglm.copulas.independence import is_independence
from mglm.copulas.rotation import Rotated, unrotated
from mglm.copulas.singular import singular_form
from mglm.copulas.vines.draws import drawing_order
from mglm.copulas.vines.edges import ConditionalBounds, ConditionalKey
from mglm.copulas.vines.vine import Vine
from mglm.data.block import Block
from mglm.data.source import Source
from mglm.design.products import scatter_rows
from mglm.diagnostics.row_frames import evaluate_on_observed_rows, frame_of_some_rows
from mglm.diagnostics.under_shocks import bounds_given_earlier_under_shocks
from mglm.distributions.copulas import factor_links, marginal_logliks
from mglm.distributions.model.roles import check_likelihoods
from mglm.distributions.model.stack import Stack
from mglm.errors import MglmError
from mglm.estimation.book import Book
from mglm.estimation.judged import ObservedRows, joint_logliks
from mglm.estimation.margins.result import MarginResult
from mglm.estimation.observed import claims_of, open_observed
from mglm.estimation.result import ModelResult
from mglm.numerics import Array
from mglm.numerics.special import log_add_exp

# A uniform that has been rounded to 1 would have an infinite normal score. This limit on log u keeps scores below 8.5.
_MAX_LOG_U = -1e-17


class _ResidualInputs(NamedTuple):
    """What the quantile residuals of some rows are made from.

    Attributes:
        positions: Where each row stands in the user's table.
        log_lower: log F(y−), the start of the row's interval of uniforms.
        log_width: log(F(y) − F(y−)), which is −∞ for a continuous response.
        means: The fitted mean, or NaN where the row carries no information.
    """

    positions: Array
    log_lower: Array
    log_width: Array
    means: Array


def logpdf(book: Book, data: Any, where: str | None, claims: Any) -> pd.Series:
    """Return each observed policy's log-likelihood under all the margins and the dependence of the fit in `book`.

    `where` chooses among the policies in `data`. Each single claim in the table `claims` counts in its policy's row.
    """
    check_likelihoods(book.model.specs, "logpdf")
    observed = ObservedRows.of_policies(book, data, where, claims, for_premiums=False)
    logliks_of_block = partial(joint_logliks, observed.responses)
    return evaluate_on_observed_rows(observed.source, logliks_of_block, data, ["logpdf"])["logpdf"]


def cdf(margin: MarginResult, data: Any, where: str | None, claims: Any) -> pd.Series:
    """Return each row's fitted cdf at its response, F(y), or NaN where the row carries no information.

    The rows are the policies in `data` that `where` chooses, or for a margin of single claims their `claims`.
    """
    source, user_table = _open_margin_rows(margin, "cdf", data, where, claims)
    frame = evaluate_on_observed_rows(source, partial(_cdf_of_block, margin), user_table, [margin.name])
    return frame[margin.name]


def _cdf_of_block(margin: MarginResult, block: Block) -> Array:
    """Return F(y) on each row of a block, as for new rows, after refusing any row that the fit cannot rate."""
    margin.predictive.check_observed(block)
    return margin.predictive.cdf(block)


def residuals(margin: MarginResult, data: Any, where: str | None, claims: Any, seed: Any) -> pd.DataFrame:
    """Return each row's `fitted` mean and its randomised quantile `residual` (Dunn and Smyth, 1996).

    The residual is Φ⁻¹(u), where u is drawn uniformly between F(y−) and F(y) with the `seed`. It is standard normal if
    the model holds. Both columns are NaN where a row carries no information. The rows are the policies in `data` that
    `where` chooses, or for a margin of single claims their `claims`.
    """
    source, user_table = _open_margin_rows(margin, "residuals", data, where, claims)
    inputs_by_block = source.each(partial(_residual_inputs, margin))
    rows = _ResidualInputs(*(np.concatenate(field) for field in zip(*inputs_by_block, strict=True)))

    # u = F(y−) + width × a uniform draw, in logs so that the far tails keep their precision.
    log_uniform_draws = np.log1p(-random_generator(seed).random(rows.means.size))
    log_u = log_add_exp(rows.log_lower, rows.log_width + log_uniform_draws)
    normal_scores = special.ndtri_exp(np.minimum(log_u, _MAX_LOG_U))
    normal_scores = np.where(np.isnan(rows.means), np.nan, normal_scores)

    values = np.column_stack([rows.means, normal_scores])
    return frame_of_some_rows(rows.positions, values, user_table, ["fitted", "residual"])


def _residual_inputs(margin: MarginResult, block: Block) -> _ResidualInputs:
    """Return what one margin's randomised quantile residuals on a block are made from.

    For each row, that is its position in the user's table, log F(y−), log(F(y) − F(y−)) and its fitted mean. The mean
    is NaN where the row carries no information.
    """
    bounds = margin.marginal.checked_side(block)
    informative = margin.marginal.observed_rows(block)
    informative_means = margin.predictive.distribution(informative.block).mean()
    return _ResidualInputs(
        positions=block.source_index_array,
        log_lower=bounds.lower,
        log_width=np.where(bounds.is_point, -np.inf, bounds.log_width),
        means=scatter_rows(informative_means, informative.index, block.n_rows, np.nan),
    )


def _open_margin_rows(
    margin: MarginResult, purpose: str, data: Any, where: str | None, claims: Any
) -> tuple[Source[Block], Any]:
    """Return the rows that the margin would be fitted to, and the user's table that they are rows of.

    That table is `claims` for a margin of single claims, and otherwise the policies in `data`. `where` chooses among
    the policies. A margin without a likelihood is refused, with a message that names the `purpose`.
    """
    check_likelihoods([margin.specification.main_spec], purpose)
    source = open_observed([margin], data, where, claims=claims)
    claim_table = claims_of(margin, claims)
    user_table = data if claim_table is None else claim_table
    return source, user_table


def rosenblatt_intervals(result: ModelResult, margin_indices: Sequence[int], block: Block) -> Array:
    """Return the Rosenblatt transform of a block's responses, as an interval of uniforms for each row and response.

    The interval runs from F(y− | earlier responses) to F(y | earlier responses). A response that no copula joins
    keeps its margin's own interval, and a missing response has NaN. Under shocks, every response is given all the
    earlier ones, with the factors integrated out.

    Args:
        result: The fitted model.
        margin_indices: The positions of the margins to transform. They include all that the copula joins.
        block: Rows with their responses.

    Returns:
        (rows, 2 × margins) The lower ends for all the margins, and then the upper ends.
    """
    bounds = {i: result.margins[i].marginal.checked_side(block) for i in margin_indices}

    stack = result.stack
    copulas = [(stack.joined, stack)]
    if stack.size_copula is not None and stack.size_copula.joined == result.roles.costs:
        copulas.append((stack.size_copula.joined, stack.of_sizes))
    if stack.shocks or result.shocks_on_sizes:
        bounds = bounds_given_earlier_under_shocks(result, block, bounds, _order_of_responses(result, copulas))
        copulas = []
    for joined, with_copula in copulas:
        if len(joined) > 1 and block.n_rows and not is_independence(with_copula.copula):
            box = [bounds[i] for i in joined]
            for position, conditional_bounds in _bounds_given_earlier(with_copula.copula_on(block), box):
                bounds[joined[position]] = conditional_bounds

    is_missing = []
    for i in margin_indices:
        response = result.margins[i].specification.main_spec.response
        is_missing.append(np.isnan(np.asarray(block.columns[response.key])))

    log_lower = [bounds[i].lower for i in margin_indices]
    log_upper = [bounds[i].upper for i in margin_indices]
    ends = np.where(is_missing, np.nan, np.exp([log_lower, log_upper]))
    return ends.reshape(2 * len(margin_indices), block.n_rows).T


def _order_of_responses(result: ModelResult, copulas: Sequence[tuple[tuple[int, ...], Stack]]) -> list[int]:
    """Return the margins with a cdf, counts first. Each of the `copulas` has its margins in the order that it needs."""
    order = [margin for margin in result.roles.order if margin in result.roles.margins_with_cdf]
    for joined, with_copula in copulas:
        _refuse_singular(with_copula.copula, len(joined))
        vine = unrotated(with_copula.copula)
        if len(joined) > 2 and isinstance(vine, Vine):
            in_vine_order = iter([joined[position] for position, _ in drawing_order(vine.edges)])
            order = [next(in_vine_order) if margin in joined else margin for margin in order]
    # The sizes of claims come last, since a vine may have moved one in front of its count.
    return sorted(order, key=lambda margin: margin in result.roles.costs)


def _refuse_singular(copula: Copula, dim: int) -> None:
    """Refuse a copula of `dim` responses that has no density."""
    if singular_form(copula, dim) is not None:
        raise MglmError(
            "rosenblatt cannot judge a copula that has no density: it is comonotone, or its matrix of correlations "
            "is singular, and some responses follow exactly from others. Use joint_claims or plot_dependence."
        )


def _bounds_given_earlier(copula: Copula, box: Box) -> Iterator[tuple[int, Bounds]]:
    """Yield responses' positions in the copula, each with its interval of log uniforms given the responses before it.

    `box` has each response's log F(y−) and log F(y). The responses are taken in that order, and the first is skipped
    because nothing comes before it. A vine of three or more responses takes them in an order of its own.
    """
    _refuse_singular(copula, len(box))
    links = factor_links(copula)
    if links is not None:
        yield from enumerate(sequential.bounds_given_earlier(links, box))
        return

    unrotated_copula = unrotated(copula)
    if len(box) > 2 and isinstance(unrotated_copula, Vine):
        yield from _vine_bounds_given_earlier(unrotated_copula, box, is_rotated=isinstance(copula, Rotated))
        return

    for position in range(1, len(box)):
        yield position, _bounds_by_likelihoods(copula, box, position, earlier=range(position))


def _bounds_by_likelihoods(copula: Copula, box: Box, position: int, earlier: Collection[int]) -> Bounds:
    """Return the interval of log uniforms of the response at this `position` of `box`, given the `earlier` ones."""
    bounds = box[position]
    log_upper = _log_cdf_given_earlier(copula, box, position, earlier, bounds.upper)
    if bounds.is_point.all():
        return Bounds(log_upper)
    # Numerical error must not put the lower end above the upper end.
    log_lower = np.minimum(_log_cdf_given_earlier(copula, box, position, earlier, bounds.lower), log_upper)
    return Bounds(log_lower, log_upper)


def _vine_bounds_given_earlier(vine: Vine, box: Box, is_rotated: bool) -> Iterator[tuple[int, Bounds]]:
    """Yield each response's position in a vine, with its interval of log uniforms given the responses before it.

    The order is that in which the vine draws, since its edges give exactly those conditional distributions. `box` has
    each response's log F(y−) and log F(y). If the copula `is_rotated`, the vine is the distribution of 1 − u.
    """
    vine_box = [bounds.flipped() if is_rotated else bounds for bounds in box]
    conditionals = ConditionalBounds(vine.edges, vine_box)

    earlier: frozenset[int] = frozenset()
    for position, _edges in drawing_order(vine.edges):
        bounds = conditionals[ConditionalKey(position, given=earlier)]
        # The edges do not give a distribution that depends on an earlier response which is integrated out.
        rows = np.flatnonzero(vine_box[position].is_observed & ~bounds.is_observed)
        if rows.size:
            over_gaps = _bounds_by_likelihoods(vine, [side.take(rows) for side in vine_box], position, earlier)
            ends = np.array([bounds.lower, bounds.upper])
            ends[:, rows] = [over_gaps.lower, over_gaps.upper]
            bounds = Bounds(*ends)
        yield position, bounds.flipped() if is_rotated else bounds
        earlier |= {position}


def _log_cdf_given_earlier(copula: Copula, box: Box, position: int, earlier: Collection[int], log_u: Array) -> Array:
    """Return log P(U ≤ u | the earlier responses) on each row, where U is the copula's argument at this `position`.

    `log_u` is log u. `box` has each response's log F(y−) and log F(y). The `earlier` responses are given, and
    the other ones are integrated out. With three or more responses, the result is the log of L(U ≤ u) / (L(U ≤ u) + L(U
    > u)), where L is the likelihood of the event together with the earlier responses.
    """
    if len(box) == 2:
        return conditional_cdf(copula, log_u, box[0], 1)

    # At u = 0 and u = 1, the conditional cdf is u itself.
    log_cdf = log_u.copy()
    interior_rows = np.flatnonzero((log_u > -np.inf) & (log_u < 0))
    if not interior_rows.size:
        return log_cdf
    interior_copula = copula.on_rows(interior_rows)
    given = {j: box[j].take(interior_rows) for j in earlier}
    interior_log_u = log_u[interior_rows]

    def loglik_with_earlier(event: Bounds) -> Array:
        # A copula's likelihood is relative to independence, so the event's own probability is put back.
        return marginal_logliks(interior_copula, len(box), given | {position: event}) + event.log_width

    # Dividing by the sum of both halves cancels the error of a box that is worked out by quasi-random points.
    log_below = loglik_with_earlier(Bounds(np.full(interior_rows.size, -np.inf), interior_log_u))
    log_above = loglik_with_earlier(Bounds(interior_log_u, np.zeros(interior_rows.size)))
    log_cdf[interior_rows] = log_below - np.logaddexp(log_below, log_above)
    return log_cdf
