from functools import partial
from itertools import product

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, special, stats

import mglm
from benchmarks.oracles import vinecop
from mglm import Margin, MglmError, MglmWarning, Model
from tests import books
from tests.books import cost_model, count_model


def assert_recovered(fit, truth):
    assert_allclose((fit.dependence["estimate"] - truth) / fit.dependence["std_error"], 0, atol=3.5)
    assert (fit.dependence["std_error"] < 0.12 * np.maximum(np.abs(truth), 1)).all()


def uniforms(fit, book):
    shapes = np.array([1 / margin.parameters["dispersion"] for margin in fit.margins.values()])
    return special.gammainc(shapes, shapes * (book[list(fit.margins)] / fit.predict(book)).to_numpy())


# The slides of Brouste, Dutang, Hovsepyan and Rohmer (2024): θ, and its standard deviation at 100,000 rows.
SLIDES = [("clayton", 0.758, 0.007), ("frank", 2.610, 0.021), ("gumbel", 1.382, 0.004), ("gaussian", 0.416, 0.002)]
SLIDES += [("clayton", 3.188, 0.018), ("frank", 7.902, 0.033), ("gumbel", 2.582, 0.009), ("gaussian", 0.814, 0.001)]


@pytest.mark.slow
@pytest.mark.parametrize(("name", "theta", "spread"), SLIDES)
def test_the_slides_parameters_are_recovered(name, theta, spread):
    fit = cost_model(name, estimator="os-cfe").fit(books.costs(books.pair(name, theta, rows=100_000)))
    assert_recovered(fit, theta)
    assert fit.dependence["std_error"].iloc[0] == pytest.approx(spread, rel=0.15, abs=8e-4)


@pytest.mark.slow
def test_clayton_in_ten_dimensions():
    assert_recovered(cost_model("clayton", 10).fit(books.costs(books.clayton(3.188, 10, 100_000))), 3.188)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "theta"), [("gaussian", 0.8), ("clayton", 3.0), ("frank", -8.0), ("gumbel", 2.5), ("joe", 2.0)]
)
def test_the_tuned_path_ends_at_the_exact_maximum(name, theta):
    book = books.costs(books.pair(name, theta, rows=250_000))
    fit = cost_model(name).fit(book)
    (estimate, error), u = fit.dependence.iloc[0, :2], uniforms(fit, book)
    behind, here, ahead = (np.log(books.bicop(name, estimate + k * error).pdf(u)).sum() for k in (-1, 0, 1))
    assert fit.copula_loglik == pytest.approx(here, abs=0.02)
    assert abs(ahead - behind) / 2 / (2 * here - ahead - behind) < 0.006


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "truth", "rotation"),
    [
        ("student", [0.5, 5], 0),
        ("bb1", [0.6, 1.5], 0),
        ("bb6", [1.6, 1.5], 180),
        ("bb7", [1.8, 0.9], 90),
        ("bb8", [4, 0.8], 0),
        ("tawn", [0.9, 0.5, 2.5], 270),
    ],
)
def test_several_parameters_are_recovered_on_points_and_on_counts(name, truth, rotation):
    u, spec = books.pair(name, *truth, rows=5000, rotation=rotation), f"{name}(rotation={rotation})"
    assert_recovered(cost_model(spec).fit(books.costs(u)), truth)
    assert_recovered(count_model(spec).fit(books.counts(u, frequency=6)), truth)


def test_a_given_parameter_stays_fixed():
    fit = cost_model("student(df=4)").fit(books.costs(books.pair("student", 0.5, 4, rows=2000)))
    assert fit.dependence.loc["df"].tolist() == pytest.approx([4, np.nan, np.nan, np.nan], nan_ok=True)
    assert fit.aic == pytest.approx(2 * 13 - 2 * fit.loglik)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "theta"),
    [("gaussian", 0.2), ("gaussian", -0.3), ("gumbel", 1.1), ("frank", 2.0), ("frank", -2.0), ("clayton", 0.8)],
)
@pytest.mark.usefixtures("without_the_check_of_joint_tails")
def test_rare_claims_give_no_bias(name, theta):
    fits = [
        count_model(name).fit(books.counts(books.pair(name, theta, rows=30_000, seed=s), s), standard_errors=False)
        for s in range(8)
    ]
    found = np.array([fit.dependence["estimate"].iloc[0] for fit in fits])
    assert abs(found.mean() - theta) < 3.5 * found.std(ddof=1) / np.sqrt(found.size)
    assert found.std(ddof=1) / np.sqrt(found.size) < 0.08 * abs(theta)


RHO = np.array([[1, 0.5, -0.2, 0.3], [0.5, 1, 0, 0.4], [-0.2, 0, 1, 0.15], [0.3, 0.4, 0.15, 1]])


