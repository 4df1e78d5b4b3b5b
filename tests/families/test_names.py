"""A built-in keeps its name from a plugin, and a saved model keeps its plugins."""

import numpy as np
import pandas as pd
import pytest

import mglm
from mglm import Margin, MglmError, MglmWarning, Model
from mglm.registry import registry

Burr = type(mglm.family("burr"))
TABLE = pd.DataFrame({"y": np.random.default_rng(0).pareto(3, 300)})


class Doubled(Burr):
    def mean(self, mu, power, shape):
        return 2 * super().mean(mu, power, shape)


class Package:
    @mglm.hookimpl
    def mglm_families(self):
        return [Doubled]


def test_a_plugin_cannot_be_registered_under_a_built_ins_name(register):
    with pytest.raises(MglmError, match="'burr' from Plugin is already taken by mglm; rename"):
        register(families=[Doubled])


@pytest.mark.usefixtures("register")
def test_an_installed_plugin_is_not_replaced_in_silence():
    registry().add(Package(), "my-laws", "1.0")
    with pytest.warns(MglmWarning, match="not the one from the plugin my-laws"):
        assert type(mglm.family("burr")) is Burr
    assert type(mglm.family("mglm.burr(shape=2)")) is Burr
    assert type(mglm.family("my_laws.burr(shape=2)")) is Doubled


@pytest.mark.filterwarnings("ignore:.* times the observed total:mglm.MglmWarning")
def test_a_saved_plugin_still_opens_when_a_built_in_takes_its_name(tmp_path, register):
    built_ins = list(registry().entries)
    registry().entries = [entry for entry in built_ins if entry.name != "burr"]
    registry().add(Package(), "my-laws", "1.0")
    fit = Margin("y ~ 1", "burr").fit(TABLE)
    fit.save(tmp_path / "fit.json")

    registry().entries = list(built_ins)
    with pytest.raises(MglmError, match=r"needs the family plugin 'burr'.*name to 'my_burr', and register"):
        mglm.load(tmp_path / "fit.json")
    register(families=[type("Renamed", (Doubled,), {"name": "my_burr"})])
    mglm.load(tmp_path / "fit.json").save(tmp_path / "again.json")
    assert mglm.load(tmp_path / "again.json").predict(TABLE).equals(fit.predict(TABLE))

    registry().entries = built_ins
    registry().add(Package(), "my-laws", "1.0")
    assert mglm.load(tmp_path / "fit.json").predict(TABLE).equals(fit.predict(TABLE))
    with pytest.raises(MglmError, match="In my-laws, set the class's name to 'my_burr'"):
        mglm.load(tmp_path / "fit.json").save(tmp_path / "clash.json")


def under_another_name(kind, spec, name):
    return type("Mine", (type(getattr(mglm, kind)(spec)),), {"name": name})


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::mglm.MglmWarning")
@pytest.mark.parametrize(
    ("kind", "spec", "name", "copula"),
    [
        ("family", "gamma", "inverse_gaussian", "gumbel"),
        ("link", "log", "inverse", "gumbel"),
        ("contrast", "sum", "helmert", "gumbel"),
        ("copula", "clayton", "joe", "joe"),
        ("copula", "clayton", "joe", "vine(families=['joe'])"),
    ],
)
def test_a_saved_model_keeps_a_plugin_of_any_kind_and_can_be_saved_again(tmp_path, register, kind, spec, name, copula):
    hook = {"family": "families"}.get(kind, f"{kind}s")
    rng = np.random.default_rng(0)
    table = pd.DataFrame(-np.log1p(-mglm.copula("clayton(2)").sample(300, 2, seed=0)), columns=["y", "z"])
    table["a"] = rng.choice(list("pqr"), 300)
    table["y"] *= np.where(table["a"] == "p", 2, 1)

    built_ins = list(registry().entries)
    registry().entries = [entry for entry in built_ins if (entry.kind, entry.name) != (kind, name)]
    register(**{hook: [under_another_name(kind, spec, name)]})
    arguments = {"family": "gamma", "link": "log"}
    if kind != "copula":
        arguments["contrasts" if kind == "contrast" else kind] = name
    fit = Model([Margin("y ~ a", **arguments), Margin("z ~ 1", "gamma")], copula).fit(table)
    fit.save(tmp_path / "first.json")

    registry().entries = list(built_ins)
    register(**{hook: [under_another_name(kind, spec, f"my_{name}")]})
    loaded = mglm.load(tmp_path / "first.json")
    loaded.save(tmp_path / "second.json")
    for model in (loaded, mglm.load(tmp_path / "second.json")):
        np.testing.assert_allclose(model.logpdf(table), fit.logpdf(table))
        pd.testing.assert_frame_equal(model.margins["y"].coefficients, fit.margins["y"].coefficients)
    assert type(getattr(mglm, kind)(name)).__name__ != "Mine"


def test_variance_power_cannot_be_a_method():
    with pytest.raises(MglmError, match="variance_power is a method"):
        type("Mine", (mglm.ExponentialFamily,), {"variance_power": lambda self: 2})
