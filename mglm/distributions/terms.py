"""Expressions of the responses, of their single claims and of the policies' columns, and their values on outcomes."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from types import MappingProxyType
from typing import Any, NamedTuple

import numpy as np

from mglm.data.block import Block, numbered
from mglm.data.uses import Use, Uses, merge_uses
from mglm.formula.expressions import columns_in, evaluate
from mglm.formula.syntax import (
    COMPARISONS,
    MEMBERSHIPS,
    Chain,
    Node,
    nodes_in,
    written,
)
from mglm.formula.values import lacks_value, numbers
from mglm.frame.preparing import carried
from mglm.numerics import Array


class Singles(NamedTuple):
    """Single claims: the cell and the value of each, and how many claims it stands for."""

    cells: Array
    values: Array
    weights: Array | None = None


class Outcome(NamedTuple):
    """Cells, each of which is one thing that can happen to one of the `rows`. The others are by margin.

    A margin in `summed` has no single claims, but the value of its only sum().
    """

    rows: Array
    values: Mapping[int, Array]
    singles: Mapping[int, Singles]
    summed: Mapping[int, Array] = MappingProxyType({})

    @classmethod
    def of_one_claim_each(cls, rows: Array, values: Mapping[int, Array]) -> "Outcome":
        claims = {i: np.flatnonzero(own) for i, own in values.items()}
        return cls(rows, values, {i: Singles(cells, values[i][cells]) for i, cells in claims.items()})


@dataclass(frozen=True, eq=False)
class Expression:
    """In its `node`, each of the `responses` goes by its margin's name, and each of the `sums` by its own text."""

    node: Node
    names: Sequence[str]
    known_sums: Mapping[str, tuple[int, "Expression"]]

    @cached_property
    def _uses(self) -> dict[str, Use]:
        return columns_in(self.node)

    @cached_property
    def responses(self) -> list[int]:
        return [i for i, name in enumerate(self.names) if name in self._uses]

    @cached_property
    def sums(self) -> dict[str, tuple[int, "Expression"]]:
        """For each, the margin whose claims it adds over, and what it adds."""
        return {text: own for text, own in self.known_sums.items() if text in self._uses}

    @cached_property
    def margins(self) -> list[int]:
        """All that it depends on, inside its sums too."""
        return sorted({*self.responses, *(i for _, inner in self.sums.values() for i in inner.responses)})

    @cached_property
    def _own_columns(self) -> Uses:
        return {name: use for name, use in self._uses.items() if name not in self.names and name not in self.sums}

    @cached_property
    def columns(self) -> Uses:
        return merge_uses([self._own_columns, *(inner.columns for _, inner in self.sums.values())])

    @cached_property
    def has_steps(self) -> bool:
        """Whether it compares a response with something."""
        chains = (node for node in nodes_in(self.node) if isinstance(node, Chain))
        steps = (self.part(node).margins for node in chains if node.operators[0] in (*COMPARISONS, *MEMBERSHIPS))
        return any(steps) or any(inner.has_steps for _, inner in self.sums.values())

    def part(self, node: Node) -> "Expression":
        return replace(self, node=node)

    def on(self, columns: Block, outcome: Outcome) -> Array:
        """Its value in each cell. `columns` are the user's, by row."""
        own: dict[str, Any] = {name: columns.columns[name][outcome.rows] for name in self._own_columns}
        own |= {self.names[i]: outcome.values[i] for i in self.responses}
        for text, (margin, inner) in self.sums.items():
            if margin in outcome.summed:
                own[text] = outcome.summed[margin]
                continue
            cells, values, weights = outcome.singles[margin]
            others = {i: outcome.values[i][cells] for i in inner.responses if i != margin}
            each = inner.on(columns, Outcome(outcome.rows[cells], {**others, margin: values}, {}))
            own[text] = np.bincount(cells, each if weights is None else each * weights, outcome.rows.size)
        block = Block(own, range(outcome.rows.size), numbered)
        return numbers(evaluate(self.node, block), written(self.node), block)

    def check(self, columns: Block) -> None:
        """Whatever is wrong with the columns is refused here, where the rows still have their places."""
        for name in self.columns:
            columns.refuse(lacks_value(columns.columns[name]), f"{name!r} is missing", _FILL_IN)
        for expression in (self, *(inner for _, inner in self.sums.values())):
            stand_ins = dict.fromkeys([*self.names, *self.sums], np.ones(columns.size))
            block = replace(columns, columns=columns.columns | stand_ins)
            numbers(evaluate(expression.node, block), written(expression.node), block)


_FILL_IN = "Fill it in: with 0 for no deductible, or with a large number for no limit."


class Term(NamedTuple):
    name: str
    expression: Expression
    kind: str = "Term"

    @property
    def owner(self) -> str:
        return f"{self.kind} {self.name!r}"

    def columns_of(self, block: Block) -> Block:
        """The user's columns in a prepared block, checked."""
        self.expression.check(columns := carried(block))
        return columns


def refuse_undefined(block: Block, rows: Array) -> None:
    fault = "it is infinite or undefined for some outcomes, as a division by a count of zero is"
    remedy = "Guard it, as in cost / max(claims, 1) or log(1 + cost)."
    block.refuse(np.isin(np.arange(block.size), rows), fault, remedy)
