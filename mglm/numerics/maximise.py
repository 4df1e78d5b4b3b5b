"""Maximises a log-likelihood of a few parameters in as few passes over the rows as it can."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache
from itertools import combinations
from typing import Any, TypeAlias

import numpy as np

from mglm.numerics import Array

# The log-likelihood at each of several points, all from one pass.
Objective: TypeAlias = Callable[[Sequence[Array]], Array]
# The log-likelihood of one parameter at a point, and its first two derivatives.
Expansion: TypeAlias = Callable[[float], Array]

# A gain in log-likelihood this small is a move of about 0.0005 standard errors.
_GAIN = 1e-7


@dataclass(frozen=True)
class Optimum:
    x: Array
    value: float
    converged: bool = True


def stencil(size: int) -> list[Array]:
    """The unit moves from which `differentiate` gets a gradient and a Hessian."""
    axes = np.eye(size)
    singles = [sign * axis for axis in axes for sign in (1, -1)]
    pairs = [sign * (a + b) for a, b in combinations(axes, 2) for sign in (1, -1)]
    return [np.zeros(size), *singles, *pairs]


def differentiate(values: Sequence[Any], steps: Sequence[Any]) -> tuple[list[Any], dict[tuple[int, int], Any]]:
    """Central differences from the values on a stencil: the gradient, and the Hessian's upper triangle."""
    size, centre = len(steps), values[0]
    bend = [values[1 + 2 * i] + values[2 + 2 * i] - 2 * centre for i in range(size)]
    gradient = [(values[1 + 2 * i] - values[2 + 2 * i]) / (2 * steps[i]) for i in range(size)]
    hessian = {(i, i): bend[i] / steps[i] ** 2 for i in range(size)}
    for k, (i, j) in enumerate(combinations(range(size), 2)):
        both = values[1 + 2 * size + 2 * k] + values[2 + 2 * size + 2 * k] - 2 * centre
        hessian[i, j] = (both - bend[i] - bend[j]) / (2 * steps[i] * steps[j])
    return gradient, hessian


def ascent(gradient: Array, information: Array) -> Array:
    """Newton's step, turned uphill along any direction in which the surface is not concave."""
    scale = 1 / np.sqrt(np.maximum(np.abs(np.diag(information)), 1e-300))
    values, vectors = np.linalg.eigh(information * scale * scale[:, None])
    return scale * (vectors @ (vectors.T @ (scale * gradient) / np.maximum(np.abs(values), 1e-12)))


def maximise(
    objective: Objective,
    start: Array,
    low: Array,
    high: Array,
    rough: Objective | None = None,
    expansions: tuple[Expansion, Expansion | None] | None = None,
) -> Optimum:
    """The maximum within a box. `rough` is the same objective on a sample of the rows, scaled up to all of them.

    For one parameter, `expansions` may stand in for finite differences of the two objectives.
    """
    exact, rough = _guarded(objective), None if rough is None else _guarded(rough)
    start = np.clip(start, low, high)
    if start.size == 1:
        both = expansions or (expansion_of(exact), None if rough is None else expansion_of(rough))
        with np.errstate(all="ignore"):
            found = _by_expansions(*both, float(start[0]), low[0] + 0.1, high[0] - 0.1)
        if found is not None:
            return found
    if rough is not None:
        guess = _search(rough, start, low, high, tolerance=1e-3).x
        # A sample's optimum may sit near a bound, where the surface is too flat to leave.
        start = np.where(np.minimum(guess - low, high - guess) < (high - low) / 5, start, guess)
    return _snap(exact, _search(exact, start, low, high, tolerance=1e-6), low, high)


def expansion_of(objective: Objective, h: float = 1e-3) -> Expansion:
    def expansion(x: float) -> Array:
        behind, here, ahead = objective(list(x + np.array([[-h], [0], [h]])))
        return np.array([here, (ahead - behind) / (2 * h), (ahead - 2 * here + behind) / h**2])

    return expansion


def _guarded(objective: Objective) -> Objective:
    def evaluate(points: Sequence[Array]) -> Array:
        with np.errstate(all="ignore"):
            values = np.asarray(objective(points), dtype=float)
        return np.where(np.isfinite(values), values, -np.inf)

    return evaluate


def _search(objective: Objective, start: Array, low: Array, high: Array, tolerance: float) -> Optimum:
    if start.size > 1:
        return _newton(objective, start, low, high, _GAIN if tolerance < 1e-4 else 0.1)
    f = cache(lambda x: float(objective([np.array([x])])[0]))
    x = _line(f, float(start[0]), float(low[0]), float(high[0]), tolerance)
    return Optimum(np.array([x]), f(x), bool(np.isfinite(f(x))))


