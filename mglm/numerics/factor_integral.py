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
# A node is negligible if its log integrand is this far below its unit's greatest. That is a factor of 1e-7.
_NEGLIGIBLE_LOG_RATIO = 16.0
# The rule's error is the integrand's Fourier transform at 2π per step. The nodes show that transform only below π per
# step, where it is larger. A unit is done when the transform at this frequency is at most this share of the integral.
_TEST_FREQUENCY = 7 * np.pi / 8
_TOLERANCE = 1e-4
# Noise shows at every frequency. At this tolerance, the step is still only about a peak's standard deviation.
_TOLERANCE_IF_NOISY = 0.05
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
        return np.cumsum(self.counts) - self.counts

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
        return NodeCells(rows, self.starts[unit_of_row][rows] + _positions_within(counts))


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
        remainder = np.zeros(x.size)
        for degree in range(n_nodes):
            jacobi[:, degree, degree] = self.mean(x * polynomial**2)
            if degree + 1 < n_nodes:
                unscaled = (x - jacobi[units, degree, degree]) * polynomial - remainder
                norms = np.sqrt(self.mean(unscaled**2))
                jacobi[:, degree + 1, degree] = norms
                remainder = norms[units] * polynomial
                polynomial = unscaled / np.maximum(norms, _MIN_NORM)[units]

        offsets, eigenvectors = np.linalg.eigh(jacobi)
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


def integrate_over_factor(loglik_at: ConditionalLoglik, n_units: int, is_noisy: bool = False) -> FactorPosterior:
    """Return each unit's likelihood with its factor integrated out, and the factor's posterior distribution.

    The rule starts on whole numbers. In each round, it drops the nodes that are negligible, and halves the step of each
    unit whose integrand is not yet resolved. So the nodes close in on each unit's peak, however narrow that is, and no
    node is worked out twice. A unit ends with about 20 to 40 nodes, and with a relative error below 1e-4.

    Args:
        loglik_at: The log-likelihood given the factor. It is called several times, and a unit that is done has no
            nodes in a call. NaN counts as a likelihood of zero.
        n_units: The number of units. It must be at least 1.
        is_noisy: Whether the log-likelihood has the errors of quasi-Monte Carlo, which no finer step would remove.
    """
    grid = _Grid.on_whole_numbers(loglik_at, n_units)
    while True:
        grid = grid.without_negligible_ends()
        posterior = grid.posterior()
        needs_finer_step = _is_unresolved(posterior, _TOLERANCE_IF_NOISY if is_noisy else _TOLERANCE)
        if not needs_finer_step.any():
            return posterior
        grid = grid.with_halved_steps(loglik_at, needs_finer_step)


def _is_unresolved(posterior: FactorPosterior, tolerance: float) -> Array:
    """Return whether each unit's step is still too long for its integrand, and may be halved.

    The test is on the modulus of the discrete Fourier transform of the nodes' probabilities, at a high frequency. It is
    like comparing the rule with that of twice the step. But two rules can agree by chance, and a modulus cannot vanish.
    """
    nodes = posterior.nodes
    waves = np.exp(1j * _TEST_FREQUENCY * np.arange(nodes.counts.max()))
    amplitudes = np.abs(posterior.mean(waves[_positions_within(nodes.counts)]))
    can_be_refined = (nodes.counts <= _MAX_NODES_TO_REFINE) & (posterior.steps > _MIN_STEP)
    return (amplitudes > tolerance) & can_be_refined & np.isfinite(posterior.logliks)


def _positions_within(counts: Array) -> Array:
    """Return 0, 1, …, n − 1 for each n among the `counts`, end to end."""
    starts = np.cumsum(counts) - counts
    return np.arange(counts.sum()) - np.repeat(starts, counts)


def _log_integrand(loglik_at: ConditionalLoglik, nodes: FactorNodes) -> Array:
    """Return the log of the likelihood times the factor's normal density at each node. It is never NaN or +∞."""
    logliks = loglik_at(nodes)
    return np.where(logliks < np.inf, logliks, -np.inf) + normal_logpdf(nodes.scores)


