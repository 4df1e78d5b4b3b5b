"""Fits that an estimator must refuse, and starts that only unusual data need."""

import numpy as np
import pandas as pd
import pytest
from scipy import special

from mglm import Margin, MglmError
from mglm.estimation.margins.estimators.existence import check_information
from mglm.estimation.margins.estimators.nil_claims import _probability_from_zeros
from mglm.findings import FindingKind
from mglm.numerics.information import Information


def fit(formula, family, columns, **options):
    return Margin(formula, family, **options).fit(pd.DataFrame(columns))


def test_a_link_that_cannot_take_the_mean_response_is_refused():
    with pytest.raises(MglmError, match=r"logit link cannot take the mean response, 3\."):
        fit("y ~ 1", "gamma", {"y": [2.0, 3.0, 4.0]}, link="logit")


def test_the_closed_form_needs_a_usable_cell_for_each_coefficient():
    columns = {"g": list("aabb"), "y": [4.0, 6.0, -1.0, -2.0]}
    with pytest.raises(MglmError, match="do not determine every coefficient, so there is no closed form"):
        fit("y ~ g", "gaussian", columns, link="log", estimator="cfe")


def test_a_closed_form_with_an_invalid_mean_is_refused():
    # Least squares without the interaction gives the first cell a negative mean.
    columns = {"a": list("ppqq"), "b": list("xyxy"), "y": [1, 1, 1, 100]}
    with pytest.raises(MglmError, match="The closed form gives some cell a mean outside the family's range"):
        fit("y ~ a + b", "poisson", columns, link="identity", estimator="cfe")


def test_a_fit_on_the_density_has_a_limit_on_its_coefficients():
    columns = {"g": [f"g{level}" for level in range(5001)] * 2, "y": np.linspace(1, 2, 10_002)}
    with pytest.raises(MglmError, match="the limit is 5,000 coefficients"):
        fit("y ~ g", "gamma", columns, truncated="0.5")


def test_an_information_without_an_inverse_gives_no_standard_errors():
    information = Information(np.array([[1.0, 2.0], [2.0, 1.0]]))
    covariance, findings = check_information(information, information.inverse(), [])
    assert np.isnan(covariance.variances()).all()
    assert [finding.kind for finding in findings] == [FindingKind.SINGULAR_INFORMATION]


@pytest.mark.parametrize(("n_zeros", "expected"), [(25, 0.75), (1, special.expit(3)), (100, special.expit(-15))])
def test_the_probability_of_a_payment_starts_from_the_zeros_but_not_at_an_end(n_zeros, expected):
    rows_by_count = np.array([0.0, 100.0])
    assert _probability_from_zeros(rows_by_count, n_zeros) == pytest.approx(expected)
