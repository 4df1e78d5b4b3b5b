"""Fitting a size copula: estimates, errors, tables, warnings and refusals."""

import warnings
from functools import cache, partial

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, special, stats

import mglm
from mglm import Margin, MglmError, MglmWarning, Model
from tests import books
from tests.sizes import perils

BOOK = perils.book_of_costs(perils.gaussian(0.5, 3, 3000))
POLICIES, CLAIMS = perils.book_of_claims(partial(perils.gaussian, 0.5, 3), 900)
BY_CLAIM = {"claims": CLAIMS, "on": "policy"}
DEPENDENT_SIZES = pytest.mark.filterwarnings("ignore:The sizes of claims are taken as independent")


@cache
def fitted(size_copula="gaussian", dim=2):
    return Model(perils.cost_margins(dim, "use"), size_copula=size_copula).fit(BOOK)


def uniforms_of_costs(fit, book):
    both = book[(book["n_a"] > 0) & (book["n_b"] > 0)]
    return np.column_stack([fit.margins[peril].cdf(both) for peril in "ab"])


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "counts", "costs", "terms", "rho", "gain", "rows"),
    [
        (
            "euhealthinsurance",
            "num_visits num_mammography",
            "amt_visits amt_mammography",
            "relation + gender",
            0.263,
            371.9,
            "8,827",
        ),
        ("LGPIF", "FreqPN FreqPO", "ClaimPN ClaimPO", "1", 0.556, 33.9, "161"),
        ("pg15training", "Numtppd Numtpbi", "Indtppd Indtpbi", "Gender", 0.023, 0.3, "869"),
    ],
)
def test_real_costs_against_a_separate_program(real, name, counts, costs, terms, rho, gain, rows):
    data = real(name)
    margins = [Margin(f"{count} ~ {terms}", "poisson") for count in counts.split()]
    for count, cost in zip(counts.split(), costs.split(), strict=True):
        margins.append(Margin(f"{cost} ~ {terms}", "gamma", exposure=count))
        data = data[(data[count] > 0) == (data[cost] > 0)]
    with warnings.catch_warnings(action="ignore", category=MglmWarning):
        fit = Model(margins, "independence", size_copula="gaussian").fit(data)
        independent = Model(margins, "independence").fit(data)
    assert fit.dependence.loc["size.rho", "estimate"] == pytest.approx(rho, abs=0.0006)
    assert fit.loglik - independent.loglik == pytest.approx(gain, abs=0.06)
    assert f"the {rows} rows" in repr(fit)
    assert any("taken as independent" in text for text in independent.warnings) == (rho > 0.1)


@pytest.mark.parametrize(("name", "bounds"), [("gaussian", (0, 0.9)), ("gumbel", (1, 5)), ("frank", (0.1, 10))])
@pytest.mark.filterwarnings("ignore:size_copula.*joint")
def test_the_estimate_maximises_the_likelihood_of_the_policies_with_two_claims(name, bounds):
    fit = fitted(name)
    u = uniforms_of_costs(fit, BOOK)
    best = optimize.minimize_scalar(lambda x: -np.log(books.bicop(name, x).pdf(u)).sum(), bounds=bounds)
    assert fit.dependence["estimate"].iloc[-1] == pytest.approx(best.x, rel=2e-3)
    assert fit.candidates["copula_loglik"].iloc[-1] == pytest.approx(-best.fun, rel=2e-3)


@DEPENDENT_SIZES
def test_the_margins_and_the_copula_of_the_counts_are_unchanged():
    fit, independent = fitted(), fitted("independence")
    assert str(independent.size_copula) == "independence" and list(independent.dependence.index) == ["rho[n_a,n_b]"]
    assert list(fit.dependence.index) == ["rho[n_a,n_b]", "size.rho"]
    shared = independent.covariance.index
    assert_allclose(fit.covariance.loc[shared, shared], independent.covariance, rtol=1e-3, atol=1e-7)
    assert fit.covariance.loc["size.rho", "size.rho"] == pytest.approx(fit.dependence["std_error"].iloc[-1] ** 2)
    assert np.linalg.eigvalsh(fit.covariance).min() > 0
    pd.testing.assert_frame_equal(fit.predict(BOOK), independent.predict(BOOK))


