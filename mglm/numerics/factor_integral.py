"""The integral over an unobserved factor, by a trapezoid rule that closes in on each unit's peak.

A *unit* is whatever has one factor: a row under a factor copula, or all the rows of a key under a shock. The factor V
is uniform, and the integral is over its normal score w = Φ⁻¹(V):

    likelihood = ∫ exp(loglik(w)) φ(w) dw.

The trapezoid rule converges exponentially on a smooth integrand that dies away at both ends (Trefethen and Weideman,
2014). It needs no derivative by w and no normal shape, so it serves any link.
"""

from collections.abc import Callable, Hashable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import special

from mglm.numerics import Array
from mglm.numerics.truncated import normal_logpdf

# The first nodes are the whole numbers up to this far from zero. The prior has a mass of 2e-9 beyond them.
_FIRST_REACH = 6
# Where the integrand has not died away at an end, so many more nodes are added there, up to the greatest score.
_NODES_PER_EXTENSION = 2
_MAX_SCORE = 30
# By default, a node is negligible if its log integrand is this far below its unit's greatest: a factor of 1e-7.
DEFAULT_DEPTH = 16.0
# The rule's error is the integrand's Fourier transform at 2π per step. The nodes show that transform only below π per
# step, where it is larger. A unit is done when the transform at this frequency is at most this share of the integral.
# The error is then at most about a tenth of the share. It comes that close where a sharp edge cuts off a thin tail, as
# for a row without claims under strong links, so a looser tolerance would not do.
_TEST_FREQUENCY = 7 * np.pi / 8
DEFAULT_TOLERANCE = 1e-4
# Noise shows at every frequency. At this tolerance, the step is still only about a peak's standard deviation.
_TOLERANCE_IF_NOISY = 0.05
# A wave of that frequency repeats itself after 16 nodes.
_TEST_WAVE = np.exp(1j * _TEST_FREQUENCY * np.arange(16))
# Limits for an integrand that never becomes smooth, as at a jump. The least step suits a key of a billion rows.
_MAX_NODES_TO_REFINE = 400
_MIN_STEP = 2.0**-20
# Nearly all nodes are multiples of 1/64 within this range, so a costly function of the score has few distinct values.
_LATTICE_POINTS_PER_UNIT = 64
_MAX_LATTICE_SCORE = 10
# A posterior on fewer nodes than a Gauss rule asks for has a polynomial of norm zero, which must not be a divisor.
_MIN_NORM = 1e-100


class NodeCells(NamedTuple):
    """Every pair of a row with a node of its unit. The pairs are in the order of the rows.

    Attributes:
        rows: The row of each pair.
        nodes: The position of its node among all the nodes.
    """

    rows: Array
    nodes: Array


