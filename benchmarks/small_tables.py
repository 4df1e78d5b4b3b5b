"""Intervals and spreads on tables that have few rows for each coefficient."""

import itertools

import numpy as np
import pandas as pd
from scipy import special, stats

import mglm
from benchmarks.tools import in_processes, markdown

DISPERSION = 0.1
SAMPLES = 1000
# The family, the Gaussian copula's rho, and the method of the fit.
TRIANGLES = [
    ("gamma", 0.0, "ifm"),
    ("gamma", 0.5, "ifm"),
    ("gamma", 0.9, "ifm"),
    ("gamma", 0.5, "joint"),
    ("lognormal", 0.5, "ifm"),
    ("negative_binomial", 0.5, "ifm"),
]
# The levels of a balanced table, and the rows in each.
BALANCED = [(2, 6), (3, 4), (6, 2), (6, 3), (20, 10), (400, 2)]


def square(family, rho, rng, size=10):
    """Two lines' increments for every year of origin and of development, with their true `mean`."""
    cells = pd.DataFrame(itertools.product(range(size), repeat=2), columns=["origin", "lag"])
    mean = 2000 * np.exp(0.04 * cells["origin"] - 0.35 * cells["lag"]).to_numpy()
    scores = rng.multivariate_normal([0, 0], [[1, rho], [rho, 1]], len(cells))
    shape = 1 / DISPERSION
    laws = {
        "gamma": stats.gamma(shape, scale=mean / shape),
        "lognormal": stats.lognorm(DISPERSION**0.5, scale=mean * np.exp(-DISPERSION / 2)),
        "negative_binomial": stats.nbinom(shape, shape / (shape + mean)),
    }
    motor, liability = laws[family].ppf(special.ndtr(scores.T))
    return cells.assign(mean=mean, motor=motor, liability=liability)


def reserves(family, rho, method, samples):
    """For each simulated pair of triangles: the estimated reserve, its error and its interval, and the true one."""
    rng = np.random.default_rng(2025)
    margins = [mglm.Margin(f"{line} ~ C(origin) + C(lag)", family) for line in ("motor", "liability")]
    model = mglm.Model(margins, method=method)
    rows = []
    for _ in range(samples):
        cells = square(family, rho, rng)
        is_known = cells["origin"] + cells["lag"] < 10
        fit = model.fit(cells[is_known], threads=1)
        reserve = fit.total_premium(cells[~is_known]).loc["total"]
        dispersion = fit.margins["motor"].parameter_table.loc["dispersion"]
        correlation = fit.dependence.iloc[0]
        rows.append(
            {
                **reserve,
                "truth": 2 * cells["mean"][~is_known].sum(),
                "has_dispersion": dispersion["lower"] < DISPERSION < dispersion["upper"],
                "has_rho": correlation["lower"] < rho < correlation["upper"],
            }
        )
    return pd.DataFrame(rows)


def _triangle_row(case):
    family, rho, method = case
    table = reserves(family, rho, method, SAMPLES)
    covered = table["truth"].between(table["lower"], table["upper"]).mean()
    label = f"{family}, ρ = {rho:g}" + (", joint fit" if method == "joint" else "")
    ratio = table["std_error"].mean() / table["mean"].std()
    others = table[["has_dispersion", "has_rho"]].mean()
    return [label, f"**{covered:.1%}**", f"{ratio:.2f}", *(f"{share:.1%}" for share in others)]


def triangles():
    headers = ["Margins", "Reserve covered", "Mean error / true spread", "Dispersion covered", "ρ covered"]
    return markdown(headers, in_processes(_triangle_row, TRIANGLES))


def anova(table):
    """REML's spread and dispersion for a balanced table of (levels, rows), in closed form."""
    within = table.var(axis=1, ddof=1).mean()
    between = table.mean(axis=1).var(ddof=1) - within / table.shape[1]
    return (np.sqrt(between), within) if between > 0 else (0.0, table.var(ddof=1))


def _spread_row(case):
    levels, rows = case
    rng = np.random.default_rng(levels * rows)
    margin = mglm.Margin("y ~ credibility(level)", "gaussian")
    gaps = []
    for spread in np.repeat([0, 0.3, 1, 3, 10, 100], 20):
        table = 50 + spread * rng.normal(size=(levels, 1)) + rng.normal(size=(levels, rows))
        fit = margin.fit(pd.DataFrame({"y": table.ravel(), "level": np.repeat(np.arange(levels), rows)}))
        estimates = fit.parameter_table.loc[["sd[level]", "dispersion"], "estimate"].to_numpy()
        expected = np.array(anova(table))
        # A spread of zero has no relative error, so it is judged against the spread of the rows.
        gaps.append(np.abs(estimates - expected) / np.where(expected > 0, expected, np.sqrt(expected[1])))
    return [f"{levels} levels of {rows} rows", *(f"{gap:.2%}" for gap in np.max(gaps, axis=0))]


def spreads():
    headers = ["Table", "Largest gap in the spread", "In the dispersion"]
    return markdown(headers, in_processes(_spread_row, BALANCED))
