"""Figures that check a family and a copula."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from scipy import special

from mglm.diagnostics.figures.panels import BLUE, LIGHT_GREY, MAX_PANELS, ORANGE, label_text, new_figure
from mglm.numerics import Array

# A Q-Q plot keeps the residuals nearest to so many evenly spaced normal scores, which reach this far from zero. That
# is beyond the extreme scores of a billion rows.
_N_QQ_SCORES = 1500
_MAX_QQ_SCORE = 6.5
# More points than this would only blot a scatter plot.
_MAX_SCATTER_POINTS = 5000
# The most pairs of responses that a chart of joint claims has room for.
_MAX_PAIRS = 20
# A tail is drawn only if one response is expected in it on so many rows, since the shares are divided by that number.
_MIN_ROWS_IN_A_TAIL = 2
# The square root of a Poisson count has a standard deviation of about ½, so its 95% range reaches 1.96 / 2 either way.
_ROOT_HALF_WIDTH = 0.98


def residuals(table: pd.DataFrame, response: str) -> Figure:
    """Return a normal Q-Q plot of a response's quantile residuals, beside a plot of them against the fitted means.

    `table` has each row's `fitted` mean and `residual`.
    """
    table = table.dropna()
    n_rows = len(table)
    figure, (qq_axes, scatter_axes) = new_figure(2, f"{response}: randomised quantile residuals")

    ranks = _ranks_for_qq_plot(n_rows)
    normal_quantiles = special.ndtri((ranks + 0.5) / n_rows)
    sorted_residuals = np.sort(table["residual"])
    qq_axes.axline((0, 0), slope=1, color="grey", linewidth=0.7)
    qq_axes.plot(normal_quantiles, sorted_residuals[ranks], ".", color=BLUE, markersize=4)
    qq_axes.set(xlabel="standard normal quantile", ylabel="residual")

    sample = table.sample(min(n_rows, _MAX_SCATTER_POINTS), random_state=0)
    x_title = "fitted mean"
    if n_rows > _MAX_SCATTER_POINTS:
        x_title += f" ({_MAX_SCATTER_POINTS:,} rows at random)"
    scatter_axes.plot(sample["fitted"], sample["residual"], ".", color=BLUE, markersize=3, alpha=0.3)
    scatter_axes.axhline(0, color="grey", linewidth=0.7)
    scatter_axes.set(xlabel=x_title, ylabel="residual")
    return figure


def _ranks_for_qq_plot(n_rows: int) -> Array:
    """Return the ranks, from 0, of the residuals that a normal Q-Q plot of so many rows should draw.

    They are the ranks of evenly spaced normal scores. That keeps every point of the tails, and thins out the middle.
    """
    if n_rows == 0:
        return np.zeros(0, int)
    probabilities = special.ndtr(np.linspace(-_MAX_QQ_SCORE, _MAX_QQ_SCORE, _N_QQ_SCORES))
    ranks = np.minimum(probabilities * n_rows, n_rows - 1).astype(int)
    return np.unique(ranks)


def joint_claims(table: pd.DataFrame) -> Figure:
    """Return a bar chart of the rows on which both responses of a pair have a claim, as observed and as expected.

    `table` has a row for each pair, with the words for its `event`, and the counts `observed`, `copula` and
    `independence`. If there are too many pairs, those with the most joint claims are shown.
    """
    shown = table.loc[np.sort(table.nlargest(_MAX_PAIRS, "observed").index)]
    title = "Rows with a joint claim"
    if len(table) > _MAX_PAIRS:
        title += f" (the {_MAX_PAIRS} most frequent of {len(table)} pairs)"
    figure, (axes,) = new_figure(1, title, panel_height=1.5 + 0.55 * len(shown))

    y = np.arange(len(shown))
    for column, label, colour, offset in (
        ("observed", "observed", ORANGE, -0.27),
        ("copula", "under the copula", BLUE, 0),
        ("independence", "under independence", LIGHT_GREY, 0.27),
    ):
        bars = axes.barh(y + offset, shown[column], height=0.25, color=colour, label=label)
        axes.bar_label(bars, fmt="{:,.0f}", padding=2, fontsize=8)

    # Each response's half of an event gets a line of its own.
    event_labels = []
    for event in shown["event"]:
        halves = [label_text(half, max_length=40) for half in event.split(" and ", maxsplit=1)]
        event_labels.append("\nand ".join(halves))
    axes.set_yticks(y, event_labels, fontsize=9)
    axes.invert_yaxis()
    axes.margins(x=0.1)
    figure.legend(loc="outside lower center", ncols=3, frameon=False)
    return figure


def joint_tails(table: pd.DataFrame) -> Figure:
    """Return a tail concentration plot for each pair of responses: given that one is in a tail, how often both are.

    `table` is the result of `pairs.joint_tails`, with counts of rows for each tail and pair. The horizontal axis is the
    logit of the tail's edge, so the lowest tail is at the left and the highest at the right. If there are too many
    pairs, those whose counts, summed over all tails, are furthest from independence are shown.
    """
    by_pair = table.groupby("pair", sort=False)
    excess_counts = by_pair["observed"].sum() - by_pair["independence"].sum()
    strongest_pairs = excess_counts.abs().nlargest(MAX_PANELS).index
    shown_pairs = excess_counts.index[excess_counts.index.isin(strongest_pairs)]

    title = "Where one response is in a tail of its law, how often the other is too"
    if len(excess_counts) > MAX_PANELS:
        title += f" (the {MAX_PANELS} strongest of {len(excess_counts)} pairs)"
    figure, panels = new_figure(len(shown_pairs), title)

    for axes, pair in zip(panels, shown_pairs, strict=True):
        counts = by_pair.get_group(pair)
        counts = counts[counts["one"] >= _MIN_ROWS_IN_A_TAIL]
        for tail, tail_counts in counts.groupby("tail"):
            _draw_tail_concentration(axes, tail_counts, is_upper=tail == "upper")

        tick_probabilities = [0.01, 0.1, 0.5, 0.9, 0.99]
        axes.set_xticks(special.logit(tick_probabilities), ["lowest 1%", "10%", "half", "10%", "highest 1%"])
        axes.set(title=label_text(pair, max_length=56), ylabel="share with both", xlim=(-5.6, 5.6), ylim=(0, None))
        _, top = axes.get_ylim()
        axes.set_ylim(top=min(top, 1.05))

    # Both tails of every panel repeat the same labels, and the legend needs each only once.
    handle_by_label: dict[str, Any] = {}
    for axes in panels:
        handles, labels = axes.get_legend_handles_labels()
        handle_by_label.update(zip(labels, handles, strict=True))
    figure.legend(
        handle_by_label.values(), handle_by_label.keys(), loc="outside lower center", ncols=5, frameon=False, fontsize=8
    )
    return figure


def _draw_tail_concentration(axes: Axes, counts: pd.DataFrame, is_upper: bool) -> None:
    """Draw the lower or upper half of a pair's tail concentration plot: P(both in a tail | a given one is in it).

    `counts` has a row for each probability (`share`) of the upper or the lower tail. `one` is the expected number of
    rows with a given response in that tail, whatever the other does. The rows with both are `observed`, or with
    censoring `at_most` so many, and are expected under the `copula` and under `independence`.
    """
    logits = special.logit(counts["share"])
    x = -logits if is_upper else logits
    n_with_one = counts["one"]
    n_expected = counts["copula"]

    # This is the 95% range of a Poisson count, by its square root. Joint tails are rare, and vary no more than that.
    root = np.sqrt(n_expected + 0.25)
    n_low = np.maximum(root - _ROOT_HALF_WIDTH, 0) ** 2
    n_high = (root + _ROOT_HALF_WIDTH) ** 2
    axes.fill_between(
        x, n_low / n_with_one, n_high / n_with_one, color=BLUE, alpha=0.15, linewidth=0, label="its 95% range"
    )
    axes.plot(x, n_expected / n_with_one, color=BLUE, label="under the copula")
    axes.plot(x, counts["independence"] / n_with_one, "--", color="grey", linewidth=1, label="under independence")

    # An observed share is a point, unless censoring leaves it anywhere in a range.
    least = counts["observed"] / n_with_one
    greatest = counts["at_most"] / n_with_one
    axes.plot(x, least.where(least == greatest), "o", color=ORANGE, label="observed")
    is_range = least < greatest
    if is_range.any():
        label = "observed, with censoring"
        axes.vlines(x[is_range], least[is_range], greatest[is_range], color=ORANGE, linewidth=3, label=label)
