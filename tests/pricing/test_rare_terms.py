"""Terms and refusals that few contracts meet, against known values."""

import numpy as np
import pandas as pd
import pytest

from mglm import Margin, MglmError, Model

pytestmark = pytest.mark.filterwarnings("ignore::mglm.MglmWarning")


@pytest.fixture(scope="module")
def policies():
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"age": rng.uniform(20, 70, 300), "n": rng.poisson(1.5, 300), "fee": 7.0})
    table["a"] = rng.gamma(2 * table["n"], 100)
    table["b"] = rng.gamma(3 * table["n"], 50)
    return table


@pytest.fixture(scope="module")
def two_costs(policies):
    margins = [Margin("n ~ age", "poisson"), *(Margin(f"{name} ~ 1", "gamma", exposure="n") for name in "ab")]
    return Model(margins, "independence").fit(policies)


def test_linear_terms_are_priced_at_the_means(two_costs, policies):
    rows = policies.head(3)
    means = two_costs.predict(rows)
    prices = two_costs.expected(rows, {"nested": "2 * (a + b - fee)", "separate": "a + fee - b"})
    np.testing.assert_allclose(prices["nested"], 2 * (means["a"] + means["b"] - 7), rtol=1e-12)
    np.testing.assert_allclose(prices["separate"], means["a"] + 7 - means["b"], rtol=1e-12)
    assert (prices["nested_error"] < 1e-9 * prices["nested"]).all()


def test_a_sum_over_the_claims_of_two_margins_is_refused(two_costs, policies):
    with pytest.raises(MglmError, match="adds over the claims of one margin, not of 2"):
        two_costs.expected(policies.head(1), {"both": "sum(a + b)"})


def test_a_missing_covariate_is_not_blamed_on_a_term(two_costs):
    with pytest.raises(MglmError, match="age") as caught:
        two_costs.expected(pd.DataFrame({"fee": [7.0]}), {"net": "a - fee"})
    assert "none of the responses" not in str(caught.value)


def test_the_column_behind_a_response_is_refused(policies):
    fit = Model([Margin("age / 10 ~ 1", "gamma", name="decades")]).fit(policies)
    with pytest.raises(MglmError, match="says nothing of the column 'age' itself"):
        fit.expected(policies.head(1), {"capped": "min(age, 50)"})


@pytest.mark.parametrize("link, inverse", [("log", np.exp), ("identity", np.asarray)])
def test_a_cost_given_the_count_that_moves_its_claims(policies, link, inverse):
    margins = [Margin("n ~ 1", "poisson"), Margin("a ~ n", "gamma", link=link, exposure="n")]
    fit = Model(margins, "independence").fit(policies)
    intercept, slope = fit.margins["a"].coefficients.loc[["Intercept", "n"], "estimate"]
    counts = np.array([1.0, 3.0])
    prices = fit.expected(pd.DataFrame({"n": counts}), {"cost": "a"}, given=["n"])
    np.testing.assert_allclose(prices["cost"], counts * inverse(intercept + slope * counts), rtol=1e-6)
