"""The estimating equations of all the dependence under shocks, as a sum of one term for each row.

Most of them are posterior means. Let G(v) be the sum of some scores over a key's rows, given that its factor is v. The
key's equation is E[G]. When one row changes, so do its scores g, and its log-likelihood l, which tilts the posterior:

    change in E[G] = E[change in g] + Cov(G, change in l).

So with the posterior and G held as they are at the estimates, a row's term E[g] + Cov(G, l) has the right derivatives
by that row's uniforms and by every parameter. The sandwich takes them by differences, one block at a time.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import product
from typing import NamedTuple, Protocol

import numpy as np
import pandas as pd

from mglm.data.block import Block, max_rows_for_width
from mglm.data.source import add_up
from mglm.distributions.model.stack import Stack
from mglm.distributions.shocks.conditional import Links, RowCopula, ShockedRows, row_copulas
from mglm.estimation.dependence.equations import equations_of
from mglm.estimation.shocks.cells import RowsAtNodes
from mglm.estimation.shocks.links import N_RULE_NODES, LinkGroup, integrate_keys
from mglm.estimation.shocks.ranks import N_ERROR_KNOTS, moved_at_knot
from mglm.estimation.shocks.rows import KeyFactors, UniformReader
from mglm.estimation.shocks.stages import ShockStage
from mglm.numerics import Array

# The step of a central difference in a factor's normal score.
_FACTOR_STEP = 1e-3
# The step of a one-sided difference in the normal scores of ranks.
_RANK_STEP = 1e-4


class Dependence(NamedTuple):
    """Values for the dependence: the `links` of each shock, and the `copulas` within a row."""

    links: Sequence[Links]
    copulas: Sequence[RowCopula]

    @classmethod
    def of(cls, stack: Stack) -> "Dependence":
        """Return the links and the copulas of a fitted model."""
        return cls([shock.links for shock in stack.shocks], row_copulas(stack, is_rough=True))


class Positions(NamedTuple):
    """Where each part of the dependence has its free parameters, among all those that follow the margins'."""

    copula: Array
    shocks: list[Array]
    ties: Array
    size_copula: Array
    size: int

    @classmethod
    def of(cls, stack: Stack) -> "Positions":
        """Return the positions in the vector of a model with shocks."""
        n_of_ties = 0 if stack.across is None else len(stack.across.free)
        ends = np.cumsum([len(stack.free_indices), *(len(shock.free) for shock in stack.shocks), n_of_ties])
        size = len(stack.dependence_predictors)
        copula, *shocks, ties, size_copula = np.split(np.arange(size), ends)
        return cls(copula, shocks, ties, size_copula, size)


class RowTerms(NamedTuple):
    """The terms that the rows of one block add to the equations, near the estimates.

    Attributes:
        at: Takes the rows' uniforms and values for the dependence, and returns the terms as (equations, rows). It is
            right to first order. A side or a link that has not moved must be the same object as at the estimates.
        copula_jacobian: The derivatives of the copulas' and the ties' summed scores by their own parameters, with the
            factors held fixed. `at` leaves that part out.
    """

    at: Callable[[ShockedRows, Dependence], Array]
    copula_jacobian: Array

    @classmethod
    def of_zeros(cls, n_equations: int, n_rows: int) -> "RowTerms":
        """Return the terms of rows that add nothing to any equation."""
        return cls(lambda rows, dependence: np.zeros((n_equations, n_rows)), np.zeros((n_equations, n_equations)))


class Equations(Protocol):
    """The equations of one stage of the fit and of all later stages."""

    def terms(self, rows: ShockedRows, block: Block) -> RowTerms:
        """Return the terms of a block whose `rows` have the uniforms that the earlier stages leave."""


@dataclass(frozen=True, eq=False)
class _CopulaStage:
    """The equations of the copulas within a row and of the ties, which act on what all the shocks leave."""

    stack: Stack

    def _estimated_on(self, rows: ShockedRows) -> tuple[Stack, Array]:
        """Return the model of just the dependence that these rows inform, and the positions of its parameters."""
        positions = Positions.of(self.stack)
        stack = replace(self.stack, shocks=())
        of_rows = [positions.copula, positions.ties]
        if rows.is_claim is not None:
            stack = replace(stack, free_indices=(), across=None)
            of_rows = []
        if stack.size_copula is None or not rows.sides.keys() >= set(stack.size_copula.joined):
            return stack.without_size_copula, np.concatenate([*of_rows, []]).astype(int)
        return stack, np.concatenate([*of_rows, positions.size_copula])

    def terms(self, rows: ShockedRows, block: Block) -> RowTerms:
        """Return each row's scores of the copulas and of the ties, with how they change with the row's uniforms."""
        n_equations = len(self.stack.dependence_predictors)
        stack, positions = self._estimated_on(rows)
        if not positions.size:
            return RowTerms.of_zeros(n_equations, block.n_rows)

        scores = np.zeros((n_equations, block.n_rows))
        jacobian = np.zeros((n_equations, n_equations))
        equations = equations_of(stack)
        box = [rows.sides[margin] for margin in equations.joined]
        linearised = equations.linearised(block, box)
        scores[positions] = linearised.scores
        jacobian[np.ix_(positions, positions)] = linearised.jacobian

        def scores_at(moved_rows: ShockedRows, dependence: Dependence) -> Array:
            moved_box = [moved_rows.sides[margin] for margin in equations.joined]
            moved_scores = scores.copy()
            if any(moved is not side for moved, side in zip(moved_box, box, strict=True)):
                moved_scores[positions] += linearised.score_change(moved_box)
            return moved_scores

        return RowTerms(scores_at, jacobian)


