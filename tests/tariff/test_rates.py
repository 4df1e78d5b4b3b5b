"""The tables, the SQL and the workbook each give what `predict` does."""

import numpy as np
import pandas as pd
import pytest

import mglm
from tests import books
from tests.tariff.readers import by_sql, by_workbook


def assert_rates(fit, policies, folder, base=None, within=1e-11, workbook=True):
    tariff = fit.tariff(base)
    np.testing.assert_allclose(tariff.predict(policies), fit.predict(policies), rtol=within)
    quotes = policies.drop(columns="years", errors="ignore")
    rates = pd.DataFrame(fit.predict(quotes, per_unit=True))
    tabulated = pd.DataFrame(tariff.predict(quotes, per_unit=True))
    np.testing.assert_allclose(tabulated, rates, rtol=within)
    np.testing.assert_allclose(by_sql(tariff, quotes), tabulated, rtol=1e-11)
    if workbook:
        tariff.to_excel(folder / "rates.xlsx")
        np.testing.assert_allclose(by_workbook(folder / "rates.xlsx", quotes)[rates.columns], tabulated, rtol=1e-11)
    return tariff


def frequency_and_severity(terms, other=None, **options):
    count = mglm.Margin(f"claims ~ {terms}", "poisson", exposure="years", **options)
    return mglm.Model([count, mglm.Margin(f"cost ~ {other or terms}", "gamma", exposure="claims")])


EXACT = [
    "1",
    "zone + use + C(power) + garage",
    "0 + zone + age",
    "zone * use + cut(age, [25, 60]) * garage",
    "zone:use + zone:garage",
    "zone:use:garage",
    "age + I(age^2) + log(value)",
    "age * zone + age:log(value)",
    "use:age",
    "lump(brand, 150) * use + cut(value, 6)",
    "group(brand, cheap=['B1', 'B10']) + group(zone, A=['A', 'C'])",
    "fuse(brand) + fuse(power) + fuse(cut(age, 8))",
    "credibility(brand) + credibility(cut(age, 5))",
    "zone + credibility(zone:cut(age, 6), sd=0.2) + credibility(lump(brand, 150):use:garage, sd=0.1)",
    "zone + offset(log(value)) + offset(power / 10)",
]


@pytest.mark.slow
@books.MISFIT
@pytest.mark.filterwarnings("ignore:.* times the observed total:mglm.MglmWarning")
@pytest.mark.parametrize("terms", EXACT)
def test_tables_without_splines_are_exact(terms, book, quotes, tmp_path):
    assert_rates(frequency_and_severity(terms).fit(book), quotes, tmp_path)


@pytest.mark.slow
@books.MISFIT
@pytest.mark.parametrize("terms", ["s(age) + bs(log(value), 6)", "s(age, by=use)", "bs(age, 5) * power + zone"])
def test_curves_are_right_to_a_tenth_of_a_per_cent(terms, book, quotes, tmp_path):
    fit = frequency_and_severity(terms).fit(book)
    tariff = assert_rates(fit, quotes, tmp_path, within=1e-3)
    rng = np.random.default_rng(0)
    dense = book.sample(50_000, replace=True, random_state=0).assign(age=rng.uniform(10, 100, 50_000))
    dense["value"] *= rng.uniform(0.9, 1.1, 50_000)
    np.testing.assert_allclose(tariff.predict(dense), fit.predict(dense), rtol=1e-3)


@pytest.mark.slow
def test_a_surface(book, quotes, tmp_path):
    book, quotes = (table.assign(age=table["age"] * 1.01) for table in (book, quotes))
    gentle = book.assign(claims=np.exp(0.05 * np.sin(book["age"] / 40) * np.cos(book["power"] / 5)))
    fit = mglm.Margin("claims ~ bs(age, 3) * bs(power, 3)", "quasipoisson").fit(gentle)
    assert len(assert_rates(fit, quotes.head(30), tmp_path, within=1e-3).tables["bs(age, 3):bs(power, 3)"]) > 25


