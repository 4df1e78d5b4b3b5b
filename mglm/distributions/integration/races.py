"""Many independent uniforms at lattice points, drawn so that one stretched coordinate gives the most extreme of them.

A large sum may come from any one of its terms. Stretching them all would multiply as many weights. But −log u is
exponential, so the uniforms are a *race* of exponential times, and the first to end has the largest u. Its time is one
coordinate, the winner is another, and the others start afresh from that time. No weight depends on their number.
"""

from typing import NamedTuple

import numpy as np
from scipy import special

from mglm.distributions.integration.stretch import Stretch
from mglm.numerics import Array
from mglm.numerics.lattice import LatticePoints
from mglm.numerics.special import log1mexp

# Up to this many uniforms are each stretched instead, which keeps the integrand smooth.
_MAX_STRETCHED_ALONE = 2
# A limit beyond this is as good as none, and sums of limits stay finite.
_MAX_LIMIT = 700.0


class RaceTimes(NamedTuple):
    """Independent standard exponential `times` as (racers, …, points), and the importance `weights` as (…, points)."""

    times: Array
    weights: Array


def n_stretched_in_race(n_racers: int) -> int:
    """Return how many coordinates `race` stretches for so many uniforms."""
    return n_racers if n_racers <= _MAX_STRETCHED_ALONE else 1


def race(n_racers: int, points: LatticePoints, stretch: Stretch) -> RaceTimes:
    """Return −log u for so many independent uniforms u, as (racers, points), with the largest far in the tail."""
    if n_racers > _MAX_STRETCHED_ALONE:
        times, weights = race_to_a_claim(np.full((n_racers, 1, 1), _MAX_LIMIT), points, stretch)
        return RaceTimes(times[:, 0], weights[0])

    times = np.empty((n_racers, points.n_points))
    weights = np.ones(points.n_points)
    for racer in range(n_racers):
        sf, stretch_weights = stretch(points)
        times[racer] = -np.log1p(-sf)
        weights = weights * stretch_weights
    return RaceTimes(times, weights)


def race_to_a_claim(limits: Array, points: LatticePoints, stretch: Stretch) -> RaceTimes:
    """Return −log u for independent uniforms u, given that at least one of those times is below its limit.

    A response claims if its time is below the limit −log P(no claim). The first claim has the cumulative hazard
    Σ min(limit, t) at the time t. That hazard is drawn and solved for t. The weights have the probability of any claim.

    Args:
        limits: The limits, as (racers, rows, points) or with an axis of length 1 for the last two.
        points: The lattice points that supply the uniforms. One coordinate is stretched.
        stretch: The map that makes the first claim early, and so large.
    """
    limits = np.fmin(limits, _MAX_LIMIT)
    claim_probability = -np.expm1(-limits.sum(axis=0))
    sf, weights = stretch(points)
    first_time = _time_of_hazard(limits, -np.log1p(-sf * claim_probability))

    # The winner is any one of those that are still running.
    is_running = limits >= first_time
    n_before_winner = np.floor(points.next_folded_coordinate() * is_running.sum(axis=0))
    times = np.minimum(limits, first_time)
    for racer, further_times in enumerate(_exponential_times(len(limits), points)):
        times[racer] += further_times * ~(is_running[racer] & (n_before_winner == 0))
        n_before_winner -= is_running[racer]
    return RaceTimes(times, weights * claim_probability)


def _time_of_hazard(limits: Array, hazard: Array) -> Array:
    """Return the time t at which Σ min(limit, t) equals the `hazard`. The racers are the first axis of the `limits`.

    The sum is concave and piecewise linear, so Newton's method rises from zero to the root, and ends on it exactly.
    """
    longest = limits.max(axis=0)
    n_running = np.full(hazard.shape, len(limits))
    time = np.minimum(hazard / n_running, longest)
    while True:
        still_running = (limits >= time).sum(axis=0)
        if np.array_equal(still_running, n_running):
            return time
        n_running = still_running
        shortfall = np.maximum(hazard - np.minimum(limits, time).sum(axis=0), 0.0)
        time = np.minimum(time + shortfall / n_running, longest)


def _exponential_times(n_racers: int, points: LatticePoints) -> Array:
    """Return independent standard exponential times, as (racers, points), with one coordinate for their joint level.

    A sum of many responses varies mostly with the sum of their −log(1 − u), and a lattice integrates its early
    coordinates best. That sum has a gamma distribution and is independent of its shares, so it is drawn on its own.
    """
    total = special.gammaincinv(n_racers, points.next_folded_coordinate())
    parts = -np.log([points.next_folded_coordinate() for _ in range(n_racers)])
    return -log1mexp(parts * (-total / parts.sum(axis=0)))
