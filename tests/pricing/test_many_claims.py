"""Terms on rows with many claims, whose sums come from the fast Fourier transform, against independent values."""

import warnings
from functools import cache

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

from mglm import Margin, MglmError, Model, family
from mglm.distributions.integration import aggregates as aggregates
from mglm.distributions.integration import alike_rows
from mglm.distributions.univariate.claim_sums import paying_count_quantiles
from mglm.distributions.univariate.count_table import CountTable
from mglm.distributions.univariate.parametric import Parametric
from tests.books import MISFIT, predictive_parameters
from tests.pricing.test_closed_forms import assert_prices

pytestmark = [MISFIT, pytest.mark.filterwarnings("ignore:.* means add up to")]
RNG = np.random.default_rng(2)
BOOK = pd.DataFrame({"policy": np.arange(600), "years": 1.0, "size": RNG.normal(size=600), "cars": 8})
BOOK["n"] = np.minimum(RNG.poisson(2 * RNG.gamma(5, 0.2, 600)) * (RNG.random(600) < 0.85), 8)
BOOK["m"] = RNG.poisson(1 + BOOK["n"] / 2)
CLAIMS = BOOK.loc[BOOK.index.repeat(BOOK["n"]), ["policy"]]
CLAIMS["x"] = RNG.gamma(1.2, 800, len(CLAIMS)) * np.exp(0.3 * BOOK["size"] + 0.05 * BOOK["n"]).loc[CLAIMS.index]
BOOK["total"] = CLAIMS.groupby("policy")["x"].sum().reindex(BOOK["policy"], fill_value=0.0)
CLAIMS["paid"] = CLAIMS["x"] * (np.arange(len(CLAIMS)) % 3 > 0)
BOOK["other"] = RNG.gamma(2 * BOOK["m"], 300)
POISSON = Margin("n ~ 1", "poisson", exposure="years")
NEGATIVE_BINOMIAL = Margin("n ~ 1", "negative_binomial(dispersion=0.2)", exposure="years")
GAMMA = Margin("x ~ 1", "gamma", per_claim="n")
GAMMA_TOTAL = Margin("total ~ 1", "gamma", exposure="n", name="x")


def fitted(*margins):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        claims = {"claims": CLAIMS, "on": "policy"} if margins[-1] is not GAMMA_TOTAL else {}
        return Model(list(margins), "independence").fit(BOOK, **claims)


@cache
def with_sizes(sizes):
    return fitted(POISSON, Margin("x ~ 1", sizes, per_claim="n"))


def fleet(fit, claims, **columns):
    """Return a row with a Poisson or negative binomial count of this mean."""
    return pd.DataFrame({"years": np.atleast_1d(claims) / np.exp(intercept(fit, "n")), **columns})


def intercept(fit, name):
    return fit.margins[name].coefficients.loc["Intercept", "estimate"]


def shape_of(fit, name="x"):
    return 1 / predictive_parameters(fit.margins[name])["dispersion"]


def gamma_excess(shape, mean, attachment):
    scaled = attachment * shape / mean
    return mean * special.gammaincc(shape + 1, scaled) - attachment * special.gammaincc(shape, scaled)


def counts_and_chances(count):
    counts = np.arange(max(count.ppf(1e-13), 1), count.isf(1e-13) + 1)
    return counts, count.pmf(counts)


def panjer(rate, severity):
    """Return the chances of a compound Poisson on the severity's lattice, as far as that goes."""
    weighted = rate * severity * np.arange(severity.size)
    chances = np.zeros(severity.size)
    chances[0] = np.exp(rate * (severity[0] - 1))
    for k in range(1, severity.size):
        chances[k] = weighted[1 : k + 1] @ chances[k - 1 :: -1] / k
    return chances


def on_lattice(size, step, points, low=0.0, width=np.inf):
    """Return the chances of min(max(size − low, 0), width) on a lattice. Each step keeps its mean."""
    nodes, weights = np.polynomial.legendre.leggauss(16)
    starts = step * np.arange(points)
    mean_tails = size.sf(low + starts[:, None] + step * (nodes + 1) / 2) @ weights / 2 * (starts < width)
    return -np.diff(mean_tails, prepend=1)


