"""What makes a copula's estimate or its error mean nothing must be said."""

import tracemalloc
from contextlib import nullcontext

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import mglm
from mglm import Margin, MglmError, MglmWarning, Model, kernels
from mglm.estimation.inference import sandwich
from mglm.estimation.inference.shared_pass import SharedPass
from tests import books


def averages(name, theta, rows=20_000):
    """A count, and an average cost that is known only where there is a claim."""
    u = books.pair(name, theta, rows=rows)
    count = stats.poisson.ppf(u[:, 0], 0.3)
    return pd.DataFrame({"n": count, "average": np.where(count > 0, stats.gamma.ppf(u[:, 1], 3), np.nan)})


COUNT_AND_AVERAGE = [Margin("n ~ 1", "poisson"), Margin("average ~ 1", "gamma")]


@pytest.mark.slow
@pytest.mark.parametrize(("name", "theta"), [("gaussian", 0.4), ("gaussian", -0.4), ("gumbel", 1.4), ("frank", 4)])
def test_a_response_that_is_missing_for_a_reason_is_refused_and_the_joint_fit_is_right(name, theta):
    book = averages(name, theta)
    with pytest.raises(MglmError, match=r"'average' is observed depends on 'n'.*exposure='n'.*method='joint'"):
        Model(COUNT_AND_AVERAGE, name).fit(book, missing="keep")
    with pytest.warns(MglmWarning, match="'average' is observed only where 'n' is positive"):
        fit = Model(COUNT_AND_AVERAGE, name, method="joint").fit(book, missing="keep")
    found = books.estimates(fit)
    assert (abs(found["estimate"] - [np.log(0.3), np.log(3), theta]) < 3.5 * found["std_error"]).all()
    assert (found["std_error"] < 0.1 * found["estimate"].abs()).all()


def test_a_response_that_is_missing_by_a_rating_factor_is_fitted():
    book = books.costs(books.pair("gumbel", 2, rows=20_000))
    book.loc[book["age"] > 40, "y1"] = np.nan
    assert books.cost_model("gumbel").fit(book, missing="keep").warnings == ()


@pytest.mark.slow
@pytest.mark.parametrize("copula", ["student", "bb1", "tawn"])
def test_two_yes_or_no_responses_determine_one_parameter_only(copula):
    book = pd.DataFrame({"a": [0, 0, 1, 1], "b": [0, 1, 0, 1], "rows": [400, 100, 100, 300]})
    with pytest.warns(MglmWarning, match="do not determine|boundary"):
        fit = Model([Margin(f"{y} ~ 1", "binomial") for y in "ab"], copula).fit(book, frequency="rows")
    assert fit.dependence["std_error"].notna().sum() <= 1


def test_a_parameter_that_trades_off_against_an_undetermined_one_has_no_estimate_either():
    book = pd.DataFrame({"a": [0, 0, 1, 1], "b": [0, 1, 0, 1], "rows": [1500, 200, 1000, 2900]})
    margins = [Margin(f"{y} ~ 1", "binomial") for y in "ab"]
    with pytest.warns(MglmWarning, match="do not determine 'theta'.*'delta'"):
        assert Model(margins, "bb1").fit(book, frequency="rows").dependence.isna().all(axis=None)
    assert Model(margins, "bb1(delta=1.5)").fit(book, frequency="rows").dependence.loc["theta"].notna().all()


def test_a_pair_that_is_never_observed_together_has_no_correlation():
    book = books.costs(books.gaussian(np.full((3, 3), 0.5) + 0.5 * np.eye(3), 2000))
    book.loc[::2, "y0"] = book.loc[1::2, "y2"] = np.nan
    with pytest.warns(MglmWarning, match=r"do not determine 'rho\[y0,y2\]'"):
        fit = books.cost_model("gaussian", 3).fit(book, missing="keep")
    assert fit.dependence["std_error"].isna().tolist() == [False, True, False]
    assert not any(map(str.isdigit, next(x for x in str(fit).splitlines() if x.startswith("  rho[y0,y2]"))[12:]))


def test_a_copula_that_is_not_at_a_maximum_gets_no_errors(monkeypatch):
    book = books.costs(books.pair("clayton", 2, rows=500))
    inverse = sandwich._inverse_curvature
    monkeypatch.setattr(sandwich, "_inverse_curvature", lambda stack, slopes: inverse(stack, -slopes))
    with pytest.warns(MglmWarning, match="not positive definite"):
        fit = books.cost_model("clayton").fit(book)
    assert fit.dependence["std_error"].isna().all()
    with pytest.raises(MglmError, match="joint covariance"):
        fit.total_premium(book)


