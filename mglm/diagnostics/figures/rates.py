"""Actual rates against those that one fit expects, or two."""

from collections.abc import Collection, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from mglm.diagnostics.figures.panels import (
    BLUE,
    LINES,
    MOST_PANELS,
    ORANGE,
    grid,
    largest,
    levels_axis,
    literal,
    new_figure,
)
from mglm.errors import shorten

_MOST_IN_A_GRID = 14


def _rates(axes: Any, table: pd.DataFrame, response: str) -> None:
    x = levels_axis(axes, table.index, table["exposure"])
    axes.plot(x, table["actual"] / table["exposure"], "o", color=ORANGE, label="actual")
    axes.plot(x, table["expected"] / table["exposure"], "_-", color=BLUE, label="expected", markersize=12, linewidth=1)
    axes.set_ylabel(f"{literal(response, 24)} per unit of exposure")
    if not axes.figure.legends:
        axes.figure.legend(loc="outside lower center", ncols=2, frameon=False)


def _two_way(axes: Any, table: pd.DataFrame) -> None:
    ratios = grid(axes, table["ratio"], table["exposure"], True, _MOST_IN_A_GRID)
    for row, column in zip(*np.nonzero(np.isfinite(ratios)), strict=True):
        axes.text(column, row, f"{ratios[row, column]:.2f}", ha="center", va="center", fontsize=7)


def _by_response(names: Collection[str], title: str, height: float = 3.3) -> tuple[Figure, list[Any]]:
    """One response is named in the title, and each of several above its panel."""
    figure, panels = new_figure(len(names), f"{min(names)}: {title}" if len(names) == 1 else title.capitalize(), height)
    for axes, name in zip(panels, names if len(names) > 1 else (), strict=False):
        axes.set_title(literal(name, 50))
    return figure, panels


def _by_levels(axes: Any, whole: pd.DataFrame, response: str) -> None:
    table, cut = largest(whole)
    _rates(axes, table, response)
    axes.set_xlabel(literal(table.index.name, 40) + cut)


def actual_vs_expected(tables: Mapping[str, pd.DataFrame]) -> Figure:
    """By response."""
    index = next(iter(tables.values())).index
    if index.nlevels == 2:
        height = 2 + 0.32 * min(index.get_level_values(1).nunique(), _MOST_IN_A_GRID)
        figure, panels = _by_response(tables, "actual over expected (paler cells have less exposure)", height)
    else:
        figure, panels = _by_response(tables, "actual against expected, and exposure (bars)")
    for axes, (response, table) in zip(panels, tables.items(), strict=True):
        if index.nlevels == 2:
            _two_way(axes, table)
        else:
            _by_levels(axes, table, response)
    return figure


def by_each_column(tables: Sequence[pd.DataFrame], response: str) -> Figure:
    """One response's actual against expected, with a panel for each table."""
    shown = f"; the first {MOST_PANELS} of {len(tables)} columns" * (len(tables) > MOST_PANELS)
    title = f"{response}: actual against expected, and exposure (bars){shown}"
    figure, panels = new_figure(min(len(tables), MOST_PANELS), title, 3.0)
    for axes, table in zip(panels, tables, strict=False):
        _by_levels(axes, table, response)
    return figure


def lift(tables: Mapping[str, pd.DataFrame]) -> Figure:
    """By response."""
    deviance = next(iter(tables.values()))["deviance"].sum(skipna=False) if len(tables) == 1 else np.nan
    figure, panels = _by_response(tables, "lift" + f", deviance {deviance:,.1f}" * bool(np.isfinite(deviance)))
    for axes, (response, table) in zip(panels, tables.items(), strict=True):
        _rates(axes, table, response)
        axes.set_xlabel("band of predicted rate, lowest first (bars: exposure)")
    return figure


def double_lift(table: pd.DataFrame, names: Sequence[str], response: str) -> Figure:
    figure, (axes,) = new_figure(1, f"{response}: double lift", 3.6)
    labels = [f"{change:+z.0%}" if abs(change) >= 0.095 else f"{change:+z.1%}" for change in table["change"]]
    x = levels_axis(axes, labels, table["exposure"])
    axes.plot(x, table["actual"] / table["exposure"], "o", color=ORANGE, label="actual")
    for name, style, colour in zip(names, ("--", "-"), (LINES[4], BLUE), strict=True):
        axes.plot(x, table[name] / table["exposure"], style, marker=".", color=colour, label=" " + literal(name, 30))
    first, second = (literal(name, 24) for name in names)
    axes.set(xlabel=f"{second} against {first}, in bands (bars: exposure)", ylabel="per unit of exposure")
    axes.legend(frameon=False)
    return figure


def dislocation(table: pd.DataFrame, names: Sequence[str], response: str) -> Figure:
    first, second = (shorten(name, 24) for name in names)
    figure, (axes,) = new_figure(1, f"{response}: change in premium from {first} to {second}", 3.6)
    x, colours = np.arange(len(table)), np.where(table["change"] > 0, ORANGE, BLUE)
    texts = [f"{share:.1%}" if share >= 0.001 else "<0.1%" * (share > 0) for share in table["share"]]
    axes.bar_label(axes.bar(x, 100 * table["share"], color=colours), texts, padding=2, fontsize=8)
    axes.set_xticks(x, table.index, rotation=35, ha="right", fontsize=8)
    axes.set_ylabel("share of rows, %")
    axes.margins(y=0.1)
    return figure
