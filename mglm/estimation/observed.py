"""Opens observed rows, which have their responses, for a fitted model. They are those of the fit, or held out."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from mglm.data.block import Block
from mglm.data.source import Source
from mglm.data.uses import merge_uses
from mglm.engine.predictor import Predictor
from mglm.errors import MglmError, NoColumn
from mglm.estimation.book import Book
from mglm.estimation.history import check_keys, check_not_in_history
from mglm.estimation.margins.result import MarginResult
from mglm.estimation.requests import grouping, request_like_the_fit
from mglm.findings import announce
from mglm.frame.claims import is_by_margin, tables_of
from mglm.frame.model_frame import ModelFrame
from mglm.frame.request import Request


def open_policies(
    book: Book, data: Any, where: str | None, by: Sequence[str] = (), claims: Any = None, for_premiums: bool = False
) -> ModelFrame[Request]:
    """Return the frame of the policies with their responses. Its `claims` are those of the margins with `per_claim`.

    `for_premiums` also reads what pure premiums need, on the rows without a claim as well.
    """
    request = _request(book.margins, where, by, book.dependence)
    if for_premiums:
        totals = book.model.roles.conditional
        required = (*request.required, *(book.needs(i, for_mean=True) for i in totals))
        request = replace(request, required=required, carried=merge_uses(map(book.model.beside_count, totals)))
    if book.history is not None:
        request = replace(request, arguments=(*book.history.across.arguments, *request.arguments))
    frame = _opened(book.margins, request, data, claims)
    if book.history is not None:
        check_keys(book.history, frame.source)
        check_not_in_history(book.history, book.model.stack, frame.source)
    return frame


def open_observed(
    margins: Sequence[MarginResult],
    data: Any,
    where: str | None,
    by: Sequence[str] = (),
    dependence: Predictor | None = None,
    claims: Any = None,
) -> Source[Block]:
    """Return the checked blocks of the policies; or for one margin that is `per_claim`, those of its claims."""
    frame = _opened(margins, _request(margins, where, by, dependence), data, claims)
    if frame.claims:
        frame = frame.of_claims(0)
    return frame.checked_rows(adding_up=True)


def _request(
    margins: Sequence[MarginResult], where: str | None, by: Sequence[str], dependence: Predictor | None
) -> Request:
    required = [margin.needs(response=True) for margin in margins]
    if dependence is not None:
        required.append(dependence.needs)
    arguments = tuple(grouping(text, number) for number, text in enumerate(by))
    return replace(request_like_the_fit(margins, required, dependence), arguments=arguments, where=where)


def _opened(margins: Sequence[MarginResult], request: Request, data: Any, claims: Any) -> ModelFrame[Request]:
    per_claim = [margin.name for margin in margins if margin.specification.per_claim is not None]
    if claims is not None and per_claim and not request.on:
        raise MglmError("This fit had no table of claims, and so has no key for one. Fit with claims and on.")
    frame = ModelFrame.open(request, data, tables_of(claims, request.on, per_claim))
    for name, rows in zip(per_claim, frame.claims, strict=True):
        announce(finding.about(f"Margin {name!r}") for finding in rows.findings)
    return frame


def claims_of(margin: MarginResult, claims: Any) -> Any:
    """Return the margin's own table among a model's `claims`, or None if it is not fitted to single claims."""
    if margin.specification.per_claim is None:
        return None
    return claims.get(margin.name) if is_by_margin(claims) else claims


def chosen_rows(margins: Sequence[MarginResult], data: Any, where: str | None) -> Any:
    """Return the rows of a pandas frame that a condition chooses. Other data come back whole."""
    if where is None or not isinstance(data, pd.DataFrame):
        return data
    return data.iloc[np.concatenate(list(_chosen(margins, data, where).each(lambda block: block.place_array)))]


def _chosen(margins: Sequence[MarginResult], data: Any, where: str) -> Source[Block]:
    return ModelFrame.open(replace(request_like_the_fit(margins, []), where=where, frequency=None), data).source


def where_for_held_out(margins: Sequence[MarginResult], data: Any) -> str | None:
    """Return the fit's condition, unless it chooses none of the held-out rows: it is then what held them out."""
    where = margins[0].rows.where
    if where is None:
        return None
    try:
        chosen = _chosen(margins, data, where).reduce(lambda block: block.size)
    except NoColumn:
        return None
    return where if chosen else None
