"""What each key's rows say of its state, and so of the scores of a later row.

Expectation propagation gives a normal law. Each response's own is then corrected by the exact chances of all the key's
intervals given that state (Cseke and Heskes, 2011), which is exact for one exchangeable response.
"""

from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from functools import cache

import numpy as np
from scipy import interpolate, special

from mglm.distributions.ties.bundles import MOST_SCORES, left_out
from mglm.distributions.ties.panel import OPEN, Groups, Panel
from mglm.distributions.ties.processes import Autoregressive, Process
from mglm.distributions.ties.propagation import Propagated, propagated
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
# The nodes at which bundles are sampled.
_SAMPLED = slice(5, 20, 2)
# Sampling is first tried on about so many keys. If it moves none of their means by this share, the rest go without.
_PILOT, _SLIGHT = 100, 4e-3
# A rare claim's chance grows about as the exponential of this many times its score.
_STEEPNESS = 2.0


@dataclass(frozen=True, eq=False)
class StatePosterior:
    """Each array has the keys on its last axis. `times` are those of their last rows.

    A response's state has a `base` law: a normal's centre and scale, and the two ends that it is cut at. At the nodes,
    its own density is that one's times exp(`corrections`), which are (responses, nodes, keys).

    Where several responses have a short history, `rows` has each row's time, lower ends and upper ends; and else NaN.
    """

    keys: Array
    times: Array
    mean: Array
    covariance: Array
    base: Array
    corrections: Array
    rows: Array

    @classmethod
    def of(cls, process: Process, panel: Panel) -> "StatePosterior":
        groups = panel.groups
        if not (recent := process.carried(groups.times[groups.lasts][groups.index] - groups.times) >= _FADED).all():
            groups = (panel := panel.take(np.flatnonzero(recent))).groups
        found, is_series = propagated(process, groups, *panel.ends), isinstance(process, Autoregressive)
        mean, covariance, last = found.smoothed.mean, found.smoothed.covariance, groups.lasts
        base = np.array(np.broadcast_arrays(mean, np.sqrt(np.abs(diagonal(covariance))), -OPEN, OPEN))
        base = np.array([own[:, last] for own in (*found.cavity, found.low, found.high)]) if is_series else base
        states = np.array([_states(base[:, j], _NODES) for j in range(len(mean))])
        logs = np.array([_corrections(found, groups, j, own, is_series) for j, own in enumerate(states)])
        if is_series or len(states) > 1:
            logs += _sampled(process, groups, found, states, logs)
        corrections = np.swapaxes(logs - logs[..., [_NODES.size // 2]], 1, 2).astype(np.float32)
        arrays = groups.keys[last], groups.times[last], mean, covariance, base, corrections, _rows(groups, found)
        # `take` would copy the whole of an array that is in any other order.
        return cls(*map(np.ascontiguousarray, arrays))

    @classmethod
    def joined(cls, parts: Sequence["StatePosterior"]) -> "StatePosterior":
        most = max(len(part.rows) for part in parts)
        parts = [replace(part, rows=_padded(part.rows, most)) for part in parts]
        return cls(*(np.concatenate([getattr(part, own.name) for part in parts], axis=-1) for own in fields(cls)))

    def take(self, keys: Array) -> "StatePosterior":
        return StatePosterior(*(getattr(self, own.name).take(keys, axis=-1) for own in fields(self)))

    def _on_grid(self, j: int, refined: int) -> tuple[Array, Array]:
        """Response j's states and their chances, as (keys, nodes), with so many nodes in the place of each."""
        scores, logs = np.linspace(_NODES[0], _NODES[-1], refined * (_NODES.size - 1) + 1), self.corrections[j].T
        if refined > 1:
            logs = logs @ interpolate.CubicSpline(_NODES, np.eye(_NODES.size))(scores).T
        states = _states(self.base[:, j], scores)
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
            steepness = (share * self.base[1, j] / noise[j]).max()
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


def _sampled(process: Process, groups: Groups, found: Propagated, states: Array, logs: Array) -> Array | float:
    """The further corrections from bundles, with more points the more they matter."""
    moves = states - found.smoothed.mean[..., None]
    pilot = np.arange(0, groups.firsts.size, 1 + groups.firsts.size // _PILOT)
    change = left_out(process, groups, found, moves[..., _SAMPLED], 32, pilot)[:, pilot] @ _spline().T
    before = logs[:, pilot] + log_density(_NODES)
    means = [(special.softmax(x, 2) * np.exp(_STEEPNESS * moves[:, pilot])).sum(2) for x in (before, before + change)]
    effect = np.abs(means[1] / means[0] - 1).max()
    if effect < _SLIGHT and pilot.size < groups.firsts.size:
        return 0.0
    points = 2 ** int(np.clip(np.log2(max(effect, 1e-9) * 4000), 6, 9))
    return left_out(process, groups, found, moves[..., _SAMPLED], points, np.arange(groups.firsts.size)) @ _spline().T


def _rows(groups: Groups, found: Propagated) -> Array:
    dim = len(found.low)
    short = np.flatnonzero(groups.sizes[groups.index] * dim <= MOST_SCORES * (dim > 1))
    rows = np.repeat(short, groups.count[short].astype(np.intp))
    own = groups.take(rows)
    table = np.full((own.positions.max(initial=-1) + 1, 1 + 2 * dim, groups.firsts.size), np.nan)
    table[own.positions, :, groups.index[rows]] = np.vstack([groups.times, found.low, found.high]).T[rows]
    return table


def _padded(rows: Array, count: int) -> Array:
    return np.pad(rows, [(0, count - len(rows)), (0, 0), (0, 0)], constant_values=np.nan)


@cache
def _spline() -> Array:
    """From values at the sampled nodes to those at all. It is straight beyond the former."""
    knots = _NODES[_SAMPLED]
    spline, inside = interpolate.CubicSpline(knots, np.eye(knots.size)), np.clip(_NODES, knots[0], knots[-1])
    return spline(inside) + spline(inside, 1) * (_NODES - inside)[:, None]


def _states(base: Array, scores: Array) -> Array:
    """(keys, scores), under one response's base law."""
    centre, scale, low, high = base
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
    return sums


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
