"""New data is read as the fit's was, and says when it lies far from it."""

import unicodedata
from functools import partial
from pathlib import Path

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import mglm
from mglm import DataFile, Margin, MglmError, MglmWarning, Model
from tests import books

pytestmark = books.MISFIT
RNG = np.random.default_rng(0)
BOOK = pd.DataFrame({"value": RNG.integers(5, 60, 400) * 1000, "y": RNG.poisson(2, 400)})
GERMAN = BOOK.assign(value=[f"{x:,}".replace(",", ".") for x in BOOK["value"]]).to_csv(sep="\t", index=False)


def reloaded(fit, tmp_path):
    fit.save(tmp_path / "fit.json")
    return mglm.load(tmp_path / "fit.json")


def test_the_decimal_mark_is_remembered_unless_the_new_file_has_its_own(file, tmp_path):
    fit = reloaded(Margin("y ~ log(value)", "poisson").fit(DataFile(file(GERMAN), decimal=",")), tmp_path)
    assert_allclose(fit.predict(file(GERMAN)), fit.predict(BOOK))
    assert_allclose(fit.predict(file("value\n37000.5\n")), fit.predict({"value": [37000.5]}))


def test_headers_and_an_encoding_are_remembered(file, tmp_path):
    path = file("Miasto,y\nŁódź,1\nŁódź,3\nKraków,6\n".encode("cp1250"))
    fit = Margin("y ~ town", "poisson").fit(DataFile(path, encoding="cp1250", columns={"town": "Miasto"}))
    assert_allclose(reloaded(fit, tmp_path).predict(path), [2, 2, 6])
    assert_allclose(fit.predict(file("town\nŁódź\n")), [2])


def test_a_model_of_version_1_reads_as_its_fit_did(file):
    """It was fitted with decimal=",", to values such as 37.000 and the zones 01, 02 and 10."""
    fit = mglm.load(Path(__file__).parents[1] / "storage/fixtures/version1-read.json")
    expected = fit.predict({"zone": ["01", "10"], "value": [37000, 8000]})
    assert_allclose(fit.predict(file("zone\tvalue\n1\t37.000\n10\t8.000\n")), expected)
    assert_allclose(fit.predict({"zone": [1, 10], "value": ["£37,000.00", "£8,000.00"]}), expected)
    with pytest.warns(MglmWarning, match="far outside"):
        fit.predict({"zone": ["01"], "value": [37]})


@pytest.mark.slow
@pytest.mark.parametrize(
    ("levels", "new"),
    [
        (["01", "02"], [1, 2]),
        (["01", "02"], [1.0, 2.0]),
        ([1, 2], ["01", "02"]),
        ([250, 1000], ["£250", "£1,000.00"]),
        (["£250", "£1,000"], [250, 1000]),
        (["No", "Yes"], [0, 1]),
        ([0.075 * 3, 0.3], [0.225, 0.3]),
        ([False, True], ["N", "Y"]),
        (["Ain", "Rhône"], [" Ain ", unicodedata.normalize("NFD", "Rhône")]),
        (["2023-01-13", "2023-02-01"], ["13/01/2023", "01/02/2023"]),
    ],
)
def test_a_known_level_in_another_spelling_is_not_pooled(levels, new):
    rare = {str: "99", int: 99, float: 9.9, bool: None}[type(levels[0])]
    data = {"g": [*levels, *levels, rare], "y": [1, 4, 3, 8, 20]}
    fit = Margin("y ~ lump(g, 2)", "poisson").fit(data, missing="keep")
    assert_allclose(fit.predict({"g": new}), [2, 6])


@pytest.mark.parametrize("new", ["north", "NORTH.", "Nörth", "1"])
def test_a_level_much_like_a_known_one_is_refused_rather_than_pooled(new):
    fit = Margin("y ~ lump(g, 2)", "poisson").fit({"g": ["North", "01"] * 2 + ["x"], "y": [1, 4, 3, 8, 20]})
    with pytest.raises(MglmError, match=f"'g'.*much like it: '{new}'"):
        fit.predict({"g": [new, "x"]})
    assert_allclose(fit.predict({"g": ["South", "2"]}), [20, 20])


def test_two_encodings_of_a_label_are_one_level():
    labels = ["Rhône", unicodedata.normalize("NFD", "Rhône"), "Ain", "Ain"]
    margin = Margin("y ~ g", "poisson", contrasts=f"treatment(reference='{labels[1]}')")
    fit = margin.fit({"g": labels, "y": [1, 3, 4, 8]}, where=f"g in ['{labels[1]}', 'Ain']")
    assert_allclose(np.exp(fit.coefficients["estimate"]), [2, 3])


@pytest.mark.slow
@pytest.mark.parametrize("term", ["value", "log(value)", "bs(value, 4)", "cut(value, [20000, 40000])"])
@pytest.mark.parametrize("scale", [1e-3, 1e2])
def test_a_covariate_in_other_units_warns(term, scale, tmp_path):
    fit = reloaded(Margin(f"y ~ {term}", "poisson").fit(BOOK), tmp_path)
    fit.predict({"value": [4000, 75000]})
    with pytest.warns(MglmWarning, match=r"value.*far outside the fit's range"):
        fit.predict({"value": [37000 * scale]})


