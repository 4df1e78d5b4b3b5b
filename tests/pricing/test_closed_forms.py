"""Prices against closed forms and SciPy's quadrature. Each must be within 1%, and within its stated error."""

import numpy as np
import pandas as pd
import pytest
from scipy import integrate, special, stats

from benchmarks.oracles import bicop
from mglm import Margin, MglmError, MglmWarning, Model
from tests.books import MISFIT, predictive_parameters

pytestmark = MISFIT


def assert_prices(table, name, truth):
    gaps = np.abs(table[name].to_numpy() - truth)
    assert (gaps <= table[f"{name}_error"].to_numpy() + 1e-12).all()
    assert (table[f"{name}_error"].to_numpy() <= 0.01 * np.abs(truth)).all()


def lognormals(book, copula):
    fit = Model([Margin(f"{name} ~ zone", "lognormal") for name in "xy"], "independence").fit(book)
    rows = book.drop_duplicates("zone")
    sigmas = [predictive_parameters(fit.margins[name])["dispersion"] ** 0.5 for name in "xy"]
    means = [np.log(fit.predict(rows)[name].to_numpy()) - s**2 / 2 for name, s in zip("xy", sigmas, strict=True)]
    return fit.with_copula(copula), rows, means, sigmas


@pytest.mark.slow
@pytest.mark.parametrize("limit", [30, 600, 20_000])
def test_limited_expected_values_and_layers(book, limit):
    margins = [Margin("x ~ zone", "gamma"), Margin("y ~ zone", "lognormal"), Margin("heavy ~ 1", "lomax")]
    fit, rows = Model(margins, "independence").fit(book), book.drop_duplicates("zone")
    terms = {name: f"min({name}, {limit})" for name in fit.margins} | {"excess": f"max(heavy - {limit}, 0)"}
    found, means = fit.expected(rows, terms | {"top": f"max(y - {limit}, 0)"}), fit.predict(rows).to_numpy().T
    shape, sigma = (
        1 / predictive_parameters(fit.margins["x"])["dispersion"],
        predictive_parameters(fit.margins["y"])["dispersion"] ** 0.5,
    )
    x = limit * shape / means[0]
    assert_prices(found, "x", means[0] * special.gammainc(shape + 1, x) + limit * special.gammaincc(shape, x))
    z = np.log(limit / means[1]) / sigma + sigma / 2
    top = means[1] * special.ndtr(sigma - z) - limit * special.ndtr(-z)
    assert_prices(found, "y", means[1] - top)
    assert_prices(found, "top", top)
    alpha = fit.margins["heavy"].parameters["shape"]
    excess = means[2] * (1 + limit / (means[2] * (alpha - 1))) ** (1 - alpha)
    assert_prices(found, "heavy", means[2] - excess)
    assert_prices(found, "excess", excess)


@pytest.mark.slow
@pytest.mark.parametrize("rho", [-0.7, 0.5, 0.98])
def test_a_lognormal_pair(book, rho):
    fit, rows, (a, b), (s, t) = lognormals(book, f"gaussian(rho={rho})")
    found = fit.expected(rows, {"product": "x * y", "exchange": "max(x - y, 0)", "larger": "x > y"})
    assert_prices(found, "product", np.exp(a + b + (s * s + t * t) / 2 + rho * s * t))
    spread, (first, second) = np.sqrt(s * s + t * t - 2 * rho * s * t), np.exp([a + s * s / 2, b + t * t / 2])
    d = np.log(first / second) / spread + spread / 2
    assert_prices(found, "exchange", first * special.ndtr(d) - second * special.ndtr(d - spread))
    assert_prices(found, "larger", special.ndtr((a - b) / spread))
    rows = rows.assign(x=np.exp(a + s * np.array([-5, -0.3, 2, 6])))
    conditional = np.exp(b + rho * t * (np.log(rows["x"]) - a) / s + t * t * (1 - rho**2) / 2)
    assert_prices(fit.expected(rows.drop(columns="y"), {"mean": "y"}, given=["x"]), "mean", conditional)
    means = fit.predict(rows, given=["x"])
    np.testing.assert_allclose(means["y"], conditional, rtol=0.002)
    np.testing.assert_array_equal(means["x"], rows["x"])


