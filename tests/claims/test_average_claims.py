"""Totals over a count whose family has no distribution for a sum, and so describes the average claim."""

import json
import warnings

import dask.dataframe as dd
import duckdb
import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy import special, stats

import mglm
from mglm import Margin, MglmError, MglmWarning, Model
from mglm.cli import main
from mglm.families.gamma import Gamma
from mglm.storage.checksums import checksum


def make_book(n_rows=3000):
    """Return policies whose average claim is lognormal, whatever their count."""
    rng = np.random.default_rng(5)
    book = pd.DataFrame({"use": rng.choice(list("ABC"), n_rows), "age": rng.uniform(20, 70, n_rows)})
    book["years"] = rng.uniform(0.3, 1, n_rows)
    book["n"] = rng.poisson(2 * book["years"])
    book["cost"] = book["n"] * rng.lognormal(5 + 0.4 * (book["use"] == "B") - 0.005 * book["age"], 0.8)
    book["w"] = rng.uniform(0.5, 2, n_rows)
    book["repeats"] = rng.integers(1, 4, n_rows)
    book["customer"] = np.arange(n_rows) // 3
    book["other"] = rng.poisson(0.3 + 0.2 * book["n"])
    return book


BOOK = make_book()
CLAIMING = BOOK[BOOK["n"] > 0].assign(average=lambda rows: rows["cost"] / rows["n"])
COUNT = Margin("n ~ 1", "poisson", exposure="years")
COST = Margin("cost ~ use", "lognormal", exposure="n")
ROWS = pd.DataFrame({"use": ["A", "B"], "years": [1.0, 0.5]})


class BarePareto(mglm.Family):
    """A family whose support starts above zero, and whose formulas do not hold below it. μ is the tail index."""

    name = "bare_pareto"
    support = mglm.Interval(100, np.inf, "left")

    def logpdf(self, y, mu):
        return np.log(mu / y) + mu * np.log(100 / y)

    def cdf(self, y, mu):
        return 1 - (100 / y) ** mu


class GammaWithoutSums(Gamma):
    name = "gamma_without_sums"
    exposure_law = None


@pytest.fixture(scope="module")
def fit():
    return Model([COUNT, COST]).fit(BOOK)


@pytest.fixture
def _without_warnings():
    with warnings.catch_warnings(action="ignore", category=MglmWarning):
        yield


def claim_of(fit, rows):
    """Return SciPy's distribution of the fitted average claim on these rows."""
    margin = fit.margins["cost"]
    beta = margin.coefficients["estimate"]
    mu = beta.iloc[0] + rows["use"].map({"A": 0, "B": beta.iloc[1], "C": beta.iloc[2]}).to_numpy()
    return stats.lognorm(np.sqrt(margin.parameters["dispersion"]), scale=np.exp(mu))


def frequency_of(fit, rows):
    return fit.predict(rows)["n"].to_numpy()


def test_a_lognormal_is_least_squares_on_the_log_of_the_average(fit):
    oracle = smf.ols("np.log(average) ~ use", CLAIMING).fit()
    margin = fit.margins["cost"]
    assert_allclose(margin.coefficients["estimate"], oracle.params, rtol=1e-8)
    assert_allclose(margin.coefficients["std_error"], oracle.bse, rtol=1e-6)
    assert margin.deviance == pytest.approx(oracle.ssr)
    assert margin.loglik == pytest.approx(oracle.llf - np.log(CLAIMING["cost"]).sum())
    assert "describes the average claim" in str(fit)


def test_the_distribution_of_a_total_is_that_of_the_average_times_the_count(fit):
    margin = fit.margins["cost"]
    claim = claim_of(fit, CLAIMING)
    average = CLAIMING["average"]
    assert_allclose(margin.logpdf(CLAIMING), claim.logpdf(average) - np.log(CLAIMING["n"]))
    assert_allclose(margin.cdf(CLAIMING), claim.cdf(average))
    assert_allclose(margin.quantile(CLAIMING, 0.9), CLAIMING["n"] * claim.ppf(0.9))
    assert_allclose(margin.residuals(CLAIMING, seed=1)["residual"], special.ndtri(claim.cdf(average)), atol=1e-8)
    assert_allclose(fit.rosenblatt(CLAIMING, seed=1)["cost"], claim.cdf(average))
    assert_allclose(margin.predict(BOOK), BOOK["n"] * claim_of(fit, BOOK).mean())
    assert_allclose(fit.predict(ROWS)["cost"], frequency_of(fit, ROWS) * claim_of(fit, ROWS).mean())


