"""A contract's terms: expressions of the responses, of their single claims and of the policies' columns."""

import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from mglm.actuarial.portfolio.spelling import absent_levels, unknown_levels
from mglm.data.block import Block, numbered
from mglm.data.uses import Use, Uses, merge_uses
from mglm.distributions.model.rows import GlmSpec
from mglm.distributions.traits import traits
from mglm.errors import MglmError, NoColumn, concerning, listing, shorten, warn
from mglm.estimation.book import Book
from mglm.formula.expressions import columns_in, evaluate
from mglm.formula.syntax import (
    COMPARISONS,
    MEMBERSHIPS,
    Call,
    Chain,
    Constant,
    Name,
    Node,
    nodes_in,
    parse,
    substituted,
    written,
)
from mglm.formula.values import lacks_value, numbers
from mglm.frame.model_frame import ModelFrame
from mglm.frame.preparing import carried
from mglm.frame.request import Request
from mglm.numerics import Array


class Singles(NamedTuple):
    """Single claims: the cell and the value of each, and how many claims it stands for."""

    cells: Array
    values: Array
    weights: Array | None = None


class Outcome(NamedTuple):
    """Cells, each of which is one thing that can happen to one of the `rows`. The others are by margin."""

    rows: Array
    values: Mapping[int, Array]
    singles: Mapping[int, Singles]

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


def prepare_for(terms: Sequence[Term], book: Book, data: Any, **options: Any) -> ModelFrame[Request]:
    """With the terms' columns. A name that the data lack may have been meant for a response."""
    try:
        prepared = book.prepare(
            data, for_mean=False, columns=merge_uses(t.expression.columns for t in terms), **options
        )
    except NoColumn as error:
        if (term := next((term for term in terms if error.name in term.expression.columns), None)) is None:
            raise
        raise MglmError(
            f"{term.owner}: {error.name!r} is none of the responses, {listing(book.names, 20)}. {error}"
        ) from None
    for term in terms:
        _check_reads_no_response(term, book, prepared)
        nodes = [term.expression.node, *(inner.node for _, inner in term.expression.sums.values())]
        for doubt in absent_levels(nodes, book, prepared.source):
            warn(f"{term.owner}: {doubt}")
    return prepared


def _check_reads_no_response(term: Term, book: Book, prepared: ModelFrame[Request]) -> None:
    """Refuses a term that reads a response's column from a file, under another spelling of its header."""
    columns = prepared.names.uses(term.expression.columns)
    for spec in book.specs:
        if all(name in columns for name in spec.response.uses):
            raise MglmError(
                f"{term.owner}: it would read the claims of {spec.name!r} that are in the file, under another "
                f"spelling of the header. For the model's response, write {written(Name(spec.name))}."
            )


def responses_as_terms(book: Book) -> list[Term]:
    return [Term(name, Expression(Name(name), book.names, {}), "Margin") for name in book.names]


def parse_terms(terms: Any, book: Book, taken: Iterable[str] = ()) -> list[Term]:
    """No term may have one of the names that are `taken`."""
    if not (isinstance(terms, Mapping) and terms and all(isinstance(name, str) and name.strip() for name in terms)):
        raise MglmError(
            f"terms must map names to expressions, as in {{'net': 'min({written(Name(book.names[-1]))}, 1000)'}}, "
            f"not {shorten(repr(terms))}."
        )
    if clash := set(terms).intersection(taken):
        raise MglmError(f"The result has another column named {min(clash)!r}. Give that term another name.")
    found = []
    for name, text in terms.items():
        with concerning(f"Term {name!r}"):
            found.append(term := Term(name, _parse(text, book)))
            parts = (term.expression, *(inner for _, inner in term.expression.sums.values()))
            doubts = [doubt for part in parts for doubt in unknown_levels(part.node, book)]
        for doubt in doubts:
            warn(f"{term.owner}: {doubt}")
    return found


def _parse(text: Any, book: Book) -> Expression:
    names, specs, sums = book.names, book.specs, {}
    spellings = {spec.response.node: Name(spec.name) for spec in specs} | {Name(name): Name(name) for name in names}

    def added(node: Node) -> Node | None:
        constants = sum(isinstance(own, Constant) for own in node.arguments) if isinstance(node, Call) else 0
        if constants > 1 and re.search(r"\d,\d{3}\b", text):
            raise MglmError("a comma separates arguments. Write each number without one, as 1000000 or 1e6.")
        if not (isinstance(node, Call) and node.function == "sum"):
            return None
        if len(node.arguments) != 1 or node.keywords or substituted(node.arguments[0], added) != node.arguments[0]:
            raise MglmError("sum() takes one expression of a single claim, with no other sum() inside it.")
        inner = Expression(node.arguments[0], names, {})
        sums[written(node)] = _claims_of(inner, book), inner
        return Name(written(node))

    node = Name(text) if isinstance(text, str) and text in names else parse(text, "expression")
    expression = Expression(substituted(substituted(node, spellings.get), added), names, sums)
    if not (expression.margins or expression.columns):
        raise MglmError(f"{shorten(text)!r} names no response or column. The responses are {listing(names, 20)}.")
    for spec in specs:
        if set(spec.response.uses) <= set(expression.columns):
            raise MglmError(
                f"the model has {written(spec.response.node)} as a response, and says nothing of the column "
                f"{min(spec.response.uses)!r} itself. Write {written(Name(spec.name))}."
            )
    return expression


def has_single_claims(book: Book, margin: int) -> bool:
    return margin in book.roles.per_claim or (margin in book.roles.parents and _is_gamma(book.specs[margin]))


def _is_gamma(spec: GlmSpec) -> bool:
    own = traits(spec.family)
    return own.power == 2 and own.transform is None and own.power_law is not None


def _claims_of(inner: Expression, book: Book) -> int:
    found = [i for i in inner.responses if has_single_claims(book, i)]
    if len(found) > 1:
        raise MglmError(f"sum() adds over the claims of one margin, not of {len(found)}. Give each a sum() of its own.")
    if not found:
        choices = [name for i, name in enumerate(book.names) if has_single_claims(book, i)]
        raise MglmError(
            "sum() adds over single claims, so it needs the response of a margin with per_claim, or of a gamma whose "
            f"exposure is another margin's count. {f'Use {listing(choices)}' if choices else 'This model has none'}; "
            "for the policy's total, leave sum() out."
        )
    return found[0]
