"""Rows given their keys' history. Each margin's levels are bent, and a Gaussian copula ties the bent ones."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import special

from mglm.base.bounds import Bounds, normal_scale, patterns
from mglm.data.block import Block
from mglm.distributions.integration.coupling import Range, draw_normal
from mglm.distributions.integration.levels import Response, Stretch
from mglm.distributions.model.marginal import Marginal
from mglm.distributions.ties.earlier import Earlier, kinds_of_history
from mglm.distributions.ties.posterior import Posterior
from mglm.distributions.ties.processes import Process
from mglm.numerics import Array
from mglm.numerics.curves import Curves
from mglm.numerics.lattice import Points
from mglm.numerics.special import normal_cdf, normal_score
from mglm.numerics.truncated import log_density

# A count with a larger mean has steps too small to matter, and is integrated like an amount.
_LARGE_COUNT = 300
# A sum over counts ends when what is left is about this share of it.
_NEGLIGIBLE = 1e-7
# Of normal scores: the rule's step, and its ends for a light tail and for the heaviest.
_STEP, _LOWEST, _HIGHEST = 0.2, -6.4, (10.0, 24.0)
# A lower score's level cannot be told from 1.
_LEAST_POINT = -7.5
_CELLS = 2**18
# For terms of several responses, a row is integrated with its whole history where the copula might miss by this much.
_ROUGH = 8e-3


@dataclass(frozen=True, eq=False)
class Experience:
    """By place in the copula, `curves` take a response's normal score to one that is standard given the history.

    `correlations` are those of the latter, as (rows, responses, responses).
    """

    curves: list[Curves]
    correlations: Array
    earlier: Earlier | None = None

    @classmethod
    def of(
        cls, process: Process, posterior: Posterior, lags: Array, jointly: bool
    ) -> Iterator[tuple[Array, "Experience"]]:
        """Of a row so long after each key's last, in sets of keys that are alike."""
        whole = cls(*posterior.of_row(process, lags))
        if not (jointly and posterior.rows.size):
            yield np.arange(lags.size), whole
            return
        rough = whole.roughness(range(len(whole.curves))) > _ROUGH
        for kind, keys in patterns(kinds_of_history(posterior.rows) * rough):
            times = posterior.times[keys] + lags[keys]
            earlier = Earlier.of(process, times, posterior.rows[..., keys]) if kind.any() else None
            yield keys, replace(whole.take(keys), earlier=earlier)

    def take(self, rows: Array) -> "Experience":
        curves = [curve.take(rows) for curve in self.curves]
        return Experience(curves, self.correlations[rows], self.earlier and self.earlier.take(rows))

    def roughness(self, places: Sequence[int]) -> Array:
        """About the most by which the copula may miss a joint chance: as far as the margins are from normal."""
        if len(places) < 2 or self.earlier is not None:
            return np.zeros(len(self.correlations))
        middles = np.array([self.curves[i].values[:, 6:-4] for i in places])
        return 0.5 * np.abs(np.diff(middles, 2)).sum(axis=(0, 2))

    @cached_property
    def _inverses(self) -> dict[int, Curves]:
        return {}

    def _unbent(self, place: int, rows: Array, levels: Array) -> Array:
        """From levels given the history, to those of the margin."""
        if place not in self._inverses:
            self._inverses[place] = self.curves[place].inverse()
        scores = -normal_score(np.log(np.clip(levels, 1e-300, 1 - 1e-16)))
        return normal_cdf(-self._inverses[place].take(rows)(scores))

    def _bent(self, place: int, rows: Array, levels: Array) -> Array:
        return normal_cdf(-self.curves[place].take(rows)(-normal_score(np.log(levels))))

    def draw(
        self, rows: Array, ranges: Mapping[int, Range], points: Points, stretch: Stretch
    ) -> tuple[dict[int, Array], Array]:
        """As `Joint.draw`."""
        if self.earlier is not None and len(ranges) > 1:
            earlier = self.earlier.take(rows)
            every = {**ranges, **dict(enumerate(earlier.ranges, len(self.curves)))}
            return draw_normal(earlier.correlations, every, points, stretch)
        bent = {}
        for i, (role, side) in ranges.items():
            scores = self.curves[i].take(rows)(np.stack([side.lower_on(normal_scale), side.on(normal_scale)], axis=1))
            scores[:, 1] = np.maximum(scores[:, 1], _LEAST_POINT)
            bent[i] = Range(role, Bounds(*special.log_ndtr(scores.T)))
        shares, weights = draw_normal(self.correlations[rows], bent, points, stretch)
        for i, own in shares.items():
            shares[i] = _shares(self._unbent(i, rows, own * bent[i].levels[1]), ranges[i].levels[1])
        return shares, weights

    def mean(self, place: int, marginal: Marginal, block: Block) -> Array:
        """One that is infinite under the margin is taken to stay so."""
        response, means = Response(marginal, block), marginal.mean(block)
        todo = np.isfinite(means) & (True if response.chance is None else response.chance > 0)
        small = todo & response.law.family.discrete & (response.chance is not None) & (means < _LARGE_COUNT)
        if small.any():
            means[small] = self._of_counts(place, response, np.flatnonzero(small))
        if (rows := np.flatnonzero(todo & ~small)).size:
            decay = max(1 - 1 / marginal.tail_index(block.take(rows)), 1e-3)
            step = _STEP / (8 if response.law.family.discrete else 1)
            scores = np.arange(_LOWEST, np.clip(np.sqrt(30 / decay), *_HIGHEST), step)
            for own in np.array_split(rows, 1 + rows.size * scores.size // _CELLS):
                means[own] = self._given_a_claim(place, response, own, scores) @ np.exp(log_density(scores)) * step
        return means

    def _given_a_claim(self, place: int, response: Response, rows: Array, scores: Array) -> Array:
        """The values at these normal scores of the law given a claim, times the chance of one."""
        chance = np.ones((rows.size, 1)) if response.chance is None else response.chance[rows, None]
        bent = self._bent(place, rows, chance)
        return bent * response.claims(rows, _shares(self._unbent(place, rows, bent * normal_cdf(-scores)), chance))

    def _of_counts(self, place: int, response: Response, rows: Array) -> Array:
        """The sum of the chances of exceeding 0, 1, 2 and so on."""
        assert response.chance is not None
        law, tails = response.law, response.chance[rows]
        share = tails if len(response.inverter.marginal.glms) == 2 else np.ones(rows.size)
        sums, todo, first = self._bent(place, rows, tails[:, None])[:, 0], np.arange(rows.size), 1
        while todo.size:
            counts = np.arange(first, first + np.clip(_CELLS // todo.size, 2, 2 + first // 2), dtype=float)
            cells, values = np.repeat(todo, counts.size), np.tile(counts, todo.size)
            masses = share[cells] * np.exp(law.take(rows[cells]).logpdf(values))
            levels = (tails[:, None] - np.cumsum(masses.reshape(todo.size, -1), axis=1)).ravel()
            # Taking masses away is quick, but leaves a small tail no digits.
            if (far := np.flatnonzero(~(levels > 1e-11))).size:
                levels[far] = share[cells[far]] * np.nan_to_num(law.take(rows[cells[far]]).sf(values[far]))
            levels = np.minimum(levels, 1).reshape(todo.size, -1)
            terms = self._bent(place, rows[todo], levels)
            sums[todo] += terms.sum(axis=1)
            going = terms[:, -1] * counts[-1] > _NEGLIGIBLE * sums[todo]
            todo, tails, first = todo[going], levels[going, -1], first + counts.size
        return sums


def _shares(levels: Array, top: Array) -> Array:
    return np.clip(levels / top, 1e-290, 1 - 1e-16)
