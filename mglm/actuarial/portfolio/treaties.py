"""Treaties on a whole book, such as a stop-loss. Each is an expression of the book's totals in one draw."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from mglm.actuarial.contracts.terms import check_no_thousands_separator, model_substitutions, responses_as_terms
from mglm.actuarial.portfolio.averages import averages_among, no_total_reason
from mglm.actuarial.portfolio.simulation.running import SimulatedTotals
from mglm.data.block import Block, describe_row_by_number
from mglm.data.source import Source
from mglm.distributions.terms import Expression, Outcome, Term
from mglm.errors import MglmError, counted, listing, prefix_errors, shorten, suggestion, warn
from mglm.estimation.book import Book
from mglm.formula.expressions import columns_in, evaluate
from mglm.formula.syntax import Call, Chain, LiteralValue, Name, Node, node_text, nodes_in, parse, substitute_nodes
from mglm.formula.values import as_numbers
from mglm.numerics import Array
from mglm.system.threads import call_without_float_warnings

# In a treaty, this name stands for the default total of `Portfolio.risk`.
TOTAL = "total"
# An error lists at most so many names.
_MAX_LISTED_NAMES = 20
# A value below this fraction of the totals behind it is the rounding that is left when vast totals cancel.
_CANCELLATION_TOLERANCE = 1e-13


class Treaty(NamedTuple):
    """A named amount that depends on the whole book's totals, such as stop_loss = max(cost - 2e7, 0).

    Attributes:
        name: The name of its column in a result.
        node: The syntax tree. Each name in it is that of a response, of a term or of an earlier treaty.
    """

    name: str
    node: Node

    @property
    def owner(self) -> str:
        """The words with which a message about this treaty starts, such as "Treaty 'stop_loss'"."""
        return f"Treaty {self.name!r}"

    def evaluate(self, totals: Mapping[str, Array]) -> Array:
        """Return the treaty's value in each draw, from the totals of those draws by name."""
        inputs: dict[str, Any] = {name: totals[name] for name in columns_in(self.node)}
        n_draws = len(next(iter(inputs.values())))
        draws = Block(inputs, range(n_draws), describe_row_by_number)
        with prefix_errors(self.owner), np.errstate(all="ignore"):
            return as_numbers(evaluate(self.node, draws), node_text(self.node), draws)


def parse_treaties(treaties: Any, book: Book, terms: Sequence[Term]) -> list[Treaty]:
    """Return the treaties that the user wrote, parsed and checked, in their order. None or an empty mapping has none.

    Args:
        treaties: What the user gave as a mapping from names to expressions, such as {"top": "max(cost - 2e7, 0)"}.
        book: The fitted model, whose responses the expressions may name.
        terms: The terms of contracts on each policy, whose totals the expressions may name too.
    """
    if treaties is None:
        return []
    is_valid = isinstance(treaties, Mapping) and all(isinstance(name, str) and name.strip() for name in treaties)
    if not is_valid:
        raise MglmError(
            "treaties must map names to expressions, as in "
            f"{{'stop_loss': 'max({node_text(Name(book.names[-1]))} - 1e6, 0)'}}, not {shorten(repr(treaties))}."
        )

    known_names = [*book.names, *(term.name for term in terms)]
    clashing_names = set(treaties).intersection([*known_names, TOTAL])
    if clashing_names:
        raise MglmError(f"The result has another column named {min(clashing_names)!r}. Give that treaty another name.")

    parsed_treaties = []
    for name, text in treaties.items():
        with prefix_errors(f"Treaty {name!r}"):
            node = _parse_expression(text, book, known_names)
            _check_names(node, known_names, list(treaties))
        treaty = Treaty(name, node)
        for average in averages_among(list(columns_in(node)), book.result.findings):
            warn(f"{treaty.owner}: {no_total_reason(average)} Write the cost as a term, and use that in the treaty.")

        # A trial finds what is no number, such as quoted text, before any time is spent on draws.
        treaty.evaluate(dict.fromkeys(known_names, np.ones(1)))
        parsed_treaties.append(treaty)
        known_names.append(name)
    return parsed_treaties


