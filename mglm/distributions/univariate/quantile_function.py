"""The quantile function, made quick for many values on each row. Prices and draws both go through it.

It takes *tails*: the chance of a larger value, 1 − p, which keeps its digits where prices are made.
"""

from functools import cached_property

import numpy as np

from mglm.base.bounds import Atoms, Bounds
from mglm.distributions.univariate import quantile_tables
from mglm.distributions.univariate.count_table import CountTable
from mglm.distributions.univariate.distribution import Explicit
from mglm.distributions.univariate.hurdle import Hurdle
from mglm.distributions.univariate.parametric import Parametric
from mglm.distributions.univariate.tweedie_table import TweedieTable
from mglm.kernels import compiled
from mglm.numerics import Array
from mglm.numerics.special import normal_score

# A ladder of a count's tails is worth building for so many values on each row. Beyond its last rung, counts are sought.
_WORTH_A_LADDER = 8
_RUNGS_AT_ONCE = 4
_MOST_RUNGS = 32
# With `count_tables`, a row gets one if its count is beyond the ladder with this chance.
_OFTEN_BEYOND = 1e-6
# Rungs are sums of probabilities, whose rounding hides a smaller tail than this.
_LEAST_TAIL_OF_A_COUNT = 1e-13
# A table of quantiles takes about as long to make as so many values take without it.
_WORTH_A_TABLE = 20_000


@compiled
def climb(u: Array, rows: Array, rungs: Array) -> Array:
    """How many of its row's rising `rungs`, which are (rows, rungs), each u exceeds."""
    counts = np.zeros(u.size)
    todo = np.arange(u.size)
    for rung in rungs.T:
        todo = todo[u[todo] > rung.take(rows[todo])]
        counts[todo] += 1
    return counts


