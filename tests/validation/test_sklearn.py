import inspect
import subprocess
import sys

import numpy as np
import pandas as pd
import polars as pl
import pytest
from scipy import optimize, sparse, stats
from sklearn.base import clone
from sklearn.exceptions import NotFittedError
from sklearn.linear_model import PoissonRegressor
from sklearn.model_selection import GridSearchCV, GroupKFold, cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer, StandardScaler

import mglm
from mglm.sklearn import MarginRegressor

pytestmark = pytest.mark.filterwarnings("ignore:.* family understates:mglm.MglmWarning")
DEVIANCE = "neg_mean_poisson_deviance"
# The checks that may not pass, with what they then say. Neither has called the estimator by then.
EXCEPTIONS = {
    # scikit-learn skips it, unless SciPy has been set to take the arrays of other libraries.
    "check_array_api_input": "not checking array_api input",
    # In version 1.6.0, it subtracts a fraction in place from the integers that it made for a categorical estimator.
    "check_positive_only_tag_during_fit": "Cannot cast ufunc 'subtract'",
}


def test_it_takes_every_argument_of_a_margin():
    own, margin = (inspect.signature(each).parameters for each in (MarginRegressor, mglm.Margin))
    assert all(own[name].default == parameter.default for name, parameter in margin.items())


def test_it_is_the_margin(book, held_out):
    estimator = MarginRegressor("~ zone + s(age) + y", "poisson", exposure="years", monotone={"age": "decreasing"})
    X, new = (table.assign(y=table["power"]) for table in (book, held_out))
    margin = mglm.Margin("claims ~ zone + s(age) + y", "poisson", exposure="years", monotone={"age": "decreasing"})
    expected = margin.fit(X).predict(new)
    for features in (X.set_axis(X.index[::-1]), pl.from_pandas(X)):
        np.testing.assert_allclose(clone(estimator).fit(features, book["claims"]).predict(new), expected)


def test_in_a_pipeline_of_arrays_it_is_scikit_learns_own_glm(book):
    X, rate = book[["age", "power"]], book["claims"] / book["years"]
    ours = make_pipeline(StandardScaler(), MarginRegressor("~ x0 + x1", "quasipoisson"))
    theirs = make_pipeline(StandardScaler(), PoissonRegressor(alpha=0, tol=1e-10, solver="newton-cholesky"))
    ours.fit(X, rate, marginregressor__sample_weight=book["years"])
    np.testing.assert_allclose(
        ours.predict(X), theirs.fit(X, rate, poissonregressor__sample_weight=book["years"]).predict(X), rtol=1e-4
    )


def test_sample_weights_multiply_prior_weights(book):
    found = MarginRegressor("~ zone", "poisson", weights="power + 1").fit(book, book["claims"], book["years"])
    expected = mglm.Margin("claims ~ zone", "poisson", weights="years * (power + 1)").fit(book)
    np.testing.assert_allclose(found.predict(book), expected.predict(book))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::mglm.MglmWarning", "ignore::sklearn.exceptions.SkipTestWarning")
@pytest.mark.parametrize("family", ["gaussian", "lognormal"])
def test_it_passes_scikit_learns_checks(family, monkeypatch):
    # Version 1.6 cannot import its checks without this, where array-api-compat is installed.
    with monkeypatch.context() as patch:
        patch.setenv("SCIPY_ARRAY_API", "1")
        from sklearn.utils.estimator_checks import check_estimator

    results = check_estimator(MarginRegressor("~ x0", family), on_fail=None)
    for result in results:
        if result["status"] != "passed":
            name, reason = result["check_name"], str(result["exception"])
            assert name in EXCEPTIONS and EXCEPTIONS[name] in reason, f"{name}: {reason}"
    assert len(results) > 50


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::mglm.MglmWarning")
@pytest.mark.parametrize(
    ("response", "family", "arguments"),
    [
        ("cost", "gamma", {"occurrence": "~ use", "exposure": "years"}),
        ("cost", "lognormal", {"occurrence": "~ use", "weights": "power"}),
        ("claims", "poisson", {"occurrence": "~ use"}),
        ("claims", "negative_binomial", {}),
        ("value", "lognormal", {}),
        ("value", "gamma", {}),
        ("value", "gamma", {"censored": "garage"}),
        ("value", "gamma", {"parameters": {"dispersion": "~ use"}}),
    ],
)
def test_a_whole_weight_is_that_many_rows(book, response, family, arguments):
    book = book.head(800)
    weights = np.where(book[response] > book[response].median(), 4, book.index % 3)
    repeated = book.loc[book.index.repeat(weights)]
    estimator = MarginRegressor("~ zone + age", family, **arguments)
    expected = clone(estimator).fit(repeated, repeated[response]).predict(book)
    np.testing.assert_allclose(estimator.fit(book, book[response], weights).predict(book), expected, rtol=1e-3)


