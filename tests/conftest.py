import os
from functools import cache
from pathlib import Path

import pandas as pd
import pytest
from hypothesis import settings

import mglm
from mglm import registry

settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")


@cache
def _read(name):
    path = Path(os.environ.get("MGLM_DATA", "."), f"{name}.csv.gz")
    if "MGLM_DATA" not in os.environ or not path.exists():
        pytest.skip(f"MGLM_DATA does not name a folder with {path.name}")
    return pd.read_csv(path, low_memory=False)


@pytest.fixture
def real():
    """Reads a public data set by name, or skips the test."""
    return lambda name: _read(name).copy()


@pytest.fixture
def table_d():
    """Its Poisson means are 2 and 6."""
    return pd.DataFrame({"zone": list("NNSS"), "y": [1, 3, 4, 8]})


@pytest.fixture
def register():
    """`mglm.register` for lists of classes by hook, undone after the test."""
    found = registry.registry()
    before = list(found.entries), list(found._providers)

    def add(**hooks):
        methods = {f"mglm_{hook}": mglm.hookimpl(_returning(classes)) for hook, classes in hooks.items()}
        mglm.register(type("Plugin", (), methods)())

    yield add
    found.entries, found._providers = before


def _returning(classes):
    return lambda self: classes


@pytest.fixture
def without_the_check_of_joint_tails(monkeypatch):
    """For tests of estimates and errors over many fits. The check changes neither, and can take most of the time."""
    monkeypatch.setattr("mglm.estimation.fitting.findings_on_joint_tails", lambda *arguments: [])