PAIRS = [
    ("gaussian(rho=0.4)", bicop("gaussian", 0.4)),
    ("student(rho=0.3, df=4)", bicop("student", 0.3, 4)),
    ("gumbel(theta=1.5)", bicop("gumbel", 1.5)),
    ("gumbel(theta=6)", bicop("gumbel", 6)),
    ("clayton(theta=3)", bicop("clayton", 3)),
    ("clayton(theta=1, rotation=90)", bicop("clayton", 1, rotation=90)),
    ("frank(theta=-4)", bicop("frank", -4)),
    ("joe(theta=2)", bicop("joe", 2)),
    ("bb1(theta=0.5, delta=1.5)", bicop("bb1", 0.5, 1.5)),
    ("tawn(psi1=0.4, psi2=0.9, theta=3)", bicop("tawn", 0.4, 0.9, 3)),
]


@pytest.mark.slow
@pytest.mark.parametrize(("copula", "oracle"), PAIRS, ids=[name for name, _ in PAIRS])
def test_joint_claims_of_two_rare_counts(book, copula, oracle):
    margins = [Margin(f"{name} ~ zone", "poisson", exposure="years") for name in "nm"]
    fit = Model(margins, "independence").fit(book).with_copula(copula)
    rows = book.head(3).assign(years=[0.01, 0.04, 1], n=[1, 2, 0])
    found = fit.expected(rows, {"both": "n > 0 and m > 0", "product": "n * m"})
    given, truths = fit.expected(rows, {"mean": "m"}, given="n"), []
    for (first, second), n in zip(fit.predict(rows).to_numpy(), rows["n"], strict=True):
        u, v = np.meshgrid(*(stats.poisson.cdf(np.arange(9), mean) for mean in (first, second)), indexing="ij")
        both = 1 - u - v + oracle.cdf(np.stack([u.ravel(), v.ravel()], axis=1)).reshape(u.shape)
        both = np.where(np.maximum(u, v) < 1 - 1e-9, both, 0)
        at_least = [second, *both.sum(axis=1)]
        truths.append([both[0, 0], both.sum(), (at_least[n] - at_least[n + 1]) / stats.poisson.pmf(n, first)])
    for table, name, truth in zip((found, found, given), ("both", "product", "mean"), np.array(truths).T, strict=True):
        # The oracle keeps its uniforms 1e-10 from the ends.
        slack = 1e-4 * truth + (2e-5 if name == "mean" else 2e-9)
        assert (np.abs(table[name] - truth) <= table[f"{name}_error"] + slack).all()
        assert (table[f"{name}_error"] <= 0.01 * table[name]).all()


@pytest.mark.slow
@pytest.mark.parametrize(("copula", "oracle"), PAIRS, ids=[name for name, _ in PAIRS])
def test_a_layer_on_a_sum_and_a_conditional_mean_match_quadrature(book, copula, oracle):
    fit, rows, (a, b), (s, t) = lognormals(book, copula)
    rows, z = rows.head(1).assign(x=np.exp(a[0] + 2.5 * s)), np.linspace(-7, 7, 2801)

    def survival(first, amounts):
        """P(y > amount | x at this normal score)."""
        v = special.ndtr((np.log(np.maximum(amounts, 1e-9)) - b[0]) / t)
        return 1 - oracle.hfunc1(np.stack(np.broadcast_arrays(special.ndtr(first), v), axis=1))

    def beyond(total):
        return integrate.trapezoid(stats.norm.pdf(z) * survival(z, total - np.exp(a[0] + s * z)), z)

    layer = integrate.fixed_quad(np.vectorize(beyond), 2000, 5000, n=16)[0]
    assert_prices(fit.expected(rows, {"layer": "min(max(x + y - 2000, 0), 3000)"}), "layer", layer)
    y = np.exp(b[0] + t * z)
    mean = y[0] + integrate.trapezoid(survival(2.5, y) * y * t, z)
    assert_prices(fit.expected(rows, {"mean": "y"}, given=["x"]), "mean", mean)


def test_a_deductible_across_two_rare_perils_matches_quadrature(book):
    margins = [Margin(f"{name} ~ 1", "gamma", occurrence="~ 1", exposure="years") for name in ("part", "pure")]
    fit, oracle = Model(margins, "independence").fit(book).with_copula("gumbel(theta=1.4)"), bicop("gumbel", 1.4)
    rows, truths = pd.DataFrame({"years": [0.05, 0.05, 1], "deductible": [250, 5000, 1000]}), []
    for years, deductible in rows.to_numpy():
        laws = []
        for margin in fit.margins.values():
            rate, mean = np.exp(margin.coefficients["estimate"])
            shape = 1 / predictive_parameters(margin)["dispersion"]
            laws.append((-np.expm1(-rate * years), stats.gamma(shape, scale=mean / shape)))
        (p, first), (q, second) = laws
        # The cdf of the sum below the deductible, from the copula's mass on thin strips of the first amount.
        x = np.linspace(0, deductible, 401)
        u, v = (own.ravel() for own in np.meshgrid(1 - p * first.sf(x), 1 - q * second.sf(x), indexing="ij"))
        mass = np.diff(np.diff(oracle.cdf(np.stack([u, v], axis=1)).reshape(401, 401), axis=0, prepend=0), prepend=0)
        middle = np.append(0, x[1:] - x[1] / 2)
        short = (mass * np.maximum(deductible - middle - middle[:, None], 0)).sum()
        truths.append(p * first.mean() + q * second.mean() - deductible + short)
    assert_prices(fit.expected(rows, {"net": "max(part + pure - deductible, 0)"}), "net", np.array(truths))


