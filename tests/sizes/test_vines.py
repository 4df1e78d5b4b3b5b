"""A vine of sizes integrates out every size that is not observed. Its oracles are pyvinecopulib and the Gaussian."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
import pyvinecopulib as pv
from scipy import special, stats

import mglm
from benchmarks.oracles import bicop, vinecop
from mglm import Margin, MglmError, Model
from mglm.base.bounds import Bounds, unobserved
from mglm.diagnostics.pairs import joint_claims
from tests.sizes import perils

pytestmark = pytest.mark.slow

GUMBELS = [[0, 1, [], "gumbel", 0, [2.5]], [1, 2, [], "gumbel", 0, [2.0]], [0, 2, [1], "gumbel", 0, [1.3]]]
MIXED = [[0, 1, [], "gumbel", 0, [2.5]], [1, 2, [], "clayton", 0, [3.0]], [0, 2, [1], "frank", 0, [-3.0]]]
STAR = [[0, 1, [], "gumbel", 0, [3.0]], [1, 2, [], "gumbel", 0, [3.0]], [0, 2, [1], "gaussian", 0, [0.0]]]
PATH = "structure=[[0, 1], [1, 2], [0, 2, [1]]]"
GUMBEL_PATH = f"vine(families=['gumbel(rotation=0)'], {PATH})"
COSTS = ["a", "b", "c"]


def uniforms(pairs, rows, seed=0):
    return vinecop(pairs).inverse_rosenblatt(np.random.default_rng(seed).random((rows, 3)))


def written(pairs, rotation=0):
    return f"vine(pairs={pairs}, rotation={rotation})"


def model(size_copula, **options):
    return Model(perils.cost_margins(3), "independence", size_copula=size_copula, **options)


@cache
def book(rows=3000):
    return perils.book_of_costs(uniforms(GUMBELS, rows), frequencies=(1.2, 0.7, 1.2))


@cache
def fitted():
    return model(GUMBEL_PATH).fit(book())


def size_logliks(fit, rows):
    return np.asarray(fit.logpdf(rows) - fit.with_copula(size_copula="independence").logpdf(rows))


def fitted_uniforms(fit, rows):
    return np.column_stack([perils.cost_distribution(fit, x, rows[f"n_{x}"].clip(1)).cdf(rows[x]) for x in COSTS])


def without_middle(n_rows):
    return book().query("n_a > 0 and n_b == 0 and n_c > 0").head(n_rows)


def density_over_middle(pairs, first, last):
    """The density of the two ends, by the trapezoidal rule over the middle's normal score."""
    z = np.linspace(-6, 6, 601)
    u = np.column_stack([np.repeat(first, z.size), np.tile(special.ndtr(z), len(first)), np.repeat(last, z.size)])
    return vinecop(pairs).pdf(u).reshape(len(first), -1) @ stats.norm.pdf(z) * (z[1] - z[0])


def test_every_tree_is_recovered_though_the_middle_often_has_no_claim():
    table = model(GUMBEL_PATH).fit(book(20_000)).dependence
    estimates, errors = table.iloc[:, 0], table.iloc[:, 1]
    assert (abs(estimates - [2.5, 2.0, 1.3]) < 3 * errors).all()
    assert errors.max() < 0.05


def test_the_errors_by_the_chain_rule_are_those_by_differences(monkeypatch):
    expected = fitted().dependence
    monkeypatch.setattr("mglm.estimation.dependence.structures.vines.has_kernel", lambda copula: False)
    np.testing.assert_allclose(model(GUMBEL_PATH).fit(book()).dependence, expected, rtol=2e-3)


def test_an_edge_beyond_independent_ones_uses_the_rows_without_the_middle():
    u = perils.gaussian(0.6, 3, 1500)
    u[:, 1] = np.random.default_rng(3).random(1500)
    rows = perils.book_of_costs(u)
    fit = model(f"vine(families=['gaussian'], {PATH})").fit(rows)
    ends = [margin for i, margin in enumerate(perils.cost_margins(3)) if i % 3 != 1]
    pair = Model(ends, "independence", size_copula="gaussian").fit(rows)
    np.testing.assert_allclose(fit.dependence, pair.dependence, rtol=1e-3)


