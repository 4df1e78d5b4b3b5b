"""Opens observed rows, which have their responses, for a fitted model. They are the rows of the fit, or held out."""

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
from mglm.estimation.requests import grouping_argument, request_like_the_fit
from mglm.findings import warn_of_findings
from mglm.frame.claims import claim_tables_by_margin, has_table_per_margin
from mglm.frame.model_frame import ModelFrame
from mglm.frame.parts import refuse_different_tables, source_of_parts
from mglm.frame.request import Argument, Request


def open_policies(
    book: Book, data: Any, where: str | None, by: Sequence[str] = (), claims: Any = None, for_premiums: bool = False
) -> ModelFrame[Request]:
    """Return the model frame of policies with their observed responses, and with the claims of `per_claim` margins.

    Args:
        book: The fit, with any history. The policies must not stand in that history.
        data: The policies.
        where: A condition that chooses the policies.
        by: Columns or terms whose levels will split a table.
        claims: The table of single claims, or such a table for each margin.
        for_premiums: Whether to read what pure premiums need too, on the rows without a claim as well.
    """
    request = _request_with_responses(book.margins, where, by, book.dependence)
    if for_premiums:
        request = _with_columns_of_totals(book, request, for_mean=True)
    if book.history is not None:
        request = replace(request, arguments=(*book.history.entries.arguments, *request.arguments))

    return _open_checked_policies(book, request, data, claims)


def open_policies_to_draw(
    book: Book, data: Any, where: str | None, groupings: Sequence[Argument], claims: Any
) -> ModelFrame[Request]:
    """Return the model frame of policies with their observed responses, and with all that a simulation of them needs.

    `groupings` read the columns that split the simulated totals. The other arguments are those of `open_policies`.
    """
    request = _request_with_responses(book.margins, where, (), book.dependence)
    request = _with_columns_of_totals(book, request, for_mean=False)
    entries = [replace(entry, is_matched=book.history is not None) for entry in book.result.estimate.across_entries.all]
    keys = [argument for entry in entries for argument in entry.arguments]
    return _open_checked_policies(book, replace(request, arguments=(*keys, *groupings)), data, claims)


def _with_columns_of_totals(book: Book, request: Request, for_mean: bool) -> Request:
    """Return the request with what each total over a count needs on every policy, with or without a claim.

    `for_mean` says that only the pure premium is wanted, and not the whole distribution.
    """
    conditional_margins = book.model.roles.conditional
    required = [book.required_columns(margin, for_mean) for margin in conditional_margins]
    columns_beside_counts = merge_uses(book.model.columns_used_with_count(margin) for margin in conditional_margins)
    return replace(request, required=(*request.required, *required), carried=columns_beside_counts)


def _open_checked_policies(book: Book, request: Request, data: Any, claims: Any) -> ModelFrame[Request]:
    """Return the frame of the policies in `data` with their `claims`, after checking them against any history."""
    frame = _open_with_claims(book.margins, request, data, claims)
    _check_parts_share_a_table(book, frame)
    if book.history is not None:
        check_keys(book.history, frame.source)
        check_not_in_history(book.history, book.model.stack, book.model.roles, frame.source)
    return frame


def _check_parts_share_a_table(book: Book, frame: ModelFrame[Request]) -> None:
    """Refuse the parts of a claim that the fit's size copula joins, if the user has given them different tables."""
    table_by_margin = dict(zip(book.model.roles.per_claim, frame.table_numbers, strict=True))
    parts = [margin for margin in book.model.dependent_sizes if margin in table_by_margin]
    if len({table_by_margin[margin] for margin in parts}) > 1:
        refuse_different_tables([book.names[margin] for margin in parts])


def open_observed(
    margins: Sequence[MarginResult],
    data: Any,
    where: str | None,
    by: Sequence[str] = (),
    dependence: Predictor | None = None,
    claims: Any = None,
    keys: Sequence[Argument] = (),
    counts: Sequence[MarginResult] = (),
) -> Source[Block]:
    """Return checked blocks of rows with their responses: policies, or the claims of margins that are `per_claim`.

    If the margins are `per_claim`, the blocks have their claims. Several such margins must be the parts of one claim.

    Args:
        margins: The fitted margins whose columns are read.
        data: The policies.
        where: A condition that chooses the policies.
        by: Columns or terms whose levels will split a table.
        dependence: The predictor of the copula's parameter, if its columns are needed too.
        claims: The table of single claims.
        keys: The arguments that read the keys of clusters, if those are needed too.
        counts: Margins of counts whose columns each single claim is to take from its policy.
    """
    request = _request_with_responses([*counts, *margins], where, by, dependence)
    if counts:
        of_counts = request.required[: len(counts)]
        of_claims = [required.with_columns_of_policies(of_counts) for required in request.required[len(counts) :]]
        request = replace(request, required=(*of_counts, *of_claims))
    request = replace(request, arguments=(*request.arguments, *keys))
    frame = _open_with_claims(margins, request, data, claims)
    if not frame.claims:
        return frame.checked_rows(adding_up=True)
    if len(set(frame.table_numbers)) > 1:
        refuse_different_tables([margin.name for margin in margins])

    sources = [frame.of_claims(number).checked_rows(adding_up=True) for number in range(len(frame.claims))]
    if len(sources) == 1:
        return sources[0]
    response_keys = [margin.specification.main_spec.response.key for margin in margins]
    return source_of_parts(sources, response_keys, frame.claims[0].has_table)


