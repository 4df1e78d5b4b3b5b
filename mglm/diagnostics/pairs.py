"""For each pair of responses: joint claims observed, against those expected under the copula and under independence."""

from itertools import combinations, product
from typing import Any

import numpy as np
import pandas as pd

from mglm.base.bounds import Atoms, Bounds
from mglm.base.copula import Copula
from mglm.data.block import Block, rows_at_once
from mglm.data.source import Source, add_up
from mglm.design.products import scatter
from mglm.distributions.model.roles import check_likelihoods
from mglm.distributions.univariate.quantile_function import QuantileFunction
from mglm.errors import MglmError
from mglm.estimation.book import Book
from mglm.estimation.dependence.structure import pair_masses
from mglm.estimation.margins.result import MarginResult
from mglm.estimation.observed import open_observed
from mglm.estimation.result import ModelResult
from mglm.numerics import Array
from mglm.numerics.special import weighted_sum

# A response that is never zero has a "claim" when it is above this quantile of its own row.
_LARGE = 0.9
# The shares of a row's law that count as its tail.
_TAILS = (0.005, 0.01, 0.02, 0.05, 0.1, 0.2, 0.35, 0.5)


def _joined_rows(result: ModelResult, data: Any, where: str | None) -> Source[Block]:
    """Return the rows with the responses that the copula joins."""
    joined = [result.margins[i] for i in result.stack.joined]
    if len(joined) < 2:
        raise MglmError(f"This needs two responses that the copula joins, and the model has {len(joined)}.")
    check_likelihoods((margin.specification.main for margin in joined), "a check of the copula")
    return open_observed(joined, data, where, dependence=Book(result).dependence)


def _events(margin: MarginResult, block: Block) -> tuple[Array, Array, Atoms]:
    """For each row, log P(no claim) and whether there was one, with NaN for rows that say nothing; and the atoms."""
    side = margin.marginal.checked_side(block)
    first = margin.marginal.observed_rows(block)
    atoms = QuantileFunction(margin.marginal.on(first.block), 1).atoms
    if margin.marginal.can_be_zero and atoms.usual is not None:
        quiet, claimed = atoms.usual.upper, scatter((first.y > 0) * 1.0, first.index, block.size)
    else:
        # An interval that straddles the threshold, as a censored one may, counts by its share above it.
        quiet, lower, upper = np.full(first.y.size, np.log(_LARGE)), np.exp(side.lower), np.exp(side.upper)
        claimed = np.where(side.is_point, upper > _LARGE, np.clip((upper - _LARGE) / (upper - lower), 0, 1))
    return scatter(quiet, first.index, block.size, np.nan), claimed, _on_all_rows(atoms, first.index, block.size)


def _on_all_rows(atoms: Atoms, index: Array | None, size: int) -> Atoms:
    """On a row that says nothing, every uniform gives the same: not observed."""
    if index is None:
        return atoms
    upper = np.full(index.size, -np.inf) if atoms.usual is None else atoms.usual.upper
    place = scatter(np.arange(index.size), index, size)
    return Atoms(
        Bounds(np.full(size, -np.inf), scatter(upper, index, size)), lambda x, rows: atoms.around(x, place[rows])
    )


def _sums(margins: list[MarginResult], copula: Copula, block: Block) -> Array:
    """(pairs, 4)."""
    quiet, claimed, atoms = zip(*(_events(margin, block) for margin in margins), strict=True)
    tails = [Bounds(np.minimum(np.nan_to_num(own, nan=-1.0), -1e-14), np.zeros(block.size)) for own in quiet]
    table = []
    for (i, j), mass in zip(combinations(range(len(tails)), 2), pair_masses(copula, tails, atoms), strict=True):
        rows = np.flatnonzero(~np.isnan(quiet[i] + quiet[j]))
        columns = (np.ones(block.size), claimed[i] * claimed[j], mass, np.exp(tails[i].log_width + tails[j].log_width))
        table.append([weighted_sum(x[rows], None if block.count is None else block.count[rows]) for x in columns])
    return np.array(table)


