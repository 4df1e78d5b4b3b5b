"""From a rule's points to levels of a distribution, which crowd into its tails; and from levels to responses.

A level is the chance of a larger value, which keeps its digits where prices are made.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from typing import Any

import numpy as np
from scipy import special

from mglm.base.family import Family
from mglm.data.block import Block
from mglm.distributions.draws.sampling import Inverter
from mglm.distributions.model.marginal import Marginal
from mglm.distributions.traits import traits
from mglm.distributions.univariate.parametric import Distribution
from mglm.distributions.univariate.pivots import Pivot
from mglm.distributions.univariate.tweedie_table import Span, TweedieTable
from mglm.numerics import Array
from mglm.numerics.lattice import Points
from mglm.numerics.special import normal_score
from mglm.numerics.tables import Table

# Beyond the second of these levels a quantile has too few digits, and goes on as the power that it is between them.
_ANCHORS = np.array([1e-9, 1e-12])
_DEPTH = float(-special.logit(_ANCHORS[1]))
_TWEEDIE = Span(-5.0, 7.5, 1e-4)
_MOST_TABLES, _WORTH_A_TABLE = 64, 256
# The logit of the least level, and the largest amount.
_DEEPEST, _LARGEST = 300.0, 1e140
# A level's logit is a centre plus x·hypot(slope, bend·x), for a logistic x. These took fewest points on deductibles,
# layers and joint probabilities.
_CENTRE, _SLOPE, _BEND = 1.5, 2.3, 0.35


@dataclass(frozen=True)
class Stretch:
    """For an integrand with this tail index, in so many stretched coordinates."""

    index: float
    coordinates: int

    @property
    def _decay(self) -> float:
        """The share of the mean that lies beyond a level is that level to this power."""
        return max(1 - 1 / self.index, 0.01)

    def remainder(self, of_counts: bool, lightened: bool) -> float:
        """A generous share of the mean for what lies deeper than the points go, or than counts do.

        A tail that has a mean only since what is given has `lightened` it comes to its index slowly.
        """
        return float(3 * np.exp(-(_DEPTH if of_counts else _DEEPEST / 8 if lightened else _DEEPEST) * self._decay))

    def __call__(self, points: Points) -> tuple[Array, Array]:
        """Levels and their weights. The weights vanish at both ends, so that the integrand is periodic."""
        # The weights of many coordinates multiply, so each must then stay nearer to 1.
        ease = min(1.0, 2 / max(self.coordinates, 1))
        centre = points.centres[len(points.logits)] if points.centres else _CENTRE * ease
        slope = 1 + (_SLOPE - 1) * ease
        bend = _BEND * ease**0.5 * max(1.0, 0.4 / self._decay)
        x = special.logit(np.clip(points.coordinate(), 1e-16, 1 - 1e-16))
        root = np.hypot(slope, bend * x)
        points.logits.append(z := centre + x * root)
        weights = _logistic(z) / _logistic(x) * (root + (bend * x) ** 2 / root)
        return special.expit(-np.clip(z, -36, _DEEPEST)), weights


def _logistic(x: Array) -> Array:
    return special.expit(x) * special.expit(-x)


@lru_cache(maxsize=4 * _MOST_TABLES)
def _table(family: Family, parameters: tuple[tuple[str, float], ...]) -> Table | None:
    """The pivot's quantile by the logit of its cdf."""
    knots = _DEPTH / 400 * np.arange(-402, 404)
    values = (pivot := Pivot(family, dict(parameters))).quantile_of_pivot(special.expit(knots))
    # A scale family's pivot is a logarithm, of an amount that may underflow.
    values = values if pivot.is_normal else np.maximum(values, -700)
    return Table.through(-_DEPTH, _DEPTH, values) if np.isfinite(values).all() else None


@lru_cache(maxsize=4 * _MOST_TABLES)
def _deep_table(family: Family, parameters: tuple[tuple[str, float], ...]) -> tuple[Array, Array]:
    """Logits and pivots beyond that table: by the survival function if it keeps its digits, or else as a power."""
    pivot, further = Pivot(family, dict(parameters)), np.append(0, np.geomspace(0.01, 2 * _DEEPEST, 2000))
    near, far = pivot.quantile_of_pivot(1 - _ANCHORS)
    pivots = far + further * (far - near) / np.log(_ANCHORS[0] / _ANCHORS[1])
    pivots = pivots if pivot.is_normal else np.minimum(pivots, np.log(_LARGEST))
    logits = np.maximum.accumulate(-pivot.log_sf(pivots))
    known = np.isfinite(logits)
    return (logits[known], pivots[known]) if logits[known].max(initial=0) > _DEEPEST else (_DEPTH + further, pivots)


def _by_table(law: Distribution, parameters: dict[str, float], levels: Array) -> Array | None:
    if (table := _table(law.family, tuple(parameters.items()))) is None:
        return None
    logits = np.log(1 / levels - (1 - 1e-15))
    pivots = table(logits)
    if logits.max(initial=0) > _DEPTH:
        deep = logits > _DEPTH
        pivots[deep] = np.interp(logits[deep], *_deep_table(law.family, tuple(parameters.items())))
    values = Pivot(law.family, parameters).response(pivots, law.mu[:, None])
    return values if law.scale is None else values * law.scale[:, None]


