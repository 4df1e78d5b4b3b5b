import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy import optimize, stats

import mglm
from mglm import Margin
from tests.books import MISFIT

pytestmark = MISFIT


def normal_book(levels, rows, seed=0, spread=0.7):
    rng = np.random.default_rng(seed)
    code, other, x = rng.integers(levels, size=rows), rng.integers(12, size=rows), rng.normal(size=rows)
    y = 0.5 * x + rng.normal(0, spread, levels)[code] + rng.normal(0, 0.4, 12)[other] + rng.normal(size=rows)
    return pd.DataFrame({"y": y, "x": x, "g": code, "h": other})


@pytest.mark.slow
@pytest.mark.parametrize("levels", [15, 150], ids=["dense", "eliminated"])
def test_a_normal_response_is_a_mixed_model_by_reml(levels):
    book = normal_book(levels, 900)
    fit = Margin("y ~ x + credibility(g)", "gaussian", estimator="mle").fit(book)
    theirs = smf.mixedlm("y ~ x", book, groups=book["g"]).fit(reml=True)
    spread = fit.parameter_table.loc["sd[g]"]
    assert spread["estimate"] == pytest.approx(np.sqrt(theirs.cov_re.iloc[0, 0]), abs=0.1 * spread["std_error"])
    assert spread["std_error"] < 0.17
    assert_allclose(fit.predict(book), theirs.fittedvalues, atol=0.01)
    assert_allclose(fit.coefficients.loc[["Intercept", "x"], "std_error"], theirs.bse_fe, rtol=0.02)


@pytest.mark.slow
def test_two_spreads_maximise_the_restricted_likelihood_and_have_its_errors():
    book = normal_book(120, 500)
    fit = Margin("y ~ x + (1|g) + (1|h)", "gaussian").fit(book)
    x, y = np.c_[np.ones(500), book["x"]], book["y"].to_numpy()
    same = [np.equal.outer(*[book[name].to_numpy()] * 2) * 1.0 for name in "gh"]

    def projection(logs):
        inverse = np.linalg.inv(np.exp(2 * logs) @ np.array([*same, np.eye(500)]).transpose(1, 0, 2))
        fixed = x.T @ inverse @ x
        determinants = np.linalg.slogdet(fixed)[1] - np.linalg.slogdet(inverse)[1]
        return inverse - inverse @ x @ np.linalg.solve(fixed, x.T @ inverse), determinants

    def loss(logs):
        matrix, determinants = projection(logs)
        return y @ matrix @ y + determinants

    best = optimize.minimize(loss, np.log([0.7, 0.4, 1]), tol=1e-3).x
    table = fit.parameter_table.loc[["sd[g]", "sd[h]"]]
    assert (np.abs(table["estimate"] - np.exp(best[:2])) < 0.1 * table["std_error"]).all()
    slopes = [projection(best)[0] @ own * 2 * np.exp(log) for own, log in zip(same, best, strict=False)]
    information = np.array([[np.sum(a * b.T) / 2 for a in slopes] for b in slopes])
    assert_allclose(table["std_error"], np.sqrt(np.diag(np.linalg.inv(information))), rtol=0.03)


def test_the_credibility_is_buhlmann_s_and_aic_counts_it():
    rng = np.random.default_rng(2)
    book = pd.DataFrame(
        {"g": np.repeat(range(200), 5), "y": np.repeat(rng.normal(0, 0.5, 200), 5) + rng.normal(size=1000)}
    )
    fit = Margin("y ~ credibility(g)", "gaussian").fit(book)
    means, within = book.groupby("g")["y"].mean(), book.groupby("g")["y"].var().mean()
    z = 1 - within / 5 / means.var()
    table = fit.rating_table()
    assert_allclose(table["relativity"], z * (means - means.mean()), atol=0.01)
    assert_allclose(table["credibility"], z * 199 / 200, atol=0.01)
    assert (fit.aic + 2 * fit.loglik) / 2 == pytest.approx(2 + table["credibility"].sum())


