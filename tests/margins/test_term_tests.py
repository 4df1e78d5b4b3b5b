"""Tests of terms where the family has a dispersion."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy import stats

from benchmarks.noise import noise_tests
from mglm import Margin, MglmWarning
from tests import books

LOG = sm.families.links.Log()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("family", "link", "oracle"),
    [
        ("gamma", "log", sm.families.Gamma(LOG)),
        ("gamma", "identity", sm.families.Gamma(sm.families.links.Identity())),
        ("gaussian", "identity", sm.families.Gaussian()),
        ("inverse_gaussian", "log", sm.families.InverseGaussian(LOG)),
        ("tweedie(power=1.7)", "log", sm.families.Tweedie(LOG, 1.7)),
    ],
)
@pytest.mark.filterwarnings("ignore::statsmodels.tools.sm_exceptions.DomainWarning")
def test_on_light_tails_the_table_is_that_of_rs_drop1(family, link, oracle):
    book = books.costs(np.random.default_rng(0).random((3000, 1)), shape=30).assign(k=np.arange(3000) % 5)
    terms = ["zone", "use", "age", "C(k)"]
    table = Margin(f"y0 ~ {' + '.join(terms)}", family, link=link, estimator="mle").term_tests(book)
    full, *fewer = (
        smf.glm(f"y0 ~ {' + '.join(t for t in terms if t != left)}", book, family=oracle).fit() for left in ("", *terms)
    )
    ratios = np.array([(fit.deviance - full.deviance) / full.scale for fit in fewer])
    assert_allclose(table["likelihood_ratio"], ratios, rtol=1e-4)
    assert_allclose(table["p_value"], stats.chi2.sf(ratios, table["df"]), rtol=1e-3, atol=1e-30)
    assert_allclose(table["aic_change"], ratios - 2 * table["df"], rtol=1e-3)


def short_policies(rows, seed):
    """A claim's size does not depend on its policy's length, and so Pearson's dispersion is far too large."""
    rng = np.random.default_rng(seed)
    book = pd.DataFrame(
        {"a": rng.choice(list("pqr"), rows), "years": rng.choice([0.01, 1], rows), "x": rng.normal(size=rows)}
    )
    book["b"] = np.where(rng.random(rows) < 0.7, book["a"], rng.choice(list("pqr"), rows))
    claimed = rng.random(rows) < 0.05 + 0.25 * book["years"]
    return book.assign(y=claimed * rng.lognormal(0, 1, rows) * np.where(book["a"] == "q", 2, 1))


@pytest.mark.slow
def test_noise_is_uniform_and_an_effect_is_found_where_the_chi_square_law_fails():
    margin = Margin("y ~ a + b + x", "tweedie(power=1.5)", exposure="years")
    tables = pd.concat([margin.term_tests(short_policies(2500, seed)) for seed in range(40)])
    plain = pd.Series(stats.chi2.sf(tables["likelihood_ratio"], tables["df"]), tables.index)
    # b has no effect of its own, but goes with a, which has.
    for term in ("b", "x"):
        assert stats.kstest(tables.loc[term, "p_value"], "uniform").pvalue > 0.01
        assert stats.kstest(plain[term], "uniform").pvalue < 1e-4
    assert (tables.loc["a", "p_value"] < 0.05).mean() > 0.6 > 0.1 > (plain["a"] < 0.05).mean()


@pytest.mark.slow
def test_the_shuffles_agree_with_refitting_each_one():
    book, rng = short_policies(1500, 3), np.random.default_rng(0)
    book["k"], oracle = rng.integers(4, size=len(book)), sm.families.Tweedie(LOG, 1.5)
    own, rate = pd.get_dummies(book["a"]).to_numpy(float), book["y"] / book["years"]

    def deviance(k):
        return sm.GLM(rate, np.c_[own, np.eye(4)[k][:, 1:]], oracle, var_weights=book["years"]).fit().deviance

    share = np.mean(np.array([deviance(rng.permutation(book["k"])) for _ in range(400)]) <= deviance(book["k"]))
    found = Margin("y ~ a + C(k)", "tweedie(power=1.5)", exposure="years").term_tests(book).loc["C(k)", "p_value"]
    assert found == pytest.approx(share, abs=3 * np.sqrt(share * (1 - share) / 400))


@pytest.mark.slow
@pytest.mark.parametrize("formula", ["a * b + x", "0 + a + bs(x, 4)", "a + a:x + b:x", "a + C(many)"])
def test_repeats_and_order_leave_the_shuffled_p_values_alone(formula):
    book = short_policies(3000, 0).assign(times=np.arange(3000) % 3, many=np.arange(3000) % 101)
    margin = Margin(f"y ~ {formula}", "tweedie(power=1.5)", exposure="years")
    found = margin.term_tests(book, frequency="times")
    expected = margin.term_tests(book.loc[book.index.repeat(book["times"])].sample(frac=1, random_state=0))
    assert_allclose(found["p_value"], expected["p_value"], atol=0.04)


@pytest.mark.slow
def test_selection_drops_noise_from_heavy_costs():
    rng, kept = np.random.default_rng(0), []
    for _ in range(20):
        book = pd.DataFrame({"real": rng.choice(list("ab"), 3000), "noise": rng.choice(list("abcde"), 3000)})
        book["y"] = rng.lognormal(0, 1.8, 3000) * np.where(book["real"] == "a", 3, 1)
        kept.append(repr(Margin("y ~ real + noise", "gamma").select_terms(book)))
    assert all("real" in text for text in kept) and sum("noise" in text for text in kept) <= 5


def test_counts_have_no_dispersion_to_scale_by_and_so_warn():
    book = {"y": np.random.default_rng(0).negative_binomial(0.5, 0.2, 2000), "g": list("ab") * 1000}
    for call in (Margin.term_tests, Margin.select_terms):
        with pytest.warns(MglmWarning, match="negative_binomial"):
            call(Margin("y ~ g", "poisson"), book)


@pytest.mark.slow
def test_noise_on_real_costs(real):
    real("freMTPL2sev")
    assert stats.kstest(noise_tests("freMTPL2", "gamma", 48)["p_value"], "uniform").pvalue > 0.01


@pytest.mark.slow
def test_the_columns_agree_with_two_fits_where_terms_learn():
    rng = np.random.default_rng(0)
    book = pd.DataFrame({"area": rng.integers(30, size=3000), "age": rng.integers(18, 70, 3000)})
    book["noise"] = rng.normal(size=3000)
    book["n"] = rng.poisson(np.exp(rng.normal(0, 0.2, 30)[book["area"]] + 0.3 * np.sin(book["age"] / 8)))
    terms = ["credibility(area)", "s(age)", "noise"]
    margin = Margin("n ~ " + " + ".join(terms), "poisson")
    whole = margin.fit(book)
    table = margin.term_tests(book)
    for term in terms:
        fewer = Margin("n ~ " + " + ".join(other for other in terms if other != term), "poisson").fit(book)
        df, ratio, _, change = table.loc[term]
        assert change == pytest.approx(fewer.aic - whole.aic, abs=0.01)
        # The other terms' edf move a little, and the ratio charges twice that.
        assert ratio == pytest.approx(2 * (whole.loglik - fewer.loglik), abs=1) and df >= 0
        assert change == pytest.approx(ratio - 2 * df)
    kept = margin.select_terms(book).formula
    assert [term in kept for term in terms] == (table["aic_change"] > 0).tolist()
