"""A copula as an expert gives it: a matrix with labels, Kendall's tau, and a matrix that needs repair."""

import io
import tomllib

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import integrate, optimize, stats

import mglm
from mglm import Margin, MglmError, Model

RHO = np.array([[1, 0.8, 0.2], [0.8, 1, -0.1], [0.2, -0.1, 1]])
FRAME = pd.DataFrame(RHO, index=list("abc"), columns=list("abc"))
SHUFFLED = FRAME.loc[list("cab"), list("bca")]
MARGINS = [Margin(f"{name} ~ 1", "lognormal") for name in "abc"]
CONTRADICTORY = [[1, 0.9, 0.7], [0.9, 1, -0.4], [0.7, -0.4, 1]]


@pytest.fixture(scope="module")
def table():
    return pd.DataFrame(np.exp(np.random.default_rng(1).multivariate_normal([0] * 3, RHO, 300)), columns=list("abc"))


@pytest.fixture(scope="module")
def fit(table):
    return Model(MARGINS).fit(table)


def csv(text, **options):
    return pd.read_csv(io.StringIO(text), **options)


MATRICES = {
    "array": RHO,
    "lists": RHO.tolist(),
    "single precision": RHO.astype(np.float32),
    "positions": pd.DataFrame(RHO),
    "shuffled": SHUFFLED,
    "columns only": FRAME.loc[list("cab"), list("cab")].reset_index(drop=True),
    "labels in a column": csv(SHUFFLED.to_csv()),
    "positions in a column": csv(pd.DataFrame(RHO).to_csv()),
    "arrow": pa.Table.from_pandas(SHUFFLED.reset_index()),
    "mapping": SHUFFLED.to_dict(),
    "other case": SHUFFLED.rename(index=lambda name: f" {name.upper()}", columns=str.upper),
    "percent": SHUFFLED * 100,
    "percent signs in a triangle": csv(",c,a,b\nc,100%,,\na,20%,100%,\nb,-10%,80%,100%", index_col=0),
    "decimal commas, no diagonal": csv(";c;a;b\nc;;0,2;-0,1\na;;;0,8\nb;;;", sep=";", index_col=0),
    "short rows": [[1], [0.8, 1], [0.2, -0.1, 1]],
    "rounded unevenly": RHO + np.array([[0, 0.002, 0], [-0.002, 0, 0], [0, 0, 0]]),
}


@pytest.mark.parametrize("matrix", MATRICES.values(), ids=MATRICES)
def test_a_matrix_is_read_as_people_have_it(fit, matrix):
    copula = mglm.copula("gaussian", rho=matrix)
    for given in (copula, str(copula), type(fit.copula)(rho=matrix)):
        assert_allclose(fit.with_copula(given).copula.rho, RHO, atol=1e-7)


def test_labels_reach_a_fit_its_candidates_and_its_files(table, tmp_path):
    copula = mglm.copula("gaussian", rho=SHUFFLED)
    scores = stats.zscore(np.log(table))
    loglik = stats.multivariate_normal(cov=RHO).logpdf(scores).sum() - stats.norm.logpdf(scores).sum()
    margins = "".join(f'[[margins]]\nformula = "{name} ~ 1"\nfamily = "lognormal"\n' for name in "abc")
    configured = Model.from_config(tomllib.loads(f'copula = "{copula}"\n{margins}'))
    turned = mglm.copula("gaussian", rho=SHUFFLED, rotation=180)
    for model in (Model(MARGINS, copula), Model(MARGINS, ["frank", copula]), Model(MARGINS, turned), configured):
        model.fit(table).save(tmp_path / "fit.json")
        loaded = mglm.load(tmp_path / "fit.json")
        assert_array_equal(loaded.copula.rho, RHO)
        assert loaded.copula_loglik == pytest.approx(loglik)


@pytest.mark.filterwarnings("ignore::mglm.MglmWarning")
def test_students_df_is_estimated_beside_a_labelled_matrix(table):
    labelled = Model(MARGINS, mglm.copula("student", rho=SHUFFLED)).fit(table)
    assert str(labelled.copula) == str(Model(MARGINS, mglm.copula("student", rho=RHO)).fit(table).copula)


def relabelled(rows, columns):
    return pd.DataFrame(RHO, index=list(rows), columns=list(columns))


