"""Figures of actual rates against the rates that one fit expects, or two."""

from collections.abc import Collection, Mapping, Sequence

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from mglm.diagnostics.figures.panels import (
    BLUE,
    DARK_GREY,
    MAX_PANELS,
    ORANGE,
    PANEL_HEIGHT,
    draw_heat_map,
    draw_level_axis,
    label_text,
    largest_levels,
    new_figure,
)
from mglm.errors import shorten

# A grid with more levels along a side has no room for a number in each cell.
_MAX_LEVELS_IN_A_GRID = 14
# A change of this size rounds to 10% or more, and is shown without a decimal.
_MIN_TWO_DIGIT_CHANGE = 0.095
# A share is shown to 0.1%, so a smaller one is shown as a bound.
_MIN_SHOWN_SHARE = 0.001


def actual_vs_expected(tables: Mapping[str, pd.DataFrame]) -> Figure:
    """Return a figure of actual against expected, with a panel for each response.

    `tables` has each response's totals by level. Tables that are split by one column are drawn as actual and expected
    rates. Tables that are split by two columns are drawn as a grid of the ratios of actual to expected.
    """
    index = next(iter(tables.values())).index
    if index.nlevels == 2:
        n_grid_rows = min(index.get_level_values(1).nunique(), _MAX_LEVELS_IN_A_GRID)
        title = "actual over expected (paler cells have less exposure)"
        figure, panels = _figure_by_response(tables, title, panel_height=2 + 0.32 * n_grid_rows)
        for axes, table in zip(panels, tables.values(), strict=True):
            _draw_ratio_grid(axes, table)
        return figure

    figure, panels = _figure_by_response(tables, "actual against expected, and exposure (bars)")
    for axes, (response, table) in zip(panels, tables.items(), strict=True):
        _draw_rates_by_level(axes, table, response)
    return figure


def by_each_column(tables: Sequence[pd.DataFrame], response: str) -> Figure:
    """Return a figure of one response's actual and expected rates, with a panel for each table of totals by level."""
    title = f"{response}: actual against expected, and exposure (bars)"
    if len(tables) > MAX_PANELS:
        title += f"; the first {MAX_PANELS} of {len(tables)} columns"
    shown_tables = tables[:MAX_PANELS]

    figure, panels = new_figure(len(shown_tables), title, panel_height=3.0)
    for axes, table in zip(panels, shown_tables, strict=True):
        _draw_rates_by_level(axes, table, response)
    return figure


def lift(tables: Mapping[str, pd.DataFrame]) -> Figure:
    """Return a lift chart for each response: its actual and expected rates, in bands of predicted rate.

    `tables` has each response's lift table. If there is only one, the title gives its total deviance.
    """
    title = "lift"
    if len(tables) == 1:
        (only_table,) = tables.values()
        deviance = only_table["deviance"].sum(skipna=False)
        if np.isfinite(deviance):
            title += f", deviance {deviance:,.1f}"

    figure, panels = _figure_by_response(tables, title)
    for axes, (response, table) in zip(panels, tables.items(), strict=True):
        _draw_rates(axes, table, response)
        axes.set_xlabel("band of predicted rate, lowest first (bars: exposure)")
    return figure


def double_lift(table: pd.DataFrame, names: Sequence[str], response: str) -> Figure:
    """Return a double lift chart: the actual rate and two fits' rates, in bands of the ratio of their premiums.

    Args:
        table: Each band's `exposure`, `actual` and `change` in premium, and each fit's premium under its name.
        names: The name of the fit in force, and then that of the fit that would replace it.
        response: What the premium covers, for the title.
    """
    first_name, second_name = names
    exposure = table["exposure"]
    figure, (axes,) = new_figure(1, f"{response}: double lift", panel_height=3.6)
    x = draw_level_axis(axes, [_change_text(change) for change in table["change"]], exposure)

    axes.plot(x, table["actual"] / exposure, "o", color=ORANGE, label="actual")
    for name, line_style, colour in ((first_name, "--", DARK_GREY), (second_name, "-", BLUE)):
        # The space keeps a name that starts with an underscore, which Matplotlib would leave out of the legend.
        label = " " + label_text(name, max_length=30)
        axes.plot(x, table[name] / exposure, line_style, marker=".", color=colour, label=label)

    contrast = f"{label_text(second_name, max_length=24)} against {label_text(first_name, max_length=24)}"
    axes.set(xlabel=f"{contrast}, in bands (bars: exposure)", ylabel="per unit of exposure")
    axes.legend(frameon=False)
    return figure


