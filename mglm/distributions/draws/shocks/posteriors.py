"""The shocks' factors, given the responses that are known on a block which has all the rows of its keys.

The factors are drawn in turn, from the shock with the fewest keys. Each comes from its posterior given those before it,
which is one integral for each key and draw. The first posterior also integrates over the second factor, on the rows
that share both keys. So the draws are exact for one shock, and for two of which one is nested in the other. Otherwise a
posterior leaves out some of the dependence that later factors make, as the fit does.

A *unit* is whatever has one factor in an integral, such as one key in one draw.
"""

from collections.abc import Callable, Iterator
from functools import cached_property, partial

import numpy as np
from scipy import special

from mglm.distributions.draws.seeds import DrawBatch
from mglm.distributions.draws.shocks.evidence import GivenRows, batches_of_size
from mglm.distributions.draws.shocks.factors import BlockShocks, DrawnFactors
from mglm.distributions.draws.shocks.keys import ShockKeys
from mglm.numerics import Array
from mglm.numerics.factor_draws import draw_scores
from mglm.numerics.factor_integral import FactorNodes, FactorPosterior, integrate_over_factor

# The rows whose units are integrated together, and the pairs of a row and a node under which a second factor is.
_ROWS_PER_BATCH = 2**14
# An integral takes about as much memory as so many draws of its rows.
_DRAWS_PER_INTEGRAL = 4

# Takes some rows, the unit of each, and nodes. It returns the log-likelihood of each node's unit.
_NodeLogliks = Callable[[Array, Array, FactorNodes], Array]