@pytest.mark.parametrize(
    ("matrix", "message"),
    [
        (relabelled("abx", "abx"), "has 'x', which this copula does not join. The matrix lacks 'c'"),
        (FRAME.iloc[:2, :2], "lacks 'c'. Give one row and one column for each of 'a', 'b', 'c'"),
        (relabelled("aab", "aab"), "repeat 'a'"),
        (relabelled("aAb", "aAb"), "has 'A'"),
        (relabelled("abc", "abx"), "only one of the two has 'c', 'x'"),
        (relabelled([2, 1, 0], [2, 1, 0]), "are not the responses"),
        (FRAME * 4, "'a' and 'a' is 4. If these are covariances"),
        (FRAME.replace(0.8, 80), "'a' and 'b' is 80. Give a value from -1 to 1"),
        (FRAME.replace(0.8, np.nan), "'a' and 'b' is empty"),
        (FRAME.replace(0.8, "high"), "the entry 'high'"),
        (np.tril(RHO), "row 1 and column 2 is 0, but its mirror image is 0.8"),
        (RHO[:2], r"shape is \(2, 3\)"),
        (np.eye(4), "for 4 responses, but there are 3"),
        (CONTRADICTORY, "contradict one another.*nearest=True"),
        (-0.6, "at least -1/2"),
        (1.2, r"in \[-1, 1\]"),
    ],
)
def test_a_faulty_matrix_gets_its_cause_and_remedy(fit, matrix, message):
    with pytest.raises(MglmError, match=message):
        fit.with_copula(mglm.copula("gaussian", rho=matrix))
    with pytest.raises(MglmError, match=message):
        Model(MARGINS, mglm.copula("student", rho=matrix))


def test_the_nearest_matrix_is_that_of_highams_example():
    nearest = mglm.copula("gaussian", rho=[[1, 1, 0], [1, 1, 1], [0, 1, 1]], nearest=True)
    assert_allclose(nearest.rho[np.triu_indices(3, 1)], [0.7607, 0.1573, 0.7607], atol=5e-5)
    assert_array_equal(mglm.copula(str(nearest)).rho, nearest.rho)
    assert_array_equal(mglm.copula("gaussian", rho=RHO, nearest=True).rho, RHO)


@pytest.mark.slow
def test_no_valid_matrix_is_nearer_than_the_nearest():
    rng = np.random.default_rng(2)
    given = np.triu(rng.uniform(-1, 1, (7, 7)), 1)
    given += given.T + np.eye(7)

    def squared_distance(entries):
        root = entries.reshape(7, 7) / np.linalg.norm(entries.reshape(7, 7), axis=1, keepdims=True)
        return ((root @ root.T - given) ** 2).sum()

    nearest = mglm.copula("student", rho=given, df=4, nearest=True).rho
    assert np.linalg.eigvalsh(nearest)[0] > -1e-12
    assert ((nearest - given) ** 2).sum() == pytest.approx(optimize.minimize(squared_distance, rng.random(49)).fun)


@pytest.mark.parametrize(
    ("text", "same"),
    [
        ("gumbel(tau=0.5)", "gumbel(theta=2.0)"),
        ("gumbel(tau=0)", "gumbel(theta=1)"),
        ("clayton(tau=0.2, rotation=180)", "clayton(theta=0.5, rotation=180)"),
        ("clayton(tau=-0.5, rotation=90)", "clayton(theta=2, rotation=90)"),
        ("frank(tau=0)", "frank(theta=0)"),
        ("student(tau=-1, df=4)", "student(df=4, rho=-1)"),
        ("vine(pairs=[[0, 1, [], 'gumbel(tau=-0.5)', 270, []]])", "vine(pairs=[[0, 1, [], 'gumbel', 270, [2]]])"),
    ],
)
def test_tau_gives_the_parameter_of_the_closed_form(text, same):
    assert str(mglm.copula(text)) == str(mglm.copula(same))


@pytest.mark.parametrize("tau", [-0.95, -0.3, 0.01, 0.6])
def test_franks_tau_is_that_of_the_debye_function(tau):
    theta = mglm.copula("frank", tau=tau).theta
    debye = integrate.quad(lambda t: t / np.expm1(t), 0, theta)[0] / theta
    assert 1 - 4 / theta * (1 - debye) == pytest.approx(tau, abs=1e-6)


