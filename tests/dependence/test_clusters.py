"""Clustered errors, against statsmodels and against repeated rows, whose truth is known."""

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

import mglm
from mglm import Margin, MglmError, MglmWarning, Model
from tests import books

pytestmark = books.MISFIT


def fleets(rows=3000, size=200):
    book, rng = books.policies(rows), np.random.default_rng(0)
    fleet = rng.integers(size, size=rows)
    mean = book["risk"] * rng.gamma(3, 1 / 3, size)[fleet]
    return book.assign(fleet=fleet, n=rng.poisson(mean * book["years"]), y=rng.gamma(2, mean))


@pytest.mark.slow
@pytest.mark.parametrize("cluster", ["fleet", True])
def test_a_margin_matches_statsmodels(cluster):
    book = fleets()
    found = Margin("n ~ use + zone + age", "poisson", exposure="years", estimator="mle").fit(book, cluster=cluster)
    groups = book["fleet"] if cluster == "fleet" else book.index.to_numpy()
    peer = smf.glm("n ~ use + zone + age", book, family=sm.families.Poisson(), exposure=book["years"])
    peer = peer.fit(cov_type="cluster", cov_kwds={"groups": groups, "use_correction": False}, tol=1e-12)
    count = len(set(groups))
    assert_allclose(found.covariance, peer.cov_params() * count / (count - 1), rtol=1e-5, atol=1e-12)
    assert ("in 200 clusters" if cluster == "fleet" else "each row") in str(found)


