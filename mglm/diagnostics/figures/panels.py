"""What all figures share: panels, colours, and users' text as it was typed."""

import io
import re
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.artist import setp
from matplotlib.colors import LogNorm, Normalize
from matplotlib.figure import Figure

from mglm.diagnostics.rating import natural_order
from mglm.errors import shorten
from mglm.numerics import Array

BLUE, ORANGE, GREY = "#1f5fa8", "#d9701a", "#c9ced6"
LINES = (BLUE, ORANGE, "#2a8f5a", "#a23b72", "#6b6b6b", "#b59a00")
MOST_LEVELS, MOST_PANELS = 30, 16


class _Figure(Figure):
    def _repr_png_(self) -> bytes:
        """Lets a notebook show the figure before pyplot has been imported."""
        picture = io.BytesIO()
        self.savefig(picture, format="png")
        return picture.getvalue()


def literal(text: object, limit: int = 60) -> str:
    """Users' text as typed: a pair of dollar signs would otherwise start mathematics."""
    return shorten(" ".join(str(text).split()), limit).replace("$", r"\$")


def new_figure(count: int, title: str, height: float = 3.3) -> tuple[Figure, list[Any]]:
    columns = min(count, 2)
    rows = -(-count // columns)
    figure = _Figure(figsize=(10 if columns == 2 else 7.5, height * rows + 0.4), layout="constrained")
    figure.suptitle(literal(title, 110))
    panels = [figure.add_subplot(rows, columns, i + 1) for i in range(count)]
    for axes in panels:
        axes.spines[["top", "right"]].set_visible(False)
    return figure, panels


def largest(table: pd.DataFrame) -> tuple[pd.DataFrame, str]:
    """By the labels in its index."""
    table = table.iloc[natural_order(table.index.tolist())]
    if len(table) <= MOST_LEVELS:
        return table, ""
    keep = np.sort(np.argsort(-table["exposure"].to_numpy(), kind="stable")[:MOST_LEVELS])
    return table.iloc[keep], f" (the {MOST_LEVELS} largest of {len(table):,} levels)"


def levels_axis(axes: Any, labels: Any, exposure: Any) -> Any:
    """Labels along the bottom, over faint bars of exposure."""
    x, texts = np.arange(len(labels)), [literal(label, 22) for label in labels]
    if len(texts) > 20 and max(map(len, texts)) > 9 and all(re.match(r"\(|[0-9]+(–[0-9]+)?$", t) for t in texts):
        # Bands are in order, so every other one shows where the rest lie.
        texts[1::2] = [""] * (len(texts) // 2)
    slanted = (max(map(len, texts)) + 1) * len(texts) > 54
    axes.set_xticks(
        x, texts, rotation=45 if slanted else 0, ha="right" if slanted else "center", fontsize=8 if slanted else 10
    )
    exposure_axes(axes, exposure).bar(x, exposure, color=GREY, alpha=0.6)
    return x


def exposure_axes(axes: Any, exposure: Any) -> Any:
    """Axes for exposure, behind the lower part of these."""
    bars = axes.twinx()
    bars.set_ylim(0, 3.5 * max(exposure))
    bars.set_axis_off()
    axes.set_zorder(1)
    axes.patch.set_visible(False)
    return bars


def grid(axes: Any, values: pd.Series, exposure: pd.Series, are_ratios: bool, most: int) -> Array:
    """Cells by two sets of levels. One is the paler for having less exposure, so that chance does not draw the eye."""
    kept = []
    for level, axis in enumerate((axes.xaxis, axes.yaxis)):
        totals = exposure.groupby(level=level, observed=True).sum()
        kept.append(totals.index[totals.index.isin(totals.nlargest(most).index)])
        axis.set_ticks(range(len(kept[-1])), [literal(label, 22) for label in kept[-1]], fontsize=7)
        cut = f" ({most} largest of {len(totals):,})" * (len(totals) > most)
        axis.set_label_text(literal(values.index.names[level], 24) + cut)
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
