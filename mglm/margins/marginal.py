"""A response's whole distribution: one GLM, or one for the occurrence of a claim and one for its amount."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
from scipy import special

from mglm.base.sides import EDGE, LOG_HIGH, LOG_LOW, Flipped, Scale, Side, log_scale, loglog_scale
from mglm.data.block import Block
from mglm.formula.variables import Variable
from mglm.margins.glm import Glm
from mglm.margins.law import Law
from mglm.margins.pieces import scatter
from mglm.margins.recipe import Rows
from mglm.numerics import Array
from mglm.numerics.tables import Table, tabulate

# Below this many rows, building a table costs more than it saves.
_WORTH_A_TABLE = 3000


@dataclass(frozen=True, eq=False)
class Marginal:
    """`glms` is the one GLM, or the occurrence and then the amount."""

    glms: tuple[Glm, ...]
    _pivots: dict[tuple[float, ...], "Pivot"] = field(default_factory=dict, repr=False)

    @property
    def main(self) -> Glm:
        return self.glms[-1]

    @property
    def name(self) -> str:
        return self.main.recipe.response.name

    @property
    def vector(self) -> Array:
        return np.concatenate([glm.vector for glm in self.glms])

    def at(self, vector: Array) -> "Marginal":
        parts = np.split(vector, np.cumsum([glm.vector.size for glm in self.glms])[:-1])
        return Marginal(tuple(glm.at(part) for glm, part in zip(self.glms, parts, strict=True)))

    def inputs(self, for_mean: bool = False) -> list[Variable]:
        """What new rows must have, each to be read as it was at the fit."""
        variables: list[Variable | None] = []
        for glm in self.glms:
            recipe = glm.recipe
            variables += [*(e.variable for e in glm.design.encodings.values()), *recipe.formula.offsets, recipe.exposure]
            # Weights change the law only through a dispersion, and the mean only if that is not μ itself.
            mean_is_mu = hasattr(recipe.family, "variance") and recipe.family._transform is None
            if recipe.family._has_dispersion and not (for_mean and mean_is_mu):
                variables.append(recipe.weights)
        return [variable for variable in dict.fromkeys(variables) if variable is not None]

    def mean(self, block: Block) -> Array:
        exposure = self.main.recipe.exposure
        if exposure is not None and not (amounts := np.asarray(block.columns[exposure.key])).all():
            # Rows without exposure cost nothing, whatever their levels.
            index = np.flatnonzero(amounts)
            return scatter(self.mean(block.take(index)), index, block.size)
        return np.prod([glm.law(glm.new_rows(block)).mean() for glm in self.glms], axis=0)

    def pivot(self, law: Law) -> "Pivot":
        key = tuple(law.parameters.values())
        if key not in self._pivots:
            self._pivots[key] = Pivot(replace(law, mu=np.ones(1)))
        return self._pivots[key]

    def side(self, block: Block, laws: Sequence[Law] | None = None) -> Side:
        """Each row's interval of uniforms. `laws` stand in for the GLMs' own."""
        rows = [glm.recipe.rows(block) for glm in self.glms]
        if laws is None:
            laws = [glm.law(own) for glm, own in zip(self.glms, rows, strict=True)]
        main, law = rows[-1], laws[-1]
        if law.has_pivot and main.index is None and main.censored is None and main.y.size >= _WORTH_A_TABLE:
            return PivotSide(law.family._pivot(main.y, law.mu, **law.parameters), self.pivot(law))
        lower, upper = _bounds(law, main)
        if len(rows) == 2:
            lower, upper = _with_occurrence(lower, upper, laws[0].mu, rows[0], main, block.size)
        else:
            lower, upper = scatter(lower, main.index, block.size, -np.inf), scatter(upper, main.index, block.size)
        return Side.between(lower, upper)


def _bounds(law: Law, rows: Rows) -> tuple[Array, Array]:
    lower, upper = law.bounds(rows.y)
    return (lower, upper) if rows.censored is None else (lower, np.where(rows.censored, 0.0, upper))


def _with_occurrence(lower: Array, upper: Array, chance: Array, occurrence: Rows, amount: Rows, size: int) -> tuple[Array, Array]:
    """F(y) = 1 − p(1 − G(y)) for an amount, and [0, 1 − p] for a zero."""
    chance = scatter(chance, occurrence.index, size)
    low, high = np.full(size, -np.inf), np.log1p(-chance)
    claimed = np.zeros(size, bool) | (scatter(occurrence.y, occurrence.index, size) > 0)
    # A claim whose amount has no weight is known only to be positive.
    low[claimed], high[claimed] = high[claimed], 0.0
    p = chance[amount.index]
    low[amount.index], high[amount.index] = np.log1p(p * np.expm1(lower)), np.log1p(p * np.expm1(upper))
    return low, high


@dataclass(eq=False)
class Pivot:
    """Tables from a pivot, such as log(y/μ), to each scale that a copula asks for. `law` is the law at μ = 1."""

    law: Law
    _tables: dict[Scale, Table | None] = field(default_factory=dict)

    @cached_property
    def ends(self) -> tuple[float, float]:
        law = self.law
        y = law.family.quantile(np.array([EDGE, 1 - EDGE]), law.mu, **law.parameters)
        low, high = law.family._pivot(y, law.mu, **law.parameters)
        return float(low), float(high)

    @cached_property
    def inverse(self) -> Table | None:
        """From the logit of a uniform to the pivot. Further out, a uniform near 1 has too few digits to tabulate."""
        family, parameters = self.law.family, self.law.parameters

        def pivot(level: Array) -> Array:
            mu = np.ones(level.size)
            return family._pivot(family.quantile(special.expit(level), mu, **parameters), mu, **parameters)

        return tabulate(pivot, -12, 12)

    def log_cdf(self, x: Array) -> Array:
        law = replace(self.law, mu=np.ones(x.size))
        return law.log_cdf(law.family._unpivot(x, law.mu, **law.parameters))

    def on(self, scale: Scale, x: Array) -> Array:
        if scale not in self._tables:
            # A tiny shape can put the lower edge beyond what floating point holds; then nothing is tabulated.
            reaches = abs(self.log_cdf(np.array(self.ends[:1]))[0] - LOG_LOW) < 1e-3
            self._tables[scale] = tabulate(lambda x: scale(self.log_cdf(x)), *self.ends) if reaches else None
        table = self._tables[scale]
        return scale(np.clip(self.log_cdf(x), LOG_LOW, LOG_HIGH)) if table is None else table(x)


class PivotSide(Side):
    """Points that go from the pivot straight to a copula's scale, by one look-up."""

    def __init__(self, x: Array, pivot: Pivot, flip: bool = False) -> None:
        super().__init__(x)
        self._x, self._pivot, self._flip = x, pivot, flip

    @property
    def upper(self) -> Array:
        # Through log(−log u), whose table is accurate in relative terms at both ends.
        return self.remember("upper", lambda: -np.exp(self._look_up(loglog_scale)))

    lower = upper

    def _look_up(self, scale: Scale) -> Array:
        return self._pivot.on(Flipped(scale) if self._flip else scale, self._x)

    def on(self, scale: Scale) -> Array:
        if scale is log_scale:
            return self.remember(scale, lambda: np.minimum(values := self._look_up(scale), LOG_HIGH, out=values))
        return self.remember(scale, lambda: self._look_up(scale))

    def moved(self) -> Array:
        low, high = self._pivot.ends
        return (self._x <= low) | (self._x >= high)

    def flipped(self) -> Side:
        return self.remember("flipped", lambda: PivotSide(self._x, self._pivot, not self._flip))

    def take(self, rows: Array | slice) -> Side:
        return PivotSide(self._x[rows], self._pivot, self._flip)