def frequency_and_severity(book, formula="cost ~ zone", family="negative_binomial(dispersion=0.7)"):
    return Model([Margin("n ~ zone", family, exposure="years"), Margin(formula, "gamma", exposure="n")]).fit(book)


@pytest.mark.slow
def test_deductibles_for_each_claim_and_for_the_year(book):
    fit, rows = frequency_and_severity(book), book.head(3).assign(years=[0.02, 1, 40], deductible=[250, 3000, 9000])
    terms = {"each": "sum(max(cost - deductible, 0))", "year": "max(cost - deductible, 0)"}
    found = fit.expected(rows, terms | {"again": "max(sum(cost) - deductible, 0)", "any": "sum(cost > deductible) > 0"})
    count, shape, d = (
        fit.predict(rows)["n"].to_numpy(),
        1 / predictive_parameters(fit.margins["cost"])["dispersion"],
        rows["deductible"].to_numpy(),
    )
    scale, n = fit.predict(rows)["cost"].to_numpy() / count / shape, np.arange(1, 900)[:, None]
    excess = n * shape * scale * special.gammaincc(n * shape + 1, d / scale) - d * special.gammaincc(
        n * shape, d / scale
    )
    assert_prices(found, "each", count * excess[0])
    year = (stats.nbinom.pmf(n, 1 / 0.7, 1 / (1 + 0.7 * count)) * excess).sum(axis=0)
    assert_prices(found, "year", year)
    assert_prices(found, "again", year)
    assert_prices(found, "any", 1 - (1 + 0.7 * count * special.gammaincc(shape, d / scale)) ** (-1 / 0.7))


def test_a_count_given_its_cost_follows_bayes(book):
    fit, rows = frequency_and_severity(book, family="poisson"), book.head(3).assign(cost=[0, 300, 6000])
    count, shape = fit.predict(rows)["n"].to_numpy(), 1 / predictive_parameters(fit.margins["cost"])["dispersion"]
    n, scale = np.arange(1, 60)[:, None], fit.predict(rows)["cost"].to_numpy() / count / shape
    weights = (stats.poisson.pmf(n, count) * stats.gamma.pdf(rows["cost"], n * shape, scale=scale))[:, 1:]
    assert_prices(fit.expected(rows, {"mean": "n"}, given="cost"), "mean", [0, *(n * weights).sum(0) / weights.sum(0)])
    np.testing.assert_allclose(fit.predict(rows.assign(n=3), given="n")["cost"], 3 * shape * scale)


def test_a_censored_response_is_given_as_its_interval(book):
    book = book.assign(capped=book["x"] > 3000)
    margins = [Margin("x ~ 1", "lognormal", censored="capped"), Margin("y ~ 1", "lognormal")]
    fit = Model(margins, "independence").fit(book).with_copula("gaussian(rho=0.6)")
    (a, s), (b, t) = (
        (m.coefficients["estimate"].iloc[0], predictive_parameters(m)["dispersion"] ** 0.5)
        for m in fit.margins.values()
    )
    z, found = (np.log(3000) - a) / s, fit.predict(pd.DataFrame({"x": [3000], "capped": [True]}), given="x")
    truth = np.exp([a + s * s / 2, b + t * t / 2]) * special.ndtr([s - z, 0.6 * t - z]) / special.ndtr(-z)
    np.testing.assert_allclose(found.iloc[0], truth, rtol=0.002)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.* times the observed total")
