"""Reads the terms of contracts, as users write them, and opens the data that they need."""

import re
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from mglm.actuarial.contracts.spelling import absent_levels, unknown_levels
from mglm.data.uses import merge_uses
from mglm.distributions.terms import Expression, Term
from mglm.errors import MglmError, NoColumn, concerning, listing, shorten, warn
from mglm.estimation.book import Book
from mglm.formula.syntax import (
    Call,
    LiteralValue,
    Name,
    Node,
    parse,
    substituted,
    written,
)
from mglm.frame.model_frame import ModelFrame
from mglm.frame.request import Request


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
    for spec in book.model.specs:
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
    names, specs, sums = book.names, book.model.specs, {}
    spellings: dict[Node, Node] = {spec.response.node: Name(spec.name) for spec in specs}
    spellings |= {Name(name): Name(name) for name in names}

    if book.per_unit:
        spellings |= {exposure.node: LiteralValue(1) for exposure in book.model.exposures}

    def added(node: Node) -> Node | None:
        constants = sum(isinstance(own, LiteralValue) for own in node.arguments) if isinstance(node, Call) else 0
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


def _claims_of(inner: Expression, book: Book) -> int:
    found = [i for i in inner.responses if book.model.has_single_claims(i)]
    if len(found) > 1:
        raise MglmError(f"sum() adds over the claims of one margin, not of {len(found)}. Give each a sum() of its own.")
    if not found:
        choices = [name for i, name in enumerate(book.names) if book.model.has_single_claims(i)]
        raise MglmError(
            "sum() adds over single claims, so it needs the response of a margin with per_claim, or of a gamma whose "
            f"exposure is another margin's count. {f'Use {listing(choices)}' if choices else 'This model has none'}; "
            "for the policy's total, leave sum() out."
        )
    return found[0]
