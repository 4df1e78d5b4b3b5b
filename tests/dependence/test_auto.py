"""What copula="auto" and a default vine try: Student's pairs on intervals, and the copulas of plugins."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

import mglm
from benchmarks.oracles import bicop
from mglm import Margin, MglmWarning, Model, kernels
from mglm.estimation.dependence.ifm import auto_candidates
from mglm.estimation.dependence.structures import vines
from mglm.estimation.dependence.structures.search import FamilyScreening
from tests import books
from tests.copulas.plugins import Farlie

SHARE_OF_ZEROS = 0.3


def chain(rows, df=3, seed=0):
    """Uniforms with Student's copula between the first two, and Clayton's between the last two."""
    u = books.pair("student", 0.4, df, rows=rows, seed=seed)
    p = np.random.default_rng([seed, 7]).random(rows)
    return np.c_[u, bicop("clayton", 2).hinv1(np.c_[u[:, 1], p])]


def two_part_book(u):
    amounts = np.exp(special.ndtri(np.clip((u - SHARE_OF_ZEROS) / (1 - SHARE_OF_ZEROS), 1e-9, 1)) / 2)
    return pd.DataFrame(np.where(u > SHARE_OF_ZEROS, amounts, 0), columns=list("abc"))


def two_part_model(copula):
    return Model([Margin(f"{name} ~ 1", "lognormal", occurrence="~ 1") for name in "abc"], copula)


def candidate_names(dim):
    return [str(copula) for copula in auto_candidates(dim)]


@pytest.mark.slow
def test_a_students_pair_among_zeros_is_found_priced_and_drawn(tmp_path):
    book = two_part_book(chain(6000))
    two_part_model("auto").fit(book).save(tmp_path / "fit.json")
    fit = mglm.load(tmp_path / "fit.json")
    assert fit.pairs.loc["a, b", "copula"] == "student"
    found = fit.dependence.loc[["rho[a,b]", "df[a,b]"]]
    assert (abs(found["estimate"] - [0.4, 3]) < 3 * found["std_error"]).all()

    # The vine's first tree gives the pair its copula, from which the oracle draws too.
    u = books.pair("student", *found["estimate"], rows=400_000, seed=1)
    one = book.head(1)
    a, b = (two_part_quantiles(book[name], u[:, j]) for j, name in enumerate("ab"))
    layer = np.maximum(a + b - 4, 0)
    assert fit.expected(one, {"layer": "max(a + b - 4, 0)"})["layer"].item() == pytest.approx(layer.mean(), rel=0.03)
    draws = fit.simulate(book.iloc[np.zeros(50_000, int)], seed=1)
    assert ((draws["a"] > 2) & (draws["b"] > 2)).mean() == pytest.approx(((a > 2) & (b > 2)).mean(), rel=0.1)
    assert fit.predict(one.assign(b=0.0), given=["b"])["a"].item() == pytest.approx(a[b == 0].mean(), rel=0.02)


def two_part_quantiles(amounts, u):
    """The quantiles of the lognormal with zeros that has the maximum likelihood on these amounts."""
    logs = np.log(amounts[amounts > 0])
    share_of_zeros = (amounts == 0).mean()
    scores = special.ndtri(np.clip((u - share_of_zeros) / (1 - share_of_zeros), 1e-12, 1))
    return np.where(u > share_of_zeros, np.exp(logs.mean() + logs.std() * scores), 0)


@pytest.mark.slow
@pytest.mark.parametrize("df", [2, 4, 10, 50])
def test_the_profile_of_df_loses_no_winner(df, monkeypatch):
    book = books.counts(chain(3000, df, seed=df), frequency=2)
    screened = books.count_model("vine", 3).fit(book, standard_errors=False)
    monkeypatch.setattr(vines, "screen_student", lambda *_: FamilyScreening(np.inf, np.array([0.5, 2.0])))
    unscreened = books.count_model("vine", 3).fit(book, standard_errors=False)
    assert list(screened.pairs["copula"]) == list(unscreened.pairs["copula"])
    assert screened.loglik == pytest.approx(unscreened.loglik, abs=1e-3)
    assert df > 4 or "student" in set(screened.pairs["copula"])


@pytest.mark.slow
@pytest.mark.skipif(kernels.path() == "numpy", reason="The chain rule needs the kernels")
@pytest.mark.parametrize("kind", ["counts", "costs"])
def test_the_chain_rule_through_students_pairs_gives_the_errors_of_differences(kind, monkeypatch):
    z = special.ndtri(books.gaussian(0.4 + 0.6 * np.eye(3), 2000))
    u = stats.t.cdf(z / np.sqrt(np.random.default_rng(1).chisquare(3, (2000, 1)) / 3), 3)
    book = books.counts(u, frequency=3) if kind == "counts" else books.costs(u)
    model = (books.count_model if kind == "counts" else books.cost_model)("vine(families=['student'])", 3)
    by_chain_rule = model.fit(book)
    monkeypatch.setattr(vines, "has_kernel", lambda copula: False)
    by_differences = model.fit(book)
    assert len(by_chain_rule.dependence) == 6
    assert_allclose(by_chain_rule.dependence["std_error"], by_differences.dependence["std_error"], rtol=0.01)


def test_installed_copulas_are_tried_where_they_fit_the_dimension():
    for_two = candidate_names(2)
    assert {"amh", "amh(rotation=90)", "amh(rotation=180)", "amh(rotation=270)", "plackett"} <= set(for_two)
    assert not {"plackett(rotation=180)", "bb1", "tawn", "comonotone"} & set(for_two)
    assert [name for name in candidate_names(3) if name.startswith(("amh", "plackett"))] == ["amh", "amh(rotation=180)"]
    assert "amh" not in candidate_names(1)
    assert "vine" not in candidate_names(300)


@pytest.mark.slow
@pytest.mark.parametrize("dependence", [None, "~ use"])
def test_an_installed_copula_can_win(dependence, tmp_path):
    book = books.costs(mglm.copula("plackett(theta=30)").sample(4000, 2, seed=1))
    margins = [Margin(f"y{j} ~ zone + use", "gamma") for j in (0, 1)]
    Model(margins, "auto", dependence=dependence).fit(book).save(tmp_path / "fit.json")
    fit = mglm.load(tmp_path / "fit.json")
    assert fit.copula.name == "plackett"
    assert fit.copula.theta == pytest.approx(30, rel=0.15)


class NeedsArgument(Farlie):
    name = "needs_argument"

    def __init__(self, table, **fixed):
        super().__init__(**fixed)


class CannotDraw(Farlie):
    name = "cannot_draw"

    def sample(self, n, dim, seed=None):
        raise NotImplementedError


class Crashes(Farlie):
    name = "crashes"

    def logpdf(self, u):
        raise RuntimeError("no density")


@pytest.mark.slow
def test_no_registered_copula_stops_the_choice(register):
    register(copulas=[Farlie, NeedsArgument, CannotDraw, Crashes])
    book = books.costs(books.pair("gumbel", 2, rows=500))
    with pytest.warns(MglmWarning, match="candidate crashes could not be fitted.*no density"):
        fit = books.cost_model("auto").fit(book)
    tried = set(fit.candidates["copula"])
    assert fit.copula.name == "gumbel"
    assert {"farlie", "crashes"} <= tried
    assert not {"needs_argument", "cannot_draw", "farlie(rotation=180)"} & tried

    margins = [Margin(f"y{j} ~ zone + use", "gamma") for j in (0, 1)]
    assert Model(margins, "auto", dependence="~ use").fit(book).copula.name == "gumbel"
