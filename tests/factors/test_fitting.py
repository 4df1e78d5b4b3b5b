"""Fits of factor copulas to books with known links, with their errors, from every source."""

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import mglm
from mglm import Margin, MglmError, MglmWarning, Model

GAUSSIAN = "factor(families=['gaussian'])"


def gaussian_uniforms(loadings, n_rows, seed=1):
    """Drawn by NumPy alone. `loadings` is (factors, responses)."""
    loadings = np.atleast_2d(loadings)
    rng = np.random.default_rng(seed)
    noise = rng.normal(size=(n_rows, loadings.shape[1])) * np.sqrt(1 - (loadings**2).sum(axis=0))
    return special.ndtr(rng.normal(size=(n_rows, len(loadings))) @ loadings + noise)


def book_of(uniforms, kinds):
    """A response for each letter of `kinds`: a count, a normal or a two-part amount."""
    rng = np.random.default_rng(99)
    book = {"x": rng.normal(size=len(uniforms)), "zone": rng.choice(list("abc"), len(uniforms))}
    mean = np.exp(0.5 + 0.3 * book["x"])
    margins = []
    for j, (u, kind) in enumerate(zip(uniforms.T, kinds, strict=True)):
        if kind == "c":
            book[f"y{j}"] = stats.poisson.ppf(u, mean)
            margins.append(Margin(f"y{j} ~ x + zone", "poisson"))
        elif kind == "n":
            book[f"y{j}"] = book["x"] + special.ndtri(u)
            margins.append(Margin(f"y{j} ~ x", "gaussian"))
        else:
            book[f"y{j}"] = mean * special.gammaincinv(2, np.maximum(u - 0.4, 0) / 0.6)
            margins.append(Margin(f"y{j} ~ x", "gamma", occurrence="~ 1"))
    return margins, pd.DataFrame(book)


def assert_covers(fit, truth):
    table = fit.dependence
    assert (np.abs(table["estimate"] - truth) < 3.5 * table["std_error"]).all(), table


@pytest.mark.slow
def test_each_link_is_found_with_its_family_and_sign():
    links = ["gumbel(2.2)", "gumbel(1.8)", "gumbel(2, rotation=90)", "frank(6)", "student(0.6, 3)", "independence"]
    truth = mglm.copula("factor", links=links)
    margins, book = book_of(truth.sample(2500, 6, seed=3), "nntcnc")
    fit = Model(margins, "factor").fit(book)
    assert list(fit.pairs["copula"]) == ["gumbel", "gumbel", "gumbel 90°", "frank", "student", "independence"]
    assert list(fit.pairs.index) == [f"y{j}, factor" for j in range(6)]
    assert_covers(fit, [2.2, 1.8, 2, 6, 0.6, 3])
    assert fit.logpdf(book).sum() == pytest.approx(fit.loglik)
    assert 0 < fit.loglik - Model(margins, truth).fit(book).loglik < 12


@pytest.mark.slow
def test_three_gaussian_links_are_the_gaussian_matrix_with_its_errors():
    margins, book = book_of(gaussian_uniforms([0.8, 0.7, -0.6], 1500), "nnn")
    fit = Model(margins, GAUSSIAN).fit(book)
    matrix = Model(margins, "gaussian").fit(book)
    a, b, c = fit.dependence["estimate"]
    assert a > 0 and b > 0 and c < 0
    np.testing.assert_allclose([a * b, a * c, b * c], matrix.dependence["estimate"], atol=2e-4)
    assert fit.loglik == pytest.approx(matrix.loglik, abs=1e-3)

    jacobian = np.array([[b, a, 0], [c, 0, a], [0, c, b]])
    errors = np.sqrt(np.diag(jacobian @ fit.covariance.to_numpy()[-3:, -3:] @ jacobian.T))
    np.testing.assert_allclose(errors, matrix.dependence["std_error"], rtol=0.01)


