"""A Matplotlib figure for each diagnostic. Figures are made without pyplot, so they need no display."""

import io
from textwrap import fill
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from scipy import special

from mglm.diagnostics.rating import RATIO
from mglm.errors import MglmError, shorten

_BLUE, _ORANGE, _GREY = "#1f5fa8", "#d9701a", "#c9ced6"
_MOST_LEVELS, _MOST_PANELS, _MOST_PAIRS = 30, 12, 20


class _Figure(Figure):
    def _repr_png_(self) -> bytes:
        """Lets a notebook show the figure before pyplot has been imported."""
        picture = io.BytesIO()
        self.savefig(picture, format="png")
        return picture.getvalue()


def _literal(text: object, limit: int = 60) -> str:
    """Users' text as typed: a pair of dollar signs would otherwise start mathematics."""
    return shorten(" ".join(str(text).split()), limit).replace("$", r"\$")


def _panels(count: int, title: str, height: float = 3.3) -> tuple[Figure, list[Any]]:
    columns = min(count, 2)
    rows = -(-count // columns)
    figure = _Figure(figsize=(10 if columns == 2 else 7.5, height * rows + 0.4), layout="constrained")
    figure.suptitle(_literal(title, 110))
    panels = [figure.add_subplot(rows, columns, i + 1) for i in range(count)]
    for axes in panels:
        axes.spines[["top", "right"]].set_visible(False)
    return figure, panels


def _largest(table: pd.DataFrame) -> tuple[pd.DataFrame, str]:
    if len(table) <= _MOST_LEVELS:
        return table, ""
    keep = np.sort(np.argsort(-table["exposure"].to_numpy(), kind="stable")[:_MOST_LEVELS])
    return table.iloc[keep], f" (the {_MOST_LEVELS} largest of {len(table):,} levels)"


def _levels_axis(axes: Any, labels: Any, exposure: Any) -> Any:
    """Labels along the bottom, over faint bars of exposure."""
    x, texts = np.arange(len(labels)), [_literal(label, 22) for label in labels]
    slanted = max(map(len, texts)) * len(texts) > 48
    axes.set_xticks(
        x, texts, rotation=45 if slanted else 0, ha="right" if slanted else "center", fontsize=8 if slanted else 10
    )
    bars = axes.twinx()
    bars.bar(x, exposure, color=_GREY, alpha=0.6)
    bars.set_ylim(0, 3.5 * max(exposure))
    bars.set_axis_off()
    axes.set_zorder(1)
    axes.patch.set_visible(False)
    return x


def relativities(table: pd.DataFrame, response: str) -> Figure:
    if not len(table):
        raise MglmError(f"Margin {response!r} has no factor to plot. Band a numeric covariate with cut().")
    groups = list(table.groupby([name for name in ("part", "factor") if name in table], sort=False))
    shown = f"; the first {_MOST_PANELS} of {len(groups)} terms" * (len(groups) > _MOST_PANELS)
    figure, panels = _panels(
        min(len(groups), _MOST_PANELS), f"{response}: relativities, 95% intervals and exposure (bars){shown}"
    )
    for axes, (key, whole) in zip(panels, groups, strict=False):
        rows, cut = _largest(whole)
        meaning = rows["meaning"].iloc[0] if "meaning" in rows else RATIO
        neutral = 1.0 if "ratio" in meaning else 0.0
        x = _levels_axis(axes, rows["level"], rows["exposure"])
        axes.axhline(neutral, color="grey", linewidth=0.7)
        axes.vlines(x, rows["lower"], rows["upper"].clip(upper=1e300), color=_BLUE)
        axes.plot(x, rows["relativity"], "o", color=_BLUE)
        # A level without claims has an endless interval, which must not flatten the others.
        points = np.append(rows["relativity"].dropna(), neutral)
        room = max(np.ptp(points), np.nanmedian(np.append(rows["upper"] - rows["lower"], 0)), 0.05 * neutral) or 1.0
        low, high = max(rows["lower"].min(), points.min() - room), min(rows["upper"].max(), points.max() + room)
        if np.isfinite(high - low):
            axes.set_ylim(min(low, points.min()) - 0.25 * room, max(high, points.max()) + 0.1 * room)
        axes.set(title=_literal(": ".join(map(str, key)), 34) + cut, ylabel=fill(_literal(meaning, 68), 34))
    return figure


def _rates(axes: Any, table: pd.DataFrame, response: str) -> None:
    x = _levels_axis(axes, table.index, table["exposure"])
    axes.plot(x, table["actual"] / table["exposure"], "o", color=_ORANGE, label="actual")
    axes.plot(x, table["expected"] / table["exposure"], "_-", color=_BLUE, label="expected", markersize=12, linewidth=1)
    axes.set_ylabel(f"{_literal(response, 24)} per unit of exposure")
    axes.legend(frameon=False)


def actual_vs_expected(whole: pd.DataFrame, response: str) -> Figure:
    table, cut = _largest(whole)
    figure, (axes,) = _panels(1, f"{response}: actual against expected, and exposure (bars)")
    _rates(axes, table, response)
    axes.set_xlabel(_literal(table.index.name) + cut)
    return figure


def lift(table: pd.DataFrame, response: str) -> Figure:
    deviance = table["deviance"].sum(skipna=False)
    figure, (axes,) = _panels(1, f"{response}: lift" + f", deviance {deviance:,.1f}" * bool(np.isfinite(deviance)))
    _rates(axes, table, response)
    axes.set_xlabel("band of predicted rate, lowest first (bars: exposure)")
    return figure


def residuals(table: pd.DataFrame, response: str) -> Figure:
    table = table.dropna()
    figure, (quantiles, scatter) = _panels(2, f"{response}: randomised quantile residuals")
    ordered, count = np.sort(table["residual"]), len(table)
    # Evenly spaced normal scores keep every point of the tails, and thin out the middle.
    ranks = np.unique(np.minimum(special.ndtr(np.linspace(-6.5, 6.5, 1500)) * count, count - 1).astype(int))[:count]
    quantiles.axline((0, 0), slope=1, color="grey", linewidth=0.7)
    quantiles.plot(special.ndtri((ranks + 0.5) / count), ordered[ranks], ".", color=_BLUE, markersize=4)
    quantiles.set(xlabel="standard normal quantile", ylabel="residual")
    some = table.sample(min(count, 5000), random_state=0)
    scatter.plot(some["fitted"], some["residual"], ".", color=_BLUE, markersize=3, alpha=0.3)
    scatter.axhline(0, color="grey", linewidth=0.7)
    scatter.set(xlabel="fitted mean" + " (5,000 rows at random)" * (count > 5000), ylabel="residual")
    return figure


def joint_claims(whole: pd.DataFrame) -> Figure:
    table = whole.loc[np.sort(whole.nlargest(_MOST_PAIRS, "observed").index)]
    cut = f" (the {_MOST_PAIRS} most frequent of {len(whole)} pairs)" * (len(whole) > _MOST_PAIRS)
    figure, (axes,) = _panels(1, f"Rows with a joint claim{cut}", 1.5 + 0.55 * len(table))
    y = np.arange(len(table))
    series = (
        ("observed", "observed", _ORANGE),
        ("copula", "under the copula", _BLUE),
        ("independence", "under independence", _GREY),
    )
    for shift, (column, label, colour) in zip((-0.27, 0, 0.27), series, strict=True):
        axes.bar_label(
            axes.barh(y + shift, table[column], 0.25, color=colour, label=label), fmt="{:,.0f}", padding=2, fontsize=8
        )
    axes.set_yticks(
        y,
        ["\nand ".join(_literal(part, 40) for part in event.split(" and ", 1)) for event in table["event"]],
        fontsize=9,
    )
    axes.invert_yaxis()
    axes.margins(x=0.1)
    figure.legend(loc="outside lower center", ncols=3, frameon=False)
    return figure