@dataclass(frozen=True, eq=False)
class FactorNodes:
    """Values of the factor for each of some units. All nodes lie in one flat array, one unit after another.

    Attributes:
        counts: The number of nodes of each unit, which may be zero.
        scores: The normal score w of each node. They rise within a unit.
    """

    counts: Array
    scores: Array

    @property
    def n_units(self) -> int:
        """The number of units, including any without a node."""
        return self.counts.size

    @property
    def size(self) -> int:
        """The number of nodes of all units together."""
        return self.scores.size

    @cached_property
    def starts(self) -> Array:
        """The position of each unit's first node."""
        return _starts(self.counts)

    @cached_property
    def units(self) -> Array:
        """The unit of each node."""
        return np.repeat(np.arange(self.n_units), self.counts)

    @cached_property
    def log_uniforms(self) -> Array:
        """The log of the factor V = Φ(w) at each node."""
        return self.evaluate(special.log_ndtr)

    def evaluate(self, function: Callable[[Array], Array]) -> Array:
        """Return a function of the normal score at each node. A score that many units share is worked out once."""
        distinct_scores, positions = self._distinct_scores
        return function(distinct_scores)[positions]

    def remember(self, key: Hashable, function: Callable[[Array], Array]) -> Array:
        """Return `evaluate(function)`, which is cached on these nodes under `key`. Do not write to the array."""
        if key not in self._remembered:
            self._remembered[key] = self.evaluate(function)
        return self._remembered[key]

    @cached_property
    def _remembered(self) -> dict[Hashable, Array]:
        """The functions of the score that have been worked out, by their keys."""
        return {}

    @cached_property
    def _distinct_scores(self) -> tuple[Array, Array]:
        """Some scores, and the position of each node's score among them. Those on a common lattice occur only once."""
        scaled = self.scores * _LATTICE_POINTS_PER_UNIT
        n_below_zero = _MAX_LATTICE_SCORE * _LATTICE_POINTS_PER_UNIT
        points = np.clip(scaled, -n_below_zero, n_below_zero).astype(np.intp)
        off_lattice = np.flatnonzero(points != scaled)

        points += n_below_zero
        is_used = np.bincount(points) > 0
        lattice_scores = (np.flatnonzero(is_used) - n_below_zero) / _LATTICE_POINTS_PER_UNIT
        positions = (np.cumsum(is_used) - 1)[points]
        positions[off_lattice] = lattice_scores.size + np.arange(off_lattice.size)
        return np.concatenate([lattice_scores, self.scores[off_lattice]]), positions

    def sum_by_unit(self, values: Array) -> Array:
        """Return the sums over each unit's nodes, along the last axis of `values`. Every unit must have a node."""
        return np.add.reduceat(values, self.starts, axis=-1)

    def cells(self, unit_of_row: Array) -> NodeCells:
        """Return every pair of a row with a node of that row's unit."""
        counts = self.counts[unit_of_row]
        rows = np.repeat(np.arange(unit_of_row.size), counts)
        return NodeCells(rows, consecutive_runs(self.starts[unit_of_row], counts))


class GaussRule(NamedTuple):
    """A few normal `scores` of each unit's factor, with `weights` that add up to 1. Both are (units, nodes)."""

    scores: Array
    weights: Array


@dataclass(frozen=True, eq=False)
class FactorPosterior:
    """The integral over each unit's factor, and the factor's distribution given the unit's data, on the same nodes.

    Attributes:
        nodes: Evenly spaced nodes that cover each unit's posterior. Every unit has at least one.
        steps: The distance between the nodes of each unit.
        log_probabilities: The log of each node's posterior probability.
        logliks: The log of each unit's integral.
    """

    nodes: FactorNodes
    steps: Array
    log_probabilities: Array
    logliks: Array

    @cached_property
    def probabilities(self) -> Array:
        """The posterior probability of each node. They add up to 1 within a unit."""
        return np.exp(self.log_probabilities)

    def mean(self, values: Array) -> Array:
        """Return each unit's posterior mean of a function of the factor. `values` has the nodes on its last axis."""
        return self.nodes.sum_by_unit(self.probabilities * values)

    def centred(self, values: Array) -> Array:
        """Return a function of the factor less its posterior mean, at each node. The nodes are on the last axis."""
        return values - self.mean(values)[..., self.nodes.units]

    @cached_property
    def score_means(self) -> Array:
        """The posterior mean of each unit's normal score w."""
        return self.mean(self.nodes.scores)

    @cached_property
    def score_variances(self) -> Array:
        """The posterior variance of each unit's normal score w. It is 1 for a unit whose data say nothing."""
        return self.mean(self.centred(self.nodes.scores) ** 2)

    def gauss_rule(self, n_nodes: int) -> "GaussRule":
        """Return a few nodes for each unit, whose weighted means are exact for polynomials of degree 2 × n_nodes − 1.

        Stieltjes's recurrence gives the orthonormal polynomials of each unit's posterior. The nodes are the eigenvalues
        of their Jacobi matrix (Golub and Welsch, 1969). It suits a costly function that is smooth in the normal score.
        """
        units = self.nodes.units
        x = self.centred(self.nodes.scores)
        jacobi = np.zeros((self.nodes.n_units, n_nodes, n_nodes))
        polynomial = np.ones(x.size)
        earlier_term = np.zeros(x.size)
        for degree in range(n_nodes):
            jacobi[:, degree, degree] = self.mean(x * polynomial**2)
            if degree + 1 < n_nodes:
                unscaled = (x - jacobi[units, degree, degree]) * polynomial - earlier_term
                norms = np.sqrt(self.mean(unscaled**2))
                jacobi[:, degree + 1, degree] = norms
                earlier_term = norms[units] * polynomial
                polynomial = unscaled / np.maximum(norms, _MIN_NORM)[units]

        offsets, eigenvectors = np.linalg.eigh(jacobi, UPLO="L")
        return GaussRule(scores=self.score_means[:, None] + offsets, weights=eigenvectors[:, 0] ** 2)

    def take(self, units: Array) -> "FactorPosterior":
        """Return the posterior of the units with these numbers, which may repeat."""
        positions = self.nodes.cells(units).nodes
        nodes = FactorNodes(self.nodes.counts[units], self.nodes.scores[positions])
        return FactorPosterior(nodes, self.steps[units], self.log_probabilities[positions], self.logliks[units])

    @classmethod
    def concatenate(cls, parts: "list[FactorPosterior]") -> "FactorPosterior":
        """Return one posterior with the units of all these parts, one part after another."""
        nodes = FactorNodes(
            counts=np.concatenate([part.nodes.counts for part in parts]),
            scores=np.concatenate([part.nodes.scores for part in parts]),
        )
        return cls(
            nodes,
            steps=np.concatenate([part.steps for part in parts]),
            log_probabilities=np.concatenate([part.log_probabilities for part in parts]),
            logliks=np.concatenate([part.logliks for part in parts]),
        )


