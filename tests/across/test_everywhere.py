"""Tied rows from every kind of source, in a configuration, in a saved model and from the command."""

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from typer.testing import CliRunner

import mglm
from mglm import MglmWarning
from mglm.cli import app
from tests import books
from tests.across.panels import AR1, EXCHANGEABLE, correlation, model, next_year, panel

pytestmark = books.MISFIT

KINDS = ["poisson", "amount"]
CONFIG = """across = "ar1(by='key', time='year')"
[data]
path = "panel.csv"
[[margins]]
formula = "a ~ x"
family = "poisson"
[[margins]]
formula = "b ~ x"
family = "gamma"
link = "log"
occurrence = "~ 1"
"""


@pytest.fixture(scope="module")
def table():
    return panel(0, [1, 3, 5, 15] * 100, KINDS, correlation(0.4), 0.3 * correlation(0.4))


@pytest.mark.slow
@pytest.mark.parametrize("across", [EXCHANGEABLE, AR1])
@pytest.mark.parametrize("source", ["csv", "dask", "beyond memory"])
def test_keys_may_be_scattered_over_any_source(table, across, source, tmp_path, monkeypatch):
    new, expected = next_year(table), model(KINDS, across).fit(table)
    prices, totals = expected.predict(new, history=table), expected.portfolio(table, 300, seed=1).totals
    if source == "csv":
        table.to_csv(data := tmp_path / "panel.csv", index=False)
    elif source == "dask":
        data = dd.from_pandas(table, npartitions=3)
    else:
        table.to_parquet(data := tmp_path / "panel.parquet", row_group_size=700)
        monkeypatch.setattr("mglm.io.files.keeping.MEMORY_BUDGET", 0)
    fit = model(KINDS, across).fit(data)
    books.assert_same_fit(fit, expected, 2e-3)
    assert_allclose(fit.predict(new, history=data), prices, rtol=5e-3)
    assert_allclose(fit.portfolio(data, 300, seed=1).totals.std(), totals.std(), rtol=0.2)
    drawn = np.asarray(fit.simulate(data, seed=1))
    assert np.corrcoef(drawn[:, 0], table["x"])[0, 1] > 0.15


@pytest.mark.slow
def test_rows_to_be_priced_may_be_on_dask(table):
    fit, new = model(KINDS, EXCHANGEABLE).fit(table), next_year(table)
    found = fit.predict(dd.from_pandas(new, npartitions=2), history=table)
    assert_allclose(found.compute(), fit.predict(new, history=table), rtol=1e-6)


@pytest.mark.slow
def test_from_a_configuration_to_premiums_and_a_report(table, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    table.to_csv("panel.csv", index=False)
    (new := next_year(table)).to_csv("next.csv", index=False)
    (tmp_path / "model.toml").write_text(CONFIG)
    for command in (
        "fit model.toml --output fit.json --report fit.html",
        "predict fit.json next.csv --history panel.csv --term net=max(b-50,0) --output next.parquet",
    ):
        assert CliRunner().invoke(app, command.split()).exit_code == 0
    expected, found = model(KINDS, AR1).fit(table), pd.read_parquet("next.parquet")
    assert_allclose(found[["a", "b"]], expected.predict(new, history=table), rtol=1e-5)
    assert_allclose(found["net"], expected.expected(new, {"net": "max(b-50,0)"}, history=table)["net"], rtol=1e-4)
    page = (tmp_path / "fit.html").read_text(encoding="utf-8")
    assert "across.rho" in page and "Rows are taken as independent" not in page


@pytest.mark.slow
@pytest.mark.parametrize("swapped", [False, True])
def test_a_loaded_model_is_identical(table, tmp_path, swapped):
    fit, new = model(KINDS, EXCHANGEABLE).fit(table), next_year(table).head(20)
    fit = (
        fit.with_copula("gaussian(rho=0.2)", across="exchangeable(by=['key', 'x'], rho=[0.1, 0.2])") if swapped else fit
    )
    fit.save(tmp_path / "fit.json")
    loaded = mglm.load(tmp_path / "fit.json")
    assert str(loaded) == str(fit)
    for view in (
        lambda f: f.dependence,
        lambda f: f.predict(new, history=table),
        lambda f: f.portfolio(new, 5, 1, parameter_risk=True).totals,
    ):
        pd.testing.assert_frame_equal(view(loaded), view(fit), check_exact=True)


@pytest.mark.slow
def test_missing_values_are_treated_as_at_the_fit(table):
    holed = table.assign(key=table["key"].where(table.index % 10 > 0))
    fit = model(KINDS, EXCHANGEABLE).fit(holed, missing="drop")
    assert "240" in str(fit)
    books.assert_same_fit(fit, model(KINDS, EXCHANGEABLE).fit(holed.dropna()), 1e-6)
    with pytest.warns(MglmWarning, match="history: 240 rows dropped"):
        found = fit.predict(next_year(table), history=holed)
    assert_allclose(found, fit.predict(next_year(table), history=holed.dropna()))


@pytest.fixture
def priced(table, tmp_path):
    """The ratios to the tariff of some keys in one file, given five claims of each key in another."""
    fit = model(KINDS[:1], EXCHANGEABLE).fit(table)

    def ratios(keys, earlier):
        (tmp_path / "history.csv").write_text("key,x,a\n" + "".join(f"{key},0,5\n" for key in earlier))
        (path := tmp_path / "new.csv").write_text("key,x\n" + "".join(f"{key},0\n" for key in keys))
        return (fit.predict(path, history=tmp_path / "history.csv") / fit.predict(path))["a"].to_numpy()

    return ratios


@pytest.mark.slow
@pytest.mark.parametrize(
    ("keys", "earlier"),
    [
        (["1.10", "1.20"], ["1.10", "1.20", "A7"]),
        (["12E3"], ["12E3", "AB12"]),
        (["1", "2"], ["1.0", "2.0"]),
        (["01", "A"], ["01", "A"]),
    ],
)
def test_a_key_finds_itself_whatever_else_its_column_holds(priced, keys, earlier):
    assert (priced(keys, earlier) > 1.5).all()


@pytest.mark.parametrize(("key", "other"), [("1.10", "1.1"), ("7", "0007"), ("p1", "P1")])
def test_a_key_that_is_nearly_another_gets_the_tariff_and_a_warning(priced, key, other):
    with pytest.warns(MglmWarning, match="In 1 row, 'key' is in the history only with other"):
        found = priced([key, "1500"], [other, "1500"])
    assert found[0] == pytest.approx(1) and found[1] > 1.5
