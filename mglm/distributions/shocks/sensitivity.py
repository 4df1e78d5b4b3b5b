"""How what a history says of each key moves with the model's parameters, under shocks.

A parameter changes the log-likelihood of a key's rows at each value of its factor, and the log posterior changes by as
much. That change is worked out on a Gauss rule, and is kept as a cubic in the factor's normal score.

An earlier shock's factors are held at their posterior means, and those means move with the parameters too. So a higher
intercept, which the years' factors take up, does not make every customer look better.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np
from scipy import sparse, special

from mglm.base.copula import Copula
from mglm.distributions.model.marginal import PerturbedSides
from mglm.distributions.model.stack import Stack
from mglm.distributions.shocks.conditional import RowCopula, ShockedRows, row_copulas
from mglm.distributions.shocks.history import FactorSensitivity
from mglm.distributions.shocks.posteriors import KeyedLinks, left_by_shocks, logliks_given_factors
from mglm.distributions.ties.panel import Groups, Panel
from mglm.distributions.ties.sensitivity import PerturbedPanels, Sensitivity
from mglm.numerics import Array
from mglm.numerics.factor_density import posterior_log_density, standardised_scores
from mglm.numerics.factor_integral import FactorPosterior

# The change in a log posterior is a polynomial of this degree, which is fitted on a Gauss rule of so many nodes.
N_TILTS = 3
_N_NODES = 5
# The step of a central difference in a factor's normal score, and in a parameter of the dependence on the whole line.
_STEP = 1e-3


class _Perturbation(NamedTuple):
    """What the earlier shocks leave of the rows, after a step up and a step down in something that parameters move.

    Attributes:
        above: The rows after the step up.
        below: The rows after the step down.
        scaled_design: A sparse matrix with a line for each row. A row's value above less its value below, times its
            line, is its gradient by some quantities: the parameters, or the earlier factors' normal scores.
        onward: The gradients of those quantities by the parameters, or None if they are the parameters themselves.
    """

    above: ShockedRows
    below: ShockedRows
    scaled_design: sparse.csr_array
    onward: sparse.csr_array | None = None


@dataclass(eq=False)
class HistoryDerivatives:
    """The rows of a history, with the derivatives of the posterior means of the shocks that are done so far.

    Attributes:
        stack: The model's parameters.
        rows: The responses.
        copula_on_rows: The fitted copula, with any parameter that has a value for each row.
        repeats: How often each row counts.
        keys_of_rows: For each shock, the number of each row's key.
        perturbed: By margin, its bounds after a step in each of its predictors. The designs have all the parameters.
        means: For each shock that is done, the posterior mean of each key's normal score.
        mean_gradients: The gradients of those means, as (keys, parameters).
    """

    stack: Stack
    rows: ShockedRows
    copula_on_rows: Copula
    repeats: Array
    keys_of_rows: Sequence[Array]
    perturbed: dict[int, list[PerturbedSides]]
    means: list[Array] = field(default_factory=list)
    mean_gradients: list[sparse.csr_array] = field(default_factory=list)

    def of_next_shock(self, posterior: FactorPosterior) -> FactorSensitivity:
        """Return how the `posterior` of the next shock's factors moves with the parameters."""
        number = len(self.means)
        key_of_row = self.keys_of_rows[number]
        rule = posterior.gauss_rule(_N_NODES)
        log_factors = special.log_ndtr(rule.scores)
        x = (rule.scores - posterior.score_means[:, None]) / np.sqrt(posterior.score_variances)[:, None]
        to_tilts = _weighted_polynomial_fit(x, rule.weights)

        def logliks(stack: Stack, left: ShockedRows) -> Array:
            """Return the log-likelihood of each row at each node of its key, as (rows, nodes)."""
            links = stack.shocks[number].links
            copulas = self._row_copulas(stack) if self._has_copulas_inside(number) else []
            by_node = [logliks_given_factors(left, [(links, column[key_of_row])], copulas) for column in log_factors.T]
            return np.column_stack(by_node)

        def tilts_of_rows(differences: Array) -> Array:
            """Return the polynomial that fits each row's change in log-likelihood, as (powers, rows)."""
            differences = np.nan_to_num(differences, posinf=0.0, neginf=0.0) * self.repeats[:, None]
            return np.array([(of_power[key_of_row] * differences).sum(axis=1) for of_power in to_tilts])

        shape = (posterior.nodes.n_units, self.stack.vector.size)
        gradients = [sparse.csr_array(shape) for _ in range(N_TILTS)]
        for above, below, design, onward in self._perturbations():
            for power, tilts in enumerate(tilts_of_rows(logliks(self.stack, above) - logliks(self.stack, below))):
                by_key = sparse.csr_array((tilts, (key_of_row, np.arange(tilts.size)))) @ design
                gradients[power] += by_key if onward is None else by_key @ onward

        for parameter in self._dependence_parameters(number):
            stack_above, stack_below = (self.stack.at(vector) for vector in self._vectors_around(parameter))
            differences = logliks(stack_above, self._left(stack_above)) - logliks(stack_below, self._left(stack_below))
            for power, tilts in enumerate(tilts_of_rows(differences / (2 * _STEP))):
                gradients[power] += sparse.csr_array((tilts, (key_of_row, np.full(tilts.size, parameter))), shape)

        sensitivity = FactorSensitivity([sparse.csr_array(gradient) for gradient in gradients])
        self.means.append(posterior.score_means)
        self.mean_gradients.append(sensitivity.gradient_of_mean(posterior, posterior.nodes.scores))
        return sensitivity

    def of_ties(self, groups: Groups) -> Sensitivity:
        """Return how the states of the exchangeable or AR(1) ties move with the parameters. All shocks must be done."""

        def panel_of(left: ShockedRows) -> Panel:
            return Panel(groups, [left.sides[margin] for margin in self.stack.joined])

        def panel_at(vector: Array) -> Panel:
            change = vector - self.stack.vector
            means = [mean + gradient @ change for mean, gradient in zip(self.means, self.mean_gradients, strict=True)]
            return panel_of(self._left(self.stack.at(vector), means=means))

        of_margins = slice(0, self.stack.n_margin_parameters)
        perturbations = []
        for above, below, design, onward in self._perturbations():
            if onward is None:
                perturbations.append(PerturbedPanels(panel_of(above), panel_of(below), design[:, of_margins]))
            else:
                perturbations.append(PerturbedPanels(panel_of(above), panel_of(below), design, onward[:, of_margins]))
        return Sensitivity.from_perturbations(self.stack, panel_at, perturbations)

    def _row_copulas(self, stack: Stack) -> list[RowCopula]:
        """Return the row's copulas under these parameters. A copula that has a formula is held as it was fitted."""
        if stack.copula_formula is not None:
            stack = replace(stack, copula=self.copula_on_rows)
        return row_copulas(stack, is_rough=True)

    def _has_copulas_inside(self, number: int) -> bool:
        """Return whether the row's copulas are in the likelihood of this shock's factor: it is the last entry."""
        return number == len(self.stack.shocks) - 1 and self.stack.across is None

    def _dependence_parameters(self, number: int) -> range:
        """Return the positions in the vector of the parameters of dependence that one shock's likelihood has."""
        stack = self.stack
        if self._has_copulas_inside(number):
            return range(stack.n_margin_parameters, stack.vector.size)
        start = stack.n_margin_parameters + len(stack.free_indices)
        return range(start, start + sum(len(shock.free) for shock in stack.shocks[: number + 1]))

    def _vectors_around(self, parameter: int) -> tuple[Array, Array]:
        """Return the parameter vector after a step up in one parameter, and after a step down."""
        step = np.zeros(self.stack.vector.size)
        step[parameter] = _STEP
        return self.stack.vector + step, self.stack.vector - step

    def _left(self, stack: Stack, rows: ShockedRows | None = None, means: Sequence[Array] | None = None) -> ShockedRows:
        """Return what the shocks that are done leave of the rows. Other `rows` or `means` may replace the history's."""
        shocks = [KeyedLinks(stack.shocks[i].links, self.keys_of_rows[i]) for i in range(len(self.means))]
        return left_by_shocks(self.rows if rows is None else rows, shocks, self.means if means is None else means)

    def _perturbations(self) -> Iterator[_Perturbation]:
        """Yield the rows as the shocks that are done leave them, moved by each margin's predictor and each factor."""
        for margin, perturbed_sides in self.perturbed.items():
            for forward, backward, design in perturbed_sides:
                above = replace(self.rows, sides={**self.rows.sides, margin: forward})
                below = replace(self.rows, sides={**self.rows.sides, margin: backward})
                yield _Perturbation(self._left(self.stack, above), self._left(self.stack, below), design)

        n_rows = self.rows.n_rows
        for number, mean_gradient in enumerate(self.mean_gradients):
            above, below = (
                self._left(self.stack, means=[mean + step * (i == number) for i, mean in enumerate(self.means)])
                for step in (_STEP, -_STEP)
            )
            design = sparse.csr_array((np.full(n_rows, 0.5 / _STEP), (np.arange(n_rows), self.keys_of_rows[number])))
            yield _Perturbation(above, below, design, mean_gradient)


