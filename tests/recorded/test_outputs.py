"""Prices, intervals, scores and simulated moments must not drift from those on record."""

import gzip
import json

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_less

from tests.recorded.outputs import CASES, RECORD, outputs

RECORDS = json.loads(gzip.decompress(RECORD.read_bytes()))


@pytest.mark.slow
@pytest.mark.parametrize("name", CASES)
def test_a_model_gives_the_recorded_outputs(name):
    recorded = RECORDS[name]
    now = outputs(name)
    for key, values in recorded["exact"].items():
        assert_allclose(now["exact"][key], values, rtol=1e-3, atol=1e-6, err_msg=key)
    for key, (values, errors) in recorded["rough"].items():
        new_values, new_errors = np.array(now["rough"][key])
        allowed = np.hypot(errors, new_errors) + 1e-3 * np.abs(values) + 1e-9
        assert_array_less(np.abs(new_values - values), allowed, err_msg=key)
        # A wide error would let any value pass.
        assert_array_less(new_errors, np.maximum(2 * np.array(errors), 0.01 * np.abs(values)) + 1e-9, err_msg=key)
