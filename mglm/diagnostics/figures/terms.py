"""A margin's relativities and curves."""

from functools import partial
from textwrap import fill
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from mglm.design.crossed import Crossed
from mglm.diagnostics.curves import Curve, curves
from mglm.diagnostics.figures.panels import (
    BLUE,
    GREY,
    LINES,
    MOST_LEVELS,
    MOST_PANELS,
    exposure_axes,
    grid,
    largest,
    levels_axis,
    literal,
    new_figure,
)
from mglm.diagnostics.rating import term_tables
from mglm.errors import MglmError
from mglm.estimation.margins.relativities import meaning
from mglm.estimation.margins.result import MarginResult
from mglm.numerics import Array


def relativities(margin: MarginResult) -> Figure:
    """Pairs come last, since there may be too many to show."""
    response, factors, pairs = margin.name, [], []
    for fit in margin.parts:
        part, text = f"{fit.glm.spec.part}: " * bool(fit.glm.spec.part), meaning(fit.glm.spec)[0]
        for term, rows in term_tables(fit):
            if isinstance(crossed := term.factors[0], Crossed) and len(crossed.parts) == 2:
                pairs.append(partial(_pair, part + term.name, rows.set_axis(crossed.combinations), text))
            else:
                factors.append(partial(_levels, part + term.name, rows, text))
    drawings = [*factors, *(partial(_curve, curve) for curve in curves(margin)), *pairs]
    if not drawings:
        raise MglmError(f"Margin {response!r} has no term to plot. Add a factor or a covariate to its formula.")
    shown = f"; the first {MOST_PANELS} of {len(drawings)} terms" * (len(drawings) > MOST_PANELS)
    figure, panels = new_figure(
        min(len(drawings), MOST_PANELS), f"{response}: relativities, 95% intervals and exposure (bars){shown}"
    )
    for axes, draw in zip(panels, drawings, strict=False):
        draw(axes)
    return figure


def _levels(title: str, whole: pd.DataFrame, text: str, axes: Any) -> None:
    rows, cut = largest(whole.set_index("level"))
    x = levels_axis(axes, rows.index, rows["exposure"])
    _frame(axes, text, rows[["relativity", "lower", "upper"]].to_numpy().T)
    axes.vlines(x, rows["lower"], rows["upper"].clip(upper=1e300), color=BLUE)
    axes.plot(x, rows["relativity"], "o", color=BLUE)
    axes.set_title(literal(title, 34) + cut)


def _pair(title: str, table: pd.DataFrame, text: str, axes: Any) -> None:
    grid(axes, table["relativity"], table["exposure"], "ratio" in text, MOST_LEVELS)
    axes.set_title(literal(title, 56))


def _curve(curve: Curve, axes: Any) -> None:
    if curve.exposure.any():
        exposure_axes(axes, curve.exposure).stairs(curve.exposure, curve.edges, fill=True, color=GREY, alpha=0.6)
    _frame(axes, curve.meaning, np.hstack(list(curve.lines.values())))
    for (label, (effect, lower, upper)), colour in zip(curve.lines.items(), LINES, strict=False):
        axes.fill_between(curve.x, lower, np.minimum(upper, 1e300), color=colour, alpha=0.18, linewidth=0)
        axes.plot(curve.x, effect, color=colour, label=" " + literal(label, 22))
    if len(curve.lines) > 1:
        axes.legend(frameon=False, fontsize=8)
    axes.set(title=literal(curve.title, 56), xlabel=literal(curve.column))


def _frame(axes: Any, text: str, values: Array) -> None:
    """`values` are estimates and the ends of their intervals. An endless interval must not flatten the others."""
    neutral, (estimates, lower, upper) = float("ratio" in text), values[:, np.isfinite(values[0])]
    axes.axhline(neutral, color="grey", linewidth=0.7)
    axes.set_ylabel(fill(literal(text, 68), 34))
    points = np.append(estimates, neutral)
    room = max(np.ptp(points), np.nanmedian(np.append(upper - lower, 0)), 0.05 * neutral) or 1.0
    low, high = np.fmin.reduce(np.append(lower, points)), np.fmax.reduce(np.append(upper, points))
    low, high = max(low, points.min() - room), min(high, points.max() + room)
    if np.isfinite(high - low):
        axes.set_ylim(max(low - 0.25 * room, 0 if neutral else -np.inf), high + 0.1 * room)