class _Tilts(NamedTuple):
    """How each key's posterior mean of some scores G moves, when the log-likelihood l of one of its rows changes.

    Attributes:
        factors: The posterior of each key's factor.
        deviations: G less its posterior mean, times the node's weight, as (keys, equations, nodes).
        mean_logliks: The mean of l over the key's rows, as (keys, nodes).
    """

    factors: KeyFactors
    deviations: Array
    mean_logliks: Array

    def covariances(self, keys: Array, logliks: Array) -> Array:
        """Return Cov(G, l) for rows that have these keys and these (rows, nodes) `logliks`, as (equations, rows).

        The key's mean of l is taken off, so that at the estimates the results add up to zero within each key.
        """
        return np.einsum("ren,rn->er", self.deviations[keys], logliks - self.mean_logliks[keys])


# Takes some rows, their block and their keys' positions. Returns each row's scores g and log-likelihood l at each node,
# as (equations, rows, nodes) and (rows, nodes).
_CellTerms = Callable[[ShockedRows, Block, Array], tuple[Array, Array]]
# Takes the uniforms of some rows and a shock's links. Returns each row's terms, as (equations, rows).
_LinkTerms = Callable[[ShockedRows, Links], Array]


def _tilts(stage: ShockStage, factors: KeyFactors, cell_terms: _CellTerms, n_equations: int) -> _Tilts:
    """Return the tilts of each key's posterior, from one pass that adds up the rows' terms by key."""
    shock = stage.estimate.shock

    def sums_of_block(reader: UniformReader, whole_block: Block) -> list[pd.DataFrame]:
        sums = []
        for block in short_blocks(whole_block, n_equations):
            keys = factors.keys_of(shock, block)
            scores, logliks = cell_terms(reader.after_shocks(block), block, keys)
            columns = np.hstack([np.ones((block.n_rows, 1)), logliks, *scores])
            sums.append(sums_by_code(keys, columns * block.repeat_counts_or_ones[:, None]))
        return sums

    parts = [
        part for rows in stage.all_rows for part in rows.fitted.data.source.reduce(partial(sums_of_block, rows.reader))
    ]
    n_keys, n_nodes = factors.scores.shape
    sizes, logliks, scores = np.split(merged_sums(parts), [1, 1 + n_nodes], axis=1)
    scores = scores.reshape(n_keys, -1, n_nodes)
    weights = factors.weights[:, None]
    deviations = weights * (scores - (weights * scores).sum(axis=2, keepdims=True))
    return _Tilts(factors, deviations, logliks / sizes)


def short_blocks(block: Block, n_equations: int) -> list[Block]:
    """Return a block in parts that are not empty, and so short that each equation can have a term on every cell."""
    return [part for part in block.split(max_rows_for_width(N_RULE_NODES * n_equations)) if part.n_rows]


def sums_by_code(codes: Array, values: Array) -> pd.DataFrame:
    """Return the rows of `values`, added up by their integer `codes`, which become the index."""
    return pd.DataFrame(values).groupby(codes).sum()


def merged_sums(parts: Sequence[pd.DataFrame]) -> Array:
    """Return the totals of several results of `sums_by_code`, with a row for each code in rising order."""
    return pd.concat(parts).groupby(level=0).sum().to_numpy()


