"""The derivatives of each row's means by the model's parameters, which the delta method needs.

Each is a sparse (rows, parameters) matrix, with a column for each element of the vector of the model's stack.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from mglm.distributions.margins import Margins
from mglm.distributions.model.marginal import DIFFERENCE_STEP
from mglm.distributions.ties.sensitivity import ScoreGradients
from mglm.distributions.univariate.compound import Compound
from mglm.distributions.univariate.distribution import ExplicitDistribution
from mglm.distributions.univariate.given_history import GivenHistory
from mglm.numerics import Array

# The step of a central difference given a history. It is large, since those sums and tables have only about 7 digits.
_STEP_GIVEN_HISTORY = 1e-3


def _mean(distribution: ExplicitDistribution) -> Array:
    return distribution.mean()


@dataclass(frozen=True, eq=False)
class MeanGradients:
    """The derivatives of the responses' means by the model's parameters, on some rows.

    Attributes:
        margins: The distributions of the responses on the rows.
        score_gradients: Only for rows with a history: the derivatives of the mean and of the log standard deviation of
            each response's normal score given that history, by position in the copula.
    """

    margins: Margins
    score_gradients: list[ScoreGradients] | None = None

    def of_mean(self, margin: int) -> sparse.csr_array:
        """Return the derivatives of a response's mean by all the model's parameters, as (rows, parameters)."""
        distribution = self.margins[margin]
        if isinstance(distribution, Compound):
            return self._of_compound_mean(margin, distribution)
        return self._of_functional(margin, _mean)

    def _of_compound_mean(self, margin: int, compound: Compound) -> sparse.csr_array:
        """Return the derivatives of the mean of a total over a count N, by the product rule, as (rows, parameters).

        If the claims do not depend on their count, the mean is E[N]·E[claim]. Otherwise it is the sum over counts
        Σ P(N = n)·E[total | n]. `compound` is the distribution of the total, and `margin` is its number.
        """
        count_margin = self.margins.count_margin(margin)
        sizes = self.margins.claim_sizes(margin)
        sum_over_counts = compound.sum_over_counts()
        if sum_over_counts is None:
            claim_gradient = self._among_all_parameters(margin, sizes.marginal.gradient(sizes.one_claim_block, _mean))
            gradient = claim_gradient * compound.mean_count[:, None]
            if count_margin is not None:
                gradient = gradient + self.of_mean(count_margin) * sizes.only_claim.mean()[:, None]
            return sparse.csr_array(gradient)

        # The count's parameters move the probabilities P(N = n).
        assert count_margin is not None
        gradient = self._of_functional(count_margin, lambda count: Compound(count, sizes).mean())

        # The claims' parameters move each E[total | n]. A margin that is fitted per claim gives the mean of one claim.
        for terms in sum_over_counts.terms():
            block = sizes.at_counts(sizes.block.take(terms.rows), terms.counts)
            weights = terms.probabilities if sizes.has_total_distribution else terms.probabilities * terms.counts
            term_gradients = sizes.marginal.gradient(block, _mean) * weights[:, None]
            gradient = gradient + self._among_all_parameters(margin, terms.sum_by_row(term_gradients))
        return sparse.csr_array(gradient)

    def _of_functional(self, margin: int, functional: Callable[[ExplicitDistribution], Array]) -> sparse.csr_array:
        """Return the derivatives of a summary of a response's distribution, such as its mean, as (rows, parameters).

        `functional` gives that summary for each row. The response must be one that the copula joins. The derivatives
        are central differences. Given a history, the parameters act in two ways, which the chain rule adds: they move
        the margin itself, and they move the mean and the standard deviation that the history gives the normal score.
        """
        margins = self.margins
        marginal = margins.model.marginals[margin]
        distribution = margins[margin]
        if not isinstance(distribution, GivenHistory):
            return self._among_all_parameters(margin, marginal.gradient(margins.block, functional, DIFFERENCE_STEP))

        step = _STEP_GIVEN_HISTORY
        curves = distribution.curves
        through_margin = marginal.gradient(
            margins.block, lambda without_history: functional(GivenHistory(without_history, curves)), step
        )

        def central_difference(shift: float, log_factor: float) -> Array:
            """Return the summary's derivative as (rows, 1), for one step in the normal score's mean or its log sd."""
            forward = GivenHistory(distribution.a_priori, curves.shift_and_stretch(shift, np.exp(log_factor)))
            backward = GivenHistory(distribution.a_priori, curves.shift_and_stretch(-shift, np.exp(-log_factor)))
            return (functional(forward) - functional(backward))[:, None] / (2 * step)

        assert self.score_gradients is not None
        score_gradients = self.score_gradients[margins.model.roles.joined.index(margin)]
        through_score_mean = score_gradients.mean * central_difference(shift=step, log_factor=0.0)
        through_score_sd = score_gradients.log_sd * central_difference(shift=0.0, log_factor=step)
        through_history = through_score_mean + through_score_sd
        return sparse.csr_array(self._among_all_parameters(margin, through_margin) + through_history)

    def _among_all_parameters(self, margin: int, gradient: sparse.csr_array) -> sparse.csr_array:
        """Return derivatives by one margin's parameters, with columns of zeros for the model's other parameters."""
        return self.margins.model.stack.pad_to_all_parameters(margin, gradient)
