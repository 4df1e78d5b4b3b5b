"""One random table, written to every source as people write it: fitted from any, and predicted from any other."""

import warnings
from decimal import Decimal

import dask.dataframe as dd
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose

import mglm

ROWS = 240
MARGIN = mglm.Margin(
    "cost ~ lump(zone, 10) + C(cover) + log(value) + I(discount) + garaged + I(end - start) + I(month(start) > 6)",
    "gamma",
    estimator="mle",
)
WHERE = "start >= '2021-02-10' and zone not in ['03']"


def table(rng):
    start = pd.Timestamp("2021-01-01") + pd.to_timedelta(np.sort(rng.integers(0, 700, ROWS)), "D")
    # The codes with a leading zero come late, so that the first part of any source has none.
    zones = np.concatenate([rng.choice(["10", "20"], ROWS // 2), rng.choice(["01", "02", "03", "10"], ROWS // 2)])
    zones[[100, 150, 200]] = "77"
    return pd.DataFrame(
        {
            "zone": zones,
            "cover": rng.choice([250, 1000, 2500], ROWS),
            "value": rng.integers(5, 90, ROWS) * 1000.0,
            "discount": rng.choice([0, 0.125, 0.3, -0.05], ROWS),
            "garaged": rng.random(ROWS) < 0.4,
            "start": start,
            "end": start + pd.to_timedelta(rng.integers(30, 366, ROWS), "D"),
            "cost": np.where(rng.random(ROWS) < 0.05, np.nan, rng.gamma(5, 400, ROWS).round(2)),
        }
    )


def as_people_write(clean, rng):
    """The table as text, in one country's habits."""

    def pick(*options):
        return options[rng.integers(len(options))]

    marks = pick({}, {ord(","): ".", ord("."): ","}, {ord(","): " ", ord("."): ","}, {ord(","): "'"}, {ord(","): ""})
    money, absent = pick("{}", "£{}", "{} €", "EUR {}", " ${} "), pick("", "NA", ".", "NULL")
    date = pick("%d/%m/%Y", "%m/%d/%Y", "%d.%m.%y", "%d%b%Y", "%Y-%m-%d %H:%M:%S", "%B %d, %Y", "%Y-%m-%dT%H:%MZ")
    zero, minus, truths = pick("0%", "-"), pick("-{}", "({})"), pick(("No", "Yes"), ("N", "Y"), ("FALSE", "TRUE"))

    def percent(x):
        text = f"{abs(100 * x):g}%".translate(marks)
        return zero if not x else text if x > 0 else minus.format(text)

    return clean.assign(
        cover=[f"{x:,}".translate(marks) for x in clean["cover"]],
        value=[money.format(f"{x:,.0f}".translate(marks)) for x in clean["value"]],
        discount=clean["discount"].map(percent),
        garaged=[truths[x] for x in clean["garaged"]],
        start=clean["start"].dt.strftime(date),
        end=clean["end"].dt.strftime(date),
        cost=[absent if np.isnan(x) else money.format(f"{x:,.2f}".translate(marks)) for x in clean["cost"]],
    )


def sources(clean, rng, folder):
    """Each with the order in which it gives the rows."""
    every, by_zone = np.arange(ROWS), np.argsort(clean["zone"].to_numpy(), kind="stable")

    def saved(name, write):
        write(folder / name)
        return folder / name

    def text():
        return as_people_write(clean, rng)

    exact = clean.assign(value=clean["value"].map(Decimal), start=clean["start"].dt.date, end=clean["end"].dt.date)
    zoned = clean.assign(**{name: clean[name].dt.tz_localize("Asia/Tokyo") for name in ("start", "end")})
    in_order = {
        "frame": clean,
        "frame of objects": exact,
        "frame with zones": zoned,
        "frame of text": text(),
        "frame of categories": text().astype({"zone": "category", "value": "category", "start": "category"}),
        "polars": pl.from_pandas(text()),
        "arrow": pa.Table.from_pandas(exact),
        "dask": dd.from_pandas(text(), npartitions=3),
        "csv": saved("a.csv", lambda path: clean.to_csv(path, index=False)),
        "csv with zones": saved("b.csv.bz2", lambda path: zoned.to_csv(path, index=False)),
        "semicolons": saved("c.csv.gz", lambda path: text().to_csv(path, sep=";", index=False, encoding="cp1252")),
        "tabs": saved("d.tsv.zip", lambda path: text().to_csv(path, sep="\t", index=False)),
        "workbook": saved("e.xlsx", lambda path: clean.to_excel(path, index=False)),
        "workbook of text": saved("f.xlsx", lambda path: text().to_excel(path, index=False)),
        "parquet": saved("g.parquet", lambda path: text().to_parquet(path, row_group_size=50)),
        "feather": saved("h.arrow", zoned.to_feather),
    }
    partitions = saved("partitions", lambda path: clean.to_parquet(path, partition_cols=["zone"]))
    return {name: (source, every) for name, source in in_order.items()} | {"partitions": (partitions, by_zone)}


def by_statsmodels(clean):
    used = clean[(clean["start"] >= "2021-02-10") & (clean["zone"] != "03") & clean["cost"].notna()]
    thin = used["zone"].value_counts().loc[lambda rows: rows < 10].index
    zone = clean["zone"].mask(clean["zone"].isin([*thin, "03", "77"]), "other")
    columns = [
        pd.get_dummies(zone),
        pd.get_dummies(clean["cover"], drop_first=True),
        *(np.log(clean["value"]), clean["discount"], clean["garaged"]),
        *((clean["end"] - clean["start"]).dt.days, clean["start"].dt.month > 6),
    ]
    matrix = pd.concat(columns, axis=1).to_numpy(float)
    fit = sm.GLM(used["cost"].to_numpy(), matrix[used.index], sm.families.Gamma(sm.families.links.Log())).fit(tol=1e-12)
    return len(used), fit.predict(matrix)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(4))
def test_any_source_fits_and_any_other_predicts(seed, tmp_path, request):
    if seed % 2:
        request.getfixturevalue("streamed")
    rng = np.random.default_rng(seed)
    clean = table(rng)
    (rows, expected), written = by_statsmodels(clean), sources(clean, rng, tmp_path)
    refused = []
    with warnings.catch_warnings(action="ignore", category=mglm.MglmWarning):
        for name, (source, _) in written.items():
            MARGIN.fit(source, where=WHERE, missing="drop").save(tmp_path / "fit.json")
            fit = mglm.load(tmp_path / "fit.json")
            assert fit.n_obs == rows, name
            for other, (new, order) in written.items():
                try:
                    means = fit.predict(new)
                except mglm.MglmError as error:
                    refused.append((name, other, str(error)))
                else:
                    means = means.compute() if other == "dask" else means
                    assert_allclose(means, expected[order], rtol=1e-6, err_msg=f"{name}, then {other}")
    assert not refused