@pytest.mark.slow
def test_four_rare_perils():
    book = books.counts(books.gaussian(RHO, 80_000))
    fit = count_model("gaussian", 4).fit(book)
    gap = fit.dependence["estimate"] - RHO[np.triu_indices(4, 1)]
    assert gap @ np.linalg.solve(fit.covariance.iloc[-6:, -6:], gap) < stats.chi2.ppf(0.999, 6)
    assert "pairwise" in str(fit)
    vine = count_model("vine(families=['gaussian'])", 4).fit(book)
    assert vine.copula_loglik == pytest.approx(fit.copula_loglik, rel=0.02)
    assert "y0, y1" in str(vine) and "ignore their selection" in str(vine)
    assert_recovered(count_model("clayton", 4).fit(books.counts(books.clayton(1.0, 4, 80_000))), 1.0)


@pytest.mark.slow
def test_student_in_three_dimensions():
    x = stats.multivariate_t(shape=RHO[:3, :3], df=4, seed=1).rvs(6000)
    u = stats.t.cdf(x, 4)
    assert_recovered(cost_model("student", 3).fit(books.costs(u)), [0.5, -0.2, 0, 4])
    assert_recovered(count_model("student", 3).fit(books.counts(u, frequency=2)), [0.5, -0.2, 0, 4])


@pytest.mark.slow
@books.MISFIT
def test_the_full_likelihood_of_three_counts_matches_scipy():
    book = books.counts(books.gaussian(RHO[:3, :3], 3000), frequency=0.5)
    fit = Model([Margin(f"y{j} ~ 1", "poisson") for j in range(3)]).fit(book)
    means, law = (
        fit.predict(book.head(1)).to_numpy()[0],
        stats.multivariate_normal(cov=fit.copula.rho, seed=1, abseps=1e-9, maxpts=200_000),
    )
    rows = book[["y0", "y1", "y2"]].value_counts()
    edges = [special.ndtri(stats.poisson.cdf(np.array([y, np.array(y) - 1]), means)) for y in rows.index]
    assert fit.loglik == pytest.approx(rows @ np.log([law.cdf(high, lower_limit=low) for high, low in edges]), abs=0.02)


@pytest.mark.slow
@pytest.mark.parametrize(("name", "theta", "rotation"), [("gumbel", 1.3, 0), ("frank", 4.0, 0), ("gaussian", 0.5, 0)])
def test_the_true_family_is_selected(name, theta, rotation):
    book = books.counts(books.pair(name, theta, rows=150_000, rotation=rotation))
    fit = count_model(["independence", "gaussian", "frank", "gumbel"]).fit(book, standard_errors=False)
    assert fit.copula.name == fit.candidates["copula"][0] == name
    assert fit.candidates["aic"].is_monotonic_increasing and fit.candidates["aic"][0] == pytest.approx(fit.aic)


def test_auto_finds_a_rotation():
    assert (
        str(
            cost_model("auto").fit(books.costs(books.pair("gumbel", 2, rows=3000, rotation=90))).candidates["copula"][0]
        )
        == "gumbel(rotation=90)"
    )


@pytest.mark.slow
def test_independent_perils_that_share_exposure_come_out_independent():
    chosen = []
    for seed in range(10):
        book = books.counts(np.random.default_rng(seed).random((20_000, 2)), seed)
        assert_recovered(count_model("gaussian").fit(book), 0)
        chosen.append(count_model(["independence", "frank"]).fit(book).copula.name)
    assert chosen.count("independence") >= 7


def test_a_candidate_that_fails_stays_with_its_reason():
    with pytest.warns(MglmWarning, match="bb1 could not be fitted.*at most 2"):
        fit = cost_model(["bb1", "frank"], 3).fit(books.costs(books.clayton(1, 3, 500)))
    assert fit.copula.name == "frank"
    assert "at most 2" in fit.candidates.set_index("copula").loc["bb1", "note"]


def test_a_vine_finds_its_trees_and_families():
    rng = np.random.default_rng(0)
    u = rng.random((4000, 3))
    u[:, 0], u[:, 2] = books.bicop("clayton", 3).hinv1(u[:, [1, 0]]), books.bicop("gumbel", 2).hinv1(u[:, [1, 2]])
    fit = cost_model("vine", 3).fit(books.costs(u))
    assert fit.pairs["copula"].to_dict() == {"y0, y1": "clayton", "y1, y2": "gumbel", "y0, y2 | y1": "independence"}
    assert_recovered(fit, [3, 2])


