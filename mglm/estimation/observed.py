"""Opens observed rows, which have their responses, for a fitted model. They are those of the fit, or held out."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from mglm.data.block import Block
from mglm.data.source import Source
from mglm.data.uses import merge_uses
from mglm.distributions.ties.specification import Across
from mglm.engine.predictor import Predictor
from mglm.errors import MglmError, NoColumn
from mglm.estimation.book import Book, grouping, request_like_the_fit
from mglm.estimation.margins.result import MarginResult
from mglm.findings import announce
from mglm.frame.claims import tables_of
from mglm.frame.model_frame import ModelFrame
from mglm.frame.request import Request


def open_policies(
    margins: Sequence[MarginResult],
    data: Any,
    where: str | None,
    by: Sequence[str] = (),
    dependence: Predictor | None = None,
    claims: Any = None,
    book: Book | None = None,
    across: Across | None = None,
) -> ModelFrame[Request]:
    """Return the frame of the policies with their responses. Its `claims` are those of the margins with `per_claim`.

    With the margins' `book`, what its pure premiums need is read too, on the rows without a claim as well. With
    `across`, so are the policies' keys.
    """
    per_claim = [margin.name for margin in margins if margin.specification.per_claim is not None]
    if claims is not None and per_claim and not margins[0].rows.on:
        raise MglmError("This fit had no table of claims, and so has no key for one. Fit with claims and on.")

    required = [margin.needs(response=True) for margin in margins]
    if dependence is not None:
        required.append(dependence.needs)
    carried = {}
    if book is not None:
        required += [book.needs(i, for_mean=True) for i in book.roles.conditional]
        carried = merge_uses(book.beside_count(i) for i in book.roles.conditional)
    arguments = [] if across is None else list(across.arguments)
    arguments += [grouping(text, number) for number, text in enumerate(by)]
    request = request_like_the_fit(margins, required, dependence)
    request = replace(request, arguments=tuple(arguments), where=where, carried=carried)

    frame = ModelFrame.open(request, data, tables_of(claims, request.on, per_claim))
    for name, rows in zip(per_claim, frame.claims, strict=True):
        announce(finding.about(f"Margin {name!r}") for finding in rows.findings)
    return frame


def open_observed(
    margins: Sequence[MarginResult],
    data: Any,
    where: str | None,
    by: Sequence[str] = (),
    dependence: Predictor | None = None,
    claims: Any = None,
    across: Across | None = None,
) -> Source[Block]:
    """Return the checked blocks of the policies; or for one margin that is `per_claim`, those of its claims."""
    frame = open_policies(margins, data, where, by, dependence, claims, across=across)
    if frame.claims:
        frame = frame.of_claims(0)
    return frame.checked_rows(adding_up=True)


def where_for_held_out(margins: Sequence[MarginResult], data: Any) -> str | None:
    """Return the fit's condition, unless it chooses none of the held-out rows: it is then what held them out."""
    where = margins[0].rows.where
    if where is None:
        return None
    request = replace(request_like_the_fit(margins, []), where=where, frequency=None)
    try:
        chosen = ModelFrame.open(request, data).source.reduce(lambda block: block.size)
    except NoColumn:
        return None
    return where if chosen else None