@pytest.mark.slow
def test_thin_levels_of_counts_show_their_spread_and_need_no_claim():
    spreads, covered = [], []
    for rng in map(np.random.default_rng, range(6)):
        code, rates = rng.integers(3000, size=60_000), 0.15 * np.exp(rng.normal(0, 0.3, 3000))
        book = pd.DataFrame({"post": code, "y": rng.poisson(rates[code])})
        fit = Margin("y ~ credibility(post)", "poisson").fit(book)
        table, bands = fit.rating_table(), fit.predict_interval(pd.DataFrame({"post": range(3000)}))
        assert (table["observed"] == 0).sum() > 100 and table["fitted"].sum() == pytest.approx(
            book["y"].sum(), rel=1e-4
        )
        spreads.append(fit.parameter_table.loc["sd[post]", "estimate"])
        covered.append((bands["lower"] < rates) & (rates < bands["upper"]))
    assert np.mean(spreads) == pytest.approx(0.3, rel=0.05) and 0.93 < np.mean(covered) < 0.97


@pytest.mark.slow
@MISFIT
@pytest.mark.parametrize("family", ["poisson", "negative_binomial"])
@pytest.mark.parametrize("seed", range(3))
def test_the_spread_of_sparse_counts_is_at_the_maximum_of_reml(family, seed):
    rng, levels = np.random.default_rng(seed), 300
    code = np.repeat(np.arange(levels), 5)
    rates = 0.2 * np.exp(rng.normal(0, 1.2, levels))[code]
    y = rng.poisson(rates if family == "poisson" else rates * rng.gamma(2, 0.5, code.size))
    book = pd.DataFrame({"unit": code, "y": y})
    fit = Margin("y ~ credibility(unit)", family).fit(book)
    spread = fit.parameter_table.loc["sd[unit]"]
    effects = fit.coefficients["estimate"].filter(like="unit").to_numpy()
    mu = np.asarray(fit.predict(book))

    def loss(phi):
        return -stats.nbinom.logpmf(y, 1 / phi, 1 / (1 + phi * mu)).sum()

    phi = 0 if family == "poisson" else optimize.minimize_scalar(loss, bounds=(1e-4, 5), method="bounded").x
    design = np.column_stack([np.ones(code.size), np.eye(levels)[code]])
    prior_precisions = np.append(0, np.full(levels, spread["estimate"] ** -2))
    covariance = np.linalg.inv((design.T * (mu / (1 + phi * mu))) @ design + np.diag(prior_precisions))

    # At the maximum, the penalised score is zero, and the variance is the effects' sum of squares over their edf.
    score = design.T @ ((y - mu) / (1 + phi * mu)) - prior_precisions * np.append(0, effects)
    assert score @ covariance @ score < 0.02**2
    edf = levels - covariance.diagonal() @ prior_precisions
    assert abs(np.sqrt(effects @ effects / edf) - spread["estimate"]) < 0.01 * spread["std_error"]


@pytest.mark.slow
@MISFIT
@pytest.mark.parametrize("family", ["tweedie", "tweedie(power=1.654)"])
def test_the_spread_of_very_uneven_costs_settles(family):
    rng, levels = np.random.default_rng(2), 400
    code = np.repeat(np.arange(levels), 5)
    counts = rng.poisson(0.1 * np.exp(rng.normal(0, 1.2, levels))[code])
    sizes = np.exp(rng.normal(0, 1.5, levels))[code]
    book = pd.DataFrame({"unit": code, "y": rng.gamma(0.5 * counts, sizes)})
    fit = Margin("y ~ credibility(unit)", family).fit(book)

    # The spread is that of penalised scoring and Fellner–Schall updates on the dense design, iterated to convergence.
    assert fit.parameters["power"] == pytest.approx(1.654, abs=1e-4)
    assert fit.parameter_table.loc["sd[unit]", "estimate"] == pytest.approx(3.7461, rel=1.5e-3)


def test_levels_that_are_alike_have_no_spread():
    book = pd.DataFrame({"g": np.repeat(list("abcd"), 50), "y": np.tile([0, 1, 2, 1, 1], 40)})
    fit = Margin("y ~ credibility(g)", "poisson").fit(book)
    assert fit.parameter_table.loc["sd[g]", "estimate"] == 0 and not fit.rating_table()["credibility"].any()
    assert_allclose(fit.predict(book), 1)
    assert fit.aic == pytest.approx(Margin("y ~ 1", "poisson").fit(book).aic)


def test_an_unseen_level_or_combination_gets_no_adjustment(motor):
    book = motor.query("not (area == 'a00' and make == 'u')")
    fit = Margin("claims ~ credibility(area) + credibility(area:make)", "negative_binomial", exposure="years").fit(book)
    new = pd.DataFrame({"area": ["new", "a00", "a00", "a01"], "make": ["v", "u", "new", "v"], "years": 1.0})
    beta = fit.coefficients["estimate"]
    effects = [0, beta["area[a00]"], beta["area[a00]"], beta["area[a01]"] + beta["area:make[a01:v]"]]
    assert_allclose(np.log(fit.predict(new)), beta["Intercept"] + np.array(effects))
    assert "a00:u" not in set(fit.rating_table()["level"])