@pytest.mark.slow
@books.MISFIT
@pytest.mark.parametrize(
    "options",
    [
        {"contrasts": "sum"},
        {"contrasts": {"zone": "helmert", "power": "polynomial"}},
        {"fixed": {"use": {"trade": 1.1}}, "monotone": {"power": "increasing"}},
    ],
    ids=str,
)
def test_contrasts_and_rules(options, book, quotes, tmp_path):
    tariff = assert_rates(frequency_and_severity("zone + use + C(power)", "use", **options).fit(book), quotes, tmp_path)
    if "fixed" in options:
        assert tariff.tables["use"]["claims"].tolist() == pytest.approx([1, 1.1])


@pytest.mark.slow
def test_constraints(book, quotes, tmp_path):
    margin = mglm.Margin("claims ~ use + age", "quasipoisson", exposure="years", constraints=[[0, 1, 1, 0]])
    assert_rates(margin.fit(book), quotes, tmp_path)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::mglm.MglmWarning")
@pytest.mark.parametrize(
    ("response", "family", "options"),
    [
        ("claims", "negative_binomial", {"exposure": "years"}),
        ("claims", "zero_inflated_poisson", {"exposure": "years"}),
        ("claims > 3", "binomial", {"link": "log"}),
        ("cost", "tweedie(power=1.4)", {"exposure": "years", "parameters": {"dispersion": "~ use"}}),
        ("cost", "gaussian", {"link": "log"}),
        ("cost", "lognormal", {"per_claim": "claims"}),
        ("cost", "burr", {"per_claim": "claims"}),
    ],
)
def test_families_whose_mean_is_a_product(response, family, options, book, quotes, tmp_path):
    fit = mglm.Margin(f"{response} ~ zone + power", family, **options).fit(book)
    assert_rates(fit, quotes.assign(claims=2) if "per_claim" in options else quotes, tmp_path, workbook=False)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::mglm.MglmWarning")
@pytest.mark.parametrize(
    ("family", "options", "reason"),
    [
        ("gamma", {"link": "identity"}, "identity link.*link='log'"),
        ("lognormal", {"link": "log"}, "log link.*link='identity'"),
        ("gamma", {"occurrence": "~ use"}, "chance of a claim"),
        ("gamma", {"truncated": "1"}, "threshold"),
        ("lognormal", {"parameters": {"dispersion": "~ use"}}, "formula for its dispersion"),
        ("lognormal", {"weights": "years"}, "weights"),
        ("spliced(threshold=4000)", {}, "not in proportion"),
        ("burr(power=1, shape=0.9)", {}, "infinite"),
    ],
)
def test_a_model_that_is_no_product_says_why(family, options, reason, book):
    fit = mglm.Margin("cost ~ zone", family, **options).fit(book, where=None if "occurrence" in options else "cost > 1")
    with pytest.raises(mglm.MglmError, match=f"'cost' is no product of tables: .*{reason}"):
        fit.tariff()


@books.MISFIT
def test_a_cost_that_depends_on_its_count(book, quotes, tmp_path):
    fit = frequency_and_severity("zone", "zone + claims").fit(book)
    with pytest.raises(mglm.MglmError, match=r"uses its count.*margins\['claims'\].tariff"):
        fit.tariff()
    with pytest.warns(mglm.MglmWarning, match="exposure is also in 'claims'"):
        rates = by_sql(fit.margins["cost"].tariff(), quotes.assign(claims=3))
    np.testing.assert_allclose(3 * rates["cost"], fit.margins["cost"].predict(quotes.assign(claims=3)))


