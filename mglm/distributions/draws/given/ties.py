"""Draws rows that are tied across, given what is known of all rows of their key, and of its history."""

from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property

import numpy as np

from mglm.base.bounds import Bounds, normal_scale
from mglm.data.block import Block
from mglm.distributions.draws.given.constraints import Constraints
from mglm.distributions.draws.given.elliptical import Boxes, EllipticalRows, quantiles_within
from mglm.distributions.draws.given.gibbs import Completion, Gibbs
from mglm.distributions.ties.experience import Experience
from mglm.distributions.ties.history import History
from mglm.distributions.ties.panel import Groups, Panel
from mglm.distributions.ties.posterior import StatePosterior
from mglm.distributions.ties.processes import Exchangeable, Process
from mglm.numerics import Array
from mglm.numerics.elliptic import StandardNormal
from mglm.numerics.rectangles import log_interval
from mglm.numerics.special import normal_cdf

# Under ar1, an earlier row that correlates with the first new one by less than this is left out.
_FADED = 1e-3
# Where rows share more than this, a state's posterior has edges that are too sharp for its nodes.
_MOST_SHARED = 0.9
# Rows with a history that are worked out together. Each has curves of its own.
_ROWS_WITH_HISTORY = 8192


def tied_parts(
    constraints: Constraints, history: History | None
) -> Iterator["EllipticalRows | RowsGivenStates | RowsByGibbs"]:
    """Yield the keys that have something to draw, each by the quickest method that suits it."""
    block = constraints.margins.block
    process = constraints.margins.model.stack.process()
    groups = Groups.of(block)
    is_left = _in_key_with(groups, ~constraints.is_exact)
    is_plain = groups.sizes[groups.index] == 1
    if history is not None:
        is_plain[history.find(block)[0]] = False
        for rows, experience in block.remember(("lone rows", history), lambda: list(_lone_rows(block, history))):
            if is_left[rows].any():
                yield EllipticalRows(constraints, rows, StandardNormal(), experience.correlations, experience)
            is_left[rows] = False
    if (is_left & is_plain).any():
        yield EllipticalRows(constraints, np.flatnonzero(is_left & is_plain), StandardNormal(), process.within[None])
    is_left &= ~is_plain

    if isinstance(process, Exchangeable) and np.diag(process.shared).max() <= _MOST_SHARED:
        rows = np.flatnonzero(is_left & ~_in_key_with(groups, constraints.is_inferred))
        if rows.size:
            yield RowsGivenStates(constraints, rows, process, history)
        is_left[rows] = False
    if is_left.any():
        yield RowsByGibbs(constraints, np.flatnonzero(is_left), process, history)


def _in_key_with(groups: Groups, flags: Array) -> Array:
    """Return the rows of the keys that have any of these flags, which are by place and row."""
    return (groups.summed(flags.sum(axis=0)) > 0)[groups.index]


def _lone_rows(block: Block, history: History) -> Iterator[tuple[Array, Experience]]:
    """Yield rows that are the only ones of their keys, if an `Experience` says all that their history does."""
    groups = Groups.of(block)
    rows, keys, lags = history.find(block)
    alone = np.flatnonzero(groups.sizes[groups.index[rows]] == 1)
    for start in range(0, alone.size, _ROWS_WITH_HISTORY):
        assert history.posterior is not None
        batch = alone[start : start + _ROWS_WITH_HISTORY]
        posterior = history.posterior.take(keys[batch])
        for alike, experience in Experience.of(history.process, posterior, lags[batch], jointly=True):
            if experience.earlier is None:
                yield rows[batch[alike]], experience