@pytest.mark.slow
@pytest.mark.usefixtures("_without_warnings")
@pytest.mark.parametrize(
    ("terms", "family", "options", "fit_options"),
    [
        ("use + age", "gb2(shape1=2)", {}, {}),
        ("use", "burr", {"weights": "w"}, {"cluster": "customer"}),
        ("use", "spliced(threshold=400)", {"parameters": {"tail_probability": "~ use"}}, {}),
        ("use", "weibull", {}, {"frequency": "repeats"}),
        ("use", GammaWithoutSums(), {}, {}),
        ("use", "lognormal", {"weights": "n"}, {"cluster": "customer"}),
        ("use + log(n)", "lognormal", {"parameters": {"dispersion": "~ log(n)"}}, {}),
        ("use", "lognormal", {"censored": "w > 1.8"}, {}),
        ("s(age) + credibility(use)", "lognormal", {}, {}),
        ("use", "lognormal", {"estimator": "cfe"}, {}),
    ],
    ids=str,
)
def test_the_fit_is_that_of_the_average_with_a_jacobian(terms, family, options, fit_options):
    total = Model([COUNT, Margin(f"cost ~ {terms}", family, exposure="n", **options)]).fit(CLAIMING, **fit_options)
    total = total.margins["cost"]
    average = Margin(f"average ~ {terms}", family, **options).fit(CLAIMING, **fit_options)
    assert_allclose(total.coefficients.iloc[:, :2], average.coefficients.iloc[:, :2], rtol=1e-3, atol=1e-5)
    assert dict(total.parameters) == pytest.approx(dict(average.parameters), rel=1e-4)
    assert_allclose(total.predict(CLAIMING), CLAIMING["n"] * average.predict(CLAIMING), rtol=1e-4)

    jacobians = np.log(CLAIMING["n"])
    if "censored" in options:
        jacobians = jacobians * (CLAIMING["w"] <= 1.8)
    if family == "burr":
        jacobians = jacobians * CLAIMING["w"]
    if "frequency" in fit_options:
        jacobians = jacobians * CLAIMING["repeats"]
    assert total.loglik == pytest.approx(average.loglik - jacobians.sum(), abs=1e-3)


@pytest.mark.slow
@pytest.mark.usefixtures("_without_warnings")
@pytest.mark.parametrize(
    ("family", "options"),
    [("lognormal", {}), ("burr", {"method": "joint"}), ("lognormal", {"across": "exchangeable(by='customer')"})],
    ids=str,
)
def test_a_copula_sees_the_uniforms_of_the_average(family, options):
    rows = CLAIMING.head(600)
    other = Margin("other ~ 1", "poisson")
    total = Model([Margin("cost ~ use", family, exposure="n"), other], **options).fit(rows)
    average = Model([Margin("average ~ use", family), other], **options).fit(rows)
    columns = ["estimate", "std_error"]
    assert_allclose(total.dependence[columns], average.dependence[columns], rtol=1e-3, atol=1e-6)
    history = {"history": rows.iloc[::2]} if "across" in options else {}
    deviances = [fit.score(rows.iloc[1::2], **history)["deviance"] for fit in (total, average)]
    assert_allclose(*deviances, rtol=1e-3)


@pytest.mark.parametrize("family", ["lognormal", "burr", GammaWithoutSums()], ids=str)
@pytest.mark.usefixtures("_without_warnings")
def test_the_rating_table_counts_claims_and_adds_up_totals(family):
    margin = Margin("cost ~ use", family, exposure="n").fit(BOOK)
    by_use = BOOK.assign(fitted=margin.predict(BOOK)).groupby("use")[["n", "cost", "fitted"]].sum()
    table = margin.rating_table()
    assert_allclose(table["exposure"], by_use["n"])
    assert_allclose(table["observed"], by_use["cost"])
    assert_allclose(table["fitted"], by_use["fitted"])


def test_a_layer_is_a_sum_over_counts_of_lognormal_layers(fit):
    counts = np.arange(1, 40)[:, None]
    claim = claim_of(fit, ROWS)
    sigma = claim.args[0]
    d = np.log(counts * claim.median() / 800) / sigma
    layers = counts * claim.mean() * special.ndtr(d + sigma) - 800 * special.ndtr(d)
    exact = (stats.poisson.pmf(counts, frequency_of(fit, ROWS)) * layers).sum(axis=0)
    terms = {"layer": "max(cost - 800, 0)"}
    assert_allclose(fit.expected(ROWS, terms)["layer"], exact, rtol=0.01)
    assert_allclose(fit.expected(ROWS.assign(n=5), terms, given=["n"])["layer"], layers[4], rtol=0.01)


