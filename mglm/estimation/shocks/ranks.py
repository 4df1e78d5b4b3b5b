"""Keeps a margin that fits badly from passing for a shock.

If a family has the wrong shape, its uniforms are not uniform. A link can mend that shape, with the same factor for
every key. Under large keys, this gains more likelihood than the factors cost, and so shows a shock where there is none.
The links are then estimated from the uniforms' ranks, which leave only the differences between keys (Genest, Ghoudi and
Rivest, 1995).
"""

from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass, field, replace

import numpy as np
from scipy import special

from mglm.base.bounds import Bounds, normal_scale
from mglm.data.source import Source
from mglm.distributions.shocks.conditional import Links, RowsByKey, ShockedRows
from mglm.estimation.shocks.rows import KeyedBlock
from mglm.numerics import Array
from mglm.numerics.factor_integral import FactorNodes
from mglm.numerics.truncated import normal_logpdf

# The normal scores that are tried as the factor of all keys alike.
_COMMON_SCORES = np.linspace(-5, 5, 41)
# The uniforms at which an empirical cdf is kept. They are evenly spaced in normal scores, so as to follow both tails.
_KNOTS = special.ndtr(np.linspace(-6.5, 6.5, 131))
# The *error knots*. For standard errors, the error of the ranks' normal scores is taken as linear between these normal
# scores, and as constant beyond them.
_ERROR_SCORES = np.linspace(-3, 3, 9)
N_ERROR_KNOTS = _ERROR_SCORES.size


def gain_of_common_factor(links: Links, blocks: Source[KeyedBlock]) -> float:
    """Return the most log-likelihood that the links gain if all keys have one and the same factor. It takes one pass.

    That only changes the shape of the margins. So it is about zero or less if they are right.
    """
    nodes = FactorNodes(np.array([_COMMON_SCORES.size]), _COMMON_SCORES)

    def logliks_as_one_key(block: KeyedBlock) -> Array:
        one_key = RowsByKey(block.rows.rows, np.zeros_like(block.rows.key_of_row), block.rows.repeats)
        return one_key.logliks(links, nodes)

    return float(np.nanmax(blocks.reduce(logliks_as_one_key)))


@dataclass(frozen=True, eq=False)
class Ranks:
    """The empirical cdfs of some responses' uniforms over all keys, which turn those uniforms into ranks.

    Attributes:
        cdfs: Each cdf at the `_KNOTS`, by the position of the margin. Other responses are left as they are.
        n_rows: The number of rows behind each cdf.
    """

    cdfs: Mapping[int, Array] = field(default_factory=dict)
    n_rows: Mapping[int, float] = field(default_factory=dict)

    @classmethod
    def of(cls, margins: Collection[int], blocks: Source[KeyedBlock]) -> "Ranks":
        """Return the empirical cdfs of these margins' uniforms, kept strictly between 0 and 1. It takes one pass."""
        counts = blocks.reduce(lambda block: {margin: _counts_below_knots(block.rows, margin) for margin in margins})
        cdfs = {margin: (n_below + 0.5) / (n_rows + 1) for margin, (n_below, n_rows) in counts.items()}
        return cls(cdfs, {margin: n_rows for margin, (_, n_rows) in counts.items()})

    def of_rows(self, rows: ShockedRows) -> ShockedRows:
        """Return the rows with ranks in place of uniforms."""
        sides = dict(rows.sides)
        for margin in self.cdfs.keys() & sides.keys():
            sides[margin] = _ranked(sides[margin], self.cdfs[margin])
        return replace(rows, sides=sides)

    def of_blocks(self, blocks: Source[KeyedBlock]) -> Source[KeyedBlock]:
        """Return the same keys with ranks in place of uniforms."""
        if not self.cdfs:
            return blocks
        return blocks.map(lambda block: block._replace(rows=replace(block.rows, rows=self.of_rows(block.rows.rows))))

    def influences(self, ranked_rows: ShockedRows, margin: int) -> Array:
        """Return how far each row moves the normal scores of all a response's ranks, as (error knots, rows).

        A row adds to the empirical cdf above it, and takes from it below. A change in the cdf moves a normal score by
        that change over the normal density.
        """
        uniforms = special.ndtr(_ERROR_SCORES)
        shares = np.array(list(_shares_below(ranked_rows.observed(margin), uniforms)))
        changes_of_cdf = (shares - uniforms[:, None]) / max(self.n_rows[margin], 1)
        return changes_of_cdf * np.exp(-normal_logpdf(_ERROR_SCORES))[:, None]


def moved_at_knot(ranked_rows: ShockedRows, margin: int, knot: int, step: float) -> ShockedRows:
    """Return the rows with one response's normal scores raised: by `step` at one error knot, and by 0 at the others."""
    steps = step * np.eye(N_ERROR_KNOTS)[knot]

    def moved(scores: Array) -> Array:
        return special.log_ndtr(scores + np.interp(scores, _ERROR_SCORES, steps))

    side = ranked_rows.sides[margin]
    moved_side = Bounds.between(moved(side.lower_on(normal_scale)), moved(side.upper_on(normal_scale)))
    return replace(ranked_rows, sides={**ranked_rows.sides, margin: moved_side})


def _counts_below_knots(by_key: RowsByKey, margin: int) -> tuple[Array, float]:
    """Return the number of a response's uniforms up to each knot, and their whole number."""
    side = by_key.rows.observed(margin)
    rows = np.flatnonzero(side.is_observed)
    repeats = np.ones(rows.size) if by_key.repeats is None else by_key.repeats[rows]
    n_below = [shares @ repeats for shares in _shares_below(side.take(rows), _KNOTS)]
    return np.array(n_below), float(repeats.sum())


def _shares_below(side: Bounds, uniforms: Array) -> Iterator[Array]:
    """Yield, for each of these uniforms, the share of each row that lies below it.

    A row that has an interval, as a count does, is spread evenly over it (Czado, Gneiting and Held, 2009).
    """
    lower = np.exp(side.lower)
    widths = np.maximum(np.exp(side.upper) - lower, np.finfo(float).tiny)
    for uniform in uniforms:
        yield np.clip((uniform - lower) / widths, 0, 1)


def _ranked(side: Bounds, cdf: Array) -> Bounds:
    """Return the bounds after an empirical `cdf`, which is linear between the knots. Bounds of 0 and 1 stay."""

    def log_ranks(log_u: Array) -> Array:
        is_inside = (log_u > -np.inf) & (log_u < 0)
        return np.where(is_inside, np.log(np.interp(np.exp(log_u), _KNOTS, cdf)), log_u)

    return Bounds.between(log_ranks(side.lower), log_ranks(side.upper))
