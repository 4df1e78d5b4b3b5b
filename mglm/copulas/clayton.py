"""The Clayton copula."""

from functools import reduce
from typing import Any

import numpy as np

from mglm.base.archimedean import Frailty
from mglm.base.bounds import Box, all_points, log_scale
from mglm.base.interval import POSITIVE
from mglm.base.search import Totals
from mglm.numerics import Array
from mglm.numerics.special import log_abs_expm1, softplus, weighted_powers


class Clayton(Frailty):
    """Lower-tail dependence, with generator (1 + t)^(−1/θ) and Kendall's τ = θ / (θ + 2)."""

    name = "clayton"
    theta_range = POSITIVE

    def generator(self, t: Array, theta: float) -> Array:
        return np.exp(-np.log1p(t) / theta)

    def inverse(self, u: Array, theta: float) -> Array:
        # expm1 keeps the digits as θ nears independence.
        return np.expm1(-theta * np.log(u))

    def kendall_tau(self) -> float:
        return self.theta / (self.theta + 2)

    def tail_dependence(self) -> tuple[float, float]:
        return 2 ** (-1 / self.theta), 0.0

    def _log_inverse(self, log_u: Array) -> Array:
        return log_abs_expm1(-self.theta * log_u)

    def _log_derivative(self, order: int, log_t: Array) -> Array:
        shape = 1 / self.theta
        return np.log(shape + np.arange(order)).sum() - (shape + order) * softplus(log_t)

    def _tame_logs(self, sides: Box, single: bool = False) -> list[Array] | None:
        """log u, if u^−θ − 1 can neither overflow nor cancel, and so needs no logs itself."""
        if not all_points(sides) or self.theta < 0.01:
            return None
        logs = [side.on(log_scale, single) for side in sides]
        return logs if self.theta * min(float(log_u.min(initial=0)) for log_u in logs) > -600 else None

    def _point_loglik(self, sides: Box) -> Array:
        if (logs := self._tame_logs(sides)) is None:
            return super()._point_loglik(sides)
        theta, dim = self.theta, len(sides)
        total = reduce(np.add, (np.exp(log_u * -theta) for log_u in logs)) - (dim - 1)
        return (
            np.log1p(theta * np.arange(dim)).sum()
            - (1 + theta) * reduce(np.add, logs)
            - (dim + 1 / theta) * np.log(total)
        )

    def _expansion(self, sides: Box, total: Totals) -> tuple[Any, Any, Any] | None:
        """With S = Σ u^−θ − (d − 1), whose derivatives over S are `first` and `second`."""
        if (logs := self._tame_logs(sides, total.single and self.theta > 0.3)) is None:
            return None
        theta, k = self.theta, np.arange(len(sides))
        s, first, second = weighted_powers(logs, -theta)
        s -= k.size - 1
        first /= s
        second /= s
        second -= first * first
        log_s, log_u, slope = total.of_logs(s), sum(map(total.of, logs)), -total.of(first)
        power, rates = k.size + 1 / theta, k / (1 + theta * k)
        return (
            total.rows * np.log1p(theta * k).sum() - (1 + theta) * log_u - power * log_s,
            total.rows * rates.sum() - log_u + log_s / theta**2 - power * slope,
            -total.rows * rates @ rates - 2 * log_s / theta**3 + 2 * slope / theta**2 - power * total.of(second),
        )

    def _quantile_given_point(self, log_p: Array, log_point: Array, which: int) -> Array:
        theta = self.theta
        return self._log_derivative(0, log_abs_expm1(-log_p * theta / (1 + theta)) - theta * log_point)

    def _log_frailty(self, rng: np.random.Generator, n: int) -> Array:
        # A gamma of small shape underflows; this identity gives its log directly.
        return np.log(rng.standard_gamma(1 + 1 / self.theta, n)) - self.theta * rng.standard_exponential(n)
