"""Each option of a fit gives the same on lazy columns as through NumPy, which asks the family and takes differences."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy import optimize, special, stats

from mglm import Margin, Model, kernels
from mglm.data import reductions
from mglm.estimation.inference import clusters
from mglm.estimation.margins import fitting
from tests import books

ROWS = 13_000
pytestmark = pytest.mark.usefixtures("without_the_check_of_joint_tails")


@pytest.fixture(scope="module")
def book():
    """y0 and y1 are totals over `n` claims, w0 and w1 have the weights `w`, and t0 and t1 exceed `floor`."""
    rng = np.random.default_rng(0)
    book = pd.DataFrame(
        {"zone": rng.choice(list("abc"), ROWS), "age": rng.integers(18, 60, ROWS), "x": rng.random(ROWS)}
    )
    book = book.assign(n=1 + rng.poisson(0.6, ROWS), w=rng.uniform(0.3, 12, ROWS), times=rng.integers(1, 4, ROWS))
    book = book.assign(customer=rng.integers(4000, size=ROWS), floor=rng.choice([0, 30, 400], ROWS))
    mu = np.exp(5 + 0.3 * (book["zone"] == "b") - 0.01 * book["age"]).to_numpy()
    for j, u in enumerate(books.pair("frank", 4, rows=ROWS).T):
        shape = 1.5 + j
        book[f"y{j}"] = mu * special.gammaincinv(shape * book["n"], u) / shape
        book[f"w{j}"] = mu * special.gammaincinv(shape * book["w"], u) / (shape * book["w"])
        beyond = special.gammaincc(shape, shape * book["floor"] / mu)
        book[f"t{j}"] = mu * special.gammainccinv(shape, (1 - u) * beyond) / shape
    return book


CASES = {
    "counts": ("y", "gamma", {"exposure": "n"}, {"copula": "gumbel(rotation=180)"}, {}),
    "counts, Gaussian": ("y", "gamma", {"exposure": "n"}, {"copula": "gaussian"}, {"frequency": "times"}),
    "weights": ("w", "gamma", {"weights": "w"}, {"copula": "joe"}, {}),
    "lognormal weights": ("w", "lognormal", {"weights": "w"}, {"copula": "clayton"}, {"frequency": "times"}),
    "normal counts": ("y", "gaussian", {"exposure": "n"}, {}, {}),
    "inverse link": ("w", "gamma", {"weights": "w", "link": "inverse"}, {}, {}),
    "inverse Gaussian": ("w", "inverse_gaussian", {"weights": "w"}, {}, {}),
    "dispersion": ("y", "gamma", {"exposure": "n", "parameters": {"dispersion": "~ zone + x"}}, {}, {}),
    "truncated": ("t", "gamma", {"truncated": "floor"}, {"copula": "gumbel"}, {}),
    "truncated lognormal": ("t", "lognormal", {"truncated": "floor"}, {"copula": "clayton(rotation=180)"}, {}),
    "dependence": ("y", "gamma", {"exposure": "n"}, {"copula": "gaussian", "dependence": "~ zone + x"}, {}),
    "dependence, Gumbel": (
        "w",
        "gamma",
        {"weights": "w"},
        {"copula": "gumbel", "dependence": "~ zone"},
        {"cluster": "customer"},
    ),
    "clusters": ("y", "gamma", {"exposure": "n"}, {}, {"cluster": "customer", "frequency": "times"}),
}


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::mglm.MglmWarning")
@pytest.mark.skipif(kernels.available_paths() == ["numpy"], reason="needs the compiled kernels")
@pytest.mark.parametrize("case", CASES)
def test_both_stages_agree_with_the_general_path(on, book, case, monkeypatch):
    # The search then starts on a sample, and shares its pass with the errors.
    monkeypatch.setattr(reductions, "_MIN_SAMPLE_ROWS", 4000)
    response, family, of_margin, of_model, of_fit = CASES[case]
    margins = [Margin(f"{response}{j} ~ zone + age", family, **of_margin) for j in range(2)]
    model = Model(margins, **{"copula": "frank", **of_model})
    found, expected = (on(path, lambda: model.fit(book, **of_fit)) for path in (kernels.available_paths()[0], "numpy"))

    errors = np.sqrt(np.diag(expected.covariance))
    assert_allclose((found.covariance - expected.covariance) / errors / errors[:, None], 0, atol=3e-3)
    gaps = (found.dependence - expected.dependence)["estimate"] / expected.dependence["std_error"]
    assert gaps.abs().max() < 0.01
    assert found.loglik == pytest.approx(expected.loglik, abs=0.02)
    for name, margin in found.margins.items():
        assert_allclose(margin.coefficients, expected.margins[name].coefficients, rtol=1e-3, atol=1e-6)
        (fit,), (expected_fit,) = margin._result.fits, expected.margins[name]._result.fits
        assert_allclose(fit.totals["zone"], expected_fit.totals["zone"], rtol=1e-5)


def test_a_few_whole_values_are_cells_and_give_statsmodels_fit(book, monkeypatch):
    tables = []
    monkeypatch.setattr(
        fitting, "cell_tables", lambda *given, make=fitting.cell_tables: tables.append(make(*given)) or tables[-1]
    )
    fit = Margin("y0 ~ zone * age", "gamma", exposure="n", estimator="mle").fit(book)
    assert [cells.mean.size for cells in tables[0].values()] == [3 * 42]

    family = sm.families.Gamma(sm.families.links.Log())
    expected = smf.glm("I(y0 / n) ~ zone * age", book, family=family, var_weights=book["n"]).fit(tol=1e-12)
    assert_allclose(np.sort(fit.coefficients["estimate"]), np.sort(expected.params), atol=1e-7)
    assert_allclose(np.sort(fit.coefficients["std_error"]), np.sort(expected.bse), rtol=1e-6)
    assert fit.deviance == pytest.approx(expected.deviance)


@pytest.mark.parametrize("formula", ["zone", "zone + x"])
def test_a_weighted_gammas_dispersion_is_at_scipys_maximum(book, formula):
    fit = Margin(f"w0 ~ {formula}", "gamma", weights="w").fit(book)
    means = fit.predict(book).to_numpy()

    def loss(dispersion):
        shapes = book["w"] / dispersion
        return -stats.gamma.logpdf(book["w0"], shapes, scale=means / shapes).sum()

    best = optimize.minimize_scalar(loss, bounds=(0.3, 2), options={"xatol": 1e-9})
    assert fit.parameters["dispersion"] == pytest.approx(best.x, rel=1e-6)
    assert fit.loglik == pytest.approx(-best.fun, abs=1e-6)


@books.MISFIT
@pytest.mark.parametrize("key", ["customer", "I(customer * 1000003 - 7)"])
def test_clusters_in_sorted_blocks_give_statsmodels_errors(book, key, monkeypatch):
    sorts = []
    monkeypatch.setattr(
        clusters, "sorted_by_code", lambda *given, sort=clusters.sorted_by_code: sorts.append(1) or sort(*given)
    )
    fit = Margin("w0 ~ zone + x", "gaussian").fit(book, cluster=key)
    assert sorts == [1]
    options = {"groups": book["customer"], "use_correction": False}
    expected = smf.ols("w0 ~ zone + x", book).fit(cov_type="cluster", cov_kwds=options)
    n_clusters = book["customer"].nunique()
    assert_allclose(fit.coefficients["std_error"], expected.bse * np.sqrt(n_clusters / (n_clusters - 1)), rtol=1e-8)


@books.MISFIT
def test_a_level_of_few_large_clusters_is_named_among_many_small_ones(book):
    rows = book.assign(customer=np.where(book["zone"] == "c", -1 - book["customer"] % 3, book["customer"]))
    with pytest.warns(UserWarning, match="zone 'c' rest on fewer than 5 clusters"):
        Margin("w0 ~ zone", "gamma", weights="w").fit(rows, cluster="customer")
