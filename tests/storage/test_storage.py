import json
import math
import re
from decimal import Decimal

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import mglm
from mglm import Margin, MglmError, Model
from mglm.storage import READABLE_VERSIONS, VERSION
from mglm.storage.checksums import checksum
from tests import books
from tests.storage.make_fixture import (
    FIXTURES,
    TERMS,
    book,
    fitted,
    fitted_across,
    fitted_with_claims,
    fitted_with_formulas,
    fitted_with_shocks,
    fitted_with_sizes,
    fleets,
)


@pytest.fixture
def saved(tmp_path, table_d):
    Margin("y ~ zone", "poisson").fit(table_d).save(tmp_path / "fit.json")
    return tmp_path / "fit.json"


@pytest.mark.slow
@pytest.mark.parametrize(
    "copula", [None, "student(rho=[[1, 0.2, 0.1], [0.2, 1, 0], [0.1, 0, 1]], df=4)", "joe(2, rotation=180)"]
)
def test_a_loaded_model_is_identical(tmp_path, copula):
    fit, rows = fitted(), book().head(300)
    fit = fit if copula is None else fit.with_copula(copula)
    fit.save(tmp_path / "fit.json")
    loaded = mglm.load(tmp_path / "fit.json")
    assert str(loaded) == str(fit)
    views = [
        lambda f: f.predict_interval(rows),
        lambda f: f.simulate(rows, seed=1),
        lambda f: f.portfolio(rows, 9, 1, parameter_risk=True).totals,
        lambda f: f.covariance,
        lambda f: f.candidates,
        lambda f: pd.concat([margin.rating_table() for margin in f.margins.values()]),
    ]
    for view in views:
        pd.testing.assert_frame_equal(view(loaded), view(fit), check_exact=True)
    loaded.save(tmp_path / "again.json")
    assert (tmp_path / "again.json").read_text() == (tmp_path / "fit.json").read_text()


def opened(name):
    """A fixture and its rows, once it has been seen to predict them as it did when it was saved."""
    fit, rows = mglm.load(FIXTURES / f"{name}.json"), pd.read_csv(FIXTURES / f"{name}.csv")
    found = fit.predict_interval(rows)
    assert_allclose(found, rows[[" ".join(pair) for pair in found.columns]], rtol=1e-7)
    return fit, rows


@pytest.mark.slow
@pytest.mark.parametrize("version", READABLE_VERSIONS)
def test_every_format_version_still_opens(version):
    fit, rows = opened(f"version{version}")
    assert fit.copula.name == "vine" and fit.dependence["std_error"].notna().all()
    assert fit.portfolio(rows, 5, seed=1).totals.shape == (5, 4)


@pytest.mark.slow
@pytest.mark.parametrize("version", READABLE_VERSIONS[1:])
def test_every_format_version_with_formulas_still_opens(version):
    (fit, rows), now = opened(f"version{version}-formulas"), fitted_with_formulas()
    pd.testing.assert_frame_equal(fit.dependence, now.dependence, rtol=0.01)
    pd.testing.assert_frame_equal(fit.simulate(rows, seed=1), now.simulate(rows, seed=1), rtol=0.01)
    assert list(fit.margins) == ["claims", "loss"] and "clustered by customer" in str(fit)


@pytest.mark.slow
@pytest.mark.parametrize("version", READABLE_VERSIONS[1:])
def test_every_format_version_that_learns_still_opens(version):
    fit, _ = opened(f"version{version}-learning")
    table = fit.margins["y0"].rating_table()
    assert table["credibility"].max() > 0.5 and table["group"].min() == 1 and "edf" in str(fit)
    assert "dispersion.sd[zone]" in fit.margins["loss"].parameter_table.index


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*(tail|variance):mglm.MglmWarning")
@pytest.mark.parametrize("version", READABLE_VERSIONS[1:])
def test_every_format_version_with_single_claims_still_opens(version):
    (fit, rows), now = opened(f"version{version}-claims"), fitted_with_claims()
    assert_allclose(*(own.expected(rows.head(3), TERMS)["net"] for own in (fit, now)), rtol=0.01)
    assert any("disagrees with the table of claims" in text for text in fit.warnings)


@pytest.mark.slow
@pytest.mark.parametrize("version", READABLE_VERSIONS[1:])
def test_every_format_version_with_tied_rows_still_opens(version):
    (fit, rows), now = opened(f"version{version}-across"), fitted_across()
    pd.testing.assert_frame_equal(fit.dependence, now.dependence, rtol=0.01)
    assert_allclose(*(own.predict(rows, history=fleets().iloc[40:]) for own in (fit, now)), rtol=0.01)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::mglm.MglmWarning")
