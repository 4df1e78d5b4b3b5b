"""A GLM's likelihood on a block's rows, as a function of its predictors."""

from functools import partial
from itertools import combinations
from typing import Any

import numpy as np

from mglm.base.family import has_dispersion
from mglm.data.block import Block
from mglm.data.reductions import PreparedData
from mglm.distributions.model.glm import Glm
from mglm.distributions.model.movable import MovableGlm
from mglm.distributions.traits import traits
from mglm.distributions.univariate.parametric import likelihood_weights
from mglm.distributions.univariate.truncated import Truncated
from mglm.engine.derivatives import Derivatives, by_differences
from mglm.estimation.margins.quasi import QuasiLikelihood
from mglm.numerics import Array
from mglm.numerics.special import product, weighted_sum

# Without a variance function, parameters can be so entangled that differences must be as fine as rounding allows.
_OF_SCORES, _OF_TAILS = 1e-5, 1e-4


def total_loglik(glm: Glm, data: PreparedData) -> float:
    """One pass. NaN if some row has no valid mean."""
    return data.source.reduce(partial(_block_loglik, glm))


def _block_loglik(glm: Glm, block: Block) -> float:
    rows = glm.spec.rows(block)
    likelihood = RowLikelihood(glm, rows)
    return weighted_sum(likelihood.loglik(likelihood.still), likelihood_weights(glm.spec.family, rows))


class RowLikelihood(MovableGlm):
    """A GLM's log-likelihood on its rows, and its derivatives by the predictors."""

    def loglik(self, move: Array) -> Array:
        return self.distribution(move).loglik(self.rows.y, self.rows.censored)

    @property
    def _is_analytic(self) -> bool:
        return traits(self.glm.spec.family).has_derivatives and self.rows.censored is self.rows.threshold is None

    def _by_hook(self, k: int, move: Array) -> tuple[Array, Array]:
        """The family's derivatives, taken on to predictor number k."""
        law, link, name = self.distribution(move).whole, self.glm.predictors[k].link, ["mu", *self.glm.others][k]
        first, second = law.logpdf_derivatives(name, self.rows.y)
        # Exposure and weights multiply a parameter, so they multiply its slopes alike.
        own = law.parameters[name] if k else law.mu
        if link.multiplicative:
            return (score := first * own), second * own**2 + score
        eta, h, value = self.moved_eta(k, move[k]), self.steps[k], self.moved_value(k, move[k])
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
        score, information = QuasiLikelihood.on_rows(glm, rows).derivatives()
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