@pytest.mark.slow
def test_many_responses_have_the_same_errors_by_one_product_as_by_key(monkeypatch):
    loadings = np.resize([0.4, 0.6, -0.5, 0.7], 32)
    margins, book = book_of(gaussian_uniforms(loadings, 300), "c" * 30 + "tn")
    book.loc[::7, "y1"] = np.nan
    book["times"] = np.resize([1, 1, 2], len(book))
    model = Model(margins, GAUSSIAN)
    fit = model.fit(book, frequency="times", missing="keep")
    assert np.abs(fit.dependence["estimate"] - loadings).mean() < 0.06
    monkeypatch.setattr("mglm.estimation.inference.wide_designs._MIN_PREDICTORS", 1000)
    by_key = model.fit(book, frequency="times", missing="keep")
    np.testing.assert_allclose(fit.covariance, by_key.covariance, rtol=1e-6, atol=1e-10)


@pytest.mark.slow
def test_many_responses_have_the_same_fit_in_parts_and_on_any_threads(monkeypatch):
    margins, book = book_of(gaussian_uniforms(np.resize([0.4, 0.6], 24), 2000), "c" * 24)
    model = Model(margins, GAUSSIAN)
    whole = model.fit(book, threads=1)
    monkeypatch.setattr("mglm.estimation.inference.wide_designs._ENTRIES_PER_PART", 50_000)
    on_one, on_three = (model.fit(book, threads=threads) for threads in (1, 3))
    np.testing.assert_array_equal(on_one.covariance, on_three.covariance)
    # The derivatives by the margins are finite differences, which magnify rounding.
    errors = np.sqrt(np.diag(whole.covariance))
    np.testing.assert_allclose((on_one.covariance - whole.covariance) / np.outer(errors, errors), 0, atol=1e-5)


@pytest.mark.slow
def test_groups_are_recovered_and_small_ones_are_reduced():
    common = np.array([0.7, 0.6, 0.5, 0.6, 0.6, 0.5, 0.7])
    loadings = np.array([common, [0.4, 0.5, 0.5, 0, 0, 0, 0], [0, 0, 0, 0.5, 0.5, 0, 0]])
    margins, book = book_of(gaussian_uniforms(loadings, 500), "nnnnnnn")
    groups = [["y2", "y0", "y1"], ["y3", "y4"], ["y5"]]
    fit = Model(margins, mglm.copula("factor", families=["gaussian"], groups=groups)).fit(book)
    assert list(fit.pairs.index[6:9]) == ["y6, factor", "y0, group1 | factor", "y1, group1 | factor"]
    assert fit.pairs["copula"].iloc[-1] == "independence"
    table = fit.dependence
    truth = np.append(common, loadings[1, :3] / np.sqrt(1 - common[:3] ** 2))
    assert (np.abs(table["estimate"].iloc[:10] - truth) < 3.5 * table["std_error"].iloc[:10]).all()
    assert table["estimate"].iloc[10:].prod() == pytest.approx(0.25 / 0.64, abs=0.12)
    assert table["std_error"].isna().sum() == 1 and "joint strength" in " ".join(str(fit).split())


@pytest.mark.slow
def test_two_gaussian_groups_of_three_leave_a_ridge_which_is_reported():
    loadings = [[0.6] * 6, [0.5, 0.4, 0.5, 0, 0, 0], [0, 0, 0, 0.4, 0.5, 0.5]]
    margins, book = book_of(gaussian_uniforms(loadings, 400), "nnnnnn")
    with pytest.warns(MglmWarning, match="do not determine"):
        fit = Model(margins, "factor(families=['gaussian'], groups=[[0, 1, 2], [3, 4, 5]])").fit(book)
    assert fit.dependence["std_error"].isna().sum() == 1
    assert 0 < 2 * (Model(margins, "gaussian").fit(book).loglik - fit.loglik) < stats.chi2.ppf(0.999, 4)


