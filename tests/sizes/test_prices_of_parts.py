"""Prices and draws of claims that have several parts, against simulations that do not use mglm."""

from functools import cache, partial

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from mglm import Margin, MglmError, Model
from tests import books
from tests.sizes import perils
from tests.sizes.perils import assert_is_mean_of

pytestmark = pytest.mark.slow

ROW = pd.DataFrame({"row": [1]})


@cache
def fitted(frequency, dim=2):
    """Of three parts, the last two are often zero."""
    paid = (1, 1) if dim == 2 else (1, 0.7, 0.3)
    uniforms = partial(perils.gaussian, 0.6, dim)
    policies, claims = perils.book_of_claims(uniforms, round(6000 / frequency), frequency, paid=paid)
    margins = perils.part_margins(dim)
    if dim == 3:
        margins[2:] = perils.part_margins(dim, occurrence="~ 1")[2:]
    return Model(margins, size_copula="gaussian").fit(policies, claims=claims, on="policy")


def check(fit, terms, values):
    prices = fit.expected(ROW, terms).iloc[0]
    draws = fit.portfolio(ROW, 20_000, seed=1, terms=terms).totals
    for name, of_term in zip(terms, values, strict=True):
        assert prices[f"{name}_error"] <= 0.011 * prices[name]
        assert_is_mean_of(prices[name], of_term, prices[f"{name}_error"])
        assert abs(draws[name].mean() - prices[name]) < 4 * draws[name].sem() + prices[f"{name}_error"]


@pytest.mark.parametrize(
    ("frequency", "dim", "copula", "uniforms"),
    [
        (0.3, 2, "independence", partial(perils.gaussian, 0, 2)),
        (0.3, 2, "gumbel(theta=2)", lambda rows: books.pair("gumbel", 2, rows=rows)),
        (2, 2, "comonotone", lambda rows: np.random.default_rng(1).random((rows, 1)).repeat(2, axis=1)),
        (2, 3, "gaussian(rho=0.6)", partial(perils.gaussian, 0.6, 3)),
        (20, 2, "gaussian(rho=-0.6)", partial(perils.gaussian, -0.6, 2)),
        (20, 3, "clayton(theta=2, rotation=180)", partial(perils.survival_clayton, 2, 3)),
    ],
)
def test_treaties_on_claims_of_several_parts(frequency, dim, copula, uniforms):
    fit = fitted(frequency, dim).with_copula(size_copula=copula)
    n_policies = round(1.5e6 / max(frequency, 1))
    claims = perils.draw_parts(fit, uniforms, n_policies)

    def by_policy(values):
        return np.bincount(claims["policy"], values, n_policies)

    claim = " + ".join(perils.PARTS[:dim])
    amounts = claims[list(perils.PARTS[:dim])].sum(axis=1)
    ceded = by_policy(np.clip(amounts - 200, 0, 500))
    terms = {
        "per_claim": f"sum(min(max({claim} - 200, 0), 500))",
        "annual": f"max(sum(min(max({claim} - 200, 0), 500)) - {25 * frequency}, 0)",
        "stop_loss": f"max(loss + 0.5 * expenses - {130 * frequency}, 0)",
        "two_sums": "min(sum(min(loss + expenses, 300)), 2 * sum(loss > expenses) * 100)",
    }
    capped = by_policy(np.minimum(claims["loss"] + claims["expenses"], 300))
    values = [
        ceded,
        np.maximum(ceded - 25 * frequency, 0),
        np.maximum(by_policy(claims["loss"] + 0.5 * claims["expenses"]) - 130 * frequency, 0),
        np.minimum(capped, 200 * by_policy(claims["loss"] > claims["expenses"])),
    ]
    check(fit, terms, values)


def test_a_vine_of_parts_prices_as_it_draws():
    edges = "[0, 1, [], 'gumbel', 0, [2.5]], [1, 2, [], 'clayton', 0, [3]], [0, 2, [1], 'frank', 0, [-3]]"
    for frequency in (0.3, 20):
        fit = fitted(frequency, 3).with_copula(size_copula=f"vine(pairs=[{edges}])")
        terms = {"x": "sum(max(loss + fees - 200, 0))", "y": f"max(loss + fees - {130 * frequency}, 0)"}
        prices = fit.expected(ROW, terms).iloc[0]
        draws = fit.portfolio(ROW, round(2e5 / frequency), seed=1, terms=terms).totals
        for name in terms:
            assert abs(draws[name].mean() - prices[name]) < 4 * draws[name].sem() + prices[f"{name}_error"]


