"""How what a history says of each key moves with the model's parameters. Intervals given a history need that.

The state of a key is taken to be normal here, with the moments that expectation propagation gives it. A row's score
has a cavity distribution, given all other rows, and a tilted one, given its own interval too. If b is the regression of
the state on that score, the state's mean moves b times as far as the tilted mean, and its variance b² times as far as
the tilted variance. The cavities are held fixed, which is right to first order in the means, and nearly so otherwise.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import sparse

from mglm.base.bounds import Bounds
from mglm.data.block import Block
from mglm.distributions.model.marginal import PerturbedSides
from mglm.distributions.model.stack import Stack
from mglm.distributions.ties.panel import Panel
from mglm.distributions.ties.processes import Process
from mglm.distributions.ties.propagation import SiteApproximation, expectation_propagation, interval_information
from mglm.numerics import Array
from mglm.numerics.truncated import TruncatedNormal

# The step of a central difference in a margin's predictor.
_MARGIN_STEP = 1e-4
# The step in a parameter of the dependence, on the whole line. It is long, since the propagation has only four digits.
_DEPENDENCE_STEP = 0.05
# A difference magnifies what a propagation leaves undone, so its tolerance is tighter than it is for a posterior.
_TOLERANCE = 3e-4


class ScoreGradients(NamedTuple):
    """The gradients of one response's predictive normal score by the model's parameters, as (rows, parameters).

    Attributes:
        mean: The gradient of the score's mean.
        log_sd: The gradient of the log of its standard deviation.
    """

    mean: sparse.csr_array
    log_sd: sparse.csr_array


class PerturbedPanels(NamedTuple):
    """The rows of a history after a step up and a step down in something that the margins' parameters move.

    Attributes:
        above: The rows after the step up. A response that has not moved has the very same `Bounds` as in `below`.
        below: The rows after the step down.
        scaled_design: A sparse matrix with a line for each row. A row's value above less its value below, times its
            line, is its gradient by some quantities.
        onward: The gradients of those quantities by the margins' parameters, or None if they are those parameters.
    """

    above: Panel
    below: Panel
    scaled_design: sparse.csr_array
    onward: sparse.csr_array | None = None


class _StateMoments(NamedTuple):
    """The posterior `means` and `variances` of the keys' states under one `process`, as (responses, keys)."""

    process: Process
    means: Array
    variances: Array

    @classmethod
    def from_approximation(cls, process: Process, approximation: SiteApproximation) -> "_StateMoments":
        """Return the moments that expectation propagation has found under this process."""
        smoothing = approximation.smoothing
        return cls(process, smoothing.state_mean, np.einsum("jjk->jk", smoothing.state_covariance))

    @classmethod
    def concatenate(cls, parts: Sequence["_StateMoments"]) -> "_StateMoments":
        """Return the moments of the keys of all these parts, which share one process."""
        means = np.hstack([part.means for part in parts])
        variances = np.hstack([part.variances for part in parts])
        return cls(parts[0].process, means, variances)

    def predictive_moments(self, response: int, key_indices: Array, lags: Array) -> tuple[Array, Array]:
        """Return the mean and the variance of a response's normal score, in a row `lags` after each key's last.

        A key, such as a customer, has a *state*: its random effect, or under ar1 the normal scores of its last row. The
        score is φ·state + noise, with φ = 1 or ρ^lag, and its prior variance is 1. The history takes φ² times as much
        off that variance as it takes off the variance of the state.
        """
        phi = self.process.persistence(lags)
        prior_variance = self.process.state_covariance[response, response]
        explained_variance = prior_variance - self.variances[response, key_indices]
        return phi * self.means[response, key_indices], 1 - phi**2 * explained_variance


