"""The derivatives of a vine's scores, by the chain rule through its trees.

Each edge takes two uniforms as its inputs. Its two outputs are the conditional uniforms of each input given the other
(the h-functions), and they are inputs in the next tree. So a change in a margin, or in an edge's parameter, reaches the
scores of the later edges. A `ConditionalKey` names such a uniform, by its response and the responses that are given.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import linalg

from mglm.base.bounds import Bounds, Box
from mglm.base.interval import from_free_derivative
from mglm.base.parameters import perturb_parameters, ranges_of, value_of
from mglm.copulas.compiled import (
    LOGLIK,
    LOGLIK_BY_BOUNDS,
    SCORE,
    SCORE_BY_BOUNDS,
    SECOND_DERIVATIVE,
    box_terms,
    conditional_terms,
)
from mglm.copulas.vines.edges import ConditionalKey, Edge
from mglm.estimation.dependence.structures.linear import (
    ALL_BOX_TERMS,
    LOG_DF_STEP,
    LinearisedScores,
    first_order_change,
    shift_of_side,
    shifts_of_bounds,
)
from mglm.numerics import Array
from mglm.numerics.special import weighted_sum


class _EdgeOutput(NamedTuple):
    """The conditional uniform of one input of a vine's edge given the other input, with its derivatives.

    All bounds are logs of uniforms. The first axis of each derivative is the output's lower and upper bound.

    Attributes:
        bounds: The bounds of the conditional uniform.
        by_parameter: Their derivatives by the edge's first parameter, as (2, rows).
        by_same_input: The derivative of each by the matching bound of the input that it is made from, as (2, rows).
        by_other_input: Their derivatives by the two bounds of the input that is given, as (2, 2, rows).
    """

    bounds: Bounds
    by_parameter: Array
    by_same_input: Array
    by_other_input: Array

    @classmethod
    def of(cls, edge: Edge, inputs: Box, which: int) -> "_EdgeOutput":
        """Return the conditional uniform of the edge's input number `which` given the other input, with derivatives.

        Each bound u of the input becomes P(U ≤ u | the other input), under the edge's copula.
        """
        side = inputs[which]
        given_side = inputs[1 - which]
        # Each is (5, rows): the value, and its derivatives by the parameter, by u and by the given side's two bounds.
        upper_terms = conditional_terms(edge.copula, side.upper, given_side, which)
        lower_terms = upper_terms
        if not side.all_points:
            lower_terms = conditional_terms(edge.copula, side.lower, given_side, which)

        bounds = Bounds.between(np.minimum(lower_terms[0], upper_terms[0]), upper_terms[0])
        derivatives = np.array([lower_terms[1:], upper_terms[1:]])
        # A uniform that was clipped at an edge of the unit interval stays there under small changes.
        derivatives[..., bounds.rows_beyond_edge()] = 0
        if edge.integrates_gaps:
            bounds = edge.with_gaps_of(given_side, bounds)
            derivatives[..., ~given_side.is_observed] = 0
        return cls(
            bounds, by_parameter=derivatives[:, 0], by_same_input=derivatives[:, 1], by_other_input=derivatives[:, 2:]
        )

    def shift(self, same_input_shift: Array | None, other_input_shift: Array | None) -> Array:
        """Return how far this conditional uniform's bounds move, to first order, when the edge's inputs shift.

        Each shift is (2, rows), for a lower and an upper bound. None stands for an input that has not moved.
        """
        shift = 0.0 if same_input_shift is None else self.by_same_input * same_input_shift
        if other_input_shift is not None:
            shift = shift + np.einsum("kij,ij->kj", self.by_other_input, other_input_shift)
        return np.asarray(shift)


class _ParameterDerivatives(NamedTuple):
    """The derivatives by one parameter of a vine's edge, on the scale where the parameter's range is the whole line.

    Attributes:
        score: The derivative of each row's log-likelihood on this edge.
        hessians: The derivatives of that score by each of the edge's parameters, as (parameters, rows). They may lack a
            term in the score, whose sum is zero at the estimate.
        score_by_bounds: The derivatives of that score by the four bounds of the edge's inputs, as (4, rows).
        output_shifts: The derivatives of the bounds of each conditional uniform that later edges need, as (2, rows).
    """

    score: Array
    hessians: Array
    score_by_bounds: Array
    output_shifts: dict[ConditionalKey, Array]


class _EdgeDerivatives:
    """The derivatives of one edge of a vine on a block of rows.

    Attributes:
        edge: The edge, with its fitted pair copula.
        outputs: The conditional uniforms that later edges need, by the position of the input that each is made from.
        parameters: The derivatives by the copula's first parameter, and then by Student's degrees of freedom.
    """

    def __init__(self, edge: Edge, inputs: Box, needed: set[ConditionalKey]) -> None:
        """Work out the edge's derivatives on the bounds of its two `inputs`, and the outputs that are `needed`."""
        self.edge = edge
        self.outputs = {which: _EdgeOutput.of(edge, inputs, which) for which in (0, 1) if edge.outputs[which] in needed}

        dtheta_dz = from_free_derivative(ranges_of(edge.copula, 2)[0], value_of(edge.copula, 2, 0))
        terms = box_terms(edge.copula, inputs, ALL_BOX_TERMS)
        assert terms is not None
        by_theta = _ParameterDerivatives(
            score=terms[SCORE] * dtheta_dz,
            hessians=terms[SECOND_DERIVATIVE][None] * dtheta_dz**2,
            score_by_bounds=terms[SCORE_BY_BOUNDS] * dtheta_dz,
            output_shifts={edge.outputs[which]: out.by_parameter * dtheta_dz for which, out in self.outputs.items()},
        )
        self.parameters = [by_theta]
        if len(edge.copula.parameters) > 1:
            by_df = self._by_log_df(inputs, terms[LOGLIK], dtheta_dz)
            self.parameters = [by_theta._replace(hessians=np.vstack([by_theta.hessians, by_df.hessians[0]])), by_df]

    def _by_log_df(self, inputs: Box, loglik: Array, drho_dz: float) -> _ParameterDerivatives:
        """Return the derivatives of a Student edge by log df, which are central differences of the kernel's terms.

        `loglik` is each row's log-likelihood at the estimate, and `drho_dz` takes the correlation to its free scale.
        """
        edge_above, edge_below = (
            replace(self.edge, copula=perturb_parameters(self.edge.copula, 2, [1], [step]))
            for step in (LOG_DF_STEP, -LOG_DF_STEP)
        )
        above = np.asarray(box_terms(edge_above.copula, inputs, ALL_BOX_TERMS))
        below = np.asarray(box_terms(edge_below.copula, inputs, ALL_BOX_TERMS))
        terms_by_df = (above - below) / (2 * LOG_DF_STEP)
        second_derivative = (above[LOGLIK] - 2 * loglik + below[LOGLIK]) / LOG_DF_STEP**2

        output_shifts = {}
        for which in self.outputs:
            shift = shift_of_side(edge_below.conditional(inputs, which), edge_above.conditional(inputs, which))
            output_shifts[self.edge.outputs[which]] = shift / (2 * LOG_DF_STEP)
        return _ParameterDerivatives(
            score=terms_by_df[LOGLIK],
            hessians=np.array([terms_by_df[SCORE] * drho_dz, second_derivative]),
            score_by_bounds=terms_by_df[LOGLIK_BY_BOUNDS],
            output_shifts=output_shifts,
        )