# Takes nodes, and returns the log-likelihood of each node's unit, given that value of its factor.
ConditionalLoglik = Callable[[FactorNodes], Array]


def integrate_over_factor(
    loglik_at: ConditionalLoglik,
    n_units: int,
    is_noisy: bool = False,
    depth: float = DEFAULT_DEPTH,
    tolerance: float = DEFAULT_TOLERANCE,
) -> FactorPosterior:
    """Return each unit's likelihood with its factor integrated out, and the factor's posterior distribution.

    The rule starts on whole numbers. In each round, it drops the nodes that are negligible, and halves the step of each
    unit whose integrand is not yet resolved. So the nodes close in on each unit's peak, however narrow that is, and no
    node is worked out twice. A unit ends with about 20 to 60 nodes, and a smooth integrand with a relative error
    of at most about 1e-5. At a jump, the rule stops at some hundred nodes, and is less exact.

    Args:
        loglik_at: The log-likelihood given the factor. It is called several times, and a unit that is done has no
            nodes in a call. NaN or +∞ counts as a likelihood of zero.
        n_units: The number of units. It must be at least 1.
        is_noisy: Whether the log-likelihood has the errors of quasi-Monte Carlo, which no finer step would remove.
        depth: The nodes reach to where the log of the integrand is this far below its peak. A posterior mean that rests
            on the tails needs more than the default.
        tolerance: About ten times the greatest relative error. A search that checks its end can do with a larger one.
    """

    def log_integrand_at(units: Array, nodes: FactorNodes) -> Array:
        """Return the log of the likelihood times the normal density at some units' nodes. It is never NaN or +∞."""
        counts = np.zeros(n_units, np.intp)
        counts[units] = nodes.counts
        logliks = loglik_at(FactorNodes(counts, nodes.scores))
        return np.where(logliks < np.inf, logliks, -np.inf) + normal_logpdf(nodes.scores)

    grid = _Grid.on_whole_numbers(log_integrand_at, n_units, depth)
    if is_noisy:
        tolerance = max(tolerance, _TOLERANCE_IF_NOISY)
    resolved_grids = []
    while True:
        survey = grid.survey(depth, tolerance)
        is_unresolved = survey.is_unresolved
        # One negligible node is kept at each end. If the step is halved, a new node takes the place of the last.
        first = np.maximum(survey.first_that_matters - 1, 0)
        n_kept = np.minimum(survey.last_that_matters + 2, grid.counts) - first
        resolved_grids.append(grid.part(~is_unresolved, first, n_kept))
        if not is_unresolved.any():
            return _Grid.merge(resolved_grids).posterior()
        grid = grid.part(is_unresolved, first, survey.last_that_matters + 1 - first).with_halved_steps(log_integrand_at)