def _with_history(
    constraints: Constraints, rows: Array, process: Process, history: History | None
) -> tuple[Panel, Array]:
    """Return the panel of these rows and of their keys' earlier rows, and the positions of the former in it."""
    groups = Groups.of(constraints.margins.block).take(rows)
    panel = Panel(groups, constraints.sides(rows))
    if history is None or history.panel is None:
        return panel, np.arange(rows.size)
    earlier = history.panel.groups
    keys = groups.keys[groups.firsts]
    first, last = np.searchsorted(earlier.keys, keys[0]), np.searchsorted(earlier.keys, keys[-1], side="right")
    candidates = first + np.flatnonzero(np.isin(earlier.keys[first:last], keys))
    lags = groups.times[groups.firsts][np.searchsorted(keys, earlier.keys[candidates])] - earlier.times[candidates]
    recent = candidates[process.carried(lags) >= _FADED]
    whole = Panel.joined([history.panel.take(recent), panel])
    order = np.argsort(whole.groups.keys, kind="stable")
    return whole.take(order), np.flatnonzero(order >= recent.size)


def _ends(panel: Panel) -> tuple[Array, Array]:
    """Return the ends of the scores' ranges, each as (places, rows). They are equal for a point."""
    low = np.array([normal_scale(side.lower) for side in panel.sides])
    return low, np.array([normal_scale(side.upper) for side in panel.sides])


def _of_places(process: Process, places: Array) -> Process:
    """Return the process of some of the responses."""
    entries = np.ix_(places, places)
    if isinstance(process, Exchangeable):
        return Exchangeable(process.within[entries], process.shared[entries])
    return replace(process, within=process.within[entries])


class _States:
    """The states of a panel's keys. Those of responses that no row has are normal, given those of the others."""

    def __init__(self, process: Exchangeable, panel: Panel) -> None:
        self._process = process
        self._keys = panel.groups.firsts.size
        self._seen = np.flatnonzero([side.is_observed.any() for side in panel.sides])
        if self._seen.size:
            of_seen = Panel(panel.groups, [panel.sides[place] for place in self._seen.tolist()])
            self._quantiles, self._root = StatePosterior.of(_of_places(process, self._seen), of_seen).for_draws()
            covariances = process.shared[:, self._seen]
            self._regression = covariances @ np.linalg.pinv(covariances[self._seen], 1e-10, hermitian=True)

    def draw(self, rng: np.random.Generator, draws: int) -> Array:
        """Return (places, keys, draws)."""
        states = self._process.states(rng.standard_normal((len(self._process.within), self._keys, draws)))
        if not self._seen.size:
            return states
        normals = np.einsum("ijk,jkd->ikd", self._root, rng.standard_normal((self._seen.size, self._keys, draws)))
        seen = np.array([quantiles(x) for quantiles, x in zip(self._quantiles, normals, strict=True)])
        return states + np.einsum("ij,jkd->ikd", self._regression, seen - states[self._seen])


class RowsGivenStates:
    """Under `exchangeable`: each key's state is drawn from its posterior, and its rows are independent given that."""

    def __init__(self, constraints: Constraints, rows: Array, process: Exchangeable, history: History | None) -> None:
        panel, positions = _with_history(constraints, rows, process, history)
        has_draws = ~constraints.is_exact[:, rows].all(axis=0)
        self.rows = rows[has_draws]
        self.size = self.rows.size
        self._states = _States(process, panel)
        self._keys = panel.groups.index[positions[has_draws]]
        low, high = _ends(panel.take(positions[has_draws]))
        noise = (process.within - process.shared)[None]
        self._boxes = Boxes(StandardNormal(), noise, low, high, lambda lines: constraints.refuse(self.rows[lines]))

    def tails(self, rng: np.random.Generator, draws: int) -> Array:
        """Return draws of 1 − u, as (places, rows, draws)."""
        return normal_cdf(-self._boxes.draw(rng, draws, self._states.draw(rng, draws)[:, self._keys]))


