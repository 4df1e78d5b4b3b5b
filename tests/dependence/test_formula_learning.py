"""Smooths, credibility, fused levels and constants in the formula for the dependence, on books with a known truth."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, special, stats

import mglm
from mglm import Margin, MglmError, MglmWarning, Model

MARGINS = [Margin("a ~ 1", "lognormal"), Margin("b ~ 1", "lognormal")]
LEVELS = 40
SPREAD = 0.3


def amounts(rho, rng, df=None):
    """Two lognormal amounts for each correlation, under a Gaussian copula or Student's."""
    first, noise = rng.standard_normal((2, rho.size))
    scores = np.array([first, rho * first + np.sqrt(1 - rho**2) * noise])
    if df is not None:
        scores = special.ndtri(special.stdtr(df, scores / np.sqrt(rng.chisquare(df, rho.size) / df)))
    return pd.DataFrame(np.exp(scores.T / 2), columns=["a", "b"])


def regions(seed, rows_each=50, df=None):
    rng = np.random.default_rng(seed)
    effects = SPREAD * rng.standard_normal(LEVELS)
    region = np.repeat(np.arange(LEVELS), rows_each)
    book = amounts(np.tanh(0.5 + effects[region]), rng, df)
    return book.assign(region=[f"r{k:02}" for k in region], use=np.where(region % 2, "trade", "private")), effects


def normal_scores(fit, book):
    return special.ndtri([margin.cdf(book) for margin in fit.margins.values()])


def drawn_correlation(fit, **row):
    draws = fit.simulate(pd.DataFrame(row, index=range(20_000)), seed=1)
    return np.log(draws[["a", "b"]]).corr().iloc[0, 1]


@pytest.fixture(scope="module")
def by_region():
    book, effects = regions(0)
    return book, effects, Model(MARGINS, dependence="~ credibility(region)").fit(book)


def test_credibility_agrees_with_the_integrated_likelihood(by_region):
    book, _, fit = by_region
    x, y = normal_scores(fit, book).reshape(2, LEVELS, -1, 1)
    eta = np.linspace(-1.5, 2.5, 401)
    rho = np.tanh(eta)
    log_density = -np.log1p(-(rho**2)) / 2 - (rho**2 * (x * x + y * y) - 2 * rho * x * y) / (2 * (1 - rho**2))
    likelihoods = np.exp(log_density.sum(axis=1))
    best = optimize.minimize(
        lambda p: -np.log(likelihoods @ stats.norm.pdf(eta, *p)).sum(), [0.5, 0.3], bounds=[(0, 1), (0.05, 1)]
    ).x
    posterior = likelihoods * stats.norm.pdf(eta, *best)
    posterior /= posterior.sum(axis=1, keepdims=True)
    means = posterior @ eta
    variances = posterior @ eta**2 - means**2

    estimates = fit.dependence["estimate"]
    assert estimates["rho.sd[region]"] == pytest.approx(best[1], rel=0.05)
    # The estimates are the modes of posteriors that are a little skew.
    assert_allclose(estimates.iloc[0] + estimates.iloc[1 : 1 + LEVELS], means, atol=0.05)
    edf = fit.candidates["n_parameters"].item()
    assert edf == pytest.approx((1 - variances / best[1] ** 2).sum(), abs=1.5)
    assert fit.aic == pytest.approx(sum(m.aic for m in fit.margins.values()) + 2 * edf - 2 * fit.copula_loglik)
    assert fit.logpdf(book).sum() == pytest.approx(fit.loglik)


@pytest.mark.slow
def test_errors_under_credibility_cover_the_truth():
    misses = []
    for seed in range(12):
        book, effects = regions(seed)
        table = Model(MARGINS, dependence="~ credibility(region)").fit(book).dependence
        truth = np.concatenate([[0.5], effects, [SPREAD]])
        misses.append((table["estimate"] - truth) / table["std_error"])
    assert np.std(np.array(misses)[:, 1:-1]) == pytest.approx(1, abs=0.12)
    assert np.abs(np.array(misses)[:, [0, -1]]).max() < 4


