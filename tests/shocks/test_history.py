"""A history under shocks gives the means, errors and likelihoods of exact quadrature on a fine grid."""

from dataclasses import replace

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

from mglm import Margin, MglmError, MglmWarning, Model
from mglm.estimation.book import Book
from tests import books
from tests.shocks import gumbel_reference as gumbel

pytestmark = books.MISFIT

COUNT = Margin("n ~ x", "poisson")
COST = Margin("c ~ 1", "gamma", exposure="n")
NEW = pd.DataFrame({"x": [0.0], "year": [99], "customer": [1], "region": [1]})
CLAIM_FREE = [0, 0, 0, 0, 0]
TERRIBLE = [3, 0, 4, 2, 1]


def shock(key, theta):
    return f"shock(by='{key}', copula='gumbel(theta={theta})')"


def history_of(counts, **columns):
    return pd.DataFrame({"x": 0.0, "n": counts, "year": np.arange(len(counts)), "customer": 1, "region": 1} | columns)


@pytest.fixture(scope="module")
def table():
    rng = np.random.default_rng(0)
    rows = np.arange(1000)
    table = pd.DataFrame({"x": rng.normal(size=rows.size), "year": rows % 5, "customer": rows // 5, "region": 1})
    table["n"] = rng.poisson(0.3 * np.exp(0.3 * table["x"]) * rng.gamma(2, 0.5, 200).repeat(5))
    table["c"] = rng.gamma(1.5 * table["n"], 1000)
    table["a"] = rng.lognormal(3 + rng.normal(0, 0.5, 200).repeat(5), 1)
    return table


@pytest.fixture(scope="module")
def counts(table):
    return Model([COUNT]).fit(table)


@pytest.fixture(scope="module")
def costs(table):
    return Model([COUNT, COST]).fit(table)


def peril_of(fit):
    means = fit.predict(NEW).iloc[0]
    dispersion = fit._result.predictive.marginals[1].main_glm.parameters["dispersion"]
    return gumbel.Peril(means["n"], 1 / dispersion, means["c"] / means["n"])


def count_cdfs(fit, *steps):
    """Return P(N ≤ k | the factors) for k = −1, 0, 1, …, where each step is a grid of a factor and its θ."""
    cdfs = stats.poisson.cdf(np.arange(-1, 14), fit.predict(NEW)["n"].item()).reshape(-1, *[1] * len(steps))
    for factors, theta in steps:
        cdfs = gumbel.h(cdfs, factors, theta)
    return cdfs


@pytest.mark.parametrize("theta", [1.05, 1.5, 5])
@pytest.mark.parametrize("earlier", [CLAIM_FREE, TERRIBLE])
def test_a_count_has_the_mean_and_the_likelihood_of_quadrature(counts, theta, earlier):
    cdfs = count_cdfs(counts, (gumbel.FACTORS, theta))
    probabilities = np.diff(cdfs, axis=0)
    posterior = gumbel.PRIOR * probabilities[earlier].prod(axis=0)
    predictive = probabilities @ posterior / posterior.sum()

    fit = counts.with_copula(across=shock("customer", theta))
    history = history_of(earlier)
    assert fit.predict(NEW, history=history)["n"].item() == pytest.approx(predictive @ np.arange(14), rel=1e-4)
    assert fit.logpdf(NEW.assign(n=2), history=history).item() == pytest.approx(np.log(predictive[2]), abs=2e-3)


@pytest.mark.slow
@pytest.mark.parametrize("earlier", [CLAIM_FREE, TERRIBLE])
def test_an_undetermined_year_is_integrated_out(counts, earlier):
    probabilities = np.diff(count_cdfs(counts, (gumbel.FACTORS[:, None], 1.2), (gumbel.FACTORS, 1.5)), axis=0)
    given_customer = gumbel.PRIOR @ probabilities
    posterior = gumbel.PRIOR * given_customer[earlier].prod(axis=0)
    mean = np.arange(14) @ given_customer @ posterior / posterior.sum()

    fit = counts.with_copula(across=[shock("year", 1.2), shock("customer", 1.5)])
    assert fit.predict(NEW, history=history_of(earlier))["n"].item() == pytest.approx(mean, rel=2e-3)


@pytest.mark.slow
@pytest.mark.parametrize("earlier", [CLAIM_FREE, TERRIBLE])
def test_a_region_and_its_only_customer_have_a_joint_posterior(counts, costs, earlier):
    probabilities = np.diff(count_cdfs(counts, (gumbel.FACTORS[:, None], 1.2), (gumbel.FACTORS, 2)), axis=0)
    posterior = np.outer(gumbel.PRIOR, gumbel.PRIOR) * probabilities[earlier].prod(axis=0)
    predictive = (probabilities * posterior).sum(axis=(1, 2)) / posterior.sum()

    across = [shock("region", 1.2), shock("customer", 2)]
    fit = counts.with_copula(across=across)
    history = history_of(earlier)
    assert fit.predict(NEW, history=history)["n"].item() == pytest.approx(predictive @ np.arange(14), rel=2e-3)
    assert fit.expected(NEW, {"p": "n > 0"}, history=history)["p"].item() == pytest.approx(1 - predictive[0], rel=0.01)

    with_costs = costs.with_copula(across=across)
    history = history.assign(c=1000.0 * history["n"])
    cost = with_costs.expected(NEW, {"cost": "max(c, 0)"}, history=history)["cost"].item()
    assert with_costs.predict(NEW, history=history)["c"].item() == pytest.approx(cost, rel=0.01)
    rows = NEW.assign(n=0, c=0.0)
    no_claim = with_costs.score(rows, history=history)["loglik"].iloc[0]
    assert with_costs.logpdf(rows, history=history).item() == pytest.approx(no_claim, abs=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("earlier", [CLAIM_FREE, TERRIBLE])
def test_ties_behind_an_undetermined_year_keep_the_experience(counts, earlier):
    """A Gaussian year leaves the customer's rows exchangeable, with a smaller correlation."""
    year = "shock(by='year', copula='gaussian(rho=0.3)')"
    fit = counts.with_copula(across=[year, "exchangeable(by='customer', rho=0.3)"])
    same = counts.with_copula(across=f"exchangeable(by='customer', rho={0.3 * (1 - 0.3**2)})")
    history = history_of(earlier)
    np.testing.assert_allclose(fit.predict(NEW, history=history), same.predict(NEW, history=history), rtol=0.03)


@pytest.mark.parametrize("theta", [1.05, 3])
@pytest.mark.parametrize(("earlier", "amounts"), [(CLAIM_FREE, CLAIM_FREE), (TERRIBLE, [9e3, 0, 8e3, 1500, 4e3])])
def test_a_cost_moves_through_its_count_and_its_size(costs, theta, earlier, amounts):
    peril = peril_of(costs)

    def likelihood(count, cost):
        lower, upper, seen = peril.given_count(count, [gumbel.FACTORS], [theta])
        if not count:
            return upper
        of_cost = gumbel.density(peril.cost(count).cdf(cost), seen[0], theta) * peril.cost(count).pdf(cost)
        return (upper - lower) * of_cost

    posterior = gumbel.PRIOR * np.prod([likelihood(*row) for row in zip(earlier, amounts, strict=True)], axis=0)
    posterior /= posterior.sum()
    scores = np.arange(-6, 7.6, 0.05)
    means = 0
    for count in range(1, 13):
        lower, upper, seen = peril.given_count(count, [gumbel.FACTORS], [theta])
        bins = np.diff(gumbel.h(special.ndtr(scores + 0.025)[:, None], seen[0], theta), axis=0, prepend=0)
        means = means + (upper - lower) * (peril.cost(count).isf(special.ndtr(-scores)) @ bins)

    fit = costs.with_copula(across=shock("customer", theta))
    history = history_of(earlier, c=amounts)
    assert fit.predict(NEW, history=history)["c"].item() == pytest.approx(means @ posterior, rel=1e-3)

    row = NEW.assign(n=2, c=5000.0)
    loglik = fit.logpdf(row, history=history).item()
    assert loglik == pytest.approx(np.log(likelihood(2, 5000.0) @ posterior), abs=2e-3)
    assert fit.score(row, history=history)["loglik"].sum() == pytest.approx(loglik, abs=2e-3)


def test_an_amount_under_a_gaussian_link_has_the_closed_form(table):
    plain = Model([Margin("a ~ 1", "lognormal")]).fit(table)
    glm = plain._result.predictive.marginals[0].main_glm
    mu, sigma = glm.vector[0], np.sqrt(glm.parameters["dispersion"])
    amounts = np.array([300.0, 80.0, 500.0])
    credibility = 3 * 0.36 / (3 * 0.36 + 0.64)
    variance = sigma**2 * (0.64 + 0.36 * (1 - credibility))
    mean = np.exp(mu + credibility * (np.log(amounts).mean() - mu) + variance / 2)

    fit = plain.with_copula(across="shock(by='customer', copula='gaussian(rho=0.6)')")
    assert fit.predict(NEW, history=history_of([0] * 3, a=amounts))["a"].item() == pytest.approx(mean, rel=1e-4)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*no table of claims:mglm.MglmWarning")
def test_means_given_drawn_histories_average_to_the_tariff(table):
    large = Margin("large ~ 1", "binomial", exposure="n")
    per_claim = Margin("c ~ 1", "gamma", per_claim="n")
    table = table.assign(large=np.random.default_rng(1).binomial(table["n"], 0.4))
    fit = Model([COUNT, large, per_claim]).fit(table).with_copula(across=shock("customer", 1.3))
    rows = pd.DataFrame({"x": 1.0, "customer": np.arange(4000)})
    history = rows.assign(**fit.simulate(rows, seed=1))
    ratios = fit.predict(rows, history=history) / fit.predict(rows)
    assert (ratios.std() > 0.2).all()
    assert ((ratios.mean() - 1).abs() < 3 * ratios.sem()).all()


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::mglm.MglmWarning")
@pytest.mark.parametrize(
    ("across", "tolerance"),
    [("shock(by='customer')", 0.03), ([shock("year", 1.1), "exchangeable(by='customer')"], 0.06)],
)
def test_gradients_are_those_of_reading_the_history_again(table, across, tolerance):
    result = Model([COUNT, COST], across=across).fit(table)._result
    rows = pd.DataFrame({"x": 0.5, "year": 99, "customer": [1, table.groupby("customer")["n"].sum().idxmax(), 999]})
    book = Book(result).with_history(table, rows, for_intervals=True)
    (block,) = book.prepare(rows, for_mean=True).source.fetch_blocks()
    joint = book.distribution(block)

    direction = np.random.default_rng(0).uniform(0.5, 1, result.predictive.vector.size)
    moved = replace(result)
    vars(moved)["predictive"] = result.predictive.at(result.predictive.vector + 1e-3 * direction)
    changes = (Book(moved).with_history(table, rows).distribution(block).mean() / joint.mean() - 1) / 1e-3
    gradients = np.column_stack([gradient @ direction for gradient in joint.mean_gradients()])
    np.testing.assert_allclose(gradients / joint.mean(), changes, atol=tolerance)


@pytest.mark.slow
def test_a_history_may_come_from_any_source(costs, table, tmp_path):
    fit = costs.with_copula(across=shock("customer", 1.3))
    rows = table.iloc[:50:5][["x", "customer"]]
    expected = fit.predict_interval(rows, history=table)
    shuffled = table.sample(frac=1, random_state=1)
    shuffled.to_csv(path := tmp_path / "history.csv", index=False)
    for history in (path, dd.from_pandas(shuffled, npartitions=3)):
        np.testing.assert_allclose(fit.predict_interval(rows, history=history), expected, rtol=1e-4)
    np.testing.assert_allclose(fit.predict(rows, history=table.iloc[:0]), fit.predict(rows))


def test_repeats_count_and_missing_values_say_nothing(table):
    fit = Model([COUNT]).fit(table.assign(k=1), frequency="k", missing="keep")
    fit = fit.with_copula(across=shock("customer", 1.5))
    grouped = history_of([0, 2, np.nan], k=[3, 1, 1])
    written_out = history_of([0, 0, 0, 2], k=1)
    np.testing.assert_allclose(fit.predict(NEW, history=grouped), fit.predict(NEW, history=written_out), rtol=1e-6)


@pytest.mark.slow
def test_every_key_is_checked_but_a_new_year_is_usual(counts, table):
    rows = table.iloc[::5][["x", "customer"]].assign(year=9)
    by_year = counts.with_copula(across=shock("year", 1.1))
    np.testing.assert_allclose(by_year.predict(rows, history=table), counts.predict(rows))
    with pytest.warns(MglmWarning, match="'year' is in the history only with other"):
        by_year.predict(rows.assign(year="01"), history=table.astype({"year": str}))
    with pytest.raises(MglmError, match="also in the history"):
        by_year.score(dd.from_pandas(table, npartitions=1), history=table)
    with pytest.warns(MglmWarning, match="'n' has a chance below"):
        by_year.predict(rows, history=history_of([40]))

    fit = counts.with_copula(across=[shock("year", 1.02), shock("customer", 1.3)])
    assert fit.predict(rows, history=table)["n"].corr(table.groupby("customer")["n"].sum().set_axis(rows.index)) > 0.7
    with pytest.warns(MglmWarning, match="None of the 200 rows has a 'customer'"):
        fit.predict(rows.assign(customer=rows["customer"] + 1000), history=table.iloc[:10])
