import pandas as pd
import pytest

import mglm
from mglm import Margin, MglmError, Model
from mglm.sklearn import MarginRegressor

COUNT = Margin("y ~ zone", "poisson")


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: Model(COUNT), "margins must be a list"),
        (lambda: Model([COUNT], copula=[]), "The list of copulas is empty"),
        (lambda: Model([COUNT]).fit(), "There is no data to fit"),
        (lambda: Model.from_config(3), "or a mapping, not int"),
        (lambda: Margin("y ~ zone", "poisson", estimator="cfe").select_interactions(None), "under credibility"),
        (lambda: mglm.family(3), "A family is a name or a mglm.Family, not 3"),
        (lambda: mglm.family("gamma + 1"), r"Unknown family 'gamma \+ 1'"),
        (lambda: mglm.family(mglm.Family), "The family cannot be used"),
    ],
)
def test_a_wrong_argument_is_refused(call, message):
    with pytest.raises(MglmError, match=message):
        call()


@pytest.mark.parametrize(
    ("content", "message"),
    [(b"# \xe9\n", "is not text in UTF-8"), (b" " * 10_000_001, "larger than 10 MB")],
    ids=["latin-1", "huge"],
)
def test_a_file_that_is_no_configuration_is_refused(tmp_path, content, message):
    (tmp_path / "model.toml").write_bytes(content)
    with pytest.raises(MglmError, match=message):
        Model.from_config(tmp_path / "model.toml")


def test_a_configuration_takes_a_file_of_claims_for_each_margin(tmp_path):
    pd.DataFrame({"policy": [1, 2, 3], "n": [2, 0, 1]}).to_csv(tmp_path / "policies.csv", index=False)
    pd.DataFrame({"policy": [1, 1, 3], "cost": [10, 20, 60]}).to_csv(tmp_path / "claims.csv", index=False)
    (tmp_path / "model.toml").write_text(
        '[data]\npath = "policies.csv"\nclaims = { cost = "claims.csv" }\non = "policy"\n'
        '[[margins]]\nformula = "cost ~ 1"\nfamily = "gamma"\nper_claim = "n"\n'
    )
    fit = Model.from_config(tmp_path / "model.toml").fit()
    assert fit.predict(pd.DataFrame({"n": [2]}))["cost"].item() == pytest.approx(60)


def test_a_sample_weight_is_numbers_or_one_number(table_d):
    estimator = MarginRegressor("~ zone", "poisson")
    estimator.fit(table_d[["zone"]], table_d["y"], sample_weight=2)
    assert estimator.predict(table_d) == pytest.approx([2, 2, 6, 6])
    with pytest.raises(MglmError, match="sample_weight must hold numbers"):
        estimator.fit(table_d[["zone"]], table_d["y"], sample_weight="heavy")


def test_dir_lists_the_names_that_load_on_first_use():
    assert {*mglm.__all__, "testing"} == set(dir(mglm))
