"""Built-in plugins refuse bad arguments, and the conformance kit refuses what it cannot check."""

from types import SimpleNamespace

import numpy as np
import pytest

import mglm
from mglm import registry
from mglm.errors import MglmError
from mglm.testing import checks


@pytest.mark.parametrize("text", ["power(0)", "power('two')", "half_power(0)"])
def test_a_power_link_needs_a_non_zero_exponent(text):
    with pytest.raises(MglmError, match="must be a non-zero number"):
        registry.build("link", text)


def test_the_sign_of_a_power_link_is_a_flag():
    with pytest.raises(MglmError, match="negative must be True or False, not 1"):
        registry.build("link", "power(2, negative=1)")


def test_a_reference_must_be_among_the_levels():
    contrast = registry.build("contrast", "treatment(reference='nort')")
    with pytest.raises(MglmError, match=r"'nort' is not among the levels\. Did you mean 'north'"):
        contrast.labels(["north", "south"])


def test_the_quasipoisson_has_no_cdf():
    assert np.isnan(mglm.family("quasipoisson").cdf(np.arange(3.0), np.ones(3))).tolist() == [True] * 3


def test_only_plugins_can_be_checked():
    with pytest.raises(MglmError, match="3 is not a family, link, contrast or copula"):
        checks(3)


def test_a_plugin_that_did_not_load_cannot_be_checked(monkeypatch):
    entry = SimpleNamespace(name="lost", full_name="mglm-lost:lost", package="mglm-lost", failure="it has no cdf")
    monkeypatch.setattr(registry, "registry", lambda: SimpleNamespace(entries=[entry]))
    with pytest.raises(MglmError, match="The plugin 'lost' cannot be checked: it has no cdf"):
        checks("lost")
