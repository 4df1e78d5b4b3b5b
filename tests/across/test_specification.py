"""Texts and models that `across` refuses before any row is read."""

import pytest

import mglm
from mglm import Margin, MglmError, Model
from mglm.distributions.ties.specification import check_across


@pytest.mark.parametrize(
    ("across", "message"),
    [
        ("key + year", "Write .*exchangeable"),
        ("ar1(by='key', time='2023')", "must each name a column"),
        ("exchangeable(by='key', rho=[[0.1, 0.2], [0.1]])", "rho must be a number, a list"),
    ],
)
def test_a_text_that_is_no_specification(across, message):
    with pytest.raises(MglmError, match=message):
        Model([Margin("a ~ 1", "poisson"), Margin("b ~ 1", "poisson")], across=across)


def test_a_model_needs_a_response_of_policies():
    with pytest.raises(MglmError, match="every margin here is per_claim"):
        check_across([mglm.copula("gaussian")], joined=[])