class VineChainRule:
    """The chain rule through a vine's trees, on one block of rows.

    Every edge must have a compiled kernel, or be independence.

    Attributes:
        edges: All the edges, tree by tree.
        box: The bounds of the responses' uniforms.
        derivatives: The derivatives of each edge that has a parameter, in the order of the vine's parameters.
    """

    def __init__(self, edges: Sequence[Edge], box: Box) -> None:
        """Pass the uniforms in `box` through the vine's trees, and keep the derivatives of each edge on the way."""
        self.edges = edges
        self.box = box
        self.derivatives: dict[Edge, _EdgeDerivatives] = {}

        needed = _needed_uniforms(edges)
        uniforms: dict[ConditionalKey, Bounds] = {ConditionalKey(i): side for i, side in enumerate(box)}
        for edge in edges:
            if edge.copula.parameters:
                derivatives = _EdgeDerivatives(edge, [uniforms[name] for name in edge.inputs], needed)
                self.derivatives[edge] = derivatives
                for which, output in derivatives.outputs.items():
                    uniforms[edge.outputs[which]] = output.bounds
            else:
                # Under independence, conditioning changes nothing.
                for input_name, output_name in zip(edge.inputs, edge.outputs, strict=True):
                    if input_name in uniforms:
                        uniforms[output_name] = uniforms[input_name]

    def _score_changes(self, first_shifts: Mapping[ConditionalKey, Array]) -> Array:
        """Return the change in every edge's score when some uniforms shift a little, as (parameters, rows).

        `first_shifts` has the (2, rows) shift of the two bounds of each uniform that moves. The shifts are carried
        forward through the vine's trees, as in forward-mode differentiation. An edge that they do not reach gets zeros.
        """
        known_shifts = dict(first_shifts)
        change_by_edge = {}
        for edge in self.edges:
            input_shifts = [known_shifts.get(name) for name in edge.inputs]
            if all(shift is None for shift in input_shifts):
                continue

            derivatives = self.derivatives.get(edge)
            if derivatives is None:
                # An independent edge passes its inputs on as they are.
                for output_name, shift in zip(edge.outputs, input_shifts, strict=True):
                    if shift is not None:
                        known_shifts[output_name] = shift
                continue

            change_by_edge[edge] = [
                first_order_change(parameter.score_by_bounds, *input_shifts) for parameter in derivatives.parameters
            ]
            for which, output in derivatives.outputs.items():
                known_shifts[edge.outputs[which]] = output.shift(input_shifts[which], input_shifts[1 - which])

        no_change = np.zeros(self.box[0].size)
        changes = []
        for edge, derivatives in self.derivatives.items():
            changes += change_by_edge.get(edge, [no_change] * len(derivatives.parameters))
        return np.array(changes)

    def linearised(self, free: Sequence[int], count: Array | None) -> LinearisedScores:
        """Return the scores of a vine that is fitted tree by tree, with how they change with its parameters and inputs.

        Each edge solves its own score equation, with the earlier trees held fixed. So the Jacobian is block lower
        triangular. Its diagonal has each edge's own Hessian. Below that is the effect of an edge's parameters on the
        later edges' scores, through the conditional uniforms that it passes on.

        Args:
            free: The positions of the estimated parameters.
            count: How often each row is repeated, or None.
        """
        by_parameter = [parameter for edge in self.derivatives.values() for parameter in edge.parameters]
        free = list(free)

        own_hessians = [
            [[weighted_sum(hessian, count) for hessian in parameter.hessians] for parameter in edge.parameters]
            for edge in self.derivatives.values()
        ]
        jacobian = linalg.block_diag(*own_hessians)
        for i in free:
            changes = self._score_changes(by_parameter[i].output_shifts)
            jacobian[:, i] += [weighted_sum(change, count) for change in changes]

        def score_change(moved_box: Box) -> Array:
            shift_by_response = shifts_of_bounds(self.box, moved_box)
            first_shifts: dict[ConditionalKey, Array] = {
                ConditionalKey(i): shift for i, shift in shift_by_response.items()
            }
            return self._score_changes(first_shifts)[free]

        scores = np.array([by_parameter[i].score for i in free])
        return LinearisedScores(scores, jacobian[np.ix_(free, free)], score_change)


def _needed_uniforms(edges: Sequence[Edge]) -> set[ConditionalKey]:
    """Return the (conditional) uniforms on which the score of some edge of a vine depends.

    `edges` are in order of their trees, and are gone through backwards. An edge with a parameter needs both its inputs.
    An independent edge needs an input only to pass it on to a later edge.
    """
    needed: set[ConditionalKey] = set()
    for edge in reversed(edges):
        for input_name, output_name in zip(edge.inputs, edge.outputs, strict=True):
            if edge.copula.parameters or output_name in needed:
                needed.add(input_name)
    return needed
