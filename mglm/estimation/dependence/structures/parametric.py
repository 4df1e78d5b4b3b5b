"""A copula with a few named parameters, which is what a plugin is; and a rotation of any structure."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from itertools import combinations
from typing import Any

import numpy as np

from mglm.base.bounds import Atoms, Box, all_points, unobserved
from mglm.base.interval import free_slope
from mglm.base.parameters import moved, names_of, on_free_scale, ranges_of, start_of, value_of
from mglm.copulas.compiled import FIRST, FIRST_BY_BOUNDS, SECOND, box_terms, log_likelihood
from mglm.copulas.rotation import unrotated
from mglm.engine.derivatives import by_differences
from mglm.estimation.dependence.estimate import CopulaEstimate
from mglm.estimation.dependence.pseudo_observations import PseudoObservations, UniformBlock
from mglm.estimation.dependence.structures.linear import Linearised, along, shifts
from mglm.estimation.dependence.structures.pairs import Pair, summaries_of_pairs
from mglm.estimation.dependence.structures.search import Search, closed_form, search_range
from mglm.numerics import Array
from mglm.numerics.special import weighted_sum

# The step of differences, where a parameter's range is the whole line.
STEP = 1e-3
# Where a search starts if nothing is known of the dependence.
USUAL_TAU = 0.3


@dataclass(frozen=True)
class ParametricStructure:
    """`of` gives the structure of any other copula, such as one of this one's parts."""

    copula: Any
    of: Callable[[Any], "ParametricStructure"]

    def estimate(self, observations: PseudoObservations, start: Array | None = None) -> CopulaEstimate:
        """Maximises the likelihood over the parameters that have no value. `start` is on the whole line."""
        search = Search(self.copula, observations.dim)
        if not search.free:
            return CopulaEstimate(self.copula, float(observations.totals([self.copula.box_log_likelihood])[0]))
        return search.estimate(
            observations, start_of(self.copula, USUAL_TAU, observations.dim) if start is None else start
        )

    def has_full_likelihood(self, observations: PseudoObservations) -> bool:
        return True

    def search_range(self, dim: int, index: int) -> tuple[float, float]:
        """Return where a parameter is looked for, on the scale where its range is the whole line."""
        return search_range(ranges_of(self.copula, dim)[index])

    def closed_form(self, box: Box, index: int) -> tuple[Array, ...] | None:
        """Each row's log-likelihood and two derivatives, where the parameter is a number with a name of its own."""
        names = names_of(self.copula, len(box))
        return closed_form(self.copula, box, names[index]) if len(set(names)) == len(names) else None

    def slope(self, dim: int, index: int) -> Any:
        return free_slope(ranges_of(self.copula, dim)[index], value_of(self.copula, dim, index))

    def scores(self, box: Box, free: Sequence[int]) -> Array:
        dim, scores = len(box), np.empty((len(free), box[0].size))
        for row, i in zip(scores, free, strict=True):
            if (exact := self.closed_form(box, i)) is not None:
                row[:] = exact[1] * self.slope(dim, i)
            else:
                ahead, behind = (moved(self.copula, dim, [i], [h]) for h in (STEP, -STEP))
                row[:] = (log_likelihood(ahead, box) - log_likelihood(behind, box)) / (2 * STEP)
        return scores

    def row_derivatives(self, box: Box, index: int) -> tuple[Array, Array, Array]:
        dim = len(box)
        if (exact := self.closed_form(box, index)) is not None:
            interval, value = ranges_of(self.copula, dim)[index], value_of(self.copula, dim, index)
            return exact[0], *on_free_scale(interval, value, exact[1], exact[2])
        value, (first,), second = by_differences(
            lambda move: moved(self.copula, dim, [index], move * STEP).box_log_likelihood(box), [STEP]
        )
        return value, first, second[0, 0]

    def linearised(self, box: Box, free: Sequence[int], count: Array | None) -> Linearised:
        """Exact for a pair with a kernel, and otherwise by differences."""
        if tuple(free) != (0,) or (terms := box_terms(self.copula, box, 11)) is None:
            own, slopes = self.scores_and_slopes(box, free, count)
            noisy = type(self) is ParametricStructure and len(box) > 4 and not all_points(box)
            return Linearised(own, slopes, lambda other: self.scores(other, free) - own, noisy)
        slope = self.slope(2, 0)

        def change(other: Box) -> Array:
            return slope * along(terms[FIRST_BY_BOUNDS], *map(shifts(box, other).get, (0, 1)))[None]

        slopes = np.array([[weighted_sum(terms[SECOND] * slope**2, count)]])
        return Linearised(slope * terms[FIRST][None], slopes, change)

    def scores_and_slopes(self, box: Box, free: Sequence[int], count: Array | None) -> tuple[Array, Array]:
        """The slopes are the derivatives of the scores' sums."""
        if len(names_of(self.copula, len(box))) == 1:
            _, first, second = self.row_derivatives(box, 0)
            return first[None], np.array([[weighted_sum(second, count)]])

        def sums(index: int, step: float) -> Array:
            scores = self.of(moved(self.copula, len(box), [index], [step])).scores(box, free)
            return np.array([weighted_sum(row, count) for row in scores])

        own = self.scores(box, free)
        return own, np.array([sums(i, STEP) - sums(i, -STEP) for i in free]).T / (2 * STEP)

    def pairs(self, names: Sequence[str]) -> list[Pair]:
        return summaries_of_pairs(self.copula, names)

    def pair_masses(self, box: Box, margins: Sequence[Atoms]) -> Array:
        unseen, masses = unobserved(box[0].size), []
        for i, j in combinations(range(len(box)), 2):
            ratio = self.copula.box_log_likelihood([side if k in (i, j) else unseen for k, side in enumerate(box)])
            masses.append(np.exp(ratio + box[i].log_width + box[j].log_width))
        return np.array(masses)