@pytest.mark.slow
def test_a_combination_is_the_factor_that_spells_it(motor):
    book = motor.assign(cell=motor["area"] + ":" + motor["bonus"].astype(str))
    crossed, spelt, nested = (
        Margin(f"cost ~ {terms}", "gamma").fit(book)
        for terms in ("(1|area) + (1|area:bonus)", "credibility(area) + credibility(cell)", "credibility(area/bonus)")
    )
    assert_allclose(crossed.predict(book), spelt.predict(book), rtol=1e-6)
    assert nested.coefficients.equals(crossed.coefficients)


def test_a_misspelt_level_is_still_refused(motor):
    fit = Margin("cost ~ credibility(area)", "gamma").fit(motor)
    with pytest.raises(mglm.MglmError, match="much like it"):
        fit.predict(pd.DataFrame({"area": ["A00"]}))


@pytest.mark.parametrize("response", ["claims", "cost"])
def test_a_spread_that_is_given_at_its_estimate_changes_nothing(motor, response):
    family = {"claims": "poisson", "cost": "gamma"}[response]
    free = Margin(f"{response} ~ s(age) + make + credibility(area)", family).fit(motor)
    spread = float(free.parameter_table.loc["sd[area]", "estimate"])
    given = Margin(f"{response} ~ s(age) + make + credibility(area, sd={spread})", family).fit(motor)
    assert_allclose(given.predict(motor), free.predict(motor), rtol=2e-3)
    assert given.parameter_table.loc["sd[area]"].fillna(0).tolist() == [spread, 0, 0, 0]


def test_a_given_spread_is_a_ridge_of_the_dispersion_over_its_square(motor):
    book = motor.head(400).assign(y=lambda rows: np.log(rows["cost"]))
    fit = Margin("y ~ credibility(area:fuel, sd=0.07)", "gaussian").fit(book)
    x = np.c_[np.ones(400), pd.get_dummies(book["area"] + book["fuel"], dtype=float)]
    variance = 1.0
    for _ in range(20):
        hat = x @ np.linalg.solve(x.T @ x + np.diag([0, *[variance / 0.07**2] * (x.shape[1] - 1)]), x.T)
        variance = np.sum((book["y"] - hat @ book["y"]) ** 2) / (400 - np.trace(hat))
    assert_allclose(fit.predict(book), hat @ book["y"], rtol=1e-4)


@pytest.mark.parametrize("setting", ["sd=0", "sd=-1", "sd='wide'", "k=3", "0.1"])
def test_credibility_takes_only_a_positive_sd(setting):
    with pytest.raises(mglm.MglmError, match=r"sd=0\.1"):
        Margin(f"y ~ credibility(area, {setting})", "poisson")


@pytest.mark.slow
@pytest.mark.parametrize(("response", "family"), [("y", "poisson"), ("y > 0", "binomial"), ("cost", "lognormal")])
@pytest.mark.filterwarnings("ignore:.* means add up to:mglm.MglmWarning")
def test_parameter_risk_on_thin_levels_leaves_the_mean_where_it_is(response, family):
    rng, code = np.random.default_rng(0), np.arange(900) // 3
    risk = np.exp(rng.normal(0, 0.8, 300))[code]
    book = pd.DataFrame({"g": code, "y": rng.poisson(0.25 * risk), "cost": risk * rng.lognormal(0, 1, 900)})
    fit = mglm.Model([Margin(f"{response} ~ credibility(g)", family, name="r")]).fit(book)
    totals = fit.portfolio(book, 200, seed=1, parameter_risk=True).totals["r"]
    assert totals.mean() == pytest.approx(fit.predict(book)["r"].sum(), rel=0.025)


def test_a_total_that_credibility_leaves_short_is_reported():
    rng, code = np.random.default_rng(0), np.arange(1000) // 2
    book = pd.DataFrame({"g": code, "y": rng.gamma(0.7, np.exp(rng.normal(0, 1, 500))[code])})
    with pytest.warns(mglm.MglmWarning, match="Under credibility") as caught:
        fit = Margin("y ~ credibility(g)", "gamma").fit(book)
    assert f"{fit.predict(book).sum() / book['y'].sum():.2f} times the observed total" in str(caught[-1].message)
