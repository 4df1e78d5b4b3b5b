"""The README's and the manual's code, the examples and the studies all run."""

import os
import re
import runpy
import shlex
import shutil
import subprocess
import sys
import tomllib
from contextlib import nullcontext
from pathlib import Path

import pytest

import mglm
from studies.__main__ import JOBS

pytestmark = pytest.mark.filterwarnings("error:.* misses the joint tail:mglm.MglmWarning")
ROOT = Path(__file__).parent.parent
FENCE = re.compile(r'^```(\w+)(?: title="(.*?)")?\n(.*?)^```', re.MULTILINE | re.DOTALL)
PAGES = [
    path
    for path in (ROOT / "README.md", *sorted(ROOT.glob("docs/*.md")))
    if "```python" in path.read_text(encoding="utf-8")
]
WARNINGS_OF_EXAMPLES = {"two_costs.py": "joint tail", "fund_capital.py": "only 5 keys|only 5 values|ended at 0"}


@pytest.fixture
def clone(tmp_path, monkeypatch):
    shutil.copytree(ROOT / "examples", tmp_path / "examples")
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("PYTHONPATH", str(tmp_path / "installed"))
    monkeypatch.setenv("PYTHONIOENCODING", "utf-8")
    return tmp_path


def python(*arguments):
    done = subprocess.run([sys.executable, *arguments], capture_output=True, encoding="utf-8")
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


def install(folder):
    """What pip would do, without the network: builds the wheel, and unpacks it on the path."""
    subprocess.run(
        [sys.executable, "-m", "hatchling", "build", "-t", "wheel"], cwd=folder, check=True, capture_output=True
    )
    shutil.unpack_archive(next(Path(folder).glob("dist/*.whl")), os.environ["PYTHONPATH"], "zip")


@pytest.mark.slow
@pytest.mark.parametrize("page", PAGES, ids=lambda path: path.name)
def test_the_code_on_each_page_runs(page, clone):
    script, shown = [], []
    for language, title, code in FENCE.findall(page.read_text(encoding="utf-8")):
        if title:
            Path(title).parent.mkdir(exist_ok=True)
            Path(title).write_text(code, encoding="utf-8")
        elif language == "toml":
            assert mglm.Model.from_config(tomllib.loads(code)).fit().n_obs
        elif language == "sh":
            for command, *arguments in map(shlex.split, code.splitlines()):
                if command == "mglm":
                    python("-m", "mglm", *arguments)
                elif arguments[-1].startswith("./mglm-"):
                    install(arguments[-1])
        else:
            (script if language == "python" else shown).append(code)
    Path("page.py").write_text("\n".join(script), encoding="utf-8")
    printed = python("page.py")
    assert all(line in printed for text in shown for line in text.splitlines() if line != "…")


@pytest.mark.slow
@pytest.mark.parametrize("example", sorted(ROOT.glob("examples/*.py")), ids=lambda path: path.name)
def test_each_example_runs_from_any_folder(example, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.delenv("MGLM_DATA", raising=False)
    expected = WARNINGS_OF_EXAMPLES.get(example.name)
    with pytest.warns(mglm.MglmWarning, match=expected) if expected else nullcontext():
        runpy.run_path(str(example), run_name="__main__")
    assert capsys.readouterr().out.count("\n") > 5


@pytest.mark.slow
def test_the_french_tariff_beats_the_plain_one(real, tmp_path, monkeypatch):
    real("freMTPL2sev")
    monkeypatch.chdir(tmp_path)
    found = runpy.run_path(str(ROOT / "examples/french_tariff.py"))
    assert found["comparison"].vuong["statistic"]["total"] > 5
    assert {path.name for path in tmp_path.iterdir()} == {"rates.xlsx", "rates.sql", "review.html"}


@pytest.mark.slow
def test_the_funds_stop_loss_is_within_what_it_paid(real):
    real("LGPIF")
    with pytest.warns(mglm.MglmWarning, match="means of 'BC' total about"):
        found = runpy.run_path(str(ROOT / "examples/property_fund.py"))
    assert found["by_year"].median() < found["paid"].mean() < found["by_year"].max()


@pytest.mark.slow
@pytest.mark.parametrize("config", sorted(ROOT.glob("examples/*.toml")), ids=lambda path: path.name)
def test_each_example_configuration_finds_the_books_dependence(config):
    assert mglm.Model.from_config(config).fit().pairs["tau"].iloc[0] > 0.2


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::mglm.MglmWarning")
@pytest.mark.parametrize("name", JOBS)
def test_each_study_runs_and_has_its_table_in_the_manual(name, real):
    if name == "insurer":
        real("beMTPL97")
    table = JOBS[name](quick=True)
    assert "nan" not in table
    assert table.splitlines()[0] in (ROOT / "docs/papers.md").read_text(encoding="utf-8")
