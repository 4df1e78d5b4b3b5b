"""Rules of the architecture that import-linter's layers do not cover, and the guides to it."""

import ast
import re
from graphlib import TopologicalSorter
from pathlib import Path

import pytest

import mglm

ROOT = Path(mglm.__file__).parent


@pytest.mark.slow
def test_no_modules_import_each_other_in_a_circle():
    graph = pytest.importorskip("grimp").build_graph("mglm", cache_dir=None)
    imports = {module: graph.find_modules_directly_imported_by(module) for module in graph.modules}
    assert len(list(TopologicalSorter(imports).static_order())) == len(imports)


# The attributes and classes that tell whether a margin has two parts or is given a count.
QUESTIONS = {"role", "is_hurdle", "per_claim", "volume", "parents", "conditional", "Hurdle", "Compound"}
OUTPUTS = ["actuarial/contracts", "actuarial/portfolio", "cli", "diagnostics", "report", "results", "storage"]


def modules_of(packages):
    """Yield the path and the text of each module. A package that has moved is an error, since it would go unchecked."""
    for package in packages:
        paths = list((ROOT / package).rglob("*.py"))
        assert paths, f"mglm/{package} has no modules"
        for path in paths:
            yield path.relative_to(ROOT), path.read_text(encoding="utf-8")


def test_the_names_that_outputs_must_not_use_still_exist():
    """After a rename, the next test would pass whatever the outputs ask."""
    definition = re.compile(r"^class (\w+)|^    def (\w+)|^    (\w+): .*[^,.\n]$", re.MULTILINE)
    defined = {
        match[match.lastindex]
        for _, text in modules_of(["distributions", "estimation"])
        for match in definition.finditer(text)
    }
    assert not QUESTIONS - defined


@pytest.mark.slow
def test_outputs_do_not_ask_whether_a_margin_has_two_parts_or_is_given_a_count():
    asked = [
        f"{path}:{node.lineno}"
        for path, text in modules_of(OUTPUTS)
        for node in ast.walk(ast.parse(text))
        if isinstance(node, ast.Attribute | ast.alias) and getattr(node, "attr", getattr(node, "name", "")) in QUESTIONS
    ]
    assert not asked


@pytest.mark.parametrize("page", ["architecture.md", "code-tour.md"])
def test_the_files_that_the_guides_name_exist(page):
    text = (ROOT.parent / "docs" / page).read_text(encoding="utf-8")
    files = re.findall(r"`([\w/]+\.py)`", text)
    assert files
    assert not [file for file in files if not any(ROOT.rglob(file)) and not (ROOT.parent / file).exists()]


def test_the_functions_of_the_tour_are_in_the_files_that_it_names():
    text = (ROOT.parent / "docs" / "code-tour.md").read_text(encoding="utf-8")
    rows = re.findall(r"\| (`[^|]+`) \| `([\w/]+\.py)` \|", text)
    assert len(rows) > 10
    for names, file in rows:
        source = (ROOT / file).read_text(encoding="utf-8")
        for name in re.findall(r"\w+", names):
            assert re.search(rf"^\s*(def |class ){name}\b|^{name}\b", source, re.MULTILINE), f"{file} has no {name}"