@pytest.mark.slow
def test_a_saved_model_draws_by_region_and_gives_a_new_region_the_intercept(by_region, tmp_path):
    book, effects, fit = by_region
    fit.save(tmp_path / "fit.json")
    loaded = pickle.loads(pickle.dumps(mglm.load(tmp_path / "fit.json")))  # noqa: S301
    assert str(loaded) == str(fit)
    assert loaded.aic == fit.aic
    assert "rho.credibility(region)" in str(fit) and "r07" not in str(fit)
    estimates = loaded.dependence["estimate"]
    strongest = int(np.argmax(effects))
    expected = np.tanh(estimates.iloc[0] + estimates.iloc[1 + strongest])
    assert drawn_correlation(loaded, region=f"r{strongest:02}") == pytest.approx(expected, abs=0.015)
    assert drawn_correlation(loaded, region="new") == pytest.approx(np.tanh(estimates.iloc[0]), abs=0.02)
    totals = loaded.portfolio(book.iloc[::50], 300, 0, parameter_risk=True).totals
    assert 0.2 < totals["a"].corr(totals["b"]) < 0.65
    loaded.report(tmp_path / "fit.html")
    assert "rho.credibility(region)" in (tmp_path / "fit.html").read_text(encoding="utf-8")


def test_a_spread_vanishes_or_is_given():
    book = regions(0)[0]
    flat = amounts(np.full(len(book), 0.5), np.random.default_rng(1)).assign(region=book["region"])
    fit = Model(MARGINS, dependence="~ credibility(region)").fit(flat)
    assert fit.dependence.loc["rho.sd[region]", "estimate"] < 0.07
    given = Model(MARGINS, dependence="~ credibility(region, sd=0.001)").fit(book)
    assert given.aic == pytest.approx(Model(MARGINS).fit(book).aic, abs=0.1)


@pytest.mark.slow
def test_the_joint_fit_and_clusters_keep_the_penalty(by_region):
    book, _, fit = by_region
    joint = Model(MARGINS, dependence="~ credibility(region)", method="joint").fit(book)
    assert_allclose(joint.dependence.iloc[:, :2], fit.dependence.iloc[:, :2], atol=0.03)
    assert joint.loglik >= fit.loglik - 0.1
    # A row that is there twice tells no more than it did once.
    model = Model(MARGINS, dependence="~ use + credibility(region, sd=0.001)")
    once = model.fit(book).dependence
    twice = model.fit(pd.concat([book.assign(policy=book.index)] * 2), cluster="policy").dependence
    assert_allclose(twice.iloc[:2, :2], once.iloc[:2, :2], rtol=0.03)


@pytest.mark.slow
def test_a_smooth_follows_a_curve_on_counts():
    rng = np.random.default_rng(2)
    age = rng.integers(18, 80, 8000)
    rho = np.tanh(0.3 + 0.5 * np.sin(age / 10))
    book = pd.DataFrame(stats.poisson.ppf(special.ndtr(2 * np.log(amounts(rho, rng))), 1.5), columns=["a", "b"])
    margins = [Margin(f"{name} ~ 1", "poisson") for name in "ab"]
    fit = Model(margins, ["independence", "gaussian", "frank"], dependence="~ s(age)").fit(book.assign(age=age))
    assert fit.candidates["copula"].tolist() == ["gaussian", "frank", "independence"]
    assert 4 < fit.candidates["n_parameters"].iloc[0] < 10
    ages = np.array([25, 35, 47, 60, 75])
    products = fit.expected(pd.DataFrame({"age": ages}), {"product": "a * b"})["product"]
    for product, truth in zip(products, np.tanh(0.3 + 0.5 * np.sin(ages / 10)), strict=True):
        counts = stats.poisson.ppf(special.ndtr(2 * np.log(amounts(np.full(40_000, truth), rng))), 1.5)
        assert product == pytest.approx(counts.prod(axis=1).mean(), abs=0.15)


