"""Matrices of correlations where some pairs have few joint claims, or few rows in common."""

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import mglm
from mglm import Margin, MglmWarning, Model
from tests import books

RHO = 0.3


def uniforms(rows, dim, seed=0):
    return books.gaussian(RHO + (1 - RHO) * np.eye(dim), rows, seed)


def rare_claims(rows, dim, seed=0, frequency=0.02):
    return pd.DataFrame(stats.poisson.ppf(uniforms(rows, dim, seed), frequency)).add_prefix("y")


def sizes(rows, shares, seed=0):
    table = pd.DataFrame(np.exp(special.ndtri(uniforms(rows, len(shares), seed)))).add_prefix("y")
    return table.where(np.random.default_rng([seed, 9]).random(table.shape) < shares)


def fit_to(table, family, copula="gaussian", **options):
    return Model([Margin(f"{name} ~ 1", family) for name in table], copula).fit(table, missing="keep", **options)


def rows_with_both(flags):
    flags = flags.to_numpy(dtype=int)
    return (flags.T @ flags)[np.triu_indices(flags.shape[1], 1)]


@pytest.mark.slow
@pytest.mark.parametrize("copula", ["gaussian", "student(df=8)"])
@pytest.mark.parametrize("cluster", [None, True])
def test_only_the_pairs_without_joint_claims_lose_their_errors(copula, cluster):
    table = rare_claims(1000, 8)
    with pytest.warns(MglmWarning, match="no joint claims.*'gumbel'"):
        fit = fit_to(table, "poisson", copula, cluster=cluster)
    errors = fit.dependence["std_error"].filter(like="rho")
    assert errors.notna().tolist() == (rows_with_both(table > 0) > 0).tolist()
    assert not any("boundary" in str(warning) for warning in fit.warnings)
    assert np.linalg.eigvalsh(fit.copula.rho)[0] > 0.01


@pytest.mark.slow
def test_the_remedy_for_rare_claims_works():
    assert fit_to(rare_claims(1000, 8), "poisson", "gumbel").dependence["std_error"].notna().all()


@pytest.mark.slow
def test_rare_lines_leave_the_estimate_and_the_error_of_common_lines(tmp_path):
    table = rare_claims(2000, 6, frequency=np.array([1, 1, 0.005, 0.005, 0.005, 0.005]))
    with pytest.warns(MglmWarning, match="no joint claims"):
        fit_to(table, "poisson").save(tmp_path / "fit.json")
    fit = mglm.load(tmp_path / "fit.json")
    found = fit.dependence.loc["rho[y0,y1]"]
    alone = fit_to(table[["y0", "y1"]], "poisson").dependence.iloc[0]
    assert found["estimate"] == pytest.approx(alone["estimate"], abs=0.05 * alone["std_error"])
    assert found["std_error"] == pytest.approx(alone["std_error"], rel=0.01)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The data do not determine")
def test_many_uncertain_correlations_can_be_drawn():
    table = rare_claims(1000, 16)
    totals = fit_to(table, "poisson").portfolio(table.head(200), 30, seed=1, parameter_risk=True).totals
    assert totals[table.columns].sum(axis=1).mean() == pytest.approx(table.to_numpy().sum() / 5, rel=0.15)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::mglm.MglmWarning")
@pytest.mark.parametrize(
    ("family", "make"),
    [
        ("poisson", lambda seed: rare_claims(1000, 8, seed)),
        ("lognormal", lambda seed: sizes(1000, np.array([0.5, 0.4, 0.3, 0.3, 0.15, 0.05, 0.01]), seed)),
    ],
)
def test_the_intervals_of_a_repaired_matrix_cover(family, make):
    tables = pd.concat([fit_to(make(seed), family, threads=1).dependence for seed in range(25)])
    with_error = tables.dropna()
    assert 0.5 < len(with_error) / len(tables) < 0.9
    assert 0.91 < ((with_error["lower"] < RHO) & (with_error["upper"] > RHO)).mean() < 0.99


