"""A Matplotlib figure for each diagnostic. Figures are made without pyplot, so they need no display."""

import io
import re
from collections.abc import Collection, Mapping, Sequence
from functools import partial
from textwrap import fill
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.artist import setp
from matplotlib.colors import LogNorm, Normalize
from matplotlib.figure import Figure
from scipy import special

from mglm.design.crossed import Crossed
from mglm.diagnostics.curves import Curve, curves
from mglm.diagnostics.rating import natural_order, term_tables
from mglm.errors import MglmError, shorten
from mglm.margins.relativities import meaning
from mglm.margins.result import MarginResult
from mglm.numerics import Array

_BLUE, _ORANGE, _GREY = "#1f5fa8", "#d9701a", "#c9ced6"
_LINES = (_BLUE, _ORANGE, "#2a8f5a", "#a23b72", "#6b6b6b", "#b59a00")
_MOST_LEVELS, _MOST_PANELS, _MOST_PAIRS, _MOST_IN_A_GRID = 30, 16, 20, 14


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
    """By the labels in its index."""
    table = table.iloc[natural_order(table.index.tolist())]
    if len(table) <= _MOST_LEVELS:
        return table, ""
    keep = np.sort(np.argsort(-table["exposure"].to_numpy(), kind="stable")[:_MOST_LEVELS])
    return table.iloc[keep], f" (the {_MOST_LEVELS} largest of {len(table):,} levels)"