class _ShockStageEquations:
    """The equations of one shock's links, and those of the later stages as seen through that shock.

    Both are posterior means over this shock's factor. The links' scores are averaged over the posterior of their own
    likelihood. The later stages' terms are averaged over the nodes at which those stages were fitted: all the nodes if
    the factor was integrated out, and otherwise only its posterior mean. Either way, a row also moves the posterior,
    which `_Tilts` allows for on all the nodes. In this class a *score* is a derivative of a log-likelihood, while
    `factors.scores` are the nodes, as normal scores of the factor.
    """

    def __init__(self, stack: Stack, number: int, stage: ShockStage, later: Equations) -> None:
        """Add up, for each key, the scores that its posterior is to average. It takes a pass for each likelihood."""
        self._number = number
        self._estimate = stack.shocks[number]
        self._fitted = Dependence.of(stack)
        self._later = later
        self._ranks = stage.ranks
        self._integrates_copulas = stage.integrates_copulas
        positions = Positions.of(stack)
        self._n_equations = positions.size

        # The later stages were fitted at every node of the posterior, or at its mean alone.
        self._later_nodes = stage.keys.factors if stage.integrates_copulas else stage.keys.factors.at_means()
        self._later_tilts = None
        if positions.size > sum(of_shock.size for of_shock in positions.shocks[: number + 1]):
            cell_terms = partial(self._later_cell_terms, stage.keys.factors)
            self._later_tilts = _tilts(stage, stage.keys.factors, cell_terms, positions.size)

        self._groups: list[tuple[LinkGroup, Array, _Tilts]] = []
        for group in stage.groups:
            is_in_group = np.isin(self._estimate.free, group.among(self._estimate, self._estimate.free))
            if is_in_group.any():
                factors = stage.keys.factors
                if stage.integrates_copulas or stage.ranks.cdfs or len(group.members) < len(self._estimate.links):
                    blocks = stage.ranks.of_blocks(stage.blocks)
                    factors = integrate_keys(group.links_of(self._estimate), blocks).factors
                tilts = _tilts(stage, factors, partial(self._link_cell_terms, group, factors), positions.size)
                self._groups.append((group, positions.shocks[number][is_in_group], tilts))

        self._by_ranks: dict[int, Array] = {}
        if self._groups and stage.ranks.cdfs:
            self._by_ranks = add_up(
                rows.fitted.data.source.reduce(partial(self._derivatives_by_ranks, rows.reader))
                for rows in stage.all_rows
            )

    def _link_scores(self, group: LinkGroup, cells: RowsAtNodes) -> Array:
        """Return the scores of a group's free parameters, as (parameters, rows, nodes)."""
        free_within_link = self._estimate.free_within_link
        return np.concatenate([cells.link_scores(margin, free_within_link(margin)) for margin in group.estimated])

    def _link_cell_terms(
        self, group: LinkGroup, factors: KeyFactors, rows: ShockedRows, block: Block, keys: Array
    ) -> tuple[Array, Array]:
        """Return the scores of a group's links and that group's log-likelihood, for each row at each node."""
        cells = RowsAtNodes(self._ranks.of_rows(rows), self._estimate.links, factors.scores[keys])
        return self._link_scores(group, cells), cells.logliks(group.members)

    def _logliks_behind_later_stages(self, cells: RowsAtNodes, dependence: Dependence) -> Array:
        """Return each cell's part in the likelihood whose posterior the later stages were fitted on."""
        logliks = cells.logliks(self._estimate.links)
        if not self._integrates_copulas:
            return logliks
        return logliks + sum(map(cells.copula_logliks, dependence.copulas))

    def _later_cell_terms(
        self, factors: KeyFactors, rows: ShockedRows, block: Block, keys: Array
    ) -> tuple[Array, Array]:
        """Return the later stages' terms and the log-likelihood, for each row at each node of these `factors`.

        If the later stages took the factor as known, their terms are continued from there along their slope.
        """
        links = self._estimate.links
        logliks = self._logliks_behind_later_stages(RowsAtNodes(rows, links, factors.scores[keys]), self._fitted)

        fitted_scores = self._later_nodes.scores[keys]
        left = RowsAtNodes(rows, links, fitted_scores).conditional_uniforms()
        later = self._later.terms(left, self._later_nodes.on_block(self._estimate.shock, block))
        if self._integrates_copulas:
            return later.at(left, self._fitted).reshape(-1, *logliks.shape), logliks

        above = later.at(RowsAtNodes(rows, links, fitted_scores + _FACTOR_STEP).conditional_uniforms(), self._fitted)
        below = later.at(RowsAtNodes(rows, links, fitted_scores - _FACTOR_STEP).conditional_uniforms(), self._fitted)
        slopes = (above - below) / (2 * _FACTOR_STEP)
        # Only the terms' differences between nodes matter, since `_tilts` takes off their mean.
        return slopes[..., None] * (factors.scores[keys] - fitted_scores), logliks

    def terms(self, rows: ShockedRows, block: Block) -> RowTerms:
        """Return each row's term E[g] + Cov(G, l), for this shock's links and for all the later stages."""
        keys = self._later_nodes.keys_of(self._estimate.shock, block)
        later = self._terms_of_later_stages(rows, block, keys)
        of_links = self._terms_on_ranks(rows, keys) if self._by_ranks else self._terms_of_links(rows, keys)

        def terms_at(moved_rows: ShockedRows, dependence: Dependence) -> Array:
            return later.at(moved_rows, dependence) + of_links(moved_rows, dependence.links[self._number])

        # This fills the cells' stores, which every move then shares.
        terms_at(rows, self._fitted)
        return RowTerms(terms_at, later.copula_jacobian)

    def _terms_of_links(self, rows: ShockedRows, keys: Array) -> _LinkTerms:
        """Return the function that gives each row's term in the equations of this shock's links."""
        cells_by_group = [
            RowsAtNodes(rows, self._estimate.links, tilts.factors.scores[keys]) for _, _, tilts in self._groups
        ]

        def terms_at(moved_rows: ShockedRows, links: Links) -> Array:
            terms = np.zeros((self._n_equations, keys.size))
            for (group, positions, tilts), cells in zip(self._groups, cells_by_group, strict=True):
                moved_cells = cells.moved(moved_rows, links)
                terms[positions] += (self._link_scores(group, moved_cells) * tilts.factors.weights[keys]).sum(axis=2)
                terms[positions] += tilts.covariances(keys, moved_cells.logliks(group.members))
            return terms

        return terms_at

    def _terms_on_ranks(self, rows: ShockedRows, keys: Array) -> _LinkTerms:
        """Return `_terms_of_links` for links that were estimated from ranks.

        A move of a margin or of an earlier shock hardly changes the order of the rows, so the ranks stay where they
        are. But each row helps to decide all the others' ranks, which is a further part of its term (Genest, Ghoudi and
        Rivest, 1995).
        """
        ranked_rows = self._ranks.of_rows(rows)
        of_links = self._terms_of_links(ranked_rows, keys)
        through_ranks = sum(
            self._by_ranks[margin] @ self._ranks.influences(ranked_rows, margin)
            for margin in sorted(self._by_ranks.keys() & rows.sides.keys())
        )
        return lambda moved_rows, links: of_links(ranked_rows, links) + through_ranks

    def _derivatives_by_ranks(self, reader: UniformReader, whole_block: Block) -> dict[int, Array]:
        """Return, by margin, the derivatives of a block's summed terms by the normal scores of that response's ranks.

        Each is (equations, error knots).
        """
        links = self._estimate.links
        margins = sorted(links.keys() & reader.marginals.keys())
        derivatives = {margin: np.zeros((self._n_equations, N_ERROR_KNOTS)) for margin in margins}
        for block in short_blocks(whole_block, self._n_equations):
            rows = self._ranks.of_rows(reader.after_shocks(block))
            terms_at = self._terms_of_links(rows, self._later_nodes.keys_of(self._estimate.shock, block))
            unmoved = terms_at(rows, links)
            for margin, knot in product(margins, range(N_ERROR_KNOTS)):
                changes = terms_at(moved_at_knot(rows, margin, knot, _RANK_STEP), links) - unmoved
                derivatives[margin][:, knot] += changes @ block.repeat_counts_or_ones / _RANK_STEP
        return derivatives

    def _terms_of_later_stages(self, rows: ShockedRows, block: Block, keys: Array) -> RowTerms:
        """Return each row's term E[g] + Cov(G, l), where g is its term in the later stages given the factor."""
        tilts = self._later_tilts
        if tilts is None:
            return RowTerms.of_zeros(self._n_equations, block.n_rows)

        links = self._estimate.links
        weights = self._later_nodes.weights[keys]
        fitted_cells = RowsAtNodes(rows, links, self._later_nodes.scores[keys])
        later = self._later.terms(
            fitted_cells.conditional_uniforms(), self._later_nodes.on_block(self._estimate.shock, block)
        )
        # The later terms are taken on the cells that they were fitted to, and the tilt on all the posterior's nodes.
        tilted_cells = fitted_cells
        if not self._integrates_copulas:
            tilted_cells = RowsAtNodes(rows, links, tilts.factors.scores[keys])

        def terms_at(moved_rows: ShockedRows, dependence: Dependence) -> Array:
            moved_links = dependence.links[self._number]
            moved_cells = fitted_cells.moved(moved_rows, moved_links)
            means = (
                later.at(moved_cells.conditional_uniforms(), dependence).reshape(-1, *weights.shape) * weights
            ).sum(axis=2)
            if tilted_cells is not fitted_cells:
                moved_cells = tilted_cells.moved(moved_rows, moved_links)
            return means + tilts.covariances(keys, self._logliks_behind_later_stages(moved_cells, dependence))

        return RowTerms(terms_at, later.copula_jacobian)


def equations_under_shocks(stack: Stack, stages: Sequence[ShockStage]) -> Equations:
    """Return the estimating equations of all the dependence of a fitted model, on the uniforms of its margins."""
    equations: Equations = _CopulaStage(stack)
    for number in reversed(range(len(stages))):
        equations = _ShockStageEquations(stack, number, stages[number], equations)
    return equations