@pytest.mark.parametrize("version", READABLE_VERSIONS[2:])
def test_every_format_version_with_a_size_copula_still_opens(version):
    (fit, rows), now = opened(f"version{version}-sizes"), fitted_with_sizes()
    pd.testing.assert_frame_equal(fit.dependence, now.dependence, rtol=0.01)
    pd.testing.assert_frame_equal(fit.candidates, now.candidates, rtol=0.01)
    cover = {"x": "max(a + b - 500, 0)"}
    assert_allclose(*(own.expected(rows.head(3), cover)["x"] for own in (fit, now)), rtol=0.01)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::mglm.MglmWarning")
@pytest.mark.parametrize("version", READABLE_VERSIONS[2:])
def test_every_format_version_with_shocks_and_a_factor_copula_still_opens(version):
    (fit, rows), now = opened(f"version{version}-shocks"), fitted_with_shocks()
    pd.testing.assert_frame_equal(fit.dependence, now.dependence, rtol=0.02)
    assert_allclose(*(own.predict(rows.head(3), history=rows.tail(37)) for own in (fit, now)), rtol=0.01)


# As they were worked out from these files while a model's covariance was a dense matrix.
EARLIER_ERRORS = json.loads((FIXTURES / "errors-of-earlier-versions.json").read_text())


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::mglm.MglmWarning")
@pytest.mark.parametrize("name", EARLIER_ERRORS)
def test_an_earlier_file_keeps_its_errors_even_when_it_is_saved_again(name, tmp_path):
    fit, rows = opened(name)
    fit.save(tmp_path / "again.json")
    again = mglm.load(tmp_path / "again.json")
    pd.testing.assert_frame_equal(again.predict_interval(rows), fit.predict_interval(rows))
    for model in (fit, again):
        coefficients = pd.concat([margin.coefficients for margin in model.margins.values()])
        assert_allclose(model.total_premium(rows)["std_error"], EARLIER_ERRORS[name]["total"], rtol=1e-6)
        assert_allclose(np.sqrt(np.diag(model.covariance)), EARLIER_ERRORS[name]["parameters"], rtol=1e-7)
        assert_allclose(coefficients["std_error"], EARLIER_ERRORS[name]["coefficients"], rtol=1e-7)


@pytest.mark.parametrize(
    "edit",
    [
        {"diagonal": [0.0]},
        {"factor": [{"start": 1, "values": [1.0, 1.0]}]},
        {"core": []},
        {"links": {"rows": [0], "columns": [7], "values": [1.0]}},
        {"clusters": {"count": 10**12, "loadings": {"rows": [], "columns": [], "values": []}, "cross": []}},
    ],
)
def test_a_covariance_of_the_wrong_shape_is_refused(saved, edit):
    document = json.loads(saved.read_text())
    document["content"]["margins_covariance"] |= edit
    saved.write_text(json.dumps(document | {"checksum": checksum(document["content"])}))
    with pytest.raises(MglmError, match="no longer holds a model"):
        mglm.load(saved)


def test_a_model_without_exposure_along_its_covariates_still_plots_its_curves():
    figure = mglm.load(FIXTURES / "version1.json").margins["loss"].plot_relativities()
    assert {"age", "years by use"} <= {axes.get_title() for axes in figure.axes}


def test_a_margin_on_its_own(saved, table_d):
    assert_allclose(mglm.load(saved).predict(table_d), [2, 2, 6, 6])


@pytest.mark.slow
def test_a_saved_model_has_its_configuration_and_no_rows(tmp_path):
    sizes = []
    for rows in (200, 20_000):
        table = books.costs(books.pair("frank", 3, rows=rows))
        books.cost_model("frank").fit(table, where="age > 30").save(tmp_path / "fit.json")
        sizes.append((tmp_path / "fit.json").stat().st_size)
    document = json.loads((tmp_path / "fit.json").read_text(), parse_constant=pytest.fail)
    assert document["mglm"] == mglm.__version__ and sizes[1] < 1.1 * sizes[0]
    books.assert_same_fit(
        Model.from_config(document["content"]["configuration"]).fit(table), mglm.load(tmp_path / "fit.json"), 1e-9
    )


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda text: text[: len(text) // 2], "truncated"),
        (lambda text: "", "truncated"),
        (lambda text: text.replace("0.693", "0.793"), "edited"),
        (lambda text: text.replace(f'"version": {VERSION}', '"version": 99'), "newer mglm"),
        (lambda text: text.replace(f'"version": {VERSION}', '"version": 2'), "no release.*Fit it again"),
        (lambda text: text.replace(f'"version": {VERSION}', '"version": 6'), "no release.*Fit it again"),
        (lambda text: text.replace('"n_obs": 4', f'"n_obs": {10**400}'), "edited"),
        (lambda text: "[1, 2]", "not a model"),
        (lambda text: "[" * 100_000, "not a model"),
    ],
)
def test_a_bad_file_says_what_is_wrong_with_it(saved, change, message):
    saved.write_text(change(saved.read_text()))
    with pytest.raises(MglmError, match=message):
        mglm.load(saved)


