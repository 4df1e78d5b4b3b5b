"""Reads the terms of contracts, as users write them, and opens the data that they need."""

import re
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from mglm.actuarial.contracts.spelling import warnings_of_absent_levels, warnings_of_unfitted_levels
from mglm.data.uses import merge_uses
from mglm.distributions.model.rows import GlmSpec
from mglm.distributions.terms import ClaimSum, Expression, Term
from mglm.errors import MglmError, NoColumn, listing, prefix_errors, shorten, warn
from mglm.estimation.book import Book
from mglm.formula.syntax import Call, LiteralValue, Name, Node, node_text, parse, substitute_nodes
from mglm.frame.model_frame import ModelFrame
from mglm.frame.request import Request

# An error lists at most so many responses.
_MAX_LISTED_RESPONSES = 20
# A digit, a comma and three digits, as in 1,000.
_THOUSANDS_SEPARATOR = re.compile(r"\d,\d{3}\b")


def prepare_data_for_terms(terms: Sequence[Term], book: Book, data: Any, **options: Any) -> ModelFrame[Request]:
    """Return the user's data, opened with the columns that the model and the terms need. Warn of misspelt levels.

    A term is a function of a policy's responses, such as its cost above a deductible. It is refused if it reads a
    column that the data lack, or the observed values of a response. The `book` is the fitted model, and the `options`
    go to `Book.prepare`.
    """
    term_columns = merge_uses(term.expression.columns for term in terms)
    try:
        frame = book.prepare(data, for_mean=False, columns=term_columns, **options)
    except NoColumn as error:
        # If a term reads the name that the data lack, the user may have meant a response.
        for term in terms:
            if error.name in term.expression.columns:
                responses = listing(book.names, _MAX_LISTED_RESPONSES)
                raise MglmError(
                    f"{term.owner}: {error.name!r} is none of the responses, {responses}. {error}"
                ) from None
        raise

    for term in terms:
        _check_reads_no_observed_response(term, book, frame)
        for message in warnings_of_absent_levels(_syntax_trees(term.expression), book, frame.source):
            warn(f"{term.owner}: {message}")
    return frame


def _syntax_trees(expression: Expression) -> list[Node]:
    """Return the syntax tree of an expression, followed by the tree inside each of its sum()s."""
    return [expression.node, *(summand.node for summand in expression.summands)]


def _check_reads_no_observed_response(term: Term, book: Book, frame: ModelFrame[Request]) -> None:
    """Refuse a term that reads a response's column from a file, under another spelling of its header.

    Headers match in any case, but responses only as written. So "Cost" would read the observed claims as a fixed
    column, where the user meant the random response "cost".
    """
    columns = frame.names.standardise_uses(term.expression.columns)
    for spec in book.model.specs:
        if all(name in columns for name in spec.response.uses):
            raise MglmError(
                f"{term.owner}: it would read the claims of {spec.name!r} that are in the file, under another "
                f"spelling of the header. For the model's response, write {node_text(Name(spec.name))}."
            )


def responses_as_terms(book: Book) -> list[Term]:
    """Return a term for each response, which is that response itself, so that conditional means can be priced."""
    return [Term(name, Expression(Name(name), book.names, known_sums={}), kind="Margin") for name in book.names]


def parse_terms(terms: Any, book: Book, reserved_names: Iterable[str] = ()) -> list[Term]:
    """Return the terms that the user wrote, parsed and checked. Warn of any level that the fit did not see.

    Args:
        terms: What the user gave as a mapping from names to expressions, such as {"net": "min(cost, 1000)"}.
        book: The fitted model, whose responses the expressions may name.
        reserved_names: The names of the result's other columns, which no term may have.
    """
    is_valid = isinstance(terms, Mapping) and terms and all(isinstance(name, str) and name.strip() for name in terms)
    if not is_valid:
        raise MglmError(
            f"terms must map names to expressions, as in {{'net': 'min({node_text(Name(book.names[-1]))}, 1000)'}}, "
            f"not {shorten(repr(terms))}."
        )
    clashing_names = set(terms).intersection(reserved_names)
    if clashing_names:
        raise MglmError(f"The result has another column named {min(clashing_names)!r}. Give that term another name.")

    parsed_terms = []
    for name, text in terms.items():
        messages: list[str] = []
        with prefix_errors(f"Term {name!r}"):
            term = Term(name, _parse_expression(text, book))
            for node in _syntax_trees(term.expression):
                messages.extend(warnings_of_unfitted_levels(node, book))
        for message in messages:
            warn(f"{term.owner}: {message}")
        parsed_terms.append(term)
    return parsed_terms


