"""Fitted margins against observed rows, whether those of the fit or held out."""

import numpy as np
import pandas as pd
from scipy import special

from mglm.data.block import Block
from mglm.data.source import Source
from mglm.design.products import scatter
from mglm.errors import MglmError
from mglm.estimation.margins.result import MarginResult
from mglm.numerics import Array
from mglm.numerics.special import log_add


def with_ratio(table: pd.DataFrame) -> pd.DataFrame:
    if not len(table):
        raise MglmError("There are no observed rows to compare with. Check the data and where.")
    table.insert(table.columns.get_loc("expected") + 1, "ratio", table["actual"] / table["expected"])
    return table


def quantile_residuals(margin: MarginResult, source: Source[Block], rng: np.random.Generator) -> tuple[Array, Array]:
    """Dunn and Smyth (1996): the normal score of a uniform draw from each row's interval. Also the rows' places."""

    def parts(block: Block) -> tuple[Array, Array]:
        side = margin.marginal.checked_side(block)
        rows = margin.marginal.observed_rows(block)
        mean = scatter(margin.predictive.on(rows.block).mean(), rows.index, block.size, np.nan)
        return np.asarray(block.places), np.array([side.lower, np.where(side.is_point, -np.inf, side.log_width), mean])

    places, columns = zip(*source.each(parts), strict=True)
    lower, log_width, mean = np.hstack(columns)
    residual = special.ndtri_exp(np.minimum(log_add(lower, log_width + np.log1p(-rng.random(lower.size))), -1e-17))
    return np.concatenate(places), np.stack([mean, np.where(np.isnan(mean), np.nan, residual)], axis=1)