def _line(f: Callable[[float], float], x: float, low: float, high: float, tolerance: float) -> float:
    """Walks uphill in growing strides until the maximum is bracketed, then narrows by parabolas."""
    if not np.isfinite(f(x)):
        x = max(np.linspace(low, high, 25).tolist(), key=f)
    a, b, c = max(x - 0.3, low), x, min(x + 0.3, high)
    while f(a) > f(b) or f(c) > f(b):
        if f(a) > f(c):
            a, b, c = max(a - 2 * (b - a), low), a, b
        else:
            a, b, c = b, c, min(c + 2 * (c - b), high)
    if b in (low, high):
        inner = b + (0.01 if b == low else -0.01)
        if f(inner) <= f(b) + _GAIN:
            return b
        b = inner
    for round_ in range(60):
        left, right = (f(b) - f(a)) / (b - a), (f(c) - f(b)) / (c - b)
        x = (a + b) / 2 + left / (left - right) * (c - a) / 2 if np.isfinite(left - right) and left > right else np.nan
        bend = (left - right) / (c - a)
        if c - a < tolerance or bend * (c - a) ** 2 < _GAIN or (abs(x - b) < 10 * tolerance and c - a < 0.05):
            break
        if not a < x < c or abs(x - b) < tolerance or round_ % 3 == 2:
            # Parabolas alone can leave one end of the bracket far away for ever.
            far, near = (a - b, c - b) if b - a > c - b else (c - b, a - b)
            x = b + np.copysign(min(0.38 * abs(far), max(3 * abs(near), 0.03 * abs(far))), far)
        if f(x) > f(b):
            a, b, c = (a, x, b) if x < b else (b, x, c)
        else:
            a, c = (x, c) if x < b else (a, x)
    return b


def _newton(objective: Objective, x: Array, low: Array, high: Array, gain: float) -> Optimum:
    h, moves = 1e-3, stencil(x.size)
    value = -np.inf
    for _ in range(100):
        values = objective([x + h * move for move in moves])
        value = float(values[0])
        if not np.isfinite(values).all():
            break
        slopes, bends = differentiate(list(values), [h] * x.size)
        gradient, information = np.array(slopes), np.zeros((x.size, x.size))
        for (i, j), bend in bends.items():
            information[i, j] = information[j, i] = -bend
        free = ~(((x <= low) & (gradient <= 0)) | ((x >= high) & (gradient >= 0)))
        step = np.zeros(x.size)
        if free.any():
            step[free] = ascent(gradient[free], information[np.ix_(free, free)])
        if gradient @ step < 2 * gain:
            return Optimum(x, value)
        step /= max(1.0, np.abs(step).max() / 2)
        for size in 0.5 ** np.arange(20):
            trial = np.clip(x + size * step, low, high)
            if objective([trial])[0] > value:
                break
        else:
            # No gain is left above the noise of the differences.
            return Optimum(x, value, bool(gradient @ step < 1e-3))
        x = trial
    return Optimum(x, value, converged=False)


def _by_expansions(exact: Expansion, rough: Expansion | None, x: float, low: float, high: float) -> Optimum | None:
    """One parameter with a regular maximum; None if it is not one.

    Newton's method finds the sample's maximum. A cubic, whose first terms come from all rows and whose last from the
    sample, then usually finishes in one pass.
    """
    near = _climb(rough or exact, x, low, high, 0.03 if rough else 2e-3)
    if rough is None or near is None:
        return near
    x = float(near.x[0])
    for _ in range(4):
        (value, first, second), third = exact(x), (rough(x + 0.01)[2] - rough(x - 0.01)[2]) / 0.02
        room = second**2 - 2 * first * third
        if not (second < 0 and np.isfinite(value + room)):
            return None
        step = 2 * first / (np.sqrt(room) - second) if room > 0 else -first / second
        x += float(np.clip(step, -1, 1))
        if not low < x < high:
            return None
        # Even if the sample's third derivative is 2% off, the result must be within 0.005 standard errors.
        if abs(step) < 0.04 and 0.02 * max(abs(third), -second) * step**2 / 2 < 0.005 * np.sqrt(-second):
            return Optimum(np.array([x]), value + step * (first + step * (second / 2 + step * third / 6)))
    return None


def _climb(expansion: Expansion, x: float, low: float, high: float, close: float) -> Optimum | None:
    """Newton's method within a shrinking bracket. A last step of `close` leaves an error near its square."""
    for _ in range(9):
        value, first, second = expansion(x)
        if not np.isfinite(value + first + second):
            return None
        step = float(np.clip(-first / second, -1.2, 1.2) if second < 0 else np.copysign(0.8, first))
        if second < 0 and abs(step) < close:
            return Optimum(np.array([x + step]), value + first * step / 2)
        low, high = (x, high) if first > 0 else (low, x)
        x = x + step if low < x + step < high else (low + high) / 2
    return None


def _snap(objective: Objective, best: Optimum, low: Array, high: Array) -> Optimum:
    """Moves a parameter onto its bound if the search only stopped short because the surface flattens there."""
    for i in np.flatnonzero((np.abs(best.x - (low + high) / 2) > (high - low) / 20) & (best.x > low) & (best.x < high)):
        trial = best.x.copy()
        trial[i] = low[i] if best.x[i] < (low[i] + high[i]) / 2 else high[i]
        value = float(objective([trial])[0])
        # A far higher value at so extreme a parameter is the rounding error of a plain formula, not a second peak.
        if best.value - 10 * _GAIN <= value <= best.value + 0.1:
            best = Optimum(trial, value, best.converged)
    return best