class RotatedStructure(ParametricStructure):
    @property
    def inner(self) -> ParametricStructure:
        return self.of(self.copula.parts[0])

    def estimate(self, observations: PseudoObservations, start: Array | None = None) -> CopulaEstimate:
        estimate = self.inner.estimate(observations.derive(self.copula.turned, observations.names), start)
        return replace(estimate, copula=self.copula.with_parts([estimate.copula]))

    def has_full_likelihood(self, observations: PseudoObservations) -> bool:
        return self.inner.has_full_likelihood(observations)

    def search_range(self, dim: int, index: int) -> tuple[float, float]:
        return self.inner.search_range(dim, index)

    def scores(self, box: Box, free: Sequence[int]) -> Array:
        return self.inner.scores(self.copula.turned(box), free)

    def row_derivatives(self, box: Box, index: int) -> tuple[Array, Array, Array]:
        return self.inner.row_derivatives(self.copula.turned(box), index)

    def linearised(self, box: Box, free: Sequence[int], count: Array | None) -> Linearised:
        found = self.inner.linearised(self.copula.turned(box), free, count)
        return found._replace(change=lambda other: found.change(self.copula.turned(other)))

    def pairs(self, names: Sequence[str]) -> list[Pair]:
        pairs = [pair._replace(copula=f"{pair.copula} {self.copula.rotation}°") for pair in self.inner.pairs(names)]
        if self.copula.rotation == 180:
            return [pair._replace(lower_tail=pair.upper_tail, upper_tail=pair.lower_tail) for pair in pairs]
        (pair,) = pairs
        if np.isnan(pair.tau):
            return pairs
        return [Pair(pair.label, pair.copula, -pair.tau, *self.copula.tail_dependence())]

    def pair_masses(self, box: Box, margins: Sequence[Atoms]) -> Array:
        return self.inner.pair_masses(self.copula.turned(box), [atoms.flipped() for atoms in margins])


def pair_scores(structure: ParametricStructure, pair: Box, free: Sequence[int]) -> Array:
    """A pair's scores, kept on its first side: a sandwich moves one parameter at a time, and few pairs change."""
    kept, key = (
        pair[0].remember(("scores", pair[1], type(structure).__name__), dict),
        (type(unrotated(structure.copula)), str(structure.copula), *free),
    )
    if key in kept:
        return kept[key]
    found = structure.scores(pair, free)
    # Only the first parameters are kept, which are those that a sandwich moves away from.
    return found if kept else kept.setdefault(key, found)


def score_products(structure: ParametricStructure, free: list[int], block: UniformBlock) -> Array:
    total = np.zeros((len(free), len(free)))
    for part in block.split(len(free)):
        scores = structure.scores(part.sides, free)
        total += (scores if part.count is None else scores * part.count) @ scores.T
    return total