@pytest.mark.slow
def test_a_mix_of_every_kind_of_margin():
    u = books.gaussian(np.full((4, 4), 0.5) + 0.5 * np.eye(4), 4000)
    book = books.counts(u[:, :1], frequency=1).assign(loss=np.minimum(stats.lognorm.ppf(u[:, 1], 1), 4))
    book["cost"] = stats.gamma.ppf(np.maximum(u[:, 2] - 0.6, 0) / 0.4, 2)
    book["premium"] = mglm.family("tweedie").quantile(u[:, 3], book["risk"].to_numpy(), power=1.5, dispersion=3.0)
    book.loc[::5, "loss"] = np.nan
    margins = [
        Margin("y0 ~ zone + use", "poisson", exposure="years"),
        Margin("loss ~ 1", "lognormal", censored="loss >= 4"),
        Margin("cost ~ 1", "gamma", occurrence="~ use"),
        Margin("premium ~ zone + use", "tweedie"),
    ]
    fit = Model(margins).fit(book, missing="keep")
    assert_recovered(fit, 0.5)
    assert (fit.n_obs, fit.margins["loss"].n_obs) == (4000, 3200)
    assert fit.margins["premium"].parameters["power"] == pytest.approx(1.5, abs=0.03)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "book_of"),
    [
        (cost_model("gumbel"), books.costs),
        (count_model("gaussian", family="negative_binomial(dispersion=0.1)"), lambda u: books.counts(u, frequency=2)),
        (cost_model("frank", method="joint"), books.costs),
    ],
    ids=["costs", "counts", "joint"],
)
def test_frequency_gives_the_result_of_repeated_rows(model, book_of):
    book = book_of(books.pair("gumbel", 1.5, rows=400)).assign(times=np.arange(400) % 4)
    found, expected = model.fit(book, frequency="times"), model.fit(book.loc[book.index.repeat(book["times"])])
    books.assert_same_fit(found, expected, 1e-4)
    assert (found.n_obs, found.bic) == pytest.approx((expected.n_obs, expected.bic))


@pytest.mark.slow
@books.MISFIT
def test_rows_far_in_the_tail_are_counted():
    for book, model, value in (
        (books.costs(books.pair("frank", 3, rows=5000)), cost_model, 5000.0),
        (books.counts(books.pair("frank", 3, rows=5000)), count_model, 90),
    ):
        book.loc[0, "y0"] = value
        for copula in ("gaussian", "gumbel"):
            fit = model(copula).fit(book)
            assert np.isfinite([fit.loglik, *fit.dependence.iloc[0]]).all()
            assert "y0 has 1 row beyond" in str(fit)


@pytest.mark.slow
@pytest.mark.parametrize(("name", "limit"), [("clayton", 0), ("gumbel", 1), ("joe", 1)])
@pytest.mark.parametrize("rows", [1000, 60_000])
def test_negative_dependence_ends_on_the_boundary(name, limit, rows):
    with pytest.warns(MglmWarning, match="boundary.*rotation.*frank"):
        fit = cost_model(name).fit(books.costs(books.pair("frank", -4, rows=rows)))
    assert fit.copula.theta == pytest.approx(limit, abs=1e-5)
    assert fit.dependence["std_error"].isna().all()


def test_degenerate_responses():
    book = books.costs(books.pair("frank", 3, rows=300))
    for copula in ("gaussian", "clayton"):
        with pytest.raises(MglmError, match="identical"):
            cost_model(copula).fit(book.assign(y1=book["y0"] * 2))
        with pytest.raises(MglmError, match=r"'y1'.*constant"):
            cost_model(copula).fit(book.assign(y1=3.0))
    with pytest.raises(MglmError, match="2 margins"):
        Model([Margin("y0 ~ 1", "gamma")] * 2)
    with pytest.raises(MglmError, match="another margin's response"):
        Model([Margin("y0 ~ 1", "poisson"), Margin("y1 ~ 1", "gamma", weights="y0")])


def test_pairs_that_contradict_one_another_give_a_valid_matrix():
    frames = []
    for k, (a, b, rho) in enumerate([(0, 1, 0.8), (0, 2, 0.8), (1, 2, -0.5)]):
        frames.append(
            pd.DataFrame(special.ndtri(books.pair("gaussian", rho, rows=300, seed=k)), columns=[f"y{a}", f"y{b}"])
        )
    with pytest.warns(MglmWarning, match="boundary"):
        fit = Model([Margin(f"y{j} ~ 1", "gaussian") for j in range(3)]).fit(pd.concat(frames), missing="keep")
    assert np.linalg.eigvalsh(fit.copula.rho)[0] > 0


