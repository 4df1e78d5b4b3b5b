"""The pairwise likelihood of two rows of a key (Varin, Reid and Firth, 2011): for ar1, and for small groups."""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from mglm.base.bounds import Bounds, normal_scale
from mglm.copulas.compiled import FIRST, FIRST_BY_BOUNDS, SECOND, pair_terms
from mglm.copulas.elliptical import Gaussian
from mglm.distributions.ties.panel import Groups, Panel
from mglm.estimation.across.equation_sums import EquationSums
from mglm.numerics import Array
from mglm.numerics.keys import totals_by_key

# A larger group has more pairs than it is worth, and takes a quadrature.
MOST_ROWS = 12
# Under ar1 a row is paired with so many of those after it. Further ones add next to nothing.
_NEIGHBOURS = 4
# The pairs of a group repeat one another, so each weighs less as the group grows, about as at this correlation.
_USUAL = 0.3
_AT_ONCE = 2**15


class _Pairs(NamedTuple):
    first: Array
    second: Array
    weights: Array
    sides: Sequence[tuple[Bounds, Bounds]]


def _pairs(panel: Panel, rows: Array, reach: int, weights: Array) -> Iterator[_Pairs]:
    """Each of these rows with the next few of them that have its key. `weights` are by row of the panel."""
    keys = panel.groups.keys[rows]
    near = [np.flatnonzero(keys[step:] == keys[:-step]) for step in range(1, reach + 1)]
    ends = [np.concatenate([rows[own + step * later] for step, own in enumerate(near, 1)]) for later in (0, 1)]
    for start in range(0, ends[0].size, _AT_ONCE):
        first, second = (own[start : start + _AT_ONCE] for own in ends)
        sides = [(side.take_on(normal_scale, first), side.take_on(normal_scale, second)) for side in panel.sides]
        yield _Pairs(first, second, weights[first], sides)


def _add(
    terms: EquationSums, equation: int, groups: Groups, pairs: _Pairs, j: int, k: int, correlation: Sequence[Any]
) -> None:
    """For response j of the first row and k of the second, whose `correlation` comes with two derivatives."""
    rho, slope, bend = correlation
    found = pair_terms(Gaussian(), rho, [pairs.sides[j][0], pairs.sides[k][1]], 11 if terms.in_full else 3)
    weights = pairs.weights * slope
    information = -found[SECOND] @ (weights * slope) - found[FIRST] @ (pairs.weights * bend)
    terms.totals[equation] += found[FIRST] @ weights
    terms.information[equation] += information
    terms.slopes[equation, equation] -= information
    if not terms.in_full:
        return

    def by_row(rows: Array, values: Array) -> Array:
        return totals_by_key(rows, groups.size, weights * values) / groups.count

    terms.scores[equation] += by_row(pairs.first, found[FIRST])
    for response, rows, both in zip((j, k), pairs[:2], found[FIRST_BY_BOUNDS].reshape(2, 2, -1), strict=True):
        for sums, values in zip(terms.of_bounds(equation, response), both, strict=True):
            sums += by_row(rows, values)


def add_exchangeable(terms: EquationSums, panel: Panel, entries: Sequence[tuple[int, int]], values: Array) -> None:
    groups = panel.groups
    sizes = groups.sizes[groups.index]
    small = np.flatnonzero(sizes <= MOST_ROWS)
    rows, reach = np.repeat(small, groups.count[small].astype(np.intp)), int(sizes[small].max(initial=2)) - 1
    for pairs in _pairs(panel, rows, reach, 1 / (1 + _USUAL * (sizes - 2))):
        for equation in terms.wanted:
            for j, k in dict.fromkeys([entries[equation], entries[equation][::-1]]):
                _add(terms, equation, groups, pairs, j, k, (float(values[equation]), 1.0, 0.0))


def add_autoregressive(terms: EquationSums, panel: Panel, rho: float, unit: float) -> None:
    """`rho` is the correlation after `unit` of time. Each response is paired with itself alone."""
    groups = panel.groups
    for pairs in _pairs(panel, np.arange(groups.size), _NEIGHBOURS, np.ones(groups.size)):
        lags = (groups.times[pairs.second] - groups.times[pairs.first]) / unit
        own = np.minimum(rho**lags, 1 - 1e-6)
        slope = lags * own / rho
        for j in range(len(panel.sides)):
            _add(terms, 0, groups, pairs, j, j, (own, slope, slope * (lags - 1) / rho))