@pytest.mark.parametrize("pairs", [GUMBELS, MIXED, STAR])
def test_the_likelihood_integrates_the_middle_out(pairs):
    fit = fitted().with_copula(size_copula=written(pairs))
    rows = without_middle(100)
    u = fitted_uniforms(fit, rows)
    errors = size_logliks(fit, rows) - np.log(density_over_middle(pairs, u[:, 0], u[:, 2]))
    assert np.abs(errors).mean() < 0.005


@pytest.mark.parametrize(("family", "theta", "order"), [("gumbel", 2, 1), ("frank", 5, 2), ("clayton", 3, 2)])
def test_the_integral_holds_far_in_the_tail(family, theta, order):
    """Both ends are in their top fraction s with a probability of about s to the power of the tail order."""
    star = mglm.copula(f"vine(pairs={[[i, i + 1, [], family, 0, [theta]] for i in (0, 1)]}, truncate=1)")
    fractions = np.array([1e-8, 1e-10])
    top = Bounds(np.log1p(-fractions), np.zeros(2))
    with np.errstate(all="ignore"):
        logliks = star.with_gap_rule(True).box_log_likelihood([top, unobserved(2), top])
    assert 2 + np.diff(logliks) / np.diff(np.log(fractions)) == pytest.approx(order, abs=0.02)


@pytest.mark.parametrize("seed", range(6))
def test_a_vine_of_gaussian_pairs_is_the_gaussian_copula_on_every_pattern_of_gaps(seed):
    rng = np.random.default_rng(seed)
    structure = pv.RVineStructure.sample(5, seeds=[seed])
    partials = rng.uniform(-0.6, 0.6, 10) * (rng.random(10) < 0.6)
    bicops = iter(bicop("gaussian", rho) if rho else pv.Bicop() for rho in partials)
    oracle = pv.Vinecop.from_structure(structure, pair_copulas=[[next(bicops) for _ in range(n)] for n in (4, 3, 2, 1)])
    # The normal scores are linear in the independent ones.
    root = special.ndtri(oracle.inverse_rosenblatt(special.ndtr(np.eye(5))))
    correlations = root.T @ root
    z = rng.multivariate_normal(np.zeros(5), correlations, 300)
    is_observed = rng.random(z.shape) < 0.6
    is_observed[np.arange(300), rng.integers(5, size=300)] = True

    expected = [
        stats.multivariate_normal.logpdf(x[kept], cov=correlations[kept][:, kept]) - stats.norm.logpdf(x[kept]).sum()
        for x, kept in zip(z, is_observed, strict=True)
    ]
    log_u = special.log_ndtr(z)
    box = list(map(Bounds, np.where(is_observed, log_u, -np.inf).T, np.where(is_observed, log_u, 0.0).T))
    with np.errstate(all="ignore"):
        logliks = mglm.copula(oracle).with_gap_rule(True).box_log_likelihood(box)
    np.testing.assert_allclose(logliks, expected, atol=1e-3)


def test_the_reported_likelihood_is_the_full_one():
    fit = model(["gaussian", f"vine(families=['gaussian'], {PATH})"]).fit(book())
    gaussian, vine = fit._result.size_candidates
    assert vine.copula_loglik == pytest.approx(gaussian.copula_loglik, abs=3)

    assert fitted().logpdf(book()).sum() == pytest.approx(fitted().loglik, abs=1e-3)
    given = model(fitted().size_copula).fit(book())
    assert given.loglik == pytest.approx(fitted().loglik, abs=1e-3)
    for fit in (fitted(), given):
        assert "quasi-Monte Carlo" in " ".join(str(fit).split())


def test_a_file_gives_the_same_fit(tmp_path):
    book().to_parquet(tmp_path / "book.parquet", row_group_size=700)
    fit = model(GUMBEL_PATH).fit(tmp_path / "book.parquet")
    np.testing.assert_allclose(fit.dependence, fitted().dependence, rtol=1e-4)
    assert fit.loglik == pytest.approx(fitted().loglik, abs=1e-3)


def test_a_saved_vine_still_integrates_its_gaps(tmp_path):
    fitted().save(tmp_path / "model.json")
    np.testing.assert_allclose(mglm.load(tmp_path / "model.json").logpdf(book()), fitted().logpdf(book()), atol=1e-6)


def test_a_vine_of_sizes_is_an_ordinary_vine_among_counts():
    rows = book().assign(years=np.arange(3000) % 2).eval("n_b = n_b * years")
    margins = [
        Margin("n_a ~ 1", "poisson"),
        Margin("n_b ~ 1", "poisson", exposure="years"),
        Margin("n_c ~ 1", "poisson"),
    ]
    from_object, from_text = (Model(margins, c).fit(rows) for c in (fitted().size_copula, str(fitted().size_copula)))
    assert from_object.loglik == pytest.approx(from_text.loglik)


