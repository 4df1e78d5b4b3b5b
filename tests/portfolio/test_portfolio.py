import os
import subprocess
import sys
import tracemalloc

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy import stats

from mglm import Margin, MglmError, MglmWarning, Model
from tests import books


@pytest.fixture(scope="module")
def motor():
    book = books.counts(books.pair("gaussian", 0.4, rows=12_000), frequency=0.4)
    rng = np.random.default_rng(1)
    book = book.assign(c0=rng.gamma(2 * book["y0"], 500), c1=rng.gamma(0.8 * book["y1"], 2000 * book["risk"]))
    margins = [Margin(f"c{j} ~ zone", "gamma", exposure=f"y{j}") for j in (0, 1)]
    return book, Model([*margins, *(Margin(f"y{j} ~ zone + use", "poisson", exposure="years") for j in (0, 1))]).fit(
        book
    )


def test_a_cost_given_its_count(motor):
    book, fit = motor
    assert list(fit.dependence.index) == ["rho[y0,y1]"]
    premium = fit.predict(book.drop(columns=["y0", "y1", "c0", "c1"]))
    assert_allclose(premium["c0"], premium["y0"] * fit.margins["c0"].predict(book.assign(y0=1)))
    draw = fit.simulate(book, seed=1)
    assert ((draw["c1"] == 0) == (draw["y1"] == 0)).all()


def moments_under_independence(fit, book, count, cost):
    means = fit.predict(book)
    variance = means[count] * (1 + fit.margins[count].parameters.get("dispersion", 0) * means[count])
    return (
        (means[cost] / means[count]) ** 2 * (means[count] * fit.margins[cost].parameters["dispersion"] + variance)
    ).sum()


def check_book(fit, book, perils, draws):
    costs = [cost for _, cost in perils]
    totals = fit.with_copula("independence").portfolio(book, draws, seed=1).totals
    assert_allclose((totals.mean() - fit.predict(book).sum()) / totals.sem(), 0, atol=3.5)
    variance = sum(moments_under_independence(fit, book, *peril) for peril in perils)
    noise = 3.5 * np.sqrt(2 / draws)
    assert totals[costs].sum(axis=1).var() == pytest.approx(variance, rel=noise)
    dependent = fit.with_copula("gumbel(theta=5)").portfolio(book, draws, seed=1).totals
    assert dependent[costs].sum(axis=1).var() > (1 + noise) * variance


@pytest.mark.slow
def test_simulated_moments_match_the_formulas(motor):
    check_book(motor[1], motor[0].head(2000), [("y0", "c0"), ("y1", "c1")], 6000)


@pytest.mark.slow
def test_a_real_motor_book(real):
    book, perils = real("pg15training").iloc[21:], [("Numtppd", "Indtppd"), ("Numtpbi", "Indtpbi")]
    margins = [
        Margin(f"{n} ~ Gender + Category + Occupation", "negative_binomial", exposure="Exppdays / 365")
        for n, _ in perils
    ]
    fit = Model([*margins, *(Margin(f"{cost} ~ Category", "gamma", exposure=n) for n, cost in perils)]).fit(book)
    check_book(fit, book.head(3000), perils, 6000)


@pytest.mark.slow
@pytest.mark.parametrize(
    "options",
    [
        *(
            {"family": family}
            for family in ("gaussian", "gamma", "lognormal", "inverse_gaussian", "poisson", "negative_binomial")
        ),
        {"family": "gamma", "exposure": "years"},
        {"family": "binomial", "exposure": "400"},
        {"family": "tweedie(power=1.6)", "exposure": "years"},
        {"family": "lognormal", "occurrence": "~ zone", "exposure": "years", "weights": "age"},
    ],
    ids=str,
)
@books.MISFIT
def test_every_family_simulates_its_own_law(options):
    book = books.costs(np.random.default_rng(0).random((3000, 1)), shape=6)
    zeros = "occurrence" in options or "tweedie" in options["family"]
    book["y"] = np.ceil(book["y0"] / 4) * (np.random.default_rng(1).random(3000) < (0.4 if zeros else 1))
    fit = Model([Margin("y ~ zone", **options)]).fit(book)
    many = book.loc[book.index.repeat(8)].reset_index()
    residuals = fit.margins["y"].residuals(many.assign(y=fit.simulate(many, seed=1)["y"]), seed=2)["residual"]
    assert stats.kstest(residuals, "norm").pvalue > 1e-3
    totals = fit.portfolio(book.head(200), 400, seed=3).totals["y"]
    assert abs(totals.mean() - fit.predict(book.head(200))["y"].sum()) < 3.5 * totals.sem()
    assert totals.sem() < 0.012 * totals.mean()


@pytest.mark.slow
@pytest.mark.parametrize(
    "copula",
    [
        "student(0.5, 4)",
        "clayton(2, rotation=180)",
        "joe(2)",
        "bb1(0.5, 1.5)",
        "vine(pairs=[[0, 1, [], 'gumbel', 90, [1.5]]])",
    ],
)
def test_simulated_joint_claims_are_those_that_the_copula_expects(motor, copula):
    book, fit = motor[0], motor[1].with_copula(copula)
    table = fit.joint_claims(book.assign(**fit.simulate(book, seed=1))).iloc[0]
    assert (
        abs(table["observed"] - table["copula"])
        < 3.5 * np.sqrt(table["copula"])
        < abs(table["observed"] - table["independence"])
    )
    assert table["independence"] == pytest.approx((-np.expm1(-fit.predict(book)[["y0", "y1"]])).prod(axis=1).sum())


