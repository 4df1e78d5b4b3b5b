import shutil

import numpy as np
import pytest
from playwright.sync_api import sync_playwright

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


def test_the_report_in_a_browser(project, run):
    chromium = shutil.which("chromium") or shutil.which("chromium-browser")
    if chromium is None:
        pytest.skip("Chromium is not installed")
    book = books.counts(books.pair("gumbel", 1.5, rows=20_000), frequency=0.6).replace({"zone": LABELS})
    book.assign(postcode=np.arange(len(book)) % 2000).to_parquet("book.parquet")
    (project / "model.toml").write_text(CONFIG)
    assert run("fit model.toml --report report.html")[0] == 0
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=chromium, args=QUIET)
        page, requests, faults = browser.new_page(offline=True), [], []
        page.on("request", lambda request: requests.append(request.url))
        page.on("console", lambda message: faults.append(message.text))
        page.on("pageerror", lambda error: faults.append(error))
        page.goto((project / "report.html").as_uri())
        text, captions = page.inner_text("body"), page.locator("caption").all_inner_texts()
        widths = page.eval_on_selector_all("img", "images => images.map(image => image.naturalWidth)")
        rows, shown, scripts = (
            page.locator("tr").count(),
            page.locator("tr:visible").count(),
            page.locator("script").count(),
        )
        browser.close()
    assert [url for url in requests if not url.startswith("data:")] == [(project / "report.html").as_uri()]
    assert not faults and not scripts
    assert len(widths) == 7 and all(widths)
    assert {"zone", "Copulas compared, best first", "Joint claims, observed and expected"} <= set(captions)
    assert all(
        part in text for part in (*LABELS.values(), "left out by where", "no finite estimate", 'where = "age > 20"')
    )
    assert shown < 200 < 4000 < rows
