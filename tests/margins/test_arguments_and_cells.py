"""Refusals of a margin's arguments, names in another case, and tables with very many possible cells."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import mglm
from mglm import Margin, MglmError


@pytest.fixture(scope="module")
def table():
    rng = np.random.default_rng(0)
    return pd.DataFrame(
        {
            "area": rng.choice(["a", "b"], 200),
            "x": rng.uniform(1, 2, 200),
            "cost": rng.gamma(2.0, 50.0, 200),
            "n": np.ones(200, int),
            "policy": np.arange(200),
        }
    )


@pytest.mark.parametrize(
    ("family", "arguments", "message"),
    [
        ("gamma", {"constraints": "none"}, "constraints must be a matrix of numbers"),
        ("gamma", {"constraints": [[1.0, np.nan]]}, "constraints must be a matrix of numbers"),
        ("gamma", {"per_claim": "cost"}, "per_claim must name the policies' count of claims, not 'cost'"),
        ("quasipoisson", {"truncated": "1"}, "need a likelihood, and quasipoisson has none"),
    ],
)
def test_bad_arguments_are_refused(family, arguments, message):
    with pytest.raises(MglmError, match=message):
        Margin("cost ~ area", family, **arguments)


def test_on_needs_claims(table):
    with pytest.raises(MglmError, match="on ties a table of claims to the policies, and there is none"):
        Margin("cost ~ area", "gamma").fit(table, on="policy")


def test_a_fit_without_claims_has_no_key_for_them(table):
    fit = Margin("cost ~ area", "gamma", per_claim="n").fit(table)
    with pytest.raises(MglmError, match="This fit had no table of claims"):
        fit.score(table.drop(columns="cost"), claims=table[["policy", "cost"]])


def test_rows_without_information_are_counted(table):
    with pytest.raises(MglmError, match=r"There is no row with information \(200 rows with zero weight\)"):
        Margin("cost ~ area", "gamma", weights="w").fit(table.assign(w=0.0))


def test_the_closed_form_takes_an_offset_only_under_the_log_link(table):
    with pytest.raises(MglmError, match="hold an offset only under the log link"):
        Margin("cost ~ area + offset(x)", "gamma", link="identity", estimator="cfe").fit(table)


def test_the_closed_form_limits_its_coefficients():
    table = pd.DataFrame({"level": np.arange(5001).astype(str), "cost": 1.0})
    with pytest.raises(MglmError, match="at most 5,000 coefficients"):
        Margin("cost ~ C(level)", "gamma", estimator="cfe").fit(table)


def test_properness_needs_a_variance_function():
    with pytest.raises(MglmError, match="defined through a variance function, and gb2 has none"):
        mglm.properness("gb2", "log")


def test_a_parameters_formula_may_name_a_column_in_another_case(table, tmp_path):
    path = tmp_path / "policies.csv"
    table.to_csv(path, index=False)
    exact = Margin("cost ~ area", "gamma", parameters={"dispersion": "~ area"}).fit(path)
    loose = Margin("cost ~ area", "gamma", parameters={"dispersion": "~ AREA"}).fit(path)
    assert loose.loglik == exact.loglik


def test_a_lognormal_under_another_link_says_what_its_relativities_are(table):
    fit = Margin("cost ~ area", "lognormal", link="log").fit(table)
    assert set(fit.rating_table()["meaning"]) == {"difference in log of the mean of log y"}


@pytest.mark.filterwarnings("ignore::mglm.MglmWarning")
def test_occupied_cells_of_several_blocks_are_matched_by_their_levels(monkeypatch):
    rng = np.random.default_rng(1)
    # There are 17⁴ possible cells, which is too many to list. Each occupied cell has a row in both halves.
    half = pd.DataFrame(rng.integers(17, size=(300, 4)).astype(str), columns=list("abcd")).drop_duplicates()
    table = pd.concat([half, half], ignore_index=True)
    table["y"] = rng.normal(size=len(table))
    formula = "y ~ C(a) + C(b) + C(c) + C(d)"
    least_squares = Margin(formula, "gaussian", estimator="mle").fit(table)

    monkeypatch.setattr("mglm.estimation.problem.BLOCK_ROWS", 200)
    monkeypatch.setattr("mglm.estimation.problem.LONG_BLOCK_ROWS", 200)
    closed_form = Margin(formula, "gaussian", estimator="cfe").fit(table)
    assert_allclose(closed_form.predict(table), least_squares.predict(table), atol=1e-8)
