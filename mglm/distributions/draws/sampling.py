"""Turns uniforms into claims. Most policies claim nothing, so only the other draws are inverted or kept."""

from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from mglm.actuarial.portfolio.premiums import mean_count
from mglm.actuarial.portfolio.terms import Singles
from mglm.base.bounds import Atoms, Bounds
from mglm.data.block import Block
from mglm.design.products import scatter
from mglm.distributions.copulas import draw_uniforms
from mglm.distributions.counts import Conditional, cell_of_each_claim, stated_counts
from mglm.distributions.draws.claiming import Claiming, Drawn, every_cell
from mglm.distributions.draws.shocks import Shocks
from mglm.distributions.model.marginal import Marginal
from mglm.distributions.model.stack import Stack
from mglm.distributions.model.weights import check_weights
from mglm.distributions.univariate.tweedie_table import TweedieTable
from mglm.estimation.book import Book
from mglm.kernels import compiled
from mglm.numerics import Array

_MOST_RUNGS = 32


class Claims(NamedTuple):
    """The cells that are not known to be zero: the draw and the row of each, and its value.

    A conditional margin also has its `counts`, and perhaps its single claims.
    """

    draws: Array
    rows: Array
    values: Array
    counts: Array | None = None
    singles: Singles | None = None


@compiled
def above(u: Array, rows: Array, thresholds: Array) -> tuple[Array, int]:
    """The positions at which u exceeds its row's threshold, at the start of an array; and how many they are."""
    found = np.flatnonzero(u > thresholds.take(rows))
    return found, found.size


@compiled
def climb(u: Array, rows: Array, rungs: Array) -> Array:
    """How many of its row's rising `rungs`, which are (rows, rungs), each u exceeds."""
    counts, todo = np.zeros(u.size), np.arange(u.size)
    for rung in rungs.T:
        todo = todo[u[todo] > rung.take(rows[todo])]
        counts[todo] += 1
    return counts


class Inverter:
    """One margin's quantile function on a block of rows."""

    def __init__(self, marginal: Marginal, block: Block, draws: int) -> None:
        check_weights(marginal.main.spec, block)
        self.marginal, self.size, self.draws = marginal, block.size, draws
        rows = [glm.new_rows(block) for glm in marginal.glms]
        self.law = law = marginal.main.distribution(rows[-1])
        family = law.family
        # P(Y = 0), or None if every draw needs inverting.
        self.zero: Array | None = None
        if len(rows) == 2:
            self.zero = 1 - marginal.glms[0].mu(rows[0])
        elif family.zero_mass or (family.discrete and family.support.low == 0):
            self.zero = np.exp(law.logpdf(np.zeros(block.size)))
        # Of the count's own law, which under a hurdle has no zeros.
        self._lowest = self.zero if len(rows) == 1 and self.zero is not None else np.zeros(block.size)
        self._rungs = np.zeros((block.size, 0))
        if (exposure := marginal.main.spec.exposure) is not None and not (
            e := np.asarray(block.columns[exposure.key])
        ).all():
            self.zero = np.where(e == 0, 1.0, 0.0 if self.zero is None else self.zero)

    def __call__(self, draws: Array, rows: Array, u: Array) -> Claims:
        if self.zero is not None:
            places, count = above(u, rows, self.zero)
            draws, rows, u = (own.take(places[:count]) for own in (draws, rows, u))
        return Claims(draws, rows, self.above_zero(u, rows))

    @property
    def atoms(self) -> Atoms:
        usual = (
            None if self.zero is None else Bounds(np.full(self.size, -np.inf), np.log(np.clip(self.zero, 1e-300, 1)))
        )
        return Atoms(usual, self._around)

    def _around(self, log_u: Array, rows: Array) -> Bounds:
        if not self.law.family.discrete:
            return Bounds.between(log_u, log_u)
        bounds = self.law.take(rows).bounds(self.above_zero(np.exp(log_u), rows))
        if len(self.marginal.glms) == 2 and self.zero is not None:
            return Bounds.between(*(np.log1p((1 - self.zero[rows]) * np.expm1(x)) for x in bounds))
        return Bounds.between(*bounds)

    def above_zero(self, u: Array, rows: Array) -> Array:
        if len(self.marginal.glms) == 2 and self.zero is not None:
            zero = self.zero.take(rows)
            u = (u - zero) / (1 - zero)
        u = np.clip(u, 1e-17, 1 - 2.0**-53)
        counts = self.law.family.discrete and self.zero is not None and self.draws >= 8
        return self._counts(u, rows) if counts else self._amounts(u, rows)

    def _counts(self, u: Array, rows: Array) -> Array:
        """Climbs a ladder of each row's cdf, whose rungs are shared by all draws."""
        while True:
            values = 1 + climb(u, rows, self._rungs)
            height = self._rungs.shape[1]
            if not (beyond := np.flatnonzero(values > height)).size:
                return values
            if height >= _MOST_RUNGS:
                values[beyond] = self.law.take(rows[beyond]).quantile(u[beyond])
                return values
            masses = [np.exp(self.law.logpdf(np.full(self.size, height + k))) for k in (1.0, 2.0, 3.0, 4.0)]
            top = self._rungs[:, -1] if height else self._lowest
            self._rungs = np.hstack([self._rungs, (top + np.cumsum(masses, axis=0)).T])

    @cached_property
    def _table(self) -> TweedieTable | None:
        suits = len(self.marginal.glms) == 1 and TweedieTable.suits(self.law)
        return TweedieTable(self.law, self.draws) if suits else None

    def _amounts(self, u: Array, rows: Array) -> Array:
        if self._table is not None:
            return self._table.quantile(u, rows)
        law = self.law.take(rows)
        if not (law.has_pivot and self.draws * self.size > 20_000):
            return law.quantile(u)
        return self.marginal.pivot(law.parameters).quantile(u, law.mu)


