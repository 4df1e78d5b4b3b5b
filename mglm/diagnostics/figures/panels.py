"""What all figures share: panels, colours, and users' text as it was typed."""

import io
import math
import re
from collections.abc import Collection
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.colors import LogNorm, Normalize
from matplotlib.figure import Figure

from mglm.diagnostics.rating import natural_order
from mglm.errors import shorten
from mglm.numerics import Array

# Fitted values are blue, observed values are orange, and exposure is light grey.
BLUE = "#1f5fa8"
ORANGE = "#d9701a"
LIGHT_GREY = "#c9ced6"
DARK_GREY = "#6b6b6b"
LINE_COLOURS = (BLUE, ORANGE, "#2a8f5a", "#a23b72", DARK_GREY, "#b59a00")

# The most levels along an axis, and the most panels in a figure, so that both can still be read.
MAX_LEVELS = 30
MAX_PANELS = 16
# The usual height of a panel, in inches.
PANEL_HEIGHT = 3.3

# So many characters of labels fit side by side under a panel. More are slanted.
_MAX_UPRIGHT_CHARACTERS = 54
# Bands are crowded if there are more of them than this, and some label is longer than this.
_MAX_UNCROWDED_BANDS = 20
_MAX_UNCROWDED_LABEL_LENGTH = 9
# The label of a band: an interval such as "(18, 24]", a whole number, or a range such as "18–24".
_BAND_LABEL = re.compile(r"\(|[0-9]+(–[0-9]+)?$")
# A panel is this many times as high as its tallest bar of exposure, so that the bars stay beneath the estimates.
_HEIGHT_OVER_TALLEST_BAR = 3.5


class _NotebookFigure(Figure):
    """A figure that a notebook can show even before pyplot has been imported."""

    def _repr_png_(self) -> bytes:
        """Return the figure as a PNG image. A notebook calls this to show it."""
        picture = io.BytesIO()
        self.savefig(picture, format="png")
        return picture.getvalue()


def label_text(text: object, max_length: int = 60) -> str:
    """Return a user's text for a figure: on one line, cut to `max_length` characters, and otherwise as it was typed.

    Dollar signs are escaped, since Matplotlib would read a pair of them as mathematics.
    """
    one_line = " ".join(str(text).split())
    return shorten(one_line, max_length).replace("$", r"\$")


def new_figure(n_panels: int, title: str, panel_height: float = PANEL_HEIGHT) -> tuple[Figure, list[Axes]]:
    """Return a figure with a title, and its empty panels, which stand two to a row. The height is in inches."""
    n_columns = min(n_panels, 2)
    n_rows = math.ceil(n_panels / n_columns)
    width = 10 if n_columns == 2 else 7.5
    title_height = 0.4

    figure = _NotebookFigure(figsize=(width, panel_height * n_rows + title_height), layout="constrained")
    figure.suptitle(label_text(title, max_length=110))
    panels = [figure.add_subplot(n_rows, n_columns, i + 1) for i in range(n_panels)]
    for axes in panels:
        axes.spines[["top", "right"]].set_visible(False)
    return figure, panels


def largest_levels(table: pd.DataFrame) -> tuple[pd.DataFrame, str]:
    """Return the rows of a table by level that a panel has room for, and a remark for its title if any are left out.

    Those with the most `exposure` are kept, in the natural order of the labels in the table's index.
    """
    table = table.iloc[natural_order(table.index.tolist())]
    if len(table) <= MAX_LEVELS:
        return table, ""
    by_falling_exposure = np.argsort(-table["exposure"].to_numpy(), kind="stable")
    kept_rows = np.sort(by_falling_exposure[:MAX_LEVELS])
    return table.iloc[kept_rows], f" (the {MAX_LEVELS} largest of {len(table):,} levels)"


def draw_level_axis(axes: Axes, labels: Collection[Any], exposure: pd.Series) -> Array:
    """Label the bottom of a panel with levels, and draw a faint bar of each level's exposure. Return the levels' x."""
    x = label_levels(axes, labels)
    add_exposure_axes(axes, exposure).bar(x, exposure, color=LIGHT_GREY, alpha=0.6)
    return x


