"""An Archimedean box of many sides, as an integral over the frailty whose Laplace transform the generator is.

Given a frailty v, the sides are independent. No term is negative, and each side costs just one more factor.
A *rule* has the nodes log v and the logs of their weights.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import numpy as np
from scipy import special

from mglm.kernels import compiled
from mglm.numerics import Array
from mglm.numerics.special import log_chance, log_sum

Rule: TypeAlias = tuple[Array, Array]


class Reach(NamedTuple):
    """What a rule must cover: so many sides, and sums of ψ⁻¹ between two logs."""

    sides: int
    low: float
    high: float

    @property
    def step(self) -> float:
        """The sides make a bell in log v, which the trapezoid rule integrates to rounding at this step."""
        return 0.6 / max(self.sides, 16) ** 0.5

    @property
    def top(self) -> float:
        """The log v beyond which that bell has died away."""
        return float(np.log(3 * self.sides + 45) - self.low)


@compiled
def over_frailty(log_t: Array, widths: Array, order: int, nodes: Array, log_weights: Array) -> Array:
    """log Σ w·vᵏ·exp(−vt)·Π(1 − exp(−vδ)) for each row. `widths` are log δ, as (sides, rows)."""
    result, x = np.empty(log_t.size), nodes[:, None]
    for rows in np.array_split(np.arange(log_t.size), 1 + log_t.size * nodes.size // 50_000):
        sides = sum(log_chance(x + width[rows]) for width in widths)
        result[rows] = log_sum(log_weights[:, None] + order * x - np.exp(x + log_t[rows]) + sides)
    return result


def rule_for_counts(log_mass: Callable[[Array], Array], reach: Reach) -> Rule:
    """For a frailty of 1, 2, …, whose mass is a smooth function of log v. A sum fades into an integral near 22."""
    step = min(reach.step, 0.08)
    first, rest = np.log(np.arange(1.0, 45)), np.arange(np.log(2), max(reach.top, 4.0), step)
    fading = special.log_ndtr((22 - np.exp(first)) / 2.5)
    rising = special.log_ndtr((np.exp(np.minimum(rest, 10)) - 22) / 2.5) + rest + np.log(step)
    nodes = np.append(first, rest)
    return nodes, log_mass(nodes) + np.append(fading, rising)