def test_a_count_is_inferred_from_its_cost_by_bayes_rule(fit):
    rows = ROWS.assign(cost=[2500.0, 90.0])
    counts = np.arange(1, 40)[:, None]
    likelihoods = claim_of(fit, ROWS).pdf(rows["cost"].to_numpy() / counts) / counts
    posterior = stats.poisson.pmf(counts, frequency_of(fit, ROWS)) * likelihoods
    exact = (counts * posterior).sum(axis=0) / posterior.sum(axis=0)
    assert_allclose(fit.predict(rows, given=["cost"])["n"], exact, rtol=0.01)


def test_drawn_averages_do_not_narrow_with_the_count(fit):
    rows = pd.DataFrame({"use": "A", "years": 1.0, "n": np.full(4000, 9)})
    averages = fit.simulate(rows, seed=1, given=["n"])["cost"] / 9
    assert stats.kstest(claim_of(fit, rows).cdf(averages), "uniform").pvalue > 0.01


@pytest.mark.parametrize("weights", ["n", "sqrt(n)"])
@pytest.mark.usefixtures("_without_warnings")
def test_weights_from_the_count_narrow_the_average_at_every_count(weights):
    fit = Model([COUNT, Margin("cost ~ use", "lognormal", exposure="n", weights=weights)]).fit(BOOK)
    counts = np.arange(1, 40)[:, None]
    claim = claim_of(fit, ROWS)
    variances = claim.args[0] ** 2 / (counts if weights == "n" else np.sqrt(counts))
    means = counts * claim.median() * np.exp(variances / 2)
    exact = (stats.poisson.pmf(counts, frequency_of(fit, ROWS)) * means).sum(axis=0)
    assert_allclose(fit.predict(ROWS)["cost"], exact, rtol=1e-6)


@pytest.mark.parametrize("weights", ["{}", "sqrt({})"])
@pytest.mark.usefixtures("_without_warnings")
def test_weights_may_call_the_count_by_its_margins_name(weights):
    count = Margin("min(n, 3) ~ 1", "poisson", name="claims")
    premiums = []
    for name in ("claims", "min(n, 3)"):
        cost = Margin("cost ~ use", "lognormal", exposure=name, weights=weights.format(name))
        premiums.append(Model([count, cost]).fit(BOOK).predict(ROWS))
    assert_allclose(*premiums)


def test_weights_that_move_no_mean_leave_a_tariff():
    fit = Model([COUNT, Margin("cost ~ use", "burr", exposure="n", weights="n")]).fit(BOOK)
    assert_allclose(fit.tariff().predict(ROWS)["cost"], fit.predict(ROWS)["cost"])


def test_an_infinite_mean_is_zero_without_a_claim():
    fit = Model([COUNT, Margin("cost ~ 1", "burr(power=2, shape=0.4)", exposure="n")]).fit(BOOK)
    with pytest.warns(MglmWarning, match="infinite"):
        assert list(fit.predict(ROWS.assign(years=[1, 0]))["cost"]) == [np.inf, 0]
    with pytest.warns(MglmWarning, match="infinite"):
        assert list(fit.margins["cost"].predict(ROWS.assign(n=[2, 0]))) == [np.inf, 0]


@pytest.mark.slow
def test_the_count_moves_the_lower_end_of_a_plugins_support():
    rng = np.random.default_rng(2)
    book = BOOK.assign(cost=BOOK["n"] * 100 * (1 + rng.pareto(4, len(BOOK))))
    margin = Margin("cost ~ 1", BarePareto(), exposure="n", censored="w > 1.9")
    fit = Model([COUNT, margin]).fit(book)
    claiming = book[book["n"] > 0]
    is_censored = claiming["w"] > 1.9
    index = (~is_censored).sum() / np.log(claiming["cost"] / claiming["n"] / 100).sum()
    assert np.exp(fit.margins["cost"].coefficients["estimate"].iloc[0]) == pytest.approx(index, rel=1e-4)
    completed = claiming["cost"] * np.where(is_censored, index / (index - 1), 1)
    assert fit.margins["cost"].score(book)["actual"].iloc[0] == pytest.approx(completed.sum(), rel=1e-4)
    # Two claims would cost at least 200.
    assert_allclose(fit.predict(ROWS.assign(cost=190.0, years=0.3, w=1.0), given=["cost"])["n"], 1, rtol=1e-6)
    with pytest.raises(MglmError, match=r"needs an average claim in \[100, inf\)"):
        margin.fit(book.assign(cost=150.0 * (book["n"] > 0)))


