"""Margins, and responses, that a model refuses with advice on what to do."""

import numpy as np
import pandas as pd
import pytest

from mglm import Margin, MglmError, Model
from mglm.base.interval import Interval
from mglm.families.counts import Poisson
from mglm.families.gamma import Gamma

POLICIES = pd.DataFrame(
    {
        "claims": [0, 1, 2, 1, 0, 3, 1, 0],
        "visits": [1, 2, 1, 3, 1, 2, 4, 1],
        "cost": [0.0, 120.0, 340.0, 80.0, 0.0, 510.0, 95.0, 0.0],
        "years": [1.0, 0.5, 1.0, 1.0, 0.25, 1.0, 0.75, 1.0],
    }
)


class PositiveCount(Poisson):
    name = "positive_count"
    support = Interval(0, np.inf)


class SmallAmount(Gamma):
    name = "small_amount"
    support = Interval(0, 3)


def test_margins_cannot_be_one_anothers_exposure():
    margins = [
        Margin("claims ~ 1", family="poisson", exposure="visits"),
        Margin("visits ~ 1", family="poisson", exposure="claims"),
    ]
    with pytest.raises(MglmError, match="one another's exposure, in a circle"):
        Model(margins).fit(POLICIES)


def test_a_response_that_is_an_exposure_must_be_a_count():
    margins = [Margin("years ~ 1", family="gamma"), Margin("claims ~ 1", family="poisson", exposure="years")]
    with pytest.raises(MglmError, match="'years' as its exposure, which must then be a count"):
        Model(margins).fit(POLICIES)


def test_zero_amounts_with_an_exposure_get_advice_on_counts_of_claims():
    with pytest.raises(MglmError, match="If the exposure counts claims, occurrence needs a Model"):
        Margin("cost ~ 1", family="gamma", exposure="years").fit(POLICIES)


def test_a_count_family_without_zeros_suggests_a_hurdle():
    with pytest.raises(MglmError, match="For zeros, add occurrence="):
        Margin("claims ~ 1", family=PositiveCount()).fit(POLICIES)


def test_a_response_above_the_support_needs_another_family():
    with pytest.raises(MglmError, match="Use another family, or leave them out"):
        Margin("visits ~ 1", family=SmallAmount()).fit(POLICIES)


@pytest.mark.parametrize("total", [[], ["claims", "claims"]])
def test_a_total_names_each_response_once(total):
    margins = [Margin("claims ~ 1", family="poisson"), Margin("cost ~ 1", family="gamma", exposure="claims")]
    fit = Model(margins).fit(POLICIES)
    with pytest.raises(MglmError, match="total must name at least one response, and each only once"):
        fit.total_premium(POLICIES, total=total)