class QuantileFunction:
    """The quantiles of a distribution, of which each row will be asked for about `uses`.

    Methods take the numbers of some rows, and tails as (those rows, points). One line of tails may serve all rows.
    `count_tables` are for an integral, which asks each row for hundreds of values, and needs no count exactly.
    """

    def __init__(self, distribution: Explicit, uses: float, count_tables: bool = False) -> None:
        self.distribution = distribution
        self.uses = uses
        self.count_tables = count_tables
        self.claim_chance = distribution.claim_chance
        # For a count: −P(Y > k | Y > 0), for k = 1, 2, … as far as any value has needed. Each row's rungs rise.
        self._rungs = np.zeros((distribution.size, 0))

    def __call__(self, rows: Array, tails: Array) -> Array:
        """Return the values that have these tails, as (rows, points)."""
        if self.claim_chance is None:
            return self.given_a_claim(rows, tails)
        tails = np.broadcast_to(tails, (rows.size, tails.shape[1]))
        values = np.zeros(tails.shape)
        lines, points = np.nonzero(tails < self.claim_chance[rows, None])
        if lines.size:
            shares = tails[lines, points] / self.claim_chance[rows[lines]]
            values[lines, points] = self.given_a_claim(rows[lines], shares[:, None])[:, 0]
        return values

    def given_a_claim(self, rows: Array, tails: Array) -> Array:
        """Return the least y with P(Y > y | Y is not zero) ≤ tail, as (rows, points)."""
        distribution = self.distribution
        if isinstance(distribution, Hurdle):
            return self._of_positive_part.given_a_claim(rows, tails)
        if distribution.is_discrete and self.claim_chance is not None and self.uses >= _WORTH_A_LADDER:
            return self._by_ladder(rows, tails)
        if self._tweedie_table is not None:
            return self._tweedie_table.at_scores(-normal_score(np.log(tails)), rows[:, None])
        if not distribution.has_atoms and self.uses * distribution.size > _WORTH_A_TABLE:
            return quantile_tables.by_table(distribution.take(rows), tails)
        return self._by_search(rows, tails)

    @cached_property
    def _of_positive_part(self) -> "QuantileFunction":
        assert isinstance(self.distribution, Hurdle)
        return QuantileFunction(self.distribution.positive, self.uses)

    @cached_property
    def _tweedie_table(self) -> TweedieTable | None:
        if isinstance(self.distribution, Parametric) and TweedieTable.suits(self.distribution):
            return TweedieTable(self.distribution, self.uses)
        return None

    def _by_search(self, rows: Array, tails: Array) -> Array:
        if self.claim_chance is None:
            return quantile_tables.by_search(self.distribution.take(rows), tails)
        values = quantile_tables.by_search(self.distribution.take(rows), tails * self.claim_chance[rows, None])
        # Where a claim is very rare, rounding can put a count's quantile back at zero.
        return np.maximum(values, 1.0) if self.distribution.is_discrete and self.distribution.has_atoms else values

    def _by_ladder(self, rows: Array, tails: Array) -> Array:
        """Compare each tail with those of the counts 1, 2, 3 and so on, which all values of a row share."""
        shape = (rows.size, tails.shape[1])
        cells = rows if shape[1] == 1 else np.repeat(rows, shape[1])
        # The kernel takes rungs that rise, so tails and rungs both change their sign.
        heights = np.broadcast_to(-np.maximum(tails, _LEAST_TAIL_OF_A_COUNT), shape).ravel()
        while True:
            counts = 1 + climb(heights, cells, self._rungs)
            beyond = np.flatnonzero(counts > self._rungs.shape[1])
            if not beyond.size or self._rungs.shape[1] >= _MOST_RUNGS:
                break
            self._add_rungs()
        if beyond.size:
            counts[beyond] = np.maximum(self._beyond_ladder(cells[beyond], -heights[beyond]), counts[beyond])
        return counts.reshape(shape)

    def _beyond_ladder(self, rows: Array, tails: Array) -> Array:
        counts = np.empty(rows.size)
        in_table = self._has_count_table[rows]
        if in_table.any():
            counts[in_table] = self._count_table(rows[in_table], tails[in_table])
        if not in_table.all():
            counts[~in_table] = self._by_search(rows[~in_table], tails[~in_table, None])[:, 0]
        return counts

    @cached_property
    def _has_count_table(self) -> Array:
        return np.asarray((-self._rungs[:, -1] > _OFTEN_BEYOND) & self.count_tables)

    @cached_property
    def _count_table(self) -> CountTable:
        return CountTable.of(self.distribution, np.flatnonzero(self._has_count_table))

    def _add_rungs(self) -> None:
        size, height = self._rungs.shape
        counts = height + np.arange(1.0, _RUNGS_AT_ONCE + 1)
        chances = np.exp([self.distribution.logpdf(np.full(size, count)) for count in counts]) / self.claim_chance
        top = self._rungs[:, -1] if height else -1.0
        self._rungs = np.hstack([self._rungs, (top + np.cumsum(chances, axis=0)).T])

    @property
    def atoms(self) -> Atoms:
        """Which uniforms give one and the same value, as a vine needs to know."""
        if self.claim_chance is None:
            return Atoms(None, self._interval_around)
        log_no_claim = np.log(np.clip(1 - self.claim_chance, 1e-300, 1))
        return Atoms(Bounds(np.full(self.distribution.size, -np.inf), log_no_claim), self._interval_around)

    def _interval_around(self, log_u: Array, rows: Array) -> Bounds:
        """Return the interval of uniforms that give the same claim as each of these."""
        if not self.distribution.is_discrete:
            return Bounds.between(log_u, log_u)
        tails = -np.expm1(log_u)
        if self.claim_chance is not None:
            tails = np.minimum(tails / self.claim_chance[rows], 1.0)
        counts = self.given_a_claim(rows, tails[:, None])[:, 0]
        return Bounds.between(*self.distribution.take(rows).bounds(counts))

    def interval_of(self, log_u: Array, rows: Array) -> Bounds:
        """Return the interval of uniforms that give the same value as each of these, be it a claim or none."""
        no_claim = self.atoms.usual
        if no_claim is None:
            return self._interval_around(np.minimum(log_u, -_LEAST_TAIL_OF_A_COUNT), rows)
        lower = no_claim.lower[rows]
        upper = no_claim.upper[rows]
        claims = np.flatnonzero(log_u > upper)
        around = self._interval_around(np.minimum(log_u[claims], -_LEAST_TAIL_OF_A_COUNT), rows[claims])
        lower[claims] = around.lower
        upper[claims] = around.upper
        return Bounds.between(lower, upper)
