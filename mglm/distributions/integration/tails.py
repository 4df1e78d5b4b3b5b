"""Which moments of a response or a term are finite. No number of draws can show that, so it is read off the tails.

A tail index α says that a tail falls as y^−α. A term that grows as y^g then has the index α/g.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property, partial
from itertools import combinations

import numpy as np

from mglm.base.bounds import Bounds, unobserved
from mglm.data.block import Block
from mglm.distributions.margins import Margins
from mglm.distributions.terms import Expression, Outcome
from mglm.distributions.univariate.compound import Compound
from mglm.frame.preparing import carried
from mglm.numerics import Array

# Two amounts beyond any limit of a contract. Meanwhile the other responses are held at each of `_OTHERS` in turn.
_FAR, _OTHERS = np.array([1e20, 1e30]), (0.0, 1.0, 1e12)
# Two tails, as small as every copula can still work with.
_RARE = np.array([1e-8, 1e-10])
# A tail with a higher index is as good as light.
_LIGHT = 30.0


@dataclass(frozen=True, eq=False)
class Tails:
    """On one block. Responses that are `given` have no tail, and may lighten those of the others."""

    margins: Margins
    given: Sequence[int] = ()
    # Each of these responses, times its slope, is taken from the term.
    less: Mapping[int, Array] = field(default_factory=dict)

    @property
    def block(self) -> Block:
        return self.margins.block

    @cached_property
    def _columns(self) -> Block:
        return carried(self.block)

    @cached_property
    def _least(self) -> dict[int, float]:
        return {}

    def least(self, margin: int) -> float:
        """Return a response's least tail index among the rows."""
        if margin not in self._least:
            if self._has_given_count(margin):
                self._least[margin] = float(self._by_row(margin).min(initial=np.inf))
            else:
                self._least[margin] = self.margins[margin].least_tail_index()
        return self._least[margin]

    def least_given(self, margin: int) -> float:
        """Return `least`, with what the responses that are given do to it."""
        if margin in self.given:
            return np.inf
        return self.least(margin) * self._order([margin])

    def _has_given_count(self, margin: int) -> bool:
        return self.margins.depends_on_count(margin) and self.margins.count_margin(margin) in self.given

    def _by_row(self, margin: int) -> Array:
        distribution = self.margins[margin]
        if isinstance(distribution, Compound) and self._has_given_count(margin):
            indices = distribution.tail_index_given_count()
        else:
            indices = distribution.tail_index()
        return np.where(self.margins.is_exposed(margin), indices, np.inf)

    def any_heavy(self, expression: Expression) -> bool:
        return any(self.least(i) <= _LIGHT for i in expression.margins)

    def _index(self, margin: int) -> Array:
        if self.least(margin) > _LIGHT:
            return np.full(self.block.size, np.inf)
        return self._by_row(margin) * self._order([margin])

    def _order(self, margins: Sequence[int]) -> float:
        """κ, where these responses are all in their top share s with a chance of about s^κ."""
        joined = self.margins.model.roles.joined
        if not set(margins) <= set(joined) or len({*margins, *self.given} & set(joined)) < 2:
            return float(len(margins))
        top, unseen = Bounds(np.log1p(-_RARE), np.zeros(2)), unobserved(2)
        sides = [top if i in margins else Bounds(np.log([0.5, 0.5])) if i in self.given else unseen for i in joined]
        order = (
            len(margins)
            + np.diff(self.margins.model.stack.copula.box_log_likelihood(sides))[0] / np.diff(np.log(_RARE))[0]
        )
        return float(max(order, 1.0)) if np.isfinite(order) else 1.0

    def _values(self, expression: Expression, moved: Mapping[int, Array], others: float) -> Array:
        """With some responses moved to these amounts, which are (probes, rows) or broadcast to that."""
        shape = np.broadcast_shapes((1, self.block.size), *(own.shape for own in moved.values()))
        values = {i: np.broadcast_to(moved.get(i, others), shape).ravel() for i in expression.margins}
        outcome = Outcome.of_one_claim_each(np.tile(np.arange(shape[1]), shape[0]), values)
        found = expression.on(self._columns, outcome)
        rest = found - sum(slope[outcome.rows] * values[i] for i, slope in self.less.items())
        return np.where(np.abs(rest) < 1e-9 * np.abs(found), 0.0, rest).reshape(shape)

    def _growth(self, expression: Expression, moved: Mapping[int, Array]) -> Array:
        """g between two probes, or infinity where the second overflows."""
        growth = np.zeros(self.block.size)
        for others in _OTHERS if len(expression.margins) > len(moved) else _OTHERS[:1]:
            usual = self._values(expression, dict.fromkeys(moved, np.ones((1, 1))), others)[0]
            near, far = np.abs(self._values(expression, moved, others))
            own = np.where(np.isinf(far), np.inf, np.log(far / np.where(near > 0, near, np.nan)) / np.log(1e10))
            growth = np.fmax(growth, np.where(np.isfinite(usual), own, 0.0))
        return np.where(growth > 1e-3, growth, 0.0)

    def slope(self, expression: Expression, margin: int) -> Array:
        """Far out, how much it rises with this response; zero unless that is the same whatever the others are."""
        probes = {margin: _FAR[:, None]}
        slopes = np.vstack([self._values(expression, probes, others) / _FAR[:, None] for others in _OTHERS])
        return np.where(np.isclose(slopes, slopes[-1], rtol=1e-6, atol=0).all(axis=0), np.nan_to_num(slopes[-1]), 0.0)

    def signs(self, expression: Expression) -> Array:
        """Of an infinite mean: that of the term's values far out, or NaN if they have both."""
        probes = [{i: _FAR[:, None]} for i in expression.margins] + [dict.fromkeys(expression.margins, _FAR[:, None])]
        far = np.array([self._values(expression, moved, 1.0)[1] for moved in probes])
        rises, falls = (far > _FAR[0]).any(axis=0), (far < -_FAR[0]).any(axis=0)
        return np.where(falls, np.where(rises, np.nan, -1.0), 1.0)

    def of(self, expression: Expression) -> Array:
        """Each row's index."""
        indices = {i: self._index(i) for i in expression.margins if i not in self.given}
        found = [np.full(self.block.size, np.inf)]
        for margin, index in indices.items():
            found += self._along(expression, margin, index)
        for pair in combinations((i for i, index in indices.items() if np.isfinite(index).any()), 2):
            lighter = np.maximum(*(indices[i] for i in pair))
            growth = self._growth(
                expression, {i: np.minimum(_FAR[:, None] ** (lighter / indices[i]), 1e150) for i in pair}
            )
            found.append(np.where(np.isfinite(growth), self._order(pair) * lighter / growth, np.inf))
        return np.fmin.reduce(found)

    def _along(self, expression: Expression, margin: int, index: Array) -> Iterator[Array]:
        """Towards each end of one response's support."""
        family = self.margins.model.specs[margin].family
        by_density = partial(self._by_density, expression, margin)
        for sign in (sign for sign, end in ((1, family.support.high), (-1, family.support.low)) if np.isinf(end)):
            growth = self._growth(expression, {margin: sign * _FAR[:, None]})
            yield np.where(np.isfinite(growth), index / growth, np.inf)
            if np.isinf(growth).any():
                yield np.where(np.isinf(growth), by_density(sign * np.ceil(1.5 ** np.arange(2.0, 100))), np.inf)
        reaches_zero = family.support.low == 0 and not family.discrete
        if reaches_zero and (growth := self._growth(expression, {margin: 1 / _FAR[:, None]})).any():
            yield np.where(growth > 0, by_density(1 / _FAR), np.inf)

    def _by_density(self, expression: Expression, margin: int, amounts: Array) -> Array:
        """Between the last two of these amounts at which the term is finite. This serves any growth, such as exp(y)."""
        logs = np.log(np.abs(self._values(expression, {margin: amounts[:, None]}, 1.0)))
        last, rows = np.maximum((logs < np.inf).cumprod(axis=0).sum(axis=0) - 1, 1), np.arange(self.block.size)
        distribution = self.margins.of_one_claim(margin)
        near, far = (distribution.logpdf(amounts[k]) + np.log(np.abs(amounts[k])) for k in (last - 1, last))
        index = (near - far) / (logs[last, rows] - logs[last - 1, rows])
        return np.where(self.margins.is_exposed(margin) & (index >= 0), index, np.inf)
