"""Actual against expected, by the levels of one column or two."""

from collections.abc import Sequence
from functools import partial

import numpy as np
import pandas as pd

from mglm.data.block import Block
from mglm.data.columns import MISSING_LEVEL, label_of
from mglm.data.reductions import group
from mglm.data.source import Source
from mglm.design.banding import equal_edges
from mglm.design.encodings import level_order
from mglm.design.survey import LevelTotals
from mglm.diagnostics.lift import with_ratio
from mglm.errors import MglmError
from mglm.estimation.judged import Judged
from mglm.formula.variables import Variable, band_labels

_TOTALS = ["rows", "exposure", "actual", "expected"]
# The most bands of a numeric column in a figure, beside a level for missing values: on its own, and as one of two.
_MOST_SHOWN = {1: 29, 2: 12}


def _sums(judged: Judged, by: Sequence[Variable], whole: Block) -> tuple[tuple[LevelTotals, ...], list[pd.DataFrame]]:
    block, _, totals, _ = judged.totals(whole)
    columns = [block.labels(variable.key) for variable in by]
    index, first = group(((column.codes, len(column.labels)) for column in columns), block.size)
    table = {i: np.array(column.labels, object)[column.codes[first]] for i, column in enumerate(columns)}
    sums = {name: np.bincount(index, x, first.size) for name, x in zip(_TOTALS, (block.count, *totals), strict=True)}
    exposures = [np.bincount(column.codes, totals[0], len(column.labels)) for column in columns]
    rows = [np.bincount(column.codes, None, len(column.labels)) for column in columns]
    return tuple(map(LevelTotals, (c[np.zeros(0, np.intp)] for c in columns), rows, exposures)), [
        pd.DataFrame(table | sums)
    ]


def actual_vs_expected(
    judged: Judged, source: Source[Block], by: Sequence[Variable], for_a_figure: bool = False, to_hand_out: bool = False
) -> pd.DataFrame:
    """A table `to_hand_out` shows no single row: it has no level of one row, and its first and last bands are open."""
    levels, parts = source.reduce(partial(_sums, judged, by))
    cells = pd.concat(parts, ignore_index=True)
    keys = [
        _classes(variable, found, cells[i], _MOST_SHOWN[len(by)] if for_a_figure else None, open_ends=to_hand_out)
        for i, (variable, found) in enumerate(zip(by, levels, strict=True))
    ]
    table = cells[_TOTALS].groupby([*map(pd.Series, keys)], observed=True).sum().astype({"rows": np.int64})
    if to_hand_out:
        table = table[table["rows"] > 1]
    labels = [table.index.get_level_values(i).tolist() for i in range(len(by))]
    index = pd.Index(labels[0], name=by[0].name) if len(by) == 1 else table.index.set_names([v.name for v in by])
    return with_ratio(table.set_axis(index))


def _classes(
    variable: Variable, found: LevelTotals, labels: pd.Series, most: int | None, open_ends: bool
) -> pd.Categorical:
    """The labels in their order, or their bands."""
    order = level_order(found.names, found.rows)
    names = [found.names.labels[i] for i in order]
    classes = pd.Categorical(labels, names)
    asked, numeric = variable.setting if variable.kind == "C" else None, found.names.kind == "number"
    if asked and not numeric and names:
        raise MglmError(f"{variable.name!r} must hold numbers to be cut into bands. Give the column by itself.")
    if not (asked or (numeric and most and len(names) > most and variable.setting is None)):
        return classes
    known = len(names) - (MISSING_LEVEL in names)
    values, exposure = np.array(names[:known], float), found.exposure[order[:known]]
    # Bands of equal exposure would put the thin ends of an age, which matter most, in with the ages beside them.
    edges = equal_edges(values, exposure if asked else np.sqrt(exposure), asked or most or 0)
    band = np.searchsorted(edges, values)
    titles = list(band_labels(edges))
    if not asked:
        ends = np.searchsorted(band, np.arange(len(titles) + 1))
        spans = [_span(values[a], values[b - 1], title) for a, b, title in zip(ends, ends[1:], titles, strict=False)]
        if open_ends:
            spans[0] = titles[0]
            spans[-1] = titles[-1]
        titles = spans
    codes = np.append(band, len(titles))[classes.codes]
    return pd.Categorical.from_codes(codes, [*titles, MISSING_LEVEL])


def _span(low: float, high: float, otherwise: str) -> str:
    if low % 1 or high % 1:
        return otherwise
    return label_of(low) if low == high else f"{label_of(low)}–{label_of(high)}"