@pytest.mark.parametrize(("pairs", "rotation"), [(STAR, 0), (MIXED, 0), (STAR, 180)])
def test_draws_and_prices_follow_the_vine_where_the_middle_has_no_claim(pairs, rotation):
    fit = fitted().with_copula(size_copula=written(pairs, rotation))
    u = uniforms(pairs, 200_000, seed=2)
    u = 1 - u if rotation else u
    terms = {"ends": "min(a, c)", "all": "max(a + b + c - 300, 0)"}
    row = pd.DataFrame({"n_a": [1], "n_b": 0, "n_c": 1})
    for given in ([], ["n_a", "n_b", "n_c"]):
        oracle = perils.draw_costs(fit, u, **row.iloc[0][given])
        values = {"ends": oracle[["a", "c"]].min(axis=1), "all": (oracle[COSTS].sum(axis=1) - 300).clip(0)}
        prices = fit.expected(row, terms, given=given or None).iloc[0]
        draws = fit.portfolio(row, 30_000, seed=1, terms=terms, given=given or None).totals
        for name in terms:
            perils.assert_is_mean_of(prices[name], values[name], prices[f"{name}_error"])
            perils.assert_is_mean_of(draws[name].mean(), values[name], 4 * draws[name].sem())


@pytest.mark.parametrize("given", [["n_a", "a", "n_b", "n_c"], ["n_a", "a", "n_b", "b", "n_c"]])
def test_a_given_size_reaches_past_a_middle_without_a_claim(given):
    fit = fitted().with_copula(size_copula=written(MIXED))
    row = pd.DataFrame({"n_a": [1], "a": 300.0, "n_b": 0, "b": 0.0, "n_c": 1})
    independent = np.random.default_rng(4).random((200_000, 3))
    u = vinecop(MIXED).inverse_rosenblatt(independent)
    near = np.abs(u[:, 0] - perils.cost_distribution(fit, "a", 1).cdf(300)) < 0.01
    values = perils.cost_distribution(fit, "c", 1).ppf(u[near, 2])

    price = fit.expected(row, {"x": "c"}, given=given).iloc[0]
    perils.assert_is_mean_of(price["x"], values, price["x_error"])
    draws = fit.portfolio(row, 10_000, seed=1, terms={"x": "c"}, given=given).totals["x"]
    perils.assert_is_mean_of(draws.mean(), values, 4 * draws.sem())


def test_two_given_ends_tell_of_the_middles_size_and_not_of_its_count():
    fit = fitted().with_copula(size_copula=written(STAR))
    row = pd.DataFrame({"n_a": [1], "a": 300.0, "n_c": 1, "c": 250.0})
    given = ["n_a", "a", "n_c", "c"]
    terms = {"claims": "min(b * 1000, 1)", "cost": "b"}
    prices = fit.expected(row, terms, given=given).iloc[0]
    assert prices["claims"] == pytest.approx(-np.expm1(-np.exp(perils.intercept(fit, "n_b"))), abs=0.005)
    draws = fit.portfolio(row, 10_000, seed=1, terms=terms, given=given).totals["cost"]
    assert abs(draws.mean() - prices["cost"]) < 4 * draws.sem() + prices["cost_error"]


def test_parameter_risk_keeps_the_ends_dependent():
    fit = fitted().with_copula(size_copula="vine")
    rows = pd.DataFrame({"n_a": [1], "n_b": 0, "n_c": 1})
    totals = fit.portfolio(rows, 120, seed=1, given=list(rows), parameter_risk=True).totals
    # The last edge alone has a tau of 0.23, and the vine's margin has about 0.56.
    assert stats.kendalltau(totals["a"], totals["c"]).statistic > 0.42


def test_a_truncated_star_ties_its_leaves_whether_or_not_the_hub_claims():
    fit = fitted().with_copula(size_copula=f"vine(pairs={STAR[:2]}, truncate=1)")
    draws = fit.simulate(pd.DataFrame(index=range(20_000)), seed=1).query("n_a == 1 and n_b == 0 and n_c == 1")
    u = uniforms(STAR, 20_000, seed=8)
    expected = stats.kendalltau(u[:, 0], u[:, 2]).statistic
    assert stats.kendalltau(draws["a"], draws["c"]).statistic == pytest.approx(expected, abs=0.04)