def _parse_expression(text: Any, book: Book, known_names: Sequence[str]) -> Node:
    """Return the syntax tree of one treaty, with each response under its margin's name, and `total` written out.

    `known_names` are those of the responses, the terms and the earlier treaties. A sum() is refused.
    """
    # A name is a valid treaty by itself, even if the parser would need quotes around it.
    if isinstance(text, str) and text in known_names:
        return Name(text)

    tree = parse(text, "expression")
    for node in nodes_in(tree):
        check_no_thousands_separator(node, text)
        if isinstance(node, Call) and node.function == "sum":
            raise MglmError(
                "sum() adds over single claims, and a treaty sees only the book's totals. Make it a term, as in "
                f"terms={{'layer': {node_text(node)!r}}}, and write layer in the treaty."
            )

    substitutions = model_substitutions(book)
    if Name(TOTAL) in nodes_in(tree) and TOTAL not in known_names:
        substitutions[Name(TOTAL)] = _default_total(book)
    substitutions |= {Name(name): Name(name) for name in known_names}
    return substitute_nodes(tree, substitutions.get)


def _default_total(book: Book) -> Node:
    """Return the syntax tree of the sum of the responses in the default total. Refuse it if there is none."""
    summed_names = book.model.names_in_total(None)
    averages = averages_among(summed_names, book.result.findings)
    if averages:
        raise MglmError(
            f"there is no default total. {no_total_reason(averages[0])} Write the cost as a term, and use that in "
            "place of total."
        )
    return _sum_of([Name(name) for name in summed_names])


def _sum_of(nodes: Sequence[Node]) -> Node:
    """Return the syntax tree of the sum of one or more expressions."""
    return Chain((LiteralValue(0), *nodes), ("+",) * len(nodes))


def _check_names(node: Node, known_names: Sequence[str], treaty_names: Sequence[str]) -> None:
    """Refuse a treaty that uses no name, or one that is not among the `known_names`, as a column of the data is not."""
    used_names = columns_in(node)
    if not used_names:
        raise MglmError(
            f"{shorten(node_text(node))!r} names none of the book's totals. They are "
            f"{listing(known_names, _MAX_LISTED_NAMES)}."
        )

    for name in used_names:
        if name in known_names:
            continue
        if name in treaty_names:
            raise MglmError(f"it uses the treaty {name!r}, and can use only those before it. Change their order.")
        column = node_text(Name(name))
        raise MglmError(
            f"{name!r} is no response, term or earlier treaty. {suggestion(name, [*known_names, TOTAL])} A treaty sees "
            f"only the book's totals. To add up a column of the data, make it a term: terms={{{name!r}: {column!r}}}."
        )


class TreatyTotals(NamedTuple):
    """What treaties come to in a simulation.

    Attributes:
        names: The names of the treaties.
        values: (treaties, draws) The value of each treaty in each draw.
        tail_index: For each treaty, the order from which its moments are infinite.
    """

    names: list[str]
    values: Array
    tail_index: Array


def apply_treaties(
    treaties: Sequence[Treaty], book: Book, terms: Sequence[Term], totals: SimulatedTotals, source: Source[Block]
) -> TreatyTotals:
    """Return each treaty's value in each draw, and its tail index. Refuse a treaty that is not finite in some draw.

    Args:
        treaties: The treaties, each after those that it uses.
        book: The fitted model that was simulated.
        terms: The terms of contracts on each policy.
        totals: The simulated totals of the responses and of the terms.
        source: The policies. They are read again only if some total has a heavy tail.
    """
    responses_and_terms = [*responses_as_terms(book), *terms]
    draws = {term.name: row for term, row in zip(responses_and_terms, totals.by_response, strict=True)}
    values = np.empty((len(treaties), totals.by_response.shape[1]))
    for index, treaty in enumerate(treaties):
        values[index] = treaty.evaluate(draws)
        _refuse_undefined(treaty, values[index])
        draws[treaty.name] = values[index]

    tail_indices = np.full(len(treaties), np.inf)
    if treaties and np.isfinite(totals.tail_index).any():
        expressions = [
            _TreatyOfOnePolicy.of(treaties[: index + 1], responses_and_terms, draws) for index in range(len(treaties))
        ]
        for block in source.fetch_blocks():
            if block.n_rows:
                indices = call_without_float_warnings(partial(_least_tail_indices, book, expressions), block)
                tail_indices = np.minimum(tail_indices, indices)
    return TreatyTotals([treaty.name for treaty in treaties], values, tail_indices)