@pytest.mark.slow
@pytest.mark.parametrize(("margin", "claims"), [(POISSON, 8), (POISSON, 1e6), (NEGATIVE_BINOMIAL, 3000)])
def test_gamma_claims_in_closed_form(margin, claims):
    fit = fitted(margin, GAMMA)
    count = stats.poisson(claims) if margin is POISSON else stats.nbinom(5, 5 / (5 + claims))
    counts, chances = counts_and_chances(count)
    shape = shape_of(fit)
    mean = np.exp(intercept(fit, "x"))
    attachments = mean * (claims + np.array([-1, 2, 5]) * np.sqrt(count.var() + claims / shape))
    rows = fleet(fit, [claims] * 3, attachment=attachments)
    prices = fit.expected(rows, {"cover": "max(x - attachment, 0)"})
    assert_prices(prices, "cover", gamma_excess(shape * counts, mean * counts, attachments[:, None]) @ chances)
    chance = special.gammaincc(shape * counts, attachments[1] * shape / mean) @ chances
    assert_prices(fit.expected(rows.iloc[[1]], {"chance": "x > attachment"}), "chance", chance)


def test_the_work_does_not_grow_with_the_claims(monkeypatch):
    fit = with_sizes("lognormal")
    monkeypatch.setattr("mglm.distributions.claim_sizes._MAX_SINGLE_CLAIMS", 0)
    claims = np.array([30_000, 1e9])
    mean = fit.predict(fleet(fit, claims))["x"].to_numpy()
    prices = fit.expected(fleet(fit, claims, attachment=mean), {"cover": "max(x - attachment, 0)"})
    # At the mean, the skewness has no effect of first order.
    deviation = mean * np.sqrt(np.exp(1 / shape_of(fit)) / claims)
    assert prices["cover"].to_numpy() == pytest.approx(deviation / np.sqrt(2 * np.pi), rel=0.01)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("margin", "chances_of"),
    [
        (Margin("n ~ 1", "binomial", exposure="cars"), lambda mean, k: stats.binom.pmf(k, 900, mean / 900)),
        (Margin("n ~ 1", "zero_inflated_poisson", exposure="years"), None),
        (Margin("n ~ offset(log(years))", "poisson", occurrence="~ 1"), None),
    ],
    ids=["binomial", "zero-inflated", "hurdle"],
)
def test_other_counts(margin, chances_of):
    fit = fitted(margin, GAMMA)
    row = pd.DataFrame({"years": [100.0], "cars": 900})
    counts = np.arange(1, 900)
    mean_count = fit.predict(row)["n"].item()
    if chances_of is None:
        rate = 100 * np.exp(intercept(fit, "n"))
        chances = mean_count / rate * stats.poisson.pmf(counts, rate)
    else:
        chances = chances_of(mean_count, counts)
    mean = np.exp(intercept(fit, "x"))
    prices = fit.expected(row.assign(attachment=250 * mean), {"cover": "max(x - attachment, 0)"})
    assert_prices(prices, "cover", gamma_excess(shape_of(fit) * counts, mean * counts, 250 * mean) @ chances)


@pytest.mark.slow
def test_a_count_that_is_a_column_or_is_given():
    rows = pd.DataFrame({"n": [0, 1, 37, 5_000_000], "years": 1.0})
    for fit, given in ((fitted(GAMMA), []), (fitted(POISSON, GAMMA), ["n"])):
        totals = np.exp(intercept(fit, "x")) * rows["n"].to_numpy()[1:]
        shapes = shape_of(fit) * rows["n"].to_numpy()[1:]
        attachments = totals * (1 + 2 / np.sqrt(shapes))
        prices = fit.expected(rows.assign(d=[1, *attachments]), {"cover": "max(x - d, 0)"}, given=given)
        assert_prices(prices, "cover", [0, *gamma_excess(shapes, totals, attachments)])