@pytest.mark.slow
@books.MISFIT
def test_missing_values_and_new_levels(book, quotes, tmp_path):
    def with_gaps(table):
        return table.assign(zone=table["zone"].mask(table.index % 9 == 0), age=table["age"].mask(table.index % 7 == 0))

    terms = "zone + cut(age, [30]) + cut(age * power, 4) + lump(brand, 150) + credibility(brand:cut(value, 3), sd=0.2)"
    fit = frequency_and_severity(terms.replace("cut(age, [30]) + ", "")).fit(with_gaps(book), missing="keep")
    new = with_gaps(quotes).assign(brand=quotes["brand"].mask(quotes.index % 4 == 0, "new").mask(quotes.index % 5 == 0))
    assert_rates(fit, new.assign(value=new["value"].mask(new.index % 6 == 0)), tmp_path)
    assert_rates(frequency_and_severity("cut(age, [30]) * zone").fit(with_gaps(book), missing="keep"), new, tmp_path)


@books.MISFIT
def test_what_predict_refuses_gets_no_rate(book, quotes, tmp_path):
    thin = book.query("not (zone == 'D' and use == 'trade') and not (brand == 'B14' and claims > 0)")
    with pytest.warns(mglm.MglmWarning):
        fit = frequency_and_severity("zone * use + min(age, 70) + brand", "brand").fit(thin)
    with pytest.warns(mglm.MglmWarning) as caught:
        tariff = fit.tariff()
    assert all(any(part in str(own.message) for own in caught) for part in ("'D:trade'", "'B14'"))
    fine = quotes.head(1).assign(zone="A", brand="B1")
    odd = [{"zone": "D", "use": "trade"}, {"zone": "E"}, {"zone": None}, {"age": np.nan}, {"brand": "B14"}]
    for change in odd:
        for rater in (fit, tariff):
            with pytest.raises(mglm.MglmError, match=r"did not see|missing"):
                rater.predict(fine.assign(**change))
    rated = by_sql(tariff, pd.concat([fine, *(fine.assign(**change) for change in odd)], ignore_index=True))
    assert rated["cost"].isna().tolist() == [False, *[True] * 5]
    assert rated["claims"].isna().tolist() == [False, *[True] * 5]
    assert tariff.predict(fine.assign(zone="E", years=0)).to_numpy().tolist() == [[0, 0]]


@pytest.mark.slow
@books.MISFIT
def test_the_base_policy_gets_the_base_rate(book, quotes, tmp_path):
    terms = "zone * use + s(age) + log(value) + I(power^2) + credibility(brand) + credibility(zone:garage, sd=0.1)"
    fit = frequency_and_severity(terms, "cut(age, 4) + group(brand, x=['B2', 'B3']) + offset(power / 9)").fit(book)
    base = {"zone": "C", "use": "trade", "age": 33.3, "value": 9999, "power": 7, "brand": "B3", "garage": True}
    tariff = assert_rates(fit, quotes, tmp_path, base, within=1e-3)
    np.testing.assert_allclose(tariff.base, fit.predict(base, per_unit=True).iloc[0], rtol=1e-11)
    pairs = tariff.tables["zone:use"]
    assert (pairs.query("zone == 'C' or use == 'trade'")[["claims", "cost"]] == 1).all(axis=None)
    assert fit.tariff({"brand": "B3", "age": "33.3"}).tables["s(age)"].set_index("age")["claims"][33.3] == 1


@pytest.mark.parametrize(
    ("base", "message"),
    [
        ({"zon": "A"}, "Did you mean 'zone'"),
        ({"zone": "E"}, "'E' for 'zone', which the fit did not see"),
        ({"brand": "b1x"}, "'b1x' for 'brand'"),
        ({"age": "old"}, "must hold numbers"),
        ({"age": None}, "is missing"),
        ({"value": 5}, "needs 'power' too"),
        ({"zone": ["A"]}, "one level or value each"),
        ("A", "must map columns"),
    ],
)
def test_a_bad_base(base, message, book):
    fit = mglm.Margin("claims ~ zone + age + lump(brand, 150) + I(value * power)", "quasipoisson").fit(book)
    with pytest.raises(mglm.MglmError, match=message):
        fit.tariff(base)


