"""Keys and single rows' values reach the screen, and no file that is handed out."""

import re
import zipfile

import numpy as np
import pandas as pd
import pytest

import mglm
from mglm import Margin, MglmError, MglmWarning, Model
from mglm.errors import prefix_errors
from mglm.report.parts import Picture
from tests.storage.make_fixture import FIXTURES

ROWS = 400
# Keys and index labels, the places of rows, and the cells that are planted below.
PRIVATE = re.compile(r"SECRET|\b(?:line|row) [0-9]|(?<![0-9.])(?:987,?654|[$€]77|13/03/|30\.000\b|7\.10\b)")

pytestmark = pytest.mark.filterwarnings("ignore::mglm.MglmWarning")


def book(seed=0):
    rng = np.random.default_rng(seed)
    columns = {
        "policy": [f"SECRET{i}" for i in range(ROWS)],
        "zone": rng.choice(["north", "south"], ROWS),
        "age": rng.integers(20, 70, ROWS),
        "n": rng.poisson(1, ROWS),
        "cost": rng.gamma(2, 100, ROWS).round().astype(int) + 1,
    }
    return pd.DataFrame(columns, index=[f"SECRET-label-{i}" for i in range(ROWS)])


def faulty_claims(policies):
    """The first claims are lost, and the last has no policy."""
    keys = [*policies["policy"].repeat(policies["n"]).iloc[3:], "SECRET). Not (known"]
    return pd.DataFrame({"policy": keys, "amount": np.random.default_rng(1).gamma(2, 100, len(keys))})


@pytest.fixture(autouse=True)
def without_images(monkeypatch):
    """They take most of a report's time, and their bytes could spell anything."""
    monkeypatch.setattr("mglm.report.images.as_png", lambda figure: b"")


def handed_out(fit, folder, *data, **options):
    """The text of the saved model, the workbook, the SQL and the report."""
    fit.save(folder / "model.json")
    fit.tariff().to_excel(folder / "rates.xlsx")
    fit.report(folder / "report.html", *data, **options)
    with zipfile.ZipFile(folder / "rates.xlsx") as workbook:
        notes = workbook.read("xl/sharedStrings.xml").decode()
    pages = [(folder / name).read_text(encoding="utf-8") for name in ("model.json", "report.html")]
    return [*pages, notes, fit.tariff().to_sql("policies")]


@pytest.mark.slow
def test_claims_that_do_not_match(tmp_path):
    policies, others = book(), book(1).iloc[::-1]
    model = Model([Margin("n ~ zone", "poisson"), Margin("amount ~ zone", "gamma", per_claim="n")])
    fit = model.fit(policies, claims=faulty_claims(policies), on="policy", missing="keep", cluster="policy")
    assert all("SECRET" in text for text in fit.warnings[:2]) and "SECRET" in str(fit)
    tables = {"claims": faulty_claims(policies), "held_out_claims": faulty_claims(others)}
    with pytest.warns(MglmWarning, match="The held-out rows.*SECRET39"):
        texts = handed_out(fit, tmp_path, policies, others, **tables)
    with pytest.warns(MglmWarning, match="SECRET39"):
        comparison = mglm.compare({"old": fit, "new": fit}, others, claims=faulty_claims(others))
    comparison.report(tmp_path / "comparison.html")
    texts.append((tmp_path / "comparison.html").read_text(encoding="utf-8"))
    assert [PRIVATE.findall(text) for text in texts] == [[]] * 5
    assert sum("There is no policy for 1 claim." in text for text in texts) == 4


@pytest.mark.parametrize(
    ("term", "cell", "words"),
    [
        ("I(x > 7799)", lambda i: f"{'$€'[i % 2]}77{i}", "mixes units"),
        ("year(x)", lambda i: f"{13 + i % 9}/03/{42 + i % 20}", "years of two digits"),
        ("I(x > 30)", lambda i: f"{30 + i % 2}.000", "marks decimals or thousands"),
        ("I(x == '9.5')", lambda i: ["7.1", "7.10", "9.5"][i % 3], "two spellings of one number"),
    ],
)
def test_doubts_about_cells(tmp_path, term, cell, words):
    book().assign(x=[cell(i) for i in range(ROWS)]).to_csv(tmp_path / "book.csv", index=False)
    fit = Margin(f"n ~ {term}", "poisson").fit(tmp_path / "book.csv")
    assert PRIVATE.search(" ".join(fit.warnings))
    fit.save(tmp_path / "model.json")
    saved = " ".join(mglm.load(tmp_path / "model.json").warnings)
    assert words in saved and not PRIVATE.search(saved)


