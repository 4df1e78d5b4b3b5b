"""What the user of a tariff must be told: cells without a rate, rates that depend on the exposure, and thin levels."""

from collections.abc import Iterator, Sequence

import numpy as np

from mglm.actuarial.tariff.axes import PointAxis
from mglm.actuarial.tariff.products import MultiplicativeGlm
from mglm.actuarial.tariff.tables import RelativityTable
from mglm.design.encodings import POOLED_LEVEL
from mglm.errors import counted, listing
from mglm.estimation.book import Book
from mglm.estimation.inference.thin_levels import findings_on_thin_levels_from_totals
from mglm.findings import Finding, FindingKind, findings_of_kind
from mglm.formula.syntax import COMPARISONS, Chain
from mglm.formula.variables import Variable
from mglm.numerics import Array

# A message names at most this many cells without a rate, so that it stays short.
_MAX_NAMED_CELLS = 5


def findings_on_unrated_cells(tables: Sequence[RelativityTable], responses: Sequence[str]) -> Iterator[Finding]:
    """Yield a finding for each table in which some levels have no relativity for one of the `responses`.

    A finding is a doubt that later becomes a warning. A table gets none if only its rows for new levels lack a
    relativity.
    """
    for table in tables:
        logs = table.log_relativities
        is_unrated = {response: np.isnan(logs[response]) for response in responses if response in logs}
        affected_responses = [response for response, mask in is_unrated.items() if mask.any()]
        if not affected_responses:
            continue

        cells = _labels_of_unrated_cells(table, np.any(list(is_unrated.values()), axis=0))
        if not cells:
            continue

        examples = listing([":".join(labels) for labels in cells[:_MAX_NAMED_CELLS]])
        if len(cells) > _MAX_NAMED_CELLS:
            examples += ", …"
        text = (
            f"The table of {table.text} has no relativity of {listing(affected_responses)} for "
            f"{counted(len(cells), 'level')} that the fit did not see, or saw without a claim: {examples}. Such "
            "policies get no rate: an empty cell, or NULL in SQL. Other rates are not affected. Pool thin levels with "
            "lump(), use credibility(), or use fewer bands or interactions."
        )
        yield Finding(FindingKind.EMPTY_COMBINATION, text)


def _labels_of_unrated_cells(table: RelativityTable, is_unrated: Array) -> list[tuple[str, ...]]:
    """Return the labels of each combination of a table's levels in which the mask `is_unrated` has a true entry.

    The mask has a dimension for each axis of the table. The row for new levels is left out: a new level has no rate in
    a table without that row either, so this is no news.
    """
    numeric_dimensions = tuple(i for i, axis in enumerate(table.axes) if isinstance(axis, PointAxis))
    factor_axes = [axis for axis in table.axes if not isinstance(axis, PointAxis)]

    cells = []
    for positions in np.argwhere(is_unrated.any(axis=numeric_dimensions)):
        labels = tuple(axis.labels[position] for axis, position in zip(factor_axes, positions, strict=True))
        if POOLED_LEVEL not in labels:
            cells.append(labels)
    return cells


def findings_on_exposure_in_tables(tables: Sequence[RelativityTable], book: Book) -> Iterator[Finding]:
    """Yield a finding if a table reads a column of the exposure, so that a premium is not in proportion to it.

    The tables are a tariff's relativities, and `book` is the fit. An exposure that is a comparison, such as
    `cover > 0`, does not count.
    """
    exposure_columns: set[str] = set()
    for margin in book.model.roles.order:
        exposure = book.model.exposure(margin)
        if exposure is not None and not _is_comparison(exposure):
            exposure_columns.update(exposure.uses)

    terms = []
    for table in tables:
        if any(exposure_columns.intersection(axis.variable.uses) for axis in table.axes):
            terms.append(table.text)

    if terms:
        text = (
            f"The exposure is also in {listing(terms)}, so a rate depends on it. The workbook and the SQL read each "
            "policy's own, and that rate times the exposure is the prediction. For one unit, set that column first."
        )
        yield Finding(FindingKind.OTHER, text)


def _is_comparison(exposure: Variable) -> bool:
    """Return whether an exposure is a condition such as `cover > 0`, which says only whether a row is exposed."""
    return isinstance(exposure.node, Chain) and exposure.node.operators[0] in COMPARISONS


def findings_on_unreported_thin_levels(glms: Sequence[MultiplicativeGlm]) -> Iterator[Finding]:
    """Yield findings on the levels with too few claims, for each GLM whose fit has reported none.

    A fit to a small table does not warn of levels with one claim, but their rates must not be exported unsaid.
    """
    for glm in glms:
        if findings_of_kind(glm.fit.findings, FindingKind.THIN_LEVEL):
            continue
        for finding in findings_on_thin_levels_from_totals(glm.fit):
            yield finding.with_subject(glm.fit.glm.spec.owner)
