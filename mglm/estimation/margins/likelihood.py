"""A GLM's likelihood on a block's rows, as a function of its predictors."""

from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property, partial
from itertools import combinations
from typing import Any

import numpy as np

from mglm.base.family import has_dispersion
from mglm.base.interval import POSITIVE, REAL, holds_all
from mglm.base.link import mean_of
from mglm.data.block import Block
from mglm.data.reductions import Data
from mglm.design.products import Pieces
from mglm.distributions.model.glm import Glm
from mglm.distributions.model.rows import Rows
from mglm.distributions.traits import traits
from mglm.distributions.univariate.parametric import Distribution, eta_unit, likelihood_weights
from mglm.distributions.univariate.truncated import Truncated
from mglm.engine.derivatives import Derivatives, by_differences
from mglm.estimation.margins.quasi import Quasi
from mglm.numerics import Array
from mglm.numerics.special import product, weighted_sum

# Without a variance function, parameters can be so entangled that differences must be as fine as rounding allows.
_OF_SCORES, _OF_TAILS = 1e-5, 1e-4


def total_loglik(glm: Glm, data: Data) -> float:
    """One pass. NaN if some row has no valid mean."""
    return data.source.reduce(partial(_block_loglik, glm))


def _block_loglik(glm: Glm, block: Block) -> float:
    rows = glm.spec.rows(block)
    likelihood = RowLikelihood(glm, rows)
    return weighted_sum(likelihood.loglik(likelihood.still), likelihood_weights(glm.spec.family, rows))


