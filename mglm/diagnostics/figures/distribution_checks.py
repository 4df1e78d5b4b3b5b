"""Checks of a family and of a copula."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from scipy import special

from mglm.diagnostics.figures.panels import (
    BLUE,
    GREY,
    MOST_PANELS,
    ORANGE,
    literal,
    new_figure,
)

_MOST_PAIRS = 20


def residuals(table: pd.DataFrame, response: str) -> Figure:
    table = table.dropna()
    figure, (quantiles, scatter) = new_figure(2, f"{response}: randomised quantile residuals")
    ordered, count = np.sort(table["residual"]), len(table)
    # Evenly spaced normal scores keep every point of the tails, and thin out the middle.
    ranks = np.unique(np.minimum(special.ndtr(np.linspace(-6.5, 6.5, 1500)) * count, count - 1).astype(int))[:count]
    quantiles.axline((0, 0), slope=1, color="grey", linewidth=0.7)
    quantiles.plot(special.ndtri((ranks + 0.5) / count), ordered[ranks], ".", color=BLUE, markersize=4)
    quantiles.set(xlabel="standard normal quantile", ylabel="residual")
    some = table.sample(min(count, 5000), random_state=0)
    scatter.plot(some["fitted"], some["residual"], ".", color=BLUE, markersize=3, alpha=0.3)
    scatter.axhline(0, color="grey", linewidth=0.7)
    scatter.set(xlabel="fitted mean" + " (5,000 rows at random)" * (count > 5000), ylabel="residual")
    return figure


def joint_claims(whole: pd.DataFrame) -> Figure:
    table = whole.loc[np.sort(whole.nlargest(_MOST_PAIRS, "observed").index)]
    cut = f" (the {_MOST_PAIRS} most frequent of {len(whole)} pairs)" * (len(whole) > _MOST_PAIRS)
    figure, (axes,) = new_figure(1, f"Rows with a joint claim{cut}", 1.5 + 0.55 * len(table))
    y = np.arange(len(table))
    series = (
        ("observed", "observed", ORANGE),
        ("copula", "under the copula", BLUE),
        ("independence", "under independence", GREY),
    )
    for shift, (column, label, colour) in zip((-0.27, 0, 0.27), series, strict=True):
        axes.bar_label(
            axes.barh(y + shift, table[column], 0.25, color=colour, label=label), fmt="{:,.0f}", padding=2, fontsize=8
        )
    axes.set_yticks(
        y,
        ["\nand ".join(literal(part, 40) for part in event.split(" and ", 1)) for event in table["event"]],
        fontsize=9,
    )
    axes.invert_yaxis()
    axes.margins(x=0.1)
    figure.legend(loc="outside lower center", ncols=3, frameon=False)
    return figure


def joint_tails(table: pd.DataFrame) -> Figure:
    """The lower tail runs in from the left, and the upper tail out to the right."""
    every = table.groupby("pair", sort=False)
    strength = every["observed"].sum() - every["independence"].sum()
    pairs = strength.index[strength.index.isin(strength.abs().nlargest(MOST_PANELS).index)]
    cut = f" (the {MOST_PANELS} strongest of {len(strength)} pairs)" * (len(strength) > MOST_PANELS)
    figure, panels = new_figure(
        len(pairs), f"Where one response is in a tail of its law, how often the other is too{cut}"
    )
    for axes, pair in zip(panels, pairs, strict=True):
        for tail, rows in every.get_group(pair).query("one >= 2").groupby("tail"):
            _one_tail(axes, rows, 1 if tail == "upper" else -1)
        ticks = [0.01, 0.1, 0.5, 0.9, 0.99]
        axes.set_xticks(special.logit(ticks), ["lowest 1%", "10%", "half", "10%", "highest 1%"])
        axes.set(title=literal(pair, 56), ylabel="share with both", xlim=(-5.6, 5.6), ylim=(0, None))
        axes.set_ylim(top=min(axes.get_ylim()[1], 1.05))
    entries = {
        label: handle for axes in panels for handle, label in zip(*axes.get_legend_handles_labels(), strict=True)
    }
    figure.legend(entries.values(), entries, loc="outside lower center", ncols=5, frameon=False, fontsize=8)
    return figure


def _one_tail(axes: Any, rows: pd.DataFrame, sign: int) -> None:
    x, one, mean = -sign * special.logit(rows["share"]), rows["one"], rows["copula"]
    # A Poisson count's range, by its square root; joint tails are rare, and vary no more than that.
    low, high = (np.maximum(np.sqrt(mean + 0.25) + reach, 0) ** 2 / one for reach in (-0.98, 0.98))
    axes.fill_between(x, low, high, color=BLUE, alpha=0.15, linewidth=0, label="its 95% range")
    axes.plot(x, mean / one, color=BLUE, label="under the copula")
    axes.plot(x, rows["independence"] / one, "--", color="grey", linewidth=1, label="under independence")
    least, most = rows["observed"] / one, rows["at_most"] / one
    axes.plot(x, least.where(least == most), "o", color=ORANGE, label="observed")
    if (open_ended := least < most).any():
        ends = x[open_ended], least[open_ended], most[open_ended]
        axes.vlines(*ends, color=ORANGE, linewidth=3, label="observed, with censoring")
