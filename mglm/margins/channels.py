"""Newton's method for any likelihood that is a sum over rows, from differences along its channels."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from mglm.design.products import Maps, Pieces, cross, project
from mglm.engine.derivatives import differentiate, stencil
from mglm.engine.search import ascent
from mglm.numerics import Array
from mglm.numerics.information import Information
from mglm.numerics.special import product

# Each row's second derivative, for each pair of channels.
Bends = Iterable[tuple[tuple[int, int], Array]]


class Sums(NamedTuple):
    value: float
    scores: tuple[Any, ...]
    information: dict[tuple[int, int], Any]


def channel_sums(
    pieces: Sequence[Pieces], value: Array, scores: Sequence[Array], bends: Bends, weights: Array | None
) -> Sums:
    """Adds up each row's likelihood and its derivatives by channel, through the channels' designs."""

    def weighted(values: Array) -> Array:
        return np.asarray(product(values, weights))

    return Sums(
        float(weighted(value).sum()),
        tuple(project(own, weighted(score)) for own, score in zip(pieces, scores, strict=True)),
        {(i, j): cross(pieces[i], pieces[j], weighted(-bend)) for (i, j), bend in bends},
    )


def row_derivatives(loglik: Callable[[Array], Array], steps: Sequence[Any]) -> tuple[Array, list[Array], Bends]:
    values = [loglik(move) for move in stencil(len(steps))]
    _, scores, bends = differentiate(values, steps)
    return values[0], scores, bends.items()


def assemble(maps: Sequence[Maps], sums: dict[tuple[int, int], Any]) -> Array:
    """A symmetric matrix over all parameters, from the sums for pairs of channels."""
    edges = np.cumsum([0, *(own.size for own in maps)])
    matrix = np.zeros((edges[-1], edges[-1]))
    for (i, j), found in sums.items():
        block = maps[i].matrix(maps[j], found)
        matrix[edges[i] : edges[i + 1], edges[j] : edges[j + 1]] = block
        matrix[edges[j] : edges[j + 1], edges[i] : edges[i + 1]] = block.T
    return matrix


@dataclass(frozen=True, eq=False)
class Summit:
    vector: Array
    value: float
    score: Array
    information: Array
    steps: int

    @cached_property
    def step(self) -> Array:
        information = Information(self.information)
        return information.solve(self.score) if information.is_definite else ascent(self.score, self.information)

    @property
    def distance(self) -> float:
        return float(np.sqrt(max(float(self.score @ self.step), 0.0)))


def ascend(
    derivatives: Callable[[Array], Sums],
    value: Callable[[Array], float],
    maps: Sequence[Maps],
    start: Array,
    tolerance: float,
) -> Summit | None:
    """Damped Newton steps, at least one. None if the likelihood is not finite at the start."""

    def at(vector: Array, steps: int) -> Summit | None:
        sums = derivatives(vector)
        score = np.concatenate([own.vector(found) for own, found in zip(maps, sums.scores, strict=True)])
        information = assemble(maps, sums.information)
        finite = np.isfinite(sums.value) and np.isfinite(score).all() and np.isfinite(information).all()
        return Summit(vector, sums.value, score, information, steps) if finite else None

    point = at(start, 0)
    while point is not None and point.steps < 200 and (point.distance > tolerance or not point.steps):
        rounding = 1e-13 * abs(point.value)
        trials = (point.vector + size * point.step for size in 0.5 ** np.arange(40))
        better = next((trial for trial in trials if value(trial) >= point.value - rounding), None)
        new = None if better is None else at(better, point.steps + 1)
        # Differences have a floor of noise, below which further steps gain nothing.
        if new is None or (new.value <= point.value + rounding and new.distance > point.distance / 2):
            break
        point = new
    return point
