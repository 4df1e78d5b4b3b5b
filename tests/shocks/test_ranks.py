"""A margin of the wrong shape neither makes a shock nor hides one. The amounts are lognormal, and fitted as gamma."""

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import special

import mglm
from benchmarks import shock_books as known
from mglm import Margin, Model

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::mglm.MglmWarning")]

AMOUNT = Margin("b ~ x", "gamma", link="log")
MODEL = Model([AMOUNT], across="shock(by='year')")


def book(theta, seed, n_years=40, n_customers=100):
    rng = np.random.default_rng(seed)
    table = known.panel(n_years, n_customers, rng)
    u = known.shocked(("gumbel", theta), rng.random(len(table)), known.factor(table, "year", rng))
    return table.assign(b=np.exp(1.5 * special.ndtri(u) + 0.3 * table["x"]))


def test_independent_years_get_no_shock():
    for seed in range(3):
        with pytest.warns(mglm.MglmWarning) as warned:
            fit = MODEL.fit(book(1.0, seed, n_customers=500))
        assert any("from the ranks" in str(warning.message) for warning in warned)
        assert fit.dependence["estimate"].item() < 1.01


def test_a_shock_is_recovered_and_its_error_is_its_spread():
    tables = pd.concat([MODEL.fit(book(1.3, seed, 60, 50)).dependence for seed in range(25)])
    assert tables["estimate"].mean() == pytest.approx(1.3, abs=0.03)
    assert tables["std_error"].mean() == pytest.approx(tables["estimate"].std(), rel=0.35)


def test_a_misfit_that_the_margins_checks_miss_is_found_by_a_common_factor(monkeypatch):
    table = book(1.05, seed=1, n_customers=400)
    found_by_checks = MODEL.fit(table).dependence
    monkeypatch.setattr("mglm.estimation.shocks.fitting._misfit_margins", lambda *arguments: set())
    assert_allclose(MODEL.fit(table).dependence, found_by_checks)


def test_the_likelihood_is_still_the_models():
    table = book(1.2, seed=2)
    fit = MODEL.fit(table)
    given = Model([AMOUNT], across=f"shock(by='year', copula='gumbel({fit.dependence['estimate'].item()})')")
    assert fit.loglik == pytest.approx(given.fit(table).loglik, abs=1e-4)


def test_ranks_are_the_same_from_partitions_and_with_repeats_beside_a_second_shock():
    table = book(1.2, seed=3, n_years=30, n_customers=40)
    table["a"] = np.random.default_rng(0).poisson(1 + table["customer"] % 2)
    table["times"] = np.resize([1, 2, 1], len(table))
    model = Model([known.count_margin("a"), AMOUNT], across=["shock(by='year')", "shock(by='customer', on='a')"])
    written_out = table.loc[table.index.repeat(table["times"])].sample(frac=1, random_state=0)
    expected = model.fit(table, frequency="times").dependence
    assert np.isfinite(expected.loc["across.year.theta[b]", "std_error"])
    assert_allclose(model.fit(dd.from_pandas(written_out, npartitions=3)).dependence, expected, rtol=1e-3)


def test_single_claims_of_the_wrong_shape_keep_their_shock():
    model, table, options, truth = known.counts_and_sizes(np.random.default_rng(1), per_claim=True)
    claims = options["claims"]
    uniforms = special.gammainc(2, 2 * claims["cost"] / known.mean(table, 100)[claims["policy"]])
    options["claims"] = claims.assign(cost=np.exp(1.5 * special.ndtri(uniforms)))
    found = model.fit(table, **options).dependence
    assert (np.abs(found["estimate"] - truth) < 3 * found["std_error"]).all() and found["std_error"].max() < 0.1
