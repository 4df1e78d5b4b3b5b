"""A response's whole distribution: one GLM, or one for the occurrence of a claim and one for its amount."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial

import numpy as np

from mglm.base.bounds import Bounds
from mglm.base.family import has_dispersion
from mglm.data.block import Block
from mglm.design.products import scatter
from mglm.distributions.model.glm import Glm
from mglm.distributions.model.rows import Rows
from mglm.distributions.traits import traits
from mglm.distributions.univariate.parametric import Distribution
from mglm.distributions.univariate.pivots import Pivot, PivotBounds
from mglm.engine.predictor import split
from mglm.formula.variables import Variable
from mglm.numerics import Array

# Below this many rows, building a table costs more than it saves.
_WORTH_A_TABLE = 3000


@dataclass(frozen=True, eq=False)
class Marginal:
    """`glms` is the one GLM, or the occurrence and then the amount."""

    glms: tuple[Glm, ...]
    _pivots: dict[tuple[float, ...], Pivot] = field(default_factory=dict, repr=False)

    @property
    def main(self) -> Glm:
        return self.glms[-1]

    @property
    def name(self) -> str:
        return self.main.spec.name

    @property
    def vector(self) -> Array:
        return np.concatenate([glm.vector for glm in self.glms])

    def at(self, vector: Array) -> "Marginal":
        parts = split(vector, [glm.vector for glm in self.glms])
        return Marginal(tuple(glm.at(part) for glm, part in zip(self.glms, parts, strict=True)))

    def inputs(self, for_mean: bool = False) -> list[Variable]:
        """What new rows must have, each to be read as it was at the fit."""
        variables: list[Variable | None] = []
        for glm in self.glms:
            spec = glm.spec
            # Weights change the law only through a dispersion, and the mean only if that is not μ itself.
            mean_is_mu = traits(spec.family).has_variance and traits(spec.family).transform is None
            only_mu = for_mean and mean_is_mu and not spec.is_truncated
            variables += [e.variable for own in glm.regressions for e in own.design.inputs]
            variables += [*spec.offsets, spec.exposure, spec.truncated]
            if has_dispersion(spec.family) and not only_mu:
                variables.append(spec.weights)
        return [variable for variable in dict.fromkeys(variables) if variable is not None]

    def mean(self, block: Block) -> Array:
        return np.prod([glm.distribution(glm.new_rows(block)).mean() for glm in self.glms], axis=0)

    def tail_index(self, block: Block) -> float:
        """The order from which some row's moments are infinite, judged where each parameter is least and greatest."""
        law = self.main.distribution(self.main.new_rows(block))
        exposed = np.flatnonzero((law.mu > 0) & (True if law.scale is None else law.scale > 0))
        if not exposed.size:
            return np.inf
        varying = (x[exposed] for x in (law.mu, *law.parameters.values()) if np.ndim(x))
        ends = law.take(exposed[[end for x in varying for end in (x.argmin(), x.argmax())]])
        return float(ends.tail_index().min())

    def pivot(self, parameters: Mapping[str, float]) -> Pivot:
        return self._pivots.setdefault(tuple(parameters.values()), Pivot(self.main.spec.family, parameters))

    def _means(self, rows: Rows) -> tuple[Array, Array | None]:
        mean = self.main.mean
        return (self.main.mu(rows), None) if mean.by_key is None else (mean.by_key, mean.pieces(rows.block)[0].key)

    def side(self, block: Block, laws: Sequence[Distribution] | None = None) -> Bounds:
        """Each row's interval of uniforms. `laws` stand in for the GLMs' own."""
        rows = [glm.spec.rows(block) for glm in self.glms]
        main = rows[-1]
        if main.index is None and main.censored is None and main.y.size >= _WORTH_A_TABLE and self.main.spec.has_pivot:
            if laws is None:
                return PivotBounds(main.y, partial(self._means, main), self.pivot(self.main.parameters))
            law = laws[-1]
            return PivotBounds(main.y, lambda: (law.mu, None), self.pivot(law.parameters))
        if laws is None:
            laws = [glm.distribution(own) for glm, own in zip(self.glms, rows, strict=True)]
        law = laws[-1]
        lower, upper = _bounds(law, main)
        if len(rows) == 2:
            lower, upper = _with_occurrence(lower, upper, laws[0], rows[0], main, block.size)
        else:
            lower, upper = scatter(lower, main.index, block.size, -np.inf), scatter(upper, main.index, block.size)
        return Bounds.between(lower, upper)


def _bounds(law: Distribution, rows: Rows) -> tuple[Array, Array]:
    lower, upper = law.bounds(rows.y)
    return (lower, upper) if rows.censored is None else (lower, np.where(rows.censored, 0.0, upper))


def _with_occurrence(
    lower: Array, upper: Array, law: Distribution, occurrence: Rows, amount: Rows, size: int
) -> tuple[Array, Array]:
    """F(y) = 1 − p(1 − G(y)) for an amount, and [0, 1 − p] for a zero."""
    chance = scatter(law.mu, occurrence.index, size)
    low, high = np.full(size, -np.inf), scatter(law.log_chances[1], occurrence.index, size)
    claimed = np.zeros(size, bool) | (scatter(occurrence.y, occurrence.index, size) > 0)
    # A claim whose amount has no weight is known only to be positive.
    low[claimed], high[claimed] = high[claimed], 0.0
    p, none = chance[amount.index], low[amount.index]
    low[amount.index], high[amount.index] = (np.maximum(np.log1p(p * np.expm1(x)), none) for x in (lower, upper))
    return low, high
