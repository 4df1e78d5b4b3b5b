"""Where there is no closed form: prices against the mean of many simulated policies, which share no code with them."""

import numpy as np
import pytest

from mglm import Margin, Model
from tests.books import MISFIT

pytestmark = [MISFIT, pytest.mark.filterwarnings("ignore:.* means add up to")]
DRAWS = 150_000
VINE = [[0, 1, [], "gumbel", 0, [1.6]], [1, 2, [], "clayton", 0, [1.5]], [0, 2, [1], "frank", 0, [-3.0]]]
MARGINS = {
    "n": Margin("n ~ zone", "negative_binomial(dispersion=0.5)", exposure="years"),
    "m": Margin("m ~ zone", "poisson", occurrence="~ use", exposure="years"),
    "part": Margin("part ~ use", "gamma", occurrence="~ zone", exposure="years", parameters={"dispersion": "~ use"}),
    "pure": Margin("pure ~ zone", "tweedie(power=1.5)", exposure="years"),
    "x": Margin("x ~ zone", "inverse_gaussian"),
    "y": Margin("y ~ zone", "lognormal", truncated="5"),
    "cost": Margin("cost ~ use + n", "gamma", exposure="n"),
}


def fitted(book, names, copula):
    return Model([MARGINS[name] for name in names], "independence").fit(book).with_copula(copula)


def assert_near(found, name, values):
    allowed = 4 * values.std() / len(values) ** 0.5 + found[f"{name}_error"].item()
    assert abs(found[name].item() - values.mean()) < allowed < 0.12 * abs(values.mean())
    assert found[f"{name}_error"].item() <= 0.01 * abs(found[name].item())


@pytest.mark.slow
@pytest.mark.parametrize(
    "copula",
    [
        "gaussian(rho=[[1, 0.5, -0.3], [0.5, 1, 0.2], [-0.3, 0.2, 1]])",
        "student(rho=0.4, df=3)",
        "gumbel(theta=1.7)",
        "clayton(theta=1.5, rotation=180)",
        "amh(theta=0.8)",
        f"vine(pairs={VINE})",
        f"vine(pairs={VINE}, rotation=180)",
    ],
    ids=lambda text: text[:12] + text[-5:],
)
@pytest.mark.parametrize("names", [("n", "m", "pure"), ("part", "n", "y")], ids="-".join)
def test_three_responses_with_and_without_one_given(book, copula, names):
    fit, row = fitted(book, names, copula), book.head(1).assign(years=1.0)
    draws, (first, second, third) = fit.simulate(row.iloc[[0] * DRAWS], seed=1), names
    found = fit.expected(row, {"ends": f"({first} > 0) * min({third}, 900)", "all": f"sqrt({' * '.join(names)})"})
    assert_near(found, "ends", (draws[first] > 0) * draws[third].clip(upper=900))
    assert_near(found, "all", np.sqrt(draws.prod(axis=1)))
    for given in ({"n": 0}, {"n": 1}, {first: 0, second: 1}):
        chosen = draws[(draws[list(given)] == list(given.values())).all(axis=1)]
        assert_near(fit.expected(row.assign(**given), {"mean": third}, given=list(given)), "mean", chosen[third])


@pytest.mark.slow
@pytest.mark.parametrize("copula", ["independence", "gaussian(rho=0.4)", "frank(theta=3)"])
def test_a_stop_loss_on_every_kind_of_margin(book, copula):
    book["other"] = book["pure"].to_numpy()[::-1] * (book["years"] > 0)
    margins = [*MARGINS.values(), Margin("other ~ 1", "lognormal", occurrence="~ 1")]
    fit, row = Model(margins, "independence").fit(book).with_copula(copula), book.head(1).assign(years=1.0)
    draws = fit.simulate(row.iloc[[0] * 60_000], seed=2)
    found = fit.expected(row, {"stop": "max(cost + 100 * m + part + pure + y + other - 2000, 0)"})
    assert_near(found, "stop", (draws.eval("cost + 100 * m + part + pure + y + other") - 2000).clip(lower=0))


@pytest.mark.slow
@pytest.mark.parametrize("copula", ["gaussian", "gumbel", "plackett"])
def test_dependence_that_varies_by_row(book, copula):
    book["x"] = np.where(book["use"] == "trade", book["x"], book["x"].to_numpy()[::-1])
    fit = Model([Margin("x ~ 1", "lognormal"), MARGINS["part"]], copula, dependence="~ use").fit(book)
    rows = book.drop_duplicates("use").assign(years=1.0)
    found = fit.expected(rows, {"both": "min(x, part)"})
    for i in range(2):
        assert_near(found.iloc[[i]], "both", fit.simulate(rows.iloc[[i] * DRAWS], seed=3).min(axis=1))


@pytest.mark.slow
def test_a_portfolio_has_the_means_of_its_terms(book):
    margins = [MARGINS["n"], MARGINS["part"], Margin("cost ~ use", "lognormal", per_claim="n")]
    with pytest.warns(match="exactly one claim"):
        fit, rows = Model(margins, "gumbel").fit(book), book.head(200)
    terms = {
        "each": "sum(min(max(cost - deductible, 0), 800))",
        "both": "min(sum(max(cost - deductible, 0)) + part, 1500) + 7 * (zone == 'A')",
        "quiet": "n == 0 and part == 0",
    }
    totals, found = fit.portfolio(rows, 4000, seed=1, terms=terms).totals, fit.expected(rows, terms).sum().to_frame().T
    for name in terms:
        assert_near(found, name, totals[name])
