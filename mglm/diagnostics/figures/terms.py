"""The figure of a margin's relativities and curves."""

from collections.abc import Callable
from functools import partial
from textwrap import fill

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from mglm.design.crossed import CrossedFactor
from mglm.diagnostics.curves import Curve, curves
from mglm.diagnostics.figures.panels import (
    BLUE,
    LIGHT_GREY,
    LINE_COLOURS,
    MAX_LEVELS,
    MAX_PANELS,
    add_exposure_axes,
    draw_heat_map,
    draw_level_axis,
    label_text,
    largest_levels,
    new_figure,
)
from mglm.diagnostics.rating import term_tables
from mglm.errors import MglmError
from mglm.estimation.margins.relativities import relativity_meaning
from mglm.estimation.margins.result import MarginResult
from mglm.numerics import Array

# Matplotlib does not draw to infinity, so an infinite upper end is drawn to this height, far outside the panel.
_MAX_DRAWN_VALUE = 1e300
# The axis of ratios allows at least this much room around them, so that tiny effects do not look large.
_MIN_RATIO_MARGIN = 0.05


def relativities(margin: MarginResult) -> Figure:
    """Return a figure of a margin's effects with their 95% intervals, with a panel for each factor and numeric column.

    Terms beyond the limit on panels are left out, and the title says so.
    """
    painters = _panel_painters(margin)
    if not painters:
        raise MglmError(f"Margin {margin.name!r} has no term to plot. Add a factor or a covariate to its formula.")

    title = f"{margin.name}: relativities, 95% intervals and exposure (bars)"
    if len(painters) > MAX_PANELS:
        title += f"; the first {MAX_PANELS} of {len(painters)} terms"
    shown_painters = painters[:MAX_PANELS]

    figure, panels = new_figure(len(shown_painters), title)
    for axes, paint in zip(panels, shown_painters, strict=True):
        paint(axes)
    return figure


def _panel_painters(margin: MarginResult) -> list[Callable[[Axes], None]]:
    """Return a function for each of a margin's terms that draws it on a panel.

    Factors come first, and then curves. Pairs of factors under credibility come last, since there may be too many.
    """
    factor_painters = []
    pair_painters = []
    for fit in margin.parts:
        part_name = fit.glm.spec.part_name
        meaning_text = relativity_meaning(fit.glm.spec).text
        for term, table in term_tables(fit):
            title = f"{part_name}: {term.name}" if part_name else term.name
            factor = term.factors[0]
            if isinstance(factor, CrossedFactor) and len(factor.parts) == 2:
                pair_painters.append(partial(_draw_pair, title, table.set_axis(factor.combinations), meaning_text))
            else:
                factor_painters.append(partial(_draw_factor, title, table, meaning_text))

    curve_painters = [partial(_draw_curve, curve) for curve in curves(margin)]
    return [*factor_painters, *curve_painters, *pair_painters]


def _draw_factor(title: str, table: pd.DataFrame, meaning_text: str, axes: Axes) -> None:
    """Draw the relativities of a term's largest levels as points with their 95% intervals, over bars of exposure.

    `table` has the term's rows of the rating table. `meaning_text` says what a relativity is, such as "odds ratio".
    """
    shown, remark = largest_levels(table.set_index("level"))
    x = draw_level_axis(axes, shown.index, shown["exposure"])
    _set_effect_axis(axes, meaning_text, shown[["relativity", "lower", "upper"]].to_numpy().T)
    axes.vlines(x, shown["lower"], shown["upper"].clip(upper=_MAX_DRAWN_VALUE), color=BLUE)
    axes.plot(x, shown["relativity"], "o", color=BLUE)
    axes.set_title(label_text(title, max_length=34) + remark)


def _draw_pair(title: str, table: pd.DataFrame, meaning_text: str, axes: Axes) -> None:
    """Draw the relativities of a pair of factors as a grid of coloured cells.

    `table` has the term's rows of the rating table, indexed by both factors. `meaning_text` says what a relativity is.
    """
    are_ratios = "ratio" in meaning_text
    draw_heat_map(axes, table["relativity"], table["exposure"], are_ratios, max_levels=MAX_LEVELS)
    axes.set_title(label_text(title, max_length=56))


def _draw_curve(curve: Curve, axes: Axes) -> None:
    """Draw the effect of a numeric column as one or more lines with their 95% bands, over a histogram of exposure."""
    if curve.exposure.any():
        exposure_axes = add_exposure_axes(axes, curve.exposure)
        exposure_axes.stairs(curve.exposure, curve.edges, fill=True, color=LIGHT_GREY, alpha=0.6)
    _set_effect_axis(axes, curve.meaning, np.hstack(list(curve.lines.values())))

    for (level, line), colour in zip(curve.lines.items(), LINE_COLOURS, strict=False):
        effect, lower, upper = line
        axes.fill_between(curve.x, lower, np.minimum(upper, _MAX_DRAWN_VALUE), color=colour, alpha=0.18, linewidth=0)
        # The space keeps a level that starts with an underscore, which Matplotlib would leave out of the legend.
        axes.plot(curve.x, effect, color=colour, label=" " + label_text(level, max_length=22))
    if len(curve.lines) > 1:
        axes.legend(frameon=False, fontsize=8)
    axes.set(title=label_text(curve.title, max_length=56), xlabel=label_text(curve.column))


def _set_effect_axis(axes: Axes, meaning_text: str, effects_and_ends: Array) -> None:
    """Give a panel of effects its vertical title, a line at no effect, and limits that show every estimate.

    The limits show the intervals too, but only for some way beyond the estimates. So one huge interval does not
    flatten all the others.

    Args:
        axes: The panel.
        meaning_text: What an effect is, such as "ratio of means". No effect is 1 for a ratio, and otherwise 0.
        effects_and_ends: (3, points) The estimates, and the lower and upper ends of their intervals.
    """
    is_ratio = "ratio" in meaning_text
    no_effect = 1.0 if is_ratio else 0.0
    axes.axhline(no_effect, color="grey", linewidth=0.7)
    axes.set_ylabel(fill(label_text(meaning_text, max_length=68), width=34))

    has_estimate = np.isfinite(effects_and_ends[0])
    estimates, lower, upper = effects_and_ends[:, has_estimate]
    points = np.append(estimates, no_effect)

    # An interval is shown beyond the points by at most their own range, or the width of a typical interval.
    typical_width = np.nanmedian(np.append(upper - lower, 0))
    least_room = _MIN_RATIO_MARGIN if is_ratio else 0.0
    room = max(np.ptp(points), typical_width, least_room)
    if room == 0:
        room = 1.0
    lowest_end = np.fmin.reduce(np.append(lower, points))
    highest_end = np.fmax.reduce(np.append(upper, points))
    low = max(lowest_end, points.min() - room)
    high = min(highest_end, points.max() + room)

    if np.isfinite(high - low):
        floor = 0 if is_ratio else -np.inf
        axes.set_ylim(max(low - 0.25 * room, floor), high + 0.1 * room)
