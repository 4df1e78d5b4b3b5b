"""Whole fits and simulations give the same results through the kernels as through NumPy."""

import logging
import os
import subprocess
import sys

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import mglm
from mglm import Margin, Model, kernels
from tests import books

MATRIX = np.array([[1, 0.5, -0.3, 0.2], [0.5, 1, 0.1, 0.4], [-0.3, 0.1, 1, 0.2], [0.2, 0.4, 0.2, 1]])


@pytest.fixture(scope="module")
def through_numpy():
    return {}


@pytest.fixture
def both(compiled, on, through_numpy, request):
    """A test's one result through the kernels, and through NumPy, which is worked out once for all instruction sets."""
    case = request.function, *(id(value) for name, value in request.node.callspec.params.items() if name != "compiled")
    calls = []

    def results(function):
        assert not calls, "A second call would be given the first one's result."
        calls.append(function)
        found = compiled(function)
        if case not in through_numpy:
            through_numpy[case] = on("numpy", function)
        return found, through_numpy[case]

    return results


def assert_same(found, expected, share=3e-4):
    """Estimates to a hundredth of an error, and every covariance to a share of its two errors."""
    covariance = expected.covariance.to_numpy()
    errors = np.sqrt(np.diag(covariance))
    assert_allclose((found.covariance.to_numpy() - covariance) / errors / errors[:, None], 0, atol=2 * share)
    gaps = (found.dependence - expected.dependence)["estimate"] / expected.dependence["std_error"]
    assert gaps.abs().max() < 0.01
    assert found.loglik == pytest.approx(expected.loglik, abs=0.02)


@pytest.mark.slow
@pytest.mark.parametrize(("rows", "share"), [(900, 3e-4), (60_000, 1e-3)])
@pytest.mark.parametrize(
    ("copula", "truth"),
    [
        ("gaussian", ("gaussian", -0.6)),
        ("clayton", ("clayton", 2)),
        ("frank", ("frank", 5)),
        ("joe", ("joe", 2)),
        ("gumbel(rotation=90)", ("gumbel", 2)),
        ("gumbel(rotation=180)", ("gumbel", 2)),
    ],
)
def test_two_costs_on_factors(both, copula, truth, rows, share):
    book = books.costs(books.pair(*truth, rows=rows, rotation=getattr(mglm.copula(copula), "rotation", 0)))
    model = Model([Margin("y0 ~ zone + use", "gamma"), Margin("y1 ~ zone", "gamma", link="inverse")], copula)
    assert_same(*both(lambda: model.fit(book)), share)


@pytest.mark.slow
@books.MISFIT
@pytest.mark.parametrize(
    "margins",
    [
        [Margin("y0 ~ zone:use", "lognormal"), Margin("y1 ~ 1", "gamma(dispersion=0.5)")],
        [Margin("y0 ~ 1", "gaussian", link="log"), Margin("y1 ~ 1", "gamma")],
        [Margin("y0 ~ zone + age", "gamma"), Margin("y1 ~ use", "gamma", censored="y1 > 200")],
    ],
)
@pytest.mark.filterwarnings("ignore:.*means add up")
def test_other_margins_with_repeats_and_a_row_beyond_the_edge(both, margins):
    book = books.costs(books.pair("frank", 5, rows=4000)).assign(times=np.arange(4000) % 3 + 1)
    book.loc[0, "y1"] = 1e-7
    assert_same(*both(lambda: Model(margins, "frank").fit(book, frequency="times")))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("copula", "dim"),
    [
        ("clayton(rotation=180)", 2),
        ("student", 2),
        ("gaussian", 4),
        ("student", 3),
        ("vine", 4),
        ("vine(truncate=1)", 3),
    ],
)
@pytest.mark.usefixtures("without_the_check_of_joint_tails")
def test_counts(both, copula, dim):
    u = mglm.copula(f"student({MATRIX[:dim, :dim].tolist()}, 5)").sample(4000, dim, seed=1)
    book = books.counts(u, frequency=1.5)
    assert_same(*both(lambda: books.count_model(copula, dim).fit(book)), 1e-3)


