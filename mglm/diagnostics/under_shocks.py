"""The joint distribution of one row under shocks, as the checks of a copula need it.

A row's responses share each factor, so they depend on one another more than the copula alone says.
"""

from collections.abc import Sequence
from dataclasses import replace
from itertools import combinations

import numpy as np

from mglm.base.bounds import Bounds, Box
from mglm.base.copula import row_parameters
from mglm.data.block import Block
from mglm.data.reductions import kinds_of_equal_rows
from mglm.distributions.copulas import is_vine
from mglm.distributions.likelihood import logliks_of_bounds
from mglm.distributions.margins import Margins
from mglm.distributions.model.joint_model import JointModel
from mglm.errors import MglmError
from mglm.estimation.result import ModelResult
from mglm.numerics import Array

# The end u of a tail is rounded to a multiple of this in log(−log u), so that many rows share one integral. That moves
# a row's probability by up to about 1%, and the errors cancel over the rows.
_ROUNDING_OF_ENDS = 0.02
# The remedy for a check that cannot be made under shocks.
_OTHER_CHECKS = "Judge this fit by copula_tests, rosenblatt and backtest, which allow for the shocks."


def has_shocked_copula(result: ModelResult) -> bool:
    """Return whether a shock moves any of the responses that a model's copula joins."""
    shocks = (*result.stack.shocks, *result.shocks_on_sizes)
    return any(margin in shock.links for shock in shocks for margin in result.stack.joined)


def reason_against_pairs(result: ModelResult) -> str | None:
    """Return why the shocks keep the joint tails of a model's pairs from being counted, or None if they do not."""
    if not has_shocked_copula(result):
        return None
    if result.has_only_costs:
        return (
            "The joint tails of the costs cannot be counted: a shock moves them, so their dependence differs with "
            f"every count of claims. {_OTHER_CHECKS}"
        )
    if is_vine(result.stack.copula) and result.stack.dim > 2:
        return f"The joint tails of a vine cannot be counted, since it joins only what a shock leaves. {_OTHER_CHECKS}"
    return None


def _margins_on(result: ModelResult, block: Block) -> Margins:
    """Return a model's margins on a block. A model of sizes gets the shocks that move those sizes."""
    stack = replace(result.stack, shocks=(*result.stack.shocks, *result.shocks_on_sizes))
    return Margins(JointModel(stack, result.roles), block)


def pair_probabilities_under_shocks(result: ModelResult, block: Block, tails: Box) -> list[Array]:
    """Return, for each pair of the copula's responses, each row's probability that both lie in their `tails`."""
    reason = reason_against_pairs(result)
    if reason is not None:
        raise MglmError(reason)

    rounded_tails = [Bounds(_rounded(tail.lower), _rounded(tail.upper)) for tail in tails]
    copula_parameters = row_parameters(result.stack.copula_on(block)).values()
    probabilities = []
    for pair in combinations(range(len(tails)), 2):
        ends = [end for i in pair for end in (rounded_tails[i].lower, rounded_tails[i].upper)]
        kind_of_row, examples = kinds_of_equal_rows([*ends, *copula_parameters], block.n_rows)
        sides = {result.stack.joined[i]: rounded_tails[i].take(examples) for i in pair}
        logliks = logliks_of_bounds(_margins_on(result, block.take(examples)), sides)[kind_of_row]

        # A tail without width is empty.
        widths = [np.where(tails[i].is_point, 0.0, np.exp(tails[i].log_width)) for i in pair]
        probabilities.append(np.minimum(np.nan_to_num(np.exp(logliks) * widths[0] * widths[1]), np.minimum(*widths)))
    return probabilities


def _rounded(log_u: Array) -> Array:
    """Return the logs of uniforms, rounded on the scale of log(−log u). The uniforms 0 and 1 stay as they are."""
    with np.errstate(divide="ignore"):
        return -np.exp(_ROUNDING_OF_ENDS * np.round(np.log(-log_u) / _ROUNDING_OF_ENDS))


def bounds_given_earlier_under_shocks(
    result: ModelResult, block: Block, bounds: dict[int, Bounds], order: Sequence[int]
) -> dict[int, Bounds]:
    """Return each response's interval of log uniforms given the responses before it, with the factors integrated out.

    The cdf at u is L(U ≤ u) / (L(U ≤ u) + L(U > u)), where L is the likelihood of the event together with the earlier
    responses. `bounds` has each margin's log F(y−) and log F(y). In the `order`, a count comes before its totals.
    """

    def log_cdf_given(earlier: Sequence[int], margin: int, log_u: Array) -> Array:
        # At u = 0 and u = 1, the conditional cdf is u itself.
        log_cdf = log_u.copy()
        rows = np.flatnonzero((log_u > -np.inf) & (log_u < 0))
        if rows.size:
            margins = _margins_on(result, block.take(rows))
            given = {i: bounds[i].take(rows) for i in earlier}
            events = (Bounds(np.full(rows.size, -np.inf), log_u[rows]), Bounds(log_u[rows], np.zeros(rows.size)))
            below, above = (logliks_of_bounds(margins, given | {margin: event}) + event.log_width for event in events)
            log_cdf[rows] = below - np.logaddexp(below, above)
        return log_cdf

    given_earlier = dict(bounds)
    for position, margin in enumerate(order[1:], start=1):
        side = bounds[margin]
        upper = log_cdf_given(order[:position], margin, side.upper)
        lower = log_cdf_given(order[:position], margin, np.where(side.is_point, 0.0, side.lower))
        given_earlier[margin] = Bounds(np.where(side.is_point, upper, np.minimum(lower, upper)), upper)
    return given_earlier
