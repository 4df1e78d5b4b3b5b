"""Each column has one name whoever reads it, each file is opened once, and each key has one code."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import mglm.io.files
from mglm import Margin, MglmError, Model
from mglm.data.columns import Labels
from mglm.formula.keys import Matching
from mglm.frame.keys import key_codes
from mglm.numerics.keys import DistinctCount, hash_integers, hash_pairs

pytestmark = pytest.mark.filterwarnings("ignore:.*variance:mglm.MglmWarning")


@pytest.fixture
def book():
    rng = np.random.default_rng(3)
    n = rng.poisson(0.9, 900)
    columns = {"use": rng.choice(["private", "trade"], n.size), "bonus": rng.integers(4, size=n.size), "n": n}
    return pd.DataFrame(columns).assign(cost=rng.gamma(2 * n, 100), times=2)


@pytest.fixture
def file(book, tmp_path):
    book.to_csv(tmp_path / "book.csv", index=False)
    return tmp_path / "book.csv"


@pytest.fixture
def openings(monkeypatch):
    paths = []
    open_file = mglm.io.files.open_file

    def counting(path, *arguments):
        paths.append(path)
        return open_file(path, *arguments)

    monkeypatch.setattr(mglm.io.files, "open_file", counting)
    return paths


def model(use="use", count="n"):
    return Model([Margin("n ~ use", "poisson"), Margin(f"cost ~ {use}", "gamma", exposure=count)], "independence")


@pytest.mark.slow
def test_two_spellings_of_a_factor_give_one_table_from_one_opening(book, file, openings):
    fit = model(use="USE", count="N").fit(file)
    assert len(openings) == 1
    assert list(fit.tariff().tables) == list(model().fit(book).tariff().tables)
    assert_allclose(fit.predict(book[["use"]])["cost"], book.groupby("use").cost.transform("mean"), rtol=1e-6)


def test_an_absent_frequency_takes_no_second_opening(book, tmp_path, openings):
    fit = model().fit(book, frequency="times")
    book[["use"]].to_csv(tmp_path / "new.csv", index=False)
    total = fit.total_premium(tmp_path / "new.csv")
    assert len(openings) == 1
    assert_allclose(2 * total, fit.total_premium(book))


@pytest.mark.slow
def test_settings_follow_the_spelling_of_their_column(book, file):
    book["times"] = np.arange(len(book)) % 7
    book.to_csv(file, index=False)
    margins = [Margin("times ~ use + bonus", "gaussian")]
    fits = []
    for use, bonus, data in (("Use", "BONUS", file), ("use", "bonus", book)):
        cost = Margin(
            f"cost ~ {use} + log(1 + {bonus})",
            "gamma",
            occurrence=f"~ {use}",
            contrasts={use: "treatment(reference='trade')"},
            fixed={f"amount.{use}": {"private": 1.1}},
            monotone={f"log(1 + {bonus})": "increasing"},
        )
        fits.append(Model([*margins, cost], "independence").fit(data).margins["cost"].coefficients)
    pd.testing.assert_frame_equal(*fits)


def test_two_settings_for_one_column_are_refused(file):
    margin = Margin("n ~ use + Use:bonus", "poisson", contrasts={"use": "sum", "Use": "treatment"})
    with pytest.raises(MglmError, match="'Use' is the column 'use': contrasts has two different settings"):
        margin.fit(file)


def test_by_where_and_contracts_take_any_spelling(book, file):
    fit = model().fit(book)
    table = fit.actual_vs_expected(file, "USE", where="Bonus > 0 and Use != 'x'")
    assert_allclose(table["actual"], fit.actual_vs_expected(book, "use", where="bonus > 0")["actual"])
    prices = fit.expected(file, {"trade": "cost * (USE == 'trade')"})
    assert_allclose(prices["trade"], fit.predict(book)["cost"] * (book.use == "trade"), rtol=1e-3)


@pytest.mark.slow
def test_selection_and_folds_take_two_spellings(book, file):
    margin = Margin("n ~ bonus + I(Bonus^2)", "poisson")
    same = Margin("n ~ bonus + I(bonus^2)", "poisson")
    assert margin.select_terms(file).formula == same.select_terms(book).formula
    assert_allclose(margin.cross_validate(file, 2, where="BONUS > 0"), same.cross_validate(book, 2, where="bonus > 0"))


def text(*labels):
    return Labels(np.arange(len(labels)), labels)


def test_a_key_has_one_code_however_it_is_stored():
    numbers = np.array([0, 7, -3, 10**18 - 1, 2**63 - 1])
    assert_array_equal(key_codes(text(*map(str, numbers))), key_codes(numbers))
    assert_array_equal(key_codes(numbers[:4]), key_codes(numbers)[:4])
    assert_array_equal(key_codes(np.array([0.0, 7.0, 0.5]))[:2], key_codes(numbers[:2]))
    assert np.unique(key_codes(text("7", "007", "7.0", " 7", "a", "A"))).size == 6
    assert np.unique(key_codes(text("7", "007", "7.0", " 7", "a", "A"), Matching.AS_WRITTEN)).size == 5
    assert np.unique(key_codes(text("7", "007", "7.0", " 7", "a", "A "), Matching.LOOSELY)).size == 2


@pytest.mark.slow
def test_pairs_of_codes_stay_apart_and_are_counted_in_parts():
    first, second = np.indices((400, 500)).reshape(2, -1)
    codes = hash_pairs(first, second)
    assert np.unique(codes).size == 200_000
    assert (DistinctCount.of(codes[:150_000]) + DistinctCount.of(codes[50_000:])).count == pytest.approx(2e5, rel=0.03)
    assert DistinctCount.of(hash_integers(first)).count == 400
