"""Requests for new data, which are read as a fit read its own."""

from collections.abc import Sequence

from mglm.engine.predictor import Predictor
from mglm.estimation.margins.result import MarginResult, readings_of
from mglm.frame.request import Argument, Request, RequiredColumns


def grouping(by: str, number: int = 0) -> Argument:
    """Return the argument for a column, or a term such as cut(Age, [30, 50]), whose levels split a table."""
    return Argument("by", f"levels by {number}", "levels", (by,), for_claims=True)


def request_like_the_fit(
    margins: Sequence[MarginResult], required: Sequence[RequiredColumns], dependence: Predictor | None = None
) -> Request:
    """Return the request for some columns, whose text, missing values and repeats are treated as at the fit."""
    rows = margins[0].rows
    return Request(
        required=tuple(required),
        frequency=rows.frequency,
        missing=rows.missing,
        on=rows.on,
        readings=readings_of(margins, dependence),
        ranges=rows.ranges,
        responses=[name for margin in margins for name in margin.specification.main.response.uses],
    )