@pytest.mark.slow
def test_one_seed_gives_the_same_draws_on_any_threads(motor):
    book, fit = pd.concat([motor[0]] * 8), motor[1]
    for run in (lambda t: fit.portfolio(book, 20, 7, threads=t).totals, lambda t: fit.simulate(book, 7, threads=t)):
        pd.testing.assert_frame_equal(run(1), run(3), check_exact=True)
    assert not fit.simulate(book, 7).equals(fit.simulate(book, 8))


@pytest.mark.slow
def test_nothing_depends_on_the_hash_seed():
    script = (
        "from tests import books; b = books.counts(books.clayton(1, 3, 800), frequency=1); "
        "f = books.count_model('vine', 3).fit(b); print(f, f.covariance.to_csv(), f.portfolio(b, 5, 1).totals.to_csv())"
    )
    outputs = {
        subprocess.check_output([sys.executable, "-c", script], env=os.environ | {"PYTHONHASHSEED": seed})
        for seed in "12"
    }
    assert len(outputs) == 1


@pytest.mark.slow
def test_memory_does_not_grow_with_rows_times_draws(motor):
    tracemalloc.start()
    motor[1].portfolio(motor[0], 1500, seed=1, threads=2)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 12_000 * 1500 * 8 / 4


@pytest.mark.slow
def test_risk_and_its_errors_on_a_gaussian_total():
    book = pd.DataFrame({"y": [-1.0, 1.0] * 2})
    fit = Model([Margin("y ~ 1", "gaussian")]).fit(book)
    found = pd.concat([fit.portfolio(book, 4000, seed).risk([0.95]).tail(1) for seed in range(100)])
    z = stats.norm.ppf(0.95)
    spread = 2 * book["y"].std(ddof=1)
    for name, truth in {"mean": 0, "var": spread * z, "tvar": spread * stats.norm.pdf(z) / 0.05}.items():
        assert abs(found[name].mean() - truth) < 4 * found[name].sem()
        assert found[f"{name}_error"].mean() == pytest.approx(found[name].std(), rel=0.25)


def test_the_total_and_its_allocation(motor):
    book, fit = motor
    portfolio = fit.portfolio(book.head(500), 2000, 1, by="zone")
    totals, risk = portfolio.totals, portfolio.risk([0.99]).set_index("response")
    assert risk.loc["total", "tvar"] == pytest.approx((totals["c0"] + totals["c1"]).nlargest(20).mean())
    assert portfolio.risk(0.99, total=["y0", "y1"])["mean"].iloc[-1] == pytest.approx(
        totals[["y0", "y1"]].sum(axis=1).mean()
    )
    allocation = portfolio.allocation(0.99)
    assert list(allocation["part"]) == ["c0", "c1", *"ABCD"]
    assert_allclose(allocation.groupby("by")["tvar"].sum(), risk.loc["total", "tvar"])
    expected = fit.predict(book.head(500))[["c0", "c1"]].sum(axis=1).groupby(book["zone"]).sum()
    assert_allclose(allocation["mean"][2:], expected, rtol=0.02)
    with pytest.warns(MglmWarning, match="none lies beyond"):
        portfolio.risk([0.9999])


@pytest.mark.slow
def test_parameter_risk_adds_the_variance_of_the_premium(motor):
    book, fit = motor
    premium = fit.total_premium(book)
    assert premium.loc["total", "mean"] == pytest.approx(fit.predict(book)[["c0", "c1"]].sum().sum())
    # A Poisson fit's total is the observed one, whose variance is about its mean.
    assert premium.loc["y0", "std_error"] == pytest.approx(np.sqrt(book["y0"].sum()), rel=0.03)
    residuals = (book[["c0", "c1"]] - fit.predict(book)[["c0", "c1"]]).sum(axis=1)
    assert premium.loc["total", "std_error"] == pytest.approx(np.linalg.norm(residuals), rel=0.05)
    totals = fit.portfolio(book, 500, 1, parameter_risk=True).totals
    assert totals["y0"].var() == pytest.approx(2 * book["y0"].sum(), rel=0.22)


@pytest.mark.slow
def test_intervals_for_means_match_statsmodels(motor):
    book = motor[0].assign(claim=lambda b: (b["y0"] > 0) * 1)
    for response, family, oracle in (
        ("y0", "poisson", sm.families.Poisson()),
        ("claim", "binomial", sm.families.Binomial()),
    ):
        found = (
            Margin(f"{response} ~ zone * age", family, estimator="mle").fit(book).predict_interval(book.head(9), 0.9)
        )
        expected = (
            smf.glm(f"{response} ~ zone * age", book, family=oracle)
            .fit()
            .get_prediction(book.head(9))
            .summary_frame(0.1)
        )
        assert_allclose(found, expected, rtol=1e-5)
    both = motor[1].predict_interval(book.head(9))
    assert (both["c0", "std_error"] / both["c0", "mean"] > both["y0", "std_error"] / both["y0", "mean"]).all()


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda fit, book: fit.with_copula("gumbel"), "needs every parameter"),
        (lambda fit, book: fit.portfolio(book, 0, seed=1), "at least 1"),
        (lambda fit, book: fit.portfolio(book, 5, seed=-1), "seed"),
        (lambda fit, book: fit.portfolio(book.head(0), 5, seed=1), "no rows"),
        (lambda fit, book: fit.portfolio(book, 5, seed=1).risk([99.5]), "between 0 and 1"),
        (lambda fit, book: fit.portfolio(book, 5, seed=1).risk(0.5, total=["c2"]), "Unknown response"),
        (lambda fit, book: fit.simulate(book.assign(zone="W"), seed=1), "'W'"),
    ],
)
def test_refusals(motor, call, message):
    with pytest.raises(MglmError, match=message):
        call(motor[1], motor[0].head(50))