@dataclass(frozen=True, eq=False)
class Sensitivity:
    """How the posterior moments of the keys' states move with the parameters. The keys are in the posterior's order.

    Attributes:
        states: The moments at the fitted parameters.
        mean_gradients: For each response, the gradient of its state's mean by the margins' parameters, as (keys,
            parameters).
        variance_gradients: The same for its state's variance.
        states_above: For each parameter of the dependence, the moments after a step up in that parameter.
        states_below: The same after a step down.
    """

    states: _StateMoments
    mean_gradients: list[sparse.csr_array]
    variance_gradients: list[sparse.csr_array]
    states_above: list[_StateMoments]
    states_below: list[_StateMoments]

    @classmethod
    def of(cls, stack: Stack, block: Block, panel: Panel) -> "Sensitivity":
        """Return how the posterior of each key's state moves with the parameters in the `stack`.

        A key, such as a customer, has a *state*: its random effect, or under ar1 the normal scores of its last row. The
        result serves confidence intervals and parameter risk, given a history. The margins' parameters move the
        intervals of the normal scores, which has a first-order formula. For each parameter of the dependence,
        expectation propagation is run again a step either way.

        `block` is a part of the history that splits no key, and `panel` has the same rows on the copula's scale.
        """
        return cls.from_perturbations(stack, lambda vector: panel, _perturbed_by_margins(stack, block, panel))

    @classmethod
    def from_perturbations(
        cls, stack: Stack, panel_at: Callable[[Array], Panel], perturbations: Iterable[PerturbedPanels]
    ) -> "Sensitivity":
        """Return how the posterior of each key's state moves with the parameters in the `stack`.

        `panel_at` gives the rows under a parameter vector that has the fitted margins. It matters only under shocks.
        The `perturbations` say how the rows move with the margins' parameters.
        """

        def moments_at(vector: Array) -> _StateMoments:
            panel = panel_at(vector)
            process = stack.at(vector).process()
            moved = expectation_propagation(process, panel.groups, *panel.score_bounds, tolerance=_TOLERANCE)
            return _StateMoments.from_approximation(process, moved)

        panel = panel_at(stack.vector)
        approximation = expectation_propagation(
            stack.process(), panel.groups, *panel.score_bounds, tolerance=_TOLERANCE
        )
        states = _StateMoments.from_approximation(stack.process(), approximation)
        mean_gradients, variance_gradients = _gradients_by_margins(stack, panel, perturbations, approximation)

        states_above = []
        states_below = []
        for parameter in range(stack.n_margin_parameters, stack.vector.size):
            step = np.zeros(stack.vector.size)
            step[parameter] = _DEPENDENCE_STEP
            states_above.append(moments_at(stack.vector + step))
            states_below.append(moments_at(stack.vector - step))
        return cls(states, mean_gradients, variance_gradients, states_above, states_below)

    @classmethod
    def concatenate(cls, parts: Sequence["Sensitivity"]) -> "Sensitivity":
        """Return one sensitivity with the keys of all these parts, one part after another."""
        means_by_response = zip(*(part.mean_gradients for part in parts), strict=True)
        variances_by_response = zip(*(part.variance_gradients for part in parts), strict=True)
        above_by_parameter = zip(*(part.states_above for part in parts), strict=True)
        below_by_parameter = zip(*(part.states_below for part in parts), strict=True)
        return cls(
            states=_StateMoments.concatenate([part.states for part in parts]),
            mean_gradients=[sparse.vstack(gradients, format="csr") for gradients in means_by_response],
            variance_gradients=[sparse.vstack(gradients, format="csr") for gradients in variances_by_response],
            states_above=[_StateMoments.concatenate(moments) for moments in above_by_parameter],
            states_below=[_StateMoments.concatenate(moments) for moments in below_by_parameter],
        )

    def score_gradients(self, key_indices: Array, lags: Array) -> list[ScoreGradients]:
        """Return the gradients of the mean and the log SD of each response's normal score, given its key's history.

        A key, such as a customer, has a *state*: its random effect, or under ar1 the normal scores of its last row.
        Each new row comes `lags` after that last row. Its score is φ·state + noise, with φ = 1 or ρ^lag. So by the
        margins' parameters, its mean moves φ times as far as the state's mean, and its variance φ² times as far as the
        state's variance. The columns for the dependence come after those.
        """
        phi = self.states.process.persistence(lags)[:, None]
        gradients = []
        for response in range(len(self.mean_gradients)):
            mean_by_margins = self.mean_gradients[response][key_indices] * phi
            variance_by_margins = self.variance_gradients[response][key_indices] * phi**2
            mean_by_dependence, variance_by_dependence = self._gradients_by_dependence(response, key_indices, lags)
            mean_gradient = sparse.hstack([mean_by_margins, mean_by_dependence], format="csr")
            variance_gradient = sparse.hstack([variance_by_margins, variance_by_dependence], format="csr")

            # d log SD = d variance / (2 variance).
            _, variances = self.states.predictive_moments(response, key_indices, lags)
            log_sd_gradient = sparse.csr_array(variance_gradient * (0.5 / variances)[:, None])
            gradients.append(ScoreGradients(mean_gradient, log_sd_gradient))
        return gradients

    def _gradients_by_dependence(
        self, response: int, key_indices: Array, lags: Array
    ) -> tuple[sparse.csr_array, sparse.csr_array]:
        """Return the gradients of a predictive normal score's mean and variance by the parameters of the dependence.

        They are central differences, as (rows, parameters), for rows that come `lags` after their keys' last rows.
        """
        mean_gradient = np.zeros((key_indices.size, len(self.states_above)))
        variance_gradient = np.zeros(mean_gradient.shape)
        for parameter, (above, below) in enumerate(zip(self.states_above, self.states_below, strict=True)):
            mean_above, variance_above = above.predictive_moments(response, key_indices, lags)
            mean_below, variance_below = below.predictive_moments(response, key_indices, lags)
            mean_gradient[:, parameter] = (mean_above - mean_below) / (2 * _DEPENDENCE_STEP)
            variance_gradient[:, parameter] = (variance_above - variance_below) / (2 * _DEPENDENCE_STEP)
        return sparse.csr_array(mean_gradient), sparse.csr_array(variance_gradient)


