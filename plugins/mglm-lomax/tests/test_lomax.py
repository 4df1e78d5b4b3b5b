import os
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import mglm


@pytest.mark.parametrize("check", mglm.testing.checks("mglm-lomax"), ids=str)
def test_conformance(check):
    check()


@pytest.fixture
def losses():
    path = Path(os.environ.get("MGLM_DATA", "."), "lossalaefull.csv.gz")
    if not path.exists():
        pytest.skip(f"MGLM_DATA does not name a folder with {path.name}")
    return path


def model(copula, method, censored=None):
    margins = [mglm.Margin("Loss ~ 1", "lomax", censored=censored), mglm.Margin("ALAE ~ 1", "lomax")]
    return mglm.Model(margins, copula, method=method)


def test_frank_by_ifm(losses):
    """Loss Data Analytics, second edition, chapter 16."""
    fit = model("frank", "ifm").fit(losses)
    assert (fit.copula.theta, fit.copula_loglik) == (pytest.approx(3.114, abs=5e-4), pytest.approx(172.6, abs=0.05))
    assert fit.margins["Loss"].parameters["shape"] == pytest.approx(1.23766, abs=1e-4)


@pytest.mark.parametrize(
    ("copula", "theta", "error", "shape"), [("gumbel", 1.4533, 0.034, 1.122), ("frank", 3.158, 0.174, 1.115)]
)
def test_the_censored_joint_fits(losses, copula, theta, error, shape):
    """Frees and Valdez (1998), Tables 5 and 6."""
    fit = model(copula, "joint", "Censored").fit(losses)
    assert fit.copula.theta == pytest.approx(theta, abs=3e-4)
    assert fit.dependence.loc["theta", "std_error"] == pytest.approx(error, abs=1e-3)
    assert fit.margins["Loss"].parameters["shape"] == pytest.approx(shape, abs=1e-3)


def test_the_mean_is_the_formulas_or_is_said_to_be_infinite():
    rng = np.random.default_rng(0)
    book = pd.DataFrame({"light": rng.pareto(1.3, 5000), "heavy": rng.pareto(0.7, 5000)})
    light = mglm.Margin("light ~ 1", "lomax").fit(book)
    assert light.predict(book)[0] == pytest.approx(
        np.exp(light.coefficients.iloc[0, 0]) / (light.parameters["shape"] - 1)
    )
    heavy = mglm.Model([mglm.Margin("heavy ~ 1", "lomax")]).fit(book)
    with pytest.warns(mglm.MglmWarning, match="mean is infinite"):
        assert np.isinf(heavy.predict(book)).all(axis=None)
    with pytest.warns(mglm.MglmWarning, match="mean is infinite"):
        risk = heavy.portfolio(book.head(9), 200, seed=1).risk([0.9])
    assert np.isinf(risk[["mean", "tvar"]]).all(axis=None) and np.isfinite(risk["var"]).all()