@pytest.mark.slow
def test_a_count_that_is_a_total_itself():
    events = Margin("cars ~ 1", "poisson", exposure="years")
    fit = fitted(events, Margin("n ~ 1", "poisson", exposure="cars"), GAMMA)
    counts = np.arange(1, 500)
    of_events = np.arange(1, 1200)[:, None]
    chances = stats.poisson.pmf(of_events[:, 0], 800) @ stats.poisson.pmf(counts, of_events * BOOK["n"].mean() / 8)
    mean = np.exp(intercept(fit, "x"))
    prices = fit.expected(pd.DataFrame({"years": [100.0], "d": 190 * mean}), {"cover": "max(x - d, 0)"})
    assert_prices(prices, "cover", gamma_excess(shape_of(fit) * counts, mean * counts, 190 * mean) @ chances)


@pytest.mark.slow
def test_sizes_that_depend_on_the_count():
    fit = fitted(POISSON, Margin("x ~ log(n)", "gamma", per_claim="n"))
    counts, chances = counts_and_chances(stats.poisson(400))
    means = np.exp(intercept(fit, "x") + fit.margins["x"].coefficients.loc["log(n)", "estimate"] * np.log(counts))
    shape = shape_of(fit)
    attachment = 1.1 * (counts * means) @ chances
    terms = {"cover": "max(x - d, 0)", "square": "sum(x^2 / 1000) ^ 2", "large": "sum(x > 15000) >= 2"}
    prices = fit.expected(fleet(fit, 400, d=attachment), terms)
    assert_prices(prices, "cover", gamma_excess(shape * counts, counts * means, attachment) @ chances)
    second, fourth = ((means / shape) ** k * special.poch(shape, k) for k in (2, 4))
    assert_prices(prices, "square", (counts * fourth + counts * (counts - 1) * second**2) @ chances / 1e6)
    assert_prices(prices, "large", stats.binom.sf(1, counts, special.gammaincc(shape, 15000 * shape / means)) @ chances)


def test_claims_that_underflow_as_the_count_grows():
    fit = fitted(POISSON, Margin("x ~ offset(-0.01 * n)", "gamma", per_claim="n"))
    prices = fit.expected(fleet(fit, [4e4, 1e6]), {"floor": "max(sum(min(x, 3000)), 1)"})
    assert_prices(prices, "floor", np.ones(2))


@pytest.mark.slow
@pytest.mark.parametrize("shape", [0.7, 1.5])
def test_heavy_tails_against_panjers_recursion(shape):
    fit = with_sizes(f"lomax(shape={shape})")
    size = stats.lomax(shape, scale=np.exp(intercept(fit, "x")))
    step = size.median() / 4
    chances = panjer(30, on_lattice(size, step, 4001))
    amounts = step * np.arange(4001)
    layer = 2000 * step - np.clip(4000 * step - amounts, 0, 2000 * step) @ chances
    far = size.isf(1e-10)
    terms = {"layer": f"min(max(x - {2000 * step}, 0), {2000 * step})", "far": f"min(max(x - {far}, 0), {far})"}
    prices = fit.expected(fleet(fit, 30), terms)
    assert_prices(prices, "layer", layer)
    # So far out, a total is large because one claim is.
    assert_prices(prices, "far", 30 * size.expect(lambda x: x - far, lb=far, ub=2 * far) + 30 * far * size.sf(2 * far))
    if shape > 1:
        excess = 30 * size.mean() - 4000 * step + (4000 * step - amounts) @ chances
        assert_prices(fit.expected(fleet(fit, 30), {"cover": f"max(x - {4000 * step}, 0)"}), "cover", excess)


@pytest.mark.slow
@pytest.mark.parametrize("margin", [GAMMA, GAMMA_TOTAL], ids=["claims", "total"])
def test_an_excess_of_loss_with_an_aggregate_deductible(margin):
    fit = fitted(POISSON, margin)
    size = stats.gamma(shape_of(fit), scale=np.exp(intercept(fit, "x")) / shape_of(fit))
    rows = fleet(fit, [2000, 2000], low=[5000, 9000], aggregate=[32_000, 2000])
    layer = "sum(min(max(x - low, 0), 2000))"
    terms = {"cover": f"min(max({layer} - aggregate, 0), 6000)", "none": f"{layer} == 0", "full": f"{layer} == 2000"}
    amounts = 20.0 * np.arange(2000)
    covers = []
    for low, aggregate in rows[["low", "aggregate"]].to_numpy():
        chances = panjer(2000, on_lattice(size, 20.0, 2000, low, 2000))
        covers.append(6000 - np.clip(aggregate + 6000 - amounts, 0, 6000) @ chances)
    assert_prices(fit.expected(rows, {"cover": terms.pop("cover")}), "cover", covers)
    atoms = fit.expected(rows.tail(1), terms)
    assert_prices(atoms, "none", np.exp(-2000 * size.sf(9000)))
    assert_prices(atoms, "full", np.exp(-2000 * size.sf(9000)) * 2000 * size.sf(11000))


