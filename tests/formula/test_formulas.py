import contextlib

import formulaic
import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from hypothesis import example, given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import mglm
from mglm.formula.syntax import node_text, parse
from mglm.formula.terms import parse_formula
from tests import books

RNG = np.random.default_rng(0)
TABLE = pd.DataFrame(
    {name: RNG.choice(list("pqr"), 400) for name in "abc"} | {name: RNG.gamma(3, size=400) for name in "xyz"}
)


@pytest.mark.parametrize(
    "right",
    [
        "a + b",
        "a * b * c",
        "(a + b + c)^2",
        "a / b",
        "(a + b) / c",
        "a * b - a",
        "(a + b):(c + x)",
        "a + a + b:a",
        "0 + a",
        "a - 1",
        "a * b - a:b + 1",
    ],
)
def test_terms_are_those_of_formulaic(right):
    formula = parse_formula(f"y ~ {right}")
    found = {frozenset(v.name for v in term) for term in formula.terms} | (
        {frozenset("1")} if formula.intercept else set()
    )
    assert found == {frozenset(str(factor) for factor in term.factors) for term in formulaic.Formula(right)}


@pytest.mark.slow
@pytest.mark.parametrize(
    "right",
    [
        "a * b",
        "a / b",
        "a:b",
        "0 + a:b",
        "0 + a + b",
        "a * x",
        "a:x",
        "0 + a:x + b",
        "a:x + a:b",
        "x * z * a",
        "a * b * x",
        "0 + x",
        "1",
    ],
)
@books.MISFIT
@pytest.mark.filterwarnings("ignore:.* means add up to:mglm.MglmWarning")
def test_each_formula_spans_what_statsmodels_spans(right):
    fit, expected = mglm.Margin(f"y ~ {right}", "gaussian").fit(TABLE), smf.ols(f"y ~ {right}", TABLE).fit()
    assert_allclose(fit.predict(TABLE), expected.fittedvalues, rtol=1e-8)
    assert len(fit.coefficients) == len(expected.params)


def test_coefficient_names():
    table = TABLE.assign(**{"odd name": TABLE["x"] > 3, "k": np.arange(400) % 3 * 5})
    fit = mglm.Margin("y ~ `odd name` + C(k) + a:x + x + log(z) + I(z^2) + cut(x, [2, 3.5])", "gamma").fit(table)
    assert list(fit.coefficients.index) == [
        *("Intercept", "odd name[True]", "k[5]", "k[10]", "x", "log(z)", "I(z^2)", "x[(2, 3.5]]", "x[(3.5, inf)]"),
        *("a[q]:x", "a[r]:x"),
    ]


@pytest.mark.parametrize(
    ("where", "query"),
    [
        ("x > 2 and not a == 'p' or z <= 1", "x > 2 and a != 'p' or z <= 1"),
        ('(x > 2) & (b != "q")', "x > 2 and b != 'q'"),
        ("1 < x < 3", "1 < x < 3"),
        ("-x^2 + 2 * z / 3 - 1 > -9", "-x**2 + 2 * z / 3 - 1 > -9"),
        ("2^-1 * sqrt(abs(log(x))) < exp(-1)", "0.5 * sqrt(abs(log(x))) < exp(-1)"),
        ("max(x, z, 3) == 3 or min(x, z) > 4", "(x <= 3 and z <= 3) or (x > 4 and z > 4)"),
        ("a == b", "a == b"),
        ("a in ['p', 'r'] and b not in ['q']", "a in ['p', 'r'] and b not in ['q']"),
        ("not (x > 3) * 2 in [-1, 2]", "x <= 3"),
        ("a >= 'q'", "a >= 'q'"),
    ],
)
@books.MISFIT
def test_expressions_select_what_pandas_selects(where, query):
    fit = mglm.Margin("y ~ 1", "gaussian").fit(TABLE, where=where)
    assert fit.n_obs == len(TABLE.query(query))
    assert fit.coefficients["estimate"].iloc[0] == pytest.approx(TABLE.query(query)["y"].mean())


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("y", "expected '~'"),
        ("~ a", "response is missing"),
        ("y ~ a +", "found the end"),
        ("y ~ (a + b", r"expected '\)'"),
        ("y ~ a b", "backticks"),
        ("y ~ `a", "never closed"),
        ("y ~ x^2", r"I\(x\^2\)"),
        ("y ~ x > 1", r"inside I\(\)"),
        ("y ~ lg(x)", "Did you mean 'log'"),
        ("y ~ cut(x, [3, 2])", "increasing edges"),
        ("y ~ bs(x)", r"bs\(x, df\)"),
        ("y ~ log(C(a))", "inside an expression"),
        ("y ~ a:offset(x)", "only be added"),
        ("y ~ I(a in ('p', 'q'))", "square brackets"),
        ("y ~ I(a in [])", "needs a list"),
        ("y ~ I(a in ['p'] == b)", "nothing after it"),
        ("y ~ y", "also on the right"),
        ("y ~ 0", "no coefficient"),
        ("y ~ __import__('os').system('true')", "character"),
        ("y ~ aa", "no column 'aa'. Did you mean 'a'"),
        ("y ~ log(a)", "must hold numbers"),
        ("y ~ log(x - 3)", "infinite or undefined"),
        ("y ~ " + "(" * 500 + "a" + ")" * 500, "nests too deeply"),
        ("y ~ " + "-" * 5000 + "a", "nests too deeply"),
        ("y ~ " + "a + " * 9000 + "a", "characters"),
        ("y ~ (" + "+".join(f"v{i}" for i in range(30)) + ")^30", "more than 1,000 terms"),
        ("y ~ " + "*".join(f"v{i}" for i in range(40)), "more than 1,000 terms"),
    ],
    ids=lambda value: value[:30],
)
def test_malformed_formulas_are_refused_with_their_cause(formula, message):
    with pytest.raises(mglm.MglmError, match=message):
        mglm.Margin(formula, "gamma").fit(TABLE)


