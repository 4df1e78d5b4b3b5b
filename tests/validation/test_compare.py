import numpy as np
import pandas as pd
import pytest
from scipy import stats

import mglm
from tests import books
from tests.validation.test_scores import COST, COUNT

pytestmark = pytest.mark.filterwarnings("ignore:.* family understates:mglm.MglmWarning")
RICHER = mglm.Margin("claims ~ zone * use + bs(age, 6) + log(value)", "poisson", exposure="years")


@pytest.fixture(scope="module")
def fits(book):
    return {"old": COUNT.fit(book), "new": RICHER.fit(book)}


def vuong(gains):
    return np.sqrt(len(gains)) * np.mean(gains) / np.std(gains)


def test_scores_and_vuongs_test(fits, held_out):
    found = mglm.compare(fits, held_out)
    pd.testing.assert_frame_equal(
        found.scores, pd.concat({k: f.score(held_out) for k, f in fits.items()}, names=["model"])
    )
    old, new = (stats.poisson.logpmf(held_out["claims"], fit.predict(held_out)) for fit in fits.values())
    z = vuong(new - old)
    assert z > 3 and "Vuong" in str(found)
    np.testing.assert_allclose(found.vuong.loc["claims"], [(new - old).sum(), z, 2 * stats.norm.sf(z)])
    same = mglm.compare({"a": fits["old"], "b": fits["old"]}, held_out)
    assert same.vuong.iloc[0].tolist() == [0, 0, 1] and len(same.double_lift()) == 1


def test_double_lift_and_dislocation(fits, held_out):
    found = mglm.compare(fits, held_out)
    rows = held_out.assign(rows=1, **{name: fit.predict(held_out) for name, fit in fits.items()})
    rows, columns = rows.assign(change=rows["new"] / rows["old"] - 1), ["rows", "years", "claims", "old", "new"]
    moved = found.dislocation(edges=[-0.1, 0, 0.25])
    assert moved.index.tolist() == ["-10% or less", "-10% to +0%", "+0% to +25%", "over +25%"]
    expected = rows.groupby(pd.cut(rows["change"], [-1, -0.1, 0, 0.25, 9]), observed=False)[columns].sum()
    np.testing.assert_allclose(moved.drop(columns=["share", "change"]), expected)
    assert found.dislocation()["share"].sum() == pytest.approx(1)
    lift, ordered = found.double_lift(bins=5), rows.sort_values("change")
    expected = ordered.groupby(np.repeat(lift.index, lift["rows"]))[columns].sum()
    np.testing.assert_allclose(lift.drop(columns="change"), expected)
    np.testing.assert_allclose(lift["exposure"], rows["years"].sum() / 5, rtol=0.01)
    assert found.plot_double_lift().axes and found.plot_dislocation().axes


def test_a_tweedie_against_a_frequency_and_severity(book, held_out):
    tweedie = mglm.Margin("cost ~ zone", "tweedie(power=1.4)", exposure="years").fit(book)
    both = mglm.Model([COUNT, COST]).fit(book)
    found = mglm.compare({"tweedie": tweedie, "both": both}, held_out)
    assert found.double_lift()["both"].sum() == pytest.approx(both.predict(held_out)["cost"].sum())
    assert found.vuong.index.tolist() == ["cost"] and found.vuong.isna().all(axis=None)
    parts = mglm.Margin("cost ~ use", "gamma", occurrence="~ zone", exposure="years").fit(book)
    gains = parts.logpdf(held_out) - tweedie.logpdf(held_out)
    assert mglm.compare({"a": tweedie, "b": parts}, held_out).vuong["statistic"].item() == pytest.approx(vuong(gains))
    with pytest.raises(mglm.MglmError, match="a severity and a pure premium"):
        mglm.compare({"a": tweedie, "b": both.margins["cost"]}, held_out)


def test_the_total_judges_the_copula():
    book, new = (books.costs(books.pair("gumbel", 1.5, rows=3000, seed=seed), seed) for seed in (0, 1))
    fits = {name: books.cost_model(name).fit(book) for name in ("clayton", "gumbel")}
    test = mglm.compare(fits, new).vuong
    assert test["statistic"].tolist() == pytest.approx(
        [0, 0, vuong(fits["gumbel"].logpdf(new) - fits["clayton"].logpdf(new))]
    )
    assert test.loc["total", "statistic"] > 5


def test_repeats_are_rows(book, held_out):
    fits = {name: margin.fit(book.assign(n=1), frequency="n") for name, margin in (("a", COUNT), ("b", RICHER))}
    times = held_out.index % 3
    short, long = (
        mglm.compare(fits, data)
        for data in (held_out.assign(n=times), held_out.loc[held_out.index.repeat(times)].assign(n=1))
    )
    pd.testing.assert_frame_equal(short.vuong, long.vuong)
    pd.testing.assert_frame_equal(short.dislocation(), long.dislocation())


def test_both_are_judged_on_the_same_rows(fits, book, held_out):
    gaps, dropping = (
        held_out.assign(value=held_out["value"].mask(held_out.index < 20)),
        RICHER.fit(book, missing="drop"),
    )
    with pytest.warns(mglm.MglmWarning) as caught:
        found = mglm.compare({"old": fits["old"], "new": dropping}, gaps)
    assert any("20 rows that only one" in str(own.message) for own in caught)
    pd.testing.assert_frame_equal(found.scores, mglm.compare(fits, held_out[20:]).scores)
    with pytest.warns(mglm.MglmWarning, match="was fitted to"):
        mglm.compare(fits, book)


def test_bad_arguments(fits, book, held_out):
    old, found = fits["old"], mglm.compare(fits, held_out)
    capped = mglm.Margin("min(claims, 1) ~ zone", "poisson", exposure="years", name="claims").fit(book)
    for models, message in [
        ([old, old], "two fits by name"),
        ({"a": old}, "two fits by name"),
        ({"a": old, "b": COUNT}, "not a fit"),
        ({"a": old, "actual": old}, "another name"),
        ({"a": old, "b": COST.fit(book)}, "no response in common"),
        ({"a": old, "b": capped}, "other actual values"),
    ]:
        with pytest.raises(mglm.MglmError, match=message):
            mglm.compare(models, held_out)
    for call, message in [
        (lambda: found.dislocation(edges=[0.1, 0]), "increasing"),
        (lambda: found.double_lift("x"), "response"),
    ]:
        with pytest.raises(mglm.MglmError, match=message):
            call()