@pytest.mark.parametrize("rows_in_common", [0, 1, 4])
def test_a_pair_that_is_hardly_observed_together_is_independent_given_the_rest(rows_in_common):
    table = pd.DataFrame(special.ndtri(uniforms(600, 3))).add_prefix("y")
    table.iloc[300 + rows_in_common :, 0] = table.iloc[:300, 2] = np.nan
    with pytest.warns(MglmWarning, match=r"do not determine 'rho\[y0,y2\]': fewer than 5 rows"):
        fit = fit_to(table, "gaussian")
    rho = fit.copula.rho
    assert rho[0, 2] == pytest.approx(rho[0, 1] * rho[1, 2], abs=0.01)
    assert fit.dependence["std_error"].isna().tolist() == [False, True, False]


@pytest.mark.parametrize("dim", [2, 3])
def test_a_dozen_rows_in_common_give_an_estimate_without_an_error(dim):
    table = pd.DataFrame(special.ndtri(uniforms(600, dim))).add_prefix("y")
    table.iloc[312:, 0] = table.iloc[:300, 1] = np.nan
    with pytest.warns(MglmWarning, match=r"no error for 'rho\[y0,y1\]': fewer than 20 rows"):
        found = fit_to(table, "gaussian").dependence
    assert found["estimate"].notna().all()
    assert found["std_error"].isna().tolist() == [True, False, False][: len(found)]


def test_two_rare_lines_without_a_joint_claim_are_not_taken_to_exclude_each_other():
    table = pd.DataFrame({"a": [0, 1, 0], "b": [0, 0, 1], "rows": [980, 10, 10]})
    with pytest.warns(MglmWarning, match="no joint claims.*chance"):
        fit = Model([Margin(f"{y} ~ 1", "binomial") for y in "ab"]).fit(table, frequency="rows")
    assert -0.3 < fit.copula.rho < 0


def test_lines_that_do_exclude_each_other_keep_a_strong_correlation():
    table = (rare_claims(3000, 3, frequency=0.3) > 0).astype(int)
    table["y1"] *= 1 - table["y0"]
    with pytest.warns(MglmWarning, match=r"no error for 'rho\[y0,y1\]'.*boundary"):
        found = fit_to(table, "binomial").dependence
    assert found["estimate"].iloc[0] < -0.7
    assert found["std_error"].isna().tolist() == [True, False, False]


def test_pairs_that_contradict_one_another_leave_the_other_pairs_their_errors():
    frames = []
    for seed, (a, b, rho) in enumerate([(0, 1, 0.8), (0, 2, 0.8), (1, 2, -0.5)]):
        scores = special.ndtri(books.pair("gaussian", rho, rows=300, seed=seed))
        frames.append(pd.DataFrame(scores, columns=[f"y{a}", f"y{b}"]))
    table = pd.concat(frames).assign(y3=np.random.default_rng(0).normal(size=900))
    with pytest.warns(MglmWarning, match="contradict one another.*not positive definite"):
        errors = fit_to(table, "gaussian").dependence["std_error"]
    assert errors.filter(like="y3").notna().all()
    assert np.isnan(errors["rho[y1,y2]"])


@pytest.mark.slow
def test_two_responses_that_move_as_one_leave_students_other_correlations_their_errors():
    z = special.ndtri(uniforms(500, 4)) / np.sqrt(np.random.default_rng(1).chisquare(4, (500, 1)) / 4)
    z = special.ndtri(stats.t.cdf(z, 4))
    z[:, 1] = z[:, 0] + 0.003 * z[:, 1]
    with pytest.warns(MglmWarning, match="'y0', 'y1' all but determine one another"):
        errors = fit_to(pd.DataFrame(z).add_prefix("y"), "gaussian", "student(df=4)").dependence["std_error"]
    assert np.isnan(errors["rho[y0,y1]"])
    assert errors["rho[y2,y3]"] < 0.1
