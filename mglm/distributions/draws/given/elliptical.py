"""Draws normal or Student vectors within boxes, one coordinate after another (Genz, 1992).

The known coordinates come first, then the intervals from the rarest, and then the free coordinates. With at most one
interval, that is exact. The probabilities of any further intervals are weights, which rejection removes.

An *innovation* is the standard normal number from which one coordinate is drawn.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from mglm.base.bounds import group_by_pattern, normal_scale
from mglm.distributions.draws.given.constraints import Constraints
from mglm.distributions.draws.given.rejection import LogWeights, RejectionSampler
from mglm.distributions.draws.given.singular import SingularVectorSampler
from mglm.distributions.integration.coupling import SequentialDraws
from mglm.distributions.ties.experience import Experience
from mglm.numerics import Array
from mglm.numerics.elliptic import StandardNormal
from mglm.numerics.rectangles import log_interval_probability
from mglm.numerics.singular import is_singular
from mglm.numerics.special import normal_score
from mglm.numerics.truncated import truncated_normal_quantiles


def quantiles_within(distribution: StandardNormal, low: Array, high: Array, innovations: Array) -> Array:
    """Return the quantiles at Φ(`innovations`) of a standard normal or Student distribution, cut to (`low`, `high`).

    So standard normal innovations give draws from the truncated distribution. The ends broadcast to the innovations.
    """
    # A Student quantile is a rising function of its normal score, so the truncation can be done on that score.
    if type(distribution) is not StandardNormal:
        low = normal_score(distribution.log_cdf(low))
        high = normal_score(distribution.log_cdf(high))

    # Ends that are the same along the last axis are worked out only once.
    if low.shape[-1] != 1:
        low = np.broadcast_to(low, innovations.shape)
        high = np.broadcast_to(high, innovations.shape)
    scores = truncated_normal_quantiles(low.ravel(), high.ravel(), innovations.reshape(low.size, -1))
    return distribution.quantile_at_score(scores.reshape(innovations.shape))


@dataclass(frozen=True, eq=False)
class _BoxesOfOneShape:
    """Boxes that have the same number of known coordinates, and the same number of intervals.

    Attributes:
        distribution: The standard normal, or a standard Student distribution.
        boxes: The indices of these boxes among all.
        order: The coordinate that each box draws at each step, as (steps, boxes).
        roots: The Cholesky factors of the scale matrices in that order, as (boxes, steps, steps).
        low: The lower ends in that order, as (steps, boxes).
        high: The upper ends.
        n_points: The number of coordinates that are known. They come first.
        n_intervals: The number of coordinates with an interval. They come next.
        loglik: A further log weight, as a function of the indices of some boxes among all, and of their vectors.
        refuse: A function that raises an error for the boxes with these indices among all.
    """

    distribution: StandardNormal
    boxes: Array
    order: Array
    roots: Array
    low: Array
    high: Array
    n_points: int
    n_intervals: int
    loglik: LogWeights | None
    refuse: Callable[[Array], None]

    @property
    def _n_weighted_innovations(self) -> int:
        """The number of drawn coordinates on which the importance weight depends.

        The weight needs only the probability of the last interval, and not its draw, unless there is a likelihood too.
        """
        if self.loglik is not None:
            return self.n_intervals
        return max(self.n_intervals - 1, 0)

    def draw(self, rng: np.random.Generator, n_draws: int, means: Array | None) -> Array:
        """Return normal or Student vectors that are truncated to the boxes, as (coordinates, boxes, draws).

        A box has a known value, an interval or no bound for each coordinate. Each coordinate that is not known is drawn
        from one number, its *innovation*. The innovations that carry an importance weight are drawn by rejection, and
        the others are standard normal. `means` are those before truncation. They have the shape of the result, and None
        stands for zeros.
        """
        n_boxes = self.boxes.size
        if means is None:
            weighted = self._centred_sampler.draw(rng, n_draws)
        else:
            means = np.take_along_axis(means, self.order[..., None], axis=0)
            weighted = self._sampler_around(means).draw(rng, n_draws=1)
            weighted = weighted.reshape(self._n_weighted_innovations, n_boxes, n_draws)

        n_unweighted = len(self.order) - self.n_points - len(weighted)
        unweighted = rng.standard_normal((n_unweighted, n_boxes, n_draws))
        innovations = np.concatenate([weighted, unweighted])
        vectors, _ = self._transform(np.arange(n_boxes), innovations, means, with_weights=False)
        return vectors

    @cached_property
    def _centred_sampler(self) -> RejectionSampler:
        """The rejection sampler of the innovations that carry an importance weight, for vectors with the mean zero."""

        def log_weights(subset: Array, innovations: Array) -> Array:
            vectors, log_probabilities = self._transform(subset, innovations, means=None, with_weights=True)
            if self.loglik is None:
                return log_probabilities
            return log_probabilities + self.loglik(self.boxes[subset], vectors)

        def refuse(subset: Array) -> None:
            self.refuse(self.boxes[subset])

        return RejectionSampler(
            log_weights,
            n_rows=self.boxes.size,
            n_innovations=self._n_weighted_innovations,
            weights_are_probabilities=self.loglik is None,
            refuse=refuse,
        )

    def _sampler_around(self, means: Array) -> RejectionSampler:
        """Return the rejection sampler of the weighted innovations, for vectors with `means` as (steps, boxes, draws).

        An innovation is the normal number from which one coordinate is drawn. Its weight is the probability of the
        later coordinates' intervals. Each draw of a box has its own mean, and so its own weights. It counts as one row
        of the sampler.
        """
        assert self.loglik is None
        dim, n_boxes, n_draws = means.shape
        cell_means = means.reshape(dim, -1, 1)

        def log_weights(cells: Array, innovations: Array) -> Array:
            boxes = cells // n_draws
            _, log_probabilities = self._transform(boxes, innovations, cell_means[:, cells], with_weights=True)
            return log_probabilities

        def refuse(cells: Array) -> None:
            self.refuse(self.boxes[cells // n_draws])

        return RejectionSampler(
            log_weights,
            n_rows=n_boxes * n_draws,
            n_innovations=self._n_weighted_innovations,
            weights_are_probabilities=True,
            refuse=refuse,
        )

    def _transform(
        self, subset: Array, innovations: Array, means: Array | None, with_weights: bool
    ) -> tuple[Array, Array]:
        """Turn standard normal innovations into vectors within boxes, one coordinate at a time (Genz, 1992).

        A known coordinate is only conditioned on. Each other takes one innovation, and is drawn from its distribution
        given the earlier coordinates, cut to its interval if it has one. The steps stop when the innovations run out.

        Args:
            subset: The indices of some of these boxes.
            innovations: Standard normal numbers, as (innovations, subset, points).
            means: The means of the vectors in the order of the steps, or None for zeros.
            with_weights: Whether to work out the importance weights.

        Returns:
            The vectors, as (coordinates, subset, points). Then the log weights, as (subset, points): the sum of the
            conditional log-probabilities of the intervals after the first, whose probability is a constant.
        """
        sequence = SequentialDraws(self.distribution, self.roots[subset])
        vectors = np.zeros((len(self.order), *innovations.shape[1:]))
        log_weights = np.zeros(innovations.shape[1:])

        for step, coordinates in enumerate(self.order[:, subset]):
            n_drawn = step - self.n_points
            is_known = n_drawn < 0
            is_interval = 0 <= n_drawn < self.n_intervals

            # Under a Student distribution, the earlier coordinates change the degrees of freedom and the scale too.
            conditional, location, scale, scale_factor = sequence.next_coordinate()
            if means is not None:
                location = location + means[step]
            if is_known or is_interval:
                low = (self.low[step, subset, None] - location) / scale
                high = (self.high[step, subset, None] - location) / scale
            if with_weights and is_interval and n_drawn > 0:
                log_weights += log_interval_probability(conditional, low, high)
            if n_drawn == len(innovations):
                break

            if is_known:
                standardised = low
            elif is_interval:
                standardised = quantiles_within(conditional, low, high, innovations[n_drawn])
            else:
                standardised = conditional.quantile_at_score(innovations[n_drawn])
            sequence.innovations.append(standardised * scale_factor)
            vectors[coordinates, np.arange(subset.size)] = location + scale * standardised
        return vectors, log_weights


class TruncatedVectorSampler:
    """A sampler of normal or Student vectors, of which each row's is truncated to a box."""

    def __init__(
        self,
        distribution: StandardNormal,
        scale_matrices: Array,
        low: Array,
        high: Array,
        refuse: Callable[[Array], None],
        has_loglik: Array | None = None,
        loglik: LogWeights | None = None,
    ) -> None:
        """Choose the order in which each row's coordinates are drawn, and group the rows whose boxes have one shape.

        Args:
            distribution: The standard normal, or a standard Student distribution.
            scale_matrices: The covariance or scale matrices, as (rows or 1, coordinates, coordinates).
            low: The lower ends of the boxes, as (coordinates, rows).
            high: The upper ends. A coordinate whose ends are equal is known.
            refuse: A function that raises an error for rows on which no draw can be found.
            has_loglik: The coordinates that `loglik` may read, as (coordinates, rows).
            loglik: A further log weight, as a function of some rows and their vectors. It applies to the rows on which
                some coordinate `has_loglik`.
        """
        self._shape = low.shape
        if has_loglik is None:
            has_loglik = np.zeros(low.shape, bool)
        is_point = low == high
        is_interval = ~is_point & (np.isfinite(low) | np.isfinite(high) | has_loglik)

        # Points come first, and then the intervals from the least probable. No log-probability is as high as 1, so the
        # free coordinates come last.
        sort_keys = np.select(
            [is_point, is_interval], [-np.inf, log_interval_probability(distribution, low, high)], default=1.0
        )
        order = np.lexsort([sort_keys, ~is_point], axis=0)
        low = np.take_along_axis(low, order, axis=0)
        high = np.take_along_axis(high, order, axis=0)

        matrix_of_row = np.arange(low.shape[1]) % len(scale_matrices)
        reordered_matrices = scale_matrices[matrix_of_row[:, None, None], order.T[:, :, None], order.T[:, None]]
        roots = np.linalg.cholesky(reordered_matrices)

        self._groups: list[_BoxesOfOneShape] = []
        box_shapes = np.array([is_point.sum(axis=0), is_interval.sum(axis=0), has_loglik.any(axis=0)])
        for (n_points, n_intervals, needs_loglik), rows in group_by_pattern(box_shapes):
            group = _BoxesOfOneShape(
                distribution=distribution,
                boxes=rows,
                order=order[:, rows],
                roots=roots[rows],
                low=low[:, rows],
                high=high[:, rows],
                n_points=int(n_points),
                n_intervals=int(n_intervals),
                loglik=loglik if needs_loglik else None,
                refuse=refuse,
            )
            self._groups.append(group)

    def draw(self, rng: np.random.Generator, n_draws: int, means: Array | None = None) -> Array:
        """Return independent vectors within each row's box, as (coordinates, rows, draws).

        `means` are those before truncation. They have the shape of the result, and None stands for zeros.
        """
        vectors = np.empty((*self._shape, n_draws))
        for group in self._groups:
            group_means = None if means is None else means[:, group.boxes]
            vectors[:, group.boxes] = group.draw(rng, n_draws, group_means)
        return vectors


