"""One claim's distribution as a list of narrow slices, each of which keeps its probability and its mean.

What is sliced is any function of the claim, such as its part in a layer. The total of a million claims is a thousand
times as sensitive to a claim's mean as to its spread, so each jump and kink of that function is tracked down.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import special

from mglm.distributions.univariate.distribution import ExplicitDistribution
from mglm.distributions.univariate.quantile_function import QuantileFunction
from mglm.distributions.univariate.quantile_tables import MAX_LOGIT
from mglm.numerics import Array

# Intervals are in the logit of the claim's cdf. They start here, where about 1e-12 of the probability lies below.
_MIN_LOGIT = -28.0
# They are narrow between these two logits, where prices are made.
_NARROW_FROM_LOGIT = -8.0
_NARROW_TO_LOGIT = 32.0
# Their widths there and elsewhere, at a fineness of zero. Each step of fineness halves them.
_NARROW_WIDTH = 0.25
_WIDE_WIDTH = 1.0
# The function is evaluated at so many even points of an interval: three for Simpson's rule on each half.
_POINTS_PER_INTERVAL = 5
# An interval is rough if a third difference of its five values is above this fraction of their range.
_ROUGHNESS_TOLERANCE = 0.005
# A rough interval is cut into so many, so many times over. That places a jump to about 1e-9 of its tail probability.
_N_CUTS = 8
_N_ROUNDS = 9
# A function with ever more steps, such as a rounding, has only its largest ones tracked down.
_MAX_ROUGH_INTERVALS = 256
# The relative rounding error of a quantile is taken to be the first of these, plus the second over the smaller tail
# probability, and at most the third. A difference of that size is no sign of roughness.
_MIN_QUANTILE_ERROR = 1e-9
_PROBABILITY_ERROR = 1e-14
_MAX_QUANTILE_ERROR = 1e-3
# Tables of quantiles keep their digits further out than this tail, and a family's quantile function nearer in.
_FAR_TAIL = 1e-9
# This stands for any larger value, infinity too. Its square does not overflow, even in a sum of many.
# A value below its inverse is taken as zero, since its square would underflow.
MAX_MAGNITUDE = 1e140
# Beyond this logit, a value that an overflow has left undefined is too rare to count.
_NEGLIGIBLE_LOGIT = 70.0
# Above this, floating-point numbers do not hold every whole number.
_MAX_EXACT_INTEGER = 2.0**53


@dataclass(frozen=True, eq=False)
class Slices:
    """A discretised distribution: narrow ranges of values, which are called slices. Each array has one entry a slice.

    Attributes:
        low: The smallest value in the slice.
        high: The largest value in the slice. If it equals `low`, the slice is an atom.
        mean: The mean of the values in the slice.
        probability: The probability of the slice.
    """

    low: Array
    high: Array
    mean: Array
    probability: Array

    def take(self, chosen: Array | slice) -> "Slices":
        """Return the chosen slices. Their probabilities are not rescaled."""
        return Slices(self.low[chosen], self.high[chosen], self.mean[chosen], self.probability[chosen])

    @property
    def is_atom(self) -> Array:
        """Return whether each slice is a single value."""
        return self.low == self.high

    @property
    def magnitude(self) -> Array:
        """Return the largest absolute value in each slice."""
        return np.maximum(np.abs(self.low), np.abs(self.high))

    @cached_property
    def span(self) -> float | None:
        """Return the span of the lattice that the values lie on: the greatest whole number that divides them all.

        Return None if some end of a slice is not a whole number, or if all are zero.
        """
        ends = np.append(self.low, self.high)
        if (ends != np.round(ends)).any():
            return None
        integers = ends[np.abs(ends) < _MAX_EXACT_INTEGER].astype(np.int64)
        divisor = float(np.gcd.reduce(integers))
        return None if divisor == 0 else divisor


def discretise_claim(claim: ExplicitDistribution, function: Callable[[Array], Array], fineness: int) -> Slices:
    """Return the distribution of function(X) as narrow slices, in rising order of magnitude, for a claim X.

    A slice is a range of values, with its probability and its mean. The logit of the claim's cdf is cut into intervals.
    An interval in which the function jumps or has a kink is cut further, round after round. Each half of a final
    interval becomes a slice.

    Args:
        claim: The distribution of X. It has one row.
        function: Takes amounts to values, such as their parts in a layer. Where it is undefined, a slice's mean is NaN.
        fineness: The accuracy, from zero up. Each step halves the first intervals.
    """
    edges = _initial_logit_edges(fineness)
    starts = edges[:-1]
    widths = np.diff(edges)

    final_logits = []
    final_values = []
    for round_number in range(_N_ROUNDS + 1):
        logits = starts[:, None] + widths[:, None] * np.linspace(0, 1, _POINTS_PER_INTERVAL)
        values = _function_at_logits(claim, function, logits)
        rough = _rough_intervals(logits, values)
        if round_number == _N_ROUNDS:
            # What is still rough has a negligible probability. It gets a value that the function does take, and
            # none in between.
            values[rough] = values[rough, :1]
            rough = np.zeros(0, np.intp)

        final_logits.append(np.delete(logits, rough, axis=0))
        final_values.append(np.delete(values, rough, axis=0))
        if not rough.size:
            break
        starts = (starts[rough, None] + widths[rough, None] * np.arange(_N_CUTS) / _N_CUTS).ravel()
        widths = np.repeat(widths[rough] / _N_CUTS, _N_CUTS)

    slices = _slices_by_simpson(np.vstack(final_logits), np.vstack(final_values))
    slices = _merge_equal_atoms(slices)
    return slices.take(np.argsort(slices.magnitude, kind="stable"))


def discretise_sample(values: Array, weights: Array, fineness: int) -> Slices:
    """Return the distribution of some weighted values as narrow slices, in rising order of magnitude.

    A value that occurs more than once is an atom, and stays exact. The others are gathered by the logit of their cdf,
    into slices that are as narrow as those of `discretise_claim`. Each slice keeps its weight and its mean. If some
    value is undefined, and not too rare to count, then so is a slice's mean.
    """
    probabilities = weights / weights.sum()
    is_negligible = (probabilities == 0) | (np.isnan(values) & (probabilities < special.expit(-_NEGLIGIBLE_LOGIT)))
    values = np.clip(values[~is_negligible], -MAX_MAGNITUDE, MAX_MAGNITUDE)
    values[np.abs(values) < 1 / MAX_MAGNITUDE] = 0.0
    distinct, distinct_of_value, n_occurrences = np.unique(values, return_inverse=True, return_counts=True)
    probabilities = np.bincount(distinct_of_value, probabilities[~is_negligible])

    # Each tail is added up from its own end, to keep its digits.
    logits = np.log(np.cumsum(probabilities)) - np.log(np.cumsum(probabilities[::-1])[::-1])
    intervals = np.searchsorted(_initial_logit_edges(fineness + 1), logits)
    is_atom = n_occurrences > 1
    starts_a_slice = (np.diff(intervals) > 0) | is_atom[1:] | is_atom[:-1]
    starts = np.append(0, np.flatnonzero(starts_a_slice) + 1)

    low = distinct[starts]
    high = np.maximum.reduceat(distinct, starts)
    probability = np.add.reduceat(probabilities, starts)
    mean = np.clip(np.add.reduceat(probabilities * distinct, starts) / probability, low, high)
    slices = Slices(low, high, mean, probability)
    return slices.take(np.argsort(slices.magnitude, kind="stable"))


def _initial_logit_edges(fineness: int) -> Array:
    """Return the edges of the first intervals, as logits of a claim's cdf. Each step of `fineness` halves the gaps.

    The intervals are narrow in the body and the near upper tail, where prices are made, and wide further out.
    """
    narrow_width = _NARROW_WIDTH / 2**fineness
    wide_width = _WIDE_WIDTH / 2**fineness
    lower_tail = np.arange(_MIN_LOGIT, _NARROW_FROM_LOGIT, wide_width)
    body = np.arange(_NARROW_FROM_LOGIT, _NARROW_TO_LOGIT, narrow_width)
    upper_tail = np.arange(_NARROW_TO_LOGIT, MAX_LOGIT, wide_width)
    return np.concatenate([lower_tail, body, upper_tail])


def _function_at_logits(claim: ExplicitDistribution, function: Callable[[Array], Array], logits: Array) -> Array:
    """Return function(x), where x is the claim's quantile at each of these logits of its cdf.

    Values are limited so that their squares neither overflow nor underflow. A NaN too far out to count becomes zero.
    """
    amounts = _quantiles_at_logits(claim, logits.ravel())
    values = np.clip(function(amounts).reshape(logits.shape), -MAX_MAGNITUDE, MAX_MAGNITUDE)
    values[np.isnan(values) & (logits > _NEGLIGIBLE_LOGIT)] = 0.0
    values[np.abs(values) < 1 / MAX_MAGNITUDE] = 0.0
    return values


def _quantiles_at_logits(claim: ExplicitDistribution, logits: Array) -> Array:
    """Return the quantiles of a distribution of one row, at these logits of its cdf.

    The family's quantile function gives them, except in the far upper tail, where a table keeps more digits.
    """
    tails = special.expit(-logits)
    is_far = tails < _FAR_TAIL
    only_row = np.zeros(1, np.intp)

    # A quantile function that expects no use builds no tables, and one that expects endless use builds them all.
    amounts = np.empty(tails.size)
    for is_chosen, expected_uses in ((~is_far, 0), (is_far, np.inf)):
        if is_chosen.any():
            quantile_function = QuantileFunction(claim, expected_uses)
            amounts[is_chosen] = quantile_function(only_row, tails[None, is_chosen])[0]
    return np.minimum(amounts, MAX_MAGNITUDE)


def _rough_intervals(logits: Array, values: Array) -> Array:
    """Return the positions of the intervals in which a function jumps, has a kink, or starts to differ from zero.

    Both arguments are (intervals, 5): evenly spaced logits of a claim's cdf, and the function's values there. A smooth
    function is nearly a parabola on a narrow interval, so a large third difference shows a jump or a kink. If too many
    intervals are rough, those with the largest effect on the mean are returned.
    """
    third_differences = np.abs(np.diff(values, 3, axis=1)).max(axis=1)

    # A quantile loses digits towards both ends, as its probability does.
    middle_logits = logits[:, 2]
    relative_error = _MIN_QUANTILE_ERROR + _PROBABILITY_ERROR * np.exp(np.abs(middle_logits))
    rounding_error = np.minimum(relative_error, _MAX_QUANTILE_ERROR) * np.abs(values).max(axis=1)

    has_kink = third_differences > np.maximum(_ROUGHNESS_TOLERANCE * np.ptp(values, axis=1), rounding_error)
    is_partly_zero = values.any(axis=1) & ~values.all(axis=1)
    rough = np.flatnonzero(has_kink | is_partly_zero)

    effects_on_mean = third_differences[rough] * _probability_between(logits[rough, 0], logits[rough, -1])
    return rough[np.argsort(-effects_on_mean)[:_MAX_ROUGH_INTERVALS]]


def _probability_between(low_logits: Array, high_logits: Array) -> Array:
    """Return expit(high) − expit(low), the probability between two logits of a cdf, with its digits in both tails."""
    return special.expit(high_logits) * special.expit(-low_logits) * -np.expm1(low_logits - high_logits)


def _slices_by_simpson(logits: Array, values: Array) -> Slices:
    """Return a slice for each half of each interval, with its mean by Simpson's rule.

    A slice has the least, the greatest and the mean value of the function, and a probability. Both arguments are
    (intervals, 5): evenly spaced logits of a claim's cdf, and a function's values there. The probabilities of the
    slices are scaled to add up to 1.
    """
    half_logits = np.vstack([logits[:, :3], logits[:, 2:]])
    half_values = np.vstack([values[:, :3], values[:, 2:]])
    low = half_values.min(axis=1)
    high = half_values.max(axis=1)

    # The logit of a uniform has the logistic density.
    logistic_density = special.expit(half_logits) * special.expit(-half_logits)
    simpson_weights = logistic_density * [1, 4, 1]
    mean = np.clip(np.average(half_values, axis=1, weights=simpson_weights), low, high)

    probability = _probability_between(half_logits[:, 0], half_logits[:, 2])
    return Slices(low, high, mean, probability / probability.sum())


def _merge_equal_atoms(slices: Slices) -> Slices:
    """Return the same distribution, in which all the atoms at one value are one slice. The atoms come last.

    A slice is a range of values with a probability. It is an atom if its two ends are equal.
    """
    atoms = slices.take(slices.is_atom)
    continuous = slices.take(~slices.is_atom)
    atom_values, value_of_atom = np.unique(atoms.mean, return_inverse=True)
    atom_probabilities = np.bincount(value_of_atom, atoms.probability)
    return Slices(
        low=np.append(continuous.low, atom_values),
        high=np.append(continuous.high, atom_values),
        mean=np.append(continuous.mean, atom_values),
        probability=np.append(continuous.probability, atom_probabilities),
    )
