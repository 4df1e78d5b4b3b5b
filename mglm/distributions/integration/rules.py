"""Each row's mean over strata, with more points wherever its error is still too large.

All rows use the same points, so rows that are alike get prices that are.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from scipy import special

from mglm.base.bounds import patterns
from mglm.numerics import Array
from mglm.numerics.lattice import COSETS, MOST_POINTS, LatticePoints, by_coset, doubled, error_of, places

# The error that a mean may have, as a share of it. Less is aimed for, as long as it takes few points.
TOLERANCE, _FEW_POINTS = 0.01, 2**14
_CELLS, _MOST_POINTS_UNASKED = 2**18, 2**19
# A payment on a smaller share of the points gets points of its own, which are centred where it is, in these steps.
_SPARSE, _CENTRE_STEP, _MOST_PARTS = 0.15, 1.5, 6
# The distance in logits over which a part fades; and the gap between the seeds of a stratum's rules.
_BLUR, _SEEDS = 1.5, 2**20
# Where nothing has been paid at so many points, nothing is taken to be.
_ENOUGH_FOR_NOTHING = 4096


class Stratum(NamedTuple):
    """`cells` gives the values and the weights of some rows at some points. Only `rows` can be in it.

    Of its `dimensions`, those that are `stretched` move the values, and the others only the weights.
    """

    cells: Callable[[Array, LatticePoints], tuple[Array, Array]]
    rows: Array
    dimensions: int
    stretched: int
    seed: int

    @property
    def first_count(self) -> int:
        return COSETS if not self.dimensions else 32 if not self.stretched else 128 if self.dimensions == 1 else 256


class _Rule:
    """One stratum's sums by row: by coset, of weights and of weighted values; and of the sizes of the latter.

    A row has the plain rule for its weights. Its values may go to several others, which share `centres` of shape
    (rows, parts, coordinates). Each of those takes the `part` that is nearest to its own centre.
    """

    def __init__(self, stratum: Stratum, work: Array, steps: bool, centres: Array, part: int | None = None) -> None:
        self.stratum, self.work, self.steps, self.centres, self.part = stratum, work, steps, centres, part
        self.is_plain, self.seed = part is None, stratum.seed + _SEEDS * (0 if part is None else part + 1)
        self.counts, self.has_values = np.zeros(size := work.size, np.int64), np.full(size, self.is_plain)
        self.weights, self.values = np.zeros((2, size, COSETS))
        self.sizes, self.squares, self.largest = np.zeros((3, size))
        # The sums of the sizes times each coordinate's logit.
        self.moments = np.zeros((size, stratum.stretched))

    def forget_values(self, rows: Array) -> None:
        for sums in (self.values, self.sizes, self.squares, self.largest, self.moments):
            sums[rows] = 0

    def follow(self, rows: Array) -> None:
        """Moves its centre to the payments that it has found, and starts afresh."""
        seen = rows[self.sizes[rows] > 0]
        self.centres[seen, self.part], self.counts[rows] = _in_steps(self.found(seen)), 0
        self.forget_values(rows)

    def double(self, rows: Array) -> None:
        counts = self.counts[rows]
        self.add_points(rows[counts > 0], 2 * counts[counts > 0], new=True)
        self.add_points(rows[counts == 0], np.full((counts == 0).sum(), self.stratum.first_count), new=False)

    def add_points(self, rows: Array, counts: Array, new: bool) -> None:
        """Brings each row to its count of points: by all of them, or by those that are `new` since half as many."""
        centres = self.centres[rows].reshape(rows.size, self.centres[0].size)
        for (count, *_), alike in patterns(np.vstack([counts, centres.T])):
            if count:
                self._add(rows[alike], int(count), new)

    def _add(self, rows: Array, count: int, new: bool) -> None:
        centres = () if self.is_plain else self.centres[rows[0], self.part].tolist()
        self.weights[rows], self.values[rows] = doubled(self.weights[rows]), doubled(self.values[rows])
        self.counts[rows], every = count, places(count, new)
        batches = np.cumsum(np.minimum(self.work[rows] * every.size, _CELLS)) // (_CELLS + 1)
        for own in np.split(rows, np.flatnonzero(np.diff(batches)) + 1):
            step = max(int(2 * _CELLS / self.work[own].sum()) // COSETS, 1) * COSETS
            for start in range(0, every.size, step):
                points = LatticePoints(every[start : start + step], self.seed, centres)
                self._take(own, points, new, *self.stratum.cells(own, points))

    def _take(self, rows: Array, points: LatticePoints, new: bool, values: Array, weights: Array) -> None:
        if self.is_plain:
            self.weights[rows] += by_coset(weights, new)
        logits = np.zeros((self.stratum.stretched, points.size))
        for own, found in zip(logits, points.logits, strict=False):
            own[:] = found
        if not self.is_plain:
            distances = np.linalg.norm(logits - self.centres[rows[0], :, :, None], axis=1)
            weights = weights * special.softmax(-distances / _BLUR, axis=0)[self.part]
        weighted = values * weights
        weighted[~self.has_values[rows]] = 0.0
        sizes = np.abs(weighted)
        self.values[rows] += by_coset(weighted, new)
        self.sizes[rows] += sizes.sum(axis=1)
        self.squares[rows] += np.einsum("ij,ij->i", sizes, sizes)
        self.moments[rows] += sizes @ logits.T
        if self.steps and self.stratum.stretched:
            self.largest[rows] = np.maximum(self.largest[rows], sizes.max(axis=1))

    def found(self, rows: Array) -> Array:
        """Where the payments have been. Zero where there has been none."""
        return np.nan_to_num(self.moments[rows] / self.sizes[rows, None])


def _in_steps(centres: Array) -> Array:
    return _CENTRE_STEP * np.round(centres / _CENTRE_STEP)


class Integral:
    """`work` is about how many claims a cell of each row takes. With `steps`, values may jump."""

    def __init__(self, strata: Sequence[Stratum], work: Array, steps: bool) -> None:
        self.work, self.strata, self.steps = work, strata, steps
        self.rules = [_Rule(stratum, work, steps, np.zeros((work.size, 0, 0))) for stratum in strata]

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
        return room & (blind | self._behind(counts) | (unsettled & (gains >= 0.25 * gains.max(axis=0))))

    def _behind(self, counts: Array) -> Array:
        """A narrow ridge that takes one part many points may run on into another, which has yet to meet it."""
        behind = np.zeros(counts.shape, bool)
        for stratum in self.strata:
            parts = [self.rules.index(rule) for rule in self._parts(stratum)]
            behind[parts] = 4 * counts[parts] < counts[parts].max(axis=0, initial=0)
        return behind

    def _short_of(self, draws: int) -> Array:
        counts = self._every("counts")
        return (counts > COSETS) & (counts < min(draws / len(self.strata), MOST_POINTS))

    def _parts(self, stratum: Stratum) -> list[_Rule]:
        return [rule for rule in self.rules if rule.stratum is stratum and not rule.is_plain]

    def _focus(self, plain: _Rule, rows: Array) -> None:
        """Hands over the values of those rows whose payments are far from the usual points."""
        sparse = plain.sizes[rows] ** 2 < _SPARSE * plain.counts[rows] * plain.squares[rows]
        rows = rows[sparse & plain.has_values[rows] & _in_steps(plain.found(rows)).any(axis=1)]
        if not rows.size or (count := plain.stratum.stretched) > _MOST_PARTS:
            return
        if not (parts := self._parts(plain.stratum)):
            centres = np.zeros((self.work.size, count, count))
            self.rules += (parts := [_Rule(plain.stratum, self.work, self.steps, centres, i) for i in range(count)])
        # A sum is large where any one of its terms is, so each coordinate starts as far out as all were together.
        far = _in_steps(np.maximum(plain.found(rows) - _CENTRE_STEP, 0).sum(axis=1))
        parts[0].centres[rows] = _CENTRE_STEP + far[:, None, None] * np.eye(count)
        for moves in (True, True, False):
            for rule in parts:
                rule.has_values[rows] = True
                rule.double(rows)
            for rule in parts if moves else ():
                rule.follow(rows)
        plain.has_values[rows] = False
        plain.forget_values(rows)

    def means_again(self, strata: Sequence[Stratum], offset: Array, rows: Array) -> Array:
        """Return the means of some rows at the very points that they have had, from other cells for the same strata."""
        again = Integral([], self.work, self.steps)
        by_seed = {stratum.seed: stratum for stratum in strata}
        for rule in self.rules:
            twin = _Rule(by_seed[rule.stratum.seed], self.work, self.steps, rule.centres, rule.part)
            twin.has_values = rule.has_values
            twin.add_points(rows, rule.counts[rows], new=False)
            again.rules.append(twin)
        return again._state(offset)[0][rows]

    def __call__(self, offset: Array, draws: int | None) -> tuple[Array, Array, Array]:
        """The means plus `offset`, their errors, and the sizes that those are judged against."""
        wanted = [stratum.rows for stratum in self.strata]
        while any(rows.size for rows in wanted):
            for rule, rows in list(zip(self.rules, wanted, strict=True)):
                rule.double(rows)
                if rule.is_plain:
                    self._focus(rule, rows)
            wanted = [*map(np.flatnonzero, self._wanted(offset) if draws is None else self._short_of(draws))]
        means, errors, sizes = self._state(offset)
        return means, np.sqrt((errors**2).sum(axis=0)), sizes