class _Grid(NamedTuple):
    """Evenly spaced `nodes` for each unit, with the `steps` between them and the `log_integrand` on them."""

    nodes: FactorNodes
    steps: Array
    log_integrand: Array

    @classmethod
    def on_whole_numbers(cls, loglik_at: ConditionalLoglik, n_units: int) -> "_Grid":
        """Return a grid with a step of 1, which reaches so far that each unit's integrand dies away at both ends."""
        first_scores = np.arange(-_FIRST_REACH, _FIRST_REACH + 1, dtype=float)
        nodes = FactorNodes(np.full(n_units, first_scores.size), np.tile(first_scores, n_units))
        grid = cls(nodes, np.ones(n_units), _log_integrand(loglik_at, nodes))

        for direction in (-1, 1):
            while True:
                ends = grid.nodes.starts if direction < 0 else grid.nodes.starts + grid.nodes.counts - 1
                end_scores = grid.nodes.scores[ends]
                is_open = grid._matters()[ends] & (np.abs(end_scores) < _MAX_SCORE)
                if not is_open.any():
                    break
                offsets = np.sort(direction * np.arange(1, _NODES_PER_EXTENSION + 1))
                new_nodes = FactorNodes(is_open * offsets.size, (end_scores[is_open, None] + offsets).ravel())
                grid = grid._with_nodes(loglik_at, new_nodes, grid.steps)
        return grid

    def _peaks(self) -> Array:
        """Return the greatest log integrand of each unit."""
        return np.maximum.reduceat(self.log_integrand, self.nodes.starts)

    def _matters(self) -> Array:
        """Return whether each node is not negligible. If a unit has no likelihood anywhere, all its nodes matter."""
        return self.log_integrand >= (self._peaks() - _NEGLIGIBLE_LOG_RATIO)[self.nodes.units]

    def without_negligible_ends(self) -> "_Grid":
        """Return the grid from the node before each unit's first that matters, to the node after its last."""
        nodes = self.nodes
        matters = self._matters()
        lowest = np.minimum.reduceat(np.where(matters, nodes.scores, np.inf), nodes.starts) - self.steps
        highest = np.maximum.reduceat(np.where(matters, nodes.scores, -np.inf), nodes.starts) + self.steps

        is_kept = (nodes.scores >= lowest[nodes.units]) & (nodes.scores <= highest[nodes.units])
        kept_nodes = FactorNodes(nodes.sum_by_unit(is_kept.astype(np.intp)), nodes.scores[is_kept])
        return _Grid(kept_nodes, self.steps, self.log_integrand[is_kept])

    def with_halved_steps(self, loglik_at: ConditionalLoglik, is_chosen: Array) -> "_Grid":
        """Return the grid with a new node between every two neighbours, for the units where `is_chosen` is true."""
        nodes = self.nodes
        steps = np.where(is_chosen, self.steps / 2, self.steps)
        has_midpoint_before = is_chosen[nodes.units]
        has_midpoint_before[nodes.starts] = False
        midpoints = (nodes.scores - steps[nodes.units])[has_midpoint_before]
        return self._with_nodes(loglik_at, FactorNodes(is_chosen * (nodes.counts - 1), midpoints), steps)

    def _with_nodes(self, loglik_at: ConditionalLoglik, new_nodes: FactorNodes, steps: Array) -> "_Grid":
        """Return the grid with some new nodes, after which each unit's nodes are evenly spaced by these `steps`.

        All scores are multiples of a power of two, so the arithmetic that finds their positions is exact.
        """
        units = np.concatenate([self.nodes.units, new_nodes.units])
        scores = np.concatenate([self.nodes.scores, new_nodes.scores])
        log_integrand = np.concatenate([self.log_integrand, _log_integrand(loglik_at, new_nodes)])

        lowest = self.nodes.scores[self.nodes.starts]
        has_new_nodes = new_nodes.counts > 0
        lowest[has_new_nodes] = np.minimum(lowest[has_new_nodes], new_nodes.scores[new_nodes.starts[has_new_nodes]])

        counts = self.nodes.counts + new_nodes.counts
        starts = np.cumsum(counts) - counts
        positions = starts[units] + ((scores - lowest[units]) / steps[units]).astype(np.intp)
        order = np.empty(positions.size, np.intp)
        order[positions] = np.arange(positions.size)
        return _Grid(FactorNodes(counts, scores[order]), steps, log_integrand[order])

    def posterior(self) -> FactorPosterior:
        """Return the trapezoid rule's integral for each unit, and each node's share of it.

        A unit that has no likelihood anywhere gets a log-likelihood of −∞, and keeps the factor's prior distribution.
        """
        nodes = self.nodes
        peaks = self._peaks()
        is_possible = peaks > -np.inf
        shifted = self.log_integrand - np.where(is_possible, peaks, 0.0)[nodes.units]
        if not is_possible.all():
            shifted = np.where(is_possible[nodes.units], shifted, normal_logpdf(nodes.scores))

        log_totals = np.log(nodes.sum_by_unit(np.exp(shifted)))
        logliks = peaks + log_totals + np.log(self.steps)
        return FactorPosterior(nodes, self.steps, shifted - log_totals[nodes.units], logliks)