def test_every_use_of_new_data_warns(file, streamed):
    fit, far = Model([Margin("y ~ value", "poisson")]).fit(BOOK), BOOK.assign(value=BOOK["value"] / 1000)
    far.to_parquet(path := file("", "far.parquet"))
    margin = fit.margins["y"]
    seeded = [partial(call, seed=1) for call in (fit.simulate, partial(fit.portfolio, draws=5), margin.residuals)]
    for call in (fit.predict_interval, fit.total_premium, margin.lift, *seeded):
        for data in (far, path):
            with pytest.warns(MglmWarning, match="'value' runs from 5 to 59"):
                call(data)
    with pytest.warns(MglmWarning, match="far outside"):
        fit.predict(dd.from_pandas(far, npartitions=2)).compute()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "formula", "exposure"),
    [
        ("freMTPL2freq", "ClaimNb ~ DrivAge + VehAge + BonusMalus + log(Density)", "Exposure"),
        ("dataCar", "numclaims ~ veh_value + agecat", "exposure"),
        ("swmotorcycle", "I(ClaimNb * (Exposure > 0)) ~ OwnerAge + bs(VehAge, 4)", "Exposure"),
    ],
)
def test_held_out_policies_raise_no_alarm(real, name, formula, exposure):
    book = real(name).sample(30_000, random_state=0)
    assert len(Margin(formula, "poisson", exposure=exposure).fit(book[:20_000]).predict(book[20_000:])) == 10_000


COVERS = pd.DataFrame(
    {
        "cover": [0, 0, 1, 2, 4, 8, 3, 5],
        "zone": [None, "unseen", *"ABABAB"],
        "size": ["none", "", *"123412"],
        "n": [0, np.nan, 1, 1, 3, 4, 2, 1],
        "cost": [np.nan, 0, 90, 120, 250, 500, 170, 80],
    }
)


@pytest.mark.slow
def test_nothing_is_asked_of_a_row_without_exposure():
    counts = Margin("n ~ log(cover) + zone + offset(sqrt(size))", "poisson", exposure="cover > 0")
    model = Model([counts, Margin("cost ~ log(cover) + zone", "gamma", exposure="n")])
    data = COVERS.fillna({"n": 0})
    fit, expected = model.fit(data), model.fit(data[2:])
    assert fit.loglik == pytest.approx(expected.loglik)
    assert counts.fit(COVERS).loglik == pytest.approx(expected.margins["n"].loglik)
    assert_allclose(fit.predict(data), np.vstack([np.zeros((2, 2)), expected.predict(data[2:])]))
    assert_allclose(fit.total_premium(data), expected.total_premium(data[2:]))
    for table in (fit.predict_interval(data), fit.simulate(data, seed=1), fit.predict(data[:2])):
        assert not table[:2].to_numpy().any()
    assert fit.portfolio(data, 50, seed=1).totals["cost"].mean() > 0
    with pytest.raises(MglmError, match="infinite or undefined"):
        Model([counts, Margin("cost ~ log(cover)", "gaussian")]).fit(data.fillna({"cost": 1}))


def test_a_count_that_is_whole_but_for_rounding():
    margin, data = Margin("I(f * e) ~ 1", "poisson", exposure="e"), {"f": [0, 4.285714, 2], "e": [1, 0.7, 0.5]}
    assert margin.fit(data).loglik == Margin("f ~ 1", "poisson", exposure="e").fit(data | {"f": [0, 3, 1]}).loglik
    with pytest.raises(MglmError, match="whole numbers"):
        margin.fit(data | {"f": [0, 4.29, 2]})


@pytest.mark.slow
@pytest.mark.parametrize("name", ["2023", "Exposure (years)", "exp-years", "a:b", "P&L", "log(x)"])
def test_text_that_is_a_columns_name_means_that_column(name, file, tmp_path):
    data = pd.DataFrame({"y": [1, 2, 3], name: [1.0, 2.0, 1.0], "exp": 9, "years": 1})
    for source in (data, file("Title\n" + data.to_csv(index=False))):
        fit = reloaded(Margin("y ~ 1", "poisson", exposure=name).fit(source), tmp_path)
        assert_allclose(fit.predict(source), [1.5, 3, 1.5])
        assert list(fit.actual_vs_expected(source, name)["actual"]) == [4, 2]
        assert Margin("y ~ 1", "poisson").fit(source, frequency=name).n_obs == 4
    with pytest.raises(MglmError, match="no column"):
        fit.predict(data.drop(columns=name))


def test_an_exposure_with_the_odd_name_of_a_response_is_that_response():
    model = Model([Margin("`claim-count` ~ 1", "poisson"), Margin("cost ~ 1", "gamma", exposure="claim-count")])
    fit = model.fit({"claim-count": [0, 1, 3], "cost": [0, 100, 500]})
    assert fit.predict({"policy": [1]})["cost"].item() == pytest.approx(200)
