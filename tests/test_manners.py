"""What a call must leave as it was: the process's settings, and the files that it reads."""

import errno
import os
import re
import threading
import warnings
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import matplotlib
import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure

import mglm
from mglm import DataFile, Margin, MglmError, MglmWarning, Model
from mglm.errors import warn
from mglm.findings import record_warnings
from mglm.system.threads import map_long_jobs, map_short_jobs

MARGIN = Margin("n ~ zone", "poisson")
WITH_CLAIMS = Model([MARGIN, Margin("amount ~ zone", "gamma", per_claim="n")])


def book(seed=0):
    rng = np.random.default_rng(seed)
    return pd.DataFrame({"id": range(300), "zone": rng.choice(["東京", "south"], 300), "n": rng.poisson(1, 300)})


@pytest.fixture
def home(tmp_path, monkeypatch):
    """The home folder, with policies and their claims. The working folder is another."""
    for name in ("HOME", "USERPROFILE"):
        monkeypatch.setenv(name, str(tmp_path))
    (tmp_path / "work").mkdir()
    monkeypatch.chdir(tmp_path / "work")
    policies = book()
    claims = policies.loc[policies.index.repeat(policies["n"]), ["id"]]
    claims["amount"] = np.random.default_rng(0).gamma(2, 100, len(claims))
    policies.to_csv(tmp_path / "book.csv", index=False)
    claims.to_csv(tmp_path / "claims.csv", index=False)
    book(1).to_csv(tmp_path / "next.csv", index=False)
    return tmp_path


def test_no_source_file_touches_the_warning_filters():
    changes = re.compile(r"catch_warnings|simplefilter|filterwarnings|resetwarnings|showwarning")
    sources = list(Path(mglm.__file__).parent.rglob("*.py"))
    assert sources and not [path.name for path in sources if changes.search(path.read_text(encoding="utf-8"))]


@pytest.mark.slow
def test_the_filters_are_unchanged_during_a_call(tmp_path, monkeypatch):
    fit = MARGIN.fit(book())
    fit.report(tmp_path / "report.html")
    before = list(warnings.filters)
    seen = {}

    def watch(owner, name):
        usual = getattr(owner, name)

        def watching(*arguments, **options):
            seen.setdefault(name, set()).add(tuple(warnings.filters))
            return usual(*arguments, **options)

        monkeypatch.setattr(owner, name, watching)

    watch(type(mglm.link("log")), "inverse")
    watch(Figure, "savefig")
    MARGIN.cross_validate(book(), 2)
    assert seen == {"inverse": {tuple(before)}}
    fit.report(tmp_path / "report.html")
    assert seen["savefig"] == {tuple(before)} and warnings.filters == before


@pytest.mark.slow
def test_reports_on_threads_leave_the_filters_and_matplotlib_alone(tmp_path):
    def state():
        return list(warnings.filters), warnings.showwarning, dict(dict.items(matplotlib.rcParams))

    fit = MARGIN.fit(book())
    paths = [tmp_path / f"{number}.html" for number in range(4)]
    # Importing a library may add a filter of its own.
    fit.report(paths[0])
    before = state()
    with ThreadPoolExecutor(3) as pool:
        list(pool.map(fit.report, paths[1:]))
    assert state() == before and len({path.read_bytes() for path in paths}) == 1


def test_one_thread_does_not_hold_back_the_warnings_of_another():
    with record_warnings() as findings, ThreadPoolExecutor(1) as pool, pytest.warns(MglmWarning, match="elsewhere"):
        pool.submit(warn, "elsewhere").result()
    assert not findings


@pytest.mark.parametrize("run", [map_long_jobs, map_short_jobs])
def test_the_warnings_of_workers_are_held_back_with_their_caller(run):
    both_have_started = threading.Barrier(2, timeout=30)

    def job(text):
        both_have_started.wait()
        warn(text)

    with record_warnings() as findings:
        list(run(job, ["one", "two"], 2))
    assert sorted(finding.text for finding in findings) == ["one", "two"]


@pytest.mark.slow
def test_every_path_may_start_with_the_home_folder(home):
    (home / "model.toml").write_text(
        '[data]\npath = "book.csv"\nclaims = "~/claims.csv"\non = "id"\n'
        '[[margins]]\nformula = "amount ~ 1"\nfamily = "gamma"\nper_claim = "n"\n'
    )
    assert Model.from_config("~/model.toml").fit().n_obs == 300
    MARGIN.fit("~/book.csv").save("~/model.json")
    fit = mglm.load(Path("~/model.json"))
    fit.tariff().to_excel("~/rates.xlsx")
    fit.report("~/report.html")
    mglm.compare({"old": fit, "new": fit}, "~/next.csv").report("~/comparison.html")
    assert {"rates.xlsx", "report.html", "comparison.html"} <= {path.name for path in home.iterdir()}
    assert not os.listdir()


def test_a_tilde_that_names_no_user_is_part_of_the_name(home):
    book().to_csv("./~$no such user.csv", index=False)
    MARGIN.fit("~$no such user.csv").save("~$no such user.json")
    assert mglm.load("~$no such user.json").n_obs == 300


def test_no_call_writes_over_a_file_that_its_result_is_made_from(home):
    os.link(home / "book.csv", "hard.xlsx")
    os.symlink(home / "book.csv", "soft.html")
    before = {path: path.read_bytes() for path in home.glob("*.csv")}
    of_frame, of_file = MARGIN.fit(book()), MARGIN.fit(DataFile("~/book.csv"))
    with_claims = WITH_CLAIMS.fit(book(), claims={"amount": "~/claims.csv"}, on="id")
    calls = [
        lambda: of_frame.report(home / "book.csv", "~/book.csv"),
        lambda: of_frame.report("soft.html", DataFile("../book.csv")),
        lambda: of_frame.report("../next.csv", held_out=home / "next.csv"),
        lambda: of_frame.report("../claims.csv", held_out=book(), held_out_claims={"amount": "~/claims.csv"}),
        lambda: of_file.report("~/book.csv"),
        lambda: of_file.save("../book.csv"),
        lambda: of_file.tariff().to_excel("hard.xlsx"),
        lambda: with_claims.margins["amount"].save("~/claims.csv"),
        lambda: mglm.compare({"old": of_frame, "new": of_file}, "~/next.csv").report("../next.csv"),
    ]
    for call in calls:
        with pytest.raises(MglmError, match="is also an input"):
            call()
    assert {path: path.read_bytes() for path in before} == before


def test_a_folder_of_data_takes_no_file_that_would_be_read_as_data(home):
    os.mkdir("parts")
    book().to_parquet("parts/0.parquet")
    fit = MARGIN.fit("parts")
    for write, name in ((fit.save, "0.parquet"), (fit.tariff().to_excel, "rates.xlsx")):
        with pytest.raises(MglmError, match="inside the folder of data"):
            write(f"parts/{name}")
    fit.save("parts/model.json")
    assert MARGIN.fit("parts").loglik == fit.loglik


@pytest.mark.parametrize("opened_late", [False, True])
def test_a_workbook_that_is_open_in_excel_is_left_whole(home, monkeypatch, opened_late):
    def replace(source, target):
        if source != target or not opened_late:
            raise PermissionError(errno.EACCES, "Access is denied")

    Path("rates.xlsx").write_bytes(b"last year")
    monkeypatch.setattr(os, "replace", replace)
    with pytest.raises(MglmError, match=r"open in another program, such as Excel.*Close it"):
        MARGIN.fit(book()).tariff().to_excel("rates.xlsx")
    assert os.listdir() == ["rates.xlsx"] and Path("rates.xlsx").read_bytes() == b"last year"