@pytest.mark.slow
def test_a_margin_alone_takes_whole_numbers_as_a_count(fit):
    assert_allclose(COST.fit(BOOK).coefficients, fit.margins["cost"].coefficients)
    total = Margin("cost ~ use + age + w", "lognormal", exposure="n")
    average = Margin("average ~ use + age + w", "lognormal")
    pd.testing.assert_frame_equal(total.term_tests(BOOK), average.term_tests(CLAIMING), rtol=1e-5)
    assert total.select_terms(BOOK).formula.split("~")[1] == average.select_terms(CLAIMING).formula.split("~")[1]


@pytest.mark.parametrize("method", ["fit", "term_tests", "select_terms"])
def test_an_exposure_with_fractions_is_refused(method):
    with pytest.raises(MglmError, match=r"no law for a total.*'years' has fractions.*offset\(log\(years\)\)"):
        getattr(Margin("cost ~ use", "lognormal", exposure="years"), method)(CLAIMING)


@pytest.mark.usefixtures("_without_warnings")
def test_sums_over_single_claims_are_refused_even_for_a_gamma_without_sums():
    fit = Model([COUNT, Margin("cost ~ use", GammaWithoutSums(), exposure="n")]).fit(BOOK)
    with pytest.raises(MglmError, match=r"average claim\. Write per_claim='n'"):
        fit.expected(ROWS, {"each": "sum(min(cost, 100))"})


def test_a_gamma_that_is_too_light_offers_families_that_fit(fit):
    with pytest.warns(MglmWarning, match="family='lognormal', 'gb2' or 'spliced.* for the average claim"):
        gamma = Model([COUNT, Margin("cost ~ use", "gamma", exposure="n")]).fit(BOOK)
    assert fit.warnings == ()
    assert fit.aic < gamma.aic - 100


def test_the_check_of_the_tail_judges_averages():
    # Most totals are far above the 99th percentile of one claim.
    assert COST.fit(BOOK.assign(n=50 * BOOK["n"], cost=50 * BOOK["cost"])).warnings == ()


@pytest.mark.parametrize("family", ["lognormal", "gamma"])
@pytest.mark.usefixtures("_without_warnings")
def test_a_loaded_cost_knows_that_its_exposure_is_a_count(family, tmp_path):
    fit = Model([COUNT, Margin("cost ~ use", family, exposure="n")]).fit(BOOK)
    fit.save(tmp_path / "model.json")
    fit.margins["cost"].save(tmp_path / "margin.json")
    earlier = json.loads((tmp_path / "model.json").read_text())
    del earlier["content"]["margins"][1][0]["exposure_is_count"]
    (tmp_path / "earlier.json").write_text(json.dumps(earlier | {"checksum": checksum(earlier["content"])}))

    models = [mglm.load(tmp_path / name) for name in ("model.json", "earlier.json")]
    for margin in (*(model.margins["cost"] for model in models), mglm.load(tmp_path / "margin.json")):
        assert_allclose(margin.cdf(BOOK), fit.margins["cost"].cdf(BOOK))
        with pytest.raises(MglmError, match="For claims that were closed without payment"):
            margin.logpdf(BOOK.assign(cost=0.0))


@pytest.mark.slow
def test_files_dask_and_the_command_give_the_same_fit(fit, tmp_path, monkeypatch):
    BOOK.to_csv(tmp_path / "book.csv", index=False)
    (tmp_path / "model.toml").write_text(
        '[data]\npath = "book.csv"\n'
        '[[margins]]\nformula = "n ~ 1"\nfamily = "poisson"\nexposure = "years"\n'
        '[[margins]]\nformula = "cost ~ use"\nfamily = "lognormal"\nexposure = "n"\n'
    )
    outputs = ["--output", tmp_path / "fit.json", "--report", tmp_path / "fit.html", "--tariff", tmp_path / "t.xlsx"]
    monkeypatch.setattr("sys.argv", [str(word) for word in ("mglm", "fit", tmp_path / "model.toml", *outputs)])
    with pytest.raises(SystemExit) as ending:
        main()
    assert not ending.value.code
    assert "describes the average claim" in (tmp_path / "fit.html").read_text(encoding="utf-8")
    for other in (mglm.load(tmp_path / "fit.json"), Model([COUNT, COST]).fit(dd.from_pandas(BOOK, npartitions=3))):
        assert other.loglik == pytest.approx(fit.loglik)
        assert_allclose(other.predict_interval(ROWS), fit.predict_interval(ROWS), rtol=1e-5)


def test_the_sql_gives_the_pure_premium(fit):
    connection = duckdb.connect()
    connection.register("policies", ROWS)
    premiums = connection.sql(fit.tariff().to_sql("policies")).df()
    assert_allclose(premiums["cost_rate"], fit.predict(ROWS, per_unit=True)["cost"], rtol=1e-6)
