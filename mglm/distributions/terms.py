"""Expressions of the responses, of their single claims and of the policies' columns, and their values on outcomes."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from types import MappingProxyType
from typing import Any, NamedTuple

import numpy as np

from mglm.data.block import Block, describe_row_by_number
from mglm.data.uses import Use, Uses, merge_uses
from mglm.formula.expressions import columns_in, evaluate
from mglm.formula.syntax import COMPARISONS, MEMBERSHIPS, Chain, Node, node_text, nodes_in
from mglm.formula.values import as_numbers, lacks_value
from mglm.frame.preparing import carried_block
from mglm.numerics import Array

_REMEDY_FOR_MISSING = "Fill it in: with 0 for no deductible, or with a large number for no limit."


class SingleClaims(NamedTuple):
    """The single claims of one margin, in a flat list over all cells. A *cell* is one row at one point or in one draw.

    Attributes:
        cells: The cell that each claim belongs to.
        values: The amount of each claim.
        weights: How many claims each stands for. None means one each.
    """

    cells: Array
    values: Array
    weights: Array | None = None


class Outcome(NamedTuple):
    """The responses and the claims in some cells. A *cell* is one thing that can happen to one row.

    Attributes:
        rows: The row of each cell.
        values: By margin, the response in each cell.
        singles: By margin, the single claims that make up those responses.
        aggregates: By margin, the value in each cell of the only sum() over its claims. Such a margin has no `singles`.
    """

    rows: Array
    values: Mapping[int, Array]
    singles: Mapping[int, SingleClaims]
    aggregates: Mapping[int, Array] = MappingProxyType({})

    @classmethod
    def of_one_claim_each(cls, expression: "Expression", rows: Array, values: Mapping[int, Array]) -> "Outcome":
        """Return the outcome in which each response that is not zero consists of exactly one claim.

        `rows` gives the row of each cell, and `values` gives each margin's response in each cell. Margins that share a
        sum() of the `expression` are the parts of that one claim.
        """
        has_claim = {margin: amounts != 0 for margin, amounts in values.items()}
        parts = {part for claim_sum in expression.sums.values() if len(claim_sum.parts) > 1 for part in claim_sum.parts}
        for part in parts:
            has_claim[part] = np.any([values[other] != 0 for other in parts], axis=0)

        singles = {}
        for margin, amounts in values.items():
            claiming_cells = np.flatnonzero(has_claim[margin])
            singles[margin] = SingleClaims(claiming_cells, amounts[claiming_cells])
        return cls(rows, values, singles)


class ClaimSum(NamedTuple):
    """One sum() in a term, such as sum(min(cost, 1000)).

    Attributes:
        parts: The margin over whose single claims it adds; or several margins, which are parts of each claim.
        summand: What it adds for each claim. In this expression, each of those margins' names stands for one claim.
    """

    parts: tuple[int, ...]
    summand: "Expression"

    @property
    def margin(self) -> int:
        """The first of the margins whose single claims the sum reads."""
        return self.parts[0]


@dataclass(frozen=True, eq=False)
class Expression:
    """A function of a policy's responses, of sums over its claims, and of its columns.

    Attributes:
        node: The syntax tree. A response appears in it as its margin's name, and a sum() as a name that is its text.
        names: The names of all the model's responses, in the order of the margins.
        known_sums: Every sum() of the whole term, by its text. This expression may be a piece that uses only some.
    """

    node: Node
    names: Sequence[str]
    known_sums: Mapping[str, ClaimSum]

    @cached_property
    def _names_used(self) -> dict[str, Use]:
        """Every name in the syntax tree, with how it is used: responses, sum()s and columns alike."""
        return columns_in(self.node)

    @cached_property
    def responses(self) -> list[int]:
        """The margins whose responses the expression reads directly, outside any sum()."""
        return [margin for margin, name in enumerate(self.names) if name in self._names_used]

    @cached_property
    def sums(self) -> dict[str, ClaimSum]:
        """The sum()s over single claims that occur in the expression, by their text."""
        return {text: claim_sum for text, claim_sum in self.known_sums.items() if text in self._names_used}

    @property
    def summands(self) -> list["Expression"]:
        """The expression inside each of the sum()s, which is a function of one claim."""
        return [claim_sum.summand for claim_sum in self.sums.values()]

    @cached_property
    def margins(self) -> list[int]:
        """All the margins that the expression depends on, directly or inside a sum(), in rising order."""
        margins = set(self.responses)
        for summand in self.summands:
            margins.update(summand.responses)
        return sorted(margins)

    @cached_property
    def _columns_outside_sums(self) -> Uses:
        """The columns of the user's data that the expression reads outside any sum(), with how each is used."""
        return {name: use for name, use in self._names_used.items() if name not in self.names and name not in self.sums}

    @cached_property
    def columns(self) -> Uses:
        """All the columns of the user's data that the expression reads, with how each is used."""
        return merge_uses([self._columns_outside_sums, *(summand.columns for summand in self.summands)])

    @cached_property
    def has_steps(self) -> bool:
        """Whether the expression may jump as a response changes, because it compares a response with something."""
        for node in nodes_in(self.node):
            is_comparison = isinstance(node, Chain) and node.operators[0] in (*COMPARISONS, *MEMBERSHIPS)
            if is_comparison and self.part(node).margins:
                return True
        return any(summand.has_steps for summand in self.summands)

    def part(self, node: Node) -> "Expression":
        """Return the expression for another syntax tree, usually a piece of this one, with the same names and sums."""
        return replace(self, node=node)

    def evaluate(self, columns: Block, outcome: Outcome) -> Array:
        """Return the expression's value in each cell of an outcome. `columns` are the user's data, by row.

        A cell is one row at one point of an integral, or in one draw. The outcome holds its responses and claims.
        """
        inputs: dict[str, Any] = {name: columns.columns[name][outcome.rows] for name in self._columns_outside_sums}
        for margin in self.responses:
            inputs[self.names[margin]] = outcome.values[margin]
        for text, claim_sum in self.sums.items():
            inputs[text] = _sum_over_claims(claim_sum, columns, outcome)

        cells = Block(inputs, range(outcome.rows.size), describe_row_by_number)
        return as_numbers(evaluate(self.node, cells), node_text(self.node), cells)

    def check(self, columns: Block) -> None:
        """Refuse missing or unusable values in the user's columns that the expression reads.

        The expression is tried with every response and every sum() set to 1. This is done before rows are grouped or
        repeated, so that an error can still name the rows of the user's data.
        """
        for name in self.columns:
            columns.refuse(lacks_value(columns.columns[name]), f"{name!r} is missing", _REMEDY_FOR_MISSING)

        placeholders = dict.fromkeys([*self.names, *self.sums], np.ones(columns.n_rows))
        for expression in (self, *self.summands):
            block = replace(columns, columns=columns.columns | placeholders)
            as_numbers(evaluate(expression.node, block), node_text(expression.node), block)