class _InferredCounts:
    """One response's counts that only their costs tell of, as a chain moves them. Arrays are (rows, draws).

    `rows` are in the block, and `positions` are the same rows in the chain. `low` and `high` are the chain's ranges of
    this response, which are kept at the intervals of the counts.
    """

    def __init__(
        self,
        constraints: Constraints,
        place: int,
        rows: Array,
        counts: Array,
        positions: Array,
        low: Array,
        high: Array,
    ) -> None:
        self._constraints = constraints
        self._place = place
        self._rows = rows
        self._counts = counts
        self._positions = positions
        self._low = low
        self._high = high
        self._logliks = constraints.loglik_of_counts(place, rows, counts)
        # The posterior of a count is about as wide as a Poisson distribution, or narrower.
        self._strides = np.sqrt(np.maximum(counts.mean(axis=1, keepdims=True), 1))
        low[positions], high[positions] = self._interval(rows, counts)

    def _interval(self, rows: Array, counts: Array) -> tuple[Array, Array]:
        cells = self._constraints.inverses[self._place].distribution.take(np.repeat(rows, counts.shape[1]))
        lower, upper = cells.bounds(counts.ravel())
        return normal_scale(lower).reshape(counts.shape), normal_scale(upper).reshape(counts.shape)

    def step(self, positions: Array, means: Array, spreads: Array, rng: np.random.Generator) -> None:
        """Make a Metropolis step for the counts at these positions, whose scores have these means and spreads."""
        positions, moving, lines = np.intersect1d(positions, self._positions, return_indices=True)
        if not lines.size:
            return
        rows = self._rows[lines]
        counts = self._counts[lines]
        jumps = self._strides[lines] * rng.standard_normal(counts.shape)
        proposals = counts + np.sign(jumps) * np.ceil(np.abs(jumps))
        least = np.maximum(self._constraints.floors[self._place, rows, None], 0)
        proposals = np.where(proposals < least, counts, proposals)

        def log_chance(low: Array, high: Array) -> Array:
            return log_interval(StandardNormal(), *((end - means[moving]) / spreads[moving] for end in (low, high)))

        low, high = self._interval(rows, proposals)
        logliks = self._constraints.loglik_of_counts(self._place, rows, proposals)
        gain = logliks + log_chance(low, high)
        gain -= self._logliks[lines] + log_chance(self._low[positions], self._high[positions])
        accepted, draws = np.nonzero(-rng.standard_exponential(gain.shape) < gain)
        self._counts[lines[accepted], draws] = proposals[accepted, draws]
        self._logliks[lines[accepted], draws] = logliks[accepted, draws]
        self._low[positions[accepted], draws] = low[accepted, draws]
        self._high[positions[accepted], draws] = high[accepted, draws]