@pytest.mark.slow
def test_tables_cover_both_copulas():
    model = Model(perils.cost_margins(3), ["independence", "frank"], size_copula=["clayton", "gaussian"])
    fit = model.fit(BOOK)
    assert list(fit.candidates["copula"][2:]) == ["size.gaussian", "size.clayton"]
    assert_allclose(fit.candidates["aic"].iloc[[0, 2]], fit.aic)
    assert list(fit.dependence.index[-3:]) == ["size.rho[a,b]", "size.rho[a,c]", "size.rho[b,c]"]
    assert list(fit.pairs.index[-3:]) == ["a, b", "a, c", "b, c"]
    assert fit.logpdf(BOOK).sum() == pytest.approx(fit.loglik, abs=0.01)
    assert fit.copula_loglik == pytest.approx(fit.loglik - sum(margin.loglik for margin in fit.margins.values()))
    assert "Size copula: gaussian" in repr(fit) and "size_copula=['clayton', 'gaussian']" in repr(model)


def test_rosenblatt_takes_the_dependence_out():
    u = fitted().rosenblatt(BOOK, seed=1)[(BOOK["n_a"] > 0) & (BOOK["n_b"] > 0)]
    z = special.ndtri(uniforms_of_costs(fitted(), BOOK))
    rho = fitted().size_copula.rho
    assert_allclose(u["b"], special.ndtr((z[:, 1] - rho * z[:, 0]) / np.sqrt(1 - rho**2)), atol=0.003)


