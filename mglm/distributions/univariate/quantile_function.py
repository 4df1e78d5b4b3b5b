"""The quantile function, made quick for many values on each row. Prices and draws both go through it.

It takes *tails*: the probability of a larger value, 1 − p, which keeps its digits where prices are made.
"""

from functools import cached_property

import numpy as np

from mglm.base.bounds import Atoms, Bounds
from mglm.distributions.univariate import quantile_tables
from mglm.distributions.univariate.count_table import CountTable
from mglm.distributions.univariate.distribution import ExplicitDistribution
from mglm.distributions.univariate.hurdle import Hurdle
from mglm.distributions.univariate.nil_claim_quantiles import positive_total_quantiles
from mglm.distributions.univariate.parametric import Parametric
from mglm.distributions.univariate.tweedie_table import TweedieTable
from mglm.families.nil_claims import WithNilClaims
from mglm.kernels import compiled
from mglm.numerics import Array
from mglm.numerics.special import normal_score

# A *ladder* has the tails of the counts 1, 2, 3, … as its *rungs*. It is worth building for so many values on each row.
_MIN_VALUES_FOR_LADDER = 8
# It grows by so many rungs at a time, up to this limit. Larger counts are found in other ways.
_RUNGS_AT_ONCE = 4
_MAX_RUNGS = 32
# Where count tables are allowed, a row gets one if its count is beyond the ladder with this probability.
_MIN_TAIL_FOR_COUNT_TABLE = 1e-6
# Rungs are sums of probabilities, whose rounding hides a smaller tail than this.
_MIN_TAIL_OF_COUNT = 1e-13
# A table of quantiles takes about as long to make as so many values take without it.
_MIN_VALUES_FOR_TABLE = 20_000
# The probability of no claim is kept above this, so that it has a log.
_MIN_PROBABILITY = 1e-300


@compiled
def climb(u: Array, rows: Array, rungs: Array) -> Array:
    """Return how many of its row's rungs each u exceeds. With a count's cdf as the rungs, that inverts the cdf.

    Args:
        u: The values to place.
        rows: For each u, the position of its row in `rungs`.
        rungs: Rising thresholds for each row, as (rows, rungs).
    """
    counts = np.zeros(u.size)
    climbing = np.arange(u.size)
    for rung in rungs.T:
        climbing = climbing[u[climbing] > rung.take(rows[climbing])]
        counts[climbing] += 1
    return counts


