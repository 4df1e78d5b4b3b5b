"""Shocks that cannot be fitted get the cause and a remedy, and those that few keys cannot tell get a warning."""

import numpy as np
import pytest

from benchmarks import shock_books as known
from mglm import Margin, MglmError, MglmWarning, Model
from tests import books

pytestmark = books.MISFIT

COUNTS = [known.count_margin("a"), known.count_margin("b")]


@pytest.fixture(scope="module")
def table():
    """Five years of 200 customers, who lie in 8 regions and 4 states. Only `a` has a shock, by year."""
    rng = np.random.default_rng(1)
    table = known.panel(5, 200, rng)
    u = known.shocked(("gumbel", 1.3), rng.random(len(table)), known.factor(table, "year", rng))
    table = table.assign(a=known.counts(table, u), b=rng.poisson(1, len(table)), row=table.index, one=1)
    return table.assign(region=table["customer"] % 8, state=table["customer"] % 4)


@pytest.mark.parametrize(
    ("across", "message"),
    [
        ("shock(by='year', on='c')", "the shock by 'year'.*'c'.*'a'"),
        ("shock(by='year', on=['a', 'a'])", "names a response twice"),
        ("shock(by='year', on=[])", "on takes a response's name"),
        ("shock(by=2024)", "by takes a column's name in quotes"),
        ("shock(copula='gumbel')", "shock needs by"),
        ("shock(by='year', link='joe')", "argument of shock.*'copula'"),
        ("shock(by='year', tau=0.1)", r"tau belongs to its copula, as in copula='gumbel\(tau"),
        ("shock(by='year', copula='auto')", "cannot choose its copula.*compare aic"),
        ("shock(by='year'), shock(by='customer')", "as a list of texts"),
        ("shock(by='year', copula='gumbell')", "gumbel"),
        ("shock(by='year', copula='vine')", "joins one response to the factor"),
        ("shock(by='year', copula='comonotone')", "would decide every row"),
        ("shock(by='year', copula=['joe', 'joe', 'joe'])", "3 entries.*2 responses"),
        (["exchangeable(by='customer')", "shock(by='year')"], "must come last"),
        (["exchangeable(by='year')", "exchangeable(by='customer')"], r"at most one.*shock\(by='year'"),
        (["shock(by='year')", "shock(by='year', copula='gaussian')"], "cannot tell them apart"),
        ([3], "text or a list of texts"),
    ],
)
def test_a_bad_specification_is_refused(across, message):
    with pytest.raises(MglmError, match=message):
        Model(COUNTS, across=across)


def test_a_shock_needs_a_distribution():
    with pytest.raises(MglmError, match="a shock needs a distribution"):
        Model([Margin("a ~ x", "quasipoisson")], across="shock(by='year')")


@pytest.mark.parametrize(
    ("across", "message"),
    [
        (["shock(by='customer')", "shock(by='year')"], "only 5 rows on average.*'year' as a shock, before 'customer'"),
        (["shock(by='customer')", "exchangeable(by='year')"], "order of keys cannot be fitted"),
        (["shock(by='region')", "shock(by='state')"], "each 'region' all have one 'state'.*before 'region'"),
        (["shock(by='state')", "shock(by='region')"], "only 2 values of 'region'"),
        (["shock(by='year', copula='joe(theta=2)')", "shock(by='year')"], "put the one that is estimated first"),
        ("shock(by='one')", "all rows have the same 'one'"),
        ("shock(by='row')", "no value of 'row' repeats"),
        ("shock(by='month')", "month"),
    ],
)
def test_keys_that_cannot_be_fitted_are_refused(table, across, message):
    with pytest.raises(MglmError, match=message):
        Model(COUNTS, across=across).fit(table)


@pytest.mark.slow
def test_shocks_on_different_responses_may_come_in_any_order(table):
    across = ["shock(by='customer', on='b', copula='gaussian')", "shock(by='year', on='a')"]
    with pytest.warns(MglmWarning) as caught:
        found = Model(COUNTS, "independence", across=across).fit(table).dependence
    alone = Model(COUNTS[:1], across="shock(by='year')")
    with pytest.warns(MglmWarning):
        assert found["estimate"].iloc[1] == pytest.approx(alone.fit(table).dependence["estimate"].iloc[0])
    assert any("only 5 keys, and so few keys cannot tell its strength" in str(warning.message) for warning in caught)


@pytest.mark.slow
def test_a_portfolio_repeats_that_few_keys_cannot_tell_a_shock(table):
    with pytest.warns(MglmWarning):
        fit = Model(COUNTS[:1], across="shock(by='year')").fit(table)
    with pytest.warns(MglmWarning, match="cannot tell its strength"):
        fit.portfolio(table.head(50), 100, seed=1)
    # The remedy leaves no warning.
    fit.with_copula(across="shock(by='year', copula='gumbel(tau=0.1)')").portfolio(table.head(50), 100, seed=1)


@pytest.mark.slow
def test_a_key_that_is_in_the_formula_leaves_no_shock(table):
    with pytest.warns(MglmWarning) as caught:
        fit = Model([Margin("a ~ x + C(year)", "poisson")], across="shock(by='year')").fit(table)
    assert any("no shock by 'year'" in str(warning.message) for warning in caught)
    assert fit.dependence["estimate"].iloc[0] == pytest.approx(1, abs=1e-4)


@pytest.mark.slow
def test_a_given_shock_on_a_single_key_keeps_the_errors_of_independent_rows(table):
    with pytest.warns(MglmWarning, match="take the rows as independent"):
        fit = Model(COUNTS[:1], across="shock(by='one', copula='gumbel(tau=0.1)')").fit(table)
    plain = COUNTS[0].fit(table).coefficients["std_error"]
    assert list(fit.margins["a"].coefficients["std_error"]) == pytest.approx(list(plain))
