"""What each key's rows say of its state, and so of the scores of a later row.

Expectation propagation gives a normal law. Each response's own is then corrected by the exact chances of all the key's
intervals given that state (Cseke and Heskes, 2011), which is exact for one exchangeable response.
"""

from collections.abc import Sequence
from dataclasses import dataclass, fields

import numpy as np
from scipy import interpolate, special

from mglm.dependence.across.panel import OPEN, Groups, Panel
from mglm.dependence.across.processes import Autoregressive, Process
from mglm.dependence.across.propagation import Propagated, propagated
from mglm.numerics import Array
from mglm.numerics.curves import Curves
from mglm.numerics.small import diagonal, root
from mglm.numerics.special import normal_score
from mglm.numerics.truncated import log_density, log_masses_by_group, mixture_tails, truncated_quantile

# Normal scores: of a state under its base law; and of the knots of a curve.
_NODES, _KNOTS = 0.6 * np.arange(-11.5, 12), np.linspace(-6, 6, 16)
# Under ar1, a row that has faded to this share of the last one is left out.
_FADED = 1e-4
_MOST_REFINED = 16


@dataclass(frozen=True, eq=False)
class Posterior:
    """Each array has the keys on its last axis. `times` are those of their last rows.

    A response's state has a base law, which is normal with `centre` and `scale` between `low` and `high`. At the nodes,
    its own density is that one's times exp(`corrections`), which are (responses, nodes, keys).
    """

    keys: Array
    times: Array
    mean: Array
    covariance: Array
    centre: Array
    scale: Array
    low: Array
    high: Array
    corrections: Array

    @classmethod
    def of(cls, process: Process, panel: Panel) -> "Posterior":
        groups, is_series = panel.groups, isinstance(process, Autoregressive)
        if not (recent := process.carried(groups.times[groups.lasts][groups.index] - groups.times) >= _FADED).all():
            groups = (panel := panel.take(np.flatnonzero(recent))).groups
        found = propagated(process, groups, *panel.ends)
        mean, covariance = found.smoothed.mean, found.smoothed.covariance
        base = mean, np.sqrt(np.abs(diagonal(covariance))), np.full(mean.shape, -OPEN), np.full(mean.shape, OPEN)
        if is_series:
            base = tuple(own[:, groups.lasts] for own in (*found.cavity, found.low, found.high))  # type: ignore[assignment]
        nodes = (_states(*own, _NODES) for own in zip(*base, strict=True))
        corrections = [_corrections(found, groups, j, own, is_series).T for j, own in enumerate(nodes)]
        last = groups.lasts
        return cls(groups.keys[last], groups.times[last], mean, covariance, *base, np.array(corrections, np.float32))

    @classmethod
    def joined(cls, parts: Sequence["Posterior"]) -> "Posterior":
        return cls(*(np.concatenate([getattr(part, own.name) for part in parts], axis=-1) for own in fields(cls)))

    def take(self, keys: Array) -> "Posterior":
        return Posterior(*(getattr(self, own.name).take(keys, axis=-1) for own in fields(self)))

    def _on_grid(self, j: int, refined: int) -> tuple[Array, Array]:
        """Response j's states and their chances, as (keys, nodes), with so many nodes in the place of each."""
        scores, logs = np.linspace(_NODES[0], _NODES[-1], refined * (_NODES.size - 1) + 1), self.corrections[j].T
        if refined > 1:
            logs = logs @ interpolate.CubicSpline(_NODES, np.eye(_NODES.size))(scores).T
        states = _states(self.centre[j], self.scale[j], self.low[j], self.high[j], scores)
        return states, special.softmax(logs + log_density(scores), axis=1)

    def of_row(self, process: Process, lags: Array) -> tuple[list[Curves], Array]:
        """For a row so long after each key's last: from each response's score to one that is standard normal given the
        history; and the correlations of those, as (keys, responses, responses).
        """
        share = process.carried(lags)
        own = process.within[..., None] - share**2 * process.of_state[..., None]
        covariance = own + share**2 * self.covariance
        spread, noise, curves = np.sqrt(diagonal(covariance)), np.sqrt(diagonal(own)), []
        for j, centre in enumerate(share * self.mean):
            # A row's own noise must blur neighbouring nodes together.
            steepness = (share * self.scale[j] / noise[j]).max()
            states, chances = self._on_grid(j, int(np.clip(np.ceil(0.9 * steepness), 1, _MOST_REFINED)))
            knots, signs, unit = centre[:, None] + spread[j, :, None] * _KNOTS, -np.sign(_KNOTS), noise[j, :, None]
            found = mixture_tails(states * (share[:, None] / unit), chances, knots / unit, signs)
            tails, densities = np.maximum(found.reshape(2, *knots.shape), 1e-300)
            scores = signs * normal_score(np.log(tails))
            slopes = densities / unit / np.exp(log_density(scores))
            curves.append(Curves(knots[:, :1], knots[:, 1:2] - knots[:, :1], scores, slopes))
        return curves, np.moveaxis(covariance / spread / spread[:, None], 2, 0)

    def for_draws(self) -> tuple[list[Curves], Array]:
        """From standard normals to each response's state, and the root of their correlations."""
        spread, curves = np.sqrt(np.maximum(diagonal(self.covariance), 0)), []
        for j in range(len(spread)):
            states, chances = self._on_grid(j, 6)
            curves.append(_quantiles(states, chances))
        correlations = np.nan_to_num(self.covariance / spread / spread[:, None], posinf=0.0, neginf=0.0)
        diagonal(correlations)[:] = 1
        return curves, root(correlations)


