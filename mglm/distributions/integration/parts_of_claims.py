"""One sum over claims that have several parts, such as sum(min(loss + expenses, 1e6)), when the claims are many.

What one claim adds to that sum is a single number. Its distribution is worked out on a lattice under the parts'
copula. From there, the fast Fourier transform goes on as it does for a claim of one part.
"""

from collections.abc import Collection
from dataclasses import dataclass, field

import numpy as np

from mglm.base.bounds import Bounds, unobserved
from mglm.distributions.integration.aggregates import Aggregate
from mglm.distributions.integration.interpolation import Coordinates
from mglm.distributions.integration.joint_sizes import JointSizes
from mglm.distributions.integration.parts import signed_summands, sum_node
from mglm.distributions.integration.stretch import Stretch
from mglm.distributions.ranges import RangeRole, UniformRange
from mglm.distributions.terms import ClaimSum, Expression
from mglm.distributions.univariate.discretised import Slices, discretise_sample
from mglm.distributions.univariate.quantile_function import QuantileFunction
from mglm.formula.syntax import Chain, Name, Node, Unary, node_text, substitute_nodes
from mglm.numerics import Array
from mglm.numerics.lattice import MAX_LATTICE_POINTS, LatticePoints, lattice_indices

# One claim is worked out on so many lattice points at a fineness of zero. Each step of fineness takes four times as
# many, up to the size of the largest lattice.
_POINTS_AT_FINENESS_ZERO = 2**15


@dataclass(frozen=True, eq=False)
class AggregateOfParts(Aggregate):
    """The sum Σ g(claim) over a policy's claims, where g reads several parts of each claim.

    Attributes:
        parts: The parts that are drawn, with their copula. They include any that a vine needs between the others.
            `sizes` is the distribution of the first part that the sum reads.
        tail_index: The α of the term that is priced, which decides how far the lattice reaches into the tail.
    """

    parts: JointSizes = field(kw_only=True)
    tail_index: float = field(kw_only=True)

    @property
    def summed_margins(self) -> tuple[int, ...]:
        return self.parts.drawn

    def _scales(self, rows: Array, counts: Array) -> Array:
        """Return 1 for each row, since the parts of a claim have no scale in common."""
        return np.ones(rows.size)

    def _claim_parameters(self, rows: Array, counts: Array) -> Array:
        """Return the numbers that fix what one claim adds to the sum, on these rows and counts, as (rows, numbers)."""
        coordinates = Coordinates(smooth=[], exact=[self._kinds_by_other_inputs[rows]])
        for part in self.parts.drawn:
            coordinates.add_distribution(self.parts.margins.claim_sizes(part).claim_distribution(rows, counts))
        return np.column_stack([*coordinates.smooth, *coordinates.exact])

    def _discretise(self, row: int, count: float, fineness: int) -> Slices:
        """Return the distribution of what one claim adds to the sum, on one row with this count, as narrow slices.

        The claim's parts are drawn from their copula on a lattice that is stretched into the upper tail. Each fineness
        has a lattice with other shifts, so that the change from one fineness to the next shows the lattice's error too.
        """
        only_row = np.zeros(1, np.intp)
        quantile_functions = {}
        for part in self.parts.drawn:
            claim = self.parts.margins.claim_sizes(part).claim_distribution(np.array([row]), np.array([count]))
            quantile_functions[self.parts.sizes.index(part)] = QuantileFunction(claim, n_quantiles_per_row=np.inf)

        def atom_bounds(position: int, log_u: Array, rows: Array) -> Bounds:
            return quantile_functions[position].uniform_interval(log_u, rows)

        n_points = min(_POINTS_AT_FINENESS_ZERO * 4**fineness, MAX_LATTICE_POINTS)
        points = LatticePoints(lattice_indices(n_points, only_new=False), seed=fineness)
        ranges = dict.fromkeys(quantile_functions, UniformRange(RangeRole.DRAWN, unobserved(1)))
        coupling = self.parts.coupling
        draws = coupling.draw(coupling.copula, ranges, atom_bounds, points, Stretch(self.tail_index, len(ranges)))

        amounts = {
            self.parts.sizes[position]: quantile_function(only_row, draws.relative_sf[position])[0]
            for position, quantile_function in quantile_functions.items()
        }
        return discretise_sample(self._contributions(row, amounts), draws.weights[0], fineness)


def with_one_sum_of_parts(expression: Expression, parts: Collection[int]) -> Expression:
    """Return an equal expression in which totals of a claim's parts that are added together make one sum().

    So max(loss + expenses − 1000, 0) becomes max(sum(loss + expenses) − 1000, 0). It then sees the claims through one
    number, whose distribution the Fourier transform gives for any count.
    """
    sums = dict(expression.known_sums)

    def of_one_claim(node: Node) -> Node | None:
        """Return the summand of a sum(), for the name that stands for that sum. For any other node, return None."""
        if isinstance(node, Name) and node.name in sums:
            return sums[node.name].summand.node
        return None

    def merge_operands(node: Node) -> Node | None:
        """Return a chain of + and − with its sums of parts merged into one, or None if it has fewer than two."""
        if not (isinstance(node, Chain) and set(node.operators) <= {"+", "-"}):
            return None
        operands = list(signed_summands(node))
        of_parts = [operand for operand in operands if _is_sum_over_claims(expression, operand, parts)]
        if len(of_parts) < 2:
            return None

        summand = Expression(substitute_nodes(sum_node(of_parts), of_one_claim), expression.names, known_sums={})
        name = f"sum({node_text(summand.node)})"
        sums[name] = ClaimSum(tuple(margin for margin in summand.responses if margin in parts), summand)
        others = [substitute_nodes(operand, merge_operands) for operand in operands if operand not in of_parts]
        return sum_node([Name(name), *others])

    return Expression(substitute_nodes(expression.node, merge_operands), expression.names, sums)


def _is_sum_over_claims(expression: Expression, node: Node, parts: Collection[int]) -> bool:
    """Return whether a piece of an expression adds up something over the claims that have these parts.

    A part's total does, and so does a sum() of the parts. So does any multiple of those by a policy's columns.
    """
    match node:
        case Name(name) if name in expression.known_sums:
            return expression.known_sums[name].margin in parts
        case Name(name):
            return name in [expression.names[part] for part in parts]
        case Unary("-" | "+", operand):
            return _is_sum_over_claims(expression, operand, parts)
        case Chain(operands, operators) if set(operators) <= {"+", "-"}:
            return all(_is_sum_over_claims(expression, operand, parts) for operand in operands)
        case Chain(operands, operators) if set(operators) <= {"*", "/"}:
            factors = zip(("*", *operators), operands, strict=True)
            random_factors = [(operator, factor) for operator, factor in factors if expression.part(factor).margins]
            if len(random_factors) != 1:
                return False
            operator, factor = random_factors[0]
            return operator == "*" and _is_sum_over_claims(expression, factor, parts)
    return False