class QuantileFunction:
    """The quantile function of each row of a distribution, with whatever tables make it quick.

    Methods take the positions of some rows, and upper tail probabilities as (those rows, points). One line of tails
    may serve all the rows.

    Attributes:
        distribution: The distribution whose quantiles are wanted.
        n_quantiles_per_row: About how many quantiles each row will be asked for. It decides which tables are worth
            building.
        count_tables: Whether large counts may be interpolated in a `CountTable`. That suits an integral, which asks
            each row for hundreds of values, and needs no count exactly.
        claim_probability: Each row's P(Y > 0), or None if the response cannot be exactly zero.
    """

    def __init__(
        self,
        distribution: ExplicitDistribution,
        n_quantiles_per_row: float,
        count_tables: bool = False,
        reaches_far: bool = False,
    ) -> None:
        """Prepare to give about `n_quantiles_per_row` quantiles for each row of the distribution.

        With `count_tables`, large counts may be interpolated in a table, and are then approximate. With `reaches_far`,
        very small tails will be asked for often, so every row gets such a table.
        """
        self.distribution = distribution
        self.n_quantiles_per_row = n_quantiles_per_row
        self.count_tables = count_tables
        self._min_tail_for_count_table = 0.0 if reaches_far else _MIN_TAIL_FOR_COUNT_TABLE
        self.claim_probability = distribution.claim_probability
        # For a count: −P(Y > k | Y > 0), for k = 1, 2, … as far as any value has needed. Each row's rungs rise.
        self._rungs = np.zeros((distribution.n_rows, 0))

    def __call__(self, rows: Array, tails: Array) -> Array:
        """Return the smallest y with P(Y > y) ≤ tail, for these rows and their `tails`, as (rows, points).

        It is zero if the tail is at least P(Y > 0). Otherwise it is the quantile given a claim, at tail / P(Y > 0).
        """
        if self.claim_probability is None:
            return self.given_a_claim(rows, tails)

        tails = np.broadcast_to(tails, (rows.size, tails.shape[1]))
        quantiles = np.zeros(tails.shape)
        lines, points = np.nonzero(tails < self.claim_probability[rows, None])
        if lines.size:
            tails_given_claim = tails[lines, points] / self.claim_probability[rows[lines]]
            quantiles[lines, points] = self.given_a_claim(rows[lines], tails_given_claim[:, None])[:, 0]
        return quantiles

    def given_a_claim(self, rows: Array, tails: Array) -> Array:
        """Return the smallest y with P(Y > y | Y is not zero) ≤ tail, for these rows, as (rows, points).

        It takes the quickest method that suits the distribution, and the number of quantiles that will be needed.
        """
        distribution = self.distribution
        if isinstance(distribution, Hurdle):
            return self._of_positive_part.given_a_claim(rows, tails)
        if isinstance(distribution, Parametric) and isinstance(distribution.family, WithNilClaims):
            return positive_total_quantiles(distribution.take(rows), tails)
        if (
            distribution.is_discrete
            and self.claim_probability is not None
            and self.n_quantiles_per_row >= _MIN_VALUES_FOR_LADDER
        ):
            return self._counts_by_ladder(rows, tails)
        if self._tweedie_table is not None:
            normal_scores = -normal_score(np.log(tails))
            return self._tweedie_table.quantiles_at_scores(normal_scores, rows[:, None])
        if not distribution.has_atoms and self.n_quantiles_per_row * distribution.n_rows > _MIN_VALUES_FOR_TABLE:
            return quantile_tables.quantiles_by_table(distribution.take(rows), tails)
        return self._direct_quantiles_given_claim(rows, tails)

    @cached_property
    def _of_positive_part(self) -> "QuantileFunction":
        """Return the quantile function of the positive part of a two-part distribution."""
        assert isinstance(self.distribution, Hurdle)
        return QuantileFunction(self.distribution.positive, self.n_quantiles_per_row)

    @cached_property
    def _tweedie_table(self) -> TweedieTable | None:
        """Return a table of quantiles if the distribution is a Tweedie with one power on all rows, or else None."""
        if isinstance(self.distribution, Parametric) and TweedieTable.suits(self.distribution):
            return TweedieTable(self.distribution, self.n_quantiles_per_row)
        return None

    def _direct_quantiles_given_claim(self, rows: Array, tails: Array) -> Array:
        """Return the smallest y with P(Y > y | Y is not zero) ≤ tail, as (rows, points), without any table."""
        distribution = self.distribution.take(rows)
        if self.claim_probability is None:
            return quantile_tables.direct_quantiles(distribution, tails)

        quantiles = quantile_tables.direct_quantiles(distribution, tails * self.claim_probability[rows, None])
        if distribution.is_discrete and distribution.has_atoms:
            # Where a claim is very rare, rounding can put a count's quantile back at zero.
            return np.maximum(quantiles, 1.0)
        return quantiles

    def _counts_by_ladder(self, rows: Array, tails: Array) -> Array:
        """Return the smallest count k with P(Y > k | Y > 0) ≤ tail, for these rows, as (rows, points).

        Each tail is compared with those of the counts 1, 2, 3 and so on. They are the rungs of a ladder that all the
        values of a row share. The ladder grows as far as it is needed, up to a limit.
        """
        n_points = tails.shape[1]
        shape = (rows.size, n_points)
        cell_rows = rows if n_points == 1 else np.repeat(rows, n_points)
        # The kernel takes rungs that rise, so tails and rungs both change their sign.
        negative_tails = np.broadcast_to(-np.maximum(tails, _MIN_TAIL_OF_COUNT), shape).ravel()

        while True:
            n_rungs = self._rungs.shape[1]
            counts = 1 + climb(negative_tails, cell_rows, self._rungs)
            beyond_ladder = np.flatnonzero(counts > n_rungs)
            if not beyond_ladder.size or n_rungs >= _MAX_RUNGS:
                break
            self._add_rungs()

        if beyond_ladder.size:
            large_counts = self._counts_beyond_ladder(cell_rows[beyond_ladder], -negative_tails[beyond_ladder])
            counts[beyond_ladder] = np.maximum(large_counts, counts[beyond_ladder])
        return counts.reshape(shape)

    def _counts_beyond_ladder(self, rows: Array, tails: Array) -> Array:
        """Return the smallest count k with P(Y > k | Y > 0) ≤ tail, for pairs of a row and a tail whose k is large.

        It comes from an interpolated table of counts if the row has one, and is then approximate. Otherwise it comes
        from the distribution's quantile function.
        """
        counts = np.empty(rows.size)
        in_table = self._has_count_table[rows]
        if in_table.any():
            counts[in_table] = self._count_table(rows[in_table], tails[in_table])
        if not in_table.all():
            counts[~in_table] = self._direct_quantiles_given_claim(rows[~in_table], tails[~in_table, None])[:, 0]
        return counts

    @cached_property
    def _has_count_table(self) -> Array:
        """Return whether each row gets a count table: tables are allowed, and its count often passes the last rung."""
        tail_at_last_rung = -self._rungs[:, -1]
        return np.asarray((tail_at_last_rung > self._min_tail_for_count_table) & self.count_tables)

    @cached_property
    def _count_table(self) -> CountTable:
        """Return the table of quantiles for the rows whose counts are often large."""
        return CountTable.of(self.distribution, np.flatnonzero(self._has_count_table))

    def _add_rungs(self) -> None:
        """Extend each row's ladder of −P(Y > k | Y > 0) by the next few counts k.

        Each rung is the one before it plus P(Y = k | Y > 0). Before the first rung, at k = 0, the value is −1.
        """
        n_rows, n_rungs = self._rungs.shape
        next_counts = n_rungs + np.arange(1.0, _RUNGS_AT_ONCE + 1)
        probabilities = np.exp([self.distribution.logpdf(np.full(n_rows, count)) for count in next_counts])
        probabilities = probabilities / self.claim_probability

        last_rung = self._rungs[:, -1] if n_rungs else -1.0
        new_rungs = last_rung + np.cumsum(probabilities, axis=0)
        self._rungs = np.hstack([self._rungs, new_rungs.T])

    @property
    def atoms(self) -> Atoms:
        """Return which uniforms give one and the same response, as a vine copula needs to know.

        The result has each row's interval of uniforms for no claim, if there can be none, and a function that gives
        the interval for any claim.
        """
        if self.claim_probability is None:
            return Atoms(None, self._interval_of_claim)
        log_no_claim = np.log(np.clip(1 - self.claim_probability, _MIN_PROBABILITY, 1))
        no_claim = Bounds(np.full(self.distribution.n_rows, -np.inf), log_no_claim)
        return Atoms(no_claim, self._interval_of_claim)

    def _interval_of_claim(self, log_u: Array, rows: Array) -> Bounds:
        """Return log F(y−) and log F(y), where y is the quantile at u, for uniforms u that give a claim.

        `rows` has the position of each uniform's row. For an amount, the interval is the point u itself.
        """
        if not self.distribution.is_discrete:
            return Bounds.between(log_u, log_u)

        tails = -np.expm1(log_u)
        if self.claim_probability is not None:
            tails = np.minimum(tails / self.claim_probability[rows], 1.0)
        return self.bounds_of_counts(rows, self.given_a_claim(rows, tails[:, None])[:, 0])

    def bounds_of_counts(self, rows: Array, counts: Array) -> Bounds:
        """Return log F(y−) and log F(y), for a count y on each of these rows."""
        return Bounds.between(*self.distribution.take(rows).bounds(counts))

    def uniform_interval(self, log_u: Array, rows: Array) -> Bounds:
        """Return log F(y−) and log F(y), where y is the quantile at each uniform u, be it a claim or zero.

        That is the interval of all the uniforms that give the same y. `rows` has the position of each uniform's row.
        """
        # A uniform of 1 would have no finite quantile.
        max_log_u = -_MIN_TAIL_OF_COUNT
        no_claim = self.atoms.no_claim
        if no_claim is None:
            return self._interval_of_claim(np.minimum(log_u, max_log_u), rows)

        lower = no_claim.lower[rows]
        upper = no_claim.upper[rows]
        claims = np.flatnonzero(log_u > upper)
        claim_intervals = self._interval_of_claim(np.minimum(log_u[claims], max_log_u), rows[claims])
        lower[claims] = claim_intervals.lower
        upper[claims] = claim_intervals.upper
        return Bounds.between(lower, upper)