@pytest.mark.slow
@pytest.mark.parametrize("options", [{}, {"method": "joint"}, {"copula": "student"}], ids=str)
def test_fused_levels_are_the_fit_of_their_groups(options):
    rng = np.random.default_rng(3)
    zone = rng.integers(6, size=6000)
    book = amounts(np.where(zone < 3, 0.2, 0.7), rng, 5 if "copula" in options else None)
    book = book.assign(zone=np.array(list("ABCDEF"))[zone], high=zone >= 3)
    fused = Model(MARGINS, dependence="~ fuse(zone)", **options).fit(book)
    grouped = Model(MARGINS, dependence="~ high", **options).fit(book)
    assert fused.aic == pytest.approx(grouped.aic, abs=0.01)
    assert_allclose(fused.dependence.iloc[1:3, :2], 0, atol=1e-9)
    assert_allclose(fused.dependence.iloc[[0, 3, 5], :2], grouped.dependence.iloc[[0, 1, 1], :2], rtol=2e-3)
    assert np.isfinite(fused.portfolio(book.head(20), 50, 0, parameter_risk=True).totals).all(axis=None)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["ifm", "joint"])
def test_an_intercept_and_a_constant_are_the_plain_copula(method):
    book = amounts(np.full(1500, 0.5), np.random.default_rng(4), df=4)
    plain = Model(MARGINS, "student", method=method).fit(book)
    fit = Model(MARGINS, "student", method=method, dependence="~ 1").fit(book)
    assert_allclose(fit.dependence.loc["df"], plain.dependence.loc["df"], rtol=5e-3)
    rho, error = plain.dependence.iloc[0, :2]
    assert_allclose(fit.dependence.iloc[0, :2], [np.arctanh(rho), error / (1 - rho**2)], rtol=5e-3)
    assert fit.aic == pytest.approx(plain.aic, abs=1e-3)
    assert list(fit.covariance.index[-2:]) == ["rho.Intercept", "df"]


@pytest.mark.slow
def test_a_constant_beside_credibility_from_a_configuration(tmp_path):
    book, _ = regions(5, rows_each=100, df=5)
    book.to_csv(tmp_path / "book.csv", index=False)
    margins = "".join(f'[[margins]]\nformula = "{name} ~ 1"\nfamily = "lognormal"\n' for name in "ab")
    text = f'copula = "student"\ndependence = "~ credibility(region)"\n[data]\npath = "book.csv"\n{margins}'
    (tmp_path / "model.toml").write_text(text)
    Model.from_config(tmp_path / "model.toml").fit().save(tmp_path / "fit.json")
    fit = mglm.load(tmp_path / "fit.json")
    table = fit.dependence.loc[["rho.Intercept", "df", "rho.sd[region]"]]
    assert (np.abs(table["estimate"] - [0.5, 5, SPREAD]) < 3 * table["std_error"]).all()
    assert (table["std_error"] < 0.15 * np.array([0.5, 5, SPREAD])).all()
    assert fit.copula.df == table.loc["df", "estimate"]
    assert np.isfinite(fit.portfolio(book.head(20), 50, 0, parameter_risk=True).totals).all(axis=None)


@pytest.mark.slow
def test_a_constant_that_runs_to_its_end_is_held_there():
    book, _ = regions(0)
    with pytest.warns(MglmWarning, match=r"boundary of its range \(df = 1000\)"):
        fit = Model(MARGINS, "student", dependence="~ credibility(region)").fit(book)
    gaussian = Model(MARGINS, dependence="~ credibility(region)").fit(book)
    assert np.isnan(fit.dependence.loc["df", "std_error"])
    assert_allclose(fit.dependence.drop("df"), gaussian.dependence, atol=0.015)


def test_a_matrix_of_correlations_takes_no_formula():
    with pytest.raises(MglmError, match="has 4 to estimate for 3 responses"):
        Model([*MARGINS, Margin("c ~ 1", "lognormal")], "student", dependence="~ use")
