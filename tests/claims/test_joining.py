"""A margin that is per_claim, against the same law fitted to a table that pandas has joined."""

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy import stats

import mglm
from mglm import Margin, MglmError, MglmWarning, Model
from tests import books

COUNT = Margin("n ~ zone", "poisson", exposure="years")
AMOUNT = Margin("amount ~ zone + use", "lognormal", per_claim="n")
MODEL = Model([COUNT, AMOUNT])


def joined(policies, claims):
    return claims.drop(columns=["customer", "year"]).merge(policies, on="id")


def assert_same_amounts(fit, rows):
    expected = smf.ols("np.log(amount) ~ zone + use", rows).fit()
    found = fit.margins["amount"] if isinstance(fit, mglm.FittedModel) else fit
    assert_allclose(found.coefficients[["estimate", "std_error"]], np.c_[expected.params, expected.bse], rtol=1e-6)
    assert found.n_obs == len(rows)
    assert found.loglik == pytest.approx(expected.llf - np.log(rows["amount"]).sum())


@pytest.mark.slow
@pytest.mark.parametrize("on", ["id", ["customer", "year"]])
def test_each_claim_gets_its_policys_columns(tables, on):
    policies, claims = tables
    fit = MODEL.fit(policies, claims=claims, on=on)
    assert_same_amounts(fit, joined(*tables))
    assert_same_amounts(AMOUNT.fit(policies, claims=claims, on=on), joined(*tables))
    assert fit.n_obs == len(policies)
    assert fit.loglik == pytest.approx(COUNT.fit(policies).loglik + fit.margins["amount"].loglik)
    one = Margin(AMOUNT.formula, "lognormal").fit(joined(*tables)).predict(policies)
    assert_allclose(fit.predict(policies)["amount"], one * COUNT.fit(policies).predict(policies))
    assert_allclose(fit.margins["amount"].predict(policies), one * policies["n"])


@pytest.mark.slow
@pytest.mark.parametrize("source", ["csv", "parquet", "dask", "columns", "text keys", "by margin"])
def test_every_source_gives_the_same_fit(tables, tmp_path, source):
    def given(table, name):
        match source:
            case "csv" | "parquet":
                getattr(table, f"to_{source}")(path := tmp_path / f"{name}.{source}", index=False)
                return path
            case "dask":
                return dd.from_pandas(table, npartitions=3)
            case "columns":
                return {column: values.to_numpy() for column, values in table.items()}
            case "text keys":
                return table.assign(id=table["id"].map("{:06d}".format)) if name == "claims" else table
        return {"amount": table} if name == "claims" else table

    fit = MODEL.fit(given(tables[0], "policies"), claims=given(tables[1], "claims"), on="id")
    assert_same_amounts(fit, joined(*tables))


@pytest.mark.parametrize(("start", "kind"), [(10**18 - 1500, "int64"), (2**63 + 1, "uint64")])
def test_hashed_keys_keep_all_their_digits(tables, start, kind):
    policies, claims = (table.assign(id=table["id"].astype(kind) + np.dtype(kind).type(start)) for table in tables)
    assert_same_amounts(MODEL.fit(policies, claims=claims, on="id"), joined(*tables))


def test_policies_held_out_are_chosen_with_where_or_come_with_their_own_claims(tables):
    policies, claims = tables
    fit, some = MODEL.fit(policies, claims=claims, on="id"), policies.query("year == 2022")
    with pytest.raises(MglmError, match="give only their claims, or give all policies and choose with where"):
        fit.logpdf(some, claims=claims)
    chosen = fit.logpdf(policies, claims=claims, where="year == 2022").dropna()
    assert_allclose(fit.logpdf(some, claims=claims.query("year == 2022")), chosen)


def test_claims_follow_their_policy_out_of_where(tables):
    fit = MODEL.fit(tables[0], claims=tables[1], on="id", where="age > 40")
    assert_same_amounts(fit, joined(*tables).query("age > 40"))


def test_truncation_and_censoring_are_for_each_claim(tables):
    policies, claims = tables
    policies["deductible"] = np.where(policies["age"] > 50, 100, 300)
    rows = joined(policies, claims).query("amount > deductible").assign(limit=lambda t: 2000 + 1000 * (t.index % 2))
    rows["amount"] = rows["amount"].clip(upper=rows["limit"])
    policies["n"] = policies["id"].map(rows["id"].value_counts()).fillna(0)
    margin = Margin("amount ~ use", "lognormal", per_claim="n", truncated="deductible", censored="amount >= limit")
    fit = margin.fit(policies, claims=rows[["id", "amount", "limit"]], on="id")

    def loglik(x):
        law = stats.lognorm(np.sqrt(x[2]), scale=np.exp(x[0] + x[1] * (rows["use"] == "trade")))
        own = np.where(rows["amount"] >= rows["limit"], law.logsf(rows["amount"]), law.logpdf(rows["amount"]))
        return (own - law.logsf(rows["deductible"])).sum()

    books.assert_maximum(loglik, books.all_estimates(fit), fit.loglik)


