"""Two keys are never added up into one."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

from mglm import Margin, MglmError, Model

MARGIN = Margin("y ~ x", "gaussian")


@pytest.fixture(scope="module")
def panel():
    rng = np.random.default_rng(2)
    customer = np.repeat(np.arange(200), 4)
    x = rng.normal(size=800)
    y = x + rng.normal(size=200)[customer] + rng.normal(size=800)
    columns = {"customer": customer, "year": np.tile(np.arange(1, 5), 200), "x": x, "y": y}
    return pd.DataFrame(columns).assign(name=lambda rows: "c" + rows.customer.astype(str))


@pytest.mark.parametrize(
    "key",
    ["customer + year", "customer * year", "customer / year", "customer - year", "1 + customer + year", "name + year"],
)
def test_arithmetic_between_columns_is_no_key(panel, key):
    with pytest.raises(MglmError, match=r"cluster: the key .* one number"):
        MARGIN.fit(panel, cluster=key)
    with pytest.raises(MglmError, match=r"across: the key .* one number"):
        Model([MARGIN], across=f"exchangeable(by=['year', '{key}'])").fit(panel)
    with pytest.raises(MglmError, match=r"groups: the key .* one number"):
        MARGIN.cross_validate(panel, groups=key)


@pytest.mark.parametrize(
    ("key", "values"),
    [
        ("I(customer + year)", "customer + year"),
        ("customer * 10 + (year > 2)", "customer * 10 + (year > 2)"),
        ("customer + 1", "customer"),
    ],
)
def test_a_derived_key_clusters_as_its_values_do(panel, key, values):
    groups = panel.eval(values)
    reference = smf.ols("y ~ x", panel).fit(cov_type="cluster", cov_kwds={"groups": groups})
    assert_allclose(MARGIN.fit(panel, cluster=key).coefficients["std_error"][:2], reference.bse, rtol=0.02)


def test_a_header_that_looks_like_arithmetic_is_a_key_even_below_a_title(panel, tmp_path):
    file = tmp_path / "panel.csv"
    file.write_text("Our customers\n" + panel.rename(columns={"customer": "customer-id"}).to_csv(index=False))
    errors = MARGIN.fit(file, cluster="customer-id").coefficients["std_error"]
    assert_allclose(errors, MARGIN.fit(panel, cluster="customer").coefficients["std_error"])