def test_held_out_rows_with_a_far_value_and_a_row_that_is_called_a_total(tmp_path):
    fit = Margin("cost ~ age", "gaussian").fit(book())
    others = book(1)
    others.iloc[5, others.columns.get_loc("age")] = 987_654
    others.iloc[-1] = ["Total", "north", 30, 1, 40_000]
    with pytest.warns(MglmWarning) as caught:
        fit.report(tmp_path / "report.html", held_out=others)
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert {"987,654", "SECRET"} <= set(PRIVATE.findall(" ".join(str(warning.message) for warning in caught)))
    assert "far outside" in page and "labelled as a total" in page and not PRIVATE.search(page)


def test_rows_that_a_report_cannot_score(tmp_path):
    policies = book()
    policies["cost"] *= policies["n"]
    policies["make"] = np.where(policies["n"] > 0, policies["zone"], policies["policy"])
    fit = Model([Margin("n ~ 1", "poisson"), Margin("cost ~ make", "gamma", exposure="n")]).fit(policies)
    texts = handed_out(fit, tmp_path, policies)
    assert "are not scored" in texts[1] and not any(map(PRIVATE.search, texts))


def test_a_figure_that_is_refused():
    def draw():
        with prefix_errors("The figure"):
            Margin("n ~ 1", "poisson").fit(book().assign(n=-987_654))

    with pytest.raises(MglmError, match=r"987654.*SECRET"):
        draw()
    caption = Picture.of("", draw).caption
    assert "in 400 rows" in caption and not PRIVATE.search(caption)


@pytest.mark.slow
def test_a_candidate_that_fails(tmp_path, register):
    class Failing(type(mglm.copula("frank"))):
        name = "failing"

        def box_log_likelihood(self, sides):
            raise ZeroDivisionError("at 987654")

    register(copulas=[Failing])
    margins = [Margin("cost ~ zone", "gamma"), Margin("age ~ 1", "gamma")]
    fit = Model(margins, ["gaussian", "failing"]).fit(book())
    assert "at 987654" in fit.warnings[-1]
    texts = handed_out(fit, tmp_path)
    assert "ZeroDivisionError" in texts[0] and not any(map(PRIVATE.search, texts))


def test_a_band_of_one_row_in_a_comparison(tmp_path):
    old, new = (Margin(f"cost ~ {terms}", "gamma").fit(book()) for terms in ("1", "age"))
    others = book(1)
    others.iloc[0] = ["SECRET0", "north", 2000, 1, 987_654]
    comparison = mglm.compare({"old": old, "new": new}, others)
    assert 987_654 in comparison.dislocation()["actual"].tolist()
    comparison.report(tmp_path / "comparison.html")
    assert not PRIVATE.search((tmp_path / "comparison.html").read_text(encoding="utf-8"))


@pytest.mark.slow
def test_the_labels_of_figures(tmp_path, monkeypatch):
    labels = []

    def read_labels(figure):
        labels.extend(label.get_text() for axes in figure.axes for label in axes.get_xticklabels())
        return b""

    monkeypatch.setattr("mglm.report.images.as_png", read_labels)
    fit = Margin("cost ~ I(age > 40) + I(policy in ['SECRET1', 'SECRET2']) + zone", "gamma").fit(book())
    others = book(1)
    others.iloc[5, others.columns.get_loc("age")] = 987_654
    fit.report(tmp_path / "report.html", held_out=others)
    assert "north" in labels and not PRIVATE.search(" ".join(labels))


def test_a_file_of_version_7_does_not_pass_its_examples_on(tmp_path):
    path = FIXTURES / "version7-quoting.json"
    assert len(set(PRIVATE.findall(path.read_text(encoding="utf-8")))) >= 5
    fit = mglm.load(path)
    fit.save(tmp_path / "model.json")
    fit.report(tmp_path / "report.html")
    assert len(fit.warnings) >= 7
    for name in ("model.json", "report.html"):
        assert not PRIVATE.search((tmp_path / name).read_text(encoding="utf-8"))


def test_a_factor_with_one_row_in_each_level_costs_the_report_only_its_own_panel(tmp_path):
    policies = book().assign(use=np.tile(["private", "trade"], ROWS // 2))
    one_in_each_zone = policies.groupby("zone").head(1).assign(use="private")
    path = tmp_path / "report.html"

    Margin("cost ~ zone", "gamma").fit(policies).report(path, held_out=one_in_each_zone)
    assert "Each level has only one row" in path.read_text(encoding="utf-8")

    Margin("cost ~ zone + use", "gamma").fit(policies).report(path, held_out=one_in_each_zone)
    assert not re.search("Each level has only one row|no observed rows", path.read_text(encoding="utf-8"))
