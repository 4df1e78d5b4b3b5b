"""A term as a sum of parts that share no response. Each takes fewer dimensions, and many have a closed form."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import NamedTuple

from mglm.distributions.terms import Expression
from mglm.formula.syntax import Chain, Name, Node, Unary, nodes_in


@dataclass(frozen=True, eq=False)
class TermPart:
    """Some summands of a term, whose mean is worked out separately from the rest of the term.

    Attributes:
        expression: The sum of the summands.
        random_summands: Those of the summands that depend on a response.
    """

    expression: Expression
    random_summands: tuple[Node, ...]

    @cached_property
    def is_linear(self) -> bool:
        """Whether the part is linear in the responses and the sum()s, with coefficients that only the columns give."""
        return all(_is_linear(self.expression, summand) for summand in self.random_summands)


class _SummandGroup(NamedTuple):
    """Summands that are linked by the responses that they share, and the numbers of all their responses."""

    margins: set[int]
    summands: list[Node]


def split_into_parts(term: Expression) -> list[TermPart]:
    """Return parts that add up to the term, and whose means are best worked out one by one.

    Summands that share no response go into different parts. A summand with a band, such as 100 < y < 101, is always a
    separate part. Its payment could otherwise fall between the points that suit the rest of the term.
    """
    summands = list(signed_summands(term.node))
    bands = [summand for summand in summands if _has_band(term, summand)]
    if not bands:
        return _split_by_responses(term)

    parts = [TermPart(term.part(band), (band,)) for band in bands]
    other_summands = [summand for summand in summands if summand not in bands]
    if other_summands:
        parts += _split_by_responses(term.part(sum_node(other_summands)))
    return parts


def _split_by_responses(term: Expression) -> list[TermPart]:
    """Return parts that add up to the term, of which no two depend on the same response.

    Summands with a response in common stay together, since they may cancel. Summands that depend on no response go
    into the first part.
    """
    constant_summands = []
    groups: list[_SummandGroup] = []
    for summand in signed_summands(term.node):
        margins = set(term.part(summand).margins)
        if not margins:
            constant_summands.append(summand)
            continue
        overlapping_groups = [group for group in groups if group.margins & margins]
        merged = _SummandGroup(margins, [summand])
        for group in overlapping_groups:
            groups.remove(group)
            merged = _SummandGroup(merged.margins | group.margins, group.summands + merged.summands)
        groups.append(merged)

    if not groups:
        return [TermPart(term, ())]
    first_group, *other_groups = groups
    if not other_groups:
        return [TermPart(term, tuple(first_group.summands))]

    first_sum = sum_node(first_group.summands + constant_summands)
    parts = [TermPart(term.part(first_sum), tuple(first_group.summands))]
    for group in other_groups:
        parts.append(TermPart(term.part(sum_node(group.summands)), tuple(group.summands)))
    return parts


def signed_summands(node: Node) -> Iterator[Node]:
    """Yield the summands of a syntax tree, each with its sign: a − (b + c) gives a, −b and −c."""
    if not (isinstance(node, Chain) and set(node.operators) <= {"+", "-"}):
        yield node
        return
    for sign, operand in zip(("+", *node.operators), node.operands, strict=True):
        for summand in signed_summands(operand):
            yield summand if sign == "+" else Unary("-", summand)


def sum_node(summands: list[Node]) -> Node:
    """Return the syntax tree of the sum of one or more summands."""
    if len(summands) == 1:
        return summands[0]
    plus_signs = ("+",) * (len(summands) - 1)
    return Chain(tuple(summands), plus_signs)


def _is_random(term: Expression, node: Node) -> bool:
    """Return whether a piece of a term's syntax tree depends on a response, and not only on the policy's columns."""
    return bool(term.part(node).margins)


def _is_linear(term: Expression, node: Node) -> bool:
    """Return whether a random piece of a term's syntax tree is linear in the responses and the sum()s.

    The mean of such a piece is its value at their means. A function call, such as min(y, 1000), is never linear.
    """
    match node:
        case Name():
            return True
        case Unary("-" | "+", operand):
            return _is_linear(term, operand)
        case Chain(operands, operators) if set(operators) <= {"+", "-"}:
            return all(_is_linear(term, operand) for operand in operands if _is_random(term, operand))
        case Chain(operands, operators) if set(operators) <= {"*", "/"}:
            # A product is linear if exactly one factor is random, and that factor is linear and is no divisor.
            factors = zip(("*", *operators), operands, strict=True)
            random_factors = [(operator, factor) for operator, factor in factors if _is_random(term, factor)]
            if len(random_factors) != 1:
                return False
            operator, factor = random_factors[0]
            return operator == "*" and _is_linear(term, factor)
    return False


def _has_band(term: Expression, node: Node) -> bool:
    """Return whether a piece of a term bounds one random quantity from both sides, as 100 < y < 101 does."""
    bounded_above: list[Node] = []
    bounded_below: list[Node] = []
    for chain in nodes_in(node):
        if not isinstance(chain, Chain):
            continue
        for (left, right), operator in zip(pairwise(chain.operands), chain.operators, strict=True):
            if operator in ("<", "<="):
                bounded_above.append(left)
                bounded_below.append(right)
            elif operator in (">", ">="):
                bounded_above.append(right)
                bounded_below.append(left)
    return any(operand in bounded_below and _is_random(term, operand) for operand in bounded_above)
