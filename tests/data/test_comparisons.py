"""Codes and long keys are compared as the whole numbers that they are."""

import operator
from decimal import Decimal

import pandas as pd
import pyarrow as pa
import pytest

from mglm import Margin
from tests import books

pytestmark = books.MISFIT
SYMBOLS = {"==": operator.eq, "!=": operator.ne, "<": operator.lt, ">=": operator.ge}
STORAGES = {
    "int64": lambda keys: pd.Series(keys),
    "nullable": lambda keys: pd.Series([*keys, None], dtype="Int64"),
    "objects": lambda keys: pd.Series([*keys, None], dtype=object),
    "decimals": lambda keys: pd.Series([*map(Decimal, keys)]),
    "arrow decimals": lambda keys: pd.Series([*map(Decimal, keys)], dtype=pd.ArrowDtype(pa.decimal128(38, 0))),
    "text": lambda keys: pd.Series([*map(str, keys)]),
    "padded text": lambda keys: pd.Series([f"{key:022}" for key in keys]),
}


def chosen(data, where):
    """Return the rows that the condition chooses. Their responses are powers of 2, so the total tells which."""
    fit = Margin("y ~ 1", "gaussian").fit(data, where=where)
    total = round(fit.coefficients.iloc[0, 0] * fit.n_obs)
    return [row for row in range(20) if total >> row & 1]


def with_response(**columns):
    return pd.DataFrame(columns).assign(y=lambda table: 2.0**table.index)


@pytest.mark.slow
@pytest.mark.parametrize("storage", STORAGES)
@pytest.mark.parametrize("first", [2**53, 10**18, -(10**18)])
def test_a_long_key_is_told_from_its_neighbours(storage, first):
    keys = [first + step for step in (0, 1, 2, 2, 3, 4)]
    others = [first + step for step in (0, 2, 2, 1, 4, 3)]
    if first < 0 and "text" in storage:
        keys, others = [-key for key in keys], [-key for key in others]
    table = with_response(key=STORAGES[storage](keys), other=STORAGES[storage](others))
    for symbol, test in SYMBOLS.items():
        assert chosen(table, f"key {symbol} {keys[2]}") == [i for i, key in enumerate(keys) if test(key, keys[2])]
        assert chosen(table, f"key {symbol} other") == [i for i, key in enumerate(keys) if test(key, others[i])]
    quoted = table["key"][4] if "text" in storage else keys[4]
    assert chosen(table, f"key == '{quoted}'") == [4]
    assert chosen(table, f"key in [{keys[1]}, {keys[4]}]") == [1, 4]


def test_keys_beyond_64_bits_in_a_file(file):
    path = file(with_response(key=[str(10**24 + step) for step in range(6)]).to_csv(index=False))
    assert chosen(path, f"{10**24 + 1} < key <= {10**24 + 3}") == [2, 3]


@pytest.mark.parametrize("kind", ["frame", "csv"])
@pytest.mark.parametrize("least", ["018", "18"])
def test_two_columns_of_codes_are_numbers(kind, least, file):
    ages = [2, 9, 18, 18, 20, 100]
    table = with_response(age=[f"{age:04}" for age in ages], least=least)
    data = table if kind == "frame" else file(table.to_csv(index=False))
    for symbol, test in SYMBOLS.items():
        assert chosen(data, f"age {symbol} least") == [i for i, age in enumerate(ages) if test(age, 18)]


def test_codes_with_a_letter_can_equal_codes_without(file):
    table = with_response(home=["01", "2A", "75", "01"], work=["01", "20", "75", "02"])
    assert chosen(file(table.to_csv(index=False)), "home == work") == [0, 2]


@pytest.mark.parametrize("kind", ["frame", "csv"])
def test_a_stray_word_does_not_change_what_yes_means(kind, file):
    def source(table):
        return table if kind == "frame" else file(table.to_csv(index=False))

    table = with_response(garage=["Yes", "YES", "No", "Y", "?", "no"])
    assert chosen(source(table), "garage == 'Yes'") == [0, 1, 3]
    assert chosen(source(table), "garage != 'Yes'") == [2, 4, 5]
    fit = Margin("y ~ I(garage == 'Yes')", "poisson").fit({"garage": ["Yes", "No"] * 2, "y": [7, 1, 9, 3]})
    for cells in (["Y", "N", "Unknown", "Unknown"], ["1", "0", "0", "0"]):
        assert fit.predict(source(with_response(garage=cells))).tolist() == pytest.approx([8, 2, 2, 2])