def _starts(counts: Array) -> Array:
    """Return where each of some runs with these lengths starts, if they lie end to end."""
    return np.cumsum(counts) - counts


def consecutive_runs(firsts: Array, counts: Array) -> Array:
    """Return k, k + 1, …, k + n − 1 for each k among the `firsts` and n among the `counts`, end to end."""
    return np.arange(counts.sum()) + np.repeat(firsts - _starts(counts), counts)


def units_and_positions(counts: Array) -> tuple[Array, Array]:
    """Return the unit of each node, and the node's position within it, for units that have these `counts` of nodes."""
    units = np.repeat(np.arange(counts.size), counts)
    return units, np.arange(units.size) - _starts(counts)[units]


def _even_nodes(lowest: Array, steps: Array, counts: Array) -> FactorNodes:
    """Return evenly spaced nodes for each unit. All terms are multiples of a power of two, so nothing is rounded."""
    offsets = np.repeat(lowest - _starts(counts) * steps, counts)
    return FactorNodes(counts, offsets + np.arange(offsets.size) * np.repeat(steps, counts))


# Takes the numbers of some units, in rising order, and their nodes. Returns the log of the integrand at each node.
_LogIntegrand = Callable[[Array, FactorNodes], Array]


class _GridSurvey(NamedTuple):
    """What a grid shows of each unit's integrand.

    Attributes:
        first_that_matters: The position, within the unit, of its first node that is not negligible.
        last_that_matters: That of its last such node. If a unit has no likelihood anywhere, all its nodes matter.
        is_unresolved: Whether the step is still too long for the integrand, and may be halved.
    """

    first_that_matters: Array
    last_that_matters: Array
    is_unresolved: Array


