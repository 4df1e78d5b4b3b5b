"""Large exchangeable groups. Given one response's shared part a, which is standard normal, its rows are independent.

The likelihood's own score would read a margin whose scores vary too little as dependence. So these equations use only
how groups differ: E[a²] = 1 given a group's rows; and for a second response, that its rows follow a as B says, where a
is known from the other rows.
"""

from collections.abc import Iterator, Sequence
from functools import cached_property

import numpy as np
from numpy.polynomial.hermite_e import hermegauss
from scipy import special

from mglm.distributions.ties.panel import OPEN, Panel
from mglm.estimation.across.equation_sums import EquationSums
from mglm.estimation.across.pairs import MOST_ROWS
from mglm.numerics import Array
from mglm.numerics.truncated import TruncatedNormal, log_density, log_masses_by_group

_AT_ONCE = 2048
# Beyond about twenty rows a group says little more of how two shared parts go together, so its rows weigh less.
_USUAL = 0.05


class _Given:
    """Some rows of a response, at the nodes of a shared part on which its score has this loading."""

    def __init__(self, low: Array, high: Array, nodes: Array, loading: float) -> None:
        self.nodes, self.loading, self.scale = nodes, loading, np.sqrt(1 - loading**2)
        self.ends = [(end[:, None] - loading * nodes) / self.scale for end in (low, high)]
        self.law = TruncatedNormal.of(*self.ends)

    def chained(self, by_log_mass: Array, by_mean: Array | None = None) -> tuple[Array, Array]:
        """From derivatives by the law's figures: those by each row's two normal scores, and by the loading."""
        law, slopes = self.law, by_log_mass * np.array([self.law.by_low, self.law.by_high])
        if by_mean is not None:
            slopes += by_mean * np.array([law.mean_by_low, law.mean_by_high])
        moves = (np.array(self.ends) * (self.loading / self.scale) - self.nodes) / self.scale
        return slopes.sum(axis=2) / self.scale, np.einsum("kij,kij->i", slopes, moves)


class _Shared:
    """The law of response j's shared part in each group, on Gauss–Hermite nodes around its mode."""

    def __init__(self, panel: Panel, j: int, rho: float) -> None:
        self.groups, self.j, self.rho, self.loading = panel.groups, j, rho, np.sqrt(rho)
        self.low, self.high = panel.ends
        scale, groups = np.sqrt(1 - rho), self.groups
        low, high, slope = self.low[j] / scale, self.high[j] / scale, self.loading / scale
        mode = np.zeros(groups.firsts.size)
        for _ in range(60):
            law = TruncatedNormal.of(low - slope * mode[groups.index], high - slope * mode[groups.index])
            self.precision = 1 + slope**2 * groups.summed(law.information)
            mode += (step := np.clip((slope * groups.summed(law.mean) - mode) / self.precision, -1.5, 1.5))
            if np.abs(step * np.sqrt(self.precision)).max() < 0.05:
                break
        x, weights = hermegauss(9 + int(30 * rho))
        self.nodes = mode[:, None] + x / np.sqrt(self.precision)[:, None]
        logs = log_masses_by_group(low, high, np.full(groups.size, slope), groups.count, groups.index, self.nodes)
        self.logs = special.log_softmax(logs + np.log(weights) + (x * x - self.nodes**2) / 2, axis=1)

    @cached_property
    def squares(self) -> Array:
        return (np.exp(self.logs) * self.nodes**2).sum(axis=1)

    def parts(self) -> Iterator[tuple[slice, Array, _Given]]:
        """Rows, their groups, and the response's own law on them."""
        for rows in (slice(start, start + _AT_ONCE) for start in range(0, self.groups.size, _AT_ONCE)):
            yield rows, self.groups.index[rows], self.given(self.j, rows, self.loading)

    def given(self, k: int, rows: slice, loading: float) -> _Given:
        return _Given(self.low[k, rows], self.high[k, rows], self.nodes[self.groups.index[rows]], loading)


