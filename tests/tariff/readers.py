"""Rate policies from an export, knowing only what the manual says of it."""

import numpy as np
import pandas as pd

from tests.tariff.databases import DATABASES, rates_in


def by_sql(tariff, policies):
    """Return the rates, which must be the same in every database."""
    first, *others = (rates_in(database, tariff, policies) for database in DATABASES)
    for rates in others:
        np.testing.assert_allclose(rates, first, rtol=1e-12)
    return first


def by_workbook(path, policies):
    sheets = pd.read_excel(path, None, dtype=object, keep_default_na=False, na_values=[""], engine="openpyxl")
    rates = pd.DataFrame(dict(zip(sheets["Base"]["rate"], sheets["Base"]["base"], strict=True)), range(len(policies)))
    for name, keys in sheets["Terms"].groupby("sheet"):
        table, keys = sheets[name], keys.sort_values("kind", key=lambda kind: kind == "curve", kind="stable")
        columns = [rate for rate in rates if rate in table]
        values = [
            policies[text] if text in policies else policies.eval(text.replace("^", "**")) for text in keys["reads"]
        ]
        values = [_label(table, key, kind, x) for key, kind, x in zip(keys["key"], keys["kind"], values, strict=True)]
        rows = pd.Series(list(zip(*values, strict=True)))
        found = {row: _logs(table, [*zip(keys["key"], keys["kind"], row, strict=True)], columns) for row in set(rows)}
        rates[columns] *= np.exp([found[row] for row in rows])
    return rates


def _label(table, key, kind, values):
    if kind == "curve":
        return values.tolist()
    if kind == "level":
        listed = set(table[key])
        return ["(missing)" if pd.isna(x) else x if x in listed else "(other)" for x in values]
    place = table.columns.get_loc(key)
    bands = table.iloc[:, place : place + 3].drop_duplicates().to_numpy()
    bands = [band for band in bands if band[0] not in ("(missing)", "(rest)")]
    return [
        "(missing)" if pd.isna(x) else next((name for name, low, high in bands if not (x <= low or x > high)), None)
        for x in values
    ]


def _logs(table, keys, columns, whole=None):
    whole = table if whole is None else whole
    if not len(table):
        rest = whole[whole.iloc[:, 0] == "(rest)"]
        return _logs(rest, [], columns) if len(rest) else np.full(len(columns), np.nan)
    if not keys:
        return np.log(table[columns].to_numpy(float)[0])
    (key, kind, x), *others = keys
    if kind != "curve":
        return _logs(table[table[key] == x], others, columns, whole)
    points = np.unique(table[key].to_numpy(float))
    a, b = points[np.searchsorted(points[1:-1], x) + np.arange(2)]
    low, high = (_logs(table[table[key] == point], others, columns) for point in (a, b))
    return low + (high - low) * (x - a) / (b - a)
