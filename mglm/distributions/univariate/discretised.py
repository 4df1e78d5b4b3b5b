"""One claim's distribution as a list of narrow slices, each of which keeps its chance and its mean.

What is sliced is any function of the claim, such as its part in a layer. The total of a million claims is a thousand
times as sensitive to a claim's mean as to its spread, so each jump and kink of that function is tracked down.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import special

from mglm.distributions.univariate.distribution import Explicit
from mglm.distributions.univariate.quantile_function import QuantileFunction
from mglm.distributions.univariate.quantile_tables import GREATEST_DEPTH
from mglm.numerics import Array

# Intervals are in the logit of the claim's cdf. They are narrow between the first two of these, where prices are made.
_NARROW_FROM = -8.0
_NARROW_TO = 32.0
_LOWEST_LOGIT = -28.0
# Their widths there and elsewhere, at a fineness of zero. Each step of fineness halves them.
_NARROW = 0.25
_WIDE = 1.0
# An interval is rough if a third difference of its five values is above this share of their range.
_ROUGH = 0.005
# A rough interval is cut into so many, so many times over. That places a jump to about 1e-9 of its tail chance.
_CUTS = 8
_ROUNDS = 9
# A function with ever more steps, such as a rounding, has only its largest ones tracked down.
_MOST_ROUGH = 256
# Tables of quantiles keep their digits further out than this tail, and a family's own quantiles nearer in.
_TABLES_FROM = 1e-9
# This stands for any larger value, infinity too. Its square does not overflow, even in a sum of many.
# A value below its inverse is taken as zero, since its square would underflow.
VAST = 1e140
# Beyond this logit, a value that an overflow has left undefined is too rare to count.
_WEIGHTLESS = 70.0


@dataclass(frozen=True, eq=False)
class Slices:
    """Each slice has its `chance` and its `mean`, and lies between `low` and `high`. It is an atom if those agree."""

    low: Array
    high: Array
    mean: Array
    chance: Array

    def take(self, chosen: Any) -> "Slices":
        return Slices(self.low[chosen], self.high[chosen], self.mean[chosen], self.chance[chosen])

    @property
    def is_atom(self) -> Array:
        return self.low == self.high

    @property
    def magnitude(self) -> Array:
        return np.maximum(np.abs(self.low), np.abs(self.high))

    @cached_property
    def span(self) -> float | None:
        """The greatest whole number that divides every value, or None if some value is not whole."""
        ends = np.append(self.low, self.high)
        if (ends != np.round(ends)).any():
            return None
        return float(np.gcd.reduce(ends[np.abs(ends) < 2.0**53].astype(np.int64))) or None


def discretised(claim: Explicit, function: Callable[[Array], Array], fineness: int) -> Slices:
    """Return the slices of function(claim), for a distribution of one row, in the order of their magnitudes.

    Where the function is undefined, a slice's mean is NaN.
    """
    edges = _first_edges(fineness)
    starts = edges[:-1]
    widths = np.diff(edges)
    settled_logits = []
    settled_values = []
    for round_number in range(_ROUNDS + 1):
        logits = starts[:, None] + widths[:, None] * np.linspace(0, 1, 5)
        values = function(_amounts(claim, logits.ravel())).reshape(logits.shape)
        values = np.clip(values, -VAST, VAST)
        values[np.isnan(values) & (logits > _WEIGHTLESS)] = 0.0
        values[np.abs(values) < 1 / VAST] = 0.0
        rough = _roughest(logits, values)
        if round_number == _ROUNDS:
            # What is left has a negligible chance. It gets a value that the function does take, and none in between.
            values[rough] = values[rough, :1]
            rough = rough[:0]
        settled_logits.append(np.delete(logits, rough, axis=0))
        settled_values.append(np.delete(values, rough, axis=0))
        if not rough.size:
            break
        starts = (starts[rough, None] + widths[rough, None] * np.arange(_CUTS) / _CUTS).ravel()
        widths = np.repeat(widths[rough] / _CUTS, _CUTS)

    slices = _with_atoms_merged(_halves(np.vstack(settled_logits), np.vstack(settled_values)))
    return slices.take(np.argsort(slices.magnitude, kind="stable"))


def _first_edges(fineness: int) -> Array:
    below = np.arange(_LOWEST_LOGIT, _NARROW_FROM, _WIDE / 2**fineness)
    between = np.arange(_NARROW_FROM, _NARROW_TO, _NARROW / 2**fineness)
    above = np.arange(_NARROW_TO, GREATEST_DEPTH, _WIDE / 2**fineness)
    return np.concatenate([below, between, above])


def _amounts(claim: Explicit, logits: Array) -> Array:
    """Return the claim's quantiles at these logits of its cdf."""
    tails = special.expit(-logits)
    is_far = tails < _TABLES_FROM
    amounts = np.empty(tails.size)
    for chosen, uses in ((~is_far, 0), (is_far, np.inf)):
        if chosen.any():
            amounts[chosen] = QuantileFunction(claim, uses)(np.zeros(1, np.intp), tails[None, chosen])[0]
    return np.minimum(amounts, VAST)


def _roughest(logits: Array, values: Array) -> Array:
    """Return the intervals in which the function jumps or bends, or starts to be other than zero."""
    third_differences = np.abs(np.diff(values, 3, axis=1)).max(axis=1)
    # A quantile loses digits towards both ends, as its level does.
    rounding = np.minimum(1e-9 + 1e-14 * np.exp(np.abs(logits[:, 2])), 1e-3) * np.abs(values).max(axis=1)
    is_rough = third_differences > np.maximum(_ROUGH * np.ptp(values, axis=1), rounding)
    is_rough |= values.any(axis=1) & ~values.all(axis=1)
    rough = np.flatnonzero(is_rough)
    effects = third_differences[rough] * _chances(logits[rough, 0], logits[rough, -1])
    return rough[np.argsort(-effects)[:_MOST_ROUGH]]


def _chances(starts: Array, ends: Array) -> Array:
    """Return expit(end) − expit(start), in a form that keeps its digits in both tails."""
    return special.expit(ends) * special.expit(-starts) * -np.expm1(starts - ends)


def _halves(logits: Array, values: Array) -> Slices:
    """Return a slice for each half of each interval, with its mean by Simpson's rule."""
    logits = np.vstack([logits[:, :3], logits[:, 2:]])
    values = np.vstack([values[:, :3], values[:, 2:]])
    weights = special.expit(logits) * special.expit(-logits) * [1, 4, 1]
    low = values.min(axis=1)
    high = values.max(axis=1)
    mean = np.clip(np.average(values, axis=1, weights=weights), low, high)
    chance = _chances(logits[:, 0], logits[:, 2])
    return Slices(low, high, mean, chance / chance.sum())


def _with_atoms_merged(slices: Slices) -> Slices:
    atoms = slices.take(slices.is_atom)
    others = slices.take(~slices.is_atom)
    values, value_of_atom = np.unique(atoms.mean, return_inverse=True)
    return Slices(
        np.append(others.low, values),
        np.append(others.high, values),
        np.append(others.mean, values),
        np.append(others.chance, np.bincount(value_of_atom, atoms.chance)),
    )