@pytest.mark.parametrize("scale", [1e-4, 1, 30.5])
def test_fractional_weights_reach_both_parts(book, scale):
    weights = scale * np.where(book["cost"] > 0, book["years"], 2.5)
    estimator = MarginRegressor("~ use", "gamma", occurrence="~ use").fit(book, book["cost"], weights)
    totals = pd.DataFrame({"cost": weights * book["cost"], "weight": weights}).groupby(book["use"]).transform("sum")
    np.testing.assert_allclose(estimator.predict(book), totals["cost"] / totals["weight"], rtol=1e-5)
    # The margin asks for no column of weights.
    assert estimator.margin_.score(book)["actual"].iloc[0] == pytest.approx(book["cost"].sum())


def test_fractional_weights_multiply_the_log_likelihood(book):
    losses, censored, weights = book["value"].to_numpy(), book["garage"].to_numpy(), book["years"].to_numpy()

    def minus_loglik(parameters):
        law = stats.norm(*parameters)
        return -weights @ np.where(censored, law.logsf(np.log(losses)), law.logpdf(np.log(losses)))

    mean, deviation = optimize.minimize(minus_loglik, [9.5, 0.5], method="Nelder-Mead").x
    estimator = MarginRegressor("~ 1", "lognormal", censored="garage").fit(book, losses, weights)
    np.testing.assert_allclose(estimator.predict(book), np.exp(mean + deviation**2 / 2), rtol=1e-3)


def test_a_wide_sparse_matrix_is_not_made_dense(book):
    rows = np.arange(len(book))
    X = sparse.csr_array((book["age"], (rows, np.full(rows.size, 7))), shape=(rows.size, 200_000))
    expected = mglm.Margin("claims ~ age", "poisson").fit(book).predict(book)
    np.testing.assert_allclose(MarginRegressor("~ x7", "poisson").fit(X, book["claims"]).predict(X), expected)


@pytest.mark.parametrize("missing", ["drop", "keep"])
def test_it_does_not_claim_to_predict_from_nan(missing):
    assert not MarginRegressor("~ age", "poisson", missing=missing).__sklearn_tags__().input_tags.allow_nan


def test_predictions_can_be_changed_in_place(book):
    assert MarginRegressor("~ age", "poisson").fit(book, book["claims"]).predict(book).flags.writeable


def test_a_search_finds_the_better_formula(book):
    older = FunctionTransformer(lambda table: table.assign(driver=table["age"]))
    pipeline = make_pipeline(older, MarginRegressor("~ 1", "poisson", exposure="years"))
    grid = {"marginregressor__formula": ["~ 1", "~ zone + s(driver)", "~ garage"]}
    search = GridSearchCV(pipeline, grid, scoring=DEVIANCE, cv=3).fit(book, book["claims"])
    assert search.best_estimator_[-1].margin_.formula == "claims ~ zone + s(driver)"


def test_cross_val_score_is_cross_validate(book):
    estimator = MarginRegressor("~ zone + age", "poisson", exposure="years")
    found = cross_val_score(estimator, book, book["claims"], groups=book["use"], cv=GroupKFold(2), scoring=DEVIANCE)
    own = mglm.Margin("claims ~ zone + age", "poisson", exposure="years").cross_validate(book, 2, "use")
    np.testing.assert_allclose(-found * book["use"].value_counts(), own["deviance"].sort_values(ascending=False))


def test_bad_input(book):
    estimator = MarginRegressor("~ age", "poisson")
    with pytest.raises(NotFittedError):
        estimator.predict(book)
    for call, message in [
        (lambda: MarginRegressor("claims ~ age", "poisson").fit(book, book["claims"]), "start with ~"),
        (lambda: estimator.fit(book, book["claims"][1:]), "one value for each"),
        (lambda: estimator.fit(book["age"].to_numpy(), book["claims"]), "must be a frame"),
        (lambda: estimator.fit(book, book["claims"]).predict(np.ones((2, 2))), "has 2 features"),
        (lambda: estimator.fit(book, book["claims"], book["years"] - 0.5), "negative, missing or infinite"),
    ]:
        with pytest.raises(mglm.MglmError, match=message):
            call()


@pytest.mark.slow
def test_without_scikit_learn_it_names_the_extra():
    code = "import sys, mglm; mglm.Model; sys.modules['sklearn'] = None; mglm.sklearn"
    assert "mglm[sklearn]" in subprocess.run([sys.executable, "-c", code], capture_output=True, text=True).stderr


def test_a_lazy_polars_frame():
    query = pl.LazyFrame({"use": ["a", "a", "b", "b"]})
    estimator = MarginRegressor("~ use", "poisson").fit(query, [1, 3, 4, 6])
    assert estimator.predict(query) == pytest.approx([2, 2, 5, 5])
