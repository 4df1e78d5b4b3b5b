"""logpdf, cdf, quantile, rosenblatt and the joint tails, against SciPy, pyvinecopulib and draws from the model."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

from mglm import Margin, MglmError, Model
from tests import books


def gamma_law(margin, rows, for_new_rows=False):
    shape = 1 / (books.predictive_parameters(margin) if for_new_rows else margin.parameters)["dispersion"]
    return stats.gamma(shape, scale=margin.predict(rows) / shape)


def test_two_costs_on_rows_held_out():
    table = books.costs(books.pair("gumbel", 1.8, rows=3000))
    fit, rows = books.cost_model("gumbel").fit(table.head(2000)), table.tail(1000)
    laws, oracle = [gamma_law(own, rows) for own in fit.margins.values()], fit.copula.to_pyvinecopulib()
    u = np.column_stack([law.cdf(rows[f"y{j}"]) for j, law in enumerate(laws)])
    densities = [law.logpdf(rows[f"y{j}"]) for j, law in enumerate(laws)]
    assert_allclose(fit.margins["y1"].logpdf(rows), densities[1], rtol=1e-8)
    predictive = gamma_law(fit.margins["y1"], rows, for_new_rows=True)
    assert_allclose(fit.margins["y1"].cdf(rows), predictive.cdf(rows["y1"]), rtol=1e-7)
    assert_allclose(fit.margins["y1"].quantile(rows, 0.99), predictive.ppf(0.99), rtol=1e-6)
    assert_allclose(fit.logpdf(rows), sum(densities) + np.log(oracle.pdf(u)), rtol=1e-7)
    assert_allclose(fit.rosenblatt(rows, seed=1), np.c_[u[:, 0], oracle.hfunc1(u)], atol=1e-7)
    assert fit.logpdf(rows).index.equals(rows.index)
    assert fit.logpdf(rows, where="age > 50").dropna().index.equals(rows.query("age > 50").index)


def test_counts_and_amounts_with_zeros():
    table = books.counts(books.pair("frank", 4, rows=3000), frequency=1)
    table["cost"] = books.costs(books.pair("frank", 4, rows=3000, seed=1))["y0"] * (table["y1"] > 0)
    count = Margin("y0 ~ zone", "poisson", exposure="years").fit(table)
    law = stats.poisson(count.predict(table))
    assert_allclose(count.cdf(table), law.cdf(table["y0"]))
    assert_allclose(count.quantile(table, 0.8), law.ppf(0.8))
    cost = Margin("cost ~ 1", "gamma", occurrence="~ 1").fit(table)
    chance, shape = (table["cost"] > 0).mean(), 1 / books.predictive_parameters(cost)["dispersion"]
    law = stats.gamma(shape, scale=table["cost"].mean() / chance / shape)
    assert_allclose(cost.cdf(table), 1 - chance * law.sf(table["cost"]), rtol=1e-5)
    assert_allclose(cost.quantile(table, 0.9), law.isf(0.1 / chance), rtol=1e-5)
    assert (cost.quantile(table, 0.99 - chance) == 0).all()
    for p in (0, 1, 90, [0.5], "0.5"):
        with pytest.raises(MglmError, match="between 0 and 1"):
            cost.quantile(table, p)


MIXED = [
    Margin("n ~ zone", "poisson", exposure="years"),
    Margin("x ~ zone + use", "gamma"),
    Margin("part ~ zone + use", "gamma", occurrence="~ 1"),
    Margin("cost ~ 1", "gamma", exposure="n"),
]


def mixed_book(rows=4000):
    u = books.gaussian(0.4 * np.eye(3) + 0.6, rows)
    table = books.counts(u[:, :1], frequency=1.5).rename(columns={"y0": "n"})
    amounts = books.costs(np.c_[u[:, 1], np.maximum(u[:, 2] - 0.6, 0) / 0.4])
    return table.assign(x=amounts["y0"], part=amounts["y1"], cost=np.random.default_rng(0).gamma(table["n"], 50))


def normal_scores(fit, rows):
    return special.ndtri(fit.rosenblatt(rows, seed=1).query("cost == cost").to_numpy())


@pytest.mark.slow
@pytest.mark.parametrize("copula", ["gaussian", "student(df=4)", "clayton(rotation=180)", "frank", "vine"])
def test_residuals_are_independent_uniforms_on_the_models_own_draws(copula):
    table = mixed_book()
    fit = Model(MIXED, copula).fit(table)
    assert fit.logpdf(table).sum() == pytest.approx(fit.loglik, abs=0.5)
    rows = table.assign(**fit.simulate(table, seed=2))
    scores = normal_scores(fit, rows)
    assert min(stats.kstest(column, "norm").pvalue for column in scores.T) > 0.001
    for values in (scores, scores**2):
        assert np.abs(np.corrcoef(values.T) - np.eye(4)).max() < 4 / np.sqrt(len(scores))
    assert np.corrcoef(normal_scores(fit.with_copula("independence"), rows).T)[0, 1] > 0.3


def test_the_likelihood_adds_up_with_repeats_gaps_and_a_formula():
    table = mixed_book(1500).assign(repeats=lambda t: 1 + t.index % 3, x=lambda t: t["x"].mask(t.index % 7 == 0))
    fit = Model(MIXED[:2], "frank", dependence="~ use").fit(table, frequency="repeats", missing="keep")
    assert fit.logpdf(table).sum() == pytest.approx(fit.loglik, abs=1e-3)
    assert fit.rosenblatt(table, seed=1)["x"].isna().equals(table["x"].isna())


def test_the_plot_of_the_tails_counts_them():
    table = books.costs(books.pair("clayton", 2, rows=5000))
    fit = books.cost_model("clayton").fit(table)
    u = np.column_stack([gamma_law(margin, table).cdf(table[name]) for name, margin in fit.margins.items()])
    figure, theta = fit.plot_dependence(table), fit.copula.theta
    (axes,), shares = figure.axes, np.array([0.005, 0.01, 0.02, 0.05, 0.1, 0.2, 0.35, 0.5])
    fitted, _, lower, _, _, upper = (line.get_ydata() for line in axes.lines)
    assert_allclose(fitted, (2 * shares**-theta - 1) ** (-1 / theta) / shares, rtol=1e-6)
    assert_allclose(lower, [(u < share).all(axis=1).mean() / share for share in shares])
    assert_allclose(upper, [(u > 1 - share).all(axis=1).mean() / share for share in shares])


def test_censoring_leaves_the_top_of_the_plot_open():
    whole = books.costs(books.pair("gumbel", 1.5, rows=5000))
    table = whole.assign(y0=whole["y0"].clip(upper=250))
    fit = Model(
        [Margin("y0 ~ zone + use", "gamma", censored="y0 >= 250"), Margin("y1 ~ zone + use", "gamma")], "gumbel"
    ).fit(table)
    u = np.column_stack([gamma_law(own, whole).cdf(whole[name]) for name, own in fit.margins.items()])
    (axes,) = fit.plot_dependence(table).axes
    assert np.isnan(axes.lines[-1].get_ydata()[0])
    segments = axes.collections[-1].get_segments()
    assert segments
    for (x, least), (_, most) in segments:
        assert least <= (u > special.expit(x)).all(axis=1).mean() / special.expit(-x) + 1e-9 <= most + 2e-9
