import numpy as np
import pandas as pd
import pytest

import mglm

pytestmark = pytest.mark.filterwarnings("ignore::mglm.MglmWarning")
COUNT = mglm.Margin("claims ~ zone + age", "poisson", exposure="years")
MODELS = {
    "a count and its cost": [COUNT, mglm.Margin("cost ~ use", "gamma", exposure="claims")],
    "single claims": [COUNT, mglm.Margin("cost ~ use", "lognormal", per_claim="claims")],
    "a cost on its count": [COUNT, mglm.Margin("cost ~ I(claims / years / 50)", "gamma", exposure="claims")],
    "two parts": [mglm.Margin("cost ~ use", "gamma", occurrence="~ zone", exposure="years")],
    "a hurdle": [mglm.Margin("claims ~ use", "poisson", occurrence="~ zone", exposure="years")],
    "exposure as a term": [mglm.Margin("claims ~ log(years) + cut(years, [0.5])", "poisson", exposure="years")],
    "an expression": [mglm.Margin("cost ~ use", "tweedie(power=1.5)", exposure="min(years, 1)")],
}


@pytest.mark.slow
@pytest.mark.parametrize("name", MODELS)
def test_it_is_the_prediction_at_an_exposure_of_one(name, book, quotes):
    fit = mglm.Model(MODELS[name]).fit(book)
    expected = fit.predict(quotes.assign(years=1))
    for data in (quotes.drop(columns="years"), quotes.assign(years=0), quotes.assign(years="unknown")):
        pd.testing.assert_frame_equal(fit.predict(data, per_unit=True), expected)


@pytest.mark.parametrize("options", [{"exposure": "claims"}, {"per_claim": "claims"}], ids=str)
def test_a_severity_on_its_own_gives_one_claim(options, book, quotes):
    fit = mglm.Margin("cost ~ use", "gamma", **options).fit(book)
    pd.testing.assert_series_equal(fit.predict(quotes, per_unit=True), fit.predict(quotes.assign(claims=1)))


def test_one_quote_is_a_dict_of_single_values(book):
    fit, quote = COUNT.fit(book), {"zone": "B", "age": np.int64(40), "note": None}
    b = fit.coefficients["estimate"]
    assert fit.predict(quote, per_unit=True).item() == pytest.approx(
        np.exp(b["Intercept"] + b["zone[B]"] + 40 * b["age"])
    )
    assert fit.predict(quote | {"years": 0.5}).item() == pytest.approx(fit.predict(quote, per_unit=True).item() / 2)
    with pytest.raises(mglm.MglmError, match=r"no column 'years'.*per_unit=True"):
        fit.predict(quote)


def test_with_a_history_but_not_with_a_given_response(book):
    panel = book.assign(policy=book.index // 3)
    fit = mglm.Model([COUNT]).fit(panel).with_copula("gaussian", across="exchangeable(by='policy', rho=0.3)")
    new = panel.head(30).drop(columns=["claims", "years"]).set_axis(range(-30, 0))
    rates = fit.predict(new, history=panel, per_unit=True)
    pd.testing.assert_frame_equal(rates, fit.predict(new.assign(years=1), history=panel))
    with pytest.raises(mglm.MglmError, match="Leave per_unit out"):
        mglm.Model(MODELS["a count and its cost"]).fit(book).predict(book, given=["claims"], per_unit=True)