def label_levels(axes: Axes, labels: Collection[Any]) -> Array:
    """Label the bottom of a panel with levels, slanted if they are long. Return the levels' x."""
    x = np.arange(len(labels))
    texts = [label_text(label, max_length=22) for label in labels]

    is_crowded = len(texts) > _MAX_UNCROWDED_BANDS and max(map(len, texts)) > _MAX_UNCROWDED_LABEL_LENGTH
    if is_crowded and all(_BAND_LABEL.match(text) for text in texts):
        # Bands are in order, so every other label shows where the rest lie.
        texts[1::2] = [""] * (len(texts) // 2)

    n_characters_needed = (max(map(len, texts)) + 1) * len(texts)
    if n_characters_needed > _MAX_UPRIGHT_CHARACTERS:
        axes.set_xticks(x, texts, rotation=45, ha="right", fontsize=8)
    else:
        axes.set_xticks(x, texts, rotation=0, ha="center", fontsize=10)
    return x


def add_exposure_axes(axes: Axes, exposure: Array | pd.Series) -> Axes:
    """Return new axes without a scale, behind a panel, on which bars of this `exposure` fill only the lower part."""
    exposure_axes = axes.twinx()
    exposure_axes.set_ylim(0, _HEIGHT_OVER_TALLEST_BAR * max(exposure))
    exposure_axes.set_axis_off()
    axes.set_zorder(1)
    axes.patch.set_visible(False)
    return exposure_axes


def draw_heat_map(axes: Axes, values: pd.Series, exposure: pd.Series, are_ratios: bool, max_levels: int) -> Array:
    """Draw values by the levels of two factors as coloured cells, and return that grid as (y levels, x levels).

    A cell with less than the mean exposure is paler, so that chance does not draw the eye.

    Args:
        axes: The panel.
        values: A value for each pair of levels. The first level of its index runs along x, and the second along y.
        exposure: The exposure of each pair, with the same index.
        are_ratios: Whether the values are coloured on a log scale from ½ to 2, and not on a linear scale around zero.
        max_levels: The most levels to show of each factor. Those with the most exposure are kept.
    """
    x_levels = _label_largest_levels(axes.xaxis, exposure, index_level=0, max_levels=max_levels)
    y_levels = _label_largest_levels(axes.yaxis, exposure, index_level=1, max_levels=max_levels)
    for tick_label in axes.get_xticklabels():
        tick_label.set(rotation=45, ha="right")

    all_pairs = pd.MultiIndex.from_product([x_levels, y_levels])
    value_grid = values.reindex(all_pairs).to_numpy().reshape(len(x_levels), -1).T
    exposure_grid = exposure.reindex(all_pairs).to_numpy().reshape(len(x_levels), -1).T
    opacity = np.nan_to_num(np.sqrt(exposure_grid / np.nanmean(exposure_grid))).clip(0, 1)

    # Each scale reaches beyond the values that are shown, so that the darkest colours are not used.
    largest_size = np.nanmax(np.abs(value_grid))
    colour_scale: Normalize
    if are_ratios:
        shown_values = value_grid.clip(0.5, 2)
        colour_scale = LogNorm(0.4, 2.5)
    else:
        shown_values = value_grid
        limit = 1.3 if largest_size == 0 else 1.3 * largest_size
        colour_scale = Normalize(-limit, limit)

    image = axes.imshow(shown_values, cmap="RdBu_r", norm=colour_scale, alpha=opacity, aspect="auto", origin="lower")
    colour_bar = axes.figure.colorbar(image, ax=axes)
    if are_ratios:
        colour_bar.set_ticks([0.5, 1, 2], labels=["≤ 0.5", "1", "≥ 2"])
        colour_bar.minorticks_off()
    return value_grid


def _label_largest_levels(axis: Axis, exposure: pd.Series, index_level: int, max_levels: int) -> pd.Index:
    """Label one axis of a grid with a factor's levels, and return those levels in their order.

    `exposure` is indexed by the levels of two factors, and `index_level` says which factor is meant. If that has more
    than `max_levels` levels, those with the most exposure are kept, and the axis's title says so.
    """
    totals = exposure.groupby(level=index_level, observed=True).sum()
    is_kept = totals.index.isin(totals.nlargest(max_levels).index)
    levels = totals.index[is_kept]
    axis.set_ticks(range(len(levels)), [label_text(level, max_length=22) for level in levels], fontsize=7)

    title = label_text(exposure.index.names[index_level], max_length=24)
    if len(totals) > max_levels:
        title += f" ({max_levels} largest of {len(totals):,})"
    axis.set_label_text(title)
    return levels
