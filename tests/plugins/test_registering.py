from importlib import metadata
from types import SimpleNamespace

import pytest

import mglm
from mglm import MglmError
from mglm.registry import Registry


def provider(hook):
    """An object that offers copulas through this function."""
    return type("Plugin", (), {"mglm_copulas": mglm.hookimpl(hook)})()


def offering(plugin):
    return provider(lambda self: [plugin])


class Spaced(mglm.Copula):
    name = "two words"


class Unbounded(mglm.Archimedean):
    name = "unbounded"


@pytest.mark.parametrize(
    ("plugin", "message"),
    [
        (SimpleNamespace(), "it has no hook"),
        (provider(lambda self, extra: []), "a hook takes no arguments"),
        (provider(lambda self: 3), "mglm_copulas must return a list of classes, but gave TypeError"),
        (offering(int), "is not a subclass of mglm.Copula"),
        (offering(Spaced), "Spaced needs a name of letters"),
        (offering(Unbounded), "Unbounded must define .*'theta_range'"),
    ],
)
def test_a_faulty_plugin_is_refused(plugin, message):
    with pytest.raises(MglmError, match=message):
        mglm.register(plugin)


def test_a_provider_is_added_once_and_its_faulty_class_is_refused_by_name():
    registry = Registry()
    plugin = offering(Unbounded)
    assert len(registry.add(plugin, "mine", "1")) == 1
    assert registry.add(plugin, "mine", "1") == []
    with pytest.raises(MglmError, match="The copula 'unbounded' cannot be used: Unbounded must define"):
        registry.find("copula", "unbounded")


def test_a_package_that_does_not_load_is_listed_with_the_reason(monkeypatch):
    broken = metadata.EntryPoint("broken", "no_such_module_of_plugins", "mglm")
    monkeypatch.setattr(metadata, "entry_points", lambda group: [broken])
    registry = Registry()
    registry.discover()
    assert registry.entries[-1].failure.startswith("no_such_module_of_plugins did not load: ModuleNotFoundError")
