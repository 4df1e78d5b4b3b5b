"""Asimit, Badescu and Zhou."""

from functools import partial

import numpy as np
import pandas as pd
import statsmodels.api as sm

import mglm
from benchmarks.tools import markdown, timed
from studies.tools import replicate

# Table 1, with its theorems for the Tweedie. Each rule about γ is tried inside its range and outside it.
TABLE_1 = {
    "gaussian": {"identity": "none"},
    "binomial": {"logit": "none", "probit": "none", "cloglog": "none"},
    "poisson": {
        "log": "none",
        "power(2)": "none",
        "power(3)": "some",
        "half_power(1)": "none",
        "half_power(0.9)": "some",
    },
    "gamma": {
        "inverse": "C1",
        "log": "none",
        "power(-2)": "none",
        "power(-3)": "some",
        "half_power(-1)": "none",
        "half_power(-0.9)": "some",
    },
    "inverse_gaussian": {
        "inverse_squared": "C1",
        "log": "C2",
        "power(-2)": "C2",
        "power(-1)": "C1",
        "power(3)": "C1, C2",
        "half_power(-0.75)": "none",
        "half_power(-2)": "some",
    },
    "tweedie(power=1.5)": {
        "log": "none",
        "half_power(-2)": "none",
        "half_power(2)": "none",
        "half_power(1)": "some",
        "half_power(2, negative=True)": "some",
    },
}


def verdicts(quick):
    rows = []
    for family, links in TABLE_1.items():
        for link, printed in links.items():
            ours = ", ".join(mglm.properness(family, link).violations) or "none"
            same = ours == printed or (printed == "some" and ours != "none")
            rows.append([f"{family}, {link}", printed, ours if same else f"**{ours}**"])
    return markdown(["Violations", "Printed", "Ours"], rows)


SIZES = [(100, 5), (100, 10), (100, 20), (500, 25), (500, 50), (500, 100), (1000, 50), (1000, 100), (1000, 200)]
# Tables 2 and 3, against statsmodels: MAER, MDR, MCTR and the peer's failures. The inverse Gaussian has only a figure.
PRINTED = {
    "poisson": [
        [0.9393, 0.8998, 0.8431, 0.9002, 0.8463, 0.6227, 0.8838, 0.8131, 0.4723],
        [0.9177, 0.8972, 0.8518, 0.9093, 0.8553, 0.6268, 0.8915, 0.8166, 0.4721],
        [0.0065, 0.0082, 0.0129, 0.0551, 0.0531, 0.0340, 0.2016, 0.1022, 0.0531],
        [0] * 9,
    ],
    "gamma": [
        [0.9831, 0.9930, 0.9989, 0.9962, 0.9999, 1, 0.9932, 1, 1],
        [0.9953, 0.9980, 1, 0.9998, 1, 1, 0.9997, 1, 1],
        [0.0700, 0.2049, 0.2314, 1.6705, 0.9847, 0.5505, 3.7401, 2.0635, 0.8492],
        [78, 55, 21, 406, 268, 124, 471, 373, 206],
    ],
}
SOLVERS = {
    "poisson": (2, "half_power(2)", "nsc", sm.families.Poisson),
    "gamma": (-2, "half_power(-2)", "nsc", sm.families.Gamma),
    "inverse_gaussian": (-2, "power(-2)", "alm", sm.families.InverseGaussian),
}


def _compare(family, rows, d, seed):
    """The ratios of error, deviance and time, and mglm's distance to the maximum.

    The ratios are NaN if the peer fails.
    """
    gamma, link, estimator, oracle = SOLVERS[family]
    rng, beta = np.random.default_rng(seed), np.arange(d + 1) / d
    # The paper does not give the covariates' mean. This one keeps every predictor five standard deviations above zero.
    x = np.c_[np.ones(rows), rng.normal(5 * np.linalg.norm(beta) / beta.sum(), 1, (rows, d))]
    mean = (x @ beta) ** gamma
    y = rng.poisson(mean) if family == "poisson" else rng.gamma(1, mean) if family == "gamma" else rng.wald(mean, 1)
    table = pd.DataFrame(x[:, 1:]).add_prefix("x")
    margin = mglm.Margin(f"y ~ {' + '.join(table.columns)}", family, link=link, estimator=estimator)
    ours, fit = timed(partial(margin.fit, table.assign(y=y), threads=1), 1)
    try:
        theirs, peer = timed(
            lambda: sm.GLM(y, x, oracle(sm.families.links.Power(1 / gamma), check_link=False)).fit(tol=1e-6), 1
        )
    except ValueError:
        peer = None
    if peer is None or not peer.converged or not np.isfinite(peer.deviance):
        return np.nan, np.nan, np.nan, fit.distance_to_mle
    error = np.abs(fit.coefficients["estimate"].to_numpy() - beta).sum() / np.abs(peer.params - beta).sum()
    return error, fit.deviance / peer.deviance, ours / theirs, fit.distance_to_mle


def solvers(quick, samples=500):
    lines = []
    for family in SOLVERS:
        for i, (rows, d) in enumerate(SIZES[: 1 if quick else None]):
            found = replicate(partial(_compare, family, rows, d), 3 if quick else samples, quick)
            failed = np.isnan(found[:, 0])
            ours = [*(f"{found[~failed, k].mean():.3f}" if not failed.all() else "–" for k in range(3)), failed.sum()]
            printed = [f"{column[i]:.3g}" for column in PRINTED[family]] if family in PRINTED else ["–"] * 4
            lines.append(
                [
                    f"{family}, n = {rows:,}, d = {d}",
                    *(f"{a} / {b}" for a, b in zip(printed, ours, strict=True)),
                    f"{found[:, 3].max():.0e}",
                ]
            )
    return markdown(
        ["Printed / ours", "Error ratio", "Deviance ratio", "Time ratio", "Peer's failures", "Our worst distance"],
        lines,
    )
