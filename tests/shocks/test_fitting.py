"""Fitted shocks, against quadrature on pyvinecopulib's h-functions and against books with a known truth."""

from functools import partial

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

import mglm
from benchmarks import shock_books as known
from benchmarks.oracles import bicop
from mglm import Margin, MglmWarning, Model
from tests import books

pytestmark = [books.MISFIT, pytest.mark.slow]

SCORES = np.linspace(-6, 6, 241)


def fitted(case, seed=1, **sizes):
    model, table, options, truth = case(np.random.default_rng(seed), **sizes)
    return model.fit(table, **options), table, options, truth


def integrated(keys, logliks_given):
    """The sum over keys of the log of the integral over the factor, from each row's log-likelihood given the factor."""
    by_node = [np.bincount(keys, logliks_given(np.full(keys.size, special.ndtr(w)))) for w in SCORES]
    log_weights = stats.norm.logpdf(SCORES) + np.log(SCORES[1] - SCORES[0])
    return special.logsumexp(np.array(by_node) + log_weights[:, None], axis=0).sum()


def h(link, u, v):
    return np.where(u > 0, link.hfunc2(np.c_[u, v]), 0)


def count_bounds(fit, table, name):
    return stats.poisson.cdf([table[name] - 1, table[name]], fit.margins[name].predict(table).to_numpy())


def gamma_uniform(fit, name, y, x, n_claims=1):
    intercept, slope = fit.margins[name].coefficients["estimate"]
    dispersion = fit.margins[name].parameters["dispersion"]
    return stats.gamma.cdf(y, n_claims / dispersion, scale=np.exp(intercept + slope * x) * dispersion)


def dependence_loglik(fit):
    return fit.loglik - sum(margin.loglik for margin in fit.margins.values())


def test_the_links_maximise_the_likelihood_of_independent_responses():
    _, table, _, _ = known.with_row_copula(np.random.default_rng(2), n_customers=60)
    margins = [known.count_margin("a"), Margin("b ~ x", "gamma", link="log")]
    fit = Model(margins, "independence", across="shock(by='customer', copula=['joe', 'frank'])").fit(table)
    low, high = count_bounds(fit, table, "a")
    u = gamma_uniform(fit, "b", table["b"], table["x"])

    def loglik(joe, frank):
        def given(v):
            link = bicop("joe", joe)
            mass = np.maximum(h(link, high, v) - h(link, low, v), 1e-300)
            return np.log(mass / (high - low) * bicop("frank", frank).pdf(np.c_[u, v]))

        return integrated(table["customer"].to_numpy(), given)

    estimates = fit.dependence["estimate"].to_numpy()
    assert list(fit.dependence.index) == ["across.customer.theta[a]", "across.customer.theta[b]"]
    best = loglik(*estimates)
    assert dependence_loglik(fit) == pytest.approx(best, abs=1e-3)
    assert all(loglik(*estimates * move) < best for move in ([1.01, 1], [0.99, 1], [1, 1.02], [1, 0.98]))
    assert fit.aic == pytest.approx(-2 * fit.loglik + 2 * 7)


def test_with_small_keys_the_row_copula_is_inside_the_integral():
    fit, table, _, _ = fitted(known.with_row_copula, n_customers=60)
    low, high = count_bounds(fit, table, "a")
    u = gamma_uniform(fit, "b", table["b"], table["x"])
    theta, first, second = fit.dependence["estimate"]

    def loglik(theta):
        def given(v):
            row, of_count, of_amount = bicop("clayton", theta), bicop("gumbel", first), bicop("gumbel", second)
            left = h(of_amount, u, v)
            mass = np.maximum(h(row, h(of_count, high, v), left) - h(row, h(of_count, low, v), left), 1e-300)
            return np.log(mass / (high - low) * of_amount.pdf(np.c_[u, v]))

        return integrated(table["customer"].to_numpy(), given)

    best = loglik(theta)
    assert dependence_loglik(fit) == pytest.approx(best, abs=2e-3)
    assert max(loglik(0.96 * theta), loglik(1.04 * theta)) < best
    assert fit.candidates["aic"].iloc[0] == pytest.approx(fit.aic)


@pytest.mark.parametrize("per_claim", [False, True])
def test_a_size_is_tied_to_the_factor_given_its_count(per_claim):
    fit, table, options, _ = fitted(known.counts_and_sizes, per_claim=per_claim, n_years=40, n_customers=6)
    low, high = count_bounds(fit, table, "n")
    if per_claim:
        rows = options["claims"]["policy"].to_numpy()
        u = gamma_uniform(fit, "cost", options["claims"]["cost"], table["x"].to_numpy()[rows])
    else:
        rows = np.flatnonzero(table["n"])
        u = gamma_uniform(fit, "cost", *table.loc[rows, ["cost", "x", "n"]].to_numpy().T)
    of_count, of_size = (bicop("gumbel", theta) for theta in fit.dependence["estimate"])

    def given(v):
        seen = (of_count.cdf(np.c_[high, v]) - of_count.cdf(np.c_[low, v])) / (high - low)
        of_sizes = np.log(of_size.pdf(np.c_[u, np.clip(seen[rows], 1e-10, 1 - 1e-10)]))
        mass = np.maximum(h(of_count, high, v) - h(of_count, low, v), 1e-300)
        return np.log(mass / (high - low)) + np.bincount(rows, of_sizes, len(table))

    assert dependence_loglik(fit) == pytest.approx(integrated(table["year"].to_numpy(), given), abs=2e-3)


