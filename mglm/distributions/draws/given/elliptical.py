"""Draws normal or Student vectors within boxes, one coordinate after another (Genz, 1992).

The known coordinates come first, then the intervals from the rarest, and then the free ones. With at most one interval,
that is exact. The chances of any further intervals are weights, which rejection removes.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from mglm.base.bounds import normal_scale, patterns
from mglm.distributions.draws.given.constraints import Constraints
from mglm.distributions.draws.given.rejection import LogWeights, Rejection
from mglm.distributions.integration.coupling import SequentialDraws
from mglm.distributions.ties.experience import Experience
from mglm.numerics import Array
from mglm.numerics.elliptic import StandardNormal
from mglm.numerics.rectangles import log_interval
from mglm.numerics.special import normal_score
from mglm.numerics.truncated import truncated_quantile


def quantiles_within(law: StandardNormal, low: Array, high: Array, innovations: Array) -> Array:
    """Return the quantiles that have these normal scores within intervals. The ends broadcast to the `innovations`."""
    if type(law) is not StandardNormal:
        low, high = (normal_score(law.log_cdf(end)) for end in (low, high))
    if low.shape[-1] != 1:
        low, high = (np.broadcast_to(end, innovations.shape) for end in (low, high))
    scores = truncated_quantile(low.ravel(), high.ravel(), innovations.reshape(low.size, -1))
    return law.of_score(scores.reshape(innovations.shape))


@dataclass(frozen=True, eq=False)
class _AlikeBoxes:
    """The `boxes` that have so many `points` and `intervals`. `low`, `high` and `roots` are in each one's `order`.

    `loglik` is a further weight, from the numbers of some boxes and their vectors.
    """

    law: StandardNormal
    boxes: Array
    order: Array
    roots: Array
    low: Array
    high: Array
    points: int
    intervals: int
    loglik: LogWeights | None
    refuse: Callable[[Array], None]

    @property
    def _weighted_innovations(self) -> int:
        """How many innovations the weights depend on. Of the last interval, they need only the chance."""
        return max(self.intervals - 1, 0) if self.loglik is None else self.intervals

    def draw(self, rng: np.random.Generator, draws: int, means: Array | None) -> Array:
        """Return vectors as (coordinates, boxes, draws). `means` have that shape, and are zero by default."""
        size = self.boxes.size
        if means is None:
            weighted = self._rejection.draw(rng, draws)
        else:
            means = np.take_along_axis(means, self.order[..., None], axis=0)
            weighted = self._rejection_around(means).draw(rng, 1).reshape(self._weighted_innovations, size, draws)
        others = rng.standard_normal((len(self.order) - self.points - len(weighted), size, draws))
        vectors, _ = self._run(np.arange(size), np.concatenate([weighted, others]), means, weighs=False)
        return vectors

    @cached_property
    def _rejection(self) -> Rejection:
        def log_weights(lines: Array, innovations: Array) -> Array:
            vectors, log_chances = self._run(lines, innovations, None, weighs=True)
            return log_chances if self.loglik is None else log_chances + self.loglik(self.boxes[lines], vectors)

        def refuse(lines: Array) -> None:
            self.refuse(self.boxes[lines])

        return Rejection(log_weights, self.boxes.size, self._weighted_innovations, self.loglik is None, refuse)

    def _rejection_around(self, means: Array) -> Rejection:
        """Each draw of a box has its own mean, and so counts as a row."""
        assert self.loglik is None
        dim, size, draws = means.shape
        means = means.reshape(dim, -1, 1)

        def log_weights(cells: Array, innovations: Array) -> Array:
            return self._run(cells // draws, innovations, means[:, cells], weighs=True)[1]

        def refuse(cells: Array) -> None:
            self.refuse(self.boxes[cells // draws])

        return Rejection(log_weights, size * draws, self._weighted_innovations, True, refuse)

    def _run(self, lines: Array, innovations: Array, means: Array | None, weighs: bool) -> tuple[Array, Array]:
        """Return the vectors as far as the innovations reach. If it `weighs`, also the later intervals' log chance."""
        chain = SequentialDraws(self.law, self.roots[lines])
        vectors = np.zeros((len(self.order), *innovations.shape[1:]))
        log_chances = np.zeros(innovations.shape[1:])
        for position, places in enumerate(self.order[:, lines]):
            turn = position - self.points
            law, centre, scale, factor = chain.next_step()
            if means is not None:
                centre = centre + means[position]
            if turn < self.intervals:
                low, high = ((end[position, lines, None] - centre) / scale for end in (self.low, self.high))
            if weighs and 0 < turn < self.intervals:
                log_chances += log_interval(law, low, high)
            if turn == len(innovations):
                break
            if turn < 0:
                standardised = low
            elif turn < self.intervals:
                standardised = quantiles_within(law, low, high, innovations[turn])
            else:
                standardised = law.of_score(innovations[turn])
            chain.innovations.append(standardised * factor)
            vectors[places, np.arange(lines.size)] = centre + scale * standardised
        return vectors, log_chances


