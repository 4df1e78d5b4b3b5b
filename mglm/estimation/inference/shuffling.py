"""The p-value of a term where the chi-square law fails: how often the term would gain as much, were it shuffled.

With heavy costs, or a variance that does not follow exposure as the family says, a deviance over Pearson's dispersion
is far from chi-square. No shuffle is refitted. The term and its shuffles are all measured on the smaller model's
residuals, by a statistic that is close to the fall in deviance, so that what it gets wrong it gets wrong for both.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse, special

from mglm.base.family import ExponentialFamily
from mglm.base.interval import POSITIVE
from mglm.data.block import Block
from mglm.data.source import Source
from mglm.design.design import Design
from mglm.design.products import cross, model_rows, project, totals
from mglm.design.terms import Columns
from mglm.distributions.model.glm import Glm
from mglm.distributions.traits import traits
from mglm.estimation.margins.quasi import QuasiLikelihood
from mglm.estimation.margins.result import GlmFit
from mglm.numerics import Array
from mglm.numerics.information import Information
from mglm.numerics.special import product, weighted_sum

SHUFFLES = 4000
# So many rows are dealt one by one. The others are small and many, so that two moments give each sum of them.
_DEALT = 300
# A numeric term or an interaction is shuffled by drawing from about so many of its rows.
_POOL = 4000


@dataclass(frozen=True)
class _Largest:
    """The score u and the information b of the rows with the largest |u|."""

    rows: Array

    @classmethod
    def of(cls, rows: Array, count: Array | None = None) -> "_Largest":
        top = np.argpartition(-np.abs(rows[0]), _DEALT)[:_DEALT] if rows.shape[1] > _DEALT else np.arange(rows.shape[1])
        top = top[np.argsort(-np.abs(rows[0, top]), kind="stable")]
        return cls(
            rows[:, top if count is None else np.repeat(top, np.minimum(count[top], _DEALT).astype(int))[:_DEALT]]
        )

    def __add__(self, other: "_Largest") -> "_Largest":
        return self.of(np.hstack([self.rows, other.rows]))


class _Sums(NamedTuple):
    """`moments` are Σu, Σb and Σu². `by_key` has the rows, u and b; it and `score` and `gram` are the full design's."""

    moments: Array
    largest: _Largest
    by_key: tuple[Any, ...]
    score: Any
    gram: Any
    own_grams: tuple[Any, Any]
    pool: list[Any]


def _sums(glm: Glm, design: Design, pooled: float, block: Block) -> _Sums:
    """At the smaller model `glm`. `pooled` is the share of the rows that the pool takes."""
    rows = glm.spec.rows(block)
    u, b = (np.asarray(product(x, rows.precision)) for x in QuasiLikelihood.on_rows(glm, rows).derivatives())
    count = rows.block.repeats
    pieces, own = design.pieces(rows.block), glm.design.pieces(rows.block)
    pool = []
    if pooled and u.size:
        chosen = np.searchsorted(np.cumsum(count), np.arange(0.5, count.sum(), 1 / pooled))
        pool.append((model_rows(design.pieces(rows.block.take(chosen)), design.maps, chosen.size), b[chosen]))
    return _Sums(
        np.array([weighted_sum(x, count) for x in (u, b, u * u)]),
        _Largest.of(np.array([u, b]), rows.block.count),
        tuple(totals(pieces, x) for x in (count, u * count, b * count)),
        project(pieces, u * count),
        cross(pieces, pieces, b * count),
        (cross(own, own, b * count), cross(own, own, b * b * count)),
        pool,
    )


def shuffles_as_good(term: str, full: GlmFit, fewer: Glm, source: Source[Block]) -> int:
    """How many of `SHUFFLES` gain at least what the term does."""
    design, rng = full.glm.design, np.random.default_rng(0)
    columns = next(each for each in design.terms if each.text == term)
    one_factor = len(columns.members) == len(columns.factors) == 1
    sums = source.reduce(partial(_sums, fewer, design, 0 if one_factor else min(_POOL / full.n_obs, 1)))
    information, score = design.maps.information(sums.gram), design.maps.vector(sums.score)
    # Rao's statistic allows for the other terms, and a shuffle's does not: they would take this share of it.
    own, squared = map(fewer.design.maps.information, sums.own_grams)
    gain = score @ information.solve(score) * (1 - squared.trace_with(own.inverse()) / sums.moments[1])
    if one_factor:
        rows, *levels = (design.by_term(columns, x) for x in sums.by_key)
        u, b = (x[None, rows > 0] for x in levels)
        # A level's deviance grows with a large claim, and Rao's statistic with the square of it.
        gain *= _gains(fewer, u, b)[0] / max(_gains(None, u, b)[0], 1e-300)
        shares = np.quantile(rows[rows > 0], np.linspace(0, 1, full.glm.beta.size - fewer.beta.size + 1))
        gains = _factor_gains(fewer, sums, shares / shares.sum(), rng)
    else:
        gains = _column_gains(sums, *_whitened(sums.pool, design, columns, information), rng)
    return sum(int((batch >= gain * (1 - 1e-9)).sum()) for batch in gains)


