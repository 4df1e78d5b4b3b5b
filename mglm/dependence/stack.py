"""All the parameters of a model in one vector, and a block's likelihood near them."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from mglm.base.bounds import Bounds
from mglm.base.copula import Copula
from mglm.base.interval import REAL, free_slope, from_free, to_free
from mglm.base.parameters import ranges_of, values_of, with_values
from mglm.data.block import Block
from mglm.design.products import ONES, Maps, Pieces, scatter
from mglm.margins.glm import Glm, Nearby
from mglm.margins.marginal import Marginal
from mglm.numerics import Array
from mglm.numerics.information import Covariance

MOST_PARAMETERS = 5_000


@dataclass(frozen=True, eq=False)
class Stack:
    """Margins in order, then the copula's `free` parameters. `joined` are the margins that the copula ties."""

    marginals: tuple[Marginal, ...]
    joined: tuple[int, ...]
    copula: Copula
    free: tuple[int, ...]

    @property
    def dim(self) -> int:
        return len(self.joined)

    @property
    def names(self) -> list[str]:
        """The responses that the copula ties."""
        return [self.marginals[i].name for i in self.joined]

    @property
    def glms(self) -> list[Glm]:
        return [glm for marginal in self.marginals for glm in marginal.glms]

    @cached_property
    def channel_maps(self) -> list[Maps]:
        """Those of the margins."""
        return [maps for glm in self.glms for maps in glm.channel_maps]

    @cached_property
    def vector(self) -> Array:
        values, ranges = values_of(self.copula, self.dim), ranges_of(self.copula, self.dim)
        return np.concatenate([*(m.vector for m in self.marginals), [to_free(ranges[i], values[i]) for i in self.free]])

    def at(self, vector: Array) -> "Stack":
        *parts, own = np.split(vector, np.cumsum([marginal.vector.size for marginal in self.marginals]))
        values, ranges = values_of(self.copula, self.dim), ranges_of(self.copula, self.dim)
        for i, z in zip(self.free, own, strict=True):
            values[i] = from_free(ranges[i], z)
        marginals = tuple(marginal.at(part) for marginal, part in zip(self.marginals, parts, strict=True))
        return replace(
            self, marginals=marginals, copula=with_values(self.copula, values, self.dim) if self.free else self.copula
        )

    def drawn(self, rng: np.random.Generator, covariance: Covariance) -> "Stack":
        """At parameters drawn around these.

        Near an end of its range, a parameter's scale stretches without limit, and a normal draw there would throw a
        θ of 1.003 ± 0.01 to 2. It is then drawn as its distance from that end, or as 1/x if the end is infinite.
        """
        change = covariance.draw(rng)
        near = self._has_an_end & (covariance.variances() > 1)
        away = -np.sign(self.vector[near])
        change[near] = away * np.log(np.maximum(1 + away * change[near], 0.05))
        return self.at(self.vector + change)

    @cached_property
    def _has_an_end(self) -> Array:
        of_copula = ranges_of(self.copula, self.dim)
        ranges = [
            interval
            for glm in self.glms
            for interval in (*[REAL] * glm.beta.size, *(glm.spec.family.parameters[name] for name in glm.free))
        ]
        return np.array(
            [np.isfinite([own.low, own.high]).any() for own in (*ranges, *(of_copula[i] for i in self.free))]
        )

    def reporting(self) -> Any:
        """The derivative of the reported parameters by the vector."""
        values, ranges = values_of(self.copula, self.dim), ranges_of(self.copula, self.dim)
        blocks = [block for glm in self.glms for block in (glm.design.reporting, np.diag(glm.slopes))]
        return sparse.csr_array(
            sparse.block_diag([*blocks, np.diag([free_slope(ranges[i], values[i]) for i in self.free])])
        )


class Neighbourhood:
    """A block, at small moves along the margins' channels. A side is worked out once for each move of its margin."""

    def __init__(self, stack: Stack, block: Block, h: float) -> None:
        self.stack, self.block = stack, block
        self.nearby = [[Nearby(glm, glm.spec.rows(block), h) for glm in marginal.glms] for marginal in stack.marginals]
        self.flat = [near for own in self.nearby for near in own]
        self.edges = np.cumsum([0, *(sum(len(near.steps) for near in own) for own in self.nearby)])
        self._sides: dict[tuple[Any, ...], Bounds] = {}

    @property
    def channels(self) -> int:
        return int(self.edges[-1])

    def widened(self, near: Nearby, values: Any, fill: float = 0) -> Any:
        return scatter(values, near.rows.index, self.block.size, fill) if np.ndim(values) else values

    @cached_property
    def steps(self) -> list[Any]:
        return [self.widened(near, step, 1.0) for near in self.flat for step in near.steps]

    @cached_property
    def pieces(self) -> list[Pieces]:
        """Each channel's, on every row of the block."""
        size = self.block.size
        return [
            ONES if own is ONES else [piece.spread(near.rows.index, size) for piece in own]
            for near in self.flat
            for own in near.pieces
        ]

    def moves(self, margin: int, move: Array) -> list[tuple[Nearby, Array]]:
        """A margin's GLMs, each with its share of a move."""
        own = self.nearby[margin]
        cuts = np.cumsum([len(near.steps) for near in own])[:-1]
        return list(zip(own, np.split(move[self.edges[margin] : self.edges[margin + 1]], cuts), strict=True))

    def sides(self, move: Array) -> Sequence[Bounds]:
        sides = []
        for i in self.stack.joined:
            key = (i, *move[self.edges[i] : self.edges[i + 1]])
            if key not in self._sides:
                laws = [near.law(share) for near, share in self.moves(i, move)]
                self._sides[key] = self.stack.marginals[i].side(self.block, laws)
            sides.append(self._sides[key])
        return sides