def test_a_level_without_claims_is_not_the_base_and_is_warned_of(book):
    margins = [mglm.Margin(f"{y} ~ zone", "quasipoisson") for y in ("claims", "other")]
    with pytest.warns(mglm.MglmWarning):
        fit = mglm.Model(margins, "independence").fit(book.assign(other=book["claims"] * (book["zone"] != "A")))
    with pytest.warns(mglm.MglmWarning, match="no finite estimate|without a claim"):
        assert fit.tariff().base.min() > 0.1


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::mglm.MglmWarning")
def test_held_out_french_policies(real, tmp_path):
    policies, losses = real("freMTPL2freq"), real("freMTPL2sev")
    policies = policies.assign(years=policies["Exposure"].clip(upper=1)).query("IDpol % 4 == 0")
    terms = "s(DrivAge) + s(BonusMalus) + log(Density) + VehBrand * VehGas + cut(VehAge, 6) + credibility(Region)"
    count = mglm.Margin(f"ClaimNb ~ {terms}", "poisson", exposure="years")
    amount = mglm.Margin("ClaimAmount ~ s(DrivAge) + lump(VehBrand, 200)", "lognormal", per_claim="ClaimNb")
    fit = mglm.Model([count, amount]).fit(policies, where="IDpol < 4e6", claims=losses, on="IDpol", missing="keep")
    held_out = policies.query("IDpol >= 4e6")
    assert_rates(fit, held_out, tmp_path, within=1e-3, workbook=False)
    assert_rates(fit, held_out.head(300), tmp_path, within=1e-3)


@pytest.mark.slow
@books.MISFIT
@pytest.mark.parametrize(
    ("terms", "other", "base", "policy"),
    [
        ("s(age)", "cut(age, [25, 60])", None, {"age": 51}),
        ("s(age)", "cut(age, [25, 60])", {"age": "(60, inf)"}, {"age": 61}),
        ("cut(age, [30])", "cut(age, [25, 60]) + log(value)", None, {"age": 30, "value": 10_000}),
        ("power + I(power^2)", "C(power)", None, {"power": 4}),
        ("brand", "group(brand, x=['B2', 'B3'])", {"brand": "x"}, {"brand": "B2"}),
    ],
)
def test_the_base_policy_is_one_that_can_exist(terms, other, base, policy, book):
    fit = frequency_and_severity(terms, other).fit(book)
    np.testing.assert_allclose(fit.tariff(base).base, fit.predict(policy, per_unit=True).iloc[0])


def test_a_skewed_columns_base_is_within_its_range(book):
    fit = mglm.Margin("claims ~ size + log(size)", "quasipoisson").fit(book.assign(size=(book["value"] / 1e4) ** 4))
    assert fit.tariff().base.item() == pytest.approx(fit.predict({"size": 20}).item())


def test_the_remedy_for_thin_combinations_names_the_finer_factor(book):
    thin = book.assign(claims=book["claims"].mask((book["zone"] == "C") & book["garage"], 0))
    with pytest.warns(mglm.MglmWarning, match="no relativity"), pytest.warns(match=r"lump\(zone, n\)"):
        mglm.Margin("claims ~ zone * garage", "quasipoisson").fit(thin).tariff()


def test_far_from_the_data(book):
    fit = mglm.Margin("claims ~ power", "quasipoisson").fit(book)
    with pytest.warns(mglm.MglmWarning, match="far outside"):
        fit.tariff({"power": 100})
        with pytest.raises(mglm.MglmError, match="beyond any use"):
            fit.tariff({"power": 1e6})
        with pytest.raises(mglm.MglmError, match="no finite rate"):
            fit.tariff().predict({"power": 1e6})


def test_exposure_that_is_also_a_term(book, quotes, tmp_path):
    fit = mglm.Margin("claims ~ zone + log(years)", "quasipoisson", exposure="years").fit(book)
    with pytest.warns(mglm.MglmWarning, match="exposure is also in"):
        tariff = fit.tariff()
    tariff.to_excel(tmp_path / "rates.xlsx")
    for rates in (by_sql(tariff, quotes), by_workbook(tmp_path / "rates.xlsx", quotes)):
        np.testing.assert_allclose(rates["claims"] * quotes["years"], fit.predict(quotes))
