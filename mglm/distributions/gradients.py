"""The derivatives of each row's means by the model's parameters, which the delta method needs.

Each is a sparse (rows, parameters) matrix over the vector of the model's stack.
"""

from collections.abc import Callable
from dataclasses import dataclass
from operator import methodcaller
from typing import Any

import numpy as np
from scipy import sparse

from mglm.distributions.margins import Margins
from mglm.distributions.model.marginal import STEP
from mglm.distributions.ties.sensitivity import ScoreGradients
from mglm.distributions.univariate.compound import Compound
from mglm.distributions.univariate.distribution import Explicit
from mglm.distributions.univariate.given_history import GivenHistory
from mglm.numerics import Array

# The step of a difference for a figure given a history, whose sums and tables have only about seven digits.
_STEP_GIVEN_HISTORY = 1e-3

_mean: Callable[[Explicit], Array] = methodcaller("mean")


@dataclass(frozen=True, eq=False)
class Gradients:
    """Rows with a history also have the `of_scores` of each response that the copula joins, by its place there."""

    margins: Margins
    of_scores: list[ScoreGradients] | None = None

    def of_mean(self, margin: int) -> Any:
        """Return the gradient of a response's mean."""
        distribution = self.margins[margin]
        if isinstance(distribution, Compound):
            return self._of_compound(margin, distribution)
        return self._of_figure(margin, _mean)

    def _of_compound(self, margin: int, compound: Compound) -> Any:
        """Return the gradient of the mean of a total over a count, by the product rule."""
        count_margin = self.margins.count_margin(margin)
        sizes = self.margins.sizes(margin)
        over_counts = compound.sum_over_counts()
        if over_counts is None:
            of_claim = self._placed(margin, sizes.marginal.gradient(sizes.one_claim_block, _mean))
            gradient = of_claim * compound.mean_count[:, None]
            if count_margin is not None:
                gradient = gradient + self.of_mean(count_margin) * sizes.only_claim.mean()[:, None]
            return sparse.csr_array(gradient)

        assert count_margin is not None
        gradient = self._of_figure(count_margin, lambda count: Compound(count, sizes).mean())
        for terms in over_counts.terms():
            block = sizes.at_counts(sizes.block.take(terms.rows), terms.counts)
            factors = terms.chances if sizes.has_total else terms.chances * terms.counts
            of_terms = sizes.marginal.gradient(block, _mean) * factors[:, None]
            gradient = gradient + self._placed(margin, terms.by_row(of_terms))
        return sparse.csr_array(gradient)

    def _of_figure(self, margin: int, figure: Callable[[Explicit], Array]) -> Any:
        """Return the gradient of a figure of the distribution of a response that the copula joins.

        The parameters move the plain distribution. They also move what a history says: the centre and the spread of
        the row's normal score.
        """
        margins = self.margins
        marginal = margins.model.marginals[margin]
        distribution = margins[margin]
        if not isinstance(distribution, GivenHistory):
            return self._placed(margin, marginal.gradient(margins.block, figure, STEP))

        step = _STEP_GIVEN_HISTORY
        curves = distribution.curves
        of_plain = marginal.gradient(margins.block, lambda plain: figure(GivenHistory(plain, curves)), step)

        def slope(shift: float, log_factor: float) -> Array:
            ahead = GivenHistory(distribution.plain, curves.moved(shift, np.exp(log_factor)))
            behind = GivenHistory(distribution.plain, curves.moved(-shift, np.exp(-log_factor)))
            return (figure(ahead) - figure(behind))[:, None] / (2 * step)

        assert self.of_scores is not None
        of_score = self.of_scores[margins.model.roles.joined.index(margin)]
        of_history = of_score.centre * slope(step, 0.0) + of_score.log_spread * slope(0.0, step)
        return sparse.csr_array(self._placed(margin, of_plain) + of_history)

    def _placed(self, margin: int, gradient: Any) -> Any:
        return self.margins.model.stack.widened(margin, gradient)