def _by_search(law: Distribution, levels: Array) -> Array:
    levels = np.broadcast_to(levels, (law.mu.size, levels.shape[1]))
    rows, flat = np.repeat(np.arange(law.mu.size), levels.shape[1]), levels.ravel()
    values = law.take(rows).quantile(np.clip(1 - flat, 1e-16, 1 - _ANCHORS[1]))
    if not law.family.discrete and (far := np.flatnonzero((flat < _ANCHORS[1]) & (values > 0))).size:
        nearer = law.take(rows[far]).quantile(np.full(far.size, 1 - _ANCHORS[0]))
        power = np.nan_to_num(np.log(values[far] / nearer), posinf=0.0) / np.log(_ANCHORS[0] / _ANCHORS[1])
        most = min(law.family.support.high, _LARGEST)
        values[far] = np.minimum(values[far] * (_ANCHORS[1] / flat[far]) ** power, most)
    return values.reshape(levels.shape)


def quantiles(law: Distribution, levels: Array) -> Array:
    """(rows, points), from levels that may be the same for all rows. Rows that differ only in scale share a table."""
    varying = [name for name, value in law.parameters.items() if np.ndim(value)]
    if type(law) is not Distribution or not traits(law.family).has_pivot or len(varying) > 1:
        return _by_search(law, levels)
    if not varying:
        found = _by_table(law, dict(law.parameters), levels)
        return _by_search(law, levels) if found is None else found
    kinds, index, sizes = np.unique(law.parameters[varying[0]], return_inverse=True, return_counts=True)
    result, searched = np.empty((law.mu.size, levels.shape[1])), np.ones(law.mu.size, bool)
    # A table takes as long to make as a thousand searches, so one row alone never earns one.
    common = [
        k for k in np.argsort(-sizes)[:_MOST_TABLES] if sizes[k] > 8 and sizes[k] * levels.shape[1] > _WORTH_A_TABLE
    ]
    for k in common:
        rows, parameters = np.flatnonzero(index == k), {**law.parameters, varying[0]: float(kinds[k])}
        result[rows] = quantiles(replace(law.take(rows), parameters=parameters), _of_rows(levels, rows))
        searched[rows] = False
    rows = np.flatnonzero(searched)
    result[rows] = _by_search(law.take(rows), _of_rows(levels, rows))
    return result


def _of_rows(levels: Array, rows: Array) -> Array:
    return levels if len(levels) == 1 else levels[rows]


class Response:
    """One margin of the copula on a block. `chance` is each row's of a claim, or None if there is always one."""

    def __init__(self, marginal: Marginal, block: Block) -> None:
        self.inverter = inverter = Inverter(marginal, block, draws=1000)
        self.chance = None if inverter.zero is None else np.clip(1 - inverter.zero, 0, 1)
        self.law = inverter.law

    @cached_property
    def log_none(self) -> Array:
        return np.log1p(-np.asarray(self.chance))

    @cached_property
    def log_at_most_one(self) -> Array:
        """For a count."""
        ones, has_hurdle = np.ones(self.law.mu.size), len(self.inverter.marginal.glms) == 2
        above = np.nan_to_num(self.law.sf(ones)) * (np.asarray(self.chance) if has_hurdle else 1)
        return np.log1p(-np.minimum(above, np.asarray(self.chance)))

    @cached_property
    def _of_claims(self) -> Callable[[Array, Array], Any]:
        if self.law.family.discrete:
            return self._counts
        if TweedieTable.suits(self.law):
            table = TweedieTable(self.law, np.inf, _TWEEDIE)
            return lambda rows, levels: table.at_scores(
                np.clip(-normal_score(np.log(levels)), *_TWEEDIE[:2]), rows[:, None]
            )
        if self.law.family.zero_mass and self.chance is not None:
            return lambda rows, levels: quantiles(self.law.take(rows), levels * np.asarray(self.chance)[rows, None])
        return lambda rows, levels: quantiles(self.law.take(rows), levels)

    def _counts(self, rows: Array, levels: Array) -> Array:
        tails = levels * (np.ones((rows.size, 1)) if self.chance is None else self.chance[rows, None])
        u = 1 - np.maximum(tails, np.minimum(1e-13, tails.max(axis=1, keepdims=True)))
        return self.inverter.above_zero(u.ravel(), np.repeat(rows, levels.shape[1])).reshape(tails.shape)

    def claims(self, rows: Array, levels: Array) -> Array:
        """(rows, points), at these levels of its law given a claim."""
        return self._of_claims(rows, levels)

    def values(self, rows: Array, levels: Array) -> Array:
        """The same at levels of its whole law."""
        if self.chance is None:
            return self.claims(rows, levels)
        levels = np.broadcast_to(levels, (rows.size, levels.shape[1]))
        result, (some, points) = np.zeros(levels.shape), np.nonzero(levels < self.chance[rows, None])
        if some.size:
            result[some, points] = self.claims(rows[some], (levels[some, points] / self.chance[rows[some]])[:, None])[
                :, 0
            ]
        return result
