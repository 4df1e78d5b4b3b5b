"""Maximum likelihood for a copula with a few parameters, each searched where its range is the whole line."""

from collections.abc import Callable
from functools import partial
from math import isfinite
from typing import Any, NamedTuple

import numpy as np

from mglm.base.evidence import CopulaEstimate, Evidence, Observed, not_converged
from mglm.base.interval import Interval, free_slope, from_free, to_free
from mglm.engine.search import Expansion, Objective, expansion_of, maximise
from mglm.errors import MglmError
from mglm.numerics import Array
from mglm.numerics.special import sum_log, weighted_sum


class Totals(NamedTuple):
    """What an expansion does with its terms: a search adds them up at once, and a sandwich keeps every row's.

    `single` allows terms in single precision, whose exponentials are several times quicker.
    """

    of: Callable[[Array], Any]
    of_logs: Callable[[Array], Any]
    rows: Any
    single: bool = False


def estimate(copula: Any, evidence: Evidence) -> CopulaEstimate:
    dim = evidence.dim
    given, ranges = copula._values(dim), copula._ranges(dim)
    free = np.flatnonzero(np.isnan(given)).tolist()
    if not free:
        return CopulaEstimate(copula, float(evidence.totals([copula.log_likelihood])[0]))
    low, high = np.array([_reach(ranges[i]) for i in free]).T

    def at(z: Array, ends: bool = False) -> Any:
        values = given.copy()
        for i, x, least, most in zip(free, z, low, high, strict=True):
            end = ranges[i].low if x <= least else ranges[i].high if x >= most else np.nan
            values[i] = end if ends and ranges[i].contains(end) else inside(ranges[i], from_free(ranges[i], x))
        return copula._at(values, dim)

    def on(rows: Evidence) -> Objective:
        return lambda points: rows.totals([at(z).log_likelihood for z in points])

    def expanded(rows: Evidence) -> Expansion:
        return lambda z: rows.weight * rows.source.reduce(partial(_expand, at, ranges[free[0]], z, evidence.is_large))

    guess, sample = copula._guess or [from_free(interval, 0.1) for interval in ranges], evidence.sample
    start = np.array([to_free(ranges[i], guess[i]) for i in free])
    rough, near = (None, None) if sample is None else (on(sample), expanded(sample))
    best = maximise(on(evidence), start, low, high, rough, (expanded(evidence), near))
    if not np.isfinite(best.value):
        raise MglmError(f"The {copula.name} copula gives some rows no likelihood at any parameter. Try another copula.")
    # Within 1e-5 of a finite end, rounding hides whether the likelihood still rises.
    held = [i for i, x, a, b in zip(free, best.x, low, high, strict=True) if not max(a, -11.5) < x < min(b, 11.5)]
    stalled = [] if best.converged else [not_converged(copula)]
    fitted = at(best.x, ends=True)
    value = np.fmax(best.value, evidence.totals([fitted.log_likelihood])[0]) if held else best.value
    return CopulaEstimate(fitted, float(value), free, held, findings=stalled)


def _expand(at: Callable[[Array], Any], interval: Interval, z: float, single: bool, block: Observed) -> Array:
    """A block's log-likelihood and its derivatives by the one free parameter, on the whole line."""
    total = Totals(partial(weighted_sum, weights=block.count), partial(sum_log, weights=block.count), block.total)
    # The terms are worked out at the nearest parameter that single precision holds exactly, and moved back from there.
    theta = from_free(interval, z)
    near = float(np.float32(theta)) if single else theta
    copula = at(np.array([to_free(interval, near)]))
    exact = copula._expansion(block.sides, total._replace(single=single))
    if single and (exact is None or not np.isfinite(exact).all()):
        exact = copula._expansion(block.sides, total)
    if exact is None:
        return expansion_of(lambda points: np.array([total.of(at(x).log_likelihood(block.sides)) for x in points]))(z)
    value, first, second = exact[0] + exact[1] * (theta - near), exact[1] + exact[2] * (theta - near), exact[2]
    behind, slope, ahead = free_slope(interval, from_free(interval, z + np.array([-1e-4, 0, 1e-4])))
    return np.array([value, first * slope, second * slope**2 + first * (ahead - behind) / 2e-4])


def _reach(interval: Interval) -> tuple[float, float]:
    """How far a search goes: to within 1e-6 of a finite end, and to about 400 from it."""
    return -14.0 if isfinite(interval.low) else -6.0, 14.0 if isfinite(interval.high) else 6.0


def inside(interval: Interval, x: float) -> float:
    return float(np.clip(x, np.nextafter(interval.low, np.inf), np.nextafter(interval.high, -np.inf)))
