"""The covariance of several margins: one error for one row, and the right one for their total."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

import mglm
from benchmarks.small_tables import reserves, square
from mglm import Margin, MglmWarning, Model
from tests import books

pytestmark = pytest.mark.filterwarnings("ignore::mglm.MglmWarning")


def book(rows=400):
    u = books.gaussian([[1, 0.6], [0.6, 1]], rows)
    table = books.counts(u, frequency=2).assign(loss=books.costs(u)["y1"])
    table["cost"] = np.random.default_rng(0).gamma(2 * table["y0"], 100)
    return table.assign(part=np.maximum(table["loss"] - 80, 0))


COUNT = Margin("y0 ~ zone + age", "poisson", exposure="years")
TWO_PARTS = Margin("part ~ use", "lognormal", occurrence="~ zone")
MODELS = {
    "a cost and its count": Model([COUNT, Margin("cost ~ use", "gamma", exposure="y0"), TWO_PARTS]),
    "learning": Model([Margin("y0 ~ s(age) + credibility(zone)", "poisson"), Margin("loss ~ use", "burr(shape=2)")]),
    "censored": Model([COUNT, Margin("min(loss, 200) ~ zone", "gamma", censored="loss > 200")], "frank"),
    "a formula": Model([COUNT, Margin("loss ~ zone", "gamma")], dependence="~ use"),
    "joint": Model([COUNT, TWO_PARTS], method="joint"),
}


@pytest.mark.slow
@pytest.mark.parametrize("cluster", [None, True])
@pytest.mark.parametrize("name", MODELS)
def test_one_row_has_one_error(name, cluster, tmp_path):
    fit, row = MODELS[name].fit(book(), cluster=cluster), book().head(1)
    fit.save(tmp_path / "fit.json")
    for model in (fit, mglm.load(tmp_path / "fit.json")):
        intervals = model.predict_interval(row).xs("std_error", axis=1, level=1).iloc[0]
        assert_allclose(model.total_premium(row)["std_error"].iloc[:-1], intervals, rtol=1e-6)
    first = next(iter(fit.margins))
    assert_allclose(fit.margins[first].predict_interval(row)["std_error"], intervals[first], rtol=1e-6)
    errors = np.sqrt(np.diag(fit.covariance))
    assert np.linalg.eigvalsh(fit.covariance / np.outer(errors, errors)).min() > -1e-9


def triangles(rho, seed=0):
    return square("lognormal", rho, np.random.default_rng(seed)).query("origin + lag < 10")


def test_two_least_squares_fits_have_the_covariance_of_a_multivariate_regression():
    """That is the residuals' correlation times each one's own, even for a level whose one row is fitted exactly."""
    known = triangles(0.8)
    fit = Model([Margin(f"{line} ~ C(origin) + C(lag)", "lognormal") for line in ("motor", "liability")]).fit(known)
    x = pd.get_dummies(known[["origin", "lag"]].astype("category"), drop_first=True).assign(one=1).to_numpy(float)
    x = np.roll(x, 1, axis=1)
    logs = np.log(known[["motor", "liability"]].to_numpy())
    residuals = logs - x @ np.linalg.lstsq(x, logs)[0]
    expected = np.kron(residuals.T @ residuals / (55 - 19), np.linalg.inv(x.T @ x))
    names = [name for name in fit.covariance.index if ":" in name and not name.endswith("dispersion")]
    assert_allclose(fit.covariance.loc[names, names], expected, rtol=0.04, atol=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize(("family", "method"), [("gamma", "ifm"), ("gamma", "joint"), ("negative_binomial", "ifm")])
@pytest.mark.usefixtures("without_the_check_of_joint_tails")
def test_a_reserves_error_is_its_spread_between_samples(family, method):
    table = reserves(family, 0.7, method, 80)
    assert 0.85 < table["std_error"].mean() / table["mean"].std() < 1.2
    assert table["truth"].between(table["lower"], table["upper"]).mean() > 0.87


def test_a_total_follows_the_dependence_of_its_own_rows():
    rng, rows = np.random.default_rng(0), 4000
    use = rng.choice(["private", "trade"], rows)
    rho = np.where(use == "trade", 0.8, -0.6)
    a = rng.normal(size=rows)
    table = pd.DataFrame({"use": use, "a": a, "b": rho * a + np.sqrt(1 - rho**2) * rng.normal(size=rows)})
    fit = Model([Margin(f"{y} ~ use", "gaussian") for y in "ab"], dependence="~ use").fit(table)
    for level, rows_of_level in table.groupby("use"):
        error = fit.total_premium({"use": [level]})["std_error"]["total"]
        assert_allclose(error, stats.sem(rows_of_level["a"] + rows_of_level["b"]), rtol=0.08)


def test_clusters_that_cannot_tell_an_error_do_not_make_it_vanish():
    known = triangles(0.5)
    model = Model([Margin(f"{line} ~ C(origin) + C(lag)", "gamma") for line in ("motor", "liability")])
    with pytest.warns(MglmWarning, match="at least the error of independent rows"):
        robust = model.fit(known, cluster=True)
    by_year = model.fit(known.assign(year=known["origin"] + known["lag"]), cluster="year")
    plain, last = model.fit(known), {"origin": [9], "lag": [1]}
    for clustered in (robust, by_year):
        ratios = clustered.total_premium(last)["std_error"] / plain.total_premium(last)["std_error"]
        assert ratios.between(0.97, 1.6).all()


@pytest.mark.slow
@pytest.mark.parametrize("copula", ["gumbel", "plackett", "vine(families=['gaussian', 'gumbel(rotation=180)'])"])
def test_a_narrow_interval_amid_the_uniforms_leaves_the_errors_alone(copula):
    """A fleet's count far below its mean has almost no chance, and the structural zeros lie below it."""
    u = books.gaussian(0.4 + 0.6 * np.eye(3), 600)
    years = np.where(np.arange(600) % 10, 1.0, 40.0)
    table = pd.DataFrame({"years": years, "z": special.gammaincinv(3, u[:, 1]), "m": stats.poisson.ppf(u[:, 2], years)})
    table["n"] = stats.poisson.ppf(np.maximum(u[:, 0] - 0.3, 1e-9) / 0.7, years)
    table.loc[table.index[table["n"] > 25][:6], "n"] = [9, 10, 11, 12, 13, 14]
    margins = [Margin("n ~ 1", "zero_inflated_poisson", exposure="years"), Margin("z ~ 1", "gamma")]
    margins += [Margin("m ~ 1", "poisson", exposure="years")] * copula.startswith("vine")
    forth, back = (Model(margins, copula).fit(rows).dependence for rows in (table, table.iloc[::-1]))
    assert_allclose(forth["std_error"], back["std_error"], rtol=2e-3)
    assert (forth["std_error"] < 0.25 * forth["estimate"]).all()


@pytest.mark.slow
@pytest.mark.parametrize("options", [{}, {"cluster": True}])
@pytest.mark.parametrize("terms", ["s(age)", "zone + age", "zone:age"])
@pytest.mark.parametrize("order", ["year", "y0"])
def test_blocks_that_differ_in_the_rows_they_leave_out_add_up(order, terms, options, monkeypatch):
    """In a sorted book, one block has no rows at all, or only rows with a claim."""
    table = book(3000).assign(year=np.arange(3000) % 3)
    margins = [COUNT, Margin(f"cost ~ {terms}", "gamma", exposure="y0"), Margin(f"loss ~ {terms}", "gamma")]
    expected = Model(margins).fit(table.query("year < 2"), **options).covariance
    monkeypatch.setattr("mglm.estimation.problem.BLOCK_ROWS", 400)
    found = Model(margins).fit(table.sort_values(order), where="year < 2", **options).covariance
    errors = np.sqrt(np.diag(expected))
    assert_allclose(found / np.outer(errors, errors), expected / np.outer(errors, errors), atol=0.02)