class FactorsGivenRows:
    """A sampler of all the factors of a block, given what is known of its rows."""

    def __init__(self, shocks: BlockShocks, given: GivenRows, rows: Array, refuse: Callable[[Array], None]) -> None:
        """Choose the order of the factors.

        Args:
            shocks: The shocks on the block.
            given: The rows on which something is given.
            rows: Their positions in the block.
            refuse: A function that raises an error for rows of the block, which have no likelihood.
        """
        self._shocks = shocks
        self._given = given
        self._rows = rows
        self._refuse = refuse
        self._order = sorted(given.links, key=lambda number: np.unique(self._key_of_row(number)).size)

    def _key_of_row(self, number: int) -> Array:
        """Return the key that one shock has on each of the given rows."""
        return self._shocks.keys[number].key_of_row[self._rows]

    @property
    def cells_per_draw(self) -> float:
        """About how many scenarios one draw works on. It sets the size of a batch."""
        return _DRAWS_PER_INTEGRAL * self._given.log_weights.size if len(self._order) > 1 else 0

    def draw(self, rng: np.random.Generator, batch: DrawBatch) -> DrawnFactors:
        """Return the factors of all keys in these draws. A key of which nothing is given keeps its distribution."""
        factors = self._shocks.draw(batch)
        for turn, number in enumerate(self._order):
            keys = np.unique(self._key_of_row(number))
            if turn == 0:
                scores = draw_scores(self._first_posterior, np.repeat(np.arange(keys.size), batch.size), rng)
            else:
                scores = self._draw_given_earlier(turn, factors, rng)
            factors.log_factors[number][keys] = special.log_ndtr(scores).reshape(keys.size, batch.size)
        return factors

    @cached_property
    def _first_posterior(self) -> FactorPosterior:
        """The posterior of the first factor for each key that has a given row."""
        first = self._order[0]
        keys, unit_of_row = np.unique(self._key_of_row(first), return_inverse=True)
        logliks_at: _NodeLogliks = partial(_node_logliks, self._given.under_only([first]), first)
        if len(self._order) > 1:
            logliks_at = self._logliks_over_second_factor

        integrals = self._integrals(logliks_at, unit_of_row, self._shocks.keys[first], keys)
        posterior = FactorPosterior.concatenate(list(integrals))
        self._refuse(self._rows[~np.isfinite(posterior.logliks[unit_of_row])])
        return posterior

    def _draw_given_earlier(self, turn: int, factors: DrawnFactors, rng: np.random.Generator) -> Array:
        """Return the normal scores of the factor that has this `turn`, given the `factors` of the earlier turns.

        There is one for each draw of each key that has a given row, one key after another.
        """
        number = self._order[turn]
        n_draws = factors.n_draws
        keys, index_of_row = np.unique(self._key_of_row(number), return_inverse=True)
        positions = np.repeat(np.arange(self._rows.size), n_draws)
        draws = np.tile(np.arange(n_draws), self._rows.size)

        cells = self._given.under_only(self._order[: turn + 1]).take(positions)
        for earlier in self._order[:turn]:
            cells = cells.given_factor(earlier, factors.in_cells(earlier, draws, self._rows[positions]))

        unit_of_cell = index_of_row[positions] * n_draws + draws
        logliks_at = partial(_node_logliks, cells, number)
        posteriors = self._integrals(logliks_at, unit_of_cell, self._shocks.keys[number], np.repeat(keys, n_draws))
        return np.concatenate([draw_scores(part, np.arange(part.nodes.n_units), rng) for part in posteriors])

    def _logliks_over_second_factor(self, rows: Array, unit_of_row: Array, nodes: FactorNodes) -> Array:
        """Return, at each node of the first factor, the log-likelihood of its unit's rows over the second factor.

        The rows that share both keys are a *group*, and each group has an integral of its own at each node.
        """
        first, second = self._order[:2]
        second_keys = self._shocks.keys[second]
        second_key_of_row = self._key_of_row(second)[rows]
        _, group_of_row = np.unique(unit_of_row * second_keys.codes.size + second_key_of_row, return_inverse=True)

        # A later shock leaves a single value as uniform as it was, unless its key has a history.
        n_values = np.bincount(group_of_row, weights=self._given.n_values[rows])[group_of_row]
        is_plain = (second > first) & (n_values < 2) & ~second_keys.has_history(second_key_of_row)
        logliks = np.zeros(nodes.size)
        if is_plain.any():
            under_first = self._given.under_only([first])
            logliks += _node_logliks(under_first, first, rows[is_plain], unit_of_row[is_plain], nodes)

        under_both = self._given.under_only([first, second])
        n_nodes_by_row = nodes.counts[unit_of_row]
        pending = np.flatnonzero(~is_plain & (n_nodes_by_row > 0))
        for batch in _batches_of_units(group_of_row[pending], n_nodes_by_row[pending]):
            cells = nodes.cells(unit_of_row[pending[batch]])
            positions = pending[batch][cells.rows]
            given = under_both.take(rows[positions]).given_factor(first, nodes.log_uniforms[cells.nodes])

            codes = group_of_row[positions] * nodes.size + cells.nodes
            _, examples, unit_of_cell = np.unique(codes, return_index=True, return_inverse=True)
            key_of_unit = second_key_of_row[positions[examples]]
            integrals = self._integrals(partial(_node_logliks, given, second), unit_of_cell, second_keys, key_of_unit)
            unit_logliks = np.concatenate([posterior.logliks for posterior in integrals])
            logliks += np.bincount(cells.nodes[examples], weights=unit_logliks, minlength=nodes.size)
        return logliks

    def _integrals(
        self, logliks_at: _NodeLogliks, unit_of_row: Array, keys: ShockKeys, key_of_unit: Array
    ) -> Iterator[FactorPosterior]:
        """Yield the integrals over one shock's factor, for a few units at a time and in their order.

        Every unit has a row. The prior of a unit is the distribution that its key has among the shock's `keys`.
        """
        for rows in _batches_of_units(unit_of_row, np.ones(unit_of_row.size, np.intp)):
            first_unit = unit_of_row[rows[0]]
            batch_keys = key_of_unit[first_unit : unit_of_row[rows[-1]] + 1]
            of_batch = partial(logliks_at, rows, unit_of_row[rows] - first_unit)
            with_history = partial(_with_history, of_batch, keys, batch_keys)
            yield integrate_over_factor(with_history, batch_keys.size, self._given.is_noisy)


def _node_logliks(given: GivenRows, number: int, rows: Array, unit_of_row: Array, nodes: FactorNodes) -> Array:
    """Return, at each node of one shock's factor, the log-likelihood of those of these `rows` that are in its unit."""
    has_nodes = nodes.counts[unit_of_row] > 0
    return given.take(rows[has_nodes]).logliks_at_nodes(number, unit_of_row[has_nodes], nodes)


def _batches_of_units(unit_of_row: Array, sizes: Array) -> Iterator[Array]:
    """Yield the positions of the rows of a few units at a time, in the order of the units. Each row has a size."""
    order = np.argsort(unit_of_row, kind="stable")
    edges = np.append(np.flatnonzero(np.diff(unit_of_row[order], prepend=-1)), order.size)
    unit_sizes = np.diff(np.append(0, np.cumsum(sizes[order]))[edges])
    for units in batches_of_size(unit_sizes, _ROWS_PER_BATCH):
        yield order[edges[units.start] : edges[units.stop]]


def _with_history(
    logliks_at: Callable[[FactorNodes], Array], keys: ShockKeys, key_of_unit: Array, nodes: FactorNodes
) -> Array:
    """Return the log-likelihood at each node, with that of its key's history added."""
    return logliks_at(nodes) + keys.history_logliks(key_of_unit[nodes.units], nodes.scores)
