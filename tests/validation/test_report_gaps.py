"""A report says why it leaves a part out, and what its scores mean."""

import numpy as np
import pandas as pd
import pytest

import mglm

pytestmark = pytest.mark.filterwarnings("ignore::mglm.MglmWarning")


@pytest.fixture(autouse=True)
def without_figures(monkeypatch):
    """Drawing takes nearly all of a report's time."""
    monkeypatch.setattr("mglm.report.images.as_png", lambda figure: b"")
    for name in ("relativities", "residuals", "lift", "by_each_column"):
        monkeypatch.setattr(f"mglm.diagnostics.figures.{name}", lambda *args, **kwargs: None)


def losses(zones):
    return pd.DataFrame({"zone": zones, "y": np.random.default_rng(0).gamma(4, size=len(zones))})


def page_of(fit, folder, *data, **options):
    fit.report(folder / "report.html", *data, **options)
    return (folder / "report.html").read_text(encoding="utf-8")


def test_a_tariff_that_cannot_be_made_leaves_its_reason(monkeypatch, tmp_path):
    monkeypatch.setattr("mglm.actuarial.tariff.building._MAX_TABLE_ROWS", 2)
    fit = mglm.Margin("y ~ zone", "gamma").fit(losses(list("abc") * 10))
    assert "<p>The table of zone would have 3 rows." in page_of(fit, tmp_path)


def test_a_wrong_base_stops_the_report(tmp_path):
    fit = mglm.Margin("y ~ zone", "gamma").fit(losses(list("abc") * 10))
    with pytest.raises(mglm.MglmError, match="base has 'd' for 'zone'"):
        page_of(fit, tmp_path, base={"zone": "d"})


def test_levels_of_one_row_are_not_drawn(tmp_path):
    fit = mglm.Margin("y ~ zone", "gamma").fit(losses(list("abc") * 10))
    page = page_of(fit, tmp_path, held_out=losses(list("abc")))
    assert "<p>On the held-out rows.</p>\n<p>A figure is left out." in page


def test_the_scores_of_censored_losses_have_a_note(tmp_path):
    rows = losses(list("ab") * 20)
    rows = rows.assign(y=rows["y"].clip(upper=6), at_limit=rows["y"] >= 6)
    fit = mglm.Margin("y ~ 1", "lognormal", censored="at_limit").fit(rows)
    assert "A censored loss counts as actual with its fitted mean beyond the limit." in page_of(fit, tmp_path)


def test_the_report_of_intercepts_alone_has_no_empty_sections(tmp_path):
    table = pd.DataFrame({"n": [0, 1, 2, 1] * 20, "zone": list("aabb") * 20})
    for terms, sorts_risks in (("1", False), ("zone", True)):
        mglm.Model([mglm.Margin(f"n ~ {terms}", "poisson")]).fit(table).report(tmp_path / "fit.html", table)
        page = (tmp_path / "fit.html").read_text(encoding="utf-8")
        assert [f'id="{section}"' in page for section in ("curves", "actual", "lift")] == [sorts_risks] * 3
