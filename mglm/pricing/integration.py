"""Each row's mean over strata, with more points wherever its error is still too large.

All rows use the same points, so a price depends on its own row alone, and rows that are alike get prices that are.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from mglm.base.bounds import patterns
from mglm.numerics import Array
from mglm.numerics.lattice import COSETS, MOST_POINTS, Points, by_coset, doubled, error_of, places

# The error that a mean may have, as a share of it. Less is aimed for, as long as it takes few points.
TOLERANCE, _FEW_POINTS = 0.01, 2**14
_CELLS, _MOST_POINTS_UNASKED = 2**16, 2**19
# A payment on a smaller share of the points gets points of its own, which are centred where it is, in these steps.
_SPARSE, _CENTRE_STEP = 0.15, 1.5
# Where nothing has been paid at so many points, nothing is taken to be.
_ENOUGH_FOR_NOTHING = 4096


class Stratum(NamedTuple):
    """`cells` gives the values and the weights of some rows at some points. Only `rows` can be in it.

    Of its `dimensions`, those that are `stretched` move the values, and the others only the weights.
    """

    cells: Callable[[Array, Points], tuple[Array, Array]]
    rows: Array
    dimensions: int
    stretched: int
    seed: int

    @property
    def first_count(self) -> int:
        return COSETS if not self.dimensions else 32 if not self.stretched else 128 if self.dimensions == 1 else 256


class _Rule:
    """One stratum's sums by row: by coset, of weights and of weighted values; and of the sizes of the latter.

    A row has the plain rule for its weights. For its values it may have another, whose points have other `centres`.
    """

    def __init__(self, stratum: Stratum, work: Array, steps: bool, is_plain: bool) -> None:
        self.stratum, self.work, self.steps, self.is_plain, size = stratum, work, steps, is_plain, work.size
        self.counts, self.has_values = np.zeros(size, np.int64), np.full(size, is_plain)
        self.weights, self.values = np.zeros((2, size, COSETS))
        self.sizes, self.squares, self.largest = np.zeros((3, size))
        self.centres, self.moments = np.zeros((2, size, stratum.stretched))

    def forget_values(self, rows: Array) -> None:
        for sums in (self.values, self.sizes, self.squares, self.largest, self.moments):
            sums[rows] = 0

    def double(self, rows: Array) -> None:
        for (count, *centres), own in patterns(np.vstack([self.counts[rows], self.centres[rows].T])):
            self._add(rows[own], 2 * int(count) or self.stratum.first_count, bool(count), centres)

    def _add(self, rows: Array, count: int, new: bool, centres: Sequence[float]) -> None:
        self.weights[rows], self.values[rows] = doubled(self.weights[rows]), doubled(self.values[rows])
        self.counts[rows], every = count, places(count, new)
        batches = np.cumsum(np.minimum(self.work[rows] * every.size, _CELLS)) // (_CELLS + 1)
        for own in np.split(rows, np.flatnonzero(np.diff(batches)) + 1):
            step = max(int(2 * _CELLS / self.work[own].sum()) // COSETS, 1) * COSETS
            for start in range(0, every.size, step):
                points = Points(
                    every[start : start + step],
                    self.stratum.seed + (not self.is_plain),
                    () if self.is_plain else centres,
                )
                self._take(own, points, new, *self.stratum.cells(own, points))

    def _take(self, rows: Array, points: Points, new: bool, values: Array, weights: Array) -> None:
        if self.is_plain:
            self.weights[rows] += by_coset(weights, new)
        weighted = values * weights
        weighted[~self.has_values[rows]] = 0.0
        sizes = np.abs(weighted)
        self.values[rows] += by_coset(weighted, new)
        self.sizes[rows] += sizes.sum(axis=1)
        self.squares[rows] += np.einsum("ij,ij->i", sizes, sizes)
        if points.logits:
            self.moments[rows, : len(points.logits)] += sizes @ np.transpose(points.logits)
        if self.steps and self.stratum.stretched:
            self.largest[rows] = np.maximum(self.largest[rows], sizes.max(axis=1))

    def found_centres(self, rows: Array) -> Array:
        """Where the payments have been. Zero where there has been none."""
        means = np.nan_to_num(self.moments[rows] / self.sizes[rows, None])
        return _CENTRE_STEP * np.round(means / _CENTRE_STEP)


class Integral:
    """`work` is about how many claims a cell of each row takes. With `steps`, values may jump."""

    def __init__(self, strata: Sequence[Stratum], work: Array, steps: bool) -> None:
        self.work, self.strata = work, strata
        self.rules = [_Rule(stratum, work, steps, is_plain) for is_plain in (True, False) for stratum in strata]

    def _every(self, name: str) -> Array:
        return np.array([getattr(rule, name) for rule in self.rules])

    def _state(self, offset: Array) -> tuple[Array, Array, Array]:
        """The means, each rule's part of their errors, and the sizes that those are judged against."""
        counts, weights, values = np.maximum(self._every("counts"), 1), self._every("weights"), self._every("values")
        mass = (weights.sum(axis=2) / counts).sum(axis=0)
        means = (values.sum(axis=2) / counts).sum(axis=0) / mass
        spreads = error_of(values - means[:, None] * weights)
        # All cosets may agree on a jump, and still miss it by one point.
        errors = np.maximum(spreads, self._every("largest")) / counts / mass
        cancelled = (self._every("sizes") / counts).sum(axis=0) / mass - np.abs(means)
        return means + offset, errors, np.maximum(np.abs(means + offset), 0.1 * cancelled)

    def _wanted(self, offset: Array) -> Array:
        """(rules, rows): which should have twice the points."""
        (_, errors, sizes), counts = self._state(offset), self._every("counts")
        allowed = TOLERANCE * sizes * np.where(counts.sum(axis=0) < _FEW_POINTS, 0.7, 0.98)
        room = (counts > 0) & (counts < _MOST_POINTS_UNASKED / np.clip(self.work / 4, 1, 32))
        open_to_gain = (errors * room).max(axis=0) > 0.3 * errors.max(axis=0)
        unsettled = (np.sqrt((errors**2).sum(axis=0)) > allowed) & open_to_gain
        gains = errors**2 / np.maximum(counts, 1) * room
        # A stratum in which nothing is paid shows no error, so it follows the others further into the tails.
        paid, varies = self._every("sizes") > 0, np.array([[rule.stratum.stretched > 0] for rule in self.rules])
        found = (counts * paid).max(axis=0)
        reach = np.where(paid.any(axis=0), np.where(paid[len(self.strata) :].any(axis=0), 4 * found, found / 2), np.inf)
        blind = ~paid & varies & self._every("has_values") & (counts < np.minimum(reach, _ENOUGH_FOR_NOTHING))
        return room & (blind | (unsettled & (gains >= 0.25 * gains.max(axis=0))))

    def _short_of(self, draws: int) -> Array:
        counts = self._every("counts")
        return (counts > COSETS) & (counts < min(draws / len(self.strata), MOST_POINTS))

    def _focus(self, plain: _Rule, focused: _Rule, rows: Array) -> None:
        """Hands over the values of those rows whose payments are far from the usual points."""
        sparse = plain.sizes[rows] ** 2 < _SPARSE * plain.counts[rows] * plain.squares[rows]
        rows = rows[sparse & plain.has_values[rows] & plain.found_centres(rows).any(axis=1)]
        plain.has_values[rows], focused.has_values[rows] = False, True
        source = plain
        # The first points may have found only the edge of the payments, so the centres are found twice.
        for _ in range(2 if rows.size else 0):
            seen = rows[source.sizes[rows] > 0]
            focused.centres[seen], focused.counts[rows] = source.found_centres(seen), 0
            source.forget_values(rows)
            focused.double(rows)
            source = focused

    def __call__(self, offset: Array, draws: int | None) -> tuple[Array, Array, Array]:
        """The means plus `offset`, their errors, and the sizes that those are judged against."""
        count = len(self.strata)
        wanted = [*(stratum.rows for stratum in self.strata), *[np.zeros(0, np.intp)] * count]
        while any(rows.size for rows in wanted):
            for i, (rule, rows) in enumerate(zip(self.rules, wanted, strict=True)):
                if rows.size:
                    rule.double(rows)
                if rows.size and rule.is_plain:
                    self._focus(rule, self.rules[count + i], rows)
            wanted = [*map(np.flatnonzero, self._wanted(offset) if draws is None else self._short_of(draws))]
        means, errors, sizes = self._state(offset)
        return means, np.sqrt((errors**2).sum(axis=0)), sizes
