"""Perfect dependence and singular matrices, against closed forms and against plain simulation."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import integrate, special, stats

import mglm
from mglm import Margin, MglmError, Model

pytestmark = pytest.mark.slow

TWINS = np.array([[1, 1, 0.5], [1, 1, 0.5], [0.5, 0.5, 1]])
# Three directions in a plane. Each follows from the other two, and no two move as one.
ANGLES = np.array([0, 0.9, 2.0])
PLANE = np.cos(ANGLES[:, None] - ANGLES)
MIRROR = np.outer([1, -1, 1], [1, -1, 1])
MATRICES = {"twins": TWINS, "plane": PLANE, "mirror": MIRROR}
ONE = pd.DataFrame({"policy": [1]})


@pytest.fixture(scope="module")
def table():
    rng = np.random.default_rng(1)
    columns = {name: rng.lognormal(0, sigma, 2000) for name, sigma in zip("abc", (1, 0.5, 0.8), strict=True)}
    columns |= {name: rng.poisson(mean, 2000) for name, mean in zip("klm", (0.1, 0.12, 0.8), strict=True)}
    columns["cost"] = rng.gamma(2 * columns["m"], 50)
    columns["part"] = rng.gamma(2, 1, 2000) * (rng.random(2000) < 0.3)
    return pd.DataFrame(columns)


@pytest.fixture(scope="module")
def amounts(table):
    return Model([Margin(f"{name} ~ 1", "lognormal") for name in "abc"]).fit(table)


@pytest.fixture(scope="module")
def counts(table):
    return Model([Margin(f"{name} ~ 1", "poisson") for name in "klm"]).fit(table)


@pytest.fixture(scope="module")
def mixed(table):
    margins = [Margin("a ~ 1", "lognormal"), Margin("part ~ 1", "gamma", occurrence="~ 1"), Margin("m ~ 1", "poisson")]
    return Model([*margins, Margin("cost ~ 1", "gamma", exposure="m")]).fit(table)


def quantile(fit, name, p):
    return float(np.ravel(fit.margins[name].quantile(ONE, p))[0])


def lognormal(fit, name):
    return stats.lognorm(
        np.log(quantile(fit, name, special.ndtr(1)) / quantile(fit, name, 0.5)), 0, quantile(fit, name, 0.5)
    )


def plain_uniforms(matrix, df, n):
    rng = np.random.default_rng(3)
    z = rng.multivariate_normal(np.zeros(3), matrix, n, method="eigh")
    if df is None:
        return special.ndtr(z)
    return stats.t.cdf(z / np.sqrt(rng.chisquare(df, (n, 1)) / df), df)


def elliptical(matrix, df):
    return mglm.copula("gaussian" if df is None else "student", rho=matrix, df=df)


@pytest.mark.parametrize(
    "copula", ["comonotone", "gaussian(rho=1)", "student(tau=1, df=3)", "comonotone(rotation=180)"]
)
def test_a_comonotone_sum_has_the_sum_of_the_quantiles(amounts, copula):
    stressed = amounts.with_copula(copula)
    margins = [lognormal(amounts, name) for name in "abc"]
    for retention in (5, 200):
        price = stressed.expected(ONE, {"layer": f"max(a + b + c - {retention}, 0)"}).iloc[0]
        z = np.linspace(-9, 12, 200_001)
        payments = np.maximum(sum(margin.isf(special.ndtr(-z)) for margin in margins) - retention, 0)
        exact = integrate.trapezoid(np.nan_to_num(payments) * stats.norm.pdf(z), z)
        assert abs(price["layer"] - exact) <= price["layer_error"] < 0.01 * exact

    values_at_risk = stressed.portfolio(ONE, 20_000, seed=1).totals.eval("total = a + b + c").quantile(0.99)
    assert values_at_risk["total"] == pytest.approx(values_at_risk[list("abc")].sum())
    assert values_at_risk["total"] == pytest.approx(sum(margin.ppf(0.99) for margin in margins), rel=0.06)
    assert_array_equal(stressed.pairs[["tau", "lower_tail", "upper_tail"]], 1)


def test_comonotone_counts_have_the_exact_chances(counts, table):
    stressed = counts.with_copula("comonotone")
    means = table[list("klm")].mean()
    no_claim = np.exp(-means)
    prices = stressed.expected(
        ONE, {"thin": "(k == 0) * (l == 1)", "none": "(k > 0) * (l == 0)", "all": "k * l * m > 0"}
    )
    assert_allclose(
        prices[["thin", "none", "all"]].iloc[0], [no_claim["k"] - no_claim["l"], 0, 1 - no_claim["k"]], 2e-3
    )
    assert_allclose(stressed.joint_claims(table)["copula"], 2000 * (1 - no_claim[list("kkl")]))

    rows = table[list("klm")].to_numpy()
    lengths = stats.poisson.cdf(rows, means).min(axis=1) - stats.poisson.cdf(rows - 1, means).max(axis=1)
    assert_allclose(np.exp(stressed.logpdf(table)), np.maximum(lengths, 0), atol=1e-9)


def test_opposite_responses(table):
    fit = Model([Margin(f"{name} ~ 1", "lognormal") for name in "ab"]).fit(table)
    a, b = (lognormal(fit, name) for name in "ab")
    exact = integrate.quad(lambda u: max(a.ppf(u) + b.isf(u) - 4, 0), 0, 1, limit=500)[0]
    for copula in ("student(rho=-1, df=4)", "comonotone(rotation=90)"):
        stressed = fit.with_copula(copula)
        assert stressed.expected(ONE, {"layer": "max(a + b - 4, 0)"})["layer"][0] == pytest.approx(exact, rel=0.01)
        assert stressed.simulate(ONE.assign(a=a.ppf(0.9)), given=["a"])["b"][0] == pytest.approx(b.ppf(0.1), rel=1e-4)
        assert stressed.pairs.iloc[0, 1:].tolist() == [-1, 0, 0]


@pytest.mark.parametrize("df", [None, 4])
@pytest.mark.parametrize("matrix", MATRICES.values(), ids=MATRICES)
def test_a_singular_matrix_agrees_with_plain_simulation(counts, table, matrix, df):
    copula = elliptical(matrix, df)
    u = plain_uniforms(matrix, df, 200_000)
    corners = np.array([[0.6, 0.7, 0.5], [0.9, 0.3, 0.8], [0.2, 0.95, 1]])
    shares = (u[:, None] <= corners).all(axis=2).mean(axis=0)
    assert_allclose(copula.cdf(corners), shares, atol=0.004)
    assert_allclose(
        (copula.sample(100_000, 3, seed=1)[:, None] <= corners).all(axis=2).mean(axis=0), shares, atol=0.006
    )

    cdfs = stats.poisson.cdf(np.arange(20)[:, None], table[list("klm")].mean())
    plain = pd.DataFrame({name: np.searchsorted(cdfs[:, j], u[:, j]) for j, name in enumerate("klm")})
    stressed = counts.with_copula(copula)
    layer = (plain.sum(axis=1) - 1).clip(lower=0).mean()
    assert stressed.expected(ONE, {"x": "max(k + l + m - 1, 0)"})["x"][0] == pytest.approx(layer, rel=0.02)
    many = ONE.loc[[0] * 20_000].reset_index(drop=True)
    assert (stressed.simulate(many, seed=1).sum(axis=1) - 1).clip(lower=0).mean() == pytest.approx(layer, rel=0.06)

    for given in ({"l": 1}, {"k": 0, "m": 0}, {"l": 0, "m": 1}):
        means = plain[(plain[list(given)] == pd.Series(given)).all(axis=1)].mean()
        assert_allclose(stressed.predict(ONE.assign(**given), given=list(given)).iloc[0], means, atol=0.02)
        assert_allclose(stressed.simulate(many.assign(**given), seed=1, given=list(given)).mean(), means, atol=0.03)


def test_given_amounts_fix_those_that_follow_from_them(amounts):
    a, b, c = (lognormal(amounts, name) for name in "abc")
    scores = np.cos(ANGLES) * 1.2 - np.sin(ANGLES) * 0.4
    row = pd.DataFrame(
        [[margin.ppf(special.ndtr(z)) for margin, z in zip((a, b, c), scores, strict=True)]], columns=list("abc")
    )
    stressed = amounts.with_copula(elliptical(PLANE, None))
    assert_allclose(stressed.predict(row, given=["a", "c"]), row, rtol=1e-4)
    assert_allclose(stressed.simulate(row, given=["b", "c"]), row, rtol=1e-4)

    twins = amounts.with_copula(elliptical(TWINS, None))
    row = ONE.assign(a=a.ppf(0.9), b=round(b.ppf(0.9), 4))
    sigma = c.args[0]
    mean = c.median() * np.exp(sigma * 0.5 * special.ndtri(0.9) + sigma**2 * 0.75 / 2)
    assert twins.predict(row, given=["a", "b"])["c"][0] == pytest.approx(mean, rel=0.005)
    for output in (twins.predict, twins.simulate):
        with pytest.raises(MglmError, match="no chance to the responses that are given"):
            output(row.assign(b=1.0), given=["a", "b"])


@pytest.mark.parametrize("copula", ["comonotone", elliptical(PLANE, 5)], ids=["comonotone", "plane"])
def test_two_part_margins_and_a_cost_without_its_count(mixed, copula):
    stressed = mixed.with_copula(copula)
    many = ONE.loc[[0] * 200_000].reset_index(drop=True)
    draws = stressed.simulate(many, seed=1)
    price = stressed.expected(ONE, {"x": "max(50 * a + 50 * part + cost - 300, 0)"})["x"][0]
    assert price == pytest.approx((draws.eval("50 * a + 50 * part + cost") - 300).clip(lower=0).mean(), rel=0.025)

    means = draws[draws["cost"].between(180, 220)].mean()
    assert_allclose(stressed.predict(ONE.assign(cost=200), given=["cost"]).iloc[0], means, rtol=0.05)
    assert_allclose(stressed.simulate(many[:10_000].assign(cost=200), seed=1, given=["cost"]).mean(), means, rtol=0.06)


def test_perfect_dependence_decides_which_means_exist():
    rng = np.random.default_rng(1)
    table = pd.DataFrame(stats.lomax(1.5).rvs((3000, 2), random_state=rng), columns=list("ab"))
    fit = Model([Margin(f"{name} ~ 1", "burr(power=1, shape=1.5)") for name in "ab"]).fit(table)
    with pytest.warns(mglm.MglmWarning, match="infinite"):
        assert fit.with_copula("comonotone").expected(ONE, {"x": "a * b"})["x"][0] == np.inf
    assert np.isfinite(fit.with_copula("gaussian(rho=-1)").expected(ONE, {"x": "a * b"})["x"][0])
    given = fit.with_copula("comonotone").expected(ONE.assign(a=quantile(fit, "a", 0.9)), {"x": "b * b"}, given=["a"])
    assert given["x"][0] == pytest.approx(quantile(fit, "b", 0.9) ** 2, rel=1e-3)


@pytest.mark.parametrize("copula", ["comonotone", elliptical(TWINS, 4)], ids=["comonotone", "twins"])
def test_files_figures_and_what_needs_a_density(amounts, table, copula, tmp_path):
    stressed = amounts.with_copula(copula)
    stressed.save(tmp_path / "fit.json")
    loaded = mglm.load(tmp_path / "fit.json")
    assert_array_equal(loaded.simulate(table, seed=1), stressed.simulate(table, seed=1))
    assert loaded.copula.name in str(loaded)
    assert loaded.joint_claims(table)["copula"][0] == pytest.approx(200)
    assert loaded.plot_dependence(table[:50]).axes
    assert loaded.portfolio(ONE, 20, seed=1, parameter_risk=True).totals.notna().all().all()
    for output in (loaded.logpdf, loaded.rosenblatt):
        with pytest.raises(MglmError, match=r"no density.*singular"):
            output(table)


def test_what_cannot_be_fitted_or_tied_points_to_a_remedy(amounts, table):
    margins = [Margin(f"{name} ~ 1", "lognormal") for name in "abc"]
    for copula in (
        "comonotone",
        ["gaussian", "comonotone"],
        mglm.copula("student", rho=TWINS),
        elliptical(TWINS, None),
    ):
        with pytest.raises(MglmError, match="with_copula"):
            Model(margins, copula).fit(table)
    with pytest.raises(MglmError, match=r"not singular.*across=None"):
        amounts.with_copula(elliptical(TWINS, None), across="exchangeable(by='policy', rho=0.1)")


def test_counts_have_a_likelihood_under_a_singular_matrix(counts, table):
    stressed = counts.with_copula(elliptical(TWINS, None))
    book = stressed.simulate(table, seed=1)
    fit = Model([Margin(f"{name} ~ 1", "poisson") for name in "klm"], stressed.copula).fit(book)
    assert fit.logpdf(book).sum() == pytest.approx(fit.loglik, abs=0.5)
    assert fit.copula_loglik > 500