class EllipticalRows:
    """A sampler of independent rows under a Gaussian or Student copula, given some of their responses."""

    def __init__(
        self,
        constraints: Constraints,
        rows: Array,
        distribution: StandardNormal,
        correlations: Array,
        experience: Experience | None = None,
    ) -> None:
        """Turn the bounds on these rows' uniforms into boxes for the copula's normal or Student vectors.

        Args:
            constraints: What is given on the block.
            rows: The rows of the block to draw.
            distribution: The standard normal, or the copula's standard Student distribution.
            correlations: The copula's correlations, as (rows or 1, responses, responses). One for all rows may be
                singular.
            experience: What a history says of the rows. The copula then joins the scores that its curves have moved.
        """
        self.rows = rows
        self.n_working_rows = rows.size
        self._distribution = distribution
        self._experience = experience

        # The normal scores of both ends, as (responses, rows, 2).
        ends = normal_scale(np.stack([constraints.lower[:, rows], constraints.upper[:, rows]], axis=2))
        if experience is not None:
            is_finite = np.isfinite(ends)
            finite_ends = np.where(is_finite, ends, 0.0)
            moved_ends = [curves(scores) for curves, scores in zip(experience.curves, finite_ends, strict=True)]
            ends = np.where(is_finite, moved_ends, ends)
        low, high = np.moveaxis(distribution.quantile_at_score(ends), 2, 0)

        def cost_loglik(subset: Array, vectors: Array) -> Array:
            return constraints.cost_loglik_at_sf(rows[subset], self._sf_of_vectors(subset, vectors))

        def refuse(subset: Array) -> None:
            constraints.refuse(rows[subset])

        is_inferred = constraints.is_inferred[:, rows]
        self._sampler: SingularVectorSampler | TruncatedVectorSampler
        if len(correlations) == 1 and is_singular(correlations[0]):
            self._sampler = SingularVectorSampler(
                distribution, correlations[0], low, high, refuse, has_loglik=is_inferred, loglik=cost_loglik
            )
        else:
            self._sampler = TruncatedVectorSampler(
                distribution, correlations, low, high, refuse, has_loglik=is_inferred, loglik=cost_loglik
            )

    def draw_sf(self, rng: np.random.Generator, n_draws: int) -> Array:
        """Return draws of 1 − u that agree with what is given, as (responses, rows, draws)."""
        vectors = self._sampler.draw(rng, n_draws)
        return self._sf_of_vectors(np.arange(self.rows.size), vectors)

    def _sf_of_vectors(self, subset: Array, vectors: Array) -> Array:
        """Return 1 − u for the copula's normal or Student vectors on some of the rows, as (responses, rows, points).

        With a history, the vectors are standard given that history, and are first taken back to plain normal scores.
        """
        if self._experience is not None:
            scores = []
            for response, moved_scores in enumerate(vectors):
                inverse_curves = self._experience.inverse_curves(response).take(subset)
                scores.append(inverse_curves(moved_scores))
            vectors = np.array(scores)
        return SequentialDraws.cdf(self._distribution, -vectors)