class RowsByGibbs:
    """Any ties. A Gibbs sampler draws the scores that have a range, and the others are then normal given those.

    The chain has only the rows and the places of which something is known.
    """

    def __init__(self, constraints: Constraints, rows: Array, process: Process, history: History | None) -> None:
        panel, positions = _with_history(constraints, rows, process, history)
        repeats = panel.groups.count.astype(np.intp)
        panel = panel.take(np.repeat(np.arange(repeats.size), repeats))
        groups = replace(panel.groups, count=np.ones(panel.groups.size))
        self.rows = rows
        self.size = groups.size
        self._constraints = constraints
        self._process = process
        self._positions = np.cumsum(repeats)[positions] - 1

        low, high = (ends.T for ends in _ends(panel))
        is_known = np.isfinite(low) | np.isfinite(high)
        is_known[self._positions] |= constraints.is_inferred[:, rows].T
        self._completion = None if is_known.all() else Completion(process, groups, is_known)
        self._in_chain = np.flatnonzero(is_known.any(axis=1))
        self._places = np.flatnonzero(is_known.any(axis=0))
        self._groups = groups.take(self._in_chain)
        self._low, self._high = (ends[np.ix_(self._in_chain, self._places)] for ends in (low, high))
        self._needs_chain = bool((is_known & (low < high)).any())

    @cached_property
    def _gibbs(self) -> Gibbs:
        return Gibbs(_of_places(self._process, self._places), self._groups, self._low == self._high)

    @cached_property
    def _untied(self) -> EllipticalRows | None:
        """The rows that have a count to infer, as if they had no ties. Their draws start the chains."""
        rows = self.rows[self._constraints.is_inferred[:, self.rows].any(axis=0)]
        return (
            EllipticalRows(self._constraints, rows, StandardNormal(), self._process.within[None]) if rows.size else None
        )

    def tails(self, rng: np.random.Generator, draws: int) -> Array:
        """Return draws of 1 − u, as (places, rows, draws)."""
        scores = np.zeros((self.size, len(self._process.within), draws))
        chain = self._run_chains(rng, draws) if self._needs_chain else self._low[..., None]
        scores[np.ix_(self._in_chain, self._places)] = chain
        if self._completion is not None:
            self._completion.fill(scores, rng)
        return normal_cdf(-np.moveaxis(scores[self._positions], 1, 0))

    def _run_chains(self, rng: np.random.Generator, draws: int) -> Array:
        """Return the scores of the chain's rows and places, as (rows, places, draws)."""
        size, dim = self._low.shape
        states = self._groups.firsts.size if isinstance(self._process, Exchangeable) else 0
        low = np.full((size + states, dim, draws), -np.inf)
        high = np.full(low.shape, np.inf)
        low[:size] = self._low[..., None]
        high[:size] = self._high[..., None]
        counts = self._first_counts(low, high, rng)
        vectors = self._start(low[:size], high[:size], rng)

        def move_counts(place: int, positions: Array, means: Array, spreads: Array) -> None:
            if place in counts:
                counts[place].step(positions, means, spreads, rng)

        flat_vectors, flat_low, flat_high = (array.reshape(-1, draws) for array in (vectors, low, high))
        self._gibbs.run(flat_vectors, flat_low, flat_high, rng, move_counts if counts else None)
        return vectors[:size]

    def _first_counts(self, low: Array, high: Array, rng: np.random.Generator) -> dict[int, _InferredCounts]:
        """Return the counts to infer, by their place in the chain. Their intervals are written into the ranges."""
        if self._untied is None:
            return {}
        tails = self._untied.tails(rng, low.shape[2])
        counts = {}
        for number, place in enumerate(self._places.tolist()):
            lines = np.flatnonzero(self._constraints.is_inferred[place, self._untied.rows])
            if lines.size:
                rows = self._untied.rows[lines]
                first = self._constraints.values_at(place, rows, tails[place, lines])
                positions = np.searchsorted(self._in_chain, self._positions[np.searchsorted(self.rows, rows)])
                ranges = (low[:, number], high[:, number])
                counts[number] = _InferredCounts(self._constraints, place, rows, first, positions, *ranges)
        return counts

    def _start(self, low: Array, high: Array, rng: np.random.Generator) -> Array:
        """Return the first vectors. The state of a large key moves slowly, so it starts from its posterior."""
        process = _of_places(self._process, self._places)
        innovations = rng.standard_normal(low.shape)
        if not isinstance(process, Exchangeable):
            return quantiles_within(StandardNormal(), low, high, innovations)
        lower, upper = (StandardNormal().log_cdf(ends[..., 0].T) for ends in (low, high))
        panel = Panel(self._groups, list(map(Bounds, lower, upper)))
        states = np.moveaxis(_States(process, panel).draw(rng, low.shape[2]), 0, 1)
        means = states[self._groups.index]
        spreads = np.sqrt(np.diag(process.within - process.shared))[:, None]
        noise = quantiles_within(StandardNormal(), (low - means) / spreads, (high - means) / spreads, innovations)
        whitening = np.linalg.pinv(process.states(np.eye(self._places.size)), 1e-6)
        return np.concatenate([means + spreads * noise, np.einsum("ij,kjd->kid", whitening, states)])