class _Grid(NamedTuple):
    """Evenly spaced nodes for some units, with the integrand on them.

    Attributes:
        units: The numbers of the units, in rising order.
        lowest: The score of each unit's first node.
        steps: The distance between its nodes.
        counts: The number of its nodes, which is at least 1.
        log_integrand: The log of the integrand at each node, one unit after another.
    """

    units: Array
    lowest: Array
    steps: Array
    counts: Array
    log_integrand: Array

    @classmethod
    def on_whole_numbers(cls, log_integrand_at: _LogIntegrand, n_units: int, depth: float) -> "_Grid":
        """Return a grid with a step of 1, which reaches so far that each unit's integrand dies away at both ends."""
        units = np.arange(n_units)
        lowest = np.full(n_units, -float(_FIRST_REACH))
        steps = np.ones(n_units)
        counts = np.full(n_units, 2 * _FIRST_REACH + 1)
        grid = cls(units, lowest, steps, counts, log_integrand_at(units, _even_nodes(lowest, steps, counts)))
        grid = grid._extended(log_integrand_at, depth, downwards=True)
        return grid._extended(log_integrand_at, depth, downwards=False)

    def _extended(self, log_integrand_at: _LogIntegrand, depth: float, *, downwards: bool) -> "_Grid":
        """Return a grid of whole numbers with more nodes at one end, wherever the integrand has not died away there."""
        grid = self
        while True:
            starts = _starts(grid.counts)
            end_positions = 0 if downwards else grid.counts - 1
            end_scores = grid.lowest + end_positions
            matters = grid.log_integrand[starts + end_positions] >= grid._peaks() - depth
            n_new = _NODES_PER_EXTENSION * (matters & (np.abs(end_scores) < _MAX_SCORE))
            if not n_new.any():
                return grid

            if downwards:
                lowest = grid.lowest - n_new
                new_nodes = _even_nodes(lowest, grid.steps, n_new)
                places = starts
            else:
                lowest = grid.lowest
                new_nodes = _even_nodes(end_scores + 1, grid.steps, n_new)
                places = starts + grid.counts
            new_values = log_integrand_at(grid.units, new_nodes)
            log_integrand = np.insert(grid.log_integrand, np.repeat(places, n_new), new_values)
            grid = _Grid(grid.units, lowest, grid.steps, grid.counts + n_new, log_integrand)

    def _peaks(self) -> Array:
        """Return the greatest log integrand of each unit."""
        return np.maximum.reduceat(self.log_integrand, _starts(self.counts))

    def _log_ratios_to(self, peaks: Array) -> Array:
        """Return the log of the integrand over its unit's peak. It is zero if the unit has no likelihood anywhere."""
        is_possible = peaks > -np.inf
        log_ratios = self.log_integrand - np.repeat(np.where(is_possible, peaks, 0.0), self.counts)
        if not is_possible.all():
            log_ratios[np.repeat(~is_possible, self.counts)] = 0.0
        return log_ratios

    def survey(self, depth: float, tolerance: float) -> _GridSurvey:
        """Return which nodes of each unit matter, and whether its step is short enough.

        A node matters if its log integrand is within `depth` of the peak. The step's test is on the modulus of the
        integrand's discrete Fourier transform at a high frequency. It is like comparing the rule with that of twice the
        step. But two rules can agree by chance on a single peak, whose modulus cannot vanish.
        """
        starts = _starts(self.counts)
        peaks = self._peaks()
        log_ratios = self._log_ratios_to(peaks)
        that_matter = np.flatnonzero(log_ratios >= -depth)
        first = that_matter[np.searchsorted(that_matter, starts)] - starts
        last = that_matter[np.searchsorted(that_matter, starts + self.counts) - 1] - starts

        # A modulus does not depend on the wave's phase, so one wave runs on through all the units.
        ratios = np.exp(log_ratios)
        wave = np.tile(_TEST_WAVE, ratios.size // _TEST_WAVE.size + 1)[: ratios.size]
        amplitudes = np.abs(np.add.reduceat(ratios * wave, starts)) / np.add.reduceat(ratios, starts)

        can_be_refined = (last - first < _MAX_NODES_TO_REFINE) & (self.steps > _MIN_STEP) & (peaks > -np.inf)
        return _GridSurvey(first, last, (amplitudes > tolerance) & can_be_refined)

    def part(self, chosen: Array, first: Array, counts: Array) -> "_Grid":
        """Return the grid of the `chosen` units, with `counts` nodes of each from its position `first`.

        `chosen` is a mask or some positions. The other two have an entry for every unit of this grid.
        """
        positions = consecutive_runs((_starts(self.counts) + first)[chosen], counts[chosen])
        lowest = self.lowest + first * self.steps
        return _Grid(
            self.units[chosen], lowest[chosen], self.steps[chosen], counts[chosen], self.log_integrand[positions]
        )

    def with_halved_steps(self, log_integrand_at: _LogIntegrand) -> "_Grid":
        """Return the grid with a new node half a step above each node."""
        half_steps = self.steps / 2
        new_values = log_integrand_at(self.units, _even_nodes(self.lowest + half_steps, self.steps, self.counts))
        interleaved = np.column_stack([self.log_integrand, new_values]).ravel()
        return _Grid(self.units, self.lowest, half_steps, 2 * self.counts, interleaved)

    @classmethod
    def merge(cls, grids: "list[_Grid]") -> "_Grid":
        """Return one grid with the units of all these, in the order of their numbers."""
        joined = cls(*(np.concatenate(field) for field in zip(*grids, strict=True)))
        return joined.part(np.argsort(joined.units, kind="stable"), np.zeros_like(joined.counts), joined.counts)

    def posterior(self) -> FactorPosterior:
        """Return the trapezoid rule's integral for each unit, and each node's share of it.

        A unit that has no likelihood anywhere gets a log-likelihood of −∞, and keeps the factor's prior distribution.
        """
        nodes = _even_nodes(self.lowest, self.steps, self.counts)
        peaks = self._peaks()
        log_ratios = self._log_ratios_to(peaks)
        if np.isneginf(peaks).any():
            log_ratios = np.where(np.isneginf(peaks)[nodes.units], normal_logpdf(nodes.scores), log_ratios)

        log_totals = np.log(nodes.sum_by_unit(np.exp(log_ratios)))
        logliks = peaks + log_totals + np.log(self.steps)
        return FactorPosterior(nodes, self.steps, log_ratios - np.repeat(log_totals, self.counts), logliks)
