"""From a configuration to a validated tariff, without Python."""

import io

import duckdb
import numpy as np
import pandas as pd
import pytest

import mglm
from tests import books
from tests.tariff.readers import by_workbook
from tests.validation.test_scores import single_claims

CONFIG = """
[data]
path = "book.csv"
decimal = ","
claims = "claims.csv"
on = "key"
[[margins]]
formula = "claims ~ zone + s(age)"
family = "poisson"
exposure = "years"
[[margins]]
formula = "amount ~ use"
family = "lognormal"
per_claim = "claims"
"""


@pytest.fixture
def later(project):
    (project / "model.toml").write_text(CONFIG)
    for seed, (name, claims) in enumerate([("book", "claims"), ("later", "later_claims")]):
        book = books.motor(2000, seed)
        book.assign(key=book.index).to_csv(f"{name}.csv", sep=";", decimal=",", index=False)
        single_claims(book).to_csv(f"{claims}.csv", sep=";", decimal=",", index=False)
    return book


@pytest.mark.slow
def test_fit_scores_and_exports(later, run, project):
    held_out = "--held-out later.csv --held-out-claims later_claims.csv"
    code, printed, _ = run(f"fit model.toml --output fit.json --tariff rates.xlsx {held_out} --folds 2 --groups key")
    fit = mglm.load("fit.json")
    ginis = fit.score("later.csv", claims="later_claims.csv")["gini"]
    assert code == 0 and all(f"{gini:.4f}" in printed.partition("Held-out scores")[2] for gini in ginis)
    assert "Cross-validation" in printed

    quotes = later[["zone", "age", "use"]].head(50)
    quotes.to_csv("quotes.csv", index=False)
    rates = pd.read_csv(io.StringIO(run("predict fit.json quotes.csv --per-unit")[1]))
    np.testing.assert_allclose(rates, fit.predict(quotes.assign(years=1)))
    np.testing.assert_allclose(by_workbook("rates.xlsx", quotes)[rates.columns], rates, rtol=1e-3)
    assert run("fit model.toml --tariff rates.sql --sql-table quotes --base zone=C --base age=40")[0] == 0
    sql = (project / "rates.sql").read_text()
    np.testing.assert_allclose(duckdb.sql(sql).df()[["claims_rate", "amount_rate"]], rates, rtol=1e-3)
    assert sql.strip() == fit.tariff({"zone": "C", "age": 40}).to_sql("quotes")
    code, printed, _ = run("compare fit.json fit.json later.csv --claims later_claims.csv --where age>30")
    assert code == 0 and "of new over old" in printed


@pytest.mark.slow
@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("--tariff rates.csv", ".xlsx or .sql"),
        ("--tariff rates.sql --base zone", "COLUMN=VALUE"),
        ("--tariff rates.sql --base zone=Z", "did not see"),
        ("--base zone=A", "Give --tariff"),
        ("--groups key", "Give --folds"),
        ("--held-out-claims later_claims.csv", "--held-out"),
        ("--held-out later.csv", "held-out rows"),
        ("--held-out later.csv --tables later.csv", "also an input"),
    ],
)
def test_a_refusal_writes_nothing(options, message, later, run, project):
    before = set(project.iterdir())
    code, _, said = run(f"fit model.toml --output fit.json {options}")
    assert code == 2 and message in said and set(project.iterdir()) == before
