"""Public objects can be pickled and copied, for joblib and process pools, before and after they have been used."""

import copy
import multiprocessing
import pickle
from concurrent.futures import ProcessPoolExecutor

import pandas as pd
import pytest

import mglm
from mglm import Margin, Model
from mglm.sklearn import MarginRegressor
from tests import books
from tests.recorded import cases
from tests.storage import make_fixture

pytestmark = pytest.mark.filterwarnings("ignore::mglm.MglmWarning")
MODELS = {
    "vine": (make_fixture.fitted, make_fixture.book),
    "formulas": (make_fixture.fitted_with_formulas, make_fixture.reported_rows),
    "learning": (make_fixture.fitted_with_learning, make_fixture.book),
    "claims": (make_fixture.fitted_with_claims, make_fixture.book),
    "across": (make_fixture.fitted_across, make_fixture.fleets),
}


def unpickled(value):
    return pickle.loads(pickle.dumps(value))  # noqa: S301


def results(fit, rows):
    """Return a table of results whose methods fill the fit's caches."""
    if isinstance(fit, mglm.FittedMargin):
        return pd.concat([fit.predict_interval(rows), fit.quantile(rows, 0.9), fit.logpdf(rows)], axis=1)
    totals = fit.portfolio(rows, len(rows), seed=1).totals.set_axis(rows.index)
    return pd.concat([fit.predict(rows), fit.simulate(rows, seed=1), totals], axis=1)


def assert_survives(fit, rows):
    fresh = [unpickled(fit), copy.deepcopy(fit)]
    expected = results(fit, rows)
    for twin in (*fresh, unpickled(fit), copy.deepcopy(fit)):
        pd.testing.assert_frame_equal(results(twin, rows), expected)
        assert repr(twin) == repr(fit)


@pytest.mark.slow
@pytest.mark.parametrize(
    "name", ["gamma", "gaussian", "lognormal", "inverse gaussian", "tweedie", "two parts", "lomax", "mixed: amh"]
)
def test_a_model_and_its_fit(name):
    fit = cases.fitted(name)
    assert_survives(fit, cases.book(1500).head(20))
    assert unpickled(cases.CASES[name]).fit(cases.book(1500)).loglik == fit.loglik


@pytest.mark.slow
@pytest.mark.parametrize("name", MODELS)
def test_every_kind_of_model(name, tmp_path):
    fitted, rows = MODELS[name]
    fit = fitted()
    assert_survives(fit, rows().head(20))
    unpickled(fit).save(tmp_path / "fit.json")
    assert unpickled(mglm.load(tmp_path / "fit.json")).predict(rows().head()).equals(fit.predict(rows().head()))


def summarised(value):
    return value, repr(value)


@pytest.mark.slow
def test_everything_reaches_a_new_process_and_comes_back():
    book = books.motor(600, 0)
    model = Model(
        [Margin("claims ~ zone + s(age)", "poisson", exposure="years"), Margin("value ~ use", "gamma")],
        "clayton(rotation=180)",
    )
    fit = model.fit(book)
    values = [
        model,
        fit,
        fit.margins,
        fit.margins["value"].parameters,
        fit.copula,
        fit.tariff(),
        fit.tariff().tables,
        fit.portfolio(book, 20, seed=1, by="zone", parameter_risk=True, terms={"net": "min(value, 9000)"}),
        mglm.compare({"old": fit, "new": fit.with_copula("independence")}, book),
        MarginRegressor("~ use", "gamma").fit(book, book["value"]),
        mglm.DataFile("book.csv"),
        mglm.link("half_power(-2)"),
        mglm.contrast("treatment(reference='B')"),
    ]
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        for value, (returned, text) in zip(values, pool.map(summarised, values), strict=True):
            assert repr(returned) == text == repr(value)
        pd.testing.assert_frame_equal(pool.submit(results, fit, book.head(20)).result(), results(fit, book.head(20)))
        for bad_rows in (book.drop(columns="use"), book.assign(years=-1)):
            with pytest.raises(mglm.MglmError) as here:
                fit.predict(bad_rows)
            assert str(pool.submit(fit.predict, bad_rows).exception()) == str(here.value)


@pytest.mark.slow
@pytest.mark.parametrize("options", [{}, {"cluster": True}, {"cluster": "fleet"}])
def test_a_fit_does_not_carry_its_rows(options):
    model = Model(
        [Margin("claims ~ credibility(zone) + s(age)", "poisson"), Margin("value ~ use", "gamma", weights="years")]
    )
    sizes = []
    for rows in (1000, 10_000):
        book = books.motor(rows, 0).assign(fleet=lambda table: table.index // 3)
        fit = model.fit(book, **options)
        fit.score(book)
        sizes.append(len(pickle.dumps(fit)))
    assert sizes[1] < sizes[0] + 2000


def test_a_mapping_of_results_refuses_an_assignment():
    parameters = cases.fitted("gamma").parameters
    with pytest.raises(TypeError):
        parameters["dispersion"] = 1.0
    assert parameters | {"mu": 1.0} == {"dispersion": parameters["dispersion"], "mu": 1.0}