def quantiles(marginal: Marginal, p: float, block: Block) -> Array:
    """As a column."""
    rows = np.arange(block.size)
    claims = Inverter(marginal, block, 1)(rows, rows, np.full(block.size, p))
    return scatter(claims.values, claims.rows, block.size)[:, None]


class Sampler:
    """Draws every response of a model on one block of rows. Where those are tied across, it has their `shocks`."""

    def __init__(self, book: Book, stack: Stack, block: Block, draws: int, shocks: Shocks | None = None) -> None:
        marginals, copula = stack.marginals, stack.copula_on(block)
        self.tied = shocks and stack.across and partial(shocks.uniforms, stack.across.process(copula))
        self.roles, self.copula, self.size, self.marginals = book.roles, copula, block.size, marginals
        self.inverters = [Inverter(marginals[i], block, draws) for i in book.roles.joined]
        self.atoms = [inverter.atoms for inverter in self.inverters]
        self.conditionals = {i: Conditional(book, i, marginals[i], block) for i in book.roles.conditional}
        stated = (i for i in book.roles.per_claim if i not in book.roles.parents)
        self.stated = {i: stated_counts(book, block, i) for i in stated}
        self.single_claims = sum(mean_count(book, block, i).sum() for i in book.roles.conditional if draws > 1)
        zeros = [inverter.zero for inverter in self.inverters if inverter.zero is not None]
        skips = 0 < len(zeros) == len(self.inverters) and Claiming.suits(copula) and not self.tied
        self.claiming = Claiming(copula, np.array(zeros)) if skips else None

    @property
    def cells_in_a_draw(self) -> float:
        """About how many rows, or single claims, it works on."""
        claiming = self.claiming
        rows = self.size if claiming is None else claiming.busy.size + 2 * claiming.hazards.sum()
        return max(rows, self.single_claims, 1.0)

    def _uniforms(self, rng: np.random.Generator, draws: int) -> Drawn:
        if self.claiming is not None:
            return self.claiming(rng, draws)
        uniforms = self.tied(rng, draws) if self.tied else draw_uniforms(self.copula, rng, draws, self.size, self.atoms)
        return Drawn(*every_cell(draws, np.arange(self.size)), uniforms)

    def __call__(self, rng: np.random.Generator, draws: int) -> list[Claims]:
        claims: dict[int, Claims] = {}
        if self.inverters:
            cells = self._uniforms(rng, draws)
            margins = zip(self.roles.joined, self.inverters, cells.uniforms, strict=True)
            claims = {i: invert(cells.draws, cells.rows, u) for i, invert, u in margins}
        for i in self.roles.conditional:
            counts = self._stated(i, draws) if i in self.stated else claims[self.roles.parents[i]]
            claims[i] = self._given(i, counts, rng)
        return [claims[i] for i in range(len(claims))]

    def _stated(self, margin: int, draws: int) -> Claims:
        draw, row = every_cell(draws, np.flatnonzero(self.stated[margin]))
        return Claims(draw, row, self.stated[margin][row])

    def _given(self, margin: int, counts: Claims, rng: np.random.Generator) -> Claims:
        """A conditional margin, on the cells whose counts are not zero."""
        draws, rows, number = counts[:3]
        if not (some := number > 0).all():
            draws, rows, number = draws[some], rows[some], number[some]
        if margin not in self.roles.per_claim:
            return Claims(draws, rows, self.conditionals[margin].total(rows, number).draw(rng), number)
        cells = cell_of_each_claim(number, self.marginals[margin].main.spec.owner)
        singles = Singles(cells, self.conditionals[margin].one(rows, number).take(cells).draw(rng))
        return Claims(draws, rows, np.bincount(cells, singles.values, rows.size), number, singles)

    def singles(self, margin: int, claims: Claims, rng: np.random.Generator) -> Singles:
        """The shares of gamma claims are independent of their sum, so a total that is already drawn can be split."""
        if claims.singles is not None:
            return claims.singles
        assert claims.counts is not None
        cells = cell_of_each_claim(claims.counts, self.marginals[margin].main.spec.owner)
        shares = self.conditionals[margin].one(claims.rows, claims.counts).take(cells).draw(rng)
        return Singles(cells, shares / np.bincount(cells, shares)[cells] * claims.values[cells])
