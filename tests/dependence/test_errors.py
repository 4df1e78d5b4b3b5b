import numpy as np
import pytest
from numpy.testing import assert_allclose

from benchmarks.coverage import study
from mglm import Margin, MglmError, MglmWarning, Model
from tests import books


@pytest.mark.slow
@pytest.mark.parametrize("family", ["gamma", "frequent poisson"])
@pytest.mark.usefixtures("without_the_check_of_joint_tails")
def test_intervals_cover_the_truth_where_naive_ones_do_not(family):
    covered, naive, ratio = study(family, "clayton", 6.0, 150)
    assert naive < 0.9 <= covered <= 0.99
    assert 0.85 < ratio < 1.15


@pytest.mark.slow
@pytest.mark.usefixtures("without_the_check_of_joint_tails")
def test_intervals_cover_the_truth_on_rare_claims_where_the_margins_add_little():
    covered, naive, ratio = study("poisson", "gaussian", 0.4, 150)
    assert 0.9 <= covered <= 0.99 and naive == pytest.approx(covered, abs=0.02)
    assert 0.85 < ratio < 1.15


def two_parts(u, seed):
    book = books.costs(u, seed)
    return book.assign(y0=np.maximum(book["y0"] - 100 * book["risk"], 0), y1=np.floor(book["y1"] / 40))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "make"),
    [
        (books.cost_model("gumbel"), books.costs),
        (
            Model(
                [Margin("y0 ~ zone", "gamma", occurrence="~ use"), Margin("y1 ~ use + age", "negative_binomial")],
                "frank",
            ),
            two_parts,
        ),
    ],
)
@books.MISFIT
@pytest.mark.usefixtures("without_the_check_of_joint_tails")
def test_the_sandwich_matches_the_spread_of_repeated_fits(model, make):
    fits = [model.fit(make(books.pair("gumbel", 2, rows=1500, seed=seed), seed)) for seed in range(150)]
    names = [f"{y}:{name}" for y, margin in fits[0].margins.items() for name in margin.coefficients.index] + ["theta"]
    spread = np.cov([books.estimates(fit)["estimate"] for fit in fits], rowvar=False)
    sandwich, scale = np.mean([fit.covariance.loc[names, names] for fit in fits], axis=0), np.sqrt(np.diag(spread))
    errors = np.sqrt(np.diag(sandwich))
    # Three and a half standard errors of a correlation, and of a standard deviation, from 150 fits.
    assert_allclose(sandwich / errors / errors[:, None], spread / scale / scale[:, None], atol=0.29)
    assert_allclose(errors, scale, rtol=0.2)


@pytest.mark.slow
def test_the_sandwich_of_two_gaussians_is_the_textbook_one():
    book = books.costs(books.pair("gaussian", 0.8, rows=250_000))
    book[["y0", "y1"]] = np.random.default_rng(0).multivariate_normal([0, 0], [[4, 1.6], [1.6, 1]], len(book))
    fit = Model([Margin(f"y{j} ~ 1", "gaussian") for j in (0, 1)]).fit(book)
    covariance = fit.covariance * len(book)
    assert covariance.loc["y0:Intercept", "y1:Intercept"] == pytest.approx(1.6, rel=0.02)
    assert covariance.loc["y0:dispersion", "y0:dispersion"] == pytest.approx(32, rel=0.03)
    assert covariance.iloc[-1, -1] == pytest.approx((1 - 0.8**2) ** 2, rel=0.04)


def test_intervals_stay_within_the_range():
    fit = books.cost_model("gumbel").fit(books.costs(books.pair("gumbel", 1.03, rows=300, seed=2)))
    estimate, error, lower, _ = fit.dependence.iloc[0]
    assert estimate - 1.96 * error < 1 <= lower


def test_no_error_is_given_rather_than_a_naive_one():
    book = books.costs(books.pair("gumbel", 2, rows=300))
    for fit in (
        books.cost_model("gumbel").fit(book, standard_errors=False),
        books.cost_model("gumbel", estimator="cfe").fit(book),
    ):
        assert fit.dependence["std_error"].isna().all() and fit.covariance.isna().all(axis=None)
        with pytest.raises(MglmError, match="joint covariance"):
            fit.total_premium(book)


@pytest.mark.slow
@pytest.mark.parametrize(("theta", "shape"), [(2, 1e6), (25, 2)])
@pytest.mark.usefixtures("without_the_check_of_joint_tails")
def test_sharp_margins_and_strong_dependence_keep_the_error(theta, shape):
    model = books.cost_model("gumbel")
    fits = [model.fit(books.costs(books.pair("gumbel", theta, rows=2000, seed=s), s, shape)) for s in range(60)]
    found = np.array([fit.dependence.iloc[0, :2] for fit in fits])
    assert found[:, 1].mean() == pytest.approx(found[:, 0].std(ddof=1), rel=0.25)


def test_a_level_without_a_finite_estimate():
    book = books.costs(books.pair("gumbel", 2, rows=500))
    with pytest.warns(MglmWarning, match=r"do not determine 'zone\[B\]'"):
        fit = Model([Margin("y0 ~ zone", "gamma", censored="zone == 'B'")]).fit(book)
    with pytest.raises(MglmError, match="no finite estimate"):
        fit.portfolio(book, 5, seed=1, parameter_risk=True)