MODELS = {
    "costs": lambda **x: books.cost_model("gumbel", **x),
    "a formula everywhere": lambda **x: Model(
        [
            Margin("y0 ~ zone", "gamma", parameters={"dispersion": "~ use"}),
            Margin("max(y1 - 80, 0) ~ age", "gamma", occurrence="~ use"),
        ],
        "frank",
        dependence="~ use",
        **x,
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", MODELS)
@pytest.mark.parametrize("method", ["ifm", "joint"])
def test_copies_of_a_row_add_no_information_in_either_stage(name, method):
    book, model = books.costs(books.pair("gumbel", 1.5, rows=1500)).assign(id=range(1500)), MODELS[name](method=method)
    once = model.fit(book, cluster=True)
    shuffled = pd.concat([book] * 3).sample(frac=1, random_state=0)
    for copies in (model.fit(shuffled, cluster="id"), model.fit(book.assign(k=3), cluster="id", frequency="k")):
        books.assert_same_fit(copies, once, 0.02)
        assert_allclose(copies.total_premium(book), once.total_premium(book), rtol=2e-3)
    ratios = model.fit(book.assign(k=3), cluster=True, frequency="k").dependence / once.dependence
    assert_allclose(ratios["std_error"], 3**-0.5, rtol=2e-3)
    assert_allclose(once.dependence["std_error"], model.fit(book).dependence["std_error"], rtol=0.1)


@pytest.mark.slow
@pytest.mark.parametrize("source", ["csv", "parquet", "dask", "several passes"])
def test_clusters_may_be_scattered_over_any_source(source, tmp_path, monkeypatch):
    book = fleets(70_000, 12_000).assign(fleet=lambda b: "F" + b["fleet"].astype(str))
    model = Model([Margin("n ~ zone", "poisson", exposure="years"), Margin("y ~ use", "gamma")], "frank")
    expected = model.fit(book.sort_values("fleet"), cluster="fleet")
    data = tmp_path / f"book.{source}"
    if source in ("csv", "parquet"):
        book.to_csv(data, index=False) if source == "csv" else book.to_parquet(data, row_group_size=9000)
    elif source == "dask":
        data = dd.from_pandas(book, npartitions=5)
    else:
        data = book
        monkeypatch.setattr("mglm.estimation.inference.clusters.MAX_ENTRIES", 30_000)
    books.assert_same_fit(model.fit(data, cluster="fleet"), expected, 0.003)


def test_a_premiums_error_allows_for_what_count_and_cost_share(tmp_path):
    book = fleets().assign(cost=lambda b: b["n"] * b["y"])
    margins = [Margin("n ~ 1", "poisson"), Margin("cost ~ 1", "gamma", exposure="n")]
    Model(margins).fit(book, cluster="fleet", standard_errors=False).save(tmp_path / "fit.json")
    found = mglm.load(tmp_path / "fit.json").predict_interval(book.head(1))["cost"].iloc[0]
    # The premium is the mean cost, whose clustered error needs no model.
    sums = (book["cost"] - book["cost"].mean()).groupby(book["fleet"]).sum()
    assert found["std_error"] == pytest.approx(np.sqrt((sums**2).sum() * 200 / 199) / len(book), rel=1e-3)


@pytest.mark.slow
def test_a_configuration_takes_every_new_argument(tmp_path):
    book = fleets().query("y > 0.1")
    (tmp_path / "model.toml").write_text(
        'copula = "frank"\ndependence = "~ use"\n[data]\ncluster = "fleet"\n'
        '[[margins]]\nformula = "n ~ zone"\nfamily = "poisson"\nname = "count"\n'
        '[[margins]]\nformula = "y ~ 1"\nfamily = "gamma"\ntruncated = "0.1"\nparameters = { dispersion = "~ use" }\n'
    )
    margins = [
        Margin("n ~ zone", "poisson", name="count"),
        Margin("y ~ 1", "gamma", truncated="0.1", parameters={"dispersion": "~ use"}),
    ]
    expected = Model(margins, "frank", dependence="~ use").fit(book, cluster="fleet")
    assert str(Model.from_config(tmp_path / "model.toml").fit(book)) == str(expected)


def test_clusters_that_cannot_give_good_errors_are_named():
    book = fleets()
    with pytest.warns(MglmWarning, match="only 4 clusters"):
        Margin("y ~ use", "gamma").fit(book, cluster="zone")
    with pytest.warns(MglmWarning, match="zone 'E' rest on fewer than 5 clusters"):
        Margin("y ~ zone", "gamma").fit(book.assign(zone=book["zone"].mask(book["fleet"] == 7, "E")), cluster="fleet")


@pytest.mark.parametrize(
    ("formula", "options", "cluster", "message"),
    [
        ("y ~ C(tiny)", {}, True, "tiny 'True' rest on fewer than 5 rows"),
        ("y ~ use", {"parameters": {"dispersion": "~ one"}}, "fleet", "one 'True' rest on fewer than 5 clusters"),
        ("y ~ I(1 * one)", {}, "fleet", "rest on fewer than 5 clusters"),
        ("y ~ use", {"occurrence": "~ 1"}, "placeholder", "count as 1.2"),
    ],
)
def test_an_estimate_that_rests_on_few_clusters_is_named(formula, options, cluster, message):
    book = fleets().eval("one = fleet == 7").assign(tiny=lambda b: b.index.isin([1, 2, 3]))
    book["placeholder"] = book["fleet"].where(book.index % 10 == 0, -1)
    book["y"] *= book.index % 7 > 0 if "occurrence" in options else 1
    with pytest.warns(MglmWarning, match=message):
        Margin(formula, "gamma", **options).fit(book, cluster=cluster)


def test_repeats_count_as_rows_of_their_own():
    book = fleets().assign(tiny=lambda b: b.index < 2, times=3)
    assert "fewer than" not in str(Margin("y ~ tiny", "gamma").fit(book, cluster=True, frequency="times"))


def test_a_level_without_claims_keeps_its_endless_error():
    book = fleets().assign(n=lambda b: b["n"] * (b["zone"] != "C"))
    with pytest.warns(MglmWarning, match="no claims"):
        errors = Margin("n ~ zone", "poisson").fit(book, cluster="fleet").coefficients["std_error"]
    assert errors["zone[C]"] > 100 and errors.drop("zone[C]").max() < 0.2


@pytest.mark.slow
@pytest.mark.parametrize(
    ("options", "cluster", "message"),
    [
        ({}, "gappy", "'gappy' is missing.*a key of its own"),
        ({}, "True", "names no column"),
        ({}, "same", "all its rows are in one cluster"),
        ({}, 3, "a column's name, a list of two names"),
        ({}, ["fleet", True], "a column's name, a list of two names"),
        ({}, [], "empty list. Name one column or two"),
        ({}, ["fleet", "zone", "use"], "at most two ways. Leave out a column"),
        ({}, ["fleet", "`fleet`"], "'fleet' twice. Give it once"),
        ({}, ["fleet", "same"], "in one cluster by same"),
        ({}, ["fleet", "gappy"], "'gappy' is missing"),
        ({}, "flet", "fleet"),
        ({"estimator": "cfe"}, "fleet", "no clustered errors"),
    ],
)
def test_refusals(options, cluster, message):
    book = fleets().assign(same="a", gappy=lambda b: b["fleet"].mask(b.index == 5))
    with pytest.raises(MglmError, match=message):
        Margin("y ~ zone", "gamma", **options).fit(book, cluster=cluster, missing="keep")


@pytest.mark.slow
@pytest.mark.parametrize("other", ["size", "use"])
def test_the_floor_under_a_thin_level_of_an_interaction_does_not_depend_on_the_base_level(other):
    rng = np.random.default_rng(5)
    area = np.concatenate([np.tile(["coast", "town"], 200), ["isle"] * 6])
    key = np.concatenate([np.arange(400) // 4, [100, 100, 100, 101, 101, 101]])
    use = np.concatenate([rng.choice(["home", "work"], 400), ["home", "work"] * 3])
    table = pd.DataFrame({"area": area, "key": key, "use": use, "size": rng.uniform(size=406)})
    table["y"] = rng.normal(size=406)
    errors = []
    for base in ("town", "isle"):
        levels = [base, *sorted(set(area) - {base})]
        rows = table.assign(area=pd.Categorical(area, levels))
        with pytest.warns(MglmWarning, match="rest on fewer than 5 clusters"):
            fit = Margin(f"y ~ area * {other}", "gaussian").fit(rows, cluster="key")
        assert f"area[{base}]" not in fit.coefficients.index
        errors.append(fit.predict_interval(rows)["std_error"])
    assert_allclose(errors[0], errors[1], rtol=1e-6)
