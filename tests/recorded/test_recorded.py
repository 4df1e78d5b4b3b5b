"""Results must not drift from those on record, and the files saved with them must give them back."""

import gzip
import json

import numpy as np
import pytest
from numpy.testing import assert_allclose

import mglm
from tests.recorded.cases import CASES, RECORD, fitted, results

RECORDS = json.loads(gzip.decompress(RECORD.read_bytes()))
# Results that were wrong when they were recorded, with the reason. The files on record must still give the old ones.
CORRECTIONS = json.loads(RECORD.with_name("corrections.json").read_text(encoding="utf-8"))
# This log-likelihood takes quasi-random points, and the one on record is 0.036 too high. The value here is from a
# tanh-sinh rule over two sides of each box, with SciPy's Student law. Beside it is the error of the points.
BY_QUADRATURE = {"three counts: student(df=5)": (-3986.1941, 0.01)}


def corrections_of(name):
    return {key: value for group in CORRECTIONS for key, value in group["cases"].get(name, {}).items()}


@pytest.mark.parametrize("name", CASES)
def test_a_fit_gives_the_recorded_results(name):
    found, recorded = results(fitted(name)), RECORDS[name] | corrections_of(name)
    assert (found["names"], found["warnings"]) == (recorded["names"], recorded["warnings"])
    errors = np.nan_to_num(recorded["errors"], nan=0.1)
    assert_allclose(found["estimates"] / errors, recorded["estimates"] / errors, rtol=0, atol=0.01)
    # An error of thousands in a Student's df is mostly rounding, and moves by a tenth with the order of the rows.
    flat = (np.array(found["names"]) == "df") & (errors > 1000)
    for which, tolerance in ((~flat, 3e-3), (flat, 0.15)):
        assert_allclose(np.array(found["errors"])[which], np.array(recorded["errors"])[which], rtol=tolerance)
    assert_allclose(found["parameters"], recorded["parameters"], rtol=1e-3)
    loglik, tolerance = BY_QUADRATURE.get(name, (recorded["loglik"], 2e-3))
    assert_allclose(found["loglik"], loglik, rtol=2e-8, atol=tolerance)
    assert_allclose(found["deviances"], recorded["deviances"], rtol=2e-4)
    assert_allclose(found["intervals"], recorded["intervals"], rtol=1e-3)


@pytest.mark.parametrize("name", CASES)
def test_a_recorded_file_gives_its_results(name, tmp_path):
    recorded = RECORDS[name]
    (tmp_path / "fit.json").write_text(recorded["saved"])
    found = results(mglm.load(tmp_path / "fit.json"))
    assert found.pop("names") == recorded["names"]
    for key, values in found.items():
        assert_allclose(values, recorded[key], rtol=1e-7, err_msg=key)
