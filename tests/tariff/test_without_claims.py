"""What has no estimate gets no rate, in any export; and what rests on one claim is named."""

import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import mglm
from mglm import Margin, MglmError, MglmWarning, Model
from tests.tariff.readers import by_sql, by_workbook

pytestmark = pytest.mark.filterwarnings("ignore::mglm.MglmWarning")


@pytest.fixture(scope="module")
def policies():
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"zone": rng.choice(list("ABC"), 1500), "use": rng.choice(list("pqr"), 1500)})
    table["age"] = rng.integers(20, 60, 1500)
    table["n"] = rng.poisson(0.5, 1500)
    return table.assign(cost=rng.gamma(2 * table["n"], 500))


def without_claims(policies, condition):
    is_free = policies.eval(condition)
    return policies.assign(n=policies["n"].mask(is_free, 0), cost=policies["cost"].mask(is_free, 0)), is_free


@pytest.mark.slow
@pytest.mark.parametrize(
    ("terms", "condition", "options"),
    [
        ("zone + use", "zone == 'A'", {}),
        ("zone + use", "zone == 'C'", {"contrasts": "sum"}),
        ("zone * age", "zone == 'B'", {}),
        ("zone * use", "zone == 'C' and use == 'r'", {}),
        ("zone * use", "zone == 'A' and use == 'q'", {}),
        ("zone * use", "zone == 'A' and use == 'p'", {"contrasts": "sum"}),
        ("zone * use", "zone == 'B' or zone == 'C' and use == 'p'", {}),
        ("cut(age, [30, 50]) + use", "age > 50", {}),
        ("cut(age, [30, 50]) + use", "age <= 30", {"monotone": {"age": "increasing"}}),
        ("fuse(zone) + use", "zone == 'B'", {}),
    ],
)
def test_exactly_the_cells_without_claims_have_no_rate(policies, terms, condition, options, tmp_path):
    table, is_free = without_claims(policies, condition)
    fit = Model([Margin(f"n ~ {terms}", "poisson", **options), Margin("cost ~ 1", "gamma", exposure="n")]).fit(table)
    with pytest.warns(MglmWarning, match="no relativity"):
        tariff = fit.tariff()
    quotes = table[["zone", "use", "age"]].head(80)
    expected = fit.predict(quotes).mask(is_free.head(80), axis=0)
    tariff.to_excel(tmp_path / "rates.xlsx")
    assert_allclose(by_sql(tariff, quotes), expected, rtol=1e-9)
    assert_allclose(by_workbook(tmp_path / "rates.xlsx", quotes)[["n", "cost"]], expected, rtol=1e-9)
    with pytest.raises(MglmError, match="saw no claim"):
        tariff.predict(quotes)
    assert 0.2 < tariff.base["n"] < 1
    relativities = pd.concat([frame["n"] for frame in tariff.tables.values()]).dropna()
    rating = fit.margins["n"].rating_table()
    assert relativities.between(0.3, 3).all() and rating["relativity"].dropna().between(0.3, 3).all()
    assert rating.query("observed == 0")[["relativity", "lower", "upper"]].isna().all(axis=None)
    assert rating["relativity"].notna().sum() >= 2


def test_the_other_levels_keep_their_observed_rates_under_clusters_and_after_saving(policies, tmp_path):
    table, _ = without_claims(policies, "zone == 'B'")
    Margin("n ~ zone", "poisson").fit(table, cluster="age").save(tmp_path / "fit.json")
    tariff = mglm.load(tmp_path / "fit.json").tariff()
    observed = table.groupby("zone")["n"].mean().replace(0, np.nan)
    assert_allclose(tariff.base["n"] * tariff.tables["zone"]["n"], observed, rtol=1e-4)


@pytest.mark.parametrize("terms", ["credibility(zone)", "lump(zone, 1000)"])
def test_the_remedies_give_a_real_rate(policies, terms):
    table, _ = without_claims(policies, "zone == 'B'")
    table = pd.concat([table.query("zone != 'B'"), table.query("zone == 'A'"), table.query("zone == 'B'").head(5)])
    assert Margin(f"n ~ {terms}", "poisson").fit(table).tariff().predict({"zone": "B"}).item() > 0.1


@pytest.mark.parametrize(
    ("condition", "terms"), [("zone == 'B'", "zone"), ("zone == 'B' and use == 'q'", "zone * use")]
)
def test_a_base_without_claims_is_refused(policies, condition, terms):
    fit = Margin(f"n ~ {terms} + use", "poisson").fit(without_claims(policies, condition)[0])
    with pytest.raises(MglmError, match="choose levels that have claims"):
        fit.tariff({"zone": "B", "use": "q"})