@pytest.mark.parametrize("shape", [1.05, 1.3])
def test_a_tail_that_barely_has_a_mean(book, shape):
    margins = [Margin(f"{name} ~ 1", f"lomax(shape={shape})") for name in ("heavy", "x")]
    fit, row = Model(margins, "independence").fit(book), book.head(1)
    scales = fit.predict(row).to_numpy()[0] * (shape - 1)
    x = np.linspace(0, 5000, 401)
    u, v = (own.ravel() for own in np.meshgrid(*(stats.lomax.cdf(x, shape, scale=s) for s in scales), indexing="ij"))
    mass = np.diff(np.diff(bicop("gumbel", 2).cdf(np.stack([u, v], axis=1)).reshape(401, 401), axis=0))
    short = (mass * np.maximum(5000 - x[1:] - x[1:, None] + x[1], 0)).sum()
    found = fit.with_copula("gumbel(theta=2)").expected(row, {"stop": "max(heavy + x - 5000, 0)"})
    assert_prices(found, "stop", fit.predict(row).to_numpy().sum() - 5000 + short)
    # Given a large x, most of the mean lies beyond levels that 1 − p can tell from 1.
    z, large = np.linspace(-8, 30, 20001), row.assign(x=stats.lomax.isf(special.ndtr(-4), shape, scale=scales[1]))
    truth = integrate.trapezoid(
        scales[0] * np.expm1(-special.log_ndtr(-z) / shape) * stats.norm.pdf(z, 2, 0.75**0.5), z
    )
    assert_prices(fit.with_copula("gaussian(rho=0.5)").expected(large, {"mean": "heavy"}, given="x"), "mean", truth)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.* times the observed total")
@pytest.mark.parametrize(
    ("term", "copula", "finite"),
    [
        ("heavy", "independence", False),
        ("max(heavy - 1000, 0)", "independence", False),
        ("max(heavy - 1000, 0) - max(heavy - 5000, 0)", "independence", True),
        ("sqrt(heavy)", "independence", True),
        ("x^2", "independence", False),
        ("exp(y / 5000)", "independence", False),
        ("exp(part / 5000)", "independence", True),
        ("exp(part / 500)", "independence", False),
        ("1 / heavy", "independence", False),
        ("x * sqrt(heavy)", "independence", True),
        ("x * sqrt(heavy)", "gumbel(theta=2)", False),
        ("min(heavy, x)", "gumbel(theta=2)", True),
    ],
)
def test_a_term_without_a_finite_mean_says_so(book, term, copula, finite):
    margins = [
        Margin("heavy ~ 1", "lomax(shape=0.8)"),
        Margin("x ~ 1", "lomax(shape=1.8)"),
        Margin("y ~ 1", "lognormal"),
    ]
    fit = Model([*margins, Margin("part ~ 1", "gamma", occurrence="~ 1")], "independence").fit(book).with_copula(copula)
    if finite:
        assert np.isfinite(fit.expected(book.head(1), {"term": term})).all(axis=None)
        return
    with pytest.warns(MglmWarning, match="Term 'term'.* the mean is infinite"):
        found = fit.expected(book.head(1), {"term": term})
    assert found["term"].item() == np.inf and np.isnan(found["term_error"].item())


def test_a_layer_has_a_price_where_the_loss_has_no_mean(book):
    fit = Model([Margin("heavy ~ 1", "lomax(shape=0.8)")]).fit(book)
    scale = np.exp(fit.margins["heavy"].coefficients["estimate"].item())
    truth = integrate.quad(lambda y: (1 + y / scale) ** -0.8, 1e5, 1.1e6)[0]
    assert_prices(fit.expected(book.head(1), {"layer": "min(max(heavy - 1e5, 0), 1e6)"}), "layer", truth)


@pytest.mark.slow
@pytest.mark.parametrize("attachment", [5e3, 3e4])
@pytest.mark.parametrize(("copula", "oracle"), PAIRS, ids=[name for name, _ in PAIRS])
def test_a_far_layer_on_a_sum_is_reached_by_either_part_or_by_both(book, copula, oracle, attachment):
    fit, rows, (a, b), (s, t) = lognormals(book, copula)
    x, y = stats.lognorm(s, scale=np.exp(a[0])), stats.lognorm(t, scale=np.exp(b[0]))

    def beyond(total):
        """Split by which of the two is below half of it."""
        small, half = total / 2 * np.exp(-np.linspace(0, 12, 1501)), np.array([[x.cdf(total / 2), y.cdf(total / 2)]])
        density = x.pdf(small) * (1 - oracle.hfunc1(np.c_[x.cdf(small), y.cdf(total - small)]))
        density += y.pdf(small) * (1 - oracle.hfunc2(np.c_[x.cdf(total - small), y.cdf(small)]))
        return 1 - half.sum() + oracle.cdf(half)[0] + integrate.simpson(density * small, dx=12 / 1500)

    layer = integrate.fixed_quad(np.vectorize(beyond), attachment, 1.5 * attachment, n=8)[0]
    for seed in range(2):
        found = fit.expected(rows.head(1), {"layer": f"min(max(x + y - {attachment}, 0), {attachment / 2})"}, seed=seed)
        assert_prices(found, "layer", layer)


