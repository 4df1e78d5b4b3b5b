"""Draws normal or Student vectors within boxes, where some coordinates follow exactly from the others.

An *innovation* is the standard normal number from which one coordinate is drawn. A coordinate that follows from earlier
ones has none.
"""

from collections.abc import Callable

import numpy as np
from scipy import special

from mglm.base.bounds import group_by_pattern
from mglm.distributions.draws.given.rejection import LogWeights, RejectionSampler
from mglm.numerics import Array
from mglm.numerics.elliptic import StandardNormal
from mglm.numerics.rectangles import log_interval_probability
from mglm.numerics.singular import BoxDraws, draw_in_boxes, triangular_root

# The kinds of coordinate, in the order in which they are drawn. Rejection is quickest with the rare intervals first.
_KNOWN = 0
_RARE_INTERVAL = 1
_COMMON_INTERVAL = 2
_FREE = 3
# An interval is rare if the log of its probability is below this.
_MAX_LOG_RARE = np.log(0.5)


class _SingularBoxes:
    """A sampler of the rows whose boxes have the same kind of coordinate in each place.

    Attributes:
        rows: The indices of these rows among all.
    """

    def __init__(
        self,
        distribution: StandardNormal,
        correlations: Array,
        ends: Array,
        kinds: Array,
        rows: Array,
        refuse: Callable[[Array], None],
        loglik: LogWeights | None,
    ) -> None:
        """Put the coordinates in the order of their `kinds`. `ends` are those of all boxes, as (2, coordinates, rows).

        The other arguments are those of `SingularVectorSampler`.
        """
        self.rows = rows
        self._distribution = distribution
        self._refuse = refuse
        self._loglik = loglik
        self._order = np.argsort(kinds, kind="stable")
        self._root = triangular_root(correlations[np.ix_(self._order, self._order)])
        self._ends = ends[:, self._order][:, :, rows, None]
        self._n_known = int(np.count_nonzero(kinds == _KNOWN))

        has_innovation = (np.diag(self._root) > 0) & (kinds[self._order] != _KNOWN)
        self._n_innovations = int(np.count_nonzero(has_innovation))
        n_restricted = int(np.count_nonzero(has_innovation & (kinds[self._order] != _FREE)))
        # The weight needs only the probability of the last interval, unless there is a likelihood too.
        n_weighted = max(n_restricted - 1, 0) if loglik is None else n_restricted
        self._rejection_sampler = RejectionSampler(
            self._log_weights,
            n_rows=rows.size,
            n_innovations=n_weighted,
            weights_are_probabilities=loglik is None,
            refuse=lambda subset: refuse(rows[subset]),
        )

    def draw(self, rng: np.random.Generator, n_draws: int) -> Array:
        """Return vectors within the boxes, as (coordinates, rows, draws). A row whose box is impossible is refused."""
        weighted = self._rejection_sampler.draw(rng, n_draws)
        unweighted = rng.standard_normal((self._n_innovations - len(weighted), self.rows.size, n_draws))
        draws = self._transform(np.arange(self.rows.size), np.concatenate([weighted, unweighted]))

        is_impossible = np.isneginf(draws.log_constant[:, 0])
        if is_impossible.any():
            self._refuse(self.rows[is_impossible])
        return self._vectors(draws, n_draws)

    def _transform(self, subset: Array, innovations: Array) -> BoxDraws:
        """Return the weighted vectors of some of the rows, from innovations as (innovations, subset, points).

        If the innovations run out, the later ones are zero. Those do not move the weights.
        """
        log_uniforms = iter(special.log_ndtr(innovations))
        log_half = np.full((1, 1), np.log(0.5))
        low, high = self._ends[:, :, subset]
        return draw_in_boxes(
            self._distribution, self._root, low, high, self._n_known, lambda _: next(log_uniforms, log_half)
        )

    def _vectors(self, draws: BoxDraws, n_points: int) -> Array:
        """Return the drawn vectors in the original order of their coordinates, as (coordinates, rows, points)."""
        vectors = np.empty((len(self._order), len(draws.log_constant), n_points))
        for position, coordinate in zip(self._order, draws.coordinates, strict=True):
            vectors[position] = coordinate
        return vectors

    def _log_weights(self, subset: Array, innovations: Array) -> Array:
        """Return the log weights of trial innovations for some of the rows, as (subset, points), up to a constant."""
        draws = self._transform(subset, innovations)
        log_weights = np.where(np.isneginf(draws.log_constant), -np.inf, draws.log_varying)
        if self._loglik is None:
            return log_weights
        return log_weights + self._loglik(self.rows[subset], self._vectors(draws, innovations.shape[2]))


class SingularVectorSampler:
    """A sampler of normal or Student vectors with a singular matrix, of which each row's is truncated to a box."""

    def __init__(
        self,
        distribution: StandardNormal,
        correlations: Array,
        low: Array,
        high: Array,
        refuse: Callable[[Array], None],
        has_loglik: Array,
        loglik: LogWeights,
    ) -> None:
        """Group the rows whose boxes have the same kinds of coordinate.

        Args:
            distribution: The standard normal, or a standard Student distribution.
            correlations: The one matrix of all rows.
            low: The lower ends of the boxes, as (coordinates, rows).
            high: The upper ends. A coordinate whose ends are equal is known.
            refuse: A function that raises an error for rows on which no draw can be found.
            has_loglik: The coordinates that `loglik` may read, as (coordinates, rows).
            loglik: A further log weight, as a function of some rows and their vectors.
        """
        self._shape = low.shape
        is_rare = log_interval_probability(distribution, low, high) < _MAX_LOG_RARE
        is_interval = np.isfinite(low) | np.isfinite(high) | has_loglik
        kinds = np.select([low == high, is_rare, is_interval], [_KNOWN, _RARE_INTERVAL, _COMMON_INTERVAL], _FREE)

        ends = np.array([low, high])
        self._groups = []
        for pattern, rows in group_by_pattern(np.vstack([kinds, has_loglik.any(axis=0)])):
            group_loglik = loglik if pattern[-1] else None
            self._groups.append(
                _SingularBoxes(distribution, correlations, ends, pattern[:-1], rows, refuse, group_loglik)
            )

    def draw(self, rng: np.random.Generator, n_draws: int) -> Array:
        """Return independent vectors within each row's box, as (coordinates, rows, draws)."""
        vectors = np.empty((*self._shape, n_draws))
        for group in self._groups:
            vectors[:, group.rows] = group.draw(rng, n_draws)
        return vectors