def test_a_nil_total_stays_an_interval_that_the_vine_conditions_on():
    rows = book().assign(b=lambda table: table["b"].where(np.random.default_rng(9).random(3000) < 0.4, 0.0))
    margins = perils.cost_margins(3)
    margins[4] = perils.cost_margins(3, occurrence="~ 1")[4]
    fit = Model(margins, "independence", size_copula=written(MIXED)).fit(rows)
    row = pd.DataFrame(index=[0])
    terms = {"ends": "min(a, c)"}
    price = fit.expected(row, terms).iloc[0]
    draws = fit.portfolio(row, 60_000, seed=1, terms=terms).totals["ends"]
    perils.assert_is_mean_of(price["ends"], draws, price["ends_error"])

    simulated = fit.simulate(pd.DataFrame(index=range(4000)), seed=2)
    transformed = fit.rosenblatt(simulated, seed=1)[COSTS]
    assert np.abs(np.corrcoef(transformed.T) - np.eye(3)).max() < 0.05


def test_rosenblatt_gives_independent_uniforms_where_the_middle_has_no_claim():
    fit = fitted().with_copula(size_copula=written(MIXED))
    rows = perils.draw_costs(fit, uniforms(MIXED, 3000, seed=5), n_a=1, n_b=0, n_c=2)
    transformed = fit.rosenblatt(rows, seed=1)
    assert abs(stats.spearmanr(transformed["a"], transformed["c"]).statistic) < 0.06
    assert min(stats.kstest(transformed[x], "uniform").pvalue for x in "ac") > 0.01


def test_the_pairs_probabilities_are_the_vines_margins():
    sizes = fitted().with_copula(size_copula=written(STAR))._result.of_sizes
    ends = joint_claims(sizes, book(), where=None).iloc[1]
    u = uniforms(STAR, 200_000, seed=7)
    assert ends["copula"] / ends["rows"] == pytest.approx((u[:, [0, 2]] > 0.9).all(axis=1).mean(), rel=0.04)


@pytest.mark.parametrize("n_complete", [0, 4])
def test_an_edge_without_rows_is_independent_and_says_so(n_complete):
    is_complete = (book()[COSTS] > 0).all(axis=1)
    rows = pd.concat([book()[~is_complete], book()[is_complete].head(n_complete)])
    with pytest.warns(mglm.MglmWarning, match=r"do not determine.*a,c\|b"):
        named = model(GUMBEL_PATH).fit(rows)
    chosen = model(f"vine({PATH})").fit(rows)
    assert "do not determine" in " ".join(str(chosen).split())
    for fit in (named, chosen):
        assert [edge.is_independent for edge in fit.size_copula.edges] == [False, False, True]
        assert np.isfinite(fit.dependence.to_numpy()).all()


@pytest.mark.filterwarnings("ignore:size_copula.*joint")
@pytest.mark.parametrize("copula", [GUMBEL_PATH, "gaussian"])
def test_the_joint_fit_is_refused_with_a_remedy_that_works(copula):
    with pytest.raises(MglmError, match=r"exact likelihood.*gaps.*method='ifm', or .* such as 'gumbel'\.$"):
        model(copula, method="joint").fit(book().head(600))
    assert np.isfinite(model("gumbel", method="joint").fit(book().head(600)).loglik)


def test_the_joint_fit_takes_gaps_at_the_leaves():
    rows = book().query("n_b > 0").head(400)
    joint = model(GUMBEL_PATH, method="joint").fit(rows)
    assert joint.loglik > model(GUMBEL_PATH).fit(rows).loglik


def test_a_missing_part_of_a_claim_is_integrated_out():
    policies, claims = perils.book_of_claims(lambda n: uniforms(GUMBELS, n), rows=2500)
    claims["expenses"] = claims["expenses"].mask(np.random.default_rng(6).random(len(claims)) < 0.5)
    fit = Model(perils.part_margins(3), size_copula=GUMBEL_PATH).fit(
        policies, claims=claims, on="policy", missing="keep"
    )
    table = fit.dependence
    assert (abs(table.iloc[:, 0] - [2.5, 2.0, 1.3]) < 3 * table.iloc[:, 1]).all()
    assert fit.logpdf(policies, claims=claims).sum() == pytest.approx(fit.loglik, abs=1e-2)