@pytest.mark.slow
def test_the_joint_fit_matches_a_direct_maximisation():
    book = books.costs(books.pair("clayton", 4, rows=600))
    fit = Model([Margin(f"y{j} ~ use", "gamma") for j in (0, 1)], "clayton", method="joint").fit(book)
    trade = (book["use"] == "trade").to_numpy()

    def loss(p):
        laws = [stats.gamma(1 / phi, scale=phi * np.exp(a + b * trade)) for a, b, phi in (p[:3], p[3:6])]
        u = np.transpose([law.cdf(book[f"y{j}"]) for j, law in enumerate(laws)])
        return -np.log(books.bicop("clayton", p[6]).pdf(u)).sum() - sum(
            law.logpdf(book[f"y{j}"]).sum() for j, law in enumerate(laws)
        )

    ours = np.array(
        [
            *(v for m in fit.margins.values() for v in (*m.coefficients["estimate"], m.parameters["dispersion"])),
            fit.copula.theta,
        ]
    )
    assert fit.loglik == pytest.approx(-loss(ours))
    assert optimize.minimize(loss, ours, method="Nelder-Mead", options={"maxfev": 400}).fun > -fit.loglik - 1e-4
    hessian = optimize.approx_fprime(ours, lambda p: optimize.approx_fprime(p, loss, 2e-5), 2e-5)
    assert_allclose(np.diag(fit.covariance), np.diag(np.linalg.inv(hessian)), rtol=0.02)


def loss_of_three_counts(book, copula, p):
    """Minus the log-likelihood, from the corners of each box or from pyvinecopulib. p starts with the intercepts."""
    y, means = book[["y0", "y1", "y2"]].to_numpy(), np.exp(p[:3]) * book[["years"]].to_numpy()
    upper, lower = stats.poisson.cdf(y, means), stats.poisson.cdf(y - 1, means)
    if copula.name == "vine":
        pairs = [[*edge.as_pairs_item()[:5], [theta]] for edge, theta in zip(copula.edges, p[3:], strict=True)]
        return -vinecop(pairs, "d").logpdf(np.c_[upper, lower]).sum() - np.log(upper - lower).sum()
    with np.errstate(divide="ignore"):
        corners = {k: (np.where(k, lower, upper) ** -p[3]).sum(axis=1) - 2 for k in product((0, 1), repeat=3)}
    return -np.log(sum((-1) ** sum(k) * total ** (-1 / p[3]) for k, total in corners.items())).sum()


@pytest.mark.slow
@pytest.mark.parametrize("copula", ["clayton", "vine(families=['clayton'])"])
def test_joint_fits_of_counts_reach_the_maximum_that_two_stages_miss(copula):
    book = books.policies(1500)
    book[["y0", "y1", "y2"]] = stats.poisson.ppf(books.clayton(4.0, 3, 1500), 3 * book[["years"]].to_numpy())
    margins, gains = [Margin(f"y{j} ~ 1", "poisson", exposure="years") for j in range(3)], {}
    for method in ("ifm", "joint"):
        fit = Model(margins, copula, method=method).fit(book)
        p, loss = books.estimates(fit)["estimate"].to_numpy(), partial(loss_of_three_counts, book, fit.copula)
        assert fit.loglik == pytest.approx(-loss(p), abs=1e-3)
        best = optimize.minimize(loss, p, method="L-BFGS-B", bounds=np.c_[0.9 * p, 1.1 * p], options={"eps": 1e-6})
        gains[method] = loss(p) - best.fun
    assert gains["joint"] < 2e-3 < 0.05 < gains["ifm"]


@pytest.mark.slow
def test_joint_fits_of_many_responses():
    book = books.counts(books.clayton(1.0, 3, 3000), frequency=1)
    with pytest.raises(MglmError, match="method='ifm'"):
        count_model("gaussian", 3, "joint").fit(book)
    fit = cost_model("gaussian", 6, "joint").fit(
        books.costs(books.gaussian(np.full((6, 6), 0.4) + 0.6 * np.eye(6), 1500))
    )
    assert_recovered(fit, 0.4)


def test_the_published_joint_fit_of_loss_and_expense(real):
    fit = Model([Margin(f"{y} ~ 1", "lognormal") for y in ("Loss", "ALAE")], "gumbel", method="joint").fit(
        real("lossalaefull")
    )
    assert fit.copula.theta == pytest.approx(1.46772, abs=2e-5)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::mglm.MglmWarning")
def test_six_lines_and_six_guarantees(real):
    lines = ["BC", "IM", "PN", "PO", "CN", "CO"]
    margins = [Margin(f"Claim{x} ~ log(Coverage{x})", "lognormal", occurrence=f"~ log(Coverage{x})") for x in lines]
    fit = Model(margins).fit(real("LGPIF"), where=" and ".join(f"Coverage{x} > 0" for x in lines))
    assert fit.n_obs == 1360 and fit.copula_loglik > 0 and (fit.dependence["std_error"] < 0.2).all()
    guarantees = ["Damage", "Fire", "HSS", "Other", "Thief", "TPL"]
    fit = Model([Margin(f"{g}_Claim ~ {g}_Area + {g}_Sites", "gamma") for g in guarantees], "auto").fit(
        real("freclaimset3multi9207")
    )
    assert fit.candidates["aic"].notna().all() and fit.copula_loglik > 0
