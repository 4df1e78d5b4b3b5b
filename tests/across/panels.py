"""Panels with a known truth, drawn from the covariance matrix of each key's scores."""

import numpy as np
import pandas as pd
from scipy import special, stats

import mglm
from tests.books import predictive_parameters

EXCHANGEABLE, AR1 = "exchangeable(by='key')", "ar1(by='key', time='year')"


def covariance(times, within, across):
    """Of one key's scores, by row and then by response. `across` is the matrix B, or ar1's rho."""
    lags = np.abs(np.subtract.outer(times, times))
    if np.ndim(across) == 0:
        return np.kron(across**lags, within)
    return np.kron(np.eye(len(times)), np.subtract(within, across)) + np.kron(np.ones(lags.shape), across)


def scores(rng, sizes, within, across):
    """A frame of keys, years with gaps and a covariate, in any order; and its scores as (rows, responses)."""
    within, keys = np.atleast_2d(within), np.repeat(np.arange(len(sizes)), sizes)
    gaps = rng.choice([1, 1, 1, 2], keys.size)
    years = 2000 + pd.Series(gaps).groupby(keys).cumsum().to_numpy()

    def normals(matrix, size):
        return rng.multivariate_normal(np.zeros(len(within)), matrix, size)

    if np.ndim(across):
        z = normals(across, len(sizes))[keys] + normals(within - across, keys.size)
    else:
        z, positions = normals(within, keys.size), pd.Series(keys).groupby(keys).cumcount().to_numpy()
        for rows in (np.flatnonzero(positions == i) for i in range(1, max(sizes))):
            share = across ** gaps[rows, None]
            z[rows] = share * z[rows - 1] + np.sqrt(1 - share**2) * z[rows]
    order = rng.permutation(keys.size)
    table = pd.DataFrame({"key": keys, "year": years, "x": rng.normal(size=keys.size).round(1)})
    return table.iloc[order].reset_index(drop=True), z[order]


def response(kind, z, x):
    u, mean = special.ndtr(z), np.exp(0.3 * x)
    match kind:
        case "gaussian":
            return 1 + 0.3 * x + 2 * z
        case "gamma":
            return stats.gamma.ppf(u, 2, scale=50 * mean)
        case "amount":
            return np.where(u < 0.6, 0.0, stats.gamma.ppf(np.maximum(u - 0.6, 0) / 0.4, 2, scale=50 * mean))
    return stats.poisson.ppf(u, mean * {"rare": 0.08, "poisson": 0.7}[kind])


def margin(name, kind):
    family = {"rare": "poisson", "amount": "gamma"}.get(kind, kind)
    more = {"link": "log"} if family == "gamma" else {}
    return mglm.Margin(f"{name} ~ x", family, occurrence="~ 1" if kind == "amount" else None, **more)


def panel(seed, sizes, kinds, within, across):
    """The responses are a, b and so on."""
    table, z = scores(np.random.default_rng(seed), sizes, within, across)
    return table.assign(
        **{name: response(k, own, table["x"]) for name, k, own in zip("abcdef", kinds, z.T, strict=False)}
    )


def model(kinds, across, copula="gaussian"):
    return mglm.Model([margin(name, kind) for name, kind in zip("abcdef", kinds, strict=False)], copula, across=across)


def correlation(rho, dim=2):
    return rho + (1 - rho) * np.eye(dim)


def given_boxes(matrix, low, high, points=2**14):
    """Geweke's sampler on Sobol' points, for normal scores of which the first lie in intervals, or are points.

    Returns the likelihood; and the others' means at each point, the points' weights, and the others' covariance.
    """
    known = len(low)
    order = [*np.argsort(special.ndtr(high) - special.ndtr(low)), *range(known, len(matrix))]
    root, levels = np.linalg.cholesky(matrix[np.ix_(order, order)]), stats.qmc.Sobol(known, rng=0).random(points).T
    draws, weights = np.zeros((known, points)), np.ones(points)
    for k, i in enumerate(order[:known]):
        a, b = ((end[i] - root[k, :k] @ draws[:k]) / root[k, k] for end in (low, high))
        if low[i] == high[i]:
            draws[k], weights = a, weights * stats.norm.pdf(a) / root[k, k]
            continue
        mass = special.ndtr(b) - special.ndtr(a)
        draws[k], weights = (
            special.ndtri(np.clip(special.ndtr(a) + levels[k] * mass, 1e-300, 1 - 1e-16)),
            weights * mass,
        )
    rest = root[known:, known:]
    return weights.mean(), root[known:, :known] @ draws, weights / weights.sum(), rest @ rest.T


def ends(fit, rows):
    """The intervals of the rows' normal scores, by row and then by response, for Poisson and continuous margins."""
    found = []
    for name, own in fit.margins.items():
        below = own.cdf(rows.assign(**{name: rows[name] - own.family.discrete * (rows[name] > 0)}))
        zero = (rows[name] == 0) & (own.family.name != "gaussian")
        found.append([np.where(zero, 0.0, below), own.cdf(rows)])
    return special.ndtri(np.transpose(found, (1, 2, 0)).reshape(2, -1))


def tied(kinds, table, within, across):
    """The margins fitted to the table, under the true dependence."""
    copula = "gaussian" if len(kinds) == 1 else f"gaussian(rho={np.asarray(within).tolist()})"
    text = f"{(EXCHANGEABLE if np.ndim(across) else AR1)[:-1]}, rho={np.asarray(across).tolist()})"
    return model(kinds, None, "independence").fit(table).with_copula(copula, across=text)


def next_year(table):
    return table.groupby("key")["year"].max().add(1).reset_index().assign(x=0.2)


def conditional_normal(fit, history, rows, within, across):
    """Under Gaussian margins: the means and the covariance of one key's later rows, by row and then by response."""
    earlier, names = history[history["key"] == rows["key"].iloc[0]], list(fit.margins)
    spread = np.tile(
        [predictive_parameters(own)["dispersion"] ** 0.5 for own in fit.margins.values()], len(earlier) + len(rows)
    )
    matrix = covariance(np.append(earlier["year"], rows["year"]), within, across) * np.outer(spread, spread)
    errors = (earlier[names] - fit.predict(earlier)).to_numpy().ravel()
    old, new = slice(errors.size), slice(errors.size, None)
    gains = np.linalg.solve(matrix[old, old], matrix[old, new]).T
    return fit.predict(rows).to_numpy().ravel() + gains @ errors, matrix[new, new] - gains @ matrix[old, new]
