"""Cross-validation against a single fit, and exported tariffs against `predict`, on freMTPL2."""

import tempfile
from functools import partial
from pathlib import Path

import duckdb
import numpy as np

from benchmarks.tools import markdown, real, require, seconds, timed
from mglm import Margin, Model

FACTORS = "Area + C(VehPower) + VehBrand + VehGas"
BANDED = (
    f"{FACTORS} + Region + cut(DrivAge, [20, 25, 30, 40, 50, 70]) + cut(VehAge, [0, 10]) + BonusMalus + log(Density)"
)
SMOOTH = f"{FACTORS} + credibility(Region) + s(DrivAge) + s(VehAge) + s(BonusMalus) + s(log(Density))"


def _book():
    policies, claims = real("freMTPL2freq"), real("freMTPL2sev")
    amounts = claims["ClaimAmount"].clip(upper=50_000).groupby(claims["IDpol"]).agg(claims="size", cost="sum")
    return policies.join(amounts, on="IDpol").fillna({"claims": 0, "cost": 0})


def _count(terms, family="poisson"):
    return Margin(f"claims ~ {terms}", family, exposure="min(Exposure, 1)")


def _premium(terms):
    return Model([_count(terms), Margin("cost ~ s(DrivAge) + credibility(VehBrand)", "gamma", exposure="claims")])


def folds():
    book, rows = _book(), []
    models = {
        "Five factors alone": _count(f"{FACTORS} + Region"),
        "Factors, bands and two numbers": _count(BANDED),
        "The same, negative binomial": _count(BANDED, "negative_binomial"),
        "Four smooths and credibility": _count(SMOOTH),
        "The same, with a severity": _premium(SMOOTH),
    }
    cases = [(name, model, book) for name, model in models.items()]
    coded = book.astype(dict.fromkeys(["Area", "VehBrand", "VehGas", "Region"], "category"))
    for name, model, data in [*cases, ("Five factors alone, as categoricals", cases[0][1], coded)]:
        runs = [partial(model.fit, data), *(partial(model.cross_validate, data, 5, by) for by in (None, "IDpol"))]
        # In turns, so that a slow spell of the machine falls on all three.
        one, plain, grouped = np.median([[timed(run, 1)[0] for run in runs] for _ in range(11)], axis=0)
        require(runs[1]().xs("claims", level=1)["actual"].sum() == book["claims"].sum(), "a row is not held out once")
        rows.append([name, seconds(one), seconds(plain), f"{plain / one:.1f}", f"{grouped / one:.1f}"])
    return markdown(["Model", "One fit", "Five folds", "In fits", "In fits, grouped by policy"], rows)


def exports():
    book, rows = _book().assign(postcode=lambda table: table["IDpol"] // 5 % 5000), []
    training, held_out = book.query("IDpol % 5 != 0"), book.query("IDpol % 5 == 0")
    connection = duckdb.connect()
    connection.from_df(held_out).create("policies")
    for name, terms in {
        "Bands": BANDED,
        "Smooths": SMOOTH,
        "Bands and postcodes": f"{BANDED} + credibility(postcode, sd=0.1)",
    }.items():
        fit = _premium(terms).fit(training)
        (making, tariff), (predicting, rates) = timed(fit.tariff), timed(partial(fit.predict, held_out, per_unit=True))
        with tempfile.TemporaryDirectory() as folder:
            writing = timed(partial(tariff.to_excel, Path(folder, "rates.xlsx")))[0]
        query = f"SELECT claims_rate, cost_rate FROM ({tariff.to_sql('policies')})"
        running, found = timed(lambda query=query: connection.execute(query).df())
        gap, size = np.abs(found.to_numpy() / rates.to_numpy() - 1).max(), sum(map(len, tariff.tables.values()))
        rows.append([name, f"{size:,}", f"{gap:.3%}", *map(seconds, (making, writing, running, predicting))])
    return markdown(
        ["Frequency", "Rows of tables", "Largest gap", "`tariff`", "`to_excel`", "DuckDB", "`predict`"], rows
    )
