"""Draws only the policies that may claim, and skips the others.

Claiming is split by the first response that claims. A cell, which is a row in one draw, is picked with the sum of its
responses' chances. One of them is made to claim, the others are drawn given it, and the cell counts only if no earlier
response claims too. Every way to claim then has exactly its own probability (Karp and Luby, 1983).
"""

from typing import NamedTuple

import numpy as np
from scipy import special

from mglm.base.copula import Copula, row_parameters, uniforms
from mglm.copulas.elliptical import Gaussian
from mglm.copulas.independence import Independence
from mglm.kernels import compiled
from mglm.numerics import Array

# A row whose chances add up to more than this is quicker to draw in full.
_BUSY = 0.6


class Drawn(NamedTuple):
    """Cells, by draw and by row, with their uniforms as (responses, cells). No other cell has a claim."""

    draws: Array
    rows: Array
    uniforms: Array


def every_cell(draws: int, rows: Array) -> tuple[Array, Array]:
    return np.repeat(np.arange(draws), rows.size), np.tile(rows, draws)


@compiled
def cells_hit(levels: Array, edges: Array, draws: int) -> tuple[Array, int]:
    """The cells that a Poisson process hits, each once, in the first columns of an array; and how many they are.

    Its gaps come from uniform `levels`. Row r spans `edges` r to r + 1, which its draws share equally.
    """
    times = np.cumsum(-np.log(1 - levels))
    times = times[times < edges[-1]]
    row = np.searchsorted(edges, times, side="right") - 1
    draw = np.minimum((times - edges[row]) * (draws / np.diff(edges)[row]), draws - 1).astype(np.intp)
    new = np.diff(row * draws + draw, prepend=-1) > 0
    return np.array([draw[new], row[new]]), int(new.sum())


@compiled
def given_a_claim(chances: Array, rows: Array, levels: Array, loadings: Array) -> Array:
    """Uniforms for picked cells, and zeros for those that do not count.

    `levels` are independent uniforms, of which the first chooses who claims, and how high.
    """
    own, dim = chances[:, rows], len(chances)
    ends = np.cumsum(own, axis=0)
    level = levels[0] * ends[-1]
    leader = (level >= ends[:-1]).sum(axis=0)
    tail = level - np.where(leader > 0, np.take_along_axis(ends, leader[None] - 1, 0)[0], 0.0)
    sources = np.vstack([-special.ndtri(np.maximum(tail, 2.0**-53)), special.ndtri(np.maximum(levels[1:], 2.0**-54))])
    u = special.ndtr([np.einsum("ik,ki->i", loadings[leader, j], sources) for j in range(dim)])
    return u * ((np.arange(dim)[:, None] >= leader) | (u <= 1 - own)).all(axis=0)


def _loadings(matrix: Array) -> Array:
    """For each leader, every normal score in terms of the leader's and of independent ones."""
    dim, loadings = len(matrix), []
    for leader in range(dim):
        order = np.roll(np.arange(dim), -leader)
        loadings.append(np.linalg.cholesky(matrix[np.ix_(order, order)])[np.argsort(order)])
    return np.array(loadings)


class Claiming:
    """For a Gaussian copula, or none. `zeros` is (responses, rows): each one's chance of no claim."""

    def __init__(self, copula: Copula, zeros: Array) -> None:
        self.copula, self.chances, dim = copula, np.clip(1 - zeros, 0, 1), len(zeros)
        total = self.chances.sum(axis=0)
        self.busy, self.hazards = np.flatnonzero(total > _BUSY), -np.log1p(-total * (total <= _BUSY))
        self.loadings = _loadings(copula.matrix(dim) if isinstance(copula, Gaussian) else np.eye(dim))

    @staticmethod
    def suits(copula: Copula) -> bool:
        return type(copula) in (Gaussian, Independence) and not row_parameters(copula)

    def __call__(self, rng: np.random.Generator, draws: int) -> Drawn:
        """A cell is picked if a Poisson process hits it, at the rate that gives it its chance."""
        dim, edges = len(self.chances), np.append(0.0, np.cumsum(self.hazards * draws))
        # The process fails to reach the end in so many steps with a chance below 1e-18.
        cells, count = cells_hit(rng.random(int(edges[-1] + 9 * edges[-1] ** 0.5) + 30), edges, draws)
        draw, row = cells[:, :count]
        u = given_a_claim(self.chances, row, rng.random((dim, count)), self.loadings)
        if not (size := draws * self.busy.size):
            return Drawn(draw, row, u)
        whole = rng.random((1, size)) if dim == 1 else uniforms(self.copula, rng, size, dim)
        return Drawn(*map(np.hstack, zip((draw, row, u), (*every_cell(draws, self.busy), whole), strict=True)))