def test_a_layer_beyond_the_digits_of_a_quantile(book):
    fit, rows, (a, _), (s, _) = lognormals(book, "independence")
    limit = np.exp(a[0] + 7.5 * s)
    excess = np.exp(a[0] + s * s / 2) * special.ndtr(s - 7.5) - limit * special.ndtr(-7.5)
    found = fit.expected(rows.head(1), {"top": f"max(x - {limit}, 0)"})
    assert found["top"].iloc[0] == pytest.approx(excess, rel=0.01, abs=0)


@pytest.mark.parametrize("unit", [1e-6, 1, 1e6])
def test_a_gaussian_has_its_lower_tail_in_any_unit(book, unit):
    book["gain"] = unit * np.random.default_rng(0).normal(1000, 2000, len(book))
    fit = Model([Margin("gain ~ 1", "gaussian")]).fit(book)
    mean, sd = book["gain"].mean(), predictive_parameters(fit.margins["gain"])["dispersion"] ** 0.5
    found = fit.expected(book.head(1), {"chance": "gain < 0", "loss": "max(-gain, 0)"})
    assert_prices(found, "chance", special.ndtr(-mean / sd))
    assert_prices(found, "loss", sd * stats.norm.pdf(mean / sd) - mean * special.ndtr(-mean / sd))


def heavy_mean_given_x(book, rho):
    """Return the prices of a Burr loss that has no mean, given x at a normal score of 3, and the true price.

    The conditional mean exists for rho above 0.447, and lies further out in the tail the nearer rho is to that.
    """
    fit = Model([Margin("heavy ~ 1", "burr(power=2, shape=0.4)"), Margin("x ~ 1", "lognormal")]).fit(book)
    row = book.head(1).assign(x=fit.margins["x"].quantile(book.head(1), special.ndtr(3)))
    found = fit.with_copula(f"gaussian(rho={rho})").expected(row, {"t": "heavy"}, given=["x"])
    e = np.linspace(-10, 300, 300_001)
    logs = -special.log_ndtr(-(3 * rho + np.sqrt(1 - rho**2) * e)) / 0.4
    terms = (logs + np.log(-np.expm1(-logs))) / 2 + stats.norm.logpdf(e)
    return found, np.exp(fit.margins["heavy"].coefficients.iloc[0, 0] + special.logsumexp(terms)) * (e[1] - e[0])


@pytest.mark.slow
@pytest.mark.parametrize("rho", [0.6, 0.7, 0.85])
def test_a_mean_that_exists_only_given_another_response(book, rho):
    found, truth = heavy_mean_given_x(book, rho)
    assert_prices(found, "t", truth)


@pytest.mark.parametrize(("rho", "max_gap", "max_error"), [(0.54, 0.01, 0.08), (0.56, 0.01, 0.04)])
def test_a_conditional_mean_far_in_the_tail_warns_and_is_within_its_error(book, rho, max_gap, max_error):
    with pytest.warns(MglmWarning, match="numerical error is more than 1% of the mean"):
        found, truth = heavy_mean_given_x(book, rho)
    price, error = found.iloc[0]
    assert price == pytest.approx(truth, rel=max_gap)
    assert abs(price - truth) < error < max_error * truth


@pytest.mark.parametrize("rho", [0.47, 0.5])
def test_a_conditional_mean_beyond_the_points_is_refused(book, rho):
    """The points hold 27% of the mean at 0.5, and a billionth of it at 0.47."""
    with pytest.raises(MglmError, match=r"the mean barely exists.*Cap the term"):
        heavy_mean_given_x(book, rho)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.* times the observed total")
def test_a_power_whose_mean_lies_beyond_the_points_is_refused_and_has_a_price_once_capped(book):
    fit, row = Model([Margin("heavy ~ 1", "lomax(shape=2.002)"), Margin("x ~ 1", "lognormal")]).fit(book), book.head(1)
    with pytest.raises(MglmError, match=r"the mean barely exists.*Cap the term"):
        fit.expected(row, {"t": "heavy * heavy"})
    scale = fit.predict(row)["heavy"].item() * 1.002
    truth = integrate.quad(lambda y: 2 * y * stats.lomax.sf(y, 2.002, scale=scale), 0, 1000)[0]
    assert_prices(fit.expected(row, {"t": "min(heavy * heavy, 1000000)"}), "t", truth)