class RowLikelihood:
    """A *move* has a number for each predictor. A move of 1 is a step of about `h`, on the scale that matters.

    `shifts` are added to the predictors that have these numbers.
    """

    def __init__(self, glm: Glm, rows: Rows, h: float = 1e-4, shifts: Mapping[int, Array] | None = None) -> None:
        self.shifts = shifts or {}
        self.glm, self.rows, self.h, self.still = glm, rows, h, np.zeros(len(glm.predictors))
        self._values: dict[tuple[int, float], Any] = {}

    @cached_property
    def pieces(self) -> list[Pieces]:
        return [predictor.pieces(self.rows.block) for predictor in self.glm.predictors]

    @cached_property
    def etas(self) -> list[Any]:
        etas = [self.glm.eta(self.rows), *(other.eta(self.rows.block) for other in self.glm.others.values())]
        return [eta + self.shifts[k] if k in self.shifts else eta for k, eta in enumerate(etas)]

    @cached_property
    def steps(self) -> list[Any]:
        glm = self.glm
        unit = eta_unit(glm.spec.family, glm.spec.link, self.etas[0], glm.spread) * self._sharpness()
        return [self.h * unit, *[self.h] * len(glm.others)]

    def _sharpness(self) -> float:
        """The sharpest row's standard deviation as a share of its mean, if that is small: steps must be smaller."""
        family = self.glm.spec.family
        if not traits(family).has_variance or family.mu_range != POSITIVE:
            return 1.0
        law = self.distribution(self.still).whole.take(slice(None, None, max(self.rows.block.size // 200, 1)))
        shares = np.sqrt(replace(law, scale=None).variance()) / law.mu
        return float(np.min(shares, initial=1.0, where=shares > 1e-6))

    def _eta(self, k: int, move: float) -> Any:
        return self.etas[k] + move * self.steps[k] if move else self.etas[k]

    def _value(self, k: int, move: float) -> Any:
        """Of predictor number k, worked out once for each move."""
        if (k, move) not in self._values:
            predictor, moved = self.glm.predictors[k], move or k in self.shifts
            if k:
                value = predictor.link.inverse(self._eta(k, move)) if moved else predictor.values(self.rows.block)
            else:
                link = predictor.link
                value = mean_of(link, self._eta(0, move)) if moved else self.glm.mu(self.rows)
                inside = link.eta_range == REAL or holds_all(link.eta_range, self._eta(0, move))
                value = value if inside and holds_all(self.glm.spec.family.mu_range, value) else value * np.nan
            self._values[k, move] = value
        return self._values[k, move]

    def distribution(self, move: Array) -> Distribution:
        mu, *others = map(self._value, range(move.size), move.tolist())
        parameters = {**self.glm.parameters, **dict(zip(self.glm.others, others, strict=True))}
        return self.glm.distribution_at(self.rows, mu, parameters, lambda: self._eta(0, move[0]))

    def loglik(self, move: Array) -> Array:
        return self.distribution(move).loglik(self.rows.y, self.rows.censored)

    @property
    def _is_analytic(self) -> bool:
        return traits(self.glm.spec.family).has_derivatives and self.rows.censored is self.rows.threshold is None

    def _by_hook(self, k: int, move: Array) -> tuple[Array, Array]:
        """The family's derivatives, taken on to predictor number k."""
        law, link, name = self.distribution(move), self.glm.predictors[k].link, ["mu", *self.glm.others][k]
        first, second = law.logpdf_derivatives(name, self.rows.y)
        # Exposure and weights multiply a parameter, so they multiply its slopes alike.
        own = law.parameters[name] if k else law.mu
        if link.multiplicative:
            return (score := first * own), second * own**2 + score
        eta, h, value = self._eta(k, move[k]), self.steps[k], self._value(k, move[k])
        factor = 1.0 if own is value else own / value
        behind, slope, ahead = (factor * link.inverse_derivative(x) for x in (eta - h, eta, eta + h))
        return first * slope, second * slope**2 + first * (ahead - behind) / (2 * h)

    def _analytic(self, wanted: range) -> tuple[list[Array], dict[tuple[int, int], Array]]:
        first, own = zip(*(self._by_hook(k, self.still) for k in wanted), strict=True)
        second = {(k, k): bend for k, bend in zip(wanted, own, strict=True)}
        share = 1.0 if traits(self.glm.spec.family).has_variance else _OF_SCORES / self.h
        for i, j in combinations(wanted, 2):
            behind, ahead = (self._by_hook(i, sign * share * np.eye(self.still.size)[j])[0] for sign in (-1, 1))
            second[i, j] = (ahead - behind) / (2 * share * self.steps[j])
        return list(first), second

    def derivatives(self) -> Derivatives:
        """At a corner, the products of the scores stand in for the curvature, which they equal on average."""
        value, first, second = self._derivatives()
        return Derivatives(
            value, first, {(i, j): -first[i] * first[j] for i, j in second} if self.glm.has_corner else second
        )

    def _derivatives(self) -> Derivatives:
        if self._is_analytic:
            return Derivatives(self.loglik(self.still), *self._analytic(range(self.still.size)))
        own = traits(self.glm.spec.family)
        if own.has_derivatives and not own.has_variance:
            return self._with_tails()
        return by_differences(self.loglik, self.steps)

    def _with_tails(self) -> Derivatives:
        """Only tail probabilities are differenced. They stay smooth where a density is too sharp for that."""
        rows, share = self.rows, _OF_TAILS / self.h
        index = np.flatnonzero(np.zeros(0) if rows.censored is None else rows.censored)

        def tails(move: Array) -> Array:
            law = self.distribution(share * move)
            result = -law.log_kept if isinstance(law, Truncated) else np.zeros(rows.y.size)
            if index.size:
                result[index] += law.whole.take(index).loglik(rows.y[index], np.ones(index.size, bool))
            return result

        def both(of_density: Array, of_tails: Array) -> Array:
            return of_tails + (of_density if rows.censored is None else np.where(rows.censored, 0.0, of_density))

        (first, second), rest = (
            self._analytic(range(self.still.size)),
            by_differences(tails, [share * h for h in self.steps]),
        )
        second = {pair: both(bend, rest.second[pair]) for pair, bend in second.items()}
        return Derivatives(self.loglik(self.still), list(map(both, first, rest.first)), second)

    def estimating_equations(self) -> Derivatives:
        """The derivatives that the GLM's own fit uses, without the value.

        With a variance function, η's curvature is the expected one, and is orthogonal to the other parameters.
        """
        if not self.glm.spec.by_variance:
            return self.derivatives()
        glm, rows = self.glm, self.rows
        score, information = Quasi.on_rows(glm, rows).derivatives()
        precision: Any = rows.exposure
        if has_dispersion(glm.spec.family):
            precision = product(rows.precision, np.array(1 / glm.parameters["dispersion"]))
        first, second = [product(score, precision)], {(0, 0): -np.asarray(product(information, precision))}
        if not glm.others:
            return Derivatives(None, first, second)
        if self._is_analytic:
            scores, bends = self._analytic(range(1, self.still.size))
        else:
            _, scores, own = by_differences(lambda move: self.loglik(np.append(0.0, move)), self.steps[1:])
            bends = {(i + 1, j + 1): bend for (i, j), bend in own.items()}
        return Derivatives(None, first + scores, second | bends)
