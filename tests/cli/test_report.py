import shutil
from types import SimpleNamespace

import numpy as np
import pytest
from playwright.sync_api import sync_playwright

import mglm
from tests import books

CONFIG = """
copula = ["independence", "gumbel", "bb1(rotation=90)"]
[data]
path = "book.parquet"
where = "age > 20"
[[margins]]
formula = "y0 ~ zone + C(postcode)"
family = "poisson"
exposure = "years"
[[margins]]
formula = "y1 ~ use"
family = "gamma"
occurrence = "~ zone"
"""
LABELS = {"A": "<script>alert(1)</script>", "B": "$x$ [red]", "C": '<img src="x.png">'}
QUIET = [
    "--disable-gpu",
    "--disable-quic",
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
]


SECTIONS = ["Base rates", "Warnings", "Held-out scores", "Relativities and curves", "Actual against expected", "Lift"]
SECTIONS += ["Checks of fit", "Dependence", "Estimates", "Specification"]


@pytest.fixture(scope="module")
def browse():
    """Opens a page offline, checks what every report must hold to, and gives what a reader sees."""
    chromium = shutil.which("chromium") or shutil.which("chromium-browser")
    if chromium is None:
        pytest.skip("Chromium is not installed")

    def look(path):
        page, requests, faults = browser.new_page(offline=True), [], []
        page.on("request", lambda request: requests.append(request.url))
        page.on("console", lambda message: faults.append(message.text))
        page.on("pageerror", lambda error: faults.append(error))
        page.goto(path.as_uri())
        assert [url for url in requests if not url.startswith("data:")] == [path.as_uri()]
        assert not faults and not page.locator("script").count()
        widths = page.eval_on_selector_all("img", "images => images.map(image => image.naturalWidth)")
        assert all(widths) and page.evaluate("document.documentElement.scrollWidth <= innerWidth")
        assert all(page.eval_on_selector_all("nav a", "links => links.map(a => !!document.querySelector(a.hash))"))
        return SimpleNamespace(
            text=page.inner_text("body"),
            headings=[text.partition(":")[0] for text in page.locator("h2").all_inner_texts()],
            captions=page.locator("caption").all_inner_texts(),
            pictures=len(widths),
            rows=page.locator("tr").count(),
            shown=page.locator("tr:visible").count(),
        )

    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=chromium, args=QUIET)
        yield look
        browser.close()


def book_of(rows, seed=0):
    book = books.counts(books.pair("gumbel", 1.5, rows=rows, seed=seed), seed, 0.6).replace({"zone": LABELS})
    return book.assign(postcode=np.arange(rows) % 2000)


@pytest.mark.slow
def test_the_commands_report(project, run, browse):
    book_of(20_000).to_parquet("book.parquet")
    book_of(5000, 1).to_parquet("later.parquet")
    (project / "model.toml").write_text(CONFIG)
    assert run("fit model.toml --report report.html --held-out later.parquet")[0] == 0
    page, chosen = browse(project / "report.html"), book_of(5000, 1).query("age > 20")
    assert page.headings == SECTIONS and page.pictures == 9
    assert {"zone", "Copulas compared, best first", "Joint claims, observed and expected"} <= set(page.captions)
    assert f"{len(chosen):,} held-out rows, where age > 20" in page.captions
    parts = "left out by where", "no finite estimate", 'where = "age > 20"', "'y1' is no product of tables"
    assert all(part in page.text for part in (*LABELS.values(), *parts, f"{chosen['y0'].sum():,.0f}"))
    assert page.shown < 200 < 4000 < page.rows


@pytest.mark.slow
def test_a_margins_report_from_python(tmp_path, browse):
    book, path = book_of(4000), tmp_path / "report.html"
    fit = mglm.Margin("y0 ~ zone + s(age)", "poisson", exposure="years").fit(book, where="postcode < 1500")
    fit.report(path, book, book.query("postcode >= 1500"))
    page = browse(path)
    assert page.headings == [name for name in SECTIONS if name != "Dependence"] and page.pictures == 4
    assert "1,000 held-out rows" in page.captions and 'where = "postcode < 1500"' in page.text
    assert all(f"{x:.4f}" in page.text for x in fit.score(book, where="postcode >= 1500")["gini"])
    assert f"{fit.tariff().base.item():.5g}" in page.text
    assert "would choose none" in page.text
    fit.report(path, held_out=book)
    assert "given as held out, which are those of the fit" in browse(path).text
    fit.report(path, held_out=book, held_out_where="postcode >= 1500 and age == 30", base={"age": 30})
    page = browse(path)
    assert f"{len(book.query('postcode >= 1500 and age == 30'))} held-out rows" in page.text
    assert f"{fit.tariff({'age': 30}).base.item():.5g}" in page.text
    fit.report(path)
    page = browse(path)
    assert page.pictures == 1 and "No rows were held out" in page.text
    for arguments in ([book.drop(columns="age")], [book, book.assign(zone="new")]):
        with pytest.raises(mglm.MglmError, match=r"no column 'age'|held-out rows: .*did not see"):
            fit.report(path, *arguments)
    assert browse(path).pictures == 1


@pytest.mark.slow
def test_the_comparisons_report(project, run, browse):
    book, names = book_of(4000), ("<b>old", "$new$")
    for name, terms in zip(names, ("use", "zone + use"), strict=True):
        margins = [mglm.Margin(f"y{j} ~ {terms}", "poisson", exposure="years") for j in range(2)]
        mglm.Model(margins, "gumbel").fit(book).save(f"{name}.json")
    book_of(3000, 1).to_parquet("later.parquet")
    code, printed, _ = run("compare <b>old.json $new$.json later.parquet --report versus.html")
    page = browse(project / "versus.html")
    assert code == 0 and page.headings == ["Scores", "Warnings", "Double lift", "Dislocation", "Specifications"]
    assert page.pictures == 4 and "Comparison: $new$ against <b>old" in page.text
    found = mglm.compare({name: mglm.load(f"{name}.json") for name in names}, "later.parquet")
    assert all(f"{z:.2f}" in page.text and f"{z:.2f}" in printed for z in found.vuong["statistic"])