def two_stage_error(fit, book, clusters):
    """The sandwich of the stacked scores of two gamma intercepts, their dispersions and a Gaussian copula."""

    def logliks(x):
        of_margins, z = 0, []
        for peril, log_mean, log_phi in zip("ab", x[:2], x[2:4], strict=True):
            n = book[f"n_{peril}"].to_numpy()
            cost = stats.gamma(np.maximum(n, 1) / np.exp(log_phi), scale=np.exp(log_mean + log_phi))
            y = np.where(n > 0, book[peril], 100)
            of_margins = of_margins + (n > 0) * cost.logpdf(y)
            z.append(special.ndtri(cost.cdf(y)))
        rho = x[4]
        form = (rho**2 * (z[0] ** 2 + z[1] ** 2) - 2 * rho * z[0] * z[1]) / (1 - rho**2)
        return of_margins, -(form + np.log(1 - rho**2)) / 2 * ((book["n_a"] > 0) & (book["n_b"] > 0)).to_numpy()

    def scores(x, h=1e-5):
        return np.array(
            [(logliks(x + h * e)[i // 4] - logliks(x - h * e)[i // 4]) / 2 / h for i, e in enumerate(np.eye(5))]
        )

    x = [perils.intercept(fit, peril) for peril in "ab"] + [np.log(perils.dispersion(fit, peril)) for peril in "ab"]
    x = np.array([*x, fit.size_copula.rho])
    jacobian = np.array([(scores(x + 1e-4 * e) - scores(x - 1e-4 * e)).sum(axis=1) / 2e-4 for e in np.eye(5)]).T
    influence = np.linalg.solve(jacobian, scores(x))[4]
    return np.sqrt((np.bincount(clusters, influence) ** 2).sum())


@pytest.mark.slow
@pytest.mark.parametrize(
    ("settings", "options"),
    [
        ({"copula": "independence"}, {}),
        ({"copula": "frank"}, {}),
        ({"copula": "frank", "dependence": "~ use + credibility(zone)"}, {}),
        ({"copula": "frank", "dependence": "~ credibility(district)"}, {}),
        ({"copula": "frank"}, {"cluster": "customer"}),
        ({"across": "exchangeable(by='customer')"}, {}),
    ],
)
@pytest.mark.filterwarnings("ignore::mglm.MglmWarning")
def test_errors_cover_both_stages(settings, options):
    # A customer's three policies have nearly the same sizes, so clusters matter.
    book = perils.book_of_costs(perils.gaussian(0.6, 2, 1000).repeat(3, axis=0), frequencies=(2, 2))
    book["district"] = (book.index % 150).astype(str)
    fit = Model(perils.cost_margins(), size_copula="gaussian", **settings).fit(book, **options)
    clusters = book["customer"] if options or "across" in settings else book.index
    tolerance = 0.1 if "district" in str(settings) else 0.01
    expected = two_stage_error(fit, book, clusters)
    assert fit.dependence.loc["size.rho", "std_error"] == pytest.approx(expected, rel=tolerance)
    assert list(fit.covariance.index)[-1] == fit.dependence.index[-1] == "size.rho"


@pytest.mark.slow
@pytest.mark.parametrize("copula", ["independence", "frank"])
def test_the_joint_fit_moves_the_costs_with_their_copula(copula):
    two_stages = Model(perils.cost_margins(), copula, size_copula="gaussian").fit(BOOK)
    fit = Model(perils.cost_margins(), copula, size_copula="gaussian", method="joint").fit(BOOK)

    both = ((BOOK["n_a"] > 0) & (BOOK["n_b"] > 0)).to_numpy()

    def loglik(x):
        total, u = 0, []
        for peril, log_mean, log_phi in zip("ab", x[:2], x[2:4], strict=True):
            has_claim = (BOOK[f"n_{peril}"] > 0).to_numpy()
            cost = stats.gamma(BOOK[f"n_{peril}"][has_claim] / np.exp(log_phi), scale=np.exp(log_mean + log_phi))
            total += cost.logpdf(BOOK[peril][has_claim]).sum()
            u.append(cost.cdf(BOOK[peril][has_claim])[both[has_claim]])
        return total + np.log(books.bicop("gaussian", np.tanh(x[4])).pdf(np.column_stack(u))).sum()

    best = optimize.minimize(lambda x: -loglik(x), [4.7, 4.7, -0.4, -0.4, 0.5]).x
    assert_allclose([perils.intercept(fit, "a"), fit.size_copula.rho], [best[0], np.tanh(best[4])], atol=2e-4)
    assert fit.loglik > two_stages.loglik and fit.logpdf(BOOK).sum() == pytest.approx(fit.loglik)
    assert_allclose(fit.dependence["std_error"], two_stages.dependence["std_error"], rtol=0.1)


@pytest.mark.slow
@books.MISFIT
def test_repeated_rows_are_the_rows_written_out():
    book = BOOK.head(600).assign(times=np.arange(600) % 3 + 1)
    model = Model(perils.cost_margins(), size_copula="frank")
    written_out = model.fit(book.loc[book.index.repeat(book["times"])])
    assert_allclose(model.fit(book, frequency="times").dependence, written_out.dependence, rtol=1e-3, atol=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("options", [{}, {"cluster": "customer"}, {"missing": "keep"}])
@pytest.mark.parametrize("method", ["ifm", "joint"])
def test_parts_are_fitted_as_their_table_of_claims_would_be(method, options):
    claims = CLAIMS.merge(POLICIES[["policy", "use", "customer"]])
    if "missing" in options:
        claims.loc[::7, "expenses"] = np.nan
    fit = Model(perils.part_margins(terms="use"), size_copula="frank", method=method)
    fit = fit.fit(POLICIES, claims=claims, on="policy", **options)
    margins = [Margin(f"{part} ~ use", "lognormal") for part in ("loss", "expenses")]
    direct = Model(margins, "frank", method=method).fit(claims, **options)

    assert list(fit.dependence.index) == ["size.theta"]
    assert_allclose(fit.dependence, direct.dependence, rtol=1e-4)
    assert_allclose(fit.covariance.iloc[1:, 1:], direct.covariance, rtol=1e-3, atol=1e-9)
    assert fit.loglik == pytest.approx(direct.loglik + fit.margins["n"].loglik)
    assert fit.logpdf(POLICIES, claims=claims).sum() == pytest.approx(fit.loglik)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::mglm.MglmWarning")
@pytest.mark.parametrize("options", [{}, {"cluster": "customer"}])
def test_a_claim_that_one_part_drops_still_counts_for_the_other(options):
    claims = CLAIMS.copy()
    claims.loc[::7, "expenses"] = np.nan
    claims.loc[::5, "loss"] = np.nan
    model = Model(perils.part_margins(terms="use"), size_copula="gaussian")
    dropped, kept = (
        model.fit(POLICIES, claims=claims, on="policy", missing=way, **options) for way in ("drop", "keep")
    )
    assert_allclose(dropped.covariance, kept.covariance, rtol=0.01, atol=1e-9)
    assert dropped.logpdf(POLICIES, claims=claims).sum() == pytest.approx(kept.loglik)


@pytest.mark.filterwarnings("ignore:.*There is no table of claims")
def test_parts_without_a_table_are_those_of_the_policies_with_one_claim():
    policies = POLICIES.join(CLAIMS.groupby("policy").sum(), on="policy").fillna(0)
    fit = Model(perils.part_margins(), size_copula="gaussian").fit(policies)
    direct = Model([Margin(f"{part} ~ 1", "lognormal") for part in ("loss", "expenses")]).fit(policies.query("n == 1"))
    assert_allclose(fit.dependence, direct.dependence, rtol=1e-4)


def test_sizes_that_are_left_independent_warn_if_the_data_contradict_that():
    with pytest.warns(MglmWarning, match=r"'a' and 'b' are dependent.*rank correlation is 0.4.*too low.*size_copula="):
        fit = Model(perils.cost_margins()).fit(BOOK)
    assert "taken as independent" in repr(fit)
    with pytest.warns(MglmWarning, match="taken as independent"):
        fit.simulate(BOOK.head())
    fit.with_copula(size_copula="gaussian(rho=0.5)").simulate(BOOK.head())

    with pytest.warns(MglmWarning, match="So are those of 2 more pairs"):
        Model(perils.part_margins(3)).fit(POLICIES, **BY_CLAIM)
    with pytest.warns(MglmWarning, match=r"correlation is -0.*too high"):
        Model(perils.cost_margins()).fit(perils.book_of_costs(perils.gaussian(-0.5, 2, 1000)))


@pytest.mark.slow
def test_independent_sizes_do_not_warn():
    for seed in range(30):
        rows = 300 * (1 + seed % 5)
        with warnings.catch_warnings(record=True, action="always") as seen:
            Model(perils.cost_margins(3), "independence").fit(
                perils.book_of_costs(perils.gaussian(0, 3, rows, seed), seed)
            )
        assert not [warning for warning in seen if "taken as independent" in str(warning.message)]


@pytest.mark.parametrize(
    ("margins", "message"),
    [
        (perils.cost_margins()[:2], "nothing to join.*has none"),
        (perils.cost_margins()[:3], "nothing to join.*only 'a'"),
        ([*perils.cost_margins()[:3], *perils.part_margins(1)], "nothing to join.*only 'a'.*'loss'"),
        ([Margin(f"{y} ~ 1", "gamma", per_claim=f"n_{y}") for y in "ab"], "different counts"),
        ([*perils.cost_margins(), *perils.part_margins()], "one group of sizes, and this model has 2"),
    ],
)
@pytest.mark.parametrize("size_copula", ["gaussian", "auto", ["independence", "gumbel(theta=2)"]])
def test_a_size_copula_needs_one_group_of_sizes(margins, message, size_copula):
    with pytest.raises(MglmError, match=message):
        Model(margins, size_copula=size_copula)
    assert "size_copula" not in repr(Model(margins, size_copula="independence"))


def test_parts_from_different_tables_are_refused():
    tables = {"loss": CLAIMS[["policy", "loss"]], "expenses": CLAIMS[["policy", "expenses"]]}
    model = Model(perils.part_margins(), size_copula="gaussian")
    with pytest.raises(MglmError, match=r"different tables of claims.*Merge them"):
        model.fit(POLICIES, claims=tables, on="policy")
    fit = model.fit(POLICIES, claims=dict.fromkeys(tables, CLAIMS), on="policy")
    with pytest.raises(MglmError, match="different tables of claims"):
        fit.logpdf(POLICIES, claims=tables)
    Model(perils.part_margins()).fit(POLICIES, claims=tables, on="policy")


def test_two_sheets_are_different_tables_and_two_spellings_of_a_path_are_one(tmp_path):
    with pd.ExcelWriter(tmp_path / "claims.xlsx") as workbook:
        for sheet in ("first", "second"):
            CLAIMS.head(200).to_excel(workbook, sheet_name=sheet, index=False)
    policies = POLICIES[POLICIES["policy"] < CLAIMS["policy"].iloc[199]]
    fit = partial(
        Model(perils.part_margins(), size_copula="gaussian").fit,
        POLICIES,
        on="policy",
        where=f"policy < {len(policies)}",
    )

    first = mglm.DataFile(tmp_path / "claims.xlsx", sheet="first")
    same = mglm.DataFile(f"{tmp_path}/./claims.xlsx", sheet="first")
    assert fit(claims={"loss": first, "expenses": same}).size_copula.rho > 0.3
    with pytest.raises(MglmError, match="different tables"):
        fit(claims={"loss": first, "expenses": mglm.DataFile(tmp_path / "claims.xlsx", sheet="second")})


def test_claims_that_are_never_nil_warn_with_a_remedy_that_works():
    policies, claims = perils.book_of_claims(partial(perils.gaussian, 0, 2), 600, paid=(0.6, 0.6))
    claims = claims.query("loss + expenses > 0")
    policies["n"] = np.bincount(claims["policy"], minlength=len(policies))
    with pytest.warns(MglmWarning, match=r"No claim is zero in all.*'I\(loss \+ expenses\) ~"):
        Model(perils.part_margins(occurrence="~ 1"), size_copula="gaussian").fit(policies, claims=claims, on="policy")
    whole = Margin("I(loss + expenses) ~ 1", "lognormal", per_claim="n")
    fit = Model([Margin("n ~ 1", "poisson"), whole]).fit(policies, claims=claims, on="policy")
    assert fit.predict(policies).iloc[:, 1].sum() == pytest.approx(claims[["loss", "expenses"]].sum().sum(), rel=0.05)


def test_independence_for_a_copula_that_the_model_lacks_points_to_the_size_copula():
    fit = Model(perils.part_margins(), size_copula="gaussian").fit(POLICIES, **BY_CLAIM)
    with pytest.warns(MglmWarning, match=r"changed nothing.*size_copula='independence'"):
        assert fit.with_copula("independence").size_copula.rho == fit.size_copula.rho


@pytest.mark.parametrize("n_joint", [0, 3])
def test_too_few_policies_with_two_claims_are_refused_with_a_remedy(n_joint):
    has_both = (BOOK["n_a"] > 0) & (BOOK["n_b"] > 0)
    book = pd.concat([BOOK[~has_both], BOOK[has_both].head(n_joint)])
    with warnings.catch_warnings(action="ignore", category=MglmWarning):
        with pytest.raises(MglmError, match=f"size_copula: the data have {n_joint} rows.*rho=0.3"):
            Model(perils.cost_margins(), "independence", size_copula="gaussian").fit(book)
        fit = Model(perils.cost_margins(), "independence", size_copula="gaussian(rho=0.3)").fit(book)
    assert fit.logpdf(book).sum() == pytest.approx(fit.loglik)


def test_a_dozen_policies_with_two_claims_warn():
    has_both = (BOOK["n_a"] > 0) & (BOOK["n_b"] > 0)
    book = pd.concat([BOOK[~has_both], BOOK[has_both].head(12)])
    with pytest.warns(MglmWarning) as seen:
        Model(perils.cost_margins(), "independence", size_copula="gaussian").fit(book)
    assert any("size_copula: only 12 rows" in str(warning.message) for warning in seen)


def test_with_copula_changes_only_the_copula_that_it_names():
    fit = fitted()
    heavier = fit.with_copula(size_copula="student(df=4)")
    pd.testing.assert_frame_equal(heavier.dependence.iloc[:2], fit.dependence)
    assert heavier.dependence.loc["size.df", "estimate"] == 4 and np.isnan(heavier.loglik)
    assert_allclose(fit.with_copula("gumbel(tau=0.3)").dependence.loc["size.rho"], fit.dependence.loc["size.rho"])
    assert list(fit.with_copula(size_copula="independence").dependence.index) == ["rho[n_a,n_b]"]
    with pytest.raises(MglmError, match="size_copula: with_copula needs every parameter"):
        fit.with_copula(size_copula="gumbel")
    with pytest.raises(MglmError, match="nothing to join"):
        Model(perils.cost_margins()[:3]).fit(BOOK).with_copula(size_copula="gumbel(theta=2)")


@pytest.mark.slow
def test_a_labelled_matrix_of_sizes_is_read_by_its_labels():
    matrix = pd.DataFrame([[1, 0.1, 0.2], [0.1, 1, 0.8], [0.2, 0.8, 1]], index=list("cba"), columns=list("cba"))
    expert = mglm.copula("gaussian", rho=matrix)
    assert str(mglm.copula("gaussian", rho=matrix.rename(index=str.upper).iloc[::-1])) == str(expert)
    assert fitted(dim=3).with_copula(size_copula=expert).dependence.loc["size.rho[a,b]", "estimate"] == 0.8
    with pytest.raises(MglmError, match=r"size_copula: .*label"):
        Model(perils.part_margins(3), size_copula=expert)
    with pytest.raises(MglmError, match=r"with_copula\(size_copula='comonotone'\)"):
        Model(perils.cost_margins(), size_copula="comonotone")


@pytest.mark.slow
def test_parameter_risk_draws_the_size_copula():
    fit = Model(perils.cost_margins(), "independence", size_copula="gaussian").fit(BOOK.head(120))
    rows = pd.DataFrame({"n_a": [1] * 3000, "n_b": 1})
    terms = {"ab": "log(a) * log(b)", "la": "log(a)", "lb": "log(b)", "aa": "log(a) ** 2", "bb": "log(b) ** 2"}
    means = fit.portfolio(rows, 200, seed=1, terms=terms, given=list(rows), parameter_risk=True).totals / len(rows)
    correlations = means.eval("(ab - la * lb) / sqrt((aa - la ** 2) * (bb - lb ** 2))")
    assert correlations.std() == pytest.approx(fit.dependence.loc["size.rho", "std_error"], rel=0.25)


def test_the_warning_on_the_parts_of_a_claim_names_a_test_that_runs():
    policies, claims = perils.book_of_claims(partial(perils.survival_clayton, 2, 2), rows=3000)
    with pytest.warns(MglmWarning, match=r"copula_tests\(data, claims=claims, share=0.01\)"):
        fit = Model(perils.part_margins(), size_copula="gaussian").fit(policies, claims=claims, on="policy")
    assert fit.copula_tests(policies, claims=claims, share=0.01).loc["all", "p_value"] < 0.002