@pytest.fixture
def faulty(tables):
    """Two claims have no policy. Two policies count one claim too many."""
    policies, claims = tables
    policies.loc[[4, 7], "n"] += 1
    return policies, pd.concat([claims, claims.head(2).assign(id=[9001, 9002])], ignore_index=True)


def test_what_does_not_match_is_refused_with_its_keys(faulty):
    with pytest.raises(
        MglmError, match=r"no policy for 2 claims \(id 9001, 9002\).*2 rows \(id 104 counts.*107 counts"
    ):
        MODEL.fit(faulty[0], claims=faulty[1], on="id")


@pytest.mark.slow
@pytest.mark.parametrize("missing", ["drop", "keep"])
def test_missing_says_what_to_do_with_it(faulty, tmp_path, missing):
    policies, claims = faulty
    with pytest.warns(MglmWarning) as caught:
        fit = MODEL.fit(policies, claims=claims, on="id", missing=missing)
    kept = policies.drop([4, 7]) if missing == "drop" else policies
    assert_same_amounts(fit, joined(kept, claims))
    assert fit.margins["n"].loglik == pytest.approx(COUNT.fit(kept).loglik)
    with pytest.warns(MglmWarning):
        assert fit.logpdf(policies, claims=claims).sum() == pytest.approx(fit.loglik)
    fit.save(tmp_path / "fit.json")
    assert len(mglm.load(tmp_path / "fit.json").warnings) == 2
    for texts in ([str(own.message) for own in caught], fit.warnings):
        assert len(texts) == 2 and "9001" in texts[0] and "104" in texts[1]


def test_without_a_table_the_policies_with_one_claim_are_used(tables):
    policies, claims = tables
    policies["amount"] = policies["id"].map(claims.groupby("id")["amount"].sum()).fillna(0)
    with pytest.warns(MglmWarning, match=f"exactly one claim are used: {(policies['n'] == 1).sum():,}"):
        assert_same_amounts(MODEL.fit(policies), policies.query("n == 1"))


def test_the_remedies_for_a_lognormal_with_exposure_work(tables):
    policies, claims = tables
    policies["amount"] = policies["id"].map(claims.groupby("id")["amount"].first()).fillna(0)
    with pytest.raises(MglmError, match=r"'years' has fractions.*offset.*occurrence="):
        Margin("amount ~ zone", "lognormal", exposure="years").fit(policies)
    assert Margin("amount ~ zone", "lognormal", exposure="years", occurrence="~ zone").fit(policies).n_obs == 3000
    timed = policies.query("n > 0").eval("amount = amount * years")
    assert Margin("amount ~ offset(log(years))", "lognormal").fit(timed).n_obs == len(timed)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda p, c: (p, {"claims": c}), "claims needs on"),
        (lambda p, c: (p, {"claims": c, "on": "customer"}), "several policies have the same key"),
        (lambda p, c: (p, {"claims": c.assign(id=-c["id"]), "on": "id"}), "no claim matches a policy"),
        (lambda p, c: (p, {"claims": c.drop(columns="id"), "on": "id"}), "table of claims.*'id'"),
        (lambda p, c: (p, {"claims": c.drop(columns="amount"), "on": "id"}), "table of claims.*'amount'"),
        (lambda p, c: (p, {"claims": {"amout": c}, "on": "id"}), "'amount'"),
        (
            lambda p, c: (p, {"claims": c.assign(amount=c["amount"].mask(c.index == 5, -1)), "on": "id"}),
            "claims index 5",
        ),
        (lambda p, c: (p, {"claims": c.assign(amount=c["amount"].mask(c.index == 5)), "on": "id"}), "missing"),
        (lambda p, c: (p.assign(w=2), {"claims": c, "on": "id", "frequency": "w"}), "Leave frequency out"),
        (lambda p, c: (p, {}), "no column 'amount'.*give that too, as claims"),
        (lambda p, c: (p.assign(n=p["n"] + 1), {"claims": c, "on": "id", "missing": "drop"}), "no claim is left"),
        (lambda p, c: (p.assign(amount=1.0), {}), "an amount where the count 'n' is zero"),
    ],
)
def test_bad_tables_are_refused(tables, change, message):
    policies, options = change(*tables)
    with pytest.raises(MglmError, match=message):
        MODEL.fit(policies, **options)


def test_a_table_of_claims_needs_a_margin_for_it(tables):
    with pytest.raises(MglmError, match="per_claim"):
        COUNT.fit(tables[0], claims=tables[1], on="id")
    for arguments in ({"family": "poisson"}, {"family": "gamma", "exposure": "years"}):
        with pytest.raises(MglmError, match="per_claim"):
            Margin("amount ~ zone", per_claim="n", **arguments)