def _parse_expression(text: Any, book: Book) -> Expression:
    """Return the expression that the user wrote for one term, with its responses and its sum()s identified.

    It is refused if it depends on nothing, or if it reads the column that a response was made from.
    """
    # A response's name is a valid term by itself, even if the parser would need quotes around it.
    is_response_name = isinstance(text, str) and text in book.names
    node = Name(text) if is_response_name else parse(text, "expression")
    node = substitute_nodes(node, model_substitutions(book).get)
    node, claim_sums = _extract_sums(node, text, book)
    expression = Expression(node, book.names, claim_sums)

    if not (expression.margins or expression.columns):
        responses = listing(book.names, _MAX_LISTED_RESPONSES)
        raise MglmError(f"{shorten(text)!r} names no response or column. The responses are {responses}.")
    for spec in book.model.specs:
        if set(spec.response.uses) <= set(expression.columns):
            raise MglmError(
                f"the model has {node_text(spec.response.node)} as a response, and says nothing of the column "
                f"{min(spec.response.uses)!r} itself. Write {node_text(Name(spec.name))}."
            )
    return expression


def model_substitutions(book: Book) -> dict[Node, Node]:
    """Return the pieces of a term's syntax tree that the model gives a meaning, each with what replaces it.

    A response as its formula spells it, such as cost / 1000, becomes its margin's name. For prices per unit of
    exposure, each exposure becomes 1.
    """
    substitutions: dict[Node, Node] = {spec.response.node: Name(spec.name) for spec in book.model.specs}
    # If a margin's name is also another margin's column, the name wins.
    for name in book.names:
        substitutions[Name(name)] = Name(name)
    if book.per_unit:
        for exposure in book.model.exposures:
            substitutions[exposure.node] = LiteralValue(1)
    return substitutions


def check_no_thousands_separator(node: Node, text: str) -> None:
    """Refuse a call such as min(cost, 1,000), which would silently be the least of three arguments.

    `node` is a part of the syntax tree of `text`, the whole expression as the user wrote it.
    """
    if not isinstance(node, Call):
        return
    n_constants = sum(isinstance(argument, LiteralValue) for argument in node.arguments)
    if n_constants > 1 and _THOUSANDS_SEPARATOR.search(text):
        raise MglmError("a comma separates arguments. Write each number without one, as 1000000 or 1e6.")


def _extract_sums(tree: Node, text: str, book: Book) -> tuple[Node, dict[str, ClaimSum]]:
    """Return a term's syntax tree with each sum(…) replaced by a name, and the sums over claims by those names.

    The name of a sum is its text. `text` is the whole term as the user wrote it, which is needed to refuse a number
    with a thousands separator.
    """
    claim_sums: dict[str, ClaimSum] = {}

    def name_for_sum(node: Node) -> Node | None:
        """Record a sum(…) and return the name that replaces it. For any other node, return None."""
        check_no_thousands_separator(node, text)
        if not isinstance(node, Call) or node.function != "sum":
            return None

        # An argument that this very substitution changes has another sum inside.
        has_one_argument = len(node.arguments) == 1 and not node.keywords
        if not has_one_argument or substitute_nodes(node.arguments[0], name_for_sum) != node.arguments[0]:
            raise MglmError("sum() takes one expression of a single claim, with no other sum() inside it.")

        summand = Expression(node.arguments[0], book.names, known_sums={})
        claim_sums[node_text(node)] = ClaimSum(_summed_margins(summand, book), summand)
        return Name(node_text(node))

    return substitute_nodes(tree, name_for_sum), claim_sums


def _summed_margins(summand: Expression, book: Book) -> tuple[int, ...]:
    """Return the margins over whose single claims a sum(summand) adds: one margin, or several parts of one claim."""
    margins = tuple(margin for margin in summand.responses if book.model.has_single_claims(margin))
    if margins and not set(margins) <= set(book.model.roles.parts_with(margins[0])):
        raise MglmError(
            f"sum() adds over the claims of one margin, not of {len(margins)}, unless they are the parts of one claim: "
            "margins that have the same per_claim. Give each a sum() of its own."
        )
    if not margins:
        for margin in summand.responses:
            _refuse_average_claim(book.model.specs[margin])
        choices = [name for margin, name in enumerate(book.names) if book.model.has_single_claims(margin)]
        advice = f"Use {listing(choices)}" if choices else "This model has none"
        raise MglmError(
            "sum() adds over single claims, so it needs the response of a margin with per_claim, or of a gamma whose "
            f"exposure is another margin's count. {advice}; for the policy's total, leave sum() out."
        )
    return margins


def _refuse_average_claim(spec: GlmSpec) -> None:
    """Refuse a sum(…) over the claims of this GLM, if its family describes only their average."""
    if spec.describes_average_claim:
        assert spec.exposure is not None
        raise MglmError(
            f"sum() adds over single claims, but the {spec.family.name} family of {spec.name!r} describes a policy's "
            f"average claim. Write per_claim={spec.exposure.name!r} in place of exposure, and fit with a table of "
            "claims. For the policy's total, leave sum() out."
        )