@pytest.mark.slow
def test_a_layer_that_many_claims_reach():
    fit = fitted(POISSON, GAMMA)
    size = stats.gamma(shape_of(fit), scale=np.exp(intercept(fit, "x")) / shape_of(fit))
    amounts = 50.0 * np.arange(7000)
    chances = panjer(300, on_lattice(size, 50.0, 7000, 500, 3000))
    attachment = amounts[np.searchsorted(np.cumsum(chances), 0.999)]
    prices = fit.expected(fleet(fit, 300, d=attachment), {"cover": "max(sum(min(max(x - 500, 0), 3000)) - d, 0)"})
    assert_prices(prices, "cover", np.maximum(amounts - attachment, 0) @ chances)


@pytest.mark.slow
def test_sums_of_whole_numbers_stay_whole():
    fit = with_sizes("gamma")
    size = stats.gamma(shape_of(fit), scale=np.exp(intercept(fit, "x")) / shape_of(fit))
    points = "sum((x > 2000) + 2 * (x > 4000))"
    chances = panjer(300, np.append(-np.diff(size.sf([0, 2000, 4000, 4000, np.inf])), np.zeros(200)))
    prices = fit.expected(fleet(fit, 300), {"some": f"{points} < 60"})
    assert_prices(prices, "some", chances[:60].sum())
    rate = 1e6 * size.sf(2000)
    limit = round(rate + 300)
    many = fit.expected(fleet(fit, 1e6), {"many": f"sum(x > 2000) > {limit}"})
    assert_prices(many, "many", stats.poisson.sf(limit, rate))


@pytest.mark.slow
def test_claims_that_can_be_negative():
    fit = with_sizes("gaussian")
    counts, chances = counts_and_chances(stats.poisson(200))
    deviations = np.sqrt(counts / shape_of(fit))
    z = (140 - counts) * intercept(fit, "x") / deviations
    prices = fit.expected(fleet(fit, 200, d=140 * intercept(fit, "x")), {"short": "max(d - x, 0)"})
    assert_prices(prices, "short", (deviations * (stats.norm.pdf(z) + z * special.ndtr(z))) @ chances)


def test_truncated_claims():
    # Exponential claims above a threshold are the threshold plus exponential claims.
    fit = fitted(POISSON, Margin("x + 400 ~ 1", "gamma(dispersion=1)", per_claim="n", truncated="400", name="x"))
    counts, chances = counts_and_chances(stats.poisson(200))
    mean = np.exp(intercept(fit, "x"))
    attachment = 220 * (mean + 400)
    prices = fit.expected(fleet(fit, 200, d=attachment), {"cover": "max(x - d, 0)"})
    assert_prices(prices, "cover", gamma_excess(counts, mean * counts, attachment - 400 * counts) @ chances)


def test_nil_claims():
    fit = fitted(POISSON, Margin("paid ~ 1", "gamma", per_claim="n", occurrence="~ 1", name="x"))
    counts, chances = counts_and_chances(stats.poisson(9000 * (CLAIMS["paid"] > 0).mean()))
    mean = np.exp(intercept(fit, "x"))
    prices = fit.expected(fleet(fit, 9000, d=6150 * mean), {"cover": "max(x - d, 0)"})
    assert_prices(prices, "cover", gamma_excess(shape_of(fit) * counts, mean * counts, 6150 * mean) @ chances)