def _change_text(change: float) -> str:
    """Return a relative change as a percentage with its sign, and with a decimal only below 10%."""
    if abs(change) >= _MIN_TWO_DIGIT_CHANGE:
        return f"{change:+z.0%}"
    return f"{change:+z.1%}"


def dislocation(table: pd.DataFrame, names: Sequence[str], response: str) -> Figure:
    """Return a bar chart of the share of rows in each band of change in premium. Rises are orange, and falls blue.

    Args:
        table: Each band's `share` of the rows, and the relative `change` of its total premium.
        names: The name of the fit in force, and then that of the fit that would replace it.
        response: What the premium covers, for the title.
    """
    first_name, second_name = (shorten(name, 24) for name in names)
    title = f"{response}: change in premium from {first_name} to {second_name}"
    figure, (axes,) = new_figure(1, title, panel_height=3.6)

    x = np.arange(len(table))
    colours = np.where(table["change"] > 0, ORANGE, BLUE)
    bars = axes.bar(x, 100 * table["share"], color=colours)
    axes.bar_label(bars, [_share_text(share) for share in table["share"]], padding=2, fontsize=8)

    axes.set_xticks(x, table.index, rotation=35, ha="right", fontsize=8)
    axes.set_ylabel("share of rows, %")
    axes.margins(y=0.1)
    return figure


def _share_text(share: float) -> str:
    """Return a bar's share as a percentage, as a bound if it is tiny, and as no text if it is zero."""
    if share >= _MIN_SHOWN_SHARE:
        return f"{share:.1%}"
    if share > 0:
        return f"<{_MIN_SHOWN_SHARE:.1%}"
    return ""


def _figure_by_response(
    responses: Collection[str], title: str, panel_height: float = PANEL_HEIGHT
) -> tuple[Figure, list[Axes]]:
    """Return a figure, and an empty panel for each response. A lone response is named in the figure's title instead."""
    if len(responses) == 1:
        (response,) = responses
        return new_figure(1, f"{response}: {title}", panel_height)

    figure, panels = new_figure(len(responses), title.capitalize(), panel_height)
    for axes, response in zip(panels, responses, strict=True):
        axes.set_title(label_text(response, max_length=50))
    return figure, panels


def _draw_rates(axes: Axes, table: pd.DataFrame, response: str) -> None:
    """Draw each row's `actual` and `expected` total per unit of `exposure`, over bars of that exposure.

    The rows of the table are levels or bands. The first panel to be drawn gives the whole figure its legend.
    """
    exposure = table["exposure"]
    x = draw_level_axis(axes, table.index, exposure)
    axes.plot(x, table["actual"] / exposure, "o", color=ORANGE, label="actual")
    axes.plot(x, table["expected"] / exposure, "_-", color=BLUE, label="expected", markersize=12, linewidth=1)
    axes.set_ylabel(f"{label_text(response, max_length=24)} per unit of exposure")
    if not axes.figure.legends:
        axes.figure.legend(loc="outside lower center", ncols=2, frameon=False)


def _draw_rates_by_level(axes: Axes, table: pd.DataFrame, response: str) -> None:
    """Draw a response's actual and expected rates for the largest levels of a column, from its table of totals."""
    shown, remark = largest_levels(table)
    _draw_rates(axes, shown, response)
    axes.set_xlabel(label_text(shown.index.name, max_length=40) + remark)


def _draw_ratio_grid(axes: Axes, table: pd.DataFrame) -> None:
    """Draw the `ratio` of actual to expected by the levels of two columns, as coloured cells with their numbers."""
    ratios = draw_heat_map(axes, table["ratio"], table["exposure"], are_ratios=True, max_levels=_MAX_LEVELS_IN_A_GRID)
    for row, column in np.argwhere(np.isfinite(ratios)):
        axes.text(column, row, f"{ratios[row, column]:.2f}", ha="center", va="center", fontsize=7)