@pytest.mark.slow
def test_two_gaussian_factors_have_their_rotation_fixed():
    loadings = np.array([[0.7, 0.6, 0.6, 0.6, 0.7, 0.5], [0.4, 0.5, 0.3, -0.4, -0.4, -0.5]])
    margins, book = book_of(gaussian_uniforms(loadings, 500), "nnnnnn")
    fit = Model(margins, "factor(factors=2, families=['gaussian'])").fit(book)
    first, partial = fit.dependence["estimate"].to_numpy().reshape(2, 6)
    found = np.array([first, partial * np.sqrt(1 - first**2)])
    np.testing.assert_allclose(found.T @ found, loadings.T @ loadings, atol=0.15)
    assert (partial == 0).sum() == 1 and (fit.dependence["std_error"] < 0.15).sum() == 11
    # A matrix has four parameters more, and twice its gain is a chi-square.
    assert 0 < 2 * (Model(margins, "gaussian").fit(book).loglik - fit.loglik) < stats.chi2.ppf(0.999, 4)


@pytest.mark.slow
def test_a_loading_that_runs_to_its_bound_stops_there():
    matrix = [[1, 0.7, 0.7], [0.7, 1, 0.3], [0.7, 0.3, 1]]
    scores = np.random.default_rng(1).multivariate_normal(np.zeros(3), matrix, 400)
    margins, book = book_of(special.ndtr(scores), "nnn")
    with pytest.warns(MglmWarning) as caught:
        fit = Model(margins, GAUSSIAN).fit(book)
    assert any("the factor itself" in str(warning.message) for warning in caught)
    np.testing.assert_allclose(fit.dependence["estimate"], [0.998, 0.7, 0.7], atol=0.07)
    assert list(fit.dependence["std_error"].isna()) == [True, False, False]


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::mglm.MglmWarning")
@pytest.mark.parametrize("seed", range(4))
def test_independent_responses_show_no_precise_loading(seed):
    margins, book = book_of(np.random.default_rng(seed).random((300, 5)), "ccccc")
    assert not (Model(margins, GAUSSIAN).fit(book).dependence["std_error"] < 0.04).any()


@pytest.mark.slow
def test_it_joins_the_sizes_of_claims():
    loadings = [0.8, 0.7, 0.6, -0.5]
    rng = np.random.default_rng(2)
    book = {}
    margins = []
    for j, u in enumerate(gaussian_uniforms(loadings, 1000).T):
        book[f"n{j}"] = rng.poisson(0.8, u.size)
        book[f"cost{j}"] = np.nan_to_num(special.gammaincinv(2 * book[f"n{j}"], u))
        margins += [Margin(f"n{j} ~ 1", "poisson"), Margin(f"cost{j} ~ 1", "gamma", exposure=f"n{j}")]
    assert_covers(Model(margins, "independence", size_copula=GAUSSIAN).fit(pd.DataFrame(book)), loadings)
    with pytest.raises(MglmError, match=r"'cost0', which is not among.*size_copula"):
        Model(margins, "factor(groups=[['n0', 'n1', 'cost0']])")


@pytest.fixture(scope="module")
def small():
    margins, book = book_of(mglm.copula("factor", links=["gumbel(2)"] * 4).sample(400, 4, seed=1), "ccnt")
    model = Model(margins, "factor(families=['gumbel', 'frank'])")
    return margins, book, model, model.fit(book)


@pytest.mark.slow
@pytest.mark.parametrize("source", ["dask", "beyond memory", "frequency"])
def test_any_source_gives_the_same_fit(small, source, tmp_path, monkeypatch):
    _, book, model, expected = small
    if source == "dask":
        found = model.fit(dd.from_pandas(book, npartitions=2))
    elif source == "frequency":
        expected = model.fit(pd.concat([book, book[:100]], ignore_index=True))
        found = model.fit(book.assign(times=1 + (book.index < 100)), frequency="times")
    else:
        book.to_parquet(path := tmp_path / "book.parquet", row_group_size=200)
        monkeypatch.setattr("mglm.io.files.keeping.MEMORY_BUDGET", 0)
        found = model.fit(path)
    pd.testing.assert_frame_equal(found.dependence, expected.dependence, rtol=1e-3)


