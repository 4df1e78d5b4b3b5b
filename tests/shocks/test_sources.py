"""Shocks are fitted from every kind of source and from a configuration, and are saved whole."""

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest

import mglm
from benchmarks import shock_books as known
from mglm import Margin, Model
from tests import books

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::mglm.MglmWarning")]

MARGINS = [known.count_margin("n"), known.count_margin("m"), Margin("cost ~ x", "gamma", per_claim="n")]
ACROSS = {
    "small keys": "shock(by='customer', copula='gaussian')",
    "with ties": ["shock(by='year', on=['n', 'cost'])", "exchangeable(by='customer')"],
}


@pytest.fixture(scope="module")
def book():
    rng = np.random.default_rng(1)
    _, table, options, _ = known.counts_and_sizes(rng, per_claim=True, n_years=8, n_customers=80)
    table["m"] = rng.poisson(2 * known.factor(table, "customer", rng) + table["n"] / 4)
    return table.sample(frac=1, random_state=1), options


@pytest.mark.parametrize(
    ("across", "source"), [("small keys", "dask"), ("with ties", "csv"), ("with ties", "beyond memory")]
)
def test_keys_may_be_scattered_over_any_source(book, across, source, tmp_path, monkeypatch):
    table, options = book
    model = Model(MARGINS, across=ACROSS[across])
    expected = model.fit(table, **options)
    if source == "csv":
        table.rename(columns=str.upper).to_csv(data := tmp_path / "book.csv", index=False)
    elif source == "dask":
        data = dd.from_pandas(table, npartitions=2)
    else:
        table.to_parquet(data := tmp_path / "book.parquet", row_group_size=400)
        monkeypatch.setattr("mglm.io.files.keeping.MEMORY_BUDGET", 0)
    found = model.fit(data, **options)
    np.testing.assert_allclose(found.dependence, expected.dependence, rtol=2e-3, atol=1e-5)
    assert found.loglik == pytest.approx(expected.loglik)


def test_a_configuration_takes_a_list_and_the_model_is_saved_whole(book, tmp_path):
    table, _ = book
    (path := tmp_path / "model.toml").write_text(
        """across = ["shock(by=['year', 'year > 3'], on='n')", "shock(by='customer', copula='frank', on='m')"]
        copula = "independence"
        margins = [{formula = "n ~ x", family = "poisson"}, {formula = "m ~ x", family = "poisson"}]"""
    )
    fit = Model.from_config(path).fit(table)
    across = ["shock(by='year', on='n')", "shock(by='customer', copula='frank', on='m')"]
    direct = Model(MARGINS[:2], "independence", across=across).fit(table)
    np.testing.assert_allclose(fit.dependence, direct.dependence, rtol=1e-6)

    fit.save(tmp_path / "fit.json")
    loaded = mglm.load(tmp_path / "fit.json")
    assert str(loaded) == str(fit) and "shock by customer" in str(fit)
    pd.testing.assert_frame_equal(loaded.covariance, fit.covariance)


def test_results_do_not_depend_on_the_threads(book, monkeypatch):
    table, _ = book
    monkeypatch.setattr("mglm.data.block._MAX_TABLE_ENTRIES", 1)
    one, two = (Model(MARGINS[:2], across=ACROSS["small keys"]).fit(table, threads=n) for n in (1, 2))
    books.assert_same_fit(one, two, 1e-12)
