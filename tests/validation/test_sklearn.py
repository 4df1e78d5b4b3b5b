import inspect
import subprocess
import sys

import numpy as np
import polars as pl
import pytest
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
        (lambda: estimator.fit(book, book["claims"]).predict(np.ones((2, 2))), "has 2 columns"),
    ]:
        with pytest.raises(mglm.MglmError, match=message):
            call()


def test_without_scikit_learn_it_names_the_extra():
    code = "import sys, mglm; mglm.Model; sys.modules['sklearn'] = None; mglm.sklearn"
    assert "mglm[sklearn]" in subprocess.run([sys.executable, "-c", code], capture_output=True, text=True).stderr