def joint_claims(result: ModelResult, data: Any, where: str | None) -> pd.DataFrame:
    source = _joined_rows(result, data, where)
    margins, dim = [result.margins[i] for i in result.stack.joined], result.stack.dim
    pairs = list(combinations(range(dim), 2))

    def sums(whole: Block) -> Array:
        parts = (block for block in whole.split(rows_at_once(len(pairs))) if block.size)
        return sum((_sums(margins, result.stack.copula_on(block), block) for block in parts), np.zeros((len(pairs), 4)))

    table = pd.DataFrame(source.reduce(sums), columns=["rows", "observed", "copula", "independence"]).astype(
        {"rows": int}
    )
    events = [f"{m.name} > 0" if m.marginal.can_be_zero else f"{m.name} in its top {1 - _LARGE:.0%}" for m in margins]
    table.insert(0, "first", [margins[i].name for i, _ in pairs])
    table.insert(1, "second", [margins[j].name for _, j in pairs])
    table["event"] = [f"{events[i]} and {events[j]}" for i, j in pairs]
    return table


def _tail(atoms: Atoms, side: Bounds, share: float, upper: bool) -> tuple[Bounds, Array]:
    """The uniforms of those values that lie wholly in this tail, and which rows surely have one, and which may."""
    size, edge = side.size, np.full(side.size, np.log(1 - share if upper else share))
    rows = np.arange(size) if atoms.usual is None else np.flatnonzero(edge > atoms.usual.upper)
    around, ends = atoms.around(edge[rows], rows), np.full(size, -np.inf)
    if upper and atoms.usual is not None:
        ends = atoms.usual.upper.copy()
    ends[rows] = around.upper if upper else around.lower
    low, high, cut = np.exp(side.lower), np.exp(side.upper), np.exp(ends)
    above = np.where(side.is_point, high > cut, np.clip((high - cut) / (high - low), 0, 1))
    inside = above if upper else 1 - above
    # A censored value that straddles the edge may be on either side of it.
    inside = np.array([inside > 1 - 1e-6, inside > 1e-6], float)
    # An empty tail is a very thin one, so that it stays an interval.
    if upper:
        return Bounds(np.minimum(ends, -1e-14), np.zeros(size)), inside
    return Bounds(np.full(size, -np.inf), np.maximum(ends, -32.0)), inside


def _tail_sums(margins: list[MarginResult], copula: Copula, block: Block) -> Array:
    """(tails, pairs, 5): the rows with both in the tail, at least, at most, fitted and if independent; and with one."""
    sides, atoms = [margin.marginal.checked_side(block) for margin in margins], [_events(m, block)[2] for m in margins]
    seen, table = [side.is_observed for side in sides], []
    for upper, share in product((False, True), _TAILS):
        tails, inside = zip(*(_tail(*own, share, upper) for own in zip(atoms, sides, strict=True)), strict=True)
        chances = [np.exp(tail.log_width) for tail in tails]
        for (i, j), mass in zip(combinations(range(len(tails)), 2), pair_masses(copula, tails, atoms), strict=True):
            columns = (*(inside[i] * inside[j]), mass, chances[i] * chances[j], np.sqrt(chances[i] * chances[j]))
            table.append([weighted_sum(np.where(seen[i] & seen[j], x, 0.0), block.count) for x in columns])
    return np.array(table)


def joint_tails(result: ModelResult, data: Any, where: str | None) -> pd.DataFrame:
    source = _joined_rows(result, data, where)
    margins = [result.margins[i] for i in result.stack.joined]
    pairs = [f"{a.name} and {b.name}" for a, b in combinations(margins, 2)]

    def sums(whole: Block) -> Array | None:
        parts = (block for block in whole.split(rows_at_once(len(pairs))) if block.size)
        return add_up(_tail_sums(margins, result.stack.copula_on(block), block) for block in parts)

    if (table := source.reduce(sums)) is None:
        raise MglmError("There are no observed rows to compare with. Check the data and where.")
    index = pd.MultiIndex.from_product([["lower", "upper"], _TAILS, pairs], names=["tail", "share", "pair"])
    return pd.DataFrame(table, index, ["observed", "at_most", "copula", "independence", "one"]).reset_index()
