"""Which path runs the kernels, when the user names one that does not exist or a build is missing."""

from types import SimpleNamespace

import pytest

from mglm import kernels
from mglm.errors import MglmError


def test_an_unknown_path_is_refused_with_the_choices(on):
    with pytest.raises(MglmError, match=r"MGLM_KERNELS is 'quick', but here it can only be .*numpy\. Change or unset"):
        on("quick", kernels.native)


@pytest.mark.parametrize("built", [[], ["baseline"], ["avx2", "baseline"]])
def test_only_instruction_sets_that_were_built_are_available(monkeypatch, built):
    def import_if_built(name):
        if name.removeprefix("mglm.kernels._") not in built:
            raise ImportError(name)
        return SimpleNamespace(instruction_sets=lambda: ["avx512", "avx2", "baseline"])

    monkeypatch.setattr(kernels, "import_module", import_if_built)
    assert kernels.available_paths() == [*built, "numpy"]
