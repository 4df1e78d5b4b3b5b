"""Expectation propagation (Minka, 2001): each interval of a score becomes the noisy reading that says most the same.

It is exact for points, and its cost is linear in the rows.
"""

from dataclasses import dataclass, replace

import numpy as np

from mglm.distributions.ties.panel import Groups, Panel
from mglm.distributions.ties.processes import Autoregressive, Exchangeable, Process, Smoothed
from mglm.numerics import Array
from mglm.numerics.truncated import TruncatedNormal

# A reading that says less than this is taken to say this much, which keeps its variance finite.
LEAST_INFORMATION = 1e-9
# In standard deviations. What is made from the readings errs only by the square of their own error.
_SETTLED = 0.02
# Sweeps move all readings at once, and may overshoot. After so many they take half steps.
_UNDAMPED, _MOST_SWEEPS = 6, 200
# A longer series is taken in stretches of this many rows, which leaves out next to nothing of its likelihood.
_STRETCH = 500


@dataclass(frozen=True, eq=False)
class Propagated:
    """All but `smoothed` are (responses, rows)."""

    low: Array
    high: Array
    readings: Array
    variances: Array
    smoothed: Smoothed

    @property
    def cavity(self) -> tuple[Array, Array]:
        """Each score's mean and standard deviation, given the readings of all the others."""
        spread = 1 / self.smoothed.precisions
        return self.readings - self.smoothed.pulls * spread, np.sqrt(np.maximum(spread - self.variances, 1e-8))

    def tilted(self) -> TruncatedNormal:
        mean, scale = self.cavity
        return TruncatedNormal.of((self.low - mean) / scale, (self.high - mean) / scale)

    def loglik(self, groups: Groups) -> float:
        pulls, precisions = self.smoothed[:2]
        rows = self.tilted().log_mass + (pulls**2 / precisions - np.log(precisions)) / 2
        return float(self.smoothed.loglik + rows.sum(axis=0) @ groups.count)


def _readings(mean: Array | float, scale: Array | float, law: TruncatedNormal) -> tuple[Array, Array]:
    information = np.clip(law.information, LEAST_INFORMATION, 1)
    return mean + scale * law.mean / information, scale**2 * (1 / information - 1)


def propagated(process: Process, groups: Groups, low: Array, high: Array, settled: float = _SETTLED) -> Propagated:
    """Return the readings, once none misses by more than `settled` standard deviations."""
    readings, variances = _readings(0.0, 1.0, TruncatedNormal.of(low, high))
    for sweep in range(_MOST_SWEEPS):
        found = Propagated(low, high, readings, variances, process.smoothed(groups, readings, variances))
        (mean, scale), law = found.cavity, found.tilted()
        misses = law.mean - scale * found.smoothed.pulls
        # The rows of a large group all miss the same way, and together they move its state.
        together = np.einsum(
            "jin,in->jn", found.smoothed.gains, misses * scale / np.clip(law.information, LEAST_INFORMATION, 1)
        )
        moves = groups.summed(together) / np.sqrt(np.einsum("jjg->jg", found.smoothed.covariance) + 1e-9)
        if max(np.abs(misses).max(), np.abs(moves).max()) < settled:
            break
        new, spread = _readings(mean, scale, law)
        if sweep >= _UNDAMPED:
            share = (variances + LEAST_INFORMATION) / (variances + spread + 2 * LEAST_INFORMATION)
            new, spread = readings + share * (new - readings), 2 * share * spread
        readings, variances = new, spread
    return found


def gain_in_loglik(process: Process, panel: Panel) -> float:
    """Over independent rows. With several responses they are worked out the same way, so that errors cancel."""
    groups, (low, high) = panel.groups, panel.ends
    if isinstance(process, Autoregressive):
        groups = replace(groups, keys=np.cumsum(groups.positions % _STRETCH == 0))
    whole = propagated(process, groups, low, high).loglik(groups)
    if len(low) == 1:
        return whole - float(TruncatedNormal.of(low, high).log_mass[0] @ groups.count)
    return whole - propagated(Exchangeable(process.within, 0 * process.within), groups, low, high).loglik(groups)
