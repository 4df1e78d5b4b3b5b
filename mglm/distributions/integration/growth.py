"""Bounds on how fast a term can grow with the responses, read off its syntax tree.

Most contracts are made of sums, limits and deductibles, and so grow at most linearly. That settles their tail at once,
whereas probing it takes time that grows with the square or the cube of the responses.
"""

from typing import NamedTuple

import numpy as np

from mglm.distributions.terms import Expression
from mglm.formula.syntax import COMPARISONS, MEMBERSHIPS, Call, Chain, LiteralValue, Name, Node, Unary


class Growth(NamedTuple):
    """Powers of the largest response y: a term stays between −C·y^below and C·y^above. ∞ stands for "not known"."""

    below: float
    above: float

    @property
    def power(self) -> float:
        """The power that bounds the term's absolute value."""
        return max(self)

    def negated(self) -> "Growth":
        return Growth(below=self.above, above=self.below)


_BOUNDED = Growth(0.0, 0.0)
_UNKNOWN = Growth(np.inf, np.inf)


def growth_of(expression: Expression, signed_names: set[str]) -> Growth:
    """Return the bounds on a term's growth. `signed_names` are the responses that can be negative."""

    def of(node: Node) -> Growth:
        match node:
            case Name(name) if name in expression.sums:
                # A sum over claims grows with their number, and with each claim as its summand does.
                power = max(growth_of(expression.sums[name].summand, signed_names).power, 1.0)
                return Growth(power, power)
            case Name(name) if name in expression.names:
                return Growth(below=float(name in signed_names), above=1.0)
            case Name() | LiteralValue() | Unary("not", _):
                return _BOUNDED
            case Unary(sign, operand):
                return of(operand).negated() if sign == "-" else of(operand)
            case Chain(_, operators) if operators[0] in (*COMPARISONS, *MEMBERSHIPS, "and", "or"):
                return _BOUNDED
            case Chain(operands, operators) if set(operators) <= {"+", "-"}:
                signed = zip(("+", *operators), map(of, operands), strict=True)
                summands = [growth.negated() if sign == "-" else growth for sign, growth in signed]
                return Growth(*np.max(summands, axis=0))
            case Chain(operands, operators) if set(operators) <= {"*", "/"}:
                divisors = [operand for sign, operand in zip(operators, operands[1:], strict=True) if sign == "/"]
                if any(expression.part(divisor).margins for divisor in divisors):
                    return _UNKNOWN
                power = sum(of(operand).power for operand in operands)
                return Growth(power, power)
            case Call("min" | "max" as function, arguments):
                below, above = np.transpose([of(argument) for argument in arguments])
                return Growth(below.max(), above.min()) if function == "min" else Growth(below.min(), above.max())
        return _UNKNOWN if expression.part(node).margins else _BOUNDED

    return of(expression.node)