def perturbed_sides(stack: Stack, margin: int, block: Block) -> Iterator[PerturbedSides]:
    """Yield one margin's bounds after a step each way in each of its predictors, with designs for all parameters."""
    n_earlier_columns = 0
    for forward, backward, design in stack.marginals[margin].perturbed_sides(block, _MARGIN_STEP):
        from_first_column = sparse.hstack([sparse.csr_array((block.n_rows, n_earlier_columns)), design], format="csr")
        yield PerturbedSides(forward, backward, stack.pad_to_all_parameters(margin, from_first_column))
        n_earlier_columns += design.shape[1]


def _perturbed_by_margins(stack: Stack, block: Block, panel: Panel) -> Iterator[PerturbedPanels]:
    """Yield the `panel` of a block after a step each way in each predictor of each margin that the copula joins."""
    for response, margin in enumerate(stack.joined):
        for forward, backward, design in perturbed_sides(stack, margin, block):
            before = panel.sides[:response]
            after = panel.sides[response + 1 :]
            yield PerturbedPanels(
                above=Panel(panel.groups, [*before, forward, *after]),
                below=Panel(panel.groups, [*before, backward, *after]),
                scaled_design=design[:, : stack.n_margin_parameters],
            )


def _gradients_by_margins(
    stack: Stack, panel: Panel, perturbations: Iterable[PerturbedPanels], approximation: SiteApproximation
) -> tuple[list[sparse.csr_array], list[sparse.csr_array]]:
    """Return the gradients of the states' posterior means, and of their variances, by the margins' parameters.

    A key, such as a customer, has a *state*: its random effect, or under ar1 the normal scores of its last row. A
    score's *cavity* is its normal distribution given all other scores, by expectation propagation.

    A margin's parameters move the interval of each normal score in the history, and so the score's tilted moments:
    those of its cavity distribution, cut to the interval. If b is the regression of a state on the score, the state's
    mean moves by b times the change in the tilted mean, and its variance by b² times the change in the tilted variance.

    `panel` has the history's rows, and the `perturbations` say how they move. `approximation` is expectation
    propagation on them. Each result has a matrix (keys, parameters) for each response.
    """
    groups = panel.groups
    sum_by_key = sparse.csr_array((groups.repeats, (groups.group_of_row, np.arange(groups.n_rows))))
    cavity_means, cavity_sds = approximation.cavity
    # b, as (the state's response, the score's response, rows). A gain is the derivative of the state's mean by a
    # site's mean, and equals b times that site's information, which is 1 − tilted variance / cavity variance.
    regressions = approximation.smoothing.gains / interval_information(approximation.tilted())

    def tilted_moments(response: int, side: Bounds) -> Array:
        """Return the tilted mean less the cavity's mean, and the tilted variance, of scores within these bounds."""
        (low,), (high,) = Panel(groups, [side]).score_bounds
        mean = cavity_means[response]
        sd = cavity_sds[response]
        tilted = TruncatedNormal.on_intervals((low - mean) / sd, (high - mean) / sd)
        return np.array([sd * tilted.mean, sd**2 * (1 - tilted.information)])

    def gradient_by_key(changes: Array, perturbation: PerturbedPanels) -> sparse.csr_array:
        """Return the gradient of each key's sum of a quantity that has these changes on the rows."""
        gradient = sum_by_key @ (perturbation.scaled_design * changes[:, None])
        return sparse.csr_array(gradient if perturbation.onward is None else gradient @ perturbation.onward)

    shape = (groups.n_groups, stack.n_margin_parameters)
    mean_gradients = [sparse.csr_array(shape) for _ in stack.joined]
    variance_gradients = [sparse.csr_array(shape) for _ in stack.joined]
    for perturbation in perturbations:
        for response, (above, below) in enumerate(zip(perturbation.above.sides, perturbation.below.sides, strict=True)):
            if above is below:
                continue
            mean_change, variance_change = tilted_moments(response, above) - tilted_moments(response, below)
            for state, b in enumerate(regressions[:, response]):
                mean_gradients[state] += gradient_by_key(b * mean_change, perturbation)
                variance_gradients[state] += gradient_by_key(b**2 * variance_change, perturbation)
    return mean_gradients, variance_gradients
