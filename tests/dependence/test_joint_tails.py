"""The test of a copula's joint tails, and the check that every fit makes."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

import mglm
from mglm import Margin, Model
from mglm.findings import record_warnings
from mglm.numerics.saddlepoint import CompoundPoissonSum
from tests import books

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("error:.* misses the joint tail:mglm.MglmWarning")]
COLUMNS = ["lower_observed", "lower_expected", "upper_observed", "upper_expected", "p_value"]
MISSED = "misses the joint tail"


def equicorrelated(rho, dim, rows, seed=0):
    return books.gaussian(rho + (1 - rho) * np.eye(dim), rows, seed)


def lognormals(u):
    return pd.DataFrame(np.exp(special.ndtri(u))).add_prefix("y")


def plain(table, copula="gaussian", **options):
    return Model([Margin(f"{name} ~ 1", "lognormal") for name in table if name.startswith("y")], copula, **options)


@pytest.fixture(scope="module")
def gumbel_table():
    return lognormals(books.pair("gumbel", 2, rows=20_000))


@pytest.fixture(scope="module")
def wrong_fit(gumbel_table):
    with pytest.warns(mglm.MglmWarning, match=MISSED):
        return plain(gumbel_table).fit(gumbel_table)


def test_the_counts_of_continuous_responses_are_scipys(wrong_fit, gumbel_table):
    tests = wrong_fit.copula_tests(gumbel_table)
    assert list(tests.columns) == COLUMNS
    assert list(tests.index) == ["y0, y1", "all"]
    assert tests.attrs["share"] == 0.01

    scores = stats.zscore(np.log(gumbel_table.to_numpy()))
    edge = stats.norm.ppf(0.01)
    rho = wrong_fit.dependence["estimate"].iloc[0]
    expected = 20_000 * stats.multivariate_normal(cov=[[1, rho], [rho, 1]]).cdf([edge, edge])
    figures = [(scores < edge).all(axis=1).sum(), expected, (scores > -edge).all(axis=1).sum(), expected]
    assert_allclose(tests.loc["all", COLUMNS[:4]], figures, rtol=5e-3)
    assert tests.loc["all", "p_value"] < 1e-10


def test_the_tails_of_counts_are_whole_values_and_zeros_are_low():
    table = pd.DataFrame(stats.poisson.ppf(books.clayton(1, 2, 20_000), 0.2), columns=["a", "b"])
    fit = Model([Margin(f"{name} ~ 1", "poisson") for name in "ab"], "clayton").fit(table)
    tests = fit.copula_tests(table)

    def clayton_cdf(u, v):
        return (u**-fit.copula.theta + v**-fit.copula.theta - 1) ** (-1 / fit.copula.theta)

    means = table.mean().to_numpy()
    last_counts = stats.poisson.ppf(1 - tests.attrs["share"], means)
    u, v = stats.poisson.cdf(last_counts, means)
    figures = [
        (table == 0).all(axis=1).sum(),
        20_000 * clayton_cdf(*np.exp(-means)),
        (table > last_counts).all(axis=1).sum(),
        20_000 * (1 - u - v + clayton_cdf(u, v)),
    ]
    assert_allclose(tests.loc["a, b", COLUMNS[:4]], figures, rtol=1e-4)


@pytest.mark.parametrize(("mean", "count"), [(0.1, 2), (2, 0), (3, 9), (30, 15), (30, 52)])
def test_the_saddlepoint_gives_a_poisson_counts_mid_p_value(mean, count):
    mid_p = stats.poisson.cdf(count, mean) - stats.poisson.pmf(count, mean) / 2
    total = CompoundPoissonSum.binned(np.ones(10), np.full(10, mean / 10))
    assert total.normal_score(count - mean) == pytest.approx(stats.norm.ppf(mid_p), abs=0.25)


@pytest.mark.parametrize("rows_of_fit", [None, 150])
def test_p_values_of_a_true_model_are_uniform(rows_of_fit):
    """Held out, the errors of a small fit are most of the variance."""
    p_values = []
    for seed in range(30):
        table = lognormals(equicorrelated(0.6, 2, 2000, seed))
        training = table if rows_of_fit is None else lognormals(equicorrelated(0.6, 2, rows_of_fit, seed + 100))
        with record_warnings():
            fit = plain(table).fit(training, standard_errors=False)
        p_values.append(fit.copula_tests(table, seed).loc["all", "p_value"])
    assert stats.kstest(p_values, "uniform").pvalue > 0.01


def test_held_out_rows_with_another_strength_are_rejected():
    table = lognormals(equicorrelated(0.2, 2, 5000))
    stronger = lognormals(equicorrelated(0.6, 2, 5000, seed=1))
    assert plain(table).fit(table).copula_tests(stronger).loc["all", "p_value"] < 1e-6


@pytest.mark.parametrize(
    ("ties", "options"),
    [({}, {"cluster": "id"}), ({}, {"cluster": ["id", "twin"]}), ({"across": "exchangeable(by='id', rho=0.9)"}, {})],
)
def test_copies_of_a_row_in_its_cluster_add_no_evidence(ties, options):
    table = lognormals(books.pair("student", 0.5, 4, rows=1500)).assign(id=np.arange(1500), twin=np.arange(1500))
    copies = pd.concat([table] * 3, ignore_index=True)

    with record_warnings():
        clustered = plain(table, **ties).fit(copies, **options).copula_tests(copies)
        independent = plain(table).fit(copies).copula_tests(copies)
    deviances = [-2 * np.log(tests.loc["all", "p_value"]) for tests in (independent, clustered)]
    assert deviances[0] / deviances[1] == pytest.approx(3, rel=0.25)


def test_repeats_files_and_dask_give_the_same_table(tmp_path):
    dask_frames = pytest.importorskip("dask.dataframe")
    table = books.counts(equicorrelated(0.4, 2, 6000), frequency=0.5)[["zone", "use", "years", "y0", "y1"]]
    table.to_parquet(tmp_path / "book.parquet")
    fit = books.count_model("gaussian").fit(table)
    expected = fit.copula_tests(table)

    merged = table.value_counts().rename("n").reset_index()
    others = [
        books.count_model("gaussian").fit(merged, frequency="n").copula_tests(merged),
        fit.copula_tests(tmp_path / "book.parquet"),
        fit.copula_tests(dask_frames.from_pandas(table, npartitions=3)),
        fit.copula_tests(
            pd.concat([table.assign(use="private", years=1.0), table.assign(keep=1)]).fillna(0), where="keep == 1"
        ),
    ]
    for tests in others:
        assert_allclose(tests[COLUMNS[:4]], expected[COLUMNS[:4]], rtol=1e-3)
        assert_allclose(tests["p_value"], expected["p_value"], atol=0.05)


MARGINS = {
    "tweedie": Margin("tweedie ~ 1", "tweedie(power=1.5)"),
    "part": Margin("part ~ 1", "lognormal", occurrence="~ 1"),
    "hurdle": Margin("count ~ 1", "poisson", occurrence="~ 1"),
    "capped": Margin("capped ~ 1", "lognormal", censored="capped >= 4"),
    "gaps": Margin("gaps ~ 1", "lognormal"),
}


@pytest.mark.parametrize(
    ("names", "copula", "options"),
    [
        (["tweedie", "part"], "gumbel", {}),
        (["hurdle", "capped"], "clayton(rotation=180)", {}),
        (["capped", "gaps"], "gumbel", {"method": "joint"}),
        (["part", "gaps"], "gumbel", {"dependence": "~ zone"}),
        (["hurdle", "part", "gaps"], "vine(families=['gumbel'])", {}),
        (["hurdle", "capped", "gaps"], "student(df=4)", {}),
    ],
)
def test_each_kind_of_model_passes_on_its_own_draws_and_fails_without_dependence(names, copula, options):
    rng = np.random.default_rng(0)
    z = special.ndtri(1 - books.clayton(1, 5, 3000)).T
    table = books.policies(3000).assign(
        tweedie=np.maximum(z[0], 0) ** 1.3,
        part=np.where(z[1] > 0.5, np.exp(z[1]), 0),
        count=stats.poisson.ppf(special.ndtr(z[2]), 0.7),
        capped=np.minimum(np.exp(z[3]), 4),
        gaps=np.exp(z[4]),
    )
    is_missing = rng.random(3000) < 0.3

    def as_recorded(rows):
        return rows.assign(capped=np.minimum(rows["capped"], 4), gaps=rows["gaps"].mask(is_missing))

    model = Model([MARGINS[name] for name in names], copula, **options)
    with record_warnings():
        draws = as_recorded(table.assign(**model.fit(table, missing="keep").simulate(table, seed=1)))
    fit = model.fit(draws, missing="keep")
    tests = fit.copula_tests(draws)
    assert len(tests) == len(names) * (len(names) - 1) // 2 + 1
    assert tests.loc["all", "p_value"] > 0.001
    assert_allclose(tests.loc["all", COLUMNS[:4]], tests.iloc[:-1][COLUMNS[:4]].sum())

    shuffled = draws.assign(**{name: rng.permutation(draws[name]) for name in ("tweedie", "part", "count", "capped")})
    assert fit.copula_tests(shuffled).loc["all", "p_value"] < 1e-3


def test_a_given_copula_is_tested_and_has_no_warning_of_the_fitted_one(wrong_fit, gumbel_table):
    right = wrong_fit.with_copula("gumbel(theta=2)")
    assert not right.warnings
    assert right.copula_tests(gumbel_table).loc["all", "p_value"] > 0.05
    for wrong in ("gumbel(theta=1.5)", "independence"):
        assert wrong_fit.with_copula(wrong).copula_tests(gumbel_table).loc["all", "p_value"] < 1e-6


def test_the_one_pair_that_is_wrong_stands_out():
    u = np.c_[books.pair("gumbel", 2, rows=5000), equicorrelated(0.3, 3, 5000)]
    table = lognormals(u)
    with pytest.warns(mglm.MglmWarning, match="both 'y0' and 'y1'"):
        p_values = plain(table).fit(table).copula_tests(table)["p_value"]
    assert set(p_values.index[p_values < 1e-3]) == {"y0, y1", "all"}


def test_the_warning_is_saved_repeated_by_draws_and_in_the_report(wrong_fit, gumbel_table, tmp_path):
    observed, expected = wrong_fit.copula_tests(gumbel_table).loc["all", COLUMNS[2:4]]
    (text,) = wrong_fit.warnings
    assert f"on {observed:.0f} rows, where it expects {expected:.0f}." in text

    wrong_fit.save(tmp_path / "fit.json")
    with pytest.warns(mglm.MglmWarning, match=MISSED):
        mglm.load(tmp_path / "fit.json").simulate(gumbel_table.head(), seed=0)
    wrong_fit.report(tmp_path / "fit.html", gumbel_table)
    assert "upper observed" in (tmp_path / "fit.html").read_text(encoding="utf-8")


@pytest.mark.parametrize(
    ("truth", "better"), [(("gumbel", 2), "gumbel"), (("clayton", 2), "clayton"), (("student", 0.5, 3), "student")]
)
def test_the_warning_names_a_copula_that_does_not_warn(truth, better):
    table = lognormals(books.pair(*truth, rows=5000))
    with pytest.warns(mglm.MglmWarning, match=f"copula='{better}' fits better"):
        plain(table).fit(table)
    assert not plain(table, better).fit(table).warnings


def test_rows_with_both_responses_are_found_however_few():
    table = lognormals(books.pair("gumbel", 2, rows=200_000))
    table = table.mask(np.random.default_rng(0).random(table.shape) > 0.1)
    texts = []
    for threads in (1, 2):
        with pytest.warns(mglm.MglmWarning, match="copula='gumbel' fits better"):
            texts.append(plain(table).fit(table, missing="keep", threads=threads).warnings)
    assert texts[0] == texts[1]


@pytest.mark.parametrize("are_parts", [False, True])
def test_a_size_copula_is_checked_too(are_parts):
    sizes = lognormals(books.pair("gumbel", 2, rows=30_000))
    n0, n1 = (np.random.default_rng(0).random((2, 30_000)) < 0.25).astype(int)
    if are_parts:
        policies = pd.DataFrame({"id": np.arange(30_000), "n0": n0})
        options = {"claims": sizes.assign(id=policies["id"])[n0 > 0], "on": "id"}
        margins = [Margin("n0 ~ 1", "poisson"), *(Margin(f"{y} ~ 1", "lognormal", per_claim="n0") for y in sizes)]
    else:
        policies = pd.DataFrame({"n0": n0, "n1": n1, "y0": n0 * sizes["y0"], "y1": n1 * sizes["y1"]})
        options = {}
        margins = [Margin(f"n{j} ~ 1", "poisson") for j in (0, 1)]
        margins += [Margin(f"y{j} ~ 1", "lognormal", exposure=f"n{j}") for j in (0, 1)]

    with pytest.warns(mglm.MglmWarning, match="size_copula='gumbel' fits better"):
        fit = Model(margins, "independence", size_copula="gaussian").fit(policies, **options)
    assert len(fit.warnings) == 1
    assert not Model(margins, "independence", size_copula="gumbel").fit(policies, **options).warnings


def test_a_gap_that_is_clear_but_small_does_not_warn():
    table = lognormals(books.pair("student", 0.5, 25, rows=300_000))
    fit = plain(table).fit(table)
    assert not fit.warnings
    assert fit.copula_tests(table).loc["all", "p_value"] < 0.01


def test_a_margin_that_misfits_is_not_blamed_on_the_copula():
    table = lognormals(equicorrelated(0.5, 2, 20_000)) ** 1.2
    with pytest.warns(mglm.MglmWarning, match="gamma family understates"):
        fit = Model([Margin(f"{name} ~ 1", "gamma") for name in table]).fit(table)
    assert not any(MISSED in text for text in fit.warnings)


@pytest.mark.parametrize("copula", ["gaussian(rho=-0.95)", "gaussian(rho=-1)", "comonotone"])
@pytest.mark.parametrize("method", ["ifm", "joint"])
def test_rows_that_a_copula_rules_out_refute_it(copula, method):
    table = lognormals(equicorrelated(0, 2, 5000))
    table.loc[:100, "y1"] = np.nan
    fit = plain(table, method=method).fit(table, missing="keep")
    assert fit.with_copula(copula).copula_tests(table).loc["all", "p_value"] < 1e-6


def test_a_comonotone_copula_is_refuted_among_zeros_and_passes_where_it_is_true():
    def p_value(u):
        tails_of_amounts = np.minimum((1 - u) / [0.5, 0.15], 1)
        table = pd.DataFrame(np.exp(-special.ndtri(tails_of_amounts)), columns=["a", "b"])
        with record_warnings():
            fit = Model([Margin(f"{name} ~ 1", "lognormal", occurrence="~ 1") for name in "ab"], "independence").fit(
                table
            )
        return fit.with_copula("comonotone").copula_tests(table).loc["all", "p_value"]

    u = equicorrelated(0.2, 2, 5000)
    assert p_value(u) < 1e-4
    assert p_value(u[:, [0, 0]]) > 0.05


def test_the_table_of_rare_counts_looks_beyond_any_claim_and_the_warning_names_its_share():
    def counts(u):
        return pd.DataFrame(stats.poisson.ppf(u, 0.03), columns=["a", "b"])

    model = Model([Margin(f"{name} ~ 1", "poisson") for name in "ab"])
    table = counts(equicorrelated(0.55, 2, 100_000))
    assert model.fit(table).copula_tests(table).loc["all", "upper_observed"] == (table > 1).all(axis=1).sum()

    table = counts(mglm.copula("student(rho=0.2, df=1.5)").sample(100_000, 2, seed=1))
    with pytest.warns(mglm.MglmWarning, match=r"top 1% of.*copula_tests\(data, share=0.01\)"):
        fit = model.fit(table)
    assert fit.copula_tests(table, share=0.01).loc["all", "p_value"] < 0.002


def test_a_share_can_be_given(wrong_fit, gumbel_table):
    tests = wrong_fit.copula_tests(gumbel_table, share=0.005)
    scores = stats.zscore(np.log(gumbel_table.to_numpy()))
    assert tests.attrs["share"] == 0.005
    assert tests.loc["all", "upper_observed"] == (scores > stats.norm.ppf(0.995)).all(axis=1).sum()


def test_a_copula_is_not_named_for_all_if_it_suits_only_one_pair():
    table = lognormals(np.c_[books.pair("gumbel", 3, rows=5000), equicorrelated(0, 2, 5000, seed=5)[:, :1]])
    with pytest.warns(mglm.MglmWarning, match="For this pair, 'gumbel' fits better.*copula='vine'"):
        plain(table).fit(table)


def test_the_fitted_family_does_not_recommend_itself():
    table = lognormals(books.pair("gumbel", 3, rows=5000))
    with pytest.warns(mglm.MglmWarning, match="With no parameter given.*the same family fits better"):
        plain(table, "gumbel(theta=1.2)").fit(table)
    with pytest.warns(mglm.MglmWarning, match=r"The gumbel\(rotation=180\) copula .*copula='gumbel' fits better"):
        plain(table, "gumbel(rotation=180)").fit(table)


def test_no_vine_is_advised_for_too_many_responses():
    table = lognormals(books.clayton(1, 31, 1500))
    with pytest.warns(mglm.MglmWarning, match="copula='clayton' fits better"):
        plain(table).fit(table, standard_errors=False)

    table = lognormals(np.c_[books.pair("gumbel", 3, rows=5000), equicorrelated(0, 29, 5000, seed=5)])
    with pytest.warns(mglm.MglmWarning, match="copula='factor', which chooses a family for each link, fits better"):
        plain(table).fit(table, standard_errors=False)


def test_a_margin_that_misfits_does_not_hide_another_pair():
    table = lognormals(np.c_[books.pair("student", 0.5, 5, rows=20_000), equicorrelated(0.7, 2, 20_000, seed=5)])
    table[["y2", "y3"]] **= 2
    margins = [Margin(f"y{j} ~ 1", family) for j, family in enumerate(["lognormal"] * 2 + ["gamma"] * 2)]
    with record_warnings():
        fit = Model(margins).fit(table, standard_errors=False)
    assert any("both 'y0' and 'y1'" in text for text in fit.warnings)


def test_the_thin_tail_needs_enough_rows_with_both_responses():
    table = lognormals(books.pair("gumbel", 2, rows=20_000))
    table.loc[4000:, "y1"] = np.nan
    with pytest.warns(mglm.MglmWarning, match="5% of their distributions"):
        plain(table).fit(table, missing="keep")


def test_a_copula_is_tested_though_its_draws_have_too_many_claims_for_its_likelihood():
    u = mglm.copula("gumbel(theta=1.05)").sample(300, 25, seed=1)
    table = pd.DataFrame((u > 0.85).astype(int)).add_prefix("y")
    with record_warnings():
        fit = Model([Margin(f"{name} ~ 1", "binomial") for name in table], "gumbel").fit(table, standard_errors=False)
    tests = fit.copula_tests(table)
    assert tests.loc["y0, y1", "lower_observed"] == (table[["y0", "y1"]] == 0).all(axis=1).sum()
    assert (tests["p_value"].iloc[:-1] < 0.05).mean() < 0.1


def test_a_single_cluster_is_refused():
    table = lognormals(equicorrelated(0.5, 2, 2000)).assign(id=np.arange(2000) % 50)
    with pytest.raises(mglm.MglmError, match="single cluster"):
        plain(table).fit(table, cluster="id").copula_tests(table, where="id == 0")


def test_refusals(wrong_fit, gumbel_table):
    for share in (0, 0.995, "1%", np.nan, True):
        with pytest.raises(mglm.MglmError, match="share must be"):
            wrong_fit.copula_tests(gumbel_table, share=share)
    with pytest.raises(mglm.MglmError, match="No row has two observed responses"):
        wrong_fit.copula_tests(gumbel_table, where="y0 < 0")
    with pytest.raises(mglm.MglmError, match="seed must be"):
        wrong_fit.copula_tests(gumbel_table, seed="a")
    with pytest.raises(mglm.MglmError, match="needs two responses"):
        Model([Margin("y0 ~ 1", "lognormal")]).fit(gumbel_table).copula_tests(gumbel_table)
