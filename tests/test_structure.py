"""Two rules of the architecture that import-linter's layers do not cover."""

import ast
from graphlib import TopologicalSorter
from pathlib import Path

import pytest

import mglm

ROOT = Path(mglm.__file__).parent


def test_no_modules_import_each_other_in_a_circle():
    graph = pytest.importorskip("grimp").build_graph("mglm", cache_dir=None)
    imports = {module: graph.find_modules_directly_imported_by(module) for module in graph.modules}
    assert len(list(TopologicalSorter(imports).static_order())) == len(imports)


def test_outputs_do_not_ask_whether_a_margin_has_two_parts_or_is_given_a_count():
    questions = {"role", "is_hurdle", "per_claim", "volume", "parents", "conditional", "Hurdle", "Compound"}
    packages = ["actuarial/contracts", "actuarial/portfolio", "cli", "diagnostics", "report", "results", "storage"]
    asked = [
        f"{path.relative_to(ROOT)}:{node.lineno}"
        for package in packages
        for path in (ROOT / package).rglob("*.py")
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8")))
        if isinstance(node, ast.Attribute | ast.alias) and getattr(node, "attr", getattr(node, "name", "")) in questions
    ]
    assert not asked