def _add_own(terms: EquationSums, shared: _Shared) -> Array:
    """Returns the equation's derivatives by each node's log-likelihood."""
    j, rho, groups = shared.j, shared.rho, shared.groups
    scores = (shared.squares - 1) / (2 * rho)
    terms.totals[j] += scores.sum()
    terms.information[j] += ((1 - 1 / shared.precision) ** 2).sum() / (2 * rho**2)
    terms.slopes[j, j] -= scores.sum() / rho
    if terms.in_full:
        terms.scores[j] += (scores / groups.sizes)[groups.index]
    return np.exp(shared.logs) * (shared.nodes**2 - shared.squares[:, None]) / (2 * rho)


def _add_other(terms: EquationSums, shared: _Shared, equation: int, k: int, value: float) -> Array:
    """The same, for the regression of response k on the shared part."""
    j, groups, loading, by_nodes = shared.j, shared.groups, value / shared.loading, np.zeros(shared.nodes.shape)
    weights = 0.5 / (1 + _USUAL * (groups.sizes - 1)) / shared.loading
    for rows, group, own in shared.parts():
        other, count = shared.given(k, rows, loading), groups.count[rows]
        chances = special.softmax(shared.logs[group] - own.law.log_mass + other.law.log_mass, axis=1)
        pulls = other.nodes * other.law.mean / other.scale
        mean = np.einsum("ij,ij->i", chances, pulls)
        chances *= weights[group, None]
        scores, by_logs = weights[group] * mean, chances * (pulls - mean[:, None])
        by_ends, by_loading = other.chained(by_logs, chances * other.nodes / other.scale)
        terms.totals[equation] += count @ scores
        terms.information[equation] -= count @ by_loading / shared.loading
        if terms.in_full:
            slope = count @ (by_loading + scores * loading / other.scale**2)
            # A row's own response is no part of what it is regressed on.
            own_ends, own_loading = own.chained(-by_logs)
            terms.slopes[equation, equation] += slope / shared.loading
            terms.slopes[equation, j] += count @ own_loading / (2 * shared.loading)
            terms.slopes[equation, j] -= (slope * loading + count @ scores) / (2 * shared.rho)
            terms.scores[equation, rows] += scores
            terms.of_bounds(equation, k)[:, rows] += by_ends
            terms.of_bounds(equation, j)[:, rows] += own_ends
            firsts = np.flatnonzero(np.diff(group, prepend=-1))
            by_nodes[group[firsts]] += np.add.reduceat(count[:, None] * by_logs, firsts)
    return by_nodes


def _of_large_groups(terms: EquationSums, panel: Panel, entries: Sequence[tuple[int, int]], values: Array) -> None:
    for j in sorted({j for equation in terms.wanted for j in entries[equation]}):
        shared, by_nodes = _Shared(panel, j, values[j]), {}
        for equation in (equation for equation in terms.wanted if j in entries[equation]):
            k = sum(entries[equation]) - j
            by_nodes[equation] = (
                _add_own(terms, shared) if k == j else _add_other(terms, shared, equation, k, values[equation])
            )
        for rows, group, own in shared.parts() if terms.in_full else ():
            for equation, table in by_nodes.items():
                by_ends, by_loading = own.chained(table[group])
                terms.of_bounds(equation, j)[:, rows] += by_ends
                terms.slopes[equation, j] += panel.groups.count[rows] @ by_loading / (2 * shared.loading)


def add_large_groups(terms: EquationSums, whole: Panel, entries: Sequence[tuple[int, int]], values: Array) -> None:
    rows = np.flatnonzero(whole.groups.sizes[whole.groups.index] > MOST_ROWS)
    if not rows.size:
        return
    panel = whole if rows.size == whole.groups.size else whole.take(rows)
    own = EquationSums(terms.size, rows.size, terms.wanted, terms.in_full)
    _of_large_groups(own, panel, entries, values)
    terms.totals += own.totals
    terms.information += own.information
    terms.slopes += own.slopes
    if terms.in_full:
        terms.scores[:, rows] += own.scores
        scores = np.swapaxes(panel.ends, 0, 1)
        for (equation, j), by_scores in own.by_bounds.items():
            log_u = np.array([panel.sides[j].lower, panel.sides[j].upper])
            stretch = np.exp(np.where(np.abs(scores[j]) < OPEN, log_u - log_density(scores[j]), -np.inf))
            terms.of_bounds(equation, j)[:, rows] += by_scores * stretch
