"""For each pair of responses: joint claims observed, against those expected under the copula and under independence."""

from itertools import combinations

import numpy as np
import pandas as pd

from mglm.base.sides import Side
from mglm.data.block import Block
from mglm.data.source import Source
from mglm.dependence.result import ModelResult
from mglm.diagnostics.observed import checked_side
from mglm.errors import MglmError
from mglm.margins.pieces import scatter
from mglm.margins.result import MarginResult
from mglm.numerics import Array
from mglm.numerics.special import weighted_sum
from mglm.portfolio.sampling import Inverter

# A response that is never zero has a "claim" when it is above this quantile of its own row.
_LARGE = 0.9


def _has_zeros(margin: MarginResult) -> bool:
    recipe = margin.specification.main
    return (
        recipe.role == "amount"
        or recipe.family.zero_mass
        or (recipe.family.discrete and recipe.family.support.low == 0)
    )


def _events(margin: MarginResult, block: Block) -> tuple[Array, Array]:
    """For each row, log P(no claim) and whether there was one. Rows that say nothing get NaN."""
    side, first = checked_side(margin, block), margin.marginal.glms[0].recipe.rows(block)
    if _has_zeros(margin):
        quiet, claimed = np.log(np.asarray(Inverter(margin.marginal, first.block, 1).zero)), (first.y > 0) * 1.0
        return scatter(quiet, first.index, block.size, np.nan), scatter(claimed, first.index, block.size)
    # An interval that straddles the threshold, as a censored one may, counts by its share above it.
    lower, upper = np.exp(side.lower), np.exp(side.upper)
    claimed = np.where(side.is_point, upper > _LARGE, np.clip((upper - _LARGE) / (upper - lower), 0, 1))
    return scatter(np.full(first.y.size, np.log(_LARGE)), first.index, block.size, np.nan), claimed


def joint_claims(result: ModelResult, source: Source[Block]) -> pd.DataFrame:
    margins, dim = [result.margins[i] for i in result.roles.joined], result.stack.dim
    if dim < 2:
        raise MglmError("Joint claims need two responses that the copula joins, and this model has one.")
    pairs = list(combinations(range(dim), 2))
    with np.errstate(all="ignore"):
        surfaces = [result.estimate.copula._pair_surface(i, j, dim) for i, j in pairs]

    def sums(block: Block) -> Array:
        events, table = [_events(margin, block) for margin in margins], []
        for (i, j), surface in zip(pairs, surfaces, strict=True):
            rows = np.flatnonzero(events[i][0] + events[j][0] < np.inf)
            tails = [Side(np.minimum(events[k][0][rows], -1e-14), np.zeros(rows.size)) for k in (i, j)]
            apart = np.exp(tails[0].log_width + tails[1].log_width)
            columns = (
                np.ones(rows.size),
                events[i][1][rows] * events[j][1][rows],
                apart * np.exp(surface(tails)),
                apart,
            )
            table.append([weighted_sum(x, None if block.count is None else block.count[rows]) for x in columns])
        return np.array(table)

    table = pd.DataFrame(source.reduce(sums), columns=["rows", "observed", "copula", "independence"]).astype(
        {"rows": int}
    )
    events = [f"{m.name} > 0" if _has_zeros(m) else f"{m.name} in its top {1 - _LARGE:.0%}" for m in margins]
    table.insert(0, "first", [margins[i].name for i, _ in pairs])
    table.insert(1, "second", [margins[j].name for _, j in pairs])
    table["event"] = [f"{events[i]} and {events[j]}" for i, j in pairs]
    return table