@pytest.mark.parametrize(("text", "tau"), [("joe", 0.7), ("gaussian(rotation=90)", 0.4), ("student(df=3)", -0.5)])
def test_draws_have_the_tau_that_was_given(text, tau):
    draws = mglm.copula(text, tau=tau).sample(10_000, 2, seed=1)
    assert stats.kendalltau(*draws.T).statistic == pytest.approx(tau, abs=0.015)


class FallingFgm(mglm.Copula):
    """The Farlie-Gumbel-Morgenstern copula with its sign changed, so that tau = -2a/9 falls as the parameter rises."""

    name = "falling_fgm"
    parameters = {"a": mglm.Interval(-1, 1, "both")}

    def cdf(self, u):
        return u.prod(axis=1) * (1 - self.a * (1 - u).prod(axis=1))

    def logpdf(self, u):
        return np.log1p(-self.a * (1 - 2 * u).prod(axis=1))

    def sample(self, n, dim, seed=None):
        u, p = np.random.default_rng(seed).random((2, n))
        slope = -self.a * (1 - 2 * u)
        return np.c_[u, 2 * p / (1 + slope + np.sqrt((1 + slope) ** 2 - 4 * slope * p))]


def test_tau_sets_a_plugins_parameter():
    with mglm.registry.names_standing_for({("copula", "falling_fgm"): FallingFgm}):
        assert mglm.copula("falling_fgm(tau=0.1)").a == pytest.approx(-0.45, abs=1e-4)
        with pytest.raises(MglmError, match=r"only comes near to 0\.222\. Use 'gaussian'"):
            mglm.copula("falling_fgm(tau=0.5)")


def test_a_matrix_of_taus_is_matched_and_repaired(fit):
    stressed = fit.with_copula(mglm.copula("student", tau=SHUFFLED / 2 + (SHUFFLED == 1) / 2, df=4))
    assert_allclose(stressed.pairs["tau"], [0.4, 0.1, -0.05])
    with pytest.raises(MglmError, match="nearest=True"):
        mglm.copula("gaussian", tau=CONTRADICTORY)
    repaired = mglm.copula("gaussian", rho=np.sin(np.pi / 2 * np.array(CONTRADICTORY)), nearest=True)
    assert_allclose(mglm.copula("gaussian", tau=CONTRADICTORY, nearest=True).rho, repaired.rho)


@pytest.mark.parametrize(
    ("spec", "keywords", "message"),
    [
        ("gumbel", {"tau": -0.3}, "use rotation=90"),
        ("joe", {"tau": -0.3}, "use rotation=90"),
        ("gumbel", {"tau": 0.3, "rotation": 90}, "Give a negative tau"),
        ("clayton", {"tau": 0}, "Use 'independence'"),
        ("frank", {"tau": 1}, "use 'comonotone'"),
        ("gumbel", {"tau": 30}, "from -1 to 1"),
        ("gaussian", {"tau": np.nan}, "from -1 to 1"),
        ("gumbel", {"tau": RHO}, "one tau for all pairs"),
        ("gumbel(2)", {"tau": 0.3}, "not both"),
        ("gaussian", {"tau": 0.3, "rho": 0.2}, "not both"),
        ("bb1", {"tau": 0.3}, "Give 'theta', 'delta'"),
        ("vine", {"tau": 0.3}, "no parameter that tau could set"),
        ("gaussian", {"nearest": True}, "Give it as rho"),
        ("gaussian", {"rho": RHO, "nearest": "yes"}, "True or False"),
        ("gaussian", {"rho": RHO, "names": ["a", "b"]}, "each of the 3 rows"),
        ("gaussian", {"rho": FRAME, "names": list("abc")}, "its own labels"),
        ("gumbel", {"thetta": 2}, "Did you mean 'theta'"),
        (mglm.copula("gumbel"), {"theta": 2}, "name the copula in a string"),
        ("vine(pairs=[[0, 1, [], 'gaussian', 0, [1]]])", {}, "need a density"),
        ("vine", {"families": ["comonotone"]}, "need a density"),
    ],
)
def test_faulty_arguments_get_their_cause_and_remedy(spec, keywords, message):
    with pytest.raises(MglmError, match=message):
        mglm.copula(spec, **keywords)