def test_clustered_errors_take_each_policys_cluster(tables):
    fit = MODEL.fit(tables[0], claims=tables[1], on="id", cluster="customer")
    expected = Margin(AMOUNT.formula, "lognormal").fit(joined(*tables), cluster="customer")
    assert_allclose(fit.margins["amount"].coefficients, expected.coefficients, rtol=1e-6)
    assert_allclose(fit.margins["n"].coefficients, COUNT.fit(tables[0], cluster="customer").coefficients, rtol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["ifm", "joint"])
def test_the_copula_of_the_counts_is_as_it_was(tables, method):
    other = Margin("m ~ use", "poisson", exposure="years")
    fit = Model([AMOUNT, COUNT, other], "clayton", method=method).fit(tables[0], claims=tables[1], on="id")
    counts = Model([COUNT, other], "clayton", method=method).fit(tables[0])
    assert list(fit.margins) == ["amount", "n", "m"]
    assert_allclose(fit.dependence, counts.dependence, rtol=1e-6)
    names = counts.covariance.index
    assert_allclose(fit.covariance.loc[names, names], counts.covariance, rtol=1e-6)
    assert fit.aic == pytest.approx(counts.aic + fit.margins["amount"].aic)


@pytest.mark.slow
def test_diagnostics_and_tests_judge_single_claims(tables):
    (policies, claims), rows = tables, joined(*tables)
    fit, plain = AMOUNT.fit(policies, claims=claims, on="id"), Margin(AMOUNT.formula, "lognormal")
    alone = plain.fit(rows)
    assert_allclose(fit.residuals(policies, seed=1, claims=claims), alone.residuals(rows, seed=1), rtol=1e-6)
    assert_allclose(fit.cdf(policies, claims=claims), alone.cdf(rows), rtol=1e-6)
    assert_allclose(fit.quantile(policies.drop(columns="n"), 0.9), alone.quantile(policies, 0.9), rtol=1e-6)
    pd.testing.assert_frame_equal(
        fit.actual_vs_expected(policies, "use", claims=claims), alone.actual_vs_expected(rows, "use")
    )
    pd.testing.assert_frame_equal(AMOUNT.term_tests(policies, claims=claims, on="id"), plain.term_tests(rows))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::mglm.MglmWarning")
def test_a_heavy_tail_prices_the_layer_of_french_claims(real):
    policies, claims = real("freMTPL2freq"), real("freMTPL2sev")
    amounts = Margin("ClaimAmount ~ Area", "spliced(threshold=5000)", per_claim="ClaimNb")
    model = Model([Margin("ClaimNb ~ Area + VehGas", "poisson", exposure="Exposure"), amounts])
    with pytest.raises(MglmError, match=r"no policy for 195 claims.*disagrees .* 9,117 rows"):
        model.fit(policies, claims=claims, on="IDpol")
    fit = model.fit(policies, claims=claims, on="IDpol", missing="drop")
    kept = policies[policies["ClaimNb"] == policies["IDpol"].map(claims["IDpol"].value_counts()).fillna(0)]
    observed = claims.loc[claims["IDpol"].isin(kept["IDpol"]), "ClaimAmount"].sub(10_000).clip(0, 40_000).sum()
    price = fit.expected(kept, {"layer": "sum(min(max(ClaimAmount - 10000, 0), 40000))"})["layer"].sum()
    assert price == pytest.approx(observed, rel=0.15)


def test_two_amounts_of_one_claim_are_said_to_be_left_independent(tables):
    policies, claims = tables
    claims, margins = (
        claims.assign(fees=claims["amount"] ** 0.5),
        [COUNT, AMOUNT, Margin("fees ~ 1", "lognormal", per_claim="n")],
    )
    with pytest.warns(MglmWarning) as seen:
        fit = Model(margins, "gumbel").fit(policies, claims=claims, on="id")
    unused, contradicted = (str(warning.message) for warning in seen)
    assert "joins nothing" in unused and "use size_copula" in unused
    assert "'amount' and 'fees' are dependent" in contradicted
    for copula in ("gaussian", "vine", "gumbel(theta=2)"):
        with pytest.raises(MglmError, match="not conditional on a count, and this model has 1"):
            fit.with_copula(copula)


def test_new_policies_need_a_column_that_only_the_claims_had(tables):
    policies, claims = tables
    model = Model([COUNT, Margin("amount ~ 1", "lognormal", per_claim="n", truncated="excess")])
    fit = model.fit(policies, claims=claims.assign(excess=1.0), on="id")
    with pytest.raises(MglmError, match=r"no column 'excess'.*new policies need it"):
        fit.predict(policies)
    assert (fit.predict(policies.assign(excess=1.0))["amount"] > 0).all()


def test_a_missing_exposure_is_not_to_be_banded(tables):
    with pytest.raises(MglmError, match=r"'years' is missing.*fill it in, or use missing='drop'"):
        COUNT.fit(tables[0].assign(years=tables[0]["years"].shift()), missing="keep")
