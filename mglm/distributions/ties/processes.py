"""The normal scores of a key's rows as a process: its draws, and what noisy readings of the scores say of it.

All that a key's rows say of later ones goes through its *state*: the shared part, or under ar1 its last row's scores.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, TypeAlias

import numpy as np

from mglm.distributions.ties.panel import Groups
from mglm.numerics import Array
from mglm.numerics.small import diagonal, inverse_of_sum, times, transposed


class Smoothed(NamedTuple):
    """Given readings y of the scores, whose covariance has the inverse W (Rasmussen and Williams, 2006, 5.4).

    By response and row, `pulls` is Wy and `precisions` W's diagonal. By group, `mean` and `covariance` are the state's.
    `gains` is (state, response, row): the derivative of that mean by a reading. `loglik` leaves out constants.
    """

    pulls: Array
    precisions: Array
    mean: Array
    covariance: Array
    gains: Array
    loglik: float


def _root(matrix: Array) -> Array:
    values, vectors = np.linalg.eigh(matrix)
    return vectors * np.sqrt(np.maximum(values, 0))


def _mixed(root: Array, normals: Array) -> Array:
    # Not a matrix product, whose threads could round differently from one run to the next.
    return np.einsum("ij,j...->i...", root, normals)


@dataclass(frozen=True, eq=False)
class Exchangeable:
    within: Array
    shared: Array

    @property
    def of_state(self) -> Array:
        """Its covariance."""
        return self.shared

    def carried(self, lags: Array) -> Array:
        """How much of the state a row has, so long after it."""
        return np.ones(lags.shape)

    @cached_property
    def _roots(self) -> tuple[Array, Array]:
        return _root(self.shared), _root(self.within - self.shared)

    def correlations(self, times: Array) -> Array:
        """Of the scores of each key's rows at these times, by row and then by response."""
        own = np.kron(np.eye(times.shape[1]), self.within - self.shared)
        return own + np.tile(self.shared, (*times.shape, times.shape[1]))

    def covariance(self, times: Array, given_all: Array, is_whole: Array) -> Array:
        """Of the state and then the scores of some rows of each key. Unless those are all, the others tell of it."""
        count = times.shape[1] + 1
        own = np.kron(np.diag(np.arange(count) > 0), self.within - self.shared)
        return own + np.tile(np.where(is_whole, self.shared, given_all), (1, count, count))

    def smoothed(self, groups: Groups, readings: Array, variances: Array) -> Smoothed:
        root, dim = self._roots[0][..., None], len(self.within)
        precision, logs = inverse_of_sum((self.within - self.shared)[..., None], variances)
        pulls = times(precision, readings)
        total = groups.summed(pulls)
        white, more = inverse_of_sum(times(transposed(root), times(groups.summed(precision), root)), np.ones((dim, 1)))
        covariance = times(root, times(white, transposed(root)))
        mean, gains = times(covariance, total), times(covariance.take(groups.index, axis=2), precision)
        loglik = (mean * total).sum() - more.sum() - groups.count @ (logs + (pulls * readings).sum(axis=0))
        pulls = pulls - times(precision, mean.take(groups.index, axis=1))
        precisions = diagonal(precision) - np.einsum("kin,kin->in", precision, gains)
        return Smoothed(pulls, precisions, mean, covariance, gains, loglik / 2)

    def states(self, normals: Array) -> Array:
        return _mixed(self._roots[0], normals)

    def scores(self, groups: Groups, states: Array, since: Array, normals: Array) -> Array:
        """(responses, draws, rows), from states of (responses, draws, groups) that are `since` before the first row."""
        return _mixed(self._roots[1], normals) + states.take(groups.index, axis=2)


@dataclass(frozen=True, eq=False)
class Autoregressive:
    within: Array
    rho: float

    @property
    def of_state(self) -> Array:
        return self.within

    def carried(self, lags: Array) -> Array:
        return self.rho**lags

    def correlations(self, times: Array) -> Array:
        return np.kron(self.carried(np.abs(times[:, None] - times[..., None])), self.within[None])

    def covariance(self, times: Array, given_all: Array, is_whole: Array) -> Array:
        """For the last rows of each key, with the latest first."""
        return self.correlations(np.hstack([times[:, :1], times]))

    def smoothed(self, groups: Groups, readings: Array, variances: Array) -> Smoothed:
        """Kalman's filter and de Jong's (1989) smoother, on the rows at one position of all groups at a time."""
        (dim, size), within, carried = readings.shape, self.within[..., None], self.carried(groups.lags)
        # With the longest groups first, those that reach a position come before those that do not.
        order = np.argsort(groups.firsts - groups.lasts, kind="stable")
        steps = [groups.firsts[order[:count]] + i for i, count in enumerate(np.bincount(groups.positions))]
        mean, covariance, loglik, kept = np.zeros((dim, order.size)), np.zeros((dim, dim, order.size)), 0.0, []
        for rows in steps:
            own, share = np.s_[..., : rows.size], carried[rows]
            prior, errors = within + share**2 * (covariance[own] - within), readings[:, rows] - share * mean[own]
            precision, logs = inverse_of_sum(prior, variances[:, rows])
            pulls, left = times(precision, errors), variances[:, None, rows] * precision
            mean[own], covariance[own] = share * mean[own] + times(prior, pulls), times(left, prior)
            loglik -= (logs.sum() + (pulls * errors).sum()) / 2
            kept.append((rows, share, precision, pulls, left))
        found, gains, identity = np.empty((2, dim, size)), np.empty((dim, dim, size)), np.eye(dim)[..., None]
        later, weight, reach = np.zeros(mean.shape), np.zeros(covariance.shape), identity + np.zeros(covariance.shape)
        for rows, share, precision, pulls, left in reversed(kept):
            own, gain = np.s_[..., : rows.size], identity - left
            pulls = pulls - times(transposed(gain), later[own])
            found[:, :, rows] = pulls, diagonal(precision) + np.einsum("kin,kin->in", gain, times(weight[own], gain))
            gains[..., rows] = times(reach[own], gain)
            later[own], reach[own] = share * (pulls + later[own]), share * times(reach[own], left)
            weight[own] = share**2 * (precision + times(transposed(left), times(weight[own], left)))
        back = np.argsort(order)
        return Smoothed(found[0], found[1], mean[:, back], covariance[..., back], gains, loglik)

    def states(self, normals: Array) -> Array:
        return _mixed(_root(self.within), normals)

    def scores(self, groups: Groups, states: Array, since: Array, normals: Array) -> Array:
        """Each step doubles the stretch of earlier rows that a row has taken in, so a long series takes few."""
        shares = self.carried(groups.lags)
        shares[groups.firsts] = self.carried(since)
        scores = self.states(normals) * np.sqrt(1 - shares**2)
        scores[..., groups.firsts] += shares[groups.firsts] * states
        shares[groups.firsts], step = 0.0, 1
        while shares.max() > 1e-12:
            scores[..., step:] += shares[step:] * scores[..., :-step]
            shares[step:], step = shares[step:] * shares[:-step], 2 * step
        return scores


Process: TypeAlias = Exchangeable | Autoregressive