class MovedPosteriors(NamedTuple):
    """Each shock's `posteriors`, after a `step` in the `parameter` at one position of the model's vector."""

    parameter: int
    step: float
    posteriors: Sequence[FactorPosterior]


def sensitivity_by_differences(
    number: int, posterior: FactorPosterior, moves: Sequence[MovedPosteriors], n_parameters: int
) -> FactorSensitivity:
    """Return how one shock's `posterior` moves with the parameters, from the history as it is read after each move."""
    nodes = posterior.nodes
    x = standardised_scores(posterior)
    powers = x ** np.arange(N_TILTS + 1)[:, None]
    moments = posterior.mean(powers[:, None] * powers).transpose(2, 0, 1)

    gradients = np.zeros((N_TILTS, nodes.n_units, n_parameters))
    before = posterior_log_density(posterior, nodes.units, nodes.scores)
    for parameter, step, posteriors in moves:
        changes = (posterior_log_density(posteriors[number], nodes.units, nodes.scores) - before) / step
        polynomials = np.linalg.solve(moments, posterior.mean(powers * changes).T[:, :, None])
        gradients[:, :, parameter] = polynomials[:, 1:, 0].T
    return FactorSensitivity([sparse.csr_array(gradient) for gradient in gradients])


def _weighted_polynomial_fit(x: Array, weights: Array) -> Array:
    """Return the linear map from a function's values at each key's nodes to its least-squares polynomial in x.

    `x` and `weights` are (keys, nodes). The result is (powers, keys, nodes), without the constant.
    """
    powers = x[:, None, :] ** np.arange(N_TILTS + 1)[:, None]
    weighted_powers = powers * weights[:, None, :]
    coefficients = np.linalg.solve(weighted_powers @ powers.transpose(0, 2, 1), weighted_powers)
    return coefficients.transpose(1, 0, 2)[1:]