def _request_with_responses(
    margins: Sequence[MarginResult], where: str | None, by: Sequence[str], dependence: Predictor | None
) -> Request:
    """Return the request for the responses and inputs of the margins, on the rows that `where` chooses.

    It also asks for the groupings in `by`, and for the inputs of `dependence`, the predictor of the copula's parameter.
    """
    required = [margin.required_columns(response=True) for margin in margins]
    if dependence is not None:
        required.append(dependence.required_columns)
    groupings = tuple(grouping_argument(text, number) for number, text in enumerate(by))
    return replace(request_like_the_fit(margins, required, dependence), arguments=groupings, where=where)


def _open_with_claims(margins: Sequence[MarginResult], request: Request, data: Any, claims: Any) -> ModelFrame[Request]:
    """Return the frame of the policies in `data`, joined to their `claims`, and warn of any doubts about that join."""
    per_claim_names = [margin.name for margin in margins if margin.specification.per_claim is not None]
    if claims is not None and per_claim_names and not request.on:
        raise MglmError("This fit had no table of claims, and so has no key for one. Fit with claims and on.")

    frame = ModelFrame.open(request, data, claim_tables_by_margin(claims, request.on, per_claim_names))
    for name, claim_rows in zip(per_claim_names, frame.claims, strict=True):
        warn_of_findings(finding.with_subject(f"Margin {name!r}") for finding in claim_rows.findings)
    return frame


def claims_of(margin: MarginResult, claims: Any) -> Any:
    """Return a margin's table of claims, or None if the margin is not fitted to single claims.

    `claims` is the user's argument: one table, or a mapping with a table for each margin's name.
    """
    if margin.specification.per_claim is None:
        return None
    return claims.get(margin.name) if has_table_per_margin(claims) else claims


def claims_among(margins: Sequence[MarginResult], claims: Any) -> Any:
    """Return the user's argument `claims` for just these margins of a model, or None if none of them is `per_claim`."""
    names = [margin.name for margin in margins if margin.specification.per_claim is not None]
    if not names:
        return None
    if has_table_per_margin(claims):
        return {name: claims[name] for name in names if name in claims}
    return claims


def lacks_claims(margin: MarginResult, claims: Any) -> bool:
    """Return whether a margin was fitted to a table of single claims, and the user's argument `claims` gives none."""
    return margin.specification.per_claim is not None and bool(margin.rows.on) and claims is None


def chosen_rows(margins: Sequence[MarginResult], data: Any, where: str | None) -> Any:
    """Return the rows of a pandas frame that the condition `where` chooses. Any other kind of data comes back whole."""
    if where is None or not isinstance(data, pd.DataFrame):
        return data
    positions_by_block = _blocks_where(margins, data, where).each(lambda block: block.source_index_array)
    return data.iloc[np.concatenate(list(positions_by_block))]


def _blocks_where(margins: Sequence[MarginResult], data: Any, where: str) -> Source[Block]:
    """Return the blocks of rows that meet a condition. Only its columns are read, as the margins' fit read them."""
    request = replace(request_like_the_fit(margins, required=[]), where=where, frequency=None)
    return ModelFrame.open(request, data).source


def where_for_held_out(margins: Sequence[MarginResult], data: Any) -> str | None:
    """Return the condition to apply to the held-out rows in `data`: the fit's `where`, or None.

    A condition that chooses none of those rows is what held them out, and so does not apply. Nor does a condition whose
    columns they lack.
    """
    where = margins[0].rows.where
    if where is None:
        return None
    try:
        n_chosen = _blocks_where(margins, data, where).reduce(lambda block: block.n_rows)
    except NoColumn:
        return None
    return where if n_chosen else None