@pytest.mark.parametrize(
    "case",
    [
        known.with_row_copula,
        known.large_keys,
        known.year_and_customer,
        partial(known.year_and_customer, last="exchangeable"),
        partial(known.counts_and_sizes, per_claim=True),
    ],
)
def test_the_truth_is_recovered(case):
    fit, _, _, truth = fitted(case)
    errors = fit.dependence["std_error"]
    assert (abs(fit.dependence["estimate"] - truth) < 3 * errors).all() and (errors < 0.1).all()
    assert np.linalg.eigvalsh(fit.covariance)[0] > -1e-12


def test_the_errors_are_those_of_the_jackknife_over_keys():
    _, table, _, _ = known.with_row_copula(np.random.default_rng(3), n_years=30, n_customers=40)
    model = Model([known.count_margin("a")], across="shock(by='customer')")
    without_each = [
        model.fit(table[table["customer"] != key], standard_errors=False).dependence["estimate"] for key in range(40)
    ]
    jackknife = np.std(without_each, axis=0) * np.sqrt(39)
    assert_allclose(model.fit(table).dependence["std_error"], jackknife, rtol=0.15)


def test_the_right_row_copula_is_chosen_beside_a_shock():
    _, table, _, _ = known.with_row_copula(np.random.default_rng(1), n_customers=250)
    margins = [known.count_margin("a"), Margin("b ~ x", "gamma")]
    fit = Model(margins, ["gumbel", "clayton", "independence"], across="shock(by='customer')").fit(table)
    assert list(fit.candidates["copula"]) == ["clayton", "gumbel", "independence"]


def test_a_size_copula_joins_what_the_shock_leaves():
    rng = np.random.default_rng(4)
    table = known.panel(300, 8, rng)
    v = known.factor(table, "year", rng)
    for name, left in zip("ab", known.within_row(("gumbel", 1.5), len(table), rng), strict=True):
        table[f"n_{name}"] = rng.poisson(1.5, len(table))
        u = known.shocked(("gaussian", 0.6), left, v)
        table[name] = np.where(table[f"n_{name}"] > 0, known.amounts(table, u, table[f"n_{name}"].clip(1)), 0)
    margins = [Margin(f"n_{name} ~ 1", "poisson") for name in "ab"]
    margins += [Margin(f"{name} ~ x", "gamma", exposure=f"n_{name}") for name in "ab"]
    across = "shock(by='year', copula='gaussian', on=['b', 'a'])"

    found = Model(margins, "independence", size_copula="gumbel", across=across).fit(table).dependence
    assert list(found.index) == ["across.year.rho[a]", "across.year.rho[b]", "size.theta"]
    assert (abs(found["estimate"] - [0.6, 0.6, 1.5]) < 3 * found["std_error"]).all()
    assert (found["std_error"] < 0.06).all()


def test_a_given_strength_is_kept_and_has_no_error():
    _, table, _, _ = known.year_and_customer(np.random.default_rng(1), n_years=10, n_customers=200)
    across = ["shock(by='year', copula='gumbel(theta=1.3)')", "shock(by='customer', copula='student(df=8)')"]
    with pytest.warns(MglmWarning, match="clustered by 'year', which has only 10 values") as caught:
        found = Model([known.count_margin("a")], across=across).fit(table).dependence
    assert len(caught) == 1
    assert list(found["estimate"].iloc[[0, 2]]) == [1.3, 8] and list(found["std_error"].notna()) == [False, True, False]
    assert found["estimate"].iloc[1] == pytest.approx(0.5, abs=0.15)


def test_repeats_count_as_rows_of_their_key():
    model, table, _, _ = known.with_row_copula(np.random.default_rng(5), n_customers=50)
    table["times"] = 1 + table.index % 2
    books.assert_same_fit(
        model.fit(table, frequency="times"), model.fit(table.loc[table.index.repeat(table["times"])]), 1e-4
    )


def test_a_missing_response_says_nothing_of_its_key():
    model, table, _, _ = known.one_count(np.random.default_rng(6), n_customers=200)
    holed = table.assign(a=table["a"].where(table.index % 3 > 0))
    kept, dropped = (model.fit(holed, missing=missing).dependence for missing in ("keep", "drop"))
    pd.testing.assert_frame_equal(kept, dropped, rtol=1e-4)


def test_a_plugin_serves_as_a_link(register):
    class OwnClayton(mglm.Archimedean):
        name = "own_clayton"
        theta_range = mglm.Interval(0, np.inf)

        def generator(self, t, theta):
            return (1 + t) ** (-1 / theta)

        def inverse(self, u, theta):
            return u**-theta - 1

    register(copulas=[OwnClayton])
    _, table, _, _ = known.one_count(np.random.default_rng(7), n_customers=100)
    plugin, built_in = (
        Model([known.count_margin("a")], across=f"shock(by='customer', copula='{name}(rotation=180)')").fit(table)
        for name in ("own_clayton", "clayton")
    )
    books.assert_same_fit(plugin, built_in, 1e-3)


def test_after_a_shock_exchangeable_goes_with_any_copula():
    _, table, _, _ = known.with_row_copula(np.random.default_rng(8), n_customers=80)
    margins = [known.count_margin("a"), Margin("b ~ x", "gamma")]
    by_year = "shock(by='year', copula='gumbel(theta=1.01)')"
    with pytest.warns(MglmWarning, match="only 4 values"):
        written, meant = (
            Model(margins, "clayton", across=[by_year, last]).fit(table)
            for last in ("exchangeable(by='customer')", "shock(by='customer', copula='gaussian')")
        )
    pd.testing.assert_frame_equal(written.dependence, meant.dependence)

    given = written.with_copula(across=[by_year, "exchangeable(by='customer', rho=[0.25, 0.04])"])
    assert list(given.dependence["estimate"].iloc[-2:]) == pytest.approx([0.5, 0.2])
