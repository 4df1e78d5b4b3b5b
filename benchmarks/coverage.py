"""How often the 95% interval for the copula's parameter holds the truth."""

import numpy as np
import pandas as pd
import pyvinecopulib as pv
from scipy import special, stats

import mglm
from benchmarks.tools import in_processes, markdown, pair_uniforms

CASES = [
    ("gamma", "clayton", 6.0),
    ("gamma", "gumbel", 4.0),
    ("gamma", "gaussian", 0.9),
    ("poisson", "gaussian", 0.4),
    ("poisson", "gumbel", 1.3),
    ("frequent poisson", "clayton", 6.0),
]


def _sample(family, copula, theta, rng):
    rows = 10_000 if family == "poisson" else 2000
    u, zone, years = pair_uniforms(copula, theta, rows, rng), rng.integers(3, size=rows), rng.integers(1, 13, rows) / 12
    relativity = np.exp(0.3 * zone)[:, None]
    if family == "gamma":
        y = 100 * relativity * special.gammaincinv(2, u) / 2
    else:
        y = stats.poisson.ppf(u, (0.12 if family == "poisson" else 40) * relativity * years[:, None])
    return pd.DataFrame({"y1": y[:, 0], "y2": y[:, 1], "zone": zone, "years": years})


def _naive_error(fit, book):
    """From the curvature of pyvinecopulib's likelihood, as if the margins were known."""
    y, means = book[["y1", "y2"]].to_numpy(), fit.predict(book).to_numpy()
    if fit.margins["y1"].family.name == "gamma":
        shapes = [1 / margin.parameters["dispersion"] for margin in fit.margins.values()]
        u, kinds = special.gammainc(shapes, y / means * shapes), ["c", "c"]
    else:
        u, kinds = np.c_[stats.poisson.cdf(y, means), stats.poisson.cdf(y - 1, means)], ["d", "d"]
    family, theta, h = getattr(pv.BicopFamily, fit.copula.name), fit.dependence["estimate"].iloc[0], 1e-3
    pairs = (pv.Bicop(family=family, parameters=np.array([[theta + step]]), var_types=kinds) for step in (-h, 0, h))
    values = [pair.loglik(u) for pair in pairs]
    return h / np.sqrt(2 * values[1] - values[0] - values[2])


def study(family, copula, theta, samples):
    """The shares covered by mglm's interval and by the naive one, and the errors' mean over the true spread."""
    rng, exposure = np.random.default_rng(2024), None if family == "gamma" else "years"
    model = mglm.Model([mglm.Margin(f"y{j} ~ C(zone)", family.split()[-1], exposure=exposure) for j in (1, 2)], copula)
    found = []
    for _ in range(samples):
        fit = model.fit(book := _sample(family, copula, theta, rng), threads=1)
        found.append([*fit.dependence.iloc[0], _naive_error(fit, book)])
    estimate, error, lower, upper, naive = np.transpose(found)
    by_naive = np.mean(np.abs(estimate - theta) < 1.96 * naive)
    return np.mean((lower < theta) & (theta < upper)), by_naive, error.mean() / estimate.std(ddof=1)


def _row(case):
    (family, copula, theta), (ours, naive, ratio) = case, study(*case, 1000)
    return [f"{family}, {copula} {theta:g}", f"**{ours:.1%}**", f"{naive:.1%}", f"{ratio:.2f}"]


def coverage():
    rows = in_processes(_row, CASES)
    return markdown(
        ["Margins and copula", "Covered", "Covered by the naive interval", "Mean error / true spread"], rows
    )
