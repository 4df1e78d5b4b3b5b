"""Faulty formulas and expressions are refused with a message that says what to write."""

import re

import pandas as pd
import pytest

from mglm import Margin, MglmError

ROWS = pd.DataFrame({"y": [1.0, 2.0, 4.0, 3.0], "x": [0, 1, 2, 3], "region": ["a", "b", "a", "b"]})


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("y ~ I(sum(x))", "sum() adds over single claims"),
        ("y ~ bs(x, 2)", "bs() needs a whole df from 3 to 100"),
        ("y ~ s(x, k=3)", "s() needs a whole k from 4 to 100"),
        ("y ~ lump(region, 0.5)", "lump() needs a whole number of rows"),
        ("y ~ group(region, a=['b'], c=['a'])", "The group 'a' has the name of a level that is in another group"),
        ("y ~ I(x * 1e999)", "the number is too large"),
        ("y ~ s(x, k=5, k=6)", "'k' is given twice"),
        ("y ~ cut(x, region)", "Expected a number, quoted text or a list, but found region"),
        ("y ~ fuse(x, region)", "Write fuse(x) or fuse(cut(x, 20)), with one column"),
        ("y ~ fuse(bs(x, 3))", "Write fuse(x) or fuse(cut(x, 20)), with one column"),
        (7, "A formula must be text, as in 'cost ~ Area + Age', not int"),
    ],
)
def test_a_faulty_formula_is_refused(formula, message):
    with pytest.raises(MglmError, match=re.escape(message)):
        Margin(formula, "gaussian")


def test_crossing_stops_early_even_if_the_terms_stay_few():
    # Each side has 511 terms, and so has every product, but the pairs to cross pass a million.
    all_interactions = "(a*b*c*d*e*f*g*h*i)"
    with pytest.raises(MglmError, match="expands to more than 1,000 terms"):
        Margin("y ~ " + ":".join([all_interactions] * 5), "gaussian")


def test_by_does_not_take_groups():
    fit = Margin("y ~ x", "gaussian").fit(ROWS)
    with pytest.raises(MglmError, match=re.escape("by does not take group()")):
        fit.actual_vs_expected(ROWS, by="group(region, both=['a', 'b'])")


def test_a_quoted_dash_does_not_equal_zero():
    assert Margin("y ~ 1", "gaussian").fit(ROWS, where="x != '-'").n_obs == 4
