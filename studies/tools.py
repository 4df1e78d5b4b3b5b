"""What the studies share: two-factor samples, statsmodels as the peer, and replicates on every core."""

import multiprocessing
import os
import warnings
from concurrent.futures import ProcessPoolExecutor
from functools import partial

import numpy as np
import pandas as pd
import statsmodels.api as sm
from threadpoolctl import threadpool_limits

import mglm
from benchmarks.tools import timed

DISPERSION = 8
INVERSES = {"log": np.exp, "inverse": np.reciprocal}


def _settle():
    threadpool_limits(1)
    warnings.simplefilter("ignore")


def replicate(function, count, quick):
    """The function's result for each seed below `count`."""
    if quick:
        with warnings.catch_warnings(action="ignore"):
            return np.array([function(seed) for seed in range(count)])
    with ProcessPoolExecutor(os.cpu_count(), multiprocessing.get_context("spawn"), _settle) as pool:
        return np.array(list(pool.map(function, range(count), chunksize=max(count // 50, 1))))


def two_factors(family, link, intercept, first, second, rows, seed=0):
    """Levels are drawn uniformly and independently, which the papers leave open."""
    rng = np.random.default_rng(seed)
    a, b = rng.integers(len(first), size=rows), rng.integers(len(second), size=rows)
    mean = INVERSES[link](intercept + np.take(first, a) + np.take(second, b) + 0.0)
    y = rng.poisson(mean) if family == "poisson" else rng.gamma(1 / DISPERSION, mean * DISPERSION)
    return pd.DataFrame(
        {
            "a": pd.Categorical.from_codes(a, range(len(first))),
            "b": pd.Categorical.from_codes(b, range(len(second))),
            "y": y,
        }
    )


def margin(family, link, estimator):
    return mglm.Margin("y ~ a + b", family, link=link, contrasts="sum", estimator=estimator)


def irls(family, link, table, response="y"):
    """The papers' peer is R's glm. statsmodels runs the same algorithm on the same dense matrix."""
    links = {"log": sm.families.links.Log(), "inverse": sm.families.links.InversePower()}
    x = sm.add_constant(pd.get_dummies(table.drop(columns=response), drop_first=True, dtype=float).to_numpy())
    with warnings.catch_warnings(action="ignore"):
        return sm.GLM(
            table[response].to_numpy(),
            x,
            (sm.families.Poisson if family == "poisson" else sm.families.Gamma)(links[link]),
        ).fit(atol=0, rtol=1e-8, maxiter=25)


def speedups(family, link, table, estimators):
    """How many times faster than iteratively reweighted least squares each estimator is."""
    peer, _ = timed(partial(irls, family, link, table), 3 if len(table) <= 10_000 else 1)
    return [peer / timed(partial(margin(family, link, name).fit, table), 3)[0] for name in estimators]
