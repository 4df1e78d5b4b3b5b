"""A plugin keeps a name that a later built-in takes, and a saved model keeps its family."""

import numpy as np
import pandas as pd
import pytest

import mglm
from mglm import Margin, MglmError
from mglm.families.gb2 import Burr
from mglm.registry import registry

TABLE = pd.DataFrame({"y": np.random.default_rng(0).pareto(3, 300)})


class Doubled(Burr):
    def mean(self, mu, power, shape):
        return 2 * super().mean(mu, power, shape)


def test_a_registered_plugin_keeps_the_name(register):
    register(families=[Doubled])
    assert type(mglm.family("burr")) is Doubled
    assert type(mglm.family("mglm.burr(shape=2)")) is Burr


def test_an_installed_plugin_keeps_the_name():
    plugin = pytest.importorskip("mglm_zip")
    assert type(mglm.family("zero_inflated_poisson")) is plugin.ZeroInflatedPoisson
    assert type(mglm.family("mglm.zero_inflated_poisson")).__module__ == "mglm.families.inflated"


def test_an_earlier_built_in_keeps_its_own(register):
    with pytest.raises(MglmError, match="already taken"):
        register(families=[type("Other", (Burr,), {"name": "gamma"})])


@pytest.mark.filterwarnings("ignore:.* times the observed total:mglm.MglmWarning")
def test_a_saved_model_opens_with_the_family_that_was_fitted(register, tmp_path):
    (built_in := Margin("y ~ 1", "burr").fit(TABLE)).save(tmp_path / "built_in.json")
    without, mean = list(registry().entries), built_in.predict(TABLE).iloc[0]
    register(families=[Doubled])
    Margin("y ~ 1", "burr").fit(TABLE).save(tmp_path / "plugin.json")
    Margin("y ~ 1", "mglm.burr").fit(TABLE).save(tmp_path / "qualified.json")

    def opened(name):
        return mglm.load(tmp_path / f"{name}.json").predict(TABLE).iloc[0] / mean

    assert [opened(name) for name in ("built_in", "plugin", "qualified")] == pytest.approx([1, 2, 1])
    registry().entries = without
    assert opened("qualified") == pytest.approx(1)
    with pytest.raises(MglmError, match="needs the family plugin 'burr'"):
        opened("plugin")