@pytest.mark.slow
def test_a_vine_of_costs_and_zeros(both):
    book = books.costs(books.gaussian(MATRIX, 3000))
    book["y1"] *= book["y1"] > 60
    margins = [Margin(f"y{j} ~ zone", "gamma", occurrence="~ use" if j == 1 else None) for j in range(4)]
    model = Model(margins, "vine(families=['gaussian', 'gumbel', 'frank'])")
    with pytest.warns(mglm.MglmWarning, match="understates"):
        assert_same(*both(lambda: model.fit(book)), 1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("copula", ["gaussian", "gumbel(rotation=180)"])
def test_a_formula_for_the_dependence(both, copula):
    book = books.counts(books.pair("gaussian", 0.5, rows=3000), frequency=1)
    margins = [Margin(f"y{j} ~ zone + use", "poisson", exposure="years") for j in (0, 1)]
    assert_same(*both(lambda: Model(margins, copula, dependence="~ use + age").fit(book)), 1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("copula", ["gaussian", "clayton"])
def test_a_seed_gives_the_same_draws(both, copula):
    book = books.counts(books.pair("gaussian", 0.5, rows=2000), frequency=0.3)
    rng = np.random.default_rng(0)
    book["cost"], book["amount"] = rng.gamma(0.8 * book["y0"], 100), rng.gamma(2 * book["y1"], 50)
    margins = [
        Margin("y0 ~ zone", "poisson", exposure="years"),
        Margin("cost ~ 1", "gamma", exposure="y0"),
        Margin("amount ~ zone", "tweedie(power=1.33)", exposure="years"),
    ]
    fit = Model(margins, copula).fit(book)
    assert_allclose(*both(lambda: fit.portfolio(book, 40, seed=1).totals), rtol=1e-7)


@pytest.mark.slow
def test_no_kernel_is_sent_to_a_worker():
    book, model = books.costs(books.pair("gumbel", 2, rows=60_000)), books.cost_model("gumbel")
    frame = pytest.importorskip("dask.dataframe").from_pandas(book, npartitions=3)
    with pytest.importorskip("distributed").Client(n_workers=1, threads_per_worker=1, dashboard_address=None):
        assert_same(model.fit(frame), model.fit(book), 1e-3)


@pytest.mark.slow
def test_results_do_not_depend_on_the_threads(compiled):
    book = books.costs(books.pair("gumbel", 2, rows=300_000))
    one, three = (compiled(lambda n=n: books.cost_model("gumbel").fit(book, threads=n)) for n in (1, 3))
    assert_array_equal(one.covariance, three.covariance)
    assert_array_equal(one.dependence, three.dependence)


def test_long_work_without_the_kernels_says_so_once(on, monkeypatch, caplog, table_d):
    def fit_twice():
        caplog.clear()
        for _ in range(2):
            Margin("y ~ zone", "poisson").fit(table_d)
        return [record.getMessage() for record in caplog.records if record.levelno == logging.WARNING]

    kernels._log_slowness_once.cache_clear()
    assert on("numpy", fit_twice) == []
    monkeypatch.setattr(kernels, "_MIN_SLOW_SECONDS", 0)
    assert all(on(path, fit_twice) == [] for path in kernels.available_paths()[:-1])
    (message,) = on("numpy", fit_twice)
    assert "without its compiled kernels" in message


@pytest.mark.slow
@pytest.mark.parametrize("path", [*kernels.available_paths(), "quick"])
def test_the_version_names_the_path(path):
    command = [sys.executable, "-m", "mglm", "--version"]
    done = subprocess.run(command, env=os.environ | {"MGLM_KERNELS": path}, capture_output=True, text=True)
    if path == "quick":
        assert done.returncode and "numpy. Change or unset it" in done.stderr and "Traceback" not in done.stderr
    else:
        assert ("NumPy path" if path == "numpy" else f"compiled kernels: {path}") in done.stdout
