"""The pairwise likelihood of two rows of a key (Varin, Reid and Firth, 2011): for ar1, and for small groups."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from mglm.base.bounds import Bounds, normal_scale
from mglm.copulas.compiled import SCORE, SCORE_BY_BOUNDS, SECOND_DERIVATIVE, pair_terms
from mglm.copulas.elliptical import Gaussian
from mglm.distributions.ties.panel import Groups, Panel
from mglm.estimation.across.equation_sums import EquationSums
from mglm.numerics import Array
from mglm.numerics.keys import totals_by_key

# A larger exchangeable group has more pairs than it is worth, and takes a quadrature.
MAX_SMALL_GROUP_ROWS = 12
# Under ar1 a row is paired with this many of the rows after it. Further rows add next to nothing.
_AR1_NEIGHBOURS = 4
# The pairs of a group repeat one another, so each weighs less as the group grows, about as at this correlation.
_WORKING_CORRELATION = 0.3
# The Gaussian copula has no density at a correlation of 1, which a very short lag would come close to.
_MAX_PAIR_CORRELATION = 1 - 1e-6
# Pairs are worked out in batches, which bounds the memory.
_PAIRS_PER_BATCH = 2**15
# The terms that `pair_terms` must give: the log-likelihood and two derivatives by the correlation, and for a sandwich
# the eight derivatives by the bounds too.
_N_TERMS_FOR_SEARCH = 3
_N_TERMS_FOR_SANDWICH = 11


class _RowPairs(NamedTuple):
    """A batch of pairs of rows. The two rows of a pair have the same key.

    Attributes:
        first_rows: The position in the panel of each pair's earlier row.
        second_rows: The position of each pair's later row.
        weights: Each pair's weight in the pairwise likelihood.
        first_bounds: For each response, its bounds on the first rows.
        second_bounds: For each response, its bounds on the second rows.
    """

    first_rows: Array
    second_rows: Array
    weights: Array
    first_bounds: Sequence[Bounds]
    second_bounds: Sequence[Bounds]


class _PairCorrelation(NamedTuple):
    """The correlation of each pair, with its first two derivatives by the parameter that is estimated."""

    rho: float | Array
    derivative: float | Array
    second_derivative: float | Array


def add_small_groups(sums: EquationSums, panel: Panel, entries: Sequence[tuple[int, int]], correlations: Array) -> None:
    """Add to `sums` the scores of the pairwise likelihood of all pairs of rows within small exchangeable groups.

    A pair in a group of n rows has the weight 1 / (1 + r(n − 2)), where r is a working correlation.

    Args:
        sums: The estimating equations, one for each correlation.
        panel: Rows in the order of their keys. Groups above `MAX_SMALL_GROUP_ROWS` are passed over.
        entries: For each correlation, the responses (j, k) that it ties: j in one row of a key, and k in another.
        correlations: Their current values.
    """
    groups = panel.groups
    group_size = groups.sizes[groups.group_of_row]
    small_rows = np.flatnonzero(group_size <= MAX_SMALL_GROUP_ROWS)
    # A repeated row is listed once for each repeat, so that its copies are paired with one another too.
    rows = np.repeat(small_rows, groups.repeats[small_rows].astype(np.intp))
    n_neighbours = int(group_size[small_rows].max(initial=2)) - 1
    weights = 1 / (1 + _WORKING_CORRELATION * (group_size - 2))

    for pairs in _pairs_within_keys(panel, rows, n_neighbours, weights):
        for equation in sums.wanted:
            correlation = _PairCorrelation(float(correlations[equation]), derivative=1.0, second_derivative=0.0)
            j, k = entries[equation]
            _add_pair_scores(sums, equation, groups, pairs, j, k, correlation)
            if j != k:
                _add_pair_scores(sums, equation, groups, pairs, k, j, correlation)


def add_autoregressive(sums: EquationSums, panel: Panel, rho: float, time_unit: float) -> None:
    """Add to `sums` the score of the pairwise likelihood for the one parameter of ar1.

    Two rows of a key that are t apart have the correlation ρ^(t / time_unit), which is kept just below 1. Each row is
    paired with the next few rows of its key, and each response is paired only with itself.
    """
    groups = panel.groups
    all_rows = np.arange(groups.n_rows)
    for pairs in _pairs_within_keys(panel, all_rows, _AR1_NEIGHBOURS, weights=np.ones(groups.n_rows)):
        lags = (groups.times[pairs.second_rows] - groups.times[pairs.first_rows]) / time_unit
        rho_at_lag = np.minimum(rho**lags, _MAX_PAIR_CORRELATION)
        derivative = lags * rho_at_lag / rho
        correlation = _PairCorrelation(rho_at_lag, derivative, second_derivative=derivative * (lags - 1) / rho)
        for j in range(len(panel.sides)):
            _add_pair_scores(sums, equation=0, groups=groups, pairs=pairs, j=j, k=j, correlation=correlation)


def _pairs_within_keys(panel: Panel, rows: Array, n_neighbours: int, weights: Array) -> Iterator[_RowPairs]:
    """Yield, in batches, each of `rows` paired with those of the next `n_neighbours` that have the same key.

    `rows` are positions in the panel, in the order of their keys. `weights` has a value for each row of the panel, and
    a pair takes the weight of its first row.
    """
    keys = panel.groups.keys[rows]
    firsts_by_step = []
    seconds_by_step = []
    for step in range(1, n_neighbours + 1):
        starts = np.flatnonzero(keys[step:] == keys[:-step])
        firsts_by_step.append(rows[starts])
        seconds_by_step.append(rows[starts + step])
    all_first_rows = np.concatenate(firsts_by_step)
    all_second_rows = np.concatenate(seconds_by_step)
    del firsts_by_step, seconds_by_step

    for start in range(0, all_first_rows.size, _PAIRS_PER_BATCH):
        batch = slice(start, start + _PAIRS_PER_BATCH)
        first_rows = all_first_rows[batch]
        second_rows = all_second_rows[batch]
        first_bounds = [side.take_on(normal_scale, first_rows) for side in panel.sides]
        second_bounds = [side.take_on(normal_scale, second_rows) for side in panel.sides]
        yield _RowPairs(first_rows, second_rows, weights[first_rows], first_bounds, second_bounds)


def _add_pair_scores(
    sums: EquationSums, equation: int, groups: Groups, pairs: _RowPairs, j: int, k: int, correlation: _PairCorrelation
) -> None:
    """Add to one equation the scores of a bivariate Gaussian copula on a batch of pairs of rows.

    The copula ties response j of each first row to response k of the second row. Let ℓ be a pair's log-likelihood, w
    its weight, and ρ(θ) its `correlation` as a function of the equation's parameter. The score is Σ w ℓ′ρ′, and the
    observed information is −Σ w (ℓ″ρ′² + ℓ′ρ″). `groups` says how often each row of the panel is repeated. For a
    sandwich, it also adds each row's scores, and their derivatives by the responses' log F(y−) and log F(y).
    """
    n_terms = _N_TERMS_FOR_SANDWICH if sums.for_sandwich else _N_TERMS_FOR_SEARCH
    terms = pair_terms(Gaussian(), correlation.rho, [pairs.first_bounds[j], pairs.second_bounds[k]], n_terms)
    score_by_rho = terms[SCORE]
    hessian_by_rho = terms[SECOND_DERIVATIVE]

    chain_weights = pairs.weights * correlation.derivative
    information = -hessian_by_rho @ (chain_weights * correlation.derivative)
    information -= score_by_rho @ (pairs.weights * correlation.second_derivative)
    sums.totals[equation] += score_by_rho @ chain_weights
    sums.information[equation] += information
    sums.jacobian[equation, equation] -= information
    if not sums.for_sandwich:
        return

    def sum_by_row(rows: Array, values: Array) -> Array:
        """Return the pairs' weighted values, added up on these rows of the panel, for one repeat of each row."""
        return totals_by_key(rows, groups.n_rows, chain_weights * values) / groups.repeats

    # A pair's score is booked to its first row, since the sandwich needs only each key's sum.
    sums.scores[equation] += sum_by_row(pairs.first_rows, score_by_rho)

    by_first_bounds, by_second_bounds = terms[SCORE_BY_BOUNDS].reshape(2, 2, -1)
    for response, rows, by_bounds in ((j, pairs.first_rows, by_first_bounds), (k, pairs.second_rows, by_second_bounds)):
        by_lower, by_upper = by_bounds
        gradients = sums.bound_gradients(equation, response)
        gradients[0] += sum_by_row(rows, by_lower)
        gradients[1] += sum_by_row(rows, by_upper)
