"""The rows of a fit as a shock sees them: the bounds of their uniforms, and the factors that are known so far.

A factor that is known stands in a column of the block, as the log of its uniform.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import special

from mglm.base.bounds import Bounds, Box, unobserved
from mglm.data.block import Block
from mglm.data.reductions import PreparedData
from mglm.data.source import MemorySource, Source, StreamSource
from mglm.distributions.model.marginal import Marginal
from mglm.distributions.model.roles import Roles
from mglm.distributions.shocks.conditional import RowsByKey, ShockedRows
from mglm.distributions.shocks.estimate import ShockEstimate
from mglm.distributions.shocks.specification import Shock
from mglm.estimation.margins.fitting import FittedGlms
from mglm.frame.units import sort_into_units
from mglm.numerics import Array
from mglm.numerics.factor_integral import FactorPosterior

_IS_CLAIM = "is claim"


class KeyFactors(NamedTuple):
    """The posterior of each key's factor, as a Gauss rule of a few nodes.

    Attributes:
        codes: The keys' codes, sorted.
        scores: The normal scores of the nodes, as (keys, nodes).
        weights: Their weights, which add up to 1 for each key.
    """

    codes: Array
    scores: Array
    weights: Array

    @classmethod
    def of(cls, codes: Array, posterior: FactorPosterior, n_nodes: int) -> "KeyFactors":
        """Return the Gauss rule with so many nodes for the posterior of the keys that have these sorted codes."""
        return cls(codes, *posterior.gauss_rule(n_nodes))

    @classmethod
    def concatenate(cls, parts: Sequence["KeyFactors"]) -> "KeyFactors":
        """Return the keys of all these parts, whose codes rise from one part to the next."""
        return cls(*(np.concatenate(arrays) for arrays in zip(*parts, strict=True)))

    @property
    def means(self) -> Array:
        """The posterior mean of each key's normal score."""
        return (self.weights * self.scores).sum(axis=1)

    @property
    def variances(self) -> Array:
        """The posterior variance of each key's normal score. It is 1 if the key's rows say nothing."""
        return (self.weights * (self.scores - self.means[:, None]) ** 2).sum(axis=1)

    def at_means(self) -> "KeyFactors":
        """Return the rule of one node, which takes each key's factor as known at its posterior mean."""
        return KeyFactors(self.codes, self.means[:, None], np.ones((self.codes.size, 1)))

    def keys_of(self, shock: Shock, block: Block) -> Array:
        """Return the position among the `codes` of each row's key for this shock."""
        return np.searchsorted(self.codes, np.asarray(block.columns[shock.key_column]))

    def on_block(self, shock: Shock, block: Block) -> Block:
        """Return a block with each row at every node of its key, and with the factor's column.

        The copies of a row lie together, and each repeats as often as its node's weight says.
        """
        keys = self.keys_of(shock, block)
        n_nodes = self.scores.shape[1]
        if n_nodes > 1:
            repeats = block.repeat_counts_or_ones[:, None] * self.weights[keys]
            block = replace(block.take(np.repeat(np.arange(block.n_rows), n_nodes)), repeat_counts=repeats.ravel())
        log_factors = special.log_ndtr(self.scores[keys].ravel())
        return replace(block, columns={**block.columns, factor_column(shock): log_factors}, memo={})


def factor_column(shock: Shock) -> str:
    """Return the name of the column that holds the log of a shock's factor, once that is known."""
    return f"{shock.key_column}, its factor"