@pytest.mark.slow
def test_a_count_given_its_history():
    book = BOOK.assign(customer=(BOOK["n"] + 2 * BOOK["size"]).rank() // 3)
    prices = []
    # A gamma total is the same model as its single claims, and has its distribution in closed form.
    for cost, claims in (
        (Margin("x ~ 1", "gamma(dispersion=0.8)", per_claim="n"), {"claims": CLAIMS, "on": "policy"}),
        (Margin("total ~ 1", "gamma(dispersion=0.8)", exposure="n", name="x"), {}),
    ):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            fit = Model([NEGATIVE_BINOMIAL, cost], across="exchangeable(by='customer')").fit(book, **claims)
        row = fleet(fit, 500, customer=book["customer"].max() - 1)
        prices.append(fit.expected(row, {"cover": "max(x - 7e5, 0)"}, history=book).iloc[0])
    assert abs(prices[0]["cover"] - prices[1]["cover"]) < prices[0]["cover_error"] < 0.01 * prices[0]["cover"]
    assert prices[0]["cover"] > 1.5 * fit.expected(row, {"cover": "max(x - 7e5, 0)"})["cover"].item()


@pytest.mark.slow
def test_claims_that_leave_a_sum_undefined_or_infinite():
    fit = with_sizes("gamma")
    for term in ("max(sum(log(x - 100)), 0)", "max(sum(1 / (x > 100)), 0)"):
        with pytest.raises(MglmError, match="infinite or undefined"):
            fit.expected(fleet(fit, 200), {"term": term})
    assert_prices(fit.expected(fleet(fit, 200), {"capped": "min(sum(1 / (x > 100)), 5)"}), "capped", 5)


@pytest.mark.slow
def test_two_perils_under_a_copula_and_one_given():
    theft = [Margin("m ~ 1", "poisson", exposure="years"), Margin("other ~ 1", "gamma", per_claim="m")]
    claims = {"x": CLAIMS, "other": BOOK.loc[BOOK.index.repeat(BOOK["m"]), ["policy", "other"]]}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        model = Model([POISSON, GAMMA, *theft], "independence")
        fit = model.fit(BOOK.drop(columns="other"), claims=claims, on="policy").with_copula("gaussian(rho=0.6)")
    row = fleet(fit, 300)
    means = fit.predict(row).iloc[0]
    rng = np.random.default_rng(0)
    u = special.ndtr(rng.multivariate_normal([0, 0], [[1, 0.6], [0.6, 1]], 1_000_000))
    draws = {}
    for count, cost, levels in zip("nm", ("x", "other"), u.T, strict=True):
        draws[count] = np.searchsorted(stats.poisson.cdf(np.arange(600), means[count]), levels)
        shape = shape_of(fit, cost)
        draws[cost] = rng.gamma(shape * draws[count], means[cost] / means[count] / shape)
    attachment = 1.05 * (means["x"] + means["other"])
    cover = np.maximum(draws["x"] + draws["other"] - attachment, 0)
    terms = {"cover": f"max(x + other - {attachment}, 0)", "by_count": f"max(x / max(n, 1) - {means['x'] / 300}, 0)"}
    prices = fit.expected(row, terms)
    given = fit.expected(row.assign(m=round(means["m"]) + 15), terms, given="m")
    for table, name, values in (
        (prices, "cover", cover),
        (prices, "by_count", np.maximum(draws["x"] / draws["n"] - means["x"] / 300, 0)),
        (given, "cover", cover[draws["m"] == round(means["m"]) + 15]),
    ):
        assert abs(table[name].item() - values.mean()) < table[f"{name}_error"].item() + 3 * stats.sem(values)
        assert table[f"{name}_error"].item() < 0.01 * table[name].item()


@pytest.mark.slow
def test_it_agrees_with_single_claims(monkeypatch):
    fit = fitted(NEGATIVE_BINOMIAL, Margin("x ~ size", "lognormal", per_claim="n"))
    rows = fleet(fit, [0.3, 2.5], size=[-1.0, 1.0], d=[500, 2000])
    terms = {"cover": "max(x - 3 * d, 0)", "net": "min(sum(min(max(x - d, 0), 5000)), 8000) / (1 + n)"}
    by_claim = fit.expected(rows, terms)
    monkeypatch.setattr(alike_rows, "MANY_CLAIMS", 0)
    by_transform = fit.expected(rows, terms)
    for name in terms:
        gaps = (by_claim[name] - by_transform[name]).abs()
        assert (gaps > 0).all() and (gaps < np.hypot(by_claim[f"{name}_error"], by_transform[f"{name}_error"])).all()


@pytest.mark.slow
def test_the_stated_error_covers_a_grid_that_is_too_coarse(monkeypatch):
    fit = fitted(GAMMA)
    total = 200 * np.exp(intercept(fit, "x"))
    row = pd.DataFrame({"n": [200], "d": 1.3 * total})
    truth = gamma_excess(200 * shape_of(fit), total, 1.3 * total)
    monkeypatch.setattr("mglm.distributions.univariate.convolution._GRID_POINTS", 96)
    assert_prices(fit.expected(row, {"cover": "max(x - d, 0)"}), "cover", truth)
    monkeypatch.setattr(alike_rows, "MAX_FINENESS", aggregates.USUAL_FINENESS)
    price, error = fit.expected(row, {"cover": "max(x - d, 0)"}, draws=2**14).iloc[0]
    assert 0.01 * truth < abs(price - truth) < error


@pytest.mark.slow
def test_a_row_with_few_claims_takes_the_transform_if_single_claims_are_too_rough(monkeypatch):
    fit = fitted(POISSON, GAMMA)
    monkeypatch.setattr(alike_rows, "MANY_CLAIMS", 1000)
    counts, chances = counts_and_chances(stats.poisson(40))
    mean = np.exp(intercept(fit, "x"))
    prices = fit.expected(fleet(fit, [40, 0], d=50 * mean), {"cover": "max(x - d, 0)"})
    assert_prices(prices, "cover", [gamma_excess(shape_of(fit) * counts, mean * counts, 50 * mean) @ chances, 0])


@pytest.mark.slow
def test_a_book_of_fleets_is_interpolated_between_rows(monkeypatch):
    fit = fitted(POISSON, Margin("x ~ size", "gamma", per_claim="n"))
    rng = np.random.default_rng(4)
    claims = rng.uniform(200, 260, 2000)
    rows = fleet(fit, claims, size=rng.uniform(-0.2, 0.2, 2000))
    batches = []
    by_lattice = alike_rows.AlikeRows._integrate_on_lattice
    monkeypatch.setattr(
        alike_rows.AlikeRows,
        "_integrate_on_lattice",
        lambda rows, *rest: batches.append(rows.block.n_rows) or by_lattice(rows, *rest),
    )
    prices = fit.expected(rows, {"cover": "max(x - 2e5, 0)"})
    counts = np.arange(100, 400)
    means = (fit.predict(rows)["x"].to_numpy() / claims)[:200, None]
    excess = gamma_excess(shape_of(fit) * counts, means * counts, 2e5)
    assert_prices(prices[:200], "cover", (excess * stats.poisson.pmf(counts, claims[:200, None])).sum(axis=1))
    assert 0 < len(batches) < 5 and sum(batches) < 500


@pytest.mark.parametrize("mean", [60, 1e7])
def test_a_table_of_large_counts(mean):
    count = Parametric(family("negative_binomial"), np.array([0.1, mean]), {"dispersion": 0.5})
    tails = special.expit(np.linspace(-25, 15, 200))
    counts = CountTable.of(count, np.array([1]))(np.ones(tails.size, int), tails)
    truth = stats.nbinom(2, 2 / (2 + mean))
    logits = [special.logit(truth.sf(counts - less) / truth.sf(0)) for less in (0, 1)]
    assert (logits[0] < special.logit(tails) + 1e-4).all() and (special.logit(tails) - 1e-4 < logits[1]).all()


@pytest.mark.parametrize(("claims", "chance"), [(3, 0.5), (200, 0.999), (1e9, 2e-9), (3000, 0.4), (1e4, 0.2), (5, 1.0)])
def test_the_number_of_claims_that_pay(claims, chance):
    tails = special.expit(np.linspace(-15, 15, 200))
    paying = paying_count_quantiles(np.full(200, float(claims)), np.full(200, chance), tails)
    gaps = paying - stats.binom.isf(tails, claims, chance)
    assert np.abs(gaps).max() <= 1 and np.mean(gaps != 0) < 0.02
