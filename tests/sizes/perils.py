"""Books whose claim sizes are dependent, and simulations of fitted models. They use NumPy and SciPy, never mglm."""

import numpy as np
import pandas as pd
from scipy import special, stats

from mglm import Margin
from tests import books

PERILS = "abc"
FREQUENCIES = (0.9, 0.6, 0.4)
SHAPE = 1.5
PARTS = ("loss", "expenses", "fees")


def equal_correlations(rho, dim):
    return rho + (1 - rho) * np.eye(dim)


def gaussian(rho, dim, rows, seed=0):
    return books.gaussian(equal_correlations(rho, dim), rows, seed)


def survival_clayton(theta, dim, rows, seed=0):
    return 1 - books.clayton(theta, dim, rows, seed)


def total_at(u, counts, mean, shape):
    """The quantile of a sum of gamma claims."""
    return np.where(counts > 0, special.gammaincinv(np.maximum(counts, 1) * shape, u) * mean / shape, 0.0)


def book_of_costs(u, seed=0, frequencies=FREQUENCIES):
    """Independent Poisson counts n_a, n_b, …, and gamma costs a, b, … whose uniforms given the counts are `u`."""
    rng = np.random.default_rng([seed, 20])
    book = books.policies(len(u), seed)
    book["customer"] = np.arange(len(u)) // 3
    for peril, frequency, uniforms in zip(PERILS, frequencies, u.T, strict=False):
        book[f"n_{peril}"] = rng.poisson(frequency, len(u))
        book[peril] = total_at(uniforms, book[f"n_{peril}"], 100 * np.where(book["use"] == "trade", 1.2, 1), SHAPE)
    return book


def cost_margins(dim=2, terms="1", family="gamma", **options):
    counts = [Margin(f"n_{peril} ~ 1", "poisson") for peril in PERILS[:dim]]
    costs = [Margin(f"{peril} ~ {terms}", family, exposure=f"n_{peril}", **options) for peril in PERILS[:dim]]
    return counts + costs


def intercept(fit, name, prefix=""):
    return fit.margins[name].coefficients.loc[f"{prefix}Intercept", "estimate"]


def dispersion(fit, name):
    return fit.margins[name].parameters["dispersion"]


def draw_costs(fit, u, seed=0, **counts):
    """One policy of a fit of `cost_margins` for each row of uniforms. A count that is named is fixed."""
    rng = np.random.default_rng([seed, 21])
    drawn = {}
    for peril, uniforms in zip(PERILS, u.T, strict=False):
        n = rng.poisson(np.exp(intercept(fit, f"n_{peril}")), len(u))
        drawn[f"n_{peril}"] = n = np.full(len(u), counts.get(f"n_{peril}", n))
        drawn[peril] = total_at(uniforms, n, np.exp(intercept(fit, peril)), 1 / dispersion(fit, peril))
    return pd.DataFrame(drawn)


def cost_distribution(fit, peril, counts):
    phi = dispersion(fit, peril)
    return stats.gamma(counts / phi, scale=np.exp(intercept(fit, peril)) * phi)


def book_of_claims(draw_uniforms, rows=1500, frequency=2.0, seed=0, paid=(1.0, 1.0, 1.0)):
    """Policies with a count n, and their claims, whose lognormal parts are zero with the chances 1 − `paid`."""
    rng = np.random.default_rng([seed, 22])
    policies = books.policies(rows, seed).assign(policy=np.arange(rows), n=rng.poisson(frequency, rows))
    policies["customer"] = policies["policy"] // 3
    claims = pd.DataFrame({"policy": np.repeat(policies["policy"].to_numpy(), policies["n"])})
    for part, chance, uniforms in zip(PARTS, paid, draw_uniforms(len(claims)).T, strict=False):
        claims[part] = part_at(uniforms, chance, 4.0, 0.9)
    return policies, claims


def part_at(u, paid, mu, sigma):
    """The quantile of a claim that is lognormal with the chance `paid`, and otherwise zero."""
    tail = np.minimum((1 - u) / paid, 1)
    return np.exp(mu - sigma * special.ndtri(tail))


def part_margins(dim=2, terms="1", **options):
    parts = [Margin(f"{part} ~ {terms}", "lognormal", per_claim="n", **options) for part in PARTS[:dim]]
    return [Margin("n ~ 1", "poisson"), *parts]


def draw_parts(fit, draw_uniforms, n_policies, seed=0, parts=PARTS):
    """The claims of so many policies of a fit of intercepts, with a Poisson count n and lognormal parts."""
    counts = np.random.default_rng([seed, 23]).poisson(np.exp(intercept(fit, "n")), n_policies)
    claims = pd.DataFrame({"policy": np.repeat(np.arange(n_policies), counts)})
    for part, uniforms in zip(parts, draw_uniforms(len(claims)).T, strict=False):
        has_zeros = "occurrence.Intercept" in fit.margins[part].coefficients.index
        paid = special.expit(intercept(fit, part, "occurrence.")) if has_zeros else 1.0
        claims[part] = part_at(uniforms, paid, intercept(fit, part), np.sqrt(dispersion(fit, part)))
    return claims


def assert_is_mean_of(price, values, stated_error=0.0):
    error = 4 * np.std(values) / np.sqrt(len(values))
    assert abs(price - np.mean(values)) < error + stated_error, (price, np.mean(values), error, stated_error)
    assert error < 0.05 * abs(np.mean(values))
