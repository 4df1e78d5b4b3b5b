"""An Archimedean box of many sides, as an integral over the frailty.

The generator is the Laplace transform ψ(t) = E[exp(−Vt)] of a positive variable V, the *frailty*. Given V, the sides
are independent. So no term of the integral is negative, and each side costs just one more factor.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import special

from mglm.kernels import compiled
from mglm.numerics import Array
from mglm.numerics.special import log_probability_from_hazard, log_sum_exp

# About so many pairs of a row and a node are worked out together, which limits the memory.
_TERMS_AT_ONCE = 50_000
# For a frailty of 1, 2, …, the sum over its values fades into an integral along a normal cdf of this centre and width.
_FADE_CENTRE = 22
_FADE_WIDTH = 2.5
# The sum stops before this value, where it has faded to below 1e-18.
_END_OF_SUM = 45
# The longest step in log v that still resolves the fading: at the centre, it is less than one width.
_MAX_STEP_FOR_FADING = 0.08


class FrailtyRule(NamedTuple):
    """A quadrature rule for a mean over a frailty V: E[f(V)] is about Σ w·f(v).

    Attributes:
        log_nodes: log v at each node.
        log_weights: log w at each node. The weights include the frailty's density or probability.
    """

    log_nodes: Array
    log_weights: Array


class FrailtyCoverage(NamedTuple):
    """The boxes for which a quadrature rule over the frailty must be accurate.

    Attributes:
        n_sides: The number of sides that are points, or intervals that start above zero.
        min_log_t: A lower limit of log t at the boxes' corners, where t = Σ ψ⁻¹(uⱼ).
        max_log_t: An upper limit of the same.
    """

    n_sides: int
    min_log_t: float
    max_log_t: float

    @property
    def step(self) -> float:
        """Return a step in log v at which the trapezoid rule over the frailty v is exact to rounding.

        The sides make the integrand a bell in log v, whose width falls with the square root of their number.
        """
        return 0.6 / max(self.n_sides, 16) ** 0.5

    @property
    def max_log_frailty(self) -> float:
        """Return the log v beyond which the integrand, which falls as vᵏ·exp(−vt) for k sides, has died away."""
        return float(np.log(3 * self.n_sides + 45) - self.min_log_t)


@compiled
def over_frailty(log_t: Array, log_widths: Array, order: int, log_nodes: Array, log_weights: Array) -> Array:
    """Return each row's log Σ w·vᵏ·exp(−vt)·Π(1 − exp(−vδⱼ)), summed over the nodes v of a rule for the frailty.

    That is the alternating sum of |ψ⁽ᵏ⁾| over the corners of an Archimedean box, as a mean over the frailty.

    Args:
        log_t: The log of each row's t = Σ ψ⁻¹(upper bound).
        log_widths: log δⱼ, (sides, rows), where δⱼ = ψ⁻¹(lower bound) − ψ⁻¹(upper bound).
        order: k, the number of further sides that are points.
        log_nodes: log v at each node.
        log_weights: log w at each node.
    """
    n_rows = log_t.size
    log_v = log_nodes[:, None]
    log_sums = np.empty(n_rows)
    for rows in np.array_split(np.arange(n_rows), 1 + n_rows * log_nodes.size // _TERMS_AT_ONCE):
        log_product = sum(log_probability_from_hazard(log_v + log_width[rows]) for log_width in log_widths)
        log_sums[rows] = log_sum_exp(log_weights[:, None] + order * log_v - np.exp(log_v + log_t[rows]) + log_product)
    return log_sums


def rule_for_counts(log_probability: Callable[[Array], Array], coverage: FrailtyCoverage) -> FrailtyRule:
    """Return a quadrature rule for a frailty V that takes the values 1, 2, …

    The small values are added up one by one. The many large values become an integral, by the trapezoid rule in log v.
    The sum fades out smoothly as the integral fades in, so that the join adds no error.

    Args:
        log_probability: Gives log P(V = v) from log v. It must be smooth, also between whole numbers.
        coverage: The boxes that the rule must serve.
    """
    log_v_summed = np.log(np.arange(1.0, _END_OF_SUM))
    log_weights_summed = special.log_ndtr((_FADE_CENTRE - np.exp(log_v_summed)) / _FADE_WIDTH)

    # The integral goes on at least to e⁴, which is beyond the end of the sum.
    step = min(coverage.step, _MAX_STEP_FOR_FADING)
    log_v_integrated = np.arange(np.log(2), max(coverage.max_log_frailty, 4.0), step)
    v_without_overflow = np.exp(np.minimum(log_v_integrated, 10))
    log_fade_in = special.log_ndtr((v_without_overflow - _FADE_CENTRE) / _FADE_WIDTH)
    # A step in log v has the width dv = v·step.
    log_weights_integrated = log_fade_in + log_v_integrated + np.log(step)

    log_nodes = np.append(log_v_summed, log_v_integrated)
    return FrailtyRule(log_nodes, log_probability(log_nodes) + np.append(log_weights_summed, log_weights_integrated))