def _refuse_undefined(treaty: Treaty, values: Array) -> None:
    """Refuse a treaty if some of its simulated values are infinite or NaN."""
    n_undefined = int((~np.isfinite(values)).sum())
    if n_undefined:
        raise MglmError(
            f"{treaty.owner}: it is infinite or undefined in {counted(n_undefined, 'draw')} of {values.size:,}, as a "
            "division by a total of zero is. Guard it, as in cost / max(claims, 1) or log(1 + cost)."
        )


def _least_tail_indices(book: Book, expressions: Sequence[Expression], block: Block) -> Array:
    """Return the least tail index of each expression among the policies of a block."""
    return book.distribution(block).least_tail_indices(expressions)[len(book.margins) :]


@dataclass(frozen=True, eq=False)
class _TreatyOfOnePolicy(Expression):
    """A treaty as a function of one policy's responses, while the rest of the book stays as it was in one draw.

    A heavy-tailed total is vast because one claim is, so this function has the treaty's tail index. It also moves a
    response and its terms together. So a cost less its unlimited layer has no heavy tail, although both of them have.
    The `node` is only the sum of the `inputs`, which tells what the function reads.

    Attributes:
        treaties: The earlier treaties that the treaty needs, and then the treaty itself.
        inputs: The responses and terms that those treaties read.
        rest_of_book: The total of each of the inputs in that draw.
    """

    treaties: Sequence[Treaty]
    inputs: Sequence[Term]
    rest_of_book: Sequence[float]

    @classmethod
    def of(
        cls, treaties: Sequence[Treaty], responses_and_terms: Sequence[Term], draws: Mapping[str, Array]
    ) -> "_TreatyOfOnePolicy":
        """Return the last of the `treaties` as such a function. `draws` has all the simulated totals, by name.

        The rest of the book is held at the draw in which the treaty is largest, where any trigger has been met.
        """
        treaty = treaties[-1]
        needed_names = {treaty.name}
        for earlier in reversed(treaties):
            if earlier.name in needed_names:
                needed_names.update(columns_in(earlier.node))
        inputs = [term for term in responses_and_terms if term.name in needed_names]

        largest_draw = np.argmax(np.abs(draws[treaty.name]))
        return cls(
            node=_sum_of([term.expression.node for term in inputs]),
            names=inputs[0].expression.names,
            known_sums={text: claim_sum for term in inputs for text, claim_sum in term.expression.sums.items()},
            treaties=[earlier for earlier in treaties if earlier.name in needed_names],
            inputs=inputs,
            rest_of_book=[draws[term.name][largest_draw] for term in inputs],
        )

    def evaluate(self, columns: Block, outcome: Outcome) -> Array:
        """Return the treaty's value if each cell of an outcome, in turn, is added to the rest of the book."""
        totals = {}
        for term, rest in zip(self.inputs, self.rest_of_book, strict=True):
            totals[term.name] = rest + term.expression.evaluate(columns, outcome)
        size_of_totals = sum(np.abs(total) for total in totals.values())

        for treaty in self.treaties:
            totals[treaty.name] = treaty.evaluate(totals)
        values = totals[self.treaties[-1].name]
        return np.where(np.abs(values) < _CANCELLATION_TOLERANCE * size_of_totals, 0.0, values)
