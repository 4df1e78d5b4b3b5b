"""The derivatives of each row's means by the model's parameters, which the delta method needs.

Each is a sparse (rows, parameters) matrix, with a column for each element of the vector of the model's stack.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from mglm.distributions.margins import Margins
from mglm.distributions.model.marginal import DIFFERENCE_STEP
from mglm.distributions.shocks.history import ShockHistory
from mglm.distributions.shocks.joint_factors import GRID
from mglm.distributions.shocks.totals import ShockedTotal
from mglm.distributions.ties.sensitivity import ScoreGradients
from mglm.distributions.univariate.compound import Compound
from mglm.distributions.univariate.distribution import ExplicitDistribution
from mglm.distributions.univariate.given_history import GivenFactors, GivenHistory
from mglm.numerics import Array
from mglm.numerics.factor_density import standardised_scores, tilted

# The step of a central difference given a history. It is large, since those sums and tables have only about 7 digits.
_STEP_GIVEN_HISTORY = 1e-3
# A step in a tilt of a factor's posterior changes the log probability of no node by more than this.
_MAX_TILT = 0.3


def _mean(distribution: ExplicitDistribution) -> Array:
    return distribution.mean()


@dataclass(frozen=True, eq=False)
class MeanGradients:
    """The derivatives of the responses' means by the model's parameters, on some rows.

    Attributes:
        margins: The distributions of the responses on the rows.
        score_gradients: Only for rows with a history: the derivatives of the mean and of the log standard deviation of
            each response's normal score given that history, by position in the copula.
        shock_histories: Only for rows with a history: what it says of each shock's factors.
    """

    margins: Margins
    score_gradients: list[ScoreGradients] | None = None
    shock_histories: Sequence[ShockHistory] = ()

    def of_mean(self, margin: int) -> sparse.csr_array:
        """Return the derivatives of a response's mean by all the model's parameters, as (rows, parameters)."""
        distribution = self.margins[margin]
        if isinstance(distribution, ShockedTotal):
            return self._of_shocked_total(margin, distribution)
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
        if isinstance(distribution, GivenFactors):
            return self._under_shocks(
                margin, lambda moved: functional(moved.given_history(margin, moved.without_history(margin)))
            )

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

    def _of_shocked_total(self, margin: int, total: ShockedTotal) -> sparse.csr_array:
        """Return the derivatives of the mean of a total whose claims a history moves, as (rows, parameters)."""

        def mean(margins: Margins) -> Array:
            return margins[margin].mean()

        gradient = self._under_shocks(margin, mean)
        counts = total.chain if total.is_of_counts else total.chain[:-1]
        for sizes in counts:
            spans = [span for of_margin, _, span in self.margins.model.stack.spans() if of_margin == sizes.margin]
            gradient += self._by_each_parameter(range(spans[0].start, spans[-1].stop), mean)
        if total.is_of_counts:
            return gradient

        # The claims' parameters move each term. A margin that is fitted per claim gives the mean of one claim.
        sizes = total.chain[-1]
        for terms in total.claim_terms():
            block = sizes.at_counts(sizes.block.take(terms.rows), terms.counts)
            n_claims = np.ones(terms.rows.size) if sizes.has_total_distribution else terms.counts
            sum_by_row = sparse.csr_array(
                (n_claims, (terms.rows, np.arange(n_claims.size))), (total.n_rows, n_claims.size)
            )
            of_terms = sizes.marginal.gradient(block, terms.values, _STEP_GIVEN_HISTORY)
            gradient += self._among_all_parameters(margin, sum_by_row @ of_terms)
        return gradient

    def _under_shocks(self, margin: int, summary: Callable[[Margins], Array]) -> sparse.csr_array:
        """Return the derivatives of a `summary` of one response given a history under shocks, as (rows, parameters).

        The parameters act in four ways, which the chain rule adds. They move the margin at the start of the response's
        chain of counts, the links, the posterior of each factor, and what the ties' history says. What they do to the
        later margins of that chain is left out.
        """
        margins = self.margins
        stack = margins.model.stack
        chain = margins.model.roles.conditioning_chain(margin)
        numbers = margins.informed_shocks(margin)

        link_parameters = []
        start = stack.n_margin_parameters + len(stack.free_indices)
        for number, estimate in enumerate(stack.shocks):
            is_in_chain = np.isin(estimate.margin_of_parameter[list(estimate.free)], chain)
            link_parameters += (start + np.flatnonzero(is_in_chain & (number in numbers))).tolist()
            start += len(estimate.free)
        gradient = self._by_each_parameter(link_parameters, summary)

        for number in numbers:
            gradient += self._through_posterior(number, summary)
        first = chain[0]
        if margins.is_joined(first):
            of_first = stack.marginals[first].gradient(
                margins.block, lambda moved: summary(margins.with_a_priori(first, moved)), _STEP_GIVEN_HISTORY
            )
            gradient += self._among_all_parameters(first, of_first) + self._through_ties(first, summary)
        return gradient

    def _by_each_parameter(self, parameters: Sequence[int], summary: Callable[[Margins], Array]) -> sparse.csr_array:
        """Return the derivatives of a `summary` by the parameters at these positions, with the history held fixed."""
        margins = self.margins
        stack = margins.model.stack
        rows = np.arange(margins.block.n_rows)
        gradient = self._zeros()
        if not parameters:
            return gradient

        before = summary(margins)
        for parameter in parameters:
            vector = stack.vector.copy()
            vector[parameter] += _STEP_GIVEN_HISTORY
            change = summary(replace(margins, model=margins.model.at(stack.at(vector)))) - before
            columns = np.full(rows.size, parameter)
            gradient += sparse.csr_array((change / _STEP_GIVEN_HISTORY, (rows, columns)), gradient.shape)
        return gradient

    def _through_posterior(self, number: int, summary: Callable[[Margins], Array]) -> sparse.csr_array:
        """Return the derivatives of a `summary` by the parameters, as far as they move one shock's posterior."""
        margins = self.margins
        factors = margins.shock(number).factors
        gradient = self._zeros()
        if not factors.has_history:
            return gradient
        sensitivity = self.shock_histories[number].sensitivity
        assert sensitivity is not None

        posterior = factors.posterior
        x = standardised_scores(posterior)
        reach = np.maximum.reduceat(np.abs(x), posterior.nodes.starts)
        before = summary(margins)
        for power, tilt_gradient in enumerate(sensitivity.tilt_gradients, start=1):
            steps = np.minimum(_STEP_GIVEN_HISTORY, _MAX_TILT / reach**power)
            all_factors = list(margins.factors)
            all_factors[number] = replace(factors, posterior=tilted(posterior, steps[posterior.nodes.units] * x**power))
            joint = margins.joint_factors
            place_in_pair = number + 2 - len(all_factors)
            if joint is not None and place_in_pair >= 0:
                on_grid = (GRID - posterior.score_means[:, None]) / np.sqrt(posterior.score_variances)[:, None]
                log_tilts = np.clip(steps[:, None] * on_grid**power, -_MAX_TILT, _MAX_TILT)
                joint = joint.with_tilted_margin(place_in_pair, log_tilts[factors.unit_of_row])
            derivatives = (summary(replace(margins, factors=all_factors, joint_factors=joint)) - before) / steps[
                factors.unit_of_row
            ]
            gradient += tilt_gradient[factors.key_of_row] * derivatives[:, None]
        return gradient

    def _through_ties(self, margin: int, summary: Callable[[Margins], Array]) -> sparse.csr_array:
        """Return the derivatives of a `summary` by the parameters, as far as they move a response under the ties."""
        margins = self.margins
        experience = margins.experience
        if experience is None:
            return self._zeros()
        assert self.score_gradients is not None
        position = margins.model.roles.joined.index(margin)
        before = summary(margins)

        def derivatives(shift: float, log_factor: float) -> Array:
            curves = list(experience.curves)
            curves[position] = curves[position].shift_and_stretch(shift, np.exp(log_factor))
            after = summary(replace(margins, experience=replace(experience, curves=curves)))
            return (after - before)[:, None] / _STEP_GIVEN_HISTORY

        of_score = self.score_gradients[position]
        through_mean = of_score.mean * derivatives(shift=_STEP_GIVEN_HISTORY, log_factor=0.0)
        return sparse.csr_array(through_mean + of_score.log_sd * derivatives(shift=0.0, log_factor=_STEP_GIVEN_HISTORY))

    def _zeros(self) -> sparse.csr_array:
        """Return a gradient that is zero on every row."""
        return sparse.csr_array((self.margins.block.n_rows, self.margins.model.stack.vector.size))

    def _among_all_parameters(self, margin: int, gradient: sparse.csr_array) -> sparse.csr_array:
        """Return derivatives by one margin's parameters, with columns of zeros for the model's other parameters."""
        return self.margins.model.stack.pad_to_all_parameters(margin, gradient)