@pytest.mark.parametrize(("terms", "condition"), [("old", "age > 50"), ("old * zone", "age > 50 or zone == 'B'")])
def test_a_number_that_separates_the_claims_is_refused(policies, terms, condition):
    table = without_claims(policies, condition)[0].assign(old=1 * (policies["age"] > 50))
    with pytest.raises(MglmError, match=r"no finite estimate for 'old'.*C\(x\)"):
        Margin(f"n ~ {terms}", "poisson").fit(table).tariff()
    assert Margin("n ~ C(old)", "poisson").fit(table).tariff().tables["C(old)"]["n"].isna().tolist() == [False, True]


def test_a_level_that_is_all_censored_is_refused(policies):
    claims = policies.query("n == 1").assign(capped=lambda rows: rows["zone"] == "B")
    with pytest.raises(MglmError, match="no finite estimate for 'zone'"):
        Margin("cost ~ zone", "gamma", censored="capped").fit(claims).tariff()


def test_a_level_of_successes_has_no_odds_ratio(policies):
    table = policies.assign(y=(policies["n"] > 0) | (policies["zone"] == "C"))
    assert Margin("y ~ zone", "binomial").fit(table).rating_table()["relativity"].isna().tolist() == [
        False,
        False,
        True,
    ]


def with_an_isle(policies, claims):
    isle = pd.DataFrame({"zone": "isle", "use": "p", "age": 40, "n": [claims, 0, 0], "cost": [30.0, 0, 0]})
    return pd.concat([policies, isle], ignore_index=True)


@pytest.mark.parametrize(
    ("margin", "where"),
    [
        (Margin("cost ~ zone", "gamma", exposure="n"), None),
        (Margin("cost ~ zone", "lognormal", per_claim="n"), None),
        (Margin("cost ~ zone", "gamma", occurrence="~ 1"), None),
        (Margin("cost ~ zone", "tweedie(power=1.5)"), None),
        (Margin("cost ~ zone", "gamma"), "n > 0"),
        (Margin("I(cost / n) ~ zone", "gamma", weights="n"), "n > 0"),
    ],
)
def test_a_severity_from_one_claim_is_named(policies, margin, where):
    fit = margin.fit(with_an_isle(policies, 1), where=where)
    assert sum("level 'isle' has only one claim" in text for text in fit.warnings) == 1
    assert not any("only one claim" in text for text in margin.fit(policies, where=where).warnings)


def test_two_claims_on_one_row_and_credibility_are_not_named(policies):
    for terms, claims in (("zone", 2), ("credibility(zone)", 1)):
        fit = Margin(f"cost ~ {terms}", "gamma", exposure="n").fit(with_an_isle(policies, claims))
        assert not any("only one claim" in text for text in fit.warnings)


def test_a_small_table_is_named_by_its_tariff_alone():
    fit = Margin("paid ~ lag", "gamma").fit({"lag": list("aaabbc"), "paid": [9.0, 10, 12, 5, 6, 2]})
    assert fit.warnings == ()
    with pytest.warns(MglmWarning, match="'c' has only one claim"):
        fit.tariff()


@pytest.mark.parametrize(
    "margins",
    [
        [Margin("n ~ zone", "poisson"), Margin("cost ~ 1", "gamma", exposure="n")],
        [Margin("cost ~ use", "gamma", occurrence="~ zone")],
        [Margin("cost ~ zone", "tweedie(power=1.5)")],
    ],
    ids=["count and cost", "two parts", "tweedie"],
)
def test_a_saved_model_warns_where_it_predicts_free_cover(policies, margins, tmp_path):
    table, is_free = without_claims(policies, "zone == 'B'")
    Model(margins).fit(table).save(tmp_path / "model.json")
    fit = mglm.load(tmp_path / "model.json")
    with pytest.warns(MglmWarning, match=f"almost zero in {is_free.sum()} rows"):
        fit.predict(table)
    with pytest.warns(MglmWarning, match="no finite estimate"):
        fit.portfolio(table, 5, seed=1)
    with warnings.catch_warnings(action="error", category=MglmWarning):
        assert (fit.predict(table[~is_free]) > 0).all(axis=None)


def test_the_remedy_for_an_empty_cell_of_an_interaction_gives_it_a_rate(policies):
    table, is_free = without_claims(policies, "zone == 'C' and use == 'r'")
    with pytest.warns(MglmWarning, match=r"credibility\(zone:use\)"):
        Margin("n ~ zone * use", "poisson").fit(table)
    rates = Margin("n ~ zone + use + credibility(zone:use)", "poisson").fit(table).tariff().predict(table)
    # The rate is that of penalised scoring and Fellner–Schall updates on the dense design, iterated to convergence.
    assert_allclose(np.asarray(rates)[is_free], 0.003895, rtol=0.01)