def _states(centre: Array, scale: Array, low: Array, high: Array, scores: Array) -> Array:
    """(keys, scores), under the base law."""
    if ((low > -OPEN) | (high < OPEN)).any():
        scores = truncated_quantile((low - centre) / scale, (high - centre) / scale, scores)
    return centre[:, None] + scale[:, None] * scores


def _corrections(found: Propagated, groups: Groups, j: int, states: Array, is_series: bool) -> Array:
    """Given response j's state: the log chances of the intervals, less the log densities of their readings."""
    smoothed, index = found.smoothed, groups.index
    moves, variance = states - smoothed.mean[j, :, None], np.maximum(smoothed.covariance[j, j], 1e-14)[index]
    sums, linear, square = np.zeros(states.shape), np.zeros(len(states)), np.zeros(len(states))
    for i, gains in enumerate(smoothed.gains[j]):
        # A reading of a point is exact, and one of a response that was not observed says nothing.
        counts = 1.0 * ((found.variances[i] > 0) & ((found.low[i] > -OPEN) | (found.high[i] < OPEN)))
        if is_series and i == j:
            counts[groups.lasts] = 0
        pulls, by_move = smoothed.pulls[i], gains / variance
        spread = 1 / (smoothed.precisions[i] + gains * by_move)
        mean, scale = found.readings[i] - pulls * spread, np.sqrt(np.maximum(spread - found.variances[i], 1e-8))
        low, high = ((end[i] - mean) / scale for end in (found.low, found.high))
        sums += log_masses_by_group(low, high, by_move * spread / scale, counts * groups.count, index, moves)
        linear -= groups.summed(counts * spread * pulls * by_move)
        square += groups.summed(counts * spread * by_move**2 / 2)
    sums += moves * (linear[:, None] + square[:, None] * moves)
    return sums - sums[:, [_NODES.size // 2]]


def _quantiles(states: Array, chances: Array) -> Curves:
    """From the normal scores of the cdf between each two nodes, straight in between."""
    below, above = np.cumsum(chances, axis=1)[:, :-1], np.cumsum(chances[:, ::-1], axis=1)[:, -2::-1]
    scores = np.sign(above - below) * normal_score(np.log(np.clip(np.minimum(below, above), 1e-100, 0.5)))
    # One search serves all keys, when each has a stretch of the line to itself.
    knots, apart = np.linspace(-5, 5, 21), 100.0 * np.arange(len(states))[:, None]
    scores[:, [0, -1]] = np.minimum(scores[:, 0], -6)[:, None] * [1, 0] + np.maximum(scores[:, -1], 6)[:, None] * [0, 1]
    values = np.interp(knots + apart, (scores + apart).ravel(), ((states[:, 1:] + states[:, :-1]) / 2).ravel())
    step = np.full(apart.shape, knots[1] - knots[0])
    return Curves(np.full(apart.shape, knots[0]), step, values, np.gradient(values, axis=1) / step)