def contradicts(reached: int, p_value: float) -> bool:
    """Whether so many shuffles put a p-value's odds off by more than a tenth, beyond their own noise."""
    least, most = (p_value * by / (1 + p_value * (by - 1)) for by in (1 / 1.1, 1.1))
    return bool(min(special.bdtr(reached, SHUFFLES, least), special.bdtrc(reached - 1, SHUFFLES, most)) < 1e-3)


def _batches(width: int) -> Array:
    return np.diff([*range(0, SHUFFLES, max(500_000 // max(width, _DEALT), 1)), SHUFFLES])


def _rest(sums: _Sums) -> Array:
    """The moments of the rows that are not dealt one by one."""
    u, b = sums.largest.rows
    return sums.moments - [u.sum(), b.sum(), u @ u] if u.size == _DEALT else np.zeros(3)


def _whitened(pool: list[Any], design: Design, columns: Columns, information: Information) -> tuple[Array, Array]:
    """Rows of the term's columns, less what the other terms explain; and their chances, under which they are white."""
    own = sparse.eye_array(information.size, format="csc")[:, np.flatnonzero(np.isin(design.kept, np.r_[columns.span]))]
    values = sparse.vstack([rows for rows, _ in pool]) @ information.inverse().times(own.toarray())
    chances = np.concatenate([b for _, b in pool])
    chances /= chances.sum()
    values -= chances @ values
    values /= np.maximum(np.sqrt(chances @ values**2), 1e-300)
    variances, directions = np.linalg.eigh(values.T @ (values * chances[:, None]))
    kept = variances > 1e-12 * variances[-1]
    return values @ (directions[:, kept] / np.sqrt(variances[kept])), chances


def _column_gains(sums: _Sums, pool: Array, chances: Array, rng: np.random.Generator) -> Iterator[Array]:
    u, spread = sums.largest.rows[0], np.sqrt(max(_rest(sums)[2], 0))
    for count in _batches(pool.shape[1]):
        dealt = (np.tile(u, count), rng.choice(len(pool), count * u.size, p=chances), u.size * np.arange(count + 1))
        score = sparse.csr_array(dealt, (count, len(pool))) @ pool + rng.normal(0, spread, (count, pool.shape[1]))
        yield (score**2).sum(axis=1) / sums.moments[1]


def _factor_gains(glm: Glm, sums: _Sums, shares: Array, rng: np.random.Generator) -> Iterator[Array]:
    """Of random factors whose levels take these shares of the rows."""
    mean, information, variance = _rest(sums)[:, None] * shares
    for count in _batches(shares.size):
        place = rng.choice(shares.size, (count, sums.largest.rows.shape[1]), p=shares)
        place += shares.size * np.arange(count)[:, None]
        dealt = [np.bincount(place.ravel(), np.tile(x, count), count * shares.size) for x in sums.largest.rows]
        u, b = np.reshape(dealt, (2, count, -1))
        b += information
        if not variance.min() > 0:
            u += mean
        elif _has_relativities(glm):
            # Amounts cannot be negative, so a level's score is skewed, and at least minus its information.
            above = np.maximum(mean + information, 1e-150)
            u += rng.gamma(above**2 / variance, variance / above, u.shape) - information
        else:
            u += rng.normal(mean, np.sqrt(variance), u.shape)
        yield _gains(glm, u, b)


def _has_relativities(glm: Glm) -> bool:
    return glm.spec.link.multiplicative and glm.spec.family.mu_range == POSITIVE


def _gains(glm: Glm | None, u: Array, b: Array) -> Array:
    """What each row of levels gains from a relativity each over one for all. Without a GLM, that is to second order."""

    def each(u: Array, b: Array) -> Array:
        change = np.divide(u, b, out=np.zeros(u.shape), where=b > 0)
        if glm is None or not _has_relativities(glm):
            return u * change
        family, one = glm.spec.family, np.ones(u.size)
        assert isinstance(family, ExponentialFamily)
        shape = traits(family).shape(glm.parameters)
        unit = family.variance(one, **shape) * family.deviance(np.maximum(1 + change.ravel(), 1e-12), one, **shape)
        return b * unit.reshape(u.shape)

    return each(u, b).sum(axis=1) - each(u.sum(axis=1), b.sum(axis=1))