@pytest.mark.slow
@pytest.mark.parametrize(("name", "theta"), [("gumbel", 1.004), ("joe", 1.01), ("clayton", 0.02), ("gumbel", 3)])
def test_errors_are_those_of_the_general_pass_over_all_rows_in_any_order(name, theta, monkeypatch):
    book, model = books.costs(books.pair(name, theta, rows=300_000)), books.cost_model(name)
    found = [model.fit(rows).dependence.iloc[0] for rows in (book, book.sort_values("y0"), book.iloc[::-1])]
    shared = books.DeclinedShortcut(SharedPass.of)
    monkeypatch.setattr(SharedPass, "of", shared)
    estimate, error = model.fit(book).dependence.iloc[0, :2]
    assert shared.would_have_applied == (kernels.path() != "numpy")
    for each in found:
        assert each["std_error"] == pytest.approx(error, rel=1e-3)
        assert each["estimate"] == pytest.approx(estimate, abs=0.02 * error)


@pytest.mark.slow
def test_memory_for_errors_does_not_grow_as_pairs_squared_times_rows():
    book = books.costs(books.gaussian(np.full((12, 12), 0.3) + 0.7 * np.eye(12), 8000))
    tracemalloc.start()
    fit = books.cost_model("gaussian", 12).fit(book, threads=1)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 66**2 * 8000 * 8 / 3
    assert fit.dependence["std_error"].mean() == pytest.approx((1 - 0.3**2) / np.sqrt(8000), rel=0.05)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("copula", "truth"),
    [("vine(families=['student'])", ("student", 0.5, 2.2)), ("bb7", ("bb7", 5.8, 1)), ("gumbel", ("gumbel", 1.04))],
)
@pytest.mark.filterwarnings("ignore:.*boundary")
def test_parameters_that_are_drawn_near_a_bound_can_be_simulated_from(copula, truth):
    book = books.costs(books.pair(*truth, rows=500))
    fit = books.cost_model(copula).fit(book)
    totals = fit.portfolio(book.head(20), 400, seed=1, parameter_risk=True).totals
    assert (abs(totals.mean() - fit.predict(book.head(20)).sum()) < 4 * totals.sem()).all()
    assert (totals.sem() < 0.013 * totals.mean()).all()


@pytest.mark.parametrize(("shape", "has_variance"), [(1.4, False), (4, True)])
def test_without_a_variance_there_is_no_monte_carlo_error(shape, has_variance):
    book = pd.DataFrame({"y": np.random.default_rng(0).pareto(shape, 5000)})
    fit = Model([Margin("y ~ 1", "lomax")]).fit(book)
    with nullcontext() if has_variance else pytest.warns(MglmWarning, match="variance is infinite"):
        risk = fit.portfolio(book.head(5), 2000, seed=1).risk([0.99]).iloc[-1]
    assert np.isfinite(risk[["mean_error", "tvar_error"]].astype(float)).tolist() == [has_variance] * 2
    assert np.isfinite(risk["var_error"])


def test_a_plugin_that_raises_is_a_failed_candidate():
    class Broken(mglm.Archimedean):
        name, theta_range = "broken", mglm.Interval(0, np.inf)

        def generator(self, t, theta):
            return 1 // 0

        def inverse(self, u, theta):
            return -np.log(u)

    with pytest.warns(MglmWarning, match="broken could not be fitted.*ZeroDivisionError"):
        fit = books.cost_model([Broken(), "frank"]).fit(books.costs(books.pair("frank", 3, rows=300)))
    assert len(fit.warnings) == 1


@pytest.mark.slow
@pytest.mark.parametrize("given", [{"where": None}, {"frequency": None}, {"standard_errors": True}], ids=str)
def test_an_argument_that_equals_its_default_overrides_the_configuration(given):
    book = books.costs(books.pair("frank", 3, rows=300))
    configured = {"where": "age > 30", "frequency": "age", "standard_errors": False}
    margins = [{"formula": f"y{j} ~ zone + use", "family": "gamma"} for j in (0, 1)]
    found = Model.from_config({"data": configured, "margins": margins, "copula": "frank"}).fit(book, **given)
    assert str(found) == str(books.cost_model("frank").fit(book, **configured | given))
