"""A column is one column however it is spelt, and no margin is priced from the claims that are in the data."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import mglm
from mglm import DataFile, Margin, MglmError, MglmWarning, Model


@pytest.fixture
def book():
    rng = np.random.default_rng(5)
    n = rng.poisson(0.9, 1200)
    columns = {"policy": np.arange(n.size), "use": rng.choice(["private", "trade"], n.size), "n": n}
    return pd.DataFrame(columns).assign(cost=rng.gamma(2 * n, 100), other=rng.poisson(1, n.size))


@pytest.fixture
def claims(book):
    policy = np.repeat(book.policy.to_numpy(), book.n)
    return pd.DataFrame({"policy": policy, "amount": np.random.default_rng(6).gamma(2, 100, policy.size)})


def saved(table, path, **headers):
    table = table.rename(columns=headers)
    table.to_parquet(path) if path.suffix == ".parquet" else table.to_csv(path, index=False)
    return path


def pure_premiums(book):
    return book.groupby("use").cost.transform("mean")


@pytest.mark.parametrize("suffix", [".csv", ".parquet"])
@pytest.mark.parametrize(("response", "exposure"), [("claim_nb", "Claim Nb"), ("`Claim Nb`", "CLAIMNB")])
def test_a_cost_is_tied_to_its_count_in_any_spelling(book, tmp_path, suffix, response, exposure):
    file = saved(book, tmp_path / f"book{suffix}", n="Claim Nb")
    margins = [Margin(f"{response} ~ use", "poisson"), Margin("cost ~ use", "gamma", exposure=exposure)]
    Model(margins).fit(file).save(tmp_path / "model.json")
    assert_allclose(mglm.load(tmp_path / "model.json").predict(book[["use"]])["cost"], pure_premiums(book), rtol=1e-6)


def test_the_option_columns_ties_a_cost_to_its_count_and_leaves_the_model_as_it_was(book, tmp_path):
    file = DataFile(saved(book, tmp_path / "book.csv"), columns={"claims": "n"})
    model = Model([Margin("claims ~ use", "poisson"), Margin("cost ~ use", "gamma", exposure="n")], "independence")
    assert_allclose(model.fit(file).predict(book[["use"]])["cost"], pure_premiums(book), rtol=1e-6)
    with pytest.raises(MglmError, match="no column 'n'"):
        model.fit(book.assign(claims=book.other)).predict(book[["use"]])


def test_folds_and_the_count_as_a_covariate_follow_the_spelling(book, tmp_path):
    file = saved(book, tmp_path / "book.csv")

    def scores(count):
        cost = Margin(f"cost ~ log({count})", "gamma", exposure=count)
        return Model([Margin("n ~ use", "poisson"), cost]).cross_validate(file, folds=2)

    pd.testing.assert_frame_equal(scores("N"), scores("n"))


def test_single_claims_are_tied_to_their_count_in_any_spelling(book, claims, tmp_path):
    model = Model([Margin("n ~ 1", "poisson"), Margin("amount ~ 1", "gamma", per_claim="N")])
    fit = model.fit(saved(book, tmp_path / "book.csv"), claims=claims, on="policy")
    assert_allclose(fit.predict(book[["use"]])["amount"], claims.amount.sum() / len(book), rtol=1e-6)


@pytest.mark.parametrize(
    ("margin", "options"),
    [
        (Margin("other ~ N", "poisson"), {}),
        (Margin("other ~ 1", "poisson", weights="N + 1"), {}),
        (Margin("other ~ 1", "poisson"), {"dependence": "~ N"}),
        (Margin("other ~ OTHER", "poisson"), {}),
        (Margin("other ~ sqrt(Other)", "poisson"), {}),
        (Margin("other ~ 1", "binomial", exposure="Other"), {}),
        (Margin("N ~ use", "poisson"), {}),
    ],
)
def test_a_response_is_no_covariate_under_another_spelling(book, tmp_path, margin, options):
    with pytest.raises(MglmError, match=r"In this data, '\w+' is the column '\w+'"):
        Model([Margin("n ~ 1", "poisson"), margin], **options).fit(saved(book, tmp_path / "book.csv"))


def test_headers_that_differ_only_in_case_stay_two_columns(book, tmp_path):
    file = saved(book.assign(N=book.n + book.other + 1), tmp_path / "book.csv")
    fit = Margin("n ~ 1", "binomial", exposure="N").fit(file)
    assert fit.predict({"N": [1]}).iloc[0] == pytest.approx(book.n.sum() / (book.n + book.other + 1).sum())


def test_a_second_spelling_cannot_escape_a_rule(book, tmp_path):
    margin = Margin("n ~ other + I(Other^2)", "poisson", monotone={"other": "increasing"})
    with pytest.raises(MglmError, match=r"'Other' is the column 'other'.*monotone cannot keep"):
        margin.fit(saved(book, tmp_path / "book.csv"))


def test_a_weight_is_read_from_the_claims_in_any_spelling(book, claims, tmp_path):
    claims["share"] = np.where(claims.amount > 200, 3.0, 1.0)
    file = saved(claims, tmp_path / "claims.csv", share="Share", amount="AMOUNT")
    fit = Margin("amount ~ 1", "gamma", per_claim="n", weights="share").fit(
        book.assign(share=1), claims=file, on="policy"
    )
    assert np.exp(fit.coefficients["estimate"].iloc[0]) == pytest.approx(
        np.average(claims.amount, weights=claims.share)
    )


def test_a_term_is_read_from_the_policies_in_any_spelling(book, claims, tmp_path):
    margin = Margin("amount ~ use", "gamma", per_claim="n")
    file = saved(book, tmp_path / "book.csv", use="Use")
    fit = margin.fit(file, claims=claims.assign(use=np.resize(["a", "b", "c"], len(claims))), on="policy")
    assert fit.loglik == pytest.approx(margin.fit(book, claims=claims, on="policy").loglik)


def test_a_configuration_names_the_headers_of_both_its_files(book, claims, tmp_path):
    data = {
        "path": saved(book, tmp_path / "book.csv", use="Purpose"),
        "claims": saved(claims, tmp_path / "claims.csv", amount="Paid"),
        "on": "policy",
        "columns": {"use": "Purpose", "amount": "Paid"},
    }
    margin = {"formula": "amount ~ use", "family": "gamma", "per_claim": "n"}
    fit = Model.from_config({"margins": [margin], "data": data}).fit()
    assert fit.loglik == pytest.approx(Margin(**margin).fit(book, claims=claims, on="policy").loglik)


@pytest.mark.parametrize(
    ("count", "margin"),
    [
        ("min(n, 3)", Margin("cost ~ 1", "gamma", exposure="n")),
        ("min(n, 3)", Margin("amount ~ 1", "gamma", per_claim="n")),
        ("min(n, 3)", Margin("amount ~ 1", "gamma", per_claim="min(n, 4)")),
        ("min(n, 3)", Margin("other ~ min(n, 3)", "poisson")),
        ("n + other", Margin("cost ~ 1", "gamma", exposure="n")),
        ("n", Margin("amount ~ 1", "gamma", per_claim="min(n, 3)")),
    ],
)
def test_the_column_behind_a_response_is_refused(book, count, margin):
    with pytest.raises(MglmError, match="uses 'n', from which another margin's response"):
        Model([Margin(f"{count} ~ 1", "poisson"), margin]).fit(book)


def test_the_capped_count_itself_prices_single_claims(book, claims):
    model = Model([Margin("min(n, 3) ~ 1", "poisson"), Margin("amount ~ 1", "gamma", per_claim="min(n, 3)")])
    with pytest.warns(MglmWarning):
        fit = model.fit(book, claims=claims, on="policy", missing="keep")
    assert_allclose(fit.predict(book)["amount"], book.n.clip(upper=3).mean() * claims.amount.mean(), rtol=1e-6)


def test_a_column_that_is_known_beforehand_may_be_in_a_response_and_in_another_margin(book):
    rng = np.random.default_rng(9)
    book = book.assign(years=rng.uniform(0.9, 1, len(book)), limit=rng.uniform(500, 900, len(book)))
    book = book.assign(loss=rng.gamma(2, 50, len(book)), fee=rng.gamma(5, 1, len(book)))
    rate = Margin("fee / years ~ 1", "gamma", weights="years")
    capped = Margin("min(loss, limit) ~ 1", "gamma")
    count = Margin("n ~ log(limit)", "poisson", exposure="years")
    assert Model([rate, capped, count], "independence").fit(book).warnings == ()