@pytest.mark.slow
def test_an_identifier_used_twice_is_refused_before_any_large_allocation():
    table = pd.DataFrame({"id": np.arange(60_000), "copy": np.arange(60_000), "y": 1})
    for right in ("C(id) + C(copy)", "C(id):C(copy)"):
        with pytest.raises(mglm.MglmError, match="identifiers"):
            mglm.Margin(f"y ~ {right}", "poisson").fit(table)


def test_a_long_sum_is_not_deep():
    assert len(parse_formula("y ~ " + " + ".join(f"v{i}" for i in range(900))).terms) == 900


ATOMS = st.sampled_from(
    ["a", "b", "x", "z", "y", "0", "1", "2", "0.5", "1e300", "'p'", "'2023-07-01'", "True", "[1, 2]", "`a`"]
)
OPERATORS = st.sampled_from([*"+-*/:^<", "==", " in ", " not in ", " and ", " or ", ",", "~", "="])
FUNCTIONS = st.sampled_from(["", "-", "not ", "C", "I", "log", "exp", "year", "min", "cut", "lump", "bs", "offset"])
TEXTS = st.recursive(
    ATOMS,
    lambda inner: st.builds("{}{}{}".format, inner, OPERATORS, inner) | st.builds("{}({})".format, FUNCTIONS, inner),
    max_leaves=6,
) | st.text(max_size=12)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::mglm.MglmWarning")
def test_any_text_gives_a_fit_or_a_refusal():
    fitted_places = set()

    @settings(max_examples=500)
    @given(TEXTS, st.sampled_from(["formula", "response", "where", "exposure"]))
    @example("log(x)", "formula")
    @example("y + 1", "response")
    @example("y > 0", "where")
    @example("y + 1", "exposure")
    def check(text, place):
        formula = {"formula": f"y ~ {text}", "response": f"{text} ~ c"}.get(place, "y ~ c")
        with contextlib.suppress(mglm.MglmError):
            margin = mglm.Margin(formula, "gamma", exposure=text if place == "exposure" else None)
            fit = margin.fit(TABLE, where=text if place == "where" else None)
            assert np.isfinite(fit.coefficients["estimate"]).all()
            fitted_places.add(place)

    check()
    assert fitted_places == {"formula", "response", "where", "exposure"}


@pytest.mark.slow
def test_the_standard_spelling_parses_back():
    parsed = []

    @settings(max_examples=300)
    @given(TEXTS)
    def check(text):
        try:
            node = parse(text, "expression")
        except mglm.MglmError:
            return
        assert parse(node_text(node), "expression") == node
        parsed.append(text)

    check()
    assert len(parsed) > 50


def test_a_column_may_be_called_in():
    assert mglm.Margin("y ~ in", "poisson").fit({"in": [1, 2, 3], "y": [1, 2, 4]}, where="in in [1, 3]").n_obs == 2