def _levels_axis(axes: Any, labels: Any, exposure: Any) -> Any:
    """Labels along the bottom, over faint bars of exposure."""
    x, texts = np.arange(len(labels)), [_literal(label, 22) for label in labels]
    if len(texts) > 20 and max(map(len, texts)) > 9 and all(re.match(r"\(|[0-9]+(–[0-9]+)?$", t) for t in texts):
        # Bands are in order, so every other one shows where the rest lie.
        texts[1::2] = [""] * (len(texts) // 2)
    slanted = (max(map(len, texts)) + 1) * len(texts) > 54
    axes.set_xticks(
        x, texts, rotation=45 if slanted else 0, ha="right" if slanted else "center", fontsize=8 if slanted else 10
    )
    _bars(axes, exposure).bar(x, exposure, color=_GREY, alpha=0.6)
    return x


def _bars(axes: Any, exposure: Any) -> Any:
    """Axes for exposure, behind the lower part of these."""
    bars = axes.twinx()
    bars.set_ylim(0, 3.5 * max(exposure))
    bars.set_axis_off()
    axes.set_zorder(1)
    axes.patch.set_visible(False)
    return bars


def relativities(margin: MarginResult) -> Figure:
    """Pairs come last, since there may be too many to show."""
    response, factors, pairs = margin.name, [], []
    for fit in margin.fits:
        part, text = f"{fit.glm.spec.role}: " * (len(margin.fits) > 1), meaning(fit.glm.spec)[0]
        for term, rows in term_tables(fit):
            if isinstance(crossed := term.factors[0], Crossed) and len(crossed.parts) == 2:
                pairs.append(partial(_pair, part + term.name, rows.set_axis(crossed.combinations), text))
            else:
                factors.append(partial(_levels, part + term.name, rows, text))
    drawings = [*factors, *(partial(_curve, curve) for curve in curves(margin)), *pairs]
    if not drawings:
        raise MglmError(f"Margin {response!r} has no term to plot. Add a factor or a covariate to its formula.")
    shown = f"; the first {_MOST_PANELS} of {len(drawings)} terms" * (len(drawings) > _MOST_PANELS)
    figure, panels = _panels(
        min(len(drawings), _MOST_PANELS), f"{response}: relativities, 95% intervals and exposure (bars){shown}"
    )
    for axes, draw in zip(panels, drawings, strict=False):
        draw(axes)
    return figure


def _levels(title: str, whole: pd.DataFrame, text: str, axes: Any) -> None:
    rows, cut = _largest(whole.set_index("level"))
    x = _levels_axis(axes, rows.index, rows["exposure"])
    _frame(axes, text, rows[["relativity", "lower", "upper"]].to_numpy().T)
    axes.vlines(x, rows["lower"], rows["upper"].clip(upper=1e300), color=_BLUE)
    axes.plot(x, rows["relativity"], "o", color=_BLUE)
    axes.set_title(_literal(title, 34) + cut)


def _pair(title: str, table: pd.DataFrame, text: str, axes: Any) -> None:
    _grid(axes, table["relativity"], table["exposure"], "ratio" in text, _MOST_LEVELS)
    axes.set_title(_literal(title, 56))


def _curve(curve: Curve, axes: Any) -> None:
    if curve.exposure.any():
        _bars(axes, curve.exposure).stairs(curve.exposure, curve.edges, fill=True, color=_GREY, alpha=0.6)
    _frame(axes, curve.meaning, np.hstack(list(curve.lines.values())))
    for (label, (effect, lower, upper)), colour in zip(curve.lines.items(), _LINES, strict=False):
        axes.fill_between(curve.x, lower, np.minimum(upper, 1e300), color=colour, alpha=0.18, linewidth=0)
        axes.plot(curve.x, effect, color=colour, label=" " + _literal(label, 22))
    if len(curve.lines) > 1:
        axes.legend(frameon=False, fontsize=8)
    axes.set(title=_literal(curve.title, 56), xlabel=_literal(curve.column))


def _frame(axes: Any, text: str, values: Array) -> None:
    """`values` are estimates and the ends of their intervals. An endless interval must not flatten the others."""
    neutral, (estimates, lower, upper) = float("ratio" in text), values[:, np.isfinite(values[0])]
    axes.axhline(neutral, color="grey", linewidth=0.7)
    axes.set_ylabel(fill(_literal(text, 68), 34))
    points = np.append(estimates, neutral)
    room = max(np.ptp(points), np.nanmedian(np.append(upper - lower, 0)), 0.05 * neutral) or 1.0
    low, high = np.fmin.reduce(np.append(lower, points)), np.fmax.reduce(np.append(upper, points))
    low, high = max(low, points.min() - room), min(high, points.max() + room)
    if np.isfinite(high - low):
        axes.set_ylim(max(low - 0.25 * room, 0 if neutral else -np.inf), high + 0.1 * room)


def _rates(axes: Any, table: pd.DataFrame, response: str) -> None:
    x = _levels_axis(axes, table.index, table["exposure"])
    axes.plot(x, table["actual"] / table["exposure"], "o", color=_ORANGE, label="actual")
    axes.plot(x, table["expected"] / table["exposure"], "_-", color=_BLUE, label="expected", markersize=12, linewidth=1)
    axes.set_ylabel(f"{_literal(response, 24)} per unit of exposure")
    if not axes.figure.legends:
        axes.figure.legend(loc="outside lower center", ncols=2, frameon=False)


def _grid(axes: Any, values: pd.Series, exposure: pd.Series, are_ratios: bool, most: int) -> Array:
    """Cells by two sets of levels. One is the paler for having less exposure, so that chance does not draw the eye."""
    kept = []
    for level, axis in enumerate((axes.xaxis, axes.yaxis)):
        totals = exposure.groupby(level=level, observed=True).sum()
        kept.append(totals.index[totals.index.isin(totals.nlargest(most).index)])
        axis.set_ticks(range(len(kept[-1])), [_literal(label, 22) for label in kept[-1]], fontsize=7)
        cut = f" ({most} largest of {len(totals):,})" * (len(totals) > most)
        axis.set_label_text(_literal(values.index.names[level], 24) + cut)
    setp(axes.get_xticklabels(), rotation=45, ha="right")
    every = pd.MultiIndex.from_product(kept)
    cells, exposure = (own.reindex(every).to_numpy().reshape(len(kept[0]), -1).T for own in (values, exposure))
    reach = np.nanmax(np.abs(cells)) or 1.0
    scale = LogNorm(0.4, 2.5) if are_ratios else Normalize(-1.3 * reach, 1.3 * reach)
    shades = np.nan_to_num(np.sqrt(exposure / np.nanmean(exposure))).clip(0, 1)
    shown = cells.clip(0.5, 2) if are_ratios else cells
    image = axes.imshow(shown, "RdBu_r", scale, alpha=shades, aspect="auto", origin="lower")
    bar = axes.figure.colorbar(image, ax=axes)
    if are_ratios:
        bar.set_ticks([0.5, 1, 2], labels=["≤ 0.5", "1", "≥ 2"])
        bar.minorticks_off()
    return cells


def _two_way(axes: Any, table: pd.DataFrame) -> None:
    ratios = _grid(axes, table["ratio"], table["exposure"], True, _MOST_IN_A_GRID)
    for row, column in zip(*np.nonzero(np.isfinite(ratios)), strict=True):
        axes.text(column, row, f"{ratios[row, column]:.2f}", ha="center", va="center", fontsize=7)


def _by_response(names: Collection[str], title: str, height: float = 3.3) -> tuple[Figure, list[Any]]:
    """One response is named in the title, and each of several above its panel."""
    figure, panels = _panels(len(names), f"{min(names)}: {title}" if len(names) == 1 else title.capitalize(), height)
    for axes, name in zip(panels, names if len(names) > 1 else (), strict=False):
        axes.set_title(_literal(name, 50))
    return figure, panels


def _by_levels(axes: Any, whole: pd.DataFrame, response: str) -> None:
    table, cut = _largest(whole)
    _rates(axes, table, response)
    axes.set_xlabel(_literal(table.index.name, 40) + cut)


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
    shown = f"; the first {_MOST_PANELS} of {len(tables)} columns" * (len(tables) > _MOST_PANELS)
    title = f"{response}: actual against expected, and exposure (bars){shown}"
    figure, panels = _panels(min(len(tables), _MOST_PANELS), title, 3.0)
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
    figure, (axes,) = _panels(1, f"{response}: double lift", 3.6)
    labels = [f"{change:+z.0%}" if abs(change) >= 0.095 else f"{change:+z.1%}" for change in table["change"]]
    x = _levels_axis(axes, labels, table["exposure"])
    axes.plot(x, table["actual"] / table["exposure"], "o", color=_ORANGE, label="actual")
    for name, style, colour in zip(names, ("--", "-"), (_LINES[4], _BLUE), strict=True):
        axes.plot(x, table[name] / table["exposure"], style, marker=".", color=colour, label=" " + _literal(name, 30))
    first, second = (_literal(name, 24) for name in names)
    axes.set(xlabel=f"{second} against {first}, in bands (bars: exposure)", ylabel="per unit of exposure")
    axes.legend(frameon=False)
    return figure


def dislocation(table: pd.DataFrame, names: Sequence[str], response: str) -> Figure:
    first, second = (shorten(name, 24) for name in names)
    figure, (axes,) = _panels(1, f"{response}: change in premium from {first} to {second}", 3.6)
    x, colours = np.arange(len(table)), np.where(table["change"] > 0, _ORANGE, _BLUE)
    texts = [f"{share:.1%}" if share >= 0.001 else "<0.1%" * (share > 0) for share in table["share"]]
    axes.bar_label(axes.bar(x, 100 * table["share"], color=colours), texts, padding=2, fontsize=8)
    axes.set_xticks(x, table.index, rotation=35, ha="right", fontsize=8)
    axes.set_ylabel("share of rows, %")
    axes.margins(y=0.1)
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


def joint_tails(table: pd.DataFrame) -> Figure:
    """The lower tail runs in from the left, and the upper tail out to the right."""
    every = table.groupby("pair", sort=False)
    strength = every["observed"].sum() - every["independence"].sum()
    pairs = strength.index[strength.index.isin(strength.abs().nlargest(_MOST_PANELS).index)]
    cut = f" (the {_MOST_PANELS} strongest of {len(strength)} pairs)" * (len(strength) > _MOST_PANELS)
    figure, panels = _panels(len(pairs), f"Where one response is in a tail of its law, how often the other is too{cut}")
    for axes, pair in zip(panels, pairs, strict=True):
        for tail, rows in every.get_group(pair).query("one >= 2").groupby("tail"):
            _one_tail(axes, rows, 1 if tail == "upper" else -1)
        ticks = [0.01, 0.1, 0.5, 0.9, 0.99]
        axes.set_xticks(special.logit(ticks), ["lowest 1%", "10%", "half", "10%", "highest 1%"])
        axes.set(title=_literal(pair, 56), ylabel="share with both", xlim=(-5.6, 5.6), ylim=(0, None))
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
    axes.fill_between(x, low, high, color=_BLUE, alpha=0.15, linewidth=0, label="its 95% range")
    axes.plot(x, mean / one, color=_BLUE, label="under the copula")
    axes.plot(x, rows["independence"] / one, "--", color="grey", linewidth=1, label="under independence")
    least, most = rows["observed"] / one, rows["at_most"] / one
    axes.plot(x, least.where(least == most), "o", color=_ORANGE, label="observed")
    if (open_ended := least < most).any():
        ends = x[open_ended], least[open_ended], most[open_ended]
        axes.vlines(*ends, color=_ORANGE, linewidth=3, label="observed, with censoring")