@dataclass(frozen=True, eq=False)
class UniformReader:
    """The fitted margins of some rows, which turn a block into the bounds of its uniforms. It holds no data.

    Attributes:
        marginals: The margins by their positions in the whole model. On claims, they include the claims' counts.
        roles: The roles of the whole model's margins.
        are_claims: Whether the rows are single claims, and not policies.
        known_shocks: The shocks whose factors stand in the blocks, in order.
    """

    marginals: Mapping[int, Marginal]
    roles: Roles
    are_claims: bool
    known_shocks: tuple[ShockEstimate, ...] = ()

    def before_shocks(self, block: Block) -> ShockedRows:
        """Return the bounds of the responses under their margins alone."""
        sides = {margin: marginal.side(block) for margin, marginal in self.marginals.items()}
        is_claim = np.ones(block.n_rows, bool) if self.are_claims else None
        return ShockedRows(sides, self.roles, is_claim)

    def after_shocks(self, block: Block) -> ShockedRows:
        """Return what the known shocks leave of the responses' bounds."""
        rows = self.before_shocks(block)
        for estimate in self.known_shocks:
            rows = rows.given_factor(estimate.links, np.asarray(block.columns[factor_column(estimate.shock)]))
        return rows

    def box(self, marginals: Sequence[Marginal], block: Block) -> Box:
        """Return what the known shocks leave of the bounds of these responses, which a copula is to join."""
        margin_by_name = {marginal.name: margin for margin, marginal in self.marginals.items()}
        margins = [margin_by_name[marginal.name] for marginal in marginals]
        needed = self.roles.with_counts(margins)
        reader = replace(self, marginals={margin: self.marginals[margin] for margin in needed})
        sides = reader.after_shocks(block).sides
        return [sides[margin] for margin in margins]


class RowsOfFit(NamedTuple):
    """The policies or the single claims of a fit: their `reader`, and the `fitted` margins with their rows."""

    reader: UniformReader
    fitted: FittedGlms

    def given(self, estimate: ShockEstimate, factors: KeyFactors) -> "RowsOfFit":
        """Return the rows once a further shock's factors are known. A copula then joins what that shock leaves."""
        reader = replace(self.reader, known_shocks=(*self.reader.known_shocks, estimate))
        source = self.fitted.data.source.map(partial(factors.on_block, estimate.shock))
        data = PreparedData(source, self.fitted.data.n_rows * factors.scores.shape[1])
        return RowsOfFit(reader, replace(self.fitted, data=data, box_of=reader.box))


class KeyedBlock(NamedTuple):
    """All the `rows` of some keys, with those keys' sorted `codes`."""

    codes: Array
    rows: RowsByKey

    @property
    def key_sizes(self) -> Array:
        """The number of rows of each key, repeats included. Single claims count as rows."""
        return np.bincount(self.rows.key_of_row, self.rows.repeats, self.codes.size)


def blocks_by_key(shock: Shock, all_rows: Sequence[RowsOfFit]) -> Source[KeyedBlock]:
    """Return what the known shocks leave of all rows, sorted by this shock's key into blocks that split no key.

    A key's policies and its single claims lie together, since all of them inform its factor.
    """
    roles = all_rows[0].reader.roles
    tables = [rows.fitted.data.source.map(partial(_table_of_bounds, shock, rows.reader)) for rows in all_rows]

    def blocks_of_all_tables() -> Iterator[Block]:
        return (block for table in tables for block in table.fetch_blocks())

    threads = tables[0].threads
    source: Source[Block] = StreamSource([blocks_of_all_tables], threads)
    if all(isinstance(table, MemorySource) for table in tables):
        source = MemorySource(list(blocks_of_all_tables()), threads)
    return sort_into_units(source, shock.key_column).map(partial(_keyed_block, shock, roles))


def _table_of_bounds(shock: Shock, reader: UniformReader, block: Block) -> Block:
    """Return a block of plain numbers: the key's code, and both bounds of every response of the whole model."""
    sides = reader.after_shocks(block).sides
    columns = {shock.key_column: block.columns[shock.key_column], _IS_CLAIM: np.full(block.n_rows, reader.are_claims)}
    for margin in reader.roles.order:
        side = sides[margin] if margin in sides else unobserved(block.n_rows)
        columns[f"lower {margin}"] = side.lower
        columns[f"upper {margin}"] = side.upper
    return Block(columns, block.source_indices, block.describe_row, block.repeat_counts)


def _keyed_block(shock: Shock, roles: Roles, table: Block) -> KeyedBlock:
    """Return the rows of a table of bounds that is sorted by the shock's key."""
    columns = {name: np.asarray(column) for name, column in table.columns.items()}
    sides = {margin: Bounds.between(columns[f"lower {margin}"], columns[f"upper {margin}"]) for margin in roles.order}
    is_claim = columns[_IS_CLAIM].astype(bool) if roles.per_claim else None
    codes, key_of_row = np.unique(columns[shock.key_column], return_inverse=True)
    return KeyedBlock(codes, RowsByKey(ShockedRows(sides, roles, is_claim), key_of_row, table.repeat_counts))
