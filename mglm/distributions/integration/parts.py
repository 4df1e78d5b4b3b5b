"""A term as a sum of parts that share no response. Each takes fewer dimensions, and many have a closed form."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise

from mglm.distributions.terms import Expression
from mglm.formula.syntax import Chain, Name, Node, Unary, nodes_in


@dataclass(frozen=True, eq=False)
class TermPart:
    expression: Expression
    summands: tuple[Node, ...]

    @cached_property
    def is_linear(self) -> bool:
        """Whether each summand is one response or one sum(), times what the columns give."""
        return all(_is_linear(self.expression, node) for node in self.summands)


def _summands(node: Node) -> Iterator[Node]:
    match node:
        case Chain(operands, operators) if set(operators) <= {"+", "-"}:
            for sign, operand in zip(("+", *operators), operands, strict=True):
                yield from (own if sign == "+" else Unary("-", own) for own in _summands(operand))
        case _:
            yield node


def _is_linear(whole: Expression, node: Node) -> bool:
    match node:
        case Name():
            return True
        case Unary("-" | "+", operand):
            return _is_linear(whole, operand)
        case Chain(operands, operators) if set(operators) <= {"+", "-"}:
            return all(_is_linear(whole, own) for own in operands if whole.part(own).margins)
        case Chain(operands, operators) if set(operators) <= {"*", "/"}:
            random = [
                (sign, own) for sign, own in zip(("*", *operators), operands, strict=True) if whole.part(own).margins
            ]
            return len(random) == 1 and random[0][0] == "*" and _is_linear(whole, random[0][1])
    return False


def _has_band(whole: Expression, node: Node) -> bool:
    """Whether it compares one random quantity with both a lower and an upper bound, as 100 < y < 101 does."""
    smaller: list[Node] = []
    larger: list[Node] = []
    for chain in (inner for inner in nodes_in(node) if isinstance(inner, Chain)):
        for (left, right), symbol in zip(pairwise(chain.operands), chain.operators, strict=True):
            if symbol in ("<", "<="):
                smaller.append(left)
                larger.append(right)
            elif symbol in (">", ">="):
                smaller.append(right)
                larger.append(left)
    return any(operand in larger and whole.part(operand).margins for operand in smaller)


def parts_of(whole: Expression) -> list[TermPart]:
    """A summand with a band is a part of its own. Its payment could otherwise fall between the points of the rest."""
    summands = list(_summands(whole.node))
    bands = [node for node in summands if _has_band(whole, node)]
    if not bands:
        return _by_responses(whole)
    others = [node for node in summands if node not in bands]
    parts = [TermPart(whole.part(node), (node,)) for node in bands]
    return parts + (_by_responses(whole.part(_added(others))) if others else [])


def _by_responses(whole: Expression) -> list[TermPart]:
    """Summands with a response in common stay together, since they may cancel. So do all where a column is one."""
    groups: list[tuple[set[int], list[Node]]] = []
    summands = list(_summands(whole.node))
    for node in (node for node in summands if whole.part(node).margins):
        margins, nodes = set(whole.part(node).margins), [node]
        for group in [group for group in groups if group[0] & margins]:
            groups.remove(group)
            margins, nodes = margins | group[0], group[1] + nodes
        groups.append((margins, nodes))
    if len(groups) < 2:
        return [TermPart(whole, tuple(groups[0][1] if groups else ()))]
    rest = [node for node in summands if not whole.part(node).margins]
    return [TermPart(whole.part(_added(nodes + rest * (i == 0))), tuple(nodes)) for i, (_, nodes) in enumerate(groups)]


def _added(nodes: list[Node]) -> Node:
    return nodes[0] if len(nodes) == 1 else Chain(tuple(nodes), ("+",) * (len(nodes) - 1))