def as_javascript_writes(value):
    """Whole floats lose their point, and those below 1e21 their exponent. The keys come in another order."""
    if isinstance(value, dict):
        return {key: as_javascript_writes(value[key]) for key in reversed(value)}
    if isinstance(value, list):
        return [as_javascript_writes(item) for item in value]
    is_whole = isinstance(value, float) and value.is_integer() and abs(value) < 1e21
    return int(Decimal(repr(value))) if is_whole else value


@pytest.mark.slow
@pytest.mark.parametrize("name", ["1", "7", "7-formulas", "7-learning", "7-across", "8", "8-learning", "8-claims"])
def test_reformatting_does_no_harm_and_an_edit_is_still_refused(tmp_path, name):
    fit, rows = opened(f"version{name}")
    document = as_javascript_writes(json.loads((FIXTURES / f"version{name}.json").read_text()))
    (tmp_path / "fit.json").write_text(json.dumps(document, indent=2))
    pd.testing.assert_frame_equal(mglm.load(tmp_path / "fit.json").predict(rows), fit.predict(rows), check_exact=True)
    glm = document["content"]["margins"][0][0]
    glm["loglik"] = math.nextafter(glm["loglik"], 0)
    (tmp_path / "fit.json").write_text(json.dumps(document))
    with pytest.raises(MglmError, match="checksum"):
        mglm.load(tmp_path / "fit.json")


def test_the_checksum_is_of_values():
    assert checksum([1.0, -0.0, 1.2345678901234567e20, 1e21]) == checksum([1, 0, 123456789012345670000, 10**21])
    assert len({checksum([value]) for value in (1, True, "1", 1 + 2e-16, None)}) == 5


def test_a_negative_zero_of_version_7_may_be_written_as_jq_does(tmp_path):
    text, count = re.subn(r"-0\.0(?=[],])", "-0", (FIXTURES / "version7-claims.json").read_text())
    (tmp_path / "fit.json").write_text(text)
    assert count and mglm.load(tmp_path / "fit.json").loglik == opened("version7-claims")[0].loglik


def test_a_missing_plugin_is_named(tmp_path, table_d, register):
    class Renamed(type(mglm.link("log"))):
        name = "renamed"

    fit = Margin("y ~ zone", "poisson", link=Renamed()).fit(table_d)
    with pytest.raises(MglmError, match=r"mglm\.register"):
        fit.save(tmp_path / "fit.json")
    register(links=[Renamed])
    fit.save(tmp_path / "fit.json")
    mglm.registry.registry().entries.pop()
    with pytest.raises(MglmError, match="needs the link plugin 'renamed'"):
        mglm.load(tmp_path / "fit.json")


def test_a_failed_save_leaves_the_earlier_file_whole(saved, monkeypatch):
    before, fit = saved.read_text(), mglm.load(saved)

    def full(descriptor):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr("os.fsync", full)
    with pytest.raises(MglmError, match="No space left"):
        fit.save(saved)
    assert saved.read_text() == before and list(saved.parent.iterdir()) == [saved]


def test_the_warnings_of_version_1_get_their_kinds(saved, table_d):
    loaded = mglm.load(FIXTURES / "version1-warned.json")
    assert ["'S' has no claims" in text for text in loaded.warnings] == [True]
    with pytest.warns(mglm.MglmWarning, match="almost zero"):
        assert_allclose(loaded.predict(table_d)["y"], [2, 2, 0, 0], atol=1e-6)
    with pytest.raises(MglmError, match="no finite estimate"):
        loaded.portfolio(table_d, 5, seed=1, parameter_risk=True)
    loaded.save(saved)
    assert mglm.load(saved).warnings == loaded.warnings


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::mglm.MglmWarning")
@pytest.mark.parametrize("version", READABLE_VERSIONS)
def test_every_format_version_has_its_tariff(version):
    fit, rows = opened(f"version{version}")
    with pytest.raises(MglmError, match="is no product of tables"):
        fit.margins["other"].tariff()
    for name in ("y0", "cost", "loss"):
        margin = fit.margins[name]
        assert_allclose(margin.tariff().predict(rows), margin.predict(rows), rtol=1e-3)