def test_the_mean_of_a_product_of_lognormal_parts():
    fit = fitted(2)
    variances = [perils.dispersion(fit, part) for part in ("loss", "expenses")]
    means = fit.predict(ROW).iloc[0]
    factor = np.exp(fit.size_copula.rho * np.sqrt(np.prod(variances)))
    expected = means["loss"] * means["expenses"] / means["n"] * factor
    assert fit.expected(ROW, {"x": "sum(loss * expenses)"})["x"].iloc[0] == pytest.approx(expected, rel=0.003)


def test_the_loss_of_one_claim_tells_of_its_expenses():
    fit = fitted(2)
    rho = fit.size_copula.rho
    rows = pd.DataFrame({"n": [1, 1, 0], "loss": [20.0, 400.0, 0.0]})
    z = (np.log(rows["loss"][:2]) - perils.intercept(fit, "loss")) / np.sqrt(perils.dispersion(fit, "loss"))
    variance = perils.dispersion(fit, "expenses")
    means = np.exp(perils.intercept(fit, "expenses") + np.sqrt(variance) * rho * z + variance * (1 - rho**2) / 2)

    assert_allclose(fit.predict(rows, given=["n", "loss"])["expenses"], [*means, 0], rtol=0.005)
    drawn = fit.simulate(rows.loc[rows.index.repeat(10_000)], seed=1, given=["n", "loss"]).groupby(level=0).mean()
    assert_allclose(drawn, np.c_[rows, [*means, 0]], rtol=0.03)


def test_a_total_of_several_claims_cannot_be_shared_among_them():
    fit = fitted(2)
    rows = pd.DataFrame({"n": [3], "loss": [400.0], "expenses": [90.0]})
    for method in (fit.predict, fit.simulate):
        with pytest.raises(MglmError, match=r"total over several claims is given.*row of its own"):
            method(rows, given=["n", "loss"])
        assert_allclose(method(rows, given=list(rows)), rows)
    assert_allclose(fit.predict(rows, given=["n"])["loss"], 3 * fit.predict(rows).eval("loss / n"), rtol=0.005)


@pytest.mark.filterwarnings("ignore::mglm.MglmWarning")
@pytest.mark.parametrize(("has_count_margin", "terms"), [(True, "use + log(n)"), (False, "use")])
def test_parts_whose_count_is_a_covariate_or_only_a_column(has_count_margin, terms):
    policies, claims = perils.book_of_claims(partial(perils.gaussian, 0.6, 2), 600, frequency=6)
    margins = perils.part_margins(terms=terms)[0 if has_count_margin else 1 :]
    fit = Model(margins, size_copula="frank").fit(policies, claims=claims, on="policy")
    treaties = {"x": "sum(max(loss + expenses - 200, 0))", "y": "max(sum(min(loss + expenses, 300)) - 900, 0)"}
    prices = fit.expected(policies.head(3), treaties).sum()
    draws = fit.portfolio(policies.head(3), 20_000, seed=1, terms=treaties).totals
    for name in treaties:
        assert abs(draws[name].mean() - prices[name]) < 4 * draws[name].sem() + prices[f"{name}_error"]


@pytest.mark.filterwarnings("ignore::mglm.MglmWarning")
def test_the_danish_fire_losses_under_an_excess_of_loss_with_an_aggregate_deductible(real):
    claims = real("danishmulti").assign(year=lambda table: table["Date"].str[:4].astype(int))
    years = claims.groupby("year").size().rename("n").reset_index()
    parts = ("Building", "Contents", "Profits")
    margins = [Margin(f"{part} ~ 1", "lognormal", per_claim="n", occurrence="~ 1") for part in parts]
    fit = Model([Margin("n ~ 1", "poisson"), *margins], size_copula="gaussian").fit(years, claims=claims, on="year")

    correlations = np.eye(3)
    correlations[np.triu_indices(3, 1)] = correlations[np.tril_indices(3, -1)] = fit.dependence["estimate"]
    recoveries = []
    for seed in range(5):
        drawn = perils.draw_parts(fit, partial(books.gaussian, correlations, seed=seed), 15_000, seed, parts)
        ceded = np.clip(drawn[list(parts)].sum(axis=1) - 10, 0, 40)
        recoveries.append(np.maximum(np.bincount(drawn["policy"], ceded) - 30, 0))

    treaty = {"x": "max(sum(min(max(Building + Contents + Profits - 10, 0), 40)) - 30, 0)"}
    price = fit.expected(years.head(1), treaty).iloc[0]
    assert price["x"] == pytest.approx(np.concatenate(recoveries).mean(), rel=0.02)
    assert price["x_error"] < 0.01 * price["x"]
