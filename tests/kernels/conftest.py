import os
from unittest import mock

import numpy as np
import pytest

from mglm import kernels


def _on(path, function):
    def forget():
        kernels.path.cache_clear()
        kernels.native.cache_clear()

    with mock.patch.dict(os.environ, MGLM_KERNELS=path), np.errstate(all="ignore"):
        forget()
        try:
            return function()
        finally:
            forget()


@pytest.fixture
def on():
    """Calls a function on the path that is named."""
    return _on


@pytest.fixture(params=kernels.available_paths()[:-1])
def compiled(request):
    """Calls a function on each instruction set that this processor has."""
    return lambda function: _on(request.param, function)


@pytest.fixture
def both(compiled):
    """A function's results through the kernels, and then through NumPy."""
    return lambda function: (compiled(function), _on("numpy", function))


@pytest.fixture(params=[0, 1, 7, 128, 131, 1001])
def rows(request):
    """Around the lengths of a vector and of a strip."""
    return request.param


@pytest.fixture
def rng(rows):
    return np.random.default_rng(rows)
