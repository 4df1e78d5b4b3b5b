"""The figure of a back-test."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import PercentFormatter

from mglm.diagnostics.figures.panels import (
    BLUE,
    LIGHT_GREY,
    MAX_LEVELS,
    ORANGE,
    label_levels,
    label_text,
    new_figure,
)

# The percentiles between these are shaded. Nine in ten lie there if the model is right.
_USUAL_PERCENTILES = (0.05, 0.95)
# A histogram of percentiles has bins of 5%, so that its first and last bins are what lies outside that range.
_N_BINS = 20
_PANEL_HEIGHT = 2.8


def backtest(table: pd.DataFrame, title: str) -> Figure:
    """Return each level's actual total beside its mean, and its percentile. Many levels give a histogram instead.

    `table` has a row for each level, with the columns `actual`, `mean` and `percentile`.
    """
    if len(table) > MAX_LEVELS:
        figure, (axes,) = new_figure(1, title, _PANEL_HEIGHT)
        _draw_histogram(axes, table["percentile"])
        return figure

    figure, (totals_axes, percentile_axes) = new_figure(2, title, _PANEL_HEIGHT)
    for axes in (totals_axes, percentile_axes):
        x = label_levels(axes, table.index)
        axes.set_xlim(-0.6, len(table) - 0.4)
        axes.set_xlabel(label_text(table.index.name))

    finite_means = table["mean"].where(np.isfinite(table["mean"]))
    totals_axes.bar(x - 0.2, table["actual"], width=0.4, color=ORANGE, label="actual")
    totals_axes.bar(x + 0.2, finite_means, width=0.4, color=BLUE, label="mean")
    totals_axes.set_ylabel("total")
    totals_axes.yaxis.set_major_formatter("{x:,.12g}")
    totals_axes.legend(loc="lower center", bbox_to_anchor=(0.5, 1), ncols=2, frameon=False, borderaxespad=0)

    percentile_axes.axhspan(*_USUAL_PERCENTILES, color=LIGHT_GREY, alpha=0.5, linewidth=0)
    percentile_axes.plot(x, table["percentile"], "o", color=ORANGE)
    percentile_axes.set_ylim(-0.04, 1.04)
    percentile_axes.set_yticks([_USUAL_PERCENTILES[0], 0.25, 0.5, 0.75, _USUAL_PERCENTILES[1]])
    percentile_axes.yaxis.set_major_formatter(PercentFormatter(1, decimals=0))
    percentile_axes.set_ylabel("percentile of the actual total")
    return figure


def _draw_histogram(axes: Axes, percentiles: pd.Series) -> None:
    """Draw how many levels have their percentile in each bin, and the number that a right model has in every bin."""
    axes.hist(percentiles, bins=_N_BINS, range=(0, 1), color=ORANGE, edgecolor="white")
    axes.axhline(len(percentiles) / _N_BINS, color=BLUE, label="uniform")
    axes.xaxis.set_major_formatter(PercentFormatter(1, decimals=0))
    axes.set_xlabel("percentile of the actual total")
    axes.set_ylabel(f"levels of {label_text(percentiles.index.name, max_length=24)}")
    axes.legend(frameon=False)