@pytest.mark.slow
def test_repeated_rows_in_one_cluster_add_no_information(small):
    _, book, model, fit = small
    twice = model.fit(pd.concat([book, book]).reset_index(names="policy"), cluster="policy")
    np.testing.assert_allclose(twice.dependence["std_error"], fit.dependence["std_error"], rtol=0.03)


@pytest.mark.slow
def test_a_fit_is_saved_whole_and_can_be_configured(small, tmp_path):
    _, book, _, fit = small
    assert list(fit.pairs["copula"]) == ["gumbel"] * 4
    fit.save(tmp_path / "fit.json")
    loaded = mglm.load(tmp_path / "fit.json")
    assert str(loaded) == str(fit) and str(loaded.copula) == str(fit.copula)
    pd.testing.assert_frame_equal(loaded.covariance, fit.covariance)

    (path := tmp_path / "model.toml").write_text(
        """copula = "factor(families=['gumbel', 'frank'])"
        margins = [
            {formula = "y0 ~ x + zone", family = "poisson"},
            {formula = "y1 ~ x + zone", family = "poisson"},
            {formula = "y2 ~ x", family = "gaussian"},
            {formula = "y3 ~ x", family = "gamma", occurrence = "~ 1"},
        ]"""
    )
    assert str(Model.from_config(path).fit(book).copula) == str(fit.copula)


@pytest.mark.slow
def test_a_plugin_is_a_link_like_a_built_in(small):
    margins, book, _, _ = small

    class OwnGumbel(type(mglm.copula("gumbel"))):
        name = "own_gumbel"

    built_in, own = (
        Model(margins[:3], mglm.copula("factor", families=[family])).fit(book[:150]) for family in ("gumbel", OwnGumbel)
    )
    np.testing.assert_allclose(own.dependence, built_in.dependence, rtol=2e-3, atol=1e-5)


@pytest.mark.slow
def test_the_joint_fit_gains_a_little():
    margins, book = book_of(gaussian_uniforms([0.8, 0.7, 0.6], 150), "ccc")
    two_stages = Model(margins, GAUSSIAN).fit(book)
    joint = Model(margins, GAUSSIAN, method="joint").fit(book)
    assert 0 < joint.loglik - two_stages.loglik < 2
    np.testing.assert_allclose(joint.dependence["std_error"], two_stages.dependence["std_error"], rtol=0.35)


def test_what_cannot_be_fitted_gets_the_cause(small):
    margins, book, _, _ = small
    with pytest.raises(MglmError, match=r"at least 3 responses.*one pair copula"):
        Model(margins[:2], "factor").fit(book)
    with pytest.raises(MglmError, match="a link for each response"):
        Model(margins, "factor", dependence="~ x").fit(book)
    with pytest.raises(MglmError, match="'y9', which is not among the responses"):
        Model(margins, "factor(groups=[['y0', 'y1', 'y9']])")
    with pytest.raises(MglmError, match="links for 2 responses, but there are 4"):
        Model(margins, "factor(links=['joe(2)', 'joe(2)'])")


@pytest.mark.slow
def test_auto_tries_it_from_four_responses_on():
    margins, book = book_of(mglm.copula("factor", links=["gumbel(2.5)", "frank(-8)"] * 2).sample(300, 4, 1), "nnnn")
    aic = Model(margins, "auto").fit(book).candidates.set_index("copula")["aic"]
    assert aic["factor"] < aic["gaussian"] - 10
    assert "factor" not in list(Model(margins[:3], "auto").fit(book).candidates["copula"])


@pytest.mark.slow
def test_fungi_reach_the_known_maximum(real):
    book = real("fungi").iloc[:, :215].set_axis([f"y{j}" for j in range(215)], axis=1)
    model = Model([Margin(f"{name} ~ 1", "binomial") for name in book], GAUSSIAN)
    assert model.fit(book, standard_errors=False).copula_loglik == pytest.approx(3002.9, abs=0.1)
