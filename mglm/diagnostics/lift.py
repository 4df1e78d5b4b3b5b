"""Actual against expected in bands of predicted rate."""

import numpy as np
import pandas as pd

from mglm.data.block import Block
from mglm.data.source import Source
from mglm.design.survey import Histogram
from mglm.errors import MglmError, check_count
from mglm.estimation.judged import Judged
from mglm.numerics import EXACT_IN_A_FLOAT, Array


def rate_of(expected: Array, exposure: Array) -> Array:
    """Rounded, so that rows with one rate stay tied whatever their exposure."""
    return (expected / exposure).astype(np.float32).astype(float)


def band_starts(histogram: Histogram, bins: int) -> Array:
    """The least value of each band but the first, for bands of nearly equal exposure that split no tie."""
    middles = (np.cumsum(histogram.counts) - histogram.counts / 2) / histogram.counts.sum()
    # More bins than this would split nothing further, and might not fit in a floating-point number.
    bands = np.floor(middles * min(bins, EXACT_IN_A_FLOAT))
    return histogram.values[np.flatnonzero(np.diff(bands)) + 1]


def lift(judged: Judged, source: Source[Block], bins: int) -> pd.DataFrame:
    """From the lowest predicted rate to the highest."""
    check_count("bins", bins)

    def rates(whole: Block) -> Histogram | None:
        exposure, _, expected = judged.totals(whole).values
        return Histogram.of(rate_of(expected, exposure), exposure) if exposure.size else None

    histogram = source.reduce(rates)
    if histogram is None or not np.isfinite(histogram.values).all():
        raise MglmError("Lift needs observed rows with finite predicted means. Check the data, where and the family.")
    edges = band_starts(histogram, bins)

    def sums(whole: Block) -> Array:
        block, _, columns, _ = judged.totals(whole)
        band = np.searchsorted(edges, rate_of(columns[2], columns[0]), side="right")
        return np.array([np.bincount(band, x, edges.size + 1) for x in (*columns, *judged.measures(block))])

    names = ["exposure", "actual", "expected", "deviance", "loglik"]
    table = pd.DataFrame(source.reduce(sums).T, pd.RangeIndex(1, edges.size + 2, name="band"), names)
    table["lift"] = table["actual"] / table["exposure"] / (table["actual"].sum() / table["exposure"].sum())
    return with_ratio(table)


def with_ratio(table: pd.DataFrame) -> pd.DataFrame:
    if not len(table):
        raise MglmError("There are no observed rows to compare with. Check the data and where.")
    table.insert(table.columns.get_loc("expected") + 1, "ratio", table["actual"] / table["expected"])
    return table
