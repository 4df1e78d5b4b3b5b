"""One response's model: a GLM, or one GLM for the occurrence of a claim and one for its amount."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np
from scipy import sparse

from mglm.base.bounds import Bounds
from mglm.base.family import has_dispersion
from mglm.data.block import Block
from mglm.design.products import model_rows, scatter
from mglm.design.terms import Encoding
from mglm.distributions.model.glm import Glm, GlmDistribution
from mglm.distributions.model.movable import MovableGlm
from mglm.distributions.model.rows import Rows
from mglm.distributions.traits import traits
from mglm.distributions.univariate.distribution import Explicit
from mglm.distributions.univariate.hurdle import Hurdle
from mglm.distributions.univariate.parametric import likelihood_weights
from mglm.distributions.univariate.pivots import Pivot, PivotBounds
from mglm.engine.predictor import split
from mglm.formula.variables import Variable
from mglm.numerics import Array
from mglm.numerics.special import product

# Below this many rows, building a table costs more than it saves.
_WORTH_A_TABLE = 3000
# The step of a central difference in a predictor, for a figure that has all its digits.
STEP = 1e-5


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

    @property
    def encodings(self) -> list[Encoding]:
        """Those of the terms of all its formulas."""
        return [encoding for glm in self.glms for predictor in glm.regressions for encoding in predictor.design.inputs]

    @property
    def can_be_zero(self) -> bool:
        """Whether a response of exactly zero has a chance of its own."""
        spec = self.main.spec
        if spec.truncated is not None:
            return False
        return len(self.glms) == 2 or (traits(spec.family).has_atoms and spec.family.support.low == 0)

    def inputs(self, for_mean: bool = False) -> list[Variable]:
        """Return what new rows must have, each to be read as it was at the fit."""
        variables: list[Variable | None] = []
        for glm in self.glms:
            spec = glm.spec
            variables += [encoding.variable for predictor in glm.regressions for encoding in predictor.design.inputs]
            variables += [*spec.offsets, spec.exposure, spec.truncated]
            # Weights change the distribution only through a dispersion, and the mean only if that is not μ itself.
            only_mu = for_mean and traits(spec.named_family).mu_is_mean and not spec.is_truncated
            if has_dispersion(spec.family) and not only_mu:
                variables.append(spec.weights)
        return [variable for variable in dict.fromkeys(variables) if variable is not None]

    # On new rows.

    def on(self, block: Block) -> Explicit:
        """Return the distribution of the response on these rows, which are checked against what the fit saw."""
        return nested([glm.distribution(glm.new_rows(block)) for glm in self.glms])

    def gradient(self, block: Block, figure: Callable[[Explicit], Array], step: float = STEP) -> Any:
        """Return the derivatives of a figure of each row's distribution, as a sparse (rows, `vector`) matrix."""
        glms = [MovableGlm(glm, glm.new_rows(block), step) for glm in self.glms]
        parts = []
        for glm, k, ahead, behind in _moved_in_turn(glms):
            slopes = (figure(nested(ahead)) - figure(nested(behind))) / (2 * glm.steps[k])
            parts.append(model_rows(glm.pieces[k], glm.glm.maps[k], block.size) * slopes[:, None])
        return sparse.hstack(parts, format="csr")

    # On rows whose responses have been observed.

    def observed_rows(self, block: Block) -> Rows:
        """Return the rows that say something of the response: it is not missing, and they have exposure and weight."""
        return self.glms[0].spec.rows(block)

    def check_observed(self, block: Block) -> None:
        """Refuse rows that the fit cannot rate. Each GLM is asked only of the rows that it would be fitted to."""
        for glm in self.glms:
            glm.new_rows(glm.spec.rows(block).block)

    def loglik(self, block: Block) -> Array:
        """Return each row's log-likelihood, with its weight and its repeats."""
        logliks = np.zeros(block.size)
        for glm in self.glms:
            rows = glm.spec.rows(block)
            of_rows = glm.distribution(rows).loglik(rows.y, rows.censored)
            logliks += scatter(product(of_rows, likelihood_weights(glm.spec.family, rows)), rows.index, block.size)
        return logliks

    def cdf(self, block: Block) -> Array:
        """Return each row's chance of a response that is at most the one it has; NaN where it has none."""
        rows = [glm.spec.rows(block) for glm in self.glms]
        distributions = [glm.distribution(of_glm) for glm, of_glm in zip(self.glms, rows, strict=True)]
        _, log_cdf = _on_all_rows(distributions[-1].bounds(rows[-1].y), distributions, rows, block.size)
        is_observed = scatter(np.ones(rows[0].y.size, bool), rows[0].index, block.size)
        # The amount of a claim that has no weight is not known.
        is_unknown = scatter(rows[0].y > 0, rows[0].index, block.size) & (len(rows) == 2)
        is_unknown[rows[-1].index] = False
        return np.where(is_observed & ~is_unknown, np.exp(log_cdf), np.nan)

    def pivot(self, parameters: Any) -> Pivot:
        return self._pivots.setdefault(tuple(parameters.values()), Pivot(self.main.spec.family, parameters))

    def _means(self, rows: Rows) -> tuple[Array, Array | None]:
        mean = self.main.mean
        return (self.main.mu(rows), None) if mean.by_key is None else (mean.by_key, mean.pieces(rows.block)[0].key)

    def side(self, block: Block, distributions: Sequence[GlmDistribution] | None = None) -> Bounds:
        """Return each row's interval of uniforms. `distributions` stand in for those of the GLMs, on their rows."""
        rows = [glm.spec.rows(block) for glm in self.glms]
        main = rows[-1]
        if main.index is None and main.censored is None and main.y.size >= _WORTH_A_TABLE and self.main.spec.has_pivot:
            if distributions is None:
                return PivotBounds(main.y, partial(self._means, main), self.pivot(self.main.parameters))
            whole = distributions[-1].whole
            return PivotBounds(main.y, lambda: (whole.mu, None), self.pivot(whole.parameters))
        if distributions is None:
            distributions = [glm.distribution(of_glm) for glm, of_glm in zip(self.glms, rows, strict=True)]
        lower, upper = distributions[-1].bounds(main.y)
        if main.censored is not None:
            upper = np.where(main.censored, 0.0, upper)
        return Bounds.between(*_on_all_rows((lower, upper), distributions, rows, block.size))

    def checked_side(self, block: Block) -> Bounds:
        """Return `side`, for rows that the fit may not have seen."""
        self.check_observed(block)
        return self.side(block)

    def moved_sides(self, block: Block, step: float) -> Iterator[tuple[Bounds, Bounds, Any]]:
        """Yield, for each predictor, `side` a step ahead and a step behind, and a sparse (rows, coefficients) matrix.

        The difference of a figure between the two sides, times that matrix, is its derivative by the coefficients.
        """
        glms = [MovableGlm(glm, glm.spec.rows(block), step) for glm in self.glms]
        for glm, k, ahead, behind in _moved_in_turn(glms):
            pieces = [piece.widened(glm.rows.index, block.size) for piece in glm.pieces[k]]
            factors = scatter(np.ones(glm.rows.y.size) / (2 * glm.steps[k]), glm.rows.index, block.size)
            matrix = model_rows(pieces, glm.glm.maps[k], block.size) * factors[:, None]
            yield self.side(block, ahead), self.side(block, behind), matrix