class Boxes:
    """A box for each row. `low` and `high` are (coordinates, rows), and `matrices` are (rows or 1, dim, dim).

    Rows on which some coordinate `has_loglik` are weighted by `loglik` too, which may read only those coordinates.
    """

    def __init__(
        self,
        law: StandardNormal,
        matrices: Array,
        low: Array,
        high: Array,
        refuse: Callable[[Array], None],
        has_loglik: Array | None = None,
        loglik: LogWeights | None = None,
    ) -> None:
        self._shape = low.shape
        if has_loglik is None:
            has_loglik = np.zeros(low.shape, bool)
        is_point = low == high
        is_interval = ~is_point & (np.isfinite(low) | np.isfinite(high) | has_loglik)
        ranks = np.select([is_point, is_interval], [-np.inf, log_interval(law, low, high)], 1.0)
        order = np.lexsort([ranks, ~is_point], axis=0)
        of_rows = np.arange(low.shape[1]) % len(matrices)
        roots = np.linalg.cholesky(matrices[of_rows[:, None, None], order.T[:, :, None], order.T[:, None]])
        low, high = (np.take_along_axis(end, order, axis=0) for end in (low, high))

        self._kinds = []
        kinds = np.array([is_point.sum(axis=0), is_interval.sum(axis=0), has_loglik.any(axis=0)])
        for (points, intervals, is_weighted), rows in patterns(kinds):
            geometry = (order[:, rows], roots[rows], low[:, rows], high[:, rows], int(points), int(intervals))
            self._kinds.append(_AlikeBoxes(law, rows, *geometry, loglik if is_weighted else None, refuse))

    def draw(self, rng: np.random.Generator, draws: int, means: Array | None = None) -> Array:
        """Return independent vectors, as (coordinates, rows, draws). `means` have that shape."""
        vectors = np.empty((*self._shape, draws))
        for kind in self._kinds:
            vectors[:, kind.boxes] = kind.draw(rng, draws, None if means is None else means[:, kind.boxes])
        return vectors


class EllipticalRows:
    """Some `rows` under a Gaussian or Student copula with these `correlations`, each independent of the others.

    With the `experience` of a history, the copula joins the scores that its curves have moved.
    """

    def __init__(
        self,
        constraints: Constraints,
        rows: Array,
        law: StandardNormal,
        correlations: Array,
        experience: Experience | None = None,
    ) -> None:
        self.rows = rows
        self.size = rows.size
        self._law = law
        self._experience = experience
        ends = normal_scale(np.stack([constraints.lower[:, rows], constraints.upper[:, rows]], axis=2))
        if experience is not None:
            is_finite = np.isfinite(ends)
            scores = np.where(is_finite, ends, 0.0)
            ends = np.where(is_finite, [curves(x) for curves, x in zip(experience.curves, scores, strict=True)], ends)
        low, high = np.moveaxis(law.of_score(ends), 2, 0)

        def loglik(lines: Array, vectors: Array) -> Array:
            return constraints.loglik_of_tails(rows[lines], self._tails(lines, vectors))

        def refuse(lines: Array) -> None:
            constraints.refuse(rows[lines])

        self._boxes = Boxes(law, correlations, low, high, refuse, constraints.is_inferred[:, rows], loglik)

    def tails(self, rng: np.random.Generator, draws: int) -> Array:
        """Return draws of 1 − u, as (places, rows, draws)."""
        return self._tails(np.arange(self.size), self._boxes.draw(rng, draws))

    def _tails(self, lines: Array, vectors: Array) -> Array:
        if self._experience is not None:
            inverses = map(self._experience.inverse_curves, range(len(vectors)))
            vectors = np.array([curves.take(lines)(x) for curves, x in zip(inverses, vectors, strict=True)])
        return SequentialDraws.cdf(self._law, -vectors)
