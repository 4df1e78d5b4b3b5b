"""Simulated books with a known truth. They are drawn by SciPy and pyvinecopulib, never by mglm."""

import json

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats
from statsmodels.tools import numdiff

import mglm
from benchmarks.oracles import bicop

# For a test of something else, whose data are not from the family that it fits.
MISFIT = pytest.mark.filterwarnings("ignore:.* family understates:mglm.MglmWarning")


def pair(name, *parameters, rows, seed=0, rotation=0):
    u = np.random.default_rng([seed, 1]).random((rows, 2))
    u[:, 1] = bicop(name, *parameters, rotation=rotation).hinv1(u)
    return u


def gaussian(correlation, rows, seed=0):
    rng = np.random.default_rng([seed, 2])
    # The default factor is an SVD, whose vectors for equal correlations differ from one processor to another.
    return special.ndtr(rng.multivariate_normal(np.zeros(len(correlation)), correlation, rows, method="cholesky"))


def clayton(theta, dim, rows, seed=0):
    rng = np.random.default_rng([seed, 3])
    return (1 + rng.exponential(size=(rows, dim)) / rng.gamma(1 / theta, size=(rows, 1))) ** (-1 / theta)


def policies(rows, seed=0):
    rng = np.random.default_rng([seed, 4])
    columns = {
        "zone": rng.choice(list("ABCD"), rows),
        "use": rng.choice(["private", "trade"], rows),
        "age": rng.integers(18, 80, rows),
    }
    book = pd.DataFrame({**columns, "years": rng.integers(1, 13, rows) / 12})
    return book.assign(
        risk=book["zone"].map({"A": 1, "B": 1.3, "C": 0.8, "D": 1.6}) * np.where(book["use"] == "trade", 1.2, 1)
    )


def costs(u, seed=0, shape=2.0):
    """Gamma responses y0, y1, …, with mean 100 times the risk."""
    book = policies(len(u), seed)
    return book.assign(
        **{f"y{j}": 100 * book["risk"] * special.gammaincinv(shape, x) / shape for j, x in enumerate(u.T)}
    )


def counts(u, seed=0, frequency=0.1):
    """Poisson responses y0, y1, …, with a yearly frequency times the risk."""
    book = policies(len(u), seed)
    return book.assign(
        **{f"y{j}": stats.poisson.ppf(x, frequency * book["risk"] * book["years"]) for j, x in enumerate(u.T)}
    )


def motor(rows, seed):
    """Claims and their cost, with effects of every shape that a tariff has."""
    rng = np.random.default_rng(seed)
    shares = 0.75 ** np.arange(14)
    book = pd.DataFrame(
        {
            "zone": rng.choice(list("ABCD"), rows),
            "use": rng.choice(["private", "trade"], rows),
            "brand": rng.choice([f"B{i}" for i in range(1, 15)], rows, p=shares / shares.sum()),
            "power": rng.integers(4, 13, rows),
            "age": rng.integers(18, 85, rows),
            "value": np.exp(rng.normal(9.5, 0.5, rows)),
            "garage": rng.random(rows) < 0.4,
            "years": rng.integers(1, 13, rows) / 12,
        }
    )
    eta = 0.2 * (book["zone"] == "B") + 0.9 * np.exp((18 - book["age"]) / 6) + 0.3 * np.sin(book["age"] / 8)
    eta += 0.3 * (book["use"] == "trade") * (book["zone"] > "B") + 0.3 * (book["power"] > 8)
    eta += 0.3 * np.sin(book["brand"].str[1:].astype(int)) + 0.2 * np.log(book["value"] / 1e4)
    claims = rng.poisson(np.exp(eta) * book["years"])
    cost = rng.gamma(2.0 * claims, 500 * (1 + book["power"] / 20) * (1.3 + np.cos(book["age"] / 15) / 3))
    return book.assign(claims=claims, cost=cost)


def cost_model(copula, dim=2, method="ifm", **options):
    return mglm.Model(
        [mglm.Margin(f"y{j} ~ zone + use", "gamma", **options) for j in range(dim)], copula, method=method
    )


def count_model(copula, dim=2, method="ifm", family="poisson"):
    return mglm.Model(
        [mglm.Margin(f"y{j} ~ zone + use", family, exposure="years") for j in range(dim)], copula, method=method
    )


def estimates(fit):
    """Every estimate of a model, with its standard error."""
    return pd.concat([*(margin.coefficients for margin in fit.margins.values()), fit.dependence])[
        ["estimate", "std_error"]
    ]


def assert_same_fit(found, expected, within=0.01):
    """To a share of each standard error."""
    found, expected = estimates(found), estimates(expected)
    assert list(found.index) == list(expected.index)
    assert (
        np.abs(found["estimate"].to_numpy() - expected["estimate"].to_numpy())
        <= within * expected["std_error"].to_numpy()
    ).all()
    np.testing.assert_allclose(found["std_error"], expected["std_error"], rtol=max(3 * within, 1e-7))


def assert_maximum(loglik, table, found=None):
    """That a table's estimates maximise a likelihood written apart, and that its errors are that likelihood's."""
    x, errors = table["estimate"].to_numpy(), table["std_error"].to_numpy()
    covariance = np.linalg.inv(-numdiff.approx_hess3(np.zeros(x.size), lambda z: loglik(x + errors * z), 0.02))
    score = numdiff.approx_fprime(np.zeros(x.size), lambda z: loglik(x + errors * z), 0.01, centered=True)
    np.testing.assert_allclose(covariance @ score, 0, atol=0.003)
    np.testing.assert_allclose(np.sqrt(np.diag(covariance)), 1, atol=0.003)
    if found is not None:
        assert found == pytest.approx(loglik(x), abs=1e-5)


def all_estimates(margin):
    return pd.concat([margin.coefficients, margin.parameter_table.dropna()])


def saved_content(fit, folder):
    """Return the `content` of the fit's saved file, whose keys are in docs/saved-models.md."""
    fit.save(folder / "fit.json")
    return json.loads((folder / "fit.json").read_text(encoding="utf-8"))["content"]


class DeclinedShortcut:
    """Replaces a function that returns a shortcut or None, and always returns None.

    `would_have_applied` says whether the function had a shortcut to give. If not, a test compares a path with itself.
    """

    def __init__(self, function):
        self.function = function
        self.would_have_applied = False

    def __call__(self, *arguments, **options):
        if not self.would_have_applied:
            self.would_have_applied = self.function(*arguments, **options) is not None


def predictive_parameters(margin):
    """The family's parameters for a new row, whose dispersion allows for the degrees of freedom."""
    return dict(margin._result.predictive.main_glm.parameters)