def _sum_over_claims(claim_sum: ClaimSum, columns: Block, outcome: Outcome) -> Array:
    """Return the value of one sum() in each cell of an outcome. `columns` are the user's data, by row.

    A cell is one row at one point of an integral, or in one draw. The value is Σ g(claim) over the cell's claims, for
    the summand g. If the outcome holds that sum already, as an aggregate, it is returned as it is.
    """
    margin = claim_sum.margin
    summand = claim_sum.summand
    if margin in outcome.aggregates:
        return outcome.aggregates[margin]

    # Each claim is evaluated as a cell, with the columns and the other responses of the cell that it belongs to.
    claims = outcome.singles[margin]
    others = [other for other in summand.responses if other not in claim_sum.parts]
    responses = {other: outcome.values[other][claims.cells] for other in others}
    # The parts of one claim have the same place in their margins' lists.
    responses |= {part: outcome.singles[part].values for part in claim_sum.parts}
    contributions = summand.evaluate(columns, Outcome(outcome.rows[claims.cells], responses, singles={}))
    if claims.weights is not None:
        contributions = contributions * claims.weights
    return np.bincount(claims.cells, weights=contributions, minlength=outcome.rows.size)


class Term(NamedTuple):
    """A named amount that a contract pays or keeps, such as net = min(cost, 1000).

    Attributes:
        name: The name of its column in a result.
        expression: The amount, as a function of a policy's responses and columns.
        kind: What messages call it: "Term", or "Margin" if it only stands for a response.
    """

    name: str
    expression: Expression
    kind: str = "Term"

    @property
    def owner(self) -> str:
        """The words with which a message about this term starts, such as "Term 'net'"."""
        return f"{self.kind} {self.name!r}"

    def checked_columns(self, block: Block) -> Block:
        """Return the user's columns in a prepared block, after refusing any values that the term cannot use."""
        columns = carried_block(block)
        self.expression.check(columns)
        return columns


def refuse_undefined(block: Block, rows: Array) -> None:
    """Raise the error for a term that is infinite or NaN on these rows of the block. With no rows, do nothing."""
    fault = "it is infinite or undefined for some outcomes, as a division by a count of zero is"
    remedy = "Guard it, as in cost / max(claims, 1) or log(1 + cost)."
    block.refuse(np.isin(np.arange(block.n_rows), rows), fault, remedy)