def nested(distributions: Sequence[GlmDistribution]) -> Explicit:
    """Return a response's distribution, from those of its GLMs on the same rows."""
    if len(distributions) == 1:
        return distributions[0]
    occurrence, positive = distributions
    return Hurdle(occurrence.whole, positive)


def _moved_in_turn(
    glms: Sequence[MovableGlm],
) -> Iterator[tuple[MovableGlm, int, list[GlmDistribution], list[GlmDistribution]]]:
    """Yield each GLM and the number of each of its predictors, with all distributions a step ahead and behind."""
    still = [glm.distribution(glm.still) for glm in glms]
    for number, glm in enumerate(glms):
        for k, move in enumerate(np.eye(glm.still.size)):
            ahead = [*still[:number], glm.distribution(move), *still[number + 1 :]]
            behind = [*still[:number], glm.distribution(-move), *still[number + 1 :]]
            yield glm, k, ahead, behind


def _on_all_rows(
    bounds: tuple[Array, Array], distributions: Sequence[GlmDistribution], rows: Sequence[Rows], size: int
) -> tuple[Array, Array]:
    """Return the response's log uniforms on a whole block, from those of its main GLM on that GLM's rows.

    In two parts, F(y) = 1 − p(1 − G(y)) for an amount, and a zero has the uniforms up to 1 − p.
    """
    amounts = rows[-1].index
    if len(rows) == 1:
        return scatter(bounds[0], amounts, size, -np.inf), scatter(bounds[1], amounts, size)
    occurrence = distributions[0].whole
    lower = np.full(size, -np.inf)
    upper = scatter(occurrence.log_chances[1], rows[0].index, size)
    has_claim = scatter(rows[0].y, rows[0].index, size) > 0
    # A claim whose amount has no weight is known only to be positive.
    lower[has_claim] = upper[has_claim]
    upper[has_claim] = 0.0
    chance = scatter(occurrence.mu, rows[0].index, size)[amounts]
    log_no_claim = lower[amounts]
    lower[amounts], upper[amounts] = (np.maximum(np.log1p(chance * np.expm1(end)), log_no_claim) for end in bounds)
    return lower, upper
