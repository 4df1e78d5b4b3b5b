import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest

import mglm
from mglm.io import opening
from tests.validation.test_scores import COST, COUNT, single_claims

pytestmark = pytest.mark.filterwarnings("ignore:.* family understates:mglm.MglmWarning")


def by_actual(table):
    return table.sort_values("actual").to_numpy()


@pytest.mark.slow
@pytest.mark.parametrize("model", [COUNT, mglm.Model([COUNT, COST])], ids=["margin", "model"])
def test_each_fold_is_a_fit_to_the_others(model, book):
    """With as many folds as groups, the folds are known."""
    found = model.cross_validate(book, 4, "power", where="power < 8")
    chosen = book.query("power < 8")
    expected = [model.fit(chosen.query(f"power != {k}")).score(chosen.query(f"power == {k}")) for k in range(4, 8)]
    assert found.index.names == ["fold", "response"] and found.index.unique("fold").tolist() == [1, 2, 3, 4]
    np.testing.assert_allclose(by_actual(found), by_actual(pd.concat(expected)), rtol=1e-7)


def test_claims_follow_their_policies(book):
    model = mglm.Model([COUNT, mglm.Margin("amount ~ use", "gamma", per_claim="claims")])
    policies, claims = book.assign(key=book.index), single_claims(book)
    found = model.cross_validate(policies, 2, "garage", claims=claims, on="key")
    sides = ("garage", "not garage")
    fits = [model.fit(policies, where=side, claims=claims, on="key") for side in sides]
    expected = [fit.score(policies, where=side, claims=claims) for fit, side in zip(fits, sides[::-1], strict=True)]
    np.testing.assert_allclose(by_actual(found), by_actual(pd.concat(expected)), rtol=1e-7)


@pytest.mark.slow
def test_every_row_is_held_out_once_and_the_seed_deals(book):
    rows = mglm.Margin("one ~ zone", "quasipoisson")
    data = book.assign(one=1 + book.index % 2 * 1e-9)
    np.testing.assert_allclose(rows.cross_validate(data)["actual"], 1000)
    np.testing.assert_allclose(rows.cross_validate(data, groups="policy", seed=3)["actual"], 1000)
    first, again, other = (COUNT.cross_validate(book, seed=seed) for seed in (None, None, 1))
    assert first.equals(again) and not first.equals(other)
    assert first["actual"].sum() == other["actual"].sum() == book["claims"].sum()


@pytest.mark.slow
def test_groups_keep_a_customers_claims_from_leaking(book):
    shared = book.assign(
        claims=np.random.default_rng(0).poisson(np.random.default_rng(1).gamma(1, 3, 1250)[book["policy"]])
    )
    margin = mglm.Margin("claims ~ credibility(policy)", "quasipoisson")
    assert margin.cross_validate(shared, 3)["gini"].min() > 0.3
    assert (margin.cross_validate(shared, 3, "policy")["gini"].abs() < 1e-12).all()


@pytest.mark.slow
def test_any_source_is_opened_once(book, tmp_path, monkeypatch):
    expected = COUNT.cross_validate(book, 3, "policy")
    book.to_csv(tmp_path / "book.csv")
    for data in (tmp_path / "book.csv", dd.from_pandas(book, 3)):
        pd.testing.assert_frame_equal(COUNT.cross_validate(data, 3, "policy"), expected)
    calls, read = [], opening.block_of_frame
    monkeypatch.setattr(opening, "block_of_frame", lambda *arguments: calls.append(1) or read(*arguments))
    COUNT.cross_validate(book)
    assert len(calls) == 1


def test_a_configuration_gives_its_defaults():
    model = mglm.Model.from_config("examples/pure_premium.toml")
    chosen = pd.read_csv("examples/motor.csv").query("years >= 0.25")
    assert model.cross_validate(folds=2).xs("injury_cost", level=1)["actual"].sum() == chosen["injury_cost"].sum()


def test_the_folds_warn_once(book):
    with pytest.warns(mglm.MglmWarning, match="Fold 1, and 2 more alike: .*no finite estimate") as caught:
        COUNT.cross_validate(book.assign(claims=book["claims"] * (book["zone"] != "C")), 3)
    assert sum("no finite estimate" in str(own.message) for own in caught) == 1


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"folds": 1}, "at least 2"),
        ({"groups": "use"}, "2 groups, too few for 5 folds"),
        ({"groups": "polcy"}, "Did you mean 'policy'"),
        ({"groups": [1, 2]}, "a column's name"),
        ({"groups": "gappy"}, "'gappy' is missing"),
        ({"groups": "zone", "folds": 4}, "Fold 1 of 4: .*did not see.*lump"),
    ],
    ids=str,
)
def test_bad_arguments(arguments, message, book):
    with pytest.raises(mglm.MglmError, match=message):
        COUNT.cross_validate(book.assign(gappy=book["policy"].mask(book.index == 7)), **arguments)


def test_a_row_of_totals_is_refused(book):
    rows = book[["zone", "age", "years", "claims"]]
    total = pd.DataFrame([{"zone": "Total", "age": 50, **rows[["years", "claims"]].sum()}], [len(rows)])
    for seed in range(4):
        with pytest.raises(mglm.MglmError, match="total"):
            COUNT.cross_validate(pd.concat([rows, total]), 2, seed=seed)


@pytest.mark.slow
def test_repeats_are_dealt_as_the_rows_that_they_stand_for(book, tmp_path):
    """Kept together, the policies without a claim would go to one fold, and those with a claim to another."""
    margin = mglm.Margin("claims ~ zone + use", "quasipoisson")
    cells = book.groupby(["zone", "use", "claims"]).size().rename("n").reset_index()
    found, expected = margin.cross_validate(cells, frequency="n"), margin.cross_validate(book)
    assert found["actual"].sum() == book["claims"].sum() and found["gini"].min() > 0
    assert found["deviance"].sum() == pytest.approx(expected["deviance"].sum(), rel=0.003)
    pd.testing.assert_frame_equal(margin.cross_validate(dd.from_pandas(cells, 1), frequency="n"), found)


def test_what_the_scores_warn_of_is_said_once_too(book):
    model = mglm.Model([COUNT, mglm.Margin("amount ~ use", "gamma", per_claim="claims")])
    with pytest.warns(mglm.MglmWarning) as caught:
        model.cross_validate(book.assign(key=book.index), 3, claims=single_claims(book)[500:], on="key", missing="keep")
    assert [sum(part in str(own.message) for own in caught) for part in ("disagrees", "no amount")] == [1, 1]
