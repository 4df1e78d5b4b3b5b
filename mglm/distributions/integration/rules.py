"""The running sums of a randomly shifted lattice rule (quasi-Monte Carlo), for one stratum of an integral.

All rows use the same points, so rows that are alike get prices that are alike.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import special

from mglm.base.bounds import group_by_pattern
from mglm.numerics import Array
from mglm.numerics.lattice import N_COSETS, LatticePoints, lattice_indices, regroup_after_doubling, sum_by_coset

# About so many cells (one row at one point) are evaluated together, which bounds the memory.
_CELLS_PER_BATCH = 2**18
# The points that a stratum starts with: if they move only the weights, if it has one dimension, and if it has more.
_FIRST_POINTS_FOR_WEIGHTS = 32
_FIRST_POINTS_IN_ONE_DIMENSION = 128
_FIRST_POINTS_IN_MORE_DIMENSIONS = 256
# The centres of focused rules are multiples of this, in logits, so that many rows share a centre and its points.
CENTRE_STEP = 1.5
# The distance in logits over which one focused rule's region fades into the next. A sharp border would be a jump.
_BORDER_WIDTH = 1.5
# The gap between the seeds of one stratum's rules. It keeps them clear of the seeds of the other strata.
_SEED_GAP = 2**20


class Stratum(NamedTuple):
    """One of several disjoint events over which a mean is integrated, such as "only the first response claims".

    Attributes:
        integrand: Takes the numbers of some rows and some points. Returns the term's values and the points' weights,
            as (rows, points). The mean weight is proportional to the probability of the stratum.
        rows: The rows on which the event is possible.
        n_dimensions: The dimension of the integral.
        n_stretched: How many of the dimensions go through a `Stretch` into the upper tail. Those move the values, and
            the others mostly move the weights.
        seed: The seed of the lattice's random shift. It also identifies the stratum.
    """

    integrand: Callable[[Array, LatticePoints], tuple[Array, Array]]
    rows: Array
    n_dimensions: int
    n_stretched: int
    seed: int

    @property
    def n_first_points(self) -> int:
        """The number of lattice points that each row starts with. A constant integrand gets one for each coset."""
        if self.n_dimensions == 0:
            return N_COSETS
        if self.n_stretched == 0:
            return _FIRST_POINTS_FOR_WEIGHTS
        if self.n_dimensions == 1:
            return _FIRST_POINTS_IN_ONE_DIMENSION
        return _FIRST_POINTS_IN_MORE_DIMENSIONS


class StratumRule:
    """A lattice rule for one stratum, with each row's sums over the points so far. Write v for a value, w for a weight.

    Each stratum has a *base* rule, which always estimates Σw. If a row's payments are rare and far in the tail, Σwv is
    left to several *focused* rules (importance sampling). Each has its points around one centre, and integrates the
    region that is nearest to that centre.

    Attributes:
        stratum: The stratum that is integrated.
        cost_per_point: About how many claims one point draws, for each row.
        has_steps: Whether v may jump between one point and the next.
        centres: The centres of the stratum's focused rules, which share this array, as logits of shape (rows, regions,
            stretched coordinates). A base rule has no regions and no coordinates here.
        region: The number of a focused rule's region, or None for the base rule.
        n_points: The number of points that each row has had.
        integrates_values: Whether this rule is responsible for a row's Σwv.
        weight_sums: Σw, as (rows, cosets). The spread between the lattice's cosets gives the error.
        value_sums: Σwv, as (rows, cosets).
        absolute_sums: Σ|wv|.
        square_sums: Σ(wv)².
        largest_values: The largest |wv|, if v may jump, and otherwise zero.
        logit_sums: Σ|wv|·z for each stretched coordinate's logit z, as (rows, stretched coordinates).
    """

    def __init__(
        self, stratum: Stratum, cost_per_point: Array, has_steps: bool, centres: Array, region: int | None = None
    ) -> None:
        """Set up a rule that has had no points yet. With a `region` it is focused, and otherwise it is the base."""
        self.stratum = stratum
        self.cost_per_point = cost_per_point
        self.has_steps = has_steps
        self.centres = centres
        self.region = region
        self.is_base = region is None
        self.seed = stratum.seed if region is None else stratum.seed + _SEED_GAP * (region + 1)

        n_rows = cost_per_point.size
        self.n_points = np.zeros(n_rows, np.int64)
        self.integrates_values = np.full(n_rows, self.is_base)
        self.weight_sums = np.zeros((n_rows, N_COSETS))
        self.value_sums = np.zeros((n_rows, N_COSETS))
        self.absolute_sums = np.zeros(n_rows)
        self.square_sums = np.zeros(n_rows)
        self.largest_values = np.zeros(n_rows)
        self.logit_sums = np.zeros((n_rows, stratum.n_stretched))

    def reset_value_sums(self, rows: Array) -> None:
        """Set every sum that involves the term's values to zero on these rows. The sums of the weights stay."""
        for sums in (self.value_sums, self.absolute_sums, self.square_sums, self.largest_values, self.logit_sums):
            sums[rows] = 0

    def payment_centres(self, rows: Array) -> Array:
        """Return where each row's payments lie: the mean of the points' logits, weighted by |weight × value|.

        The shape is (rows, stretched coordinates). A row on which no point has paid gets zero.
        """
        return np.nan_to_num(self.logit_sums[rows] / self.absolute_sums[rows, None])

    def recentre(self, rows: Array) -> None:
        """Move a focused rule's centre to the payments that it has found on these rows, and discard their points.

        A focused rule is a lattice whose points lie around a centre. A point pays if its weighted value is not zero.
        This is one step of adaptive importance sampling. A row on which no point has paid keeps its centre.
        """
        paying_rows = rows[self.absolute_sums[rows] > 0]
        self.centres[paying_rows, self.region] = round_centres(self.payment_centres(paying_rows))
        self.n_points[rows] = 0
        self.reset_value_sums(rows)

    def double_points(self, rows: Array) -> None:
        """Double the number of lattice points of these rows. A row that has none gets the stratum's first points."""
        n_points = self.n_points[rows]
        has_points = n_points > 0
        self.add_points(rows[has_points], 2 * n_points[has_points], only_new=True)

        starting_rows = rows[~has_points]
        self.add_points(starting_rows, np.full(starting_rows.size, self.stratum.n_first_points), only_new=False)

    def add_points(self, rows: Array, n_points: Array, only_new: bool) -> None:
        """Bring each of these rows to its number of lattice points, and update its sums.

        Args:
            rows: The numbers of the rows.
            n_points: For each row a power of two, or zero to leave the row alone.
            only_new: Whether the rows already have half as many points, so that only the other half is evaluated.
        """
        # Rows with the same number of points and the same centres have the same points, and are evaluated together.
        centres = self.centres[rows].reshape(rows.size, self.centres[0].size)
        for _, group in group_by_pattern(np.vstack([n_points, centres.T])):
            n_group_points = int(n_points[group[0]])
            if n_group_points > 0:
                self._add_shared_points(rows[group], n_group_points, only_new)

    def _add_shared_points(self, rows: Array, n_points: int, only_new: bool) -> None:
        """Bring rows that share their centres to `n_points` lattice points, in batches that fit in memory.

        A centre is the place in the tail around which importance sampling puts the points. With `only_new`, the rows
        already have half of the points, and only the other half is evaluated.
        """
        centre = () if self.is_base else self.centres[rows[0], self.region].tolist()
        point_indices = lattice_indices(n_points, only_new)

        # The earlier points belong to other cosets in a lattice of twice the size.
        self.weight_sums[rows] = regroup_after_doubling(self.weight_sums[rows])
        self.value_sums[rows] = regroup_after_doubling(self.value_sums[rows])
        self.n_points[rows] = n_points

        row_costs = np.minimum(self.cost_per_point[rows] * point_indices.size, _CELLS_PER_BATCH)
        batch_of_row = np.cumsum(row_costs) // (_CELLS_PER_BATCH + 1)
        batch_starts = np.flatnonzero(np.diff(batch_of_row)) + 1
        for batch in np.split(rows, batch_starts):
            # A costly batch takes its points a few at a time, with equally many from each coset.
            n_affordable = int(2 * _CELLS_PER_BATCH / self.cost_per_point[batch].sum())
            n_at_once = max(n_affordable // N_COSETS, 1) * N_COSETS
            for start in range(0, point_indices.size, n_at_once):
                points = LatticePoints(point_indices[start : start + n_at_once], self.seed, centre)
                self._accumulate(batch, points, only_new)

    def _accumulate(self, rows: Array, points: LatticePoints, only_new: bool) -> None:
        """Evaluate the stratum's integrand for these rows at these points, and add the results to the rows' sums.

        `only_new` says that the points are from the half that a doubling adds, which decides their cosets.

        For values v and weights w, the sums are of wv, |wv|, (wv)², and |wv| times each coordinate's logit. A stratum's
        base rule also adds up w. Any other rule is focused on a region of the tail, and first multiplies w by the
        point's share in that region. The sums of w and wv are kept for each coset of the lattice, whose spread gives
        the error.
        """
        values, weights = self.stratum.integrand(rows, points)

        # The integrand has noted the logit of each coordinate that it stretched.
        logits = np.zeros((self.stratum.n_stretched, points.n_points))
        for line, noted_logits in zip(logits, points.logits, strict=False):
            line[:] = noted_logits

        if self.is_base:
            self.weight_sums[rows] += sum_by_coset(weights, only_new)
        else:
            # The softmax is a partition of unity, so the integrals of the regions add up to the whole integral.
            distances = np.linalg.norm(logits - self.centres[rows[0], :, :, None], axis=1)
            memberships = special.softmax(-distances / _BORDER_WIDTH, axis=0)
            weights = weights * memberships[self.region]

        weighted_values = values * weights
        weighted_values[~self.integrates_values[rows]] = 0.0
        absolute_values = np.abs(weighted_values)

        self.value_sums[rows] += sum_by_coset(weighted_values, only_new)
        self.absolute_sums[rows] += absolute_values.sum(axis=1)
        self.square_sums[rows] += np.einsum("ij,ij->i", absolute_values, absolute_values)
        self.logit_sums[rows] += absolute_values @ logits.T
        if self.has_steps and self.stratum.n_stretched > 0:
            self.largest_values[rows] = np.maximum(self.largest_values[rows], absolute_values.max(axis=1))


def round_centres(centres: Array) -> Array:
    """Return the nearest multiples of `CENTRE_STEP`, so that rows with similar centres can share their points."""
    return CENTRE_STEP * np.round(centres / CENTRE_STEP)
